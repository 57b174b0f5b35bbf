"""What holds for every model of the form ln m = level + sum of age pattern x index."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import mortbench as mb
from mortbench._execution.projection.projector import ProjectionContext, Projector
from mortbench._plugins.entries import resolve_entry
from mortbench._plugins.registry import Registry
from support import denmark, external, hmd, tidy_surface, usa

MODELS = ["lc", "lee-miller", "bms", "slc", "fdm", "li-lee", "product-ratio", "ohare-multi"]
VARIANTS = ["lc:adjust=dxt", "bms:choose=bai-perron,terms=2", "fdm:method=robust", "fdm:method=weighted,grid=true"]
SEXES = ("female", "male")
AGES = np.arange(40, 90, 5)


@cache
def prepared(text):
    registry = Registry()
    return ProjectionContext(registry, 0), resolve_entry(registry, text)


def model_of(text, trains):
    """The entry on both surfaces if it takes several, and otherwise on the first."""
    context, entry = prepared(text)
    return Projector(context, entry, trains if entry.takes_list else trains[:1]), entry


def forecast(text, trains, horizon=5):
    model, entry = model_of(text, trains)
    return model.central(entry, horizon)[0]


def true_logs(model, years, rng, horizon=0, futures=1):
    """Log rates ``[future, sex, age, year]`` drawn from that model. All futures have the same first ``years``."""

    def term(pattern, sigma, drift=0.0, memory=1.0, signs=(1, 1)):
        shocks = rng.normal(drift, sigma, (futures, years + horizon))
        shocks[:, :years] = shocks[0, :years]
        return np.einsum("s,a,fy->fsay", signs, pattern, lfilter([1], [1, -memory], shocks))

    below = AGES.mean() - AGES
    wave, each_alone = np.cos(below / 10), ((1, 0), (0, 1))
    terms = [term(1 + below / 60, 0.02, drift=-0.02)]
    if model in ("fdm", "product-ratio"):
        terms += [term(wave, 0.005)]
    if model == "product-ratio":
        terms += [term(np.sin(below / 10), 0.01, memory=0.5, signs=(1, -1))]
    if model == "li-lee":
        terms += [term(wave, 0.01, memory=0.5, signs=signs) for signs in each_alone]
    if model == "ohare-multi":
        terms += [term(below / 20, 0.01), term((below + below**2) * (below > 0), 2e-5)]
        terms += [term(wave, 0.005, signs=signs) for signs in each_alone]
    return -9.5 + 0.09 * AGES[:, None] + np.array([0, 0.4])[:, None, None] + sum(terms)


def sampled(logs, rng, exposure=1e8):
    grid = {"ages": AGES, "years": 1960 + np.arange(logs.shape[-1]), "exposures": np.full(logs.shape[1:], exposure)}
    pairs = zip(SEXES, rng.poisson(np.exp(logs) * exposure), strict=True)
    return [mb.Surface(population="X", sex=sex, deaths=deaths, **grid) for sex, deaths in pairs]


@pytest.mark.parametrize("text", MODELS)
def test_a_refit_recovers_the_true_rates(text):
    rng = np.random.default_rng(0)
    logs = true_logs(text, 40, rng)[0]
    fitted = np.log(model_of(text, sampled(logs, rng))[0].fitted.in_sample)
    assert np.nanstd(logs - logs.mean(axis=-1, keepdims=True)) > 0.15
    assert np.sqrt(np.nanmean((fitted - logs[: len(fitted)]) ** 2)) < 0.003


@pytest.mark.parametrize("text", MODELS)
def test_95_percent_intervals_cover_about_95_percent_of_futures(text):
    rng, covered = np.random.default_rng(1), []
    entry_text = {"fdm": "fdm:order=2", "product-ratio": "product-ratio:order=2,ratio_order=1"}.get(text, text)
    for _ in range(40):
        logs = true_logs(text, 30, rng, horizon=5, futures=200)
        model, entry = model_of(f"{entry_text}+rwd:drift_uncertainty=true", sampled(logs[0, ..., :30], rng))
        paths = np.log(list(model.simulate(entry, 5, 500).rates))
        lower, upper = np.quantile(paths, [0.025, 0.975], axis=1)
        future = logs[:, : len(paths), :, 30:]
        covered.append(((lower <= future) & (future <= upper)).mean())
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize("text", ["lc", "slc", "fdm", "li-lee", "ohare-multi"])
@pytest.mark.parametrize("bootstrap", ["semiparametric", "residual"])
def test_the_bootstraps_add_parameter_uncertainty(text, bootstrap):
    rng = np.random.default_rng(0)
    trains = sampled(true_logs(text, 12, rng)[0], rng, exposure=1e4)
    model, entry = model_of(f"{text}:bootstrap={bootstrap},replicates=8+rwd", trains)
    simulation = model.simulate(entry, 1, 8)
    assert next(simulation.rates).shape == (8, len(AGES), 1)
    assert next(iter(simulation.indexes.values())).values[:, 0].std() > 1e-3


def without_counts(surface):
    return replace(surface, deaths=None, exposures=None)


def thinned(surface, share):
    deaths = np.random.default_rng(0).poisson(surface.deaths * share)
    return replace(surface, deaths=deaths, exposures=surface.exposures * share, rates=None)


def with_holes(surface):
    deaths = np.where(np.random.default_rng(0).random(surface.deaths.shape) < 0.2, np.nan, surface.deaths)
    deaths[30], deaths[:, 5], deaths[1:, 8], deaths[90:, :10] = np.nan, np.nan, np.nan, np.nan
    return replace(surface, deaths=deaths, rates=None)


def danes(sex):
    return denmark(sex).select(years=range(1993, 2013))


AWKWARD = {
    "Iceland": lambda sex: hmd("ISL", sex).select(years=range(1985, 2010)),
    "Hong Kong": lambda sex: hmd("HKG", sex).select(years=range(2006)),
    "a town": lambda sex: thinned(danes(sex), 0.02),
    "a town's rates": lambda sex: without_counts(thinned(danes(sex), 0.02)),
    "rates only": lambda sex: usa(sex).select(years=range(1990, 2005)),
    "holes": lambda sex: with_holes(danes(sex)),
    "holes in rates": lambda sex: without_counts(with_holes(danes(sex))),
    "missing years": lambda sex: danes(sex).select(years=np.setdiff1d(range(2013), [2000, 2001, 2010])),
    "four ages": lambda sex: danes(sex).select(ages=[70, 71, 72, 73]),
    "four years": lambda sex: danes(sex).select(ages=range(60, 90), years=range(1997)),
    "five-year periods": lambda sex: tidy_surface(external("other/wpp2024_5x5_rates.csv"), sex, period=5),
    "one cause": lambda sex: replace(tidy_surface(external("other/australia_breast_cancer.csv"), "female"), sex=sex),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_give_forecasts_near_the_recent_rates(case):
    trains = [AWKWARD[case](sex) for sex in SEXES]
    recent = trains[0].log_rates[:, -3:].mean(axis=1)
    for text in MODELS + VARIANTS:
        result = forecast(f"{text}+rwd", trains, 1)
        moves = np.abs(np.log(result.rates[:, 0]) - recent)
        assert result.converged, text
        assert np.median(moves) < 0.5, text
        assert moves.max() < 3, text


@pytest.mark.parametrize("text", [each for each in MODELS if each not in ("li-lee", "product-ratio")])
def test_steady_decline_goes_on_over_uneven_years(text):
    years, pace = np.array([1950, 1962, 1974, 1982, 1990, 2001, 2010]), 0.01 + (90 - AGES[:, None]) / 5000
    rates = np.exp(-9.5 + 0.09 * AGES[:, None] - pace * (years - 1950))
    trains = [mb.Surface(population="X", sex=sex, ages=AGES, years=years, rates=rates) for sex in SEXES]
    assert_allclose(forecast(f"{text}+rwd", trains).rates, rates[:, -1:] * np.exp(-pace * range(1, 6)), rtol=0.005)


@pytest.mark.parametrize("text", MODELS + VARIANTS)
def test_constant_rates_stay_constant(text):
    trains = [replace(without_counts(danes(sex)), rates=np.full((100, 20), 0.01)) for sex in SEXES]
    assert_allclose(forecast(f"{text}+rwd", trains).rates, 0.01, rtol=1e-6)


@pytest.mark.parametrize("text", MODELS + VARIANTS)
def test_one_year_is_skipped_and_one_age_follows_its_own_trend(text):
    with pytest.raises(mb.Skip, match="at least 2 years"):
        forecast(text, [danes(sex).select(years=2000) for sex in SEXES])
    trains = [danes(sex).select(ages=70) for sex in SEXES]
    if text == "ohare-multi":
        with pytest.raises(mb.Skip, match="at least 4 age groups"):
            forecast(text, trains)
    else:
        assert_allclose(forecast(text, trains, 1).rates, forecast("per-age", trains, 1).rates, rtol=0.2)


@pytest.mark.parametrize(
    "text", ["lc:terms=0", "bms:min_years=0", "fdm:order=0", "fdm:decay=1.0", "li-lee:components=0"]
)
def test_an_option_out_of_range_is_refused(text):
    with pytest.raises(mb.InputError, match=r"is [\d.]+\. Give"):
        prepared(text)


@pytest.mark.parametrize("text", [each for each in MODELS if each != "lee-miller"])
@settings(max_examples=8)
@given(seed=st.integers(0, 10_000), factor=st.floats(0.01, 2), shift=st.integers(-50, 50))
def test_forecasts_scale_with_the_rates_and_ignore_the_calendar(text, seed, factor, shift):
    rng = np.random.default_rng(seed)
    trains = [without_counts(each) for each in sampled(true_logs(text, 25, rng)[0], rng, exposure=1e6)]
    moved = [replace(each, rates=each.rates * factor, years=each.years + shift) for each in trains]
    assert_allclose(forecast(text, moved).rates, factor * forecast(text, trains).rates, rtol=1e-4)


@pytest.mark.parametrize("text", MODELS)
def test_a_batch_of_paths_gives_what_each_path_gives_alone(text):
    rng = np.random.default_rng(0)
    fit = model_of(text, sampled(true_logs(text, 12, rng)[0], rng))[0].fitted.fit
    paths = {name: index.values[:6].reshape(2, 1, 3) for name, index in fit.indexes.items()}
    alone = fit.rates({name: values[1, 0] for name, values in paths.items()})
    assert_allclose(np.array(fit.rates(paths))[..., 1, :, :], alone)
