"""A Kalman filter for death counts, which learns each population's volatility and sets its shock years aside.

The filter takes a stack of populations at once, as the first axis of every array. Nothing is summed along that axis, so
a population's estimate does not depend on the others in the stack.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, Integers, gaussian_correlations, matern_correlations
from mortbench_plugins.models.pooled.state_space import StateSpaceModel

_HISTORY_YEARS, _HISTORY_PERIODS = 40, 12  # the filter reads whichever is the longer
_ASSUMED_NOISE, _LEAST_NOISE = 0.05, 0.001  # relative errors of rates that come without exposures
_FIRST_PERIODS = 5  # on which the prior for the levels is centred
_ROUGHNESS_FACTORS = (1, 3, 10, 30)  # the candidates for that prior
_NO_DEATHS = 1e-9  # stands in for zero where a logarithm or a reciprocal is taken

_SHOCK_STARTS, _SHOCK_GOES_ON = 4.0, 2.0  # thresholds, in standard deviations
_SHOCK_DISCOUNT = 2.5  # inflates a passing shock's standard deviation, so that little of it enters the state
_SHOCK_YEARS = 3  # after which a rise counts as a new level
_VOLATILITY_MEMORY = 0.93  # the share of the evidence on volatility that is kept from one period to the next
_LARGEST_SQUARE = 9.0  # caps what one standardised surprise can add to the volatility
_LEAST_VOLATILITY, _MOST_VOLATILITY = 0.02, 1000.0


@dataclass(frozen=True)
class Observations:
    """Rates ``[age, year]`` whose sampling variance is the rate divided by the weight. A missing cell has no weight."""

    years: Integers
    rates: Floats
    weights: Floats


def observe(surface: mb.Surface) -> Observations:
    """The recent years of a surface. The weights are its exposures, or are inferred where it has none."""
    recent = surface.years > surface.years[-1] - _HISTORY_YEARS
    recent[-_HISTORY_PERIODS:] = True
    years, rates = surface.years[recent], surface.rates[:, recent]
    weights = np.full(rates.shape, np.nan) if surface.exposures is None else surface.exposures[:, recent]
    known = np.isfinite(rates)
    if (known & ~(weights == 0)).any(axis=0).sum() < 2:
        raise mb.Skip("a trend needs two training years with rates; choose more years or a later origin")
    if not (rates > 0).any():
        raise mb.Skip("no rate is above zero; choose other ages or years")
    if np.isnan(weights[known]).any():
        filled = np.where(known, rates, np.exp(surface.log_rates[:, recent]))
        weights = np.where(np.isnan(weights), _implied_weights(filled, years)[:, None], weights)
    return Observations(years, np.where(known, rates, 0), np.where(known, weights, 0))


def _implied_weights(rates: Floats, years: Integers) -> Floats:
    """Each age's weight, judged from how its rates scatter from year to year.

    The square root of a rate has a sampling variance of 1 / (4 weight).
    """
    typical = np.maximum(rates.mean(axis=1), rates[rates > 0].min() / len(years))
    if len(years) < 3:
        return np.asarray(1 / (_ASSUMED_NOISE**2 * typical))
    roots, gaps = np.sqrt(rates), np.diff(years)
    later = gaps[:-1] / (gaps[:-1] + gaps[1:])
    scatter = roots[:, 1:-1] - (1 - later) * roots[:, :-2] - later * roots[:, 2:]
    scatter /= np.sqrt(1 + later**2 + (1 - later) ** 2)
    if len(rates) > 2:  # What neighbouring ages share is a good or bad year, not sampling noise.
        scatter = np.pad(np.diff(scatter, 2, axis=0) / np.sqrt(6), ((1, 1), (0, 0)), mode="edge")
    # The scatter misleads at an age with zeros, but there the lowest positive rate stands for about one death.
    positive = rates > 0
    one_death = np.where(positive.all(axis=1), 0, rates.min(axis=1, where=positive, initial=np.inf))
    logs = np.log(np.maximum.reduce([4 * (scatter**2).mean(axis=1), one_death, _LEAST_NOISE**2 * typical]))
    logs = np.interp(np.arange(-2, len(logs) + 2), np.flatnonzero(np.isfinite(logs)), logs[np.isfinite(logs)])
    return np.asarray(np.exp(-np.convolve(logs, np.array([1, 2, 3, 2, 1]) / 9, "valid")))


class LastYearCoordinates:
    """The coordinates in which the filter holds the state, ``lag`` years before the last training year.

    A state is held as what it would become by the last training year if nothing disturbed it. The passing of a year
    then needs no product with the transition matrix: it only adds noise, and the cohort that enters takes the position
    of the one that leaves. In the last year these coordinates are the state itself.
    """

    def __init__(self, system: StateSpaceModel, lag: int) -> None:
        self._system, self._lag = system, lag
        self._slopes = slice(system.momentum.start, system.drift.stop)
        cohorts = system.cohort.stop - system.cohort.start
        self._places = system.cohort.start + (np.arange(cohorts) + lag) % max(cohorts, 1)
        self.newborn = slice(self._places[0], self._places[0] + 1) if cohorts else slice(0)
        """The position of the cohort that enters this year."""
        self._loadings = system.log_rates(self._to_state())
        self._sparse_by_height: dict[int, Any] = {}

    def _carry(self, years: int) -> Floats:
        """The matrix that moves levels and slopes on or back by some years, and fades the cohorts where they are."""
        system, dynamics = self._system, self._system.dynamics
        left = np.exp(-dynamics.momentum_fade * years)
        matrix = np.eye(system.size)
        matrix[system.level, system.momentum] = system.momentum_shapes * (1 - left) / np.expm1(dynamics.momentum_fade)
        matrix[system.level, system.drift] = system.drift_shapes * years
        matrix[system.momentum] *= left
        matrix[system.cohort] *= np.exp(-dynamics.cohort_fade * years)
        return matrix

    def _to_state(self) -> Floats:
        """The matrix from these coordinates to this year's state."""
        matrix = self._carry(-self._lag)
        matrix[self._system.cohort] = matrix[self._places]
        return matrix

    def from_state(self, covariance: Floats) -> Floats:
        """A covariance of this year's state, in these coordinates."""
        matrix = self._carry(self._lag)
        matrix[:, self._system.cohort] = matrix[:, self._places]
        return np.asarray(matrix @ covariance @ matrix.T)

    def states(self, held: Floats) -> Floats:
        """This year's states, from columns in these coordinates."""
        return self._to_state() @ held if self._lag else held.copy()

    @cached_property
    def change(self) -> Floats:
        """The covariance of this year's lasting changes, in these coordinates."""
        return self.from_state(self._system.change)

    def _sparse_loadings(self, populations: int) -> Any:
        """The loadings on levels and cohorts, nearly all zero, as one sparse matrix for a stack of populations."""
        from scipy.sparse import csr_array

        if populations not in self._sparse_by_height:
            loadings = self._loadings.copy()
            loadings[:, self._slopes] = 0
            (ages, size), (rows, columns) = loadings.shape, np.nonzero(loadings)
            stack = np.arange(populations)[:, None]
            places = (rows + ages * stack).ravel(), (columns + size * stack).ravel()
            values = np.tile(loadings[rows, columns], populations)
            self._sparse_by_height[populations] = csr_array((values, places), (populations * ages, populations * size))
        return self._sparse_by_height[populations]

    def log_rates(self, held: Floats) -> Floats:
        """This year's log rates ``[population, age, column]``, from columns in these coordinates."""
        rates = self._loadings[:, self._slopes] @ held[:, self._slopes]
        rates += (self._sparse_loadings(len(held)) @ held.reshape(-1, held.shape[-1])).reshape(rates.shape)
        return rates


@lru_cache(maxsize=128)
def _coordinates_at(system: StateSpaceModel, lag: int) -> LastYearCoordinates:
    """The coordinates at a lag. They do not depend on the origin, so all surfaces with these age groups share them."""
    return LastYearCoordinates(system, lag)


class ShockDetector:
    """Learns each population's volatility from the size of the filter's surprises, and detects its shocks.

    Each year's surprises are averaged over broad bands of age, and compared with the size that they should have.
    """

    def __init__(self, system: StateSpaceModel, populations: int) -> None:
        self._system = system
        self._evidence = np.zeros(populations)
        self._shock_years = np.zeros((populations, len(system.bands)))
        self.volatility = np.ones(populations)

    def outliers(self, surprise: Floats, precision: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """Learn from a year, and give each age the extra standard deviation of a lasting and of a passing jump."""
        bands, noise = self._system.bands, 1 / precision
        weights = bands / (noise[:, None] + 0.003)  # The constant keeps one precise age from dominating its band.
        weights /= weights.sum(axis=2, keepdims=True)
        signal = ((weights @ expected) * weights).sum(axis=2)
        variance = signal + (weights**2 @ noise[..., None])[..., 0]
        miss = (weights @ surprise[..., None])[..., 0]
        self._learn(np.minimum(miss**2 / variance, _LARGEST_SQUARE), signal / variance)

        bar = np.where(self._shock_years > 0, _SHOCK_GOES_ON, _SHOCK_STARTS)
        excess = np.maximum(miss**2 - bar**2 * variance, 0)
        # Wars and epidemics raise mortality, and end. A rise that stays is a new level, and a fall may be either.
        lasts = np.where(miss > 0, self._shock_years >= _SHOCK_YEARS, 0.5)
        self._shock_years = np.where((excess > 0) & (miss > 0), self._shock_years + self._system.period, 0)
        lasting, passing = np.sqrt(excess * lasts), _SHOCK_DISCOUNT * np.sqrt(excess * (1 - lasts))
        return (lasting[:, None] @ bands)[:, 0], (passing[:, None] @ bands)[:, 0]

    def _learn(self, squares: Floats, shares: Floats) -> None:
        """Take a scoring step on the log of the volatility. A band that is mostly sampling noise counts for little."""
        self._evidence = _VOLATILITY_MEMORY * self._evidence + (shares**2).sum(axis=1)
        inertia = shares.shape[1] * self._system.dynamics.volatility_inertia
        step = (shares * (squares - 1)).sum(axis=1) / (self._evidence + inertia)
        self.volatility = (self.volatility * np.exp(step)).clip(_LEAST_VOLATILITY, _MOST_VOLATILITY)


@dataclass(frozen=True)
class StateEstimate:
    """What a population's own data up to ``year`` say of its state."""

    system: StateSpaceModel
    year: int
    mean: Floats
    covariance: Floats
    volatility: float
    """The population's factor on every variance of the model."""
    shock: Floats
    """How far that year's log rates lay above the underlying ones, at ages where it was a shock."""


class KalmanFilter:
    """Filters populations that have the same age groups and years.

    Iterate over `years` to take in the data, and read `means` or `estimates` at any year on the way. With ``robust``,
    shock years are set aside.
    """

    def __init__(self, observed: Sequence[Observations], system: StateSpaceModel, robust: bool) -> None:
        self._system, self._robust, self._years = system, robust, observed[0].years.tolist()
        self._rates = np.stack([each.rates.T for each in observed], axis=1)
        self._weights = np.stack([each.weights.T for each in observed], axis=1)
        self._detector = ShockDetector(system, len(observed))
        self._year = self._years[0]
        self._coordinates = _coordinates_at(system, self._years[-1] - self._year)
        levels, level_covariances = _initial_levels(observed, system)
        self._means = np.zeros((len(observed), system.size, 1))
        self._means[:, system.level, 0] = levels
        self._covariances = np.tile(self._coordinates.from_state(system.start(0)), (len(observed), 1, 1))
        self._covariances[:, system.level, system.level] += level_covariances
        self._shocks = np.zeros(levels.shape)

    def years(self) -> Iterator[int]:
        """Take in each year's data in turn, and yield that year."""
        for year, rates, weights in zip(self._years, self._rates, self._weights, strict=True):
            while self._year < year:
                self._advance()
            self._update(rates, weights)
            yield year

    def means(self) -> Floats:
        """The expected states ``[population, state]`` in the year that has been reached."""
        return self._coordinates.states(self._means)[..., 0]

    def estimates(self) -> list[StateEstimate]:
        """Each population's estimate in the year that has been reached."""
        covariances = (self._coordinates.states(self._coordinates.states(each).T) for each in self._covariances)
        parts = zip(self.means(), covariances, self._detector.volatility.tolist(), self._shocks, strict=True)
        return [StateEstimate(self._system, self._year, *each) for each in parts]

    def _advance(self) -> None:
        """The prediction step: move on by one year, which brings in a new cohort and adds the year's noise."""
        from scipy.linalg.blas import daxpy

        self._year += 1
        self._coordinates = _coordinates_at(self._system, self._years[-1] - self._year)
        newborn, change = self._coordinates.newborn, self._coordinates.change.ravel()
        self._means[:, newborn] = self._covariances[:, newborn] = self._covariances[:, :, newborn] = 0
        for covariance, volatility in zip(self._covariances, self._detector.volatility.tolist(), strict=True):
            daxpy(change, covariance.ravel(), a=volatility)  # covariance += volatility * change

    def _update(self, rates: Floats, weights: Floats) -> None:
        """The update step: condition on one year's rates, with extra variance wherever there is a shock."""
        system, level = self._system, self._system.level
        cross = self._coordinates.log_rates(self._covariances)
        expected = self._coordinates.log_rates(cross.swapaxes(1, 2))
        expected += self._detector.volatility[:, None, None] * system.passing
        predicted = self._coordinates.log_rates(self._means)[..., 0]
        surprise, precision = _linearised(rates, weights, predicted, _diagonals(expected))
        lasting, passing = self._detector.outliers(surprise, precision, expected)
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


def estimates(observed: Observations, system: StateSpaceModel, robust: bool) -> Iterator[StateEstimate]:
    """One population's estimate after each year in turn."""
    alone = KalmanFilter([observed], system, robust)
    for _ in alone.years():
        yield from alone.estimates()


def _diagonals(matrices: Floats) -> Floats:
    """The diagonal of each matrix, as a view that can be written to."""
    return np.asarray(np.einsum("...ii->...i", matrices))


def _whiteners(covariances: Floats) -> Floats:
    """The inverse of each covariance's lower Cholesky factor. The argument is overwritten."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    covariances = np.ascontiguousarray(covariances)
    for matrix in covariances.swapaxes(1, 2):  # LAPACK works in place only on Fortran-ordered matrices.
        if dpotrf(matrix, overwrite_a=True)[1]:
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        dtrtri(matrix, overwrite_c=True)
    return covariances


def _condition(covariances: Floats, whiteners: Floats, cross: Floats) -> None:
    """Subtract ``gain.T @ gain`` from each covariance, where ``gain = whitener @ cross``. ``cross`` is overwritten.

    This calls BLAS because it can work in place, which saves a temporary copy of every covariance in every year.
    """
    from scipy.linalg.blas import dgemm, dtrmm

    for covariance, whitener, rows in zip(covariances, whiteners, cross, strict=True):
        gain = dtrmm(1.0, whitener.T, rows.T, side=1, overwrite_b=True)
        dgemm(-1.0, gain, gain, 1.0, covariance.T, trans_b=True, overwrite_c=True)


def _linearised(rates: Floats, weights: Floats, predicted: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Poisson counts as Gaussian errors of the predicted log rates, with their precisions.

    The likelihood is expanded at each cell's own posterior mode, so zeros and far misses need no special rule.
    """
    from scipy.special import wrightomega

    deaths, log_expected = rates * weights, predicted + np.log(np.where(weights > 0, weights, _NO_DEATHS))
    at_mode = wrightomega(np.log(variance) + log_expected + variance * deaths) / variance
    return np.log(at_mode) - log_expected + deaths / at_mode - 1, at_mode


def _first_totals(observed: Observations) -> tuple[Floats, Floats]:
    """Each age's deaths and weight over the first years with data."""
    first = np.flatnonzero(observed.weights.any(axis=0))[:_FIRST_PERIODS]
    weights = observed.weights[:, first]
    return (observed.rates[:, first] * weights).sum(axis=1), weights.sum(axis=1)


def _initial_levels(observed: Sequence[Observations], system: StateSpaceModel) -> tuple[Floats, Floats]:
    """A vague prior for the levels, centred on the first years, with the roughness over age that fits those best."""
    deaths, weights = map(np.array, zip(*map(_first_totals, observed), strict=True))
    crude = np.log((deaths + 0.5) / np.maximum(weights, 1))
    noise = 1 / np.where(weights > 0, deaths + 0.5, _NO_DEATHS) + system.dynamics.cohort_birth_size**2
    centre = np.average(crude, axis=1, weights=weights > 0, keepdims=True)
    smooth = 9 * gaussian_correlations(system.positions, 40) + 0.25 * gaussian_correlations(system.positions, 10)
    smooth += np.diag(system.ages < 1)
    rough = system.dynamics.roughness**2 * matern_correlations(system.positions, 2)
    priors = np.array([smooth + factor**2 * rough for factor in _ROUGHNESS_FACTORS])
    evidence, levels = [], []
    for prior in priors:
        whiteners = _whiteners(prior + noise[..., None] * np.eye(len(prior)))
        white = whiteners @ (crude - centre)[..., None]
        evidence.append(np.log(_diagonals(whiteners)).sum(axis=1) - (white[..., 0] ** 2).sum(axis=1) / 2)
        levels.append(centre + (prior @ (whiteners.swapaxes(1, 2) @ white))[..., 0])
    best = np.argmax(evidence, axis=0)
    return np.array(levels)[best, np.arange(len(observed))], priors[best]
