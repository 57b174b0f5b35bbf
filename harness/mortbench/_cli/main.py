"""The ``mortbench`` command: its subcommands, its messages and its exit codes."""

import errno
import logging
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from mortbench._cli import contest, flags, forecast, plugins, process, run
from mortbench._support.errors import Failure, InputError
from mortbench._support.messages import log
from mortbench._support.text_tables import printable
from mortbench._support.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,  # plain help starts far faster
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
app.command("run")(run.run)
app.command("list")(plugins.list_plugins)
app.command("data")(forecast.data)
app.command("fit")(forecast.fit)
app.command("forecast")(forecast.forecast)
app.command("compare")(run.compare)
app.command("report")(run.report)
app.command("new")(plugins.new)
app.command("verify")(plugins.verify)
app.command("check")(run.check)
app.add_typer(contest.app, name="contest")
app.command("cache")(run.cache)
for _command in (*app.registered_commands, *contest.app.registered_commands):
    _command.cls = flags.WaryOfRepeats


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mortbench {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Find out which mortality model forecasts best, and whether the difference is real."""
    if context.invoked_subcommand != "check":  # whose --summary or --junit may be /dev/stdout
        process.reserve_standard_output()


class StandardErrorHandler(logging.Handler):
    """Prints log records, with "warning:" or "error:" before the serious ones."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        print(prefix + printable(record.getMessage()), file=sys.stderr, flush=True)


def run_command(arguments: Sequence[str]) -> int:
    """Run one command, print any error as a plain message, and return the exit code."""
    try:
        try:
            app(list(arguments), prog_name="mortbench")
        finally:
            sys.stdout.flush()
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except (InputError, Failure) as error:
        log.error("%s", error)
        return 2 if isinstance(error, InputError) else 1
    except OSError as error:
        cure = (
            "Free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "Check the path and its permissions"
        )
        log.error("%s: %s. %s.", error.filename or "cannot write", error.strerror or error, cure)
        return 2
    return 0


def main() -> None:
    """Run the command line and exit."""
    process.prepare()
    log.addHandler(StandardErrorHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    sys.exit(run_command(sys.argv[1:]))
