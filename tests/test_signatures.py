"""Shapes in signatures, and examples in docstrings."""

import doctest
import importlib
import inspect
import typing

import numpy as np
import pytest
import shapes
import torch
from jaxtyping import Float

from thzjrc.physics import target_gain

pytestmark = pytest.mark.quick


def test_a_wrong_shape_is_caught_under_the_tests():
    with pytest.raises(TypeError, match="tx"):
        target_gain(torch.ones(1, 4, 1, dtype=torch.cfloat), torch.ones(1, 5, 1, dtype=torch.cfloat))


def test_a_wrong_result_is_caught_after_a_right_one_from_the_same_shapes():
    @shapes.checked
    def first(values: Float[torch.Tensor, "length"], count: int) -> Float[torch.Tensor, "length"]:
        return values[:count]

    first(torch.ones(3), 3)
    with pytest.raises(TypeError, match="length"):
        first(torch.ones(3), 2)


def test_a_length_that_an_argument_gives_is_checked_for_each_of_its_values():
    @shapes.checked
    def two(count: int) -> Float[torch.Tensor, "{count}"]:
        return torch.ones(2)

    two(2)
    with pytest.raises(TypeError, match="count"):
        two(3)


@pytest.mark.parametrize("name", shapes.MODULES)
def test_public_functions_carry_their_shapes(name):
    def public(owner):
        return [each for key, each in vars(owner).items() if key == "__call__" or not key.startswith("_")]

    members = [each for each in public(importlib.import_module(name)) if getattr(each, "__module__", None) == name]
    members += [each for owner in members if inspect.isclass(owner) for each in public(owner)]
    functions = filter(inspect.isfunction, (getattr(each, "fget", getattr(each, "__func__", each)) for each in members))
    bare = [
        f"{function.__qualname__}: {key}"
        for function in functions
        for key, annotation in function.__annotations__.items()
        if {torch.Tensor, np.ndarray} & {annotation, *filter(inspect.isclass, typing.get_args(annotation))}
    ]
    assert bare == []


def test_the_examples_in_docstrings_run():
    names = [*shapes.MODULES, "thzjrc.api.design", "thzjrc.api.channels", "thzjrc.api.task"]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(each.failed for each in outcomes) == 0 and sum(each.attempted for each in outcomes) > 25
