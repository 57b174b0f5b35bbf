"""A Kalman filter for death counts, which learns each population's volatility and sets its shock years aside.

It takes a stack of populations at once, as the first axis of every array. No product or sum runs along that axis, so a
population's estimate is the same to the last bit in any company.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.pooled.frame import frame
from mortbench_plugins.models.pooled.observations import Observations
from mortbench_plugins.models.pooled.system import System, bell, matern
from mortbench_plugins.models.pooled.watch import Watch

_OPENING_PERIODS = 5
_ROUGHNESS_FACTORS = (1, 3, 10, 30)
_NO_DEATHS = 1e-9


@dataclass(frozen=True)
class Estimate:
    """What a population's own data up to ``year`` say of its state."""

    system: System
    year: int
    mean: Floats
    covariance: Floats
    volatility: float
    """The factor on every variance of the system."""
    shock: Floats
    """How far that year's log rates lay above the underlying ones, at ages where it was a shock."""


class Filter:
    """Populations with the same age groups and years. Go through `years`, and read their estimates on the way."""

    def __init__(self, seen: Sequence[Observations], system: System, robust: bool) -> None:
        self._system, self._robust, self._years = system, robust, seen[0].years.tolist()
        self._rates = np.stack([each.rates.T for each in seen], axis=1)
        self._weights = np.stack([each.weights.T for each in seen], axis=1)
        self._watch = Watch(system, len(seen))
        self._year = self._years[0]
        self._frame = frame(system, self._years[-1] - self._year)
        levels, level_covariances = _opening(seen, system)
        self._means = np.zeros((len(seen), system.size, 1))
        self._means[:, system.level, 0] = levels
        self._covariances = np.tile(self._frame.held(system.start(0)), (len(seen), 1, 1))
        self._covariances[:, system.level, system.level] += level_covariances
        self._shocks = np.zeros(levels.shape)

    def years(self) -> Iterator[int]:
        """Take in each year's data in turn."""
        for year, rates, weights in zip(self._years, self._rates, self._weights, strict=True):
            while self._year < year:
                self._advance()
            self._update(rates, weights)
            yield year

    def means(self) -> Floats:
        """The expected states ``[population, state]`` in the year that has been reached."""
        return self._frame.states(self._means)[..., 0]

    def estimates(self) -> list[Estimate]:
        """Each population's estimate in the year that has been reached."""
        covariances = (self._frame.states(self._frame.states(each).T) for each in self._covariances)
        parts = zip(self.means(), covariances, self._watch.volatility.tolist(), self._shocks, strict=True)
        return [Estimate(self._system, self._year, *each) for each in parts]

    def _advance(self) -> None:
        from scipy.linalg.blas import daxpy

        self._year += 1
        self._frame = frame(self._system, self._years[-1] - self._year)
        newborn, change = self._frame.newborn, self._frame.change.ravel()
        self._means[:, newborn] = self._covariances[:, newborn] = self._covariances[:, :, newborn] = 0
        for covariance, volatility in zip(self._covariances, self._watch.volatility.tolist(), strict=True):
            daxpy(change, covariance.ravel(), a=volatility)  # in place

    def _update(self, rates: Floats, weights: Floats) -> None:
        system, level = self._system, self._system.level
        cross = self._frame.log_rates(self._covariances)
        expected = self._frame.log_rates(cross.swapaxes(1, 2))
        expected += self._watch.volatility[:, None, None] * system.passing
        predicted = self._frame.log_rates(self._means)[..., 0]
        surprise, precision = _linearised(rates, weights, predicted, _diagonals(expected))
        lasting, passing = self._watch.outliers(surprise, precision, expected)
        shocked = np.flatnonzero(self._robust & (lasting + passing).any(axis=1))
        for each in shocked:
            jump = np.outer(lasting[each], lasting[each]) * system.shock_correlation
            self._covariances[each, level, level] += jump
            cross[each, :, level] += jump
            expected[each] += jump + np.outer(passing[each], passing[each]) * system.shock_correlation
        if shocked.size:
            surprise, precision = _linearised(rates, weights, predicted, _diagonals(expected))
        _diagonals(expected)[:] += 1 / precision
        whiteners = _whiteners(expected)
        white = whiteners @ surprise[..., None]
        self._means += cross.swapaxes(1, 2) @ (whiteners.swapaxes(1, 2) @ white)
        _condition(self._covariances, whiteners, cross)
        self._shocks = np.zeros(surprise.shape)
        for each in shocked:
            pull = passing[each] * (white[each, :, 0] @ whiteners[each])
            self._shocks[each] = passing[each] * (system.shock_correlation @ pull)


def estimates(seen: Observations, system: System, robust: bool) -> Iterator[Estimate]:
    """One population's estimate after each year in turn."""
    alone = Filter([seen], system, robust)
    for _ in alone.years():
        yield from alone.estimates()


def _diagonals(matrices: Floats) -> Floats:
    """A view that can be written to."""
    return np.asarray(np.einsum("...ii->...i", matrices))


def _whiteners(covariances: Floats) -> Floats:
    """The inverse of each one's Cholesky factor, written over it."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    covariances = np.ascontiguousarray(covariances)
    for matrix in covariances.swapaxes(1, 2):  # in Fortran's order, which LAPACK does not copy
        if dpotrf(matrix, overwrite_a=True)[1]:
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        dtrtri(matrix, overwrite_c=True)
    return covariances


def _condition(covariances: Floats, whiteners: Floats, cross: Floats) -> None:
    """Take ``gain.T @ gain`` from each covariance in place, where the gain is ``whitener @ cross``, which is lost."""
    from scipy.linalg.blas import dgemm, dtrmm

    for covariance, whitener, rows in zip(covariances, whiteners, cross, strict=True):
        gain = dtrmm(1.0, whitener.T, rows.T, side=1, overwrite_b=True)
        dgemm(-1.0, gain, gain, 1.0, covariance.T, trans_b=True, overwrite_c=True)


def _linearised(rates: Floats, weights: Floats, predicted: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Poisson counts as Gaussian errors of the predicted log rates, with their precisions.

    The likelihood is expanded at each cell's own posterior mode, so zeros and far misses need no special rule.
    """
    from scipy.special import wrightomega

    variance = variance.copy()  # NumPy's logarithm may round otherwise when its argument has gaps
    deaths, log_expected = rates * weights, predicted + np.log(np.where(weights > 0, weights, _NO_DEATHS))
    at_mode = wrightomega(np.log(variance) + log_expected + variance * deaths) / variance
    return np.log(at_mode) - log_expected + deaths / at_mode - 1, at_mode


def _first_totals(seen: Observations) -> tuple[Floats, Floats]:
    """Each age's deaths and weight over the first years with data."""
    first = np.flatnonzero(seen.weights.any(axis=0))[:_OPENING_PERIODS]
    weights = seen.weights[:, first]
    return (seen.rates[:, first] * weights).sum(axis=1), weights.sum(axis=1)


def _opening(seen: Sequence[Observations], system: System) -> tuple[Floats, Floats]:
    """A vague prior for the levels, centred on the first years, and as rough over age as those make likely."""
    deaths, weights = map(np.array, zip(*map(_first_totals, seen), strict=True))
    crude = np.log((deaths + 0.5) / np.maximum(weights, 1))
    noise = 1 / np.where(weights > 0, deaths + 0.5, _NO_DEATHS) + system.motion.cohort_birth_size**2
    centre = np.average(crude, axis=1, weights=weights > 0, keepdims=True)
    smooth = 9 * bell(system.positions, 40) + 0.25 * bell(system.positions, 10) + np.diag(system.ages < 1)
    rough = system.motion.roughness**2 * matern(system.positions, 2)
    priors = np.array([smooth + factor**2 * rough for factor in _ROUGHNESS_FACTORS])
    evidence, levels = [], []
    for prior in priors:
        whiteners = _whiteners(prior + noise[..., None] * np.eye(len(prior)))
        white = whiteners @ (crude - centre)[..., None]
        evidence.append(np.log(_diagonals(whiteners).copy()).sum(axis=1) - (white[..., 0] ** 2).sum(axis=1) / 2)
        levels.append(centre + (prior @ (whiteners.swapaxes(1, 2) @ white))[..., 0])
    best = np.argmax(evidence, axis=0)
    return np.array(levels)[best, np.arange(len(seen))], priors[best]
