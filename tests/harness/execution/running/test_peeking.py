"""An entry that reads the run's data is flagged, and one that reads other files is not."""

import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import mortbench as mb
from mortbench._execution.running import peeking
from support import made_up, made_up_csv, plugin_file

SOURCE = """
import functools, sys
from pathlib import Path
import pandas as pd
import pyarrow.parquet as pq

def honest(train, horizon):
    return np.repeat(np.exp(train.log_rates[:, -1:]), horizon, axis=1)

class Honest:
    def forecast(self, train, horizon):
        return honest(train, horizon)

{top}
class Reads:
    def __init__(self, option: int = 0):
        self.option = option
    def forecast(self, train, horizon):
        {line}
        return honest(train, horizon)

def simulated():
    rates = np.outer([0.01, 0.02], np.linspace(1, 0.5, 26))
    surface = mb.Surface(population="Sim", sex="male", ages=[60, 61], years=range(1990, 2016), rates=rates)
    return mb.Dataset([surface], credit="Made up.")
"""
SAID = "read the run's data"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """The run's data, a renamed copy, their early years alone, and another population."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    shutil.copy(made_up_csv(tmp_path / "data"), "copy.csv")
    pd.read_csv("copy.csv").to_parquet("copy.parquet")
    pd.DataFrame({"weight": [1.0]}).to_parquet("weights.parquet")
    (tmp_path / "data" / "weights.txt").write_text("1")
    made_up_csv(tmp_path, years=range(1990, 2000)).rename("history.csv")
    made_up_csv(tmp_path, populations=["Elsewhere"]).rename("reference.csv")


def settings(folder, line="pass", top="", datasets=None, **more):
    hooks = {"models": {"honest": "Honest", "reads": "Reads"}} | ({"datasets": datasets} if datasets else {})
    plugin = plugin_file(folder, SOURCE.format(line=line, top=top), **hooks)
    found = {"data": "data", "origins": "2005:2007", "horizon": 2, "jobs": 1, "plugin": plugin, "sex": "male"}
    return found | {"model": ["honest", "reads", "naive"]} | more


def noted(results):
    return [entry.name for entry in results._standings.store.manifest.entries if SAID in "".join(entry.notes)]


def flagged(**given):
    return noted(mb.run(**given))


@pytest.mark.parametrize(
    ("line", "more"),
    [
        ("mb.read('data')", {}),
        ("pd.read_csv('data/deaths.csv')", {"data": "data/deaths.csv"}),
        ("pd.read_parquet('copy.parquet')", {"data": "copy.parquet"}),
        ("pq.read_table(Path(__file__).with_name('co' + 'py.parquet'))", {}),
        ("mb.read('copy.csv')", {"data": made_up(sex="male")}),
        ("mb.read('denmark')", {"data": "denmark", "ages": "60-69"}),
        ("mb.read('sim', plugins=__file__)", {"data": "sim", "datasets": {"sim": "simulated"}}),
    ],
)
def test_only_the_entry_that_read_the_data_is_flagged(tmp_path, line, more):
    assert flagged(**settings(tmp_path, line, **more)) == ["reads"]


def test_other_files_are_no_reason_for_a_flag(tmp_path):
    line = "mb.read('history.csv'), mb.read('reference.csv'), mb.read('denmark'), open('data/weights.txt').close()"
    assert flagged(**settings(tmp_path, line, origins="2005")) == []


def test_naming_the_data_is_not_reading_them(tmp_path):
    line = "pd.read_parquet('weights.parquet'), Path('copy.parquet').exists()"
    top = "if __name__ == '__main__':\n    mb.run(data='copy.parquet')"
    assert flagged(**settings(tmp_path, line, top, data="copy.parquet")) == []


def test_a_debugger_or_coverage_keeps_its_hook_while_reads_are_watched(tmp_path):
    line = f"assert id(sys.gettrace()) == {id(sys.gettrace())}; pd.read_parquet('copy.parquet')"
    results = mb.run(**settings(tmp_path, line))
    assert results.failures.empty and noted(results) == ["reads"]


def test_a_file_of_weights_is_not_tried_as_a_table(tmp_path, monkeypatch):
    (tmp_path / "blob").write_bytes(b'{"layer": 1}' * 1000 + bytes(range(256)))
    tried = []
    monkeypatch.setattr(peeking, "load", lambda sources, *_, **__: tried.extend(Path(each).name for each in sources))
    flagged(**settings(tmp_path, "Path('blob').read_bytes(), Path('history.csv').read_bytes()"))
    assert tried == ["history.csv"]


def test_the_flag_survives_the_cache_the_store_and_a_memory_and_passes_to_an_ensemble(tmp_path):
    given = settings(tmp_path, "load('data')", top="load = functools.cache(mb.read)")
    assert flagged(**given) == ["reads"]
    later = given | {
        "origins": "2007",
        "model": ["honest", "reads", {"mix": 'ensemble:members=["reads","naive"],method=mean'}],
    }
    mb.run(**later, out="results")
    assert sorted(noted(mb.Results.open("results"))) == ["mix", "reads"]


@pytest.mark.parametrize("read", ["mb.read", "pd.read_parquet"])
def test_a_model_that_remembers_the_data_has_them_under_any_options(tmp_path, read):
    both = ["reads", "reads:option=1"]
    remembers = settings(tmp_path, "load('copy.parquet')", top=f"load = functools.cache({read})", model=both)
    assert flagged(**remembers) == both
    assert flagged(**settings(tmp_path, f"self.option or {read}('copy.parquet')", model=both)) == ["reads"]


@pytest.mark.parametrize("top", ["DATA = mb.read('data')", "DATA = pd.read_parquet('copy.parquet')"])
def test_data_read_as_the_file_loads_count_against_its_models(tmp_path, top):
    assert flagged(**settings(tmp_path, top=top, model=["reads", "naive"])) == ["reads"]


def test_the_gate_fails_an_entry_that_starts_to_read_the_data_until_that_is_accepted(tmp_path):
    assert mb.check(baseline="baseline.json", update=True, **settings(tmp_path))
    given = settings(tmp_path, "pd.read_parquet('copy.parquet')") | {"baseline": "baseline.json"}
    assert mb.check(**given).changes[["entry", "outcome"]].to_numpy().tolist() == [["reads", "read the data"]]
    assert "accepts a regression of reads" in mb.check(update=True, **given).headline
    verdict = mb.check(**given)
    assert verdict and f"reads {SAID}" in repr(verdict)


@pytest.mark.parametrize(
    ("line", "top", "data", "status"),
    [
        ("mb.read('denmark')", "", (), "failed"),
        ("pass", "DATA = pd.read_csv('copy.csv')", (), "failed"),
        ("mb.read('copy.csv')", "", "data", "failed"),
        ("pd.read_parquet('copy.parquet')", "", (), "failed"),
        ("mb.read('reference.csv')", "", "data", "passed"),
        ("open('data/weights.txt').close()", "", (), "passed"),
    ],
)
def test_verify_has_a_check_for_it(tmp_path, line, top, data, status):
    checks = mb.checks("reads", plugin=settings(tmp_path, line, top)["plugin"], data=data)
    (check,) = (each for each in checks if each.name == "no-peeking")
    if status == "passed":
        check()
    else:
        with pytest.raises(AssertionError, match="only the data that it is handed"):
            check()
