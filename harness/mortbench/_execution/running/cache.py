"""Finished cells on disk, found by their content. It is also what lets an interrupted run resume."""

import hashlib
import json
import math
import os
import tempfile
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np
import platformdirs

from mortbench._execution.running.dependencies import Inputs
from mortbench._execution.running.jobs import Computed
from mortbench._results.store.cells import Outcome
from mortbench._support.errors import InputError
from mortbench._support.messages import log

_SUFFIX = ".mbcell"
_DEFAULT_MEGABYTES = 1000
_ARRAYS = {"rates": np.float64, "quantiles": np.float32}
_CHECKSUM_BYTES = 32
_RECENT_SECONDS = 3600  # an item that was used this recently need not be marked as used again


@dataclass(frozen=True)
class CacheStatus:
    """Where the cache is, how much it holds and how much it may hold."""

    folder: Path
    items: int
    megabytes: float
    limit_megabytes: float


def _encoded(key: str, computed: Computed) -> bytes:
    # Not pickle: a cache that is shared or restored in CI must not be able to run code.
    records, arrays = [], []
    for outcome in computed.outcomes:
        record = {field.name: getattr(outcome, field.name) for field in fields(outcome)}
        for name, dtype in _ARRAYS.items():
            if record[name] is not None:
                arrays.append(record[name].astype(dtype).tobytes())
                record[name] = record[name].shape
        records.append(record)
    body = b"".join([json.dumps([records, asdict(computed.inputs)]).encode(), b"\n", *arrays])
    return hashlib.sha256(key.encode() + body).digest() + body


def _decoded(key: str, content: bytes) -> Computed | None:
    checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if hashlib.sha256(key.encode() + body).digest() != checksum:
        return None
    offset = body.index(b"\n") + 1
    records, inputs = json.loads(body[:offset])
    for record in records:
        record["notes"] = tuple(record["notes"])
        for name, dtype in _ARRAYS.items():
            if (shape := record[name]) is not None:
                record[name] = np.frombuffer(body, dtype, math.prod(shape), offset).reshape(shape)
                offset += record[name].nbytes
    inputs["sources"] = tuple(inputs["sources"])
    return Computed([Outcome(**record) for record in records], Inputs(**inputs))


class Cache:
    """A folder of items, each written atomically under its checksum, so that two runs can share it."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder or Path(os.environ.get("MORTBENCH_CACHE_DIR") or platformdirs.user_cache_dir("mortbench"))
        self.folder = self.folder.expanduser().absolute()
        limit = os.environ.get("MORTBENCH_CACHE_MB") or str(_DEFAULT_MEGABYTES)
        if not limit.replace(".", "", 1).isdecimal():
            raise InputError(f"MORTBENCH_CACHE_MB is '{limit}'. Set it to a number of megabytes, such as 1000.")
        self._limit = float(limit) * 1e6
        self._written = 0
        self._writable = True

    def get(self, key: str) -> Computed | None:
        """The item, or None if it is absent or damaged."""
        path = self.folder / f"{key}{_SUFFIX}"
        try:
            with path.open("rb", buffering=0) as file:
                status = os.fstat(file.fileno())
                content = file.read(status.st_size)
        except OSError:
            return None
        if time.time() - status.st_mtime > _RECENT_SECONDS:
            with suppress(OSError):
                os.utime(path)  # the least recently used go first
        return _decoded(key, content)

    def put(self, key: str, computed: Computed) -> None:
        if not self._writable:
            return
        content = _encoded(key, computed)
        partial = None
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=self.folder, suffix=_SUFFIX, delete=False) as file:
                partial = Path(file.name)
                file.write(content)
            partial.replace(self.folder / f"{key}{_SUFFIX}")
        except OSError as error:
            if partial is not None:
                with suppress(OSError):
                    partial.unlink()
                # Another process has just cleared the cache, or on Windows is reading this item.
                if isinstance(error, FileNotFoundError | PermissionError):
                    return
            self._writable = False
            log.warning("cannot write the cache in %s (%s); going on without it", self.folder, error.strerror)
        self._written += len(content)
        if self._written > self._limit / 10:
            self.trim()

    def _items(self) -> list[tuple[float, int, Path]]:
        found = []
        for path in self.folder.glob(f"*{_SUFFIX}"):
            with suppress(OSError):
                status = path.stat()
                found.append((status.st_mtime, status.st_size, path))
        return sorted(found, reverse=True)

    def _shrink_to(self, limit: float) -> None:
        total = 0
        for _, size, path in self._items():
            total += max(size, 1)
            if total > limit:
                with suppress(OSError):
                    path.unlink()

    def trim(self) -> None:
        """Drop the least recently used items that are over the limit."""
        if self._written:
            self._written = 0
            self._shrink_to(self._limit)

    def clear(self) -> None:
        self._shrink_to(0)

    def status(self) -> CacheStatus:
        sizes = [size for _, size, _ in self._items()]
        return CacheStatus(self.folder, len(sizes), sum(sizes) / 1e6, self._limit / 1e6)


def cache(*, clear: bool = False) -> CacheStatus:
    """Say what the cache of finished cells holds.

    Args:
        clear: Empty it first.

    Returns:
        Its ``folder``, ``items``, ``megabytes`` and ``limit_megabytes``.
    """
    store = Cache()
    if clear:
        store.clear()
    return store.status()
