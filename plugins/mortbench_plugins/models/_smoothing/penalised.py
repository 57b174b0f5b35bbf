"""Penalised scoring, with Fellner and Schall's update of the penalties towards their restricted likelihood."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._smoothing.observations import Observations

_ITERATIONS = 200
_TOLERANCE = 0.01  # on each log rate's move, in standard errors of its cell
_LONGEST_STEP = 2.0
_TINY = 1e-100
_PENALTY_RANGE = (1e-9, 1e9)  # relative to the largest weight
RATES_ONLY = "the data are rates only, so they were smoothed by weighted least squares, not Poisson likelihood"


class SplineGrid(Protocol):
    """Splines for a grid ``[age, year]``, in blocks that share no coefficient and have their own penalties."""

    @property
    def roughness(self) -> Floats:
        """The diagonal of each penalty, ``[penalty, coefficient]``."""

    def information(self, weights: Floats) -> Floats:
        """X'WX, ``[block, coefficient, coefficient]``."""

    def transposed(self, grid: Floats) -> Floats:
        """X' times a grid, ``[block, coefficient]``."""

    def totals(self, grid: Floats) -> Floats:
        """A grid's sum over each block."""

    def values(self, coefficients: Floats) -> Floats:
        """The grid that these coefficients give."""


@dataclass(frozen=True)
class Smooth:
    """``roots`` holds each block's R, where R'R is the covariance of its coefficients."""

    logs: Floats
    residuals: Floats
    weights: Floats
    coefficients: Floats
    roots: Floats
    converged: bool
    notes: tuple[str, ...]


def _inverse_roots(matrices: Floats) -> Floats:
    from scipy.linalg.lapack import dtrtri

    return np.array([dtrtri(lower, lower=1)[0] for lower in np.linalg.cholesky(matrices)])


def _scatter(
    previous: Floats, deviances: Floats, precisions: Floats, freedom: Floats, grid_splines: SplineGrid
) -> Floats:
    """A Newton step to the variance that each block's log rates have beyond their noise.

    It adds to the noise. As a multiple, the misfit of the best-observed ages would discount the others to nothing.
    """
    damping = 1 / (1 + previous * precisions)
    misfit = grid_splines.totals(deviances * damping)
    slope = np.maximum(grid_splines.totals(deviances * precisions * damping**2), _TINY)
    return np.maximum(previous + (misfit - freedom) * misfit / freedom / slope, 0)


def smooth(observations: Observations, grid_splines: SplineGrid) -> Smooth:
    """Fit the splines and their penalties together."""
    logs, roughness = observations.logs, grid_splines.roughness
    cells, diagonal = grid_splines.totals(observations.known), np.arange(roughness.shape[1])
    least, most = observations.linearised(logs)[0].max() * np.array(_PENALTY_RANGE)
    penalties = np.full((len(cells), len(roughness)), np.clip(10.0, least, most))
    scatter = np.zeros(len(cells))
    for iteration in range(_ITERATIONS):
        precisions, response = observations.linearised(logs)
        weights = precisions / (1 + scatter * precisions)
        ridge, information = penalties @ roughness, grid_splines.information(weights)
        information[:, diagonal, diagonal] += ridge
        roots = _inverse_roots(information)
        coefficients = (roots.mT @ (roots @ grid_splines.transposed(weights * response)[..., None]))[..., 0]
        move = grid_splines.values(coefficients) - logs
        logs = logs + np.clip(move, -_LONGEST_STEP, _LONGEST_STEP)
        if converged := bool((np.abs(move) * np.sqrt(np.maximum(weights, 1))).max() < _TOLERANCE):
            break
        variances = np.einsum("bij,bij->bj", roots, roots)
        freedom = np.maximum(cells - (1 - ridge * variances).sum(axis=1), 1)
        share = 5 / (5 + iteration)  # whole steps can swing to and fro with the penalties for ever
        scatter += share * (
            _scatter(scatter, observations.deviances(logs), precisions, freedom, grid_splines) - scatter
        )
        explained = np.divide(1 - ridge * variances, ridge, out=np.zeros_like(ridge), where=ridge > 0) @ roughness.T
        wiggle = np.maximum(coefficients**2 @ roughness.T, _TINY)
        penalties = np.clip(penalties * np.maximum(explained / wiggle, 0.01), least, most)
    notes = (RATES_ONLY,) if observations.deaths is None else ()
    return Smooth(logs, response - logs, weights, coefficients, roots, converged, notes)
