import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import mortbench as mb
from support import made_up, plugin_file

pytestmark = pytest.mark.workers

SETTINGS = {
    "data": mb.Dataset([made_up(sex="female"), made_up(sex="male")]),
    "origins": "2005:2010",
    "horizon": 3,
    "metric": ["mape", "crps"],
    "paths": 40,
}
ENTRIES = ["lc+rwd", "lc+arima", "li-lee+rwd", "noisy"]
NOISY = """
import noise_level
import psutil

class Noisy:
    def forecast(self, train, horizon, rng):
        marker = os.environ.get("KILL_ONCE")
        if marker and train.years[-1] == 2008 and not os.path.exists(marker):
            open(marker, "w").close()
            psutil.Process().parent().kill()
            time.sleep(60)
        return train.rates[:, -1:] * (rng.uniform(1, noise_level.TOP, horizon) + np.random.rand() / 10)
"""


@pytest.fixture(scope="module")
def plugin(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugin")
    (folder / "noise_level.py").write_text("TOP = 1.1")
    return plugin_file(folder, NOISY, models={"noisy": "Noisy"})


@pytest.fixture(scope="module")
def expected(plugin):
    return mb.run(**SETTINGS, plugin=plugin, model=ENTRIES, jobs=1, no_cache=True).scores


def test_two_jobs_another_order_and_the_cache_change_nothing(plugin, expected):
    for _ in ("cold", "cached"):
        assert_frame_equal(
            mb.run(**SETTINGS, plugin=plugin, model=ENTRIES[::-1], jobs=2).scores, expected, check_exact=True
        )


def test_other_entries_change_nothing_but_the_seed_does(plugin, expected):
    alone = mb.run(**SETTINGS, plugin=plugin, model=["noisy", "lc+rwd"], jobs=1).scores
    assert_frame_equal(alone, expected[expected.entry.isin(alone.entry)].reset_index(drop=True), check_exact=True)
    reseeded = mb.run(**SETTINGS, plugin=plugin, model=["noisy", "lc+rwd"], jobs=1, seed=1).scores
    assert (reseeded.crps.fillna(reseeded.mape) != alone.crps.fillna(alone.mape)).all()


def test_a_model_is_fitted_once_for_all_its_forecasters(tmp_path):
    class Level:
        def fit(self, train):
            with (tmp_path / "fits").open("a") as fits:
                fits.write("x")
            self.last = train.rates[:, -1:]
            self.indexes = {
                "level": mb.Index(train.log_rates.mean(axis=0) - train.log_rates[:, -1].mean(), train.years)
            }
            return self

        def rates(self, projected):
            return self.last * np.exp(projected["level"])

    board = mb.run(**SETTINGS, model=Level, forecaster=["rwd", "arima:order=[1,1,0]"], jobs=2).leaderboard
    assert board.cells.tolist() == [12, 12]
    assert len((tmp_path / "fits").read_text()) == 12


@pytest.fixture
def scheduler(tmp_path):
    """A real scheduler and two workers on loopback, of which one is killed mid-run and not restarted."""
    pytest.importorskip("distributed")
    dask, address_file = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    options = {
        "cwd": tmp_path,
        "env": os.environ | {"KILL_ONCE": str(tmp_path / "killed")},
        "stderr": subprocess.DEVNULL,
    }
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    processes = [
        subprocess.Popen([*dask, "scheduler", *local, "--port", "0", "--scheduler-file", address_file], **options)
    ]
    try:
        while not (address_file.exists() and address_file.read_text().rstrip().endswith("}")):
            assert processes[0].poll() is None
            time.sleep(0.1)
        address = json.loads(address_file.read_text())["address"]
        worker = [*dask, "worker", address, *local, "--nthreads", "1", "--no-nanny"]
        processes += [subprocess.Popen(worker, **options) for _ in range(2)]
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_dask_gives_the_same_scores_although_a_worker_is_killed(scheduler, plugin, expected):
    address, workers = scheduler
    scores = mb.run(**SETTINGS, plugin=plugin, model=ENTRIES, scheduler=address, no_cache=True).scores
    assert_frame_equal(scores, expected, check_exact=True)
    assert -9 in [worker.poll() for worker in workers]
