"""Describing the data that were read, for `mb.describe` and ``mortbench data``."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mortbench._data.quality import latest_life_expectancy, quality_warnings
from mortbench._data.sources import load_all, merged
from mortbench._demography.surface import Dataset, Surface
from mortbench._support.text_tables import html_table, plain_table, printable

_MOST_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """What was read. ``table`` has a row for each surface, ``notes`` tell how, and ``warnings`` what looks wrong."""

    table: pd.DataFrame
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    credits: tuple[str, ...]

    @property
    def _lines(self) -> list[str]:
        warnings = list(self.warnings)
        if len(warnings) > _MOST_SHOWN:
            warnings[_MOST_SHOWN:] = [f"and {len(warnings) - _MOST_SHOWN} more; --population shows fewer at a time"]
        return [
            "Rates are central death rates per person-year. Life expectancy is over the ages shown, in the last year.",
            *(f"Note: {note}" for note in self.notes),
            *([f"Check: {warning}" for warning in warnings] or ["Nothing looks wrong."]),
            *(f"Source: {credit}" for credit in self.credits),
        ]

    def __repr__(self) -> str:
        return "\n".join([plain_table(self.table), "", *map(printable, self._lines)])

    def _repr_html_(self) -> str:
        return html_table(self.table, self._lines)


def _row(dataset: Dataset, surface: Surface) -> dict[str, Any]:
    end = surface.ages[-1] + surface.widths[-1]
    last_age = surface.age_labels[-1] if np.isinf(end) else int(end - 1)
    return {
        "dataset": dataset.name,
        "population": surface.population,
        "sex": surface.sex,
        "cause": surface.cause,
        "ages": f"{surface.ages[0]}-{last_age}",
        "groups": len(surface.ages),
        "years": f"{surface.years[0]}-{surface.years[-1] + surface.period - 1}",
        "period": surface.period,
        "values": "rates" if surface.deaths is None else "deaths and exposures",
        "zeros": int((surface.rates == 0).sum()),
        "missing": int(np.isnan(surface.rates).sum()),
        "life_expectancy": latest_life_expectancy(surface),
    }


def description(whole: Sequence[Dataset], selected: Sequence[Dataset] | None = None) -> Description:
    """Describe the selected surfaces, by default all, with the warnings about how the whole was read."""
    datasets = whole if selected is None else selected
    of_reading = [warning for dataset in whole for warning in dataset.warnings]
    warnings = (*of_reading, *(warning for dataset in datasets for warning in quality_warnings(dataset)))
    return Description(
        pd.DataFrame([_row(dataset, surface) for dataset in datasets for surface in dataset]),
        tuple(dict.fromkeys(note for dataset in datasets for note in dataset.notes if note not in warnings)),
        warnings,
        tuple(dict.fromkeys(dataset.credit for dataset in datasets if dataset.credit)),
    )


def describe(source: Any, *more: Any, plugins: str | Path | Sequence[str | Path] = (), **options: Any) -> Description:
    """Say what `read` makes of some sources, and what looks wrong in them.

    Args:
        source: A file, a folder, a zip archive, a DataFrame or the name of a dataset.
        more: Further sources.
        plugins: Python files with readers or datasets.
        options: The keys of ``--read``, which state what the files do not say.

    Returns:
        A description, which prints as ``mortbench data`` does, with ``notes`` and ``warnings``.
    """
    return description(load_all([source, *more], plugins, options))


def tidy_batches(datasets: Sequence[Dataset], most: int = 100) -> Iterator[pd.DataFrame]:
    """Yield the rows that ``mortbench data --csv`` prints, a few surfaces at a time to save memory."""
    surfaces = merged(datasets, " and ".join(dataset.name for dataset in datasets)).surfaces
    for start in range(0, len(surfaces), most):
        some = surfaces[start : start + most]
        ages = np.concatenate([np.tile(each.age_labels, len(each.years)) for each in some])
        yield pd.concat(each.to_frame() for each in some).drop(columns="width").assign(age=ages)
