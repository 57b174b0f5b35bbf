"""Every setting, declared once: as a flag, a suite's key and a typed Python keyword, each with its help.

A command takes the groups that its own TypedDict inherits. Those of `fit` and `forecast` are in `forecast_keywords`.
"""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Annotated, Any, Literal, TypedDict

from mortbench._core import ranges
from mortbench._core.names import SEXES
from mortbench._suites.declaring import Setting, among, joined, words

BREAKDOWNS = ("dataset", "population", "sex", "cause", "horizon", "age")
PERIODS, COUNT = {"ge": 1, "le": 1000}, {"ge": 1, "le": 1_000_000}

Text = str | int | None
Texts = str | int | Sequence[str | int] | None
Place = str | PathLike[str]
Across = Literal["origins", "years", "ages", "populations"]


class SelectionKeywords(TypedDict, total=False):
    population: Annotated[Texts, Setting("Keep this population.", "NAME", repeatable=True)]
    sex: Annotated[
        Texts, Setting("Keep female, male or total.", "SEX", repeatable=True, tidy=words, check=among("sex", SEXES))
    ]
    cause: Annotated[Texts, Setting("Keep this cause of death.", "NAME", repeatable=True)]
    ages: Annotated[
        Text,
        Setting(
            "Keep these ages. 0-89 drops older ones, and 0-100+ adds them to the last.",
            "RANGE",
            check=ranges.parse_ages,
            example="55-89",
        ),
    ]
    years: Annotated[
        Text, Setting("Keep these years, as in 1960-2019.", "RANGE", check=ranges.parse_years, example="1960-2019")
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


class CovariateKeywords(TypedDict, total=False):
    covariates: Annotated[
        Any, Setting("A table with year, optionally population and sex, and a column for each covariate.", "FILE", Any)
    ]


class DataKeywords(SourceKeywords, ReadKeywords, SelectionKeywords, CovariateKeywords):
    """What to read, and what to keep of it."""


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
    paths: Annotated[
        int | None,
        Setting(
            "Simulated paths behind intervals and probabilistic scores (default 500; 2000 in forecast).",
            "N",
            int,
            default=500,
            limits=COUNT,
        ),
    ]


class TrainingKeywords(TypedDict, total=False):
    holdout: Annotated[int | None, Setting("One window: hold out the last N periods.", "N", int, limits=PERIODS)]
    train_years: Annotated[
        int | None, Setting("Train on only the last N years before each forecast.", "N", int, limits=PERIODS)
    ]


class OmissionKeywords(TypedDict, total=False):
    omit_years: Annotated[
        Texts,
        Setting(
            "Let no model learn from these years, as in 2020-2021.",
            "RANGE",
            repeatable=True,
            check=lambda text: ranges.parse_year_set([text], "omit-years"),
        ),
    ]


class HorizonKeywords(TypedDict, total=False):
    horizon: Annotated[int | None, Setting("Periods to forecast.", "N", int, limits=PERIODS)]


class WindowKeywords(HorizonKeywords, TrainingKeywords, total=False):
    origins: Annotated[
        Text | Iterable[int],
        Setting(
            "The last training year of each window: 1994:2009:3 is every third.",
            "FIRST:LAST:STEP",
            tidy=joined,
            check=ranges.parse_origins,
        ),
    ]
    min_train_years: Annotated[
        int | None, Setting("Leave out windows with fewer training years.", "N", int, limits=PERIODS)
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
            check=lambda text: ranges.parse_year_set([text]),
        ),
    ]


class BaselineKeywords(TypedDict, total=False):
    baseline_entry: Annotated[str | None, Setting("Add each entry's win rate and skill against this one.", "ENTRY")]


class BoardKeywords(BaselineKeywords, total=False):
    by: Annotated[
        Texts,
        Setting(
            "Also rank by dataset, population, sex, cause, horizon or age.",
            "GROUP",
            repeatable=True,
            tidy=words,
            check=among("breakdown", BREAKDOWNS),
        ),
    ]
    compare: Annotated[
        bool | None, Setting("Also give the other tests, and the whole caption.", "", bool, default=False)
    ]


class ScoringKeywords(RankingKeywords, BoardKeywords):
    """What stored forecasts can be scored again with."""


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
    """What a contest's rules fix."""


class ContestKeywords(DataKeywords, WindowKeywords, RuleKeywords, PluginKeywords):
    """`create_contest`."""


class JudgeKeywords(BoardKeywords, AcrossKeywords, ExecutionKeywords, PluginKeywords, OutKeywords):
    """`score_contest`: what the rules leave to whoever scores."""


class SubmissionKeywords(ForecasterKeywords, SimulationKeywords, PluginKeywords):
    """`make_submission`."""


class RunKeywords(ContestKeywords, OmissionKeywords, PoolKeywords, JudgeKeywords, total=False):
    fit_ages: Annotated[
        Texts, Setting("Fit on these ages, and score only --ages.", "RANGE", repeatable=True, check=ranges.parse_ages)
    ]
    fit: Annotated[Any, Setting("A suite's [[fit]] table, as a dict.", "", Any, repeatable=True, has_flag=False)]
    forecast: Annotated[
        Any, Setting("A suite's [[forecast]] table, as a dict.", "", Any, repeatable=True, has_flag=False)
    ]


class ReopenKeywords(ScoringKeywords, PluginKeywords):
    """`Results.open` and `report`."""


class VerifyKeywords(DataKeywords, ModelKeywords, ForecasterKeywords, MetricKeywords, PluginKeywords):
    """`verify` and `checks`."""
