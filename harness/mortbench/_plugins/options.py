"""What a plugin's signature says: its options, their types, and the arguments that its methods want.

A plain function can be a model or a forecaster. It then serves as the ``forecast`` method, and its keywords are the
options.
"""

import inspect
import typing
from collections.abc import Callable, Mapping
from functools import lru_cache, partial, update_wrapper
from types import SimpleNamespace
from typing import Any, Literal

from mortbench._plugins.protocols import Factory
from mortbench._support.errors import InputError, unknown

SUITE_FOLDER = "suite_folder"  # The harness fills this keyword of a constructor, so it is no option.
_KEYWORD_KINDS = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
_POSITIONAL_KINDS = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
# A function whose first two arguments have such names makes forecasts itself, and is not a factory of models.
_DATA_ARGUMENTS = ("train", "trains", "surface", "surfaces", "series")
_HORIZON_ARGUMENTS = ("horizon", "h", "steps")
_HARNESS_ARGUMENTS = ("rng", "times", "members")  # The harness passes these, so they are no options.


def _signature_parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def _undecorated(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function behind a decorator that lacks ``functools.wraps``, and so takes only ``*args, **kwargs``."""
    kinds = [each.kind for name, each in _signature_parameters(function).items() if name != "self"]
    if kinds[:1] != [inspect.Parameter.VAR_POSITIONAL]:
        return function
    is_function = inspect.isfunction(function)
    held = inspect.getclosurevars(function).nonlocals if is_function else getattr(function, "__dict__", {})
    inner = [_undecorated(each) for each in held.values() if inspect.isfunction(each) and each is not function]
    inner = [each for each in inner if len(_signature_parameters(each)) >= 2]
    return inner[0] if len(inner) == 1 else function


# Every call of a plugin looks at its signature, which is slow to build.
_cached_parameters = lru_cache(maxsize=512)(_signature_parameters)


def parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of a function, class or callable object. Those of a method include ``self``."""
    if inspect.ismethod(function):
        return _cached_parameters(function.__func__)
    is_object = not (inspect.isclass(function) or inspect.isroutine(function) or hasattr(function, "func"))
    signed: Any = type(function).__call__ if is_object else function
    return _cached_parameters(getattr(signed, "__func__", signed))


def call(method: Callable[..., Any], *arguments: Any, **offers: Callable[[], Any]) -> Any:
    """Call a plugin's method, making and passing each optional argument only if the method names it."""
    named = parameters(method)
    if any(each.kind is inspect.Parameter.VAR_POSITIONAL for each in named.values()):
        inner = getattr(method, "func", method)
        named = parameters(_undecorated(getattr(inner, "__func__", inner)))
    return method(*arguments, **{name: make() for name, make in offers.items() if name in named})


def gives_quantiles(model: Any) -> bool:
    """Say whether a model has ``quantiles(train, horizon, levels)``, and not some other attribute of that name."""
    try:
        inspect.signature(model.quantiles).bind_partial("train", "horizon", "levels")
    except (AttributeError, TypeError, ValueError):
        return False
    return True


def option_defaults(factory: Callable[..., Any]) -> dict[str, Any]:
    """Return each option with its default. ``inspect.Parameter.empty`` marks a required one."""
    keywords = (found for found in parameters(factory).values() if found.kind in _KEYWORD_KINDS)
    return {found.name: found.default for found in keywords if found.name != SUITE_FOLDER}


def takes_any_option(factory: Callable[..., Any]) -> bool:
    """Say whether the factory takes ``**options``."""
    return any(found.kind is inspect.Parameter.VAR_KEYWORD for found in parameters(factory).values())


def is_plain_metric(factory: Callable[..., Any]) -> bool:
    """Say whether this is a metric itself, which takes a forecast and a surface, and not a factory of one."""
    required = [value for value in option_defaults(factory).values() if value is inspect.Parameter.empty]
    return not inspect.isclass(factory) and len(required) >= 2


def annotations(factory: Callable[..., Any]) -> dict[str, Any]:
    """Return the types that a factory declares for its options."""
    function = getattr(factory, "func", factory)
    try:
        return typing.get_type_hints(function.__init__ if inspect.isclass(function) else function)
    except Exception:  # A plugin whose annotations do not resolve still works, without checks of its options.
        return {}


def _converted(value: Any, annotation: Any, what: str) -> Any:
    """Convert a value to its annotated type, or pass it on as it is if pydantic does not know that type."""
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
    """Check the options' names, and convert their values to the types that the factory declares.

    The names in ``also_valid`` are not accepted, but may be suggested for a misspelt option.
    """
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


class FunctionFactory:
    """Wraps a function in the object with a ``forecast`` method that the harness expects."""

    def __init__(self, function: Factory) -> None:
        update_wrapper(self, function, updated=())
        self._function = function
        self.func = _undecorated(function)  # The options' types and the summary are looked up here, as on a partial.
        arguments = list(_signature_parameters(self.func).values())
        self.__signature__ = inspect.Signature([each for each in arguments[2:] if each.name not in _HARNESS_ARGUMENTS])

    def __call__(self, **options: Any) -> SimpleNamespace:
        """Build the object. It takes over attributes that were set on the function, such as ``scope``."""
        attributes: Mapping[str, Any] = getattr(self._function, "__dict__", {})
        declared = {name: value for name, value in attributes.items() if not name.startswith("_")}
        return SimpleNamespace(**declared | {"forecast": partial(self._function, **options)})


def _forecasts_itself(factory: Factory, *, takes_options: bool) -> bool:
    """Tell from its first two arguments whether a callable makes forecasts, or builds a model that does."""
    if inspect.isclass(factory) or isinstance(factory, FunctionFactory):
        return False
    arguments = _signature_parameters(_undecorated(factory)).values()
    leading = [each for each in arguments if each.kind in _POSITIONAL_KINDS][:2]
    if len(leading) < 2 or leading[0].default is not inspect.Parameter.empty:
        return False
    data, horizon = leading
    if not takes_options or data.name in _DATA_ARGUMENTS or "Surface" in str(data.annotation):
        return True
    # A function that builds a model from two options is a factory, and its first option is no surface.
    return horizon.name in _HORIZON_ARGUMENTS and data.annotation is inspect.Parameter.empty


def as_factory(kind: str, factory: Factory, *, takes_options: bool = True) -> Factory:
    """Return a plugin's factory, wrapping a model or forecaster that was given as a function that forecasts.

    Args:
        kind: The kind of plugin.
        factory: What a hook or a Python user gave.
        takes_options: False for an object handed over from Python, whose required arguments cannot be options.

    Returns:
        A factory whose keywords are the plugin's options.
    """
    is_function = kind in ("model", "forecaster") and _forecasts_itself(factory, takes_options=takes_options)
    return FunctionFactory(factory) if is_function else factory
