"""Solving again for Lee-Carter's first index, one year at a time, with the age effects fixed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._bilinear.components import Components

Adjustment = Literal["none", "dt", "dxt", "e0"]
Equation = Callable[[Floats], tuple[Floats, Floats]]
"""From log rates ``[age, year]`` to each year's miss and its derivative in the index."""

_STEPS = 40
_TOLERANCE = 1e-7  # on a log rate; the step that meets it leaves about its square
_LONGEST_STEP = 0.5
_FARTHEST = 3.0
_OLD_AGE_RATE = 0.1


def counts(train: mb.Surface) -> tuple[Floats, Floats] | None:
    """Deaths and exposures, both zero in a missing cell; None for rates only."""
    if train.deaths is None or train.exposures is None:
        return None
    known = np.isfinite(train.deaths) & (train.exposures > 0)
    return np.where(known, train.deaths, 0.0), np.where(known, train.exposures, 0.0)


def _total_deaths(components: Components, deaths: Floats, exposures: Floats) -> Equation:
    def equation(logs: Floats) -> tuple[Floats, Floats]:
        expected = exposures * np.exp(logs)
        return (expected - deaths).sum(axis=0), components.patterns[:, 0] @ expected

    return equation


def deaths_by_age(components: Components, deaths: Floats, exposures: Floats) -> Equation:
    """The Poisson score. As in R's demography, cells with less than one death at the mean rate are left out."""
    pattern = components.patterns[:, 0]
    used = exposures * np.exp(components.level)[:, None] >= 1
    exposures, target = exposures * used, pattern @ (deaths * used)

    def equation(logs: Floats) -> tuple[Floats, Floats]:
        expected = exposures * np.exp(logs)
        return pattern @ expected - target, pattern**2 @ expected

    return equation


def _life_expectancy(components: Components, train: mb.Surface) -> Equation:
    # Like R's demography, treat a closed last age as open, but not where its 1/m would outweigh all the other ages.
    ends_old = np.isfinite(train.widths[-1]) and np.exp(components.level[-1]) > _OLD_AGE_RATE
    expectancy = partial(mb.life_expectancy, train, complete=True if ends_old else None)
    observed = np.where(train.rates == 0, 0.0, np.exp(train.log_rates))
    observed[-1] = np.exp(train.log_rates[-1])
    target, nudge = expectancy(observed), 1e-5 / np.abs(components.patterns[:, 0]).max()

    def equation(logs: Floats) -> tuple[Floats, Floats]:
        here, beside = expectancy(np.exp([logs, logs + nudge * components.patterns[:, :1]]))
        return here - target, (beside - here) / nudge

    return equation


def solve(components: Components, equation: Equation) -> tuple[Components, int]:
    """Newton's method from the given index. Years with no root near it keep their value, and are counted."""
    pattern, start = components.patterns[:, :1], components.logs
    reach = np.abs(pattern).max()
    shift = np.zeros(start.shape[1])  # of the log rate that moves most
    for _ in range(_STEPS):
        miss, slope = equation(start + pattern * (shift / reach))
        step = np.divide(miss * reach, slope, out=np.full_like(miss, np.inf), where=slope != 0)
        solved = np.abs(step) < _TOLERANCE
        shift = np.clip(shift - np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), -_FARTHEST, _FARTHEST)
        if solved.all():
            break
    scores = components.scores.copy()
    scores[0] += np.where(solved, shift / reach, 0.0)
    return replace(components, scores=scores), int((~solved).sum())


def adjusted(components: Components, train: mb.Surface, adjust: Adjustment) -> tuple[Components, list[str]]:
    """The components after the adjustment, with what a user should know of it."""
    if adjust == "none":
        return components, []
    if adjust == "e0":
        equation = _life_expectancy(components, train)
    elif (counted := counts(train)) is not None:
        equation = (_total_deaths if adjust == "dt" else deaths_by_age)(components, *counted)
    elif adjust == "dxt":
        return components, ["the data are rates only, so the index is by least squares, not Poisson likelihood"]
    else:
        raise mb.Skip("adjust=dt needs deaths and exposures, and these data are rates; use adjust=e0 or adjust=none")
    found, unsolved = solve(components, equation)
    note = f"the {adjust} adjustment has no solution in some years, so those are not adjusted"
    return found, [note] if unsolved else []
