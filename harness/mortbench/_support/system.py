"""Standard streams that outlive their readers.

Asking git about a folder, where there is one to ask.
"""

import errno
import io
import os
import subprocess
from pathlib import Path
from typing import Any, TextIO

_READER_GONE = (errno.EPIPE, errno.EINVAL) if os.name == "nt" else (errno.EPIPE,)


class _ForgivingFile(io.FileIO):
    def write(self, content: Any) -> int:
        try:
            return super().write(content)
        except OSError as error:
            if error.errno not in _READER_GONE:
                raise
            return len(content)


def ignore_broken_pipe(stream: TextIO | None, descriptor: int | None = None) -> TextIO:
    """A stream that drops what is written once its reader, such as ``head``, has seen enough.

    The command then runs to its end, and its exit status is its own: a gate that failed stays failed.

    Args:
        stream: Standard output or error, which is None if the shell closed it.
        descriptor: Write here instead of to the stream's own descriptor.

    Returns:
        A stream in the same encoding, which escapes what that cannot hold.
    """
    if stream is None:
        return open(os.devnull, "w", encoding="utf-8", errors="backslashreplace")  # noqa: PTH123
    if isinstance(stream, io.TextIOWrapper) and stream.isatty():
        stream.reconfigure(errors="backslashreplace")
        return stream
    stream.flush()
    file = _ForgivingFile(stream.fileno() if descriptor is None else descriptor, "w", closefd=False)
    return io.TextIOWrapper(io.BufferedWriter(file), stream.encoding, "backslashreplace", line_buffering=True)


_SECONDS = 20


def git(folder: Path, *arguments: str) -> str | None:
    """What a git command prints in the folder; None if git is not installed, or the command fails."""
    try:
        done = subprocess.run(
            ["git", "--no-optional-locks", *arguments],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_SECONDS,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout.decode(errors="replace").strip()
