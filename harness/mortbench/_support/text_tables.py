"""Tables as text for a pipe or a terminal, and as Markdown, HTML and CSV. In each, users' labels stay text."""

import html
import math
import os
import re
import shutil
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, zip_longest
from typing import TYPE_CHECKING, TextIO

from rich.cells import cell_len, chop_cells

from mortbench._support.messages import as_keywords

if TYPE_CHECKING:
    import pandas as pd

Column = tuple[str, list[str], bool]
"""A column's name, its cells as text, and whether they are numbers."""

LONGEST_LINE = 120  # Longer lines of prose are hard to read, however wide the terminal is.
_MOST_DIGITS = 10
_NUMBER = re.compile(r"[*\s]*([-+]?([\d.]+(e[-+]\d+)?|inf)%?)?")
_ROOMY_TEXT = 36  # Spare columns are dropped to give a column of text this many letters.
_NARROWEST_TEXT = 12
# A spreadsheet runs a cell that starts like this. Leading apostrophes match too, so that escaping can be undone.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


def printable(text: str) -> str:
    """Replace control characters, which a terminal would act on, with question marks."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def format_numbers(values: Sequence[float], digits: int = 4) -> list[str]:
    """Give a whole column the decimals that show ``digits`` of its typical value, so that the points line up."""
    sizes = sorted(abs(value) for value in values if math.isfinite(value) and value)
    typical = sizes[(len(sizes) - 1) // 2] if sizes else 1.0
    decimals = max(digits - 1 - math.floor(math.log10(typical)), 1)
    largest = 10.0 ** min(7, _MOST_DIGITS - decimals) if decimals < 8 else 0.0
    return [
        "" if math.isnan(value) else f"{value:.{decimals}f}" if abs(value) < largest else f"{value:.3e}"
        for value in values
    ]


def text_columns(table: "pd.DataFrame") -> list[Column]:
    """Write out each column, with a blank for what is missing."""
    import pandas as pd

    found = []
    for name, column in table.items():
        if pd.api.types.is_float_dtype(column):
            cells = format_numbers(column.astype(float).tolist())
        elif pd.api.types.is_bool_dtype(column):
            cells = ["" if pd.isna(value) else "yes" if value else "no" for value in column]
        else:
            cells = ["" if pd.isna(value) else " ".join(printable(str(value)).split()) for value in column]
        is_number = pd.api.types.is_numeric_dtype(column) or (any(cells) and all(map(_NUMBER.fullmatch, cells)))
        found.append((" ".join(printable(str(name)).split()), cells, is_number))
    return found


def _pad(cell: str, width: int, is_number: bool) -> str:
    """Fill a cell up to the width: a number on its left, and text on its right."""
    gap = " " * (width - cell_len(cell))
    return gap + cell if is_number else cell + gap


def _padded(columns: Sequence[Column]) -> list[tuple[str, ...]]:
    """Return the header, a rule and the rows, with each column's cells equally wide."""
    padded = []
    for name, cells, is_number in columns:
        width = max(3, *map(cell_len, [name, *cells]))
        padded.append([_pad(cell, width, is_number) for cell in [name, "-" * width, *cells]])
    return list(zip(*padded, strict=True))


def plain_table(table: "pd.DataFrame") -> str:
    """Lay a table out for a pipe or a log. No cell is ever cut short or wrapped."""
    return "\n".join("  ".join(row).rstrip() for row in _padded(text_columns(table)))


def terminal_width(stream: TextIO | None = None) -> int | None:
    """Return the number of columns of the terminal, or None if the stream, by default standard output, is not one."""
    stream, columns = stream or sys.stdout, 0
    if not stream.isatty():
        return None
    with suppress(OSError):  # shutil asks only standard output, which may be piped while this stream is not.
        columns = os.get_terminal_size(stream.fileno()).columns
    return max(shutil.get_terminal_size((columns or 80, 24)).columns, 2 * _NARROWEST_TEXT)


def fold(text: str, width: int, indent: int = 0, after: str = " ", *, cut: bool = True) -> list[str]:
    """Break text into lines ``after`` one of these characters, and ``cut`` longer words. A wide letter counts twice."""
    if cell_len(text) <= width:
        return [text.rstrip()]
    lines = [""]
    words = re.split(rf"(?<=[{after}])(?! |\W(?: |$))", text)  # A lone mark stays with the word before it.
    pieces = (re.split("(?<=[-_,+])", word) if cut and cell_len(word.rstrip()) > width else [word] for word in words)
    for word in chain.from_iterable(pieces):
        if lines[-1].strip() and cell_len(lines[-1] + word.rstrip()) > width:
            lines.append(" " * indent)
        lines[-1] += word
        if cut and cell_len(lines[-1].rstrip()) > width:
            lines[-1:] = chop_cells(lines[-1], width)
    return [line.rstrip() for line in lines if line.strip()] or [""]


def _widths(columns: Sequence[Column], most: int) -> list[int]:
    """Measure the columns as they are if names and text are folded at ``most`` letters. Numbers are never folded."""
    widest = [(cell_len(name), max(map(cell_len, cells), default=0), is_number) for name, cells, is_number in columns]
    return [max(min(name, most), cell if is_number else min(cell, most), 1) for name, cell, is_number in widest]


def _fits(columns: Sequence[Column], most: int, width: int) -> bool:
    return sum(_widths(columns, most)) + 2 * (len(columns) - 1) <= width


def drop_to_fit(table: "pd.DataFrame", spare: Iterable[str], width: int) -> list[str]:
    """List those of the ``spare`` columns, taken in order, that must go for the table to fit the width."""
    columns = dict(zip(table.columns, text_columns(table), strict=True))
    dropped = []
    for name in spare:
        if not _fits(list(columns.values()), _ROOMY_TEXT, width):
            del columns[name]
            dropped.append(name)
    return dropped


def column_blocks(columns: Sequence[Column], width: int, most: int = _NARROWEST_TEXT) -> list[list[Column]]:
    """Split columns into tables that fit once text is folded at ``most`` letters. Each repeats the rows' labels."""
    first_text = next((at for at, (_, _, is_number) in enumerate(columns) if not is_number), 0)
    labels = list(columns[: first_text + 1])
    for column in columns[len(labels) :]:
        if column[2] or not _fits([*labels, column], most, width // 2):
            break
        labels.append(column)
    labels = labels if _fits(labels, most, width // 2) else []
    blocks = [labels.copy()]
    for column in columns[len(labels) :]:
        if len(blocks[-1]) > len(labels) and not _fits([*blocks[-1], column], most, width):
            blocks.append(labels.copy())
        blocks[-1].append(column)
    return blocks


def fitted_table(table: "pd.DataFrame", width: int, stressed: Collection[int] = ()) -> Iterator[tuple[str, str]]:
    """Yield the lines of a table that fits the width, each with its style for rich, and then a blank one.

    Nothing is cut off. Long text is folded within its column, and columns that still do not fit go in a further table.
    """
    styles = ["bold", "dim", *("bold cyan" if row in stressed else "" for row in range(len(table)))]
    for columns in column_blocks(text_columns(table), width):
        fitting = (most for most in range(width, _NARROWEST_TEXT, -1) if _fits(columns, most, width))
        widths, numbers = _widths(columns, next(fitting, _NARROWEST_TEXT)), [column[2] for column in columns]
        stacks = [[name, "─" * size, *cells] for (name, cells, _), size in zip(columns, widths, strict=True)]
        for style, *row in zip(styles, *stacks, strict=True):
            folded = [fold(cell, size, after=" ,:+") for cell, size in zip(row, widths, strict=True)]
            for parts in zip_longest(*folded, fillvalue=""):
                yield "  ".join(map(_pad, parts, widths, numbers)).rstrip(), style
        yield "", ""


def markdown_text(text: str) -> str:
    """Escape text so that Markdown shows it as it is, with no markup, HTML, link or mention."""
    escaped = re.sub(r"[\\`*\[\]|~$#]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.", r"\\\g<0>", " ".join(text.split()))
    return html.escape(printable(escaped), quote=False).replace("@", "@\N{WORD JOINER}")


def markdown_table(table: "pd.DataFrame") -> str:
    """Lay a table out in Markdown, with its numbers aligned on the right."""
    columns = [
        (markdown_text(name), [markdown_text(cell) for cell in cells], is_number)
        for name, cells, is_number in text_columns(table)
    ]
    header, rule, *rows = _padded(columns)
    aligned = tuple(dashes[:-1] + ":" if column[2] else dashes for dashes, column in zip(rule, columns, strict=True))
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, aligned, *rows])


def html_table(table: "pd.DataFrame", lines: Iterable[str] = (), stressed: Collection[int] = ()) -> str:
    """Lay a table out for Jupyter, with the ``stressed`` rows in bold and a paragraph below for each of ``lines``."""
    columns = text_columns(table)
    styles = [f'style="text-align: {"right" if is_number else "left"}"' for _, _, is_number in columns]

    def row(tag: str, cells: Iterable[str], is_bold: bool) -> str:
        tags = (f"<{tag} {style}>{_notebook_text(cell)}</{tag}>" for cell, style in zip(cells, styles, strict=True))
        return ('<tr style="font-weight: bold">' if is_bold else "<tr>") + "".join(tags) + "</tr>"

    header = row("th", [name for name, _, _ in columns], is_bold=False)
    rows = zip(*(cells for _, cells, _ in columns), strict=True)
    body = "".join(row("td", cells, at in stressed) for at, cells in enumerate(rows))
    paragraphs = "".join(f"<p>{_notebook_text(as_keywords(line))}</p>" for line in lines)
    return (f"<table><thead>{header}</thead><tbody>{body}</tbody></table>" if columns else "") + paragraphs


def _notebook_text(text: str) -> str:
    """Escape text for HTML. Each dollar sign gets its own element, so that Jupyter reads no mathematics between two."""
    return html.escape(text).replace("$", "<span>$</span>")


def as_text(label: object) -> object:
    """Put an apostrophe before a label that a spreadsheet would run. `from_text` takes it off again."""
    return f"'{label}" if isinstance(label, str) and _FORMULA.match(label) else label


def from_text(label: str) -> str:
    """Undo `as_text`."""
    return label[1:] if label.startswith("'") and _FORMULA.match(label) else label


def to_csv(table: "pd.DataFrame") -> str:
    """Write a table as CSV in which labels stay text: one that a spreadsheet would run gets an apostrophe.

    Args:
        table: Any table. Its index is left out.

    Returns:
        The text.
    """
    from pandas.api.types import is_numeric_dtype

    safe = table.copy(deep=False)
    for name in table.columns:
        if not is_numeric_dtype(table[name]):
            changed = {label: as_text(label) for label in table[name].dropna().unique() if as_text(label) != label}
            if changed:
                safe[name] = table[name].astype(object).replace(changed)
    return safe.rename(columns=lambda name: str(as_text(name))).to_csv(index=False, lineterminator="\n")
