import numpy as np
import pytest
from arch import arch_model
from scipy.signal import lfilter

import mortbench as mb
from mortbench_plugins.forecasters.arima import Arima
from mortbench_plugins.forecasters.garch import ArimaGarch
from support import reference

WALK = (0, 1, 0)


def garch_walk(count, seed, omega=0.1, alpha=0.3, beta=0.6):
    variance, errors = 1.0, np.random.default_rng(seed).normal(size=count)
    for time in range(count):
        errors[time] *= variance**0.5
        variance = omega + alpha * errors[time] ** 2 + beta * variance
    return (errors - 0.5).cumsum()[None]


def test_recovers_a_known_process_and_reports_the_arch_test():
    facts = ArimaGarch(WALK).describe(garch_walk(5000, 0))[0]
    for name, truth in {"drift": -0.5, "omega": 0.1, "alpha": 0.3, "beta": 0.6}.items():
        assert facts[name] == pytest.approx(truth, abs=0.04)
    assert facts["converged"]
    assert facts["arch_lm_p"] < 1e-6
    assert facts["arch_lm_after_p"] > 0.01


def test_the_variances_sharpen_the_estimate_of_the_drift():
    series = np.vstack([garch_walk(200, seed, 0.02, 0.5, 0.48) for seed in range(40)])
    plain, weighted = (kind(WALK).forecast(series, 1)[:, 0] - series[:, -1] + 0.5 for kind in (Arima, ArimaGarch))
    assert np.mean(weighted**2) < 0.6 * np.mean(plain**2)


def test_a_late_shock_widens_the_next_steps_and_then_fades():
    calm = garch_walk(400, 1)
    shaken = calm.copy()
    shaken[0, -1] += 8
    spreads = [
        np.diff(ArimaGarch(WALK).simulate(each, 40, 4000, np.random.default_rng(0))[:, 0]).std(axis=0)
        for each in (calm, shaken)
    ]
    assert spreads[1][0] > 2 * spreads[0][0]
    assert spreads[1][0] > 2 * spreads[1][-1]


def test_forecasts_of_real_indexes_differ_from_arima():
    series = np.array([reference("england_wales/arima")["series"]["CBD_logit_55_89:k2"]["series"]])
    assert np.abs(ArimaGarch().forecast(series, 10) - Arima().forecast(series, 10)).max() > 0.01 * np.diff(series).std()


def test_too_few_residuals_are_skipped():
    with pytest.raises(mb.Skip, match="at least 9 periods"):
        ArimaGarch(WALK).forecast(garch_walk(8, 0), 1)


@pytest.mark.parametrize("lags", [0, 2])
def test_the_joint_fit_of_an_autoregression_and_its_spread_are_archs(lags):
    steps = lfilter([1], [1, -0.4, 0.2], np.diff(garch_walk(300, 2)[0]))
    series, order = np.append(0, steps.cumsum())[None], (lags, 1, 0)
    before = np.mean(Arima(order)._arima(series[0]).residuals ** 2)
    theirs = arch_model(steps, mean="AR", lags=lags, rescale=False).fit(disp="off", backcast=before, tol=1e-12)
    ours = ArimaGarch(order, joint=True)
    facts = ours.describe(series)[0]
    assert facts["loglik"] == pytest.approx(theirs.loglikelihood, abs=1e-6)
    names = [*(f"ar{lag + 1}" for lag in range(lags)), "omega", "alpha", "beta"]
    np.testing.assert_allclose([facts[name] for name in names], theirs.params[1:], atol=1e-4)
    ahead = theirs.forecast(horizon=3)
    np.testing.assert_allclose(ours.forecast(series, 3), series[0, -1] + ahead.mean.cumsum(axis=1), atol=1e-4)
    first_steps = ours.simulate(series, 1, 40_000, np.random.default_rng(0))
    assert first_steps.var() == pytest.approx(ahead.variance.iloc[0, 0], rel=0.02)


def test_the_joint_fit_with_a_moving_average_is_fgarchs():
    """The figures are of garchFit(~arma(1,1)+garch(1,1)) in R's fGarch 4022.89, whose first period differs a little."""
    shocks = np.diff(garch_walk(2000, 0)[0], prepend=0) + 0.5
    facts = ArimaGarch((1, 0, 1), joint=True).describe([lfilter([1, 0.4], [1, -0.5], shocks) - 0.5])[0]
    theirs = {"mean": -0.5865, "ar1": 0.4955, "ma1": 0.4001, "omega": 0.0829, "alpha": 0.2582, "beta": 0.6557}
    assert {name: facts[name] for name in theirs} == pytest.approx(theirs, abs=0.001)


def test_the_joint_fit_is_off_by_default_and_never_less_likely_than_a_constant_variance():
    series = np.vstack([garch_walk(25, seed) for seed in range(8)])
    steps, joint = (ArimaGarch(WALK, **options).describe(series) for options in ({}, {"joint": True}))
    for plain, first, second in zip(Arima(WALK).describe(series), steps, joint, strict=True):
        assert second["loglik"] >= plain["loglik"] - 1e-9 and second["drift"] != first["drift"]
