"""What a file or folder holds, as short text that changes when it does.

Hearing, through Python's audit hooks, which files plugin code opens and whether it starts other programs.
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
UNSTEADY = "unsteady"
"""The state of a file that changed while it was in use, or that cannot be read twice. No file ever has it again."""


def listing(folder: Path) -> list[Path]:
    """What a folder holds, without the bytecode that Python leaves there."""
    return sorted(path for path in folder.iterdir() if path.name != "__pycache__")


def _content(path: Path, mode: int) -> str:
    if stat.S_ISDIR(mode):
        return digest([each.name for each in listing(path)])
    if not stat.S_ISREG(mode):  # to read a pipe would take its content from the plugin
        return UNSTEADY
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class FileStates:
    """Hashes files, each again only if it has been touched. One serves one run."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[tuple[int, ...], str]] = {}

    def of(self, name: str) -> str:
        """A hash of a file's content or of a folder's names; or `ABSENT`."""
        path = Path(name)
        try:
            status = path.stat()
            touched = (status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino)
            if name not in self._known or self._known[name][0] != touched:
                self._known[name] = touched, _content(path, status.st_mode)
        except (OSError, ValueError):
            return ABSENT
        return self._known[name][1]

    def is_still(self, name: str, state: str) -> bool:
        """Whether the file is in the state in which it was found before."""
        return state != UNSTEADY and self.of(name) == state


def absolute(path: str | bytes | os.PathLike[str]) -> str:
    """The one spelling of a path under which it is recorded. Links stay, since they can be pointed elsewhere."""
    whole = Path(os.fsdecode(path)).absolute()
    return os.path.realpath(whole) if ".." in whole.parts else str(whole)


_ABSENCE = "mortbench.absent"
_LISTINGS = {"os.listdir", "os.scandir"}
_SCRATCH = {"tempfile.mkdtemp", "tempfile.mkstemp"}
_OUTSIDE = {"subprocess.Popen", "os.system", "os.exec", "os.spawn", "os.posix_spawn", "os.fork", "socket.connect"}
_EVENTS = frozenset({"open", "os.mkdir", "sqlite3.connect", DATASET_EVENT, _ABSENCE, *_LISTINGS, *_SCRATCH, *_OUTSIDE})
_INTERPRETER = ("_frozen_importlib", "importlib._bootstrap", "importlib.metadata", "linecache", "zipimport")
_DEVICES = ("/proc/", "/sys/", "/dev/")
_REPLACES_CONTENT = os.O_WRONLY | os.O_TRUNC | os.O_EXCL

_watchers: list["Watcher"] = []
_thread = threading.local()


@dataclass
class Reads:
    """What some code took from outside its arguments."""

    states: dict[str, str] = field(default_factory=dict)
    """Each file or folder, as it was when opened."""
    datasets: set[str] = field(default_factory=set)
    ran_a_program: bool = False
    """Or used the network: either way, what it got cannot be seen from here."""

    def add(self, other: "Reads") -> None:
        """Take in another's reads. A file seen in two states is in neither."""
        for name, state in other.states.items():
            if self.states.setdefault(name, state) != state:
                self.states[name] = UNSTEADY
        self.datasets |= other.datasets
        self.ran_a_program |= other.ran_a_program


@contextmanager
def unwatched() -> Iterator[None]:
    """For the harness's own use of files while a plugin is at work."""
    before, _thread.unwatched = getattr(_thread, "unwatched", False), True
    try:
        yield
    finally:
        _thread.unwatched = before


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _EVENTS and _watchers and not getattr(_thread, "unwatched", False):
        with unwatched(), suppress(OSError, ValueError, TypeError):  # a bad path is for the plugin's own call to raise
            _watchers[-1].hear(event, arguments, sys._getframe(1))


@cache
def _install_hook() -> None:
    """Once, since an audit hook cannot be removed."""
    sys.addaudithook(_on_event)


def _telling_of_absence(stat: Callable[..., os.stat_result]) -> Callable[..., os.stat_result]:
    @wraps(stat)
    def telling(path: Any, **options: Any) -> os.stat_result:
        try:
            return stat(path, **options)
        except FileNotFoundError:
            if options.get("dir_fd") is None:
                sys.audit(_ABSENCE, path)
            raise

    for abilities in (os.supports_dir_fd, os.supports_fd, os.supports_follow_symlinks):
        if stat in abilities:
            abilities.add(telling)
    return telling


def hear_of_absent_files() -> None:
    """Python raises no audit event when code finds that a file does not exist, and goes on without it.

    This replaces `os.stat`, so it is only for a worker process, which is the harness's own.
    """
    os.stat, os.lstat = _telling_of_absence(os.stat), _telling_of_absence(os.lstat)


def _is_local(file: str) -> bool:
    return not file.startswith(("<", f"{ENGINE}{os.sep}", *library_folders()))


def _plugin_frames(frame: FrameType | None) -> tuple[list[FrameType], bool]:
    """The plugins' frames on the stack, and whether Python is only importing a module or quoting a line for them."""
    frames: list[FrameType] = []
    by_interpreter = False
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if _is_local(frame.f_code.co_filename) or module.partition(".")[0] in installed_packages():
            frames.append(frame)
        elif not frames and module.startswith(_INTERPRETER):
            by_interpreter = True
        frame = frame.f_back
    return frames, by_interpreter


def _local_source(name: str) -> str | None:
    """The user's own module behind a file that Python opened, which catches an import by a computed name."""
    source = importlib.util.source_from_cache(name) if name.endswith(".pyc") else name
    is_built_in = any(part in ("mortbench_plugins", "mortbench_datasets") for part in Path(source).parts)
    return source if source.endswith(".py") and _is_local(source) and not is_built_in else None


class Watcher:
    """In a ``with`` block, hears every read in this process.

    Attributes:
        by_code: The reads made with each source file on the stack. A module may keep what it read for later calls.
        written: Files that plugins wrote, which are their output.
    """

    def __init__(self) -> None:
        self.by_code: dict[str, Reads] = defaultdict(Reads)
        self.written: set[str] = set()
        self.files = FileStates()
        self._on_import: dict[str, Reads] = defaultdict(Reads)
        self._scratch: set[str] = set()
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
        """What the plugins' files read as they loaded, but for those that also offer a dataset, and so have to."""
        offering_data = {plugin.source for plugin in code.registry.plugins("dataset").values()}
        found = Reads()
        for file in code.files_of(plugin for plugin in plugins if plugin.source not in offering_data):
            found.add(self._on_import[str(file)])
        return found

    def _file(self, name: str) -> Reads | None:
        is_scratch = not self._scratch.isdisjoint([name, *map(str, Path(name).parents)])
        return None if is_scratch or name.startswith(_DEVICES) else Reads({name: self.files.of(name)})

    def _opened(self, name: str, mode: str | None, flags: int) -> Reads | None:
        if flags & _REPLACES_CONTENT:
            self.written.add(name)
            return None
        if mode is None and not Path(name).is_file():  # os.open's name may be relative to some open folder
            return None
        return self._file(name)

    def _read_in(self, event: str, arguments: tuple[Any, ...], *, by_interpreter: bool) -> Reads | None:
        if event in _OUTSIDE:
            return None if by_interpreter else Reads(ran_a_program=True)
        if event == DATASET_EVENT:
            return Reads(datasets={arguments[0]})
        if isinstance(arguments[0], int):  # a descriptor, which was heard of when it was opened
            return None
        name = absolute(arguments[0] or ".")
        if by_interpreter:
            source = _local_source(name) if event == "open" else None
            return Reads({source: self.files.of(source)}) if source and self.files.of(source) != ABSENT else None
        if event in _SCRATCH or event == "os.mkdir":
            (self._scratch if event in _SCRATCH else self.written).add(name)
            return None
        return self._opened(name, *arguments[1:]) if event == "open" else self._file(name)

    def hear(self, event: str, arguments: tuple[Any, ...], frame: FrameType) -> None:
        """Credit an audit event to the recordings under way and to the code that caused it."""
        is_import = event == "open" and str(frame.f_globals.get("__name__")).startswith(_INTERPRETER)
        if is_import and not _is_local(str(arguments[0])):  # a library loads thousands of modules
            return
        frames, by_interpreter = _plugin_frames(frame)
        read = self._read_in(event, arguments, by_interpreter=by_interpreter)
        if read is None:
            return
        for reads in self._recording:
            reads.add(read)
        for each in frames:
            self.by_code[each.f_code.co_filename].add(read)
            if each.f_code.co_name == "<module>":
                self._on_import[each.f_code.co_filename].add(read)
