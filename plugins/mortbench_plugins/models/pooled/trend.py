"""One population's forecast in the parts that populations can share."""

from dataclasses import dataclass

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.pooled.kalman import Estimate
from mortbench_plugins.models.pooled.system import System

_SHOCK_CARRY = 0.5
_RISE_YEARS = 10


@dataclass(frozen=True)
class Slope:
    """A yearly change in each age's log rate."""

    value: Floats
    variance: Floats


@dataclass(frozen=True)
class FutureTrend:
    """Log rates at the origin, and what moves them in each later year. Arrays are ``[age]`` or ``[age, year]``."""

    system: System
    sex: str
    level: Floats
    level_covariance: Floats
    drift: Slope
    momentum: Slope
    own_moves: Floats
    """What no other population has a say in: its cohorts growing older, and the end of a shock."""

    @property
    def leads(self) -> Floats:
        return np.arange(1.0, self.own_moves.shape[1] + 1)

    def log_rates(self, shift: Floats | float = 0.0, steer: Floats | float = 0.0) -> Floats:
        """The forecast ``[age, period]``, with any ``shift`` added to its log rates and ``steer`` to its slopes."""
        momentum = np.outer(self.momentum.value, np.exp(-self.system.motion.momentum_fade * self.leads))
        slopes = self.drift.value[:, None] + momentum + steer
        # Mortality has fallen for generations on end, but no rise has gone on so long.
        slopes = np.where(slopes > 0, slopes * np.exp(np.minimum(1 - self.leads / _RISE_YEARS, 0)), slopes)
        yearly = self.level[:, None] + shift + slopes.cumsum(axis=1) + self.own_moves
        return np.asarray(yearly[:, self.system.period - 1 :: self.system.period])


def future_trend(estimate: Estimate, sex: str, horizon: int) -> FutureTrend:
    system, mean, covariance = estimate.system, estimate.mean, estimate.covariance

    def slope(shapes: Floats, part: slice) -> Slope:
        return Slope(shapes @ mean[part], ((shapes @ covariance[part, part]) * shapes).sum(axis=1))

    states = [mean]
    for _ in range(horizon * system.period):
        states.append(system.advance(states[-1]))
    cohorts = system.cohort_effects(np.column_stack(states))
    return FutureTrend(
        system,
        sex,
        level=system.log_rates(mean),
        level_covariance=system.log_rates(system.log_rates(covariance).T),
        drift=slope(system.drift_shapes, system.drift),
        momentum=slope(system.momentum_shapes, system.momentum),
        own_moves=cohorts[:, 1:] - cohorts[:, :1] + np.outer(estimate.shock, _SHOCK_CARRY ** np.arange(1, len(states))),
    )
