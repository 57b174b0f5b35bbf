from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import mortbench as mb
from mortbench._demography.old_ages import KannistoClosure, floor_oldest_ages
from support import denmark, hmd, made_up, usa


def kannisto(ages, levels=(0.0, -0.2)):
    return expit(0.125 * (np.array(ages)[:, None] - 104) + np.array(levels))


def law(ages, width=1):
    return mb.Surface(population="x", sex="male", ages=ages, years=[2000, 2001], rates=kannisto(ages + (width - 1) / 2))


@pytest.mark.parametrize("width", [1, 5])
def test_a_kannisto_law_is_carried_on_to_120(width):
    grid = KannistoClosure(law(np.arange(60, 90, width), width)).grid
    assert (grid.ages.tolist(), grid.age_labels[-1]) == (list(range(60, 121, width)), "120+")
    assert grid.rates[:-1] == pytest.approx(kannisto(grid.ages[:-1] + (width - 1) / 2))
    assert grid.rates[-1:] == pytest.approx(kannisto([120]))


def test_each_path_has_its_own_curve():
    paths = np.stack([kannisto(range(60, 90), levels) for levels in ((0.3, 0.1), (-0.4, 0.5))])
    assert KannistoClosure(law(np.arange(60, 90)))(paths)[1] == pytest.approx(kannisto(range(60, 121), (-0.4, 0.5)))


def test_ages_with_hardly_any_deaths_are_replaced():
    surface = denmark("male")
    scarce = np.where(surface.ages[:, None] >= 94, 1e-4, 1)
    closure = KannistoClosure(
        replace(surface, rates=None, deaths=surface.deaths * scarce, exposures=surface.exposures * scarce)
    )
    assert closure.kept == 94
    assert mb.life_expectancy(closure.grid, age=90).mean() == pytest.approx(
        mb.life_expectancy(surface, age=90).mean(), rel=0.03
    )


@given(st.lists(st.floats(0, 5), min_size=10, max_size=10))
def test_whatever_the_rates_the_closed_ones_rise_and_stay_under_1(rates):
    closed = KannistoClosure(law(np.arange(80, 90)))(np.array(rates)[:, None])[:, 0]
    assert closed[:10].tolist() == rates
    assert (np.diff(closed[10:]) > 0).all() and closed[10] >= 0 and closed[-1] <= 1


@pytest.mark.parametrize(
    ("surface", "message"),
    [(replace(made_up(), cause="stroke"), "one cause"), (made_up(ages=range(20, 40)), "must reach age 60")],
)
def test_what_has_no_old_age_curve_is_refused(surface, message):
    with pytest.raises(mb.InputError, match=message):
        KannistoClosure(surface)


@pytest.mark.parametrize("surface", [usa(), denmark("male")], ids=["usa", "denmark"])
def test_the_floor_leaves_real_rates_alone(surface):
    recent = surface.rates[:, -20:]
    assert np.array_equal(floor_oldest_ages(surface, recent), recent)


def closed_against_whole(entry, surface):
    def annuity(**settings):
        return mb.forecast(entry, data=surface, years="1970-2019", horizon=1, **settings).annuity(80, 0.03).annuity[0]

    return annuity(ages="55-89", close="kannisto") / annuity(ages="55-110")


def test_an_annuity_at_80_closed_from_89_is_that_of_all_ages():
    assert closed_against_whole("lc", usa()) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("code", "sex"), [("JPN", "female"), ("GBR", "male"), ("USA", "male")])
def test_so_it_is_in_large_countries(code, sex):
    assert closed_against_whole("lc-poisson", hmd(code, sex)) == pytest.approx(1, abs=0.02)
