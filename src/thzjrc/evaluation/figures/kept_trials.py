"""The trials of figures are kept under a key of all that they depend on."""

import hashlib
import inspect
import json
from pathlib import Path
from typing import Any

import torch

from thzjrc.errors import require
from thzjrc.evaluation.figures import forget_trials
from thzjrc.files import write_json
from thzjrc.models import Network
from thzjrc.schema import differences, fingerprint


def trials_key(out: Path, record: dict[str, Any], overwrite: bool) -> str:
    """Refuse a folder of other figures, or with `overwrite` start it afresh. Returns the key of the trials."""
    file = out / "figures.json"
    if overwrite and file.exists():
        forget_trials(out)
    elif file.exists():
        changed = differences(json.loads(file.read_bytes()), record)
        require(not changed, f"{out} holds other figures: {changed}. Choose another out=, or add overwrite=true.")
    write_json(file, record)
    return fingerprint(record)


def network_digest(network: Network) -> str:
    """Of its weights, its options and the code of its layers."""
    digest = hashlib.sha256(repr((network.system, network.options)).encode())
    for weights in network.state_dict().values():
        digest.update(weights.detach().cpu().reshape(-1).contiguous().view(torch.uint8).numpy().tobytes())
    for layer in {type(each): each for each in network.modules()}.values():
        digest.update(str(source_digest(layer)).encode())
    return digest.hexdigest()


def source_digest(value: object) -> str | None:
    """Of the file that defines a user's function or class."""
    definition = value if inspect.isroutine(value) else type(value)
    if str(definition.__module__).startswith(("thzjrc.", "torch.")):
        return None
    try:
        return hashlib.sha256(Path(inspect.getfile(definition)).read_bytes()).hexdigest()[:16]
    except (TypeError, OSError):  # defined in a notebook
        return None
