"""Each plugin gets the modules beside it, and libraries are never taken for its code."""

import importlib
import sys

import pytest

import mortbench as mb
from support import made_up, plugin_file
from teams import IMPORTS, levels, team

WINDOWS = {"data": made_up(), "origins": "2006:2007", "horizon": 1, "jobs": 1}
LATE = IMPORTS["late"]


def two_teams(folder, way=LATE):
    return [team(folder, "a", 0.01, *way), team(folder, "b", 0.04, *way)]


@pytest.mark.parametrize("way", IMPORTS)
def test_two_plugins_each_get_their_own_modules(tmp_path, way):
    results = mb.run(plugin=two_teams(tmp_path, IMPORTS[way]), model=["a", "b"], **WINDOWS)
    assert levels(results) == {"a": 0.01, "b": 0.04}


@pytest.mark.workers
def test_so_do_the_members_of_an_ensemble_a_forecaster_and_metrics(tmp_path):
    entries = {"mix": 'ensemble:members=["a","b"],method=mean', "crossed": "a-index+b-path"}
    results = mb.run(plugin=two_teams(tmp_path), model=entries, metric=["a_score", "b_score"], **WINDOWS)
    assert levels(results) == {"mix": 0.02, "crossed": 0.05}
    assert results.scores[["a_score", "b_score"]].drop_duplicates().to_numpy().tolist() == [[0.01, 0.04]]


def test_the_gate_sees_a_change_to_the_second_plugins_module(tmp_path):
    settings = WINDOWS | {"plugin": two_teams(tmp_path), "model": ["a", "b"], "baseline": tmp_path / "baseline.json"}
    assert mb.check(update=True, **settings)
    team(tmp_path, "b", 0.08, *LATE)
    assert set(mb.check(**settings).changes["entry"]) == {"b"}


def test_a_later_command_in_one_session_gets_its_own_too(tmp_path):
    for plugin, level in zip(two_teams(tmp_path), (0.01, 0.04), strict=True):
        assert levels(mb.run(plugin=plugin, model=plugin.parent.name, **WINDOWS)) == {plugin.parent.name: level}


def test_a_plugin_does_not_borrow_a_module_that_it_lacks(tmp_path):
    plugins = two_teams(tmp_path)
    (tmp_path / "b" / "utils.py").unlink()
    failures = mb.run(plugin=plugins, model=["a", "b"], **WINDOWS).failures
    assert set(failures["entry"]) == {"b"} and "No module named 'utils'" in failures["reason"].iloc[0]


def test_the_calling_program_keeps_its_own_module_of_that_name(tmp_path, monkeypatch):
    plugins = two_teams(tmp_path)
    mb.list_plugins(plugin=plugin_file(tmp_path, "", models={}))  # This puts away the modules of earlier tests.
    monkeypatch.syspath_prepend(tmp_path / "a")
    own = importlib.import_module("utils")
    try:
        assert levels(mb.run(plugin=plugins, model=["a", "b"], **WINDOWS)) == {"a": 0.01, "b": 0.04}
        assert importlib.import_module("utils") is own
    finally:
        del sys.modules["utils"]


def test_a_neighbour_that_a_library_hides_stops_the_run_and_both_are_named(tmp_path, caplog):
    plugin = team(tmp_path, "a", 0.01, "import pluggy", "0.01")
    (tmp_path / "a" / "pluggy.py").write_text("LEVEL = 1")
    with pytest.raises(mb.InputError, match="failed to load"):
        mb.run(plugin=plugin, model="a", **WINDOWS)
    assert str(tmp_path / "a" / "pluggy.py") in caplog.text and "site-packages" in caplog.text


def test_neither_a_folder_of_files_nor_a_neighbour_called_random_hides_anything(tmp_path, caplog):
    plugin = team(tmp_path, "a", 0.01, "import random, pluggy", "random.uniform(0.01, 0.01)")
    (tmp_path / "a" / "random.py").touch()
    (tmp_path / "a" / "pluggy").mkdir()
    assert levels(mb.run(plugin=plugin, model="a", **WINDOWS)) == {"a": 0.01}
    assert "random.py. If it means the second" in caplog.text


def test_a_library_on_pythonpath_is_known_by_its_version_and_not_parsed(tmp_path, monkeypatch):
    folder = tmp_path / "libraries"
    files = {
        "toolbox/__init__.py": "LEVEL = 0.01",
        "toolbox/unused.py": "",
        "toolbox-1.5.dist-info/METADATA": "Name: toolbox\nVersion: 1.5",
        "toolbox-1.5.dist-info/RECORD": "toolbox/__init__.py,,",
        "not_installed.py": "FACTOR = 2",
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    monkeypatch.syspath_prepend(folder)
    plugin = team(tmp_path, "a", 0, "import toolbox, not_installed", "toolbox.LEVEL * not_installed.FACTOR")
    read, read_bytes = set(), type(folder).read_bytes
    monkeypatch.setattr(type(folder), "read_bytes", lambda path: read.add(path.name) or read_bytes(path))
    assert levels(mb.run(plugin=plugin, model="a", **WINDOWS)) == {"a": 0.02}
    assert "not_installed.py" in read and "unused.py" not in read
