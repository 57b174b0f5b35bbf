"""Making a leaderboard from scores: the entries' means, their ranks, and the verdict on them.

Nothing here reads a forecast or a store, so scores from any source can be ranked.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mortbench._ranking.samples import Sample
from mortbench._ranking.verdicts import VERDICT_COLUMNS, SampleVerdict
from mortbench._results.scoring.metrics import Best
from mortbench._results.scoring.scores import Resolution, ScoreArray, band_order
from mortbench._results.store.implausible import HOLDOUTS, MOST_WINDOWS
from mortbench._suites.keywords import BREAKDOWNS, Across
from mortbench._support.arrays import Flags, Floats
from mortbench._support.errors import InputError, unknown

ScoreSource = Callable[[Resolution], ScoreArray]
"""A function that gives the scores at a resolution. A board asks only for those that it needs."""

_ENOUGH_POPULATIONS = 6  # From this many, a verdict across populations is given without being asked for.
_CLEAR_EXCESS = 0.1  # A flag needs this share of the windows to be doubted, beyond the holdouts' own.
_TIE_DIGITS = 12  # Scores that agree to this many digits differ only by rounding.
_RESOLUTION_OF_GROUP: dict[str, Resolution] = {"horizon": "horizon", "year": "horizon", "age": "band"}


@dataclass(frozen=True)
class RankingRules:
    """How entries are ranked.

    Attributes:
        rank_by: The metric that decides the ranks.
        best: That metric's best value.
        alpha: The significance level of the tests.
        baseline_entry: The entry that win rates and skill are measured against, if any.
        across: The sample that the user chose for the tests, if any.
        has_many_origins: Whether any surface has more than one holdout.
    """

    rank_by: str
    best: Best
    alpha: float
    baseline_entry: str | None
    across: Across | None
    has_many_origins: bool

    @property
    def usual_across(self) -> Across:
        """The sample that the tests try first."""
        return self.across or ("origins" if self.has_many_origins else "years")


@dataclass(frozen=True)
class Flag:
    """A mark against an entry. Its ``label`` goes in the ``flag`` column, and its ``reason`` in the caption.

    If it ``keeps_out`` the entry, that entry has its scores and rank but no tier, and cannot lead.
    """

    entry: str
    label: str
    reason: str
    keeps_out: bool


@dataclass(frozen=True)
class Board:
    """A leaderboard: the table as ``leaderboard.csv`` has it, and the verdict on its entries."""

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


def make_board(
    scores: ScoreSource,
    rules: RankingRules,
    flags: Sequence[Flag],
    labels: Mapping[str, Any],
    across: Across | None = None,
    marks: Mapping[str, Mapping[str, Any]] | None = None,
) -> Board:
    """Rank the entries that have a score on every cell with these ``labels``, such as ``{"sex": "male"}``.

    The verdict comes from the sample ``across``, or by default from the one that can tell the most. ``marks`` are
    the table's last columns, each with a value for some entries. One that is empty is left out.
    """
    array = _select(scores(_resolution(list(labels))), labels)
    table = mean_scores(array)
    means = table[rules.rank_by].to_numpy()
    is_ranked, is_out = np.isfinite(means), table.index.isin(kept_out(flags))
    rounded = [float(f"{value:.{_TIE_DIGITS}g}") for value in distance(means, rules.best)]
    ranks = pd.Series(rounded, index=table.index).where(is_ranked).rank(method="min").astype("Int64")

    is_tested = is_ranked & ~is_out
    sample = best_sample(scores, rules, labels, table.loc[is_tested, rules.rank_by], across)
    verdict = SampleVerdict(sample, ranks[is_tested].sort_index().sort_values(kind="stable"), rules.alpha)

    tests = verdict.table.reindex(table.index)
    tests.loc[is_out, "contender"] = False
    table.insert(0, "rank", ranks)
    table.insert(1, "dm_rank", tests["dm_rank"])
    if rules.baseline_entry is not None:
        table = table.assign(**_against_baseline(array, means, is_ranked, rules))
    table = table.assign(cells=array.has_forecast.sum(axis=0), failed=(~array.has_forecast).sum(axis=0))
    columns = {name: pd.Series(values).convert_dtypes() for name, values in (marks or {}).items() if values}
    if flags or "implausible" in columns:
        texts = {name: "; ".join(flag.label for flag in flags if flag.entry == name) or None for name in table.index}
        columns = {"flag": pd.Series(texts)} | columns
    last_columns = tests[VERDICT_COLUMNS].assign(**columns)
    # If a user's metric has the name of one of these columns, the metric keeps it.
    table = table.join(last_columns.drop(columns=table.columns, errors="ignore"))
    return Board(table.reset_index().sort_values(["rank", "failed", "entry"], ignore_index=True), verdict)


def breakdown_labels(scores: ScoreSource, groups: Sequence[str]) -> list[dict[str, Any]]:
    """List, in order, the combinations of these groups' labels that have scores. Each can have its own board."""
    for group in groups:
        if group not in BREAKDOWNS:
            raise InputError(unknown("breakdown", str(group), BREAKDOWNS))
    rows = scores(_resolution(groups)).rows[[_column(group) for group in groups]]
    found = [dict(zip(groups, values, strict=True)) for values in set(rows.itertuples(index=False, name=None))]
    return sorted(found, key=lambda each: [band_order(each[key]) if key == "age" else each[key] for key in groups])


def has_enough_populations(array: ScoreArray) -> bool:
    return array.rows["population"].nunique() >= _ENOUGH_POPULATIONS


def _resolution(groups: Sequence[str]) -> Resolution:
    """Return the resolution of scores that a breakdown by these groups needs."""
    needed = {_RESOLUTION_OF_GROUP[group] for group in groups if group in _RESOLUTION_OF_GROUP}
    if len(needed) > 1:
        raise InputError("a board can be broken down by horizon and year or by age, not by both. Ask for each in turn.")
    return needed.pop() if needed else "cell"


def _column(group: str) -> str:
    """Return the column of `ScoreArray.rows` that holds a group's labels."""
    return {"horizon": "slice", "age": "slice", "year": "last_year"}.get(group, group)


def _select(array: ScoreArray, labels: Mapping[str, Any]) -> ScoreArray:
    """Return the rows that have all these labels."""
    kept = np.ones(len(array.rows), dtype=bool)
    for group, label in labels.items():
        kept &= (array.rows[_column(group)] == label).to_numpy()
    return array if kept.all() else array.take(np.flatnonzero(kept))


def mean_scores(array: ScoreArray) -> pd.DataFrame:
    """Return each entry's mean of each metric. A mean over fewer cells than the others have is left blank."""
    defined = ~np.isnan(array.values).all(axis=1, keepdims=True)  # A deviance, say, is undefined without counts.
    with np.errstate(all="ignore"):
        rows_last = np.ascontiguousarray(np.moveaxis(np.where(defined, array.values, 0.0), 0, -1))
        means = rows_last.sum(axis=-1) / defined.sum(axis=0)
    means[~array.has_forecast.all(axis=0)] = np.nan
    return pd.DataFrame(means, index=pd.Index(array.entries, name="entry"), columns=list(array.metrics))


def _against_baseline(array: ScoreArray, means: Floats, ranked: Flags, rules: RankingRules) -> Mapping[str, Floats]:
    """Return the share of cells that each entry wins, a tie being half, and the share of error that it removes."""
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


def implausible_flags(counts: Mapping[str, tuple[int, str]], windows: int) -> list[Flag]:
    """Flag the entries whose forecasts are doubted clearly more often than the observed holdouts, the worst first.

    The excess must be a fair share of the windows, and two standard errors of a count at the holdouts' own rate.
    """
    usual = counts.get(HOLDOUTS, (0, ""))[0]
    most = usual + max(_CLEAR_EXCESS * windows, 2 * np.sqrt(usual * (1 - usual / windows)))
    about = "about " if windows > MOST_WINDOWS else ""
    return [
        Flag(entry, f"{about}{cells:,} implausible", reason, keeps_out=False)
        for entry, (cells, reason) in sorted(counts.items(), key=lambda item: -item[1][0])
        if cells > most
    ]


def kept_out(flags: Iterable[Flag]) -> list[str]:
    """List the entries that a flag keeps out of the verdict."""
    return [flag.entry for flag in flags if flag.keeps_out]


def best_sample(
    scores: ScoreSource,
    rules: RankingRules,
    labels: Mapping[str, Any],
    means: "pd.Series[float]",
    across: Across | None = None,
) -> Sample:
    """Return the sample that was asked for, or else the usual one, unless only the populations allow a test."""
    sample = _sample(scores, rules, labels, across or rules.usual_across, means)
    if sample.is_reliable or across or rules.across:
        return sample
    has_enough = has_enough_populations(_select(scores(_resolution(list(labels))), labels))
    return _sample(scores, rules, labels, "populations", means) if has_enough else sample


def _sample(
    scores: ScoreSource, rules: RankingRules, labels: Mapping[str, Any], across: Across, means: "pd.Series[float]"
) -> Sample:
    """Return the losses that the tests use, with a column for each entry of ``means``.

    Ages, sexes and countries share a year's shocks, so they are added up within a period. Across populations, the
    sexes, causes and years of each are added up.
    """
    resolution = _resolution(list(labels))
    is_sliced = resolution != "cell"
    if not is_sliced and across in ("ages", "years"):
        resolution = "age" if across == "ages" else "horizon"
    array = _select(scores(resolution), labels)
    rows, overlap = array.rows, 1
    if across == "origins":
        periods, overlap = rows["origin"], overlapping_origins(rows)
    elif across == "populations":
        periods = rows["population"]
    elif is_sliced:  # One horizon or age band is not cut again into years or ages, so it is a single period.
        periods = rows["origin"] * 0
    elif across == "ages":
        periods = rows["slice"].rename("age")
    elif rules.has_many_origins:
        periods, overlap = rows["last_year"].rename("year"), int(rows["slice"].max())
    elif rows["origin"].nunique() == 1:
        periods = rows["last_year"].rename("year")
    else:  # Each surface has one holdout, but they start in different years.
        periods = rows["slice"].rename("horizon")
    values = array.of(rules.rank_by)[:, pd.Index(array.entries).get_indexer(means.index)]
    indicative = across == "ages" or (across == "years" and not rules.has_many_origins)
    return Sample(period_losses(values, periods, means, rules.best), overlap, across, indicative)


def period_losses(scores: Floats, periods: "pd.Series[Any]", means: "pd.Series[float]", best: Best) -> pd.DataFrame:
    """Add up scores ``[row, entry]`` into a loss for each period and entry.

    An entry's mean loss is made equal to its `distance` on the leaderboard, which keeps rank 1 in tier 1. That takes a
    shift only where a metric is not a plain mean over the periods, as a root mean square is not over years.
    """
    board = np.asarray(means, dtype=np.float64)
    # A bias counts by its size, so each entry's is turned to point the way that its mean does.
    signed = distance(scores, best) if isinstance(best, str) else np.where(board < best, -1, 1) * (scores - best)
    known = np.isfinite(signed).all(axis=1)
    sums = pd.DataFrame(signed[known], columns=means.index).groupby(periods.to_numpy()[known]).sum()
    losses: pd.DataFrame = sums * (len(sums) / max(known.sum(), 1))
    shifted = losses.to_numpy() + distance(board, best) - losses.mean().to_numpy()
    return pd.DataFrame(shifted, losses.index.rename(periods.name), losses.columns)


def distance(scores: Floats, best: Best) -> Floats:
    """Turn scores into losses, which say how far each is from the best value. Lower is then always better."""
    if isinstance(best, str):
        return -scores if best == "highest" else scores
    return np.abs(scores - best)


def overlapping_origins(rows: pd.DataFrame) -> int:
    """Return the largest number of consecutive origins whose holdouts reach into the same years."""
    ends = rows.groupby("origin")["last_year"].max()
    return int((np.searchsorted(ends.index, ends) - np.arange(len(ends))).max())
