"""Principal components of log rates."""

from dataclasses import dataclass

import numpy as np

from mortbench_plugins._arrays import Floats

_ROUNDING = 1e-9  # a singular value of log rates below this is rounding error
_LEAST_SUM = 1e-3  # of a unit pattern that can still be scaled to sum to 1


@dataclass(frozen=True)
class Components:
    """``level`` is ``[age]``, ``patterns`` ``[age, term]``, ``scores`` ``[term, year]`` and ``percent`` ``[term]``."""

    level: Floats
    patterns: Floats
    scores: Floats
    percent: Floats

    @property
    def logs(self) -> Floats:
        return self.level[:, None] + self.patterns @ self.scores

    @property
    def free_parameters(self) -> int:
        """A level for each age, and a matrix of this rank whose rows are centred."""
        ages, (terms, years) = len(self.level), self.scores.shape
        return int(ages + terms * (ages + years - 1 - terms))


def principal_components(
    logs: Floats, terms: int, *, weights: Floats | None = None, level: Floats | None = None
) -> Components:
    """Up to ``terms`` patterns of unit length: no more than the data hold, but always one.

    ``weights`` multiply each year's curve in finding the level and the patterns. Every year gets its scores.
    """
    if level is None:
        level = np.average(logs, axis=1, weights=weights)
    centred = logs - level[:, None]
    weighted = centred if weights is None else centred * (weights / weights.max())
    left, singular, _ = np.linalg.svd(weighted, full_matrices=False)
    kept = min(terms, int((singular > _ROUNDING).sum()))
    if not kept:
        flat = np.full((len(level), 1), len(level) ** -0.5)
        return Components(level, flat, np.zeros((1, logs.shape[1])), np.zeros(1))
    patterns = left[:, :kept] * np.where(left[:, :kept].sum(axis=0) < 0, -1, 1)
    return Components(level, patterns, patterns.T @ centred, 100 * singular[:kept] ** 2 / (singular @ singular))


def lee_carter_components(logs: Floats, terms: int = 1) -> Components:
    """Principal components whose first pattern sums to 1, unless its signs cancel."""
    found = principal_components(logs, terms)
    total = found.patterns[:, 0].sum()
    if total > _LEAST_SUM:
        found.patterns[:, 0] /= total
        found.scores[0] *= total
    return found
