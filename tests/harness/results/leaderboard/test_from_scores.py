"""Boards made from scores alone, with no store behind them."""

import numpy as np
import pandas as pd
import pytest

from mortbench._results.leaderboard.board import RankingRules, make_board
from mortbench._results.scoring.scores import ScoreArray

ORIGINS, HORIZONS = range(2000, 2012), (1, 2, 3)


def board_of(by_origin, best, across=None):
    """Rank entries that have these scores at each origin, the same at every horizon."""

    def scores(resolution):
        slices = {"cell": [""], "horizon": HORIZONS}[resolution]
        keys = [("A", origin, each, origin + (each or HORIZONS[-1])) for origin in ORIGINS for each in slices]
        rows = pd.DataFrame(keys, columns=["population", "origin", "slice", "last_year"])
        values = np.repeat(np.column_stack(list(by_origin.values())), len(slices), axis=0)
        return ScoreArray(rows, list(by_origin), ["metric"], values[..., None], np.ones(values.shape, dtype=bool))

    return make_board(scores, RankingRules("metric", best, 0.05, None, across, has_many_origins=True), [], {})


def test_opposite_biases_are_compared_by_their_sizes_at_each_origin():
    shock = np.random.default_rng(0).uniform(1, 5, len(ORIGINS))
    board = board_of({"high": shock, "low": -shock - 0.2}, best=0.0)
    assert board.sample.losses["high"].to_numpy() == pytest.approx(shock)
    assert board.sample.losses["low"].to_numpy() == pytest.approx(shock + 0.2)
    assert board.table.set_index("entry").dm_rank.to_dict() == {"high": 1, "low": 2}


def test_holdout_years_overlap_by_the_horizon_when_there_are_many_origins():
    first, second = np.random.default_rng(0).uniform(1, 2, (2, len(ORIGINS)))
    sample = board_of({"first": first, "second": second}, "lowest", across="years").sample
    assert sample.size == "14 holdout years (overlapping 3 at a time)"
    assert not sample.indicative
