"""`mortbench data`."""

import sys
from typing import Annotated, Any

import typer

from mortbench._cli import flags
from mortbench._cli.output import show_text
from mortbench._core.csv_text import to_csv
from mortbench._core.messages import log
from mortbench._suites import keywords


@flags.taking(settings=keywords.DataKeywords, plugins=keywords.PluginKeywords)
def data(
    paths: Annotated[
        list[str] | None, typer.Argument(metavar="PATH...", help="Files, folders, zips or datasets' names.")
    ] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print the data itself, as one tidy table.")] = False,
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

    registry, given = open_registry(parse_settings(settings | plugins))
    whole = datasets = load([*(paths or ()), *given.data] or bundled_suite(registry).data, registry, given.read)
    if given.selection != Selection(population=(), sex=(), cause=()):  # selecting also drops years with no rates
        datasets = select(datasets, given.selection)
    found = description(whole, datasets)
    if not as_csv:
        table, _, remarks = repr(found).partition("\n\n")
        print(table, end="\n\n")
        show_text(remarks, indent=2)
        return
    for note in found.notes:
        log.info("%s", note)
    for warning in found.warnings[:5]:
        log.warning("%s", warning)
    for number, rows in enumerate(tidy_batches(datasets)):
        text = to_csv(rows)
        sys.stdout.buffer.write((text.partition("\n")[2] if number else text).encode())
