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
from mortbench._commands.check.verdict import Verdict
from mortbench._pictures import history as page
from mortbench._support.errors import InputError
from mortbench._support.files import (
    FileKind,
    Record,
    append_text,
    check_format,
    check_replaceable,
    read_text,
    write_atomically,
)
from mortbench._support.messages import listed
from mortbench._support.seeds import digest
from mortbench._support.system import git

HISTORY_FORMAT = FileKind("history", 2, "Mend or delete that line.")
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
    headline: str | None = None
    """This is the verdict in words, which names the score that failed. Format 1 lacks it."""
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


def current_commit(folder: Path, outputs: list[Path]) -> tuple[str | None, bool | None]:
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
        regressed=sorted(set(verdict.changes["entry"][verdict.changes["fails"]])) or None,
        headline=verdict.headline,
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
    else:
        append_text(path, text)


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
        # A line of format 1 does not say which score failed, and it need not be the one that the page shows first.
        regression = f" Some score or cell of {listed(line.regressed)} regressed." if line.regressed else ""
        headline = line.headline or f"{line.outcome.capitalize()}.{regression}"
        yield page.Run(label, date, line.outcome, headline, line.scores, line.incomplete or (), changed)


def add_to_history(
    path: Path, run: MeasuredRun, verdict: Verdict, commit: tuple[str | None, bool | None], lead: str, *, update: bool
) -> None:
    """Append the line of a run of the `current_commit`, and draw the page again with the metric ``lead`` first."""
    earlier = read_history(path)
    outcome: GateResult = "updated" if update else "passed" if verdict.passed else "failed"
    line = _new_line(run, verdict, outcome, earlier).model_copy(update={"commit": commit[0], "uncommitted": commit[1]})
    _append(path, line)
    best = {metric.name: metric.best for metric in sorted(run.conditions.metrics, key=lambda each: each.name != lead)}
    runs = list(_page_runs([*earlier, line]))
    write_atomically(page_path(path), page.history_page(run.standings.settings.title, runs, best))
