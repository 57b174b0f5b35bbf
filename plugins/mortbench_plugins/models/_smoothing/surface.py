"""Two-dimensional P-splines over age and year, by array arithmetic: the design matrix is never formed."""

from dataclasses import replace

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._smoothing.bases import Basis, age_basis, spline_basis
from mortbench_plugins.models._smoothing.observations import Observations
from mortbench_plugins.models._smoothing.penalised import Smooth, smooth

_AGE_SPLINES = 22
_MOST_YEAR_SPLINES = 20
_PERIODS_BETWEEN_KNOTS = 5
_LEAST_SHARE = 0.01  # of half a death in all the years together


class TensorSplines:
    """Every product of an age spline and a year spline, as one block with a penalty along each axis."""

    def __init__(self, ages: Basis, years: Basis) -> None:
        self._ages, self._years = ages.matrix, years.matrix
        self._products = ages.products().T, years.products()
        self._shape = len(ages.roughness), len(years.roughness)
        self.roughness = np.array(np.meshgrid(ages.roughness, years.roughness, indexing="ij")).reshape(2, -1)

    def information(self, weights: Floats) -> Floats:
        rows, columns = self._shape
        sums = (self._products[0] @ (weights @ self._products[1])).reshape(rows, rows, columns, columns)
        return sums.transpose(0, 2, 1, 3).reshape(1, rows * columns, rows * columns)

    def transposed(self, grid: Floats) -> Floats:
        return (self._ages.T @ grid @ self._years).reshape(1, -1)

    def totals(self, grid: Floats) -> Floats:
        return np.atleast_1d(grid.sum())

    def values(self, coefficients: Floats) -> Floats:
        return self._ages @ coefficients.reshape(self._shape) @ self._years.T


def smooth_surface(train: mb.Surface) -> Smooth:
    """The log rates smoothed along both axes at once."""
    size = min(len(train.years) // _PERIODS_BETWEEN_KNOTS + 4, _MOST_YEAR_SPLINES)
    grid_splines = TensorSplines(age_basis(train, _AGE_SPLINES), spline_basis(train.years.astype(float), size))
    found = smooth(Observations.of(train), grid_splines)
    # Beside a run of ages with no deaths the splines carry on downhill, and counts of zero never stop them.
    return replace(found, logs=np.maximum(found.logs, np.log(_LEAST_SHARE * train.zero_rates / len(train.years))))
