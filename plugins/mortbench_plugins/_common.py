"""What the built-in plugins share: names for types of array, checks on their input, and a few numerical routines."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

import mortbench as mb

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]


def central_ages(train: mb.Surface) -> Floats:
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
    """The surface without its empty years, whose filled-in rates would make an index look calmer than it is."""
    observed = np.isfinite(train.rates).any(axis=0)
    if observed.sum() < 2:
        raise mb.Skip("a time index needs at least 2 years with data; give more years, or use naive")
    return train if observed.all() else train.select(years=train.years[observed])


def poisson_deviance(deaths: Floats, expected: Floats) -> Floats:
    """Each cell's Poisson deviance. It is finite even where no deaths are expected."""
    ratios = np.where(deaths > 0, deaths / np.maximum(expected, 1e-200), 1.0)
    deviance: Floats = 2 * (deaths * np.log(ratios) - deaths + expected)
    return deviance


def matern_correlations(positions: Floats, reach: float) -> Floats:
    """Matérn 3/2 correlations: those of a curve that has a slope everywhere, but is no smoother than that."""
    distance = np.abs(positions[:, None] - positions) * (np.sqrt(3) / reach)
    return np.asarray((1 + distance) * np.exp(-distance))


def gaussian_correlations(positions: Floats, reach: float) -> Floats:
    """Squared-exponential correlations: those of a very smooth curve."""
    return np.asarray(np.exp(-0.5 * ((positions[:, None] - positions) / reach) ** 2))


def principal_shapes(covariance: Floats, count: int) -> Floats:
    """The ``count`` largest of the columns whose outer products sum to the covariance, the largest last."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))[:, -count:]


def minimise_by_newton(
    cost: Callable[[Floats], float],
    newton_step: Callable[[Floats, float], Floats | None],
    start: Floats,
    *,
    lengths: Sequence[float],
    most_steps: int,
) -> tuple[Floats, Literal["converged", "stalled", "out of steps"]]:
    """Newton's method with a backtracking line search, for a penalised deviance.

    Args:
        cost: The function to minimise.
        newton_step: From parameters and their cost to the full step, or to None if it would gain too little to matter.
        start: The parameters to start from.
        lengths: The shares of a step to try in turn. The first that lowers the cost is taken.
        most_steps: When to give up.

    Returns:
        The best parameters found, and why the search ended. It has stalled if no share of a step lowers the cost.
    """
    parameters, lowest = start, cost(start)
    for _ in range(most_steps):
        step = newton_step(parameters, lowest)
        if step is None:
            return parameters, "converged"
        for length in lengths:
            trial = parameters + length * step
            if (reached := cost(trial)) < lowest:
                parameters, lowest = trial, reached
                break
        else:
            return parameters, "stalled"
    return parameters, "out of steps"
