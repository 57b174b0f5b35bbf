"""The program of a worker process. Plugins run here, so that one that hangs or crashes takes nothing else with it.

It reads a `WorkerSetup` and then lists of jobs from standard input, and answers with pickled ``(kind, content)`` pairs.
"""

import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from mortbench._support.system import ignore_broken_pipe

_SECONDS_BETWEEN_IMPORT_REPORTS = 0.05  # A large library has thousands of modules, and each report wakes the parent.


def _die_with_parent(lifeline: int) -> None:
    """Kill this process group once the parent's end of the pipe closes, as it does even on SIGKILL.

    A forked process waits for that, because a plugin that hangs in compiled code would starve a thread.
    """
    if os.fork() == 0:
        for inherited in (0, 1, 2):
            os.close(inherited)
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)
    os.close(lifeline)


def _report_imports(send: Callable[[str, Any], None]) -> None:
    """Tell the parent of each new import, since the time to load a library does not count towards ``--timeout``."""
    seen: set[str] = set()
    main = (os.getpid(), threading.get_ident())
    reported = 0.0

    def on_event(event: str, arguments: tuple[Any, ...]) -> None:
        nonlocal reported
        if event == "import" and arguments[0] not in seen and (os.getpid(), threading.get_ident()) == main:
            seen.add(arguments[0])
            if time.monotonic() - reported > _SECONDS_BETWEEN_IMPORT_REPORTS:
                reported = time.monotonic()
                send("importing", None)

    sys.addaudithook(on_event)


def main() -> None:
    """Carry out jobs until the parent closes the pipe."""
    if len(sys.argv) > 1:
        _die_with_parent(int(sys.argv[1]))
    inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # Whatever a plugin prints goes to standard error, and cannot be taken for an answer.
    sys.stdout = sys.stderr = ignore_broken_pipe(sys.stderr)

    def send(kind: str, content: Any) -> None:
        outbox.write(pickle.dumps((kind, content), pickle.HIGHEST_PROTOCOL))
        outbox.flush()

    # This is imported after the fork above, so that the forked process stays small.
    from mortbench._execution.running.jobs import JobExecutor

    try:
        executor = JobExecutor(pickle.load(inbox))
        _report_imports(send)
        send("ready", None)
        while True:
            for job in pickle.load(inbox):
                fitted = executor.fit(job)
                send("fitted", None)
                for entry in job.entries:
                    send("result", executor.forecast(job, entry, fitted))
                del job, fitted  # A large job should not stay in memory while the next one is read.
    except (EOFError, BrokenPipeError):
        os._exit(0)


if __name__ == "__main__":
    main()
