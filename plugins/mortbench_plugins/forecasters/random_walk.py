"""The `rwd` forecaster: a multivariate random walk with drift, which also takes unevenly spaced years."""

import numpy as np

from mortbench_plugins._common import Floats
from mortbench_plugins.forecasters.series import (
    Diagnostics,
    check_series,
    correlated_shocks,
    is_flat,
    require_periods,
    residual_tests,
)


class _WalkFit:
    """The fit to a series ``[index, time]``, seen at ``times``, which count periods and are consecutive by default.

    ``residuals`` are scaled to one period, however long their gaps. ``span`` counts the periods from first to last.
    """

    def __init__(self, series: Floats, times: Floats | None) -> None:
        self.series = series = check_series(series)
        require_periods(series.shape[1], 2, "a random walk with drift")
        self.gaps = gaps = np.ones(series.shape[1] - 1) if times is None else np.diff(times)
        if gaps.shape != (series.shape[1] - 1,) or not (gaps > 0).all():
            raise ValueError("times must rise, with one for each column of series")
        self.span = float(gaps.sum())
        self.drift = (series[:, -1] - series[:, 0]) / self.span
        self.residuals = (np.diff(series) - self.drift[:, None] * gaps) / np.sqrt(gaps)

    def central(self, horizon: int) -> Floats:
        return self.series[:, -1:] + self.drift[:, None] * np.arange(1, horizon + 1)

    @property
    def sigma(self) -> Floats:
        """The standard deviation of each index's change in one period."""
        count = self.residuals.shape[1]
        require_periods(count + 1, 3, "the variance of a random walk")
        return np.asarray(np.sqrt(np.vecdot(self.residuals, self.residuals) / (count - 1)))


class RandomWalk:
    """Multivariate random walk with drift.

    ``drift_uncertainty`` widens the simulated paths by the error of the estimated drift.
    """

    has_drift = True

    def __init__(self, drift_uncertainty: bool = False) -> None:
        self.drift_uncertainty = drift_uncertainty

    def forecast(self, series: Floats, horizon: int, times: Floats | None = None) -> Floats:
        """Return the central future ``[index, step]`` of the series ``[index, time]``."""
        return _WalkFit(series, times).central(horizon)

    def simulate(
        self, series: Floats, horizon: int, paths: int, rng: np.random.Generator, times: Floats | None = None
    ) -> Floats:
        """Return simulated futures ``[path, index, step]``."""
        walk = _WalkFit(series, times)
        # The first shock of each path is the error of its drift, and the others are its steps.
        shocks = walk.sigma[:, None, None] * correlated_shocks(list(walk.residuals), paths, horizon + 1, rng)
        drift_errors = shocks[..., :1] / np.sqrt(walk.span) if self.drift_uncertainty else 0.0
        departures: Floats = np.cumsum(shocks[..., 1:] + drift_errors, axis=-1).swapaxes(0, 1)
        return walk.central(horizon) + departures

    def fitted(self, series: Floats, times: Floats | None = None) -> Floats:
        """Predict each period ``[index, time]`` from the one before it, with NaN for the first."""
        walk = _WalkFit(series, times)
        return np.pad(walk.series[:, :-1] + np.outer(walk.drift, walk.gaps), ((0, 0), (1, 0)), constant_values=np.nan)

    def describe(self, series: Floats, times: Floats | None = None) -> list[Diagnostics]:
        """Return each index's drift and variance, and the tests of its residuals."""
        walk = _WalkFit(series, times)
        variances = (walk.sigma**2).tolist() if walk.residuals.shape[1] > 1 else [None] * len(series)
        return [
            {
                "drift": float(drift),
                "drift_se": None if variance is None else (variance / walk.span) ** 0.5,
                "sigma2": variance,
                **residual_tests(np.zeros(1) if is_flat(residuals, values) else residuals),
            }
            for values, drift, variance, residuals in zip(series, walk.drift, variances, walk.residuals, strict=True)
        ]
