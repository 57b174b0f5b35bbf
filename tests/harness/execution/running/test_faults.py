import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import psutil
import pytest
from pandas.testing import assert_frame_equal

import mortbench as mb
from processes import has_ended, until
from support import made_up, made_up_csv, mortbench_process, plugin_file

pytestmark = pytest.mark.workers

FAULTS = {
    "raises": ("1 / 0", "ZeroDivisionError"),
    "nan": ("return rates * np.nan", "NaN"),
    "negative": ("return -rates", "negative rates"),
    "shape": ("return rates.T", r"the shape \(2, 10\)"),
    "nothing": ("return None", "NoneType"),
    "exits": ("raise SystemExit(3)", r"called exit\(3\)"),
    "vanishes": ("os._exit(4)", "exit code 4"),
    "crashes": ("import ctypes; ctypes.string_at(0)", r"crashed the interpreter \(SIGSEGV\)"),
    "killed": ("os.kill(os.getpid(), 9)", "too much memory"),
    "hangs": ("time.sleep(600)", "timed out after 3 seconds"),
}
FAULTY = """
class Faulty{number}:
    def forecast(self, train, horizon):
        rates = np.repeat(train.rates[:, -1:], horizon, axis=1)
        if train.years[-1] == 2006:
            {fault}
        return rates
"""


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    source = "".join(FAULTY.format(number=n, fault=fault) for n, (fault, _) in enumerate(FAULTS.values()))
    source += "class Fatal:\n    def forecast(self, series, horizon):\n        os._exit(5)\n"
    models = {name: f"Faulty{number}" for number, name in enumerate(FAULTS)}
    plugin = plugin_file(tmp_path_factory.mktemp("plugin"), source, models=models, forecasters={"fatal": "Fatal"})
    entries = [*FAULTS, "per-age+fatal", "per-age+rwd", "naive"]
    windows = {"origins": "2005:2007", "horizon": 2}
    return mb.run(data=made_up(), plugin=plugin, model=entries, **windows, timeout=3, jobs=2, no_cache=True)


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_fails_only_its_own_cell(faulty, name):
    failures = faulty.failures.query("entry == @name")
    assert failures[["origin", "status"]].to_numpy().tolist() == [[2006, "failed"]]
    assert failures.reason.str.contains(FAULTS[name][1]).all()


def test_entries_that_share_a_fit_with_a_fatal_forecaster_are_not_blamed(faulty):
    assert set(faulty.leaderboard.dropna(subset="rank").entry) == {"per-age+rwd", "naive"}


def test_no_successful_cell_exits_1_and_debug_shows_the_plugins_own_line(tmp_path):
    plugin = plugin_file(tmp_path, FAULTY.format(number=0, fault="print('noise'); 1 / 0"), models={"mine": "Faulty0"})
    flags = ["--data", made_up_csv(tmp_path), "--origins", 2006, "--horizon", 2, "--out", tmp_path / "out"]
    done = mortbench_process("run", "--plugin", plugin, "-m", "mine", "--debug", *flags)
    assert done.returncode == 1
    assert f'File "{plugin}", line' in done.stderr
    assert "noise" not in done.stdout
    assert "ZeroDivisionError" in json.loads((tmp_path / "out" / "run.json").read_text())["problems"][0]["reason"]


STALLS = """
from pathlib import Path
class Stalls:
    def forecast(self, train, horizon, rng):
        with open("calls", "a") as calls:
            print(train.years[-1], file=calls)
        if train.years[-1] == 2008 and Path("stall").exists():
            Path("stalled").touch()
            time.sleep(600)
        return train.rates[:, -1:] * rng.uniform(0.9, 1.1, horizon)
"""


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_resumes_and_leaves_no_orphans(tmp_path, interruption):
    plugin = plugin_file(tmp_path, STALLS, models={"stalls": "Stalls"})
    arguments = ["run", "--plugin", str(plugin), "-m", "stalls", "--data", str(made_up_csv(tmp_path)), "--sex", "male"]
    arguments += ["--origins", "2005:2010", "--horizon", "2", "--jobs", "1"]
    (tmp_path / "stall").touch()
    with subprocess.Popen(
        [sys.executable, "-m", "mortbench", *arguments, "--out", "out"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path)},
    ) as run:
        until((tmp_path / "stalled").exists)
        workers = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(interruption)
        assert "Traceback" not in run.communicate()[1]
    assert run.returncode not in (0, 1, 2)
    assert workers
    until(lambda: all(has_ended(worker.pid) for worker in workers))

    (tmp_path / "stall").unlink()
    (tmp_path / "calls").unlink()
    assert mortbench_process(*arguments, "--out", "out", cwd=tmp_path).returncode == 0
    # The last finished origin is computed again, to check the cache.
    assert (tmp_path / "calls").read_text().split() == ["2007", "2008", "2009", "2010"]
    assert mortbench_process(*arguments, "--out", "fresh", "--no-cache", cwd=tmp_path).returncode == 0
    assert_frame_equal(
        mb.Results.open(tmp_path / "out").scores, mb.Results.open(tmp_path / "fresh").scores, check_exact=True
    )


def test_a_death_or_a_hang_inside_a_batch_fails_only_its_own_cell():
    def fragile(train, horizon):
        if train.population == "P04":
            os._exit(4)
        time.sleep(600 * (train.population == "P10"))
        return train.rates[:, -1:].repeat(horizon, axis=1)

    data = [replace(made_up(), population=f"P{number:02}") for number in range(24)]  # A batch holds three of these.
    failures = mb.run(data=data, holdout=2, metric="mape", model={"fragile": fragile}, jobs=1, timeout=1).failures
    assert dict(zip(failures.population, failures.reason, strict=True)) == {
        "P04": "the plugin ended its worker process with exit code 4",
        "P10": "timed out after 1 seconds",
    }
