"""Years and ages that suit the data, for ``auto`` and for a forecast that names no entry."""

from collections.abc import Sequence

import numpy as np

from mortbench._core.dataset import Dataset
from mortbench._core.life_table import has_all_causes
from mortbench._core.messages import log
from mortbench._core.old_ages import last_sound_row
from mortbench._core.ranges import parse_ages
from mortbench._core.surface import Surface
from mortbench._data import auto_selection
from mortbench._data.selection import Selection, select
from mortbench._suites.forecast_keywords import AUTO
from mortbench._suites.settings import Settings

_OLDEST_FOLD = 100
_RECENT_PERIODS = 20
_YOUNGEST_END = 80  # of data that are closed without being asked; from an earlier one, that is too much of a guess


def _fold_age(surfaces: Sequence[Surface]) -> int | None:
    """The highest age up to 100 at which all can be folded, and which has had deaths in most recent years."""
    shared = sorted(set.intersection(*(set(surface.ages.tolist()) for surface in surfaces)), reverse=True)
    candidates = [age for age in shared if age <= _OLDEST_FOLD and (age % 5 == 0 or age == shared[0])]

    def has_deaths(surface: Surface, age: int) -> bool:
        return bool((surface.rates[surface.ages >= age, -_RECENT_PERIODS:] > 0).any(axis=0).mean() >= 0.9)

    sound = (age for age in candidates if age >= _YOUNGEST_END and all(has_deaths(each, age) for each in surfaces))
    return next(sound, candidates[0] if candidates else None)


def _end(surface: Surface) -> int:
    """The age at which the last sound closed group ends."""
    row = last_sound_row(surface)
    return int(surface.ages[row] + np.nan_to_num(surface.widths[row], posinf=1))


def _ages(surfaces: Sequence[Surface], *, from_youngest: bool) -> str:
    """A run's ages, but on to the end of life, since a forecast is asked for life expectancies and annuities."""
    as_in_a_run = auto_selection.ages(surfaces)
    if not all(map(has_all_causes, surfaces)):
        return as_in_a_run
    youngest = min(int(surface.ages[0]) for surface in surfaces)
    first = youngest if from_youngest else parse_ages(as_in_a_run).first
    if all(np.isinf(surface.widths[-1]) for surface in surfaces) and (age := _fold_age(surfaces)) is not None:
        return f"{first if first < age else min(youngest, age)}-{age}+"
    ends = [each.ages[-1] + np.nan_to_num(each.widths[-1], posinf=0) for each in surfaces]
    last = int(min(max(ends), _OLDEST_FOLD)) - 1
    return f"{first}-{last}" if last >= first else as_in_a_run


def suited(settings: Settings, datasets: Sequence[Dataset], *, recommended: bool) -> Settings:
    """The settings with their ages and years settled. What was chosen is told as the flags that would repeat it."""
    wanted = [name for name in ("years", "ages") if getattr(settings, name) in (AUTO, None if recommended else AUTO)]
    picked: dict[str, str] = {}
    if wanted:
        labels = Selection(population=settings.population, sex=settings.sex, cause=settings.cause)
        surfaces = [surface for dataset in select(datasets, labels) for surface in dataset]
    if "years" in wanted:
        picked["years"] = auto_selection.years(surfaces, None, settings.train_years or 0, settings.holdout or 0)
    if "ages" in wanted:
        # The recommended model copes with ages at which deaths are rare, so life expectancy at birth need not be lost.
        picked["ages"] = _ages(surfaces, from_youngest=recommended)
        can_close = all(
            has_all_causes(each) and len(each.ages) > 2 and _end(each) >= _YOUNGEST_END for each in surfaces
        )
        stops_short = not picked["ages"].endswith("+") and settings.close is None and settings.base is None
        if recommended and can_close and stops_short:
            picked["close"] = "kannisto"
    words = [settings.model[0].text] if recommended else []
    if words := words + [f"--{name} {value}" for name, value in picked.items()]:
        log.info("chose, to suit the data: %s", " ".join(words))
    return settings.changed(**picked)
