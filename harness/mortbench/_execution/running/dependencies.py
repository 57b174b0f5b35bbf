"""What a forecast depends on besides its training data: the files and datasets that its plugins read.

`DependencyTracker` is the way in. It joins what `file_watcher` sees a plugin open with the files that the plugin's
options, source and scripts name, because audit hooks do not see inside compiled libraries or other programs. The cache,
a cluster and the check on peeking all work from the `Dependencies` that it gives.
"""

import os
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mortbench._execution.running.file_watcher import ABSENT, UNSTABLE, FileWatcher, Reads, absolute, unwatched
from mortbench._execution.running.plugin_code import PluginCode, library_folders
from mortbench._plugins.entries import Entry, resolve_entry
from mortbench._plugins.registry import Registry
from mortbench._plugins.specs import parse_spec, split_entry
from mortbench._support.errors import InputError

_LARGEST_SCRIPT = 2**20
_COMMENT = re.compile(r"(^|\s)#.*", re.MULTILINE)
_QUOTED = re.compile(r"""(?<=["'])[^"'\n]{1,250}(?=["'])""")
_WORD = re.compile(r"[\w./-]{1,250}")
_FILE_NAME = re.compile(r"[\w~./\\:-][\w~./\\: -]*\.[A-Za-z]\w{0,11}")
_TABLES = (".csv", ".tsv")


def is_installed(name: str) -> bool:
    """Whether a file belongs to Python, a library or a program on the PATH, which each machine has for itself."""
    path = Path(name)
    is_program = str(path.parent) in os.get_exec_path() and os.access(path, os.X_OK)
    return is_program or name == sys.executable or name.startswith(library_folders())


def _is_file(path: Path) -> bool:
    with suppress(OSError, ValueError):  # Any text may be tried, and some is too long for a file name.
        return path.is_file()
    return False


def _is_folder(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return path.is_dir()
    return False


def _script_text(path: Path) -> str:
    """The file's text without its comments, or nothing if it is not a small text file."""
    with suppress(OSError):
        if path.is_file() and path.suffix.lower() not in _TABLES and path.stat().st_size <= _LARGEST_SCRIPT:
            content = path.read_bytes()
            return "" if b"\0" in content else _COMMENT.sub("", content.decode(errors="replace"))
    return ""


def _quoted_in(text: str, folders: Sequence[Path]) -> Iterator[str]:
    """Every place where a quoted file name may lead, whether or not a file is there yet."""
    quoted = set(_QUOTED.findall(text))
    names = {name for name in quoted if _FILE_NAME.fullmatch(name)}
    yield from (absolute(folder / name) for folder in folders for name in names)
    # A path is often joined from parts, as in file.path("R", "helper.R").
    inner = [folder / part for folder in folders for part in quoted - names if _is_folder(folder / part)]
    yield from (absolute(folder / name) for folder in inner for name in names if _is_file(folder / name))


def _named_in_python(sources: Iterable[Path], folders: Sequence[Path]) -> set[str]:
    """The files that Python sources name in quotes, beside each source or in one of the folders."""
    return {name for source in sources for name in _quoted_in(_script_text(source), [source.parent, *folders])}


def _named_in_script(script: Path, folders: Sequence[Path]) -> Iterator[str]:
    text, places = _script_text(script), [script.parent, *folders]
    yield from _quoted_in(text, places)
    words = set(_WORD.findall(text))
    names = {word for word in words if _FILE_NAME.fullmatch(word)}  # A shell script needs no quotes around a name.
    names |= {word + script.suffix for word in words if script.suffix}  # An import has no suffix.
    yield from (absolute(place / name) for place in places for name in names if _is_file(place / name))


def _named_in_scripts(files: Iterable[str], folders: Sequence[Path]) -> set[str]:
    """The files, with those that they name in any language, and so on."""
    found = set(map(absolute, files))
    waiting = list(found)
    while waiting:
        script = waiting.pop()
        new = set() if is_installed(script) else set(_named_in_script(Path(script), folders)) - found
        found |= new
        waiting += new
    return found


def _texts(value: Any) -> Iterator[str | Path]:
    if isinstance(value, str | Path):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(each)


def _named_in_options(options: Mapping[str, Any], folders: Sequence[Path]) -> set[str]:
    """The files and folders that options lead to: any `Path`, and text that is spelt like one."""
    paths = [each for each in _texts(options) if isinstance(each, Path) or re.search(r"[./\\]", each)]
    places = (folder / os.path.expanduser(path) for folder in folders for path in paths)  # noqa: PTH111 - never raises
    return {absolute(place) for place in places if _is_file(place) or _is_folder(place)}


@dataclass(frozen=True)
class Dependencies:
    """What one forecast depends on. These are plain values, so that they fit in the cache and cross a cluster."""

    states: Mapping[str, str] = field(default_factory=dict)
    """Every file that the forecast may depend on, with its state then."""
    sources: tuple[str, ...] = ()
    """What this entry itself read or looked for: files by their absolute paths, and datasets by name."""
    ran_a_program: bool = False
    traceable: bool = True
    """False if it ran a program without saying, in ``cache_files``, what that depends on."""
    location: str = ""
    """In the cache, a hash of the folders that its paths started from, since a copy of a project has its own files."""


@dataclass(frozen=True)
class NamedFiles:
    """The files that an entry names, as known before it runs."""

    in_options: set[str]
    declared: set[str]
    """The entry's ``cache_files``."""
    in_scripts: set[str]
    """The declared files, and those that they name in turn."""
    in_code: set[str]

    @property
    def all(self) -> set[str]:
        """Every named file, whether or not it exists."""
        return self.in_options | self.in_scripts | self.in_code


def named_files(code: PluginCode, entry: Entry) -> NamedFiles:
    """The files that the entry itself names, without those of its members."""
    registry = code.registry
    folders = list(dict.fromkeys([registry.suite_folder, Path.cwd()]))
    specs = filter(None, (entry.model, entry.forecaster))
    declared = set(map(absolute, registry.relocated(entry.files)))
    return NamedFiles(
        {name for spec in specs for name in _named_in_options(registry.relocated(spec.options), folders)},
        declared,
        _named_in_scripts(declared, folders),
        _named_in_python(code.files_of(code.plugins_of(entry)), folders),
    )


class PluginTrial:
    """What one plugin reads while `verify` tries it, outside any run."""

    def __init__(self, watcher: FileWatcher, code: PluginCode) -> None:
        self._watcher, self._code, self._reads = watcher, code, Reads()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Put the block's reads down to the plugin."""
        with self._watcher, self._watcher.recording(self._reads):
            yield

    def sources(self, kind: str, text: str) -> tuple[set[str], set[str]]:
        """The files and datasets that the plugin read, and those that its options told it to read."""
        registry, spec = self._code.registry, parse_spec(split_entry(text)[0])
        reads = self._watcher.read_on_import(self._code, [registry.get(kind, spec.name)])
        reads.add(self._reads)
        sources = reads.datasets | {name for name, state in reads.states.items() if state != ABSENT}
        asked_for = set(map(str, spec.options.values()))
        if kind == "model":
            named = named_files(self._code, resolve_entry(registry, text))
            asked_for |= named.in_options
            sources |= named.in_scripts if reads.ran_a_program else set()
        return sources, asked_for


class DependencyTracker:
    """Knows what each entry has read so far in this process. All of it counts, since a plugin may remember it.

    Args:
        load_plugins: The tracker calls this itself, because plugins may read files as they load.

    Attributes:
        registry: The plugins that were loaded.
    """

    def __init__(self, load_plugins: Callable[[], Registry]) -> None:
        with FileWatcher() as self._watcher:
            self.registry = load_plugins()
        self._code = PluginCode(self.registry)
        self._by_owner: dict[str, Reads] = defaultdict(Reads)
        self._behind_cached: dict[str, Reads] = defaultdict(Reads)
        self._kept_in_memory: dict[str, Reads] = defaultdict(Reads)
        self._named: dict[str, NamedFiles] = {}
        self._named_states: dict[str, str] = {}

    def _names(self, entry: Entry) -> NamedFiles:
        if entry.key not in self._named:
            try:
                self._named[entry.key] = named_files(self._code, entry)
            except InputError:  # Its plugin did not load here, and the cell's failure will say so.
                self._named[entry.key] = NamedFiles(set(), set(), set(), set())
            for name in self._named[entry.key].all:
                self._named_states.setdefault(name, self._watcher.files.of(name))
            for member in entry.members:
                self._names(member)
        return self._named[entry.key]

    @contextmanager
    def watching(self, entry: Entry, *, fitting: bool = False) -> Iterator[None]:
        """Put the block's reads down to the entry; or to its model, where other entries share that work."""
        with unwatched():
            self._names(entry)
        earlier, fresh = self._by_owner[entry.model.key if fitting or entry.direct else entry.key], Reads()
        try:
            with self._watcher, self._watcher.recording(fresh):
                yield
        finally:
            is_the_models_turn = fitting != entry.direct
            if is_the_models_turn and self._code.has_own_model(entry):
                self._kept_in_memory[entry.model.name].add(self._not_read_again(entry, earlier, fresh))
            earlier.add(fresh)

    def trial(self) -> PluginTrial:
        """Start a record of one plugin's reads, apart from those of any entry."""
        return PluginTrial(self._watcher, self._code)

    def paused(self) -> AbstractContextManager[None]:
        """Count no read in the block, in which mortbench uses files of its own."""
        return unwatched()

    def _not_read_again(self, entry: Entry, earlier: Reads, fresh: Reads) -> Reads:
        """What a model read in an earlier call but not in this one, and so must have kept in memory.

        That counts for the model under any options, unless it was an option that asked for the file.
        """
        asked_for = self._named[entry.key].in_options | set(map(str, entry.model.options.values()))
        files = {
            name: state
            for name, state in earlier.states.items()
            if name not in fresh.states and asked_for.isdisjoint([name, *map(str, Path(name).parents)])
        }
        return Reads(files, earlier.datasets - fresh.datasets - asked_for)

    def add_cached(self, entry: Entry, dependencies: Dependencies) -> None:
        """Count what an entry read when the cache's copy of its forecast was made."""
        opened = {name: dependencies.states[name] for name in dependencies.sources if name in dependencies.states}
        self._by_owner[entry.key].add(
            Reads(opened, set(dependencies.sources) - opened.keys(), dependencies.ran_a_program)
        )
        self._behind_cached[entry.key].add(Reads(dict(dependencies.states)))

    def _as_first_found(self, names: set[str]) -> Reads:
        """The first state of each named file that no plugin wrote, or `UNSTABLE` if it has changed since."""
        before = {name: self._named_states[name] for name in names - self._watcher.written}
        is_still = self._watcher.files.is_still
        return Reads({name: state if is_still(name, state) else UNSTABLE for name, state in before.items()})

    def _read_by_its_code(self, entry: Entry) -> tuple[Reads, Reads]:
        """All that the entry's source files have read, and what of it they read as they loaded."""
        code, by_code, ever = self._code, self._watcher.by_code, Reads()
        try:
            files = list(map(str, code.files_of(code.plugins_of(entry))))
            on_import = self._watcher.read_on_import(code, code.named_by(entry))
        except InputError:  # On a cluster, its plugin may have failed to load for want of a file.
            files, on_import = list(by_code), Reads()
        for file in files:
            ever.add(by_code[file])
        return ever, on_import

    def dependencies(self, entry: Entry) -> Dependencies:
        """What the entry's latest forecast depends on, including what its members read."""
        with unwatched():
            names, members = self._names(entry), [self.dependencies(member) for member in entry.members]
            everything, own = self._read_by_its_code(entry)
            own.add(self._kept_in_memory[entry.model.name])
            own.add(self._by_owner[entry.model.key])
            own.add(self._by_owner[entry.key])
            own.add(self._as_first_found(names.in_scripts if own.ran_a_program else names.declared))
            for reads in (own, self._behind_cached[entry.key], self._as_first_found(names.all)):
                everything.add(reads)
        for member in members:
            everything.add(Reads(dict(member.states), ran_a_program=member.ran_a_program))
        sources = own.states.keys() | own.datasets
        is_accounted_for = bool(entry.files) or any(member.ran_a_program for member in members)
        made_by_plugins = {name for name, state in everything.states.items() if state == ABSENT} & self._watcher.written
        return Dependencies(
            {name: state for name, state in everything.states.items() if name not in made_by_plugins},
            tuple(sorted(sources.union(*(member.sources for member in members)) - made_by_plugins)),
            everything.ran_a_program,
            (is_accounted_for or not everything.ran_a_program) and all(member.traceable for member in members),
        )
