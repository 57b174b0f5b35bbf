"""The conditions of a run: the data, windows and metrics that give its scores their meaning.

They are known before any model runs, so the gate can refuse at once a run that is not comparable with its baseline.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mortbench._data.windows import WindowedSurface, is_excluded
from mortbench._demography.life_table import has_life_expectancy
from mortbench._demography.notation import origins_text, parse_origins, parse_year_set
from mortbench._demography.surface import Surface, identity
from mortbench._results.scoring.metrics import Scorer, scorer
from mortbench._results.scoring.quantiles import LEVELS
from mortbench._results.store.reader import SurfaceKey
from mortbench._suites.plan import Plan
from mortbench._support.arrays import Floats
from mortbench._support.files import Record
from mortbench._support.messages import listed

_GOLDEN_RATIO = (5**0.5 - 1) / 2
# A checksum moves less than this when values are rounded to single precision, and more for one death in 100,000.
_CHECKSUM_TOLERANCE = 5e-6
_PROBE_TOLERANCE = 1e-3
_SMALLEST_COVARIATE = 1e-6


def rounded(value: float) -> float:
    """Round to five digits, which is enough for any useful tolerance and gives the same number on every machine."""
    return float(f"{value:.5g}") + 0.0


class MetricConditions(Record):
    """What identifies a metric."""

    name: str
    best: Literal["lowest", "highest"] | float
    probe: float | None = None
    """This is the score of a fixed, imperfect forecast. It shows a redefined metric, and the size of its units."""


class SurfaceConditions(Record):
    """What identifies a surface's data and windows."""

    name: str
    population: str
    ages: str
    years: str
    period: int
    counts: bool
    windows: list[tuple[int, int, int]] = Field(min_length=1)
    """Each window is its first training year, its origin and its last holdout year."""
    checksums: list[float]
    """There is one for each year. Unlike a hash, a checksum moves only a little when the data move a little."""
    covariates: list[str] | None = None
    covariate_checksums: list[float] | None = None
    """There is one for each year up to the last origin."""

    @model_validator(mode="after")
    def _check_checksums(self) -> Self:
        if len(parse_origins(self.years)) != len(self.checksums):
            raise ValueError(f"{self.name} needs one checksum a year")
        return self

    @property
    def origins(self) -> list[int]:
        return [origin for _, origin, _ in self.windows]


class Conditions(Record):
    """Everything that must be the same for the scores of two runs to be comparable."""

    metrics: list[MetricConditions] = Field(min_length=1)
    excluded_years: list[int]
    omitted_years: list[int] | None = None
    pooled: bool | None = None
    paths: int | None = None
    surfaces: list[SurfaceConditions] = Field(min_length=1)

    @property
    def scopes(self) -> list[str | None]:
        """List the populations that get a mean score. If there are several, None comes first, for all together."""
        populations = sorted({surface.population for surface in self.surfaces})
        return [None, *populations] if len(populations) > 1 else [*populations]


def _fixed_noise(number: int) -> Floats:
    """Return numbers between 0 and 1 that never repeat, and are the same on every machine."""
    return np.arange(1, number + 1, dtype=np.float64) * _GOLDEN_RATIO % 1


def _weighted_sums(logs: Floats) -> list[float]:
    """Sum each year's column with unequal weights, so that swapping two values changes the sum too."""
    return [round(float(total), 6) for total in (1 + _fixed_noise(len(logs))) @ logs]


def _checksums(surface: Surface) -> list[float]:
    """Return a checksum of each year's rates and counts. A missing value and a zero each have a stand-in."""
    values = np.vstack([grid for grid in (surface.rates, surface.deaths, surface.exposures) if grid is not None])
    return _weighted_sums(np.where(np.isnan(values), -50.0, np.log(np.where(values > 0, values, math.exp(-40)))))


def _covariate_checksums(windowed: WindowedSurface) -> list[float] | None:
    """Return a checksum of each year's covariates up to the last origin. No model sees the later years."""
    surface = windowed.surface
    if not surface.covariates:
        return None
    values = np.array([surface.covariates[name] for name in sorted(surface.covariates)])
    values = values[:, surface.years <= max(window.origin for window in windowed.windows)]
    # Covariates may be negative, and arcsinh is like a logarithm that keeps the sign.
    return _weighted_sums(np.where(np.isnan(values), -50.0, np.arcsinh(values / _SMALLEST_COVARIATE)))


def _ages_text(surface: Surface) -> str:
    """Write single years of age as a range, such as ``60-89``, and any other groups as a list."""
    spans = zip(surface.age_labels, surface.ages, surface.widths, strict=True)
    groups = [f"{age}-{age + width - 1:g}" if 1 < width < np.inf else label for label, age, width in spans]
    are_single_years = np.ptp(surface.ages) + 1 == len(groups) > 1 and "-" not in groups[-1]
    return f"{groups[0]}-{groups[-1]}" if are_single_years else ",".join(groups)


def _named_surfaces(windowed_surfaces: Sequence[WindowedSurface]) -> dict[str, WindowedSurface]:
    """Name each surface by its labels alone. The dataset's name is left out, because it changes with a file's name."""
    seen: Counter[str] = Counter()
    named = {}
    for windowed in sorted(windowed_surfaces, key=lambda each: (identity(each.surface), _checksums(each.surface))):
        label = windowed.surface.label
        seen[label] += 1
        named[label if seen[label] == 1 else f"{label} #{seen[label]}"] = windowed
    return named


def surface_names(windowed_surfaces: Sequence[WindowedSurface]) -> dict[SurfaceKey, str]:
    """Map each surface's key in the store to the name that it has in the conditions."""
    return {(each.dataset, *identity(each.surface)): name for name, each in _named_surfaces(windowed_surfaces).items()}


def _probe_score(metric: Scorer, holdouts: Sequence[Surface]) -> float | None:
    """Score a fixed, imperfect forecast of the holdouts, or return None if the metric is undefined on them."""
    complete = all(map(has_life_expectancy, holdouts))
    scores = []
    for observed in holdouts:
        misses = 0.3 * _fixed_noise(observed.rates.size).reshape(observed.rates.shape) - 0.1
        rates = np.where(observed.rates > 0, observed.rates, 1e-4) * np.exp(misses)
        quantiles = rates * np.exp(0.3 * (np.array(LEVELS) - 0.5))[:, None, None]
        scores += list(metric.score(rates[None], observed, complete=complete, quantiles=quantiles[None], levels=LEVELS))
    finite = [score for score in scores if math.isfinite(score)]
    return rounded(float(np.mean(finite))) if finite else None


def conditions_of(plan: Plan) -> Conditions:
    """Describe the conditions that a plan will run under."""
    settings, windowed_surfaces = plan.settings, _named_surfaces(plan.windowed_surfaces)
    scorers = [scorer(plan.registry, text) for text in sorted({choice.text for choice in settings.metric})]
    holdouts = [each.windows[0].holdout(each.surface) for each in windowed_surfaces.values()]
    excluded = {
        year
        for each in plan.windowed_surfaces
        for year in each.surface.years.tolist()
        if is_excluded(year, each.surface.period, settings.excluded)
        and any(window.origin < year <= window.last for window in each.windows)
    }
    surfaces = [
        SurfaceConditions(
            name=name,
            population=each.surface.population,
            ages=_ages_text(each.surface),
            years=origins_text(each.surface.years.tolist()),
            period=each.surface.period,
            counts=each.surface.deaths is not None,
            windows=[(window.first, window.origin, window.last) for window in each.windows],
            checksums=_checksums(each.surface),
            covariates=sorted(each.surface.covariates) or None,
            covariate_checksums=_covariate_checksums(each),
        )
        for name, each in windowed_surfaces.items()
    ]
    metrics = [{"name": each.name, "best": each.best, "probe": _probe_score(each, holdouts)} for each in scorers]
    return Conditions(
        metrics=list(map(MetricConditions.model_validate, metrics)),
        excluded_years=sorted(excluded),
        omitted_years=sorted(parse_year_set(settings.omit_years, "omit-years")) or None,
        pooled=settings.pool or None,
        paths=settings.paths if any(each.probabilistic for each in scorers) else None,
        surfaces=surfaces,
    )


def _lost_and_gained(what: str, old: Sequence[str], new: Sequence[str]) -> Iterator[str]:
    for verb, some, others in (("lost", old, new), ("gained", new, old)):
        if only := [name for name in some if name not in others]:
            yield f"the {what} have {verb} {listed(only)}"


def _changed_years(old: SurfaceConditions, new: SurfaceConditions, checksums: str) -> list[int]:
    """Return the years that both surfaces have, and in which the attribute named by ``checksums`` differs."""
    before = dict(zip(parse_origins(old.years), getattr(old, checksums) or (), strict=False))
    now = dict(zip(parse_origins(new.years), getattr(new, checksums) or (), strict=False))
    return [year for year, total in now.items() if abs(total - before.get(year, total)) > _CHECKSUM_TOLERANCE]


def _surface_differences(old: SurfaceConditions, new: SurfaceConditions) -> Iterator[str]:
    def described(surface: SurfaceConditions) -> dict[str, object]:
        return {
            "the ages": surface.ages,
            "the years": surface.years.replace(":", "-", 1),
            "the periods": f"{surface.period}-year",
            "the data": "counts" if surface.counts else "rates only",
            "the origins": origins_text(surface.origins),
            "the covariates": listed(surface.covariates or (), 100) or "none",
        }

    before, now = described(old), described(new)
    yield from (f"{what} were {before[what]} and are {now[what]}" for what in before if before[what] != now[what])
    if (old.ages, old.counts) == (new.ages, new.counts) and (moved := _changed_years(old, new, "checksums")):
        yield f"the data of {listed(moved, 4)} have changed"
    if old.covariates == new.covariates and (moved := _changed_years(old, new, "covariate_checksums")):
        yield f"the covariates of {listed(moved, 4)} have changed"
    if old.origins == new.origins and old.windows != new.windows:
        one, other = next(pair for pair in zip(old.windows, new.windows, strict=True) if pair[0] != pair[1])
        spans = [f"{first}-{origin} with a holdout to {last}" for first, origin, last in (one, other)]
        yield f"the windows have changed: training on {spans[0]} is now {spans[1]}"


def _setting_differences(old: Conditions, new: Conditions) -> Iterator[str]:
    years = {"excluded": (old.excluded_years, new.excluded_years), "omitted": (old.omitted_years, new.omitted_years)}
    for what, (before, now) in years.items():
        if before != now:
            yield f"the {what} years were {listed(before or ()) or 'none'} and are {listed(now or ()) or 'none'}"
    if old.pooled != new.pooled:
        yield f"--pool was {'on and is off' if old.pooled else 'off and is on'}"
    if old.paths and new.paths and old.paths != new.paths:
        yield f"the simulated paths were {old.paths} and are {new.paths}"


def differences(old: Conditions, new: Conditions) -> list[str]:
    """Say why scores under these two conditions cannot be compared. The list is empty if they can."""
    surfaces, metrics = {each.name: each for each in old.surfaces}, {each.name: each for each in old.metrics}
    found = list(_lost_and_gained("data", list(surfaces), [each.name for each in new.surfaces]))
    where: dict[str, list[str]] = defaultdict(list)
    for surface in new.surfaces:
        for difference in _surface_differences(surfaces.get(surface.name, surface), surface):
            where[difference].append(surface.name)
    found += [f"{difference} ({listed(names, 4)})" for difference, names in where.items()]
    same_data = not found  # A metric's probe changes with the data too, so it only tells anything on the same data.
    found += _lost_and_gained("metrics", list(metrics), [each.name for each in new.metrics])
    for metric in new.metrics:
        before = metrics.get(metric.name, metric)
        if before.best != metric.best:
            found.append(f"the best {metric.name} was {before.best} and is {metric.best}")
        elif same_data and not math.isclose(before.probe or 0, metric.probe or 0, rel_tol=_PROBE_TOLERANCE):
            found.append(f"the metric {metric.name} gives the same forecast another score")
    return found + list(_setting_differences(old, new))
