"""The network against populations simulated from a known truth."""

from dataclasses import replace

import numpy as np
import pytest

import mortbench as mb
from mortbench_plugins.models import deep_lc
from mortbench_plugins.models.deep_lc import DeepLeeCarter
from support import made_up

AGES, YEARS, LATER = np.arange(50, 80, 3), np.arange(1980, 2010), np.arange(2010, 2015)
QUICK = DeepLeeCarter(layers=1, width=8, steps=20)


def truth(years, fall):
    return np.exp(-9.5 + 0.09 * AGES[:, None] - fall * (4 - AGES[:, None] / 25) * (years - 2000))


def sample(name, fall):
    exposures = np.full((len(AGES), len(YEARS)), 1e6)
    deaths = np.random.default_rng(0).poisson(truth(YEARS, fall) * exposures)
    return mb.Surface(population=name, sex="male", ages=AGES, years=YEARS, deaths=deaths, exposures=exposures)


def test_recovers_trends_that_differ_by_age_and_population():
    falls = {"slow": 0.005, "fast": 0.02}
    forecasts = DeepLeeCarter().forecast([sample(*each) for each in falls.items()], 5)
    for forecast, fall in zip(forecasts, falls.values(), strict=True):
        assert np.abs(np.log(forecast / truth(LATER, fall))).mean() < 0.02


def test_unlike_surfaces_share_a_network_in_any_order():
    holed = made_up("C", size=50)
    holed = replace(holed, deaths=None, exposures=None, rates=np.where(holed.years % 4, holed.rates, np.nan))
    train = [made_up("A"), made_up("B", "male", ages=range(0, 90, 5), years=range(2000, 2016)), holed]
    forecasts = QUICK.forecast(train, 3)
    deep_lc._cached_networks.clear()
    for first, second in zip(forecasts, QUICK.forecast(train[::-1], 3)[::-1], strict=True):
        np.testing.assert_array_equal(first, second)
        assert (first > 0).all()


def test_other_data_or_options_get_a_network_of_their_own():
    forecasts = [QUICK.forecast([made_up()], 3)[0], replace(QUICK, seed=1).forecast([made_up()], 3)[0]]
    forecasts.append(QUICK.forecast([made_up(seed=1)], 3)[0])
    assert len({np.diff(np.log(each)).round(6).tobytes() for each in forecasts}) == 3


def test_an_unusable_surface_is_skipped_without_the_others():
    train = [made_up("A", years=[2015]), made_up("B", size=1e-9), made_up("C")]
    expected = [mb.Skip, mb.Skip, np.ndarray]
    assert [type(each) for each in QUICK.forecast(train, 3)] == expected
    assert [type(each) for each in QUICK.simulate(train, 3, 4, np.random.default_rng(0))] == expected


def test_paths_are_centred_on_the_forecast_and_widen():
    (paths,) = QUICK.simulate([made_up()], 10, 100, np.random.default_rng(0))
    np.testing.assert_allclose(np.log(paths).mean(axis=0), np.log(QUICK.forecast([made_up()], 10)[0]))
    assert (np.log(paths[..., -1]).std(axis=0) > np.log(paths[..., 0]).std(axis=0)).all()


@pytest.mark.parametrize("option", ["layers", "width", "steps"])
def test_bad_options(option):
    with pytest.raises(ValueError, match=option):
        DeepLeeCarter(**{option: 0})
