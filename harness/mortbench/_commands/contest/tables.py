"""A contest's tables: matching a file's rows to the expected ones, and writing and reading the training data.

Spreadsheets and R reorder rows and respell labels, so rows are matched by their keys and never by their position.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mortbench._commands.contest.pack import (
    COVARIATES_FILE,
    KEY_COLUMNS,
    LABEL_COLUMNS,
    PACK_FORMAT,
    TRAINING_FILE,
    ContestRules,
    text_hash,
)
from mortbench._data.covariates import covariates_frame, with_covariates
from mortbench._data.sources import load
from mortbench._data.tables.numbers import MISSING, clean
from mortbench._data.tables.table import read_table
from mortbench._demography.surface import Dataset, Surface, identity
from mortbench._plugins.registry import Registry
from mortbench._support.arrays import Floats, Integers
from mortbench._support.errors import InputError
from mortbench._support.files import read_text
from mortbench._support.text_tables import to_csv

_LONGEST_QUOTE = 40
_MOST_SEXES = 12  # A column with more labels than this holds something else.
_GRID_OF_COLUMN = {"rate": "rates", "deaths": "deaths", "exposure": "exposures"}


def cell_text(cell: object) -> str:
    """Write a cell's value for a message, on one line and shortened if it is long."""
    if pd.isna([cell])[0]:
        return ""
    text = f"{cell:g}" if isinstance(cell, float) else " ".join(str(cell).split())
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."


def as_numbers(column: "pd.Series[Any]") -> Floats:
    """Convert a column to floats, with NaN for what is not a number. Unlike pandas, ``float`` loses no digit."""

    def number(cell: object) -> float:
        try:
            return float(str(cell))
        except ValueError:
            return np.nan

    if column.dtype.kind in "fiu":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    return np.array([number(cell) for cell in column], dtype=np.float64)


def _normalised_label(label: object) -> str:
    """Reduce a label to what survives when a spreadsheet or R reads it and writes it back."""
    text = " ".join(clean(str(label)).split()).casefold()
    if re.fullmatch(r"\d{1,15}(\.\d+)?", text):
        return repr(float(text))
    return "" if text in MISSING else text


def _as_readers_spell_sexes(labels: Sequence[str]) -> dict[str, str]:
    """Map labels to female, male or total, by having the readers of data read a row for each.

    The labels are read together, since M is a man beside F and a woman beside H. One that is no sex is left out.
    """
    names = {f"row {number}": label for number, label in enumerate(labels)}
    rows = pd.DataFrame({"population": list(names), "sex": labels, "year": 2000, "age": 60, "rate": 0.01})
    try:
        return {names[surface.population]: surface.sex for surface in load([rows], Registry(), {})[0]}
    except InputError:
        alone = (_as_readers_spell_sexes([label]) for label in labels if len(labels) > 1)
        return {label: sex for found in alone for label, sex in found.items()}


def _matched_labels(column: "pd.Series[Any]", valid: Collection[str]) -> list[Any]:
    """Replace each cell by the valid label that it stands for. A cell that matches none keeps its own text."""
    alike = Counter(map(_normalised_label, valid))
    loose = {_normalised_label(label): label for label in valid if alike[_normalised_label(label)] == 1}
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    found = [cell if cell in valid else loose.get(_normalised_label(cell), cell_text(cell)) for cell in cells]
    if column.name == "sex" and not set(found) <= set(valid):
        sexes = _as_readers_spell_sexes(list(filter(None, found))[:_MOST_SEXES])
        found = [sexes[label] if sexes.get(label) in valid else label for label in found]
    return [found[code] for code in codes]


def _lower_bounds(column: "pd.Series[Any]") -> Floats:
    """Read ``85``, ``85+`` and ``85-89`` as the age 85, and ``2015-2019`` as the year 2015."""
    if column.dtype.kind in "fiu":
        return as_numbers(column)
    return as_numbers(column.astype(str).str.replace(r"(?<=\d)\s*(\+|[-\N{EN DASH}]\s*\d+)\s*$", "", regex=True))


def with_plain_column_names(table: pd.DataFrame) -> pd.DataFrame:
    """Put the column names in lower case, and drop columns that have no name, such as R's row names."""
    names = [" ".join(str(name).split()).lower() for name in table.columns]
    kept = [place for place, name in enumerate(names) if name and not name.startswith("unnamed: ")]
    return table.set_axis(names, axis=1).iloc[:, kept]


def row_keys(table: pd.DataFrame, expected: pd.DataFrame) -> pd.DataFrame:
    """Return those key columns that the table has, as the contest spells them. A label that never varies is implied."""
    keys = pd.DataFrame(index=range(len(table)))
    for name in KEY_COLUMNS:
        valid = set(expected[name])
        if name in LABEL_COLUMNS and len(valid) == 1 and (name not in table or table[name].isna().all()):
            keys[name] = min(valid)
        elif name in table:
            keys[name] = _matched_labels(table[name], valid) if name in LABEL_COLUMNS else _lower_bounds(table[name])
    return keys


def row_positions(keys: pd.DataFrame, expected: pd.DataFrame) -> Integers:
    """Return the position of each row among the expected rows, or -1 for a row that is not expected."""
    numeric = {name: float for name in ("year", "age") if name in expected}
    index = pd.MultiIndex.from_frame(expected.astype(numeric))
    return np.asarray(index.get_indexer(pd.MultiIndex.from_frame(keys[expected.columns])), dtype=np.int64)


def _training_rows(train: Surface) -> pd.DataFrame:
    rows = train.to_frame()[[*LABEL_COLUMNS, "year", "age", "deaths", "exposure", "rate"]]
    return rows.assign(age=train.age_labels * len(train.years))


def training_texts(trains: Sequence[Surface]) -> dict[str, str]:
    """Return the text of each of the pack's data files, by file name."""
    texts = {TRAINING_FILE: to_csv(pd.concat(map(_training_rows, trains), ignore_index=True))}
    if any(train.covariates for train in trains):
        table = covariates_frame(trains)
        with_covariates([Dataset(trains)], table)  # This raises now if entrants could not read the table later.
        texts[COVARIATES_FILE] = to_csv(table)
    return texts


def _check_unchanged(folder: Path, rules: ContestRules) -> None:
    for name, expected in rules.hashes.items():
        if not (folder / name).is_file():
            raise PACK_FORMAT.damaged(folder, f"it has no {name}")
        if text_hash(read_text(folder / name, "pack's file")) != expected:
            raise PACK_FORMAT.damaged(folder / name, "it has been edited or saved again since the contest was created")


def _parse_training(path: Path, rules: ContestRules) -> Iterator[Surface]:
    """Read ``training.csv`` into surfaces, taking from the rules the widths and periods that a CSV lacks."""
    table = with_plain_column_names(read_table(path))
    expected_by_surface = [layout.rows(layout.training_years) for layout in rules.surfaces]
    expected = pd.concat(expected_by_surface, ignore_index=True)
    if table.columns.has_duplicates or list(keys := row_keys(table, expected)) != KEY_COLUMNS:
        raise PACK_FORMAT.damaged(path, "it does not have the pack's columns")
    found_at = row_positions(keys, expected)
    needed = list(_GRID_OF_COLUMN) if any(layout.counts for layout in rules.surfaces) else ["rate"]
    is_numeric = all(name in table and table[name].dtype.kind in "fiu" for name in needed)
    if not is_numeric or not np.array_equal(np.sort(found_at), np.arange(len(expected))):
        raise PACK_FORMAT.damaged(path, "it does not have one row of numbers for each training year and age")
    columns = {name: as_numbers(table[name]) for name in needed}
    rows = np.split(np.argsort(found_at), np.cumsum([len(each) for each in expected_by_surface])[:-1])
    for layout, some in zip(rules.surfaces, rows, strict=True):
        grids = {_GRID_OF_COLUMN[name]: columns[name][some] for name in (needed if layout.counts else ["rate"])}
        yield layout.surface(rules.period, layout.training_years, grids)


def read_training(folder: Path, rules: ContestRules) -> list[Surface]:
    """Read the pack's training data, exactly as the organiser had them, in the order of the rules' surfaces."""
    _check_unchanged(folder, rules)
    trains = list(_parse_training(folder / TRAINING_FILE, rules))
    if COVARIATES_FILE not in rules.hashes:
        return trains
    (dataset,) = with_covariates([Dataset(trains)], folder / COVARIATES_FILE)
    found = {identity(train): train for train in dataset}
    return [found[identity(train)] for train in trains]


def with_holdout(train: Surface, holdout: Surface) -> Surface:
    """Append later years to the training years. The result has counts only if the training years have them."""

    def both(earlier: Floats | None, later: Floats | None) -> Floats | None:
        unknown = np.full(holdout.rates.shape, np.nan)
        return None if earlier is None else np.hstack([earlier, unknown if later is None else later])

    return replace(
        train,
        years=np.concatenate([train.years, holdout.years]),
        rates=np.hstack([train.rates, holdout.rates]),
        deaths=both(train.deaths, holdout.deaths),
        exposures=both(train.exposures, holdout.exposures),
    )


def with_unknown_years(train: Surface, years: Sequence[int]) -> Surface:
    """Append years whose values are all NaN to the training years."""
    unknown = np.full((len(train.ages), len(years)), np.nan)
    return with_holdout(train, replace(train, years=np.array(years), rates=unknown, deaths=None, exposures=None))
