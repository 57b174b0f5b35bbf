"""The report's pictures of who wins: among the entries, among models and forecasters, and for one entry in focus."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mortbench._pictures.charts import (
    BLANK,
    GAP_SHADES,
    Chart,
    IntervalChart,
    Matrix,
    MatrixCell,
    ReportSection,
    Series,
    interval_chart,
    number_axis,
    shaded_rows,
)
from mortbench._ranking.verdicts import percent_text
from mortbench._results.leaderboard.board import Board, distance
from mortbench._results.leaderboard.focus import Focus
from mortbench._results.leaderboard.screen import marked_names, marks_legend
from mortbench._results.leaderboard.standings import Standings
from mortbench._support.messages import count
from mortbench._support.text_tables import format_numbers

_USUAL_ROWS = 15  # A chart of gaps has this many entries, and any further contenders.
_AT_EACH_END = 20  # The chart of one entry's gaps has this many of its best populations, and as many of its worst.
_MOST_MARKED = 20
_FOCUS_AXES = {"year": "Year forecast", "origin": "Origin", "age": "Age (years)", "horizon": "Horizon"}
_MAP_EDGES = (-50, -20, -5, 5, 20, 50)
_MAP_SHADES = [
    ("won", "over 50% ahead"), ("well-ahead", "20-50% ahead"), ("ahead", "5-20% ahead"), ("level", "within 5%"),
    ("behind", "5-20% behind"), ("well-behind", "20-50% behind"), ("lost", "over 50% behind"),
]  # fmt: skip


def behind_the_leader(board: Board, metric: str, focus: str = "", kind: str = "") -> IntervalChart | None:
    """Chart how far the contenders, the nearest of the rest and the entry in ``focus`` are behind the leader."""
    verdict, table = board.verdict, board.verdict.table
    if len(table) < 2 or not np.isfinite(table["behind"]).any():
        return None
    shown = table[(np.arange(len(table)) < _USUAL_ROWS) | table.index.isin([*verdict.contenders, focus])]
    shown = shown[np.isfinite(shown["behind"])]
    label, key = f"{kind}{': percent' if kind else 'Percent'} behind {table.index[0]} on {metric}", []
    if verdict.sample.is_reliable:
        label += f", with {verdict.confidence} intervals"
        key = [("stressed", "could be the best"), ("other", "is not the best")]
    chart = interval_chart(label, shown[["behind", "behind_low", "behind_high"]], verdict.contenders)
    rows = board.table[board.table["entry"].isin(shown.index)].drop(columns="contender")
    names = dict(zip(rows["entry"], marked_names(rows), strict=True))
    notes = [f"{mark} {text}." for mark, text in marks_legend(rows).items()]
    if left_out := len(table) - len(shown):
        notes.append(f"{count(left_out, 'more is', 'more are')} further behind.")
    marked = [row._replace(name=names[row.name]) for row in chart.rows]
    return replace(chart, rows=marked, key=key, note=" ".join(notes))


def grid_section(standings: Standings) -> ReportSection | None:
    """The section on each model with each forecaster, and on each ranked over the other."""
    grid, rules = standings.grid, standings.rules
    if grid is None:
        return None
    losses = distance(grid.scores.to_numpy(), rules.best)
    numbers = format_numbers(grid.scores.to_numpy().ravel().tolist())
    texts = pd.DataFrame(np.reshape(numbers, losses.shape), grid.scores.index)
    title = f"Mean {rules.rank_by} of each model with each forecaster"
    matrix = Matrix(list(grid.scores.columns), shaded_rows(texts, losses, losses.min()), title)
    sides = {"models": grid.models, "forecasters": grid.forecasters}
    charts = {kind: behind_the_leader(board, rules.rank_by, kind=kind.capitalize()) for kind, board in sides.items()}
    return ReportSection(
        "grid",
        "Models by forecasters",
        ["Each model is ranked on its mean over the forecasters, and each forecaster on its mean over the models."],
        matrices=[matrix],
        shades=GAP_SHADES,
        intervals={kind: chart for kind, chart in charts.items() if chart},
    )


def _gap_chart(focus: Focus, group: str) -> Chart:
    gaps, metric = focus.gaps[group]["gap"], focus.age_metric if group == "age" else focus.metric
    x = number_axis(_FOCUS_AXES[group], gaps.index, most_ticks=5, whole=True)
    level = Series("", "level-line", x.limits, [0, 0], marked=False)
    line = Series(focus.entry, "s0", gaps.index, gaps, marked=len(gaps) <= _MOST_MARKED)
    return Chart(f"By {group}", x, number_axis(f"Percent behind on {metric}", [0, *gaps]), [level, line])


def _gap_map(focus: Focus) -> Matrix:
    """Shade the gap at each age and year, with the oldest ages on top."""

    def cell(gap: float) -> MatrixCell:
        if np.isnan(gap):
            return MatrixCell("", BLANK)
        return MatrixCell(f"{percent_text(gap)}%", _MAP_SHADES[int(np.searchsorted(_MAP_EDGES, gap))][0])

    gaps = focus.age_by_year.iloc[::-1]
    rows = [(str(age), list(map(cell, row))) for age, row in zip(gaps.index, gaps.to_numpy().tolist(), strict=True)]
    title = f"{focus.entry} against {focus.rival} by age and year, as a share of that age's {focus.age_metric}"
    return Matrix(list(map(str, gaps.columns)), rows, title, map_axes=(_FOCUS_AXES["year"], _FOCUS_AXES["age"]))


def focus_section(focus: Focus) -> ReportSection:
    """The section on where one entry wins and loses against its rival."""
    intervals = {}
    if "population" in focus.gaps:
        gaps, note = focus.gaps["population"]["gap"].dropna().sort_values(), ""
        if (between := len(gaps) - 2 * _AT_EACH_END) > 0:
            gaps = pd.concat([gaps.head(_AT_EACH_END), gaps.tail(_AT_EACH_END)])
            note = f"{count(between, 'population lies', 'populations lie')} between."
        label = f"Percent by which {focus.entry} is behind {focus.rival} on {focus.metric}"
        chart = interval_chart(label, gaps.to_frame().assign(low=np.nan, high=np.nan), gaps.index[gaps < 0], whole=True)
        intervals["population"] = replace(chart, note=note)
    return ReportSection(
        "focus",
        f"{focus.entry} against {focus.rival}",
        [" ".join(focus.sentences), f"Below zero, {focus.entry} is ahead. These gaps are not tested."],
        [_gap_chart(focus, group) for group in _FOCUS_AXES if group in focus.gaps],
        matrices=[_gap_map(focus)] if focus.age_by_year.size > 1 else [],
        shades=_MAP_SHADES,
        intervals=intervals,
    )
