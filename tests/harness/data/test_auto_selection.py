import numpy as np
import pytest

import mortbench as mb
from mortbench._data import auto_selection


def surface(years=range(1950, 2020), ages=range(111), *, first_deaths=0, last_deaths=110, sex="female", period=1):
    rates = 0.01 * np.isin(ages, range(first_deaths, last_deaths + 1))[:, None] * np.ones(len(years))
    widths = np.append(np.diff(ages), np.inf)
    return mb.Surface(population="Mu", sex=sex, ages=ages, widths=widths, years=years, rates=rates, period=period)


def test_the_total_is_left_out_only_beside_both_sexes():
    assert auto_selection.sexes([surface(sex=sex) for sex in ("female", "male", "total")]) == ("female", "male")
    assert auto_selection.sexes([surface(sex="total")]) == ()


def test_ages_start_where_every_surface_has_deaths():
    assert auto_selection.ages([surface()]) == "0-89"
    assert auto_selection.ages([surface(ages=range(45, 90, 5))]) == "45-85+"
    assert auto_selection.ages([surface(), surface(first_deaths=15)]) == "15-89"
    assert auto_selection.ages([surface(), surface(ages=range(40, 111))]) == "0-89"


def test_a_series_that_ended_long_ago_does_not_stretch_the_others():
    assert auto_selection.years([surface(), surface(range(1910, 1926))], None, 0) == "1960-2019"
    assert auto_selection.years([surface(), surface(range(1940, 2015))], None, 0) == "1955-2019"


def test_one_very_long_series_does_not_set_everyones_origins():
    surfaces = [surface(range(1751, 2024)), surface(range(1960, 2020)), surface(range(1970, 2020))]
    assert auto_selection.window_settings(surfaces, [], None, 0) == {"horizon": 5, "origins": "2000:2014"}


def test_windows_suit_the_periods():
    assert auto_selection.window_settings([surface(range(1950, 2020, 5), period=5)], [], None, 0) == {
        "horizon": 2,
        "origins": "1980:2005:5",
    }
    assert auto_selection.window_settings([surface([1950, 1962, 1974, 1982, 1990, 2001, 2010, 2019])], [], None, 0) == {
        "holdout": 2
    }
    with pytest.raises(mb.InputError, match="only a single year, 2019"):
        auto_selection.window_settings([surface([2019])], [], None, 0)


def test_ages_end_where_deaths_do_and_leave_no_cause_without_any():
    maternal, prostate = surface(first_deaths=15, last_deaths=49), surface(first_deaths=55)
    assert auto_selection.ages([maternal]) == "15-49"
    assert auto_selection.ages([surface(ages=range(0, 100, 5), first_deaths=15, last_deaths=45)]) == "15-49"
    assert auto_selection.ages([surface(), maternal, prostate]) == "15-89"


def test_a_long_holdout_still_leaves_years_to_train_on():
    assert auto_selection.years([surface(range(1900, 2020))], None, 0, ahead=10) == "1960-2019"
    assert auto_selection.years([surface(range(1900, 2020))], None, 0, ahead=50) == "1935-2019"


def test_an_early_origin_gets_forty_years_or_its_own_window():
    assert auto_selection.years([surface(range(1900, 2020))], 1980, 0) == "1941-2019"
    assert auto_selection.years([surface(range(1900, 2020))], 1980, 50) == "1931-2019"
