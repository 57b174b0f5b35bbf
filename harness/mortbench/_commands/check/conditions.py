"""What a run's scores mean, and how that differs from what a baseline's meant. Known before any model runs."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from mortbench._commands.check.baseline import Conditions, MetricTerms, SurfaceTerms, rounded
from mortbench._data.windows import WindowedSurface, is_excluded
from mortbench._demography.life_table import has_life_expectancy
from mortbench._demography.notation import origins_text, parse_origins, parse_year_set
from mortbench._demography.surface import Surface, identity
from mortbench._results.scoring.metrics import Scorer, scorer
from mortbench._results.scoring.quantiles import LEVELS
from mortbench._results.store.reader import SurfaceKey
from mortbench._suites.plan import Plan
from mortbench._support.arrays import Floats
from mortbench._support.messages import listed

_GOLDEN = (5**0.5 - 1) / 2
_SAME_DATA = 5e-6  # above the rounding of a year's values to single precision; below one death in 100,000
_SAME_PROBE = 1e-3
_SMALLEST_COVARIATE = 1e-6


def _irregular(number: int) -> Floats:
    """Numbers between 0 and 1 that never repeat, and are the same on every machine."""
    return np.arange(1, number + 1, dtype=np.float64) * _GOLDEN % 1


def _checksums(surface: Surface) -> list[float]:
    values = np.vstack([grid for grid in (surface.rates, surface.deaths, surface.exposures) if grid is not None])
    logs = np.where(np.isnan(values), -50.0, np.log(np.where(values > 0, values, math.exp(-40))))
    return [round(float(total), 6) for total in (1 + _irregular(len(logs))) @ logs]


def _covariate_checksums(windowed: WindowedSurface) -> list[float] | None:
    """Later years reach no model, and so may change."""
    surface = windowed.surface
    if not surface.covariates:
        return None
    values = np.array([surface.covariates[name] for name in sorted(surface.covariates)])
    values = values[:, surface.years <= max(window.origin for window in windowed.windows)]
    logs = np.where(np.isnan(values), -50.0, np.arcsinh(values / _SMALLEST_COVARIATE))  # a logarithm that takes a sign
    return [round(float(total), 6) for total in (1 + _irregular(len(logs))) @ logs]


def _ages(surface: Surface) -> str:
    spans = zip(surface.age_labels, surface.ages, surface.widths, strict=True)
    groups = [f"{age}-{age + width - 1:g}" if 1 < width < np.inf else label for label, age, width in spans]
    single_year_warnings = np.ptp(surface.ages) + 1 == len(groups) > 1 and "-" not in groups[-1]
    return f"{groups[0]}-{groups[-1]}" if single_year_warnings else ",".join(groups)


def named_surfaces(windowed_surfaces: Sequence[WindowedSurface]) -> dict[str, WindowedSurface]:
    """By a name that leaves the dataset's out, since that comes from a file's name."""
    seen: Counter[str] = Counter()
    named = {}
    for windowed in sorted(windowed_surfaces, key=lambda each: (identity(each.surface), _checksums(each.surface))):
        label = windowed.surface.label
        seen[label] += 1
        named[label if seen[label] == 1 else f"{label} #{seen[label]}"] = windowed
    return named


def surface_names(windowed_surfaces: Sequence[WindowedSurface]) -> dict[SurfaceKey, str]:
    return {(each.dataset, *identity(each.surface)): name for name, each in named_surfaces(windowed_surfaces).items()}


def _probe(metric: Scorer, holdouts: Sequence[Surface]) -> float | None:
    complete = all(map(has_life_expectancy, holdouts))
    scores = []
    for observed in holdouts:
        misses = 0.3 * _irregular(observed.rates.size).reshape(observed.rates.shape) - 0.1
        rates = np.where(observed.rates > 0, observed.rates, 1e-4) * np.exp(misses)
        quantiles = rates * np.exp(0.3 * (np.array(LEVELS) - 0.5))[:, None, None]
        scores += list(metric.score(rates[None], observed, complete=complete, quantiles=quantiles[None], levels=LEVELS))
    finite = [score for score in scores if math.isfinite(score)]
    return rounded(float(np.mean(finite))) if finite else None


def conditions_of(plan: Plan) -> Conditions:
    settings, windowed_surfaces = plan.settings, named_surfaces(plan.windowed_surfaces)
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
        SurfaceTerms(
            name=name,
            population=each.surface.population,
            ages=_ages(each.surface),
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
    terms = [{"name": each.name, "best": each.best, "probe": _probe(each, holdouts)} for each in scorers]
    return Conditions(
        metrics=list(map(MetricTerms.model_validate, terms)),
        excluded_years=sorted(excluded),
        omitted_years=sorted(parse_year_set(settings.omit_years, "omit-years")) or None,
        pooled=settings.pool or None,
        paths=settings.paths if any(each.probabilistic for each in scorers) else None,
        surfaces=surfaces,
    )


def _membership(what: str, old: Sequence[str], new: Sequence[str]) -> Iterator[str]:
    for verb, some, others in (("lost", old, new), ("gained", new, old)):
        if only := [name for name in some if name not in others]:
            yield f"the {what} have {verb} {listed(only)}"


def _moved_years(old: SurfaceTerms, new: SurfaceTerms, checksums: str) -> list[int]:
    """The years that both have, and in which that list of checksums differs."""
    before, now = (
        dict(zip(parse_origins(terms.years), getattr(terms, checksums) or (), strict=False)) for terms in (old, new)
    )
    return [year for year, total in now.items() if abs(total - before.get(year, total)) > _SAME_DATA]


def _surface_differences(old: SurfaceTerms, new: SurfaceTerms) -> Iterator[str]:
    def traits(terms: SurfaceTerms) -> dict[str, object]:
        return {
            "the ages": terms.ages,
            "the years": terms.years.replace(":", "-", 1),
            "the periods": f"{terms.period}-year",
            "the data": "counts" if terms.counts else "rates only",
            "the origins": origins_text(terms.origins),
            "the covariates": listed(terms.covariates or (), 100) or "none",
        }

    before, now = traits(old), traits(new)
    yield from (f"{what} were {before[what]} and are {now[what]}" for what in before if before[what] != now[what])
    if (old.ages, old.counts) == (new.ages, new.counts) and (moved := _moved_years(old, new, "checksums")):
        yield f"the data of {listed(moved, 4)} have changed"
    if old.covariates == new.covariates and (moved := _moved_years(old, new, "covariate_checksums")):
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
    """Why scores under these two conditions cannot be compared; empty if they can."""
    surfaces, metrics = {each.name: each for each in old.surfaces}, {each.name: each for each in old.metrics}
    found = list(_membership("data", list(surfaces), [each.name for each in new.surfaces]))
    where: dict[str, list[str]] = defaultdict(list)
    for surface in new.surfaces:
        for difference in _surface_differences(surfaces.get(surface.name, surface), surface):
            where[difference].append(surface.name)
    found += [f"{difference} ({listed(names, 4)})" for difference, names in where.items()]
    same_data = not found  # other data give another probe
    found += _membership("metrics", list(metrics), [each.name for each in new.metrics])
    for metric in new.metrics:
        before = metrics.get(metric.name, metric)
        if before.best != metric.best:
            found.append(f"the best {metric.name} was {before.best} and is {metric.best}")
        elif same_data and not math.isclose(before.probe or 0, metric.probe or 0, rel_tol=_SAME_PROBE):
            found.append(f"the metric {metric.name} gives the same forecast another score")
    return found + list(_setting_differences(old, new))
