from dataclasses import replace

import numpy as np
import pytest

import mortbench as mb
from mortbench._execution.projection.projector import ProjectionContext, Projector
from mortbench._plugins.entries import omitting, resolve_entry
from mortbench._plugins.registry import Registry
from support import central, made_up, simulated

AGES, YEARS, SHOCKS = np.arange(60, 72), np.arange(1998, 2022), [2008, 2020, 2021]
REGISTRY = Registry()
NEEDS_OPTIONS = {
    "calibrated": 'calibrated:entry="lc+rwd",backtests=3',
    "deep-lc": "deep-lc:steps=20,width=8",
    "ensemble": 'ensemble:members=["lc","cbd"],backtests=2',
    "tuned": 'tuned:members=["lc","naive"],backtests=2',
}
MODELS = sorted(set(REGISTRY.plugins("model")) - {"command", "stored"})  # these pass on what comes from outside


def truth(years, sex="female"):
    return (1 + (sex == "male") / 2) * 4e-5 * np.exp(0.09 * AGES[:, None] - 0.02 * (np.asarray(years) - 2000))


def shocked(factor, sex="female", size=1e6):
    """The same deaths for any factor, but in the years of the shocks."""
    deaths = np.random.default_rng(len(sex)).poisson(size * truth(YEARS, sex)) * np.where(
        np.isin(YEARS, SHOCKS), factor, 1
    )
    income = np.exp(0.02 * (YEARS - 2000) + 0.02 * np.sin(YEARS))
    grid = {"ages": AGES, "years": YEARS, "deaths": deaths, "exposures": np.full(deaths.shape, size)}
    return mb.Surface(population="Mu", sex=sex, covariates={"income": income}, **grid)


def forecast(name, trains, horizon, omitted=()):
    entry = omitting(resolve_entry(REGISTRY, NEEDS_OPTIONS.get(name, name)), map(str, omitted))
    trains = trains if entry.takes_list else trains[:1]
    return Projector(ProjectionContext(REGISTRY), entry, trains).central(entry, horizon)[0].rates


@pytest.mark.filterwarnings("ignore::UserWarning")  # the notes of direct models
@pytest.mark.parametrize("name", MODELS)
def test_no_model_learns_from_omitted_years(name):
    trains = [shocked(1.5, sex) for sex in ("female", "male")]
    found = forecast(name, trains, 3, SHOCKS)
    without = [train.select(years=np.setdiff1d(YEARS, SHOCKS)) for train in trains]
    np.testing.assert_allclose(found, forecast(name, without, 5)[:, 2:], rtol=1e-9)
    expected = truth([2019] * 3 if name == "naive" else [2022, 2023, 2024])
    if name != "deep-lc":  # which is barely trained here
        assert abs(np.log(found / expected).mean()) < 0.015  # forecasting from 2019 as if from 2021 is 4% out


@pytest.mark.parametrize("model", ["lc", "lc-poisson"])  # the harness's option, and a model's own
def test_the_actual_jump_off_is_the_last_year_that_is_not_omitted(model):
    train = shocked(1.3)
    found = central(f"{model}:omit_years=[2020,2021],jump_off=actual", train, 2)
    earlier = central(f"{model}:jump_off=actual", train.select(years=range(2020)), 4)
    np.testing.assert_allclose(found, earlier[:, 2:], rtol=1e-6)


def test_paths_and_bootstraps_carry_on_through_omitted_last_years():
    train = shocked(1.3).select(years=[year for year in YEARS if year != 2008])
    for options in ("", ",bootstrap=semiparametric,replicates=20"):
        found = simulated(f"lc:omit_years=2020-2021{options}", train, 2, 20)
        earlier = simulated(f"lc:jump_off=fit{options}", train.select(years=range(2020)), 4, 400)[..., 2:]
        assert np.abs(np.log(found.mean(axis=0) / earlier.mean(axis=0)).mean(axis=0)).max() < 0.005


@pytest.mark.parametrize("model", ["naive", "lc", "cbd"])
def test_a_part_weight_keeps_that_share_of_the_shock(model):
    def first_year(weight):
        text = f"{model}:omit_years=[2008,2020,2021],omit_weight={weight}"
        return central(text, shocked(1.4), 1)

    assert np.array_equal(first_year(1), central(model, shocked(1.4), 1))
    as_if_milder = central(model, shocked(1.1), 1)
    assert abs(np.log(first_year(0.25) / as_if_milder).mean()) < 0.005


@pytest.mark.parametrize("model", ["naive", "lc+mlp", "m7"])
def test_an_entrys_own_window_is_the_runs(model):
    name, _, forecaster = model.partition("+")
    own = f"{name}:train_years=12" + f"+{forecaster}" * bool(forecaster)
    assert np.array_equal(central(own, made_up(), 3), central(model, made_up().select(years=range(2004, 2016)), 3))


def test_smoothing_brings_noisy_rates_closer_to_the_truth():
    small = shocked(1, size=2000)
    raw, smooth = (
        np.abs(np.log(central(text, small, 1) / truth([2021]))).mean() for text in ("naive", "naive:smooth=true")
    )
    assert smooth < raw / 2


def test_smoothing_keeps_the_shocks_that_intervals_rest_on_and_leaves_no_trace_of_omitted_years():
    spreads = [np.log(simulated(text, made_up(size=1e6), 5, 300))[:, :, -1].std() for text in ("lc", "lc:smooth=true")]
    assert spreads[1] == pytest.approx(spreads[0], rel=0.05)
    text = "lc:smooth=true,omit_years=[2008,2020,2021]"
    assert np.array_equal(central(text, shocked(1.3), 2), central(text, shocked(2), 2))


def test_a_smoothed_fit_is_judged_against_the_observed_rates():
    train = shocked(1, size=2000)
    fits = mb.fit(["lc", "lc:smooth=true"], data=train)
    np.testing.assert_array_equal(*(rows["observed"] for _, rows in fits.residuals.groupby("model")))
    assert fits.table["bic"].isna().tolist() == [False, True]


class Spy:
    def forecast(self, train, horizon):
        """The first and last years that it saw, how many, and the horizon."""
        facts = [train.years[0], train.years[-1], len(train.years), horizon]
        return np.repeat(np.resize(facts, len(train.ages))[:, None], horizon, axis=1)


class OwnWindow(Spy):
    def __init__(self, train_years=0, omit_years="", smooth=0.0):
        self.given = train_years, omit_years, smooth


class TakesAnything(Spy):
    def __init__(self, **options):
        self.given = options


def spied(text):
    registry = Registry(objects={"model": {"spy": Spy, "own": OwnWindow, "any": TakesAnything}})
    entry = resolve_entry(registry, text)
    projector = Projector(ProjectionContext(registry), entry, [shocked(1)])
    return projector.central(entry, 1)[0].rates[:4, 0].tolist(), projector.model


def test_a_users_model_has_the_options_unless_it_has_its_own():
    assert spied("spy:train_years=10,omit_years=[2015,2021]")[0] == [2012, 2020, 8, 2]
    seen, model = spied("own:train_years=10,omit_years=2020-2021,smooth=0.5")
    assert (seen, model.given) == ([1998, 2021, 24, 1], (10, "2020-2021", 0.5))
    seen, model = spied("any:train_years=10")
    assert (seen, model.given) == ([1998, 2021, 24, 1], {"train_years": 10})


def test_a_period_is_omitted_with_any_of_its_years():
    train = replace(made_up(years=range(1980, 2025, 5)), period=5)
    assert np.array_equal(
        central("lc:omit_years=2021", train, 1), central("lc", train.select(years=range(2020)), 2)[:, 1:]
    )


def test_entries_that_differ_in_their_training_share_neither_a_fit_nor_a_cached_cell():
    settings = {"data": shocked(1.5), "origins": 2020, "horizon": 1, "jobs": 1, "metric": "mae_log"}
    board = mb.run(model=["lc+rwd", "lc:omit_years=2020+rwd"], **settings).leaderboard.set_index("entry")["mae_log"]
    flagged = mb.run(model="lc+rwd", omit_years=2020, **settings).leaderboard["mae_log"][0]
    assert flagged == board["lc:omit_years=2020+rwd"] > 5 * board["lc+rwd"]  # the holdout is a shock too


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lc:train_years=0", "lc train_years is 0. Give 1 or more"),
        ("lc:train_years=true", "Give a number of years"),
        ("lc:omit_years=recent", "lc omit_years 'recent' is not a range"),
        ("lc:omit_weight=0.5", "omit_weight but no years"),
        ("lc:omit_years=2020,omit_weight=25", "Give a weight from 0 to 1"),
        ("naive:smoth=true", "Did you mean 'smooth'"),
    ],
)
def test_bad_options(text, message):
    with pytest.raises(mb.InputError, match=message):
        resolve_entry(REGISTRY, text)


def test_omitting_every_year_is_a_skip():
    with pytest.raises(mb.Skip, match="every training year is omitted"):
        central("naive:train_years=2,omit_years=2020-2021", shocked(1), 1)
