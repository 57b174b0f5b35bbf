"""`mortbench compare`."""

from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from mortbench._cli import flags
from mortbench._cli.output import show_csv, show_json, show_table, show_text
from mortbench._core.errors import InputError
from mortbench._suites import keywords


class Table(StrEnum):
    RANKS = "ranks"
    PAIRWISE = "pairwise"
    TEST = "test"


class CompareKeywords(keywords.AlphaKeywords, keywords.BaselineKeywords, keywords.SeedKeywords, keywords.ReadKeywords):
    """The settings of a run that a table of losses has a use for."""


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
    show: Annotated[Table, typer.Option(help="The table to print.")] = Table.RANKS,
    as_json: Annotated[bool, typer.Option("--json", help="Print it as JSON.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print it as CSV.")] = False,
    *,
    settings: dict[str, Any],
) -> None:
    """Test and rank anyone's losses."""
    import pandas as pd

    from mortbench._commands.compare import given_sample
    from mortbench._ranking.comparison import DEFAULT_ALPHA, compare_sample, verdict_of
    from mortbench._ranking.verdicts import readable

    if as_json and as_csv:
        raise InputError("give --json or --csv, not both.")
    read, baseline = settings.pop("read", None), settings.pop("baseline_entry", None)
    sample = given_sample(losses, horizon, loss, read)
    result = compare_sample(sample, baseline=baseline, method=method, alternative=alternative, **settings)
    tables = {
        Table.RANKS: result.table,
        Table.PAIRWISE: result.pairwise,
        Table.TEST: pd.DataFrame([asdict(result.test)]),
    }
    if as_json or as_csv:
        (show_json if as_json else show_csv)(tables[show])
        return
    show_table(readable(tables[show]))
    show_text(result.verdict)
    if show is Table.RANKS:
        show_text(verdict_of(sample, settings.get("alpha", DEFAULT_ALPHA)).legend())
