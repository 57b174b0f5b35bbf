"""`--history`: a line of JSON for each run of the gate, and the page that is drawn from those lines."""

import codecs
import json
import os
import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime

from mortbench._commands.check.baseline import Conditions, Measurements
from mortbench._commands.check.conditions import differences
from mortbench._commands.check.verdict import FAILING, Verdict
from mortbench._pictures import history as page
from mortbench._support.errors import InputError
from mortbench._support.files import FileKind, Record, check_format, check_replaceable, read_text, write_atomically
from mortbench._support.seeds import digest
from mortbench._support.system import git

HISTORY = FileKind("history", 1, "Mend or delete that line.")
_CI_COMMITS = ("GITHUB_SHA", "CI_COMMIT_SHA")
Outcome = Literal["passed", "failed", "updated"]


class Line(Record):
    """One run. Each line stands alone, so that two branches' lines can be merged by keeping both."""

    date: AwareDatetime
    commit: str | None = None
    uncommitted: bool | None = None
    """Whether tracked files differed from that commit."""
    outcome: Outcome
    regressed: list[str] | None = None
    scores: dict[str, dict[str, float]]
    """The mean over all populations, by entry and metric."""
    incomplete: list[str] | None = None
    """The entries with cells that failed or skipped."""
    conditions_id: str
    conditions: Conditions | None = None
    """Only on the first line with that id."""


def page_path(path: Path) -> Path:
    """Where the page of a history is written."""
    return path.with_suffix(".html")


def _line(path: Path, number: int, text: str) -> Line:
    place = Path(f"{path}, line {number}")
    if re.match(r"<{7}|={7}|>{7}", text):
        raise InputError(f"{place} marks a merge conflict. Delete the marks, and keep the lines of both sides.")
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("kind") != HISTORY.mark:
        raise HISTORY.damaged(place, "it is not a line that --history wrote")
    check_format(content.get("format"), HISTORY.newest, place)
    return HISTORY.checked(content, Line, place)


def read_history(path: Path) -> list[Line]:
    """The earlier runs, oldest first. It also checks that the file and its page are the gate's own to write."""
    if not (path.is_file() and HISTORY.mark.encode() in path.read_bytes()):  # with sorted keys, it is far down the line
        check_replaceable(path, HISTORY.mark, "--history")
    check_replaceable(page_path(path), page.MARK, "--history")
    texts = read_text(path, HISTORY.what).split("\n") if path.is_file() else []
    lines = [_line(path, number, text) for number, text in enumerate(texts, 1) if text.strip()]
    return sorted(lines, key=lambda line: line.date)


def _commit(folder: Path, outputs: list[Path]) -> tuple[str | None, bool | None]:
    """The commit that is checked out, and whether any tracked file but the gate's own differs from it."""
    commit, top = git(folder, "rev-parse", "HEAD"), git(folder, "rev-parse", "--show-toplevel")
    if commit is None or top is None:
        return next(filter(None, map(os.environ.get, _CI_COMMITS)), None), None
    names = filter(None, (git(Path(top), "diff", "--name-only", "-z", "HEAD") or "").split("\0"))
    changed = {Path(top, name).resolve() for name in names} - {path.resolve() for path in outputs}
    return commit, bool(changed) or None


def _known_conditions(lines: list[Line]) -> dict[str, Conditions]:
    return {line.conditions_id: line.conditions for line in lines if line.conditions is not None}


def _new_line(
    run: Measurements, outcome: Outcome, regressed: list[str], earlier: list[Line], folder: Path, outputs: list[Path]
) -> Line:
    # Checksums may differ in their last digit between machines, so the same conditions are found by comparing.
    known = _known_conditions(earlier)
    same = next((key for key, conditions in known.items() if not differences(conditions, run.conditions)), None)
    scores: dict[str, dict[str, float]] = {}
    for score in run.scores(str(run.standings.settings.rank_by)):
        if score.population == run.conditions.scopes[0]:
            scores.setdefault(score.entry, {})[score.metric] = score.score
    commit, uncommitted = _commit(folder, outputs)
    return Line(
        date=datetime.now(UTC).replace(microsecond=0),
        commit=commit,
        uncommitted=uncommitted,
        outcome=outcome,
        regressed=regressed or None,
        scores=scores,
        incomplete=sorted({entry for entry, _, _ in run.problems}) or None,
        conditions_id=same or digest(run.conditions.model_dump_json(exclude_none=True))[:12],
        conditions=None if same else run.conditions,
    )


def _append(path: Path, line: Line) -> None:
    fields = {"kind": HISTORY.mark, "format": HISTORY.newest} | line.model_dump(mode="json", exclude_none=True)
    text = json.dumps(fields) + "\n"
    held = path.read_bytes() if path.is_file() else b""
    if held.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # as a Windows editor may have saved it
        write_atomically(path, read_text(path, HISTORY.what).rstrip("\n") + "\n" + text)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:  # in one write, so that two runs at once both get their line
        file.write((text if held.endswith(b"\n") or not held else "\n" + text).encode())


def _changed(before: Line, line: Line, known: Mapping[str, Conditions]) -> list[str]:
    if before.conditions_id == line.conditions_id:
        return []
    if before.conditions_id in known and line.conditions_id in known:
        return differences(known[before.conditions_id], known[line.conditions_id])
    return ["the line that says how is no longer in the history"]


def _runs(lines: list[Line]) -> Iterator[page.Run]:
    known = _known_conditions(lines)
    for number, (before, line) in enumerate(zip([lines[0], *lines], lines, strict=False), 1):
        label = line.commit[:7] + "+" * bool(line.uncommitted) if line.commit else f"run {number}"
        date = f"{line.date.astimezone(UTC):%Y-%m-%d %H:%M}"
        changed = _changed(before, line, known)
        yield page.Run(label, date, line.outcome, line.regressed or (), line.scores, line.incomplete or (), changed)


def add_to_history(
    path: Path, run: Measurements, verdict: Verdict, folder: Path, outputs: list[Path], *, update: bool
) -> None:
    """Append the run's line, and draw the page again.

    Args:
        path: The history.
        run: The run.
        verdict: What the gate made of it.
        folder: A folder of the repository whose commit was run.
        outputs: The files that the gate writes, which do not count as uncommitted changes.
        update: Whether the run became the baseline.
    """
    earlier = read_history(path)
    outcome: Outcome = "updated" if update else "passed" if verdict.passed else "failed"
    regressed = sorted(set(verdict.changes["entry"][verdict.changes["outcome"].isin(FAILING)]))
    line = _new_line(run, outcome, regressed, earlier, folder, outputs)
    _append(path, line)
    settings = run.standings.settings
    metrics = sorted(run.conditions.metrics, key=lambda metric: metric.name != settings.rank_by)
    best = {metric.name: metric.best for metric in metrics}
    write_atomically(page_path(path), page.history_page(settings.title, list(_runs([*earlier, line])), best))
