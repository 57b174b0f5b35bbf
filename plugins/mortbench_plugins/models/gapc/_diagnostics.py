"""Checks on a fit: its parameter count, signs that its forecasts would be wild, and what each term explains."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats
from mortbench_plugins.models.gapc._cells import AGE, YEAR, Cells
from mortbench_plugins.models.gapc._layout import FactorisedInformation, ParameterLayout, patternless_numbers
from mortbench_plugins.models.gapc._likelihoods import LikelihoodPoint
from mortbench_plugins.models.gapc._solver import Solution

CANCELLING_SIGNS = (
    "b(x) has mixed signs, as when it fits noise, so the intervals were widened by the yearly changes that the fit "
    "misses; apc or pooled may suit these data better"
)

_CANCELLING = 2.5  # A term with this multiple of the range of the fitted values is being cancelled by another.
_NARROW = 30  # Over fewer years of age than this, cohorts are hard to tell from years.
_UNSEEN = 5.0  # how much further a term may reach at ages that a year lacks, on the scale of the link

_SHOCK, _SHOCK_STEPS = 0.4, 8  # a shock's least size in the mean log rate, and in usual steps from year to year
_AROUND = 5  # the years on each side that a shock is measured against

_TOO_NARROW = 2.0  # Paths are widened once the steps that a fit misses are this multiple of those that it carries.
_MANY_DEATHS = 10_000  # With more deaths a year, mixed signs in a lone b(x) are real and not noise.
_FEWEST = 3  # ages and years from which missed steps are judged
_ROUNDING = 1e-6


def _typical_information(layout: ParameterLayout, solution: Solution) -> FactorisedInformation:
    """The information at a point where it has its usual rank, which special parameters or tiny weights would lower."""
    weights = solution.point.weights[layout.cells.used]
    if not layout.free and weights.max() < 1e7 * weights.min():
        return solution.information
    return FactorisedInformation(
        layout, layout.slopes(patternless_numbers(layout.size)), layout.cells.used.astype(float)
    )


def parameter_count(layout: ParameterLayout, solution: Solution) -> tuple[int, list[str]]:
    """The rank of the model, and notes on its constraints. Raises if they change the fit and were not meant to."""
    information = _typical_information(layout, solution)
    binding = information.binding()
    undetermined = information.undetermined(binding)
    npar, nobs = layout.size - len(layout.zero_sums) - undetermined, layout.cells.used.sum()
    if npar >= nobs:
        raise mb.Skip(
            f"{nobs} cells are too few for this model, which would reproduce them all; "
            "choose more ages or years, or a model with fewer terms"
        )
    notes = []
    if binding > sum(len(product.term.restrictions) for product in layout.products):
        if layout.cells.exact_cohorts:
            raise ValueError(
                "a constraint of this model changes its fitted rates, because no other term can make up for it; "
                "drop it, or list it under restrictions"
            )
        notes.append("cohorts are not exactly year less age here, so their constraints slightly restrict the fit")
    scales_and_rotations = sum(one.axis == other.axis for one in layout.free.values() for other in layout.free.values())
    if (loose := undetermined - scales_and_rotations) > 0:
        notes.append(f"the data and constraints leave {loose} of the parameters undetermined, which may move forecasts")
    return npar, notes


def check_cancelling(layout: ParameterLayout, cohort_term: Floats, predictor: Floats) -> None:
    """Skip a fit whose cohort term is far larger than the differences between rates that it should help explain."""
    cells = layout.cells
    # An estimated b(x) is at risk if its trend cannot be netted against the cohorts', and a fixed one on few ages.
    at_risk = cells.lags is None if layout.free else np.ptp(cells.ages) < _NARROW
    if at_risk and np.ptp(cohort_term) > max(_CANCELLING * np.ptp(predictor[cells.used]), 1):
        raise mb.Skip(
            "on these ages the cohort term and the period terms are large and cancel, so forecasts would be wild; "
            "choose a wider range of ages or a model with fewer terms, or give guard=false"
        )


def runaway_years(layout: ParameterLayout, parameters: Floats) -> Floats:
    """The years whose index has run off, because they lack the ages on which an estimated b(x) rests."""
    cells = layout.cells
    loose = np.zeros(len(cells.labels[YEAR]), dtype=bool)
    for loading, index in layout.free.items():
        if index.axis == YEAR:
            sizes = np.abs(np.outer(parameters[loading.span], parameters[index.span]))
            loose |= sizes.max(axis=0) > _CANCELLING * sizes[cells.used].max() + _UNSEEN
    return cells.labels[YEAR][loose]


def check_empty_ages(layout: ParameterLayout, train: mb.Surface) -> None:
    """Skip a cohort model with no a(x) where many ages have no deaths, since only g could bring their rates down."""
    if layout.static is not None or layout.cohort is None:
        return
    dying, seen = (train.rates > 0).any(axis=1), np.isfinite(train.rates).any(axis=1)
    if (empty := (seen & ~dying).sum()) > seen.sum() / 3:
        raise mb.Skip(
            f"{empty} of the {seen.sum()} ages have no deaths in any year, which a model with no level for each age "
            "cannot follow; choose --ages that have deaths or a model such as apc, or give guard=false"
        )


def shock_notes(cells: Cells, observed: Floats) -> list[str]:
    """A note on years whose rates lie far above those of the years around them, as in a war."""
    used, years = cells.used, cells.labels[YEAR]
    if len(years) <= 2 * _AROUND:
        return []
    means = np.vecdot(observed, used) / used.sum(axis=1)
    level = np.vecdot(observed.T - means, used.T) / used.sum(axis=0)
    steps = np.sort(np.abs(level[1:] - level[:-1]))
    if steps[-1] < _SHOCK / 2:
        return []
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(level, _AROUND, mode="reflect"), 2 * _AROUND + 1)
    shocks = level - np.median(windows, axis=1) > max(_SHOCK, _SHOCK_STEPS * steps[len(steps) // 2])
    if not shocks.any():
        return []
    listed = ",".join(f"{year:.0f}" for year in years[shocks])
    return [f"some years lie far above those around them, which may distort forecasts; try omit_years=[{listed}]"]


def variation_explained(cells: Cells, terms: Mapping[str, Floats], observed: Floats) -> dict[str, float]:
    """The percentage of the variation about each age's mean that each term explains, beyond the terms before it."""
    counts = cells.used.sum(axis=1)

    def about_means(grid: Floats) -> Floats:
        return np.ravel((grid - (grid.sum(axis=1) / counts)[:, None]) * cells.used)

    target, shares = about_means(observed * cells.used), {}
    total = target @ target
    if total <= 1e-24 * np.vdot(observed, observed):
        return {}
    earlier: list[Floats] = []
    for name, values in terms.items():
        term = about_means(values)
        for direction in earlier:
            term -= (term @ direction) * direction
        earlier.append(term / np.sqrt(term @ term + 1e-20 * total))
        shares[name] = float(100 * (earlier[-1] @ target) ** 2 / total)
    return shares


@dataclass(frozen=True)
class CommonRandomWalk:
    """A random walk of all log rates together, with no drift, and with steps of standard deviation ``size``."""

    size: float

    def __call__(self, departures: Mapping[str, Floats], rng: np.random.Generator) -> list[Floats]:
        paths, steps = max(each.shape for each in departures.values())
        return [rng.normal(0, self.size, (paths, 1, steps)).cumsum(axis=-1)]


def _life_expectancy_weights(layout: ParameterLayout, point: LikelihoodPoint) -> Floats:
    """Each age's share ``[first age, age]`` in a change of the life expectancy from each first age.

    The oldest first ages are left out: their few cells are noisy under any model.
    """
    ages, used = layout.cells.labels[AGE], layout.cells.used
    widths = np.gradient(ages)
    hazards = np.minimum(widths * np.exp(np.minimum(point.predictor.mean(axis=1, where=used), 0)), 1)
    years_left = np.cumsum((widths * np.exp(-np.cumsum(hazards)))[::-1])[::-1]
    weights = np.triu(np.tile(hazards * years_left, (len(ages), 1)))[ages <= ages[-1] - np.ptp(ages) / 5]
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def missing_common_walk(
    layout: ParameterLayout, solution: Solution, period: int, noise: float
) -> CommonRandomWalk | None:
    """The yearly moves of all ages together that an estimated b(x) fails to carry, or None if it carries enough.

    Where deaths are few, or a cohort term takes the trend, b(x) can fit noise, with signs that cancel over the ages.
    Paths of k then hardly move total mortality, and intervals of life expectancy shrink to nothing. ``noise`` is the
    variance of a cell with unit weight.
    """
    years, point = layout.cells.labels[YEAR], solution.point
    if not layout.free or min(point.weights.shape) < _FEWEST:
        return None

    def step_size(series: Floats) -> Floats:
        return np.asarray(np.std(np.diff(series) / np.sqrt(np.diff(years) / period), axis=-1, ddof=1))

    missed = float(step_size(point.scores.sum(axis=0) / point.weights.sum(axis=0)))
    if layout.regressors:  # Regressors take the trend, which usually leaves b(x) as a contrast between ages.
        return CommonRandomWalk(missed)
    if layout.cohort is None and point.weights.sum(axis=0).mean() > _MANY_DEATHS * noise:
        return None
    terms = sum(layout.term(each, solution.parameters) for each in layout.products if each is not layout.cohort)
    carried = step_size(_life_expectancy_weights(layout, point) @ terms).min()
    return CommonRandomWalk(missed) if missed > _TOO_NARROW * carried + _ROUNDING else None
