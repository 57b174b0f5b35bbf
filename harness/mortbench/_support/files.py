"""Reading and writing the files that users keep.

Every such file has a format version. Those in JSON start with their kind and that version, and have one line for each
record, so that they compare well in git. `atomic_path` is the one way to replace a file.
"""

import codecs
import json
import os
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from mortbench._support.errors import InputError, is_disk_full

_LARGEST_BYTES = 256 * 2**20


def read_text(path: Path, what: str) -> str:
    """Read a small text file in UTF-8, or in UTF-16 with a byte order mark, as Windows editors save it."""
    try:
        if path.stat().st_size > _LARGEST_BYTES:
            raise InputError(f"{path}: at over {_LARGEST_BYTES // 2**20} MB, this is not a {what}.")
        content = path.read_bytes()
        is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return re.sub(r"\r+\n?", "\n", content.decode("utf-16" if is_wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot read the {what} ({error.strerror}). Check the path.") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save the {what} as UTF-8.") from None


def check_format(found: object, newest: int, path: Path) -> None:
    """Refuse a file from a later release instead of misreading it."""
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(f"{path}: format is {found!r}, but should be a whole number such as {newest}.")
    if found > newest:
        raise InputError(f"{path} has format {found}, and this mortbench reads up to {newest}. Upgrade mortbench.")


class Record(BaseModel):
    """The content of a JSON file, or part of it. A misspelt key or a NaN is an error, and never becomes a default."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


Model = TypeVar("Model", bound=Record)


def _json_lines(value: Any, indent: str) -> str:
    """Write JSON with a line for each key of a mapping, and for each record in a list."""
    inner = indent + "  "
    if isinstance(value, list) and value and isinstance(value[0], dict):
        records = (inner + json.dumps(each, ensure_ascii=False) for each in value)
        return "[\n" + ",\n".join(records) + f"\n{indent}]"
    if isinstance(value, dict) and value:
        pairs = (
            f"{inner}{json.dumps(key, ensure_ascii=False)}: {_json_lines(each, inner)}" for key, each in value.items()
        )
        return "{\n" + ",\n".join(pairs) + f"\n{indent}}}"
    return json.dumps(value, ensure_ascii=False)


def record_text(content: Mapping[str, Any]) -> str:
    """Write a file's content as JSON. Contests publish the hash of this text, so its layout must not change."""
    return _json_lines(content, "") + "\n"


@dataclass(frozen=True)
class FileKind:
    """A kind of JSON file: what it is called, its newest format, and what a user should do about a bad one."""

    what: str
    newest: int
    cure: str

    @property
    def mark(self) -> str:
        """The value of ``kind`` at the top of such a file."""
        return f"mortbench {self.what}"

    def text(self, record: Record) -> str:
        """Return the text of a file that holds this record, in the newest format."""
        fields = record.model_dump(mode="json", exclude_none=True)
        return record_text({"kind": self.mark, "format": self.newest} | fields)

    def damaged(self, path: Path, why: str) -> InputError:
        """Make the error for a file that is of this kind but cannot be used."""
        return InputError(f"{path} is damaged: {why}. {self.cure}")

    def content(self, path: Path) -> dict[str, Any]:
        """Read a file's plain values, and check its kind and its format version."""
        if not path.exists():
            raise InputError(f"{path}: there is no such {self.what}. {self.cure}")
        text = read_text(path, self.what)
        if conflict := re.search(r"^(<{7}|={7}|>{7})", text, re.MULTILINE):
            raise self.damaged(path, f"line {text.count(chr(10), 0, conflict.start()) + 1} has a merge conflict")
        try:
            content = json.loads(text)
        except (ValueError, RecursionError) as error:
            if self.mark in text or not text.strip():
                raise self.damaged(path, str(error) if text.strip() else "it is empty") from None
            content = None
        if not isinstance(content, dict) or content.get("kind") != self.mark:
            raise InputError(f"{path} is not a {self.mark}. Check the path.")
        check_format(content.get("format"), self.newest, path)
        return content

    def checked(self, content: Mapping[str, Any], model: type[Model], path: Path) -> Model:
        """Validate plain values as a ``model``. The error names the place of the first problem."""
        try:
            return model.model_validate({key: each for key, each in content.items() if key not in ("kind", "format")})
        except ValidationError as error:
            problem = error.errors()[0]
            place = ", ".join(f"item {part + 1}" if isinstance(part, int) else part for part in problem["loc"])
            why = problem["msg"].removeprefix("Value error, ").rstrip(".")
            raise self.damaged(path, f"{place}: {why[:1].lower()}{why[1:]}" if place else why) from None

    def read(self, path: Path, model: type[Model]) -> Model:
        """Read and validate a file that needs no migration."""
        return self.checked(self.content(path), model, path)


def check_replaceable(path: Path, mark: str, flag: str) -> None:
    """Refuse to overwrite anything but an empty file, or an earlier one with this mark near its top."""
    check_writable(path, flag)
    if path.is_file():
        with path.open("rb") as file:
            top = file.read(1024).replace(b"\0", b"")  # Without its zero bytes, UTF-16 shows the mark too.
        if top.strip() and mark.encode() not in top:
            raise InputError(f"{path} is not a file that {flag} wrote, so it is left alone. Choose another name.")


def check_writable(path: Path, flag: str) -> None:
    """Refuse a file that cannot be written, before the work that would fill it."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give {flag} the name of a file.")
    nearest = next(each for each in (path, *path.absolute().parents) if each.exists())
    if not (nearest == path or nearest.is_dir()) or not os.access(nearest, os.W_OK):
        raise InputError(f"{path} cannot be written, as {nearest} does not allow it. Choose another {flag}.")


@contextmanager
def failing_as(path: Path, stand_in: Path) -> Iterator[None]:
    """Make an OSError name ``path`` where it names no file, or the ``stand_in`` that is written in its place.

    If the two are folders, an error about a file in the one names that file in the other.
    """
    try:
        yield
    except OSError as error:
        for named in (Path(str(name)) for name in (error.filename or stand_in, error.filename2) if name):
            if named.is_relative_to(stand_in):
                shown = path / named.relative_to(stand_in)
                raise OSError(error.errno, error.strerror or str(error), str(shown)) from error
        raise


@contextmanager
def atomic_path(path: Path, *, durable: bool = True, private: bool = False) -> Iterator[Path]:
    """Give a draft to write to, which replaces ``path`` only if the block ends without an error.

    A reader therefore finds the old file or the new one, and never half of either. The draft has the suffix of
    ``path``, for libraries that choose a format by it. A failure to write it is an OSError that names ``path``.

    Args:
        path: The file to write. Missing folders are made, a link is followed, and a private file stays private.
        durable: Wait until the content is on the disk. A file that can be made again, as in the cache, need not.
        private: Let only the owner read the file.
    """
    if path.exists() and not path.is_file():  # A pipe or a terminal cannot be replaced, only written to.
        with failing_as(path, path):
            yield path
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".mortbench-{secrets.token_hex(8)}{path.suffix}")
    mode = 0o600 if private else (target.stat().st_mode & 0o777 | 0o600) if target.exists() else 0o666
    with failing_as(path, draft):
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.touch(mode=mode, exist_ok=False)
        try:
            yield draft
            if durable:
                flush_to_disk(draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def _as_bytes(content: str | bytes) -> bytes:
    return content.encode(errors="backslashreplace") if isinstance(content, str) else content


def write_atomically(path: Path, content: str | bytes, *, durable: bool = True, private: bool = False) -> None:
    """Write bytes, or text as UTF-8 with its line ends unchanged, through `atomic_path`."""
    with atomic_path(path, durable=durable, private=private) as draft:
        draft.write_bytes(_as_bytes(content))


def write_together(contents: Mapping[Path, str | bytes]) -> None:
    """Write files that belong together. None replaces an old one until all of them are on the disk."""
    with ExitStack() as drafts:
        for path, content in contents.items():
            draft = drafts.enter_context(atomic_path(path, durable=False))
            draft.write_bytes(_as_bytes(content))
            flush_to_disk(draft)


def append_text(path: Path, text: str) -> None:
    """Add all of a text to a file or none, on a new line. A single write lets two processes add to one file at once."""
    with failing_as(path, path):
        path.parent.mkdir(parents=True, exist_ok=True)
        earlier = path.read_bytes() if path.is_file() else b""
        try:
            with path.open("ab") as file:
                file.write(b"\n" * (earlier[-1:] not in (b"", b"\n")) + _as_bytes(text))
        except OSError as error:
            if is_disk_full(error) and path.is_file():
                os.truncate(path, len(earlier))
            raise


def flush_to_disk(path: Path) -> None:
    """Wait until a file's content is on the disk, so that a full disk shows before anything is replaced."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())
