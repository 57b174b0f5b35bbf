"""Finding the source files behind an entry, and hashing them, so that an edited plugin never gets a stale result."""

import ast
import hashlib
import importlib.util
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from functools import cache, cached_property
from pathlib import Path
from types import ModuleType

from mortbench._plugins.entries import Entry
from mortbench._plugins.registry import Plugin, Registry
from mortbench._plugins.specs import parse_spec
from mortbench._support.seeds import digest

_OWN_DISTRIBUTION = "mortbench"
ENGINE = Path(__file__).parents[2]


@cache
def library_folders() -> tuple[str, ...]:
    """The folders of Python and its installed libraries."""
    paths = sysconfig.get_paths()
    folders = [paths[name] for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    return (*folders, *site.getsitepackages(), site.getusersitepackages())


def _imported_names(path: Path) -> Iterator[str]:
    """Top-level names that a file may import, wherever the statement stands."""
    try:
        tree = ast.parse(path.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
            yield from (str(name.value).partition(".")[0] for name in node.args[:1] if isinstance(name, ast.Constant))


def _locations(top_level_name: str) -> list[Path]:
    """The file of a module, or the folders of a package, without importing it."""
    try:
        spec = importlib.util.find_spec(top_level_name)
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    return list(
        map(Path, spec.submodule_search_locations or ([spec.origin] if spec.has_location and spec.origin else []))
    )


def python_files(location: Path) -> list[Path]:
    """The source files of a package, or the one of a module."""
    return sorted(location.rglob("*.py")) if location.is_dir() else [location]


def local_code(roots: Iterable[Path]) -> list[Path]:
    """The given files and packages, with every module or package outside the installed libraries that they import."""
    libraries = library_folders()
    found = list(dict.fromkeys(roots))
    for location in found:  # The list grows while it is walked.
        for name in sorted({name for source in python_files(location) for name in _imported_names(source)}):
            if name != ENGINE.name and name not in sys.stdlib_module_names:
                found += [
                    each for each in _locations(name) if not str(each).startswith(libraries) and each not in found
                ]
    return found


def _hash_of_files(paths: Iterable[Path]) -> str:
    combined = hashlib.sha256()
    for path in paths:
        try:
            with path.open("rb") as file:
                combined.update(path.name.encode(errors="replace") + hashlib.file_digest(file, "sha256").digest())
        except OSError:
            combined.update(b"unreadable")
    return combined.hexdigest()


def _defining_locations(plugin: Plugin) -> list[Path]:
    """The modules or packages that define a plugin's hook and its factory."""
    locations = []
    for module in filter(None, (plugin.module, inspect.getmodule(plugin.factory))):
        file = getattr(module, "__file__", None)
        if module is plugin.module or not str(file).startswith(library_folders()):
            locations += _locations(module.__name__.partition(".")[0]) or ([Path(file)] if file else [])
    return locations


def _modules_held_by(module: ModuleType) -> list[Path]:
    """Local modules that a plugin has imported by means that its source does not show, such as a computed name."""
    held = (each if inspect.ismodule(each) else inspect.getmodule(each) for each in vars(module).values())
    files = {str(getattr(each, "__file__", "")) for each in held}
    not_local = (*library_folders(), str(ENGINE))
    return [Path(file) for file in sorted(files) if file.endswith(".py") and not file.startswith(not_local)]


def with_members(entries: Iterable[Entry]) -> Iterator[Entry]:
    """Each entry, followed by its members and theirs."""
    for entry in entries:
        yield entry
        yield from with_members(entry.members)


class PluginCode:
    """The plugins behind each entry, and the source files of those that are not built in."""

    def __init__(self, registry: Registry) -> None:
        self.registry = registry
        self._files: dict[tuple[str, str], list[Path]] = {}
        self._files_by_locations: dict[tuple[Path, ...], list[Path]] = {}
        self._hash_once = cache(_hash_of_files)

    def named_by(self, entry: Entry) -> list[Plugin]:
        """The entry's model, and the forecasters that its text names."""
        texts = filter(None, (entry.options.cohort_forecaster, entry.options.stationary_forecaster))
        specs = filter(None, (entry.forecaster, *map(parse_spec, texts)))
        forecasters = [self.registry.get("forecaster", spec.name) for spec in specs]
        return [self.registry.get("model", entry.model.name), *forecasters]

    def plugins_of(self, entry: Entry) -> list[Plugin]:
        """Every plugin that may take part in the entry's own forecast."""
        named = self.named_by(entry)
        if entry.direct or named[0].source == _OWN_DISTRIBUTION:
            return named
        # The indexes of a user's model may name any forecaster as their default.
        return [*named, *(each for _, each in sorted(self.registry.plugins("forecaster").items()) if each.module)]

    def has_own_model(self, entry: Entry) -> bool:
        """Whether the entry's model has loaded, and is not a built-in one."""
        model = self.registry.plugins("model").get(entry.model.name)
        return model is not None and model.source != _OWN_DISTRIBUTION

    def is_built_in(self, entry: Entry) -> bool:
        """Whether the entry and its members run only mortbench's own code."""
        own = all(plugin.source == _OWN_DISTRIBUTION for plugin in self.plugins_of(entry))
        return own and all(map(self.is_built_in, entry.members))

    def _files_of(self, plugin: Plugin) -> list[Path]:
        if plugin.source == _OWN_DISTRIBUTION or plugin.module is None:
            return []
        if (plugin.kind, plugin.name) not in self._files:
            locations = (*_defining_locations(plugin), *_modules_held_by(plugin.module))
            if locations not in self._files_by_locations:
                self._files_by_locations[locations] = [
                    file for each in local_code(locations) for file in python_files(each)
                ]
            self._files[plugin.kind, plugin.name] = self._files_by_locations[locations]
        return self._files[plugin.kind, plugin.name]

    def files_of(self, plugins: Iterable[Plugin]) -> list[Path]:
        """The plugins' source files, with the local modules that those import."""
        return sorted({file for plugin in plugins for file in self._files_of(plugin)})

    @cached_property
    def _environment_hash(self) -> str:
        """A hash of Python's version, the versions of all installed libraries, and mortbench's own code."""
        built_in = [each for each in self.registry.plugins("model").values() if each.source == _OWN_DISTRIBUTION]
        packages = [ENGINE, *(_defining_locations(built_in[0])[:1] if built_in else [])]
        own_code = _hash_of_files(file for package in packages for file in python_files(package))
        folders = [Path(folder) for folder in sys.path if folder and Path(folder).is_dir()]
        libraries = sorted({found.name for folder in folders for found in folder.glob("*.*-info")})
        return digest(sys.version, libraries, own_code)

    def code_hash(self, entry: Entry) -> str | None:
        """A hash of all the code that the entry runs, and of its ``cache_files``.

        It is None where the code cannot be pinned down, as for a class from a notebook.
        """
        plugins = self.plugins_of(entry)
        members = [self.code_hash(member) for member in entry.members]
        if None in members or any(plugin.module is None for plugin in plugins):
            return None
        files = (*self.files_of(plugins), *map(Path, entry.files))
        return digest(self._environment_hash, members, self._hash_once(files))

    def location_hash(self, entry: Entry) -> str:
        """A hash of the folders from which the entry's relative paths may start."""
        plugins = [plugin for each in with_members([entry]) for plugin in self.plugins_of(each)]
        return digest(Path.cwd(), self.registry.suite_folder, self.files_of(plugins))
