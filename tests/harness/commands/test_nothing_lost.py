"""A full disk, too little memory, odd arguments and unused rates each get a plain message, and cost no file."""

import io
import json
import tempfile
import tracemalloc
import zipfile
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import mortbench as mb
from mortbench._support.files import append_text, write_together
from support import denmark, made_up_csv, mortbench

DANISH_MEN = "--data denmark --sex male --ages 60-69"
BACKTEST = f"{DANISH_MEN} --origins 2005:2008 --horizon 3 -m lc+rwd"


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def future():
    return mb.forecast("lc", data="denmark", sex="male", ages="60-99+", horizon=1)


def command(text):
    return mortbench(*text.split())


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@contextmanager
def full_disk(largest_file=200):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    with patch("sys.dont_write_bytecode", True):  # Python would keep the cut-off bytecode of a late import.
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    ("words", "path"),
    [
        (f"forecast lc {DANISH_MEN} --horizon 1 --workbook", "rates.xlsx"),
        (f"forecast naive {DANISH_MEN} --figure-format svg --figure-age 65 --figures", "figures"),
        (f"forecast lc {DANISH_MEN} --out", "rates.csv"),
        (f"data {DANISH_MEN} --out", "data.csv"),
    ],
)
def test_a_full_disk_leaves_the_earlier_file_and_names_it(tmp_path, words, path):
    assert command(f"{words} {path}").returncode == 0
    earlier = files_in(tmp_path)
    with full_disk():
        done = command(f"{words} {path}")
    assert files_in(tmp_path) == earlier
    assert (done.returncode, f"error: {path}" in done.stderr, "Free some space" in done.stderr) == (2, True, True)


def test_a_full_disk_leaves_results_and_no_half_package(tmp_path):
    assert command(f"run {BACKTEST} --out results").returncode == 0
    earlier = files_in(tmp_path)
    with full_disk():
        failed = {"results/": command("report results"), "copy/": command("report results --out copy")}
        failed |= {"mine/": command("new mine"), tempfile.gettempdir(): command(f"run {BACKTEST} --out results")}
    assert files_in(tmp_path) == earlier
    for path, done in failed.items():
        assert (done.returncode, f"error: {path}" in done.stderr, "staging" in done.stderr) == (2, True, False)


def test_a_full_disk_leaves_no_half_line_and_no_half_set_of_files(tmp_path):
    (first := tmp_path / "first").write_text("earlier\n")
    for write in (
        lambda: append_text(first, "x" * 300),
        lambda: write_together({first: "x", tmp_path / "b": "x" * 300}),
    ):
        with full_disk(), pytest.raises(OSError, match=r"File too large: '.*(first|b)'"):
            write()
        assert files_in(tmp_path) == {first: b"earlier\n"}


def test_a_full_disk_is_not_taken_for_a_damaged_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.write(made_up_csv(tmp_path), "deaths.csv")
    with full_disk():
        done = command("data data.zip")
    assert "deaths.csv: File too large. Free some space" in done.stderr


@pytest.fixture
def small_machine(monkeypatch):
    def with_megabytes(megabytes):
        monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=megabytes * 2**20))

    return with_megabytes


@pytest.mark.parametrize(
    ("words", "flag"),
    [
        (f"forecast lc {DANISH_MEN} --level 95", "--paths 20000"),
        (f"forecast lc {DANISH_MEN} --figures figures", "--paths 20000"),
        (f"forecast lc {DANISH_MEN} --level 95 --show improvement --since 1975 --horizon 1", "--paths 2000"),
        (f"forecast lc-poisson {DANISH_MEN} --level 95 --paths 10 --bootstrap residual", "--replicates 2000"),
        (f"run {BACKTEST} --metric crps", "--paths 20000"),
        (f"check {BACKTEST} --metric crps --baseline baseline.json --update", "--paths 20000"),
        (f"contest create {DANISH_MEN} --horizon 3 -m lc+rwd --rank-by crps --pack pack", "--paths 20000"),
        (f"fit lc-poisson {DANISH_MEN} --level 95 --show residuals", "--replicates 2000"),
    ],
)
def test_what_cannot_fit_in_memory_is_refused_by_its_flag(small_machine, words, flag):
    small_machine(4)
    done = command(f"{words} {flag}")
    assert (done.returncode, f"error: {flag} needs about" in done.stderr) == (2, True), done.stderr


def test_too_many_paths_for_a_submission_are_not_taken_for_an_entry_without_paths(small_machine):
    assert command(f"contest create {DANISH_MEN} --horizon 3 -m lc+rwd --metric crps --pack pack").returncode == 0
    small_machine(4)
    assert "error: --paths 20000 needs about" in command("forecast lc --pack pack --paths 20000").stderr


def test_the_memory_that_is_asked_for_is_about_what_is_used(small_machine):
    def work():
        mb.forecast("lc", data="denmark", sex="male", ages="60-64", level=95, paths=60_000).life_expectancy()

    mb.forecast("lc", data="denmark", sex="male", ages="60-64", level=95, paths=10)
    tracemalloc.start()
    work()
    megabytes = tracemalloc.get_traced_memory()[1] // 2**20
    tracemalloc.stop()
    small_machine(3 * megabytes // 2)
    work()
    small_machine(2 * megabytes // 3)
    with pytest.raises(mb.InputError, match="--paths 60000"):
        work()


def test_a_term_may_end_in_mid_year_if_it_holds_whole_payments(future):
    table = future.life_table(65, basis="cohort").set_index("age")
    (longer,), (shorter,) = (future.annuity(65, 0.03, term=term, frequency=2).itertuples() for term in (10.5, 10))
    assert longer.annuity - shorter.annuity == pytest.approx(table.lx[75] / 1.03**10 / 2)
    assert (longer.to_age, shorter.to_age) == (75.5, 75)
    with pytest.raises(mb.InputError, match=r"term is 10\.5, which is no whole number of payments"):
        future.annuity(65, 0.03, term=10.5)


@example(name="term", value=10.5)
@given(
    name=st.sampled_from(["age", "interest", "term", "defer", "frequency", "since", "basis", "past", "timing"]),
    value=st.one_of(st.floats(), st.integers(), st.sampled_from([True, "65", [65], np.array([1, 2]), 2000.5, 65.0])),
)
def test_any_argument_of_an_annuity_gives_a_value_or_a_plain_refusal(future, name, value):
    try:
        table = future.annuity(**{"age": 65, "interest": 0.03, name: value})
    except mb.InputError:
        return
    assert (table.annuity >= 0).all()
    assert set(table.year) <= set(range(1974, 2014))


def test_a_year_or_rates_of_the_wrong_shape_are_refused(future):
    with pytest.raises(mb.InputError, match=r"since is 2000\.5"):
        future.probabilities(since=2000.5)
    with pytest.raises(mb.InputError, match="with 100 ages"):
        mb.annuity(denmark(), denmark().rates.T, interest=0.03)


@pytest.mark.parametrize(
    ("headings", "named"),
    [
        ("q,select 0,select 1", "select 0 and select 1"),
        ("male,male select,female", "male select"),
        ("qx,q[x],px", "q[x]"),
    ],
)
def test_select_rates_beside_the_ultimate_ones_get_one_warning(tmp_path, headings, named):
    (tmp_path / "base.csv").write_text(f"age,{headings}\n65,0.01,0.004,0.006\n66,0.02,0.005,0.007\n")
    done = command(f"forecast lc {DANISH_MEN} --base base.csv --base-year 2013 --show probabilities")
    assert done.stderr.count(f"warning: base.csv: the base table leaves out {named}. Select rates") == 1, done.stderr
    assert pd.read_csv(io.StringIO(done.stdout)).q[:2].tolist() == pytest.approx([0.01, 0.02])


def test_select_rates_are_never_taken_for_ultimate_ones_or_left_on_a_sheet_in_silence(tmp_path):
    (tmp_path / "base.csv").write_text("x,q[x],q[x]+1,qx+2\n65,0.004,0.006,0.01\n66,0.005,0.007,0.02\n")
    done = command(f"forecast lc {DANISH_MEN} --base base.csv --base-year 2010")
    assert (done.returncode, "Select rates are not supported" in done.stderr) == (2, True)
    with pd.ExcelWriter(tmp_path / "base.xlsx") as book:
        for sheet in ("Ultimate", "Select"):
            pd.DataFrame({"age": [65, 66], "q": [0.01, 0.02]}).to_excel(book, sheet_name=sheet, index=False)
    assert (
        "leaves out the sheet Select" in command(f"forecast lc {DANISH_MEN} --base base.xlsx --base-year 2010").stderr
    )


@pytest.mark.parametrize(
    ("words", "to_print"),
    [("data deaths.csv", "--csv"), ("fit lc --data deaths.csv", "--csv"), ("forecast lc --data deaths.csv", "")],
)
def test_a_command_writes_to_a_file_what_it_would_print(tmp_path, words, to_print):
    made_up_csv(tmp_path, ["Österreich"])
    done = command(f"{words} --out new/table.csv")
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    written = (tmp_path / "new" / "table.csv").read_bytes().decode()
    assert written == command(f"{words} {to_print}").stdout
    assert "Österreich" in written


def test_compare_writes_to_a_file_what_it_would_print(tmp_path):
    losses = pd.DataFrame(np.random.default_rng(0).random((12, 2)), columns=["Österreich", "b"])
    losses.to_csv(tmp_path / "losses.csv", index=False)
    assert command("compare losses.csv --out ranks.csv").returncode == 0
    assert (tmp_path / "ranks.csv").read_bytes().decode() == command("compare losses.csv --csv").stdout


def test_json_goes_to_the_file_too_and_the_input_is_never_replaced(tmp_path):
    data = made_up_csv(tmp_path).read_bytes()
    assert command("fit lc --data deaths.csv --json --out fit.json").returncode == 0
    assert [row["sex"] for row in json.loads((tmp_path / "fit.json").read_text())] == ["female", "male"]
    done = command("forecast lc --data deaths.csv --out ./deaths.csv")
    assert (done.returncode, "is read by this command" in done.stderr) == (2, True)
    assert (tmp_path / "deaths.csv").read_bytes() == data
