"""The scores that a results folder keeps, so that others can join its board without its forecasts or its data.

``board-scores.parquet`` has a row for each resolution, metric and slice of a window, and a column for each entry. A
small board keeps every score exactly. A large one must fit in a repository, so it keeps only the ranking metric by
horizon and age band, and rounds everything but that metric's scores of whole cells, on which the ranks rest.
"""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from mortbench._results.scoring.metrics import Scorer
from mortbench._results.scoring.scores import ROW_KEYS, Resolution, ScoreArray, score_store
from mortbench._results.store.cells import CELL_KEYS, WINDOW_KEYS
from mortbench._results.store.manifest import MANIFEST, Manifest
from mortbench._results.store.reader import Store
from mortbench._support.arrays import Floats
from mortbench._support.errors import InputError
from mortbench._support.text_tables import from_text

BOARD_SCORES, SCORES = "board-scores.parquet", "scores.csv"
_ENTRY = "entry "  # An entry's column starts with this, so that its name cannot be that of a key.
_MOST_EXACT = 300_000  # So many unrounded scores take about 2 MB.
_OTHER_SCORES = 6  # Besides its horizons, a window has a score for the whole and for up to five age bands.
_CELL_BITS, _SLICE_BITS, _PICTURE_BITS = 24, 10, 8  # Rounded scores keep about 7, 3 and 2.5 significant digits.

Scores = Callable[[Resolution, Sequence[Scorer]], list[ScoreArray]]
"""Gives what is known at a resolution about at least these metrics. Where two arrays overlap, the first counts."""


class FolderScores:
    """The `Scores` of one store: worked out from its forecasts where it has them, and otherwise those ``kept``."""

    def __init__(self, store: Store, excluded: frozenset[int], kept: Mapping[Resolution, ScoreArray] = {}) -> None:
        self._store, self._excluded, self._kept = store, excluded, kept
        self._scored: dict[Resolution, ScoreArray] = {}

    def __call__(self, resolution: Resolution, scorers: Sequence[Scorer]) -> list[ScoreArray]:
        scorers = [each for each in scorers if not each.is_absent and self._store.has_forecasts]
        known = self._scored[resolution].metrics if resolution in self._scored else ()
        if any(each.name not in known for each in scorers):
            # Means of losses give the scores by cell and by horizon in one pass, and most runs need both.
            gives_both = resolution in ("cell", "horizon") and all(each.is_mean_loss for each in scorers)
            resolutions: list[Resolution] = ["cell", "horizon"] if gives_both else [resolution]
            scored = score_store(self._store, scorers, resolutions, self._excluded)
            self._scored = scored | self._scored | {resolution: scored[resolution]}
        fresh = [self._scored[resolution].only(metrics=[each.name for each in scorers])] if scorers else []
        return [*fresh, *([self._kept[resolution]] if resolution in self._kept else [])]


def combined(arrays: Sequence[ScoreArray], manifest: Manifest, metrics: Sequence[str]) -> ScoreArray:
    """Put the scores of the manifest's entries into one array, with NaN for those that no array has."""
    entries = [entry.name for entry in manifest.entries]
    if arrays and (arrays[0].entries, arrays[0].metrics) == (entries, metrics) and not manifest.problems:
        return arrays[0]
    rows = pd.concat([each.rows for each in arrays]) if arrays else pd.DataFrame(columns=ROW_KEYS)
    rows = rows.drop_duplicates().sort_values(WINDOW_KEYS, kind="stable", ignore_index=True)
    index, values = pd.MultiIndex.from_frame(rows), np.full((len(rows), len(entries), len(metrics)), np.nan)
    for array in (each.only(entries, metrics) for each in reversed(arrays)):
        places = index.get_indexer(pd.MultiIndex.from_frame(array.rows)).tolist()
        columns = [entries.index(name) for name in array.entries], [metrics.index(name) for name in array.metrics]
        values[np.ix_(places, *columns)] = array.values
    has_forecast, rows_of = np.ones(values.shape[:2], dtype=bool), rows.groupby(WINDOW_KEYS).indices
    for cell in manifest.problems:
        has_forecast[rows_of.get(cell.window, []), entries.index(cell.entry)] = False
    return ScoreArray(rows, entries, metrics, values, has_forecast)


def is_large(manifest: Manifest, metrics: int) -> bool:
    """Whether all the metrics' scores by cell, horizon and age band would be too many to keep exactly."""
    windows = ((last - origin) // each.period for each in manifest.surfaces for _, origin, last in each.windows)
    return sum(horizons + _OTHER_SCORES for horizons in windows) * len(manifest.entries) * metrics > _MOST_EXACT


def _rounded(scores: Floats, bits: int) -> Floats:
    """Keep so many significant bits. The rest become zeros, which take no room once compressed."""
    fractions, exponents = np.frexp(scores)
    return np.asarray(np.ldexp(np.round(fractions * 2.0**bits), exponents - bits))


def encode(arrays: Mapping[Resolution, ScoreArray], rank_by: str, *, large: bool) -> bytes:
    """Return the content of ``board-scores.parquet``."""
    tables = []
    for resolution, array in arrays.items():
        keys = {name: pa.array(column) for name, column in array.rows.astype({"slice": str}).items()}
        for metric in array.metrics if len(array.rows) else ():
            scores = array.of(metric)
            if resolution == "age by year":
                scores = _rounded(scores, _PICTURE_BITS)
            elif large and (resolution, metric) != ("cell", rank_by):
                scores = _rounded(scores, _CELL_BITS if resolution == "cell" else _SLICE_BITS)
            labels = {"resolution": pa.repeat(resolution, len(scores)), "metric": pa.repeat(metric, len(scores))}
            columns = {_ENTRY + entry: scores[:, position] for position, entry in enumerate(array.entries)}
            tables.append(pa.table(labels | keys | columns))
    table, file = pa.concat_tables(tables, promote_options="permissive"), pa.BufferOutputStream()
    split = [name for name in table.column_names if name.startswith(_ENTRY)]
    options = {"use_dictionary": ["resolution", "metric", *ROW_KEYS], "use_byte_stream_split": split}
    pq.write_table(table, file, compression="zstd", store_schema=False, write_statistics=False, **options)
    return bytes(file.getvalue())


def _stacked(rows: pd.DataFrame, entries: Sequence[str], metrics: Sequence[str], grids: Iterable[Floats]) -> ScoreArray:
    """Make an array from each metric's scores. Which cells had a forecast is left for `combined` to fill in."""
    values = np.stack(list(grids), axis=-1)
    return ScoreArray(rows.reset_index(drop=True), entries, metrics, values, np.ones(values.shape[:2], dtype=bool))


def _read_board_scores(path: Path, manifest: Manifest) -> dict[Resolution, ScoreArray]:
    content = path.read_bytes()
    if hashlib.sha256(content).hexdigest() != manifest.scores_hash:
        raise ValueError("the hash differs")
    table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False).to_pandas()
    entries, arrays = [entry.name for entry in manifest.entries], {}
    for resolution, part in table.groupby("resolution"):
        by_metric = dict(list(part.groupby("metric", sort=False)))
        rows = next(iter(by_metric.values()))[ROW_KEYS]
        rows = rows if resolution in ("cell", "band") else rows.astype({"slice": int})
        grids = (each[[_ENTRY + entry for entry in entries]].to_numpy() for each in by_metric.values())
        arrays[resolution] = _stacked(rows, entries, list(by_metric), grids)
    return arrays


def _read_scores_csv(path: Path, store: Store, excluded: frozenset[int]) -> ScoreArray:
    """Read the scores of whole cells, which are all that formats 1 and 2 kept."""
    table = pd.read_csv(path, dtype=str, keep_default_na=False).rename(columns=from_text)
    table[CELL_KEYS] = table[CELL_KEYS].map(lambda label: from_text(str(label)))
    entries = [entry.name for entry in store.manifest.entries]
    windows = dict(sorted(store.windows.items()))
    cells = pd.MultiIndex.from_tuples([(entry, *keys) for keys in windows for entry in entries])
    table = table.astype({"origin": int}).set_index(CELL_KEYS).drop(columns="status").loc[cells]
    scores = table.map(lambda text: float(str(text) or "nan"))
    rows = [
        (*keys, "", max(set(range(window.origin + 1, window.last + 1)) - excluded)) for keys, window in windows.items()
    ]
    grids = (scores[metric].to_numpy().reshape(len(rows), len(entries)) for metric in scores)
    return _stacked(pd.DataFrame(rows, columns=ROW_KEYS), entries, list(scores.columns), grids)


def read_kept_scores(store: Store, excluded: frozenset[int]) -> dict[Resolution, ScoreArray]:
    """Read the scores that a folder keeps, which left out the ``excluded`` years, and check them against its run."""
    manifest = store.manifest
    path = next((store.folder / name for name in (BOARD_SCORES, SCORES) if store.has(name)), None)
    cure = "Get a fresh copy of the folder, or run its suite again with --out."
    if path is None:
        raise InputError(f"{store.folder} lacks the scores of its entries: {BOARD_SCORES} is missing. {cure}")
    try:
        if path.name == SCORES:
            return {"cell": _read_scores_csv(path, store, excluded)}
        arrays = _read_board_scores(path, manifest)
        windows = set(arrays["cell"].rows[WINDOW_KEYS].itertuples(index=False, name=None))
        if not windows <= set(store.windows) or (len(windows) < len(store.windows) and not excluded):
            raise ValueError("the windows differ")
    except (OSError, KeyError, ValueError, pa.ArrowException):
        raise InputError(f"{path} is damaged, or not of the run that {MANIFEST} describes. {cure}") from None
    return arrays
