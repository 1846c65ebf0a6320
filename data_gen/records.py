"""What a store's files say of themselves. Nothing here needs torch, so a store is inspected at once."""

import json
import shlex
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from thzjrc.errors import require
from thzjrc.schema import fingerprint

FORMAT = "thzjrc-dataset"
FORMAT_VERSION = 4
UNFINISHED = "was never finished"


def advice(path: Path) -> str:
    repair = shlex.join(["thzjrc-inspect", str(path), "repair=true"])
    return f"To finish or repair it, run the same thzjrc-generate command again, or {repair}."


def record_of(path: Path, shard: object) -> Path:
    return path / "records" / f"{shard}.json"


def shard_fault(
    path: Path, config_hash: str, shard: object, files: Iterable[str] | None, checksums: bool
) -> str | None:
    """What is wrong with a shard, if anything. Without `files`, those that its record lists are checked."""
    try:
        record = json.loads(record_of(path, shard).read_bytes())
        if record["config_hash"] != config_hash:
            return "belongs to another dataset"
        expected = [(name, *record["files"][name]) for name in (record["files"] if files is None else files)]
    except FileNotFoundError:
        return UNFINISHED
    except (ValueError, KeyError, TypeError):
        return "has a damaged record"
    for name, size, checksum in expected:
        file = path / name
        if not file.is_file():
            return f"is missing {name}"
        if file.stat().st_size != size:
            return f"has the wrong size in {name}"
        if checksums and zlib.crc32(file.read_bytes()) != checksum:
            return f"fails its checksum in {name}"
    return None


def read_attributes(path: Path) -> Mapping[str, Any]:
    require(path.exists(), f"There is no dataset at {path}. Make one with thzjrc-generate out={path}.")
    try:
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        ours = attributes["format"] == FORMAT
        version, intact = attributes["format_version"], fingerprint(attributes["config"]) == attributes["config_hash"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        ours = False
    require(ours, f"{path} is not a thzjrc dataset, or its zarr.json is damaged. Choose another folder.")
    require(
        version in range(1, FORMAT_VERSION + 1),
        f"{path} has format version {version}, which needs a newer thzjrc. Upgrade it.",
    )
    require(intact, f"The configuration in {path}/zarr.json does not match its hash. Restore that file.")
    return attributes
