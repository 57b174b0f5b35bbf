"""Improvements that converge from today's to a long-term rate, as in the SOA's MP scales and in the CMI's style."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._ages import central_ages
from mortbench_plugins.models._bilinear.fits import check_at_least
from mortbench_plugins.models.graduated.constrained import check_penalties, graduated
from mortbench_plugins.models.graduated.projection import Graduated, Projection

_MP_2020 = np.array([(62, 0.0135), (80, 0.011), (95, 0.004), (115, 0.0)])  # ages and long-term rates
_LARGEST_RATE = 0.1
_LARGEST_IMPROVEMENT = 0.2  # either way, to start from
_LARGEST_PROBABILITY = 1.5  # a central rate of 6, where m / (1 + m/2) is near its limit of 2


def _converged(years: Floats, period: int) -> Floats:
    """The share of the way to the long-term rate: a cubic from 0 to 1 that is level at both ends."""
    share = np.minimum(years / period, 1)
    return np.asarray(share**2 * (3 - 2 * share))


@dataclass(frozen=True, kw_only=True)
class LongTerm(Graduated):
    """Today's improvements converge, by age and by cohort, to a long-term rate that you choose."""

    rate: float | Sequence[tuple[float, float]] = 0.0135
    """The yearly fall in q up to age 62, tapered above as in MP-2020; or pairs of an age and its rate."""
    age_years: int = 10
    cohort_years: int = 20
    cohort_weight: float = 0.5
    penalties: tuple[float, float] = (1.0, 300.0)
    graduate: bool = True
    """False takes the rates as they are, for a table that is smooth already."""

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
        if isinstance(self.rate, Sequence):
            ages, rates = np.array(self.rate, dtype=float).reshape(-1, 2).T
            return ages, rates
        return _MP_2020[:, 0], _MP_2020[:, 1] / _MP_2020[0, 1] * self.rate

    def _improvements(self, ages: Floats, initial: Floats, years: int) -> Floats:
        """The fall in q ``[age, year]`` in each year ahead."""
        ahead, knots = np.arange(1.0, years + 1), self._long_term_rates()
        at_age = np.interp(ages, *knots)
        by_age = initial[:, None] + (at_age - initial)[:, None] * _converged(ahead, self.age_years)
        age_at_origin = ages[:, None] - ahead
        start = np.interp(age_at_origin, ages, initial)
        end = np.interp(age_at_origin + np.maximum(ahead, self.cohort_years), *knots)
        by_cohort = start + (end - start) * _converged(ahead, self.cohort_years)
        return np.asarray(by_age + self.cohort_weight * (by_cohort - by_age))

    def _project(self, train: mb.Surface, periods: int) -> Projection:
        past = graduated(train, self.penalties) if self.graduate else train.log_rates
        before, last = mb.m_to_q(np.exp(past[:, -2:])).T
        initial = 1 - (last / before) ** (1 / (train.years[-1] - train.years[-2]))
        initial = np.clip(initial, -_LARGEST_IMPROVEMENT, _LARGEST_IMPROVEMENT)
        improvements = self._improvements(central_ages(train), initial, periods * train.period)
        dying = last[:, None] * np.cumprod(1 - improvements, axis=1)[:, train.period - 1 :: train.period]
        return Projection(past, np.log(mb.q_to_m(np.minimum(dying, _LARGEST_PROBABILITY))))
