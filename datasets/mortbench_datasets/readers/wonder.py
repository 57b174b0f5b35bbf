"""The reader of exports from CDC WONDER's databases of deaths."""

import re
from collections.abc import Sequence
from functools import reduce
from pathlib import Path

import numpy as np

import mortbench as mb
from mortbench_datasets.readers import frames, labels
from mortbench_datasets.readers.assembly import AssemblyOptions, assemble
from mortbench_datasets.readers.base import BaseReader, Notes, listed
from mortbench_datasets.readers.frames import Column, Frame, column_keys, find_column, name_key, rows_where, source_of
from mortbench_datasets.readers.series import DataSeries, KeyColumns, ValueColumn, split_into_series

_WONDER_CREDIT = (
    "Centers for Disease Control and Prevention, National Center for Health Statistics. CDC WONDER Online Database."
)

_AGE = re.compile(r"(single|five|ten)yearage(s|groups)|agegroups?")
_CAUSE = re.compile(r"\bicd|cause|injury|induced", re.I)
_WITHIN_A_YEAR = re.compile("month|week|infantage")
_PLACES = re.compile(r"states?|census|hhs|county|counties", re.I)
_NO_FILTER = re.compile(r"title|group by|show |calculate|rate options|standard population|year|.*\bages?\b", re.I)
_FILTER_NAME = r"(?:[A-Z]|\d+ [A-Z])[\w ()/.-]{2,60}"
_EVERYONE = re.compile(
    r"All( (races|origins|genders|sexes|categories|causes( of death)?|places|weekdays|values))?|The United States", re.I
)
_LONGEST_LABEL = 120
_ASSEMBLY = AssemblyOptions(exposure_cure="Export it again with Population, and with age groups that have one")


def _shortened(value: str, notes: Notes) -> str:
    """Shorten a long list of codes with their meanings to the codes alone, or to the first and last of them."""
    if len(value) <= _LONGEST_LABEL:
        return value
    items = [re.sub(r" \(.*", "", item) for item in re.split(r"(?<=\)); " if value.endswith(")") else "; ", value)]
    short = ", ".join(items)
    if len(short) > _LONGEST_LABEL // 2 and len(items) > 2:
        short = f"{items[0][:25]}, {items[-1][:25]} and {len(items) - 2} more"
    notes.add(f"'{short}' stands for {{}}", value)
    return short


def _query_filters(table: Frame, notes: Notes) -> dict[str, str]:
    """Parse the query's filters from the wrapped lines below the table, except those that keep everyone."""
    found = re.search(r"Query Parameters:\n(.*?)(\n---|\Z)", table.attrs["footer"], re.S)
    pairs = re.findall(rf"^({_FILTER_NAME}): (.*(?:\n(?!{_FILTER_NAME}: ).*)*)", found[1] if found else "", re.M)
    filters = {name: " ".join(value.split()) for name, value in pairs if not _NO_FILTER.match(name)}
    return {name: _shortened(value, notes) for name, value in filters.items() if not _EVERYONE.fullmatch(value)}


def _joined(parts: "list[Column | str]", default: str) -> "Column | str":
    texts = [part if isinstance(part, str) else part.astype("string").str.lstrip("#") for part in parts]
    return reduce(lambda left, right: left + ", " + right, texts) if texts else default


def _keys(table: Frame, notes: Notes) -> KeyColumns:
    """Find the key columns. A variable that the export is grouped by has two columns, its label and its code."""
    grouped = {name_key(name): each for name, each in table.items() if name_key(name) + "code" in column_keys(table)}
    year = find_column(table, "year", "yearcode")
    age = next((column for name, column in table.items() if _AGE.fullmatch(name_key(name))), None)
    for column, what, variable in ((year, "year", "Year"), (age, "age", "an age group")):
        if column is None:
            raise mb.InputError(
                f"{source_of(table)} has no {what} column, and a forecast needs deaths by age and year. "
                f"Export it again from CDC WONDER with {variable} under 'Group Results By'."
            )
    if finer := next(filter(_WITHIN_A_YEAR.search, grouped), None):
        raise mb.InputError(f"{source_of(table)} is also grouped by {grouped[finer].name}. Export it without that.")
    sex, query = find_column(table, "sex", "gender"), _query_filters(table, notes)
    others: dict[str, Column | str] = {name: value for name, value in query.items() if name_key(name) not in grouped}
    one_sex = labels.parse_sex(str(others.pop("Sex", "")) + str(others.pop("Gender", "")))
    for name, column in grouped.items():
        if name not in ("year", "sex", "gender") and not _AGE.fullmatch(name):
            # A filter of the same kind only lists what this column names row by row.
            for kind in (each for each in (_CAUSE, _PLACES) if each.search(str(column.name))):
                others = {old: part for old, part in others.items() if not (isinstance(part, str) and kind.search(old))}
            others[str(column.name)] = column
    people = [part for name, part in others.items() if not _CAUSE.search(name)]
    nation = [] if any(map(_PLACES.search, others)) else ["United States"]
    return KeyColumns(
        population=_joined([*nation, *people], ""),
        sex=one_sex or "total" if sex is None else sex,
        cause=_joined([part for name, part in others.items() if _CAUSE.search(name)], "all"),
        year=year,
        age=age,
    )


def _read_series(table: Frame, notes: Notes) -> list[DataSeries]:
    if not table.attrs["footer"]:
        notes.add("the notes that end an export are missing, so any filter is unknown: check that it is not truncated")
    if (remarks := find_column(table, "notes")) is not None:
        table = table[~frames.is_among(remarks, "total")]
    years = find_column(table, "year", "yearcode")
    if years is not None and rows_where(years, re.compile("provisional|partial", re.I).search).any():
        notes.add("provisional years were kept, and partial ones left out")
        table = table[~rows_where(years, lambda year: "partial" in year.lower())]
    where = _keys(table, notes)
    measures = {"deaths": "deaths", "population": "exposure"}
    columns = [ValueColumn(frames.require_column(table, name), measure) for name, measure in measures.items()]
    if re.search("Show (Zero Values|Suppressed): False", table.attrs["footer"]):
        notes.add("the export hides any rows with zero or suppressed deaths, and those cells are missing")
    return list(split_into_series(table, where, columns, notes))


def _without_empty_old_ages(surface: mb.Surface, notes: Notes) -> mb.Surface:
    """Drop the oldest ages, for which WONDER has no population."""
    known = np.flatnonzero(np.isfinite(surface.rates).any(axis=1))
    if not known.size or known[-1] == len(surface.ages) - 1:
        return surface
    notes.add("ages from {} up were left out: they have no population, or no deaths shown", surface.ages[known[-1] + 1])
    return surface.select(ages=surface.ages[: known[-1] + 1])


class Wonder(BaseReader):
    """CDC WONDER exports of deaths and population, grouped by year and age."""

    def recognises(self, path: Path) -> bool:
        names = column_keys(self.preview(path))
        coded = [name for name in names if name + "code" in names]
        return "deaths" in names and bool(coded) and bool({"notes", "cruderate"} & names)

    def read(self, paths: Sequence[Path]) -> mb.Dataset:
        notes, series_list, credit = Notes(), list[DataSeries](), _WONDER_CREDIT
        for path in paths:
            table = self.whole(path, self.preview(path))
            series_list += _read_series(table, notes)
            if cited := re.search(r"Suggested Citation: (.*?)(\n---|\Z)", table.attrs["footer"], re.S):
                credit = " ".join(cited[1].split())
        self.check_filters(listed(paths))
        surfaces = assemble(series_list, listed(paths), _ASSEMBLY, notes)
        return notes.dataset([_without_empty_old_ages(surface, notes) for surface in surfaces], credit)
