"""The loop as Gymnasium's environments.

An observation is the two maps of what the last slot heard. An action is two maps with numbers from −1 to 1: where to
send in this frame, and where to listen in the next. The reward is the frame's score. An episode is one route.
"""

from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from thzjrc.errors import require
from thzjrc.tasks.tracking.task import TrackingTask

LOUDEST = 20.0  # of an observation, which is the logarithm of a power

Step = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]


class TrackingVectorEnv(VectorEnv):
    """`num_envs` routes at once. They end together, and the step after that starts new ones.

    Args:
        num_envs: how many routes.
        frames: of a route on random sites.
        routes: a path list to take routes from, in the place of random sites.
        solver: false rewards the rate of the beams, before the hardware and the targets, which is several times faster.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(self, num_envs: int = 1, frames: int = 32, routes: str | None = None, solver: bool = True) -> None:
        self.task = TrackingTask(TrackingTask.Config(frames, Path(routes) if routes else None, listens=True))
        self.num_envs = num_envs
        self.solver = solver
        self.frame = -1
        self.single_observation_space = Box(0, LOUDEST, self.task.input_shape, np.float32)
        self.single_action_space = Box(-1, 1, (int(np.prod(self.task.output_shape)),), np.float32)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.link = self.task.any_routes(self.num_envs, self.np_random)
        self.frame = 0
        return self._observed(torch.zeros(self.num_envs, *self.task.maps.shape)), {}

    @torch.no_grad()
    def step(self, actions: np.ndarray) -> Step:
        require(self.frame >= 0, "Call reset() before step().")
        never = np.zeros(self.num_envs, bool)
        if self.frame == self.link.frames:
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}
        maps = torch.tensor(np.asarray(actions, np.float32))
        require(
            maps.numel() == np.prod(self.action_space.shape or ()) and maps.isfinite().all(),
            f"An action is {self.single_action_space.shape} finite numbers for each route.",
        )
        send, listen = maps.reshape(self.num_envs, *self.task.output_shape).clamp(-1, 1).unbind(1)
        beams = self.task.maps.beams(send)
        info = {}
        if self.solver:
            reward, info["rate"], info["gain_db"] = self.link.scores_of_beams(beams, self.frame).T.double().numpy()
        else:
            reward = self.link.beam_rate(beams, self.frame).double().numpy()
        self.frame += 1
        return self._observed(listen), reward, never, np.full(self.num_envs, self.frame == self.link.frames), info

    def _observed(self, listen: torch.Tensor) -> np.ndarray:
        listening = self.task.maps.listening(self.task.usual_listening + listen, self.frame)
        pilots = self.link.hear(listening, min(self.frame, self.link.frames - 1))
        return self.task.maps.heard(listening, pilots).clamp(0, LOUDEST).numpy()


class TrackingEnv(gymnasium.Env):
    """One route at a time. It takes the arguments of `TrackingVectorEnv`, but for `num_envs`."""

    def __init__(self, frames: int = 32, routes: str | None = None, solver: bool = True) -> None:
        self.batch = TrackingVectorEnv(1, frames, routes, solver)
        self.observation_space = self.batch.single_observation_space
        self.action_space = self.batch.single_action_space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.batch.np_random = self.np_random
        return self.batch.reset()[0][0], {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        observed, reward, _, is_over, info = self.batch.step(np.asarray(action)[None])
        return observed[0], float(reward[0]), False, bool(is_over[0]), {key: float(x[0]) for key, x in info.items()}
