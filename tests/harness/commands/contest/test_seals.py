"""What was entered stays as it was: seals, the deadline, and the pack's own data."""

import hashlib
import json
import shutil
from datetime import UTC, date, datetime

import pytest
from typer.testing import CliRunner

import mortbench as mb
from mortbench._cli.contest import app
from mortbench._commands.contest import seals as sealing
from support import ROOT, made_up

DATA = made_up(ages=range(60, 63))
IN_TIME, TOO_LATE = datetime(2030, 6, 30, 23, 59, 59, tzinfo=UTC), datetime(2030, 7, 1, tzinfo=UTC)


class Desk:
    """An organiser's pack, truth and folder of submissions, with a clock that can be set."""

    def __init__(self, folder, monkeypatch, **rules):
        self.time, self.folder = IN_TIME, folder / "submissions"
        monkeypatch.setattr(sealing, "utc_now", lambda: self.time)
        self.pack, self.truth = folder / "pack", folder / "truth.json"
        mb.create_contest(data=DATA, holdout=2, model="naive", pack=self.pack, truth=self.truth, **rules)
        self.table = mb.make_submission("naive", pack=self.pack)
        self.folder.mkdir()

    def enter(self, *names, factor=1.0):
        for name in names:
            self.table.assign(rate=self.table["rate"] * factor).to_csv(self.folder / name, index=False)

    def seal(self, **options):
        return mb.seal_submissions(self.folder, pack=self.pack, **options).set_index("file")["status"].to_dict()

    def score(self, **options):
        return mb.score_contest(self.folder, pack=self.pack, truth=self.truth, jobs=1, **options)

    def rejections(self, **options):
        return self.score(**options).failures.set_index("entry")["reason"].to_dict()


@pytest.fixture
def desk(tmp_path, monkeypatch):
    return Desk(tmp_path, monkeypatch, deadline="2030-06-30")


def test_only_what_was_sealed_in_time_and_is_unchanged_is_scored(desk, tmp_path):
    desk.enter("ada.csv", "bo.csv", "cy.csv", "di.csv")
    assert set(desk.seal().values()) == {"sealed"}
    desk.enter("bo.csv", factor=0.99)
    assert desk.seal() == {"ada.csv": "unchanged", "bo.csv": "replaced", "cy.csv": "unchanged", "di.csv": "unchanged"}
    desk.time = TOO_LATE
    desk.enter("cy.csv", "ed.csv", factor=0.98)
    (desk.folder / "di.csv").unlink()
    assert desk.seal() == {"ada.csv": "unchanged", "bo.csv": "unchanged", "cy.csv": "late", "ed.csv": "late"}
    assert desk.rejections(out=tmp_path / "out") == {
        "cy": "it has changed since it was sealed at 2030-06-30 23:59:59 UTC",
        "di": "it was sealed, but is not in the folder",
        "ed": "it was not sealed by the deadline",
    }
    seals = json.loads((desk.pack / "seals.json").read_text())["seals"]
    assert [seal["file"] for seal in seals] == ["ada.csv", "bo.csv", "cy.csv", "di.csv", "bo.csv"]
    digest = hashlib.sha256((desk.folder / "bo.csv").read_bytes()).hexdigest()
    assert (seals[-1]["sha256"], seals[-1]["received"]) == (digest, "2030-06-30T23:59:59Z")
    assert digest in (tmp_path / "out" / "run.json").read_text()
    assert "2030-06-30 23:59:59 UTC" in (desk.pack / "RULES.md").read_text()


def test_a_stated_time_of_receipt_counts_and_is_disclosed(desk, caplog):
    desk.enter("ada.csv")
    desk.time = TOO_LATE
    with pytest.raises(mb.InputError, match="only sealed files count"):
        desk.score()
    with pytest.raises(mb.InputError, match="in the future"):
        desk.seal(received="2030-07-02")
    assert desk.seal(received="2030-06-30T20:00-04:00") == {"ada.csv": "late"}
    assert desk.seal(received="2030-07-01T01:00+02:00") == {"ada.csv": "sealed"}
    assert desk.rejections() == {} and "sealed after the deadline" in caplog.text


def test_the_command_fails_for_a_late_file(desk):
    command = ["seal", str(desk.folder), "--pack", str(desk.pack)]
    desk.enter("ada.csv")
    assert "ada.csv  sealed  2030-06-30 23:59:59 UTC" in CliRunner().invoke(app, command).stdout
    desk.time = TOO_LATE
    assert CliRunner().invoke(app, command).exit_code == 0
    desk.enter("bo.csv")
    with pytest.raises(mb.Failure, match=r"not sealed: bo\.csv"):
        CliRunner().invoke(app, command, catch_exceptions=False)


def test_seals_bind_without_a_deadline_and_from_python_too(tmp_path, monkeypatch):
    desk = Desk(tmp_path, monkeypatch)
    desk.enter("ada.csv")
    desk.seal()
    desk.enter("bo.csv")
    entrants = {"one": desk.folder / "ada.csv", "two": desk.folder / "bo.csv", "three": desk.table}
    results = mb.score_contest(entrants, pack=desk.pack, truth=desk.truth, jobs=1)
    assert set(results.failures["entry"]) == {"two", "three"}
    other = Desk(tmp_path / "other", monkeypatch)
    other.enter("ada.csv")
    shutil.copy(desk.pack / "seals.json", other.pack)
    with pytest.raises(mb.InputError, match="seals of another contest"):
        other.score()


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("2030-06-30", "2030-06-30 23:59:59"),
        (date(2030, 6, 30), "2030-06-30 23:59:59"),
        ("2030-06-30 17:00", "2030-06-30 17:00:00"),
        ("2030-06-30 17:00:00 UTC", "2030-06-30 17:00:00"),
        ("2030-06-30T23:30-02:00", "2030-07-01 01:30:00"),
    ],
)
def test_a_day_lasts_to_its_end_and_times_are_in_utc(given, meant):
    assert sealing.format_timestamp(sealing.parse_timestamp(given, "deadline")) == f"{meant} UTC"


def test_a_hidden_file_is_listed(tmp_path, monkeypatch, caplog):
    desk = Desk(tmp_path, monkeypatch)
    desk.enter("ada.csv", ".bo.csv", ".DS_Store", "~$ada.xlsx")
    assert desk.rejections() == {".bo": "it is a hidden file; take the dot off the start of its name"}
    assert ".DS_Store and ~$ada.xlsx" in caplog.text


def test_an_edit_to_the_training_data_is_noticed_but_not_other_line_ends(tmp_path, monkeypatch, caplog):
    desk = Desk(tmp_path, monkeypatch)
    desk.enter("ada.csv")
    training = desk.pack / "training.csv"
    text = training.read_text()
    training.write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert desk.rejections() == {}
    training.write_text(text.replace("50000.0", "50001.0", 1))
    for attempt in (desk.score, lambda: mb.make_submission("naive", pack=desk.pack)):
        with pytest.raises(mb.InputError, match=r"training\.csv is damaged: it has been edited"):
            attempt()
    assert mb.validate_submission(desk.table, pack=desk.pack).empty and "it has been edited" in caplog.text


def test_an_edit_to_a_pack_of_the_first_format_is_told_and_changes_no_score(tmp_path, caplog):
    shutil.copytree(ROOT / "tests" / "fixtures" / "contest-v1", tmp_path, dirs_exist_ok=True)
    places = {"pack": tmp_path / "pack", "truth": tmp_path / "truth.json", "jobs": 1}
    before = mb.score_contest(tmp_path / "submissions", **places).leaderboard
    assert "training.csv" not in caplog.text
    training = tmp_path / "pack" / "training.csv"
    training.write_text(training.read_text().replace("396.0", "369.0"))
    assert mb.score_contest(tmp_path / "submissions", **places).leaderboard.equals(before)
    assert "training.csv is not as it was created" in caplog.text
