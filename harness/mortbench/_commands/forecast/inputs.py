"""The inputs of `fit` and `forecast`: the plugins, settings and selected data, given directly or by stored results."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from mortbench._data.quality import warn_of_odd_data
from mortbench._data.selection import select, with_deaths
from mortbench._data.windows import final_window
from mortbench._demography.notation import parse_ages, parse_years
from mortbench._demography.surface import SURFACE_COLUMNS, Dataset, Surface, identity
from mortbench._execution.projection.plugin_calls import Remark, reason_for
from mortbench._execution.projection.projector import Guard, ProjectionContext, Projector, groups
from mortbench._pictures.figures.plot_data import FittedInterval
from mortbench._plugins.entries import Entry, with_index_options
from mortbench._plugins.registry import Registry
from mortbench._results.leaderboard.saving import open_standings
from mortbench._results.store.manifest import read_manifest
from mortbench._results.store.reader import Store
from mortbench._suites.auto_settings import choose_forecast_settings, ending_together
from mortbench._suites.choices import entries, open_registry
from mortbench._suites.keywords import AUTO, ForecastKeywords, ModelKeywords, as_list
from mortbench._suites.plan import note_of_cut_pool, read_data, scenario_for, warn_if_not_pooled, warn_of_training_gaps
from mortbench._suites.settings import Settings, checked_values, parse_settings
from mortbench._support.errors import InputError, Skip
from mortbench._support.messages import log
from mortbench._support.system import check_memory

Result = TypeVar("Result")

DEFAULT_LEVEL = 95

# A forecast from stored results inherits these settings, and tells the user of the first few.
_SHOWN = ("ages", "years", "horizon", "train_years", "omit_years")
_INHERITED = (*_SHOWN, "population", "sex", "cause", "seed", "pool")
_SOURCES: tuple[str, ...] = ("data", "read", "covariates")


class GroupFit:
    """An entry's fit to the surfaces that its model takes together.

    It is made in this process and not in a worker, so that tables and figures can go on asking questions of it.
    """

    def __init__(self, entry: Entry, context: ProjectionContext, trains: Sequence[Surface], settings: Settings) -> None:
        self.entry, self.context, self.projector = entry, context, Projector(context, entry, trains)
        self.trains = self.projector.trains
        self._guard, self._settings = Guard(self.projector, entry.direct), settings
        self._logged_notes: set[str] = set()

    @cached_property
    def seconds(self) -> float:
        """The processor time of a second fit, since the first also pays for loading the model's libraries."""
        with threadpool_limits(1):
            started = time.process_time()
            Guard(Projector(self.context, self.entry, self.trains), self.entry.direct).fit  # noqa: B018
            return time.process_time() - started

    def attempt(self, work: Callable[[], Result], name: str) -> Result | None:
        """Fit the model if need be, and then do the ``work``. If either fails, log the reason and return None.

        Seeds and threads are as in a backtest, so the numbers are the same. ``name`` is what the messages call the
        entry.
        """
        with threadpool_limits(1):
            done = self._guard.attempt(self.entry, work)
        if isinstance(done.error, KeyboardInterrupt):
            raise done.error
        label = ", ".join(train.label for train in self.trains)
        if done.error is not None:
            verb = "skipped" if isinstance(done.error, Skip) else "failed on"
            detail = f"\n{done.traceback}" if self._settings.debug and not isinstance(done.error, Skip) else ""
            log.warning("%s %s %s: %s%s", name, verb, label, reason_for(done.error), detail)
            return None
        for note in done.notes:
            if note not in self._logged_notes:
                self._logged_notes.add(note)
                tell = log.info if isinstance(note, Remark) else log.warning
                tell("%s on %s: %s", name, label, note)
        return done.result

    @cached_property
    def fitted_intervals(self) -> dict[tuple[str, str, str], FittedInterval]:
        """The central interval of the bootstrap's fitted rates, by surface. Without a bootstrap there are none."""
        level = self._settings.level or DEFAULT_LEVEL

        def work() -> dict[tuple[str, str, str], FittedInterval]:
            refits = self.projector.refits(self.entry)
            drawn = [[rates.astype(np.float32) for rates in each.in_sample] for each in refits]
            found, tail = {}, (100 - level) / 200
            for train, rates in zip(self.projector.fitted.trains, zip(*drawn, strict=True), strict=True):
                lower, upper = np.quantile(rates, [tail, 1 - tail], axis=0)
                found[identity(train)] = FittedInterval(train.years, lower, upper, level)
            return found

        self.check_replicates()
        return {} if self.entry.options.bootstrap == "none" else self.attempt(work, self.entry.name) or {}

    def check_replicates(self) -> None:
        """Refuse more replicates than `fitted_intervals` can hold, in single precision, while it sorts a surface's."""
        if self.entry.options.bootstrap != "none":
            cells = [train.rates.size for train in self.trains]
            bytes_each = 4 * (sum(cells) + 2 * max(cells))
            check_memory(bytes_each, "fewer --ages or --years", replicates=self.entry.options.replicates)


@dataclass(frozen=True)
class FitInputs:
    """The plugins, the settings and the selected data. ``datasets`` still have any held-out years."""

    registry: Registry
    settings: Settings
    datasets: Sequence[Dataset]
    recommended: bool = False
    """Whether the user named no model, so that the recommended one is used."""

    @cached_property
    def _trains(self) -> list[list[Surface]]:
        """The surfaces of each dataset, cut to their training years."""
        holdout, years = self.settings.holdout or 0, self.settings.train_years
        return [[final_window(each, holdout, years).train(each) for each in dataset] for dataset in self.datasets]

    @property
    def holdout_steps(self) -> int:
        """The periods from the origin to the last held-out year. If years are missing, they exceed the holdout."""
        pairs = zip(chain(*self.datasets), chain(*self._trains), strict=True)
        return max(int(whole.years[-1] - train.years[-1]) // whole.period for whole, train in pairs)

    @cached_property
    def _context(self) -> ProjectionContext:
        scenario = scenario_for(self.settings, chain(*self._trains))
        return ProjectionContext(self.registry, self.settings.seed, shows_progress=True, scenario=scenario)

    def tell_of_training(self, entries: Sequence[Entry]) -> None:
        """Warn where the entries will not learn from what the user may expect them to."""
        warn_of_training_gaps(self.settings, list(chain(*self._trains)))
        if self.settings.data and not self.settings.pool and not self.recommended:
            pairs = zip(self.datasets, self._trains, strict=True)
            origins = ((each.name, train, int(train.years[-1])) for each, trains in pairs for train in trains)
            warn_if_not_pooled(entries, origins)

    def group_fits(self, entry: Entry) -> Iterator[GroupFit]:
        """Group the surfaces as the entry's model takes them. Only those that end in one year can be together."""
        for of_dataset in self._trains:
            by_origin: dict[int, list[Surface]] = defaultdict(list)
            for train in of_dataset:
                by_origin[int(train.years[-1])].append(train)
            for trains in by_origin.values():
                for positions in groups(trains, entry.scope):
                    yield GroupFit(entry, self._context, [trains[at] for at in positions], self.settings)


def as_models(*given: Any) -> list[Any]:
    """Flatten arguments that are each a model, a list of models or None."""
    return [each for one in given if one is not None for each in as_list(one)]


def open_plugins(models: Any, given: Mapping[str, Any], keywords: type) -> tuple[Registry, Settings]:
    """Check the ``given`` settings against a command's ``keywords``, add the models, and load the plugins."""
    named = checked_values({"model": models}, ModelKeywords)
    registry, settings = open_registry(parse_settings(given, keywords).changed(**named))
    if not settings.model:
        raise InputError("no model is given. Name one; 'mortbench list' shows them.")
    return registry, settings


def with_bootstrap(registry: Registry, entry: Entry, settings: Settings) -> Entry:
    """Give the entry the ``bootstrap`` and ``replicates`` that the user set for the whole command."""
    given = {name: value for name, value in settings.given().items() if name in ("bootstrap", "replicates")}
    return with_index_options(registry, entry, given)


def select_inputs(
    registry: Registry, settings: Settings, whole: Sequence[Dataset] | None = None, *, recommended: bool = False
) -> FitInputs:
    """Select the surfaces, ages and years from the settings' data, or from ``whole`` if that has been read already.

    For the ``recommended`` model, ages and years that the user left open are chosen as if they were ``auto``.
    """
    datasets = read_data(registry, settings) if whole is None else whole
    settings = choose_forecast_settings(settings, datasets, recommended=recommended)
    note_of_cut_pool(entries(registry, settings) if settings.population else (), settings, datasets)
    datasets = select(datasets, settings.selection)
    Dataset(chain(*datasets), name="--data")  # This refuses duplicates.
    datasets = with_deaths(ending_together(datasets) if settings.pool else datasets)
    if whole is None:
        warn_of_odd_data(datasets)
    return FitInputs(registry, settings, datasets, recommended)


def labelled(surface: Surface, columns: Mapping[str, Any] | pd.DataFrame, **first: str) -> pd.DataFrame:
    """Make a table of ``columns``, after any ``first`` ones and the surface's population, sex and cause."""
    table = pd.DataFrame(columns)
    labels = first | dict(zip(SURFACE_COLUMNS, identity(surface), strict=True))
    return table.assign(**labels)[[*labels, *table.columns]]


def _stored_leader(folder: Path, plugin: Any) -> tuple[str, str, str | None]:
    """Return the leader's name, its entry's text, and the ages it was fitted on if those were not the scored ones."""
    name = open_standings(folder, {"plugin": plugin}).board.leader
    if name is None:
        raise InputError(f"no entry leads the leaderboard in {folder}. Name the entry to forecast with.")
    return name, *read_manifest(folder).entry_text(name)


def _runs_a_program(registry: Registry, entry: Entry) -> bool:
    """Whether the entry's model, or a member's, depends on files other than its code, any of which it might run."""
    has_files = hasattr(registry.build("model", entry.model), "cache_files")
    return has_files or any(_runs_a_program(registry, member) for member in entry.members)


def _stored_datasets(store: Store) -> Iterator[Dataset]:
    for record in store.manifest.datasets:
        if surfaces := [surface for key, surface in store.surfaces.items() if key[0] == record.name]:
            yield Dataset(surfaces, name=record.name, credit=record.credit)


def _reaches_beyond(wanted: Settings, stored: Mapping[str, Any]) -> bool:
    """Whether some of the wanted ages or years are outside those that the stored results kept."""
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


def inputs_from_results(folder: Path, models: list[Any], given: Mapping[str, Any]) -> FitInputs:
    """Take the data and settings of stored results, and their leader unless ``models`` are named.

    Settings that are ``given`` replace the stored ones. The stored observations are used where they are enough, so that
    the results need not lie beside the files that they were read from.
    """
    store = Store(folder, read_manifest(folder))
    stored, given = store.manifest.settings, {name: value for name, value in given.items() if value is not None}
    inherited = {name: stored[name] for name in _INHERITED if stored.get(name) is not None}
    if "holdout" in given:
        inherited.pop("horizon", None)
    if "data" in given:  # Other data have other labels and years.
        inherited = {name: inherited[name] for name in inherited.keys() - {"population", "sex", "cause", "years"}}
    name, text, ages = ("", "", None) if models else _stored_leader(folder, given.get("plugin"))
    inherited |= {"ages": ages} if ages else {}
    registry, settings = open_plugins(models or [{name: text}], inherited | given, ForecastKeywords)
    has_scenario = Path(str(stored.get("covariates", ""))).is_file()  # The store lacks covariates' future values.
    needs_sources = (
        has_scenario or not store.surfaces or given.keys() & {*_SOURCES, "pool"} or _reaches_beyond(settings, stored)
    )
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
    """Refuse a leader that needs a plugin file or runs a program, because results may come from anyone."""
    try:
        found = entries(registry, settings)
    except InputError as error:
        raise InputError(f"{text} leads in {folder}: {error} If it is from a file, add --plugin FILE.") from None
    if any(_runs_a_program(registry, entry) for entry in found):
        raise InputError(f"{text} leads in {folder}, and it runs a program or reads a file. If you trust it, name it.")
