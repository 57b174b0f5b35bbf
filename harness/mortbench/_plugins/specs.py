"""The text that names a plugin with its options, as in ``name:key=value,key=value``.

A model and its forecaster are joined by ``+``. Values in braces make a sweep, so
``lc:terms={1,2},train_years={20:40:10}`` stands for six models.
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
# The plus in a number such as 1e+3 does not separate a model from its forecaster.
_ENTRY_SEPARATOR = r"(?<!\d[eE])\+|\+(?!\d)"
_MOST_POINTS = 1000


@dataclass(frozen=True)
class Spec:
    """A plugin's name and options."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def key(self) -> str:
        """Text that is the same for the same options in any order or spelling."""
        return repr((self.name, sorted(self.options.items())))


def _outside_brackets(text: str) -> Iterator[int]:
    """Yield the positions that are neither quoted nor bracketed."""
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


def _split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split at each character, outside quotes and brackets, at which the pattern matches."""
    pattern = re.compile(separator)
    cuts = [position for position in _outside_brackets(text) if pattern.match(text, position)]
    return [text[start + 1 : end].strip() for start, end in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _is_sweep(value: str) -> bool:
    """Say whether an option's value is a list in braces. A TOML table, such as ``{a=1}``, is not."""
    has_braces = value.startswith("{") and value.endswith("}") and bool(value[1:-1].strip())
    return has_braces and len(_split_outside_brackets(value[1:-1], "=")) == 1


def _parse_value(text: str, whole: str) -> Any:
    """Read a value as TOML, or else as bare text. ``whole`` is the text to quote in a message."""
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")["value"]
    except tomllib.TOMLDecodeError:
        if _is_sweep(text):
            raise InputError(f"'{whole}' is a sweep, but only one entry fits here. Choose one of {text}.") from None
        if text[:1] in "[{\"'":
            raise InputError(
                f"in '{whole}', the value {text} is not a TOML string or array. Quote text inside arrays, as in "
                """'key=["a","b"]', and put the whole entry in single quotes so that the shell keeps them."""
            ) from None
    return float(text) if re.fullmatch(r"-?\.\d+", text) else text


def _parse_options(text: str, whole: str) -> dict[str, Any]:
    """Read ``key=value,key=value``; ``whole`` is the text to quote in a message."""
    options: dict[str, Any] = {}
    for pair in _split_outside_brackets(text, ","):
        key, _, value = (part.strip() for part in pair.partition("="))
        key = key.replace("-", "_")
        if not key.isidentifier() or not value:
            raise InputError(
                f"in '{whole}', '{pair}' is not key=value. Write options as name:key=value,key=value, "
                "and a list in brackets, as in key=[1,2]."
            )
        if key in options:
            raise InputError(f"in '{whole}', the option '{key}' is given twice. Keep one.")
        options[key] = _parse_value(value, whole)
    return options


def parse_spec(text: str) -> Spec:
    """Read ``name`` or ``name:key=value,key=value``."""
    name, colon, options = text.partition(":")
    if not name.strip():
        raise InputError(f"'{text}' names no plugin. Write name or name:key=value.")
    return Spec(name.strip(), _parse_options(options, text) if colon else {})


def split_entry(text: str) -> tuple[str, str | None]:
    """Split an entry into the model's text and the forecaster's, which is None if there is no ``+``."""
    model, *forecasters = _split_outside_brackets(text, _ENTRY_SEPARATOR)
    if len(forecasters) > 1 or "" in (model, *forecasters):
        raise InputError(f"'{text}' is not an entry. Write model or model+forecaster, and quote a value that has a +.")
    return model, forecasters[0] if forecasters else None


def pop_option(text: str, key: str) -> tuple[str, str | None]:
    """Take one option out of ``name:key=value,...``. Return the rest as it was written, and the value as text."""
    name, _, options = text.partition(":")
    pairs = _split_outside_brackets(options, ",")
    if not (found := [pair for pair in pairs if pair.partition("=")[0].strip() == key]):
        return text, None
    value, others = _parse_options(",".join(found), text)[key], [pair for pair in pairs if pair not in found]
    as_written = value if isinstance(value, str) else found[0].partition("=")[2].strip()
    return f"{name}:{','.join(others)}" if others else name, as_written


@dataclass(frozen=True)
class SweepPoint:
    """One point of a sweep: its whole text, and the ``key=value`` pairs that set it apart."""

    text: str
    swept: str = ""


def _sweep_values(braced: str, whole: str) -> list[str]:
    """List the values in a sweep's braces, with each ``first:last:step`` written out."""
    values: list[str] = []
    for item in _split_outside_brackets(braced[1:-1], ","):
        if found := re.fullmatch(r"(\d{1,9}):(\d{1,9})(?::(\d{1,9}))?", item):
            first, last, step = int(found[1]), int(found[2]), int(found[3] or 1)
            if last < first or step < 1:
                raise InputError(f"in '{whole}', {item} is not first:last:step. Write it as 10:40:10.")
            values += map(str, range(first, last + 1, step)[: _MOST_POINTS + 1])
        elif not item or _is_sweep(item):
            raise InputError(f"in '{whole}', {braced} is not a sweep. List its values, as in key={{1,2,3}}.")
        else:
            values.append(item)
    return list(dict.fromkeys(values))


def _find_sweeps(text: str) -> list[tuple[str, int, int]]:
    """Return each swept option's key, with the start and end of its braces."""
    outside = list(_outside_brackets(text))
    found = []
    for option in re.finditer(r"[:,]\s*([\w-]+)\s*=\s*(?=\{)", text):
        if option.start() in outside:
            end = next(position for position in outside if position > option.end()) + 1
            if _is_sweep(text[option.end() : end]):
                found.append((option[1], option.end(), end))
    return found


def points(text: str) -> list[SweepPoint]:
    """Return every combination of the swept values, the last option moving fastest. Plain text gives one point."""
    if "{" not in text:
        return [SweepPoint(text)]
    sweeps = _find_sweeps(text)
    axes = [_sweep_values(text[start:end], text) for _, start, end in sweeps]
    if math.prod(map(len, axes)) > _MOST_POINTS:
        raise InputError(f"'{text}' sweeps over more than {_MOST_POINTS:,} points, the limit. Give fewer values.")
    found = []
    for values in product(*axes):
        filled = text
        for (_, start, end), value in reversed(list(zip(sweeps, values, strict=True))):
            filled = filled[:start] + value + filled[end:]
        found.append(
            SweepPoint(filled, ",".join(f"{key}={value}" for (key, *_), value in zip(sweeps, values, strict=True)))
        )
    return found
