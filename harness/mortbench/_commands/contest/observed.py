"""The data that come out after a contest on the future has opened, matched to its surfaces and ages.

How far later data have revised the years that entrants trained on.

What a contest is scored on: the organiser's truth, or the data that have come out since it opened.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from mortbench._commands.contest.create import span
from mortbench._commands.contest.pack import TRAINING, ContestRules, Pack, read_truth
from mortbench._commands.contest.tables import joined, read_training
from mortbench._commands.forecast.inputs import labelled
from mortbench._data.quality import log_reading_notes, single_year_warnings
from mortbench._data.selection import fold
from mortbench._data.sources import load
from mortbench._demography.plausibility import unit_fault
from mortbench._demography.surface import Dataset, Surface, fingerprint, identity
from mortbench._plugins.registry import Registry
from mortbench._results.leaderboard.text import Section
from mortbench._suites.settings import Settings
from mortbench._support.arrays import Floats
from mortbench._support.errors import InputError
from mortbench._support.messages import count, listed, log


def _loose_identity(surface: Surface) -> tuple[str, ...]:
    return tuple(label.casefold() for label in identity(surface))


def _counterparts(trains: Sequence[Surface], datasets: Sequence[Dataset]) -> list[Surface | None]:
    """For each of the contest's surfaces, the one with its labels, in any letter case."""
    given = Dataset([surface for dataset in datasets for surface in dataset], name="--data")  # refuses two of one name
    exact = {identity(surface): surface for surface in given}
    loose: dict[tuple[str, ...], Surface] = {_loose_identity(surface): surface for surface in given}
    if len({_loose_identity(train) for train in trains}) < len(trains):  # letter case tells the contest's own apart
        loose = {}
    found = [exact.get(identity(train)) or loose.get(_loose_identity(train)) for train in trains]
    if not any(found):
        raise InputError(
            f"the data have {listed(surface.label for surface in given)}, and the contest is about "
            f"{listed(train.label for train in trains)}. Use the contest's names; --read population=NAME gives one."
        )
    return found


def _on_the_contests_ages(later: Surface, train: Surface) -> Surface:
    if later.period != train.period:
        raise InputError(
            f"{later.label} has {later.period}-year periods in the data and {train.period}-year ones in the contest. "
            f"Give data with the contest's periods, or --read period={train.period} if they were misread."
        )
    if np.isinf(train.widths[-1]) and train.ages[-1] in later.ages:
        if np.isfinite(later.widths[-1]):
            log.warning(
                "%s has no open age group in the data, so its %s may lack the oldest", later.label, train.age_labels[-1]
            )
        later = fold(later, int(train.ages[-1]))
    groups = set(zip(later.ages, later.widths, strict=True))
    for label, group in zip(train.age_labels, zip(train.ages, train.widths, strict=True), strict=True):
        if group not in groups:
            name = label if group[1] in (1, np.inf) else f"{label}-{sum(group) - 1:g}"
            raise InputError(
                f"{later.label} has no age group {name} in the data, and the contest asks for it. "
                "Give data with the age groups of the pack's training.csv."
            )
    later = later.select(ages=train.ages)
    return replace(later, population=train.population, cause=train.cause)


def _check_unit(later: Surface, train: Surface) -> None:
    """By the years nearest the origin, so that a real change since then is not taken for another unit."""
    nearest = np.argsort(np.abs(later.years - train.years[-1]), kind="stable")
    with_deaths = nearest[(later.rates[:, nearest] > 0).any(axis=0)]
    if with_deaths.size and (fault := unit_fault(later.rates[:, with_deaths], train)):
        log.warning("%s may be in another unit than in the pack, and is scored as it is: %s", later.label, fault)


def matched(trains: Sequence[Surface], datasets: Sequence[Dataset]) -> list[Surface | None]:
    """Each of the contest's surfaces as the later data have it, over all their years."""
    found = [
        later and _on_the_contests_ages(later, train)
        for later, train in zip(_counterparts(trains, datasets), trains, strict=True)
    ]
    for later, train in zip(found, trains, strict=True):
        if later is not None:
            _check_unit(later, train)
    return found


def _arrived(later: Surface | None, asked: Sequence[int]) -> Surface | None:
    if later is None:
        return None
    years = later.years[np.isin(later.years, asked) & np.isfinite(later.rates).any(axis=0)]
    return later.select(years=years) if years.size else None


def _warn_of_gaps(rules: ContestRules, trains: Sequence[Surface], holdouts: Sequence[Surface | None]) -> None:
    everyones = {int(year) for holdout in holdouts if holdout is not None for year in holdout.years}
    lacking: dict[str, list[str]] = defaultdict(list)
    for train, holdout in zip(trains, holdouts, strict=True):
        if absent := sorted(everyones.difference([] if holdout is None else holdout.years.tolist())):
            lacking[listed(absent)].append(train.label)
    for years, labels in lacking.items():
        log.warning("the data have no %s for %s, so no entry is scored there", years, listed(labels))
    holes = {each.label: int(np.isnan(each.rates).sum()) for each in holdouts if each is not None}
    if holed := [label for label, number in holes.items() if number]:
        rates = count(sum(holes.values()), "rate")
        log.warning("the data lack %s of %s, so no entry is scored there", rates, listed(holed))
    pairs = zip(rules.surfaces, holdouts, strict=True)
    uncounted = [holdout.label for layout, holdout in pairs if holdout and layout.counts and holdout.deaths is None]
    if uncounted:
        log.warning("the data have no counts for %s, so intervals are scored without Poisson noise", listed(uncounted))


def arrived_holdouts(
    rules: ContestRules, trains: Sequence[Surface], later: Sequence[Surface | None]
) -> list[Surface | None]:
    """Each surface's forecast years, as far as the later data have them."""
    holdouts = [_arrived(each, layout.holdout_years) for each, layout in zip(later, rules.surfaces, strict=True)]
    if not any(holdout and np.isin(holdout.years, rules.public_years).any() for holdout in holdouts):
        years = sorted({int(year) for each in later if each is not None for year in each.years})
        raise InputError(
            f"the data are for {span(years)}, and have none of the contest's years, {span(rules.public_years)}. "
            "Score it when the first of them has come out."
        )
    _warn_of_gaps(rules, trains, holdouts)
    return holdouts


_ROUNDING = 1e-6  # relative; a rate that is merely written with fewer digits is not revised


def _mean(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else np.nan


def _row(train: Surface, later: Surface) -> pd.DataFrame | None:
    years = np.intersect1d(train.years, later.years)
    before, after = (each.rates[:, np.isin(each.years, years)] for each in (train, later))
    known = np.isfinite(before) & np.isfinite(after)
    if not known.any():
        return None
    revised = known & ~np.isclose(after, before, rtol=_ROUNDING, atol=0)
    positive = (before > 0) & (after > 0)
    change = np.log(np.divide(after, before, out=np.full(before.shape, np.nan), where=positive))
    change[positive & ~revised] = 0.0
    sizes = {
        "rates": known.sum(),
        "revised": revised.sum(),
        "mean_log": _mean(change),
        "mae_log": _mean(np.abs(change)),
        "mae_log_at_origin": _mean(np.abs(change[:, years == train.years[-1]])),
    }
    return labelled(train, pd.DataFrame([sizes]))


def _lines(table: pd.DataFrame) -> list[str]:
    rates, revised = table["rates"].sum(), table["revised"].sum()
    if not revised:
        return [f"The data repeat {rates:,} of the pack's rates, and revise none."]
    size, at_origin = table["mae_log"].mean(), table["mae_log_at_origin"].mean()
    last = "" if np.isnan(at_origin) else f", and {at_origin:.3g} in the last training period"
    return [
        f"The data revise {revised:,} of the {rates:,} training rates that they repeat. "
        f"The mean absolute change in log rates is {size:.3g}{last}.",
        "Every entry was made from the pack's rates, so the revision is part of every score.",
    ]


def revisions(trains: Sequence[Surface], later: Sequence[Surface | None]) -> Section | None:
    """A row a surface, or None if the later data repeat no training year."""
    rows = [_row(train, each) for train, each in zip(trains, later, strict=True) if each is not None]
    if all(row is None for row in rows):
        return None
    table = pd.concat([row for row in rows if row is not None], ignore_index=True)
    return Section("Revisions of the training years", table, _lines(table))


@dataclass(frozen=True)
class Evidence:
    """For each of the rules' surfaces: its training years, and its whole, which is None while no holdout is known."""

    trains: Sequence[Surface]
    wholes: Sequence[Surface | None]
    later_data: Sequence[Dataset] = ()
    revisions: Section | None = None

    def credited(self, dataset: Dataset) -> Dataset:
        """With the credit of the later data as well, and whatever puts their reading in doubt."""
        credits = dict.fromkeys(each.credit for each in (dataset, *self.later_data) if each.credit)
        doubts = [warning for each in self.later_data for warning in each.warnings]
        return Dataset(dataset, name=dataset.name, credit=" ".join(credits), warnings=doubts)


def _warn_if_edited(folder: Path, pack: Pack, trains: Sequence[Surface]) -> None:
    """A pack of format 1 has no hashes, but its truth has the training years too."""
    try:
        is_intact = list(map(fingerprint, read_training(folder, pack.rules))) == list(map(fingerprint, trains))
    except InputError:
        is_intact = False
    if not is_intact:
        log.warning("%s is not as it was created. The baselines train on the truth's own copy.", folder / TRAINING)


def _from_truth(folder: Path, pack: Pack, path: Path) -> Evidence:
    wholes = read_truth(path, pack).surfaces()
    trains = [whole.select(years=whole.years[whole.years <= pack.rules.origin]) for whole in wholes]
    if not pack.rules.hashes:
        _warn_if_edited(folder, pack, trains)
        return Evidence(trains, wholes)
    trains = read_training(folder, pack.rules)
    pairs = zip(wholes, trains, strict=True)
    return Evidence(trains, [replace(whole, covariates=train.covariates) for whole, train in pairs])


def _read_later_data(registry: Registry, flags: Settings) -> list[Dataset]:
    """One new year is enough here, so the readers' note that it is too few for a backtest is dropped."""
    datasets = []
    for each in load(flags.data, registry, flags.read):
        moot = single_year_warnings(each)
        notes = [note for note in each.notes if note not in moot]
        datasets.append(Dataset(each, name=each.name, credit=each.credit, notes=notes, warnings=each.warnings))
    log_reading_notes(datasets)
    return datasets


def _from_later_data(folder: Path, pack: Pack, registry: Registry, flags: Settings) -> Evidence:
    trains, datasets = read_training(folder, pack.rules), _read_later_data(registry, flags)
    later = matched(trains, datasets)
    holdouts = arrived_holdouts(pack.rules, trains, later)
    wholes = [holdout and joined(train, holdout) for train, holdout in zip(trains, holdouts, strict=True)]
    if (revised := revisions(trains, later)) is None:
        log.info("the data have none of the training years, so any revision of those is unknown")
    return Evidence(trains, wholes, datasets, revised)


def read_evidence(folder: Path, pack: Pack, truth: Path | None, registry: Registry, flags: Settings) -> Evidence:
    if pack.rules.is_on_the_future:
        if truth is not None or not flags.data:
            raise InputError(
                "this contest is on years that were still to come, so it has no truth. Give the data that have come "
                "out since with --data, and no --truth."
            )
        return _from_later_data(folder, pack, registry, flags)
    if truth is None or flags.data or flags.read:
        raise InputError("this contest is scored on the truth made with its pack. Give --truth, and no --data.")
    return _from_truth(folder, pack, truth)
