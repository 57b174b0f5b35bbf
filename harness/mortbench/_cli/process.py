"""The command as a process: its standard streams, and ending when it is told to."""

import atexit
import gc
import io
import os
import signal
import sys
import threading
from contextlib import suppress
from types import FrameType

from mortbench._support.system import ignore_broken_pipe

_SECONDS_TO_TIDY_UP = 8
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


def _on_termination(number: int, frame: FrameType | None) -> None:
    """Tidy up as after Ctrl-C, but end even if a library hangs or swallows the interruption."""
    deadline = threading.Timer(_SECONDS_TO_TIDY_UP, os._exit, [128 + number])
    deadline.daemon = True
    deadline.start()
    raise KeyboardInterrupt


def prepare() -> None:
    """Set this process up for any command."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # the matrices are small, and the cores are for workers
    # Importing makes many objects and little garbage, and at the exit none is worth looking for.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    sys.stdout, sys.stderr = ignore_broken_pipe(sys.stdout), ignore_broken_pipe(sys.stderr)
    signal.signal(signal.SIGTERM, _on_termination)


def reserve_standard_output() -> None:
    """Keep standard output for results. What a plugin's child process or compiled library prints goes to errors."""
    with suppress(io.UnsupportedOperation):  # a stream in memory has no descriptor to share
        if sys.stdout.fileno() == 1 and not sys.stdout.isatty():
            sys.stdout = ignore_broken_pipe(sys.stdout, os.dup(1))
            os.dup2(sys.stderr.fileno(), 1)
