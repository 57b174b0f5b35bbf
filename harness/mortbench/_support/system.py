"""Dealing with other programs: those that read our output through a pipe, and git."""

import errno
import io
import os
import subprocess
from pathlib import Path
from typing import Any, TextIO

_BROKEN_PIPE_ERRORS = (errno.EPIPE, errno.EINVAL) if os.name == "nt" else (errno.EPIPE,)
_GIT_TIMEOUT_SECONDS = 20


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
