"""What the benchmarks share. docs/performance.md says how to run them.

The ordinary test command runs each once, untimed, and `size` then gives it a small problem.
"""

import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

PEAKS = pytest.StashKey[dict]()


def pytest_addoption(parser):
    parser.addoption("--beside", metavar="MORTBENCH", help="also time whole commands with this other mortbench program")


def pytest_generate_tests(metafunc):
    """Run each benchmark of a whole command by this checkout, and then by the other installation if there is one."""
    if "program" in metafunc.fixturenames:
        programs = {"tree": [sys.executable, "-m", "mortbench"]}
        if other := metafunc.config.getoption("--beside", None):
            if not shutil.which(other):
                raise pytest.UsageError(f"--beside: {other} is no program; give the path of a mortbench command")
            programs["other"] = [other]
        metafunc.parametrize("program", programs.values(), ids=programs)


def pytest_terminal_summary(terminalreporter, config):
    """Print the peaks of memory, which pytest-benchmark saves with a run but does not show."""
    if peaks := config.stash.get(PEAKS, None):
        terminalreporter.section("peak memory")
        for name, megabytes in peaks.items():
            terminalreporter.line(f"{megabytes:6.0f} MB  {name}")


@pytest.fixture
def size(benchmark):
    """A function that gives its first argument in a timed run, and its second in the ordinary tests."""
    return lambda full, small: full if benchmark.enabled else small


@pytest.fixture
def run_watched(benchmark, request):
    """A function that runs a command, and records the peak resident memory of it and its workers together."""

    def run(command, seconds_between_looks=0.25, **options):
        process = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, **options)
        ended = threading.Event()
        with ThreadPoolExecutor(1) as watcher:
            peak = watcher.submit(peak_megabytes, process, ended, seconds_between_looks)
            try:
                _, errors = process.communicate()
            finally:
                ended.set()
        assert process.returncode == 0, errors.decode()
        if benchmark.enabled and peak.result():
            megabytes = max(round(peak.result()), benchmark.extra_info.get("peak_megabytes", 0))
            benchmark.extra_info["peak_megabytes"] = megabytes
            request.config.stash.setdefault(PEAKS, {})[request.node.name] = megabytes

    return run


def peak_megabytes(process, ended, seconds_between_looks):
    peak = 0
    while not ended.wait(seconds_between_looks):
        with suppress(psutil.Error):  # A worker may end while we look at it.
            peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
    return peak / 1e6


@pytest.fixture(scope="session")
def r_session():
    """A function that has one running R evaluate a line, and gives the words of its value.

    R's start is therefore no part of a timing. `package` names an R package to load, without which the test skips.
    """
    if not shutil.which("Rscript"):
        pytest.skip("needs R")
    command = ["Rscript", Path(__file__).with_name("peers.R")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def evaluate(line, package=None):
            if package and evaluate(f"suppressMessages(require({package}, quietly = TRUE))") != ["TRUE"]:
                pytest.skip(f"needs R's package {package}")
            print(line, file=process.stdin, flush=True)
            answer = process.stdout.readline()
            assert answer, f"R stopped at: {line}"
            return answer.split()

        yield evaluate
