"""Constrained P-splines."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortbench as mb
from mortbench_plugins.models._constrained_splines import SplineMap, solve_banded
from support import central, denmark, external

AGES, YEARS = np.arange(50, 90), np.arange(1970, 2010)


def surface(logs, lives=1e8):
    counts = {"deaths": np.random.default_rng(0).poisson(lives * np.exp(logs)), "exposures": np.full(logs.shape, lives)}
    return mb.Surface(population="P", sex="male", ages=AGES, years=YEARS, **counts)


def test_swedish_men_get_the_log_rates_of_the_authors_code():
    (men,) = (each for each in mb.read(external("benchmarks/pavone/swe")) if each.sex == "male")
    rates = central("cp-spline", men.select(ages=range(101), years=range(1960, 2011)), 10)
    assert_allclose(np.log(rates[[0, 40, 65, 85], -1]), [-6.302, -7.107, -4.551, -2.267], atol=0.03)


def test_it_recovers_a_future_whose_slopes_are_those_of_the_past():
    logs = (-10 + 0.09 * AGES + 0.1 * np.sin(AGES / 8))[:, None] - 0.02 * np.arange(50)
    assert_allclose(np.log(central("cp-spline", surface(logs[:, :40]), 10)), logs[:, 40:], atol=0.005)


def test_a_late_turn_is_held_to_the_usual_pace_unless_the_limits_are_lifted():
    pace = np.where(YEARS < 2004, -0.02, 0.01)
    train = surface((-10 + 0.09 * AGES)[:, None] + pace.cumsum(), 1e5)
    held, free = (np.log(central(text, train, 60)) for text in ("cp-spline", "cp-spline:levels=[100,100]"))
    assert_allclose(np.diff(held)[:, 15:], -0.02, atol=0.004)
    assert np.diff(free)[:, 15:].mean() > 0


def test_a_forecast_does_not_depend_on_the_horizon():
    train = denmark().select(ages=range(40), years=range(1990, 2013))
    longest = central("cp-spline", train, 60)
    for horizon in 1, 11:
        assert_allclose(central("cp-spline", train, horizon), longest[:, :horizon], rtol=1e-10)


@pytest.mark.parametrize("settled", [0, 3])
def test_the_banded_solution_is_the_dense_one(settled):
    rng = np.random.default_rng(0)
    grid = SplineMap(rng.random((9, 5)), np.triu(np.tril(rng.random((8, 8)), 1), -2) + np.eye(8))
    weights, right = rng.random((9, 8)), rng.random((5, 8))
    design = np.kron(grid.years[:, settled:], grid.ages)
    dense = np.linalg.solve(design.T * weights.T.ravel() @ design, right[:, settled:].T.ravel())
    found = solve_banded(grid.information(weights), right, settled)
    assert_allclose(found[:, settled:].T.ravel(), dense, rtol=1e-5)
    assert not found[:, :settled].any()


@pytest.mark.parametrize("option", ["penalties=[0,100]", "penalties=[1]", "levels=[0.95,0.5]", "levels=[101,50]"])
def test_bad_options_are_refused(option):
    with pytest.raises(mb.InputError, match=option.split("=")[0]):
        central(f"cp-spline:{option}", denmark(), 1)
