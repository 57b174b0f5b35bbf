"""Each year's log rates smoothed over age on their own, and made to rise at old ages."""

from dataclasses import replace

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._smoothing.bases import Basis, age_basis, starts_with_infants
from mortbench_plugins.models._smoothing.observations import Observations
from mortbench_plugins.models._smoothing.penalised import Smooth, smooth
from mortbench_plugins.models._smoothing.surface import smooth_surface

_AGE_SPLINES = 30
_PRIOR_DEATHS = 0.25


class YearlySplines:
    """The same age splines in every year, each year a block."""

    def __init__(self, ages: Basis) -> None:
        self._ages, self._products = ages.matrix, ages.products()
        self.roughness = ages.roughness[None]

    def information(self, weights: Floats) -> Floats:
        size = self._ages.shape[1]
        return (weights.T @ self._products).reshape(-1, size, size)

    def transposed(self, grid: Floats) -> Floats:
        return grid.T @ self._ages

    def totals(self, grid: Floats) -> Floats:
        totals: Floats = grid.sum(axis=0)
        return totals

    def values(self, coefficients: Floats) -> Floats:
        return self._ages @ coefficients.T


def _rising(coefficients: Floats, root: Floats, rises: Floats) -> Floats:
    """The best coefficients with ``rises @ coefficients >= 0``. The dual problem is non-negative least squares."""
    from scipy.optimize import nnls

    directions = root @ rises.T
    multipliers, _ = nnls(directions, -np.linalg.solve(root.T, coefficients), maxiter=100 * len(rises))
    moved: Floats = coefficients + root.T @ (directions @ multipliers)
    return moved


def _with_other_years(train: mb.Surface) -> Observations:
    """The observations, with help from the two-dimensional smooth where a year's own cells say too little."""
    seen = Observations.of(train)
    known = seen.known > 0
    missing = ~known & known.any(axis=1, keepdims=True)
    has_zeros = seen.deaths is not None and (train.rates == 0).any()
    if not (has_zeros or missing.any()):
        return seen
    logs = smooth_surface(train).logs
    # A year that lacks its oldest or youngest ages would have its curve carried on through them as a straight line.
    scale = np.where(missing, np.where(known, seen.scale, np.inf).min(axis=1, keepdims=True), seen.scale)
    if seen.deaths is None:
        return replace(seen, logs=np.where(missing, logs, seen.logs), scale=scale)
    # A year in which no child died says little of their rates, and its curve would plunge.
    prior = _PRIOR_DEATHS if has_zeros else 0.0
    deaths = np.where(missing, scale * np.exp(logs), seen.deaths)
    return replace(seen, deaths=deaths + prior, scale=scale + prior / np.exp(logs))


def smooth_curves(train: mb.Surface, rising_from: int) -> Smooth:
    """The smoothed log rates, which do not fall from one age to the next from ``rising_from`` on."""
    basis = age_basis(train, _AGE_SPLINES)
    found = smooth(_with_other_years(train), YearlySplines(basis))
    logs, coefficients = found.logs.copy(), found.coefficients.copy()
    rises = np.diff(basis.matrix[train.ages >= max(rising_from, 1)], axis=0)
    for year in np.flatnonzero((rises @ coefficients.T < 0).any(axis=0)):
        coefficients[year] = _rising(coefficients[year], found.roots[year], rises)
        logs[:, year] = basis.matrix @ coefficients[year]
    # Where nothing smooths a cell, a zero stands for what it does in every other model.
    unsmoothed = len(logs) if not basis.roughness.any() else int(starts_with_infants(train))
    alone = (np.arange(len(logs)) < unsmoothed) & (train.ages < max(rising_from, 1))
    logs[alone] = train.log_rates[alone]
    return replace(found, logs=logs, coefficients=coefficients)
