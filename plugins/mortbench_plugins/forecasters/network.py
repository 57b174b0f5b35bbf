"""scikit-learn's network regressor, spared the work that only larger or less regular problems need.

On a few dozen examples, ``MLPRegressor`` spends most of its time on checks and on dispatch between array types.
`SmallNetwork` leaves the first weights and the solver to it, and overrides two private methods with the same arithmetic
in the same order: L-BFGS amplifies rounding, so a last digit matters.
"""

import threading
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.neural_network import MLPRegressor

from mortbench_plugins._arrays import Floats
from mortbench_plugins.forecasters.regressor import Predict
from mortbench_plugins.forecasters.series import quiet

Kind = Any
"""``MLPRegressor`` or a subclass; scikit-learn has no type annotations."""

_ITERATIONS = 20  # L-BFGS amplifies rounding at every step: by 50 the last digit of the input can change a forecast
_total = np.add.reduce  # over the examples; on arrays this small, the wrappers of sum cost as much as the adding


class SmallNetwork(MLPRegressor):  # type: ignore[misc]
    """An ``MLPRegressor`` for one layer of tanh units, one output, the L-BFGS solver and finite, unweighted floats."""

    def _validate_input(self, lags: Floats, targets: Floats, *_: object, **__: object) -> tuple[Floats, Floats]:
        return lags, targets

    def _loss_grad_lbfgs(self, packed: Floats, lags: Floats, targets: Floats, *_: object) -> tuple[float, Floats]:
        """Half the penalised mean squared error, and its gradient. ``packed`` is each layer's weights, then biases."""
        (count, inputs), (units,) = lags.shape, self.hidden_layer_sizes
        weights, biases = packed[: -units - 1], packed[-units - 1 :]
        inner, outer = weights[:-units], weights[-units:]

        hidden = np.tanh(lags @ inner.reshape(inputs, units) + biases[:-1])
        errors = hidden.dot(outer) + biases[-1] - targets[:, 0]
        penalty = 0.5 * self.alpha * (inner.dot(inner) + outer.dot(outer))
        loss = 0.5 * (_total(errors * errors) / count) + penalty / count

        by_unit = errors[:, None] * outer * (1.0 - hidden * hidden)
        by_inner, by_outer = (lags.T @ by_unit).ravel(), errors.dot(hidden)
        gradient = np.concatenate([by_inner, by_outer, _total(by_unit), _total(errors, keepdims=True)])
        gradient[: len(weights)] += self.alpha * weights
        return loss, gradient / count


@cache
def _stream_of(thread: int) -> np.random.RandomState:
    """Making a stream takes far longer than seeding one again."""
    return np.random.RandomState()


def train(kind: Kind, lags: Floats, targets: Floats, units: int, decay: float, seed: int) -> Predict:
    """Fit one network.

    Args:
        kind: ``MLPRegressor`` or `SmallNetwork`.
        lags: The inputs, ``[example, lag]``.
        targets: The value that followed each example.
        units: The size of the hidden layer.
        decay: The penalty on squared weights.
        seed: Seeds the first weights.

    Returns:
        What the network's ``predict`` computes, without its checks.
    """
    stream = _stream_of(threading.get_ident())
    stream.seed(seed)
    network = kind(
        hidden_layer_sizes=(units,),
        activation="tanh",
        solver="lbfgs",
        alpha=decay,
        max_iter=_ITERATIONS,
        random_state=stream,
    )
    with config_context(assume_finite=True, skip_parameter_validation=True):
        network.fit(lags, targets)
    (inner, outer), (inner_bias, outer_bias) = network.coefs_, network.intercepts_
    return lambda rows: (np.tanh(rows @ inner + inner_bias) @ outer + outer_bias).ravel()


@cache
def fastest_kind() -> Kind:
    """Try `SmallNetwork` on the installed scikit-learn, whose private methods may change in any release.

    Returns:
        `SmallNetwork` if it fits a trial problem just as ``MLPRegressor`` does, and otherwise ``MLPRegressor``.
    """
    windows = np.random.default_rng(0).normal(size=(20, 4))
    lags, targets = windows[:, :-1], windows[:, -1]
    with quiet(), suppress(AttributeError, LookupError, TypeError, ValueError):
        ours, theirs = (train(kind, lags, targets, units=4, decay=1.0, seed=0) for kind in (SmallNetwork, MLPRegressor))
        if np.array_equal(ours(lags), theirs(lags)):
            return SmallNetwork
    return MLPRegressor
