"""Printing results on standard output, or writing them where --out and --figures say."""

import json
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mortbench._support import text_tables
from mortbench._support.errors import InputError
from mortbench._support.messages import count, log
from mortbench._support.text_tables import terminal_width

if TYPE_CHECKING:
    import pandas as pd

    from mortbench._pictures.figures.files import Drawable
    from mortbench._results.leaderboard.text import Section


def show_text(text: str, indent: int = 0) -> None:
    """Print paragraphs. They are wrapped for a terminal, and each left on one line for a program."""
    lines = text_tables.printable(text).split("\n")
    if width := terminal_width():
        width = min(width, text_tables.LONGEST_LINE)
        lines = [part for line in lines for part in text_tables.fold(line, width, indent)]
    print(*lines, sep="\n")


def show_table(frame: "pd.DataFrame") -> None:
    """Print a table for people, with a blank line after it."""
    if width := terminal_width():
        _show_lines(text_tables.fitted_table(frame, width))
    else:
        print(text_tables.plain_table(frame), end="\n\n")


def show_section(*sections: "Section") -> None:
    """Print titled tables with their verdicts and captions: fitted to a terminal, or in full for a program."""
    from mortbench._results.leaderboard.screen import terminal_lines

    if width := terminal_width():
        _show_lines(terminal_lines(sections, width))
        return
    for section in sections:
        table = text_tables.plain_table(section.table) if section.table.columns.size else ""
        for text in filter(None, [section.title, table, "\n".join(section.verdict), "\n".join(section.lines)]):
            show_text(f"{text}\n")


def _show_lines(lines: Iterable[tuple[str, str]]) -> None:
    """Print lines that fit the terminal, each in its style. With NO_COLOR there are no styles, not even bold."""
    from rich.console import Console
    from rich.text import Text

    console = Console(color_system=None if os.environ.get("NO_COLOR") else "auto")
    console.print(Text("\n").join(Text(line, style) for line, style in lines), soft_wrap=True)


def check_out(out: Path | None, *inputs: object, flag: str = "--out") -> None:
    """Refuse, before any work, a file for the results that cannot be written or that the command reads."""
    from mortbench._support.files import check_writable

    if out is not None:
        check_writable(out, flag)
        paths = (os.path.expanduser(str(each)) for each in inputs)  # noqa: PTH111
        if out.is_file() and any(os.path.exists(path) and out.samefile(path) for path in paths):  # noqa: PTH110
            raise InputError(f"{out} is read by this command, so it is not replaced. Choose another {flag}.")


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


def show_data(frame: "pd.DataFrame", out: Path | None = None, *, as_json: bool = False) -> None:
    """Print or write a table at full precision: as CSV, or as JSON with null for any number that is not finite."""
    if not as_json:
        show_for_programs([text_tables.to_csv(frame)], out)
        return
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
        file_format, ages = figure_options.get("figure_format", "png"), figure_options.get("figure_age")
        written = result.save_figures(folder, file_format, ages=ages)
        log.info("wrote %s into %s", count(len(written), "figure"), folder)
