"""P-splines over age and year with given penalties, whose future slopes can be held within limits.

A spline overlaps only its neighbours in time, so the normal equations are solved as a band matrix.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, Integers, central_ages, minimise_by_newton
from mortbench_plugins.models._smoothing import (
    RATES_ONLY,
    WeightedLogRates,
    cubic_splines,
    second_differences,
    starts_with_infants,
    with_own_coefficients,
)

_BETWEEN_KNOTS = 5  # years of age, and calendar years
_OVERLAP = 4  # Cubic splines that are this many apart share no point.
_INFANT_SHARE = 0.1  # Infants get this share of the penalty over years, as no other age helps them to follow a turn.
_PENALTY_RANGE = (1e-3, 1e8)
_STIFFNESS = 1e4  # the penalty on the square of a slope's excess over its limit

_MOST_STEPS = 200
_LENGTHS = [0.5**power for power in range(30)]  # the shares of a step that the line search tries
_LONGEST_STEP = 3.0  # in any log rate
_TOLERANCE = 1e-6  # on what a step would take off the penalised deviance


@dataclass(frozen=True)
class SplineMap:
    """A linear map from coefficients ``[age spline, year spline]`` to a grid, such as log rates or their slopes."""

    ages: Floats
    years: Floats

    def values(self, coefficients: Floats) -> Floats:
        """The grid that these coefficients give."""
        return self.ages @ coefficients @ self.years.T

    def transposed(self, grid: Floats) -> Floats:
        """X' times a grid, in the shape of the coefficients."""
        return self.ages.T @ grid @ self.years

    @cached_property
    def _products(self) -> tuple[Floats, Floats]:
        """Each age's products of two age splines, and each year's products of a year spline with its next few."""
        padded, size = np.pad(self.years, ((0, 0), (0, _OVERLAP))), self.years.shape[1]
        by_year = np.concatenate([self.years * padded[:, lag : lag + size] for lag in range(_OVERLAP)], axis=1)
        by_age = self.ages[:, :, None] * self.ages[:, None, :]
        return by_age.reshape(len(self.ages), self.ages.shape[1] ** 2).T.copy(), by_year

    def information(self, weights: Floats) -> Floats:
        """The blocks of X'WX on and below its diagonal, ``[age spline x age spline, lag x year spline]``."""
        by_age, by_year = self._products
        return by_age @ (weights @ by_year)


@lru_cache(maxsize=16)
def _band_places(ages: int, years: int) -> tuple[Integers, Integers]:
    """Which entries of the blocks lie in the lower triangle, and where LAPACK's band storage has them."""
    row, column, lag, year = np.indices((ages, ages, _OVERLAP, years)).reshape(4, -1)
    below = lag * ages + row - column
    kept = np.flatnonzero(below >= 0)
    return kept, ((year * ages + column) * _OVERLAP * ages + below)[kept]


def solve_banded(information: Floats, right: Floats, fixed: int = 0) -> Floats:
    """Solve ``information @ x = right`` for coefficients, holding those of the first ``fixed`` year splines at zero."""
    from scipy.linalg import solveh_banded

    ages, years = right.shape
    kept, places = _band_places(ages, years)
    band = np.zeros((ages * years, _OVERLAP * ages))
    band.ravel()[places] = information.ravel()[kept]
    band[:, 0] += 1e-12 * band[:, 0] + 1e-12  # This ridge settles the splines of an axis that has one point.
    free = band[fixed * ages :].T
    found = solveh_banded(free[: free.shape[1]], right[:, fixed:].T.ravel(), lower=True, check_finite=False)
    return np.pad(found.reshape(-1, ages).T, ((0, 0), (fixed, 0)))


@dataclass(frozen=True)
class SlopeLimits:
    """Limits on some slopes, which cost nothing between ``low`` and ``high`` and are heavily penalised beyond."""

    slopes: SplineMap
    low: Floats
    high: Floats

    def excess(self, coefficients: Floats) -> Floats:
        """How far each slope lies outside its limits."""
        slopes = self.slopes.values(coefficients)
        return slopes - np.clip(slopes, self.low, self.high)


class ConstrainedSplines:
    """Splines with a knot every five ages and years, over the training years and some periods after them."""

    def __init__(self, train: mb.Surface, periods_ahead: int, penalties: tuple[float, float]) -> None:
        ages, apart = central_ages(train), int(starts_with_infants(train) and len(train.ages) > 1)
        by_age = with_own_coefficients(cubic_splines((ages[apart:] - ages[-1]) / _BETWEEN_KNOTS), apart)
        origin, known = float(train.years[-1]), len(train.years)
        years = np.append(train.years, origin + train.period * np.arange(1, periods_ahead + 1))
        spacing = train.period * max(round(_BETWEEN_KNOTS / train.period), 1)
        by_year = cubic_splines((years - origin) / spacing)
        self.past, self.future = SplineMap(by_age, by_year[:known]), SplineMap(by_age, by_year[known:])
        self.future_age_slopes = SplineMap(np.diff(by_age, axis=0) / np.diff(ages)[:, None], by_year[known:])
        self.future_year_slopes = SplineMap(by_age, np.diff(by_year[known - 1 :], axis=0) / train.period)
        rows, columns = by_age.shape[1], by_year.shape[1]
        over_years = np.where(np.arange(rows) < apart, _INFANT_SHARE, 1.0) * penalties[1]
        self._roughness = [
            SplineMap(np.sqrt(penalties[0]) * second_differences(rows)[apart:], np.eye(columns)),
            SplineMap(np.diag(np.sqrt(over_years)), second_differences(columns)),
        ]
        self._penalty = sum(each.information(np.ones((len(each.ages), len(each.years)))) for each in self._roughness)

    def fit(self, observed: WeightedLogRates, start: Floats, limits: Sequence[SlopeLimits] = ()) -> Floats:
        """The best coefficients ``[age spline, year spline]``, searched for from these log rates of the past."""
        weights = observed.linearised(start)[0]
        guess = solve_banded(self._penalty + self.past.information(weights), self.past.transposed(weights * start))
        return self._minimise(observed, limits, guess, fixed=0)

    def continued(self, observed: WeightedLogRates, known: Floats, limits: Sequence[SlopeLimits]) -> Floats:
        """The best coefficients that agree with ones fitted over fewer periods ahead."""
        steps = np.arange(1, self.past.years.shape[1] - known.shape[1] + 1)
        straight = known[:, -1:] + (known[:, -1:] - known[:, -2:-1]) * steps
        return self._minimise(observed, limits, np.hstack([known, straight]), fixed=known.shape[1])

    def _minimise(self, observed: WeightedLogRates, limits: Sequence[SlopeLimits], start: Floats, fixed: int) -> Floats:
        """The best coefficients, with those of the first ``fixed`` year splines held as they are in ``start``."""

        def cost(coefficients: Floats) -> float:
            misfit = observed.deviances(self.past.values(coefficients)).sum()
            roughness = sum((each.values(coefficients) ** 2).sum() for each in self._roughness)
            excess = sum((each.excess(coefficients) ** 2).sum() for each in limits)
            return float(misfit + roughness + _STIFFNESS * excess)

        def newton_step(coefficients: Floats, _: float) -> Floats | None:
            logs = self.past.values(coefficients)
            weights, response = observed.linearised(logs)
            # These become half the cost's curvature, and minus half its gradient.
            information = self._penalty + self.past.information(weights)
            pull = self.past.transposed(weights * (response - logs))
            for roughness in self._roughness:
                pull -= roughness.transposed(roughness.values(coefficients))
            for limit in limits:
                excess = limit.excess(coefficients)
                information += limit.slopes.information(_STIFFNESS * (excess != 0))
                pull -= limit.slopes.transposed(_STIFFNESS * excess)
            step = solve_banded(information, pull, fixed)
            if np.vdot(step, pull) < _TOLERANCE:
                return None
            return step / max(float(np.abs(self.past.values(step)).max()) / _LONGEST_STEP, 1)

        best, ending = minimise_by_newton(cost, newton_step, start, lengths=_LENGTHS, most_steps=_MOST_STEPS)
        if ending == "out of steps":  # A search that stalls has nothing but rounding left to gain.
            warnings.warn("the splines did not converge; give larger penalties", stacklevel=1)
        return best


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
