"""The norm: the improvement that each age has usually had, as a prior for a population's drift."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.pooled.kalman import Estimate, estimates
from mortbench_plugins.models.pooled.observations import Observations
from mortbench_plugins.models.pooled.system import System
from mortbench_plugins.models.pooled.trend import FutureTrend, Slope

NORM_AGES = (0, 10, 20, 60, 80, 100)
_UNIMPROVED_AGE = 110
_USUAL_DEPARTURE = 0.1  # of the filter's own prior for the drift, in standard deviations
_USUAL_ODDS = 9.0


def usual_slopes(improvements: tuple[float, ...], ages: Floats) -> Floats:
    """The yearly change in each age's log rate, from the improvements at ``NORM_AGES``."""
    return -np.asarray(np.interp(ages, (*NORM_AGES, _UNIMPROVED_AGE), (*improvements, 0)))


def without_norm(seen: Observations, slopes: Floats) -> Observations:
    """What is left of the rates once `usual_trend` is taken out."""
    usual = np.exp(usual_trend(slopes, seen, seen.years))
    return Observations(seen.years, seen.rates / usual, seen.weights * usual)


def departures(seen: Observations, system: System, slopes: Floats) -> Iterator[Estimate]:
    """The filter's estimates, year by year, of one population's departure from the norm."""
    return estimates(without_norm(seen, slopes), system, robust=True)


def usual_trend(slopes: Floats, seen: Observations, years: NDArray[np.int64] | int) -> Floats:
    """The norm's log rates ``[age, year]``, relative to the first year seen."""
    return np.outer(slopes, years - seen.years[0])


def anchored(estimate: Estimate) -> Estimate:
    """The estimate under a prior that most populations' drift is near the norm, and that a few are free of it.

    The filter ran under the free prior. The narrow one is that times an observation that the departure is zero, so the
    same pass gives both posteriors, and the odds between them.
    """
    drift = estimate.system.drift
    departure, cross = estimate.mean[drift], estimate.covariance[drift]
    noise = _USUAL_DEPARTURE**2 / (1 - _USUAL_DEPARTURE**2)
    total = cross[:, drift] + noise * np.eye(len(departure))
    gain = np.linalg.solve(total, cross).T
    misfit = departure @ np.linalg.solve(total, departure) + np.linalg.slogdet(total / (1 + noise))[1]
    usual = np.exp(-np.logaddexp(0, misfit / 2 - np.log(_USUAL_ODDS)))
    mean = estimate.mean - usual * gain @ departure
    return replace(estimate, mean=mean, covariance=estimate.covariance - usual * gain @ cross)


def with_norm(trend: FutureTrend, slopes: Floats, level: Floats) -> FutureTrend:
    """A trend of departures as one of log rates, given the norm's slopes and its level at the origin."""
    return replace(trend, level=trend.level + level, drift=Slope(trend.drift.value + slopes, trend.drift.variance))
