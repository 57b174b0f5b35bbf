"""The two ways to estimate an ARMA process of a known order.

Choosing an order as Hyndman and Khandakar (2008) do: differences by KPSS tests, the rest by a stepwise AICc.

A fitted ARIMA: its forecasts, paths and description.

The ``arima`` forecaster: its options, and the route from them to a fitted process.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, Self

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.forecasters.arma import Arma, Likelihood, first_order, partials_of
from mortbench_plugins.forecasters.series import (
    EachIndex,
    Facts,
    Process,
    is_flat,
    quiet,
    require_points,
    residual_checks,
)

Engine = Callable[[Floats, int, int, bool], Arma]
"""From stationary values, p, q and whether there is a constant."""


def lean(values: Floats, p: int, q: int, constant: bool) -> Arma:
    return first_order(values, constant) if (p, q) == (1, 0) else Likelihood(values, p, q, constant).maximised()


def statsmodels(values: Floats, p: int, q: int, constant: bool) -> Arma:
    likelihood = Likelihood(values, p, q, constant)
    if not p + q:
        return likelihood.maximised()
    centred = values - constant * values.mean()
    with quiet():
        from statsmodels.tsa.arima.model import ARIMA

        model = ARIMA(centred / np.sqrt(np.mean(centred**2)), order=(p, 0, q), trend="c" if constant else "n")
        fit = model.fit(method_kwargs={"maxiter": 500}, cov_type="none")
    return likelihood.at(likelihood.point(fit.polynomial_ar, fit.polynomial_ma))


ENGINES: dict[str, Engine] = {"lean": lean, "statsmodels": statsmodels}


_KPSS_AT_5_PERCENT = 0.463
FEWEST_FOR_KPSS = 5  # with fewer points, even a straight line passes as stationary
LARGEST_ORDER = 5
_SMALLEST_ROOT = 1.01
_MOVES = ((-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1))

Candidate = tuple[int, int, bool]
"""p, q and whether there is a constant."""


def kpss(values: Floats) -> float:
    """The statistic of the KPSS test that the values are stationary about a level."""
    count, centred = len(values), values - values.mean()
    lags = int(3 * math.sqrt(count) / 13)
    long_run = centred @ centred + 2 * sum(
        (1 - lag / (lags + 1)) * (centred[lag:] @ centred[:-lag]) for lag in range(1, lags + 1)
    )
    sums = centred.cumsum()
    return float(sums @ sums / (count * long_run))


def differences_needed(series: Floats, most: int) -> int:
    for d in range(most):
        values = np.diff(series, d)
        if is_flat(values, series):
            return d
        if len(values) > 2 and is_flat(np.diff(values), series):  # an exact line, however short
            return d + 1
        require_points(len(series), FEWEST_FOR_KPSS, "testing for a trend")
        if kpss(values) <= _KPSS_AT_5_PERCENT:
            return d
    return most


def aicc(fit: Arma) -> float:
    """Infinite where the series is too short for the correction."""
    count, parameters = len(fit.residuals), fit.coefficients + 1
    spare = count - parameters - 1
    return -2 * fit.loglik + 2 * parameters * count / spare if spare > 0 else math.inf


def _neighbours(centre: Candidate, constants: tuple[bool, ...]) -> Iterator[Candidate]:
    p, q, constant = centre
    yield from ((p + more_p, q + more_q, constant) for more_p, more_q in _MOVES)
    yield from ((p, q, other) for other in constants)


class _Search:
    """The best fit among the candidates tried so far."""

    def __init__(self, values: Floats, largest: int, engine: Engine, constant: bool) -> None:
        self._values, self._largest, self._engine = values, largest, engine
        self._tried = {(0, 0, constant)}
        self.best = engine(values, 0, 0, constant)

    def improves(self, candidate: Candidate) -> bool:
        """Try the candidate, unless it is out of bounds or not new, and keep it if it is the best yet."""
        p, q, constant = candidate
        in_bounds = 0 <= min(p, q) <= max(p, q) <= self._largest and p + q + constant + 2 < len(self._values)
        if candidate in self._tried or not in_bounds:
            return False
        self._tried.add(candidate)
        try:
            fit = self._engine(self._values, *candidate)
        except np.linalg.LinAlgError:
            return False
        if aicc(fit) >= aicc(self.best) or any(partials_of(each, _SMALLEST_ROOT) is None for each in (fit.ar, fit.ma)):
            return False
        self.best = fit
        return True


def stepwise(values: Floats, d: int, constants: tuple[bool, ...], engine: Engine) -> Arma:
    """The best process for values that were differenced ``d`` times. ``constants`` are the choices, favourite first."""
    largest, constant = min(LARGEST_ORDER, (len(values) + d) // 3), constants[0]
    search = _Search(values, largest, engine, constant)
    if aicc(search.best) == math.inf:
        return search.best
    widest = min(2 if len(values) + d >= 10 else 1, largest)
    for candidate in ((widest, widest, constant), (1, 0, constant), (0, 1, constant), (0, 0, constants[-1])):
        search.improves(candidate)
    centre: Candidate | None = (len(search.best.ar) - 1, len(search.best.ma) - 1, constant)
    while centre is not None:
        centre = next(filter(search.improves, _neighbours(centre, constants)), None)
    return search.best


@dataclass(frozen=True, eq=False)  # compared by identity, so that it can key a cache
class ArimaProcess:
    """A series whose differences of order ``d`` follow ``arma``."""

    series: Floats
    d: int
    arma: Arma

    @classmethod
    def without_noise(cls, series: Floats, d: int, constant: bool) -> Self:
        """For constant differences: every ARMA fits them perfectly and forecasts alike, so the simplest serves."""
        mean, count = float(np.diff(series, d).mean()) if constant else None, len(series) - d
        return cls(series, d, Arma(np.ones(1), np.ones(1), mean, math.inf, 0.0, np.zeros(count), np.zeros((0, count))))

    @property
    def residuals(self) -> Floats:
        return self.arma.residuals

    @property
    def order(self) -> tuple[int, int, int]:
        return len(self.arma.ar) - 1, self.d, len(self.arma.ma) - 1

    def prediction_errors(self) -> Floats:
        """The innovations. Unlike the residuals, they draw on no later period."""
        p, d, q = self.order
        centred = np.diff(self.series, d) - (self.arma.mean or 0.0)
        if not p + q:
            return centred
        with quiet():
            from statsmodels.tsa.innovations.arma_innovations import arma_innovations

            return np.asarray(arma_innovations(centred, -self.arma.ar[1:], self.arma.ma[1:])[0])

    def _continued(self, errors: Floats, rng: np.random.Generator | None = None) -> Floats:
        """The futures ``[path, step]`` under these errors. With ``rng``, past errors are drawn too, given the data."""
        arma, (p, d, q), (paths, horizon) = self.arma, self.order, errors.shape
        mean = arma.mean or 0.0
        shocks, future = np.empty((q + horizon, paths)), np.empty((p + horizon, paths))
        shocks[:q], shocks[q:] = arma.residuals[len(arma.residuals) - q :, None], errors.T
        if rng is not None and q:
            shocks[:q] += math.sqrt(arma.sigma2) * arma.doubt[:, -q:].T @ rng.standard_normal((len(arma.doubt), paths))
        future[:p] = np.diff(self.series[len(self.series) - p - d :], d)[:, None] - mean
        future[p:] = sum(weight * shocks[q - lag : q - lag + horizon] for lag, weight in enumerate(arma.ma))
        feedback = -arma.ar[:0:-1]
        for step in range(horizon if p else 0):
            future[p + step] += feedback @ future[step : p + step]
        levels = future[p:].T + mean
        for order in reversed(range(d)):
            levels = np.diff(self.series[-order - 1 :], order) + levels.cumsum(axis=1)
        return levels

    def central(self, horizon: int) -> Floats:
        return np.asarray(self._continued(np.zeros((1, horizon)))[0])

    def paths(self, shocks: Floats, rng: np.random.Generator) -> Floats:
        return self._continued(math.sqrt(self.arma.sigma2) * shocks, rng)

    def estimates(self) -> Facts:
        """The order and the coefficients, with R's signs."""
        arma = self.arma
        return {
            "order": "({},{},{})".format(*self.order),
            **({} if arma.mean is None else {"drift" if self.d else "mean": arma.mean}),
            **{f"ar{lag}": -float(arma.ar[lag]) for lag in range(1, len(arma.ar))},
            **{f"ma{lag}": float(arma.ma[lag]) for lag in range(1, len(arma.ma))},
        }

    def facts(self) -> Facts:
        p, _, q = self.order
        fit = {"sigma2": self.arma.sigma2, "loglik": self.arma.loglik, "aicc": aicc(self.arma)}
        finite = {name: value if math.isfinite(value) else None for name, value in fit.items()}
        return {**self.estimates(), **finite, **residual_checks(self.residuals, p + q)}


Order = tuple[int, int, int]


@lru_cache(maxsize=256)  # so that forecasts, paths, diagnostics and arima-garch share one search
def _fitted(content: bytes, order: Order | None, constant: bool | None, stationary: bool, engine: str) -> ArimaProcess:
    series = np.frombuffer(content)
    if order is None:
        require_points(len(series), 3, "choosing an ARIMA order")
        d = differences_needed(series, most=0 if stationary else 1 if constant else 2)
    else:
        d = order[1]
    constants = (False,) if d > 1 else (True, False) if constant is None else (constant,)
    if order is not None:
        require_points(len(series), sum(order) + constants[0] + 1, "ARIMA({},{},{})".format(*order))
    values = np.diff(series, d)
    if is_flat(values if constants[0] else np.append(values, 0.0), series):
        return ArimaProcess.without_noise(series, d, constants[0])
    if order is None:
        return ArimaProcess(series, d, stepwise(values, d, constants, ENGINES[engine]))
    return ArimaProcess(series, d, ENGINES[engine](values, order[0], order[2], constants[0]))


class Arima(EachIndex):
    """ARIMA by exact likelihood, with a given order or one chosen by KPSS tests and AICc.

    ``constant`` is a mean if d = 0 and a drift if d = 1. Left out, it is chosen by the search, and included with a
    given order. ``stationary`` keeps the search to d = 0.
    """

    def __init__(
        self,
        order: tuple[int, int, int] | None = None,
        constant: bool | None = None,
        stationary: bool = False,
        engine: Literal["lean", "statsmodels"] = "lean",
    ) -> None:
        if order is not None:
            if len(order) != 3 or any(not isinstance(each, int | np.integer) or each < 0 for each in order):
                raise ValueError(f"order is {list(order)}; give three whole numbers [p,d,q], none negative")
            if constant and order[1] > 1:
                raise ValueError("a constant needs d = 0 (a mean) or d = 1 (a drift); drop constant or lower d")
            if stationary and order[1]:
                raise ValueError("stationary=true means d = 0; drop it or change the order")
        if engine not in ENGINES:
            raise ValueError(f"engine is {engine!r}; choose {' or '.join(ENGINES)}")
        self.order = None if order is None else (order[0], order[1], order[2])
        self.constant, self.stationary, self.engine = constant, stationary, engine

    @property
    def has_drift(self) -> bool:
        if self.order is None:
            return not self.stationary and self.constant is not False
        return self.order[1] + (self.constant is not False) > 1

    @property
    def min_periods(self) -> int:
        return FEWEST_FOR_KPSS if self.order is None else sum(self.order) + 2

    def _arima(self, values: Floats) -> ArimaProcess:
        return _fitted(values.tobytes(), self.order, self.constant, self.stationary, self.engine)

    def _fit(self, values: Floats, rng: np.random.Generator | None) -> Process:
        return self._arima(values)
