"""The ``report.html`` of a run or a contest. It needs no network, and no script except to sort and filter a board."""

import base64
import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortbench._pictures.charts import ReportSection
from mortbench._pictures.html import render, report_style, template_text
from mortbench._pictures.report_filters import filtering, shown_board
from mortbench._pictures.report_sections import (
    MOST_SURFACES,
    by_age,
    by_horizon,
    by_population,
    report_sections,
    surface_names,
)
from mortbench._pictures.report_verdicts import behind_the_leader, focus_section, grid_section
from mortbench._ranking.verdicts import interval_text, percent_text
from mortbench._results.leaderboard.entrants import BASELINE_PREFIX, entrants, gains_on_baselines, rejections
from mortbench._results.leaderboard.focus import Focus, focus_of
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.leaderboard.text import Section, caption, caveats, headline
from mortbench._results.store.manifest import CellRecord, SurfaceRecord
from mortbench._suites.keywords import RunKeywords, declared
from mortbench._suites.settings import SCORING, SUITE_FORMAT
from mortbench._support.messages import count, listed
from mortbench._support.text_tables import format_numbers

_MOST_REASONS = 4  # An entry's rarer reasons for failing are counted together.
_LONGEST_REASON = 500
_LONGEST_LINE = 100
_LONGEST_BAR = 50.0  # This gain or loss, in percent, fills a bar, so that one wild entry does not flatten the others.


class ProblemGroup(NamedTuple):
    """Entries that have the same problem on the same cells."""

    entries: Sequence[str]
    status: str
    where: str
    reason: str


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


def _suite_text(standings: Standings) -> tuple[str, bool]:
    """Write the run's settings as a suite, with this report's scoring settings, and say whether `run` can take it."""
    manifest = standings.store.manifest
    run = {name: value for name, value in manifest.settings.items() if name not in SCORING and value is not None}
    settings = {"format": SUITE_FORMAT} | run | standings.recorded_scoring
    suite = "\n".join(f"{_toml_key(name.replace('_', '-'))} = {_toml(value)}" for name, value in settings.items())
    return suite, {"data", "model"} <= set(run) <= set(declared(RunKeywords)) and not manifest.joined_entries


def _fingerprints(surfaces: Sequence[SurfaceRecord]) -> pd.DataFrame:
    """Tabulate the hashes of the data, unless there are too many for the page."""
    rows = [
        (each.dataset, each.label, each.ages, "-".join(map(str, each.years or ())), each.fingerprint)
        for each in (surfaces if len(surfaces) <= MOST_SURFACES else ())
    ]
    return pd.DataFrame(rows, columns=["dataset", "surface", "ages", "years", "fingerprint"])


def _policy_hash(source: str) -> str:
    """The hash by which a content security policy allows its one script or style sheet."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


def _opening_sections(standings: Standings, focus: Focus | None) -> list[ReportSection]:
    """Return the chart of the verdict, and then the other sections that come before the leaderboard."""
    chart = behind_the_leader(standings.board, standings.rules.rank_by, focus.entry if focus else "")
    verdict = ReportSection("behind", "", (), intervals={"": chart} if chart else {})
    return [verdict, *filter(None, [focus_section(focus) if focus else None, grid_section(standings)])]


def every_section(standings: Standings) -> list[ReportSection]:
    """Return all the sections that have pictures, in the page's order."""
    return [*_opening_sections(standings, focus_of(standings)), *report_sections(standings)]


def report_page(standings: Standings, lead: Sequence[Section] = ()) -> str:
    """Render the page. The sections in ``lead`` come first, except in a contest, which has a page of its own."""
    if entrants(standings):
        return _contest_page(standings, lead)
    style, script = report_style(), template_text("report.js")
    focus = focus_of(standings)
    verdict, *opening = _opening_sections(standings, focus)
    scope, *caption_lines = caption(standings)
    menus, filter_data, filter_note = filtering(standings)
    suite, is_runnable = _suite_text(standings)
    return render(
        "report.html",
        title=standings.settings.title or "Mortality forecasts",
        policy=f"default-src 'none'; style-src {_policy_hash(style)}; script-src {_policy_hash(script)}; "
        "img-src data:; base-uri 'none'; form-action 'none'",
        style=style,
        script=script,
        lead=lead,
        headline=[*headline(standings), *(focus.sentences[:1] if focus else ())],
        caveats=caveats(standings),
        picture=verdict.intervals.get(""),
        opening=opening,
        scope=scope,
        caption=caption_lines,
        board=shown_board(standings),
        contenders=standings.board.verdict.contenders,
        rank_by=standings.rules.rank_by,
        menus=menus,
        filter_data=filter_data,
        filter_note=filter_note,
        sections=report_sections(standings),
        problems=problems(standings),
        suite=suite,
        is_runnable=is_runnable,
        fingerprints=_fingerprints(standings.store.manifest.surfaces),
        manifest=standings.store.manifest,
    )


def _gain_text(gain: float) -> str:
    if not gain or np.isnan(gain):
        return "level" if gain == 0 else ""
    return f"{percent_text(abs(gain))}% {'better' if gain > 0 else 'worse'}"


def _contest_notes(standings: Standings) -> dict[str, list[str]]:
    """Gather what there is to say of each entry: its flags, its likely slips, and why a baseline has no rank."""
    manifest = standings.store.manifest
    notes = {each.name: [] if each.name.startswith(BASELINE_PREFIX) else list(each.notes) for each in manifest.entries}
    for flag in standings.flags:
        notes[flag.entry].append(flag.reason if flag.keeps_out else f"some forecasts are implausible: {flag.reason}")
    for entry, reason in {cell.entry: cell.reason for cell in manifest.problems}.items():
        notes[entry].append(f"no forecast: {reason}")
    return {name: [f"{note[0].upper()}{note[1:].rstrip('.')}." for note in some] for name, some in notes.items()}


def _contest_rows(standings: Standings, metrics: Sequence[str], best: str, gains: "pd.Series[float]") -> Iterator[Any]:
    """Write out the standings. ``bar`` runs from -1 to 1, and is above zero for a gain on the ``best`` baseline."""
    table = standings.board.table.set_index("entry").drop(list(rejections(standings)))
    verdict, notes = standings.board.verdict, _contest_notes(standings)
    tests, gains = verdict.table.reindex(table.index), gains.reindex(table.index)
    scores = zip(*(format_numbers(table[metric].tolist()) for metric in metrics), strict=True)
    bars = (gains / np.clip(gains.abs().max(), 1, _LONGEST_BAR)).clip(-1, 1).fillna(0)
    for name, texts in zip(table.index, scores, strict=True):
        behind, low, high = tests.loc[name, ["behind", "behind_low", "behind_high"]]
        yield {
            "rank": "" if pd.isna(rank := table["rank"][name]) else str(rank),
            "name": name.removeprefix(BASELINE_PREFIX),
            "is_baseline": name.startswith(BASELINE_PREFIX),
            "is_contender": name in verdict.contenders,
            "scores": texts,
            "behind": f"{percent_text(behind)}%" if behind > 0 else "",
            "interval": interval_text(low, high) if behind > 0 else "",
            "gain": "" if name == best else _gain_text(gains[name]),
            "bar": bars[name],
            "notes": notes[name],
        }


def _contest_page(standings: Standings, more: Sequence[Section]) -> str:
    """Render the standings as entrants read them. ``more``, such as the revisions of the data, follows the charts."""
    manifest, rank_by = standings.store.manifest, standings.rules.rank_by
    scored = [each for each in standings.scorers if each.name == rank_by or standings.board.table[each.name].count()]
    meanings = {each.name: each.meaning for each in sorted(scored, key=lambda each: each.name != rank_by)}
    best, gains = gains_on_baselines(standings) or ("", pd.Series(dtype=float))
    views = [by_horizon, by_age, by_population] if len(manifest.surfaces) > 1 else [by_horizon, by_age]
    return render(
        "contest.html",
        title=standings.settings.title,
        style=report_style(),
        headline=headline(standings),
        caveats=caveats(standings),
        rows=list(_contest_rows(standings, list(meanings), best, gains)),
        best_baseline=best.removeprefix(BASELINE_PREFIX),
        confidence=standings.board.verdict.confidence,
        meanings=meanings,
        rank_by=rank_by,
        series=listed((surface.label for surface in manifest.surfaces), 4),
        ages=listed(dict.fromkeys(surface.ages for surface in manifest.surfaces)),
        noise_floor=standings.findings.noise_floor.get(rank_by),
        views=[view(standings) for view in views],
        more=more,
        seals={each.name: seal for each in manifest.entries if (seal := each.source.partition("submission, ")[2])},
        datasets=manifest.datasets,
        rejections=rejections(standings),
    )
