"""The contenders, which are the models that could be the best. Each stays unless its own comparisons rule it out."""

from functools import lru_cache
from math import ceil
from statistics import NormalDist

import numpy as np
import pandas as pd

from mortbench._ranking.max_t import PairwiseEvidence, rounding_margins, z_scores
from mortbench._ranking.mean_tests import rescaled, standard_deviations
from mortbench._ranking.samples import Sample
from mortbench._support.arrays import Flags, Floats
from mortbench._support.seeds import generator

_DRAWS = 2000
_ERRATIC_QUANTILE = 0.9  # A model at this quantile of the standard deviations counts as erratic.
_CONSTANT_BELOW = 1e-7  # A series that moves by less than this share of its size is constant.


def contenders(sample: Sample, alpha: float) -> "pd.Series[bool]":
    """Return whether each model could be the best. A truly best one stays with probability 1 - alpha."""
    if not sample.is_reliable:
        return pd.Series(pd.NA, index=sample.losses.columns, dtype="boolean")
    kept = could_be_best(sample.evidence, sample.evidence.first_tier(alpha), alpha)
    return pd.Series(kept[sample.positions], index=sample.losses.columns, dtype="boolean")


def could_be_best(evidence: PairwiseEvidence, first_tier: Flags, alpha: float) -> Flags:
    """Mark the models of the first tier that their own comparisons do not rule out."""
    smallest = np.minimum(evidence.pairs * _skew_factors(evidence, alpha), 0.5).min(axis=1)
    bonferroni = smallest * max(len(smallest) - 1, 2)  # Bonferroni's bound settles the clear cases.
    kept: Flags = first_tier & (bonferroni >= alpha)
    # A model that no plain two-sided test beats stays, so that two models get the same verdict from every column.
    for model in np.flatnonzero(kept & (smallest < alpha / 2)).tolist():
        kept[model] = chance_of_any(smallest[model], _correlations(evidence, model, alpha)) >= alpha
    return kept


def _skew_factors(evidence: PairwiseEvidence, alpha: float) -> Floats:
    """Return the factor by which the p-value of each ``[model, rival]`` is too small if the losses are skewed.

    Where bad periods are rare and large, some erratic rival will have had none yet, and seems to beat a steady model.
    Its own sample cannot show that, so it is given the table's typical skewness, and at least the spread of an erratic
    model. The factor comes from the first term of the t test's Edgeworth expansion, at Bonferroni's level.
    """
    losses = evidence.losses
    residuals = losses - np.median(losses, axis=0)
    residuals[np.abs(residuals).max(axis=1) <= rounding_margins(losses.T)] = 0  # Such a model equals the median.
    skewness_of_mean = _significant_skewness(residuals, evidence.overlap) / np.sqrt(losses.shape[1])
    own = standard_deviations(residuals)
    angles = np.arctan2(own[:, None], np.maximum(own, np.quantile(own, _ERRATIC_QUANTILE)))
    skewness_of_gap = skewness_of_mean * np.maximum(np.cos(angles) ** 3 - np.sin(angles) ** 3, 0)
    level = alpha / len(losses)
    z = -NormalDist().inv_cdf(level)
    factors: Floats = np.exp(skewness_of_gap * (2 * z**2 + 1) / 6 * NormalDist().pdf(z) / level)
    return factors


def _significant_skewness(series: Floats, overlap: int) -> float:
    """Return the series' median skewness if it is two standard errors above zero, and otherwise zero."""
    number, periods = series.shape
    median = float(np.median((_standardised(series) ** 3).sum(axis=1))) * np.sqrt(periods)
    standard_error = np.sqrt(np.pi / 2 * 6 * overlap / (periods * number))
    return float(median * np.sqrt(periods * (periods - 1)) / (periods - 2)) if median > 2 * standard_error else 0.0


def _correlations(evidence: PairwiseEvidence, model: int, alpha: float) -> Floats:
    """Return the correlations between a model's differences from its rivals.

    A rival that is plainly worse could not have won by luck. It is left out, so that poor entries shield no one.
    """
    is_rival = evidence.pairs[:, model] >= alpha / len(evidence.pairs)
    is_rival[model] = False
    standardised = _standardised(evidence.losses[model] - evidence.losses[is_rival])
    correlations: Floats = standardised @ standardised.T
    np.fill_diagonal(correlations, 1)
    return correlations


def _standardised(series: Floats) -> Floats:
    """Centre each series and scale it to length one. A constant series becomes zero."""
    scaled = rescaled(series)
    centred = scaled - scaled.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    standardised: Floats = centred / np.where(lengths > _CONSTANT_BELOW, lengths, np.inf)
    return standardised


def chance_of_any(pvalue: float, correlations: Floats) -> float:
    """Return the chance that any of several correlated one-sided tests gives this p-value or less.

    It is the sum of their chances, each divided by how many tests reject along with it. Drawing only samples in which a
    test rejects makes that precise to about 2%, however small the p-value.
    """
    tests = len(correlations)
    normals = _normals(tests)
    turns = len(normals)
    variances, axes = np.linalg.eigh(correlations)
    root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
    # The scores are [turn, rejecting test, test]. In each draw one test is lifted beyond its critical value.
    scores = (normals.reshape(-1, tests) @ root).reshape(normals.shape)
    beyond = z_scores(pvalue * (np.arange(turns) + 0.5) / turns)
    lifts = beyond[:, None] - np.diagonal(scores, axis1=1, axis2=2)
    scores += lifts[..., None] * correlations
    rejections = np.count_nonzero(scores > z_scores(np.array([pvalue])), axis=2)
    return float(pvalue * tests * np.mean(1 / rejections))


@lru_cache(maxsize=8)
def _normals(tests: int) -> Floats:
    """Draw standard normals from a fixed seed, so that a verdict is the same every time."""
    return generator(0, "contenders").standard_normal((ceil(_DRAWS / tests), tests, tests))
