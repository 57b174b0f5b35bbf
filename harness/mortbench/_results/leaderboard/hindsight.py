"""Hindsight: which entries were built on some of the scored years, and the verdict on the years after those."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortbench._results.leaderboard.board import Board, Flag, RankingRules, ScoreSource, make_board
from mortbench._results.scoring.scores import Resolution, ScoreArray
from mortbench._results.store.manifest import Manifest
from mortbench._support.messages import listed


@dataclass(frozen=True)
class LaterVerdict:
    """The ``board`` of the origins from ``origin`` on, without the entries that may have seen even those years."""

    origin: int
    board: Board
    left_out: Sequence[str]

    @property
    def sentence(self) -> str:
        verdict, without = self.board.verdict, f" and without {listed(self.left_out, 4)}" if self.left_out else ""
        sample = f", across the {verdict.sample.size}" if verdict.sample.across == "populations" else ""
        rivals = [name for name in verdict.contenders if name != self.board.leader]
        rest = f"{listed(rivals, 4)} could also be the best" if rivals else "no other entry could be the best"
        return (
            f"Free of hindsight, from origin {self.origin} on{without}{sample}, {self.board.leader} leads and {rest}."
        )


def seen_years(manifest: Manifest) -> dict[str, int | None]:
    """Map each entry that may have seen a scored year to its last such year, or to None if that is unknown."""
    first = min(origin + surface.period for surface in manifest.surfaces for _, origin, _ in surface.windows)
    years = {each.name: each.seen_through for each in manifest.entries if each.seen_through is not None}
    return {
        name: None if year == "unknown" else year for name, year in years.items() if year == "unknown" or year >= first
    }


def marks(manifest: Manifest) -> dict[str, str]:
    """Return the text of the column ``hindsight``, for each entry that has one."""
    return {name: "unknown" if year is None else f"to {year}" for name, year in seen_years(manifest).items()}


def sentences(table: pd.DataFrame) -> list[str]:
    """Name the marked entries of a board's table in one sentence, if there are any."""
    if "hindsight" not in table or table["hindsight"].dtype.kind == "f":  # A user's metric may have the name.
        return []
    names = [f"{entry} ({mark})" for entry, mark in table[["entry", "hindsight"]].dropna().to_numpy()]
    return [f"Hindsight may flatter {listed(names)}, built with data from the scored years."]


def later_verdict(
    scores: ScoreSource, rules: RankingRules, manifest: Manifest, ranked: Sequence[str]
) -> LaterVerdict | None:
    """Give the verdict after the latest year that a ranked entry has seen and that leaves enough origins for a test."""
    seen = {name: year for name, year in seen_years(manifest).items() if name in ranked}
    for year in sorted(set(filter(None, seen.values())), reverse=True):
        left_out = [name for name in ranked if name in seen and (seen[name] or np.inf) > year]
        # A period is labelled by its first year, so a five-year one reaches four years beyond its origin.
        start = year - min(surface.period for surface in manifest.surfaces) + 1
        origins = scores("cell").rows["origin"]
        if origins.max() < start or len(ranked) - len(left_out) < 2:
            continue

        def later_scores(resolution: Resolution, start: int = start) -> ScoreArray:
            return scores(resolution).take(np.flatnonzero(scores(resolution).rows["origin"] >= start))

        out = [
            Flag(name, "hindsight", "", keeps_out=True)
            for name in scores("cell").entries
            if name not in ranked or name in left_out
        ]
        board = make_board(later_scores, rules, out, {})
        if board.sample.is_reliable:
            return LaterVerdict(int(origins[origins >= start].min()), board, left_out)
    return None
