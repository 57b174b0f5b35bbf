"""The models that make one forecast from several entries: `ensemble` combines them, and `tuned` picks one."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, check_at_least
from mortbench_plugins.models.ensemble.backtests import (
    MIN_PERIODS,
    inner_backtests,
    log_forecasts,
    member_forecasts,
    member_paths,
    paths_or_none,
    to_log_rates,
)

_LEAST_WEIGHT = 1e-9  # The members that simulate paths keep this weight, even if stacking gave all of it to others.
_STEP_DISCOUNT = 0.5  # In a step's weights, the errors of each earlier step count this much less.
_RIDGE = 0.3  # This is the pull towards equal weights with one backtest. More backtests weaken it.
_TINY = 1e-12


class Ensemble:
    """Other entries combined on the log scale: by weights learnt from backtests, or by their mean or median.

    Args:
        members: Two or more entries. A sweep stands for all of its points.
        method: ``stack`` learns the weights; ``mean`` and ``median`` need no backtest.
        backtests: The most inner origins that ``stack`` uses.
    """

    def __init__(
        self,
        members: Sequence[str] = ("pooled", "fdm+rwd", "lc:jump_off=actual+rwd", "plat+rwd"),
        method: Literal["stack", "mean", "median"] = "stack",
        backtests: int = 5,
    ) -> None:
        if len(members) < 2 or len(set(members)) < len(members):
            raise ValueError('members must list two or more different entries, as in members=["lc+rwd","plat+arima"]')
        check_at_least(1, backtests=backtests)
        self.members, self.method, self.backtests = list(members), method, backtests
        self.min_periods = MIN_PERIODS if method == "stack" else 1

    def forecast(
        self, train: Sequence[mb.Surface], horizon: int, members: Sequence[mb.Member]
    ) -> list[Floats | mb.Skip]:
        """Return the combined central rates ``[age, step]`` of each surface."""
        found, _, weights = self._forecast_and_weigh(train, horizon, members)
        return [each if isinstance(each, mb.Skip) else np.exp(self._combine(each, weights)) for each in found]

    def simulate(
        self, train: Sequence[mb.Surface], horizon: int, paths: int, members: Sequence[mb.Member]
    ) -> Iterator[Floats | mb.Skip]:
        """Yield paths ``[path, age, step]`` for each surface.

        The members' errors are combined quantile by quantile, because averaging whole paths would cancel their spread.
        """
        found, usable, weights = self._forecast_and_weigh(train, horizon, members)
        simulated = [paths_or_none(member, usable, horizon, paths) for member in members]
        drawn = {at: rates for at, rates in enumerate(simulated) if rates}
        if not drawn:
            yield from [mb.Skip("none of its members gives paths or quantiles; add one that does")] * len(train)
            return
        shares = weights[list(drawn)] + _LEAST_WEIGHT
        shares /= shares.sum(axis=0)
        by_surface = zip(*drawn.values(), strict=True)
        for surface, central in zip(train, found, strict=True):
            if isinstance(central, mb.Skip):
                yield central
                continue
            errors = to_log_rates(np.array(next(by_surface)), surface) - central[list(drawn), None]
            # The paths take their ranks from the member with most weight, so that ages and years move together.
            order = errors[shares.sum(axis=1).argmax()].argsort(axis=0)
            combined = np.empty(order.shape)
            np.put_along_axis(combined, order, self._combine(np.sort(errors, axis=1), shares), axis=0)
            yield np.exp(self._combine(central, weights) + combined)

    def _forecast_and_weigh(
        self, train: Sequence[mb.Surface], horizon: int, members: Sequence[mb.Member]
    ) -> tuple[list[Floats | mb.Skip], list[mb.Surface], Floats]:
        """Return the members' log rates for each surface, the surfaces that they all forecast, and their weights."""
        found = log_forecasts(members, train, horizon)
        usable = [surface for surface, each in zip(train, found, strict=True) if not isinstance(each, mb.Skip)]
        if self.method == "stack" and usable:
            return found, usable, _stacking_weights(members, usable, horizon, self.backtests)
        return found, usable, np.full((len(members), horizon), 1 / len(members))

    def _combine(self, values: Floats, weights: Floats) -> Floats:
        """Reduce values ``[member, ..., step]`` to their median or their weighted mean over the members."""
        if self.method == "median":
            return np.asarray(np.median(values, axis=0))
        return np.asarray(np.einsum("m...h,mh->...h", values, weights))


def _stacking_weights(
    members: Sequence[mb.Member], train: Sequence[mb.Surface], horizon: int, backtests: int
) -> Floats:
    """Learn weights ``[member, step]``, non-negative and summing to one, from all the surfaces together."""
    products = np.zeros((horizon, len(members), len(members)))
    counts = np.zeros(horizon)
    for backtest in inner_backtests(members, train, horizon, backtests):
        for column, step in enumerate(backtest.steps):
            if (known := backtest.observed.rates[:, column] > 0).any():
                errors = backtest.log_rates[:, known, column] - backtest.observed.log_rates[known, column]
                # The unit is the median member's error, so that neither a noisy surface nor a wild member decides.
                products[step] += errors @ errors.T / (np.median((errors**2).sum(axis=1)) + _TINY)
                counts[step] += 1
    if not counts.any():
        raise mb.Skip(
            "the training years are too few for a backtest of every member inside them, which stacking needs; "
            "give more years, or use method=mean"
        )
    # Each step also learns from those before it, which carries weights on past the longest backtest.
    lag = np.arange(horizon)[:, None] - np.arange(horizon)
    first = np.flatnonzero(counts)[0]
    discounts = np.where(lag >= 0, _STEP_DISCOUNT ** np.abs(lag), 0)
    discounts[:first] = discounts[first]
    pooled = np.tensordot(discounts, products, 1) / (discounts @ counts)[:, None, None]
    return np.column_stack([best_mix(each, _RIDGE / np.sqrt(counts.max())) for each in pooled])


def best_mix(products: Floats, ridge: float) -> Floats:
    """Return the weights with the least squared error, given the products of errors, drawn towards equal ones."""
    from scipy.optimize import nnls

    own = np.diag(products)
    distances = (own[:, None] + own - 2 * products)[np.triu_indices(len(own), 1)]
    # The penalty grows with the members' disagreement. It is capped at each member's own squared error, so that one
    # wild member does not raise it for the others.
    penalised = products + np.diag(ridge * np.minimum(np.median(distances), own) + 1e-9 * own + _TINY)
    # Minimising v'Av - 2 sum(v) over v >= 0 gives the minimiser of w'Aw over the simplex, up to scale.
    factor = np.linalg.cholesky(penalised)
    mix = nnls(factor.T, np.linalg.solve(factor, np.ones(len(own))))[0]
    return np.asarray(mix / mix.sum())


class Tuned:
    """The member with the least mean absolute log error in backtests inside the training years.

    Args:
        members: The entries to pick from. A sweep stands for all of its points.
        backtests: The most inner origins to use.
    """

    min_periods = MIN_PERIODS

    def __init__(self, members: Sequence[str], backtests: int = 5) -> None:
        if not members:
            raise ValueError('members must list the entries to pick from, as in members=["lc:train_years={20,40}+rwd"]')
        check_at_least(1, backtests=backtests)
        self.members, self.backtests = list(members), backtests

    def forecast(
        self, train: Sequence[mb.Surface], horizon: int, members: Sequence[mb.Member]
    ) -> list[Floats | mb.Skip]:
        """Return the central rates ``[age, step]`` of each surface from the member picked, which a note names."""
        member, forecasts = self._pick(train, horizon, members)
        warnings.warn(f"note: picked {member.name}", stacklevel=1)
        return forecasts

    def simulate(
        self, train: Sequence[mb.Surface], horizon: int, paths: int, members: Sequence[mb.Member]
    ) -> Iterator[Floats | mb.Skip]:
        """Yield the paths ``[path, age, step]`` of each surface from the member picked."""
        member, forecasts = self._pick(train, horizon, members)
        for rates in member_paths(member, train, forecasts, paths):
            yield mb.Skip(f"it picked {member.name}, which gives no paths or quantiles") if rates is None else rates

    def _pick(
        self, train: Sequence[mb.Surface], horizon: int, members: Sequence[mb.Member]
    ) -> tuple[mb.Member, list[Floats | mb.Skip]]:
        """Pick the best of the members that forecast the most surfaces, with its rates. Ties go to the first."""
        forecasts = [member_forecasts(member, train, horizon) for member in members]
        covered = [sum(not isinstance(each, mb.Skip) for each in found) for found in forecasts]
        if not any(covered):
            raise mb.Skip(f"no member applies; {forecasts[0][0]}")
        candidates = [position for position, surfaces in enumerate(covered) if surfaces == max(covered)]
        misses = {position: self._absolute_errors(members[position], train, horizon) for position in candidates}
        misses = {position: found for position, found in misses.items() if found}
        shared = sorted(set.intersection(*map(set, misses.values()))) if misses else []
        if not shared:
            raise mb.Skip("the training years are too few for a backtest inside them; give more years")
        if left_out := [member.name for position, member in enumerate(members) if position not in misses]:
            warnings.warn(f"could not try {', '.join(left_out)}, which skipped", stacklevel=1)
        best = min(misses, key=lambda position: np.concatenate([misses[position][each] for each in shared]).mean())
        return members[best], forecasts[best]

    def _absolute_errors(
        self, member: mb.Member, train: Sequence[mb.Surface], horizon: int
    ) -> dict[tuple[int, int], Floats]:
        """Return the member's absolute log errors, by the position of the surface and the inner origin."""
        misses = {}
        for backtest in inner_backtests([member], train, horizon, self.backtests):
            errors, _ = backtest.errors()
            if (known := ~np.isnan(errors)).any():
                misses[backtest.position, backtest.origin] = np.abs(errors[known])
        return misses
