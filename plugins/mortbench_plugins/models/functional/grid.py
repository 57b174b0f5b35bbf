"""The numerical integration of R's demography, for users who need its very numbers."""

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._bilinear.components import Components

_POINTS = 500


def _resampled(columns: Floats, points: int) -> Floats:
    given, wanted = np.linspace(0, 1, len(columns)), np.linspace(0, 1, points)
    return np.column_stack([np.interp(wanted, given, column) for column in columns.T])


def _root_step(ages: int) -> float:
    return float(np.sqrt((ages - 1) / (_POINTS - 1)))


def to_grid(curves: Floats) -> Floats:
    """The curves on a fine grid, scaled so that a sum of products over it is an integral over age."""
    from scipy.interpolate import CubicSpline

    fine: Floats = CubicSpline(np.linspace(0, 1, len(curves)), curves)(np.linspace(0, 1, _POINTS))
    return fine * _root_step(len(curves))


def from_grid(found: Components, curves: Floats) -> Components:
    """Components of ``to_grid(curves)``, back on the ages.

    Patterns have unit length as sums, but scores are integrals, in which the end ages count half. So the scores shrink.
    """
    fine, ages = to_grid(curves) - found.level[:, None], len(curves)
    patterns = _resampled(found.patterns, ages)
    patterns /= np.linalg.norm(patterns, axis=0)
    scores = _resampled(patterns, _POINTS).T @ fine * _root_step(ages)
    return Components(_resampled(found.level[:, None], ages)[:, 0] / _root_step(ages), patterns, scores, found.percent)
