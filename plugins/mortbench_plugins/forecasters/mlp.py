"""Small neural networks on an index's lags."""

from functools import lru_cache, partial

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.forecasters.regressor import Form, LagForecaster, Predict, Train, require_count
from mortbench_plugins.forecasters.series import Facts, Process

_HIDDEN_SIZES = (2, 4, 8)
_TAIL = 0.25  # of the examples, on which the sizes are compared
_WORTH_MORE_UNITS = 0.99  # shrunken networks often tie, and rounding must not be what chooses between them
_WEIGHT_DECAY = {"differences": 3.0, "levels": 0.01}  # differences are mostly noise, levels mostly signal


class Mlp(LagForecaster):
    """Small neural networks on the last three differences, averaged.

    ``hidden`` is chosen on the end of the training series unless it is given. The networks start from ``seed`` and not
    from the run's seed, so one series always has one central path.
    """

    def __init__(
        self, lags: int = 3, form: Form = "differences", hidden: int | None = None, networks: int = 3, seed: int = 0
    ) -> None:
        super().__init__(lags, form)
        if hidden is not None:
            require_count("hidden", hidden)
        require_count("networks", networks)
        require_count("seed", seed, least=0)
        self.hidden, self.networks, self.seed = hidden, networks, seed

    def _fit(self, values: Floats, rng: np.random.Generator | None) -> Process:
        return _fitted(values.tobytes(), self.lags, self.form, self.hidden, self.networks, self.seed)

    def _trainer(self, windows: Floats, rng: np.random.Generator | None) -> tuple[Train, Facts]:
        hidden = self.hidden or self._best_size(windows)
        return partial(self._train, hidden, self.networks), {"hidden": hidden}

    def _best_size(self, windows: Floats) -> int:
        head, tail = np.split(windows, [len(windows) - round(_TAIL * len(windows))])
        best, least = _HIDDEN_SIZES[0], np.inf
        for hidden in _HIDDEN_SIZES:
            predict = self._train(hidden, 1, head[:, :-1], head[:, -1])
            error = float(np.mean((predict(tail[:, :-1]) - tail[:, -1]) ** 2))
            if error < _WORTH_MORE_UNITS * least:
                best, least = hidden, error
        return best

    def _train(self, hidden: int, networks: int, lags: Floats, targets: Floats) -> Predict:
        from mortbench_plugins.forecasters.network import fastest_kind, train  # scikit-learn takes a second to load

        seeds = np.random.SeedSequence(self.seed).generate_state(networks).tolist()
        fits = [train(fastest_kind(), lags, targets, hidden, _WEIGHT_DECAY[self.form], seed) for seed in seeds]
        return lambda rows: np.mean([predict(rows) for predict in fits], axis=0)


@lru_cache(maxsize=256)  # so that forecasts, paths and diagnostics share one training
def _fitted(content: bytes, lags: int, form: Form, hidden: int | None, networks: int, seed: int) -> Process:
    return LagForecaster._fit(Mlp(lags, form, hidden, networks, seed), np.frombuffer(content), None)
