"""`mortbench fit`."""

from dataclasses import replace
from typing import Annotated, Any

import typer

from mortbench._cli import figures as figure_flags
from mortbench._cli import flags
from mortbench._cli.output import show_csv, show_json, show_section, show_table
from mortbench._core.errors import InputError
from mortbench._suites import forecast_keywords, keywords


@flags.taking(
    settings=forecast_keywords.FitKeywords,
    table=forecast_keywords.FitTableKeywords,
    drawn=forecast_keywords.FigureKeywords,
    named=keywords.ModelKeywords,
    moot=keywords.LocalKeywords,
)
def fit(
    models: Annotated[
        list[str] | None, typer.Argument(metavar="MODEL...", help="Index models, with any options.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print it as JSON.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print it as CSV.")] = False,
    figures: figure_flags.Folder = None,
    *,
    settings: dict[str, Any],
    table: dict[str, Any],
    drawn: dict[str, Any],
    named: dict[str, Any],
) -> None:
    """Fit and diagnose models; several give a comparison table."""
    from mortbench._commands.forecast import fit as fitting
    from mortbench._ranking.verdicts import readable

    show, compare, across = table.get("show", "summary"), "compare" in table, table.get("across", "years")
    if as_json + as_csv + compare > 1:
        raise InputError("--json, --csv and --compare each choose what is printed. Give one of them.")
    figure_flags.check(figures, drawn)
    fits = fitting.fit([*(models or ()), *named.get("model", ())], **settings)
    figure_flags.write(fits, figures, drawn)
    (show_json if as_json else show_csv if as_csv else show_table)(fitting.fit_table(fits, show, across))
    if compare:
        section = fitting.in_sample_comparison(fits, across)
        show_section(replace(section, table=readable(section.table)))
