"""Each population's own forecast, and what it then borrows from the others: trends, and the shape over age."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mortbench_plugins._common import Floats, gaussian_correlations, matern_correlations
from mortbench_plugins.models.pooled.kalman import StateEstimate
from mortbench_plugins.models.pooled.state_space import StateSpaceModel

_SHOCK_CARRY = 0.5  # the share of a shock that is still there a year later
_RISE_YEARS = 10  # after which a rise in mortality starts to fade
_TAIL_DEGREES = 4  # of freedom, in the spread of populations around their common value
_TINY = 1e-12


@dataclass(frozen=True)
class BorrowingSettings:
    """How much populations learn from each other.

    A ``doubt`` multiplies the observed variance between populations, so a larger one means less borrowing. A ``reach``
    is a correlation length over age. A ``fade`` and a ``convergence`` are yearly rates.
    """

    level_doubt: float = 1.1
    level_reach: float = 4.9
    drift_doubt: float = 1.9
    drift_years: float = 12.0
    momentum_doubt: float = 26.0
    shared_momentum: float = 0.38
    shared_fade: float = 0.081
    sex_convergence: float = 0.076
    shape_convergence: float = 0.02
    shape_reach: float = 24.0


@dataclass(frozen=True)
class Slope:
    """A yearly change in each age's log rate, with the variance of its estimate."""

    value: Floats
    variance: Floats


@dataclass(frozen=True)
class FutureTrend:
    """Log rates at the origin, and what moves them in each later year. Arrays are ``[age]`` or ``[age, year]``."""

    system: StateSpaceModel
    sex: str
    level: Floats
    level_covariance: Floats
    drift: Slope
    momentum: Slope
    own_moves: Floats
    """The changes that are never borrowed: the population's cohorts growing older, and the end of a shock."""

    @property
    def leads(self) -> Floats:
        """The years ahead: 1, 2 and so on."""
        return np.arange(1.0, self.own_moves.shape[1] + 1)

    def log_rates(self, shift: Floats | float = 0.0, slope_change: Floats | float = 0.0) -> Floats:
        """The forecast ``[age, period]``, with ``shift`` added to its log rates and ``slope_change`` to its slopes."""
        momentum = np.outer(self.momentum.value, np.exp(-self.system.dynamics.momentum_fade * self.leads))
        slopes = self.drift.value[:, None] + momentum + slope_change
        # Rises fade and falls do not, because mortality has fallen for generations but never risen for so long.
        slopes = np.where(slopes > 0, slopes * np.exp(np.minimum(1 - self.leads / _RISE_YEARS, 0)), slopes)
        yearly = self.level[:, None] + shift + slopes.cumsum(axis=1) + self.own_moves
        return np.asarray(yearly[:, self.system.period - 1 :: self.system.period])


def future_trend(estimate: StateEstimate, sex: str, horizon: int) -> FutureTrend:
    """The forecast that a population's own state gives, in the parts that populations can share."""
    system, mean, covariance = estimate.system, estimate.mean, estimate.covariance

    def slope(shapes: Floats, part: slice) -> Slope:
        return Slope(shapes @ mean[part], ((shapes @ covariance[part, part]) * shapes).sum(axis=1))

    states = [mean]
    for _ in range(horizon * system.period):
        states.append(system.advance(states[-1]))
    cohorts = system.cohort_effects(np.column_stack(states))
    return FutureTrend(
        system,
        sex,
        level=system.log_rates(mean),
        level_covariance=system.log_rates(system.log_rates(covariance).T),
        drift=slope(system.drift_shapes, system.drift),
        momentum=slope(system.momentum_shapes, system.momentum),
        own_moves=cohorts[:, 1:] - cohorts[:, :1] + np.outer(estimate.shock, _SHOCK_CARRY ** np.arange(1, len(states))),
    )


def pooled_log_rates(future_trends: Sequence[FutureTrend], settings: BorrowingSettings) -> list[Floats]:
    """Each population's forecast ``[age, period]`` in the light of the others."""
    ages = np.unique(np.concatenate([each.system.ages for each in future_trends]))
    slope_changes: dict[int, Floats] = {}
    drifts = []
    sexes = _grouped(each.sex for each in future_trends)
    for group in sexes:
        drift, changes = _borrowed_slopes([future_trends[each] for each in group], ages, settings)
        drifts.append(drift)
        slope_changes.update(zip(group, changes, strict=True))
    # The drifts of the sexes converge, because otherwise one sex would overtake the other in the end.
    both = np.nanmean(drifts, axis=0)
    for group, drift in zip(sexes, drifts, strict=True):
        for each in group:
            own = future_trends[each]
            gap = (both - drift)[np.searchsorted(ages, own.system.ages)]
            slope_changes[each] += np.outer(gap, -np.expm1(-settings.sex_convergence * own.leads))
    shifts: dict[int, Floats] = {}
    for group in _grouped((each.sex, each.system.ages.tobytes()) for each in future_trends):
        shifts.update(zip(group, _borrowed_shapes([future_trends[each] for each in group], settings), strict=True))
    return [each.log_rates(shifts[position], slope_changes[position]) for position, each in enumerate(future_trends)]


def _grouped(keys: Iterable[Hashable]) -> list[list[int]]:
    """The positions of equal keys, one list for each key."""
    groups = defaultdict(list)
    for position, key in enumerate(keys):
        groups[key].append(position)
    return list(groups.values())


def _mean(values: Floats, variances: Floats) -> Floats:
    """The precision-weighted mean over populations. Infinite variance marks an age that a population lacks."""
    total = (1 / variances).sum(axis=0)
    return np.asarray((values / variances).sum(axis=0) / np.where(total > 0, total, np.nan))


def _random_effects(values: Floats, variances: Floats, doubt: float) -> tuple[Floats, Floats]:
    """The common value of estimates ``[population, age]``, and the variance of each population's truth around it.

    That variance has heavy tails, so a population unlike the rest neither follows them nor leads them astray.
    """
    known = np.isfinite(variances)
    alike = np.where(known, 1.0, np.inf)
    distances = np.mean((values - _mean(values, alike)) ** 2, axis=1, where=known)
    spread = distances.sum() / max(len(values) - 1, 1)
    between = doubt * (_TAIL_DEGREES * spread + distances) / (_TAIL_DEGREES + 1) + _TINY
    return _mean(values, variances + between[:, None]), between


def _borrowed_slopes(
    peers: Sequence[FutureTrend], ages: Floats, settings: BorrowingSettings
) -> tuple[Floats, list[Floats]]:
    """The peers' common drift at ``ages``, and what to add to each one's slopes ``[age, year]``."""

    def pool(slopes: Sequence[Slope], doubt: float) -> tuple[Floats, Floats]:
        own = [(peer.system.ages, slope) for peer, slope in zip(peers, slopes, strict=True)]
        values = np.array([np.interp(ages, at, slope.value) for at, slope in own])
        variances = np.array([np.interp(ages, at, slope.variance, np.inf, np.inf) for at, slope in own])
        return _random_effects(values, variances, doubt)

    drift, drift_between = pool([peer.drift for peer in peers], settings.drift_doubt)
    momentum, momentum_between = pool([peer.momentum for peer in peers], settings.momentum_doubt)
    slope_changes = []
    for position, peer in enumerate(peers):
        rows, leads = np.searchsorted(ages, peer.system.ages), peer.leads
        # A population's own past says less about each further year, so it borrows more as the lead grows.
        unsure = np.outer(peer.drift.variance, 1 + leads / settings.drift_years)
        slope_change = (drift[rows] - peer.drift.value)[:, None] * unsure / (unsure + drift_between[position])
        borrowed = peer.momentum.variance / (peer.momentum.variance + momentum_between[position])
        fading = np.exp(-peer.system.dynamics.momentum_fade * leads)
        slope_change += np.outer(borrowed * (momentum[rows] - peer.momentum.value), fading)
        # Each filter discounts momentum that may be chance, so some is put back when many populations show it.
        confirmed = settings.shared_momentum * (1 - 1 / len(peers))
        slope_changes.append(slope_change + np.outer(confirmed * momentum[rows], np.exp(-settings.shared_fade * leads)))
    return drift, slope_changes


def _borrowed_shapes(peers: Sequence[FutureTrend], settings: BorrowingSettings) -> Iterator[Floats]:
    """What to add to the log rates ``[age, year]`` of each of some peers with the same age groups."""
    positions = peers[0].system.positions
    broad = gaussian_correlations(positions, settings.shape_reach)
    detail = np.eye(len(positions)) - broad / broad.sum(axis=1, keepdims=True)
    levels = np.array([peer.level for peer in peers])
    variances = np.array([np.diag(peer.level_covariance) for peer in peers])
    _, between = _random_effects(levels @ detail.T, variances, settings.level_doubt)
    # Each population has one weight, because weights that varied with age would put bumps into the common curve.
    common = np.average(levels, axis=0, weights=1 / (between + np.median(variances, axis=1)))
    alike = matern_correlations(positions, settings.level_reach)
    for peer, variance in zip(peers, between, strict=True):
        gap = common - peer.level
        now = peer.level_covariance @ np.linalg.solve(peer.level_covariance + variance * alike + broad, gap)
        yield now[:, None] + np.outer(detail @ (gap - now), -np.expm1(-settings.shape_convergence * peer.leads))
