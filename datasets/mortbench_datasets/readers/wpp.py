"""The reader of the UN's World Population Prospects: its site's CSV files and workbooks, and its R packages.

The packages, wpp2012 to wpp2024, hold rates as mxF and mxM with periods across the top, or as mx1dt and mx5dt. Most
files do not mark their projected years, so those are found from the revision.
"""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

import mortbench as mb
from mortbench_datasets.readers import frames, labels
from mortbench_datasets.readers.assembly import AssemblyOptions, assemble
from mortbench_datasets.readers.base import BaseReader, Notes, listed
from mortbench_datasets.readers.frames import Column, Frame, column_keys, find_column, is_among, require_column
from mortbench_datasets.readers.series import DataSeries, KeyColumns, ValueColumn, split_into_series

WPP_CREDIT = (
    "United Nations, Department of Economic and Social Affairs, Population Division. World Population Prospects{}. "
    "CC BY 3.0 IGO."
)

_PLACE = ("regionsubregioncountryorarea", "majorarearegioncountryorarea", "location")
_THOUSANDS = 1000
_FIRST_REGION_CODE = 900
_LAST_ESTIMATES = {2021: 2022, 2023: 2024}  # The last year of a CSV file of estimates shows its revision.
_OLDEST_CSV, _OLDEST_PACKAGE = 2017, 2019  # Five-year data that name no revision are taken to be of these.
_ASSEMBLY = AssemblyOptions(exposure_cure="Give the UN's life table, or add its population by the same ages and years")

_SEXES = {"f": "female", "m": "male", "b": "total"}
_PACKAGE_TABLE = re.compile(r"(?<![A-Za-z])mx[_ ]?([FMBfmb])(?![A-Za-z])")
_OPEN_AGE = 100


def _is_wpp(table: Frame) -> bool:
    names = column_keys(table)
    is_csv = {"location", "time"} <= names and bool({"agegrp", "agegrpstart", "locid"} & names)
    return is_csv or bool(names & set(_PLACE[:2]))


def _is_percentages(series: DataSeries, subject: str) -> bool:
    """Detect the UN's file of shares, which has the columns of that of people, by ages that add up to 100."""
    years, rows = np.unique(series.years[:, 0], return_inverse=True)
    sums = np.bincount(rows, np.nan_to_num(series.values)) / _THOUSANDS
    adds_up = len(series.values) >= 15 * len(years) and bool(np.allclose(sums, 100, atol=0.1))
    return adds_up or ("percent" in subject and bool(sums.max() <= 100.1))


def _count_date(table: Frame, subject: str) -> str | None:
    """Return ``start`` for the files of 1 January, known by their name or, if that was changed, by their dates."""
    if re.search(r"1 ?(st )?jan", subject + " " + labels.plain(" ".join(table.columns))):
        return "start"
    dates, years = find_column(table, "midperiod"), find_column(table, "time")
    if dates is None or years is None or "wpp" in subject:
        return None
    return "start" if (dates == years).all() else None


def _value_columns(table: Frame, subject: str) -> list[ValueColumn]:
    if (rates := find_column(table, "mx", "centraldeathratemxn")) is not None:
        return [ValueColumn(rates, "rate")]
    if (dying := find_column(table, "qx", "probabilityofdyingqxn")) is not None:
        return [ValueColumn(dying, "probability")]
    counts = [
        ValueColumn(require_column(table, prefix + sex), measure, _THOUSANDS, sex)
        for prefix, measure in (("death", "deaths"), ("pop", "exposure"))
        for sex in ("female", "male", "total")
        if prefix + sex in column_keys(table) and column_keys(table) & {"agegrp", "agegrpstart"}
    ]
    ages = [column for name, column in table.items() if re.fullmatch(r"\d{1,3}(-\d+|\+)?", labels.plain(name))]
    found = re.search(r"\b(deaths|population|exposure)\b", subject)
    if not counts and not (ages and found and not re.search("percent|ratio\\b|growth", subject)):
        fault = "is a UN table without death rates, deaths or population by age"
        raise mb.InputError(f"{frames.source_of(table)} {fault}. Give the UN's life table.")
    measure = "deaths" if found and found[1] == "deaths" else "exposure"
    return counts or [ValueColumn(column, measure, _THOUSANDS, age=str(column.name)) for column in ages]


def _places(table: Frame, names: Column, notes: Notes) -> Column:
    """Tell apart places of one name, and mark the regions and other sums by their type, or else by their code."""
    codes = find_column(table, "locid", "locationcode", "countrycode")
    kinds = find_column(table, "loctypename", "type")
    places = frames.disambiguated(names, codes)
    if kinds is not None and (is_country := is_among(kinds, "country/area", "country")).any():
        notes.sums.update(places[~is_country].unique())
    elif codes is not None and codes.dtype.kind in "iuf":
        notes.sums.update(places[codes >= _FIRST_REGION_CODE].unique())
    return places


def _site_series(path: Path, table: Frame, notes: Notes) -> list[DataSeries]:
    if (kind := find_column(table, "type")) is not None:
        table = table[~is_among(kind, "label/separator")]
    if (variant := find_column(table, "variant")) is not None and (estimates := is_among(variant, "estimates")).any():
        table = table[estimates]
    banner = re.search(r"^file .*", table.attrs["title"], re.I | re.M)  # This line says what the table holds.
    subject = labels.plain(banner[0] if banner else path.name)
    columns, sex = _value_columns(table, subject), find_column(table, "sex")
    reference_dates = (name for name in column_keys(table) if name.startswith("referencedate"))
    where = KeyColumns(
        population=_places(table, require_column(table, *_PLACE), notes),
        sex=labels.sex_in(subject) or "total" if sex is None else sex,
        year=require_column(table, "year", "time", "period", *reference_dates),
        age=None if columns[0].age else require_column(table, "agegrp", "agegrpstart", "agex"),
        width=find_column(table, "agegrpspan", "ageintervaln"),
    )
    counted = _count_date(table, subject)
    columns = [replace(each, counted=counted) if each.measure == "exposure" else each for each in columns]
    series_list = list(split_into_series(table, where, columns, notes))
    if columns[0].scale == _THOUSANDS:
        notes.add("the UN's counts are in thousands; its population serves as the exposure")
        if 4 * sum(_is_percentages(each, subject) for each in series_list) > len(series_list):
            cure = "Give the UN's file without 'Percentage' in its name"
            raise mb.InputError(f"{frames.source_of(table)} holds percentages by age, not numbers of people. {cure}.")
    return series_list


def _is_package_table(path: Path, preview: Frame) -> bool:
    """Detect the R packages' tables of rates. A wide one is known by its name, or by its periods and ages."""
    names = column_keys(preview)
    if not {"countrycode", "age"} <= names or not {"name", "country"} & names:
        return False
    is_wide = sum(labels.is_label(name, "year") for name in preview.columns) > 1
    is_named = bool(_PACKAGE_TABLE.search(f"{preview.attrs['sheet']} {path.name}"))
    last = find_column(preview, "20952100")
    has_small_values = last is not None and last.dtype.kind == "f" and bool(last.median() < 0.1)
    is_renamed = has_small_values and is_among(require_column(preview, "age"), "1").any()
    return bool({"mxf", "mxm", "mxb"} & names) or (is_wide and (is_named or bool(is_renamed)))


def _with_open_age(series: DataSeries) -> DataSeries:
    """Make the last age that has a rate the open group. Some packages list higher ages for every country."""
    last = series.ages[~np.isnan(series.values), 0].max(initial=0)
    opened = series.with_widths(series.ages[:, 0] == last, np.inf).keep_cells(series.ages[:, 0] <= last)
    return series if last < _OPEN_AGE else opened


def _package_series(path: Path, table: Frame, notes: Notes) -> list[DataSeries]:
    """Read the rates of each place and sex from a table of the R packages."""
    by_sex = {sex: own for letter, sex in _SEXES.items() if (own := find_column(table, f"mx{letter}")) is not None}
    named = _PACKAGE_TABLE.search(f"{table.attrs['sheet']} {path.name}")
    only_sex = _SEXES[named[1].lower()] if named else labels.sex_in(path.name)
    periods = [name for name in table.columns if labels.is_label(name, "year")]
    columns = [ValueColumn(column, "rate", sex=sex) for sex, column in by_sex.items()]
    columns = columns or [ValueColumn(table[name], "rate", sex=only_sex, year=name) for name in periods]
    where = KeyColumns(
        population=_places(table, require_column(table, "name", "country"), notes),
        year=require_column(table, "period", "year") if by_sex else None,
        age=require_column(table, "age"),
    )
    return [_with_open_age(each) for each in split_into_series(table, where, columns, notes)]


def _revision_in(text: str) -> int | None:
    """Return the revision of the World Population Prospects that a text names, or None."""
    found = re.search(r"(?:prospects:?(?: the)? |wpp[ _-]?)(20\d\d)", text, re.I)
    return int(found[1]) if found else None


def _is_annual(series_list: Sequence[DataSeries]) -> bool:
    """Tell whether the cells are for single years, and not for longer periods."""
    years = series_list[0].years
    steps = np.diff(np.unique(years[:, 0]))
    return not ((years[:, 1] > 1).any() or (len(steps) > 1 and (steps == 5).all()))


def _last_year(series_list: Sequence[DataSeries]) -> int:
    """Return the first year of the last period."""
    return max(int(series.years[:, 0].max()) for series in series_list)


def _first_projected_year(revision: int, *, annual: bool) -> int:
    """Return the year in which a revision's first projected year or period starts."""
    if revision > 2019:
        return revision if annual else revision // 5 * 5
    return (revision + 1) // 5 * 5 + (1 if annual else 0)


def _years_before(series_list: list[DataSeries], first: int, notes: Notes, doubt: str = "") -> list[DataSeries]:
    """Drop the projected years from ``first`` on. A count on 1 January of that year stays, to close the one before."""
    if _last_year(series_list) >= first:
        notes.add(f"years from {first} on are projections, and were left out{doubt}")
    cut = (each.keep_cells(np.asarray(each.years[:, 0] < first + (each.counted == "start"))) for each in series_list)
    return [series for series in cut if series.values.size]


def without_named_projection(series_list: list[DataSeries], texts: Sequence[str], notes: Notes) -> list[DataSeries]:
    """Drop the projected years of any table that runs past today and whose texts name a revision or a base year."""
    if _last_year(series_list) <= datetime.date.today().year:
        return series_list
    text = " ".join(texts)
    if revision := _revision_in(text):
        first = _first_projected_year(revision, annual=_is_annual(series_list))
    elif base := re.search(r"(?<!\d)(20\d\d)[ _-]based", text, re.I):
        first = int(base[1]) + 1
    else:
        return series_list
    return _years_before(series_list, first, notes) or series_list


def _without_projections(
    series_list: list[DataSeries], revision: int | None, oldest: int, notes: Notes
) -> list[DataSeries]:
    """Drop the projected years. ``oldest`` is the revision that is assumed of five-year data that name none."""
    if not series_list:
        return series_list
    annual = not (series_list[0].years[:, 1] > 1).any() and (oldest == _OLDEST_CSV or _is_annual(series_list))
    revision = revision or (_LAST_ESTIMATES.get(_last_year(series_list)) if annual else None)
    first_projected = _first_projected_year(revision or (2022 if annual else oldest), annual=annual)
    doubt = "" if revision else "; the file does not name its revision, so state it, as in --read revision=2024"
    return _years_before(series_list, first_projected, notes, doubt)


@dataclass(kw_only=True, eq=False)
class Wpp(BaseReader):
    """UN World Population Prospects: life tables, or deaths with population, from its site or R packages."""

    revision: int | None = None
    projections: Literal["drop", "keep"] = "drop"

    def recognises(self, path: Path) -> bool:
        preview = self.preview(path)
        return _is_wpp(preview) or _is_package_table(path, preview)

    def _revision(self, path: Path) -> int | None:
        named = [self.preview(path).attrs["title"], path.name, *(folder.name for folder in path.parents[:2])]
        return self.revision or next(filter(None, map(_revision_in, named)), None)

    def _rows_of(self, path: Path, preview: Frame, populations: Sequence[str]) -> Frame:
        """Read only the wanted places' rows, as the UN's files are large. If any place is not there, read them all."""
        wanted = list(populations) or [label for name, label in self._kept if frames.name_key(name) in _PLACE]
        table = self.unfiltered(path, preview, containing=wanted)
        found = [is_among(require_column(table, *_PLACE), labels.plain(name).rstrip(".")) for name in wanted]
        if wanted and not all(rows.any() for rows in found):
            return self.whole(path, preview)
        return self.filtered(table[np.any(found, axis=0)] if wanted else table)

    def _read_series(self, path: Path, preview: Frame, populations: Sequence[str], notes: Notes) -> list[DataSeries]:
        variant, keeps_projections = find_column(preview, "variant"), self.projections == "keep"
        variants = set() if variant is None else set(map(frames.name_key, variant.dropna().unique()))
        is_variant = variants and "estimates" not in variants and "time" not in column_keys(preview)
        if _is_package_table(path, preview):
            found, oldest = _package_series(path, self.whole(path, preview), notes), _OLDEST_PACKAGE
        elif not _is_wpp(preview):
            return []
        elif is_variant and not (keeps_projections and all(name.startswith("medi") for name in variants)):
            notes.add("left out, because they are projections: {}", preview.attrs["sheet"] or path.name)
            return []
        else:
            found, oldest = _site_series(path, self._rows_of(path, preview, populations), notes), _OLDEST_CSV
        if "estimates" in variants or keeps_projections:
            return found
        return _without_projections(found, self._revision(path), oldest, notes)

    def read(self, paths: Sequence[Path], populations: Sequence[str] = ()) -> mb.Dataset:
        notes, series_list = Notes(), list[DataSeries]()
        for path in paths:
            for preview in self.previews(path):
                series_list += self._read_series(path, preview, populations, notes)
        self.check_filters(listed(paths))
        if not series_list:
            raise mb.InputError(
                f"{listed(paths)} has only projected years, which are never scored as observations. "
                "Give the UN's file of estimates, which starts in 1950.",
                remedies=[{"projections": "keep"}],
            )
        if len({bool((series.years[:, 1] > 1).any()) for series in series_list}) > 1:
            raise mb.InputError(f"{listed(paths)} mix five-year periods with single years. Give the UN's life table.")
        revision = self._revision(paths[0])
        surfaces = assemble(series_list, listed(paths), _ASSEMBLY, notes)
        return notes.dataset(surfaces, WPP_CREDIT.format(f" {revision}" if revision else ""))
