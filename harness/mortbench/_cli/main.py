"""The ``mortbench`` command: its subcommands, its messages and its exit codes."""

import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from types import FrameType
from typing import Annotated

import typer

from mortbench._cli import contest, flags, forecast, plugins, run
from mortbench._support.errors import Failure, InputError, is_disk_full
from mortbench._support.messages import log
from mortbench._support.system import ignore_broken_pipe
from mortbench._support.text_tables import fold, printable, terminal_width
from mortbench._support.version import __version__

_SECONDS_TO_TIDY_UP = 8

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,  # Plain help starts far faster.
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
app.command("run")(run.run)
app.command("list")(plugins.list_plugins)
app.command("download")(forecast.download)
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
    _command.cls = flags.RepeatWarningCommand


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
    if context.invoked_subcommand != "check":  # The gate's --summary or --junit may be /dev/stdout.
        _reserve_standard_output()


class StandardErrorHandler(logging.Handler):
    """Prints log records, with "warning:" or "error:" before the serious ones."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        lines = (prefix + printable(record.getMessage())).split("\n")
        if width := terminal_width(sys.stderr):  # A long path is not cut, so that it can still be copied.
            lines = [part for line in lines for part in fold(line, width, indent=2, cut=False)]
        print("\n".join(lines), file=sys.stderr, flush=True)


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
        cure = "Free some space" if is_disk_full(error) else "Check the path and its permissions"
        log.error("%s: %s. %s.", error.filename or "cannot write", error.strerror or error, cure)
        return 2
    except MemoryError:
        log.error("the memory ran out. Give fewer --paths, --replicates or populations, or a shorter --horizon.")
        return 2
    return 0


def _on_termination(number: int, frame: FrameType | None) -> None:
    """Tidy up as after Ctrl-C, but end even if a library hangs or swallows the interruption."""
    deadline = threading.Timer(_SECONDS_TO_TIDY_UP, os._exit, [128 + number])
    deadline.daemon = True
    deadline.start()
    raise KeyboardInterrupt


def _reserve_standard_output() -> None:
    """Keep standard output for results, by sending what child processes and compiled code print to standard error."""
    with suppress(io.UnsupportedOperation):  # A stream in memory has no descriptor to share.
        if sys.stdout.fileno() == 1 and not sys.stdout.isatty():
            sys.stdout = ignore_broken_pipe(sys.stdout, os.dup(1))
            os.dup2(sys.stderr.fileno(), 1)


def main() -> None:
    """Run the command line and exit."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # The matrices are small, and the cores are for workers.
    sys.stdout, sys.stderr = ignore_broken_pipe(sys.stdout), ignore_broken_pipe(sys.stderr)
    signal.signal(signal.SIGTERM, _on_termination)
    log.addHandler(StandardErrorHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    sys.exit(run_command(sys.argv[1:]))
