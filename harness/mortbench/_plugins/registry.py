"""Finding and listing plugins: in installed packages, in files, and among objects handed over from Python."""

import inspect
import json
import posixpath
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

import pluggy

from mortbench._plugins import protocols
from mortbench._plugins.citations import cited_by
from mortbench._plugins.imports import ENGINE, Neighbours
from mortbench._plugins.options import (
    SUITE_FOLDER,
    annotations,
    as_factory,
    checked_options,
    is_plain_metric,
    option_defaults,
    parameters,
)
from mortbench._plugins.protocols import Factory
from mortbench._plugins.specs import Spec, parse_spec
from mortbench._support.errors import InputError, describe_exception, unknown
from mortbench._support.messages import log
from mortbench._support.seeds import digest

if TYPE_CHECKING:
    import pandas as pd

BUILT_IN = "mortbench"
"""The ``source`` of the plugins that come with mortbench."""
KINDS = ("model", "forecaster", "metric", "dataset", "reader")
DATASET_EVENT = "mortbench.dataset"
"""This audit event carries a dataset's name, and tells a worker that a plugin has loaded that dataset."""
Objects = Mapping[str, Mapping[str, Factory]]


@dataclass(frozen=True)
class Plugin:
    """One registered name. ``source`` is its package or file, and ``module`` holds its hook if it has one."""

    kind: str
    name: str
    factory: Factory
    source: str
    module: ModuleType | None
    neighbours: Neighbours | None = None

    def own_imports(self) -> AbstractContextManager[None]:
        """Call the plugin's code inside this, so that its imports find its own neighbours and not another plugin's."""
        return self.neighbours.importable() if self.neighbours else nullcontext()


@dataclass(frozen=True)
class BrokenPlugin:
    """A plugin that could not be loaded."""

    source: str
    reason: str
    traceback: str


@cache
def _installed_entry_points() -> list[tuple[str, EntryPoint]]:
    """Return each entry point with the name of its package, which is slow to look up."""
    points = sorted(entry_points(group="mortbench"), key=lambda point: (point.value, point.name))
    return [(point.dist.name if point.dist else point.name, point) for point in points]


@cache
def installed_packages() -> Mapping[str, str]:
    """Return the top-level packages that register plugins, each with the name of its distribution."""
    return {point.module.partition(".")[0]: source for source, point in _installed_entry_points()}


def plugin_path(given: str | Path) -> Path:
    """Return the absolute path of a plugin file, which must exist."""
    path = Path(given).expanduser()
    if not path.is_file():
        raise InputError(f"{given}: no such plugin file. Give the path of a .py file.")
    return path.resolve()


def _import_file(path: Path, neighbours: Neighbours) -> ModuleType:
    """Run the file as a module, and check that its imports lead to its own neighbours."""
    module = ModuleType(f"mortbench_plugin_{digest(str(path))[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
    finally:
        neighbours.check_imports(path)  # If the file failed, a wrong import is the better explanation.
    return module


class Registry:
    """Every plugin on offer. One that fails to load is listed in ``problems``, and the rest still work.

    Args:
        files: Python files with more plugins.
        objects: Classes, functions and objects from Python, by kind and name.
        suite_folder: What a constructor that names it receives. By default the working directory.
        moved: On a cluster, the user's absolute paths, with forward slashes, mapped to the copies here.
    """

    def __init__(
        self,
        files: Iterable[str | Path] = (),
        objects: Objects | None = None,
        suite_folder: Path | None = None,
        moved: Mapping[str, str] | None = None,
    ) -> None:
        self._moved = moved or {}
        self.suite_folder = (suite_folder or Path()).absolute()
        self.files = tuple(dict.fromkeys(map(plugin_path, files)))
        self.objects: Objects = {
            kind: {name: as_factory(kind, factory, takes_options=False) for name, factory in factories.items()}
            for kind, factories in (objects or {}).items()
        }
        self.problems: list[BrokenPlugin] = []
        self.gave_data: set[tuple[str, str]] = set()
        """The kind and name of each dataset and reader that has given data, so that a run can cite them."""
        self._plugins: dict[str, dict[str, Plugin]] = {kind: {} for kind in KINDS}
        self._manager = pluggy.PluginManager("mortbench")
        self._manager.add_hookspecs(protocols)
        for package, point in _installed_entry_points():
            self._load(package, point.load, point.value)
        installed_files = {getattr(module, "__file__", None) for module in self._manager.get_plugins()}
        shared = {ENGINE.name, *installed_packages()}
        self.neighbours = {folder: Neighbours(folder, shared) for folder in {path.parent for path in self.files}}
        for path in self.files:
            if str(path) not in installed_files:
                with (neighbours := self.neighbours[path.parent]).importable():
                    self._load(path.name, partial(_import_file, path, neighbours), str(path), neighbours)
        for kind, factories in self.objects.items():
            for name, factory in factories.items():
                self._add(Plugin(kind, name, factory, "Python object", None))

    def _load(self, source: str, load: Callable[[], Any], place: str, neighbours: Neighbours | None = None) -> None:
        """Load one package's or file's plugins. If that fails, record the problem and add none of them."""
        try:
            with redirect_stdout(sys.stderr):  # Standard output is kept for results.
                found = self._offered_by(load(), source)
        except (Exception, SystemExit) as error:
            self.problems.append(BrokenPlugin(place, describe_exception(error), traceback.format_exc()))
            return
        for plugin in found:
            self._add(replace(plugin, neighbours=neighbours))

    def _offered_by(self, holder: Any, source: str) -> list[Plugin]:
        """Register a module or an object with pluggy, and collect the plugins that its hooks return."""
        if self._manager.is_registered(holder):
            return []
        self._manager.register(holder, name=f"{source} ({getattr(holder, '__name__', id(holder))})")
        callers = self._manager.get_hookcallers(holder) or []
        if not callers:
            raise LookupError("it has no hook. Put @mb.hookimpl on a function such as mortbench_models()")
        kind_of_hook = {f"mortbench_{kind}s": kind for kind in KINDS}
        others = [other for other in self._manager.get_plugins() if other is not holder]
        module = holder if isinstance(holder, ModuleType) else sys.modules.get(holder.__module__)
        found = []
        for caller in callers:
            is_optional = all(each.optionalhook for each in caller.get_hookimpls() if each.plugin is holder)
            if not caller.has_spec() and not is_optional:
                raise LookupError(unknown("hook", caller.name, kind_of_hook))
            if caller.name in kind_of_hook:
                for factories in self._manager.subset_hook_caller(caller.name, others)():
                    _check_factories(caller.name, factories)
                    kind = kind_of_hook[caller.name]
                    found += [
                        Plugin(kind, name, as_factory(kind, factory), source, module)
                        for name, factory in factories.items()
                    ]
        return found

    def _add(self, plugin: Plugin) -> None:
        first = self._plugins[plugin.kind].setdefault(plugin.name, plugin)
        if first is not plugin:
            one, other = (f"{each.source} ({getattr(each.module, '__file__', 'no file')})" for each in (first, plugin))
            raise InputError(
                f"two plugins register the {plugin.kind} '{plugin.name}': {one} and {other}. Rename or remove one."
            )

    def warn_of_problems(self, *, debug: bool = False) -> None:
        """Tell the user of each plugin that failed to load."""
        for problem in self.problems:
            detail = f"\n{problem.traceback}" if debug else " (--debug shows its traceback)"
            log.warning("plugin %s failed to load: %s%s", problem.source, problem.reason, detail)

    def plugins(self, kind: str) -> Mapping[str, Plugin]:
        """Return the plugins of one kind, by name."""
        return self._plugins[kind]

    def get(self, kind: str, name: str) -> Plugin:
        """Return one plugin. The error for an unknown name suggests the nearest one."""
        if name in self._plugins[kind]:
            return self._plugins[kind][name]
        message = self._not_found(kind, name)
        if self.problems:
            message += (
                f" It may be in {' or '.join(problem.source for problem in self.problems)}, which failed to load."
            )
        raise InputError(message)

    def _not_found(self, kind: str, name: str) -> str:
        if other := next((each for each in KINDS if name in self._plugins[each]), None):
            return f"'{name}' is a {other}, not a {kind}. 'mortbench list' shows each kind."
        if "," in name:
            return f"unknown {kind} '{name}'. Give one at a time, repeating --{kind} for each."
        # A method's full name, such as lee-carter, is how the description of its plugin starts.
        for short, plugin in sorted(self._plugins[kind].items()):
            if re.match(rf"{re.escape(name)}( by |:)", plugin.factory.__doc__ or "", re.IGNORECASE):
                return f"unknown {kind} '{name}'. Did you mean '{short}'?"
        if name.isidentifier() and Path(f"{name}.py").is_file():
            return f"unknown {kind} '{name}'. If it is in {name}.py, add --plugin {name}.py."
        return f"{unknown(kind, name, self._plugins[kind])} For one of your own, give its file with --plugin."

    def checked(self, kind: str, text: str) -> Spec:
        """Parse ``name:key=value`` and check the name and the options."""
        spec = parse_spec(text)
        return Spec(spec.name, checked_options(self.get(kind, spec.name).factory, spec.options, spec.name))

    def build(self, kind: str, spec: Spec) -> Any:
        """Build a fresh instance from checked options."""
        plugin = self.get(kind, spec.name)
        offered = {SUITE_FOLDER: self.suite_folder} if SUITE_FOLDER in parameters(plugin.factory) else {}
        if kind == "dataset":
            sys.audit(DATASET_EVENT, spec.name)
            self.gave_data.add((kind, spec.name))
        with plugin.own_imports():
            return plugin.factory(**self.relocated(spec.options), **offered)

    def own_imports(self, kind: str, text: str) -> AbstractContextManager[None]:
        """The `Plugin.own_imports` of the plugin whose name starts the text. An unknown name is left for `get`."""
        plugin = self._plugins[kind].get(re.split("[:+]", text)[0].strip())
        return plugin.own_imports() if plugin else nullcontext()

    def citations(self, kind: str, text: str, instance: Any = None) -> tuple[str, ...]:
        """Return the ``cite`` of the plugin that ``text`` names. The built-in plugins keep theirs in one file."""
        plugin = self.get(kind, parse_spec(text).name)
        if plugin.source == BUILT_IN:
            return tuple(cited_by(plugin.name, Path(self.default("references")).read_text(encoding="utf-8")))
        own = getattr(instance, "cite", None) or getattr(plugin.factory, "cite", None)
        return tuple(each for each in (own if isinstance(own, list | tuple) else [own]) if isinstance(each, str))

    def relocated(self, value: Any) -> Any:
        """On a cluster, point each path in the options, or in one value of them, to the local copy."""
        if not self._moved:
            return value
        if isinstance(value, Mapping):
            return {key: self.relocated(each) for key, each in value.items()}
        if type(value) in (list, tuple):
            return type(value)(map(self.relocated, value))
        if isinstance(value, str | Path) and (copy := self._moved.get(posixpath.normpath(_with_slashes(value)))):
            return Path(copy) if isinstance(value, Path) else copy
        return value

    def default(self, key: str) -> str:
        """Return a bundled default, such as ``suite``, ``templates``, ``fit_errors`` or an index role."""
        defaults: Mapping[str, str] | None = self._manager.hook.mortbench_defaults()
        if defaults is None:
            raise InputError("the built-in plugins did not load. Install mortbench again with pip.")
        return defaults[key]


def _with_slashes(path: str | Path) -> str:
    return str(path).replace("\\", "/")


def _check_factories(hook: str, factories: object) -> None:
    if not isinstance(factories, Mapping):
        raise TypeError(f"{hook}() must return names mapped to factories, as in {{'name': Class}}")
    for name, factory in factories.items():
        if not isinstance(name, str) or not name or name != name.strip() or set(name) & set("+:,=\"'[]{}"):
            raise TypeError(f"{hook}() gives the name {name!r}; use letters, digits and hyphens")
        if not callable(factory):
            raise TypeError(f"{hook}() maps '{name}' to an instance; give its class, without calling it")


def _option_text(name: str, default: Any, annotation: Any) -> str:
    """Write an option as a user would, with its default first among its choices."""
    if default is inspect.Parameter.empty:
        return f"{name}=(required)"
    parts = (annotation, *get_args(annotation))
    choices = [choice for part in parts if get_origin(part) is Literal for choice in get_args(part)]
    as_toml = partial(json.dumps, default=repr, separators=(",", ":"))
    values = (each if isinstance(each, str) else as_toml(each) for each in (default, *choices) if each is not None)
    return f"{name}={'|'.join(dict.fromkeys(values))}"


def options_text(factory: Factory) -> str:
    """Write all of a factory's options on one line."""
    types = annotations(factory)
    return " ".join(_option_text(name, default, types.get(name)) for name, default in option_defaults(factory).items())


def _listing_row(plugin: Plugin) -> dict[str, str]:
    factory = plugin.factory
    return {
        "kind": plugin.kind,
        "name": plugin.name,
        "package": plugin.source,
        "options": "" if plugin.kind == "metric" and is_plain_metric(factory) else options_text(factory),
        "summary": (getattr(factory, "func", factory).__doc__ or "").strip().partition("\n")[0],
    }


def list_plugins(
    kind: str | None = None, *, plugin: str | Path | Sequence[str | Path] = (), debug: bool = False
) -> "pd.DataFrame":
    """List models, forecasters, metrics, datasets and readers.

    Args:
        kind: Only those of this kind.
        plugin: Python files with more plugins.
        debug: Show the tracebacks of plugins that fail to load.

    Returns:
        A row a plugin: ``kind, name, package, options, summary``.
    """
    import pandas as pd

    kinds = KINDS if kind is None else (kind.removesuffix("s"),)
    if kinds[0] not in KINDS:
        raise InputError(unknown("kind of plugin", str(kind), KINDS))
    registry = Registry([plugin] if isinstance(plugin, str | Path) else plugin)
    registry.warn_of_problems(debug=debug)
    rows = [_listing_row(found) for each in kinds for _, found in sorted(registry.plugins(each).items())]
    return pd.DataFrame(rows, columns=["kind", "name", "package", "options", "summary"])
