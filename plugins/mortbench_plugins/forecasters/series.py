"""What all forecasters share: checks on a series, correlated shocks, and forecasting one index at a time.

Checks that residuals are uncorrelated, normal and of constant variance.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats

Facts = dict[str, float | int | str | None]

_ROUNDING = 1e-11  # of a series' size: variation below this is arithmetic, and fitting it would not be repeatable


def checked(series: Floats) -> Floats:
    """The series as a matrix of finite floats."""
    values = np.asarray(series, dtype=float)
    if values.ndim != 2:
        raise ValueError(f"series must be [index, time], but has the shape {values.shape}; pass [values] for one index")
    if not np.isfinite(values).all():
        raise ValueError("series has missing or infinite values; drop or fill those periods")
    return values


def require_points(found: int, needed: int, purpose: str) -> None:
    if found < needed:
        raise mb.Skip(f"{purpose} needs at least {needed} periods and the index has {found}; train on more years")


def is_flat(values: Floats, series: Floats) -> bool:
    """Whether ``values``, which are the series or its differences, are constant up to rounding."""
    return bool(values.max() - values.min() <= _ROUNDING * np.abs(series).max())


@contextmanager
def quiet() -> Iterator[None]:
    """Hide a library's warnings, and undo the filters that it installs while it loads or fits."""
    with warnings.catch_warnings(record=True), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def correlated_shocks(residuals: Sequence[Floats], paths: int, steps: int, rng: np.random.Generator) -> Floats:
    """Standard normal shocks ``[index, path, step]``, correlated as the residuals are over their common periods."""
    if len(residuals) == 1:
        return rng.standard_normal((1, paths, steps))
    common = min(map(len, residuals))
    columns = np.array([each[-common:] for each in residuals]).T
    columns[:, ~columns.any(axis=0)] = 1.0  # nothing to correlate with, so any direction serves
    # The triangle of a QR is a square root of the correlations that exists even when they are singular.
    root = np.asarray(np.linalg.qr(columns / np.sqrt(np.vecdot(columns.T, columns.T)), mode="r"))
    independent = rng.standard_normal((len(root), paths, steps)).reshape(len(root), paths * steps)
    return np.asarray(root.T @ independent).reshape(len(residuals), paths, steps)


class Process(Protocol):
    """A model fitted to one index."""

    @property
    def residuals(self) -> Floats:
        """One-step errors up to the last period, all of one variance."""

    def prediction_errors(self) -> Floats:
        """Each of the last periods less its prediction from those before it."""

    def central(self, horizon: int) -> Floats:
        """The future ``[step]`` without shocks."""

    def paths(self, shocks: Floats, rng: np.random.Generator) -> Floats:
        """The futures ``[path, step]`` that these standard normal shocks drive."""

    def facts(self) -> Facts:
        """Estimates and residual checks."""


class EachIndex(ABC):
    """A forecaster that fits the indexes one by one, and ties their simulated paths by their residuals."""

    @abstractmethod
    def _fit(self, values: Floats, rng: np.random.Generator | None) -> Process: ...

    def forecast(self, series: Floats, horizon: int, rng: np.random.Generator | None = None) -> Floats:
        return np.array([self._fit(values, rng).central(horizon) for values in checked(series)])

    def simulate(self, series: Floats, horizon: int, paths: int, rng: np.random.Generator) -> Floats:
        fits = [self._fit(values, rng) for values in checked(series)]
        shocks = correlated_shocks([fit.residuals for fit in fits], paths, horizon, rng)
        return np.concatenate([fit.paths(own, rng)[:, None] for fit, own in zip(fits, shocks, strict=True)], axis=1)

    def fitted(self, series: Floats, rng: np.random.Generator | None = None) -> Floats:
        """Each period's prediction from those before it, ``[index, time]``, with NaN where there is none."""
        series = checked(series)
        errors = np.full(series.shape, np.nan)
        for row, values in zip(errors, series, strict=True):
            known = self._fit(values, rng).prediction_errors()
            row[len(row) - len(known) :] = known
        return np.asarray(series - errors)

    def describe(self, series: Floats, rng: np.random.Generator | None = None) -> list[Facts]:
        return [self._fit(values, rng).facts() for values in checked(series)]


_FEWEST_RESIDUALS = 8
_MOST_LAGS = 10
_MOST_ARCH_LAGS = 4

Test = tuple[float, int]
"""A chi-square statistic and its degrees of freedom."""


def residual_checks(residuals: Floats, coefficients: int = 0) -> Facts:
    """Each test's statistic and p-value, or None where the residuals cannot support it."""
    from scipy.special import chdtrc

    tests: dict[str, Test | None] = dict.fromkeys(("ljung_box", "jarque_bera", "arch_lm"))
    if len(residuals) >= _FEWEST_RESIDUALS and not is_flat(residuals, residuals):
        scaled = residuals / residuals.std()
        centred = scaled - scaled.mean()
        tests.update(
            ljung_box=_ljung_box(centred, coefficients), jarque_bera=_jarque_bera(centred), arch_lm=_arch_lm(scaled**2)
        )
    facts: Facts = {}
    for name, test in tests.items():
        facts[name] = None if test is None else test[0]
        facts[f"{name}_p"] = None if test is None else float(chdtrc(test[1], test[0]))
    return facts


def _ljung_box(scores: Floats, coefficients: int) -> Test | None:
    count = len(scores)
    lags = max(min(_MOST_LAGS, count // 5), coefficients + 3)
    if lags >= count:
        return None
    correlations = np.correlate(scores, scores, "full")[count : count + lags] / count
    return float(count * (count + 2) * np.sum(correlations**2 / (count - np.arange(1, lags + 1)))), lags - coefficients


def _jarque_bera(scores: Floats) -> Test:
    return float(len(scores) / 6 * (np.mean(scores**3) ** 2 + (np.mean(scores**4) - 3) ** 2 / 4)), 2


def _arch_lm(squares: Floats) -> Test | None:
    """Engle's test: how much of the squared residuals their own lags explain."""
    lags = min(_MOST_ARCH_LAGS, len(squares) // 5)
    if is_flat(squares[lags:], squares):
        return None
    windows = np.lib.stride_tricks.sliding_window_view(squares, lags + 1)
    centred = windows - windows.mean(axis=0)
    past, present = centred[:, :-1], centred[:, -1]
    explained = past @ np.linalg.lstsq(past, present)[0]
    return float(len(present) * (explained @ explained) / (present @ present)), lags
