"""Under the tests, every call in `physics`, `solvers` and `estimation` is checked against its signature's shapes."""

import dataclasses
import functools
import inspect
import numbers
import re
import types
import typing
from pathlib import Path

import jaxtyping
from jaxtyping import AbstractArray, install_import_hook, jaxtyped

SOURCE = Path(__file__).parent.parent / "src/thzjrc"
MODULES = [
    f"thzjrc.{package}.{file.stem}"
    for package in ("physics", "solvers", "estimation")
    for file in sorted((SOURCE / package).glob("[a-z]*.py"))
]


def install():
    install_import_hook(MODULES, None)
    jaxtyping.jaxtyped = lambda typechecker: checked  # the decorator that the hook puts on each function and class


def is_shape(annotation):
    return isinstance(annotation, type) and issubclass(annotation, AbstractArray)


def shapes_in(annotation):
    return [annotation] if is_shape(annotation) else list(filter(is_shape, typing.get_args(annotation)))


def check(value, annotation):
    if is_shape(annotation):
        if not isinstance(value, annotation):
            raise TypeError(f"{getattr(value, 'dtype', type(value))} {getattr(value, 'shape', '')} is no {annotation}")
    elif typing.get_origin(annotation) is tuple and shapes_in(annotation):
        for pair in zip(value, typing.get_args(annotation), strict=True):
            check(*pair)
    elif typing.get_origin(annotation) in (typing.Union, types.UnionType) and hasattr(value, "shape"):
        for option in shapes_in(annotation):
            check(value, option)


def arrays_checked(function):
    """A type checker for jaxtyping that looks at arrays alone; mypy has the rest."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments, **keywords):
        for name, value in signature.bind(*arguments, **keywords).arguments.items():
            check(value, signature.parameters[name].annotation)
        result = function(*arguments, **keywords)
        check(result, signature.return_annotation)
        return result

    return call


@functools.cache
def is_array(kind):
    return hasattr(kind, "dtype")


def outline(values):
    """All of some values that a check can depend on."""
    return tuple(
        [
            (each.dtype, each.shape) if is_array(kind := type(each)) else outline(each) if kind is tuple else kind
            for each in values
        ]
    )


def checked(function):
    """A check costs more than most calls do, so shapes that have passed it once are not checked again."""
    if isinstance(function, type):
        if dataclasses.is_dataclass(function):
            function.__init__ = checked(function.__init__)
        return function
    annotations = [shape for annotation in function.__annotations__.values() for shape in shapes_in(annotation)]
    if not annotations:
        return function
    in_full = jaxtyped(function, typechecker=arrays_checked)
    by_value = [name for each in annotations for name in re.findall(r"\{(.*?)\}", each.dim_str)]  # as in "tx {count}"
    if any(function.__annotations__.get(name) is not int for name in by_value):
        return in_full
    passed = {}

    @functools.wraps(function)
    def call(*arguments, **keywords):
        given = outline(arguments), *((tuple(keywords), outline(keywords.values())) if keywords else ())
        if by_value:
            given += tuple(each for each in (*arguments, *keywords.values()) if isinstance(each, numbers.Integral))
        if given not in passed:
            result = in_full(*arguments, **keywords)
            passed[given] = {outline([result])}
            return result
        result = function(*arguments, **keywords)
        if outline([result]) not in passed[given]:
            replay = functools.wraps(function)(lambda *_, **__: result)
            jaxtyped(replay, typechecker=arrays_checked)(*arguments, **keywords)
            passed[given].add(outline([result]))
        return result

    return call
