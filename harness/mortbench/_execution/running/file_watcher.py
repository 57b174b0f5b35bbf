"""Recording, through Python's audit hooks, which files plugin code opens and whether it starts other programs.

A file is recorded with its state: a hash of its content, or a word for a file that is absent or keeps changing.
`dependencies` turns these raw records into what each entry's forecast depends on.
"""

import hashlib
import importlib.util
import os
import stat
import sys
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, wraps
from pathlib import Path
from types import FrameType
from typing import Any, Self

from mortbench._execution.running.plugin_code import ENGINE, PluginCode, library_folders
from mortbench._plugins.registry import DATASET_EVENT, Plugin, installed_packages
from mortbench._support.seeds import digest

ABSENT = "absent"
UNSTABLE = "unstable"
"""The state of a file that changed while it was in use, or that cannot be read twice. It matches no later state."""


def listing(folder: Path) -> list[Path]:
    """What a folder holds, without the bytecode that Python leaves there."""
    return sorted(path for path in folder.iterdir() if path.name != "__pycache__")


def _state_of(path: Path, mode: int) -> str:
    if stat.S_ISDIR(mode):
        return digest([each.name for each in listing(path)])
    if not stat.S_ISREG(mode):  # Reading a pipe would take its content away from the plugin.
        return UNSTABLE
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class FileStates:
    """Hashes files during one run. A file is hashed again only if it has been touched."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[tuple[int, ...], str]] = {}

    def of(self, name: str) -> str:
        """A hash of a file's content or of a folder's names; or `ABSENT`."""
        path = Path(name)
        try:
            status = path.stat()
            touched = (status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino)
            if name not in self._known or self._known[name][0] != touched:
                self._known[name] = touched, _state_of(path, status.st_mode)
        except (OSError, ValueError):
            return ABSENT
        return self._known[name][1]

    def is_still(self, name: str, state: str) -> bool:
        """Whether the file is in the state in which it was found before."""
        return state != UNSTABLE and self.of(name) == state


def absolute(path: str | bytes | os.PathLike[str]) -> str:
    """The one spelling of a path under which it is recorded. Links stay, since they can be pointed elsewhere."""
    whole = Path(os.fsdecode(path)).absolute()
    return os.path.realpath(whole) if ".." in whole.parts else str(whole)


_ABSENT_EVENT = "mortbench.absent"
_LISTINGS = {"os.listdir", "os.scandir"}
_TEMPORARY_FILES = {"tempfile.mkdtemp", "tempfile.mkstemp"}
_PROGRAMS_AND_NETWORK = {
    "subprocess.Popen",
    "os.system",
    "os.exec",
    "os.spawn",
    "os.posix_spawn",
    "os.fork",
    "socket.connect",
}
_EVENTS = frozenset(
    {
        "open",
        "os.mkdir",
        "sqlite3.connect",
        DATASET_EVENT,
        _ABSENT_EVENT,
        *_LISTINGS,
        *_TEMPORARY_FILES,
        *_PROGRAMS_AND_NETWORK,
    }
)
_IMPORT_MACHINERY = ("_frozen_importlib", "importlib._bootstrap", "importlib.metadata", "linecache", "zipimport")
_DEVICES = ("/proc/", "/sys/", "/dev/")
_REPLACES_CONTENT = os.O_WRONLY | os.O_TRUNC | os.O_EXCL

_watchers: list["FileWatcher"] = []
_thread = threading.local()


@dataclass
class Reads:
    """What some code took from outside its arguments."""

    states: dict[str, str] = field(default_factory=dict)
    """The state of each file or folder when it was opened."""
    datasets: set[str] = field(default_factory=set)
    ran_a_program: bool = False
    """Whether it started a program or used the network, whose reads cannot be seen from here."""

    def add(self, other: "Reads") -> None:
        """Add the other's reads to these. A file that was seen in two states becomes `UNSTABLE`."""
        for name, state in other.states.items():
            if self.states.setdefault(name, state) != state:
                self.states[name] = UNSTABLE
        self.datasets |= other.datasets
        self.ran_a_program |= other.ran_a_program


@contextmanager
def unwatched() -> Iterator[None]:
    """Record nothing in the block, in which mortbench uses files of its own while a plugin is at work."""
    before, _thread.unwatched = getattr(_thread, "unwatched", False), True
    try:
        yield
    finally:
        _thread.unwatched = before


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _EVENTS and _watchers and not getattr(_thread, "unwatched", False):
        # An error about a bad path is left for the plugin's own call to raise.
        with unwatched(), suppress(OSError, ValueError, TypeError):
            _watchers[-1].record_event(event, arguments, sys._getframe(1))


@cache
def _install_hook() -> None:
    """Install the audit hook only once, since it cannot be removed."""
    sys.addaudithook(_on_event)


def _reporting_absence(stat: Callable[..., os.stat_result]) -> Callable[..., os.stat_result]:
    @wraps(stat)
    def reporting(path: Any, **options: Any) -> os.stat_result:
        try:
            return stat(path, **options)
        except FileNotFoundError:
            if options.get("dir_fd") is None:
                sys.audit(_ABSENT_EVENT, path)
            raise

    for abilities in (os.supports_dir_fd, os.supports_fd, os.supports_follow_symlinks):
        if stat in abilities:
            abilities.add(reporting)
    return reporting


def report_absent_files() -> None:
    """Raise an audit event when code finds that a file does not exist, since Python has none for that.

    This replaces `os.stat`, so it is only for a worker process, which is the harness's own.
    """
    os.stat, os.lstat = _reporting_absence(os.stat), _reporting_absence(os.lstat)


def _is_local(file: str) -> bool:
    """Whether the file is the user's own, and not part of Python, a library or the engine."""
    return not file.startswith(("<", f"{ENGINE}{os.sep}", *library_folders()))


def _plugin_frames(frame: FrameType | None) -> tuple[list[FrameType], bool]:
    """The plugins' frames on the stack, and whether Python is only importing a module or quoting a line for them."""
    frames: list[FrameType] = []
    by_interpreter = False
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if _is_local(frame.f_code.co_filename) or module.partition(".")[0] in installed_packages():
            frames.append(frame)
        elif not frames and module.startswith(_IMPORT_MACHINERY):
            by_interpreter = True
        frame = frame.f_back
    return frames, by_interpreter


def _local_source(name: str) -> str | None:
    """The user's own module behind a file that Python opened, which catches an import by a computed name."""
    source = importlib.util.source_from_cache(name) if name.endswith(".pyc") else name
    is_built_in = any(part in ("mortbench_plugins", "mortbench_datasets") for part in Path(source).parts)
    return source if source.endswith(".py") and _is_local(source) and not is_built_in else None


class FileWatcher:
    """In a ``with`` block, records every read in this process.

    Attributes:
        by_code: The reads made with each source file on the stack. A module may keep what it read for later calls.
        written: Files that plugins wrote, which are their output.
    """

    def __init__(self) -> None:
        self.by_code: dict[str, Reads] = defaultdict(Reads)
        self.written: set[str] = set()
        self.files = FileStates()
        self._on_import: dict[str, Reads] = defaultdict(Reads)
        self._temporary: set[str] = set()
        self._recording: list[Reads] = []

    def __enter__(self) -> Self:
        _install_hook()
        _watchers.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        _watchers.remove(self)

    @contextmanager
    def recording(self, reads: Reads) -> Iterator[None]:
        """Add to ``reads`` whatever is read in the block."""
        self._recording.append(reads)
        try:
            yield
        finally:
            self._recording.pop()

    def read_on_import(self, code: PluginCode, plugins: Iterable[Plugin]) -> Reads:
        """What the plugins' files read as they loaded. A file that also offers a dataset has to, and is left out."""
        offering_data = {plugin.source for plugin in code.registry.plugins("dataset").values()}
        found = Reads()
        for file in code.files_of(plugin for plugin in plugins if plugin.source not in offering_data):
            found.add(self._on_import[str(file)])
        return found

    def _file(self, name: str) -> Reads | None:
        is_temporary = not self._temporary.isdisjoint([name, *map(str, Path(name).parents)])
        return None if is_temporary or name.startswith(_DEVICES) else Reads({name: self.files.of(name)})

    def _opened(self, name: str, mode: str | None, flags: int) -> Reads | None:
        if flags & _REPLACES_CONTENT:
            self.written.add(name)
            return None
        if mode is None and not Path(name).is_file():  # A name from os.open may be relative to an open folder.
            return None
        return self._file(name)

    def _reads_of_event(self, event: str, arguments: tuple[Any, ...], *, by_interpreter: bool) -> Reads | None:
        if event in _PROGRAMS_AND_NETWORK:
            return None if by_interpreter else Reads(ran_a_program=True)
        if event == DATASET_EVENT:
            return Reads(datasets={arguments[0]})
        if isinstance(arguments[0], int):  # This is a descriptor, whose file was recorded when it was opened.
            return None
        name = absolute(arguments[0] or ".")
        if by_interpreter:
            source = _local_source(name) if event == "open" else None
            return Reads({source: self.files.of(source)}) if source and self.files.of(source) != ABSENT else None
        if event in _TEMPORARY_FILES or event == "os.mkdir":
            (self._temporary if event in _TEMPORARY_FILES else self.written).add(name)
            return None
        return self._opened(name, *arguments[1:]) if event == "open" else self._file(name)

    def record_event(self, event: str, arguments: tuple[Any, ...], frame: FrameType) -> None:
        """Credit an audit event to the recordings under way and to the code that caused it."""
        is_import = event == "open" and str(frame.f_globals.get("__name__")).startswith(_IMPORT_MACHINERY)
        if is_import and not _is_local(str(arguments[0])):  # A library loads thousands of modules, so skip them early.
            return
        frames, by_interpreter = _plugin_frames(frame)
        read = self._reads_of_event(event, arguments, by_interpreter=by_interpreter)
        if read is None:
            return
        for reads in self._recording:
            reads.add(read)
        for each in frames:
            self.by_code[each.f_code.co_filename].add(read)
            if each.f_code.co_name == "<module>":
                self._on_import[each.f_code.co_filename].add(read)
