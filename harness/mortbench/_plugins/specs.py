"""The text that names a plugin with its options: ``name:key=value,key=value``.

A grid of options in one text: ``lc:terms={1,2},train_years={20:40:10}`` stands for six.
"""

import math
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

from mortbench._support.errors import InputError

_QUOTED = r"""("(?:\\.|[^"\\])*"|'[^']*')"""


@dataclass(frozen=True)
class Spec:
    """A plugin's name and options."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def key(self) -> str:
        """The same for the same options in any order or spelling."""
        return repr((self.name, sorted(self.options.items())))


def outside_brackets(text: str) -> Iterator[int]:
    """The positions that are neither quoted nor bracketed."""
    masked = re.sub(_QUOTED, lambda quoted: "_" * len(quoted[0]), text)
    if '"' in masked or "'" in masked:
        raise InputError(f"'{text}' has a quote that is never closed. Close it.")
    depth = 0
    for position, character in enumerate(masked):
        depth += (character in "[{") - (character in "]}")
        if depth == 0 and character == text[position]:
            yield position
    if depth:
        raise InputError(f"'{text}' has unbalanced brackets. Close each one.")


def split_outside_brackets(text: str, separator: str) -> list[str]:
    pattern = re.compile(separator)
    cuts = [position for position in outside_brackets(text) if pattern.match(text, position)]
    return [text[start + 1 : end].strip() for start, end in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def is_sweep(value: str) -> bool:
    """Whether an option's value is a list in braces. What TOML reads as a table, such as ``{a=1}``, is none."""
    has_braces = value.startswith("{") and value.endswith("}") and bool(value[1:-1].strip())
    return has_braces and len(split_outside_brackets(value[1:-1], "=")) == 1


def _value(text: str, whole: str) -> Any:
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")["value"]
    except tomllib.TOMLDecodeError:
        if is_sweep(text):
            raise InputError(f"'{whole}' is a sweep, but only one entry fits here. Choose one of {text}.") from None
        if text[:1] in "[{\"'":
            raise InputError(
                f"in '{whole}', the value {text} is not a TOML string or array. Quote text inside arrays, as in "
                """'key=["a","b"]', and put the whole entry in single quotes so that the shell keeps them."""
            ) from None
    return float(text) if re.fullmatch(r"-?\.\d+", text) else text


def parse_options(text: str, whole: str) -> dict[str, Any]:
    """Read ``key=value,key=value``; ``whole`` is the text to quote in a message."""
    options: dict[str, Any] = {}
    for pair in split_outside_brackets(text, ","):
        key, _, value = (part.strip() for part in pair.partition("="))
        key = key.replace("-", "_")
        if not key.isidentifier() or not value:
            raise InputError(
                f"in '{whole}', '{pair}' is not key=value. Write options as name:key=value,key=value, "
                "and a list in brackets, as in key=[1,2]."
            )
        if key in options:
            raise InputError(f"in '{whole}', the option '{key}' is given twice. Keep one.")
        options[key] = _value(value, whole)
    return options


def parse_spec(text: str) -> Spec:
    """Read ``name`` or ``name:key=value,key=value``."""
    name, colon, options = text.partition(":")
    if not name.strip():
        raise InputError(f"'{text}' names no plugin. Write name or name:key=value.")
    return Spec(name.strip(), parse_options(options, text) if colon else {})


def split_entry(text: str) -> tuple[str, str | None]:
    """The model's text and, after a ``+``, the forecaster's."""
    model, *forecasters = split_outside_brackets(
        text, r"(?<!\d[eE])\+|\+(?!\d)"
    )  # the plus in 1e+3 is part of a number
    if len(forecasters) > 1 or "" in (model, *forecasters):
        raise InputError(f"'{text}' is not an entry. Write model or model+forecaster, and quote a value that has a +.")
    return model, forecasters[0] if forecasters else None


_MOST_POINTS = 1000


@dataclass(frozen=True)
class Point:
    """One point of a sweep: its whole text, and the ``key=value`` pairs that set it apart."""

    text: str
    swept: str = ""


def _values(braced: str, whole: str) -> list[str]:
    values: list[str] = []
    for item in split_outside_brackets(braced[1:-1], ","):
        if found := re.fullmatch(r"(\d{1,9}):(\d{1,9})(?::(\d{1,9}))?", item):
            first, last, step = int(found[1]), int(found[2]), int(found[3] or 1)
            if last < first or step < 1:
                raise InputError(f"in '{whole}', {item} is not first:last:step. Write it as 10:40:10.")
            values += map(str, range(first, last + 1, step)[: _MOST_POINTS + 1])
        elif not item or is_sweep(item):
            raise InputError(f"in '{whole}', {braced} is not a sweep. List its values, as in key={{1,2,3}}.")
        else:
            values.append(item)
    return list(dict.fromkeys(values))


def _sweeps(text: str) -> list[tuple[str, int, int]]:
    """Each swept option's key, with the start and end of its braces."""
    outside = list(outside_brackets(text))
    found = []
    for option in re.finditer(r"[:,]\s*([\w-]+)\s*=\s*(?=\{)", text):
        if option.start() in outside:
            end = next(position for position in outside if position > option.end()) + 1
            found += [(option[1], option.end(), end)] * is_sweep(text[option.end() : end])
    return found


def points(text: str) -> list[Point]:
    """Every combination of the swept values, the last option moving fastest. Without a sweep, just the text."""
    if "{" not in text:
        return [Point(text)]
    sweeps = _sweeps(text)
    axes = [_values(text[start:end], text) for _, start, end in sweeps]
    if math.prod(map(len, axes)) > _MOST_POINTS:
        raise InputError(f"'{text}' sweeps over more than {_MOST_POINTS:,} points, the limit. Give fewer values.")
    found = []
    for values in product(*axes):
        filled = text
        for (_, start, end), value in reversed(list(zip(sweeps, values, strict=True))):
            filled = filled[:start] + value + filled[end:]
        found.append(Point(filled, ",".join(f"{key}={value}" for (key, *_), value in zip(sweeps, values, strict=True))))
    return found
