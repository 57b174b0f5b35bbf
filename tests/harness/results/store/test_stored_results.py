import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import mortbench as mb
from support import ROOT, made_up

SAMPLE = ROOT / "tests" / "fixtures" / "results-v1"


def worst(forecast, observed):
    return np.abs(forecast - observed.rates).max()


def backtest(**settings):
    return mb.run(data=made_up("=Testland"), origins="2005:2012", horizon=2, jobs=1, no_cache=True, **settings)


@pytest.fixture(scope="module")
def first():
    return backtest(model=["naive", "lc+rwd"], metric=["mape", worst], by="horizon")


@pytest.fixture(scope="module")
def second():
    return backtest(model="per-age+rwd")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_the_files_have_the_promised_columns(first, tmp_path):
    first.save(tmp_path)
    keys, metrics = ["dataset", "population", "sex", "cause", "origin"], ["mape", "worst", "mae_log"]
    released, verdict = ["entry", "rank", "dm_rank", *metrics, "cells", "failed"], ["contender", "behind"]
    assert list(pd.read_csv(tmp_path / "leaderboard.csv")) == [*released, *verdict, "behind_low", "behind_high"]
    assert list(pd.read_csv(tmp_path / "scores.csv")) == ["entry", *keys, "status", *metrics]
    assert list(pd.read_parquet(tmp_path / "forecasts.parquet")) == ["entry", *keys, "year", "horizon", "age", "rate"]
    assert set(pd.read_csv(tmp_path / "scores.csv").population) == {"'=Testland"}
    manifest = json.loads((tmp_path / "run.json").read_text())
    assert (manifest["format"], manifest["life_expectancy"]) == (3, "partial")
    assert set(manifest["files"]) == set(contents(tmp_path)) >= {"leaderboard.md", "observed.parquet", "report.html"}


def test_results_open_as_they_were_even_without_a_metrics_plugin(first, tmp_path):
    first.save(tmp_path)
    before = contents(tmp_path)
    assert_frame_equal(mb.report(tmp_path).leaderboard, first.leaderboard)
    assert all(contents(tmp_path)[name] == before[name] for name in ("scores.csv", "leaderboard.csv", "run.json"))


def test_results_of_format_1_open_whole(tmp_path):
    results = mb.Results.open(shutil.copytree(SAMPLE, tmp_path / "copy"))
    for table, name in ((results.leaderboard, "leaderboard.csv"), (results.scores, "scores.csv")):
        stored = pd.read_csv(SAMPLE / name).drop(columns="dm_rank", errors="ignore")
        assert_frame_equal(table[stored.columns], stored, check_dtype=False)
    results.save(tmp_path / "again")
    assert "A sample of format 1" in (tmp_path / "again" / "report.html").read_text()


@pytest.mark.parametrize("dropped", [(), ("forecasts.parquet", "observed.parquet", "scores.csv")])
def test_results_of_format_3_open_whole_with_or_without_their_forecasts(tmp_path, dropped):
    sample = SAMPLE.with_name("results-v3")
    results = mb.Results.open(shutil.copytree(sample, tmp_path / "copy", ignore=shutil.ignore_patterns(*dropped)))
    for table, name in ((results.scores, "scores.csv"), (results.by("horizon"), "leaderboard-by-horizon.csv")):
        stored = pd.read_csv(sample / name).filter(["horizon", "entry", "origin", "status", "mape", "mae_log"])
        assert_frame_equal(table[stored.columns], stored, check_dtype=False)
    assert "naive is also in board, and its scores agree." in results.caption


def test_new_results_replace_ours_and_nothing_else(first, second, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    first.save(tmp_path)
    second.save(tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert not (tmp_path / "leaderboard-by-horizon.csv").exists()
    assert mb.Results.open(tmp_path).leaderboard.entry.tolist() == ["per-age+rwd"]


@pytest.mark.parametrize("name", ["scores.csv", "run.json"])
def test_somebody_elses_file_is_never_replaced(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(mb.InputError, match="Choose another --out"):
        backtest(model="naive", out=tmp_path)
    assert contents(tmp_path) == {name: b"{}"}


def test_a_full_disk_leaves_the_earlier_results_whole(first, second, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    first.save(tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        second.save(tmp_path)
    assert contents(tmp_path) == before
    assert len(list(tmp_path.iterdir())) == len(before)


@pytest.mark.parametrize("locked", ["leaderboard.csv", "scores.csv", "leaderboard-by-horizon.csv"])
def test_a_file_that_excel_has_locked_leaves_the_earlier_results_whole(first, second, tmp_path, monkeypatch, locked):
    def refusing(act):
        def as_on_windows(*paths, **options):
            if tmp_path / locked in map(Path, paths):
                raise PermissionError(errno.EACCES, "The process cannot access the file", str(paths[0]))
            return act(*paths, **options)

        return as_on_windows

    first.save(tmp_path)
    before = contents(tmp_path)
    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    with pytest.raises(mb.InputError, match=f"{locked} is open in another program"):
        second.save(tmp_path)
    assert contents(tmp_path) == before
    assert len(list(tmp_path.iterdir())) == len(before)


def test_results_never_pass_through_a_private_folder_whose_permissions_they_would_keep(first, tmp_path, monkeypatch):
    modes, replace = set(), Path.replace

    def noting_the_folder(source, target):
        modes.add(source.parent.stat().st_mode)
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", noting_the_folder)
    (tmp_path / "ordinary").mkdir()
    first.save(tmp_path / "results")
    assert modes == {(tmp_path / "ordinary").stat().st_mode}


def test_a_kill_while_files_are_moved_is_finished_by_the_next_reader(first, second, tmp_path, monkeypatch):
    moved, replace = [], Path.replace

    def killed_after_two(source, target):
        if source.parent.name != ".mortbench-committed":
            return replace(source, target)
        if len(moved) == 2:
            raise KeyboardInterrupt
        moved.append(source)
        return replace(source, target)

    first.save(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", killed_after_two)
        with pytest.raises(KeyboardInterrupt):
            second.save(tmp_path)
    assert_frame_equal(mb.Results.open(tmp_path).scores, second.scores)


@pytest.mark.parametrize("name", ["forecasts.parquet", "observed.parquet", "run.json"])
def test_a_damaged_file_is_named(first, tmp_path, name):
    first.save(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-40])
    with pytest.raises(mb.InputError, match=f"{name} is damaged"):
        mb.report(tmp_path)
