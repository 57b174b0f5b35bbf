"""Reading a million rows in several formats, with the peak memory of a process that does nothing else."""

import sys

import numpy as np
import pandas as pd
import pytest

import mortbench as mb

AGES = [*map(str, range(99)), "99+"]


def made_up_rows(populations, years):
    keys = [[f"Place {number}" for number in range(populations)], ["female"], range(2020 - years, 2020), AGES]
    table = pd.MultiIndex.from_product(keys, names=["population", "sex", "year", "age"]).to_frame(index=False)
    rng = np.random.default_rng(0)
    exposures = rng.uniform(1e4, 1e6, len(table)).round(2)
    return table.assign(deaths=rng.poisson(exposures * 1e-4 * np.exp(0.08 * (table.index % 100))), exposure=exposures)


def write_gbd(table, path):
    """GBD has two rows for each cell, so half of the cells give a file of the same length."""
    half = table.head(len(table) // 2).rename(columns={"population": "location"})
    metrics = {"Number": half.deaths, "Rate": 1e5 * half.deaths / half.exposure}
    both = pd.concat(
        half.assign(measure="Deaths", cause="Stroke", metric=name, val=each) for name, each in metrics.items()
    )
    both.drop(columns=["deaths", "exposure"]).to_csv(path, index=False)


def write_hmd(table, path):
    path.mkdir()
    for name, part in table.groupby("population"):
        rates = (part.deaths / part.exposure).round(6)
        text = part[["year", "age"]].assign(Female=rates, Male=rates, Total=rates).to_csv(sep=" ", index=False)
        (path / f"{name}.txt").write_text(f"{name}, Death rates (period 1x1)\n\n{text}")


def write_shuffled(table, path):
    table.sample(frac=1, random_state=0).to_csv(path, index=False, sep=";", decimal=",")


WRITERS = {
    "tidy CSV": lambda table, path: table.to_csv(path, index=False),
    "shuffled, decimal commas": write_shuffled,
    "Parquet": lambda table, path: table.to_parquet(path),
    "GBD": write_gbd,
    "HMD folder": write_hmd,
}


@pytest.mark.benchmark(group="read a million rows")
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_reading(benchmark, size, run_watched, write, tmp_path):
    populations, years = size((100, 100), (2, 5))
    path = tmp_path / "data"
    write(made_up_rows(populations, years), path)
    dataset = benchmark.pedantic(mb.read, [path], rounds=3, warmup_rounds=1)
    assert {surface.rates.shape for surface in dataset} == {(len(AGES), years)}
    if benchmark.enabled:
        script = "import sys, mortbench; mortbench.read(sys.argv[1])"
        run_watched([sys.executable, "-c", script, path], seconds_between_looks=0.01)
