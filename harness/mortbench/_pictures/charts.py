"""The geometry of small SVG charts; matplotlib would take longer to import than the whole report may last.

Positions are percentages, so that a chart fits any width while its text keeps its size.

The shapes that the page's template knows how to show.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mortbench._support.arrays import Floats

_MARGIN = 0.04  # of an axis, at either end
_LOG_RATIO = 20  # values that differ by more than this factor get a log scale
_FAR = 1e4  # percent; browsers lose lines that end much further out
_LARGEST = 1e300


@dataclass(frozen=True)
class Axis:
    """``low`` and ``high`` are powers of ten on a log scale. ``ticks`` pairs values with their text."""

    label: str
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]
    log: bool = False

    def at(self, values: ArrayLike) -> Floats:
        """How far along the axis values lie, in percent."""
        with np.errstate(all="ignore"):
            scaled = np.log10(values) if self.log else np.asarray(values, dtype=float)
            share = _MARGIN + (1 - 2 * _MARGIN) * (scaled - self.low) / (self.high - self.low)
            return np.asarray(np.clip(100 * share, -_FAR, _FAR).round(2), dtype=np.float64)

    @property
    def marks(self) -> list[tuple[float, str]]:
        return [(float(self.at(value)), text) for value, text in self.ticks]


def _round_ticks(low: float, high: float, most: int, least_step: float) -> list[tuple[float, str]]:
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = max(next(power * factor for factor in (1, 2, 5, 10) if power * factor * most >= high - low), least_step)
    slack = (high - low) * _MARGIN
    values = [step * number for number in range(math.ceil((low - slack) / step), math.floor((high + slack) / step) + 1)]
    decimals, size = max(-math.floor(math.log10(step) + 1e-9), 0), max(abs(low), abs(high))
    return [(value, f"{value:.{decimals}f}" if 1e-3 <= size < 1e6 else f"{value:.3g}") for value in values]


def _log_ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    powers = range(math.floor(low), math.ceil(high) + 1, math.ceil((high - low) / most))
    for factors in ((1, 2, 5), (1, 3), (1,)):
        values = [factor * 10.0**power for power in powers for factor in factors]
        values = [value for value in values if low - 0.03 <= math.log10(value) <= high + 0.03]
        if len(values) <= most + 1:
            break
    return [(value, f"{value:g}") for value in values]


def number_axis(label: str, values: ArrayLike, *, most_ticks: int = 6, whole: bool = False) -> Axis:
    """An axis that holds the finite values: logarithmic if they span orders of magnitude, unless they are ``whole``."""
    known = np.asarray(values, dtype=float)
    known = known[np.abs(known) < _LARGEST]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
    if not whole and low > 1 / _LARGEST and high > _LOG_RATIO * low:
        low, high = math.log10(low), math.log10(high)
        return Axis(f"{label} (log scale)", low, high, _log_ticks(low, high, most_ticks), log=True)
    if high - low <= max(1e-9 * abs(high), 1 / _LARGEST):
        room = 1.0 if whole or abs(high) < 1e-100 else abs(high) / 10
        low, high = low - room, high + room
    return Axis(label, low, high, _round_ticks(low, high, most_ticks, float(whole)))


def category_axis(label: str, names: Sequence[str]) -> Axis:
    """An axis whose values are the positions of ``names``."""
    return Axis(label, -0.2, len(names) - 0.8, list(enumerate(names)))


def widened(axis: Axis, values: ArrayLike) -> Axis:
    """The axis with room for those of ``values`` that are near it. One far outlier would flatten all the rest."""
    ends = np.array([axis.low, axis.high])
    near = np.asarray(values, dtype=float)
    near = near[np.abs(axis.at(near) - 50) < 150]
    wide = number_axis("", np.append(near, 10**ends if axis.log else ends))
    return replace(wide, label=axis.label + ("" if axis.log else wide.label))


class Series(NamedTuple):
    """``style`` is a class of the style sheet, and ``detail`` follows the name under the pointer."""

    name: str
    style: str
    x: ArrayLike
    y: ArrayLike
    marked: bool = True
    detail: str = ""


class Trace(NamedTuple):
    """A series in percentages from the top left."""

    name: str
    style: str
    path: str
    points: Sequence[tuple[float, float]]


@dataclass(frozen=True)
class Chart:
    """Later series lie on top of earlier ones."""

    title: str
    x: Axis
    y: Axis
    series: Sequence[Series]

    @property
    def traces(self) -> Iterable[Trace]:
        for each in self.series:
            places = zip(self.x.at(each.x).tolist(), (100 - self.y.at(each.y)).round(2).tolist(), strict=True)
            runs = [list(run) for missing, run in groupby(places, lambda place: math.isnan(sum(place))) if not missing]
            path = "".join("M" + " ".join(f"{x:g},{y:g}" for x, y in run) for run in runs if run[1:])
            shown = [place for run in runs if each.marked or not run[1:] for place in run]
            points = [(x, y) for x, y in shown if 0 <= x <= 100 and 0 <= y <= 100]
            yield Trace(each.name + each.detail, each.style, path, points)

    @property
    def cut_off(self) -> list[str]:
        """The named series that leave the chart."""
        return [each.name for each in self.series if each.name and (np.abs(self.y.at(each.y) - 50) > 50).any()]


MOST_COLUMNS = 60
MOST_COLUMNS_WITH_TEXT = 12
MOST_SURFACES = 120  # with more, the page shows their distribution and their extremes


class Tile(NamedTuple):
    """A matrix's cell: its number as text, and the style sheet's class for its colour."""

    text: str = ""
    shade: str = ""


@dataclass(frozen=True)
class Matrix:
    """A table of coloured cells. With many columns, the numbers show only under the pointer."""

    columns: Sequence[str]
    rows: Sequence[tuple[str, Sequence[Tile]]]

    @property
    def dense(self) -> bool:
        return len(self.columns) > MOST_COLUMNS_WITH_TEXT


class Bar(NamedTuple):
    """Positions are percentages of the axis. A bar or a dot that does not fit runs off to the left or the right."""

    name: str
    style: str
    text: str
    dot: float | None
    ends: tuple[float, float] | None
    runs_left: bool
    runs_right: bool


@dataclass(frozen=True)
class Bars:
    """``key`` names the styles."""

    axis: Axis
    rows: Sequence[Bar]
    key: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class View:
    """A section of the page. ``key`` names the charts' lines and ``shades`` the matrices' colours, by class.

    With a ``fold``, the matrices are hidden behind that text until it is clicked.
    """

    anchor: str
    title: str
    lines: Sequence[str]
    charts: Sequence[Chart] = ()
    key: Sequence[tuple[str, str]] = ()
    matrices: Sequence[Matrix] = ()
    shades: Sequence[tuple[str, str]] = ()
    bars: Bars | None = None
    fold: str = ""
