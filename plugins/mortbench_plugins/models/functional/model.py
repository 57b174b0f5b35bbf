"""Hyndman and Ullah's functional demographic model."""

from dataclasses import dataclass

import mortbench as mb
from mortbench_plugins._arrays import Floats, Integers
from mortbench_plugins.models._bilinear.components import Components
from mortbench_plugins.models._bilinear.fits import BilinearFit, check_at_least, fewer_terms, observed_years, terms_of
from mortbench_plugins.models._smoothing.curves import smooth_curves
from mortbench_plugins.models.functional.decomposition import Method, decompose
from mortbench_plugins.models.functional.grid import from_grid, to_grid


@dataclass(frozen=True, kw_only=True)
class FunctionalOptions:
    """How curves are smoothed and decomposed, in every model that is built on them."""

    order: int = 6
    method: Method = "classical"
    decay: float = 0.1
    rising_from: int = 65

    def __post_init__(self) -> None:
        check_at_least(1, order=self.order)
        if not 0 <= self.decay < 1:
            raise ValueError(
                f"decay is {self.decay}. Give the share of its weight that a year loses, from 0 to below 1"
            )

    def components(self, curves: Floats, years: Integers, order: int) -> tuple[Components, list[str]]:
        """The components of the curves, with what a user should know."""
        found, notes = decompose(curves, years, order, self.method, self.decay)
        return found, [*notes, *fewer_terms(found, order)]


@dataclass(frozen=True, kw_only=True)
class Functional(FunctionalOptions):
    """Hyndman-Ullah: principal components of each year's smoothed curve."""

    grid: bool = False

    def fit(self, train: mb.Surface) -> BilinearFit:
        used = observed_years(train)
        curves = smooth_curves(used, self.rising_from)
        on_grid = self.grid and len(used.ages) > 1
        found, notes = self.components(to_grid(curves.logs) if on_grid else curves.logs, used.years, self.order)
        if on_grid:
            found = from_grid(found, curves.logs)
        terms = terms_of(found, used.years, "bk")
        return BilinearFit(train, found.level, terms, found.free_parameters, [*curves.notes, *notes], curves.converged)
