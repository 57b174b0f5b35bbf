"""`read_table`, which reads any table that a person might save as a DataFrame."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mortbench._data.files import guesses, read_blocks
from mortbench._data.tables import delimited, frames
from mortbench._data.tables.layout import SAMPLE_ROWS, Cells, Repairs, parse_repairs, trim
from mortbench._data.tables.numbers import NumberParser
from mortbench._support.errors import InputError
from mortbench._support.messages import log

_WORKBOOKS = (b"PK\x03\x04", b"PK\x05\x06", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class _Options:
    sheet: str | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    repairs: Repairs


def _cells_to_frame(cells: Cells, path: Path, options: _Options, *, whole: bool) -> pd.DataFrame:
    decimal = options.decimal
    if not whole:  # A fault among the rows is left for the full reading to report.
        cells.fields, decimal = None, decimal or "."
        cells.columns, cells.lines = [column[:SAMPLE_ROWS] for column in cells.columns], cells.lines[:SAMPLE_ROWS]
    footer = trim(cells)
    texts = list(map(options.repairs.cells, cells.columns))
    columns = NumberParser(cells.source, cells.separator, decimal, cells.lines).convert(texts, cells.warnings)
    frame = pd.DataFrame(dict(enumerate(columns)), index=pd.Index(cells.lines, name="line"), copy=False)
    frame.columns = pd.Index(options.repairs.names(cells.names))
    frame.attrs = {"source": cells.source, "title": "\n".join(filter(None, cells.title)), "footer": "\n".join(footer)}
    frame.attrs["terminated"] = cells.terminated or bool(footer)
    for warning in cells.warnings if whole else ():
        if (collected := guesses.get(None)) is None:
            log.warning("%s: %s", cells.source, warning)
        else:
            collected.append(f"{cells.source.replace(str(path), path.name)}: {warning}")
    return frame


def _lines_containing(start: bytes, rest: Iterator[bytes], texts: Sequence[str]) -> tuple[bytes, Any]:
    """Keep a text's first block, and the others that hold any of the texts. Return them with their lines' numbers."""
    kept, wanted, line = [start], [text.lower().encode() for text in texts], start.count(b"\n") + 1
    numbers = [np.arange(1, line)]
    for block in rest:
        first, line = line, line + block.count(b"\n")
        if any(map(block.lower().__contains__, wanted)):
            kept.append(block)
            numbers.append(np.arange(first, line))
    return b"".join(kept), np.concatenate([*numbers, [line]])


def _read(path: Path, options: _Options, *, whole: bool, containing: Sequence[str] = ()) -> pd.DataFrame:
    blocks = read_blocks(path)
    data, numbers = next(blocks, b""), None
    name, sheets, rows = "", list[str](), None if whole else SAMPLE_ROWS
    is_binary = data.startswith((b"PAR1", *_WORKBOOKS)) or frames.STATA_MAGIC.match(data) or frames.R_MAGIC.match(data)
    is_plain = not (is_binary or options.repairs.skipped or b"\0" in data) and data.endswith(b"\n")
    if containing and is_plain and "".join(containing).isascii():
        data, numbers = _lines_containing(data, blocks, containing)
    elif whole or is_binary:
        data = b"".join([data, *blocks])
    if data.startswith(b"PAR1") or frames.STATA_MAGIC.match(data):
        stored = frames.parquet_frame(data, path, rows) if data.startswith(b"PAR1") else frames.stata_frame(data, path)
        frame = frames.as_table(stored.iloc[:rows], path, options.decimal, options.repairs)
    elif frames.R_MAGIC.match(data):
        stored, name, sheets = frames.r_table(data, path, options.sheet)
        frame = frames.as_table(stored.iloc[:rows], path, options.decimal, options.repairs)
        frame.attrs = {"source": f"{path}, object {name}"} if len(sheets) > 1 else {}
    elif data.startswith(_WORKBOOKS):
        from mortbench._data.tables.workbooks import sheet_cells

        cells, name, sheets = sheet_cells(data, path, options.sheet, options.repairs, whole=whole)
        frame = _cells_to_frame(cells, path, options, whole=whole)
    else:
        data, warnings = delimited.as_utf8(data, path, options.encoding, whole=not next(blocks, b""))
        cells = delimited.split(options.repairs.blanked(data), str(path), options.separator)
        del data
        cells.warnings += warnings
        cells.lines = cells.lines if numbers is None else numbers.take(cells.lines - 1, mode="clip")
        frame = _cells_to_frame(cells, path, options, whole=whole)
    plain = {"source": str(path), "title": "", "footer": "", "terminated": True}
    frame.attrs = plain | frame.attrs | {"sheet": name, "sheets": tuple(sheets)}
    return frame


@lru_cache(maxsize=4096)
def _preview(version: tuple[int, ...], path: Path, options: _Options) -> pd.DataFrame:
    """Cache a preview for each ``version`` of a file, because every reader looks at the start of every file."""
    return _read(path, options, whole=False)


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    preview: bool = False,
    skip: int | str | None = None,
    rename: Mapping[str, str] | None = None,
    containing: Sequence[str] = (),
) -> pd.DataFrame:
    """Read delimited text (compressed or not), a workbook, or a Parquet, Stata or R file, whatever its spelling.

    Args:
        path: The file.
        sheet: A workbook's sheet, or an R file's object. By default the first with numbers.
        encoding: The text's encoding. This and the next two are detected unless given.
        separator: What stands between fields.
        decimal: The decimal mark.
        preview: Give only the first rows, quickly.
        skip: Lines to pass over: so many at the top, or ranges such as ``"1-3,120-"``.
        rename: New texts for the headings and cells that have the old ones. ``#3`` stands for the third heading.
        containing: Texts, in any letter case. Lines that have none of them may be left out, to save time.

    Returns:
        The table. Its index, ``line``, is each row's line in the file or row in the sheet. A column of numbers is
        numeric, with NaN for blanks and marks such as ``NA``; any other is text. Repeated names are kept, and a column
        without one is ``Unnamed: 0``. ``attrs`` has ``source`` (the file and sheet, for messages), ``title`` and
        ``footer`` (the text round the table), ``sheet``, ``sheets`` and ``terminated`` (whether the last row has its
        line end).
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is '{decimal}'. Give '.' or ','.")
    options = _Options(sheet, encoding, separator, decimal, parse_repairs(skip, rename))
    if preview and path.is_file():
        found = path.stat()
        version = found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
        return _preview(version, path, options).copy()
    return _read(path, options, whole=not preview, containing=containing)
