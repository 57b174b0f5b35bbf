"""The general reader, for any table by age and year: long, or a matrix either way round.

`GeneralReader.read` runs five stages. It finds the tables that hold data, prepares each (`publishers`, `columns` and
`rows`), extracts its series (`extraction`), infers what all leave unsaid (`inference`), and assembles the surfaces.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import mortbench as mb
from mortbench_datasets.readers import labels
from mortbench_datasets.readers.assembly import AssemblyOptions, assemble
from mortbench_datasets.readers.base import BaseReader, Notes, listed
from mortbench_datasets.readers.frames import Frame, short_source
from mortbench_datasets.readers.general import columns, rows
from mortbench_datasets.readers.general.columns import (
    Layout,
)
from mortbench_datasets.readers.general.extraction import (
    Extract,
    PreparedTable,
    StatedOptions,
    extract_measures,
    table_names,
)
from mortbench_datasets.readers.general.inference import infer_missing_facts
from mortbench_datasets.readers.general.publishers import publisher_of
from mortbench_datasets.readers.headings import (
    MEASURES,
    bare_words,
    parse_heading,
    population_and_sex_of_table,
    year_of_table,
)
from mortbench_datasets.readers.wpp import without_named_projection

_Preview = tuple[Path, Frame]


class GeneralReader(BaseReader):
    """Any office's table or your own, long or as a matrix, in text, a workbook, Parquet, Stata or R."""

    fallback = True

    def __init__(
        self,
        *,
        year: str | None = None,
        age: str | None = None,
        deaths: str | None = None,
        exposure: str | None = None,
        rate: str | None = None,
        probability: str | None = None,
        population: str | None = None,
        sex: str | None = None,
        cause: str | None = None,
        female: str | None = None,
        male: str | None = None,
        measure: Literal["deaths", "exposure", "rate", "probability"] | None = None,
        per: float | str | None = None,
        deaths_unit: float | None = None,
        exposure_unit: float | None = None,
        period: int | None = None,
        open_age: bool = False,
        sheet: str | None = None,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: Literal[".", ","] | None = None,
        skip: str | None = None,
        rename: str | None = None,
        drop: str | None = None,
        keep: str | None = None,
        counted: Literal["start", "middle", "end"] | None = None,
        projections: Literal["drop", "keep"] = "drop",
    ) -> None:
        cures = {"skip": skip, "rename": rename, "drop": drop, "keep": keep}
        super().__init__(sheet=sheet, encoding=encoding, separator=separator, decimal=decimal, **cures)
        if isinstance(per, str):
            if not re.fullmatch(r"\d+([ ,_]\d{3})*|1e\d", per):
                raise ValueError(f"per is '{per}'; give a number of people, such as 1000")
            per = float(re.sub("[ ,_]", "", per))
        sizes = {"per": per, "deaths_unit": deaths_unit, "exposure_unit": exposure_unit, "period": period}
        for name, size in sizes.items():
            if size is not None and not 1 <= size <= 1e9:
                raise ValueError(
                    f"{name} is {size:g}; give a number from 1 up, such as {5 if name == 'period' else 1000}"
                )
        names = {"year": year, "age": age, "population": population, "sex": sex, "cause": cause}
        names |= {"deaths": deaths, "exposure": exposure, "rate": rate, "probability": probability}
        self.stated = StatedOptions(
            names={role: name for role, name in names.items() if name is not None},
            sexes={labels.plain(label): sex for sex, label in (("female", female), ("male", male)) if label},
            measure=measure,
            per=per,
            units={each: unit for each, unit in (("deaths", deaths_unit), ("exposure", exposure_unit)) if unit},
        )
        self.counted, self.keeps_projections = counted, projections == "keep"
        self.options = AssemblyOptions(period=period, open_age=open_age)

    def _layout(self, path: Path, table: Frame, *, is_one_of_several: bool) -> Layout:
        layout = columns.find_layout(table, self.stated.names)
        if not layout.has("year"):  # Each sheet or file may hold one year.
            stated = self.stated.names.get("year", "")
            year = parse_heading(stated).year or year_of_table(path, table, is_one_of_several=is_one_of_several)
            layout.values = {place: replace(each, year=year) for place, each in layout.values.items()}
        return layout

    def _is_data(self, path: Path, preview: Frame) -> bool:
        if preview.empty:
            return False
        table = rows.with_labels_filled_in(publisher_of(path, preview).tidy(preview))
        rows.check_yearly(table)
        layout = self._layout(path, table, is_one_of_several=False)
        has_ages = "age" in layout.keys or any(labels.is_label(each.age, "age") for each in layout.values.values())
        return has_ages and (layout.has("year") or bool(layout.values))

    def recognises(self, path: Path) -> bool:
        """Tell whether any of the file's tables has values by age."""
        return any(self._is_data(path, preview) for preview in self.previews(path))

    def _find_tables(self, path: Path, notes: Notes) -> list[_Preview]:
        """Preview each of the file's tables that has data by period, and note the sheets that are left out."""
        previews = list(self.previews(path))
        with_data = [each for each in previews if len(previews) == 1 or self._is_data(path, each)]
        by_period = [each for each in with_data if "cohort" not in bare_words(each.attrs["sheet"])] or with_data
        found = by_period or [self.preview(path)]
        used = {each.attrs["sheet"] for each in found}
        if others := [each.attrs["sheet"] for each in previews if each.attrs["sheet"] not in used]:
            notes.add("left out, with no table by age and year: sheet {}", *others)
        return [(path, preview) for preview in found]

    def _check_stated(self, tables: list[_Preview]) -> None:
        """Refuse a name that the user gave for a measure, unless it is a column, a sheet or a file."""
        places = {name for path, table in tables for name in table_names(path, table)}
        for role, name in self.stated.names.items():
            is_column = any(columns.column_position(table, name) is not None for _, table in tables)
            if role in MEASURES and Path(name).name not in places and not is_column:
                raise columns.no_such_column_error(tables[0][1], role, name)

    def _prepare(self, path: Path, preview: Frame, tables: list[_Preview], notes: Notes) -> PreparedTable:
        """Read a table in full, find its layout, and keep only its rows of yearly observations."""
        publisher = publisher_of(path, preview)
        if publisher.refusal:
            raise mb.InputError(f"{path} {publisher.refusal}")
        if publisher.is_projection and not self.keeps_projections:
            raise rows.only_projections_error(preview, "its title or name")
        table = self.filtered(
            rows.with_labels_filled_in(publisher.tidy(self.unfiltered(path, preview, publisher.rename)))
        )
        rows.check_yearly(table)
        layout = self._layout(path, table, is_one_of_several=len(tables) > 1)
        columns.check_layout(table, layout)
        if not publisher.credit:
            columns.note_layout(table, layout, notes)
        if publisher.cause_note and "cause" not in self.stated.names:
            notes.add(publisher.cause_note, short_source(path, table))
        table = rows.without_totals_and_remarks(rows.one_date_per_year(table, layout, notes), layout, notes)
        if not self.keeps_projections:
            table = rows.without_projections(table, layout, notes)
        population, sex = population_and_sex_of_table(
            path,
            table,
            tables,
            wants_sex=publisher.trusts_file_name and not layout.has("sex"),
            is_one_year="year" not in layout.keys and len({each.year for each in layout.values.values()}) == 1,
        )
        return PreparedTable(path=path, table=table, layout=layout, publisher=publisher, population=population, sex=sex)

    def _extract(self, prepared: PreparedTable, tables: list[_Preview], notes: Notes) -> list[Extract]:
        """Extract a prepared table's series, without any years that its title shows to be projected."""
        others = [preview for path, preview in tables if path != prepared.path]
        found = list(extract_measures(prepared, self.stated.for_table(prepared.table, prepared.layout, others), notes))
        if not self.keeps_projections:
            for extract in found:
                extract.series_list = without_named_projection(extract.series_list, prepared.texts, notes)
        return [extract for extract in found if extract.series_list]

    def read(self, paths: Sequence[Path]) -> mb.Dataset:
        """Read the files together, since deaths and exposures may lie apart."""
        notes, extracts, credits = Notes(), list[Extract](), list[str]()
        tables = [table for path in paths for table in self._find_tables(path, notes)]
        self._check_stated(tables)
        for path, preview in tables:
            prepared = self._prepare(path, preview, tables, notes)
            extracts += self._extract(prepared, tables, notes)
            credits.append(prepared.publisher.credit)
        self.check_filters(listed(paths))
        series_list = infer_missing_facts(extracts, self.counted, notes)
        surfaces = assemble(series_list, listed(paths), self.options, notes)
        return notes.dataset(surfaces, " ".join(dict.fromkeys(filter(None, credits))))
