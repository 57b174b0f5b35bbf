"""Forecasting an index by regression on its own lags, with any estimator that has ``fit`` and ``predict``."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.forecasters.arima import ArimaProcess
from mortbench_plugins.forecasters.series import (
    EachIndex,
    Facts,
    Process,
    is_flat,
    quiet,
    require_points,
    residual_checks,
)

Form = Literal["differences", "levels"]
Predict = Callable[[Floats], Floats]
Train = Callable[[Floats, Floats], Predict]
"""From lags ``[example, lag]``, oldest first, and the value that followed each."""

_FEWEST_EXAMPLES = 4
_FOLDS = 3


def require_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} is {value!r}; give a whole number, {least} or more")


@dataclass(frozen=True)
class _LagProcess:
    """``windows`` are the scaled examples: each row holds the lags, then the target."""

    windows: Floats
    offset: float
    scale: float
    last_level: float | None
    train: Train
    choices: Facts

    @cached_property
    def _predict(self) -> Predict:
        return self.train(self.windows[:, :-1], self.windows[:, -1])

    @cached_property
    def residuals(self) -> Floats:
        """Errors on blocks left out in turn: a flexible regressor's own training errors would be far too small."""
        errors = []
        with quiet():
            for block in np.array_split(np.arange(len(self.windows)), _FOLDS):
                kept, held = np.delete(self.windows, block, axis=0), self.windows[block]
                errors.append(held[:, -1] - self.train(kept[:, :-1], kept[:, -1])(held[:, :-1]))
        return self.scale * np.concatenate(errors)

    def prediction_errors(self) -> Floats:
        with quiet():
            return self.scale * (self.windows[:, -1] - self._predict(self.windows[:, :-1]))

    @property
    def _sigma2(self) -> float:
        return float(np.mean(self.residuals**2))

    def _continued(self, errors: Floats) -> Floats:
        lags = self.windows.shape[1] - 1
        scaled = np.hstack([np.tile(self.windows[-1, 1:], (len(errors), 1)), errors / self.scale])
        with quiet():
            for step in range(errors.shape[1]):
                scaled[:, lags + step] += self._predict(scaled[:, step : lags + step])
        future = self.offset + self.scale * scaled[:, lags:]
        return future if self.last_level is None else self.last_level + future.cumsum(axis=1)

    def central(self, horizon: int) -> Floats:
        return np.asarray(self._continued(np.zeros((1, horizon)))[0])

    def paths(self, shocks: Floats, rng: np.random.Generator) -> Floats:
        return self._continued(self._sigma2**0.5 * shocks)

    def facts(self) -> Facts:
        return {**self.choices, "sigma2": self._sigma2, **residual_checks(self.residuals)}


class LagForecaster(EachIndex):
    """Scales a series, learns the next value from the last ``lags``, and feeds its predictions back in."""

    def __init__(self, lags: int, form: Form) -> None:
        require_count("lags", lags)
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
    def _trainer(self, windows: Floats, rng: np.random.Generator | None) -> tuple[Train, Facts]:
        """How to train on these examples or some of them, and what was chosen on the way."""

    def _fit(self, values: Floats, rng: np.random.Generator | None) -> Process:
        d = int(self.form == "differences")
        target = np.diff(values, d)
        if len(target) > 1 and is_flat(target, values):  # it cannot be scaled, and there is nothing to learn
            return ArimaProcess.without_noise(values, d, constant=True)
        require_points(len(values), self.min_periods, f"learning from {self.lags} lags of {self.form}")
        offset, scale = (target.mean(), target.std()) if d else (target.min(), np.ptp(target))
        windows = np.lib.stride_tricks.sliding_window_view((target - offset) / scale, self.lags + 1)
        with quiet():
            train, choices = self._trainer(windows, rng)
        return _LagProcess(windows, offset, scale, values[-1] if d else None, train, {"lags": self.lags, **choices})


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

    def _trainer(self, windows: Floats, rng: np.random.Generator | None) -> tuple[Train, Facts]:
        seed = 0 if rng is None else int(rng.integers(2**31))
        return partial(self._train, seed), {"regressor": type(self.estimator).__name__}

    def _train(self, seed: int, lags: Floats, targets: Floats) -> Predict:
        from sklearn.base import clone

        model = clone(self.estimator, safe=False)
        for name, value in getattr(model, "get_params", dict)().items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                model.set_params(**{name: seed})
        model.fit(lags.copy(), targets.copy())
        return lambda rows: np.ravel(model.predict(rows.copy()))
