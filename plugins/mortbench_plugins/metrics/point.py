"""Metrics of the central forecast. An error is forecast less observed."""

from functools import partial

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.metrics import errors
from mortbench_plugins.metrics.errors import Losses, MeanLoss, RootMeanLoss


class Mape(MeanLoss):
    """Mean absolute percentage error."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return errors.percentage(forecast, observed).sizes()


class Mpe(MeanLoss):
    """Mean percentage error."""

    best = "zero"

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return errors.percentage(forecast, observed)


class Rmspe(RootMeanLoss):
    """Root mean squared percentage error."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return errors.percentage(forecast, observed).squares()


class MeanError(MeanLoss):
    """Mean error of rates."""

    best = "zero"

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return errors.plain(forecast, observed)


class Mse(MeanLoss):
    """Mean squared error of rates."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return errors.plain(forecast, observed).squares()


class Rmse(Mse, RootMeanLoss):
    """Root mean squared error of rates."""


class MaeLog(MeanLoss):
    """Mean absolute error of log rates."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return errors.logarithmic(forecast, observed).sizes()


class MseLog(MeanLoss):
    """Mean squared error of log rates."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        return errors.logarithmic(forecast, observed).squares()


class RmseLog(MseLog, RootMeanLoss):
    """Root mean squared error of log rates."""


class Deviance(MeanLoss):
    """Mean Poisson deviance of the holdout's deaths; blank without counts."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface) -> Losses:
        if observed.deaths is None or observed.exposures is None:
            raise mb.Skip("the deviance needs deaths and exposures")
        known = (observed.exposures > 0) & np.isfinite(observed.deaths)
        deaths = observed.deaths
        expected = np.where(known, errors.above_zero(forecast, observed) * observed.exposures, np.nan)
        return Losses(2 * (deaths * np.log(np.where(deaths > 0, deaths, 1) / expected) - deaths + expected), known)


class LifeExpectancyError(MeanLoss):
    """Mean absolute error, in years, of life expectancy at the first scored age."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface, complete: bool) -> Losses:
        return errors.of_each_year(errors.life_expectancy(forecast, observed, complete)).sizes()


class LifeExpectancyBias(MeanLoss):
    """Mean error, in years, of life expectancy at the first scored age."""

    best = "zero"

    def losses_by_year(self, forecast: Floats, observed: mb.Surface, complete: bool) -> Losses:
        return errors.of_each_year(errors.life_expectancy(forecast, observed, complete))


class LifeExpectancyVariance:
    """Sample variance, over the holdout years, of the error in life expectancy."""

    batched = True

    def __call__(self, forecast: Floats, observed: mb.Surface, complete: bool) -> Floats:
        if len(observed.years) < 2:
            raise mb.Skip("one year has no variance")
        return np.asarray(errors.life_expectancy(forecast, observed, complete).var(axis=-1, ddof=1))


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
        return errors.of_each_year(100 * (value(forecast) / value() - 1)).sizes()


class Stability(MeanLoss):
    """Mean absolute change, in percent, of a year's forecast rates since the origin before."""

    def losses_by_year(self, forecast: Floats, observed: mb.Surface, earlier_forecast: Floats) -> Losses:
        forecast_before = np.logical_or.reduce(np.isfinite(earlier_forecast).reshape(-1, *observed.rates.shape))
        now, before = (errors.above_zero(rates, observed) for rates in (forecast, earlier_forecast))
        return Losses(100 * np.abs(np.log(now / before)), forecast_before)
