"""The tests as papers publish them, so that their figures can be reproduced.

They are Mariano and Preve's S and Sc, the elimination that ranks by them, and Harvey, Leybourne and Newbold's test of
two models. All reject too often in short samples, so none is the default.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from mortbench._ranking.max_t import ROUNDING
from mortbench._ranking.samples import Sample
from mortbench._support.arrays import Floats
from mortbench._support.messages import listed, pvalue_text

# Below this many non-overlapping periods for each difference, the published p-values are far too lenient.
_AMPLE_PERIODS = 15

ELIMINATION_WARNING = (
    "The elimination compares only neighbouring columns, so it depends on their order, and it does not allow for "
    "repeated tests. In short samples it removes equal models far too often."
)


class TestResult(NamedTuple):
    """A statistic and its p-value. The ``note`` says why either is missing, or is not to be trusted."""

    statistic: float | None
    pvalue: float | None
    note: str = ""


def mariano_preve(values: Floats, horizon: int, *, corrected: bool) -> TestResult:
    """Test S, or Sc if ``corrected``, against chi-square. The covariance has ``horizon`` - 1 lags and no taper."""
    differences = -np.diff(values, axis=1)
    periods, freedom = differences.shape
    if periods <= max(freedom, horizon) or _is_degenerate(differences, values):
        needs = "as many periods as models, more than the horizon, and no model that repeats or combines others"
        return TestResult(None, None, f"the covariance is singular. It needs {needs}")
    differences /= np.abs(differences).max(axis=0)
    covariance = _long_run_covariance(differences, np.ones(horizon - 1))
    variances, axes = np.linalg.eigh(covariance)
    if np.abs(variances).min() <= np.finfo(float).eps * np.abs(variances).max():
        return TestResult(None, None, "the covariance is singular")
    statistic = periods * float(((differences.mean(axis=0) @ axes) ** 2 / variances).sum())
    if corrected:
        statistic *= _correction(periods, horizon)
    if variances[0] < 0:
        return TestResult(statistic, None, "the covariance is not positive definite, so the statistic has no p-value")
    pvalue = float(scipy.special.chdtrc(freedom, statistic))
    return TestResult(statistic, pvalue, _short_sample_note(periods, freedom, horizon))


def harvey_leybourne_newbold(values: Floats, horizon: int, *, bartlett: bool) -> TestResult:
    """Test two models, on both sides. The statistic is positive when the first has the greater loss."""
    differences = -np.diff(values, axis=1)
    periods = len(differences)
    if periods <= horizon or _is_degenerate(differences, values):
        return TestResult(None, None, "it needs more periods than the horizon, and a difference in loss that varies")
    differences /= np.abs(differences).max()
    lags = np.arange(1, horizon)
    variance = _long_run_covariance(differences, 1 - lags / horizon if bartlett else np.ones(len(lags))).item()
    if variance <= 0:
        return TestResult(None, None, "the estimated variance is not positive ('hln-bartlett' avoids that)")
    statistic = float(differences.mean() * np.sqrt(periods * _correction(periods, horizon) / variance))
    pvalue = float(2 * scipy.special.stdtr(periods - 1, -abs(statistic)))
    return TestResult(statistic, pvalue, _short_sample_note(periods, 1, horizon) if horizon > 1 else "")


def _long_run_covariance(differences: Floats, lag_weights: Floats) -> Floats:
    """Return the long-run covariance of the columns, with these weights for the lags from one up."""
    centred = differences - differences.mean(axis=0)
    total: Floats = centred.T @ centred
    for lag, weight in enumerate(lag_weights, start=1):
        lagged = centred[lag:].T @ centred[:-lag]
        total += weight * (lagged + lagged.T)
    return total / len(centred)


def _correction(periods: int, horizon: int) -> float:
    """Return Harvey, Leybourne and Newbold's small-sample factor for a squared statistic."""
    return (periods - horizon + 1) * (periods - horizon) / periods**2


def _is_degenerate(differences: Floats, values: Floats) -> bool:
    """Return whether some combination of the differences is constant, but for rounding."""
    sizes = np.abs(values).max(axis=0)
    scaled = (differences - differences.mean(axis=0)) / np.maximum(sizes[1:] + sizes[:-1], np.finfo(float).tiny)
    return bool(np.linalg.svd(scaled, compute_uv=False)[-1] <= ROUNDING)


def _short_sample_note(periods: int, freedom: int, horizon: int) -> str:
    if periods >= _AMPLE_PERIODS * freedom * horizon:
        return ""
    return "in a sample this short it rejects equal models too often"


@dataclass(frozen=True)
class Elimination:
    """The models that the elimination ``kept``, and those that it ``removed`` in turn.

    ``pvalue`` is that of the last test. If that test had none, ``flaw`` says why.
    """

    kept: list[str]
    removed: list[str]
    pvalue: float | None
    flaw: str

    @property
    def ranks(self) -> "pd.Series[int]":
        """Rank 1 for the models kept, 2 for the last one removed, and so on. It is empty if no test was valid."""
        found = dict.fromkeys(self.kept, 1) | {name: 2 + turn for turn, name in enumerate(reversed(self.removed))}
        return pd.Series(found if self.removed or self.pvalue is not None else {}, dtype="Int64")

    @property
    def description(self) -> str:
        name = "The published multivariate elimination"
        if self.pvalue is None and not self.removed:
            return f"{name} cannot start: {self.flaw}."
        removes = f", after removing {listed(self.removed, len(self.removed))} in turn" if self.removed else ""
        ending = (
            f"It stops there: {self.flaw}" if self.pvalue is None else f"Its last test has {pvalue_text(self.pvalue)}"
        )
        return f"{name} keeps {listed(self.kept, len(self.kept))}{removes}. {ending}."


def eliminate(sample: Sample, alpha: float, statistic: str = "Sc") -> Elimination:
    """Remove one model at a time, for as long as S or Sc rejects that those left are equal."""
    kept, removed = list(sample.losses.columns), []
    pvalue, flaw = None, "it needs at least two models"
    while len(kept) > 1:
        values = sample.losses[kept].to_numpy()
        _, pvalue, flaw = mariano_preve(values, sample.overlap, corrected=statistic == "Sc")
        if pvalue is None or pvalue >= alpha:
            break
        removed.append(kept.pop(_loser(values, sample.overlap)))
    return Elimination(kept, removed, pvalue, flaw)


def _loser(values: Floats, horizon: int) -> int:
    """Find the two neighbouring columns that differ most clearly, and return the position of the worse."""
    differences = -np.diff(values, axis=1)
    differences /= np.abs(differences).max(axis=0)
    variances = np.diag(_long_run_covariance(differences, np.ones(horizon - 1)))
    scores = differences.mean(axis=0) / np.sqrt(variances)
    pair = int(np.abs(scores).argmax())
    return pair if scores[pair] > 0 else pair + 1
