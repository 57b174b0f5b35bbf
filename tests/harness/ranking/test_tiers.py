import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

import mortbench as mb
from mortbench._ranking import comparison as pairs_of
from mortbench._ranking.samples import Sample

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@st.composite
def samples(draw):
    """Losses with twins, near twins, constant gaps, averages, blow-ups and ties, and their overlap."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    periods, models = draw(st.integers(7, 40)), draw(st.integers(2, 12))
    base = rng.normal(rng.exponential(draw(st.sampled_from([0.1, 2])), models), 1, (periods, models))
    base = base.round() if draw(st.booleans()) else base
    first, second = base.T[:2]
    extras = [
        first,
        first + 0.5,
        first + rng.normal(0, 1e-4, periods),
        (first + second) / 2,
        second + rng.pareto(0.5, periods),
    ]
    kept = [extra for extra in extras if draw(st.booleans())]
    return pd.DataFrame(np.column_stack([base, *kept])).add_prefix("m"), draw(st.integers(1, 5))


def noisy(periods=15, **means):
    rng = np.random.default_rng(0)
    return pd.DataFrame({name: rng.normal(mean, 0.002, periods) for name, mean in means.items()})


def pairwise(losses, horizon=1):
    return pairs_of.pairwise(Sample(losses, horizon))


def pvalues(losses, horizon):
    pairs = pairwise(losses, horizon)
    by_pair = {frozenset(pair): p for *pair, p in pairs[["entry", "other", "pvalue_holm"]].to_numpy()}
    return by_pair | {"all": mb.dm_test(losses, horizon).pvalue}


@given(samples(), st.randoms(), st.sampled_from([1e-200, 1e-3, 7, 1e200]))
def test_order_scale_and_a_common_series_change_nothing(sample, random, scale):
    losses, horizon = sample
    tiers, expected = mb.dm_rank(losses, horizon).to_dict(), pvalues(losses, horizon)
    shuffled = losses[random.sample(list(losses), losses.shape[1])]
    common = [random.uniform(-100, 100) for _ in losses.index]
    for changed in (shuffled, losses * scale, losses.add(common, axis=0)):
        assert mb.dm_rank(changed, horizon).to_dict() == tiers
        assert pvalues(changed, horizon) == pytest.approx(expected, rel=1e-5, abs=1e-12)


@given(samples(), st.sampled_from([0.01, 0.05, 0.5]))
def test_tiers_agree_with_the_test_and_with_the_losses(sample, alpha):
    losses, horizon = sample
    tiers = mb.dm_rank(losses, horizon, alpha=alpha)
    assert tiers[losses.mean().idxmin()] == 1
    assert set(tiers) == set(range(1, tiers.max() + 1))
    assert (tiers.max() > 1) == (mb.dm_test(losses, horizon).pvalue < alpha)
    for name in losses:
        never_better = losses.ge(losses[name], axis=0).all()
        assert (tiers[never_better] >= tiers[name]).all()


@given(samples())
def test_a_copy_shares_its_tier_and_moves_no_other(sample):
    losses, horizon = sample
    tiers = mb.dm_rank(losses, horizon).to_dict()
    assert mb.dm_rank(losses.assign(copy=losses.m1 * 3 / 3), horizon).to_dict() == tiers | {"copy": tiers["m1"]}


def verdict(losses, horizon):
    return mb.compare(losses, horizon, loss="given").table.set_index("entry").sort_index()


@settings(max_examples=15)
@given(samples(), st.randoms(), st.sampled_from([1e-200, 7, 1e200]))
def test_order_scale_a_copy_and_a_common_series_leave_the_contenders_and_gaps(sample, random, scale):
    losses, horizon = sample
    losses += 10
    expected, percents = verdict(losses, horizon), ["behind", "behind_low", "behind_high"]
    shuffled = losses[random.sample(list(losses), losses.shape[1])]
    found = verdict(shuffled.assign(copy=losses.m1 * 3 / 3) * scale, horizon)
    assert found.contender.to_dict() == expected.contender.to_dict() | {"copy": expected.contender["m1"]}
    assert found.drop("copy")[percents].to_numpy() == pytest.approx(expected[percents].to_numpy(), rel=1e-4, abs=1e-4)
    moved = verdict(losses.add([random.uniform(0, 100) for _ in losses.index], axis=0), horizon)
    assert moved.contender.to_dict() == expected.contender.to_dict()


def test_the_unit_of_the_losses_does_not_choose_between_tied_leaders():
    rng = np.random.default_rng(0)
    one = rng.integers(8, 14, 28).astype(float)
    losses = pd.DataFrame({"one": one, "other": rng.permutation(one)})
    highs = [verdict(losses * scale, 1).behind_high.tolist() for scale in (1, 0.1, 0.3, 0.7, 1.1, 1e200)]
    assert highs[1:] == [pytest.approx(highs[0])] * 5


@settings(max_examples=15)
@given(samples())
def test_the_columns_tell_one_story(sample):
    table = verdict(*sample)
    leader, contenders = table[table["rank"] == 1].iloc[0], table[table.contender]
    assert leader.contender and not leader.behind > 1e-9
    assert (contenders.dm_rank == 1).all() and not (contenders.behind_low > 0).any()
    assert not ((table.behind_low > table.behind) | (table.behind > table.behind_high)).any()


def test_a_leader_that_beats_every_model_in_a_plain_test_stands_alone():
    noise = np.random.default_rng(3).standard_normal((20, 30))
    noise = (noise - noise.mean(axis=0)) / noise.std(axis=0)
    losses = pd.DataFrame(10.9 + noise).assign(leader=10.0)
    result = mb.compare(losses)
    against = result.pairwise.query("entry == 'leader'")
    assert against.pvalue.max() < 0.05 < against.pvalue_holm.min()
    assert result.table.dm_rank.tolist() == [1] + [2] * 30
    assert result.table.contender.tolist() == [True] + [False] * 30
    assert result.test.pvalue == pytest.approx(against.pvalue.max())


def test_more_models_than_periods_fall_into_their_true_groups():
    losses = noisy(10, **{f"m{number}": 0.1 * (1 + number % 3) for number in range(60)})
    assert mb.dm_rank(losses).tolist() == [1, 2, 3] * 20


def test_wild_models_neither_hide_nor_shield_a_poor_one():
    losses = noisy(good=0.1, level=0.1, poor=0.2, blows_up=0.15)
    losses.loc[7, "blows_up"] = 1e6
    losses["erratic"] = 0.25 + np.random.default_rng(0).lognormal(0, 2, 15)
    assert (mb.dm_rank(losses, 5) > 1).tolist() == [False, False, True, True, True]
    assert mb.dm_rank(losses[["good", "blows_up"]], 5).tolist() == [1, 2]


def test_a_noisy_model_that_often_wins_stays_above_a_steady_loser():
    losses = noisy(best=0.1, steady=0.12)
    losses["noisy"] = 0.13 + 0.1 * np.cos(2 * np.arange(15))
    assert mb.dm_rank(losses).tolist() == [1, 2, 1]


@pytest.mark.parametrize(("periods", "horizon"), [(0, 1), (1, 1), (4, 1), (6, 5), (5, 10)])
def test_too_few_periods_give_no_verdict(periods, horizon):
    result = mb.compare(noisy(periods, a=0.1, b=0.2), horizon)
    assert result.test.pvalue is result.test.statistic is None
    assert "Too few periods to tell" in result.verdict
    assert result.table[["dm_rank", "in_mcs", "contender", "behind_low", "behind_high"]].isna().all(axis=None)
    assert result.pairwise["pvalue"].isna().all()


@pytest.mark.parametrize(("periods", "horizon"), [(5, 1), (6, 4), (15, 5), (16, 10), (2000, 1)])
def test_the_shipped_windows_get_tiers(periods, horizon):
    assert mb.dm_rank(noisy(periods, a=0.1, b=0.3), horizon).tolist() == [1, 2]


def test_identical_models_and_a_lone_model_are_in_tier_one():
    result = mb.compare(pd.DataFrame(np.zeros((8, 3))))
    assert (result.test.pvalue, set(result.table["dm_rank"]), set(result.pairwise["pvalue"])) == (1, {1}, {1})
    alone = mb.compare(noisy(a=1))
    assert (alone.test.pvalue, alone.table["dm_rank"].tolist(), len(alone.pairwise)) == (None, [1], 0)


def test_pairs_are_signed_and_corrected_as_statsmodels_does():
    losses = noisy(30, a=0.102, b=0.1, c=0.104, d=0.1005, e=0.101)
    pairs = pairwise(losses)
    assert pairs["difference"][0] == pytest.approx((losses[pairs["entry"][0]] - losses[pairs["other"][0]]).mean())
    assert (np.sign(pairs["statistic"]) == np.sign(pairs["difference"])).all()
    assert pairs["pvalue_holm"].to_numpy() == pytest.approx(multipletests(pairs["pvalue"], method="holm")[1])
    assert pairwise(losses[["a", "b"]])["pvalue"][0] == pytest.approx(mb.dm_test(losses[["a", "b"]]).pvalue)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"horizon": 0}, "whole number from 1"),
        ({"horizon": 1.5}, "whole number from 1"),
        ({"alpha": 5}, "such as 0.05"),
        ({"baseline": "naiv"}, "Did you mean 'naive'"),
    ],
)
def test_bad_settings_are_refused(keywords, message):
    with pytest.raises(mb.InputError, match=message):
        mb.compare(noisy(naive=1, lc=1), **keywords)


def test_entries_that_are_ruled_out_together_do_not_shield_each_other():
    """Each of twenty loses to the leader at p = 0.001, which would not count among 22 x 21 independent pairs."""
    half = np.random.default_rng(0).standard_normal((6, 22))
    noise = np.vstack([half, -half]) / np.sqrt((half**2).sum(axis=0) * 2 / 11 / 12)  # Each has a standard error of 1.
    losses = pd.DataFrame(104.1 + noise[:, :1] + 0.001 * noise[:, 2:]).rename_axis("population")
    result = mb.compare(losses.assign(leader=100.0, erratic=101 + 20 * noise[:, 1]))
    assert result.pairwise["pvalue_holm"].min() > 0.05
    assert result.table["dm_rank"].tolist() == [1, 1] + [2] * 20
