"""Asking an entry's members for forecasts, and backtesting them inside the training years.

These inner backtests are all that `ensemble`, `tuned` and `calibrated` learn from, so none of them sees the holdout.
A member may skip some surfaces, so each result is either rates or the `mb.Skip` that says why there are none.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, Integers

_YEARS_APART = 3  # Inner origins lie this far apart.
# An inner backtest trains on at least half of the periods, but that minimum is kept between these two.
_FEWEST_PERIODS, _AMPLE_PERIODS = 5, 20
_HALF_A_DEATH = 0.5
MIN_PERIODS = _FEWEST_PERIODS + _YEARS_APART
"""The fewest training periods that always hold a backtest."""


def to_log_rates(rates: Floats, train: mb.Surface) -> Floats:
    """Take the logs of rates ``[..., age, step]``, with the surface's own replacement for a rate of zero."""
    return np.log(np.where(rates > 0, rates, train.zero_rates[:, -1:]))


def log_forecasts(members: Sequence[mb.Member], train: Sequence[mb.Surface], horizon: int) -> list[Floats | mb.Skip]:
    """Return log rates ``[member, age, step]`` for each surface, or why some member does not apply to it."""
    pairs = zip(_forecasts_or_skips(members, train, horizon), train, strict=True)
    return [rates if isinstance(rates, mb.Skip) else to_log_rates(rates, surface) for rates, surface in pairs]


def member_forecasts(member: mb.Member, train: Sequence[mb.Surface], horizon: int) -> list[Floats | mb.Skip]:
    """Return one member's rates ``[age, step]`` for each surface, or why it does not apply to it."""
    found = _forecasts_or_skips([member], train, horizon)
    return [rates if isinstance(rates, mb.Skip) else rates[0] for rates in found]


def paths_or_none(member: mb.Member, train: Sequence[mb.Surface], horizon: int, paths: int) -> list[Floats] | None:
    """Return a member's paths for each surface. One that skips only its paths counts as giving points alone."""
    try:
        return member.simulate(train, horizon, paths)
    except mb.Skip:
        return None


def member_paths(
    member: mb.Member, train: Sequence[mb.Surface], forecasts: Sequence[Floats | mb.Skip], paths: int
) -> Iterator[Floats | None]:
    """Return a member's paths for each surface, given its forecasts, with None where it has no paths."""
    found = {position: each for position, each in enumerate(forecasts) if not isinstance(each, mb.Skip)}
    horizon = max((each.shape[-1] for each in found.values()), default=0)
    drawn = paths_or_none(member, [train[position] for position in found], horizon, paths) if found else None
    by_position = dict(zip(found, drawn, strict=True)) if drawn else {}
    return map(by_position.get, range(len(train)))


def _forecasts_or_skips(
    members: Sequence[mb.Member], train: Sequence[mb.Surface], horizon: int
) -> list[Floats | mb.Skip]:
    """Return rates ``[member, age, step]`` for each surface, leaving out only those that some member skips."""
    together = _forecast_together(members, train, horizon)
    if not isinstance(together, mb.Skip):
        return list(together)
    if len(train) == 1:
        return [together]
    # A skip does not say which surface it is about. So each is tried alone, and those that pass are forecast together.
    alone = [_forecasts_or_skips(members, [surface], horizon)[0] for surface in train]
    usable = [surface for surface, found in zip(train, alone, strict=True) if not isinstance(found, mb.Skip)]
    retried = _forecast_together(members, usable, horizon) if 0 < len(usable) < len(train) else together
    rest: Iterator[Floats | mb.Skip] = repeat(retried) if isinstance(retried, mb.Skip) else iter(retried)
    return [found if isinstance(found, mb.Skip) else next(rest) for found in alone]


def _forecast_together(
    members: Sequence[mb.Member], train: Sequence[mb.Surface], horizon: int
) -> list[Floats] | mb.Skip:
    """Give every member all the surfaces at once, and return the rates of each surface or the first skip."""
    try:
        forecasts = [member.forecast(train, horizon) for member in members]
    except mb.Skip as skip:
        return skip
    return [np.array(rates) for rates in zip(*forecasts, strict=True)]


@dataclass(frozen=True)
class Backtest:
    """The members' forecasts of one surface from one inner origin, for the steps that the training years hold.

    Attributes:
        position: The surface's place among the training surfaces.
        origin: The last year that the members were given.
        steps: The steps ahead that were observed, counted from 0.
        log_rates: The forecasts ``[member, age, step]``.
        observed: The surface in the years of those steps.
    """

    position: int
    origin: int
    steps: Integers
    log_rates: Floats
    observed: mb.Surface

    def errors(self) -> tuple[Floats, Floats]:
        """Return observed less forecast log rates ``[member, age, step]``, and their sampling variance.

        An error is NaN where nothing was observed. With counts, half a death is added on both sides, so that a cell
        with no deaths has an error too. Without counts the sampling variance is unknown, and is given as zero.
        """
        observed = self.observed
        if observed.deaths is None or observed.exposures is None:
            errors = np.where(observed.rates > 0, observed.log_rates - self.log_rates, np.nan)
            return errors, np.zeros(errors.shape)
        deaths = np.where(observed.exposures > 0, observed.deaths, np.nan) + _HALF_A_DEATH
        expected = np.exp(self.log_rates) * observed.exposures + _HALF_A_DEATH
        return np.log(deaths / expected), 1 / np.sqrt(deaths) / np.sqrt(expected)


def inner_backtests(
    members: Sequence[mb.Member], train: Sequence[mb.Surface], horizon: int, most: int
) -> Iterator[Backtest]:
    """Yield backtests from up to ``most`` origins a surface, earliest first, but none that a member skips."""
    for origin, positions in _inner_origins(train, most):
        whole = [train[position] for position in positions]
        cut = [surface.select(years=surface.years[surface.years <= origin]) for surface in whole]
        for position, surface, forecasts in zip(positions, whole, log_forecasts(members, cut, horizon), strict=True):
            steps = (surface.years - origin) // surface.period - 1
            held = (steps >= 0) & (steps < horizon)
            if held.any() and not isinstance(forecasts, mb.Skip):
                observed = surface.select(years=surface.years[held])
                yield Backtest(position, origin, steps[held], forecasts[..., steps[held]], observed)


def _inner_origins(train: Sequence[mb.Surface], most: int) -> list[tuple[int, list[int]]]:
    """List each inner origin with the positions of the surfaces that have it.

    The origins are evenly spaced, so that different windows of a run ask for the same backtests and can share them.
    """
    origins = defaultdict(list)
    for position, surface in enumerate(train):
        apart = max(_YEARS_APART // surface.period, 1) * surface.period
        latest = surface.years[-1] - apart * np.arange(1, most + 1)
        lengths = np.unique(np.searchsorted(surface.years, latest, side="right"))
        shortest = np.clip(len(surface.years) // 2, _FEWEST_PERIODS, _AMPLE_PERIODS)
        for length in lengths[lengths >= shortest]:
            origins[int(surface.years[length - 1])].append(position)
    return sorted(origins.items())
