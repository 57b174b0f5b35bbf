"""The sample behind a verdict: a loss for each entry and period, or for each entry and population.

Ages, sexes and countries share a year's shocks, so they are added up within a period. Across populations, the sexes,
causes and years of each are added up.

Marks against entries. Some keep an entry out of the verdict: it has its scores and rank, but no tier and no lead.

One leaderboard: the mean scores, ranks and tiers of the entries on some of a run's cells.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mortbench._ranking.samples import Sample
from mortbench._ranking.verdicts import VERDICT_COLUMNS, SampleVerdict
from mortbench._results.scoring.metrics import Best
from mortbench._results.scoring.noise_floor import NoiseFloor
from mortbench._results.scoring.scores import ScoreArray
from mortbench._results.store.implausible import MOST_WINDOWS, implausible_cells
from mortbench._results.store.manifest import READ_THE_DATA
from mortbench._results.store.reader import Store
from mortbench._support.arrays import Flags, Floats
from mortbench._support.messages import listed


def distance(scores: Floats, best: Best) -> Floats:
    """How far scores are from the best possible, up to a constant: lower is better."""
    if isinstance(best, str):
        return -scores if best == "highest" else scores
    return np.abs(scores - best)


def period_losses(scores: Floats, periods: "pd.Series[Any]", means: "pd.Series[float]", best: Best) -> pd.DataFrame:
    """Losses from scores ``[place, entry]``, whose mean is each entry's `distance` on the leaderboard.

    That is what keeps rank 1 in tier 1. It takes a shift only where a metric is not a plain mean over the periods, as a
    root mean square is not over years.
    """
    board = np.asarray(means, dtype=np.float64)
    # A bias counts by its size, so each entry's is turned to point the way that its mean does.
    signed = distance(scores, best) if isinstance(best, str) else np.where(board < best, -1, 1) * (scores - best)
    known = np.isfinite(signed).all(axis=1)
    sums = pd.DataFrame(signed[known], columns=means.index).groupby(periods.to_numpy()[known]).sum()
    losses: pd.DataFrame = sums * (len(sums) / max(known.sum(), 1))
    shifted = losses.to_numpy() + distance(board, best) - losses.mean().to_numpy()
    return pd.DataFrame(shifted, losses.index.rename(periods.name), losses.columns)


def overlapping_origins(places: pd.DataFrame) -> int:
    """The most origins in a row whose holdouts reach into the same years."""
    ends = places.groupby("origin")["last_year"].max()
    return int((np.searchsorted(ends.index, ends) - np.arange(len(ends))).max())


_MOST_FAULTS = 2
_BELOW_THE_FLOOR = "it beats the noise floor by more than chance, so it has seen the answers"


@dataclass(frozen=True)
class Flag:
    """``label`` goes in the ``flag`` column, and ``reason`` in the caption."""

    entry: str
    label: str
    reason: str
    keeps_out: bool


def find_flags(store: Store, floor: NoiseFloor | None) -> Iterator[Flag]:
    """Every flag of a run, with those that keep an entry out first."""
    for record in store.manifest.entries:
        if READ_THE_DATA in record.notes:
            yield Flag(record.name, "read the data", READ_THE_DATA, keeps_out=True)
    for entry in floor.beaten_by if floor else ():
        yield Flag(entry, "below the noise floor", _BELOW_THE_FLOOR, keeps_out=True)
    about = "about " if len(store.windows) > MOST_WINDOWS else ""
    for entry, (cells, reason) in sorted(implausible_cells(store).items(), key=lambda item: -item[1][0]):
        yield Flag(entry, f"{about}{cells:,} implausible", reason, keeps_out=False)


def kept_out(flags: Iterable[Flag]) -> list[str]:
    return [flag.entry for flag in flags if flag.keeps_out]


def labels_of(flags: Sequence[Flag], entries: Iterable[str]) -> "pd.Series[str]":
    """The ``flag`` column: each entry's labels, or a blank."""
    labels = {entry: "; ".join(flag.label for flag in flags if flag.entry == entry) for entry in entries}
    return pd.Series({entry: label or None for entry, label in labels.items()})


def exclusions(flags: Iterable[Flag]) -> Iterator[str]:
    """A line for each reason that keeps entries out."""
    for reason, names in _by_reason(flag for flag in flags if flag.keeps_out).items():
        yield f"Flagged and kept out of the verdict: {listed(names)}, because {reason}."


def cautions(flags: Iterable[Flag], *, brief: bool = False) -> Iterator[str]:
    """One line for all the other flags. Unless ``brief``, it gives the faults of the entries that have the most."""
    if reasons := list(_by_reason(flag for flag in flags if not flag.keeps_out).items()):
        faults = [f"The usual fault of {listed(names, 3)}: {reason}." for reason, names in reasons[:_MOST_FAULTS]]
        meaning = "flag counts an entry's implausible forecasts, which are scored all the same."
        yield meaning if brief else " ".join([meaning, *faults])


def _by_reason(flags: Iterable[Flag]) -> dict[str, list[str]]:
    entries: dict[str, list[str]] = defaultdict(list)
    for flag in flags:
        entries[flag.reason].append(flag.entry)
    return entries


_TIE_DIGITS = 12  # scores that agree this far are one number, computed in two ways


@dataclass(frozen=True)
class RankingRules:
    """How entries are ranked."""

    rank_by: str
    best: Best
    alpha: float
    baseline_entry: str | None


@dataclass(frozen=True)
class Board:
    """The table as ``leaderboard.csv`` has it, and the verdict on its entries."""

    table: pd.DataFrame
    verdict: SampleVerdict

    @property
    def sample(self) -> Sample:
        return self.verdict.sample

    @property
    def ranked(self) -> list[str]:
        """The entries that have a rank and that no flag keeps out, best first."""
        return list(self.verdict.ranks.index)

    @property
    def leader(self) -> str | None:
        return next(iter(self.ranked), None)


def mean_scores(array: ScoreArray) -> pd.DataFrame:
    """A row an entry and a column a metric. A mean over fewer cells than the others have is left blank."""
    defined = ~np.isnan(array.values).all(axis=1, keepdims=True)  # a deviance, say, needs counts
    with np.errstate(all="ignore"):
        by_place_last = np.ascontiguousarray(np.moveaxis(np.where(defined, array.values, 0.0), 0, -1))
        means = by_place_last.sum(axis=-1) / defined.sum(axis=0)
    means[~array.has_forecast.all(axis=0)] = np.nan
    return pd.DataFrame(means, index=pd.Index(array.entries, name="entry"), columns=list(array.metrics))


def _against_baseline(array: ScoreArray, means: Floats, ranked: Flags, rules: RankingRules) -> Mapping[str, Floats]:
    """The share of cells that each entry wins, a tie being half, and the share of the baseline's error it removes."""
    baseline = list(array.entries).index(str(rules.baseline_entry))
    if not ranked[baseline]:
        return dict.fromkeys(("win_rate", "skill"), np.full(len(means), np.nan))
    cells = distance(array.of(rules.rank_by), rules.best)
    cells = cells[np.isfinite(cells[:, baseline])]
    overall = distance(means, rules.best)
    with np.errstate(all="ignore"):
        wins = (np.sign(cells[:, [baseline]] - cells).mean(axis=0) + 1) / 2
        skill = (overall[baseline] - overall) / abs(overall[baseline])
    return {"win_rate": np.where(ranked, wins, np.nan), "skill": np.where(np.isfinite(skill), skill, np.nan)}


def make_board(
    array: ScoreArray, rules: RankingRules, flags: Sequence[Flag], sample_for: Callable[["pd.Series[float]"], Sample]
) -> Board:
    """Rank the entries that have every cell. ``sample_for`` turns their mean scores into a sample of losses."""
    table = mean_scores(array)
    scores = table[rules.rank_by].to_numpy()
    ranked, is_out = np.isfinite(scores), table.index.isin(kept_out(flags))
    rounded = [float(f"{value:.{_TIE_DIGITS}g}") for value in distance(scores, rules.best)]
    ranks = pd.Series(rounded, index=table.index).where(ranked).rank(method="min").astype("Int64")
    judged = ranked & ~is_out
    sample = sample_for(table.loc[judged, rules.rank_by])
    verdict = SampleVerdict(sample, ranks[judged].sort_index().sort_values(kind="stable"), rules.alpha)
    found = verdict.table.reindex(table.index)
    found.loc[is_out, "contender"] = False
    table.insert(0, "rank", ranks)
    table.insert(1, "dm_rank", found["dm_rank"])
    if rules.baseline_entry is not None:
        table = table.assign(**_against_baseline(array, scores, ranked, rules))
    table = table.assign(cells=array.has_forecast.sum(axis=0), failed=(~array.has_forecast).sum(axis=0))
    added = found[VERDICT_COLUMNS].assign(flag=labels_of(flags, table.index)) if flags else found[VERDICT_COLUMNS]
    table = table.join(added.drop(columns=table.columns, errors="ignore"))  # a user's metric keeps its name
    return Board(table.reset_index().sort_values(["rank", "failed", "entry"], ignore_index=True), verdict)
