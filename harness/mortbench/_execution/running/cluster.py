"""Running jobs on dask.distributed: the client's side."""

import logging
import os
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from mortbench._demography.surface import Surface
from mortbench._execution.running.backends import Task
from mortbench._execution.running.cluster_tasks import Parcel, RemoteOrders, close_run
from mortbench._execution.running.jobs import Computed, failure
from mortbench._execution.running.shipping import LARGEST_MEGABYTES, Packer
from mortbench._support.errors import InputError, describe_exception
from mortbench._support.messages import log

_SECONDS_TO_CONNECT = 10
_SECONDS_TO_CLOSE = 3
_SECONDS_BETWEEN_COUNTS = 1
_WAIT_VARIABLE, _DEFAULT_WAIT = "MORTBENCH_WORKER_WAIT", "30"
_PACK_SURFACES = 60
_ASSUMED_WORKERS = 32  # until some have joined

Results = Sequence[Sequence[Computed]]


def _seconds_to_wait() -> float:
    text = os.environ.get(_WAIT_VARIABLE) or _DEFAULT_WAIT
    if not text.replace(".", "", 1).isdecimal():
        raise InputError(f"{_WAIT_VARIABLE} is '{text}'. Set it to a number of seconds, such as 600.")
    return float(text)


def _within(seconds: float, call: Callable[[], Any]) -> Any:
    """The call's result or exception, or else a TimeoutError. Dask waits for ever on a scheduler that has frozen."""
    result: Future[Any] = Future()

    def attempt() -> None:
        try:
            result.set_result(call())
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    if wait([result], seconds).not_done:
        raise TimeoutError(f"no answer in {seconds:g} seconds")
    return result.result()


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. In the checkout, run: pip install '.[dask]'") from None
    connect = partial(distributed.Client, address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    try:
        return _within(2 * _SECONDS_TO_CONNECT, connect)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({describe_exception(error)}). Start one with "
            "'dask scheduler --host 127.0.0.1', and give the address that it prints."
        ) from None


class ClusterBackend:
    """Sends each surface once, and receives each task's outcomes as it ends."""

    def __init__(self, packer: Packer, address: str) -> None:
        self._packer, self._address, self._wait = packer, address, _seconds_to_wait()
        self._client = _connect(address)
        self._editions: dict[int, Any] = {}
        self._packs: list[Any] = []
        self._addresses: dict[Surface, tuple[int, int]] = {}
        self._running: set[Any] = set()
        self._counted = 0.0
        self._alone_since: float | None = None
        self.workers = _ASSUMED_WORKERS
        self._count_workers()

    def _count_workers(self) -> int | None:
        """The threads that the cluster has, or None if the scheduler does not answer."""
        with suppress(Exception):
            threads = int(sum(_within(_SECONDS_TO_CONNECT, self._client.nthreads).values()))
            self.workers = threads or self.workers
            return threads
        return None

    def check_alive(self) -> None:
        """Give up on a scheduler that has had no workers, or has not answered, for the stated time."""
        if time.monotonic() - self._counted < _SECONDS_BETWEEN_COUNTS:
            return
        workers = self._count_workers()
        self._counted = now = time.monotonic()
        state = f"the scheduler at {self._address} {'does not answer' if workers is None else 'has no workers'}"
        if workers:
            self._alone_since = None
        elif self._alone_since is None:
            self._alone_since = now
            log.warning("%s; waiting up to %g seconds", state, self._wait)
        elif now - self._alone_since >= self._wait:
            cure = "Start it again" if workers is None else "Start some"
            raise InputError(
                f"{state} after {self._wait:g} seconds. {cure}, and run the same command to resume. "
                f"To wait longer, set {_WAIT_VARIABLE} to a number of seconds."
            )

    def _send(self, work: Any, *inputs: Any, urgent: bool = False) -> Any:
        return self._client.submit(Parcel(work), *inputs, key=f"mortbench-{uuid.uuid4().hex}", priority=int(urgent))

    def submit(self, tasks: Sequence[Task], *, urgent: bool = False) -> Future[None]:
        """Start some tasks as one of Dask's. Their listeners are called from Dask's own thread."""
        surfaces = dict.fromkeys(surface for task in tasks for surface in task.order.surfaces)
        unsent = [surface for surface in surfaces if surface not in self._addresses]
        for first in range(0, len(unsent), _PACK_SURFACES):
            pack = unsent[first : first + _PACK_SURFACES]
            self._packs.append(self._send(pack))
            self._addresses |= {surface: (len(self._packs) - 1, position) for position, surface in enumerate(pack)}
        done: Future[None] = Future()
        self._order(tasks, done, urgent=urgent)
        return done

    def _order(self, tasks: Sequence[Task], done: Future[None], later: Sequence[Task] = (), *, urgent: bool) -> None:
        """Run the tasks together, and then any ``later`` ones singly."""
        shipment = self._packer.shipment
        if shipment.edition not in self._editions:
            self._editions[shipment.edition] = self._send(shipment)
        needed: dict[int, int] = {}  # the packs, numbered anew as this task's inputs
        addresses = []
        for task in tasks:
            found = (self._addresses[surface] for surface in task.order.surfaces)
            addresses.append([(needed.setdefault(pack, len(needed)), position) for pack, position in found])
        orders = RemoteOrders([replace(task.order, surfaces=()) for task in tasks], addresses)
        packs = (self._packs[pack] for pack in needed)
        remote = self._send(orders, self._editions[shipment.edition], *packs, urgent=urgent)
        self._running.add(remote)
        remote.add_done_callback(partial(self._collect, tasks, done, later, shipment.edition))

    def _collect(
        self, tasks: Sequence[Task], done: Future[None], later: Sequence[Task], edition: int, remote: Any
    ) -> None:
        try:
            results = self._result(remote)
            if results is None and len(tasks) > 1:  # only one at a time can the blame be laid
                later = [*tasks, *later]
            elif self._lacked_files(results or [], edition):
                self._order(tasks, done, later, urgent=True)
                return
            else:
                self._deliver(tasks, results)
            if later:
                self._order(later[:1], done, later[1:], urgent=True)
            else:
                done.set_result(None)
        except BaseException as error:
            done.set_exception(error)
        finally:
            self._running.discard(remote)
            remote.release()

    def _lacked_files(self, results: Results, edition: int) -> bool:
        missed = [self._packer.add_what_was_missed(computed.inputs) for found in results for computed in found]
        return any(missed) and self._packer.shipment.edition > edition

    def _deliver(self, tasks: Sequence[Task], results: Results | None) -> None:
        for position, task in enumerate(tasks):
            for number, entry in enumerate(task.order.entries):
                if results is None:
                    computed = failure("every Dask worker that took this cell died", len(task.order.surfaces))
                else:
                    computed = self._accepted(results[position][number], task)
                task.listener.finished(entry, computed)

    def _accepted(self, computed: Computed, task: Task) -> Computed:
        if file := self._packer.out_of_reach(computed.inputs):
            return failure(
                f"a Dask worker does not have this machine's {file}. A file travels if it is under "
                f"{LARGEST_MEGABYTES} MB and named by an option or a relative path; put others on every worker",
                len(task.order.surfaces),
            )
        return replace(computed, inputs=self._packer.local(computed.inputs))

    def _result(self, remote: Any) -> Results | None:
        """None if the task killed every worker that took it."""
        import distributed

        try:
            return list(remote.result())
        except distributed.KilledWorker:
            return None
        except InputError:
            raise
        except BaseException as error:
            raise InputError(
                f"the cluster at {self._address} could not run a task ({describe_exception(error)}). Check that the "
                "scheduler is up and that every worker has mortbench, then run the same command to resume."
            ) from None

    def _tidy_up(self) -> None:
        if self._client.status == "running":
            self._client.cancel(list(self._running))
            self._client.run(close_run, self._packer.shipment.run, on_error="ignore")

    def close(self) -> None:
        """Abandon what is left. Workers that do not hear of it end their processes once they are idle."""
        disabled = logging.root.manager.disable
        logging.disable(logging.ERROR)  # Dask logs a traceback for a scheduler that has gone
        try:
            for step in (self._tidy_up, self._client.close):
                with suppress(Exception):
                    _within(_SECONDS_TO_CLOSE, step)
        finally:
            logging.disable(disabled)
