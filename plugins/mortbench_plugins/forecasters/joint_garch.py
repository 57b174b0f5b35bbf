"""ARMA with GARCH(1,1) errors, by maximising one Gaussian likelihood over the mean and the variance together.

Given the first p values, with no shocks before them and a variance of 1 before the sample,

    b(B) e = a(B) (x - mean),    v(t) = omega + alpha e(t-1)^2 + beta v(t-1),    -2 loglik = sum log(2 pi v) + e^2 / v.

Both recursions are linear filters, so running them backwards gives the gradient. The series is first scaled by the
shocks of its plain ARMA fit.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.forecasters.arma import Arma, from_partials, partials_of
from mortbench_plugins.forecasters.series import quiet

_LARGEST_PARTIAL = 0.99  # near a unit root, the shocks that were taken as zero never fade
_SMALLEST_OMEGA = 1e-4  # without a floor, fitting two periods in a row exactly has an infinite likelihood
_STARTS = ((0.05, 0.0), (0.1, 0.8), (0.5, 0.2))  # alpha and beta; a short series has several peaks
_TOLERANCE = 1e-13
_TIE = 1e-7  # rounding must not be what chooses between equal peaks
_MOST_STEPS = 300


@dataclass(frozen=True)
class Garch:
    """A fitted variance model, in units of its ARMA's ``sigma2``."""

    omega: float
    alpha: float
    beta: float
    volatility: Floats
    converged: bool


class _Evaluation(NamedTuple):
    """``loss`` is minus the log-likelihood of one period, on average."""

    loss: float
    gradient: Floats
    ar: Floats
    ma: Floats
    shift: float
    shocks: Floats
    variances: Floats


def _polynomial(partials: Floats) -> tuple[Floats, Floats]:
    """The lag polynomial and its derivatives ``[partial, lag]``. It is linear in each, so a step of 1 is exact."""
    count = len(partials)
    stepped = from_partials(partials + np.eye(count + 1, count, -1), count + 1)
    return stepped[0], stepped[1:] - stepped[0]


class _JointLikelihood:
    """A point is the AR and MA partial autocorrelations, the mean's shift if there is one, and omega, alpha, beta."""

    def __init__(self, values: Floats, plain: Arma) -> None:
        from scipy.signal import lfilter

        self._filter, self._plain = lfilter, plain
        self._p, self._q = len(plain.ar) - 1, len(plain.ma) - 1
        self._scale = math.sqrt(np.mean(plain.residuals**2))
        self._scaled = (values - (plain.mean or 0.0)) / self._scale
        self._means = int(plain.mean is not None)

    def _evaluated(self, point: Floats) -> _Evaluation:
        p, q, (omega, alpha, beta) = self._p, self._q, point[-3:]
        (ar, ar_slopes), (ma, ma_slopes) = _polynomial(point[:p]), _polynomial(point[p : p + q])
        shift = float(point[p + q]) if self._means else 0.0
        centred = self._scaled - shift
        shocks = self._filter([1.0], ma, np.convolve(centred, ar, "valid"))
        earlier = np.concatenate([[1.0], shocks[:-1] ** 2])
        variances = self._filter([1.0], [1.0, -beta], omega + alpha * earlier, zi=[beta])[0]
        squares = shocks**2 / variances

        # How -2 loglik answers to what enters each filter in each period.
        by_variance = self._filter([1.0], [1.0, -beta], ((1 - squares) / variances)[::-1])[::-1]
        direct = 2 * shocks * (1 / variances + alpha * np.append(by_variance[1:], 0.0))
        by_shock = self._filter([1.0], ma, direct[::-1])[::-1]
        gradient = [
            ar_slopes @ np.correlate(centred, by_shock)[::-1],
            -ma_slopes @ np.correlate(np.append(np.zeros(q), shocks), by_shock)[::-1],
            [-ar.sum() * by_shock.sum()] * self._means,
            [by_variance.sum(), by_variance @ earlier, by_variance @ np.append(1.0, variances[:-1])],
        ]
        loss = float(np.mean(np.log(2 * np.pi * variances) + squares)) / 2
        return _Evaluation(loss, np.concatenate(gradient) / (2 * len(shocks)), ar, ma, shift, shocks, variances)

    def _start(self, alpha: float, beta: float) -> Floats:
        partials = [
            value for each in (self._plain.ar, self._plain.ma) for value in partials_of(each) or [0.0] * (len(each) - 1)
        ]
        inside = np.clip(partials, -_LARGEST_PARTIAL, _LARGEST_PARTIAL)
        return np.concatenate([inside, [0.0] * self._means, [1 - alpha - beta, alpha, beta]])

    def maximised(self) -> tuple[Arma, Garch]:
        from scipy.optimize import minimize

        bounds = [(-_LARGEST_PARTIAL, _LARGEST_PARTIAL)] * (self._p + self._q) + [(-np.inf, np.inf)] * self._means
        bounds += [(_SMALLEST_OMEGA, np.inf), (0.0, 1.0), (0.0, 1.0)]
        persistence = np.append(np.zeros(len(bounds) - 2), [1.0, 1.0])
        stationary = {"type": "ineq", "fun": lambda point: 1 - persistence @ point, "jac": lambda _: -persistence}
        options = {"ftol": _TOLERANCE, "maxiter": _MOST_STEPS}
        best, converged = self._start(0.0, 0.0), False
        for start in _STARTS:
            with quiet():
                peak = minimize(
                    lambda point: self._evaluated(point)[:2],
                    self._start(*start),
                    method="SLSQP",
                    jac=True,
                    bounds=bounds,
                    constraints=stationary,
                    options=options,
                )
            gain = self._evaluated(best).loss - peak.fun
            if gain > _TIE:
                best, converged = peak.x, bool(peak.success)
            elif gain > -_TIE:
                converged = converged or bool(peak.success)
        return self._at(best, converged)

    def _at(self, point: Floats, converged: bool) -> tuple[Arma, Garch]:
        (loss, _, ar, ma, shift, shocks, variances), scale = self._evaluated(point), self._scale
        arma = Arma(
            ar=ar,
            ma=ma,
            mean=None if self._plain.mean is None else self._plain.mean + scale * shift,
            loglik=-len(shocks) * (loss + math.log(scale)),
            squares=scale**2 * float(shocks @ shocks),
            residuals=scale * shocks,
            doubt=np.zeros((0, len(shocks))),
        )
        unit = scale**2 / arma.sigma2
        omega, alpha, beta = point[-3:].tolist()
        return arma, Garch(omega * unit, alpha, beta, np.sqrt(variances * unit), converged)


def fit_jointly(values: Floats, plain: Arma) -> tuple[Arma, Garch]:
    """The best of several peaks, each uphill of ``plain``, which is the fit to ``values`` with a constant variance."""
    return _JointLikelihood(values, plain).maximised()
