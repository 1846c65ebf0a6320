"""Methods that have a new name. A released program may call one by its old name, or override it under that name."""

from typing import TypeVar

Kind = TypeVar("Kind", bound=type)

NEW_NAMES = {
    "asked": "is_pinned",
    "companions": "hardware_files",
    "companions_on": "hardware_files_on",
    "make_shell": "make_wrapper",
    "met": "channel_with_errors",
}


def with_released_names(kind: Kind) -> Kind:
    """The class, with each such method that it defines under both names."""
    own = vars(kind)
    for old, new in NEW_NAMES.items():
        if new in own:
            setattr(kind, old, own[new])
        elif old in own and hasattr(kind, new):
            setattr(kind, new, own[old])
    return kind
