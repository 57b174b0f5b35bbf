"""Lag polynomials 1 + c1 B + c2 B^2 + ..., held as their coefficients with the leading 1.

Newton's method for a function of a few variables that costs little more at many points than at one.

The exact Gaussian likelihood of an ARMA process, with its mean and variance profiled out.

With a(B) x = b(B) e, write x = b(B) z for the autoregression a(B) z = e. Given u, the r = max(p, q) values of z before
the sample, the shocks are linear in u and the mean: e = (a(B) (x - mean) + R u) / b(B), filtered from zeros. The
precision P of u is quadratic in a, and R is bilinear in a and b. Integrating u out leaves a ridge regression,

    S = min |e|^2 + u'Pu,    -2 loglik = n log(2 pi S / n) + n + log det(P + Z'Z) - log det P,    Z = R / b(B),

so one small Cholesky factor gives everything, with no loop over time and for many coefficients at once.

The exact maximum likelihood of AR(1), which most cohort indexes follow, from four sums of the series.

For n values x that sum to zero, let T be the sum of their squares, I that without the two ends, C the sum of the
products of neighbours and E the sum of the two ends. At the coefficient f, the best mean is m = f E / (n - (n - 2) f),
which leaves

    S = T - 2 f C + f^2 I - (1 - f) f E m,    -2 loglik = n log(2 pi S / n) + n - log(1 - f^2).

With no constant, x is not centred and m is zero. The likelihood rises from f = -1 and falls to f = 1, so its slope has
a root between them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product

import numpy as np

from mortbench_plugins._arrays import Floats


def from_partials(partials: Floats, length: int) -> Floats:
    """The AR polynomials ``[batch, length]``, padded with zeros, that have these partial autocorrelations."""
    polynomials = np.zeros((len(partials), length))
    polynomials[:, 0] = 1.0
    for lag in range(partials.shape[1]):
        polynomials[:, 1 : lag + 2] -= partials[:, lag, None] * polynomials[:, lag::-1]
    return polynomials


def partials_of(polynomial: Floats, radius: float = 1.0) -> list[float] | None:
    """The partial autocorrelations of the polynomial in ``radius`` x B, or None if it has a root within that radius."""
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
    """The MA polynomial with the same autocorrelations and no root inside the unit circle."""
    if partials_of(polynomial) is not None:
        return polynomial
    inverse_roots = np.roots(polynomial)
    return np.asarray(np.poly(inverse_roots / np.maximum(np.abs(inverse_roots), 1.0) ** 2).real)


_SPACING = 2e-5
_TOLERANCE = 1e-7  # on the fall that the next step promises. That step is still taken, and squares the error
_MOST_STEPS = 100
_FIRST_RADIUS = 0.4
_LEAST_RADIUS = 1e-8


@cache
def _stencil(size: int) -> tuple[Floats, Floats]:
    """Offsets from a point, and the weights that turn the values there into the gradient and the Hessian's rows."""
    axes, pairs = np.eye(size), list(combinations(range(size), 2))
    offsets = np.vstack([np.zeros(size), axes, -axes, *(axes[one] + axes[other] for one, other in pairs)])
    at = np.eye(len(offsets))
    ahead, behind = at[1 : size + 1], at[size + 1 : 2 * size + 1]
    hessian = np.zeros((size, size, len(offsets)))
    hessian[range(size), range(size)] = ahead + behind - 2 * at[0]
    for corner, (one, other) in zip(at[2 * size + 1 :], pairs, strict=True):
        hessian[one, other] = hessian[other, one] = corner - ahead[one] - ahead[other] + at[0]
    return _SPACING * offsets, np.concatenate([[(ahead - behind) / (2 * _SPACING)], hessian / _SPACING**2])


def _step(slopes: list[float], curvatures: list[float], radius: float) -> list[float]:
    """The step along the Hessian's axes that lowers the quadratic model most within about this radius."""
    shift = max(0.0, *(abs(slope) / radius - bend for slope, bend in zip(slopes, curvatures, strict=True))) + 1e-9
    return [-slope / (bend + shift) for slope, bend in zip(slopes, curvatures, strict=True)]


def minimise(function: Callable[[Floats], Floats], start: Floats, canonical: Callable[[Floats], Floats]) -> Floats:
    """A local minimum, by steps within a trust region.

    ``function`` maps ``[point, variable]`` to ``[point]``, all infinite if it cannot be evaluated. ``canonical`` swaps
    a point for the one of equal value at which to evaluate it.
    """
    from scipy.linalg.lapack import dsyev

    offsets, weights = _stencil(len(start))
    point, radius = start, _FIRST_RADIUS
    values = function(point + offsets)
    if values[0] == np.inf:
        return point
    for _ in range(_MOST_STEPS):
        derivatives = weights @ (values - values[0])
        bends, axes, _ = dsyev(derivatives[1:])
        slopes, curvatures = (derivatives[0] @ axes).tolist(), bends.tolist()
        step = _step(slopes, curvatures, radius)
        promised = -sum(s * (slope + s * bend / 2) for s, slope, bend in zip(step, slopes, curvatures, strict=True))
        trial = canonical(point + axes @ step)
        if promised < _TOLERANCE:
            return trial
        trial_values = function(trial + offsets)
        kept = float(values[0] - trial_values[0]) / promised
        length = max(map(abs, step))
        if kept > 0:
            point, values = trial, trial_values
        if kept < 0.25:
            radius = length / 3
        elif kept > 0.75:
            radius = max(radius, 2 * length)
        if radius < _LEAST_RADIUS:
            break
    return point


LARGEST_PARTIAL = 1 - 1e-7
LEAST_SQUARES = 1e-11  # added to S, of data with unit variance, so that a perfect fit has a finite likelihood


@dataclass(frozen=True)
class Arma:
    """A fitted process. ``ar`` and ``ma`` are the polynomials a and b, and ``squares`` is S.

    ``residuals`` are the shocks' expected values given the data. ``doubt`` is ``[r, time]``: times independent shocks,
    it gives their errors.
    """

    ar: Floats
    ma: Floats
    mean: float | None
    loglik: float
    squares: float
    residuals: Floats
    doubt: Floats

    @property
    def coefficients(self) -> int:
        return len(self.ar) + len(self.ma) - 2 + (self.mean is not None)

    @property
    def sigma2(self) -> float:
        return self.squares / max(len(self.residuals) - self.coefficients, 1)


@cache
def _presample_weights(r: int) -> tuple[Floats, Floats]:
    """The maps from the flattened products a_i b_j to R, and from a_i a_j to P (the Gohberg-Semencul formula)."""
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
    batch, r = len(left), left.shape[1] - 1
    return ((left[:, :, None] * right[:, None]).reshape(batch, -1) @ weights).reshape(batch, r, r)


class Likelihood:
    """The likelihood of ARMA(p, q) for one series. A point is p transformed partial autocorrelations, then b's q terms.

    ``volatility`` is each shock's standard deviation relative to those before the sample.
    """

    def __init__(self, values: Floats, p: int, q: int, constant: bool, volatility: Floats | None = None) -> None:
        from scipy.linalg.lapack import dtbtrs

        self._solve_banded = dtbtrs
        self.p, self.q, self.constant, self._volatility = p, q, constant, volatility
        self._count, self._r = count, r = len(values), max(p, q)
        self._centre = float(values.sum()) / count if constant else 0.0
        centred = values - self._centre
        self._scale = float(centred @ centred / count) ** 0.5
        self._scaled = centred / self._scale
        self._lagged = np.zeros((1 + constant, r + 1, count))
        for lag in range(r + 1):
            self._lagged[:-1, lag, lag:] = 1.0
            self._lagged[-1, lag, lag:] = self._scaled[: count - lag]
        self._inside = (np.arange(count)[:, None] + np.arange(q + 1) < count).astype(float)
        self._log_weights = np.array([1.0] * r + [0.0] * constant + [count])
        self._half_lags = np.arange(1, p + 1) / 2

    def _factorised(self, points: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """For each point: -loglik less a constant, a, b, the filtered columns (u, mean, data) and their factor."""
        p, q, r, batch = self.p, self.q, self._r, len(points)
        partials = LARGEST_PARTIAL * np.tanh(points[:, :p])
        ar = from_partials(partials, r + 1)
        ma = np.zeros((batch, r + 1))
        ma[:, 0], ma[:, 1 : q + 1] = 1.0, points[:, p:]
        response, precision = _presample_weights(r)
        columns = np.zeros((len(self._log_weights), batch, self._count))
        columns[:r, :, :r] = _bilinear(ar, ma, response).transpose(2, 0, 1)
        np.matmul(ar, self._lagged, out=columns[r:])
        if q:  # all the points' filters, end to end, are one banded triangular system
            band = (ma[:, None, : q + 1] * self._inside).reshape(-1, q + 1).T
            self._solve_banded(band, columns.reshape(len(columns), -1).T, "L", "N", "U", True)
        if self._volatility is not None:
            columns /= self._volatility
        filtered = columns.swapaxes(0, 1)
        gram = filtered @ filtered.mT
        gram[:, :r, :r] += _bilinear(ar, ar, precision)
        gram[:, -1, -1] += LEAST_SQUARES
        factor = np.asarray(np.linalg.cholesky(gram), dtype=float)
        loss = np.log(factor.diagonal(0, 1, 2)) @ self._log_weights
        if p:
            loss -= np.log(1 - partials * partials) @ self._half_lags
        return loss, ar, ma, filtered, factor

    def _loss(self, points: Floats) -> Floats:
        try:
            return self._factorised(points)[0]
        except np.linalg.LinAlgError:  # so near a unit root that rounding has taken over
            return np.full(len(points), np.inf)

    def _canonical(self, point: Floats) -> Floats:
        if self.q:
            point[self.p :] = invertible(np.concatenate([[1.0], point[self.p :]]))[1:]
        return point

    def point(self, ar: Floats, ma: Floats) -> Floats:
        """The point for these polynomials, which may be of lower order. An explosive AR part is replaced by none."""
        point = np.zeros(self.p + self.q)
        partials = np.array(partials_of(ar) or [])
        point[: len(partials)] = np.arctanh(np.clip(partials / LARGEST_PARTIAL, -LARGEST_PARTIAL, LARGEST_PARTIAL))
        point[self.p : self.p + len(ma) - 1] = ma[1:]
        return self._canonical(point)

    def _burg(self) -> Floats:
        """A starting point: Burg's autoregression, which is always stationary, with no MA part."""
        point, forward, backward = np.zeros(self.p + self.q), self._scaled, self._scaled
        for lag in range(self.p):
            forward, backward = forward[1:], backward[:-1]
            partial = 2 * (forward @ backward) / (forward @ forward + backward @ backward + LEAST_SQUARES)
            forward, backward = forward - partial * backward, backward - partial * forward
            point[lag] = np.arctanh(0.999 * partial)
        return point

    def maximised(self, start: Floats | None = None) -> Arma:
        """The process at the local maximum that lies uphill of ``start``."""
        point = self._burg() if start is None else start
        return self.at(minimise(self._loss, point, self._canonical) if len(point) else point)

    def at(self, point: Floats) -> Arma:
        """The process with these coefficients, and the best mean and variance for them."""
        loss, ar, ma, filtered, factor = (each[0] for each in self._factorised(point[None]))
        r, count, scale = self._r, self._count, self._scale
        inverse = np.linalg.inv(factor)
        solution = inverse[-1] * factor[-1, -1]
        loglik = -loss - count * (np.log(2 * np.pi * scale**2 / count) + 1) / 2
        if self._volatility is not None:
            loglik -= np.log(self._volatility).sum()
            filtered = filtered * self._volatility
        return Arma(
            ar=ar[: self.p + 1],
            ma=ma[: self.q + 1],
            mean=float(self._centre - scale * solution[r]) if self.constant else None,
            loglik=float(loglik),
            squares=float(scale * factor[-1, -1]) ** 2,
            residuals=scale * solution @ filtered,
            doubt=inverse[:r] @ filtered,
        )


_ROOT_TOLERANCE = 1e-13


def _root(function: Callable[[float], float], guess: float) -> float:
    """Where a stationary coefficient turns the function positive: by secants, or by halving where they stray."""
    low, high = -LARGEST_PARTIAL, LARGEST_PARTIAL
    last, last_value, point = 0.0, function(0.0), guess
    for _ in range(_MOST_STEPS):
        value = function(point)
        low, high = (point, high) if value < 0 else (low, point)
        step = value * (point - last) / (last_value - value) if value != last_value else math.inf
        if min(abs(step), high - low) < _ROOT_TOLERANCE or not value:
            break
        last, last_value = point, value
        point = point + step if low < point + step < high else (low + high) / 2
    return point


def first_order(values: Floats, constant: bool) -> Arma:
    """What ``Likelihood(values, 1, 0, constant).maximised()`` gives, several times sooner."""
    count = len(values)
    centre = float(values.sum()) / count if constant else 0.0
    centred = values - centre
    total, neighbours = float(centred @ centred), float(centred[1:] @ centred[:-1])
    first, last = float(centred[0]), float(centred[-1])
    inner, ends = total - first**2 - last**2, constant * (first + last)
    floor = LEAST_SQUARES * total / count

    def best_mean(f: float) -> float:
        return f * ends / (count - (count - 2) * f)

    def fall(f: float) -> float:
        """The slope of -loglik, times S (1 - f^2) / T."""
        mean = best_mean(f)
        squares = total - 2 * f * neighbours + f * f * inner - (1 - f) * f * ends * mean + floor
        half_slope = f * inner - neighbours - (1 - 2 * f) * ends * mean - (count - 1 - (count - 2) * f) * mean**2
        return (count * (1 - f * f) * half_slope + f * squares) / total

    f = _root(fall, guess=2 * neighbours / (total + inner) * 0.999)
    mean = best_mean(f)
    residuals = centred - mean
    residuals[1:] -= f * residuals[:-1]
    squares = (1 - f * f) * (first - mean) ** 2 + float(residuals[1:] @ residuals[1:]) + floor
    residuals[0] *= 1 - f * f
    doubt = np.zeros((1, count))
    doubt[0, 0] = -f
    return Arma(
        ar=np.array([1.0, -f]),
        ma=np.array([1.0]),
        mean=centre + mean if constant else None,
        loglik=(math.log(1 - f * f) - count * (math.log(2 * math.pi * squares / count) + 1)) / 2,
        squares=squares,
        residuals=residuals,
        doubt=doubt,
    )
