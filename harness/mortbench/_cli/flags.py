"""Flags from the declarations of settings, so that they mean the same in every command."""

import inspect
from collections import Counter
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, get_origin

import typer
from typer.core import TyperCommand

from mortbench._suites.keywords import Setting, declared
from mortbench._support.errors import InputError
from mortbench._support.messages import log

Command = Callable[..., None]


def warn_of_repeat(flag: str, times: int, last: object) -> None:
    """Tell the user that only the last of a flag's values counts."""
    log.warning("%s takes one value but is given %d times; the last, %s, is used", flag, times, last)


class WaryOfRepeats(TyperCommand):
    """A command that warns when a flag that takes one value is given several."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse as usual, after counting the flags."""
        values, _, order = self.make_parser(ctx).parse_args(args=list(args))
        for flag, times in Counter(order).items():
            if times > 1 and not flag.multiple and not getattr(flag, "is_flag", True):
                warn_of_repeat(flag.opts[0], times, values[str(flag.name)])
        return super().parse_args(ctx, args)


def _is_pairs(setting: Setting) -> bool:
    return get_origin(setting.kind) is dict


def _parameter(name: str, setting: Setting, *, hidden: bool) -> inspect.Parameter:
    shows_own_type = setting.kind in (int, float) or not setting.metavar  # choices are listed in place of a metavar
    kind: Any = setting.kind if shows_own_type else str
    repeatable = setting.repeatable or _is_pairs(setting)
    spellings = filter(None, (f"--{name.replace('_', '-')}", setting.short))
    text = setting.meaning + " Repeatable." * repeatable
    option = typer.Option(*spellings, metavar=setting.metavar or None, help=text, hidden=hidden)
    annotation = Annotated[(list[kind] if repeatable else kind) | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _pairs(name: str, texts: list[str]) -> dict[str, str]:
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


def _given(keywords: type, values: dict[str, Any]) -> dict[str, Any]:
    found = {name: values[name] for name in declared(keywords) if values.get(name) not in (None, [])}
    return {name: _pairs(name, each) if _is_pairs(declared(keywords)[name]) else each for name, each in found.items()}


def taking(*, moot: type | None = None, **groups: type) -> Callable[[Command], Command]:
    """Give a command the flags of each TypedDict. The parameter of that name receives those that were given.

    The ``moot`` ones are accepted and dropped, so that a script can pass the same flags to every command.
    """

    def add(command: Command) -> Command:
        own = [found for found in inspect.signature(command).parameters.values() if found.name not in groups]
        parameters = own + [
            _parameter(name, setting, hidden=keywords is moot)
            for keywords in filter(None, (*groups.values(), moot))
            for name, setting in declared(keywords).items()
            if setting.has_flag
        ]

        @wraps(command)
        def with_flags(**values: Any) -> None:
            given = {name: _given(keywords, values) for name, keywords in groups.items()}
            command(**{found.name: values[found.name] for found in own}, **given)

        with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {found.name: found.annotation for found in parameters}
        return with_flags

    return add
