"""The key `submission`."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

from thzjrc.api.entries import method_entry, network_entries
from thzjrc.api.networks import load_networks
from thzjrc.api.request import Request, named_task
from thzjrc.config.compose import CONF
from thzjrc.config.settings import Settings
from thzjrc.errors import UserError, require
from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.report import Report
from thzjrc.evaluation.scoring import scorer_of
from thzjrc.evaluation.submission import SUBMITTED, best_rival, checked_claims, read_submission, rescored_report
from thzjrc.models import Network, load_network
from thzjrc.models.checkpoint import import_all
from thzjrc.schema import as_plain, from_plain, shareable
from thzjrc.tasks.contract import Task


def check_submission(request: Request) -> Report:
    settings = request.settings
    assert request.keys.submission
    submission = read_submission(request.keys.submission)
    task = request.task or _task_of(submission, settings)
    claims, scorer = checked_claims(submission, task, request.fresh_seed), scorer_of(task)
    given = {name: _submitted_networks(row, settings) for name, row in claims.items() if row["checkpoints"]}
    entries = list(
        network_entries(scorer, load_networks(settings.values | {"networks": given}, settings.build(Link)), False)
    )
    for name in (name for name in dict.fromkeys([*claims, best_rival(task)]) if name not in given):
        if claims.get(name, {}).get("kind") != "function":
            entries.append(method_entry(name, scorer, settings))
            continue
        require(
            name in request.functions,
            f"{name} is a function, which no file holds. Give it in Python: "
            f"thzjrc.evaluate({{{name!r}: function}}, submission=…).",
        )
        entries.append(scorer.entry(name, name, request.functions[name], "function"))
    return rescored_report(task, claims, entries, request.fresh_seed, request.out)


def _task_of(submission: Mapping[str, Any], settings: Settings) -> Task:
    """From its YAML file, or else from a class that is imported already. A submission never imports anything."""
    names = [name for name in (submission.get("task_key"), submission["task"]) if isinstance(name, str)]
    for name in names:
        if any((folder / f"task/{name}.yaml").is_file() for folder in (CONF, *settings.folders)):
            return named_task(name, None, next(iter(settings.folders), None))
    if task := SUBMITTED.get(submission.get("fingerprint", "")):
        return task
    import_all(settings.values["imports"])
    definition = submission["definition"]
    kinds = list(_subclasses(Task))
    for kind in [each for each in kinds if each.__qualname__ == submission.get("task_class")] or kinds:
        if kind.name == definition.get("task") and kind.benchmark and kind.benchmark.name == submission["task"]:
            defaults = shareable(as_plain({each.name: each.default for each in fields(kind.Config)}))
            changed = {key: x for key, x in definition.get("config", {}).items() if defaults.get(key) != x}
            return kind(from_plain(kind.Config, changed, "task"))
    raise UserError(
        f"The submission is of the task {submission['task']}. Name the file that defines it in imports=, or give task=."
    )


def _subclasses(kind: type[Task]) -> Iterator[type[Task]]:
    for each in kind.__subclasses__():
        yield from (each, *_subclasses(each))


def _submitted_networks(row: Row, settings: Settings) -> list[Network]:
    """A module that was trained as an instance must be built by the checker, under the row's name."""
    files = [checkpoint["path"] for checkpoint in row["checkpoints"]]
    if built := (settings.objects.get("networks") or {}).get(row["name"]):
        built = built if isinstance(built, list) else [built]
        require(len(built) == len(files), f"{row['name']} has {len(files)} run(s). Give a module for each.")
        return [load_network(file, each.module) for file, each in zip(files, built, strict=True)]
    return [load_network(file, imports=settings.values["imports"]) for file in files]
