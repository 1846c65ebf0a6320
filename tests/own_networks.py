"""Networks, losses and metrics as users write them."""

import math

import torch
from torch import nn

from thzjrc.estimation.pursuit import PATH_SHARES
from thzjrc.models import Beamformer, DeepBF, DeepBFPilots
from thzjrc.models.any_site import PursuitNetwork
from thzjrc.models.tracker import TrackerNetwork
from thzjrc.physics.precoders import full_power


class Dense(nn.Module):
    def __init__(self, input_shape, output_shape, width=16, activation=None):
        super().__init__()
        self.scale = torch.tensor(float(width)).rsqrt().item()
        hidden = [nn.Linear(math.prod(input_shape), width), nn.BatchNorm1d(width), activation or nn.GELU()]
        self.layers = nn.Sequential(nn.Flatten(), *hidden, nn.Dropout(0.1), nn.Linear(width, math.prod(output_shape)))

    def forward(self, inputs):
        return self.scale * self.layers(inputs)


def port_wise(output_shape, width=8):
    return nn.Sequential(nn.LazyLinear(width), nn.GELU(), nn.Linear(width, output_shape[-1]))


class Deeper(DeepBF):
    def __init__(self, system, depth=2):
        super().__init__(system, layers=torch.tensor(depth).item())


class PassedOn(DeepBF):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)


class Wrapper(Beamformer):
    def __init__(self, system, inner):
        super().__init__(system)
        self.inner = inner

    def precoder(self, problem):
        return full_power(torch.view_as_complex(self.inner(torch.view_as_real(problem.comm))))


class Narrow(DeepBFPilots):
    def __init__(self, system, **keys):
        super().__init__(system, filters=8, width=8, **keys)


class Deaf(DeepBFPilots):
    def __init__(self, system):
        super().__init__(system, filters=8, width=8)


class OnPaths:
    """Each stream is a learned mix of the paths that were found."""

    def __init__(self, system):
        super().__init__(system)
        self.mix = nn.Parameter(torch.eye(len(PATH_SHARES), system.streams))

    def forward(self, found):
        return full_power(found.beams.mT @ self.mix.to(found.beams))


class OnPursuit(OnPaths, PursuitNetwork):
    pass


class OnTracker(OnPaths, TrackerNetwork):
    pass


def towards_zero(outputs, truth, weight=1.0):
    return weight * outputs.square().mean()


def peak(design, problem):
    return design.precoder.abs().amax((1, 2, 3))
