"""`verify` and `checks`: choose the plugins and the sample data, and list or run the conformance checks."""

import inspect
import re
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from typing import Any, Unpack

import pandas as pd

from mortbench._commands.authoring.adapters import ADAPTERS, PluginAdapter, made_up_population
from mortbench._commands.authoring.conformance import CheckFailed, NotChecked, PluginChecks
from mortbench._data.covariates import with_covariates
from mortbench._data.selection import select
from mortbench._demography.surface import Dataset, Surface
from mortbench._execution.projection.plugin_calls import reason_for
from mortbench._execution.running.dependencies import DependencyTracker
from mortbench._execution.running.peeking import RunData
from mortbench._plugins.entries import resolve_entry
from mortbench._plugins.options import is_plain_metric, option_defaults, parameters
from mortbench._plugins.registry import BUILT_IN, KINDS, Plugin, Registry
from mortbench._plugins.specs import parse_spec, points, split_entry
from mortbench._results.scoring.metrics import scorer
from mortbench._suites.choices import open_registry
from mortbench._suites.keywords import VerifyKeywords, with_settings
from mortbench._suites.plan import read_data
from mortbench._suites.settings import Settings, parse_settings
from mortbench._support.errors import InputError, unknown
from mortbench._support.messages import log


@dataclass(frozen=True)
class Check:
    """One named check of one plugin. Calling it raises AssertionError, with the cure, if the plugin fails it."""

    kind: str
    plugin: str
    name: str
    _test: Callable[[], None] = field(repr=False)

    def _run(self) -> tuple[str, str, BaseException | None]:
        """Return the check's status, its detail, and the plugin's own error if there was one."""
        try:
            self._test()
        except NotChecked as reason:
            return "not checked", str(reason), None
        except CheckFailed as fault:
            return "failed", str(fault), fault.__cause__
        except (Exception, SystemExit) as error:
            return "failed", f"{reason_for(error)}. Run with --debug to see where.", error
        return "passed", "", None

    def __call__(self) -> None:
        status, detail, cause = self._run()
        if status == "failed":
            raise AssertionError(f"{self.plugin} fails '{self.name}': {detail}") from cause

    def __str__(self) -> str:
        return f"{self.plugin}-{self.name}"


def _arguments(function: Any) -> list[str]:
    return [name for name in parameters(function) if name != "self"]


def _kind_of(target: Any) -> str:
    """Tell whether a class, function or object is a model, forecaster or metric, by its methods and arguments."""
    if hasattr(target, "forecast"):
        is_forecaster = _arguments(target.forecast)[:1] == ["series"] or hasattr(target, "has_drift")
        return "forecaster" if is_forecaster else "model"
    if hasattr(target, "fit") or hasattr(target, "quantiles"):
        return "model"
    is_callable = (
        any("__call__" in vars(base) for base in target.__mro__) if inspect.isclass(target) else callable(target)
    )
    if not is_callable:
        raise InputError(
            f"{getattr(target, '__name__', target)!r} is no model, forecaster or metric. Give it a method "
            "forecast(train, horizon) or fit(train), or give a plugin's name or file."
        )
    arguments = _arguments(target.__call__ if inspect.isclass(target) else target)
    if inspect.isclass(target) or hasattr(target, "best") or "observed" in arguments or arguments[:1] == ["forecast"]:
        return "metric"
    return "forecaster" if arguments[:1] == ["series"] else "model"


def _raise(error: Exception) -> None:
    raise error


def _all_plugins(registry: Registry) -> list[Plugin]:
    return [plugin for kind in KINDS for _, plugin in sorted(registry.plugins(kind).items())]


def _plugins_named(registry: Registry, text: str) -> list[tuple[str, str]]:
    """Return the kind and text of each plugin that has this name, or else comes from a package of this name."""
    name = parse_spec(split_entry(text)[0]).name
    plugins = _all_plugins(registry)
    found = [(plugin.kind, text) for plugin in plugins if plugin.name == name]
    package = re.sub(r"[-_.]+", "-", name)
    found = found or [
        (plugin.kind, plugin.name) for plugin in plugins if re.sub(r"[-_.]+", "-", plugin.source) == package
    ]
    if not found and not registry.problems:
        raise InputError(unknown("plugin", name, {word for each in plugins for word in (each.name, each.source)}))
    return found


def _default_plugins(registry: Registry) -> list[tuple[str, str]]:
    """Return the plugins in the files given, or else those of other packages, or else the built-in ones."""
    plugins = _all_plugins(registry)
    files = set(map(str, registry.files))
    others = [each for each in plugins if each.source != BUILT_IN]
    chosen = (
        [each for each in plugins if getattr(each.module, "__file__", None) in files] if files else others or plugins
    )
    return [(plugin.kind, plugin.name) for plugin in chosen]


def _chosen_plugins(
    registry: Registry, settings: Settings, names: Sequence[str], *, any_files: bool
) -> list[tuple[str, str]]:
    """Return the kind and text of each plugin to check, from the settings, the names given, and any files given."""
    stated = [(kind, choice.text) for kind in ("model", "forecaster", "metric") for choice in getattr(settings, kind)]
    chosen = list(stated)
    if registry.problems:  # A name that is missing may belong to a plugin that failed to load.
        chosen = [(kind, text) for kind, text in stated if re.split("[:+]", text)[0] in registry.plugins(kind)]
    for name in names:
        for point in points(name):
            chosen += _plugins_named(registry, point.text)
    if any_files or not (names or stated):
        chosen += _default_plugins(registry)
    return chosen


def _sample_surfaces(registry: Registry, settings: Settings) -> Sequence[Surface]:
    """Return the made-up population, or else those of the user's surfaces that end in the same year as the first."""
    if not settings.data:
        made_up = with_covariates([Dataset(made_up_population())], settings.covariates)
        return select(made_up, settings.selection)[0].surfaces
    surfaces = [surface for dataset in select(read_data(registry, settings), settings.selection) for surface in dataset]
    return [surface for surface in surfaces if surface.years[-1] == surfaces[0].years[-1]]


def _with_enough_data(adapter: PluginAdapter) -> PluginAdapter:
    """Cut the sample down to one population, unless the plugin is a model that pools several."""
    with suppress(InputError):  # The check 'runs' will report this error.
        if adapter.kind == "model" and resolve_entry(adapter.registry, adapter.text).scope == "dataset":
            return adapter
    population = adapter.surfaces[0].population
    return replace(adapter, surfaces=[surface for surface in adapter.surfaces if surface.population == population])


def _checks_of(plugin: PluginChecks) -> Iterator[Check]:
    """Yield the checks of one plugin, or a single unchecked one if it lacks an option that it requires."""
    registry, kind, text = plugin.adapter.registry, plugin.adapter.kind, plugin.adapter.text
    factory = registry.get(kind, parse_spec(split_entry(text)[0]).name).factory
    required = [name for name, default in option_defaults(factory).items() if default is inspect.Parameter.empty]
    if required and ":" not in text and not (kind == "metric" and is_plain_metric(factory)):
        yield Check(kind, text, "runs", partial(_raise, NotChecked(f"give its option, as in {text}:{required[0]}=...")))
        return
    # Both steps build the plugin, which may read its data only the first time.
    with plugin.tracker.recording(plugin.reads):
        if ":" in text:  # A misspelt option is the caller's mistake, so it is raised instead of failing a check.
            resolve = {"model": resolve_entry, "metric": scorer}.get(kind, lambda _, each: registry.checked(kind, each))
            resolve(registry, text)
        adapter = _with_enough_data(plugin.adapter)
    for name, test in replace(plugin, adapter=adapter).checks().items():
        yield Check(kind, text, name, test)


@with_settings
def checks(*targets: Any, **settings: Unpack[VerifyKeywords]) -> list[Check]:
    """List the conformance checks of some plugins, for ``pytest.mark.parametrize``.

    Args:
        targets: Plugins' names with any options, packages, files, classes, functions or objects. By default other
            packages' plugins, or else the built-in ones. ``model``, ``forecaster`` and ``metric`` take the same and
            state its kind, and ``data`` replaces the made-up sample.

    Returns:
        A list of checks. Calling one raises if it fails.
    """
    texts = [str(target) for target in targets if isinstance(target, str | PathLike)]
    files = tuple(text for text in texts if text.endswith(".py"))
    given = parse_settings(settings, VerifyKeywords)
    for target in targets:
        if not isinstance(target, str | PathLike):
            kind = _kind_of(target)
            given = given.changed(**{kind: (*getattr(given, kind), target)})

    def load_plugins() -> Registry:
        nonlocal given
        registry, given = open_registry(given.changed(plugin=given.plugin + files))
        return registry

    tracker = DependencyTracker(load_plugins)
    registry = tracker.registry
    chosen = _chosen_plugins(registry, given, [text for text in texts if text not in files], any_files=bool(files))
    # Somebody else's broken package is no fault of the plugins that were asked for and found.
    asked_for = set(map(str, registry.files))
    broken = [each for each in registry.problems if each.source in asked_for or not (chosen and (targets or settings))]
    surfaces = _sample_surfaces(registry, given)
    data = RunData(registry, [*given.data, given.covariates], given.read)
    found = []
    for problem in broken:
        fault = CheckFailed(f"{problem.reason}. Mend that; --debug shows the traceback.")
        found.append(Check("plugin", problem.source, "loads", partial(_raise, fault)))
    for kind, text in dict.fromkeys(chosen):
        adapter = ADAPTERS[kind](registry, text, surfaces)
        found += _checks_of(PluginChecks(adapter, tracker, data, is_made_up=not given.data))
    return found


@with_settings
def verify(*targets: Any, **settings: Unpack[VerifyKeywords]) -> pd.DataFrame:
    """Run the conformance checks on plugins.

    Args:
        targets: Plugins' names with any options, packages, files, classes, functions or objects. By default other
            packages' plugins, or else the built-in ones. ``model``, ``forecaster`` and ``metric`` take the same and
            state its kind, and ``data`` replaces the made-up sample.

    Returns:
        A row for each check, with ``kind, plugin, check, status`` (passed, failed or not checked) and ``detail``.

    Example:
        >>> import mortbench as mb
        >>> "failed" in set(mb.verify("naive")["status"])
        False
    """
    rows = []
    for check in checks(*targets, **settings):
        status, detail, cause = check._run()
        if cause is not None and settings.get("debug"):
            log.warning("%s:\n%s", check, "".join(traceback.format_exception(cause)).rstrip())
        rows.append((check.kind, check.plugin, check.name, status, detail))
    return pd.DataFrame(rows, columns=["kind", "plugin", "check", "status", "detail"])
