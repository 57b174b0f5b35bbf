"""`mortbench forecast`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mortbench._cli import figures as figure_flags
from mortbench._cli import flags
from mortbench._cli.output import show_csv
from mortbench._core.errors import InputError
from mortbench._core.messages import log
from mortbench._core.names import TABLE_OPTIONS, check_table_options
from mortbench._suites import forecast_keywords, keywords


@flags.taking(
    settings=forecast_keywords.ForecastKeywords,
    table=forecast_keywords.ForecastTableKeywords,
    drawn=forecast_keywords.FigureKeywords,
    named=keywords.ModelKeywords,
    moot=keywords.LocalKeywords,
)
def forecast(
    entries: Annotated[
        list[str] | None,
        typer.Argument(metavar="ENTRY", help="A model, or model+forecaster. By default the recommended one."),
    ] = None,
    results: Annotated[
        Path | None, typer.Option("--from", metavar="RESULTS", help="Use this stored board's leader and settings.")
    ] = None,
    workbook: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write q and improvement, age by year, as .xlsx.")
    ] = None,
    pack: Annotated[Path | None, typer.Option(metavar="DIR", help="Print a submission to this contest.")] = None,
    figures: figure_flags.Folder = None,
    *,
    settings: dict[str, Any],
    table: dict[str, Any],
    drawn: dict[str, Any],
    named: dict[str, Any],
) -> None:
    """Print a forecast as CSV. It can be rates, probabilities, improvement, life tables or annuity values."""
    from mortbench._commands.forecast import forecast as forecasting
    from mortbench._commands.forecast.workbook import check_workbook

    entries = [*(entries or ()), *named.get("model", ())]
    show = table.pop("show", "rates")
    of_the_past = {name: table[name] for name in ("since", "past") if name in table}
    if workbook is not None:
        check_workbook(workbook)
        if show not in TABLE_OPTIONS:  # then they are the workbook's alone
            table = {name: value for name, value in table.items() if name not in of_the_past}
    check_table_options(show, table, lambda key, value: f"--{key} {value}")
    figure_flags.check(figures, drawn)
    if pack is not None:
        from mortbench._commands.contest.enter import make_submission

        if len(entries) != 1:
            raise InputError("a submission is one entry's. Name it, as in: mortbench forecast lc+rwd --pack DIR")
        others = {"show": None if show == "rates" else show, "figures": figures, "from": results, "workbook": workbook}
        given: dict[str, Any] = {name: each for name, each in (others | settings).items() if each is not None}
        show_csv(make_submission(entries[0], pack=pack, **given))
        return
    future = forecasting.forecast(entries, results=results, **settings)
    shown = forecasting.forecast_table(future, show, **table)
    figure_flags.write(future, figures, drawn)
    if workbook is not None:
        future.save_workbook(workbook, **of_the_past)
        log.info("wrote %s", workbook)
    show_csv(shown)
