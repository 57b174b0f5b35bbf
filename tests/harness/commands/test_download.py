"""Every request here goes to a server that the test starts on loopback."""

import gzip
import hashlib
import io
import json
import os
import socket
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import mortbench as mb
from doc_examples import blocks, plain_commands, run_commands
from made_up_office import assert_rates, deaths, grid, people
from mortbench._commands import download as downloading
from publishers import EMAIL, LIFE_TABLES, PASSWORD, published, publishers
from support import ROOT, mortbench

SWEDISH_DEATHS = "/File/GetDocument/hmd.v6/SWE/STATS/Deaths_1x1.txt"
EUROSTAT_DEATHS = "/sdmx/2.1/data/demo_magec?format=TSV&compressed=true"


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch, tmp_path):
    look_up = socket.getaddrinfo

    def loopback(host, *others, **options):
        if host != "127.0.0.1":
            pytest.fail(f"a download tried to reach {host}")
        return look_up(host, *others, **options)

    monkeypatch.setattr(socket, "getaddrinfo", loopback)
    monkeypatch.setattr(downloading, "_ADDRESSES", dict.fromkeys(downloading._ADDRESSES, "no address"))
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(downloading, "_RETRY_SECONDS", (0, 0))
    monkeypatch.setattr(downloading, "_POLL_SECONDS", 0)
    monkeypatch.setitem(downloading._KNOWN_HASHES, LIFE_TABLES[1:], sha256(published()[LIFE_TABLES]))
    monkeypatch.setenv("HMD_EMAIL", EMAIL)
    monkeypatch.setenv("HMD_PASSWORD", PASSWORD)
    with publishers() as started:
        monkeypatch.setenv("MORTBENCH_MIRROR", started.address)
        yield started


def sha256(content):
    return hashlib.sha256(content).hexdigest()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def populations(folder):
    return sorted({surface.population for surface in mb.read(folder)})


def test_a_test_that_names_no_server_is_refused_before_any_request():
    with pytest.raises(mb.InputError, match="plain address"):
        mb.download("un", out="data")
    assert os.environ["MORTBENCH_MIRROR"] == "none"


def test_the_uns_life_tables_are_saved_as_published_and_recorded(server):
    folder = mb.download("un", out="data")
    assert (folder / LIFE_TABLES[1:]).read_bytes() == published()[LIFE_TABLES]
    (saved,) = json.loads((folder / "download.json").read_text())["files"]
    assert saved["address"] == server.address + LIFE_TABLES
    assert saved["sha256"] == saved["published_sha256"] == sha256(published()[LIFE_TABLES])
    assert datetime.now(UTC) - datetime.fromisoformat(saved["date"]) < timedelta(hours=1)
    assert len(populations(folder)) == 4


def test_countries_are_chosen_by_name_or_code_and_later_ones_are_added(server):
    assert_rates(mb.read(mb.download("un", "egy", out="data")))
    folder = mb.download("un", ["türkiye", "China, Hong Kong SAR"], out="data")
    assert populations(folder) == ["China, Hong Kong SAR", "Egypt", "Türkiye"]


@pytest.mark.parametrize(
    ("words", "shifts"), [("un Ecuador --single-ages", [0]), ("eurostat Sweden", [0, 1]), ("hmd uk", [0])]
)
def test_what_is_fetched_reads_back_as_the_publishers_counts(server, words, shifts):
    done = mortbench("download", *words.split(), "--out", "data")
    assert (done.returncode, done.stdout, "--data data" in done.stderr) == (0, "", True), done.stderr
    data = mb.read("data")
    for surface in (data[0], data[1]):
        np.testing.assert_allclose(surface.deaths, grid(deaths, surface))
        np.testing.assert_allclose(surface.exposures, np.mean([grid(people, surface, by) for by in shifts], axis=0))
    assert len({surface.population for surface in data}) == 1
    assert not data.warnings
    assert not any("download.json" in note for note in data.notes)


def test_hmd_gives_the_boards_countries_after_one_login_that_is_kept_nowhere(server, tmp_path):
    done = mortbench("download", "hmd", "--out", "data")
    assert (len(contents(tmp_path / "data")), server.requests.count(("POST", "/Account/Login"))) == (31, 1)
    written = b"".join([*contents(tmp_path / "data").values(), done.stdout.encode(), done.stderr.encode()])
    assert not any(secret.encode() in written for secret in (EMAIL, PASSWORD, "member=1"))


def test_the_login_is_asked_for_only_at_a_terminal(server, monkeypatch):
    monkeypatch.delenv("HMD_PASSWORD")
    monkeypatch.setattr("sys.stdin", typed := io.StringIO())
    with pytest.raises(mb.InputError, match="Set HMD_EMAIL and HMD_PASSWORD"):
        mb.download("hmd", "SWE", out="data")
    typed.isatty = lambda: True
    monkeypatch.setattr("getpass.getpass", lambda prompt: PASSWORD)
    assert populations(mb.download("hmd", "SWE", out="data")) == ["Land SWE"]


def test_a_wrong_password_is_tried_once_and_not_repeated_to_the_user(server, monkeypatch, tmp_path):
    monkeypatch.setenv("HMD_PASSWORD", "misspelt")
    done = mortbench("download", "hmd", "--out", "data")
    assert (done.returncode, len(server.requests), (tmp_path / "data").exists()) == (2, 2, False)
    assert "refused the login" in done.stderr and "by hand" in done.stderr
    assert "misspelt" not in done.stderr and EMAIL not in done.stderr


def test_the_login_follows_no_redirect_and_passes_no_proxy(server, monkeypatch):
    with publishers() as other:
        monkeypatch.delenv("no_proxy")
        monkeypatch.setenv("http_proxy", other.address)
        server.next_answers["POST"] = [(307, b"", {"Location": f"{other.address}/Account/Login"})]
        with pytest.raises(mb.Failure, match="answered the login with 307"):
            mb.download("hmd", "SWE", out="data")
        assert not other.requests


def test_a_mirror_on_another_machine_is_never_sent_the_login(server, monkeypatch):
    monkeypatch.setattr(downloading, "_THIS_MACHINE", ())  # The test's server now counts as another machine.
    with pytest.raises(mb.Failure, match="a login page instead of the file"):
        mb.download("hmd", "SWE", out="data")
    server.needs_login = False
    assert populations(mb.download("hmd", "SWE", out="data")) == ["Land SWE"]
    assert {method for method, _ in server.requests} == {"GET"}


def test_a_mirror_with_a_password_in_it_is_refused_without_being_printed(server):
    done = mortbench("download", "un", "--out", "data", "--mirror", server.address.replace("//", "//me:secret@"))
    assert (done.returncode, "secret" in done.stderr, server.requests) == (2, False, [])


def test_a_busy_server_and_a_broken_connection_are_tried_again(server):
    whole = published()[SWEDISH_DEATHS]
    server.next_answers["Deaths"] = [(503,), (200, whole[:2000], {"Content-Length": len(whole)})]
    assert (mb.download("hmd", "SWE", out="data") / "SWE.Deaths_1x1.txt").read_bytes() == whole


@pytest.mark.parametrize(("publisher", "path"), [("un", LIFE_TABLES), ("hmd", SWEDISH_DEATHS)])
def test_an_answer_that_is_marked_as_encoded_gives_the_same_file(server, publisher, path):
    whole = published()[path]
    server.next_answers[path] = [
        (200, gzip.compress(whole) if publisher == "hmd" else whole, {"Content-Encoding": "gzip"})
    ]
    assert whole in contents(mb.download(publisher, ["SWE"] * (publisher == "hmd"), out="data")).values()


def test_a_request_that_eurostat_queues_is_waited_for(server):
    queued = b"<env:Envelope><ns0:syncResponse><queued><id>98de-0</id><status>SUBMITTED</status></queued>"
    statuses = [(200, b"<ns1:status>%s</ns1:status>" % word) for word in (b"PROCESSING", b"AVAILABLE", b"EXPIRED")]
    server.next_answers = {
        "demo_magec": [(200, queued)] * 2,
        "/1.0/async/status/98de-0": statuses,
        "/1.0/async/data/98de-0": [(200, published()[EUROSTAT_DEATHS])],
    }
    assert populations(mb.download("eurostat", out="data")) == ["AT", "DE", "SE"]
    with pytest.raises(mb.Failure, match="did not deliver"):
        mb.download("eurostat", out="data")


@pytest.mark.parametrize(
    ("words", "last_file", "answers", "message"),
    [
        ("hmd SWE", "Exposures", [(404,)], "404 Not Found. The file may have moved"),
        ("hmd SWE", "Exposures", [(200, b"\n <!DOCTYPE html><p>Closed")], "a web page instead"),
        ("hmd SWE", "Exposures", [(200, b"")], "no columns of years"),
        ("hmd SWE", "Exposures", [(500,)] * 3, "in 3 tries"),
        ("eurostat", "demo_pjan", [(200, published()[EUROSTAT_DEATHS][:-40])], "damaged or incomplete"),
        ("eurostat", "demo_pjan", [(200, b'{"error": "gone"}')], "no column of countries"),
        ("eurostat", "demo_pjan", [(200, np.random.default_rng(0).bytes(5000))], "no column of countries"),
        ("un", "Life_Table", [(200, gzip.compress(b"Location,Time\n"))], "damaged or changed file: its SHA-256"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_answer_gives_the_manual_route_and_leaves_the_folder_as_it_was(
    server, tmp_path, words, last_file, answers, message
):
    before = contents(mb.download(*words.split(), out="data"))
    revised = published()[SWEDISH_DEATHS].replace(b"2024", b"2025")
    server.next_answers = {last_file: list(answers), SWEDISH_DEATHS: [(200, revised)]}
    done = mortbench("download", *words.split(), "--out", "data")
    assert (done.returncode, message in done.stderr, "by hand" in done.stderr) == (1, True, True), done.stderr
    assert contents(tmp_path / "data") == before


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("un Egipt", "Did you mean 'Egypt'"),
        ("eurostat Norway", "Choose from: AT, DE, SE"),
        ("hmd Egypt", "whose codes are AUS, AUT"),
        ("hmd ABC/..", "not known to be in HMD"),
        ("hmd --single-ages", "is for the UN"),
    ],
)
def test_a_bad_choice_is_refused(server, tmp_path, words, message):
    done = mortbench("download", *words.split(), "--out", "data")
    assert (done.returncode, message in done.stderr, (tmp_path / "data").exists()) == (2, True, False), done.stderr


def test_an_edited_file_or_another_publishers_folder_is_left_alone(server):
    folder = mb.download("hmd", "SWE", out="data")
    (folder / "SWE.Deaths_1x1.txt").write_text("corrected")
    server.requests.clear()
    with pytest.raises(mb.InputError, match="not as a download left it"):
        mb.download("hmd", "SWE", out=folder)
    with pytest.raises(mb.InputError, match="holds the download 'hmd'"):
        mb.download("un", out=folder)
    with pytest.raises(mb.InputError, match="cannot be written"):
        mb.download("un", out=folder / "download.json")
    assert not server.requests


def test_the_examples_of_the_page_run(server, tmp_path):
    for _, _, text in blocks(ROOT / "docs" / "download.md"):
        done = run_commands(plain_commands(text), tmp_path)
        assert (done.returncode, "wrote" in done.stderr) == (0, True), done.stderr
