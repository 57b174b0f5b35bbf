"""Turning a plan into jobs, and the jobs' results into the outcomes of each window.

The windows are taken in rounds of a few hundred cells. A round's jobs are looked up in the cache, and the rest go to
the workers in batches. Only a few rounds are under way at once, which bounds the memory, and they are handed on in a
fixed order, whichever finishes first.
"""

import tempfile
import time
from collections import defaultdict, deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from mortbench._data.windows import Window, WindowedSurface
from mortbench._demography.surface import identity
from mortbench._execution.projection.projector import groups
from mortbench._execution.running.cache import CacheFolder, DataKey, EntryResult, RunCache
from mortbench._execution.running.jobs import Job, WorkerSetup, make_job, portable_objects
from mortbench._execution.running.peeking import RunData
from mortbench._execution.running.plugin_code import PluginCode
from mortbench._execution.running.pool import Backend, LocalBackend, cores
from mortbench._plugins.entries import Entry, with_members
from mortbench._results.store.cells import Outcome, WindowOutcomes
from mortbench._suites.plan import Plan
from mortbench._support.messages import Progress, count, log
from mortbench._support.system import check_memory

_CELLS_IN_A_ROUND = 500
_MOST_CELLS_IN_A_BATCH = 64  # A trip to a worker costs more than a quick cell does, so small jobs travel together.
_BATCHES_FOR_EACH_WORKER = 8  # Each round has at least this many, so that the workers finish at about the same time.
_POLL_SECONDS = 0.25

SurfaceWindow = tuple[WindowedSurface, Window]


def check_paths_fit(plan: Plan, paths: int) -> None:
    """Refuse more paths than this machine's workers can hold. Each has one job's, and two copies of a surface's."""
    if not paths or plan.settings.scheduler is not None:
        return
    surfaces = [each.surface for each in plan.windowed_surfaces]
    cells = [
        len(each.surface.ages) * max(window.last - window.origin for window in each.windows) // each.surface.period
        for each in plan.windowed_surfaces
    ]
    most_windows = max(len(each.windows) for each in plan.windowed_surfaces)
    for entry in plan.entries:
        in_jobs = [sum(cells[position] for position in group) for group in groups(surfaces, entry.scope)]
        workers = min(plan.settings.jobs or cores(), len(in_jobs) * most_windows)
        replicates = 0 if entry.options.bootstrap == "none" else entry.options.replicates
        other_cure = "fewer --jobs" if workers > 1 else "fewer --ages or a shorter --horizon"
        check_memory(8 * workers * (max(in_jobs) + 2 * max(cells)), other_cure, paths=paths, replicates=replicates)


def run_jobs(plan: Plan, paths: int, code: PluginCode) -> Generator[WindowOutcomes, None, None]:
    """Every entry's outcome on each window of the plan. Closing the generator ends the workers.

    ``paths`` is the number of paths to simulate, or 0 for central forecasts alone.
    """
    if plan.age_range_runs:
        yield from _run_each_age_range(plan, paths, code)
        return
    check_paths_fit(plan, paths)
    started = time.monotonic()
    cells = len(plan.entries) * sum(len(windowed.windows) for windowed in plan.windowed_surfaces)
    code.warn_of_unmatched(plan.entries)
    with (
        Progress(cells, "cells") as progress,
        _open_cache(plan, code) as cache,
        closing(_open_backend(plan, code, cache)) as backend,
    ):
        runner = _Runner(plan, paths, cache, backend, progress)
        if cache is not None:
            runner.confirm(cache)
        yield from runner.outcomes()
    from_cache = f", {runner.cached_cells:,} from the cache" if runner.cached_cells > 0 else ""
    log.info("%s in %.1f s%s", count(cells, "cell"), time.monotonic() - started, from_cache)


@contextmanager
def _open_cache(plan: Plan, code: PluginCode) -> Iterator[RunCache | None]:
    """The user's cache. Under ``no_cache``, ensembles still get a temporary one, to share their members' forecasts."""
    settings = plan.settings
    if not settings.no_cache:
        folder = CacheFolder()
        try:
            yield RunCache(plan.entries, code, folder, settings.seed, built_in_only=plan.vouched_only)
        finally:
            folder.trim()
    elif any(entry.members for entry in plan.entries):
        with tempfile.TemporaryDirectory(prefix="mortbench-") as name:
            yield RunCache(plan.entries, code, CacheFolder(Path(name)), settings.seed)
    else:
        yield None


def _open_backend(plan: Plan, code: PluginCode, cache: RunCache | None) -> Backend:
    registry, settings = plan.registry, plan.settings
    objects = portable_objects(registry)
    setup = WorkerSetup(registry.files, objects, registry.suite_folder, settings.seed, cache, settings.timeout)
    if settings.scheduler is None:
        return LocalBackend(setup, settings.jobs or cores())
    from mortbench._execution.running.cluster import ClusterBackend, FileShipper

    return ClusterBackend(FileShipper(setup, code, plan.entries), settings.scheduler)


def _rounds(plan: Plan) -> Iterator[list[SurfaceWindow]]:
    """The plan's windows, in the order of the store. Those that a model may take together are in the same round."""
    pools = any(entry.scope == "dataset" for entry in plan.entries)
    together: dict[tuple[str, int, str], list[SurfaceWindow]] = defaultdict(list)
    for windowed in plan.windowed_surfaces:
        population = "" if pools else windowed.surface.population
        for window in windowed.windows:
            together[windowed.dataset, window.origin, population].append((windowed, window))
    windows: list[SurfaceWindow] = []
    for key in sorted(together):
        windows += together[key]
        if len(windows) * len(plan.entries) >= _CELLS_IN_A_ROUND:
            yield windows
            windows = []
    if windows:
        yield windows


def _groups_in(windows: Sequence[SurfaceWindow], scope: str) -> Iterator[list[int]]:
    """The positions of the windows that a model of this scope takes together."""
    by_origin: dict[tuple[str, int], list[int]] = defaultdict(list)
    for position, (windowed, window) in enumerate(windows):
        by_origin[windowed.dataset, window.origin].append(position)
    for positions in by_origin.values():
        for group in groups([windows[position][0].surface for position in positions], scope):
            yield [positions[each] for each in group]


@dataclass(frozen=True)
class _Cells:
    """One entry on one group of a round's windows. Each `EntryResult` answers one of these."""

    entry: Entry
    positions: Sequence[int]
    key: DataKey | None


_Batches = dict[Future[list[EntryResult]], list[_Cells]]


@dataclass(frozen=True)
class _Round:
    """Some windows, with the results that the cache had for them and the batches that will give the others."""

    windows: Sequence[SurfaceWindow]
    cached: Sequence[tuple[_Cells, EntryResult]]
    batches: _Batches


def _only(job: Job, wanted: list[_Cells]) -> tuple[Job, list[_Cells]]:
    """The job cut down to some of its entries, paired with their cells."""
    return replace(job, entries=tuple(cells.entry for cells in wanted)), wanted


def _in_batches(
    jobs: Iterable[tuple[Job, list[_Cells]]], most_cells: float
) -> Iterator[tuple[list[Job], list[_Cells]]]:
    """Consecutive jobs of at most that many cells in all, or one larger job alone."""
    batch: list[Job] = []
    wanted: list[_Cells] = []
    size = 0
    for job, cells in jobs:
        if batch and size + job.cells > most_cells:
            yield batch, wanted
            batch, wanted, size = [], [], 0
        batch.append(job)
        wanted += cells
        size += job.cells
    if batch:
        yield batch, wanted


class _Runner:
    """Starts and finishes the rounds of one run, and counts the ``cached_cells``, which it did not compute."""

    def __init__(self, plan: Plan, paths: int, cache: RunCache | None, backend: Backend, progress: Progress) -> None:
        self._plan, self._paths, self._cache, self._backend, self._progress = plan, paths, cache, backend, progress
        settings = plan.settings
        self._data = RunData(plan.registry, [*settings.data, settings.covariates], settings.read)
        self.cached_cells = 0

    def _unconfirmed(self, cache: RunCache) -> Iterator[tuple[Job, _Cells, EntryResult, bool]]:
        """Each result that the cache withholds, with its job and whether it is in the sample that is checked.

        The sample is each surface's latest origin from each earlier run, since those runs' weights may have differed.
        """
        entries = [entry for entry in self._plan.entries if cache.may_need_confirming(entry)]
        covered: set[object] = set()
        for windows in reversed(list(_rounds(self._plan)) if entries else []):
            for job, wanted in reversed(list(self._jobs(windows, entries))):
                for cells in wanted:
                    if cells.key and (found := cache.unconfirmed(cells.entry, cells.key)):
                        covers = {
                            (cells.entry.key, found.run, id(windows[position][0]), outcome.status)
                            for position, outcome in zip(cells.positions, found.outcomes, strict=True)
                        }
                        yield job, cells, found, not covers <= covered
                        covered |= covers

    def confirm(self, cache: RunCache) -> None:
        """Compute a sample of the unconfirmed cells again, and keep the others only where an entry's sample agrees."""
        sampled: dict[Job, list[_Cells]] = defaultdict(list)
        earlier, others = [], []
        for job, cells, found, is_sampled in self._unconfirmed(cache):
            if is_sampled:
                sampled[job].append(cells)
                earlier.append(found)
            else:
                others.append(cells)
        sample = [_only(job, wanted) for job, wanted in sampled.items()]
        self.cached_cells -= sum(job.cells for job, _ in sample)
        results = zip(self._results(self._submit(sample, counts=False)), earlier, strict=True)
        stale = {cells.entry.key for (cells, result), found in results if not result.agrees_with(found)}
        for cells in others:
            is_stale = any(each.key in stale for each in with_members([cells.entry]))
            if not is_stale and cells.key and (confirmed := cache.unconfirmed(cells.entry, cells.key)):
                cache.put(cells.entry, cells.key, confirmed)
        for name in (entry.name for entry in self._plan.entries if entry.key in stale):
            log.warning(
                "%s no longer gives its cached forecasts, so all are computed again. "
                "Either its inputs have changed, or it is not reproducible.",
                name,
            )

    def outcomes(self) -> Iterator[WindowOutcomes]:
        """Keep a round under way for each worker, since a pooled model may have only one long job in a round."""
        under_way: deque[_Round] = deque()
        for windows in _rounds(self._plan):
            under_way.append(self._start(windows))
            if len(under_way) >= max(self._backend.workers, 2):
                yield from self._finish(under_way.popleft())
        while under_way:
            yield from self._finish(under_way.popleft())

    def _jobs(self, windows: Sequence[SurfaceWindow], entries: Iterable[Entry]) -> Iterator[tuple[Job, list[_Cells]]]:
        """A job for each model on each group of windows. Jobs on the same group share its training data."""
        by_scope: dict[str, dict[str, list[Entry]]] = defaultdict(lambda: defaultdict(list))
        for entry in entries:
            by_scope[entry.scope][entry.fit_key].append(entry)
        for scope, by_model in by_scope.items():
            for positions in _groups_in(windows, scope):
                group = [(windows[position][0].surface, windows[position][1]) for position in positions]
                data = make_job((), group, self._paths)
                key = data.data_key() if self._cache else None
                for sharing in by_model.values():
                    yield replace(data, entries=tuple(sharing)), [_Cells(each, positions, key) for each in sharing]

    def _start(self, windows: Sequence[SurfaceWindow]) -> _Round:
        cached, to_run = [], []
        for job, wanted in self._jobs(windows, self._plan.entries):
            looked_up = [(cells, self._from_cache(cells)) for cells in wanted]
            cached += [(cells, result) for cells, result in looked_up if result is not None]
            if missing := [cells for cells, result in looked_up if result is None]:
                to_run.append(_only(job, missing))
        # Ensembles come last, so that they find their members in the cache. Before them, long jobs come first.
        to_run.sort(key=lambda each: (bool(each[0].entries[0].members), -len(each[0].trains)))
        return _Round(windows, cached, self._submit(to_run))

    def _from_cache(self, cells: _Cells) -> EntryResult | None:
        result = self._cache.get(cells.entry, cells.key) if self._cache and cells.key else None
        if result is not None:
            self._progress.advance(len(cells.positions))
            self.cached_cells += len(cells.positions)
        return result

    def _submit(self, to_run: Sequence[tuple[Job, list[_Cells]]], *, counts: bool = True) -> _Batches:
        """Hand the jobs to the workers. Their cells move the progress bar if the work ``counts``."""

        def on_result(wanted: Sequence[_Cells], number: int, result: EntryResult) -> None:
            """Cache each result at once, so that an interrupted run loses only the cells that were being computed."""
            cells = wanted[number]
            if self._cache and cells.key:
                self._cache.put(cells.entry, cells.key, result)
            if counts:
                self._progress.advance(len(cells.positions))

        fair_size = sum(job.cells for job, _ in to_run) / (_BATCHES_FOR_EACH_WORKER * self._backend.workers)
        batches = _in_batches(to_run, min(fair_size, _MOST_CELLS_IN_A_BATCH))
        return {self._backend.submit(jobs, partial(on_result, wanted)): wanted for jobs, wanted in batches}

    def _results(self, batches: _Batches) -> list[tuple[_Cells, EntryResult]]:
        while wait(batches, _POLL_SECONDS).not_done:  # The waits are short, as Windows cannot interrupt one.
            self._backend.check_alive()
        return [pair for batch, wanted in batches.items() for pair in zip(wanted, batch.result(), strict=True)]

    def _finish(self, started: _Round) -> Iterator[WindowOutcomes]:
        results = [*started.cached, *self._results(started.batches)]
        outcomes: list[dict[str, Outcome]] = [{} for _ in started.windows]
        for cells, result in sorted(results, key=lambda each: each[0].entry.name):
            name, sources = cells.entry.name, result.dependencies.sources
            for position, outcome in zip(cells.positions, result.outcomes, strict=True):
                windowed, window = started.windows[position]
                outcomes[position][name] = self._data.checked(name, outcome, sources, windowed.surface, window)
        for (windowed, window), found in zip(started.windows, outcomes, strict=True):
            yield WindowOutcomes(windowed, window, found)


def _run_each_age_range(plan: Plan, paths: int, code: PluginCode) -> Iterator[WindowOutcomes]:
    """For ``fit_ages``: run each range's entries on its own ages, and cut their forecasts to the scored ages."""
    scored = {(windowed.dataset, identity(windowed.surface)): windowed for windowed in plan.windowed_surfaces}
    so_far: dict[object, dict[str, Outcome]] = defaultdict(dict)
    for run in plan.age_range_runs:
        own_plan = replace(plan, entries=run.entries, windowed_surfaces=run.windowed_surfaces, age_range_runs=())
        with closing(run_jobs(own_plan, paths, code)) as finished:
            for wide in finished:
                key = (wide.windowed.dataset, identity(wide.windowed.surface))
                rows = np.isin(wide.windowed.surface.ages, scored[key].surface.ages)
                so_far[key, wide.window] |= {name: each.at_ages(rows) for name, each in wide.outcomes.items()}
                if run is plan.age_range_runs[-1]:
                    yield WindowOutcomes(scored[key], wide.window, so_far.pop((key, wide.window)))
