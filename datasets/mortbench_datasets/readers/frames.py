"""Finding columns in the DataFrames that `mb.read_table` gives, and testing and changing their labels."""

import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

import mortbench as mb
from mortbench_datasets.readers.labels import plain

if TYPE_CHECKING:
    import pandas as pd

Frame: TypeAlias = "pd.DataFrame"
Column: TypeAlias = "pd.Series[Any]"
Array: TypeAlias = NDArray[Any]


def source_of(table: Frame) -> str:
    """Return the table's file and sheet, as a message names them."""
    return str(table.attrs["source"])


def short_source(path: Path, table: Frame) -> str:
    """Return the table's file and sheet without its folder, since notes are stored and shared."""
    return source_of(table).replace(str(path), path.name, 1)


@lru_cache(maxsize=8192, typed=True)
def name_key(name: object) -> str:
    """Reduce a column's name to lower-case letters and digits, so that its spellings compare equal."""
    return re.sub(r"[\W_]+", "", plain(name))


def column_keys(table: Frame) -> set[str]:
    return set(map(name_key, table.columns.tolist()))


def find_column(table: Frame, *wanted: str) -> "Column | None":
    """Return the column whose `name_key` is the first of these that the table has, or None."""
    names = list(map(name_key, table.columns))
    for each in wanted:
        if names.count(each) > 1:
            name = table.columns[names.index(each)]
            raise mb.InputError(f"{source_of(table)} has two columns named '{name}'. Delete or rename one.")
        if each in names:
            return table.iloc[:, names.index(each)]
    return None


def require_column(table: Frame, *wanted: str) -> Column:
    """Return the column that `find_column` finds, and refuse a table that has none."""
    column = find_column(table, *wanted)
    if column is None:
        raise mb.InputError(f"{source_of(table)} has no {wanted[0]} column. Download the file again, with that column.")
    return column


def is_among(column: Column, *labels: str) -> Array:
    """Mark the rows whose label is one of these, in any letter case."""
    return rows_where(column, lambda label: plain(label).rstrip(".") in labels)


def disambiguated(names: Column, codes: "Column | None") -> Column:
    """Add its code to each name that several places share, as Georgia and Georgia do."""
    if codes is None:
        return names
    pairs = names.to_frame("name").assign(code=codes).dropna().drop_duplicates()
    shared = names.isin(pairs["name"][pairs["name"].duplicated()])
    if not shared.any():
        return names
    return names.mask(shared, names[shared] + " (" + codes[shared].astype(str).str.removesuffix(".0") + ")")


def distinct_labels(column: Column) -> list[str]:
    """Return a column's labels without repeats or blanks, with 1950.0 spelt as 1950."""
    return [str(label).removesuffix(".0") for label in column.dropna().unique().tolist()]


def rows_where(column: Column, test: Callable[[str], object]) -> Array:
    """Mark the rows whose label passes the test. Each distinct label is tested once."""
    codes, distinct = column.factorize()
    return np.array([*(bool(test(str(label).removesuffix(".0"))) for label in distinct), False]).take(codes)


def relabelled(column: Column, change: Callable[[str], object]) -> Column:
    """Return the column with ``change`` applied to each of its labels."""
    return column.map({label: change(str(label).removesuffix(".0")) for label in column.dropna().unique()})


def has_numbers(column: Column) -> bool:
    """Tell whether a column is numeric, or is text that mostly holds numbers."""
    if column.dtype.kind in "iuf":
        return True
    sample = column.dropna().head(200).tolist()
    return 2 * sum(bool(re.fullmatch(r"[+-]?[\d.]+(e[+-]?\d+)?", str(each))) for each in sample) > len(sample)
