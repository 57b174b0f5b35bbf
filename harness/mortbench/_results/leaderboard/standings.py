"""Every score, board and sample of a store, each worked out when it is first asked for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mortbench._ranking.comparison import Comparison, compare_sample
from mortbench._ranking.samples import Sample
from mortbench._results.leaderboard.board import (
    Board,
    Flag,
    RankingRules,
    find_flags,
    make_board,
    overlapping_origins,
    period_losses,
)
from mortbench._results.scoring.metrics import Scorer
from mortbench._results.scoring.noise_floor import NoiseFloor, noise_floor
from mortbench._results.scoring.scores import Part, ScoreArray, Scorebook, band_order
from mortbench._results.store.cells import WINDOW_KEYS
from mortbench._results.store.manifest import MetricRecord
from mortbench._results.store.reader import CELL_KEYS, Store
from mortbench._suites.keywords import BREAKDOWNS, Across
from mortbench._suites.settings import SCORING, Settings
from mortbench._support.errors import InputError, unknown

ENOUGH_POPULATIONS = 6  # for a verdict across them that nobody asked for
_PART_OF_GROUP: dict[str, Part] = {"horizon": "horizon", "age": "band"}


class Standings:
    """A store under some metrics and rules of ranking.

    ``kept_scores`` stands in, cell by cell, for the metrics of stored results whose plugin is not at hand.
    """

    def __init__(
        self, store: Store, scorers: Sequence[Scorer], settings: Settings, kept_scores: pd.DataFrame | None = None
    ) -> None:
        self.store, self.scorers, self.settings = store, scorers, settings
        self._kept_scores = kept_scores
        self._scorebook = Scorebook(store, scorers, settings.excluded)
        self._boards: dict[Across, Board] = {}
        rank_by = self.ranking_scorer = next(each for each in scorers if each.name == settings.rank_by)
        self.rules = RankingRules(rank_by.name, rank_by.best, settings.alpha, settings.baseline_entry)
        self.has_many_origins = any(len(surface.windows) > 1 for surface in store.manifest.surfaces)
        if settings.across == "origins" and not self.has_many_origins:
            raise InputError(
                "there is one holdout, so there is no sample of origins. Give --origins, or drop --across."
            )
        self.usual_across: Across = settings.across or ("origins" if self.has_many_origins else "years")

    @property
    def metric_records(self) -> list[MetricRecord]:
        return [MetricRecord(name=s.name, best=s.best, uses_life_table=s.uses_life_table) for s in self.scorers]

    @property
    def recorded_scoring(self) -> dict[str, Any]:
        """The settings of scoring as they now stand, as plain values for JSON."""
        return self.settings.changed(metric=[each.name for each in self.scorers]).recorded(SCORING)

    def score_array(self, part: Part = "cell") -> ScoreArray:
        return self._cell_sheet if part == "cell" else self._scorebook.score_array(part)

    @cached_property
    def _cell_sheet(self) -> ScoreArray:
        array = self._scorebook.score_array("cell")
        if self._kept_scores is not None:
            kept = _cell_keys(array).merge(self._kept_scores, how="left", on=CELL_KEYS)
            for name in self._kept_scores.columns.drop(CELL_KEYS):
                array.of(name)[:] = kept[name].to_numpy().reshape(array.has_forecast.shape)
        return array

    @cached_property
    def noise_floor(self) -> NoiseFloor | None:
        return noise_floor(self.store, self.ranking_scorer, self.score_array(), self.settings.excluded)

    @cached_property
    def flags(self) -> list[Flag]:
        return list(find_flags(self.store, self.noise_floor))

    @cached_property
    def problems(self) -> pd.DataFrame:
        """A row for each failed or skipped cell."""
        rows = [cell.model_dump() for cell in self.store.manifest.problems]
        return pd.DataFrame(rows, columns=[*CELL_KEYS, "status", "reason"]).sort_values(CELL_KEYS, ignore_index=True)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row a cell, as in ``scores.csv``."""
        array = self.score_array()
        table = _cell_keys(array)
        found = {tuple(getattr(cell, key) for key in CELL_KEYS): cell.status for cell in self.store.manifest.problems}
        table["status"] = [found.get(keys, "ok") for keys in table.itertuples(index=False, name=None)]
        table[list(array.metrics)] = array.values.reshape(len(table), -1)
        return table.sort_values(CELL_KEYS, ignore_index=True)

    def _where(self, part: Part, labels: Mapping[str, Any]) -> ScoreArray:
        array = self.score_array(part)
        kept = np.ones(len(array.rows), dtype=bool)
        for group, label in labels.items():
            kept &= (array.rows["slice" if group in _PART_OF_GROUP else group] == label).to_numpy()
        return array if kept.all() else array.take(np.flatnonzero(kept))

    def _sample(
        self, array: ScoreArray, labels: Mapping[str, Any], across: Across, means: "pd.Series[float]"
    ) -> Sample:
        if across == "origins":
            periods, overlap = array.rows["origin"], overlapping_origins(array.rows)
        elif across == "populations":
            periods, overlap = array.rows["population"], 1
        elif "horizon" in labels or "age" in labels:  # a slice is not cut again, which leaves a single period
            periods, overlap = array.rows["origin"] * 0, 1
        elif across == "ages":
            array = self._where("age", labels)
            periods, overlap = array.rows["slice"].rename("age"), 1
        else:
            array = self._where("horizon", labels)
            periods, overlap = array.rows["last_year"].rename("year"), int(array.rows["slice"].max())
            if not self.has_many_origins:
                overlap = 1
                periods = periods if array.rows["origin"].nunique() == 1 else array.rows["slice"].rename("horizon")
        scores = array.of(self.rules.rank_by)[:, pd.Index(array.entries).get_indexer(means.index)]
        losses = period_losses(scores, periods, means, self.rules.best)
        indicative = across == "ages" or (across == "years" and not self.has_many_origins)
        return Sample(losses, overlap, across, indicative)

    def _telling_sample(self, array: ScoreArray, labels: Mapping[str, Any], means: "pd.Series[float]") -> Sample:
        """The usual sample, or the populations where only they can tell and the user named no sample."""
        sample = self._sample(array, labels, self.usual_across, means)
        if sample.is_reliable or self.settings.across or not _has_enough_populations(array):
            return sample
        return self._sample(array, labels, "populations", means)

    def board_for(self, labels: Mapping[str, Any], across: Across | None = None) -> Board:
        """The board of the cells with these labels, such as ``{"sex": "male", "horizon": 5}``."""
        array = self._where(_part(list(labels)), labels)
        flags = [flag for flag in self.flags if flag.keeps_out or not labels]  # the others count the whole run's cells
        if across is None:
            return make_board(array, self.rules, flags, partial(self._telling_sample, array, labels))
        return make_board(array, self.rules, flags, partial(self._sample, array, labels, across))

    @cached_property
    def board(self) -> Board:
        return self.board_for({})

    def board_across(self, across: Across) -> Board:
        """The whole run's board, with its verdict from this sample."""
        if across not in self._boards:
            self._boards[across] = self.board if self.board.sample.across == across else self.board_for({}, across)
        return self._boards[across]

    @property
    def board_across_populations(self) -> Board | None:
        """None where there are too few for it to be given unasked."""
        return self.board_across("populations") if _has_enough_populations(self.score_array()) else None

    def compare(self) -> Comparison:
        """The overall test, the model confidence set and the pairwise tests of the ranked entries, best first."""
        sample = replace(self.board.sample, losses=self.board.sample.losses[self.board.ranked])
        return compare_sample(sample, alpha=self.settings.alpha, seed=self.settings.seed)

    @cached_property
    def comparison(self) -> Comparison:
        """One for the terminal, the Markdown and the report, since the confidence set is a bootstrap."""
        return self.compare()

    def boards(self, groups: Sequence[str]) -> Iterator[tuple[dict[str, Any], Board]]:
        """A board for each combination of these groups' labels."""
        for group in groups:
            if group not in BREAKDOWNS:
                raise InputError(unknown("breakdown", str(group), BREAKDOWNS))
        places = self.score_array(_part(groups)).rows
        columns = ["slice" if group in _PART_OF_GROUP else group for group in groups]
        for values in sorted(set(places[columns].itertuples(index=False, name=None)), key=partial(_order, groups)):
            labels = dict(zip(groups, values, strict=True))
            yield labels, self.board_for(labels)

    def by(self, groups: Sequence[str]) -> pd.DataFrame:
        """Those boards one below the other, with the labels in front."""
        tables = [
            board.table.assign(**labels)[[*groups, *board.table.columns]] for labels, board in self.boards(groups)
        ]
        return pd.concat(tables, ignore_index=True)


def _has_enough_populations(array: ScoreArray) -> bool:
    return array.rows["population"].nunique() >= ENOUGH_POPULATIONS


def _part(groups: Sequence[str]) -> Part:
    parts = [_PART_OF_GROUP[group] for group in groups if group in _PART_OF_GROUP]
    if len(parts) > 1:
        raise InputError("a board can be broken down by horizon or by age, not by both at once. Ask for each in turn.")
    return parts[0] if parts else "cell"


def _order(groups: Sequence[str], labels: Sequence[Any]) -> list[Any]:
    pairs = zip(groups, labels, strict=True)
    return [band_order(label) if group == "age" else label for group, label in pairs]


def _cell_keys(array: ScoreArray) -> pd.DataFrame:
    """The keys of every cell, in the order of the score array's values."""
    table = array.rows[WINDOW_KEYS].take(np.repeat(np.arange(len(array.rows)), len(array.entries)))
    table.insert(0, "entry", list(array.entries) * len(array.rows))
    return table.reset_index(drop=True)
