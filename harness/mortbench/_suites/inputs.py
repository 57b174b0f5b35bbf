"""The data as the settings ask for them: read, given their covariates, and joined for models that pool."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from mortbench._core.covariates import Scenario
from mortbench._core.dataset import Dataset
from mortbench._core.errors import InputError
from mortbench._core.messages import listed, log
from mortbench._core.ranges import parse_year_set
from mortbench._core.surface import Surface, identity
from mortbench._data.covariates import covariates_after, read_covariates, warn_of_gaps
from mortbench._data.selection import Selection, select
from mortbench._data.sources import merged
from mortbench._data.windows import is_excluded
from mortbench._plugins.entries import Entry
from mortbench._suites.settings import Settings


def scenario_for(settings: Settings, trains: Iterable[Surface]) -> Scenario:
    """The covariates' rows after each surface's last training year. A holdout is a backtest, and gets none."""
    if settings.covariates is None or settings.holdout:
        return {}
    table = read_covariates(settings.covariates)
    return {(identity(train), int(train.years[-1])): covariates_after(train, table) for train in trains}


def joined(datasets: Sequence[Dataset]) -> list[Dataset]:
    """One dataset of them all, named after its parts."""
    homes: dict[tuple[str, str, str], str] = {}
    for dataset in datasets:
        for surface in dataset:
            if (home := homes.setdefault(identity(surface), dataset.name)) != dataset.name:
                raise InputError(
                    f"{home} and {dataset.name} both hold {surface.label}, so they cannot be pooled. Drop one, or "
                    "give its population another name."
                )
    return [merged(datasets, "+".join(dataset.name for dataset in datasets))]


def ending_together(datasets: Sequence[Dataset]) -> list[Dataset]:
    """The datasets up to the last year that every surface has, since a model takes only surfaces that end together."""
    surfaces = [surface for dataset in datasets for surface in dataset]
    shared = set.intersection(*(set(surface.years.tolist()) for surface in surfaces))
    first_to_end = min(surfaces, key=lambda surface: int(surface.years[-1]))
    if not shared:
        raise InputError(
            f"no year is in all the data, so they cannot be pooled: {first_to_end.label} ends in "
            f"{first_to_end.years[-1]}. Choose populations that overlap with --population, or drop --pool."
        )
    last = max(shared)
    if all(surface.years[-1] == last for surface in surfaces):
        return list(datasets)
    log.info("to pool them, all the data stop at %d, the last year that they share with %s", last, first_to_end.label)
    return select(datasets, Selection(years=f"-{last}"))


def tell_of_training(settings: Settings, trains: Sequence[Surface]) -> None:
    """Warn of gaps in the covariates, and of years to omit that no model would have seen."""
    warn_of_gaps(trains, settings.covariates)
    omitted = parse_year_set(settings.omit_years)
    if omitted and not any(is_excluded(year, each.period, omitted) for each in trains for year in each.years.tolist()):
        log.warning(
            "omit-years %s changes nothing, as no model is trained on those years. To keep years from being "
            "scored, use exclude-years.",
            ",".join(settings.omit_years),
        )


def tell_of_pooling(entries: Sequence[Entry], origins: Iterable[tuple[str, Surface, int]]) -> None:
    """Say so if a model that pools populations gets them apart. ``origins`` has each surface's dataset and origin."""
    poolers = list(dict.fromkeys(entry.model.name for entry in entries if entry.scope == "dataset"))
    together: dict[tuple[str, int], set[str]] = defaultdict(set)
    for dataset, surface, origin in origins:
        together[dataset, origin].add(surface.population)
    everyone = set().union(*together.values())
    if not poolers or any(some == everyone for some in together.values()):
        return
    sources = list(dict.fromkeys(dataset for dataset, _ in together))
    if len(sources) > 1:
        apart = f"{listed(sources)} are separate sources"
    else:
        ends = (f"{origin} for {listed(sorted(some), 3)}" for (_, origin), some in sorted(together.items()))
        apart = f"their training data end in different years: {listed(ends, 3)}"
    log.warning("%s cannot pool all the populations, because %s. Add --pool to join them.", listed(poolers), apart)
