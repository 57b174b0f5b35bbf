"""An entry's future for each surface, projected as far as a question needs.

A surface's past rates, observed or fitted, laid out so that they join its forecast.

One entry's rates as the tables take them: past and future in one line, moved onto a base table, and closed.

What the figures of a forecast are drawn from.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from mortbench._commands.forecast.in_sample import fitted_intervals
from mortbench._commands.forecast.inputs import FitInputs, GroupFit
from mortbench._commands.forecast.warnings import Cautions
from mortbench._data.valuation_tables import read_base_table
from mortbench._demography import valuation
from mortbench._demography.life_table import has_life_expectancy, usable_rates
from mortbench._demography.notation import Basis, Past
from mortbench._demography.old_ages import (
    CLOSING_AGE,
    BaseTable,
    KannistoClosure,
    ProjectedBaseTable,
    floor_oldest_ages,
)
from mortbench._demography.surface import Dataset, Surface, identity
from mortbench._execution.projection.fitted import SurfaceForecast, years_after
from mortbench._pictures.figures.plot_data import ForecastPlotData
from mortbench._plugins.entries import Entry
from mortbench._support.arrays import Flags, Floats, Integers
from mortbench._support.errors import Failure, InputError, Skip, check_choice
from mortbench._support.messages import tracked

_NOTABLE_LIFT = 1.25


class NoPaths(InputError):
    """An interval was asked of an entry that gives points only."""


class SurfaceForecasts:
    """Central forecasts are kept. Simulations are large and seeded, so they are drawn again, unless bootstrapped."""

    def __init__(self, group_fits: Sequence[GroupFit], paths: int, cautions: Cautions, *, shows_oldest: bool) -> None:
        self._shows_oldest = shows_oldest  # and has no closure or base table in their place
        self._group_fits, self._paths, self._cautions = group_fits, paths, cautions
        self._kept: dict[tuple[int, int, bool], list[SurfaceForecast] | None] = {}

    def _floored(self, train: Surface, rates: Floats) -> Floats:
        floored = floor_oldest_ages(train, rates)
        lifted = np.flatnonzero((floored > _NOTABLE_LIFT * rates).any(axis=1))
        if lifted.size and self._shows_oldest:
            text = (
                f"the model's rate at age {train.age_labels[lifted[-1]]} sinks below those of younger people, so it "
                "was raised to theirs. Fold the oldest ages with --ages auto, or replace them with --close kannisto."
            )
            self._cautions.warn(train, "floor", text)
        return floored

    def _project(self, group: GroupFit, steps: int, simulated: bool) -> list[SurfaceForecast]:
        projector, entry, cautions = group.projector, group.entry, self._cautions
        central = projector.central(entry, steps)
        tracks = {} if entry.direct else projector.central_tracks(entry, steps)
        simulation = projector.simulate(entry, steps, self._paths) if simulated else None
        drawn = simulation.rates if simulation else [None] * len(central)
        found = []
        for train, result, paths in zip(group.trains, central, drawn, strict=True):
            if isinstance(result, Skip):
                cautions.tell(f"{entry.name} skipped {train.label}: {result}", warn=True)
                continue
            if result.converged is False:
                cautions.tell(f"{entry.name} on {train.label}: the fit did not converge", warn=True)
            for note in (*result.notes, *sorted(projector.notes)):
                cautions.tell(f"{entry.name}: {note}")
            rates = self._floored(train, result.rates)
            some_paths = None if paths is None or isinstance(paths, Skip) else floor_oldest_ages(train, paths)
            with np.errstate(all="ignore"):  # wild rates are what is looked for
                cautions.judge(train, rates, some_paths)
            found.append(SurfaceForecast(train, rates, tracks, some_paths, simulation.tracks if simulation else {}))
        return found

    def ahead(self, steps: int, *, simulated: bool) -> Iterator[SurfaceForecast]:
        """Each surface that the entry can forecast so many periods ahead."""
        any_found = False
        for position, group in enumerate(tracked(self._group_fits, "forecasts")):
            key = (position, steps, simulated)
            if key not in self._kept:
                self._kept[key] = group.attempt(partial(self._project, group, steps, simulated), group.entry.name)
            is_cheap = simulated and group.entry.options.bootstrap == "none" and self._kept[key] is not None
            for forecast in (self._kept.pop(key) if is_cheap else self._kept[key]) or []:
                if simulated and forecast.paths is None:
                    raise NoPaths(f"{group.entry.name} has no simulated paths, so it has no intervals. Drop level.")
                any_found = True
                yield forecast
        self._cautions.flush()
        if not any_found:
            raise Failure(f"{self._group_fits[0].entry.name} gave no forecast.")


_FEWEST_PERIODS = 4  # to smooth over


def graduated(train: Surface, pattern: Floats, smoother: Callable[[Surface], Floats]) -> Floats:
    """Rates ``[age, year]`` that are a smooth multiple of ``pattern``, which is ``[age, 1]``.

    With a forecast's first year as the pattern, the step from these rates to that year has no noise by age.
    """
    pattern = np.clip(pattern, 1e-12, 1e3)
    if len(train.years) < _FEWEST_PERIODS:
        return np.exp(train.log_rates)
    exposures = None if train.exposures is None else train.exposures * pattern
    try:
        with np.errstate(all="ignore"):
            ratios = smoother(replace(train, rates=train.rates / pattern, exposures=exposures))
    except (Skip, np.linalg.LinAlgError):
        return np.exp(train.log_rates)
    return np.where(np.isfinite(ratios), pattern * ratios, np.exp(train.log_rates))


class History:
    """The training years of one of a group's surfaces. ``first_forecast`` is the central rates ``[age, 1]`` after."""

    def __init__(self, group: GroupFit, position: int, first_forecast: Floats) -> None:
        self._group, self._position, self._first_forecast = group, position, first_forecast
        self.train = group.trains[position]

    @cached_property
    def graduated(self) -> Floats:
        return graduated(self.train, self._first_forecast, self._group.context.smoother)

    @cached_property
    def fitted(self) -> Floats:
        """The model's rates where its forecast sets out from those, and elsewhere the graduated ones."""
        projector, entry = self._group.projector, self._group.entry
        rates = np.full(self.train.rates.shape, np.nan)
        if not entry.direct and (entry.options.jump_off or getattr(projector.model, "jump_off", "fit")) == "fit":
            in_sample = self._group.attempt(lambda: projector.fitted.in_sample[self._position], entry.name)
            if in_sample is not None:
                rates[:, np.isin(self.train.years, projector.fitted.trains[self._position].years)] = in_sample
        return floor_oldest_ages(self.train, rates if (rates > 0).all() else np.where(rates > 0, rates, self.graduated))

    def years(self, since: int, what: str = "since") -> Integers:
        """Every period from the one that holds ``since`` to the origin, whether it was observed or not."""
        train = self.train
        if since < train.years[0]:
            raise InputError(
                f"{what} is {since}, but the training years of {train.label} start in {train.years[0]}. Give a later "
                "year, or more --years."
            )
        return np.arange(train.years[-1], since - train.period, -train.period)[::-1]

    def rates(self, years: Integers, past: Past) -> Floats:
        """Rates ``[age, year]``. Years that the data lack are interpolated."""
        if not years.size:
            return np.empty((len(self.train.ages), 0))
        known = self.fitted if past == "fitted" else usable_rates(self.train)
        return np.array([np.interp(years, self.train.years, row) for row in known])


_DEFAULT_HORIZON = 10
_DEFAULT_PATHS = 2000
_SAFE_TO_CLOSE = 80


@dataclass(frozen=True)
class Timeline:
    """A surface's central rates ``[age, year]`` on the ages of ``grid``, and any paths ``[path, age, year]``."""

    grid: Surface
    complete: bool
    """Whether the last age group is open, and holds all the deaths that are left."""
    years: Integers
    rates: Floats
    paths: Floats | None

    def map(self, work: Callable[[Floats], Floats]) -> "Timeline":
        """With the same done to the central rates and to the paths."""
        return replace(self, rates=work(self.rates), paths=None if self.paths is None else work(self.paths))

    def in_years(self, kept: Flags) -> "Timeline":
        return self if kept.all() else replace(self.map(lambda rates: rates[..., kept]), years=self.years[kept])


def _after(past: Floats, future: Floats) -> Floats:
    return np.concatenate([np.broadcast_to(past, (*future.shape[:-1], past.shape[-1])), future], axis=-1)


def _is_closed(grid: Surface) -> bool:
    """Whether a base table leaves no one alive, or reaches the closing age."""
    return bool(grid.rates[-1, 0] >= 2 or grid.ages[-1] >= CLOSING_AGE - 1)


class Outlook:
    """Everything that one entry says of the selected surfaces."""

    def __init__(self, inputs: FitInputs, entry: Entry) -> None:
        self.entry, self._settings = entry, inputs.settings
        settings = inputs.settings
        self.level: float | None = settings.level
        self.horizon: int = settings.horizon or inputs.holdout_steps or _DEFAULT_HORIZON
        self.cautions = Cautions(entry, inputs.registry.default("model"))
        groups = list(inputs.group_fits(entry))
        self.homes = {identity(train): (group, at) for group in groups for at, train in enumerate(group.trains)}
        paths = settings.given().get("paths", _DEFAULT_PATHS)
        shows_oldest = settings.close != "kannisto" and settings.base is None
        self.forecasts = SurfaceForecasts(groups, paths, self.cautions, shows_oldest=shows_oldest)
        self._histories: dict[tuple[str, str, str], History] = {}
        self._trains = [train for group in groups for train in group.trains]
        if (settings.base is None) != (settings.base_year is None):
            raise InputError("a base table and its year go together. Give both base and base-year, or neither.")
        self._base_table = cache(partial(read_base_table, settings.base, year=settings.base_year))
        self.closure = cache(self._closure)
        self._grids = {identity(train): self._grid(train) for train in self._trains}  # refuses before any fit

    def _closure(self, surface: Surface) -> KannistoClosure | None:
        if self._settings.close != "kannisto":
            return None
        closure = KannistoClosure(surface)
        if (end := closure.grid.ages[closure.kept]) < _SAFE_TO_CLOSE:
            text = f"the closure starts as early as age {end}, so most deaths come from its curve. Give older --ages."
            self.cautions.warn(surface, "early closure", text)
        return closure

    def _base(self, train: Surface) -> BaseTable | None:
        return None if self._settings.base is None else self._base_table(train.sex)

    def _stages(self, train: Surface, base_year_rates: Floats) -> list[ProjectedBaseTable | KannistoClosure]:
        """What turns the model's rates into the tables', in order."""
        base = self._base(train)
        moved = None if base is None else ProjectedBaseTable(base, train, base_year_rates)
        unclosed = train if moved is None else moved.grid
        closure = None if moved is not None and _is_closed(unclosed) else self.closure(unclosed)
        return [stage for stage in (moved, closure) if stage is not None]

    def _grid(self, train: Surface) -> Surface:
        stages = self._stages(train, np.ones(len(train.ages)))
        return stages[-1].grid if stages else train

    def history(self, forecast: SurfaceForecast) -> History:
        key = identity(forecast.train)
        return self._histories.setdefault(key, History(*self.homes[key], forecast.rates[:, :1]))

    def _base_year_rates(self, forecast: SurfaceForecast) -> Floats:
        train, year = forecast.train, self._settings.base_year
        if year is None:
            return np.ones(len(train.ages))
        if (step := (year - train.years[-1]) // train.period) > 0:
            return forecast.rates[:, step - 1]
        history = self.history(forecast)
        return history.rates(history.years(year, "base-year")[:1], "fitted")[:, 0]

    def _timelines(
        self, steps: int, simulated: bool, first: Callable[[Surface], int], past: Past
    ) -> Iterator[Timeline]:
        """Consecutive periods, from each surface's ``first`` year to at least so many steps after its origin."""
        to_base_year = max(((self._settings.base_year or 0) - each.years[-1]) // each.period for each in self._trains)
        for forecast in self.forecasts.ahead(max(steps, int(to_base_year)), simulated=simulated):
            train, history = forecast.train, self.history(forecast)
            grid, before = self._grids[identity(train)], history.years(first(train))
            years = np.append(before, years_after(train, forecast.rates.shape[1]))
            timeline = Timeline(grid, has_life_expectancy(grid), years, forecast.rates, forecast.paths)
            if before.size:
                timeline = timeline.map(partial(_after, history.rates(before, past)))
            for stage in self._stages(train, self._base_year_rates(forecast)):
                timeline = timeline.map(stage)
            yield timeline

    def _shown(self, timeline: Timeline, since: int | None) -> Flags:
        """The observed years from ``since``, and those of the horizon."""
        group, position = self.homes[identity(timeline.grid)]
        train = group.trains[position]
        is_future = np.isin(timeline.years, years_after(train, self.horizon))
        if since is None:
            return is_future
        shown: Flags = (is_future | np.isin(timeline.years, train.years)) & (timeline.years + train.period > since)
        if not shown.any():
            raise InputError(f"since is {since}, which is after the horizon. Give an earlier year or a longer horizon.")
        return shown

    def lives(
        self, age: int | None, basis: Basis, since: int | None, past: Past, *, simulated: bool
    ) -> Iterator[Timeline]:
        """For each surface and year, the rates that someone of this age meets from then on."""
        check_choice("basis", basis, Basis)
        check_choice("past", past, Past)
        grids = {key: valuation.from_age(grid, age) for key, grid in self._grids.items()}
        delay = max(int(valuation.delays(grid, basis)[-1]) for grid in grids.values())

        def first(train: Surface) -> int:
            return int(train.years[-1] + train.period) if since is None else since

        for timeline in self._timelines(self.horizon + delay, simulated, first, past):
            grid, starts = grids[identity(timeline.grid)], len(timeline.years) - delay
            met = timeline.map(partial(valuation.rates_met, grid=grid, basis=basis, horizon=starts))
            met = replace(met, grid=grid, years=timeline.years[:starts])
            yield met.in_years(self._shown(met, since))

    def changes(
        self, change: Callable[[Surface, Floats], Floats], since: int | None, past: Past, *, simulated: bool
    ) -> Iterator[Timeline]:
        """For each surface and year, what ``change`` makes of the step from the period before."""
        check_choice("past", past, Past)

        def first(train: Surface) -> int:
            last = int(train.years[-1])
            return last if since is None else min(max(since - train.period, min(since, int(train.years[0]))), last)

        for timeline in self._timelines(self.horizon, simulated, first, past):
            steps = replace(timeline.map(partial(change, timeline.grid)), years=timeline.years[1:])
            yield steps.in_years(self._shown(steps, since))


_DEFAULT_FAN_LEVEL = 95


def scenes(outlook: Outlook, datasets: Sequence[Dataset]) -> Iterator[ForecastPlotData]:
    """Each surface's forecast: with paths where the entry gives them, and otherwise without."""
    wholes = {identity(surface): surface for dataset in datasets for surface in dataset}
    level, bootstrap = outlook.level or _DEFAULT_FAN_LEVEL, outlook.entry.options.bootstrap
    bands = cache(partial(fitted_intervals, level=level))

    def scene(forecast: SurfaceForecast) -> ForecastPlotData:
        key, history = identity(forecast.train), outlook.history(forecast)
        group, position = outlook.homes[key]
        return ForecastPlotData(
            entry=outlook.entry.name,
            forecast=forecast,
            whole=wholes.pop(key),
            together=group.trains,
            level=level,
            bootstrap=bootstrap,
            closure=outlook.closure(forecast.train),
            graduated=lambda: history.graduated,
            fitted=lambda: history.fitted,
            fitted_interval=lambda: bands(group)[position],
        )

    for simulated in (True, False):
        with suppress(InputError, Failure):  # how a lack of paths shows
            for forecast in outlook.forecasts.ahead(outlook.horizon, simulated=simulated):
                if identity(forecast.train) in wholes:
                    yield scene(forecast)
