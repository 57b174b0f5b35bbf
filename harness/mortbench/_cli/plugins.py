"""The commands for finding and writing plugins: `list`, `new` and `verify`."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

import mortbench as mb
from mortbench._cli import flags
from mortbench._cli.output import show_data, show_text
from mortbench._suites import keywords
from mortbench._support.errors import Failure
from mortbench._support.messages import count


@flags.taking(settings=keywords.PluginKeywords)
def list_plugins(
    kind: Annotated[str | None, typer.Argument(help="Only models, forecasters, metrics, datasets or readers.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    *,
    settings: dict[str, Any],
) -> None:
    """List models, forecasters, metrics, datasets and readers. Each comes with its options and package."""
    from mortbench._plugins import registry as listing
    from mortbench._plugins.entries import IndexOptions

    table = listing.list_plugins(kind, **settings)
    if as_json:
        show_data(table, as_json=True)
        return
    width = max(map(len, table["name"]), default=0)
    for title, plugins in table.groupby("kind", sort=False):
        show_text(f"{str(title).capitalize()}s")
        for row in plugins.to_dict("records"):
            show_text(f"  {row['name']:{width}}  {row['summary']} [{row['package']}]", indent=width + 4)
            if row["options"]:
                show_text(f"  {'':{width}}    {row['options']}", indent=width + 6)
        if title == "model":
            show_text("  Every model also takes train_years=N omit_years=[...] omit_weight=W smooth=true", indent=4)
            show_text(f"  Every index model also takes {listing.options_text(IndexOptions)}", indent=4)
        show_text("")


def new(
    name: Annotated[str, typer.Argument(help="The plugin's name, and its folder's.")],
    kind: Annotated[
        str, typer.Option("--kind", metavar="KIND", help="model, index-model, forecaster, metric or dataset.")
    ] = "model",
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="The folder to write it in (default: its name).")
    ] = None,
) -> None:
    """Write a plugin package to start from. It has a test, a suite and a CI workflow."""
    folder = mb.new(name, kind, out=out)  # type: ignore[arg-type]
    steps = [f"cd {shlex.quote(str(folder))}", "pip install -e .", "mortbench verify", "mortbench run suite.toml"]
    steps.append("mortbench check suite.toml --baseline baseline.json --update")
    show_text("\n    ".join([f"Wrote {folder.resolve().name}. Next:", *steps[1 if folder == Path() else 0 :]]))


@flags.taking(settings=keywords.VerifyKeywords)
def verify(
    targets: Annotated[
        list[str] | None,
        typer.Argument(help="Plugins, packages or files. Default: other packages' plugins, or else the built-in ones."),
    ] = None,
    *,
    settings: dict[str, Any],
) -> None:
    """Run the conformance checks on plugins."""
    table = mb.verify(*targets or (), **settings)
    for (kind, plugin), rows in table.groupby(["kind", "plugin"], sort=False):
        passed = rows["status"] == "passed"
        show_text(f"{kind} {plugin}: passed {', '.join(rows['check'][passed]) or 'nothing'}", indent=4)
        for row in rows[~passed].to_dict("records"):
            status = "FAILED" if row["status"] == "failed" else row["status"]
            show_text(f"    {status} {row['check']}: {row['detail']}", indent=8)
    if failed := int((table["status"] == "failed").sum()):
        raise Failure(f"{count(failed, 'check')} failed.")
