"""The age-period-cohort-improvement model, by maximum likelihood or with penalties."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.gapc._layout import ParameterLayout
from mortbench_plugins.models.gapc._model import GAPC
from mortbench_plugins.models.gapc._terms import Age, Cohort, Period, Regressor, Term

if TYPE_CHECKING:
    from mortbench_plugins.models.gapc._fit import Fit

_ADULT = 20  # below it a(x) bends too sharply for any penalty that suits the other ages
_LARGEST_PENALTY = 12
_FOR_FEW_DEATHS = (7, 9, 0, 7)  # k stays rough, because intervals come from its steps
_LOOSE_TREND = 0.003  # a year


@dataclass(frozen=True, kw_only=True)
class APCI(GAPC):
    """Age-period-cohort-improvement: a steady trend for each age, with period and cohort effects around it."""

    penalties: tuple[float, float, float, float] | None = None
    """The base-10 logarithms of the weights on the roughness of a, b, k and g."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.penalties is not None and not all(abs(each) <= _LARGEST_PENALTY for each in self.penalties):
            raise ValueError(
                f"penalties is {list(self.penalties)}; give powers of ten up to {_LARGEST_PENALTY} for a, b, k and g, "
                "as in penalties=[7,9,0,7]"
            )

    def declare(self, ages: Floats) -> list[Term]:
        cohort = Cohort(constraints=["sum", "linear", "quadratic"])
        return [Age(), Period(constraints=["sum", "linear"]), cohort]

    def _terms(self, train: mb.Surface) -> Sequence[Term | Regressor]:
        # Not a period index, or the entry's forecaster could bend time itself. A walk with drift continues it exactly.
        time = mb.Index(train.years, train.years, "stationary", forecaster="rwd")
        return [*super()._terms(train), Regressor("t", "b_t", time)]

    def _estimate(self, layout: ParameterLayout, train: mb.Surface) -> "Fit":
        plain = super()._estimate(layout, train)
        if self.penalties is not None:
            return _penalised(plain, train, 10.0 ** np.array(self.penalties) * plain.noise)
        if not self.guard or _trend_error(plain) < _LOOSE_TREND:
            return plain
        smoothed = _penalised(plain, train, 10.0 ** np.array(_FOR_FEW_DEATHS) * plain.noise)
        listed = ",".join(map(str, _FOR_FEW_DEATHS))
        return smoothed.noting(f"the data are too few for a free trend at each age, so penalties=[{listed}] was used")


def _trend_error(fit: "Fit") -> float:
    """The standard error of the median age's yearly trend, were the other terms known."""
    years = fit.indexes["k"].times
    return float(np.sqrt(fit.noise / np.median(fit.solution.point.weights @ (years - years.mean()) ** 2)))


def _penalised(plain: "Fit", train: mb.Surface, weights: Floats) -> "Fit":
    """An APCI fit again, with these weights on the roughness of a, b, k and g."""
    from mortbench_plugins.models.gapc._fit import estimate  # here, because it loads SciPy
    from mortbench_plugins.models.gapc._penalties import Penalty, Roughness

    layout = plain.setup.layout
    (trend,), (period, cohort) = layout.regressors, layout.products
    assert layout.static is not None
    penalties = [
        Penalty(layout.static, 3, weights[0], start=_ADULT),
        Penalty(trend, 3, weights[1], start=1),
        Penalty(period.index, 2, weights[2]),
        Penalty(cohort.index, 3, weights[3]),
    ]
    return estimate(replace(plain.setup, roughness=Roughness.of(layout, penalties)), train)
