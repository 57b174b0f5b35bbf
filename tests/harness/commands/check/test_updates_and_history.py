import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import mortbench as mb
from support import ROOT, made_up


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def forecast(self, train, horizon):
        return self.factor * np.repeat(np.exp(train.log_rates[:, -1:]), horizon, axis=1)


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("GITHUB_SHA", "CI_COMMIT_SHA"):
        monkeypatch.delenv(name, raising=False)


def check(factor=1.0, name="mine", **more):
    settings = {"data": made_up(), "origins": "2005:2008", "horizon": 2, "metric": ["mape"], "jobs": 1}
    return mb.check(baseline="baseline.json", **settings | {"model": [{name: Scaled(factor)}, "naive"]} | more)


def test_an_update_says_what_it_accepts():
    before = check(update=True).results.leaderboard.set_index("entry")["mape"]["mine"]
    verdict = check(1.1, update=True)
    after = verdict.results.leaderboard.set_index("entry")["mape"]["mine"]
    assert verdict.passed and "accepts a regression of mine" in verdict.headline
    assert re.search(rf"mine .* mape +{before:.5g} +{after:.5g} +{after / before - 1:.1%} worse", repr(verdict))
    assert "No score has moved" in check(1.1, update=True).headline
    assert "2 scores moved within the tolerance; the worst" in repr(check(1.1005, update=True))


def test_an_update_under_other_conditions_says_which_and_still_shows_the_scores():
    check(update=True)
    verdict = check(1.3, update=True, origins="2005:2009")
    assert "not comparable" in verdict.headline and "origins were 2005:2008 and are 2005:2009" in repr(verdict)
    assert set(verdict.changes.query("change > 1")["entry"]) == {"mine"}


def test_a_baseline_without_the_metric_for_sparse_data_stays_comparable():
    sparse = {"data": made_up(size=40.0)}
    check(update=True, rank_by="mae_log", **sparse)
    assert check(tolerance=0, **sparse).changes.empty
    assert "No score has moved" in check(update=True, **sparse).headline


def test_a_new_baseline_on_sparse_data_gates_on_the_deviance():
    sparse = {"data": made_up(size=40.0)}
    check(update=True, **sparse)
    assert "deviance" in set(check(3.0, **sparse).changes["metric"])


def with_income(changed_year=None):
    surface = made_up()
    return replace(surface, covariates={"income": np.linspace(-1, 1, 26) + 1e-3 * (surface.years == changed_year)})


def test_covariates_and_omitted_years_are_conditions():
    same = {"data": with_income(), "omit_years": "2001"}
    check(update=True, **same)
    assert check(**same | {"data": with_income(2009)}).changes.empty
    for change, said in [
        ({"data": with_income(2008)}, "covariates of 2008 have changed"),
        ({"data": made_up()}, "covariates were income and are none"),
        ({"omit_years": ()}, "omitted years were 2001 and are none"),
        ({"pool": True}, "--pool was off and is on"),
    ]:
        with pytest.raises(mb.InputError, match=f"not comparable.*{said}"):
            check(**same | change)


def test_a_baseline_of_the_second_format_still_gates():
    folder = ROOT / "tests" / "fixtures" / "baseline-v2"
    assert json.loads((folder / "baseline.json").read_text())["format"] == 2
    assert mb.check(folder, baseline=folder / "baseline.json", tolerance=1e-4).changes.empty


def commit(folder, text):
    (folder / "model.txt").write_text(text)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", text]):
        subprocess.run([*git, *arguments], cwd=folder, check=True, capture_output=True)
    return subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=folder, text=True).strip()


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_history_gains_a_line_a_run_and_its_page_marks_other_conditions(tmp_path):
    first = commit(tmp_path, "one")
    check(update=True, history="scores.jsonl")
    second = commit(tmp_path, "two")
    worse = check(1.1, history="scores.jsonl").results.leaderboard.set_index("entry")["mape"]["mine"]
    check(history="scores.jsonl", update=True, horizon=3)
    (tmp_path / "model.txt").write_text("edited")
    check(1.2, history="scores.jsonl", horizon=3)

    lines = list(map(json.loads, (tmp_path / "scores.jsonl").read_text().splitlines()))
    assert [(line["commit"], line["outcome"], line.get("uncommitted")) for line in lines] == [
        (first, "updated", None),
        (second, "failed", None),
        (second, "updated", None),
        (second, "failed", True),
    ]
    assert lines[1]["scores"]["mine"]["mape"] == pytest.approx(worse, rel=1e-4)
    page = (tmp_path / "scores.html").read_text()
    assert page.count("<li>") == 1 and f"At <code>{second[:7]}</code>" in page and "windows have changed" in page
    assert re.search(r"latest failed.>Failed: mine regressed.* Overall on mae_log, mine is [\d.]+% worse", page)
    mine = re.search(r"<summary>mape<.*?(>mine</th>.*?</tr>)", page, re.S)[1]
    rise = lines[3]["scores"]["mine"]["mape"] / lines[2]["scores"]["mine"]["mape"] - 1
    assert mine.count(f"{rise:.1%} worse") == 2 and mine.count("<polyline") == 2 and mine.count('"break"') == 1
    heights = list(map(float, re.findall(r'cy="([\d.]+)"', mine)))
    scores = [line["scores"]["mine"]["mape"] for line in lines]
    assert np.corrcoef(heights, scores)[0, 1] == pytest.approx(-1, abs=1e-3)


def test_the_history_page_says_what_failed_when_the_ranking_metric_got_better(tmp_path):
    same = {"history": "history.jsonl", "metric": {"low": lambda forecast, observed: -forecast.mean()}}
    check(1.05, update=True, **same)
    check(**same)
    page = (tmp_path / "history.html").read_text()
    assert re.search(r"Overall on mae_log, mine is [\d.]+% better. What fails: mine is 4.8% worse on low ", page)


@pytest.mark.parametrize(
    ("sample", "said"), [("v1", "Failed. Some score or cell of mine"), ("v2", "Overall on mae_log")]
)
def test_a_history_of_each_format_is_added_to(tmp_path, sample, said):
    before = (ROOT / "tests" / "fixtures" / f"history-{sample}" / "history.jsonl").read_text()
    (tmp_path / "history.jsonl").write_text(before)
    check(update=True, history="history.jsonl")
    page = (tmp_path / "history.html").read_text()
    assert (tmp_path / "history.jsonl").read_text().startswith(before) and "3 runs" in page and said in page


def test_a_history_outside_git_keeps_names_as_text_and_survives_an_editor(tmp_path):
    history, name = tmp_path / "ci" / "history", "<script>x"
    check(name=name, update=True, history=history)
    history.write_text(history.read_text().rstrip(), encoding="utf-16")
    check(name=name, history=history)
    history.write_text(history.read_text().rstrip())
    check(name=name, history=history)
    assert len(history.read_text().splitlines()) == 3
    page = history.with_suffix(".html").read_text()
    assert "<script" not in page and "&lt;script&gt;x" in page and "3 runs" in page


def test_a_file_that_is_no_history_is_left_alone_and_a_damaged_line_is_named(tmp_path):
    check(update=True, history="history.jsonl")
    whole = (tmp_path / "history.jsonl").read_text()
    for text, said in [
        ("my notes", "left alone"),
        (whole + whole[:50], "history.jsonl, line 2 is damaged"),
        (whole + "=======\n", "line 2 marks a merge conflict"),
        (whole.replace('"format": 2', '"format": 3'), "Upgrade mortbench"),
    ]:
        (tmp_path / "history.jsonl").write_text(text)
        with pytest.raises(mb.InputError, match=said):
            check(history="history.jsonl")
        assert (tmp_path / "history.jsonl").read_text() == text
    (tmp_path / "index.html").write_text("my page")
    for history, said in [("index.jsonl", "index.html is not a file that --history wrote"), ("a.html", "one name")]:
        with pytest.raises(mb.InputError, match=said):
            check(history=history)
