"""A trained network in one file of tensors and plain values."""

import importlib
import json
import zipfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from thzjrc import __version__
from thzjrc.errors import UserError, first_line, require
from thzjrc.files import atomic
from thzjrc.models.network import Network
from thzjrc.models.recipes import already_imported, own_random_state
from thzjrc.models.upgrade import FIRST_WEIGHTS, initial_state_from, upgrade_checkpoint
from thzjrc.models.weights import changed_since, uncompiled, under_own_names
from thzjrc.physics import System
from thzjrc.schema import from_plain, shareable, to_plain

FORMAT = "thzjrc-network"
FORMAT_VERSION = 1
SHIPPED = Path(__file__).parent / "shipped"


def save_network(network: Network, path: str | Path, int8: bool = False) -> None:
    """With `int8`, convolution and dense weights are stored in 8 bits, with one scale for each output."""
    weights, scales = _stored_weights(network, int8)
    described = {"system": to_plain(network.system), "origin": shareable(network.origin)} | network.stored_recipe()
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "version": __version__, "class": network.class_name()}
    tensors = {"state_dict": weights, "scales": scales}
    if network.initial_state is not None and not int8:
        tensors["initial_state"] = {
            uncompiled(name): x for name, x in changed_since(network.initial_state, network).items()
        }
    save_tensors(header | json.loads(json.dumps(described)) | tensors, Path(path))


def load_network(path: str | Path, module: nn.Module | None = None, imports: Sequence[str] = ()) -> Any:
    """The network in a checkpoint, a run's folder or `SHIPPED`, ready to use. Nothing in it is run or imported.

    Args:
        module: takes the weights. A network that was trained as an instance needs it.
        imports: the Python modules that define your network, or the function that builds it.
    """
    path = one_checkpoint(Path(path))
    content = load_tensors(path)
    require(
        content.get("format") == FORMAT,
        f"{path} is not a thzjrc network. Use the <model>.ckpt that thzjrc-train writes at the top of its folder.",
    )
    version = content.get("format_version")
    name = str(content.get("class"))
    require(version == FORMAT_VERSION, f"{path} has format version {version}, which needs a newer thzjrc. Upgrade it.")
    import_all(imports)
    require(
        name in Network.known,
        f"{path} holds a {name}. Import that class first; on the command line, imports=[{name.rpartition('.')[0]}].",
    )
    try:
        content = upgrade_checkpoint(content, Network.known[name])
        system = from_plain(System, content["system"], "system")
        with own_random_state():
            network = Network.known[name].rebuilt(system, content, module, partial(already_imported, trusted=imports))
        scales = content["scales"]
        weights = {key: each * scales[key] if key in scales else each for key, each in content["state_dict"].items()}
        network.load_state_dict(under_own_names(weights, network), assign=module is None)
        network.origin = content["origin"]
        network.file = path.absolute()
        network.initial_state = content.get("initial_state")
        if len(content[FIRST_WEIGHTS]):
            network.initial_state = initial_state_from(content[FIRST_WEIGHTS], network.get_submodule("module"))
    except UserError as error:
        raise UserError(f"{path} cannot be loaded: {error}") from error
    except (KeyError, TypeError, RuntimeError, AttributeError) as error:
        cause = " ".join(str(error).split())[:300]
        advice = "Train it again." if module is None else "Give a module that is built like the one that was trained."
        raise UserError(
            f"{path} does not fit {type(module).__name__ if module else name} ({cause}). {advice}"
        ) from error
    network.on_loaded()
    return network.eval()


def checkpoints_in(folder: Path) -> list[Path]:
    """Those of the finished runs under a folder."""
    files = sorted(
        file for file in folder.rglob("*.ckpt") if not (_is_under_way(file) or _is_a_callbacks(file, folder))
    )
    require(files, f"{folder} holds no finished checkpoint. Train one with thzjrc-train.")
    return files


def one_checkpoint(path: Path) -> Path:
    """A bare name such as any_site is that of a shipped network, unless there is such a file or folder."""
    if not path.exists() and len(path.parts) == 1 and (shipped := SHIPPED / f"{path}.ckpt").is_file():
        return shipped
    files = checkpoints_in(path) if path.is_dir() else [path]
    require(len(files) == 1, f"{path} holds {len(files)} checkpoints. Name one, such as {files[0]}.")
    return files[0]


def _is_under_way(file: Path) -> bool:
    return file.name in ("best.ckpt", "last.ckpt") and not (file.parent / "run.json").exists()


def _is_a_callbacks(file: Path, folder: Path) -> bool:
    """A run saves its network beside its `run.json`. Deeper down lie the files of Lightning's `ModelCheckpoint`."""
    return not (file.parent / "run.json").exists() and any(
        (each / "run.json").exists() for each in file.parents if folder in (each, *each.parents)
    )


def import_all(names: Sequence[str]) -> None:
    for name in names:
        try:
            importlib.import_module(name)
        except ImportError as error:
            raise UserError(f"imports: {first_line(error)}. Run from the folder that holds it.") from error


def _stored_weights(network: Network, int8: bool) -> tuple[dict[str, Any], dict[str, Tensor]]:
    weights = {
        uncompiled(name): x.detach().cpu() if isinstance(x, Tensor) else x for name, x in network.state_dict().items()
    }
    scales = {}
    dense = [name for name, x in weights.items() if name.endswith("weight") and x.ndim > 1 and x.is_floating_point()]
    for name in dense if int8 else ():
        scales[name] = weights[name].abs().amax(list(range(1, weights[name].ndim)), keepdim=True).clamp_min(1e-30) / 127
        weights[name] = (weights[name] / scales[name]).round_().to(torch.int8)
    return weights, scales


def save_tensors(content: dict[str, Any], path: Path) -> None:
    # Through a Python file, so that a full disk is an OSError.
    with atomic(path) as scratch, scratch.open("wb") as file:
        torch.save(content, file)


def load_tensors(path: Path) -> dict[str, Any]:
    require(path.is_file(), f"There is no checkpoint at {path}. Train one with thzjrc-train.")
    try:
        with zipfile.ZipFile(path) as archive:
            intact = archive.testzip() is None  # torch does not check its own checksums
        content = torch.load(path, map_location="cpu", weights_only=True) if intact else None
    except Exception:  # a foreign file can fail in any way
        content = None
    if not isinstance(content, dict):
        raise UserError(f"{path} is damaged, or is not a thzjrc checkpoint. Copy it again, or train again.")
    return content
