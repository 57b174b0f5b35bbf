import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mortbench._results.scoring.quantiles import (
    EXPANSION_FROM,
    LEVELS,
    draw_deaths,
    poisson_quantiles,
    predictive_quantiles,
)

EVEN_NORMALS = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000).astype(np.float32)


def distance_from_poisson(deaths, expected):
    values, counts = np.unique(deaths, return_counts=True)
    return np.abs(counts.cumsum() / len(deaths) - stats.poisson.cdf(values, expected)).max()


@given(st.floats(np.log(EXPANSION_FROM), np.log(1e6)).map(np.exp))
def test_the_expansion_is_within_a_thousandth_of_the_poisson_distribution(expected):
    deaths = poisson_quantiles(np.full_like(EVEN_NORMALS, expected), EVEN_NORMALS)
    assert distance_from_poisson(deaths, expected) < 0.001


def test_draws_are_poisson_on_both_sides_of_the_switch():
    means = [0, 0.01, 0.7, 4.9, 5.1, 40, 1e5]
    expected = np.array(means, np.float32)[:, None].repeat(100_000, axis=1)
    for deaths, mean in zip(draw_deaths(expected, np.random.default_rng(0)), means, strict=True):
        assert distance_from_poisson(deaths, mean) < 0.006


def test_rates_that_are_gamma_give_deaths_that_are_negative_binomial():
    rng = np.random.default_rng(0)
    lives = np.full((100, 40), 1e5)
    quantiles = predictive_quantiles(rng.gamma(20_000, 1e-5, (199, 100, 40)), lives, rng)
    chances_below = stats.nbinom.cdf(lives * quantiles, 20_000, 0.5)
    np.testing.assert_allclose(chances_below.mean(axis=(1, 2)), LEVELS, atol=0.004)


@pytest.mark.parametrize("rate", [0, 1e-300, 1e30, 1e300])
def test_wild_rates_give_finite_quantiles_and_a_cell_without_lives_gets_no_noise(rate):
    lives = np.array([[1e6, 1e-3, 0, np.nan]])
    quantiles = predictive_quantiles(np.full((50, 1, 4), rate), lives, np.random.default_rng(0))
    assert np.isfinite(quantiles).all()
    np.testing.assert_allclose(quantiles[..., 2:], min(rate, 1e38), rtol=1e-6, atol=1e-38)


@pytest.mark.parametrize("expected", [0.3, 3, 20, 60, 300, 1e5])
def test_rounding_leaves_as_many_outcomes_inside_an_interval(expected, monkeypatch):
    lives = np.random.default_rng(0).uniform(7e3, 14e3, (40, 50))
    rates = np.full((500, *lives.shape), expected / 1e4)

    def exact_coverage():
        quantiles = predictive_quantiles(rates, lives, np.random.default_rng(1)).astype(float)
        lower, upper = (quantiles[LEVELS.index(level)] * lives for level in (0.05, 0.95))
        deaths = stats.poisson(rates[0] * lives)
        return np.mean(deaths.cdf(upper * (1 + 1e-7)) - deaths.cdf(np.ceil(lower * (1 - 1e-7)) - 1))

    rounded = exact_coverage()
    monkeypatch.setattr(
        "mortbench._results.scoring.quantiles._round_to_simulation_error", lambda quantiles, *_: quantiles
    )
    assert rounded == pytest.approx(exact_coverage(), abs=0.001)
