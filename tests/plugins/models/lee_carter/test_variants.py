from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mortbench as mb
from mortbench_plugins.models.lee_carter import trend_breaks
from support import central, denmark, projector, usa


def summary(text, train):
    return projector(text, train)[0].fitted.fit.summary


def from_logs(logs, years):
    return mb.Surface(population="X", sex="male", ages=60 + np.arange(len(logs)), years=years, rates=np.exp(logs))


def test_dt_matches_each_years_deaths():
    train = denmark("male")
    fitted = summary("lc:adjust=dt", train).fitted
    assert_allclose((fitted * train.exposures).sum(axis=0), train.deaths.sum(axis=0), rtol=1e-9)


@pytest.mark.parametrize("ages", [range(111), range(60)])
def test_e0_matches_life_expectancy_or_the_years_lived(ages):
    train = usa().select(ages=ages)
    assert_allclose(mb.life_expectancy(train, summary("lc:adjust=e0", train).fitted), mb.life_expectancy(train))


def test_without_counts_dt_skips_and_dxt_says_that_it_used_least_squares():
    with pytest.raises(mb.Skip, match="use adjust=e0"):
        central("lc:adjust=dt", usa(), 1)
    assert "least squares" in summary("lc:adjust=dxt", usa()).notes[0]
    assert_allclose(central("lc:adjust=dxt", usa(), 3), central("lc", usa(), 3))


def test_a_year_whose_deaths_no_index_can_match_stays_unadjusted():
    # The two ages move in opposite ways, so total deaths have a least value, and the middle year is below it.
    logs = -4 + np.outer([1, -1], np.linspace(-1, 1, 5)) - [0, 0, 0.2, 0, 0]
    exposures = np.full(logs.shape, 1e5)
    train = replace(from_logs(logs, range(2000, 2005)), deaths=np.exp(logs) * exposures, exposures=exposures)
    found = summary("lc:adjust=dt", train)
    assert "are not adjusted" in found.notes[0]
    assert_allclose(found.fitted[:, 2], summary("lc", train).fitted[:, 2])


def test_the_likelihood_is_poissons():
    train = denmark().select(ages=range(90))
    found = summary("lc", train)
    assert found.loglik == pytest.approx(stats.poisson.logpmf(train.deaths, found.fitted * train.exposures).sum())
    saturated = stats.poisson.logpmf(train.deaths, train.deaths).sum()
    assert found.deviance == pytest.approx(2 * (saturated - found.loglik))
    assert (found.npar, found.nobs) == (2 * 90 + 39 - 2, 90 * 39)


def test_lee_miller_leaves_out_the_years_before_its_first():
    found = summary("lee-miller", usa())
    assert found.first_year == 1950
    assert (np.isnan(found.fitted).all(axis=0) == (usa().years < 1950)).all()
    early = usa().select(years=range(1950))
    with pytest.raises(mb.Skip, match="earlier first_year"):
        summary("lee-miller", early)
    assert summary("lee-miller:first_year=1940", early).first_year == 1940


@pytest.mark.parametrize("choose", ["deviance", "bai-perron"])
def test_bms_starts_where_the_decline_begins_with_rates_only(choose):
    years, rng = np.arange(1950, 2010), np.random.default_rng(1)
    index = -0.03 * np.maximum(years - 1980, 0) - 0.1 * (years >= 1980)
    logs = np.linspace(-5, -2, 30)[:, None] + index + rng.normal(0, 0.01, (30, 60))
    found = summary(f"bms:choose={choose}", from_logs(logs, years))
    assert 1980 <= found.first_year <= 1989


def test_bms_says_when_there_is_no_period_to_choose():
    found = summary("bms", denmark().select(years=range(1990)))
    assert found.first_year == 1974
    assert "too few years" in found.notes[0]


def test_breaks_are_found_where_they_are_and_nowhere_else():
    times, noise = np.arange(60.0), np.random.default_rng(0).normal(0, 0.1, 60)
    assert trend_breaks(times, -times + noise) == []
    assert trend_breaks(times, -times) == []
    assert trend_breaks(times, -times + 3 * (times >= 17) - 4 * (times >= 41) + noise) == [17, 41]


def test_more_terms_fit_a_surface_of_that_rank():
    rng = np.random.default_rng(0)
    train = from_logs(-4 + rng.normal(0, 0.3, (8, 3)) @ rng.normal(size=(3, 12)), range(2000, 2012))
    found = summary("bms:terms=5", train)
    assert_allclose(found.fitted, train.rates)
    assert sum(found.variation.values()) == pytest.approx(100)
    assert "only 3 of the 5" in found.notes[-1]


def test_slc_finds_a_noisy_age_pattern_better_than_lc_and_keeps_the_infant_rate():
    grid, rng = denmark("male").select(ages=range(90)), np.random.default_rng(0)
    pattern = np.exp(-grid.ages / 60) / np.exp(-grid.ages / 60).sum()
    level = np.log(2e-4 + 5e-5 * np.exp(0.09 * grid.ages) + 0.007 * (grid.ages == 0))
    rates = np.exp(level[:, None] - 2 * np.outer(pattern, grid.years - grid.years.mean()))
    train = replace(grid, deaths=rng.poisson(rates * grid.exposures), rates=None)
    for each in (train, replace(train, deaths=None, exposures=None)):
        plain, smoothed = (summary(text, each).age_effects for text in ("lc", "slc"))
        assert np.abs(smoothed["b"] - pattern).mean() < 0.6 * np.abs(plain["b"] - pattern).mean()
        misses = smoothed["a"] - level
        assert_allclose([misses[0], misses[1:5].mean()], 0, atol=0.1)


def test_slc_can_smooth_its_index_too():
    observed, smooth = (projector(text, denmark())[0].fitted.fit.indexes["k"] for text in ("slc", "slc:index=smooth"))
    assert np.diff(smooth.values, 2).std() < 0.1 * np.diff(observed.values, 2).std()
    assert np.corrcoef(smooth.values, observed.values)[0, 1] > 0.99


def test_lee_miller_skips_when_its_first_year_leaves_too_few():
    with pytest.raises(mb.Skip, match="earlier first_year"):
        summary("lee-miller", usa().select(years=range(1959)))
    assert summary("lee-miller", usa().select(years=range(1960))).first_year == 1950
    assert summary("lee-miller", usa().select(years=range(2000, 2005))).first_year == 2000
