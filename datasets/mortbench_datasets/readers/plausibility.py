"""Testing a possible reading of a table against its numbers: their level, and their shape by age."""

from collections.abc import Sequence
from dataclasses import dataclass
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


def _positive(rates: Array, ages: Array) -> tuple[Array, Array]:
    """Return the rates above zero with their ages, or an even sample if there are very many."""
    cells = np.flatnonzero(np.ravel(rates > 0))
    cells = cells[np.linspace(0, len(cells) - 1, min(len(cells), _MOST_TESTED)).astype(int)]
    return np.ravel(rates)[cells], np.ravel(ages)[cells]


def are_possible_rates(rates: Array, ages: Array) -> bool:
    """Tell whether most rates are low enough to be per person and year. One cause may be as rare as it likes."""
    rates, ages = _positive(rates, ages)
    return bool((rates > mb.plausible_rates(ages)[1]).sum() <= (1 - _SHARE_NEEDED) * len(rates))


def fits_all_causes(rates: Array, ages: Array, *, lifelong: bool = False) -> bool:
    """Tell whether infants, adults and the old each die at a rate that all causes together could give.

    With ``lifelong``, all three must be in the data, which leaves little doubt.
    """
    rates, ages = _positive(rates, ages)
    lowest, highest = mb.plausible_rates(ages)
    within = (rates >= lowest) & (rates <= highest)
    stages = [ages == 0, (ages >= 20) & (ages < 60), ages >= 70]
    present = [stage for stage in stages if stage.any()] or [ages >= 0]
    if not len(rates) or (lifelong and len(present) < len(stages)):
        return False
    return all(within[stage].mean() > _SHARE_NEEDED for stage in present)


def lifelong_units(rates: Array, ages: Array) -> list[int]:
    """List the units above one in which the rates are those of all causes, from infancy to old age."""
    return [unit for unit in USUAL_UNITS if fits_all_causes(rates / unit, ages, lifelong=True)]


def plausible_units(rates: Array, ages: Array) -> list[int]:
    """List the numbers of people that the rates could be per. There is just one if the data can tell."""
    if are_possible_rates(rates, ages):
        return [1]
    if len(fitting := lifelong_units(rates, ages)) == 1:
        return fitting
    return [unit for unit in (1000, 100_000) if are_possible_rates(rates / unit, ages)]


def yearly_values(series_list: Sequence[DataSeries]) -> tuple[Array, Array]:
    """Return the values with their ages. A probability that spans a group is spread roughly over its years."""
    values, ages = concatenated(series_list, "values"), concatenated(series_list, "ages")[:, 0]
    values, ages = values[ages >= 0], ages[ages >= 0]
    if series_list[0].measure != "probability":
        return values, ages
    starts = np.unique(ages)
    steps = np.diff(starts, append=np.inf)  # The last group tells nothing, since its probability may be 1.
    return values / steps[np.searchsorted(starts, ages)], ages


@dataclass(frozen=True)
class AgeProfile:
    """A table's mean count for one year of age, at the start of each of its closed age groups."""

    ages: Array
    counts: Array

    def rise(self) -> float | None:
        """Return the slope of the log counts by adult age, or None if there are too few adult ages."""
        adult = (self.ages >= 30) & (self.ages <= 80)
        if adult.sum() < 2 or np.ptp(self.ages[adult]) < 10:
            return None
        return float(np.polyfit(self.ages[adult], np.log(self.counts[adult]), 1)[0])

    def over(self, people: "AgeProfile") -> "AgeProfile":
        """Return the death rates that these counts would give as the deaths among those people."""
        if not len(people.ages):
            return people
        shared = (self.ages >= people.ages[0]) & (self.ages <= people.ages[-1])
        return AgeProfile(
            self.ages[shared], self.counts[shared] / np.interp(self.ages[shared], people.ages, people.counts)
        )

    def is_mortality(self, scale: float = 1) -> bool:
        """Tell whether these rates, times a scale, have the level and the rise with age of all causes."""
        return (self.rise() or 0) > _SLOWEST_RISE and fits_all_causes(self.counts * scale, self.ages)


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
    return AgeProfile(starts[means > 0], means[means > 0])


def count_by_shape(own: AgeProfile) -> str | None:
    """Return ``deaths`` for counts that rise with adult age, ``exposure`` for those that fall, or else None."""
    rise = own.rise()
    return None if rise is None or 0 < rise < _SLOWEST_RISE else "deaths" if rise > 0 else "exposure"


def give_human_mortality(deaths: AgeProfile, people: AgeProfile, deaths_unit: float, people_unit: float) -> bool:
    """Tell whether deaths over people is human mortality, with each counted in ones or in its possible unit."""
    rates, scales = deaths.over(people), product({1, deaths_unit}, {1, people_unit})
    return count_by_shape(people) != "deaths" and any(rates.is_mortality(above / below) for above, below in scales)


def is_life_table_column(series: DataSeries) -> bool:
    """Tell whether deaths add up to 100,000 births each year, or people start from 100,000 and only fall."""
    ages, years = series.ages[:, 0], series.years[:, 0]
    values = series.values[years == years[0]][np.argsort(ages[years == years[0]])]
    if len(values) < 10 or ages.min() > 0:
        return False
    if series.measure == "deaths":
        return bool(0.95 * _RADIX < np.nansum(values) < 1.001 * _RADIX and np.nanargmax(values[1:]) > len(values) / 2)
    return bool(values[0] == _RADIX and (np.diff(values) <= 0).all() and values[-1] < _RADIX / 2)


def falls_like_survivors(series: DataSeries) -> bool:
    """Tell whether each year's values only fall with age, from a round number if they start at birth."""
    own = series.keep_cells(np.lexsort((series.ages[:, 0], series.years[:, 0])))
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
    years = np.intersect1d(concatenated(deaths, "years")[:, 0], concatenated(people, "years")[:, 0])
    is_single = all(
        {_OLD_AGE, _OLD_AGE + 1, 90} <= set(np.unique(concatenated(own, "ages")[:, 0])) for own in (deaths, people)
    )
    if len(years) < _FEWEST_YEARS or (np.diff(years) != 1).any() or not is_single:
        return None
    (died_above, died_at), (alive_above, alive_at) = _old_age_sums(deaths, years), _old_age_sums(people, years)
    died, lost = died_above + died_at / 2, (alive_above + alive_at)[:-1] - alive_above[1:]
    readings = {"start": died[:-1], "middle": (died[:-1] + died[1:]) / 2, "end": died[1:]}
    misfits = {moment: np.median(np.abs(np.diff(lost - expected))) for moment, expected in readings.items()}
    best = min(misfits, key=misfits.__getitem__)
    return best if _CLEARLY_BETTER * misfits[best] < misfits["middle"] else None
