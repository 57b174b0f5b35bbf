"""The baseline file: the conditions of a run, its scores, and the cells that have none.

A run as the gate sees it: mean scores over the cells that have one, and why the others have none.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from mortbench._demography.notation import origins_text, parse_origins
from mortbench._results.leaderboard.board import distance
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.scoring.scores import ScoreArray
from mortbench._results.store.cells import WINDOW_KEYS
from mortbench._results.store.manifest import READ_THE_DATA
from mortbench._results.store.reader import SurfaceKey
from mortbench._support.arrays import Flags, Floats
from mortbench._support.errors import Failure, InputError
from mortbench._support.files import FileKind, Record
from mortbench._support.messages import listed

BASELINE = FileKind("baseline", 2, "Restore it from version control, or write it with --update.")
Absence = Literal["failed", "skipped", "blank"]
Spot = tuple[str, str, int, str]
"""One score of one cell: entry, surface, origin and metric."""


def rounded(value: float) -> float:
    """Enough digits for any tolerance worth setting, and few enough to be the same on every machine."""
    return float(f"{value:.5g}") + 0.0


class MetricTerms(Record):
    name: str
    best: Literal["lowest", "highest"] | float
    probe: float | None = None
    """Its score of a fixed, imperfect forecast: the metric's signature, and the size of its units."""


class SurfaceTerms(Record):
    name: str
    population: str
    ages: str
    years: str
    period: int
    counts: bool
    windows: list[tuple[int, int, int]] = Field(min_length=1)
    checksums: list[float]
    """One a year. Unlike a hash, it moves only a little when the data move a little."""
    covariates: list[str] | None = None
    covariate_checksums: list[float] | None = None
    """One a year, up to the last origin."""

    @model_validator(mode="after")
    def _a_checksum_a_year(self) -> Self:
        if len(parse_origins(self.years)) != len(self.checksums):
            raise ValueError(f"{self.name} needs one checksum a year")
        return self

    @property
    def origins(self) -> list[int]:
        return [origin for _, origin, _ in self.windows]


class Conditions(Record):
    """Everything that gives a score its meaning."""

    metrics: list[MetricTerms] = Field(min_length=1)
    excluded_years: list[int]
    omitted_years: list[int] | None = None
    pooled: bool | None = None
    paths: int | None = None
    surfaces: list[SurfaceTerms] = Field(min_length=1)

    @property
    def scopes(self) -> list[str | None]:
        """Each population, after None for all of them together if there are several."""
        populations = sorted({surface.population for surface in self.surfaces})
        return [None, *populations] if len(populations) > 1 else [*populations]

    def spots(self, entry: str, population: str | None, metric: str) -> Iterator[Spot]:
        """The cells behind one mean score."""
        for surface in self.surfaces:
            if population in (None, surface.population):
                yield from ((entry, surface.name, origin, metric) for origin in surface.origins)


class Score(Record):
    """The mean over the cells that have a score."""

    entry: str
    population: str | None = None
    metric: str
    score: float
    scale: float | None = Field(default=None, ge=0)
    """What a tolerance is a share of, where that is not the score itself."""
    by_horizon: list[float | None]
    by_origin: list[float | None] | None = None

    @property
    def key(self) -> tuple[str, str | None, str]:
        return self.entry, self.population, self.metric


class Gap(Record):
    """Cells with no score: for any metric, or where they are blank, for these."""

    entry: str
    surface: str
    status: Absence
    metrics: list[str] | None = None
    origins: str


class Baseline(Record):
    loss: str
    """The metric whose losses are kept by origin."""
    seed: int
    horizons: list[int]
    origins: list[int]
    conditions: Conditions
    scores: list[Score] = Field(min_length=1)
    gaps: list[Gap]
    read_the_data: list[str] | None = None
    """The entries that were known to read the run's data."""

    def text(self) -> str:
        """In format 1 unless it holds what only format 2 can, so that earlier releases read it where they could."""
        conditions = self.conditions
        added = [self.read_the_data, conditions.omitted_years, conditions.pooled]
        added += [surface.covariates for surface in conditions.surfaces]
        return (BASELINE if any(added) else replace(BASELINE, newest=1)).text(self)

    @property
    def entries(self) -> list[str]:
        return sorted({score.entry for score in self.scores} | {gap.entry for gap in self.gaps})

    def absences(self) -> dict[Spot, Absence]:
        every_metric = [metric.name for metric in self.conditions.metrics]
        return {
            (gap.entry, gap.surface, origin, metric): gap.status
            for gap in self.gaps
            for origin in parse_origins(gap.origins)
            for metric in gap.metrics or every_metric
        }

    @model_validator(mode="after")
    def _whole(self) -> Self:
        """A line lost in an edit or a merge would otherwise be a check that silently stops."""
        absent, conditions = self.absences(), self.conditions
        keys = [(e, p, m.name) for e in self.entries for p in conditions.scopes for m in conditions.metrics]
        wanted = dict.fromkeys((key for key in keys if not all(spot in absent for spot in conditions.spots(*key))), 1)
        found = Counter(score.key for score in self.scores)
        for entry, population, metric in (key for key in (*wanted, *found) if found[key] != wanted.get(key, 0)):
            how = "has a line too many" if found[entry, population, metric] else "is missing"
            raise ValueError(f"the {metric} of {entry} on {population or 'all populations'} {how}")
        for score in self.scores:
            origins = len(self.origins) if score.metric == self.loss else 0
            if len(score.by_horizon) != len(self.horizons) or len(score.by_origin or ()) != origins:
                raise ValueError(f"the {score.metric} of {score.entry} needs one value for each horizon or origin")
        return self


def _means(values: Floats, labels: "pd.Series[int]", wanted: list[int]) -> list[float | None]:
    """The mean of the finite values under each wanted label."""
    finite = np.isfinite(values)
    positions = np.searchsorted(wanted, labels.to_numpy()[finite])
    sums, sizes = (np.bincount(positions, weights, len(wanted)) for weights in (values[finite], None))
    return [rounded(total / size) if size else None for total, size in zip(sums, sizes, strict=True)]


class Measurements:
    """``names`` gives each surface of the store the name that it has in ``conditions``."""

    def __init__(self, standings: Standings, conditions: Conditions, names: Mapping[SurfaceKey, str]) -> None:
        self.standings, self.conditions, self._names = standings, conditions, names
        self._cells, self._by_horizon = standings.score_array(), standings.score_array("horizon")
        self._windows = self._windows_of(self._cells)
        self._rows = {window: row for row, window in enumerate(self._windows)}
        self._cell_of_horizon = np.array([self._rows[window] for window in self._windows_of(self._by_horizon)])
        self.entries = sorted(self._cells.entries)
        self.read_the_data = sorted(
            each.name for each in standings.store.manifest.entries if READ_THE_DATA in each.notes
        )
        self.horizons: list[int] = sorted(set(self._by_horizon.rows["slice"].tolist()))
        self.origins = sorted({origin for _, origin in self._windows})

    def _windows_of(self, array: ScoreArray) -> list[tuple[str, int]]:
        return [(self._names[keys[:-1]], keys[-1]) for keys in array.rows[WINDOW_KEYS].itertuples(False, None)]

    def _spots(self, marked: Flags) -> list[Spot]:
        array = self._cells
        return [(array.entries[e], *self._windows[row], array.metrics[m]) for row, e, m in np.argwhere(marked)]

    @cached_property
    def problems(self) -> dict[tuple[str, str, int], tuple[Absence, str]]:
        """The status and reason of each cell with no forecast, by entry, surface and origin."""
        return {
            (cell.entry, self._names[cell.dataset, cell.population, cell.sex, cell.cause], cell.origin): (
                "skipped" if cell.status == "skipped" else "failed",
                cell.reason,
            )
            for cell in self.standings.store.manifest.problems
        }

    @cached_property
    def _due(self) -> Flags:
        """Where an entry gave a metric what it needs: a forecast, and for a probabilistic metric, quantiles."""
        probabilistic = np.array([each.probabilistic for each in self.standings.scorers])
        simulated = np.zeros_like(self._cells.has_forecast)
        for block in self.standings.store.blocks() if probabilistic.any() else ():
            row = self._rows[self._names[block.keys[:-1]], block.origin]
            simulated[row] = [entry in block.quantiles for entry in self._cells.entries]
        return np.where(probabilistic, simulated[..., None], self._cells.has_forecast[..., None])

    @cached_property
    def not_finite(self) -> list[Spot]:
        """NaN or infinity that is the entry's own doing: the metric is defined there, as a deviance is with counts."""
        values = self._cells.values
        return self._spots(self._due & ~np.isfinite(values) & ~np.isnan(values).all(axis=1, keepdims=True))

    @cached_property
    def absences(self) -> dict[Spot, Absence]:
        spots = self._spots(~np.isfinite(self._cells.values))
        return {spot: self.problems[spot[:3]][0] if spot[:3] in self.problems else "blank" for spot in spots}

    def scores(self, loss: str, without: Collection[Spot] = ()) -> Iterator[Score]:
        """Every mean score, leaving these cells out. Those of ``loss`` come with their losses by origin."""
        cells, by_horizon = self._cells, self._by_horizon
        columns = {entry: column for column, entry in enumerate(cells.entries)}
        kept = np.isfinite(cells.values)
        for entry, surface, origin, metric in without:
            if entry in columns and (surface, origin) in self._rows and metric in cells.metrics:
                kept[self._rows[surface, origin], columns[entry], cells.metrics.index(metric)] = False
        populations = cells.rows["population"].to_numpy()
        for entry in self.entries:
            for population in self.conditions.scopes:
                for terms in self.conditions.metrics:
                    at = (slice(None), columns[entry], cells.metrics.index(terms.name))
                    used = kept[at] & (population is None or populations == population)
                    if not used.any():
                        continue
                    values = cells.values[at][used]
                    parts = np.where(used[self._cell_of_horizon], by_horizon.values[at], np.nan)
                    scale = np.abs(values).mean()
                    if terms.best == 0 and np.isfinite(parts).any():  # in a bias, errors of both signs cancel
                        scale = max(scale, np.abs(parts[np.isfinite(parts)]).mean())
                    losses = np.where(used, distance(cells.values[at], terms.best), np.nan)
                    yield Score(
                        entry=entry,
                        population=population,
                        metric=terms.name,
                        score=rounded(values.mean()),
                        scale=None if rounded(scale) == abs(rounded(values.mean())) else rounded(scale),
                        by_horizon=_means(parts, by_horizon.rows["slice"], self.horizons),
                        by_origin=_means(losses, cells.rows["origin"], self.origins) if terms.name == loss else None,
                    )

    def _gaps(self) -> Iterator[Gap]:
        metrics: dict[tuple[str, str, Absence, int], list[str]] = defaultdict(list)
        for (entry, surface, origin, metric), status in sorted(self.absences.items()):
            metrics[entry, surface, status, origin] += [metric] if status == "blank" else []
        origins: dict[tuple[str, str, Absence, tuple[str, ...]], list[int]] = defaultdict(list)
        for (entry, surface, status, origin), names in metrics.items():
            origins[entry, surface, status, tuple(names)].append(origin)
        for (entry, surface, status, some), years in origins.items():
            yield Gap(entry=entry, surface=surface, status=status, metrics=[*some] or None, origins=origins_text(years))

    def baseline(self) -> Baseline:
        """This run as the baseline for later ones, unless it would let them pass unchecked."""
        cells, settings = self._cells, self.standings.settings
        if not cells.has_forecast.any():
            entry, (status, reason) = next((cell[0], problem) for cell, problem in self.problems.items())
            raise Failure(f"no cell succeeded, so the baseline is not written. {entry} {status}: {reason}")
        for entry, surface, origin, metric in self.not_finite:
            raise Failure(
                f"the {metric} of {entry} is not a finite number on {surface}, origin {origin}, so the baseline is not "
                "written. Mend the entry or the metric."
            )
        empty = np.isnan(cells.values).all(axis=(0, 1))
        if unchecked := list(np.array(cells.metrics)[empty & (self._due.any(axis=(0, 1)) | empty.all())]):
            raise InputError(f"no cell has a {listed(unchecked)}, so a gate on it could never fail. Drop that metric.")
        return Baseline(
            loss=str(settings.rank_by),
            seed=settings.seed,
            horizons=self.horizons,
            origins=self.origins,
            conditions=self.conditions,
            scores=list(self.scores(str(settings.rank_by))),
            gaps=list(self._gaps()),
            read_the_data=self.read_the_data or None,
        )
