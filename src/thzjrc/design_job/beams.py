"""What a design job gives back."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from thzjrc.errors import require
from thzjrc.files import write_csv
from thzjrc.io.designs import FORMAT_VERSION, Spool, check_mat_size, check_output, shifter_rows
from thzjrc.physics import System
from thzjrc.physics.as_built import ArrayErrors
from thzjrc.solvers.problem import Design
from thzjrc.solvers.real_array import as_built

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Beams(Mapping[str, np.ndarray]):
    """The arrays that ``thzjrc-design`` writes, as attributes or by name, with one row for each input row.

    `f_rf` is ``[sample, tx, rf]`` and `f_bb` ``[sample, subcarrier, rf, stream]``. `rate` and `gain_db` are
    ``[sample]``, and NaN where `valid` is false. From pilots alone there is no `rate`.
    """

    def __init__(
        self,
        spool: Spool,
        extras: Mapping[str, np.ndarray],
        system: System,
        settings: dict[str, Any],
        errors: ArrayErrors | None = None,
    ) -> None:
        self._errors = errors
        self._spool = spool
        self._extras = dict(extras)
        self.system = system
        self.settings = settings

    def __getitem__(self, name: str) -> np.ndarray:
        return self._extras[name] if name in self._extras else self._spool[name]

    def __iter__(self) -> Iterator[str]:
        return iter([*self._spool, *self._extras])

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_") or name not in self:
            raise AttributeError(f"These beams have no {name}.")
        return self[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]

    def __reduce__(self) -> tuple[Any, ...]:
        return Beams, (
            Spool(None),
            {name: np.array(self[name]) for name in self},
            self.system,
            self.settings,
            self._errors,
        )

    def __repr__(self) -> str:
        if not self.valid.any():
            return f"no design: none of the {len(self.valid):,} sample(s) is valid"
        return "\n".join([*self._rate_lines(), *self._target_lines(), *self._solver_lines()])

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """As `.npz` or `.mat`."""
        check_output(Path(path), "out", (".npz", ".mat"), overwrite)
        check_mat_size(Path(path), len(self.valid), self.system)
        described = {"settings": json.dumps(self.settings), "format_version": FORMAT_VERSION}
        self._spool.save(Path(path), self._extras | described)

    def save_phases(self, path: str | Path) -> None:
        """One CSV row for each phase shifter."""
        write_csv(Path(path), shifter_rows(self.f_rf, self.valid, self.system))

    def plot_beampattern(self, sample: int | None = None) -> "Figure":
        """An azimuth cut at each elevation that has a target; by default for the first valid sample."""
        from thzjrc.evaluation.plots import beampattern_figure

        sample = int(self.valid.argmax()) if sample is None else sample
        require(
            0 <= sample < len(self.valid) and self.valid[sample],
            f"Sample {sample} has no design, as its input was unusable. The array `valid` marks those that have one.",
        )
        f_rf, f_bb = (torch.from_numpy(np.array(self[part][sample : sample + 1])) for part in ("f_rf", "f_bb"))
        system = self._errors.mounted(self.system) if self._errors else self.system
        precoder = as_built(Design(f_rf, f_bb), self._errors, self.settings.get("digital", False)).precoder[0]
        precoder = precoder[self.settings.get("subcarrier_places", system.live_subcarriers)]
        targets = self.targets[sample] if self.targets.ndim == 3 else self.targets
        source = Path(self.settings["channel"] or self.settings["pilots"]).name
        title = f"{source}, sample {sample}: {self.settings['method_name']}"
        return beampattern_figure(system, precoder, targets[np.isfinite(targets[:, 0])], title)

    def _mean(self, name: str) -> Any:
        return self[name][self.valid].mean(0)

    def _rate_lines(self) -> Iterator[str]:
        count = self.valid.sum()
        if "rate" not in self:
            yield f"designed from {count:,} set(s) of pilots. Without true_channel= there is no rate to state"
            return
        where = f"at {self.settings['snr_db']:.4g} dB SNR, mean of {count:,} channel(s)"
        yield f"rate: {self._mean('rate'):.2f} bit/s/Hz {where}"
        if "user_rate" in self:
            weakest = self.user_rate[self.valid].min(1).mean()
            yield f"  that is the sum over {self.system.users} user(s); the weakest has {weakest:.2f} bit/s/Hz"
        if "rate_mmse" in self:
            yield f"rate behind the MMSE combiner, stream by stream: {self._mean('rate_mmse'):.2f} bit/s/Hz"

    def _target_lines(self) -> Iterator[str]:
        gains = self.gain_db[np.isfinite(self.gain_db)]
        yield f"target gain: {gains.mean():.2f} dB on the weakest" if len(gains) else "target gain: no targets"
        if self.targets.ndim == 3:
            counts = np.isfinite(self.targets[self.valid, :, 0]).sum(1)
            yield f"  found {counts.sum():,} target(s) in the echoes, {counts.min()} to {counts.max()} in a scene"
            return
        for (azimuth, elevation), gain in zip(self.targets, self._mean("target_gain_db"), strict=True):
            yield f"  azimuth {azimuth:g}°, elevation {elevation:g}°: {gain:.2f} dB"

    def _solver_lines(self) -> Iterator[str]:
        if self._mean("iterations"):
            reasons = zip(*np.unique(self.stop_reason[self.valid], return_counts=True), strict=True)
            yield f"iterations: {self._mean('iterations'):.1f} ({', '.join(f'{n} {why}' for why, n in reasons)})"
