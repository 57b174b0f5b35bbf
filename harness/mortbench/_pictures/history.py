"""The gate's history page, which draws each entry's score over commits and needs no script."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from mortbench._pictures.html import render
from mortbench._results.leaderboard.board import distance
from mortbench._results.scoring.metrics import Best
from mortbench._support.messages import count

MARK = "mortbench history page"  # A page that holds this text is ours, and may be replaced.
_MOST_RUNS = 300
_MOST_TICKS = 8
_WIDTH, _HEIGHT = 560, 44  # This is the size of an entry's chart, in pixels.
_SIDE_MARGIN, _TOP_MARGIN = 28, 6
_LEAST_SPAN = 0.1  # A chart spans at least this share of the score, so that a tiny move does not fill it.


@dataclass(frozen=True)
class Run:
    """One run of the gate, as the page shows it."""

    label: str
    date: str
    outcome: str
    headline: str
    scores: Mapping[str, Mapping[str, float]]
    """The scores, by entry and then by metric."""
    incomplete: Collection[str]
    """The entries whose means lack some cells."""
    changed: Sequence[str]
    """How its conditions differ from those of the run before."""


@dataclass(frozen=True)
class _Score:
    """An entry's score in the ``run`` at this position. Comparable runs have the same number for ``conditions``."""

    run: int
    conditions: int
    score: float
    is_complete: bool


@dataclass(frozen=True)
class _Dot:
    """A score at its position in the chart."""

    x: float
    y: float
    point: _Score


def _x_position(run: float, runs: int) -> float:
    """The horizontal position of a run, or with a fractional ``run``, of the gap between two."""
    return round(_SIDE_MARGIN + (_WIDTH - 2 * _SIDE_MARGIN) * (run / (runs - 1) if runs > 1 else 1), 1)


def _dots(points: Sequence[_Score], runs: int) -> list[_Dot]:
    """Place an entry's scores on a scale of their own."""
    low, high = min(point.score for point in points), max(point.score for point in points)
    middle = low / 2 + high / 2
    span = max(high - low, _LEAST_SPAN * abs(middle)) or 1.0
    heights = (_HEIGHT / 2 - (_HEIGHT - 2 * _TOP_MARGIN) * (point.score - middle) / span for point in points)
    return [_Dot(_x_position(point.run, runs), round(y, 1), point) for point, y in zip(points, heights, strict=True)]


def _lines(points: Sequence[_Score], runs: int) -> list[list[_Dot]]:
    """Split an entry's scores into lines, which break where the conditions change or a run lacks the entry.

    Each line keeps only its two ends and the dots on either side of a move.
    """
    lines: list[list[_Dot]] = []
    for dot in _dots(points, runs):
        last = lines[-1][-1].point if lines else None
        if last is None or last.conditions != dot.point.conditions or last.run + 1 != dot.point.run:
            lines.append([])
        lines[-1].append(dot)

    def without_flat_dots(dots: list[_Dot]) -> list[_Dot]:
        states = [None, *((dot.point.score, dot.point.is_complete) for dot in dots), None]
        return [dot for at, dot in enumerate(dots) if len(set(states[at : at + 3])) > 1]

    return [without_flat_dots(dots) for dots in lines]


@dataclass(frozen=True)
class _Row:
    """An entry's row: its latest score, how much worse that is than earlier ones, and the lines of its chart."""

    entry: str
    latest: float | None
    since_previous: float | None
    since_first: float | None
    lines: list[list[_Dot]]


def _worsening(before: _Score, now: _Score, best: Best) -> float | None:
    """How much worse the score has become, as a share of the earlier one. It is None if either lacks cells."""
    if before is now or not (before.is_complete and now.is_complete and before.score):
        return None
    old, new = distance(np.array([before.score, now.score]), best)
    return float(new - old) / abs(before.score)


def _row(entry: str, metric: str, best: Best, runs: Sequence[Run], conditions: Sequence[int]) -> _Row:
    points = [
        _Score(position, conditions[position], run.scores[entry][metric], entry not in run.incomplete)
        for position, run in enumerate(runs)
        if metric in run.scores.get(entry, ())
    ]
    lines, latest = _lines(points, len(runs)), points[-1]
    if latest.run != len(runs) - 1:
        return _Row(entry, None, None, None, lines)
    comparable = [point for point in points if point.conditions == latest.conditions]
    previous, first = comparable[-2:][0], comparable[0]
    return _Row(entry, latest.score, _worsening(previous, latest, best), _worsening(first, latest, best), lines)


def _rows(metric: str, best: Best, runs: Sequence[Run]) -> list[_Row]:
    """Make one metric's rows, best first. Entries that the latest run lacks in whole or in part come last."""
    conditions = list(accumulate(int(bool(run.changed)) for run in runs))
    entries = sorted({entry for run in runs for entry, scores in run.scores.items() if metric in scores})

    def order(row: _Row) -> tuple[bool, float]:
        away = math.inf if row.latest is None else float(distance(np.array(row.latest), best))
        return row.latest is None or row.entry in runs[-1].incomplete, away

    return sorted((_row(entry, metric, best, runs, conditions) for entry in entries), key=order)


def history_page(title: str, runs: Sequence[Run], metrics: Mapping[str, Best]) -> str:
    """Draw the page.

    Args:
        title: The suite's title.
        runs: Every run, oldest first.
        metrics: Each metric to draw with its best value, the one that matters most first.

    Returns:
        The HTML.
    """
    shown = runs[-_MOST_RUNS:]
    ticks = range(len(shown) - 1, -1, -math.ceil(len(shown) / _MOST_TICKS))
    return render(
        "history.html",
        mark=MARK,
        title=title,
        extent=count(len(runs), "run") if len(shown) == len(runs) else f"The last {len(shown)} of {len(runs):,} runs",
        runs=shown,
        boards={metric: _rows(metric, best, shown) for metric, best in metrics.items()},
        ticks=[(_x_position(tick, len(shown)), shown[tick].label[:8]) for tick in ticks],
        breaks=[(_x_position(at - 0.5, len(shown)), run) for at, run in enumerate(shown) if at and run.changed],
        width=_WIDTH,
        height=_HEIGHT,
    )
