"""The surfaces that a model takes together, as the run sees them while their jobs are under way."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from mortbench._execution.running.jobs import Computed, Order, make_jobs
from mortbench._execution.running.memory import JobKey, Memory, job_key
from mortbench._execution.running.peeking import Peeking
from mortbench._plugins.entries import Entry
from mortbench._results.store.cells import WindowOutcomes
from mortbench._support.messages import Progress


@dataclass
class Group:
    """The places that models of one scope take together. It listens to their jobs, and files the outcomes."""

    places: Sequence[WindowOutcomes]
    paths: int
    progress: Progress
    peeking: Peeking
    memory: Memory | None
    _shown: dict[str, int] = field(default_factory=dict)

    def order(self, entries: tuple[Entry, ...]) -> Order:
        surfaces = tuple(place.windowed.surface for place in self.places)
        return Order(entries, surfaces, tuple(place.window for place in self.places), self.paths)

    def advanced(self, entry: Entry, surfaces: int) -> None:
        shown = self._shown.get(entry.name, 0)
        if surfaces > shown:  # a job that starts again counts from zero
            self._shown[entry.name] = surfaces
            self.progress.advance(surfaces - shown)

    def record(self, entry: Entry, computed: Computed) -> None:
        for place, outcome in zip(self.places, computed.outcomes, strict=True):
            place.outcomes[entry.name] = outcome
            if computed.inputs.sources and outcome.status == "ok":
                self.peeking.note_sources(place, entry.name, computed.inputs.sources)
        self.advanced(entry, len(self.places))

    def finished(self, entry: Entry, computed: Computed) -> None:
        if self.memory:
            self.memory.keep(entry, self.key, computed)
        self.record(entry, computed)

    @cached_property
    def key(self) -> JobKey:
        return job_key(make_jobs([self.order(())])[0])
