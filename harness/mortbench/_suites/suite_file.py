"""Reading a suite from TOML.

A suite's top-level keys are the settings of `run` and `check`. It may also have steps: ``[[fit]]`` and
``[[forecast]]`` tables, whose keys are the flags of those two commands.
"""

import json
import re
import tomllib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar

from mortbench._demography.notation import Basis, FitTable, ForecastTable, Past, Timing, check_table_options
from mortbench._suites.keywords import (
    PERIOD_LIMITS,
    CheckKeywords,
    FigureKeywords,
    FitTableKeywords,
    ForecastTableKeywords,
    ImageFormat,
    InputKeywords,
    InSample,
    IntervalKeywords,
    LossKeywords,
    ModelKeywords,
    ProjectionKeywords,
    Setting,
    TitleKeywords,
    ValuationKeywords,
    as_list,
    declared,
)
from mortbench._suites.settings import SUITE_FORMAT, Locate, Settings, parse_settings
from mortbench._support.errors import InputError
from mortbench._support.files import check_format, read_text


def _check_step_name(name: str) -> None:
    if not re.fullmatch(r"[a-z0-9][a-z0-9-]{0,23}", name):
        raise InputError(f"the name '{name}' goes into file names. Use up to 24 of a-z, 0-9 and -.")


def _check_figure_kinds(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError('figures lists the kinds to draw, as in ["rates"].')
    return value


class StepKeywords(TitleKeywords, InputKeywords, ModelKeywords, FigureKeywords, total=False):
    """The keys that both kinds of step take."""

    name: Annotated[str, Setting("The name in its files' names.", default="", check=_check_step_name)]
    figures: Annotated[list[str], Setting("The kinds of figure to draw.", repeatable=True, convert=_check_figure_kinds)]


class FitStepKeywords(StepKeywords, LossKeywords, IntervalKeywords, FitTableKeywords):
    """The keys of a ``[[fit]]`` table."""


class ForecastStepKeywords(StepKeywords, ProjectionKeywords, ForecastTableKeywords, total=False):
    """The keys of a ``[[forecast]]`` table."""

    years_ahead: Annotated[int, Setting("The horizon in years, whatever the period.", kind=int, limits=PERIOD_LIMITS)]


class Step(Settings):
    """The settings in one ``[[fit]]`` or ``[[forecast]]`` table."""

    command: ClassVar[str]
    name: str
    figures: tuple[str, ...]
    figure_format: ImageFormat
    figure_age: tuple[int, ...]

    def check_together(self) -> None:
        super().check_together()
        if not self.model:
            raise InputError(f"a [[{self.command}]] needs a model. Add model = \"NAME\"; 'mortbench list' shows them.")
        if not self.figures and self.given().keys() & declared(FigureKeywords):
            raise InputError('figure-format and figure-age apply to figures. Add, for instance, figures = ["rates"].')

    @property
    def stem(self) -> str:
        """The start of the name of each file that the step writes."""
        return f"{self.command}-{self.name}"

    @property
    def keys(self) -> list[str]:
        """The keys that this kind of step accepts."""
        return list(declared(self.keywords))

    def as_table(self) -> dict[str, Any]:
        """Return the keys that were given, as plain values for JSON."""
        return self.recorded([key for key in self.given() if key in self.keys])


class FitStep(Step):
    """The settings in a ``[[fit]]`` table."""

    command = "fit"
    show: FitTable
    across: InSample


class ForecastStep(Step):
    """The settings in a ``[[forecast]]`` table."""

    command = "forecast"
    show: ForecastTable
    years_ahead: int | None
    age: int | None
    basis: Basis | None
    since: int | None
    past: Past | None
    interest: Any
    term: float | None
    defer: int | None
    frequency: int | None
    timing: Timing | None

    @property
    def table_options(self) -> dict[str, Any]:
        """The options that were given for the table that ``show`` names."""
        return {name: value for name, value in self.given().items() if name in declared(ValuationKeywords)}

    def check_together(self) -> None:
        super().check_together()
        if self.years_ahead is not None and (self.horizon or self.holdout):
            raise InputError("years-ahead sets the horizon, so it takes no horizon or holdout. Drop one.")
        check_table_options(self.show, self.table_options, lambda key, value: f"{key} = {json.dumps(value)}")


def _locate_by_position(command: str, position: int) -> Locate:
    return lambda key: f"{command} {position + 1}: "


def parse_steps(settings: Settings, places: Callable[[str, int], Locate] = _locate_by_position) -> list[Step]:
    """Check and return the steps, fits first. ``places`` locates the keys of a command's nth table."""
    found: dict[str, Step] = {}
    for kind, keywords in ((FitStep, FitStepKeywords), (ForecastStep, ForecastStepKeywords)):
        for position, table in enumerate(getattr(settings, kind.command)):
            place = places(kind.command, position)
            if not isinstance(table, dict):
                raise InputError(f"{place('')}{table!r} is not a table. Write [[{kind.command}]] above its keys.")
            step: Step = kind.parse({"name": str(position + 1)} | table, keywords, place)
            if found.setdefault(step.stem, step) is not step:
                raise InputError(f"{place('name')}two of [[{kind.command}]] are called '{step.name}'. Rename one.")
    return list(found.values())


def _relative_to_suite(folder: Path, name: Any, *, only_if_there: bool = False) -> Any:
    """Resolve a path from the suite's folder.

    With ``only_if_there``, a bare word that names no file is left alone, since it may be a dataset's name.
    """
    if not isinstance(name, str):
        return name
    path = folder / Path(name).expanduser()
    return name if only_if_there and re.fullmatch(r"[\w-]+", name) and not path.exists() else str(path)


def suite_path(given: str | Path) -> Path:
    """Return the given file, or the ``suite.toml`` in the given folder."""
    return Path(given) / "suite.toml" if Path(given).is_dir() else Path(given)


def _locate_keys(path: Path, text: str, command: str | None = None, position: int = 0) -> Locate:
    """Make a function that says where a key stands, at the top of the suite or in a command's nth table."""
    headers = list(re.finditer(r"^[ \t]*\[+[ \t]*(fit|forecast)[ \t]*\]", text, re.MULTILINE))
    starts = [header.start() for header in headers if header[1] == command]
    has_header = position < len(starts)
    start, end = 0, len(text)
    if has_header:
        start = starts[position]
        end = next((header.start() for header in headers if header.start() > start), end)

    def place(key: str) -> str:
        found = re.compile(rf"^[ \t\[\"']*{re.escape(key)}\b", re.MULTILINE).search(text, start, end)
        if command is not None and not has_header:  # The table is written inline.
            return f"{path}, {command} {position + 1}: "
        if not found and not has_header:
            return f"{path}: "
        return f"{path}, line {text.count(chr(10), 0, found.start() if found else start) + 1}: "

    return place


def _data_paths(path: Path, data: tuple[Any, ...], place: Locate) -> tuple[str, ...]:
    if wrong := [source for source in data if not isinstance(source, str)]:
        raise InputError(f"{place('data')}data holds {wrong[0]!r}. Give paths or dataset names, in quotes.")
    return tuple(_relative_to_suite(path.parent, source, only_if_there=True) for source in data)


def read_suite(given: str | Path) -> Settings:
    """Read and check a suite's settings."""
    path = suite_path(given)
    if path.suffix.lower() in (".csv", ".gz", ".txt", ".xlsx", ".zip", ".parquet"):
        raise InputError(f"{path}: a suite is a TOML file. To run on data, write --data {path}")
    if not path.exists() and not path.suffix:
        raise InputError(f"{path}: there is no such suite. For a dataset or a model, write --data {path} or -m {path}")
    text = read_text(path, "suite")
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Write key = value, with text in straight quotes, as in "
            'ages = "0-89", and a path with backslashes in single quotes.'
        ) from None
    if not values:
        raise InputError(f"{path} is empty. Give it some keys, or run with no suite for the bundled one.")
    check_format(values.pop("format", 1), SUITE_FORMAT, path)
    place = _locate_keys(path, text)
    settings = parse_settings(values, CheckKeywords, place)
    if empty := [name for name in ("data", "model", "forecaster", "metric") if settings.given().get(name) == ()]:
        raise InputError(f"{place(empty[0])}{empty[0]} is an empty list. Name at least one, or drop the key.")
    # The steps are checked now, while a mistake can still be given its line.
    parse_steps(settings, partial(_locate_keys, path, text))
    return _with_paths_resolved(settings, path, text)


def _with_paths_resolved(settings: Settings, path: Path, text: str) -> Settings:
    """Make every path in a suite's settings and steps relative to the suite's folder."""

    def steps(command: str) -> Iterator[dict[str, Any]]:
        for position, table in enumerate(getattr(settings, command)):
            data = _data_paths(path, as_list(table.get("data", ())), _locate_keys(path, text, command, position))
            paths = {"data": data, "covariates": _relative_to_suite(path.parent, table.get("covariates"))}
            for key in ("base", "interest"):  # Either may name a file.
                if isinstance(value := table.get(key), str) and (path.parent / value).exists():
                    paths[key] = _relative_to_suite(path.parent, value)
            yield table | {name: value for name, value in paths.items() if value}

    located = {
        "data": _data_paths(path, settings.data, _locate_keys(path, text)),
        "covariates": _relative_to_suite(path.parent, settings.covariates),
        "fit": tuple(steps("fit")),
        "forecast": tuple(steps("forecast")),
        "plugin": tuple(_relative_to_suite(path.parent, file) for file in settings.plugin),
        "out": _relative_to_suite(path.parent, settings.out),
    }
    return settings.changed(**{name: value for name, value in located.items() if value})
