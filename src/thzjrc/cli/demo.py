"""`make demo`: label, train and compare in one process. python -m thzjrc.cli.demo [FOLDER]"""

import json
import logging
import shutil
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from tqdm import tqdm

import thzjrc
from thzjrc.evaluation.report import Section, write_page
from thzjrc.evaluation.tables import as_table
from thzjrc.folders import own
from thzjrc.notes import logger
from thzjrc.training.run import FolderTaken

STEPS = 5


class OneBar(pl.Callback):
    """One bar for a whole run, which leaves no trace."""

    def on_train_start(self, trainer: pl.Trainer, *_: Any) -> None:
        steps = trainer.estimated_stepping_batches
        self.bar = tqdm(
            desc="training", total=steps, initial=trainer.global_step, unit="step", leave=False, mininterval=1
        )

    def on_train_batch_end(self, *_: Any) -> None:
        self.bar.update()

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()


def demo(out: Path) -> Path:
    """Returns the page that links the rest. Finished steps are not repeated."""
    _step(1, "Labelling 3,200 cases with MMO-AltMin")
    data = thzjrc.generate(out / "data", channels=200, scenes=16, workers=1)
    _say(f"{out / 'data'}")

    _step(2, "Training DeepBF")
    runs = {"deepbf": _trained(out, "deepbf", experiment="deepbf_fast", data=data)}
    scores = _scores(runs["deepbf"])
    _say(
        f"{scores['test/rate_share']:.2%} of the solver's rate, and {scores['test/gain_gap_db']:+.2f} dB on the targets"
    )

    _step(3, "Training DeepMUSIC")
    runs["deepmusic"] = _trained(out, "deepmusic", **{"trainer.max_epochs": 1, "data.validation_samples": 128})
    scores = _scores(runs["deepmusic"])
    _say(f"{scores['test/within_1deg']:.0%} of scenes with every target within 1°")

    _step(4, "Comparing them with the classical methods, on 200 new channels")
    networks = {name: out / f"{name}.ckpt" for name in ("deepbf", "deepmusic")}
    report = thzjrc.evaluate(**networks, trials=200, out=out, overwrite=True)
    found = _about_the_channel(report.metrics)
    _say(found[0])

    _step(5, "Scoring the shipped network for any site, from pilots alone")
    keys = {"task": "any_site_pilots", "controls": False, "out": out / "pilots", "overwrite": True}
    board = thzjrc.evaluate("any_site", **keys).metrics
    found.append(_about_pilots(board["methods"]["deepbf"], board["leaderboard"]))
    _say(found[-1])

    links = {"The comparison, with its plots": "report.html", "The leaderboard from pilots": "pilots/report.html"}
    links |= {f"Training curves of {name}": f"runs/{run.name}/curves.png" for name, run in runs.items()}
    sections = [
        Section("The rest", links=links),
        Section(
            "From pilots, on any site",
            "The published leaderboard. The row with ▶ was scored now.",
            as_table(board["leaderboard"]),
        ),
    ]
    write_page(out / "index.html", "What the demo found", found, sections)
    return out / "index.html"


def _trained(out: Path, name: str, **keys: Any) -> Path:
    """Returns the run's folder. The run of an older demo, with its other settings, is left as it is."""
    keys |= {"trainer.enable_progress_bar": False, "resume": True}
    for attempt in count(1):
        folder = out / "runs" / (name if attempt == 1 else f"{name}_{attempt}")
        with suppress(FolderTaken):
            shutil.copy(thzjrc.train(name, out=folder, callbacks=[OneBar()], **keys).file, out)
            break
    return folder


def _scores(run: Path) -> dict[str, float]:
    return json.loads((run / "run.json").read_bytes())["scores"]


def _about_the_channel(metrics: dict[str, Any]) -> list[str]:
    def pair(name: str) -> str:
        return f"{metrics['methods'][name]['rate']:.1f} bit/s/Hz with {metrics['methods'][name]['gain_db']:.1f} dB"

    def finder(name: str) -> str:
        row = metrics["directions"][name]
        return f"{row['within_1deg']:.0%} of scenes, to {row['rmse_deg']:.2f}°"

    return [
        f"Given the channel, DeepBF gives {pair('deepbf')} on the weakest target, and the solver {pair('mmo')}.",
        f"Untrained, DeepBF gives {pair('deepbf_untrained')}: the steps that it unrolls do most of the work.",
        f"DeepMUSIC finds every target in {finder('deepmusic')}; untrained, in {finder('deepmusic_untrained')}; and "
        f"classical MUSIC in {finder('music')}.",
    ]


def _about_pilots(row: dict[str, Any], board: list[dict[str, Any]]) -> str:
    rival, untrained = (next(each for each in board if each.get("kind") == kind) for kind in ("classical", "untrained"))
    return (
        f"From 64 pilots on sites that it never saw, the network gives {row['rate']:.1f} bit/s/Hz with "
        f"{row['gain_db']:.1f} dB. Untrained it gives {untrained['rate']:.1f}, and the best classical method "
        f"{rival['rate']:.1f}."
    )


def _step(number: int, name: str) -> None:
    print(f"[{number}/{STEPS}] {name}", flush=True)


def _say(result: str) -> None:
    print(f"      {result}", flush=True)


if __name__ == "__main__":
    logger.setLevel(logging.ERROR)
    folder = Path((sys.argv[1:] or ["outputs/demo"])[0])
    try:
        own(folder, "demo", ["index.html", "deepbf.ckpt", "deepmusic.ckpt"])
        print(f"Open {demo(folder)}")
    except thzjrc.UserError as error:
        sys.exit(f"error: {error} To start the demo afresh, remove {folder}.")
    except KeyboardInterrupt:
        print("\ninterrupted. Run it again to go on.", file=sys.stderr)
        sys.exit(130)
