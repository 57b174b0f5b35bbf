"""The grid of models by forecasters, and the ranking of each over the other."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from mortbench._plugins.specs import split_entry
from mortbench._ranking.verdicts import VERDICT_COLUMNS, percent_text, verdict_of
from mortbench._results.leaderboard.board import Board
from mortbench._results.store.manifest import EntryRecord
from mortbench._support.errors import InputError
from mortbench._support.messages import listed


@dataclass(frozen=True)
class Grid:
    """The ``scores`` of the crossed entries as ``[model, forecaster]``, a board for each side, and their verdict."""

    scores: pd.DataFrame
    models: Board
    forecasters: Board
    sentence: str


def make_grid(board: Board, records: Sequence[EntryRecord], metrics: Sequence[str], rank_by: str) -> Grid | None:
    """Cross the board's ranked entries, or return None unless two models were run with the same two forecasters.

    Means are over the largest full rectangle, so that no model gains from the forecasters that it happened to get. An
    entry whose model is not in the rectangle, such as a direct model, is ranked among the models as it stands.
    """
    rows = [(record.name, *_halves(record)) for record in records if record.name in board.ranked]
    halves = pd.DataFrame(sorted(rows), columns=["entry", "model", "forecaster"]).set_index("entry")
    crossed = halves[halves["forecaster"] != ""].drop_duplicates()
    used = {model: frozenset(each) for model, each in crossed.groupby("model")["forecaster"]}
    shared = {one & other for one in set(used.values()) for other in set(used.values())}
    rectangles = [([model for model in used if each <= used[model]], sorted(each)) for each in shared]
    if not (rectangles := [sides for sides in rectangles if min(map(len, sides)) > 1]):
        return None
    models, forecasters = max(rectangles, key=lambda sides: (len(sides[0]) * len(sides[1]), sides[1]))
    inside = crossed[crossed["model"].isin(models) & crossed["forecaster"].isin(forecasters)]
    apart = halves.index[~halves["model"].isin(models) & ~halves.index.isin(models)]
    table = board.table.set_index("entry")[list(metrics)]
    by_model = _averaged(board, table, pd.concat([inside["model"], apart.to_series()]))
    by_forecaster = _averaged(board, table, inside["forecaster"])
    scores = table.loc[inside.index, rank_by].set_axis(pd.MultiIndex.from_frame(inside)).unstack()
    scores = scores.loc[[each for each in by_model.ranked if each in models], by_forecaster.ranked]
    spread = by_forecaster.verdict.table["behind"].max()
    moves = f", which move the mean {rank_by} by up to {percent_text(spread)}%" if spread >= 0 else ""
    sentence = f"Of the models, {_best(by_model)}; of the forecasters{moves}, {_best(by_forecaster)}."
    return Grid(scores, by_model, by_forecaster, sentence)


def _best(board: Board) -> str:
    if not (names := board.verdict.contenders):
        return f"{board.leader} leads"
    return f"{'any' if names == board.ranked else 'only ' + listed(names, 4)} could be the best"


def _halves(record: EntryRecord) -> tuple[str, str]:
    """Return an entry's model, and its forecaster or an empty string. Before format 3, only its name tells."""
    if record.model:
        return record.model, record.forecaster
    text, *fitted_ages = re.split(r"( on \d\S*$)", record.name)
    try:
        model, forecaster = split_entry(text)
    except InputError:  # A label can be any text.
        return record.name, ""
    return "".join([model, *fitted_ages]), forecaster or ""


def _averaged(board: Board, scores: pd.DataFrame, groups: "pd.Series[str]") -> Board:
    """Rank groups of entries by the mean of their losses, in which opposite biases do not cancel."""
    losses = board.sample.losses[groups.index].T.groupby(groups).mean().T
    verdict = verdict_of(replace(board.sample, losses=losses), board.verdict.alpha)
    scores, tests = scores.loc[groups.index], verdict.table
    means = scores.groupby(groups).mean().mask(scores.isna().groupby(groups).any())
    table = pd.concat([verdict.ranks.rename("rank"), tests["dm_rank"], means, tests[VERDICT_COLUMNS]], axis=1)
    return Board(table.loc[:, ~table.columns.duplicated()].rename_axis("entry").reset_index(), verdict)
