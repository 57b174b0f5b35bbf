"""Sample data for the conformance checks, and an adapter for each kind of plugin that calls it on those data.

The adapters all have the same methods, so the same checks serve models, forecasters, metrics, datasets and readers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar

import numpy as np

from mortbench._data.sources import load
from mortbench._demography.life_table import has_life_expectancy
from mortbench._demography.surface import Surface, fingerprint
from mortbench._execution.projection.plugin_calls import BadOutput, checked_array
from mortbench._execution.projection.projector import ProjectionContext, Projector, groups
from mortbench._plugins.entries import resolve_entry
from mortbench._plugins.options import call
from mortbench._plugins.registry import Registry
from mortbench._results.scoring.metrics import Scorer, scorer
from mortbench._results.scoring.quantiles import LEVELS
from mortbench._support.arrays import Floats, frozen_copy
from mortbench._support.errors import Skip

HORIZON = 4
_PATHS = 6
_GROUP_STARTS = (0, 1, *range(5, 130, 5))
_FEWEST_EXPECTED_DEATHS = 0.5


def made_up_population() -> list[Surface]:
    """Simulate both sexes of an ordinary country, whose mortality falls at every age while its income rises."""
    rng = np.random.default_rng(1825)
    ages, years = np.arange(90)[:, None], np.arange(1980, 2015)
    progress = np.cumsum(rng.normal(1, 0.8, len(years)))
    exposures = np.broadcast_to(2e5 * np.exp(-((ages / 78) ** 6)), (len(ages), len(years)))
    covariates = {"income": 2e4 * np.exp(np.cumsum(np.random.default_rng(1776).normal(0.02, 0.02, len(years))))}
    surfaces = []
    for sex, level in (("female", 1.0), ("male", 1.6)):
        schedule = level * (0.008 / (1 + ages) ** 3 + 2.5e-4 + 2e-5 * np.exp(0.098 * ages))
        deaths = rng.poisson(exposures * schedule * np.exp(-(0.03 - ages / 4500) * progress))
        grid = {"ages": ages.ravel(), "years": years, "deaths": deaths, "exposures": exposures}
        surfaces.append(Surface(population="Sample", sex=sex, covariates=covariates, **grid))
    return surfaces


def _with_other_rates(surfaces: Sequence[Surface]) -> list[Surface]:
    """Change the rates but not the labels, ages or years, to expose a plugin that remembers results under those."""
    changed = []
    for surface in surfaces:
        factors = np.linspace(1.1, 0.7, len(surface.years))
        deaths = None if surface.deaths is None else surface.deaths * factors
        changed.append(replace(surface, rates=surface.rates * factors, deaths=deaths))
    return changed


def _with_zeros(surfaces: Sequence[Surface]) -> list[Surface]:
    """Shrink the population until the safest ages often have no deaths, as one always has in the last year."""
    rng, found = np.random.default_rng(1693), []
    for surface in surfaces:
        rates = np.exp(surface.log_rates)
        exposures = np.full(rates.shape, _FEWEST_EXPECTED_DEATHS / rates.mean(axis=1).min())
        deaths = rng.poisson(rates * exposures).astype(float)
        deaths[rates.mean(axis=1).argmin(), -1] = 0
        found.append(replace(surface, rates=deaths / exposures, deaths=deaths, exposures=exposures))
    return found


def _with_grouped_ages(surfaces: Sequence[Surface]) -> list[Surface]:
    """Merge the ages into 0, 1-4, 5-9 and so on, with the last group open."""
    found = []
    for surface in surfaces:
        starts = np.union1d([0], np.flatnonzero(np.isin(surface.ages, _GROUP_STARTS)))
        weights = np.ones_like(surface.rates) if surface.exposures is None else np.nan_to_num(surface.exposures) + 1e-9
        deaths, exposures = (np.add.reduceat(grid, starts) for grid in (np.exp(surface.log_rates) * weights, weights))
        ages = surface.ages[starts]
        grouped = {"ages": ages, "widths": np.append(np.diff(ages), np.inf), "rates": deaths / exposures}
        counts = {} if surface.deaths is None else {"deaths": deaths, "exposures": exposures}
        found.append(replace(surface, **grouped, **counts))  # type: ignore[arg-type]
    return found


def _rates_only(surfaces: Sequence[Surface]) -> list[Surface]:
    return [replace(surface, deaths=None, exposures=None) for surface in surfaces]


def _random_walks(seed: int, length: int = 40) -> Floats:
    """Simulate two random walks with drift, indexed ``[index, time]``."""
    return np.cumsum(np.random.default_rng(seed).normal([[-1.0], [0.02]], [[0.8], [0.05]], (2, length)), axis=1)


class ChangedInput(Exception):
    """The plugin wrote to what it was given."""


@dataclass(frozen=True)
class PluginAdapter(ABC):
    """Builds one plugin and calls it on sample data.

    Attributes:
        registry: The registry that holds the plugin.
        text: The plugin's name, with any options.
        surfaces: The ordinary data to try it on.
    """

    registry: Registry
    text: str
    surfaces: Sequence[Surface]
    kind: ClassVar[str]

    def build(self) -> Any:
        """Return a new instance of the plugin."""
        return self.registry.build(self.kind, self.registry.checked(self.kind, self.text))

    def sample(self, *, other: bool = False) -> Any:
        """Return ordinary input. With ``other``, it has the same labels and shape, but other numbers."""
        return _with_other_rates(self.surfaces) if other else self.surfaces

    @property
    def edge_cases(self) -> Mapping[str, Callable[[], Any]]:
        """Map the name of each check on unusual input to a function that makes that input."""
        makers = {"zeros": _with_zeros, "grouped-ages": _with_grouped_ages, "rates-only": _rates_only}
        return {name: partial(make, self.surfaces) for name, make in makers.items()}

    @abstractmethod
    def run(self, instance: Any, sample: Any) -> list[Floats]:
        """Call the instance on the sample with a fixed seed, and return every array that it gives."""


def _check_unchanged(given: Sequence[Surface], originals: Sequence[Surface]) -> None:
    if list(map(fingerprint, given)) != list(map(fingerprint, originals)):
        raise ChangedInput("it changed the surface that it was given")


class ModelAdapter(PluginAdapter):
    """Forecasts and simulates with a model, by the same code as a run uses."""

    kind = "model"

    def build(self) -> Any:
        return self.registry.build("model", resolve_entry(self.registry, self.text).model)

    def run(self, instance: Any, sample: Any) -> list[Floats]:
        entry = resolve_entry(self.registry, self.text)
        trains = [sample[position] for position in groups(sample, entry.scope)[0]]
        projector = Projector(ProjectionContext(self.registry), entry, trains)
        projector.model = instance
        results = [each if isinstance(each, Skip) else each.rates for each in projector.central(entry, HORIZON)]
        if simulation := projector.simulate(entry, HORIZON, _PATHS):
            results += simulation.rates
        _check_unchanged(projector.trains, trains)
        if isinstance(results[0], Skip):
            raise results[0]
        return [each for each in results if not isinstance(each, Skip)]


class ForecasterAdapter(PluginAdapter):
    """Calls a forecaster on made-up indexes, instead of on surfaces."""

    kind = "forecaster"

    def sample(self, *, other: bool = False) -> Any:
        return _random_walks(seed=other)

    @property
    def edge_cases(self) -> Mapping[str, Callable[[], Any]]:
        return {
            "short-series": partial(_random_walks, 2, length=10),
            "constant-series": partial(np.full, (2, 30), 1.5),
        }

    def run(self, instance: Any, sample: Any) -> list[Floats]:
        series = sample.copy()
        optional_arguments: dict[str, Any] = {
            "rng": partial(np.random.default_rng, 0),
            "times": partial(np.arange, float(len(series.T))),
        }
        shape = (len(series), HORIZON)
        central = call(instance.forecast, series, HORIZON, **optional_arguments)
        found = [checked_array(central, shape, "[index, step]", "forecast")]
        if hasattr(instance, "simulate"):
            paths = call(instance.simulate, series, HORIZON, _PATHS, **optional_arguments)
            found.append(checked_array(paths, (_PATHS, *shape), "[path, index, step]", "simulate"))
        if not np.array_equal(series, sample):
            raise ChangedInput("it changed the series that it was given")
        return found


class MetricAdapter(PluginAdapter):
    """Has a metric score a forecast that misses the sample's last years by a known amount."""

    kind = "metric"

    def build(self) -> Any:
        return scorer(self.registry, self.text).metric

    def score(self, instance: Any, surface: Surface, error: float) -> Floats:
        """Score a forecast whose log rates are off by about ``error``."""
        holdout = surface.select(years=surface.years[-HORIZON:])
        rates = frozen_copy(np.exp(holdout.log_rates + error * np.linspace(0.5, 1.5, len(holdout.years))))
        spread = np.exp(0.2 * (np.array(LEVELS)[:, None, None] - 0.5))
        observed = replace(holdout)
        optional_arguments: dict[str, Any] = {"quantiles": lambda: rates * spread, "levels": lambda: np.array(LEVELS)}
        optional_arguments["earlier_forecast"] = lambda: np.exp(holdout.log_rates)
        optional_arguments["complete"] = partial(has_life_expectancy, observed)
        with self.registry.own_imports(self.kind, self.text):
            value = Scorer(self.text, instance).evaluate(rates, observed, **optional_arguments)
        _check_unchanged([observed], [holdout])
        return checked_array(value, (), "one number", "the metric")

    def run(self, instance: Any, sample: Any) -> list[Floats]:
        return [self.score(instance, sample[0], 0.05)]


class DatasetAdapter(PluginAdapter):
    """Loads a dataset, and returns the rates of its surfaces."""

    kind = "dataset"

    def build(self) -> None:
        """There is no instance to keep, since building a dataset is loading it."""

    @cached_property
    def credit(self) -> str:
        return load([self.text], self.registry, {})[0].credit

    def run(self, instance: Any, sample: Any) -> list[Floats]:
        return [surface.rates for surface in load([self.text], self.registry, {})[0]]


class ReaderAdapter(PluginAdapter):
    """Asks a reader whether it recognises a picture, and returns 1 if it does and 0 if not."""

    kind = "reader"

    def run(self, instance: Any, sample: Any) -> list[Floats]:
        if not callable(getattr(instance, "read", None)):
            raise BadOutput("a reader needs a method read(paths)")
        with TemporaryDirectory() as folder:
            path = Path(folder, "picture.png")
            path.write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(range(256)))
            try:
                return [np.array(float(bool(instance.recognises(path))))]
            except ValueError:  # When data are read, this error also means that the file is not recognised.
                return [np.array(0.0)]


ADAPTERS: Mapping[str, type[PluginAdapter]] = {
    adapter.kind: adapter for adapter in (ModelAdapter, ForecasterAdapter, MetricAdapter, DatasetAdapter, ReaderAdapter)
}
