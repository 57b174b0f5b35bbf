"""Opening files, folders and zip archives, within limits on their size and number."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from contextvars import ContextVar
from pathlib import Path, PurePosixPath
from typing import Any

from mortbench._support.errors import InputError, is_disk_full
from mortbench._support.files import write_atomically

MOST_BYTES = 4 * 2**30
MOST_CELLS = 500_000_000
_MOST_COMPRESSION = 200  # Tables of numbers shrink only about tenfold.
_ALWAYS_UNPACKED = 64 * 2**20  # Up to this size, a file is unpacked however well it was compressed.
_BLOCK = 2**16

_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_OPENERS |= {b"BZh%d" % level: bz2.open for level in range(1, 10)}
DAMAGE_ERRORS = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError, RuntimeError, OSError)

_MOST_FILES = 20_000
_DOWNLOAD_RECORD = "download.json"

guesses: ContextVar[list[str]] = ContextVar("guesses")
"""While a reader is at work, this collects the guesses at how its files are spelt, for its dataset's warnings."""


def damaged_error(path: Path, error: Exception) -> InputError:
    """Make the error for a file that its library could not open."""
    if isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError | NotADirectoryError):
        return InputError(f"{path}: {error.strerror}. Check the path and its permissions.")
    detail = " ".join(str(error).split())[:120].rstrip(".")
    return InputError(f"{path} is damaged, truncated or encrypted ({detail}). Download or save it again.")


def check_unpacked_size(path: Path, packed: int, unpacked: int) -> None:
    most = min(MOST_BYTES, max(_ALWAYS_UNPACKED, _MOST_COMPRESSION * packed))
    if unpacked > most:
        limit = f"{most // 2**20:,} MiB, the limit for a file of its size"
        raise InputError(f"{path} unpacks to more than {limit}. If it is a table, unpack it and split it.")


def check_cells(place: object, cells: int, most: int = MOST_CELLS) -> None:
    if cells > most:
        raise InputError(f"{place} spans {cells:,} cells, and the limit is {most:,}. Delete stray cells, or split it.")


def read_blocks(path: Path) -> Iterator[bytes]:
    """Yield a file's decompressed content, in blocks that end with a line if it is text."""
    try:
        size, unpacked = path.stat().st_size, 0
        if size > MOST_BYTES:
            raise InputError(f"{path} has {size:,} bytes, and the limit is {MOST_BYTES // 2**30} GiB. Split it.")
        with path.open("rb") as file:
            opener = next((each for magic, each in _OPENERS.items() if file.peek(8).startswith(magic)), None)
            stream = opener(file) if opener else file
            while block := stream.read(_BLOCK) + stream.readline(_BLOCK):
                check_unpacked_size(path, size, unpacked := unpacked + len(block))
                yield block
    except DAMAGE_ERRORS as error:
        raise damaged_error(path, error) from None


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Tell whether a zip archive is really one spreadsheet."""
    return not {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}.isdisjoint(archive.namelist())


def _is_hidden(parts: tuple[str, ...]) -> bool:
    """Tell whether a path is of the kind that systems and editors leave behind, or is the record of a download."""
    return any(part.startswith((".", "~$", "__MACOSX", "__pycache__", _DOWNLOAD_RECORD)) for part in parts)


def _check_count(path: Path, files: int) -> None:
    if files > _MOST_FILES:
        raise InputError(f"{path} holds over {_MOST_FILES:,} files, the limit. Give the folder that has the data.")


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """List the files below a folder. Links are followed, and each folder is visited once."""
    if folder.resolve() not in seen:
        seen.add(folder.resolve())
        for path in sorted(folder.iterdir()):
            if _is_hidden((path.name,)):
                continue
            if path.is_dir():
                yield from _walk(path, seen)
            elif path.is_file():
                yield path


class Workspace(ExitStack):
    """Holds temporary files that stand in for what the user gave, and keeps their paths out of messages."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: dict[str, str] = {}

    def path(self, shown_as: str) -> Path:
        """Return a new path for a file or a folder, which messages will call ``shown_as``."""
        path = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="mortbench-"))) / "data"
        self._shown[str(path)] = shown_as
        return path

    def with_given_paths(self, message: str) -> str:
        for temporary, given in reversed(self._shown.items()):
            message = message.replace(temporary, given)
        return message

    def _unpacked(self, path: Path) -> Path:
        folder = self.path(str(path))
        folder.mkdir()
        with zipfile.ZipFile(path) as archive:
            _check_count(path, len(archive.infolist()))
            check_unpacked_size(path, path.stat().st_size, sum(member.file_size for member in archive.infolist()))
            for member in archive.infolist():
                parts = PurePosixPath(member.filename.replace("\\", "/").replace(":", "_").lstrip("/")).parts
                if parts and not member.is_dir() and not _is_hidden(parts):  # This also keeps out "..".
                    target = folder.joinpath(*parts)
                    if target.exists():
                        raise InputError(f"{path} holds {member.filename} twice. Unpack it, and keep one.")
                    with archive.open(member) as packed:
                        write_atomically(target, packed.read(), durable=False)
        return folder

    def _files_in(self, folder: Path, *, unpack: bool) -> list[Path]:
        found: list[Path] = []
        for path in _walk(folder, set()):
            found += (self.contents(path) if unpack else None) or [path]
            _check_count(folder, len(found))
        return found

    def contents(self, path: Path) -> list[Path] | None:
        """List the files in a folder or an archive, or return None for a single file. Nested archives stay packed."""
        try:
            if path.is_dir():
                return self._files_in(path, unpack=True)
            with path.open("rb") as file:
                is_archive = file.read(4) in (b"PK\x03\x04", b"PK\x05\x06") and not is_workbook(zipfile.ZipFile(file))
            return self._files_in(self._unpacked(path), unpack=False) if is_archive else None
        except (UnicodeError, *DAMAGE_ERRORS) as error:
            if is_disk_full(error):
                raise
            raise damaged_error(path, error) from None
