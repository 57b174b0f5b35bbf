"""Choosing the settings that the user left open, so that data, windows and entries fit together.

`choose_run_settings` serves a backtest, and `choose_forecast_settings` serves `fit` and `forecast`. Each choice is
logged as the flags that would repeat it.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mortbench._data import auto_selection
from mortbench._data.selection import Selection, select, without_sums
from mortbench._data.windows import FEWEST_TRAINING_PERIODS, Window, WindowedSurface, is_excluded
from mortbench._demography.life_table import has_all_causes
from mortbench._demography.notation import parse_ages, parse_origins, parse_year_set
from mortbench._demography.old_ages import last_sound_row
from mortbench._demography.surface import Dataset, Surface
from mortbench._plugins.entries import Entry, forecaster_min_periods
from mortbench._plugins.registry import Registry
from mortbench._suites.choices import entries
from mortbench._suites.keywords import AUTO
from mortbench._suites.settings import Choice, Settings
from mortbench._support.errors import InputError
from mortbench._support.messages import listed, log

MANY_ZEROS = 0.05  # From this share of zero rates, a metric that skips the zeros is biased.
_OLDEST_FOLD = 100
_RECENT_PERIODS = 20
_YOUNGEST_END = 80  # Data that end earlier are not closed unasked, since that would be too much of a guess.


def all_surfaces(datasets: Sequence[Dataset]) -> list[Surface]:
    """List the surfaces of all the datasets."""
    return [surface for dataset in datasets for surface in dataset]


def _select_labels(settings: Settings, datasets: Sequence[Dataset]) -> list[Dataset]:
    return select(datasets, Selection(population=settings.population, sex=settings.sex, cause=settings.cause))


def training_needs(
    registry: Registry, settings: Settings, chosen: Sequence[Entry], *, named_forecasters: bool
) -> auto_selection.Needs:
    """Say how many training periods the entries need.

    Forecasters that the user named must fit every window. Those that come from the bundled suite are only a wish.
    """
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


def choose_run_settings(
    settings: Settings, datasets: Sequence[Dataset], needs: auto_selection.Needs
) -> tuple[Settings, list[Dataset]]:
    """Choose a run's open sexes, ages, years and windows, and select the data accordingly."""
    picked: dict[str, Any] = {}
    datasets = _select_labels(settings, datasets)
    if not settings.population:
        datasets = without_sums(datasets, [choice.text for choice in settings.model])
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
    """Warn if the chosen windows leave out a short series altogether, and name windows that would suit it."""
    tested = {windowed.surface for windowed in windowed_surfaces}
    untested = [each for each in all_surfaces(datasets) if each not in tested and (each.rates > 0).any()]
    longest = max(untested, key=lambda surface: len(surface.years), default=None)
    if longest is not None and len(longest.years) > max(FEWEST_TRAINING_PERIODS, settings.train_years or 0):
        flags = _as_flags(auto_selection.window_settings([longest], [], None, settings.train_years or 0, needs))
        log.warning("%s is not tested at all. For windows that suit it, give %s.", longest.label, flags)


def _fewest_periods(windowed: WindowedSurface, omitted: frozenset[int]) -> int:
    """Count the training periods in a surface's shortest window."""
    surface = windowed.surface
    years = [year for year in surface.years.tolist() if not is_excluded(year, surface.period, omitted)]
    return min(sum(window.first <= year <= window.origin for year in years) for window in windowed.windows)


def with_fitting_forecasters(
    registry: Registry, settings: Settings, windowed_surfaces: Sequence[WindowedSurface]
) -> Settings:
    """Drop the bundled forecasters that some window is too short for, as they could not be ranked."""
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


def ending_together(datasets: Sequence[Dataset]) -> list[Dataset]:
    """Cut the datasets at the last year that all surfaces have, since pooled surfaces must end together."""
    surfaces = all_surfaces(datasets)
    shared = set.intersection(*(set(surface.years.tolist()) for surface in surfaces))
    first_to_end = min(surfaces, key=lambda surface: int(surface.years[-1]))
    if not shared:
        raise InputError(
            f"no year is in all the data, so they cannot be pooled: {first_to_end.label} ends in "
            f"{first_to_end.years[-1]}. Choose populations that overlap with --population, or drop --pool."
        )
    last = max(shared)
    if all(surface.years[-1] == last for surface in surfaces):
        return list(datasets)
    log.info("to pool them, all the data stop at %d, the last year that they share with %s", last, first_to_end.label)
    return select(datasets, Selection(years=f"-{last}"))


def share_of_zeros(held_out: Iterable[tuple[Surface, Window]]) -> float:
    """Return the share of held-out rates that are zero."""
    zeros = known = 0
    for surface, window in held_out:
        rates = surface.rates[:, window.held_out(surface)]
        zeros += int(np.count_nonzero(rates == 0))
        known += int(np.count_nonzero(np.isfinite(rates)))
    return zeros / max(known, 1)


def choose_metric_for_zeros(
    settings: Settings, registry: Registry, windowed_surfaces: Sequence[WindowedSurface]
) -> Settings:
    """Rank by a proper score of the counts, if zeros would bias the usual metric.

    Where many rates are zero, the rest are the unlucky ones, so a metric of those alone rewards a high forecast.
    """
    share = share_of_zeros((each.surface, window) for each in windowed_surfaces for window in each.windows)
    if share < MANY_ZEROS or any(each.surface.deaths is None for each in windowed_surfaces):
        return settings
    proper = str(registry.default("sparse_rank_by"))
    log.info("chose --rank-by %s, because %.0f%% of the recent rates are zero", proper, 100 * share)
    is_listed = proper in [choice.text for choice in settings.metric]
    return settings.changed(rank_by=proper, metric=settings.metric if is_listed else (*settings.metric, Choice(proper)))


def _fold_age(surfaces: Sequence[Surface]) -> int | None:
    """Find the highest age up to 100 at which all surfaces can be folded, with deaths in most recent years."""
    shared = sorted(set.intersection(*(set(surface.ages.tolist()) for surface in surfaces)), reverse=True)
    candidates = [age for age in shared if age <= _OLDEST_FOLD and (age % 5 == 0 or age == shared[0])]

    def has_deaths(surface: Surface, age: int) -> bool:
        return bool((surface.rates[surface.ages >= age, -_RECENT_PERIODS:] > 0).any(axis=0).mean() >= 0.9)

    sound = (age for age in candidates if age >= _YOUNGEST_END and all(has_deaths(each, age) for each in surfaces))
    return next(sound, candidates[0] if candidates else None)


def _last_sound_age(surface: Surface) -> int:
    """Return the age at which the last sound closed group ends."""
    row = last_sound_row(surface)
    return int(surface.ages[row] + np.nan_to_num(surface.widths[row], posinf=1))


def _forecast_ages(surfaces: Sequence[Surface], *, from_youngest: bool) -> str:
    """Choose the ages that a run would, but on to the end of life, which life expectancies and annuities need."""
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


def choose_forecast_settings(settings: Settings, datasets: Sequence[Dataset], *, recommended: bool) -> Settings:
    """Choose the ages and years that are ``auto``, or that a ``recommended`` model was not given."""
    open_values = (AUTO, None) if recommended else (AUTO,)
    wanted = [name for name in ("years", "ages") if getattr(settings, name) in open_values]
    picked: dict[str, str] = {}
    surfaces = all_surfaces(_select_labels(settings, datasets)) if wanted else []
    if "years" in wanted:
        picked["years"] = auto_selection.years(surfaces, None, settings.train_years or 0, settings.holdout or 0)
    if "ages" in wanted:
        # The recommended model copes with ages at which deaths are rare, so life expectancy at birth need not be lost.
        picked["ages"] = _forecast_ages(surfaces, from_youngest=recommended)
        can_close = all(
            has_all_causes(each) and len(each.ages) > 2 and _last_sound_age(each) >= _YOUNGEST_END for each in surfaces
        )
        stops_short = not picked["ages"].endswith("+") and settings.close is None and settings.base is None
        if recommended and can_close and stops_short:
            picked["close"] = "kannisto"
    words = [settings.model[0].text] if recommended else []
    if picked:
        words.append(_as_flags(picked))
    if words:
        log.info("chose, to suit the data: %s", " ".join(words))
    return settings.changed(**picked)
