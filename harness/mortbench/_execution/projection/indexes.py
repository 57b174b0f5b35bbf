"""Projecting a fit's indexes with forecasters, and looking their values up by year and cohort.

An index that is a covariate follows the user's scenario for that covariate, where there is one.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mortbench._demography.notation import years_text
from mortbench._demography.surface import Covariates, Surface
from mortbench._execution.projection.plugin_calls import BadOutput, checked_array
from mortbench._plugins.options import call, parameters
from mortbench._plugins.protocols import Index
from mortbench._support.arrays import Floats, Integers
from mortbench._support.errors import Skip

FOLLOWS_SCENARIO = "follows the scenario in its file"
_MOST_INTERPOLATED = 0.25  # If a larger share of a series is missing, a forecaster would learn from straight lines.


@dataclass(frozen=True)
class ProjectedIndex:
    """An index with its future: ``values`` is ``[time]`` or ``[path, time]``, and the first ``known`` were fitted."""

    times: Floats
    values: Floats
    known: int
    role: str

    def at(self, years: Integers, ages: Integers) -> Floats:
        """The values that a fit's ``rates`` takes for these years."""
        wanted = years - ages[:, None] if self.role == "cohort" else years
        found = self.values.take(self.times[1:].searchsorted(wanted, side="right"), axis=-1)
        return found if self.role == "cohort" or found.ndim == 1 else found[:, None, :]


@dataclass(frozen=True)
class IndexGroup:
    """Indexes that one forecaster projects jointly."""

    names: tuple[str, ...]
    series: Floats
    times: Floats
    spacing: float
    role: str
    default_forecaster: str | None
    learn_from: float = -np.inf
    """The time before which the default forecaster should not see the series."""

    def steps_to(self, year: int, train: Surface) -> int:
        """How many steps the group needs to cover that year at every age."""
        last = year - int(train.ages[0]) if self.role == "cohort" else year
        return max(int((last - self.times[-1]) // self.spacing), 0)

    def with_future(self, future: Floats) -> dict[str, ProjectedIndex]:
        """Each index followed by its part of ``future``, which is ``[index, step]`` or ``[path, index, step]``."""
        times = np.concatenate([self.times, self.times[-1] + self.spacing * np.arange(1, future.shape[-1] + 1)])
        known, values = len(self.times), np.empty((*future.shape[:-1], len(times)))
        values[..., :known], values[..., known:] = self.series, future
        return {
            name: ProjectedIndex(times, values[..., row, :], known, self.role) for row, name in enumerate(self.names)
        }


def group_indexes(indexes: Any, train: Surface, learn_from: Mapping[str, float]) -> list[IndexGroup]:
    """Group a fit's indexes by role, times and default forecaster."""
    if not isinstance(indexes, Mapping) or not all(isinstance(index, Index) for index in indexes.values()):
        raise BadOutput("a fit's indexes must map names to mb.Index(values, times)")
    groups: dict[tuple[str, bytes, str | None], list[str]] = defaultdict(list)
    for name, index in indexes.items():
        groups[index.role, index.times.tobytes(), None if index.role == "period" else index.forecaster].append(name)
    found = []
    for (role, _, forecaster), names in groups.items():
        times = indexes[names[0]].times
        series = np.array([indexes[name].values for name in names])
        spacing, first = _spacing(names[0], role, times, train), min(learn_from.get(name, -np.inf) for name in names)
        found.append(IndexGroup(tuple(names), series, times, spacing, role, forecaster, first))
    return found


def _spacing(name: str, role: str, times: Floats, train: Surface) -> float:
    """The years between an index's values, after checking that its times are years or cohorts of the data."""
    if role != "cohort":
        if times[-1] not in train.years:
            raise BadOutput(f"the index '{name}' ends at {times[-1]:g}, not in a training year; use train.years")
        return train.period
    if not train.years[0] - train.ages[-1] <= times[-1] <= train.years[-1]:
        raise BadOutput(f"the cohort index '{name}' ends at {times[-1]:g}; its times must be birth years, year - age")
    return float((times[1:] - times[:-1]).min()) if len(times) > 1 else train.period


def series_for(method: Callable[..., Any], group: IndexGroup, notes: set[str]) -> Floats:
    """The group's series as the method can take them: evenly spaced, unless it names ``times``."""
    span = round((group.times[-1] - group.times[0]) / group.spacing) + 1
    if span == len(group.times) or "times" in parameters(method):
        return group.series.copy()
    if len(group.times) < (1 - _MOST_INTERPOLATED) * span:
        how = "" if group.role == "period" else f" with the model's option {group.role}_forecaster"
        raise Skip(
            f"the years are unevenly spaced ({len(group.times)} of {span} periods) and the forecaster of the "
            f"{group.role} indexes needs an even series; choose one that takes uneven times{how}, or a run of "
            "consecutive years with --years"
        )
    notes.add("missing years of an index were interpolated for a forecaster that needs an even series")
    grid = group.times[-1] - group.spacing * np.arange(span)[::-1]
    return np.array([np.interp(grid, group.times, row) for row in group.series])


def _offers(group: IndexGroup, rng: Callable[[], np.random.Generator]) -> dict[str, Callable[[], Any]]:
    return {"rng": rng, "times": lambda: group.times / group.spacing}


def describe(
    forecaster: Any, group: IndexGroup, rng: Callable[[], np.random.Generator], notes: set[str]
) -> dict[str, Mapping[str, Any]]:
    """The forecaster's diagnostics for each index, if it has any."""
    if not hasattr(forecaster, "describe"):
        return {name: {} for name in group.names}
    described = call(forecaster.describe, series_for(forecaster.describe, group, notes), **_offers(group, rng))
    return dict(zip(group.names, described, strict=True))


def project(
    forecaster: Any,
    group: IndexGroup,
    steps: int,
    rng: Callable[[], np.random.Generator],
    notes: set[str],
    paths: int | None = None,
) -> Floats:
    """The group's central future ``[index, step]``, or simulated ones ``[path, index, step]``."""
    shape = (len(group.names), steps)
    if not steps:
        return np.empty(shape if paths is None else (paths, *shape))
    offers = _offers(group, rng)
    if paths is not None and hasattr(forecaster, "simulate"):
        series = series_for(forecaster.simulate, group, notes)
        futures = call(forecaster.simulate, series, steps, paths, **offers)
        return checked_array(futures, (paths, *shape), "[path, index, step]", "the forecaster's simulate")
    future = call(forecaster.forecast, series_for(forecaster.forecast, group, notes), steps, **offers)
    central = checked_array(future, shape, "[index, step]", "the forecaster")
    return central if paths is None else np.broadcast_to(central, (paths, *shape))


@dataclass(frozen=True)
class IndexScenario:
    """The future that a scenario sets for one index, on the index's own scale."""

    covariate: str
    years: Floats
    values: Floats

    def imposed(self, last_time: float, last_value: float, times: Floats, future: Floats) -> Floats:
        """Replace ``future``, ``[..., step]``, by lines through the scenario's years, and then by its own changes."""
        within = int((times <= self.years[-1]).sum())
        line = np.interp(times[:within], [last_time, *self.years], [last_value, *self.values])
        followed: Floats = future + (line[-1] - future[..., within - 1 : within])
        followed[..., :within] = line
        return followed


def _on_scale(index: Index, values: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(index.transform(values.copy()) if index.transform else values, dtype=float)


def _belongs_to(index: Index, train: Surface) -> bool:
    """Whether the index holds this surface's covariate, which tells apart the surfaces of a joint fit."""
    values = train.covariates[str(index.covariate)][np.isin(train.years, index.times)]
    return values.shape == index.values.shape and np.allclose(_on_scale(index, values), index.values, equal_nan=True)


def index_scenarios(
    indexes: Mapping[str, Index], trains: Sequence[Surface], futures: Sequence[Covariates]
) -> dict[str, IndexScenario]:
    """A scenario for each index whose covariate has values in its surface's future."""
    found = {}
    for name, index in indexes.items():
        covariate = index.covariate or ""
        owners = [(train, each) for train, each in zip(trains, futures, strict=True) if covariate in train.covariates]
        owners.sort(key=lambda owner: not _belongs_to(index, owner[0]))
        if not owners or covariate not in (future := owners[0][1]):
            continue
        given = np.isfinite(future[covariate])
        if given.any():
            found[name] = IndexScenario(
                covariate, future.years[given].astype(float), _on_scale(index, future[covariate][given])
            )
            if not np.isfinite(found[name].values).all():
                raise Skip(f"the scenario for {covariate} has a value that the model cannot take, such as a log of 0")
    return found


def with_scenarios(
    scenarios: Mapping[str, IndexScenario], group: IndexGroup, future: Floats, notes: set[str]
) -> Floats:
    """The group's future, ``[..., index, step]``, in which each index that has a scenario follows it."""
    times = group.times[-1] + group.spacing * np.arange(1, future.shape[-1] + 1)
    for row, name in enumerate(group.names):
        if (scenario := scenarios.get(name)) and times.size:
            future = future.copy()
            future[..., row, :] = scenario.imposed(group.times[-1], group.series[row, -1], times, future[..., row, :])
            years = years_text(scenario.years.astype(int).tolist(), int(group.spacing))
            has_gaps = not np.isin(times[times <= scenario.years[-1]], scenario.years).all()
            between = ", in a straight line between" * has_gaps
            after = ", and is forecast from there" * bool(times[-1] > scenario.years[-1])
            notes.add(f"{scenario.covariate} {FOLLOWS_SCENARIO} for {years}{between}{after}")
    return future
