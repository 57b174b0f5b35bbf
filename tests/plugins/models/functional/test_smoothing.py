from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import mortbench as mb
from mortbench_plugins.models._smoothing import TensorSplines, age_basis, smooth_surface, spline_basis
from mortbench_plugins.models.functional import _rising, smooth_curves
from support import denmark, england_wales, hmd, reference

AGES, YEARS = np.arange(90), np.arange(1980, 2000)
TRUTH = np.log(3e-4 + 4e-5 * np.exp(0.095 * AGES) + 0.01 * (AGES == 0))[:, None] - 0.02 * (YEARS - 1980)
SMOOTHERS = [smooth_surface, lambda train: smooth_curves(train, 65)]


def sample(exposure, seed=0):
    exposures = np.full(TRUTH.shape, float(exposure))
    deaths = np.random.default_rng(seed).poisson(np.exp(TRUTH) * exposures)
    return mb.Surface(population="X", sex="male", ages=AGES, years=YEARS, deaths=deaths, exposures=exposures)


def test_array_arithmetic_agrees_with_the_full_design_matrix():
    ages, years, rng = age_basis(sample(1), 9), spline_basis(YEARS.astype(float), 6), np.random.default_rng(0)
    grid_splines, matrix = TensorSplines(ages, years), np.kron(ages.matrix, years.matrix)
    weights, coefficients = rng.random(TRUTH.shape), rng.random(matrix.shape[1])
    assert_allclose(grid_splines.information(weights)[0], matrix.T @ (weights.reshape(-1, 1) * matrix), atol=1e-10)
    assert_allclose(grid_splines.transposed(weights)[0], matrix.T @ weights.ravel(), atol=1e-10)
    assert_allclose(grid_splines.values(coefficients).ravel(), matrix @ coefficients, atol=1e-10)


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize("exposure", [2e4, 1e6])
@pytest.mark.parametrize("counts", [True, False])
def test_smoothing_halves_the_noise_whatever_its_size(smoother, exposure, counts):
    train = sample(exposure) if counts else replace(sample(exposure), deaths=None, exposures=None)
    found = smoother(train)
    assert found.converged
    assert np.abs(found.logs - TRUTH).mean() < 0.5 * np.abs(train.log_rates - TRUTH).mean()
    assert bool(found.notes) is not counts


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_zeros_do_not_bias_young_ages(smoother):
    trains = [sample(1500, seed) for seed in range(6)]
    assert (trains[0].deaths[1:20] == 0).mean() > 0.5
    smoothed, raw = np.mean([[smoother(each).logs - TRUTH, each.log_rates - TRUTH] for each in trains], axis=0)
    assert abs(smoothed[1:20].mean()) < 0.15 < raw[1:20].mean()


def test_shocks_at_well_observed_ages_do_not_flatten_the_others():
    rng = np.random.default_rng(0)
    noise = np.where(AGES < 70, 0.1, 0.0)[:, None] * rng.normal(size=TRUTH.shape)
    rates = np.exp(TRUTH + noise + rng.normal(0, 0.1, len(YEARS)))
    train = mb.Surface(population="X", sex="male", ages=AGES, years=YEARS, rates=rates)
    assert np.abs((smooth_surface(train).logs - train.log_rates).mean(axis=1)).max() < 0.1


def test_curves_are_near_rs():
    train, expected = england_wales().select(years=range(2002)), reference("england_wales/fdm")["smoothed_log_rates"]
    assert np.abs(smooth_curves(train, 65).logs - expected).mean() < 0.25 * np.abs(train.log_rates - expected).mean()


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(55, 95))
def test_curves_rise_from_the_given_age(seed, age):
    grid = denmark().select(ages=range(50, 100), years=range(1980))
    deaths = np.random.default_rng(seed).poisson(0.01 * grid.exposures)
    logs = smooth_curves(replace(grid, deaths=deaths, rates=None), age).logs
    assert np.diff(logs[grid.ages >= age], axis=0).min() > -1e-7


def test_the_rising_curve_is_the_best_one():
    rng = np.random.default_rng(0)
    start, root, rises = rng.normal(size=6), np.tril(rng.random((6, 6))) + np.eye(6), np.diff(np.eye(6), axis=0)
    best = minimize(
        lambda each: (np.linalg.solve(root.T, each - start) ** 2).sum(),
        np.zeros(6),
        constraints={"type": "ineq", "fun": lambda each: rises @ each},
        tol=1e-12,
    )
    assert (rises @ start < 0).any()
    assert_allclose(_rising(start, root, rises), best.x, atol=1e-5)


def test_a_year_without_child_deaths_does_not_plunge():
    train = hmd("ISL", "female").select(ages=range(90), years=range(1990, 2020))
    pooled = train.deaths[1:10].sum() / train.exposures[1:10].sum()
    assert smooth_curves(train, 65).logs[1:10].min() > np.log(pooled / 10)


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_ages_with_no_deaths_neither_plunge_nor_drag_the_others(smoother):
    full = sample(1e5)
    logs = smoother(replace(full, rates=None, deaths=full.deaths * (AGES >= 30)[:, None])).logs
    assert logs.min() > np.log(1e-11)
    assert np.abs(logs - TRUTH)[50:].mean() < 0.05


@pytest.mark.parametrize("counts", [True, False])
def test_a_year_without_its_older_ages_takes_them_from_other_years(counts):
    full = denmark("male").select(ages=range(90))
    gone = (full.ages[:, None] > 30) & (full.years == 2000)
    deaths, exposures = (np.where(gone, np.nan, each) if counts else None for each in (full.deaths, full.exposures))
    cut = replace(full, rates=np.where(gone, np.nan, full.rates), deaths=deaths, exposures=exposures)
    assert np.abs(smooth_curves(cut, 65).logs - full.log_rates)[gone].mean() < 0.1
