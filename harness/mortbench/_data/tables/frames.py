"""Tables whose numbers need no parsing: DataFrames, and the files of Parquet, Stata and R.

An R file (.rda or .rds) may hold data frames, matrices, and the objects of the packages StMoMo and demography.
"""

import io
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mortbench._data.files import check_cells, damaged_error
from mortbench._data.tables.layout import Repairs
from mortbench._data.tables.numbers import NumberParser, is_number
from mortbench._demography.notation import SEXES
from mortbench._support.errors import InputError, unknown
from mortbench._support.files import atomic_path

STATA_MAGIC = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00")
R_MAGIC = re.compile(rb"RD[XA][23]\n|X\n\x00{3}[\x02\x03]|A\n[23]\n\d{6}\n\d{6}\n")
_DEEPEST_R_LIST = 3
_STMOMO = {"Dxt", "Ext", "ages", "years"}
_DEMOGRAPHY = {"year", "age", "rate"}


def _name(label: object) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return " ".join(str(part).removesuffix(".0") for part in parts).strip()


def _flattened(frame: pd.DataFrame) -> pd.DataFrame:
    """Make the column names text, and move the index among the columns unless it only counts rows."""
    flat = frame.set_axis(list(map(_name, frame.columns)), axis="columns")
    only_counts = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    if not only_counts or all(is_number(name[:1]) or is_number(name[-4:]) for name in flat.columns):
        for level, name in reversed(list(enumerate(frame.index.names))):
            if name is None or _name(name) not in flat:
                heading = f"Unnamed: {level}" if name is None else _name(name)
                flat.insert(0, heading, frame.index.get_level_values(level))
    flat.index = pd.RangeIndex(1, len(flat) + 1, name="line")
    return flat


def _texts(column: "pd.Series[str]") -> "pa.ChunkedArray":
    cells = pa.table({"cells": column.astype("string").fillna("")}).column(0)
    return pc.utf8_trim_whitespace(cells.cast(pa.string()))


def save(frame: pd.DataFrame, path: Path) -> None:
    """Write a DataFrame where `read_table` gives it back."""
    import pyarrow.parquet

    flat = _flattened(frame).infer_objects()
    columns = [pa.array(column) if column.dtype.kind in "iuf" else _texts(column) for _, column in flat.items()]
    with atomic_path(path, durable=False) as draft:
        pyarrow.parquet.write_table(pa.table(columns, names=list(flat.columns)), draft)


def as_table(frame: pd.DataFrame, path: Path, decimal: str | None, repairs: Repairs) -> pd.DataFrame:
    """Give a stored frame the form that `read_table` returns, making numbers of any text that holds them."""
    try:
        frame = _flattened(frame)
        is_text = [each.dtype.kind not in ("f" if repairs.renamed else "iuf") for _, each in frame.items()]
        texts = {place: repairs.cells(_texts(frame.iloc[:, place])) for place, flag in enumerate(is_text) if flag}
    except (pa.ArrowException, ValueError, KeyError, TypeError) as error:
        raise damaged_error(path, error) from None
    converted = NumberParser(str(path), ",", decimal, np.asarray(frame.index)).convert(list(texts.values()), [])
    for place, values in zip(texts, converted, strict=True):
        frame.isetitem(place, values)
    frame = frame.set_axis(repairs.names(list(frame.columns)), axis="columns")
    return frame.iloc[[not repairs.skips(line) for line in frame.index]] if repairs.skipped else frame


def parquet_frame(data: bytes, path: Path, rows: int | None) -> pd.DataFrame:
    """Read a Parquet file's table, or only its first rows."""
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        height = file.metadata.num_rows
        check_cells(path, height * file.metadata.num_columns)
        frame: pd.DataFrame = (next(file.iter_batches(rows)) if rows and rows < height else file.read()).to_pandas()
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise damaged_error(path, error) from None
    return frame


def stata_frame(data: bytes, path: Path) -> pd.DataFrame:
    """Read a Stata file's table, with the labels of coded values in place of the codes."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas warns of the encodings that old files leave unstated.
            frame = pd.read_stata(io.BytesIO(data))
    except Exception as error:  # pandas raises any kind of exception on a damaged file.
        raise damaged_error(path, error) from None
    for name in frame.columns[frame.dtypes == "float32"]:  # Going by way of text keeps 0.01 as 0.01.
        frame[name] = frame[name].to_numpy().astype(str).astype(float)
    return frame


def _r_text(item: Mapping[str, Any], name: str) -> str:
    return " ".join(map(str, np.ravel(item.get(name, ""))))


def _r_dimnames(matrix: Any, axis: int) -> Any:
    """Return the names along one of an array's dimensions, or None."""
    dimension = matrix.dims[axis] if hasattr(matrix, "dims") else None
    return matrix.coords[dimension].to_numpy() if dimension and dimension in matrix.coords else None


def _long_frame(item: Mapping[str, Any], series: str, ages: Any, years: Any, grids: Mapping[str, Any]) -> pd.DataFrame:
    """Make a row for each cell of some matrices by age and year."""
    ages, years = np.ravel(ages), np.ravel(years)
    names = _r_dimnames(next(iter(grids.values())), 0)
    if names is not None and len(names) == len(ages) and re.search(r"\d[+-]", " ".join(map(str, names))):
        ages = names  # Only the names show an open group, and the ages themselves may be midpoints.
    is_sex = series.lower().rstrip("s") in SEXES
    population = ", ".join(filter(None, [_r_text(item, "label"), "" if is_sex else series]))
    labels = {"population": population, "sex": series if is_sex else ""}
    columns = {name: np.asarray(grid, float).reshape(len(ages), len(years)).T.ravel() for name, grid in grids.items()}
    axes = {"year": np.repeat(years, len(ages)), "age": np.tile(ages, len(years))}
    return pd.DataFrame({name: label for name, label in labels.items() if label} | axes | columns)


def _from_stmomo(item: Mapping[str, Any]) -> pd.DataFrame:
    exposure = "initial exposure" if _r_text(item, "type") == "initial" else "exposure"
    grids = {"deaths": item["Dxt"], exposure: item["Ext"]}
    return _long_frame(item, _r_text(item, "series"), item["ages"], item["years"], grids)


def _from_demography(item: Mapping[str, Any]) -> pd.DataFrame:
    kind, people = _r_text(item, "type"), item.get("pop") or {}
    frames = []
    for series, rates in item["rate"].items():
        grids = {"mx" if kind in ("", "mortality") else kind: rates}
        grids |= {"exposure": people[series]} if series in people and "mx" in grids else {}
        frames.append(_long_frame(item, str(series), item["age"], item["year"], grids))
    return pd.concat(frames, ignore_index=True).fillna({"sex": "total"})


def _from_array(array: Any) -> pd.DataFrame:
    """Make a column for each name of an array's second dimension, with the other dimensions down the side."""
    labels = [_r_dimnames(array, axis) for axis in range(array.ndim)]
    names = [None if re.fullmatch(r"dim_\d", str(name)) else str(name) for name in array.dims]
    rows = pd.MultiIndex.from_product([*labels[2:], labels[0]], names=[*names[2:], names[0]])
    cells = np.moveaxis(array.to_numpy(), (0, 1), (-2, -1)).reshape(len(rows), -1)
    return pd.DataFrame(cells, index=rows, columns=labels[1])


def _r_tables(name: str, item: Any, depth: int = 0) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(item, pd.DataFrame):
        has_row_names = not all(str(label).isdigit() for label in item.index[:100])
        is_matrix = all(re.fullmatch(r"X?\d+\W?", str(column)) for column in item.columns)
        yield name, item if has_row_names or is_matrix else item.reset_index(drop=True)
    elif getattr(item, "ndim", 0) > 1 and all(_r_dimnames(item, axis) is not None for axis in range(item.ndim)):
        yield name, _from_array(item)
    elif isinstance(item, Mapping) and item.keys() >= _STMOMO:
        yield name, _from_stmomo(item)
    elif isinstance(item, Mapping) and item.keys() >= _DEMOGRAPHY and isinstance(item["rate"], Mapping):
        yield name, _from_demography(item)
    elif isinstance(item, Mapping) and depth < _DEEPEST_R_LIST:
        for part, value in item.items():
            yield from _r_tables(f"{name} {part}".strip(), value, depth + 1)


def _r_objects(data: bytes) -> Iterator[tuple[str, Any]]:
    """Yield each saved object with its name, passing over functions and fits that rdata cannot convert."""
    import rdata

    is_workspace = data.startswith(b"RD")
    parsed = rdata.parser.parse_data(data, extension=".rda" if is_workspace else ".rds")
    convert = partial(rdata.conversion.convert, default_encoding=parsed.extra.encoding or "utf-8")
    if not is_workspace:
        yield "", convert(parsed.object)
    pair = parsed.object
    while is_workspace and pair.tag is not None:
        with suppress(AssertionError, NotImplementedError, ValueError, TypeError):
            yield str(convert(pair.tag)), convert(pair.value[0])
        pair = pair.value[1]


@lru_cache(maxsize=2)
def _all_r_tables(data: bytes) -> dict[str, pd.DataFrame]:
    """Parse an R file. The result is cached, because each of its tables is asked for in turn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # rdata warns of each R class that it gives as a plain list.
        return dict(table for name, item in _r_objects(data) for table in _r_tables(name, item))


def r_table(data: bytes, path: Path, wanted: str | None) -> tuple[pd.DataFrame, str, list[str]]:
    """Return the wanted table (by default the first), its name, and the names of all. No R code is run."""
    try:
        tables = _all_r_tables(data)
    except Exception as error:  # The parser raises any kind of exception on a damaged file.
        raise damaged_error(path, error) from None
    if not tables:
        kinds = "no data frame, StMoMoData or demogdata, and no matrix with dimnames"
        raise InputError(f"{path} is an R file with {kinds}. Save one of those.")
    if wanted is not None and wanted not in tables:
        raise InputError(f"{path}: {unknown('object', wanted, tables)}")
    name = next(iter(tables)) if wanted is None else wanted
    return tables[name], name, list(tables)
