"""`mortbench run`, `report` and `cache`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mortbench._cli import flags
from mortbench._cli.output import show_section, show_text
from mortbench._core.errors import Failure
from mortbench._core.messages import count, log
from mortbench._suites import keywords

if TYPE_CHECKING:
    from mortbench._commands.run.results import Results

Suite = Annotated[Path | None, typer.Argument(help="A suite's TOML file or its folder.", show_default=False)]


def show_results(results: "Results") -> None:
    """The leaderboard with its caption, and whatever else the settings ask for."""
    from mortbench._commands.run.results import standings_of, step_sections
    from mortbench._results.leaderboard.text import sections

    for section in (*sections(standings_of(results), brief=True), *step_sections(results)):
        show_section(section)


@flags.taking(settings=keywords.RunKeywords)
def run(suite: Suite = None, *, settings: dict[str, Any]) -> None:
    """Backtest and rank. With no suite, the bundled one; flags replace the suite's values."""
    from mortbench._commands.run import run as backtest
    from mortbench._commands.run.results import standings_of

    results = backtest.run(suite, **settings)
    show_results(results)
    if (out := standings_of(results).settings.out) is not None:
        log.info("wrote %s", Path(out) / "report.html")
    if not results.leaderboard["cells"].any():
        raise Failure("no cell succeeded.")


@flags.taking(settings=keywords.ReopenKeywords, where=keywords.OutKeywords)
def report(
    folder: Annotated[Path, typer.Argument(help="A folder that run --out wrote.")],
    *,
    settings: dict[str, Any],
    where: dict[str, Any],
) -> None:
    """Draw the leaderboard and the report again from stored results."""
    from mortbench._commands.run import results

    show_results(results.report(folder, **where, **settings))
    log.info("wrote %s", Path(where.get("out", folder)) / "report.html")


def cache(clear: Annotated[bool, typer.Option("--clear", help="Empty the cache.")] = False) -> None:
    """Say what the cache holds, or empty it."""
    from mortbench._execution.running import cache as finished_cells

    status = finished_cells.cache(clear=clear)
    size = f"{status.megabytes:.1f} of {status.limit_megabytes:g} MB"
    show_text(f"{status.folder}: {count(status.items, 'item')}, {size}")
