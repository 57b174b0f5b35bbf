"""Matching the rows of somebody's table to the rows that a contest expects.

The pack's training data: written once, committed to by their hashes, and read back exactly.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mortbench._commands.contest.pack import COVARIATES, KEYS, PACK, TRAINING, ContestRules, hash_of
from mortbench._data.covariates import covariates_frame, with_covariates
from mortbench._data.tables.numbers import MISSING, clean
from mortbench._data.tables.table import read_table
from mortbench._demography.surface import Dataset, Surface, identity
from mortbench._support.arrays import Floats, Integers
from mortbench._support.errors import InputError
from mortbench._support.files import read_text
from mortbench._support.messages import listed
from mortbench._support.text_tables import to_csv

LABELS = KEYS[:3]
_LONGEST_QUOTE = 40


def quoted(cell: object) -> str:
    """A cell for a message, however long an entrant made it."""
    text = "" if pd.isna([cell])[0] else f"{cell:g}" if isinstance(cell, float) else " ".join(str(cell).split())
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."


def numbers(column: "pd.Series[Any]") -> Floats:
    """NaN for whatever is not a number. Unlike pandas, ``float`` reads the last digit exactly."""

    def number(cell: object) -> float:
        try:
            return float(str(cell))
        except ValueError:
            return np.nan

    if column.dtype.kind in "fiu":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    return np.array([number(cell) for cell in column], dtype=np.float64)


def _loosely(label: object) -> str:
    """What survives of a label when a spreadsheet or R reads it and writes it back."""
    text = " ".join(clean(str(label)).split()).casefold()
    if re.fullmatch(r"\d{1,15}(\.\d+)?", text):
        return repr(float(text))
    return "" if text in MISSING else text


def _labels(column: "pd.Series[Any]", valid: Iterable[str]) -> list[Any]:
    """Each cell as one of the valid labels, or else as it stands."""
    alike = Counter(map(_loosely, valid))
    loose = {_loosely(label): label for label in valid if alike[_loosely(label)] == 1}
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    found = [cell if cell in valid else loose.get(_loosely(cell), quoted(cell)) for cell in cells]
    return [found[code] for code in codes]


def _lower_bounds(column: "pd.Series[Any]") -> Floats:
    """``85``, ``85+`` and ``85-89`` are one age, and ``2015-2019`` is the year 2015."""
    if column.dtype.kind in "fiu":
        return numbers(column)
    return numbers(column.astype(str).str.replace(r"(?<=\d)\s*(\+|[-\N{EN DASH}]\s*\d+)\s*$", "", regex=True))


def with_plain_names(table: pd.DataFrame) -> pd.DataFrame:
    """Its columns in lower case, without those that have no name, such as R's row names."""
    names = [" ".join(str(name).split()).lower() for name in table.columns]
    kept = [place for place, name in enumerate(names) if name and not name.startswith("unnamed: ")]
    if twice := [name for name, times in Counter(names[place] for place in kept).items() if times > 1]:
        raise InputError(f"two columns are called '{quoted(twice[0])}'. Keep one.")
    return table.set_axis(names, axis=1).iloc[:, kept]


def row_keys(table: pd.DataFrame, expected: pd.DataFrame) -> pd.DataFrame:
    """The table's keys in the contest's spelling. A label that is the same on every expected row may be left out."""
    valid = {name: set(expected[name]) for name in LABELS}
    if absent := [name for name in KEYS if name not in table and len(valid.get(name, ())) != 1]:
        raise InputError(
            f"there is no column {listed(absent)}, among {listed(map(quoted, table.columns)) or 'none'}. "
            f"Use the template's columns: {', '.join(KEYS)}, rate."
        )
    labels: dict[str, Any] = {}
    for name in LABELS:
        is_left_out = len(valid[name]) == 1 and (name not in table or table[name].isna().all())
        labels[name] = min(valid[name]) if is_left_out else _labels(table[name], valid[name])
    return pd.DataFrame(labels | {name: _lower_bounds(table[name]) for name in ("year", "age")})


def positions(keys: pd.DataFrame, expected: pd.DataFrame) -> Integers:
    """Where each row stands among the expected ones, by those columns; -1 if nowhere."""
    numeric = {name: float for name in ("year", "age") if name in expected}
    index = pd.MultiIndex.from_frame(expected.astype(numeric))
    return np.asarray(index.get_indexer(pd.MultiIndex.from_frame(keys[expected.columns])), dtype=np.int64)


_GRIDS = {"rate": "rates", "deaths": "deaths", "exposure": "exposures"}


def _rows(train: Surface) -> pd.DataFrame:
    rows = train.to_frame()[[*LABELS, "year", "age", "deaths", "exposure", "rate"]]
    return rows.assign(age=train.age_labels * len(train.years))


def training_texts(trains: Sequence[Surface]) -> dict[str, str]:
    """The pack's data files, by name."""
    texts = {TRAINING: to_csv(pd.concat(map(_rows, trains), ignore_index=True))}
    if any(train.covariates for train in trains):
        table = covariates_frame(trains)
        with_covariates([Dataset(trains)], table)  # whatever would stop entrants from reading it shows now
        texts[COVARIATES] = to_csv(table)
    return texts


def _check_unchanged(folder: Path, rules: ContestRules) -> None:
    for name, expected in rules.hashes.items():
        if not (folder / name).is_file():
            raise PACK.damaged(folder, f"it has no {name}")
        if hash_of(read_text(folder / name, "pack's file")) != expected:
            raise PACK.damaged(folder / name, "it has been edited or saved again since the contest was created")


def _surfaces(path: Path, rules: ContestRules) -> Iterator[Surface]:
    """The rules know the widths and periods that a CSV does not."""
    table = read_table(path)
    parts = [layout.keys(layout.training_years) for layout in rules.surfaces]
    expected = pd.concat(parts, ignore_index=True)
    try:
        table = with_plain_names(table)
        places = positions(row_keys(table, expected), expected)
    except InputError:
        raise PACK.damaged(path, "it does not have the pack's columns") from None
    needed = list(_GRIDS)[: 3 if any(layout.counts for layout in rules.surfaces) else 1]
    is_numeric = all(name in table and table[name].dtype.kind in "fiu" for name in needed)
    if not is_numeric or not np.array_equal(np.sort(places), np.arange(len(expected))):
        raise PACK.damaged(path, "it does not have one row of numbers for each training year and age")
    columns = {name: numbers(table[name]) for name in needed}
    rows = np.split(np.argsort(places), np.cumsum([len(part) for part in parts])[:-1])
    for layout, some in zip(rules.surfaces, rows, strict=True):
        grids = {_GRIDS[name]: columns[name][some] for name in (needed if layout.counts else ["rate"])}
        yield layout.surface(rules.period, layout.training_years, grids)


def read_training(folder: Path, rules: ContestRules) -> list[Surface]:
    """A surface for each of the rules', exactly as the organiser had it."""
    _check_unchanged(folder, rules)
    trains = list(_surfaces(folder / TRAINING, rules))
    if COVARIATES not in rules.hashes:
        return trains
    (dataset,) = with_covariates([Dataset(trains)], folder / COVARIATES)
    found = {identity(train): train for train in dataset}
    return [found[identity(train)] for train in trains]


def joined(train: Surface, holdout: Surface) -> Surface:
    """The training years as entrants had them, then the later ones, with counts only if the former have them."""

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
    """The training years, then these with no values."""
    unknown = np.full((len(train.ages), len(years)), np.nan)
    return joined(train, replace(train, years=np.array(years), rates=unknown, deaths=None, exposures=None))
