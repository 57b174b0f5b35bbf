"""Building a store from outcomes as they arrive. Runs and contests both record through it."""

import math
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mortbench._core.dataset import Dataset
from mortbench._core.life_table import has_life_expectancy
from mortbench._core.surface import Surface, fingerprint, identity
from mortbench._data.windows import Window, WindowedSurface
from mortbench._results.store import manifest as records
from mortbench._results.store.cells import CELL_KEYS, Block, Finished, Outcome
from mortbench._results.store.implausible import faults_in, judged_windows
from mortbench._results.store.reader import MOST_RATES_KEPT, Store, WindowKey
from mortbench._results.store.writer import QUANTILES, StoreWriter


def _block(dataset: str, surface: Surface, window: Window, outcomes: Mapping[str, Outcome]) -> Block:
    holdout = window.holdout(surface)
    columns = (holdout.years - window.origin) // surface.period - 1
    rates = {name: each.rates[:, columns] for name, each in outcomes.items() if each.rates is not None}
    quantiles = {name: each.quantiles for name, each in outcomes.items() if each.quantiles is not None}
    return Block(dataset, window.origin, holdout, rates, quantiles)


def _surface_record(windowed: WindowedSurface) -> records.SurfaceRecord:
    surface = windowed.surface
    return records.SurfaceRecord(
        dataset=windowed.dataset,
        population=surface.population,
        sex=surface.sex,
        cause=surface.cause,
        period=surface.period,
        fingerprint=fingerprint(surface),
        windows=[(window.first, window.origin, window.last) for window in windowed.windows],
        covariates={
            name: [None if math.isnan(value) else value for value in values.tolist()]
            for name, values in surface.covariates.items()
        },
    )


class _HeadStart:
    """What scoring would otherwise read back or work out after the last cell, gathered while the workers are busy."""

    def __init__(self, windowed_surfaces: Sequence[WindowedSurface]) -> None:
        windowed = {(each.dataset, *identity(each.surface)): each for each in windowed_surfaces}
        self._surfaces = {key: each.surface for key, each in windowed.items()}
        windows = [(*key, window.origin) for key, each in windowed.items() for window in each.windows]
        self._judged = judged_windows(windows)
        self._faults: dict[WindowKey, dict[str, str]] = {}
        self._blocks: list[Block] | None = []
        self._rates = 0

    def add(self, block: Block, place: Finished) -> None:
        if block.keys in self._judged:
            self._faults[block.keys] = faults_in(block, place.window.train(place.windowed.surface))
        self._rates += len(block.rates) * block.observed.rates.size
        if self._rates > MOST_RATES_KEPT:
            self._blocks = None
        if self._blocks is not None:
            self._blocks.append(replace(block, quantiles={}))

    def given_to(self, store: Store) -> Store:
        store.remember(self._surfaces, self._blocks)
        store.faults |= self._faults
        return store


def record(
    finished: Iterable[Finished],
    *,
    datasets: Sequence[Dataset],
    windowed_surfaces: Sequence[WindowedSurface],
    entries: Mapping[str, str],
    settings: Mapping[str, Any],
    levels: Sequence[float] = (),
) -> Store:
    """A store in a temporary folder that lasts as long as it does. ``entries`` maps each name to its source."""
    temporary = tempfile.TemporaryDirectory(prefix="mortbench-")
    folder = Path(temporary.name)
    seconds: dict[str, float] = defaultdict(float)
    notes: dict[str, Counter[str]] = defaultdict(Counter)
    flagged = []
    head_start = _HeadStart(windowed_surfaces)
    with StoreWriter(folder, levels) as writer:
        for windowed in windowed_surfaces:
            writer.add_surface(windowed.dataset, windowed.surface)
        for place in finished:
            outcomes = {name: place.outcomes[name] for name in entries}
            block = _block(place.windowed.dataset, place.windowed.surface, place.window, outcomes)
            writer.add_block(block)
            head_start.add(block, place)
            for name, outcome in outcomes.items():
                seconds[name] += outcome.seconds
                notes[name].update(outcome.notes)
                if outcome.status != "ok" or outcome.converged is False:
                    status = "unconverged" if outcome.status == "ok" else outcome.status
                    keys = dict(zip(CELL_KEYS, (name, *block.keys), strict=True))
                    reason = outcome.reason or "the fit did not converge"
                    flagged.append(records.CellRecord.model_validate(keys | {"status": status, "reason": reason}))
    manifest = records.Manifest(
        settings=dict(settings),
        versions=records.installed_versions(),
        life_expectancy="complete"
        if all(has_life_expectancy(each.surface) for each in windowed_surfaces)
        else "partial",
        quantile_levels=list(levels) if (folder / QUANTILES).exists() else [],
        datasets=[
            records.DatasetRecord(name=each.name, credit=each.credit, notes=list(each.notes)) for each in datasets
        ],
        surfaces=list(map(_surface_record, windowed_surfaces)),
        entries=[
            records.EntryRecord(name=name, source=source, seconds=round(seconds[name], 4), notes=dict(notes[name]))
            for name, source in entries.items()
        ],
        problems=[cell for cell in flagged if cell.status != "unconverged"],
        unconverged=[cell for cell in flagged if cell.status == "unconverged"],
    )
    return head_start.given_to(Store(folder, manifest, temporary))
