"""The tables of one entry's forecast."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortbench._commands.forecast.entry_forecast import Outlook, Timeline
from mortbench._commands.forecast.inputs import labelled
from mortbench._demography import life_table as life_tables
from mortbench._demography import valuation
from mortbench._demography.notation import Basis, Past
from mortbench._demography.old_ages import YOUNGEST_CLOSED
from mortbench._demography.surface import SURFACE_COLUMNS, Surface, identity
from mortbench._execution.projection.fitted import SurfaceForecast
from mortbench._support.arrays import Floats
from mortbench._support.errors import InputError

_NO_ONE = 1e-6  # of those at the first age


def _stacked(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables).sort_values(SURFACE_COLUMNS, kind="stable", ignore_index=True)


def _quantiles(paths: Floats | None, level: float | None) -> dict[str, Floats]:
    if level is None or paths is None:
        return {}
    tail = (100 - level) / 200
    return dict(zip(("lower", "upper"), np.quantile(paths, [tail, 1 - tail], axis=0), strict=True))


def interval(central: Floats, paths: Floats | None, level: float | None) -> dict[str, Floats]:
    """The central interval over the first axis, which always holds the central value.

    Where every shock is for the worse, as with age effects of both signs, the value at the central rates lies beyond
    nearly all the paths'. The bound on that side is then put as far beyond it as the quantile fell short.
    """
    bounds = _quantiles(paths, level)
    if not bounds:
        return {}
    lower, upper = bounds["lower"], bounds["upper"]
    below = np.maximum(2 * central - lower, np.where(central > 0, central / 2, -np.inf))  # a rate stays above zero
    above = 2 * central - upper
    return {"lower": np.where(central < lower, below, lower), "upper": np.where(central > upper, above, upper)}


def _by_age_and_year(outlook: Outlook, name: str, timelines: Iterable[Timeline]) -> pd.DataFrame:
    def rows(timeline: Timeline) -> pd.DataFrame:
        years, ages = np.meshgrid(timeline.years, timeline.grid.ages)
        grids = {"year": years, "age": ages, name: timeline.rates}
        grids |= interval(timeline.rates, timeline.paths, outlook.level)
        return labelled(timeline.grid, {column: grid.T.ravel() for column, grid in grids.items()})

    return _stacked(map(rows, timelines))


def _each_year(outlook: Outlook, since: int | None = None, past: Past = "observed") -> Iterator[Timeline]:
    return outlook.lives(None, "period", since, past, simulated=outlook.level is not None)


def _as_surface(timeline: Timeline) -> Surface:
    blank = {"deaths": None, "exposures": None, "covariates": None}
    return replace(timeline.grid, years=timeline.years, rates=timeline.rates, **blank)  # type: ignore[arg-type]


def surfaces(outlook: Outlook) -> list[Surface]:
    return sorted(map(_as_surface, outlook.lives(None, "period", None, "observed", simulated=False)), key=identity)


def rates(outlook: Outlook) -> pd.DataFrame:
    return _by_age_and_year(outlook, "rate", _each_year(outlook))


def _dying(grid: Surface, rates: Floats) -> Floats:
    return life_tables.columns(rates, grid, open_last=bool(np.isinf(grid.widths[-1])))[1]


def improvements(grid: Surface, rates: Floats) -> Floats:
    """The yearly fall in q from each period of ``[..., age, year]`` to the next. After a q of zero there is none."""
    dying = _dying(grid, rates)
    return 1 - (dying[..., 1:] / np.where(dying[..., :-1] > 0, dying[..., :-1], np.nan)) ** (1 / grid.period)


def probabilities(outlook: Outlook, since: int | None, past: Past) -> pd.DataFrame:
    timelines = (each.map(partial(_dying, each.grid)) for each in _each_year(outlook, since, past))
    return _by_age_and_year(outlook, "q", timelines)


def improvement(outlook: Outlook, since: int | None, past: Past) -> pd.DataFrame:
    timelines = outlook.changes(improvements, since, past, simulated=outlook.level is not None)
    return _by_age_and_year(outlook, "improvement", timelines)


def indexes(outlook: Outlook) -> pd.DataFrame:
    if outlook.entry.direct:
        raise InputError(f"{outlook.entry.name} is a direct model and has no indexes. Ask for its rates.")

    def rows(forecast: SurfaceForecast) -> Iterator[pd.DataFrame]:
        for name, track in forecast.tracks.items():
            drawn = forecast.simulated_tracks.get(name)
            paths = drawn.values if drawn is not None and np.array_equal(drawn.times, track.times) else None
            columns = {"index": name, "role": track.role, "time": track.times.astype(int)}
            columns |= {"projected": np.arange(len(track.times)) >= track.known, "value": track.values}
            yield labelled(forecast.train, columns | _quantiles(paths, outlook.level))

    forecasts = outlook.forecasts.ahead(outlook.horizon, simulated=outlook.level is not None)
    return _stacked(table for forecast in forecasts for table in rows(forecast))


def _end(outlook: Outlook, life: Timeline, what: str, wanted: float = np.inf) -> float:
    """The age at which a sum stops, with a warning if people are still alive there and that is before ``wanted``."""
    end = valuation.last_age(life.grid, complete=life.complete)
    if end < wanted and life_tables.has_all_causes(life.grid):
        _, dying, alive, _ = life_tables.columns(life.rates, life.grid, open_last=False)
        if (alive[-1] * (1 - dying[-1])).max() > _NO_ONE:
            cure = (
                "Add --close kannisto to carry the rates on to 120" if end >= YOUNGEST_CLOSED else "Give older --ages"
            )
            text = f"{what} stops at age {end:g}, where the fitted ages end, and so leaves out all later years. {cure}."
            outlook.cautions.warn(life.grid, f"stop of {what}", text)
    return min(end, wanted)


def _values(
    outlook: Outlook,
    lives: Iterable[Timeline],
    basis: Basis,
    name: str,
    value_of: Callable[[Timeline], tuple[float, Timeline]],
) -> pd.DataFrame:
    tables = []
    for life in lives:
        to_age, values = value_of(life)
        columns = {"year": life.years, "age": life.grid.ages[0], "to_age": to_age if np.isfinite(to_age) else np.nan}
        columns |= {"basis": basis, name: values.rates} | interval(values.rates, values.paths, outlook.level)
        tables.append(labelled(life.grid, columns))
    outlook.cautions.flush()
    return _stacked(tables).astype({"to_age": "Int64"})


def life_expectancy(outlook: Outlook, age: int | None, basis: Basis, since: int | None, past: Past) -> pd.DataFrame:
    def value_of(life: Timeline) -> tuple[float, Timeline]:
        expectancy = partial(life_tables.life_expectancy, life.grid, complete=life.complete)
        return _end(outlook, life, "life expectancy"), life.map(expectancy)

    lives = outlook.lives(age, basis, since, past, simulated=outlook.level is not None)
    return _values(outlook, lives, basis, "life_expectancy", value_of)


def life_table(outlook: Outlook, age: int | None, basis: Basis, since: int | None, past: Past) -> pd.DataFrame:
    tables = []
    for life in outlook.lives(age, basis, since, past, simulated=False):
        _end(outlook, life, "the life table")
        tables.append(labelled(life.grid, life_tables.life_table(_as_surface(life), complete=life.complete)))
    outlook.cautions.flush()
    return _stacked(tables)


def annuity(outlook: Outlook, age: int, basis: Basis, since: int | None, past: Past, **terms: Any) -> pd.DataFrame:
    """``terms`` are those of `valuation.annuity`."""

    def value_of(life: Timeline) -> tuple[float, Timeline]:
        grid = life.grid
        if not life_tables.has_all_causes(grid):
            raise InputError(f"{grid.label} is one cause of death, and an annuity needs all causes. Give those.")
        last_payment = grid.ages[0] + terms["defer"] + (terms["term"] or np.inf)
        value = partial(valuation.annuity, grid, complete=life.complete, **terms)
        return _end(outlook, life, "the annuity", last_payment), life.map(value)

    lives = outlook.lives(age, basis, since, past, simulated=outlook.level is not None)
    return _values(outlook, lives, basis, "annuity", value_of)
