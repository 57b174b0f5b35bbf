"""Taking one model on one group of training surfaces to its forecast rates and simulated paths.

A direct model forecasts by itself. Any other is fitted once, and then each entry's forecaster projects the indexes of
that fit. Runs, `fit` and `forecast` all work through `Projector`, inside a `Guard`.
"""

import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from pkgutil import resolve_name
from typing import Any, Generic, TypeVar

import numpy as np

from mortbench._demography.surface import Covariates, Scenario, Surface, cut, identity
from mortbench._execution.projection.bootstrap import Bootstrap, Refits
from mortbench._execution.projection.fitted import Fitted, Simulation, years_after
from mortbench._execution.projection.indexes import (
    FOLLOWS,
    Course,
    IndexGroup,
    ProjectedIndex,
    courses,
    departures_from,
    describe,
    following,
    project,
)
from mortbench._execution.projection.plugin_calls import BadOutput, contained, one_per_surface, rates_or_skip
from mortbench._execution.projection.training import Prepared, prepare, smoothed
from mortbench._plugins.entries import Entry
from mortbench._plugins.options import call
from mortbench._plugins.protocols import Member
from mortbench._plugins.registry import Registry
from mortbench._plugins.specs import Spec
from mortbench._support.arrays import Floats
from mortbench._support.errors import Skip
from mortbench._support.seeds import digest, generator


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
    """An entry as a model that is built on it sees it."""

    entry: Entry
    context: ProjectionContext
    notes: set[str]
    """The notes of the model that is built on it."""

    @property
    def name(self) -> str:
        return self.entry.name

    def _by_group(self, train: Sequence[Surface], work: Callable[[list[Surface]], Any]) -> list[Any]:
        found: list[Any] = [None] * len(train)
        try:
            for positions in groups(train, self.entry.scope):
                for position, result in zip(positions, work([train[each] for each in positions]), strict=True):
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
            self.notes.add(f"a fit of its member {self.name} did not converge")
        self.notes.update(note for result in results for note in result.notes if FOLLOWS in note)
        return [result.rates.copy() for result in results]

    def simulate(self, train: Sequence[Surface], horizon: int, paths: int) -> list[Floats] | None:
        def simulated(trains: list[Surface]) -> list[Floats | Skip | None]:
            simulation = Projector(self.context, self.entry, trains).simulate(self.entry, horizon, paths)
            return [None] * len(trains) if simulation is None else list(simulation.rates)

        results = self._by_group(train, simulated)
        return None if any(result is None for result in results) else [result[:paths] for result in results]


Rng = Callable[[], np.random.Generator]


class Projector:
    """Forecasts and simulates for any entry that has this model and these training options.

    ``trains`` are as observed, and every horizon counts from their last year, even if the model does not see it.
    ``notes`` gathers what should be said about the latest forecast.
    """

    def __init__(self, context: ProjectionContext, entry: Entry, trains: Sequence[Surface]) -> None:
        self._context, self._entry = context, entry
        self.trains = [cut(train) for train in trains]  # copies, in case a plugin unlocks and edits its arrays
        self._cell = ([identity(train) for train in trains], int(trains[0].years[-1]))
        self._futures: dict[object, Floats] = {}
        self.notes: set[str] = set()

    def _rng(self, *purpose: object) -> Rng:
        return partial(generator, self._context.seed, self._cell, self._entry.model.key, *purpose)

    def seed_text(self, entry: Entry | None = None) -> str:
        """What seeds the global random streams while fitting, or while forecasting for an entry."""
        return digest(self._context.seed, self._cell, self._entry.model.key if entry is None else entry.seed_key)

    @cached_property
    def model(self) -> Any:
        return self._context.registry.build("model", self._entry.model)

    @cached_property
    def prepared(self) -> Prepared:
        # A built-in that only passes a forecast on must see the true origin.
        if not getattr(self.model, "_learns", True):
            return Prepared(self.trains, self.trains, self.trains)
        return prepare(self.trains, self._entry.training, self._context.smoother)

    @cached_property
    def _covariates_ahead(self) -> list[Covariates]:
        keys = ((identity(train), int(train.years[-1])) for train in self.trains)
        return [self._context.scenario.get(key, Covariates({}, np.empty(0, int))) for key in keys]

    @cached_property
    def _courses(self) -> dict[str, Course]:
        return courses(self.fitted.fit.indexes, self.fitted.trains, self._covariates_ahead)

    def _call(self, method: Any, trains: Sequence[Surface], *arguments: Any, **offers: Callable[[], Any]) -> Any:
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
        if context.scenario:  # it starts where the years that the members get end
            pairs = zip(self.prepared.seen, self._covariates_ahead, strict=True)
            context = replace(context, scenario={(identity(seen), int(seen.years[-1])): each for seen, each in pairs})
        return [EntryMember(member, context, self.notes) for member in self._entry.members]

    @cached_property
    def fitted(self) -> Fitted:
        fit = self._call(self.model.fit, self.prepared.seen, rng=self._rng("fit"))
        return Fitted(fit, self.prepared.seen, self._entry.takes_list, self.prepared.observed)

    def forecaster_for(self, entry: Entry, bundle: IndexGroup) -> Spec:
        """The entry's forecaster for period indexes; for others its option, the model's default or the harness's."""
        if bundle.role == "period" and entry.forecaster is not None:
            return entry.forecaster
        chosen = getattr(entry.options, f"{bundle.role}_forecaster", None) or bundle.default_forecaster
        return self._context.forecaster_spec(chosen or self._context.default(bundle.role))

    def _seen_by(self, spec: Spec, bundle: IndexGroup) -> IndexGroup:
        """A forecaster other than the model's own gets the whole series."""
        default = bundle.default_forecaster
        return bundle.recent() if default and spec.key == self._context.forecaster_spec(default).key else bundle

    def _future(self, spec: Spec, bundle: IndexGroup, horizon: int, rng: Rng, paths: int | None = None) -> Floats:
        train = self.trains[0]
        steps = bundle.steps_to(int(train.years[-1]) + train.period * horizon, train)
        forecaster = self._context.registry.build("forecaster", spec)
        future = project(forecaster, self._seen_by(spec, bundle), steps, rng, self.notes, paths)
        return following(self._courses, bundle, future, self.notes) if self._context.scenario else future

    def central_tracks(self, entry: Entry, horizon: int) -> dict[str, ProjectedIndex]:
        """Every index with its central future."""
        tracks: dict[str, ProjectedIndex] = {}
        for bundle in self.fitted.bundles:
            spec = self.forecaster_for(entry, bundle)
            key = (bundle.names, spec.key, horizon)
            if key not in self._futures or bundle.role == "period":  # cohorts are the same under every forecaster
                self._futures[key] = self._future(spec, bundle, horizon, self._rng("central", *key[:2]))
            tracks |= bundle.tracks(self._futures[key])
        return tracks

    def describe(self, entry: Entry) -> list[dict[str, Any]]:
        """A row an index, with whatever its forecaster says of it."""
        rows = []
        for bundle in self.fitted.bundles:
            spec = self.forecaster_for(entry, bundle)
            rng = self._rng("central", bundle.names, spec.key)
            forecaster = self._context.registry.build("forecaster", spec)
            described = describe(forecaster, self._seen_by(spec, bundle), rng, self.notes)
            rows += [{"index": name, "forecaster": spec.name, **facts} for name, facts in described.items()]
        return rows

    def _rates(
        self, entry: Entry, horizon: int, fitted: Fitted, tracks: Mapping[str, ProjectedIndex], paths: int | None = None
    ) -> list[Floats]:
        actual_year = None
        if (entry.options.jump_off or getattr(self.model, "jump_off", "fit")) != "fit":
            actual_year = self.fitted.last_learnt_year(getattr(self.model, "omit_years", ()))
        return fitted.future_rates(tracks, paths, years=years_after(self.trains[0], horizon), actual_year=actual_year)

    def _steps(self, horizon: int) -> int:
        """The horizon as the model counts it, from before any omitted years."""
        seen = self.prepared.seen[0]
        return horizon + int(self.trains[0].years[-1] - seen.years[-1]) // seen.period

    def _direct(self, name: str, horizon: int, paths: int | None = None) -> Iterator[Floats | Skip]:
        if not hasattr(self.model, name):
            raise BadOutput("a model needs a method forecast(train, horizon) or fit(train)")
        seen, steps = self.prepared.seen, self._steps(horizon)
        arguments = (steps,) if paths is None else (steps, paths)
        result = self._call(getattr(self.model, name), seen, *arguments, rng=self._rng(name))
        for train, value in zip(seen, one_per_surface(result, seen, self._entry.takes_list, name), strict=True):
            rates = rates_or_skip(value, train, steps, name, paths)
            yield rates if isinstance(rates, Skip) else rates[..., steps - horizon :]

    def central(self, entry: Entry, horizon: int) -> list[CentralForecast | Skip]:
        """The central forecast for each surface."""
        self.notes.clear()
        self.notes.update(self.prepared.notes)
        if entry.direct:
            results = list(self._direct("forecast", horizon))
            notes = tuple(sorted(self.notes))
            return [result if isinstance(result, Skip) else CentralForecast(result, notes=notes) for result in results]
        rates = self._rates(entry, horizon, self.fitted, self.central_tracks(entry, horizon))
        return [
            CentralForecast(each, converged, (*summary.notes, *sorted(self.notes)))
            for each, summary, converged in zip(rates, self.fitted.summaries, self.fitted.converged, strict=True)
        ]

    def simulate(self, entry: Entry, horizon: int, paths: int) -> Simulation | None:
        """Simulated underlying rates, or None for an entry that gives points only."""
        if entry.direct or entry.forecaster is None:
            return Simulation(self._direct("simulate", horizon, paths)) if hasattr(self.model, "simulate") else None
        if not hasattr(self._context.registry.build("forecaster", entry.forecaster), "simulate"):
            return None
        if entry.options.bootstrap != "none":
            return self._bootstrap(entry, horizon, paths, partial(self._rng, "paths", entry.forecaster.key))
        rng = cache(self._rng("paths", entry.forecaster.key))
        tracks: dict[str, ProjectedIndex] = {}
        for bundle in self.fitted.bundles:
            tracks |= bundle.tracks(self._future(self.forecaster_for(entry, bundle), bundle, horizon, rng, paths))
        rates = self._rates(entry, horizon, self.fitted, tracks, paths)
        # path_errors is no part of the public protocol: it lets a built-in add noise that its indexes do not carry.
        if path_errors := getattr(self.fitted.fit, "path_errors", None):
            departures = departures_from(tracks, self.central_tracks(entry, horizon))
            errors = path_errors(departures, self._rng("path errors", entry.forecaster.key)())
            rates = [each * np.exp(error[..., -horizon:]) for each, error in zip(rates, errors, strict=True)]
        return Simulation(iter(rates), tracks)

    def _refits(self, entry: Entry, stream: Callable[[object], np.random.Generator]) -> Refits:
        def refit(sample: list[Surface]) -> Any:
            warm = getattr(self.fitted.fit, "refit", None)
            # Else a fresh model, since one whose fit returns itself would overwrite the fit that others share.
            fit = warm or self._context.registry.build("model", self._entry.model).fit
            sample = smoothed(sample, self._context.smoother) if entry.training.smooth else sample
            return self._call(fit, sample, rng=partial(stream, "refit"))

        sources, shown = self.prepared.weighted, self._context.shows_progress
        return Refits(self.fitted, sources, entry.options, stream("deaths"), refit, shown)

    def refits(self, entry: Entry) -> Iterator[Fitted]:
        """The model fitted again to each of the entry's bootstrap samples. Read each before asking for the next."""
        for fits in self._refits(entry, cache(lambda purpose: self._rng("refits", purpose)())).batches():
            yield from fits

    def _bootstrap(self, entry: Entry, horizon: int, paths: int, rng_for: Callable[[object], Rng]) -> Simulation:
        stream = cache(lambda purpose: rng_for(purpose)())

        def future(bundle: IndexGroup, share: int) -> Floats:
            spec = self.forecaster_for(entry, bundle)
            return self._future(spec, bundle, horizon, partial(stream, bundle.names), share)

        bootstrap = Bootstrap(self._refits(entry, stream), future, partial(self._rates, entry, horizon))
        return bootstrap.simulate(paths, self.notes)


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


def _attempt(work: Callable[[], Result], seed_text: str, in_worker: bool) -> Attempt[Result]:
    started, result, error = time.perf_counter(), None, None
    with contained(seed_text, restores=not in_worker) as notes:
        try:
            result = work()
        except BaseException as raised:
            error = raised
    return Attempt(result, error, tuple(notes), time.perf_counter() - started)


@dataclass(frozen=True)
class Guard:
    """A model that is fitted once, and then worked on for each entry that shares it."""

    projector: Projector
    direct: bool
    in_worker: bool = False

    @cached_property
    def fit(self) -> Attempt[Any]:
        if self.direct:
            return Attempt(True, None, (), 0.0)
        return _attempt(lambda: self.projector.fitted, self.projector.seed_text(), self.in_worker)

    def attempt(self, entry: Entry, work: Callable[[], Result]) -> Attempt[Result]:
        """The work, with the fit's notes and time added; or the fit's own failure."""
        if self.fit.error is not None:
            return self.fit
        own = _attempt(work, self.projector.seed_text(entry), self.in_worker)
        return replace(own, notes=self.fit.notes + own.notes, seconds=self.fit.seconds + own.seconds)
