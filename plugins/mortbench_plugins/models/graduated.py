"""The models `cp-spline` and `long-term`, which smooth (graduate) the past and carry it forward.

Neither has an index for a forecaster to simulate, so both draw their paths from one model of a smoother's errors.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, central_ages, check_at_least, gaussian_correlations, observed_years
from mortbench_plugins.models._constrained_splines import ConstrainedSplines, SlopeLimits, check_penalties, graduated
from mortbench_plugins.models._smoothing import WeightedLogRates

# Limits on the far future would pull on the past and the near future, and make them depend on the horizon. So
# `cp-spline` solves the first years ahead with the past, and later ones in stages that leave the earlier as they are.
_FIRST_YEARS, _LATER_YEARS = 10, 40

_MP_2020 = np.array([(62, 0.0135), (80, 0.011), (95, 0.004), (115, 0.0)])  # ages and their long-term rates
_LARGEST_RATE = 0.1
_LARGEST_IMPROVEMENT = 0.2  # caps the improvement that `long-term` starts from, in either direction
_LARGEST_PROBABILITY = 1.5  # a central rate of 6, where m / (1 + m/2) is near its limit of 2

# These describe the errors that the paths simulate.
_NEARBY_AGES = 6.0  # years of age over which a smoother borrows
_SMOOTHER_MEMORY = 6.0  # calendar years over which it borrows
_TREND_REACH = 25.0  # years of age over which errors of trend are alike
_TREND_HISTORY = 40  # the years from which the size of those errors is judged
_TREND_PERSISTENCE = 0.93  # the share of an error of trend that lasts to the next year
_LEAST_TREND_ERROR, _MOST_TREND_ERROR = 0.007, 0.03  # in the yearly change of a log rate
_START_ERROR = 1.5  # a smoother's error at its edge, in years of error of trend
_LUCK_IN_TREND = 0.3  # the share of the last years' passing noise that a smoother mistakes for trend
_MOST_LEVEL_ERROR = 0.5  # in a log rate


class GraduatedModel(ABC):
    """A direct model that smooths the training years and carries the result forward."""

    @abstractmethod
    def _project(self, train: mb.Surface, periods: int) -> tuple[Floats, Floats]:
        """The smoothed log rates ``[age, year]`` of a surface with no empty year, and future ones ``[age, step]``."""

    def forecast(self, train: mb.Surface, horizon: int) -> Floats:
        """Central rates ``[age, step]``."""
        _, future = self._project(*_from_last_data(train, horizon))
        return np.exp(future[:, -horizon:])

    def simulate(self, train: mb.Surface, horizon: int, paths: int, rng: np.random.Generator) -> Floats:
        """Rates ``[path, age, step]``, whose median is the central forecast."""
        observed, periods = _from_last_data(train, horizon)
        past, future = self._project(observed, periods)
        return np.exp((future + _simulated_errors(observed, past, periods, paths, rng))[..., -horizon:])


def _from_last_data(train: mb.Surface, horizon: int) -> tuple[mb.Surface, int]:
    """The years with data, and the periods from the last of them to the horizon."""
    observed = observed_years(train)
    if not (observed.rates > 0).any():
        raise mb.Skip("no rate is above zero; choose other ages or years")
    return observed, horizon + int(train.years[-1] - observed.years[-1]) // train.period


def _central_range(slopes: Floats, percent: float) -> Floats:
    """The limits ``[2, row, 1]`` between which the central ``percent`` of each row's slopes lie."""
    return np.asarray(np.percentile(slopes, [50 - percent / 2, 50 + percent / 2], axis=1, keepdims=True))


@dataclass(frozen=True, kw_only=True)
class CPSpline(GraduatedModel):
    """Constrained P-splines: a smooth surface whose future slopes stay within those of its past."""

    penalties: tuple[float, float] = (1.0, 100.0)
    """On roughness over age and over time."""
    levels: tuple[float, float] = (95.0, 50.0)
    """The central percentages of past slopes, over age and over time, that hold the future ones."""

    def __post_init__(self) -> None:
        check_penalties(self.penalties)
        if not all(1 < each <= 100 for each in self.levels):
            raise ValueError(f"levels is {list(self.levels)}; give two percentages above 1, as in [95,50]")

    def _project(self, train: mb.Surface, periods: int) -> tuple[Floats, Floats]:
        """Smooth the past, then extend the surface with its slopes held within the usual range of the past ones."""
        observed, past = WeightedLogRates.of(train), graduated(train, self.penalties)
        over_age = _central_range(np.diff(past, axis=0) / np.diff(central_ages(train))[:, None], self.levels[0])
        over_time = _central_range(np.diff(past, axis=1) / np.diff(train.years), self.levels[1])

        def stage(ahead: int) -> tuple[ConstrainedSplines, list[SlopeLimits]]:
            longer = ConstrainedSplines(train, ahead, self.penalties)
            return longer, [
                SlopeLimits(longer.future_age_slopes, *over_age),
                SlopeLimits(longer.future_year_slopes, *over_time),
            ]

        ahead = math.ceil(_FIRST_YEARS / train.period)
        splines, limits = stage(ahead)
        coefficients = splines.fit(observed, past, limits)
        while ahead < periods:
            ahead += math.ceil(_LATER_YEARS / train.period)
            splines, limits = stage(ahead)
            coefficients = splines.continued(observed, coefficients, limits)
        return past, splines.future.values(coefficients)[:, :periods]


def _share_converged(years: Floats, period: int) -> Floats:
    """The share of the way to the long-term rate: a cubic from 0 to 1 that is level at both ends."""
    share = np.minimum(years / period, 1)
    return np.asarray(share**2 * (3 - 2 * share))


@dataclass(frozen=True, kw_only=True)
class LongTerm(GraduatedModel):
    """Today's improvements converge, by age and by cohort, to a long-term rate that you choose."""

    rate: float | Sequence[tuple[float, float]] = 0.0135
    """The yearly fall in q up to age 62, tapered above as in MP-2020; or pairs of an age and its rate."""
    age_years: int = 10
    cohort_years: int = 20
    cohort_weight: float = 0.5
    penalties: tuple[float, float] = (1.0, 300.0)
    graduate: bool = True
    """False takes the rates as they are, for a table that is smooth already."""
    seen_through = 2019  # The default rate was published in 2020, and the penalties were chosen on years to 2019.

    def __post_init__(self) -> None:
        check_at_least(1, age_years=self.age_years, cohort_years=self.cohort_years)
        check_penalties(self.penalties)
        if not 0 <= self.cohort_weight <= 1:
            raise ValueError(f"cohort_weight is {self.cohort_weight}; give a share from 0 to 1")
        ages, rates = self._long_term_rates()
        if not len(ages) or not all(younger < older for younger, older in pairwise(ages)):
            raise ValueError("rate must list ages that rise, each with its rate, as in rate=[[85,0.015],[110,0]]")
        if not (np.abs(rates) <= _LARGEST_RATE).all():
            raise ValueError(f"rate must lie within {_LARGEST_RATE} of zero; write 1.5% a year as 0.015")

    def _long_term_rates(self) -> tuple[Floats, Floats]:
        """The ages at which the long-term rate is given, and the rates at those ages."""
        if isinstance(self.rate, Sequence):
            ages, rates = np.array(self.rate, dtype=float).reshape(-1, 2).T
            return ages, rates
        return _MP_2020[:, 0], _MP_2020[:, 1] / _MP_2020[0, 1] * self.rate

    def _improvements(self, ages: Floats, initial: Floats, years: int) -> Floats:
        """The fall in q ``[age, year]`` in each year ahead."""
        ahead, knots = np.arange(1.0, years + 1), self._long_term_rates()
        at_age = np.interp(ages, *knots)
        by_age = initial[:, None] + (at_age - initial)[:, None] * _share_converged(ahead, self.age_years)
        age_at_origin = ages[:, None] - ahead
        start = np.interp(age_at_origin, ages, initial)
        end = np.interp(age_at_origin + np.maximum(ahead, self.cohort_years), *knots)
        by_cohort = start + (end - start) * _share_converged(ahead, self.cohort_years)
        return np.asarray(by_age + self.cohort_weight * (by_cohort - by_age))

    def _project(self, train: mb.Surface, periods: int) -> tuple[Floats, Floats]:
        """Start from the last graduated improvement, and converge as the SOA's MP scales and the CMI's model do."""
        past = graduated(train, self.penalties) if self.graduate else train.log_rates
        before, last = mb.m_to_q(np.exp(past[:, -2:])).T
        initial = 1 - (last / before) ** (1 / (train.years[-1] - train.years[-2]))
        initial = np.clip(initial, -_LARGEST_IMPROVEMENT, _LARGEST_IMPROVEMENT)
        improvements = self._improvements(central_ages(train), initial, periods * train.period)
        dying = last[:, None] * np.cumprod(1 - improvements, axis=1)[:, train.period - 1 :: train.period]
        return past, np.log(mb.q_to_m(np.minimum(dying, _LARGEST_PROBABILITY)))


def _simulated_errors(train: mb.Surface, past: Floats, periods: int, paths: int, rng: np.random.Generator) -> Floats:
    """Errors of the future log rates, ``[path, age, step]``: of the start, of the trend, and of each year alone."""
    observed, ages = WeightedLogRates.of(train), central_ages(train)

    def draw(matrix: Floats) -> Floats:
        return rng.standard_normal((paths, matrix.shape[1])) @ matrix.T

    root, local = _sampling_root(train, observed.linearised(past)[0]), _smooth_noise(ages, 2 * _NEARBY_AGES)
    level, slope = np.einsum("aij,jpa->ipa", root, np.array([draw(local), draw(local)]))
    straying = _trend_error(train, past)[:, None] * _smooth_noise(ages, _TREND_REACH)
    level, slope = level + _START_ERROR * draw(straying), slope + draw(straying)
    whole_year, each_cell = _passing_noise(train, observed, past)
    # The smoother mistakes the luck of the last years for level and trend.
    mistaken = whole_year * rng.standard_normal((paths, 1))
    level, slope = level + mistaken, slope + mistaken * _LUCK_IN_TREND / train.period
    kept = _TREND_PERSISTENCE**train.period
    errors = np.empty((periods, paths, len(ages)))
    for step in range(periods):
        level = level + train.period * slope
        passing = whole_year * rng.standard_normal((paths, 1)) + each_cell * rng.standard_normal((paths, len(ages)))
        errors[step] = level + passing
        slope = kept * slope + np.sqrt(1 - kept**2) * draw(straying)
    return errors.transpose(1, 2, 0)


def _smooth_noise(ages: Floats, reach: float) -> Floats:
    """A matrix that turns a few independent normal draws into one for each age, correlated within the reach."""
    centres = np.arange(ages[0] - reach, ages[-1] + 1.5 * reach, reach / 2)
    bumps = np.exp(-(((ages[:, None] - centres) / reach) ** 2))
    return np.asarray(bumps / np.linalg.norm(bumps, axis=1, keepdims=True))


def _recency(train: mb.Surface) -> Floats:
    """The weight of each training year in a smoother's estimate for the last one."""
    memory = max(_SMOOTHER_MEMORY, 2 * float(np.median(np.diff(train.years))))
    return np.asarray(np.exp((train.years - train.years[-1]) / memory))


def _sampling_root(train: mb.Surface, weights: Floats) -> Floats:
    """For each age, a root of the sampling covariance of the smoothed level and slope in the last year.

    The smoother is approximated by a straight line through the last years of the neighbouring ages.
    """
    nearby = gaussian_correlations(central_ages(train), _NEARBY_AGES) @ (weights * _recency(train))
    line = np.vander(train.years - train.years[-1], 2, increasing=True)
    information = np.einsum("at,ti,tj->aij", nearby, line, line)
    information += np.diag([_MOST_LEVEL_ERROR**-2, _MOST_TREND_ERROR**-2])
    return np.asarray(np.linalg.cholesky(np.linalg.inv(information)))


def _trend_error(train: mb.Surface, past: Floats) -> Floats:
    """The standard deviation of each age's future trend: as much as its past trend has varied, and a little more."""
    recent = train.years[1:] > train.years[-1] - _TREND_HISTORY
    slopes = (np.diff(past, axis=1) / np.diff(train.years))[:, recent]
    return np.asarray(np.minimum(np.hypot(slopes.std(axis=1), _LEAST_TREND_ERROR), _MOST_TREND_ERROR))


def _passing_noise(train: mb.Surface, observed: WeightedLogRates, past: Floats) -> tuple[float, Floats]:
    """The standard deviations about the smooth surface of a whole year, and beyond that of each age's cells.

    With counts, sampling noise is taken out, since the scorer adds it.
    """
    weights, response = observed.linearised(past)
    weights, residuals = weights * observed.known, response - past
    sampling = float(observed.deaths is not None)
    totals = weights.sum(axis=0) + 1e-12
    whole_year = max(np.mean((np.vecdot(weights.T, residuals.T) / totals) ** 2 - sampling / totals), 0.0)
    nearby, recency = gaussian_correlations(central_ages(train), _NEARBY_AGES / 2), _recency(train)
    excess = nearby @ ((weights**2 * residuals**2 - sampling * weights) @ recency)
    precision = nearby @ ((weights**2 + sampling / _MOST_LEVEL_ERROR**4) @ recency) + 1e-12
    return float(np.sqrt(whole_year)), np.sqrt(np.maximum(excess / precision - whole_year, 0))


@mb.hookimpl
def mortbench_models() -> dict[str, type]:
    return {"cp-spline": CPSpline, "long-term": LongTerm}
