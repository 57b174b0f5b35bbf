"""Forecasting an index by regression on its own lags: the `mlp` forecaster, and `Regressor` for any other estimator."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, Literal

import numpy as np

from mortbench_plugins._common import Floats
from mortbench_plugins.forecasters.arima import ArimaFit
from mortbench_plugins.forecasters.series import (
    Diagnostics,
    IndexFit,
    UnivariateForecaster,
    hide_warnings,
    is_flat,
    require_periods,
    residual_tests,
)

Form = Literal["differences", "levels"]
Predict = Callable[[Floats], Floats]
Train = Callable[[Floats, Floats], Predict]
"""A function that learns from lags ``[example, lag]``, oldest first, and the value that followed each example."""

_FEWEST_EXAMPLES = 4
_FOLDS = 3

_HIDDEN_SIZES = (2, 4, 8)
_VALIDATION_SHARE = 0.25  # The hidden sizes are compared on this last share of the examples.
# A larger network must cut the error to this share. Networks often tie, and rounding must not choose between them.
_WORTH_MORE_UNITS = 0.99
_WEIGHT_DECAY = {"differences": 3.0, "levels": 0.01}  # Differences are mostly noise, and levels mostly signal.
# L-BFGS amplifies rounding at every step. By 50 steps, the last digit of the input can change a forecast.
_LBFGS_STEPS = 20


def _require_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} is {value!r}; give a whole number, {least} or more")


@dataclass(frozen=True)
class _LagFit:
    """An `IndexFit` that predicts each value from those before it. It trains only when it is first asked.

    Attributes:
        windows: The scaled examples. Each row holds the lags, and then the value that followed them.
        offset: What was subtracted from the values to scale them.
        scale: What they were then divided by.
        last_level: The series' last value if the examples are differences, and otherwise None.
        train: Trains the regressor on some of the examples.
        settings: The options and choices that the diagnostics report.
    """

    windows: Floats
    offset: float
    scale: float
    last_level: float | None
    train: Train
    settings: Diagnostics

    @cached_property
    def _predict(self) -> Predict:
        return self.train(self.windows[:, :-1], self.windows[:, -1])

    @cached_property
    def residuals(self) -> Floats:
        """The errors on blocks left out in turn. A flexible regressor's training errors would be far too small."""
        errors = []
        with hide_warnings():
            for block in np.array_split(np.arange(len(self.windows)), _FOLDS):
                kept, held = np.delete(self.windows, block, axis=0), self.windows[block]
                errors.append(held[:, -1] - self.train(kept[:, :-1], kept[:, -1])(held[:, :-1]))
        return self.scale * np.concatenate(errors)

    def prediction_errors(self) -> Floats:
        with hide_warnings():
            return self.scale * (self.windows[:, -1] - self._predict(self.windows[:, :-1]))

    @property
    def _sigma2(self) -> float:
        return float(np.mean(self.residuals**2))

    def _continue_series(self, errors: Floats) -> Floats:
        """Return the futures ``[path, step]`` that follow from these errors, by feeding each prediction back in."""
        lags = self.windows.shape[1] - 1
        scaled = np.hstack([np.tile(self.windows[-1, 1:], (len(errors), 1)), errors / self.scale])
        with hide_warnings():
            for step in range(errors.shape[1]):
                scaled[:, lags + step] += self._predict(scaled[:, step : lags + step])
        future = self.offset + self.scale * scaled[:, lags:]
        return future if self.last_level is None else self.last_level + future.cumsum(axis=1)

    def central(self, horizon: int) -> Floats:
        return np.asarray(self._continue_series(np.zeros((1, horizon)))[0])

    def paths(self, shocks: Floats, rng: np.random.Generator) -> Floats:
        return self._continue_series(self._sigma2**0.5 * shocks)

    def diagnostics(self) -> Diagnostics:
        return {**self.settings, "sigma2": self._sigma2, **residual_tests(self.residuals)}


class LagForecaster(UnivariateForecaster):
    """A forecaster that scales a series and learns each value from the ``lags`` values before it."""

    def __init__(self, lags: int, form: Form) -> None:
        _require_count("lags", lags)
        if form not in ("differences", "levels"):
            raise ValueError(f"form is {form!r}; choose differences or levels")
        self.lags, self.form = lags, form

    @property
    def has_drift(self) -> bool:
        return self.form == "differences"

    @property
    def min_periods(self) -> int:
        return int(self.form == "differences") + self.lags + _FEWEST_EXAMPLES

    @abstractmethod
    def _trainer(self, windows: Floats, rng: np.random.Generator | None) -> tuple[Train, Diagnostics]:
        """Return a function that trains on these examples or some of them, and the settings that it will use."""

    def _fit(self, values: Floats, rng: np.random.Generator | None) -> IndexFit:
        d = int(self.form == "differences")
        target = np.diff(values, d)
        if len(target) > 1 and is_flat(target, values):  # A constant cannot be scaled, and has nothing to teach.
            return ArimaFit.without_noise(values, d, constant=True)
        require_periods(len(values), self.min_periods, f"learning from {self.lags} lags of {self.form}")
        offset, scale = (target.mean(), target.std()) if d else (target.min(), np.ptp(target))
        windows = np.lib.stride_tricks.sliding_window_view((target - offset) / scale, self.lags + 1)
        with hide_warnings():
            train, settings = self._trainer(windows, rng)
        return _LagFit(windows, offset, scale, values[-1] if d else None, train, {"lags": self.lags, **settings})


class Regressor(LagForecaster):
    """Any scikit-learn regressor as a forecaster: ``Regressor(RandomForestRegressor())``.

    A copy of ``estimator`` is trained for each index, on standardised differences or min-max scaled levels. Each
    ``random_state`` in it that is None is seeded from the run.
    """

    def __init__(self, estimator: Any, lags: int = 3, form: Form = "differences") -> None:
        super().__init__(lags, form)
        if isinstance(estimator, type):
            raise ValueError(f"give an instance of the regressor: Regressor({estimator.__name__}())")
        if not (hasattr(estimator, "fit") and hasattr(estimator, "predict")):
            raise ValueError(f"{estimator!r} is no regressor; give an object with the methods fit and predict")
        self.estimator = estimator

    def _trainer(self, windows: Floats, rng: np.random.Generator | None) -> tuple[Train, Diagnostics]:
        seed = 0 if rng is None else int(rng.integers(2**31))
        return partial(self._train, seed), {"regressor": type(self.estimator).__name__}

    def _train(self, seed: int, lags: Floats, targets: Floats) -> Predict:
        """Train a copy of the estimator. It gets copies of the arrays too, because it may write into them."""
        from sklearn.base import clone

        model = clone(self.estimator, safe=False)
        for name, value in getattr(model, "get_params", dict)().items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                model.set_params(**{name: seed})
        model.fit(lags.copy(), targets.copy())
        return lambda rows: np.ravel(model.predict(rows.copy()))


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
            _require_count("hidden", hidden)
        _require_count("networks", networks)
        _require_count("seed", seed, least=0)
        self.hidden, self.networks, self.seed = hidden, networks, seed

    def _fit(self, values: Floats, rng: np.random.Generator | None) -> IndexFit:
        return _fit_mlp(values.tobytes(), self.lags, self.form, self.hidden, self.networks, self.seed)

    def _trainer(self, windows: Floats, rng: np.random.Generator | None) -> tuple[Train, Diagnostics]:
        hidden = self.hidden or self._choose_hidden_size(windows)
        return partial(self._train, hidden, self.networks), {"hidden": hidden}

    def _choose_hidden_size(self, windows: Floats) -> int:
        """Return the size whose network, trained on the earlier examples, best predicts the last ones."""
        head, tail = np.split(windows, [len(windows) - round(_VALIDATION_SHARE * len(windows))])
        best, least = _HIDDEN_SIZES[0], np.inf
        for hidden in _HIDDEN_SIZES:
            predict = self._train(hidden, 1, head[:, :-1], head[:, -1])
            error = float(np.mean((predict(tail[:, :-1]) - tail[:, -1]) ** 2))
            if error < _WORTH_MORE_UNITS * least:
                best, least = hidden, error
        return best

    def _train(self, hidden: int, networks: int, lags: Floats, targets: Floats) -> Predict:
        """Train this many networks from different first weights, and return the mean of their predictions."""
        from sklearn import config_context  # scikit-learn takes over a second to load.
        from sklearn.neural_network import MLPRegressor

        network = partial(
            MLPRegressor,
            hidden_layer_sizes=(hidden,),
            activation="tanh",
            solver="lbfgs",
            alpha=_WEIGHT_DECAY[self.form],
            max_iter=_LBFGS_STEPS,
        )
        seeds = np.random.SeedSequence(self.seed).generate_state(networks).tolist()
        # The series and the options have been checked already, so scikit-learn need not do it for every network.
        with config_context(assume_finite=True, skip_parameter_validation=True):
            fits = [network(random_state=seed).fit(lags, targets) for seed in seeds]
        return lambda rows: np.mean([fit.predict(rows) for fit in fits], axis=0)


@lru_cache(maxsize=256)
def _fit_mlp(series_bytes: bytes, lags: int, form: Form, hidden: int | None, networks: int, seed: int) -> IndexFit:
    """Fit one index. The result is cached, so that forecasts, paths and diagnostics share one training."""
    return LagForecaster._fit(Mlp(lags, form, hidden, networks, seed), np.frombuffer(series_bytes), None)
