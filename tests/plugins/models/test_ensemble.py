"""The ensemble, with members whose errors are known."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import mortbench as mb
from mortbench_plugins.models.ensemble import Ensemble
from mortbench_plugins.models.ensemble.combining import best_mix
from support import central, denmark, made_up, projector, simulated

AGES, YEARS = np.arange(60, 70), np.arange(1970, 2010)
STEPS = np.arange(1, 11)


def truth(years):
    return np.exp(-9 + 0.09 * AGES[:, None] - 0.02 * (years - 2000))


def surface(years=YEARS, name="A"):
    return mb.Surface(population=name, sex="male", ages=AGES, years=years, rates=truth(np.array(years)))


@dataclass
class Biased:
    """A member whose log rates miss the truth by ``bias`` at each step."""

    bias: object
    spread: float | None = None
    needs: int = 0
    refuses: str = ""
    origins: list = field(default_factory=list)

    def forecast(self, train, horizon):
        assert len({each.years[-1] for each in train}) == 1
        self.origins.append(int(train[0].years[-1]))
        if any(len(each.years) < self.needs or each.population == self.refuses for each in train):
            raise mb.Skip("not for this")
        bias = np.broadcast_to(self.bias, 10)[:horizon]
        return [truth(each.years[-1] + STEPS[:horizon]) * np.exp(bias) for each in train]

    def simulate(self, train, horizon, paths):
        if self.spread is None:
            return None
        walk = (
            np.random.default_rng(round(100 * self.spread)).normal(0, self.spread, (paths, 1, horizon)).cumsum(axis=2)
        )
        return [rates * np.exp(walk) for rates in self.forecast(train, horizon)]


def misses(members, train=None, **options):
    train = train or surface()
    rates = Ensemble(**options).forecast([train], 10, members)[0]
    return np.log(rates / truth(train.years[-1] + STEPS))[0]


def test_mean_and_median_are_on_the_log_scale():
    members = [Biased(0.1), Biased(0.2), Biased(0.9)]
    np.testing.assert_allclose(misses(members, method="mean"), 0.4)
    np.testing.assert_allclose(misses(members, method="median"), 0.2)


def test_stacking_cancels_opposite_errors():
    assert np.abs(misses([Biased(0.1), Biased(-0.3)])).max() < 0.03


def test_stacking_gives_no_negative_weight():
    assert misses([Biased(0.1), Biased(0.2)]) == pytest.approx(0.1, abs=1e-9)


def test_stacking_ignores_a_wild_member():
    assert np.abs(misses([Biased(0.1), Biased(-0.1), Biased(0.05), Biased(40.0)])).max() < 0.02


def test_weights_follow_the_horizon():
    found = misses([Biased(np.where(STEPS <= 5, 0, 0.3)), Biased(np.where(STEPS <= 5, 0.3, 0))])
    assert found[0] < 0.05 and found[-1] < 0.05


@given(st.integers(0, 10_000), st.integers(2, 5))
def test_the_mix_is_the_constrained_least_squares_solution(seed, count):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(count, 30)) + rng.uniform(0, 3, (count, 1)) * rng.normal(size=30)
    products = errors @ errors.T / 30
    limits = {"bounds": [(0, 1)] * count, "constraints": {"type": "eq", "fun": lambda mix: mix.sum() - 1}}
    expected = minimize(lambda mix: mix @ products @ mix, np.ones(count) / count, tol=1e-12, **limits).x
    np.testing.assert_allclose(best_mix(products, 0), expected, atol=1e-4)
    np.testing.assert_allclose(best_mix(products + 100, 1e9), 1 / count, atol=1e-4)


def test_backtests_lie_inside_the_training_years_and_repeat_between_windows():
    first, second = Biased(0.1), Biased(0.1)
    misses([first, Biased(0.2)], backtests=3)
    misses([second, Biased(0.2)], surface(YEARS[:-3]), backtests=3)
    assert sorted(first.origins) == [2000, 2003, 2006, 2009]
    assert sorted(second.origins) == [1997, 2000, 2003, 2006]


def test_a_backtest_too_short_for_a_member_is_left_out():
    assert misses([Biased(0.1, needs=36), Biased(0.3)]) == pytest.approx(0.1, abs=1e-9)


def test_uneven_years():
    uneven = surface([1950, 1962, 1974, 1982, 1990, 2001, 2005, 2010])
    assert misses([Biased(0.1), Biased(0.2)], uneven) == pytest.approx(0.1, abs=1e-9)


def test_too_few_years_to_stack_names_the_cure():
    with pytest.raises(mb.Skip, match="method=mean"):
        misses([Biased(0.1), Biased(0.2)], surface(YEARS[-7:]))


def test_a_surface_that_a_member_skips_takes_no_other_with_it():
    train = [surface(name="A"), surface(name="B"), surface(YEARS[-6:], name="C")]
    members = [Biased(0.1, 0.1, refuses="B"), Biased(0.2, 0.1)]
    first, skipped, short = Ensemble().forecast(train, 10, members)
    assert str(skipped) == "not for this"
    np.testing.assert_allclose([first, short], [truth(2009 + STEPS) * np.exp(0.1)] * 2)
    assert [type(each) for each in Ensemble().simulate(train, 10, 4, members)] == [np.ndarray, mb.Skip, np.ndarray]


def test_paths_average_the_members_spreads_and_keep_their_memory():
    members = [Biased(0.1, 0.02), Biased(0.3, 0.06), Biased(0.2)]
    (paths,) = Ensemble(method="mean").simulate([surface()], 10, 4000, members)
    errors = np.log(paths / truth(2009 + STEPS))[:, 0]
    np.testing.assert_allclose(errors.mean(axis=0), 0.2, atol=0.01)
    np.testing.assert_allclose(errors.std(axis=0), 0.04 * np.sqrt(STEPS), rtol=0.05)
    assert np.corrcoef(errors[:, 3], errors[:, 8])[0, 1] == pytest.approx(2 / 3, abs=0.05)


def test_members_without_paths_give_points_only():
    (paths,) = Ensemble().simulate([surface()], 10, 5, [Biased(0.1), Biased(0.2)])
    assert isinstance(paths, mb.Skip)


@pytest.mark.parametrize("options", [{"members": ["lc"]}, {"members": ["lc", "lc"]}, {"backtests": 0}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Ensemble(**options)


def test_real_entries_through_the_harness():
    train = denmark().select(ages=range(50, 90))
    expected = np.sqrt(central("lc+rwd", train, 5) * central("naive", train, 5))
    np.testing.assert_allclose(central('ensemble:members=["lc+rwd","naive"],method=mean', train, 5), expected)


def test_the_default_members_in_either_order_of_surfaces():
    train = [denmark(sex).select(ages=range(55, 75)) for sex in ("female", "male")]
    forecasts = central("ensemble:backtests=1", train, 5)
    np.testing.assert_allclose(central("ensemble:backtests=1", train[::-1], 5)[::-1], forecasts, rtol=1e-7)
    paths = simulated("ensemble:backtests=1", train, 5, 200)
    np.testing.assert_allclose(np.median(paths, axis=1), forecasts, rtol=0.03)


def test_a_member_that_skips_only_its_paths_counts_as_giving_points():
    train = made_up(years=range(2000, 2007))  # These years are too few for calibrated's backtests.
    with pytest.warns(UserWarning, match="no intervals"):
        found = simulated('ensemble:members=["lc+rwd","calibrated:entry=naive"],method=mean', train, 3, 20)
    np.testing.assert_allclose(found, simulated('ensemble:members=["lc+rwd","naive"],method=mean', train, 3, 20))


def test_relative_keeps_its_central_forecast_when_its_entry_skips_only_its_paths():
    model, entry = projector("relative:entry=calibrated,reference=Testland", made_up(years=range(2000, 2007)))
    with pytest.warns(UserWarning, match="no intervals"):
        (paths,) = model.simulate(entry, 3, 20).rates
    assert "simulates no paths" in str(paths)
