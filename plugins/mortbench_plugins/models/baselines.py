"""The `naive` and `per-age` models, which have no structure across ages. Any other model should beat them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats


class Naive:
    """The last observed rates, unchanged."""

    def forecast(self, train: mb.Surface, horizon: int) -> Floats:
        return np.repeat(np.exp(train.log_rates[:, -1:]), horizon, axis=1)


@dataclass(frozen=True)
class PerAgeFit:
    """A fit whose indexes are the log rates themselves, one for each age."""

    indexes: Mapping[str, mb.Index]
    summary: mb.FitSummary
    batched = True

    def rates(self, projected: Mapping[str, Floats]) -> Floats:
        log_rates: Floats = np.concatenate([np.atleast_2d(projected[name]) for name in self.indexes], axis=-2)
        return np.exp(log_rates)


class PerAge:
    """Each age's log rate is an index of its own."""

    def fit(self, train: mb.Surface) -> PerAgeFit:
        rows = zip(train.age_labels, train.log_rates, strict=True)
        cells = int(np.isfinite(train.rates).sum())
        indexes = {f"age {age}": mb.Index(row, train.years) for age, row in rows}
        return PerAgeFit(indexes, mb.FitSummary(npar=cells, nobs=cells))


@mb.hookimpl
def mortbench_models() -> dict[str, type]:
    return {"naive": Naive, "per-age": PerAge}
