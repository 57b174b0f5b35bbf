"""Results made straight from forecasts, without the cost of running models."""

import numpy as np

import mortbench as mb
from mortbench._commands.run.results import Results
from mortbench._data.windows import Window, WindowedSurface
from mortbench._plugins.registry import Registry
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.scoring.metrics import scorer
from mortbench._results.store.cells import Outcome, WindowOutcomes
from mortbench._results.store.manifest import EntryRecord
from mortbench._results.store.recording import record
from mortbench._suites.settings import parse_settings


def made_up_surface(population="A", sex="female", ages=range(0, 90, 10), years=range(1980, 2010), **more):
    ages, years = np.array(ages), np.array(years)
    noise = np.random.default_rng(list(f"{population}{sex}".encode())).normal(0, 0.04, (len(ages), len(years)))
    rates = np.exp(-9 + 0.085 * ages[:, None] - 0.015 * (years - years[0]) + noise) * more.pop("scale", 1)
    return mb.Surface(population=population, sex=sex, ages=ages, years=years, rates=rates, **more)


def made_up_run(surfaces, entries=("one", "two", "three"), origins=range(1992, 2006), horizon=3, trouble=None, **given):
    """Results in which later entries are noisier. ``trouble(entry, surface, origin)`` may give a cell's outcome."""
    rng = np.random.default_rng(0)
    settings = parse_settings({"metric": ["mape", "rmse", "mae_log", "le_bias"], "rank_by": "mae_log"} | given)
    windowed_surfaces = [
        WindowedSurface(
            "made-up", each, tuple(Window(int(each.years[0]), year, year + horizon * each.period) for year in origins)
        )
        for each in surfaces
    ]

    def outcome(number, entry, surface, window):
        truth = surface.rates[:, surface.years > window.origin][:, :horizon]
        noise = rng.normal(0.01, 0.05 + 0.004 * number, truth.shape) * np.sqrt(np.arange(1, horizon + 1))
        found = Outcome("ok", truth * np.exp(noise), seconds=0.002 * 1.6 ** ((number * 7 + 9) % 11))
        return (trouble and trouble(entry, surface, window.origin)) or found

    finished = (
        WindowOutcomes(
            windowed, window, {name: outcome(n, name, windowed.surface, window) for n, name in enumerate(entries)}
        )
        for windowed in windowed_surfaces
        for window in windowed.windows
    )
    dataset = mb.Dataset(surfaces, name="made-up", credit="Simulated <b>here</b>.")
    store = record(
        finished,
        datasets=[dataset],
        windowed_surfaces=windowed_surfaces,
        entries={name: EntryRecord(name=name) for name in entries},
        settings={},
    )
    registry = Registry()
    return Results(Standings(store, [scorer(registry, text) for text in settings.metric], settings))
