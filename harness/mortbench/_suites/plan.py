"""From a suite and flags to a plan: the surfaces, windows, entries and metrics of a run.

Flags override the suite, the suite overrides any board that the run joins, and all override the bundled suite.
`auto_settings` chooses whatever is still open.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mortbench._data.countries import same_place
from mortbench._data.covariates import covariates_after, read_covariates, warn_of_gaps, with_covariates
from mortbench._data.quality import log_reading_notes, warn_of_odd_data
from mortbench._data.selection import matching, select
from mortbench._data.sources import load, merged
from mortbench._data.windows import WindowedSurface, WindowScheme, is_excluded, windows
from mortbench._demography.notation import parse_origins, parse_year_set
from mortbench._demography.surface import Dataset, Scenario, Surface, identity
from mortbench._plugins.entries import Entry
from mortbench._plugins.registry import Registry
from mortbench._plugins.specs import parse_spec, split_entry
from mortbench._suites.auto_settings import (
    all_surfaces,
    choose_metric_for_zeros,
    choose_run_settings,
    training_needs,
    warn_of_untested,
    with_fitting_forecasters,
)
from mortbench._suites.choices import KINDS, choices, entries, open_registry, warn_of_unused
from mortbench._suites.settings import SELECTION, Choice, Settings, parse_settings
from mortbench._suites.suite_file import Step, parse_steps, read_suite, suite_path
from mortbench._support.errors import InputError, unknown
from mortbench._support.messages import listed, log

AnySettings = TypeVar("AnySettings", bound=Settings)
_DATA_SETTINGS = ("data", "sex", "ages", "years", "origins", "horizon", "holdout")


@dataclass(frozen=True)
class AgeRangeRun:
    """The entries that are fitted on one range of ages, and the run's surfaces with those ages."""

    entries: Sequence[Entry]
    windowed_surfaces: Sequence[WindowedSurface]


@dataclass(frozen=True)
class Plan:
    """Everything that a run will do. Its ``settings`` leave nothing to be chosen."""

    settings: Settings
    registry: Registry
    datasets: Sequence[Dataset]
    windowed_surfaces: Sequence[WindowedSurface]
    entries: Sequence[Entry]
    age_range_runs: Sequence[AgeRangeRun] = ()
    """The entries grouped by the ages that they are fitted on, if ``fit_ages`` is set."""
    steps: Sequence[Step] = ()
    whole: Sequence[Dataset] = ()
    """The datasets before any selection, for the steps."""
    vouched_only: bool = False
    """Take from the cache only cells that depend on nothing outside mortbench, as the gate must."""


@dataclass(frozen=True)
class BoardTerms:
    """What a run takes from a board that it is to join.

    Attributes:
        folder: Where the board is.
        settings: Its settings, which the suite and the flags override.
        entries: The names of its entries.
        stored_data: Gives its stored observations, if it has any.
        adapt: Gives data the board's names, and cuts them to its surfaces and years.
    """

    folder: Path
    settings: Settings
    entries: Sequence[str]
    stored_data: Callable[[], list[Dataset]]
    adapt: Callable[[Sequence[Dataset]], list[Dataset]]


def _overridden(lower: Settings, upper: Settings) -> Settings:
    """Replace the values of ``lower`` with those of ``upper``, and drop whatever these contradict."""
    values, given = lower.given(), upper.given()
    if "holdout" in given:
        values = {name: value for name, value in values.items() if name not in ("origins", "horizon")}
    elif "holdout" in values and ("origins" in given or "horizon" in given):
        values.setdefault("horizon", values.pop("holdout"))
    if "forecaster" in given and "model" not in given:
        # New forecasters also replace those that follow a model after a +, unless that entry has a label.
        models = choices(lower.model, "model", {})
        unpinned = (each if each.label else Choice(split_entry(each.text)[0]) for each in models)
        values["model"] = tuple(dict.fromkeys(unpinned))
    if "data" in given:
        values.pop("read", None)
    if any(name in given for name in (*_DATA_SETTINGS, "population", "cause")):
        values.pop("title", None)  # The title may name the data, the ages or the horizon.
    plugins = {"plugin": tuple(dict.fromkeys(lower.plugin + upper.plugin))} if "plugin" in given else {}
    merged_values = values | given | plugins
    return Settings({name: each for name, each in merged_values.items() if not isinstance(each, tuple) or each})


def bundled_suite(registry: Registry) -> Settings:
    """Read the suite that `run` uses when it is given none."""
    return read_suite(registry.default("suite"))


def _with_bundled_suite(stated: Settings, suite: str | Path | None) -> tuple[Registry, Settings]:
    """Open the plugins, and fill unset settings from the bundled suite.

    The bundled ages, years and windows suit only the bundled data, so they are left out when the user gives other data.
    """
    registry, chosen = open_registry(stated, None if suite is None else suite_path(suite).parent)
    bundled = bundled_suite(registry).given()
    if chosen.data:
        bundled = {name: value for name, value in bundled.items() if name not in _DATA_SETTINGS}
    if suite is not None:
        bundled.pop("title", None)
    settings = _overridden(Settings(bundled), chosen)
    named = {kind: tuple(choices(getattr(settings, kind), kind, {})) for kind in KINDS}
    if settings.rank_by not in [choice.text for choice in named["metric"]]:
        named["metric"] += (Choice(str(settings.rank_by)),)
    return registry, settings.changed(**named)


def _pooled(datasets: Sequence[Dataset]) -> list[Dataset]:
    """Join the datasets into one, which is named after them all."""
    homes: dict[tuple[str, str, str], str] = {}
    for dataset in datasets:
        for surface in dataset:
            if (home := homes.setdefault(identity(surface), dataset.name)) != dataset.name:
                raise InputError(
                    f"{home} and {dataset.name} both hold {surface.label}, so they cannot be pooled. Drop one, or "
                    "give its population another name."
                )
    return [merged(datasets, "+".join(dataset.name for dataset in datasets))]


def read_data(registry: Registry, settings: Settings) -> list[Dataset]:
    """Read the settings' datasets, add their covariates, and log their readers' notes."""
    wanted = () if settings.fit or settings.forecast else settings.population  # A step may choose other populations.
    datasets = load(settings.data or bundled_suite(registry).data, registry, settings.read, wanted)
    log_reading_notes(datasets)
    return with_covariates(_pooled(datasets) if settings.pool else datasets, settings.covariates)


def _with_present_data(place: Path, settings: Settings, registry: Registry, board: BoardTerms | None) -> Settings:
    """Refuse a suite or a board whose data are absent, as they are when they may not be handed out with it."""
    for source in map(str, settings.data):
        if source.partition(":")[0] not in registry.plugins("dataset") and not Path(source).exists():
            if board and settings.data == board.settings.data and (stored := board.stored_data()):
                return settings.changed(data=tuple(stored), read={})
            readme = (place if place.is_dir() else place.parent) / "README.md"
            page = f" ({readme} says more)" if readme.exists() else ""
            raise InputError(
                f"{place} needs the data {source}, and there is no such file, folder or dataset. Put them there{page}, "
                f"or give other data with --data: a path, or one of {listed(registry.plugins('dataset'))}."
            )
    return settings


def _with_known_metrics(settings: Settings, registry: Registry, board: BoardTerms) -> Settings:
    """Drop those of the board's metrics whose plugin is not loaded, since a board never loads one."""
    known, inherited = registry.plugins("metric"), (*board.settings.metric, board.settings.rank_by)
    absent = [
        each.text for each in settings.metric if each.text in inherited and parse_spec(each.text).name not in known
    ]
    if settings.rank_by in absent:
        raise InputError(f"{board.folder} ranks by {settings.rank_by}, which is a plugin. Give its file with --plugin.")
    if absent:
        log.warning("left out %s of %s. To score it, give its file with --plugin", listed(absent), board.folder)
    return settings.changed(metric=tuple(each for each in settings.metric if each.text not in absent))


def _without_absent_labels(settings: AnySettings, flags: Settings, datasets: Sequence[Dataset]) -> AnySettings:
    """Drop the suite's populations, sexes and causes that the data given with --data lack."""
    for field in ("population", "sex", "cause"):
        if field not in flags.given():
            present = {getattr(surface, field) for surface in all_surfaces(datasets)}
            wanted = getattr(settings, field)
            if absent := [label for label in wanted if not matching(label, present)]:
                outcome = "so all are used" if len(absent) == len(wanted) else "so it is left out"
                log.warning("the suite's %s %s is not in these data, %s", field, listed(absent), outcome)
                settings = settings.changed(**{field: tuple(label for label in wanted if label not in absent)})
    return settings


def _with_known_baseline(settings: Settings, flags: Settings, names: Sequence[str]) -> Settings:
    """Check that the baseline is an entry. Drop a suite's baseline if flags have replaced its entry."""
    if settings.baseline_entry is None or settings.baseline_entry in names:
        return settings
    if flags.baseline_entry is not None or not (flags.model or flags.forecaster or flags.fit_ages):
        raise InputError(f"baseline-entry is an {unknown('entry', settings.baseline_entry, names)}")
    log.warning(
        "the suite's baseline-entry %s is not among these entries, so there is no win_rate or skill. Add it with -m, "
        "or name another with --baseline-entry.",
        settings.baseline_entry,
    )
    return settings.changed(baseline_entry=None)


def _step_with_flags(step: Step, flags: Settings, datasets: Sequence[Dataset]) -> Step:
    """Let flags replace a step's values, as they replace the suite's."""
    given = flags.given()
    values = {name: given[name] for name in (*SELECTION, "seed", "paths") if name in given and name in step.keys}
    if not flags.data:
        return step.changed(**values)
    return _without_absent_labels(step.changed(data=(), read={}, **values), flags, datasets)


def _windowed(settings: Settings, datasets: Sequence[Dataset]) -> list[WindowedSurface]:
    """Give each surface its windows, and leave out the surfaces that have none."""
    scheme = WindowScheme(
        origins=parse_origins(settings.origins) if settings.origins else (),
        horizon=settings.horizon,
        holdout=settings.holdout,
        train_years=settings.train_years,
        min_train_years=settings.min_train_years,
        excluded=settings.excluded,
    )
    named = [(dataset.name, surface) for dataset in datasets for surface in dataset]
    found = zip(named, windows(all_surfaces(datasets), scheme), strict=True)
    return [WindowedSurface(name, surface, tuple(some)) for (name, surface), some in found if some]


def _training_years(windowed: WindowedSurface) -> Surface:
    """Cut a surface to the years that lie in some training window."""
    return windowed.surface.select(years=range(windowed.windows[0].first, windowed.windows[-1].origin + 1))


def _on_fit_ages(chosen: list[Entry], fit_ages: Iterable[str]) -> list[Entry]:
    """Repeat the entries for each range of ages that they are fitted on, under names that say so."""
    return [
        replace(each, name=f"{each.name} on {ages}") for ages in dict.fromkeys(fit_ages) for each in chosen
    ] or chosen


def _covers(wide: Surface, scored: Surface) -> bool:
    """Whether the wide surface has every age group and year of the scored one."""
    rows = np.isin(wide.ages, scored.ages)
    return np.array_equal(wide.widths[rows], scored.widths) and bool(np.isin(scored.years, wide.years).all())


def _widened(
    ages: str, settings: Settings, datasets: Sequence[Dataset], windowed_surfaces: Sequence[WindowedSurface]
) -> list[WindowedSurface]:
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
    return widened


def scenario_for(settings: Settings, trains: Iterable[Surface]) -> Scenario:
    """Return the covariates' values after each surface's last training year.

    A holdout is a backtest, which must not know the future, so it gets none.
    """
    if settings.covariates is None or settings.holdout:
        return {}
    table = read_covariates(settings.covariates)
    return {(identity(train), int(train.years[-1])): covariates_after(train, table) for train in trains}


def warn_of_training_gaps(settings: Settings, trains: Sequence[Surface]) -> None:
    """Warn of gaps in the covariates, and of years to omit that no model would have seen."""
    warn_of_gaps(trains, settings.covariates)
    omitted = parse_year_set(settings.omit_years)
    if omitted and not any(is_excluded(year, each.period, omitted) for each in trains for year in each.years.tolist()):
        log.warning(
            "omit-years %s changes nothing, as no model is trained on those years. To keep years from being "
            "scored, use exclude-years.",
            ",".join(settings.omit_years),
        )


def warn_if_not_pooled(entries: Sequence[Entry], origins: Iterable[tuple[str, Surface, int]]) -> None:
    """Warn if a model that pools populations would get them apart.

    ``origins`` holds a dataset's name, a surface and an origin for each window.
    """
    poolers = list(dict.fromkeys(entry.model.name for entry in entries if entry.scope == "dataset"))
    together: dict[tuple[str, int], set[str]] = defaultdict(set)
    for dataset, surface, origin in origins:
        together[dataset, origin].add(surface.population)
    everyone = set().union(*together.values())
    if not poolers or any(some == everyone for some in together.values()):
        return
    sources = list(dict.fromkeys(dataset for dataset, _ in together))
    if len(sources) > 1:
        apart = f"{listed(sources)} are separate sources"
    else:
        ends = (f"{origin} for {listed(sorted(some), 3)}" for (_, origin), some in sorted(together.items()))
        apart = f"their training data end in different years: {listed(ends, 3)}"
    log.warning("%s cannot pool all the populations, because %s. Add --pool to join them.", listed(poolers), apart)


def note_of_cut_pool(entries: Iterable[Entry], settings: Settings, whole: Sequence[Dataset]) -> None:
    """Say so if choosing populations has also taken some away from a model that learns from them all."""
    poolers = list(dict.fromkeys(entry.model.name for entry in entries if entry.scope == "dataset"))
    for dataset in whole if poolers else ():
        everyone = {surface.population for surface in dataset}
        kept = {name for label in settings.population for name in matching(label, everyone)}
        if 0 < len(kept) < len(everyone):
            log.info(
                "--population also cuts what %s can learn from, to %d of the %d populations in %s. To learn from "
                "them all, drop it; a run with --by population still ranks each.",
                listed(poolers),
                len(kept),
                len(everyone),
                dataset.name,
            )


def make_plan(
    suite: str | Path | None, keywords: Mapping[str, Any], *, adapt_metric: bool = True, board: BoardTerms | None = None
) -> Plan:
    """Plan a run, and check everything that can be checked before any model runs.

    With ``adapt_metric``, a ranking metric that the user left open is chosen to suit the holdouts' zero deaths.
    """
    flags = parse_settings(keywords)
    in_suite = Settings({}) if suite is None else read_suite(suite)
    if board:
        if suite is None and not flags.model:
            raise InputError(f"there is no model to rank against {board.folder}. Give one with -m.")
        in_suite = _overridden(board.settings, in_suite)
    stated = flags.given().keys() | in_suite.given()
    registry, settings = _with_bundled_suite(_overridden(in_suite, flags) if in_suite.given() else flags, suite)

    # The entries come before the data, so that a misspelt name is refused before any large file is read.
    steps = parse_steps(settings)
    chosen = entries(registry, settings)
    warn_of_unused(registry, flags, chosen)
    names = [*(entry.name for entry in _on_fit_ages(chosen, settings.fit_ages)), *(board.entries if board else ())]
    settings = _with_known_baseline(settings, flags, names)
    if settings.focus not in (None, *names):
        raise InputError(f"focus is an {unknown('entry', str(settings.focus), names)}")

    if not flags.data and (place := suite_path(suite) if suite is not None else board and board.folder):
        settings = _with_present_data(place, settings, registry, board)
    whole = read_data(registry, settings)
    if board:
        whole = board.adapt(whole)
        present = {surface.population for surface in all_surfaces(whole)}
        population = tuple(name for label in settings.population for name in same_place(label, present) or [label])
        title = settings.title or board.settings.title
        settings = _with_known_metrics(settings, registry, board).changed(population=population, title=title)
    if suite is not None and flags.data:
        settings = _without_absent_labels(settings, flags, whole)

    note_of_cut_pool(chosen, flags, whole)

    # Whatever the user left open is now chosen to suit the data. That may drop some of the bundled forecasters.
    named_forecasters = "forecaster" in stated or settings.baseline_entry is not None
    windows_are_open = settings.origins is None and settings.holdout is None
    needs = training_needs(registry, settings, chosen, named_forecasters=named_forecasters)
    settings, datasets = choose_run_settings(settings.changed(fit=(), forecast=()), whole, needs)
    warn_of_odd_data(datasets)
    windowed_surfaces = _windowed(settings, datasets)
    if windows_are_open and "min_train_years" not in stated:
        warn_of_untested(settings, datasets, windowed_surfaces, needs)
    if windows_are_open and not named_forecasters:
        settings = with_fitting_forecasters(registry, settings, windowed_surfaces)
        chosen = entries(registry, settings)

    warn_of_training_gaps(settings, list(map(_training_years, windowed_surfaces)))
    if "data" in stated and not (settings.pool or board):
        origins = ((each.dataset, each.surface, window.origin) for each in windowed_surfaces for window in each.windows)
        warn_if_not_pooled(chosen, origins)
    if adapt_metric and "rank_by" not in stated:
        settings = choose_metric_for_zeros(settings, registry, windowed_surfaces)
    age_range_runs = [
        AgeRangeRun(_on_fit_ages(chosen, [ages]), _widened(ages, settings, whole, windowed_surfaces))
        for ages in dict.fromkeys(settings.fit_ages)
    ]
    steps = [_step_with_flags(step, flags, whole) for step in steps]
    all_entries = _on_fit_ages(chosen, settings.fit_ages)
    return Plan(
        settings, registry, datasets, windowed_surfaces, all_entries, age_range_runs, steps, whole if steps else ()
    )
