"""``--against``: running on a board's terms, and judging whether the data at hand are close enough to the board's.

Publishers revise their data, so fingerprints often differ. A few cheap entries of the board are then run again, and
the board is joined only if their scores hardly move.
"""

import shlex
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mortbench._commands.run.backtest import run_plan, scorers_of
from mortbench._data.windows import Window, WindowedSurface
from mortbench._demography.surface import Dataset, Surface, fingerprint, identity
from mortbench._plugins.entries import Entry, omitting, resolve_entry
from mortbench._plugins.registry import Registry
from mortbench._results.leaderboard.entrants import BASELINE_PREFIX
from mortbench._results.leaderboard.joining import Partners, find_partners, joined, same_cells
from mortbench._results.leaderboard.saving import rescored, stored_settings
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.store.cells import SURFACE_KEYS, WINDOW_KEYS
from mortbench._results.store.manifest import EntryRecord, SurfaceRecord
from mortbench._results.store.reader import OBSERVED, Store, SurfaceKey
from mortbench._results.store.recording import surface_record
from mortbench._suites.choices import choices, entries
from mortbench._suites.keywords import AgainstKeywords, RunKeywords, as_list, declared
from mortbench._suites.plan import BoardTerms, Plan, bundled_suite
from mortbench._suites.settings import Choice, Settings, checked_values, source_name
from mortbench._suites.suite_file import read_suite
from mortbench._support.errors import InputError
from mortbench._support.messages import count, listed, log

# A board may come from anyone, so it never chooses which code runs or where files go.
_NOT_INHERITED = ("model", "plugin", "fit", "forecast", "focus", "timeout")
_INHERITED = [
    name for name, each in declared(RunKeywords).items() if each.affects_results and name not in _NOT_INHERITED
]
_RERUN = [*(name for name in _INHERITED if name not in ("read", "pool", "compare", "title")), "model", "plugin"]
_MOST_PROBES = 3
_MOST_PROBE_SECONDS = 5.0
_LIMITS = (0.005, 0.01)  # The ranking metric may move by the board's usual gap, but within these shares of itself.
_OTHER_METRICS_LIMIT = 0.05


def open_boards(against: Any) -> list[Store]:
    """Open each folder that ``against`` names."""
    folders = checked_values({"against": against}, AgainstKeywords).get("against", ())
    return [Store.open(Path(folder).expanduser()) for folder in dict.fromkeys(folders)]


def _as_on_board(surface: Surface, record: SurfaceRecord) -> Surface:
    """Give a surface the board's names, on which random draws depend, and cut it to the board's years."""
    first, last = record.years or (surface.years[0], surface.years[-1])
    years = surface.years[(surface.years >= first) & (surface.years <= last)]
    if 0 < len(years) < len(surface.years):
        surface = surface.select(years=years)
    if identity(surface) != record.key[1:]:
        surface = replace(surface, population=record.population, cause=record.cause)
    return surface


def _datasets(board: Store, surfaces: Mapping[SurfaceKey, Surface], given: Sequence[Dataset] = ()) -> list[Dataset]:
    """Group surfaces that are under the board's keys into its datasets, with the notes of those ``given``."""
    grouped: dict[str, list[Surface]] = defaultdict(list)
    for key, surface in surfaces.items():
        grouped[key[0]].append(surface)
    credits = {record.name: record.credit for record in board.manifest.datasets}
    datasets = []
    for name, some in grouped.items():
        sources = [each for each in given if each.name == name] or given
        notes, warnings = ([text for each in sources for text in getattr(each, kind)] for kind in ("notes", "warnings"))
        datasets.append(Dataset(some, name=name, credit=credits.get(name, ""), notes=notes, warnings=warnings))
    return datasets


def _fitted_to_board(board: Store, datasets: Sequence[Dataset]) -> list[Dataset]:
    """Keep only the board's surfaces and years, so that a model that pools learns from what its rivals did."""
    given = {(dataset.name, *identity(surface)): surface for dataset in datasets for surface in dataset}
    partners, records = find_partners(board, given), board.manifest.surfaces
    if missing := [record.label for record in records if record.key not in partners]:
        present = listed(dict.fromkeys(surface.label for surface in given.values()))
        raise InputError(
            f"{board.folder} was scored on {listed(missing)}, which these data lack. They have {present}. Give all "
            "the board's populations with --data."
        )
    if unused := {key[1] for key in given} - {key[1] for key in partners.values()}:
        log.info("left out, as the board lacks them: %s", listed(sorted(unused)))
    return _datasets(board, {each.key: _as_on_board(given[partners[each.key]], each) for each in records}, datasets)


def _shown_by_surfaces(board: Store) -> dict[str, Any]:
    """Work out the settings that a contest's results lack, since its pack holds data that are already selected."""
    records = board.manifest.surfaces
    if "data" in board.manifest.settings:
        return {}
    years = [year for record in records for year in record.years or ()]
    return {
        "data": ("<contest>",),
        "sex": tuple(dict.fromkeys(record.sex for record in records)),
        "ages": max(records, key=lambda record: record.age_groups or 0).ages,
        "years": f"{min(years)}-{max(years)}" if years else None,
    }


def terms_of(boards: Sequence[Store]) -> BoardTerms:
    """Return what a run takes from the first board.

    Its data are where its suite or its run had them. If they are not there, its stored observations serve.
    """
    board = boards[0]
    values = _shown_by_surfaces(board) | stored_settings(board, _INHERITED).given()
    if (board.folder / "suite.toml").is_file():
        values |= {
            name: each for name, each in read_suite(board.folder).given().items() if name in ("data", "covariates")
        }
    if not Path(str(values.get("covariates"))).is_file():
        values.pop("covariates", None)
    names = [entry.name for each in boards for entry in each.manifest.entries]
    adapt = partial(_fitted_to_board, board)
    return BoardTerms(board.folder, Settings(values), names, lambda: _datasets(board, board.surfaces), adapt)


@dataclass(frozen=True)
class Join:
    """A board that may be joined: its ``standings``, its surfaces' ``partners``, and a note if the data differ."""

    standings: Standings
    partners: Partners
    notes: Sequence[str]


def _check_ranked(standings: Standings) -> None:
    """Refuse results that lack the ranking metric, since the other side would then win unopposed."""
    if not np.isfinite(standings.ranking_scores("cell").values).any():
        folder, metric = standings.store.folder, standings.rules.rank_by
        raise InputError(f"{folder} has no scores of {metric}. Run it with that metric, or choose another --rank-by.")


def _check_paths(board: Standings, paths: int) -> list[str]:
    """Fewer paths give worse interval scores. Refuse to rank by those across a difference, and otherwise note it."""
    theirs, place = stored_settings(board.store, ["paths"]).paths, source_name(board.store.folder)
    metrics = [each.name for each in board.scorers if each.probabilistic]
    if paths == theirs or not metrics:
        return []
    if board.ranking_scorer.probabilistic:
        raise InputError(
            f"--paths is {theirs} in {place} and {paths} here, and {board.rules.rank_by} favours more paths. "
            "Run with the board's settings."
        )
    return [f"The entries of {place} had {theirs} paths and the others {paths}, which affects {listed(metrics)}."]


def check_plan(plan: Plan, board: Store) -> Join:
    """Refuse a board whose cells or data are not those of a plan, before the plan's models have taken any time."""
    records, recorded = list(map(surface_record, plan.windowed_surfaces)), plan.settings.recorded()
    partners = same_cells(board, records, recorded)
    standings = rescored(board, scorers_of(plan), plan.settings)
    lost = {each.name for each in board.manifest.metrics} - {each.name for each in standings.scorers}
    if lost and plan.settings.out is not None and is_folder_of(board, plan.settings.out):
        raise InputError(
            f"{board.folder} would lose its scores of {listed(sorted(lost))}. Drop --metric, give the file of any "
            "metric of its own with --plugin, or choose another --out."
        )
    _check_ranked(standings)
    notes = _check_paths(standings, plan.settings.paths)
    surfaces = {(each.dataset, *identity(each.surface)): each.surface for each in plan.windowed_surfaces}
    data = {key: surfaces[ours] for key, ours in partners.items()}
    notes += _check_revision(standings, data, [each.name for each in plan.entries], recorded)
    return Join(standings, partners, notes)


def join_run(own: Standings, joins: Sequence[Join]) -> Standings:
    """Add the boards' entries to a run. If its ``out`` is one of the boards, add the run to that board instead."""
    standings, out = own, own.settings.out
    home = next((each for each in joins if out is not None and is_folder_of(each.standings.store, out)), None)
    for join in (each for each in joins if each is not home):
        standings = joined(
            standings, join.standings, join.partners, source_name(join.standings.store.folder), join.notes
        )
    if home is not None:
        back = {ours: theirs for theirs, ours in home.partners.items()}
        standings = joined(
            home.standings, standings, back, "a separate run", [*standings.store.manifest.join_notes, *home.notes]
        )
    if joins:
        standings.newcomers = own.store.forecast_entries
    return standings


def is_folder_of(store: Store, folder: str | PathLike[str]) -> bool:
    return Path(folder).expanduser().resolve() == store.folder.resolve()


def join_stored(own: Standings, board: Store) -> Standings:
    """Add a board's entries to stored results, if their cells are the same and their data are close enough."""
    manifest, place = own.store.manifest, source_name(board.folder)
    partners = same_cells(board, manifest.surfaces, manifest.settings)
    standings = rescored(board, own.scorers, own.settings)
    _check_ranked(own)
    _check_ranked(standings)
    notes = _check_paths(standings, stored_settings(own.store, ["paths"]).paths)
    fingerprints = {record.key: record.fingerprint for record in manifest.surfaces}
    if any(fingerprints[partners[each.key]] != each.fingerprint for each in board.manifest.surfaces):
        if own.store.surfaces:
            data = {theirs: own.store.surfaces[ours] for theirs, ours in partners.items()}
            notes += _check_revision(standings, data, _run_here(own.store), manifest.settings)
        elif board.surfaces:
            data = {ours: board.surfaces[theirs] for theirs, ours in partners.items()}
            notes += _check_revision(own, data, _run_here(board), board.manifest.settings)
        else:
            raise InputError(
                f"the data of {own.store.folder} and {board.folder} have different fingerprints, and neither has its "
                f"{OBSERVED} to show how far they differ. Run one of them again with --out."
            )
    return joined(own, standings, partners, place, notes)


def _run_here(store: Store) -> list[str]:
    return [entry.name for entry in store.manifest.entries if not entry.joined_from]


def _built_in(registry: Registry, board: Store, record: EntryRecord) -> Entry | None:
    """Return the board's entry if it can be run again as it was, without starting a program or reading a file."""
    text, fitted_ages = board.manifest.entry_text(record.name.removeprefix(BASELINE_PREFIX))
    if fitted_ages is None and record.source == registry.get("forecaster", registry.default("period")).source:
        with suppress(InputError):
            entry = resolve_entry(registry, text)
            if not (entry.members or hasattr(registry.build("model", entry.model), "cache_files")):
                return replace(entry, name=record.name)
    return None


def _probes(registry: Registry, board: Store) -> list[Entry]:
    """Choose a few cheap entries of different models, among them one that would feel a change in the earliest years."""
    failed = {cell.entry for cell in board.manifest.problems}
    seconds = {record.name: record.seconds for record in board.manifest.entries}
    built_in = (_built_in(registry, board, record) for record in board.manifest.entries if record.name not in failed)
    cheapest = sorted(filter(None, built_in), key=lambda entry: seconds[entry.name])
    on_all_years = [entry for entry in cheapest if not entry.direct and entry.training.train_years is None]
    chosen: dict[str, Entry] = {}
    for entry in (*on_all_years[:1], *cheapest):
        if not chosen or sum(seconds[each.name] for each in (*chosen.values(), entry)) <= _MOST_PROBE_SECONDS:
            chosen.setdefault(entry.model.name, entry)
    return list(chosen.values())[:_MOST_PROBES]


def _rerun(
    registry: Registry, board: Standings, probes: Sequence[Entry], surfaces: Mapping[SurfaceKey, Surface]
) -> Standings:
    """Run these entries on the board's windows of these surfaces."""
    windowed = [
        WindowedSurface(record.dataset, surfaces[record.key], tuple(starmap(Window, record.windows)))
        for record in board.store.manifest.surfaces
    ]
    metric = str(bundled_suite(registry).rank_by)
    work = {name: value for name, value in board.settings.given().items() if name in ("jobs", "no_cache")}
    settings = stored_settings(board.store, ("seed", "paths", "omit_years"))
    settings = settings.changed(metric=(Choice(metric),), rank_by=metric, **work)
    chosen = [omitting(entry, settings.omit_years) for entry in probes]
    plan = Plan(settings, registry, _datasets(board.store, surfaces), windowed, chosen)
    store = run_plan(plan, paths=settings.paths if board.ranking_scorer.probabilistic else 0).store
    return Standings(store, board.scorers, board.settings)


def _movement(before: Standings, after: Standings, metric: str) -> "pd.Series[float]":
    """Return each surface's part in how far a metric moved, as a share of it, for the entry that moved most.

    The parts are taken by their size, so that a rise in one country cannot hide behind a fall in another.
    """
    old, new = (each.scores.set_index(["entry", *WINDOW_KEYS])[metric] for each in (before, after))
    pairs = pd.concat({"old": old, "new": new}, axis=1, join="inner").replace([np.inf, -np.inf], np.nan).dropna()
    sums = pairs.groupby(["entry", *SURFACE_KEYS]).sum()
    parts = ((sums["new"] - sums["old"]).abs() / sums["old"].abs().groupby("entry").transform("sum")).fillna(0)
    return parts.loc[str(parts.groupby("entry").sum().idxmax())] if len(parts) else parts


def _usual_gap(board: Standings) -> float:
    """Return the median gap between neighbours on the board, as a share of the better one's score."""
    means = np.sort(board.ranking_scores("cell").values[..., 0].mean(axis=0))
    with np.errstate(all="ignore"):
        gaps = np.diff(means) / np.abs(means[:-1])
    return float(np.median(gaps[np.isfinite(gaps)])) if np.isfinite(gaps).any() else np.nan


def _rerun_command(board: Store, recorded: Mapping[str, Any]) -> str:
    """Write the command that runs all of a board again on the data that the ``recorded`` settings name."""
    has_suite = (board.folder / "suite.toml").is_file()
    values = {} if has_suite else {name: each for name, each in board.manifest.settings.items() if name in _RERUN}
    words = ["mortbench", "run", *[str(board.folder)] * has_suite]
    for name, value in (values | {"data": recorded.get("data", ()), "out": "rerun"}).items():
        for item in as_list(value):
            words += [f"--{name.replace('_', '-')}", item["entry"] if isinstance(item, dict) else str(item)]
    return shlex.join(words)


def _check_revision(
    board: Standings, data: Mapping[SurfaceKey, Surface], scored: Sequence[str], recorded: Mapping[str, Any]
) -> Iterator[str]:
    """Yield a note if the data of the ``scored`` entries differ a little from the board's. Refuse a large change."""
    records, place, metric = board.store.manifest.surfaces, source_name(board.store.folder), board.rules.rank_by
    surfaces = {each.key: _as_on_board(data[each.key], each) for each in records}
    revised = [each for each in records if _fingerprint(surfaces[each.key], each) != each.fingerprint]
    if not revised:
        return
    differ = f"data differ from those of {place} in {len(revised)} of {count(len(records), 'surface')}"
    cure = (
        f"Run the whole board on them with\n  {_rerun_command(board.store, recorded)}\nand then give --against rerun."
    )
    registry, before = Registry(), board
    probes = _probes(registry, board.store)
    if not probes and board.store.surfaces:
        probes = entries(registry, Settings({"model": choices(bundled_suite(registry).model[:2], "model", {})}))
        before = _rerun(registry, board, probes, board.store.surfaces)
    if not probes:
        raise InputError(f"these {differ}, and it has no built-in entry to measure the difference with. {cure}")
    names = listed(entry.name for entry in probes)
    log.info("the %s, so %s will be run again to see how much that matters", differ, names)
    after, gap = _rerun(registry, board, probes, surfaces), _usual_gap(board)
    limits = {each.name: _OTHER_METRICS_LIMIT for each in board.scorers if each.best == "lowest"}
    limits[metric] = float(np.clip(np.nan_to_num(gap, nan=np.inf), *_LIMITS))
    moves = {name: _movement(before, after, name) for name in dict.fromkeys([metric, *limits])}
    if moves[metric].empty:
        raise InputError(f"these {differ}, and {names} have no {metric} on them. {cure}")
    old, new = (each.scores.dropna(subset=metric).set_index(WINDOW_KEYS).index for each in (before, after))
    if lone := set(old) ^ set(new):
        raise InputError(f"these {differ}, and only one side can be scored on {count(len(lone), 'holdout')}. {cure}")
    for name, parts in moves.items():
        if parts.sum() > limits[name]:
            worst = next(each.label for each in records if each.key == parts.idxmax())
            raise InputError(
                f"these {differ}, too much to join it: the {name} of {names} moves by up to {100 * parts.sum():.3g}%, "
                f"most of all in {worst}, and {100 * limits[name]:.2g}% is the limit. {cure}"
            )
    beside = f", and neighbours on that board are typically {100 * gap:.2g}% apart" if np.isfinite(gap) else ""
    percent = round(100 * moves[metric].sum(), 3)
    yield (
        f"The data behind {listed(scored, 3)} are a revision of those of {place}. The {metric} of {names} moves by up "
        f"to {percent:.2g}% on them{beside}. Read a gap that is smaller than that move as a tie."
    )


def _fingerprint(surface: Surface, record: SurfaceRecord) -> str:
    """Hash the surface with the board's covariates, since those that a new model brings do not change the data."""
    if any(len(values) != len(surface.years) for values in record.covariates.values()):
        return ""
    covariates = {name: np.array(values, dtype=float) for name, values in record.covariates.items()}
    return fingerprint(replace(surface, covariates=covariates))
