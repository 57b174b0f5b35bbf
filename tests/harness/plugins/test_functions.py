import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import mortbench as mb
from support import made_up, plugin_file

SOURCE = '''
def falling(train, horizon, rng, pace: float = 0.0):
    """The last rates, falling."""
    assert isinstance(rng, np.random.Generator)
    return np.exp(train.log_rates[:, -1:] - pace * np.arange(1, horizon + 1))

def together(trains, horizon):
    return [np.repeat(np.mean([each.rates[:, -1:] for each in trains], axis=0), horizon, axis=1)] * len(trains)

together.scope = "population"

def flat(series, horizon):
    return np.repeat(series[:, -1:], horizon, axis=1)

class Level:
    def __init__(self, level):
        self.level = level
    def forecast(self, train, horizon):
        return np.full((len(train.ages), horizon), self.level)

def factory(level: float, horizon: int):
    return Level(level * horizon)
'''
WINDOW = {"data": [made_up(), made_up(sex="male")], "holdout": 2, "jobs": 1}
LAST = np.array([surface.rates[:, -3] for surface in WINDOW["data"]])


@pytest.fixture
def plugin(tmp_path):
    models = {name: name for name in ("falling", "together", "factory")}
    return plugin_file(tmp_path, SOURCE, models=models, forecasters={"flat": "flat"})


def first_step(**settings):
    return mb.run(**WINDOW | settings).forecasts.query("horizon == 1")["rate"].to_numpy().reshape(LAST.shape)


def test_a_function_is_a_model_or_a_forecaster_and_its_keywords_are_options(plugin):
    assert first_step(plugin=plugin, model="falling:pace=0.1") == pytest.approx(LAST * np.exp(-0.1))
    assert first_step(plugin=plugin, model="together")[1] == pytest.approx(LAST.mean(axis=0))
    assert first_step(plugin=plugin, model="per-age+flat") == pytest.approx(LAST)
    listed = mb.list_plugins("model", plugin=plugin).set_index("name").loc["falling"]
    assert (listed["options"], listed["summary"]) == ("pace=0.0", "The last rates, falling.")
    with pytest.raises(mb.InputError, match="pace is 'fast'"):
        first_step(plugin=plugin, model="falling:pace=fast")
    assert set(mb.verify("falling", plugin=plugin)["status"]) == {"passed"}


def test_a_function_that_builds_a_model_is_still_a_factory(plugin):
    assert first_step(plugin=plugin, model="factory:level=0.01,horizon=2") == pytest.approx(0.02)


def test_a_lambda_goes_straight_to_run():
    model = {"doubled": lambda past, n: np.repeat(2 * past.rates[:, -1:], n, axis=1)}
    assert first_step(model=model) == pytest.approx(2 * LAST)


class Frozen:
    def forecast(self, train, horizon):
        return np.repeat(np.exp(train.log_rates[:, -1:]), horizon, axis=1)


class Flat:
    def forecast(self, series, horizon):
        return np.repeat(series[:, -1:], horizon, axis=1)


def largest_error(forecast, observed):
    return np.abs(forecast - observed.rates).max()


@pytest.mark.parametrize(
    ("target", "kind"), [(Frozen, "model"), (Frozen(), "model"), (Flat, "forecaster"), (largest_error, "metric")]
)
def test_verify_takes_a_class_an_object_or_a_function(target, kind):
    table = mb.verify(target)
    assert set(table["kind"]) == {kind} and table["plugin"].nunique() == 1
    assert "passed" in set(table["status"]) and "failed" not in set(table["status"])


def test_verify_refuses_what_is_no_plugin():
    with pytest.raises(mb.InputError, match="is no model, forecaster or metric"):
        mb.verify(dict)


def test_an_optional_hook_of_a_later_release_is_allowed(tmp_path):
    source = SOURCE + "\n@mb.hookimpl(optionalhook=True)\ndef mortbench_something_new():\n    return {}\n"
    plugin = plugin_file(tmp_path, source, models={"factory": "factory"})
    assert "factory" in set(mb.list_plugins("model", plugin=plugin)["name"])


DECORATED = """
def logged(function):
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)
    return wrapper

class Counted:
    def __init__(self, function):
        self.function = function
    def __call__(self, *args, **kwargs):
        return self.function(*args, **kwargs)

class Method:
    @logged
    def forecast(self, train, horizon, rng):
        return falling(train, horizon, rng, 0.1)
"""


@pytest.mark.parametrize(
    ("factory", "options"),
    [
        ("logged(logged(falling))", ":pace=0.1"),
        ("Counted(falling)", ":pace=0.1"),
        ("Method", ""),
        ("logged(lambda: Method())", ""),
    ],
)
def test_a_decorator_without_wraps_hides_nothing(tmp_path, factory, options):
    plugin = plugin_file(tmp_path, SOURCE + DECORATED, models={"mine": factory})
    assert first_step(plugin=plugin, model=f"mine{options}") == pytest.approx(LAST * np.exp(-0.1))


@pytest.mark.parametrize("kind", ["model", "forecaster"])
@pytest.mark.parametrize("regressor", [Ridge, Ridge(), make_pipeline(Ridge())])
def test_a_bare_regressor_is_refused_with_what_to_do(kind, regressor):
    with pytest.raises(mb.InputError, match=r"is a regressor.*forecaster=Regressor\("):
        mb.run(**WINDOW | {"model": "lc", kind: regressor})
