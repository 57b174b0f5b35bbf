"""One entry's rates as the tables take them: projected, joined to the past, moved onto a base table, and closed."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from mortbench._commands.forecast.inputs import DEFAULT_LEVEL, FitInputs, GroupFit
from mortbench._commands.forecast.warnings import ForecastWarnings
from mortbench._data.valuation_tables import read_base_table
from mortbench._demography import valuation
from mortbench._demography.life_table import usable_rates
from mortbench._demography.notation import Basis, Past
from mortbench._demography.old_ages import CLOSING_AGE, KannistoClosure, ProjectedBaseTable, floor_oldest_ages
from mortbench._demography.surface import Surface, identity
from mortbench._execution.projection.fitted import SurfaceForecast, years_after
from mortbench._pictures.figures.plot_data import ForecastPlotData
from mortbench._plugins.entries import Entry
from mortbench._support.arrays import Flags, Floats, Integers
from mortbench._support.errors import Failure, InputError, Skip, check_choice, whole_number
from mortbench._support.messages import tracked
from mortbench._support.system import check_memory

_DEFAULT_HORIZON = 10
_PATHS_IN_A_BATCH = 5000
_WORKING_COPIES = 3  # While a table is made, a surface's paths are copied about this often.
_FEWEST_PERIODS_TO_SMOOTH = 4
_NOTABLE_LIFT = 1.25  # The user is warned if the floor on the oldest ages raises a rate by more than this factor.
_SAFE_CLOSURE_AGE = 80  # The user is warned if a closure starts below this age.


class NoPathsError(InputError):
    """An interval was asked of an entry that gives only a central forecast."""


class PastRates:
    """A surface's observed or fitted rates in its training years, in a form that joins its forecast."""

    def __init__(self, group: GroupFit, train: Surface, forecast: Floats) -> None:
        self.group, self.train, self._first_forecast = group, train, forecast[:, :1]

    @cached_property
    def graduated(self) -> Floats:
        """The observed rates, smoothed as a multiple of the first forecast year's, so that they lead into those."""
        train, pattern = self.train, np.clip(self._first_forecast, 1e-12, 1e3)
        ratios = np.full(train.rates.shape, np.nan)
        if len(train.years) >= _FEWEST_PERIODS_TO_SMOOTH:
            exposures = None if train.exposures is None else train.exposures * pattern
            with suppress(Skip, np.linalg.LinAlgError), np.errstate(all="ignore"):
                ratios = self.group.context.smoother(replace(train, rates=train.rates / pattern, exposures=exposures))
        return np.where(np.isfinite(ratios), pattern * ratios, np.exp(train.log_rates))

    @cached_property
    def fitted(self) -> Floats:
        """The model's fitted rates if its forecast starts from those, and otherwise the graduated ones."""
        projector, entry = self.group.projector, self.group.entry
        rates = np.full(self.train.rates.shape, np.nan)
        if not entry.direct and (entry.options.jump_off or getattr(projector.model, "jump_off", "fit")) == "fit":
            position = self.group.trains.index(self.train)
            in_sample = self.group.attempt(lambda: projector.fitted.in_sample[position], entry.name)
            if in_sample is not None:
                rates[:, np.isin(self.train.years, projector.fitted.trains[position].years)] = in_sample
        return floor_oldest_ages(self.train, rates if (rates > 0).all() else np.where(rates > 0, rates, self.graduated))

    def years(self, since: int, what: str = "since") -> Integers:
        """Every period, observed or not, from the one that holds ``since`` to the origin. Errors call it ``what``."""
        train = self.train
        if since < train.years[0]:
            raise InputError(
                f"{what} is {since}, but the training years of {train.label} start in {train.years[0]}. Give a later "
                "year, or more --years."
            )
        return np.arange(train.years[-1], since - train.period, -train.period)[::-1]

    def rates(self, years: Integers, past: Past) -> Floats:
        """The rates ``[age, year]`` of these years. Years that the data lack are interpolated."""
        if not years.size:
            return np.empty((len(self.train.ages), 0))
        known = self.fitted if past == "fitted" else usable_rates(self.train)
        return np.array([np.interp(years, self.train.years, row) for row in known])


@dataclass(frozen=True)
class RatesByYear:
    """A surface's central rates ``[age, year]`` on the ages of ``grid``, and any paths ``[path, age, year]``."""

    grid: Surface
    years: Integers
    rates: Floats
    paths: Floats | None

    def map(self, work: Callable[[Floats], Floats]) -> "RatesByYear":
        """Apply ``work`` to the central rates and to the paths, in batches that keep its temporary arrays small."""
        if self.paths is None:
            return replace(self, rates=work(self.rates))
        batches = np.array_split(self.paths, len(self.paths) // _PATHS_IN_A_BATCH + 1)
        return replace(self, rates=work(self.rates), paths=np.concatenate(list(map(work, batches))))

    def in_years(self, kept: Flags) -> "RatesByYear":
        """Keep only the years that are marked in ``kept``."""
        return self if kept.all() else replace(self.map(lambda rates: rates[..., kept]), years=self.years[kept])

    def as_surface(self) -> Surface:
        """The central rates as a surface."""
        return replace(self.grid, years=self.years, rates=self.rates, deaths=None, exposures=None, covariates={})


def _join_past(past: Floats, future: Floats) -> Floats:
    """Put the past rates before the future ones, on every path if there are several."""
    return np.concatenate([np.broadcast_to(past, (*future.shape[:-1], past.shape[-1])), future], axis=-1)


def _check_past(since: int | None, past: Past) -> None:
    check_choice("past", past, Past)
    if since is not None:
        whole_number("since", since, "a year, such as 2000")


class EntryForecast:
    """One entry's forecast of all the selected surfaces, projected as far ahead as each table needs."""

    def __init__(self, inputs: FitInputs, entry: Entry) -> None:
        settings = inputs.settings
        if (settings.base is None) != (settings.base_year is None):
            raise InputError("a base table and its year go together. Give both base and base-year, or neither.")
        self.entry, self._settings, self._datasets = entry, settings, inputs.datasets
        self.level: float | None = settings.level
        self.horizon: int = settings.horizon or inputs.holdout_steps or _DEFAULT_HORIZON
        self.warnings = ForecastWarnings(entry, inputs.registry.default("model"))
        self._paths = settings.paths
        self._groups = list(inputs.group_fits(entry))
        self._trains = {identity(train): train for group in self._groups for train in group.trains}
        self._projected: dict[tuple[GroupFit, int, bool], list[SurfaceForecast] | None] = {}
        self._past_rates: dict[tuple[str, str, str], PastRates] = {}
        self._base_table = cache(partial(read_base_table, settings.base, year=settings.base_year or 0))
        self._closure = cache(self._make_closure)
        # Working out the tables' ages now refuses a bad base table or closure before any model is fitted.
        self._grids = {}
        for key, train in self._trains.items():
            adjustments = self._adjustments(train, np.ones(len(train.ages)))
            self._grids[key] = adjustments[-1].grid if adjustments else train

    def wants_joint_intervals(self) -> bool:
        """Whether to give intervals for what depends on several ages or years at once, which quantiles cannot tell."""
        if self.level is not None and any(group.projector.from_quantiles for group in self._groups):
            self.warnings.log(
                f"{self.entry.name} has only quantiles of each rate, which do not say how ages and years move "
                "together. So life expectancies, annuities and improvements have no intervals.",
                warn=True,
            )
            return False
        return self.level is not None

    def _floored(self, train: Surface, rates: Floats) -> Floats:
        """Keep the oldest ages' rates from sinking below younger ones, with a warning if that shows in the tables."""
        floored = floor_oldest_ages(train, rates)
        lifted = np.flatnonzero((floored > _NOTABLE_LIFT * rates).any(axis=1))
        oldest_are_replaced = self._settings.close == "kannisto" or self._settings.base is not None
        if lifted.size and not oldest_are_replaced:
            text = (
                f"the model's rate at age {train.age_labels[lifted[-1]]} sinks below those of younger people, so it "
                "was raised to theirs. Fold the oldest ages with --ages auto, or replace them with --close kannisto."
            )
            self.warnings.add(train, "floor", text)
        return floored

    def _project_group(self, group: GroupFit, steps: int, simulated: bool) -> list[SurfaceForecast]:
        """Project the surfaces that were fitted together, and check what comes out."""
        projector, entry = group.projector, self.entry
        central = projector.central(entry, steps)
        tracks = {} if entry.direct else projector.central_indexes(entry, steps)
        simulation = projector.simulate(entry, steps, self._paths) if simulated else None
        drawn = simulation.rates if simulation else [None] * len(central)
        found = []
        for train, result, paths in zip(group.trains, central, drawn, strict=True):
            if isinstance(result, Skip):
                self.warnings.log(f"{entry.name} skipped {train.label}: {result}", warn=True)
                continue
            if result.converged is False:
                self.warnings.log(f"{entry.name} on {train.label}: the fit did not converge", warn=True)
            for note in (*result.notes, *sorted(projector.notes)):
                self.warnings.log(f"{entry.name}: {note}")
            rates = self._floored(train, result.rates)
            some_paths = None if paths is None or isinstance(paths, Skip) else floor_oldest_ages(train, paths)
            with np.errstate(all="ignore"):  # The check looks for wild rates, which may overflow.
                self.warnings.check(train, rates, some_paths)
            self._past_rates.setdefault(identity(train), PastRates(group, train, rates))
            drawn_indexes = simulation.indexes if simulation else {}
            found.append(SurfaceForecast(train, rates, tracks, some_paths, drawn_indexes, projector.from_quantiles))
        return found

    def _check_memory(self, steps: int, past_periods: int) -> None:
        """Refuse more paths than fit in memory, with one group's held while one surface's table is made."""
        held = max(sum(len(train.ages) for train in group.trains) for group in self._groups) * steps
        in_table = max(len(grid.ages) for grid in self._grids.values()) * (steps + past_periods)
        replicates = 0 if self.entry.options.bootstrap == "none" else self.entry.options.replicates
        bytes_each = 8 * (held + _WORKING_COPIES * in_table)
        check_memory(bytes_each, "fewer --ages or a shorter --horizon", paths=self._paths, replicates=replicates)

    def project(self, steps: int, *, simulated: bool, past_periods: int = 0) -> Iterator[SurfaceForecast]:
        """Project each surface ``steps`` periods ahead, leaving out those that the entry skips or fails on.

        ``past_periods`` is how many the caller will put before each path.
        """
        if simulated:
            self._check_memory(steps, past_periods)
        any_found = False
        for group in tracked(self._groups, "forecasts"):
            key = (group, steps, simulated)
            if key not in self._projected:
                self._projected[key] = group.attempt(partial(self._project_group, *key), self.entry.name)
            found = self._projected[key]
            # Paths are large and seeded, so they are drawn again when needed, unless a bootstrap makes that slow.
            if found is not None and simulated and self.entry.options.bootstrap == "none":
                del self._projected[key]
            for forecast in found or []:
                if simulated and forecast.paths is None:
                    raise NoPathsError(f"{self.entry.name} has no simulated paths, so it has no intervals. Drop level.")
                any_found = True
                yield forecast
        self.warnings.flush()
        if not any_found:
            raise Failure(f"{self.entry.name} gave no forecast.")

    def _make_closure(self, surface: Surface) -> KannistoClosure | None:
        if self._settings.close != "kannisto":
            return None
        closure = KannistoClosure(surface)
        if (end := closure.grid.ages[closure.kept]) < _SAFE_CLOSURE_AGE:
            text = f"the closure starts as early as age {end}, so most deaths come from its curve. Give older --ages."
            self.warnings.add(surface, "early closure", text)
        return closure

    def _adjustments(self, train: Surface, base_year_rates: Floats) -> list[ProjectedBaseTable | KannistoClosure]:
        """The base table and the closure, if any, that turn the model's rates into the tables', in that order."""
        base = None if self._settings.base is None else self._base_table(train.sex)
        if base is not None and base.warning:
            self.warnings.log(base.warning, warn=True)
        moved = None if base is None else ProjectedBaseTable(base, train, base_year_rates)
        is_closed = base is not None and (base.dying[-1] == 1 or base.ages[-1] >= CLOSING_AGE - 1)
        closure = None if is_closed else self._closure(train if moved is None else moved.grid)
        return [adjustment for adjustment in (moved, closure) if adjustment is not None]

    def _base_year_rates(self, forecast: SurfaceForecast) -> Floats:
        """The model's rates in the base table's year, from which its improvement is measured."""
        train, year = forecast.train, self._settings.base_year
        if year is None:
            return np.ones(len(train.ages))
        if (step := (year - train.years[-1]) // train.period) > 0:
            return forecast.rates[:, step - 1]
        past_rates = self._past_rates[identity(train)]
        return past_rates.rates(past_rates.years(year, "base-year")[:1], "fitted")[:, 0]

    def _series(
        self, steps: int, simulated: bool, first_year: Callable[[Surface], int], past: Past
    ) -> Iterator[RatesByYear]:
        """Each surface's rates in consecutive periods, from its ``first_year`` to at least ``steps`` ahead."""
        base_year = self._settings.base_year or 0
        to_base_year = max((base_year - each.years[-1]) // each.period for each in self._trains.values())
        past_periods = max(len(each.years[each.years >= first_year(each)]) for each in self._trains.values())
        for forecast in self.project(max(steps, int(to_base_year)), simulated=simulated, past_periods=past_periods):
            train, past_rates = forecast.train, self._past_rates[identity(forecast.train)]
            grid, before = self._grids[identity(train)], past_rates.years(first_year(train))
            years = np.append(before, years_after(train, forecast.rates.shape[1]))
            series = RatesByYear(grid, years, forecast.rates, forecast.paths)
            if before.size:
                series = series.map(partial(_join_past, past_rates.rates(before, past)))
            for adjustment in self._adjustments(train, self._base_year_rates(forecast)):
                series = series.map(adjustment)
            yield series

    def _years_shown(self, series: RatesByYear, since: int | None) -> Flags:
        """Mark the years that a table shows: the observed ones from ``since``, and those of the horizon."""
        train = self._trains[identity(series.grid)]
        is_future = np.isin(series.years, years_after(train, self.horizon))
        if since is None:
            return is_future
        shown: Flags = (is_future | np.isin(series.years, train.years)) & (series.years + train.period > since)
        if not shown.any():
            raise InputError(f"since is {since}, which is after the horizon. Give an earlier year or a longer horizon.")
        return shown

    def rates_met(
        self,
        age: int | None = None,
        basis: Basis = "period",
        since: int | None = None,
        past: Past = "observed",
        *,
        simulated: bool = False,
    ) -> Iterator[RatesByYear]:
        """For each surface and year, the rates that someone of this age meets from then on."""
        check_choice("basis", basis, Basis)
        _check_past(since, past)
        grids = {key: valuation.from_age(grid, age) for key, grid in self._grids.items()}
        delay = max(int(valuation.delays(grid, basis)[-1]) for grid in grids.values())

        def first_year(train: Surface) -> int:
            return int(train.years[-1] + train.period) if since is None else int(since)

        for series in self._series(self.horizon + delay, simulated, first_year, past):
            grid, starts = grids[identity(series.grid)], len(series.years) - delay
            met = series.map(partial(valuation.rates_met, grid=grid, basis=basis, horizon=starts))
            met = replace(met, grid=grid, years=series.years[:starts])
            yield met.in_years(self._years_shown(met, since))

    def changes(
        self, change: Callable[[Surface, Floats], Floats], since: int | None, past: Past, *, simulated: bool
    ) -> Iterator[RatesByYear]:
        """For each surface and year, the change since the period before, as the function ``change`` measures it."""
        _check_past(since, past)

        def first_year(train: Surface) -> int:
            last = int(train.years[-1])
            return last if since is None else int(min(max(since - train.period, min(since, train.years[0])), last))

        for series in self._series(self.horizon, simulated, first_year, past):
            steps = replace(series.map(partial(change, series.grid)), years=series.years[1:])
            yield steps.in_years(self._years_shown(steps, since))

    def plot_data(self) -> Iterator[ForecastPlotData]:
        """What each surface's figures are drawn from, with paths wherever the entry gives them."""
        remaining = {identity(surface): surface for dataset in self._datasets for surface in dataset}

        def data_of(forecast: SurfaceForecast, whole: Surface) -> ForecastPlotData:
            past = self._past_rates[identity(whole)]
            return ForecastPlotData(
                entry=self.entry.name,
                forecast=forecast,
                whole=whole,
                together=past.group.trains,
                level=self.level or DEFAULT_LEVEL,
                bootstrap=self.entry.options.bootstrap,
                closure=self._closure(forecast.train),
                graduated=lambda: past.graduated,
                fitted=lambda: past.fitted,
                fitted_interval=lambda: past.group.fitted_intervals.get(identity(whole)),
            )

        for simulated in (True, False):
            with suppress(NoPathsError, Failure):  # An entry that has no paths is tried again without them.
                for forecast in self.project(self.horizon, simulated=simulated):
                    if (whole := remaining.pop(identity(forecast.train), None)) is not None:
                        yield data_of(forecast, whole)
