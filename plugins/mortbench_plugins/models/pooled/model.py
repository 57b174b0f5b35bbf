"""The model `pooled`: filter each surface, let the surfaces learn from each other, and simulate around that."""

import warnings
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats
from mortbench_plugins.models.pooled.borrowing import BorrowingSettings, FutureTrend, future_trend, pooled_log_rates
from mortbench_plugins.models.pooled.kalman import KalmanFilter, Observations, StateEstimate, observe
from mortbench_plugins.models.pooled.state_space import ByAge, Dynamics, StateSpaceModel, at_ages, system_for

_STACKED_NUMBERS = 300_000  # limits the entries in the covariances of one stack, and so the filter's memory
_VOLATILITY_DOUBT = 0.25  # the standard deviation of the log of a path's own scale
_SHOCK_DOUBT = 0.5  # the standard deviation of the share of the last year's shock that stays
_FEWEST_DEATHS = 1.0
PATH_FACTORS = (1.0, 1.2, 0.8, 0.63)  # by age, on the filter's own errors; they give the paths the right coverage


@dataclass(frozen=True)
class UnpooledEstimate:
    """What a surface's own data say of its future, before it borrows from the others."""

    state: StateEstimate
    trend: FutureTrend
    path_factors: ByAge = PATH_FACTORS


class FilterModel(ABC):
    """What `pooled` and `blend` share: the borrowing between surfaces, and the paths."""

    scope = "dataset"
    borrow = True

    @abstractmethod
    def _system(self, surface: mb.Surface) -> StateSpaceModel:
        """The state-space model of how the surface's log rates move."""

    @abstractmethod
    def _unpooled(
        self, system: StateSpaceModel, surfaces: Sequence[mb.Surface], observed: Sequence[Observations], horizon: int
    ) -> Iterator[UnpooledEstimate]:
        """Filter some surfaces with the same age groups and years together, and give each one's own estimate."""

    def _filtered(self, train: Sequence[mb.Surface], horizon: int) -> Iterator[tuple[int, UnpooledEstimate | mb.Skip]]:
        """Each surface's position in ``train`` with its own estimate, or with the reason why it has none."""
        alike: dict[tuple[StateSpaceModel, bytes], list[tuple[int, Observations]]] = defaultdict(list)
        for position, surface in enumerate(train):
            try:
                observed = observe(surface)
            except mb.Skip as skip:
                yield position, skip
            else:
                alike[self._system(surface), surface.years.tobytes()].append((position, observed))
        for (system, _), members in alike.items():
            height = max(_STACKED_NUMBERS // system.size**2, 1)
            for start in range(0, len(members), height):
                positions, stack = zip(*members[start : start + height], strict=True)
                surfaces = [train[position] for position in positions]
                yield from zip(positions, self._unpooled(system, surfaces, stack, horizon), strict=True)

    def forecast(self, train: Sequence[mb.Surface], horizon: int) -> list[Floats | mb.Skip]:
        """The central rates ``[age, step]`` of each surface."""
        # Only the trends are kept, because the states of thousands of surfaces would take far more memory.
        trends = {at: own if isinstance(own, mb.Skip) else own.trend for at, own in self._filtered(train, horizon)}
        usable = {at: each for at, each in trends.items() if not isinstance(each, mb.Skip)}
        central = self._central_log_rates(train, usable)
        return [each if isinstance(each, mb.Skip) else np.exp(central[at]) for at, each in sorted(trends.items())]

    def simulate(
        self, train: Sequence[mb.Surface], horizon: int, paths: int, rng: np.random.Generator
    ) -> Iterator[Floats | mb.Skip]:
        """Paths ``[path, age, step]`` around each surface's central rates."""
        unpooled = dict(self._filtered(train, horizon))
        usable = {at: own.trend for at, own in unpooled.items() if not isinstance(own, mb.Skip)}
        central = self._central_log_rates(train, usable)
        for at, own in sorted(unpooled.items()):
            if isinstance(own, mb.Skip):
                yield own
                continue
            rates = np.exp(central[at] + simulated_errors(own.state, horizon, paths, own.path_factors, rng))
            if train[at].exposures is None:  # The scorer can add sampling noise only where there are counts.
                rates = _with_sampling_noise(rates, observe(train[at]).weights.max(axis=1, keepdims=True), rng)
            yield rates

    def _central_log_rates(self, train: Sequence[mb.Surface], trends: dict[int, FutureTrend]) -> dict[int, Floats]:
        """Log rates ``[age, step]`` by position in ``train``, after any borrowing from the other surfaces."""
        own = [trends[at] for at in sorted(trends)]
        central = pooled_log_rates(own, BorrowingSettings()) if self.borrow and own else map(FutureTrend.log_rates, own)
        return {at: _capped(log_rates, train[at]) for at, log_rates in zip(sorted(trends), central, strict=True)}


class Pooled(FilterModel):
    """A Kalman filter of levels, trends and cohorts for each population, which then borrows from the others.

    Args:
        borrow: Whether populations learn from each other.
        cohorts: Whether years of birth have effects.
        robust: Whether shock years are set aside.
    """

    seen_through = 1994

    def __init__(self, borrow: bool = True, cohorts: bool = True, robust: bool = True) -> None:
        self.borrow, self.cohorts, self.robust = borrow, cohorts, robust

    def _system(self, surface: mb.Surface) -> StateSpaceModel:
        return system_for(surface, Dynamics(), self.cohorts)

    def _unpooled(
        self, system: StateSpaceModel, surfaces: Sequence[mb.Surface], observed: Sequence[Observations], horizon: int
    ) -> Iterator[UnpooledEstimate]:
        kalman = KalmanFilter(observed, system, self.robust)
        for _ in kalman.years():
            pass  # Only the estimates of the last year are needed.
        for surface, estimate in zip(surfaces, kalman.estimates(), strict=True):
            yield UnpooledEstimate(estimate, future_trend(estimate, surface.sex, horizon))


def _capped(log_rates: Floats, surface: mb.Surface) -> Floats:
    """The log rates, capped at a rate of 1 or at the highest rate of the ages with data, whichever is the greater.

    Ages with no data continue the curve of the others, which could otherwise take them to any height.
    """
    if log_rates.max() <= 0:
        return log_rates
    ceiling = log_rates[observe(surface).weights.any(axis=1)].max(axis=0, initial=0)
    if (log_rates > ceiling).any():
        warnings.warn("rates at ages with no data were capped at 1, or at the highest of the other ages", stacklevel=1)
    return np.asarray(np.minimum(log_rates, ceiling))


def simulated_errors(
    estimate: StateEstimate, horizon: int, paths: int, factors: ByAge, rng: np.random.Generator
) -> Floats:
    """Errors ``[path, age, period]`` of the central log rates. They come in opposite pairs, so their median is zero."""
    system, pairs = estimate.system, (paths + 1) // 2

    def draw(factor: Floats) -> Floats:
        return factor @ rng.standard_normal((factor.shape[1], pairs))

    # Each path has a volatility of its own, which gives the tails that real errors have.
    scale = np.sqrt(estimate.volatility) * rng.lognormal(0, _VOLATILITY_DOUBT, pairs)
    change, passing = system.roots
    states = draw(np.asarray(np.linalg.cholesky(estimate.covariance)))
    shock_stays = _SHOCK_DOUBT * draw(estimate.shock[:, None])
    errors = np.empty((pairs, len(system.ages), horizon))
    for step in range(horizon):
        for _ in range(system.period):
            states = system.advance(states) + scale * draw(change)
        errors[..., step] = (system.log_rates(states) + scale * draw(passing) + shock_stays).T
    errors *= at_ages(factors, system.ages)[:, None]
    return np.concatenate([errors, -errors])[:paths]


def _with_sampling_noise(rates: Floats, weights: Floats, rng: np.random.Generator) -> Floats:
    """Rates as they would be measured on ``weights`` person-years, with the mean unchanged."""
    # Below one death a gamma law piles up at absurdly small rates, so no cell is noisier than one with one death.
    lives = np.where(weights > 0, np.maximum(weights, _FEWEST_DEATHS / rates), 0)
    return np.where(weights > 0, rng.gamma(rates * lives) / np.where(weights > 0, lives, 1), rates)
