"""Li and Lee's model by Poisson likelihood, as in the Dutch and Belgian actuaries' tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._bilinear.fits import BilinearFit, Term
from mortbench_plugins.models.gapc._catalogue import LeeCarter
from mortbench_plugins.models.gapc._missed_steps import CANCELLING_SIGNS
from mortbench_plugins.models.multipopulation.groups import Group, GroupFit, with_shares

_FEWEST_SHOCKS = 10  # to estimate a correlation from
_COLLINEAR = 1e-6  # a singular value, as a share of the largest


@dataclass(frozen=True)
class _Layer:
    """One Poisson Lee-Carter fit, with its index in every year of the surface."""

    summary: mb.FitSummary
    index: Floats

    @classmethod
    def of(cls, surface: mb.Surface) -> "_Layer":
        fit = LeeCarter().fit(surface)
        notes = tuple(note for note in fit.summary.notes if note != CANCELLING_SIGNS)  # its paths are not used
        return cls(
            replace(fit.summary, notes=notes), np.interp(surface.years, fit.indexes["k"].times, fit.indexes["k"].values)
        )

    @property
    def level(self) -> Floats:
        return self.summary.age_effects["a"]

    @property
    def pattern(self) -> Floats:
        return self.summary.age_effects["b"]

    def remainder(self, surface: mb.Surface) -> mb.Surface:
        """The surface with this layer as an offset: its exposures are expected deaths, and its rates are ratios."""
        rates = np.exp(self.level[:, None] + np.outer(self.pattern, self.index))
        expected = None if surface.exposures is None else surface.exposures * rates
        return replace(surface, rates=surface.rates / rates, exposures=expected)


class JointShocksFit(GroupFit):
    """A group's fit whose paths tie each surface's shocks to those of the common indexes.

    The harness correlates the common indexes, and apart from them the surfaces' own.
    """

    def path_errors(self, departures: Mapping[str, Floats], rng: np.random.Generator) -> list[Floats]:
        """For each surface, what turns its simulated log rates into ones with joint shocks."""
        common = [name for name, index in self.indexes.items() if index.role == "period"]
        past = np.array([np.diff(self.indexes[name].values) for name in common])
        past -= past.mean(axis=1, keepdims=True)
        future = np.array([np.diff(departures[name], prepend=0) for name in common])
        changes: dict[str, Floats] = {}
        for population in {fit.train.population for fit in self.fits}:
            names = [fit.terms[-1].index_name for fit in self.fits if fit.train.population == population]
            series = np.array([self.indexes[name].values for name in names])
            paths = np.array([departures[name] for name in names])
            changes.update(zip(names, _tied(series, paths, past, future), strict=True))
        return [fit.terms[-1].pattern[:, None] * changes[fit.terms[-1].index_name][:, None] for fit in self.fits]


def _root(shocks: Floats) -> Floats:
    """The symmetric square root of the sums of products of shocks ``[index, time]``."""
    directions, sizes, _ = np.linalg.svd(shocks, full_matrices=False)
    return np.asarray((directions * sizes) @ directions.T)


def _tied(series: Floats, departures: Floats, past_common: Floats, future_common: Floats) -> Floats:
    """The change in AR(1) indexes' paths ``[index, path, step]`` that correlates their shocks with the common ones.

    Each shock becomes its regression on the common shocks, plus a remainder that keeps the indexes' own covariance.
    """
    before, after = (part - part.mean(axis=1, keepdims=True) for part in (series[:, :-1], series[:, 1:]))
    if before.shape[1] < _FEWEST_SHOCKS or not before.any(axis=1).all():
        return np.zeros_like(departures)
    memory = np.clip(np.vecdot(before, after) / np.vecdot(before, before), -1, 1)[:, None]
    past = after - memory * before
    slopes = past @ np.linalg.pinv(past_common, rtol=_COLLINEAR)
    shrinking = _root(past - slopes @ past_common) @ np.linalg.pinv(_root(past), rtol=_COLLINEAR)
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
        group = Group.of(train, self.scope)
        by_sex = {each.sex: [other for other in group.members if other.sex == each.sex] for each in group.members}
        commons = {sex: _Layer.of(Group(members, ()).combined()) for sex, members in by_sex.items()}
        fits = []
        for surface, member in zip(train, group.members, strict=True):
            common, sharing = commons[member.sex], len(by_sex[member.sex])
            own = _Layer.of(common.remainder(member))
            level = common.level + own.level
            terms = [
                Term("B", common.pattern, f"K {member.sex}", mb.Index(common.index, group.years)),
                Term("b", own.pattern, f"k {surface.label}", mb.Index(own.index, group.years, "stationary")),
            ]
            terms = with_shares(terms, member.log_rates - level[:, None])
            npar = (own.summary.npar or 0) + ((common.summary.npar or 0) - len(level)) / sharing
            notes = [*group.notes, *common.summary.notes, *own.summary.notes]
            if sharing == 1 and len(train) > 1:
                notes.append("no other population has this sex, so the common trend is its own; give more populations")
            converged = bool(common.summary.converged and own.summary.converged)
            fits.append(BilinearFit(surface, level, terms, npar, list(dict.fromkeys(notes)), converged))
        return JointShocksFit(fits)
