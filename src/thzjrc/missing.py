"""The facts that a job's inputs leave open. They are asked for together, and never guessed."""

import shlex
from dataclasses import dataclass, field

from thzjrc.errors import UserError


class KeysNeeded(UserError):
    """Its message has a line for each key, and ends on a line to paste."""


@dataclass
class MissingKeys:
    """Readers `add` to it and go on as if they had the answer. The outermost `with` block ends in one refusal.

    Examples:
        >>> with MissingKeys() as missing:
        ...     missing.add("wave=physical", "physical as an array hears them, or conjugate.")
        Traceback (most recent call last):
        thzjrc.missing.KeysNeeded: The input leaves open what the beams depend on.
          wave: physical as an array hears them, or conjugate.
        Add these keys, each with the value that is true of your data:
          wave=physical
    """

    asked: dict[str, tuple[str, str]] = field(default_factory=dict)
    depth: int = 0

    def add(self, example: str, choices: str) -> None:
        """`example` is ``key=value``, and `choices` says what each value means."""
        self.asked.setdefault(example.partition("=")[0], (example, choices))

    def __bool__(self) -> bool:
        return bool(self.asked)

    def __enter__(self) -> "MissingKeys":
        self.depth += 1
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.depth -= 1
        # A refusal that came later may be due to an answer that a reader made up to go on.
        if self.asked and not self.depth and isinstance(error, UserError | None):
            lines = [
                "The input leaves open what the beams depend on.",
                *(f"  {key}: {choices}" for key, (_, choices) in self.asked.items()),
                "Add these keys, each with the value that is true of your data:",
                f"  {shlex.join(example for example, _ in self.asked.values())}",
            ]
            raise KeysNeeded("\n".join(lines)) from None
