"""Chronos, a pretrained model of time series, with no training here. It needs `pip install chronos-forecasting`.

    mortbench run --plugin examples/pretrained.py -m chronos -m chronos:weights=amazon/chronos-2 --metric crps

The weights come from Hugging Face on first use.
"""

from functools import cache

import numpy as np
import torch
from chronos import BaseChronosPipeline

import mortbench as mb

DECILES = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]  # Chronos-Bolt knows no others. mortbench extends the tails.
DECILES_APART = 2.563  # The first and last deciles of a normal are this many standard deviations apart.

load = cache(BaseChronosPipeline.from_pretrained)


class Chronos:
    """Chronos on each age's log rates. It gives only quantiles, so its median is the central forecast."""

    seen_through = "unknown"  # We cannot tell which mortality data it was trained on.

    def __init__(self, weights: str = "amazon/chronos-bolt-tiny"):
        self.weights = weights

    def quantiles(self, train: mb.Surface, horizon: int, levels: np.ndarray) -> dict[float, np.ndarray]:
        columns = (train.years - train.years[0]) // train.period
        series = np.full((len(train.ages), columns[-1] + 1), np.nan, dtype=np.float32)  # A missing year stays NaN.
        series[:, columns] = train.log_rates
        found, _ = load(self.weights).predict_quantiles(list(torch.from_numpy(series)), horizon, DECILES)
        logs = np.array([each.reshape(horizon, -1).numpy() for each in found], dtype=float).transpose(2, 0, 1)

        # Chronos forecasts the observed rate. mortbench wants the underlying one, and adds Poisson noise itself.
        if train.exposures is not None:
            median, variance = logs[4], ((logs[-1] - logs[0]) / DECILES_APART) ** 2
            deaths = np.exp(median) * np.nan_to_num(train.exposures[:, -1:])
            logs = median + (logs - median) * np.sqrt(1 - 1 / np.maximum(deaths * variance, 1))
        return dict(zip(DECILES, np.exp(logs), strict=True))


@mb.hookimpl
def mortbench_models():
    return {"chronos": Chronos}
