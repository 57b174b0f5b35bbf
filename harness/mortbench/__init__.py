"""Find out which mortality model forecasts best, and whether the difference is real.

The names in ``__all__`` are the public API. Each loads on first use, so that importing the package is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from mortbench._support.version import __version__ as __version__

if TYPE_CHECKING:
    from mortbench._commands.authoring.new import new as new
    from mortbench._commands.authoring.verify import checks as checks
    from mortbench._commands.authoring.verify import verify as verify
    from mortbench._commands.check.check import check as check
    from mortbench._commands.check.verdict import Verdict as Verdict
    from mortbench._commands.compare import compare as compare
    from mortbench._commands.contest.create import Contest as Contest
    from mortbench._commands.contest.create import create_contest as create_contest
    from mortbench._commands.contest.enter import make_submission as make_submission
    from mortbench._commands.contest.score import score_contest as score_contest
    from mortbench._commands.contest.seals import seal_submissions as seal_submissions
    from mortbench._commands.contest.submissions import validate_submission as validate_submission
    from mortbench._commands.forecast.fit import Fits as Fits
    from mortbench._commands.forecast.fit import fit as fit
    from mortbench._commands.forecast.forecast import Forecast as Forecast
    from mortbench._commands.forecast.forecast import forecast as forecast
    from mortbench._commands.run.results import Results as Results
    from mortbench._commands.run.results import report as report
    from mortbench._commands.run.run import run as run
    from mortbench._data.description import describe as describe
    from mortbench._data.quality import plausible_rates as plausible_rates
    from mortbench._data.sources import read as read
    from mortbench._data.tables.table import read_table as read_table
    from mortbench._demography.life_table import life_expectancy as life_expectancy
    from mortbench._demography.life_table import life_table as life_table
    from mortbench._demography.life_table import m_to_q as m_to_q
    from mortbench._demography.life_table import q_to_m as q_to_m
    from mortbench._demography.surface import Dataset as Dataset
    from mortbench._demography.surface import Surface as Surface
    from mortbench._demography.valuation import annuity as annuity
    from mortbench._execution.running.cache import cache as cache
    from mortbench._plugins.protocols import DirectModel as DirectModel
    from mortbench._plugins.protocols import Fit as Fit
    from mortbench._plugins.protocols import FitSummary as FitSummary
    from mortbench._plugins.protocols import Forecaster as Forecaster
    from mortbench._plugins.protocols import Index as Index
    from mortbench._plugins.protocols import IndexModel as IndexModel
    from mortbench._plugins.protocols import Member as Member
    from mortbench._plugins.protocols import Metric as Metric
    from mortbench._plugins.protocols import Reader as Reader
    from mortbench._plugins.protocols import hookimpl as hookimpl
    from mortbench._plugins.registry import list_plugins as list_plugins
    from mortbench._ranking.comparison import dm_test as dm_test
    from mortbench._ranking.verdicts import dm_rank as dm_rank
    from mortbench._support.errors import Failure as Failure
    from mortbench._support.errors import InputError as InputError
    from mortbench._support.errors import Skip as Skip
    from mortbench._support.text_tables import to_csv as to_csv

_HOMES = {
    "Contest": "_commands.contest.create",
    "Dataset": "_demography.surface",
    "DirectModel": "_plugins.protocols",
    "Failure": "_support.errors",
    "Fit": "_plugins.protocols",
    "FitSummary": "_plugins.protocols",
    "Fits": "_commands.forecast.fit",
    "Forecast": "_commands.forecast.forecast",
    "Forecaster": "_plugins.protocols",
    "Index": "_plugins.protocols",
    "IndexModel": "_plugins.protocols",
    "InputError": "_support.errors",
    "Member": "_plugins.protocols",
    "Metric": "_plugins.protocols",
    "Reader": "_plugins.protocols",
    "Results": "_commands.run.results",
    "Skip": "_support.errors",
    "Surface": "_demography.surface",
    "Verdict": "_commands.check.verdict",
    "annuity": "_demography.valuation",
    "cache": "_execution.running.cache",
    "check": "_commands.check.check",
    "checks": "_commands.authoring.verify",
    "compare": "_commands.compare",
    "create_contest": "_commands.contest.create",
    "describe": "_data.description",
    "dm_rank": "_ranking.verdicts",
    "dm_test": "_ranking.comparison",
    "fit": "_commands.forecast.fit",
    "forecast": "_commands.forecast.forecast",
    "hookimpl": "_plugins.protocols",
    "life_expectancy": "_demography.life_table",
    "life_table": "_demography.life_table",
    "list_plugins": "_plugins.registry",
    "m_to_q": "_demography.life_table",
    "make_submission": "_commands.contest.enter",
    "new": "_commands.authoring.new",
    "plausible_rates": "_data.quality",
    "q_to_m": "_demography.life_table",
    "read": "_data.sources",
    "read_table": "_data.tables.table",
    "report": "_commands.run.results",
    "run": "_commands.run.run",
    "score_contest": "_commands.contest.score",
    "seal_submissions": "_commands.contest.seals",
    "to_csv": "_support.text_tables",
    "validate_submission": "_commands.contest.submissions",
    "verify": "_commands.authoring.verify",
}

if not TYPE_CHECKING:  # hidden from type checkers, so that they still catch a misspelt name
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'mortbench' has no attribute {name!r}")
        globals()[name] = value = getattr(import_module(f"mortbench.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
