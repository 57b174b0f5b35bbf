"""Entries on whole surfaces, in this process, where users can reach the fits.

The leader of a stored leaderboard, and the settings under which it won.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from threadpoolctl import threadpool_limits

from mortbench._data.quality import warn_of_odd_data
from mortbench._data.selection import select, with_deaths
from mortbench._data.windows import final_window
from mortbench._demography.notation import parse_ages, parse_years
from mortbench._demography.surface import SURFACE_COLUMNS, Dataset, Surface, identity
from mortbench._execution.projection.plugin_calls import Remark, reason_for
from mortbench._execution.projection.projector import Guard, ProjectionContext, Projector, groups
from mortbench._plugins.entries import Entry, with_index_options
from mortbench._plugins.registry import Registry
from mortbench._results.leaderboard.saving import open_standings
from mortbench._results.store.manifest import read_manifest
from mortbench._results.store.reader import Store
from mortbench._suites.auto_settings import choose_forecast_settings, ending_together
from mortbench._suites.choices import entries, open_registry
from mortbench._suites.keywords import AUTO, ForecastKeywords, ModelKeywords
from mortbench._suites.plan import read_data, scenario_for, tell_of_training, warn_if_not_pooled
from mortbench._suites.settings import Settings, checked_values, parse_settings
from mortbench._support.errors import InputError, Skip
from mortbench._support.messages import log

Result = TypeVar("Result")


class GroupFit:
    """An entry on the surfaces that its model takes together."""

    def __init__(self, entry: Entry, context: ProjectionContext, trains: Sequence[Surface], *, debug: bool) -> None:
        self.entry, self.context, self.projector = entry, context, Projector(context, entry, trains)
        self.trains = self.projector.trains
        self._guard, self._debug = Guard(self.projector, entry.direct), debug
        self._told: set[str] = set()

    @cached_property
    def seconds(self) -> float:
        """The processor time of one more fit. The first pays for loading the model's libraries too."""
        with threadpool_limits(1):
            started = time.process_time()
            Guard(Projector(self.context, self.entry, self.trains), self.entry.direct).fit  # noqa: B018
            return time.process_time() - started

    def attempt(self, work: Callable[[], Result], name: str) -> Result | None:
        """Fit the model and do the work, or tell the user why not. Seeded as in a run, so the numbers are a run's."""
        with threadpool_limits(1):
            done = self._guard.attempt(self.entry, work)
        if isinstance(done.error, KeyboardInterrupt):
            raise done.error
        label = ", ".join(train.label for train in self.trains)
        if done.error is not None:
            verb = "skipped" if isinstance(done.error, Skip) else "failed on"
            detail = f"\n{done.traceback}" if self._debug and not isinstance(done.error, Skip) else ""
            log.warning("%s %s %s: %s%s", name, verb, label, reason_for(done.error), detail)
            return None
        for note in done.notes:
            if note not in self._told:
                self._told.add(note)
                tell = log.info if isinstance(note, Remark) else log.warning
                tell("%s on %s: %s", name, label, note)
        return done.result


@dataclass(frozen=True)
class FitInputs:
    """The plugins and the selected data. ``datasets`` are whole; `group_fits` cuts the training years from them."""

    registry: Registry
    settings: Settings
    datasets: Sequence[Dataset]
    recommended: bool = False
    """Whether the user named no model, and so expects nothing in particular of it."""

    def _train(self, surface: Surface) -> Surface:
        return final_window(surface, self.settings.holdout or 0, self.settings.train_years).train(surface)

    @property
    def holdout_steps(self) -> int:
        """The periods from the origin to the last held-out year: more than the holdout, where years are missing."""
        surfaces = [surface for dataset in self.datasets for surface in dataset]
        return max(int(each.years[-1] - self._train(each).years[-1]) // each.period for each in surfaces)

    @cached_property
    def _trains(self) -> list[list[Surface]]:
        """Each dataset's training years."""
        return [list(map(self._train, dataset)) for dataset in self.datasets]

    @cached_property
    def _context(self) -> ProjectionContext:
        scenario = scenario_for(self.settings, (train for trains in self._trains for train in trains))
        return ProjectionContext(self.registry, self.settings.seed, shows_progress=True, scenario=scenario)

    def tell_of_training(self, entries: Sequence[Entry]) -> None:
        """Warn where the entries will not learn from what the user may expect them to."""
        named = [
            (each.name, train) for each, trains in zip(self.datasets, self._trains, strict=True) for train in trains
        ]
        tell_of_training(self.settings, [train for _, train in named])
        if self.settings.data and not self.settings.pool and not self.recommended:
            warn_if_not_pooled(entries, ((name, train, int(train.years[-1])) for name, train in named))

    def group_fits(self, entry: Entry) -> Iterator[GroupFit]:
        for of_dataset in self._trains:
            by_origin: dict[int, list[Surface]] = defaultdict(list)
            for train in of_dataset:
                by_origin[int(train.years[-1])].append(train)
            for trains in by_origin.values():
                for positions in groups(trains, entry.scope):
                    yield GroupFit(entry, self._context, [trains[at] for at in positions], debug=self.settings.debug)


def as_models(*given: Any) -> list[Any]:
    """Arguments that are each a model or a list of them, as one list."""
    return [each for one in given if one is not None for each in (one if isinstance(one, list | tuple) else [one])]


def open_plugins(models: Any, given: Mapping[str, Any], keywords: type) -> tuple[Registry, Settings]:
    """The registry, and the settings with these models, checked against a command's ``keywords``."""
    named = checked_values({"model": models}, ModelKeywords)
    registry, settings = open_registry(parse_settings(given, keywords).changed(**named))
    if not settings.model:
        raise InputError("no model is given. Name one; 'mortbench list' shows them.")
    return registry, settings


def with_bootstrap(registry: Registry, entry: Entry, settings: Settings) -> Entry:
    given = {name: value for name, value in settings.given().items() if name in ("bootstrap", "replicates")}
    return with_index_options(registry, entry, given)


def select_inputs(
    registry: Registry, settings: Settings, whole: Sequence[Dataset] | None = None, *, recommended: bool = False
) -> FitInputs:
    """Select from the settings' data, or from ``whole`` where that has been read already.

    For the ``recommended`` model, ages and years that the user left open are chosen as if they were ``auto``.
    """
    datasets = read_data(registry, settings) if whole is None else whole
    settings = choose_forecast_settings(settings, datasets, recommended=recommended)
    datasets = select(datasets, settings.selection)
    Dataset([surface for dataset in datasets for surface in dataset], name="--data")  # refuses two of one name
    datasets = with_deaths(ending_together(datasets) if settings.pool else datasets)
    if whole is None:
        warn_of_odd_data(datasets)
    return FitInputs(registry, settings, datasets, recommended)


def labelled(surface: Surface, columns: Mapping[str, Any] | pd.DataFrame, **first: str) -> pd.DataFrame:
    """A table with the surface's labels in front."""
    table = pd.DataFrame(columns)
    labels = first | dict(zip(SURFACE_COLUMNS, identity(surface), strict=True))
    return table.assign(**labels)[[*labels, *table.columns]]


_SHOWN = ("ages", "years", "horizon", "train_years", "omit_years")
_INHERITED = (*_SHOWN, "population", "sex", "cause", "seed", "pool")
_SOURCES: tuple[str, ...] = ("data", "read", "covariates")


def _leader(folder: Path, stored: Mapping[str, Any], plugin: Any) -> tuple[str, str, str | None]:
    """The leader's name and its text, and the ages that it was fitted on if those are not the scored ones."""
    name, ages = open_standings(folder, {"plugin": plugin}).board.leader, None
    if name is None:
        raise InputError(f"no entry leads the leaderboard in {folder}. Name the entry to forecast with.")
    for span in stored.get("fit_ages", ()):
        if name.endswith(f" on {span}"):
            name, ages = name.removesuffix(f" on {span}"), span
    for model in stored.get("model", ()):
        if isinstance(model, dict) and f"{name}+".startswith(f"{model.get('label')}+"):
            return name, f"{model.get('entry')}{name.removeprefix(model['label'])}", ages
    return name, name, ages


def _runs_a_program(registry: Registry, entry: Entry) -> bool:
    """A model that depends on files other than its code may start any of them."""
    has_files = hasattr(registry.build("model", entry.model), "cache_files")
    return has_files or any(_runs_a_program(registry, member) for member in entry.members)


def _stored_datasets(store: Store) -> Iterator[Dataset]:
    for record in store.manifest.datasets:
        if surfaces := [surface for key, surface in store.surfaces.items() if key[0] == record.name]:
            yield Dataset(surfaces, name=record.name, credit=record.credit)


def _reaches_beyond(wanted: Settings, stored: Mapping[str, Any]) -> bool:
    """Whether the ages or years are not all among those that the board kept."""
    for name, parse in (("ages", parse_ages), ("years", parse_years)):
        asked, kept = getattr(wanted, name), stored.get(name)
        if asked is None or kept is None or asked == kept:
            continue
        if asked == AUTO:
            return True
        inner, outer = parse(asked), parse(str(kept))
        if inner.first < outer.first or inner.last > outer.last or inner.fold > outer.fold:
            return True
    return False


def _flag(name: str, value: Any) -> str:
    return f"--{name.replace('_', '-')} {','.join(value) if isinstance(value, list) else value}"


def inputs_from(folder: Path, models: list[Any], given: Mapping[str, Any]) -> FitInputs:
    """The board's data and settings under the user's, with its leader unless ``models`` are named.

    The observations in the store serve where they can, so that the results need not lie beside their sources.
    """
    store = Store(folder, read_manifest(folder))
    stored, given = store.manifest.settings, {name: value for name, value in given.items() if value is not None}
    inherited = {name: stored[name] for name in _INHERITED if stored.get(name) is not None}
    if "holdout" in given:
        inherited.pop("horizon", None)
    if "data" in given:  # other data have other labels and years
        inherited = {name: inherited[name] for name in inherited.keys() - {"population", "sex", "cause", "years"}}
    name, text, ages = ("", "", None) if models else _leader(folder, stored, given.get("plugin"))
    inherited |= {"ages": ages} if ages else {}
    registry, settings = open_plugins(models or [{name: text}], inherited | given, ForecastKeywords)
    has_scenario = Path(str(stored.get("covariates", ""))).is_file()  # the store has only the past of covariates
    needs_sources = has_scenario or given.keys() & {*_SOURCES, "pool"} or _reaches_beyond(settings, stored)
    if needs_sources and "data" not in given:
        sources = {key: stored[key] for key in _SOURCES if key in stored and key not in given}
        settings = settings.changed(**checked_values(sources, ForecastKeywords))
    if not models:
        _check_leader(registry, settings, folder, text)
    flags = [_flag(key, inherited[key]) for key in _SHOWN if key in inherited and key not in given]
    log.info("took from %s: %s", folder, " ".join(filter(None, [text, *flags])) or "the data")
    if not needs_sources:
        return select_inputs(registry, settings, list(_stored_datasets(store)))
    try:
        return select_inputs(registry, settings)
    except InputError as error:
        if "data" in given:
            raise
        raise InputError(f"{error} The board's sources are read again here; give them with --data.") from None


def _check_leader(registry: Registry, settings: Settings, folder: Path, text: str) -> None:
    """Results may come from anyone, so nothing in them loads a plugin file or starts a program."""
    try:
        found = entries(registry, settings)
    except InputError as error:
        raise InputError(f"{text} leads in {folder}: {error} If it is from a file, add --plugin FILE.") from None
    if any(_runs_a_program(registry, entry) for entry in found):
        raise InputError(f"{text} leads in {folder}, and it runs a program or reads a file. If you trust it, name it.")
