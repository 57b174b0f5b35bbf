"""Likely slips in a submission whose rows are all in place: a wrong unit, a wrong order, or too few decimals.

They are judged by the pack's training data alone, which is all that an entrant has. A poor forecast is no slip, so an
order is called wrong only if the same numbers fit those data far better in another.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, permutations, product

import numpy as np
import pandas as pd

from mortbench._commands.contest.pack import KEY_COLUMNS, ContestRules
from mortbench._demography.plausibility import unit_fault
from mortbench._demography.surface import Surface
from mortbench._support.arrays import Floats, Integers
from mortbench._support.messages import count, listed

_RECENT_YEARS = 8
_DRIFT_PER_YEAR = 0.01  # An honest log rate may part from the others by about this much a year, beyond its noise.
_LEAST_MISFIT = 0.5  # A misfit of 1 is as large as that noise and drift together.
_LEAST_GAIN = 1.5  # A known slip is named if undoing it divides the misfit by this.
_LEAST_GAIN_BY_SORTING = 5.0  # Sorting gains up to 4 on an honest model that has no peak in infancy.
_MOST_ROUNDING_ERROR = 0.01
_MOST_DECIMALS = 8


def _expected_rows(rules: ContestRules, trains: Sequence[Surface]) -> pd.DataFrame:
    """Give each row of the template its age's recent log rate, and how far an honest forecast may be from that."""
    rows = rules.template_rows()
    level, leeway = np.full((2, len(rows)), np.nan)
    for positions, train in zip(rules.template_positions(), trains, strict=True):
        recent = train.rates[:, -max(_RECENT_YEARS // train.period, 2) :]
        usable = (recent > 0).mean(axis=1) > 0.5  # Where few die, the data say little of the rate.
        logs = pd.DataFrame(np.log(np.where(recent > 0, recent, np.nan))[usable])
        level[positions[usable]] = logs.mean(axis=1).to_numpy()[:, None]
        leeway[positions[usable]] = logs.std(axis=1).to_numpy()[:, None]
    ahead = rows["year"] - rules.origin + _RECENT_YEARS / 2
    return rows.assign(level=level, leeway=leeway + _DRIFT_PER_YEAR * ahead)


def _misfit(rows: pd.DataFrame, rates: Floats) -> float:
    """Say how far the rates are from the recent pattern. A shift of all the rates of a year does not count."""
    gaps = np.log(np.where(rates > 0, rates, np.nan)) - rows["level"]
    return float(((gaps - gaps.groupby(rows["year"]).transform("median")).abs() / rows["leeway"]).mean())


def _usual_orders(rows: pd.DataFrame) -> Iterator[tuple[str, Integers]]:
    """Yield each usual slip, with the row that each of the file's numbers was then meant for."""
    codes = {name: pd.factorize(rows[name])[0] for name in KEY_COLUMNS if rows[name].nunique() > 1}

    def order(*keys: Integers) -> Integers:
        return np.lexsort(keys[::-1])

    for one, other in combinations(range(rows["sex"].nunique()), 2):  # A third, such as the total, stays in place.
        swapped = np.select([codes["sex"] == one, codes["sex"] == other], [other, one], codes["sex"])
        yield "the sexes seem to be swapped", order(*(codes | {"sex": swapped}).values())
    if "age" in codes:
        yield "the ages seem to run from old to young", order(*(codes | {"age": -codes["age"]}).values())
        as_text = pd.factorize(rows["age"].astype(str), sort=True)[0]
        yield "the ages seem to be sorted as text, as in 1, 10, 11, 2", order(*(codes | {"age": as_text}).values())
    for names in list(permutations(codes))[1:]:
        yield f"the rates seem to be sorted by {', then '.join(names)}", order(*(codes[name] for name in names))


def _best_order(rows: pd.DataFrame, rates: Floats) -> Iterator[tuple[str, Integers]]:
    """Yield the order that gives each year's lowest rate to the row that had the lowest recently, and so on up."""
    known = np.flatnonzero((rates > 0) & rows["level"].notna())
    years, meant_for = rows["year"].to_numpy()[known], np.arange(len(rates))
    meant_for[known[np.lexsort((rates[known], years))]] = known[np.lexsort((rows["level"].to_numpy()[known], years))]
    yield "the rates seem to be on the wrong rows", meant_for


def _wrong_order(rows: pd.DataFrame, rates: Floats, *, named: bool) -> tuple[str, Floats] | None:
    """Find the usual slip that put these rates on the wrong rows, or unless ``named``, any. Put the rates back."""
    misfit, series = _misfit(rows, rates), rows["level"].count() / rows["year"].nunique()
    if not series or not misfit > _LEAST_MISFIT + 2 / series**0.5:  # A few ages can fit badly by chance.
        return None
    orders, gain = (_usual_orders(rows), _LEAST_GAIN) if named else (_best_order(rows, rates), _LEAST_GAIN_BY_SORTING)
    repairs = [(slip, rates[np.argsort(meant_for)]) for slip, meant_for in orders]
    best = min(repairs, key=lambda repair: _misfit(rows, repair[1]), default=None)
    return best if best is not None and gain * _misfit(rows, best[1]) < misfit else None


def _order_slips(rows: pd.DataFrame, rates: Floats) -> tuple[list[str], Floats]:
    """Look for a wrong order in the whole file, and in each population. Also return the rates, put back."""
    parts = [(None, np.arange(len(rows))), *rows.groupby("population").indices.items()]
    repaired, found = rates.copy(), dict[str, list[object]]()
    for named, (population, positions) in product((True, False), parts):
        if slip := _wrong_order(rows.iloc[positions], repaired[positions], named=named):
            found.setdefault(slip[0], []).append(population)
            repaired[positions] = slip[1]
    cure = "since they fit the training data far better in another order. Match each rate to its row by the labels"
    slips = [slip if None in names else f"for {listed(names, 3)}, {slip}" for slip, names in found.items()]
    return [f"{slip}, {cure}" for slip in slips], repaired


def _decimals(rates: Floats) -> int:
    """Count the decimals that the rates are written with, up to a number that is always enough."""
    exact = (
        np.allclose(rates, rates.round(digits), rtol=1e-9, atol=0, equal_nan=True) for digits in range(_MOST_DECIMALS)
    )
    return next((digits for digits, is_exact in enumerate(exact) if is_exact), _MOST_DECIMALS)


def _rounding_slips(rows: pd.DataFrame, rates: Floats, trains: Sequence[Surface]) -> Iterator[str]:
    """Say if the rates have fewer decimals than the training data, and so few that it will show in the score."""
    decimals = _decimals(rates)
    if np.nansum(rates) and decimals < max(_decimals(train.rates) for train in trains):
        # Rounding moves a number by a quarter of its last place, on average.
        error = (10.0**-decimals / 4 / np.exp(rows["level"])).clip(upper=1).mean()
        if error > _MOST_ROUNDING_ERROR:
            yield (
                f"the rates seem to be rounded to {count(decimals, 'decimal')}, which moves them by about {error:.0%}. "
                "Save them with all their digits; a spreadsheet saves only those that it shows"
            )


def _unit_fault(values: Floats, rules: ContestRules, trains: Sequence[Surface]) -> str | None:
    """Compare the level of the values with each surface's training rates, and describe the first mismatch."""
    pairs = zip(rules.template_positions(), trains, strict=True)
    faults = [(train.label, fault) for rows, train in pairs if (fault := unit_fault(values[rows], train))]
    alike = f" and {count(len(faults) - 1, 'other surface')}" if len(faults) > 1 else ""
    return f"for {faults[0][0]}{alike}, {faults[0][1].rstrip('.')}" if faults else None


def find_slips(
    rates: Floats, quantiles: Mapping[float, Floats], rules: ContestRules, trains: Sequence[Surface]
) -> tuple[str | None, list[str]]:
    """Judge a submission's values, which are in the template's order. Return any wrong unit, and the other slips."""
    rows, rates = _expected_rows(rules, trains), np.where(np.isfinite(rates) & (rates >= 0), rates, np.nan)
    slips, repaired = _order_slips(rows, rates)
    # Rates on the wrong rows can look like another unit, so they must still look so once they are put back.
    unit = _unit_fault(rates, rules, trains) and _unit_fault(repaired, rules, trains)
    if not (unit or slips) and len(quantiles) > 1:
        # A wide interval is no mistake, so each interval is judged by its point nearest to the rate.
        nearest = np.clip(rates, quantiles[min(quantiles)], quantiles[max(quantiles)])
        fault = _unit_fault(np.where(np.isfinite(nearest) & (nearest >= 0), nearest, np.nan), rules, trains)
        unit = fault and f"in the quantiles {fault}"
    return unit, [*slips, *_rounding_slips(rows, rates, trains)]
