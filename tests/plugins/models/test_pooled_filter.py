"""The stacked filter against a plain twin: the textbook's equations, for one population and with dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import wrightomega

import mortbench as mb
from mortbench_plugins.models.pooled import Pooled
from mortbench_plugins.models.pooled.kalman import KalmanFilter, ShockDetector, _initial_levels, observe
from mortbench_plugins.models.pooled.state_space import Dynamics, system_for

GRIDS = {
    "single ages": (np.arange(8, 30), np.arange(1980, 2010), 1),
    "groups, with missing years": (np.arange(0, 45, 5), np.array([1975, 1976, 1990, 2003, 2004, 2005, 2009]), 1),
    "periods": (np.arange(20, 50, 10), np.arange(1950, 2010, 5), 5),
    "too young for cohorts": (np.arange(5), np.arange(2000, 2010), 1),
}


def population(seed, ages, years, period):
    """Of its own size, with a missing cell, a lasting fall and, in its last year, an epidemic."""
    rates = np.exp(-7 + 0.05 * ages[:, None] - 0.01 * (years - 2000))
    rates *= np.where(years >= years[-3], 0.5, 1) * np.where(years == years[-1], 3, 1)
    exposures = np.full(rates.shape, 10.0 ** (7 - seed % 5))
    deaths = np.random.default_rng(seed).poisson(rates * exposures).astype(float)
    deaths[1, 2] = np.nan
    grid = {"ages": ages, "years": years, "period": period}
    return mb.Surface(population=str(seed), sex="male", deaths=deaths, exposures=exposures, **grid)


def at_the_mode(deaths, weights, predicted, variance):
    expected = np.exp(predicted) * np.where(weights > 0, weights, 1e-9)
    fitted = wrightomega(np.log(variance * expected) + variance * deaths) / variance
    return np.log(fitted / expected) + deaths / fitted - 1, fitted


def plain_filter(observed, system):
    move, see = system.advance(np.eye(system.size)), system.log_rates(np.eye(system.size))
    (level,), (spread,) = _initial_levels([observed], system)
    mean, covariance, detector = (
        np.r_[level, np.zeros(system.size - len(level))],
        system.start(spread),
        ShockDetector(system, 1),
    )
    for gap, rates, weights in zip(
        np.diff(observed.years, prepend=observed.years[0]), observed.rates.T, observed.weights.T, strict=True
    ):
        for _ in range(gap):
            mean, covariance = move @ mean, move @ covariance @ move.T + detector.volatility * system.change
        noise = detector.volatility * system.passing
        expected = see @ covariance @ see.T + noise
        surprise, precision = at_the_mode(rates * weights, weights, see @ mean, np.diag(expected))
        jumps = detector.outliers(surprise[None], precision[None], expected[None])
        lasting, passing = (np.outer(each, each) * system.shock_correlation for each in jumps)
        covariance[system.level, system.level] += lasting
        expected = see @ covariance @ see.T + noise + passing
        surprise, precision = at_the_mode(rates * weights, weights, see @ mean, np.diag(expected))
        inverse = np.linalg.inv(expected + np.diag(1 / precision))
        gain = covariance @ see.T @ inverse
        mean, covariance = mean + gain @ surprise, covariance - gain @ see @ covariance
        yield mean, covariance, detector.volatility[0], passing @ inverse @ surprise


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_every_year_agrees_with_the_plain_twin(grid):
    surfaces = [population(seed, *grid) for seed in (0, 3)]
    observed, system = list(map(observe, surfaces)), system_for(surfaces[0], Dynamics(), True)
    stacked, shocks = KalmanFilter(observed, system, robust=True), []
    for _, *plain in zip(stacked.years(), *(plain_filter(each, system) for each in observed), strict=True):
        for found, expected in zip(stacked.estimates(), plain, strict=True):
            for value, twin in zip(
                (found.mean, found.covariance, found.volatility, found.shock), expected, strict=True
            ):
                np.testing.assert_allclose(value, twin, rtol=1e-7, atol=1e-7)
            shocks.append(np.abs(found.shock).max())
    assert max(shocks) > 0.1


def test_without_borrowing_a_forecast_is_the_same_in_any_company():
    grids = [GRIDS["single ages"], GRIDS["groups, with missing years"]]
    train = [population(seed, *grids[seed % 2]) for seed in range(7)]
    train[3] = replace(train[3], deaths=None, exposures=None)
    model = Pooled(borrow=False)
    for surface, together in zip(train, model.forecast(train, 3), strict=True):
        np.testing.assert_allclose(model.forecast([surface], 3)[0], together, rtol=1e-10)
