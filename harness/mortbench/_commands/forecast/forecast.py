"""The `forecast` command and its result: future rates, and the life tables and annuity values that follow."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from mortbench._commands.forecast import tables
from mortbench._commands.forecast.entry_forecast import EntryForecast, NoPathsError
from mortbench._commands.forecast.inputs import (
    FitInputs,
    as_models,
    inputs_from_results,
    open_plugins,
    select_inputs,
    with_bootstrap,
)
from mortbench._commands.forecast.workbook import check_workbook, workbook_facts, write_workbook
from mortbench._data.valuation_tables import read_interest
from mortbench._demography import valuation
from mortbench._demography.notation import Basis, Past, Timing
from mortbench._demography.surface import Surface, identity
from mortbench._pictures.figures.files import (
    Ages,
    Drawable,
    PendingFigure,
    check_kind,
    filter_by_labels,
    require_one,
    surface_labels,
)
from mortbench._plugins.entries import Entry
from mortbench._plugins.registry import Registry
from mortbench._suites.choices import entries, open_registry
from mortbench._suites.keywords import ForecastKeywords, with_settings
from mortbench._suites.settings import Choice, Settings, parse_settings
from mortbench._support.arrays import Floats
from mortbench._support.errors import Failure, InputError, unknown, whole_number
from mortbench._support.messages import listed, log
from mortbench._support.text_tables import html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_SHOWN = 10


def _first_rates(forecast: EntryForecast, *, alone: bool) -> pd.DataFrame | None:
    """Work out the entry's rates now, so that any fault shows when the forecast is made.

    Unless it is ``alone``, an entry that fails gives None, and one that has no paths goes without intervals.
    """
    try:
        return tables.stacked(tables.rates(forecast))
    except (NoPathsError, Failure) as error:
        if alone:
            raise
        if isinstance(error, Failure):
            return None
    log.warning("%s has no simulated paths, so its intervals are blank", forecast.entry.name)
    forecast.level = None
    return tables.stacked(tables.rates(forecast))


class Forecast(Drawable):
    """The forecast of each surface. Made by `forecast`.

    With ``level``, tables have ``lower`` and ``upper``. With several entries they end in ``entry``, and
    ``future["lc+rwd"]`` is one entry's forecast alone.
    """

    def __init__(self, inputs: FitInputs, *entries: Entry) -> None:
        inputs.tell_of_training(entries)
        forecasts = [EntryForecast(inputs, entry) for entry in entries]
        self._inputs, self._is_several = inputs, len(entries) > 1
        rates = {forecast: _first_rates(forecast, alone=not self._is_several) for forecast in forecasts}
        self._rates = {forecast: table for forecast, table in rates.items() if table is not None}
        if not self._rates:
            raise Failure("no entry gave a forecast.")

    def __getitem__(self, entry: str) -> "Forecast":
        """The forecast of one of the entries, by its name."""
        named = {forecast.entry.name: forecast for forecast in self._rates}
        if entry not in named:
            raise InputError(unknown("entry", str(entry), named))
        alone = copy(self)
        alone._rates, alone._is_several = {named[entry]: self._rates[named[entry]]}, False
        return alone

    def __iter__(self) -> Iterator[str]:
        """The names of the entries that gave a forecast."""
        return (forecast.entry.name for forecast in self._rates)

    def _table(self, make: Callable[..., Iterable[pd.DataFrame]], *arguments: Any, **terms: Any) -> pd.DataFrame:
        """Call one of the functions in `tables` for each entry, and stack the results."""
        found = {each.entry.name: tables.stacked(make(each, *arguments, **terms)) for each in self._rates}
        joined = pd.concat(found.values(), ignore_index=True)
        names = [name for name, table in found.items() for _ in range(len(table))]
        return joined.assign(entry=names) if self._is_several else joined

    def _only(self, what: str) -> EntryForecast:
        """Return the one entry's forecast, or say that ``what`` needs the user to choose an entry."""
        first, *_ = self._rates
        if self._is_several:
            raise InputError(f"{what} are one entry's. Choose it first, as in future[{first.entry.name!r}].")
        return first

    @property
    def rates(self) -> pd.DataFrame:
        """``population, sex, cause, year, age, rate``. The interval is of the underlying rate: no Poisson noise."""
        return self._table(lambda forecast: [self._rates[forecast]])

    @property
    def surfaces(self) -> list[Surface]:
        """The central forecasts as surfaces."""
        return tables.surfaces(self._only("surfaces"))

    def paths(self) -> dict[tuple[str, str, str], Floats]:
        """Simulate the underlying rates.

        Returns:
            ``[path, age, step]``, by population, sex and cause.
        """
        all_series = self._only("paths").rates_met(simulated=True)
        return {identity(series.grid): np.array(series.paths) for series in all_series}

    @property
    def indexes(self) -> pd.DataFrame:
        """A row for each ``index`` and ``time`` (year or birth year): its ``value``, and if it is ``projected``."""
        return self._table(tables.indexes)

    def probabilities(self, *, since: int | None = None, past: Past = "observed") -> pd.DataFrame:
        """The life table's probability of dying within each age group.

        Args:
            since: Start in this past year, instead of the first forecast one.
            past: Whether past years have their ``observed`` or their ``fitted`` rates.

        Returns:
            ``year, age, q``, after the surface's labels.
        """
        return self._table(tables.probabilities, since, past)

    def improvement(self, *, since: int | None = None, past: Past = "fitted") -> pd.DataFrame:
        """The yearly improvement, 1 - q(x, t) / q(x, t - 1).

        Args:
            since: Start in this past year, instead of the first forecast one.
            past: Whether past years, the one before the forecast among them, have ``fitted`` or ``observed`` rates.

        Returns:
            ``year, age, improvement``, after the surface's labels.
        """
        return self._table(tables.improvement, since, past)

    def life_expectancy(
        self, age: int | None = None, *, basis: Basis = "period", since: int | None = None, past: Past = "observed"
    ) -> pd.DataFrame:
        """Life expectancy in each year.

        Args:
            age: Where to start. By default the first age.
            basis: ``period`` takes one year's rates. ``cohort`` follows those who have that age in that year, and
                projects as far beyond the horizon as that takes.
            since: Start in this past year. A cohort then meets the past rates first, and the forecast ones after.
            past: Whether past years have their ``observed`` or their ``fitted`` rates.

        Returns:
            A row a surface and year. Without all causes and an open last age, it is the years lived up to ``to_age``.
        """
        return self._table(tables.life_expectancy, age, basis, since, past)

    def life_table(
        self, age: int | None = None, *, basis: Basis = "period", since: int | None = None, past: Past = "observed"
    ) -> pd.DataFrame:
        """The life table of each year.

        Args:
            age: Where to start. By default the first age.
            basis: With ``since`` and ``past``, as for `life_expectancy`.

        Returns:
            The columns of `life_table`, after the surface's labels.
        """
        return self._table(tables.life_table, age, basis, since, past)

    def annuity(
        self,
        age: int,
        interest: Any,
        *,
        basis: Basis = "cohort",
        term: float | None = None,
        timing: Timing = "advance",
        defer: int = 0,
        frequency: int = 1,
        since: int | None = None,
        past: Past = "observed",
    ) -> pd.DataFrame:
        """The value in each year of 1 a year while alive.

        Args:
            age: The age at which it is valued.
            interest: A yearly rate as a fraction, 0.03 for 3%. Or a yield curve: terms in years mapped to spot rates,
                or a file or DataFrame with the columns ``term`` and ``rate``.
            basis: With ``since`` and ``past``, as for `life_expectancy`.
            term: Pay for at most this many years, which must hold a whole number of payments.
            timing: Pay at the start of each year or part of a year (``advance``), or at its end (``arrears``).
            defer: The years before the payments start.
            frequency: The number of equal payments a year: 12 for monthly ones.

        Returns:
            A row a surface and year. Payments end at ``to_age``, given a term or data with no open last age.
        """
        interest = read_interest(interest)
        whole_number("age", age, "the age at the valuation, such as 65")
        valuation.check_terms(interest, term, defer, frequency, timing)
        terms = {"interest": interest, "term": term, "defer": defer, "frequency": frequency, "timing": timing}
        return self._table(tables.annuity, age, basis, since, past, **terms)

    def save_workbook(self, path: str | PathLike[str], *, since: int | None = None, past: Past = "fitted") -> None:
        """Write `probabilities` and `improvement` as sheets of ages by years, with the settings and the warnings.

        Args:
            path: A file that ends in ``.xlsx``.
            since: With ``past``, as for `improvement`.
        """
        check_workbook(target := Path(path).expanduser())
        sheets = {"q": self._table(tables.probabilities, since, past)}
        sheets["improvement"] = self._table(tables.improvement, since, past)
        if not self._is_several:
            sheets = {name: table.assign(entry=next(iter(self))) for name, table in sheets.items()}
        write_workbook(target, sheets, workbook_facts(self._inputs, list(self._rates)))

    def figure(
        self,
        kind: str,
        *,
        population: str | None = None,
        sex: str | None = None,
        cause: str | None = None,
        ages: Ages = None,
    ) -> "Figure":
        """Draw one figure.

        Args:
            kind: A fan of indexes, rates or life-expectancy; a heat map of improvement; a holdout's errors; or, of
                several entries, comparison and comparison-by-age.
            population: With ``sex`` and ``cause``, chooses a surface where there are several.
            ages: The ages to draw, for a figure with a panel an age.

        Returns:
            A matplotlib figure.
        """
        from mortbench._pictures.figures import forecast as drawing

        check_kind(kind, drawing.FORECAST_KINDS, ages, drawing.KINDS_WITH_AGES)
        forecasts = list(self._rates) if kind in drawing.COMPARISON_KINDS else [self._only(f"figures of {kind}")]
        surfaces = {identity(each): each for forecast in forecasts for each in tables.surfaces(forecast)}
        wanted = {"population": population, "sex": sex, "cause": cause}
        found = filter_by_labels(list(surfaces.values()), surface_labels, wanted)
        require_one(kind, [surface_labels(surface) for surface in found])
        every = (data for forecast in forecasts for data in forecast.plot_data())
        chosen = [each for each in every if identity(each.whole) == identity(found[0])]
        return drawing.forecast_figure(chosen, kind, ages)

    def _pending_figures(self, ages: Ages) -> Iterator[PendingFigure]:
        from mortbench._pictures.figures.forecast import pending_figures

        return pending_figures((each for forecast in self._rates for each in forecast.plot_data()), ages)

    def __repr__(self) -> str:
        return f"<Forecast {listed(self)}>\n{self.rates}"

    def _repr_html_(self) -> str:
        rates = self.rates
        return html_table(rates.head(_ROWS_SHOWN), [f"{listed(self)}: the first of {len(rates):,} rows of .rates"])


def forecast_entries(registry: Registry, settings: Settings) -> dict[str, Entry]:
    """Make the entries of the settings, by name."""
    return {entry.name: with_bootstrap(registry, entry, settings) for entry in entries(registry, settings)}


@with_settings
def forecast(
    entry: Any = None, *more: Any, results: str | PathLike[str] | None = None, **settings: Unpack[ForecastKeywords]
) -> Forecast:
    """Fit an entry to all the selected ages and years, and project it.

    Args:
        entry: A direct model or ``model+forecaster``, as text, a class or an object; or a list of them. By default
            the recommended model, on ages and years that suit the data.
        more: Further entries, to compare.
        results: A folder that ``out`` wrote. Its data and settings are used, and by default its leader.

    Returns:
        A `Forecast`, with rates, life tables, annuity values and figures.

    Example:
        >>> import mortbench as mb
        >>> future = mb.forecast("lc+rwd", data="denmark", sex="male", horizon=3, level=95)
        >>> future.life_expectancy(65)["year"].tolist()
        [2013, 2014, 2015]
    """
    models = as_models(entry, *more)
    if results is not None:
        inputs = inputs_from_results(Path(results).expanduser(), models, settings)
    elif models:
        registry, chosen = open_plugins(models, settings, ForecastKeywords)
        entries(registry, chosen)  # This refuses a misspelt name before any data are read.
        inputs = select_inputs(registry, chosen)
    else:
        registry, chosen = open_registry(parse_settings(settings, ForecastKeywords))
        inputs = select_inputs(registry, chosen.changed(model=(Choice(registry.default("model")),)), recommended=True)
    return Forecast(inputs, *forecast_entries(inputs.registry, inputs.settings).values())


def forecast_table(future: Forecast, show: str, **options: object) -> pd.DataFrame:
    """The table that the setting ``show`` names.

    Rates have their ages as `mortbench data --csv` writes them, so that a forecast can be read back as data.
    """
    if show != "rates":
        return future.indexes if show == "indexes" else getattr(future, show.replace("-", "_"))(**options)
    surfaces = [surface for name in future for surface in future[name].surfaces]
    return future.rates.assign(age=[label for each in surfaces for label in each.age_labels * len(each.years)])
