import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal, stats
from statsmodels.tsa.arima.model import ARIMA

import mortbench as mb
from mortbench_plugins.forecasters.arima import Arima, kpss
from mortbench_plugins.forecasters.arma import ArmaLikelihood, fit_arma, invertible, to_partials
from support import reference

SERIES = reference("england_wales/arima")["series"]
FITS = reference("england_wales/gapc")["fits"]


def as_r_chose(case, **options):
    chosen = case["auto_arima"]
    return Arima(chosen["order"], chosen["drift"] or chosen["intercept"], **options)


def test_kpss_matches_r():
    for case in SERIES.values():
        found = [kpss(np.diff(np.array(case["series"]), d)) for d in range(len(case["kpss_by_d"]))]
        np.testing.assert_allclose(found, case["kpss_by_d"], rtol=1e-8)


@pytest.mark.parametrize("name", SERIES)
def test_fit_forecast_and_intervals_match_r_at_its_order(name):
    series, expected = np.array([SERIES[name]["series"]]), SERIES[name]["auto_arima"]
    forecaster = as_r_chose(SERIES[name])
    facts = forecaster.describe(series)[0]
    assert facts["loglik"] == pytest.approx(expected["loglik"], abs=0.005)
    assert facts["aicc"] == pytest.approx(expected["aicc"], abs=0.01)
    for coefficient, value in dict(expected["coef"] or {}).items():
        assert facts[coefficient.replace("intercept", "mean")] == pytest.approx(value, abs=0.002)
    np.testing.assert_allclose(forecaster.forecast(series, 10)[0], expected["mean"], atol=0.01 * facts["sigma2"] ** 0.5)
    # R's variance also counts the d residuals that start its filter, each about a thousandth of the series' level.
    start = np.sum(np.square(series[0, : expected["order"][1]])) / 1e6 / len(series[0])
    assert facts["sigma2"] == pytest.approx(expected["sigma2"], rel=0.002, abs=2 * start)
    spread = forecaster.simulate(series, 10, 20_000, np.random.default_rng(0)).std(axis=0)[0]
    np.testing.assert_allclose(1.96 * spread, np.subtract(expected["upper95"], expected["mean"]), rtol=0.03)


def test_the_search_picks_the_order_of_r_or_a_better_one():
    agreed = 0
    for case in SERIES.values():
        found, chosen = (each.describe([case["series"]])[0] for each in (Arima(), as_r_chose(case)))
        agreed += found == chosen
        assert found["aicc"] <= chosen["aicc"]
    assert agreed >= 31


@pytest.mark.parametrize("name", [name for name, fit in FITS.items() if fit.get("forecast", {}).get("gc_model")])
def test_cohort_models_reach_the_likelihood_of_stmomo(name):
    expected = FITS[name]["forecast"]["gc_model"]
    series = [[value for value in FITS[name]["gc"] if value is not None]]
    assert Arima(expected["order"]).describe(series)[0]["loglik"] > expected["loglik"] - 0.005


@given(st.integers(0, 4), st.integers(0, 4), st.booleans(), st.integers(10, 60), st.integers(0, 999))
def test_the_likelihood_is_that_of_statsmodels(p, q, constant, count, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(1.0, 2.0, count)
    likelihood = ArmaLikelihood(values, p, q, constant)
    point = rng.uniform(-1, 1, p + q)
    point[p:] = invertible(np.append(1.0, point[p:]))[1:]
    fit = likelihood.at(point)
    model = ARIMA(values, order=(p, 0, q), trend="c" if constant else "n")
    model.ssm.tolerance = 0  # by default it stops updating the state's variance once that has nearly settled
    parameters = np.array([*[fit.mean] * constant, *-fit.ar[1:], *fit.ma[1:], fit.squares / count])
    assert fit.loglik == pytest.approx(model.loglike(parameters), abs=1e-6)
    for profiled in {0, -1} if constant else {-1}:
        for nudge in (-1e-3, 1e-3):
            assert model.loglike(parameters + nudge * np.eye(len(parameters))[profiled]) < fit.loglik


@given(st.floats(-1.1, 1.1), st.booleans(), st.integers(3, 120), st.sampled_from([1e-6, 1, 1e6]), st.integers(0, 999))
def test_no_coefficient_on_a_grid_beats_the_fitted_ar1(coefficient, constant, count, unit, seed):
    values = unit * signal.lfilter([1], [1, -coefficient], np.random.default_rng(seed).normal(0.5, 1, count))
    likelihood = ArmaLikelihood(values, 1, 0, constant)
    on_grid = max(likelihood.at(np.array([point])).loglik for point in np.linspace(-6, 6, 25))
    assert fit_arma(values, 1, 0, constant).loglik > on_grid - 1e-6


@pytest.mark.parametrize(("values", "constant"), [([1.0, -1.0] * 6, False), ([3.0, 1.0] * 6, True), ([2.0] * 9, False)])
def test_ar1_continues_a_series_that_it_fits_perfectly(values, constant):
    assert Arima((1, 0, 0), constant).forecast([values], 2)[0] == pytest.approx(values[-2:], abs=1e-5)


def test_unequal_variances_give_the_dense_gaussian_likelihood():
    rng = np.random.default_rng(0)
    values, volatility, before = rng.normal(size=30), rng.uniform(0.5, 2, 30), 200
    fit = ArmaLikelihood(values, 1, 1, True, volatility).maximise()
    phi, theta = -fit.ar[1], fit.ma[1]
    response = np.append(1.0, (phi + theta) * phi ** np.arange(before + 29))
    loadings = np.tril(linalg.toeplitz(response))[before:] * np.append(np.ones(before), volatility)
    dense = stats.multivariate_normal(np.full(30, fit.mean), fit.squares / 30 * loadings @ loadings.T)
    assert fit.loglik == pytest.approx(dense.logpdf(values), abs=1e-6)


def test_paths_carry_the_doubt_about_the_state_at_a_unit_ma_root():
    """ARIMA(0,1,1) with ma1 = -1 is noise about an unknown level, which adds 1/n to the variance."""
    series = np.random.default_rng(3).normal(size=(1, 8))
    forecaster = Arima((0, 1, 1), constant=False)
    facts = forecaster.describe(series)[0]
    assert facts["ma1"] == pytest.approx(-1, abs=1e-4)
    paths = forecaster.simulate(series, 1, 50_000, np.random.default_rng(0))
    # One degree of freedom goes to the difference and one to ma1.
    assert paths.var() == pytest.approx(series.var(ddof=2) * (1 + 1 / 8), rel=0.02)


@pytest.mark.parametrize("name", ["LC_log_55_89:k1", "RH_log_55_89:k1", "LC_log_55_89:k1:last20"])
def test_the_statsmodels_engine_agrees(name):
    series = np.array([SERIES[name]["series"]])
    lean, other = (as_r_chose(SERIES[name], engine=engine).forecast(series, 10) for engine in ("lean", "statsmodels"))
    np.testing.assert_allclose(other, lean, atol=0.01 * np.diff(series).std())


@pytest.mark.filterwarnings("error")
def test_the_statsmodels_engine_searches():
    assert Arima(engine="statsmodels").describe([SERIES["LC_log_55_89:k1:last20"]["series"]])[0]["order"] == "(1,1,0)"


def test_options_restrict_the_search():
    series = [SERIES["LC_log_55_89:k1"]["series"]]
    assert Arima().describe(series)[0]["order"][3] == "2"
    assert Arima(stationary=True).describe(series)[0]["order"][3] == "0"
    assert "drift" in Arima(constant=True).describe(series)[0]
    assert "drift" not in Arima(constant=False).describe([SERIES["RH_log_55_89:k1"]["series"]])[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": (1, -1, 0)}, "none negative"),
        ({"order": (1, 1)}, "three whole numbers"),
        ({"order": (0, 2, 1), "constant": True}, "drop constant"),
        ({"order": (0, 1, 1), "stationary": True}, "d = 0"),
        ({"engine": "r"}, "lean or statsmodels"),
    ],
)
def test_contradictory_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Arima(**options)


def test_too_few_points_are_skipped():
    with pytest.raises(mb.Skip, match=r"ARIMA\(2,1,2\) needs at least 7 periods and the index has 4"):
        Arima((2, 1, 2)).forecast([[4.0, 3.1, 1.9, 1.0]], 1)
    with pytest.raises(mb.Skip, match="testing for a trend"):
        Arima().forecast([[4.0, 3.1, 1.9, 1.0]], 1)


@given(st.lists(st.floats(-2, 2).map(lambda value: round(value, 3)), min_size=1, max_size=5))
def test_the_test_for_small_roots_agrees_with_the_roots(coefficients):
    polynomial = np.array([1.0, *coefficients])
    assert (to_partials(polynomial, 1.0123) is None) == (np.abs(np.roots(polynomial)).max() > 1 / 1.0123)


@pytest.mark.parametrize("order", [(0, 1, 1), (2, 1, 1), (1, 0, 0)])
def test_fitted_values_are_the_kalman_filters_one_step_predictions(order):
    series = 1000 * np.array(SERIES["CBD_logit_55_89:k2"]["series"])
    facts, d = Arima(order).describe([series])[0], order[1]
    coefficients = [value for name, value in facts.items() if name[:-1] in ("ar", "ma")]
    model = ARIMA(np.diff(series, d), order=(order[0], 0, order[2]), trend="c")
    errors = model.filter([facts["drift" if d else "mean"], *coefficients, facts["sigma2"]]).resid
    np.testing.assert_allclose((series - Arima(order).fitted([series])[0])[d:], errors, atol=1e-7)
