"""Tables as plain text, Markdown, HTML and CSV. In each, users' labels stay text and are never run as markup."""

import html
import math
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_SIGNIFICANT_DIGITS = 4
_MOST_DIGITS = 10
# A spreadsheet runs a cell that starts like this. Leading apostrophes match too, so that escaping can be undone.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


def printable(text: str) -> str:
    """Replace control characters, which a terminal would act on, with question marks."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def _format_numbers(values: list[float]) -> list[str]:
    """Give a whole column the decimals that suit its typical value, so that the points line up."""
    sizes = sorted(abs(value) for value in values if math.isfinite(value) and value)
    typical = sizes[(len(sizes) - 1) // 2] if sizes else 1.0
    decimals = max(_SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(typical)), 1)
    largest = 10.0 ** min(7, _MOST_DIGITS - decimals) if decimals < 8 else 0.0
    return [
        "" if math.isnan(value) else f"{value:.{decimals}f}" if abs(value) < largest else f"{value:.3e}"
        for value in values
    ]


def text_columns(table: "pd.DataFrame") -> list[tuple[str, list[str], bool]]:
    """Return each column's name, its cells as text (blank where missing), and whether it holds numbers."""
    import pandas as pd

    found = []
    for name, column in table.items():
        if pd.api.types.is_float_dtype(column):
            cells = _format_numbers(column.astype(float).tolist())
        elif pd.api.types.is_bool_dtype(column):
            cells = ["" if pd.isna(value) else "yes" if value else "no" for value in column]
        else:
            cells = ["" if pd.isna(value) else " ".join(printable(str(value)).split()) for value in column]
        found.append((printable(str(name)), cells, pd.api.types.is_numeric_dtype(column)))
    return found


def _padded(columns: list[tuple[str, list[str], bool]]) -> list[tuple[str, ...]]:
    """Return the header, a rule and the rows, with numbers padded on the left and text on the right."""
    from rich.cells import cell_len

    padded = []
    for name, cells, is_number in columns:
        width = max(3, *map(cell_len, [name, *cells]))
        gaps = [(cell, " " * (width - cell_len(cell))) for cell in [name, "-" * width, *cells]]
        padded.append([gap + cell if is_number else cell + gap for cell, gap in gaps])
    return list(zip(*padded, strict=True))


def plain_table(table: "pd.DataFrame") -> str:
    """Lay a table out for a terminal or a log. No cell is ever cut short or wrapped."""
    return "\n".join("  ".join(row).rstrip() for row in _padded(text_columns(table)))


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


def html_table(table: "pd.DataFrame", lines: Iterable[str] = ()) -> str:
    """Lay a table out for Jupyter, with a paragraph below it for each of the ``lines``."""
    columns = text_columns(table)
    header = "".join(f"<th>{html.escape(name)}</th>" for name, _, _ in columns)
    rows = zip(*(cells for _, cells, _ in columns), strict=True)
    body = "".join("<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    paragraphs = "".join(f"<p>{html.escape(line)}</p>" for line in lines)
    return f"<table><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table>{paragraphs}"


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
