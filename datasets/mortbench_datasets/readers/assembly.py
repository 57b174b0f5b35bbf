"""Assembling series into surfaces.

The series are grouped by surface, and each measure becomes a checked grid by age and year. The surface is made from
deaths and exposures if it has both, or else from its rates or its probabilities.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

import mortbench as mb
from mortbench_datasets.readers import axes
from mortbench_datasets.readers.base import Notes, listed
from mortbench_datasets.readers.frames import Array
from mortbench_datasets.readers.plausibility import USUAL_UNITS, ValuesByAge
from mortbench_datasets.readers.series import DataSeries, SurfaceKey, by_measure, concatenated, fill_grid, source_names

_YEAR_ENDS = ("opening population", "closing population")
"""The exposure is the mean of these two measures."""

_MOST_CELLS = 100_000_000
_DISAGREEMENT = 0.15  # This is on the log scale. Rounding, or q in place of m, differs by less.
_OPEN_STEP = 0.25  # The log rate of an open group rises by at least this much more than that of the age before.
_LAST_DIGITS = 1e-14  # A given rate that is this close to deaths over exposure is kept as it was given.


@dataclass(frozen=True, kw_only=True)
class AssemblyOptions:
    """What a reader knows beyond the cells.

    With ``complete``, every year must have a row for every age. ``exposure_cure`` is the advice for deaths that have no
    exposures. ``open_age`` is None unless the user has said whether the last age is open.
    """

    period: int | None = None
    open_age: bool | None = None
    complete: bool = False
    exposure_cure: str = "Add the exposures, as a column or with another --data, or give rates"


def _shifted(series: DataSeries, measure: str, years: int) -> DataSeries:
    return replace(series, measure=measure, years=series.years + np.array([years, 0]))


def _with_opening_and_closing_counts(series_list: list[DataSeries], notes: Notes) -> list[DataSeries]:
    """Use each count at the turn of a year as the closing population of one year and the opening one of the next."""
    starts, ends = ([each for each in series_list if each.counted == moment] for moment in ("start", "end"))
    if not starts and not ends:
        return series_list
    others = [each for each in series_list if each.counted not in ("start", "end")]
    if any(each.measure == "exposure" for each in others):
        return others
    opening, closing = _YEAR_ENDS
    found = [_shifted(each, opening, 0) for each in starts] or [_shifted(each, opening, 1) for each in ends]
    found += [_shifted(each, closing, 0) for each in ends] or [_shifted(each, closing, -1) for each in starts]
    when = "1 January" if starts else "31 December"
    if not set.intersection(_starts(others), *map(_starts, by_measure(found).values())):
        notes.warn(f"the population of {when} is used as the exposure, as no year has a count at both its ends")
        return others + (starts or ends)
    notes.add(f"exposures are the mean of the populations at each year's start and end, from the counts of {when}")
    return others + found


def _check_ending(series: DataSeries, present: Array, row: int, column: int, notes: Notes) -> None:
    """Report a table that stops in the middle of a year or of an age, since it has probably lost its end."""
    older, later = present[row + 1 :], present[:, column + 1 :]
    stops_in_year = column and older[:, :column].all(axis=1).any() and not older[:, column].any()
    stops_in_age = row and later[:row].all(axis=0).any() and not later[row].any()
    if stops_in_year or stops_in_age:
        if not series.terminated:
            raise mb.InputError(
                f"{series.line_of(-1)}: the file looks truncated, because it stops in mid-line, at "
                f"{series.describe(-1)}. Download or save it again; or, if it is whole, add a line end."
            )
        notes.add("the rows stop early, at {}: check that the file is not truncated", series.describe(-1))


def _measure_grid(series_list: list[DataSeries], ages: Array, years: Array, notes: Notes, *, complete: bool) -> Array:
    """Lay out one measure by age and year. With ``complete``, every year must have a row for every age."""
    rows = np.searchsorted(ages, concatenated(series_list, "ages")[:, 0])
    columns = np.searchsorted(years, concatenated(series_list, "years")[:, 0])
    values, present = fill_grid(series_list, rows, columns, (len(ages), len(years)), notes)
    if complete and not present.all():
        column, row = np.argwhere(~present.T)[0]
        fault = f"has no row for age {ages[row]:g} in {years[column]:g}, so it is truncated or was edited"
        raise mb.InputError(f"{source_names(series_list)} {fault}. Download it again.")
    for series, end in zip(series_list, np.cumsum([len(series.values) for series in series_list]) - 1, strict=True):
        if series.lines[-1] == series.last_line:
            _check_ending(series, present, rows[end], columns[end], notes)
    return values


def _shared_years(series_list: list[DataSeries], years: Array, notes: Notes) -> Array:
    """Keep the years that have both deaths and exposures, unless there are rates for the others."""
    measures = by_measure(series_list)
    if measures.keys() & set(_YEAR_ENDS):  # A count at the turn of a year makes no year by itself.
        years = years[np.isin(years, list(_starts([each for each in series_list if each.measure not in _YEAR_ENDS])))]
    counts = [own for measure, own in measures.items() if measure in ("deaths", "exposure", *_YEAR_ENDS)]
    if "deaths" not in measures or len(counts) < 2 or "rate" in measures:
        return years
    both = np.isin(years, list(set.intersection(*map(_starts, counts))))
    if both.any() and not both.all():
        notes.add("left out, because they lack deaths or exposures: {}", *years[~both].astype(int))
    return years[both]


def _starts(series_list: list[DataSeries]) -> set[float]:
    return {start for series in series_list for start, _ in axes.distinct_intervals(series.years)}


def _check_agreement(given: Array, deaths: Array, rates: Array, label: str, notes: Notes) -> None:
    """Compare the rates that a table gives with its deaths over exposure, as a test of how both were read."""
    comparable = (given > 0) & (deaths > 0) & (rates > 0)
    if comparable.any() and abs(np.median(np.log(given[comparable]) - np.log(rates[comparable]))) > _DISAGREEMENT:
        cure = "Check their units, or choose with --read rate=COLUMN"
        notes.warn(f"the rates given for {{}} disagree with deaths over exposure, which were used. {cure}", label)
    elif (np.abs(given - rates) > 0.05 * rates + 1e-3).any():
        notes.add("some rates given for {} are not deaths over exposure; the counts were used", label)


def _from_counts(grids: dict[str, Array], empty: mb.Surface, origin: str, notes: Notes) -> mb.Surface:
    deaths, exposures = grids["deaths"], grids["exposure"]
    with np.errstate(over="ignore"):
        rates = deaths / np.where(exposures > 0, exposures, np.nan)
    is_possible = ValuesByAge(rates, np.broadcast_to(empty.ages[:, None], rates.shape)).are_possible()
    if np.isinf(rates).any() or (not is_possible and 10 * (rates > 1).sum() > (rates > 0).sum()):
        row, column = np.unravel_index(np.nanargmax(rates), rates.shape)
        raise mb.InputError(
            f"{origin}: deaths are too many for the exposures; {empty.label} has {deaths[row, column]:g} deaths in "
            f"{exposures[row, column]:g} person-years at age {empty.ages[row]} in {empty.years[column]}. Check "
            "their units, and that the two are not swapped.",
            remedies=[{"exposure_unit": 1000}],
        )
    if (given := grids.get("rate")) is not None:
        _check_agreement(given, deaths, rates, empty.label, notes)
        rates = np.where(np.isnan(rates) | np.isclose(given, rates, rtol=_LAST_DIGITS, atol=0), given, rates)
    return replace(empty, deaths=deaths, exposures=exposures, rates=rates)


def _from_probabilities(dying: Array, empty: mb.Surface, origin: str, notes: Notes) -> mb.Surface:
    if (dying > 1).any():
        row, column = np.argwhere(dying > 1)[0]
        raise mb.InputError(
            f"{origin}: the probability of {empty.label} at age {empty.ages[row]} in {empty.years[column]} is "
            f"{dying[row, column]:g}, above 1. Correct it, or state the unit.",
            remedies=[{"per": per} for per in USUAL_UNITS],
        )
    notes.add("probabilities of dying (q) were turned into central rates (m)")
    oldest = dying[-1][~np.isnan(dying[-1])]
    if len(empty.ages) > 1 and (oldest == 1).all():
        notes.add("age {} was left out: everyone in it dies, so its probability gives no rate", empty.age_labels[-1])
        empty, dying = empty.select(ages=empty.ages[:-1]), dying[:-1]
    # An open group whose probability is below 1 can only have a yearly one.
    return replace(empty, rates=np.where(np.isinf(empty.widths)[:, None], mb.q_to_m(dying), mb.q_to_m(dying, empty)))


def _from_grids(grids: dict[str, Array], empty: mb.Surface, origin: str, notes: Notes) -> mb.Surface:
    """Fill a surface from its measures' grids, and work out a missing count from the rate where that is possible."""
    if grids.keys() >= set(_YEAR_ENDS):
        grids["exposure"] = (grids[_YEAR_ENDS[0]] + grids[_YEAR_ENDS[1]]) / 2
    if "deaths" in grids and "exposure" in grids:
        return _from_counts(grids, empty, origin, notes)
    if (rates := grids.get("rate")) is None:
        return _from_probabilities(grids["probability"], empty, origin, notes)
    deaths, exposures = grids.get("deaths"), grids.get("exposure")
    if deaths is not None:
        notes.add("exposures were worked out as deaths over the rate")
        exposures = deaths / np.where((rates > 0) & (deaths > 0), rates, np.nan)
    elif exposures is not None:
        notes.add("deaths were worked out as the rate times the exposure")
        deaths = rates * exposures
    return replace(empty, rates=rates, deaths=deaths, exposures=exposures)


def _surface(
    identity: SurfaceKey, series_list: list[DataSeries], options: AssemblyOptions, notes: Notes
) -> mb.Surface | None:
    """Make one surface from its series, or None if its deaths and exposures have no year in common."""
    series_list = _with_opening_and_closing_counts(axes.with_open_starts(series_list, notes), notes)
    years, period = axes.shared_periods(series_list, options.period, notes)
    if not (years := _shared_years(series_list, years, notes)).size:
        return None
    if not _starts(series_list) <= set(years.tolist()):
        series_list = [series.keep_cells(np.isin(series.years[:, 0], years)) for series in series_list]
    series_list = [series for series in series_list if series.values.size]
    series_list = axes.with_yearly_widths(series_list, years, options.open_age, notes)
    if axes.needs_regrouping(series_list):
        series_list = axes.regrouped(series_list, years, bool(options.open_age), notes)
    ages, widths = axes.shared_age_groups(series_list, notes)
    widths[-1] = np.inf if options.open_age else widths[-1]
    measures, blank = by_measure(series_list), np.full((len(ages), len(years)), np.nan)
    grids = {name: _measure_grid(own, ages, years, notes, complete=options.complete) for name, own in measures.items()}
    empty = mb.Surface(**identity._asdict(), ages=ages, widths=widths, years=years, period=period, rates=blank)
    surface = _from_grids(grids, empty, source_names(series_list), notes)
    if (
        options.open_age is None
        and (ages[-1], 0) in axes.distinct_intervals(series_list[0].ages)
        and _looks_open(surface)
    ):
        notes.warn("the last age of {} looks open, and was read as closed; state --read open_age=true", identity)
    return surface


def _looks_open(surface: mb.Surface) -> bool:
    """Tell whether a closed last age has too many people, or too high a rate, to be as wide as the age before it."""
    if len(surface.ages) < 3 or not 65 <= surface.ages[-1] <= 100 or surface.widths[-1] != surface.widths[-2]:
        return False
    if surface.exposures is not None and (surface.exposures[-1] > 1.1 * surface.exposures[-2] + 10).mean() > 0.75:
        return True
    first, second, last = surface.rates[-3:]
    is_steep = (last * first > np.exp(_OPEN_STEP) * second**2) & (second > 0)
    return surface.cause == "all" and bool(is_steep.mean() > 0.75)


def _usual_spellings(series_list: Sequence[DataSeries], label: str, notes: Notes) -> dict[str, str]:
    """Map each name to the commonest of the spellings that differ only in letter case, spaces or a full stop."""
    cells = Counter[str]()
    for series in series_list:
        cells[getattr(series.identity, label)] += len(series.values)
    usual: dict[str, str] = {}
    spellings = {}
    for name in sorted(cells, key=lambda name: (-cells[name], name)):
        spellings[name] = usual.setdefault(" ".join(name.casefold().split()).rstrip("."), name)
        if spellings[name] != name:
            notes.add("read as one name: {}", f"'{name}' and '{spellings[name]}'")
    return spellings


def _series_by_surface(
    series_list: Sequence[DataSeries], options: AssemblyOptions, notes: Notes
) -> dict[SurfaceKey, list[DataSeries]]:
    """Group the series of each surface that can have rates. Exposures without a cause serve every cause."""
    found: dict[SurfaceKey, list[DataSeries]] = {}
    populations, causes = (_usual_spellings(series_list, label, notes) for label in ("population", "cause"))
    for series in series_list:
        population, sex, cause = series.identity
        own = found.setdefault(SurfaceKey(populations[population], sex, causes[cause]), [])
        if not np.isnan(series.values).all():
            own.append(series)
    usable, shared_exposures, lacking = {}, set(), {}
    for identity, own in found.items():
        measures = {series.measure for series in own}
        all_causes = identity._replace(cause="all")
        offered = [series for series in found.get(all_causes, []) if series.measure == "exposure"]
        is_only_people = len(offered) == len(found.get(all_causes, []))
        if offered and (measures == {"deaths"} or (measures == {"deaths", "rate"} and is_only_people)):
            shared_exposures.add(all_causes)
            usable[identity] = own + offered
        elif measures == {"deaths"}:
            lacking[identity] = own
        elif measures - {"exposure"}:
            usable[identity] = own
    people = listed(series.identity for series in series_list if series.measure == "exposure")
    if lacking and not usable:
        raise mb.InputError(
            f"{source_names(next(iter(lacking.values())))} has deaths but no exposures for {listed(lacking)}, so there "
            f"are no death rates. {f'There are exposures for {people}. ' if people else ''}{options.exposure_cure}."
        )
    if people and not usable:
        when = {"start": " on 1 January", "end": " on 31 December"}.get(series_list[0].counted or "", "")
        raise mb.InputError(
            f"{source_names(series_list)} has only exposures (the population{when} of {people}), and neither deaths "
            "nor rates. Add the deaths, as a column or with another --data."
        )
    for identity in found:
        if identity in lacking:
            is_lost_sex = any(identity._replace(sex=sex) in usable for sex in ("female", "male", "total"))
            (notes.warn if is_lost_sex else notes.add)("left out, with deaths but no population: {}", identity)
        elif identity not in usable and identity not in shared_exposures:
            notes.add("left out, with neither deaths nor rates: {}", identity)
    return usable


def assemble(series_list: list[DataSeries], origin: str, options: AssemblyOptions, notes: Notes) -> list[mb.Surface]:
    """Make every surface that the series allow. ``origin`` names the files in messages."""
    if not (usable := _series_by_surface(series_list, options, notes)):
        raise mb.InputError(f"{origin} has no values by age and year, only totals or blanks. Get it with all its ages.")
    surfaces, cells = [], 0
    for identity, own in usable.items():
        if (surface := _surface(identity, own, options, notes)) is None:
            notes.add("left out, with no year that has both deaths and population: {}", identity)
            continue
        surfaces.append(surface)
        if (cells := cells + surface.rates.size) > _MOST_CELLS:
            raise mb.InputError(f"{origin} makes over {_MOST_CELLS:,} cells, the limit. Keep fewer populations.")
    if not surfaces:
        raise mb.InputError(f"{origin}: deaths and exposures have no year in common. Give matching files.")
    return surfaces
