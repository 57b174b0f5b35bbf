"""The `Store`: a folder of forecasts and observations, which is read back one surface and window at a time."""

from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import groupby, pairwise, starmap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from mortbench._data.windows import Window
from mortbench._demography.surface import Surface, fingerprint
from mortbench._results.store.cells import CELL_KEYS, SURFACE_KEYS, StoredWindow
from mortbench._results.store.manifest import Manifest, SurfaceRecord, finish_publishing, read_manifest
from mortbench._support.errors import InputError

FORECASTS, OBSERVED, QUANTILES = "forecasts.parquet", "observed.parquet", "quantiles.parquet"
_MOST_RATES_KEPT = 20_000_000  # Up to this many stay in memory, for the several passes that a report makes.

SurfaceKey = tuple[str, str, str, str]
WindowKey = tuple[str, str, str, str, int]


def level_column(level: float) -> str:
    """The name of a quantile's column, such as ``q0.05``."""
    return f"q{level:g}"


def _row_groups(file: Any, columns: Sequence[str] | None = None) -> Iterator[Any]:
    return (file.read_row_group(position, columns, use_threads=False) for position in range(file.num_row_groups))


def _stretches(table: Any, key_names: Sequence[str]) -> Iterator[tuple[tuple[Any, ...], slice]]:
    """Each stretch of rows that share these keys."""
    columns = [table[name].combine_chunks() for name in key_names]
    codes = [(each.indices if pa.types.is_dictionary(each.type) else each).to_numpy() for each in columns]
    changes = np.logical_or.reduce([each[1:] != each[:-1] for each in codes])
    bounds = np.concatenate([[0], np.flatnonzero(changes) + 1, [len(table)]])
    labels = (each.take(bounds[:-1]).cast(getattr(each.type, "value_type", each.type)).to_pylist() for each in columns)
    keys = zip(*labels, strict=True)
    return zip(keys, starmap(slice, pairwise(bounds.tolist())), strict=True)


class Store:
    """A folder of results. ``owner`` is a temporary directory, if the folder is one, which the store keeps alive."""

    def __init__(self, folder: Path, manifest: Manifest, owner: object = None) -> None:
        self.folder, self.manifest, self._owner = folder, manifest, owner

    @classmethod
    def open(cls, folder: Path) -> "Store":
        """Open stored results, and add to the manifest of an older format what it can be told of the surfaces."""
        finish_publishing(folder)
        store = cls(folder, read_manifest(folder))
        for record in store.manifest.surfaces:
            if not record.ages:
                surface, ages = store.surfaces.get(record.key), str(store.manifest.settings.get("ages", "unknown"))
                for name, value in (extent(surface) if surface else {"ages": ages}).items():
                    setattr(record, name, value)
        return store

    def has(self, name: str) -> bool:
        """Whether this file is there, and is not left over from earlier results."""
        return (name in self.manifest.files or not self.manifest.files) and (self.folder / name).is_file()

    @cached_property
    def has_forecasts(self) -> bool:
        """A published board has neither forecasts nor observations, but only scores."""
        return self.has(FORECASTS)

    @property
    def forecast_entries(self) -> list[str]:
        """The entries whose forecasts are here."""
        return [entry.name for entry in self.manifest.entries if self.has_forecasts and not entry.joined_from]

    @contextmanager
    def _reading(self, name: str) -> Iterator[Any]:
        path = self.folder / name
        try:
            labels = ["entry", *SURFACE_KEYS] if name != OBSERVED else SURFACE_KEYS
            with pq.ParquetFile(path, read_dictionary=labels, page_checksum_verification=True) as file:
                yield file
        except (OSError, KeyError, ValueError, IndexError, pa.ArrowException) as error:
            state = "is damaged, or not of this run" if path.exists() else "is missing"
            raise InputError(f"{path} {state}. Run the suite again with --out.") from error

    def table(self, name: str) -> pd.DataFrame:
        """One of the files, whole, with its labels as text."""
        with self._reading(name) as file:
            rows: pd.DataFrame = file.read().to_pandas()
        return rows.astype(dict.fromkeys(rows.select_dtypes("category").columns, str))

    @cached_property
    def surfaces(self) -> dict[SurfaceKey, Surface]:
        """Each surface over all its years, or none if the observations were not handed on."""
        if not (self.has_forecasts or self.has(OBSERVED)):
            return {}
        records = {record.key: record for record in self.manifest.surfaces}
        found = {}
        with self._reading(OBSERVED) as file:
            for table in _row_groups(file):
                columns = {name: table[name].to_numpy() for name in table.column_names if name not in SURFACE_KEYS}
                for keys, rows in _stretches(table, SURFACE_KEYS):
                    found[keys] = _surface(records[keys], {name: values[rows] for name, values in columns.items()})
            return {keys: found[keys] for keys in records}

    @cached_property
    def windows(self) -> dict[WindowKey, Window]:
        """Every window of the run."""
        return {
            (*record.key, years[1]): Window(*years) for record in self.manifest.surfaces for years in record.windows
        }

    def _cells(
        self, name: str, columns: Sequence[str], only: Container[WindowKey] | None
    ) -> Iterator[tuple[tuple[Any, ...], dict[str, Any]]]:
        """Each window, and each of its entries' values ``[column, age, year]``."""
        surfaces = self.surfaces
        with self._reading(name) as file:
            for table in _row_groups(file, [*CELL_KEYS, *columns]):
                values = np.array([table[column].to_numpy() for column in columns])
                for keys, cells in groupby(_stretches(table, CELL_KEYS), key=lambda cell: cell[0][1:]):
                    if only is None or keys in only:
                        surface = surfaces[keys[:-1]]
                        years = surface.years[self.windows[keys].held_out(surface)]
                        shape = len(columns), len(years), len(surface.ages)
                        yield keys, {cell[0]: values[:, rows].reshape(shape).swapaxes(1, 2) for cell, rows in cells}

    def stored_windows(
        self, *, quantiles: bool = True, only: Container[WindowKey] | None = None
    ) -> Iterator[StoredWindow]:
        """The forecasts of every window, or of ``only`` some. Windows that no entry forecast come last."""
        if not self.has_forecasts:
            return iter(())
        if (quantiles and self.manifest.quantile_levels) or self._kept_in_memory is None:
            return self._read_files(quantiles, only)
        return (stored for stored in self._kept_in_memory if only is None or stored.keys in only)

    @cached_property
    def _kept_in_memory(self) -> list[StoredWindow] | None:
        """The central forecasts, if they are few enough to keep."""
        with self._reading(FORECASTS) as file:
            is_small = file.metadata.num_rows <= _MOST_RATES_KEPT
        return list(self._read_files(quantiles=False, only=None)) if is_small else None

    def _read_files(self, quantiles: bool, only: Container[WindowKey] | None) -> Iterator[StoredWindow]:
        levels = [level_column(level) for level in self.manifest.quantile_levels if quantiles]
        simulated = self._cells(QUANTILES, levels, only) if levels else iter(())
        upcoming = next(simulated, None)
        forecast_cells, unseen = 0, {keys: each for keys, each in self.windows.items() if only is None or keys in only}
        for keys, grids in self._cells(FORECASTS, ["rate"], only):
            own_quantiles: dict[str, Any] = {}
            if upcoming is not None and upcoming[0] == keys:
                own_quantiles, upcoming = upcoming[1], next(simulated, None)
            holdout = unseen.pop(keys, self.windows[keys]).holdout(self.surfaces[keys[:-1]])
            forecast_cells += len(grids)
            yield StoredWindow(
                keys[0], keys[-1], holdout, {entry: grid[0] for entry, grid in grids.items()}, own_quantiles
            )
        entries = set(self.forecast_entries)
        failed_cells = sum(cell.entry in entries for cell in self.manifest.problems)
        if only is None and forecast_cells + failed_cells != len(self.windows) * len(entries):
            raise InputError(f"{self.folder / FORECASTS} is not of this run. Run the suite again with --out.")
        for keys, window in unseen.items():
            yield StoredWindow(keys[0], keys[-1], window.holdout(self.surfaces[keys[:-1]]))


def extent(surface: Surface) -> dict[str, Any]:
    """Return the fields of a `SurfaceRecord` that say which ages and years the surface has."""
    ages, end = surface.ages, surface.ages[-1] + surface.widths[-1] - 1
    open_range = f"{ages[0]}-{ages[-1]}+" if len(ages) > 1 else f"{ages[0]}+"
    text = open_range if np.isinf(end) else f"{ages[0]}-{end:g}"
    return {"ages": text, "age_groups": len(ages), "years": (int(surface.years[0]), int(surface.years[-1]))}


def _surface(record: SurfaceRecord, table: Mapping[str, Any]) -> Surface:
    """Rebuild a surface from its rows, and check that it is the one that the manifest describes."""
    ages, years = np.unique(table["age"]), np.unique(table["year"])
    grids = {name: table[name].reshape(len(years), len(ages)).T for name in ("deaths", "exposure", "rate")}
    has_counts = not np.isnan(grids["exposure"]).all()
    surface = Surface(
        population=record.population,
        sex=record.sex,
        cause=record.cause,
        period=record.period,
        ages=ages,
        widths=table["width"][: len(ages)],
        years=years,
        rates=grids["rate"],
        deaths=grids["deaths"] if has_counts else None,
        exposures=grids["exposure"] if has_counts else None,
        covariates={name: np.array(values, dtype=float) for name, values in record.covariates.items()},
    )
    if fingerprint(surface) != record.fingerprint:
        raise ValueError("the fingerprint differs")
    return surface
