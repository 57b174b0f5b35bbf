"""The standings of a run, which join its store to its scores and boards and work out each when it is first needed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mortbench._ranking.comparison import Comparison, compare_sample
from mortbench._results.leaderboard import hindsight
from mortbench._results.leaderboard.board import (
    Board,
    Flag,
    RankingRules,
    breakdown_labels,
    has_enough_populations,
    implausible_flags,
    make_board,
)
from mortbench._results.leaderboard.grid import Grid, make_grid
from mortbench._results.scoring.kept_scores import FolderScores, Scores, combined
from mortbench._results.scoring.metrics import Scorer
from mortbench._results.scoring.noise_floor import noise_floor
from mortbench._results.scoring.scores import Resolution, ScoreArray, zeros_warning
from mortbench._results.store.cells import CELL_KEYS, WINDOW_KEYS
from mortbench._results.store.implausible import HOLDOUTS, implausible_cells
from mortbench._results.store.manifest import READ_THE_DATA, Findings
from mortbench._results.store.reader import Store
from mortbench._suites.keywords import Across
from mortbench._suites.settings import SCORING, Settings
from mortbench._support.errors import InputError, unknown
from mortbench._support.messages import listed

_BELOW_THE_FLOOR = "it beats the noise floor by more than chance, so it has seen the answers"


class Standings:
    """The scores, flags and boards of a store, under some metrics and rules of ranking.

    Args:
        store: The run's forecasts.
        scorers: The metrics, one of which is ``settings.rank_by``.
        settings: The settings of scoring and ranking.
        sources: Where the scores come from, if not just from the store's forecasts. The first to have one counts.
    """

    def __init__(
        self, store: Store, scorers: Sequence[Scorer], settings: Settings, sources: Sequence[Scores] = ()
    ) -> None:
        self.store, self.scorers, self.settings = store, scorers, settings
        self.ranking_scorer = next(each for each in scorers if each.name == settings.rank_by)
        self.rules = RankingRules(
            rank_by=self.ranking_scorer.name,
            best=self.ranking_scorer.best,
            alpha=settings.alpha,
            baseline_entry=settings.baseline_entry,
            across=settings.across,
            has_many_origins=any(len(surface.windows) > 1 for surface in store.manifest.surfaces),
        )
        if settings.across == "origins" and not self.rules.has_many_origins:
            raise InputError(
                "there is one holdout, so there is no sample of origins. Give --origins, or drop --across."
            )
        self.sources = sources or [FolderScores(store, settings.excluded)]
        joined = store.manifest.joined_entries
        own = [entry.name for entry in store.manifest.entries if not entry.joined_from]
        self.newcomers = own if len(own) <= len(joined) else []
        """The entries that have joined a board. The best of them gets the focus, unless another is named."""
        self._arrays: dict[tuple[str, ...], ScoreArray] = {}
        self._boards: dict[Across, Board] = {}

    def check_named_entries(self) -> None:
        """Refuse a baseline or a focus that is not on the board."""
        entries = [entry.name for entry in self.store.manifest.entries]
        for key, name in (("baseline-entry", self.settings.baseline_entry), ("focus", self.settings.focus)):
            if name is not None and name not in entries:
                raise InputError(f"{key} is an {unknown('entry', name, entries)}")

    @property
    def recorded_scoring(self) -> dict[str, Any]:
        """The settings of scoring as they now stand, as plain values for JSON."""
        return self.settings.changed(metric=[each.name for each in self.scorers]).recorded(SCORING)

    def scores_of(self, resolution: Resolution, scorers: Sequence[Scorer], *, and_kept: bool = False) -> ScoreArray:
        """Return these metrics' scores, and with ``and_kept`` any others that could not be worked out again."""
        metrics = [each.name for each in scorers]
        if and_kept or (resolution, *metrics) not in self._arrays:
            arrays = [array for source in self.sources for array in source(resolution, scorers)]
            metrics = list(dict.fromkeys([*metrics, *(name for each in arrays if and_kept for name in each.metrics)]))
            self._arrays[resolution, *metrics] = combined(arrays, self.store.manifest, metrics)
        return self._arrays[resolution, *metrics]

    def score_array(self, resolution: Resolution = "cell") -> ScoreArray:
        """Return the scores of every metric at this resolution. One that a joined board did not keep is NaN."""
        return self.scores_of(resolution, self.scorers)

    def ranking_scores(self, resolution: Resolution) -> ScoreArray:
        """Return the scores of the ranking metric alone, which takes less time."""
        return self.scores_of(resolution, [self.ranking_scorer])

    @cached_property
    def age_scorer(self) -> Scorer:
        """The ranking metric if it has a score at each age and year, or else the first metric that has."""
        candidates = (self.ranking_scorer, *self.scorers)
        found = (each for each in candidates if np.isfinite(self.scores_of("age by year", [each]).values).any())
        return next(found, self.ranking_scorer)

    @cached_property
    def problems(self) -> pd.DataFrame:
        """The table of failed and skipped cells, with the reason for each."""
        rows = [cell.model_dump() for cell in self.store.manifest.problems]
        return pd.DataFrame(rows, columns=[*CELL_KEYS, "status", "reason"]).sort_values(CELL_KEYS, ignore_index=True)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The table of ``scores.csv``, which has a row for each cell."""
        array = self.score_array()
        table = array.rows[WINDOW_KEYS].merge(pd.Series(array.entries, name="entry"), how="cross")[CELL_KEYS]
        found = {(cell.entry, *cell.window): cell.status for cell in self.store.manifest.problems}
        table["status"] = [found.get(keys, "ok") for keys in table.itertuples(index=False, name=None)]
        table[list(array.metrics)] = array.values.reshape(len(table), -1)
        return table.sort_values(CELL_KEYS, ignore_index=True)

    @cached_property
    def findings(self) -> Findings:
        """What the forecasts and observations show, with what was recorded of the entries that have none here."""
        store, metric = self.store, self.rules.rank_by
        if not store.has_forecasts:
            return store.manifest.findings
        floor = noise_floor(store, self.ranking_scorer, self.score_array(), self.settings.excluded)
        found = Findings(
            implausible=implausible_cells(store),
            below_noise_floor=list(floor.beaten_by) if floor else [],
            noise_floor={metric: floor.score} if floor and floor.score is not None else {},
            zeros_warning={metric: warning} if (warning := zeros_warning(store, self.ranking_scorer)) else {},
        )
        return found.with_entries(store.manifest.findings, store.manifest.joined_entries)

    @cached_property
    def flags(self) -> list[Flag]:
        """Every flag of the run, starting with those that keep an entry out of the verdict."""
        readers = [record.name for record in self.store.manifest.entries if READ_THE_DATA in record.notes]
        too_good = self.findings.below_noise_floor
        return [
            *(Flag(entry, "read the data", READ_THE_DATA, keeps_out=True) for entry in readers),
            *(Flag(entry, "below the noise floor", _BELOW_THE_FLOOR, keeps_out=True) for entry in too_good),
            *implausible_flags(self.findings.implausible, len(self.store.windows)),
        ]

    @cached_property
    def board(self) -> Board:
        """The board of the whole run."""
        return self.board_for({})

    def board_for(self, labels: Mapping[str, Any], across: Across | None = None) -> Board:
        """Return the board of the cells with these labels, such as ``{"sex": "male", "horizon": 5}``."""
        # A count of implausible forecasts and a mark of hindsight are of the whole run, so would mislead on a part.
        flags = [flag for flag in self.flags if flag.keeps_out or not labels]
        counts = {entry: cells for entry, (cells, _) in self.findings.implausible.items() if entry != HOLDOUTS}
        marks: Mapping[str, Mapping[str, Any]] | None = (
            None if labels else {"implausible": counts, "hindsight": hindsight.marks(self.store.manifest)}
        )
        return make_board(self.score_array, self.rules, flags, labels, across, marks)

    @cached_property
    def grid(self) -> Grid | None:
        """The models by the forecasters, each ranked over the other, or None if they were not crossed."""
        return make_grid(self.board, self.store.manifest.entries, self.score_array().metrics, self.rules.rank_by)

    @cached_property
    def later(self) -> hindsight.LaterVerdict | None:
        """The verdict on the origins that are free of hindsight, or None if it is not needed or too few remain."""
        return hindsight.later_verdict(self.score_array, self.rules, self.store.manifest, self.board.ranked)

    def board_across(self, across: Across) -> Board:
        """Return the board of the whole run, with its verdict from this sample."""
        if across not in self._boards:
            self._boards[across] = self.board if self.board.sample.across == across else self.board_for({}, across)
        return self._boards[across]

    @property
    def board_across_populations(self) -> Board | None:
        """The board with its verdict across populations, or None if there are too few to give it unasked."""
        return self.board_across("populations") if has_enough_populations(self.score_array()) else None

    def boards(self, groups: Sequence[str]) -> Iterator[tuple[dict[str, Any], Board]]:
        """Yield each combination of these groups' labels, with its board."""
        for labels in breakdown_labels(self.score_array, groups):
            yield labels, self.board_for(labels)

    def by(self, groups: Sequence[str]) -> pd.DataFrame:
        """Return the tables of `boards` one below the other, with the labels in front."""
        tables = [
            board.table.assign(**labels)[[*groups, *board.table.columns]] for labels, board in self.boards(groups)
        ]
        if not tables:
            raise InputError(f"{self.store.folder} has no forecasts, and kept no scores by {listed(groups)}.")
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def comparison(self) -> Comparison:
        """The overall test, the model confidence set and the pairwise tests of the ranked entries."""
        sample = replace(self.board.sample, losses=self.board.sample.losses[self.board.ranked])
        return compare_sample(sample, alpha=self.settings.alpha, seed=self.settings.seed)
