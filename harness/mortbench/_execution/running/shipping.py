"""The user's code and files, packed for a cluster. A worker lays them out as here, under a folder of its own."""

import os
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePath, PurePosixPath

from mortbench._execution.running.cache import Cache
from mortbench._execution.running.dependencies import Inputs, is_installed, named_files
from mortbench._execution.running.file_watcher import ABSENT, FileStates, listing
from mortbench._execution.running.plugin_code import PluginCode, local_code, sources
from mortbench._execution.running.setup import Setup
from mortbench._plugins.entries import Entry
from mortbench._support.version import __version__

LARGEST_MEGABYTES = 100
_COPY = "copy:"  # marks, in what a worker reports, a file in its copy of the user's folders


def _portable(path: PurePath) -> str:
    """An absolute path as a relative one that any system can hold. Its root or drive becomes a folder."""
    return PurePosixPath(path.anchor.encode().hex(), *path.parts[1:]).as_posix()


def _original(portable: str) -> str:
    root, *parts = PurePosixPath(portable).parts
    return str(Path(bytes.fromhex(root).decode(), *parts))


@dataclass(frozen=True)
class _Packed:
    """A file or a folder. A file with no content is too large to send, and may be on a shared disk."""

    original: str
    content: bytes | None = None
    is_folder: bool = False
    is_program: bool = False

    def unpack(self, copy: Path) -> None:
        (copy if self.is_folder else copy.parent).mkdir(parents=True, exist_ok=True)
        if self.content is not None:
            copy.write_bytes(self.content)
            copy.chmod(0o700 if self.is_program else 0o600)
        elif not self.is_folder:
            with suppress(OSError):
                copy.symlink_to(self.original)


def _packed(path: Path) -> _Packed:
    if path.is_dir():
        return _Packed(path.as_posix(), is_folder=True)
    content = path.read_bytes() if path.stat().st_size <= LARGEST_MEGABYTES * 1e6 else None
    return _Packed(path.as_posix(), content, is_program=os.access(path, os.X_OK))


@dataclass(frozen=True)
class Shipment:
    """A run's setup with its files. Paths are as `_portable` spells them, and ``edition`` rises as files are added."""

    run: str
    version: str
    setup: Setup
    working_folder: str
    import_folders: tuple[str, ...]
    files: Mapping[str, _Packed]
    edition: int = 0

    def unpack(self, root: Path) -> Setup:
        """Lay the files out, and give the setup that leads to them."""
        for name, packed in self.files.items():
            packed.unpack(root / name)
        setup = self.setup
        return replace(
            setup,
            files=tuple(root / file for file in setup.files),
            suite_folder=root / setup.suite_folder,
            memory=setup.memory and replace(setup.memory, store=Cache(root / "cache")),
            moved={packed.original: str(root / name) for name, packed in self.files.items()},
        )


def as_reported(inputs: Inputs, root: Path) -> Inputs:
    """On a worker: the inputs with the files under ``root`` named so that the client knows them for its own."""

    def reported(name: str) -> str:
        return _COPY + Path(name).relative_to(root).as_posix() if root in Path(name).parents else name

    states = {reported(name): state for name, state in inputs.states.items()}
    return replace(inputs, states=states, sources=tuple(map(reported, inputs.sources)))


def _here(reported: str) -> str:
    with suppress(ValueError):
        return _original(reported.removeprefix(_COPY)) if reported.startswith(_COPY) else reported
    return reported


class Packer:
    """On the client: packs what the entries are known to need, and adds what a worker turns out to lack."""

    def __init__(self, setup: Setup, code: PluginCode, entries: Iterable[Entry]) -> None:
        locations = local_code(setup.files)
        relative = replace(
            setup,
            files=tuple(Path(_portable(file)) for file in setup.files),
            suite_folder=Path(_portable(setup.suite_folder)),
        )
        imported_from = tuple(dict.fromkeys(_portable(location.absolute().parent) for location in locations))
        self.shipment = Shipment(uuid.uuid4().hex, __version__, relative, _portable(Path.cwd()), imported_from, {})
        self._files = FileStates()
        source_files = (file.absolute() for location in locations for file in sources(location))
        named = (Path(name) for entry in entries for name in named_files(code, entry).all if not is_installed(name))
        self._add([Path.cwd(), setup.suite_folder, *source_files, *named])

    def _add(self, paths: Iterable[Path]) -> None:
        new = {}
        for path in paths:
            with suppress(OSError):
                if _portable(path) not in self.shipment.files and (path.is_file() or path.is_dir()):
                    new[_portable(path)] = _packed(path)
        if new:
            files = {**self.shipment.files, **new}
            self.shipment = replace(self.shipment, files=files, edition=self.shipment.edition + 1)

    def _differing(self, reported: Inputs) -> list[str]:
        """The files that this machine has, and that the worker found otherwise or not at all."""
        states = {name: self._files.of(_here(name)) for name in reported.states if not is_installed(_here(name))}
        return [name for name, state in states.items() if state not in (ABSENT, reported.states[name])]

    def add_what_was_missed(self, reported: Inputs) -> bool:
        """Pack the files that a worker looked for in vain. Returns whether there were any."""
        missed = [Path(_here(name)) for name in self._differing(reported) if name.startswith(_COPY)]
        with suppress(OSError):
            missed += [each for folder in missed if folder.is_dir() for each in listing(folder)]
        self._add(missed)
        return bool(missed)

    def out_of_reach(self, reported: Inputs) -> str | None:
        """A file that could not be sent, and that the worker looked for at its own path and did not find the same."""
        for name in self._differing(reported):
            packed = self.shipment.files.get(name.removeprefix(_COPY))
            is_too_large = packed is not None and packed.content is None and not packed.is_folder
            if (is_too_large or not name.startswith(_COPY)) and name in reported.sources:
                return _here(name)
        return None

    @staticmethod
    def local(reported: Inputs) -> Inputs:
        """The inputs under this machine's names. The worker's own installation is no concern of the cache."""
        states = {_here(name): state for name, state in reported.states.items() if not is_installed(_here(name))}
        return replace(reported, states=states, sources=tuple(map(_here, reported.sources)))
