import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mortbench as mb
from mortbench._results.leaderboard.board import distance, overlapping_origins, period_losses
from support import made_up

DATA = mb.Dataset(
    [made_up(name, sex, ages=range(60, 70), years=range(1980, 2016)) for name in "AB" for sex in ("female", "male")]
)
SETTINGS = {"data": DATA, "origins": "1998:2012", "horizon": 3, "jobs": 1}


def scaled(factor, failing=None):
    class Scaled:
        def forecast(self, train, horizon):
            if train.population == failing:
                raise mb.Skip("too far north")
            return factor * np.repeat(train.rates[:, -1:], horizon, axis=1)

    return Scaled


@pytest.fixture(scope="module")
def results():
    models = ["naive", "lc+rwd", {"poor": scaled(1.5), "picky": scaled(1, failing="B")}]
    metrics = ["mape", "rmse", "me", "le_error", "crps"]
    return mb.run(**SETTINGS, model=models, metric=metrics, baseline_entry="naive", paths=50, no_cache=True)


def test_a_cells_score_is_what_its_forecasts_and_observations_give(results):
    keys = ["population", "sex", "year", "age"]
    rows = results.forecasts.merge(results.observed, on=keys, suffixes=("", "_observed"))
    expected = (
        (100 * (rows.rate / rows.rate_observed - 1).abs())
        .groupby([rows.entry, rows.population, rows.sex, rows.origin])
        .mean()
    )
    assert results.scores.query("status == 'ok'").mape.to_numpy() == pytest.approx(expected.to_numpy())


def test_the_board_is_the_plain_mean_over_cells(results):
    board = results.leaderboard.set_index("entry").dropna(subset="rank")
    assert board.mape.to_dict() == pytest.approx(results.scores.groupby("entry").mape.mean()[board.index].to_dict())
    assert board.mae_log.is_monotonic_increasing
    assert board.dm_rank.iloc[0] == 1 < board.dm_rank["poor"]


def test_an_entry_that_skipped_is_listed_last_and_unranked_with_the_reason(results):
    last = results.leaderboard.iloc[-1]
    assert (last.entry, last.cells, last.failed) == ("picky", 30, 30)
    assert last[["rank", "dm_rank", "mape"]].isna().all()
    assert "Not ranked: picky, skipped 30 of 60 cells: too far north" in results.caption
    assert results.by("population").query("entry == 'picky'")["rank"].notna().tolist() == [True, False]


def test_point_only_entries_have_a_blank_crps(results):
    assert results.leaderboard.set_index("entry").crps.dropna().index.tolist() == ["lc+rwd"]


def test_win_rate_and_skill(results):
    cells = results.scores.pivot(index=["population", "sex", "origin"], columns="entry", values="mae_log")
    board = results.leaderboard.set_index("entry")
    assert board.win_rate["lc+rwd"] == pytest.approx((cells["lc+rwd"] < cells.naive).mean())
    assert board.skill["lc+rwd"] == pytest.approx(1 - cells["lc+rwd"].mean() / cells.naive.mean())


def test_the_sample_is_the_origins(results):
    expected = results.scores.query("entry == 'naive'").groupby("origin").mae_log.mean()
    assert results.losses().naive.to_dict() == pytest.approx(expected.to_dict())
    assert "15 origins (overlapping 3 at a time)" in results.caption
    assert results.losses("ages").index.tolist() == list(range(60, 70))


def test_breakdowns_add_up_to_the_whole(results):
    whole = results.leaderboard.set_index("entry").mape["naive"]
    for group, labels in {"horizon": [1, 2, 3], "age": ["60-64", "65-69"], "sex": ["female", "male"]}.items():
        part = results.by(group).query("entry == 'naive'")
        assert part[group].tolist() == labels
        assert part.mape.mean() == pytest.approx(whole)


def test_ranking_again_by_a_bias_goes_by_its_size(results, tmp_path):
    results.save(tmp_path)
    board = mb.Results.open(tmp_path, rank_by="me").leaderboard.dropna(subset="rank")
    assert board.me.abs().is_monotonic_increasing
    assert board.dm_rank.iloc[0] == 1


def test_excluded_years_are_not_scored(results, tmp_path):
    results.save(tmp_path)
    cut = mb.Results.open(tmp_path, exclude_years="2000-2015").scores.query("entry == 'naive'")
    expected = [100 * abs(each.rates[:, 18] / each.rates[:, 19] - 1).mean() for each in DATA]
    assert (set(cut.origin), cut.mape.tolist()) == ({1998}, pytest.approx(expected))


def test_a_metric_over_only_some_cells_says_so():
    results = mb.run(ages="60-69", origins="2005", model="naive", metric="deviance", jobs=1)
    assert "deviance is undefined on some cells, so it is the mean over 2 of the 4" in results.caption


def test_one_holdout_is_indicative_and_two_origins_are_too_few():
    settings = {"data": DATA, "model": ["naive", "lc+rwd"], "jobs": 1}
    single, few = mb.run(**settings, holdout=7), mb.run(**settings, origins="2005,2010", horizon=3)
    assert single.losses().index.tolist() == list(range(2009, 2016))
    assert "indicative" in single.caption
    assert "Sc =" in single.caption
    assert few.leaderboard.dm_rank.isna().all()
    assert "too few periods to tell" in few.caption


@pytest.mark.parametrize(("ages", "kind"), [("60-69", "the years lived"), ("60-69+", "life expectancy at")])
def test_the_caption_says_what_le_error_compares(ages, kind):
    caption = mb.run(data="denmark", ages=ages, holdout=2, model="naive", jobs=1).caption
    assert f"le_error compares {kind}" in caption
    assert f"ages {ages}," in caption


@given(st.integers(0, 999), st.sampled_from(["lowest", "highest", 0.0, 90.0]))
def test_mean_losses_order_entries_as_the_board_does_even_with_uneven_origins(seed, best):
    rng = np.random.default_rng(seed)
    scores, origins = rng.normal(0 if isinstance(best, str) else best, 1, (20, 4)), pd.Series(rng.integers(0, 6, 20))
    means = pd.Series(scores.mean(axis=0))
    assert period_losses(scores, origins, means, best).mean().to_numpy() == pytest.approx(
        distance(means.to_numpy(), best)
    )


@pytest.mark.parametrize(("step", "years_ahead", "overlap"), [(3, 10, 4), (1, 5, 5), (5, 5, 1), (1, 1, 1)])
def test_overlap(step, years_ahead, overlap):
    origins = np.arange(1994, 2020, step)
    assert overlapping_origins(pd.DataFrame({"origin": origins, "last_year": origins + years_ahead})) == overlap


@pytest.mark.parametrize(
    ("size", "metric", "told"), [(50, "mae_log", True), (50, "deviance", False), (5e4, "mape", False)]
)
def test_the_caption_says_when_the_ranking_metric_ignores_many_zeros(size, metric, told):
    caption = mb.run(data=made_up(size=size), model="naive", holdout=5, rank_by=metric, jobs=1).caption
    assert ("favours forecasts that are too high" in caption) == told


def test_entries_unranked_for_one_reason_share_a_line():
    def needing(years):
        class Needy:
            def forecast(self, train, horizon):
                if len(train.years) < years:
                    raise mb.Skip("too short")
                return train.rates[:, -horizon:]

        return Needy

    models = ["naive", {"a": needing(12), "b": needing(13)}]
    caption = mb.run(data=made_up(), model=models, origins="2000:2003", horizon=1, jobs=1, no_cache=True).caption
    assert "Not ranked: a and b, skipped 1 to 2 of 4 cells: too short." in caption
