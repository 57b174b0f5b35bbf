"""Dask, as the docs start it. Everything stays on loopback."""

import io
import json
import pickle
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest

import mortbench as mb
from doc_examples import blocks
from processes import until
from support import ROOT, made_up, plugin_file
from teams import IMPORTS, levels, team

pytestmark = pytest.mark.workers

distributed = pytest.importorskip("distributed")
WINDOW = {"data": made_up(), "holdout": 1, "no_cache": True}


@contextmanager
def as_in_the_docs(program, port, folder):
    """The recipe's scheduler or worker, on a port of our own and with one process."""
    lines = (line for _, _, text in blocks(ROOT / "docs" / "performance.md") for line in text.splitlines())
    (line,) = (line for line in lines if line.startswith(f"dask {program}"))
    assert "--host 127.0.0.1" in line and "--dashboard-address 127.0.0.1:" in line  # before anything can listen
    words = shlex.split(line.replace("8786", str(port)).replace("--nworkers 2", "--nworkers 1").rstrip("& "))
    process = psutil.Popen([sys.executable, "-m", *words], cwd=folder, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        for each in (*process.children(recursive=True), process):
            with suppress(psutil.Error):
                each.kill()
        process.wait()


def listening(process):
    family = (process, *process.children(recursive=True))
    return [each.laddr for member in family for each in member.net_connections() if each.status == "LISTEN"]


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with as_in_the_docs("scheduler", port, tmp_path_factory.mktemp("scheduler")) as process:
        until(lambda: port in [address.port for address in listening(process)])
        yield process, port, f"tcp://127.0.0.1:{port}"


class TestWithNoWorkers:
    def test_a_run_gives_up_after_the_stated_wait(self, scheduler, monkeypatch, caplog):
        monkeypatch.setenv("MORTBENCH_WORKER_WAIT", "0.5")
        with pytest.raises(mb.InputError, match=r"has no workers after 0\.5 seconds"):
            mb.run(**WINDOW, model="naive", scheduler=scheduler[2])
        assert "waiting up to 0.5 seconds" in caplog.text

    def test_sigterm_ends_the_command_although_the_scheduler_is_frozen(self, scheduler):
        process, _, address = scheduler
        flags = ["--data", "denmark", "--holdout", "1", "-m", "naive", "--scheduler", address]
        run = subprocess.Popen([sys.executable, "-m", "mortbench", "run", *flags], stderr=subprocess.PIPE, text=True)
        try:
            assert any("no workers" in line for line in run.stderr)
            process.suspend()
            run.terminate()
            assert run.wait(60) in (128 + signal.SIGINT, 128 + signal.SIGTERM)
        finally:
            process.resume()
            run.kill()
            run.communicate()


READS = """
from pathlib import Path
HERE = Path(__file__).parent

def weight(path):
    assert Path(path).resolve().is_relative_to(Path.cwd()) and "mortbench-" in str(Path.cwd())  # the worker's copy
    return float(Path(path).read_text())

ON_IMPORT = float((HERE / ("on" + "-import")).read_text())

class Reads:
    cache_files = [HERE / "declared"]
    def __init__(self, path: Path):
        self.path = path
    def forecast(self, train, horizon):
        files = [self.path, self.cache_files[0], "relative.txt", *HERE.glob("parts/*")]
        return np.full((len(train.ages), horizon), ON_IMPORT * np.prod([weight(file) for file in files]))
"""


class NoForeignPaths(pickle.Unpickler):
    """As on a system that has no such class of path."""

    def find_class(self, module, name):
        assert name not in ("PosixPath", "WindowsPath")
        return super().find_class(module, name)


class TestWithAWorker:
    @pytest.fixture(scope="class")
    @staticmethod
    def worker(scheduler, tmp_path_factory):
        with as_in_the_docs("worker", scheduler[1], tmp_path_factory.mktemp("worker")) as process:
            with distributed.Client(scheduler[2], set_as_default=False) as client:
                client.wait_for_workers(1, timeout=120)
            yield process

    def test_the_recipe_listens_on_loopback_alone(self, scheduler, worker):
        for process in (scheduler[0], worker):
            assert {address.ip for address in listening(process)} == {"127.0.0.1"}

    def test_the_files_that_entries_read_travel_and_no_path_is_of_one_system(
        self, scheduler, worker, tmp_path, monkeypatch
    ):
        monkeypatch.chdir(tmp_path)
        (tmp_path / "parts").mkdir()
        for name, weight in {"on-import": 2, "option": 3, "declared": 5, "relative.txt": 7, "parts/a": 1e-4}.items():
            Path(name).write_text(str(weight))
        Path("level.sh").write_text("LEVEL=0.03")
        Path("model.sh").write_text(
            'case $0 in */mortbench-*) . ./level.sh;; esac\n(echo year,age,rate; seq -f "2015,%g,$LEVEL" 60 69) > "$2"'
        )
        plugin = plugin_file(tmp_path, READS, models={"reads": "Reads"})
        entries = {
            "reads": f"reads:path={json.dumps(str(tmp_path / 'option'))}",
            "sh": 'command:args=["sh","model.sh"]',
        }
        sent, submit = [], distributed.Client.submit

        def recording(client, function, *inputs, **options):
            sent.extend(each for each in inputs if isinstance(each, bytes))
            return submit(client, function, *inputs, **options)

        monkeypatch.setattr(distributed.Client, "submit", recording)
        settings = WINDOW | {"plugin": plugin, "model": entries, "scheduler": scheduler[2], "no_cache": False}
        results = mb.run(**settings)
        assert results.failures["reason"].tolist() == []
        assert results.forecasts.groupby("entry")["rate"].mean().to_dict() == pytest.approx(
            {"reads": 0.021, "sh": 0.03}
        )
        assert any(b"option" in content for content in sent)
        for content in sent:
            NoForeignPaths(io.BytesIO(content)).load()

        sent.clear()
        mb.run(**settings | {"model": {"reads": entries["reads"]}})
        assert not sent  # the cache knows the worker's files for this machine's own

    def test_each_plugin_has_its_own_neighbours_and_the_files_that_it_looks_for(self, scheduler, worker, tmp_path):
        late = "import pandas as pd\nfrom pathlib import Path\nHERE = Path(__file__).parent"
        factor = "(HERE / f'use_{train.sex}.flag').exists() * pd.read_parquet(HERE / ('w' + '.' + 'pq')).w[0] * "
        top, level = IMPORTS["by a computed name"]
        plugins = [team(tmp_path, "a", 0.01, f"{top}\n{late}", factor + level), team(tmp_path, "b", 0.02, top, level)]
        plugins.append(team(tmp_path, "c", 0.04, *IMPORTS["from a folder that it adds"]))
        (tmp_path / "a" / "use_female.flag").touch()
        pd.DataFrame({"w": [3]}).to_parquet(tmp_path / "a" / "w.pq")
        results = mb.run(**WINDOW, plugin=plugins, model=["a", "b", "c"], scheduler=scheduler[2])
        assert levels(results) == {"a": 0.03, "b": 0.02, "c": 0.04}
