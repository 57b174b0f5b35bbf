"""The max-t test, which compares many models at once and allows for the number of comparisons.

A model is beaten if it is significantly worse than another, than their average, or than all those above some boundary
in the ranking. Removing beaten models until none is left gives a tier.
"""

from statistics import NormalDist

import numpy as np

from mortbench._ranking.mean_tests import IndependentTest, MeanTest, SerialTest, null_processes, standard_deviations
from mortbench._support.arrays import Flags, Floats, Integers

# This share of the significance level goes to comparisons with the average model, which are the sharpest among similar
# models. The rest goes to the pairs, which still work when one wild model makes the average noisy.
_SHARE_OF_AVERAGE = 0.75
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
        self.overlap = horizon
        periods, models = values.shape
        worse, better = np.tril_indices(models, -1)
        gaps = self.losses[worse] - self.losses[better]
        self.test: MeanTest = IndependentTest()
        if not independent:
            informative = varies(gaps, self._margins[worse] + self._margins[better])
            nearest = np.full(models, np.inf)
            np.minimum.at(nearest, worse, np.where(informative, standard_deviations(gaps), 0))
            self.test = SerialTest(null_processes(periods, horizon), gaps[informative], nearest[1:])
        self.pairs = np.full((models, models), 0.5)
        self.pairs[worse, better] = self.test.pvalues(gaps)

    def _smallest_pvalues(self, present: Flags) -> tuple[Floats, Floats]:
        """Return each present model's smallest p-value, first as it is and then adjusted for all the comparisons."""
        models = int(present.sum())
        by_pair = self.pairs[np.ix_(present, present)].min(axis=1)
        if models == 2:
            return by_pair, 2 * by_pair
        gaps = self.losses[present] - self.losses[present].mean(axis=0)
        gaps[np.abs(gaps).max(axis=1) <= self._margins[present]] = 0  # Such a model equals the average.
        by_average = self.test.pvalues(gaps)
        for_all_models = models * by_average / _SHARE_OF_AVERAGE
        for_all_pairs = models * (models - 1) * by_pair / (1 - _SHARE_OF_AVERAGE)
        adjusted = np.minimum.reduce([for_all_models, for_all_pairs, self._below_a_boundary(present)])
        return np.minimum(by_pair, by_average), adjusted

    def _below_a_boundary(self, present: Flags) -> Floats:
        """Return, for each present model, the smallest p-value of a boundary in the ranking above it.

        "The best K are these" holds if every pair across that boundary passes a two-sided test, with no correction for
        the number of pairs (Hung and Fithian 2019; Sood 2025).
        """
        against_those_above = np.maximum.accumulate(self.pairs[np.ix_(present, present)], axis=1)
        of_those_below = np.maximum.accumulate(against_those_above[::-1], axis=0)[::-1]
        boundaries = 2 * np.diagonal(of_those_below, -1)
        return np.minimum.accumulate(np.append(1.0, boundaries))

    def overall(self) -> tuple[float, float]:
        """Return the largest z score, and the p-value for all the models being equal."""
        single, adjusted = self._smallest_pvalues(np.ones(len(self.pairs), dtype=bool))
        return float(z_scores(single).max()), min(1.0, float(adjusted.min()))

    def first_tier(self, alpha: float) -> Flags:
        """Mark the models that cannot be told from the best."""
        return self.survivors(np.ones(len(self.pairs), dtype=bool), alpha)

    def survivors(self, candidates: Flags, alpha: float) -> Flags:
        """Mark the candidates that cannot be told from the best of them."""
        present = candidates.copy()
        while present.sum() > 1:
            beaten = self._trailing(present, candidates & ~present, alpha)
            beaten[present] |= self._smallest_pvalues(present)[1] < alpha
            if not beaten.any():
                break
            present &= ~beaten
        return present

    def _trailing(self, present: Flags, gone: Flags, alpha: float) -> Flags:
        """Mark the models that should follow a beaten one out, because their mean loss is no lower than its.

        The set has split already, so such a model allows only for its own comparisons, not for everyone's. One that
        lost to a beaten model in every period follows it without a test.
        """
        means = self.losses.mean(axis=1)
        best_beaten_mean = (means - self._margins)[gone].min(initial=np.inf)
        behind: Flags = present & (means >= best_beaten_mean)
        losses, slack = self.losses[behind, None], self._margins[gone, None]
        lost_every_period = (losses >= self.losses[gone] - slack).all(axis=2)
        own_pvalues = (present.sum() - 1) * self.pairs[np.ix_(behind, present)].min(axis=1)
        behind[behind] = np.any(lost_every_period, axis=1) | (own_pvalues < alpha)
        return behind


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
