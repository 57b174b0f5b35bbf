"""The pooled model against populations simulated from a known truth, and on awkward data."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mortbench as mb
from mortbench_plugins.models.pooled import Pooled
from mortbench_plugins.models.pooled.kalman import estimates, observe
from mortbench_plugins.models.pooled.model import simulated_errors
from mortbench_plugins.models.pooled.state_space import Dynamics, system_for
from support import central, denmark, external, hmd, simulated, tidy_surface, usa

AGES, YEARS, LATER = np.arange(40, 80), np.arange(1980, 2010), np.arange(2010, 2020)


def truth(years, fall=0.02, ages=AGES):
    """Gompertz's line, falling fastest at the youngest ages."""
    return np.exp(-9.5 + 0.09 * ages[:, None] - fall * (1.6 - ages[:, None] / 100) * (years - 2000))


def sample(rates, lives=1e6, seed=0, name="A", sex="female", ages=AGES, years=YEARS):
    exposures = np.full(rates.shape, lives)
    deaths = np.random.default_rng(seed).poisson(rates * exposures)
    return mb.Surface(population=name, sex=sex, ages=ages, years=years, deaths=deaths, exposures=exposures)


def rates_only(surface):
    return replace(surface, deaths=None, exposures=None)


def error(forecast, expected):
    return np.sqrt(np.mean(np.log(forecast / expected) ** 2))


def alone(surface, horizon=10, **options):
    return Pooled(**options).forecast([surface], horizon)[0]


def test_a_filter_step_is_gaussian_conditioning():
    """With counts so large that they are exact, a year's update is the textbook conditional distribution."""
    surface = sample(truth(YEARS), 1e12).select(ages=AGES[:8], years=YEARS[:2])
    system = system_for(surface, Dynamics(), True)
    first, second = estimates(observe(surface), system, robust=False)
    move, see = system.advance(np.eye(system.size)), system.log_rates(np.eye(system.size))
    prior = move @ first.covariance @ move.T + first.volatility * system.change
    total = see @ prior @ see.T + first.volatility * system.passing
    gain = prior @ see.T @ np.linalg.inv(total)
    expected = move @ first.mean + gain @ (surface.log_rates[:, 1] - see @ move @ first.mean)
    np.testing.assert_allclose(second.mean, expected, atol=1e-5)
    np.testing.assert_allclose(second.covariance, prior - gain @ see @ prior, atol=1e-5)


@pytest.mark.parametrize("fall", [0.03, 0.0, -0.01])
@pytest.mark.parametrize("form", [lambda surface: surface, rates_only], ids=["counts", "rates"])
def test_continues_a_steady_trend(fall, form):
    assert error(alone(form(sample(truth(YEARS, fall)))), truth(LATER, fall)) < 0.02


def test_small_counts_do_not_bias_the_level():
    surfaces = [sample(truth(YEARS), 100, seed) for seed in range(16)]
    assert (surfaces[0].deaths == 0).mean() > 0.2
    assert abs(np.mean([np.log(alone(each, 1) / truth(LATER[:1])) for each in surfaces])) < 0.04


def test_rates_alone_that_are_mostly_zero():
    train = rates_only(sample(truth(YEARS), 20))
    assert (train.rates[:15] == 0).mean() > 0.85
    assert error(alone(train, 1), truth(LATER[:1])) < 0.4


@given(st.integers(0, 10_000), st.sampled_from([10, 1e3, 1e6]), st.booleans())
def test_wild_data_gives_no_wilder_forecast(seed, lives, counts):
    rng = np.random.default_rng(seed)
    rates = truth(YEARS) * rng.lognormal(0, 1, (len(AGES), 1)) * rng.choice([0, 1, 1, 1, 100], len(YEARS))
    train = sample(rates, lives, seed).select(ages=AGES[-12:], years=[*rng.choice(YEARS, 8), 2009])
    forecast = alone(train if counts else rates_only(train), 1)
    assert isinstance(forecast, mb.Skip) or 0 < forecast.min() <= forecast.max() < 5 * train.rates.max()


def test_a_cohort_keeps_its_excess_as_it_ages():
    def rates(years):
        return truth(years) * np.where(years - AGES[:, None] == 1945, 1.15, 1)

    train, cohort = sample(rates(YEARS)), LATER - AGES[:, None] == 1945
    excess = (alone(train) / truth(LATER))[cohort]
    assert excess.min() > 1.09 and excess.max() < 1.17
    assert (alone(train, cohorts=False) / truth(LATER))[cohort].max() < 1.04


def test_small_populations_gain_from_each_other():
    train = [sample(truth(YEARS), 1000, seed, name=str(seed)) for seed in range(10)]
    together, apart = (Pooled(borrow=borrow).forecast(train, 10) for borrow in (True, False))
    assert error(np.array(together), truth(LATER)) < 0.9 * error(np.array(apart), truth(LATER))


def test_a_large_population_unlike_the_rest_keeps_its_own_course():
    train = [sample(truth(YEARS, 0.03), seed=seed, name=str(seed)) for seed in range(6)]
    *others, odd = Pooled().forecast([*train, sample(truth(YEARS, -0.01))], 10)
    assert error(odd, truth(LATER, -0.01)) < 0.06  # on the others' trend it would be 0.25
    assert error(others[0], truth(LATER, 0.03)) < 0.04


@pytest.mark.parametrize("shock_years", [[2009], [2007, 2008, 2009], [2006, 2007]])
def test_an_epidemic_near_the_origin_passes(shock_years):
    train = sample(truth(YEARS) * np.where(np.isin(YEARS, shock_years), 1.25, 1))
    robust, plain = (error(alone(train, robust=each)[:, 4:], truth(LATER[4:])) for each in (True, False))
    assert robust < 0.03 and robust < plain / 2


@pytest.mark.parametrize("step", [1.4, 0.7])
def test_a_lasting_step_moves_the_level_and_not_the_trend(step):
    assert error(alone(sample(truth(YEARS) * np.where(YEARS >= 2003, step, 1))), step * truth(LATER)) < 0.04


def coverage_and_width(volatility):
    """Of 90% intervals, on populations drawn from the model itself."""
    rng, ages = np.random.default_rng(1), AGES[::2] // 2 + 30
    system = system_for(sample(truth(YEARS, ages=ages), ages=ages), Dynamics(), True)
    change, passing = (np.sqrt(volatility) * each for each in system.roots)
    states, noise = np.zeros((system.size, 30)), []
    for _ in range(35):
        states = system.advance(states) + change @ rng.standard_normal(states.shape)
        noise.append(system.log_rates(states) + passing @ rng.standard_normal((len(ages), 30)))
    worlds = truth(np.arange(1980, 2015), ages=ages) * np.exp(np.transpose(noise))
    covered, widths = [], []
    for seed, world in enumerate(worlds):
        train = sample(world[:, :30], seed=seed, ages=ages)
        *_, estimate = estimates(observe(train), system, robust=True)
        lower, upper = np.quantile(simulated_errors(estimate, 5, 200, (1, 1, 1, 1), rng), [0.05, 0.95], axis=0)
        miss = np.log(world[:, 30:] / alone(train, 5))
        covered.append((lower < miss) & (miss < upper))
        widths.append(upper - lower)
    return np.mean(covered), np.mean(widths)


def test_intervals_cover_the_future_and_follow_a_populations_volatility():
    calm, usual, wild = map(coverage_and_width, (0.25, 1, 4))
    assert 0.83 < usual[0] < 0.96 and 0.83 < wild[0] < 0.96
    assert calm[0] > 0.9  # volatility is learnt only in part, so calm populations err on the wide side
    assert 1.2 * calm[1] < usual[1] < wild[1] / 1.4


def test_paths_are_centred_on_the_forecast_and_widen():
    train = sample(truth(YEARS))
    paths = np.log(simulated("pooled", train, 10, 100))
    np.testing.assert_allclose(np.median(paths, axis=0), np.log(central("pooled", train, 10)))
    assert (paths[..., -1].std(axis=0) > 1.3 * paths[..., 0].std(axis=0)).all()


def test_the_paths_allow_that_an_epidemic_at_the_origin_may_partly_stay():
    train = sample(truth(YEARS) * np.where(YEARS[-1] == YEARS, 2, 1))
    upper = np.quantile(simulated("pooled", train, 5, 200)[..., -1], 0.95, axis=0)
    half_stays = np.sqrt(2) * truth(LATER)[:, 4]
    assert (upper > half_stays).all()


def test_without_counts_the_paths_carry_the_sampling_noise():
    train = rates_only(sample(truth(YEARS), 2e4))
    observed = sample(truth(LATER), 2e4, seed=1, years=LATER).rates
    lower, upper = np.quantile(simulated("pooled", train, 10, 300), [0.05, 0.95], axis=0)
    assert 0.85 < np.mean(((lower < observed) & (observed < upper))[:15]) < 0.98


def test_the_paths_of_a_tiny_population_without_counts_stay_plausible():
    train = rates_only(sample(truth(YEARS), 30))
    ratios = simulated("pooled", train, 10, 400) / central("pooled", train, 10)
    assert np.quantile(ratios, 0.025, axis=0).min() > 1e-3
    assert 0.9 < ratios.mean() < 1.2


def test_weights_implied_by_rates_are_near_the_true_exposures():
    observed = observe(rates_only(sample(truth(YEARS), 5e4)))
    assert 0.8 < np.median(observed.weights) / 5e4 < 1.25


MIXED = [
    sample(truth(YEARS), seed=1),
    rates_only(sample(truth(YEARS), 1e5, 2, name="B")).select(years=YEARS[12:]),
    sample(truth(YEARS), 1e5, 3, name="C").select(ages=AGES[15:]),
    sample(truth(YEARS), 1e5, 4, sex="male").select(ages=AGES[:20], years=[1980, 1983, 1990, 1991, 2002, 2009]),
]


@settings(max_examples=5)
@given(st.permutations(range(len(MIXED))))
def test_unlike_surfaces_pool_in_any_order(order):
    straight, shuffled = Pooled().forecast(MIXED, 10), Pooled().forecast([MIXED[each] for each in order], 10)
    for position, forecast in zip(order, shuffled, strict=True):
        np.testing.assert_allclose(forecast, straight[position], rtol=1e-9)
        assert error(forecast, truth(LATER, ages=MIXED[position].ages)) < 0.06


def test_one_population_has_nothing_to_borrow():
    np.testing.assert_allclose(alone(MIXED[0]), alone(MIXED[0], borrow=False))


def test_a_longer_horizon_changes_no_earlier_step():
    np.testing.assert_allclose(Pooled().forecast(MIXED, 3)[1], Pooled().forecast(MIXED, 12)[1][:, :3])


def test_five_year_groups_and_periods():
    ages, years = np.arange(30, 90, 5), np.arange(1950, 2010, 5)
    train = mb.Surface(population="A", sex="male", ages=ages, years=years, period=5, rates=truth(years, ages=ages))
    assert error(alone(train, 3), truth(np.array([2010, 2015, 2020]), ages=ages)) < 0.03


def test_missing_cells_years_and_ages():
    whole = sample(truth(YEARS))
    deaths, exposures = whole.deaths.copy(), whole.exposures.copy()
    deaths[np.random.default_rng(0).random(deaths.shape) < 0.2] = np.nan
    deaths[:, [0, 1, 17, -1]] = deaths[7] = np.nan
    exposures[-1, :20] = deaths[-1, :20] = 0
    holed = replace(whole, rates=None, deaths=deaths, exposures=exposures)
    assert error(alone(holed), truth(LATER)) < 0.02
    assert error(alone(rates_only(holed)), truth(LATER)) < 0.03


@pytest.mark.parametrize("ages", [[60], [60, 61], AGES])
@pytest.mark.parametrize("years", [2, 3, 6])
@pytest.mark.parametrize("form", [lambda surface: surface, rates_only], ids=["counts", "rates"])
def test_few_ages_and_years(ages, years, form):
    train = form(sample(truth(YEARS)).select(ages=ages, years=YEARS[-years:]))
    assert error(alone(train, 3), truth(LATER[:3], ages=train.ages)) < 0.08
    assert simulated("pooled", train, 3, 5).shape == (5, len(ages), 3)


@pytest.mark.parametrize("form", [lambda surface: surface, rates_only], ids=["counts", "rates"])
def test_a_cause_that_spares_the_young(form):
    rates = truth(YEARS) * (AGES >= 50)[:, None]
    forecast = alone(form(sample(rates, 1e5)))
    assert forecast[:10].max() < 0.02 * truth(LATER)[10].min()
    assert error(forecast[10:], truth(LATER)[10:]) < 0.05


def test_an_unusable_surface_is_skipped_without_the_others():
    good = MIXED[0]
    short, empty = replace(good, population="B").select(years=[2009]), sample(0 * truth(YEARS), name="C")
    first, forecast, last = Pooled().forecast([short, good, empty], 2)
    assert "two training years" in str(first) and "no rate is above zero" in str(last)
    np.testing.assert_allclose(forecast, alone(good, 2))
    kinds = [type(each) for each in Pooled().simulate([short, good], 2, 3, np.random.default_rng(0))]
    assert kinds == [mb.Skip, np.ndarray]


@pytest.mark.parametrize("country", [usa, denmark])
def test_fifty_years_ahead_stays_plausible(country):
    train = [country(sex).select(years=range(1970, 2020)) for sex in ("female", "male")]
    women, men = (
        mb.life_expectancy(each, rates) for each, rates in zip(train, central("pooled", train, 50), strict=True)
    )
    assert 2 < women[-1] - mb.life_expectancy(train[0])[-1] < 12
    assert (women - men).min() > 1


def test_the_infant_rate_and_the_accident_hump_survive_smoothing():
    train = denmark("male")
    recent = train.deaths[:, -5:].sum(axis=1) / train.exposures[:, -5:].sum(axis=1)
    rates = alone(train, 1)[:, 0]
    assert 0.7 < rates[0] / recent[0] < 1.1
    assert rates[0] > 8 * rates[1] and rates[20] > 3 * rates[11]


def test_holdout_years_change_no_forecast(tmp_path):
    def forecasts(factor):
        tables = [sample(truth(YEARS), name=name, seed=seed).to_frame() for seed, name in enumerate("AB")]
        for table in tables:
            table.loc[table.year > 2004, "deaths"] *= factor
            table.drop(columns=["rate", "width"]).to_csv(tmp_path / f"{table.population[0]}.csv", index=False)
        results = mb.run(data=str(tmp_path), model=["pooled", 'ensemble:members=["pooled","naive"]'], holdout=5, jobs=1)
        return results.forecasts.rate.to_numpy()

    np.testing.assert_array_equal(forecasts(1), forecasts(3))


def test_beats_lee_carter_on_real_countries():
    whole = [hmd(code, sex).select(ages=range(90)) for code in ("CHE", "JPN") for sex in ("female", "male")]
    train = [each.select(years=range(1960, 2001)) for each in whole]
    observed = np.exp([each.select(years=range(2001, 2011)).log_rates for each in whole])
    rival = [central("lc+rwd", each, 10) for each in train]
    assert error(np.array(central("pooled", train, 10)), observed) < 0.85 * error(np.array(rival), observed)


def test_the_oldest_ages_with_hardly_anyone_alive():
    train = [hmd("NOR", sex).select(years=range(1960, 2020)) for sex in ("female", "male")]
    for rates in central("pooled", train, 50):
        assert rates[100:].min() > 0.25 and rates.max() < 2.5


def test_one_cause_in_five_year_groups():
    whole = tidy_surface(external("other/australia_breast_cancer.csv"), "female")
    forecast = alone(whole.select(years=range(1921, 1997)), 5)
    assert error(forecast, whole.rates[:, -5:]) < 0.2


def test_ages_with_no_data_do_not_continue_a_steep_curve():
    ages = np.arange(90, 111)
    curve = np.where(ages < 104, 0.3 * np.exp(0.015 * (ages - 90) ** 2), np.nan)
    train = mb.Surface(population="P", sex="male", ages=ages, years=range(2000, 2010), rates=np.outer(curve, [1] * 10))
    with pytest.warns(UserWarning, match="capped"):
        rates = central("pooled", train, 3)
    assert rates.max() == rates[ages < 104].max() == pytest.approx(np.nanmax(curve), rel=0.1)
