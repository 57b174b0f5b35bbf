"""Paths around a smoothed projection."""

import numpy as np
import pytest

import mortbench as mb
from support import central, made_up, simulated

AGES, YEARS = np.arange(60, 90), np.arange(1990, 2020)


@pytest.mark.parametrize("lives", [300.0, 1e6])
@pytest.mark.parametrize("text", ["cp-spline", "long-term"])
def test_90_percent_intervals_cover_futures_whose_trend_wanders(text, lives):
    rng, covered = np.random.default_rng(0), []
    for _ in range(25):
        pace = -0.013 + 0.002 * rng.normal(size=30).cumsum()
        logs = (-10 + 0.09 * AGES)[:, None] + pace.cumsum() + rng.normal(0, 0.015, 30)
        counts = {"deaths": rng.poisson(lives * np.exp(logs[:, :20])), "exposures": np.full((30, 20), lives)}
        train = mb.Surface(population="P", sex="male", ages=AGES, years=YEARS[:20], **counts)
        lower, upper = np.quantile(np.log(simulated(text, train, 10, 100)), [0.05, 0.95], axis=0)
        covered.append(((lower < logs[:, 20:]) & (logs[:, 20:] < upper)).mean())
    assert 0.8 < np.mean(covered) < 0.98


@pytest.mark.parametrize("text", ["cp-spline", "long-term"])
def test_paths_are_centred_on_the_forecast_and_fan_out(text):
    errors = np.log(simulated(text, made_up(), 20, 2000) / central(text, made_up(), 20))
    assert np.abs(np.median(errors, axis=0) / errors.std(axis=0)).max() < 0.12
    assert (errors[..., -1].std(axis=0) > 3 * errors[..., 0].std(axis=0)).all()


def test_paths_fan_out_by_the_year_whatever_the_length_of_a_period():
    def spread_after_20_years(period):
        years = np.arange(1970, 2011, period)
        exposures = np.full((len(AGES), len(years)), 1e7)
        deaths = exposures * np.exp((-10 + 0.09 * AGES)[:, None] - 0.015 * (years - 2000))
        grid = {"ages": AGES, "years": years, "period": period}
        train = mb.Surface(population="P", sex="male", deaths=deaths, exposures=exposures, **grid)
        return np.log(simulated("long-term", train, 20 // period, 500)[..., -1]).std(axis=0).mean()

    assert spread_after_20_years(5) == pytest.approx(spread_after_20_years(1), rel=0.15)
