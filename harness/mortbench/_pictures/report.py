"""The page ``report.html``, which needs no network, and no script except to sort and filter its leaderboard."""

import base64
import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mortbench._pictures.charts import ReportSection
from mortbench._pictures.contest import contest_page
from mortbench._pictures.html import render, report_style, template_text
from mortbench._pictures.report_filters import filtering, shown_board
from mortbench._pictures.report_sections import (
    MOST_SURFACES,
    report_sections,
    surface_names,
)
from mortbench._pictures.report_verdicts import behind_the_leader, focus_section, grid_section
from mortbench._results.leaderboard.entrants import entrants
from mortbench._results.leaderboard.focus import focus_of
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.leaderboard.text import Section, caption, caveats, headline
from mortbench._results.store.manifest import CellRecord
from mortbench._suites.keywords import RunKeywords, declared
from mortbench._suites.settings import SCORING, SUITE_FORMAT
from mortbench._support.messages import count, listed
from mortbench._support.version import __version__

_MOST_REASONS = 4  # An entry's rarer reasons for failing are counted together.
_LONGEST_REASON = 500
_LONGEST_LINE = 100


@dataclass(frozen=True)
class ProblemGroup:
    """Entries that have the same problem on the same cells."""

    entries: Sequence[str]
    status: str
    where: str
    reason: str


@dataclass(frozen=True)
class Reproduction:
    """What it takes to repeat a run: its ``suite`` as TOML, whether `run` can take that, and the data's hashes."""

    suite: str
    is_runnable: bool
    surfaces: pd.DataFrame


def _reasons(cells: Sequence[CellRecord]) -> Iterator[tuple[str, str, list[CellRecord]]]:
    """Group an entry's cells by status and reason, with the most frequent first and the rare ones together."""
    found: dict[tuple[str, str], list[CellRecord]] = defaultdict(list)
    for cell in cells:
        found[cell.status, cell.reason].append(cell)
    rest: dict[str, list[CellRecord]] = defaultdict(list)
    for number, (status, reason) in enumerate(sorted(found, key=lambda key: (-len(found[key]), key))):
        if number >= _MOST_REASONS:
            rest[status] += found[status, reason]
        else:
            yield status, reason[:_LONGEST_REASON] + "…" * (len(reason) > _LONGEST_REASON), found[status, reason]
    for status, others in rest.items():
        yield status, f"{count(len({cell.reason for cell in others}), 'other reason')}; see run.json", others


def problems(standings: Standings) -> list[ProblemGroup]:
    """Gather the failed, skipped and unconverged cells, so that entries that share a problem are listed once."""
    manifest, names = standings.store.manifest, surface_names(standings)
    by_entry: dict[str, list[CellRecord]] = defaultdict(list)
    for cell in (*manifest.problems, *manifest.unconverged):
        by_entry[cell.entry].append(cell)
    entries: dict[tuple[str, str, str], list[str]] = defaultdict(list)
    for entry in sorted(by_entry):
        for status, reason, cells in _reasons(by_entry[entry]):
            surfaces = sorted({names[cell.dataset, cell.population, cell.sex, cell.cause] for cell in cells})
            origins = sorted({cell.origin for cell in cells})
            when = f"{'origins' if len(origins) > 1 else 'origin'} {listed(origins, 4)}"
            where = f"{count(len(cells), 'cell')}: {listed(surfaces, 4)}; {when}"
            if len(cells) == len(standings.store.windows) > 1:
                where = f"all {len(cells):,} cells"
            entries[status, where, reason].append(entry)
    by_status = sorted(entries.items(), key=lambda item: (item[0][0], item[1]))
    return [ProblemGroup(found, *key) for key, found in by_status]


def _toml(value: Any) -> str:
    """Write a setting's value as TOML, which the standard library can only read."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml_key(key)} = {_toml(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list):
        items = list(map(_toml, value))
        line = f"[{', '.join(items)}]"
        return line if len(line) <= _LONGEST_LINE else "[\n" + "".join(f"  {item},\n" for item in items) + "]"
    # A JSON string is valid TOML once the control characters that JSON leaves alone are escaped too.
    return re.sub("[\x7f-\x9f]", lambda found: f"\\u{ord(found[0]):04x}", json.dumps(value, ensure_ascii=False))


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml(key)


def reproduction(standings: Standings) -> Reproduction:
    """Write the run's settings as a suite, with the scoring settings that this report used."""
    store = standings.store
    scoring = standings.recorded_scoring
    run = {name: value for name, value in store.manifest.settings.items() if name not in SCORING and value is not None}
    settings = {"format": SUITE_FORMAT} | run | scoring
    suite = "\n".join(f"{_toml_key(name.replace('_', '-'))} = {_toml(value)}" for name, value in settings.items())
    rows = [
        {
            "dataset": record.dataset,
            "surface": record.label,
            "ages": record.ages,
            "years": "-".join(map(str, record.years or ())),
            "fingerprint": record.fingerprint,
        }
        for record in store.manifest.surfaces
        if len(store.manifest.surfaces) <= MOST_SURFACES
    ]
    is_runnable = {"data", "model"} <= set(run) <= set(declared(RunKeywords)) and not store.manifest.joined_entries
    return Reproduction(suite, is_runnable, pd.DataFrame(rows))


def _policy_hash(source: str) -> str:
    """The hash by which a content security policy allows its one script or style sheet."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


def _opening_sections(standings: Standings) -> list[ReportSection]:
    """Return the chart of the verdict, and then the other sections that come before the leaderboard."""
    focus = focus_of(standings)
    chart = behind_the_leader(standings.board, standings.rules.rank_by, focus.entry if focus else "")
    verdict = ReportSection("behind", "", (), intervals={"": chart} if chart else {})
    return [verdict, *filter(None, [focus_section(focus) if focus else None, grid_section(standings)])]


def every_section(standings: Standings) -> list[ReportSection]:
    """Return all the sections that have pictures, in the page's order."""
    return [*_opening_sections(standings), *report_sections(standings)]


def report_page(standings: Standings, lead: Sequence[Section] = ()) -> str:
    """Render the page. The sections in ``lead`` come first, except in a contest, which has a page of its own."""
    if entrants(standings):
        return contest_page(standings, lead)
    style, script = report_style(), template_text("report.js")
    verdict, *opening = _opening_sections(standings)
    scope, *caption_lines = caption(standings)
    return render(
        "report.html",
        title=standings.settings.title or "Mortality forecasts",
        version=__version__,
        policy=f"default-src 'none'; style-src {_policy_hash(style)}; script-src {_policy_hash(script)}; "
        "img-src data:; base-uri 'none'; form-action 'none'",
        style=style,
        script=script,
        lead=lead,
        headline=headline(standings),
        caveats=caveats(standings),
        picture=verdict.intervals.get(""),
        opening=opening,
        scope=scope,
        caption=caption_lines,
        board=shown_board(standings),
        contenders=standings.board.verdict.contenders,
        rank_by=standings.rules.rank_by,
        filtering=filtering(standings),
        sections=report_sections(standings),
        problems=problems(standings),
        reproduction=reproduction(standings),
        manifest=standings.store.manifest,
    )
