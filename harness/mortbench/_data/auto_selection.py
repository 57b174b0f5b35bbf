"""Choosing the sexes, ages, years and windows that suit the data, wherever the user has not chosen."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from mortbench._data.windows import FEWEST_TRAINING_PERIODS, is_excluded
from mortbench._demography.notation import origins_text
from mortbench._demography.surface import Surface
from mortbench._support.errors import InputError
from mortbench._support.messages import count

_OLDEST_SCORED_AGE = 89  # Above this age, noise would swamp errors on the scale of rates.
_LATEST_FIRST_AGE = 60
_STRAY_SHARE = 0.1  # An age with deaths in a smaller share of the years counts as having none.
_MOST_ANNUAL_YEARS = 60
_LONGEST_HORIZON = 5
_MOST_ORIGINS = 15
_AMPLE_TRAINING_PERIODS = 20
# The origins start later for an entry that the user did not name only if this share of them remains.
_LEAST_SHARE_OF_ORIGINS = 0.75


@dataclass(frozen=True)
class Needs:
    """How many training periods a run's entries need.

    ``required`` is for the entries that the user named, and ``wished`` has a number for each of the others.
    ``own_years`` is the longest ``train_years`` of any entry, and ``omitted`` has the years that no fit may use.
    """

    required: int = 0
    wished: Sequence[int] = ()
    own_years: int = 0
    omitted: frozenset[int] = frozenset()


_NO_NEEDS = Needs()


def sexes(surfaces: Sequence[Surface]) -> tuple[str, ...]:
    """Choose female and male if every total has both beside it, since the total would count each death twice."""
    present: dict[tuple[str, str], set[str]] = {}
    for surface in surfaces:
        present.setdefault((surface.population, surface.cause), set()).add(surface.sex)
    with_total = [found for found in present.values() if "total" in found]
    return ("female", "male") if with_total and all(len(found) == 3 for found in with_total) else ()


def _end_of_deaths(surface: Surface) -> float:
    """Return the end of the last age group that has deaths in more than a stray year or two."""
    dying = (surface.rates > 0).mean(axis=1) >= _STRAY_SHARE
    return float((surface.ages + surface.widths)[dying][-1]) if dying.any() else np.nan


def ages(surfaces: Sequence[Surface]) -> str:
    """Choose the ages from the first at which deaths are usual up to 89, or to the last with deaths if lower."""
    ends = [end for end in map(_end_of_deaths, surfaces) if not np.isnan(end)] or [np.inf]
    usual = [(int(each.ages[0]), each.ages[(each.rates > 0).mean(axis=1) >= 0.5]) for each in surfaces]
    starts = [(youngest, int(found[0])) for youngest, found in usual if found.size]
    # Ages at which one surface has rows but hardly any deaths would leave its models nothing to fit. So would a start
    # beyond the ages of another, as with maternal deaths beside prostate cancer.
    late = [start for youngest, start in starts if youngest < start <= min(_LATEST_FIRST_AGE, min(ends) - 1)]
    first = max(late, default=min((start for _, start in starts), default=min(youngest for youngest, _ in usual)))
    oldest = max(surfaces, key=lambda surface: int(surface.ages[-1]))
    if max(ends) <= min(oldest.ages[-1], _OLDEST_SCORED_AGE):
        return f"{first}-{max(ends) - 1:g}"
    if oldest.ages[-1] > _OLDEST_SCORED_AGE > first + 10:
        return f"{first}-{_OLDEST_SCORED_AGE}"
    if all(np.isinf(surface.widths[-1]) for surface in surfaces):
        return f"{first}-{oldest.age_labels[-1]}"
    return f"{first}-{oldest.ages[-1] + (int(oldest.widths[-1]) - 1 if np.isfinite(oldest.widths[-1]) else 0)}"


def _long_surfaces(surfaces: Sequence[Surface]) -> list[Surface]:
    longest = max(len(surface.years) for surface in surfaces)
    return [surface for surface in surfaces if 2 * len(surface.years) > min(longest, _MOST_ANNUAL_YEARS)]


def _usual_end(surfaces: Sequence[Surface]) -> int:
    return median_low(int(surface.years[-1]) for surface in _long_surfaces(surfaces))


def years(surfaces: Sequence[Surface], earliest_origin: int | None, train_years: int, ahead: int = 0) -> str:
    """Choose all years, or the last 60 of long annual series, since older trends say little about today's.

    More years are kept where a long training window, or a long horizon or holdout (``ahead``), needs them.
    """
    first, last = min(int(each.years[0]) for each in surfaces), max(int(each.years[-1]) for each in surfaces)
    if all(len(surface.years) <= _MOST_ANNUAL_YEARS for surface in surfaces):
        return f"{first}-{last}"
    # A series that stops before the origins begin must not stretch everyone else's.
    tested = _usual_end(surfaces) - _MOST_ORIGINS if earliest_origin is None else earliest_origin
    ends_first = min((int(surface.years[-1]) for surface in surfaces if surface.years[-1] > tested), default=last)
    needed = max(train_years, _AMPLE_TRAINING_PERIODS) + _MOST_ORIGINS + max(ahead, _LONGEST_HORIZON)
    start = ends_first + 1 - max(_MOST_ANNUAL_YEARS, needed)
    if earliest_origin is not None:
        start = min(start, earliest_origin + 1 - max(train_years, 2 * _AMPLE_TRAINING_PERIODS))
    return f"{max(first, start)}-{last}"


def _first_training_periods(needs: Needs, usual: int, possible: list[int], period: int) -> int:
    """Size the first training window: the usual periods, or more if entries need them and enough origins remain."""
    learnt = np.cumsum([not is_excluded(year, period, needs.omitted) for year in possible])

    def periods_to_hold(needed: int) -> int:
        return max(int(np.searchsorted(learnt, needed)) + 1, usual)

    def origins_left(training: int) -> int:
        return min(len(possible) + 1 - training, _MOST_ORIGINS)

    enough = max(_LEAST_SHARE_OF_ORIGINS * origins_left(usual), 1)
    wished = [periods_to_hold(needed) for needed in needs.wished if origins_left(periods_to_hold(needed)) >= enough]
    required = [periods_to_hold(needs.required)] if origins_left(periods_to_hold(needs.required)) >= 1 else []
    return max([usual, *wished, *required])


def window_settings(
    surfaces: Sequence[Surface], origins: list[int], horizon: int | None, train_years: int, needs: Needs = _NO_NEEDS
) -> dict[str, int | str]:
    """Choose the window settings that the user has not given."""
    end = _usual_end(surfaces)
    ending = [each for each in _long_surfaces(surfaces) if each.years[-1] == end]
    typical = max(ending, key=lambda each: len(each.years))
    periods, period = len(typical.years), typical.period
    if periods <= FEWEST_TRAINING_PERIODS:
        held = f"a single year, {end}" if periods == period == 1 else count(periods, "period")
        needed = f"a backtest needs at least {FEWEST_TRAINING_PERIODS + 1}"
        raise InputError(f"{typical.label} has only {held}, and {needed}. Give data with more years.")
    if not origins and horizon is None and 4 * periods < 3 * ((end - typical.years[0]) // period + 1):
        return {"holdout": max(periods // 4, 1)}  # Unevenly spaced years have no common horizon.
    chosen: dict[str, int | str] = {}
    if horizon is None:
        room = (end - origins[-1]) // period if origins else _LONGEST_HORIZON
        chosen["horizon"] = horizon = max(min(periods // 7, _LONGEST_HORIZON, room), 1)
    if not origins:
        possible = [int(year) for year in typical.years if year + horizon * period <= end]
        training = max(min(periods // 2, _AMPLE_TRAINING_PERIODS), FEWEST_TRAINING_PERIODS, -(-train_years // period))
        training = _first_training_periods(needs, training, possible, period)
        picked = possible[training - 1 :][-_MOST_ORIGINS:] or possible[-1:] or [int(typical.years[0])]
        chosen["origins"] = origins_text(picked)
        shortest = min(training, len(possible)) * period
        if not train_years and any(surface.years[0] > picked[0] + period - shortest for surface in surfaces):
            chosen["min_train_years"] = shortest
    return chosen
