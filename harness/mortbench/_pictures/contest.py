"""A contest's ``report.html``: the standings as entrants read them, with the rejected files at the end."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortbench._pictures.html import render, report_style
from mortbench._pictures.report_sections import by_age, by_horizon, by_population, highlighted_entries, surface_means
from mortbench._ranking.verdicts import interval_text, percent_text
from mortbench._results.leaderboard.entrants import BASELINE_PREFIX, gains_on_baselines, rejections
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.leaderboard.text import Section, caveats, headline
from mortbench._support.messages import listed
from mortbench._support.text_tables import format_numbers
from mortbench._support.version import __version__

_LONGEST_BAR = 50.0  # This gain or loss, in percent, fills a bar, so that one wild entry does not flatten the others.


@dataclass(frozen=True)
class _Row:
    """A row of the standings, as text. ``bar`` runs from -1 to 1, and is above zero for a gain on the best baseline."""

    rank: str
    name: str
    is_baseline: bool
    is_contender: bool
    scores: Sequence[str]
    behind: str
    interval: str
    gain: str
    bar: float
    notes: Sequence[str]


def _gain_text(gain: float) -> str:
    if not gain or np.isnan(gain):
        return "level" if gain == 0 else ""
    return f"{percent_text(abs(gain))}% {'better' if gain > 0 else 'worse'}"


def _notes(standings: Standings) -> dict[str, list[str]]:
    """Gather what there is to say of each entry: its flags, its likely slips, and why a baseline has no rank."""
    manifest = standings.store.manifest
    notes = {each.name: [] if each.name.startswith(BASELINE_PREFIX) else list(each.notes) for each in manifest.entries}
    for flag in standings.flags:
        notes[flag.entry].append(flag.reason if flag.keeps_out else f"some forecasts are implausible: {flag.reason}")
    for entry, reason in {cell.entry: cell.reason for cell in manifest.problems}.items():
        notes[entry].append(f"no forecast: {reason}")
    return {name: [f"{note[0].upper()}{note[1:].rstrip('.')}." for note in some] for name, some in notes.items()}


def _rows(standings: Standings, metrics: Sequence[str], best: str, gains: "pd.Series[float]") -> list[_Row]:
    table = standings.board.table.set_index("entry").drop(list(rejections(standings)))
    verdict, notes = standings.board.verdict, _notes(standings)
    tests, gains = verdict.table.reindex(table.index), gains.reindex(table.index)
    scores = zip(*(format_numbers(table[metric].tolist()) for metric in metrics), strict=True)
    bars = (gains / np.clip(gains.abs().max(), 1, _LONGEST_BAR)).clip(-1, 1).fillna(0)
    rows = []
    for name, texts in zip(table.index, scores, strict=True):
        behind, low, high = tests.loc[name, ["behind", "behind_low", "behind_high"]]
        rows.append(
            _Row(
                rank="" if pd.isna(rank := table["rank"][name]) else str(rank),
                name=name.removeprefix(BASELINE_PREFIX),
                is_baseline=name.startswith(BASELINE_PREFIX),
                is_contender=name in verdict.contenders,
                scores=texts,
                behind=f"{percent_text(behind)}%" if behind > 0 else "",
                interval=interval_text(low, high) if behind > 0 else "",
                gain="" if name == best else _gain_text(gains[name]),
                bar=bars[name],
                notes=notes[name],
            )
        )
    return rows


def contest_page(standings: Standings, more: Sequence[Section] = ()) -> str:
    """Render the page. The sections in ``more``, such as the revisions of the data, follow the charts."""
    manifest, rank_by = standings.store.manifest, standings.rules.rank_by
    scored = [each for each in standings.scorers if each.name == rank_by or standings.board.table[each.name].count()]
    meanings = {each.name: each.meaning for each in sorted(scored, key=lambda each: each.name != rank_by)}
    best, gains = gains_on_baselines(standings) or ("", pd.Series(dtype=float))
    highlights = highlighted_entries(standings)
    views = [by_horizon(standings, highlights), by_age(standings, highlights)]
    if len(manifest.surfaces) > 1:
        views.append(by_population(standings, surface_means(standings)))
    return render(
        "contest.html",
        title=standings.settings.title,
        version=__version__,
        style=report_style(),
        headline=headline(standings),
        caveats=caveats(standings),
        rows=_rows(standings, list(meanings), best, gains),
        best_baseline=best.removeprefix(BASELINE_PREFIX),
        confidence=standings.board.verdict.confidence,
        meanings=meanings,
        rank_by=rank_by,
        series=listed((surface.label for surface in manifest.surfaces), 4),
        ages=listed(dict.fromkeys(surface.ages for surface in manifest.surfaces)),
        noise_floor=standings.findings.noise_floor.get(rank_by),
        views=views,
        more=more,
        seals={each.name: seal for each in manifest.entries if (seal := each.source.partition("submission, ")[2])},
        datasets=manifest.datasets,
        rejections=rejections(standings),
    )
