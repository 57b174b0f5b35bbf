"""Settings once they are checked against their declarations, whether they came as flags, suite keys or keywords."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError

from mortbench._data.selection import Selection
from mortbench._demography.notation import parse_year_set
from mortbench._suites.keywords import (
    ProjectionKeywords,
    RunKeywords,
    ScoringKeywords,
    SelectionKeywords,
    declared,
    many,
)
from mortbench._support.errors import InputError, unknown

SUITE_FORMAT = 1
SELECTION, SCORING = tuple(declared(SelectionKeywords)), tuple(declared(ScoringKeywords))
_PLURALS = {f"{name}s": name for name in ("model", "forecaster", "metric", "plugin", "population", "cause")}
_PLURALS["sexes"] = "sex"


class Settings:
    """Each declared setting as an attribute: a tuple if it is repeatable, and its default if nobody gave it."""

    groups: ClassVar[tuple[type, ...]] = (RunKeywords, ProjectionKeywords)

    def __init__(self, **given: Any) -> None:
        self._given = given

    def __getattr__(self, name: str) -> Any:
        for group in self.groups:
            if setting := declared(group).get(name):
                return self._given.get(name, () if setting.repeatable else setting.default)
        raise AttributeError(name)

    @classmethod
    def parse(cls, values: Mapping[str, Any], keywords: type, place: Callable[[str], str]) -> Self:
        settings = cls(**checked_values(values, keywords, place))
        try:
            settings.check_together()
        except InputError as error:
            raise InputError(f"{place('holdout')}{error}") from None
        return settings

    def check_together(self) -> None:
        """Refuse settings that contradict each other."""
        if self.holdout is not None and (self.origins is not None or self.horizon not in (None, self.holdout)):
            raise InputError("holdout is one window of the last periods, so it takes no origins or horizon. Drop one.")

    def given(self) -> dict[str, Any]:
        """The settings that somebody set."""
        return dict(self._given)

    def changed(self, **values: Any) -> Self:
        return type(self)(**self._given | values)

    def recorded(self, only: Iterable[str] | None = None) -> dict[str, Any]:
        """The settings that results depend on, as plain values for JSON."""
        names = only or [name for name, setting in declared(RunKeywords).items() if setting.affects_results]
        values = {name: getattr(self, name) for name in names}
        for name in {"data", "plugin"} & set(values):
            values[name] = tuple(map(_source_name, values[name]))
        if values.get("covariates") is not None:
            values["covariates"] = _source_name(values["covariates"])
        return {name: _plain(value) for name, value in values.items() if value not in (None, "", (), {})}

    @property
    def selection(self) -> Selection:
        return Selection(**{name: getattr(self, name) for name in SELECTION})

    @property
    def excluded(self) -> frozenset[int]:
        return parse_year_set(self.exclude_years)


def _source_name(source: Any) -> str:
    """A path as far as it means anything on another machine."""
    if not isinstance(source, str | Path):
        return f"<{type(source).__name__}>"
    path = Path(source).absolute()
    return path.relative_to(Path.cwd()).as_posix() if path.is_relative_to(Path.cwd()) else path.name


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if hasattr(value, "text"):
        return {"label": value.label, "entry": value.text} if value.label else value.text
    return value if isinstance(value, str | int | float) else str(value)


def canonical(key: str) -> str:
    """A key as the Python keyword: ``train-years`` is ``train_years``, and ``models`` is ``model``."""
    name = key.replace("-", "_")
    return _PLURALS.get(name, name)


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, Integral | PathLike) and not isinstance(value, bool) else value


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError(f"{str(value).lower()} is not a number. Give a number.")
    return value


@cache
def _adapter(keywords: type, name: str) -> TypeAdapter[Any]:
    setting = declared(keywords)[name]
    before = {str: _as_text, int: _not_a_flag, float: _not_a_flag}.get(setting.kind, lambda value: value)
    kind: Any = Annotated[setting.kind, Field(**setting.limits), BeforeValidator(before)]  # type: ignore[call-overload]
    return TypeAdapter(kind, config=ConfigDict(allow_inf_nan=False))


def _checked(keywords: type, key: str, given: Any) -> Any:
    setting = declared(keywords)[canonical(key)]
    try:
        tidied = setting.tidy(given) if setting.tidy else given
        items = many(tidied) if setting.repeatable else [tidied]
        values = tuple(map(_adapter(keywords, canonical(key)).validate_python, items))
        for value in values if setting.check else ():
            setting.check(value)  # type: ignore[misc]
        return values if setting.repeatable else values[0]
    except InputError as error:
        cause = error
    except ValidationError as error:
        problem = error.errors()[0]
        if not isinstance(cause := problem.get("ctx", {}).get("error"), InputError):  # type: ignore[assignment]
            example = f', as in "{setting.example}"' if setting.example else ""
            wanted = problem["msg"].replace("Input ", "", 1)
            raise InputError(f"{key} is {problem['input']!r}, but {wanted}{example}.") from None
    raise InputError(str(cause) if key.replace("_", "-") in str(cause) else f"{key}: {cause}")


def _nowhere(key: str) -> str:
    return ""


def checked_values(values: Mapping[str, Any], keywords: type, place: Callable[[str], str] = _nowhere) -> dict[str, Any]:
    """The values that are not None, under their Python names. ``place`` says where a key stands."""
    found, keys = {}, dict[str, str]()
    for key, value in values.items():
        if canonical(key) not in declared(keywords):
            spelt = [name.replace("_", "-") if place(key) and "_" not in key else name for name in declared(keywords)]
            raise InputError(place(key) + unknown("key" if place(key) else "setting", key, spelt))
        if value is None:
            continue
        if keys.setdefault(canonical(key), key) != key:
            raise InputError(f"{place(key)}'{key}' and '{keys[canonical(key)]}' are the same setting. Keep one.")
        try:
            found[canonical(key)] = _checked(keywords, key, value)
        except InputError as error:
            raise InputError(f"{place(key)}{error}") from None
    return found


def parse_settings(
    values: Mapping[str, Any],
    keywords: type = RunKeywords,
    place: Callable[[str], str] = _nowhere,
) -> Settings:
    """Check the keys and values against the TypedDict ``keywords``, and against each other."""
    return Settings.parse(values, keywords, place)
