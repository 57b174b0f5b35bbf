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

COEFFICIENTS = 9
MOST_WAVES = 30
MOST_POOLED = 16  # series in one table share shocks, so many of them count as no more than this
VAGUE = 0.4  # the standard deviation of a coefficient about which little is known
SPIKE = 4.000001  # times the median size; not round, so that whole-number losses never sit on the line
LIKE_SIZE = 0.499999  # a half, and not round for the same reason

_KNOTS = np.linspace(0, 12, 151)  # asinh(t)
_ANGLES = (np.arange(24) + 0.5) * np.pi / 48
_TINY = 1e-300


def _tail(scales: Floats) -> Floats:
    """ln P(Z > t sqrt(mean(scales x chi-squares))) at the knots, by Craig's form of the normal tail."""
    ratios = (np.sinh(_KNOTS)[:, None] / np.sin(_ANGLES)) ** 2
    terms = np.log1p(ratios[..., None] * scales / len(scales)).sum(axis=-1)
    logs: Floats = np.log(np.exp(-terms / 2).mean(axis=-1) / 2)
    return logs


def _normalised(logs: Floats) -> Floats:
    weights: Floats = np.exp(logs - logs.max(axis=-1, keepdims=True))
    weights /= weights.sum(axis=-1, keepdims=True)
    return weights


class MeanTest(ABC):
    """A way to test series [series, period] for a mean above zero, with the same guards against blow-ups and skew."""

    def pvalues(self, series: Floats) -> Floats:
        """One-sided p-values. A series whose mean is not above zero gets one half."""
        found = self._pvalues(series)
        # One blow-up swells the variance enough to hide a model that always loses. Cutting it down can only lower the
        # mean, so what is significant without it is significant.
        typical = np.median(np.abs(series), axis=1, keepdims=True)
        spikes = series > SPIKE * typical
        if (spiked := spikes.any(axis=1)).any():
            cut = np.where(spikes, typical, series)[spiked]
            found[spiked] = np.minimum(found[spiked], self._pvalues(cut))
        return found

    @abstractmethod
    def _pvalues(self, series: Floats) -> Floats: ...


class IndependentTest(MeanTest):
    """Student's test, for rows that have no order, such as populations."""

    def _pvalues(self, series: Floats) -> Floats:
        series, rows = unit(series), series.shape[1]
        variance = np.maximum(series.var(axis=1, ddof=1), _TINY) * _skew_allowance(series)[:, 0]
        ratios = np.maximum(series.mean(axis=1), 0) / np.sqrt(variance / rows)
        pvalues: Floats = np.maximum(scipy.special.stdtr(rows - 1, -ratios), _TINY)
        return pvalues


class Processes:
    """What a sample of this length and overlap is held against: some AR(1)s, and what overlap alone makes.

    Overlapping errors are a moving sum. Their squares, as losses are, have the square of its autocorrelation.
    """

    def __init__(self, periods: int, horizon: int) -> None:
        # A longer memory than this could not be told from a difference in means, and would leave no power.
        memory = max(1.5 * horizon, periods / 2, 7)
        coefficients = np.sin(np.linspace(0, np.arcsin(1 - 1 / memory), COEFFICIENTS))
        lags = np.arange(periods)
        correlations: Floats = coefficients[:, None] ** lags
        if horizon > 1:
            shared = np.maximum(1 - lags / horizon, 0)  # of two holdouts' years
            correlations = np.vstack([correlations, shared, shared**2])
        self.mixtures, self.belief = _mixtures(correlations[:, 1], (horizon - 1) / horizon)
        number = np.arange(min(periods, MOST_WAVES + 1))
        self.basis = np.cos(np.pi * np.outer(number, lags + 0.5) / periods)
        self.basis /= np.linalg.norm(self.basis, axis=1, keepdims=True)
        overlaps = np.fft.irfft(np.abs(np.fft.rfft(self.basis, 2 * periods)) ** 2)[:, :periods]
        overlaps[:, 1:] *= 2
        variances = correlations @ overlaps.T
        self._scales = variances[:, 1:] / variances[:, :1]  # [process, wave], relative to the mean's variance
        self.tails = [_tail(scales) for scales in self._scales[:COEFFICIENTS]]  # the first is Student's

    def fit(self, series: Floats) -> tuple[Floats, Floats]:
        """The squared standard error of the mean's wave under each process, and that one's log likelihood."""
        waves = series @ self.basis[1:].T
        noise = np.maximum(waves**2 @ (1 / self._scales).T / waves.shape[1], _TINY)
        return noise, -0.5 * (waves.shape[1] * np.log(noise) + np.log(self._scales).sum(axis=1))


def _mixtures(first_lags: Floats, expected: float) -> tuple[Floats, Floats]:
    """What a table may consist of, [mixture, process], and the log weight of each before any series is seen.

    Its series either share a process or scatter round an AR(1).
    """
    centres = first_lags[:COEFFICIENTS]
    scattered = _normalised(-0.5 * ((first_lags - centres[:, None]) / VAGUE) ** 2)
    belief = -0.5 * ((np.append(first_lags, centres) - expected) / VAGUE) ** 2
    belief[0] += np.log(3)  # zero also stands for the negative coefficients, under which the test is only safer
    return np.vstack([np.eye(len(first_lags)), scattered]), belief


class SerialTest(MeanTest):
    """The test for rows in order of time. It learns how long differences persist from a table's other differences.

    Only those of a like size or larger count: the small ones within a family of near twins say nothing about the gap
    between two families.

    Args:
        processes: Those of the table's length and overlap.
        gaps: The table's differences that vary, [pair, period].
        nearest: The spread of each model's difference from its nearest predecessor. Each is one independent series.
    """

    def __init__(self, processes: Processes, gaps: Floats, nearest: Floats) -> None:
        self._processes, self._nearest = processes, np.sort(nearest)
        order = np.argsort(sizes := spreads(gaps))
        fits = np.log(_normalised(processes.fit(unit(gaps[order]))[1]) @ processes.mixtures.T + _TINY)
        means_from_here_up = fits[::-1].cumsum(axis=0)[::-1] / np.arange(len(fits), 0, -1)[:, None]
        self._sizes, self._fits = sizes[order], np.vstack([means_from_here_up, np.zeros(len(processes.mixtures))])

    def _prior(self, series: Floats) -> Floats:
        """Log weights [series, process]."""
        least = LIKE_SIZE * spreads(series)
        others = np.clip(len(self._nearest) - np.searchsorted(self._nearest, least) - 1, 0, MOST_POOLED)
        belief = self._processes.belief + others[:, None] * self._fits[np.searchsorted(self._sizes, least)]
        logs: Floats = np.log(_normalised(belief) @ self._processes.mixtures + _TINY)
        return logs

    def _pvalues(self, series: Floats) -> Floats:
        processes, prior = self._processes, self._prior(series)
        series = unit(series)
        noise, likelihood = processes.fit(series)
        ratios = np.arcsinh(series @ processes.basis[:1].T / np.sqrt(noise * _skew_allowance(series)))
        # The plain ratio suits a noisy series, and the prewhitened one a smooth series, which overlap always makes.
        prewhitened = np.interp(ratios, _KNOTS, processes.tails[0])
        plain = prewhitened.copy()
        for process, tail in enumerate(processes.tails):
            plain[:, process] = np.interp(ratios[:, 0], _KNOTS, tail)
        smaller: Floats = (_normalised(likelihood + prior) * np.exp([plain, prewhitened])).sum(axis=-1).min(axis=0)
        return smaller


def spreads(series: Floats) -> Floats:
    """Standard deviations that do not overflow."""
    found: Floats = np.abs(series).max(axis=1) * unit(series).std(axis=1)
    return found


def _skew_allowance(series: Floats) -> Floats:
    """A series with rare, deep falls looks higher and steadier than it is, so its downside sets its variance."""
    centred = series - series.mean(axis=1, keepdims=True)
    below, total = ((part**2).sum(axis=1, keepdims=True) for part in (np.minimum(centred, 0), centred))
    allowance: Floats = np.maximum(2 * below / np.maximum(total, _TINY), 1)
    return allowance


def unit(series: Floats) -> Floats:
    """Each series on a scale where its squares neither overflow nor vanish."""
    scaled: Floats = series / np.maximum(np.abs(series).max(axis=1, keepdims=True), _TINY)
    return scaled


processes = lru_cache(maxsize=16)(Processes)
