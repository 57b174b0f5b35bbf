"""A suite's ``[[fit]]`` and ``[[forecast]]`` tables, whose keys are those commands' flags.

Reading a suite from TOML.
"""

import json
import re
import tomllib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar

from mortbench._demography.notation import check_table_options
from mortbench._suites import keywords as own
from mortbench._suites.keywords import PERIODS, LossKeywords, ModelKeywords, Setting, TitleKeywords, declared, many
from mortbench._suites.settings import SUITE_FORMAT, Settings, parse_settings
from mortbench._support.errors import InputError
from mortbench._support.files import check_format, read_text


def _file_name(name: str) -> None:
    if not re.fullmatch(r"[a-z0-9][a-z0-9-]{0,23}", name):
        raise InputError(f"the name '{name}' goes into file names. Use up to 24 of a-z, 0-9 and -.")


def _kinds(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError('figures lists the kinds to draw, as in ["rates"].')
    return value


class StepKeywords(TitleKeywords, own.InputKeywords, ModelKeywords, own.FigureKeywords, total=False):
    name: Annotated[str, Setting("The name in its files' names.", check=_file_name)]
    figures: Annotated[list[str], Setting("The kinds of figure to draw.", repeatable=True, tidy=_kinds)]


class FitStepKeywords(StepKeywords, LossKeywords, own.IntervalKeywords, own.FitTableKeywords):
    """A ``[[fit]]`` table."""


class ForecastStepKeywords(StepKeywords, own.ProjectionKeywords, own.ForecastTableKeywords, total=False):
    years_ahead: Annotated[int, Setting("The horizon in years, whatever the period.", kind=int, limits=PERIODS)]


class Step(Settings):
    """One table. The first of its ``groups`` has its keys."""

    command: ClassVar[str]

    def check_together(self) -> None:
        super().check_together()
        if not self.model:
            raise InputError(f"a [[{self.command}]] needs a model. Add model = \"NAME\"; 'mortbench list' shows them.")
        if not self.figures and self.given().keys() & declared(own.FigureKeywords):
            raise InputError('figure-format and figure-age apply to figures. Add, for instance, figures = ["rates"].')

    @property
    def stem(self) -> str:
        """What its files' names start with."""
        return f"{self.command}-{self.name}"

    @property
    def keys(self) -> list[str]:
        return list(declared(self.groups[0]))

    def as_table(self) -> dict[str, Any]:
        """The keys that were given, as plain values for JSON."""
        return self.recorded([key for key in self.given() if key in self.keys])


class FitStep(Step):
    command, groups = "fit", (FitStepKeywords, *Settings.groups)


class ForecastStep(Step):
    command, groups = "forecast", (ForecastStepKeywords, *Settings.groups)

    @property
    def table_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.given().items() if name in declared(own.ValuationKeywords)}

    def check_together(self) -> None:
        super().check_together()
        if self.years_ahead is not None and (self.horizon or self.holdout):
            raise InputError("years-ahead sets the horizon, so it takes no horizon or holdout. Drop one.")
        check_table_options(self.show, self.table_options, lambda key, value: f"{key} = {json.dumps(value)}")


def _unlocated(command: str, position: int) -> Callable[[str], str]:
    return lambda key: f"{command} {position + 1}: "


def parse_steps(settings: Settings, places: Callable[[str, int], Callable[[str], str]] = _unlocated) -> list[Step]:
    """The fits and then the forecasts. ``places`` says where the keys of a command's nth table stand."""
    found: dict[str, Step] = {}
    for kind in (FitStep, ForecastStep):
        for position, table in enumerate(getattr(settings, kind.command)):
            place = places(kind.command, position)
            if not isinstance(table, dict):
                raise InputError(f"{place('')}{table!r} is not a table. Write [[{kind.command}]] above its keys.")
            step: Step = kind.parse({"name": str(position + 1)} | table, kind.groups[0], place)
            if found.setdefault(step.stem, step) is not step:
                raise InputError(f"{place('name')}two of [[{kind.command}]] are called '{step.name}'. Rename one.")
    return list(found.values())


def _beside(folder: Path, name: Any, *, only_if_there: bool = False) -> Any:
    """Paths in a suite are relative to the suite. A bare word with no such file is a dataset's name."""
    if not isinstance(name, str):
        return name
    path = folder / Path(name).expanduser()
    return name if only_if_there and re.fullmatch(r"[\w-]+", name) and not path.exists() else str(path)


def suite_path(given: str | Path) -> Path:
    """The file itself, or the ``suite.toml`` of a folder."""
    return Path(given) / "suite.toml" if Path(given).is_dir() else Path(given)


def _place(path: Path, text: str, command: str | None = None, position: int = 0) -> Callable[[str], str]:
    """Where a key stands: at the top of the suite, or in a command's nth table."""
    headers = list(re.finditer(r"^[ \t]*\[+[ \t]*(fit|forecast)[ \t]*\]", text, re.MULTILINE))
    own = [header.start() for header in headers if header[1] == command][position : position + 1]
    start = own[0] if own else 0
    end = next((header.start() for header in headers if header.start() > start), len(text)) if own else len(text)

    def place(key: str) -> str:
        found = re.compile(rf"^[ \t\[\"']*{re.escape(key)}\b", re.MULTILINE).search(text, start, end)
        if command is not None and not own:  # written inline, with no header to count from
            return f"{path}, {command} {position + 1}: "
        if not found and not own:
            return f"{path}: "
        return f"{path}, line {text.count(chr(10), 0, found.start() if found else start) + 1}: "

    return place


def _data_beside(path: Path, data: tuple[Any, ...], place: Callable[[str], str]) -> tuple[str, ...]:
    if wrong := [source for source in data if not isinstance(source, str)]:
        raise InputError(f"{place('data')}data holds {wrong[0]!r}. Give paths or dataset names, in quotes.")
    return tuple(_beside(path.parent, source, only_if_there=True) for source in data)


def read_suite(given: str | Path) -> Settings:
    """The settings in a suite."""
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
    place = _place(path, text)
    settings = parse_settings(values, place=place)
    if empty := [name for name in ("data", "model", "forecaster", "metric") if settings.given().get(name) == ()]:
        raise InputError(f"{place(empty[0])}{empty[0]} is an empty list. Name at least one, or drop the key.")
    places = partial(_place, path, text)
    parse_steps(settings, places)  # here, a mistake can be given its line

    def steps(command: str) -> Iterator[dict[str, Any]]:
        for position, table in enumerate(getattr(settings, command)):
            data = _data_beside(path, many(table.get("data", ())), places(command, position))
            paths = {"data": data, "covariates": _beside(path.parent, table.get("covariates"))}
            for key in ("base", "interest"):  # each may be a file
                if isinstance(value := table.get(key), str) and (path.parent / value).exists():
                    paths[key] = _beside(path.parent, value)
            yield table | {name: value for name, value in paths.items() if value}

    located = {
        "data": _data_beside(path, settings.data, place),
        "covariates": _beside(path.parent, settings.covariates),
        "fit": tuple(steps("fit")),
        "forecast": tuple(steps("forecast")),
        "plugin": tuple(_beside(path.parent, file) for file in settings.plugin),
        "out": _beside(path.parent, settings.out),
    }
    return settings.changed(**{name: value for name, value in located.items() if value})
