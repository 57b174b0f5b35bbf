"""Camarda's constrained P-splines."""

import math
from dataclasses import dataclass

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._ages import central_ages
from mortbench_plugins.models._smoothing.observations import Observations
from mortbench_plugins.models.graduated.constrained import Limits, Splines, check_penalties, graduated
from mortbench_plugins.models.graduated.projection import Graduated, Projection

# Limits on the far future would pull on the past and the near future, and make them depend on the horizon. So the
# first years ahead are solved with the past, and later ones in stages that leave the earlier as they are.
_FIRST_YEARS, _LATER_YEARS = 10, 40


def _central_range(slopes: Floats, percent: float) -> Floats:
    """The two limits of each row's central values, ``[2, row, 1]``."""
    return np.asarray(np.percentile(slopes, [50 - percent / 2, 50 + percent / 2], axis=1, keepdims=True))


@dataclass(frozen=True, kw_only=True)
class CPSpline(Graduated):
    """Constrained P-splines: a smooth surface whose future slopes stay within those of its past."""

    penalties: tuple[float, float] = (1.0, 100.0)
    """On roughness over age and over time."""
    levels: tuple[float, float] = (95.0, 50.0)
    """The central percentages of past slopes, over age and over time, that hold the future ones."""

    def __post_init__(self) -> None:
        check_penalties(self.penalties)
        if not all(1 < each <= 100 for each in self.levels):
            raise ValueError(f"levels is {list(self.levels)}; give two percentages above 1, as in [95,50]")

    def _project(self, train: mb.Surface, periods: int) -> Projection:
        seen, past = Observations.of(train), graduated(train, self.penalties)
        over_age = _central_range(np.diff(past, axis=0) / np.diff(central_ages(train))[:, None], self.levels[0])
        over_time = _central_range(np.diff(past, axis=1) / np.diff(train.years), self.levels[1])

        def stage(ahead: int) -> tuple[Splines, list[Limits]]:
            longer = Splines(train, ahead, self.penalties)
            return longer, [Limits(longer.future_age_slopes, *over_age), Limits(longer.future_year_slopes, *over_time)]

        ahead = math.ceil(_FIRST_YEARS / train.period)
        splines, limits = stage(ahead)
        coefficients = splines.fit(seen, past, limits)
        while ahead < periods:
            ahead += math.ceil(_LATER_YEARS / train.period)
            splines, limits = stage(ahead)
            coefficients = splines.continued(seen, coefficients, limits)
        return Projection(past, splines.future.values(coefficients)[:, :periods])
