from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mortbench as mb
from mortbench._plugins.registry import Registry
from mortbench._results.scoring.metrics import scorer
from mortbench._results.scoring.quantiles import LEVELS, draw_deaths, predictive_quantiles
from support import made_up

REGISTRY = Registry()
COUNTS = {"deaths": [[10, 0], [20, 40]], "exposures": np.full((2, 2), 100)}
OBSERVED = mb.Surface(population="x", sex="male", ages=[70, 71], years=[2000, 2001], **COUNTS)
FORECAST = np.array([[0.2, 0.1], [0.1, 0.4]])
POINT_METRICS = ["mape", "mpe", "rmspe", "me", "mse", "rmse", "mae_log", "rmse_log", "deviance", "le_error", "le_bias"]


def score(text, forecast, observed, quantiles=None):
    spread = None if quantiles is None else np.asarray(quantiles, dtype=float)[None]
    return scorer(REGISTRY, text).score(forecast[None], observed, complete=False, quantiles=spread, levels=LEVELS)[0]


def years_lived(first, second):
    dying = [rate / (1 + rate / 2) for rate in (first, second)]
    return 1 - dying[0] / 2 + (1 - dying[0]) * (1 - dying[1] / 2)


LE_ERRORS = np.array([years_lived(0.2, 0.1) - years_lived(0.1, 0.2), years_lived(0.1, 0.4) - years_lived(0, 0.4)])


@pytest.mark.parametrize(
    ("metric", "expected"),
    [
        ("mape", (100 + 50 + 0) / 3),
        ("mpe", (100 - 50 + 0) / 3),
        ("rmspe", np.sqrt((100**2 + 50**2) / 3)),
        ("me", 0.1 / 4),
        ("mse", 0.03 / 4),
        ("rmse", np.sqrt(0.03 / 4)),
        ("mae_log", 2 * np.log(2) / 3),
        ("mse_log", 2 * np.log(2) ** 2 / 3),
        ("rmse_log", np.sqrt(2 / 3) * np.log(2)),
        (
            "deviance",
            2
            * (stats.poisson.logpmf([10, 0, 20], [10, 0, 20]) - stats.poisson.logpmf([10, 0, 20], [20, 10, 10])).sum()
            / 4,
        ),
        ("le_error", abs(LE_ERRORS).mean()),
        ("le_bias", LE_ERRORS.mean()),
        ("le_variance", LE_ERRORS.var(ddof=1)),
    ],
)
def test_worked_example_with_an_observed_zero(metric, expected):
    assert score(metric, FORECAST, OBSERVED) == pytest.approx(expected)


@given(st.sampled_from(POINT_METRICS), st.integers(0, 99))
def test_a_perfect_forecast_scores_zero(metric, seed):
    observed = made_up(seed=seed)
    assert score(metric, observed.rates, observed) == pytest.approx(0, abs=1e-10)


def test_the_deviance_is_blank_without_counts():
    assert np.isnan(score("deviance", FORECAST, replace(OBSERVED, deaths=None, exposures=None)))


@pytest.mark.parametrize("z", [0.0, 0.7, -2.0])
def test_probabilistic_scores_of_a_normal_forecast(z):
    mean, sd = 0.3, 0.02
    observed = mb.Surface(population="x", sex="male", ages=[70], years=[2000], rates=[[mean + z * sd]])
    forecast, quantiles = np.array([[mean]]), stats.norm.ppf(LEVELS, mean, sd)[:, None, None]
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    bound = stats.norm.ppf(0.95)
    assert score("crps", forecast, observed, quantiles) == pytest.approx(crps, rel=0.01)
    assert score("coverage", forecast, observed, quantiles) == (100 if abs(z) < bound else 0)
    winkler = sd * (2 * bound + 20 * max(abs(z) - bound, 0))
    assert score("interval_score", forecast, observed, quantiles) == pytest.approx(winkler, rel=1e-4)


def test_poisson_noise_makes_the_true_rates_cover_what_is_observed():
    rng, truth, exposures = np.random.default_rng(0), np.full((60, 50), 0.02), np.full((60, 50), 1e5)
    grid = {"ages": range(60), "years": range(50), "deaths": rng.poisson(truth * exposures), "exposures": exposures}
    quantiles = predictive_quantiles(np.repeat(truth[None], 200, axis=0), exposures, rng)
    assert score("coverage", truth, mb.Surface(population="x", sex="male", **grid), quantiles) == pytest.approx(
        90, abs=2
    )


def test_annuity_error_is_the_percentage_by_which_the_price_is_wrong():
    def price(first_rate):
        """One now, and one in a year to a survivor; the scored ages end at 72."""
        return 1 + (1 - first_rate / (1 + first_rate / 2)) / 1.05

    errors = [price(0.2) / price(0.1) - 1, price(0.1) / price(0) - 1]
    assert score("annuity_error:interest=0.05", FORECAST, OBSERVED) == pytest.approx(100 * np.abs(errors).mean())


def test_annuity_error_ignores_younger_ages_and_is_blank_without_older_ones():
    observed = made_up(ages=range(60, 80))
    wrong_before_65 = np.where(observed.ages[:, None] < 65, 3, 1) * observed.rates
    assert score("annuity_error", wrong_before_65, observed) == pytest.approx(0, abs=1e-12)
    assert score("annuity_error:age=60", wrong_before_65, observed) > 5
    assert np.isnan(score("annuity_error:age=85", wrong_before_65, observed))


def test_a_further_draw_falls_below_each_quantile_as_often_as_its_level_says_even_with_few_paths():
    rng = np.random.default_rng(0)
    quantiles = predictive_quantiles(rng.uniform(size=(19, 100, 100)), None, rng)
    inner = slice(LEVELS.index(0.05), LEVELS.index(0.95) + 1)
    np.testing.assert_allclose(quantiles.mean(axis=(1, 2))[inner], LEVELS[inner], atol=0.004)


@pytest.mark.parametrize("lives", [37.3, 1e7])
def test_rounding_moves_a_quantile_less_than_another_seed_would_and_loses_no_tie(lives):
    exposures = np.full((40, 50), lives)
    paths = 0.05 * np.exp(np.random.default_rng(0).normal(0, 0.03, (499, 40, 50)))
    rounded = predictive_quantiles(paths, exposures, np.random.default_rng(1))
    expected = (np.moveaxis(paths, 0, -1) * lives).astype(np.float32).reshape(-1, 499)
    deaths = np.sort(draw_deaths(expected, np.random.default_rng(1))).reshape(40, 50, 499).astype(float)
    lower, median, upper = (deaths[..., rank - 1] / lives for rank in (25, 250, 475))
    stored = {level: rounded[LEVELS.index(level)] for level in (0.05, 0.5, 0.95)}
    assert (np.diff(rounded, axis=0) >= 0).all()
    assert np.std(stored[0.5] - median) < 0.6 * np.std(median)
    assert np.mean(rounded.view(np.uint32) % 2**12 == 0) > 0.99
    if lives < 100:
        assert (stored[0.05] <= lower).all()
        assert (stored[0.95] >= upper).all()
