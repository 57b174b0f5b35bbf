"""What blend adds to pooled's filter, against populations simulated from a known truth."""

from collections import deque
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import mortbench as mb
from mortbench_plugins.models.pooled import Blend, Pooled
from mortbench_plugins.models.pooled.blend import shrunk_to_usual_drift
from mortbench_plugins.models.pooled.kalman import estimates, observe
from mortbench_plugins.models.pooled.state_space import Dynamics, system_for
from support import denmark, made_up, usa

AGES, YEARS, LATER = np.arange(0, 100, 5), np.arange(1975, 2010), np.arange(2010, 2020)
USUAL = np.interp(AGES, (5, 20, 80, 100), (0.04, 0.018, 0.015, 0.003))[:, None]


def truth(years, fall):
    return (5e-4 + 4e-5 * np.exp(0.09 * AGES[:, None])) * np.exp(-fall * (years - 2000))


def sample(rates, lives, years=YEARS, seed=0):
    exposures = np.full(rates.shape, lives)
    deaths = np.random.default_rng(seed).poisson(rates * exposures)
    return mb.Surface(population="A", sex="male", ages=AGES, years=years, deaths=deaths, exposures=exposures)


def error(model, train, expected):
    return np.abs(np.log(model.forecast([train], expected.shape[1])[0] / expected)).mean()


def test_a_short_or_small_series_gains_from_the_norm():
    for lives, years in ((1e6, YEARS[-3:]), (2e3, YEARS[-15:])):
        samples = [sample(truth(years, USUAL), lives, years, seed) for seed in range(4)]
        blend, pooled = (sum(error(each, s, truth(LATER, USUAL)) for s in samples) for each in (Blend(), Pooled()))
        assert blend < 0.8 * pooled


@pytest.mark.parametrize("fall", [0.04, 0.02, 0.0, -0.01])
def test_ample_data_overrule_the_norm(fall):
    assert error(Blend(), sample(truth(YEARS, fall), 1e7), truth(LATER, fall)) < 0.02


def test_one_cause_has_no_norm():
    steady = sample(truth(YEARS[-3:], 0), 1e7, YEARS[-3:])
    assert error(Blend(), replace(steady, cause="stroke"), truth(LATER, 0)) < 0.02
    assert error(Blend(), steady, truth(LATER, 0)) > 0.05


def test_the_anchor_is_the_average_of_two_filters_by_their_evidence():
    """With exact counts and two years, each prior's posterior and evidence have a closed form."""
    train = sample(truth(YEARS[:2], 0.06), 1e13, YEARS[:2]).select(ages=AGES[8:14])
    system = system_for(train, Dynamics(), False)
    first, second = estimates(observe(train), system, robust=False)
    move, see = system.advance(np.eye(system.size)), system.log_rates(np.eye(system.size))
    means, evidence = [], []
    for odds, size in ((9, 0.1), (1, 1)):
        before = first.covariance.copy()
        before[system.drift, system.drift] *= size**2
        prior = move @ before @ move.T + first.volatility * system.change
        total = see @ prior @ see.T + first.volatility * system.passing
        surprise = train.log_rates[:, 1] - see @ move @ first.mean
        means.append(move @ first.mean + prior @ see.T @ np.linalg.solve(total, surprise))
        evidence.append(odds * multivariate_normal(cov=total).pdf(surprise))
    assert 0.1 < evidence[0] / sum(evidence) < 0.9
    np.testing.assert_allclose(
        shrunk_to_usual_drift(second).mean, np.average(means, axis=0, weights=evidence), atol=0.003
    )


def modelled(seed, period, periods):
    """Smooth estimates, in which each age's change is much like its last."""
    rng, changes = np.random.default_rng(seed), deque([np.zeros(len(AGES))])
    for _ in range(periods - 1):
        changes.append(0.9 * changes[-1] + rng.normal(0, 0.003 * period, len(AGES)))
    years = 1960 + period * np.arange(periods)
    rates = truth(years, USUAL) * np.exp(np.cumsum(changes, axis=0).T)
    return mb.Surface(population="A", sex="male", ages=AGES, years=years, period=period, rates=rates)


def test_smooth_estimates_carry_their_last_change_on():
    wholes = [modelled(seed, 5, 12) for seed in range(4)]
    pairs = [(whole.select(years=whole.years[:-2]), whole.rates[:, -2:]) for whole in wholes]
    blend, pooled = (sum(error(model, *pair) for pair in pairs) for model in (Blend(), Pooled()))
    assert blend < 0.85 * pooled


def test_a_change_that_is_carried_on_widens_the_paths(monkeypatch):
    """These estimates earn the largest weight, 0.6, and the manual gives the widening as 1 / sqrt(1 - weight)."""
    smooth = modelled(0, 5, 12)
    exposures = np.full(smooth.rates.shape, 1e12)  # With counts, the paths carry no sampling noise.
    train = replace(smooth, deaths=smooth.rates * exposures, exposures=exposures)

    def spread():
        (paths,) = Blend().simulate([train], 2, 20, np.random.default_rng(0))
        return np.log(paths).std(axis=0)

    carried = spread()
    monkeypatch.setattr("mortbench_plugins.models.pooled.blend._LARGEST_WEIGHT", 0.0)
    np.testing.assert_allclose(carried / spread(), 1 / np.sqrt(1 - 0.6))


@pytest.mark.parametrize("counts", [True, False])
def test_an_epidemic_in_the_last_year_is_not_carried_on(counts):
    train = sample(truth(YEARS, USUAL), 1e6) if counts else modelled(0, 1, 35)
    struck = train.rates * np.where(train.years == train.years[-1], 1.3, 1)
    struck = replace(train, rates=struck, deaths=struck * train.exposures if counts else None)
    calm, after = (Blend().forecast([each], 10)[0][:, -1] for each in (train, struck))
    assert np.log(after / calm).mean() < 0.1


@settings(max_examples=20)
@given(st.integers(0, 1000), st.sampled_from([20, 1e6]), st.integers(1, 8), st.integers(3, 12), st.booleans())
def test_zeros_holes_and_uneven_years_give_plausible_paths(seed, size, ages, years, counts):
    rng = np.random.default_rng(seed)
    train = made_up(ages=range(90, 90 + ages), years=1980 + rng.integers(1, 3, years).cumsum(), seed=seed, size=size)
    holes = np.where(rng.random(train.rates.shape) < 0.2 * (train.years > train.years[1]), np.nan, 1)
    train = replace(train, rates=None, deaths=train.deaths * holes)
    (paths,) = Blend().simulate([train if counts else replace(train, deaths=None, exposures=None)], 5, 20, rng)
    assert 0.02 < np.median(paths) < 1


def test_a_longer_horizon_and_the_order_of_surfaces_change_nothing():
    train = [modelled(0, 5, 10), replace(modelled(1, 5, 10), population="B", sex="female")]
    np.testing.assert_allclose(np.array(Blend().forecast(train[::-1], 6))[::-1, :, :2], Blend().forecast(train, 2))


@pytest.mark.parametrize("country", [denmark, usa])
def test_fifty_years_ahead_stays_plausible(country):
    train = [country(sex).select(years=range(2020)) for sex in ("female", "male")]
    women, men = (mb.life_expectancy(*each)[-1] for each in zip(train, Blend().forecast(train, 50), strict=True))
    assert 84 < women < 93 and women - 6 < men < women


def test_the_forecast_stays_as_released():
    """Scores are published under the entry's name, so a better model needs a new one."""
    rates = np.array(Blend().forecast([denmark("female"), denmark("male")], 20))[:, [0, 30, 65, 95], -1]
    released = [[0.00125519, 0.000177888, 0.00577473, 0.226366], [0.00131604, 0.000371212, 0.00863856, 0.262401]]
    np.testing.assert_allclose(rates, released, rtol=1e-5)
