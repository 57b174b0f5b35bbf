"""One-sided tests of the mean of short series, which may be serially correlated.

A series is split into its mean and its slowest cosine waves. Under a known process these are nearly independent with
known relative variances, so the ratio of the mean to the waves has a known distribution, and needs no estimate of a
long-run variance. A short series says little about its own process, so the p-value is averaged over those that
remain plausible given the series itself and the others in its table.
"""

from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np
import scipy

from mortbench._support.arrays import Floats

_AR_PROCESSES = 9  # This many AR(1) coefficients are tried, from zero up.
_MOST_WAVES = 30
_MOST_POOLED = 16  # The series of one table share shocks, so any number of them count as at most this many.
_PRIOR_SD = 0.4  # This is the standard deviation of the prior on an AR(1) coefficient.
# These two ratios are not round, so that whole-number losses never fall exactly on them.
_OUTLIER_RATIO = 4.000001  # A value is an outlier above this many times the series' median size.
_SIMILAR_SIZE = 0.499999  # A series informs another if its standard deviation is at least this share of the other's.

_KNOTS = np.linspace(0, 12, 151)  # Tail probabilities are tabulated at these values of asinh(t).
_ANGLES = (np.arange(24) + 0.5) * np.pi / 48
_TINY = 1e-300


class MeanTest(ABC):
    """A test of whether each series ``[series, period]`` has a mean above zero, guarded against outliers and skew."""

    def pvalues(self, series: Floats) -> Floats:
        """Return one-sided p-values. A series whose mean is not above zero gets one half."""
        found = self._pvalues(series)
        # One huge loss swells the variance enough to hide a model that always loses. Cutting it down can only lower the
        # mean, so a mean that is significant after the cut is significant before it too.
        typical = np.median(np.abs(series), axis=1, keepdims=True)
        outliers = series > _OUTLIER_RATIO * typical
        if (has_outlier := outliers.any(axis=1)).any():
            cut = np.where(outliers, typical, series)[has_outlier]
            found[has_outlier] = np.minimum(found[has_outlier], self._pvalues(cut))
        return found

    @abstractmethod
    def _pvalues(self, series: Floats) -> Floats: ...


class IndependentTest(MeanTest):
    """Student's test, for rows that have no order, such as populations."""

    def _pvalues(self, series: Floats) -> Floats:
        series, rows = rescaled(series), series.shape[1]
        variance = np.maximum(series.var(axis=1, ddof=1), _TINY) * _skew_allowance(series)[:, 0]
        ratios = np.maximum(series.mean(axis=1), 0) / np.sqrt(variance / rows)
        pvalues: Floats = np.maximum(scipy.special.stdtr(rows - 1, -ratios), _TINY)
        return pvalues


class NullProcesses:
    """The processes that a series may follow under the null: some AR(1)s, and those that overlap alone causes.

    The errors of overlapping forecasts are a moving sum. Losses are like their squares, whose autocorrelation is the
    square of theirs.
    """

    def __init__(self, periods: int, horizon: int) -> None:
        # A longer memory than this could not be told from a difference in means, and would leave no power.
        memory = max(1.5 * horizon, periods / 2, 7)
        coefficients = np.sin(np.linspace(0, np.arcsin(1 - 1 / memory), _AR_PROCESSES))
        lags = np.arange(periods)
        correlations: Floats = coefficients[:, None] ** lags
        if horizon > 1:
            shared = np.maximum(1 - lags / horizon, 0)  # Two holdouts this far apart share this much.
            correlations = np.vstack([correlations, shared, shared**2])
        self.mixtures, self.log_prior = _mixtures(correlations[:, 1], (horizon - 1) / horizon)
        number = np.arange(min(periods, _MOST_WAVES + 1))
        self.basis = np.cos(np.pi * np.outer(number, lags + 0.5) / periods)
        self.basis /= np.linalg.norm(self.basis, axis=1, keepdims=True)
        overlaps = np.fft.irfft(np.abs(np.fft.rfft(self.basis, 2 * periods)) ** 2)[:, :periods]
        overlaps[:, 1:] *= 2
        variances = correlations @ overlaps.T
        # Each wave's variance is taken relative to that of the mean, as [process, wave].
        self._scales = variances[:, 1:] / variances[:, :1]
        self.tails = [_log_tail(scales) for scales in self._scales[:_AR_PROCESSES]]  # The first is Student's.

    def fit(self, series: Floats) -> tuple[Floats, Floats]:
        """Return the variance of the mean's wave and the log likelihood, each as ``[series, process]``."""
        waves = series @ self.basis[1:].T
        noise = np.maximum(waves**2 @ (1 / self._scales).T / waves.shape[1], _TINY)
        return noise, -0.5 * (waves.shape[1] * np.log(noise) + np.log(self._scales).sum(axis=1))


# The processes are built once for each size of sample, since a report ranks hundreds of samples of one size.
null_processes = lru_cache(maxsize=16)(NullProcesses)


class SerialTest(MeanTest):
    """The test for rows in order of time. It learns how long differences persist from a table's other differences.

    Only differences of a similar size or larger count, because the small ones within a family of similar models say
    nothing about the gap between two families.

    Args:
        horizon: How many consecutive rows overlap.
        gaps: The differences between the table's models, ``[pair, period]``, without the constant ones.
        nearest: For each model, the standard deviation of its difference from the closest better model. Each of these
            counts as one independent series.
    """

    def __init__(self, horizon: int, gaps: Floats, nearest: Floats) -> None:
        self._processes = processes = null_processes(gaps.shape[1], horizon)
        self._nearest = np.sort(nearest)
        order = np.argsort(sizes := standard_deviations(gaps))
        fits = np.log(_softmax(processes.fit(rescaled(gaps[order]))[1]) @ processes.mixtures.T + _TINY)
        means_from_here_up = fits[::-1].cumsum(axis=0)[::-1] / np.arange(len(fits), 0, -1)[:, None]
        self._sizes, self._fits = sizes[order], np.vstack([means_from_here_up, np.zeros(len(processes.mixtures))])

    def _prior(self, series: Floats) -> Floats:
        """Return the log prior ``[series, process]``, given the table's other series."""
        least = _SIMILAR_SIZE * standard_deviations(series)
        others = np.clip(len(self._nearest) - np.searchsorted(self._nearest, least) - 1, 0, _MOST_POOLED)
        log_prior = self._processes.log_prior + others[:, None] * self._fits[np.searchsorted(self._sizes, least)]
        logs: Floats = np.log(_softmax(log_prior) @ self._processes.mixtures + _TINY)
        return logs

    def _pvalues(self, series: Floats) -> Floats:
        processes, prior = self._processes, self._prior(series)
        series = rescaled(series)
        noise, likelihood = processes.fit(series)
        ratios = np.arcsinh(series @ processes.basis[:1].T / np.sqrt(noise * _skew_allowance(series)))
        # The plain ratio suits a noisy series, and the prewhitened one a smooth series, which overlap always makes.
        prewhitened = np.interp(ratios, _KNOTS, processes.tails[0])
        plain = prewhitened.copy()
        for process, tail in enumerate(processes.tails):
            plain[:, process] = np.interp(ratios[:, 0], _KNOTS, tail)
        smaller: Floats = (_softmax(likelihood + prior) * np.exp([plain, prewhitened])).sum(axis=-1).min(axis=0)
        return smaller


def _mixtures(first_lags: Floats, expected: float) -> tuple[Floats, Floats]:
    """Return the mixtures of processes that a table may consist of, ``[mixture, process]``, and their log prior.

    In a mixture, the table's series either all follow one process or have coefficients scattered round one AR(1).
    """
    centres = first_lags[:_AR_PROCESSES]
    scattered = _softmax(-0.5 * ((first_lags - centres[:, None]) / _PRIOR_SD) ** 2)
    log_prior = -0.5 * ((np.append(first_lags, centres) - expected) / _PRIOR_SD) ** 2
    # Zero gets more weight because it also stands for the negative coefficients, under which the test is only safer.
    log_prior[0] += np.log(3)
    return np.vstack([np.eye(len(first_lags)), scattered]), log_prior


def _log_tail(scales: Floats) -> Floats:
    """Return ln P(Z > t sqrt(mean(scales x chi-squares))) at each knot, by Craig's form of the normal tail."""
    ratios = (np.sinh(_KNOTS)[:, None] / np.sin(_ANGLES)) ** 2
    terms = np.log1p(ratios[..., None] * scales / len(scales)).sum(axis=-1)
    logs: Floats = np.log(np.exp(-terms / 2).mean(axis=-1) / 2)
    return logs


def _softmax(logs: Floats) -> Floats:
    """Turn log weights into weights that add up to one along the last axis."""
    weights: Floats = np.exp(logs - logs.max(axis=-1, keepdims=True))
    weights /= weights.sum(axis=-1, keepdims=True)
    return weights


def _skew_allowance(series: Floats) -> Floats:
    """Return a factor of at least one for each series' variance.

    A series with rare, deep falls looks higher and steadier than it is, so its downside sets its variance.
    """
    centred = series - series.mean(axis=1, keepdims=True)
    below, total = ((part**2).sum(axis=1, keepdims=True) for part in (np.minimum(centred, 0), centred))
    allowance: Floats = np.maximum(2 * below / np.maximum(total, _TINY), 1)
    return allowance


def standard_deviations(series: Floats) -> Floats:
    """Return each series' standard deviation, computed so that it cannot overflow."""
    found: Floats = np.abs(series).max(axis=1) * rescaled(series).std(axis=1)
    return found


def rescaled(series: Floats) -> Floats:
    """Divide each series by its largest size, so that its squares neither overflow nor vanish."""
    scaled: Floats = series / np.maximum(np.abs(series).max(axis=1, keepdims=True), _TINY)
    return scaled
