"""Penalties on the roughness of a linear model's parameters, and the fit under them."""

from dataclasses import dataclass, replace

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._smoothing.bases import derivatives
from mortbench_plugins.models.gapc._information import full_information
from mortbench_plugins.models.gapc._layout import ParameterLayout, Vector
from mortbench_plugins.models.gapc._likelihoods import Likelihood, Point
from mortbench_plugins.models.gapc._solver import Solution

_MOST_STEPS = 50
_LENGTHS = 0.4 ** np.arange(12)
_TOLERANCE = 1e-9  # of the penalised deviance
_RIDGE = 1e-11  # of the diagonal: settles what neither data, penalties nor constraints do


@dataclass(frozen=True)
class Penalty:
    """``weight`` times the squared differences of one ``order`` in a vector, at the places from ``start`` on."""

    vector: Vector
    order: int
    weight: float
    start: float = -np.inf


@dataclass(frozen=True)
class Roughness:
    """Penalties that add ``|root @ parameters|²`` to the deviance."""

    layout: ParameterLayout
    root: Floats

    @classmethod
    def of(cls, layout: ParameterLayout, penalties: list[Penalty]) -> "Roughness":
        blocks = []
        for penalty in penalties:
            places = layout.cells.labels[penalty.vector.axis]
            smoothed = places >= penalty.start
            differences = derivatives(places[smoothed], penalty.order)
            block = np.zeros((len(differences), layout.size))
            block[:, penalty.vector.span][:, smoothed] = np.sqrt(penalty.weight) * differences
            blocks.append(block)
        return cls(layout, np.concatenate(blocks))

    def _cost(self, parameters: Floats, point: Point) -> float:
        return point.deviance + float(np.sum((self.root @ parameters) ** 2))

    def maximise(self, likelihood: Likelihood, start: Solution) -> Solution:
        """Newton's method on the penalised deviance, from a solution that meets the zero sums."""
        layout, parameters = self.layout, start.parameters
        slopes, stiffness = layout.slopes(parameters), self.root.T @ self.root
        point = likelihood.at(layout.predictor(parameters))
        for _ in range(_MOST_STEPS):
            cost = self._cost(parameters, point)
            gradient = layout.gradient(slopes, point.scores) - self.root.T @ (self.root @ parameters)
            step = constrained_solve(layout, full_information(layout, slopes, point.weights) + stiffness, gradient)
            if gradient @ step < _TOLERANCE * cost + 1e-14 * point.weights.sum():
                return replace(start, parameters=parameters, point=point, converged=True)
            for length in _LENGTHS:
                trial = parameters + length * step
                if self._cost(trial, reached := likelihood.at(layout.predictor(trial))) < cost:
                    parameters, point = trial, reached
                    break
            else:
                break
        return replace(start, parameters=parameters, point=point, converged=False)

    def effective_parameters(self, solution: Solution) -> float:
        """The trace of the hat matrix."""
        information = full_information(self.layout, self.layout.slopes(solution.parameters), solution.point.weights)
        return float(np.trace(constrained_solve(self.layout, information + self.root.T @ self.root, information)))


def constrained_solve(layout: ParameterLayout, matrix: Floats, right: Floats) -> Floats:
    """The inverse of an information matrix among the moves that keep every zero sum, times ``right``."""
    from scipy.linalg import cho_factor, cho_solve

    sums = layout.zero_sums
    # Any stiffness along the zero sums leaves the answer as it is, and makes the matrix definite.
    definite = matrix + (sums.T * (sums**2 @ matrix.diagonal())) @ sums
    definite[np.diag_indices_from(definite)] *= 1 + _RIDGE
    factor = cho_factor(definite, check_finite=False)
    free, moves = cho_solve(factor, right, check_finite=False), cho_solve(factor, sums.T, check_finite=False)
    return np.asarray(free - moves @ np.linalg.solve(sums @ moves, sums @ free))
