"""A job is one model on one group of training surfaces. This module defines it, and carries it out in a worker."""

import pickle
import time
import traceback
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from mortbench._data.windows import Window
from mortbench._demography.surface import Surface, identity
from mortbench._execution.projection.plugin_calls import reason_for
from mortbench._execution.projection.projector import CentralForecast, Compute, Guard, ProjectionContext, Projector
from mortbench._execution.running.cache import DataKey, EntryResult, RunCache, hash_of_surfaces
from mortbench._execution.running.dependencies import DependencyTracker, unwatched
from mortbench._plugins.entries import Entry
from mortbench._plugins.protocols import Factory
from mortbench._plugins.registry import Registry
from mortbench._results.scoring.quantiles import predictive_quantiles
from mortbench._results.store.cells import NO_INTERVALS, Outcome
from mortbench._support.arrays import Floats
from mortbench._support.errors import InputError, Skip, describe_exception
from mortbench._support.seeds import digest, generator


@dataclass(frozen=True)
class HoldoutLayout:
    """All that a worker knows of a holdout. It is never sent the deaths."""

    columns: tuple[int, ...]
    """The forecast steps that are scored, counted from 0."""
    exposures: Floats | None
    """The exposures of those steps, which set the Poisson noise of simulated paths."""


@dataclass(frozen=True, eq=False)
class Job:
    """Entries that share a model, and so a fit, with the training surfaces that the model takes together."""

    entries: tuple[Entry, ...]
    trains: tuple[Surface, ...]
    holdouts: tuple[HoldoutLayout, ...]
    horizon: int
    paths: int
    """The number of paths to simulate, which is 0 unless a metric needs them."""

    @property
    def cells(self) -> int:
        return len(self.entries) * len(self.trains)

    def data_key(self) -> DataKey:
        """The part of a cache key that all of the job's entries share."""
        holdouts = (
            digest(each.columns, each.exposures is not None and each.exposures.tobytes()) for each in self.holdouts
        )
        simulation = digest(self.paths, list(holdouts)) if self.paths else ""
        return DataKey(hash_of_surfaces(self.trains), self.horizon, simulation)

    def failure(self, reason: str) -> EntryResult:
        """The result of an entry that failed on every surface."""
        return EntryResult([Outcome("failed", reason=reason)] * len(self.trains))


def make_job(entries: Sequence[Entry], windows: Sequence[tuple[Surface, Window]], paths: int) -> Job:
    """Copy each window's training years out of its surface, so that the job holds no later deaths."""
    holdouts = []
    for surface, window in windows:
        held = window.held_out(surface)
        columns = tuple((year - window.origin) // surface.period - 1 for year in surface.years[held].tolist())
        exposures = surface.exposures[:, held].copy() if paths and surface.exposures is not None else None
        holdouts.append(HoldoutLayout(columns, exposures))
    trains = tuple(window.train(surface) for surface, window in windows)
    return Job(tuple(entries), trains, tuple(holdouts), max(each.columns[-1] for each in holdouts) + 1, paths)


@dataclass(frozen=True)
class WorkerSetup:
    """What a worker needs to know about a run before its first job."""

    plugin_files: tuple[Path, ...]
    objects: dict[str, dict[str, Factory]]
    """The models and forecasters that were handed over from Python, as `portable_objects` gives them."""
    suite_folder: Path
    seed: int
    cache: RunCache | None
    timeout: float | None
    moved: Mapping[str, str] = field(default_factory=dict)
    """On a cluster, the path of the worker's copy of each of the user's files."""


@dataclass(frozen=True)
class _PickledFactory:
    """A factory that is unpickled only when it is used, so that a broken one fails only its own cells."""

    content: bytes

    def __call__(self, **options: object) -> object:
        return pickle.loads(self.content)(**options)


def portable_objects(registry: Registry) -> dict[str, dict[str, Factory]]:
    """The models and forecasters that were handed over from Python, ready to travel to another process."""
    found: dict[str, dict[str, Factory]] = {"model": {}, "forecaster": {}}
    for kind, factories in found.items():
        for name, factory in registry.objects.get(kind, {}).items():
            import cloudpickle  # Unlike pickle, it carries classes that were defined in a notebook.

            try:
                factories[name] = _PickledFactory(cloudpickle.dumps(factory))
            except Exception as error:
                raise InputError(
                    f"the {kind} {name} cannot be sent to a worker process ({describe_exception(error)}). "
                    "Open files, locks and connections inside its methods instead of keeping them."
                ) from error
    return found


class JobExecutor:
    """Loads a run's plugins into this process, and carries out its jobs. What a plugin raises becomes an outcome."""

    def __init__(self, setup: WorkerSetup) -> None:
        self._cache = setup.cache
        self._tracker = DependencyTracker(
            lambda: Registry(setup.plugin_files, setup.objects, setup.suite_folder, setup.moved),
            has_files=bool(setup.plugin_files),
        )
        self._context = ProjectionContext(self._tracker.registry, setup.seed, self._member_forecast)

    def fit(self, job: Job) -> Guard:
        """Fit the job's model, once for all of its entries."""
        first = job.entries[0]
        guard = Guard(Projector(self._context, first, job.trains), first.direct, in_worker=True)
        with self._tracker.watching(first, fitting=True):
            guard.fit  # noqa: B018 - Reading the property fits the model.
        return guard

    def forecast(self, job: Job, entry: Entry, fitted: Guard) -> EntryResult:
        """One entry's outcome on each of the job's surfaces, from what `fit` gave."""
        with self._tracker.watching(entry):
            attempt = fitted.attempt(entry, lambda: list(self._outcomes(job, entry, fitted.projector)))
        found = [_as_outcome(attempt.error)] * len(job.trains) if attempt.error else attempt.result or []
        seconds, libraries = attempt.seconds / len(job.trains), self._tracker.libraries(entry)
        outcomes = [
            replace(each, notes=tuple(dict.fromkeys(each.notes + attempt.notes)), seconds=seconds, libraries=libraries)
            for each in found
        ]
        return EntryResult(outcomes, self._tracker.dependencies(entry))

    def _outcomes(self, job: Job, entry: Entry, projector: Projector) -> Iterator[Outcome]:
        central = projector.central(entry, job.horizon)
        simulation = projector.simulate(entry, job.horizon, job.paths) if job.paths else None
        simulated = simulation.rates if simulation else [None] * len(central)
        for train, holdout, forecast, paths in zip(job.trains, job.holdouts, central, simulated, strict=True):
            outcome = _as_outcome(forecast)
            if isinstance(paths, np.ndarray) and outcome.status == "ok":
                noise = generator(self._context.seed, identity(train), int(train.years[-1]), "noise")
                scored = paths if len(holdout.columns) == job.horizon else paths[..., holdout.columns]
                outcome = replace(outcome, quantiles=predictive_quantiles(scored, holdout.exposures, noise))
            if job.paths and outcome.status == "ok":
                why_not = [f"{NO_INTERVALS}{reason_for(paths)}"] if isinstance(paths, Skip) else []
                outcome = replace(outcome, notes=(*outcome.notes, *sorted(projector.notes), *why_not))
            yield outcome

    def _member_forecast(
        self, member: Entry, trains: Sequence[Surface], horizon: int, compute: Compute
    ) -> list[CentralForecast | Skip]:
        """An ensemble member's central forecast. It shares a cache item with that entry's own cells."""
        if self._cache is None:
            return compute()
        key = DataKey(hash_of_surfaces(trains), horizon)
        with unwatched():
            cached = self._cache.get(member, key)
        if cached is not None:
            self._tracker.add_cached(member, cached.dependencies)
            return list(map(_as_forecast, cached.outcomes))
        started = time.perf_counter()
        with self._tracker.watching(member):
            forecasts = compute()
        seconds, libraries = (time.perf_counter() - started) / len(trains), self._tracker.libraries(member)
        outcomes = [replace(_as_outcome(each), seconds=seconds, libraries=libraries) for each in forecasts]
        with unwatched():
            self._cache.put(member, key, EntryResult(outcomes, self._tracker.dependencies(member)))
        return forecasts


def _as_outcome(result: CentralForecast | BaseException) -> Outcome:
    if isinstance(result, CentralForecast):
        return Outcome("ok", rates=result.rates, converged=result.converged, notes=result.notes)
    if isinstance(result, Skip):
        return Outcome("skipped", reason=reason_for(result))
    return Outcome("failed", reason=reason_for(result), traceback="".join(traceback.format_exception(result)))


def _as_forecast(outcome: Outcome) -> CentralForecast | Skip:
    if outcome.rates is None:
        return Skip(outcome.reason)
    return CentralForecast(outcome.rates, outcome.converged, outcome.notes)
