"""A small transformer over the paths that were found, which decides how the beams hedge around them."""

import math

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from thzjrc.estimation.hedging import Hedge
from thzjrc.estimation.prior import Aperture
from thzjrc.estimation.pursuit import PATH_SHARES, Found
from thzjrc.models.network import check_positive

OCTAVES = (1, 2, 4, 8, 16)  # of the sines that tell a path's place
HEADS = 4


class LearnedHedge(nn.Module):
    """A base of networks, not a part of them, so that the layers keep their names in released checkpoints."""

    aperture: Aperture

    def add_layers(self, traits: int, width: int, layers: int) -> None:
        check_positive(width=width // HEADS, layers=layers)
        with torch.device("cpu"):  # also while the parameters are only being counted
            self.hedge = Hedge(self.aperture)
        width = width // HEADS * HEADS
        self.traits = traits
        self.stem = nn.Sequential(
            nn.Linear(traits + 4 * (1 + 2 * len(OCTAVES)), width), nn.GELU(), nn.Linear(width, width)
        )
        self.rank = nn.Parameter(0.2 * torch.randn(len(PATH_SHARES), width))
        self.layers = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(width, HEADS, 2 * width, 0.0, "gelu", batch_first=True, norm_first=True)
                for _ in range(layers)
            )
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, self.hedge.mix[0].numel(), bias=False))
        nn.init.normal_(self.head.get_parameter("1.weight"), std=0.006)  # it starts close to the plain pursuit

    def forward(self, found: Found) -> Tensor:
        """Beams ``[batch, tx, stream]``."""
        return self.hedge(found, self.change_for(found))

    def change_for(self, found: Found) -> Tensor:
        """What each case adds to the hedge's fixed mix."""
        places = torch.cat([found.frequencies, found.frequencies - found.frequencies[:, :1]], -1)
        angles = (2 * math.pi * places[..., None] * places.new_tensor(OCTAVES)).flatten(2)
        traits = found.traits[..., : self.traits]
        tokens = self.stem(torch.cat([traits / 2, 6 * places, angles.sin(), angles.cos()], -1)) + self.rank
        with sdpa_kernel(SDPBackend.MATH):  # on so few tokens, the fused kernel is the slower
            tokens = self.layers(tokens)
        return self.head(tokens).float().unflatten(-1, self.hedge.mix.shape[1:])
