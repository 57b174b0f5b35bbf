"""Writing a store from outcomes as they arrive, so that a large run never holds them all.

Forecasts and observations stream into Parquet files. A row group holds many surfaces or windows, and splits none.
"""

import math
import shutil
import tempfile
import weakref
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mortbench._data.windows import WindowedSurface
from mortbench._demography.life_table import has_life_expectancy
from mortbench._demography.surface import Dataset, Surface, fingerprint, identity
from mortbench._results.store import manifest as records
from mortbench._results.store.cells import CELL_KEYS, SURFACE_KEYS, StoredWindow, WindowOutcomes
from mortbench._results.store.reader import FORECASTS, OBSERVED, QUANTILES, Store, extent, level_column
from mortbench._support.arrays import Floats, Integers
from mortbench._support.files import failing_as

_ROWS_IN_A_GROUP = 100_000


def _repeated_labels(labels: Sequence[str], rows_each: Integers) -> Any:
    """An Arrow column in which each label fills its number of rows."""
    positions = {label: position for position, label in enumerate(dict.fromkeys(labels))}
    codes = np.array([positions[label] for label in labels], dtype=np.int32)
    return pa.DictionaryArray.from_arrays(codes.repeat(rows_each), pa.array(list(positions), pa.string()))


class _GridFile:
    """One Parquet file in long form. The rows of each grid run over years, and within a year over ages."""

    def __init__(self, path: Path, key_names: Sequence[str], value_names: Sequence[str], dtype: type) -> None:
        self._path, self._key_names, self._value_names, self._dtype = path, key_names, value_names, dtype
        self._writer: Any = None
        self._waiting: list[tuple[tuple[Any, ...], Surface, Any]] = []
        self._rows = 0

    def add(self, surface: Surface, grids: Mapping[tuple[Any, ...], Any]) -> None:
        """Add values ``[column, age, year]`` on the surface's ages and years, under their keys."""
        self._waiting += [(keys, surface, grid) for keys, grid in grids.items()]
        self._rows += len(grids) * surface.rates.size
        if self._rows >= _ROWS_IN_A_GROUP:
            self._write_group()

    def _columns(self) -> dict[str, Any]:
        surfaces = [surface for _, surface, _ in self._waiting]
        rows_each = np.array([surface.rates.size for surface in surfaces], dtype=np.int64)
        columns: dict[str, Any] = {}
        for position, name in enumerate(self._key_names):
            labels = [keys[position] for keys, _, _ in self._waiting]
            is_number = name == "origin"
            columns[name] = (
                np.array(labels, np.int64).repeat(rows_each) if is_number else _repeated_labels(labels, rows_each)
            )
        nothing = np.empty(0, dtype=np.int64)
        columns["year"] = np.concatenate([nothing, *(each.years.repeat(len(each.ages)) for each in surfaces)])
        if "origin" in columns:
            periods = np.array([surface.period for surface in surfaces], dtype=np.int64).repeat(rows_each)
            columns["horizon"] = (columns["year"] - columns["origin"]) // periods
        columns["age"] = np.concatenate([nothing, *(each.ages for each in surfaces for _ in each.years)])
        width = len(self._value_names)
        grids = (grid.swapaxes(-1, -2).reshape(width, -1) for _, _, grid in self._waiting)
        values: Any = np.concatenate([np.empty((width, 0)), *grids], axis=1, dtype=self._dtype)
        return columns | dict(zip(self._value_names, values, strict=True))

    def _write_group(self) -> None:
        table = pa.table(self._columns())
        if self._writer is None:
            # The quantiles are rounded, and their zero bytes compress well side by side.
            packing = {"use_byte_stream_split": list(self._value_names), "compression_level": 7}
            self._writer = pq.ParquetWriter(
                self._path,
                table.schema,
                use_dictionary=[name for name in table.column_names if name not in self._value_names],
                # Without Arrow's own schema, labels come back as plain text instead of categories.
                store_schema=False,
                write_page_checksum=True,
                write_statistics=False,
                # A central rate's digits are as good as random, so trying to compress them only takes time.
                compression={name: "none" if name == "rate" else "zstd" for name in table.column_names},
                **(packing if self._path.name == QUANTILES else {}),
            )
        if len(table):
            self._writer.write_table(table, row_group_size=len(table))
        self._waiting, self._rows = [], 0

    def close(self) -> None:
        try:
            if self._waiting or self._path.name != QUANTILES:  # A run without quantiles has no such file.
                self._write_group()
        finally:
            if self._writer is not None:
                self._writer.close()


def _observed_grids(surface: Surface) -> Floats:
    """Stack the widths, deaths, exposures and rates of a whole surface, training years included."""
    grids = np.full((4, *surface.rates.shape), np.nan)
    grids[0], grids[3] = surface.widths[:, None], surface.rates
    if surface.deaths is not None:
        grids[1], grids[2] = surface.deaths, surface.exposures
    return grids


def _stored_window(finished: WindowOutcomes, entries: Iterable[str]) -> StoredWindow:
    """The forecasts of the years that the holdout has, in the order of the entries."""
    surface, window = finished.windowed.surface, finished.window
    outcomes = {name: finished.outcomes[name] for name in entries}
    holdout = window.holdout(surface)
    columns = (holdout.years - window.origin) // surface.period - 1
    rates = {name: each.rates[:, columns] for name, each in outcomes.items() if each.rates is not None}
    quantiles = {name: each.quantiles for name, each in outcomes.items() if each.quantiles is not None}
    return StoredWindow(finished.windowed.dataset, window.origin, holdout, rates, quantiles)


def surface_record(windowed: WindowedSurface) -> records.SurfaceRecord:
    """Describe a surface and its windows for the manifest."""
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
        **extent(surface),
    )


def _versions(loaded: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Each library's version. The workers of a cluster may have several, and then all are listed."""
    by_name = groupby(sorted(loaded), key=lambda pair: pair[0])
    return {name: ", ".join(version for _, version in pairs) for name, pairs in by_name}


class _TemporaryFolder:
    """A folder that is removed with this object. A `tempfile.TemporaryDirectory` would warn when that happens."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="mortbench-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def record(
    finished: Iterable[WindowOutcomes],
    *,
    datasets: Sequence[Dataset],
    windowed_surfaces: Sequence[WindowedSurface],
    entries: Mapping[str, records.EntryRecord],
    settings: Mapping[str, Any],
    levels: Sequence[float] = (),
) -> Store:
    """Write a store in a temporary folder, which is removed with the `Store`.

    ``entries`` has what is known of each entry before it runs, and ``levels`` are those of any quantiles.
    """
    temporary = _TemporaryFolder()
    folder = temporary.path
    seconds: dict[str, float] = defaultdict(float)
    notes: dict[str, Counter[str]] = defaultdict(Counter)
    loaded: dict[str, set[tuple[str, str]]] = defaultdict(set)
    troubled = []
    observed = _GridFile(folder / OBSERVED, SURFACE_KEYS, ["width", "deaths", "exposure", "rate"], np.float64)
    forecasts = _GridFile(folder / FORECASTS, CELL_KEYS, ["rate"], np.float64)
    quantiles = _GridFile(folder / QUANTILES, CELL_KEYS, list(map(level_column, levels)), np.float32)
    with failing_as(folder, folder), closing(observed), closing(forecasts), closing(quantiles):
        for windowed in windowed_surfaces:
            surface = windowed.surface
            observed.add(surface, {(windowed.dataset, *identity(surface)): _observed_grids(surface)})
        for each in finished:
            stored = _stored_window(each, entries)
            forecasts.add(stored.observed, {(name, *stored.keys): grid[None] for name, grid in stored.rates.items()})
            quantiles.add(stored.observed, {(name, *stored.keys): grid for name, grid in stored.quantiles.items()})
            for name in entries:
                outcome = each.outcomes[name]
                seconds[name] += outcome.seconds
                notes[name].update(outcome.notes)
                loaded[name].update(outcome.libraries.items())
                if outcome.status != "ok" or outcome.converged is False:
                    status = "unconverged" if outcome.status == "ok" else outcome.status
                    keys = dict(zip(CELL_KEYS, (name, *stored.keys), strict=True))
                    reason = outcome.reason or "the fit did not converge"
                    troubled.append(records.CellRecord.model_validate(keys | {"status": status, "reason": reason}))
    manifest = records.Manifest(
        settings=dict(settings),
        versions=records.installed_versions() | _versions(set().union(*loaded.values())),
        life_expectancy="complete"
        if all(has_life_expectancy(each.surface) for each in windowed_surfaces)
        else "partial",
        quantile_levels=list(levels) if (folder / QUANTILES).exists() else [],
        datasets=[
            records.DatasetRecord(name=each.name, credit=each.credit, notes=list(each.notes)) for each in datasets
        ],
        surfaces=list(map(surface_record, windowed_surfaces)),
        entries=[
            entry.model_copy(
                update={
                    "seconds": round(seconds[name], 4),
                    "notes": dict(notes[name]),
                    "versions": _versions(loaded[name]),
                }
            )
            for name, entry in entries.items()
        ],
        problems=[cell for cell in troubled if cell.status != "unconverged"],
        unconverged=[cell for cell in troubled if cell.status == "unconverged"],
    )
    return Store(folder, manifest, temporary)
