"""The `stored` model, which enters a forecast that was made elsewhere, such as an official projection."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats

if TYPE_CHECKING:
    import pandas as pd

SurfaceKey = tuple[str, ...]
"""A surface's population, sex and cause, without regard to case."""
_MOST_NAMED = 4  # A message lists at most this many of a file's surfaces or entries.
_KEYS = ["origin", "entry", "dataset", "horizon"]  # These columns tell forecasts apart, and no reader needs them.
_TABLE_OPTIONS = ("sheet", "encoding", "separator", "decimal", "skip", "rename")


def _key(surface: mb.Surface) -> SurfaceKey:
    return surface.population.casefold(), surface.sex, surface.cause.casefold()


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + ", ..." * (len(names) > _MOST_NAMED)


def _find(name: Path, suite_folder: Path) -> Path:
    """Look for a file beside the suite, and then in the working directory."""
    places = dict.fromkeys((folder / name).absolute() for folder in (suite_folder, Path()))
    if (found := next(filter(Path.is_file, places), None)) is None:
        raise ValueError(f"there is no file {' or '.join(map(str, places))}. Give the table that holds the forecast")
    return found


@dataclass(frozen=True)
class _File:
    """A file of forecasts. ``version`` is its time and size, so that a changed file is read again."""

    path: Path
    version: tuple[int, int]
    entry: str | None
    options: tuple[tuple[str, Any], ...]


def _of_one_entry(rows: "pd.DataFrame", file: _File) -> "pd.DataFrame":
    """Keep the rows of the entry that was asked for. None need be named if the table holds only one."""
    names = sorted(map(str, rows["entry"].dropna().unique())) if "entry" in rows else []
    if file.entry is None and len(names) < 2:
        return rows
    if file.entry not in names:
        held = (
            f"the entries {_some(names)}. Name one, as in entry='{names[0]}'"
            if names
            else "no column entry with names in it. Drop the option entry"
        )
        raise ValueError(f"{file.path.name} has {held}")
    return rows[rows["entry"].astype(str) == file.entry]


@lru_cache(maxsize=32)
def _tables_by_origin(file: _File) -> "dict[int | None, pd.DataFrame | Path]":
    """Split a table by its column ``origin``. A file that has none is one forecast, under None."""
    import pandas as pd

    options = {name: value for name, value in file.options if name in _TABLE_OPTIONS}
    try:
        first_rows = mb.read_table(file.path, preview=True, **options).rename(columns=str.lower)
    except mb.InputError:  # It is no single table, but a reader may still know it.
        return {None: file.path}
    has_origins = "origin" in first_rows and pd.api.types.is_numeric_dtype(first_rows["origin"])
    if not has_origins and file.entry is None:
        return {None: file.path}
    whole = mb.read_table(file.path, **options)
    rows = _of_one_entry(whole.rename(columns=lambda name: name.lower() if name.lower() in _KEYS else name), file)
    rates = rows.drop(columns=_KEYS, errors="ignore")
    if not has_origins:
        return {None: rates}
    if rows.empty:
        raise ValueError(f"{file.path.name} has no rows. Give the table that holds the forecast")
    if not (is_year := pd.to_numeric(rows["origin"], errors="coerce") % 1 == 0).all():
        raise ValueError(f"{file.path.name}, line {rows.index[~is_year][0]}: the origin is not a year. Fill it in")
    return {int(origin): rates[rows["origin"] == origin] for origin in rows["origin"].unique()}


@lru_cache(maxsize=256)
def _surfaces(file: _File, origin: int | None) -> dict[SurfaceKey, mb.Surface]:
    """Read the forecasts that a file holds for one origin."""
    source = _tables_by_origin(file)[origin]
    options = {name: each for name, each in file.options if isinstance(source, Path) or name not in _TABLE_OPTIONS}
    return {_key(surface): surface for surface in mb.read(source, **options)}


def _has_no_widths(file: _File, origin: int | None) -> bool:
    """Say whether a table gives only the first age of each group, as a run's own forecasts do."""
    source = _tables_by_origin(file)[origin]
    return (
        not isinstance(source, Path) and "width" not in source and "age" in source and source["age"].dtype.kind in "if"
    )


def _matching_ages(stored: mb.Surface, train: mb.Surface, name: str) -> list[int]:
    """Return the row of the stored surface for each of the data's age groups. ``name`` is the file's."""
    rows = {group: row for row, group in enumerate(zip(stored.ages, stored.widths, strict=True))}
    groups = list(zip(train.ages, train.widths, strict=True))
    for label, (age, width) in zip(train.age_labels, groups, strict=True):
        if (age, width) not in rows:
            group = label if width in (1, np.inf) else f"{age}-{age + width - 1:g}"
            raise mb.Skip(
                f"{name} has no age group {group}; give --ages within the groups that it shares with the data"
            )
    return [rows[group] for group in groups]


def _forecast_rates(stored: mb.Surface, train: mb.Surface, horizon: int, name: str) -> Floats:
    """Return the stored rates ``[age, step]`` for the years after ``train``, or skip if any is lacking."""
    years = train.years[-1] + train.period * np.arange(1, horizon + 1)
    if ((stored.years[stored.years >= years[0]] - years[0]) % train.period).any():
        raise mb.Skip(f"{name} does not have the data's {train.period}-year periods; give its rates for those")
    if (absent := years[~np.isin(years, stored.years)]).size:
        raise mb.Skip(f"{name} has no forecast for {absent[0]}; give a shorter --horizon")
    rates = stored.rates[np.ix_(_matching_ages(stored, train, name), np.searchsorted(stored.years, years))]
    if np.isnan(rates).any():
        row, column = np.argwhere(np.isnan(rates))[0]
        raise mb.Skip(f"{name} has no rate for age {train.ages[row]} in {years[column]}; fill it in")
    return np.asarray(rates)


class Stored:
    """Forecasts in a file, such as an official projection or a run's forecasts.parquet.

    A forecast enters only at its own origin, the last year that its makers had.

    Args:
        file: A file, or a list of editions. It is looked for beside the suite, and then in the working directory.
        origin: The origin of a table that has no column ``origin``. By default, the period before the table's first.
        read: The keys of ``--read``.
        suite_folder: The suite's folder, which the harness supplies.
        entry: The rows to take, if the table has a column ``entry`` with several names.
        seen_through: The last year of mortality data behind the method's weights or constants.
    """

    _learns = False  # The harness then keeps omitted years in its data, so that they do not move its origin.

    def __init__(
        self,
        file: str | list[str],
        origin: int | None = None,
        read: dict[str, str | int | float | bool] | None = None,
        suite_folder: Path = Path(),
        entry: str | None = None,
        seen_through: int | Literal["unknown"] | None = None,
    ) -> None:
        names = [file] if isinstance(file, str) else file
        if not names or (origin is not None and len(names) > 1):
            raise ValueError("give one file, or several with no origin: each then starts just after its own")
        self.cache_files = [_find(Path(name).expanduser(), suite_folder) for name in names]
        self.origin, self.seen_through = origin, seen_through
        options = tuple({"projections": "keep", **(read or {})}.items())
        self._files = [
            _File(path, (path.stat().st_mtime_ns, path.stat().st_size), entry, options) for path in self.cache_files
        ]
        for each in self._files:  # A file that cannot be read stops the run before it starts.
            origins = _tables_by_origin(each)
            if origin is not None and None not in origins and origin not in origins:
                raise ValueError(f"{each.path.name} has a column origin, and {origin} is not in it. Drop the option")
            _surfaces(each, next(iter(origins)))

    def _editions(self, train: mb.Surface) -> dict[int, tuple[_File, int | None]]:
        """Map each origin that may have a forecast of this surface to its file, and to its key in that file."""
        editions: dict[int, tuple[_File, int | None]] = {}
        for file in self._files:
            for key in _tables_by_origin(file):
                # Reading a table takes time, so those of other origins are left unread.
                if key in (None, train.years[-1]) and _key(train) not in _surfaces(file, key):
                    continue
                origin = key or self.origin or int(_surfaces(file, key)[_key(train)].years[0]) - train.period
                if self.origin in (None, origin) and editions.setdefault(origin, (file, key)) != (file, key):
                    both = f"{editions[origin][0].path.name} and {file.path.name}"
                    raise mb.Skip(f"{both} both start after {origin}; make each its own entry")
        return editions

    def _reason_for_none(self, train: mb.Surface, origins: Collection[int]) -> str:
        """Say why no file has a forecast from this surface's last year."""
        file = self._files[0]
        tables = _tables_by_origin(file)
        surfaces = _surfaces(file, int(train.years[-1]) if train.years[-1] in tables else next(iter(tables)))
        if not origins or (len(self._files) == 1 and _key(train) not in surfaces):
            labels = _some([surface.label for surface in surfaces.values()])
            return f"{file.path.name} has no forecast for {train.label}, only for {labels}; use the data's names in it"
        otherwise = ", or origin=YEAR if the file holds past years too" * (self.origin is None and None in tables)
        return f"it was made at another origin; give --origins {','.join(map(str, sorted(origins)))}{otherwise}"

    def forecast(self, train: mb.Surface, horizon: int) -> Floats:
        editions = self._editions(train)
        # At an earlier origin the forecast would know more than its rivals, and at a later one less.
        if train.years[-1] not in editions:
            raise mb.Skip(self._reason_for_none(train, editions))
        file, key = editions[int(train.years[-1])]
        stored = _surfaces(file, key)[_key(train)]
        if stored.ages[-1] == train.ages[-1] and stored.widths[-1] != train.widths[-1] and _has_no_widths(file, key):
            warnings.warn(f"note: its last age group is taken to be the data's, {train.age_labels[-1]}", stacklevel=1)
            stored = replace(stored, widths=np.append(stored.widths[:-1], train.widths[-1]))
        return _forecast_rates(stored, train, horizon, file.path.name)


@mb.hookimpl
def mortbench_models() -> dict[str, type]:
    return {"stored": Stored}
