"""Checking options against a factory's signature, and calling methods with the arguments that they name.

A plain function as a model or a forecaster: it is the ``forecast`` method, and its keywords are the options.
"""

import inspect
import typing
from collections.abc import Callable, Mapping
from functools import lru_cache, partial, update_wrapper
from types import SimpleNamespace
from typing import Any, Literal

from mortbench._plugins.protocols import Factory
from mortbench._support.errors import InputError, unknown

SUITE_FOLDER = "suite_folder"  # a constructor keyword that the harness fills, and so no option
_KEYWORD_KINDS = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


@lru_cache(maxsize=512)
def _parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """The parameters of a function, class or callable object. A method's include ``self``."""
    if inspect.ismethod(function):  # the usual case, and this runs for every call of a plugin
        return _parameters(function.__func__)
    is_object = not (inspect.isclass(function) or inspect.isroutine(function) or hasattr(function, "func"))
    signed: Any = type(function).__call__ if is_object else function
    return _parameters(getattr(signed, "__func__", signed))


def call(method: Callable[..., Any], *arguments: Any, **offers: Callable[[], Any]) -> Any:
    """Call a plugin's method, making and passing each optional argument only if the method names it."""
    named = parameters(method)
    return method(*arguments, **{name: make() for name, make in offers.items() if name in named})


def option_defaults(factory: Callable[..., Any]) -> dict[str, Any]:
    """Each option with its default; ``inspect.Parameter.empty`` marks a required one."""
    keywords = (found for found in parameters(factory).values() if found.kind in _KEYWORD_KINDS)
    return {found.name: found.default for found in keywords if found.name != SUITE_FOLDER}


def takes_any_option(factory: Callable[..., Any]) -> bool:
    return any(found.kind is inspect.Parameter.VAR_KEYWORD for found in parameters(factory).values())


def is_plain_metric(factory: Callable[..., Any]) -> bool:
    """Whether it is the metric itself, of a forecast and a surface, and not a factory of one."""
    required = [value for value in option_defaults(factory).values() if value is inspect.Parameter.empty]
    return not inspect.isclass(factory) and len(required) >= 2


def annotations(factory: Callable[..., Any]) -> dict[str, Any]:
    function = getattr(factory, "func", factory)
    try:
        return typing.get_type_hints(function.__init__ if inspect.isclass(function) else function)
    except Exception:  # annotations are a courtesy; a plugin whose own do not resolve still works
        return {}


def _converted(value: Any, annotation: Any, what: str) -> Any:
    from pydantic import PydanticUserError, TypeAdapter, ValidationError

    try:
        return TypeAdapter(annotation).validate_python(value)
    except PydanticUserError:
        return value
    except ValidationError as error:
        if typing.get_origin(annotation) is Literal:
            raise InputError(unknown(what, str(value), map(str, typing.get_args(annotation)))) from None
        wanted = " or ".join(dict.fromkeys(problem["msg"].removeprefix("Input ") for problem in error.errors()))
        raise InputError(f"{what} is {value!r}, but {wanted[0].lower()}{wanted[1:]}.") from None


def checked_options(
    factory: Callable[..., Any], options: Mapping[str, Any], owner: str, also_valid: tuple[str, ...] = ()
) -> dict[str, Any]:
    """The options converted to the types that the factory declares. ``also_valid`` are only suggested."""
    defaults = option_defaults(factory)
    for name in options:
        if name not in defaults and not takes_any_option(factory):
            raise InputError(unknown(f"{owner} option", name, [*defaults, *also_valid]))
    for name, default in defaults.items():
        if default is inspect.Parameter.empty and name not in options:
            raise InputError(f"{owner} needs the option '{name}'. Write {owner}:{name}=VALUE.")
    types = annotations(factory) if options else {}
    return {
        name: _converted(value, types[name], f"{owner} {name}") if name in types else value
        for name, value in options.items()
    }


_DATA_ARGUMENTS = ("train", "trains", "surface", "surfaces", "series")
_HORIZON_ARGUMENTS = ("horizon", "h", "steps")
_OFFERED = ("rng", "times", "members")
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


class FunctionFactory:
    """Makes, from a function, the object with a ``forecast`` method that the harness expects."""

    def __init__(self, function: Factory) -> None:
        update_wrapper(self, function, updated=())
        self.func = function  # as on a partial, which is where options' types and the summary are looked for
        options = [each for each in list(_parameters(function).values())[2:] if each.name not in _OFFERED]
        self.__signature__ = inspect.Signature(options)

    def __call__(self, **options: Any) -> SimpleNamespace:
        """Attributes set on the function, such as ``scope``, are the object's."""
        attributes: Mapping[str, Any] = getattr(self.func, "__dict__", {})
        declared = {name: value for name, value in attributes.items() if not name.startswith("_")}
        return SimpleNamespace(**declared | {"forecast": partial(self.func, **options)})


def _forecasts_itself(factory: Factory, *, takes_options: bool) -> bool:
    if inspect.isclass(factory) or isinstance(factory, FunctionFactory):
        return False
    leading = [each for each in list(_parameters(factory).values()) if each.kind in _POSITIONAL][:2]
    if len(leading) < 2 or leading[0].default is not inspect.Parameter.empty:
        return False
    data, horizon = leading
    if not takes_options or data.name in _DATA_ARGUMENTS or "Surface" in str(data.annotation):
        return True
    # A function that builds a model from two options is a factory, and its first option is no surface.
    return horizon.name in _HORIZON_ARGUMENTS and data.annotation is inspect.Parameter.empty


def as_factory(kind: str, factory: Factory, *, takes_options: bool = True) -> Factory:
    """The factory of a plugin, which for a model or forecaster may have been given as a function that forecasts.

    Args:
        kind: The kind of plugin.
        factory: What a hook or a Python user gave.
        takes_options: False for an object handed over from Python, whose required arguments cannot be options.

    Returns:
        A factory whose keywords are the plugin's options.
    """
    is_function = kind in ("model", "forecaster") and _forecasts_itself(factory, takes_options=takes_options)
    return FunctionFactory(factory) if is_function else factory
