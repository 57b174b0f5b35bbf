"""A solution's parameters as age functions and indexes, in a form that is safe to project."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, Mask
from mortbench_plugins.models.gapc._cells import AGE, COHORT, YEAR, Cells
from mortbench_plugins.models.gapc._layout import ParameterLayout, ParameterVector
from mortbench_plugins.models.gapc._terms import Cohort, RegressorTerm

_LOADING_NAMES = {"g": "b0", "trend": "b_trend"}
_LARGEST_SLIPS = {10: 0.3, 50: 1.0}  # by years ahead, the mean error in a log rate that is tolerated
_FEWEST_COHORTS = 5  # that a forecaster is left to learn from


def _loading_name(index: str) -> str:
    """The name of an index's age function, such as b2 for k2."""
    return _LOADING_NAMES.get(index) or "b" + index.removeprefix("k")


@dataclass(frozen=True)
class Estimates:
    """A fit's parameters. The predictor is ``a``, if there is one, plus each index times its age function."""

    age_effects: Mapping[str, Floats]
    indexes: Mapping[str, mb.Index]
    regressors: Mapping[str, RegressorTerm] = field(default_factory=dict)
    """Those of the indexes that were given, not estimated."""

    def _term(self, index: str, values: Floats, rows: Mask | slice = slice(None)) -> Floats:
        """These values of an index, times its age function at the ages in ``rows``."""
        if regressor := self.regressors.get(index):
            return self.age_effects[regressor.loading][rows, None] * regressor.centred(values)
        return self.age_effects[_loading_name(index)][rows, None] * values

    def predictor(self, projected: Mapping[str, Floats]) -> Floats:
        """The rates on the scale of the link, from each index's values."""
        level = self.age_effects["a"][:, None] if "a" in self.age_effects else np.zeros(1)
        return sum((self._term(name, projected[name]) for name in self.indexes), level)

    def terms_at(self, cells: Cells) -> dict[str, Floats]:
        """Each index times its age function, in each cell; zero in those with no weight."""
        found = {}
        for name, index in self.indexes.items():
            axis = COHORT if index.role == "cohort" else YEAR
            values = np.interp(cells.labels[axis], index.times, index.values)
            found[name] = self._term(name, cells.spread(axis, values), cells.rows) * cells.used
        return found


def estimates_of(layout: ParameterLayout, parameters: Floats) -> Estimates:
    """Scale estimated age functions to sum to one, and interpolate the ages and cohorts that had no data."""
    cells = layout.cells

    def at_every_age(vector: ParameterVector) -> Floats:
        return np.interp(cells.ages, cells.labels[AGE], parameters[vector.span])

    effects = {} if layout.static is None else {"a": at_every_age(layout.static)}
    indexes = {term.name: term.series for term in layout.regressors.values()}
    for product in layout.products:
        values, times = parameters[product.index.span], cells.labels[product.index.axis]
        loading = product.loading
        if isinstance(loading, ParameterVector):
            loading = at_every_age(loading)
            if abs(total := loading.sum()) > 1e-8 * np.abs(loading).sum():
                loading, values = loading / total, values * total
        effects[_loading_name(product.name)] = loading
        if isinstance(product.term, Cohort):
            births = np.arange(times[0], times[-1] + 1, cells.band)
            values = np.interp(births, times, values)
            indexes[product.name] = mb.Index(values, births, "cohort", forecaster=product.term.forecaster)
        else:
            indexes[product.name] = mb.Index(values, times)
    effects |= {term.loading: at_every_age(vector) for vector, term in layout.regressors.items()}
    return Estimates(effects, indexes, {term.name: term for term in layout.regressors.values()})


def first_reliable_cohort(layout: ParameterLayout) -> float | None:
    """The first cohort seen at an age where a fixed loading is at least half its largest, or None if all count.

    An earlier value of g is a residual divided by a small loading. Its steps would be far too large for the cohorts
    that have a full loading.
    """
    if layout.cohort is None or isinstance(layout.cohort.loading, ParameterVector) or not np.ptp(layout.cohort.loading):
        return None
    cells, births = layout.cells, layout.cells.labels[COHORT]
    sizes = np.abs(layout.cohort.loading[cells.rows, None]) * cells.used
    first = min(cells.cohorts[sizes >= sizes.max() / 2].min(), len(births) - _FEWEST_COHORTS)
    return float(births[first]) if first > 0 else None


def _growth(rate: Floats | float, times: Floats) -> Floats:
    """(exp(rate x time) - 1) / rate, which becomes the time itself as the rate nears zero."""
    rate = np.where(rate == 0, 1e-12, rate)
    return np.asarray(np.expm1(rate * times) / rate, dtype=float)


def _slope(values: Floats, curves: Floats) -> Floats:
    """The least-squares slope of the values on each of the curves."""
    centred = curves - curves.mean(axis=-1, keepdims=True)
    return np.asarray(centred @ values / (centred**2).sum(axis=-1))


def _growth_rate(values: Floats, times: Floats) -> float:
    """The rate of the exponential that is nearest to the values, found on ever finer grids."""
    best = 0.0
    for width in 0.1 ** np.arange(1, 7):
        rates = best + width * np.linspace(-1, 1, 21)
        curves = _growth(rates[:, None], times)
        best = float(rates[np.argmax(np.abs(_slope(values, curves)) * curves.std(axis=1))])
    return best


def without_offsetting_trends(estimates: Estimates, lags: Floats | None) -> Estimates:
    """The same fitted rates, but with exponential trends that cancel between ``k`` and ``g`` netted into one index.

    Forecasters would continue each trend in a straight line of its own, and the two would then no longer cancel.
    Nothing changes unless that slip is large. ``lags`` is each age's year less its cohort's first year of birth.
    """
    effects, indexes = estimates.age_effects, estimates.indexes
    if lags is None or set(effects) != {"a", "b", "b0"} or np.ptp(effects["b0"]) or len(indexes["g"].times) < 3:
        return estimates
    period, cohort = indexes["k"], indexes["g"]
    years, ages = period.times - period.times.mean(), lags - lags.mean()
    births = cohort.times - (period.times.mean() - lags.mean())
    rate = _growth_rate(cohort.values, births)
    trend, born = _growth(rate, years), _growth(rate, births)
    in_period, in_cohort = _slope(period.values, trend), _slope(cohort.values, born)

    by_period, by_cohort = in_period * effects["b"], in_cohort * effects["b0"] * np.exp(-rate * ages)
    cancelled = (np.abs(by_period) + np.abs(by_cohort) - np.abs(by_period + by_cohort)).mean() / 2
    ahead, largest = np.array(list(_LARGEST_SLIPS.items())).T
    straight = trend[-1] + ahead * (trend[-1] - trend[0]) / (years[-1] - years[0])
    if (cancelled * np.abs(_growth(rate, years[-1] + ahead) - straight) <= largest).all():
        return estimates

    k, g = period.values - in_period * trend, cohort.values - in_cohort * born
    net = by_period + by_cohort
    level = effects["a"] + effects["b"] * k.mean() + effects["b0"] * (g.mean() + in_cohort * _growth(rate, -ages))
    return Estimates(
        {**effects, "a": level + net * trend.mean(), "b_trend": net},
        {
            "trend": mb.Index(trend - trend.mean(), period.times),
            "k": mb.Index(k - k.mean(), period.times),
            "g": mb.Index(g - g.mean(), cohort.times, "cohort", forecaster=cohort.forecaster),
        },
    )
