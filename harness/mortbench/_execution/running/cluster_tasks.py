"""What runs on a Dask worker. Each of its threads supervises a worker process, exactly as on one machine."""

import io
import pickle
import shutil
import tempfile
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any

from mortbench._demography.surface import Surface
from mortbench._execution.running.backends import import_path
from mortbench._execution.running.jobs import Computed, Order, make_jobs
from mortbench._execution.running.shipping import Shipment, as_reported
from mortbench._execution.running.supervisor import Supervisor
from mortbench._plugins.entries import Entry
from mortbench._support.errors import InputError
from mortbench._support.version import __version__

_IDLE_SECONDS = 30  # after which a worker process ends, in case the client was killed and never says so


class _ThreadWorker:
    """One Dask thread's supervisor, with the folder that holds the shipped files."""

    def __init__(self, shipment: Shipment) -> None:
        self.root = Path(tempfile.mkdtemp(prefix="mortbench-")).resolve()
        self.edition = shipment.edition
        modules = [*import_path(), *(str(self.root / folder) for folder in shipment.import_folders)]
        self.supervisor = Supervisor(shipment.unpack(self.root), modules, self.root / shipment.working_folder)
        self.idle_timer: threading.Timer | None = None

    def close(self) -> None:
        self.supervisor.stop()
        shutil.rmtree(self.root, ignore_errors=True)


_workers: dict[tuple[str, int], _ThreadWorker] = {}
_workers_lock = threading.Lock()


def _close_if_idle(key: tuple[str, int]) -> None:
    with _workers_lock:
        if key in _workers and _workers[key].idle_timer is threading.current_thread():
            _workers.pop(key).close()


def close_run(run: str) -> None:
    """End the worker processes of one run, and remove its files."""
    with _workers_lock:
        for key in [key for key in _workers if key[0] == run]:
            _workers.pop(key).close()


def _worker_for(shipment: Shipment, key: tuple[str, int]) -> _ThreadWorker:
    with _workers_lock:
        if key in _workers and _workers[key].edition < shipment.edition:  # plugins may read the new files on import
            _workers.pop(key).close()
        worker = _workers[key] = _workers.get(key) or _ThreadWorker(shipment)
        if worker.idle_timer is not None:
            worker.idle_timer.cancel()
        worker.idle_timer = None
        return worker


class _Collector:
    """Keeps what a job's entries computed."""

    def __init__(self) -> None:
        self.found: list[Computed] = []

    def advanced(self, entry: Entry, surfaces: int) -> None:
        """The client hears only of a task's end."""

    def finished(self, entry: Entry, computed: Computed) -> None:
        self.found.append(computed)


@dataclass(frozen=True)
class RemoteOrders:
    """Orders without their surfaces, which the cluster already has in packs."""

    orders: Sequence[Order]
    addresses: Sequence[Sequence[tuple[int, int]]]
    """For each order, each surface's pack and its position there."""

    def __call__(self, shipment: Shipment, *packs: Sequence[Surface]) -> list[list[Computed]]:
        """Compute each entry of each order."""
        if shipment.version != __version__:
            raise InputError(f"a worker has mortbench {__version__}. Install {shipment.version} on it.")
        orders = [
            replace(order, surfaces=tuple(packs[pack][position] for pack, position in addresses))
            for order, addresses in zip(self.orders, self.addresses, strict=True)
        ]
        key = (shipment.run, threading.get_ident())
        worker = _worker_for(shipment, key)
        collectors = [_Collector() for _ in orders]
        try:
            worker.supervisor.run(make_jobs(orders), collectors)
        finally:
            worker.idle_timer = threading.Timer(_IDLE_SECONDS, _close_if_idle, [key])
            worker.idle_timer.daemon = True
            worker.idle_timer.start()
        return [
            [replace(each, inputs=as_reported(each.inputs, worker.root)) for each in collector.found]
            for collector in collectors
        ]


class _PortablePickler(pickle.Pickler):
    """A WindowsPath cannot be unpickled on Linux, nor a PosixPath on Windows."""

    def reducer_override(self, value: object) -> Any:
        return (Path, (value.as_posix(),)) if isinstance(value, PurePath) else NotImplemented


class Parcel:
    """A task that gives a value, or carries out orders. The scheduler keeps it, so it outlives any worker."""

    def __init__(self, value: Any) -> None:
        _PortablePickler(buffer := io.BytesIO()).dump(value)
        self.content = buffer.getvalue()

    def __call__(self, *inputs: Any) -> Any:
        """The value, or what the orders compute from the inputs."""
        value = pickle.loads(self.content)
        return value(*inputs) if isinstance(value, RemoteOrders) else value
