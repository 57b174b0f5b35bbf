"""The multivariate random walk with drift."""

from dataclasses import dataclass

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.forecasters.series import (
    Facts,
    checked,
    correlated_shocks,
    is_flat,
    require_points,
    residual_checks,
)


@dataclass(frozen=True)
class _Walk:
    """Estimates for all indexes. ``residuals`` are scaled to one period, however long the gap that they span."""

    last: Floats
    drift: Floats
    residuals: Floats
    span: float

    def central(self, horizon: int) -> Floats:
        return self.last[:, None] + self.drift[:, None] * np.arange(1, horizon + 1)

    @property
    def sigma(self) -> Floats:
        count = self.residuals.shape[1]
        require_points(count + 1, 3, "the variance of a random walk")
        return np.asarray(np.sqrt(np.vecdot(self.residuals, self.residuals) / (count - 1)))


def _estimate(series: Floats, times: Floats | None) -> _Walk:
    series = checked(series)
    require_points(series.shape[1], 2, "a random walk with drift")
    gaps = np.ones(series.shape[1] - 1) if times is None else np.diff(times)
    if gaps.shape != (series.shape[1] - 1,) or not (gaps > 0).all():
        raise ValueError("times must rise, with one for each column of series")
    span = float(gaps.sum())
    drift = (series[:, -1] - series[:, 0]) / span
    return _Walk(series[:, -1], drift, (np.diff(series) - drift[:, None] * gaps) / np.sqrt(gaps), span)


class RandomWalk:
    """Multivariate random walk with drift.

    ``drift_uncertainty`` widens the simulated paths by the error of the estimated drift.
    """

    has_drift = True

    def __init__(self, drift_uncertainty: bool = False) -> None:
        self.drift_uncertainty = drift_uncertainty

    def forecast(self, series: Floats, horizon: int, times: Floats | None = None) -> Floats:
        return _estimate(series, times).central(horizon)

    def simulate(
        self, series: Floats, horizon: int, paths: int, rng: np.random.Generator, times: Floats | None = None
    ) -> Floats:
        walk = _estimate(series, times)
        shocks = walk.sigma[:, None, None] * correlated_shocks(list(walk.residuals), paths, horizon + 1, rng)
        drift_errors = shocks[..., :1] / np.sqrt(walk.span) if self.drift_uncertainty else 0.0
        departures: Floats = np.cumsum(shocks[..., 1:] + drift_errors, axis=-1).swapaxes(0, 1)
        return walk.central(horizon) + departures

    def fitted(self, series: Floats, times: Floats | None = None) -> Floats:
        """Each period's prediction from the one before it, ``[index, time]``, with NaN for the first."""
        series = checked(series)
        gaps = 1.0 if times is None else np.diff(times)
        predictions = np.full(series.shape, np.nan)
        predictions[:, 1:] = series[:, :-1] + _estimate(series, times).drift[:, None] * gaps
        return predictions

    def describe(self, series: Floats, times: Floats | None = None) -> list[Facts]:
        walk = _estimate(series, times)
        variances = (walk.sigma**2).tolist() if walk.residuals.shape[1] > 1 else [None] * len(series)
        return [
            {
                "drift": float(drift),
                "drift_se": None if variance is None else (variance / walk.span) ** 0.5,
                "sigma2": variance,
                **residual_checks(np.zeros(1) if is_flat(residuals, values) else residuals),
            }
            for values, drift, variance, residuals in zip(series, walk.drift, variances, walk.residuals, strict=True)
        ]
