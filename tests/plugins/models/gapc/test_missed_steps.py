"""Intervals of models whose estimated b(x) may fit noise."""

import numpy as np
import pytest

import mortbench as mb
from mortbench_plugins.models.gapc import mortbench_models
from support import denmark, simulated

AGES, YEARS = np.arange(60, 96), np.arange(2005, 2020)


def scheme(seed, improvement):
    exposures = np.outer(2000 * np.exp(-(((AGES - 60) / 20) ** 2)), np.ones(len(YEARS)))
    rates = np.exp(-10.8 + 0.1 * AGES[:, None] - improvement * (YEARS - 2005))
    deaths = np.random.default_rng(seed).poisson(exposures * rates)
    return mb.Surface(population="S", sex="male", ages=AGES, years=YEARS, deaths=deaths, exposures=exposures)


def spread_of_e65(text, train):
    return np.exp(-simulated(text, train, 1, 200)[:, AGES >= 65].cumsum(axis=1)).sum(axis=1).std()


@pytest.mark.parametrize(("name", "improvement"), [("rh", 0.02), ("lc-poisson", 0.0)])
def test_life_expectancy_of_a_small_scheme_keeps_a_wide_interval(name, improvement):
    shares = []
    for seed in range(32, 40):
        train = scheme(seed, improvement)
        shares.append([spread_of_e65(text, train) for text in (name, f"{name}:guard=false", "apc")])
    mended, plain, yardstick = np.transpose(shares)
    assert (plain / yardstick).min() < 0.2
    assert (mended / yardstick).min() > 0.5
    assert np.median(mended / yardstick) < 1.3


def test_the_missed_steps_add_up_as_a_random_walk():
    fits = (mortbench_models()["lc-poisson"]().fit(scheme(seed, 0.0)) for seed in range(32, 40))
    widened = next(fit for fit in fits if fit.path_errors is not None)
    (errors,) = widened.path_errors({"k": np.zeros((4000, 9))}, np.random.default_rng(0))
    spread = errors[:, 0].std(axis=0)
    np.testing.assert_allclose(spread / spread[0], np.sqrt(np.arange(1, 10)), rtol=0.05)


@pytest.mark.parametrize("name", ["rh", "lc-poisson"])
@pytest.mark.parametrize("ages", [range(90), range(55, 90)])
def test_a_country_gets_the_paths_of_the_plain_model(name, ages):
    train = denmark().select(ages=ages, years=range(1974, 1997))
    assert mortbench_models()[name]().fit(train).path_errors is None
