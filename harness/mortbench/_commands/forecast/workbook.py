"""A forecast as a workbook: a sheet for each table of ages by years, and one that says what they are."""

import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mortbench._commands.forecast.entry_forecast import EntryForecast
from mortbench._commands.forecast.inputs import FitInputs
from mortbench._demography.surface import SURFACE_COLUMNS
from mortbench._support.errors import InputError
from mortbench._support.files import atomic_path, check_writable
from mortbench._support.text_tables import printable
from mortbench._support.version import __version__

_LONGEST_TITLE = 31  # Excel allows a sheet's name no more characters.
_FORMATS = {"q": "0.000000", "improvement": "0.00%"}
_KEYS = ["entry", *SURFACE_COLUMNS]


def check_workbook(path: Path) -> None:
    """Refuse a path that cannot be a workbook's. This can be called before any model is fitted."""
    if path.suffix.lower() != ".xlsx" or path.is_dir():
        raise InputError(f"{path} is no name for a workbook. Give a file that ends in .xlsx.")
    check_writable(path, "--workbook")


def workbook_facts(inputs: FitInputs, forecasts: Sequence[EntryForecast]) -> Iterator[tuple[str, str]]:
    """List what a reviewer needs beside the numbers: the settings, the data's credit, and the warnings."""
    yield "mortbench", __version__
    names = [name for name in inputs.settings.given() if name != "model"]
    for name, value in inputs.settings.recorded([*names, "seed"]).items():
        text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
        yield name.replace("_", "-"), Path(text).name if name in ("base", "covariates") and "\n" not in text else text
    yield from (("credit", dataset.credit) for dataset in inputs.datasets if dataset.credit)
    yield from (("caution", text) for forecast in forecasts for text in forecast.warnings.logged)


def _grids(tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, str, tuple[Any, ...], pd.DataFrame]]:
    """Split the tables into grids of ages by years, each after its table's name, its bound and its labels."""
    for name, table in tables.items():
        for labels, rows in table.groupby(_KEYS, sort=False):
            for column in (name, "lower", "upper"):
                if column in rows and rows[column].notna().any():
                    grid = rows.pivot(index="age", columns="year", values=column)
                    yield name, "" if column == name else column, labels, grid


def _sheet_title(words: Iterable[str], taken: Sequence[str]) -> str:
    """Make of these words a name that Excel allows for a sheet, and that is not ``taken``."""
    text = " ".join(re.sub(r"[^\w+.,()=-]+", " ", " ".join(words)).split())
    endings = ("", *(f" ({number})" for number in range(2, len(taken) + 2)))
    titles = (text[: _LONGEST_TITLE - len(ending)].rstrip() + ending for ending in endings)
    return next(title for title in titles if title.casefold() not in map(str.casefold, taken))


def _add_text(sheet: Any, row: Sequence[object]) -> None:
    """Append a row whose cells stay text, even if a user's label starts like a formula."""
    sheet.append([printable(str(each)) for each in row])
    for cell in sheet[sheet.max_row]:
        cell.data_type = "s"


def write_workbook(path: Path, tables: Mapping[str, pd.DataFrame], facts: Iterable[tuple[str, str]]) -> None:
    """Write tidy ``tables``, each named for its column of values, and the ``facts`` of how they were made."""
    from openpyxl import Workbook

    book = Workbook()
    about = book.worksheets[0]
    about.title = "about"
    for fact in facts:
        _add_text(about, fact)
    _add_text(about, ["sheet", "holds", *_KEYS])
    first = next(iter(tables.values()))
    varies = [first[key].nunique() > 1 for key in _KEYS]
    for name, bound, labels, grid in _grids(tables):
        differing = [str(label) for label, shown in zip(labels, varies, strict=True) if shown]
        sheet = book.create_sheet(_sheet_title([name, bound, *differing], book.sheetnames))
        _add_text(about, [sheet.title, f"{name} {bound}".strip(), *labels])
        sheet.append(["age", *grid.columns.tolist()])
        for age, values in zip(grid.index.tolist(), grid.to_numpy().tolist(), strict=True):
            sheet.append([age, *(None if pd.isna(value) else value for value in values)])
        for row in sheet.iter_rows(min_row=2, min_col=2):
            for cell in row:
                cell.number_format = _FORMATS[name]
        sheet.freeze_panes = "B2"
    about.column_dimensions["A"].width = about.column_dimensions["B"].width = _LONGEST_TITLE
    book.move_sheet(about, len(book.sheetnames) - 1)
    book.active = 0
    with atomic_path(path) as draft:
        book.save(content := io.BytesIO())  # On a full disk, openpyxl would leave a file of its own open.
        draft.write_bytes(content.getvalue())
