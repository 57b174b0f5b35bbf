"""The check that a model or forecaster reads no mortality data but what it is handed.

The conformance checks. Each passes, or raises `Fault` with what is wrong and how to mend it.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np

from mortbench._commands.authoring import probes
from mortbench._commands.authoring.probes import ChangedInput, Probe
from mortbench._demography.plausibility import unit_fault
from mortbench._execution.projection.plugin_calls import BadOutput, BadValues, contained, reason_for
from mortbench._execution.running.dependencies import named_files
from mortbench._execution.running.file_watcher import ABSENT, FileWatcher, Reads
from mortbench._execution.running.peeking import RunData
from mortbench._execution.running.plugin_code import PluginCode
from mortbench._execution.running.pool import import_path
from mortbench._plugins.entries import resolve_entry
from mortbench._plugins.registry import Registry
from mortbench._plugins.specs import parse_spec, split_entry
from mortbench._results.leaderboard.board import distance
from mortbench._results.scoring.metrics import scorer
from mortbench._support.arrays import Floats
from mortbench._support.errors import Skip, describe_exception
from mortbench._support.seeds import digest


@dataclass(frozen=True)
class DataReads:
    """What one plugin reads while it is tried.

    Args:
        watcher: It was on while the plugins loaded.
        data: The user's ``--data``.
        is_made_up: Whether the sample stands in for data that are not known yet.
    """

    watcher: FileWatcher
    data: RunData
    is_made_up: bool
    _reads: Reads = field(default_factory=Reads)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Put the block's reads down to the plugin."""
        with self.watcher, self.watcher.recording(self._reads):
            yield

    def _sources(self, probe: Probe) -> tuple[set[str], set[str]]:
        """What the plugin read, and what its options told it to read."""
        code, spec = PluginCode(probe.registry), parse_spec(split_entry(probe.text)[0])
        reads = self.watcher.read_on_import(code, [probe.registry.get(probe.kind, spec.name)])
        reads.add(self._reads)
        sources = reads.datasets | {name for name, state in reads.states.items() if state != ABSENT}
        asked_for = set(map(str, spec.options.values()))
        if probe.kind == "model":
            named = named_files(code, resolve_entry(probe.registry, probe.text))
            asked_for |= named.in_options
            sources |= named.in_scripts if reads.ran_a_program else set()
        return sources, asked_for

    def _is_a_history(self, source: str) -> bool:
        """A table of one year is a standard, not a history that could hold a holdout."""
        surfaces = self.data.surfaces_in(source)
        return any(len(each.years) > 1 for each in surfaces) if surfaces else self.data.is_published_table(source)

    def fault(self, probe: Probe) -> str | None:
        """What is wrong and its cure, or None if the plugin kept to its training data."""
        sources, asked_for = self._sources(probe)
        cure = "Use only the data that it is handed, and read none as its file loads"
        for source in sorted(sources):
            if self.data.holding([source], probe.surfaces[0]):
                return f"it reads {Path(source).name}, which holds the years that it would be scored on. {cure}."
            is_asked_for = not asked_for.isdisjoint([source, *map(str, Path(source).parents)])
            if self.is_made_up and not is_asked_for and self._is_a_history(source):
                return (
                    f"it reads the mortality data in {Path(source).name}, which may hold the years that it is scored "
                    f"on. {cure}. If that is a reference population, name it in an option, or verify with your --data."
                )
        return None


_CURES = {
    "runs": "Run with --debug to see where. If the sample does not suit it, give one that does with --data.",
    "shape": "Return an array of that shape.",
    "finite": "Return finite numbers; for a model, central death rates above zero, not their logarithms.",
    "inputs-unchanged": "Work on a copy, as in rates = train.rates.copy().",
    "zeros": "Use train.log_rates, which is finite where no one died",
    "grouped-ages": "Use train.ages and train.widths instead of assuming single years",
    "rates-only": "train.deaths and train.exposures are None here. Use train.rates",
    "short-series": "Use fewer lags or parameters on ten points",
    "constant-series": "Do not divide by a spread of zero",
}


class Fault(Exception):
    """A check failed."""


class NotChecked(Exception):
    """A check does not apply, or must wait for another to pass."""


def _same(first: Sequence[Floats], second: Sequence[Floats]) -> bool:
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(np.array_equal(one, other, equal_nan=True) for one, other in pairs)


def _check_that_fails(error: BaseException) -> str:
    if isinstance(error, ChangedInput) or "read-only" in str(error) or type(error).__name__ == "FrozenInstanceError":
        return "inputs-unchanged"
    return "finite" if isinstance(error, BadValues) else "shape" if isinstance(error, BadOutput) else "runs"


@dataclass
class Examination:
    """The checks of one plugin. They share one run on ordinary data."""

    probe: Probe
    reads: DataReads
    _calls: int = 0

    def _run(self, sample: Any, instance: Any = None) -> list[Floats]:
        self._calls += 1
        with contained(digest(self._calls)):  # the global streams differ between calls, so using them shows
            return self.probe.run(self.probe.build() if instance is None else instance, sample)

    @cached_property
    def _first(self) -> list[Floats] | BaseException:
        try:
            with self.reads.watching():
                return self._run(self.probe.sample())
        except (Exception, SystemExit) as error:
            return error

    @property
    def _ordinary(self) -> list[Floats]:
        if isinstance(self._first, BaseException):
            raise NotChecked(f"mend '{_check_that_fails(self._first)}' first")
        return self._first

    def _basic(self, name: str) -> None:
        if isinstance(error := self._first, BaseException):
            if _check_that_fails(error) == name:
                what = f"it skipped ordinary data: {error}" if isinstance(error, Skip) else reason_for(error)
                raise Fault(
                    f"{(str(error) if isinstance(error, ChangedInput) else what).rstrip('.')}. {_CURES[name]}"
                ) from error
            if name == "runs":
                return
        lowest = min(float(np.nanmin(values)) for values in self._ordinary)
        if name == "finite" and self.probe.kind == "model" and lowest <= 0:
            raise Fault(f"it forecast a rate of zero from data without zeros. {_CURES[name]}")

    def _units(self) -> None:
        if fault := unit_fault(self._ordinary[0], self.probe.surfaces[0]):
            raise Fault(fault)

    def _no_peeking(self) -> None:
        self._first  # noqa: B018 - a plugin that fails may have failed to find the sample in the data that it read
        if fault := self.reads.fault(self.probe):
            raise Fault(fault)
        self._ordinary  # noqa: B018

    def _reproducible(self) -> None:
        if not _same(self._ordinary, self._run(self.probe.sample())):
            raise Fault(
                "the same input and seed gave two results. Name the argument rng and draw only from it, and keep "
                "nothing in class attributes or globals."
            )

    def _stateless(self) -> None:
        first, instance = self._ordinary, self.probe.build()
        if not _same(first, self._run(self.probe.sample())):
            raise NotChecked("mend 'reproducible' first")
        other = self._run(self.probe.sample(other=True), instance)
        carried = not _same(first, self._run(self.probe.sample(), instance))
        # Equal results from other data are either remembered or constant, which only a new process can tell.
        if carried or (_same(first, other) and not _same(other, _in_a_new_process(self.probe))):
            raise Fault(
                "its result depends on the data that it saw before, which may hold another window's holdout. Keep "
                "what a call learns in local variables or in the fit, not in self, the class or a global."
            )

    def _picklable(self) -> None:
        first, instance = self._ordinary, self.probe.build()
        self._run(self.probe.sample(), instance)
        # An object from a notebook travels by cloudpickle; one from a module should need no more than pickle.
        is_object = self.probe.text in self.probe.registry.objects.get(self.probe.kind, {})
        is_function = isinstance(instance, SimpleNamespace)  # it may be a lambda, and has no state to lose
        pickler = cloudpickle if is_object or is_function else pickle
        try:
            pickle.loads(pickler.dumps(instance))
            copy = pickle.loads(pickler.dumps(self.probe.build()))
        except Exception as error:
            raise Fault(
                f"it cannot be pickled ({describe_exception(error)}). Define it at the top of its module, and keep "
                "lambdas, locks and open files out of its attributes."
            ) from error
        if _same(first, self._run(self.probe.sample())) and not _same(first, self._run(self.probe.sample(), copy)):
            raise Fault("a pickled copy gives another result. Keep every option in an ordinary attribute.")

    def _answers_or_skips(self, name: str) -> None:
        self._ordinary  # noqa: B018 - raises if the plugin fails anyway
        try:
            self._run(self.probe.awkward[name]())
        except Skip as skip:
            if not str(skip).strip():
                raise Fault('it skipped without a reason. Give one, as in mb.Skip("needs counts").') from skip
        except (Exception, SystemExit) as error:
            raise Fault(f'{reason_for(error)}. {_CURES[name]}, or raise mb.Skip("reason").') from error

    def _drift(self) -> None:
        self._ordinary  # noqa: B018
        if not getattr(self.probe.build(), "has_drift", False):
            raise NotChecked("it does not set has_drift = True")
        lines = probes.straight_lines(30 + probes.HORIZON)
        central = self._run(lines[:, : -probes.HORIZON])[0]
        if (abs(central - lines[:, -probes.HORIZON :]) > 0.01 * abs(lines[:, 1:2] - lines[:, :1])).any():
            raise Fault("it claims a drift, but leaves a straight line. Continue the trend, or drop has_drift.")

    def _best(self) -> None:
        self._ordinary  # noqa: B018
        assert isinstance(self.probe, probes.MetricProbe)
        metric = scorer(self.probe.registry, self.probe.text)
        near, *far = (self.probe.score(metric, self.probe.surfaces[0], error) for error in (0.001, -0.5, 0.5))
        if (distance(np.array(far), metric.best) < distance(near, metric.best)).any():
            raise Fault(
                f"with best = {metric.best!r}, a poor forecast beats a near-perfect one. Set best to 'lowest', "
                "'highest', 'zero' (for a signed error) or the nominal value."
            )

    def _credit(self) -> None:
        self._ordinary  # noqa: B018
        assert isinstance(self.probe, probes.DatasetProbe)
        if not self.probe.credit.strip():
            raise Fault('it names no source. Return mb.Dataset(surfaces, credit="who made the data, and the terms").')

    def _choosy(self) -> None:
        if self._ordinary[0]:
            raise Fault("it recognised a picture. Look at the file's content, and return False for other formats.")

    def checks(self) -> dict[str, Callable[[], None]]:
        """The checks of this kind of plugin, by name."""
        kind = self.probe.kind
        if kind in ("dataset", "reader"):
            own = {"credit": self._credit} if kind == "dataset" else {"other-formats": self._choosy}
            basic = {name: partial(self._basic, name) for name in ("runs", "shape")}
            return {**basic, "reproducible": self._reproducible, **own}
        of_its_kind = {
            "model": {"units": self._units, "no-peeking": self._no_peeking},
            "forecaster": {"drift": self._drift, "no-peeking": self._no_peeking},
            "metric": {"best": self._best},
        }
        return {
            **{name: partial(self._basic, name) for name in ("runs", "shape", "finite", "inputs-unchanged")},
            "reproducible": self._reproducible,
            "stateless": self._stateless,
            "picklable": self._picklable,
            **{name: partial(self._answers_or_skips, name) for name in self.probe.awkward},
            **of_its_kind[kind],
        }


def _in_a_new_process(probe: Probe) -> list[Floats]:
    """The plugin's result for the other sample, where it has seen nothing else."""
    registry = probe.registry
    order = cloudpickle.dumps((registry.files, registry.objects, probe.kind, probe.text, probe.surfaces))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(import_path())}
    done = subprocess.run(
        [sys.executable, "-m", __name__], input=order, env=environment, capture_output=True, check=False
    )
    if done.returncode:
        raise NotChecked("it does not run in a new process; see 'picklable'")
    return list(pickle.loads(done.stdout))


def _answer() -> None:
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    files, objects, kind, text, surfaces = pickle.load(sys.stdin.buffer)
    probe = probes.PROBES[kind](Registry(files, objects), text, surfaces)
    with results:
        pickle.dump(probe.run(probe.build(), probe.sample(other=True)), results)


if __name__ == "__main__":
    _answer()
