"""The setting ``fit_ages``: each entry is fitted on a wider range of ages than is scored, under a name that says so."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mortbench._data.selection import select
from mortbench._data.windows import WindowedSurface
from mortbench._demography.surface import Dataset, Surface, identity
from mortbench._plugins.entries import Entry
from mortbench._suites.settings import Settings
from mortbench._support.errors import InputError


@dataclass(frozen=True)
class AgeRangeRun:
    """The entries that are fitted on one range of ages, and the run's surfaces with those ages."""

    entries: Sequence[Entry]
    windowed_surfaces: Sequence[WindowedSurface]


def fitted_on(entries: Sequence[Entry], ages: str) -> list[Entry]:
    """The entries under their names for this range of ages."""
    return [replace(entry, name=f"{entry.name} on {ages}") for entry in entries]


def _covers(wide: Surface, scored: Surface) -> bool:
    """Whether the wide surface has every age group and year of the scored one."""
    rows = np.isin(wide.ages, scored.ages)
    return np.array_equal(wide.widths[rows], scored.widths) and bool(np.isin(scored.years, wide.years).all())


def age_range_run(
    ages: str,
    settings: Settings,
    datasets: Sequence[Dataset],
    entries: Sequence[Entry],
    windowed_surfaces: Sequence[WindowedSurface],
) -> AgeRangeRun:
    """Select these ages from the whole ``datasets``, for each of the ``windowed_surfaces`` that are scored."""
    selected = select(datasets, replace(settings.selection, ages=ages))
    surfaces = {(dataset.name, identity(surface)): surface for dataset in selected for surface in dataset}
    widened = []
    for windowed in windowed_surfaces:
        wide = surfaces.get((windowed.dataset, identity(windowed.surface)))
        if wide is None or not _covers(wide, windowed.surface):
            raise InputError(
                f"fit-ages {ages} lacks some of the age groups that are scored for {windowed.surface.label} (ages "
                f"{settings.ages}). Widen fit-ages or narrow ages, and fold both at the same age."
            )
        widened.append(replace(windowed, surface=wide.select(years=windowed.surface.years)))
    return AgeRangeRun(fitted_on(entries, ages), widened)
