"""The commands that backtest and rank: `run`, `report`, `cache`, `check` and `compare`."""

from collections import defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import mortbench as mb
from mortbench._cli import flags, output
from mortbench._suites import keywords
from mortbench._support.errors import Failure, InputError
from mortbench._support.messages import count, log
from mortbench._support.text_tables import terminal_width


def show_results(results: "mb.Results") -> None:
    """Print the leaderboard with its caption, and whatever else the settings ask for."""
    from mortbench._commands.run.results import standings_of, step_sections
    from mortbench._results.leaderboard.text import sections

    board = sections(standings_of(results), "screen" if terminal_width() else "pipe")
    output.show_section(*board, *step_sections(results))


@flags.taking(settings=keywords.BacktestKeywords)
def run(suite: flags.Suite = None, *, settings: dict[str, Any]) -> None:
    """Backtest and rank. With no suite, the bundled one; flags replace the suite's values."""
    from mortbench._commands.run.results import standings_of

    results = mb.run(suite, **settings)
    show_results(results)
    if (out := standings_of(results).settings.out) is not None:
        log.info("wrote %s", Path(out) / "report.html")
    cells = results.leaderboard.set_index("entry")["cells"]
    run_here = standings_of(results).newcomers or cells.index  # A joined board's cells were not run.
    if not cells[run_here].any():
        first = results.failures[results.failures["entry"].isin(run_here)].iloc[0]
        raise Failure(f"no cell succeeded. {first['entry']} {first['status']}: {first['reason']}")


@flags.taking(
    settings=keywords.ReopenKeywords, where=keywords.OutKeywords, figure_options=keywords.FigureFormatKeywords
)
def report(
    folder: Annotated[Path, typer.Argument(help="A folder that run --out wrote.")],
    figures: flags.FigureFolder = None,
    *,
    settings: dict[str, Any],
    where: dict[str, Any],
    figure_options: dict[str, Any],
) -> None:
    """Draw the leaderboard and the report again from stored results."""
    from mortbench._commands.run import results

    output.check_figure_flags(figures, figure_options)
    found = results.report(folder, **where, **settings)
    if figures is not None:
        output.write_figures(results.figures_of(found), figures, figure_options)
    show_results(found)
    log.info("wrote %s", Path(where.get("out", folder)) / "report.html")


def cache(clear: Annotated[bool, typer.Option("--clear", help="Empty the cache.")] = False) -> None:
    """Say what the cache holds, or empty it."""
    status = mb.cache(clear=clear)
    size = f"{status.megabytes:.1f} of {status.limit_megabytes:g} MB"
    output.show_text(f"{status.folder}: {count(status.items, 'item')}, {size}")


def _tolerance_keywords(texts: list[str]) -> dict[str, Any]:
    """Turn the values of --tolerance, each SHARE or METRIC=SHARE, into the keywords of `check`."""
    shares: dict[str, list[float]] = defaultdict(list)
    for text in texts:
        metric, _, number = text.rpartition("=")
        try:
            shares[metric.strip()].append(float(number))
        except ValueError:
            raise InputError(f"--tolerance {text} is not a share. Write 0.02 for 2%, or METRIC=0.05.") from None
    for metric, given in shares.items():
        if len(given) > 1:
            flags.warn_of_repeat(f"--tolerance {metric}".strip(), len(given), given[-1])
    by_metric = {metric: given[-1] for metric, given in shares.items() if metric}
    return {"tolerances": by_metric} | ({"tolerance": shares[""][-1]} if "" in shares else {})


@flags.taking(settings=keywords.CheckKeywords)
def check(
    baseline: Annotated[Path, typer.Option(metavar="FILE", help="The baseline to compare with, or to write.")],
    suite: flags.Suite = None,
    update: Annotated[bool, typer.Option("--update", help="Write the baseline, and show what that changes.")] = False,
    tolerance: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SHARE", help="How much worse a score may get (default 0.02), or METRIC=SHARE. Repeatable."
        ),
    ] = None,
    summary: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the verdict as Markdown. GitHub's step summary is added to."),
    ] = None,
    junit: Annotated[Path | None, typer.Option(metavar="FILE", help="Write JUnit XML here.")] = None,
    history: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Append the commit, date and scores, and draw them beside it.")
    ] = None,
    *,
    settings: dict[str, Any],
) -> None:
    """Compare a run with a baseline. Exit 1 if an entry got worse, and 2 if the two are not comparable."""
    from mortbench._commands.check.verdict import screen_section

    own = _tolerance_keywords(tolerance or []) | settings
    verdict = mb.check(suite, baseline=baseline, update=update, summary=summary, junit=junit, history=history, **own)
    if terminal_width():
        output.show_section(screen_section(verdict))
    else:
        print(verdict)
    if not verdict.passed:
        raise typer.Exit(1)


class CompareKeywords(keywords.AlphaKeywords, keywords.BaselineKeywords, keywords.SeedKeywords, keywords.ReadKeywords):
    """The settings of a run that also apply to a table of losses."""


@flags.taking(settings=CompareKeywords)
def compare(
    losses: Annotated[Path, typer.Argument(help="A table with a column a model and a row a period, in order.")],
    horizon: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Consecutive rows that overlap: 5 for 5-year forecasts made every year (1, or the run's)."
        ),
    ] = None,
    loss: Annotated[
        Literal["squared", "absolute", "given"] | None,
        typer.Option(help="For a table of signed errors: square them, or take their size."),
    ] = None,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="The overall test. As published: S, Sc, hln, hln-bartlett, mdm, mdm-S.")
    ] = "max-t",
    alternative: Annotated[
        Literal["two-sided", "less", "greater"],
        typer.Option(help="For two models: test whether the first one's loss is less, or greater."),
    ] = "two-sided",
    show: Annotated[Literal["ranks", "pairwise", "test"], typer.Option(help="The table to print.")] = "ranks",
    as_json: flags.AsJson = False,
    as_csv: flags.AsCsv = False,
    out: flags.OutFile = None,
    *,
    settings: dict[str, Any],
) -> None:
    """Test and rank anyone's losses."""
    import pandas as pd

    from mortbench._commands.compare import given_sample
    from mortbench._ranking.comparison import DEFAULT_ALPHA, compare_sample
    from mortbench._ranking.verdicts import readable, verdict_of
    from mortbench._results.leaderboard.text import Section

    if as_json and as_csv:
        raise InputError("give --json or --csv, not both.")
    output.check_out(out, losses)
    read, baseline = settings.pop("read", None), settings.pop("baseline_entry", None)
    sample = given_sample(losses, horizon, loss, read)
    result = compare_sample(sample, baseline=baseline, method=method, alternative=alternative, **settings)
    tables = {"ranks": result.table, "pairwise": result.pairwise, "test": pd.DataFrame([asdict(result.test)])}
    if as_json or as_csv or out:
        output.show_data(tables[show], out, as_json=as_json)
        return
    is_board = show == "ranks"
    legend = [verdict_of(sample, settings.get("alpha", DEFAULT_ALPHA)).legend()] if is_board else []
    output.show_section(Section("", readable(tables[show]), legend, [result.verdict], "mean_loss" if is_board else ""))
