"""The loop as Gymnasium's environment.

An observation is the two maps of what the last slot heard. An action is two maps with numbers from −1 to 1: where to
send in this frame, and where to listen in the next. The reward is the frame's score. An episode is one route.
"""

import math
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box

from thzjrc.errors import require
from thzjrc.tasks.tracking.task import TrackingTask

LOUDEST = 20.0  # of an observation, which is the logarithm of a power


class TrackingEnv(gymnasium.Env):
    """One route at a time. `gymnasium.make_vec` runs several.

    Args:
        frames: of a route on random sites.
        routes: a path list to take routes from, in the place of random sites.
        solver: false rewards the rate of the beams, before the hardware and the targets, which is several times faster.
        render_mode: None, as it draws nothing.
    """

    def __init__(
        self, frames: int = 32, routes: str | None = None, solver: bool = True, render_mode: None = None
    ) -> None:
        require(render_mode is None, "This environment draws nothing. Leave out render_mode.")
        self.task = TrackingTask(TrackingTask.Config(frames, Path(routes) if routes else None, listens=True))
        self.solver = solver
        self.frame = -1
        self.observation_space = Box(0, LOUDEST, self.task.input_shape, np.float32)
        self.action_space = Box(-1, 1, (math.prod(self.task.output_shape),), np.float32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.link = self.task.any_routes(1, self.np_random)
        self.frame = 0
        return self._observed(torch.zeros(1, *self.task.maps.shape)), {}

    @torch.no_grad()
    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        require(self.frame >= 0 and self.frame < self.link.frames, "Call reset() to start a route, before step().")
        maps = torch.tensor(np.asarray(action, np.float32))
        require(
            maps.numel() == math.prod(self.task.output_shape) and maps.isfinite().all(),
            f"An action is {self.action_space.shape} finite numbers for each route.",
        )
        send, listen = maps.reshape(1, *self.task.output_shape).clamp(-1, 1).unbind(1)
        beams = self.task.maps.beams(send)
        info = {}
        if self.solver:
            reward, info["rate"], info["gain_db"] = self.link.scores_of_beams(beams, self.frame)[0].tolist()
        else:
            reward = float(self.link.beam_rate(beams, self.frame))
        self.frame += 1
        return self._observed(listen), reward, False, self.frame == self.link.frames, info

    def _observed(self, listen: torch.Tensor) -> np.ndarray:
        listening = self.task.maps.listening(self.task.usual_listening + listen, self.frame)
        pilots = self.link.hear(listening, min(self.frame, self.link.frames - 1))
        return self.task.maps.heard(listening, pilots).clamp(0, LOUDEST)[0].numpy()
