"""One entry's scores over runs, as the geometry of a small chart.

The regression leaderboard: each entry's score over commits, on one page with no script.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from itertools import accumulate, groupby

import jinja2
import numpy as np

from mortbench._results.leaderboard.board import distance
from mortbench._results.scoring.metrics import Best
from mortbench._support.messages import count, listed
from mortbench._support.text_tables import printable

WIDTH, HEIGHT = 560, 44
_SIDE, _TOP = 28, 6
_LEAST_SPAN = 0.1  # of the score, so that a move in the last digit does not fill the chart


@dataclass(frozen=True)
class Point:
    """A score. ``run`` is its run's position, and runs of one ``era`` have the same conditions."""

    run: int
    era: int
    score: float
    is_whole: bool


@dataclass(frozen=True)
class Dot:
    """A point that is worth a mark, at its place in the chart."""

    x: float
    y: float
    point: Point


def across(run: float, runs: int) -> float:
    """The horizontal place of a run, or of the gap between two."""
    return round(_SIDE + (WIDTH - 2 * _SIDE) * (run / (runs - 1) if runs > 1 else 1), 1)


def _placed(points: Sequence[Point], runs: int) -> list[Dot]:
    low, high = min(point.score for point in points), max(point.score for point in points)
    middle = low / 2 + high / 2
    span = max(high - low, _LEAST_SPAN * abs(middle)) or 1.0
    heights = (HEIGHT / 2 - (HEIGHT - 2 * _TOP) * (point.score - middle) / span for point in points)
    return [Dot(across(point.run, runs), round(y, 1), point) for point, y in zip(points, heights, strict=True)]


def stretches(points: Sequence[Point], runs: int) -> list[list[Dot]]:
    """The dots of each unbroken line. A line breaks where the conditions change or the entry is absent.

    Args:
        points: An entry's scores, in the order of the runs.
        runs: How many runs the chart spans.

    Returns:
        For each line, its two ends and the dots on either side of each move.
    """
    found = []
    numbered = enumerate(_placed(points, runs))
    for _, group in groupby(numbered, key=lambda pair: (pair[1].point.era, pair[1].point.run - pair[0])):
        dots = [dot for _, dot in group]
        states = [None, *((dot.point.score, dot.point.is_whole) for dot in dots), None]
        found.append([dot for place, dot in enumerate(dots) if len(set(states[place : place + 3])) > 1])
    return found


MARK = "mortbench history page"
_MOST_RUNS = 300
_MOST_TICKS = 8


@dataclass(frozen=True)
class Run:
    """One run of the gate, as the page shows it."""

    label: str
    date: str
    outcome: str
    regressed: Sequence[str]
    scores: Mapping[str, Mapping[str, float]]
    """By entry and metric."""
    incomplete: Collection[str]
    """The entries whose means lack some cells."""
    changed: Sequence[str]
    """How its conditions differ from those of the run before."""


@dataclass(frozen=True)
class _Row:
    entry: str
    latest: float | None
    since_previous: float | None
    since_first: float | None
    stretches: list[list[Dot]]


def _worsening(before: Point, now: Point, best: Best) -> float | None:
    """As a share of the earlier score, where both are means over every cell."""
    if before is now or not (before.is_whole and now.is_whole and before.score):
        return None
    old, new = distance(np.array([before.score, now.score]), best)
    return float(new - old) / abs(before.score)


def _row(entry: str, metric: str, best: Best, runs: Sequence[Run], eras: Sequence[int]) -> _Row:
    points = [
        Point(position, era, run.scores[entry][metric], entry not in run.incomplete)
        for position, (run, era) in enumerate(zip(runs, eras, strict=True))
        if metric in run.scores.get(entry, ())
    ]
    lines, latest = stretches(points, len(runs)), points[-1]
    if latest.run != len(runs) - 1:
        return _Row(entry, None, None, None, lines)
    comparable = [point for point in points if point.era == latest.era]
    previous, first = comparable[-2:][0], comparable[0]
    return _Row(entry, latest.score, _worsening(previous, latest, best), _worsening(first, latest, best), lines)


def _board(metric: str, best: Best, runs: Sequence[Run]) -> list[_Row]:
    """Best first, and last the entries that the latest run lacks in whole or part."""
    eras = list(accumulate(int(bool(run.changed)) for run in runs))
    entries = sorted({entry for run in runs for entry, scores in run.scores.items() if metric in scores})

    def order(row: _Row) -> tuple[bool, float]:
        away = math.inf if row.latest is None else float(distance(np.array(row.latest), best))
        return row.latest is None or row.entry in runs[-1].incomplete, away

    return sorted((_row(entry, metric, best, runs, eras) for entry in entries), key=order)


def history_page(title: str, runs: Sequence[Run], metrics: Mapping[str, Best]) -> str:
    """Draw the page.

    Args:
        title: The suite's title.
        runs: Every run, oldest first.
        metrics: Each metric to draw with its best value, the ranking one first.

    Returns:
        The HTML.
    """
    shown = runs[-_MOST_RUNS:]
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    template = environment.from_string((files(__package__) / "templates" / "history.html").read_text(encoding="utf-8"))
    ticks = range(len(shown) - 1, -1, -math.ceil(len(shown) / _MOST_TICKS))
    return template.render(
        mark=MARK,
        listed=listed,
        title=title,
        extent=count(len(runs), "run") if len(shown) == len(runs) else f"The last {len(shown)} of {len(runs):,} runs",
        runs=shown,
        boards={metric: _board(metric, best, shown) for metric, best in metrics.items()},
        ticks=[(across(tick, len(shown)), shown[tick].label[:8]) for tick in ticks],
        breaks=[(across(at - 0.5, len(shown)), run) for at, run in enumerate(shown) if at and run.changed],
        width=WIDTH,
        height=HEIGHT,
    )
