"""Smoothing log rates by penalised B-splines (P-splines), with the penalties chosen from the data."""

from dataclasses import dataclass, replace

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, central_ages, poisson_deviance

RATES_ONLY = "the data are rates only, so they were smoothed by weighted least squares, not Poisson likelihood"

_WEIGHT_OF_MISSING = 1e-4  # on a missing cell's filled-in value: just enough to settle a curve that has no data
_LEAST_VARIANCE = 1e-6
_NEIGHBOURS = 2  # ages on each side, over which an age's noise is averaged

_FEWEST_POINTS = 4  # that can be smoothed
_AGE_POWER = 0.4  # Splines in this power of age lie closer together in childhood, where the curve bends most.
_AGE_SPLINES = 22
_MOST_YEAR_SPLINES = 20
_PERIODS_BETWEEN_KNOTS = 5
_LEAST_SHARE = 0.01  # the lowest smoothed rate, as a share of half a death in all the years together

_ITERATIONS = 200
_TOLERANCE = 0.01  # on each log rate's move, in standard errors of its cell
_LONGEST_STEP = 2.0  # in any log rate
_PENALTY_RANGE = (1e-9, 1e9)  # relative to the largest weight
_TINY = 1e-100


def _noise_variance(logs: Floats) -> Floats:
    """The variance of each age's noise, from differences over years and ages, which remove trends and yearly shocks."""
    changes = np.diff(logs, axis=1)
    if len(logs) == 1:
        return np.full(1, changes.var() / 2)
    between = (np.diff(changes, axis=0) ** 2).mean(axis=1) / 4
    padded = np.pad(between, _NEIGHBOURS, mode="edge")
    return np.convolve(padded, np.full(2 * _NEIGHBOURS, 0.5 / _NEIGHBOURS), "valid")


@dataclass(frozen=True)
class WeightedLogRates:
    """A surface's log rates, with how much each cell says about its own.

    With counts that follows from the Poisson likelihood. With rates alone ``deaths`` is None, and the weights come from
    how far the rates scatter.
    """

    logs: Floats
    known: Floats
    """1 for a cell with data, and 0 for a missing one."""
    deaths: Floats | None
    scale: Floats
    """The exposures if there are counts, and otherwise the weights themselves."""

    @classmethod
    def of(cls, train: mb.Surface) -> "WeightedLogRates":
        """The log rates of a surface. A missing cell gets a tiny weight on its filled-in value."""
        logs, known = train.log_rates, np.isfinite(train.rates)
        if train.exposures is None:
            variance = np.maximum(_noise_variance(logs), _LEAST_VARIANCE)
            return cls(logs, known.astype(float), None, np.where(known, 1 / variance[:, None], _WEIGHT_OF_MISSING))
        known &= train.exposures > 0
        # An age with no deaths at all would sink without limit, so each zero gets half a death over the count of years.
        rates = np.exp(logs) / np.where(known & (train.rates == 0), len(train.years), 1)
        exposures = np.where(known, train.exposures, _WEIGHT_OF_MISSING / rates)
        return cls(logs, known.astype(float), rates * exposures, exposures)

    def linearised(self, logs: Floats) -> tuple[Floats, Floats]:
        """The weights and the working response about these log rates."""
        if self.deaths is None:
            return self.scale, self.logs
        expected = self.scale * np.exp(logs)
        return expected, logs + self.deaths / expected - 1

    def deviances(self, logs: Floats) -> Floats:
        """Each cell's misfit, about 1 on average where there is only the expected noise."""
        if self.deaths is None:
            return self.scale * (self.logs - logs) ** 2
        return poisson_deviance(self.deaths, self.scale * np.exp(logs))


@dataclass(frozen=True)
class Basis:
    """Splines that are rotated so that the penalty on second differences is diagonal.

    ``matrix`` is ``[point, function]``, and ``roughness`` is the penalty on each squared coefficient.
    """

    matrix: Floats
    roughness: Floats

    def products(self) -> Floats:
        """Each point's products of two functions, ``[point, function x function]``."""
        return (self.matrix[:, :, None] * self.matrix[:, None, :]).reshape(len(self.matrix), -1)


def cubic_splines(positions: Floats) -> Floats:
    """Cubic B-splines ``[position, spline]`` with a knot at every whole number. The positions must rise."""
    from scipy.interpolate import BSpline

    first = np.floor(positions[0])
    last = max(np.ceil(positions[-1]), first + 1)
    return np.asarray(BSpline.design_matrix(positions, np.arange(first - 3, last + 4), 3).toarray())


def second_differences(size: int) -> Floats:
    """The matrix that takes ``size`` coefficients to their second differences, which a P-spline penalises."""
    return np.diff(np.eye(size), 2, axis=0)


def with_own_coefficients(splines: Floats, count: int) -> Floats:
    """The splines ``[point, spline]`` with ``count`` more points in front, each with a coefficient of its own."""
    matrix = np.pad(splines, ((count, 0), (count, 0)))
    matrix[:count, :count] = np.eye(count)
    return matrix


def spline_basis(points: Floats, size: int) -> Basis:
    """``size`` splines on even knots. If the points are too few to smooth, each gets a free value instead."""
    if len(points) < _FEWEST_POINTS:
        return Basis(np.eye(len(points)), np.zeros(len(points)))
    splines = cubic_splines((points - points[0]) / (points[-1] - points[0]) * (size - 3))
    differences = second_differences(size)
    roughness, rotation = np.linalg.eigh(differences.T @ differences)
    roughness[:2] = 0  # Straight lines have no penalty, whatever the rounding.
    return Basis(splines @ rotation, roughness)


def starts_with_infants(train: mb.Surface) -> bool:
    """Whether the first group holds the first year of life, whose rate no smooth curve through the others reaches."""
    return bool(train.ages[0] == 0)


def age_basis(train: mb.Surface, most: int) -> Basis:
    """Splines in a power of each group's middle age, and a coefficient of its own for the infants' group."""
    apart = int(starts_with_infants(train))
    points = central_ages(train)[apart:] ** _AGE_POWER
    rest = spline_basis(points, min(most, len(points) + 4))
    return Basis(with_own_coefficients(rest.matrix, apart), np.pad(rest.roughness, (apart, 0)))


class TensorSplines:
    """Every product of an age spline and a year spline, as one block of coefficients with a penalty along each axis.

    It works on one axis at a time, so the design matrix X is never formed. ``roughness`` is the diagonal of each
    penalty, ``[penalty, coefficient]``.
    """

    def __init__(self, ages: Basis, years: Basis) -> None:
        self._ages, self._years = ages.matrix, years.matrix
        self._products = ages.products().T, years.products()
        self._shape = len(ages.roughness), len(years.roughness)
        self.roughness = np.array(np.meshgrid(ages.roughness, years.roughness, indexing="ij")).reshape(2, -1)

    def information(self, weights: Floats) -> Floats:
        """X'WX, ``[block, coefficient, coefficient]``."""
        rows, columns = self._shape
        sums = (self._products[0] @ (weights @ self._products[1])).reshape(rows, rows, columns, columns)
        return sums.transpose(0, 2, 1, 3).reshape(1, rows * columns, rows * columns)

    def transposed(self, grid: Floats) -> Floats:
        """X' times a grid, ``[block, coefficient]``."""
        return (self._ages.T @ grid @ self._years).reshape(1, -1)

    def totals(self, grid: Floats) -> Floats:
        """A grid's sum over each block."""
        return np.atleast_1d(grid.sum())

    def values(self, coefficients: Floats) -> Floats:
        """The grid ``[age, year]`` that these coefficients give."""
        return self._ages @ coefficients.reshape(self._shape) @ self._years.T


class YearlySplines:
    """As `TensorSplines`, but each year is a block of its own, with the same age splines and its own penalty."""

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


SplineGrid = TensorSplines | YearlySplines


@dataclass(frozen=True)
class SmoothFit:
    """Smoothed log rates ``[age, year]``, with the residuals and weights of the last iteration.

    ``coefficients`` has a row for each block. ``roots`` holds each block's R, where R'R is the covariance of its
    coefficients.
    """

    logs: Floats
    residuals: Floats
    weights: Floats
    coefficients: Floats
    roots: Floats
    converged: bool
    notes: tuple[str, ...]


def _inverse_roots(matrices: Floats) -> Floats:
    """The inverse of each matrix's lower Cholesky factor."""
    from scipy.linalg.lapack import dtrtri

    return np.array([dtrtri(lower, lower=1)[0] for lower in np.linalg.cholesky(matrices)])


def _overdispersion(
    previous: Floats, deviances: Floats, precisions: Floats, freedom: Floats, grid_splines: SplineGrid
) -> Floats:
    """A Newton step towards the variance that each block's log rates have beyond their sampling noise.

    This variance is added to the noise. If it multiplied the noise, the misfit of the best-observed ages would discount
    all the other ages to nothing.
    """
    damping = 1 / (1 + previous * precisions)
    misfit = grid_splines.totals(deviances * damping)
    slope = np.maximum(grid_splines.totals(deviances * precisions * damping**2), _TINY)
    return np.maximum(previous + (misfit - freedom) * misfit / freedom / slope, 0)


def smooth(observations: WeightedLogRates, grid_splines: SplineGrid) -> SmoothFit:
    """Fit the splines and their penalties together.

    Each iteration is a step of penalised scoring, followed by Fellner and Schall's update of the penalties towards
    their restricted likelihood.
    """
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
        share = 5 / (5 + iteration)  # Whole steps could swing to and fro with the penalties for ever.
        target = _overdispersion(scatter, observations.deviances(logs), precisions, freedom, grid_splines)
        scatter += share * (target - scatter)
        explained = np.divide(1 - ridge * variances, ridge, out=np.zeros_like(ridge), where=ridge > 0) @ roughness.T
        wiggle = np.maximum(coefficients**2 @ roughness.T, _TINY)
        penalties = np.clip(penalties * np.maximum(explained / wiggle, 0.01), least, most)
    notes = (RATES_ONLY,) if observations.deaths is None else ()
    return SmoothFit(logs, response - logs, weights, coefficients, roots, converged, notes)


def smooth_surface(train: mb.Surface) -> SmoothFit:
    """The log rates smoothed along both axes at once."""
    size = min(len(train.years) // _PERIODS_BETWEEN_KNOTS + 4, _MOST_YEAR_SPLINES)
    grid_splines = TensorSplines(age_basis(train, _AGE_SPLINES), spline_basis(train.years.astype(float), size))
    found = smooth(WeightedLogRates.of(train), grid_splines)
    # The floor is needed because the splines carry on downhill through a run of ages with no deaths.
    return replace(found, logs=np.maximum(found.logs, np.log(_LEAST_SHARE * train.zero_rates / len(train.years))))


def smoothed_rates(train: mb.Surface) -> Floats:
    """Rates smoothed over age and year by P-splines, with each year's shock common to all ages put back.

    Args:
        train: The training years.

    Returns:
        Central rates ``[age, year]``.
    """
    smooth = smooth_surface(train)
    # Without those shocks a time index would be so calm that a forecaster's intervals were far too narrow.
    shocks = (smooth.weights * smooth.residuals).sum(axis=0) / smooth.weights.sum(axis=0)
    rates: Floats = np.exp(smooth.logs + shocks)
    return rates
