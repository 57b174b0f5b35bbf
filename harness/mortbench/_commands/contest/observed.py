"""The observed data that a contest is scored on: the organiser's truth, or data published since the contest opened.

Later data come from any reader, so they are matched to the contest's surfaces and ages, and their revisions of the
training years are measured.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from mortbench._commands.contest.pack import TRAINING_FILE, ContestRules, Pack, read_truth, year_span
from mortbench._commands.contest.tables import read_training, with_holdout
from mortbench._commands.forecast.inputs import labelled
from mortbench._data.quality import log_reading_notes, single_year_warnings
from mortbench._data.selection import fold
from mortbench._data.sources import load
from mortbench._demography.plausibility import unit_fault
from mortbench._demography.surface import Dataset, Surface, fingerprint, identity
from mortbench._plugins.registry import Registry
from mortbench._results.leaderboard.text import Section
from mortbench._suites.settings import Settings
from mortbench._support.errors import InputError
from mortbench._support.messages import count, listed, log

_REVISION_TOLERANCE = 1e-6  # A rate that is only written with fewer digits does not count as revised.


@dataclass(frozen=True)
class ObservedData:
    """What has been observed of each surface in a contest's rules.

    Attributes:
        trains: The training years, as entrants had them.
        surfaces: The training years followed by the holdout, or None where no holdout year is known yet.
        later_data: The datasets that the holdouts of a contest on the future came from.
        revisions: How far the later data changed the training years, if they repeat any.
    """

    trains: Sequence[Surface]
    surfaces: Sequence[Surface | None]
    later_data: Sequence[Dataset] = ()
    revisions: Section | None = None

    def with_later_credits(self, dataset: Dataset) -> Dataset:
        """Add the credits and the readers' warnings of the later data to a dataset."""
        credits = dict.fromkeys(each.credit for each in (dataset, *self.later_data) if each.credit)
        warnings = [warning for each in self.later_data for warning in each.warnings]
        return Dataset(dataset, name=dataset.name, credit=" ".join(credits), warnings=warnings)


def _caseless_identity(surface: Surface) -> tuple[str, ...]:
    return tuple(label.casefold() for label in identity(surface))


def _find_later_surfaces(trains: Sequence[Surface], datasets: Sequence[Dataset]) -> list[Surface | None]:
    """Find each of the contest's surfaces in the later data, by its labels in any case."""
    # Making one dataset of them all refuses two surfaces with the same labels.
    given = Dataset([surface for dataset in datasets for surface in dataset], name="--data")
    exact = {identity(surface): surface for surface in given}
    caseless: dict[tuple[str, ...], Surface] = {_caseless_identity(surface): surface for surface in given}
    if len({_caseless_identity(train) for train in trains}) < len(trains):  # Only case tells them apart.
        caseless = {}
    found = [exact.get(identity(train)) or caseless.get(_caseless_identity(train)) for train in trains]
    if not any(found):
        raise InputError(
            f"the data have {listed(surface.label for surface in given)}, and the contest is about "
            f"{listed(train.label for train in trains)}. Use the contest's names; --read population=NAME gives one."
        )
    return found


def _on_contest_ages(later: Surface, train: Surface) -> Surface:
    """Give a later surface the contest's ages and labels, folding its oldest ages into any open group."""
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
    for label, age, width in zip(train.age_labels, train.ages, train.widths, strict=True):
        if (age, width) not in groups:
            name = label if width in (1, np.inf) else f"{label}-{age + width - 1:g}"
            raise InputError(
                f"{later.label} has no age group {name} in the data, and the contest asks for it. "
                "Give data with the age groups of the pack's training.csv."
            )
    return replace(later.select(ages=train.ages), population=train.population, cause=train.cause)


def _warn_of_other_unit(later: Surface, train: Surface) -> None:
    """Judge the unit by the years nearest the origin, so that a real change is not taken for another unit."""
    nearest = np.argsort(np.abs(later.years - train.years[-1]), kind="stable")
    with_deaths = nearest[(later.rates[:, nearest] > 0).any(axis=0)]
    if with_deaths.size and (fault := unit_fault(later.rates[:, with_deaths], train)):
        log.warning("%s may be in another unit than in the pack, and is scored as it is: %s", later.label, fault)


def _available_years(later: Surface | None, wanted: Sequence[int]) -> Surface | None:
    if later is None:
        return None
    years = later.years[np.isin(later.years, wanted) & np.isfinite(later.rates).any(axis=0)]
    return later.select(years=years) if years.size else None


def _warn_of_gaps(rules: ContestRules, trains: Sequence[Surface], holdouts: Sequence[Surface | None]) -> None:
    """Warn of the years, rates and counts that the later data lack for some of the surfaces."""
    available = {int(year) for holdout in holdouts if holdout is not None for year in holdout.years}
    lacking: dict[str, list[str]] = defaultdict(list)
    for train, holdout in zip(trains, holdouts, strict=True):
        if absent := sorted(available.difference([] if holdout is None else holdout.years.tolist())):
            lacking[listed(absent)].append(train.label)
    for years, labels in lacking.items():
        log.warning("the data have no %s for %s, so no entry is scored there", years, listed(labels))
    missing_rates = {each.label: int(np.isnan(each.rates).sum()) for each in holdouts if each is not None}
    if incomplete := [label for label, number in missing_rates.items() if number]:
        rates = count(sum(missing_rates.values()), "rate")
        log.warning("the data lack %s of %s, so no entry is scored there", rates, listed(incomplete))
    pairs = zip(rules.surfaces, holdouts, strict=True)
    rates_only = [holdout.label for layout, holdout in pairs if holdout and layout.counts and holdout.deaths is None]
    if rates_only:
        log.warning("the data have no counts for %s, so intervals are scored without Poisson noise", listed(rates_only))


def _available_holdouts(
    rules: ContestRules, trains: Sequence[Surface], later: Sequence[Surface | None]
) -> list[Surface | None]:
    """Select each surface's holdout years, as far as the later data have them."""
    pairs = zip(later, rules.surfaces, strict=True)
    holdouts = [_available_years(surface, layout.holdout_years) for surface, layout in pairs]
    if not any(holdout and np.isin(holdout.years, rules.public_years).any() for holdout in holdouts):
        years = sorted({int(year) for each in later if each is not None for year in each.years})
        raise InputError(
            f"the data are for {year_span(years)}, and have none of the contest's years, "
            f"{year_span(rules.public_years)}. Score it when the first of them has come out."
        )
    _warn_of_gaps(rules, trains, holdouts)
    return holdouts


def _revision_row(train: Surface, later: Surface) -> pd.DataFrame | None:
    """Measure how far one surface's training rates were revised, or return None if none is repeated."""
    years = np.intersect1d(train.years, later.years)
    before, after = (each.rates[:, np.isin(each.years, years)] for each in (train, later))
    known = np.isfinite(before) & np.isfinite(after)
    if not known.any():
        return None
    revised = known & ~np.isclose(after, before, rtol=_REVISION_TOLERANCE, atol=0)
    positive = (before > 0) & (after > 0)
    change = np.log(np.divide(after, before, out=np.full(before.shape, np.nan), where=positive))
    change[positive & ~revised] = 0.0
    # Unlike numpy's, the mean of pandas skips what is missing and does not warn when all is.
    changes, at_origin = pd.Series(change[known]), pd.Series(change[known & (years == train.years[-1])])
    sizes = {"rates": known.sum(), "revised": revised.sum(), "mean_log": changes.mean()}
    sizes |= {"mae_log": changes.abs().mean(), "mae_log_at_origin": at_origin.abs().mean()}
    return labelled(train, pd.DataFrame([sizes]))


def _revision_summary(table: pd.DataFrame) -> list[str]:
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


def _revisions(trains: Sequence[Surface], later: Sequence[Surface | None]) -> Section | None:
    """Tabulate the revisions of each surface, or return None if the later data repeat no training year."""
    rows = [_revision_row(train, each) for train, each in zip(trains, later, strict=True) if each is not None]
    if not (measured := [row for row in rows if row is not None]):
        return None
    table = pd.concat(measured, ignore_index=True)
    return Section("Revisions of the training years", table, _revision_summary(table))


def _warn_if_edited(folder: Path, pack: Pack, trains: Sequence[Surface]) -> None:
    """Check the training data of a format 1 pack, which has no hashes, against the copy in its truth."""
    try:
        is_intact = list(map(fingerprint, read_training(folder, pack.rules))) == list(map(fingerprint, trains))
    except InputError:
        is_intact = False
    if not is_intact:
        log.warning("%s is not as it was created. The baselines train on the truth's own copy.", folder / TRAINING_FILE)


def _from_truth(folder: Path, pack: Pack, path: Path) -> ObservedData:
    surfaces = read_truth(path, pack).surfaces()
    trains = [surface.select(years=surface.years[surface.years <= pack.rules.origin]) for surface in surfaces]
    if not pack.rules.hashes:
        _warn_if_edited(folder, pack, trains)
        return ObservedData(trains, surfaces)
    trains = read_training(folder, pack.rules)
    pairs = zip(surfaces, trains, strict=True)
    return ObservedData(trains, [replace(surface, covariates=train.covariates) for surface, train in pairs])


def _read_later_data(registry: Registry, flags: Settings) -> list[Dataset]:
    """Read the later data, without the note that one year is too few for a backtest. Here one year is enough."""
    datasets = []
    for each in load(flags.data, registry, flags.read):
        irrelevant = single_year_warnings(each)
        notes = [note for note in each.notes if note not in irrelevant]
        datasets.append(Dataset(each, name=each.name, credit=each.credit, notes=notes, warnings=each.warnings))
    log_reading_notes(datasets)
    return datasets


def _from_later_data(folder: Path, pack: Pack, registry: Registry, flags: Settings) -> ObservedData:
    trains, datasets = read_training(folder, pack.rules), _read_later_data(registry, flags)
    pairs = zip(_find_later_surfaces(trains, datasets), trains, strict=True)
    later = [found and _on_contest_ages(found, train) for found, train in pairs]
    for found, train in zip(later, trains, strict=True):
        if found is not None:
            _warn_of_other_unit(found, train)
    holdouts = _available_holdouts(pack.rules, trains, later)
    surfaces = [holdout and with_holdout(train, holdout) for train, holdout in zip(trains, holdouts, strict=True)]
    if (revised := _revisions(trains, later)) is None:
        log.info("the data have none of the training years, so any revision of those is unknown")
    return ObservedData(trains, surfaces, datasets, revised)


def read_observed(folder: Path, pack: Pack, truth: Path | None, registry: Registry, flags: Settings) -> ObservedData:
    """Read the truth, or for a contest on the future, the data that ``flags`` name."""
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
