"""The max-t test, which compares many models at once. It gives both the contenders and the tiers.

Each model is tested for being the best by its own comparisons, allowing for their correlation. That gives the
contenders. A model that is ruled out leaves the tier only if the same test also allows for the other models
whose place is still open. A model also leaves if it is worse than the average, or than all those above some boundary in
the ranking.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from math import ceil
from statistics import NormalDist

import numpy as np

from mortbench._ranking.mean_tests import IndependentTest, MeanTest, SerialTest, rescaled, standard_deviations
from mortbench._support.arrays import Flags, Floats, Integers
from mortbench._support.seeds import generator

# This share of the significance level goes to comparisons with the average model, which are the sharpest among
# unrelated models. The rest goes to the pairs, which still work among families, or when a wild model moves the average.
_SHARE_OF_AVERAGE = 0.75
_USUAL_LEVEL = 0.05  # Rivals are screened, and skew is judged, at this level, so that no p-value depends on alpha.
_DRAWS = 2000
_ERRATIC_QUANTILE = 0.9  # A model at this quantile of the standard deviations counts as erratic.
_CONSTANT_BELOW = 1e-7  # A series that moves by less than this share of its size is constant.
ROUNDING = 1e-12  # Losses that agree to this share of their size differ only by rounding.


class PairwiseEvidence:
    """The evidence that each model is worse than each other.

    ``pairs[i, j]`` is the one-sided p-value for model i being worse than model j, and one half unless i comes after j.

    Args:
        values: The losses ``[period, model]`` of distinct models, best first.
        horizon: How many consecutive rows overlap.
        independent: The rows have no order in time, as populations have none.
    """

    def __init__(self, values: Floats, horizon: int, *, independent: bool = False) -> None:
        self.losses, self._margins = values.T, rounding_margins(values)
        self._overlap = horizon
        self._first_tiers: dict[float, tuple[Flags, Flags]] = {}  # The contenders and the tiers share these tests.
        models = len(self.losses)
        worse, better = np.tril_indices(models, -1)
        gaps = self.losses[worse] - self.losses[better]
        self.test: MeanTest = IndependentTest()
        if not independent:
            informative = varies(gaps, self._margins[worse] + self._margins[better])
            nearest = np.full(models, np.inf)
            np.minimum.at(nearest, worse, np.where(informative, standard_deviations(gaps), 0))
            self.test = SerialTest(horizon, gaps[informative], nearest[1:])
        self.pairs = np.full((models, models), 0.5)
        self.pairs[worse, better] = self.test.pvalues(gaps)

    def contenders(self, alpha: float) -> Flags:
        """Mark the models of the first tier that their own comparisons do not rule out."""
        first_tier, ruled_out = self._first_tier(alpha)
        return first_tier & ~ruled_out

    def survivors(self, candidates: Flags, alpha: float) -> Flags:
        """Mark the candidates that cannot be told from the best of them. They make up one tier."""
        return (self._first_tier(alpha) if candidates.all() else self._tier(candidates, alpha))[0]

    def _first_tier(self, alpha: float) -> tuple[Flags, Flags]:
        if alpha not in self._first_tiers:
            self._first_tiers[alpha] = self._tier(np.ones(len(self.pairs), dtype=bool), alpha)
        return self._first_tiers[alpha]

    def _tier(self, candidates: Flags, alpha: float) -> tuple[Flags, Flags]:
        """Mark the candidates that stay in the tier, and those that their own comparisons rule out as the best."""
        present, ruled_out = candidates.copy(), np.zeros_like(candidates)
        for each in np.flatnonzero(candidates).tolist():
            ruled_out[each] = self._own_pvalue(each, candidates, alpha, alpha) < alpha
        while present.sum() > 1:
            beaten = present & self._trailing(candidates & ~present, ruled_out)
            beaten[present] |= self._by_groups(present) < alpha
            if not beaten.any():
                # The best model that leaves by this slowest test takes all those that are ruled out behind it along.
                leaving = (each for each, pvalue in self._by_pairs(present, ruled_out, alpha, alpha) if pvalue < alpha)
                if (model := next(leaving, None)) is None:
                    break
                beaten[model] = True
            present &= ~beaten
        return present, ruled_out

    def overall(self) -> tuple[float, float]:
        """Return the largest z score, and the p-value for all being equal: the least level that splits them."""
        everyone = np.ones(len(self.pairs), dtype=bool)
        least = min(1.0, self._by_groups(everyone).min())
        own = np.array([self._own_pvalue(model, everyone, 0, least) for model in range(len(everyone))])
        for level in np.sort(own[own < least])[::-1]:
            by_pairs = min((pvalue for _, pvalue in self._by_pairs(everyone, own <= level, 0, least)), default=1)
            least = min(least, max(level, by_pairs))
            if by_pairs >= level:  # At a lower level, fewer places are closed.
                break
        strongest = np.minimum(self.pairs.min(axis=1), self._against_average(everyone))
        return float(z_scores(strongest).max()), float(least)

    def _own_pvalue(self, model: int, rivals: Flags, low: float, high: float) -> float:
        """Return a model's p-value for being no worse than any of the ``rivals``, of which it is one.

        It is never below that of a plain two-sided test, so that two models get the same verdict from every column.
        Bonferroni's bound stands in where it leads to the same decision at every level from ``low`` to ``high``.
        """
        smallest = float(self._pairs_allowing_for_skew[model, rivals].min())
        if (bound := smallest * max(int(rivals.sum()) - 1, 2)) < low or 2 * smallest >= high:
            return bound
        # A rival that is plainly worse could not have won by luck. It is left out, so that it shields no one.
        could_win = rivals & (self.pairs[:, model] >= _USUAL_LEVEL / len(rivals))
        could_win[model] = False
        gaps = _standardised(self.losses[model] - self.losses[could_win])
        return max(2 * smallest, chance_of_any(smallest, gaps @ gaps.T) if len(gaps) > 2 else 0)

    def _by_pairs(self, present: Flags, ruled_out: Flags, low: float, high: float) -> Iterator[tuple[int, float]]:
        """Yield each present model that is ruled out, best first, with its p-value for leaving the tier.

        That is its own p-value among the open places, times their number. Those are its own, the ones ahead of it, and
        the contenders' behind it. As in Hochberg's procedure, the rest do not count, since they would leave too. Equal
        models seldom close many places, so this test's share of the level grows as places close, until it has doubled.
        """
        for model in np.flatnonzero(present & ruled_out).tolist():
            is_open = present & (~ruled_out | (np.arange(len(present)) <= model))
            factor = is_open.sum() / ((1 - _SHARE_OF_AVERAGE) * min(present.sum() / is_open.sum(), 2))
            yield model, factor * self._own_pvalue(model, is_open, low / factor, high / factor)

    def _by_groups(self, present: Flags) -> Floats:
        """Return each present model's p-value for being worse than the average, or than all those above a boundary."""
        by_average = present.sum() * self._against_average(present) / _SHARE_OF_AVERAGE
        smaller: Floats = np.minimum(by_average, self._below_a_boundary(present))
        return smaller

    def _against_average(self, present: Flags) -> Floats:
        gaps = self.losses[present] - self.losses[present].mean(axis=0)
        gaps[np.abs(gaps).max(axis=1) <= self._margins[present]] = 0  # Such a model equals the average.
        return self.test.pvalues(gaps)

    def _below_a_boundary(self, present: Flags) -> Floats:
        """Return, for each present model, the smallest p-value of a boundary in the ranking above it.

        "The best K are these" holds if every pair across that boundary passes a two-sided test, with no correction for
        the number of pairs (Hung and Fithian 2019; Sood 2025).
        """
        against_those_above = np.maximum.accumulate(self.pairs[np.ix_(present, present)], axis=1)
        of_those_below = np.maximum.accumulate(against_those_above[::-1], axis=0)[::-1]
        boundaries = 2 * np.diagonal(of_those_below, -1)
        return np.minimum.accumulate(np.append(1.0, boundaries))

    def _trailing(self, gone: Flags, ruled_out: Flags) -> Flags:
        """Mark the models that should follow a beaten one out, because their mean loss is no lower than its.

        The set has split already, so it is enough that its own p-value has ``ruled_out`` such a model, or that it lost
        to a beaten one in every period.
        """
        means = self.losses.mean(axis=1)
        is_behind = means >= (means - self._margins)[gone].min(initial=np.inf)
        never_won = (self.losses[:, None] >= self.losses[gone] - self._margins[gone, None]).all(axis=2)
        trailing: Flags = is_behind & (ruled_out | np.any(never_won, axis=1))
        return trailing

    @cached_property
    def _pairs_allowing_for_skew(self) -> Floats:
        """The p-values of ``pairs``, raised where they are too small because the losses are skewed.

        Where bad periods are rare and large, some erratic rival will have had none yet, and seems to beat a steady
        model. Its own sample cannot show that, so it is given the table's typical skewness, and at least the spread of
        an erratic model. The factor is the first term of the t test's Edgeworth expansion, at Bonferroni's level.
        """
        models, periods = self.losses.shape
        residuals = self.losses - np.median(self.losses, axis=0)
        residuals[np.abs(residuals).max(axis=1) <= self._margins] = 0  # Such a model equals the median.
        skewness_of_mean = _significant_skewness(residuals, self._overlap) / np.sqrt(periods)
        own = standard_deviations(residuals)
        angles = np.arctan2(own[:, None], np.maximum(own, np.quantile(own, _ERRATIC_QUANTILE)))
        skewness_of_gap = skewness_of_mean * np.maximum(np.cos(angles) ** 3 - np.sin(angles) ** 3, 0)
        level = _USUAL_LEVEL / models
        z = -NormalDist().inv_cdf(level)
        factors = np.exp(skewness_of_gap * (2 * z**2 + 1) / 6 * NormalDist().pdf(z) / level)
        raised: Floats = np.minimum(self.pairs * factors, 0.5)
        return raised


def chance_of_any(pvalue: float, correlations: Floats) -> float:
    """Return the chance that any of several correlated one-sided tests gives this p-value or less.

    It is the sum of their chances, each divided by how many tests reject along with it. Drawing only samples in which a
    test rejects makes that precise to about 2%, however small the p-value.
    """
    tests = len(correlations)
    normals = _normals(tests)
    turns = len(normals)
    correlations = np.where(np.eye(tests), 1, correlations)  # A constant series has none with itself.
    variances, axes = np.linalg.eigh(correlations)
    root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
    # The scores are [turn, rejecting test, test]. In each draw one test is lifted beyond its critical value.
    scores = (normals.reshape(-1, tests) @ root).reshape(normals.shape)
    beyond = z_scores(pvalue * (np.arange(turns) + 0.5) / turns)
    lifts = beyond[:, None] - np.diagonal(scores, axis1=1, axis2=2)
    scores += lifts[..., None] * correlations
    rejections = np.count_nonzero(scores > z_scores(np.array([pvalue])), axis=2)
    return float(pvalue * tests * np.mean(1 / rejections))


@lru_cache(maxsize=32)
def _normals(tests: int) -> Floats:
    """Draw standard normals from a fixed seed, so that a verdict is the same every time."""
    return generator(0, "contenders").standard_normal((ceil(_DRAWS / tests), tests, tests))


def _significant_skewness(series: Floats, overlap: int) -> float:
    """Return the series' median skewness if it is two standard errors above zero, and otherwise zero."""
    number, periods = series.shape
    median = float(np.median((_standardised(series) ** 3).sum(axis=1))) * np.sqrt(periods)
    standard_error = np.sqrt(np.pi / 2 * 6 * overlap / (periods * number))
    return float(median * np.sqrt(periods * (periods - 1)) / (periods - 2)) if median > 2 * standard_error else 0.0


def _standardised(series: Floats) -> Floats:
    """Centre each series and scale it to length one. A constant series becomes zero."""
    scaled = rescaled(series)
    centred = scaled - scaled.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    standardised: Floats = centred / np.where(lengths > _CONSTANT_BELOW, lengths, np.inf)
    return standardised


def z_scores(pvalues: Floats) -> Floats:
    """Convert one-sided p-values of at most a half to standard normal deviates."""
    return np.abs([NormalDist().inv_cdf(pvalue) for pvalue in pvalues.tolist()])


def rounding_margins(values: Floats) -> Floats:
    """Return how far rounding may have moved each model's losses ``[period, model]``."""
    sizes: Floats = ROUNDING * np.abs(values).max(axis=0)
    return sizes


def varies(gaps: Floats, margin: Floats) -> Flags:
    """Return whether each series of differences ``[series, period]`` moves by more than rounding."""
    moves: Flags = np.ptp(gaps, axis=1) > margin
    return moves


def distinct_columns(values: Floats) -> tuple[Floats, Integers]:
    """Return the columns without repeats, best first, and the position of each original column among them."""
    order = np.lexsort((*values, _ranks_of_means(values)))
    ordered = values[:, order]
    margin = rounding_margins(ordered)
    positions = np.full(len(order), -1)
    kept: list[int] = []
    for column in range(len(order)):
        if positions[column] < 0:
            twins = (np.abs(ordered - ordered[:, [column]]) <= margin).all(axis=0)
            positions[twins & (positions < 0)] = len(kept)
            kept.append(column)
    return ordered[:, kept], positions[np.argsort(order)]


def _ranks_of_means(values: Floats) -> Integers:
    """Rank the columns' means. Those that differ only by rounding tie, or the losses' unit would decide the order."""
    means = values.mean(axis=0)
    order = np.argsort(means)
    ordered = means[order]
    is_higher = np.diff(ordered, prepend=ordered[:1]) > ROUNDING * np.abs(ordered)
    ranks: Integers = np.cumsum(is_higher)[np.argsort(order)]
    return ranks
