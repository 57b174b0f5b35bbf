"""Running a plan's jobs in the test's own process, for tests of many small runs that are not about workers."""

from concurrent.futures import Future
from functools import cached_property

from mortbench._execution.running import runner
from mortbench._execution.running.jobs import JobExecutor


class InProcessBackend:
    """Does what a worker process does, without the second that it takes to start one."""

    workers = 1

    def __init__(self, setup, workers):
        self.setup = setup

    @cached_property
    def executor(self):
        return JobExecutor(self.setup)

    def submit(self, jobs, on_result):
        results = []
        for job in jobs:
            fitted = self.executor.fit(job)
            for entry in job.entries:
                results.append(self.executor.forecast(job, entry, fitted))
                on_result(len(results) - 1, results[-1])
        done = Future()
        done.set_result(results)
        return done

    def close(self):
        pass


def install(monkeypatch):
    monkeypatch.setattr(runner, "LocalBackend", InProcessBackend)
