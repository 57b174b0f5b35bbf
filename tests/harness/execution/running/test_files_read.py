"""The cache and the gate follow whatever a plugin reads."""

import json
import logging
import os
import shutil
import sys
from pathlib import Path

import pytest

import mortbench as mb
from support import made_up, plugin_file

WEIGHTED = """
import functools, importlib, subprocess
import pyarrow as pa
from pathlib import Path
HERE = Path(__file__).parent
NAME = "wei" + "ghts"  # so that no scan of the source finds the file

def unseen(path=HERE / NAME):
    with pa.OSFile(str(path)) as file:  # It is compiled, and so neither of Python's hooks sees it.
        return float(file.read())

def read(path=HERE / NAME):
    return float(Path(path).read_text())

{top}
class Weighted:
    {attribute}
    def __init__(self, path: Path = Path()):
        self.path = path
        {constructor}
    def forecast(self, train, horizon):
        with open(HERE / "calls.log", "a") as calls:
            calls.write("x")
        return {weight} * np.repeat(train.rates[:, -1:], horizon, axis=1)
"""
WRAPPER = """
class Wrapper:
    members = ["weighted"]
    def forecast(self, train, horizon, members):
        return members[0].forecast(train, horizon)
"""
WAYS = {
    "at each call": {"weight": "read()"},
    "on import": {"top": "WEIGHT = read()", "weight": "WEIGHT"},
    "in the constructor": {"constructor": "self.weight = read()", "weight": "self.weight"},
    "once, and remembered": {"top": "read = functools.cache(read)", "weight": "read()"},
    "from the working directory": {"weight": "read(NAME)"},
    "by compiled code": {"weight": "unseen()"},
    "by a program": {"weight": "float(subprocess.check_output(['cat', NAME]))"},
    "by a Path option": {"weight": "read(self.path)", "entry": "weighted:path=weights"},
    "as a member": {"top": "read = functools.cache(read)", "weight": "read()", "entry": "wrapper"},
    "as a member, by compiled code": {"weight": "unseen()", "entry": "wrapper"},
}
WINDOWS = {"data": made_up(), "origins": "2005:2007", "horizon": 2, "jobs": 1}


class Project:
    def __init__(self, folder, weight, top="", constructor="", attribute="", entry="weighted"):
        self.folder, self.entry = folder, entry
        source = WEIGHTED.format(weight=weight, top=top, constructor=constructor, attribute=attribute)
        self.plugin = plugin_file(folder, source, models={"weighted": "Weighted"})
        self.wrapper = plugin_file(folder, WRAPPER, "wrapper.py", models={"wrapper": "Wrapper"})
        (folder / "weights").write_text("1")

    def run(self, **changes):
        """The weight in the forecasts at each origin, and how many of them had to be computed."""
        (self.folder / "calls.log").write_text("")
        settings = WINDOWS | {"plugin": [self.plugin, self.wrapper], "model": self.entry} | changes
        rows = mb.run(**settings).forecasts.query("age == 60 and horizon == 1 and sex == 'female'")
        weights = rows["rate"] / made_up().rates[0, rows["origin"] - 1990]
        return set(weights.round(6)), len((self.folder / "calls.log").read_text())

    def check(self, **more):
        return mb.check(baseline=self.folder / "baseline.json", plugin=self.plugin, model=self.entry, **WINDOWS | more)


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("way", WAYS)
def test_a_file_that_a_model_reads_is_part_of_what_is_cached(tmp_path, way):
    project = Project(tmp_path, **WAYS[way])
    assert project.run() == ({1}, 3)
    os.utime(tmp_path / "weights")
    assert project.run() == ({1}, 1)  # One origin is computed again, as a check.
    (tmp_path / "weights").write_text("2")
    assert project.run() == ({2}, 3)


STALE = "Either its inputs have changed, or it is not reproducible"
FROM_THE_ENVIRONMENT = "float(os.environ.get('WEIGHT_' + train.sex, 1))"


def test_each_surface_is_checked_and_a_difference_is_reported(tmp_path, monkeypatch, caplog):
    project = Project(tmp_path, FROM_THE_ENVIRONMENT)
    both = {"data": mb.Dataset([made_up(sex="female"), made_up(sex="male")]), "origins": "1998:2012"}
    assert [project.run(**both)[1], project.run(**both)[1]] == [30, 2]
    assert STALE not in caplog.text
    for sex in ("female", "male"):
        monkeypatch.setenv(f"WEIGHT_{sex}", "2")
        assert project.run(**both)[1] == 30
    assert caplog.text.count(STALE) == 2


@pytest.mark.parametrize("second", ["2005", "2007", "2008"])
def test_cells_from_runs_with_other_weights_are_never_mixed(tmp_path, monkeypatch, second):
    project = Project(tmp_path, FROM_THE_ENVIRONMENT)
    project.run()
    monkeypatch.setenv("WEIGHT_female", "2")
    project.run(origins=second)
    if second == "2005":
        monkeypatch.delenv("WEIGHT_female")
    assert len(project.run(origins="2005:2008")[0]) == 1
    assert project.run(origins="2005:2008")[1] == 1


def test_the_check_covers_intervals_too(tmp_path, monkeypatch):
    spread = "np.exp(float(os.environ['SPREAD']) * rng.normal(size=(paths, 10, horizon)))"
    simulate = f"def simulate(self, train, horizon, paths, rng): return train.rates[:, -1:] * {spread}"
    project, computed = Project(tmp_path, "1", attribute=simulate), []
    for value in ("0.1", "0.1", "0.2"):
        monkeypatch.setenv("SPREAD", value)
        computed.append(project.run(metric="crps", paths=20)[1])
    assert computed == [3, 1, 3]


def test_a_model_that_is_not_reproducible_is_always_computed(tmp_path, caplog):
    project = Project(tmp_path, "np.random.default_rng().uniform(1, 2)")
    assert [project.run()[1], project.run()[1]] == [3, 3]
    assert STALE in caplog.text


@pytest.mark.parametrize(
    ("declared", "entry"),
    [
        ("['model']", "weighted"),
        ("'model/**/w*.h5'", "weighted"),
        ("HERE / 'model' / 'inner' / 'w [1].h5'", "weighted"),
        ("['~/model/inner/w [1].h5']", "weighted"),
        ("[]", "weighted:path=model"),
    ],
)
def test_an_entry_that_declares_its_files_is_trusted_while_they_are_unchanged(tmp_path, monkeypatch, declared, entry):
    monkeypatch.setenv("HOME", str(tmp_path))
    weights = tmp_path / "model" / "inner" / "w [1].h5"
    weights.parent.mkdir(parents=True)
    weights.write_text("1")
    project = Project(tmp_path, "unseen(*HERE.glob('m*/i*/*'))", attribute=f"cache_files = {declared}", entry=entry)
    assert [project.run(), project.run()] == [({1}, 3), ({1}, 0)]
    weights.write_text("2")
    assert project.run() == ({2}, 3)


def test_a_declared_name_that_matches_nothing_is_warned_of_and_earns_no_trust(tmp_path, caplog):
    project = Project(tmp_path, "unseen()", attribute="cache_files = ['wieghts']")
    project.run()
    assert "weighted lists 'wieghts' in cache_files, but no file matches" in caplog.text
    (tmp_path / "weights").write_text("2")
    assert project.run() == ({2}, 3)


def test_a_member_from_the_cache_hands_its_files_on(tmp_path):
    project = Project(tmp_path, "read()", attribute="cache_files = []")
    project.run()
    assert project.run(model="wrapper") == ({1}, 0)
    (tmp_path / "weights").write_text("2")
    assert project.run(model="wrapper") == ({2}, 3)


@pytest.mark.parametrize(
    ("weight", "new_file", "content"),
    [
        ("(2 if (HERE / 'double.flag').exists() else 1)", "double.flag", ""),
        ("len(list((HERE / 'parts').glob('*')))", "parts/second", ""),
        ("importlib.import_module('he' + 'lp_' + HERE.name).WEIGHT", "help_{}.py", "WEIGHT = 2.0"),
    ],
    ids=["a file that was absent", "a folder's listing", "a module by a computed name"],
)
def test_what_is_never_opened_by_name_counts_too(tmp_path, weight, new_file, content):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "first").touch()
    (tmp_path / f"help_{tmp_path.name}.py").write_text("WEIGHT = 1")
    project = Project(tmp_path, weight)
    assert project.run()[0] == {1}
    (tmp_path / new_file.format(tmp_path.name)).write_text(content)
    sys.modules.pop(f"help_{tmp_path.name}", None)
    assert project.run()[0] == {2}


def test_a_copy_of_the_project_reads_its_own_file(tmp_path):
    (tmp_path / "one").mkdir()
    project = Project(tmp_path / "one", "read()")
    project.run()
    shutil.copytree(tmp_path / "one", tmp_path / "two")
    (tmp_path / "two" / "weights").write_text("2")
    assert project.run(plugin=tmp_path / "two" / "plugin.py")[0] == {2}


def test_the_gate_is_red_when_the_weights_double(tmp_path):
    project = Project(tmp_path, "read()")
    assert project.check(update=True)
    (tmp_path / "weights").write_text("2")
    assert not project.check()


def test_the_gate_trusts_the_cache_for_built_in_entries_alone(tmp_path, monkeypatch, caplog):
    project = Project(tmp_path, "float(os.environ.get('WEIGHT', 1))", entry=["weighted", "naive"])
    assert project.check(update=True)
    monkeypatch.setenv("WEIGHT", "2")
    with caplog.at_level(logging.INFO, "mortbench"):
        assert not project.check()
    assert "6 cells" in caplog.text and "3 from the cache" in caplog.text


SCRIPT = """
. ./"$HELPER"
awk -F, -v w="$WEIGHT" 'BEGIN { print "year,age,rate" } $4 == 2013 { print 2014 "," $5 "," w * $9
    print 2015 "," $5 "," w * $9 }' "$1" > "$2"
"""


def command(folder, first_line):
    (folder / "model.sh").write_text(first_line + SCRIPT)
    (folder / "helper.sh").write_text("WEIGHT=1")
    return {"data": made_up(), "holdout": 2, "jobs": 1, "model": f"command:args={json.dumps(['sh', 'model.sh'])}"}


HIDDEN_HELPER = "HELPER=$(echo hXlper.sX | sed 's/X/e/; s/X/h/')"


def test_a_program_is_checked_whatever_it_reads(tmp_path):
    settings = command(tmp_path, HIDDEN_HELPER)
    before = mb.run(**settings).forecasts["rate"]
    (tmp_path / "helper.sh").write_text("WEIGHT=2")
    assert mb.run(**settings).forecasts["rate"].to_numpy() == pytest.approx(2 * before, rel=1e-4)


def test_the_gate_runs_a_program_again_whatever_it_reads(tmp_path):
    settings = command(tmp_path, HIDDEN_HELPER) | {"baseline": "baseline.json"}
    assert mb.check(update=True, **settings)
    (tmp_path / "helper.sh").write_text("WEIGHT=2")
    assert not mb.check(**settings)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs Rscript")
def test_an_r_script_finds_its_helper_beside_the_suite_and_an_edit_is_noticed(tmp_path):
    suite = tmp_path / "project"
    (suite / "R").mkdir(parents=True)
    (suite / "suite.toml").write_text('holdout = 1\nmodel = \'command:args=["Rscript","model.R"]\'')
    (suite / "model.R").write_text(
        'source(file.path("R", "helper.R")); files <- commandArgs(TRUE); train <- read.csv(files[1])\n'
        "write.csv(data.frame(year = 2015, age = unique(train$age), rate = level), files[2])"
    )
    for level in (0.01, 0.02):
        (suite / "R" / "helper.R").write_text(f"level <- {level}")
        assert set(mb.run(suite, data=made_up(), jobs=1).forecasts["rate"]) == {level}


def test_one_sharing_violation_does_not_stop_later_writes(monkeypatch):
    replace, refused = Path.replace, []

    def as_on_windows(path, target):
        if path.suffix == ".mbcell" and not refused:
            refused.append(target)
            raise PermissionError(13, "The process cannot access the file because it is being used by another process")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    mb.run(model="naive", **WINDOWS)
    assert (len(refused), mb.cache().items) == (1, 2)
