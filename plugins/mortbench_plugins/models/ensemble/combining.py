"""The plugin: members' log rates combined, for the central forecast and for simulated paths.

Weights for the members, from backtests inside the training years.

The plugin that picks one of its members, without a look at the holdout.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.ensemble.backtests import (
    MIN_PERIODS,
    Backtest,
    check_backtests,
    inner_backtests,
    log_forecasts,
    logarithm,
    member_forecasts,
    member_paths,
)

_LEAST_WEIGHT = 1e-9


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
        check_backtests(backtests)
        self.members, self.method, self.backtests = list(members), method, backtests
        self.min_periods = MIN_PERIODS if method == "stack" else 1

    def forecast(
        self, train: Sequence[mb.Surface], horizon: int, members: Sequence[mb.Member]
    ) -> list[Floats | mb.Skip]:
        found, _, weights = self._consult(train, horizon, members)
        return [each if isinstance(each, mb.Skip) else np.exp(self._combined(each, weights)) for each in found]

    def simulate(
        self, train: Sequence[mb.Surface], horizon: int, paths: int, members: Sequence[mb.Member]
    ) -> Iterator[Floats | mb.Skip]:
        """The members' errors, combined quantile by quantile. Averaging whole paths would cancel their spread."""
        found, usable, weights = self._consult(train, horizon, members)
        drawn = {at: rates for at, member in enumerate(members) if (rates := member.simulate(usable, horizon, paths))}
        if not drawn:
            yield from [mb.Skip("none of its members simulates paths; add one that does")] * len(train)
            return
        shares = weights[list(drawn)] + _LEAST_WEIGHT
        shares /= shares.sum(axis=0)
        by_surface = zip(*drawn.values(), strict=True)
        for surface, central in zip(train, found, strict=True):
            if isinstance(central, mb.Skip):
                yield central
                continue
            errors = logarithm(np.array(next(by_surface)), surface) - central[list(drawn), None]
            # The weightiest member's ranks say how ages and years move together.
            order = errors[shares.sum(axis=1).argmax()].argsort(axis=0)
            combined = np.empty(order.shape)
            np.put_along_axis(combined, order, self._combined(np.sort(errors, axis=1), shares), axis=0)
            yield np.exp(self._combined(central, weights) + combined)

    def _consult(
        self, train: Sequence[mb.Surface], horizon: int, members: Sequence[mb.Member]
    ) -> tuple[list[Floats | mb.Skip], list[mb.Surface], Floats]:
        """The members' log rates for each surface, the surfaces that they all forecast, and their weights."""
        found = log_forecasts(members, train, horizon)
        usable = [surface for surface, each in zip(train, found, strict=True) if not isinstance(each, mb.Skip)]
        if self.method == "stack" and usable:
            return found, usable, stacking_weights(members, usable, horizon, self.backtests)
        return found, usable, np.full((len(members), horizon), 1 / len(members))

    def _combined(self, values: Floats, weights: Floats) -> Floats:
        """Values ``[member, ..., step]`` as one."""
        combined = (
            np.median(values, axis=0) if self.method == "median" else np.einsum("m...h,mh->...h", values, weights)
        )
        return np.asarray(combined)


_EARLIER_STEP = 0.5
_RIDGE = 0.3
_TINY = 1e-12


def stacking_weights(members: Sequence[mb.Member], train: Sequence[mb.Surface], horizon: int, backtests: int) -> Floats:
    """Weights ``[member, step]``, non-negative and summing to one, learnt from all the surfaces together."""
    products = np.zeros((horizon, len(members), len(members)))
    counts = np.zeros(horizon)
    for backtest in inner_backtests(members, train, horizon, backtests):
        for step, product in _error_products(backtest):
            products[step] += product
            counts[step] += 1
    if not counts.any():
        raise mb.Skip(
            "the training years are too few for a backtest of every member inside them, which stacking needs; "
            "give more years, or use method=mean"
        )
    # Each step also learns from those before it, which carries weights on past the longest backtest.
    lag = np.arange(horizon)[:, None] - np.arange(horizon)
    first = np.flatnonzero(counts)[0]
    memory = np.where(lag >= 0, _EARLIER_STEP ** np.abs(lag), 0)
    memory[:first] = memory[first]
    pooled = np.tensordot(memory, products, 1) / (memory @ counts)[:, None, None]
    return np.column_stack([best_mix(each, _RIDGE / np.sqrt(counts.max())) for each in pooled])


def _error_products(backtest: Backtest) -> Iterator[tuple[int, Floats]]:
    """Each step that was observed, with the mean products ``[member, member]`` of the errors over ages."""
    for column, step in enumerate(backtest.steps):
        known = backtest.observed.rates[:, column] > 0
        if known.any():
            errors = backtest.log_rates[:, known, column] - backtest.observed.log_rates[known, column]
            # In units of the middle member's error, so that neither a noisy surface nor a wild member decides.
            yield step, errors @ errors.T / (np.median((errors**2).sum(axis=1)) + _TINY)


def best_mix(products: Floats, ridge: float) -> Floats:
    """The mix with the least squared error, drawn towards equal weights."""
    from scipy.optimize import nnls

    own = np.diag(products)
    distances = (own[:, None] + own - 2 * products)[np.triu_indices(len(own), 1)]
    # The pull is in units of the members' disagreement, but a wild member must not make the others' weights dear.
    penalised = products + np.diag(ridge * np.minimum(np.median(distances), own) + 1e-9 * own + _TINY)
    # Minimising v'Av - 2 sum(v) over v >= 0 gives the minimiser of w'Aw over the simplex, up to scale.
    factor = np.linalg.cholesky(penalised)
    mix = nnls(factor.T, np.linalg.solve(factor, np.ones(len(own))))[0]
    return np.asarray(mix / mix.sum())


Misses = dict[tuple[int, int], Floats]
"""Absolute log errors, by the position of the surface and the inner origin."""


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
        check_backtests(backtests)
        self.members, self.backtests = list(members), backtests

    def forecast(
        self, train: Sequence[mb.Surface], horizon: int, members: Sequence[mb.Member]
    ) -> list[Floats | mb.Skip]:
        """The central rates ``[age, step]`` of each surface from the member picked, which a note names."""
        member, forecasts = self._pick(train, horizon, members)
        warnings.warn(f"note: picked {member.name}", stacklevel=1)
        return forecasts

    def simulate(
        self, train: Sequence[mb.Surface], horizon: int, paths: int, members: Sequence[mb.Member]
    ) -> Iterator[Floats | mb.Skip]:
        """The paths ``[path, age, step]`` of each surface from the member picked."""
        member, forecasts = self._pick(train, horizon, members)
        for rates in member_paths(member, train, forecasts, paths):
            yield mb.Skip(f"it picked {member.name}, which simulates no paths") if rates is None else rates

    def _pick(
        self, train: Sequence[mb.Surface], horizon: int, members: Sequence[mb.Member]
    ) -> tuple[mb.Member, list[Floats | mb.Skip]]:
        """The best of the members that forecast the most surfaces, with its rates. Ties go to the first."""
        forecasts = [member_forecasts(member, train, horizon) for member in members]
        reach = [sum(not isinstance(each, mb.Skip) for each in found) for found in forecasts]
        if not any(reach):
            raise mb.Skip(f"no member applies; {forecasts[0][0]}")
        able = [position for position, surfaces in enumerate(reach) if surfaces == max(reach)]
        misses = {position: self._misses(members[position], train, horizon) for position in able}
        misses = {position: found for position, found in misses.items() if found}
        shared = sorted(set.intersection(*map(set, misses.values()))) if misses else []
        if not shared:
            raise mb.Skip("the training years are too few for a backtest inside them; give more years")
        if left_out := [member.name for position, member in enumerate(members) if position not in misses]:
            warnings.warn(f"could not try {', '.join(left_out)}, which skipped", stacklevel=1)
        best = min(misses, key=lambda position: np.concatenate([misses[position][each] for each in shared]).mean())
        return members[best], forecasts[best]

    def _misses(self, member: mb.Member, train: Sequence[mb.Surface], horizon: int) -> Misses:
        misses = {}
        for backtest in inner_backtests([member], train, horizon, self.backtests):
            errors, _ = backtest.errors()
            if (known := ~np.isnan(errors)).any():
                misses[backtest.position, backtest.origin] = np.abs(errors[known])
        return misses
