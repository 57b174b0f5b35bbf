"""The one life table, and the one conversion between probabilities and central rates."""

from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from mortbench._demography.surface import Surface
from mortbench._support.arrays import Floats
from mortbench._support.errors import InputError, check_choice, whole_number

if TYPE_CHECKING:
    import pandas as pd

Conventions = Literal["hmd", "demography"]

# These published formulas give a(x) for infants (A0) and for ages 1-4 (A1) from the infant rate m0. Each is made of
# straight lines, which are listed as (upper bound on m0, intercept, slope).
_LineSegments = tuple[tuple[float, float, float], ...]
_ANDREEV_KINGKADE_A0: dict[str, _LineSegments] = {
    "female": ((0.01724, 0.14903, -2.05527), (0.06891, 0.04667, 3.88089), (np.inf, 0.31411, 0.0)),
    "male": ((0.023, 0.14929, -1.99545), (0.08307, 0.02832, 3.26021), (np.inf, 0.29915, 0.0)),
}
_COALE_DEMENY_A0: dict[str, _LineSegments] = {
    "female": ((0.107, 0.053, 2.8), (np.inf, 0.35, 0.0)),
    "male": ((0.107, 0.045, 2.684), (np.inf, 0.33, 0.0)),
}
_COALE_DEMENY_A1: dict[str, _LineSegments] = {
    "female": ((0.107, 1.522, -1.518), (np.inf, 1.361, 0.0)),
    "male": ((0.107, 1.651, -2.816), (np.inf, 1.352, 0.0)),
}
IMPOSSIBLE_LIFE_SPAN = 150
_ADULT_LOG_SLOPE = 0.095  # Greville assumes that the log rate rises this much with each year of age.


def _from_infant_rate(table: dict[str, _LineSegments], sex: str, m0: Floats) -> Floats:
    if sex == "total":
        return (_from_infant_rate(table, "female", m0) + _from_infant_rate(table, "male", m0)) / 2
    lived = np.full_like(m0, np.nan)
    for bound, intercept, slope in reversed(table[sex]):
        lived = np.where(m0 < bound, intercept + slope * m0, lived)
    return lived


def _lived_by_the_dying(rates: Floats, grid: Surface, conventions: Conventions) -> Floats:
    """Return a(x), the years that those who die in an age group live in it, for rates ``[..., age, year]``.

    The value for an open group is only a placeholder.
    """
    check_choice("life-table conventions", conventions, Conventions)
    lived = np.full_like(rates, 0.5)
    wide = np.isfinite(grid.widths) & (grid.widths > 1)
    if wide.any():
        width = grid.widths[wide, None]
        if conventions == "demography":
            lived[..., wide, :] = 0.52 * width
        else:
            # The level is exact under a constant hazard. Greville's term allows for the hazard's rise with age, and
            # fades where few people reach the end of the group.
            hazard = np.clip(width * rates[..., wide, :], 1e-6, 50)
            level = width * (1 / hazard - 1 / np.expm1(hazard))
            rise = _ADULT_LOG_SLOPE * width**2 / 12 * (hazard / 2 / np.sinh(hazard / 2)) ** 2
            lived[..., wide, :] = np.minimum(level + rise, 0.75 * width)
    if grid.ages[0] == 0 and grid.widths[0] == 1:
        infant = _ANDREEV_KINGKADE_A0 if conventions == "hmd" else _COALE_DEMENY_A0
        lived[..., 0, :] = _from_infant_rate(infant, grid.sex, rates[..., 0, :])
        if len(grid.ages) > 1 and grid.widths[1] == 4:
            lived[..., 1, :] = _from_infant_rate(_COALE_DEMENY_A1, grid.sex, rates[..., 0, :])
    return lived


def columns(
    rates: Floats, grid: Surface, *, open_last: bool, conventions: Conventions = "hmd"
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the life table's a, q, l and L for rates ``[..., age, year]`` on the ages of ``grid``, with radix 1."""
    width = np.where(np.isinf(grid.widths), 1.0, grid.widths)[:, None]
    with np.errstate(divide="ignore", over="ignore"):
        mean_life = 1 / rates
    lived = np.minimum(_lived_by_the_dying(rates, grid, conventions), mean_life)  # This keeps q at or below 1.
    dying = np.minimum(width * rates / (1 + (width - lived) * rates), 1.0)
    if open_last:
        lived[..., -1, :], dying[..., -1, :] = mean_life[..., -1, :], 1.0
    alive = np.ones_like(rates)
    np.cumprod(1 - dying[..., :-1, :], axis=-2, out=alive[..., 1:, :])
    return lived, dying, alive, alive * (width * (1 - dying) + lived * dying)


def has_all_causes(surface: Surface) -> bool:
    """Say whether a surface counts deaths from all causes.

    A single cause may be unlabelled. It then shows by an open group whose rate would give an impossibly long life.
    """
    oldest = surface.rates[-1][surface.rates[-1] > 0]
    if surface.cause != "all" or np.isfinite(surface.widths[-1]) or not oldest.size:
        return surface.cause == "all"
    return bool(surface.ages[-1] + 1 / oldest.mean() < IMPOSSIBLE_LIFE_SPAN)


def has_life_expectancy(surface: Surface) -> bool:
    """Say whether a surface has what life expectancy needs: all causes, and an open last age."""
    return bool(np.isinf(surface.widths[-1])) and has_all_causes(surface)


def age_row(surface: Surface, age: int) -> int:
    """Find the position of the age group that starts at ``age``."""
    if whole_number("age", age, "a whole age, such as 65") not in surface.ages:
        ages = surface.age_labels
        raise InputError(f"{surface.label} has no age group that starts at {age}. Its ages are {ages[0]}-{ages[-1]}.")
    return int(np.searchsorted(surface.ages, age))


def life_expectancy(
    surface: Surface,
    rates: ArrayLike | None = None,
    *,
    age: int | None = None,
    complete: bool | None = None,
    conventions: Conventions = "hmd",
) -> Floats:
    """Period life expectancy.

    Args:
        surface: Gives the ages, the sex and the rates.
        rates: ``[..., age, year]``, of any years, to use instead of the surface's own.
        age: By default the first.
        complete: Whether the last group counts as open. If not, the table stops at the end of the last closed group.
            By default it does where the surface has all causes and an open last age.
        conventions: Whose a(x) to use: the Human Mortality Database's, or that of R's demography.

    Returns:
        One value a year, with any leading axes of ``rates``.

    Example:
        >>> import mortbench as mb
        >>> round(float(mb.life_expectancy(mb.read("denmark")[0], age=65)[-1]))
        20
    """
    values = rates_to_use(surface, rates)
    if complete is None:
        complete = has_life_expectancy(surface)
    first = 0 if age is None else age_row(surface, age)
    _, _, alive, person_years = columns(values, surface, open_last=complete, conventions=conventions)
    last = None if complete or np.isfinite(surface.widths[-1]) else -1
    expectancy: Floats = person_years[..., first:last, :].sum(axis=-2) / alive[..., first, :]
    return expectancy


def usable_rates(surface: Surface) -> Floats:
    """Return the observed rates for a life table, with missing cells and any zero in an open group filled in."""
    unusable = np.isnan(surface.rates) | ((surface.rates == 0) & np.isinf(surface.widths)[:, None])
    return np.where(unusable, np.exp(surface.log_rates), surface.rates) if unusable.any() else surface.rates


def rates_to_use(surface: Surface, rates: ArrayLike | None) -> Floats:
    """Return the given rates if they are on the surface's ages, or with none given the surface's own."""
    values = usable_rates(surface) if rates is None else np.asarray(rates, dtype=float)
    if values.shape[-2:-1] != surface.ages.shape:
        raise InputError(f"rates have the shape {values.shape}. Give [..., age, year], with {len(surface.ages)} ages.")
    return values


def life_table(surface: Surface, *, complete: bool | None = None, conventions: Conventions = "hmd") -> "pd.DataFrame":
    """A period life table for each year, from a radix of 1.

    Args:
        surface: The rates.
        complete: Whether the last group counts as open. If not, the table stops at the end of the last closed group.
            By default it does where the surface has all causes and an open last age.
        conventions: Whose a(x) to use: the Human Mortality Database's, or that of R's demography.

    Returns:
        ``year, age, width, mx, qx, ax, lx, dx, Lx, Tx, ex``.
    """
    if complete is None:
        complete = has_life_expectancy(surface)
    if not complete and np.isinf(surface.widths[-1]):
        surface = surface.select(ages=surface.ages[:-1])
    rates = usable_rates(surface)
    lived, dying, alive, person_years = columns(rates, surface, open_last=complete, conventions=conventions)
    remaining = np.cumsum(person_years[::-1], axis=0)[::-1]
    grids = {"mx": rates, "qx": dying, "ax": lived, "lx": alive, "dx": alive * dying, "Lx": person_years}
    grids |= {"Tx": remaining, "ex": remaining / np.where(alive > 0, alive, np.nan)}
    return surface.to_frame()[["year", "age", "width"]].assign(**{name: grid.T.ravel() for name, grid in grids.items()})


def m_to_q(rates: ArrayLike) -> Floats:
    """The probability of dying within a year, with deaths at mid-year: m / (1 + m/2).

    Args:
        rates: Central rates.

    Returns:
        Probabilities of the same shape.
    """
    central = np.asarray(rates, dtype=float)
    return np.asarray(central / (1 + central / 2))


def q_to_m(probabilities: ArrayLike, grid: Surface | None = None) -> Floats:
    """Central rates from probabilities of dying. Without ``grid``, it inverts `m_to_q`.

    Args:
        probabilities: Of dying within a year; with ``grid``, ``[age, year]`` and within each age group.
        grid: A surface on whose sex and age groups to invert the life table.

    Returns:
        Rates of the same shape. An open group, whose probability is always 1, gives NaN.
    """
    dying = np.asarray(probabilities, dtype=float)
    if grid is None:
        return np.asarray(dying / (1 - dying / 2))
    width = np.where(np.isinf(grid.widths), np.nan, grid.widths)[:, None]
    rates: Floats = dying / (width * (1 - dying / 2))
    # a(x) itself depends on the rates, so iterate. Only the highest ages need more than a few rounds.
    for _ in range(200):
        previous, rates = rates, dying / (width - (width - _lived_by_the_dying(rates, grid, "hmd")) * dying)
        if np.allclose(rates, previous, rtol=1e-13, atol=0, equal_nan=True):
            break
    return rates
