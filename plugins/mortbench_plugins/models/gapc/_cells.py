"""The grid of ages and years that a model is fitted to, and sums along its ages, years and cohorts."""

from dataclasses import dataclass

import numpy as np

from mortbench_plugins._arrays import Floats, Integers, Mask

AGE, YEAR, COHORT = range(3)


@dataclass(frozen=True, kw_only=True)
class Cells:
    """Those ``rows`` and ``columns`` of a surface that have a cell with weight. Its grids are ``[age, year]``."""

    rows: Mask
    columns: Mask
    ages: Floats
    """The middle of every age group of the surface, estimated or not."""
    weights: Floats
    used: Mask
    labels: tuple[Floats, Floats, Floats]
    """The ages, years and first years of birth that are estimated."""
    cohorts: Integers
    """Each cell's place among the estimated cohorts; a neighbour's where its own has no bearing on the fit."""
    band: int
    """The years of birth in a cohort."""
    lags: Floats | None
    """Each of ``ages``' year less its cohort's first year of birth, if that is the same in every year."""
    notes: tuple[str, ...]

    @property
    def exact_cohorts(self) -> bool:
        """Whether a cell's cohort is its year less its age, but for a constant."""
        return self.lags is not None and not np.ptp(self.lags - self.ages)

    def cut(self, whole: Floats, unused: float) -> Floats:
        """A grid of the surface as one of these cells, with a harmless value in those that have no weight."""
        part = whole if whole.shape == self.used.shape else whole[self.rows][:, self.columns]
        return np.where(self.used, part, unused)

    def on_surface(self, values: Floats) -> Floats:
        """The reverse of `cut`, with NaN where there was no weight."""
        whole = np.full((len(self.rows), len(self.columns)), np.nan)
        whole[self.rows[:, None] & self.columns] = np.where(self.used, values, np.nan).ravel()
        return whole

    def spread(self, axis: int, values: Floats) -> Floats:
        """One value an age, year or cohort, in a shape that broadcasts to the grid."""
        if axis == COHORT:
            return values.take(self.cohorts)
        return values[:, None] if axis == AGE else values[None, :]

    def totals(self, axis: int, grid: Floats, factor: Floats) -> Floats:
        """The sum of the grid times the factor for each age, year or cohort. A year's factor depends on age alone."""
        if axis == YEAR:
            return factor[:, 0] @ grid
        if axis == AGE:
            return np.asarray(grid @ factor[0] if len(factor) == 1 else np.vecdot(grid, factor))
        return np.asarray(np.bincount(self.cohorts.ravel(), (grid * factor).ravel(), len(self.labels[COHORT])), float)

    def table(self, down: int, across: int, grid: Floats) -> Floats:
        """The grid's sums for each pair of places on two different axes."""
        if down > across:
            return self.table(across, down, grid).T
        if across == YEAR:
            return grid
        height, width = len(self.labels[down]), len(self.labels[COHORT])
        starts = np.arange(0, height * width, width)
        places = self.cohorts + (starts[:, None] if down == AGE else starts)
        return np.asarray(np.bincount(places.ravel(), grid.ravel(), height * width), float).reshape(height, width)
