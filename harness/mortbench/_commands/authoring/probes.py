"""The data that conformance checks hand to a plugin.

One way to call each kind of plugin, so that the same checks serve them all.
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
from mortbench._results.scoring.metrics import scorer
from mortbench._results.scoring.quantiles import LEVELS
from mortbench._support.arrays import Floats, frozen_copy
from mortbench._support.errors import Skip

_GROUP_STARTS = (0, 1, *range(5, 130, 5))
_FEWEST_EXPECTED_DEATHS = 0.5


def made_up_population() -> list[Surface]:
    """Both sexes of a middling country: infant, background and senescent mortality, all falling as income rises."""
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


def _scaled(surface: Surface, factors: Floats) -> Surface:
    return replace(
        surface, rates=surface.rates * factors, deaths=None if surface.deaths is None else surface.deaths * factors
    )


def with_other_rates(surfaces: Sequence[Surface]) -> list[Surface]:
    """The same labels, ages and years, so that a result remembered under any of them comes back."""
    return [_scaled(surface, np.linspace(1.1, 0.7, len(surface.years))) for surface in surfaces]


def with_zeros(surfaces: Sequence[Surface]) -> list[Surface]:
    """So small a population that the safest ages often have no deaths, in the last year too."""
    rng, found = np.random.default_rng(1693), []
    for surface in surfaces:
        rates = np.exp(surface.log_rates)
        exposures = np.full(rates.shape, _FEWEST_EXPECTED_DEATHS / rates.mean(axis=1).min())
        deaths = rng.poisson(rates * exposures).astype(float)
        deaths[rates.mean(axis=1).argmin(), -1] = 0
        found.append(replace(surface, rates=deaths / exposures, deaths=deaths, exposures=exposures))
    return found


def with_grouped_ages(surfaces: Sequence[Surface]) -> list[Surface]:
    """Ages 0, 1-4, 5-9 and so on, the last group open."""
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


def rates_only(surfaces: Sequence[Surface]) -> list[Surface]:
    return [replace(surface, deaths=None, exposures=None) for surface in surfaces]


def wandering_series(seed: int, length: int = 40) -> Floats:
    """Two random walks with drift, ``[index, time]``."""
    return np.cumsum(np.random.default_rng(seed).normal([[-1.0], [0.02]], [[0.8], [0.05]], (2, length)), axis=1)


def straight_lines(length: int) -> Floats:
    return np.array([20 - 1.5 * np.arange(length), 0.01 * np.arange(length) - 3])


HORIZON = 4
_PATHS = 6
_AWKWARD_SURFACES = {
    "zeros": with_zeros,
    "grouped-ages": with_grouped_ages,
    "rates-only": rates_only,
}


class ChangedInput(Exception):
    """The plugin wrote to what it was given."""


@dataclass(frozen=True)
class Probe(ABC):
    """A plugin with data to try it on."""

    registry: Registry
    text: str
    surfaces: Sequence[Surface]
    kind: ClassVar[str]

    def build(self) -> Any:
        return self.registry.build(self.kind, self.registry.checked(self.kind, self.text))

    def sample(self, *, other: bool = False) -> Any:
        """Ordinary input; ``other`` has the same labels and shape, and other numbers."""
        return with_other_rates(self.surfaces) if other else self.surfaces

    @property
    def awkward(self) -> Mapping[str, Callable[[], Any]]:
        """Makers of unusual input, by the name of their check."""
        return {name: partial(make, self.surfaces) for name, make in _AWKWARD_SURFACES.items()}

    @abstractmethod
    def run(self, instance: Any, sample: Any) -> list[Floats]:
        """Everything that the instance gives for the sample, under a fixed seed."""


def _unchanged(given: Sequence[Surface], originals: Sequence[Surface]) -> None:
    if list(map(fingerprint, given)) != list(map(fingerprint, originals)):
        raise ChangedInput("it changed the surface that it was given")


class ModelProbe(Probe):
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
        _unchanged(projector.trains, trains)
        if isinstance(results[0], Skip):
            raise results[0]
        return [each for each in results if not isinstance(each, Skip)]


class ForecasterProbe(Probe):
    kind = "forecaster"

    def sample(self, *, other: bool = False) -> Any:
        return wandering_series(seed=other)

    @property
    def awkward(self) -> Mapping[str, Callable[[], Any]]:
        return {
            "short-series": partial(wandering_series, 2, length=10),
            "constant-series": partial(np.full, (2, 30), 1.5),
        }

    def run(self, instance: Any, sample: Any) -> list[Floats]:
        series = sample.copy()
        offers: dict[str, Any] = {
            "rng": partial(np.random.default_rng, 0),
            "times": partial(np.arange, float(len(series.T))),
        }
        shape = (len(series), HORIZON)
        central = call(instance.forecast, series, HORIZON, **offers)
        found = [checked_array(central, shape, "[index, step]", "forecast")]
        if hasattr(instance, "simulate"):
            paths = call(instance.simulate, series, HORIZON, _PATHS, **offers)
            found.append(checked_array(paths, (_PATHS, *shape), "[path, index, step]", "simulate"))
        if not np.array_equal(series, sample):
            raise ChangedInput("it changed the series that it was given")
        return found


class MetricProbe(Probe):
    kind = "metric"

    def build(self) -> Any:
        return scorer(self.registry, self.text)

    def score(self, instance: Any, surface: Surface, error: float) -> Floats:
        """The score of a forecast whose log rates are off by about ``error``."""
        holdout = surface.select(years=surface.years[-HORIZON:])
        rates = frozen_copy(np.exp(holdout.log_rates + error * np.linspace(0.5, 1.5, len(holdout.years))))
        spread = np.exp(0.2 * (np.array(LEVELS)[:, None, None] - 0.5))
        observed = replace(holdout)
        offers: dict[str, Any] = {"quantiles": lambda: rates * spread, "levels": lambda: np.array(LEVELS)}
        offers["earlier_forecast"] = lambda: np.exp(holdout.log_rates)
        value = instance.evaluate(rates, observed, complete=partial(has_life_expectancy, observed), **offers)
        _unchanged([observed], [holdout])
        return checked_array(value, (), "one number", "the metric")

    def run(self, instance: Any, sample: Any) -> list[Floats]:
        return [self.score(instance, sample[0], 0.05)]


class _SourceProbe(Probe):
    """Datasets and readers take no surfaces."""

    @property
    def awkward(self) -> Mapping[str, Callable[[], Any]]:
        return {}


class DatasetProbe(_SourceProbe):
    kind = "dataset"

    def build(self) -> Any:
        return self.registry.get("dataset", self.text).factory

    @cached_property
    def credit(self) -> str:
        return load([self.text], self.registry, {})[0].credit

    def run(self, instance: Any, sample: Any) -> list[Floats]:
        return [surface.rates for surface in load([self.text], self.registry, {})[0]]


class ReaderProbe(_SourceProbe):
    kind = "reader"

    def run(self, instance: Any, sample: Any) -> list[Floats]:
        if not callable(getattr(instance, "read", None)):
            raise BadOutput("a reader needs a method read(paths)")
        with TemporaryDirectory() as folder:
            path = Path(folder, "picture.png")
            path.write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(range(256)))
            try:
                return [np.array(float(bool(instance.recognises(path))))]
            except ValueError:  # as when reading, it stands for no
                return [np.array(0.0)]


PROBES: Mapping[str, type[Probe]] = {
    probe.kind: probe for probe in (ModelProbe, ForecasterProbe, MetricProbe, DatasetProbe, ReaderProbe)
}
