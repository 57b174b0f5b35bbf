"""Penalised splines over age and year, with slopes that may be held within limits."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._ages import central_ages
from mortbench_plugins.models._smoothing.bases import starts_with_infants
from mortbench_plugins.models._smoothing.observations import Observations
from mortbench_plugins.models._smoothing.penalised import RATES_ONLY
from mortbench_plugins.models.graduated.banded import Grid, solve

_BETWEEN_KNOTS = 5
_INFANT_SHARE = 0.1  # of the penalty over years: no other age helps them to follow a turn
_PENALTY_RANGE = (1e-3, 1e8)
_MOST_STEPS = 200
_LENGTHS = 0.5 ** np.arange(30)
_LONGEST_STEP = 3.0  # in any log rate
_TOLERANCE = 1e-6  # on what a step would take off the penalised deviance
_STIFFNESS = 1e4  # on the square of a slope's excess over its limit


def _splines(points: Floats, last_knot: float, spacing: float) -> Floats:
    """Cubic B-splines at the points, on even knots of which one is ``last_knot``."""
    from scipy.interpolate import BSpline

    scaled = (points - last_knot) / spacing
    knots = np.arange(np.floor(scaled[0]) - 3, max(np.ceil(scaled[-1]), np.floor(scaled[0]) + 1) + 4)
    return np.asarray(BSpline.design_matrix(scaled, knots, 3).toarray())


def _bends(size: int, apart: int = 0) -> Floats:
    """Second differences of coefficients, but for the first ``apart``."""
    return np.diff(np.eye(size)[apart:], 2, axis=0)


@dataclass(frozen=True)
class Limits:
    """Slopes that cost nothing between ``low`` and ``high``, and dearly beyond."""

    slopes: Grid
    low: Floats
    high: Floats

    def excess(self, coefficients: Floats) -> Floats:
        slopes = self.slopes.values(coefficients)
        return slopes - np.clip(slopes, self.low, self.high)


class Splines:
    """A knot every five ages and years, over the training years and some periods after them."""

    def __init__(self, train: mb.Surface, periods_ahead: int, penalties: tuple[float, float]) -> None:
        ages, apart = central_ages(train), int(starts_with_infants(train) and len(train.ages) > 1)
        by_age = np.pad(_splines(ages[apart:], ages[-1], _BETWEEN_KNOTS), ((apart, 0), (apart, 0)))
        by_age[:apart, :apart] = 1
        origin, known = float(train.years[-1]), len(train.years)
        years = np.append(train.years, origin + train.period * np.arange(1, periods_ahead + 1))
        by_year = _splines(years, origin, train.period * max(round(_BETWEEN_KNOTS / train.period), 1))
        self.past, self.future = Grid(by_age, by_year[:known]), Grid(by_age, by_year[known:])
        self.future_age_slopes = Grid(np.diff(by_age, axis=0) / np.diff(ages)[:, None], by_year[known:])
        self.future_year_slopes = Grid(by_age, np.diff(by_year[known - 1 :], axis=0) / train.period)
        rows, columns = by_age.shape[1], by_year.shape[1]
        over_years = np.where(np.arange(rows) < apart, _INFANT_SHARE, 1.0) * penalties[1]
        self._bends = [
            Grid(np.sqrt(penalties[0]) * _bends(rows, apart), np.eye(columns)),
            Grid(np.diag(np.sqrt(over_years)), _bends(columns)),
        ]
        self._penalty = sum(each.information(np.ones((len(each.ages), len(each.years)))) for each in self._bends)

    def fit(self, seen: Observations, start: Floats, limits: Sequence[Limits] = ()) -> Floats:
        """The best coefficients ``[age spline, year spline]``, searched for from these log rates of the past."""
        weights = seen.linearised(start)[0]
        guess = solve(self._penalty + self.past.information(weights), self.past.transposed(weights * start))
        return self._minimise(seen, limits, guess, settled=0)

    def continued(self, seen: Observations, known: Floats, limits: Sequence[Limits]) -> Floats:
        """The best coefficients that agree with ones fitted over fewer periods ahead."""
        steps = np.arange(1, self.past.years.shape[1] - known.shape[1] + 1)
        straight = known[:, -1:] + (known[:, -1:] - known[:, -2:-1]) * steps
        return self._minimise(seen, limits, np.hstack([known, straight]), settled=known.shape[1])

    def _cost(self, seen: Observations, limits: Sequence[Limits], coefficients: Floats) -> float:
        misfit = seen.deviances(self.past.values(coefficients)).sum()
        roughness = sum((each.values(coefficients) ** 2).sum() for each in self._bends)
        return float(misfit + roughness + _STIFFNESS * sum((each.excess(coefficients) ** 2).sum() for each in limits))

    def _derivatives(self, seen: Observations, limits: Sequence[Limits], coefficients: Floats) -> tuple[Floats, Floats]:
        """Half the cost's curvature, and minus half its gradient."""
        logs = self.past.values(coefficients)
        weights, response = seen.linearised(logs)
        information = self._penalty + self.past.information(weights)
        pull = self.past.transposed(weights * (response - logs))
        for bends in self._bends:
            pull -= bends.transposed(bends.values(coefficients))
        for limit in limits:
            excess = limit.excess(coefficients)
            information += limit.slopes.information(_STIFFNESS * (excess != 0))
            pull -= limit.slopes.transposed(_STIFFNESS * excess)
        return information, pull

    def _minimise(self, seen: Observations, limits: Sequence[Limits], coefficients: Floats, settled: int) -> Floats:
        """Newton's method on the coefficients of all but the first ``settled`` year splines."""
        cost = self._cost(seen, limits, coefficients)
        for _ in range(_MOST_STEPS):
            information, pull = self._derivatives(seen, limits, coefficients)
            step = solve(information, pull, settled)
            if np.vdot(step, pull) < _TOLERANCE:
                return coefficients
            step /= max(np.abs(self.past.values(step)).max() / _LONGEST_STEP, 1)
            for length in _LENGTHS:
                if (reached := self._cost(seen, limits, coefficients + length * step)) < cost:
                    coefficients, cost = coefficients + length * step, reached
                    break
            else:
                return coefficients  # nothing but rounding is left to gain
        warnings.warn("the splines did not converge; give larger penalties", stacklevel=1)
        return coefficients


def check_penalties(penalties: tuple[float, float]) -> None:
    """Refuse penalties too small to settle the splines, or so large that they drown the data."""
    least, most = _PENALTY_RANGE
    if not all(least <= each <= most for each in penalties):
        raise ValueError(f"penalties is {list(penalties)}; give two from {least:g} to {most:g}, as in [1,100]")


def graduated(train: mb.Surface, penalties: tuple[float, float]) -> Floats:
    """The training years' smoothed log rates, under these penalties over age and over time."""
    seen, splines = Observations.of(train), Splines(train, 0, penalties)
    if seen.deaths is None:
        warnings.warn(f"note: {RATES_ONLY}", stacklevel=1)
    return splines.past.values(splines.fit(seen, seen.logs))
