"""The unit of work: one model on one group of training surfaces."""

import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import repeat
from typing import Protocol

from mortbench._data.windows import Window
from mortbench._demography.surface import Surface
from mortbench._execution.projection.plugin_calls import reason_for
from mortbench._execution.projection.projector import CentralForecast
from mortbench._execution.running.dependencies import Inputs
from mortbench._plugins.entries import Entry
from mortbench._results.store.cells import Outcome
from mortbench._support.arrays import Floats
from mortbench._support.errors import Skip


@dataclass(frozen=True)
class Target:
    """What a worker knows of a holdout: which steps are scored and, for noise, their exposures. Never its deaths."""

    columns: tuple[int, ...]
    exposures: Floats | None


@dataclass(frozen=True)
class Piece:
    """A model's parts for some surfaces of a large group. They stay pickled until a worker has the whole group."""

    content: bytes
    seconds: float


@dataclass(frozen=True)
class Computed:
    """One entry's outcome on each of a job's surfaces, or else a piece, and what it read to make them."""

    outcomes: list[Outcome]
    inputs: Inputs = field(default_factory=Inputs)
    piece: Piece | None = None


@dataclass(frozen=True)
class Job:
    """Entries that share a model, and so a fit. ``paths`` is 0 unless a metric needs simulations."""

    entries: tuple[Entry, ...]
    trains: tuple[Surface, ...]
    targets: tuple[Target, ...]
    paths: int
    is_piece: bool = False
    """Whether only the parts are wanted."""
    pieces: Mapping[int, Piece] = field(default_factory=dict)
    """What other jobs have made for this one, by the position of each one's first surface."""

    @property
    def horizon(self) -> int:
        return max(target.columns[-1] for target in self.targets) + 1


def failure(reason: str, surfaces: int) -> Computed:
    """The outcomes of an entry that failed on every surface."""
    return Computed([Outcome("failed", reason=reason)] * surfaces)


@dataclass(frozen=True)
class Order:
    """A job before its data are cut. It holds no copy, so that a long queue takes little memory."""

    entries: tuple[Entry, ...]
    surfaces: tuple[Surface, ...]
    windows: tuple[Window, ...]
    paths: int
    is_piece: bool = False
    pieces: Mapping[int, Piece] = field(default_factory=dict)


class Listener(Protocol):
    """Hears, from any thread, how a job goes."""

    def advanced(self, entry: Entry, surfaces: int) -> None:
        """The entry has done this many of the job's surfaces so far."""

    def finished(self, entry: Entry, computed: Computed) -> None:
        """Called once for each of the job's entries."""


def _target(surface: Surface, window: Window, paths: int) -> Target:
    held = window.held_out(surface)
    columns = tuple((year - window.origin) // surface.period - 1 for year in surface.years[held].tolist())
    return Target(columns, surface.exposures[:, held].copy() if paths and surface.exposures is not None else None)


def make_jobs(orders: Sequence[Order]) -> list[Job]:
    """Jobs on the same training data share them, so that they are cut and sent once."""

    @cache
    def cut(surface: Surface, window: Window, paths: int) -> tuple[Surface, Target]:
        return window.train(surface), _target(surface, window, paths)

    jobs = []
    for order in orders:
        trains, targets = zip(*map(cut, order.surfaces, order.windows, repeat(order.paths)), strict=True)
        jobs.append(Job(order.entries, trains, targets, order.paths, order.is_piece, order.pieces))
    return jobs


def as_outcome(result: CentralForecast | BaseException) -> Outcome:
    if isinstance(result, CentralForecast):
        return Outcome("ok", rates=result.rates, converged=result.converged, notes=result.notes)
    if isinstance(result, Skip):
        return Outcome("skipped", reason=reason_for(result))
    return Outcome("failed", reason=reason_for(result), traceback="".join(traceback.format_exception(result)))
