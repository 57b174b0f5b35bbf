"""The tables and figures of a suite's steps, as the terminal shows them and as ``--out`` writes them.

Every run imports this module, so it is kept apart from the code that fits and forecasts.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import quote

import pandas as pd

from mortbench._demography.surface import Dataset
from mortbench._pictures.figures.files import Drawable, named_figures, save_figures
from mortbench._results.leaderboard.saving import STEPS_PAGE
from mortbench._results.leaderboard.text import Section
from mortbench._suites.suite_file import Step
from mortbench._support.errors import Failure, InputError
from mortbench._support.files import write_atomically
from mortbench._support.messages import count, log
from mortbench._support.text_tables import from_text, markdown_table, markdown_text, to_csv

_MOST_ROWS_SHOWN = 48
_LABELS = ("entry", "model", "population", "sex", "cause")


@dataclass(frozen=True)
class SideTables:
    """Tables that go with a leaderboard, each under the stem of its file's name."""

    sections: Mapping[str, Section]

    def shown(self) -> Iterator[Section]:
        """The sections as people are shown them, in which a long table gives way to the name of its file."""
        for stem, section in self.sections.items():
            if len(section.table) <= _MOST_ROWS_SHOWN:
                yield section
            else:
                where = f"{count(len(section.table), 'row')}: --out writes them to {stem}.csv."
                yield replace(section, table=section.table.iloc[:0], lines=[where, *section.lines])


@dataclass(frozen=True)
class StepResult(SideTables):
    """The tables of one step. Its figures are drawn from ``source`` only when they are saved."""

    step: Step
    datasets: Sequence[Dataset]
    source: Drawable


def _write_figures(result: StepResult, folder: Path) -> list[str]:
    """Save the step's figures, and return the names of those that could be drawn."""
    step = result.step
    try:
        figures = named_figures(result.source, step.figure_format, step.figure_age or None, step.figures)
        save_figures(((f"{step.stem}_{name}", figure) for name, figure in figures), folder)
    except (InputError, Failure) as error:  # The data may lack an age that was asked for.
        log.warning("[[%s]] %s lacks figures: %s", step.command, step.name, error)
    return sorted(path.name for path in folder.glob(f"{step.stem}_*.{step.figure_format}"))


def _page(results: Sequence[StepResult], folder: Path) -> str:
    """Save the figures, and return a Markdown page that shows them with the tables."""
    paragraphs = ["# Fits and forecasts"]
    for result in results:
        for number, section in enumerate(result.shown()):
            paragraphs.append(f"{'###' if number else '##'} {markdown_text(section.title)}")
            if not section.table.empty:
                paragraphs.append(markdown_table(section.table))
            paragraphs += map(markdown_text, section.lines)
        for name in _write_figures(result, folder) if result.step.figures else []:
            paragraphs.append(f"{'' if name.endswith('.pdf') else '!'}[{markdown_text(name)}]({quote(name)})")
    credits = {each.name: each.credit for result in results for each in result.datasets if each.credit}
    paragraphs += [markdown_text(f"Data ({name}): {credit}") for name, credit in credits.items()]
    return "\n\n".join(paragraphs) + "\n"


def write_steps(results: Sequence[SideTables], folder: Path) -> None:
    """Write each table as CSV. For a suite's steps, also write the figures and one page that shows it all."""
    texts = {f"{stem}.csv": to_csv(section.table) for result in results for stem, section in result.sections.items()}
    if steps := [result for result in results if isinstance(result, StepResult)]:
        texts[STEPS_PAGE] = _page(steps, folder)
    for name, text in texts.items():
        write_atomically(folder / name, text, durable=False)


def read_step_table(path: Path) -> pd.DataFrame:
    """Read back a table that `write_steps` wrote."""
    try:
        table = pd.read_csv(path, converters=dict.fromkeys(_LABELS, from_text))
    except (OSError, ValueError):
        raise InputError(f"{path} is damaged. Run the suite again with --out.") from None
    return table.rename(columns=from_text)
