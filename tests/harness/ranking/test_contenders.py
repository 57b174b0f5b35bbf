"""Contenders, intervals and the model confidence set, against known truths. experiments/dm_size.py has more."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import mortbench as mb
from loss_processes import EQUAL_MODELS, autoregressive, in_families, moving_sums
from mortbench._ranking.comparison import confidence_set
from mortbench._ranking.max_t import chance_of_any
from mortbench._ranking.samples import Sample
from mortbench._ranking.verdicts import contenders

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def dropped(tables, overlap):
    samples = (Sample(pd.DataFrame(values), overlap) for values in tables)
    return ~np.array([contenders(sample, 0.05) for sample in samples], dtype=bool)


@pytest.mark.parametrize(("tests", "correlation", "z"), [(2, 0.5, 1.92), (5, 0.5, 2.23), (9, 0.5, 2.42), (9, 1, 1.645)])
def test_the_chance_of_any_rejection_is_dunnetts(tests, correlation, z):
    """His one-sided 5% points for comparisons with a control, and the normal one for tests that are all the same."""
    correlations = correlation + (1 - correlation) * np.eye(tests)
    assert chance_of_any(scipy.stats.norm.sf(z), correlations) == pytest.approx(0.05, rel=0.04)


@pytest.mark.parametrize(
    ("process", "periods", "overlap", "models"),
    [
        (partial(autoregressive, coefficient=0), 20, 1, 10),
        (partial(moving_sums, steps=5), 15, 5, 10),
        (partial(in_families, process=partial(moving_sums, steps=5)), 15, 5, 12),
    ],
)
def test_a_best_model_stays_at_about_the_level(process, periods, overlap, models):
    assert 0.02 < dropped(process(np.random.default_rng(0), (150, periods, models)), overlap).mean() <= 0.08


def test_a_steady_best_model_is_not_dropped_for_erratic_rivals_whose_bad_periods_have_not_come():
    tables = EQUAL_MODELS["skewed and unequal"][0](np.random.default_rng(0), (50, 10, 30))
    assert dropped(tables, 1)[:, :10].mean() <= 0.08


def test_a_model_worse_by_two_standard_deviations_leaves_on_the_shipped_windows():
    tables = moving_sums(np.random.default_rng(0), (40, 15, 30), steps=5)
    tables[:, :, 0] += 2
    assert dropped(tables, 5)[:, 0].mean() >= 0.75


def test_small_differences_within_a_family_do_not_hide_the_persistence_between_families():
    rng = np.random.default_rng(0)
    tables = np.repeat(moving_sums(rng, (400, 7, 2), steps=5), [8, 1], axis=2) + rng.normal(0, 0.05, (400, 7, 9))
    assert np.mean([Sample(pd.DataFrame(values), 5).evidence.overall()[1] < 0.05 for values in tables]) <= 0.10


def test_near_twins_and_poor_models_do_not_shield_a_worse_one():
    rng = np.random.default_rng(0)
    wobble = np.tile([1.0, -1.0], 6)
    losses = pd.DataFrame({f"twin {n}": 10 + rng.normal(0, 0.01, 12) for n in range(10)})
    losses = losses.assign(
        worse=10.8 + wobble,
        erratic=10.1 + 5 * np.roll(np.repeat([1.0, -1.0], 6), 3),
        **{f"poor {n}": 40 + rng.normal(0, 3, 12) for n in range(10)},
    ).rename_axis("population")
    result = mb.compare(losses)
    assert 0.05 / 21 < result.pairwise.query("other == 'worse'").pvalue.min() / 2 < 0.05 / 3
    assert result.table.set_index("entry").loc["worse", ["dm_rank", "contender"]].tolist() == [1, False]


def test_the_interval_is_fiellers():
    half = np.random.default_rng(0).normal(0, [1, 2], (6, 2))
    losses = pd.DataFrame(np.vstack([half, -half]) + np.array([10, 13]), columns=["a", "b"]).rename_axis("population")
    (aa, ab), (_, bb) = np.cov(losses.T) / 12 * scipy.stats.t.ppf(0.975, 11) ** 2
    ratios = np.sort(np.roots([10**2 - aa, -2 * (10 * 13 - ab), 13**2 - bb]))
    row = mb.compare(losses).table.iloc[1]
    assert [row.behind, row.behind_low, row.behind_high] == pytest.approx([30, *(100 * (ratios - 1))], rel=1e-5)


def test_percents_are_of_the_leaders_size_and_blank_if_it_has_none():
    wobble = np.tile([0.1, -0.1], 4)
    assert mb.compare(pd.DataFrame({"a": -10 + wobble, "b": -9 - wobble})).table.behind.tolist() == pytest.approx(
        [0, 10]
    )
    perfect = mb.compare(pd.DataFrame({"a": 0 * wobble, "b": 1 + wobble}))
    assert perfect.table.behind.isna().all()
    assert perfect.verdict.startswith("a leads on mean loss, ahead of b. No other entry could be the best.")


def members(losses, overlap=1, alpha=0.05):
    return confidence_set(Sample(pd.DataFrame(losses), overlap), alpha, 0)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_confidence_set_copes_with_twins_and_constant_gaps(scale):
    a = np.random.default_rng(0).normal(10, 1, 200)
    found = members({"a": a, "twin": a, "reversed": a[::-1], "above": a + 0.01, "poor": np.roll(a, 7) + 1}, 1)
    scaled = members({"a": a * scale, "reversed": a[::-1] * scale, "poor": (np.roll(a, 7) + 1) * scale})
    assert (found.tolist(), scaled.tolist()) == ([True, True, True, False, False], [True, True, False])


@pytest.mark.parametrize(("periods", "overlap", "coefficient"), [(50, 1, 0), (500, 5, 0), (300, 1, 0.6)])
def test_the_confidence_set_is_blank_where_it_cannot_hold_its_level(periods, overlap, coefficient):
    losses = autoregressive(np.random.default_rng(0), (1, periods, 5), coefficient)[0]
    assert members(losses, overlap).isna().all()


def test_the_confidence_set_heeds_the_level_and_the_persistence():
    """The gap is 1.7 standard errors, which it would take for 3 if the periods were independent."""
    noise = autoregressive(np.random.default_rng(0), (1, 1000, 1), 0.5).ravel()
    losses = {"a": np.zeros(1000), "b": noise - noise.mean() + 1.7 * np.sqrt(3 / 1000)}
    assert (members(losses).tolist(), members(losses, alpha=0.5).tolist()) == ([True, True], [True, False])
