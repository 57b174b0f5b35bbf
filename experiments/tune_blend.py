"""Estimate blend's constants from origins up to 1994, and print them as the source holds them.

    python experiments/tune_blend.py FOLDER

FOLDER is as for tune_pooled.py. The filter's constants start from pooled's and are held near them. The norm starts from
round guesses and is nearly free.
"""

import sys
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from tune_pooled import COUNTRIES, HORIZON, flat, like, show

import mortbench as mb
from mortbench_plugins.models.pooled.blend import (
    UsualImprovements,
    shrunk_to_usual_drift,
    usual_slopes,
    usual_trend,
    with_usual_trend,
    without_usual_trend,
)
from mortbench_plugins.models.pooled.borrowing import BorrowingSettings, future_trend, pooled_log_rates
from mortbench_plugins.models.pooled.kalman import estimates, observe
from mortbench_plugins.models.pooled.state_space import Dynamics, system_for

ORIGINS = range(1973, 1995, 3)
AGES, FIRST_YEAR = range(100), 1955
NORM = UsualImprovements((0.042, 0.036, 0.018, 0.016, 0.013, 0.003))
ALONE_WEIGHT = 0.5
DYNAMICS_WEIGHT, NORM_WEIGHT = 45.0, 20.0
STEPS = 3
COUNTS = ("deaths", "exposures")


def trends(surface, dynamics, norm):
    """One pass of the filter gives the trend from every origin."""
    observed = observe(surface.select(years=range(FIRST_YEAR, ORIGINS[-1] + 1)))
    system = system_for(surface, dynamics, True)
    slopes = usual_slopes(norm.improvements, system.ages)
    for estimate in estimates(without_usual_trend(observed, slopes), system, robust=True):
        if estimate.year in ORIGINS:
            trend = future_trend(shrunk_to_usual_drift(estimate), surface.sex, HORIZON)
            yield with_usual_trend(trend, slopes, usual_trend(slopes, observed, estimate.year)[:, 0])


def tune(surfaces):
    """Minimise the errors of populations forecast together and alone, by Gauss-Newton steps."""
    holdouts = [[each.select(years=range(origin + 1, origin + HORIZON + 1)) for each in surfaces] for origin in ORIGINS]
    deaths, exposures = (np.array([[getattr(each, name) for each in row] for row in holdouts]) for name in COUNTS)
    # Half a death takes the bias out of a mean of logarithms, and a sixth out of a median. This loss lies between.
    observed = np.log((deaths + 0.25) / exposures)
    sampling = 1 / (deaths.mean(axis=-1, keepdims=True) + 0.5)
    typical = np.sqrt(sampling + 0.03**2 + 0.012**2 * np.arange(1, HORIZON + 1) ** 1.5)
    guess, split = np.r_[flat(Dynamics()), flat(NORM)], len(flat(Dynamics()))
    penalties = np.where(np.arange(len(guess)) < split, DYNAMICS_WEIGHT, NORM_WEIGHT)

    def errors(log_rates):
        """Errors whose squares grow like absolute errors, once they are beyond the typical."""
        misses = np.array(log_rates) - observed
        return (misses * np.sqrt(20 / (typical + np.hypot(typical, misses)))).ravel()

    def residuals(change):
        logs = guess + change
        dynamics, norm = like(Dynamics(), logs[:split]), like(NORM, logs[split:])
        rows = list(zip(*(trends(surface, dynamics, norm) for surface in surfaces), strict=True))
        together = errors([pooled_log_rates(row, BorrowingSettings()) for row in rows])
        alone = errors([[each.log_rates() for each in row] for row in rows])
        return np.r_[together, ALONE_WEIGHT * alone, penalties * change]

    change, step = np.zeros(len(guess)), 0.1  # a wide step, since shock years switch on and off
    for _ in range(STEPS):
        base = residuals(change)
        print(f"loss {base @ base:.0f}", file=sys.stderr)
        slopes = np.array([(residuals(change + step * unit) - base) / step for unit in np.eye(len(change))])
        change -= np.linalg.solve(slopes @ slopes.T, slopes @ base)
    return like(Dynamics(), (guess + change)[:split]), like(NORM, (guess + change)[split:])


if __name__ == "__main__":
    datasets = [mb.read(next(Path(sys.argv[1]).glob(f"{code}.*"))) for code in COUNTRIES]
    with threadpool_limits(1):
        for settings in tune([each.select(ages=AGES) for data in datasets for each in data if each.sex != "total"]):
            show(settings)
