"""The errors that metrics average. Which cells count depends on the observations alone, never on the entry.

Metrics of the central forecast. An error is forecast less observed.

Metrics of the whole predictive distribution, from its quantiles ``[..., level, age, year]``.

The built-in metrics.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._common import poisson_deviance


class Losses(NamedTuple):
    """Values ``[..., age, year]``, and which ``[age, year]`` count. A loss of all ages together has one row."""

    values: Floats
    counted: NDArray[np.bool_]

    def sizes(self) -> "Losses":
        return Losses(np.abs(self.values), self.counted)

    def squares(self) -> "Losses":
        return Losses(self.values**2, self.counted)


class MeanLoss:
    """A metric with a method ``losses_by_year``, whose losses do not depend on other years.

    The harness lays many holdouts side by side, calls that once, and takes the means that it needs.
    """

    best: str | float = "lowest"

    def from_mean_loss(self, mean: Floats) -> Floats:
        return mean


class RootMeanLoss(MeanLoss):
    def from_mean_loss(self, mean: Floats) -> Floats:
        return np.sqrt(mean)


def of_each_year(values: Floats) -> Losses:
    """From one value a year, ``[..., year]``."""
    return Losses(values[..., None, :], np.ones((1, values.shape[-1]), dtype=bool))


def plain(forecast: Floats, observed: mb.Surface) -> Losses:
    return Losses(forecast - observed.rates, np.isfinite(observed.rates))


def _ratios(forecast: Floats, observed: mb.Surface) -> Losses:
    positive = observed.rates > 0
    return Losses(forecast / np.where(positive, observed.rates, np.nan), positive)


def percentage(forecast: Floats, observed: mb.Surface) -> Losses:
    ratios, counted = _ratios(forecast, observed)
    return Losses(100 * (ratios - 1), counted)


def above_zero(forecast: Floats, observed: mb.Surface) -> Floats:
    """A forecast of exactly zero has no logarithm, so the one rule for zeros applies to it."""
    return forecast if forecast.all() else np.where(forecast == 0, observed.zero_rates, forecast)


def logarithmic(forecast: Floats, observed: mb.Surface) -> Losses:
    ratios, counted = _ratios(above_zero(forecast, observed), observed)
    return Losses(np.log(ratios), counted)


def life_expectancy(forecast: Floats, observed: mb.Surface, complete: bool) -> Floats:
    """Forecast less observed life expectancy in each year."""
    if not complete and np.isinf(observed.widths[0]):
        raise mb.Skip("an open group alone has no years lived within it")
    if complete:
        forecast = np.where(np.isinf(observed.widths)[:, None], above_zero(forecast, observed), forecast)
    return mb.life_expectancy(observed, forecast, complete=complete) - mb.life_expectancy(observed, complete=complete)


class Mape(MeanLoss):
    """Mean absolute percentage error."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return percentage(forecast, observed).sizes()


class Mpe(MeanLoss):
    """Mean percentage error."""

    best = "zero"

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return percentage(forecast, observed)


class Rmspe(RootMeanLoss):
    """Root mean squared percentage error."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return percentage(forecast, observed).squares()


class MeanError(MeanLoss):
    """Mean error of rates."""

    best = "zero"

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return plain(forecast, observed)


class Mse(MeanLoss):
    """Mean squared error of rates."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return plain(forecast, observed).squares()


class Rmse(Mse, RootMeanLoss):
    """Root mean squared error of rates."""


class MaeLog(MeanLoss):
    """Mean absolute error of log rates."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return logarithmic(forecast, observed).sizes()


class MseLog(MeanLoss):
    """Mean squared error of log rates."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return logarithmic(forecast, observed).squares()


class RmseLog(MseLog, RootMeanLoss):
    """Root mean squared error of log rates."""


class Deviance(MeanLoss):
    """Mean Poisson deviance of the holdout's deaths; blank without counts."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        if observed.deaths is None or observed.exposures is None:
            raise mb.Skip("the deviance needs deaths and exposures")
        known = (observed.exposures > 0) & np.isfinite(observed.deaths)
        expected = np.where(known, above_zero(forecast, observed) * observed.exposures, np.nan)
        return Losses(poisson_deviance(observed.deaths, expected), known)


class LifeExpectancyError(MeanLoss):
    """Mean absolute error, in years, of life expectancy at the first scored age."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface, complete: bool) -> Losses:
        return of_each_year(life_expectancy(forecast, observed, complete)).sizes()


class LifeExpectancyBias(MeanLoss):
    """Mean error, in years, of life expectancy at the first scored age."""

    best = "zero"

    def losses_by_year(self, forecast: Floats, observed: mb.Surface, complete: bool) -> Losses:
        return of_each_year(life_expectancy(forecast, observed, complete))


class LifeExpectancyVariance:
    """Sample variance, over the holdout years, of the error in life expectancy."""

    batched = True

    def __call__(self, forecast: Floats, observed: mb.Surface, complete: bool) -> Floats:
        if len(observed.years) < 2:
            raise mb.Skip("one year has no variance")
        return np.asarray(life_expectancy(forecast, observed, complete).var(axis=-1, ddof=1))


class AnnuityError(MeanLoss):
    """Mean absolute percentage error in the value of a life annuity, on each holdout year's period table."""

    def __init__(self, age: int = 65, interest: float = 0.03) -> None:
        if not -0.5 < interest < 1:
            raise ValueError("interest is a fraction, as in 0.03")
        self.age, self.interest = age, interest

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        ages_paid = observed.ages[observed.ages >= self.age]
        if not ages_paid.size:
            raise mb.Skip(f"no scored age is {self.age} or more")
        ends_open = bool(np.isinf(observed.widths[-1]))
        value = partial(mb.annuity, observed, age=int(ages_paid[0]), interest=self.interest, complete=ends_open)
        return of_each_year(100 * (value(forecast) / value() - 1)).sizes()


class Stability(MeanLoss):
    """Mean absolute change, in percent, of a year's forecast rates since the origin before."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface, earlier_forecast: Floats) -> Losses:
        forecast_before = np.logical_or.reduce(np.isfinite(earlier_forecast).reshape(-1, *observed.rates.shape))
        now, before = (above_zero(rates, observed) for rates in (forecast, earlier_forecast))
        return Losses(100 * np.abs(np.log(now / before)), forecast_before)


Scale = Literal["rate", "log"]
_LEVELS = (10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 98, 99)


def _on_scale(quantiles: Floats, observed: mb.Surface, scale: Scale) -> tuple[Floats, Floats]:
    """Quantiles and outcomes."""
    # Quantiles are stored in single precision; an outcome that ties with one must still tie.
    outcomes = observed.rates.astype(np.float32).astype(float)
    if scale == "log":  # flooring both sides keeps the score proper, where dropping observed zeros would not
        floor = observed.zero_rates
        quantiles, outcomes = np.log(np.maximum(quantiles, floor)), np.log(np.maximum(outcomes, floor))
    return quantiles, outcomes


class _Interval(MeanLoss):
    def __init__(self, level: float) -> None:
        if level not in _LEVELS:
            raise ValueError(f"level is a percentage, one of {', '.join(map(str, _LEVELS))}")
        self.tail = (100 - level) / 200

    def bounds(self, quantiles: Floats, levels: Floats, observed: mb.Surface, scale: Scale) -> tuple[Floats, ...]:
        """The interval's ends ``[..., age, year]``, and the outcomes."""
        lower, upper = (np.flatnonzero(np.isclose(levels, level)) for level in (self.tail, 1 - self.tail))
        if not (lower.size and upper.size):
            raise mb.Skip("the forecast has no quantiles at that level")
        ends, outcomes = _on_scale(quantiles[..., [lower[0], upper[0]], :, :], observed, scale)
        return ends[..., 0, :, :], ends[..., 1, :, :], outcomes


class Coverage(_Interval):
    """Percentage of observed rates inside the central interval."""

    def __init__(self, level: float = 90) -> None:
        super().__init__(level)
        self.best = level

    def losses_by_year(self, forecast: Floats, observed: mb.Surface, quantiles: Floats, levels: Floats) -> Losses:
        lower, upper, outcomes = self.bounds(quantiles, levels, observed, "rate")
        return Losses(np.where((lower <= outcomes) & (outcomes <= upper), 100.0, 0.0), np.isfinite(outcomes))


class IntervalScore(_Interval):
    """Winkler's score of the central interval: its width, plus a penalty for each miss."""

    def __init__(self, level: float = 90, scale: Scale = "rate") -> None:
        super().__init__(level)
        self.scale = scale

    def losses_by_year(self, forecast: Floats, observed: mb.Surface, quantiles: Floats, levels: Floats) -> Losses:
        lower, upper, outcomes = self.bounds(quantiles, levels, observed, self.scale)
        miss = np.maximum(lower - outcomes, 0) + np.maximum(outcomes - upper, 0)
        return Losses(upper - lower + miss / self.tail, np.isfinite(outcomes))


class Crps(MeanLoss):
    """Continuous ranked probability score."""

    def __init__(self, scale: Scale = "rate") -> None:
        self.scale = scale

    def losses_by_year(self, forecast: Floats, observed: mb.Surface, quantiles: Floats, levels: Floats) -> Losses:
        quantiles, outcomes = _on_scale(quantiles, observed, self.scale)
        misses = outcomes - quantiles
        pinball = misses * (levels[:, None, None] - (misses < 0))
        # Twice the integral of the pinball loss over levels, each standing for the probabilities nearest to it.
        weights = np.diff(np.concatenate([[0], (levels[1:] + levels[:-1]) / 2, [1]]))
        return Losses(2 * (pinball * weights[:, None, None]).sum(axis=-3), np.isfinite(outcomes))


@mb.hookimpl
def mortbench_metrics() -> dict[str, Callable[..., object]]:
    return {
        "mape": Mape,
        "rmse": Rmse,
        "rmse_log": RmseLog,
        "rmspe": Rmspe,
        "mae_log": MaeLog,
        "mse_log": MseLog,
        "me": MeanError,
        "mpe": Mpe,
        "mse": Mse,
        "deviance": Deviance,
        "le_error": LifeExpectancyError,
        "le_bias": LifeExpectancyBias,
        "le_variance": LifeExpectancyVariance,
        "annuity_error": AnnuityError,
        "stability": Stability,
        "crps": Crps,
        "coverage": Coverage,
        "interval_score": IntervalScore,
    }
