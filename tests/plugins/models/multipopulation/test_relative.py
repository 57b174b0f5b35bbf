"""A small population as a ratio to a large one."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortbench as mb
from support import central, denmark, made_up, projector, simulated

AGES = np.arange(60, 90)
COUNTRY = replace(made_up("Country", ages=AGES, years=range(1980, 2010), size=1e8), widths=np.ones(30))
LOG_RATIO = -0.4 * (1 - (AGES - 60) / 40)[:, None]
ENTRY = 'relative:entry="lc+rwd"'


def scheme(lives, country=COUNTRY, seed=0, name="Scheme", log_ratio=LOG_RATIO):
    recent = country.select(years=country.years[-15:])
    exposures = np.full(recent.rates.shape, lives)
    deaths = np.random.default_rng(seed).poisson(exposures * recent.rates * np.exp(log_ratio))
    return replace(recent, population=name, deaths=deaths, exposures=exposures, rates=None)


def log_ratios(small, text=ENTRY, horizon=10):
    own, reference = central(text, [small, COUNTRY], horizon)
    return np.log(own / reference)


def test_the_reference_gets_its_entrys_forecast_and_the_scheme_the_true_ratio():
    assert_allclose(central(ENTRY, [scheme(1e5), COUNTRY], 10)[1], central("lc+rwd", COUNTRY, 10))
    assert np.abs(log_ratios(scheme(1e5)) - LOG_RATIO).max() < 0.025


def test_the_fewer_the_deaths_the_flatter_the_ratio():
    spans = [
        np.mean([np.ptp(log_ratios(scheme(lives, seed=seed), horizon=1)) for seed in range(3)]) for lives in (5, 5e4)
    ]
    assert spans[0] < np.ptp(LOG_RATIO) / 2
    assert spans[1] == pytest.approx(np.ptp(LOG_RATIO), abs=0.03)


def test_a_ratio_that_has_moved_starts_from_where_it_is():
    found = log_ratios(scheme(1e5, log_ratio=np.linspace(0, -0.3, 15)), horizon=30).mean(axis=0)
    assert found[0] == pytest.approx(-0.3, abs=0.02)
    assert -0.29 < found[-1] < -0.15


def test_schemes_of_500_lives_an_age_are_forecast_better_than_on_their_own():
    errors = []
    for seed, sex in enumerate(["female", "male"] * 2):
        danes = denmark(sex).select(ages=AGES, years=range(1974, 2003 - 4 * (seed // 2)))
        future = denmark(sex).select(ages=AGES, years=danes.years[-1] + np.arange(1, 11)).log_rates + LOG_RATIO
        small = scheme(500.0, danes, seed)
        forecasts = [central("relative", [small, danes], 10)[0]]
        forecasts += [central(text, small, 10) for text in ("pooled", "lc-poisson", "cbd", "long-term")]
        errors.append(np.abs(np.log(forecasts) - future).mean(axis=(1, 2)))
    relative, *alone = np.mean(errors, axis=0)
    assert relative < min(alone)


def test_paths_cover_the_true_ratio():
    covered = []
    for seed in range(8):
        own, reference = simulated(ENTRY, [scheme(500.0, seed=seed), COUNTRY], 1, 200)
        lower, upper = np.quantile(np.log(own / reference), [0.05, 0.95], axis=0)
        covered.append((lower < LOG_RATIO) & (upper > LOG_RATIO))
        assert (upper - lower).mean() < 0.3
    assert np.mean(covered) > 0.85


def test_paths_cover_a_ratio_that_keeps_wandering():
    rng, covered = np.random.default_rng(0), []
    for seed in range(8):
        shocks = rng.normal(0, 0.03, (200, 25))
        shocks[:, :15] = shocks[0, :15]  # Many futures follow one past.
        walks = shocks.cumsum(axis=1)
        own, reference = simulated(ENTRY, [scheme(1e5, seed=seed, log_ratio=walks[0, :15]), COUNTRY], 10, 200)
        lower, upper = np.quantile(np.log(own / reference)[..., -1], [0.05, 0.95], axis=0)
        covered.append((lower < walks[:, -1:]) & (walks[:, -1:] < upper))
    assert 0.6 < np.mean(covered) < 0.99


def grouped(surface):
    deaths, exposures = (np.add.reduceat(grid, range(0, 30, 5)) for grid in (surface.deaths, surface.exposures))
    return replace(surface, ages=AGES[::5], widths=np.full(6, 5), deaths=deaths, exposures=exposures, rates=None)


def test_the_two_may_have_different_age_groups():
    small = scheme(1e6)
    single = central(ENTRY, [small, COUNTRY], 3)[0]
    assert_allclose(central(ENTRY, [grouped(small), COUNTRY], 3)[0], single.reshape(6, 5, 3).mean(axis=1), rtol=0.03)
    assert_allclose(central(ENTRY, [small, grouped(COUNTRY)], 3)[0], single, rtol=0.05)
    assert_allclose(central(ENTRY, [small.select(ages=AGES[5:]), COUNTRY], 3)[0], single[5:], rtol=0.02)


def test_without_a_dominant_population_the_reference_is_their_sum():
    regions = [scheme(1e6, seed=seed, name=f"R{seed}", log_ratio=0.1 * seed) for seed in range(4)]
    with pytest.warns(UserWarning, match="the reference is the sum of the populations"):
        forecasts = central(ENTRY, regions, 5)
    assert_allclose(np.log(forecasts[3] / forecasts[0]), 0.3, atol=0.02)


def test_a_lone_population_is_told_that_it_has_no_reference():
    with pytest.warns(UserWarning, match=r"this is the forecast of lc\+rwd; add a reference"):
        assert_allclose(central(ENTRY, [COUNTRY], 2)[0], central("lc+rwd", COUNTRY, 2))


def test_a_reference_without_counts_must_be_named():
    rates_only = replace(COUNTRY, population="44", deaths=None, exposures=None)
    with pytest.raises(mb.Skip, match="give reference=NAME"):
        central(ENTRY, [scheme(1e5), rates_only], 1)
    named = central(f"{ENTRY},reference=44", [scheme(1e5), rates_only], 1)[0]
    assert_allclose(named, central(ENTRY, [scheme(1e5), COUNTRY], 1)[0])


def test_only_the_surfaces_that_lack_a_reference_are_skipped():
    men, older = replace(scheme(500.0), sex="male"), replace(scheme(500.0, name="Old"), ages=AGES + 5)
    model, entry = projector(f"{ENTRY},reference=Country", [men, older, scheme(500.0), COUNTRY])
    no_men, no_ages, *rest = model.central(entry, 1)
    assert "'Country' is not among the male surfaces that end in 2009 (Scheme)" in str(no_men)
    assert "has only the ages 60-89" in str(no_ages)
    assert not any(isinstance(each, mb.Skip) for each in rest)
