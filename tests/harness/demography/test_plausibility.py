"""Forecasts that are made by hand from a known truth, each with one fault or none."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mortbench as mb
from mortbench._commands.run.results import standings_of
from mortbench._demography.plausibility import PlausibilityChecker
from mortbench._results.store.implausible import HOLDOUTS, implausible_cells
from support import denmark, usa

AGES, YEARS, STEPS = np.arange(40, 101), np.arange(1980, 2016), np.arange(1, 21)


def truth(years, pace=0.015):
    return 0.012 * np.exp(0.095 * (AGES[:, None] - 65) - pace * (years - 2015))


def population(size=1e5, pace=0.015, factors=1.0, seed=0):
    exposures = np.full((len(AGES), len(YEARS)), size)
    weather = np.exp(np.random.default_rng(1).normal(0, 0.01, len(YEARS)))
    deaths = np.random.default_rng(seed).poisson(exposures * truth(YEARS, pace) * weather * factors)
    widths = np.append(np.ones(len(AGES) - 1), np.inf)
    return mb.Surface(
        population="x", sex="male", ages=AGES, widths=widths, years=YEARS, deaths=deaths, exposures=exposures
    )


SOUND = truth(2015 + STEPS)
FAULTY = {
    "jump": SOUND * 1.15,
    "reversal": truth(2015 + STEPS, -0.005),
    "improvement": truth(2015 + STEPS, 0.05),
    "age": SOUND * np.where(AGES == 41, 3.5, 1)[:, None],
}


def kinds(train, rates):
    return [doubt.kind for doubt in PlausibilityChecker(train).warnings(rates)]


@given(st.floats(-0.015, 0.04), st.integers(0, 1000))
def test_a_large_population_s_true_future_is_never_doubted(pace, seed):
    assert kinds(population(1e5, pace, seed=seed), truth(2015 + STEPS, pace)) == []


@pytest.mark.parametrize("lives", [10, 300])
def test_a_small_one_s_seldom_is(lives):
    assert sum(bool(kinds(population(lives, seed=seed), SOUND)) for seed in range(60)) <= 3


@pytest.mark.parametrize("kind", FAULTY)
def test_each_fault_is_told_from_the_others(kind):
    assert kinds(population(), FAULTY[kind]) == [kind]


def test_many_forecasts_at_once_get_the_same_judgement():
    faults = PlausibilityChecker(population()).faults(np.array([SOUND, *FAULTY.values()]))
    assert [[kind for kind in faults if faults[kind][at]] for at in range(5)] == [[], *([kind] for kind in FAULTY)]


def test_a_finding_has_the_life_table_s_figures():
    train = population()
    before, after = mb.life_expectancy(train)[-1], mb.life_expectancy(train, FAULTY["jump"])[0]
    (doubt,) = PlausibilityChecker(train).warnings(FAULTY["jump"])
    assert doubt.finding == f"life expectancy at 40 jumps from {before:.1f} observed in 2015 to {after:.1f} in 2016"


def test_after_a_shock_a_forecast_may_start_from_it_or_from_the_trend():
    train = population(factors=np.where(YEARS >= 2014, 1.25, 1))
    assert PlausibilityChecker(train).shock_years.tolist() == [2014, 2015]
    assert kinds(train, SOUND) == kinds(train, SOUND * 1.25) == kinds(train, SOUND * (1 + 0.25 / 2**STEPS)) == []
    assert kinds(train, SOUND * 0.85) == ["jump"]


@pytest.mark.parametrize(
    ("train", "years"), [(usa("male"), [2020, 2021, 2022]), (usa().select(years=range(2020)), []), (denmark(), [])]
)
def test_real_shocks_are_found_and_no_others(train, years):
    assert PlausibilityChecker(train).shock_years.tolist() == years


def test_one_cause_may_move_faster():
    cause = replace(population(), cause="stroke")
    assert (kinds(cause, FAULTY["improvement"]), kinds(cause, SOUND * 1.5)) == ([], ["jump"])


@pytest.mark.parametrize(("spread", "expected"), [(0.0005, ["narrow"]), (0.02, []), (0.15, ["wide"])])
def test_an_interval_is_judged_by_its_spread(spread, expected):
    walks = np.random.default_rng(0).normal(0, spread, (200, 1, len(STEPS))).cumsum(axis=-1)
    assert [
        doubt.kind for doubt in PlausibilityChecker(population()).interval_warnings(SOUND, SOUND * np.exp(walks))
    ] == expected


def test_a_board_knows_which_cells_are_implausible():
    class Turning:
        def forecast(self, train, horizon):
            pace = 0.03 if train.years[-1] > 2005 else -0.015
            return train.rates[:, -1:] * np.exp(pace * np.arange(1, horizon + 1))

    results = mb.run(
        data=population(),
        ages="40-100+",
        model=[Turning, "lc+rwd"],
        origins="2004:2008:2",
        horizon=7,
        jobs=1,
        metric="mape",
    )
    store = standings_of(results).store
    assert implausible_cells(store) == {HOLDOUTS: (0, ""), "Turning": (2, "it reverses the past trend")}
    assert results.leaderboard.set_index("entry").flag.dropna().to_dict() == {"Turning": "2 implausible"}
    assert "estimated from 2 windows" in implausible_cells(store, most_windows=2)["Turning"][1]
