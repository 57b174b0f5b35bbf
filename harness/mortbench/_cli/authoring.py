"""`mortbench new` and `verify`."""

import shlex
from typing import Annotated, Any

import typer

from mortbench._cli import flags
from mortbench._cli.output import show_text
from mortbench._core.errors import Failure
from mortbench._core.messages import count
from mortbench._suites import keywords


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
    from mortbench._commands.authoring import new as scaffold

    folder = scaffold.new(name, kind, out=out)  # type: ignore[arg-type]
    steps = [f"cd {shlex.quote(str(folder))}", "pip install -e .", "mortbench verify", "mortbench run suite.toml"]
    steps.append("mortbench check suite.toml --baseline baseline.json --update")
    show_text("\n    ".join([f"Wrote {folder}. Next:", *steps]))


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
    from mortbench._commands.authoring import verify as conformance

    table = conformance.verify(*targets or (), **settings)
    for (kind, plugin), rows in table.groupby(["kind", "plugin"], sort=False):
        passed = rows["status"] == "passed"
        show_text(f"{kind} {plugin}: passed {', '.join(rows['check'][passed]) or 'nothing'}", indent=4)
        for row in rows[~passed].to_dict("records"):
            status = "FAILED" if row["status"] == "failed" else row["status"]
            show_text(f"    {status} {row['check']}: {row['detail']}", indent=8)
    if failed := int((table["status"] == "failed").sum()):
        raise Failure(f"{count(failed, 'check')} failed.")
