"""Printing results on standard output."""

import json
import os
import shutil
import sys
import textwrap
from typing import TYPE_CHECKING

import typer

from mortbench._support.text_tables import plain_table, printable, to_csv

if TYPE_CHECKING:
    import pandas as pd

    from mortbench._results.leaderboard.text import Section


def show_text(text: str, indent: int = 0, *, bold: bool = False) -> None:
    """Print a paragraph. It is wrapped for a terminal, and left plain and on one line for a program."""
    if sys.stdout.isatty():
        width = min(shutil.get_terminal_size().columns, 120)
        wrapper = textwrap.TextWrapper(width, subsequent_indent=" " * indent, break_on_hyphens=False)
        text = "\n".join(map(wrapper.fill, text.split("\n")))
    if bold and sys.stdout.isatty() and not os.environ.get("NO_COLOR"):
        typer.secho(printable(text), bold=True)
    else:
        print(printable(text))


def show_table(frame: "pd.DataFrame", title: str | None = None) -> None:
    """Print a table for people, with a blank line after it."""
    if title:
        show_text(f"{title}\n")
    print(plain_table(frame), end="\n\n")


def show_section(section: "Section") -> None:
    """Print a titled table, followed by its verdict in bold and by its caption."""
    if section.table.empty and section.lines:
        show_text(f"{section.title}\n")
    else:
        show_table(section.table, section.title)
    if section.verdict:
        show_text("\n".join(section.verdict), bold=True)
        print()
    if section.lines:
        show_text("\n".join(section.lines) + "\n")


def show_csv(frame: "pd.DataFrame") -> None:
    """Print a table for programs, at full precision and in UTF-8."""
    sys.stdout.flush()
    sys.stdout.buffer.write(to_csv(frame).encode())


def show_json(frame: "pd.DataFrame") -> None:
    """Print a list with one object for each row, and null for any number that is not finite."""
    known = frame.notna() & ~frame.isin([float("inf"), float("-inf")])
    print(json.dumps(frame.astype(object).where(known, None).to_dict("records"), indent=2, allow_nan=False))
