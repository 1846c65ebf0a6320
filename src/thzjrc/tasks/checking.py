"""Tries a task's contract."""

import hashlib
import math
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from thzjrc.errors import UserError, first_line, require
from thzjrc.evaluation.scoring import groups_of, scorer_of
from thzjrc.models.recipes import own_random_state
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.tasks.contract import Cases, Task
from thzjrc.training.data import SPLITS, map_tensors
from thzjrc.training.metrics import Metric
from thzjrc.training.setup import setup_of, with_run_settings


class BrokenTask(UserError):
    """A task that does not keep its contract."""


class _Spy(nn.Module):
    """A linear module that checks what it is given. Further arguments, such as a state, are handed back."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(math.prod(task.input_shape), 4), nn.Linear(4, math.prod(task.output_shape))
        )
        self.shape = tuple(task.input_shape)

    def forward(self, inputs: Tensor, *more: Any) -> Any:
        found = getattr(inputs, "dtype", type(inputs)), tuple(getattr(inputs, "shape", ()))[1:]
        require(found == (torch.float32, self.shape), f"the module is given {found}, not float32 of input_shape.")
        outputs = self.layers(inputs.flatten(1))
        return (outputs, *more) if more else outputs


def check_task(task: Task) -> None:
    """Try each part of a task's contract on a few cases. It raises a `UserError` that names the part that fails."""
    require(
        isinstance(task, Task),
        f"A {type(task).__name__} is not a thzjrc.Task. Give an instance, such as thzjrc.task(name).",
    )
    check_declarations(task)
    data = replace(task._run_settings.data, batch_size=4, validation_samples=4)
    task = with_run_settings(task, data=data)
    with own_random_state(0):
        cases = _check_cases(task)
        if task.sizes or getattr(cases, "group", None) is not None:
            _check_splits(task)
        _check_network(task, cases)
        with _part(task, "baselines"), torch.no_grad():
            baselines = task.baselines()
            require(len(baselines), "there is none. A learned result needs a classical one beside it.")
            tried = next(iter(setup_of(task).batches("test")))
        for name in baselines:
            with _part(task, f"run, on the baseline {name}"), torch.no_grad():
                require(
                    scorer_of(task).scores(baselines[name], tried)["score"].isfinite().all(), "the score is not finite."
                )


def check_declarations(task: Task) -> None:
    """The parts that need no case."""
    with _part(task, "Config"):
        kind: Any = task.Config
        require(is_dataclass(kind) and kind.__dataclass_params__.frozen, "it must be a frozen dataclass.")  # type: ignore[union-attr]
    with _part(task, "metrics"):
        require(task.metrics and all(isinstance(each, Metric) for each in task.metrics), "give a list of Metric.")
        require(task.metrics[0].mode == "max", "the first is the score, which must be better when higher. Negate it.")
    with _part(task, "sizes"):
        is_whole = (
            not task.sizes
            or set(task.sizes) == set(SPLITS.values())
            and all(operator.index(n) > 0 for n in task.sizes.values())
        )
        require(is_whole, "give a dict with the number of rows of train, validation and test.")
    for name in ("input_shape", "output_shape") if not isinstance(task, BuiltInTask) else ():
        with _part(task, name):
            require(all(isinstance(n, int) and n > 0 for n in getattr(task, name)), "give a tuple of positive lengths.")


def _check_cases(task: Task) -> Cases:
    with _part(task, "draw"):
        cases, again, training = (
            next(iter(setup_of(task).batches(split))) for split in ("validation", "validation", "train")
        )
        dataset = setup_of(task).dataset
        asked = min(4, len(dataset.split("validation")) if dataset else (task.sizes or {}).get("validation", 4))
        require(len(cases) == asked, f"it gave {len(cases)} cases for {asked} numbers.")
        require(_same(cases, again), "the same cases came out differently. Draw all random numbers from its rng.")
        require(
            not (_tensors(cases) and _same(cases, training)),
            "training and validation get the same cases. Use its rng, or its split.",
        )
    return cases


def _check_splits(task: Task) -> None:
    """All rows of a finite task, and a sample of any other's."""
    homes: dict[object, str] = {}
    with _part(task, "draw"):
        for split in SPLITS.values():
            numbers = range(task.sizes[split] if task.sizes else 64)
            for first in numbers[::256]:
                cases = task.draw(split, numbers[first : first + 256], np.random.default_rng([len(split), first]))
                for group in set(() if (groups := groups_of(cases)) is None else groups.tolist()):
                    home = homes.setdefault(("group", group), split)
                    require(home == split, f"the group {group} is in both {home} and {split}. Split by group.")
                for number, row in enumerate(_rows(cases) if task.sizes else (), first):
                    home = homes.setdefault(row, split)
                    require(home == split, f"row {number} of {split} is also in {home}. Keep each row in one split.")


def _rows(cases: Cases) -> list[bytes]:
    """A hash of each case's inputs and truth."""
    held = [*_tensors(cases.known), *_tensors(cases.truth)]
    parts = [each.numpy(force=True) for each in held] + [
        x for x in (cases.known, cases.truth) if isinstance(x, np.ndarray)
    ]
    parts = [each for each in parts if each.shape[:1] == (len(cases),)]
    return [hashlib.sha256(b"".join(each.tobytes() for each in row)).digest() for row in zip(*parts, strict=True)]


def _check_network(task: Task, cases: Cases) -> None:
    spy = _Spy(task)
    with _part(task, "run, on a plain module"), torch.no_grad():
        network = task.wrap(spy).eval()
        given: list[Tensor] = []
        with network.register_forward_pre_hook(lambda _, arguments: given.extend(_tensors(arguments))):
            task.run(network, cases)
        truth = {each.untyped_storage().data_ptr() for each in _tensors(cases.truth)}
        is_leaked = any(each.untyped_storage().data_ptr() in truth for each in given)
        require(not is_leaked, "the module is handed the truth, or a view of it. Give it only what it may know.")
    with _part(task, "metrics"), torch.no_grad():
        scores = scorer_of(task).scores(network, cases)["score"]
        require(scores.isfinite().all(), "the score is not finite.")
    with _part(task, "run"), torch.no_grad():
        is_repeated = torch.allclose(
            scores.double(), scorer_of(task).scores(network, cases)["score"].double(), atol=1e-4
        )
        require(
            is_repeated, "the same cases scored differently. Draw its noise in draw, and leave the cases as they are."
        )
    with _part(task, "training_loss"):
        loss = setup_of(task).loss(network.train(), next(iter(setup_of(task).batches("train"))))
        advice = (
            "its gradient reaches no weight. Give loss=, or override training_loss with a smooth form of the score."
        )
        require(loss.requires_grad, advice)
        loss.backward()
        require(any(each.grad is not None and each.grad.any() for each in spy.parameters()), advice)


@contextmanager
def _part(task: Task, name: str) -> Iterator[None]:
    try:
        yield
    except BrokenTask:
        raise
    except Exception as error:
        cause = first_line(error) if isinstance(error, UserError) else f"{type(error).__name__}: {first_line(error)}"
        raise BrokenTask(f"{type(task).__name__} breaks the contract in {name}: {cause}") from error


def _tensors(held: object) -> list[Tensor]:
    found: list[Tensor] = []

    def noted(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(noted, held)
    return found


def _same(first: Cases, second: Cases) -> bool:
    pairs = zip(_tensors(first), _tensors(second), strict=False)
    return all(a.shape == b.shape and torch.allclose(a, b, equal_nan=True) for a, b in pairs)
