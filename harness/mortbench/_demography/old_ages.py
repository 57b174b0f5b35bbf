"""Carrying a projection to the oldest ages, where the data are thin or absent.

There are three tools: a floor under the oldest rates, Kannisto's curve up to age 120, and a user's own base table moved
by the forecast's improvements.
"""

from dataclasses import dataclass, replace

import numpy as np

from mortbench._demography.life_table import IMPOSSIBLE_LIFE_SPAN, has_all_causes, has_life_expectancy, m_to_q, q_to_m
from mortbench._demography.surface import Surface
from mortbench._support.arrays import Floats, Integers
from mortbench._support.errors import InputError

CLOSING_AGE = 120
YOUNGEST_CLOSED = 60  # Data that end earlier show no old-age curve to carry on.

_CENTENARY = 100
_FEWEST_DEATHS = 50  # An age needs this many deaths, in all its years together, for its rate to be sound.
_NO_IMPROVEMENT_FROM = 115

# Kannisto's line is fitted to the last few ages, and reaches further down until it has enough deaths.
_YEARS_OF_AGE, _MOST_YEARS_OF_AGE, _FEWEST_GROUPS = 7, 25, 3
_DEATHS_IN_A_LINE = 20_000
_YOUNGEST_IN_A_LINE = 50
_SLOPE_BOUNDS = (0.06, 0.2)  # In human populations, the logit rises by about 0.12 for each year of age.
_LOWEST_RATE, _HIGHEST_RATE = 1e-6, 0.95


def floor_oldest_ages(train: Surface, rates: Floats) -> Floats:
    """Raise rates ``[..., age, step]`` so that the open group and centenarians die no slower than younger people.

    A model can take the rate of a few noisy cells down towards zero, and the years lived there are 1 over that rate.
    The floor is the median rate 5 to 10 years of age below, and at 95-99 at most, so it leaves a sound forecast alone.
    """
    if not has_life_expectancy(train) or train.ages[-1] < YOUNGEST_CLOSED:
        return rates
    floored = rates.copy()
    for row in np.flatnonzero((train.ages >= _CENTENARY) | np.isinf(train.widths)):
        end = min(train.ages[row] - 5, _CENTENARY)
        younger = np.flatnonzero((train.ages < end) & (train.ages + train.widths > end - 5))
        if younger.size:
            floored[..., row, :] = np.maximum(rates[..., row, :], np.median(rates[..., younger, :], axis=-2))
    floored[..., -1, :] = np.maximum(floored[..., -1, :], 1 / (IMPOSSIBLE_LIFE_SPAN - train.ages[-1]))
    return floored


def _deaths_by_age(train: Surface) -> Floats | None:
    return None if train.deaths is None else np.nansum(train.deaths, axis=1)


def last_sound_row(train: Surface) -> int:
    """Find the oldest closed age group under 100 that has enough deaths, or else the oldest closed one."""
    closed = np.isfinite(train.widths)
    deaths = _deaths_by_age(train)
    enough = (train.rates > 0).mean(axis=1) >= 0.8 if deaths is None else deaths >= _FEWEST_DEATHS
    sound = closed & enough & (train.ages < _CENTENARY)
    return int(np.flatnonzero(sound if sound.any() else closed if closed.any() else ~closed)[-1])


class KannistoClosure:
    """Extends rates to age 120. In each year and path, logit m is a line in age, fitted to the last sound ages.

    The line replaces every age after the last sound one, including an open group. ``grid`` has the ages that result.
    """

    def __init__(self, train: Surface) -> None:
        if not has_all_causes(train):
            raise InputError(f"{train.label} is one cause of death, and closing a table needs all causes. Drop close.")
        last = last_sound_row(train)
        end, width = train.ages[last] + train.widths[last], train.widths[last]
        if last == 0 or not YOUNGEST_CLOSED <= end < CLOSING_AGE:
            raise InputError(
                f"to close {train.label}, two closed age groups with deaths must reach age {YOUNGEST_CLOSED}. Its ages "
                f"are {train.ages[0]}-{train.age_labels[-1]}; choose older ones, or drop close."
            )
        self.kept = last + 1
        added = np.append(np.arange(end, CLOSING_AGE, width), CLOSING_AGE)
        ages = np.append(train.ages[: self.kept], added)
        widths = np.concatenate([train.widths[: self.kept], np.diff(added), [np.inf]])
        middles = ages + np.where(np.isinf(widths), 1, widths) / 2
        self.rows, weights = self._line_ages(train)
        centre = np.average(middles[self.rows], weights=weights)
        offsets = middles[self.rows] - centre
        self._mean_weights, self._slope_weights = weights / weights.sum(), weights * offsets / (weights @ offsets**2)
        self._offsets = (middles[self.kept :] - centre)[:, None]
        usual = np.exp(train.log_rates[self.rows].mean(axis=1, keepdims=True))
        self._for_zero = usual / 2
        rates = self(np.where(np.isnan(train.rates), np.exp(train.log_rates), train.rates))
        self.grid = replace(train, ages=ages, widths=widths, rates=rates, deaths=None, exposures=None)

    def _line_ages(self, train: Surface) -> tuple[slice, Floats]:
        """Choose the last seven years of age, or more where deaths are few, and weight each by its deaths."""
        end = train.ages[self.kept - 1] + train.widths[self.kept - 1]
        first = min(int(np.searchsorted(train.ages, end - _YEARS_OF_AGE)), max(self.kept - _FEWEST_GROUPS, 0))
        deaths = _deaths_by_age(train)
        if deaths is None:
            return slice(first, self.kept), np.ones(self.kept - first)
        youngest = max(end - _MOST_YEARS_OF_AGE, _YOUNGEST_IN_A_LINE)
        while first and train.ages[first - 1] >= youngest and deaths[first : self.kept].sum() < _DEATHS_IN_A_LINE:
            first -= 1
        return slice(first, self.kept), deaths[first : self.kept] + 0.5

    def __call__(self, rates: Floats) -> Floats:
        """Turn rates ``[..., age, step]`` on the surface's ages into rates on the ages of ``grid``."""
        known = rates[..., self.rows, :]
        known = np.clip(np.where(known > 0, known, self._for_zero), _LOWEST_RATE, _HIGHEST_RATE)
        logits = np.log(known / (1 - known))
        slopes = np.clip(self._slope_weights @ logits, *_SLOPE_BOUNDS)
        line = (self._mean_weights @ logits)[..., None, :] + slopes[..., None, :] * self._offsets
        return np.concatenate([rates[..., : self.kept, :], np.exp(-np.logaddexp(0, -line))], axis=-2)


@dataclass(frozen=True)
class BaseTable:
    """The probability of dying within a year, at consecutive ``ages``, in one ``year``."""

    ages: Integers
    dying: Floats
    year: int
    warning: str = ""
    """Says which other rates its file holds that are not used."""


class ProjectedBaseTable:
    """Moves a base table through time by a forecast's improvements.

    q(x, t) is the base table's q(x), times the population's q(x, t) over its q(x) in the base year. Ages below the
    population's first take that age's improvement. Beyond its last sound age the improvement fades in a straight line,
    to none at 115. ``grid`` has the base table's ages.
    """

    def __init__(self, table: BaseTable, train: Surface, base_year_rates: Floats) -> None:
        last = last_sound_row(train)
        oldest = min(train.ages[last] + np.nan_to_num(train.widths[last], posinf=1) - 1, _NO_IMPROVEMENT_FROM - 1)
        self._rows = np.clip(np.searchsorted(train.ages, table.ages, side="right") - 1, 0, last)
        shares = np.interp(table.ages, [oldest, _NO_IMPROVEMENT_FROM], [1, 0])
        self._shares = np.where(table.dying < 1, shares, 0)[:, None]  # Where q is 1, it stays 1.
        self._dying, self._base_year_dying = table.dying[:, None], m_to_q(base_year_rates)[self._rows, None]
        self.grid = Surface(
            population=train.population,
            sex=train.sex,
            cause=train.cause,
            period=train.period,
            ages=table.ages,
            widths=np.ones(len(table.ages)),
            years=[table.year],
            rates=q_to_m(self._dying),
        )

    def __call__(self, rates: Floats) -> Floats:
        """Turn the population's rates ``[..., age, step]`` into the table's central rates."""
        factors = m_to_q(rates[..., self._rows, :]) / np.maximum(self._base_year_dying, 1e-12)
        dying = np.minimum(self._dying * factors**self._shares, 1)
        moved = q_to_m(dying)
        if self.grid.ages[0] == 0:  # Infants die early in the year, so their q needs the life table's own a(0).
            moved[..., :1, :] = q_to_m(dying[..., :1, :], self.grid.select(ages=[0]))
        return moved
