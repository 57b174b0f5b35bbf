"""How users write sexes, tables, and ranges such as ``0-89``, ``0-100+``, ``1960-2019`` and ``1994:2009:3``.

Nothing heavy is imported here, because the command line's help needs these names.
"""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from mortbench._support.errors import InputError
from mortbench._support.messages import listed

_LAST_YEAR = 9999

SEXES = ("female", "male", "total")
Basis = Literal["period", "cohort"]
Past = Literal["observed", "fitted"]
Timing = Literal["advance", "arrears"]
FitTable = Literal[
    "summary",
    "parameters",
    "variation",
    "residuals",
    "errors",
    "errors-by-age",
    "errors-by-year",
    "diagnostics",
    "losses",
    "times",
]
ForecastTable = Literal["rates", "indexes", "life-expectancy", "life-table", "annuity", "probabilities", "improvement"]
# These are the options that each of a forecast's tables takes.
TABLE_OPTIONS = {
    "probabilities": ("since", "past"),
    "improvement": ("since", "past"),
    "life-expectancy": ("age", "basis", "since", "past"),
    "life-table": ("age", "basis", "since", "past"),
    "annuity": ("age", "basis", "since", "past", "interest", "term", "defer", "frequency", "timing"),
}


def check_table_options(show: str, given: Collection[str], spell: Callable[[str, object], str]) -> None:
    """Refuse options that the table ``show`` does not take, and an annuity without its age or interest.

    ``spell`` writes a setting with its value as the user would, as a flag or as a suite's key.
    """
    for name in given:
        if name not in TABLE_OPTIONS.get(show, ()):
            tables = " or ".join(spell("show", table) for table, names in TABLE_OPTIONS.items() if name in names)
            raise InputError(f"{name} does not apply to {show}. Add {tables}, or drop it.")
    if show == "annuity" and not {"age", "interest"} <= set(given):
        example = f"{spell('age', 65)} and {spell('interest', 0.03)}"
        raise InputError(f"an annuity needs its age and interest. Add, for instance, {example}.")


@dataclass(frozen=True)
class Span:
    """An inclusive range. With ``fold``, the ages from ``last`` up are gathered into one open group."""

    first: int
    last: int
    fold: bool = False


def _without_spaces(text: str) -> str:
    return re.sub(r"\s+", "", text).replace("\N{EN DASH}", "-")


def _parse_span(text: str, what: str, example: str, *, may_fold: bool) -> Span:
    """Read ``first-last``, either end of which may be left open, or a single number."""
    found = re.fullmatch(r"(\d{1,4})?(-)?(\d{1,4})?(\+)?", _without_spaces(text))
    start, dash, end, plus = found.groups() if found else (None, None, None, None)
    if not (start or end) or (end and not dash) or (plus and not (may_fold and end)):
        raise InputError(f"{what} '{text}' is not a range. Write it as {example}.")
    first = int(start or 0)
    last = int(end or _LAST_YEAR) if dash else first
    if last < first:
        raise InputError(f"{what} '{text}' ends before it starts. Write it as {example}.")
    return Span(first, last, bool(plus))


def parse_years(text: str, what: str = "years") -> Span:
    """Read a range of years. ``what`` names the setting in a message."""
    return _parse_span(text, what, "1960-2019", may_fold=False)


def parse_year_set(texts: Iterable[str], what: str = "exclude-years") -> frozenset[int]:
    """Return the years in ranges such as ``2020-2022``, which come separately or joined by commas."""
    spans = [parse_years(part, what) for text in texts for part in text.split(",")]
    return frozenset(year for span in spans for year in range(span.first, span.last + 1))


def years_text(years: Iterable[int], period: int = 1) -> str:
    """Write years for a message, with each unbroken run as a range, as in ``1933-1958 and 1985``."""
    present = set(years)
    firsts = sorted(year for year in present if year - period not in present)
    lasts = sorted(year for year in present if year + period not in present)
    return listed(f"{first}-{last}" if last > first else first for first, last in zip(firsts, lasts, strict=True))


def parse_ages(text: str) -> Span:
    """Read a range of ages, in which a final ``+`` asks for older ages to be folded in."""
    return _parse_span(text, "ages", "0-89 to cut, or 0-100+ to fold older ages in", may_fold=True)


def parse_origins(text: str) -> list[int]:
    """Read ``first:last:step`` (inclusive, with an optional step), one year, or several joined by commas."""
    origins: set[int] = set()
    for part in _without_spaces(text).split(","):
        found = re.fullmatch(r"(\d{1,4})(?::(\d{1,4})(?::(\d{1,4}))?)?", part)
        if not found or int(found[2] or found[1]) < int(found[1]) or int(found[3] or 1) < 1:
            raise InputError(f"origins '{text}' is not first:last:step. Write it as 1994:2009:3, or as 1994,2004.")
        origins.update(range(int(found[1]), int(found[2] or found[1]) + 1, int(found[3] or 1)))
    return sorted(origins)


def origins_text(origins: list[int]) -> str:
    """Write the shortest text that `parse_origins` reads as these years."""
    steps = {later - earlier for earlier, later in pairwise(origins)}
    if len(steps) != 1:
        return ",".join(map(str, origins))
    return f"{origins[0]}:{origins[-1]}" + ("" if steps == {1} else f":{steps.pop()}")
