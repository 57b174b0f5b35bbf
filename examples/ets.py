"""Exponential smoothing as a forecaster of any model's indexes. It needs `pip install statsforecast`.

mortbench run --plugin examples/ets.py -m lc -m plat -f ets -f rwd
"""

import numpy as np
from statsforecast.models import AutoETS

import mortbench as mb


class ETS:
    """Holt's linear trend by statsforecast, damped where the AICc prefers that."""

    min_periods = 10
    seen_through = None  # Nothing in it was learnt from mortality data, or chosen on them.

    def __init__(self, damped: bool | None = None):
        self.damped = damped

    def _fits(self, series: np.ndarray) -> list[AutoETS]:
        if series.shape[1] < self.min_periods:
            raise mb.Skip(f"it needs {self.min_periods} periods")
        return [AutoETS(model="AAN", damped=self.damped).fit(index) for index in series]

    def forecast(self, series: np.ndarray, horizon: int) -> np.ndarray:
        return np.array([fit.predict(horizon)["mean"] for fit in self._fits(series)])

    def simulate(self, series: np.ndarray, horizon: int, paths: int, rng: np.random.Generator) -> np.ndarray:
        """Paths `[path, index, step]`, which give the entry its intervals. The indexes move independently."""
        drawn = [fit.simulate(horizon, paths, seed=int(rng.integers(2**31))) for fit in self._fits(series)]
        return np.stack(drawn, axis=1)


@mb.hookimpl
def mortbench_forecasters():
    return {"ets": ETS}
