"""Settings once they are checked, whether they came as flags, as a suite's keys or as Python keywords."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from mortbench._data.selection import Selection
from mortbench._demography.notation import parse_year_set
from mortbench._suites.keywords import (
    Across,
    Bootstrap,
    CheckKeywords,
    Close,
    ProjectionKeywords,
    RunKeywords,
    ScoringKeywords,
    SelectionKeywords,
    as_list,
    declared,
)
from mortbench._support.errors import InputError, unknown

SUITE_FORMAT = 1
SELECTION, SCORING = tuple(declared(SelectionKeywords)), tuple(declared(ScoringKeywords))
_PLURALS = {f"{name}s": name for name in ("model", "forecaster", "metric", "plugin", "population", "cause")}
_PLURALS["sexes"] = "sex"


Locate = Callable[[str], str]
"""Says where a key stands, as the start of a message, such as ``suite.toml, line 6: ``."""


@dataclass(frozen=True)
class Choice:
    """A model, forecaster or metric as text, with the label to show for it if it has one."""

    text: str
    label: str | None = None


class Settings:
    """The checked value of every setting, as a typed attribute. A setting that nobody gave has its default.

    `keywords.py` declares the settings, and a test keeps the types below in step with it. Models, forecasters and
    metrics are whatever the user gave until `open_registry` has made each a `Choice`.

    Args:
        given: The checked values that somebody set, under their Python names.
        keywords: The TypedDict of the command that they are for, whose defaults come first.
    """

    # These say which data to use.
    data: tuple[Any, ...]
    read: dict[str, Any]
    covariates: Any
    pool: bool | None
    population: tuple[str, ...]
    sex: tuple[str, ...]
    cause: tuple[str, ...]
    ages: str | None
    fit_ages: tuple[str, ...]
    years: str | None
    # These make the training windows.
    origins: str | None
    horizon: int | None
    holdout: int | None
    train_years: int | None
    min_train_years: int | None
    omit_years: tuple[str, ...]
    # These say what to forecast with.
    plugin: tuple[str, ...]
    model: tuple[Choice, ...]
    forecaster: tuple[Choice, ...]
    seed: int
    paths: int
    # These score and rank the forecasts.
    metric: tuple[Choice, ...]
    rank_by: str | None
    exclude_years: tuple[str, ...]
    alpha: float
    across: Across | None
    baseline_entry: str | None
    by: tuple[str, ...]
    compare: bool
    focus: str | None
    title: str
    # These say how the work is done, and where it goes.
    jobs: int | None
    no_cache: bool
    timeout: float | None
    scheduler: str | None
    debug: bool
    out: str | None
    # Only `check` takes this.
    gate_on: tuple[str, ...]
    # These hold a suite's [[fit]] and [[forecast]] tables.
    fit: tuple[Any, ...]
    forecast: tuple[Any, ...]
    # Only `fit` and `forecast` take these.
    level: float | None
    bootstrap: Bootstrap | None
    replicates: int
    close: Close | None
    base: Any
    base_year: int | None

    def __init__(self, given: Mapping[str, Any], keywords: type = RunKeywords) -> None:
        self._given, self.keywords = dict(given), keywords
        declarations = declared(ProjectionKeywords) | declared(CheckKeywords) | declared(keywords)
        if undeclared := given.keys() - declarations.keys():
            raise TypeError(f"there is no setting called {', '.join(undeclared)}")
        for name, setting in declarations.items():
            setattr(self, name, given.get(name, setting.unset_value))

    @classmethod
    def parse(cls, values: Mapping[str, Any], keywords: type, place: Locate) -> Self:
        """Check the keys and values against the TypedDict ``keywords``, and against each other."""
        settings = cls(checked_values(values, keywords, place), keywords)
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
        """Return only the settings that somebody set."""
        return dict(self._given)

    def changed(self, **values: Any) -> Self:
        """Return a copy with these values, which are not checked again."""
        return type(self)(self._given | values, self.keywords)

    def recorded(self, only: Iterable[str] | None = None) -> dict[str, Any]:
        """Return the settings that results depend on, or ``only`` these, as plain values for JSON."""
        names = only or [name for name, setting in declared(RunKeywords).items() if setting.affects_results]
        values = {name: getattr(self, name) for name in names}
        for name in {"data", "plugin"} & set(values):
            values[name] = tuple(map(source_name, values[name]))
        if values.get("covariates") is not None:
            values["covariates"] = source_name(values["covariates"])
        return {name: _json_value(value) for name, value in values.items() if value not in (None, "", (), {})}

    @property
    def selection(self) -> Selection:
        """The populations, sexes, causes, ages and years to keep."""
        return Selection(population=self.population, sex=self.sex, cause=self.cause, ages=self.ages, years=self.years)

    @property
    def excluded(self) -> frozenset[int]:
        """The years that are not scored."""
        return parse_year_set(self.exclude_years)


def source_name(source: Any) -> str:
    """Shorten a path to the part that means something on another machine."""
    if not isinstance(source, str | Path):
        return f"<{type(source).__name__}>"
    path = Path(source).absolute()
    return path.relative_to(Path.cwd()).as_posix() if path.is_relative_to(Path.cwd()) else path.name


def _json_value(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return list(map(_json_value, value))
    if isinstance(value, Mapping):
        return {str(key): _json_value(each) for key, each in value.items()}
    if isinstance(value, Choice):
        return {"label": value.label, "entry": value.text} if value.label else value.text
    return value if isinstance(value, str | int | float) else str(value)


def canonical(key: str) -> str:
    """Spell a key as its Python keyword: ``train-years`` is ``train_years``, and ``models`` is ``model``."""
    name = key.replace("-", "_")
    return _PLURALS.get(name, name)


@cache
def _validator(keywords: type, name: str) -> TypeAdapter[Any]:
    setting = declared(keywords)[name]
    kind: Any = Annotated[setting.kind, Field(**setting.limits)]  # type: ignore[call-overload]
    return TypeAdapter(kind, config=ConfigDict(allow_inf_nan=False))


def _validated(keywords: type, name: str, value: Any) -> Any:
    """Convert one value to the setting's kind. A year or a path counts as text, but true and false are no numbers."""
    kind = declared(keywords)[name].kind
    if isinstance(value, bool):
        if kind in (int, float):
            raise InputError(f"{str(value).lower()} is not a number. Give a number.")
    elif kind is str and isinstance(value, Integral | PathLike):
        value = str(value)
    return _validator(keywords, name).validate_python(value)


def _checked_value(keywords: type, key: str, given: Any) -> Any:
    """Convert and check one setting's value. The message about a bad one names the key as the user spelt it."""
    name = canonical(key)
    setting = declared(keywords)[name]
    try:
        converted = setting.convert(given) if setting.convert else given
        items = as_list(converted) if setting.repeatable else [converted]
        values = tuple(_validated(keywords, name, item) for item in items)
        if setting.check:
            for value in values:
                setting.check(value)
    except InputError as error:
        raise InputError(str(error) if key.replace("_", "-") in str(error) else f"{key}: {error}") from None
    except ValidationError as error:
        problem = error.errors()[0]
        wanted = problem["msg"].replace("Input ", "", 1)
        example = f', as in "{setting.example}"' if setting.example else ""
        raise InputError(f"{key} is {problem['input']!r}, but {wanted}{example}.") from None
    return values if setting.repeatable else values[0]


def checked_values(values: Mapping[str, Any], keywords: type, place: Locate = lambda _: "") -> dict[str, Any]:
    """Check each value that is not None, and return them all under their Python names."""
    found: dict[str, Any] = {}
    keys: dict[str, str] = {}
    for key, value in values.items():
        if canonical(key) not in declared(keywords):
            spelt = [name.replace("_", "-") if place(key) and "_" not in key else name for name in declared(keywords)]
            raise InputError(place(key) + unknown("key" if place(key) else "setting", key, spelt))
        if value is None:
            continue
        if keys.setdefault(canonical(key), key) != key:
            raise InputError(f"{place(key)}'{key}' and '{keys[canonical(key)]}' are the same setting. Keep one.")
        try:
            found[canonical(key)] = _checked_value(keywords, key, value)
        except InputError as error:
            raise InputError(f"{place(key)}{error}") from None
    return found


def parse_settings(values: Mapping[str, Any], keywords: type = RunKeywords, place: Locate = lambda _: "") -> Settings:
    """Check the keys and values against the TypedDict ``keywords``, and against each other."""
    return Settings.parse(values, keywords, place)
