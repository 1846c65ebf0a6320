"""A ray tracer's paths. They hold for any array, so its size, plane and subcarriers are the user's choice."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from thzjrc.errors import require
from thzjrc.io.options import FileOptions
from thzjrc.io.path_conventions import with_carrier_phase
from thzjrc.io.path_names import Traced, to_rays
from thzjrc.io.recognition import path_signatures
from thzjrc.io.source import Channels
from thzjrc.physics import Paths, Rays, System, dense_channel
from thzjrc.physics.arrays import directions_of, rotation, unit_vectors
from thzjrc.physics.system import UNTURNED

USER_POWER = {
    "relative": "They keep their relative strength; user_power=equal scales each alone.",
    "equal": "Each is scaled alone, to the same strength.",
}


class PathFile(Channels):
    """Rows of ``[subcarrier, rx, tx]``, built from paths.

    With `system.users`, a row is that many positions, dealt out at random so that each serves once.
    """

    def __init__(self, options: FileOptions, system: System, traced: Traced, most: int | None = None) -> None:
        super().__init__(options)
        require(not options.conjugate, f"{self.path} holds paths, to which conjugate= does not apply. Leave it out.")
        require(options.subcarrier_order != "fft", f"{self.path} holds paths. Leave out subcarrier_order=.")
        system = _as_stated(system, traced, self.path)
        is_added = traced.lacks_carrier_phase and options.carrier_phase == "auto"
        phase_options = replace(options, carrier_phase="add") if is_added else options
        rays = with_carrier_phase(to_rays(traced, options), system.carrier_ghz, phase_options, traced.notes)
        rays = _in_receivers_frames(rays, traced.rx_orientation)
        self.name, self.system, self.axes = "the paths", system, options.axes
        self.row_shape = (system.subcarriers, system.rx_ports, system.tx_ports)
        self._check_size(len(rays))
        slots = rays.amplitude.shape[-1]
        self.notes += [
            f"read {len(rays):,} position(s) of up to {slots} paths in {self.path}, under {traced.form}.",
            self.assumptions(has_phases=False),
            *traced.notes,
        ]
        self._rays = (self._as_users(rays, system.users) if system.users else rays)[:most]
        columns = [torch.view_as_real(each) if each.is_complex() else each for each in vars(self._rays).values()]
        self._fingerprint(torch.cat([each.flatten(1).double() for each in columns[:4]], 1).numpy())
        self._against_traced_power(traced)
        level = torch.linalg.vector_norm(self._rays.amplitude.flatten(1), dim=1) / (system.users or 1) ** 0.5
        self._conclude(level.numpy(), always_normalize=True, paths=slots)
        counts = (self._rays.amplitude != 0).sum(-1)
        if not system.users and (short := int(((counts > 0) & (counts < system.streams)).sum())):
            self.notes.append(f"{short:,} position(s) have fewer paths than system.streams={system.streams}.")

    @property
    def positions(self) -> np.ndarray:
        return self._rays.position.numpy()

    def rays(self, rows: range) -> Rays:
        """Scaled as the channels are."""
        rays = self._rays[rows.start : rows.stop]
        if self.summary.normalized:
            return rays.at_unit_power(self.system, self.options.user_power)
        return rays.divided_by(torch.full(rays.amplitude.shape[:-1], self._common_level, dtype=torch.float64))

    def read(self, rows: range) -> np.ndarray:
        return dense_channel(self.system, self.rays(rows).on(self.system.one_link)).contiguous().numpy()

    def signatures(self, rows: range) -> np.ndarray:
        return path_signatures(self.system, self.paths_at(slice(rows.start, rows.stop)))

    def paths_at(self, rows: slice | np.ndarray) -> Paths:
        """With the strongest of each position at unit amplitude."""
        rays = self._rays[rows]
        return rays.divided_by(rays.amplitude.abs().amax(-1)).on(self.system.one_link)

    def _against_traced_power(self, traced: Traced) -> None:
        """Turn received powers into gains. The file is recognised by its values from before."""
        sent_dbm, matters = (
            self.options.traced_power_dbm,
            self.options.keep_path_loss or self.options.normalize is False,
        )
        if traced.units.get("power") != "dbm":
            require(not sent_dbm, f"The powers in {self.path} are not in dBm. Leave out traced_power_dbm.")
            if matters:
                self.notes.append("each path's power is taken for its gain: the traced power is 0 dB in the same unit.")
            return
        self._rays = replace(self._rays, amplitude=self._rays.amplitude * 10 ** ((30 - sent_dbm) / 20))
        self.notes.append(
            f"the powers are in dBm, and the traced power is taken as {sent_dbm:g} dBm (traced_power_dbm)."
        )
        if matters:
            self._fingerprint(np.array([[sent_dbm]], float))

    def _as_users(self, rays: Rays, users: int) -> Rays:
        usable = np.flatnonzero(rays.amplitude.any(-1))
        require(len(usable) >= users, f"{self.path} has {len(usable)} usable position(s), too few for {users} users.")
        dealt = np.random.default_rng(0).permutation(usable)  # fixed, so that a split holds in every job
        self.user_rows = dealt[: len(dealt) // users * users].reshape(-1, users)
        self.notes.append(
            f"dealt the {len(usable):,} positions that are not blocked into {len(self.user_rows):,} sample(s) of "
            f"{users} users, at random. " + USER_POWER[self.options.user_power]
        )
        return rays[self.user_rows]


def _as_stated(system: System, traced: Traced, path: Path) -> System:
    """With the orientations and the carrier that the file states."""
    shared = traced.rx_orientation
    stated = {"orientation": traced.orientation}
    if shared is not None:
        stated["rx_orientation"] = tuple(shared.tolist()) if shared.ndim == 1 else UNTURNED
    changes: dict[str, Any] = {}
    for key, angles in stated.items():
        own = getattr(system, key)
        if angles is not None and not np.allclose(own, angles, atol=0.01):
            require(
                own == UNTURNED,
                f"{path} states its own {key}, which is not system.{key}={list(own)}. Leave that key out.",
            )
            changes[key] = angles
    if traced.carrier_ghz and system.carrier_ghz == System.carrier_ghz and traced.settles_carrier:
        changes["carrier_ghz"] = traced.carrier_ghz
    elif traced.carrier_ghz and not math.isclose(traced.carrier_ghz, system.carrier_ghz, rel_tol=1e-4):
        traced.notes.append(
            f"the file states a carrier of {traced.carrier_ghz:g} GHz. Set system.carrier_ghz to use it."
        )
    if changes:
        shown = (f"system.{key}={np.round(value, 3).tolist()}" for key, value in changes.items())
        traced.notes.append(f"took {' and '.join(shown)} from the file.")
    return replace(system, **changes)


def _in_receivers_frames(rays: Rays, orientations: np.ndarray | None) -> Rays:
    """Where each receiver is turned in its own way, its arrivals are turned instead."""
    if orientations is None or orientations.ndim == 1:
        return rays
    seen = unit_vectors(rays.arrival.double()) @ rotation(torch.from_numpy(orientations))
    return replace(rays, arrival=directions_of(seen).float())
