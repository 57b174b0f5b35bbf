"""The `stored` model, which enters a forecast that was made elsewhere, such as an official projection."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats

SurfaceKey = tuple[str, ...]
"""A surface's population, sex and cause, without regard to case."""
_MOST_NAMED = 4  # A message lists at most this many of a file's surfaces.


def _key(surface: mb.Surface) -> SurfaceKey:
    return surface.population.casefold(), surface.sex, surface.cause.casefold()


@lru_cache(maxsize=32)
def _read(
    path: Path, version: tuple[int, int], options: tuple[tuple[str, object], ...]
) -> dict[SurfaceKey, mb.Surface]:
    """Read a file's surfaces once. ``version`` is its time and size, so that a changed file is read again."""
    return {_key(surface): surface for surface in mb.read(path, **dict(options))}  # type: ignore[arg-type]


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
    """A forecast in a file, such as an official projection.

    It enters only at its own ``origin``, the last year that its makers had. By default that is the period before the
    file's first. ``file`` may list several editions, each for its own origin. ``read`` has the keys of ``--read``.
    """

    _learns = False  # The harness then keeps omitted years in its data, so that they do not move its origin.

    def __init__(
        self,
        file: str | list[str],
        origin: int | None = None,
        read: dict[str, str | int | float | bool] | None = None,
        suite_folder: Path = Path(),
    ) -> None:
        names = [file] if isinstance(file, str) else file
        if not names or (origin is not None and len(names) > 1):
            raise ValueError("give one file, or several with no origin: each then starts just after its own")
        self.cache_files = [suite_folder.absolute() / Path(name).expanduser() for name in names]
        self.origin = origin
        self._editions: list[tuple[str, dict[SurfaceKey, mb.Surface]]] = []
        options = tuple({"projections": "keep", **(read or {})}.items())
        for path in self.cache_files:
            if not path.is_file():
                raise ValueError(f"there is no file {path}. Give the table that holds the forecast")
            version = path.stat().st_mtime_ns, path.stat().st_size
            self._editions.append((path.name, _read(path, version, options)))

    def _editions_of(self, train: mb.Surface) -> Sequence[tuple[str, mb.Surface]]:
        """List each file that has a forecast for this surface, by name and with that forecast."""
        found = [(name, surfaces[_key(train)]) for name, surfaces in self._editions if _key(train) in surfaces]
        if not found:
            name, surfaces = self._editions[0]
            labels = [surface.label for surface in surfaces.values()]
            some = ", ".join(labels[:_MOST_NAMED]) + ", ..." * (len(labels) > _MOST_NAMED)
            raise mb.Skip(f"{name} has no forecast for {train.label}, only for {some}; use the data's names in it")
        return found

    def forecast(self, train: mb.Surface, horizon: int) -> Floats:
        editions: dict[int, tuple[str, mb.Surface]] = {}
        for name, stored in self._editions_of(train):
            origin = int(stored.years[0]) - train.period if self.origin is None else self.origin
            if editions.setdefault(origin, (name, stored))[1] is not stored:
                raise mb.Skip(f"{editions[origin][0]} and {name} both start after {origin}; make each its own entry")
        # At an earlier origin the forecast would know more than its rivals, and at a later one less.
        if (edition := editions.get(int(train.years[-1]))) is None:
            origins = ",".join(map(str, sorted(editions)))
            otherwise = ", or origin=YEAR if the file holds past years too" * (self.origin is None)
            raise mb.Skip(f"it was made at another origin; give --origins {origins}{otherwise}")
        name, stored = edition
        return _forecast_rates(stored, train, horizon, name)


@mb.hookimpl
def mortbench_models() -> dict[str, Callable[..., object]]:
    return {"stored": Stored}
