"""The pool of worker processes on this machine.

Each process has a thread that sends it jobs, times them, and replaces it when it dies. So a crash or a hang is always
put down to one known cell.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, Protocol

from mortbench._execution.running import worker
from mortbench._execution.running.cache import EntryResult
from mortbench._execution.running.jobs import Job, WorkerSetup
from mortbench._plugins.imports import import_path

_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMEXPR_NUM_THREADS"), "1"
)
_POSIX = os.name == "posix"
_SECONDS_TO_START = 600

OnResult = Callable[[int, EntryResult], None]


class Backend(Protocol):
    """Where jobs run: in this machine's pool, or on a cluster."""

    workers: int
    """How many batches can run at once, as far as is known."""

    def submit(self, jobs: Sequence[Job], on_result: OnResult) -> Future[list[EntryResult]]:
        """Give a batch of jobs to one worker, for a result for each entry of each job, in that order.

        Before the future ends, ``on_result`` is called from some thread with each result's position and the result.
        """

    def check_alive(self) -> None:
        """Raise `InputError` if the results can no longer be expected. The run calls this while it waits."""

    def close(self) -> None:
        """Abandon what is left and end every process."""


def cores() -> int:
    """How many processors this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class LocalBackend:
    """The `Backend` of this machine. A process starts only when there is work for it."""

    def __init__(self, setup: WorkerSetup, workers: int) -> None:
        self.workers = workers
        self._supervisors = [Supervisor(setup, import_path()) for _ in range(workers)]
        self._idle: queue.LifoQueue[Supervisor] = queue.LifoQueue()  # The last one used already has its process.
        for supervisor in self._supervisors:
            self._idle.put(supervisor)
        self._threads = ThreadPoolExecutor(workers)

    def submit(self, jobs: Sequence[Job], on_result: OnResult) -> Future[list[EntryResult]]:
        return self._threads.submit(self._run, jobs, on_result)

    def _run(self, jobs: Sequence[Job], on_result: OnResult) -> list[EntryResult]:
        supervisor, results = self._idle.get(), []
        try:
            for number, result in enumerate(supervisor.run(jobs)):
                on_result(number, result)
                results.append(result)
        finally:
            self._idle.put(supervisor)
        return results

    def check_alive(self) -> None:
        """There is nothing to check, since each supervisor replaces its own process."""

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for supervisor in self._supervisors:
            supervisor.stop()
        self._threads.shutdown()


class _RunStopped(Exception):
    """The run was interrupted, so a worker's death says nothing about a plugin."""


class _WorkerLost(Exception):
    """The worker died or ran out of time. The message is the reason that its cell is given."""

    def __init__(self, reason: str, *, died: bool) -> None:
        super().__init__(reason)
        self.died = died


class Supervisor:
    """Runs jobs in one worker process, which starts with the first of them, in ``folder`` if that is given."""

    def __init__(self, setup: WorkerSetup, import_path: Sequence[str], folder: Path | None = None) -> None:
        self._setup, self._import_path, self._folder = setup, import_path, folder
        self._process: _WorkerProcess | None = None
        self._stopped = False
        self._lock = threading.Lock()

    def run(self, jobs: Sequence[Job]) -> Iterator[EntryResult]:
        """A result for each entry of each job, whatever happens to the process.

        The jobs are sent together, but each entry is answered and timed alone, and so fails alone.
        """
        waiting = deque(jobs)
        timeout = self._setup.timeout
        too_slow = f"timed out after {timeout:g} seconds" if timeout else ""
        while waiting:
            is_fitted, is_new_process = False, self._process is None
            try:
                process = self._ready_process()
                process.send(list(waiting))
                while waiting:
                    job, is_fitted = waiting[0], False
                    allowed = timeout and timeout * len(job.trains)
                    _, seconds_to_fit = process.receive(allowed, too_slow)
                    is_fitted = True
                    for _ in job.entries:
                        yield process.receive(allowed and max(allowed - seconds_to_fit, 0.01), too_slow)[0]
                        _drop_first_entry(waiting)
                        is_new_process = False
            except _WorkerLost as lost:
                self._discard_process()
                if self._stopped:
                    raise _RunStopped from None
                if lost.died and not is_new_process:
                    continue  # An earlier plugin may have used up the memory, so the cell is tried in a new process.
                job = waiting[0]
                for _ in range(1 if is_fitted else len(job.entries)):  # A lost fit fails every entry that shares it.
                    yield job.failure(str(lost))
                    _drop_first_entry(waiting)

    def stop(self) -> None:
        """End the process now. Any thread may call this."""
        self._stopped = True
        self._discard_process()

    def _ready_process(self) -> "_WorkerProcess":
        with self._lock:
            if self._stopped:
                raise _RunStopped
            if self._process is not None:
                return self._process
            process = self._process = _WorkerProcess(self._import_path, self._folder)
        process.send(self._setup)
        process.receive(_SECONDS_TO_START, "the worker process never finished loading the plugins")
        return process

    def _discard_process(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process is not None:
            process.close()


def _drop_first_entry(jobs: deque[Job]) -> None:
    job = jobs.popleft()
    if job.entries[1:]:
        jobs.appendleft(replace(job, entries=job.entries[1:]))


class _WorkerProcess:
    """A running worker, and the pipes to and from it."""

    def __init__(self, import_path: Sequence[str], folder: Path | None) -> None:
        # A fixed hash seed keeps the order of a plugin's sets the same in every worker.
        python = {"PYTHONPATH": os.pathsep.join(import_path), "PYTHONHASHSEED": "0"}
        theirs, self._lifeline = os.pipe()  # The worker ends itself when our end of this pipe closes.
        passed = (theirs,) if _POSIX else ()
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", worker.__name__, *map(str, passed)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **_ONE_THREAD, **python},
            cwd=folder,
            pass_fds=passed,
            start_new_session=_POSIX,
        )
        os.close(theirs)
        self._answers: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._killed = threading.Lock()
        threading.Thread(target=self._read_answers, args=(self._child.stdout,), daemon=True).start()
        threading.Thread(target=self._reap, daemon=True).start()

    def _read_answers(self, pipe: IO[bytes]) -> None:
        with pipe, suppress(Exception):
            while True:
                self._answers.put(pickle.load(pipe))
        self._answers.put(("closed", None))

    def _reap(self) -> None:
        """When the worker dies, end the processes that a plugin forked, since they would keep the pipe open."""
        self._child.wait()
        self._kill()

    def send(self, message: object) -> None:
        """Write a message to the worker. If it has died, `receive` will say so."""
        assert self._child.stdin is not None
        with suppress(OSError, ValueError):
            pickle.dump(message, self._child.stdin, pickle.HIGHEST_PROTOCOL)
            self._child.stdin.flush()

    def receive(self, seconds: float | None, too_slow: str) -> tuple[Any, float]:
        """The next answer, and how long it took since the worker last imported a module."""
        started = time.monotonic()
        while True:
            try:
                kind, content = self._answers.get(timeout=seconds and max(started + seconds - time.monotonic(), 0))
            except queue.Empty:
                raise _WorkerLost(too_slow, died=False) from None
            if kind == "closed":
                with suppress(subprocess.TimeoutExpired):
                    self._child.wait(5)
                self._kill()
                raise _WorkerLost(_cause_of_death(self._child.wait()), died=True)
            if kind != "importing":
                return content, time.monotonic() - started
            started = time.monotonic()

    def _kill(self) -> None:
        if not self._killed.acquire(blocking=False):
            return
        with suppress(OSError):
            if _POSIX:
                os.killpg(self._child.pid, signal.SIGKILL)
            self._child.kill()
        os.close(self._lifeline)

    def close(self) -> None:
        """End the worker and everything that it started."""
        self._kill()
        self._child.wait()
        with suppress(OSError):
            assert self._child.stdin is not None
            self._child.stdin.close()


def _cause_of_death(code: int) -> str:
    if code >= 0:
        return f"the plugin ended its worker process with exit code {code}"
    name = signal.Signals(-code).name if -code in set(signal.Signals) else f"signal {-code}"
    if name == "SIGKILL":
        return "the worker process was killed (SIGKILL), most likely for using too much memory"
    return f"the plugin crashed the interpreter ({name})"
