"""The model `pooled`: filter each surface, let the surfaces learn from each other, and simulate around that."""

import warnings
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.pooled.borrowing import FutureTrend, future_trend, pooled_log_rates
from mortbench_plugins.models.pooled.kalman import KalmanFilter, Observations, StateEstimate, observe
from mortbench_plugins.models.pooled.state_space import (
    BorrowingSettings,
    Dynamics,
    PathCalibration,
    StateSpaceModel,
    at_ages,
    cholesky,
    system_for,
)

_DYNAMICS = Dynamics()
_STACKED_NUMBERS = 300_000  # of covariances; a taller stack would not stay in the processor's cache


def _capped(log_rates: Floats, surface: mb.Surface) -> Floats:
    """Ages with no data continue the curve of the others, but only up to a rate of 1 or the highest of those."""
    if log_rates.max() <= 0:
        return log_rates
    ceiling = log_rates[observe(surface).weights.any(axis=1)].max(axis=0, initial=0)
    if (log_rates > ceiling).any():
        warnings.warn("rates at ages with no data were capped at 1, or at the highest of the other ages", stacklevel=1)
    return np.asarray(np.minimum(log_rates, ceiling))


@dataclass(frozen=True)
class UnpooledEstimate:
    """What a surface says of its own future, before it borrows from the others."""

    estimate: StateEstimate | None
    """Only paths need it, and it is most of the view's size."""
    trend: FutureTrend
    spread: PathCalibration


Part = UnpooledEstimate | mb.Skip


@dataclass(frozen=True)
class SurfaceStack:
    """Surfaces with the same age groups and years, which go through the filter together."""

    system: StateSpaceModel
    surfaces: Sequence[mb.Surface]
    observed: Sequence[Observations]


class FilterModel(ABC):
    """What `pooled` and `blend` share: the borrowing between surfaces, and the paths."""

    scope = "dataset"
    borrow = True

    @abstractmethod
    def _system(self, surface: mb.Surface) -> StateSpaceModel:
        """How the surface's log rates move."""

    @abstractmethod
    def _unpooled(self, stack: SurfaceStack, horizon: int) -> Iterator[UnpooledEstimate]:
        """Filter the surfaces."""

    def _each_surface(self, train: Sequence[mb.Surface], horizon: int, simulates: bool) -> list[Part]:
        """The work that needs no other surface. The harness may share it out, and hands it back as ``_parts``."""
        parts: dict[int, Part] = {}
        alike: dict[tuple[StateSpaceModel, bytes], list[tuple[int, Observations]]] = defaultdict(list)
        for position, surface in enumerate(train):
            try:
                observed = observe(surface)
                alike[self._system(surface), observed.years.tobytes()].append((position, observed))
            except mb.Skip as skip:
                parts[position] = skip
        for (system, _), group in alike.items():
            height = max(_STACKED_NUMBERS // system.size**2, 1)
            for start in range(0, len(group), height):
                positions, observations = zip(*group[start : start + height], strict=True)
                views = self._unpooled(SurfaceStack(system, [train[each] for each in positions], observations), horizon)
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
            rates = np.exp(central + simulated_errors(view.estimate, horizon, paths, view.spread, rng))
            if surface.exposures is None:  # the scorer can add sampling noise only where there are counts
                rates = with_sampling_noise(rates, observe(surface).weights.max(axis=1, keepdims=True), rng)
            yield rates

    def _project(
        self, train: Sequence[mb.Surface], views: Sequence[Part]
    ) -> list[tuple[UnpooledEstimate, Floats] | mb.Skip]:
        """Each surface's own view, with its central log rates."""
        trends = [view.trend for view in views if isinstance(view, UnpooledEstimate)]
        together = self.borrow and trends
        central = iter(
            pooled_log_rates(trends, BorrowingSettings()) if together else [each.log_rates() for each in trends]
        )
        return [
            view if isinstance(view, mb.Skip) else (view, _capped(next(central), surface))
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

    def _system(self, surface: mb.Surface) -> StateSpaceModel:
        return system_for(surface, _DYNAMICS, self.cohorts)

    def _unpooled(self, stack: SurfaceStack, horizon: int) -> Iterator[UnpooledEstimate]:
        kalman = KalmanFilter(stack.observed, stack.system, self.robust)
        deque(kalman.years(), maxlen=0)
        for surface, estimate in zip(stack.surfaces, kalman.estimates(), strict=True):
            yield UnpooledEstimate(estimate, future_trend(estimate, surface.sex, horizon), PathCalibration())


_VOLATILITY_DOUBT = 0.25
_SHOCK_DOUBT = 0.5
_FEWEST_DEATHS = 1.0


def simulated_errors(
    estimate: StateEstimate, horizon: int, paths: int, spread: PathCalibration, rng: np.random.Generator
) -> Floats:
    """Errors ``[path, age, period]`` of the central log rates. They come in opposite pairs, so their median is zero."""
    system, pairs = estimate.system, (paths + 1) // 2

    def draw(factor: Floats) -> Floats:
        return factor @ rng.standard_normal((factor.shape[1], pairs))

    # Each path has a volatility of its own, which gives the tails that real errors have.
    scale = np.sqrt(estimate.volatility) * rng.lognormal(0, _VOLATILITY_DOUBT, pairs)
    change, passing = system.roots
    states = draw(cholesky(estimate.covariance))
    shock_stays = _SHOCK_DOUBT * draw(estimate.shock[:, None])
    errors = np.empty((pairs, len(system.ages), horizon))
    for step in range(horizon):
        for _ in range(system.period):
            states = system.advance(states) + scale * draw(change)
        errors[..., step] = (system.log_rates(states) + scale * draw(passing) + shock_stays).T
    errors *= at_ages(spread.factor, system.ages)[:, None]
    return np.concatenate([errors, -errors])[:paths]


def with_sampling_noise(rates: Floats, weights: Floats, rng: np.random.Generator) -> Floats:
    """Rates as they would be measured on ``weights`` person-years, with the mean unchanged."""
    # Below one death a gamma law piles up at absurdly small rates, so no cell is noisier than one with one death.
    lives = np.where(weights > 0, np.maximum(weights, _FEWEST_DEATHS / rates), 0)
    return np.where(weights > 0, rng.gamma(rates * lives) / np.where(weights > 0, lives, 1), rates)
