"""run.json says what made each entry, whether its cells were computed or came from the cache."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import mortbench as mb
from mortbench._results.store import manifest
from support import made_up, plugin_file

SOURCE = """
import helper

def mine(train, horizon):
    import gadget
    return train.rates[:, -1:].repeat(horizon, axis=1)

mine.cache_files = ["weights"]
"""
WINDOWS = {"data": made_up(), "origins": "2005:2007", "horizon": 2, "jobs": 1}


@pytest.fixture
def project(tmp_path, monkeypatch):
    for name in ("gadget", "unused"):
        (information := tmp_path / "libraries" / f"{name}_kit-1.5.dist-info").mkdir(parents=True)
        (information / "METADATA").write_text(f"Name: {name}-kit\nVersion: 1.5")
        (information / "RECORD").write_text(f"{name}.py,,")
        (tmp_path / "libraries" / f"{name}.py").touch()
    monkeypatch.syspath_prepend(tmp_path / "libraries")
    (folder := tmp_path / "project").mkdir()
    (folder / "helper.py").write_text("")
    (folder / "weights").write_text("1")
    plugin_file(folder, SOURCE, models={"mine": "mine"})
    yield folder
    sys.modules.pop("gadget", None)


def written(folder):
    return json.loads((folder / "run.json").read_text())


def record(folder, **more):
    """The plugin's entry, as the results would store it."""
    results = mb.run(plugin=folder / "plugin.py", model="mine", **WINDOWS | more)
    return results._standings.store.manifest.entries[0]


def test_the_hashes_follow_code_and_files_but_not_the_folder(project, tmp_path):
    first = record(project)
    assert (copy := record(shutil.copytree(project, tmp_path / "copy"))).code == first.code
    (project / "helper.py").write_text("EDITED = True")
    second = record(project)
    (project / "weights").write_text("2")
    third = record(project)
    assert first.code[0].hash != second.code[0].hash == third.code[0].hash
    assert copy.files_hash == first.files_hash == second.files_hash != third.files_hash


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_commit_is_that_of_the_plugins_own_files(project):
    def git(*words):
        command = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.org", *words]
        return subprocess.run(command, cwd=project, check=True, capture_output=True, text=True).stdout.strip()

    git("init"), git("add", "weights"), git("commit", "-m", "Weights")
    assert record(project).code[0].commit == ""
    git("add", "."), git("commit", "-m", "Code")
    (project / "notes.txt").touch()
    assert record(project).code[0].commit == git("rev-parse", "HEAD")
    (project / "helper.py").write_text("EDITED = True")
    assert record(project).code[0].commit == git("rev-parse", "HEAD") + "-dirty"


def test_loaded_libraries_survive_the_cache_a_join_and_a_later_release(project, tmp_path, monkeypatch):
    computed = record(project)
    assert (computed.versions["gadget-kit"], computed.versions["numpy"]) == ("1.5", np.__version__)
    assert "unused-kit" not in computed.versions
    del sys.modules["gadget"]
    mb.run(plugin=project / "plugin.py", model=["mine", "naive"], out=tmp_path / "board", **WINDOWS)
    assert "gadget" not in sys.modules  # So its cells came from the cache.
    monkeypatch.setattr(manifest, "__version__", "9.9")
    mb.run(against=tmp_path / "board", model="lc+rwd", out=tmp_path / "joined", **WINDOWS)
    content = written(tmp_path / "joined")
    entries = {entry["name"]: entry for entry in content["entries"]}
    assert entries["mine"]["versions"] == computed.versions and "gadget-kit" not in entries["naive"]["versions"]
    assert entries["mine"]["code"] == [each.model_dump() for each in computed.code]
    assert (content["scored_by"], entries["mine"]["versions"]["mortbench"]) == ("9.9", mb.__version__)
    assert str(tmp_path) not in json.dumps([entry | {"joined_from": ""} for entry in entries.values()])


def test_a_function_from_python_has_a_hash_of_its_source():
    def one(train, horizon):
        return train.rates[:, -horizon:]

    def two(train, horizon):
        return train.rates[:, :horizon]

    entries = mb.run(model=[one, two], **WINDOWS)._standings.store.manifest.entries
    assert len({entry.code[0].hash for entry in entries} - {""}) == 2
