"""Whole commands as they are typed, with their peak memory. `--beside` times another installation on them too."""

import os
import shutil
import subprocess

import numpy as np
import pytest

import mortbench as mb
from support import ROOT, external, mortbench

# These flags cut any suite down to a few cells.
FEW_CELLS = ["-m", "naive", "-m", "lc", "--sex", "male", "--origins", "2005:2006"]
# The tests set the first two, and the last would make every process compile what it imports.
NOT_A_USERS_VARIABLES = {"OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "PYTHONDONTWRITEBYTECODE"}


@pytest.fixture(autouse=True)
def one_table_for_each_command(benchmark, request):
    benchmark.group = request.node.originalname.removeprefix("test_").replace("_", " ")


@pytest.fixture
def time_run(benchmark, program, run_watched, tmp_path):
    """A function that times `mortbench run`. Each round starts with an empty cache, or with a full one if `cached`."""
    cache = tmp_path / "cache"
    environment = {name: value for name, value in os.environ.items() if name not in NOT_A_USERS_VARIABLES}
    options = {"cwd": tmp_path, "env": environment | {"MORTBENCH_CACHE_DIR": str(cache)}}

    def time(*arguments, rounds, cached=False):
        if not benchmark.enabled:  # Only the arguments can go stale, and checking them needs no new process.
            result = benchmark(mortbench, "run", *arguments, *FEW_CELLS, cwd=tmp_path)
            assert result.returncode == 0, result.stderr
            return
        # An untimed run fills the cache, or at least compiles the sources and reads the libraries from the disk.
        first = [*program, "run", *map(str, arguments if cached else FEW_CELLS)]
        subprocess.run(first, capture_output=True, check=True, **options)
        empty_cache = None if cached else lambda: shutil.rmtree(cache, ignore_errors=True)
        benchmark.pedantic(
            lambda: run_watched([*program, "run", *arguments], **options), setup=empty_cache, rounds=rounds
        )

    return time


def made_up_counties(number, path):
    """The USA of 1980-2019 in five-year age groups, shrunk to county sizes, each with its own level and trend."""
    usa = mb.read(external("hmd/USA.csv.gz")).to_frame().query("1980 <= year <= 2019 and sex != 'total'")
    usa = usa.assign(age=np.minimum(usa["age"] // 5 * 5, 85))
    usa = usa.groupby(["sex", "year", "age"], as_index=False)[["deaths", "exposure"]].sum()
    rng = np.random.default_rng(0)
    size, level, trend = (rng.normal(0, spread, (number, 1)) for spread in (1.2, 0.15, 0.004))
    share = 1e-4 * np.exp(size)
    expected = share * usa["deaths"].to_numpy() * np.exp(level + trend * (usa["year"].to_numpy() - 2000))
    table = usa.assign(age=usa["age"].astype(str).replace("85", "85+")).iloc[np.tile(usa.index, number)]
    table.assign(
        population=np.repeat([f"C{county:04}" for county in range(number)], len(usa)),
        deaths=rng.poisson(expected).ravel(),
        exposure=(share * usa["exposure"].to_numpy()).ravel(),
    ).to_parquet(path, index=False)
    return path


def test_help(benchmark, program, run_watched):
    benchmark.pedantic(run_watched, [[*program, "--help"]], rounds=7, warmup_rounds=1)


def test_default_suite(time_run):
    time_run(rounds=3)


def test_default_suite_with_rwd_and_arima(time_run):
    time_run("-f", "rwd", "-f", "arima", rounds=3)


@pytest.mark.parametrize("flags", [[], ["--out", "results"]], ids=["printed", "saved"])
def test_default_suite_from_the_cache(time_run, flags):
    time_run(*flags, rounds=5, cached=True)


def test_3000_counties(time_run, size, tmp_path):
    counties = made_up_counties(size(3000, 3), tmp_path / "counties.parquet")
    entries = ["-m", "naive", "-m", "lc", "-m", "pooled", "-f", "rwd"]
    windows = ["--ages", "0-85+", "--origins", "2006:2014:2", "--horizon", "5"]
    time_run("--data", counties, *entries, *windows, "--no-cache", "--out", "results", rounds=1)


def test_hmd_suite(time_run, size):
    data = external(size("hmd", "hmd/USA.csv.gz"))
    time_run(
        ROOT / "leaderboards" / "hmd",
        "--data",
        data,
        *size([], ["-f", "rwd"]),
        "--no-cache",
        "--out",
        "results",
        rounds=1,
    )
