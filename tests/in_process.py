"""Running a plan's jobs in the test's own process, for tests of many small runs that are not about workers."""

from concurrent.futures import Future
from functools import partial

from mortbench._execution.running import runner
from mortbench._execution.running.execution import Execution
from mortbench._execution.running.file_watcher import Watcher
from mortbench._execution.running.jobs import make_jobs


class InProcessBackend:
    """Does what a worker process does, without the second that it takes to start one."""

    workers = 1

    def __init__(self, setup, jobs):
        with Watcher() as self.watcher:
            self.context, self.witness = setup.open(self.watcher)

    def submit(self, tasks, urgent=False):
        for task, job in zip(tasks, make_jobs([task.order for task in tasks]), strict=True):
            with self.watcher:
                execution = Execution(job, self.context, self.witness, partial(task.listener.advanced, job.entries[0]))
                results = list(map(execution.compute, job.entries))
            for entry, computed in zip(job.entries, results, strict=True):
                task.listener.finished(entry, computed)
        done = Future()
        done.set_result(None)
        return done

    def close(self):
        pass


def install(monkeypatch):
    monkeypatch.setattr(runner, "LocalBackend", InProcessBackend)
