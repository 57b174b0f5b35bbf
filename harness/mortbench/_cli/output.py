"""Printing results on standard output, or writing them to the file that --out names."""

import json
import os
import shutil
import sys
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mortbench._support.errors import InputError
from mortbench._support.messages import log
from mortbench._support.text_tables import plain_table, printable, to_csv

if TYPE_CHECKING:
    import pandas as pd

    from mortbench._results.leaderboard.text import Section

OutFile = Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Write the table to this file, as CSV.")]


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


def check_out(out: Path | None, *inputs: object) -> None:
    """Refuse, before any work, a file for the results that cannot be written or that the command reads."""
    from mortbench._support.files import check_writable

    if out is not None:
        check_writable(out, "--out")
        if out.is_file() and any(os.path.exists(str(each)) and out.samefile(str(each)) for each in inputs):  # noqa: PTH110
            raise InputError(f"{out} is read by this command, so it is not replaced. Choose another --out.")


def show_for_programs(texts: Iterable[str], out: Path | None) -> None:
    """Print texts in UTF-8, or write them to the file ``out``, which no shell can then garble."""
    from mortbench._support.files import atomic_path

    encoded = (text.encode() for text in texts)
    if out is None:
        sys.stdout.flush()
        sys.stdout.buffer.writelines(encoded)
        return
    with atomic_path(out) as draft, draft.open("wb") as file:
        file.writelines(encoded)
    log.info("wrote %s", out)


def show_csv(frame: "pd.DataFrame", out: Path | None = None) -> None:
    """Print or write a table for programs, at full precision."""
    show_for_programs([to_csv(frame)], out)


def show_json(frame: "pd.DataFrame", out: Path | None = None) -> None:
    """Print or write a list with one object for each row, and null for any number that is not finite."""
    known = frame.notna() & ~frame.isin([float("inf"), float("-inf")])
    rows = frame.astype(object).where(known, None).to_dict("records")
    show_for_programs([json.dumps(rows, indent=2, allow_nan=False) + "\n"], out)
