"""Finding a table among rows of text: its header, and its end before any footnotes. Rows are checked on the way."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, takewhile
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mortbench._data.tables.numbers import clean, is_number, is_value
from mortbench._support.errors import InputError

_LAST_LINE = 10**10
_Row = Sequence[str]
_YEAR = re.compile(r"(1[6-9]|2[0-2])\d\d")
_PROSE_LENGTH = 60
_MOST_HEADER_ROWS = 10
SAMPLE_ROWS = 120
_LONGEST_FOOTER = 1000
_LONGEST_LABEL = 25


@dataclass(frozen=True)
class Repairs:
    """What the user wants mended first: the ranges of lines to skip, and pairs of an old and a new text."""

    skipped: tuple[range, ...] = ()
    renamed: tuple[tuple[str, str], ...] = ()

    def skips(self, line: int) -> bool:
        """Tell whether a line, counted from 1, is to be skipped."""
        return any(line in lines for lines in self.skipped)

    def blanked(self, text: bytes) -> bytes:
        """Empty the skipped lines of a text, so that the other lines keep their numbers."""
        if not self.skipped:
            return text
        return b"\n".join(b"" if self.skips(line) else row for line, row in enumerate(text.split(b"\n"), 1))

    def names(self, names: list[str]) -> list[str]:
        """Apply the renaming to the names of columns, which may be given by position."""
        new = dict(self.renamed)
        return [new.get(f"#{place}", new.get(name, name)) for place, name in enumerate(names, 1)]

    def cells(self, column: Any) -> Any:
        """Apply the renaming to a column of text."""
        if not self.renamed:
            return column
        old, new = (pa.array(texts, pa.string()) for texts in zip(*self.renamed, strict=True))
        return pc.coalesce(new.take(pc.index_in(column, old)), column)


def parse_repairs(skip: int | str | None, rename: Mapping[str, str] | None) -> Repairs:
    """Parse the arguments ``skip`` and ``rename`` of `read_table`."""
    lines = "" if skip is None else f"1-{skip}" if str(skip).isdigit() else str(skip)
    skipped = []
    for text in lines.split(",") if lines else ():
        if not (found := re.fullmatch(r"(\d{1,9})(-(\d{0,9}))?", text.strip())):
            raise InputError(f"skip is '{text}'. Give the number of lines at the top, or lines such as 1-3,7,120-.")
        skipped.append(range(int(found[1]), int(found[3] or (_LAST_LINE if found[2] else found[1])) + 1))
    return Repairs(tuple(skipped), tuple((str(old), str(new)) for old, new in (rename or {}).items()))


def _data_rows(rows: Sequence[_Row], filled: list[set[int]], numbers: list[set[int]]) -> list[int]:
    """Find the rows of data. Numbered footnotes may outnumber them, but are narrower or hold prose."""
    with_numbers = [row for row, places in enumerate(filled) if len(places) > 1 and numbers[row]]
    weights = Counter[int]()
    for row in with_numbers:
        weights[len(filled[row])] += len(numbers[row])
    width = max(weights, key=weights.__getitem__, default=0)
    footnotes = {row for row in with_numbers if numbers[row] == {0} and max(map(len, rows[row])) > _PROSE_LENGTH}
    return [row for row in with_numbers if 2 * len(filled[row]) > width and row not in footnotes] or with_numbers


def _is_heading(cells: Sequence[str]) -> bool:
    """Tell whether the cells above some numbers are all words, or all years."""
    filled = list(filter(None, cells))
    return not any(map(is_value, filled)) or all(map(_YEAR.fullmatch, filled))


def _last_header_row(rows: Sequence[_Row], header: int, numeric: set[int]) -> int:
    """Find the last row of a header that starts with groups of columns, and names the columns further down."""
    for row in range(header, min(header + _MOST_HEADER_ROWS, len(rows) - 1)):
        upper, lower = (dict(enumerate(each)) for each in rows[row : row + 2])
        times = Counter(upper.get(place, "") for place in numeric)
        vague = [place for place in numeric if not upper.get(place) or times[upper[place]] > 1]
        below = [lower.get(place, "") for place in vague]
        numbers = [cell for place in numeric if is_value(cell := lower.get(place, ""))]
        if len(vague) < 2 or not all(below) or len(numbers) == 1 or not _is_heading(numbers):
            return row
    return header


def _is_data(row: _Row, below: Sequence[_Row], numeric: set[int]) -> bool:
    """Tell whether the likeliest header is the first row of data: its labels recur, and its numbers are no axis."""
    numbers = [cell for place, cell in enumerate(row) if place in numeric]
    labels = [pair for pair in enumerate(row) if pair[1] and pair[0] not in numeric]
    if len(numbers) < max(len(numeric), 2) or not all(map(is_value, numbers)):
        return False
    ages = [int(cell) for cell in numbers[1:] if cell.isdecimal() and len(cell) < 4]
    are_ages = len(ages) == len(numbers) - 1 > 1 and ages == sorted(set(ages)) and not _YEAR.fullmatch(numbers[0])
    recur = all(any(cell in other[place : place + 1] for other in below) for place, cell in labels)
    return recur and not are_ages and not _is_heading(numbers[1:])


def find_header(rows: Sequence[_Row]) -> tuple[int, list[str]]:
    """Return the header's row and the columns' names. With no header, that is the row above the data, and blanks."""
    # For each row, these hold the positions of its filled cells, its values (numbers or missing marks) and its numbers.
    filled = [{place for place, cell in enumerate(row) if cell} for row in rows]
    values = [{place for place, cell in enumerate(row) if is_value(cell)} for row in rows]
    numbers = [{place for place in places if is_number(row[place])} for row, places in zip(rows, values, strict=True)]
    wide = [position for position, places in enumerate(filled) if len(places) > 1]
    body = _data_rows(rows, filled, numbers)
    if not body:
        data = [position for position, places in enumerate(values) if places]
        above = [position for position, places in enumerate(filled[: min(data, default=None)]) if places]
        best = wide[0] if wide else above[-1] if above else data[0]
        return best, _names(rows, best)
    # The header is the least numeric row that spans the table, up to the first row of numbers.
    # The lower half of the data is safely below any header, and shows which columns are used and which are numeric.
    body = body[len(body) // 2 :]
    used, numeric = (
        {place for place, times in Counter(p for row in body for p in each[row]).items() if 2 * times >= len(body)}
        for each in (filled, numbers)
    )
    spanning = []
    for position in wide:
        if len(filled[position] & used) >= min(len(used) - 1, 0.8 * len(used)):
            spanning.append(position)
            if len(values[position] & numeric) >= 0.7 * len(numeric):
                break
    best = min(spanning or wide[:1], key=lambda row: (len(values[row] & numeric), -len(filled[row] & used), -row))
    best = list(rows).index(rows[best])  # If the header is repeated, its first copy counts.
    if numeric <= values[best] and not _is_heading([rows[best][place] for place in numeric]):
        # A header that leaves a few columns unnamed is still better than a row of numbers.
        named = [row for row in wide if row < best and 2 * len(filled[row] & used) > len(used) and not values[row]]
        dated = [row for row in wide if row < best and len(values[row]) > 1 and _is_heading(rows[row][1:])]
        best = max(named + dated, default=best)
    if _is_data(rows[best], rows[best + 1 :], numeric):
        return best - 1, [""] * len(rows[best])
    best = _last_header_row(rows, best, numeric)
    return best, _names(rows, best)


def _merged_labels(row: _Row, names: list[str], repeated: list[int]) -> list[str]:
    """Carry each label of a row of merged cells on to the right, or over its whole block if each block has one."""
    cells = [" ".join(clean(cell).split()) for cell in [*row, *[""] * len(names)][: len(names)]]
    starts = [place for place in repeated if names[place] == names[repeated[0]]]
    blocks = [list(filter(None, cells[start:end])) for start, end in pairwise([*starts, len(names)])]
    if all(len(block) == 1 for block in blocks):
        cells[starts[0] :] = [""] * (len(names) - starts[0])
        for start, (label,) in zip(starts, blocks, strict=True):
            cells[start] = label
    for place in range(1, len(cells)):
        cells[place] = cells[place] or cells[place - 1]
    return cells


def _names(rows: Sequence[_Row], header: int) -> list[str]:
    """Return the columns' names. Repeated names are told apart by any merged cells above them."""
    names = [" ".join(clean(cell).split()) for cell in rows[header]]
    upper = rows[max(header - _MOST_HEADER_ROWS, 0) : header][::-1]
    if sum(times > 1 for times in Counter(filter(None, names)).values()) < 2:  # Only blocks of columns span a gap.
        upper = list(takewhile(any, upper))
    # A row that leaves a copy of a name without a label may be a stray part of a deep header, so it comes last.
    for unlabelled in ({""}, set()):
        for above in (row for row in upper if sum(map(bool, row)) > 1):
            times = Counter(filter(None, names))
            if not (repeated := [place for place, name in enumerate(names) if times[name] > 1]):
                return names
            groups = _merged_labels(above, names, repeated)
            labelled = {(names[place], groups[place]) for place in repeated if groups[place] not in unlabelled}
            if len(labelled) > len(dict(labelled)):
                for place, cell in enumerate(above[: len(names)]):
                    names[place] = names[place] or (cell and groups[place])
                for place in repeated:
                    names[place] = f"{groups[place]} {names[place]}".strip()
    return names


@dataclass
class Cells:
    """A table as trimmed text. If rows can be short, ``fields`` counts each row's cells before it was padded."""

    source: str
    title: list[str]
    names: list[str]
    columns: list[Any]
    lines: Any
    fields: Any = None
    separator: str = ""
    terminated: bool = True
    warnings: list[str] = field(default_factory=list)

    def row(self, position: int) -> list[str]:
        return [column[int(position)].as_py() for column in self.columns]


def _equal_to(column: Any, text: str) -> Any:
    return pc.equal(column, text).to_numpy(zero_copy_only=False)


def _is_note(cells: Cells, position: int) -> bool:
    """Tell whether a sparse row is prose, and not the start of a row of data."""
    row = [pair for pair in zip(cells.row(position), cells.columns, strict=True) if pair[0]]
    text, column = row[0]
    if is_value(text):  # It may be a footnote's number, or a mark followed by its meaning.
        is_prose = len(row) > 1 and len(text) < 4 and bool(re.match(r"[^\W\d]+\W+[^\W\d]", row[1][0]))
        return is_prose and not any(is_value(cell) for cell, _ in row[1:])
    if re.match(r"[<>]?\s*\d", text) and len(text) < _LONGEST_LABEL and not re.match(r"\d+[).:]\s+\D", text):
        return False
    earlier = pc.any(pc.starts_with(column.slice(0, position), text)).as_py()
    is_set_apart = position > 0 and not any(cells.row(position - 1))
    if is_set_apart and not any(is_value(cell) for cell, _ in row):
        return not earlier
    return not earlier and bool(re.search(r"[\s:]|^[\W_]|^((foot)?notes?|sources?|end)$", text, re.I))


def _footer_start(cells: Cells, rows: Any, sparse: Any) -> int:
    """Find the first note after the last row of data. Once the notes have begun, a row of any width is a note."""
    dense = rows[~sparse[rows]]
    sample = [cells.row(position) for position in dense[:: len(dense) // 20 + 1]]
    numeric = [at for at, each in enumerate(zip(*sample, strict=True)) if 2 * sum(map(is_value, each)) > len(each)]
    start = len(rows)
    for place in range(len(rows))[: -_LONGEST_FOOTER - 1 : -1]:
        row = cells.row(rows[place])
        where_numbers = [row[column] for column in numeric]
        has_numbers = 2 * sum(map(is_value, where_numbers)) > len(numeric)
        if not sparse[rows[place]] and (has_numbers or not numeric):
            break
        has_prose = any(len(cell) > _LONGEST_LABEL for cell in where_numbers)
        if (sparse[rows[place]] or has_prose) and _is_note(cells, rows[place]):
            start = place
        elif not sparse[rows[place]] and not has_prose and any(map(is_value, row[1:])):
            break
    return start


def _skipping(lines: Any) -> dict[str, str]:
    return {"skip": ",".join(f"{line}-{line}" for line in lines[:_LONGEST_FOOTER])}


def _check_row_lengths(cells: Cells, rows: Any, filled: list[Any]) -> None:
    long = rows[cells.fields[rows] > len(filled)]
    if long.size:
        raise InputError(
            f"{cells.source}, line {cells.lines[long[0]]}: the row has {cells.fields[long[0]]} cells, and the header "
            f"{len(filled)}. Put quotation marks round any cell that holds the separator, or delete the extra cells.",
            remedies=[_skipping(cells.lines[long]), {"skip": f"{cells.lines[long[0]]}-"}],
        )
    usual = [place for place, flags in enumerate(filled) if 2 * flags[rows].sum() >= len(rows) - 1 and flags.any()]
    short = rows[cells.fields[rows] <= max(usual, default=0)]
    # A short row may be a caption: one word or phrase that heads the rows below it.
    texts = {row: list(filter(None, cells.row(row))) for row in short[:_LONGEST_FOOTER] if row != rows[-1]}
    captions = [row for row, own in texts.items() if len(filled) > 2 and len(own) == 1 and own[0][0].isalpha()]
    if (short := np.setdiff1d(short, captions)).size:
        is_cut = short[0] == rows[-1] and not cells.terminated
        cure = "The file looks truncated: download or save it again" if is_cut else "Complete or delete that line"
        raise InputError(
            f"{cells.source}, line {cells.lines[short[0]]}: the row ends after {cells.fields[short[0]]} of "
            f"{max(usual) + 1} columns. {cure}.",
            remedies=[] if is_cut else [_skipping(cells.lines[short])],
        )


def _check_last_number(cells: Cells, rows: Any) -> None:
    """Refuse a file whose last cell has no line end and fewer decimals than all above it, since it was cut off."""
    *before, last = (cell.as_py() for cell in cells.columns[-1].take(rows[-40:]))
    decimals = {
        len(found[1]) if (found := re.search(r"\d[.,](\d+)$", cell)) else 0 for cell in before if is_number(cell)
    }
    is_fixed = len(decimals) == 1 and sum(map(is_number, before)) > 20 and any(cell.endswith("0") for cell in before)
    if is_fixed and is_number(last) and len(re.split("[.,]", last + ".")[1]) < decimals.pop():
        raise InputError(
            f"{cells.source}, line {cells.lines[rows[-1]]}: the file looks truncated, because it stops in the middle "
            f"of the number {last}. Download or save it again; or, if it is whole, add a line end."
        )


def trim(cells: Cells) -> list[str]:
    """Drop empty rows and columns, comments, repeats of the header and footnotes. Return the footnotes."""
    filled = [~_equal_to(column, "") for column in cells.columns]
    counts = np.sum(filled, axis=0, dtype=np.int32)
    keep = counts > 0
    named = [(column, name) for column, name in zip(cells.columns, cells.names, strict=True) if name]
    if any(not is_number(name) for _, name in named):
        keep &= ~np.logical_and.reduce([_equal_to(column, name) for column, name in named[:3] + named[-3:]])
    elif 1 < len(named) < len(filled):  # The header has years or ages, and nothing above the labels.
        keep &= ~np.logical_and.reduce([_equal_to(*pair) for pair in zip(cells.columns, cells.names, strict=True)])
    sparse: Any = (counts <= max(len(named) // 2, 1)) & (len(named) > 1)
    if cells.fields is not None:  # Prose splits into any number of cells.
        sparse |= cells.fields != len(filled)
    keep &= ~(sparse & pc.starts_with(cells.columns[0], "# ").to_numpy(zero_copy_only=False))
    rows = np.flatnonzero(keep)
    end = _footer_start(cells, rows, sparse)
    footer = [" ".join(filter(None, cells.row(position))) for position in rows[end:]]
    rows = rows[:end]
    if cells.fields is not None:
        _check_row_lengths(cells, rows, filled)
        if rows.size and not (cells.terminated or footer):
            _check_last_number(cells, rows)
    kept = [place for place, name in enumerate(cells.names) if name or filled[place][rows].any()]
    cells.names = [cells.names[place] or f"Unnamed: {place}" for place in kept]
    is_prefix = not rows.size or rows[-1] == len(rows) - 1
    columns = (cells.columns[place] for place in kept)
    cells.columns = [column.slice(0, len(rows)) if is_prefix else column.take(rows) for column in columns]
    cells.lines = cells.lines[rows]
    return footer
