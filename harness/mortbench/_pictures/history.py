"""The gate's history page, which draws each entry's score over commits and needs no script."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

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


class _Dot(NamedTuple):
    """An entry's score in the ``run`` at this position, and its place in the chart."""

    run: int
    score: float
    is_complete: bool
    x: float
    y: float


class _Row(NamedTuple):
    """An entry's row: the lines of its chart, its latest score, and how much worse that is than earlier ones."""

    entry: str
    lines: list[list[_Dot]]
    latest: float | None = None
    since_previous: float | None = None
    since_first: float | None = None


def _x_position(run: float, runs: int) -> float:
    """The horizontal position of a run, or with a fractional ``run``, of the gap between two."""
    return round(_SIDE_MARGIN + (_WIDTH - 2 * _SIDE_MARGIN) * (run / (runs - 1) if runs > 1 else 1), 1)


def _dots(entry: str, metric: str, runs: Sequence[Run]) -> Iterator[_Dot]:
    """Place an entry's scores on a scale of their own."""
    scores = {at: run.scores[entry][metric] for at, run in enumerate(runs) if metric in run.scores.get(entry, ())}
    low, high = min(scores.values()), max(scores.values())
    middle = low / 2 + high / 2
    span = max(high - low, _LEAST_SPAN * abs(middle)) or 1.0
    for at, score in scores.items():
        y = _HEIGHT / 2 - (_HEIGHT - 2 * _TOP_MARGIN) * (score - middle) / span
        yield _Dot(at, score, entry not in runs[at].incomplete, _x_position(at, len(runs)), round(y, 1))


def _lines(dots: Sequence[_Dot], runs: Sequence[Run]) -> Iterator[list[_Dot]]:
    """Split an entry's scores into lines, which break where the conditions change or a run lacks the entry.

    Each line keeps only its two ends and the dots on either side of a move.
    """
    starts = [at for at, dot in enumerate(dots) if not at or runs[dot.run].changed or dots[at - 1].run + 1 != dot.run]
    for start, end in pairwise([*starts, len(dots)]):
        states = [None, *((dot.score, dot.is_complete) for dot in dots[start:end]), None]
        yield [dot for at, dot in enumerate(dots[start:end]) if len(set(states[at : at + 3])) > 1]


def _worsening(before: _Dot, now: _Dot, best: Best) -> float | None:
    """How much worse the score has become, as a share of the earlier one. It is None if either lacks cells."""
    if before is now or not (before.is_complete and now.is_complete and before.score):
        return None
    old, new = distance(np.array([before.score, now.score]), best)
    return float(new - old) / abs(before.score)


def _row(entry: str, metric: str, best: Best, runs: Sequence[Run]) -> _Row:
    dots = list(_dots(entry, metric, runs))
    lines, latest = list(_lines(dots, runs)), dots[-1]
    if latest.run != len(runs) - 1:
        return _Row(entry, lines)
    last_change = max((at for at, run in enumerate(runs) if run.changed), default=0)
    comparable = [dot for dot in dots if dot.run >= last_change]
    previous, first = comparable[-2:][0], comparable[0]
    return _Row(entry, lines, latest.score, _worsening(previous, latest, best), _worsening(first, latest, best))


def _rows(metric: str, best: Best, runs: Sequence[Run]) -> list[_Row]:
    """Make one metric's rows, best first. Entries that the latest run lacks in whole or in part come last."""
    entries = sorted({entry for run in runs for entry, scores in run.scores.items() if metric in scores})

    def order(row: _Row) -> tuple[bool, float]:
        away = math.inf if row.latest is None else float(distance(np.array(row.latest), best))
        return row.latest is None or row.entry in runs[-1].incomplete, away

    return sorted((_row(entry, metric, best, runs) for entry in entries), key=order)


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
