import logging

import pytest

import mortbench as mb
from mortbench._suites.plan import make_plan
from support import made_up


def plan(years, **flags):
    return make_plan(None, {"data": made_up(years=range(2020 - years, 2020)), **flags})


def forecasters(found):
    return [choice.text for choice in found.settings.forecaster]


def test_every_entry_is_ranked_on_a_short_scheme(caplog):
    caplog.set_level(logging.INFO, "mortbench")
    results = mb.run(data=made_up(years=range(2005, 2020), size=5000), model="lc", jobs=1)
    assert set(results.leaderboard.dropna(subset="rank")["entry"]) == {"lc+rwd", "lc+arima", "lc+mlp"}
    assert len(results.leaderboard) == 3
    assert "left out arima-garch" in caplog.text


@pytest.mark.parametrize("years", [*range(6, 22), 30])
def test_the_first_window_is_long_enough_for_every_bundled_forecaster_that_stays(years):
    found = plan(years, model="lc")
    first = found.windowed_surfaces[0].windows[0]
    assert all(entry.min_periods <= first.origin + 1 - first.first for entry in found.entries)
    assert len(found.entries) == 4 or years < 17


def test_origins_start_later_for_a_forecaster_that_the_user_named():
    assert plan(15, model="lc+rwd").settings.origins == "2011:2017"
    assert plan(15, model="lc+arima-garch").settings.origins == "2014:2017"
    assert plan(15, model="lc", forecaster="arima-garch", omit_years=2008).settings.origins == "2015:2017"


def test_the_users_own_windows_keep_every_entry():
    assert forecasters(plan(15, origins="2011:2017")) == ["rwd", "arima", "arima-garch", "mlp"]


def test_the_years_chosen_hold_an_entrys_own_window():
    found = plan(100, model="lc:train_years=50+rwd")
    first = found.windowed_surfaces[0].windows[0]
    assert first.origin + 1 - first.first >= 50


def test_omitting_years_that_no_model_sees_is_warned_of(caplog):
    plan(30, model="naive", holdout=3, omit_years="2018-2019")
    assert "omit-years 2018-2019 changes nothing" in caplog.text


def test_a_short_series_that_the_chosen_windows_leave_out_gets_windows_that_suit_it(caplog):
    data = [made_up("Country", years=range(1960, 2020)), made_up("Scheme", years=range(2005, 2020))]
    assert len(make_plan(None, {"data": data, "model": "naive"}).windowed_surfaces) == 1
    assert (
        "Scheme female is not tested at all. For windows that suit it, give --horizon 2 --origins 2011:2017"
        in caplog.text
    )
    cured = make_plan(None, {"data": data, "model": "naive", "horizon": 2, "origins": "2011:2017"})
    assert [len(each.windows) for each in cured.windowed_surfaces] == [7, 7]
