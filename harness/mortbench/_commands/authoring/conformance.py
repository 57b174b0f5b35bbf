"""The conformance checks. Each returns if it passes, or raises `CheckFailed` with the fault and its cure."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np

from mortbench._commands.authoring.adapters import (
    ADAPTERS,
    HORIZON,
    ChangedInput,
    DatasetAdapter,
    MetricAdapter,
    PluginAdapter,
)
from mortbench._demography.plausibility import unit_fault
from mortbench._execution.projection.plugin_calls import BadOutput, BadValues, contained, reason_for
from mortbench._execution.running.dependencies import Dependencies, DependencyTracker, is_within
from mortbench._execution.running.peeking import RunData
from mortbench._plugins.imports import import_path
from mortbench._plugins.registry import Registry
from mortbench._results.leaderboard.board import distance
from mortbench._results.scoring.metrics import scorer
from mortbench._support.arrays import Floats
from mortbench._support.errors import Skip, describe_exception
from mortbench._support.seeds import digest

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


class CheckFailed(Exception):
    """The plugin failed a check."""


class NotChecked(Exception):
    """A check does not apply, or cannot be made until another one passes."""


def _same_arrays(first: Sequence[Floats], second: Sequence[Floats]) -> bool:
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(np.array_equal(one, other, equal_nan=True) for one, other in pairs)


def _check_that_fails(error: BaseException) -> str:
    """Name the check that an error on ordinary data counts against."""
    if isinstance(error, ChangedInput) or "read-only" in str(error) or type(error).__name__ == "FrozenInstanceError":
        return "inputs-unchanged"
    if isinstance(error, BadValues):
        return "finite"
    return "shape" if isinstance(error, BadOutput) else "runs"


def _describe_error(error: BaseException) -> str:
    if isinstance(error, Skip):
        return f"it skipped ordinary data: {error}"
    return str(error) if isinstance(error, ChangedInput) else reason_for(error)


@dataclass
class PluginChecks:
    """The checks of one plugin, which share one first run on ordinary data.

    Attributes:
        tracker: Adds to ``reads`` what the plugin reads inside a `recording`.
        data: The data that the user gave with ``--data``.
        is_made_up: Whether the sample is made up, so that any mortality data could be the plugin's later holdout.
    """

    adapter: PluginAdapter
    tracker: DependencyTracker
    data: RunData
    is_made_up: bool
    reads: Dependencies = field(default_factory=Dependencies)
    _calls: int = 0

    def _run(self, sample: Any, instance: Any = None) -> list[Floats]:
        """Call the plugin on a sample, using a new instance unless one is given."""
        self._calls += 1
        # The global random generators get another seed in each call, so that a plugin that uses them is found out.
        with contained(digest(self._calls)), self.adapter.registry.own_imports(self.adapter.kind, self.adapter.text):
            return self.adapter.run(self.adapter.build() if instance is None else instance, sample)

    @cached_property
    def _first_run(self) -> list[Floats] | BaseException:
        """Run the plugin on ordinary data while its reads are watched. An error is returned, and not raised."""
        try:
            with self.tracker.recording(self.reads):
                return self._run(self.adapter.sample())
        except (Exception, SystemExit) as error:
            return error

    def _ordinary_result(self) -> list[Floats]:
        """Return the first run's result. If that run failed, raise `NotChecked` to put the calling check off."""
        if isinstance(self._first_run, BaseException):
            raise NotChecked(f"mend '{_check_that_fails(self._first_run)}' first")
        return self._first_run

    def _basic(self, name: str) -> None:
        """Make one of the checks that the first run decides. An error in that run fails exactly one of them."""
        error = self._first_run
        if isinstance(error, BaseException) and _check_that_fails(error) == name:
            raise CheckFailed(f"{_describe_error(error).rstrip('.')}. {_CURES[name]}") from error
        if name == "runs":
            return
        lowest = min(float(np.nanmin(values)) for values in self._ordinary_result())
        if name == "finite" and self.adapter.kind == "model" and lowest <= 0:
            raise CheckFailed(f"it forecast a rate of zero from data without zeros. {_CURES[name]}")

    def _units(self) -> None:
        if fault := unit_fault(self._ordinary_result()[0], self.adapter.surfaces[0]):
            raise CheckFailed(fault)

    def _is_time_series(self, source: str) -> bool:
        """Tell whether a source has several years of mortality. A single year is a standard table, and is allowed."""
        surfaces = self.data.surfaces_in(source)
        return any(len(each.years) > 1 for each in surfaces) if surfaces else self.data.is_published_table(source)

    def _no_peeking(self) -> None:
        _ = self._first_run  # Even a run that failed may have read data, so the reads are judged before the failure is.
        sources, asked_for = self.tracker.sources(self.adapter.kind, self.adapter.text, self.reads)
        cure = "Use only the data that it is handed, and read none as its file loads"
        for source in sorted(sources):
            name = Path(source).name
            if self.data.is_in(source, self.adapter.surfaces[0]):
                raise CheckFailed(f"it reads {name}, which holds the years that it would be scored on. {cure}.")
            if self.is_made_up and not is_within(source, asked_for) and self._is_time_series(source):
                raise CheckFailed(
                    f"it reads the mortality data in {name}, which may hold the years that it is scored on. {cure}. "
                    "If that is a reference population, name it in an option, or verify with your --data."
                )
        self._ordinary_result()

    def _reproducible(self) -> None:
        if not _same_arrays(self._ordinary_result(), self._run(self.adapter.sample())):
            raise CheckFailed(
                "the same input and seed gave two results. Name the argument rng and draw only from it, and keep "
                "nothing in class attributes or globals."
            )

    def _stateless(self) -> None:
        """Check that running the plugin on other data first does not change its result."""
        first, instance = self._ordinary_result(), self.adapter.build()
        if not _same_arrays(first, self._run(self.adapter.sample())):
            raise NotChecked("mend 'reproducible' first")
        other = self._run(self.adapter.sample(other=True), instance)
        remembers = not _same_arrays(first, self._run(self.adapter.sample(), instance))
        # An equal result from other data is either remembered or constant, and only a new process can tell which.
        if remembers or (_same_arrays(first, other) and not _same_arrays(other, _run_in_new_process(self.adapter))):
            raise CheckFailed(
                "its result depends on the data that it saw before, which may hold another window's holdout. Keep "
                "what a call learns in local variables or in the fit, not in self, the class or a global."
            )

    def _picklable(self) -> None:
        first, instance = self._ordinary_result(), self.adapter.build()
        self._run(self.adapter.sample(), instance)
        # Workers get a notebook's object by cloudpickle, but a plugin from a module should need only pickle.
        is_object = self.adapter.text in self.adapter.registry.objects.get(self.adapter.kind, {})
        is_function = isinstance(instance, SimpleNamespace)  # A function may be a lambda, and has no state to lose.
        pickler = cloudpickle if is_object or is_function else pickle
        try:
            pickle.loads(pickler.dumps(instance))
            copy = pickle.loads(pickler.dumps(self.adapter.build()))
        except Exception as error:
            raise CheckFailed(
                f"it cannot be pickled ({describe_exception(error)}). Define it at the top of its module, and keep "
                "lambdas, locks and open files out of its attributes."
            ) from error
        is_reproducible = _same_arrays(first, self._run(self.adapter.sample()))
        if is_reproducible and not _same_arrays(first, self._run(self.adapter.sample(), copy)):
            raise CheckFailed("a pickled copy gives another result. Keep every option in an ordinary attribute.")

    def _edge_case(self, name: str) -> None:
        """Check that on unusual input the plugin either answers, or skips with a reason."""
        self._ordinary_result()
        try:
            self._run(self.adapter.edge_cases[name]())
        except Skip as skip:
            if not str(skip).strip():
                raise CheckFailed('it skipped without a reason. Give one, as in mb.Skip("needs counts").') from skip
        except (Exception, SystemExit) as error:
            raise CheckFailed(f'{reason_for(error)}. {_CURES[name]}, or raise mb.Skip("reason").') from error

    def _drift(self) -> None:
        """Check that a forecaster that claims a drift continues a straight line."""
        self._ordinary_result()
        if not getattr(self.adapter.build(), "has_drift", False):
            raise NotChecked("it does not set has_drift = True")
        times = np.arange(30 + HORIZON)
        lines = np.array([20 - 1.5 * times, 0.01 * times - 3])
        central = self._run(lines[:, :-HORIZON])[0]
        if (abs(central - lines[:, -HORIZON:]) > 0.01 * abs(lines[:, 1:2] - lines[:, :1])).any():
            raise CheckFailed("it claims a drift, but leaves a straight line. Continue the trend, or drop has_drift.")

    def _best(self) -> None:
        """Check that a metric prefers a near-perfect forecast to poor ones, going by what it declares as best."""
        self._ordinary_result()
        assert isinstance(self.adapter, MetricAdapter)
        metric, best = self.adapter.build(), scorer(self.adapter.registry, self.adapter.text).best
        near, *far = (self.adapter.score(metric, self.adapter.surfaces[0], error) for error in (0.001, -0.5, 0.5))
        if (distance(np.array(far), best) < distance(near, best)).any():
            raise CheckFailed(
                f"with best = {best!r}, a poor forecast beats a near-perfect one. Set best to 'lowest', "
                "'highest', 'zero' (for a signed error) or the nominal value."
            )

    def _credit(self) -> None:
        self._ordinary_result()
        assert isinstance(self.adapter, DatasetAdapter)
        if not self.adapter.credit.strip():
            raise CheckFailed(
                'it names no source. Return mb.Dataset(surfaces, credit="who made the data, and the terms").'
            )

    def _other_formats(self) -> None:
        if self._ordinary_result()[0]:
            raise CheckFailed(
                "it recognised a picture. Look at the file's content, and return False for other formats."
            )

    def checks(self) -> dict[str, Callable[[], None]]:
        """Return the checks for this kind of plugin, by name."""
        kind = self.adapter.kind
        if kind in ("dataset", "reader"):
            own = {"credit": self._credit} if kind == "dataset" else {"other-formats": self._other_formats}
            basic = {name: partial(self._basic, name) for name in ("runs", "shape")}
            return {**basic, "reproducible": self._reproducible, **own}
        own_checks = {
            "model": {"units": self._units, "no-peeking": self._no_peeking},
            "forecaster": {"drift": self._drift, "no-peeking": self._no_peeking},
            "metric": {"best": self._best},
        }
        return {
            **{name: partial(self._basic, name) for name in ("runs", "shape", "finite", "inputs-unchanged")},
            "reproducible": self._reproducible,
            "stateless": self._stateless,
            "picklable": self._picklable,
            **{name: partial(self._edge_case, name) for name in self.adapter.edge_cases},
            **own_checks[kind],
        }


def _run_in_new_process(adapter: PluginAdapter) -> list[Floats]:
    """Return the plugin's result for the other sample, from a process in which it has seen nothing else."""
    registry = adapter.registry
    request = cloudpickle.dumps((registry.files, registry.objects, adapter.kind, adapter.text, adapter.surfaces))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(import_path())}
    done = subprocess.run(
        [sys.executable, "-m", __name__], input=request, env=environment, capture_output=True, check=False
    )
    if done.returncode:
        raise NotChecked("it does not run in a new process; see 'picklable'")
    return list(pickle.loads(done.stdout))


def _main() -> None:
    """Serve `_run_in_new_process`. The result goes to standard output, so the plugin's prints go to standard error."""
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    files, objects, kind, text, surfaces = pickle.load(sys.stdin.buffer)
    adapter = ADAPTERS[kind](Registry(files, objects), text, surfaces)
    with results:
        pickle.dump(adapter.run(adapter.build(), adapter.sample(other=True)), results)


if __name__ == "__main__":
    _main()
