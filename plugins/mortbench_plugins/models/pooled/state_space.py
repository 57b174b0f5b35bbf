"""The state-space model of one population's log rates, which `pooled` and `blend` share.

The settings of both models, here and in the other modules of this package, are estimated by experiments/tune_pooled.py
and tune_blend.py. They must not change after a release, because an entry's name stands for one forecast.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, matern_correlations, principal_shapes

ByAge = tuple[float, ...]
"""One size for each of ``_KNOTS``."""

_KNOTS = (0, 25, 60, 90)  # ages
_OPEN_WIDTH = 5  # years of age that an open group is taken to span
_SLOPE_SHAPES = 10  # smooth shapes over age that describe each of the momentum and the drift
_FIRST_COHORT_AGE = 10
_DRIFT_COMMON = 4.0  # the weight of a drift that is the same at all ages
_DRIFT_WANDER = 0.03  # the yearly change in the drift, relative to its size
_BAND_CENTRES, _BAND_WIDTH = (3, 22, 42, 62, 82), 8


def at_ages(sizes: ByAge, ages: Floats) -> Floats:
    """The sizes at these ages, interpolated on a log scale between those at the knots."""
    return np.asarray(np.exp(np.interp(ages, _KNOTS, np.log(sizes))))


@dataclass(frozen=True)
class Dynamics:
    """How one population's log rates move. The defaults are those of `pooled`.

    A ``size`` is a standard deviation of log rates, or of their yearly change. A ``reach`` is a correlation length over
    age, and a ``fade`` a yearly rate of decay. ``common`` is the weight of a move of all ages together, and ``jitter``
    the size of a move of one age alone.
    """

    childhood_stretch: float = 18.0
    roughness: float = 0.03
    level_size: ByAge = (0.027, 0.027, 0.0044, 0.017)
    level_reach: float = 28.0
    level_common: float = 0.37
    level_jitter: float = 0.0028
    momentum_size: ByAge = (0.0018, 0.0028, 0.0051, 0.0015)
    momentum_reach: float = 45.0
    momentum_common: float = 0.33
    momentum_fade: float = 0.046
    drift_size: float = 0.0092
    drift_reach: float = 80.0
    cohort_size: ByAge = (0.0069, 0.033, 0.0024, 0.0033)
    cohort_reach: float = 11.0
    cohort_fade: float = 0.016
    cohort_birth_size: float = 0.015
    cohort_start_size: float = 0.047
    cohort_loading_at_30: float = 0.5
    passing_size: ByAge = (0.011, 0.0069, 0.0058, 0.031)
    passing_reach: float = 30.0
    passing_jitter: float = 0.0057
    volatility_inertia: float = 13.0


BLEND_DYNAMICS = Dynamics(
    level_size=(0.035, 0.035, 0.0046, 0.015),
    level_reach=25.0,
    level_jitter=0.0031,
    momentum_size=(0.0016, 0.0025, 0.0043, 0.0016),
    momentum_reach=41.0,
    momentum_common=0.36,
    momentum_fade=0.058,
    drift_size=0.0097,
    drift_reach=92.0,
    cohort_size=(0.0067, 0.037, 0.0022, 0.0034),
    cohort_reach=14.0,
    cohort_fade=0.02,
    cohort_start_size=0.048,
    cohort_loading_at_30=0.77,
    passing_size=(0.011, 0.0073, 0.0069, 0.03),
    passing_reach=37.0,
    passing_jitter=0.0058,
    volatility_inertia=14.0,
)


def _covariance_by_age(ages: Floats, sizes: ByAge, positions: Floats, reach: float, common: float = 0) -> Floats:
    """The covariance of moves of these sizes, mixed with a move of all ages together that has the weight ``common``."""
    size = at_ages(sizes, ages)
    return np.asarray(np.outer(size, size) * (common + matern_correlations(positions, reach)) / (common + 1))


class StateSpaceModel:
    """The dynamics, laid out on one set of age groups.

    The state has four parts, each with a slice of that name. ``level`` has a log rate for each age group. ``momentum``
    is a yearly change that fades, and ``drift`` one that lasts; each is held as the weights of a few smooth shapes over
    age. ``cohort`` has an effect for each year of birth.

    Methods take states as the columns of a matrix, so that they serve for means, covariances and paths alike.
    """

    def __init__(self, ages: Floats, widths: Floats, period: int, dynamics: Dynamics, cohorts: bool) -> None:
        self.dynamics, self.period = dynamics, period
        self.ages = ages + widths / 2
        # Rates change faster with age in childhood, so distances are stretched there.
        self.positions = self.ages + dynamics.childhood_stretch * np.log(np.maximum(self.ages, 0.5))
        momentum = _covariance_by_age(
            self.ages, dynamics.momentum_size, self.positions, dynamics.momentum_reach, dynamics.momentum_common
        )
        drift = dynamics.drift_size**2 * (_DRIFT_COMMON + matern_correlations(self.positions, dynamics.drift_reach))
        self.momentum_shapes, self.drift_shapes = (principal_shapes(each, _SLOPE_SHAPES) for each in (momentum, drift))
        self._slope_shapes = np.hstack([self.momentum_shapes, self.drift_shapes])

        self._cohort_ages = np.arange(_FIRST_COHORT_AGE, ages[-1] + widths[-1] if cohorts else 0) + 0.5
        inside = np.abs(self._cohort_ages - self.ages[:, None]) < widths[:, None] / 2
        loading = np.interp(self._cohort_ages, (_FIRST_COHORT_AGE, 30, 50), (0, dynamics.cohort_loading_at_30, 1))
        self._cohort_loadings = inside * loading / np.maximum(widths, 1)[:, None]

        groups, shapes = self.drift_shapes.shape
        self.level, self.momentum = slice(0, groups), slice(groups, groups + shapes)
        self.drift = slice(groups + shapes, groups + 2 * shapes)
        self.size = self.drift.stop + len(self._cohort_ages)
        self.cohort = slice(self.drift.stop, self.size)

    def advance(self, states: Floats) -> Floats:
        """The states a year later, without noise."""
        later = np.empty(states.shape)
        later[self.momentum] = np.exp(-self.dynamics.momentum_fade) * states[self.momentum]
        later[self.drift] = states[self.drift]
        later[self.level] = states[self.level] + self._slope_shapes @ later[self.momentum.start : self.drift.stop]
        later[self.cohort][:1] = 0
        np.multiply(states[self.cohort][:-1], np.exp(-self.dynamics.cohort_fade), out=later[self.cohort][1:])
        return later

    def cohort_effects(self, states: Floats) -> Floats:
        """What the cohorts add to each age group's log rate."""
        return self._cohort_loadings @ states[self.cohort]

    def log_rates(self, states: Floats) -> Floats:
        """The log rates ``[age, column]`` that the states stand for."""
        rates = self.cohort_effects(states)
        rates += states[self.level]
        return rates

    def _state_covariance(self, level: Floats | float, momentum: float, drift: float, cohort: Floats) -> Floats:
        """A block-diagonal covariance of the whole state, from those of its four parts."""
        covariance = np.zeros((self.size, self.size))
        covariance[self.level, self.level], covariance[self.cohort, self.cohort] = level, cohort
        np.fill_diagonal(covariance[self.momentum, self.momentum], momentum)
        np.fill_diagonal(covariance[self.drift, self.drift], drift)
        return covariance

    def start(self, level: Floats | float) -> Floats:
        """The state's covariance before any data, given that of the levels."""
        dynamics = self.dynamics
        cohort = dynamics.cohort_start_size**2 * matern_correlations(self._cohort_ages, dynamics.cohort_reach)
        cohort += dynamics.cohort_birth_size**2 * np.eye(len(cohort))
        return self._state_covariance(level, -1 / np.expm1(-2 * dynamics.momentum_fade), 1, cohort)

    @cached_property
    def change(self) -> Floats:
        """The covariance of a year's lasting changes to the state."""
        dynamics, ages, cohort_ages = self.dynamics, self.ages, self._cohort_ages
        level = _covariance_by_age(
            ages, dynamics.level_size, self.positions, dynamics.level_reach, dynamics.level_common
        )
        level += dynamics.level_jitter**2 * np.eye(len(level))
        cohort = _covariance_by_age(cohort_ages, dynamics.cohort_size, cohort_ages, dynamics.cohort_reach)
        cohort[:1, :1] += dynamics.cohort_birth_size**2
        return self._state_covariance(level, 1, _DRIFT_WANDER**2, cohort)

    @cached_property
    def passing(self) -> Floats:
        """The covariance of what moves log rates for one period only, such as a bad winter."""
        smooth = _covariance_by_age(self.ages, self.dynamics.passing_size, self.positions, self.dynamics.passing_reach)
        return (smooth + self.dynamics.passing_jitter**2 * np.eye(len(smooth))) / self.period

    @cached_property
    def roots(self) -> list[Floats]:
        """Cholesky factors of ``change`` and ``passing``."""
        return [np.asarray(np.linalg.cholesky(each)) for each in (self.change, self.passing)]

    @cached_property
    def shock_correlation(self) -> Floats:
        """The correlations between the ages in a move that lasts one period, or in a shock."""
        return matern_correlations(self.positions, self.dynamics.passing_reach)

    @cached_property
    def bands(self) -> Floats:
        """Each age group's shares ``[band, age]`` in a few broad bands of age, in which surprises are measured."""
        closeness = np.exp(-0.5 * ((np.clip(self.ages, 0, 100) - np.c_[list(_BAND_CENTRES)]) / _BAND_WIDTH) ** 2)
        shares = closeness / closeness.sum(axis=0)
        return np.asarray(shares[shares.max(axis=1) > 0.4])


def system_for(surface: mb.Surface, dynamics: Dynamics, cohorts: bool) -> StateSpaceModel:
    """The model for a surface. Surfaces with the same age groups share one object, because it is slow to build."""
    widths = np.where(np.isinf(surface.widths), _OPEN_WIDTH, surface.widths)
    return _system(tuple(surface.ages.tolist()), tuple(widths.tolist()), surface.period, dynamics, cohorts)


@lru_cache(maxsize=16)
def _system(
    ages: tuple[int, ...], widths: tuple[float, ...], period: int, dynamics: Dynamics, cohorts: bool
) -> StateSpaceModel:
    return StateSpaceModel(np.array(ages, dtype=float), np.array(widths), period, dynamics, cohorts)
