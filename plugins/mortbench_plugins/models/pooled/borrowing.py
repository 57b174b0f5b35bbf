"""What populations learn from each other: trends, and the shape of mortality over age."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.pooled.settings import Borrowing
from mortbench_plugins.models.pooled.system import bell, matern
from mortbench_plugins.models.pooled.trend import FutureTrend, Slope

_TAIL_DEGREES = 4
_TINY = 1e-12


def pooled_log_rates(future_trends: Sequence[FutureTrend], settings: Borrowing) -> list[Floats]:
    """Each population's forecast ``[age, period]`` in the light of the others."""
    ages = np.unique(np.concatenate([each.system.ages for each in future_trends]))
    steers: dict[int, Floats] = {}
    drifts = []
    sexes = _grouped(each.sex for each in future_trends)
    for group in sexes:
        drift, steered = _trends([future_trends[each] for each in group], ages, settings)
        drifts.append(drift)
        steers.update(zip(group, steered, strict=True))
    # The sexes' drifts close in on each other, or the one would overtake the other in the end.
    both = np.nanmean(drifts, axis=0)
    for group, drift in zip(sexes, drifts, strict=True):
        for each in group:
            closed = -np.expm1(-settings.sex_convergence * future_trends[each].leads)
            steers[each] += np.outer((both - drift)[np.searchsorted(ages, future_trends[each].system.ages)], closed)
    shifts: dict[int, Floats] = {}
    for group in _grouped((each.sex, each.system.ages.tobytes()) for each in future_trends):
        shifts.update(zip(group, _shapes([future_trends[each] for each in group], settings), strict=True))
    return [each.log_rates(shifts[position], steers[position]) for position, each in enumerate(future_trends)]


def _grouped(keys: Iterable[Hashable]) -> list[list[int]]:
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


def _trends(peers: Sequence[FutureTrend], ages: Floats, settings: Borrowing) -> tuple[Floats, list[Floats]]:
    """The peers' common drift at ``ages``, and what to add to each one's slopes ``[age, year]``."""

    def pool(slopes: Sequence[Slope], doubt: float) -> tuple[Floats, Floats]:
        own = [(peer.system.ages, slope) for peer, slope in zip(peers, slopes, strict=True)]
        values = np.array([np.interp(ages, at, slope.value) for at, slope in own])
        variances = np.array([np.interp(ages, at, slope.variance, np.inf, np.inf) for at, slope in own])
        return _random_effects(values, variances, doubt)

    drift, drift_between = pool([peer.drift for peer in peers], settings.drift_doubt)
    momentum, momentum_between = pool([peer.momentum for peer in peers], settings.momentum_doubt)
    steers = []
    for position, peer in enumerate(peers):
        rows, leads = np.searchsorted(ages, peer.system.ages), peer.leads
        # A population's own past says less of each further year.
        unsure = np.outer(peer.drift.variance, 1 + leads / settings.drift_years)
        steer = (drift[rows] - peer.drift.value)[:, None] * unsure / (unsure + drift_between[position])
        borrowed = peer.momentum.variance / (peer.momentum.variance + momentum_between[position])
        fading = np.exp(-peer.system.motion.momentum_fade * leads)
        steer += np.outer(borrowed * (momentum[rows] - peer.momentum.value), fading)
        # Each filter discounts momentum that may be chance. What many populations show at once is not.
        confirmed = settings.shared_momentum * (1 - 1 / len(peers))
        steers.append(steer + np.outer(confirmed * momentum[rows], np.exp(-settings.shared_fade * leads)))
    return drift, steers


def _shapes(peers: Sequence[FutureTrend], settings: Borrowing) -> Iterator[Floats]:
    """What to add to the log rates ``[age, year]`` of each of some peers with the same age groups."""
    positions = peers[0].system.positions
    broad = bell(positions, settings.shape_reach)
    detail = np.eye(len(positions)) - broad / broad.sum(axis=1, keepdims=True)
    levels = np.array([peer.level for peer in peers])
    variances = np.array([np.diag(peer.level_covariance) for peer in peers])
    _, between = _random_effects(levels @ detail.T, variances, settings.level_doubt)
    # One weight a population: weights that varied with age would put bumps into the common curve.
    common = np.average(levels, axis=0, weights=1 / (between + np.median(variances, axis=1)))
    alike = matern(positions, settings.level_reach)
    for peer, variance in zip(peers, between, strict=True):
        gap = common - peer.level
        now = peer.level_covariance @ np.linalg.solve(peer.level_covariance + variance * alike + broad, gap)
        yield now[:, None] + np.outer(detail @ (gap - now), -np.expm1(-settings.shape_convergence * peer.leads))
