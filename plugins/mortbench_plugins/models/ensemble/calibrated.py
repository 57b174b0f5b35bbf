"""The `calibrated` model, which sizes an entry's intervals by its errors in backtests inside the training years."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, Integers, central_ages, check_at_least
from mortbench_plugins.models.ensemble.backtests import (
    MIN_PERIODS,
    Backtest,
    inner_backtests,
    member_forecasts,
    member_paths,
    to_log_rates,
)

_NO_BACKTEST = "the training years are too few for a backtest inside them, so there are no intervals; give more years"

_SMOOTHING_YEARS = 5.0  # In smoothing over age, a neighbour's weight falls by a factor of e over this many years.
# Every age gets this share of the median variance too, because an age that was lucky in the backtests may not stay so.
_SHARED_VARIANCE = 0.5
# Past the longest backtest, the variance grows as this power of the step. A random walk has 1, and a wrong trend 2.
_GROWTH_POWER = 1.5
_WORST_TREND_ERROR = 0.03  # That growth is at most what this error in the yearly change of a log rate would give.
_LARGEST_VARIANCE = 9.0  # A standard deviation is then a factor of 20 in the rate, and a wider one says no more.
_TINY = 1e-12


class Calibrated:
    """An entry's own forecast, with intervals that would have covered its earlier errors (split conformal).

    Args:
        entry: The entry to calibrate. It need not simulate paths.
        level: The percentage of the earlier errors that the central interval of that level should cover.
        backtests: The most inner origins to use.
    """

    min_periods = MIN_PERIODS

    def __init__(self, entry: str = "lc+rwd", level: float = 90, backtests: int = 8) -> None:
        if not 50 <= level < 100:
            raise ValueError(f"level is {level:g}. Give a percentage from 50 to below 100, such as 90")
        check_at_least(1, backtests=backtests)
        self.members, self.level, self.backtests = [entry], level, backtests

    def forecast(
        self, train: Sequence[mb.Surface], horizon: int, members: Sequence[mb.Member]
    ) -> list[Floats | mb.Skip]:
        """Return the entry's own central rates ``[age, step]`` for each surface."""
        if len(members) > 1:
            raise mb.Skip('entry is a sweep, and must be one entry; for several, write entry={"lc+rwd","plat+rwd"}')
        return member_forecasts(members[0], train, horizon)

    def simulate(
        self,
        train: Sequence[mb.Surface],
        horizon: int,
        paths: int,
        rng: np.random.Generator,
        members: Sequence[mb.Member],
    ) -> Iterator[Floats | mb.Skip]:
        """Yield the entry's paths ``[path, age, step]`` for each surface, with whatever error they lack added."""
        forecasts = member_forecasts(members[0], train, horizon)
        backtests = defaultdict(list)
        for backtest in inner_backtests(members, train, horizon, self.backtests):
            backtests[backtest.position].append(backtest)
        for position, own_paths in enumerate(member_paths(members[0], train, forecasts, paths)):
            central = forecasts[position]
            if isinstance(central, mb.Skip):
                yield central
            elif all(np.isnan(backtest.errors()[0]).all() for backtest in backtests[position]):
                warnings.warn(_NO_BACKTEST, stacklevel=1)
                yield mb.Skip(_NO_BACKTEST)
            else:
                variance, errors = _past_errors(backtests[position], horizon, self.level / 100)
                log_rates = to_log_rates(central[None] if own_paths is None else own_paths, train[position])
                lacking = np.maximum(variance - log_rates.var(axis=0), 0)
                yield np.exp(log_rates + _draw_errors(lacking, errors, paths, rng))


def _draw_errors(variance: Floats, past: Floats, paths: int, rng: np.random.Generator) -> Floats:
    """Draw normal errors ``[path, age, step]`` of this variance, as random walks in pairs of opposite sign.

    They are random sums of the ``past`` errors ``[age, curve]``, and so move the ages together as those did.
    """
    # A last, flat curve moves the ages that have no past errors.
    curves = np.column_stack([np.nan_to_num(past), np.full(len(past), _TINY)])
    curves /= np.linalg.norm(curves, axis=1, keepdims=True)
    horizon = variance.shape[1]
    walks = rng.standard_normal(((paths + 1) // 2, curves.shape[1], horizon)).cumsum(axis=2)
    errors = curves @ walks * np.sqrt(variance / np.arange(1, horizon + 1))
    return np.concatenate([errors, -errors])[:paths]


def _past_errors(backtests: Sequence[Backtest], horizon: int, coverage: float) -> tuple[Floats, Floats]:
    """Return the variance ``[age, step]`` of a surface's underlying log rates, and its errors ``[age, curve]``.

    A curve is one forecast year of one backtest. The central intervals, with sampling noise added, would have held the
    share ``coverage`` of each step's errors.
    """
    errors, noise = np.concatenate([backtest.errors() for backtest in backtests], axis=-1)[:, 0]
    steps = np.concatenate([backtest.steps for backtest in backtests])
    by_age = _variance_by_age(errors, noise, central_ages(backtests[0].observed))
    # A cell's score is the least factor on its age's variance with which the interval would have held it.
    half_width = NormalDist().inv_cdf((1 + coverage) / 2)
    scores = np.maximum((errors / half_width) ** 2 - noise, 0) / by_age[:, None]
    tested = np.outer(by_age, _factor_by_step(scores, steps, coverage))
    variance = _extend_to_horizon(tested, horizon, backtests[0].observed.period)
    return np.minimum(variance, _LARGEST_VARIANCE), errors


def _variance_by_age(errors: Floats, noise: Floats, ages: Floats) -> Floats:
    """Return the mean squared error beyond sampling noise, smoothed over age. Noisy cells count for less."""
    known = ~np.isnan(errors)
    excess = np.where(known, errors**2 - noise, 0)
    weights = np.where(known, 1 / (noise + np.median(errors[known] ** 2) + _TINY), 0)
    nearby = np.exp(-np.abs(ages[:, None] - ages) / _SMOOTHING_YEARS)
    smoothed = np.maximum(nearby @ (weights * excess).sum(axis=1) / (nearby @ weights.sum(axis=1)), 0)
    return np.asarray(smoothed + _SHARED_VARIANCE * np.median(smoothed) + _TINY)


def _conformal_quantile(scores: Floats, coverage: float) -> float:
    """Return the score that a new one would not exceed with that probability, or the highest of too few."""
    known = np.sort(scores[~np.isnan(scores)])
    return float(known[min(math.ceil((len(known) + 1) * coverage), len(known)) - 1]) if known.size else np.nan


def _factor_by_step(scores: Floats, steps: Integers, coverage: float) -> Floats:
    """Turn the scores ``[age, curve]`` into a factor on the variance for each step tested, which never falls."""
    # The errors of one year's ages are not independent, so each curve counts as one observation.
    by_curve = np.array([_conformal_quantile(curve, coverage) for curve in scores.T])
    tested = np.unique(steps[~np.isnan(by_curve)])
    found = [_conformal_quantile(by_curve[steps == step], coverage) for step in tested]
    return np.asarray(np.interp(np.arange(tested[-1] + 1), tested, np.maximum.accumulate(found)))


def _extend_to_horizon(variance: Floats, horizon: int, period: int) -> Floats:
    """Extend the variance ``[age, step]`` of the steps that were tested to the later ones."""
    tested, last = variance.shape[1], variance[:, -1:]
    later = np.arange(tested + 1, horizon + 1)
    # A small population's large errors are mostly noise in its level, which does not grow as a wrong trend does.
    most = last + (_WORST_TREND_ERROR * period) ** 2 * (later**2 - tested**2)
    return np.hstack([variance, np.minimum(last * (later / tested) ** _GROWTH_POWER, most)])
