"""The model `blend`, which adds two things to the filter and the borrowing of `pooled`.

It pulls each population's drift towards the norm, which is the improvement that each age has usually had. It also
carries the last period's change forward, as far as that would have helped in the past. That pays for modelled
estimates, such as the UN's, which are so smooth that each change foretells the next. In counted deaths the last change
is mostly chance, and earns little or no weight.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, Integers
from mortbench_plugins.models.pooled.borrowing import FutureTrend, Slope, future_trend
from mortbench_plugins.models.pooled.kalman import KalmanFilter, Observations, StateEstimate
from mortbench_plugins.models.pooled.model import PATH_FACTORS, FilterModel, UnpooledEstimate
from mortbench_plugins.models.pooled.state_space import BLEND_DYNAMICS, ByAge, StateSpaceModel, system_for

_USUAL_AGES = (0, 10, 20, 60, 80, 100)
_UNIMPROVED_AGE = 110  # by which the usual improvement has fallen to zero
_USUAL_DEPARTURE = 0.1  # a usual drift's departure from the norm, as a share of what the filter's own prior allows
_USUAL_ODDS = 9.0  # the prior odds that a population's drift is usual

_BACKTESTS = 8  # one-step forecasts by which the last change is weighed
_CHANCE_WEIGHT = 0.2  # Counted deaths in five-year periods reach this weight by chance, so it is subtracted.
_LARGEST_WEIGHT = 0.6
_DOUBT_CELLS = 10  # With this many cells in the backtests, the weight that they give is halved.
_SHOCK_SIZE = 12.0  # a change that counts as a shock, in units of the mean gap
_YEARLY_CARRY = 0.92  # the share of the last change that goes on for each further year
_ROUNDING = 1e-12


@dataclass(frozen=True)
class UsualImprovements:
    """The norm: the usual yearly fall in the log rate of all causes, at ``_USUAL_AGES``."""

    improvements: ByAge = (0.044, 0.037, 0.019, 0.019, 0.017, 0.0041)


class Blend(FilterModel):
    """Our most accurate forecast: each population's own trend, blended with its peers' and with long experience."""

    seen_through = 2004  # The holdouts that its constants were fitted to end in this year.

    def _system(self, surface: mb.Surface) -> StateSpaceModel:
        # A period of several years says as much about volatility as those years would.
        dynamics = replace(BLEND_DYNAMICS, volatility_inertia=BLEND_DYNAMICS.volatility_inertia / surface.period)
        return system_for(surface, dynamics, cohorts=True)

    def _unpooled(
        self, system: StateSpaceModel, surfaces: Sequence[mb.Surface], observed: Sequence[Observations], horizon: int
    ) -> Iterator[UnpooledEstimate]:
        period = system.period
        usual = usual_slopes(UsualImprovements().improvements, system.ages)
        # The norm is that of all causes together, so a single cause has none.
        norms = [usual * (surface.cause == "all") for surface in surfaces]
        kalman = KalmanFilter(list(map(without_usual_trend, observed, norms)), system, robust=True)
        recent_years = observed[0].years[-_BACKTESTS - 1 :]
        recent_means = np.stack([kalman.means() for year in kalman.years() if year >= recent_years[0]], axis=-1)
        each_surface = zip(surfaces, observed, norms, recent_means, kalman.estimates(), strict=True)
        for surface, own, slopes, means, state in each_surface:
            shrunk = shrunk_to_usual_drift(state) if surface.cause == "all" else state
            trend = future_trend(shrunk, surface.sex, horizon)
            trend = with_usual_trend(trend, slopes, usual_trend(slopes, own, state.year)[:, 0])

            predicted = _a_step_ahead(system, means) + usual_trend(slopes, own, recent_years + period)
            gap, weight = last_change(own, period, predicted)
            carried = np.outer(weight * gap, np.cumsum(_YEARLY_CARRY ** (period * np.arange(horizon))))
            trend = replace(trend, own_moves=trend.own_moves + carried.repeat(period, axis=1))

            # The filter takes surprises to be independent, but carried changes add up, so the paths are widened.
            factors = tuple((1 - weight) ** -0.5 * each for each in PATH_FACTORS)
            # Paths start from the state before it was shrunk, because the norm of the past need not hold in future.
            yield UnpooledEstimate(state, trend, factors)


def _a_step_ahead(system: StateSpaceModel, states: Floats) -> Floats:
    """The log rates ``[age, column]`` that each column of states expects of the next period."""
    for _ in range(system.period):
        states = system.advance(states)
    return system.log_rates(states)


def usual_slopes(improvements: tuple[float, ...], ages: Floats) -> Floats:
    """The yearly change in each age's log rate, from the improvements at ``_USUAL_AGES``."""
    return -np.asarray(np.interp(ages, (*_USUAL_AGES, _UNIMPROVED_AGE), (*improvements, 0)))


def without_usual_trend(observed: Observations, slopes: Floats) -> Observations:
    """The observations as ratios to `usual_trend`, so that the filter estimates the departure from the norm."""
    usual = np.exp(usual_trend(slopes, observed, observed.years))
    return Observations(observed.years, observed.rates / usual, observed.weights * usual)


def usual_trend(slopes: Floats, observed: Observations, years: Integers | int) -> Floats:
    """The norm's log rates ``[age, year]``, relative to the first year observed."""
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
    """A trend of departures from the norm as one of log rates, given the norm's slopes and its level at the origin."""
    return replace(trend, level=trend.level + level, drift=Slope(trend.drift.value + slopes, trend.drift.variance))


def last_change(observed: Observations, period: int, predicted: Floats) -> tuple[Floats, float]:
    """Weigh the last change by one-step backtests.

    Args:
        observed: The training data.
        period: The years in a step.
        predicted: The log rates ``[age, origin]`` that were forecast a step ahead from each of the last years seen.

    Returns:
        The log rates ``[age]`` that repeating the last change would give, less the filter's forecast, and the weight
        of that gap. It is zero unless those forecasts would have been clearly better for moving along their gaps.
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
        return gap, 0.0
    sizes = np.abs(past[tested])
    # This weighted median is the multiple of the gaps that leaves the least absolute miss.
    best = np.quantile(misses[tested] / past[tested], 0.5, weights=sizes, method="inverted_cdf")
    best *= sizes.size / (sizes.size + _DOUBT_CELLS)
    # A change far beyond the usual is a shock or its end, and does not go on.
    gap = gap * np.exp(-0.5 * (gap / (_SHOCK_SIZE * sizes.mean())) ** 2)
    return gap, float(np.clip(2 * (best - _CHANCE_WEIGHT), 0, _LARGEST_WEIGHT))
