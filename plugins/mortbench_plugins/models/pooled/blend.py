"""The plugin that blends a population's own trend with its peers', with the norm, and with its last change."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.pooled.kalman import Filter
from mortbench_plugins.models.pooled.last_change import BACKTESTS, last_change
from mortbench_plugins.models.pooled.model import FilterModel, OwnView, Stack
from mortbench_plugins.models.pooled.norm import anchored, usual_slopes, usual_trend, with_norm, without_norm
from mortbench_plugins.models.pooled.settings import BLEND_MOTION, Motion, Norm, Spread
from mortbench_plugins.models.pooled.system import System, system_for
from mortbench_plugins.models.pooled.trend import future_trend


class Blend(FilterModel):
    """Our most accurate forecast: each population's own trend, blended with its peers' and with long experience."""

    def _system(self, surface: mb.Surface) -> System:
        return system_for(surface, _motion(surface.period), cohorts=True)

    def _own_views(self, stack: Stack, horizon: int) -> Iterator[OwnView]:
        system, period = stack.system, stack.system.period
        usual = usual_slopes(Norm().improvements, system.ages)
        norms = [usual * (surface.cause == "all") for surface in stack.surfaces]
        kalman = Filter(list(map(without_norm, stack.seen, norms)), system, robust=True)
        recent_years = stack.seen[0].years[-BACKTESTS - 1 :]
        recent_means = np.stack([kalman.means() for year in kalman.years() if year >= recent_years[0]], axis=-1)
        each_surface = zip(stack.surfaces, stack.seen, norms, recent_means, kalman.estimates(), strict=True)
        for surface, seen, slopes, means, last in each_surface:
            trend = future_trend(anchored(last) if surface.cause == "all" else last, surface.sex, horizon)
            trend = with_norm(trend, slopes, usual_trend(slopes, seen, last.year)[:, 0])
            predicted = _a_step_ahead(system, means) + usual_trend(slopes, seen, recent_years + period)
            change = last_change(seen, period, predicted)
            trend = replace(trend, own_moves=trend.own_moves + change.shift(period, horizon).repeat(period, axis=1))
            # Paths start from the estimate without the anchor, since the norm of the past need not hold in future.
            yield OwnView(last, trend, Spread(tuple(change.widening * each for each in Spread().factor)))


@cache
def _motion(period: int) -> Motion:
    """A period of several years tells as much about volatility as those years would."""
    return replace(BLEND_MOTION, volatility_inertia=BLEND_MOTION.volatility_inertia / period)


def _a_step_ahead(system: System, states: Floats) -> Floats:
    """The log rates ``[age, column]`` that each column of states expects of the next period."""
    for _ in range(system.period):
        states = system.advance(states)
    return system.log_rates(states)
