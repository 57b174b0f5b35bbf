import os
import pkgutil
import signal
import sys
import tempfile
from importlib import import_module

import pytest
from hypothesis import HealthCheck, is_hypothesis_test, settings

# The test processes already fill the cores; BLAS threads on top of them only slow small matrices down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

# This is no address, so a download that names no server of its own is refused, and never reaches a publisher.
os.environ["MORTBENCH_MIRROR"] = "none"

# A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def whole_source():
    for package in map(import_module, ("mortbench", "mortbench_plugins", "mortbench_datasets")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.endswith("__main__"):
                import_module(module.name)


@pytest.fixture(autouse=True)
def same_examples_in_any_order(request):
    """Hypothesis also draws the constants of the modules that are loaded, so a property test starts with them all."""
    if is_hypothesis_test(request.function):
        request.getfixturevalue("whole_source")


@pytest.fixture(scope="module", autouse=True)
def jobs_in_this_process(request):
    """Starting a worker takes longer than most small runs, so only a file or test marked `workers` starts any."""
    import in_process

    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("workers"):
            in_process.install(patch)
        yield patch


@pytest.fixture(autouse=True)
def workers_where_marked(request, jobs_in_this_process):
    import in_process

    marked_alone = request.node.get_closest_marker("workers") and not request.node.parent.get_closest_marker("workers")
    if marked_alone:
        jobs_in_this_process.undo()
    yield
    if marked_alone:
        in_process.install(jobs_in_this_process)


@pytest.fixture(scope="session", autouse=True)
def caches(tmp_path_factory):
    """The folder of every test's cache. Fixtures that outlive a test also keep out of the user's own cache."""
    folder = tmp_path_factory.mktemp("caches")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MORTBENCH_CACHE_DIR", str(folder / "fixtures"))
        yield folder


@pytest.fixture(autouse=True)
def private_cache_and_import_path(caches, monkeypatch):
    monkeypatch.setenv("MORTBENCH_CACHE_DIR", tempfile.mkdtemp(dir=caches))
    monkeypatch.setattr(sys, "path", list(sys.path))


def pytest_collection_modifyitems(items):
    """The readers' short files go last, so that parallel test processes finish together."""
    items.sort(key=lambda item: item.path.parent.name == "datasets")
