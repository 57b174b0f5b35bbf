"""The exceptions that users and plugins meet, and the wording they share."""

import errno
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from numbers import Real
from typing import Any, get_args

from mortbench._support.messages import as_keywords

_MOST_CHOICES = 100


class InputError(ValueError):
    """The usage or the input is bad. The message names the cause and the cure. The command line exits with 2.

    Args:
        remedies: For a reader's refusal, sets of ``--read`` options that might cure it. Each is tried, and offered to
            the user only if it gives plausible rates.
        understood: What the reader made of the table, which is shown if no remedy works.
    """

    def __init__(self, *args: object, remedies: Iterable[Mapping[str, object]] = (), understood: str = "") -> None:
        super().__init__(*args)
        self.remedies, self.understood = list(remedies), understood

    def _render_traceback_(self) -> list[str]:
        """IPython and Jupyter show these lines in place of a traceback, which would not help with bad input."""
        return [f"InputError: {as_keywords(str(self))}"]


class Skip(Exception):
    """Raised by a plugin for data that it does not apply to. The message is the reason that users see."""


class Failure(RuntimeError):
    """The input was fine, but no model or download gave a result. The command line exits with 1."""


def unknown(what: str, name: str, valid: Iterable[str]) -> str:
    """Word the message for a misspelt name. It suggests the nearest valid name, or else lists them all."""
    by_lower_case = {choice.lower(): choice for choice in sorted(valid)}
    if nearest := get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.6):
        return f"unknown {what} '{name}'. Did you mean '{by_lower_case[nearest[0]]}'?"
    if not by_lower_case:
        return f"unknown {what} '{name}'. There are none to choose from."
    choices = list(by_lower_case.values())
    rest = f" and {len(choices) - _MOST_CHOICES:,} more" if len(choices) > _MOST_CHOICES else ""
    return f"unknown {what} '{name}'. Choose from: {', '.join(choices[:_MOST_CHOICES])}{rest}."


def describe_exception(error: BaseException) -> str:
    """Describe an exception that a plugin raised, in one line."""
    text = " ".join(str(error).split())
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def is_disk_full(error: BaseException) -> bool:
    """Tell whether a file could not be written for lack of space, or because of a quota."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_number(value: object) -> bool:
    """Tell whether a value is a real number. True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def whole_number(what: str, value: Any, wanted: str, least: float = 0, most: float = 9999) -> int:
    """Return an argument such as 65 or 65.0 as an int, and refuse any other. ``wanted`` says what to give instead."""
    if not (is_number(value) and least <= value <= most and value == int(value)):
        raise InputError(f"{what} is {value if is_number(value) else repr(value)}. Give {wanted}.")
    return int(value)


def check_choice(what: str, value: object, choices: Any) -> None:
    """Refuse a value that is not among those of the Literal type ``choices``."""
    if not isinstance(value, str) or value not in get_args(choices):
        raise InputError(unknown(what, str(value), get_args(choices)))
