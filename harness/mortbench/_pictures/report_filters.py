"""The data from which the report's script works out the leaderboard for any population, sex and horizon.

A mean is a ratio of sums, so the sums for each surface and horizon serve every choice. Verdicts cannot be added up like
that. They are worked out here for some choices, and the page shows none for the others.
"""

import base64
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortbench._pictures.report_sections import period_length, populations_recur
from mortbench._ranking.verdicts import readable
from mortbench._results.leaderboard.board import RankingRules, distance
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.leaderboard.text import sample_size
from mortbench._results.scoring.scores import ScoreArray
from mortbench._results.store.cells import SURFACE_KEYS
from mortbench._support.arrays import Floats
from mortbench._support.messages import count
from mortbench._support.text_tables import text_columns

_MOST_SUMS = 280_000  # So many sums take 3 MB of the page.
_MOST_TESTS = 64  # At most this many choices get a verdict, since each needs a fresh set of tests.
_LONGEST_MENU = 250  # A menu can list every country, but not a country's counties.
_SUMMED = ("win_rate", "skill", "cells", "failed")

Menus = Mapping[str, Mapping[Any, str]]
"""The page's menus. Each chooses among the labels of a group, such as sex, and has a text for each label."""


def _verdict_columns(table: pd.DataFrame, metrics: Sequence[str]) -> list[str]:
    """The columns of a leaderboard that only a test can fill."""
    return [name for name in table.columns if name not in (*metrics, *_SUMMED, "entry", "rank", "flag")]


def shown_board(standings: Standings) -> pd.DataFrame:
    """Put the ranking metric and the verdict first in the leaderboard, so that a phone shows them."""
    table = readable(standings.board.table)
    if not table["failed"].any():
        table = table.drop(columns=["cells", "failed"])
    first = ["entry", "rank", standings.rules.rank_by, *_verdict_columns(table, standings.score_array().metrics)]
    first.sort(key=lambda name: name in ("dm_rank", "hindsight"))
    first += ["flag"] if "flag" in table and "flag" not in first else []
    return table[[*first, *table.columns.drop(first)]]


def _values_to_sum(array: ScoreArray, rules: RankingRules) -> Floats:
    """The scores ``[row, entry, column]``. With a baseline, a last column has 1 for a win and a half for a tie."""
    values = array.values
    if rules.baseline_entry is None:
        return values
    losses = distance(array.of(rules.rank_by), rules.best)
    baseline = losses[:, [list(array.entries).index(rules.baseline_entry)]]
    return np.dstack([values, np.where(np.isfinite(baseline), (np.sign(baseline - losses) + 1) / 2, np.nan)])


def _sums(
    array: ScoreArray, rules: RankingRules, groups: Sequence[str], horizons: Sequence[Any]
) -> Iterator[tuple[dict[str, Any], dict[str, Any], Floats]]:
    """For each combination of the groups and each horizon, give its labels, counts and sums ``[entry, column]``."""
    values = _values_to_sum(array, rules)
    defined = np.asarray(~np.isnan(values).all(axis=1, keepdims=True))
    values = np.where(array.has_forecast[..., None], np.where(defined, values, 0.0), np.nan)
    rows_of: Mapping[Any, Any] = array.rows.groupby([*groups, "slice"]).indices
    for found, rows in rows_of.items():
        keys = found if groups else (found,)
        if keys[-1] in horizons:
            failed = (~array.has_forecast[rows]).sum(axis=0)
            counts = {
                "places": len(rows),
                "defined": defined[rows, 0].sum(axis=0).tolist(),
                "failed": {str(entry): int(failed[entry]) for entry in np.flatnonzero(failed)},
            }
            yield dict(zip([*groups, "horizon"], keys, strict=True)), counts, values[rows].sum(axis=0)


def _horizons_that_fit(standings: Standings, choices: int, horizons: Sequence[int]) -> list[int]:
    """Keep every horizon, or if the page would grow too large, evenly spaced ones that end with the last."""
    room = _MOST_SUMS // (choices * len(standings.store.manifest.entries) * (len(standings.scorers) + 1)) - 1
    return sorted(horizons[:: -math.ceil(len(horizons) / room)]) if room > 0 and horizons else []


def _tested_choices(standings: Standings, menus: Menus) -> list[dict[str, Any]]:
    """List the choices that get a verdict: no filter, each filter alone, and each surface.

    A kind of choice is tested for all its labels or for none, so that it stays within the limit on tests.
    """
    if len(standings.score_array().entries) == 1:  # One entry leaves nothing to test.
        return [{}]
    kinds = sorted(([{group: label} for label in labels] for group, labels in menus.items()), key=len)
    groups = [group for group in menus if group != "horizon"]
    if len(groups) > 1:
        kinds.append([dict(zip(groups, labels, strict=True)) for labels in _combinations(standings, groups)])
    choices: list[dict[str, Any]] = [{}]
    for kind in kinds:
        choices += kind if len(choices) + len(kind) <= _MOST_TESTS else []
    return choices


def _combinations(standings: Standings, groups: Sequence[str]) -> list[tuple[str, ...]]:
    """The combinations of these groups' labels that some surface has."""
    return sorted({tuple(getattr(each, group) for group in groups) for each in standings.store.manifest.surfaces})


def filtering(standings: Standings) -> tuple[Menus, dict[str, Any], str]:
    """Return the menus, the sums and verdicts that ``report.js`` reads, and a note on anything that they leave out."""
    rules, whole, by_horizon = standings.rules, standings.score_array(), standings.score_array("horizon")
    menus: dict[str, dict[Any, str]] = {}
    for group in SURFACE_KEYS:
        labels = {label: label for (label,) in _combinations(standings, [group])}
        if 1 < len(labels) <= _LONGEST_MENU and (group != "dataset" or populations_recur(standings)):
            menus[group] = labels
    groups, period = list(menus), period_length(standings)
    every_horizon = sorted(set(by_horizon.rows["slice"].tolist()))
    horizons = _horizons_that_fit(standings, len(_combinations(standings, groups)), every_horizon)
    if offered := horizons if len(every_horizon) > 1 else []:
        menus["horizon"] = {at: count(at, "year") if period == 1 else f"{at} ({at * period} years)" for at in offered}
    places = {group: {label: at for at, label in enumerate(labels)} for group, labels in menus.items()}

    def positions(choice: Mapping[str, Any]) -> list[int]:
        """Give the position of a choice in each menu, or -1 where it takes all."""
        return [places[group].get(choice.get(group), -1) for group in menus]

    with np.errstate(all="ignore"):
        parts = [*_sums(whole, rules, groups, [""]), *_sums(by_horizon, rules, groups, offered)]
    tested = {}
    for choice in _tested_choices(standings, menus):
        board = standings.board_for(choice) if choice else standings.board
        table = readable(board.table).set_index("entry").loc[list(whole.entries)]
        columns = {name: cells for name, cells, _ in text_columns(table[_verdict_columns(table, whole.metrics)])}
        tested[",".join(map(str, positions(choice)))] = {"columns": columns, "sample": sample_size(board)}
    position_of = {entry: position for position, entry in enumerate(whole.entries)}
    data = {
        "rows": [position_of[entry] for entry in standings.board.table["entry"]],
        "columns": list(shown_board(standings).columns),
        "metrics": list(whole.metrics),
        "bests": [each.best for each in standings.scorers],
        "ranking": whole.metrics.index(rules.rank_by),
        "baseline": None if rules.baseline_entry is None else position_of[rules.baseline_entry],
        "parts": [{"labels": positions(labels), **counts} for labels, counts, _ in parts],
        "sums": base64.b64encode(np.array([sums for _, _, sums in parts], dtype="<f8").tobytes()).decode(),
        "tested": tested,
    }
    thinned = len(every_horizon) > max(len(horizons), 1)
    note = "To keep this page small, the filters leave out some horizons; --by horizon ranks them all."
    return menus, data, note if thinned else ""
