import numpy as np
import pytest

import mortbench as mb
from support import made_up, mortbench, plugin_file

MODEL = """
import threading
class Mine:
    seen = []
    def forecast(self, train, horizon):
        rates = np.repeat(np.exp(train.log_rates[:, -1:]), horizon, axis=1)
        {}
        return rates
"""
FORECASTER = """
class Mine:
    has_drift = True
    def forecast(self, series, horizon):
        future = series[:, -1:] + np.outer(np.diff(series).mean(axis=1), np.arange(1, horizon + 1))
        {}
        return future
"""
METRIC = """
class Mine:
    def __call__(self, forecast, observed):
        error = np.abs(forecast - observed.rates).mean()
        {}
        return error
"""
DATASET = """
def Mine():
    rates, credit = [[0.1]], "Made up."
    {}
    return mb.Dataset([mb.Surface(population="x", sex="male", ages=[0], years=[2000], rates=rates)], credit=credit)
"""
READER = """
class Mine:
    def read(self, paths): ...
    def recognises(self, path):
        {}
"""
SOURCES = {"models": MODEL, "forecasters": FORECASTER, "metrics": METRIC, "datasets": DATASET, "readers": READER}
FAULTS = [
    ("models", "runs", "1 / 0"),
    ("models", "runs", "raise mb.Skip('never')"),
    ("models", "shape", "rates = rates.T"),
    ("models", "finite", "rates = np.log(rates)"),
    ("models", "finite", "rates[3] = np.nan"),
    ("models", "finite", "rates[3] = 0"),
    ("models", "inputs-unchanged", "train.rates[0] = 1"),
    ("models", "inputs-unchanged", "train.rates.flags.writeable = True; train.rates[0] = 1"),
    ("models", "reproducible", "rates *= np.random.uniform(1, 2)"),
    ("models", "reproducible", "rates *= np.random.default_rng().uniform(1, 2)"),
    ("models", "stateless", "rates = self.__dict__.setdefault('first', rates)"),
    ("models", "stateless", "self.seen.append(rates); rates = next(r for r in self.seen if r.shape == rates.shape)"),
    ("models", "picklable", "self.lock = threading.Lock()"),
    ("models", "zeros", "rates *= train.rates[:, -1:] / train.rates[:, -1:]"),
    ("models", "units", "rates *= 1000"),
    ("models", "units", "rates /= 100"),
    ("models", "zeros", "if not train.rates.all(): raise mb.Skip()"),
    ("models", "grouped-ages", "rates[train.ages]"),
    ("models", "rates-only", "train.deaths.sum()"),
    ("forecasters", "shape", "future = future[0]"),
    ("forecasters", "inputs-unchanged", "series -= 1"),
    ("forecasters", "drift", "future = np.repeat(series[:, -1:], horizon, axis=1)"),
    ("forecasters", "short-series", "series[:, 15]"),
    ("forecasters", "constant-series", "future = future / series.std() * series.std()"),
    ("metrics", "shape", "error = forecast"),
    ("metrics", "best", "error = (forecast - observed.rates).mean()"),
    ("metrics", "zeros", "error = np.abs(forecast / observed.rates).mean() * 0 + error"),
    ("datasets", "credit", "credit = ''"),
    ("datasets", "reproducible", "rates = np.random.rand(1, 1)"),
    ("readers", "other-formats", "return True"),
]


def failed(folder, kind, fault):
    table = mb.verify(plugin_file(folder, SOURCES[kind].format(fault), **{kind: {"mine": "Mine"}}))
    assert set(table.plugin) == {"mine"}
    return table.query("status == 'failed'").check.tolist()


@pytest.mark.parametrize(("kind", "check", "fault"), FAULTS)
def test_a_faulty_plugin_fails_that_check_alone(tmp_path, kind, check, fault):
    assert failed(tmp_path, kind, fault) == [check]


@pytest.mark.parametrize(
    ("kind", "line"),
    [
        *((kind, "pass") for kind in SOURCES),
        ("models", "rates[:] = 0.01"),
        ("models", "if train.deaths is None: raise mb.Skip('needs counts')"),
    ],
)
def test_a_sound_plugin_passes(tmp_path, kind, line):
    assert failed(tmp_path, kind, line) == []


NEED_A_FILE = ("command", "stored")
QUICK = {
    "deep-lc": "deep-lc:steps=30,width=8",
    "ensemble": 'ensemble:members=["lc+rwd","fdm+rwd"],backtests=2',
    "tuned": 'tuned:members=["lc+rwd","naive"],backtests=2',
}


@pytest.mark.parametrize("plugin", mb.list_plugins().query("package == 'mortbench' and name not in @NEED_A_FILE").name)
def test_every_built_in_passes(plugin):
    table = mb.verify(QUICK.get(plugin, plugin))
    assert table.query("status != 'passed' and check != 'drift' or status == 'failed'").detail.tolist() == []


def test_a_forecast_of_zeros_is_called_that(tmp_path):
    table = mb.verify(plugin_file(tmp_path, MODEL.format("rates *= 0"), models={"mine": "Mine"}))
    assert table.query("status == 'failed'").detail.str.contains("every rate is zero").any()


def test_a_model_that_pools_is_tried_on_all_the_populations_given():
    def pair(trains, horizon):
        if len(trains) < 2:
            raise mb.Skip("needs two populations")
        return [np.repeat(np.exp(train.log_rates[:, -1:]), horizon, axis=1) for train in trains]

    pair.scope = "dataset"
    assert set(mb.verify(pair, data=[made_up("North"), made_up("South")]).status) == {"passed"}


def test_a_dataset_is_checked_with_its_options(tmp_path):
    source = DATASET.format("rates = [[level]]").replace("Mine()", "Mine(level: float)")
    table = mb.verify("mine:level=0.2", plugin=plugin_file(tmp_path, source, datasets={"mine": "Mine"}))
    assert set(table.status) == {"passed"}


def test_a_check_raises_under_pytest():
    class Transposed:
        def forecast(self, train, horizon):
            return train.rates[:, -horizon:].T

    checks = {str(check): check for check in mb.checks(model=Transposed)}
    with pytest.raises(AssertionError, match=r"\[age, step\].*Return an array of that shape"):
        checks["Transposed-shape"]()


@pytest.mark.parametrize(("fault", "said"), [("rates = -rates", "FAILED finite"), ("(", "FAILED loads")])
def test_a_failure_exits_1(tmp_path, fault, said):
    done = mortbench("verify", "--plugin", plugin_file(tmp_path, MODEL.format(fault), models={"mine": "Mine"}))
    assert done.returncode == 1
    assert said in done.stdout
