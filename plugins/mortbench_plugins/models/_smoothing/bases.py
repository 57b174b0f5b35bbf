"""Cubic B-spline bases, rotated so that the second-difference penalty is diagonal."""

from dataclasses import dataclass

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._ages import central_ages

_FEWEST_POINTS = 4
_AGE_POWER = 0.4  # spreads out childhood, where the curve bends most


@dataclass(frozen=True)
class Basis:
    """``matrix`` is ``[point, function]``, and ``roughness`` the penalty on each squared coefficient."""

    matrix: Floats
    roughness: Floats

    def products(self) -> Floats:
        """Each point's products of two functions, ``[point, function x function]``."""
        return (self.matrix[:, :, None] * self.matrix[:, None, :]).reshape(len(self.matrix), -1)


def spline_basis(points: Floats, size: int) -> Basis:
    """``size`` splines on even knots. Too few points to smooth get a free value each."""
    if len(points) < _FEWEST_POINTS:
        return Basis(np.eye(len(points)), np.zeros(len(points)))
    from scipy.interpolate import BSpline

    scaled = (points - points[0]) / (points[-1] - points[0]) * (size - 3)
    splines = BSpline.design_matrix(scaled, np.arange(-3.0, size + 1), 3).toarray()
    differences = np.diff(np.eye(size), 2, axis=0)
    roughness, rotation = np.linalg.eigh(differences.T @ differences)
    roughness[:2] = 0  # straight lines, exactly
    return Basis(splines @ rotation, roughness)


def derivatives(points: Floats, order: int) -> Floats:
    """Differences of values at these points, scaled so that their squares add up to a squared derivative's integral."""
    matrix, spacing = np.eye(len(points)), np.ones(len(points))
    for step in range(1, order + 1):
        spacing = (points[step:] - points[:-step]) / step
        matrix = np.diff(matrix, axis=0) / spacing[:, None]
    return np.asarray(matrix * np.sqrt(spacing)[:, None])


def starts_with_infants(train: mb.Surface) -> bool:
    """Whether the first group holds the first year of life, whose rate no smooth curve through the others reaches."""
    return bool(train.ages[0] == 0)


def age_basis(train: mb.Surface, most: int) -> Basis:
    """Splines in a power of each group's middle age, and a coefficient of its own for the infants' group."""
    apart = int(starts_with_infants(train))
    points = central_ages(train)[apart:] ** _AGE_POWER
    rest = spline_basis(points, min(most, len(points) + 4))
    matrix = np.pad(rest.matrix, ((apart, 0), (apart, 0)))
    matrix[:apart, :apart] = 1
    return Basis(matrix, np.pad(rest.roughness, (apart, 0)))
