"""Choosing whatever the user left open, so that data, windows and entries fit together."""

from collections.abc import Mapping, Sequence
from typing import Any

from mortbench._core.dataset import Dataset
from mortbench._core.errors import InputError
from mortbench._core.messages import listed, log
from mortbench._core.ranges import parse_origins, parse_year_set
from mortbench._core.surface import Surface
from mortbench._data import auto_selection
from mortbench._data.selection import Selection, select
from mortbench._data.windows import FEWEST_TRAINING_PERIODS, WindowedSurface, is_excluded
from mortbench._plugins.entries import Entry, forecaster_min_periods
from mortbench._plugins.registry import Registry
from mortbench._suites.choices import entries
from mortbench._suites.inputs import ending_together
from mortbench._suites.settings import Settings


def all_surfaces(datasets: Sequence[Dataset]) -> list[Surface]:
    return [surface for dataset in datasets for surface in dataset]


def training_needs(
    registry: Registry, settings: Settings, chosen: Sequence[Entry], *, named_forecasters: bool
) -> auto_selection.Needs:
    """What the entries ask of a training window. The bundled suite's forecasters only wish for theirs."""
    named = chosen if named_forecasters else entries(registry, settings.changed(forecaster=()))
    return auto_selection.Needs(
        required=max(entry.min_periods for entry in named),
        wished=sorted({entry.min_periods for entry in chosen}),
        own_years=max(entry.training.train_years or 0 for entry in named),
        omitted=parse_year_set(settings.omit_years),
    )


def _check_one_period(surfaces: Sequence[Surface]) -> None:
    if other := next((each for each in surfaces if each.period != surfaces[0].period), None):
        raise InputError(
            f"{surfaces[0].label} has {surfaces[0].period}-year periods and {other.label} {other.period}-year ones, "
            "so a horizon would mean two things. Run them apart."
        )


def _as_flags(values: Mapping[str, Any]) -> str:
    shown = {name: ",".join(value) if isinstance(value, tuple) else value for name, value in values.items()}
    return " ".join(f"--{name.replace('_', '-')} {value}" for name, value in shown.items())


def suited(
    settings: Settings, datasets: Sequence[Dataset], needs: auto_selection.Needs
) -> tuple[Settings, list[Dataset]]:
    """Choose whatever is still open, say so, and select."""
    picked: dict[str, Any] = {}
    datasets = select(datasets, Selection(population=settings.population, sex=settings.sex, cause=settings.cause))
    surfaces = all_surfaces(datasets)
    origins = parse_origins(settings.origins) if settings.origins else []
    train_years = max(settings.train_years or 0, settings.min_train_years or 0)
    if not settings.sex and (sexes := auto_selection.sexes(surfaces)):
        picked["sex"] = sexes
    if settings.ages is None:
        picked["ages"] = auto_selection.ages(surfaces)
    if settings.years is None:
        ahead = settings.holdout or settings.horizon or 0
        picked["years"] = auto_selection.years(
            surfaces, min(origins, default=None), max(train_years, needs.own_years), ahead
        )
    settings = settings.changed(**picked)
    datasets = select(datasets, Selection(sex=picked.get("sex", ()), ages=settings.ages, years=settings.years))
    if settings.pool and settings.holdout is not None:
        datasets = ending_together(datasets)
    surfaces = all_surfaces(datasets)
    _check_one_period(surfaces)
    if settings.holdout is None and not (origins and settings.horizon):
        picked |= auto_selection.window_settings(surfaces, origins, settings.horizon, train_years, needs)
    if picked:
        log.info("chose, to suit the data: %s", _as_flags(picked))
    return settings.changed(**picked), datasets


def warn_of_untested(
    settings: Settings,
    datasets: Sequence[Dataset],
    windowed_surfaces: Sequence[WindowedSurface],
    needs: auto_selection.Needs,
) -> None:
    """Where the chosen windows leave out a short series altogether, name the windows that would suit it."""
    tested = {windowed.surface for windowed in windowed_surfaces}
    untested = [each for each in all_surfaces(datasets) if each not in tested and (each.rates > 0).any()]
    longest = max(untested, key=lambda surface: len(surface.years), default=None)
    if longest is not None and len(longest.years) > max(FEWEST_TRAINING_PERIODS, settings.train_years or 0):
        flags = _as_flags(auto_selection.window_settings([longest], [], None, settings.train_years or 0, needs))
        log.warning("%s is not tested at all. For windows that suit it, give %s.", longest.label, flags)


def _fewest_periods(windowed: WindowedSurface, omitted: frozenset[int]) -> int:
    surface = windowed.surface
    years = [year for year in surface.years.tolist() if not is_excluded(year, surface.period, omitted)]
    return min(sum(window.first <= year <= window.origin for year in years) for window in windowed.windows)


def with_fitting_forecasters(
    registry: Registry, settings: Settings, windowed_surfaces: Sequence[WindowedSurface]
) -> Settings:
    """Without the bundled suite's forecasters that some window is too short for, and that so could not be ranked."""
    omitted = parse_year_set(settings.omit_years)
    fewest = min(_fewest_periods(windowed, omitted) for windowed in windowed_surfaces)
    needy = [choice for choice in settings.forecaster if forecaster_min_periods(registry, choice.text) > fewest]
    fitting = settings.changed(forecaster=tuple(choice for choice in settings.forecaster if choice not in needy))
    if not needy or len(entries(registry, fitting)) == len(entries(registry, settings)):
        return settings
    log.info(
        "left out %s, because the shortest window has only %d periods to train on. To start the origins later "
        "instead, name the forecasters with -f.",
        listed(choice.text for choice in needy),
        fewest,
    )
    return fitting
