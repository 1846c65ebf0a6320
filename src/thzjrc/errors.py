"""Errors that a user can mend. The commands print them as one line."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class UserError(ValueError):
    """Bad input or settings. The message names the cause and the way out."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise UserError(message)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"{module} is not installed. Install the extra thzjrc[{extra}]: pip install '.[{extra}]' in a checkout."
        ) from error


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]


def suggestion(word: str, options: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(options), 1)
    return f" Did you mean {close[0]}?" if close else ""
