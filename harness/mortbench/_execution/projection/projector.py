"""Taking one model on one group of training surfaces to its forecast rates and simulated paths.

A direct model forecasts by itself. Any other is fitted once, and then each entry's forecaster projects the indexes of
that fit. Runs, `fit` and `forecast` all work through `Projector`, inside a `Guard`.
"""

import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import islice
from pkgutil import resolve_name
from typing import Any, Generic, TypeVar

import numpy as np

from mortbench._demography.surface import Covariates, Scenario, Surface, cut, identity
from mortbench._execution.projection import bootstrap
from mortbench._execution.projection.fitted import Fitted, Simulation, years_after
from mortbench._execution.projection.indexes import (
    FOLLOWS_SCENARIO,
    IndexGroup,
    IndexScenario,
    ProjectedIndex,
    describe,
    index_scenarios,
    project,
    with_scenarios,
)
from mortbench._execution.projection.plugin_calls import (
    BadOutput,
    checked_quantiles,
    checked_rates,
    contained,
    one_per_surface,
)
from mortbench._execution.projection.training import TrainingData, prepare, smoothed
from mortbench._plugins.entries import Entry
from mortbench._plugins.options import call, gives_quantiles
from mortbench._plugins.protocols import Member
from mortbench._plugins.registry import Registry
from mortbench._plugins.specs import Spec
from mortbench._results.scoring.quantiles import LEVELS, interpolate_quantiles, paths_from_quantiles
from mortbench._results.store.cells import NO_INTERVALS
from mortbench._support.arrays import Floats
from mortbench._support.errors import Skip
from mortbench._support.messages import Progress
from mortbench._support.seeds import digest, generator

Rng = Callable[[], np.random.Generator]
RandomStreams = Callable[[object], np.random.Generator]


@dataclass(frozen=True)
class CentralForecast:
    """An entry's central forecast for one surface, with what should be said about it."""

    rates: Floats
    converged: bool | None = None
    notes: tuple[str, ...] = ()


Compute = Callable[[], list[CentralForecast | Skip]]


@dataclass(frozen=True)
class ProjectionContext:
    """What every projection in a run shares."""

    registry: Registry
    seed: int = 0
    cached_member: Callable[[Entry, Sequence[Surface], int, Compute], list[CentralForecast | Skip]] | None = None
    """Looks up a member's central forecast on some surfaces and a horizon, or else computes and keeps it."""
    shows_progress: bool = False
    scenario: Scenario = field(default_factory=dict)

    @cached_property
    def forecaster_spec(self) -> Callable[[str], Spec]:
        return cache(partial(self.registry.checked, "forecaster"))

    @cached_property
    def default(self) -> Callable[[str], str]:
        return cache(self.registry.default)

    def smoother(self, train: Surface) -> Floats:
        """The rates behind ``smooth=true``, by the function that the bundled plugins name."""
        rates: Floats = resolve_name(self.default("smoother"))(train)
        return rates


def groups(surfaces: Sequence[Surface], scope: str) -> list[list[int]]:
    """The positions of the surfaces that a model of this scope takes together, among some with one origin.

    Causes stay apart, and so do totals and single sexes, which would count the same deaths twice.
    """
    found: dict[object, list[int]] = defaultdict(list)
    for position, surface in enumerate(surfaces):
        comparable = (surface.cause, surface.sex == "total", surface.period)
        key = position if scope == "surface" else (comparable, scope == "dataset" or surface.population)
        found[key].append(position)
    return list(found.values())


@dataclass(frozen=True)
class EntryMember:
    """The `Member` through which an ensemble forecasts with another entry."""

    entry: Entry
    context: ProjectionContext
    ensemble: "Projector"

    @property
    def name(self) -> str:
        return self.entry.name

    def _by_group(self, train: Sequence[Surface], work: Callable[[list[Surface]], Any]) -> list[Any]:
        """Do the work on each group of surfaces that the member takes together, and keep the surfaces' order."""
        found: list[Any] = [None] * len(train)
        try:
            for positions in groups(train, self.entry.scope):
                with self.context.registry.own_imports("model", self.entry.model.name):
                    results = work([train[each] for each in positions])
                for position, result in zip(positions, results, strict=True):
                    if isinstance(result, Skip):
                        raise result
                    found[position] = result
        except Skip as skip:
            raise Skip(f"its member {self.name} skipped: {skip}") from None
        return found

    def forecast(self, train: Sequence[Surface], horizon: int) -> list[Floats]:
        def central(trains: list[Surface]) -> list[CentralForecast | Skip]:
            def compute() -> list[CentralForecast | Skip]:
                return Projector(self.context, self.entry, trains).central(self.entry, horizon)

            cached = self.context.cached_member
            return cached(self.entry, trains, horizon, compute) if cached else compute()

        results: list[CentralForecast] = self._by_group(train, central)
        if any(result.converged is False for result in results):
            self.ensemble.notes.add(f"a fit of its member {self.name} did not converge")
        self.ensemble.notes.update(note for result in results for note in result.notes if FOLLOWS_SCENARIO in note)
        return [result.rates.copy() for result in results]

    def simulate(self, train: Sequence[Surface], horizon: int, paths: int) -> list[Floats] | None:
        def simulated(trains: list[Surface]) -> list[Floats | Skip | None]:
            projector = Projector(self.context, self.entry, trains)
            simulation = projector.simulate(self.entry, horizon, paths)
            rates = [None] * len(trains) if simulation is None else list(simulation.rates)
            self.ensemble.from_quantiles |= projector.from_quantiles
            return list(rates)

        results = self._by_group(train, simulated)
        return None if any(result is None for result in results) else [result[:paths] for result in results]


class Projector:
    """Forecasts and simulates for any entry that has this model and these training options.

    ``trains`` are as observed, and every horizon counts from their last year, even if the model does not see it.
    ``notes`` gathers what should be said about the latest forecast. ``from_quantiles`` is set once the model's
    paths, or a member's, have been made from quantiles. They are then right for each rate alone, but say nothing of how
    ages and years move together.
    """

    def __init__(self, context: ProjectionContext, entry: Entry, trains: Sequence[Surface]) -> None:
        self._context, self._entry = context, entry
        self.trains = [cut(train) for train in trains]  # These are copies, in case a plugin edits its arrays.
        self._cell = ([identity(train) for train in trains], int(trains[0].years[-1]))
        self._futures: dict[object, Floats] = {}
        self._quantiles_by_horizon: dict[int, list[dict[float, Floats] | Skip]] = {}
        self.notes: set[str] = set()
        self.from_quantiles = False

    def _rng(self, *purpose: object) -> Rng:
        """A maker of the random stream that this model has for one purpose on these surfaces."""
        return partial(generator, self._context.seed, self._cell, self._entry.model.key, *purpose)

    def _streams(self, *purpose: object) -> RandomStreams:
        """A function that gives each name a random stream of its own, which goes on from call to call."""
        return cache(lambda name: self._rng(*purpose, name)())

    def seed_text(self, entry: Entry | None = None) -> str:
        """What seeds the global random streams while fitting, or while forecasting for an entry."""
        return digest(self._context.seed, self._cell, self._entry.model.key if entry is None else entry.seed_key)

    def own_imports(self) -> AbstractContextManager[None]:
        """Inside this, the model's late imports find its own neighbours."""
        return self._context.registry.own_imports("model", self._entry.model.name)

    @cached_property
    def model(self) -> Any:
        return self._context.registry.build("model", self._entry.model)

    @cached_property
    def prepared(self) -> TrainingData:
        """The training surfaces under the entry's training options."""
        # A built-in that only passes a forecast on must see the true origin.
        if not getattr(self.model, "_learns", True):
            return TrainingData(self.trains, self.trains, self.trains)
        return prepare(self.trains, self._entry.training, self._context.smoother)

    @cached_property
    def _covariates_ahead(self) -> list[Covariates]:
        keys = ((identity(train), int(train.years[-1])) for train in self.trains)
        return [self._context.scenario.get(key, Covariates({}, np.empty(0, int))) for key in keys]

    @cached_property
    def _index_scenarios(self) -> dict[str, IndexScenario]:
        return index_scenarios(self.fitted.fit.indexes, self.fitted.trains, self._covariates_ahead)

    def _call(self, method: Any, trains: Sequence[Surface], *arguments: Any, **offers: Callable[[], Any]) -> Any:
        """Call a method of the model, with whichever of the optional arguments it names."""
        return call(
            method,
            list(trains) if self._entry.takes_list else trains[0],
            *arguments,
            times=lambda: trains[0].years / trains[0].period,
            members=self._members,
            **offers,
        )

    def _members(self) -> list[Member]:
        context = self._context
        if context.scenario:  # For the members, the scenario starts after the last year that they are given.
            pairs = zip(self.prepared.seen, self._covariates_ahead, strict=True)
            context = replace(context, scenario={(identity(seen), int(seen.years[-1])): each for seen, each in pairs})
        return [EntryMember(member, context, self) for member in self._entry.members]

    @cached_property
    def fitted(self) -> Fitted:
        """The model's fit, which is made on first use."""
        fit = self._call(self.model.fit, self.prepared.seen, rng=self._rng("fit"))
        return Fitted(fit, self.prepared.seen, self._entry.takes_list, self.prepared.observed)

    def forecaster_for(self, entry: Entry, group: IndexGroup) -> Spec:
        """The entry's forecaster for period indexes; for others its option, the model's default or the harness's."""
        if group.role == "period" and entry.forecaster is not None:
            return entry.forecaster
        chosen = getattr(entry.options, f"{group.role}_forecaster", None) or group.default_forecaster
        return self._context.forecaster_spec(chosen or self._context.default(group.role))

    def _seen_by(self, spec: Spec, group: IndexGroup) -> IndexGroup:
        """The series that a forecaster gets. Only the model's own default may be kept from the early values."""
        default, kept = group.default_forecaster, group.times >= group.learn_from
        if not default or spec.key != self._context.forecaster_spec(default).key or kept.all():
            return group
        return replace(group, series=group.series[:, kept], times=group.times[kept])

    def _future(self, spec: Spec, group: IndexGroup, horizon: int, rng: Rng, paths: int | None = None) -> Floats:
        train = self.trains[0]
        steps = group.steps_to(int(train.years[-1]) + train.period * horizon, train)
        forecaster = self._context.registry.build("forecaster", spec)
        with self._context.registry.own_imports("forecaster", spec.name):
            future = project(forecaster, self._seen_by(spec, group), steps, rng, self.notes, paths)
        return with_scenarios(self._index_scenarios, group, future, self.notes) if self._context.scenario else future

    def central_indexes(self, entry: Entry, horizon: int) -> dict[str, ProjectedIndex]:
        """Every index with its central future."""
        indexes: dict[str, ProjectedIndex] = {}
        for group in self.fitted.index_groups:
            spec = self.forecaster_for(entry, group)
            key = (group.names, spec.key, horizon)
            # Entries that differ only in the forecaster of the period indexes share the futures of the others.
            if key not in self._futures or group.role == "period":
                self._futures[key] = self._future(spec, group, horizon, self._rng("central", *key[:2]))
            indexes |= group.with_future(self._futures[key])
        return indexes

    def describe(self, entry: Entry) -> list[dict[str, Any]]:
        """A row for each index, with whatever its forecaster says of it."""
        rows = []
        for group in self.fitted.index_groups:
            spec = self.forecaster_for(entry, group)
            rng = self._rng("central", group.names, spec.key)
            forecaster = self._context.registry.build("forecaster", spec)
            with self._context.registry.own_imports("forecaster", spec.name):
                described = describe(forecaster, self._seen_by(spec, group), rng, self.notes)
            rows += [{"index": name, "forecaster": spec.name, **facts} for name, facts in described.items()]
        return rows

    def _rates(
        self, entry: Entry, horizon: int, fit: Fitted, indexes: Mapping[str, ProjectedIndex], paths: int | None = None
    ) -> list[Floats]:
        years = years_after(self.trains[0], horizon)
        if (entry.options.jump_off or getattr(self.model, "jump_off", "fit")) == "fit":
            return fit.rates(indexes, years, paths)
        actual_year = self.fitted.last_learnt_year(getattr(self.model, "omit_years", ()))
        return fit.rates_from_actual(actual_year, indexes, years, paths)

    def _direct(self, name: str, horizon: int, *arguments: Any) -> Iterator[tuple[Any, Surface, int]]:
        """Call a direct model. Yield its result for each surface, with the surface and the steps that it must cover.

        The model counts its steps from before any omitted years, so there may be more of them than ``horizon``.
        """
        seen = self.prepared.seen
        steps = horizon + int(self.trains[0].years[-1] - seen[0].years[-1]) // seen[0].period
        result = self._call(getattr(self.model, name), seen, steps, *arguments, rng=self._rng(name))
        for train, value in zip(seen, one_per_surface(result, seen, self._entry.takes_list, name), strict=True):
            yield value, train, steps

    def _direct_rates(self, name: str, horizon: int, *paths: int) -> Iterator[Floats | Skip]:
        """The checked result of ``forecast`` or ``simulate``. A model of several surfaces may skip some of them."""
        for value, train, steps in self._direct(name, horizon, *paths):
            yield value if isinstance(value, Skip) else checked_rates(value, train, steps, name, *paths)[..., -horizon:]

    def _quantiles(self, horizon: int) -> list[dict[float, Floats] | Skip]:
        """The checked result of ``quantiles``, which is kept because it may also have to give the central forecast."""
        if horizon not in self._quantiles_by_horizon:
            self._quantiles_by_horizon[horizon] = [
                value if isinstance(value, Skip) else checked_quantiles(value, train, steps, LEVELS, horizon)
                for value, train, steps in self._direct("quantiles", horizon, np.array(LEVELS))
            ]
        return self._quantiles_by_horizon[horizon]

    def _direct_forecast(self, horizon: int) -> Iterable[Floats | Skip]:
        if hasattr(self.model, "forecast"):
            return self._direct_rates("forecast", horizon)
        if not gives_quantiles(self.model):
            raise BadOutput("a model needs a method forecast(train, horizon) or fit(train)")
        found = self._quantiles(horizon)
        return [each if isinstance(each, Skip) else interpolate_quantiles(each, [0.5])[0] for each in found]

    def _direct_simulation(self, horizon: int, paths: int) -> Simulation | None:
        if hasattr(self.model, "simulate"):
            return Simulation(self._direct_rates("simulate", horizon, paths))
        if not gives_quantiles(self.model):
            return None
        try:
            found = self._quantiles(horizon)
        except Skip as skip:  # The central forecast stands, so only the intervals are skipped.
            self.notes.add(f"{NO_INTERVALS}{skip}")
            return None
        self.from_quantiles = True
        return Simulation(each if isinstance(each, Skip) else paths_from_quantiles(each, paths) for each in found)

    def central(self, entry: Entry, horizon: int) -> list[CentralForecast | Skip]:
        """The central forecast for each surface."""
        self.notes.clear()
        self.notes.update(self.prepared.notes)
        if entry.direct:
            results = list(self._direct_forecast(horizon))
            notes = tuple(sorted(self.notes))
            return [result if isinstance(result, Skip) else CentralForecast(result, notes=notes) for result in results]
        rates = self._rates(entry, horizon, self.fitted, self.central_indexes(entry, horizon))
        return [
            CentralForecast(each, converged, (*summary.notes, *sorted(self.notes)))
            for each, summary, converged in zip(rates, self.fitted.summaries, self.fitted.converged, strict=True)
        ]

    def simulate(self, entry: Entry, horizon: int, paths: int) -> Simulation | None:
        """Simulated underlying rates, or None for an entry that gives points only."""
        if entry.direct or entry.forecaster is None:
            return self._direct_simulation(horizon, paths)
        if not hasattr(self._context.registry.build("forecaster", entry.forecaster), "simulate"):
            return None
        if entry.options.bootstrap != "none":
            return self._bootstrap(entry, horizon, paths, self._streams("paths", entry.forecaster.key))
        rng = cache(self._rng("paths", entry.forecaster.key))
        indexes: dict[str, ProjectedIndex] = {}
        for group in self.fitted.index_groups:
            indexes |= group.with_future(self._future(self.forecaster_for(entry, group), group, horizon, rng, paths))
        rates = self._rates(entry, horizon, self.fitted, indexes, paths)
        # path_errors is no part of the public protocol: it lets a built-in add noise that its indexes do not carry.
        if path_errors := getattr(self.fitted.fit, "path_errors", None):
            central = [pair for pair in self.central_indexes(entry, horizon).items() if pair[1].role != "cohort"]
            departures = {name: (indexes[name].values - each.values)[:, each.known :] for name, each in central}
            errors = path_errors(departures, self._rng("path errors", entry.forecaster.key)())
            rates = [each * np.exp(error[..., -horizon:]) for each, error in zip(rates, errors, strict=True)]
        return Simulation(iter(rates), indexes)

    def refits(self, entry: Entry, stream: RandomStreams | None = None) -> Generator[Fitted, None, None]:
        """The model fitted again to each of the entry's bootstrap samples. Read each before asking for the next."""
        options, stream = entry.options, stream or self._streams("refits")
        samples = bootstrap.resamples(options.bootstrap, self.fitted, self.prepared.weighted, stream("deaths"))
        with Progress(options.replicates, "bootstrap fits", shown=self._context.shows_progress) as progress:
            for sample in progress.over(islice(samples, options.replicates)):
                # A fit without a method refit needs a new model, in case the old one is itself the fit that is shared.
                warm_start = getattr(self.fitted.fit, "refit", None)
                fit = warm_start or self._context.registry.build("model", self._entry.model).fit
                seen = smoothed(sample, self._context.smoother) if entry.training.smooth else sample
                yield replace(self.fitted, fit=self._call(fit, seen, rng=partial(stream, "refit")))

    def _bootstrap(self, entry: Entry, horizon: int, paths: int, stream: RandomStreams) -> Simulation:
        """Some of the paths from each refit. Each gives at least one, so there may be more than were asked for."""
        count = entry.options.replicates
        shares = [max(paths // count + (number < paths % count), 1) for number in range(count)]
        replicates, unconverged = [], 0
        with closing(self.refits(entry, stream)) as refits:
            for fitted, share in zip(refits, shares, strict=True):
                indexes: dict[str, ProjectedIndex] = {}
                for group in fitted.index_groups:
                    spec, rng = self.forecaster_for(entry, group), partial(stream, group.names)
                    indexes |= group.with_future(self._future(spec, group, horizon, rng, share))
                replicates.append(Simulation(iter(self._rates(entry, horizon, fitted, indexes, share)), indexes))
                unconverged += False in fitted.converged
        # No residual can fall below an empty cell's, so with many empty cells the residuals are not exchangeable.
        is_sparse = any((each.rates == 0).sum() > np.isfinite(each.rates).sum() / 5 for each in self.prepared.weighted)
        if entry.options.bootstrap == "residual" and is_sparse:
            self.notes.add(
                "over a fifth of the cells have no deaths, so the residual bootstrap is biased and its intervals may "
                "miss the central forecast; use the semiparametric one"
            )
        if unconverged:
            self.notes.add(f"{unconverged} of {len(replicates)} bootstrap fits did not converge")
        return bootstrap.joined(replicates)


Result = TypeVar("Result")


@dataclass(frozen=True)
class Attempt(Generic[Result]):
    """What plugin code returned or raised, what it warned of, and how long it took."""

    result: Result | None
    error: BaseException | None
    notes: tuple[str, ...]
    seconds: float

    @property
    def traceback(self) -> str:
        return "".join(traceback.format_exception(self.error)) if self.error else ""


@dataclass(frozen=True)
class Guard:
    """Runs work on a projector with the random streams seeded, and catches what its plugins raise or warn of."""

    projector: Projector
    direct: bool
    in_worker: bool = False

    def _run(self, work: Callable[[], Result], entry: Entry | None = None) -> Attempt[Result]:
        started, result, error = time.perf_counter(), None, None
        seed_text = self.projector.seed_text(entry)
        with self.projector.own_imports(), contained(seed_text, restores=not self.in_worker) as notes:
            try:
                result = work()
            except BaseException as raised:
                error = raised
        return Attempt(result, error, tuple(notes), time.perf_counter() - started)

    @cached_property
    def fit(self) -> Attempt[Any]:
        """The one attempt at fitting the model, which all of its entries share."""
        return Attempt(True, None, (), 0.0) if self.direct else self._run(lambda: self.projector.fitted)

    def attempt(self, entry: Entry, work: Callable[[], Result]) -> Attempt[Result]:
        """Attempt the work, and add the fit's notes and time. If the fit failed, that failure is given instead."""
        if self.fit.error is not None:
            return self.fit
        own = self._run(work, entry)
        return replace(own, notes=self.fit.notes + own.notes, seconds=self.fit.seconds + own.seconds)
