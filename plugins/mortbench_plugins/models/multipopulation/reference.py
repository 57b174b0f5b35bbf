"""Choosing the population that others are measured against, and reading its rates in their age groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._ages import central_ages
from mortbench_plugins.models.multipopulation.groups import Group, same_ages

_DOMINANT = 0.49  # of all the deaths: a country beside its own regions has half, give or take rounding


def _deaths_a_year(surface: mb.Surface) -> float:
    assert surface.deaths is not None
    return float(np.nansum(surface.deaths) / max(np.isfinite(surface.deaths).any(axis=0).sum(), 1))


def choose_reference(surfaces: Sequence[mb.Surface], name: str | None) -> mb.Surface:
    """Among surfaces of one sex, the one named; or else the one with half the deaths; or else their sum."""
    if name is not None:
        if named := [each for each in surfaces if each.population == name]:
            return named[0]
        first, found = surfaces[0], ", ".join(each.population for each in surfaces[:8])
        raise mb.Skip(
            f"the reference '{name}' is not among the {first.sex} surfaces that end in {first.years[-1]} ({found}); "
            "check its name, sex and years, and join the two with --pool"
        )
    if len(surfaces) == 1:
        return surfaces[0]
    counted = [each for each in surfaces if each.deaths is not None]
    if len(counted) < len(surfaces):
        raise mb.Skip("without deaths for every population it cannot tell which is the largest; give reference=NAME")
    largest = max(counted, key=_deaths_a_year)
    if _deaths_a_year(largest) >= _DOMINANT * sum(map(_deaths_a_year, counted)):
        return largest
    whole = Group.of([each for each in counted if same_ages(each, largest)]).combined()
    return replace(whole, population="the sum of the populations")


@dataclass(frozen=True)
class Regrouping:
    """From a reference's age groups to another surface's. Both matrices are ``[age, reference's age]``."""

    means: Floats
    """Weights of the rates that make up a group; none where the reference's groups do not."""
    interpolation: Floats
    """Weights of the log rates, for those other groups."""

    @classmethod
    def between(cls, reference: mb.Surface, surface: mb.Surface) -> "Regrouping":
        starts, ends = reference.ages, reference.ages + reference.widths
        if surface.ages[0] < starts[0] or surface.ages[-1] >= ends[-1]:
            labels = reference.age_labels
            raise mb.Skip(f"{reference.label} has only the ages {labels[0]}-{labels[-1]}; choose those with --ages")
        inside = (starts >= surface.ages[:, None]) & (ends <= (surface.ages + surface.widths)[:, None])
        whole = np.isin(surface.ages, starts) & inside.any(axis=1)
        weights = inside * whole[:, None] * _lives(reference)
        middles = central_ages(surface), central_ages(reference)
        interpolation = np.array([np.interp(*middles, row) for row in np.eye(len(starts))]).T
        return cls(weights / np.where(whole, weights.sum(axis=1), 1)[:, None], interpolation * ~whole[:, None])

    def __call__(self, rates: Floats) -> Floats:
        """The reference's rates ``[..., age, year]`` in the surface's groups."""
        regrouped, between = self.means @ rates, self.interpolation.any(axis=1)
        if between.any():
            regrouped[..., between, :] = np.exp(self.interpolation[between] @ np.log(np.maximum(rates, 1e-12)))
        return regrouped


def _lives(surface: mb.Surface) -> Floats:
    """The years lived in each group, up to a factor, at the last year's rates. Exposures may be missing."""
    rates = np.exp(surface.log_rates[:, -1])
    hazards = np.minimum(rates * surface.widths, 30)
    return np.asarray(np.exp(-np.minimum(np.cumsum(hazards) - hazards, 300)) * -np.expm1(-hazards) / rates)
