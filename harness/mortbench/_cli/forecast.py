"""The commands that need no backtest: `download`, `data`, `fit` and `forecast`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import mortbench as mb
from mortbench._cli import flags, output
from mortbench._demography.notation import TABLE_OPTIONS, check_table_options
from mortbench._suites import keywords
from mortbench._support.errors import InputError
from mortbench._support.messages import log
from mortbench._support.text_tables import to_csv


def download(
    publisher: Annotated[
        Literal["un", "eurostat", "hmd"],
        typer.Argument(help="The UN's World Population Prospects, Eurostat, or the Human Mortality Database."),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to fill, which --data then reads.")],
    countries: Annotated[
        list[str] | None,
        typer.Argument(help="Names or codes, such as Sweden or SWE. By default all, or the HMD boards' fifteen."),
    ] = None,
    single_ages: Annotated[
        bool, typer.Option("--single-ages", help="For un: deaths and exposures by single age, not rates by age group.")
    ] = False,
    mirror: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Fetch from here instead (or set MORTBENCH_MIRROR).")
    ] = None,
) -> None:
    """Fetch a publisher's data. HMD's login comes from HMD_EMAIL and HMD_PASSWORD, or from a prompt."""
    mb.download(publisher, countries or [], out=out, single_ages=single_ages, mirror=mirror)


@flags.taking(settings=keywords.DataKeywords, plugins=keywords.PluginKeywords)
def data(
    paths: Annotated[
        list[str] | None, typer.Argument(metavar="PATH...", help="Files, folders, zips or datasets' names.")
    ] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print the data itself, as one tidy table.")] = False,
    out: flags.OutFile = None,
    *,
    settings: dict[str, Any],
    plugins: dict[str, Any],
) -> None:
    """Say what was read, and what looks wrong."""
    from mortbench._data.description import description, tidy_batches
    from mortbench._data.selection import Selection, select
    from mortbench._data.sources import load
    from mortbench._suites.choices import open_registry
    from mortbench._suites.plan import bundled_suite
    from mortbench._suites.settings import parse_settings

    output.check_out(out, *(paths or ()), *_inputs(settings))
    registry, given = open_registry(parse_settings(settings | plugins))
    sources = [*(paths or ()), *given.data] or bundled_suite(registry).data
    whole = datasets = load(sources, registry, given.read, given.population)
    # Selecting also drops the years that have no rates, so it is done only when asked for.
    if given.selection != Selection(population=(), sex=(), cause=()):
        datasets = select(datasets, given.selection)
    found = description(whole, datasets)
    if not (as_csv or out):
        output.show_table(found.table)
        output.show_text(repr(found).partition("\n\n")[2], indent=2)
        return
    for note in found.notes:
        log.info("%s", note)
    for warning in found.warnings[:5]:
        log.warning("%s", warning)
    texts = enumerate(map(to_csv, tidy_batches(datasets)))
    output.show_for_programs((text.partition("\n")[2] if number else text for number, text in texts), out)


def _inputs(settings: dict[str, Any]) -> list[object]:
    """List the values of the settings that may name a file."""
    names = ("data", "covariates", "plugin", "base", "interest")
    return [each for name in names for each in keywords.as_list(settings.get(name, ()))]


@flags.taking(
    settings=keywords.FitKeywords,
    table=keywords.FitTableKeywords,
    figure_options=keywords.FigureKeywords,
    model_flags=keywords.ModelKeywords,
    ignored=keywords.LocalKeywords,
)
def fit(
    models: Annotated[
        list[str] | None, typer.Argument(metavar="MODEL...", help="Index models, with any options.")
    ] = None,
    as_json: flags.AsJson = False,
    as_csv: flags.AsCsv = False,
    out: flags.OutFile = None,
    figures: flags.FigureFolder = None,
    *,
    settings: dict[str, Any],
    table: dict[str, Any],
    figure_options: dict[str, Any],
    model_flags: dict[str, Any],
) -> None:
    """Fit and diagnose models; several give a comparison table."""
    from mortbench._commands.forecast import fit as fitting
    from mortbench._ranking.verdicts import readable

    show, compare, across = table.get("show", "summary"), "compare" in table, table.get("across", "years")
    if as_json + as_csv + compare > 1:
        raise InputError("--json, --csv and --compare each choose what is printed. Give one of them.")
    output.check_out(out, *_inputs(settings))
    output.check_figure_flags(figures, figure_options)
    fits = fitting.fit([*(models or ()), *model_flags.get("model", ())], **settings)
    output.write_figures(fits, figures, figure_options)
    shown = fitting.fit_table(fits, show, across)
    if as_json or as_csv or out:
        output.show_data(shown, out, as_json=as_json)
    else:
        output.show_table(shown)
    if compare:
        section = fitting.in_sample_comparison(fits, across)
        output.show_section(replace(section, table=readable(section.table), rank_by="mean_loss"))


@flags.taking(
    settings=keywords.ForecastKeywords,
    table=keywords.ForecastTableKeywords,
    figure_options=keywords.FigureKeywords,
    model_flags=keywords.ModelKeywords,
    ignored=keywords.LocalKeywords,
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
    out: flags.OutFile = None,
    figures: flags.FigureFolder = None,
    *,
    settings: dict[str, Any],
    table: dict[str, Any],
    figure_options: dict[str, Any],
    model_flags: dict[str, Any],
) -> None:
    """Print a forecast as CSV. It can be rates, probabilities, improvement, life tables or annuity values."""
    from mortbench._commands.forecast import forecast as forecasting
    from mortbench._commands.forecast.workbook import check_workbook

    entries = [*(entries or ()), *model_flags.get("model", ())]
    show = table.pop("show", "rates")
    past_options = {name: table[name] for name in ("since", "past") if name in table}
    if workbook is not None:
        check_workbook(workbook)
        output.check_out(workbook.expanduser(), *_inputs(settings | table), flag="--workbook")
        if out is not None and out.resolve() == workbook.expanduser().resolve():
            raise InputError(f"--out and --workbook both name {out}. Give each a file of its own.")
        if show not in TABLE_OPTIONS:  # This table takes no options, so --since and --past are for the workbook.
            table = {name: value for name, value in table.items() if name not in past_options}
    check_table_options(show, table, lambda key, value: f"--{key} {value}")
    output.check_out(out, *_inputs(settings | table))
    output.check_figure_flags(figures, figure_options)
    if pack is not None:
        if len(entries) != 1:
            raise InputError("a submission is one entry's. Name it, as in: mortbench forecast lc+rwd --pack DIR")
        others = {"show": None if show == "rates" else show, "figures": figures, "from": results, "workbook": workbook}
        given: dict[str, Any] = {name: each for name, each in (others | settings).items() if each is not None}
        output.show_data(mb.make_submission(entries[0], pack=pack, **given), out)
        return
    future = forecasting.forecast(entries, results=results, **settings)
    shown = forecasting.forecast_table(future, show, **table)
    output.write_figures(future, figures, figure_options)
    if workbook is not None:
        future.save_workbook(workbook, **past_options)
        log.info("wrote %s", workbook)
    output.show_data(shown, out)
