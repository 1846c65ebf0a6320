"""An evaluation that a task runs by itself: its board, with new rows among those that are published."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from thzjrc.api.methods import named_method
from thzjrc.api.modules import in_eval_mode
from thzjrc.api.report import Report
from thzjrc.config.settings import Settings
from thzjrc.errors import require
from thzjrc.evaluation.benchmark import as_table, best_first
from thzjrc.evaluation.checkpoints import Networks, load_networks
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.report import Section, write_page
from thzjrc.evaluation.scoring import score_entries
from thzjrc.files import write_json
from thzjrc.models.recipes import own_random_state
from thzjrc.solvers.checks import is_digital
from thzjrc.tasks.contract import Task
from thzjrc.training.tracking import Tracking

FREE = {"benchmark", "checkpoints", "deepbf", "deepmusic", "networks", "imports", "methods", "controls", "errors"}
FREE |= {"out", "overwrite", "logger", "curve_trials", "publish"}


def evaluate_on_task(settings: Settings, task: Task, out: Path) -> Report:
    benchmark = task.benchmark
    name = benchmark.name if benchmark else task.name
    for key in sorted(key for key in settings.typed if settings.values.get(key, key) is not None):
        is_free = key.partition(".")[0] in FREE or (not benchmark and key in ("trials", "seed"))
        require(is_free, f"task={name} is scored in one way for good. Leave out {key}, or leave out task=.")
    if not benchmark:
        task = task.changed(data=replace(task.data, validation_samples=settings.values["trials"]))
    board = benchmark.leaderboard() if benchmark else []
    networks = load_networks(settings.values | dict(settings.objects), settings.build(Link))
    rivals = [] if board else (benchmark and benchmark.classical) or list(task.baselines())
    methods = settings.values["methods"] if settings.chose("methods") else rivals
    with own_random_state(), in_eval_mode(networks.all):
        entries = [*_of_networks(networks, task, settings.values["controls"])]
        entries += [_of_method(each, task, settings) for each in methods]
        scored = score_entries(task, entries, task.batches("test"))
        sections = list(task.sections({each.entry.name: each for each in scored}))
    rows = [each.row() for each in scored]
    board = [row for row in board if row["name"] not in methods]
    if settings.values["publish"]:
        write_json(task.required_benchmark().file, {"task": name, "rows": best_first(board + rows)})
    shown = best_first([*board, *(row | {"label": f"▶ {row['label']}"} for row in rows)])
    facts = [f"{benchmark.about} {benchmark.scoring}"] if benchmark else []
    facts.append("± is a 95% interval. Rows with ▶ were scored now.")
    results = {"task": name, "leaderboard": shown, "notes": facts, "methods": {row["name"]: row for row in rows}}
    results["directions"] = results["methods"] if task.name == "directions" else {}
    title, table = f"Leaderboard of {name}", as_table(shown)
    write_page(out / "report.html", title, facts, [Section("Best first", table=table), *sections])
    write_json(out / "metrics.json", {"format_version": 1} | results)
    with settings.build(Tracking, "logger").dashboards("evaluate", out, settings.values | task.definition()) as boards:
        for checkpoint in filter(None, (network.file for network in networks.all)):
            boards.network(checkpoint, is_input=True)
        boards.log(
            {f"methods/{row['name']}/{key}": x for row in rows for key, x in row.items() if isinstance(x, float)}
        )
    return Report({title: table} if table else {}, results, facts, out / "report.html")


def _of_networks(networks: Networks, task: Task, untrained: bool) -> Iterator[Entry]:
    for name, network in networks.by_name.items():
        label = networks.label(name)
        task.check_entry(label, network)
        yield Entry(name, label, network)
        if untrained:
            yield Entry(f"{name}_untrained", f"{label}, untrained", network.untrained())


def _of_method(name: str, task: Task, settings: Settings) -> Entry:
    if name in (baselines := task.baselines()):
        return Entry.of(name, baselines[name])
    entry = Entry.of(name, named_method(name, settings.changed({"min_gain_db": getattr(task, "min_gain_db", None)})))
    require(
        entry.structure in (None, task.system.structure) and not is_digital(entry.method),
        f"{entry.label} needs other hardware than this task has. Compare it without task=.",
    )
    return entry
