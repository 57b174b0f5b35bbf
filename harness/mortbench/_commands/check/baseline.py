"""The baseline file, and the measuring of a run in the same terms: mean scores, and the cells that have no score."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from mortbench._commands.check.conditions import Conditions, MetricConditions, rounded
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

BASELINE_FORMAT = FileKind("baseline", 2, "Restore it from version control, or write it with --update.")
UnscoredStatus = Literal["failed", "skipped", "blank"]


class CellMetric(NamedTuple):
    """Names one metric of one cell. A cell is an entry's forecast of one surface from one origin."""

    entry: str
    surface: str
    origin: int
    metric: str

    @property
    def cell(self) -> tuple[str, str, int]:
        return self.entry, self.surface, self.origin


def cells_behind(conditions: Conditions, entry: str, population: str | None, metric: str) -> Iterator[CellMetric]:
    """Yield the cells that one mean score is taken over. A population of None stands for all of them."""
    for surface in conditions.surfaces:
        if population in (None, surface.population):
            yield from (CellMetric(entry, surface.name, origin, metric) for origin in surface.origins)


class MeanScore(Record):
    """One entry's metric, averaged over the cells that have a score. A population of None stands for all of them."""

    entry: str
    population: str | None = None
    metric: str
    score: float
    scale: float | None = Field(default=None, ge=0)
    """A tolerance is a share of this. It is stored only where it differs from the size of the score."""
    by_horizon: list[float | None]
    by_origin: list[float | None] | None = None

    @property
    def key(self) -> tuple[str, str | None, str]:
        return self.entry, self.population, self.metric


class UnscoredCells(Record):
    """The origins at which an entry has no score on a surface.

    A cell that failed or was skipped lacks every metric. A blank cell has a forecast, and lacks only ``metrics``.
    """

    entry: str
    surface: str
    status: UnscoredStatus
    metrics: list[str] | None = None
    origins: str


class Baseline(Record):
    """The content of a baseline file."""

    loss: str
    """This is the ranking metric, whose losses are also kept by origin for the Diebold-Mariano test."""
    seed: int
    horizons: list[int]
    origins: list[int]
    conditions: Conditions
    scores: list[MeanScore] = Field(min_length=1)
    gaps: list[UnscoredCells]
    read_the_data: list[str] | None = None
    """These entries were known to read the run's data when the baseline was written."""

    def text(self) -> str:
        """Write the file in format 1 unless it needs format 2, so that earlier releases can read it where possible."""
        conditions = self.conditions
        only_in_format_2 = [self.read_the_data, conditions.omitted_years, conditions.pooled]
        only_in_format_2 += [surface.covariates for surface in conditions.surfaces]
        return (BASELINE_FORMAT if any(only_in_format_2) else replace(BASELINE_FORMAT, newest=1)).text(self)

    @property
    def entries(self) -> list[str]:
        return sorted({score.entry for score in self.scores} | {gap.entry for gap in self.gaps})

    def unscored(self) -> dict[CellMetric, UnscoredStatus]:
        """Expand ``gaps`` into the status of every metric of every cell that has no score."""
        every_metric = [metric.name for metric in self.conditions.metrics]
        return {
            CellMetric(gap.entry, gap.surface, origin, metric): gap.status
            for gap in self.gaps
            for origin in parse_origins(gap.origins)
            for metric in gap.metrics or every_metric
        }

    @model_validator(mode="after")
    def _check_complete(self) -> Self:
        """Refuse a file that lost or gained a line in an edit or a merge, which would silently end a check."""
        unscored, conditions = self.unscored(), self.conditions
        keys = product(self.entries, conditions.scopes, [metric.name for metric in conditions.metrics])
        wanted = Counter(key for key in keys if any(each not in unscored for each in cells_behind(conditions, *key)))
        found = Counter(score.key for score in self.scores)
        for key in (*wanted, *found):
            if found[key] != wanted[key]:
                entry, population, metric = key
                how = "has a line too many" if found[key] else "is missing"
                raise ValueError(f"the {metric} of {entry} on {population or 'all populations'} {how}")
        for score in self.scores:
            origins = len(self.origins) if score.metric == self.loss else 0
            if len(score.by_horizon) != len(self.horizons) or len(score.by_origin or ()) != origins:
                raise ValueError(f"the {score.metric} of {score.entry} needs one value for each horizon or origin")
        return self


def _means(values: Floats, labels: "pd.Series[int]", wanted: list[int]) -> list[float | None]:
    """Average the finite values that have each wanted label, giving None for a label that has none."""
    finite = np.isfinite(values)
    positions = np.searchsorted(wanted, labels.to_numpy()[finite])
    sums, sizes = (np.bincount(positions, weights, len(wanted)) for weights in (values[finite], None))
    return [rounded(total / size) if size else None for total, size in zip(sums, sizes, strict=True)]


class MeasuredRun:
    """A finished run in the terms of a baseline.

    Args:
        standings: The run's forecasts and scores.
        conditions: The conditions that it ran under.
        names: The name in ``conditions`` of each surface in the store.
    """

    def __init__(self, standings: Standings, conditions: Conditions, names: Mapping[SurfaceKey, str]) -> None:
        self.standings, self.conditions, self._names = standings, conditions, names
        self._cells, self._by_horizon = standings.score_array(), standings.score_array("horizon")
        self._windows = self._windows_of(self._cells)
        self._rows = {window: row for row, window in enumerate(self._windows)}
        self._window_of_horizon_row = np.array([self._rows[window] for window in self._windows_of(self._by_horizon)])
        self.entries = sorted(self._cells.entries)
        self.read_the_data = sorted(
            each.name for each in standings.store.manifest.entries if READ_THE_DATA in each.notes
        )
        self.horizons: list[int] = sorted(set(self._by_horizon.rows["slice"].tolist()))
        self.origins = sorted({origin for _, origin in self._windows})

    def _windows_of(self, array: ScoreArray) -> list[tuple[str, int]]:
        """Return the surface's name and the origin of each row of scores."""
        return [(self._names[keys[:-1]], keys[-1]) for keys in array.rows[WINDOW_KEYS].itertuples(False, None)]

    def _marked(self, marks: Flags) -> list[CellMetric]:
        """Name the cells and metrics that are true in an array ``[window, entry, metric]``."""
        entries, metrics = self._cells.entries, self._cells.metrics
        found = []
        for row, entry, metric in np.argwhere(marks).tolist():
            surface, origin = self._windows[row]
            found.append(CellMetric(entries[entry], surface, origin, metrics[metric]))
        return found

    @cached_property
    def problems(self) -> dict[tuple[str, str, int], tuple[UnscoredStatus, str]]:
        """Map the entry, surface and origin of each cell that has no forecast to its status and reason."""
        found: dict[tuple[str, str, int], tuple[UnscoredStatus, str]] = {}
        for cell in self.standings.store.manifest.problems:
            surface = self._names[cell.dataset, cell.population, cell.sex, cell.cause]
            found[cell.entry, surface, cell.origin] = "skipped" if cell.status == "skipped" else "failed", cell.reason
        return found

    @cached_property
    def _scorable(self) -> Flags:
        """Mark where an entry gave a metric what it needs: a forecast, and quantiles if it is probabilistic."""
        probabilistic = np.array([each.probabilistic for each in self.standings.scorers])
        simulated = np.zeros_like(self._cells.has_forecast)
        for block in self.standings.store.stored_windows() if probabilistic.any() else ():
            row = self._rows[self._names[block.keys[:-1]], block.origin]
            simulated[row] = [entry in block.quantiles for entry in self._cells.entries]
        return np.where(probabilistic, simulated[..., None], self._cells.has_forecast[..., None])

    @cached_property
    def not_finite(self) -> list[CellMetric]:
        """List the scores that are NaN or infinite through the entry's own doing.

        A metric that is NaN for every entry in a window is undefined there, as a deviance is without counts.
        """
        values = self._cells.values
        return self._marked(self._scorable & ~np.isfinite(values) & ~np.isnan(values).all(axis=1, keepdims=True))

    @cached_property
    def unscored(self) -> dict[CellMetric, UnscoredStatus]:
        """Give the status of everything that has no finite score. It is blank where there was a forecast."""
        return {
            each: self.problems[each.cell][0] if each.cell in self.problems else "blank"
            for each in self._marked(~np.isfinite(self._cells.values))
        }

    def _mean_score(
        self, entry: str, population: str | None, metric: MetricConditions, kept: Flags, loss: str
    ) -> MeanScore | None:
        """Average one entry's metric over the ``kept`` cells of a population, or return None if there are none."""
        cells, by_horizon = self._cells, self._by_horizon
        column = (slice(None), cells.entries.index(entry), cells.metrics.index(metric.name))
        used = kept[column] & (population is None or cells.rows["population"].to_numpy() == population)
        if not used.any():
            return None
        values = cells.values[column][used]
        horizon_values = np.where(used[self._window_of_horizon_row], by_horizon.values[column], np.nan)
        scale = np.abs(values).mean()
        # Errors of both signs cancel in a bias, so its scale is also judged horizon by horizon.
        if metric.best == 0 and np.isfinite(horizon_values).any():
            scale = max(scale, np.abs(horizon_values[np.isfinite(horizon_values)]).mean())
        losses = np.where(used, distance(cells.values[column], metric.best), np.nan)
        return MeanScore(
            entry=entry,
            population=population,
            metric=metric.name,
            score=rounded(values.mean()),
            scale=None if rounded(scale) == abs(rounded(values.mean())) else rounded(scale),
            by_horizon=_means(horizon_values, by_horizon.rows["slice"], self.horizons),
            by_origin=_means(losses, cells.rows["origin"], self.origins) if metric.name == loss else None,
        )

    def scores(self, loss: str, without: Collection[CellMetric] = ()) -> Iterator[MeanScore]:
        """Yield every mean score, leaving the given cells out. The metric ``loss`` also gets its losses by origin."""
        cells = self._cells
        columns = {entry: column for column, entry in enumerate(cells.entries)}
        kept = np.isfinite(cells.values)
        for entry, surface, origin, name in without:
            if entry in columns and (surface, origin) in self._rows and name in cells.metrics:
                kept[self._rows[surface, origin], columns[entry], cells.metrics.index(name)] = False
        for entry, population, metric in product(self.entries, self.conditions.scopes, self.conditions.metrics):
            if score := self._mean_score(entry, population, metric, kept, loss):
                yield score

    def _gaps(self) -> Iterator[UnscoredCells]:
        """Condense the unscored cells for the file, by merging the origins that lack the same metrics."""
        blank_metrics: dict[tuple[str, str, UnscoredStatus, int], list[str]] = defaultdict(list)
        for (entry, surface, origin, metric), status in sorted(self.unscored.items()):
            blank_metrics[entry, surface, status, origin] += [metric] if status == "blank" else []
        origins: dict[tuple[str, str, UnscoredStatus, tuple[str, ...]], list[int]] = defaultdict(list)
        for (entry, surface, status, origin), names in blank_metrics.items():
            origins[entry, surface, status, tuple(names)].append(origin)
        for (entry, surface, status, metrics), years in origins.items():
            yield UnscoredCells(
                entry=entry, surface=surface, status=status, metrics=[*metrics] or None, origins=origins_text(years)
            )

    def as_baseline(self) -> Baseline:
        """Turn the run into a baseline, or raise if that would let later runs pass unchecked."""
        cells, settings = self._cells, self.standings.settings
        if not cells.has_forecast.any():
            entry, (status, reason) = next((cell[0], problem) for cell, problem in self.problems.items())
            raise Failure(f"no cell succeeded, so the baseline is not written. {entry} {status}: {reason}")
        if self.not_finite:
            entry, surface, origin, metric = self.not_finite[0]
            raise Failure(
                f"the {metric} of {entry} is not a finite number on {surface}, origin {origin}, so the baseline is not "
                "written. Mend the entry or the metric."
            )
        empty = np.isnan(cells.values).all(axis=(0, 1))
        if unchecked := list(np.array(cells.metrics)[empty & (self._scorable.any(axis=(0, 1)) | empty.all())]):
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
