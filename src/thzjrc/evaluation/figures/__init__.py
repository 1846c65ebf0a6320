"""The paper's figures, and ours. Each trial is kept on disk, so a run picks up where it stopped."""

import json
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from tqdm import tqdm

from thzjrc.errors import require
from thzjrc.evaluation.figures import beams, learned, rates, sensing
from thzjrc.evaluation.figures.drawing import draw, summarise
from thzjrc.evaluation.figures.spec import Figure, Point, Study
from thzjrc.evaluation.report import Section
from thzjrc.files import remove, write_bytes, write_csv, write_json
from thzjrc.parallel import map_unordered, one_thread

_ALL = (*beams.FIGURES, *rates.FIGURES, *sensing.FIGURES, *learned.FIGURES)
FIGURES = {figure.name: figure for figure in sorted(_ALL, key=lambda figure: figure.number or 99)}
FIGURE_FILES = ("report.html", "figures.json", *(f"{name}.{suffix}" for name in FIGURES for suffix in ("png", "csv")))


def choose_figures(wanted: Sequence[str | int], has_networks: bool) -> list[Figure]:
    """By name or number. `paper` is every figure that can be drawn."""
    chosen: dict[str, Figure] = {}
    for key in map(str, wanted):
        found = [figure for figure in FIGURES.values() if key in ("paper", figure.name, str(figure.number))]
        require(found, f"There is no figure {key}. Choose from paper, 1 to 11, {', '.join(FIGURES)}.")
        require(key == "paper" or has_networks or not found[0].needs, f"Figure {key} needs a checkpoint. Give deepbf=.")
        chosen |= {figure.name: figure for figure in found if has_networks or not figure.needs}
    return list(chosen.values())


def draw_figures(
    figures: Sequence[Figure],
    study: Study,
    trials: int,
    folder: Path,
    workers: int,
    settings_key: str,
    networks_key: str,
) -> list[Section]:
    """Write ``<name>.png`` and ``<name>.csv`` for each figure. The keys keep trials of other settings apart."""

    def files(figure: Figure) -> list[Path]:
        parts = (figure.name, settings_key, figure.uses_checkpoints and networks_key, figure.revision)
        kept = folder / "trials" / "-".join(str(part) for part in parts if part)
        return [kept / f"{trial}.json" for trial in range(trials if figure.random else 1)]

    missing = [(f.name, trial, file) for f in figures for trial, file in enumerate(files(f)) if not file.exists()]
    for _ in tqdm(map_unordered(partial(_measure, study), missing, workers), "trials", len(missing), mininterval=1):
        pass
    sections = []
    for figure in figures:
        rows = summarise(figure, (Point(*point) for file in files(figure) for point in json.loads(file.read_bytes())))
        write_csv(folder / f"{figure.name}.csv", rows)
        write_bytes(folder / f"{figure.name}.png", png := draw(figure, rows))
        sections.append(Section(f"{figure.number}. {figure.name}" if figure.number else figure.name, png=png))
    return sections


def forget_trials(folder: Path) -> None:
    """Delete the trials that `draw_figures` kept, and no other file."""
    for kept in (folder / "trials").glob("*"):
        if re.fullmatch(rf"({'|'.join(FIGURES)})(-[0-9a-f]+)*", kept.name):
            remove(kept, [file.name for file in kept.glob("*.json") if file.stem.isdigit()])


def _measure(study: Study, task: tuple[str, int, Path]) -> None:
    name, trial, file = task
    with one_thread():
        write_json(file, list(FIGURES[name].measure(study, trial)))
