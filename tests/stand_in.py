"""A GPU for machines without one. Its tensors live on the CPU, say that they are on `cuda`, and obey CUDA's rules.

A mark on a tensor's storage says where it is, so views and parameters follow. It shows no speed, no missing kernel
and no autocast.
"""

from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import pytorch_lightning as pl
import torch
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode

GPU, HOST = torch.device("cuda", 0), torch.device("cpu")
READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "__format__", "equal", "allclose"}
CHECKED = {f"linalg_{name}" for name in ("svd", "svdvals", "eigh", "eigvalsh", "inv", "solve", "cholesky", "pinv")}
WAITS = READS | CHECKED | {"nonzero", "unique", "masked_select"}
MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "expand_as", "view_as", "backward"}


def tensors_in(held):
    if isinstance(held, torch.Tensor):
        return [held]
    items = held.values() if isinstance(held, dict) else held if isinstance(held, list | tuple) else ()
    return [each for item in items for each in tensors_in(item)]


def is_on_gpu(tensor):
    return getattr(tensor.untyped_storage(), "is_on_gpu", False)


def put_on_gpu(result):
    for tensor in tensors_in(result):
        tensor.untyped_storage().is_on_gpu = True
    return result


class StandIn(TorchFunctionMode):
    """`waits` lists the calls that would make the host wait, and `copies` the shapes that came back to it."""

    def __init__(self):
        super().__init__()
        self.waits, self.copies = [], []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._moved(name, *args, **kwargs)
        given = tensors_in([args, kwargs])
        on_gpu = any(map(is_on_gpu, given))
        if name == "__get__" and on_gpu:
            facts = {"device": GPU, "is_cpu": False, "is_cuda": True}
            if function.__self__.__name__ in facts:
                return facts[function.__self__.__name__]
        if name == "copy_":
            return function(*args, **kwargs)
        if on_gpu:
            self._obey(name, given, args, kwargs)
        if kwargs.get("device") is None:
            return put_on_gpu(function(*args, **kwargs)) if on_gpu and name != "__set__" else function(*args, **kwargs)
        if torch.device(kwargs["device"]).type != "cuda":
            return function(*args, **kwargs).clone() if on_gpu else function(*args, **kwargs)
        made = function(*args, **kwargs | {"device": HOST})
        return put_on_gpu(made.clone() if name == "as_tensor" and not on_gpu else made)

    def _obey(self, name, given, args, kwargs):
        if name in ("numpy", "__array__"):
            assert kwargs.get("force"), "numpy() of a tensor on the GPU"
            self._came_back(args[0])
        elif name in ("__getitem__", "__setitem__"):
            assert is_on_gpu(args[0]), "a tensor on the CPU meets indices or values on the GPU"
            self.waits += ["a mask" for index in tensors_in(args[1]) if index.dtype == torch.bool]
        elif name not in MAY_MIX:
            assert all(is_on_gpu(each) or not each.ndim for each in given), f"{name} meets tensors on two devices"
        if name in WAITS:
            self.waits.append(name)
        has_axis = len(args) > 1 or "dim" in kwargs
        if torch.are_deterministic_algorithms_enabled() and name in ("cumsum", "median", "nanmedian") and has_axis:
            assert not args[0].is_floating_point(), f"CUDA has no deterministic {name}"

    def _moved(self, name, tensor, *args, copy=False, non_blocking=False, **kwargs):
        was_there = is_on_gpu(tensor)
        place, dtype = {"cpu": HOST, "cuda": GPU}.get(name), None
        for each in (*args, *kwargs.values()):
            if isinstance(each, torch.Tensor):
                place, dtype = GPU if is_on_gpu(each) else each.device, each.dtype
            elif isinstance(each, torch.dtype):
                dtype = each
            elif isinstance(each, str | torch.device):
                place = torch.device(each)
        goes_there = was_there if place is None else place.type == "cuda"
        if was_there and not goes_there:
            self._came_back(tensor)
        real_place = HOST if goes_there else place or tensor.device
        moved = tensor.to(real_place, dtype or tensor.dtype, copy=copy or was_there != goes_there)
        return put_on_gpu(moved) if goes_there else moved

    def _came_back(self, tensor):
        self.waits.append("a copy")
        self.copies.append(tuple(tensor.shape))


@contextmanager
def stand_in_gpu():
    """Inside, `device=cuda` and `trainer.accelerator=gpu` mean the stand-in."""
    real = pl.Trainer.__init__

    def trainer(self, **keys):
        if keys.get("accelerator") == "gpu":
            keys |= {"accelerator": "cpu", "strategy": SingleDeviceStrategy(GPU), "precision": "32-true"}
        real(self, **keys)

    trainer.__wrapped__ = real
    with (
        patch.object(pl.Trainer, "__init__", trainer),
        patch.object(pl.accelerators.CPUAccelerator, "setup_device"),
        patch.object(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(total_memory=2**34)),
        StandIn() as mode,
    ):
        yield mode
