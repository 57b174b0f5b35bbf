"""Running every cell of a plan, and handing the outcomes on in a fixed order, whichever finishes first."""

import tempfile
import time
from collections import defaultdict, deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from mortbench._data.windows import Window, WindowedSurface
from mortbench._execution.projection.projector import groups, works_in_parts
from mortbench._execution.running.backends import Backend, LocalBackend, Task, cores
from mortbench._execution.running.cache import Cache
from mortbench._execution.running.dispatch import PIECE_SURFACES, Bundler, InPieces
from mortbench._execution.running.group import Group
from mortbench._execution.running.jobs import Order
from mortbench._execution.running.memory import Memory
from mortbench._execution.running.peeking import Peeking, RunData
from mortbench._execution.running.plugin_code import CodeFingerprints, PluginCode
from mortbench._execution.running.setup import Setup, portable_objects
from mortbench._plugins.entries import Entry
from mortbench._results.store.cells import WindowOutcomes
from mortbench._suites.plan import Plan
from mortbench._support.messages import Progress, count, listed, log
from mortbench._support.seeds import digest

_CELLS_AHEAD = 2000  # bounds memory, and is enough to keep a few hundred workers busy
_POLL_SECONDS = 0.25


@dataclass(frozen=True)
class _Batch:
    """The surfaces that some model takes together at one origin, with the work that is under way for them."""

    places: Sequence[WindowOutcomes]
    futures: set[Future[None]]


def _with_members(entries: Iterable[Entry]) -> Iterator[Entry]:
    for entry in entries:
        yield entry
        yield from _with_members(entry.members)


class Runner:
    """One run of a plan. ``paths`` is 0 unless a metric needs simulations."""

    def __init__(self, plan: Plan, paths: int) -> None:
        self._plan, self._paths = plan, paths
        self._cleanup = ExitStack()
        self._cells = len(plan.entries) * sum(len(windowed.windows) for windowed in plan.windowed_surfaces)
        self._progress = Progress(self._cells, "cells")
        self._ordered = self._recalled = 0
        self._recalled_programs: set[str] = set()
        self._code = PluginCode(plan.registry)
        given = [*plan.settings.data, plan.settings.covariates]
        self._peeking = Peeking(RunData(plan.registry, given, plan.settings.read))
        self._families: dict[str, list[Entry]] = defaultdict(list)
        for entry in sorted(plan.entries, key=lambda entry: bool(entry.members)):  # members first, to be reused
            self._families[entry.fit_key].append(entry)

    @cached_property
    def _memory(self) -> Memory | None:
        plan = self._plan
        shared = frozenset(member.key for entry in plan.entries for member in _with_members(entry.members))
        if not plan.settings.no_cache:
            store = Cache()
            self._cleanup.callback(store.trim)
        elif shared:  # members' forecasts are still worth keeping for the length of the run
            store = Cache(Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="mortbench-"))))
        else:
            return None
        entries = {entry.key: entry for entry in _with_members(plan.entries)}
        fingerprints = CodeFingerprints(self._code)
        code = {key: fingerprints.of(entry) for key, entry in entries.items()}
        places = {key: self._place(entry) for key, entry in entries.items()}
        vouched = None
        if plan.vouched_only and not plan.settings.no_cache:
            vouched = frozenset(key for key, entry in entries.items() if self._code.is_built_in(entry))
        return Memory(store, code, places, plan.settings.seed, shared, vouched)

    def _place(self, entry: Entry) -> str:
        plugins = [plugin for each in _with_members([entry]) for plugin in self._code.plugins_of(each)]
        return digest(Path.cwd(), self._plan.registry.suite_folder, self._code.files_of(plugins))

    @cached_property
    def _backend(self) -> Backend:
        registry, settings = self._plan.registry, self._plan.settings
        objects = portable_objects(registry)
        setup = Setup(registry.files, objects, registry.suite_folder, settings.seed, self._memory, settings.timeout)
        backend: Backend
        if settings.scheduler is None:
            backend = LocalBackend(setup, settings.jobs or cores())
        else:
            from mortbench._execution.running.cluster import ClusterBackend
            from mortbench._execution.running.shipping import Packer

            backend = ClusterBackend(Packer(setup, self._code, _with_members(self._plan.entries)), settings.scheduler)
        self._cleanup.callback(backend.close)
        return backend

    @cached_property
    def _bundler(self) -> Bundler:
        return Bundler(self._backend)

    def _groups(self, places: Sequence[WindowOutcomes]) -> list[tuple[Group, list[Entry]]]:
        """Each family on each of its groups. Long jobs come first, and members before what can reuse them."""
        surfaces = [place.windowed.surface for place in places]
        found = []
        for scope in dict.fromkeys(family[0].scope for family in self._families.values()):
            families = [family for family in self._families.values() if family[0].scope == scope]
            for positions in groups(surfaces, scope):
                own = [places[position] for position in positions]
                group = Group(own, self._paths, self._progress, self._peeking, self._memory)
                found += [(group, family) for family in families]
        return sorted(found, key=lambda each: (bool(each[1][0].members), -len(each[0].places)))

    def _start(self, places: Sequence[WindowOutcomes]) -> _Batch:
        futures = set()
        for group, family in self._groups(places):
            if missing := tuple(entry for entry in family if not self._recall(group, entry)):
                self._ordered += len(missing) * len(group.places)
                task = Task(group.order(missing), group)
                if self._is_worth_splitting(task.order):
                    futures.add(InPieces(self._backend, task).start())
                else:
                    futures.add(self._bundler.add(task, self._fair_cells(len(places))))
        return _Batch(places, futures)

    def _is_worth_splitting(self, order: Order) -> bool:
        # Paths come from one random stream for the whole group, and need far more of each surface than points do.
        if len(order.surfaces) <= PIECE_SURFACES or order.paths or not order.entries[0].direct:
            return False
        return works_in_parts(self._plan.registry.get("model", order.entries[0].model.name).factory)

    def _fair_cells(self, batch_places: int) -> float:
        """How many cells the workers may take at one go. It falls towards the end, so that they finish together."""
        met = self._ordered + self._recalled
        under_way = max(_CELLS_AHEAD, batch_places * len(self._plan.entries))
        return min((self._cells - met) / 16, under_way / 4) * self._ordered / met

    def _recall(self, group: Group, entry: Entry) -> bool:
        kept = self._memory.recall(entry, group.key) if self._memory else None
        if kept is not None:
            self._recalled += len(group.places)
            group.record(entry, kept)
            if kept.inputs.ran_a_program:
                self._recalled_programs.add(entry.name)
        return kept is not None

    def _places(self) -> Iterator[list[WindowOutcomes]]:
        pools = any(entry.scope == "dataset" for entry in self._plan.entries)
        together: dict[tuple[str, int, str], list[tuple[WindowedSurface, Window]]] = defaultdict(list)
        for windowed in self._plan.windowed_surfaces:
            for window in windowed.windows:
                population = "" if pools else windowed.surface.population
                together[windowed.dataset, window.origin, population].append((windowed, window))
        for key in sorted(together):
            yield [WindowOutcomes(windowed, window) for windowed, window in together[key]]

    def _collect(self, batch: _Batch) -> Sequence[WindowOutcomes]:
        if batch.futures and self._bundler.unsent in batch.futures:
            self._bundler.send()
        while wait(batch.futures, _POLL_SECONDS).not_done:  # in short waits: Windows cannot interrupt a long one
            self._backend.check_alive()
        for future in batch.futures:
            future.result()
        for place in batch.places:
            self._peeking.flag(place)
        return batch.places

    def outcomes(self) -> Generator[WindowOutcomes, None, None]:
        """Run the plan. Closing the generator ends the workers."""
        started = time.monotonic()
        with self._cleanup:
            self._cleanup.enter_context(self._progress)
            if self._plan.settings.scheduler is not None:
                self._backend  # noqa: B018 - a wrong address is an error even if every cell is cached
            under_way: deque[_Batch] = deque()
            started_places = 0
            for places in self._places():
                under_way.append(self._start(places))
                started_places += len(places)
                while len(under_way) > 2 and len(self._plan.entries) * started_places > _CELLS_AHEAD:
                    started_places -= len(under_way[0].places)
                    yield from self._collect(under_way.popleft())
            if self._ordered:
                self._bundler.send()
            while under_way:
                yield from self._collect(under_way.popleft())
        recalled = f", {self._recalled:,} from the cache" if self._recalled else ""
        log.info("%s in %.1f s%s", count(self._cells, "cell"), time.monotonic() - started, recalled)
        if self._recalled_programs:
            log.info(
                "the cache follows only the files that the scripts of %s name; after changing another, use --no-cache",
                listed(sorted(self._recalled_programs)),
            )
