"""Reading the sheets of a workbook as cells of text."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from mortbench._data.files import DAMAGE_ERRORS, check_cells, check_unpacked_size, damaged_error, is_workbook
from mortbench._data.tables.layout import SAMPLE_ROWS, Cells, Repairs, find_header
from mortbench._data.tables.numbers import is_number
from mortbench._support.errors import InputError, unknown

_MOST_SHEET_CELLS = 100_000_000
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d{1,9})"[^>/]*>')
_BATCH = 20_000


def _check_archive(data: bytes, path: Path) -> None:
    """Refuse a workbook that would exhaust the memory, as one stray cell in a far corner of a sheet can."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not is_workbook(archive):
            raise InputError(f"{path} is a zip archive, not one table. Unpack it.")
        check_unpacked_size(path, len(data), sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            if "worksheets/" in name:
                height = width = 0
                with archive.open(name) as sheet:
                    while chunk := sheet.read(2**22):
                        if found := _FILLED_CELL.findall(chunk):
                            letters = max({column.rjust(3, b"@") for column, _ in found})
                            width = max(width, int(np.polyval([letter - ord("@") for letter in letters], 26)))
                            height = max(height, int(found[-1][1]))
                check_cells(f"a sheet of {path}", height * width, _MOST_SHEET_CELLS)


@lru_cache(maxsize=1)
def _book(data: bytes, path: Path) -> Any:
    """Open a workbook. The result is cached, because each of its sheets is asked for in turn."""
    if data.startswith(b"PK"):
        _check_archive(data, path)
    return CalamineWorkbook.from_filelike(io.BytesIO(data))


def _rows(sheet: Any, repairs: Repairs) -> Iterator[list[Any]]:
    return ([""] * len(row) if repairs.skips(line) else row for line, row in enumerate(sheet.iter_rows(), 1))


def _text(value: Any) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A fourth decimal keeps 1.234 from being read as thousands.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return str(value).strip()


def _fill_merged(columns: list[Any], sheet: Any, first_row: int) -> None:
    """Repeat a label that is merged down a column on each of its rows."""
    origins: dict[int, Any] = {}
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        place = left - sheet.start[1]
        if left == right and 0 <= place < len(columns) and top >= first_row:
            if place not in origins:
                origins[place] = np.arange(len(columns[place]))
            origins[place][top - first_row : bottom + 1 - first_row] = top - first_row
    for place, rows in origins.items():
        columns[place] = columns[place].take(rows)


def _cells(sheet: Any, sample: list[list[str]], source: str, repairs: Repairs, *, whole: bool) -> Cells:
    if not any(map(any, sample)):
        return Cells(source, [], [""], [pa.chunked_array([], pa.string())], np.arange(0))
    header, names = find_header(sample)
    chunks: list[list[Any]] = [[] for _ in names]
    rows = islice(_rows(sheet, repairs), header + 1, None if whole else len(sample))
    while batch := list(islice(rows, _BATCH)):
        for chunk, values in zip(chunks, zip(*batch, strict=True), strict=True):
            chunk.append(pa.array(list(map(_text, values)), pa.string()))
    columns = [pa.chunked_array(chunk, pa.string()) for chunk in chunks]
    _fill_merged(columns, sheet, header + 1)
    title = [" ".join(filter(None, row)) for row in sample[: max(header, 0)]]
    return Cells(source, title, names, columns, np.arange(len(columns[0])) + header + 2)


def sheet_cells(
    data: bytes, path: Path, wanted: str | None, repairs: Repairs, *, whole: bool
) -> tuple[Cells, str, list[str]]:
    """Return the wanted sheet's cells (by default the first with numbers), its name, and the visible sheets."""
    try:
        book = _book(data, path)
        sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        visible = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
        if wanted is not None and wanted not in book.sheet_names:
            raise InputError(f"{path}: {unknown('sheet', wanted, book.sheet_names)}")
        for name in visible if wanted is None else [wanted]:
            sheet = book.get_sheet_by_name(name)
            first_rows = islice(_rows(sheet, repairs), sheet.start[0] + SAMPLE_ROWS) if sheet.start else ()
            sample = [list(map(_text, row)) for row in first_rows]
            has_numbers = sum(sum(map(bool, row)) > 1 and any(map(is_number, row)) for row in sample) > 1
            if wanted is not None or len(visible) == 1 or has_numbers:
                source = f"{path}, sheet {name}" if len(sheets) > 1 else str(path)
                return _cells(sheet, sample, source, repairs, whole=whole), name, visible
    except (CalamineError, UnicodeError, *DAMAGE_ERRORS) as error:
        raise damaged_error(path, error) from None
    raise InputError(f"{path} has no sheet with a table of numbers. Check that it is the right workbook.")
