"""Models that give a group of surfaces a common trend, and each surface its own departures from that trend."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, check_at_least
from mortbench_plugins.models import gapc
from mortbench_plugins.models._bilinear import (
    BilinearFit,
    BilinearTerm,
    fewer_terms,
    lee_carter_components,
    principal_components,
    terms_of,
)
from mortbench_plugins.models.functional import FunctionalOptions, smooth_curves
from mortbench_plugins.models.gapc._catalogue import PoissonLeeCarter
from mortbench_plugins.models.gapc._diagnostics import CANCELLING_SIGNS
from mortbench_plugins.models.lee_carter import Adjustment, adjusted
from mortbench_plugins.models.multipopulation.groups import GroupFit, SurfaceGroup, with_shares

_FEWEST_SHOCKS = 10  # from which a correlation is estimated
_COLLINEAR = 1e-6  # A singular value below this share of the largest counts as zero.


def _with_remainders(
    train: Sequence[mb.Surface], group: SurfaceGroup, common: BilinearFit, components: int, *, stationary: bool
) -> GroupFit:
    """Each surface's fit: the common terms, plus principal components of what they leave unexplained."""
    shared_npar = common.npar - len(common.level)  # Each surface has age levels of its own.
    shared = sum(np.outer(term.pattern, term.index.values) for term in common.terms)
    fits = []
    for surface, member in zip(train, group.members, strict=True):
        own = principal_components(member.log_rates - shared, components)
        terms = [*common.terms, *terms_of(own, group.years, "bk", owner=surface.label, stationary=stationary)]
        terms = with_shares(terms, member.log_rates - own.level[:, None])
        notes = [*group.notes, *common.notes, *fewer_terms(own, components)]
        npar = own.free_parameters + shared_npar / len(train)
        fits.append(BilinearFit(surface, own.level, terms, npar, notes, common.converged))
    return GroupFit(fits)


@dataclass(frozen=True, kw_only=True)
class LiLee:
    """Li-Lee: a common Lee-Carter trend, from which each surface departs only for a while."""

    components: int = 1
    adjust: Adjustment = "none"
    scope: Literal["population", "dataset"] = "population"

    def __post_init__(self) -> None:
        check_at_least(1, components=self.components)

    def fit(self, train: Sequence[mb.Surface]) -> GroupFit:
        group = SurfaceGroup.of(train, self.scope)
        whole = group.combined()
        found, notes = adjusted(lee_carter_components(whole.log_rates), whole, self.adjust)
        if whole.deaths is None and len(train) > 1:
            notes.append("without exposures for every surface, the common trend is that of their geometric mean")
        common = BilinearFit(whole, found.level, terms_of(found, group.years, "BK"), found.free_parameters, notes)
        return _with_remainders(train, group, common, self.components, stationary=True)


class _OHarePeriods(gapc.GAPC):
    """O'Hare and Li's model without its cohort effect."""

    def declare(self, ages: Floats) -> list[gapc.Age | gapc.Period]:
        below_mean = ages.mean() - ages
        young = below_mean.clip(min=0)
        return [gapc.Age(), *(gapc.Period(each, constraints=["sum"]) for each in (1.0, below_mean, young + young**2))]


@dataclass(frozen=True, kw_only=True)
class OHareMulti:
    """Multi-population O'Hare: three common period terms, and principal components for each surface."""

    components: int = 2
    coherent: bool = False
    scope: Literal["population", "dataset"] = "population"

    def __post_init__(self) -> None:
        check_at_least(1, components=self.components)

    def fit(self, train: Sequence[mb.Surface]) -> GroupFit:
        group = SurfaceGroup.of(train, self.scope)
        whole = group.geometric_mean()
        if len(whole.ages) < 4:
            raise mb.Skip("its three common terms need at least 4 age groups; choose more ages, or use li-lee")
        fit = _OHarePeriods().fit(whole)
        effects, npar = fit.summary.age_effects, len(whole.ages) + 3 * (len(group.years) - 1)
        terms = [BilinearTerm(f"B{n}", effects[f"b{n}"], f"K{n}", fit.indexes[f"k{n}"]) for n in (1, 2, 3)]
        common = BilinearFit(whole, effects["a"], terms, npar, fit.summary.notes, bool(fit.summary.converged))
        return _with_remainders(train, group, common, self.components, stationary=self.coherent)


@dataclass(frozen=True, kw_only=True)
class ProductRatio(FunctionalOptions):
    """Product-ratio: functional models of the geometric mean, and of each surface's stationary ratio to it."""

    ratio_order: int = 6
    scope: Literal["population", "dataset"] = "population"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_at_least(1, ratio_order=self.ratio_order)

    def fit(self, train: Sequence[mb.Surface]) -> GroupFit:
        group, count = SurfaceGroup.of(train, self.scope), len(train)
        smooths = [smooth_curves(member, self.rising_from) for member in group.members]
        mean = np.mean([smooth.logs for smooth in smooths], axis=0)
        product, product_notes = self.components(mean, group.years, self.order)
        common = terms_of(product, group.years, "BK")
        fits: list[BilinearFit] = []
        for surface, smooth in zip(train, smooths, strict=True):
            ratio, notes = self.components(smooth.logs - mean, group.years, self.ratio_order)
            if count == 1:
                own, notes = [], []
            elif count == 2 and fits:
                # Two ratios are reciprocals. Sharing their indexes keeps them so on every simulated path.
                own = [replace(term, pattern=-term.pattern) for term in fits[0].terms[len(common) :]]
            else:
                own = terms_of(ratio, group.years, "bk", owner=surface.label, stationary=True)
            level = product.level + ratio.level
            terms = with_shares([*common, *own], smooth.logs - level[:, None])
            npar = (product.free_parameters + (count - 1) * ratio.free_parameters) / count
            notes = list(dict.fromkeys([*group.notes, *smooth.notes, *product_notes, *notes]))
            fits.append(BilinearFit(surface, level, terms, npar, notes, all(each.converged for each in smooths)))
        return GroupFit(fits)


def _poisson_layer(surface: mb.Surface, names: tuple[str, str], role: Literal["period", "stationary"]) -> BilinearFit:
    """A Poisson Lee-Carter fit with its index in every year of the surface. ``names`` are those of b and k."""
    fit = PoissonLeeCarter().fit(surface)
    summary, index = fit.summary, fit.indexes["k"]
    in_every_year = mb.Index(np.interp(surface.years, index.times, index.values), surface.years, role)
    term = BilinearTerm(names[0], summary.age_effects["b"], names[1], in_every_year)
    # That note is about the layer's own paths, which are not used.
    notes = [note for note in summary.notes if note != CANCELLING_SIGNS]
    return BilinearFit(surface, summary.age_effects["a"], [term], summary.npar or 0, notes, bool(summary.converged))


class JointShocksFit(GroupFit):
    """A group's fit whose paths correlate each surface's shocks with those of the common indexes.

    The harness correlates the common indexes with each other, and the surfaces' own indexes with each other. The Dutch
    and Belgian actuaries' tables also correlate the two sets, which `path_errors` adds.
    """

    def path_errors(self, departures: Mapping[str, Floats], rng: np.random.Generator) -> list[Floats]:
        """For each surface, what to add to its simulated log rates to correlate its shocks with the common ones."""
        common = [name for name, index in self.indexes.items() if index.role == "period"]
        past = np.array([np.diff(self.indexes[name].values) for name in common])
        past -= past.mean(axis=1, keepdims=True)
        future = np.array([np.diff(departures[name], prepend=0) for name in common])
        changes: dict[str, Floats] = {}
        for population in {fit.train.population for fit in self.fits}:
            names = [fit.terms[-1].index_name for fit in self.fits if fit.train.population == population]
            series = np.array([self.indexes[name].values for name in names])
            paths = np.array([departures[name] for name in names])
            changes.update(zip(names, _correlating_change(series, paths, past, future), strict=True))
        return [fit.terms[-1].pattern[:, None] * changes[fit.terms[-1].index_name][:, None] for fit in self.fits]


def _symmetric_root(shocks: Floats) -> Floats:
    """The symmetric square root of the sums of products of shocks ``[index, time]``."""
    directions, sizes, _ = np.linalg.svd(shocks, full_matrices=False)
    return np.asarray((directions * sizes) @ directions.T)


def _correlating_change(series: Floats, departures: Floats, past_common: Floats, future_common: Floats) -> Floats:
    """The change in AR(1) indexes' paths ``[index, path, step]`` that correlates their shocks with the common ones.

    Each shock becomes its regression on the common shocks, plus a remainder that keeps the indexes' own covariance.
    """
    before, after = (part - part.mean(axis=1, keepdims=True) for part in (series[:, :-1], series[:, 1:]))
    if before.shape[1] < _FEWEST_SHOCKS or not before.any(axis=1).all():
        return np.zeros_like(departures)
    memory = np.clip(np.vecdot(before, after) / np.vecdot(before, before), -1, 1)[:, None]
    past = after - memory * before
    slopes = past @ np.linalg.pinv(past_common, rtol=_COLLINEAR)
    shrinking = _symmetric_root(past - slopes @ past_common) @ np.linalg.pinv(_symmetric_root(past), rtol=_COLLINEAR)
    tied, last, last_tied = np.empty_like(departures), np.zeros(departures.shape[:2]), np.zeros(departures.shape[:2])
    for step in range(departures.shape[-1]):
        own = departures[..., step] - memory * last
        tied[..., step] = memory * last_tied + slopes @ future_common[..., step] + shrinking @ own
        last, last_tied = departures[..., step], tied[..., step]
    return tied - departures


@dataclass(frozen=True, kw_only=True)
class LiLeePoisson:
    """Li-Lee by Poisson likelihood: for each sex, the group's trend and each population's fading departure from it."""

    scope: Literal["population", "dataset"] = "dataset"

    def fit(self, train: Sequence[mb.Surface]) -> GroupFit:
        group = SurfaceGroup.of(train, self.scope)
        by_sex = {each.sex: [other for other in group.members if other.sex == each.sex] for each in group.members}
        wholes = {sex: SurfaceGroup(members, ()).combined() for sex, members in by_sex.items()}
        commons = {sex: _poisson_layer(whole, ("B", f"K {sex}"), "period") for sex, whole in wholes.items()}
        fits = []
        for surface, member in zip(train, group.members, strict=True):
            common, sharing = commons[member.sex], len(by_sex[member.sex])
            # With the common rates as an offset, the exposures are expected deaths and the rates are ratios.
            offset = common.rates({name: index.values for name, index in common.indexes.items()})
            expected = None if member.exposures is None else member.exposures * offset
            ratios = replace(member, rates=member.rates / offset, exposures=expected)
            own = _poisson_layer(ratios, ("b", f"k {surface.label}"), "stationary")
            level = common.level + own.level
            terms = with_shares([*common.terms, *own.terms], member.log_rates - level[:, None])
            npar = own.npar + (common.npar - len(level)) / sharing
            notes = [*group.notes, *common.notes, *own.notes]
            if sharing == 1 and len(train) > 1:
                notes.append("no other population has this sex, so the common trend is its own; give more populations")
            converged = common.converged and own.converged
            fits.append(BilinearFit(surface, level, terms, npar, list(dict.fromkeys(notes)), converged))
        return JointShocksFit(fits)
