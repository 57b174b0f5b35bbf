"""The cells of a surface that a model is fitted to: choosing them, and summing along ages, years and cohorts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, Integers, Mask, central_ages
from mortbench_plugins.models.gapc._terms import Age, Cohort, Period, RegressorTerm, Term, fixed_age_function

_FEWEST_CELLS = 4  # that a cohort at either end needs in order to be fitted
_FEWEST_DEATHS = 10  # that such a cohort needs, and also an age that most years lack
_MOST_AGES_LOST = 0.1  # the share of the last year's ages that may be clipped for having few deaths
_ADULT = 20

AGE, YEAR, COHORT = range(3)


@dataclass(frozen=True, kw_only=True)
class Cells:
    """The ``rows`` and ``columns`` of a surface that have a cell with weight. Its grids are ``[age, year]``.

    ``used`` marks the cells whose ``weights`` are above zero.
    """

    rows: Mask
    columns: Mask
    ages: Floats
    """The middle of every age group of the surface, estimated or not."""
    weights: Floats
    used: Mask
    labels: tuple[Floats, Floats, Floats]
    """The ages, years and first years of birth that are estimated."""
    cohorts: Integers
    """Each cell's position among the estimated cohorts, or a neighbour's if its own has no bearing on the fit."""
    band: int
    """How many years of birth make a cohort."""
    lags: Floats | None
    """For each age, the year less its cohort's first year of birth. None if that varies from year to year."""
    notes: tuple[str, ...]

    @property
    def exact_cohorts(self) -> bool:
        """Whether a cell's cohort is its year less its age, but for a constant."""
        return self.lags is not None and not np.ptp(self.lags - self.ages)

    def cut(self, whole: Floats, unused: float) -> Floats:
        """A grid of the surface cut to these cells, with the harmless value ``unused`` in those with no weight."""
        part = whole if whole.shape == self.used.shape else whole[self.rows][:, self.columns]
        return np.where(self.used, part, unused)

    def on_surface(self, values: Floats) -> Floats:
        """The reverse of `cut`, with NaN where there was no weight."""
        whole = np.full((len(self.rows), len(self.columns)), np.nan)
        whole[self.rows[:, None] & self.columns] = np.where(self.used, values, np.nan).ravel()
        return whole

    def spread(self, axis: int, values: Floats) -> Floats:
        """A value for each age, year or cohort, in a shape that broadcasts to the grid."""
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
        """The grid summed into a table, with one of age, year and cohort down its side and another across its top."""
        if down > across:
            return self.table(across, down, grid).T
        if across == YEAR:
            return grid
        height, width = len(self.labels[down]), len(self.labels[COHORT])
        starts = np.arange(0, height * width, width)
        places = self.cohorts + (starts[:, None] if down == AGE else starts)
        return np.asarray(np.bincount(places.ravel(), grid.ravel(), height * width), float).reshape(height, width)


def _usual_step(values: Integers) -> int:
    """The median gap between neighbouring values."""
    steps = np.sort(values[1:] - values[:-1])
    return int(steps[len(steps) // 2]) if len(steps) else 1


def _well_observed_cohorts(train: mb.Surface, cohorts: Integers, used: Mask, band: int) -> Mask:
    """Which cohorts to fit: all from the first to the last that has enough cells and enough deaths."""
    count = int(cohorts.max()) + 1
    seen = np.bincount(cohorts[used], minlength=count)
    kept = seen >= min(_FEWEST_CELLS / band, 1 + seen.max() // 4)
    if kept[1:-1].sum() > 2:
        kept[[0, -1]] = False  # Even a wide band at either end has only a corner of the surface.
    if train.deaths is not None:
        deaths = np.bincount(cohorts[used], train.deaths[used], count)
        enough = deaths >= min(_FEWEST_DEATHS, np.median(deaths[kept]) / 2)
        # The last year must keep most of its ages, because forecasts start from its period indexes.
        youngest_needed = min(cohorts[int(_MOST_AGES_LOST * len(cohorts)), -1], np.flatnonzero(kept)[-1])
        enough[youngest_needed] = True
        kept &= enough
    return np.logical_or.accumulate(kept) & np.logical_or.accumulate(kept[::-1])[::-1]


def _estimable(used: Mask, terms: Sequence[Term | RegressorTerm]) -> Mask:
    """The used cells, less the years with too few ages for the period indexes and the ages with too few years."""
    functions = [fixed_age_function(term, len(used)) for term in terms if isinstance(term, Period)]
    fixed = np.array([each for each in functions if each is not None]).reshape(-1, len(used))
    fixed = fixed / np.maximum(np.abs(fixed).max(axis=1, keepdims=True), 1e-300)
    products = (fixed[:, None] * fixed).reshape(-1, len(used))
    per_age = sum(isinstance(term, Age) or isinstance(term.age_function, str) for term in terms)
    while True:
        enough = used.sum(axis=0) >= len(functions)
        if len(fixed):
            enough &= np.linalg.eigvalsh((products @ used).T.reshape(-1, len(fixed), len(fixed)))[:, 0] > 1e-10
        kept: Mask = used & enough & (used.sum(axis=1, keepdims=True) >= per_age)
        if np.array_equal(kept, used):
            return kept
        used = kept


def _rarely_seen(train: mb.Surface, used: Mask) -> Mask:
    """The ages that have few deaths and that most years lack, such as the very oldest. They show no trend."""
    years = used.sum(axis=1)
    if train.deaths is None:
        return np.zeros(len(used), dtype=bool)
    return np.asarray((years < years.max() / 2) & (train.deaths.sum(axis=1, where=used) < _FEWEST_DEATHS))


def _listed(values: Integers) -> str:
    return ", ".join(map(str, values[:5])) + (f" and {len(values) - 5} more" if len(values) > 5 else "")


def _cohort_bands(train: mb.Surface) -> tuple[int, Floats, Integers]:
    """How many years of birth make a cohort, each cohort's first year of birth, and each cell's cohort."""
    # Narrower bands would give each age group or year cohorts of its own, which no data could tell apart.
    band = max(train.period, _usual_step(train.ages), _usual_step(train.years))
    latest = train.years[-1] - train.ages[0] // band * band
    bands_back = (latest - train.years + train.ages[:, None]) // band
    oldest, youngest = bands_back[-1, 0], bands_back[0, -1]
    return band, latest + 1.0 - band * np.arange(oldest + 1, youngest, -1), oldest - bands_back


def choose_cells(train: mb.Surface, terms: Sequence[Term | RegressorTerm], weights: Floats, clip: int | None) -> Cells:
    """Leave out missing cells, clipped cohorts, and the ages and years that are then too sparse to estimate."""
    observed = (weights > 0) & np.isfinite(train.rates)
    if train.deaths is not None and train.exposures is not None:
        observed &= np.isfinite(train.deaths) & (train.exposures > 0)
    if not (observed & (train.rates > 0)).any():
        raise mb.Skip("every cell is missing, has no weight or has no deaths; choose other ages or years")

    band, first_births, cohorts = _cohort_bands(train)
    cohort = next((term for term in terms if isinstance(term, Cohort)), None)
    used = observed
    if clip is not None:
        used = observed & (cohorts >= clip) & (cohorts < len(first_births) - clip)
    elif cohort is not None:
        used = observed & _well_observed_cohorts(train, cohorts, observed, band)[cohorts]
        if train.ages[0] == 0 and train.ages[-1] >= 2 * _ADULT and not any(isinstance(term, Age) for term in terms):
            # With no level for each age, a cohort seen only in childhood would carry infant mortality for life.
            used &= first_births[cohorts] <= train.years[-1] - _ADULT
    if any(isinstance(term.age_function, str) for term in terms if not isinstance(term, Age)):
        used = used & ~_rarely_seen(train, used)[:, None]
    used = _estimable(used, terms)
    rows, columns = np.asarray(used.any(axis=1)), np.asarray(used.any(axis=0))

    loading = None if cohort is None else fixed_age_function(cohort, len(used))
    estimated = np.zeros(len(first_births), dtype=bool)
    estimated[cohorts[used if loading is None else used & (loading != 0)[:, None]]] = True
    if columns.sum() < 2 or not estimated.any():
        cure = "choose more ages or years" + (", or a smaller clip" if clip else "")
        raise mb.Skip(f"fewer than two years have enough ages for this model's terms; {cure}")

    notes = []
    if (lost := observed.any(axis=0) & ~columns).any():
        notes.append(f"years with too few ages to fit were left out: {_listed(train.years[lost])}")
    if not rows.all():
        notes.append(f"ages with too few years to fit were left out: {_listed(train.ages[~rows])}")
    if cohort is not None and band > 1:
        notes.append(f"cohorts are bands of {band} years of birth")
    ages, lags = central_ages(train), train.years - first_births.take(cohorts)
    kept = (slice(None), slice(None)) if rows.all() and columns.all() else np.ix_(rows, columns)
    return Cells(
        rows=rows,
        columns=columns,
        ages=ages,
        weights=(weights * used)[kept],
        used=used[kept],
        labels=(ages[rows], train.years[columns].astype(float), first_births[estimated]),
        cohorts=np.maximum(np.cumsum(estimated) - 1, 0).take(cohorts[kept]),
        band=band,
        lags=lags[:, 0] if (lags == lags[:, :1]).all() else None,
        notes=tuple(notes),
    )
