"""Check a GPU against the CPU, and time both: make gpu, or python benchmarks/gpu.py

It needs no network, and writes only to a temporary folder. It exits with 1 if a check fails.
"""

import sys
import tempfile
import time
import traceback
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import pytorch_lightning as pl
import torch

import thzjrc
from thzjrc.api.built_in_task import task_names
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.evaluation.scoring import scorer_of
from thzjrc.models.small import Small
from thzjrc.physics import System
from thzjrc.solvers import Direct, MMOAltMin
from thzjrc.tasks.tracking.maps import SmallRecurrent
from thzjrc.training.data import on_device
from thzjrc.training.setup import setup_of, with_run_settings

GPU = torch.device("cuda")
CASES = 4
FLOOR_DB = 17.5
SOLVERS = {
    "mmo": lambda device: MMOAltMin(device=device),
    "direct": lambda device: Direct(FLOOR_DB, solver=MMOAltMin(device=device)).search,
}
SYSTEMS = {"pco": System(), "partial": System(structure="partial"), "four users": System(users=4)}
TIMED = {
    "DeepBF": ("deepbf", {"data": {"path": "store"}}),
    "DeepMUSIC": ("deepmusic", {}),
    "The 15-line module": ("small", {"task": "partial_beams"}),
}
QUIET = {"logger": "csv", "effort": "quick"}


def agree(on_gpu, on_cpu, tolerance):
    """On the mean, since the solvers' climb takes another path after any change of rounding."""
    gap = abs(float(on_gpu.double().mean()) - float(on_cpu.double().mean()))
    if not gap <= tolerance:
        raise AssertionError(f"the GPU's mean is {gap:.3g} off the CPU's, and {tolerance:g} is allowed")
    return f"{gap:.1e} apart"


def check_solver(name, system):
    problem = Scenario(system).problem(Purpose.EVALUATION, range(CASES))
    on_gpu, on_cpu = (SOLVERS[name](device)(problem).precoder for device in ("cuda", None))
    agree(problem.gain_db(on_gpu), problem.gain_db(on_cpu), 0.1)
    return agree(problem.rate(on_gpu), problem.rate(on_cpu), 0.5 if system.users else 0.1)


def check_task(name):
    """Its shipped network, and a plain module, are scored on both. The module's loss and gradient are compared too."""
    keys = {"task": {"frames": 4}} if name == "moving_user" else {}
    task = thzjrc.task(
        name, data={"channels": 64, "scenes": 1} if name in ("paper_beams", "room_pilots") else None, **keys
    )
    few = with_run_settings(task, data=replace(task._run_settings.data, validation_samples=CASES))
    cases = next(iter(setup_of(few).batches("validation")))
    torch.manual_seed(0)
    module = (SmallRecurrent if name == "moving_user" else Small)(task.input_shape, task.output_shape)
    shipped = {row["shipped"] for row in task.leaderboard() if row.get("shipped")}
    for network in (task.network(module), *map(thzjrc.load_network, shipped)):
        with torch.no_grad():
            on_cpu = scorer_of(task).scores(network.eval(), cases)["score"]
            on_gpu = scorer_of(task).scores(network.to(GPU), on_device(cases, GPU))["score"]
        found = agree(on_gpu, on_cpu, 0.3 + 0.01 * float(on_cpu.abs().mean()))
    setup_of(task).loss(
        task.network(module).train(), on_device(next(iter(setup_of(task).batches("train"))), GPU)
    ).backward()
    if not all(each.grad.isfinite().all() for each in module.parameters()):
        raise AssertionError("a gradient is not finite")
    return found


class Clock(pl.Callback):
    """Times the steps after the third, and may stop a run as Ctrl-C would."""

    def __init__(self, stop_at=None):
        self.stop_at, self.times = stop_at, []

    def on_train_batch_start(self, trainer, *_):
        self.times.append(time.perf_counter())  # each step has waited for its loss
        if trainer.global_step == self.stop_at:
            raise KeyboardInterrupt

    @property
    def steps_per_second(self):
        return (len(self.times) - 4) / (self.times[-1] - self.times[3])


def train(model, out, accelerator, steps, batch_size, clock, trainer=(), data=(), **keys):
    data = {"batch_size": batch_size, "epoch_samples": steps * batch_size, "validation_samples": 2, **dict(data)}
    quick = {"max_epochs": 1, "limit_test_batches": 0, "enable_progress_bar": False}
    trainer = {"accelerator": accelerator, **quick, **dict(trainer)}
    return thzjrc.train(model, out=out, data=data, trainer=trainer, callbacks=[clock], **QUIET, **keys)


def check_precision(precision):
    train("small", precision, "gpu", 8, 4, Clock(), {"precision": precision}, task="partial_beams")
    train("deepmusic", f"{precision}_music", "gpu", 8, 4, Clock(), {"precision": precision})
    return "trained"


def check_resuming():
    keys = {"trainer": {"deterministic": True}, "checkpoint_every": 2, "monitor": {"keep": "last"}}
    whole = train("deepmusic", "whole", "gpu", 8, 4, Clock(), **keys)
    try:
        train("deepmusic", "broken", "gpu", 8, 4, Clock(stop_at=5), **keys)
    except KeyboardInterrupt:
        resumed = train("deepmusic", "broken", "gpu", 8, 4, Clock(), resume=True, **keys)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    return "the same weights"


def labels_per_second(device, channels, scenes):
    start = time.perf_counter()
    out = "store" if device is None else "store_of_gpu"
    thzjrc.generate(out=out, channels=channels, scenes=scenes, device=device, logger="csv")
    return scenes * channels / (time.perf_counter() - start)


def speeds(channels=(512, 2048), scenes=64, steps=24, batch_size=256):
    """Each row has the CPU's speed and the GPU's. Labelling uses all cores with both, and counts their start."""
    rows = {"Labels": [labels_per_second(*each, scenes) for each in zip((None, "cuda"), channels, strict=True)]}
    for title, (model, keys) in TIMED.items():
        rows[title] = []
        for accelerator in ("cpu", "gpu"):
            train(model, f"{model}_{accelerator}", accelerator, steps, batch_size, clock := Clock(), **keys)
            rows[title].append(batch_size * clock.steps_per_second)
    return rows


def checks():
    return [
        *((f"{name} on {key}", check_solver, name, system) for name in SOLVERS for key, system in SYSTEMS.items()),
        *((name, check_task, name) for name in task_names()),
        *((each, check_precision, each) for each in ("bf16-mixed", "16-mixed")),
        ("stop and resume", check_resuming),
    ]


def main():
    lines, failures = [], 0
    for title, check, *arguments in checks():
        try:
            lines.append(f"ok      {title}: {check(*arguments)}")
        except Exception as error:  # so that one run shows every fault
            traceback.print_exc()
            lines.append(f"FAILED  {title}: {error}")
            failures += 1
        print(lines[-1], flush=True)
    rows = speeds()
    print("", *lines, "", sep="\n")
    print(f"| A second | {torch.get_num_threads()} CPU threads | {torch.cuda.get_device_name()} | Ratio |")
    print("|---|---|---|---|")
    for title, (on_cpu, on_gpu) in rows.items():
        print(f"| {title} | {on_cpu:,.0f} | {on_gpu:,.0f} | {on_gpu / on_cpu:.1f} |")
    return failures


if __name__ == "__main__":
    if not torch.cuda.is_available():
        print(f"Torch {torch.__version__} finds no GPU here, so nothing was checked.")
        sys.exit()
    with tempfile.TemporaryDirectory() as folder, chdir(Path(folder)):
        sys.exit(bool(main()))
