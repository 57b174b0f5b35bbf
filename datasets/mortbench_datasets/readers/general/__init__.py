"""The general reader, for any table by age and year: long, or a matrix either way round.

`GeneralReader.read` runs five stages. It finds the tables that hold data, prepares each (`publishers`, `columns` and
`rows`), extracts its series (`extraction`), infers what all leave unsaid (`inference`), and assembles the surfaces.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import mortbench as mb
from mortbench_datasets.readers import headings, labels
from mortbench_datasets.readers.assembly import AssemblyOptions, assemble
from mortbench_datasets.readers.base import BaseReader, Notes, listed
from mortbench_datasets.readers.frames import Frame, short_source, source_of
from mortbench_datasets.readers.general import columns, extraction, rows
from mortbench_datasets.readers.general.columns import Layout
from mortbench_datasets.readers.general.extraction import PreparedTable, StatedOptions
from mortbench_datasets.readers.general.inference import infer_missing_facts
from mortbench_datasets.readers.general.publishers import publisher_of
from mortbench_datasets.readers.headings import MEASURES, bare_words, measures_mentioned, parse_heading, year_of_table
from mortbench_datasets.readers.wpp import without_named_projection

_Preview = tuple[Path, Frame]
_ROLES = ("year", "age", "population", "sex", "cause", "deaths", "exposure", "rate", "probability")


def _parse_per(per: float | str) -> float:
    """Parse a number of people such as 100,000, or a fraction such as 1/365.25."""
    above, _, below = re.sub(r"(?<=\d)[ ,](?=\d{3}\b)", "", str(per)).partition("/")
    with suppress(ValueError, ZeroDivisionError):
        if 1e-4 <= (found := float(above) / float(below or 1)) <= 1e9:
            return found
    raise ValueError(f"per is {per}; give a number of people, such as 1000, or 1/365.25 for rates per day")


def _blamed(error: mb.InputError, tables: Sequence[_Preview]) -> _Preview:
    """Find the table that a refusal is about, which its message names first."""
    named = [each for each in tables if str(error).startswith(source_of(each[1]))]
    return max(named or tables[:1], key=lambda each: len(source_of(each[1])))


@dataclass(kw_only=True, eq=False)
class GeneralReader(BaseReader):
    """Any office's table or your own, long or as a matrix, in text, a workbook, Parquet, Stata or R."""

    fallback = True

    year: str | None = None
    age: str | None = None
    deaths: str | None = None
    exposure: str | None = None
    rate: str | None = None
    probability: str | None = None
    population: str | None = None
    sex: str | None = None
    cause: str | None = None
    female: str | None = None
    male: str | None = None
    measure: Literal["deaths", "exposure", "rate", "probability"] | None = None
    per: float | str | None = None
    deaths_unit: float | None = None
    exposure_unit: float | None = None
    period: int | None = None
    open_age: bool | None = None
    counted: Literal["start", "middle", "end"] | None = None
    projections: Literal["drop", "keep"] = "drop"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, example in (("deaths_unit", 1000), ("exposure_unit", 1000), ("period", 5)):
            if (size := getattr(self, name)) is not None and not 1 <= size <= 1e9:
                raise ValueError(f"{name} is {size:g}; give a number from 1 up, such as {example}")
        self.stated = StatedOptions(
            names={role: name for role in _ROLES if (name := getattr(self, role)) is not None},
            sexes={labels.plain(label): sex for sex in ("female", "male") if (label := getattr(self, sex))},
            measure=self.measure,
            per=None if self.per is None else _parse_per(self.per),
            units={each: unit for each in headings.COUNTS if (unit := getattr(self, f"{each}_unit"))},
        )

    def _layout(self, path: Path, table: Frame, *, is_one_of_several: bool = False) -> Layout:
        layout = columns.find_layout(table, self.stated.names)
        if not layout.has("year"):  # Each sheet or file may hold one year.
            year = parse_heading(self.stated.names.get("year", "")).year
            year = year or year_of_table(path, table, is_one_of_several=is_one_of_several)
            layout.values = {place: replace(each, year=year) for place, each in layout.values.items()}
        return layout

    def _outline(self, path: Path, preview: Frame) -> tuple[Frame, Layout]:
        """Return a table's first rows with their layout."""
        table = rows.with_labels_filled_in(publisher_of(path, preview).tidy(preview))
        rows.check_yearly(table)
        return table, self._layout(path, table)

    def _is_data(self, path: Path, preview: Frame) -> bool:
        try:
            layout = Layout() if preview.empty else self._outline(path, preview)[1]
        except mb.InputError:
            if len(preview.attrs["sheets"]) < 2:
                raise
            return True  # The fault is weighed when all the sheets are read.
        has_ages = "age" in layout.keys or any(labels.is_label(each.age, "age") for each in layout.values.values())
        return has_ages and (layout.has("year") or bool(layout.values))

    def recognises(self, path: Path) -> bool:
        """Tell whether any of the file's tables has values by age."""
        return any(self._is_data(path, preview) for preview in self.previews(path))

    def _find_tables(self, path: Path, notes: Notes) -> list[_Preview]:
        """Preview each of the file's tables that has data by period, and note the sheets that are left out."""
        previews = list(self.previews(path))
        with_data = [each for each in previews if len(previews) == 1 or self._is_data(path, each)]
        by_period = [each for each in with_data if "cohort" not in bare_words(each.attrs["sheet"])]
        found = by_period or with_data or [self.preview(path)]
        used = {each.attrs["sheet"] for each in found}
        for sheet in (each.attrs["sheet"] for each in previews if each.attrs["sheet"] not in used):
            tell = notes.warn if labels.parse_sex(sheet) in ("female", "male") else notes.add
            tell("left out, with no table by age and year: sheet {}", sheet)
        return [(path, preview) for preview in found]

    def _check_stated(self, tables: list[_Preview]) -> None:
        """Refuse a measure's name that is no column, sheet or file. A small number that is none is a position."""
        places = {name for path, table in tables for name in extraction.table_names(path, table)}
        for role, name in self.stated.names.items():
            if Path(name).name in places or any(columns.column_position(each, name) is not None for _, each in tables):
                continue
            if role not in ("population", "cause") and re.fullmatch(r"\d\d?", name):
                self.stated = replace(self.stated, names={**self.stated.names, role: f"#{name}"})
            elif role in MEASURES:
                raise columns.no_such_column_error(tables[0][1], role, name)

    def _prepare(self, path: Path, preview: Frame, tables: list[_Preview], notes: Notes) -> PreparedTable:
        """Read a table in full, find its layout, and keep only its rows of yearly observations."""
        publisher = publisher_of(path, preview)
        if publisher.refusal:
            raise mb.InputError(f"{path} {publisher.refusal}")
        if publisher.is_projection and self.projections == "drop":
            raise rows.only_projections_error(preview, "its title or name")
        table = publisher.tidy(self.unfiltered(path, preview, publisher.rename))
        table = self.filtered(rows.with_labels_filled_in(table))
        rows.check_yearly(table)
        layout = self._layout(path, table, is_one_of_several=len(tables) > 1)
        columns.check_layout(table, layout)
        if not publisher.credit:
            columns.note_layout(table, layout, notes, is_chosen=bool(self.stated.names.keys() & set(MEASURES)))
        if publisher.cause_note and "cause" not in self.stated.names:
            notes.add(publisher.cause_note, short_source(path, table))
        for clean in (rows.one_date_per_year, rows.without_totals_and_remarks, rows.without_blank_ages):
            table = clean(table, layout, notes)
        if self.projections == "drop":
            table = rows.without_projections(table, layout, notes)
        is_one_year = "year" not in layout.keys and len({each.year for each in layout.values.values()}) == 1
        wants_sex = publisher.trusts_file_name and not layout.has("sex")
        named = headings.population_and_sex_of_table(path, table, tables, wants_sex=wants_sex, is_one_year=is_one_year)
        stated = self.stated.for_table(table, layout, [each for own, each in tables if own != path])
        return PreparedTable(path, table, layout, publisher, stated, *named)

    def _read_tables(self, tables: list[_Preview], notes: Notes) -> mb.Dataset:
        extracts, credits, origin = [], [], listed(path for path, _ in tables)
        for path, preview in tables:
            prepared = self._prepare(path, preview, tables, notes)
            for extract in extraction.extract_measures(prepared, notes):
                if self.projections == "drop":
                    extract.series_list = without_named_projection(extract.series_list, prepared.texts, notes)
                extracts.append(extract)
            credits.append(prepared.publisher.credit)
        self.check_filters(origin)
        options = AssemblyOptions(period=self.period, open_age=self.open_age)
        surfaces = assemble(infer_missing_facts(extracts, self.counted, notes), origin, options, notes)
        return notes.dataset(surfaces, " ".join(dict.fromkeys(filter(None, credits))))

    def _kind(self, path: Path, preview: Frame) -> tuple[set[str], set[str]]:
        """Return the roles of a sheet's key columns, and the measures that its headings, name or title mention."""
        measures = set(measures_mentioned(f"{preview.attrs['sheet']} | {preview.attrs['title']}"))
        with suppress(mb.InputError):
            layout = self._outline(path, preview)[1]
            return set(layout.keys), measures | {each.measure for each in layout.values.values() if each.measure}
        return set(preview.columns), measures

    def _without_odd_sheets(self, error: mb.InputError, tables: list[_Preview], notes: Notes) -> mb.Dataset:
        """Leave out the sheet that was refused and all of its kind, so that a fault in one of a series stays fatal."""
        path, odd = _blamed(error, tables)
        kind = self._kind(path, odd)
        is_left = [own == path and self._kind(own, each) == kind for own, each in tables]
        if len(odd.attrs["sheets"]) < 2 or all(is_left) or self.sheet:
            raise error
        names = [each.attrs["sheet"] for (_, each), left in zip(tables, is_left, strict=True) if left]
        reason = str(error).replace(str(path), path.name).partition(". ")[0]
        may_be_data = kind[1] or len(names) > 1 or labels.sex_in(names[0])
        (notes.warn if may_be_data else notes.add)("left out, as not mortality data: {}", f"{listed(names)} ({reason})")
        rest = [each for each, left in zip(tables, is_left, strict=True) if not left]
        try:
            return self._read_tables(rest, deepcopy(notes))
        except mb.InputError as later:
            return self._without_odd_sheets(later, rest, notes)

    def read(self, paths: Sequence[Path]) -> mb.Dataset:
        """Read the files together, since deaths and exposures may lie apart."""
        notes = Notes()
        tables = [table for path in paths for table in self._find_tables(path, notes)]
        self._check_stated(tables)
        try:
            return self._read_tables(tables, deepcopy(notes))
        except mb.InputError as error:
            with suppress(mb.InputError):
                return self._without_odd_sheets(error, tables, notes)
            path, preview = _blamed(error, tables)
            with suppress(mb.InputError):
                table, layout = self._outline(path, preview)
                error.remedies += columns.column_remedies(table, layout)
                error.understood = columns.as_understood(table, layout)
            if others := [each.attrs["sheet"] for own, each in tables if own == path and each is not preview]:
                error.remedies.append({"sheet": ";".join(others)})
            raise
