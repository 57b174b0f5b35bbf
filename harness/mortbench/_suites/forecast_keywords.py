"""The settings of `fit` and `forecast`, which a suite's ``[[fit]]`` and ``[[forecast]]`` tables share."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, TypedDict, get_args

from mortbench._core import ranges
from mortbench._core.errors import InputError
from mortbench._core.names import Basis, FitTable, ForecastTable, Past, Timing
from mortbench._suites import keywords as shared
from mortbench._suites.declaring import Setting, among
from mortbench._suites.keywords import COUNT, PERIODS, Text

AUTO = "auto"
YEAR = {"ge": 1, "le": 9999}

Bootstrap = Literal["none", "semiparametric", "residual"]
Close = Literal["none", "kannisto"]
ImageFormat = Literal["png", "svg", "pdf"]
InSample = Literal["years", "ages"]


def _percentage(level: float) -> None:
    if not 1 < level < 100:
        raise InputError(f"level is {level:g}. Give a percentage, such as 95.")


def _or_auto(parse: Callable[[str], object]) -> Callable[[str], object]:
    return lambda text: text == AUTO or parse(text)


def _rate_or_file(interest: Any) -> None:
    if not isinstance(interest, str) and not (type(interest) in (int, float) and -0.5 < interest < 1):
        raise InputError(f"interest is {interest}. Give a fraction, such as 0.03 for 3%, or a yield curve's file.")


class InputKeywords(
    shared.DataKeywords,
    shared.PoolKeywords,
    shared.TrainingKeywords,
    shared.OmissionKeywords,
    shared.ForecasterKeywords,
    shared.SeedKeywords,
    total=False,
):
    """What is fitted to. Ages and years left open mean all of them here, so they can also be ``auto``."""

    ages: Annotated[
        Text,
        Setting(
            "Keep these ages: 0-89, 0-100+ with older ones added in, or auto.",
            "RANGE",
            check=_or_auto(ranges.parse_ages),
            example="55-89",
        ),
    ]
    years: Annotated[
        Text,
        Setting(
            "Keep these years, as in 1960-2019, or auto to suit the data.",
            "RANGE",
            check=_or_auto(ranges.parse_years),
            example="1960-2019",
        ),
    ]


class IntervalKeywords(TypedDict, total=False):
    level: Annotated[
        float | None, Setting("Add an interval at this level, as in 95.", "PERCENT", float, check=_percentage)
    ]
    bootstrap: Annotated[
        Bootstrap | None,
        Setting(
            "Add parameter uncertainty: semiparametric or residual.",
            "METHOD",
            check=among("bootstrap", get_args(Bootstrap)),
        ),
    ]
    replicates: Annotated[int | None, Setting("Bootstrap refits (default 200).", "N", int, limits=COUNT)]


class ProjectionKeywords(shared.HorizonKeywords, shared.SimulationKeywords, IntervalKeywords, total=False):
    close: Annotated[
        Close | None,
        Setting("kannisto carries the rates on to age 120.", "METHOD", check=among("closure", get_args(Close))),
    ]
    base: Annotated[Any, Setting("Project this table of age and q with the forecast's improvements.", "FILE", Any)]
    base_year: Annotated[int | None, Setting("The year for which the base table holds.", "YEAR", int, limits=YEAR)]


class FitKeywords(InputKeywords, IntervalKeywords, shared.LossKeywords, shared.PluginKeywords):
    """`fit`."""


class ForecastKeywords(InputKeywords, ProjectionKeywords, shared.PluginKeywords):
    """`forecast`."""


class FitTableKeywords(TypedDict, total=False):
    show: Annotated[FitTable, Setting("The table to print (default summary).", "", FitTable, default="summary")]
    compare: Annotated[bool, Setting("Also test the in-sample losses.", "", bool, default=False)]
    across: Annotated[
        InSample, Setting("Compare losses across years (default) or ages.", "", InSample, default="years")
    ]


class ValuationKeywords(TypedDict, total=False):
    age: Annotated[int, Setting("The age at which a life table or an annuity starts.", "N", int, limits={"ge": 0})]
    basis: Annotated[Basis, Setting("period or cohort (default: cohort for annuities only).", "KIND", Basis)]
    since: Annotated[int, Setting("Start the table in this past year.", "YEAR", int, limits=YEAR)]
    past: Annotated[Past, Setting("observed or fitted rates for past years.", "KIND", Past)]
    interest: Annotated[
        Any,
        Setting("An annuity's interest, as in 0.03, or a file with a yield curve.", "RATE", Any, check=_rate_or_file),
    ]
    term: Annotated[int, Setting("Pay an annuity this long at most.", "YEARS", int, limits=PERIODS)]
    defer: Annotated[int, Setting("Defer an annuity by so many years.", "YEARS", int, limits={"ge": 0})]
    frequency: Annotated[int, Setting("Payments a year: 12 for monthly ones.", "N", int, limits={"ge": 1, "le": 365})]
    timing: Annotated[Timing, Setting("Pay in advance (default) or arrears.", "WHEN", Timing)]


class ForecastTableKeywords(ValuationKeywords, total=False):
    show: Annotated[ForecastTable, Setting("The table to print (default rates).", "", ForecastTable, default="rates")]


class FigureKeywords(TypedDict, total=False):
    figure_format: Annotated[ImageFormat, Setting("png (default), svg or pdf.", "KIND", ImageFormat, default="png")]
    figure_age: Annotated[Sequence[int], Setting("An age to draw.", "N", int, repeatable=True, limits={"ge": 0})]
