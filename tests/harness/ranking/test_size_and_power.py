"""Simulation from a known truth. experiments/dm_size.py has the whole grid."""

from functools import partial

import numpy as np
import pytest
import scipy.stats

from loss_processes import EQUAL_MODELS, autoregressive, moving_sums
from mortbench._ranking.max_t import PairwiseEvidence, distinct_columns
from mortbench._ranking.mean_tests import IndependentTest, NullProcesses, SerialTest


def dropped(tables, horizon=1):
    """Who leaves tier 1, [sample, model]. It is `dm_rank` without the checks of input, for speed."""
    found = []
    for values, place in map(distinct_columns, tables):
        found.append(~PairwiseEvidence(values, horizon).survivors(np.ones(values.shape[1], bool), 0.05)[place])
    return np.array(found)


@pytest.mark.parametrize("name", EQUAL_MODELS)
@pytest.mark.parametrize(("periods", "models", "most"), [(7, 3, 0.13), (10, 30, 0.13), (20, 10, 0.10)])
def test_equal_models_are_rarely_split(name, periods, models, most):
    process, horizon = EQUAL_MODELS[name]
    tables = process(np.random.default_rng(0), (150, periods, models))
    assert dropped(tables, horizon).any(axis=1).mean() <= most


@pytest.mark.parametrize(
    ("process", "periods", "overlap", "models"),
    [
        (partial(moving_sums, steps=5), 15, 5, 30),
        (partial(moving_sums, steps=10), 16, 10, 10),
        (partial(moving_sums, steps=4), 6, 4, 10),
        (partial(autoregressive, coefficient=np.tile([0.7, 0, 0], 4)), 50, 1, 12),
    ],
)
def test_overlap_and_unequal_persistence_are_allowed_for(process, periods, overlap, models):
    tables = process(np.random.default_rng(0), (200, periods, models))
    assert dropped(tables, overlap).any(axis=1).mean() <= 0.10


@pytest.mark.parametrize(("periods", "models", "shift", "least"), [(20, 10, 1, 0.7), (10, 30, 3, 0.9)])
def test_a_worse_model_leaves_tier_one_and_the_rest_stay(periods, models, shift, least):
    tables = np.random.default_rng(0).standard_normal((250, periods, models))
    tables[:, :, 0] += shift
    left = dropped(tables)
    assert left[:, 0].mean() >= least
    assert left[:, 1:].any(axis=1).mean() <= 0.10


def test_a_best_model_is_rarely_dragged_down_by_another_ones_beaten_twin():
    tables = np.random.default_rng(0).standard_normal((300, 15, 8))
    tables[:, :, 1] = tables[:, :, 0] + 0.001
    left = dropped(tables)
    assert left[:, 1].all()
    assert left[:, 2:].mean() <= 0.05


def test_with_independence_known_the_pvalue_is_students(monkeypatch):
    series = np.random.default_rng(0).standard_normal((40, 6))
    series = np.hstack([series, -series]) + np.linspace(0.5, 6, 40)[:, None]  # no skew to allow for
    known = NullProcesses(12, 1)
    known.log_prior = np.where(np.arange(len(known.log_prior)) == 0, 0, -np.inf)
    monkeypatch.setattr("mortbench._ranking.mean_tests.null_processes", lambda periods, horizon: known)
    students = scipy.stats.ttest_1samp(series, 0, axis=1, alternative="greater").pvalue
    assert SerialTest(1, series[:0], np.zeros(0)).pvalues(series) == pytest.approx(students, rel=0.01)
    assert IndependentTest().pvalues(series) == pytest.approx(students)
