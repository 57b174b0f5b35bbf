from dataclasses import replace

import numpy as np
import pytest

import mortbench as mb
from mortbench._plugins.registry import Registry
from mortbench._results.scoring.metrics import Scorer, scorer
from mortbench._results.scoring.scores import score_store
from support import made_up

REGISTRY = Registry()
AGES = range(35, 70)


def drifting(slope):
    return lambda surface, origin: np.exp(surface.log_rates[:, surface.years == origin] + slope * np.arange(1, 4))


def awkward_surfaces():
    """Two with zeros, one with missing cells, and two without counts."""
    small = [made_up(name, ages=AGES, size=800) for name in "AB"]
    holed = made_up("C", ages=AGES)
    deaths = holed.deaths.copy()
    deaths[3, -4] = np.nan
    bare = [replace(made_up(name, "male", ages=AGES, size=800), deaths=None, exposures=None) for name in "DE"]
    return [*small, replace(holed, deaths=deaths, rates=None), *bare]


def mape_by_hand(forecast, observed):
    kept = observed.rates > 0
    return 100 * np.mean(np.abs(forecast[kept] / observed.rates[kept] - 1)) if kept.any() else np.nan


def rmse_by_hand(forecast, observed):
    return np.sqrt(np.nanmean((forecast - observed.rates) ** 2))


def le_error_by_hand(forecast, observed):
    return np.mean(np.abs(mb.life_expectancy(observed, forecast) - mb.life_expectancy(observed)))


@pytest.mark.parametrize("resolution", ["cell", "horizon", "band", "age"])
def test_cells_scored_together_get_what_a_plain_metric_gives_each(store_of, resolution):
    def sometimes(surface, origin):
        return None if (surface.population, origin) == ("B", 2010) else drifting(0.01)(surface, origin)

    store = store_of(awkward_surfaces(), range(2008, 2015), 3, falling=drifting(-0.02), sometimes=sometimes)
    by_hand = {"mape": mape_by_hand, "rmse": rmse_by_hand}
    if resolution in ("cell", "band"):  # a single year cannot fill its gap from the years beside it
        by_hand["le_error"] = le_error_by_hand
    excluded = frozenset([2011])
    plain = [Scorer(name, function) for name, function in by_hand.items()]
    expected = score_store(store, plain, [resolution], excluded)[resolution]
    found = score_store(store, [scorer(REGISTRY, name) for name in by_hand], [resolution], excluded)[resolution]
    assert found.rows.equals(expected.rows)
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-9)
    assert np.isfinite(found.values).mean() > 0.9
    failed = found.rows[~found.has_forecast[:, 1]]
    assert set(zip(failed["population"], failed["origin"], strict=True)) == {("B", 2010)}
    assert 2011 not in set(found.rows["last_year"])


def test_a_plain_metric_sees_each_holdout_with_its_own_labels_and_years(store_of):
    seen = []

    def noting(forecast, observed):
        seen.append((observed.population, *observed.years))
        return 0.0

    store = store_of([made_up("A"), made_up("B")], [2010, 2014], 3, flat=drifting(0))
    score_store(store, [Scorer("noting", noting)], ["cell"], frozenset())
    assert sorted(seen) == [("A", 2011, 2012, 2013), ("A", 2015), ("B", 2011, 2012, 2013), ("B", 2015)]


def test_stability_is_how_far_one_years_forecast_moves_between_origins(store_of):
    def revised(step):
        """A trend that every origin agrees on, lifted by a step at each origin."""
        years = np.arange(1, 4)
        return lambda surface, origin: np.exp(-4 - 0.02 * (origin + years - 2000) + step * (origin - 2000) * ones)

    ones = np.ones((10, 1))
    store = store_of([made_up("A"), made_up("B")], [2005, 2006, 2008, 2012], 3, steady=revised(0), jumpy=revised(0.03))
    array = score_store(store, [scorer(REGISTRY, "stability")], ["cell"], frozenset())["cell"]
    # The first origin has none before it, and no year of 2012's holdout was forecast in 2008.
    expected = [[np.nan, np.nan], [0, 3], [0, 6], [np.nan, np.nan]] * 2
    columns = [array.entries.index(name) for name in ("steady", "jumpy")]
    np.testing.assert_allclose(array.of("stability")[:, columns], expected, atol=1e-9)


def test_stability_never_compares_one_population_with_another(store_of):
    def level(surface, origin):
        return np.full((10, 3), {"A": 0.01, "B": 0.02}[surface.population])

    # The last holdout of A shares years with the first of B.
    store = store_of([made_up("A"), made_up("B")], [2005, 2006], 3, level=level)
    array = score_store(store, [scorer(REGISTRY, "stability")], ["cell"], frozenset())["cell"]
    np.testing.assert_array_equal(array.of("stability")[:, 0], [np.nan, 0, np.nan, 0])


def whole_life(population, sex):
    """A surface from birth to an open last group."""
    surface = made_up(population, sex, ages=range(91))
    return replace(surface, widths=np.append(surface.widths[:-1], np.inf))


def infants_worse(surface, origin):
    return drifting(0)(surface, origin) + 0.08 * (surface.ages == 0)[:, None]


def test_each_sex_and_age_band_gets_its_own_life_table(store_of):
    """An infant's share of the year lived depends on the sex, and only the last band runs to the end of life."""
    surfaces = {sex: whole_life("A", sex) for sex in ("female", "male")}
    store = store_of(list(surfaces.values()), [2010], 3, entry=infants_worse)
    array = score_store(store, [scorer(REGISTRY, "le_bias")], ["band"], frozenset())["band"]
    bands = {"0-14": range(15), "15-39": range(15, 40), "40-64": range(40, 65), "65-84": range(65, 85)}
    bands["85+"] = range(85, 91)
    assert array.rows["slice"].tolist() == [*bands] * 2
    for (sex, band), score in zip(array.rows[["sex", "slice"]].to_numpy(), array.of("le_bias")[:, 0], strict=True):
        observed = surfaces[sex].select(ages=bands[band], years=[2011, 2012, 2013])
        forecast, complete = infants_worse(surfaces[sex], 2010)[bands[band]], band == "85+"
        lived = [mb.life_expectancy(observed, rates, complete=complete) for rates in (forecast, observed.rates)]
        assert score == pytest.approx(np.mean(lived[0] - lived[1]), rel=1e-9)


def test_without_counts_a_forecast_of_zero_is_half_the_lowest_rate_of_its_own_holdout(store_of):
    surfaces = [
        mb.Surface(population=name, sex="male", ages=[60], years=range(2000, 2004), rates=np.full((1, 4), rate))
        for name, rate in {"A": 0.01, "B": 0.05}.items()
    ]
    store = store_of(surfaces, [2001], 2, nothing=lambda surface, origin: np.zeros((1, 2)))
    array = score_store(store, [scorer(REGISTRY, "mae_log")], ["cell"], frozenset())["cell"]
    np.testing.assert_allclose(array.of("mae_log"), np.log(2))
