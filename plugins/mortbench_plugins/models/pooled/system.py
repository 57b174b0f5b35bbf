"""The state-space model of one population, laid out on its age groups."""

from functools import cached_property, lru_cache

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.pooled.settings import ByAge, Motion, at_ages

_OPEN_WIDTH = 5
_SLOPE_SHAPES = 10
_FIRST_COHORT_AGE = 10
_DRIFT_COMMON = 4.0
_DRIFT_WANDER = 0.03  # a year, relative to the drift's size
_BAND_CENTRES, _BAND_WIDTH = (3, 22, 42, 62, 82), 8


def matern(positions: Floats, reach: float) -> Floats:
    """Correlations of a curve that has a slope everywhere, and no more smoothness than that."""
    distance = np.abs(positions[:, None] - positions) * (np.sqrt(3) / reach)
    return np.asarray((1 + distance) * np.exp(-distance))


def bell(positions: Floats, reach: float) -> Floats:
    """Correlations of a very smooth curve."""
    return np.asarray(np.exp(-0.5 * ((positions[:, None] - positions) / reach) ** 2))


def cholesky(covariance: Floats) -> Floats:
    return np.asarray(np.linalg.cholesky(covariance), dtype=float)


def _root(covariance: Floats) -> Floats:
    """Columns whose outer products sum to the covariance, the largest last."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def _sized(ages: Floats, sizes: ByAge, correlation: Floats, common: float = 0) -> Floats:
    size = at_ages(sizes, ages)
    return np.asarray(np.outer(size, size) * (common + correlation) / (common + 1))


class System:
    """The state is a level an age group, two slopes as a few smooth shapes each, and an effect a year of birth.

    Methods take states as the columns of a matrix, so that they serve for means, covariances and paths alike.
    """

    def __init__(self, ages: Floats, widths: Floats, period: int, motion: Motion, cohorts: bool) -> None:
        self._recipe = (tuple(ages.tolist()), tuple(widths.tolist()), period, motion, cohorts)
        self.motion, self.period = motion, period
        self.ages = ages + widths / 2
        # Rates change faster with age in childhood, so distances are stretched there.
        self.positions = self.ages + motion.childhood_stretch * np.log(np.maximum(self.ages, 0.5))
        momentum = matern(self.positions, motion.momentum_reach)
        momentum = _sized(self.ages, motion.momentum_size, momentum, motion.momentum_common)
        drift = motion.drift_size**2 * (_DRIFT_COMMON + matern(self.positions, motion.drift_reach))
        self.momentum_shapes, self.drift_shapes = (_root(each)[:, -_SLOPE_SHAPES:] for each in (momentum, drift))
        self._slope_shapes = np.hstack([self.momentum_shapes, self.drift_shapes])

        self._cohort_ages = np.arange(_FIRST_COHORT_AGE, ages[-1] + widths[-1] if cohorts else 0) + 0.5
        inside = np.abs(self._cohort_ages - self.ages[:, None]) < widths[:, None] / 2
        loading = np.interp(self._cohort_ages, (_FIRST_COHORT_AGE, 30, 50), (0, motion.cohort_loading_at_30, 1))
        self._cohort_loadings = inside * loading / np.maximum(widths, 1)[:, None]

        groups, shapes = self.drift_shapes.shape
        self.level, self.momentum = slice(0, groups), slice(groups, groups + shapes)
        self.drift = slice(groups + shapes, groups + 2 * shapes)
        self.size = self.drift.stop + len(self._cohort_ages)
        self.cohort = slice(self.drift.stop, self.size)

    def __reduce__(self) -> tuple[object, ...]:
        return _system, self._recipe  # another process has its own, or builds it

    def advance(self, states: Floats) -> Floats:
        """The states a year later, without noise."""
        later = np.empty(states.shape)
        later[self.momentum] = np.exp(-self.motion.momentum_fade) * states[self.momentum]
        later[self.drift] = states[self.drift]
        later[self.level] = states[self.level] + self._slope_shapes @ later[self.momentum.start : self.drift.stop]
        later[self.cohort][:1] = 0
        np.multiply(states[self.cohort][:-1], np.exp(-self.motion.cohort_fade), out=later[self.cohort][1:])
        return later

    def cohort_effects(self, states: Floats) -> Floats:
        return self._cohort_loadings @ states[self.cohort]

    def log_rates(self, states: Floats) -> Floats:
        rates = self.cohort_effects(states)
        rates += states[self.level]
        return rates

    def _blocks(self, level: Floats | float, momentum: float, drift: float, cohort: Floats) -> Floats:
        covariance = np.zeros((self.size, self.size))
        covariance[self.level, self.level], covariance[self.cohort, self.cohort] = level, cohort
        np.fill_diagonal(covariance[self.momentum, self.momentum], momentum)
        np.fill_diagonal(covariance[self.drift, self.drift], drift)
        return covariance

    def start(self, level: Floats | float) -> Floats:
        """The state's covariance before any data, given that of the levels."""
        motion = self.motion
        cohort = motion.cohort_start_size**2 * matern(self._cohort_ages, motion.cohort_reach)
        cohort += motion.cohort_birth_size**2 * np.eye(len(cohort))
        return self._blocks(level, -1 / np.expm1(-2 * motion.momentum_fade), 1, cohort)

    @cached_property
    def change(self) -> Floats:
        """The covariance of a year's lasting changes to the state."""
        motion = self.motion
        level = _sized(self.ages, motion.level_size, matern(self.positions, motion.level_reach), motion.level_common)
        cohort = _sized(self._cohort_ages, motion.cohort_size, matern(self._cohort_ages, motion.cohort_reach))
        cohort[:1, :1] += motion.cohort_birth_size**2
        return self._blocks(level + motion.level_jitter**2 * np.eye(len(level)), 1, _DRIFT_WANDER**2, cohort)

    @cached_property
    def passing(self) -> Floats:
        """The covariance of what moves log rates for one period only, such as a bad winter."""
        smooth = _sized(self.ages, self.motion.passing_size, self.shock_correlation)
        return (smooth + self.motion.passing_jitter**2 * np.eye(len(smooth))) / self.period

    @cached_property
    def roots(self) -> tuple[Floats, Floats]:
        """Cholesky factors of ``change`` and ``passing``."""
        return cholesky(self.change), cholesky(self.passing)

    @cached_property
    def shock_correlation(self) -> Floats:
        return matern(self.positions, self.motion.passing_reach)

    @cached_property
    def bands(self) -> Floats:
        """Each age group's shares ``[band, age]`` in a few broad bands of age, in which surprises are measured."""
        closeness = np.exp(-0.5 * ((np.clip(self.ages, 0, 100) - np.c_[list(_BAND_CENTRES)]) / _BAND_WIDTH) ** 2)
        shares = closeness / closeness.sum(axis=0)
        return np.asarray(shares[shares.max(axis=1) > 0.4])


def system_for(surface: mb.Surface, motion: Motion, cohorts: bool) -> System:
    """The same object for surfaces with the same age groups, since it is slow to build."""
    widths = np.where(np.isinf(surface.widths), _OPEN_WIDTH, surface.widths)
    return _system(tuple(surface.ages.tolist()), tuple(widths.tolist()), surface.period, motion, cohorts)


@lru_cache(maxsize=16)
def _system(ages: tuple[int, ...], widths: tuple[float, ...], period: int, motion: Motion, cohorts: bool) -> System:
    return System(np.array(ages, dtype=float), np.array(widths), period, motion, cohorts)
