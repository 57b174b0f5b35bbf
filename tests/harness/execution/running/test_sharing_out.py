"""Bundles of small jobs, and the pieces of a model of many surfaces."""

import os
import time
from dataclasses import replace

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import mortbench as mb
from in_process import InProcessBackend
from mortbench._execution.running import dispatch, runner
from mortbench._support.messages import Progress
from mortbench_plugins.models.pooled import Pooled
from support import made_up, plugin_file

DATA = [replace(made_up(), population=f"P{number:02}") for number in range(12)]
WINDOW = {"data": DATA, "holdout": 2, "metric": "mape", "no_cache": True}
IN_PARTS = """
import warnings

pytestmark = pytest.mark.workers

class InParts:
    scope = "dataset"
    def __init__(self, fault: str = ""):
        self.fault = fault
    def _each_surface(self, train, horizon, simulates):
        if any(each.population == "P07" for each in train):
            {"raises": lambda: 1 / 0, "warns": lambda: warnings.warn("odd"),
             "reads": lambda: open(os.environ["TABLE"]).close(), "": lambda: 0}[self.fault]()
        return [(int(each.population[1:]), len(train)) for each in train]
    def forecast(self, train, horizon, _parts):
        return [np.full((len(train[0].ages), horizon), number / 100 + size / 1e4) for number, size in _parts]
"""


@pytest.fixture(autouse=True)
def pieces_of_five(monkeypatch):
    for module in (dispatch, runner):
        monkeypatch.setattr(module, "PIECE_SURFACES", 5)


@pytest.fixture
def here(monkeypatch):
    monkeypatch.setattr(runner, "LocalBackend", InProcessBackend)


@pytest.fixture
def steps(monkeypatch):
    """Each advance of the count of cells."""
    found = []
    monkeypatch.setattr(Progress, "advance", lambda self, cells: self._unit == "cells" and found.append(cells))
    return found


def company(results, entry):
    """How many surfaces were in the call that made each one's part, which is checked to be its own."""
    rates = results.forecasts.query("entry == @entry").groupby("population", observed=True).rate.mean().to_numpy()
    return np.round((rates - np.arange(12) / 100) * 1e4).tolist()


@pytest.mark.usefixtures("here")
def test_a_piece_with_a_fault_is_done_again_by_the_whole_job(tmp_path, monkeypatch):
    DATA[0].to_frame().drop(columns=["rate", "width"]).to_csv(tmp_path / "table.csv", index=False)
    monkeypatch.setenv("TABLE", str(tmp_path / "table.csv"))
    plugin = plugin_file(tmp_path, IN_PARTS, models={"parts": "InParts"})
    entries = {"sound": "parts"} | {each: f"parts:fault={each}" for each in ("raises", "warns", "reads")}
    results = mb.run(**WINDOW, plugin=plugin, model=entries)
    assert company(results, "sound") == company(results, "warns") == [5] * 10 + [2] * 2
    assert results.failures.entry.tolist() == ["raises"] * 12
    assert results.failures.reason.str.contains("ZeroDivisionError").all()
    text = str(results)
    assert "odd" in text
    flags = results.leaderboard.set_index("entry").flag.fillna("")
    assert "read" in flags["reads"] and "read" not in flags["sound"]


@pytest.mark.usefixtures("here")
def test_pieces_change_no_forecast_and_progress_counts_each_cell_once(monkeypatch, steps):
    # One population lacks the year before the omitted one, so the group ends a year before most of its pieces do.
    last = int(DATA[0].years[-3])
    data = [*DATA[:-1], DATA[-1].select(years=np.setdiff1d(DATA[0].years, [last - 1]))]
    settings = WINDOW | {"data": data, "model": ["blend", f"pooled:omit_years=[{last}]"]}
    in_pieces = mb.run(**settings).forecasts
    assert steps == [5, 5, 1, 1] * 2
    monkeypatch.setattr(runner, "PIECE_SURFACES", 100)
    assert_frame_equal(in_pieces, mb.run(**settings).forecasts, check_exact=True)


@pytest.mark.usefixtures("here")
def test_points_and_paths_share_their_parts_and_paths_show_progress(monkeypatch, steps):
    calls, each_surface = [], Pooled._each_surface
    monkeypatch.setattr(Pooled, "_each_surface", lambda *given: calls.append(len(given[1])) or each_surface(*given))
    mb.run(**WINDOW | {"metric": "crps"}, model="pooled", paths=20)
    assert calls == [12]
    assert steps == [1] * 12


def test_a_death_or_a_hang_inside_a_bundle_fails_only_its_own_cell(monkeypatch):
    def fragile(train, horizon):
        if train.population == "P03":
            os._exit(4)
        time.sleep(600 * (train.population == "P08"))
        return np.repeat(train.rates[:, -1:], horizon, axis=1)

    monkeypatch.setattr(runner.Runner, "_fair_cells", lambda *_: 100)
    failures = mb.run(**WINDOW, model={"fragile": fragile}, jobs=1, timeout=1).failures
    assert dict(zip(failures.population, failures.reason, strict=True)) == {
        "P03": "the plugin ended its worker process with exit code 4",
        "P08": "timed out after 1 seconds",
    }
