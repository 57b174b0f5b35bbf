"""Hindsight: which entries were built on some of the scored years, and the verdict on the years after those."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import inf

import numpy as np
import pandas as pd

from mortbench._ranking.verdicts import SampleVerdict, verdict_of
from mortbench._results.leaderboard.board import RankingRules, ScoreSource, best_sample, mean_scores
from mortbench._results.scoring.scores import Resolution, ScoreArray
from mortbench._results.store.manifest import Manifest
from mortbench._support.messages import listed


@dataclass(frozen=True)
class LaterVerdict:
    """The ``verdict`` on the origins from ``origin`` on, without the entries that may have seen even those years."""

    origin: int
    verdict: SampleVerdict
    sentence: str


def _seen_years(manifest: Manifest) -> dict[str, float]:
    """Map each entry that may have seen a scored year to the last year that it has seen. An unknown one is infinite."""
    first = min(origin + surface.period for surface in manifest.surfaces for _, origin, _ in surface.windows)
    years = {each.name: inf if each.seen_through == "unknown" else each.seen_through or 0 for each in manifest.entries}
    return {name: year for name, year in years.items() if year >= first}


def marks(manifest: Manifest) -> dict[str, str]:
    """Return the text of the column ``hindsight``, for each entry that has one."""
    return {name: "unknown" if year == inf else f"to {year}" for name, year in _seen_years(manifest).items()}


def sentences(table: pd.DataFrame) -> list[str]:
    """Name the marked entries of a board's table in one sentence, if there are any."""
    if "hindsight" not in table or table["hindsight"].dtype.kind == "f":  # A user's metric may have the name.
        return []
    marked = table[["entry", "hindsight"]].dropna().to_numpy()
    names = (f"{entry} (built on {'unknown data' if mark == 'unknown' else 'data ' + mark})" for entry, mark in marked)
    return [f"Hindsight may flatter {listed(names)}."]


def later_verdict(
    scores: ScoreSource, rules: RankingRules, manifest: Manifest, ranked: Sequence[str]
) -> LaterVerdict | None:
    """Give the verdict after the latest year that a ranked entry has seen and that leaves enough origins for a test."""
    seen, origins = _seen_years(manifest), scores("cell").rows["origin"]
    period = min(surface.period for surface in manifest.surfaces)
    for year in sorted({seen[name] for name in ranked if name in seen}, reverse=True):
        kept = [name for name in ranked if seen.get(name, 0) <= year]
        later = origins[origins + period > year]
        if later.empty or len(kept) < 2:
            continue
        later_scores = partial(_scores_from, scores, later.min())
        sample = best_sample(later_scores, rules, {}, mean_scores(later_scores("cell"))[rules.rank_by][kept])
        if sample.is_reliable:
            verdict, left_out = verdict_of(sample, rules.alpha), [name for name in ranked if name not in kept]
            return LaterVerdict(later.min(), verdict, _sentence(verdict, later.min(), left_out))
    return None


def _scores_from(scores: ScoreSource, origin: int, resolution: Resolution) -> ScoreArray:
    return scores(resolution).take(np.flatnonzero(scores(resolution).rows["origin"] >= origin))


def _sentence(verdict: SampleVerdict, origin: int, left_out: Sequence[str]) -> str:
    without, leader = f" and without {listed(left_out, 4)}" if left_out else "", verdict.leaders[0]
    across = f", across the {verdict.sample.size}" if verdict.sample.across == "populations" else ""
    rivals = listed((name for name in verdict.contenders if name != leader), 4)
    rest = f"{rivals} could also be the best" if rivals else "no other entry could be the best"
    return f"From origin {origin} on{without}{across}, {leader} leads, and {rest}."
