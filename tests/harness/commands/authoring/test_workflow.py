import json
import os
import re
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest
import yaml

import mortbench as mb

COMMIT = {"vcs": "git", "commit_id": "abc123"}


def git(folder, *arguments):
    own = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    return subprocess.check_output(["git", *own, *arguments], cwd=folder, text=True).strip()


def workflow(folder, monkeypatch, record):
    """The workflow that `new` writes where pip left this record of mortbench's source."""
    distribution_class = type(metadata.distribution("mortbench"))  # Dask swaps in a backport's
    read_text = distribution_class.read_text

    def recorded(distribution, name):
        return (record and json.dumps(record)) if name == "direct_url.json" else read_text(distribution, name)

    monkeypatch.setattr(distribution_class, "read_text", recorded)
    text = (mb.new(folder / "idea") / ".github" / "workflows" / "ci.yml").read_text()
    return yaml.safe_load(text)


@pytest.mark.parametrize(
    ("record", "source"),
    [
        ({"url": "https://host.example/a/m.git", "vcs_info": COMMIT}, "git+https://host.example/a/m.git@abc123"),
        ({"url": "https://me:secret@host.example/m", "vcs_info": COMMIT}, "git+https://host.example/m@abc123"),
        ({"url": "ssh://git@host.example/a/m.git", "vcs_info": COMMIT}, "git+https://host.example/a/m.git@abc123"),
        (
            {"url": 'https://host.example/"${{x}}.whl', "archive_info": {}},
            "https://host.example/%22%24%7B%7Bx%7D%7D.whl",
        ),
    ],
)
def test_the_recorded_source_is_written_in(tmp_path, monkeypatch, caplog, record, source):
    assert workflow(tmp_path, monkeypatch, record)["env"]["MORTBENCH_SOURCE"] == source
    assert not caplog.text


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_checkout_leads_to_the_repository_that_it_came_from(tmp_path, monkeypatch):
    git(tmp_path, "init", "-q")
    git(tmp_path, "remote", "add", "origin", "git@host.example:a/m.git")
    found = workflow(tmp_path, monkeypatch, {"url": tmp_path.as_uri(), "dir_info": {}})
    assert found["env"]["MORTBENCH_SOURCE"] == "git+https://host.example/a/m.git"


@pytest.mark.parametrize("record", [None, {"url": "file:///no/such/folder", "dir_info": {}}])
def test_without_a_source_the_user_is_told_what_to_do(tmp_path, monkeypatch, caplog, record):
    found = workflow(tmp_path, monkeypatch, record)
    assert "Set MORTBENCH_SOURCE in .github/workflows/ci.yml" in caplog.text
    assert found["env"]["MORTBENCH_SOURCE"] == ""


def run_job(job, repository, folder, temporary):
    """Check out the newest commit, and run a job's own shell steps as GitHub would. Return whether they passed."""
    git(repository, "clone", "-q", ".", folder)
    variables = {"GITHUB_SHA": git(folder, "rev-parse", "HEAD"), "RUNNER_TEMP": str(temporary)}
    variables |= {"GITHUB_STEP_SUMMARY": str(temporary / "summary")}
    variables["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    passed = True
    for step in job["steps"]:
        if "run" in step and not re.match("pip|pytest", step["run"]) and (passed or "if" in step):
            command = ["bash", "-e", "-c", step["run"]]
            passed &= subprocess.run(command, cwd=folder, env=os.environ | variables, check=False).returncode == 0
    return passed


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_workflow_runs_the_suite_once_and_keeps_a_leaderboard_over_commits(tmp_path):
    work, remote = mb.new(tmp_path / "idea"), tmp_path / "remote"
    jobs = yaml.safe_load((work / ".github" / "workflows" / "ci.yml").read_text())["jobs"]
    assert str(jobs).count("mortbench ") == 1 and "permissions" not in jobs["test"]
    model, suite = work / "mortbench_idea" / "__init__.py", work / "suite.toml"
    small = suite.read_text().replace("1993:2007", "2007").replace(', "lc", "cbd"', "").replace('"usa", ', "")
    suite.write_text(f'{small}plugin = "mortbench_idea/__init__.py"\njobs = 1\n')
    git(tmp_path, "init", "-q", "--bare", "-b", "main", remote)
    git(work, "init", "-q", "-b", "main")

    def push(name):
        for arguments in (["add", "."], ["commit", "-qm", name], ["push", "-q", remote, "main"]):
            git(work, *arguments)
        (temporary := tmp_path / name).mkdir()
        (temporary / "summary").write_text("An earlier command's line")
        passed = run_job(jobs["test"], remote, temporary / "test", temporary)
        shutil.copytree(temporary / "test" / "results", temporary / "results")  # The artifact travels between jobs.
        assert run_job(jobs["leaderboard"], remote, temporary / "publish", temporary)
        return passed, (temporary / "summary").read_text()

    assert not push("unguarded")[0]
    shutil.copy(tmp_path / "unguarded" / "results" / "baseline.json", work)
    assert push("guarded")[0]
    model.write_text(model.read_text().replace("return np.exp(", "return 1.2 * np.exp("))
    passed, summary = push("worse")
    assert not passed and re.match(r"An earlier command's line\n\n## .*Failed: idea.*\| naive ", summary, re.S)
    lines = map(json.loads, git(remote, "show", "leaderboard:history.jsonl").splitlines())
    commits = git(remote, "rev-list", "--reverse", "main").split()
    expected = dict(zip(commits, ["updated", "passed", "failed"], strict=True))
    assert {line["commit"]: line["outcome"] for line in lines} == expected
    assert "3 runs" in git(remote, "show", "leaderboard:index.html")
    assert "Failed: idea" in git(remote, "show", "leaderboard:report.html")
