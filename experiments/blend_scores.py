"""Print the tables of scores in docs/pooled.md, with blend and pooled side by side.

    PYTHONPATH=tests python experiments/blend_scores.py [TABLE ...]

It needs MORTBENCH_TEST_DATA. With no TABLE it prints them all.
"""

import sys

import numpy as np
import pandas as pd
from tune_pooled import COUNTRIES

import mortbench as mb
from mortbench._execution.projection.projector import groups
from support import central, external, projector

ENTRIES = ["blend", "pooled", "lc+rwd"]
METRICS = ["mape", "mae_log", "le_error", "coverage"]
PROTOCOL = {"sex": ["female", "male"], "ages": "0-89", "years": "1960-2019", "origins": "1994:2009:3", "horizon": 10}


def files(codes):
    return [external(f"hmd/{code}.csv.gz") for code in codes]


def scores(data, entries, metrics=METRICS, **settings):
    """A row a cell, with a column a metric."""
    return mb.run(data=data, model=entries, metric=metrics, jobs=1, **settings).scores


def hmd_scores(codes, entries, **changes):
    surfaces = [surface for file in files(codes) for surface in mb.read(file)]
    return scores(mb.Dataset(surfaces), entries, **(PROTOCOL | changes))


def held_out():
    """The protocol on the three countries that shaped neither model."""
    cells = hmd_scores(("HKG", "ISL", "TWN"), ENTRIES)
    yield cells.groupby("entry")[METRICS].mean()
    yield cells.groupby(["population", "entry"])[METRICS].mean()


def five_year():
    """The UN's five-year rates for seven countries, on the windows that `run` chooses."""
    yield scores(external("other/wpp2024_5x5_rates.csv"), ENTRIES).groupby("entry")[METRICS].mean()


def forecasts(entry, train, horizon):
    """Rates [surface, age, step], with the surfaces grouped as a run groups them."""
    found = {}
    for positions in groups(train, projector(entry, train[0])[1].scope):
        found |= zip(positions, central(entry, [train[each] for each in positions], horizon), strict=True)
    return np.array([found[position] for position in range(len(train))])


def backtest(entry, surfaces, origin, horizon):
    """Forecast and observed rates [surface, age, step]."""
    train = [surface.select(years=surface.years[surface.years <= origin]) for surface in surfaces]
    observed = np.full((len(surfaces), len(surfaces[0].ages), horizon), np.nan)
    for row, surface in zip(observed, surfaces, strict=True):
        later = surface.rates[:, surface.years > origin][:, :horizon]
        row[:, : later.shape[1]] = later
    return forecasts(entry, train, horizon), observed


def log_errors(forecast, observed):
    return np.abs(np.log(forecast / np.where(observed > 0, observed, np.nan)))


def sexes(source, **selection):
    return [surface.select(**selection) for surface in mb.read(source) if surface.sex != "total"]


def oldest():
    """Mean absolute log error at ages 90-99 on the protocol, fitted to ages 0-99."""
    surfaces = [each for file in files(COUNTRIES) for each in sexes(file, ages=range(100), years=range(1960, 2020))]
    table = {}
    for entry in ENTRIES:
        errors = np.array([log_errors(*backtest(entry, surfaces, origin, 10)) for origin in range(1994, 2010, 3)])
        table[entry] = {sex: np.nanmean(errors[:, [s.sex == sex for s in surfaces], 90:]) for sex in PROTOCOL["sex"]}
    yield pd.DataFrame(table).T


def pavone():
    """Pavone, Legramanti and Durante (2024): median absolute log error, by years ahead."""
    folders = sorted(external("benchmarks/pavone").iterdir())
    surfaces = [each for folder in folders for each in sexes(folder, ages=range(101), years=range(1933, 2021))]
    table = {"published": [0.032, 0.056, 0.093]}
    for entry in ENTRIES:
        errors = [log_errors(*backtest(entry, surfaces, origin, 10)) for origin in range(1990, 2011)]
        table[entry] = np.nanmedian(errors, axis=(0, 1, 2))[[0, 4, 9]]
    yield pd.DataFrame(table, index=[1, 5, 10]).T


def switzerland():
    """Richman and Wüthrich (2019): mean squared error of rates, times 10,000."""
    surfaces = sexes(external("benchmarks/switzerland.csv.gz"), ages=range(100), years=range(1950, 2017))
    table = {"published": {"female": 0.34, "male": 1.13}}
    for entry in ENTRIES:
        squares = np.subtract(*backtest(entry, surfaces, 1999, 17)) ** 2
        table[entry] = {surface.sex: 1e4 * each.mean() for surface, each in zip(surfaces, squares, strict=True)}
    yield pd.DataFrame(table).T


TABLES = {each.__name__: each for each in (held_out, oldest, five_year, pavone, switzerland)}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        print(f"\n{name}: {TABLES[name].__doc__}")
        for table in TABLES[name]():
            print(table.round(4).to_string(), flush=True)
