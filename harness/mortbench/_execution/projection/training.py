"""What a model learns from under its training options: a window, without some years, perhaps smoothed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mortbench._data.windows import final_window, is_excluded
from mortbench._demography.surface import Surface
from mortbench._plugins.entries import TrainingOptions
from mortbench._support.arrays import Flags, Floats
from mortbench._support.errors import Skip

Smoother = Callable[[Surface], Floats]

_NEARBY_PERIODS = 10


@dataclass(frozen=True)
class TrainingData:
    """The same years of each surface at three stages. A stage that changes nothing passes its surfaces on."""

    observed: list[Surface]
    weighted: list[Surface]
    seen: list[Surface]
    """The last stage, which is what the model gets."""
    notes: tuple[str, ...] = ()


def with_rates(train: Surface, rates: Floats) -> Surface:
    """The surface with other rates in its observed cells, and with the deaths that they imply."""
    rates = np.where(np.isnan(train.rates), np.nan, rates)
    if train.deaths is None or train.exposures is None:
        return replace(train, rates=rates)
    return replace(train, rates=rates, deaths=np.where(np.isnan(rates), train.deaths, rates * train.exposures))


def _omitted(train: Surface, options: TrainingOptions) -> Flags:
    years = frozenset(options.omit_years)
    omitted = np.array([is_excluded(year, train.period, years) for year in train.years.tolist()])
    if omitted.all():
        raise Skip("every training year is omitted; omit fewer years, or train on more")
    return omitted


def _without_omitted(trains: Sequence[Surface], options: TrainingOptions) -> list[Surface]:
    """The surfaces without the omitted years, still ending together."""
    kept = [train.years[~_omitted(train, options)] for train in trains]
    origin, period = int(trains[0].years[-1]), trains[0].period
    shared = set.intersection(*(set(years.tolist()) for years in kept))
    last = max((year for year in shared if (origin - year) % period == 0), default=None)
    if last is None:
        raise Skip("without the omitted years there is no common year to forecast from; omit fewer years")
    return [train.select(years=years[years <= last]) for train, years in zip(trains, kept, strict=True)]


def _usual_rates(others: Surface, year: int) -> Floats:
    """Each age's rate in that year on the log-linear trend of the nearest other years."""
    nearby = others.select(years=others.years[np.argsort(np.abs(others.years - year), kind="stable")[:_NEARBY_PERIODS]])
    times, logs = nearby.years - nearby.years.mean(), nearby.log_rates
    slopes = logs @ times / max(times @ times, 1e-9)
    # The level comes from the rates themselves: the mean of their logarithms is too low where deaths are few.
    rates = np.where(np.isnan(nearby.rates), np.exp(logs), nearby.rates)
    levels = rates.sum(axis=1) / np.exp(slopes[:, None] * times).sum(axis=1)
    usual: Floats = levels * np.exp(slopes * (year - nearby.years.mean()))
    return usual


def _part_weighted(train: Surface, options: TrainingOptions) -> Surface:
    """Omitted years keep only their weight's share of their departure from the other years' trend.

    A weight in the likelihood would not do: most models have a free index for each year, which would take up the
    whole shock however light the year.
    """
    omitted = _omitted(train, options)
    if not omitted.any() or options.omit_weight == 1:
        return train
    others, rates = train.select(years=train.years[~omitted]), train.rates.copy()
    usual = np.column_stack([_usual_rates(others, year) for year in train.years[omitted].tolist()])
    rates[:, omitted] = usual + options.omit_weight * (rates[:, omitted] - usual)
    return with_rates(train, rates)


def smoothed(trains: Sequence[Surface], smoother: Smoother) -> list[Surface]:
    """The surfaces with smoothed rates in place of the observed ones."""
    return [with_rates(train, smoother(train)) for train in trains]


def prepare(trains: list[Surface], options: TrainingOptions, smoother: Smoother) -> TrainingData:
    """Cut the window, leave out or weigh down the omitted years, and only then smooth, lest those years spread."""
    notes = []
    if options.train_years is not None:
        if any(train.years[-1] + train.period - train.years[0] < options.train_years for train in trains):
            notes.append(f"there are fewer than {options.train_years} training years, so all are used")
        trains = [final_window(train, 0, options.train_years).train(train) for train in trains]
    weighted = trains
    if options.omit_weight:
        weighted = [_part_weighted(train, options) for train in trains]
    elif options.omit_years:
        weighted = trains = _without_omitted(trains, options)
    return TrainingData(trains, weighted, smoothed(weighted, smoother) if options.smooth else weighted, tuple(notes))
