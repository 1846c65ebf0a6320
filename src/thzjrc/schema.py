"""Frozen dataclasses with bounds, to and from plain JSON values, and the differences between two sets of them."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import PurePath
from typing import Annotated, Any, ClassVar, TypeVar, get_args, get_origin

from pydantic import Field, TypeAdapter, ValidationError

from thzjrc.errors import UserError

T = TypeVar("T")

_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)  # slow to build, and quick to use


Count = Annotated[int, Field(ge=1)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Decibels = Annotated[float, Field(ge=-100, le=100)]


class Bounded:
    """A dataclass whose `Annotated` bounds hold however it is built. An error names its key inside `_group`."""

    _group: ClassVar[str] = ""

    def __post_init__(self) -> None:
        for name, hint in _bounded_fields(type(self)):  # type: ignore[arg-type]
            from_plain(hint, getattr(self, name), f"{self._group}.{name}".lstrip("."))


@cache
def _bounded_fields(kind: Any) -> list[tuple[str, Any]]:
    fields = dataclasses.fields(kind)
    return [(x.name, x.type) for x in fields if Annotated in map(get_origin, (x.type, *get_args(x.type)))]


def from_plain(kind: type[T], values: Any, prefix: str = "") -> T:
    """Build a dataclass, refusing a value of the wrong type by its dotted key. Unknown keys are ignored."""
    try:
        return _adapter(kind).validate_python(values)
    except ValidationError as errors:
        error = errors.errors()[0]
        if isinstance(cause := error.get("ctx", {}).get("error"), UserError):
            raise cause from None
        key = ".".join(filter(None, [prefix, *(x for x in error["loc"] if isinstance(x, str) and x.isidentifier())]))
        key = key.removesuffix(".float").removesuffix(".str").removesuffix(".bool")
        raise UserError(f"{key}={error['input']!r} is not valid: {error['msg'].lower()}.") from None


def to_plain(settings: Any) -> dict[str, Any]:
    return json.loads(json.dumps(dataclasses.asdict(settings), default=str))


def as_plain(value: Any) -> Any:
    """Paths as text, and arrays, tensors and other sequences as lists."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {key: as_plain(each) for key, each in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [as_plain(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else value


def added(default: T, kw_only: bool = False) -> T:
    """A field that the first release did not have. At this default it stays out of `to_stored`."""
    return dataclasses.field(default=default, metadata={"added": True}, kw_only=kw_only)


def to_stored(settings: Any) -> dict[str, Any]:
    """`to_plain` for whatever is hashed or compared with a file, so that a new field orphans nothing."""
    values = to_plain(settings)
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if field.metadata.get("added") and value == field.default:
            del values[field.name]
        elif dataclasses.is_dataclass(value):
            values[field.name] = to_stored(value)
    return values


def fingerprint(values: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def differences(stored: Mapping[str, Any], asked: Mapping[str, Any], prefix: str = "") -> str:
    """The dotted keys that differ, with both values; empty if none does."""
    old, new = flatten(stored, prefix), flatten(asked, prefix)
    keys = [key for key in old | new if old.get(key) != new.get(key)]
    return "; ".join(f"{key} is {old.get(key)!s:.40}, not {new.get(key)!s:.40}" for key in keys)


def shareable(values: Any) -> Any:
    """For a file that people share: plain values, with each absolute path cut down to its last name."""
    if isinstance(values, Mapping):
        return {key: shareable(each) for key, each in values.items()}
    if isinstance(values, list | tuple):
        return [shareable(each) for each in values]
    return PurePath(values).name if isinstance(values, str) and os.path.isabs(values) else values
