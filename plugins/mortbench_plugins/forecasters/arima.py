"""The `arima` forecaster: a fitted ARIMA's forecasts and paths, and the choice of its order.

The order is chosen as R's ``auto.arima`` does it (Hyndman and Khandakar, 2008): the number of differences by KPSS
tests, and the rest by a stepwise search for the least AICc.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, Self

import numpy as np

from mortbench_plugins._common import Floats
from mortbench_plugins.forecasters.arma import ArmaFit, fit_arma, fit_arma_by_statsmodels, to_partials
from mortbench_plugins.forecasters.series import (
    Diagnostics,
    IndexFit,
    UnivariateForecaster,
    hide_warnings,
    is_flat,
    require_periods,
    residual_tests,
)

Order = tuple[int, int, int]
Candidate = tuple[int, int, bool]
"""An ARMA's p and q, and whether it has a constant."""
Engine = Callable[[Floats, int, int, bool], ArmaFit]
"""A function that fits a `Candidate` to stationary values."""

LARGEST_ORDER = 5
_ENGINES: dict[str, Engine] = {"lean": fit_arma, "statsmodels": fit_arma_by_statsmodels}
_KPSS_AT_5_PERCENT = 0.463
_FEWEST_FOR_KPSS = 5  # With fewer periods, even a straight line passes as stationary.
_SMALLEST_ROOT = 1.01  # The search rejects a fit with a root nearer to the unit circle, as R does.
# The search tries these changes of p and q, in R's order.
_MOVES = ((-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1))


@dataclass(frozen=True, eq=False)  # Fits are compared by identity, so that arima-garch can cache its work by them.
class ArimaFit:
    """An `IndexFit` in which the differences of order ``d`` of the series follow ``arma``."""

    series: Floats
    d: int
    arma: ArmaFit

    @classmethod
    def without_noise(cls, series: Floats, d: int, constant: bool) -> Self:
        """Return the simplest fit to constant differences, which every ARMA would fit perfectly and forecast alike."""
        mean, count = float(np.diff(series, d).mean()) if constant else None, len(series) - d
        return cls(
            series, d, ArmaFit(np.ones(1), np.ones(1), mean, math.inf, 0.0, np.zeros(count), np.zeros((0, count)))
        )

    @property
    def residuals(self) -> Floats:
        return self.arma.residuals

    @property
    def order(self) -> tuple[int, int, int]:
        return len(self.arma.ar) - 1, self.d, len(self.arma.ma) - 1

    def prediction_errors(self) -> Floats:
        """Return the innovations. Unlike the residuals, they draw on no later period."""
        p, d, q = self.order
        centred = np.diff(self.series, d) - (self.arma.mean or 0.0)
        if not p + q:
            return centred
        with hide_warnings():
            from statsmodels.tsa.innovations.arma_innovations import arma_innovations

            return np.asarray(arma_innovations(centred, -self.arma.ar[1:], self.arma.ma[1:])[0])

    def _continue_series(self, errors: Floats, rng: np.random.Generator | None = None) -> Floats:
        """Return the futures ``[path, step]`` that follow from these errors.

        With ``rng``, each path also draws the last q errors of the past, which the data do not fix exactly.
        """
        arma, (p, d, q), (paths, horizon) = self.arma, self.order, errors.shape
        mean = arma.mean or 0.0
        # Both arrays run [time, path], and begin with the part of the past that the recursion needs.
        shocks, future = np.empty((q + horizon, paths)), np.empty((p + horizon, paths))
        shocks[:q], shocks[q:] = arma.residuals[len(arma.residuals) - q :, None], errors.T
        if rng is not None and q:
            shocks[:q] += (
                math.sqrt(arma.sigma2)
                * arma.residual_loadings[:, -q:].T
                @ rng.standard_normal((len(arma.residual_loadings), paths))
            )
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
        return np.asarray(self._continue_series(np.zeros((1, horizon)))[0])

    def paths(self, shocks: Floats, rng: np.random.Generator) -> Floats:
        return self._continue_series(math.sqrt(self.arma.sigma2) * shocks, rng)

    def estimates(self) -> Diagnostics:
        """Return the order and the coefficients, with R's signs."""
        arma = self.arma
        return {
            "order": "({},{},{})".format(*self.order),
            **({} if arma.mean is None else {"drift" if self.d else "mean": arma.mean}),
            **{f"ar{lag}": -float(arma.ar[lag]) for lag in range(1, len(arma.ar))},
            **{f"ma{lag}": float(arma.ma[lag]) for lag in range(1, len(arma.ma))},
        }

    def diagnostics(self) -> Diagnostics:
        p, _, q = self.order
        fit = {"sigma2": self.arma.sigma2, "loglik": self.arma.loglik, "aicc": _aicc(self.arma)}
        finite = {name: value if math.isfinite(value) else None for name, value in fit.items()}
        return {**self.estimates(), **finite, **residual_tests(self.residuals, p + q)}


@dataclass(eq=False)
class Arima(UnivariateForecaster):
    """ARIMA by exact likelihood, with a given order or one chosen by KPSS tests and AICc.

    ``constant`` is a mean if d = 0 and a drift if d = 1. Left out, it is chosen by the search, and included with a
    given order. ``stationary`` keeps the search to d = 0.
    """

    order: tuple[int, int, int] | None = None
    constant: bool | None = None
    stationary: bool = False
    engine: Literal["lean", "statsmodels"] = "lean"

    def __post_init__(self) -> None:
        if (order := self.order) is not None:
            if len(order) != 3 or any(not isinstance(each, int | np.integer) or each < 0 for each in order):
                raise ValueError(f"order is {list(order)}; give three whole numbers [p,d,q], none negative")
            if self.constant and order[1] > 1:
                raise ValueError("a constant needs d = 0 (a mean) or d = 1 (a drift); drop constant or lower d")
            if self.stationary and order[1]:
                raise ValueError("stationary=true means d = 0; drop it or change the order")
            self.order = (order[0], order[1], order[2])
        if self.engine not in _ENGINES:
            raise ValueError(f"engine is {self.engine!r}; choose {' or '.join(_ENGINES)}")

    @property
    def has_drift(self) -> bool:
        """Whether the forecast can continue a trend, with these options."""
        if self.order is None:
            return not self.stationary and self.constant is not False
        return self.order[1] + (self.constant is not False) > 1

    @property
    def min_periods(self) -> int:
        return _FEWEST_FOR_KPSS if self.order is None else sum(self.order) + 2

    def _arima(self, values: Floats) -> ArimaFit:
        return _fit_arima(values.tobytes(), self.order, self.constant, self.stationary, self.engine)

    def _fit(self, values: Floats, rng: np.random.Generator | None) -> IndexFit:
        return self._arima(values)


@lru_cache(maxsize=256)
def _fit_arima(
    series_bytes: bytes, order: Order | None, constant: bool | None, stationary: bool, engine: str
) -> ArimaFit:
    """Fit one index, with the options of `Arima`.

    The result is cached, so that forecasts, paths, diagnostics and `arima-garch` share one search. The series comes as
    bytes because an array cannot be a key.
    """
    series = np.frombuffer(series_bytes)
    if order is None:
        require_periods(len(series), 3, "choosing an ARIMA order")
        d = _differences_needed(series, most=0 if stationary else 1 if constant else 2)
    else:
        d = order[1]
    constants = (False,) if d > 1 else (True, False) if constant is None else (constant,)
    if order is not None:
        require_periods(len(series), sum(order) + constants[0] + 1, "ARIMA({},{},{})".format(*order))
    values = np.diff(series, d)
    if is_flat(values if constants[0] else np.append(values, 0.0), series):
        return ArimaFit.without_noise(series, d, constants[0])
    if order is None:
        return ArimaFit(series, d, _search_order(values, d, constants, _ENGINES[engine]))
    return ArimaFit(series, d, _ENGINES[engine](values, order[0], order[2], constants[0]))


def kpss(values: Floats) -> float:
    """Return the statistic of the KPSS test that the values are stationary about a level, with R's number of lags.

    statsmodels has the same test, but loading it would cost every worker a second and 100 MB.
    """
    count, centred = len(values), values - values.mean()
    lags = int(3 * math.sqrt(count) / 13)
    long_run = centred @ centred + 2 * sum(
        (1 - lag / (lags + 1)) * (centred[lag:] @ centred[:-lag]) for lag in range(1, lags + 1)
    )
    sums = centred.cumsum()
    return float(sums @ sums / (count * long_run))


def _differences_needed(series: Floats, most: int) -> int:
    """Return the fewest differences, up to ``most``, after which the KPSS test accepts the series as stationary."""
    for d in range(most):
        values = np.diff(series, d)
        if is_flat(values, series):
            return d
        if len(values) > 2 and is_flat(np.diff(values), series):  # An exact line needs no test, however short it is.
            return d + 1
        require_periods(len(series), _FEWEST_FOR_KPSS, "testing for a trend")
        if kpss(values) <= _KPSS_AT_5_PERCENT:
            return d
    return most


def _aicc(fit: ArmaFit) -> float:
    """Return the corrected AIC, which is infinite where the series is too short for the correction."""
    count, parameters = len(fit.residuals), fit.coefficients + 1
    spare = count - parameters - 1
    return -2 * fit.loglik + 2 * parameters * count / spare if spare > 0 else math.inf


def _search_order(values: Floats, d: int, constants: tuple[bool, ...], engine: Engine) -> ArmaFit:
    """Find the best ARMA for values that were differenced ``d`` times.

    The search starts from the best of a few small orders, and moves to the first better neighbour until there is none.
    ``constants`` lists whether the fit may have a constant, with the choice to start from first.
    """
    largest, constant = min(LARGEST_ORDER, (len(values) + d) // 3), constants[0]
    best, tried = engine(values, 0, 0, constant), {(0, 0, constant)}

    def improves(candidate: Candidate) -> bool:
        """Fit the candidate if it is new and within bounds, and keep it if it is the best so far."""
        nonlocal best
        p, q, has_constant = candidate
        if candidate in tried or min(p, q) < 0 or max(p, q) > largest or p + q + has_constant + 2 >= len(values):
            return False
        tried.add(candidate)
        try:
            fit = engine(values, *candidate)
        except np.linalg.LinAlgError:
            return False
        if _aicc(fit) >= _aicc(best) or any(to_partials(each, _SMALLEST_ROOT) is None for each in (fit.ar, fit.ma)):
            return False
        best = fit
        return True

    if _aicc(best) == math.inf:
        return best
    widest = min(2 if len(values) + d >= 10 else 1, largest)
    for candidate in ((widest, widest, constant), (1, 0, constant), (0, 1, constant), (0, 0, constants[-1])):
        improves(candidate)
    centre: Candidate | None = (len(best.ar) - 1, len(best.ma) - 1, constant)
    while centre is not None:
        p, q, constant = centre
        moved = [(p + more_p, q + more_q, constant) for more_p, more_q in _MOVES]
        centre = next(filter(improves, moved + [(p, q, other) for other in constants]), None)
    return best
