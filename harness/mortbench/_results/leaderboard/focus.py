"""Where one entry wins and loses against the leader: the numbers and sentences behind ``--focus``."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mortbench._ranking.verdicts import percent_text
from mortbench._results.leaderboard.board import distance
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.scoring.metrics import Best
from mortbench._results.scoring.scores import ALL_YEARS, ScoreArray
from mortbench._support.messages import count, listed

_LEVEL = 0.05  # A gap of less than this percentage is called level.
_YEARS_TOGETHER = {"age": 10, "year": 5}  # One age or year is mostly noise, so the sentences speak of spans.


@dataclass(frozen=True)
class Focus:
    """One entry beside its rival, which is the leader or, if the entry leads, the runner-up.

    A gap is the percentage by which the entry's error exceeds the rival's, so a negative one is a lead.

    Attributes:
        metric: The ranking metric.
        gap: The gap on the whole board.
        gaps: For year, origin, age, horizon and population, a table with the scores of the ``entry`` and the ``rival``,
            and the ``gap``. A table that would have fewer than two rows is left out.
        age_metric: The metric by age, which is another if the ranking metric needs all ages at once.
        age_by_year: The gap at each age and year, as a percentage of the rival's error at that age. It may be empty.
        sentences: What stands out.
    """

    entry: str
    rival: str
    metric: str
    gap: float
    gaps: Mapping[str, pd.DataFrame]
    age_metric: str
    age_by_year: pd.DataFrame
    sentences: Sequence[str]


def _percent(difference: Any, of: Any) -> Any:
    with np.errstate(all="ignore"):
        share = np.where(difference == 0, 0.0, 100 * difference / np.abs(of))
    return np.where(np.isfinite(share), share, np.nan)


def _gaps(scores: pd.DataFrame, labels: Any, best: Best) -> pd.DataFrame:
    """Average the two entries' scores under each label, and add the gap between them."""
    means = scores[["entry", "rival"]].groupby(labels).mean()
    own, rival = distance(means.to_numpy(), best).T
    return means.assign(gap=_percent(own - rival, rival))


def _pair(array: ScoreArray, entry: str, rival: str) -> pd.DataFrame:
    """Tabulate the rows of an array of one metric on which both entries have a score."""
    own, other = (array.values[:, array.entries.index(name), 0] for name in (entry, rival))
    return array.rows.assign(entry=own, rival=other).dropna(subset=["entry", "rival"])


def _in_words(gap: float) -> str:
    if abs(gap) < _LEVEL:
        return "level"
    return f"{percent_text(abs(gap))}% {'behind' if gap > 0 else 'ahead'}"


def _places(group: str, table: pd.DataFrame, best: Best) -> "pd.Series[float]":
    """Return the gaps under the words that a sentence has for their places, such as ``at ages 60-69``."""
    labels = table.index.to_series()
    if group in _YEARS_TOGETHER:
        spans = labels.groupby(labels // (_YEARS_TOGETHER[group] if len(labels) > 10 else 1))
        last = spans.transform("max")
        ends = last.astype(str)
        if group == "age" and labels.diff().max() > 1:  # An age group runs up to the next one.
            ends = last.map({first: str(later - 1) for first, later in pairwise(labels)}).fillna("")
        labels = (spans.transform("min").astype(str) + "-" + ends).str.replace(r"-$", "+", regex=True)
        labels = labels.str.replace(r"^(\d+)-\1$", r"\1", regex=True)
    start = {"age": "at age ", "horizon": "at horizon "}.get(group, "in ")
    words = [
        f"{'at ages ' if group == 'age' and not label.isdigit() else start}{label}" for label in labels.astype(str)
    ]
    return _gaps(table, np.array(words), best)["gap"].dropna()


def _what_stands_out(gaps: Mapping[str, pd.DataFrame], best: Best) -> Iterator[str]:
    """Name the extremes of the breakdown along which the gap varies most."""
    places = {group: _places(group, table, best) for group, table in gaps.items() if group != "origin"}
    spreads = {
        group: (found - found.median()).abs().mean()
        for group, found in places.items()
        if found.max() - found.min() >= 2 * _LEVEL
    }
    if spreads:
        group = max(spreads, key=lambda group: spreads[group])
        ends = (f"{_in_words(gap)} {place}" for place, gap in places[group].sort_values().iloc[[0, -1]].items())
        yield f"The gap varies most by {group}: from {' to '.join(ends)}."


def _overall(subject: str, rival: str, metric: str, gap: float, gaps: Mapping[str, pd.DataFrame]) -> str:
    standing = f"{_in_words(gap)}{' with' if abs(gap) < _LEVEL else ' of' if gap < 0 else ''}"
    lead = f"{subject} is {standing} {rival} on {metric}" if np.isfinite(gap) else f"{subject} is set beside {rival}"
    wins = {
        group: int((gaps[group]["gap"] <= -_LEVEL).sum()) for group in ("population", "year", "age") if group in gaps
    }
    places = [
        f"{'at' if group == 'age' else 'in'} {number} of {count(len(gaps[group]), group)}"
        for group, number in wins.items()
        if number
    ]
    if places:
        return f"{lead}, and does better {listed(places)}."
    return f"{lead}, and is not ahead in any {listed(wins).replace(' and ', ' or ')}." if wins else f"{lead}."


def focus_of(standings: Standings) -> Focus | None:
    """Compare the entry that ``focus`` names, or else the best that has just joined the board, with its rival."""
    board, rules = standings.board, standings.rules
    ranked = list(board.table["entry"][board.table["rank"].notna()])
    entry = standings.settings.focus or next((name for name in ranked if name in standings.newcomers), None)
    rival = next((name for name in board.ranked if name != entry), None)
    if entry is None or entry not in ranked or rival is None:
        return None
    cells, horizons = (_pair(standings.ranking_scores(each), entry, rival) for each in ("cell", "horizon"))
    populations = cells["population"]
    if populations.nunique() == 1:
        populations = cells["population"] + " " + cells["sex"]
        populations += " " + cells["cause"] if cells["cause"].nunique() > 1 else ""
    gaps = {
        "year": _gaps(horizons, horizons["last_year"], rules.best),
        "origin": _gaps(cells, cells["origin"], rules.best),
        "horizon": _gaps(horizons, horizons["slice"], rules.best),
        "population": _gaps(cells, populations, rules.best),
    }
    by_age, age_by_year = standings.age_scorer, pd.DataFrame()
    grid = _pair(standings.scores_of("age by year", [by_age]), entry, rival)
    if len(grid):
        whole, yearly = grid[grid["last_year"] == ALL_YEARS], grid[grid["last_year"] != ALL_YEARS]
        gaps["age"] = _gaps(whole, whole["slice"], by_age.best)
        own, other = distance(yearly[["entry", "rival"]].to_numpy(), by_age.best).T
        usual = distance(yearly["slice"].map(gaps["age"]["rival"]).to_numpy(), by_age.best)
        yearly = yearly.assign(age=yearly["slice"], year=yearly["last_year"], gap=_percent(own - other, usual))
        age_by_year = yearly.pivot_table(index="age", columns="year", values="gap")
    gaps = {group: table.rename_axis(group) for group, table in gaps.items() if len(table) > 1}
    gap = float(_gaps(cells, np.zeros(len(cells)), rules.best)["gap"].iloc[0])
    # The sentences are about the ranking metric, so they leave out ages that another metric had to score.
    told = {group: table for group, table in gaps.items() if group != "age" or by_age.name == rules.rank_by}
    subject = f"{entry}, at rank {board.table.set_index('entry')['rank'][entry]} of {len(ranked)},"
    sentences = [_overall(subject, rival, rules.rank_by, gap, told), *_what_stands_out(told, rules.best)]
    return Focus(entry, rival, rules.rank_by, gap, gaps, by_age.name, age_by_year, sentences)
