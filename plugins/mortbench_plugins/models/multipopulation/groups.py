"""Surfaces that are fitted together, and the fit that they share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, Integers, observed_years
from mortbench_plugins.models._bilinear import BilinearFit, BilinearTerm

_CURES_FOR_ONE = {
    "population": "select both sexes, or several populations with scope=dataset",
    "dataset": "give more populations, with --pool if they come from several sources",
}


def same_ages(one: mb.Surface, other: mb.Surface) -> bool:
    """Whether two surfaces have the same age groups."""
    return np.array_equal(one.ages, other.ages) and np.array_equal(one.widths, other.widths)


@dataclass(frozen=True)
class SurfaceGroup:
    """Surfaces that are fitted together. ``members`` are the training surfaces, cut to the years that all have."""

    members: Sequence[mb.Surface]
    notes: Sequence[str]

    @classmethod
    def of(cls, train: Sequence[mb.Surface], scope: str = "dataset") -> "SurfaceGroup":
        """The group of these surfaces. Raises `Skip` unless they share their age groups and at least two years."""
        first, observed = train[0], [observed_years(surface) for surface in train]
        for other in train:
            if not same_ages(other, first):
                raise mb.Skip(
                    f"{first.label} and {other.label} have different age groups; choose shared ones with --ages, "
                    "or fit them apart with scope=population or --sex"
                )
        years = reduce(np.intersect1d, [surface.years for surface in observed])
        if len(years) < 2:
            raise mb.Skip("the surfaces share fewer than 2 years; fit them apart with scope=population or --sex")
        notes = []
        if len(train) == 1:
            notes.append(f"there is no other surface to share a trend with; {_CURES_FOR_ONE[scope]}")
        if any(len(surface.years) > len(years) for surface in observed):
            notes.append("only the years that every surface of the group has are fitted")
        return cls([each if len(each.years) == len(years) else each.select(years=years) for each in observed], notes)

    @property
    def years(self) -> Integers:
        """The years that every member has."""
        return self.members[0].years

    @cached_property
    def exposures(self) -> Floats | None:
        """Exposures ``[surface, age, year]``, or None unless all have counts. A missing cell gets its age's mean."""
        if any(member.exposures is None for member in self.members):
            return None
        given: Floats = np.nan_to_num(np.array([member.exposures for member in self.members], dtype=float))
        usual = given.sum(axis=2, keepdims=True) / np.maximum((given > 0).sum(axis=2, keepdims=True), 1)
        return np.where(given > 0, given, np.maximum(usual, 1e-3))

    def _as_one_surface(self, rates: Floats) -> mb.Surface:
        """A surface with these rates, and with the exposure of all the members together."""
        grid, exposures = self.members[0], None if self.exposures is None else self.exposures.sum(axis=0)
        sex = grid.sex if all(member.sex == grid.sex for member in self.members) else "total"
        deaths = None if exposures is None else rates * exposures
        return replace(grid, sex=sex, rates=rates, deaths=deaths, exposures=exposures)

    def geometric_mean(self) -> mb.Surface:
        """The geometric mean of the rates, on the exposure of all together."""
        return self._as_one_surface(np.exp(np.mean([member.log_rates for member in self.members], axis=0)))

    def combined(self) -> mb.Surface:
        """All the deaths over all the exposure. With rates only, the geometric mean."""
        if self.exposures is None:
            return self.geometric_mean()
        rates = [np.where(np.isnan(member.rates), np.exp(member.log_rates), member.rates) for member in self.members]
        return self._as_one_surface(np.average(rates, axis=0, weights=self.exposures))


def with_shares(terms: Sequence[BilinearTerm], centred: Floats) -> list[BilinearTerm]:
    """Each term with the percentage of one surface's variation that it removes, after the terms before it."""
    left = [(centred**2).sum()]
    for term in terms:
        centred = centred - np.outer(term.pattern, term.index.values)
        left.append((centred**2).sum())
    shares = -100 * np.diff(left) / left[0] if left[0] > 1e-18 else np.zeros(len(terms))
    return [replace(term, percent=float(share)) for term, share in zip(terms, shares, strict=True)]


@dataclass(frozen=True)
class GroupFit:
    """A fit for each surface of a group. Indexes with the same name are common to the surfaces."""

    fits: Sequence[BilinearFit]
    batched = True

    @cached_property
    def indexes(self) -> dict[str, mb.Index]:
        return {name: index for fit in self.fits for name, index in fit.indexes.items()}

    def rates(self, projected: Mapping[str, Floats]) -> list[Floats]:
        return [fit.rates(projected) for fit in self.fits]

    @property
    def summary(self) -> list[mb.FitSummary]:
        return [fit.summary for fit in self.fits]
