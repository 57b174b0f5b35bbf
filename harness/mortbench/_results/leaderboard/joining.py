"""Joining two sets of results into one board, once it is clear that they were scored on the same cells."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mortbench._data.countries import same_place
from mortbench._demography.notation import parse_year_set
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.scoring.kept_scores import Scores, combined
from mortbench._results.scoring.metrics import Scorer
from mortbench._results.scoring.scores import Resolution, ScoreArray
from mortbench._results.store.cells import SURFACE_KEYS
from mortbench._results.store.manifest import CellRecord, EntryRecord, SurfaceRecord
from mortbench._results.store.reader import Store, SurfaceKey
from mortbench._suites.settings import SELECTION
from mortbench._support.errors import InputError
from mortbench._support.messages import count, listed, log

Partners = Mapping[SurfaceKey, SurfaceKey]
"""Maps the key of each of a board's surfaces to the key of the same surface in other data."""

_CELL_SETTINGS = (*SELECTION, "origins", "horizon", "holdout", "train_years", "min_train_years", "omit_years")
_AGREEMENT = 1e-4  # Iterative fits differ by about this much from one machine to another.


def find_partners(board: Store, keys: Iterable[SurfaceKey]) -> dict[SurfaceKey, SurfaceKey]:
    """Find the board's surfaces among these, whatever their dataset is called and however a country is spelt."""
    by_population: dict[str, list[SurfaceKey]] = defaultdict(list)
    for key in keys:
        by_population[key[1]].append(key)
    partners: dict[SurfaceKey, SurfaceKey] = {}
    for record in board.manifest.surfaces:
        names = (
            [record.population] if record.population in by_population else same_place(record.population, by_population)
        )
        alike = [key for name in names for key in by_population[name]]
        alike = [key for key in alike if (key[2], key[3].casefold()) == (record.sex, record.cause.casefold())]
        alike = [key for key in alike if key[0] == record.dataset] or alike
        if len(alike) > 1:
            places = listed(f"{population} in {dataset}" for dataset, population, _, _ in alike)
            raise InputError(f"{record.label} of {board.folder} could be {places}. Give only one of them.")
        if alike and alike[0] not in partners.values():
            partners[record.key] = alike[0]
    return partners


def _window_difference(ours: SurfaceRecord, theirs: SurfaceRecord) -> str | None:
    """Say how two records of a surface differ in their ages or windows, if they do."""
    if ours.period != theirs.period:
        return f"has {theirs.period}-year periods there and {ours.period}-year ones here"
    if ours.ages != theirs.ages:
        return f"has ages {theirs.ages} there and {ours.ages} here"
    if ours.age_groups and theirs.age_groups and ours.age_groups != theirs.age_groups:
        return f"has {count(theirs.age_groups, 'age group')} there and {ours.age_groups} here"
    here, there = ({origin: (first, last) for first, origin, last in each.windows} for each in (ours, theirs))
    for origins, side in ((there.keys() - here.keys(), "there"), (here.keys() - there.keys(), "here")):
        if origins:
            return f"has the {'origins' if len(origins) > 1 else 'origin'} {listed(sorted(origins), 4)} only {side}"
    for origin, (first, last) in there.items():
        if here[origin][1] != last:
            return f"is forecast from {origin} up to {last} there and up to {here[origin][1]} here"
        if here[origin][0] != first:
            return f"has training years {first}-{origin} there and {here[origin][0]}-{origin} here"
    return None


def _setting_text(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else "unset" if value is None else str(value)


def same_cells(board: Store, surfaces: Sequence[SurfaceRecord], settings: Mapping[str, Any]) -> Partners:
    """Pair the board's surfaces with those of a run that had these ``settings``, or refuse and say what differs."""
    partners, theirs = find_partners(board, (each.key for each in surfaces)), board.manifest.settings
    ours, paired, records = {each.key: each for each in surfaces}, set(partners.values()), board.manifest.surfaces
    differences = []
    if missing := [each.label for each in records if each.key not in partners]:
        differences.append(f"{listed(missing)} only there")
    if extra := [each.label for each in surfaces if each.key not in paired]:
        differences.append(f"{listed(extra)} only here")
    for record in records:
        if record.key in partners and (difference := _window_difference(ours[partners[record.key]], record)):
            differences.append(f"{record.label} {difference}")
            break
    if parse_year_set(settings.get("omit_years", ())) != parse_year_set(theirs.get("omit_years", ())):
        differences.append("the models learn from other years")
    if not differences:
        return partners
    texts = {name: (_setting_text(theirs.get(name)), _setting_text(settings.get(name))) for name in _CELL_SETTINGS}
    causes = [
        f"--{name.replace('_', '-')} is {there} there and {here} here"
        for name, (there, here) in texts.items()
        if there != here
    ]
    cure = f"{'; '.join(causes)}. Run with the board's settings" if causes else "Give data that cover the board's"
    raise InputError(f"{board.folder} was scored on other cells: {'; '.join(differences)}. {cure}.")


def _relabelled(standings: Standings, entries: Sequence[str], partners: Partners) -> Scores:
    """Give the scores of only these entries, with their surfaces under their partners' keys."""

    def scores(resolution: Resolution, scorers: Sequence[Scorer]) -> list[ScoreArray]:
        arrays = [array.only(entries) for source in standings.sources for array in source(resolution, scorers)]
        if all(key == partner for key, partner in partners.items()):
            return arrays
        return [replace(array, rows=array.rows.assign(**_keys_of(array, partners))) for array in arrays]

    return scores


def _keys_of(array: ScoreArray, partners: Partners) -> dict[str, list[str]]:
    keys = [partners.get(key, key) for key in array.rows[SURFACE_KEYS].itertuples(index=False, name=None)]
    return {name: [key[position] for key in keys] for position, name in enumerate(SURFACE_KEYS)}


def _disagreement(name: str, own: Standings, board: Standings, partners: Partners) -> str | None:
    """Say how an entry's scores differ between the two sides, cell by cell, if they do."""
    metrics = [each.name for each in sorted(own.scorers, key=lambda each: each is not own.ranking_scorer)]
    sides = [_relabelled(own, [name], {}), _relabelled(board, [name], partners)]
    arrays = (combined(side("cell", own.scorers), own.store.manifest, metrics) for side in sides)
    here, there = (array.only([name]).values[:, 0].T for array in arrays)
    for metric, ours, theirs in zip(metrics, here, there, strict=True):
        both = np.isfinite(ours) & np.isfinite(theirs)
        if metric == own.rules.rank_by and (lone := int((np.isfinite(ours) != np.isfinite(theirs)).sum())):
            return f"does not replicate: {count(lone, 'cell')} had a score on one side only"
        if (moved := np.abs(ours[both] - theirs[both]).sum()) > _AGREEMENT * (size := np.abs(theirs[both]).sum()):
            return (
                f"its scores differ: {metric} is {theirs[both].mean():.5g} there and {ours[both].mean():.5g} "
                f"here, and moves by {100 * moved / max(size, moved):.2g}% in the average cell"
            )
    return None


def _is_same_run(one: EntryRecord, other: EntryRecord) -> bool:
    """Whether one record is a copy of the other, which is no replication."""
    is_copy = bool(one.joined_from or other.joined_from)
    return is_copy and (one.seconds, one.code, one.files_hash) == (other.seconds, other.code, other.files_hash)


def joined(own: Standings, board: Standings, partners: Partners, place: str, notes: Sequence[str]) -> Standings:
    """Add the entries of a board, which messages call ``place``, to ``own``.

    Of an entry on both sides, ``own`` keeps its scores, unless it has only a copy and the board has the original.
    """
    manifest, versions = own.store.manifest, board.store.manifest.versions
    ours, theirs = ({entry.name: entry for entry in each.store.manifest.entries} for each in (own, board))
    added = {
        name: entry.model_copy(
            update={"joined_from": entry.joined_from or place, "versions": entry.versions or versions}
        )
        for name, entry in theirs.items()
        if name not in ours or (ours[name].joined_from and not entry.joined_from)
    }
    all_notes = [*manifest.join_notes, *notes]
    for name in (name for name in ours if name in theirs and not _is_same_run(ours[name], theirs[name])):
        start, difference = f"{name} is also in {place}, and", _disagreement(name, own, board, partners)
        all_notes = [note for note in all_notes if not note.startswith(start)]  # An earlier join's note is out of date.
        shown = f"The scores from {'there' if name in added else 'here'} are shown."
        all_notes.append(f"{start} {difference}. {shown}" if difference else f"{start} its scores agree.")

    def cells(kept: Sequence[CellRecord], others: Sequence[CellRecord]) -> list[CellRecord]:
        moved = (
            cell.model_copy(update=dict(zip(SURFACE_KEYS, partners[cell.window[:-1]], strict=True))) for cell in others
        )
        return [*(cell for cell in kept if cell.entry not in added), *(cell for cell in moved if cell.entry in added)]

    changes = {
        "entries": list((ours | added).values()),
        "problems": cells(manifest.problems, board.store.manifest.problems),
        "unconverged": cells(manifest.unconverged, board.store.manifest.unconverged),
        "metrics": list({each.name: each for each in (*board.store.manifest.metrics, *manifest.metrics)}.values()),
        "cite": board.store.manifest.cite | manifest.cite,
        "findings": manifest.findings.with_entries(board.findings, added),
        "join_notes": list(dict.fromkeys(all_notes)),
    }
    sources = [_relabelled(own, list(ours.keys() - added), {}), _relabelled(board, list(added), partners)]
    store = Store(own.store.folder, manifest.model_copy(update=changes), owner=own.store)
    log.info("joined %s from %s", count(len(added), "entry", "entries"), place)
    standings = Standings(store, own.scorers, own.settings, sources)
    standings.newcomers = own.newcomers or min(
        [name for name in ours if name not in added], list(added) or list(ours), key=len
    )
    return standings
