"""`thzjrc-evaluate task=NAME`: new rows among those of a named task's leaderboard."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from thzjrc.api.methods import named_method
from thzjrc.api.modules import in_eval_mode
from thzjrc.api.report import Report
from thzjrc.config.settings import Settings
from thzjrc.errors import require
from thzjrc.evaluation.benchmark import CASES, Row, as_table, best_first
from thzjrc.evaluation.checkpoints import Networks, load_networks
from thzjrc.evaluation.entries import Entry, Finder
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.report import Section, write_page
from thzjrc.files import write_json
from thzjrc.models.recipes import own_random_state
from thzjrc.physics.as_built import ErrorModel
from thzjrc.settings import to_plain
from thzjrc.solvers.checks import is_digital
from thzjrc.solvers.from_pilots import FromPilots, coming_closest
from thzjrc.tasks import Task
from thzjrc.training.tracking import Tracking

FREE = {"benchmark", "checkpoints", "deepbf", "deepmusic", "networks", "imports", "methods", "controls", "errors"}
FREE |= {"out", "overwrite", "logger", "curve_trials"}


def evaluate_named(settings: Settings, task: Task, out: Path) -> Report:
    benchmark = task.named()
    for key in sorted(key for key in settings.typed if settings.values.get(key, key) is not None):
        require(
            key.partition(".")[0] in FREE,
            f"task={benchmark.name} is scored in one way for good. Leave out {key}, or leave out task=.",
        )
    typical = Settings.of("design", {"errors": "typical"}).build(ErrorModel, "errors")
    errors = settings.build(ErrorModel, "errors")
    require(
        (errors.is_ideal or errors == typical) and not settings.values["errors"]["file"],
        "A leaderboard has scores for errors=ideal and errors=typical. For others, leave out task=.",
    )
    networks = load_networks(settings.values | dict(settings.objects), settings.build(Link))
    methods = settings.values["methods"] if settings.chose("methods") else []
    with own_random_state(), in_eval_mode(networks.all):
        contestants = [*_of_networks(networks, task, settings.values["controls"]), *methods]
        rows = [_row(each, task, settings, typical) for each in tqdm(contestants, "rows", delay=2, leave=False)]
    board = [row for row in benchmark.leaderboard() if row["name"] not in methods]
    shown = [*board, *(row | {"label": f"▶ {row['label']}"} for row in rows)]
    if not errors.is_ideal:
        rows, shown = ([row | row["typical"] for row in each if "typical" in row] for each in (rows, shown))
    facts = [benchmark.about, f"{benchmark.scoring} There are {CASES} cases, and ± is a 95% interval."]
    if rows:
        facts.append("Rows with ▶ were scored now. The others' times are from another machine.")
    if not errors.is_ideal:
        facts.append("The array has errors=typical.")
    results = {"task": benchmark.name, "trials": CASES, "leaderboard": best_first(shown), "notes": facts}
    results["methods"] = {row["name"]: row for row in rows}
    results["directions"] = results["methods"] if benchmark.min_gain_db is None else {}
    title, table = f"Leaderboard of {benchmark.name}", as_table(best_first(shown))
    write_page(out / "report.html", title, facts, [Section("Best first", table=table)])
    write_json(out / "metrics.json", {"format_version": 1} | results)
    with settings.build(Tracking, "logger").dashboards(
        "evaluate", out, settings.values | to_plain(task.scenario)
    ) as boards:
        for checkpoint in filter(None, (network.file for network in networks.all)):
            boards.network(checkpoint, is_input=True)
        boards.log(
            {f"methods/{row['name']}/{key}": x for row in rows for key, x in row.items() if isinstance(x, float)}
        )
    return Report({title: table} if table else {}, results, facts, out / "report.html")


def _of_networks(networks: Networks, task: Task, untrained: bool) -> Iterator[Entry | Finder]:
    for name, network in (networks.deepbf | networks.deepmusic).items():
        label = networks.label(name)
        yield task.contestant(name, label, network)
        if untrained:
            yield task.contestant(f"{name}_untrained", f"{label}, untrained", network.untrained())


def _row(contestant: Entry | Finder | str, task: Task, settings: Settings, typical: ErrorModel) -> Row:
    """A name is that of the bound, of `true_channel`, of one of the task's rivals, or of any method."""
    benchmark, is_told = task.named(), contestant == "true_channel"
    if contestant == "bound":
        return benchmark.bound(benchmark.cases(task.scenario, dense=False))
    if isinstance(contestant, str):
        settings = settings.changed({"min_gain_db": benchmark.min_gain_db})
        if is_told:
            contestant = Entry(contestant, "Direct, given the true channel", named_method("direct", settings))
        else:
            contestant = task.rival(contestant) or Entry.of(contestant, named_method(contestant, settings))
    if isinstance(contestant, Entry):
        contestant = _allowed(contestant, task)
    owner = getattr(getattr(contestant, "method", None), "__self__", None)
    dense = (task.design_input == "pilots" and not is_told) or getattr(owner, "needs_dense_channel", False)
    row = benchmark.row(contestant, benchmark.cases(task.scenario, dense), is_timed=True, is_told=is_told)
    with_errors = benchmark.row(contestant, benchmark.cases(task.scenario, dense, errors=typical), is_told=is_told)
    return row | {"typical": {key: with_errors[key] for key in ("score", "score_ci", "rate", "gain_db")}}


def _allowed(entry: Entry, task: Task) -> Entry:
    """It must use the task's hardware. A floor that is out of reach costs points, and is not refused."""
    name = task.named().name
    require(
        entry.structure in (None, task.system.structure) and not is_digital(entry.method),
        f"{entry.label} needs other hardware than task={name} has. Compare it without task=.",
    )
    require(
        task.design_input == "channel" or entry.name == "true_channel" or isinstance(entry.method, FromPilots),
        f"{entry.label} needs the channel, which task={name} hides. Try {', '.join(task.named().classical)}.",
    )
    return replace(entry, method=coming_closest(entry.method))
