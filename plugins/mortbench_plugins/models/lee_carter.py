"""Lee-Carter by singular value decomposition, and its variants.

The variants differ in how they adjust the index after the decomposition, and in which years they fit. Lee-Carter by
Poisson likelihood is in the package `gapc`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, check_at_least, observed_years, poisson_deviance
from mortbench_plugins.models._bilinear import BilinearFit, Components, fewer_terms, lee_carter_components, terms_of
from mortbench_plugins.models._smoothing import smooth_surface

Adjustment = Literal["none", "dt", "dxt", "e0"]
"""What the index is solved again to match: nothing, total deaths, deaths by age, or life expectancy."""
Equation = Callable[[Floats], tuple[Floats, Floats]]
"""A function from log rates ``[age, year]`` to each year's miss, and the derivative of that miss in the index."""

_FEWEST_YEARS = 10  # that `lee-miller` fits a trend to
_FEWEST_PERIODS = 5  # that `bms` may choose, because fewer can lie near a line by chance
_SHORTEST_SEGMENT = 0.15  # between two breaks, as a share of the series

_MOST_STEPS = 40
_TOLERANCE = 1e-7  # on a step in a log rate; the error that then remains is about its square
_LONGEST_STEP = 0.5  # in a log rate
_LARGEST_SHIFT = 3.0  # that an adjustment may make in a log rate
_OLD_AGE_RATE = 0.1  # A closed last age with a higher rate is treated as open.


@dataclass(frozen=True, kw_only=True)
class LeeCarter:
    """Lee-Carter by SVD: ln m = a(x) + b(x) k(t)."""

    adjust: Adjustment = "none"
    terms: int = 1

    def __post_init__(self) -> None:
        check_at_least(1, terms=self.terms)

    def fit(self, train: mb.Surface) -> BilinearFit:
        return _fit(train, observed_years(train), self.adjust, self.terms)


@dataclass(frozen=True, kw_only=True)
class LeeMiller:
    """Lee-Carter from 1950, matched to life expectancy and forecast from the observed rates."""

    first_year: int = 1950
    jump_off = "actual"

    def fit(self, train: mb.Surface) -> BilinearFit:
        used = observed_years(train)
        recent = used.years[used.years >= self.first_year]
        if len(recent) < len(used.years) and (len(recent) < 2 or len(recent) * used.period < _FEWEST_YEARS):
            raise mb.Skip(
                f"under {_FEWEST_YEARS} years of training data are from {self.first_year} on, too few for a trend; "
                "give an earlier first_year or a later origin"
            )
        return _fit(train, used.select(years=recent), "e0", 1)


@dataclass(frozen=True, kw_only=True)
class BoothMaindonaldSmith:
    """Lee-Carter matched to deaths by age, on the recent period in which its index is most nearly a line."""

    terms: int = 1
    min_years: int = 21
    choose: Literal["deviance", "bai-perron"] = "deviance"

    def __post_init__(self) -> None:
        check_at_least(1, terms=self.terms, min_years=self.min_years)

    def fit(self, train: mb.Surface) -> BilinearFit:
        used, notes = observed_years(train), []
        starts, start = _candidate_starts(used, self.min_years), 0
        if not starts:
            notes.append("there are too few years to choose a fitting period, so all are used")
        elif self.choose == "deviance":
            start = int(np.argmin([deviance_ratio(used, first) for first in range(starts)]))
        else:
            start = _start_by_breaks(used, self.min_years)
        return _fit(train, used.select(years=used.years[start:]), "dxt", self.terms, notes)


@dataclass(frozen=True, kw_only=True)
class SmoothedLeeCarter:
    """Lee-Carter on rates smoothed by two-dimensional P-splines."""

    index: Literal["observed", "smooth"] = "observed"

    def fit(self, train: mb.Surface) -> BilinearFit:
        used = observed_years(train)
        smooth = smooth_surface(used)
        found = lee_carter_components(smooth.logs)
        if self.index == "observed":
            # Smoothing also removes each year's shock, and without those a forecaster's intervals are far too narrow.
            pattern = found.patterns[:, 0]
            shocks = pattern @ (smooth.weights * smooth.residuals) / (pattern**2 @ smooth.weights)
            found = replace(found, scores=found.scores + shocks)
        terms = terms_of(found, used.years, "bk")
        return BilinearFit(train, found.level, terms, found.free_parameters, smooth.notes, smooth.converged)


def _fit(train: mb.Surface, used: mb.Surface, adjust: Adjustment, terms: int, notes: Sequence[str] = ()) -> BilinearFit:
    """Lee-Carter on the ``used`` years of the training surface."""
    found, remarks = adjusted(lee_carter_components(used.log_rates, terms), used, adjust)
    notes = [*notes, *remarks, *fewer_terms(found, terms)]
    return BilinearFit(train, found.level, terms_of(found, used.years, "bk"), found.free_parameters, notes)


def adjusted(components: Components, train: mb.Surface, adjust: Adjustment) -> tuple[Components, list[str]]:
    """The components with the first index solved again, year by year and with the age effects fixed, and any notes."""
    if adjust == "none":
        return components, []
    if adjust == "e0":
        equation = _life_expectancy(components, train)
    elif (counted := _counts(train)) is not None:
        equation = (_total_deaths if adjust == "dt" else _deaths_by_age)(components, *counted)
    elif adjust == "dxt":
        return components, ["the data are rates only, so the index is by least squares, not Poisson likelihood"]
    else:
        raise mb.Skip("adjust=dt needs deaths and exposures, and these data are rates; use adjust=e0 or adjust=none")
    found, unsolved = _solve_index(components, equation)
    note = f"the {adjust} adjustment has no solution in some years, so those are not adjusted"
    return found, [note] if unsolved else []


def _counts(train: mb.Surface) -> tuple[Floats, Floats] | None:
    """Deaths and exposures, both zero in a missing cell, or None if the data are rates only."""
    if train.deaths is None or train.exposures is None:
        return None
    known = np.isfinite(train.deaths) & (train.exposures > 0)
    return np.where(known, train.deaths, 0.0), np.where(known, train.exposures, 0.0)


def _total_deaths(components: Components, deaths: Floats, exposures: Floats) -> Equation:
    """The equation that matches each year's fitted deaths to its observed total."""

    def equation(logs: Floats) -> tuple[Floats, Floats]:
        expected = exposures * np.exp(logs)
        return (expected - deaths).sum(axis=0), components.patterns[:, 0] @ expected

    return equation


def _deaths_by_age(components: Components, deaths: Floats, exposures: Floats) -> Equation:
    """The Poisson score equation. As in R's demography, cells with under one death at the mean rate are left out."""
    pattern = components.patterns[:, 0]
    used = exposures * np.exp(components.level)[:, None] >= 1
    exposures, target = exposures * used, pattern @ (deaths * used)

    def equation(logs: Floats) -> tuple[Floats, Floats]:
        expected = exposures * np.exp(logs)
        return pattern @ expected - target, pattern**2 @ expected

    return equation


def _life_expectancy(components: Components, train: mb.Surface) -> Equation:
    """The equation that matches each year's fitted life expectancy to its observed one."""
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


def _solve_index(components: Components, equation: Equation) -> tuple[Components, int]:
    """Solve for the first index by Newton's method. A year with no root nearby keeps its value, and is counted."""
    pattern, start = components.patterns[:, :1], components.logs
    reach = np.abs(pattern).max()
    shift = np.zeros(start.shape[1])  # This is measured in the log rate that moves most.
    for _ in range(_MOST_STEPS):
        miss, slope = equation(start + pattern * (shift / reach))
        step = np.divide(miss * reach, slope, out=np.full_like(miss, np.inf), where=slope != 0)
        solved = np.abs(step) < _TOLERANCE
        shift = np.clip(shift - np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), -_LARGEST_SHIFT, _LARGEST_SHIFT)
        if solved.all():
            break
    scores = components.scores.copy()
    scores[0] += np.where(solved, shift / reach, 0.0)
    return replace(components, scores=scores), int((~solved).sum())


def _candidate_starts(train: mb.Surface, min_years: int) -> int:
    """How many of the first years could start a fitting period of at least ``min_years``."""
    long_enough = train.years[-1] + train.period - train.years >= min_years
    return min(int(long_enough.sum()), max(len(train.years) - _FEWEST_PERIODS + 1, 0))


def deviance_ratio(train: mb.Surface, start: int) -> float:
    """Booth, Maindonald and Smith's measure of how far the index from ``start`` on is from a straight line.

    It is the mean deviance with a straight index over that with the fitted one. With rates only, squared errors stand
    in for the deviance.
    """
    logs, years = train.log_rates[:, start:], train.years[start:]
    components = lee_carter_components(logs)
    if (counted := _counts(train)) is not None:
        deaths, exposures = (grid[:, start:] for grid in counted)
        components, _ = _solve_index(components, _deaths_by_age(components, deaths, exposures))
    index = components.scores
    line = index.mean() + (years - years.mean()) * (index[:, -1:] - index[:, :1]) / (years[-1] - years[0])
    both = np.array([replace(components, scores=line).logs, components.logs])
    if counted is None:
        losses = (both - logs) ** 2
    else:
        losses = poisson_deviance(deaths, np.where(exposures > 0, exposures * np.exp(both), 0.0))
    total, base = np.maximum(losses.sum(axis=(1, 2)), 1e-6)  # The floor makes exact fits tie despite rounding.
    return float(total / len(logs) / (base / max(len(logs) - 1, 1)))


def _line_errors(times: Floats, values: Floats, shortest: int) -> Floats:
    """The squared error of a line through the points ``[first, stop)``; infinite where they are too few."""
    t, v = times - times.mean(), values - values.mean()
    running = np.pad(np.cumsum([np.ones_like(t), t, v, t * t, t * v, v * v], axis=1), ((0, 0), (1, 0)))
    sums = running[:, None, :] - running[:, :, None]
    allowed = sums[0] >= shortest
    n, st, sv, stt, stv, svv = sums[:, allowed]
    errors = np.full(allowed.shape, np.inf)
    errors[allowed] = svv - sv**2 / n - (stv - st * sv / n) ** 2 / (stt - st**2 / n)
    return errors


def trend_breaks(times: Floats, values: Floats) -> list[int]:
    """Where new segments start in the best piecewise line, by Bai and Perron's dynamic programme and BIC."""
    n = len(values)
    shortest = max(int(_SHORTEST_SEGMENT * n), 3)
    errors, rounding = _line_errors(times, values, shortest), 1e-10 * (1 + values.var())
    # For the points before each position, these hold the least error and the breaks that give it.
    least, starts = errors[0], [list[int]() for _ in range(n + 1)]
    options = []
    for segments in range(1, max(math.ceil(n / shortest), 2)):
        options.append((n * np.log(max(least[n] / n, rounding)) + 3 * segments * np.log(n), starts[n]))
        extended = least[:, None] + errors
        least, starts = extended.min(axis=0), [[*starts[cut], int(cut)] for cut in extended.argmin(axis=0)]
    return min(options)[1]


def _start_by_breaks(train: mb.Surface, min_years: int) -> int:
    """The position of the year after the last break in the index's trend that leaves enough years."""
    components, _ = adjusted(lee_carter_components(train.log_rates), train, "dxt")
    # R's rule for breaks allows a period that is one year shorter than its rule for deviances.
    eligible = _candidate_starts(train, min_years - 1)
    breaks = trend_breaks(train.years.astype(float), components.scores[0])
    return max((start for start in breaks if start < eligible), default=0)


@mb.hookimpl
def mortbench_models() -> dict[str, type]:
    return {"lc": LeeCarter, "lee-miller": LeeMiller, "bms": BoothMaindonaldSmith, "slc": SmoothedLeeCarter}
