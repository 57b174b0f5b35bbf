"""From projected rates to the rates that a person meets, and to the value of an annuity."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mortbench._demography.life_table import age_row, columns, has_life_expectancy, rates_to_use
from mortbench._demography.notation import Basis, Timing
from mortbench._demography.surface import Surface
from mortbench._support.arrays import Floats, Integers
from mortbench._support.errors import InputError, check_choice, is_number, whole_number

Interest = float | Mapping[float, float]

_LAST_AGE_PAID = 150
_MOST_PAYMENTS_A_YEAR = 365
# Within an age group, deaths have a density proportional to exp(tilt * u), where u runs from 0 to 1. This table of
# the mean of u for each tilt finds the tilt that agrees with the life table's a(x).
_TILTS = np.sinh(np.linspace(-6, 6, 2000))
_MEAN_FRACTIONS = -1 / np.expm1(-_TILTS) - 1 / _TILTS


def from_age(surface: Surface, age: int | None) -> Surface:
    """Cut off the ages below ``age``."""
    return surface if age is None else surface.select(ages=surface.ages[age_row(surface, age) :])


def delays(grid: Surface, basis: Basis) -> Integers:
    """Count, for each age group, the periods that pass before someone of the first age is in the middle of it.

    On the period basis, all the ages take the rates of the same period.
    """
    if basis == "period":
        return np.zeros_like(grid.ages)
    middles = grid.ages - grid.ages[0] + np.where(np.isfinite(grid.widths), grid.widths / 2, 0.5)
    return np.asarray(middles // grid.period, dtype=np.int64)


def rates_met(rates: Floats, grid: Surface, basis: Basis, horizon: int) -> Floats:
    """Pick from rates ``[..., age, step]`` those that people meet who have the grid's first age at each step."""
    rows = np.arange(-len(grid.ages), 0)[:, None]
    return rates[..., rows, delays(grid, basis)[:, None] + np.arange(horizon)]


def last_age(grid: Surface, *, complete: bool) -> float:
    """Return the age at which a life table stops: infinity, or the end of the last closed group."""
    end = float(grid.ages[-1] + grid.widths[-1])
    return end if complete or np.isfinite(end) else float(grid.ages[-1])


def check_terms(interest: Interest, term: float | None, defer: int, frequency: int, timing: Timing) -> None:
    """Refuse the terms of an annuity if any is impossible or of the wrong type."""
    check_choice("timing", timing, Timing)
    curve = interest if isinstance(interest, Mapping) else {1: interest}
    if not curve or not all(is_number(years) and 0 <= years < np.inf for years in curve):
        raise InputError("a yield curve maps terms of 0 or more years to spot rates, as in {1: 0.02, 30: 0.035}.")
    for rate in curve.values():
        if not (is_number(rate) and -0.5 < rate < 1):
            raise InputError(
                f"interest is {rate if is_number(rate) else repr(rate)}. Give a yearly rate as a fraction: 0.03 for 3%."
            )
    whole_number("defer", defer, "the whole years before the payments start, 0 or more")
    whole_number("frequency", frequency, "the number of payments a year: 12 for monthly ones", 1, _MOST_PAYMENTS_A_YEAR)
    if term is None or (is_number(term) and term > _LAST_AGE_PAID):
        return
    if not (is_number(term) and term > 0):
        raise InputError(f"term is {term!r}. Give the years that the payments last, or none for a life annuity.")
    if not np.isclose(term * frequency, max(round(term * frequency), 1)):
        raise InputError(
            f"term is {term}, which is no whole number of payments at {frequency} a year. Give whole years, or a "
            "frequency that suits it, such as 12."
        )


def discounts(interest: Interest, times: Floats) -> Floats:
    """Return what 1 paid at each time is worth today.

    A yield curve has constant forward rates between its terms, and constant spot rates before the first and after the
    last.
    """
    curve = interest if isinstance(interest, Mapping) else {1: interest}
    terms, spots = np.array(sorted(curve.items()), dtype=float).T
    forces = np.log1p(spots)
    within = np.interp(times, np.append(0, terms), np.append(0, forces * terms))
    found: Floats = np.exp(-np.where(times > terms[-1], forces[-1] * times, within))
    return found


def _present_value(rates: Floats, grid: Surface, times: Floats, amounts: Floats) -> Floats:
    """Sum the amounts, each times the chance of living to its time.

    The survival curve agrees with the life table at the bounds of each age group, and in the years lived between them.
    """
    lived, dying, alive, _ = columns(rates, grid, open_last=False)
    groups = np.searchsorted(grid.ages - grid.ages[0], times, side="right") - 1
    value = np.zeros_like(rates[..., 0, :])
    for group in np.unique(groups):
        width, cell = grid.widths[group], np.s_[..., group, :]
        tilt = np.interp(lived[cell] / width, _MEAN_FRACTIONS, _TILTS)
        tilt = np.where(np.abs(tilt) < 1e-9, 1e-9, tilt)
        for time, amount in zip(times[groups == group], amounts[groups == group], strict=True):
            into_group = time - (grid.ages[group] - grid.ages[0])
            if np.isinf(width):
                surviving = np.exp(-rates[cell] * into_group)
            else:
                surviving = 1 - dying[cell] * np.expm1(tilt * min(into_group / width, 1)) / np.expm1(tilt)
            value += amount * alive[cell] * surviving
    return value


def annuity(
    surface: Surface,
    rates: ArrayLike | None = None,
    *,
    interest: Interest,
    age: int | None = None,
    complete: bool | None = None,
    term: float | None = None,
    defer: int = 0,
    frequency: int = 1,
    timing: Timing = "advance",
) -> Floats:
    """The value of 1 a year while alive, on each year's period life table.

    Args:
        surface: Gives the ages, the sex and the rates.
        rates: ``[..., age, year]``, of any years, to use instead of the surface's own.
        interest: A yearly rate as a fraction, or a yield curve that maps terms in years to spot rates.
        age: The age at which it is valued. By default the first.
        complete: Whether the last group counts as open. If not, payments stop at the end of the last closed group.
            By default it does where the surface has all causes and an open last age.
        term: Pay for at most this many years, which must hold a whole number of payments.
        defer: The years before the payments start.
        frequency: The number of equal payments a year.
        timing: Pay at the start of each year or part of a year (``advance``), or at its end (``arrears``).

    Returns:
        One value a year, with any leading axes of ``rates``.

    Example:
        >>> import mortbench as mb
        >>> round(float(mb.annuity(mb.read("denmark")[0], age=65, interest=0.03)[-1]))
        15
    """
    check_terms(interest, term, defer, frequency, timing)
    values = rates_to_use(surface, rates)
    if complete is None:
        complete = has_life_expectancy(surface)
    grid = from_age(surface, age)
    values = values[..., len(surface.ages) - len(grid.ages) :, :]
    if complete and np.isfinite(grid.widths[-1]):
        grid = replace(grid, widths=np.append(grid.widths[:-1], np.inf))
    end = min(last_age(grid, complete=complete), _LAST_AGE_PAID) - grid.ages[0]
    years = max(min(end - defer, term or np.inf), 0)
    times = defer + (np.arange(round(years * frequency)) + (timing == "arrears")) / frequency
    return _present_value(values, grid, times, discounts(interest, times) / frequency)
