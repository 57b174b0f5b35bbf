"""The plugin: filter each surface, let them learn from each other, and simulate around the result."""

import warnings
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.pooled.borrowing import pooled_log_rates
from mortbench_plugins.models.pooled.kalman import Estimate, Filter
from mortbench_plugins.models.pooled.observations import Observations, observe
from mortbench_plugins.models.pooled.paths import deviations, with_sampling_noise
from mortbench_plugins.models.pooled.settings import Borrowing, Motion, Spread
from mortbench_plugins.models.pooled.system import System, system_for
from mortbench_plugins.models.pooled.trend import FutureTrend, future_trend

_MOTION = Motion()
_STACKED_NUMBERS = 300_000  # of covariances; a taller stack would not stay in the processor's cache


def _levelled(log_rates: Floats, surface: mb.Surface) -> Floats:
    """Ages with no data continue the curve of the others, but only up to a rate of 1 or the highest of those."""
    if log_rates.max() <= 0:
        return log_rates
    ceiling = log_rates[observe(surface).weights.any(axis=1)].max(axis=0, initial=0)
    if (log_rates > ceiling).any():
        warnings.warn("rates at ages with no data were capped at 1, or at the highest of the other ages", stacklevel=1)
    return np.asarray(np.minimum(log_rates, ceiling))


@dataclass(frozen=True)
class OwnView:
    """What a surface says of its own future, before it borrows from the others."""

    estimate: Estimate | None
    """Only paths need it, and it is most of the view's size."""
    trend: FutureTrend
    spread: Spread


Part = OwnView | mb.Skip


@dataclass(frozen=True)
class Stack:
    """Surfaces with the same age groups and years, which go through the filter together."""

    system: System
    surfaces: Sequence[mb.Surface]
    seen: Sequence[Observations]


class FilterModel(ABC):
    """What `pooled` and `blend` share: the borrowing between surfaces, and the paths."""

    scope = "dataset"
    borrow = True

    @abstractmethod
    def _system(self, surface: mb.Surface) -> System:
        """How the surface's log rates move."""

    @abstractmethod
    def _own_views(self, stack: Stack, horizon: int) -> Iterator[OwnView]:
        """Filter the surfaces."""

    def _each_surface(self, train: Sequence[mb.Surface], horizon: int, simulates: bool) -> list[Part]:
        """The work that needs no other surface. The harness may share it out, and hands it back as ``_parts``."""
        parts: dict[int, Part] = {}
        alike: dict[tuple[System, bytes], list[tuple[int, Observations]]] = defaultdict(list)
        for position, surface in enumerate(train):
            try:
                seen = observe(surface)
                alike[self._system(surface), seen.years.tobytes()].append((position, seen))
            except mb.Skip as skip:
                parts[position] = skip
        for (system, _), group in alike.items():
            height = max(_STACKED_NUMBERS // system.size**2, 1)
            for start in range(0, len(group), height):
                positions, observations = zip(*group[start : start + height], strict=True)
                views = self._own_views(Stack(system, [train[each] for each in positions], observations), horizon)
                for position, view in zip(positions, views, strict=True):
                    parts[position] = view if simulates else replace(view, estimate=None)
        return [parts[position] for position in range(len(train))]

    def forecast(
        self, train: Sequence[mb.Surface], horizon: int, *, _parts: Sequence[Part] = ()
    ) -> list[Floats | mb.Skip]:
        """The central rates ``[age, step]`` of each surface."""
        parts = _parts or self._each_surface(train, horizon, simulates=False)
        return [each if isinstance(each, mb.Skip) else np.exp(each[1]) for each in self._project(train, parts)]

    def simulate(
        self,
        train: Sequence[mb.Surface],
        horizon: int,
        paths: int,
        rng: np.random.Generator,
        *,
        _parts: Sequence[Part] = (),
    ) -> Iterator[Floats | mb.Skip]:
        """Paths ``[path, age, step]`` around each surface's central rates."""
        parts = _parts or self._each_surface(train, horizon, simulates=True)
        for surface, projected in zip(train, self._project(train, parts), strict=True):
            if isinstance(projected, mb.Skip):
                yield projected
                continue
            view, central = projected
            assert view.estimate is not None
            rates = np.exp(central + deviations(view.estimate, horizon, paths, view.spread, rng))
            if surface.exposures is None:  # the scorer can add sampling noise only where there are counts
                rates = with_sampling_noise(rates, observe(surface).weights.max(axis=1, keepdims=True), rng)
            yield rates

    def _project(self, train: Sequence[mb.Surface], views: Sequence[Part]) -> list[tuple[OwnView, Floats] | mb.Skip]:
        """Each surface's own view, with its central log rates."""
        trends = [view.trend for view in views if isinstance(view, OwnView)]
        together = self.borrow and trends
        central = iter(pooled_log_rates(trends, Borrowing()) if together else [each.log_rates() for each in trends])
        return [
            view if isinstance(view, mb.Skip) else (view, _levelled(next(central), surface))
            for surface, view in zip(train, views, strict=True)
        ]


class Pooled(FilterModel):
    """A Kalman filter of levels, trends and cohorts for each population, which then borrows from the others.

    Args:
        borrow: Whether populations learn from each other.
        cohorts: Whether years of birth have effects.
        robust: Whether shock years are set aside.
    """

    def __init__(self, borrow: bool = True, cohorts: bool = True, robust: bool = True) -> None:
        self.borrow, self.cohorts, self.robust = borrow, cohorts, robust

    def _system(self, surface: mb.Surface) -> System:
        return system_for(surface, _MOTION, self.cohorts)

    def _own_views(self, stack: Stack, horizon: int) -> Iterator[OwnView]:
        kalman = Filter(stack.seen, stack.system, self.robust)
        deque(kalman.years(), maxlen=0)
        for surface, estimate in zip(stack.surfaces, kalman.estimates(), strict=True):
            yield OwnView(estimate, future_trend(estimate, surface.sex, horizon), Spread())
