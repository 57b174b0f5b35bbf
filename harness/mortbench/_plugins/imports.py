"""What plugins import: libraries, which they all share, and the modules beside them, which are each one's own."""

import ast
import importlib.util
import os
import pkgutil
import platform
import site
import sys
import sysconfig
import threading
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Set
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.metadata import Distribution, distributions
from pathlib import Path
from types import ModuleType
from typing import ClassVar

from mortbench._support.messages import log
from mortbench._support.version import __version__

ENGINE = Path(__file__).parents[1]
_COMPUTED = "*"  # This stands for a module whose name is computed, and which could be any.


@cache
def _installed_in(folder: str) -> dict[str, list[Distribution]]:
    """The top-level modules that were installed in a folder, each with the distributions that it came from."""
    found: dict[str, list[Distribution]] = {}
    for distribution in distributions(path=[folder]):
        names = distribution.read_text("RECORD")
        if names is None and not distribution.read_text("SOURCES.txt"):  # The user's own checkout lists its sources.
            names = distribution.read_text("top_level.txt")
        for name in {line.partition("/")[0].partition(".")[0] for line in (names or "").splitlines()}:
            found.setdefault(name, []).append(distribution)
    return found


@cache
def _python_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    return tuple(f"{folder}{os.sep}" for folder in (*folders, *site.getsitepackages(), site.getusersitepackages()))


def is_library(path: str | Path) -> bool:
    """Whether a file or package is part of Python or was installed, even if into a folder on ``PYTHONPATH``."""
    name = f"{path}{os.sep}"
    inside = ((folder, name.removeprefix(folder + os.sep)) for folder in sys.path if name.startswith(folder + os.sep))
    return name.startswith(_python_folders()) or any(
        rest.partition(os.sep)[0].partition(".")[0] in _installed_in(folder) for folder, rest in inside
    )


@cache
def _versions_behind(module: str) -> dict[str, str]:
    found = next(filter(None, (_installed_in(folder).get(module) for folder in sys.path)), [])
    return {each.name: each.version for each in found}


@lru_cache(maxsize=1)
def _loaded_libraries(_module_count: int) -> dict[str, str]:
    modules = [name for name in list(sys.modules) if "." not in name and name not in sys.stdlib_module_names]
    found = {name: version for module in modules for name, version in _versions_behind(module).items()}
    return found | {"python": platform.python_version(), "mortbench": __version__}


def loaded_libraries() -> dict[str, str]:
    """The versions of Python, mortbench and every library that this process has imported."""
    return _loaded_libraries(len(sys.modules))


def _locations_of(spec: ModuleSpec | None) -> list[Path]:
    if spec is None:
        return []
    files = [spec.origin] if spec.has_location and spec.origin else []
    return list(map(Path, spec.submodule_search_locations or files))


def locations(top_level_name: str) -> list[Path]:
    """The file of a module, or the folders of a package, without importing it."""
    with suppress(ImportError, ValueError):
        return _locations_of(importlib.util.find_spec(top_level_name))
    return []


def python_files(places: Iterable[Path]) -> list[Path]:
    """The source files of some packages and modules."""
    return [file for place in places for file in (sorted(place.rglob("*.py")) if place.is_dir() else [place])]


def _modules_in(folder: Path) -> set[str]:
    """The names under which a folder's modules and packages can be imported, with or without an ``__init__.py``."""
    names = {each.name for each in pkgutil.iter_modules([str(folder)])}
    names |= {file.parent.name for file in folder.glob("*/*.py")}
    return {name for name in names if name.isidentifier() and name != "__main__"}


def _imported_names(place: Path) -> set[str]:
    """The top-level names that a module or package may import, wherever the statement stands."""
    names = set()
    for file in python_files([place]):
        with suppress(OSError, SyntaxError, ValueError):
            for node in ast.walk(ast.parse(file.read_bytes())):
                match node:
                    case ast.Import(names=aliases):
                        names |= {alias.name for alias in aliases}
                    case ast.ImportFrom(module=str(module), level=0):
                        names.add(module)
                    case ast.Call(func=ast.Name(id=called) | ast.Attribute(attr=called), args=[name, *_]):
                        if called in ("import_module", "__import__"):
                            names.add(str(name.value) if isinstance(name, ast.Constant) else _COMPUTED)
    return {name.partition(".")[0] for name in names} - {""}


def local_code(roots: Iterable[Path], is_followed: Callable[[Path], bool] = lambda _: True) -> list[Path]:
    """The given files and packages, with every module or package that they import and that is no library."""
    found = list(dict.fromkeys(roots))
    for place in found:  # The list grows while it is walked.
        names = _imported_names(place)
        if _COMPUTED in names and place.is_file() and not is_library(place):
            names |= _modules_in(place.parent)
        for name in sorted(names - {_COMPUTED, ENGINE.name} - sys.stdlib_module_names):
            found += [each for each in locations(name) if not (is_library(each) or each in found) and is_followed(each)]
    return found


class Neighbours:
    """The modules beside the plugin files of one folder, and in any folder that those add to ``sys.path``.

    Python has one table of modules, and two plugins may each have a ``utils.py``. So only one folder's modules are in
    ``sys.modules`` and on ``sys.path`` at a time. They stay there until another's are needed, so with a single folder
    nothing is ever exchanged.

    Args:
        folder: The folder of the plugin files.
        shared: Top-level packages of which there must be only one copy, such as mortbench's own.
    """

    _lock: ClassVar = threading.RLock()
    _in_use: ClassVar[list["Neighbours"]] = []  # Blocks nest when an ensemble calls its members.
    _in_place: ClassVar["Neighbours | None"] = None

    def __init__(self, folder: Path, shared: Set[str]) -> None:
        self._shared = shared
        self._modules: dict[str, ModuleType] = {}
        self._callers_modules: dict[str, ModuleType] = {}
        self._loaded_before: set[str] = set()
        with self._lock:
            self._put_in_place(None)
            names = _modules_in(folder) - sys.stdlib_module_names - shared
            others = {name: place for name in names for place in locations(name)[:1] if place.parent != folder}
            self._put_in_place(self._in_use[-1] if self._in_use else None)
        # The program that called mortbench may have modules of the same names, which must make way.
        self._callers_names = {name for name, place in others.items() if not is_library(place)}
        # Otherwise the folder goes last, so that a neighbour called random.py hides nothing.
        self._path_entries = [(0 if self._callers_names else sys.maxsize, str(folder))]

    @contextmanager
    def importable(self) -> Iterator[None]:
        """Let the block import these modules, and no other plugin's."""
        with self._lock:
            self._put_in_place(self)
            self._in_use.append(self)
            known = Counter(sys.path) - Counter(entry for _, entry in self._path_entries)
            # Bytecode is matched to its source by size and whole seconds, so a quick edit could run stale code.
            wrote_no_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
            try:
                yield
            finally:
                sys.dont_write_bytecode = wrote_no_bytecode
                added = Counter(sys.path) - known - Counter(entry for _, entry in self._path_entries)
                self._path_entries += [(sys.path.index(entry), entry) for entry in added if not is_library(entry)]
                self._in_use.pop()
                if self._in_use or self._callers_names:
                    self._put_in_place(self._in_use[-1] if self._in_use else None)

    @classmethod
    def _put_in_place(cls, wanted: "Neighbours | None") -> None:
        if cls._in_place is not wanted:
            if cls._in_place is not None:
                cls._in_place._take_out()
            cls._in_place = wanted
            if wanted is not None:
                wanted._put_in()

    def _put_in(self) -> None:
        self._callers_modules = _take_modules(self._callers_names | self._modules.keys())
        self._loaded_before = set(sys.modules)
        sys.modules.update(self._modules)
        for position, entry in self._path_entries:
            sys.path.insert(position, entry)

    def _take_out(self) -> None:
        new = {name for name in sys.modules.keys() - self._loaded_before if "." not in name}
        self._modules = _take_modules({name for name in new if any(map(self._holds, locations(name)[:1]))})
        sys.modules.update(self._callers_modules)
        sys.path[:] = self._without_own_entries(sys.path)

    def _holds(self, place: Path) -> bool:
        folders = (Path(entry).resolve() for _, entry in self._path_entries)
        return not is_library(place) and place.parent.resolve() in folders

    def _without_own_entries(self, path: list[str]) -> list[str]:
        """The path without what was added for these plugins. A folder that was on it already keeps its place."""
        kept = list(path)
        for position, entry in reversed(self._path_entries):
            if places := [place for place, each in enumerate(kept) if each == entry]:
                del kept[min(places, key=lambda place: abs(place - position))]
        return kept

    def check_imports(self, file: Path) -> None:
        """Refuse a plugin file with an import that means one of these modules, but gives another of that name."""
        for importer in local_code([file], self._holds):
            for name in sorted(_imported_names(importer) - self._shared):
                if clash := self._clash(importer, name):
                    if name not in sys.stdlib_module_names:
                        raise ImportError(f"{clash}. Rename the second, or remove the first")
                    log.warning("%s. If it means the second, rename that.", clash)

    def _clash(self, importer: Path, name: str) -> str | None:
        spec = PathFinder.find_spec(name, [entry for _, entry in self._path_entries])
        own, found = _locations_of(spec)[:1], locations(name)[:1]
        if spec is None or not found or own == [importer] or own == found:
            return None
        is_bare_folder = spec.origin is None  # Python too prefers a library to a folder with no __init__.py.
        if is_bare_folder and (is_library(found[0]) or not any(own[0].glob("*.py"))):
            return None
        own_code, found_code = ([file.read_bytes() for file in python_files(each)] for each in (own, found))
        return None if own_code == found_code else f"{importer.name} imports {name}, and gets {found[0]}, not {own[0]}"


def _take_modules(packages: Container[str]) -> dict[str, ModuleType]:
    """Remove these top-level modules from ``sys.modules``, with their submodules, and return them."""
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in packages}


def import_path() -> list[str]:
    """The folders in which another process should look for modules. Plugins' folders are left for it to add."""
    in_place = Neighbours._in_place
    return [str(Path(each).absolute()) for each in (in_place._without_own_entries(sys.path) if in_place else sys.path)]
