"""The rows of a design job: from channels or pilots, for targets that are typed or found in echoes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from thzjrc.io.designs import Spool
from thzjrc.io.measurements import Measurements
from thzjrc.io.source import Channels
from thzjrc.physics import System, mmse_combiner, rate_after_combining, target_gain
from thzjrc.physics.linalg import decibels
from thzjrc.schema import to_plain
from thzjrc.solvers import Design, FromPilots, Method, Problem
from thzjrc.solvers.checks import check_design, is_digital
from thzjrc.solvers.from_pilots import coming_closest
from thzjrc.solvers.real_array import RealArray, as_built

BLOCK = 16
Block = dict[str, np.ndarray]


@dataclass(frozen=True)
class Designer:
    """`targets` is ``[sample, target, 2]``, padded with NaN. With `pilots`, `method` is a `FromPilots`."""

    array: RealArray
    name: str
    method: Method
    targets: np.ndarray
    valid: np.ndarray
    eta: float
    snr_db: float
    source: Channels | None
    truth: Channels | None
    pilots: Measurements | None
    combiner: bool
    floor_db: float | None = None  # a row that misses it is flagged; without it, the method refuses the whole job

    @property
    def system(self) -> System:
        return self.array.system

    def settled(self) -> dict[str, Any]:
        """What the inputs and the method have settled, for the design's `settings`."""
        settled = {"system": to_plain(self.system), "snr_db": self.snr_db, "method_name": self.name}
        if (channels := self.source or self.truth) and channels.tones:
            settled["subcarrier_places"] = channels.tones.places.tolist()
        return settled | ({"digital": True} if is_digital(self.method) else {})

    def fill(self, spool: Spool) -> None:
        """One row for each input row. A skipped one has zero matrices and NaN scores."""
        waiting: list[np.ndarray] = []  # skipped rows, until a design shows what shapes they need
        with tqdm(desc="designing", total=len(self.valid), unit="sample", delay=2) as bar:
            for rows in self._blocks():
                waiting.append(self.valid[rows.start : rows.stop])
                if waiting[-1].any():
                    block = self._design(rows, waiting[-1])
                    while waiting:
                        spool.append(_spread(block, waiting.pop(0)))
                bar.update(len(rows))
        if not self.valid.any():
            first = int(self.truth.valid.argmax()) if self.truth else 0
            block = self._design(range(first, first + 1), np.ones(1, bool))
        for valid in waiting:
            spool.append(_spread(block, valid))

    def _blocks(self) -> Iterator[range]:
        if self.truth:
            return self.truth.blocks(BLOCK)
        return (range(first, min(first + BLOCK, len(self.valid))) for first in range(0, len(self.valid), BLOCK))

    @cached_property
    def _covariance(self) -> Tensor | None:
        needed = self.source and getattr(self.method, "needs_covariance", False) and not self.system.users
        return self.source.covariance_factor() if self.source and needed else None

    def _design(self, rows: range, valid: np.ndarray) -> Block:
        """Scenes with the same number of targets are solved together."""
        array = self.array
        targets = torch.from_numpy(self.targets[rows.start : rows.stop][valid])
        system = array.believed
        digital = is_digital(self.method)
        unknown = torch.zeros(len(targets), system.subcarriers, 1, system.tx_ports)
        channel = _read(self.source, system, rows, valid) if self.source else unknown
        is_known = self.truth in (None, self.source) and array.true == system
        true = channel if is_known or not self.truth else _read(self.truth, array.true, rows, valid)
        pilots = self.pilots.read(rows)[torch.from_numpy(valid)] if self.pilots else None
        counts = targets[..., 0].isfinite().sum(1)
        parts = []
        for count in counts.unique().tolist():
            own = counts == count
            factor = None if self._covariance is None else self._covariance.expand(int(own.sum()), -1, -1, -1)
            known = Problem(system, channel[own], targets[own, :count], self.eta if count else 1, self.snr_db, factor)
            method = self.method if count or not targets.shape[1] else _without_floor(self.method)
            method = method if self.floor_db is None else coming_closest(method)
            truth = known if is_known else replace(known, system=array.true, channel=true[own])
            if pilots is None:
                design = array.design(method, known, truth if self.truth is self.source else known, digital)
            else:
                assert isinstance(method, FromPilots)
                design = array.design_from_pilots(method, known, pilots[own])
            check_design(design, known, self.name, digital)
            parts.append(self._scored(design, as_built(design, array.errors, digital).precoder, truth))
        order = counts.argsort(stable=True).argsort().numpy()
        return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}

    def _scored(self, design: Design, precoder: Tensor, truth: Problem) -> Block:
        progress = design.progress
        gains = decibels(target_gain(precoder, truth.steering))
        spare = self.targets.shape[1] - truth.targets.shape[1]
        tensors = {
            "f_rf": design.f_rf,
            "f_bb": design.f_bb,
            "gain_db": truth.gain_db(precoder),
            "target_gain_db": torch.nn.functional.pad(gains, (0, spare), value=math.nan),
            "iterations": progress.iterations if progress else torch.zeros(len(truth), dtype=torch.int64),
        }
        if self.truth:
            tensors |= {"rate": truth.rate(precoder), "cost": truth.cost(precoder)}
        if self.system.users:
            tensors["user_rate"] = truth.user_rates(precoder)
        if self.combiner:
            link = truth.channel, precoder, truth.snr_db
            tensors |= {"w_mmse": mmse_combiner(*link), "rate_mmse": rate_after_combining(*link)}
        block = {name: tensor.detach().resolve_conj().numpy() for name, tensor in tensors.items()}
        block |= {name: self._as_in_file(block[name]) for name in block.keys() & {"f_bb", "w_mmse"}}
        if self.floor_db is not None:
            block["below_floor"] = block["gain_db"] < self.floor_db
        return block | {
            "stop_reason": np.array(progress.stop_reasons if progress else ["fixed steps"] * len(truth), "U16")
        }

    def _as_in_file(self, values: np.ndarray) -> np.ndarray:
        """Each subcarrier at its place in the file, with zeros at the null ones."""
        system, channels = self.system, self.source or self.truth
        places, count = system.live_subcarriers, system.subcarriers + len(system.null_subcarriers)
        if channels and channels.tones:
            places, count = channels.tones.places.tolist(), len(channels.tones.at)
        out = np.zeros((len(values), count, *values.shape[2:]), values.dtype)
        out[:, places] = values
        return out


def _read(channels: Channels, system: System, rows: range, valid: np.ndarray) -> Tensor:
    return torch.from_numpy(channels.mounted(system.orientation).read(rows)[valid])


def _without_floor(method: Any) -> Any:
    """A scene with no target has no gain to keep."""
    if isinstance(method, FromPilots):
        return replace(method, solver=_without_floor(method.solver))
    return method if getattr(method, "min_gain_db", None) is None else replace(method, min_gain_db=None)


def _spread(block: Block, valid: np.ndarray) -> Block:
    out = {}
    for name, values in block.items():
        out[name] = np.zeros((len(valid), *values.shape[1:]), values.dtype)
        out[name][~valid] = {"f": math.nan, "U": "blocked"}.get(values.dtype.kind, 0)
        out[name][valid] = values[: valid.sum()]
    return out | {"valid": valid}
