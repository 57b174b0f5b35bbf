"""The base class of a declared model, with the options that all of them share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._ages import central_ages
from mortbench_plugins.models.gapc._choosing import choose_cells
from mortbench_plugins.models.gapc._layout import ParameterLayout
from mortbench_plugins.models.gapc._likelihoods import Link
from mortbench_plugins.models.gapc._terms import Age, Cohort, Period, Regressor, Term

if TYPE_CHECKING:
    from mortbench_plugins.models.gapc._fit import Fit


@dataclass(frozen=True, kw_only=True)
class GAPC(ABC):
    """A generalised age-period-cohort model."""

    link: Link = "log"
    clip: int | None = None
    """How many cohorts to leave out at each end. By default, the thin ones of a model with a cohort term."""
    omit_years: Sequence[int] = ()
    omit_cohorts: Sequence[int] = ()
    guard: bool = True
    """Whether to step in where forecasts would be wild: terms that cancel, and parameters that rest on little data."""

    def __post_init__(self) -> None:
        if self.link not in ("log", "logit"):
            raise ValueError(f"link is {self.link!r}; give log or logit")
        if self.clip is not None and self.clip < 0:
            raise ValueError(f"clip is {self.clip}; give 0 or more")

    @abstractmethod
    def declare(self, ages: Floats) -> Sequence[Term]:
        """The terms that add up to the predictor. ``ages`` holds each group's middle age."""

    def weights(self, train: mb.Surface) -> ArrayLike:
        """Each cell's weight in the likelihood: anything that broadcasts to ``[age, year]``."""
        return 1.0

    def fit(self, train: mb.Surface) -> "Fit":
        """Estimate the model by maximum likelihood, or by least squares where there are no counts."""
        from mortbench_plugins.models.gapc._diagnostics import loose_years  # here, because it loads SciPy

        terms = self._terms(train)
        weights = self._checked_weights(train)
        omitted: list[int] = []
        while True:
            layout = ParameterLayout(terms, choose_cells(train, terms, weights, self.clip))
            fit = self._estimate(layout, train)
            if not self.guard or not len(loose := loose_years(layout, fit.solution.parameters)):
                break
            weights[:, np.isin(train.years, loose)] = 0
            omitted += map(int, loose)
        if not omitted:
            return fit
        note = f"years that lack the ages on which b(x) rests were left out: {', '.join(map(str, sorted(omitted)))}"
        return fit.noting(note)

    def _terms(self, train: mb.Surface) -> Sequence[Term | Regressor]:
        terms = list(self.declare(central_ages(train)))
        kinds = [sum(isinstance(term, kind) for term in terms) for kind in (Age, Period, Cohort)]
        if sum(kinds) != len(terms) or kinds[0] > 1 or kinds[1] < 1 or kinds[2] > 1:
            raise ValueError("declare must list one Period or more, at most one Age and one Cohort, and nothing else")
        return terms

    def _estimate(self, layout: ParameterLayout, train: mb.Surface) -> "Fit":
        from mortbench_plugins.models.gapc._fit import FitSetup, estimate  # here, because it loads SciPy

        return estimate(FitSetup(layout, self.link, self.guard), train)

    def _checked_weights(self, train: mb.Surface) -> Floats:
        given = np.asarray(self.weights(train), dtype=float)
        try:
            weights = np.broadcast_to(given, train.rates.shape).copy()
        except ValueError:
            raise ValueError(f"weights has the shape {given.shape}, not [age, year] = {train.rates.shape}") from None
        if not (np.isfinite(given) & (given >= 0)).all():
            raise ValueError("weights must be finite, and 0 or more")
        for year in self.omit_years:
            weights[:, (train.years <= year) & (year < train.years + train.period)] = 0
        for cohort in self.omit_cohorts:
            weights[train.years - train.ages[:, None] == cohort] = 0
        return weights
