from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortbench as mb
from mortbench_plugins.models._bilinear import principal_components
from mortbench_plugins.models.functional import decompose, from_grid, median_curve, to_grid
from support import central, denmark, england_wales, projector, reference

YEARS = np.arange(1970, 2010)


def holdout_errors(text):
    forecast = central(text, england_wales().select(years=range(2002)), 10)
    expectancy = mb.life_expectancy(england_wales(), forecast, complete=True)
    errors = np.log(forecast / england_wales().rates[:, -10:])
    return {
        "mafe_log": np.abs(errors).mean(),
        "rmsfe_log": np.sqrt((errors**2).mean()),
        "e0_mae": np.abs(expectancy - reference("england_wales/fdm")["actual_e0"]).mean(),
    }


def test_the_holdout_error_is_within_5_percent_of_rs():
    expected, found = reference("england_wales/fdm")["holdout"]["fdm_rwdrift"], holdout_errors("fdm+rwd")
    for name in ("mafe_log", "rmsfe_log"):
        assert found[name] == pytest.approx(expected[name], rel=0.05)


def test_with_rs_grid_every_holdout_error_is_within_2_percent():
    expected = reference("england_wales/fdm")["holdout"]["fdm_rwdrift"]
    for name, found in holdout_errors("fdm:grid=true+rwd").items():
        assert found == pytest.approx(expected[name], rel=0.02)


def test_the_components_of_rs_smoothed_curves():
    expected = reference("england_wales/fdm")
    curves = np.array(expected["smoothed_log_rates"])
    found = principal_components(curves, 6)
    assert_allclose(found.percent / 100, expected["variance_shares_plain_svd_of_smoothed"], atol=1e-9)
    found = from_grid(principal_components(to_grid(curves), 6), curves)
    signs = np.sign((found.patterns * expected["basis"]).sum(axis=0))
    assert_allclose(found.percent / 100, expected["variance_shares"], atol=1e-4)
    assert_allclose(found.level, expected["mean_function"], atol=1e-3)
    assert_allclose(found.patterns * signs, expected["basis"], atol=0.005)
    assert_allclose(found.scores.T * signs, expected["coefficients"], atol=0.005)


def test_order_sets_the_number_of_indexes():
    fit = projector("fdm:order=3", denmark())[0].fitted.fit
    assert list(fit.indexes) == list(fit.summary.variation) == ["k1", "k2", "k3"]
    assert fit.summary.npar == 100 + 3 * (100 + 39 - 1 - 3)


def test_the_median_curve_is_the_geometric_median():
    # That of a triangle whose angles are below 120 degrees sees each side under 120 degrees.
    corners = np.array([[0.0, 4.0, 1.0], [0.0, 0.0, 3.0]])
    rays = corners - median_curve(corners)[:, None]
    assert_allclose((rays / np.linalg.norm(rays, axis=0)).sum(axis=1), 0, atol=1e-6)


def test_a_war_bends_the_classical_basis_but_not_the_robust_one():
    ages, rng = np.arange(60), np.random.default_rng(0)
    pattern = np.exp(-ages / 50) / np.linalg.norm(np.exp(-ages / 50))
    curves = np.outer(pattern, (1990 - YEARS) / 10) + rng.normal(0, 0.01, (60, 40))
    curves[18:30, [4, 5]] += 2
    classical, _ = decompose(curves, YEARS, 1, "classical", 0.1)
    robust, notes = decompose(curves, YEARS, 1, "robust", 0.1)
    assert classical.patterns[:, 0] @ pattern < 0.9 < 0.995 < robust.patterns[:, 0] @ pattern
    assert notes == ["outlying years were left out of the basis functions: 1974, 1975"]


def test_time_weights_follow_the_recent_pattern_of_decline():
    curves = np.array([-3 * np.minimum(YEARS - 1990, 0), -np.maximum(YEARS - 1990, 0)]) / 50
    classical, weighted = (decompose(curves, YEARS, 1, method, 0.3)[0] for method in ("classical", "weighted"))
    assert classical.patterns[0, 0] > 0.9
    assert weighted.patterns[1, 0] > 0.99
    assert_allclose(decompose(curves, YEARS, 1, "weighted", 0.0)[0].logs, classical.logs, atol=1e-12)


def test_rising_from_can_be_moved_for_a_cause_that_declines_with_age():
    grid = denmark().select(ages=range(40, 95))
    rates = np.exp(-6 - ((grid.ages[:, None] - 70) / 20) ** 2 - 0.01 * (grid.years - 1974))
    train = replace(grid, deaths=rates * 1e7, exposures=np.full(rates.shape, 1e7), rates=None, cause="peaked")
    assert np.diff(np.log(central("fdm", train, 1)[25:, 0])).min() > -0.002
    assert_allclose(central("fdm:rising_from=120", train, 1)[:, 0], rates[:, -1] * np.exp(-0.01), rtol=0.02)
