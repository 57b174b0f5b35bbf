"""The tables of one entry's forecast. The methods of `Forecast` that have the same names describe their columns."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortbench._commands.forecast.entry_forecast import EntryForecast, RatesByYear
from mortbench._commands.forecast.inputs import labelled
from mortbench._demography import life_table as life_tables
from mortbench._demography import valuation
from mortbench._demography.notation import Basis, Past
from mortbench._demography.old_ages import YOUNGEST_CLOSED
from mortbench._demography.surface import SURFACE_COLUMNS, Surface, identity
from mortbench._execution.projection.fitted import SurfaceForecast
from mortbench._support.arrays import Floats
from mortbench._support.errors import InputError

_FEWEST_SURVIVORS = 1e-6  # A smaller share of those at the first age counts as no one.


def _stacked(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Stack the surfaces' tables in the order of their labels."""
    return pd.concat(tables).sort_values(SURFACE_COLUMNS, kind="stable", ignore_index=True)


def _quantiles(paths: Floats | None, level: float | None) -> dict[str, Floats]:
    """The ``lower`` and ``upper`` quantiles of the paths, or no columns without paths or a level."""
    if level is None or paths is None:
        return {}
    tail = (100 - level) / 200
    return dict(zip(("lower", "upper"), np.quantile(paths, [tail, 1 - tail], axis=0), strict=True))


def interval(central: Floats, paths: Floats | None, level: float | None) -> dict[str, Floats]:
    """The central interval over the paths, widened if need be to hold the central value.

    Where every shock is for the worse, as with age effects of both signs, the value at the central rates lies beyond
    nearly all the paths'. The bound on that side is then put as far beyond it as the quantile fell short.
    """
    bounds = _quantiles(paths, level)
    if not bounds:
        return {}
    lower, upper = bounds["lower"], bounds["upper"]
    below = np.maximum(2 * central - lower, np.where(central > 0, central / 2, -np.inf))  # A rate stays above zero.
    above = 2 * central - upper
    return {"lower": np.where(central < lower, below, lower), "upper": np.where(central > upper, above, upper)}


def _by_age_and_year(forecast: EntryForecast, name: str, all_series: Iterable[RatesByYear]) -> pd.DataFrame:
    """Make a table with a row for each surface, year and age, and the values in the column ``name``."""

    def rows(series: RatesByYear) -> pd.DataFrame:
        years, ages = np.meshgrid(series.years, series.grid.ages)
        grids = {"year": years, "age": ages, name: series.rates}
        grids |= interval(series.rates, series.paths, forecast.level)
        return labelled(series.grid, {column: grid.T.ravel() for column, grid in grids.items()})

    return _stacked(map(rows, all_series))


def _each_year(forecast: EntryForecast, since: int | None = None, past: Past = "observed") -> Iterator[RatesByYear]:
    return forecast.rates_met(None, "period", since, past, simulated=forecast.level is not None)


def _as_surface(series: RatesByYear) -> Surface:
    blank = {"deaths": None, "exposures": None, "covariates": None}
    return replace(series.grid, years=series.years, rates=series.rates, **blank)  # type: ignore[arg-type]


def surfaces(forecast: EntryForecast) -> list[Surface]:
    return sorted(map(_as_surface, forecast.rates_met(None, "period", None, "observed", simulated=False)), key=identity)


def rates(forecast: EntryForecast) -> pd.DataFrame:
    return _by_age_and_year(forecast, "rate", _each_year(forecast))


def _death_probabilities(grid: Surface, rates: Floats) -> Floats:
    return life_tables.columns(rates, grid, open_last=bool(np.isinf(grid.widths[-1])))[1]


def improvements(grid: Surface, rates: Floats) -> Floats:
    """The yearly fall in q from each period of ``[..., age, year]`` to the next. It is NaN after a q of zero."""
    dying = _death_probabilities(grid, rates)
    return 1 - (dying[..., 1:] / np.where(dying[..., :-1] > 0, dying[..., :-1], np.nan)) ** (1 / grid.period)


def probabilities(forecast: EntryForecast, since: int | None, past: Past) -> pd.DataFrame:
    all_series = (each.map(partial(_death_probabilities, each.grid)) for each in _each_year(forecast, since, past))
    return _by_age_and_year(forecast, "q", all_series)


def improvement(forecast: EntryForecast, since: int | None, past: Past) -> pd.DataFrame:
    all_series = forecast.changes(improvements, since, past, simulated=forecast.wants_joint_intervals())
    return _by_age_and_year(forecast, "improvement", all_series)


def indexes(forecast: EntryForecast) -> pd.DataFrame:
    if forecast.entry.direct:
        raise InputError(f"{forecast.entry.name} is a direct model and has no indexes. Ask for its rates.")

    def rows(projected: SurfaceForecast) -> Iterator[pd.DataFrame]:
        for name, track in projected.indexes.items():
            drawn = projected.simulated_indexes.get(name)
            paths = drawn.values if drawn is not None and np.array_equal(drawn.times, track.times) else None
            columns = {"index": name, "role": track.role, "time": track.times.astype(int)}
            columns |= {"projected": np.arange(len(track.times)) >= track.known, "value": track.values}
            yield labelled(projected.train, columns | _quantiles(paths, forecast.level))

    forecasts = forecast.project(forecast.horizon, simulated=forecast.level is not None)
    return _stacked(table for projected in forecasts for table in rows(projected))


def _last_age(forecast: EntryForecast, series: RatesByYear, what: str, wanted: float = np.inf) -> float:
    """Find the age at which a sum stops, and warn if that is before ``wanted`` while people are still alive."""
    end = valuation.last_age(series.grid, complete=series.complete)
    if end < wanted and life_tables.has_all_causes(series.grid):
        _, dying, alive, _ = life_tables.columns(series.rates, series.grid, open_last=False)
        if (alive[-1] * (1 - dying[-1])).max() > _FEWEST_SURVIVORS:
            cure = (
                "Add --close kannisto to carry the rates on to 120" if end >= YOUNGEST_CLOSED else "Give older --ages"
            )
            text = f"{what} stops at age {end:g}, where the fitted ages end, and so leaves out all later years. {cure}."
            forecast.warnings.add(series.grid, f"stop of {what}", text)
    return min(end, wanted)


def _by_year(
    forecast: EntryForecast,
    all_series: Iterable[RatesByYear],
    basis: Basis,
    name: str,
    value_of: Callable[[RatesByYear], tuple[float, RatesByYear]],
) -> pd.DataFrame:
    """Make a table with a row for each surface and year. ``value_of`` gives the last age and the values."""
    tables = []
    for series in all_series:
        to_age, values = value_of(series)
        columns = {"year": series.years, "age": series.grid.ages[0], "to_age": to_age, "basis": basis}
        columns |= {name: values.rates} | interval(values.rates, values.paths, forecast.level)
        tables.append(labelled(series.grid, columns))
    forecast.warnings.flush()
    table = _stacked(tables).replace({"to_age": np.inf}, np.nan)
    return table if (table["to_age"] % 1).any() else table.astype({"to_age": "Int64"})  # A term may end in mid-year.


def life_expectancy(
    forecast: EntryForecast, age: int | None, basis: Basis, since: int | None, past: Past
) -> pd.DataFrame:
    def value_of(series: RatesByYear) -> tuple[float, RatesByYear]:
        expectancy = partial(life_tables.life_expectancy, series.grid, complete=series.complete)
        return _last_age(forecast, series, "life expectancy"), series.map(expectancy)

    all_series = forecast.rates_met(age, basis, since, past, simulated=forecast.wants_joint_intervals())
    return _by_year(forecast, all_series, basis, "life_expectancy", value_of)


def life_table(forecast: EntryForecast, age: int | None, basis: Basis, since: int | None, past: Past) -> pd.DataFrame:
    tables = []
    for series in forecast.rates_met(age, basis, since, past, simulated=False):
        _last_age(forecast, series, "the life table")
        tables.append(labelled(series.grid, life_tables.life_table(_as_surface(series), complete=series.complete)))
    forecast.warnings.flush()
    return _stacked(tables)


def annuity(
    forecast: EntryForecast, age: int, basis: Basis, since: int | None, past: Past, **terms: Any
) -> pd.DataFrame:
    """Value an annuity in each year. ``terms`` are the arguments of `valuation.annuity`."""

    def value_of(series: RatesByYear) -> tuple[float, RatesByYear]:
        grid = series.grid
        if not life_tables.has_all_causes(grid):
            raise InputError(f"{grid.label} is one cause of death, and an annuity needs all causes. Give those.")
        last_payment = grid.ages[0] + terms["defer"] + float(terms["term"] or np.inf)
        value = partial(valuation.annuity, grid, complete=series.complete, **terms)
        return _last_age(forecast, series, "the annuity", last_payment), series.map(value)

    all_series = forecast.rates_met(age, basis, since, past, simulated=forecast.wants_joint_intervals())
    return _by_year(forecast, all_series, basis, "annuity", value_of)
