"""GARCH(1,1) for a series of shocks, estimated with arch.

On a few dozen shocks, arch's ``fit`` spends most of its time on checks and on differentiating each linear constraint by
itself. `from_parts` gives the same solver the same problem: arch's start, bounds, constraints and compiled recursion.
It takes the same finite differences too, because the likelihood is so flat that other rounding moves the peak.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from arch.univariate import GARCH, ZeroMean, volatility
from scipy.optimize import minimize

from mortbench_plugins._arrays import Floats
from mortbench_plugins.forecasters.joint_garch import Garch

_TOLERANCE = 1e-11  # at arch's default, the variances move with the BLAS build
_BACKCAST = 1.0  # arch's own is the variance of the first few shocks, which would then be weighted by themselves
_STEP = np.finfo(float).eps ** 0.5  # SciPy's, for finite differences
_LOG_2_PI = np.log(2 * np.pi)
_EACH_AXIS = np.eye(4, 3, -1)  # a point itself, then a step in each of its variables


class _GarchOfShocks(GARCH):  # type: ignore[misc]
    """arch's process, tied to one series so that nothing is checked twice. A point is omega, alpha and beta."""

    def __init__(self, shocks: Floats) -> None:
        super().__init__()
        self._squares, self._signs = shocks**2, np.sign(shocks)
        self._limits = self.variance_bounds(shocks)
        self._tried: dict[bytes, float] = {}

    def variances(self, points: Floats, backcast: float = _BACKCAST) -> Floats:
        count, recursion = len(self._squares), volatility.rec.garch_recursion
        variances = np.empty((len(points), count))
        for point, row in zip(points, variances, strict=True):
            recursion(point, self._squares, self._signs, row, self.p, self.o, self.q, count, backcast, self._limits)
        return variances

    def losses(self, points: Floats, backcast: float = _BACKCAST) -> Floats:
        """Minus the Gaussian log-likelihood at each point."""
        variances = self.variances(points, backcast)
        return np.asarray(0.5 * (_LOG_2_PI + np.log(variances) + self._squares / variances).sum(axis=1))

    def _gaussian_loglikelihood(self, point: Floats, _: Floats, backcast: float, *__: object) -> float:
        """What ``starting_values`` ranks its grid by. The grid holds each point four times."""
        key = point.tobytes()
        if key not in self._tried:
            self._tried[key] = -float(self.losses(point[None], backcast)[0])
        return self._tried[key]


def _slopes(function: Callable[[Floats], Floats], upper: Floats, point: Floats) -> Floats:
    """Forward differences, or backward ones at an upper bound. ``function`` takes ``[point, variable]``."""
    steps = np.where(point + _STEP > upper, -_STEP, _STEP)
    points = point + _EACH_AXIS * steps
    values = function(points)
    return np.asarray((values[1:] - values[0]).T / (points[1:].diagonal() - point))


def _garch(point: Floats, deviations: Floats, converged: bool) -> Garch:
    omega, alpha, beta = (max(float(each), 0.0) for each in point)
    return Garch(omega, alpha, beta, deviations, converged)


def from_parts(shocks: Floats) -> Garch:
    """What `from_model` gives, several times sooner.

    Args:
        shocks: A series with a mean square of 1.

    Returns:
        The fitted variance model.
    """
    process = _GarchOfShocks(shocks)
    bounds, (weights, least) = process.bounds(shocks), process.constraints()
    upper = np.array(bounds)[:, 1]

    def slack(points: Floats) -> Floats:
        return np.asarray(points @ weights.T - least)

    peak = minimize(
        lambda point: process.losses(point[None])[0],
        process.starting_values(shocks),
        method="SLSQP",
        jac=partial(_slopes, process.losses, upper),
        bounds=bounds,
        constraints={"type": "ineq", "fun": slack, "jac": partial(_slopes, slack, upper)},
        tol=_TOLERANCE,
    )
    return _garch(peak.x, np.sqrt(process.variances(peak.x[None])[0]), not peak.status)


def from_model(shocks: Floats) -> Garch:
    """Fit with arch's public interface alone.

    Args:
        shocks: A series with a mean square of 1.

    Returns:
        The fitted variance model.
    """
    model = ZeroMean(shocks, volatility=GARCH(), rescale=False)
    fit = model.fit(disp="off", show_warning=False, tol=_TOLERANCE, backcast=_BACKCAST)
    return _garch(np.asarray(fit.params), np.asarray(fit.conditional_volatility), not fit.convergence_flag)
