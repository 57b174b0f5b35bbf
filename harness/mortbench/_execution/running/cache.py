"""The cache of finished cells, which also lets an interrupted run resume.

An item's key is a hash of the entry, its code and declared files, the seed and the training data. The item also lists
the files that Python opened for it, and is used only while they are unchanged. That cannot cover every way of loading
weights, so the items of an entry that does not declare its files are used only once the run has confirmed them.
"""

import hashlib
import json
import math
import os
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import numpy as np
import platformdirs

from mortbench._demography.surface import Surface, fingerprint
from mortbench._execution.running.dependencies import Dependencies, FileStates
from mortbench._execution.running.plugin_code import PluginCode
from mortbench._plugins.entries import Entry, with_members
from mortbench._results.store.cells import Outcome
from mortbench._support.errors import InputError
from mortbench._support.files import write_atomically
from mortbench._support.messages import log
from mortbench._support.seeds import digest

_SUFFIX = ".mbcell"
_DEFAULT_MEGABYTES = 1000
_ARRAYS = {"rates": np.float64, "quantiles": np.float32}
_CHECKSUM_BYTES = 32
_RECENT_SECONDS = 3600  # An item that was used this recently need not be marked as used again.


@dataclass(frozen=True)
class CacheStatus:
    """Where the cache is, how much it holds and how much it may hold."""

    folder: Path
    items: int
    megabytes: float
    limit_megabytes: float


@dataclass(frozen=True)
class EntryResult:
    """One entry's outcome on each of a job's surfaces, and what it read to make them. The cache keeps one an item."""

    outcomes: list[Outcome]
    dependencies: Dependencies = field(default_factory=Dependencies)
    run: str = ""
    """In the cache, the run that computed it or last confirmed it."""
    location: str = ""
    """In the cache, a hash of the folders that its paths started from, since a copy of a project has its own files."""

    def agrees_with(self, other: "EntryResult") -> bool:
        """Whether the two have the same forecasts, but for rounding."""
        pairs = zip(self.outcomes, other.outcomes, strict=True)
        arrays = [(getattr(one, name), getattr(two, name)) for one, two in pairs for name in _ARRAYS]
        return all(a is b if a is None or b is None else np.allclose(a, b, rtol=1e-12, atol=0) for a, b in arrays)


def _encoded(key: str, result: EntryResult) -> bytes:
    """A checksum, a line of JSON, and then the bytes of the arrays.

    Pickle is not used, because a cache that is shared or restored in CI must not be able to run code.
    """
    records, arrays = [], []
    for outcome in result.outcomes:
        record = {each.name: getattr(outcome, each.name) for each in fields(outcome)}
        for name, dtype in _ARRAYS.items():
            if record[name] is not None:
                arrays.append(record[name].astype(dtype).tobytes())
                record[name] = record[name].shape
        records.append(record)
    header = json.dumps([records, vars(result.dependencies), result.run, result.location], default=sorted)
    body = b"".join([header.encode(), b"\n", *arrays])
    return hashlib.sha256(key.encode() + body).digest() + body


def _decoded(key: str, content: bytes) -> EntryResult | None:
    checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if hashlib.sha256(key.encode() + body).digest() != checksum:
        return None
    offset = body.index(b"\n") + 1
    records, dependencies, run, location = json.loads(body[:offset])
    for record in records:
        record["notes"] = tuple(record["notes"])
        for name, dtype in _ARRAYS.items():
            if (shape := record[name]) is not None:
                record[name] = np.frombuffer(body, dtype, math.prod(shape), offset).reshape(shape)
                offset += record[name].nbytes
    dependencies["sources"] = set(dependencies["sources"])
    return EntryResult([Outcome(**record) for record in records], Dependencies(**dependencies), run, location)


class CacheFolder:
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

    def get(self, key: str) -> EntryResult | None:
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
                os.utime(path)  # The least recently used items are the first to be dropped.
        return _decoded(key, content)

    def put(self, key: str, result: EntryResult) -> None:
        """Write the item. If the folder cannot be written, warn once and go on without it."""
        if not self._writable:
            return
        content = _encoded(key, result)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_atomically(self.folder / f"{key}{_SUFFIX}", content, durable=False, private=True)
        except OSError as error:
            if isinstance(error, FileNotFoundError | PermissionError) and os.access(self.folder, os.W_OK):
                return  # Another process has just cleared the cache, or on Windows is reading this item.
            self._writable = False
            log.warning("cannot write the cache in %s (%s); going on without it", self.folder, error.strerror)
        self._written += len(content)
        if self._written > self._limit / 10:
            self.trim()

    def _items(self) -> list[tuple[float, int, Path]]:
        """Each item's time of last use, size and path, the most recent first."""
        found = []
        for path in self.folder.glob(f"*{_SUFFIX}"):
            with suppress(OSError):
                status = path.stat()
                found.append((status.st_mtime, status.st_size, path))
        return sorted(found, reverse=True)

    def shrink_to(self, limit: float) -> None:
        """Keep the most recently used items that fit in so many bytes, and touch no other file."""
        total = 0
        for _, size, path in self._items():
            total += max(size, 1)
            if total > limit:
                with suppress(OSError):
                    path.unlink()

    def trim(self) -> None:
        """After any writing, drop the least recently used items that are over the limit."""
        if self._written:
            self._written = 0
            self.shrink_to(self._limit)

    def status(self) -> CacheStatus:
        sizes = [size for _, size, _ in self._items()]
        return CacheStatus(self.folder, len(sizes), sum(sizes) / 1e6, self._limit / 1e6)


@dataclass(frozen=True)
class DataKey:
    """What a job's outcomes depend on, besides the entry and the seed."""

    trains: str
    horizon: int
    simulation: str = ""
    """A hash of the number of paths and of the holdouts' exposures. It is empty for central forecasts alone."""


def hash_of_surfaces(trains: Sequence[Surface]) -> str:
    """One hash of the surfaces' labels, numbers and covariates."""
    return digest([fingerprint(train) for train in trains])


class RunCache:
    """The cache as one run uses it. Its mappings and sets are of entries' keys, and workers get a copy of it.

    The gate takes from earlier runs only what is ``built_in_only`` and read nothing.
    """

    def __init__(
        self, entries: Sequence[Entry], code: PluginCode, folder: CacheFolder, seed: int, *, built_in_only: bool = False
    ) -> None:
        self.folder, self._seed, self._built_in_only = folder, seed, built_in_only
        self._run, self._files = uuid.uuid4().hex, FileStates()
        by_key = {entry.key: entry for entry in with_members(entries)}
        self._code_hashes = {key: code.code_hash(entry) for key, entry in by_key.items()}
        self._location_hashes = {key: code.location_hash(entry) for key, entry in by_key.items()}
        self._members = {member.key for entry in entries for member in with_members(entry.members)}
        self._built_in = {key for key, entry in by_key.items() if code.is_built_in(entry)}
        self._undeclared = {key for key, entry in by_key.items() if not code.declares_its_inputs(entry)}
        # A built-in model that runs the user's program declares that program, but cannot know what it reads.
        wrappers = {key for key in self._built_in if by_key[key].files}
        self._wrappers = {key for key, entry in by_key.items() if wrappers & {e.key for e in with_members([entry])}}

    def get(self, entry: Entry, data: DataKey) -> EntryResult | None:
        """The entry's result on these data, if it was kept and can be trusted."""
        found = self._unchanged(entry, data)
        return None if found is None or self._needs_confirming(entry, found) else found

    def may_need_confirming(self, entry: Entry) -> bool:
        """Whether `unconfirmed` can have anything for this entry."""
        return not self._built_in_only and (entry.key in self._undeclared or entry.key in self._wrappers)

    def unconfirmed(self, entry: Entry, data: DataKey) -> EntryResult | None:
        """A result from an earlier run that `get` withholds until it is `put` again."""
        found = self._unchanged(entry, data)
        return found if found and self._needs_confirming(entry, found) else None

    def put(self, entry: Entry, data: DataKey, result: EntryResult) -> None:
        """Keep a result, unless it has a failure: the next run may have more time or memory, or the missing library."""
        key = self._key(entry, data)
        if not key or any(each.status == "failed" for each in result.outcomes):
            return
        self.folder.put(key, replace(result, run=self._run, location=self._location_hashes[entry.key]))
        if data.simulation and entry.key in self._members:  # An ensemble looks for the central forecast alone.
            central = [replace(outcome, quantiles=None) for outcome in result.outcomes]
            self.put(entry, replace(data, simulation=""), replace(result, outcomes=central))

    def _key(self, entry: Entry, data: DataKey) -> str | None:
        code = self._code_hashes.get(entry.key)
        return code and digest(code, entry.key, self._seed, data.trains, data.horizon, data.simulation)

    def _needs_confirming(self, entry: Entry, found: EntryResult) -> bool:
        ran_the_users_program = found.dependencies.ran_a_program and entry.key in self._wrappers
        return found.run != self._run and (entry.key in self._undeclared or ran_the_users_program)

    def _unchanged(self, entry: Entry, data: DataKey) -> EntryResult | None:
        """The item, unless a file that it was seen to read has changed."""
        key = self._key(entry, data)
        if not key or (found := self.folder.get(key)) is None:
            return None
        read_nothing = found.dependencies == Dependencies()
        if self._built_in_only and found.run != self._run:
            return found if read_nothing and entry.key in self._built_in else None
        is_same_project = read_nothing or found.location == self._location_hashes[entry.key]
        states = found.dependencies.states.items()
        return found if is_same_project and all(self._files.is_still(*each) for each in states) else None


def cache(*, clear: bool = False) -> CacheStatus:
    """Say what the cache of finished cells holds.

    Args:
        clear: Empty it first.

    Returns:
        Its ``folder``, ``items``, ``megabytes`` and ``limit_megabytes``.
    """
    folder = CacheFolder()
    if clear:
        folder.shrink_to(0)
    return folder.status()
