"""The cache as one run sees it: the key of each cell, and whether what was kept still holds."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from mortbench._demography.surface import Surface, fingerprint
from mortbench._execution.projection.projector import CentralForecast, Compute
from mortbench._execution.running.cache import Cache
from mortbench._execution.running.dependencies import Inputs, Witness
from mortbench._execution.running.file_watcher import FileStates, unwatched
from mortbench._execution.running.jobs import Computed, Job, as_outcome
from mortbench._plugins.entries import Entry
from mortbench._results.store.cells import Outcome
from mortbench._support.errors import Skip
from mortbench._support.seeds import digest


def _as_result(outcome: Outcome) -> CentralForecast | Skip:
    return (
        Skip(outcome.reason)
        if outcome.rates is None
        else CentralForecast(outcome.rates, outcome.converged, outcome.notes)
    )


@dataclass(frozen=True)
class JobKey:
    """What a job's outcomes depend on besides the entry, small enough to keep while the job waits."""

    trains: str
    horizon: int
    simulation: str = ""


def _trains_key(trains: Sequence[Surface]) -> str:
    return digest([fingerprint(train) for train in trains])


def job_key(job: Job) -> JobKey:
    targets = (digest(each.columns, each.exposures is not None and each.exposures.tobytes()) for each in job.targets)
    return JobKey(_trains_key(job.trains), job.horizon, digest(job.paths, list(targets)) if job.paths else "")


@dataclass(frozen=True)
class Memory:
    """Recalls and keeps the cells of one run. The mappings and sets are of entries' keys."""

    store: Cache
    code: Mapping[str, str | None]
    """Each entry's fingerprint, or None: never cache it."""
    places: Mapping[str, str]
    """A hash of the folders in which each entry looks for files."""
    seed: int
    shared: frozenset[str]
    """The entries that are members of another."""
    vouched: frozenset[str] | None = None
    """If given, only these entries are recalled, and only where they read nothing."""
    _files: FileStates = field(default_factory=FileStates)

    def _key(self, entry: Entry, job: JobKey) -> str | None:
        code = self.code.get(entry.key)
        return code and digest(code, entry.key, self.seed, job.trains, job.horizon, job.simulation)

    def _still_holds(self, entry: Entry, inputs: Inputs) -> bool:
        read_nothing = not (inputs.states or inputs.sources or inputs.ran_a_program)
        if self.vouched is not None:
            return read_nothing and entry.key in self.vouched
        is_same_place = read_nothing or inputs.place == self.places[entry.key]
        return is_same_place and all(self._files.is_still(name, state) for name, state in inputs.states.items())

    def _get(self, entry: Entry, key: str | None) -> Computed | None:
        found = self.store.get(key) if key else None
        return found if found and self._still_holds(entry, found.inputs) else None

    def _put(self, entry: Entry, key: str | None, outcomes: list[Outcome], inputs: Inputs) -> None:
        if key and inputs.traceable:
            self.store.put(key, Computed(outcomes, replace(inputs, place=self.places[entry.key])))

    def recall(self, entry: Entry, job: JobKey) -> Computed | None:
        """The entry's part of the job, if it was kept and no file that it read has changed."""
        return self._get(entry, self._key(entry, job))

    def keep(self, entry: Entry, job: JobKey, computed: Computed) -> None:
        """Failures are not kept: the next run may have more time or memory, or the missing library."""
        if all(outcome.status != "failed" for outcome in computed.outcomes):
            self._put(entry, self._key(entry, job), computed.outcomes, computed.inputs)
            if job.simulation and entry.key in self.shared:
                central = [replace(outcome, quantiles=None) for outcome in computed.outcomes]
                self._put(entry, self._key(entry, replace(job, simulation="")), central, computed.inputs)

    def member(
        self, witness: Witness, entry: Entry, trains: Sequence[Surface], horizon: int, compute: Compute
    ) -> list[CentralForecast | Skip]:
        """A member's central forecast, which is the same item as that entry's own cell."""
        key = self._key(entry, JobKey(_trains_key(trains), horizon))
        with unwatched():
            kept = self._get(entry, key)
        if kept is not None:
            witness.remember(entry, kept.inputs)
            return list(map(_as_result, kept.outcomes))
        started = time.perf_counter()
        with witness.watching(entry):
            results = compute()
        seconds = (time.perf_counter() - started) / len(trains)
        outcomes = [replace(as_outcome(result), seconds=seconds) for result in results]
        with unwatched():
            self._put(entry, key, outcomes, witness.inputs(entry))
        return results
