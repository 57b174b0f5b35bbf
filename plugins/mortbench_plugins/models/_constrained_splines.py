"""P-splines over age and year with given penalties, whose future slopes can be held within limits.

A spline overlaps only its neighbours in time, so the normal equations are solved as a band matrix.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._common import central_ages
from mortbench_plugins.models._smoothing import RATES_ONLY, WeightedLogRates, starts_with_infants

_OVERLAP = 4  # cubic splines this many apart share no point


@dataclass(frozen=True)
class SplineMap:
    """A linear map from coefficients ``[age spline, year spline]`` to a grid, such as log rates or their slopes."""

    ages: Floats
    years: Floats

    def values(self, coefficients: Floats) -> Floats:
        return self.ages @ coefficients @ self.years.T

    def transposed(self, grid: Floats) -> Floats:
        return self.ages.T @ grid @ self.years

    @cached_property
    def _products(self) -> tuple[Floats, Floats]:
        padded, size = np.pad(self.years, ((0, 0), (0, _OVERLAP))), self.years.shape[1]
        by_year = np.concatenate([self.years * padded[:, lag : lag + size] for lag in range(_OVERLAP)], axis=1)
        by_age = self.ages[:, :, None] * self.ages[:, None, :]
        return by_age.reshape(len(self.ages), self.ages.shape[1] ** 2).T.copy(), by_year

    def information(self, weights: Floats) -> Floats:
        """The blocks of X'WX on and below its diagonal, ``[age spline x age spline, lag x year spline]``."""
        by_age, by_year = self._products
        return by_age @ (weights @ by_year)


@lru_cache(maxsize=16)
def _band_places(ages: int, years: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Which entries of the blocks lie in the lower triangle, and where LAPACK's band storage has them."""
    row, column, lag, year = np.indices((ages, ages, _OVERLAP, years)).reshape(4, -1)
    below = lag * ages + row - column
    kept = np.flatnonzero(below >= 0)
    return kept, ((year * ages + column) * _OVERLAP * ages + below)[kept]


def solve_banded(information: Floats, right: Floats, settled: int = 0) -> Floats:
    """The coefficients that the information takes to ``right``, with zeros for the first ``settled`` year splines."""
    from scipy.linalg import solveh_banded

    ages, years = right.shape
    kept, places = _band_places(ages, years)
    band = np.zeros((ages * years, _OVERLAP * ages))
    band.ravel()[places] = information.ravel()[kept]
    band[:, 0] += 1e-12 * band[:, 0] + 1e-12  # settles the splines of an axis that has one point
    free = band[settled * ages :].T
    found = solveh_banded(free[: free.shape[1]], right[:, settled:].T.ravel(), lower=True, check_finite=False)
    return np.pad(found.reshape(-1, ages).T, ((0, 0), (settled, 0)))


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
class SlopeLimits:
    """Slopes that cost nothing between ``low`` and ``high``, and dearly beyond."""

    slopes: SplineMap
    low: Floats
    high: Floats

    def excess(self, coefficients: Floats) -> Floats:
        slopes = self.slopes.values(coefficients)
        return slopes - np.clip(slopes, self.low, self.high)


class ConstrainedSplines:
    """A knot every five ages and years, over the training years and some periods after them."""

    def __init__(self, train: mb.Surface, periods_ahead: int, penalties: tuple[float, float]) -> None:
        ages, apart = central_ages(train), int(starts_with_infants(train) and len(train.ages) > 1)
        by_age = np.pad(_splines(ages[apart:], ages[-1], _BETWEEN_KNOTS), ((apart, 0), (apart, 0)))
        by_age[:apart, :apart] = 1
        origin, known = float(train.years[-1]), len(train.years)
        years = np.append(train.years, origin + train.period * np.arange(1, periods_ahead + 1))
        by_year = _splines(years, origin, train.period * max(round(_BETWEEN_KNOTS / train.period), 1))
        self.past, self.future = SplineMap(by_age, by_year[:known]), SplineMap(by_age, by_year[known:])
        self.future_age_slopes = SplineMap(np.diff(by_age, axis=0) / np.diff(ages)[:, None], by_year[known:])
        self.future_year_slopes = SplineMap(by_age, np.diff(by_year[known - 1 :], axis=0) / train.period)
        rows, columns = by_age.shape[1], by_year.shape[1]
        over_years = np.where(np.arange(rows) < apart, _INFANT_SHARE, 1.0) * penalties[1]
        self._bends = [
            SplineMap(np.sqrt(penalties[0]) * _bends(rows, apart), np.eye(columns)),
            SplineMap(np.diag(np.sqrt(over_years)), _bends(columns)),
        ]
        self._penalty = sum(each.information(np.ones((len(each.ages), len(each.years)))) for each in self._bends)

    def fit(self, observed: WeightedLogRates, start: Floats, limits: Sequence[SlopeLimits] = ()) -> Floats:
        """The best coefficients ``[age spline, year spline]``, searched for from these log rates of the past."""
        weights = observed.linearised(start)[0]
        guess = solve_banded(self._penalty + self.past.information(weights), self.past.transposed(weights * start))
        return self._minimise(observed, limits, guess, settled=0)

    def continued(self, observed: WeightedLogRates, known: Floats, limits: Sequence[SlopeLimits]) -> Floats:
        """The best coefficients that agree with ones fitted over fewer periods ahead."""
        steps = np.arange(1, self.past.years.shape[1] - known.shape[1] + 1)
        straight = known[:, -1:] + (known[:, -1:] - known[:, -2:-1]) * steps
        return self._minimise(observed, limits, np.hstack([known, straight]), settled=known.shape[1])

    def _cost(self, observed: WeightedLogRates, limits: Sequence[SlopeLimits], coefficients: Floats) -> float:
        misfit = observed.deviances(self.past.values(coefficients)).sum()
        roughness = sum((each.values(coefficients) ** 2).sum() for each in self._bends)
        return float(misfit + roughness + _STIFFNESS * sum((each.excess(coefficients) ** 2).sum() for each in limits))

    def _derivatives(
        self, observed: WeightedLogRates, limits: Sequence[SlopeLimits], coefficients: Floats
    ) -> tuple[Floats, Floats]:
        """Half the cost's curvature, and minus half its gradient."""
        logs = self.past.values(coefficients)
        weights, response = observed.linearised(logs)
        information = self._penalty + self.past.information(weights)
        pull = self.past.transposed(weights * (response - logs))
        for bends in self._bends:
            pull -= bends.transposed(bends.values(coefficients))
        for limit in limits:
            excess = limit.excess(coefficients)
            information += limit.slopes.information(_STIFFNESS * (excess != 0))
            pull -= limit.slopes.transposed(_STIFFNESS * excess)
        return information, pull

    def _minimise(
        self, observed: WeightedLogRates, limits: Sequence[SlopeLimits], coefficients: Floats, settled: int
    ) -> Floats:
        """Newton's method on the coefficients of all but the first ``settled`` year splines."""
        cost = self._cost(observed, limits, coefficients)
        for _ in range(_MOST_STEPS):
            information, pull = self._derivatives(observed, limits, coefficients)
            step = solve_banded(information, pull, settled)
            if np.vdot(step, pull) < _TOLERANCE:
                return coefficients
            step /= max(np.abs(self.past.values(step)).max() / _LONGEST_STEP, 1)
            for length in _LENGTHS:
                if (reached := self._cost(observed, limits, coefficients + length * step)) < cost:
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
    observed, splines = WeightedLogRates.of(train), ConstrainedSplines(train, 0, penalties)
    if observed.deaths is None:
        warnings.warn(f"note: {RATES_ONLY}", stacklevel=1)
    return splines.past.values(splines.fit(observed, observed.logs))
