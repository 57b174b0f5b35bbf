"""The constants of both models, which experiments/tune_pooled.py and tune_blend.py estimate. A release fixes them.

Sizes are standard deviations of log rates, a year where they are changes. A tuple holds the sizes at ``KNOTS``. A reach
is a correlation length over age, a fade a yearly rate of decay, and a common weight that of a move of all ages at once.
"""

from dataclasses import dataclass

import numpy as np

from mortbench_plugins._arrays import Floats

KNOTS = (0, 25, 60, 90)
ByAge = tuple[float, ...]


def at_ages(sizes: ByAge, ages: Floats) -> Floats:
    return np.asarray(np.exp(np.interp(ages, KNOTS, np.log(sizes))))


@dataclass(frozen=True)
class Motion:
    """How one population's log rates move."""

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


@dataclass(frozen=True)
class Borrowing:
    """How much populations learn from each other. A doubt multiplies the observed variance between them."""

    level_doubt: float = 1.1
    level_reach: float = 4.9
    drift_doubt: float = 1.9
    drift_years: float = 12.0
    momentum_doubt: float = 26.0
    shared_momentum: float = 0.38
    shared_fade: float = 0.081
    sex_convergence: float = 0.076
    shape_convergence: float = 0.02
    shape_reach: float = 24.0


@dataclass(frozen=True)
class Spread:
    """What calibrates the simulated paths: a factor on the filter's own errors."""

    factor: ByAge = (1.0, 1.2, 0.8, 0.63)


@dataclass(frozen=True)
class Norm:
    """The usual yearly fall in the log rate of all causes, at ``NORM_AGES``."""

    improvements: ByAge = (0.044, 0.037, 0.019, 0.019, 0.017, 0.0041)


BLEND_MOTION = Motion(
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
