"""Printing results on standard output, or writing them where --out and --figures say."""

import json
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mortbench._support.errors import InputError
from mortbench._support.messages import count, log
from mortbench._support.text_tables import (
    LONGEST_LINE,
    fitted_table,
    fold,
    plain_table,
    printable,
    terminal_width,
    to_csv,
)

if TYPE_CHECKING:
    import pandas as pd

    from mortbench._pictures.figures.files import Drawable
    from mortbench._results.leaderboard.text import Section

OutFile = Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Write the table to this file, as CSV.")]
FigureFolder = Annotated[Path | None, typer.Option("--figures", metavar="DIR", help="Also write figures here.")]


def show_text(text: str, indent: int = 0) -> None:
    """Print paragraphs. They are wrapped for a terminal, and each left on one line for a program."""
    lines = printable(text).split("\n")
    if width := terminal_width():
        lines = [part for line in lines for part in fold(line, min(width, LONGEST_LINE), indent)]
    print(*lines, sep="\n")


def show_table(frame: "pd.DataFrame") -> None:
    """Print a table for people, with a blank line after it."""
    if width := terminal_width():
        _show_lines(fitted_table(frame, width))
    else:
        print(plain_table(frame), end="\n\n")


def show_section(*sections: "Section") -> None:
    """Print titled tables with their verdicts and captions: fitted to a terminal, or in full for a program."""
    from mortbench._results.leaderboard.screen import terminal_lines

    if width := terminal_width():
        _show_lines(terminal_lines(sections, width))
        return
    for section in sections:
        table = plain_table(section.table) if section.table.columns.size else ""
        for text in filter(None, [section.title, table, "\n".join(section.verdict), "\n".join(section.lines)]):
            show_text(f"{text}\n")


def _show_lines(lines: Iterable[tuple[str, str]]) -> None:
    """Print lines that fit the terminal, each in its style. With NO_COLOR there are no styles, not even bold."""
    from rich.console import Console
    from rich.text import Text

    console = Console(color_system=None if os.environ.get("NO_COLOR") else "auto")
    console.print(Text("\n").join(Text(line, style) for line, style in lines), soft_wrap=True)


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


def check_figure_flags(folder: Path | None, figure_options: dict[str, Any]) -> None:
    """Refuse bad flags for figures before any model is fitted."""
    from mortbench._pictures.figures.files import check_folder, check_format

    if folder is not None:
        check_folder(folder)
        check_format(figure_options.get("figure_format", "png"))
    elif figure_options:
        raise InputError(f"--{next(iter(figure_options)).replace('_', '-')} applies to figures. Add --figures DIR.")


def write_figures(result: "Drawable", folder: Path | None, figure_options: dict[str, Any]) -> None:
    if folder is not None:
        written = result.save_figures(
            folder, figure_options.get("figure_format", "png"), ages=figure_options.get("figure_age")
        )
        log.info("wrote %s into %s", count(len(written), "figure"), folder)
