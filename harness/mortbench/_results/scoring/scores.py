"""Stored cells of one shape, laid side by side so that a metric scores them in one call.

Scoring one batch: each block whole, or a horizon, an age band or an age at a time.

The scores of every cell of a store, and of its slices.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mortbench._data.windows import is_excluded
from mortbench._demography.surface import Surface
from mortbench._results.scoring.metrics import Scorer
from mortbench._results.store.cells import WINDOW_KEYS
from mortbench._results.store.manifest import Manifest
from mortbench._results.store.reader import Store, StoredWindow
from mortbench._support.arrays import Flags, Floats, Integers, frozen_copy
from mortbench._support.errors import InputError
from mortbench._support.messages import Progress

_MOST_VALUES = 100_000  # enough to hide Python's overhead, and few enough to stay in the processor's cache

EarlierBlocks = Mapping[tuple[Any, ...], StoredWindow]


@dataclass(frozen=True)
class Batch:
    """Blocks with the same ages and entries. A column is one holdout year of one block."""

    blocks: Sequence[StoredWindow]
    earlier_blocks: EarlierBlocks

    @property
    def entries(self) -> list[str]:
        return sorted(self.blocks[0].rates)

    @property
    def simulated_entries(self) -> list[str]:
        return sorted(self.blocks[0].quantiles)

    @cached_property
    def bounds(self) -> Integers:
        """Each block's first column, and then the number of columns."""
        return np.cumsum([0, *(len(block.observed.years) for block in self.blocks)])

    @cached_property
    def rates(self) -> Floats:
        """``[entry, age, column]``."""
        return _side_by_side([block.rates for block in self.blocks], self.entries)

    @cached_property
    def quantiles(self) -> Floats:
        """``[simulated entry, level, age, column]``."""
        return _side_by_side([block.quantiles for block in self.blocks], self.simulated_entries)

    @cached_property
    def earlier_rates(self) -> Floats:
        """What the origin before forecast for each column, or NaN."""
        found = np.full(self.rates.shape, np.nan)
        for start, block in zip(self.bounds, self.blocks, strict=False):
            if earlier := self.earlier_blocks.get(block.keys):
                _, here, there = np.intersect1d(block.observed.years, earlier.observed.years, return_indices=True)
                for row, entry in enumerate(self.entries):
                    if entry in earlier.rates:
                        found[row][:, start + here] = earlier.rates[entry][:, there]
        return found

    def observed(self, ages: Flags) -> Surface:
        """The holdouts as one surface, with its columns numbered in place of years."""
        holdouts = [block.observed for block in self.blocks]
        first = holdouts[0]
        if len(holdouts) == 1:
            return first if ages.all() else first.select(ages=first.ages[ages])

        def joined(grid: str) -> Floats | None:
            grids = [getattr(holdout, grid) for holdout in holdouts]
            return None if grids[0] is None else np.concatenate(grids, axis=1)[ages]

        surface = Surface(
            population=first.population,
            sex=first.sex,
            cause=first.cause,
            ages=first.ages[ages],
            widths=first.widths[ages],
            years=np.arange(self.bounds[-1]),
            rates=joined("rates"),
            deaths=joined("deaths"),
            exposures=joined("exposures"),
        )
        if first.exposures is None:  # then what a zero stands for depends on the rest of its own holdout
            vars(surface)["zero_rates"] = joined("zero_rates")
        return surface


def _side_by_side(grids: Sequence[Mapping[str, Any]], entries: Sequence[str]) -> Floats:
    return frozen_copy([np.concatenate([grid[entry] for grid in grids], axis=-1) for entry in entries])


def _shape(block: StoredWindow) -> Hashable:
    observed = block.observed
    has_counts = observed.exposures is not None
    grid = observed.sex, observed.cause, observed.ages.tobytes(), observed.widths.tobytes(), has_counts
    return grid, frozenset(block.rates), frozenset(block.quantiles)


def batches(blocks: Iterable[StoredWindow], earlier_blocks: EarlierBlocks) -> Iterator[Batch]:
    """Every block once, in no set order."""
    waiting: dict[Hashable, list[StoredWindow]] = defaultdict(list)
    for block in blocks:
        if np.isnan(block.observed.rates).any():  # a life table fills a gap from the years beside it
            yield Batch([block], earlier_blocks)
            continue
        shape = _shape(block)
        waiting[shape].append(block)
        values = block.observed.rates.size * (1 + len(block.rates)) + sum(map(np.size, block.quantiles.values()))
        if len(waiting[shape]) * values >= _MOST_VALUES:
            yield Batch(waiting.pop(shape), earlier_blocks)
    yield from (Batch(rest, earlier_blocks) for rest in waiting.values())


def without_years(blocks: Iterable[StoredWindow], excluded: frozenset[int]) -> Iterator[StoredWindow]:
    """The blocks cut to the years that are scored. Some may vanish."""
    for block in blocks:
        years, period = block.observed.years, block.observed.period
        kept = [not is_excluded(year, period, excluded) for year in years.tolist()] if excluded else []
        if all(kept):
            yield block
        elif any(kept):
            yield replace(
                block,
                observed=block.observed.select(years=years[kept]),
                rates={entry: grid[..., kept] for entry, grid in block.rates.items()},
                quantiles={entry: grid[..., kept] for entry, grid in block.quantiles.items()},
            )


def origins_before(blocks: Iterable[StoredWindow]) -> EarlierBlocks:
    """For each block's keys, the block of the same surface at the origin before."""
    ordered = sorted(blocks, key=lambda block: block.keys)
    return {later.keys: earlier for earlier, later in pairwise(ordered) if earlier.keys[:-1] == later.keys[:-1]}


Part = Literal["cell", "horizon", "band", "age"]
_ALL = slice(None)
_BAND_STARTS = (0, 15, 40, 65, 85, 1000)


def age_masks(surface: Surface, part: Part) -> Iterator[Flags]:
    """The groups of ages that are scored apart."""
    ages = surface.ages
    if part == "band":
        bands = ((ages >= start) & (ages < end) for start, end in pairwise(_BAND_STARTS))
        yield from (band for band in bands if band.any())
    elif part == "age":
        yield from (ages == age for age in ages)
    else:
        yield np.ones(len(ages), dtype=bool)


@dataclass(frozen=True)
class AgeSlice:
    """Some ages of a batch."""

    batch: Batch
    ages: Flags
    manifest: Manifest
    _totals: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)

    @cached_property
    def observed(self) -> Surface:
        return self.batch.observed(self.ages)

    def _entries(self, scorer: Scorer) -> list[str]:
        return self.batch.simulated_entries if scorer.probabilistic else self.batch.entries

    def _arguments(self, scorer: Scorer, columns: slice) -> dict[str, Any]:
        """What a scorer takes besides the observed surface."""
        batch = self.batch
        is_whole = columns == _ALL and self.ages.all()

        def cut(grids: Floats) -> Floats:
            return grids if is_whole else frozen_copy(grids[..., columns].compress(self.ages, axis=-2))

        def of_its_entries(grids: Floats) -> Floats:
            return grids[np.isin(batch.entries, batch.simulated_entries)] if scorer.probabilistic else grids

        ends_open = bool(np.isinf(self.observed.widths[-1]))
        return {
            "rates": cut(of_its_entries(batch.rates)),
            "complete": self.manifest.life_expectancy == "complete" and ends_open,
            "quantiles": cut(batch.quantiles) if scorer.probabilistic else None,
            "levels": self.manifest.quantile_levels,
            "earlier_rates": cut(of_its_entries(batch.earlier_rates)) if scorer.uses_earlier_forecast else None,
        }

    def _from_totals(self, scorer: Scorer, bounds: Integers) -> Floats:
        if scorer.name not in self._totals:
            arguments = self._arguments(scorer, _ALL)
            self._totals[scorer.name] = scorer.yearly_totals(observed=self.observed, **arguments)
        totals, counts = (np.add.reduceat(yearly, bounds[:-1], axis=-1) for yearly in self._totals[scorer.name])
        return scorer.from_totals(totals, counts).T

    def _one_by_one(self, scorer: Scorer, bounds: Integers) -> Floats:
        scores = []
        for start, end in pairwise(bounds):
            position = int(np.searchsorted(self.batch.bounds, start, side="right")) - 1
            observed, offset = self.batch.blocks[position].observed, self.batch.bounds[position]
            years = observed.years[start - offset : end - offset]
            if len(years) < len(observed.years) or not self.ages.all():
                observed = observed.select(ages=observed.ages[self.ages], years=years)
            scores.append(scorer.score(observed=observed, **self._arguments(scorer, slice(start, end))))
        return np.array(scores)

    def scores(self, scorers: Sequence[Scorer], entries: Sequence[str], *, by_year: bool) -> Floats:
        """``[block or column, entry, metric]``, with NaN where there is no score."""
        bounds = np.arange(self.batch.bounds[-1] + 1) if by_year else self.batch.bounds
        values = np.full((len(bounds) - 1, len(entries), len(scorers)), np.nan)
        for metric, scorer in enumerate(scorers):
            if scored := [entries.index(entry) for entry in self._entries(scorer)]:
                method = self._from_totals if scorer.is_pointwise else self._one_by_one
                values[:, scored, metric] = method(scorer, bounds)
        return values


@dataclass(frozen=True)
class ScoreArray:
    """Scores ``[place, entry, metric]``, and whether each entry has a ``forecast`` at each place.

    A place is a window, or a ``slice`` of one: a horizon, an age band or an age. NaN is a score that is undefined.
    """

    rows: pd.DataFrame
    entries: Sequence[str]
    metrics: Sequence[str]
    values: Floats
    has_forecast: Flags

    def take(self, positions: NDArray[Any]) -> "ScoreArray":
        """The same with only some places."""
        places = self.rows.iloc[positions].reset_index(drop=True)
        return replace(self, rows=places, values=self.values[positions], has_forecast=self.has_forecast[positions])

    def of(self, metric: str) -> Floats:
        """One metric's scores ``[place, entry]``."""
        return self.values[:, :, self.metrics.index(metric)]


def band_label(surface: Surface) -> str:
    """The ages of a surface, as in ``15-39`` or ``85+``."""
    end = surface.ages[-1] + surface.widths[-1] - 1
    return f"{surface.ages[0]}+" if np.isinf(end) else f"{surface.ages[0]}-{end:g}"


def band_order(label: str) -> tuple[int, str]:
    """Sorts such labels by their first age."""
    return int(label.rstrip("+").partition("-")[0]), label


def _places(ages: AgeSlice, part: Part) -> Iterator[tuple[Any, ...]]:
    """The rows of `ScoreArray.rows`, in the order of the slice's scores."""
    label = {"cell": "", "band": band_label(ages.observed), "age": int(ages.observed.ages[0])}.get(part)
    for block in ages.batch.blocks:
        keys, years = block.keys, block.observed.years.tolist()
        if part == "horizon":
            yield from ((*keys, horizon, year) for horizon, year in zip(block.horizons, years, strict=True))
        else:
            yield (*keys, label, years[-1])


def score_blocks(
    blocks: Iterable[StoredWindow],
    manifest: Manifest,
    entries: Sequence[str],
    scorers: Sequence[Scorer],
    parts: Sequence[Part],
    earlier_blocks: EarlierBlocks,
) -> dict[Part, ScoreArray]:
    """A score array for each part, in one pass. The parts must cut the ages alike."""
    places: dict[Part, list[tuple[Any, ...]]] = {part: [] for part in parts}
    values: dict[Part, list[Floats]] = {part: [] for part in parts}
    forecast: dict[Part, list[Flags]] = {part: [] for part in parts}
    for batch in batches(blocks, earlier_blocks):
        present = np.isin(entries, batch.entries)
        for mask in age_masks(batch.blocks[0].observed, parts[0]):
            ages = AgeSlice(batch, mask, manifest)
            for part in parts:
                scores = ages.scores(scorers, entries, by_year=part == "horizon")
                places[part].extend(_places(ages, part))
                values[part].append(scores)
                forecast[part].append(np.tile(present, (len(scores), 1)))
    if not places[parts[0]]:
        raise InputError("every holdout year is excluded, so nothing is left to score. Exclude fewer years.")
    sheets, metrics = {}, [each.name for each in scorers]
    for part in parts:
        table = pd.DataFrame(places[part], columns=[*WINDOW_KEYS, "slice", "last_year"])
        array = ScoreArray(table, entries, metrics, np.concatenate(values[part]), np.concatenate(forecast[part]))
        sheets[part] = array.take(table.sort_values(WINDOW_KEYS, kind="stable").index.to_numpy())
    return sheets


def _score_parts(
    store: Store, scorers: Sequence[Scorer], parts: Sequence[Part], excluded: frozenset[int]
) -> dict[Part, ScoreArray]:
    entries = [entry.name for entry in store.manifest.entries]
    needs_earlier = any(each.uses_earlier_forecast for each in scorers)
    earlier_blocks = origins_before(store.blocks(quantiles=False) if needs_earlier else ())
    with Progress(len(store.windows), "holdouts scored") as progress:
        blocks = progress.over(store.blocks(quantiles=any(each.probabilistic for each in scorers)))
        return score_blocks(without_years(blocks, excluded), store.manifest, entries, scorers, parts, earlier_blocks)


def score_store(store: Store, scorers: Sequence[Scorer], part: Part, excluded: frozenset[int]) -> ScoreArray:
    """Every entry's scores on each window, or on each slice of it."""
    return _score_parts(store, scorers, [part], excluded)[part]


class Scorebook:
    """A store's sheets, each scored once, when it is first asked for."""

    def __init__(self, store: Store, scorers: Sequence[Scorer], excluded: frozenset[int]) -> None:
        self._store, self._scorers, self._excluded = store, scorers, excluded
        self._sheets: dict[Part, ScoreArray] = {}

    def score_array(self, part: Part = "cell") -> ScoreArray:
        if part not in self._sheets:
            shares_totals = part in ("cell", "horizon") and all(each.is_pointwise for each in self._scorers)
            parts: list[Part] = ["cell", "horizon"] if shares_totals else [part]
            self._sheets |= _score_parts(self._store, self._scorers, parts, self._excluded)
        return self._sheets[part]
