"""Data series, which every reader makes of its tables: the cells of one measure for one population, sex and cause."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

import mortbench as mb
from mortbench_datasets.readers import labels
from mortbench_datasets.readers.base import Notes, listed
from mortbench_datasets.readers.frames import Array, Column, Frame, source_of
from mortbench_datasets.readers.labels import Interval, is_entry

_MOST_SURFACES = 200_000
_ROUNDING = 1e-9  # Repeated cells that differ by less than this share agree.


class SurfaceKey(NamedTuple):
    """The labels that tell one surface from another."""

    population: str
    sex: str
    cause: str

    def __str__(self) -> str:
        return f"{self.population} {self.sex}" + ("" if self.cause == "all" else f" ({self.cause})")


@dataclass(frozen=True)
class DataSeries:
    """The cells of one measure (deaths, exposure, rate or probability) for one surface, in the table's order.

    ``lines``, ``years``, ``ages`` and ``values`` have a row for each cell, and a year or an age is an `Interval`.
    ``last_line`` and ``terminated`` tell how the table ended, so that a truncated file can be caught. If an exposure is
    a count of people, ``counted`` is its time of year: start, middle or end.
    """

    source: str
    identity: SurfaceKey
    measure: str
    lines: Array
    years: Array
    ages: Array
    values: Array
    last_line: int = 0
    terminated: bool = True
    counted: str | None = None

    def keep_cells(self, keep: Array) -> "DataSeries":
        return replace(self, **{name: getattr(self, name)[keep] for name in ("lines", "years", "ages", "values")})

    def in_order(self) -> "DataSeries":
        return self.keep_cells(np.lexsort((self.ages[:, 0], self.years[:, 0])))

    def oldest(self) -> Array:
        """Mark the cells at each year's highest age."""
        years = np.unique(self.years[:, 0], return_inverse=True)[1]
        highest = np.full(len(years), -np.inf)
        np.maximum.at(highest, years, self.ages[:, 0])
        return np.asarray(self.ages[:, 0] == highest[years])

    def with_widths(self, cells: Array, widths: "Array | float") -> "DataSeries":
        """Give widths to those of these cells whose labels state none."""
        found = np.where(cells & np.isnan(self.ages[:, 1]), widths, self.ages[:, 1])
        return replace(self, ages=np.column_stack([self.ages[:, 0], found]))

    def line_of(self, cell: int) -> str:
        return f"{self.source}, line {self.lines[cell]}"

    def describe(self, cell: int) -> str:
        return f"{self.identity} at age {age_text(self.ages[cell])} in {self.years[cell, 0]:g}"


@dataclass(frozen=True)
class ValueColumn:
    """A column of numbers, with whatever its heading says about them."""

    column: Column
    measure: str
    scale: float = 1.0
    sex: str | None = None
    year: str | None = None
    age: str | None = None
    counted: str | None = None
    population: str | None = None


@dataclass(frozen=True, kw_only=True)
class KeyColumns:
    """The columns that say which cell a row is for. A text in place of a column holds for every row.

    ``ends_life`` marks the rows that would be an open group, if theirs is the last age.
    """

    population: "Column | str"
    sex: "Column | str" = "total"
    cause: "Column | str" = "all"
    year: "Column | str | None" = None
    age: "Column | None" = None
    width: "Column | None" = None
    ends_life: Array | None = None


def age_text(group: Sequence[float] | Array) -> str:
    start, width = group
    if start == labels.OPEN_START:
        return "open"
    return f"{start:g}+" if width == np.inf else f"{start:g}-{start + width - 1:g}" if width > 1 else f"{start:g}"


def _first_line(table: Frame, rows: Array) -> str:
    return f"{source_of(table)}, line {table.index[int(np.argmax(rows))]}"


def skipping(lines: Iterable[int]) -> dict[str, str]:
    """Make the remedy that passes over these lines."""
    return {"skip": ",".join(f"{line}-{line}" for line in dict.fromkeys(lines))}


def _factorized(table: Frame, column: "Column | str", what: str) -> tuple[Array, list[Any]]:
    """Return a code for each row and the label of each code, and refuse an empty label."""
    if isinstance(column, str):
        return np.zeros(len(table), np.intp), [column]
    codes, distinct = column.factorize()
    if (codes < 0).any():
        fault = f"{_first_line(table, codes < 0)}: the {what} (column '{column.name}') is empty"
        raise mb.InputError(f"{fault}. Fill it in, or delete the row.", remedies=[skipping(table.index[codes < 0])])
    return codes, [int(each) if isinstance(each, float) and each.is_integer() else each for each in distinct.tolist()]


def _label_remedies(texts: Sequence[Any], what: str, column: str) -> Iterator[dict[str, str]]:
    """Propose to respell the labels that cannot be parsed as the numbers in them, or to leave them out."""
    odd = [str(text) for text in texts if not labels.is_label(text, what, or_total=True)]
    spelt = {text: "-".join(re.findall(r"\d+", text)) for text in odd}
    if what == "age" and odd == [str(texts[-1])] and "-" not in spelt[odd[0]]:  # It may be the open group.
        closed = [group[0] + np.fmax(group[1], 1) for group in map(labels.parse_age, texts[:-1]) if group]
        yield {"rename": f"{odd[0]}={spelt[odd[0]] or int(max(closed, default=0))}+"}
    if all(spelt.values()) and not any(re.search(r"\d[-/.]\d+[-/.]\d|\d[-/ ][A-Z][a-z]{2}$", text) for text in odd):
        yield {"rename": ";".join(f"{text}={new}" for text, new in spelt.items())}
    yield {"drop": ";".join(f"{column}={text}" if column else text for text in odd)}


def _parse_intervals(texts: list[Any], what: str, line_of: Callable[[int], str], column: str, notes: Notes) -> Array:
    """Return a start and a length for each label of an age or a year. Both are NaN for a total."""
    found: list[Interval | None] = []
    for position, text in enumerate(texts):
        try:
            found.append(labels.parse_age(text) if what == "age" else labels.parse_year(text))
        except ValueError as error:
            message = f"{line_of(position)}: the {what} {str(text)[:60]!r} {error}."
            raise mb.InputError(message, remedies=_label_remedies(texts, what, column)) from None
        if found[-1] is None:
            notes.add(f"rows of totals or of an unknown {what} were left out: {{}}", text)
    return np.array([each or (np.nan, np.nan) for each in labels.without_shared_ends(found)], float).reshape(-1, 2)


def _row_intervals(table: Frame, column: "Column | str | None", what: str, notes: Notes) -> Array:
    if column is None:
        return np.empty((0, 2))
    (codes, texts), name = _factorized(table, column, what), str(getattr(column, "name", ""))
    return _parse_intervals(texts, what, lambda code: _first_line(table, codes == code), name, notes)[codes]


def column_numbers(table: Frame, column: Column, notes: Notes, measure: str = "deaths") -> Array:
    """Convert a column to floats that are 0 or more. A blank or withheld cell is NaN, and so is an infinite rate."""
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float, na_value=np.nan)
    else:
        codes, texts = column.factorize()
        distinct, odd = np.full(len(texts) + 1, np.nan), {}
        for code, text in enumerate(map(str, texts)):
            try:
                distinct[code] = float(text.replace("_", "?").removesuffix("(Unreliable)"))
            except ValueError:
                if is_entry("labels.withheld", labels.plain(text)):
                    notes.add("read as missing: {}", f"'{text}'")
                else:
                    odd[code] = text
        if odd:
            raise mb.InputError(
                f"{_first_line(table, codes == min(odd))}: {odd[min(odd)][:60]!r} in column '{column.name}' is not a "
                "number. Correct it, or leave the cell empty if it is missing.",
                remedies=[{"rename": ";".join(f"{text}=NA" for text in odd.values())}],
            )
        values = distinct[codes]
    if measure not in ("deaths", "exposure") and np.isposinf(values).any():
        notes.add("read as missing, since nobody lived there: the infinite rates in {}", f"'{column.name}'")
        values = np.where(np.isposinf(values), np.nan, values)
    if (wrong := (values < 0) | np.isinf(values)).any():
        row = np.argmax(wrong)
        cure = "If these are logarithms, give the rates themselves" if wrong.mean() > 0.5 else "Correct it"
        raise mb.InputError(
            f"{_first_line(table, wrong)}: {values[row]:g} in column '{column.name}' is "
            f"{'negative' if values[row] < 0 else 'infinite'}. {cure}, or leave the cell empty if it is missing.",
            remedies=[skipping(table.index[wrong])],
        )
    return values


def _sexes(table: Frame, codes: Array, texts: list[Any], column: "Column | str", notes: Notes) -> list[str]:
    """Return the sex that each label means, or an empty text for people of unknown sex."""
    spelt = [labels.plain(text) for text in texts]
    known: dict[str, str] = {"m": "female"} if "h" in spelt and "f" not in spelt else {}  # M is mujer beside hombre.
    if "v" in spelt and "m" in spelt:
        notes.warn("sex V was read as female and M as male; if not, give --read female=M --read male=V")
    if "2" in spelt and set(spelt) <= set("0123"):
        known = {"1": "male", "2": "female", "0": "total", "3": "total"}
        notes.warn("sex 1 was read as male and 2 as female; if not, give --read female=1 --read male=2")
    sexes = [known.get(text) or labels.parse_sex(text) or "" for text in spelt]
    unread = [code for code, sex in enumerate(sexes) if not sex]
    if odd := [code for code in unread if not is_entry("labels.unknown", spelt[code])]:
        lacking, said = [sex for sex in ("female", "male") if sex not in sexes], [str(texts[code]) for code in odd]
        meanings = [dict(zip(lacking, each, strict=True)) for each in permutations(said[:3], len(lacking))]
        left_out = {"drop": ";".join(f"{getattr(column, 'name', '')}={text}" for text in said)}
        raise mb.InputError(
            f"{_first_line(table, codes == odd[0])}: the sex {said[0][:60]!r} is not female, male or total.",
            remedies=[*meanings, *({sex: said[0]} for sex in lacking if len(said) == 1), left_out],
        )
    for code in unread:
        notes.add("rows of an unknown sex were left out: {}", texts[code])
    return sexes


def _rows_by_surface(table: Frame, keys: KeyColumns, notes: Notes) -> list[tuple[SurfaceKey, Array]]:
    """Group the rows by population, sex and cause."""
    people, populations = _factorized(table, keys.population, "population")
    sex_codes, sex_texts = _factorized(table, keys.sex, "sex")
    cause_codes, cause_texts = _factorized(table, keys.cause, "cause")
    sexes, causes = _sexes(table, sex_codes, sex_texts, keys.sex, notes), list(map(labels.parse_cause, cause_texts))
    combined = (people * len(sexes) + sex_codes) * len(causes) + cause_codes
    order = np.argsort(combined, kind="stable")
    starts = np.flatnonzero(np.diff(combined[order])) + 1
    if len(starts) >= _MOST_SURFACES:
        raise mb.InputError(
            f"{source_of(table)} has {len(starts) + 1:,} combinations of population, sex and cause, and the limit is "
            f"{_MOST_SURFACES:,}. Keep fewer, or check which column is the population."
        )
    return [
        (SurfaceKey(str(populations[people[rows[0]]]), sexes[sex_codes[rows[0]]], causes[cause_codes[rows[0]]]), rows)
        for rows in np.split(order, starts)
        if rows.size and sexes[sex_codes[rows[0]]]
    ]


def _widths(column: Column) -> Array:
    """Parse age groups' widths. Any but a plausible whole number marks the open group, as -1, 99, Inf and TRUE do."""
    codes, distinct = column.factorize()
    known = {str(width): float(width) for width in range(1, 99)} | {"false": np.nan}
    widths = [known.get(str(each).lower().removesuffix(".0"), np.inf) for each in distinct]
    return np.array([*widths, np.nan]).take(codes)


@lru_cache(maxsize=4)
def _shared_copy(content: bytes) -> Array:
    """Return one read-only array for equal intervals, so that thousands of counties do not each keep a copy."""
    return np.frombuffer(content).reshape(-1, 2)


def split_into_series(
    table: Frame, keys: KeyColumns, columns: Sequence[ValueColumn], notes: Notes
) -> Iterator[DataSeries]:
    """Split a long or wide table into a series for each surface and measure. Totals are left out."""
    down = {what: _row_intervals(table, getattr(keys, what), what, notes) for what in ("year", "age")}
    ends_life, widths = keys.ends_life, down["age"][:, 1]
    if keys.width is not None and keys.age is not None:
        widths[:] = np.where(np.isnan(widths), _widths(keys.width), widths)
        if np.isnan(widths).any() and np.isfinite(widths).any():  # An open group has no width to give.
            ends_life = np.isnan(widths)
    groups, lines, name = _rows_by_surface(table, keys, notes), table.index.to_numpy(), source_of(table)
    ending = int(lines[-1]) if lines.size else 0, table.attrs["terminated"]
    blocks: dict[tuple[str, str | None, str | None, str | None], list[ValueColumn]] = {}
    for each in columns:
        blocks.setdefault((each.measure, each.sex, each.population, each.counted), []).append(each)
    for (measure, sex, population, counted), block in blocks.items():
        grid = np.column_stack([column_numbers(table, each.column, notes, measure) * each.scale for each in block])
        across = {
            what: _parse_intervals(texts, what, lambda _: f"{name}, header", "", notes)
            for what in down
            if None not in (texts := [getattr(each, what) for each in block])
        }
        for identity, rows in groups:
            cells = np.repeat(rows, len(block))
            found = (np.tile(across[what], (len(rows), 1)) if what in across else down[what][cells] for what in down)
            years, ages = (_shared_copy(intervals.tobytes()) for intervals in found)
            own = identity._replace(sex=sex or identity.sex, population=population or identity.population)
            series = DataSeries(name, own, measure, lines[cells], years, ages, grid[rows].ravel(), *ending, counted)
            keep = ~np.isnan(years[:, 0] + ages[:, 0])
            series = series if keep.all() else series.keep_cells(keep)
            if ends_life is not None and ends_life[cells[keep]][series.oldest()].all():
                series = series.with_widths(series.oldest(), np.inf)
            if keep.any():
                yield series


def source_names(series_list: Iterable[DataSeries]) -> str:
    """Name the series' files for a message."""
    return listed(series.source for series in series_list)


def by_measure(series_list: Iterable[DataSeries]) -> dict[str, list[DataSeries]]:
    """Group the series by their measure."""
    found: dict[str, list[DataSeries]] = {}
    for series in series_list:
        found.setdefault(series.measure, []).append(series)
    return found


def concatenated(series_list: Iterable[DataSeries], field: str) -> Array:
    """Join one field of the series, which is ``lines``, ``years``, ``ages`` or ``values``."""
    return np.concatenate([getattr(series, field) for series in series_list])


def _conflict_error(series_list: Sequence[DataSeries], one: int, other: int) -> mb.InputError:
    cells = [(series, cell) for series in series_list for cell in range(len(series.values))]
    (first, first_cell), (second, second_cell) = cells[one], cells[other]
    elsewhere, cure = f"line {first.lines[first_cell]}", "Correct one of them"
    remedies = [skipping([line]) for line in (second.lines[second_cell], first.lines[first_cell])]
    if first.source != second.source:
        elsewhere, cure, remedies = first.line_of(first_cell), "Give one of the two, or name them apart", []
    return mb.InputError(
        f"{second.line_of(second_cell)}: duplicate rows conflict. The {first.measure} of {first.describe(first_cell)} "
        f"is {second.values[second_cell]:.12g} here and {first.values[first_cell]:.12g} on {elsewhere}. {cure}.",
        remedies=remedies,
    )


def fill_grid(
    series_list: Sequence[DataSeries], rows: Array, columns: Array, shape: tuple[int, int], notes: Notes
) -> tuple[Array, Array]:
    """Put the values at their rows and columns, and mark the places that have a cell. Repeated cells must agree."""
    values = concatenated(series_list, "values")
    grid, present = np.full(shape, np.nan), np.zeros(shape, bool)
    known = np.flatnonzero(~np.isnan(values))[::-1]
    grid[rows[known], columns[known]], present[rows, columns] = values[known], True
    if present.sum() < len(values):
        differing = known[~np.isclose(values[known], grid[rows[known], columns[known]], rtol=_ROUNDING, atol=0)]
        if differing.size:
            same_cell = (rows == rows[differing[-1]]) & (columns == columns[differing[-1]]) & ~np.isnan(values)
            raise _conflict_error(series_list, int(np.argmax(same_cell)), int(differing[-1]))
        notes.add("rows that repeat others exactly were counted once, in {}", series_list[0].identity)
    return grid, present
