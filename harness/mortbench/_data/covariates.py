"""Covariates: reading their table, giving each surface its own, and warning of those that are missing.

The table has the column ``year``, optionally ``population`` and ``sex``, and a column for each covariate.
"""

import os
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from mortbench._data.files import Workspace
from mortbench._data.tables import frames
from mortbench._data.tables.table import read_table
from mortbench._demography.notation import years_text
from mortbench._demography.surface import Covariates, Dataset, Surface
from mortbench._support.arrays import Floats, Integers
from mortbench._support.errors import InputError
from mortbench._support.messages import listed, log

_ANY = ""
"""This is the population or sex of a row that names none, and so holds for all."""

_KEYS = {"year": "year", "population": "population", "country": "population", "sex": "sex", "gender": "sex"}
_SEXES = {
    spelling: sex
    for sex, spellings in {
        "female": ("female", "females", "f", "women"),
        "male": ("male", "males", "m", "men"),
        "total": ("total", "both", "both sexes", "t"),
        _ANY: (_ANY,),
    }.items()
    for spelling in spellings
}
_LAYOUT = "Give the columns year, optionally population and sex, and one for each covariate."

_ByYear = Mapping[int, float]


@dataclass(frozen=True)
class CovariateTable:
    """A table of covariates, as it was read.

    ``series`` has each covariate's values by year, for each population (as `_label_key` spells it) and sex.
    ``populations`` has the table's own spelling of each, and ``left_out`` the columns that are no covariates.
    """

    source: str
    series: Mapping[tuple[str, str], Mapping[str, _ByYear]]
    populations: Mapping[str, str]
    left_out: Sequence[str]

    def of(self, population: str, sex: str) -> dict[str, _ByYear]:
        """Return a surface's covariates. Rows that name its population or sex override those that hold for all."""
        found: dict[str, _ByYear] = {}
        for key in ((_ANY, _ANY), (_ANY, sex), (_label_key(population), _ANY), (_label_key(population), sex)):
            for name, values in self.series.get(key, {}).items():
                found[name] = {**found.get(name, {}), **values}
        return found


def _text(cell: Any) -> str:
    if pd.isna(cell):
        return _ANY
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


def _label_key(label: str) -> str:
    """Spell a label without its letter case, and without the leading zeros that a spreadsheet drops from a code."""
    words = unicodedata.normalize("NFC", label).casefold().removeprefix("'").split()
    return str(int(label)) if label.isdecimal() else " ".join(words)


def _as_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        with Workspace() as workspace:
            path = workspace.path("covariates")
            frames.save(source, path)
            frame = read_table(path)
        frame.attrs["source"] = "the DataFrame of covariates"
        return frame
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"covariates cannot be a {type(source).__name__}. Give one path, or a DataFrame.")
    path = Path(source).expanduser()
    if not path.exists() or path.is_dir():
        raise InputError(f"{source}: there is no such file of covariates. Check the path.")
    return read_table(path)


def _is_wanted(name: str, cells: "pd.Series[Any]") -> bool:
    """Tell whether a column is a key or a covariate, and not remarks or nameless row numbers."""
    has_numbers = pd.to_numeric(cells, errors="coerce").notna().any() or cells.empty
    return name.strip().casefold() in _KEYS or (bool(has_numbers) and not name.startswith("Unnamed: "))


def _with_key_names(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    """Give the key columns their standard names, and check that there is a year and a covariate."""
    names = [_KEYS.get(str(name).strip().casefold(), str(name).strip()) for name in frame.columns]
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"{source} has more than one column for {listed(repeated)}. Keep one, or rename them.")
    if "year" not in names:
        raise InputError(f"{source} has no column year, only {listed(names) or 'text'}. {_LAYOUT}")
    if set(names) <= set(_KEYS):
        raise InputError(f"{source} has no column of numbers besides {listed(names)}. {_LAYOUT}")
    return frame.set_axis(names, axis="columns")


def _numbers(frame: pd.DataFrame, name: str, source: str) -> "pd.Series[float]":
    cells = frame[name]
    numbers = pd.to_numeric(cells, errors="coerce").astype(float)
    wrong = (cells.map(_text) != _ANY) & ~np.isfinite(numbers)
    if name == "year":
        wrong = (numbers % 1 != 0) | ~numbers.between(1, 9999)
    if wrong.any():
        cure = "Give a whole year." if name == "year" else "Give a number, leave the cell empty, or drop the column."
        raise InputError(f"{source}, line {cells.index[wrong][0]}: {name} is '{_text(cells[wrong].iloc[0])}'. {cure}")
    return numbers


def _sexes(frame: pd.DataFrame, source: str) -> list[str]:
    given = frame["sex"].map(_text)
    for line, sex in given.items():
        if sex.casefold() not in _SEXES:
            raise InputError(f"{source}, line {line}: sex is '{sex}'. Write female, male or total, or leave it empty.")
    return [_SEXES[sex.casefold()] for sex in given]


def read_covariates(given: Any) -> CovariateTable:
    """Read the covariates in a file or a DataFrame. An empty cell is a year without a value."""
    frame = _as_frame(given)
    source = frame.attrs["source"]
    wanted = np.array([_is_wanted(str(name), cells) for name, cells in frame.items()])
    left_out = list(map(str, frame.columns[~wanted]))
    frame = _with_key_names(frame.loc[:, wanted], source)
    frame = frame.assign(**{key: _ANY for key in ("population", "sex") if key not in frame})
    populations = frame["population"].map(_text).tolist()
    keys = list(zip(map(_label_key, populations), _sexes(frame, source), strict=True))
    years = _numbers(frame, "year", source).astype(int).tolist()
    series: dict[tuple[str, str], dict[str, dict[int, float]]] = {}
    for name in frame.columns.drop(["year", "population", "sex"]):
        for line, key, year, value in zip(frame.index, keys, years, _numbers(frame, name, source), strict=True):
            if not np.isnan(value) and series.setdefault(key, {}).setdefault(name, {}).setdefault(year, value) != value:
                raise InputError(
                    f"{source}, line {line}: {name} has a second value for {year}. Give one row a year, with the "
                    "columns population and sex if the values differ by those."
                )
    if not series:
        raise InputError(f"{source} holds no value of any covariate. {_LAYOUT}")
    return CovariateTable(source, series, {_label_key(each): each for each in populations if each != _ANY}, left_out)


def _by_period(values: _ByYear, years: Integers, period: int) -> Floats:
    """Average each period over those of its years that have a value."""
    within = ([values[year] for year in range(first, first + period) if year in values] for first in years.tolist())
    return np.array([fmean(some) if some else np.nan for some in within])


def _with_own_covariates(surface: Surface, table: CovariateTable) -> Surface:
    own = table.of(surface.population, surface.sex)
    found = {name: _by_period(values, surface.years, surface.period) for name, values in own.items()}
    return replace(surface, covariates={**surface.covariates, **found})


def _check_some_match(table: CovariateTable, surfaces: Sequence[Surface]) -> None:
    matched = [(each, values) for each in surfaces for values in table.of(each.population, each.sex).values()]
    populations = sorted({surface.population for surface in surfaces})
    if not matched and table.populations and table.populations.keys().isdisjoint(map(_label_key, populations)):
        raise InputError(
            f"{table.source} names the populations {listed(table.populations.values())}, but the data have "
            f"{listed(populations)}. Spell them as the data do, or drop the column so that the rows hold for all."
        )
    if not matched:
        raise InputError(
            f"{table.source} has rows for {listed(sorted({sex for _, sex in table.series} - {_ANY}))}, but the data "
            f"are of {listed(each.label for each in surfaces)}. Drop the column sex so that the rows hold for all."
        )
    if not any(np.isfinite(_by_period(values, each.years, each.period)).any() for each, values in matched):
        surface, values = matched[0]
        raise InputError(
            f"{table.source} covers {years_text(values)}, but {surface.label} has the years "
            f"{years_text(surface.years.tolist(), surface.period)}. Give covariates for the data's years."
        )


def with_covariates(datasets: Sequence[Dataset], source: Any) -> list[Dataset]:
    """Give the datasets the covariates in ``source``, which is a path, a DataFrame or None."""
    if source is None:
        return list(datasets)
    table = read_covariates(source)
    if table.left_out:
        log.warning(
            "%s: left out, as columns without a name or without numbers: %s", table.source, listed(table.left_out)
        )
    _check_some_match(table, [surface for dataset in datasets for surface in dataset])
    return [replace(whole, surfaces=tuple(_with_own_covariates(each, table) for each in whole)) for whole in datasets]


def covariates_after(train: Surface, table: CovariateTable) -> Covariates:
    """Return the table's values for the periods that follow the training years."""
    own, origin = table.of(train.population, train.sex), int(train.years[-1])
    last = max((max(values) for values in own.values()), default=origin)
    years = np.arange(origin + train.period, last + 1, train.period)
    return Covariates({name: _by_period(values, years, train.period) for name, values in own.items()}, years)


def covariates_frame(surfaces: Iterable[Surface]) -> pd.DataFrame:
    """Return the surfaces' covariates as a table that `with_covariates` reads back."""
    tables = [
        pd.DataFrame({"population": each.population, "sex": each.sex, "year": each.years, **each.covariates})
        for each in surfaces
        if each.covariates
    ]
    empty = pd.DataFrame(columns=["population", "sex", "year"])
    return pd.concat(tables or [empty], ignore_index=True).drop_duplicates(ignore_index=True)


def warn_of_gaps(trains: Sequence[Surface], source: Any) -> None:
    """Name the surfaces that lack a covariate, and the training years that have no value."""
    absent: dict[str, list[str]] = defaultdict(list)
    gaps: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    names = dict.fromkeys(name for train in trains for name in train.covariates)
    for train in trains:
        if lacking := [name for name in names if name not in train.covariates] if names else ["covariates"]:
            absent[listed(lacking)].append(train.label)
        for name, values in train.covariates.items():
            if np.isnan(values).any():
                gaps[name][years_text(train.years[np.isnan(values)].tolist(), train.period)].append(train.label)
    if absent and source is not None:
        table = read_covariates(source)
        named = f"; it names {listed(table.populations.values())}" if table.populations else ""
        for which, labels in absent.items():
            cure = "Add rows that spell the population and sex as the data do."
            log.warning("%s has no %s for %s%s. %s", table.source, which, listed(labels), named, cure)
    for name, by_years in gaps.items():
        places = listed((f"{years} ({listed(labels, 3)})" for years, labels in by_years.items()), 3)
        log.warning("the covariate %s has no value for %s. Fill the gaps, or choose other --years.", name, places)
