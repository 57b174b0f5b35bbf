"""Results as a terminal or a notebook shows them: a board has few columns, and marks in place of words.

Pipes and files get the full tables, whose columns programs rely on.
"""

import html
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from mortbench._results.leaderboard.text import CONTENDER, RANK, Section, gap_texts, marked_ranks
from mortbench._support.messages import listed
from mortbench._support.text_tables import (
    LONGEST_LINE,
    drop_to_fit,
    fitted_table,
    fold,
    format_numbers,
    html_table,
    printable,
)

FLAGGED, HINDSIGHT = "!", "†"
_ALWAYS_SHOWN = ("mape", "rmse", "le_error")
_IN_MARKS = {"flag": FLAGGED, "hindsight": HINDSIGHT}


def _marked(table: pd.DataFrame) -> dict[str, "pd.Series[bool]"]:
    """Say which rows get each mark that is in use. A user's metric may have the name of a mark's column."""
    columns = {mark: table[name] for name, mark in _IN_MARKS.items() if name in table}
    return {mark: column.notna() for mark, column in columns.items() if column.dtype.kind != "f" and column.count()}


def marked_names(table: pd.DataFrame) -> "pd.Series[str]":
    """Return a board's entries, each followed by its marks."""
    names = table["entry"].astype(str)
    for mark, rows in _marked(table).items():
        names = names.mask(rows, names + f" {mark}")
    return names


def short_board(table: pd.DataFrame, rank_by: str, focus: str = "") -> pd.DataFrame:
    """Put what decides the ranks first, with fewer digits for the rest, and leave out columns that say nothing."""
    names = marked_names(table) + (table["entry"] == focus).map({True: " <", False: ""})
    short: dict[str, Any] = {RANK: marked_ranks(table), "entry": names}
    first = [name for name in (rank_by, "behind", "interval", "dm_rank", *_ALWAYS_SHOWN) if name in table]
    for name in dict.fromkeys([*first, *table.columns]):
        column = table[name]
        if not column.count() or (name == "failed" and not column.any()):
            continue
        if name == "behind" and name != rank_by:
            short[name] = gap_texts(column)
        elif column.dtype.kind == "f":
            short[name] = format_numbers(column.tolist(), 4 if name == rank_by else 3)
        elif name not in ("entry", "rank", "cells", "contender", *_IN_MARKS):
            short[name] = column
    return pd.DataFrame({name: cells for name, cells in short.items() if name == RANK or set(cells) != {""}})


def marks_legend(table: pd.DataFrame) -> dict[str, str]:
    """Explain each mark that `short_board` gives this table."""
    marked = _marked(table)
    legend = {CONTENDER: "could be the best"} if any(CONTENDER in rank for rank in marked_ranks(table)) else {}
    if FLAGGED in marked:
        flags = (re.sub(r"^(about )?[\d,]+ ", "", flag) for cell in table["flag"].dropna() for flag in cell.split("; "))
        legend[FLAGGED] = " or ".join(dict.fromkeys(flags))
    return legend | ({HINDSIGHT: "has hindsight"} if HINDSIGHT in marked else {})


def _shown(section: Section, width: int | None, is_first: bool) -> tuple[pd.DataFrame, list[str]]:
    """Return the table to show, and the lines that go under it. Only the first board explains its marks."""
    if not section.rank_by:
        return section.table, list(section.lines)
    table, dropped = short_board(section.table, section.rank_by, section.focus), []
    if width is not None:
        kept = (RANK, "entry", section.rank_by, "behind", "dm_rank", "failed", *_ALWAYS_SHOWN)
        spare = sorted((name for name in table.columns[::-1] if name not in kept), key=lambda name: name != "interval")
        dropped = drop_to_fit(table, spare, width)
    legend = ["; ".join(f"{mark} {text}" for mark, text in marks_legend(section.table).items())]
    if hidden := [name for name in reversed(dropped) if name != "interval"]:
        legend.append(f"(no room for {listed(hidden)})")
    line = " ".join(legend).strip()
    return table.drop(columns=dropped), [line, *section.lines] if line and is_first else list(section.lines)


def _contender_rows(table: pd.DataFrame) -> list[int]:
    return [row for row, rank in enumerate(table.get(RANK, ())) if CONTENDER in str(rank)]


def terminal_lines(sections: Sequence[Section], width: int) -> list[tuple[str, str]]:
    """Lay sections out as lines, each with its style for rich. Verdicts come last, where the eye lands."""

    def paragraphs(texts: Sequence[str], style: str = "") -> Iterator[tuple[str, str]]:
        for text in printable("\n".join(texts)).splitlines():
            yield from ((line, style) for line in fold(text, min(width, LONGEST_LINE)))

    lines: list[tuple[str, str]] = []
    for number, section in enumerate(sections):
        table, caption = _shown(section, width, number == 0)
        lines += [*paragraphs([section.title], "bold"), ("", "")] if section.title else []
        lines += fitted_table(table, width, _contender_rows(table)) if table.columns.size else []
        lines += [*paragraphs(caption, "dim" if section.rank_by else ""), ("", "")] if caption else []
    for section in sections:
        for number, text in enumerate(section.verdict):
            lines += [*paragraphs([text], "" if number else "bold"), ("", "")]
    return lines


def notebook_html(sections: Sequence[Section]) -> str:
    """Lay sections out for Jupyter. A verdict comes first, because a cell's output is read from the top."""
    parts, no_table = [], pd.DataFrame()
    for number, section in enumerate(sections):
        table, caption = _shown(section, None, number == 0)
        parts.append(f"<h4>{html.escape(section.title)}</h4>" if section.title else "")
        parts.append(f'<div style="font-weight: bold">{html_table(no_table, section.verdict[:1])}</div>')
        parts += [html_table(no_table, section.verdict[1:]), html_table(table, caption, _contender_rows(table))]
    return "".join(parts)
