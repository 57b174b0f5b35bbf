"""The breakdowns by origin and year and the focus, against sums made by pandas from the stored forecasts."""

import re

import numpy as np
import pytest

import mortbench as mb
from mortbench._commands.run.results import standings_of
from mortbench._results.leaderboard.focus import focus_of
from support import made_up


class BadWhenOld:
    def forecast(self, train, horizon):
        return train.rates[:, [-1] * horizon] * np.where(train.ages >= 70, 1.5, 1)[:, None]


def backtest(**settings):
    data = [made_up(name, ages=range(60, 80)) for name in ("A", "B")]
    return mb.run(data=data, ages="60-79", model=["naive", BadWhenOld], origins="2005:2011", horizon=3, **settings)


@pytest.fixture(scope="module")
def results():
    return backtest(focus="BadWhenOld", jobs=1)


@pytest.fixture(scope="module")
def errors(results):
    cells = results.forecasts.merge(results.observed, on=["population", "year", "age"], suffixes=("", "_observed"))
    return cells.assign(error=np.abs(np.log(cells.rate / cells.rate_observed)))


@pytest.mark.parametrize("group", ["origin", "year"])
def test_a_board_for_each_origin_or_year(results, errors, group):
    found = results.by(group).set_index([group, "entry"]).mae_log
    assert found.to_dict() == pytest.approx(errors.groupby([group, "entry"]).error.mean().to_dict())


def test_the_gaps_are_those_of_the_forecasts(results, errors):
    focus = focus_of(standings_of(results))
    assert (focus.entry, focus.rival) == ("BadWhenOld", "naive")
    assert focus.gap == pytest.approx(results.leaderboard.behind[1])
    for group in ("year", "origin", "age", "horizon", "population"):
        means = errors.pivot_table("error", group, "entry")
        assert focus.gaps[group].gap.to_dict() == pytest.approx((100 * (means.BadWhenOld / means.naive - 1)).to_dict())
    own, rival = (errors[errors.entry == name] for name in ("BadWhenOld", "naive"))
    difference = own.pivot_table("error", "age", "year") - rival.pivot_table("error", "age", "year")
    expected = 100 * difference.div(rival.groupby("age").error.mean(), axis=0)
    np.testing.assert_allclose(focus.age_by_year, expected, atol=1e-9)


def test_the_sentences_find_the_planted_fault(results):
    overall, extremes = focus_of(standings_of(results)).sentences
    assert "behind naive on mae_log, and is not ahead in any population, year or age" in overall
    assert extremes.startswith("The gap varies most by age: from level at ages 60-69 to ")
    assert extremes.endswith("% behind at ages 70-79.")


def test_the_leader_is_set_beside_the_next_and_ages_fall_back_on_a_metric_that_has_them():
    focus = focus_of(standings_of(backtest(focus="naive", metric=["le_error", "mape"], rank_by="le_error")))
    assert (focus.rival, focus.age_metric, focus.age_by_year.shape) == ("BadWhenOld", "mape", (20, 9))
    assert "ahead of BadWhenOld on le_error, and does better in 2 of 2 populations" in focus.sentences[0]


def test_only_a_joined_entry_gets_the_focus_unasked(tmp_path):
    assert focus_of(standings_of(backtest(out=tmp_path))) is None
    joined = mb.run(against=tmp_path, model="cbd+rwd")
    assert focus_of(standings_of(joined)).entry == "cbd+rwd"


def test_the_sentences_name_whole_age_groups():
    data = made_up(ages=range(20, 80, 5))
    results = mb.run(data=data, model=["naive", BadWhenOld], origins="2008:2012", horizon=2, focus="BadWhenOld")
    _, extremes = focus_of(standings_of(results)).sentences
    assert re.search(r"level at ages \d0-\d9 to .* behind at ages 70\+\.", extremes), extremes
