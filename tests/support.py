"""Data and reference values that tests share, loaded without the readers under test."""

import io
import json
import logging
import os
import subprocess
import sys
import textwrap
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortbench as mb
from mortbench._cli.main import StandardErrorHandler, run_command
from mortbench._execution.projection.projector import ProjectionContext, Projector
from mortbench._plugins.entries import resolve_entry
from mortbench._plugins.registry import Registry
from mortbench._support.messages import log

ROOT = Path(__file__).parent.parent
BUNDLE = ROOT / "datasets" / "mortbench_datasets" / "bundled"


def external(name=""):
    """A path in the real data that may not be committed. Skips the test where that is absent."""
    folder = os.environ.get("MORTBENCH_TEST_DATA")
    if not folder:
        pytest.skip("needs real data: set MORTBENCH_TEST_DATA")
    return Path(folder) / name


@cache
def reference(name):
    """Values from the R tools, such as "denmark" or "england_wales/gapc"."""
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


@cache
def tidy_surface(path, sex, population=None, period=1):
    rows = pd.read_csv(path, dtype={"age": str})
    rows = rows[(rows.sex == sex) & (rows.population == (population or rows.population[0]))]
    is_open = rows.age.str.endswith("+").any()
    table = rows.assign(age=rows.age.str.rstrip("+").astype(int)).pivot(index="age", columns="year")
    names = {"deaths": "deaths", "exposures": "exposure"} if "deaths" in rows else {"rates": "rate"}
    steps = np.diff(table.index)
    return mb.Surface(
        population=rows.population.iloc[0],
        sex=sex,
        ages=table.index,
        widths=np.append(steps, np.inf if is_open else steps[-1]),
        years=table["sex"].columns,
        period=period,
        **{name: table[column].to_numpy(float) for name, column in names.items()},
    )


def denmark(sex="female"):
    return tidy_surface(BUNDLE / "denmark.csv", sex)


def usa(sex="female"):
    return tidy_surface(BUNDLE / "usa.csv", sex)


def england_wales():
    return tidy_surface(external("other/england_wales_male.csv"), "male")


def hmd(code, sex):
    return tidy_surface(external(f"hmd/{code}.csv.gz"), sex)


def mortbench(*arguments, cwd=None):
    """Run a command in this process, and give its exit code and output as `subprocess.run` would."""
    words, handler, level = list(map(str, arguments)), StandardErrorHandler(), log.level
    output, errors = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with chdir(cwd or "."), redirect_stdout(output), redirect_stderr(errors):
            code = run_command(words)
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return subprocess.CompletedProcess(words, code, output.buffer.getvalue().decode(), errors.getvalue())


def mortbench_process(*arguments, cwd=None):
    """Run a command in a new process, for tests of its streams, signals, workers or imports."""
    command = [sys.executable, "-m", "mortbench", *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)


def projector(text, train, seed=0):
    """The harness's own route from an entry's text to its fit and forecasts, in this process."""
    registry = Registry()
    entry = resolve_entry(registry, text)
    return Projector(
        ProjectionContext(registry, seed), entry, [train] if isinstance(train, mb.Surface) else train
    ), entry


def central(text, train, horizon):
    """An entry's rates [age, step]: one array for one surface, a list for a list."""
    model, entry = projector(text, train)
    results = model.central(entry, horizon)
    for result in results:
        if isinstance(result, mb.Skip):
            raise result
    return results[0].rates if isinstance(train, mb.Surface) else [result.rates for result in results]


def simulated(text, train, horizon, paths, seed=0):
    """An entry's simulated rates [path, age, step]: one array for one surface, a list for a list."""
    model, entry = projector(text, train, seed)
    rates = list(model.simulate(entry, horizon, paths).rates)
    return rates[0] if isinstance(train, mb.Surface) else rates


def made_up(population="Testland", sex="female", ages=range(60, 70), years=range(1990, 2016), seed=0, size=5e4):
    """A small surface with counts, whose rates fall along a random walk."""
    rng = np.random.default_rng([seed, *population.encode(), *sex.encode()])
    ages, years = np.array(ages), np.array(years)
    trend = np.cumsum(rng.normal(-0.02, 0.015, len(years)))
    exposures = np.full((len(ages), len(years)), size)
    deaths = rng.poisson(exposures * (3e-4 + 4e-5 * np.exp(0.09 * ages[:, None])) * np.exp(trend))
    return mb.Surface(population=population, sex=sex, ages=ages, years=years, deaths=deaths, exposures=exposures)


def made_up_csv(folder, populations=("Testland",), **options):
    """Both sexes of some made-up populations, as a tidy file."""
    surfaces = [made_up(population, sex, **options) for population in populations for sex in ("female", "male")]
    path = folder / "deaths.csv"
    mb.Dataset(surfaces).to_frame().drop(columns=["cause", "width", "rate"]).to_csv(path, index=False)
    return path


def plugin_file(folder, source, name="plugin.py", **hooks):
    """A plugin file from the source of its classes, with hooks such as models={"name": "Class"}."""
    parts = ["import os, time\nimport numpy as np\nimport mortbench as mb", textwrap.dedent(source)]
    for kind, factories in hooks.items():
        pairs = ", ".join(f"{key!r}: {factory}" for key, factory in factories.items())
        parts.append(f"@mb.hookimpl\ndef mortbench_{kind}():\n    return {{{pairs}}}\n")
    path = folder / name
    path.write_text("\n".join(parts))
    return path
