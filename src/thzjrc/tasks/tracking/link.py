"""The true side of the loop: what an array hears of each route, and what its beams achieve there."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.estimation.hedging import path_factors, rate_of_beams
from thzjrc.estimation.listening import Listening, mixed_beams
from thzjrc.estimation.pilots import beams_as_channel
from thzjrc.estimation.prior import Aperture
from thzjrc.physics import Rays, Scene
from thzjrc.physics.linalg import complex_gaussian
from thzjrc.physics.scene import sample_targets
from thzjrc.solvers import Design, Direct, Problem, beam_score
from thzjrc.solvers.checks import check_design

SNR_DB = 10.0
SCENE = Scene(resolution=0, separation=4)


@dataclass(frozen=True)
class RouteLink:
    """Each frame's channel is H = `receive` · (the paths' steering vectors)ᴴ, at unit mean power."""

    aperture: Aperture
    receive: Complex[Tensor, "route frame row path"]
    frequencies: Float[Tensor, "route frame path 2"]
    noise: Complex[Tensor, "route slot rf"]
    targets: Float[Tensor, "route target 2"]
    min_gain_db: float

    @staticmethod
    def of(aperture: Aperture, rays: Rays, min_gain_db: float, rng: np.random.Generator) -> "RouteLink":
        system = aperture.system
        routes, frames = rays.amplitude.shape[:2]
        flat = replace(rays, **{name: values.flatten(0, 1) for name, values in vars(rays).items()})
        factors = path_factors(aperture, flat.divided_by(flat.amplitude.abs().amax(-1)).on(system))
        receive, frequencies = (each.unflatten(0, (routes, frames)) for each in factors)
        noise = complex_gaussian(rng, routes, frames + 3, system.rf_chains)  # a rival may take four slots at once
        targets = torch.from_numpy(np.stack([sample_targets(SCENE, rng) for _ in range(routes)]))
        return RouteLink(aperture, receive, frequencies, noise, targets, min_gain_db)

    @staticmethod
    def joined(links: "list[RouteLink]") -> "RouteLink":
        names = [name for name, values in vars(links[0]).items() if isinstance(values, Tensor)]
        parts: dict[str, Any] = {name: torch.cat([getattr(each, name) for each in links]) for name in names}
        return replace(links[0], **parts)

    def __len__(self) -> int:
        return len(self.receive)

    def __getitem__(self, routes: Any) -> "RouteLink":
        parts: dict[str, Any] = {name: x[routes] for name, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(self, **parts)

    @property
    def frames(self) -> int:
        return self.receive.shape[1]

    def hear(self, listening: Listening, frame: int, slot: int = 0) -> Complex[Tensor, "route rf"]:
        """The pilots from the receiver's first port, at 0 dB on each of the array's."""
        channel = mixed_beams(self.aperture, self.frequencies[:, frame], self.receive[:, frame, 0].conj())
        return listening.hear(channel.to(listening.w), self.noise[:, frame + slot].to(listening.w))

    def beam_rate(self, beams: Complex[Tensor, "route tx stream"], frame: int) -> Float[Tensor, "route"]:
        """Before the hardware and the targets. It is the score's smooth form."""
        beams = beams.to(self.receive.device)
        return rate_of_beams(self.aperture, self.receive[:, frame], self.frequencies[:, frame], beams, SNR_DB)

    def best_beams(self, frame: int) -> Complex[Tensor, "route tx stream"]:
        modes = torch.linalg.svd(self.problem(frame).channel[:, 0], full_matrices=False).Vh
        return modes[:, : self.aperture.system.streams].mH

    def problem(self, frame: int) -> Problem:
        """With the true channel."""
        frequencies = self.frequencies[:, frame, :, None]
        paths = mixed_beams(self.aperture, frequencies, torch.ones(frequencies.shape[:-1]).to(self.receive))
        channel = self.receive[:, frame] @ paths.conj()
        return Problem(self.aperture.system, channel[:, None].cpu(), self.targets.cpu(), snr_db=SNR_DB)

    def scores_of_beams(self, beams: Complex[Tensor, "route tx stream"], frame: int) -> Float[Tensor, "route 3"]:
        """The direct solver sees the beams alone, and puts them on the hardware."""
        system = self.aperture.system
        rows = beams_as_channel(beams.detach().cpu(), system)
        known = Problem(system, rows[:, None], self.targets.cpu(), snr_db=SNR_DB)
        return self.scores_of_design(Direct(min_gain_db=self.min_gain_db).search(known), frame)

    def scores_of_design(self, design: Design, frame: int) -> Float[Tensor, "route 3"]:
        """The score, the rate and the weakest target's gain."""
        truth = self.problem(frame)
        precoder = design.precoder
        check_design(design, truth, "The method")
        columns = beam_score(truth, precoder, self.min_gain_db), truth.rate(precoder), truth.gain_db(precoder)
        return torch.stack([each.float() for each in columns], 1)
