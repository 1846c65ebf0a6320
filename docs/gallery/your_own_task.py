"""A task of your own, with a loop: find a user by listening three times, each time where the last times suggest."""

import math
from dataclasses import dataclass

import torch
from matplotlib.figure import Figure

import thzjrc


@dataclass(frozen=True)
class User:
    """The truth: each user's direction as a sine, and the noise on each round's pilot."""

    sine: torch.Tensor
    noise: torch.Tensor

    def __len__(self):
        return len(self.sine)


def response(phases, sine):
    """What a line of phase shifters hears of a wave from this direction, at most 1."""
    wave = math.pi * sine[..., None] * torch.arange(phases.shape[-1], device=phases.device)
    return torch.exp(1j * (wave - phases)).mean(-1)


def rate(phases, user):
    return torch.log2(1 + 100 * response(phases, user.sine).abs().square())


class Search(thzjrc.Task):
    """A method gets the amplitudes heard so far, and sets the shifters. Its last setting is the beam."""

    @dataclass(frozen=True)
    class Config:
        ports: int = 8
        rounds: int = 3
        snr_db: float = 20.0

    metrics = [thzjrc.Metric("rate", rate)]
    benchmark = thzjrc.Benchmark("search_v1", "The score is the rate in bit/s/Hz.", cases=500)

    def __init__(self, config=None):
        super().__init__(config)
        self.input_shape = (self.config.rounds, 2)  # for each round, whether it is over, and its amplitude
        self.output_shape = (self.config.ports,)

    def draw(self, split, numbers, rng):
        sine = torch.tensor(rng.uniform(-1, 1, len(numbers))).float()
        parts = torch.tensor(rng.normal(size=(len(numbers), self.config.rounds, 2))).float()
        noise = torch.view_as_complex(parts) * 10 ** (-self.config.snr_db / 20) / math.sqrt(2)
        return thzjrc.Cases(known=torch.zeros(len(numbers), *self.input_shape), truth=User(sine, noise))

    def run(self, method, cases):
        heard = cases.known
        for turn in range(self.config.rounds):
            amplitude = (response(method(heard), cases.truth.sine) + cases.truth.noise[:, turn]).abs()
            heard = heard.clone()
            heard[:, turn, 0] = 1
            heard[:, turn, 1] = amplitude
        return method(heard)

    def baselines(self):
        return {"bayes": Bayes(self.config)}


class Bayes:
    """Listens through the best of 300 random sets of probes, and sends the beam with the best expected rate."""

    def __init__(self, config):
        self.sines = torch.linspace(-1, 1, 129)
        self.beams = math.pi * self.sines[:, None] * torch.arange(config.ports)
        self.rates = rate(self.beams, User(self.sines[:, None], None))
        self.noise = 10 ** (-config.snr_db / 10)
        shape = (300, config.rounds, config.ports)
        self.probes = max(2 * math.pi * torch.rand(shape, generator=torch.Generator().manual_seed(0)), key=self.worth)

    def worth(self, probes):
        return self.expected_rates(probes, response(probes, self.sines[:, None]).abs()).amax(1).mean()

    def expected_rates(self, probes, amplitudes):
        misfit = (amplitudes[:, None] - response(probes, self.sines[:, None]).abs()).square().sum(-1)
        return (-misfit / self.noise).softmax(1) @ self.rates

    def __call__(self, heard):
        turn = int(heard[0, :, 0].sum())
        if turn < len(self.probes):
            return self.probes[turn].expand(len(heard), -1)
        return self.beams[self.expected_rates(self.probes, heard[..., 1]).argmax(1)]


class Searcher(torch.nn.Module):
    def __init__(self, input_shape, output_shape, width=64):
        super().__init__()
        layers = [torch.nn.Linear(math.prod(input_shape), width), torch.nn.GELU(), torch.nn.Linear(width, width)]
        self.layers = torch.nn.Sequential(*layers, torch.nn.GELU(), torch.nn.Linear(width, *output_shape))

    def forward(self, heard):
        return math.pi * self.layers(4 * heard.flatten(1))


def main(steps=400):
    thzjrc.register_task("search", Search)
    task = thzjrc.task("search", data={"batch_size": 256, "epoch_samples": 256 * steps})
    thzjrc.check_task(task)

    # A sweep over the width. With resume=True the script can be stopped, and goes on where it was.
    keys = {"task": task, "trainer": {"max_epochs": 1}, "resume": True}
    networks = {
        f"width {width}": thzjrc.train(Searcher, model={"width": width}, out=f"runs/search_{width}", **keys)
        for width in (16, 128)
    }

    # publish=True writes leaderboards/search_v1.json, among whose rows every later evaluation is shown.
    report = thzjrc.evaluate(networks, task=task, publish=True, out="report/search", overwrite=True)
    print(report)

    rows = task.leaderboard()[::-1]
    figure = Figure(figsize=(7, 2.5), layout="constrained")
    axes = figure.add_subplot(xlabel="score (bit/s/Hz)")
    axes.barh([row["label"] for row in rows], [row["score"] for row in rows], xerr=[row["score_ci"] for row in rows])
    figure.savefig("your_own_task.png")


if __name__ == "__main__":
    main()
