import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mortbench._demography.plausibility import unit_fault
from support import denmark, made_up


def frozen(surface):
    return np.repeat(np.exp(surface.log_rates[:, -1:]), 3, axis=1)


@pytest.mark.parametrize(
    ("factor", "said"),
    [(0, "every rate is zero"), (100, "in percent"), (1e3, "per 1,000"), (1e5, "per 100,000"), (1e-3, "about 1/1,")],
)
def test_another_unit_is_named(factor, said):
    assert said in unit_fault(factor * frozen(denmark()), denmark())


def test_a_poor_forecast_or_one_wild_age_is_no_wrong_unit():
    rates = frozen(denmark())
    assert unit_fault(3 * rates, denmark()) is None
    rates[-1] *= 1e4
    assert unit_fault(rates, denmark()) is None


@given(seed=st.integers(0, 1000), size=st.sampled_from([3.0, 30.0, 1e5]))
def test_the_true_rates_pass_however_few_die_and_never_per_thousand(seed, size):
    truth, small = frozen(made_up(seed=seed, size=1e9)), made_up(seed=seed, size=size)
    assert unit_fault(truth, small) is None
    assert "times the latest" in unit_fault(1000 * truth, small)
