from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import mortbench as mb
from mortbench._demography.valuation import rates_met
from support import denmark

MEN = denmark("male").select(ages=range(65, 100), years=[2012])


def makeham_survival(age, years):
    """The Standard Ultimate Life Table of Dickson, Hardy and Waters."""
    return np.exp(-0.00022 * years - 2.7e-6 * 1.124**age * (1.124**years - 1) / np.log(1.124))


def standard_table():
    ages = np.arange(50, 131)
    rates = mb.q_to_m(1 - makeham_survival(ages, 1))
    return mb.Surface(population="x", sex="male", ages=ages, years=[2000], rates=rates[:, None])


def grouped(surface, starts):
    rows = np.searchsorted(surface.ages, starts)
    deaths, exposures = (np.add.reduceat(counts, rows) for counts in (surface.deaths, surface.exposures))
    widths = np.append(np.diff(starts), np.inf)
    return replace(surface, ages=starts, widths=widths, deaths=deaths, exposures=exposures, rates=None)


@pytest.mark.parametrize(("age", "published"), [(50, 17.0245), (65, 13.5498), (80, 8.5484)])
def test_a_life_annuity_is_the_standard_table_s(age, published):
    assert mb.annuity(standard_table(), age=age, interest=0.05) == pytest.approx([published], abs=1e-4)


@pytest.mark.parametrize(("timing", "first"), [("advance", 0), ("arrears", 1)])
def test_deferred_monthly_payments_are_a_sum_over_the_true_survival(timing, first):
    times = 10 + (np.arange(15 * 12) + first) / 12
    expected = (makeham_survival(55, times) / 1.04**times).sum() / 12
    found = mb.annuity(standard_table(), age=55, interest=0.04, defer=10, term=15, frequency=12, timing=timing)
    assert found == pytest.approx([expected], rel=2e-4)


def test_a_deferred_annuity_stops_where_a_closed_table_does():
    to_80 = standard_table().select(ages=range(60, 80))
    times = np.arange(5, 20)
    expected = (makeham_survival(60, times) / 1.03**times).sum()
    assert mb.annuity(to_80, interest=0.03, defer=5) == pytest.approx([expected])
    assert mb.annuity(to_80, interest=0.03, defer=25) == pytest.approx([0])


def test_a_cohort_meets_each_age_group_in_the_year_when_it_is_in_the_middle_of_it():
    grid = grouped(MEN, np.array([65, 70, 75, 85]))
    years = np.tile(np.arange(2020, 2050), (4, 1))
    # People who turn 65 in 2020 are 67.5 in 2022, 72.5 in 2027, 80 in 2035, and enter the open group in 2040.
    assert rates_met(years, grid, "cohort", 2).T.tolist() == [[2022, 2027, 2035, 2040], [2023, 2028, 2036, 2041]]
    assert rates_met(years, grid, "period", 1).T.tolist() == [[2020] * 4]


def test_a_yield_curve_has_level_forward_rates_and_level_ends():
    forward = (1.04**4 / 1.02**2) ** 0.5
    discounts = [1, 1 / 1.02, 1 / 1.02**2, 1 / 1.02**2 / forward, 1 / 1.04**4, 1 / 1.04**5]
    found = mb.annuity(standard_table(), age=65, interest={4: 0.04, 2: 0.02}, term=6)
    assert found == pytest.approx([makeham_survival(65, np.arange(6)) @ discounts])


@pytest.mark.parametrize("starts", [range(65, 100), range(65, 100, 5), range(65, 90, 10)])
def test_without_interest_an_annuity_is_the_life_expectancy_and_a_half(starts):
    surface = grouped(MEN, np.array(starts))
    assert mb.annuity(surface, interest=0) == pytest.approx(mb.life_expectancy(surface) + 0.5, abs=0.01)


def test_five_year_groups_give_the_value_of_the_law_behind_them():
    starts = np.arange(65, 120, 5)
    lived = [quad(lambda years: makeham_survival(65, years), start - 65, start - 60)[0] for start in starts]
    rates = -np.diff(makeham_survival(65, np.arange(0, 56, 5))) / lived
    surface = mb.Surface(population="x", sex="male", ages=starts, years=[2000], rates=rates[:, None])
    assert mb.annuity(surface, interest=0.05) == pytest.approx([13.5498], rel=1e-3)  # a(x) is approximate


@given(st.integers(1, 45), st.sampled_from([1, 4]), st.floats(-0.02, 0.1), st.sampled_from(["advance", "arrears"]))
def test_a_temporary_and_a_deferred_annuity_make_a_whole_one(years, frequency, interest, timing):
    surface, terms = (
        grouped(MEN, np.arange(65, 100, 5)),
        {"interest": interest, "frequency": frequency, "timing": timing},
    )
    parts = mb.annuity(surface, term=years, **terms) + mb.annuity(surface, defer=years, **terms)
    assert parts == pytest.approx(mb.annuity(surface, **terms))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"interest": 3}, "0.03 for 3%"),
        ({"interest": {}}, "a yield curve maps"),
        ({"interest": {5: float("nan")}}, "0.03 for 3%"),
        ({"interest": 0.03, "defer": -1}, "defer is -1"),
        ({"interest": 0.03, "frequency": 0.5}, "12 for monthly"),
        ({"interest": 0.03, "timing": "arears"}, "Did you mean 'arrears'"),
    ],
)
def test_impossible_terms_are_refused(terms, message):
    with pytest.raises(mb.InputError, match=message):
        mb.annuity(MEN, **terms)


def test_an_open_group_that_does_not_count_as_open_is_not_paid_for():
    surface = mb.Surface(
        population="A", sex="male", ages=[60, 61, 62], widths=[1, 1, np.inf], years=[2000], rates=[[0.1], [0.2], [0.3]]
    )
    assert mb.annuity(surface, interest=0, complete=False) == pytest.approx([1 + 0.95 / 1.05])
