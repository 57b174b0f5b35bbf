"""Testing a possible reading of a table against its numbers: their level, and their shape by age."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

import mortbench as mb
from mortbench_datasets.readers.frames import Array
from mortbench_datasets.readers.labels import OLDEST_AGE
from mortbench_datasets.readers.series import DataSeries, concatenated

USUAL_UNITS = (100, 1000, 10_000, 100_000)
_MOST_TESTED = 50_000
_SHARE_NEEDED = 0.75  # A reading fits if more than this share of its rates do.

_OLDEST = 90  # An age profile stops here, since older ages are mostly noise.
_SLOWEST_RISE = 0.03  # The log rate usually rises by about 0.09 with each year of adult age.
_RADIX = 100_000

_OLD_AGE = 75  # Hardly anyone migrates after this age.
_FEWEST_YEARS = 12
_CLEARLY_BETTER = 3  # A count at the turn of the year must fit this many times better than one at mid-year.


@dataclass(frozen=True)
class ValuesByAge:
    """Values with the age of each. The methods judge them as death rates for ``per`` people."""

    values: Array
    ages: Array

    @cached_property
    def _positive(self) -> tuple[Array, Array]:
        """The values above zero with their ages, or an even sample if there are very many."""
        cells = np.flatnonzero(np.ravel(self.values > 0))
        cells = cells[np.linspace(0, len(cells) - 1, min(len(cells), _MOST_TESTED)).astype(int)]
        return np.ravel(self.values)[cells], np.ravel(self.ages)[cells]

    def are_possible(self, per: float = 1) -> bool:
        """Tell whether most rates are low enough for people. One cause may be as rare as it likes."""
        values, ages = self._positive
        return bool((values / per > mb.plausible_rates(ages)[1]).sum() <= (1 - _SHARE_NEEDED) * len(values))

    def fit_all_causes(self, per: float = 1, *, lifelong: bool = False) -> bool:
        """Tell whether infants, adults and the old each die at a rate that all causes together could give.

        With ``lifelong``, all three must be in the data, which leaves little doubt.
        """
        values, ages = self._positive
        lowest, highest = mb.plausible_rates(ages)
        within = (values / per >= lowest) & (values / per <= highest)
        stages = [ages == 0, (ages >= 20) & (ages < 60), ages >= 70]
        present = [stage for stage in stages if stage.any()] or [ages >= 0]
        has_enough = len(values) > 0 and (len(present) == len(stages) or not lifelong)
        return has_enough and all(within[stage].mean() > _SHARE_NEEDED for stage in present)

    def lifelong_units(self) -> list[int]:
        """List the units above one in which the rates are those of all causes, from infancy to old age."""
        return [unit for unit in USUAL_UNITS if self.fit_all_causes(unit, lifelong=True)]

    def plausible_units(self) -> list[int]:
        """List the numbers of people that the rates could be per. There is just one if the data can tell."""
        fitting = [1] if self.are_possible() else self.lifelong_units()
        return fitting if len(fitting) == 1 else list(filter(self.are_possible, (1000, 100_000)))


def yearly_values(series_list: Sequence[DataSeries]) -> ValuesByAge:
    """Return the values with their ages. A probability that spans a group is spread roughly over its years."""
    values, ages = concatenated(series_list, "values"), concatenated(series_list, "ages")[:, 0]
    values, ages = values[ages >= 0], ages[ages >= 0]
    starts, rows = np.unique(ages, return_inverse=True)
    steps = np.diff(starts, append=np.inf)  # The last group tells nothing, since its probability may be 1.
    return ValuesByAge(values / steps[rows] if series_list[0].measure == "probability" else values, ages)


class AgeProfile(ValuesByAge):
    """A table's mean value for one year of age, at the start of each of its closed age groups."""

    def count_by_shape(self) -> str | None:
        """Return ``deaths`` for values that rise with adult age, ``exposure`` for those that fall, or else None."""
        adult = (self.ages >= 30) & (self.ages <= 80)
        if adult.sum() < 2 or np.ptp(self.ages[adult]) < 10:
            return None
        rise = np.polyfit(self.ages[adult], np.log(self.values[adult]), 1)[0]
        return "deaths" if rise >= _SLOWEST_RISE else "exposure" if rise < 1e-9 else None

    def only_falls(self) -> bool:
        """Tell whether the values fall steadily into old age, as life expectancies do and no cause's rates do."""
        steps = np.diff(self.values[self.ages >= 40])
        return len(steps) > 1 and bool((steps < 0).mean() > 0.9)

    def over(self, people: "AgeProfile") -> "AgeProfile":
        """Return the death rates that these counts would give as the deaths among those people."""
        if not len(people.ages):
            return people
        shared = (self.ages >= people.ages[0]) & (self.ages <= people.ages[-1])
        ages = self.ages[shared]
        return AgeProfile(self.values[shared] / np.interp(ages, people.ages, people.values), ages)

    def is_mortality(self, per: float = 1) -> bool:
        """Tell whether these rates have the level and the rise with age of all causes."""
        return self.count_by_shape() == "deaths" and self.fit_all_causes(per)

    def are_deaths_among(self, people: "AgeProfile", deaths_unit: float, people_unit: float) -> bool:
        """Tell whether these over the people are human mortality, with each counted in ones or in its possible unit."""
        rates, units = self.over(people), product({1, deaths_unit}, {1, people_unit})
        return people.count_by_shape() != "deaths" and any(rates.is_mortality(below / above) for above, below in units)


def age_profile(series_list: Sequence[DataSeries]) -> AgeProfile:
    """Average some counts over their years and surfaces, by age."""
    values, (ages, widths) = concatenated(series_list, "values"), concatenated(series_list, "ages").T
    usable = np.isfinite(values) & ~np.isinf(widths) & (ages <= _OLDEST)
    starts, rows = np.unique(ages[usable], return_inverse=True)
    if len(starts) < 2:
        return AgeProfile(starts[:0], starts[:0])
    steps = np.diff(starts, append=2 * starts[-1] - starts[-2])
    yearly = values[usable] / np.where(np.isnan(widths[usable]), steps[rows], widths[usable])
    means = np.bincount(rows, yearly) / np.bincount(rows)
    return AgeProfile(means[means > 0], starts[means > 0])


def is_life_table_column(series: DataSeries) -> bool:
    """Tell whether deaths add up to 100,000 births each year, or people are really survivors or life expectancies."""
    own = series.in_order()
    values, ages = (each[own.years[:, 0] == own.years[0, 0]] for each in (own.values, own.ages[:, 0]))
    if len(values) < 10 or ages[0] > 0:
        return False
    if series.measure == "deaths":
        return bool(0.95 * _RADIX < np.nansum(values) < 1.001 * _RADIX and np.nanargmax(values[1:]) > len(values) / 2)
    if 4 * values[-1] < values[0] < OLDEST_AGE:  # The expected age at death never falls with age.
        return bool((np.diff(values + ages) > -0.2).all())
    return bool(values[0] == _RADIX and values[-1] < _RADIX / 2) and falls_like_survivors(series)


def falls_like_survivors(series: DataSeries) -> bool:
    """Tell whether each year's values only fall with age, from a round number if they start at birth."""
    own = series.in_order()
    steps, at_birth = np.diff(own.values)[np.diff(own.years[:, 0]) == 0], own.values[own.ages[:, 0] == 0]
    is_round = np.isin(at_birth, 10 ** np.arange(8)).all()
    is_expectancy = not at_birth.size and 1 < np.nanmax(own.values, initial=0) < OLDEST_AGE
    return bool((steps < 0).any() and not (steps > 0).any() and is_round and not is_expectancy)


def _old_age_sums(series_list: Sequence[DataSeries], years: Array) -> tuple[Array, Array]:
    """Return, for each year, the sum over the ages above `_OLD_AGE` and the value at that age."""
    ages, own_years = (concatenated(series_list, axis)[:, 0] for axis in ("ages", "years"))
    columns = np.searchsorted(years, own_years).clip(max=len(years) - 1)
    values = np.where(years[columns] == own_years, np.nan_to_num(concatenated(series_list, "values")), 0)
    above, at = (np.bincount(columns, values * rows, len(years)) for rows in (ages > _OLD_AGE, ages == _OLD_AGE))
    return above, at


def count_date_from_deaths(deaths: Sequence[DataSeries], people: Sequence[DataSeries]) -> str | None:
    """Return ``start`` or ``end`` if the deaths clearly show that the people were counted at that time of year.

    The old people who are lost between two counts are those who died. Between counts on 1 January they are the first
    year's deaths, between counts on 31 December the second year's, and between counts at mid-year the mean of the two.
    """
    largest = max(people, key=lambda series: np.nansum(series.values)).identity
    deaths, people = ([each for each in own if each.identity == largest] for own in (deaths, people))
    if not deaths:
        return None
    years = np.intersect1d(concatenated(deaths, "years")[:, 0], concatenated(people, "years")[:, 0])
    is_single = all({_OLD_AGE, _OLD_AGE + 1, 90} <= set(concatenated(own, "ages")[:, 0]) for own in (deaths, people))
    if len(years) < _FEWEST_YEARS or (np.diff(years) != 1).any() or not is_single:
        return None
    (died_above, died_at), (alive_above, alive_at) = _old_age_sums(deaths, years), _old_age_sums(people, years)
    died, lost = died_above + died_at / 2, (alive_above + alive_at)[:-1] - alive_above[1:]
    readings = {"start": died[:-1], "middle": (died[:-1] + died[1:]) / 2, "end": died[1:]}
    misfits = {moment: np.median(np.abs(np.diff(lost - expected))) for moment, expected in readings.items()}
    best = min(misfits, key=misfits.__getitem__)
    return best if _CLEARLY_BETTER * misfits[best] < misfits["middle"] else None
