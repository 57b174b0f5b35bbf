"""Checking data that were read: whether people could die at these rates, gaps and spikes, and future years."""

import datetime
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from mortbench._data.windows import FEWEST_TRAINING_PERIODS
from mortbench._demography.life_table import has_all_causes, life_expectancy
from mortbench._demography.surface import Dataset, Surface
from mortbench._support.arrays import Flags, Floats, Integers
from mortbench._support.errors import InputError
from mortbench._support.messages import count, listed, log

_BOUND_AGES = (0, 1, 10, 30, 50, 70, 85, 100, 110)
# These are generous bounds on the yearly death rate from all causes, over three centuries of any country's history.
_HIGHEST_RATES = (0.7, 0.25, 0.08, 0.1, 0.15, 0.4, 0.8, 2.5, 6.0)
_LOWEST_RATES = (1e-3, 4e-5, 2e-5, 1.5e-4, 7e-4, 4e-3, 0.03, 0.15, 0.2)

_LIFE_STAGES = np.array([0, 1, 20, 60, 95])  # Above the last of these ages, rates are mostly noise.
_INSURED_SHARE = 0.5  # Insured people can die at this share of the lowest national rates.
_LOWEST_SHARE = 0.25  # One stage of life, or one year, may fall to this share of the lowest rates.
_CRISIS_FACTOR = 3  # A year of famine or war may reach this multiple of the highest rates.
_ENOUGH_DEATHS = 30
_ADULT_AGE = 40  # From here on, the log rate of all causes rises by about 0.09 a year, and never by under 0.01.
_SLOWEST_RISE = 0.01
_JUMP_FACTOR = 3.5  # Five ages' deaths over one age's people make the rates about five times too high.
_PLAUSIBLE_SHARE = 0.8  # In a file of many populations, a few odd ones do not show that it was misread.
_ONE_CAUSE = "If this is one cause, name it with --read cause=NAME; if not, check"
_UNITS = "the columns and their units (--read per=N, exposure_unit=N; per=1/365.25 for rates per day)"
_TOO_LOW = f"too low for all causes of death. {_ONE_CAUSE} {_UNITS}"
_TOO_HIGH = f"too high for any population. Check {_UNITS}"

_NOISY_AGE = 95  # Gaps and spikes from this age on are usual, and are not reported.
_SPIKE_FACTOR = 8  # A slipped decimal point is a factor of 10.
_FEW_DEATHS = 5  # With fewer deaths, a handful of people can give a rate above 1 by chance.
_MOST_LOGGED = 10  # This leaves room for every guess of a reader, as those come first.

_HARDLY_ANY = 0.1  # A table with a smaller share of past periods is taken for a projection.
_INSIST = "If the data are made up, give --read projections=keep"


def plausible_rates(ages: ArrayLike) -> tuple[Floats, Floats]:
    """Give generous bounds on the central death rate from all causes, to help a reader choose between readings.

    Args:
        ages: Single years of age.

    Returns:
        The lowest and the highest rate that a country could have at each age.
    """
    lowest = np.interp(np.asarray(ages, float), _BOUND_AGES, np.log(_LOWEST_RATES))
    highest = np.interp(np.asarray(ages, float), _BOUND_AGES, np.log(_HIGHEST_RATES))
    return np.exp(lowest), np.exp(highest)


@lru_cache(maxsize=64)
def _group_bounds(ages: tuple[int, ...], widths: tuple[float, ...]) -> tuple[Floats, Floats]:
    last_ages = np.where(np.isinf(widths), np.maximum(ages, 90), np.add(ages, widths) - 1)
    lowest, highest = plausible_rates(np.stack([np.array(ages), last_ages]))
    return lowest.min(axis=0), highest.max(axis=0)


def latest_life_expectancy(surface: Surface) -> float:
    """Return life expectancy at the first age, in the last year with rates at most ages. One cause gives NaN."""
    usable = (2 * np.isfinite(surface.rates).sum(axis=0) > len(surface.ages)) & (surface.rates > 0).any(axis=0)
    if surface.cause != "all" or not usable.any():
        return np.nan
    with np.errstate(all="ignore"):
        return float(life_expectancy(surface)[usable][-1]) if has_all_causes(surface) else np.nan


class _DeathsAtBounds:
    """The deaths by age and year as observed, at the lowest plausible rates, and at the highest.

    If the surface has no exposures, every age weighs the same.
    """

    def __init__(self, surface: Surface) -> None:
        self.lowest, self.highest = _group_bounds(tuple(surface.ages.tolist()), tuple(surface.widths.tolist()))
        self.has_counts = surface.exposures is not None
        weights = 1 / self.lowest[:, None] if surface.exposures is None else surface.exposures
        known = np.isfinite(surface.rates * weights) & (surface.ages < _LIFE_STAGES[-1])[:, None]
        self.weights = np.where(known, weights, 0)
        observed = np.where(known, surface.rates, 0) * self.weights
        self.deaths = np.stack([observed, self.weights * self.lowest[:, None], self.weights * self.highest[:, None]])

    def has_enough_people(self, observed: Floats, fewest: Floats) -> Flags:
        """Tell whether few deaths would mean low rates, and not merely few people."""
        return fewest > _ENOUGH_DEATHS if self.has_counts else observed > 0

    def out_of_range(self, sums: Floats, most: float) -> tuple[Flags, Flags]:
        """Mark the sums of deaths that are too low, and those above ``most`` times the highest plausible."""
        observed, fewest, greatest = sums
        too_high = (observed > most * greatest) & (observed > (_ENOUGH_DEATHS if self.has_counts else 0))
        return (observed < _LOWEST_SHARE * fewest) & self.has_enough_people(observed, fewest), too_high

    def lives_too_long(self, surface: Surface) -> bool:
        """Tell whether the rates of all years together give a longer life than the healthiest people have."""
        observed, fewest, _ = self.deaths.sum(axis=2)
        if (observed >= _INSURED_SHARE * fewest).all() or not self.has_enough_people(observed.sum(), fewest.sum()):
            return False
        people, healthiest = self.weights.sum(axis=1), _INSURED_SHARE * self.lowest
        pooled = np.divide(observed, people, out=healthiest.copy(), where=people > 0)
        own, longest = life_expectancy(surface, np.column_stack([pooled, healthiest]), complete=False)
        return bool(own > longest)

    def fails_to_rise(self, ages: Integers) -> bool:
        """Tell whether the adults' rates of all years together stay level or fall with age."""
        observed, people = self.deaths[0].sum(axis=1), self.weights.sum(axis=1)
        adult = (ages >= _ADULT_AGE) & (observed > (_ENOUGH_DEATHS if self.has_counts else 0))
        if not adult.any() or np.ptp(ages[adult]) < 10:
            return False
        return bool(np.polyfit(ages[adult], np.log(observed[adult] / people[adult]), 1)[0] < _SLOWEST_RISE)

    def jumps(self, surface: Surface) -> Integers:
        """Find the years in which the adults' rates are several times higher or lower than in the year before."""
        observed, fewest, _ = self.deaths[:, surface.ages >= _ADULT_AGE].sum(axis=1)
        known = observed > (_ENOUGH_DEATHS if self.has_counts else 0)
        steps = np.abs(np.diff(np.log(observed[known] / fewest[known])))
        years = surface.years[known]
        found: Integers = years[1:][(steps > np.log(_JUMP_FACTOR)) & (np.diff(years) <= 10)]
        return found


def _implausible_rates(surface: Surface) -> Iterator[str]:
    """Say what, if anything, in their level or shape shows that these are not human death rates from all causes.

    One cause may be as rare as it likes, and have any shape.
    """
    with np.errstate(all="ignore"):
        levels = _DeathsAtBounds(surface)
        in_stage = (surface.ages >= _LIFE_STAGES[:-1, None]) & (surface.ages < _LIFE_STAGES[1:, None])
        low_stages, high_stages = levels.out_of_range(levels.deaths.sum(axis=2) @ in_stage.T, 1)
        low_years, high_years = levels.out_of_range(levels.deaths.sum(axis=1), _CRISIS_FACTOR)
        is_all = surface.cause == "all"
        lives_too_long = is_all and (not has_all_causes(surface) or levels.lives_too_long(surface))

    def ages(stages: Flags) -> str:
        within = surface.ages[in_stage[stages].any(axis=0)]
        return f"age {within[0]}" if len(within) == 1 else f"ages {within[0]}-{within[-1]}"

    if is_all and levels.fails_to_rise(surface.ages):
        yield f"the adults' rates do not rise with age, as those of all causes do. {_ONE_CAUSE} the columns"
    if high_stages.any():
        yield f"the rates at {ages(high_stages)} are {_TOO_HIGH}"
    elif high_years.any():
        yield f"the rates in {listed(surface.years[high_years])} are {_TOO_HIGH}"
    elif lives_too_long:
        yield f"the life expectancy is higher than any population's, so the rates are {_TOO_LOW}"
    elif is_all and low_stages.any():
        yield f"the rates at {ages(low_stages)} are {_TOO_LOW}"
    elif is_all and low_years.any():
        yield f"the rates in {listed(surface.years[low_years])} are {_TOO_LOW}"
    elif is_all and (jumps := levels.jumps(surface)).size:
        yield f"the adults' rates change severalfold in {listed(jumps)}. Check whether the age groups or units change"


def _runs_text(values: Integers, step: int) -> str:
    runs = np.split(values, np.flatnonzero(np.diff(values) > step) + 1)
    return listed(f"{run[0]}-{run[-1]}" if len(run) > 1 else run[0] for run in runs)


def _first_cell(surface: Surface, cells: Flags) -> str:
    column, row = np.argwhere(cells.T)[0]
    more = f", and {count(int(cells.sum()) - 1, 'more cell')}" if cells.sum() > 1 else ""
    return f"age {surface.age_labels[row]} in {surface.years[column]}{more}"


def _too_short(surface: Surface) -> Iterator[str]:
    if len(surface.years) <= FEWEST_TRAINING_PERIODS:
        held = f"a single year, {surface.years[0]}" if len(surface.years) == 1 else f"{len(surface.years)} periods"
        yield f"only {held}, and a backtest needs at least {FEWEST_TRAINING_PERIODS + 1}; get data with more years"


def _gaps(surface: Surface) -> Iterator[str]:
    known = np.isfinite(surface.rates)
    span = np.arange(surface.years[0], surface.years[-1], surface.period)
    if known.all() and np.array_equal(span, surface.years[:-1]):
        return
    if (absent := np.setdiff1d(span, surface.years[known.any(axis=0)])).size:
        yield f"no rates for {_runs_text(absent, surface.period)}"
    if (empty := surface.ages[~known.any(axis=1) & (surface.ages < _NOISY_AGE)]).size:
        yield f"no rates at ages {_runs_text(empty, int(np.diff(surface.ages).max(initial=1)))}"
    holes = ~known & known.any(axis=0) & (known.any(axis=1) & (surface.ages < _NOISY_AGE))[:, None]
    if holes.any():
        yield f"no rate at {_first_cell(surface, holes)}"


def _odd_rates(surface: Surface) -> Iterator[str]:
    rates, young = surface.rates, (surface.ages < _NOISY_AGE)[:, None]
    high = (rates > 1) & (surface.ages < 85)[:, None]
    if surface.deaths is not None:
        high &= surface.deaths >= _FEW_DEATHS
    if high.any():
        yield f"a rate above 1 at {_first_cell(surface, high)}; check the unit"
    if surface.deaths is not None and (orphans := (surface.deaths > 0) & (surface.exposures == 0)).any():
        yield f"deaths with an exposure of zero, and so no rate, at {_first_cell(surface, orphans)}"
    if 2 * (rates == 0).sum() > np.isfinite(rates).sum():
        yield "most rates are zero; choose the ages at which deaths are usual"
    if len(surface.years) > 2:
        before, now, after = rates[:, :-2], rates[:, 1:-1], rates[:, 2:]
        low, top = np.minimum(before, after), np.maximum(before, after)
        is_far = (now > _SPIKE_FACTOR * top) | (_SPIKE_FACTOR * now < low)
        spikes = is_far & (low > 0) & (now > 0) & (top < 2 * low) & young
        if surface.exposures is not None:
            spikes &= np.maximum(now, low) * surface.exposures[:, 1:-1] > _ENOUGH_DEATHS
        if spikes.any():
            place = _first_cell(surface, np.pad(spikes, ((0, 0), (1, 1))))
            yield f"a rate that differs over {_SPIKE_FACTOR}-fold from those of the years on either side, at {place}"


def _halved_infant_exposure(surface: Surface) -> Iterator[str]:
    if surface.exposures is not None and surface.ages[:3].tolist() == [0, 1, 2]:
        first, second = np.nansum(surface.exposures[:2], axis=1)
        if 0.4 * second < first < 0.6 * second:
            yield (
                "the exposure at age 0 is half that at age 1, so the ages are probably those reached during the year; "
                "each rate is then for half a year younger, and that at age 0 is about doubled"
            )


def _collect(surfaces: Iterable[Surface], *checks: Callable[[Surface], Iterator[str]]) -> list[str]:
    """Run the checks, and state each problem once with the surfaces that share it."""
    found: dict[str, list[str]] = {}
    for surface in surfaces:
        for check in checks:
            for problem in check(surface):
                found.setdefault(problem, []).append(surface.label)
    return [f"{listed(labels, 3)}: {problem}" for problem, labels in found.items()]


def single_year_warnings(dataset: Dataset) -> list[str]:
    """List the surfaces with a single year. Every command reports these, because none can work round them."""
    return _collect((surface for surface in dataset if len(surface.years) == 1), _too_short)


def implausible_rate_warnings(dataset: Dataset) -> list[str]:
    """List the surfaces whose rates no people could have. Every read ends with this check."""
    return _collect(dataset, _implausible_rates)


def looks_plausible(dataset: Dataset) -> bool:
    """Tell whether nearly all the surfaces have rates that people could have."""
    sound = sum((each.rates > 0).any() and not any(_implausible_rates(each)) for each in dataset)
    return bool(sound > _PLAUSIBLE_SHARE * len(dataset))


def quality_warnings(dataset: Dataset) -> list[str]:
    """List whatever a user should look at before trusting a leaderboard."""
    return _collect(dataset, _too_short, _gaps, _odd_rates, _halved_infant_exposure)


def log_warnings(dataset: Dataset, warnings: Sequence[str], most: int = _MOST_LOGGED) -> None:
    """Log the first warnings."""
    for warning in warnings[:most]:
        log.warning("%s: %s", dataset.name, warning)
    if len(warnings) > most:
        log.warning("%s: and %d more, which 'mortbench data' lists", dataset.name, len(warnings) - most)


def log_reading_notes(datasets: Iterable[Dataset]) -> None:
    """Log how the datasets were read, and warn of whatever puts that in doubt."""
    for dataset in datasets:
        for note in dataset.notes:
            if note not in dataset.warnings:
                log.info("%s: %s", dataset.name, note)
        log_warnings(dataset, dataset.warnings)


def warn_of_odd_data(datasets: Iterable[Dataset]) -> None:
    """Warn of the gaps and odd rates in the data that a command has selected."""
    for dataset in datasets:
        log_warnings(dataset, _collect(dataset, _gaps, _odd_rates, _halved_infant_exposure), most=3)


def _last_year(surface: Surface) -> int:
    return int(surface.years[-1]) + surface.period - 1


def _observed_periods(surface: Surface, this_year: int) -> Flags:
    """Mark the periods that are over. If hardly any is, the table is a projection, with at most a base period."""
    is_over = surface.years + surface.period <= this_year
    return is_over & (surface.years == surface.years[0]) if is_over.mean() < _HARDLY_ANY else is_over


def without_future(dataset: Dataset) -> Dataset:
    """Drop the projected periods of each surface that runs on past this year, whichever reader found them."""
    this_year = datetime.date.today().year
    projected = {each: _observed_periods(each, this_year) for each in dataset if _last_year(each) > this_year}
    if not projected:
        return dataset
    kept = [surface for surface in dataset if surface not in projected]
    kept += [surface.select(years=surface.years[past]) for surface, past in projected.items() if past.any()]
    span = f"{min(surface.years[~past][0] for surface, past in projected.items())}-{max(map(_last_year, projected))}"
    if not kept:
        keep = {"projections": "keep"}
        raise InputError(f"{dataset.name} has only the years {span}, which must be projections.", remedies=[keep])
    cure = "The years just before may be projected too; end --years at the last that was observed"
    warning = f"{span} must be projections, and were left out. {cure}"
    if all(past.mean() < _HARDLY_ANY for past in projected.values()):
        warning = f"the data are nearly all projection, so {span} were left out. Get the estimates for past years"
    return replace(dataset, surfaces=tuple(kept), warnings=(*dataset.warnings, f"{warning}. {_INSIST}"))


def future_year_warnings(dataset: Dataset) -> list[str]:
    """Return a warning if the dataset still has a year that is not over."""
    last, this_year = max(map(_last_year, dataset)), datetime.date.today().year
    if last < this_year:
        return []
    if last == this_year:
        return [f"{last} is not over, so its figures are partial or projected; end --years before it"]
    return [f"the years up to {last} must be projections; end --years at the last that was observed. {_INSIST}"]
