"""A store at a glance: its configuration, how complete it is, and the spread of its labels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from tabulate import tabulate

from thzjrc.data_gen.records import UNFINISHED, advice, read_attributes, shard_fault

SCORES = ("cost", "rate", "gain_db")
SUMMARY_SHARDS = 256  # the spread is taken over at most this many, evenly spaced
FAULTS_SHOWN = 10


@dataclass(frozen=True)
class Overview:
    """It prints as ``thzjrc-inspect`` does.

    Attributes:
        faults: what is wrong with each shard that is not whole.
        scores: the labels' `cost`, `rate` and `gain_db`, from up to 256 evenly spaced shards.
        solved_again: how many labels were solved again, or None if the store was not verified.
    """

    path: Path
    hash: str
    config: Mapping[str, Any]
    samples: int
    finished_samples: int
    shards: int
    faults: Mapping[str, str]
    scores: Mapping[str, np.ndarray]
    solved_again: int | None = None

    @property
    def is_complete(self) -> bool:
        return not self.faults

    def about_faults(self) -> str:
        first = next(iter(self.faults), "")
        return f"{len(self.faults)} shard(s) of {self.path} are not whole, first {first}. {advice(self.path)}"

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        whole = self.shards - len(self.faults)
        yield f"{self.path}, configuration {self.hash}"
        for key, value in self.config.items():
            if isinstance(value, dict):
                value = " ".join(f"{name}={str(each).replace(' ', ''):.40}" for name, each in value.items())
            yield f"  {key:12} {value}"
        yield (
            f"\n{'Incomplete' if self.faults else 'Complete'}: {self.finished_samples:,} of {self.samples:,} samples "
            f"({self.finished_samples / self.samples:.1%}), {whole:,} of {self.shards:,} shards"
        )
        if self.scores:
            titles = ("J", f"rate at {self.config['snr_db']:g} dB (bit/s/Hz)", "weakest target gain (dB)")
            spreads = zip(titles, self.scores.values(), strict=True)
            rows = [(title, each.mean(), *np.percentile(each, [0, 5, 50, 95, 100])) for title, each in spreads]
            yield "\n" + tabulate(rows, ("", "mean", "min", "5%", "median", "95%", "max"), "plain", ".3f")
        for shard, fault in list(self.faults.items())[:FAULTS_SHOWN]:
            yield f"Shard {shard} {fault}."
        if self.solved_again is not None and not self.faults:
            yield f"\nVerified: every checksum matches, and {self.solved_again} labels solve the same again."


def quick_overview(path: Path) -> Overview | None:
    """From the store's own files. None if any of them is damaged, which only its whole configuration can explain."""
    attributes, faults = read_attributes(path), dict[str, str]()
    try:
        families = {family: _arrays(path / family) for family in ("channels", "samples")}
        rows = {family: _shard_rows(family, arrays) for family, arrays in families.items()}
        shards = rows["channels"] | rows["samples"]
        for shard in shards:
            if fault := shard_fault(path, attributes["config_hash"], shard, None, checksums=False):
                faults[shard] = fault
        if set(faults.values()) - {UNFINISHED}:
            return None
        whole = [own for shard, own in rows["samples"].items() if shard not in faults]
        read = whole[:: 1 + len(whole) // SUMMARY_SHARDS]
        indices = np.concatenate(read) if read else None
        scores = {name: families["samples"][name].oindex[indices] for name in SCORES if read}
    except Exception:  # Zarr and its codecs each fail in their own way
        return None
    samples, finished = sum(map(len, rows["samples"].values())), sum(map(len, whole))
    return Overview(
        path, attributes["config_hash"], attributes["config"], samples, finished, len(shards), faults, scores
    )


def _arrays(family: Path) -> dict[str, Any]:
    return {each.name: zarr.open_array(each, mode="r", zarr_format=3) for each in family.iterdir() if each.is_dir()}


def _shard_rows(family: str, arrays: Mapping[str, Any]) -> dict[str, range]:
    ((count, size),) = {(each.shape[0], each.shards[0]) for each in arrays.values()}
    return {f"{family}-{first // size:06d}": range(first, min(first + size, count)) for first in range(0, count, size)}
