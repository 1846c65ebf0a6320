"""The report on one task: new rows, ranked among those of its published board."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thzjrc.errors import UserError, first_line, require
from thzjrc.evaluation.benchmark import PACKAGED, Row
from thzjrc.evaluation.board import EXPLANATION, as_table, score_against_time
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.exports import NEW
from thzjrc.evaluation.networks import Networks, seed_groups
from thzjrc.evaluation.ranking import is_same_row, over_seeds, ranked
from thzjrc.evaluation.report import Report, Section, write_page
from thzjrc.evaluation.scoring import Result, score_entries
from thzjrc.evaluation.submission import write_submission
from thzjrc.files import write_bytes
from thzjrc.models.recipes import own_random_state
from thzjrc.models.weights import in_eval_mode, parameter_count
from thzjrc.settings import fingerprint

if TYPE_CHECKING:
    from thzjrc.tasks.contract import Task


def task_report(
    task: "Task", entries: Sequence[Entry], networks: Networks, out: Path, command: str, publish: bool = False
) -> Report:
    """Score the entries, and write the report. With `publish` their rows also go into the task's board."""
    changed = task.changes_from_board()
    published = published_rows(task)
    rows, sections = scored_rows(task, entries, networks, published)
    if changed:
        rows = [row | {"differs": changed} for row in rows]
        networks.notes.append(
            f"This is not {task.board_name} as published: {changed}. "
            "Its published rows are left out, and none is ranked."
        )
    rows, published = _with_repeats_marked(rows, published)
    if publish:
        kept = [row for row in published if row["name"] not in {each["name"] for each in rows}]
        task.required_benchmark().publish(task.full_definition(), [*kept, *rows])
    board = ranked([*published, *(row | {"is_new": True} for row in rows)])
    report = _written_page(task, board, networks.notes, sections, out)
    if task.benchmark:
        write_submission(out, task.board_name, task.full_definition(), command, entries, board)
    report.write_numbers()
    return report


def published_rows(task: "Task") -> list[Row]:
    """Those that new rows can be compared with: none, if the task is not as it was published."""
    return task.leaderboard() if task.benchmark and not task.changes_from_board() else []


def network_entries(networks: Networks, task: "Task", untrained: bool) -> Iterator[Entry]:
    """An entry for each run. The runs of one row share its name."""
    for name, runs in seed_groups(networks).items():
        label = networks.label(name) if name in networks.by_name and len(runs) == 1 else name
        for network in runs:
            task.check_entry(label, network)
            facts = {"kind": "network", "parameters": parameter_count(network)}
            facts |= task.entry_facts(network)
            yield Entry(name, label, network, facts=facts | {"training_s": network.origin.get("training_s")})
            if not untrained:
                continue
            try:
                before_training = network.untrained()
            except Exception as error:  # a user's module can fail in any way
                networks.notes.append(f"{label} cannot be put back as it was before training: {first_line(error)}")
            else:
                yield Entry(
                    f"{name}_untrained",
                    f"{label}, {network.untrained_label}",
                    before_training,
                    facts=facts | {"kind": "untrained"},
                )


def scored_rows(
    task: "Task", entries: Sequence[Entry], networks: Networks, published: Sequence[Row]
) -> tuple[list[Row], list[Section]]:
    """A row for each name among the entries, and the task's own sections. A row that fails becomes a note."""
    with own_random_state(0), in_eval_mode(networks.all):
        results = score_entries(task, entries, task.batches("test"), task.seconds_per_case)
        _refuse_above_bound(results, published)
        failures = {
            each.entry.name: f"{each.entry.label} has no row. {each.failure}" for each in results if each.failure
        }
        results = [each for each in results if each.entry.name not in failures]
        if failures and all(each.entry.facts["kind"] == "untrained" for each in results):
            raise UserError(next(iter(failures.values())))
        sections = list(task.sections({each.entry.name: each for each in results}))
    networks.notes.extend(failures.values())
    names = dict.fromkeys(each.entry.name for each in results)
    return [over_seeds([each.row() for each in results if each.entry.name == name]) for name in names], sections


def check_publishable(task: "Task") -> None:
    benchmark = task.required_benchmark()
    require(benchmark.file.parent != PACKAGED, f"The board of {benchmark.name} ships with thzjrc. Leave out publish.")
    changed = task.changes_from_board()
    require(not changed, f"{benchmark.file} is the board of another task: {changed}. Give this one a new name.")


def _refuse_above_bound(results: Sequence[Result], published: Sequence[Row]) -> None:
    bounds = [row["score"] for row in published if row["name"] == "bound"]
    bounds += [each.values["score"].mean() for each in results if each.entry.name == "bound" and not each.failure]
    for result in (each for each in results if bounds and not each.failure and each.entry.facts["kind"] != "bound"):
        if (score := result.values["score"].mean()) > bounds[0] + 1e-3:
            result.failure = (
                f"It scores {score:.2f}, above the bound of {bounds[0]:.2f}, so it must know more than it may."
            )


def _with_repeats_marked(rows: Sequence[Row], published: Sequence[Row]) -> tuple[list[Row], list[Row]]:
    """A rival that is run again takes its published row's place only if it scores the same. Otherwise both stand."""
    rivals = {row["name"]: row for row in published if row["kind"] in ("classical", "bound")}
    marked = []
    repeated = set()
    for row in rows:
        if row["name"] in rivals and row["kind"] not in ("network", "untrained"):
            if is_same_row(row, rivals[row["name"]]):
                repeated.add(row["name"])
                row = row | {"kind": rivals[row["name"]]["kind"]}
            else:
                row = row | {"differs": f"the published {row['name']} scores {rivals[row['name']]['score']:.2f}"}
        marked.append(row)
    return marked, [row for row in published if not (row["name"] in repeated and row is rivals[row["name"]])]


def _written_page(
    task: "Task", board: Sequence[Row], notes: Sequence[str], sections: Sequence[Section], out: Path
) -> Report:
    benchmark = task.benchmark
    rows = {row["name"]: row for row in board if row.get("is_new")}
    shown = [row | {"label": NEW + row["label"]} if row.get("is_new") else row for row in board]
    facts = [f"{benchmark.about} {benchmark.scoring} There are {benchmark.cases} cases.".strip()] if benchmark else []
    if 0 < len(rows) < len(board):
        facts.append(f"Rows with {NEW}were scored now. The others' times are from another machine.")
    facts += notes
    title = f"Leaderboard of {task.board_name}"
    table = as_table(shown, [metric.name for metric in task.own_metrics])
    results: dict[str, Any] = {"task": task.board_name, "notes": facts}
    results |= {"trials": len(board[0]["scores"]) if board else 0, "fingerprint": fingerprint(task.full_definition())}
    results |= {"leaderboard": shown, "methods": rows, "directions": rows if task.name == "directions" else {}}
    plot = score_against_time(shown)
    picture = out / "score_against_time.png"
    write_bytes(picture, plot.png or b"")
    write_page(out / "report.html", title, facts, [Section("Best first", EXPLANATION, table), plot, *sections])
    return Report({title: table} if table else {}, results, facts, out / "report.html", pictures=[picture])
