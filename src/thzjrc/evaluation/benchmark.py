"""What makes a task a named one: a frozen test set, and a board."""

import json
import math
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thzjrc.errors import UserError, require
from thzjrc.evaluation.conditions import Conditions
from thzjrc.files import write_bytes
from thzjrc.schema import fingerprint
from thzjrc.solvers.score import RATE_PER_MISSING_DB

if TYPE_CHECKING:
    from thzjrc.tasks.contract import Task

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
        cases: the size of the test set, unless the task has `sizes`.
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
        require(
            self.name and Path(self.name).name == self.name,
            f"The task's name {self.name!r} also names its board's file, so it cannot be empty or hold a slash.",
        )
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

    def publish(self, definition: dict[str, Any], rows: list[Row]) -> None:
        """Write the board's file, with each row on a line."""
        header = {
            "format_version": 1,
            "task": self.name,
            "fingerprint": fingerprint(definition),
            "definition": definition,
        }
        lines = ",\n".join(json.dumps({key: _rounded(x) for key, x in row.items()}) for row in best_first(rows))
        write_bytes(self.file, f'{json.dumps(header)[:-1]},\n"rows": [\n{lines}\n]}}\n'.encode())

    def leaderboard(self) -> list[Row]:
        return best_first(self.published().get("rows", []))


def best_first(rows: list[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: -row["score"])


def _rounded(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return float(f"{value:.6g}") if math.isfinite(value) else None


def benchmark_of(task: "Task") -> Benchmark:
    if not task.benchmark:
        raise UserError(f"task={task.name} has no fixed test set. Use a named task, such as room_pilots.")
    return task.benchmark
