"""Small helpers that models of several families use."""

import numpy as np
from numpy.typing import NDArray

import mortbench as mb
from mortbench_plugins._arrays import Floats


def central_ages(train: mb.Surface) -> NDArray[np.float64]:
    """The middle whole age of each group, taking an open group to be as wide as the one before it."""
    widths = train.widths.copy()
    if np.isinf(widths[-1]):
        widths[-1] = widths[-2] if len(widths) > 1 else 1
    return train.ages + (widths - 1) / 2


def check_at_least(least: int, **options: int) -> None:
    """Refuse an option below its lowest value."""
    for name, value in options.items():
        if value < least:
            raise ValueError(f"{name} is {value}. Give {least} or more")


def observed_years(train: mb.Surface) -> mb.Surface:
    """The surface without its empty years, whose filled-in rates would pass for a calm index."""
    observed = np.isfinite(train.rates).any(axis=0)
    if observed.sum() < 2:
        raise mb.Skip("a time index needs at least 2 years with data; give more years, or use naive")
    return train if observed.all() else train.select(years=train.years[observed])


def poisson_deviance(deaths: Floats, expected: Floats) -> Floats:
    """Each cell's deviance."""
    deviance: Floats = 2 * (deaths * np.log(np.where(deaths > 0, deaths / expected, 1.0)) - deaths + expected)
    return deviance
