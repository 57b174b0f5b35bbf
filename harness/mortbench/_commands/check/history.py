"""`check --history`: a file with a line of JSON for each run of the gate, and the page that is drawn from it."""

import codecs
import json
import os
import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime

from mortbench._commands.check.baseline import MeasuredRun
from mortbench._commands.check.conditions import Conditions, differences
from mortbench._commands.check.verdict import FAILING, Verdict
from mortbench._pictures import history as page
from mortbench._support.errors import InputError
from mortbench._support.files import FileKind, Record, check_format, check_replaceable, read_text, write_atomically
from mortbench._support.seeds import digest
from mortbench._support.system import git

HISTORY_FORMAT = FileKind("history", 1, "Mend or delete that line.")
_CI_COMMIT_VARIABLES = ("GITHUB_SHA", "CI_COMMIT_SHA")
GateResult = Literal["passed", "failed", "updated"]


class HistoryLine(Record):
    """One run of the gate. Two branches' histories can be merged by keeping the lines of both."""

    date: AwareDatetime
    commit: str | None = None
    uncommitted: bool | None = None
    """This is true if tracked files differed from that commit."""
    outcome: GateResult
    regressed: list[str] | None = None
    scores: dict[str, dict[str, float]]
    """These are the means over all populations, by entry and then by metric."""
    incomplete: list[str] | None = None
    """These entries had cells that failed or were skipped."""
    conditions_id: str
    conditions: Conditions | None = None
    """To keep the file small, only the first line with that id has them."""


def page_path(path: Path) -> Path:
    """Return where the page of a history is written."""
    return path.with_suffix(".html")


def _parse_line(path: Path, number: int, text: str) -> HistoryLine:
    place = Path(f"{path}, line {number}")
    if re.match(r"<{7}|={7}|>{7}", text):
        raise InputError(f"{place} marks a merge conflict. Delete the marks, and keep the lines of both sides.")
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("kind") != HISTORY_FORMAT.mark:
        raise HISTORY_FORMAT.damaged(place, "it is not a line that --history wrote")
    check_format(content.get("format"), HISTORY_FORMAT.newest, place)
    return HISTORY_FORMAT.checked(content, HistoryLine, place)


def read_history(path: Path) -> list[HistoryLine]:
    """Read the earlier runs, oldest first, after checking that the gate may write to the file and to its page."""
    # A tool that sorts JSON keys moves the mark far down the line, so the whole file is searched for it.
    if not (path.is_file() and HISTORY_FORMAT.mark.encode() in path.read_bytes()):
        check_replaceable(path, HISTORY_FORMAT.mark, "--history")
    check_replaceable(page_path(path), page.MARK, "--history")
    texts = read_text(path, HISTORY_FORMAT.what).split("\n") if path.is_file() else []
    lines = [_parse_line(path, number, text) for number, text in enumerate(texts, 1) if text.strip()]
    return sorted(lines, key=lambda line: line.date)


def _current_commit(folder: Path, outputs: list[Path]) -> tuple[str | None, bool | None]:
    """Return the commit that is checked out, and whether any tracked file except ``outputs`` differs from it."""
    commit, top = git(folder, "rev-parse", "HEAD"), git(folder, "rev-parse", "--show-toplevel")
    if commit is None or top is None:
        return next(filter(None, map(os.environ.get, _CI_COMMIT_VARIABLES)), None), None
    names = filter(None, (git(Path(top), "diff", "--name-only", "-z", "HEAD") or "").split("\0"))
    changed = {Path(top, name).resolve() for name in names} - {path.resolve() for path in outputs}
    return commit, bool(changed) or None


def _known_conditions(lines: list[HistoryLine]) -> dict[str, Conditions]:
    return {line.conditions_id: line.conditions for line in lines if line.conditions is not None}


def _new_line(run: MeasuredRun, verdict: Verdict, outcome: GateResult, earlier: list[HistoryLine]) -> HistoryLine:
    """Describe a run. Its conditions are written out only if no earlier line has the same ones."""
    # Checksums may differ in their last digit between machines, so the same conditions are found by comparing.
    known = _known_conditions(earlier)
    same = next((key for key, conditions in known.items() if not differences(conditions, run.conditions)), None)
    scores: dict[str, dict[str, float]] = {}
    for score in run.scores(str(run.standings.settings.rank_by)):
        if score.population == run.conditions.scopes[0]:
            scores.setdefault(score.entry, {})[score.metric] = score.score
    return HistoryLine(
        date=datetime.now(UTC).replace(microsecond=0),
        outcome=outcome,
        regressed=sorted(set(verdict.changes["entry"][verdict.changes["outcome"].isin(FAILING)])) or None,
        scores=scores,
        incomplete=sorted({entry for entry, _, _ in run.problems}) or None,
        conditions_id=same or digest(run.conditions.model_dump_json(exclude_none=True))[:12],
        conditions=None if same else run.conditions,
    )


def _append(path: Path, line: HistoryLine) -> None:
    """Add a line to the end of the file, whatever encoding or last line end an editor has left it with."""
    header = {"kind": HISTORY_FORMAT.mark, "format": HISTORY_FORMAT.newest}
    text = json.dumps(header | line.model_dump(mode="json", exclude_none=True)) + "\n"
    content = path.read_bytes() if path.is_file() else b""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # A Windows editor may have saved it.
        write_atomically(path, read_text(path, HISTORY_FORMAT.what).rstrip("\n") + "\n" + text)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:  # A single write lets two runs at once both add their line.
        file.write((text if content.endswith(b"\n") or not content else "\n" + text).encode())


def _condition_changes(before: HistoryLine, line: HistoryLine, known: Mapping[str, Conditions]) -> list[str]:
    """Say how the conditions of a run differ from those of the run before it."""
    if before.conditions_id == line.conditions_id:
        return []
    if before.conditions_id in known and line.conditions_id in known:
        return differences(known[before.conditions_id], known[line.conditions_id])
    return ["the line that says how is no longer in the history"]


def _page_runs(lines: list[HistoryLine]) -> Iterator[page.Run]:
    known = _known_conditions(lines)
    for number, (before, line) in enumerate(zip([lines[0], *lines], lines, strict=False), 1):
        label = line.commit[:7] + ("+" if line.uncommitted else "") if line.commit else f"run {number}"
        date = f"{line.date.astimezone(UTC):%Y-%m-%d %H:%M}"
        changed = _condition_changes(before, line, known)
        yield page.Run(label, date, line.outcome, line.regressed or (), line.scores, line.incomplete or (), changed)


def add_to_history(
    path: Path, run: MeasuredRun, verdict: Verdict, folder: Path, outputs: list[Path], *, update: bool
) -> None:
    """Append the run's line, and draw the page again.

    Args:
        path: The history file.
        run: The run that has just been checked.
        verdict: What the gate made of it.
        folder: A folder of the repository whose commit was run.
        outputs: The files that the gate writes, which do not count as uncommitted changes.
        update: Whether the run became the baseline.
    """
    earlier = read_history(path)
    outcome: GateResult = "updated" if update else "passed" if verdict.passed else "failed"
    commit, uncommitted = _current_commit(folder, outputs)
    line = _new_line(run, verdict, outcome, earlier).model_copy(update={"commit": commit, "uncommitted": uncommitted})
    _append(path, line)
    settings = run.standings.settings
    metrics = sorted(run.conditions.metrics, key=lambda metric: metric.name != settings.rank_by)
    best = {metric.name: metric.best for metric in metrics}
    write_atomically(page_path(path), page.history_page(settings.title, list(_page_runs([*earlier, line])), best))
