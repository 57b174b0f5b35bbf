"""The reader of the Human Mortality Database's text files."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import mortbench as mb
from mortbench_datasets.readers import labels
from mortbench_datasets.readers.assembly import AssemblyOptions, assemble
from mortbench_datasets.readers.base import BaseReader, Notes, listed
from mortbench_datasets.readers.frames import Frame, column_keys, find_column, require_column, source_of
from mortbench_datasets.readers.series import DataSeries, KeyColumns, ValueColumn, split_into_series

HMD_CREDIT = (
    "Human Mortality Database. Max Planck Institute for Demographic Research (Germany), University of California, "
    "Berkeley (USA), and French Institute for Demographic Studies (France). www.mortality.org. CC BY 4.0."
)
_CANADIAN_HMD_CREDIT = "Canadian Human Mortality Database. Department of Demography, Université de Montréal (Canada)."
_US_CREDIT = "United States Mortality DataBase. University of California, Berkeley (USA). usa.mortality.org."

_KINDS = "deaths|exposure[ -]to[ -]risk|death rates|life ?tables?|population size|births|life expectancy"
_TITLE = re.compile(rf"(?:(.*?),?\s+)?({_KINDS})([^(]*\(([^)]*)\)|(?=.*last modified))(.*)", re.I)
_MEASURES = {"deaths": "deaths", "exposure to risk": "exposure", "death rates": "rate", "population size": "exposure"}
_FILE_SETS = (  # These are the kinds of file that give rates together, the best first.
    ("deaths", "exposure to risk"),
    ("deaths", "death rates"),
    ("death rates", "exposure to risk"),
    ("death rates",),
    ("life tables",),
    ("deaths", "population size"),
    ("deaths",),
)
_ASSEMBLY = AssemblyOptions(complete=True, exposure_cure="Add the country's Exposures file, or give its Mx file")


@dataclass(frozen=True)
class _HmdFile:
    """What a file's first line says. ``grid`` is the length of its periods and the width of its age groups."""

    path: Path
    preview: Frame
    country: str
    kind: str
    grid: tuple[int, int] | None
    sex: str
    credit: str


def _parse_title(path: Path, preview: Frame) -> _HmdFile | None:
    """Read what a file holds from its title. A file that is not in HMD's layout gives None."""
    found = next(filter(None, map(_TITLE.match, preview.attrs["title"].splitlines())), None)
    detail = labels.plain(found[4] or "") if found else ""
    size = re.search(r"\b([15])x(1|5|10)\b", detail)
    if not found or "year" not in column_keys(preview) or not (size or "last modified" in labels.plain(found[0])):
        return None
    kind = labels.plain(found[2]).replace("-", " ")
    kind = "life tables" if kind.endswith(("table", "tables")) else kind
    grid = (int(size[2]), int(size[1])) if size else None
    if kind == "population size" and "age" in column_keys(preview):
        grid = 1, 5 if any("-" in str(age) for age in require_column(preview, "age")) else 1
    if "cohort" in detail or "lexis" in detail or "cohort" in column_keys(preview):
        grid = None
    country = " ".join((found[1] or "").split())  # The Canadian and US databases share HMD's layout.
    credit = _CANADIAN_HMD_CREDIT if re.match(r"Canada ?- ?\w", country) else HMD_CREDIT
    if state := re.fullmatch(r"[A-Z]{2,3}\d?: (.+)", country):
        country, credit = state[1], _US_CREDIT
    return _HmdFile(path, preview, country, kind, grid, labels.sex_in(found[5]) or "total", credit)


def _best_files(files: list[_HmdFile]) -> list[_HmdFile]:
    """Choose among one country's files: the finest grid first, and then counts before rates."""
    for file_sets in (_FILE_SETS[:-1], _FILE_SETS[-1:]):
        for grid in sorted({file.grid for file in files if file.grid}):
            for kinds in file_sets:
                found = [file for file in files if file.grid == grid and file.kind in kinds]
                if {file.kind for file in found} == set(kinds):
                    return found
    return []


def _one_territory(table: Frame, dropped: str) -> Frame:
    """Keep one side of each change of territory, where 1959- is the old territory and 1959+ the new."""
    years = require_column(table, "year")
    if years.dtype.kind in "iuf":
        return table
    kept = table[~years.str.endswith(dropped, na=False).to_numpy(bool)]
    return kept.assign(**{str(years.name): require_column(kept, "year").str.rstrip("+-")})


def _split(file: _HmdFile, table: Frame, notes: Notes) -> Iterator[DataSeries]:
    country = find_column(table, "popname")
    if file.kind == "life tables":
        columns = [ValueColumn(require_column(table, "mx"), "rate")]
    else:
        sexes = [sex for sex in ("female", "male", "total") if sex in column_keys(table)] or ["female"]
        columns = [ValueColumn(require_column(table, sex), _MEASURES[file.kind], sex=sex) for sex in sexes]
    population = file.country or file.path.name.partition(".")[0] if country is None else country
    year, age = require_column(table, "year"), require_column(table, "age")
    return split_into_series(table, KeyColumns(population=population, sex=file.sex, year=year, age=age), columns, notes)


def _read_series(file: _HmdFile, table: Frame, notes: Notes) -> list[DataSeries]:
    current = _one_territory(table, "-")
    series_list = list(_split(file, current, notes))
    if file.kind == "population size":
        notes.add("exposures of {} are the mean of its populations on 1 January; HMD's own are better", file.country)
        # A year closes with the next 1 January's count, in the old territory.
        ends = _split(file, _one_territory(table, "+"), notes)
        closing = [replace(each, counted="end", years=each.years - np.array([1, 0])) for each in ends]
        return [*(replace(each, counted="start") for each in series_list), *closing]
    if len(current) < len(table):
        notes.add("where the territory of {} changed, a year's figures are for the new territory", file.country)
    return series_list


class Hmd(BaseReader):
    """Human Mortality Database text: Deaths with Exposures, Mx or life tables; files, folders or the zip."""

    def recognises(self, path: Path) -> bool:
        return _parse_title(path, self.preview(path)) is not None

    def read(self, paths: Sequence[Path]) -> mb.Dataset:
        countries: dict[str, list[_HmdFile]] = {}
        for path in paths:
            for preview in self.previews(path):
                if file := _parse_title(path, preview):
                    countries.setdefault(file.country.casefold(), []).append(file)
        notes, series_list = Notes(), list[DataSeries]()
        for files in countries.values():
            chosen = _best_files(files)
            for file in files:
                if any(file is each for each in chosen):
                    series_list += _read_series(file, self.whole(file.path, file.preview), notes)
                elif chosen:
                    notes.add("not needed, because other files have finer data or the counts: {}", file.path.name)
                else:
                    notes.add("left out, with no deaths or death rates by period: {}", file.country)
        if not series_list:
            held = listed(f"{source_of(file.preview)} ({file.kind})" for files in countries.values() for file in files)
            raise mb.InputError(
                f"{held or listed(paths)}: there are no deaths or death rates by age and period here. Give HMD's "
                "period files (not cohort or Lexis ones): Deaths with Exposures, Mx, or a life table."
            )
        self.check_filters(listed(paths))
        credit = " ".join(dict.fromkeys(files[0].credit for files in countries.values()))
        return notes.dataset(assemble(series_list, listed(paths), _ASSEMBLY, notes), credit)
