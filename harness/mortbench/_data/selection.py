"""Selecting the populations, sexes, causes, ages and years that the user asked for.

An age range such as ``0-100+`` folds the older ages into one open group. Each year is folded alone, so no holdout year
leaks into another year.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mortbench._demography.life_table import columns, has_all_causes
from mortbench._demography.notation import parse_ages, parse_years
from mortbench._demography.surface import SURFACE_COLUMNS, Dataset, Surface, rates_from_counts
from mortbench._support.arrays import Floats
from mortbench._support.errors import InputError, unknown
from mortbench._support.messages import listed, log


def fold(surface: Surface, age: int) -> Surface:
    """Make ``age`` and above the open group, weighting by exposure or else by the life table's person-years."""
    if age >= surface.ages[-1] and np.isinf(surface.widths[-1]):
        return surface
    if age > surface.ages[-1]:
        raise InputError(f"{surface.label} ends at age {surface.ages[-1]}, so there is no {age}+. Choose a lower age.")
    if age not in surface.ages:
        below = surface.ages[surface.ages < age]
        cure = f"Use {below[-1]}+." if below.size else f"Its first age is {surface.ages[0]}."
        raise InputError(f"{surface.label} has no age group that starts at {age}, so it cannot be folded there. {cure}")
    row = int(np.searchsorted(surface.ages, age))
    kept, oldest = surface.select(ages=surface.ages[: row + 1]), surface.select(ages=surface.ages[row:])
    widths = np.append(kept.widths[:-1], np.inf)
    if len(oldest.ages) == 1:
        return replace(kept, widths=widths)
    if oldest.deaths is None or oldest.exposures is None or surface.deaths is None or surface.exposures is None:
        return replace(kept, widths=widths, rates=np.vstack([kept.rates[:-1], _open_rate_by_life_table(oldest)]))
    known = np.isfinite(oldest.deaths) & np.isfinite(oldest.exposures)
    sums = np.where(known[0], np.where(known, [oldest.deaths, oldest.exposures], 0).sum(axis=1), np.nan)
    deaths, exposures = np.vstack([surface.deaths[:row], sums[0]]), np.vstack([surface.exposures[:row], sums[1]])
    rates = np.vstack([kept.rates[:-1], rates_from_counts(*sums)])
    return replace(kept, widths=widths, rates=rates, deaths=deaths, exposures=exposures)


def _open_rate_by_life_table(oldest: Surface) -> Floats:
    if not has_all_causes(oldest):
        raise InputError(
            f"{oldest.label} has the rates of one cause and no exposures, so nothing says how to weigh its oldest "
            f"ages. Cut the ages instead, without the +, or keep its own open group, {oldest.age_labels[-1]}."
        )
    rates = oldest.rates.copy()
    rates[-1, rates[-1] == 0] = np.nan  # With a rate of zero, nobody would ever leave the open group.
    carried = np.full(len(oldest.years), np.nan)
    for row in rates:  # A missing rate is taken from the nearest younger age that has deaths.
        row[np.isnan(row)] = carried[np.isnan(row)]
        carried = np.where(row > 0, row, carried)
    person_years = columns(rates, oldest, open_last=True)[3]
    folded: Floats = 1 / person_years.sum(axis=0)
    return folded


@dataclass(frozen=True, kw_only=True)
class Selection:
    """What to keep of the data. A field that is left empty keeps everything."""

    population: Sequence[str] = ()
    sex: Sequence[str] = ()
    cause: Sequence[str] = ()
    ages: str | None = None
    years: str | None = None


def matching(wanted: str, present: set[str]) -> set[str]:
    """Return the wanted label if it is present, or else those that differ from it only in letter case."""
    return {wanted} if wanted in present else {label for label in present if label.casefold() == wanted.casefold()}


def _cut(surface: Surface, selection: Selection, notes: set[str]) -> Surface | None:
    """Keep a surface's selected years and ages. Return None if it has no rates there."""
    if selection.years is not None:
        span = parse_years(selection.years)
        years = surface.years[(surface.years >= span.first) & (surface.years <= span.last)]
        if not years.size:
            return None
        if len(years) < len(surface.years):
            surface = surface.select(years=years)
    if selection.ages is not None:
        span = parse_ages(selection.ages)
        if span.fold and np.isfinite(surface.widths[-1]):
            notes.add(f"the data stop at age {surface.ages[-1]} with no open group, so {span.last}+ lacks older ages")
        surface = fold(surface, span.last) if span.fold else surface
        ages = surface.ages[(surface.ages >= span.first) & (surface.ages <= span.last)]
        if not ages.size:
            return None
        if len(ages) < len(surface.ages):
            surface = surface.select(ages=ages)
        if surface.ages[-1] < span.last + 1 < surface.ages[-1] + surface.widths[-1] < np.inf:
            end = surface.ages[-1] + surface.widths[-1] - 1
            notes.add(f"age {span.last} lies inside the group {surface.ages[-1]}-{end:g}, which is kept whole")
    observed = np.isfinite(surface.rates).any(axis=0)
    if observed.all():
        return surface
    return surface.select(years=surface.years[observed]) if observed.any() else None


def select(datasets: Sequence[Dataset], selection: Selection) -> list[Dataset]:
    """Keep only what was asked for, and drop the datasets that have nothing left."""
    everything = [surface for dataset in datasets for surface in dataset]
    chosen = everything
    for field in SURFACE_COLUMNS:
        present, wanted = {getattr(surface, field) for surface in everything}, getattr(selection, field)
        if absent := [label for label in wanted if not matching(label, present)]:
            raise InputError(unknown(field, absent[0], present))
        labels = {found for label in wanted for found in matching(label, present)} or present
        chosen = [surface for surface in chosen if getattr(surface, field) in labels]
    if not chosen:
        there = listed(surface.label for surface in everything)
        raise InputError(f"no surface has that population, sex and cause. There are {there}.")
    notes: set[str] = set()
    cut = {surface: _cut(surface, selection, notes) for surface in chosen}
    if not any(cut.values()):
        raise InputError(
            f"no rates lie within ages {selection.ages or 'all'} and years {selection.years or 'all'}. "
            f"{chosen[0].label} has ages {chosen[0].ages[0]}-{chosen[0].age_labels[-1]} and years "
            f"{chosen[0].years[0]}-{chosen[0].years[-1]}; choose among those."
        )
    if emptied := [surface.label for surface, kept in cut.items() if kept is None]:
        notes.add(f"left out, with no rates at those ages and years: {listed(emptied)}")
    for note in sorted(notes):
        log.warning("%s", note)
    return _with_surfaces_replaced(datasets, cut)


def _with_surfaces_replaced(datasets: Sequence[Dataset], by: Mapping[Surface, Surface | None]) -> list[Dataset]:
    kept = [(dataset, tuple(found for surface in dataset if (found := by.get(surface)))) for dataset in datasets]
    return [replace(whole, surfaces=some, warnings=()) for whole, some in kept if some]


def without_sums(datasets: Sequence[Dataset], entries: Sequence[str]) -> list[Dataset]:
    """Drop the populations that are sums of others, as they are no further evidence, unless an entry names one."""
    kept: dict[Surface, Surface] = {}
    for dataset in datasets:
        present = {surface.population for surface in dataset}
        sums = {name for name in present & dataset.sums if not any(f"={name}" in entry for entry in entries)}
        if sums and sums != present:
            log.info("left out, as sums of other populations (--population names any): %s", listed(sorted(sums)))
        kept |= {each: each for each in dataset if each.population not in sums or sums == present}
    return _with_surfaces_replaced(datasets, kept)


def with_deaths(datasets: Sequence[Dataset]) -> list[Dataset]:
    """Drop the surfaces in which no one died, where a model could only give back the stand-in for a zero."""
    kept = {each: each if (each.rates > 0).any() else None for dataset in datasets for each in dataset}
    empty = listed(surface.label for surface, found in kept.items() if found is None)
    if not any(kept.values()):
        raise InputError(f"there are no deaths at those ages and years in {empty}. Choose others, or another cause.")
    if empty:
        log.warning("left out, with no deaths at those ages and years: %s", empty)
    return _with_surfaces_replaced(datasets, kept)
