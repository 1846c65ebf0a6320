"""A ray tracer's paths. They hold for any array, so its size, plane and subcarriers are the user's choice."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from thzjrc.errors import require
from thzjrc.io.options import FileOptions
from thzjrc.io.path_names import Traced, may_lack_carrier_phase, to_rays, with_carrier_phase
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
        require(
            options.subcarrier_order != "fft" and not options.tones,
            f"{self.path} holds paths, which serve any of system.subcarriers. Leave out tones and subcarrier_order.",
        )
        options.need(
            "plane",
            "yz",
            f"{self.path} holds paths, which say nothing of the array. yz is upright and faces along x, as a tracer's "
            "arrays do; xz is upright and faces along y; xy lies flat.",
        )
        system = self._obeying(system, traced.band | _orientations(traced))
        rays = self._with_carrier_phase(to_rays(traced, options), traced, system.carrier_ghz)
        rays = _in_receivers_frames(rays, traced.rx_orientation)
        self.name, self.system, self.axes = "the paths", system, options.axes
        self.row_shape = (system.subcarriers, system.rx_ports, system.tx_ports)
        self._check_size(len(rays))
        slots = rays.amplitude.shape[-1]
        self.notes[:0] = [
            f"read {len(rays):,} position(s) of up to {slots} paths in {self.path}, under {traced.form}.",
            self.geometry(has_phases=False),
            *traced.notes,
        ]
        self._rays = (self._as_users(rays, system.users) if system.users else rays)[:most]
        columns = [torch.view_as_real(each) if each.is_complex() else each for each in vars(self._rays).values()]
        self._fingerprint(torch.cat([each.flatten(1).double() for each in columns[:4]], 1).numpy())
        self._against_traced_power(traced)
        level = torch.linalg.vector_norm(self._rays.amplitude.flatten(1), dim=1) / (system.users or 1) ** 0.5
        self._conclude(level.numpy(), paths=slots)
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

    def _with_carrier_phase(self, rays: Rays, traced: Traced, carrier_ghz: float) -> Rays:
        """Each amplitude must hold exp(−j·2π·f_c·τ). Sionna's `Paths.a` does not, and its `cir()` does."""
        choice = self.options.carrier_phase or traced.carrier_phase
        if not choice and may_lack_carrier_phase(rays):
            choice = "add"
            self.options.missing.add(
                "carrier_phase=add",
                f"the direct paths in {self.path} have no phase. add is for amplitudes that lack the carrier's, as "
                "Sionna's Paths.a does, and keep for those that are meant so, as from cir().",
            )
        if choice != "add":
            return rays
        if "carrier_ghz" not in traced.band:
            self.options.need("carrier_ghz", 300, "the frequency that was traced, in GHz. It gives each path's phase.")
        self.notes.append(f"added each path's phase at a carrier of {carrier_ghz:g} GHz.")
        return with_carrier_phase(rays, carrier_ghz)

    def _against_traced_power(self, traced: Traced) -> None:
        """Turn received powers into gains. The file is recognised by its values from before."""
        options = self.options
        if traced.units.get("power") != "dbm":
            require(
                not options.traced_power_dbm, f"The powers in {self.path} are not in dBm. Leave out traced_power_dbm."
            )
            return
        sent_dbm = options.traced_power_dbm or 0
        self._rays = replace(self._rays, amplitude=self._rays.amplitude * 10 ** ((30 - sent_dbm) / 20))
        if options.normalize is False or (options.keep_path_loss and options.normalize is not True):
            if options.traced_power_dbm is None:
                options.missing.add("traced_power_dbm=0", f"what the tracer sent. {self.path} holds received powers.")
            self._fingerprint(np.array([[sent_dbm]], float))

    def _as_users(self, rays: Rays, users: int) -> Rays:
        usable = np.flatnonzero(rays.amplitude.any(-1))
        require(
            len(usable) >= users,
            f"{self.path} has {len(usable)} usable position(s), too few for {users} users. Lower system.users.",
        )
        dealt = np.random.default_rng(0).permutation(usable)  # fixed, so that a split holds in every job
        self.user_rows = dealt[: len(dealt) // users * users].reshape(-1, users)
        self.notes.append(
            f"dealt the {len(usable):,} positions that are not blocked into {len(self.user_rows):,} sample(s) of "
            f"{users} users, at random. " + USER_POWER[self.options.user_power]
        )
        return rays[self.user_rows]


def _orientations(traced: Traced) -> dict[str, Any]:
    """Those that the file states, as fields of `System`."""
    stated: dict[str, Any] = {"orientation": traced.orientation} if traced.orientation else {}
    if (shared := traced.rx_orientation) is not None:
        stated["rx_orientation"] = tuple(shared.tolist()) if shared.ndim == 1 else UNTURNED
    return stated


def _in_receivers_frames(rays: Rays, orientations: np.ndarray | None) -> Rays:
    """Where each receiver is turned in its own way, its arrivals are turned instead."""
    if orientations is None or orientations.ndim == 1:
        return rays
    seen = unit_vectors(rays.arrival.double()) @ rotation(torch.from_numpy(orientations))
    return replace(rays, arrival=directions_of(seen).float())
