"""Asking members for forecasts, when a member may skip some of the surfaces.

Backtests inside the training years: the one source of evidence for stacking, tuning and calibration.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

import mortbench as mb
from mortbench_plugins._arrays import Floats


def logarithm(rates: Floats, train: mb.Surface) -> Floats:
    """Log rates ``[..., age, step]``, with the one rule for a rate of zero."""
    return np.log(np.where(rates > 0, rates, train.zero_rates[:, -1:]))


def log_forecasts(members: Sequence[mb.Member], train: Sequence[mb.Surface], horizon: int) -> list[Floats | mb.Skip]:
    """Log rates ``[member, age, step]`` for each surface, or why some member does not apply to it."""
    pairs = zip(_forecasts(members, train, horizon), train, strict=True)
    return [rates if isinstance(rates, mb.Skip) else logarithm(rates, surface) for rates, surface in pairs]


def member_forecasts(member: mb.Member, train: Sequence[mb.Surface], horizon: int) -> list[Floats | mb.Skip]:
    """One member's rates ``[age, step]`` for each surface, or why it does not apply to it."""
    return [rates if isinstance(rates, mb.Skip) else rates[0] for rates in _forecasts([member], train, horizon)]


def member_paths(
    member: mb.Member, train: Sequence[mb.Surface], forecasts: Sequence[Floats | mb.Skip], paths: int
) -> Iterator[Floats | None]:
    """A member's paths for each surface, given its forecasts. None marks a surface for which it has none."""
    found = {position: each for position, each in enumerate(forecasts) if not isinstance(each, mb.Skip)}
    horizon = max((each.shape[-1] for each in found.values()), default=0)
    try:
        drawn = member.simulate([train[position] for position in found], horizon, paths) if found else None
    except mb.Skip:
        drawn = None
    by_position = dict(zip(found, drawn, strict=True)) if drawn else {}
    return map(by_position.get, range(len(train)))


def _forecasts(members: Sequence[mb.Member], train: Sequence[mb.Surface], horizon: int) -> list[Floats | mb.Skip]:
    together = _together(members, train, horizon)
    if not isinstance(together, mb.Skip):
        return list(together)
    if len(train) == 1:
        return [together]
    # A member's skip does not say which surface it is about, and the others should not be lost with it.
    alone = [_forecasts(members, [surface], horizon)[0] for surface in train]
    usable = [surface for surface, found in zip(train, alone, strict=True) if not isinstance(found, mb.Skip)]
    retried = _together(members, usable, horizon) if 0 < len(usable) < len(train) else together
    rest: Iterator[Floats | mb.Skip] = repeat(retried) if isinstance(retried, mb.Skip) else iter(retried)
    return [found if isinstance(found, mb.Skip) else next(rest) for found in alone]


def _together(members: Sequence[mb.Member], train: Sequence[mb.Surface], horizon: int) -> list[Floats] | mb.Skip:
    try:
        forecasts = [member.forecast(train, horizon) for member in members]
    except mb.Skip as skip:
        return skip
    return [np.array(rates) for rates in zip(*forecasts, strict=True)]


_YEARS_APART = 3
_FEWEST_PERIODS, _AMPLE_PERIODS = 5, 20
_HALF_A_DEATH = 0.5
MIN_PERIODS = _FEWEST_PERIODS + _YEARS_APART
"""The fewest training periods that always hold a backtest."""


@dataclass(frozen=True)
class Backtest:
    """Members' forecasts of one surface from one inner origin, for the steps that the training years hold."""

    position: int
    """Of the surface, among the training surfaces."""
    origin: int
    steps: NDArray[np.int64]
    """Counted from 0."""
    log_rates: Floats
    """``[member, age, step]``."""
    observed: mb.Surface

    def errors(self) -> tuple[Floats, Floats]:
        """Observed less forecast log rates ``[member, age, step]``, NaN where unknown, and their sampling variance.

        With counts, half a death on both sides lets a cell with no deaths count. Without, its noise is unknown.
        """
        observed = self.observed
        if observed.deaths is None or observed.exposures is None:
            errors = np.where(observed.rates > 0, observed.log_rates - self.log_rates, np.nan)
            return errors, np.zeros(errors.shape)
        deaths = np.where(observed.exposures > 0, observed.deaths, np.nan) + _HALF_A_DEATH
        expected = np.exp(self.log_rates) * observed.exposures + _HALF_A_DEATH
        return np.log(deaths / expected), 1 / np.sqrt(deaths) / np.sqrt(expected)


def check_backtests(backtests: int) -> None:
    """Refuse an option that leaves nothing to learn from."""
    if backtests < 1:
        raise ValueError("backtests must be 1 or more")


def inner_backtests(
    members: Sequence[mb.Member], train: Sequence[mb.Surface], horizon: int, most: int
) -> Iterator[Backtest]:
    """Backtests from up to ``most`` origins a surface, the earliest first. One that a member skips is left out."""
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
    """Each earlier origin, with the surfaces that it suits. Even spacing lets a run's windows share backtests."""
    origins = defaultdict(list)
    for position, surface in enumerate(train):
        apart = max(_YEARS_APART // surface.period, 1) * surface.period
        latest = surface.years[-1] - apart * np.arange(1, most + 1)
        lengths = np.unique(np.searchsorted(surface.years, latest, side="right"))
        shortest = np.clip(len(surface.years) // 2, _FEWEST_PERIODS, _AMPLE_PERIODS)
        for length in lengths[lengths >= shortest]:
            origins[int(surface.years[length - 1])].append(position)
    return sorted(origins.items())
