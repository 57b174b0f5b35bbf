"""Running jobs on a Dask cluster.

The client sends the user's code and files, which each Dask worker lays out as they are here, under a folder of its own.
Each Dask thread then supervises a worker process, exactly as on one machine. If that process looks for a file that was
not sent, the file is sent and the batch runs again.
"""

import copy
import io
import logging
import os
import pickle
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePath, PurePosixPath
from typing import Any

from mortbench._execution.running.cache import CacheFolder, EntryResult
from mortbench._execution.running.dependencies import ABSENT, Dependencies, FileStates, listing
from mortbench._execution.running.jobs import Job, WorkerSetup
from mortbench._execution.running.plugin_code import (
    PluginCode,
    absolute,
    file_names_in,
    is_installed,
    matches,
    named_in_scripts,
)
from mortbench._execution.running.pool import OnResult, Supervisor
from mortbench._plugins.entries import Entry
from mortbench._plugins.imports import import_path, local_code, python_files
from mortbench._support.errors import InputError, describe_exception
from mortbench._support.files import write_atomically
from mortbench._support.messages import log
from mortbench._support.version import __version__

_LARGEST_MEGABYTES = 100
_COPY = "copy:"  # In what a worker reports, this prefix marks a file in its copy of the user's folders.
_IDLE_SECONDS = 30  # An idle worker process ends after this long, in case its client was killed.
_SECONDS_TO_CONNECT = 10
_SECONDS_TO_CLOSE = 3
_SECONDS_BETWEEN_COUNTS = 1
_WAIT_VARIABLE, _DEFAULT_WAIT = "MORTBENCH_WORKER_WAIT", "30"
_ASSUMED_WORKERS = 32  # This many are assumed until some have joined.


# The files that travel to the workers.


def _portable(path: PurePath) -> str:
    """An absolute path as a relative one that any system can hold. Its root or drive becomes a folder."""
    return PurePosixPath(path.anchor.encode().hex(), *path.parts[1:]).as_posix()


def _original(portable: str) -> str:
    """The inverse of `_portable`."""
    root, *parts = PurePosixPath(portable).parts
    return str(Path(bytes.fromhex(root).decode(), *parts))


@dataclass(frozen=True)
class _SentFile:
    """A file or a folder. A file with no content is too large to send, and may be on a shared disk."""

    original: str
    content: bytes | None = None
    is_folder: bool = False
    is_program: bool = False

    def unpack(self, place: Path) -> None:
        (place if self.is_folder else place.parent).mkdir(parents=True, exist_ok=True)
        if self.content is not None:
            write_atomically(place, self.content, durable=False, private=True)
            place.chmod(0o700 if self.is_program else 0o600)
        elif not self.is_folder:
            with suppress(OSError):
                place.symlink_to(self.original)


def _read_for_sending(path: Path) -> _SentFile:
    if path.is_dir():
        return _SentFile(path.as_posix(), is_folder=True)
    content = path.read_bytes() if path.stat().st_size <= _LARGEST_MEGABYTES * 1e6 else None
    return _SentFile(path.as_posix(), content, is_program=os.access(path, os.X_OK))


@dataclass(frozen=True)
class WorkerFiles:
    """A run's setup with its files. Paths are as `_portable` spells them, and ``edition`` rises as files are added."""

    run: str
    version: str
    setup: WorkerSetup
    working_folder: str
    import_folders: tuple[str, ...]
    contents: Mapping[str, _SentFile]
    edition: int = 0

    def unpack(self, root: Path) -> WorkerSetup:
        """Lay the files out, and give the setup that leads to them."""
        for name, packed in self.contents.items():
            packed.unpack(root / name)
        setup, cache = self.setup, copy.copy(self.setup.cache)
        if cache is not None:
            cache.folder = CacheFolder(root / "cache")
        return replace(
            setup,
            plugin_files=tuple(root / file for file in setup.plugin_files),
            suite_folder=root / setup.suite_folder,
            cache=cache,
            moved={packed.original: str(root / name) for name, packed in self.contents.items()},
        )


def _as_reported(result: EntryResult, root: Path, folder: Path) -> EntryResult:
    """A worker's result, with the files under ``root`` renamed so that the client knows their originals."""

    def reported(name: str) -> str:
        return _COPY + Path(name).relative_to(root).as_posix() if root in Path(name).parents else name

    # A compiled library or a program looks for a file unseen, but names it in its error.
    named = (name for each in result.outcomes if each.status == "failed" for name in file_names_in(each.reason))
    absent = {str(absolute(folder / name)): ABSENT for name in named if not matches(name, [folder])}
    read = result.dependencies
    states = {reported(name): state for name, state in (absent | read.states).items()}
    return replace(result, dependencies=replace(read, states=states, sources=set(map(reported, read.sources))))


def _client_path(reported: str) -> str:
    with suppress(ValueError):
        return _original(reported.removeprefix(_COPY)) if reported.startswith(_COPY) else reported
    return reported


class FileShipper:
    """Packs the files that the entries are known to need, and adds those that a worker turns out to lack."""

    def __init__(self, setup: WorkerSetup, code: PluginCode, entries: Iterable[Entry]) -> None:
        locations = []
        for file in setup.plugin_files:
            with code.registry.neighbours[file.parent].importable():
                locations += [location.absolute() for location in local_code([file])]
        relative = replace(
            setup,
            plugin_files=tuple(Path(_portable(file)) for file in setup.plugin_files),
            suite_folder=Path(_portable(setup.suite_folder)),
        )
        holders = {location.parent for location in locations}
        imported_from = tuple(_portable(folder) for folder in map(Path, import_path()) if folder in holders)
        self.files = WorkerFiles(uuid.uuid4().hex, __version__, relative, _portable(Path.cwd()), imported_from, {})
        self._states = FileStates()
        sources = [*python_files(locations), *(path for entry in entries for path in code.inputs(entry))]
        named = named_in_scripts(dict.fromkeys(sources), code.folders, patterns=True)
        self._add([*code.folders, *(path for path in named if not is_installed(path) or path in setup.plugin_files)])

    def _add(self, paths: Iterable[Path]) -> None:
        new = {}
        for path in paths:
            with suppress(OSError):
                if _portable(path) not in self.files.contents and (path.is_file() or path.is_dir()):
                    new[_portable(path)] = _read_for_sending(path)
        if new:
            contents = {**self.files.contents, **new}
            self.files = replace(self.files, contents=contents, edition=self.files.edition + 1)

    def _differing(self, reported: Dependencies) -> list[str]:
        """The files that this machine has, and that the worker found otherwise or not at all."""
        states = {
            name: self._states.of(_client_path(name))
            for name in reported.states
            if not is_installed(_client_path(name))
        }
        return [name for name, state in states.items() if state not in (ABSENT, reported.states[name])]

    def add_what_was_missed(self, reported: Dependencies) -> bool:
        """Pack the files that a worker looked for in vain. Returns whether there were any."""
        missed = [Path(_client_path(name)) for name in self._differing(reported) if name.startswith(_COPY)]
        with suppress(OSError):
            missed += [each for folder in missed if folder.is_dir() for each in listing(folder)]
        self._add(missed)
        return bool(missed)

    def out_of_reach(self, reported: Dependencies) -> str | None:
        """A file that could not be sent, and that the worker looked for at its own path and did not find the same."""
        for name in self._differing(reported):
            packed = self.files.contents.get(name.removeprefix(_COPY))
            is_too_large = packed is not None and packed.content is None and not packed.is_folder
            if is_too_large or not name.startswith(_COPY):
                return _client_path(name)
        return None

    @staticmethod
    def local(reported: Dependencies) -> Dependencies:
        """The dependencies under this machine's names, without the files of the worker's own installation."""
        states = {
            _client_path(name): state for name, state in reported.states.items() if not is_installed(_client_path(name))
        }
        return replace(reported, states=states, sources=set(map(_client_path, reported.sources)))


# What runs on a Dask worker.


class _ThreadWorker:
    """One Dask thread's supervisor, with the folder that holds the shipped files."""

    def __init__(self, files: WorkerFiles) -> None:
        self.root = Path(tempfile.mkdtemp(prefix="mortbench-")).resolve()
        self.edition = files.edition
        modules = [*import_path(), *(str(self.root / folder) for folder in files.import_folders)]
        self.supervisor = Supervisor(files.unpack(self.root), modules, self.root / files.working_folder)
        self.idle_timer: threading.Timer | None = None

    def close(self) -> None:
        self.supervisor.stop()
        shutil.rmtree(self.root, ignore_errors=True)


_workers: dict[tuple[str, int], _ThreadWorker] = {}
_workers_lock = threading.Lock()


def _close_if_idle(key: tuple[str, int]) -> None:
    with _workers_lock:
        if key in _workers and _workers[key].idle_timer is threading.current_thread():
            _workers.pop(key).close()


def _close_run(run: str) -> None:
    """End the worker processes of one run, and remove its files."""
    with _workers_lock:
        for key in [key for key in _workers if key[0] == run]:
            _workers.pop(key).close()


def _worker_for(files: WorkerFiles, key: tuple[str, int]) -> _ThreadWorker:
    with _workers_lock:
        if key in _workers and _workers[key].edition < files.edition:  # Plugins may read the new files as they load.
            _workers.pop(key).close()
        worker = _workers[key] = _workers.get(key) or _ThreadWorker(files)
        if worker.idle_timer is not None:
            worker.idle_timer.cancel()
        worker.idle_timer = None
        return worker


def _run_batch(pickled_jobs: bytes, files: WorkerFiles) -> list[EntryResult]:
    """The Dask task of one batch of jobs."""
    if files.version != __version__:
        raise InputError(f"a worker has mortbench {__version__}. Install {files.version} on it.")
    key = (files.run, threading.get_ident())
    worker = _worker_for(files, key)
    try:
        results = list(worker.supervisor.run(pickle.loads(pickled_jobs)))
    finally:
        worker.idle_timer = threading.Timer(_IDLE_SECONDS, _close_if_idle, [key])
        worker.idle_timer.daemon = True
        worker.idle_timer.start()
    return [_as_reported(each, worker.root, worker.root / files.working_folder) for each in results]


# The client.


class _PortablePickler(pickle.Pickler):
    """Pickles paths for any system. A WindowsPath cannot be unpickled on Linux, nor a PosixPath on Windows."""

    def reducer_override(self, value: object) -> Any:
        return (Path, (value.as_posix(),)) if isinstance(value, PurePath) else NotImplemented


def _pickled(value: object) -> bytes:
    _PortablePickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


def _seconds_to_wait() -> float:
    text = os.environ.get(_WAIT_VARIABLE) or _DEFAULT_WAIT
    if not text.replace(".", "", 1).isdecimal():
        raise InputError(f"{_WAIT_VARIABLE} is '{text}'. Set it to a number of seconds, such as 600.")
    return float(text)


def _call_with_timeout(seconds: float, call: Callable[[], Any]) -> Any:
    """The call's result or exception, or else a TimeoutError. Dask waits for ever on a scheduler that has frozen."""
    result: Future[Any] = Future()

    def attempt() -> None:
        try:
            result.set_result(call())
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    if wait([result], seconds).not_done:
        raise TimeoutError(f"no answer in {seconds:g} seconds")
    return result.result()


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. In the checkout, run: pip install '.[dask]'") from None
    connect = partial(distributed.Client, address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    try:
        return _call_with_timeout(2 * _SECONDS_TO_CONNECT, connect)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({describe_exception(error)}). Start one with "
            "'dask scheduler --host 127.0.0.1', and give the address that it prints."
        ) from None


@dataclass(frozen=True)
class _Batch:
    """Jobs that were submitted together, and the results that have come for them so far."""

    on_result: OnResult
    done: Future[list[EntryResult]] = field(default_factory=Future)
    results: list[EntryResult] = field(default_factory=list)


class ClusterBackend:
    """The `Backend` that makes each batch of jobs a Dask task."""

    def __init__(self, shipper: FileShipper, address: str) -> None:
        self._shipper, self._address, self._wait = shipper, address, _seconds_to_wait()
        self._client = _connect(address)
        self._editions: dict[int, Any] = {}  # Each edition of the files is sent once, as a task of its own.
        self._running: set[Any] = set()
        self._counted = 0.0
        self._alone_since: float | None = None
        self.workers = _ASSUMED_WORKERS
        self._count_workers()

    def _count_workers(self) -> int | None:
        """The threads that the cluster has, or None if the scheduler does not answer."""
        with suppress(Exception):
            threads = int(sum(_call_with_timeout(_SECONDS_TO_CONNECT, self._client.nthreads).values()))
            self.workers = threads or self.workers
            return threads
        return None

    def check_alive(self) -> None:
        """Give up on a scheduler that has had no workers, or has not answered, for the stated time."""
        if time.monotonic() - self._counted < _SECONDS_BETWEEN_COUNTS:
            return
        workers = self._count_workers()
        self._counted = now = time.monotonic()
        state = f"the scheduler at {self._address} {'does not answer' if workers is None else 'has no workers'}"
        if workers:
            self._alone_since = None
        elif self._alone_since is None:
            self._alone_since = now
            log.warning("%s; waiting up to %g seconds", state, self._wait)
        elif now - self._alone_since >= self._wait:
            cure = "Start it again" if workers is None else "Start some"
            raise InputError(
                f"{state} after {self._wait:g} seconds. {cure}, and run the same command to resume. "
                f"To wait longer, set {_WAIT_VARIABLE} to a number of seconds."
            )

    def submit(self, jobs: Sequence[Job], on_result: OnResult) -> Future[list[EntryResult]]:
        batch = _Batch(on_result)
        self._start(batch, jobs, later=(), priority=0)
        return batch.done

    def _task(self, function: Callable[..., Any], *arguments: Any, priority: int = 0) -> Any:
        import dask

        # Dask advises scattering large arguments, but scattered data are lost with the worker that holds them.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "10GB"}):
            return self._client.submit(function, *arguments, key=f"mortbench-{uuid.uuid4().hex}", priority=priority)

    def _start(self, batch: _Batch, jobs: Sequence[Job], later: Sequence[Job], priority: int = 1) -> None:
        """Run some of the batch's jobs together, and then the ``later`` ones singly."""
        files = self._shipper.files
        if files.edition not in self._editions:
            self._editions[files.edition] = self._task(pickle.loads, _pickled(files))
        remote = self._task(_run_batch, _pickled(jobs), self._editions[files.edition], priority=priority)
        self._running.add(remote)
        remote.add_done_callback(partial(self._on_task_end, batch, jobs, later, files.edition))

    def _on_task_end(self, batch: _Batch, jobs: Sequence[Job], later: Sequence[Job], edition: int, remote: Any) -> None:
        try:
            results = self._result(remote)
            if results is None and len(jobs) > 1:  # Each job is tried alone, to find the one that kills workers.
                later = [*jobs, *later]
            elif self._lacked_files(results or [], edition):
                self._start(batch, jobs, later)
                return
            else:
                self._deliver(batch, jobs, results)
            if later:
                self._start(batch, later[:1], later[1:])
            else:
                batch.done.set_result(batch.results)
        except BaseException as error:
            batch.done.set_exception(error)
        finally:
            self._running.discard(remote)
            remote.release()

    def _lacked_files(self, results: Sequence[EntryResult], edition: int) -> bool:
        """Whether a worker looked in vain for files that a later edition has."""
        missed = [self._shipper.add_what_was_missed(result.dependencies) for result in results]
        return any(missed) and self._shipper.files.edition > edition

    def _deliver(self, batch: _Batch, jobs: Sequence[Job], results: Sequence[EntryResult] | None) -> None:
        for number, job in enumerate(each for each in jobs for _ in each.entries):
            if results is None:
                result = job.failure("every Dask worker that took this cell died")
            elif file := self._shipper.out_of_reach(results[number].dependencies):
                result = job.failure(
                    f"a Dask worker does not have this machine's {file}. A file travels if it is under "
                    f"{_LARGEST_MEGABYTES} MB and named by an option or a relative path; put others on every worker"
                )
            else:
                result = replace(results[number], dependencies=self._shipper.local(results[number].dependencies))
            batch.on_result(len(batch.results), result)
            batch.results.append(result)

    def _result(self, remote: Any) -> list[EntryResult] | None:
        """The task's results, or None if it killed every worker that took it."""
        import distributed

        try:
            return list(remote.result())
        except distributed.KilledWorker:
            return None
        except InputError:
            raise
        except BaseException as error:
            raise InputError(
                f"the cluster at {self._address} could not run a task ({describe_exception(error)}). Check that the "
                "scheduler is up and that every worker has mortbench, then run the same command to resume."
            ) from None

    def _tidy_up(self) -> None:
        if self._client.status == "running":
            self._client.cancel(list(self._running))
            self._client.run(_close_run, self._shipper.files.run, on_error="ignore")

    def close(self) -> None:
        """Abandon what is left. Workers that do not hear of it end their processes once they are idle."""
        disabled = logging.root.manager.disable
        logging.disable(logging.ERROR)  # Dask logs a traceback for a scheduler that has gone.
        try:
            for step in (self._tidy_up, self._client.close):
                with suppress(Exception):
                    _call_with_timeout(_SECONDS_TO_CLOSE, step)
        finally:
            logging.disable(disabled)
