"""Finding the one set of periods and of age groups that the series of a surface share.

Where ages are grouped differently from year to year, or for deaths and for population, they are folded into the finest
groups that all have in common.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

import mortbench as mb
from mortbench_datasets.readers import labels
from mortbench_datasets.readers.base import Notes
from mortbench_datasets.readers.frames import Array
from mortbench_datasets.readers.labels import Interval
from mortbench_datasets.readers.series import DataSeries, age_text, by_measure, concatenated, fill_grid, skipping

_STRAY_DISTANCE = 15  # A year with few rows that lies further than this from the others is taken for a typing error.
_USUAL_OPEN_AGE = 100
_LOWEST_FOLD = 80  # If a few years' open groups start below this, they are blanked and do not coarsen the others.
_CROWDED_AGE = 95  # An open group that starts below this age outnumbers the single age before it.
_YOUNGEST_OPEN = 60  # No publisher's open group starts below this age.
_CROWDING = 1.5  # A last age with so many times the count of the age before it holds the older people too.
_MANY = 30  # Smaller counts can differ severalfold by chance.
_OPEN_END = 999  # This stands for the end of an open group.
_RATIOS = ("rate", "probability")


@lru_cache(maxsize=8)
def _cached_distinct(intervals: bytes) -> tuple[Interval, ...]:
    """Do the work of `distinct_intervals` once for all the surfaces of a file that have the same ages or years."""
    starts, lengths = np.frombuffer(intervals).reshape(-1, 2).T
    codes = np.unique((starts * 1000 + np.nan_to_num(lengths, nan=0, posinf=999)).astype(np.int64)).tolist()
    return tuple((code // 1000, np.inf if code % 1000 == 999 else code % 1000) for code in codes)


def distinct_intervals(intervals: Array) -> tuple[Interval, ...]:
    """List the intervals in order and without repeats, with a length of 0 where it is not known."""
    return _cached_distinct(np.asarray(intervals, float).tobytes())


def _place_of(series_list: Sequence[DataSeries], axis: str, start: float, length: float | None = None) -> str:
    """Name the file and line where an age or a year first occurs."""
    found = [(series, getattr(series, axis)) for series in series_list]
    hits = [(series, (each[:, 0] == start) & (each[:, 1] == length if length else True)) for series, each in found]
    return next(series.line_of(int(np.argmax(hit))) for series, hit in hits if hit.any())


def _implied_widths(starts: list[float]) -> list[float]:
    """Take each group to reach the next age, unless that step is longer than both its neighbours, as a gap is."""
    steps = [later - earlier for earlier, later in pairwise(starts)]
    widths = list(steps)
    for place in range(1, len(steps) - 1):
        widths[place] = min(steps[place], max(steps[place - 1], steps[place + 1]))
    return [*widths, 5 if starts == [0, 1, 5] else widths[-1] if widths else 1]


def _stated_groups(series_list: Sequence[DataSeries]) -> list[Interval]:
    groups = sorted({group for series in series_list for group in distinct_intervals(series.ages)})
    stated = {start for start, width in groups if width}
    return [group for group in groups if group[1] or group[0] not in stated]


def shared_age_groups(series_list: Sequence[DataSeries], notes: Notes) -> tuple[Array, Array]:
    """Return the starts and widths of age groups that do not overlap. A gap becomes groups with no data."""
    groups = _stated_groups(series_list)
    stated = {start: width for start, width in groups if width}
    starts = [start for start, _ in groups]
    widths = [stated.get(start, implied) for start, implied in zip(starts, _implied_widths(starts), strict=True)]
    complete = dict(zip(starts, widths, strict=True))
    for start, width, following in zip(starts, widths, starts[1:], strict=False):
        if gap := following - start - width:
            step = gap if gap % width else width
            complete |= dict.fromkeys(np.arange(start + width, following, step).tolist(), step)
            notes.add("there are no rows for ages {}, so they are missing", age_text((start + width, gap)))
    ages = sorted(complete)
    return np.array(ages), np.array([complete[age] for age in ages], float)


def _stated_period(series_list: Sequence[DataSeries], spans: list[Interval], notes: Notes) -> tuple[Array, int]:
    """Keep the periods of the usual length. A shorter one at either end is incomplete, and is left out."""
    lengths = [int(length) or 1 for _, length in spans]
    starts = np.array([start for start, _ in spans])
    if len(set(lengths)) == 1 and lengths[0] > 1 and (np.diff(starts) == 1).any():
        notes.add(f"the {lengths[0]}-year periods overlap, so each stands for its first year")
        return starts, 1
    period = max(sorted(set(lengths), reverse=True), key=lengths.count)
    for place, (start, length) in enumerate(spans):
        following = spans[place + 1][0] if place + 1 < len(spans) else np.inf
        is_part = lengths[place] < period and place in (0, len(spans) - 1)
        if start + lengths[place] > following or (lengths[place] != period and not is_part):
            raise mb.InputError(
                f"{_place_of(series_list, 'years', start, length)}: the period {age_text((start, length))} overlaps "
                "another or differs in length. Keep periods of one length, or let each stand for its first year.",
                remedies=[{"period": 1}],
            )
        if is_part:
            notes.add("left out, because they are shorter than the other periods: {}", age_text((start, length)))
    return np.array([span[0] for span, length in zip(spans, lengths, strict=True) if length == period]), period


def shared_periods(series_list: Sequence[DataSeries], period: int | None, notes: Notes) -> tuple[Array, int]:
    """Return each period's first year, and their length as the user, the labels or the steps between years give it."""
    years, rows = np.unique(np.concatenate([series.years[:, 0] for series in series_list]), return_counts=True)
    for end, neighbour in ((0, 1), (-1, -2)) if len(years) > 2 else ():
        if abs(years[end] - years[neighbour]) > _STRAY_DISTANCE and 4 * rows[end] <= np.median(rows):
            raise mb.InputError(
                f"{_place_of(series_list, 'years', years[end])}: the year {years[end]:g} lies far from the others, "
                f"which reach {years[neighbour]:g}, and has few rows. Correct it, or delete those rows.",
                remedies=[
                    skipping(line for each in series_list for line in each.lines[each.years[:, 0] == years[end]])
                ],
            )
    steps = np.diff(years)
    if period is not None:
        if (inside := years[1:][steps < period]).size:
            place = _place_of(series_list, "years", inside[0])
            raise mb.InputError(f"{place}: {inside[0]:g} lies inside the {period}-year period before it. Shorten that.")
        return years, period
    spans = sorted({span for series in series_list for span in distinct_intervals(series.years)})
    if any(length for _, length in spans):
        return _stated_period(series_list, spans, notes)
    if len(steps) > 1 and (step := int(steps.min())) in (5, 10) and not (steps % step).any():
        notes.add(f"years {step} apart were read as {step}-year periods; for single years, give --read period=1")
        return years, step
    return years, 1


def _open_start(ages: Array, values: Array, oldest: float, notes: Notes) -> float:
    """Find where one year's open group starts: after the last age with a value, unless ages were left out."""
    if len(ages):
        last = np.argmax(ages[:, 0])
        start = float(ages[last, 0] + np.fmax(ages[last, 1], 1))
        if start >= _CROWDED_AGE or (start >= _YOUNGEST_OPEN and not 2 * oldest < values[last]):
            return start
    notes.warn(f"the ages below the open group are absent, so it was taken to start at {_USUAL_OPEN_AGE}")
    return _USUAL_OPEN_AGE


def with_open_starts(series_list: list[DataSeries], notes: Notes) -> list[DataSeries]:
    """Give a starting age to each open group whose label has none, as in Eurostat's tables."""
    if not any((series.ages[:, 0] == labels.OPEN_START).any() for series in series_list):
        return series_list
    found = []
    for own in by_measure(series_list).values():
        years, ages, values = concatenated(own, "years")[:, 0], concatenated(own, "ages"), concatenated(own, "values")
        is_closed = ~np.isinf(ages[:, 1]) & ~np.isnan(values)
        for series in own:
            series = series.keep_cells(np.asarray((series.ages[:, 0] >= 0) | ~np.isnan(series.values)))
            for cell in np.flatnonzero(series.ages[:, 0] == labels.OPEN_START):
                same_year = is_closed & (years == series.years[cell, 0])
                series.ages[cell, 0] = _open_start(ages[same_year], values[same_year], series.values[cell], notes)
            found.append(series)
    return [series for series in found if series.values.size]


class _BareAges:
    """One measure's values by age and year, for finding the widths of the ages whose labels state none."""

    def __init__(self, series_list: list[DataSeries], years: Array) -> None:
        self.years = years
        ages, own_years = concatenated(series_list, "ages"), concatenated(series_list, "years")
        self.ages, rows = np.unique(ages[:, 0], return_inverse=True)
        self.values, self.widths = np.full((2, len(self.ages), len(years)), np.nan)
        self.values[rows, np.searchsorted(years, own_years[:, 0])] = concatenated(series_list, "values")
        self.known = ~np.isnan(self.values)
        self.last = len(self.ages) - 1 - np.argmax(self.known[::-1], axis=0)
        is_fifth = (self.ages >= 5) & (self.ages % 5 == 0)
        fifths, others = self.known[is_fifth].sum(axis=0), self.known[(self.ages > 5) & ~is_fifth].sum(axis=0)
        is_spaced = (fifths >= 3) & (5 * others <= fifths) & ~(np.isfinite(ages[:, 1]) & (ages[:, 1] >= 5)).any()
        span = self.ages[self.last] - self.ages[np.argmax(self.known & is_fifth[:, None], axis=0)]
        spacing = np.where(span > 8 * (fifths - 1), 10, 5)
        self.steps = np.select([others > 2 * fifths, is_spaced], [1, spacing], np.nan)  # Each year has a usual step.
        self.finest = np.fmin.reduce(self.steps, initial=np.inf)

    def grouped(self, finest: float) -> Array:
        """Mark the years whose ages are wider groups than the finest, as the jump in counts shows where they change."""
        coarse, fine = np.flatnonzero(self.steps > self.finest), np.flatnonzero(self.steps == self.finest)
        if not coarse.size:
            return np.asarray((self.steps > finest) & (len(fine) == self.known.any(axis=0).sum()))
        one, other = np.unravel_index(np.abs(coarse[:, None] - fine).argmin(), (len(coarse), len(fine)))
        pairs = self.values[self.ages >= 5][:, [coarse[one], fine[other]]]
        wide, narrow = pairs[(pairs > 0).all(axis=1)].T
        is_jump = wide.sum() > _MANY and np.median(wide / narrow) > np.sqrt(self.steps[coarse[one]] / self.finest)
        return np.asarray((self.steps > finest) & is_jump)

    def crowded(self) -> Array:
        """Mark the years whose last age has far more deaths or people than the age before it."""
        last, before = (self.values[rows, np.arange(len(self.years))] for rows in (self.last, self.last - 1))
        return np.asarray((self.ages[self.last] >= _YOUNGEST_OPEN) & (last > _CROWDING * np.maximum(before, _MANY)))


def with_yearly_widths(
    series_list: list[DataSeries], years: Array, is_open: bool | None, notes: Notes
) -> list[DataSeries]:
    """Find the widths of bare ages year by year, where groups give way to single ages or the last age changes."""
    grid, *others = {distinct_intervals(each.ages) for each in series_list}
    if not others and all(np.isfinite(each.values).sum() == len(grid) * len(years) for each in series_list):
        return series_list
    tables = {measure: _BareAges(own, years) for measure, own in by_measure(series_list).items()}
    counts = [table for measure, table in tables.items() if measure not in _RATIOS]
    if len(counts) < 2 and any((table.steps > table.finest).any() for table in tables.values()):
        notes.warn("some years of {} have fewer ages, which may be wider groups", series_list[0].identity)
    highest = max((table.ages[table.known.any(axis=1)].max(initial=0) for table in counts), default=0)
    lasts, stops_short = [], False
    for table in counts:
        is_grouped = table.grouped(min(each.finest for each in counts))
        for column in np.flatnonzero(is_grouped):
            table.widths[table.known[:, column], column] = _implied_widths(table.ages[table.known[:, column]].tolist())
        if is_grouped.any() and (table.steps > table.finest).any():
            remark = "the ages in {} were read as wider groups, into which the other years' were folded"
            notes.warn(f"{remark}; --read keep=COLUMN=FIRST-LAST reads only some years", *years[is_grouped].astype(int))
        columns = np.flatnonzero(table.crowded() | (is_grouped & (table.ages[table.last] >= _LOWEST_FOLD)))
        lasts.append(last := (table.last[columns], columns))
        stops_short |= (table.ages[last[0]] + np.fmax(table.widths[last], 1) <= highest).any()
    for table, last in zip(counts, lasts, strict=True) if stops_short and is_open is not False else ():
        table.widths[last] = np.inf
    found = []
    for each in series_list:
        table = tables[each.measure]
        cells = np.searchsorted(table.ages, each.ages[:, 0]), np.searchsorted(years, each.years[:, 0])
        found.append(each.with_widths(table.known[cells], table.widths[cells]))
        if not is_open and np.isinf(found[-1].ages).sum() > np.isinf(each.ages).sum():
            notes.warn("a last age below other rows' ages was read as open; state --read open_age=true or false")
    return found


def _regular_step(series_list: Sequence[DataSeries]) -> float:
    """Return the step between ages that state no width, such as 5 in 0, 1, 5, 10, 15, or 0 if it varies."""
    ages = concatenated(series_list, "ages")
    steps = np.diff(np.unique(ages[np.isnan(ages[:, 1]) & (ages[:, 0] >= 5), 0]))
    return float(steps[0]) if len(steps) > 1 and (steps == steps[0]).all() else 0


def needs_regrouping(series_list: Sequence[DataSeries]) -> bool:
    """Tell whether the series' age groups overlap, or differ from one measure to another."""
    if any(one[0] + one[1] > other[0] for one, other in pairwise(_stated_groups(series_list))):
        return True
    is_alike = len({distinct_intervals(series.ages) for series in series_list}) == 1
    return not is_alike and len(set(map(_regular_step, by_measure(series_list).values())) - {0}) > 1


@dataclass
class _AgeTable:
    """One measure by its own age groups and by year. A group runs from its start to just before its end."""

    series_list: list[DataSeries]
    starts: Array
    ends: Array
    values: Array

    def text(self, row: int) -> str:
        start, end = self.starts[row], self.ends[row]
        return age_text((start, np.inf if end == _OPEN_END else end - start))

    def inside(self, start: float, end: float) -> Array:
        return np.asarray((self.starts >= start) & (self.ends <= end))

    def covers(self, rows: Array, start: float, end: float) -> bool:
        """Tell whether these groups together span the ages from ``start`` to ``end`` without a gap."""
        reached = start
        for row in np.flatnonzero(rows):
            reached = max(reached, self.ends[row]) if self.starts[row] <= reached else reached
        return reached == end


def _age_table(series_list: list[DataSeries], years: Array, open_age: bool, notes: Notes) -> _AgeTable:
    starts, widths = concatenated(series_list, "ages").T
    distinct = np.unique(starts)
    implied = np.array(_implied_widths(distinct.tolist()), float)
    if open_age or np.isinf(widths[starts == distinct[-1]]).any():
        implied[-1] = np.inf
    if _regular_step(series_list) == 1:  # The ages are single years, whatever subtotals lie among them.
        implied[:-1] = 1
    ends = starts + np.where(np.isnan(widths), implied[np.searchsorted(distinct, starts)], widths)
    codes, rows = np.unique(starts * 1000 + np.minimum(ends, _OPEN_END), return_inverse=True)
    columns = np.searchsorted(years, concatenated(series_list, "years")[:, 0])
    values, _ = fill_grid(series_list, rows, columns, (len(codes), len(years)), notes)
    return _AgeTable(series_list, codes // 1000, codes % 1000, values)


def _overlap_error(table: _AgeTable, one: int, other: int) -> mb.InputError:
    first, second = (_place_of(table.series_list, "ages", table.starts[row]) for row in (one, other))
    return mb.InputError(
        f"{first}: the age group {table.text(one)} of {table.series_list[0].identity} overlaps {table.text(other)} "
        f"({second}). Leave one out.",
        remedies=[{"drop": table.text(row)} for row in (one, other)],
    )


def _drop_subtotals(table: _AgeTable, notes: Notes) -> None:
    """In each year, blank the groups that finer ones add up to. Those that remain must not overlap."""
    patterns, kinds = np.unique(~np.isnan(table.values), axis=1, return_inverse=True)
    for kind, known in enumerate(patterns.T):
        for row in np.flatnonzero(known & (table.ends - table.starts > 1)).tolist():
            parts = table.inside(table.starts[row], table.ends[row]) & (np.arange(len(known)) != row)
            if (parts & known).any() and table.covers(parts, table.starts[row], table.ends[row]):
                known[row], table.values[row, kinds.ravel() == kind] = False, np.nan
                notes.add("left out, because finer age groups add up to them: {}", table.text(row))
        for one, other in pairwise(np.flatnonzero(known).tolist()):
            if table.ends[one] > table.starts[other]:
                raise _overlap_error(table, one, other)


def _drop_early_open_groups(tables: Sequence[_AgeTable], years: Array, notes: Notes) -> None:
    for table in tables:
        known = ~np.isnan(table.values)
        is_early = (table.ends == _OPEN_END) & (table.starts < _LOWEST_FOLD)
        in_years = known[is_early].any(axis=0)
        if in_years.any() and 2 * in_years.sum() < known.any(axis=0).sum():
            table.values[is_early] = np.nan
            notes.add("the oldest ages are missing where the open group starts early: {}", *years[in_years].astype(int))


def _shared_groups(tables: Sequence[_AgeTable]) -> list[Interval]:
    """Find the finest age groups that every year's and every measure's groups add up to."""
    used = [(table, ~np.isnan(table.values).all(axis=1)) for table in tables]
    starts = np.concatenate([table.starts[rows] for table, rows in used])
    ends = np.concatenate([table.ends[rows] for table, rows in used])
    cuts = [cut for cut in np.union1d(starts, ends) if not ((starts < cut) & (cut < ends)).any()]
    return [(start, end) for start, end in pairwise(cuts) if start in starts]


def _open_rate(table: _AgeTable, rows: Array, column: int) -> float:
    """Return an open group's rate, which is one over the life expectancy at its start."""
    widths = np.where(table.ends[rows] == _OPEN_END, np.inf, table.ends[rows] - table.starts[rows])
    rates = table.values[rows, column, None]
    if not rates[-1] > 0 or np.isfinite(widths[-1]):
        return np.nan
    oldest = mb.Surface(population="", sex="total", ages=table.starts[rows], widths=widths, years=[0], rates=rates)
    return float(1 / mb.life_expectancy(oldest, complete=True)[0])


def _merged_ratios(table: _AgeTable, rows: Array, end: float) -> Array:
    """Merge rates or probabilities. They have no weights, so only an open group can be made, by the life table."""
    known = ~np.isnan(table.values) & rows[:, None]
    own = table.series_list[0]
    merged = np.where(known.any(axis=0), np.nansum(table.values[rows], axis=0), np.nan)
    for column in np.flatnonzero(known.sum(axis=0) > 1).tolist():
        if end != _OPEN_END or own.identity.cause != "all":
            parts = np.flatnonzero(rows)
            widest = parts[np.argmax((table.ends - table.starts)[parts])]
            raise _overlap_error(table, widest, parts[parts != widest][-1])
        merged[column] = 1 if own.measure == "probability" else _open_rate(table, known[:, column], column)
    return merged


def _merged(table: _AgeTable, start: float, end: float) -> Array:
    """Return one wider group's value in each year, or NaN where some of its parts are not known."""
    rows = table.inside(start, end)
    known = ~np.isnan(table.values[rows])
    is_ratio = table.series_list[0].measure in _RATIOS
    if end == _OPEN_END:  # Nobody is counted at some of the highest ages, so gaps do no harm there.
        reaches_end = known[table.ends[rows] == _OPEN_END].any(axis=0) | (table.ends.max() >= _USUAL_OPEN_AGE)
        is_whole = known[table.starts[rows] == start].any(axis=0) & reaches_end
    else:
        is_whole = (table.ends - table.starts)[rows] @ known == end - start
    sums = _merged_ratios(table, rows, end) if is_ratio else np.nansum(table.values[rows], axis=0)
    return np.where(is_whole, sums, np.nan)


def regrouped(series_list: list[DataSeries], years: Array, open_age: bool, notes: Notes) -> list[DataSeries]:
    """Return one series for each measure, all on the finest age groups that they share."""
    measures = by_measure(series_list)
    if "deaths" in measures and len(measures.keys() - set(_RATIOS)) > 1:
        measures = {measure: own for measure, own in measures.items() if measure not in _RATIOS}
    tables = [_age_table(own, years, open_age, notes) for own in measures.values()]
    for table in tables:
        _drop_subtotals(table, notes)
    _drop_early_open_groups(tables, years, notes)
    groups = _shared_groups(tables)
    ages = np.array([(start, np.inf if end == _OPEN_END else end - start) for start, end in groups])
    for group, age in zip(groups, ages, strict=True):
        if any((~np.isnan(table.values[table.inside(*group)])).sum(axis=0).max() > 1 for table in tables):
            notes.add("ages were folded into the groups that all years and files share: {}", age_text(age))
    found = []
    spans = np.tile(np.column_stack([years, np.full(len(years), np.nan)]), (len(ages), 1))
    for table in tables:
        first, values = table.series_list[0], np.concatenate([_merged(table, *group) for group in groups])
        lines, cells = np.full(len(values), first.lines[0]), np.repeat(ages, len(years), axis=0)
        found.append(replace(first, lines=lines, years=spans, ages=cells, values=values, last_line=0))
    return found
