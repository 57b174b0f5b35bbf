"""What the report's charts show, as plain data: axes, lines, intervals and coloured tables.

The module `html` draws them as SVG, which needs no matplotlib and so keeps a run quick. The module `figures.report`
draws them with matplotlib, for a paper.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortbench._ranking.verdicts import interval_text, percent_text
from mortbench._support.arrays import Floats
from mortbench._support.messages import listed
from mortbench._support.text_tables import text_columns

MOST_COLUMNS = 60  # A wider matrix is split into several.
_MOST_COLUMNS_WITH_TEXT = 12
_MOST_MAP_LABELS = 12
_MARGIN = 0.04  # This share of an axis is left empty at either end.
_LOG_RATIO = 20  # Values that differ by more than this factor get a log scale.
_FARTHEST = 1e4  # Browsers lose a line that ends much more than this many percent off the chart.
_LARGEST = 1e300
_REACH = 3  # An axis of intervals reaches to this multiple of their typical end, so one far entry cannot flatten it.

# The colours of a matrix run in one hue from dark to light, or set blue against orange, which suits the colour-blind.
SHADES = {
    "g0": "#14568c", "g1": "#5a9fd0", "g2": "#8dbfe0", "g3": "#b5d5ea", "g4": "#d5e7f4", "g5": "#e9f2f9",
    "g6": "#f3f3f1", "won": "#14568c", "well-ahead": "#5a9fd0", "ahead": "#b5d5ea", "level": "#f3f3f1",
    "behind": "#fbd9ae", "well-behind": "#f3ad5c", "lost": "#d96f0b",
}  # fmt: skip
DARK_SHADES = ("g0", "won")

Key = Sequence[tuple[str, str]]
"""A chart's legend: each style, with the text that explains it."""

# A score is shaded by how far it is behind the best one, as a share of that.
_GAPS = (1e-9, 0.02, 0.05, 0.1, 0.25, 0.5)
_GAP_NAMES = ("best", "within 2%", "5%", "10%", "25%", "50%", "further behind")
GAP_SHADES = [(f"g{number}", name) for number, name in enumerate(_GAP_NAMES)]
BLANK = "blank"


@dataclass(frozen=True)
class Axis:
    """An axis and its ticks, each a value with its text. On a log scale, ``low`` and ``high`` are powers of ten."""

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
            return np.asarray(np.clip(100 * share, -_FARTHEST, _FARTHEST).round(2), dtype=np.float64)

    @property
    def limits(self) -> tuple[float, float]:
        """The values at the two ends, margins included."""
        room = (self.high - self.low) * _MARGIN / (1 - 2 * _MARGIN)
        low, high = self.low - room, self.high + room
        return (10**low, 10**high) if self.log else (low, high)

    @property
    def marks(self) -> list[tuple[float, str]]:
        """The ticks, each as its position in percent with its text."""
        return [(float(self.at(value)), text) for value, text in self.ticks]


def _round_ticks(low: float, high: float, most: int, least_step: float) -> list[tuple[float, str]]:
    """Choose about ``most`` ticks, at a step of 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = max(next(power * factor for factor in (1, 2, 5, 10) if power * factor * most >= high - low), least_step)
    slack = (high - low) * _MARGIN
    values = [step * number for number in range(math.ceil((low - slack) / step), math.floor((high + slack) / step) + 1)]
    decimals, size = max(-math.floor(math.log10(step) + 1e-9), 0), max(abs(low), abs(high))
    return [(value, f"{value:.{decimals}f}" if 1e-3 <= size < 1e6 else f"{value:.3g}") for value in values]


def _log_ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    """Choose about ``most`` ticks between these powers of ten."""
    powers = range(math.floor(low), math.ceil(high) + 1, math.ceil((high - low) / most))
    for factors in ((1, 2, 5), (1, 3), (1,)):
        values = [factor * 10.0**power for power in powers for factor in factors]
        values = [value for value in values if low - 0.03 <= math.log10(value) <= high + 0.03]
        if len(values) <= most + 1:
            break
    return [(value, f"{value:g}") for value in values]


def number_axis(label: str, values: ArrayLike, *, most_ticks: int = 6, whole: bool = False) -> Axis:
    """Make an axis for the finite values. It is logarithmic if they differ greatly, unless they are ``whole``."""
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
    """Make an axis whose values are the positions of ``names``."""
    return Axis(label, -0.2, len(names) - 0.8, list(enumerate(names)))


def widened(axis: Axis, values: ArrayLike) -> Axis:
    """Widen the axis for those ``values`` that are near it. One far outlier would flatten all the rest."""
    ends = np.array([axis.low, axis.high])
    near = np.asarray(values, dtype=float)
    near = near[np.abs(axis.at(near) - 50) < 150]
    wide = number_axis("", np.append(near, 10**ends if axis.log else ends))
    return replace(wide, label=axis.label + ("" if axis.log else wide.label))


class Series(NamedTuple):
    """A line of a chart. ``style`` names its colour, and ``detail`` follows its name in the tooltip."""

    name: str
    style: str
    x: ArrayLike
    y: ArrayLike
    marked: bool = True
    detail: str = ""


@dataclass(frozen=True)
class Chart:
    """A chart of lines or points, in which later series lie on top of earlier ones."""

    title: str
    x: Axis
    y: Axis
    series: Sequence[Series]

    @property
    def cut_off_note(self) -> str:
        """A sentence that names the series that go beyond the y axis, if any do."""
        names = [each.name for each in self.series if each.name and (np.abs(self.y.at(each.y) - 50) > 50).any()]
        return f"Beyond the edge of the chart: {listed(names)}." if names else ""


class MatrixCell(NamedTuple):
    """A cell of a matrix: its number as text, and the name of its colour."""

    text: str = ""
    shade: str = ""


@dataclass(frozen=True)
class Matrix:
    """A table of coloured cells, with a name for each column and each row.

    If ``map_axes`` names what runs across and down, it is drawn as a heat map, with small cells and few labels.
    """

    columns: Sequence[str]
    rows: Sequence[tuple[str, Sequence[MatrixCell]]]
    title: str = ""
    map_axes: Sequence[str] = ()

    @property
    def labelled(self) -> tuple[list[int], list[int]]:
        """The positions of the columns, and of the rows, whose names are shown. A map shows round numbers."""

        def positions(names: Sequence[str]) -> list[int]:
            every = list(range(len(names)))
            if not self.map_axes or len(names) <= _MOST_MAP_LABELS:
                return every
            # Five-year periods may all start in a round year, or none may.
            chosen = [at for at in every if int(names[at]) % (5 if len(names) <= 50 else 10) == 0] or every
            return chosen[:: math.ceil(len(chosen) / _MOST_MAP_LABELS)]

        return positions(self.columns), positions([name for name, _ in self.rows])

    @property
    def dense(self) -> bool:
        """Whether the columns are so many that their numbers show only as tooltips."""
        return bool(self.map_axes) or len(self.columns) > _MOST_COLUMNS_WITH_TEXT


def shaded_rows(scores: pd.DataFrame, losses: Floats, best: Floats | float) -> list[tuple[str, list[MatrixCell]]]:
    """Make the rows of a matrix of ``scores``, shaded by how far their ``losses`` are behind the ``best``."""
    with np.errstate(all="ignore"):
        steps = np.searchsorted(_GAPS, np.where(losses == best, 0, (losses - best) / np.abs(best)))
    texts = zip(*(column for _, column, _ in text_columns(scores)), strict=True)
    return [
        (name, [MatrixCell(text, f"g{step}" if text else BLANK) for text, step in zip(row, shades, strict=True)])
        for name, row, shades in zip(scores.index, texts, steps.tolist(), strict=True)
    ]


class IntervalRow(NamedTuple):
    """An entry's value in percent, with an interval whose ends may be NaN or infinite."""

    name: str
    stressed: bool
    value: float
    low: float
    high: float

    @property
    def text(self) -> str:
        interval = interval_text(self.low, self.high) if self.low or self.high else ""
        return f"{percent_text(self.value)}%" + (f" ({interval})" if interval else "")


@dataclass(frozen=True)
class IntervalChart:
    """A chart with a row for each entry, which shows its value as a dot and its interval as a bar."""

    axis: Axis
    rows: Sequence[IntervalRow]
    key: Key = ()
    note: str = ""


def interval_chart(label: str, spans: pd.DataFrame, stressed: Collection[str], *, whole: bool = False) -> IntervalChart:
    """Make a chart of ``spans``, which has a row for each entry and the columns value, low end and high end.

    Far values run off the axis, unless it is to show the ``whole`` range.
    """
    values = spans.to_numpy()
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    reach = _REACH * float(np.quantile(sizes, 0.6)) if sizes.size and not whole else np.inf
    axis = number_axis(label, np.append(values[np.abs(values) <= reach], [0, 0.01]), most_ticks=5)
    rows = [IntervalRow(name, name in stressed, *span) for name, span in zip(spans.index, values.tolist(), strict=True)]
    return IntervalChart(axis, rows)


@dataclass(frozen=True)
class ReportSection:
    """A titled section of the report. ``key`` explains the charts' styles, and ``shades`` the matrices' colours.

    If there is a ``fold``, the matrices are hidden behind that text until it is clicked. The names of the
    ``intervals`` tell their figures apart.
    """

    anchor: str
    title: str
    lines: Sequence[str]
    charts: Sequence[Chart] = ()
    key: Key = ()
    matrices: Sequence[Matrix] = ()
    shades: Key = ()
    intervals: Mapping[str, IntervalChart] = field(default_factory=dict)
    fold: str = ""
