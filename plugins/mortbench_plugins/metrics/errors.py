"""The errors that metrics average. Which cells count depends on the observations alone, never on the entry."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import mortbench as mb
from mortbench_plugins._arrays import Floats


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
