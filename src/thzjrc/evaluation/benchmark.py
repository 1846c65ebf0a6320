"""What makes a task a named one: a frozen test set, and a board."""

import json
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from typing import Any

from thzjrc.errors import UserError, require
from thzjrc.evaluation.comparison import Conditions
from thzjrc.solvers.score import RATE_PER_MISSING_DB

CASES = 500
SEED = 1024
PACKAGED = Path(str(files("thzjrc") / "leaderboards"))

Row = dict[str, Any]


@dataclass(frozen=True)
class Benchmark:
    """A task's `benchmark`, or what its YAML file has under `_benchmark`. A changed task gets a new name.

    Attributes:
        about: a sentence for the top of the board.
        classical: the names of the rivals on the board; by default all the task's baselines.
        network: the keys that train our own network, which is `shipped` under that name or under the task's.
        min_gain_db: on a built-in task, the gain that every target is owed.
        conditions: on a built-in task, the noise on what a method is told.
        reference: whether to show the direct solver on the true channel too.
        cases: the size of the test set.
        seed: of the test set.
        board: the board's file; by default ``leaderboards/<name>.json`` in the current folder.
    """

    name: str
    about: str = ""
    classical: tuple[str, ...] = ()
    network: str = ""
    min_gain_db: float | None = None
    conditions: Conditions = Conditions()
    reference: bool = False
    shipped: str | None = None
    cases: int = CASES
    seed: int = SEED
    board: Path | str | None = None

    def __post_init__(self) -> None:
        require(self.name and Path(self.name).name == self.name, f"The task's name {self.name!r} must suit a file.")
        require(self.cases >= 2 and self.seed >= 0, "A test set needs two cases or more, and a seed of zero or more.")

    @property
    def scoring(self) -> str:
        if self.min_gain_db is None:
            return ""
        return (
            f"The score is the rate in bit/s/Hz, less {RATE_PER_MISSING_DB:g} for each dB by which the weakest target "
            f"misses {self.min_gain_db:g} dB."
        )

    @property
    def fixed_conditions(self) -> Conditions:
        return replace(self.conditions, seed=self.seed)

    @property
    def file(self) -> Path:
        packaged = PACKAGED / f"{self.name}.json"
        return Path(self.board or (packaged if packaged.is_file() else f"leaderboards/{self.name}.json"))

    def published(self) -> dict[str, Any]:
        """The board's file; empty if there is none yet."""
        try:
            board = json.loads(self.file.read_text("utf-8")) if self.file.exists() else {}
            require(not board or isinstance(board["rows"], list), "no rows")
        except (ValueError, KeyError, TypeError) as error:
            raise UserError(f"{self.file} is not a board, or is damaged. Restore it, or move it away.") from error
        return board

    def leaderboard(self) -> list[Row]:
        return best_first(self.published().get("rows", []))


def best_first(rows: list[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: -row["score"])


def as_table(rows: list[Row]) -> list[dict[str, str]]:
    def shown(value: float | None, digits: int = 2) -> str:
        return "" if value is None else f"{value:.{digits}f}"

    return [
        {
            "Method": row["label"],
            "Score": f"{row['score']:.2f} ± {row['score_ci']:.2f}",
            "Rate (bit/s/Hz)": shown(row.get("rate")),
            "Gain (dB)": shown(row.get("gain_db")),
            "Time (ms)": shown(row["time_ms"], 1),
        }
        for row in rows
    ]
