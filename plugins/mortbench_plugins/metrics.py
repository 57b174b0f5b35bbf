"""The built-in metrics, of central forecasts ``[..., age, year]`` and of quantiles ``[..., level, age, year]``.

An error is forecast less observed. Which cells count depends on the observations alone, never on the entry.
"""

from functools import partial
from typing import Literal, NamedTuple

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, Mask, poisson_deviance

Scale = Literal["rate", "log"]
_INTERVAL_LEVELS = (10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 98, 99)


class Losses(NamedTuple):
    """Losses ``[..., age, year]``, and a mask ``[age, year]`` of those that count."""

    values: Floats
    counted: Mask

    def absolute(self) -> "Losses":
        return Losses(np.abs(self.values), self.counted)

    def squared(self) -> "Losses":
        return Losses(self.values**2, self.counted)


class MeanLoss:
    """A metric that is a mean of losses. A subclass gives them in ``losses_by_year``.

    A year's losses must not depend on other years, because the harness lays many holdouts side by side, calls that
    method once, and takes the means that it needs.
    """

    best: str | float = "lowest"

    def from_mean_loss(self, mean: Floats) -> Floats:
        """Turn the mean of the losses into the score."""
        return mean


class RootMeanLoss(MeanLoss):
    """A metric that is the square root of a mean of losses."""

    def from_mean_loss(self, mean: Floats) -> Floats:
        return np.sqrt(mean)


def _yearly(values: Floats) -> Losses:
    """Make losses of values ``[..., year]`` that cover all ages together."""
    return Losses(values[..., None, :], np.ones((1, values.shape[-1]), dtype=bool))


def _errors(forecast: Floats, observed: mb.Surface) -> Losses:
    return Losses(forecast - observed.rates, np.isfinite(observed.rates))


def _ratios(forecast: Floats, observed: mb.Surface) -> Losses:
    """Return forecast over observed rates. Observed zeros do not count."""
    positive = observed.rates > 0
    return Losses(forecast / np.where(positive, observed.rates, np.nan), positive)


def _percentage_errors(forecast: Floats, observed: mb.Surface) -> Losses:
    ratios, counted = _ratios(forecast, observed)
    return Losses(100 * (ratios - 1), counted)


def _above_zero(forecast: Floats, observed: mb.Surface) -> Floats:
    """Replace a forecast of exactly zero, which has no logarithm, by the project's one rule for zeros."""
    return forecast if forecast.all() else np.where(forecast == 0, observed.zero_rates, forecast)


def _log_errors(forecast: Floats, observed: mb.Surface) -> Losses:
    ratios, counted = _ratios(_above_zero(forecast, observed), observed)
    return Losses(np.log(ratios), counted)


def _life_expectancy_errors(forecast: Floats, observed: mb.Surface, complete: bool) -> Floats:
    """Return forecast less observed life expectancy in each year."""
    if not complete and np.isinf(observed.widths[0]):
        raise mb.Skip("an open group alone has no years lived within it")
    if complete:
        forecast = np.where(np.isinf(observed.widths)[:, None], _above_zero(forecast, observed), forecast)
    return mb.life_expectancy(observed, forecast, complete=complete) - mb.life_expectancy(observed, complete=complete)


class Mape(MeanLoss):
    """Mean absolute percentage error.

    It is 100 times the mean of abs(forecast - observed) / observed. Observed zeros are left out.
    """

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return _percentage_errors(forecast, observed).absolute()


class Mpe(MeanLoss):
    """Mean percentage error.

    It is 100 times the mean of (forecast - observed) / observed. Observed zeros are left out.
    """

    best = "zero"

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return _percentage_errors(forecast, observed)


class Rmspe(RootMeanLoss):
    """Root mean squared percentage error."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return _percentage_errors(forecast, observed).squared()


class MeanError(MeanLoss):
    """Mean error of rates."""

    best = "zero"

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return _errors(forecast, observed)


class Mse(MeanLoss):
    """Mean squared error of rates."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return _errors(forecast, observed).squared()


class Rmse(Mse, RootMeanLoss):
    """Root mean squared error of rates.

    The oldest ages dominate it, since their rates are the highest.
    """


class MaeLog(MeanLoss):
    """Mean absolute error of log rates.

    It is the mean of abs(ln forecast - ln observed), so every age counts alike, and 0.05 is a typical miss of about
    5%. Observed zeros are left out.
    """

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return _log_errors(forecast, observed).absolute()


class MseLog(MeanLoss):
    """Mean squared error of log rates."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return _log_errors(forecast, observed).squared()


class RmseLog(MseLog, RootMeanLoss):
    """Root mean squared error of log rates.

    Every age counts alike, and large misses count most. Observed zeros are left out.
    """


class Deviance(MeanLoss):
    """Mean Poisson deviance of the holdout's deaths; blank without counts.

    With d observed deaths and e expected at the forecast rate, it is the mean of 2 (d ln(d / e) - d + e). The true
    rates score about 1.
    """

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        if observed.deaths is None or observed.exposures is None:
            raise mb.Skip("the deviance needs deaths and exposures")
        known = (observed.exposures > 0) & np.isfinite(observed.deaths)
        expected = np.where(known, _above_zero(forecast, observed) * observed.exposures, np.nan)
        return Losses(poisson_deviance(observed.deaths, expected), known)


class LifeExpectancyError(MeanLoss):
    """Mean absolute error, in years, of life expectancy at the first scored age.

    Without all causes and an open last age, it is of the years lived within the scored ages.
    """

    def losses_by_year(self, forecast: Floats, observed: mb.Surface, complete: bool) -> Losses:
        return _yearly(_life_expectancy_errors(forecast, observed, complete)).absolute()


class LifeExpectancyBias(MeanLoss):
    """Mean error, in years, of life expectancy at the first scored age."""

    best = "zero"

    def losses_by_year(self, forecast: Floats, observed: mb.Surface, complete: bool) -> Losses:
        return _yearly(_life_expectancy_errors(forecast, observed, complete))


class LifeExpectancyVariance:
    """Sample variance, over the holdout years, of the error in life expectancy."""

    batched = True

    def __call__(self, forecast: Floats, observed: mb.Surface, complete: bool) -> Floats:
        if len(observed.years) < 2:
            raise mb.Skip("one year has no variance")
        return np.asarray(_life_expectancy_errors(forecast, observed, complete).var(axis=-1, ddof=1))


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
        return _yearly(100 * (value(forecast) / value() - 1)).absolute()


class Stability(MeanLoss):
    """Mean absolute change, in percent, of a year's forecast rates since the origin before."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface, earlier_forecast: Floats) -> Losses:
        forecast_before = np.logical_or.reduce(np.isfinite(earlier_forecast).reshape(-1, *observed.rates.shape))
        now, before = (_above_zero(rates, observed) for rates in (forecast, earlier_forecast))
        return Losses(100 * np.abs(np.log(now / before)), forecast_before)


def _on_scale(quantiles: Floats, observed: mb.Surface, scale: Scale) -> tuple[Floats, Floats]:
    """Return the quantiles and the observed rates, both on this scale."""
    # Quantiles are stored in single precision; an outcome that ties with one must still tie.
    outcomes = observed.rates.astype(np.float32).astype(float)
    if scale == "log":  # Flooring both sides keeps the score proper, which dropping observed zeros would not.
        floor = observed.zero_rates
        quantiles, outcomes = np.log(np.maximum(quantiles, floor)), np.log(np.maximum(outcomes, floor))
    return quantiles, outcomes


class _Interval(MeanLoss):
    """A metric of the central interval that should hold ``level`` percent of the observed rates."""

    def __init__(self, level: float) -> None:
        if level not in _INTERVAL_LEVELS:
            raise ValueError(f"level is a percentage, one of {', '.join(map(str, _INTERVAL_LEVELS))}")
        self.tail = (100 - level) / 200

    def bounds(self, quantiles: Floats, levels: Floats, observed: mb.Surface, scale: Scale) -> tuple[Floats, ...]:
        """Return the interval's two ends ``[..., age, year]``, and the observed rates."""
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
    """Continuous ranked probability score.

    It is the absolute error extended to a whole distribution, and rewards quantiles that are both narrow and right.
    """

    def __init__(self, scale: Scale = "rate") -> None:
        self.scale = scale

    def losses_by_year(self, forecast: Floats, observed: mb.Surface, quantiles: Floats, levels: Floats) -> Losses:
        quantiles, outcomes = _on_scale(quantiles, observed, self.scale)
        misses = outcomes - quantiles
        pinball = misses * (levels[:, None, None] - (misses < 0))
        # The CRPS is twice the integral of the pinball loss. Each level stands for the probabilities nearest to it.
        weights = np.diff(np.concatenate([[0], (levels[1:] + levels[:-1]) / 2, [1]]))
        return Losses(2 * (pinball * weights[:, None, None]).sum(axis=-3), np.isfinite(outcomes))


@mb.hookimpl
def mortbench_metrics() -> dict[str, type]:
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
