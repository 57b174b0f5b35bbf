"""Every setting, with its meaning, its checks and its default.

A setting is a key of a TypedDict. Its flag, its key in a suite, its Python keyword and its help all follow from that
one declaration, and each command takes the groups that its own TypedDict inherits. To add a setting, declare it in a
group here, and give its type a line in `Settings`.

Nothing heavy is imported here, so that the command line's help appears at once.
"""

import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from os import PathLike
from typing import Annotated, Any, Literal, TypedDict, TypeVar, get_args

from mortbench._demography.notation import (
    SEXES,
    Basis,
    FitTable,
    ForecastTable,
    Past,
    Timing,
    parse_ages,
    parse_origins,
    parse_year_set,
    parse_years,
)
from mortbench._support.errors import InputError, unknown

AUTO = "auto"
BREAKDOWNS = ("dataset", "population", "sex", "cause", "horizon", "age", "origin", "year")
PERIOD_LIMITS = {"ge": 1, "le": 1000}
_COUNT_LIMITS = {"ge": 1, "le": 1_000_000}
_YEAR_LIMITS = {"ge": 1, "le": 9999}
_ABOUT_DEFAULTS = (
    "A setting's default holds where no suite, contest or stored result gives a value.\n"
    "A setting that is None or empty is chosen to suit the data, comes from the bundled suite, or is off."
)

Function = TypeVar("Function", bound=Callable[..., Any])
Text = str | int | None
Texts = str | int | Sequence[str | int] | None
Place = str | PathLike[str]
Across = Literal["origins", "years", "ages", "populations"]
Bootstrap = Literal["none", "semiparametric", "residual"]
Close = Literal["none", "kannisto"]
ImageFormat = Literal["png", "svg", "pdf"]
InSample = Literal["years", "ages"]


@dataclass(frozen=True)
class Setting:
    """What a setting means and accepts.

    It annotates a key of a TypedDict. The key's own type says what Python users may pass.

    Attributes:
        meaning: The sentence that the help shows.
        metavar: The placeholder for the flag's value. Without one, the help lists the choices.
        kind: The type of one value, once it is checked.
        repeatable: Whether it takes several values, which become a tuple.
        default: The value where nobody gives one.
        limits: Bounds on a number, named ``ge``, ``gt``, ``le`` and ``lt``.
        convert: Turns what was given into the kind, or into a list of it.
        check: Raises `InputError` for a bad value.
        example: A good value, for the message about a value of the wrong type.
        short: The flag's short form.
        has_flag: Whether the command line offers it.
        affects_results: Whether stored results record it.
    """

    meaning: str
    metavar: str = ""
    kind: Any = str
    repeatable: bool = False
    default: Any = None
    limits: Mapping[str, float] = field(default_factory=dict)
    convert: Callable[[Any], Any] | None = None
    check: Callable[[Any], object] | None = None
    example: str = ""
    short: str = ""
    has_flag: bool = True
    affects_results: bool = True

    @property
    def unset_value(self) -> Any:
        """The setting's value where nobody gives one."""
        return () if self.repeatable else self.default


@cache
def declared(keywords: type) -> dict[str, Setting]:
    """Return the settings of a TypedDict by name, with those that it inherits."""
    return {name: hint.__metadata__[0] for name, hint in keywords.__annotations__.items()}


def as_list(value: Any) -> Any:
    """Put a single value into a list, and leave a list or a tuple as it is."""
    return value if isinstance(value, list | tuple) else [value]


def _split_words(value: Any) -> list[str]:
    """Split choices that were given as a list or joined by commas, and put them in lower case."""
    parts = (part for item in as_list(value) for part in str(item).split(","))
    return list(dict.fromkeys(part.strip().lower() for part in parts))


def _join_numbers(value: Any) -> Any:
    """Write a collection of numbers as text with commas, and leave any other value as it is."""
    return ",".join(map(str, value)) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else value


def _one_of(what: str, choices: tuple[str, ...]) -> Callable[[str], None]:
    """Make a check that refuses any value but these choices."""

    def check(value: str) -> None:
        if value not in choices:
            raise InputError(unknown(what, value, choices))

    return check


def with_settings(function: Function) -> Function:
    """Spell out a function's ``**settings: Unpack[...]`` in its signature and docstring, for `help` and notebooks."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    added, lines = [], []
    for name, setting in declared(get_args(rest.annotation)[0]).items():
        default = False if setting.kind is bool else setting.unset_value  # A switch that is not set is off.
        added.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
        line = f"{name}: {setting.meaning}" + (" One, or a list." if setting.repeatable else "")
        lines.append(textwrap.fill(line, 116, initial_indent=" " * 4, subsequent_indent=" " * 8))
    function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
    arguments, returns, result = inspect.cleandoc(function.__doc__ or "").partition("\n\nReturns:")
    function.__doc__ = "\n".join([arguments, *lines, "", _ABOUT_DEFAULTS]) + returns + result
    return function


def _check_level(level: float) -> None:
    if not 1 < level < 100:
        raise InputError(f"level is {level:g}. Give a percentage, such as 95.")


def _or_auto(parse: Callable[[str], object]) -> Callable[[str], object]:
    return lambda text: text == AUTO or parse(text)


def _check_interest(interest: Any) -> None:
    if not isinstance(interest, str) and not (type(interest) in (int, float) and -0.5 < interest < 1):
        raise InputError(f"interest is {interest}. Give a fraction, such as 0.03 for 3%, or a yield curve's file.")


_PATHS = Setting(
    "Simulated paths behind intervals and probabilistic scores (default 500; 2000 in forecast).",
    "N",
    int,
    default=500,
    limits=_COUNT_LIMITS,
)


class SelectionKeywords(TypedDict, total=False):
    population: Annotated[Texts, Setting("Keep this population.", "NAME", repeatable=True)]
    sex: Annotated[
        Texts,
        Setting(
            "Keep female, male or total.", "SEX", repeatable=True, convert=_split_words, check=_one_of("sex", SEXES)
        ),
    ]
    cause: Annotated[Texts, Setting("Keep this cause of death.", "NAME", repeatable=True)]
    ages: Annotated[
        Text,
        Setting(
            "Keep these ages. 0-89 drops older ones, and 0-100+ adds them to the last.",
            "RANGE",
            check=parse_ages,
            example="55-89",
        ),
    ]
    years: Annotated[
        Text, Setting("Keep these years, as in 1960-2019.", "RANGE", check=parse_years, example="1960-2019")
    ]


class ReadKeywords(TypedDict, total=False):
    read: Annotated[
        Mapping[str, Any] | None,
        Setting(
            "Tell the reader what a file does not say, such as its units.", "KEY=VALUE", dict[str, Any], default={}
        ),
    ]


class SourceKeywords(TypedDict, total=False):
    data: Annotated[Any, Setting("A file, a folder or a dataset's name.", "PATH", Any, repeatable=True)]


class DataKeywords(SourceKeywords, ReadKeywords, SelectionKeywords, total=False):
    """These settings say what to read, and what to keep of it."""

    covariates: Annotated[
        Any, Setting("A table with year, optionally population and sex, and a column for each covariate.", "FILE", Any)
    ]


class PluginKeywords(TypedDict, total=False):
    plugin: Annotated[
        Place | Sequence[Place] | None,
        Setting("A Python file with plugins. It is trusted code.", "FILE", repeatable=True),
    ]
    debug: Annotated[
        bool | None,
        Setting("Show the tracebacks of plugins that fail.", "", bool, default=False, affects_results=False),
    ]


class ModelKeywords(TypedDict, total=False):
    model: Annotated[
        Any,
        Setting(
            "A model, run with each forecaster, or model+forecaster. key={1,2} tries both.",
            "ENTRY",
            Any,
            repeatable=True,
            short="-m",
        ),
    ]


class ForecasterKeywords(TypedDict, total=False):
    forecaster: Annotated[Any, Setting("An index forecaster.", "NAME", Any, repeatable=True, short="-f")]


class SeedKeywords(TypedDict, total=False):
    seed: Annotated[int | None, Setting("The seed behind every random draw (default 0).", "N", int, default=0)]


class SimulationKeywords(SeedKeywords, total=False):
    paths: Annotated[int | None, _PATHS]


class TrainingKeywords(TypedDict, total=False):
    holdout: Annotated[int | None, Setting("One window: hold out the last N periods.", "N", int, limits=PERIOD_LIMITS)]
    train_years: Annotated[
        int | None, Setting("Train on only the last N years before each forecast.", "N", int, limits=PERIOD_LIMITS)
    ]


class OmissionKeywords(TypedDict, total=False):
    omit_years: Annotated[
        Texts,
        Setting(
            "Let no model learn from these years, as in 2020-2021.",
            "RANGE",
            repeatable=True,
            check=lambda text: parse_year_set([text], "omit-years"),
        ),
    ]


class HorizonKeywords(TypedDict, total=False):
    horizon: Annotated[int | None, Setting("Periods to forecast.", "N", int, limits=PERIOD_LIMITS)]


class WindowKeywords(HorizonKeywords, TrainingKeywords, total=False):
    origins: Annotated[
        Text | Iterable[int],
        Setting(
            "The last training year of each window: 1994:2009:3 is every third.",
            "FIRST:LAST:STEP",
            convert=_join_numbers,
            check=parse_origins,
        ),
    ]
    min_train_years: Annotated[
        int | None, Setting("Leave out windows with fewer training years.", "N", int, limits=PERIOD_LIMITS)
    ]


class MetricKeywords(TypedDict, total=False):
    metric: Annotated[Any, Setting("A column of the leaderboard.", "NAME", Any, repeatable=True)]


class LossKeywords(MetricKeywords, total=False):
    rank_by: Annotated[
        str | None, Setting("The metric to rank by (default mae_log, or deviance on sparse counts).", "METRIC")
    ]


class AlphaKeywords(TypedDict, total=False):
    alpha: Annotated[
        float | None,
        Setting(
            "The significance level of the tests (default 0.05).",
            "LEVEL",
            float,
            default=0.05,
            limits={"gt": 0, "le": 0.5},
        ),
    ]


class TitleKeywords(TypedDict, total=False):
    title: Annotated[str | None, Setting("The heading of the leaderboard and the report.", "TEXT", default="")]


class AcrossKeywords(TypedDict, total=False):
    across: Annotated[
        Across | None, Setting("The sample behind the verdict: origins, populations, years or ages.", "SAMPLE", Across)
    ]


class RankingKeywords(TitleKeywords, LossKeywords, AlphaKeywords, AcrossKeywords, total=False):
    exclude_years: Annotated[
        Texts,
        Setting(
            "Do not score these years, as in 2020-2022.",
            "RANGE",
            repeatable=True,
            check=lambda text: parse_year_set([text]),
        ),
    ]


class BaselineKeywords(TypedDict, total=False):
    baseline_entry: Annotated[str | None, Setting("Add each entry's win rate and skill against this one.", "ENTRY")]


class BoardKeywords(BaselineKeywords, total=False):
    by: Annotated[
        Texts,
        Setting(
            "Also rank by dataset, population, sex, cause, horizon, age, origin or year.",
            "GROUP",
            repeatable=True,
            convert=_split_words,
            check=_one_of("breakdown", BREAKDOWNS),
        ),
    ]
    compare: Annotated[
        bool | None, Setting("Also give the other tests, and the whole caption.", "", bool, default=False)
    ]
    focus: Annotated[str | None, Setting("Show where this entry wins and loses against the leader.", "ENTRY")]


class AgainstKeywords(TypedDict, total=False):
    against: Annotated[
        Place | Sequence[Place] | None,
        Setting("Rank beside the entries of this results folder, without running them.", "BOARD", repeatable=True),
    ]


class ScoringKeywords(RankingKeywords, BoardKeywords):
    """Stored forecasts can be scored again with these settings."""


class LocalKeywords(TypedDict, total=False):
    jobs: Annotated[
        int | None,
        Setting(
            "Worker processes (default: one for each core).",
            "N",
            int,
            limits={"ge": 1, "le": 1024},
            affects_results=False,
        ),
    ]
    no_cache: Annotated[
        bool | None, Setting("Neither read nor write the cache.", "", bool, default=False, affects_results=False)
    ]


class ExecutionKeywords(LocalKeywords, total=False):
    timeout: Annotated[
        float | None, Setting("Fail a cell that takes longer.", "SECONDS", float, limits={"gt": 0, "le": 1e6})
    ]
    scheduler: Annotated[
        str | None, Setting("Run on this dask.distributed scheduler.", "ADDRESS", affects_results=False)
    ]


class PoolKeywords(TypedDict, total=False):
    pool: Annotated[
        bool | None, Setting("Join all the data as one dataset, for models that pool populations.", "", bool)
    ]


class OutKeywords(TypedDict, total=False):
    out: Annotated[Place | None, Setting("Write the results and the report here.", "DIR", affects_results=False)]


class RuleKeywords(ModelKeywords, ForecasterKeywords, SimulationKeywords, RankingKeywords):
    """A contest's rules fix these settings."""


class ContestKeywords(DataKeywords, WindowKeywords, RuleKeywords, PluginKeywords):
    """The settings of `create_contest`."""


class JudgeKeywords(BoardKeywords, AcrossKeywords, ExecutionKeywords, PluginKeywords, OutKeywords):
    """A contest's rules leave these settings to whoever scores it."""


class ScoreKeywords(JudgeKeywords, ReadKeywords, total=False):
    """The settings of `score_contest`."""

    data: Annotated[
        Any, Setting("For a contest on the future: the data that have come out since.", "PATH", Any, repeatable=True)
    ]


class SubmissionKeywords(ForecasterKeywords, SimulationKeywords, PluginKeywords):
    """The settings of `make_submission`."""


class RunKeywords(ContestKeywords, OmissionKeywords, PoolKeywords, JudgeKeywords, total=False):
    """The settings that `run` and `check` share."""

    fit_ages: Annotated[
        Texts, Setting("Fit on these ages, and score only --ages.", "RANGE", repeatable=True, check=parse_ages)
    ]
    fit: Annotated[Any, Setting("A suite's [[fit]] table, as a dict.", "", Any, repeatable=True, has_flag=False)]
    forecast: Annotated[
        Any, Setting("A suite's [[forecast]] table, as a dict.", "", Any, repeatable=True, has_flag=False)
    ]


class CheckKeywords(RunKeywords, total=False):
    """The settings of `check`, which are also the keys of a suite."""

    gate_on: Annotated[
        Texts,
        Setting(
            "Let only this metric, over all populations together, fail the gate. Other moves are shown as advice.",
            "METRIC",
            repeatable=True,
            affects_results=False,
        ),
    ]


class BacktestKeywords(RunKeywords, AgainstKeywords):
    """The settings of `run`."""


class ReopenKeywords(ScoringKeywords, PluginKeywords, AgainstKeywords):
    """The settings of `Results.open` and `report`."""


class VerifyKeywords(DataKeywords, ModelKeywords, ForecasterKeywords, MetricKeywords, PluginKeywords):
    """The settings of `verify` and `checks`."""


class InputKeywords(
    DataKeywords,
    PoolKeywords,
    TrainingKeywords,
    OmissionKeywords,
    ForecasterKeywords,
    SeedKeywords,
    total=False,
):
    """The settings that `fit` and `forecast` share.

    These commands use all ages and years unless told otherwise, so both settings also accept ``auto``.
    """

    ages: Annotated[
        Text,
        Setting(
            "Keep these ages: 0-89, 0-100+ with older ones added in, or auto.",
            "RANGE",
            check=_or_auto(parse_ages),
            example="55-89",
        ),
    ]
    years: Annotated[
        Text,
        Setting(
            "Keep these years, as in 1960-2019, or auto to suit the data.",
            "RANGE",
            check=_or_auto(parse_years),
            example="1960-2019",
        ),
    ]


class IntervalKeywords(TypedDict, total=False):
    level: Annotated[
        float | None, Setting("Add an interval at this level, as in 95.", "PERCENT", float, check=_check_level)
    ]
    bootstrap: Annotated[
        Bootstrap | None,
        Setting(
            "Add parameter uncertainty: semiparametric or residual.",
            "METHOD",
            check=_one_of("bootstrap", get_args(Bootstrap)),
        ),
    ]
    replicates: Annotated[
        int | None, Setting("Bootstrap refits (default 200).", "N", int, default=200, limits=_COUNT_LIMITS)
    ]


class ProjectionKeywords(HorizonKeywords, SimulationKeywords, IntervalKeywords, total=False):
    paths: Annotated[int | None, replace(_PATHS, default=2000)]
    close: Annotated[
        Close | None,
        Setting("kannisto carries the rates on to age 120.", "METHOD", check=_one_of("closure", get_args(Close))),
    ]
    base: Annotated[Any, Setting("Project this table of age and q with the forecast's improvements.", "FILE", Any)]
    base_year: Annotated[
        int | None, Setting("The year for which the base table holds.", "YEAR", int, limits=_YEAR_LIMITS)
    ]


class FitKeywords(InputKeywords, IntervalKeywords, LossKeywords, PluginKeywords):
    """The settings of `fit`."""


class ForecastKeywords(InputKeywords, ProjectionKeywords, PluginKeywords):
    """The settings of `forecast`."""


class FitTableKeywords(TypedDict, total=False):
    show: Annotated[FitTable, Setting("The table to print (default summary).", "", FitTable, default="summary")]
    compare: Annotated[bool, Setting("Also test the in-sample losses.", "", bool, default=False)]
    across: Annotated[
        InSample, Setting("Compare losses across years (default) or ages.", "", InSample, default="years")
    ]


class ValuationKeywords(TypedDict, total=False):
    age: Annotated[int, Setting("The age at which a life table or an annuity starts.", "N", int, limits={"ge": 0})]
    basis: Annotated[Basis, Setting("period or cohort (default: cohort for annuities only).", "KIND", Basis)]
    since: Annotated[int, Setting("Start the table in this past year.", "YEAR", int, limits=_YEAR_LIMITS)]
    past: Annotated[Past, Setting("observed or fitted rates for past years.", "KIND", Past)]
    interest: Annotated[
        Any,
        Setting("An annuity's interest, as in 0.03, or a file with a yield curve.", "RATE", Any, check=_check_interest),
    ]
    term: Annotated[float, Setting("Pay an annuity this long at most.", "YEARS", float, limits={"gt": 0})]
    defer: Annotated[int, Setting("Defer an annuity by so many years.", "YEARS", int, limits={"ge": 0})]
    frequency: Annotated[int, Setting("Payments a year: 12 for monthly ones.", "N", int, limits={"ge": 1, "le": 365})]
    timing: Annotated[Timing, Setting("Pay in advance (default) or arrears.", "WHEN", Timing)]


class ForecastTableKeywords(ValuationKeywords, total=False):
    show: Annotated[ForecastTable, Setting("The table to print (default rates).", "", ForecastTable, default="rates")]


class FigureFormatKeywords(TypedDict, total=False):
    figure_format: Annotated[ImageFormat, Setting("png (default), svg or pdf.", "KIND", ImageFormat, default="png")]


class FigureKeywords(FigureFormatKeywords, total=False):
    figure_age: Annotated[Sequence[int], Setting("An age to draw.", "N", int, repeatable=True, limits={"ge": 0})]
