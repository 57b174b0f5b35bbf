"""Least squares on products of age splines and year splines, whose normal equations are a band matrix."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from mortbench_plugins._arrays import Floats

_OVERLAP = 4  # cubic splines this many apart share no point


@dataclass(frozen=True)
class Grid:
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


def solve(information: Floats, right: Floats, settled: int = 0) -> Floats:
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
