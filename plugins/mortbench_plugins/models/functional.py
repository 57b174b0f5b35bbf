"""Hyndman and Ullah's functional demographic model.

Each year's log rates are smoothed over age. The principal components of those curves give the age patterns, and their
scores give the indexes that are forecast.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, Integers, check_at_least, observed_years
from mortbench_plugins.models._bilinear import BilinearFit, Components, fewer_terms, principal_components, terms_of
from mortbench_plugins.models._smoothing import (
    SmoothFit,
    WeightedLogRates,
    YearlySplines,
    age_basis,
    smooth,
    smooth_surface,
    starts_with_infants,
)

Method = Literal["classical", "robust", "weighted"]

_CURVE_SPLINES = 30
_PRIOR_DEATHS = 0.25  # added to every cell of a surface that has zeros
_OUTLIER_CUT = 3.0  # Hyndman and Ullah's lambda
_ROUNDING = 1e-9
_GRID_POINTS = 500  # over which R's demography integrates


@dataclass(frozen=True, kw_only=True)
class FunctionalOptions:
    """How curves are smoothed and decomposed, in every model that is built on them."""

    order: int = 6
    method: Method = "classical"
    decay: float = 0.1
    rising_from: int = 65

    def __post_init__(self) -> None:
        check_at_least(1, order=self.order)
        if not 0 <= self.decay < 1:
            raise ValueError(
                f"decay is {self.decay}. Give the share of its weight that a year loses, from 0 to below 1"
            )

    def components(self, curves: Floats, years: Integers, order: int) -> tuple[Components, list[str]]:
        """The components of the curves, with notes for the user."""
        found, notes = decompose(curves, years, order, self.method, self.decay)
        return found, [*notes, *fewer_terms(found, order)]


@dataclass(frozen=True, kw_only=True)
class Functional(FunctionalOptions):
    """Hyndman-Ullah: principal components of each year's smoothed curve."""

    grid: bool = False
    """Whether to integrate over a fine grid of ages, which reproduces the numbers of R's demography."""

    def fit(self, train: mb.Surface) -> BilinearFit:
        used = observed_years(train)
        curves = smooth_curves(used, self.rising_from)
        on_grid = self.grid and len(used.ages) > 1
        found, notes = self.components(to_grid(curves.logs) if on_grid else curves.logs, used.years, self.order)
        if on_grid:
            found = from_grid(found, curves.logs)
        terms = terms_of(found, used.years, "bk")
        return BilinearFit(train, found.level, terms, found.free_parameters, [*curves.notes, *notes], curves.converged)


def _rising(coefficients: Floats, root: Floats, rises: Floats) -> Floats:
    """The best coefficients with ``rises @ coefficients >= 0``. The dual problem is non-negative least squares."""
    from scipy.optimize import nnls

    directions = root @ rises.T
    multipliers, _ = nnls(directions, -np.linalg.solve(root.T, coefficients), maxiter=100 * len(rises))
    moved: Floats = coefficients + root.T @ (directions @ multipliers)
    return moved


def _with_other_years(train: mb.Surface) -> WeightedLogRates:
    """The observations, with help from the two-dimensional smooth where a year's own cells say too little."""
    observed = WeightedLogRates.of(train)
    known = observed.known > 0
    missing = ~known & known.any(axis=1, keepdims=True)
    has_zeros = observed.deaths is not None and (train.rates == 0).any()
    if not (has_zeros or missing.any()):
        return observed
    logs = smooth_surface(train).logs
    # A year that lacks its oldest or youngest ages would have its curve carried on through them as a straight line.
    scale = np.where(missing, np.where(known, observed.scale, np.inf).min(axis=1, keepdims=True), observed.scale)
    if observed.deaths is None:
        return replace(observed, logs=np.where(missing, logs, observed.logs), scale=scale)
    # A year in which no child died says little of their rates, and its curve would plunge.
    prior = _PRIOR_DEATHS if has_zeros else 0.0
    deaths = np.where(missing, scale * np.exp(logs), observed.deaths)
    return replace(observed, deaths=deaths + prior, scale=scale + prior / np.exp(logs))


def smooth_curves(train: mb.Surface, rising_from: int) -> SmoothFit:
    """Each year's log rates smoothed over age, and kept from falling with age from ``rising_from`` on."""
    basis = age_basis(train, _CURVE_SPLINES)
    found = smooth(_with_other_years(train), YearlySplines(basis))
    logs, coefficients = found.logs.copy(), found.coefficients.copy()
    rises = np.diff(basis.matrix[train.ages >= max(rising_from, 1)], axis=0)
    for year in np.flatnonzero((rises @ coefficients.T < 0).any(axis=0)):
        coefficients[year] = _rising(coefficients[year], found.roots[year], rises)
        logs[:, year] = basis.matrix @ coefficients[year]
    # A cell that nothing smooths keeps its own log rate, so that a zero is treated as in every other model.
    unsmoothed = len(logs) if not basis.roughness.any() else int(starts_with_infants(train))
    alone = (np.arange(len(logs)) < unsmoothed) & (train.ages < max(rising_from, 1))
    logs[alone] = train.log_rates[alone]
    return replace(found, logs=logs, coefficients=coefficients)


def median_curve(curves: Floats) -> Floats:
    """The curve with the least total distance to the years' curves, by Weiszfeld's iteration."""
    centre: Floats = np.median(curves, axis=1)
    for _ in range(200):
        nearness = 1 / np.maximum(np.linalg.norm(curves - centre[:, None], axis=0), _ROUNDING)
        previous, centre = centre, curves @ nearness / nearness.sum()
        if np.abs(centre - previous).max() < _ROUNDING:
            break
    return centre


def typical_years(centred: Floats, order: int) -> Floats:
    """1 for each year that robust components describe well, and 0 for an outlier."""
    rest = centred
    # With components for half the years or more, an outlier would get one of its own.
    for _ in range(min(order, (centred.shape[1] - 1) // 2)):
        # Projection pursuit: of the years' own directions, the one along which the middle years spread most.
        directions = rest / np.maximum(np.linalg.norm(rest, axis=0), _ROUNDING)
        scores = directions.T @ rest
        best = np.median(np.abs(scores), axis=1).argmax()
        rest = rest - np.outer(directions[:, best], scores[best])
    errors = (rest**2).sum(axis=0)
    usual = np.median(errors)
    typical: Floats = (errors <= usual + _OUTLIER_CUT * np.sqrt(usual) + _ROUNDING).astype(float)
    return typical


def decompose(
    curves: Floats, years: Integers, order: int, method: Method, decay: float
) -> tuple[Components, list[str]]:
    """The components of ``curves``, with a note of any years left out of finding them."""
    if method == "classical":
        return principal_components(curves, order), []
    if method == "weighted":
        return principal_components(curves, order, weights=(1 - decay) ** (years[-1] - years)), []
    level = median_curve(curves)
    typical = typical_years(curves - level[:, None], order)
    outliers = ", ".join(map(str, years[typical == 0]))
    notes = [f"outlying years were left out of the basis functions: {outliers}"] if outliers else []
    return principal_components(curves, order, weights=typical, level=level), notes


def _resampled(columns: Floats, points: int) -> Floats:
    """Each column interpolated linearly to this many evenly spaced points."""
    given, wanted = np.linspace(0, 1, len(columns)), np.linspace(0, 1, points)
    return np.column_stack([np.interp(wanted, given, column) for column in columns.T])


def _root_step(ages: int) -> float:
    """The square root of the grid's spacing, in age groups."""
    return float(np.sqrt((ages - 1) / (_GRID_POINTS - 1)))


def to_grid(curves: Floats) -> Floats:
    """The curves on a fine grid, scaled so that a sum of products over it is an integral over age."""
    from scipy.interpolate import CubicSpline

    fine: Floats = CubicSpline(np.linspace(0, 1, len(curves)), curves)(np.linspace(0, 1, _GRID_POINTS))
    return fine * _root_step(len(curves))


def from_grid(found: Components, curves: Floats) -> Components:
    """Components of ``to_grid(curves)``, back on the ages.

    Patterns have unit length as sums, but scores are integrals, in which the end ages count half. So the scores shrink.
    """
    fine, ages = to_grid(curves) - found.level[:, None], len(curves)
    patterns = _resampled(found.patterns, ages)
    patterns /= np.linalg.norm(patterns, axis=0)
    scores = _resampled(patterns, _GRID_POINTS).T @ fine * _root_step(ages)
    return Components(_resampled(found.level[:, None], ages)[:, 0] / _root_step(ages), patterns, scores, found.percent)


@mb.hookimpl
def mortbench_models() -> dict[str, type]:
    return {"fdm": Functional}
