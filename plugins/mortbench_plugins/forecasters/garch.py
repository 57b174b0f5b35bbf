"""The `arima-garch` forecaster: ARIMA with GARCH(1,1) errors.

By default it is fitted in steps: the ARIMA, then arch's GARCH on its residuals, then the ARIMA's coefficients again
under those variances. arch has no moving-average mean, so the option ``joint`` has a likelihood of its own here.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mortbench_plugins._common import Floats
from mortbench_plugins.forecasters.arima import LARGEST_ORDER, Arima, ArimaFit
from mortbench_plugins.forecasters.arma import ArmaFit, ArmaLikelihood, from_partials, to_partials
from mortbench_plugins.forecasters.series import Diagnostics, IndexFit, hide_warnings, require_periods, residual_tests

_FEWEST_RESIDUALS = 8
_ARCH_TOLERANCE = 1e-11  # At arch's default, the variances depend on the build of BLAS.
# This is the variance before the sample. arch would use that of the first shocks, which would then weight themselves.
_BACKCAST = 1.0

# The remaining constants are those of the joint fit.
_LARGEST_PARTIAL = 0.99  # Nearer to a unit root, the shocks that were taken as zero would never fade.
_SMALLEST_OMEGA = 1e-4  # Without a floor, fitting two periods in a row exactly has an infinite likelihood.
_STARTS = ((0.05, 0.0), (0.1, 0.8), (0.5, 0.2))  # A short series has several peaks, so each alpha and beta is tried.
_JOINT_TOLERANCE = 1e-13
_TIE = 1e-7  # Peaks this close count as equal, so that rounding does not choose between them.
_MOST_STEPS = 300


@dataclass(frozen=True)
class _GarchVariance:
    """A fitted GARCH(1,1), in units of its ARMA's ``sigma2``. ``volatility`` is each shock's standard deviation."""

    omega: float
    alpha: float
    beta: float
    volatility: Floats
    converged: bool


@dataclass(frozen=True)
class _GarchFit:
    """An `IndexFit` with GARCH errors. ``plain`` assumes a constant variance, and ``weighted`` that of ``garch``."""

    plain: ArimaFit
    weighted: ArimaFit
    garch: _GarchVariance

    @property
    def residuals(self) -> Floats:
        return self.weighted.residuals / self.garch.volatility

    def prediction_errors(self) -> Floats:
        return self.weighted.prediction_errors()

    def central(self, horizon: int) -> Floats:
        return self.weighted.central(horizon)

    def paths(self, shocks: Floats, rng: np.random.Generator) -> Floats:
        garch, errors = self.garch, np.empty_like(shocks)
        variance = garch.volatility[-1] ** 2
        error = self.weighted.residuals[-1] / math.sqrt(self.weighted.arma.sigma2)
        for step in range(shocks.shape[1]):
            variance = garch.omega + garch.alpha * error**2 + garch.beta * variance
            errors[:, step] = error = np.sqrt(variance) * shocks[:, step]
        return self.weighted.paths(errors, rng)

    def diagnostics(self) -> Diagnostics:
        p, _, q = self.weighted.order
        # ARCH-LM is reported before GARCH too, where it says whether GARCH was needed.
        before = residual_tests(self.plain.residuals)
        after = residual_tests(self.residuals, p + q)
        return {
            **self.weighted.estimates(),
            "omega": self.garch.omega * self.weighted.arma.sigma2,
            "alpha": self.garch.alpha,
            "beta": self.garch.beta,
            "converged": self.garch.converged,
            "loglik": self.weighted.arma.loglik,
            **after,
            "arch_lm": before["arch_lm"],
            "arch_lm_p": before["arch_lm_p"],
            "arch_lm_after_p": after["arch_lm_p"],
        }


@dataclass(eq=False)
class ArimaGarch(Arima):
    """ARIMA with GARCH(1,1) errors, in which turbulent years count for less.

    With ``joint``, the mean and the variance are estimated together by maximum likelihood, and not in steps. The other
    options are those of ``arima``.
    """

    joint: bool = False

    @property
    def min_periods(self) -> int:
        if self.order is None:
            return self._periods_needed((LARGEST_ORDER, 2, 0))
        return max(super().min_periods, self._periods_needed(self.order))

    def _periods_needed(self, order: tuple[int, int, int]) -> int:
        """Count the periods that this order needs. The joint likelihood takes the first p values as given."""
        return _FEWEST_RESIDUALS + order[1] + self.joint * order[0]

    def _fit(self, values: Floats, rng: np.random.Generator | None) -> IndexFit:
        plain = self._arima(values)
        if not plain.residuals.any():  # An exact line has no variance to model.
            return plain
        p, d, q = plain.order
        require_periods(len(values), self._periods_needed(plain.order), f"GARCH on ARIMA({p},{d},{q})")
        return _fit_garch(plain, self.joint)


@lru_cache(maxsize=256)
def _fit_garch(plain: ArimaFit, joint: bool) -> _GarchFit:
    """Add GARCH errors to an ARIMA. The result is cached, so that forecasts, paths and diagnostics share it."""
    p, d, q = plain.order
    differences = np.diff(plain.series, d)
    if joint:
        arma, garch = _JointLikelihood(differences, plain.arma).maximise()
    else:
        garch = _fit_variance(plain.residuals)
        likelihood = ArmaLikelihood(differences, p, q, plain.arma.mean is not None, garch.volatility)
        arma = likelihood.maximise(likelihood.point(plain.arma.ar, plain.arma.ma))
    return _GarchFit(plain, replace(plain, arma=arma), garch)


def _fit_variance(residuals: Floats) -> _GarchVariance:
    """Fit GARCH(1,1) with arch, to the residuals scaled to a mean square of 1."""
    shocks = residuals / np.sqrt(np.mean(residuals**2))
    with hide_warnings():
        from arch.univariate import GARCH, ZeroMean  # arch takes over a second to load.

        model = ZeroMean(shocks, volatility=GARCH(), rescale=False)
        fit = model.fit(disp="off", show_warning=False, tol=_ARCH_TOLERANCE, backcast=_BACKCAST)
    # The solver may end a rounding error below a bound of zero.
    omega, alpha, beta = (max(float(each), 0.0) for each in fit.params)
    return _GarchVariance(
        omega, alpha, beta, np.asarray(fit.conditional_volatility), converged=not fit.convergence_flag
    )


class _Evaluation(NamedTuple):
    """The joint likelihood at one point. ``loss`` is minus the mean log-likelihood of a period."""

    loss: float
    gradient: Floats
    ar: Floats
    ma: Floats
    shift: float
    shocks: Floats
    variances: Floats


def _polynomial_and_slopes(partials: Floats) -> tuple[Floats, Floats]:
    """Return the lag polynomial and its derivatives ``[partial, lag]``.

    The polynomial is linear in each partial autocorrelation, so a step of 1 gives the exact derivative.
    """
    count = len(partials)
    stepped = from_partials(partials + np.eye(count + 1, count, -1), count + 1)
    return stepped[0], stepped[1:] - stepped[0]


class _JointLikelihood:
    """One Gaussian likelihood for the ARMA and its GARCH errors together.

    Given the first p values, with no shocks before them and a variance of 1 before the sample,

        b(B) e = a(B) (x - mean),    v(t) = omega + alpha e(t-1)^2 + beta v(t-1),
        -2 loglik = sum log(2 pi v) + e^2 / v.

    Both recursions are linear filters, so running them backwards gives the gradient. The series is first scaled by the
    shocks of ``plain``, its fit with a constant variance. A point holds the AR and MA partial autocorrelations, the
    shift of the mean if there is one, and then omega, alpha and beta.
    """

    def __init__(self, values: Floats, plain: ArmaFit) -> None:
        self._plain = plain
        self._p, self._q = len(plain.ar) - 1, len(plain.ma) - 1
        self._scale = math.sqrt(np.mean(plain.residuals**2))
        self._scaled = (values - (plain.mean or 0.0)) / self._scale
        self._means = int(plain.mean is not None)

    def _evaluate(self, point: Floats) -> _Evaluation:
        from scipy.signal import lfilter

        p, q, (omega, alpha, beta) = self._p, self._q, point[-3:]
        (ar, ar_slopes), (ma, ma_slopes) = _polynomial_and_slopes(point[:p]), _polynomial_and_slopes(point[p : p + q])
        shift = float(point[p + q]) if self._means else 0.0
        centred = self._scaled - shift
        shocks = lfilter([1.0], ma, np.convolve(centred, ar, "valid"))
        earlier = np.concatenate([[1.0], shocks[:-1] ** 2])
        variances = lfilter([1.0], [1.0, -beta], omega + alpha * earlier, zi=[beta])[0]
        squares = shocks**2 / variances

        # These are the derivatives of -2 loglik by each period's input to the two filters.
        by_variance = lfilter([1.0], [1.0, -beta], ((1 - squares) / variances)[::-1])[::-1]
        direct = 2 * shocks * (1 / variances + alpha * np.append(by_variance[1:], 0.0))
        by_shock = lfilter([1.0], ma, direct[::-1])[::-1]
        gradient = [
            ar_slopes @ np.correlate(centred, by_shock)[::-1],
            -ma_slopes @ np.correlate(np.append(np.zeros(q), shocks), by_shock)[::-1],
            [-ar.sum() * by_shock.sum()] * self._means,
            [by_variance.sum(), by_variance @ earlier, by_variance @ np.append(1.0, variances[:-1])],
        ]
        loss = float(np.mean(np.log(2 * np.pi * variances) + squares)) / 2
        return _Evaluation(loss, np.concatenate(gradient) / (2 * len(shocks)), ar, ma, shift, shocks, variances)

    def _start(self, alpha: float, beta: float) -> Floats:
        """Return the point with the plain fit's coefficients, this alpha and beta, and a long-run variance of 1."""
        partials = [
            value for each in (self._plain.ar, self._plain.ma) for value in to_partials(each) or [0.0] * (len(each) - 1)
        ]
        inside = np.clip(partials, -_LARGEST_PARTIAL, _LARGEST_PARTIAL)
        return np.concatenate([inside, [0.0] * self._means, [1 - alpha - beta, alpha, beta]])

    def maximise(self) -> tuple[ArmaFit, _GarchVariance]:
        """Return the fit at the highest of the peaks that the starting points lead to."""
        from scipy.optimize import minimize

        bounds = [(-_LARGEST_PARTIAL, _LARGEST_PARTIAL)] * (self._p + self._q) + [(-np.inf, np.inf)] * self._means
        bounds += [(_SMALLEST_OMEGA, np.inf), (0.0, 1.0), (0.0, 1.0)]
        persistence = np.append(np.zeros(len(bounds) - 2), [1.0, 1.0])
        stationary = {"type": "ineq", "fun": lambda point: 1 - persistence @ point, "jac": lambda _: -persistence}
        options = {"ftol": _JOINT_TOLERANCE, "maxiter": _MOST_STEPS}
        best, converged = self._start(0.0, 0.0), False
        for start in _STARTS:
            with hide_warnings():
                peak = minimize(
                    lambda point: self._evaluate(point)[:2],
                    self._start(*start),
                    method="SLSQP",
                    jac=True,
                    bounds=bounds,
                    constraints=stationary,
                    options=options,
                )
            gain = self._evaluate(best).loss - peak.fun
            if gain > _TIE:
                best, converged = peak.x, bool(peak.success)
            elif gain > -_TIE:
                converged = converged or bool(peak.success)
        return self._fit_at(best, converged)

    def _fit_at(self, point: Floats, converged: bool) -> tuple[ArmaFit, _GarchVariance]:
        """Return the ARMA and the variance model at this point, in the series' own units."""
        (loss, _, ar, ma, shift, shocks, variances), scale = self._evaluate(point), self._scale
        arma = ArmaFit(
            ar=ar,
            ma=ma,
            mean=None if self._plain.mean is None else self._plain.mean + scale * shift,
            loglik=-len(shocks) * (loss + math.log(scale)),
            squares=scale**2 * float(shocks @ shocks),
            residuals=scale * shocks,
            residual_loadings=np.zeros((0, len(shocks))),
        )
        unit = scale**2 / arma.sigma2
        omega, alpha, beta = point[-3:].tolist()
        return arma, _GarchVariance(omega * unit, alpha, beta, np.sqrt(variances * unit), converged)
