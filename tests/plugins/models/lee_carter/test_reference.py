"""The Lee-Carter family against R's demography."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mortbench_plugins.models.lee_carter import deviance_ratio
from support import central, denmark, england_wales, projector, reference

# The tolerances on k and on rates. R's root finder stops at about 1e-4, and its life table has another a(0).
EXACT, ROOT, LIFE_TABLE = (1e-6, 1e-6), (2e-4, 1e-5), (2e-3, 1e-4)


def assert_same_fit(text, train, expected, tolerance):
    fit = projector(text, train)[0].fitted.fit
    assert fit.summary.first_year == expected["first_year"]
    assert fit.summary.variation == {"k": pytest.approx(expected["percent_variation"], abs=1e-6)}
    assert_allclose(fit.summary.age_effects["a"], expected["ax"], rtol=0, atol=1e-6)
    assert_allclose(fit.summary.age_effects["b"], expected["bx"], rtol=0, atol=1e-6)
    assert_allclose(fit.indexes["k"].values, expected["kt"], rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("name", "text", "tolerances"),
    [("none", "lc", EXACT), ("dt", "lc:adjust=dt", ROOT), ("dxt", "lc:adjust=dxt", EXACT), ("bms", "bms", EXACT)],
)
def test_denmark(name, text, tolerances):
    train, expected = denmark().select(ages=range(20, 100)), reference("denmark")["lee_carter"][name]
    assert_same_fit(text, train, expected, tolerances[0])
    assert_allclose(central(f"{text}+rwd", train, 10)[:, -1], expected["rates_h10_jump_fit"], rtol=tolerances[1])


@pytest.mark.parametrize(
    ("name", "text", "tolerances"),
    [
        ("lca_none", "lc:adjust=none", EXACT),
        ("lca_dt", "lc:adjust=dt", ROOT),
        ("lca_dxt", "lc:adjust=dxt", EXACT),
        ("lca_e0", "lc:adjust=e0", LIFE_TABLE),
        ("bms", "bms:choose=deviance", EXACT),
        ("bms_bai", "bms:choose=bai-perron", EXACT),
    ],
)
def test_england_and_wales(name, text, tolerances):
    train, expected = england_wales(), reference("england_wales/lee_carter")["models"][name]
    assert_same_fit(text, train, expected, tolerances[0])
    for jump_off, forecast in expected["forecast"].items():
        rates = central(f"{text},jump_off={jump_off}+rwd", train, 10)
        assert_allclose(rates[:, -1], forecast["rates_h10_all_ages"], rtol=tolerances[1])


def test_lee_miller_is_the_e0_adjustment_from_the_actual_rates():
    expected = reference("england_wales/lee_carter")["models"]["lca_e0"]["forecast"]["actual"]["rates_h10_all_ages"]
    assert_allclose(central("lee-miller+rwd", england_wales(), 10)[:, -1], expected, rtol=LIFE_TABLE[1])


def test_the_deviance_ratio_of_every_candidate_period():
    expected = reference("england_wales/lee_carter")["models"]["bms"]["period_choice"]["ratio"]
    assert_allclose([deviance_ratio(england_wales(), start) for start in range(len(expected))], expected, rtol=1e-6)


@pytest.mark.parametrize(("name", "text"), [("bms", "bms"), ("bms_bai", "bms:choose=bai-perron"), ("lca_none", "lc")])
def test_holdout_errors(name, text):
    expected, train = reference("england_wales/fdm"), england_wales().select(years=range(2002))
    errors = np.log(central(f"{text}+rwd", train, 10) / england_wales().rates[:, -10:])
    assert np.abs(errors).mean() == pytest.approx(expected["holdout"][name]["mafe_log"], abs=1e-6)
    assert projector(text, train)[0].fitted.fit.summary.first_year == expected.get(f"{name}_first_year", 1961)
