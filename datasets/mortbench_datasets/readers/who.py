"""The reader of the WHO Mortality Database's bulk files: Morticd7 to Morticd10, pop and country_codes."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

import mortbench as mb
from mortbench_datasets.readers import frames
from mortbench_datasets.readers.assembly import AssemblyOptions, assemble
from mortbench_datasets.readers.base import BaseReader, Notes, listed
from mortbench_datasets.readers.frames import Column, Frame, find_column, is_among, relabelled, require_column
from mortbench_datasets.readers.series import DataSeries, KeyColumns, ValueColumn, split_into_series

WHO_CREDIT = "World Health Organization. WHO Mortality Database. For non-commercial use."

# Each Frmat code stands for the ages at which the groups start. The last group is open. Code 9 has no ages.
_FORMATS = {
    "0": (0, 1, 2, 3, 4, *range(5, 100, 5)),
    "1": (0, 1, 2, 3, 4, *range(5, 90, 5)),
    "2": (0, 1, *range(5, 90, 5)),
    "3": (0, 1, 2, 3, 4, *range(5, 80, 5)),
    "4": (0, 1, *range(5, 80, 5)),
    "5": (0, 1, *range(5, 75, 5)),
    "6": (0, 1, *range(5, 70, 5)),
    "7": (0, 1, *range(5, 80, 10)),
    "8": (0, 1, *range(5, 70, 10)),
}
# Each ICD list has its own codes for all causes. In ICD-10, A000 and B00 are cholera and herpes.
_ALL_CAUSES = {"07": ("A000", "B000"), "08": ("A000", "B000"), "09": ("B00",), "10": ("AAA", "1000"), "UE": ("CH00",)}
_SEXES = {"1": "male", "2": "female", "9": "unknown"}
_MOST_CAUSES = 2000  # A cause counts once for each country that has it.
_ASSEMBLY = AssemblyOptions(exposure_cure="Add the WHO's file of populations, pop, with another --data")


def _measure(table: Frame) -> str | None:
    """Return ``deaths`` for a table with the columns Deaths1 to Deaths26, and ``pop`` for Pop1 to Pop26."""
    names = frames.column_keys(table)
    numbered = [each for each in ("deaths", "pop") if {f"{each}{number}" for number in range(1, 27)} <= names]
    return numbered[0] if numbered and not {f"{numbered[0]}0", f"{numbered[0]}27"} & names else None


def _text(column: Column) -> Column:
    return relabelled(column, str).astype("string")


def _places(table: Frame, countries: dict[str, str]) -> Column:
    """Name each row's place by its country's name or code, with the codes of any part of the country."""
    places = relabelled(require_column(table, "country"), lambda code: countries.get(code, code)).astype("string")
    for part in (find_column(table, "admin1"), find_column(table, "subdiv")):
        if part is not None and part.notna().any():
            places = places + (" " + _text(part)).fillna("")
    return places


def _cause(pair: str) -> str:
    """Return ``all``, an ICD-10 code, or an older code after its list, since a code's meaning varies by list."""
    revision, _, code = pair.partition(" ")
    if code in _ALL_CAUSES.get(revision[:2], ()):
        return "all"
    return code if revision.startswith("10") else pair


def _with_causes(table: Frame, notes: Notes) -> Frame:
    causes = relabelled(_text(require_column(table, "list")) + " " + _text(require_column(table, "cause")), _cause)
    table = table.assign(**{"named cause": causes})
    is_all = is_among(causes, "all")
    if is_all.any() and causes.groupby(require_column(table, "country").to_numpy()).nunique().sum() > _MOST_CAUSES:
        notes.add("of its many causes, only all causes together were read; --read keep=Cause=CODE reads another")
        return table[is_all]
    return table


def _age_columns(table: Frame, prefix: str, starts: Sequence[int]) -> list[ValueColumn]:
    """Pick the age groups' columns. Column 1 is the total, 2 to 6 are ages 0 to 4, and the rest span five years."""
    names = [*(f"{start}-{end - 1}" for start, end in pairwise(starts)), f"{starts[-1]}+"]
    places = [start + 2 if start < 5 else start // 5 + 6 for start in starts]
    measure = "deaths" if prefix == "deaths" else "exposure"
    columns = [require_column(table, f"{prefix}{place}") for place in places]
    return [ValueColumn(column, measure, age=name) for column, name in zip(columns, names, strict=True)]


def _read_series(table: Frame, prefix: str, countries: dict[str, str], notes: Notes) -> Iterator[DataSeries]:
    if prefix == "deaths":
        table = _with_causes(table, notes)
        unknown = require_column(table, "deaths26")
        if unknown.dtype.kind in "iuf" and (unknown > 0).any():
            notes.add("deaths at an unknown age were left out")
    formats = relabelled(require_column(table, "frmat"), lambda code: code.lstrip("0") or "0")
    if strange := set(formats.dropna()) - {*_FORMATS, "9"}:
        raise mb.InputError(f"{frames.source_of(table)} has the Frmat {listed(sorted(strange))}. Give 00 to 09.")
    if not (has_ages := is_among(formats, *_FORMATS)).all():
        notes.add("left out, with no ages: rows for {}", *np.unique(require_column(table, "year")[~has_ages]))
    for code, starts in _FORMATS.items():
        if len(rows := table[is_among(formats, code)]):
            where = KeyColumns(
                population=_places(rows, countries),
                sex=relabelled(require_column(rows, "sex"), lambda sex: _SEXES.get(sex, sex)),
                cause=rows.get("named cause", "all"),
                year=require_column(rows, "year"),
            )
            yield from split_into_series(rows, where, _age_columns(rows, prefix, starts), notes)


class Who(BaseReader):
    """The WHO Mortality Database's bulk files: deaths by cause with population, and the countries' names."""

    def recognises(self, path: Path) -> bool:
        """Tell whether the file has the WHO's numbered columns, or is its list of countries."""
        preview = self.preview(path)
        codes = preview.iloc[:, 0]
        is_names = list(preview.columns) == ["country", "name"] and codes.dtype.kind == "i"
        return _measure(preview) is not None or (is_names and bool(codes.between(1000, 5999).all()))

    def read(self, paths: Sequence[Path]) -> mb.Dataset:
        """Pair deaths with population by country, sex and year."""
        notes, countries, series_list = Notes(), dict[str, str](), list[DataSeries]()
        measures = {path: _measure(self.preview(path)) for path in paths}
        for path in (path for path in paths if measures[path] is None):
            names = self.unfiltered(path, self.preview(path))
            countries |= dict(zip(_text(names["country"]), names["name"], strict=True))
        for path, prefix in measures.items():
            if prefix is not None:
                series_list += _read_series(self.whole(path, self.preview(path)), prefix, countries, notes)
        self.check_filters(listed(paths))
        if not countries:
            notes.add("countries are shown by the WHO's codes; add its file country_codes for their names")
        return notes.dataset(assemble(series_list, listed(paths), _ASSEMBLY, notes), WHO_CREDIT)
