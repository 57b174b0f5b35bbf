"""Models with a part that all surfaces share, and principal components of what it leaves of each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models import gapc
from mortbench_plugins.models._bilinear.components import lee_carter_components, principal_components
from mortbench_plugins.models._bilinear.fits import BilinearFit, Term, check_at_least, fewer_terms, terms_of
from mortbench_plugins.models.lee_carter.adjustments import Adjustment, adjusted
from mortbench_plugins.models.multipopulation.groups import Group, GroupFit, with_shares


@dataclass(frozen=True)
class Common:
    """The shared terms. ``npar`` leaves out the age levels, which each surface has for itself."""

    terms: Sequence[Term]
    npar: float
    notes: Sequence[str]
    converged: bool = True


def _with_remainders(
    train: Sequence[mb.Surface], group: Group, common: Common, components: int, *, stationary: bool
) -> GroupFit:
    shared = sum(np.outer(term.pattern, term.index.values) for term in common.terms)
    fits = []
    for surface, member in zip(train, group.members, strict=True):
        own = principal_components(member.log_rates - shared, components)
        terms = [*common.terms, *terms_of(own, group.years, "bk", owner=surface.label, stationary=stationary)]
        terms = with_shares(terms, member.log_rates - own.level[:, None])
        notes = [*group.notes, *common.notes, *fewer_terms(own, components)]
        npar = own.free_parameters + common.npar / len(train)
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
        group = Group.of(train, self.scope)
        whole = group.combined()
        found, notes = adjusted(lee_carter_components(whole.log_rates), whole, self.adjust)
        if whole.deaths is None and len(train) > 1:
            notes.append("without exposures for every surface, the common trend is that of their geometric mean")
        common = Common(terms_of(found, group.years, "BK"), found.free_parameters - len(whole.ages), notes)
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
        group = Group.of(train, self.scope)
        whole = group.geometric_mean()
        if len(whole.ages) < 4:
            raise mb.Skip("its three common terms need at least 4 age groups; choose more ages, or use li-lee")
        fit = _OHarePeriods().fit(whole)
        terms = [Term(f"B{n}", fit.summary.age_effects[f"b{n}"], f"K{n}", fit.indexes[f"k{n}"]) for n in (1, 2, 3)]
        common = Common(terms, 3 * (len(group.years) - 1), fit.summary.notes, bool(fit.summary.converged))
        return _with_remainders(train, group, common, self.components, stationary=self.coherent)
