"""Metrics of the whole predictive distribution, from its quantiles ``[..., level, age, year]``."""

from typing import Literal

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.metrics.errors import Losses, MeanLoss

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
