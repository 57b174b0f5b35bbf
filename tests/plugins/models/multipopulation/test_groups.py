from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import mortbench as mb
from experiments.ohare_table import PAPER, mapes
from support import central, denmark, projector, simulated, usa

MODELS = ["li-lee", "product-ratio", "ohare-multi"]


def sexes(source=denmark):
    return [source(sex).select(ages=range(40, 90), years=range(1970, 2013)) for sex in ("female", "male")]


def fit(text, trains):
    return projector(text, trains)[0].fitted.fit


def test_ohare_multi_is_within_30_percent_of_the_papers_table():
    ratios = np.array([np.divide(mapes(country), published) for country, published in PAPER.items()])
    assert (np.abs(ratios - 1) <= 0.3).sum() >= 14


def test_ohare_multis_common_part_is_the_poisson_fit_to_the_geometric_mean():
    trains = [each.select(ages=range(40, 90, 10), years=range(1977)) for each in sexes()]
    exposures = trains[0].exposures + trains[1].exposures
    deaths = np.sqrt(trains[0].rates * trains[1].rates) * exposures
    below = 60.0 - trains[0].ages
    functions = np.column_stack([np.ones(5), below, below.clip(0) + below.clip(0) ** 2]) / [1, 20, 420]

    def changes(parameters):
        indexes = parameters[5:].reshape(3, 3)
        return functions @ (indexes - indexes.mean(axis=1, keepdims=True))

    def loss(parameters):
        logs = np.log(deaths / exposures).mean(axis=1)[:, None] + parameters[:5, None] + changes(parameters)
        return (exposures * np.exp(logs) - deaths - deaths * np.log(exposures * np.exp(logs) / deaths)).sum()

    # The groups stay one year wide, so that each one's middle age is its first.
    found = fit("ohare-multi", trains)
    common = sum(np.outer(found.summary[0].age_effects[f"B{n}"], found.indexes[f"K{n}"].values) for n in (1, 2, 3))
    assert_allclose(common, changes(minimize(loss, np.zeros(14)).x), atol=1e-4)


def test_li_lees_common_trend_is_lee_carter_on_both_sexes_together():
    female, male = sexes()
    total = replace(female, deaths=female.deaths + male.deaths, exposures=female.exposures + male.exposures, rates=None)
    expected = fit("lc:adjust=dt", total).indexes["k"].values
    assert_allclose(fit("li-lee:adjust=dt", [female, male]).indexes["K"].values, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("text", "coherent"),
    [("li-lee", True), ("product-ratio", True), ("ohare-multi:coherent=true", True), ("ohare-multi", False)],
)
def test_the_ratio_of_the_sexes_settles_in_the_coherent_models(text, coherent):
    female, male = central(f"{text}+rwd", sexes(), 400)
    assert (np.abs(np.diff(np.log(male / female))[:, -1]).max() < 1e-4) == coherent


def test_two_ratios_cancel_on_every_path():
    trains = sexes()
    model, entry = projector("product-ratio:ratio_order=2+rwd", trains)
    simulation = model.simulate(entry, 3, 20)
    female, male = np.log(list(simulation.rates))
    effects = [summary.age_effects for summary in model.fitted.summaries]
    product = sum(effects[0][f"B{n}"][:, None] * simulation.indexes[f"K{n}"].values[:, None, -3:] for n in range(1, 7))
    assert_allclose((female + male - (effects[0]["a"] + effects[1]["a"])[:, None]) / 2, product, atol=1e-10)


def test_product_ratio_of_one_surface_is_fdm():
    train = sexes()[0]
    assert_allclose(central("product-ratio", [train], 5)[0], central("fdm", train, 5))


@pytest.mark.parametrize("text", MODELS)
def test_a_lone_surface_is_fitted_with_a_note(text):
    assert "no other surface" in fit(text, sexes()[:1]).summary[0].notes[0]


@pytest.mark.parametrize("text", MODELS)
def test_the_order_of_the_surfaces_changes_no_forecast(text):
    assert_allclose(central(text, sexes(), 5), central(text, sexes()[::-1], 5)[::-1], rtol=1e-5)


@pytest.mark.parametrize("text", MODELS)
def test_a_dataset_of_counts_and_rates_is_fitted_on_its_shared_years(text):
    trains = sexes(usa) + sexes()
    model, entry = projector(f"{text}:scope=dataset+rwd", trains)
    assert entry.scope == "dataset"
    for train, summary, forecast in zip(trains, model.fitted.summaries, model.central(entry, 1), strict=True):
        assert summary.first_year == 1974
        assert any("every surface of the group" in note for note in summary.notes)
        assert (summary.loglik is None) == (train.deaths is None)
        assert np.abs(np.log(forecast.rates[:, 0] / train.rates[:, -1])).mean() < 0.12


@pytest.mark.parametrize("text", ["li-lee", "ohare-multi"])
def test_shares_of_variation_add_up_to_what_the_fit_explains(text):
    for train, summary in zip(sexes(), fit(text, sexes()).summary, strict=True):
        logs = np.log(train.rates)
        left = ((logs - np.log(summary.fitted)) ** 2).mean() / logs.var(axis=1).mean()
        assert sum(summary.variation.values()) == pytest.approx(100 * (1 - left))


@pytest.mark.parametrize("text", MODELS)
def test_surfaces_that_do_not_line_up_are_skipped(text):
    female, male = sexes()
    with pytest.raises(mb.Skip, match="DNK female and DNK male have different age groups"):
        central(text, [female, male.select(ages=range(80))], 1)
    with pytest.raises(mb.Skip, match="share fewer than 2 years"):
        central(text, [female.select(years=[1980, 2012]), male.select(years=[1990, 2012])], 1)


@pytest.mark.parametrize("forecaster", ["rwd", "arima"])
def test_the_sexes_move_together_on_simulated_paths(forecaster):
    female, male = np.log(simulated(f"ohare-multi+{forecaster}", sexes(), 10, 200))[..., -1].mean(axis=2)
    assert np.corrcoef(female, male)[0, 1] > 0.3
