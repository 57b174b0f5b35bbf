"""Writing a run's results into a folder, and opening them again."""

import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from mortbench._demography.surface import Surface
from mortbench._plugins.specs import parse_spec
from mortbench._ranking.comparison import pairwise
from mortbench._results.leaderboard.board import Board
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.leaderboard.text import markdown
from mortbench._results.scoring.metrics import Best, Scorer, scorer
from mortbench._results.store.cells import CELL_KEYS
from mortbench._results.store.manifest import MANIFEST, MetricRecord, finish_publishing, publishing, read_manifest
from mortbench._results.store.reader import FORECASTS, OBSERVED, QUANTILES, Store
from mortbench._suites.choices import open_registry
from mortbench._suites.keywords import ReopenKeywords
from mortbench._suites.settings import SCORING, Choice, parse_settings
from mortbench._support.arrays import Floats
from mortbench._support.errors import InputError, Skip, unknown
from mortbench._support.messages import listed, log
from mortbench._support.text_tables import from_text, to_csv

SCORES, REPORT, STEPS_PAGE = "scores.csv", "report.html", "steps.md"
ALWAYS_WRITTEN = ("leaderboard.csv", "leaderboard.md", SCORES, FORECASTS, OBSERVED, REPORT, MANIFEST)


def save(
    standings: Standings, folder: Path, pages: Mapping[str, str], write_more: Callable[[Path], None] | None = None
) -> None:
    """Write the store and all that follows from it.

    ``pages`` are further text files, by name, and ``write_more`` adds any others to the folder that it is given.
    """
    store = standings.store
    scoring = standings.recorded_scoring
    metrics = [MetricRecord(name=s.name, best=s.best, uses_life_table=s.uses_life_table) for s in standings.scorers]
    others = {name: value for name, value in store.manifest.settings.items() if name not in SCORING}
    manifest = store.manifest.model_copy(update={"settings": others | scoring, "metrics": metrics})
    texts = {name: to_csv(table) for name, table in _tables(standings)} | {"leaderboard.md": markdown(standings)}
    stored = [name for name in (FORECASTS, OBSERVED, QUANTILES) if (store.folder / name).exists()] + step_files(store)
    in_place = folder.exists() and folder.samefile(store.folder)
    with publishing(folder, manifest, keep=stored if in_place else ()) as staging:
        for name, text in (texts | dict(pages)).items():
            (staging / name).write_text(text, encoding="utf-8", errors="replace", newline="\n")
        for name in [] if in_place else stored:
            shutil.copyfile(store.folder / name, staging / name)
        if write_more is not None:
            write_more(staging)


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
        yield f"leaderboard-by-{group}.csv", standings.by([group])


def _loss_table(board: Board) -> pd.DataFrame:
    return board.sample.losses[board.ranked].reset_index(allow_duplicates=True)


def step_files(store: Store) -> list[str]:
    """List the stored files of a suite's fits and forecasts. They cannot be remade from the store, so are copied."""
    own = (name for name in store.manifest.files if name == Path(name).name)
    named = (name for name in own if name in (STEPS_PAGE, "revisions.csv") or name.startswith(("fit-", "forecast-")))
    return [name for name in named if (store.folder / name).is_file()]


def open_standings(folder: Path, keywords: Mapping[str, Any]) -> Standings:
    """Score stored forecasts again, as the run did unless ``keywords`` say otherwise. No stored name runs any code."""
    finish_publishing(folder)
    manifest = read_manifest(folder)
    flags = parse_settings(keywords, ReopenKeywords)
    kept = {name: value for name, value in manifest.settings.items() if name in (*SCORING, "seed")}
    settings = parse_settings(kept, place=lambda key: f"{folder / MANIFEST}: ").changed(**flags.given())
    registry, settings = open_registry(settings)
    texts = dict.fromkeys(choice.text for choice in (*settings.metric, Choice(str(settings.rank_by))))
    absent = {
        record.name: record
        for record in manifest.metrics
        if record.name in texts and parse_spec(record.name).name not in registry.plugins("metric")
    }
    if absent:
        if settings.excluded != parse_settings(kept).excluded:
            raise InputError(f"to score {listed(absent)} on other years, give its file with --plugin.")
        cure = "For one, give the metric's file with --plugin"
        log.warning("%s: the stored scores are shown, with no breakdown. %s", listed(absent), cure)
    entries = [entry.name for entry in manifest.entries]
    if settings.baseline_entry is not None and settings.baseline_entry not in entries:
        raise InputError(f"baseline-entry is an {unknown('entry', settings.baseline_entry, entries)}")
    scorers = [_absent_scorer(absent[text]) if text in absent else scorer(registry, text) for text in texts]
    kept_scores = _read_scores(folder / SCORES, list(absent)) if absent else None
    return Standings(Store(folder, manifest), scorers, settings, kept_scores)


class _AbsentMetric:
    """A stored metric whose plugin is not at hand. It scores nothing, and its stored scores fill the blanks."""

    batched = True

    def __init__(self, best: Best) -> None:
        self.best = best

    def __call__(self, forecast: Floats, observed: Surface) -> Floats:
        raise Skip("the metric's plugin is not at hand")


def _absent_scorer(record: MetricRecord) -> Scorer:
    absent = Scorer(record.name, _AbsentMetric(record.best))
    absent.uses_life_table = record.uses_life_table
    return absent


def _read_scores(path: Path, metrics: list[str]) -> pd.DataFrame:
    """Read these metrics' columns of ``scores.csv``, with the keys of their cells."""
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False).rename(columns=from_text)
        keys = table[CELL_KEYS].map(lambda label: from_text(str(label))).astype({"origin": int})
        return keys.join(table[metrics].map(lambda text: float(str(text) or "nan")))
    except (OSError, KeyError, ValueError):
        raise InputError(f"{path} is missing or damaged. Give the metric's file with --plugin.") from None
