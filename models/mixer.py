"""The plain module of the curve over the number of labels."""

from torch import Tensor, nn


class Mixer(nn.Module):
    """One block of an MLP-Mixer (Tolstikhin et al., 2021): it mixes each port's features, then the ports.

    It is for `task=channel`, and has 100,000 weights at the paper's size.
    """

    def __init__(self, input_shape: list[int], output_shape: list[int], ports: int = 48, width: int = 16) -> None:
        super().__init__()
        tx, features = input_shape[-2:]
        self.across_ports = nn.Sequential(nn.Linear(tx, ports), nn.GELU(), nn.Linear(ports, tx))
        self.each_port = nn.Sequential(nn.Linear(features, width), nn.GELU(), nn.Linear(width, output_shape[-1]))

    def forward(self, inputs: Tensor) -> Tensor:
        features = self.each_port(inputs)
        return features + self.across_ports(features.mT.contiguous()).mT
