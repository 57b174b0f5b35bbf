"""The tables of one entry's forecast, yielded a surface at a time. `Forecast` describes their columns."""

from collections.abc import Iterable, Iterator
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
from mortbench._support.arrays import Floats
from mortbench._support.errors import InputError

Tables = Iterator[pd.DataFrame]

_FEWEST_SURVIVORS = 1e-6  # A smaller share of those at the first age counts as no one.


def stacked(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Stack the surfaces' tables in the order of their labels."""
    table = pd.concat(tables).sort_values(SURFACE_COLUMNS, kind="stable", ignore_index=True)
    has_whole_ends = "to_age" in table and not (table["to_age"] % 1).any()  # A term may end in mid-year.
    return table.astype({"to_age": "Int64"}) if has_whole_ends else table


def _quantiles(paths: Floats | None, level: float | None) -> dict[str, Floats]:
    """The ``lower`` and ``upper`` quantiles of the paths, or no columns without paths or a level."""
    if level is None or paths is None:
        return {}
    tail = (100 - level) / 200
    return dict(zip(("lower", "upper"), np.quantile(paths, [tail, 1 - tail], axis=0), strict=True))


def _interval(series: RatesByYear, level: float | None) -> dict[str, Floats]:
    """The central interval over the paths, widened if need be to hold the central value.

    Where every shock is for the worse, as with age effects of both signs, the value at the central rates lies beyond
    nearly all the paths'. The bound on that side is then put as far beyond it as the quantile fell short.
    """
    central, bounds = series.rates, _quantiles(series.paths, level)
    if not bounds:
        return {}
    lower, upper = bounds["lower"], bounds["upper"]
    below = np.maximum(2 * central - lower, np.where(central > 0, central / 2, -np.inf))  # A rate stays above zero.
    above = 2 * central - upper
    return {"lower": np.where(central < lower, below, lower), "upper": np.where(central > upper, above, upper)}


def _by_age_and_year(series: RatesByYear, name: str, level: float | None) -> pd.DataFrame:
    """Make a table with a row for each year and age, and the values in the column ``name``."""
    years, ages = np.meshgrid(series.years, series.grid.ages)
    grids = {"year": years, "age": ages, name: series.rates} | _interval(series, level)
    return labelled(series.grid, {column: grid.T.ravel() for column, grid in grids.items()})


def surfaces(forecast: EntryForecast) -> list[Surface]:
    return sorted((series.as_surface() for series in forecast.rates_met()), key=identity)


def rates(forecast: EntryForecast) -> Tables:
    for series in forecast.rates_met(simulated=forecast.level is not None):
        yield _by_age_and_year(series, "rate", forecast.level)


def _death_probabilities(grid: Surface, rates: Floats) -> Floats:
    return life_tables.columns(rates, grid, open_last=bool(np.isinf(grid.widths[-1])))[1]


def _improvements(grid: Surface, rates: Floats) -> Floats:
    """The yearly fall in q from each period of ``[..., age, year]`` to the next. It is NaN after a q of zero."""
    dying = _death_probabilities(grid, rates)
    return 1 - (dying[..., 1:] / np.where(dying[..., :-1] > 0, dying[..., :-1], np.nan)) ** (1 / grid.period)


def probabilities(forecast: EntryForecast, since: int | None, past: Past) -> Tables:
    for series in forecast.rates_met(since=since, past=past, simulated=forecast.level is not None):
        yield _by_age_and_year(series.map(partial(_death_probabilities, series.grid)), "q", forecast.level)


def improvement(forecast: EntryForecast, since: int | None, past: Past) -> Tables:
    for series in forecast.changes(_improvements, since, past, simulated=forecast.wants_joint_intervals()):
        yield _by_age_and_year(series, "improvement", forecast.level)


def indexes(forecast: EntryForecast) -> Tables:
    if forecast.entry.direct:
        raise InputError(f"{forecast.entry.name} is a direct model and has no indexes. Ask for its rates.")
    for projected in forecast.project(forecast.horizon, simulated=forecast.level is not None):
        for name, track in projected.indexes.items():
            drawn = projected.simulated_indexes.get(name)
            paths = drawn.values if drawn is not None and np.array_equal(drawn.times, track.times) else None
            columns = {"index": name, "role": track.role, "time": track.times.astype(int)}
            columns |= {"projected": np.arange(len(track.times)) >= track.known, "value": track.values}
            yield labelled(projected.train, columns | _quantiles(paths, forecast.level))


def _last_age(forecast: EntryForecast, series: RatesByYear, what: str, wanted: float = np.inf) -> float:
    """Find the age at which a sum stops, and warn if that is before ``wanted`` while people are still alive."""
    end = valuation.last_age(series.grid, complete=life_tables.has_life_expectancy(series.grid))
    if end < wanted and life_tables.has_all_causes(series.grid):
        _, dying, alive, _ = life_tables.columns(series.rates, series.grid, open_last=False)
        if (alive[-1] * (1 - dying[-1])).max() > _FEWEST_SURVIVORS:
            cure = (
                "Add --close kannisto to carry the rates on to 120" if end >= YOUNGEST_CLOSED else "Give older --ages"
            )
            text = f"{what} stops at age {end:g}, where the fitted ages end, and so leaves out all later years. {cure}."
            forecast.warnings.add(series.grid, f"stop of {what}", text)
    return min(end, wanted)


def _by_year(values: RatesByYear, name: str, level: float | None, to_age: float, basis: Basis) -> pd.DataFrame:
    """Make a table with a row for each year, and the values in the column ``name``."""
    end = np.nan if np.isinf(to_age) else to_age
    columns = {"year": values.years, "age": values.grid.ages[0], "to_age": end, "basis": basis, name: values.rates}
    return labelled(values.grid, columns | _interval(values, level))


def life_expectancy(forecast: EntryForecast, age: int | None, basis: Basis, since: int | None, past: Past) -> Tables:
    for series in forecast.rates_met(age, basis, since, past, simulated=forecast.wants_joint_intervals()):
        to_age = _last_age(forecast, series, "life expectancy")
        values = series.map(partial(life_tables.life_expectancy, series.grid))
        yield _by_year(values, "life_expectancy", forecast.level, to_age, basis)


def life_table(forecast: EntryForecast, age: int | None, basis: Basis, since: int | None, past: Past) -> Tables:
    for series in forecast.rates_met(age, basis, since, past):
        _last_age(forecast, series, "the life table")
        complete = life_tables.has_life_expectancy(series.grid)
        yield labelled(series.grid, life_tables.life_table(series.as_surface(), complete=complete))


def annuity(forecast: EntryForecast, age: int, basis: Basis, since: int | None, past: Past, **terms: Any) -> Tables:
    """Value an annuity in each year. ``terms`` are the arguments of `valuation.annuity`."""
    for series in forecast.rates_met(age, basis, since, past, simulated=forecast.wants_joint_intervals()):
        if not life_tables.has_all_causes(series.grid):
            raise InputError(f"{series.grid.label} is one cause of death, and an annuity needs all causes. Give those.")
        to_age = _last_age(forecast, series, "the annuity", age + terms["defer"] + float(terms["term"] or np.inf))
        values = series.map(partial(valuation.annuity, series.grid, **terms))
        yield _by_year(values, "annuity", forecast.level, to_age, basis)
