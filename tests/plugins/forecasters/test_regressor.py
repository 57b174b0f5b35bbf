import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mortbench as mb
from mortbench_plugins.forecasters import Regressor
from mortbench_plugins.forecasters.regressor import LagForecaster, Mlp

WALK = np.random.default_rng(0).normal(-1, 1, (1, 40)).cumsum(axis=1)


@pytest.mark.parametrize("form", ["differences", "levels"])
def test_a_linear_regressor_continues_an_exact_recurrence(form):
    times = np.arange(40)
    series = (5 - 0.3 * times + np.sin(times))[None]
    forecast = Regressor(LinearRegression(), form=form).forecast(series[:, :30], 10)
    np.testing.assert_allclose(forecast, series[:, 30:], atol=1e-8)


def test_paths_of_a_regressor_that_memorises_are_as_wide_as_its_real_errors():
    """Predicting one unit shock by another errs by the root of 2, though the training errors are all zero."""
    rng = np.random.default_rng(0)
    paths = Regressor(KNeighborsRegressor(1)).simulate(rng.normal(size=(1, 3000)).cumsum(axis=1), 1, 4000, rng)
    assert paths.std() == pytest.approx(2**0.5, rel=0.06)


@pytest.mark.parametrize(("random_state", "outcomes"), [(None, 2), (7, 1)])
def test_only_a_missing_random_state_is_seeded_from_the_run(random_state, outcomes):
    trees = ExtraTreesRegressor(3, random_state=random_state)
    forecaster = Regressor(make_pipeline(StandardScaler(), trees))
    assert len({forecaster.forecast(WALK, 3, np.random.default_rng(seed)).tobytes() for seed in (1, 1, 2)}) == outcomes
    assert trees.random_state == random_state
    assert not hasattr(trees, "estimators_")


def test_a_regressor_runs_in_a_backtest():
    forecasters = {"linear": Regressor(LinearRegression())}
    board = mb.run(data="usa", sex="female", model="lc", forecaster=forecasters, holdout=5, jobs=1).leaderboard
    assert board[["entry", "failed"]].to_numpy().tolist() == [["lc+linear", 0]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Regressor(LinearRegression), r"Regressor\(LinearRegression\(\)\)"),
        (lambda: Regressor(StandardScaler()), "fit and predict"),
        (lambda: Mlp(lags=0), "lags is 0"),
        (lambda: Mlp(hidden=0), "hidden is 0"),
        (lambda: Mlp(networks=0), "networks is 0"),
        (lambda: Mlp(seed=-1), "seed is -1"),
        (lambda: Mlp(form="logs"), "differences or levels"),
    ],
)
def test_bad_options_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_network_learns_what_a_line_cannot():
    rng, steps = np.random.default_rng(0), [0.0]
    for _ in range(400):
        steps.append(1 - 1.4 * abs(steps[-1]) + rng.normal(0, 0.1))
    series = np.cumsum(steps)[None]
    network, line = (each.describe(series)[0] for each in (Mlp(), Regressor(LinearRegression())))
    assert network["sigma2"] < 0.7 * line["sigma2"]
    assert network["hidden"] in (2, 4, 8)


def test_the_network_follows_its_own_seed_and_not_that_of_the_run():
    first, again = (Mlp().forecast(WALK, 3, np.random.default_rng(seed)) for seed in (1, 2))
    np.testing.assert_array_equal(first, again)
    for other in (Mlp(seed=1), Mlp(networks=1), Mlp(hidden=5), Mlp(lags=2), Mlp(form="levels")):
        assert not np.array_equal(first, other.forecast(WALK, 3))


def test_levels_fall_behind_a_trend_that_differences_continue():
    trend = WALK[0, -1] + 20 * np.diff(WALK).mean()
    differences, levels = (Mlp(form=form).forecast(WALK, 20)[0, -1] for form in ("differences", "levels"))
    assert differences == pytest.approx(trend, abs=3)
    assert levels > trend + 8


@pytest.mark.parametrize(
    ("misses", "chosen"),
    [({2: 3.0, 4: 1.0, 8: 2.0}, 4), ({2: 3.0, 4: 2.0, 8: 1.0}, 8), ({2: 1.0, 4: 0.999, 8: 0.998}, 2)],
)
def test_the_hidden_size_is_the_best_on_the_last_quarter_unless_it_gains_under_a_percent(misses, chosen):
    class Rigged(Mlp):
        _fit = LagForecaster._fit  # past the cache, which trains real networks

        def _train(self, hidden, networks, lags, targets):
            return lambda rows: np.full(len(rows), 1e4 * misses[hidden])

    series = np.random.default_rng(0).normal(size=(1, 30)).cumsum(axis=1)
    assert Rigged().describe(series)[0]["hidden"] == chosen
