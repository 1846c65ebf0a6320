"""`make paper`: the README's commands in a row. python -m thzjrc.cli.paper FOLDER LABELS SUBCARRIERS [SYSTEM]"""

import json
import multiprocessing
import shlex
import sys
from collections.abc import Sequence
from contextlib import ExitStack, chdir, redirect_stderr, redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path

from thzjrc.cli.app import explain, main
from thzjrc.config.settings import Settings
from thzjrc.data_gen import DatasetConfig
from thzjrc.data_gen.generation import seconds_per_label
from thzjrc.data_gen.store import Store
from thzjrc.errors import UserError, require
from thzjrc.evaluation.report import Section, write_page
from thzjrc.files import free_bytes, size_text
from thzjrc.folders import claimed
from thzjrc.parallel import available_cores, follow_parent, one_thread
from thzjrc.physics import System
from thzjrc.training.data import SampleCount

SCENES = 100  # on each channel
# On a band a label holds a precoder for each subcarrier, and these three are divided by their number.
MOST_LABELS = {"deepbf": 30_000, "mixer": 800_000}
LEAST_SAMPLES = {"deepbf": 4096, "mixer": 32_768}  # a run on fewer labels repeats them up to this
BATCH_SIZES = {"deepbf": 16, "mixer": 64}
MOST_WITH_SEEDS = 1000
RUNS_BYTES = 200_000_000  # the checkpoints, the logs and the reports
# In the time of a narrowband label: one subcarrier of a sample of the mixer, whose runs take longest, and the reports.
MIXER_SAMPLE_COST = 0.8
FIXED_COST = 300_000


@dataclass(frozen=True)
class Pipeline:
    """The commands, for a store of this many `labels`."""

    labels: int
    subcarriers: int = 1
    system: str = "paper"

    @property
    def system_keys(self) -> str:
        return f"system={self.system}" + f" system.subcarriers={self.subcarriers}" * (self.subcarriers > 1)

    @property
    def generate(self) -> str:
        return f"thzjrc-generate {self.system_keys} channels={self.labels // SCENES} scenes={SCENES} out=data/paper"

    def sizes(self, model: str) -> list[int]:
        """The numbers of labels on a model's curve."""
        held_out = 2 * SCENES * max(1, self.labels // SCENES // 10)
        most = min(max(1000, MOST_LABELS[model] // self.subcarriers), self.labels - held_out)
        return [*(10**power for power in range(2, 10) if 10**power < most), most]

    def least_samples(self, model: str) -> int:
        return min(max(256, LEAST_SAMPLES[model] // self.subcarriers), self.sizes(model)[-1])

    def curve(self, model: str, keys: str) -> list[str]:
        """The run on the most labels, then sweeps over fewer."""
        *fewer, most = self.sizes(model)
        train = f"thzjrc-train model={model} {keys} data.path=data/paper trainer.max_epochs=1 resume=true"
        train += f" data.epoch_samples={self.least_samples(model)}"
        train += f" data.batch_size={max(2, BATCH_SIZES[model] // self.subcarriers)}"
        train += " data.validation_samples=16" * (self.subcarriers > 1)
        commands = [f"{train} data.samples={most} out=runs/{model}"]
        for size in fewer:
            seeds = "0,1,2" if size <= MOST_WITH_SEEDS else "0"
            commands.append(f"{train} -m data.samples={size} seed={seeds} out=runs/curve/{model}_{size}")
        return commands

    @property
    def trainings(self) -> tuple[list[str], list[str]]:
        """Two lists of about equal work, which run side by side."""
        scenes = min(4096, self.labels // 4)
        deepmusic = f"thzjrc-train model=deepmusic {self.system_keys} data.epoch_samples={scenes} resume=true"
        mixer = self.curve("mixer", "task=channel loss=labels optimizer.lr=0.01")
        return mixer, [*self.curve("deepbf", "loss=labels"), f"{deepmusic} out=runs/deepmusic"]

    @property
    def evaluations(self) -> dict[str, str]:
        """By the folder that each writes."""
        trials = min(500 if self.subcarriers == 1 else 100, self.labels // SCENES)
        evaluate = f"thzjrc-evaluate dataset=data/paper trials={trials} overwrite=true"
        curve = "'checkpoints=[runs/deepbf,runs/mixer,runs/curve]' 'methods=[mmo]' controls=false curve_trials=0"
        return {
            "report": f"{evaluate} 'checkpoints=[runs/deepbf,runs/mixer,runs/deepmusic]' out=report",
            "curve": f"{evaluate} {curve} out=curve",
        }


def paper(folder: Path, pipeline: Pipeline) -> Path:
    """Returns the page with the results. Finished steps are not repeated."""
    labels = pipeline.labels
    require(labels >= 1000 and labels % SCENES == 0, f"LABELS={labels} must be a multiple of {SCENES}, from 1000 up.")
    announce(folder, pipeline)
    with claimed(folder, "paper", ["index.html", "training.log"]), chdir(folder):
        run([pipeline.generate])
        run_in_parallel(*pipeline.trainings)
        run([command for out, command in pipeline.evaluations.items() if not Path(out, "metrics.json").exists()])
        write_index(pipeline)
    return folder / "index.html"


def announce(folder: Path, pipeline: Pipeline) -> None:
    """Say what disk and time are left to spend, and refuse a disk that is too small."""
    system = Settings.of("generate", {"system": pipeline.system}).build(System, "system")
    system = replace(system, subcarriers=pipeline.subcarriers)
    config = DatasetConfig(system, channels=pipeline.labels // SCENES, scenes=SCENES)
    store = Store.existing(folder / "data/paper", config)
    pending = [shard for shard in config.shards("samples") if not store or store.fault(shard)]
    needed = RUNS_BYTES + sum(map(config.shard_bytes, pending))
    free = free_bytes(folder)
    require(
        needed <= free,
        f"The pipeline needs {size_text(needed)} more, but the disk of {folder} has {size_text(free)} free. "
        "Free some space, or make it smaller: make paper LABELS=20000.",
    )
    to_label = sum(len(config.rows_of(shard)) for shard in pending)
    samples = sum(
        max(size, pipeline.least_samples("mixer")) * (3 if size <= MOST_WITH_SEEDS else 1)
        for size in pipeline.sizes("mixer")
    )
    narrowband = seconds_per_label(replace(config, system=replace(system, subcarriers=1)))
    rest = MIXER_SAMPLE_COST * samples * pipeline.subcarriers + FIXED_COST * (1 if pipeline.subcarriers == 1 else 3)
    minutes = (to_label * seconds_per_label(config) / available_cores() + rest * narrowband) / 60
    print(f"Expect {size_text(needed)} more on disk in {folder}, and up to about {minutes:.0f} minutes.", flush=True)


def run(commands: Sequence[str]) -> None:
    for command in commands:
        print(f"\n$ {command}", flush=True)
        program, *arguments = shlex.split(command)
        if status := main(program.removeprefix("thzjrc-"), arguments):
            sys.exit(status)


def run_in_parallel(shown: Sequence[str], logged: Sequence[str]) -> None:
    """Small networks train faster as two processes on one core each than as one on both."""
    log = Path("training.log")
    print(f"\nThe mixer trains here. DeepBF and DeepMUSIC train beside it, and report to {log.absolute()}.", flush=True)
    spawn = multiprocessing.get_context("spawn")
    workers = [spawn.Process(target=_work, args=args, daemon=True) for args in ((shown, None), (logged, log))]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    require(
        not any(worker.exitcode for worker in workers),
        f"A training failed. The cause is above, or at the end of {log.absolute()}. Run the same command to go on.",
    )


def _work(commands: Sequence[str], log: Path | None) -> None:
    follow_parent()
    with one_thread(), ExitStack() as stack:
        if log:
            file = stack.enter_context(log.open("a", buffering=1, encoding="utf-8"))
            stack.enter_context(redirect_stdout(file))
            stack.enter_context(redirect_stderr(file))
        run(commands)


def write_index(pipeline: Pipeline) -> None:
    report = json.loads(Path("report/metrics.json").read_bytes())
    curve = json.loads(Path("curve/metrics.json").read_bytes())
    facts = [f"MMO-AltMin labelled {pipeline.labels:,} cases. No network saw the channels that it is scored on."]
    for name in ("deepbf", "mixer", "deepmusic"):
        record = json.loads(Path("runs", name, "run.json").read_bytes())
        facts.append(f"The run of model={name} saw {SampleCount(**record['samples'])}.")
    sections = [Section(title, table=table) for title, table in report["tables"].items()]
    repeats = " and ".join(f"{pipeline.least_samples(model):,} samples for model={model}" for model in LEAST_SAMPLES)
    text = f"{curve['label_curve']} Every run makes one pass, and repeats a small set of labels up to {repeats}."
    text += (
        " Where a curve has levelled off, more labels do not help that model. The rest of the store is for models that"
    )
    text += " can memorise their training channels, as the paper's CNN does, and for runs that never repeat a sample."
    sections.append(Section("Do the labels matter?", text, png=Path("curve/labels.png").read_bytes()))
    sections.append(Section("Rate and target gain", png=Path("report/rate_and_gain.png").read_bytes()))
    links = {"The whole comparison": "report/report.html", "The curve's numbers": "curve/labels.csv"}
    sections.append(Section("More", links=links))
    write_page(Path("index.html"), "The paper's pipeline", [*facts, *report["notes"]], sections)


if __name__ == "__main__":
    folder, labels, subcarriers, *system = sys.argv[1:]
    try:
        require(labels.isdigit(), f"LABELS={labels} must be a whole number, such as 20000.")
        require(subcarriers.isdigit(), f"SUBCARRIERS={subcarriers} must be a whole number, such as 64.")
        print(f"\nOpen {paper(Path(folder), Pipeline(int(labels), int(subcarriers), *system))}")
    except (UserError, OSError) as error:
        sys.exit(f"error: {explain(error, 'generate')}")
    except KeyboardInterrupt:
        print("\ninterrupted. Run it again to go on.", file=sys.stderr)
        sys.exit(130)
