"""The process in which plugins run, so that one that hangs or crashes takes nothing else with it.

It reads a `Setup` and then lists of jobs from standard input, and answers with pickled ``(kind, content)`` messages.
"""

import gc
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from importlib.machinery import SourceFileLoader
from typing import Any

from mortbench._support.system import ignore_broken_pipe

Send = Callable[[str, Any], None]

_SECONDS_BETWEEN_IMPORTS = 0.05  # a large library has thousands of modules, and each report wakes the parent
_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000


def _die_with_parent(lifeline: int) -> None:
    """Kill this process group once the parent's end of the pipe closes, as it does even on SIGKILL.

    The watcher is a process, because a plugin that hangs in compiled code would starve a thread.
    """
    if os.fork() == 0:
        for inherited in (0, 1, 2):
            os.close(inherited)
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)
    os.close(lifeline)


def _report_imports(send: Send) -> None:
    """Loading a library is not a cell's work, so the parent restarts the cell's clock at each new one."""
    seen: set[str] = set()
    main = (os.getpid(), threading.get_ident())
    reported = 0.0

    def on_event(event: str, arguments: tuple[Any, ...]) -> None:
        nonlocal reported
        if event == "import" and arguments[0] not in seen and (os.getpid(), threading.get_ident()) == main:
            seen.add(arguments[0])
            if time.monotonic() - reported > _SECONDS_BETWEEN_IMPORTS:
                reported = time.monotonic()
                send("importing", None)

    sys.addaudithook(on_event)


def _save_bytecode_only_in(folders: tuple[str, ...]) -> None:
    """A user's own modules must have none (see `import_file`), but uv installs libraries without compiling them."""
    save = SourceFileLoader.set_data

    def save_a_library(loader: SourceFileLoader, *arguments: Any, **options: Any) -> None:
        if loader.path.startswith(folders):
            save(loader, *arguments, **options)

    SourceFileLoader.set_data = save_a_library  # type: ignore[method-assign, assignment]


def main() -> None:
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    if len(sys.argv) > 1:
        _die_with_parent(int(sys.argv[1]))
    inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # whatever a plugin prints is not a result
    sys.stdout = sys.stderr = ignore_broken_pipe(sys.stderr)

    def send(kind: str, content: Any) -> None:
        outbox.write(pickle.dumps((kind, content), pickle.HIGHEST_PROTOCOL))
        outbox.flush()

    from mortbench._execution.running.execution import Execution
    from mortbench._execution.running.file_watcher import Watcher, hear_of_absent_files
    from mortbench._execution.running.plugin_code import library_folders

    try:
        setup = pickle.load(inbox)
        hear_of_absent_files()
        context, witness = setup.open(Watcher().__enter__())  # for the life of the process
        _save_bytecode_only_in(library_folders())
        _report_imports(send)
        send("ready", None)
        while True:
            for job in pickle.load(inbox):
                execution = Execution(job, context, witness, partial(send, "advanced"))
                send("fitted", None)
                for entry in job.entries:
                    send("outcomes", execution.compute(entry))
                del job, execution  # a large one should not wait in memory beside the next
    except (EOFError, BrokenPipeError):
        os._exit(0)


if __name__ == "__main__":
    main()
