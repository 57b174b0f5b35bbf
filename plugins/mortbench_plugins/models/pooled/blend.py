"""The model `blend`, which adds two things to the filter and the borrowing of `pooled`.

It pulls each population's drift towards the improvement that each age has usually had. It also carries the last
period's change forward, as far as that would have helped in the past.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats, Integers
from mortbench_plugins.models.pooled.borrowing import FutureTrend, Slope, future_trend
from mortbench_plugins.models.pooled.kalman import KalmanFilter, Observations, StateEstimate, estimates
from mortbench_plugins.models.pooled.model import FilterModel, SurfaceStack, UnpooledEstimate
from mortbench_plugins.models.pooled.state_space import (
    BLEND_DYNAMICS,
    Dynamics,
    PathCalibration,
    StateSpaceModel,
    UsualImprovements,
    system_for,
)


class Blend(FilterModel):
    """Our most accurate forecast: each population's own trend, blended with its peers' and with long experience."""

    def _system(self, surface: mb.Surface) -> StateSpaceModel:
        return system_for(surface, _dynamics(surface.period), cohorts=True)

    def _unpooled(self, stack: SurfaceStack, horizon: int) -> Iterator[UnpooledEstimate]:
        system, period = stack.system, stack.system.period
        usual = usual_slopes(UsualImprovements().improvements, system.ages)
        norms = [usual * (surface.cause == "all") for surface in stack.surfaces]
        kalman = KalmanFilter(list(map(without_usual_trend, stack.observed, norms)), system, robust=True)
        recent_years = stack.observed[0].years[-BACKTESTS - 1 :]
        recent_means = np.stack([kalman.means() for year in kalman.years() if year >= recent_years[0]], axis=-1)
        each_surface = zip(stack.surfaces, stack.observed, norms, recent_means, kalman.estimates(), strict=True)
        for surface, observed, slopes, means, last in each_surface:
            trend = future_trend(shrunk_to_usual_drift(last) if surface.cause == "all" else last, surface.sex, horizon)
            trend = with_usual_trend(trend, slopes, usual_trend(slopes, observed, last.year)[:, 0])
            predicted = _a_step_ahead(system, means) + usual_trend(slopes, observed, recent_years + period)
            change = last_change(observed, period, predicted)
            trend = replace(trend, own_moves=trend.own_moves + change.shift(period, horizon).repeat(period, axis=1))
            # Paths start from the estimate without the anchor, since the norm of the past need not hold in future.
            yield UnpooledEstimate(
                last, trend, PathCalibration(tuple(change.widening * each for each in PathCalibration().factor))
            )


@cache
def _dynamics(period: int) -> Dynamics:
    """A period of several years tells as much about volatility as those years would."""
    return replace(BLEND_DYNAMICS, volatility_inertia=BLEND_DYNAMICS.volatility_inertia / period)


def _a_step_ahead(system: StateSpaceModel, states: Floats) -> Floats:
    """The log rates ``[age, column]`` that each column of states expects of the next period."""
    for _ in range(system.period):
        states = system.advance(states)
    return system.log_rates(states)


_USUAL_AGES = (0, 10, 20, 60, 80, 100)
_UNIMPROVED_AGE = 110
_USUAL_DEPARTURE = 0.1  # of the filter's own prior for the drift, in standard deviations
_USUAL_ODDS = 9.0


def usual_slopes(improvements: tuple[float, ...], ages: Floats) -> Floats:
    """The yearly change in each age's log rate, from the improvements at ``NORM_AGES``."""
    return -np.asarray(np.interp(ages, (*_USUAL_AGES, _UNIMPROVED_AGE), (*improvements, 0)))


def without_usual_trend(observed: Observations, slopes: Floats) -> Observations:
    """What is left of the rates once `usual_trend` is taken out."""
    usual = np.exp(usual_trend(slopes, observed, observed.years))
    return Observations(observed.years, observed.rates / usual, observed.weights * usual)


def departures(observed: Observations, system: StateSpaceModel, slopes: Floats) -> Iterator[StateEstimate]:
    """The filter's estimates, year by year, of one population's departure from the norm."""
    return estimates(without_usual_trend(observed, slopes), system, robust=True)


def usual_trend(slopes: Floats, observed: Observations, years: Integers | int) -> Floats:
    """The norm's log rates ``[age, year]``, relative to the first year seen."""
    return np.outer(slopes, years - observed.years[0])


def shrunk_to_usual_drift(estimate: StateEstimate) -> StateEstimate:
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


def with_usual_trend(trend: FutureTrend, slopes: Floats, level: Floats) -> FutureTrend:
    """A trend of departures as one of log rates, given the norm's slopes and its level at the origin."""
    return replace(trend, level=trend.level + level, drift=Slope(trend.drift.value + slopes, trend.drift.variance))


BACKTESTS = 8
_CHANCE_WEIGHT = 0.2  # counted deaths in five-year periods reach this weight, yet gain nothing from it
_LARGEST_WEIGHT = 0.6
_DOUBT_CELLS = 10
_SHOCK_SIZE = 12.0  # in units of the mean gap
_YEARLY_CARRY = 0.92
_ROUNDING = 1e-12


@dataclass(frozen=True)
class LastChange:
    """How far the last change continued lies from the filter's forecast ``[age]``, and the weight it has earned."""

    gap: Floats
    weight: float

    def shift(self, period: int, horizon: int) -> Floats:
        """What to add to the forecast log rates ``[age, step]``."""
        return np.outer(self.weight * self.gap, np.cumsum(_YEARLY_CARRY ** (period * np.arange(horizon))))

    @property
    def widening(self) -> float:
        """The factor on the paths' errors. The filter takes surprises to be independent, but these ones add up."""
        return float((1 - self.weight) ** -0.5)


def last_change(observed: Observations, period: int, predicted: Floats) -> LastChange:
    """Weigh the last change by one-step backtests.

    Args:
        seen: The training data.
        period: The years in a step.
        predicted: The log rates ``[age, origin]`` that were forecast a step ahead from each of the last years seen.

    Returns:
        No weight, unless those forecasts would have been clearly better for moving towards the last change continued.
    """
    logs = np.log(np.where(observed.rates > 0, observed.rates, np.nan))
    follows = np.diff(observed.years, prepend=np.nan) == period
    changes = np.where(follows, np.diff(logs, prepend=np.nan), np.nan)
    logs, changes, follows = (each[..., -predicted.shape[1] :] for each in (logs, changes, follows))
    gaps = np.nan_to_num(logs + changes - predicted)
    past, gap = gaps[:, :-1], gaps[:, -1]
    misses = logs[:, 1:] - predicted[:, :-1]
    tested = (np.abs(past) > _ROUNDING) & follows[1:] & ~np.isnan(misses)
    if not tested.any():
        return LastChange(gap, 0.0)
    sizes = np.abs(past[tested])
    # This weighted median is the multiple of the gaps that leaves the least absolute miss.
    best = np.quantile(misses[tested] / past[tested], 0.5, weights=sizes, method="inverted_cdf")
    best *= sizes.size / (sizes.size + _DOUBT_CELLS)
    # A change far beyond the usual is a shock or its end, and does not go on.
    gap = gap * np.exp(-0.5 * (gap / (_SHOCK_SIZE * sizes.mean())) ** 2)
    return LastChange(gap, float(np.clip(2 * (best - _CHANCE_WEIGHT), 0, _LARGEST_WEIGHT)))
