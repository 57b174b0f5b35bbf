"""The yearly moves of all ages together that an estimated b(x) fails to carry.

Where deaths are few, or a cohort term takes the trend, b(x) can fit noise, with signs that cancel over the ages. Paths
of k then hardly move total mortality, and intervals of life expectancy shrink to nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.gapc._cells import AGE, YEAR
from mortbench_plugins.models.gapc._layout import ParameterLayout
from mortbench_plugins.models.gapc._likelihoods import Point

if TYPE_CHECKING:  # the solver loads SciPy
    from mortbench_plugins.models.gapc._solver import Solution

_TOO_NARROW = 2.0  # the missed steps, as a multiple of those that some life expectancy does take
_MANY_DEATHS = 10_000  # a year: with more, a lone b(x) of mixed signs is what the data say
_ROUNDING = 1e-6
_FEWEST = 3  # ages and years
CANCELLING_SIGNS = (
    "b(x) has mixed signs, as when it fits noise, so the intervals were widened by the yearly changes that the fit "
    "misses; apc or pooled may suit these data better"
)


@dataclass(frozen=True)
class MissedSteps:
    """A random walk of all log rates together, with no drift and steps of this size."""

    size: float

    def __call__(self, departures: Mapping[str, Floats], rng: np.random.Generator) -> list[Floats]:
        paths, steps = max(each.shape for each in departures.values())
        return [rng.normal(0, self.size, (paths, 1, steps)).cumsum(axis=-1)]


def _life_expectancy_weights(layout: ParameterLayout, point: Point) -> Floats:
    """Each age's share ``[first age, age]`` in a change of the life expectancy from each first age.

    The oldest first ages are left out: their few cells are noisy under any model.
    """
    ages, used = layout.cells.labels[AGE], layout.cells.used
    widths = np.gradient(ages)
    hazards = np.minimum(widths * np.exp(np.minimum(point.predictor.mean(axis=1, where=used), 0)), 1)
    years_left = np.cumsum((widths * np.exp(-np.cumsum(hazards)))[::-1])[::-1]
    weights = np.triu(np.tile(hazards * years_left, (len(ages), 1)))[ages <= ages[-1] - np.ptp(ages) / 5]
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def missed_steps(layout: ParameterLayout, solution: "Solution", period: int, noise: float) -> MissedSteps | None:
    """What paths lack, or None if the period terms can be trusted. ``noise`` is the variance of a unit weight."""
    years, point = layout.cells.labels[YEAR], solution.point
    if not layout.free or min(point.weights.shape) < _FEWEST:
        return None

    def step_size(series: Floats) -> Floats:
        return np.asarray(np.std(np.diff(series) / np.sqrt(np.diff(years) / period), axis=-1, ddof=1))

    missed = float(step_size(point.scores.sum(axis=0) / point.weights.sum(axis=0)))
    if layout.regressors:  # they take the trend, and leave b(x) a contrast between ages more often than not
        return MissedSteps(missed)
    if layout.cohort is None and point.weights.sum(axis=0).mean() > _MANY_DEATHS * noise:
        return None
    terms = sum(layout.term(each, solution.parameters) for each in layout.products if each is not layout.cohort)
    carried = step_size(_life_expectancy_weights(layout, point) @ terms).min()
    return MissedSteps(missed) if missed > _TOO_NARROW * carried + _ROUNDING else None
