"""The files for a paper: ``leaderboard.tex`` and ``references.bib``. In both, users' labels stay text."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from itertools import count

import numpy as np
import pandas as pd

from mortbench._pictures.html import template_text
from mortbench._plugins.citations import bibtex_entries, cited_by
from mortbench._ranking.verdicts import readable
from mortbench._results.leaderboard import screen
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.leaderboard.text import CONTENDER, grid_table, scope
from mortbench._support.messages import listed
from mortbench._support.text_tables import Column, column_blocks, fold, printable, text_columns

# These limits keep a table within a page of LaTeX's article class.
_MOST_LINES = 42
_MOST_LETTERS = 110
_MOST_COLUMNS_IN_LARGER_TYPE = 9
_LONGEST_NAME = 26
_COMMANDS = {
    "\\": "textbackslash", "{": "textbraceleft", "}": "textbraceright", "~": "textasciitilde", "^": "textasciicircum",
    "<": "textless", ">": "textgreater", "|": "textbar", "`": "textasciigrave", "†": "dag",
}  # fmt: skip
_ESCAPES = {letter: f"\\{name}{{}}" for letter, name in _COMMANDS.items()} | {each: f"\\{each}" for each in "#$%&_"}
_ESCAPES |= {'"': r"\texttt{\char34}", "@": "{@}"}


def _latex_letter(letter: str) -> str:
    """Escape a letter. One that pdfLaTeX lacks shows there as its code, and as itself in XeLaTeX and LuaLaTeX."""
    parts = unicodedata.normalize("NFD", letter)
    is_latin = letter < "\u0180" and parts[0].isascii() and "\N{COMBINING OGONEK}" not in parts
    if letter in _ESCAPES or is_latin or letter in "ßæÆøØłŁœŒ\N{EN DASH}\N{RIGHT SINGLE QUOTATION MARK}":
        return _ESCAPES.get(letter, letter)
    return rf"\ifdefined\Umathcode {letter}\else[U+{ord(letter):04X}]\fi{{}}"


def latex_text(text: str) -> str:
    """Escape text so that LaTeX and BibTeX show it as it is."""
    letters = unicodedata.normalize("NFC", " ".join(printable(text).split()))
    return re.sub("-(?=-)", "-{}", "".join(map(_latex_letter, letters)))


def _latex_lines(name: str) -> list[str]:
    """Fold a name, more tightly if some of its letters may show as their codes."""
    width = _LONGEST_NAME // 2 if "[U+" in latex_text(name) else _LONGEST_NAME
    return list(map(latex_text, fold(name, width, after=" ,:+")))


def _latex_cell(text: str, *, is_number: bool = False) -> str:
    """Set a number with a true minus sign and power of ten, and a long name on several lines."""
    if is_number:
        return re.sub(r"e\+?(-?)0*(\d+)", r"$\\times10^{\1\2}$", re.sub(r"(?<![\w.])-", "$-$", latex_text(text)))
    lines = _latex_lines(text)
    return lines[0] if len(lines) == 1 else r"\begin{tabular}[t]{@{}l@{}}" + r"\\{}".join(lines) + r"\end{tabular}"


def _tabular(columns: list[Column]) -> Iterator[str]:
    """Set columns with booktabs' rules. A contender's name is bold, and an empty row becomes a rule."""
    numbers = [is_number or name == "interval" for name, _, is_number in columns]
    yield r"\begin{tabular}{@{}" + "".join("r" if is_number else "l" for is_number in numbers) + r"@{}}\toprule"
    yield " & ".join(_latex_cell(name) for name, _, _ in columns) + r" \\ \midrule"
    for row in zip(*(cells for _, cells, _ in columns), strict=True):
        cells = [_latex_cell(cell, is_number=is_number) for cell, is_number in zip(row, numbers, strict=True)]
        if row[0].startswith(CONTENDER):
            cells[:2] = [rf"\textbf{{{cell}}}" for cell in cells[:2]]
        yield " & ".join(cells) + r" \\" if any(row) else r"\midrule"
    yield r"\bottomrule\end{tabular}%"


def _floats(table: pd.DataFrame, caption: str, label: str) -> Iterator[str]:
    """Set a table as one float, or as several if it has too many rows or columns for a page."""
    heading = rf"\caption{{{latex_text(caption)}}}\label{{{label}}}"
    lines_so_far = np.cumsum([len(_latex_lines(name)) for name in table.iloc[:, 1]])
    for _, page in table.groupby((lines_so_far - 1) // _MOST_LINES):
        for columns in column_blocks(text_columns(page), _MOST_LETTERS, _LONGEST_NAME):
            size = "scriptsize" if len(columns) > _MOST_COLUMNS_IN_LARGER_TYPE else "footnotesize"
            yield from ("", r"\begin{table}[htbp]", heading, rf"\medskip\{size}\setlength{{\tabcolsep}}{{3pt}}")
            # The box centres a table even if it is a little wider than the text.
            yield from (r"\makebox[\linewidth]{%", *_tabular(columns), "}", r"\end{table}")
            heading = rf"\caption{{Table~\ref{{{label}}}, continued.}}"


def latex_tables(standings: Standings) -> str:
    """Return the text of ``leaderboard.tex``: the board, and any grid of models by forecasters."""
    board, rank_by, title = standings.board, standings.rules.rank_by, standings.settings.title
    table = readable(board.table)
    caption = [f"{title.rstrip('.') or 'Leaderboard'}, ranked by {rank_by}.", scope(standings)]
    caption += [board.verdict.legend()] if len(board.ranked) > 1 else []
    caption += [f"({mark}) {text}." for mark, text in screen.marks_legend(table).items()]
    lines = [r"% Read this in with \input, after \usepackage{booktabs}."]
    lines += _floats(screen.short_board(table, rank_by), " ".join(caption), "tab:leaderboard")
    if grid := standings.grid:
        about = f"Mean {rank_by} of each model with each forecaster. {grid.sentence}"
        lines += _floats(grid_table(grid, rank_by), about, "tab:grid")
    return "\n".join(lines) + "\n"


def _misc_entry(name: str, text: str) -> str:
    """Make a BibTeX entry of plain text, such as a dataset's credit, whose first sentence says whose work it is."""
    author, _, rest = re.sub(r"(?<=\w\w)[.;] ", "\n", " ".join(text.split()), count=1).partition("\n")
    key = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-") or "source"
    fields = f"author = {{{{{latex_text(author.rstrip('.'))}}}}},\n  howpublished = {{{latex_text(rest.rstrip('.'))}}}"
    return f"@misc{{{key},\n  {fields}\n}}"


def _tests_used(standings: Standings) -> Iterator[str]:
    """Name the figures in these results that rest on a published method, as ``tests.bib`` names them."""
    sample = standings.board.sample
    if len(standings.board.ranked) > 1:
        yield from ("dm_rank", "pvalue_holm") if not sample.why_no_test else ()
        yield from ("interval",) if sample.is_reliable else ("Sc",) if sample.indicative else ()
        if standings.settings.compare and standings.comparison.table["in_mcs"].notna().any():
            yield "in_mcs"


def references(standings: Standings) -> str:
    """Return the text of ``references.bib``, which has each source once, under a comment on what it is cited for."""
    manifest, tests = standings.store.manifest, template_text("tests.bib")
    cited = [(entry.name, text) for entry in manifest.entries for text in entry.cite]
    cited += [(name, text) for name, texts in manifest.cite.items() for text in texts]
    cited += [(name, text) for name in _tests_used(standings) for text in cited_by(name, tests)]
    cited += [
        (f"the data {each.name}", _misc_entry(f"data {each.name}", each.credit))
        for each in manifest.datasets
        if each.credit
    ]
    users: dict[str, list[str]] = defaultdict(list)
    for name, text in cited:
        for entry in bibtex_entries(text) or [_misc_entry(name, text)]:
            users[entry].append(name)
    parts, keys = [], set()
    for entry, names in users.items():
        head, _, fields = entry.partition(",")
        kind, _, own = head.partition("{")
        # Two plugins may give one key to different works, and BibTeX would then drop the second.
        key = next(key for number in count(1) if (key := own.strip() + f"-{number}" * (number > 1)).lower() not in keys)
        keys.add(key.lower())
        # BibTeX starts an entry at any at sign, even in a comment.
        comment = " ".join(printable(listed(dict.fromkeys(names))).replace("@", " at ").split())
        parts.append(f"% For {comment}.\n{kind}{{{key},{fields}\n")
    return "\n".join(["% The sources of this run's models, metrics, tests and data.\n", *parts])
