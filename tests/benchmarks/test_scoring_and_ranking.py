"""Scoring stored forecasts, and ranking a table of losses."""

import numpy as np
import pandas as pd
import pytest

import mortbench as mb

METRICS = {"points": ["mape", "rmse", "rmse_log", "mae_log", "le_error"], "intervals": ["crps", "coverage"]}


@pytest.mark.benchmark(group="score and rank stored forecasts")
@pytest.mark.parametrize("metrics", METRICS.values(), ids=METRICS)
def test_scoring(benchmark, size, metrics, tmp_path):
    models = size(["lc", "lee-miller", "cbd", "apc", "plat"], ["lc", "cbd"])
    ages, origins = size(("0-89", "1993:2007"), ("60-69", "2006:2007"))
    settings = {"data": "denmark", "sex": ["female", "male"], "ages": ages, "origins": origins, "horizon": 5}
    mb.run(**settings, model=models, forecaster="rwd", metric=metrics, rank_by=metrics[0], jobs=1).save(
        tmp_path / "out"
    )
    board = benchmark(lambda: mb.Results.open(tmp_path / "out").leaderboard)
    assert board[metrics[0]].notna().sum() == len(models)


@pytest.mark.benchmark(group="rank 40 entries on 36 origins")
@pytest.mark.parametrize("method", ["max-t", "mdm"])
def test_ranking(benchmark, size, method):
    origins, entries = size((36, 40), (12, 4))
    losses = np.random.default_rng(0).gamma(4, size=(origins, entries)) + np.linspace(0, 4, entries)
    table = pd.DataFrame(losses, columns=[f"entry {number}" for number in range(entries)])
    ranks = benchmark(lambda: mb.compare(table, horizon=5, method=method).table)
    assert len(ranks) == entries
