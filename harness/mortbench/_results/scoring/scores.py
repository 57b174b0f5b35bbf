"""Scoring every entry's stored forecasts, a whole window at a time or by horizon, age band or age.

Windows of one shape are laid side by side in batches, so that a built-in metric scores many of them in one call.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mortbench._data.windows import is_excluded
from mortbench._demography.surface import Surface
from mortbench._results.scoring.metrics import Scorer
from mortbench._results.store.cells import WINDOW_KEYS, StoredWindow
from mortbench._results.store.manifest import Manifest
from mortbench._results.store.reader import Store, WindowKey
from mortbench._suites.auto_settings import MANY_ZEROS, share_of_zeros
from mortbench._support.arrays import Flags, Floats, Integers, frozen_copy
from mortbench._support.errors import InputError
from mortbench._support.messages import Progress

Resolution = Literal["cell", "horizon", "band", "age", "age by year"]
"""What one score covers: a whole window, one horizon, age band or age of it, or one age and year of all windows."""

ROW_KEYS = [*WINDOW_KEYS, "slice", "last_year"]
ALL_YEARS = 0  # By age and year, each age also has a score for all years together, under this year.
_BAND_STARTS = (0, 15, 40, 65, 85, 1000)
_BATCH_VALUES = 100_000  # A batch of this many numbers hides Python's overhead and still takes little memory.
_ALL_COLUMNS = slice(None)


@dataclass(frozen=True)
class ScoreArray:
    """The scores of some entries, which are all that a leaderboard needs to know about them.

    Attributes:
        rows: What each row covers. The columns are the `WINDOW_KEYS`, the ``slice`` of the window (a horizon, an age
            band, an age, or an empty string for all of it) and the ``last_year`` scored.
        entries: The entries' names.
        metrics: The metrics' names.
        values: The scores ``[row, entry, metric]``, with NaN where one is undefined.
        has_forecast: Whether there was a forecast to score, ``[row, entry]``.
    """

    rows: pd.DataFrame
    entries: Sequence[str]
    metrics: Sequence[str]
    values: Floats
    has_forecast: Flags

    def take(self, positions: NDArray[Any]) -> "ScoreArray":
        """Return the scores of the rows at these positions."""
        rows = self.rows.iloc[positions].reset_index(drop=True)
        return replace(self, rows=rows, values=self.values[positions], has_forecast=self.has_forecast[positions])

    def of(self, metric: str) -> Floats:
        """Return one metric's scores ``[row, entry]``."""
        return self.values[:, :, self.metrics.index(metric)]

    def only(self, entries: Collection[str] | None = None, metrics: Sequence[str] | None = None) -> "ScoreArray":
        """Return the scores of those of these entries and metrics that the array has."""
        names = [name for name in self.entries if entries is None or name in entries]
        columns = [name for name in (self.metrics if metrics is None else metrics) if name in self.metrics]
        if (names, columns) == (self.entries, self.metrics):
            return self
        kept = [self.entries.index(name) for name in names]
        values = self.values[:, kept][:, :, [self.metrics.index(name) for name in columns]]
        return ScoreArray(self.rows, names, columns, values, self.has_forecast[:, kept])


def score_store(
    store: Store, scorers: Sequence[Scorer], resolutions: Sequence[Resolution], excluded: frozenset[int]
) -> dict[Resolution, ScoreArray]:
    """Score all the forecasts of a store, leaving out the ``excluded`` years."""
    entries = store.forecast_entries
    needs_earlier = any(each.uses_earlier_forecast for each in scorers)
    earlier = _origins_before(store.stored_windows(quantiles=False) if needs_earlier else ())
    with Progress(len(store.windows), "holdouts scored") as progress:
        windows = progress.over(store.stored_windows(quantiles=any(each.probabilistic for each in scorers)))
        scored = without_years(windows, excluded)
        if "age by year" in resolutions:
            return {"age by year": _by_age_and_year(scored, store.manifest, entries, scorers, earlier)}
        return score_windows(scored, store.manifest, entries, scorers, resolutions, earlier)


def _by_age_and_year(
    windows: Iterable[StoredWindow],
    manifest: Manifest,
    entries: Sequence[str],
    scorers: Sequence[Scorer],
    earlier: Mapping[WindowKey, StoredWindow],
) -> ScoreArray:
    """Pool the losses of all windows at each age and year. Only a metric that has a loss at each age gets scores."""
    sums: dict[tuple[int, bytes], Floats] = {}  # For a year and a set of ages, [entry or the count, age, metric].
    for alike in _batches(windows):
        batch, ages = _Batch(alike, manifest, earlier), alike[0].observed.ages
        years = np.concatenate([window.observed.years for window in alike])
        losses = np.stack([batch.losses_by_age(scorer, entries) for scorer in scorers], axis=-1)
        for column, year in enumerate(years.tolist()):
            sums[year, ages.tobytes()] = sums.get((year, ages.tobytes()), 0.0) + losses[:, :, column]
    pooled: dict[tuple[int, int], Any] = defaultdict(float)
    for (year, packed), totals in sums.items():
        for row, age in enumerate(np.frombuffer(packed, dtype=np.int64).tolist()):
            pooled[age, year] += totals[:, row]
            pooled[age, ALL_YEARS] += totals[:, row]
    places = sorted(pooled)
    totals = np.array([pooled[place] for place in places])
    values = np.full((len(places), len(entries), len(scorers)), np.nan)
    for metric, scorer in enumerate(scorers):
        if scorer.is_mean_loss:
            values[..., metric] = scorer.from_totals(totals[:, :-1, metric], totals[:, -1:, metric])
    rows = pd.DataFrame([("", "", "", "", 0, *place) for place in places], columns=ROW_KEYS)
    return ScoreArray(rows, entries, [each.name for each in scorers], values, np.ones(values.shape[:2], dtype=bool))


def score_windows(
    windows: Iterable[StoredWindow],
    manifest: Manifest,
    entries: Sequence[str],
    scorers: Sequence[Scorer],
    resolutions: Sequence[Resolution],
    earlier: Mapping[WindowKey, StoredWindow],
) -> dict[Resolution, ScoreArray]:
    """Score these windows in one pass. Only "cell" and "horizon" can be asked for together, as they keep all ages.

    ``earlier`` maps a window's keys to the window before it, for metrics that compare two origins' forecasts.
    """
    rows: dict[Resolution, list[tuple[Any, ...]]] = defaultdict(list)
    values: dict[Resolution, list[Floats]] = defaultdict(list)
    has_forecast: dict[Resolution, list[Flags]] = defaultdict(list)
    for alike in _batches(windows):
        batch = _Batch(alike, manifest, earlier)
        present = np.isin(entries, batch.entries)
        for ages in _age_groups(alike[0].observed, resolutions[0]):
            observed = batch.observed(ages)
            for resolution, scores in batch.score(observed, ages, scorers, entries, resolutions).items():
                rows[resolution].extend(_row_keys(alike, observed, resolution))
                values[resolution].append(scores)
                has_forecast[resolution].append(np.tile(present, (len(scores), 1)))
    if not rows:
        raise InputError("every holdout year is excluded, so nothing is left to score. Exclude fewer years.")
    arrays, metrics = {}, [each.name for each in scorers]
    for resolution in resolutions:
        keys = pd.DataFrame(rows[resolution], columns=ROW_KEYS)
        array = ScoreArray(
            keys, entries, metrics, np.concatenate(values[resolution]), np.concatenate(has_forecast[resolution])
        )
        arrays[resolution] = array.take(keys.sort_values(WINDOW_KEYS, kind="stable").index.to_numpy())
    return arrays


def zeros_warning(store: Store, ranking: Scorer) -> str:
    """Warn if many rates are zero and the ranking metric leaves them out, or return an empty string.

    The remaining rates are then the unlucky ones, so such a metric rewards a forecast that is too high.
    """
    metric, held_out = ranking.name, [(store.surfaces[keys[:-1]], window) for keys, window in store.windows.items()]
    if (share := share_of_zeros(held_out)) < MANY_ZEROS:
        return ""
    holdouts = (window.holdout(surface) for surface, window in held_out)
    mixed = next((each for each in holdouts if (each.rates == 0).any() and (each.rates > 0).any()), None)
    zeros = f"{share:.0%} of the held-out rates are zero"
    if mixed is not None and _ignores_zeros(ranking, mixed):
        has_counts = all(surface.deaths is not None for surface in store.surfaces.values())
        cure = "Use --rank-by deviance" if has_counts else "Give deaths and exposures, or use --rank-by mse"
        return f"Warning: {zeros} and {metric} leaves them out, which favours forecasts that are too high. {cure}."
    return f"The ranks are by deviance, which counts zeros: {zeros}." if metric == "deviance" else ""


def _ignores_zeros(scorer: Scorer, observed: Surface) -> bool:
    """Return whether the score stays the same whatever is forecast where no one died."""
    rates = np.exp(observed.log_rates)
    both = np.array([rates, np.where(observed.rates == 0, 10 * rates, rates)])
    first, second = scorer.score(both, observed, complete=False)
    return bool(first == second)


def without_years(windows: Iterable[StoredWindow], excluded: frozenset[int]) -> Iterator[StoredWindow]:
    """Cut the excluded years out of each window, and drop a window that has none left."""
    for window in windows:
        years, period = window.observed.years, window.observed.period
        kept = [not is_excluded(year, period, excluded) for year in years.tolist()] if excluded else []
        if all(kept):
            yield window
        elif any(kept):
            yield replace(
                window,
                observed=window.observed.select(years=years[kept]),
                rates={entry: grid[..., kept] for entry, grid in window.rates.items()},
                quantiles={entry: grid[..., kept] for entry, grid in window.quantiles.items()},
            )


def _origins_before(windows: Iterable[StoredWindow]) -> dict[WindowKey, StoredWindow]:
    """Map each window's keys to the window of the same surface at the origin before."""
    ordered = sorted(windows, key=lambda window: window.keys)
    return {later.keys: earlier for earlier, later in pairwise(ordered) if earlier.keys[:-1] == later.keys[:-1]}


def _age_groups(surface: Surface, resolution: Resolution) -> list[Flags]:
    """Return a mask for each group of ages that gets scores of its own."""
    ages = surface.ages
    if resolution == "band":
        bands = ((ages >= start) & (ages < end) for start, end in pairwise(_BAND_STARTS))
        return [band for band in bands if band.any()]
    if resolution == "age":
        return [ages == age for age in ages]
    return [np.ones(len(ages), dtype=bool)]


def band_label(surface: Surface) -> str:
    """Name the ages of a surface, as in ``15-39`` or ``85+``."""
    end = surface.ages[-1] + surface.widths[-1] - 1
    return f"{surface.ages[0]}+" if np.isinf(end) else f"{surface.ages[0]}-{end:g}"


def band_order(label: str) -> tuple[int, str]:
    """Return a key that sorts the labels of age bands by their first age."""
    return int(label.rstrip("+").partition("-")[0]), label


def _row_keys(windows: Sequence[StoredWindow], observed: Surface, resolution: Resolution) -> Iterator[tuple[Any, ...]]:
    """Yield the `ScoreArray.rows` of a batch that is scored on the ages of ``observed``."""
    label = {"cell": "", "band": band_label(observed), "age": int(observed.ages[0])}.get(resolution)
    for window in windows:
        keys, years = window.keys, window.observed.years.tolist()
        if resolution == "horizon":
            yield from ((*keys, horizon, year) for horizon, year in zip(window.horizons, years, strict=True))
        else:
            yield (*keys, label, years[-1])


def _batches(windows: Iterable[StoredWindow]) -> Iterator[list[StoredWindow]]:
    """Group the windows into batches that have the same ages and entries, in no set order."""
    waiting: dict[Hashable, list[StoredWindow]] = defaultdict(list)
    for window in windows:
        observed = window.observed
        # A life table fills a missing rate from the years beside it, which must not be another window's.
        if np.isnan(observed.rates).any():
            yield [window]
            continue
        ages, has_counts = (observed.ages.tobytes(), observed.widths.tobytes()), observed.exposures is not None
        shape = observed.sex, observed.cause, ages, has_counts, frozenset(window.rates), frozenset(window.quantiles)
        waiting[shape].append(window)
        values = observed.rates.size * (1 + len(window.rates)) + sum(map(np.size, window.quantiles.values()))
        if len(waiting[shape]) * values >= _BATCH_VALUES:
            yield waiting.pop(shape)
    yield from waiting.values()


class _Batch:
    """Windows laid side by side, so that each column of its arrays is one holdout year of one window."""

    def __init__(
        self, windows: Sequence[StoredWindow], manifest: Manifest, earlier: Mapping[WindowKey, StoredWindow]
    ) -> None:
        self._windows, self._manifest, self._earlier = windows, manifest, earlier
        self.entries, self._simulated_entries = sorted(windows[0].rates), sorted(windows[0].quantiles)
        # Window i has the columns from edges[i] up to edges[i + 1].
        self._edges: Integers = np.cumsum([0, *(len(window.observed.years) for window in windows)])
        self._rates = _side_by_side([window.rates for window in windows], self.entries)
        self._quantiles = _side_by_side([window.quantiles for window in windows], self._simulated_entries)

    def observed(self, ages: Flags) -> Surface:
        """Return the holdouts at these ages as one surface."""
        first = self._windows[0].observed
        if len(self._windows) == 1:
            return first if ages.all() else first.select(ages=first.ages[ages])
        return _JoinedHoldouts([window.observed for window in self._windows], ages)

    def score(
        self,
        observed: Surface,
        ages: Flags,
        scorers: Sequence[Scorer],
        entries: Sequence[str],
        resolutions: Sequence[Resolution],
    ) -> dict[Resolution, Floats]:
        """Return the scores ``[row, entry, metric]`` at these ages. A row is a window, or by horizon a column."""
        edges = {each: np.arange(self._edges[-1] + 1) if each == "horizon" else self._edges for each in resolutions}
        values = {each: np.full((len(edges[each]) - 1, len(entries), len(scorers)), np.nan) for each in resolutions}
        for metric, scorer in enumerate(scorers):
            if not (scored := self._positions(scorer, entries)):
                continue
            if scorer.is_mean_loss:
                losses, counted = scorer.losses(observed=observed, **self._arguments(scorer, ages, _ALL_COLUMNS))
                # Along a contiguous axis, a sum is rounded the same way however many entries and years come with it.
                yearly = np.ascontiguousarray(losses.swapaxes(-1, -2)).sum(axis=-1), counted.sum(axis=0, dtype=float)
                for each in resolutions:
                    totals, counts = (np.add.reduceat(by_year, edges[each][:-1], axis=-1) for by_year in yearly)
                    values[each][:, scored, metric] = scorer.from_totals(totals, counts).T
            else:
                for each in resolutions:
                    spans = pairwise(edges[each])
                    values[each][:, scored, metric] = [self._score_columns(scorer, ages, *span) for span in spans]
        return values

    def losses_by_age(self, scorer: Scorer, entries: Sequence[str]) -> Floats:
        """Return each entry's losses, and after the last entry a 1 where they count, as ``[entry, age, column]``."""
        ages = np.ones(len(self._windows[0].observed.ages), dtype=bool)
        found = np.full((len(entries) + 1, len(ages), self._edges[-1]), np.nan)
        if scorer.is_mean_loss and (scored := self._positions(scorer, entries)):
            losses, counted = scorer.losses(observed=self.observed(ages), **self._arguments(scorer, ages, _ALL_COLUMNS))
            if len(counted) == len(ages):
                found[scored], found[-1] = losses, counted
        return found

    def _positions(self, scorer: Scorer, entries: Sequence[str]) -> list[int]:
        """Return the positions among ``entries`` of those that the batch can score with this metric."""
        return [entries.index(name) for name in (self._simulated_entries if scorer.probabilistic else self.entries)]

    def _score_columns(self, scorer: Scorer, ages: Flags, start: int, end: int) -> Floats:
        """Score some years of one window, showing the metric that window's own surface."""
        position = int(np.searchsorted(self._edges, start, side="right")) - 1
        observed, offset = self._windows[position].observed, self._edges[position]
        years = observed.years[start - offset : end - offset]
        if len(years) < len(observed.years) or not ages.all():
            observed = observed.select(ages=observed.ages[ages], years=years)
        return scorer.score(observed=observed, **self._arguments(scorer, ages, slice(start, end)))

    def _arguments(self, scorer: Scorer, ages: Flags, columns: slice) -> dict[str, Any]:
        """Return what a scorer takes besides the observed surface, cut to these ages and columns."""

        def cut(grids: Floats) -> Floats:
            if columns == _ALL_COLUMNS and ages.all():
                return grids
            return frozen_copy(grids[..., columns].compress(ages, axis=-2))

        scored = np.isin(self.entries, self._simulated_entries) if scorer.probabilistic else slice(None)
        ends_open = bool(np.isinf(self._windows[0].observed.widths[ages][-1]))
        return {
            "rates": cut(self._rates[scored]),
            "complete": self._manifest.life_expectancy == "complete" and ends_open,
            "quantiles": cut(self._quantiles) if scorer.probabilistic else None,
            "levels": self._manifest.quantile_levels,
            "earlier_rates": cut(self._earlier_rates[scored]) if scorer.uses_earlier_forecast else None,
        }

    @cached_property
    def _earlier_rates(self) -> Floats:
        """The rates that were forecast for each column at the origin before, or NaN where there were none."""
        found = np.full(self._rates.shape, np.nan)
        for start, window in zip(self._edges, self._windows, strict=False):
            if earlier := self._earlier.get(window.keys):
                _, here, there = np.intersect1d(window.observed.years, earlier.observed.years, return_indices=True)
                for row, entry in enumerate(self.entries):
                    if entry in earlier.rates:
                        found[row][:, start + here] = earlier.rates[entry][:, there]
        return found


def _side_by_side(grids: Sequence[Mapping[str, Any]], entries: Sequence[str]) -> Floats:
    """Join each entry's grids along their years, as ``[entry, ..., column]``."""
    return frozen_copy([np.concatenate([grid[entry] for grid in grids], axis=-1) for entry in entries])


class _JoinedHoldouts(Surface):
    """Some ages of several holdouts as one surface, whose columns are numbered in place of years."""

    def __init__(self, holdouts: Sequence[Surface], ages: Flags) -> None:
        self._holdouts, self._kept_ages = holdouts, ages
        first = holdouts[0]
        super().__init__(
            population=first.population,
            sex=first.sex,
            cause=first.cause,
            ages=first.ages[ages],
            widths=first.widths[ages],
            years=np.arange(sum(len(holdout.years) for holdout in holdouts)),
            rates=self._joined("rates"),
            deaths=None if first.deaths is None else self._joined("deaths"),
            exposures=None if first.exposures is None else self._joined("exposures"),
        )

    def _joined(self, grid: str) -> Floats:
        return np.concatenate([getattr(holdout, grid) for holdout in self._holdouts], axis=1)[self._kept_ages]

    @cached_property
    def zero_rates(self) -> Floats:
        """Without counts, what a zero stands for depends on the other rates of its own holdout alone."""
        return self._joined("zero_rates") if self.exposures is None else super().zero_rates
