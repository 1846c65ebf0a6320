"""Under the tests, every call in `physics`, `solvers` and `estimation` is checked against its signature's shapes."""

import functools
import inspect
import types
import typing
from pathlib import Path

from jaxtyping import AbstractArray, install_import_hook

SOURCE = Path(__file__).parent.parent / "src/thzjrc"
MODULES = [
    f"thzjrc.{package}.{file.stem}"
    for package in ("physics", "solvers", "estimation")
    for file in sorted((SOURCE / package).glob("[a-z]*.py"))
]


def install():
    install_import_hook(MODULES, "shapes.checked")


def is_shape(annotation):
    return isinstance(annotation, type) and issubclass(annotation, AbstractArray)


def check(value, annotation):
    if is_shape(annotation):
        if not isinstance(value, annotation):
            raise TypeError(f"{getattr(value, 'dtype', type(value))} {getattr(value, 'shape', '')} is no {annotation}")
    elif typing.get_origin(annotation) is tuple and any(map(is_shape, typing.get_args(annotation))):
        for pair in zip(value, typing.get_args(annotation), strict=True):
            check(*pair)
    elif typing.get_origin(annotation) in (typing.Union, types.UnionType) and hasattr(value, "shape"):
        for option in filter(is_shape, typing.get_args(annotation)):
            check(value, option)


def checked(function):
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
