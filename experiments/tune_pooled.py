"""Estimate the constants of the pooled model from data up to 1994, and print them as the source holds them.

    python experiments/tune_pooled.py FOLDER

FOLDER holds the Human Mortality Database's deaths and exposures for COUNTRIES, one file a country, named by its code.
The search starts from round guesses and is held near them, because twelve countries say little about some constants.
"""

import sys
from dataclasses import astuple, fields, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares, minimize
from scipy.stats import norm
from threadpoolctl import threadpool_limits

import mortbench as mb
from mortbench_plugins.models.pooled.borrowing import BorrowingSettings, future_trend, pooled_log_rates
from mortbench_plugins.models.pooled.kalman import estimates, observe
from mortbench_plugins.models.pooled.model import simulated_errors
from mortbench_plugins.models.pooled.state_space import Dynamics, at_ages, system_for

COUNTRIES = ("AUS", "BEL", "CAN", "CHE", "GBR", "HUN", "ITA", "JPN", "NOR", "POL", "SWE", "USA")
THINNED, KEPT_SHARE = ("AUS", "BEL", "SWE"), 0.05
LAST_YEAR, HORIZON = 1994, 10
ORIGINS = range(1972, 1991, 3)
ALONE_WEIGHT = 0.5
GUESS_WEIGHT = 12.0
STEPS = 6
COVERAGE = 0.93  # of 90% intervals: the filter's own on these years, whose errors the other constants have minimised

DYNAMICS = Dynamics(
    childhood_stretch=8,
    roughness=0.04,
    level_size=(0.025, 0.022, 0.011, 0.008),
    level_reach=20,
    level_common=0.3,
    level_jitter=0.002,
    momentum_size=(0.003, 0.003, 0.0025, 0.0015),
    momentum_reach=25,
    momentum_common=0.3,
    momentum_fade=0.08,
    drift_size=0.01,
    drift_reach=40,
    cohort_size=(0.008, 0.008, 0.005, 0.003),
    cohort_reach=6,
    cohort_fade=0.015,
    cohort_birth_size=0.015,
    cohort_start_size=0.06,
    cohort_loading_at_30=0.4,
    passing_size=(0.015, 0.012, 0.01, 0.025),
    passing_reach=30,
    passing_jitter=0.01,
    volatility_inertia=6,
)
BORROWING = BorrowingSettings(
    level_doubt=1,
    level_reach=8,
    drift_doubt=1,
    drift_years=10,
    momentum_doubt=10,
    shared_momentum=0.5,
    shared_fade=0.08,
    sex_convergence=0.03,
    shape_convergence=0.02,
    shape_reach=20,
)


def load(folder):
    """The countries up to LAST_YEAR, and small populations made by keeping some of three countries' deaths."""
    rng, surfaces = np.random.default_rng(0), []
    for code in COUNTRIES:
        for whole in mb.read(next(folder.glob(f"{code}.*"))).surfaces:
            surface = whole.select(ages=range(90), years=range(1951, LAST_YEAR + 1))
            surfaces.append(surface)
            if code in THINNED:
                deaths = rng.binomial(surface.deaths.round().astype(int), KEPT_SHARE)
                surfaces.append(replace(surface, rates=None, deaths=deaths, exposures=surface.exposures * KEPT_SHARE))
    return [surface for surface in surfaces if surface.sex != "total"]


class Backtest:
    """Arrays are [origin, surface, age, step], and NaN after LAST_YEAR."""

    def __init__(self, surfaces):
        self.surfaces = surfaces
        self.deaths, self.exposures = (self._holdouts(name) for name in ("deaths", "exposures"))
        self.known = np.isfinite(self.deaths)
        self.observed = np.log((self.deaths + 0.5) / self.exposures)  # the half takes the bias out of the logarithm
        sampling = 1 / (np.nanmean(self.deaths, axis=-1, keepdims=True) + 0.5)
        self.typical_error = np.sqrt(sampling + 0.03**2 + 0.012**2 * np.arange(1, HORIZON + 1) ** 1.5)

    def _holdouts(self, name):
        values = np.full((len(ORIGINS), len(self.surfaces), 90, HORIZON), np.nan)
        for row, origin in zip(values, ORIGINS, strict=True):
            for cell, surface in zip(row, self.surfaces, strict=True):
                later = getattr(surface, name)[:, surface.years > origin][:, :HORIZON]
                cell[:, : later.shape[1]] = later
        return values

    def estimates(self, dynamics):
        """One pass of the filter gives its estimate at every origin."""
        for surface in self.surfaces:
            observed = observe(surface.select(years=range(ORIGINS[-1] + 1)))
            yield [
                each for each in estimates(observed, system_for(surface, dynamics, True), True) if each.year in ORIGINS
            ]

    def future_trends(self, dynamics):
        pairs = zip(self.surfaces, self.estimates(dynamics), strict=True)
        return list(
            zip(*([future_trend(each, one.sex, HORIZON) for each in found] for one, found in pairs), strict=True)
        )

    def errors(self, log_rates):
        """Standardised errors, whose squares grow like absolute errors once they are large."""
        errors = ((np.array(log_rates) - self.observed) / self.typical_error)[self.known]
        return errors * np.sqrt(2 / (1 + np.sqrt(1 + errors**2)))


def flat(settings):
    return np.log(np.hstack(astuple(settings)))


def like(settings, logs):
    """Settings of the same kind, with these logarithms."""
    values = iter(np.exp(logs).tolist())
    return type(settings)(
        *(tuple(next(values) for _ in each) if isinstance(each, tuple) else next(values) for each in astuple(settings))
    )


def tune_centre(backtest):
    """Minimise the errors of populations forecast together and alone, by Gauss-Newton steps."""
    guess, split = np.r_[flat(DYNAMICS), flat(BORROWING)], len(flat(DYNAMICS))
    future_trends = lru_cache(maxsize=1)(backtest.future_trends)

    def residuals(change):
        logs = guess + change
        found, borrowing = future_trends(like(DYNAMICS, logs[:split])), like(BORROWING, logs[split:])
        together = backtest.errors([pooled_log_rates(row, borrowing) for row in found])
        alone = backtest.errors([[each.log_rates() for each in row] for row in found])
        return np.r_[together, ALONE_WEIGHT * alone, GUESS_WEIGHT * change]

    def jacobian(change, step=0.03):  # a wide step, since shock years switch on and off
        base = residuals(change)
        print(f"loss {base @ base:.0f}", file=sys.stderr)
        return np.array([(residuals(change + step * unit) - base) / step for unit in np.eye(len(change))]).T

    logs = guess + least_squares(residuals, np.zeros(len(guess)), jacobian, max_nfev=STEPS, x_scale=2.0).x
    return like(DYNAMICS, logs[:split]), like(BORROWING, logs[split:])


def tune_spread(backtest, dynamics, borrowing):
    """Make the coverage the same at all ages, by minimising the interval score."""
    central = np.array([pooled_log_rates(row, borrowing) for row in backtest.future_trends(dynamics)])
    rng, plain = np.random.default_rng(0), (1, 1, 1, 1)
    found = zip(*backtest.estimates(dynamics), strict=True)
    variance = np.array(
        [[simulated_errors(each, HORIZON, 200, plain, rng).var(axis=0) for each in row] for row in found]
    )
    sampling, misses = 1 / (np.exp(central) * backtest.exposures + 0.5), np.abs(central - backtest.observed)

    def score(logs):
        factor = at_ages(np.exp(logs), np.arange(90) + 0.5)[:, None]
        reach = norm.ppf(0.95) * np.sqrt(factor**2 * variance + sampling)
        return np.nanmean((reach + np.maximum(misses - reach, 0) / (1 - COVERAGE)) / backtest.typical_error)

    return np.exp(minimize(score, np.log(plain)).x)


def show(settings):
    print(f"class {type(settings).__name__}:")
    for field, value in zip(fields(settings), astuple(settings), strict=True):
        rounded = tuple(float(f"{each:.2g}") for each in np.atleast_1d(value))
        print(f"    {field.name}: " + (f"ByAge = {rounded}" if len(rounded) > 1 else f"float = {rounded[0]}"))


if __name__ == "__main__":
    with threadpool_limits(1):
        backtest = Backtest(load(Path(sys.argv[1])))
        centre = tune_centre(backtest)
        for settings in centre:
            show(settings)
        print("PATH_FACTORS =", tuple(float(f"{each:.2g}") for each in tune_spread(backtest, *centre)))
