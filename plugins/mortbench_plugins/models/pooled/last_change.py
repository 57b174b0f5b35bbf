"""The last period's change, carried on as far as that has paid in the past.

Modelled estimates, such as the UN's, are smoother than any population's deaths, so each change foretells the next. In
counted deaths it is mostly chance.
"""

from dataclasses import dataclass

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.pooled.observations import Observations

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


def last_change(seen: Observations, period: int, predicted: Floats) -> LastChange:
    """Weigh the last change by one-step backtests.

    Args:
        seen: The training data.
        period: The years in a step.
        predicted: The log rates ``[age, origin]`` that were forecast a step ahead from each of the last years seen.

    Returns:
        No weight, unless those forecasts would have been clearly better for moving towards the last change continued.
    """
    logs = np.log(np.where(seen.rates > 0, seen.rates, np.nan))
    follows = np.diff(seen.years, prepend=np.nan) == period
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
