"""Dealing with the machine: its memory, the programs that read our output through a pipe, and git."""

import errno
import io
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

from mortbench._support.errors import InputError

_BROKEN_PIPE_ERRORS = (errno.EPIPE, errno.EINVAL) if os.name == "nt" else (errno.EPIPE,)
_GIT_TIMEOUT_SECONDS = 20
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """Return the bytes of the machine's memory, or fewer if a container or ``ulimit -v`` allows fewer."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # With no limit, the file is absent or says "max".
            limits.append(int(Path(path).read_text()))
    if sys.platform == "linux":
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return int(min(limit for limit in limits if limit > 0))


def check_memory(bytes_each: int, other_cure: str, **draws: int) -> None:
    """Refuse random draws that cannot fit in memory. ``draws`` maps flags to their values, and the largest counts."""
    flag, limit = max(draws, key=draws.__getitem__), memory_limit()
    if (needed := draws[flag] * bytes_each) > limit:
        raise InputError(
            f"--{flag} {draws[flag]} needs about {needed / 2**30:,.1f} GB of memory, and there are "
            f"{limit / 2**30:,.1f} GB in all. Give far fewer than {limit // bytes_each}, or {other_cure}."
        )


class _BrokenPipeFile(io.FileIO):
    """A file that treats a write to a closed pipe as done."""

    def write(self, content: Any) -> int:
        try:
            return super().write(content)
        except OSError as error:
            if error.errno not in _BROKEN_PIPE_ERRORS:
                raise
            return len(content)


def ignore_broken_pipe(stream: TextIO | None, descriptor: int | None = None) -> TextIO:
    """Wrap a stream so that it drops what is written once its reader, such as ``head``, has seen enough.

    The command then runs to its end, and its exit status is its own: a gate that failed stays failed.

    Args:
        stream: Standard output or error, which is None if the shell closed it.
        descriptor: Write here instead of to the stream's own descriptor.

    Returns:
        A stream in the same encoding, which escapes any character that the encoding lacks.
    """
    if stream is None:
        return open(os.devnull, "w", encoding="utf-8", errors="backslashreplace")  # noqa: PTH123
    if isinstance(stream, io.TextIOWrapper) and stream.isatty():
        stream.reconfigure(errors="backslashreplace")
        return stream
    stream.flush()
    file = _BrokenPipeFile(stream.fileno() if descriptor is None else descriptor, "w", closefd=False)
    return io.TextIOWrapper(io.BufferedWriter(file), stream.encoding, "backslashreplace", line_buffering=True)


def git(folder: Path, *arguments: str) -> str | None:
    """Run git in a folder and return what it prints, or None if git is not installed or the command fails."""
    try:
        done = subprocess.run(
            ["git", "--no-optional-locks", *arguments],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_GIT_TIMEOUT_SECONDS,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout.decode(errors="replace").strip()
