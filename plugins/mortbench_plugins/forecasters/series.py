"""What all forecasters share: checks of a series, tests of residuals, and forecasting one index at a time."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats

Diagnostics = dict[str, float | int | str | None]

# Variation below this share of a series' size is rounding error, and a fit to it would not be repeatable.
_ROUNDING = 1e-11
_FEWEST_RESIDUALS = 8
_MOST_LJUNG_BOX_LAGS = 10
_MOST_ARCH_LAGS = 4


def check_series(series: Floats) -> Floats:
    """Return the series as a matrix ``[index, time]`` of floats, and refuse any other shape or a missing value."""
    values = np.asarray(series, dtype=float)
    if values.ndim != 2:
        raise ValueError(f"series must be [index, time], but has the shape {values.shape}; pass [values] for one index")
    if not np.isfinite(values).all():
        raise ValueError("series has missing or infinite values; drop or fill those periods")
    return values


def require_periods(found: int, needed: int, purpose: str) -> None:
    """Skip the forecast if the index is too short for this purpose."""
    if found < needed:
        raise mb.Skip(f"{purpose} needs at least {needed} periods and the index has {found}; train on more years")


def is_flat(values: Floats, series: Floats) -> bool:
    """Tell whether ``values``, which are the series or its differences, are constant up to rounding."""
    return bool(values.max() - values.min() <= _ROUNDING * np.abs(series).max())


@contextmanager
def hide_warnings() -> Iterator[None]:
    """Hide a library's warnings, and undo the filters that it installs while it loads or fits."""
    with warnings.catch_warnings(record=True), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def correlated_shocks(residuals: Sequence[Floats], paths: int, steps: int, rng: np.random.Generator) -> Floats:
    """Draw standard normal shocks ``[index, path, step]``, correlated as the residuals are in their common periods."""
    if len(residuals) == 1:
        return rng.standard_normal((1, paths, steps))
    common = min(map(len, residuals))
    columns = np.array([each[-common:] for each in residuals]).T
    # An index with no noise has no correlations, and any non-zero column stands in for it.
    columns[:, ~columns.any(axis=0)] = 1.0
    # The triangle of a QR is a square root of the correlations that exists even when they are singular.
    root = np.asarray(np.linalg.qr(columns / np.sqrt(np.vecdot(columns.T, columns.T)), mode="r"))
    independent = rng.standard_normal((len(root), paths, steps)).reshape(len(root), paths * steps)
    return np.asarray(root.T @ independent).reshape(len(residuals), paths, steps)


def residual_tests(residuals: Floats, coefficients: int = 0) -> Diagnostics:
    """Test that residuals are uncorrelated (Ljung-Box), normal (Jarque-Bera) and of constant variance (ARCH-LM).

    Each test gives a statistic and a p-value, which are None where the residuals are too few or constant.
    ``coefficients`` is the number of AR and MA terms that were fitted, which Ljung-Box deducts from its lags.
    """
    results: Diagnostics = {
        f"{test}{end}": None for test in ("ljung_box", "jarque_bera", "arch_lm") for end in ("", "_p")
    }
    count = len(residuals)
    if count < _FEWEST_RESIDUALS or is_flat(residuals, residuals):
        return results
    scaled = residuals / residuals.std()
    lags = max(min(_MOST_LJUNG_BOX_LAGS, count // 5), coefficients + 3)
    arch_lags = min(_MOST_ARCH_LAGS, count // 5)
    with hide_warnings():
        # statsmodels takes a second to load, and a backtest asks for no diagnostics.
        from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch
        from statsmodels.stats.stattools import jarque_bera

        tests = {"jarque_bera": jarque_bera(scaled)}
        if lags < count:
            tests["ljung_box"] = acorr_ljungbox(scaled, [lags], model_df=coefficients).iloc[0]
        if not is_flat(scaled[arch_lags:] ** 2, scaled**2):
            tests["arch_lm"] = het_arch(scaled, nlags=arch_lags)
    for test, (statistic, p_value, *_) in tests.items():
        results[test], results[f"{test}_p"] = float(statistic), float(p_value)
    return results


class IndexFit(Protocol):
    """A time-series model fitted to one index."""

    @property
    def residuals(self) -> Floats:
        """The one-step errors up to the last period, scaled to have one common variance."""

    def prediction_errors(self) -> Floats:
        """Return each period's value less its prediction from earlier ones. The first periods may have none."""

    def central(self, horizon: int) -> Floats:
        """Return the future ``[step]`` that follows if there are no more shocks."""

    def paths(self, shocks: Floats, rng: np.random.Generator) -> Floats:
        """Return the futures ``[path, step]`` that follow from these standard normal shocks."""

    def diagnostics(self) -> Diagnostics:
        """Return the estimates and the tests of the residuals, by name."""


class UnivariateForecaster(ABC):
    """A forecaster that fits each index separately, and correlates their simulated shocks as their residuals are."""

    @abstractmethod
    def _fit(self, values: Floats, rng: np.random.Generator | None) -> IndexFit:
        """Fit one index."""

    def forecast(self, series: Floats, horizon: int, rng: np.random.Generator | None = None) -> Floats:
        """Return the central future ``[index, step]`` of the series ``[index, time]``."""
        return np.array([self._fit(values, rng).central(horizon) for values in check_series(series)])

    def simulate(self, series: Floats, horizon: int, paths: int, rng: np.random.Generator) -> Floats:
        """Return simulated futures ``[path, index, step]``."""
        fits = [self._fit(values, rng) for values in check_series(series)]
        shocks = correlated_shocks([fit.residuals for fit in fits], paths, horizon, rng)
        return np.concatenate([fit.paths(own, rng)[:, None] for fit, own in zip(fits, shocks, strict=True)], axis=1)

    def fitted(self, series: Floats, rng: np.random.Generator | None = None) -> Floats:
        """Predict each period ``[index, time]`` from those before it, with NaN where that cannot be done."""
        series = check_series(series)
        errors = np.full(series.shape, np.nan)
        for row, values in zip(errors, series, strict=True):
            known = self._fit(values, rng).prediction_errors()
            row[len(row) - len(known) :] = known
        return np.asarray(series - errors)

    def describe(self, series: Floats, rng: np.random.Generator | None = None) -> list[Diagnostics]:
        """Return each index's estimates and the tests of its residuals."""
        return [self._fit(values, rng).diagnostics() for values in check_series(series)]
