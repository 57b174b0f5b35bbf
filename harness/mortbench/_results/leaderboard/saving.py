"""Writing a run's results into a folder, and opening them again."""

import csv
import hashlib
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from mortbench._plugins.specs import parse_spec
from mortbench._ranking.comparison import pairwise
from mortbench._results.leaderboard.board import Board, breakdown_labels
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.leaderboard.text import markdown
from mortbench._results.scoring.kept_scores import (
    BOARD_SCORES,
    SCORES,
    FolderScores,
    encode,
    is_large,
    read_kept_scores,
)
from mortbench._results.scoring.metrics import AbsentMetric, Scorer, scorer
from mortbench._results.scoring.scores import Resolution, ScoreArray
from mortbench._results.store.manifest import MANIFEST, RESULTS_FORMAT, Manifest, MetricRecord, publishing
from mortbench._results.store.reader import FORECASTS, OBSERVED, QUANTILES, Store
from mortbench._suites.choices import open_registry
from mortbench._suites.keywords import ReopenKeywords
from mortbench._suites.settings import SCORING, Choice, Settings, parse_settings
from mortbench._support.errors import InputError
from mortbench._support.files import atomic_path, write_atomically
from mortbench._support.messages import listed, log
from mortbench._support.text_tables import from_text, to_csv

REPORT, STEPS_PAGE = "report.html", "steps.md"
ALWAYS_WRITTEN = ("leaderboard.csv", "leaderboard.md", SCORES, BOARD_SCORES, FORECASTS, OBSERVED, REPORT, MANIFEST)


def save(
    standings: Standings, folder: Path, pages: Mapping[str, str], write_more: Callable[[Path], None] | None = None
) -> None:
    """Write the store and all that follows from it.

    ``pages`` are further text files, by name, and ``write_more`` adds any others to the folder that it is given.
    """
    store, board_scores = standings.store, _board_scores(standings)
    manifest = _manifest(standings, board_scores)
    texts = {name: to_csv(table) for name, table in _tables(standings)} | {"leaderboard.md": markdown(standings)}
    in_place = folder.exists() and folder.samefile(store.folder)
    # A published copy lacks these files. They stay listed all the same, for whoever has them and takes the copy back.
    stored = [
        name
        for name in (FORECASTS, OBSERVED, QUANTILES)
        if store.has(name) or (in_place and name in store.manifest.files)
    ]
    stored += step_files(store)
    with publishing(folder, manifest, keep=stored if in_place else ()) as staging:
        for name, content in (texts | dict(pages) | {BOARD_SCORES: board_scores}).items():
            write_atomically(staging / name, content, durable=False)
        for name in [] if in_place else stored:
            with atomic_path(staging / name, durable=False) as draft:
                shutil.copyfile(store.folder / name, draft)
        if write_more is not None:
            write_more(staging)


def _board_scores(standings: Standings) -> bytes:
    """Return the content of ``board-scores.parquet``. Scores that came from such a file stay, whatever is shown."""
    large = is_large(standings.store.manifest, len(standings.scorers))
    sliced = [standings.ranking_scorer] if large else standings.scorers
    wanted: dict[Resolution, Sequence[Scorer]] = {
        "cell": standings.scorers,
        "horizon": sliced,
        "band": sliced,
        "age": [standings.ranking_scorer] if standings.settings.across == "ages" else [],
        "age by year": [standings.age_scorer],
    }
    arrays = {each: standings.scores_of(each, scorers, and_kept=True) for each, scorers in wanted.items()}
    return encode(arrays, standings.rules.rank_by, large=large)


def _manifest(standings: Standings, board_scores: bytes) -> Manifest:
    """Bring the store's manifest up to date with how it was scored."""
    manifest = standings.store.manifest
    metrics = {record.name: record for record in manifest.metrics} | {
        each.name: MetricRecord(name=each.name, best=each.best, uses_life_table=each.uses_life_table)
        for each in standings.scorers
    }
    others = {name: value for name, value in manifest.settings.items() if name not in SCORING}
    changes = {
        "format": RESULTS_FORMAT,
        "settings": others | standings.recorded_scoring,
        "metrics": list(metrics.values()),
        "findings": standings.findings,
        "scores_hash": hashlib.sha256(board_scores).hexdigest(),
    }
    return manifest.model_copy(update=changes)


def _tables(standings: Standings) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the name and table of each CSV file."""
    board = standings.board
    yield "leaderboard.csv", board.table
    yield SCORES, standings.scores
    if board.sample.losses.size:
        yield "losses.csv", _loss_table(standings.board_across(standings.rules.usual_across))
        yield "pairwise.csv", pairwise(board.sample)
        if standings.rules.usual_across != "populations" and (populations := standings.board_across_populations):
            yield "losses-by-population.csv", _loss_table(populations)
    if grid := standings.grid:
        yield "leaderboard-models.csv", grid.models.table.rename(columns={"entry": "model"})
        yield "leaderboard-forecasters.csv", grid.forecasters.table.rename(columns={"entry": "forecaster"})
    for group in standings.settings.by:
        if breakdown_labels(standings.score_array, [group]):
            yield f"leaderboard-by-{group}.csv", standings.by([group])


def _loss_table(board: Board) -> pd.DataFrame:
    return board.sample.losses[board.ranked].reset_index(allow_duplicates=True)


def step_files(store: Store) -> list[str]:
    """List the stored files of a suite's fits and forecasts. They cannot be remade from the store, so are copied."""
    own = (name for name in store.manifest.files if name == Path(name).name)
    named = (name for name in own if name in (STEPS_PAGE, "revisions.csv") or name.startswith(("fit-", "forecast-")))
    return [name for name in named if (store.folder / name).is_file()]


def stored_settings(store: Store, names: Collection[str] = (*SCORING, "seed")) -> Settings:
    """Check and return these of a run's settings."""
    values = {name: value for name, value in store.manifest.settings.items() if name in names}
    return parse_settings(values, place=lambda key: f"{store.folder / MANIFEST}: ")


def open_standings(folder: Path, keywords: Mapping[str, Any]) -> Standings:
    """Open stored results, scored as they were unless ``keywords`` say otherwise. No stored name runs any code."""
    store = Store.open(folder)
    flags = parse_settings(keywords, ReopenKeywords)
    registry, settings = open_registry(stored_settings(store).changed(**flags.given()))
    records = {record.name: record for record in store.manifest.metrics}
    scorers = [
        Scorer(text, AbsentMetric(records[text].best, records[text].uses_life_table))
        if text in records and parse_spec(text).name not in registry.plugins("metric")
        else scorer(registry, text)
        for text in dict.fromkeys(choice.text for choice in (*settings.metric, Choice(str(settings.rank_by))))
    ]
    if absent := [each.name for each in scorers if each.is_absent]:
        log.warning("%s: the stored scores are shown. To score it again, give its file with --plugin", listed(absent))
    return rescored(store, scorers, settings)


def rescored(store: Store, scorers: Sequence[Scorer], settings: Settings) -> Standings:
    """Score stored results from their forecasts, and take what those cannot give from the scores that were kept."""
    folder, absent = store.folder, [each.name for each in scorers if each.is_absent]
    without_forecasts = [each.name for each in store.manifest.entries if each.name not in store.forecast_entries]
    if not (absent or without_forecasts):
        return Standings(store, scorers, settings)
    lack = f"{folder} has no forecasts of {listed(without_forecasts, 3)}"
    before = stored_settings(store)
    if settings.excluded != before.excluded:
        if not without_forecasts:
            raise InputError(f"to score {listed(absent)} on other years, give its file with --plugin.")
        years = listed(before.exclude_years) or "none"
        raise InputError(f"{lack}, so the years to exclude must be its own: {years}. Change --exclude-years.")
    kept = read_kept_scores(store, before.excluded)
    if store.manifest.format < 3 and store.has("leaderboard.csv"):
        store.manifest.findings.below_noise_floor = _flagged_as_too_good(folder / "leaderboard.csv")
    metrics = {each: kept[each].metrics if each in kept else () for each in get_args(Resolution)}
    if settings.rank_by not in metrics["cell"] and (without_forecasts or settings.rank_by in absent):
        raise InputError(f"{lack}, and no scores of {settings.rank_by}. Rank by one of {listed(metrics['cell'])}.")
    if settings.rank_by != before.rank_by and (unscored := _joined_without(store, kept["cell"], scorers, settings)):
        raise InputError(
            f"{folder} has no forecasts of {listed(unscored, 3)}, and no scores of {settings.rank_by} for them. "
            f"Rank by {before.rank_by}."
        )
    needed = {"years": "horizon", "ages": "age"}.get(str(settings.across), "cell")
    if without_forecasts and settings.rank_by not in metrics[needed]:
        raise InputError(f"{lack}, and kept no scores to test across {settings.across}. Choose another --across.")
    if without_forecasts and (blank := list(_not_kept(store, scorers, settings, metrics))):
        log.warning("%s, and did not keep their %s, so those are blank", lack, listed(blank))
    return Standings(store, scorers, settings, [FolderScores(store, settings.excluded, kept)])


def _joined_without(store: Store, kept: ScoreArray, scorers: Sequence[Scorer], settings: Settings) -> list[str]:
    """List the entries that lack the ranking metric only because their own results did not keep it."""
    left_out = {*store.forecast_entries, *(cell.entry for cell in store.manifest.problems)}
    array = kept.only([name for name in kept.entries if name not in left_out], [str(settings.rank_by)])
    is_blank = np.asarray(np.isnan(array.values).all(axis=(0, 2)))
    # Some models have no intervals wherever they are run.
    is_interval = any(each.probabilistic for each in scorers if each.name == settings.rank_by)
    return [] if is_interval and not is_blank.all() else list(compress(array.entries, is_blank))


def _not_kept(
    store: Store, scorers: Sequence[Scorer], settings: Settings, kept: Mapping[str, Sequence[str]]
) -> Iterator[str]:
    """Name the scores that the settings ask for, but that are not among the metrics ``kept`` at each resolution."""
    yield from (each.name for each in scorers if each.name not in kept["cell"])
    has_one_holdout = all(len(surface.windows) == 1 for surface in store.manifest.surfaces)
    asked = {*settings.by, *["year"] * has_one_holdout}  # The years of a single holdout are its usual sample.
    for resolution, groups in (("horizon", {"horizon", "year"}), ("band", {"age"})):
        if groups & asked and settings.rank_by not in kept[resolution]:
            yield f"{settings.rank_by} by {min(groups & asked)}"


def _flagged_as_too_good(path: Path) -> list[str]:
    """Read which entries beat the noise floor, which formats 1 and 2 recorded only in their leaderboard."""
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        return [from_text(row["entry"]) for row in csv.DictReader(file) if "noise floor" in (row.get("flag") or "")]
