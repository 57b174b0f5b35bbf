"""The results of a backtest, as Python users hold them."""

from collections.abc import Sequence
from copy import deepcopy
from functools import partial, reduce
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, get_args

import pandas as pd

from mortbench._commands.forecast.step_files import SideTables, read_step_table, write_steps
from mortbench._commands.run.against import is_folder_of, join_stored, open_boards
from mortbench._pictures.figures.files import Drawable, named_figures, save_figures
from mortbench._ranking.comparison import Comparison
from mortbench._ranking.verdicts import readable
from mortbench._results.leaderboard import saving, screen
from mortbench._results.leaderboard.entrants import rejections
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.leaderboard.text import Section, caption, sections, verdict_lines
from mortbench._results.store.manifest import check_destination
from mortbench._results.store.reader import FORECASTS, OBSERVED
from mortbench._suites.keywords import Across, ImageFormat, ReopenKeywords, with_settings
from mortbench._support.errors import InputError, unknown
from mortbench._support.messages import Progress, log
from mortbench._support.text_tables import plain_table, terminal_width

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """A backtest's stored forecasts, with the scores and ranks that follow. Made by `run` or `Results.open`."""

    def __init__(self, standings: Standings, steps: Sequence[SideTables] = ()) -> None:
        self._standings, self._steps = standings, steps

    @classmethod
    @with_settings
    def open(cls, folder: str | PathLike[str], **settings: Unpack[ReopenKeywords]) -> "Results":
        """Open stored results. No model runs, unless ``against`` names a board whose data differ.

        Args:
            folder: What ``out`` wrote. The settings replace those of its run.

        Returns:
            The `Results`.
        """
        boards = open_boards(settings.pop("against", None))
        standings = reduce(join_stored, boards, saving.open_standings(Path(folder).expanduser(), settings))
        standings.check_named_entries()
        return cls(standings)

    @property
    def leaderboard(self) -> pd.DataFrame:
        """A row an entry, best first.

        The columns are ``entry, rank, dm_rank``, one a metric, ``cells, failed, contender, behind, behind_low,
        behind_high``, and ``flag`` if an entry has one.
        """
        return self._standings.board.table.copy()

    @property
    def caption(self) -> str:
        """Who leads and who else could be the best, what was scored, and why an entry has no rank."""
        rejected = (f"Not ranked: {name}, rejected: {why}." for name, why in rejections(self._standings).items())
        return "\n".join([*verdict_lines(self._standings), *caption(self._standings), *rejected])

    @property
    def scores(self) -> pd.DataFrame:
        """A row a cell: ``entry, dataset, population, sex, cause, origin, status``, and a column a metric."""
        return self._standings.scores.copy()

    @property
    def failures(self) -> pd.DataFrame:
        """A row for each failed or skipped cell: its keys, ``status`` and ``reason``."""
        return self._standings.problems.copy()

    @property
    def forecasts(self) -> pd.DataFrame:
        """A row for each forecast rate: a cell's keys with ``year, horizon, age, rate``."""
        return self._standings.store.table(FORECASTS)

    @property
    def observed(self) -> pd.DataFrame:
        """A row for each observed rate, training years included."""
        return self._standings.store.table(OBSERVED)

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that the run used, with nothing left open."""
        return deepcopy(self._standings.store.manifest.settings)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables of the suite's fits and forecasts, and a contest's ``revisions``, by their files' stems."""
        store = self._standings.store
        stored = (store.folder / name for name in saving.step_files(store) if name.endswith(".csv"))
        fresh = {stem: section.table.copy() for step in self._steps for stem, section in step.sections.items()}
        return fresh or {path.stem: read_step_table(path) for path in stored}

    def by(self, group: str, *more: str) -> pd.DataFrame:
        """Break the leaderboard down.

        Args:
            group: dataset, population, sex, cause, horizon, age, origin or year.
            more: Further groups, for a board on each combination.

        Returns:
            The boards one below the other, with their labels in front.
        """
        return self._standings.by(list(dict.fromkeys((group, *more))))

    def losses(self, across: Across | None = None) -> pd.DataFrame:
        """The sample behind the tests.

        Args:
            across: origins, populations, years or ages. By default the run's, else origins or one holdout's years.

        Returns:
            A row a period or population, and a column a ranked entry.
        """
        if across not in (None, *get_args(Across)):
            raise InputError(unknown("sample", str(across), get_args(Across)))
        return self._standings.board_across(across or self._standings.rules.usual_across).sample.losses.copy()

    def compare(self) -> Comparison:
        """The overall test, the model confidence set and the pairwise tests of the ranked entries."""
        return deepcopy(self._standings.comparison)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the files of ``--out``, the report among them.

        Args:
            folder: A new folder, or one with earlier results to replace.
        """
        save_with_report(self._standings, Path(folder).expanduser(), steps=self._steps)

    def figures(self, folder: str | PathLike[str] | None = None, format: ImageFormat = "png") -> dict[str, "Figure"]:
        """Draw the report's charts as figures for a paper.

        Args:
            folder: Also write them into this folder.
            format: png, svg or pdf.

        Returns:
            The matplotlib figures, by names such as ``behind``, ``grid`` and ``horizon``.
        """
        drawn = dict(named_figures(figures_of(self), format))
        if folder is not None:
            save_figures(drawn.items(), folder)
        return {Path(name).stem: figure for name, figure in drawn.items()}

    def __repr__(self) -> str:
        if width := terminal_width():
            shown = list(sections(self._standings, "screen"))
            return "\n".join(line for line, _ in screen.terminal_lines(shown, width)).rstrip()
        return f"{plain_table(readable(self.leaderboard))}\n\n{self.caption}"

    def _repr_html_(self) -> str:
        return screen.notebook_html(list(sections(self._standings, "screen")))


def save_with_report(
    standings: Standings, folder: Path, lead: Sequence[Section] = (), steps: Sequence[SideTables] = ()
) -> None:
    """Write the files of ``--out``. The report opens with ``lead``: what a gate or a contest has to say."""
    from mortbench._pictures import paper
    from mortbench._pictures.report import report_page

    check_destination(folder, ())
    with Progress(None, "writing the results"):
        pages = {saving.REPORT: report_page(standings, lead)}
        for name, text_of in {"leaderboard.tex": paper.latex_tables, "references.bib": paper.references}.items():
            try:
                check_destination(folder, [name])
            except InputError:  # A paper's folder may well have its own file of this name.
                log.warning("%s is not mortbench's, so it is left alone", folder / name)
            else:
                pages[name] = text_of(standings)
        saving.save(standings, folder, pages, partial(write_steps, steps))


def figures_of(results: Results) -> Drawable:
    """The report's figures, not yet drawn."""
    from mortbench._pictures.figures.report import ReportFigures
    from mortbench._pictures.report import every_section

    return ReportFigures(every_section(results._standings))


def standings_of(results: Results) -> Standings:
    """The standings behind the results, for the engine's commands. They are no part of the public API."""
    return results._standings


def step_sections(results: Results) -> list[Section]:
    """What the terminal shows of the fits and forecasts."""
    return [section for step in results._steps for section in step.shown()]


@with_settings
def report(
    folder: str | PathLike[str], *, out: str | PathLike[str] | None = None, **settings: Unpack[ReopenKeywords]
) -> Results:
    """Draw the leaderboard and the report again from stored results.

    Args:
        folder: What ``out`` wrote. The settings replace those of its run.
        out: Write here, instead of in place.

    Returns:
        The `Results`, scored again.
    """
    boards = open_boards(settings.get("against"))
    if out is not None and any(is_folder_of(board, out) for board in boards):
        # The results are added to that board, which keeps its own settings and files.
        settings["against"] = [folder, *(board.folder for board in boards if not is_folder_of(board, out))]
        folder = out
    results = Results.open(folder, **settings)
    results.save(folder if out is None else out)
    return results
