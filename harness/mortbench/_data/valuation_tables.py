"""Reading what an actuary brings to a valuation: a base table and a yield curve."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mortbench._data.tables.table import read_table
from mortbench._demography.old_ages import BaseTable
from mortbench._demography.valuation import Interest
from mortbench._support.arrays import Floats
from mortbench._support.errors import InputError
from mortbench._support.messages import listed

_AGES = ("age", "x", "age x", "age [x]")
_PROBABILITIES = ("q", "qx", "q x")
_LIFE_TABLE_COLUMNS = ("lx", "dx", "px", "mx", "ax", "l x", "d x", "p x", "m x", "a x")
_TERMS = ("term", "maturity", "duration", "year", "years", "term years", "maturity years")
_SPOTS = ("rate", "spot", "spot rate", "interest", "yield")
_SEXES = {
    "female": ("female", "females", "f", "women"),
    "male": ("male", "males", "m", "men"),
    "total": ("total", "both", "unisex"),
}
_SEX_HEADINGS = {
    sex: tuple(text for name in names for q in _PROBABILITIES for text in (name, f"{name} {q}", f"{q} {name}"))
    for sex, names in _SEXES.items()
}
_BASE_LAYOUT = "Give the columns age and q, and perhaps sex; or age and a column of q for each sex."
_NO_SELECT = "Select rates are not supported, so give only the ultimate ones, by attained age."
_CURVE_LAYOUT = "Give the columns term, in years, and rate, the spot rate as a fraction."
_HIGHEST_SPOT = 0.25  # A higher rate is a percentage that has lost its sign.


def _words(label: object) -> str:
    """Reduce a label to its words. The brackets of q[x] stay, since they mark a select rate."""
    return " ".join(re.findall(r"\[x\]|[^\W_]+", str(label).casefold()))


def _as_frame(source: Any, what: str) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=source.index.name is None)
        frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
        frame.attrs = {"source": f"the DataFrame of the {what}"}
        return frame
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the {what} cannot be a {type(source).__name__}. Give one path, or a DataFrame.")
    if not Path(source).expanduser().is_file():
        raise InputError(f"{source}: there is no such file with a {what}. Check the path.")
    return read_table(Path(source).expanduser())


def _find_column(frame: pd.DataFrame, names: tuple[str, ...]) -> "pd.Series[Any] | None":
    """Return the one column that goes by any of these names, or None."""
    found = [position for position, label in enumerate(frame.columns) if _words(label) in names]
    if len(found) > 1:
        raise InputError(f"{frame.attrs['source']} has {listed(frame.columns[found])} for {names[0]}. Keep one.")
    return frame.iloc[:, found[0]] if found else None


def _require_column(frame: pd.DataFrame, names: tuple[str, ...], layout: str) -> "pd.Series[Any]":
    if (found := _find_column(frame, names)) is None:
        raise InputError(f"{frame.attrs['source']} has no column {names[0]}, only {listed(frame.columns)}. {layout}")
    return found


def _refuse_rows(wrong: Any, cells: "pd.Series[Any]", source: str, cure: str) -> None:
    if np.any(wrong):
        first = int(np.argmax(wrong))
        value = "empty" if pd.isna(cells.iloc[first]) else f"'{cells.iloc[first]}'"
        raise InputError(f"{source}, line {cells.index[first]}: {cells.name} is {value}. {cure}")


def _numbers(cells: "pd.Series[Any]") -> Floats:
    """Convert cells to numbers, or to NaN. A percent sign on a cell or on the heading makes them hundredths."""
    texts = cells.astype(str).str.strip()
    in_percent = texts.str.endswith("%", na=False).to_numpy() | ("%" in str(cells.name))
    plain = texts.str.rstrip("%+ \N{NO-BREAK SPACE}")
    plain = plain.where(~in_percent, plain.str.replace(",", "."))
    numbers: Floats = pd.to_numeric(plain, errors="coerce").to_numpy(float) / np.where(in_percent, 100, 1)
    return numbers


def _unused_rates(frame: pd.DataFrame) -> list[str]:
    """Name the columns that hold probabilities under a heading that is not read, as select rates do."""
    known = {*_PROBABILITIES, *_LIFE_TABLE_COLUMNS, *(text for headings in _SEX_HEADINGS.values() for text in headings)}
    others = {str(label): _numbers(cells) for label, cells in frame.items() if _words(label) not in known}
    return [label for label, values in others.items() if ((values > 0) & (values < 1)).any() and not (values > 1).any()]


def _rows_of_sex(frame: pd.DataFrame, sex: str, layout: str) -> tuple[pd.DataFrame, "pd.Series[Any]"]:
    """Return the rows for this sex, and their probabilities."""
    source = frame.attrs["source"]
    wide = {each: column for each, names in _SEX_HEADINGS.items() if (column := _find_column(frame, names)) is not None}
    sexes = _find_column(frame, ("sex", "gender"))
    if not wide and sexes is None:
        return frame, _require_column(frame, _PROBABILITIES, layout)
    if sex in wide:
        rows = frame[wide[sex].notna()]  # One sex's table may start later or end sooner than the other's.
        return rows, wide[sex].dropna()
    if not wide and sexes is not None:
        spellings = [name for names in _SEXES.values() for name in names]
        _refuse_rows(~sexes.map(_words).isin(spellings), sexes, source, "Write female, male or total.")
        if len(rows := frame[sexes.map(_words).isin(_SEXES[sex])]):
            return rows, _require_column(rows, _PROBABILITIES, layout)
    raise InputError(f"{source} has no table for the sex {sex}. Add one, or choose another with --sex.")


def read_base_table(given: Any, sex: str, year: int) -> BaseTable:
    """Read one sex's probabilities of dying from a file or a DataFrame."""
    frame = _as_frame(given, "base table")
    unused = _unused_rates(frame)
    layout = f"{_BASE_LAYOUT} {_NO_SELECT}" if len(unused) > 1 else _BASE_LAYOUT
    rows, cells = _rows_of_sex(frame, sex, layout)
    source, labels = rows.attrs["source"], _require_column(rows, _AGES, layout)
    ages, dying = _numbers(labels), _numbers(cells)
    _refuse_rows(~((ages % 1 == 0) & (ages >= 0) & (ages <= 130)), labels, source, "Give one whole age on each row.")
    repeated = f"That age has come before: give one table for each sex. {_NO_SELECT}"
    _refuse_rows(pd.Series(ages).duplicated(), labels, source, repeated)
    _refuse_rows(~((dying >= 0) & (dying <= 1)), cells, source, "Give the probability of dying in a year, from 0 to 1.")
    if not (dying > 0).any():
        raise InputError(f"{source} has no probability above 0 for the sex {sex}. {_BASE_LAYOUT}")
    if (absent := np.setdiff1d(np.arange(ages.min(), ages.max()), ages).astype(int)).size:
        raise InputError(f"{source} has no q at age {listed(absent)}. Give every age from the first to the last.")
    order = np.argsort(ages)
    kept = order[: int(np.argmax(np.append(dying[order] == 1, True))) + 1]  # Nobody outlives a probability of 1.
    unused += [f"the sheet {name}" for name in frame.attrs.get("sheets") or () if name != frame.attrs["sheet"]]
    warning = f"{source}: the base table leaves out {listed(unused)}. {_NO_SELECT}" if unused else ""
    return BaseTable(ages[kept].astype(np.int64), dying[kept], year, warning)


def _yield_curve(given: Any) -> dict[float, float]:
    frame = _as_frame(given, "yield curve")
    source = frame.attrs["source"]
    labels, cells = _require_column(frame, _TERMS, _CURVE_LAYOUT), _require_column(frame, _SPOTS, _CURVE_LAYOUT)
    if frame.empty:
        raise InputError(f"{source} has no rows. {_CURVE_LAYOUT}")
    terms, spots = _numbers(labels), _numbers(cells)
    _refuse_rows(~((terms >= 0) & (terms <= 200)), labels, source, "Give the years from the valuation, as in 10.")
    _refuse_rows(pd.Series(terms).duplicated(), labels, source, "That term has come before: give one curve.")
    _refuse_rows(~(np.abs(spots) <= _HIGHEST_SPOT), cells, source, "Give a fraction such as 0.03, or write 3%.")
    return dict(zip(terms.tolist(), spots.tolist(), strict=True))


def read_interest(given: Any) -> Interest:
    """Read a rate, which may be text such as ``3%``, or a yield curve from a mapping, a file or a DataFrame."""
    if isinstance(given, pd.Series):
        return dict(zip(given.index.tolist(), given.tolist(), strict=True))
    if isinstance(given, str) and re.fullmatch(r"[-+]?[\d.,]+(e-?\d+)?\s*%?", given.strip()):
        if np.isnan(rate := _numbers(pd.Series([given]))[0]):
            raise InputError(f"interest is '{given}'. Give a yearly rate as a fraction: 0.03 for 3%.")
        return float(rate)
    if isinstance(given, str | os.PathLike | pd.DataFrame):
        return _yield_curve(given)
    interest: Interest = dict(given) if isinstance(given, Mapping) else given
    return interest
