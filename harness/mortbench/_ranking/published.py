"""The tests as published, for reproducing papers: Mariano and Preve's S and Sc, and the two-model test.

Mariano and Preve's elimination, as papers rank by it: test, remove a model, and test again.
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

# Below this many non-overlapping periods for each difference, the published references are far too lenient.
AMPLE_PERIODS = 15


class Outcome(NamedTuple):
    statistic: float | None
    pvalue: float | None
    caution: str = ""


def mariano_preve(values: Floats, horizon: int, *, corrected: bool) -> Outcome:
    """S, or Sc if `corrected`, against chi-square, with `horizon` - 1 lags and no taper."""
    differences = -np.diff(values, axis=1)
    periods, freedom = differences.shape
    if periods <= max(freedom, horizon) or _degenerate(differences, values):
        return Outcome(
            None,
            None,
            "the covariance is singular. It needs at least as many periods as models, more than the horizon, and no "
            "model that repeats or combines others",
        )
    differences /= np.abs(differences).max(axis=0)
    covariance = long_run_covariance(differences, np.ones(horizon - 1))
    variances, axes = np.linalg.eigh(covariance)
    if np.abs(variances).min() <= np.finfo(float).eps * np.abs(variances).max():
        return Outcome(None, None, "the covariance is singular")
    statistic = periods * float(((differences.mean(axis=0) @ axes) ** 2 / variances).sum())
    if corrected:
        statistic *= _correction(periods, horizon)
    if variances[0] < 0:
        return Outcome(statistic, None, "the covariance is not positive definite, so the statistic has no p-value")
    return Outcome(statistic, float(scipy.special.chdtrc(freedom, statistic)), _short(periods, freedom, horizon))


def harvey_leybourne_newbold(values: Floats, horizon: int, *, bartlett: bool) -> Outcome:
    """The corrected two-sided test of two models. The statistic is positive when the first has the greater loss."""
    differences = -np.diff(values, axis=1)
    periods = len(differences)
    if periods <= horizon or _degenerate(differences, values):
        return Outcome(None, None, "it needs more periods than the horizon, and a difference in loss that varies")
    differences /= np.abs(differences).max()
    lags = np.arange(1, horizon)
    variance = long_run_covariance(differences, 1 - lags / horizon if bartlett else np.ones(len(lags))).item()
    if variance <= 0:
        return Outcome(None, None, "the estimated variance is not positive ('hln-bartlett' avoids that)")
    statistic = float(differences.mean() * np.sqrt(periods * _correction(periods, horizon) / variance))
    pvalue = float(2 * scipy.special.stdtr(periods - 1, -abs(statistic)))
    return Outcome(statistic, pvalue, _short(periods, 1, horizon) if horizon > 1 else "")


def long_run_covariance(differences: Floats, lag_weights: Floats) -> Floats:
    """Of the columns, with these weights for the lags from one up."""
    centred = differences - differences.mean(axis=0)
    total: Floats = centred.T @ centred
    for lag, weight in enumerate(lag_weights, start=1):
        lagged = centred[lag:].T @ centred[:-lag]
        total += weight * (lagged + lagged.T)
    return total / len(centred)


def _correction(periods: int, horizon: int) -> float:
    return (periods - horizon + 1) * (periods - horizon) / periods**2


def _degenerate(differences: Floats, values: Floats) -> bool:
    """Whether some combination of the differences is constant, but for rounding."""
    sizes = np.abs(values).max(axis=0)
    scaled = (differences - differences.mean(axis=0)) / np.maximum(sizes[1:] + sizes[:-1], np.finfo(float).tiny)
    return bool(np.linalg.svd(scaled, compute_uv=False)[-1] <= ROUNDING)


def _short(periods: int, freedom: int, horizon: int) -> str:
    if periods >= AMPLE_PERIODS * freedom * horizon:
        return ""
    return "in a sample this short it rejects equal models too often"


STATISTIC_OF_METHOD = {"mdm": "Sc", "mdm-S": "S"}
WARNING = (
    "The elimination compares only neighbouring columns, so it depends on their order, and it does not allow for "
    "repeated tests. In short samples it removes equal models far too often."
)


@dataclass(frozen=True)
class Elimination:
    """The models ``kept``, and those ``removed`` in turn. ``pvalue`` is the last test's, unless it has a ``flaw``."""

    kept: list[str]
    removed: list[str]
    pvalue: float | None
    flaw: str

    @property
    def ranks(self) -> "pd.Series[int]":
        """1 for the models kept, 2 for the last one removed, and so on. Blank if not even the first test was valid."""
        found = dict.fromkeys(self.kept, 1) | {name: 2 + turn for turn, name in enumerate(reversed(self.removed))}
        return pd.Series(found if self.removed or self.pvalue is not None else {}, dtype="Int64")

    @property
    def words(self) -> str:
        name = "The published multivariate elimination"
        if self.pvalue is None and not self.removed:
            return f"{name} cannot start: {self.flaw}."
        removes = f", after removing {listed(self.removed, len(self.removed))} in turn" if self.removed else ""
        ending = (
            f"It stops there: {self.flaw}" if self.pvalue is None else f"Its last test has {pvalue_text(self.pvalue)}"
        )
        return f"{name} keeps {listed(self.kept, len(self.kept))}{removes}. {ending}."


def eliminate(sample: Sample, alpha: float, statistic: str = "Sc") -> Elimination:
    """Remove models while S or Sc rejects their equality."""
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
    """The worse of the two neighbouring columns that differ most clearly."""
    differences = -np.diff(values, axis=1)
    differences /= np.abs(differences).max(axis=0)
    variances = np.diag(long_run_covariance(differences, np.ones(horizon - 1)))
    scores = differences.mean(axis=0) / np.sqrt(variances)
    pair = int(np.abs(scores).argmax())
    return pair if scores[pair] > 0 else pair + 1
