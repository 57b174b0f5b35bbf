"""What a plugin reads as it runs. The cache, a cluster and the check on peeking all work from this record.

`DependencyTracker` is the way in. Python's audit hook tells it of each file that Python opens, and of each program
that it starts. A compiled library, such as the one behind ``pd.read_parquet``, opens files unseen, so the profile hook
tells it of the paths that a plugin hands to a library. Debuggers and coverage use another hook, and are not disturbed.

Nothing simpler sees those reads. A scan of the source cannot follow a computed name, or tell naming a file from reading
it, and the system's notices of file access do not say which process read. Only the check on peeking needs the profile
hook. It is on while outside plugins load, and at the start of their first two forecasts in each process.
"""

import importlib.util
import os
import stat
import sys
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from pathlib import Path
from types import FrameType
from typing import Any

from mortbench._execution.running.plugin_code import (
    PluginCode,
    absolute,
    hash_of_file,
    matches,
    named_in_scripts,
    package_locations,
)
from mortbench._plugins.entries import Entry, resolve_entry, with_members
from mortbench._plugins.imports import is_library, loaded_libraries
from mortbench._plugins.registry import BUILT_IN, DATASET_EVENT, Plugin, Registry
from mortbench._plugins.specs import parse_spec, split_entry
from mortbench._results.store.manifest import LIBRARIES
from mortbench._support.errors import InputError
from mortbench._support.seeds import digest

ABSENT = "absent"
_UNSTABLE = "unstable"  # The file changed while it was in use, or cannot be read twice. No later state matches this.

_READS = {"open", "os.listdir", "os.scandir", "sqlite3.connect"}
_TEMPORARY_FILES = {"tempfile.mkdtemp", "tempfile.mkstemp"}
_PROGRAMS = {"subprocess.Popen", "os.system", "os.exec", "os.spawn", "os.posix_spawn"}
_EVENTS = frozenset({"import", DATASET_EVENT, *_READS, *_TEMPORARY_FILES, *_PROGRAMS})
_IMPORT_MACHINERY = ("_frozen_importlib", "importlib._bootstrap", "importlib.metadata", "linecache", "zipimport")
_DEVICES = ("/proc/", "/sys/", "/dev/")
_REPLACES_CONTENT = os.O_WRONLY | os.O_TRUNC | os.O_EXCL
_PROFILED_FORECASTS = 2  # The second shows what a model has kept from the first.
_PROFILED_CALLS = 100_000  # The profile hook slows Python down, so it ends after this many calls with no import.
_MOST_ITEMS = 100  # Only so many items of a list are tried as paths.


def listing(folder: Path) -> list[Path]:
    """What a folder holds, without the bytecode that Python leaves there."""
    return sorted(path for path in folder.iterdir() if path.name != "__pycache__")


class FileStates:
    """Hashes files during one run. A file is hashed again only if it has been touched."""

    def __init__(self) -> None:
        self._known: dict[tuple[str | int, ...], str] = {}

    def of(self, name: str) -> str:
        """A hash of a file's content or of a folder's names; or `ABSENT`."""
        path = Path(name)
        try:
            status = path.stat()
            if stat.S_ISDIR(status.st_mode):
                return digest([each.name for each in listing(path)])
            key = (name, status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino)
            if key not in self._known:  # Reading a pipe would take its content away from the plugin.
                self._known[key] = hash_of_file(path) if stat.S_ISREG(status.st_mode) else _UNSTABLE
        except (OSError, ValueError):
            return ABSENT
        return self._known[key]

    def is_still(self, name: str, state: str) -> bool:
        """Whether the file is in the state in which it was found before."""
        return state != _UNSTABLE and self.of(name) == state


@dataclass
class Dependencies:
    """What some code took from outside its arguments."""

    states: dict[str, str] = field(default_factory=dict)
    """The state of each file or folder that Python opened or tried to open, by its absolute path."""
    sources: set[str] = field(default_factory=set)
    """Everything that it is known to have read: files by their absolute paths, and datasets by name."""
    ran_a_program: bool = False

    def add(self, *others: "Dependencies") -> "Dependencies":
        """Add the others to these, and return these. A file that was seen in two states matches neither."""
        for other in others:
            for name, state in other.states.items():
                if self.states.setdefault(name, state) != state:
                    self.states[name] = _UNSTABLE
            self.sources |= other.sources
            self.ran_a_program |= other.ran_a_program
        return self


_listening: list["DependencyTracker"] = []
_thread = threading.local()


@contextmanager
def unwatched() -> Iterator[None]:
    """Record nothing in the block, in which mortbench uses files of its own while a plugin is at work."""
    before, _thread.unwatched = getattr(_thread, "unwatched", False), True
    try:
        yield
    finally:
        _thread.unwatched = before


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _EVENTS and _listening and not getattr(_thread, "unwatched", False):
        # An error about a bad path is left for the plugin's own call to raise.
        with unwatched(), suppress(OSError, ValueError, TypeError):
            _listening[-1].on_event(event, arguments, sys._getframe(1))


@cache
def _install_audit_hook() -> None:
    """Install the hook only once, since it cannot be removed."""
    sys.addaudithook(_on_audit_event)


@cache
def _packages(*, built_in: bool) -> tuple[str, ...]:
    return tuple(f"{place}{os.sep}" for place in package_locations(built_in=built_in))


@cache
def _is_plugin_code(file: str) -> bool:
    """Whether a source file is the user's or an installed plugin's, and not Python's, a library's or mortbench's."""
    is_local = not (file.startswith(("<", *_packages(built_in=True))) or is_library(file))
    return is_local or f"{file}{os.sep}".startswith(_packages(built_in=False))


def _module_name(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _runs_plugin_code(frame: FrameType) -> bool:
    # Reading f_code is itself an audit event, and so is left for notebooks, which have no file.
    return _is_plugin_code(str(frame.f_globals.get("__file__") or frame.f_code.co_filename))


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _is_importing(frame: FrameType) -> bool:
    """Whether Python is importing a library or quoting a line for a plugin, which reads nothing of the plugin's."""
    for each in _stack(frame):
        if _runs_plugin_code(each):
            return False
        if _module_name(each).startswith(_IMPORT_MACHINERY):
            return True
    return False


def _texts_passed(frame: FrameType) -> Iterator[str]:
    """The text and paths among the arguments of a call, or in a list among them."""
    for argument in list(frame.f_locals.values()):
        items = argument.values() if type(argument) is dict else argument if type(argument) in (list, tuple) else None
        for item in [argument] if items is None else islice(items, _MOST_ITEMS):
            if issubclass(type(item), str | Path):  # Unlike isinstance, this runs no code of a half-built object.
                yield str(item)


def _files_behind(text: str, function: FrameType) -> set[str]:
    """The file that some text leads to, if any. To a reader of Parquet, a folder is one table in many files."""
    paths = matches(text, [Path()])
    if "parquet" in _module_name(function) and text:
        paths += [file for path in paths for file in path.rglob("*.parquet")]
    return {str(path) for path in paths if path.is_file()}


class DependencyTracker:
    """Knows what each entry has read so far in this process. All of it counts, since a plugin may remember it.

    Args:
        load_plugins: The tracker calls this itself, because plugins may read files as they load.
        has_files: Whether that may load plugins from files.

    Attributes:
        registry: The plugins that were loaded.
    """

    def __init__(self, load_plugins: Callable[[], Registry], *, has_files: bool = True) -> None:
        self._files = FileStates()
        self._temporary: set[str] = set()
        self._recording: list[Dependencies] = []
        self._on_import: dict[str, Dependencies] = defaultdict(Dependencies)
        self._by_owner: dict[str, Dependencies] = defaultdict(Dependencies)
        self._remembered: dict[str, Dependencies] = defaultdict(Dependencies)
        self._before_running: dict[tuple[str, bool], Dependencies] = {}
        self._forecasts: Counter[tuple[str, bool]] = Counter()
        self._calls_left = 0
        self._passed: set[tuple[str, str]] = set()
        with self.recording(Dependencies(), profiled=has_files or bool(_packages(built_in=False))):
            self.registry = load_plugins()
        self._code = PluginCode(self.registry)

    @contextmanager
    def recording(self, reads: Dependencies, *, profiled: bool = True) -> Iterator[None]:
        """Add to ``reads`` whatever is read in the block."""
        _install_audit_hook()
        _listening.append(self)
        self._recording.append(reads)
        if profiled:
            self._calls_left, self._passed = _PROFILED_CALLS, set()
        takes_hook = profiled and sys.getprofile() is None  # A profiler keeps it, and so does an outer recording.
        try:
            if takes_hook:
                sys.setprofile(self._on_profile_event)
            yield
        finally:
            if takes_hook:
                sys.setprofile(None)
            self._recording.pop()
            _listening.remove(self)

    def _on_profile_event(self, frame: FrameType, event: str, _argument: object) -> None:
        """This sees millions of events while a large library loads, and so must dismiss them quickly."""
        if event == "call" and (caller := frame.f_back):
            self._calls_left -= 1
            if self._calls_left < 0:
                sys.setprofile(None)
            elif _runs_plugin_code(caller):
                self._on_call(frame, _module_name(caller))

    def _on_call(self, frame: FrameType, caller: str) -> None:
        """Record the files that are named in a call from a plugin to a library. Python's own code is audited."""
        if _runs_plugin_code(frame) or _module_name(frame).partition(".")[0] in sys.stdlib_module_names:
            return
        for text in _texts_passed(frame):
            if (caller, text) not in self._passed:
                self._passed.add((caller, text))
                with unwatched(), suppress(OSError):
                    self._credit(Dependencies(sources=_files_behind(text, frame)), frame)

    def on_event(self, event: str, arguments: tuple[Any, ...], frame: FrameType) -> None:
        """Record one of the audit events."""
        if event == "import":  # Loading a library takes many calls, and a plugin's own work is yet to come.
            self._calls_left = _PROFILED_CALLS
        elif event == DATASET_EVENT:
            self._credit(Dependencies(sources={arguments[0]}), frame)
        elif event in _PROGRAMS:
            self._credit(Dependencies(ran_a_program=not _is_importing(frame)), frame)
        elif event in _TEMPORARY_FILES:
            self._temporary.add(str(absolute(arguments[0])))
        elif not isinstance(arguments[0], int):  # A descriptor's file was recorded when it was opened.
            name = str(absolute(arguments[0] or "."))
            if _is_importing(frame):  # Only the user's own modules count, which may be imported by a computed name.
                name = importlib.util.source_from_cache(name) if name.endswith(".pyc") else name
                is_read = name.endswith(".py") and not is_library(name) and _is_plugin_code(name)
            elif event == "open":  # With no mode it is os.open, whose name may be relative to an open folder.
                is_read = not arguments[2] & _REPLACES_CONTENT and (arguments[1] is not None or Path(name).is_file())
            else:
                is_read = True
            if is_read and not name.startswith(_DEVICES) and not is_within(name, self._temporary):
                state = self._files.of(name)
                self._credit(Dependencies({name: state}, set() if state == ABSENT else {name}), frame)

    def _credit(self, read: Dependencies, frame: FrameType) -> None:
        """Add a read to the recordings under way, and to each module that is loading."""
        loading = [each.f_code.co_filename for each in _stack(frame) if each.f_code.co_name == "<module>"]
        for reads in (*self._recording, *(self._on_import[file] for file in loading)):
            reads.add(read)

    @contextmanager
    def watching(self, entry: Entry, *, fitting: bool = False) -> Iterator[None]:
        """Put the block's reads down to the entry; or to its model, where other entries share that work."""
        owner, fresh = entry.model.key if fitting or entry.direct else entry.key, Dependencies()
        self._forecasts[owner, fitting] += 1
        outside = self._outside_kinds(entry) if self._forecasts[owner, fitting] <= _PROFILED_FORECASTS else set()
        try:
            with self.recording(fresh, profiled=bool(outside)):
                yield
        finally:
            # What a model read before but not now, it has kept in memory, and so has under any other options.
            kept = self._by_owner[owner].sources - fresh.sources
            if kept and "model" in outside and fitting != entry.direct:
                asked_for = self._asked_for(entry)
                self._remembered[entry.model.name].sources |= {name for name in kept if not is_within(name, asked_for)}
            self._by_owner[owner].add(fresh)

    def _outside_kinds(self, entry: Entry) -> set[str]:
        with suppress(InputError):  # Its plugin did not load here, and the cell's failure will say so.
            return {plugin.kind for plugin in self._code.named_by(entry) if plugin.source != BUILT_IN}
        return set()

    def _asked_for(self, entry: Entry) -> set[str]:
        """The files, folders and datasets that the entry's options name."""
        with unwatched():
            return set(map(str, (*self._code.in_options(entry), *entry.model.options.values())))

    def libraries(self, entry: Entry) -> dict[str, str]:
        """The versions of the libraries in this process. A built-in entry is not given those of outside plugins."""
        is_built_in = not any(map(self._outside_kinds, with_members([entry])))
        with unwatched():
            loaded = loaded_libraries()
        return {name: loaded[name] for name in ("python", *LIBRARIES) if name in loaded} if is_built_in else loaded

    def add_cached(self, entry: Entry, dependencies: Dependencies) -> None:
        """Count what an entry read when the cache's copy of its forecast was made."""
        self._by_owner[entry.key].add(dependencies)

    def _read_on_import(self, plugins: Iterable[Plugin]) -> Dependencies:
        """What the plugins' files read as they loaded. A file that also offers a dataset may read any data."""
        offering_data = {plugin.module for plugin in self.registry.plugins("dataset").values()}
        found = Dependencies()
        for plugin in plugins:
            for reads in (self._on_import[str(file)] for file in self._code.files_of([plugin])):
                found.add(Dependencies(reads.states) if plugin.module in offering_data else reads)
        return found

    def _declared(self, entry: Entry, *, ran_a_program: bool) -> Dependencies:
        """The files that the entry declares. If it ran a program, that is taken to read those that they name."""
        files = [path for name, paths in self._code.declared(entry).items() if "*" not in name for path in paths]
        files = named_in_scripts(files, self._code.folders) if ran_a_program else files
        return Dependencies(sources={str(path) for path in files if path.is_file()})

    def dependencies(self, entry: Entry) -> Dependencies:
        """What the entry's latest forecast depends on, including what its members read."""
        own = self._by_owner[entry.model.key], self._by_owner[entry.key], self._remembered[entry.model.name]
        found = Dependencies().add(*own)
        key = (entry.key, found.ran_a_program)
        if key not in self._before_running:
            with unwatched():
                try:
                    declared = self._declared(entry, ran_a_program=found.ran_a_program)
                    self._before_running[key] = self._read_on_import(self._code.named_by(entry)).add(declared)
                except InputError:  # On a cluster, its plugin may have failed to load for want of a file.
                    self._before_running[key] = Dependencies().add(*self._on_import.values())
        return found.add(self._before_running[key], *map(self.dependencies, entry.members))

    def sources(self, kind: str, text: str, reads: Dependencies) -> tuple[set[str], set[str]]:
        """For `verify`: all that a plugin read, given a `recording` of it; and what its options told it to read."""
        spec = parse_spec(split_entry(text)[0])
        found = self._read_on_import([self.registry.get(kind, spec.name)]).add(reads)
        if kind != "model":
            return found.sources, set(map(str, spec.options.values()))
        entry = resolve_entry(self.registry, text)
        if found.ran_a_program:
            found.add(self._declared(entry, ran_a_program=True))
        return found.sources, self._asked_for(entry)


def is_within(name: str, paths: set[str]) -> bool:
    """Whether the name is one of the paths, or lies in one."""
    return not paths.isdisjoint([name, *map(str, Path(name).parents)])
