"""A forecast with no entry, with auto ages and years, from a stored board, and of several entries."""

import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mortbench as mb
from mortbench._cli.main import app
from support import denmark, made_up, made_up_csv, plugin_file, usa

WINDOWS = {"origins": "2005:2010:5", "horizon": 3, "metric": "mape", "jobs": 1}


@pytest.fixture(autouse=True)
def notes(caplog):
    caplog.set_level("INFO", "mortbench")


def test_with_no_entry_it_says_what_it_chose_and_that_repeats_it(caplog):
    men = usa("male").select(ages=range(60, 111), years=range(2020))
    future = mb.forecast(data=men)
    assert caplog.messages == ["chose, to suit the data: pooled --years 1960-2019 --ages 60-100+"]
    pd.testing.assert_frame_equal(
        future.rates, mb.forecast("pooled", data=men, years="1960-2019", ages="60-100+").rates
    )
    assert future.life_expectancy(65).life_expectancy[0] == pytest.approx(mb.life_expectancy(men, age=65)[-1], abs=0.2)


@pytest.mark.parametrize(("settings", "last"), [({}, 120), ({"close": "none"}, 94), ({"ages": "75-89"}, 89)])
def test_with_no_entry_data_that_stop_short_are_closed_unless_the_user_says_otherwise(settings, last):
    assert mb.forecast(data=made_up(ages=range(75, 95)), horizon=1, **settings).rates.age.max() == last


def test_a_named_entry_takes_everything_unless_told_auto(caplog):
    assert mb.forecast("lc", data=usa()).rates.age.max() == 110
    assert "chose" not in caplog.text
    assert mb.forecast("lc", data=usa(), ages="auto").surfaces[0].age_labels[-1] == "100+"
    assert mb.fit("lc", data=usa(), years="auto").table.first_year[0] == 1963


def test_auto_folds_where_deaths_run_out():
    whole = denmark("male")
    deaths = np.random.default_rng(0).poisson(whole.deaths / 300)
    small = replace(whole, rates=None, deaths=deaths, exposures=whole.exposures / 300)
    labels = mb.forecast("naive", data=small, ages="auto").surfaces[0].age_labels
    assert (int(labels[0]) > 40, labels[-1]) == (True, "90+")


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    folder = tmp_path_factory.mktemp("board")
    settings = {"data": made_up_csv(folder), "sex": "male", "ages": "62-67", "years": "1992-2014", "train_years": 12}
    models = [{"label": "mine", "entry": "lc:jump_off=actual"}, "cbd:link=log,clip=0+arima:order=[0,0,0]"]
    mb.run(model=models, forecaster="rwd", out=folder / "results", **settings, **WINDOWS)
    return folder / "results", settings


def test_from_a_board_it_takes_the_leader_and_the_settings_with_no_need_of_the_source(board, tmp_path, capfdbinary):
    folder, settings = board
    moved = shutil.copytree(folder, tmp_path / "moved")
    app(["forecast", "--from", str(moved), "--show", "probabilities"], standalone_mode=False)
    expected = mb.forecast("lc:jump_off=actual", horizon=3, **settings).probabilities()
    assert capfdbinary.readouterr().out.decode() == mb.to_csv(expected)


def test_flags_and_a_named_entry_go_before_the_board_s(board):
    folder, settings = board
    found = mb.forecast("naive", results=folder, ages="63-64", horizon=1).rates
    pd.testing.assert_frame_equal(found, mb.forecast("naive", **settings | {"ages": "63-64"}, horizon=1).rates)
    with pytest.raises(mb.InputError, match="give them with --data"):
        mb.forecast(results=folder, ages="60-69")
    assert mb.forecast(results=folder, ages="60-69", data=settings["data"]).rates.age.min() == 60


def test_a_stored_leader_loads_no_file_and_starts_no_program(tmp_path):
    source = "class Last:\n    def forecast(self, train, horizon):\n        return train.rates[:, [-1] * horizon]"
    plugin = plugin_file(tmp_path, source, models={"last": "Last"})
    mb.run(data=made_up(), model={"mine": "last"}, plugin=plugin, out=tmp_path / "results", **WINDOWS)
    with pytest.raises(mb.InputError, match="add --plugin"):
        mb.forecast(results=tmp_path / "results")
    assert len(mb.forecast(results=tmp_path / "results", plugin=plugin).rates) == 30

    manifest = json.loads((tmp_path / "results" / "run.json").read_text())
    manifest["settings"]["model"][0]["entry"] = f"command:args={json.dumps([sys.executable, '-V'])}"
    (tmp_path / "results" / "run.json").write_text(json.dumps(manifest))
    with pytest.raises(mb.InputError, match="it runs a program"):
        mb.forecast(results=tmp_path / "results")


def test_several_entries_are_each_as_they_would_be_alone(caplog):
    settings = {"data": made_up(), "holdout": 3, "paths": 50}
    future = mb.forecast("naive", "lc", level=90, **settings)
    assert list(future) == ["naive", "lc+rwd"] and "naive" in future and "lc" not in future
    table, alone = future.life_expectancy(), mb.forecast("lc", level=90, **settings).life_expectancy()
    assert table.entry.tolist() == ["naive"] * 3 + ["lc+rwd"] * 3 and table.columns[-1] == "entry"
    assert table.lower.isna().tolist() == [True] * 3 + [False] * 3 and "naive has no simulated paths" in caplog.text
    pd.testing.assert_frame_equal(future["lc+rwd"].life_expectancy(), alone)
    assert table.upper[3:].tolist() == alone.upper.tolist()
    with pytest.raises(mb.InputError, match=r"future\['naive'\]"):
        future.paths()
