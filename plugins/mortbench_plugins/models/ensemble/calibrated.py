"""The plugin that widens or makes an entry's intervals, from its errors in backtests inside the training years.

How large an entry's errors are, by age and step, judged from its backtests on one surface.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._common import central_ages
from mortbench_plugins.models.ensemble.backtests import (
    MIN_PERIODS,
    Backtest,
    check_backtests,
    inner_backtests,
    logarithm,
    member_forecasts,
    member_paths,
)

_NO_BACKTEST = "the training years are too few for a backtest inside them, so there are no intervals; give more years"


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
        check_backtests(backtests)
        self.members, self.level, self.backtests = [entry], level, backtests

    def forecast(
        self, train: Sequence[mb.Surface], horizon: int, members: Sequence[mb.Member]
    ) -> list[Floats | mb.Skip]:
        """The entry's own central rates ``[age, step]`` for each surface."""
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
        """The entry's paths ``[path, age, step]`` for each surface, plus whatever error they lack."""
        forecasts = member_forecasts(members[0], train, horizon)
        backtests = defaultdict(list)
        for backtest in inner_backtests(members, train, horizon, self.backtests):
            backtests[backtest.position].append(backtest)
        for position, own_paths in enumerate(member_paths(members[0], train, forecasts, paths)):
            central = forecasts[position]
            if isinstance(central, mb.Skip):
                yield central
            elif (law := error_law(backtests[position], horizon, self.level / 100)) is None:
                warnings.warn(_NO_BACKTEST, stacklevel=1)
                yield mb.Skip(_NO_BACKTEST)
            else:
                log_rates = logarithm(central[None] if own_paths is None else own_paths, train[position])
                yield np.exp(log_rates + law.draw(paths, rng, explained=log_rates.var(axis=0)))


_AGE_REACH = 5.0
_SHARED_SIZE = 0.5  # of the median variance over ages, since an age that was lucky in the backtests need not stay so
_GROWTH = 1.5  # of the variance with the step: between a random walk's, 1, and a wrong trend's, 2
_WORST_TREND = 0.03  # the largest yearly error of a slope that is allowed for past the longest backtest
_LARGEST_VARIANCE = 9.0  # beyond a factor of 20 a standard deviation, a wider interval says no more
_TINY = 1e-12


@dataclass(frozen=True)
class ErrorLaw:
    """Normal errors of the underlying log rates."""

    variance: Floats
    """``[age, step]``."""
    curves: Floats
    """Past errors ``[age, curve]``, each age of unit length. Their random sums move ages together as they did."""

    def draw(self, paths: int, rng: np.random.Generator, explained: Floats) -> Floats:
        """Errors ``[path, age, step]`` with the variance not yet ``explained``, as random walks in opposite pairs."""
        horizon = self.variance.shape[1]
        walks = rng.standard_normal(((paths + 1) // 2, self.curves.shape[1], horizon)).cumsum(axis=2)
        errors = self.curves @ walks * np.sqrt(np.maximum(self.variance - explained, 0) / np.arange(1, horizon + 1))
        return np.concatenate([errors, -errors])[:paths]


def error_law(backtests: Sequence[Backtest], horizon: int, coverage: float) -> ErrorLaw | None:
    """The law whose central intervals, with sampling noise, hold that share of each step's errors; None without any."""
    if not backtests:
        return None
    errors, noise = np.concatenate([backtest.errors() for backtest in backtests], axis=-1)[:, 0]
    if np.isnan(errors).all():
        return None
    steps = np.concatenate([backtest.steps for backtest in backtests])
    by_age = _variance_by_age(errors, noise, central_ages(backtests[0].observed))
    # A cell's score is the least factor on its age's variance with which the interval would have held it.
    reach = NormalDist().inv_cdf((1 + coverage) / 2)
    scores = np.maximum((errors / reach) ** 2 - noise, 0) / by_age[:, None]
    tested = np.outer(by_age, _factor_by_step(scores, steps, coverage))
    variance = _carried_on(tested, horizon, backtests[0].observed.period)
    return ErrorLaw(np.minimum(variance, _LARGEST_VARIANCE), _unit_curves(errors))


def _variance_by_age(errors: Floats, noise: Floats, ages: Floats) -> Floats:
    """The mean squared error beyond sampling noise, smoothed over age. Noisy cells count for less."""
    known = ~np.isnan(errors)
    excess = np.where(known, errors**2 - noise, 0)
    weights = np.where(known, 1 / (noise + np.median(errors[known] ** 2) + _TINY), 0)
    nearby = np.exp(-np.abs(ages[:, None] - ages) / _AGE_REACH)
    smoothed = np.maximum(nearby @ (weights * excess).sum(axis=1) / (nearby @ weights.sum(axis=1)), 0)
    return np.asarray(smoothed + _SHARED_SIZE * np.median(smoothed) + _TINY)


def _conformal_quantile(scores: Floats, coverage: float) -> float:
    """The score that a further one would not exceed with that probability, or the highest if they are too few."""
    known = np.sort(scores[~np.isnan(scores)])
    return float(known[min(math.ceil((len(known) + 1) * coverage), len(known)) - 1]) if known.size else np.nan


def _factor_by_step(scores: Floats, steps: NDArray[np.int64], coverage: float) -> Floats:
    """A factor for each step up to the last one tested, from the scores ``[age, curve]``. It never falls."""
    # A year's ages share their luck, so each curve counts once.
    by_curve = np.array([_conformal_quantile(curve, coverage) for curve in scores.T])
    tested = np.unique(steps[~np.isnan(by_curve)])
    found = [_conformal_quantile(by_curve[steps == step], coverage) for step in tested]
    return np.asarray(np.interp(np.arange(tested[-1] + 1), tested, np.maximum.accumulate(found)))


def _carried_on(variance: Floats, horizon: int, period: int) -> Floats:
    """The variance ``[age, step]`` of the steps tested, and of the later ones up to the horizon."""
    tested, last = variance.shape[1], variance[:, -1:]
    later = np.arange(tested + 1, horizon + 1)
    # A small population's large errors are mostly noise in its level, which does not grow as a wrong trend does.
    most = last + (_WORST_TREND * period) ** 2 * (later**2 - tested**2)
    return np.hstack([variance, np.minimum(last * (later / tested) ** _GROWTH, most)])


def _unit_curves(errors: Floats) -> Floats:
    # A last, flat curve moves the ages that have no past errors.
    curves = np.column_stack([np.nan_to_num(errors), np.full(len(errors), _TINY)])
    return np.asarray(curves / np.linalg.norm(curves, axis=1, keepdims=True))
