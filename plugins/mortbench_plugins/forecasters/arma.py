"""Fitting an ARMA process of a given order by exact Gaussian likelihood, with its mean and variance profiled out.

An order search fits a dozen such processes to every index, which is too slow with statsmodels' Kalman filter. Tests
hold this likelihood to that one.

A lag polynomial 1 + c1 B + c2 B^2 + ... is held as its coefficients, with the leading 1. With a(B) x = b(B) e, write
x = b(B) z for the autoregression a(B) z = e. Given u, the r = max(p, q) values of z before the sample, the shocks are
linear in u and the mean: e = (a(B) (x - mean) + R u) / b(B), filtered from zeros. The precision P of u is quadratic in
a, and R is bilinear in a and b. Integrating u out leaves a ridge regression,

    S = min |e|^2 + u'Pu,    -2 loglik = n log(2 pi S / n) + n + log det(P + Z'Z) - log det P,    Z = R / b(B),

so one small Cholesky factor gives everything, with no loop over time and for many coefficients at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product

import numpy as np

from mortbench_plugins._common import Floats
from mortbench_plugins.forecasters.series import hide_warnings

_LARGEST_PARTIAL = 1 - 1e-7  # A partial autocorrelation of 1 would be a unit root.
# This is added to S, for data of unit variance, so that a perfect fit has a finite likelihood.
_SQUARES_FLOOR = 1e-11

_DIFFERENCE_STEP = 2e-5  # Derivatives are taken by finite differences of this size.
# Newton's method stops when its next step promises a smaller fall than this. It takes that step too.
_NEWTON_TOLERANCE = 1e-7
_FIRST_TRUST_RADIUS, _LEAST_TRUST_RADIUS = 0.4, 1e-8
_MOST_STEPS = 100


@dataclass(frozen=True)
class ArmaFit:
    """A fitted ARMA process.

    Attributes:
        ar: The autoregressive polynomial a.
        ma: The moving-average polynomial b.
        mean: The process's mean, or None if it has no constant.
        loglik: The log-likelihood.
        squares: The sum of squares S.
        residuals: The shocks' expected values, given the data.
        residual_loadings: A matrix ``[r, time]``. The values before the sample are unknown, so the true shocks differ
            from the residuals. They do so by r independent shocks times these loadings.
    """

    ar: Floats
    ma: Floats
    mean: float | None
    loglik: float
    squares: float
    residuals: Floats
    residual_loadings: Floats

    @property
    def coefficients(self) -> int:
        """The number of AR and MA terms, and the mean if there is one."""
        return len(self.ar) + len(self.ma) - 2 + (self.mean is not None)

    @property
    def sigma2(self) -> float:
        """The shocks' variance, with R's correction for the number of coefficients."""
        return self.squares / max(len(self.residuals) - self.coefficients, 1)


def fit_arma(values: Floats, p: int, q: int, constant: bool) -> ArmaFit:
    """Fit ARMA(p, q) to stationary values by maximum likelihood, with a mean if ``constant`` is true."""
    return ArmaLikelihood(values, p, q, constant).maximise()


def fit_arma_by_statsmodels(values: Floats, p: int, q: int, constant: bool) -> ArmaFit:
    """Do as `fit_arma` does, but let statsmodels estimate the AR and MA coefficients."""
    likelihood = ArmaLikelihood(values, p, q, constant)
    if not p + q:
        return likelihood.maximise()
    centred = values - constant * values.mean()
    with hide_warnings():
        from statsmodels.tsa.arima.model import ARIMA

        model = ARIMA(centred / np.sqrt(np.mean(centred**2)), order=(p, 0, q), trend="c" if constant else "n")
        fit = model.fit(method_kwargs={"maxiter": 500}, cov_type="none")
    return likelihood.at(likelihood.point(fit.polynomial_ar, fit.polynomial_ma))


def from_partials(partials: Floats, length: int) -> Floats:
    """Return the AR polynomials ``[batch, length]``, padded with zeros, with these partial autocorrelations."""
    polynomials = np.zeros((len(partials), length))
    polynomials[:, 0] = 1.0
    for lag in range(partials.shape[1]):
        polynomials[:, 1 : lag + 2] -= partials[:, lag, None] * polynomials[:, lag::-1]
    return polynomials


def to_partials(polynomial: Floats, radius: float = 1.0) -> list[float] | None:
    """Return the partial autocorrelations of the polynomial in ``radius`` x B, or None if a root is that near 0."""
    rest = [coefficient * radius**lag for lag, coefficient in enumerate(polynomial.tolist())][1:]
    partials = []
    while rest:
        last = rest.pop()
        if abs(last) >= 1:
            return None
        rest = [(one - last * mirror) / (1 - last * last) for one, mirror in zip(rest, rest[::-1], strict=True)]
        partials.append(-last)
    return partials[::-1]


def invertible(polynomial: Floats) -> Floats:
    """Return the MA polynomial with the same autocorrelations and no root inside the unit circle."""
    if to_partials(polynomial) is not None:
        return polynomial
    inverse_roots = np.roots(polynomial)
    return np.asarray(np.poly(inverse_roots / np.maximum(np.abs(inverse_roots), 1.0) ** 2).real)


@cache
def _presample_weights(r: int) -> tuple[Floats, Floats]:
    """Return the maps from the flattened products a_i b_j to R, and from a_i a_j to P (Gohberg and Semencul)."""
    response, precision = np.zeros((2, r + 1, r + 1, r, r))
    for time, lag, i in product(range(r), repeat=3):
        j = lag + time + 1 - i
        if i <= time and j <= r:
            response[j, i, time, lag] += 1
            response[i, j, time, lag] -= 1
        if i <= min(time, lag):
            precision[time - i, lag - i, time, lag] += 1
            precision[r - time + i, r - lag + i, time, lag] -= 1
    return response.reshape((r + 1) ** 2, r * r), precision.reshape((r + 1) ** 2, r * r)


def _bilinear(left: Floats, right: Floats, weights: Floats) -> Floats:
    """Apply one map of `_presample_weights` to a batch of pairs of polynomials, giving ``[batch, r, r]``."""
    batch, r = len(left), left.shape[1] - 1
    return ((left[:, :, None] * right[:, None]).reshape(batch, -1) @ weights).reshape(batch, r, r)


class ArmaLikelihood:
    """The likelihood of ARMA(p, q) for one series.

    It is a function of a point: the inverse tanh of the p partial autocorrelations, and then the q terms of b. Every
    point is therefore stationary. ``volatility`` is each shock's standard deviation, relative to that of the shocks
    before the sample.
    """

    def __init__(self, values: Floats, p: int, q: int, constant: bool, volatility: Floats | None = None) -> None:
        self.p, self.q, self.constant, self._volatility = p, q, constant, volatility
        self._count, self._r = count, r = len(values), max(p, q)
        self._centre = float(values.sum()) / count if constant else 0.0
        centred = values - self._centre
        self._scale = float(centred @ centred / count) ** 0.5
        self._scaled = centred / self._scale
        # These are the lags [column, lag, time] of the constant, if there is one, and of the data.
        self._lagged = np.zeros((1 + constant, r + 1, count))
        for lag in range(r + 1):
            self._lagged[:-1, lag, lag:] = 1.0
            self._lagged[-1, lag, lag:] = self._scaled[: count - lag]
        self._in_sample = (np.arange(count)[:, None] + np.arange(q + 1) < count).astype(float)
        # The loss weights the logs of the Cholesky factor's diagonal, and of each 1 - partial^2, by these.
        self._log_weights = np.array([1.0] * r + [0.0] * constant + [count])
        self._half_lags = np.arange(1, p + 1) / 2

    def _factorise(self, points: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """Solve the ridge regression at each of these points.

        Returns:
            For each point, minus the log-likelihood up to a constant, a, b, the filtered columns of the regression
            (u, the mean and the data), and the Cholesky factor of their products.
        """
        from scipy.linalg.lapack import dtbtrs as solve_triangular_banded

        p, q, r, batch = self.p, self.q, self._r, len(points)
        partials = _LARGEST_PARTIAL * np.tanh(points[:, :p])
        ar = from_partials(partials, r + 1)
        ma = np.zeros((batch, r + 1))
        ma[:, 0], ma[:, 1 : q + 1] = 1.0, points[:, p:]
        response, precision = _presample_weights(r)
        columns = np.zeros((len(self._log_weights), batch, self._count))
        columns[:r, :, :r] = _bilinear(ar, ma, response).transpose(2, 0, 1)
        np.matmul(ar, self._lagged, out=columns[r:])
        if q:
            # Dividing by b(B) at every point is one banded triangular system, which is solved in place.
            band = (ma[:, None, : q + 1] * self._in_sample).reshape(-1, q + 1).T
            solve_triangular_banded(band, columns.reshape(len(columns), -1).T, uplo="L", diag="U", overwrite_b=True)
        if self._volatility is not None:
            columns /= self._volatility
        filtered = columns.swapaxes(0, 1)
        gram = filtered @ filtered.mT
        gram[:, :r, :r] += _bilinear(ar, ar, precision)
        gram[:, -1, -1] += _SQUARES_FLOOR
        factor = np.asarray(np.linalg.cholesky(gram), dtype=float)
        loss = np.log(factor.diagonal(0, 1, 2)) @ self._log_weights
        if p:
            loss -= np.log(1 - partials * partials) @ self._half_lags
        return loss, ar, ma, filtered, factor

    def _loss(self, points: Floats) -> Floats:
        try:
            return self._factorise(points)[0]
        except np.linalg.LinAlgError:  # Rounding errors dominate this close to a unit root.
            return np.full(len(points), np.inf)

    def _make_invertible(self, point: Floats) -> Floats:
        """Replace the point's MA part by the invertible one, which has the same likelihood."""
        if self.q:
            point[self.p :] = invertible(np.concatenate([[1.0], point[self.p :]]))[1:]
        return point

    def point(self, ar: Floats, ma: Floats) -> Floats:
        """Return the point for these polynomials, which may be of lower order. An explosive AR part becomes zero."""
        point = np.zeros(self.p + self.q)
        partials = np.array(to_partials(ar) or [])
        point[: len(partials)] = np.arctanh(np.clip(partials / _LARGEST_PARTIAL, -_LARGEST_PARTIAL, _LARGEST_PARTIAL))
        point[self.p : self.p + len(ma) - 1] = ma[1:]
        return self._make_invertible(point)

    def _burg_start(self) -> Floats:
        """Return the point of Burg's autoregression, which is always stationary, with no MA part."""
        point, forward, backward = np.zeros(self.p + self.q), self._scaled, self._scaled
        for lag in range(self.p):
            forward, backward = forward[1:], backward[:-1]
            partial = 2 * (forward @ backward) / (forward @ forward + backward @ backward + _SQUARES_FLOOR)
            forward, backward = forward - partial * backward, backward - partial * forward
            point[lag] = np.arctanh(0.999 * partial)
        return point

    def maximise(self, start: Floats | None = None) -> ArmaFit:
        """Return the fit at the local maximum uphill of ``start``, or of Burg's estimate."""
        point = self._burg_start() if start is None else start
        return self.at(_minimise(self._loss, point, self._make_invertible) if len(point) else point)

    def at(self, point: Floats) -> ArmaFit:
        """Return the fit with the coefficients of this point, and the best mean and variance for them."""
        loss, ar, ma, filtered, factor = (each[0] for each in self._factorise(point[None]))
        r, count, scale = self._r, self._count, self._scale
        inverse = np.linalg.inv(factor)
        solution = inverse[-1] * factor[-1, -1]
        loglik = -loss - count * (np.log(2 * np.pi * scale**2 / count) + 1) / 2
        if self._volatility is not None:
            loglik -= np.log(self._volatility).sum()
            filtered = filtered * self._volatility
        return ArmaFit(
            ar=ar[: self.p + 1],
            ma=ma[: self.q + 1],
            mean=float(self._centre - scale * solution[r]) if self.constant else None,
            loglik=float(loglik),
            squares=float(scale * factor[-1, -1]) ** 2,
            residuals=scale * solution @ filtered,
            residual_loadings=inverse[:r] @ filtered,
        )


@cache
def _finite_differences(size: int) -> tuple[Floats, Floats]:
    """Return offsets from a point, and weights that turn the values there into the gradient and the Hessian's rows."""
    axes, pairs = np.eye(size), list(combinations(range(size), 2))
    offsets = np.vstack([np.zeros(size), axes, -axes, *(axes[one] + axes[other] for one, other in pairs)])
    at = np.eye(len(offsets))
    ahead, behind = at[1 : size + 1], at[size + 1 : 2 * size + 1]
    hessian = np.zeros((size, size, len(offsets)))
    hessian[range(size), range(size)] = ahead + behind - 2 * at[0]
    for corner, (one, other) in zip(at[2 * size + 1 :], pairs, strict=True):
        hessian[one, other] = hessian[other, one] = corner - ahead[one] - ahead[other] + at[0]
    return _DIFFERENCE_STEP * offsets, np.concatenate(
        [[(ahead - behind) / (2 * _DIFFERENCE_STEP)], hessian / _DIFFERENCE_STEP**2]
    )


def _minimise(function: Callable[[Floats], Floats], start: Floats, canonical: Callable[[Floats], Floats]) -> Floats:
    """Find a local minimum by Newton's method within a trust region.

    SciPy's minimisers ask for one point at a time, but the likelihood costs little more at many points than at one.

    Args:
        function: Maps ``[point, variable]`` to ``[point]``, and is infinite throughout if it cannot be evaluated.
        start: The first point.
        canonical: Swaps a point for the one of equal value at which to evaluate the function.
    """
    from scipy.linalg.lapack import dsyev

    offsets, weights = _finite_differences(len(start))
    point, radius = start, _FIRST_TRUST_RADIUS
    values = function(point + offsets)
    if values[0] == np.inf:
        return point
    for _ in range(_MOST_STEPS):
        derivatives = weights @ (values - values[0])
        curvatures, axes, _ = dsyev(derivatives[1:])
        by_axis = list(zip((derivatives[0] @ axes).tolist(), curvatures.tolist(), strict=True))
        # This step along the Hessian's axes lowers the quadratic model most within about the radius.
        shift = max(0.0, *(abs(slope) / radius - curve for slope, curve in by_axis)) + 1e-9
        step = [-slope / (curve + shift) for slope, curve in by_axis]
        promised = -sum(s * (slope + s * curve / 2) for s, (slope, curve) in zip(step, by_axis, strict=True))
        trial = canonical(point + axes @ step)
        if promised < _NEWTON_TOLERANCE:
            return trial
        trial_values = function(trial + offsets)
        achieved = float(values[0] - trial_values[0]) / promised
        length = max(map(abs, step))
        if achieved > 0:
            point, values = trial, trial_values
        if achieved < 0.25:
            radius = length / 3
        elif achieved > 0.75:
            radius = max(radius, 2 * length)
        if radius < _LEAST_TRUST_RADIUS:
            break
    return point
