"""A trained network in one file of tensors and plain values."""

import json
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from thzjrc import __version__
from thzjrc.errors import UserError, first_line, require
from thzjrc.files import atomic
from thzjrc.models.network import Network
from thzjrc.physics import System
from thzjrc.settings import from_plain, to_plain

FORMAT = "thzjrc-network"
FORMAT_VERSION = 1


def save_network(network: Network, path: str | Path, int8: bool = False) -> None:
    """With `int8`, convolution and dense weights are stored in 8 bits, with one scale for each output."""
    weights = {name: tensor.detach().cpu() for name, tensor in network.state_dict().items()}
    scales = {}
    for name in [name for name in weights if int8 and name.endswith("weight") and weights[name].ndim > 1]:
        scales[name] = weights[name].abs().amax(list(range(1, weights[name].ndim)), keepdim=True).clamp_min(1e-30) / 127
        weights[name] = (weights[name] / scales[name]).round_().to(torch.int8)
    described = {"system": to_plain(network.system), "options": network.options, "origin": network.origin}
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "version": __version__, "class": network.class_name()}
    save_tensors(header | json.loads(json.dumps(described)) | {"state_dict": weights, "scales": scales}, Path(path))


def load_network(path: str | Path) -> Any:
    """The network, ready to use. Nothing in the file is run or imported."""
    content = load_tensors(Path(path))
    require(
        content.get("format") == FORMAT,
        f"{path} is not a thzjrc network. Use the <model>.ckpt that thzjrc-train writes at the top of its folder.",
    )
    version, name = content.get("format_version"), str(content.get("class"))
    require(version == FORMAT_VERSION, f"{path} has format version {version}, which needs a newer thzjrc. Upgrade it.")
    require(
        name in Network.known,
        f"{path} holds a {name}. Import that class first; on the command line, imports=[{name.rpartition('.')[0]}].",
    )
    try:
        network = Network.known[name](from_plain(System, content["system"], "system"), **content["options"])
        scales: dict[str, Tensor] = content["scales"]
        weights = {key: value * scales[key] if key in scales else value for key, value in content["state_dict"].items()}
        network.load_state_dict(weights, assign=True)
        network.origin = content["origin"]
    except (KeyError, TypeError, RuntimeError, AttributeError) as error:
        raise UserError(f"{path} does not fit {name} ({first_line(error)}). Train it again.") from error
    return network.eval()


def save_tensors(content: dict[str, Any], path: Path) -> None:
    # Through a Python file, so that a full disk is an OSError.
    with atomic(path) as partial, partial.open("wb") as file:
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
