"""A smoothed past with its central future, and simulated paths around that future."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._ages import central_ages
from mortbench_plugins.models._bilinear.fits import observed_years
from mortbench_plugins.models._smoothing.observations import Observations

_NEARBY_AGES = 6.0  # how far a smoother borrows from other ages
_SMOOTHER_MEMORY = 6.0  # and from earlier years
_TREND_REACH = 25.0  # years of age over which errors of trend are alike
_TREND_HISTORY = 40  # years
_TREND_PERSISTENCE = 0.93  # of an error of trend, from one year to the next
_LEAST_TREND_ERROR, _MOST_TREND_ERROR = 0.007, 0.03  # a year
_START_ERROR = 1.5  # years of error of trend that a smoother makes at its edge
_LUCK_IN_TREND = 0.3
_MOST_LEVEL_ERROR = 0.5


@dataclass(frozen=True)
class Projection:
    """Log rates: ``past`` is ``[age, year]`` on the training years, and ``future`` is ``[age, step]``."""

    past: Floats
    future: Floats


class Graduated(ABC):
    """A direct model that smooths the training years and carries the result forward."""

    @abstractmethod
    def _project(self, train: mb.Surface, periods: int) -> Projection:
        """The projection of a surface that has no empty year."""

    def _projected(self, train: mb.Surface, horizon: int) -> tuple[mb.Surface, int, Projection]:
        observed = observed_years(train)
        if not (observed.rates > 0).any():
            raise mb.Skip("no rate is above zero; choose other ages or years")
        periods = horizon + int(train.years[-1] - observed.years[-1]) // train.period
        return observed, periods, self._project(observed, periods)

    def forecast(self, train: mb.Surface, horizon: int) -> Floats:
        """Central rates ``[age, step]``."""
        return np.exp(self._projected(train, horizon)[2].future[:, -horizon:])

    def simulate(self, train: mb.Surface, horizon: int, paths: int, rng: np.random.Generator) -> Floats:
        """Rates ``[path, age, step]``, whose median is the central forecast."""
        observed, periods, projection = self._projected(train, horizon)
        logs = projection.future + _errors(observed, projection.past, periods, paths, rng)
        return np.exp(logs[..., -horizon:])


def _kernel(ages: Floats, reach: float) -> Floats:
    return np.asarray(np.exp(-0.5 * ((ages[:, None] - ages) / reach) ** 2))


def _smooth_noise(ages: Floats, reach: float) -> Floats:
    """A matrix that turns a few independent normals into one for each age, alike within the reach."""
    centres = np.arange(ages[0] - reach, ages[-1] + 1.5 * reach, reach / 2)
    bumps = np.exp(-(((ages[:, None] - centres) / reach) ** 2))
    return np.asarray(bumps / np.linalg.norm(bumps, axis=1, keepdims=True))


def _recency(train: mb.Surface) -> Floats:
    memory = max(_SMOOTHER_MEMORY, 2 * float(np.median(np.diff(train.years))))
    return np.asarray(np.exp((train.years - train.years[-1]) / memory))


def _sampling_root(train: mb.Surface, weights: Floats) -> Floats:
    """For each age, R with R R' the covariance of the level and slope of a line through its neighbours' last years."""
    nearby = _kernel(central_ages(train), _NEARBY_AGES) @ (weights * _recency(train))
    line = np.vander(train.years - train.years[-1], 2, increasing=True)
    information = np.einsum("at,ti,tj->aij", nearby, line, line)
    information += np.diag([_MOST_LEVEL_ERROR**-2, _MOST_TREND_ERROR**-2])
    return np.asarray(np.linalg.cholesky(np.linalg.inv(information)))


def _trend_error(train: mb.Surface, past: Floats) -> Floats:
    """How far each age's trend may stray: as far as it has, and a little more."""
    recent = train.years[1:] > train.years[-1] - _TREND_HISTORY
    slopes = (np.diff(past, axis=1) / np.diff(train.years))[:, recent]
    return np.asarray(np.minimum(np.hypot(slopes.std(axis=1), _LEAST_TREND_ERROR), _MOST_TREND_ERROR))


def _passing_noise(train: mb.Surface, seen: Observations, past: Floats) -> tuple[float, Floats]:
    """The standard deviations about the smooth surface of a whole year, and beyond that of each age's cells.

    With counts, sampling noise is taken out, since the scorer adds it.
    """
    weights, response = seen.linearised(past)
    weights, residuals = weights * seen.known, response - past
    sampling = float(seen.deaths is not None)
    totals = weights.sum(axis=0) + 1e-12
    whole_year = max(np.mean((np.vecdot(weights.T, residuals.T) / totals) ** 2 - sampling / totals), 0.0)
    nearby, recency = _kernel(central_ages(train), _NEARBY_AGES / 2), _recency(train)
    excess = nearby @ ((weights**2 * residuals**2 - sampling * weights) @ recency)
    precision = nearby @ ((weights**2 + sampling / _MOST_LEVEL_ERROR**4) @ recency) + 1e-12
    return float(np.sqrt(whole_year)), np.sqrt(np.maximum(excess / precision - whole_year, 0))


def _errors(train: mb.Surface, past: Floats, periods: int, paths: int, rng: np.random.Generator) -> Floats:
    """Errors of the future log rates, ``[path, age, step]``: of the start, of the trend, and of each year alone."""
    seen, ages = Observations.of(train), central_ages(train)

    def draw(matrix: Floats) -> Floats:
        return rng.standard_normal((paths, matrix.shape[1])) @ matrix.T

    root, local = _sampling_root(train, seen.linearised(past)[0]), _smooth_noise(ages, 2 * _NEARBY_AGES)
    level, slope = np.einsum("aij,jpa->ipa", root, np.array([draw(local), draw(local)]))
    straying = _trend_error(train, past)[:, None] * _smooth_noise(ages, _TREND_REACH)
    level, slope = level + _START_ERROR * draw(straying), slope + draw(straying)
    whole_year, each_cell = _passing_noise(train, seen, past)
    mistaken = whole_year * rng.standard_normal((paths, 1))  # the last years' luck, which the smoother takes for trend
    level, slope = level + mistaken, slope + mistaken * _LUCK_IN_TREND / train.period
    kept = _TREND_PERSISTENCE**train.period
    errors = np.empty((periods, paths, len(ages)))
    for step in range(periods):
        level = level + train.period * slope
        passing = whole_year * rng.standard_normal((paths, 1)) + each_cell * rng.standard_normal((paths, len(ages)))
        errors[step] = level + passing
        slope = kept * slope + np.sqrt(1 - kept**2) * draw(straying)
    return errors.transpose(1, 2, 0)
