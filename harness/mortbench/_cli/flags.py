"""The flags that commands share. Most are made from the declarations of settings, so they mean the same everywhere."""

import inspect
from collections import Counter
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, get_origin

import typer
from typer.core import TyperCommand

from mortbench._suites.keywords import Setting, declared
from mortbench._support.errors import InputError
from mortbench._support.messages import log

Command = Callable[..., None]
Suite = Annotated[Path | None, typer.Argument(help="A suite's TOML file or its folder.", show_default=False)]
AsJson = Annotated[bool, typer.Option("--json", help="Print it as JSON.")]
AsCsv = Annotated[bool, typer.Option("--csv", help="Print it as CSV.")]
OutFile = Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Write the table to this file, as CSV.")]
FigureFolder = Annotated[Path | None, typer.Option("--figures", metavar="DIR", help="Also write figures here.")]


def warn_of_repeat(flag: str, times: int, last: object) -> None:
    """Tell the user that only the last of a flag's values counts."""
    log.warning("%s takes one value but is given %d times; the last, %s, is used", flag, times, last)


class RepeatWarningCommand(TyperCommand):
    """A command that warns when a flag that takes one value is given several."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse as usual, after counting the flags."""
        values, _, order = self.make_parser(ctx).parse_args(args=list(args))
        for flag, times in Counter(order).items():
            if times > 1 and not flag.multiple and not getattr(flag, "is_flag", True):
                warn_of_repeat(flag.opts[0], times, values[str(flag.name)])
        return super().parse_args(ctx, args)


def _parameter(name: str, setting: Setting, *, hidden: bool) -> inspect.Parameter:
    """Make the function parameter from which Typer builds a setting's flag."""
    # Typer gets the real type of a number, and of a choice without a metavar, whose values the help then lists.
    shows_own_type = setting.kind in (int, float) or not setting.metavar
    kind: Any = setting.kind if shows_own_type else str
    repeatable = setting.repeatable or get_origin(setting.kind) is dict
    spellings = filter(None, (f"--{name.replace('_', '-')}", setting.short))
    text = setting.meaning + (" Repeatable." if repeatable else "")
    option = typer.Option(*spellings, metavar=setting.metavar or None, help=text, hidden=hidden)
    annotation = Annotated[(list[kind] if repeatable else kind) | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _parse_pairs(name: str, texts: list[str]) -> dict[str, str]:
    """Read the KEY=VALUE texts of a repeated flag into a dict."""
    options = {}
    for pair in texts:
        key, equals, value = pair.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--{name} {pair} is not KEY=VALUE. Write one pair for each --{name}.")
        options[key.strip()] = value
    for key, times in Counter(pair.partition("=")[0].strip() for pair in texts).items():
        if times > 1:
            warn_of_repeat(f"--{name} {key}", times, options[key])
    return options


def _given_settings(keywords: type, values: dict[str, Any]) -> dict[str, Any]:
    """Pick out the settings of one TypedDict whose flags the user gave."""
    return {
        name: _parse_pairs(name, values[name]) if get_origin(setting.kind) is dict else values[name]
        for name, setting in declared(keywords).items()
        if values.get(name) not in (None, [])
    }


def taking(*, ignored: type | None = None, **groups: type) -> Callable[[Command], Command]:
    """Give a command the flags of each TypedDict. The parameter of the same name receives those that were given.

    The ``ignored`` flags are accepted and dropped, so that a script can pass the same flags to every command.
    """

    def add(command: Command) -> Command:
        own = [found for found in inspect.signature(command).parameters.values() if found.name not in groups]
        parameters = own + [
            _parameter(name, setting, hidden=keywords is ignored)
            for keywords in filter(None, (*groups.values(), ignored))
            for name, setting in declared(keywords).items()
            if setting.has_flag
        ]

        @wraps(command)
        def with_flags(**values: Any) -> None:
            given = {name: _given_settings(keywords, values) for name, keywords in groups.items()}
            command(**{found.name: values[found.name] for found in own}, **given)

        with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {found.name: found.annotation for found in parameters}
        return with_flags

    return add
