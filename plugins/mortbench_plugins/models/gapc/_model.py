"""The base class `GAPC`, with the options that all declared models share, and the fit that it returns."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

import mortbench as mb
from mortbench_plugins._common import Floats, central_ages
from mortbench_plugins.models.gapc._cells import choose_cells
from mortbench_plugins.models.gapc._diagnostics import (
    CANCELLING_SIGNS,
    CommonRandomWalk,
    check_cancelling,
    check_empty_ages,
    missing_common_walk,
    parameter_count,
    runaway_years,
    shock_notes,
    variation_explained,
)
from mortbench_plugins.models.gapc._estimates import (
    Estimates,
    estimates_of,
    first_reliable_cohort,
    without_offsetting_trends,
)
from mortbench_plugins.models.gapc._layout import ParameterLayout
from mortbench_plugins.models.gapc._likelihoods import CountLikelihood, Likelihood, Link, central_rates, likelihood_of
from mortbench_plugins.models.gapc._solver import (
    RoughnessPenalty,
    Solution,
    best_solution,
    first_solution,
    maximise,
    with_sparse_age_prior,
    without_empty_cells,
)
from mortbench_plugins.models.gapc._terms import Age, Cohort, Period, RegressorTerm, Term

_REFIT_TOLERANCE = 1e-6  # as a share of the deviance, which resampling moves by far more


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

    def fit(self, train: mb.Surface) -> "GAPCFit":
        """Estimate the model by maximum likelihood, or by least squares where there are no counts."""
        terms = self._terms(train)
        weights = self._checked_weights(train)
        omitted: list[int] = []
        while True:
            layout = ParameterLayout(terms, choose_cells(train, terms, weights, self.clip))
            fit = self._estimate(layout, train)
            if not self.guard or not len(loose := runaway_years(layout, fit.solution.parameters)):
                break
            weights[:, np.isin(train.years, loose)] = 0
            omitted += map(int, loose)
        if not omitted:
            return fit
        note = f"years that lack the ages on which b(x) rests were left out: {', '.join(map(str, sorted(omitted)))}"
        return fit.noting(note)

    def _terms(self, train: mb.Surface) -> Sequence[Term | RegressorTerm]:
        """The declared terms, checked. A subclass may add regressors to them."""
        terms = list(self.declare(central_ages(train)))
        kinds = [sum(isinstance(term, kind) for term in terms) for kind in (Age, Period, Cohort)]
        if sum(kinds) != len(terms) or kinds[0] > 1 or kinds[1] < 1 or kinds[2] > 1:
            raise ValueError("declare must list one Period or more, at most one Age and one Cohort, and nothing else")
        return terms

    def _estimate(self, layout: ParameterLayout, train: mb.Surface) -> "GAPCFit":
        """Fit the model on the cells that were chosen."""
        return estimate(FitSetup(layout, self.link, self.guard), train)

    def _checked_weights(self, train: mb.Surface) -> Floats:
        """The weights ``[age, year]``, with zeros for the omitted years and cohorts."""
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


@dataclass(frozen=True)
class FitSetup:
    """What a fit shares with its refits to resampled deaths."""

    layout: ParameterLayout
    link: Link
    guard: bool
    roughness: RoughnessPenalty | None = None

    def _search(self, likelihood: Likelihood, start: Solution | None) -> Solution:
        """The best solution, found from an earlier one if there is a ``start``."""
        if self.roughness is not None:
            return self.roughness.maximise(likelihood, start or first_solution(self.layout, likelihood))
        if start is None:
            return best_solution(self.layout, likelihood)
        return maximise(self.layout, likelihood, start.parameters, start.information, tolerance=_REFIT_TOLERANCE)

    def solve(self, likelihood: Likelihood, start: Solution | None = None) -> "GAPCFit":
        """Search, with the safeguards for sparse deaths. The summary of the fit has no diagnostics yet."""
        shrunk = with_sparse_age_prior(self.layout, likelihood) if self.guard else likelihood
        solution, notes = self._search(shrunk, start), []
        if shrunk is not likelihood:
            notes.append("at ages with few or no deaths, the changes over the years were shrunk towards zero")
        if not isinstance(likelihood, CountLikelihood):
            notes.append(f"fitted by least squares on the {self.link} scale, because the data have no counts")
        if (filled := without_empty_cells(self.layout, shrunk, solution)) is not None:
            solution = self._search(filled, start)
            notes.append("some rates would be fitted as zero, so cells with no deaths got up to a tenth of a death")
        if filled is not None or shrunk is not likelihood:
            solution = replace(solution, point=likelihood.at(solution.point.predictor))
        estimates = estimates_of(self.layout, solution.parameters)
        if self.layout.free and self.guard:
            estimates = without_offsetting_trends(estimates, self.layout.cells.lags)
        if "trend" in estimates.indexes:
            notes.append("large trends that cancel between k and g were netted into the index 'trend'")
        summary = mb.FitSummary(
            deviance=max(solution.point.deviance, 0.0),
            converged=solution.converged,
            age_effects=estimates.age_effects,
            link=self.link,
            notes=(*notes, *self.layout.cells.notes),
        )
        return GAPCFit(self, solution, estimates, summary)


@dataclass(frozen=True)
class GAPCFit:
    """The estimates of a declared model."""

    setup: FitSetup
    solution: Solution
    estimates: Estimates
    summary: mb.FitSummary
    path_errors: CommonRandomWalk | None = None
    """What the harness must add to simulated log rates."""
    batched = True

    @property
    def noise(self) -> float:
        """The dispersion: 1 with counts, and the residual variance under least squares."""
        summary = self.summary
        if summary.loglik is not None:
            return 1.0
        return (summary.deviance or 0.0) / ((summary.nobs or 0) - (summary.npar or 0))

    @property
    def indexes(self) -> Mapping[str, mb.Index]:
        """The period index ``k`` (or ``k1``, ``k2`` and so on) and the cohort index ``g``."""
        return self.estimates.indexes

    @property
    def learn_from(self) -> Mapping[str, float]:
        """For an index whose early values are mostly noise, the time from which its default forecaster sees it."""
        first = first_reliable_cohort(self.setup.layout) if self.setup.guard else None
        return {} if first is None else {"g": first}

    def rates(self, projected: Mapping[str, Floats]) -> Floats:
        """Central rates from each index's values."""
        return central_rates(self.estimates.predictor(projected), self.setup.link)

    def noting(self, note: str) -> "GAPCFit":
        """The same fit with one more note."""
        return replace(self, summary=replace(self.summary, notes=(*self.summary.notes, note)))

    def refit(self, train: mb.Surface) -> "GAPCFit":
        """The fit to other deaths in the same cells, starting from this one. Its summary has no diagnostics."""
        return self.setup.solve(likelihood_of(train, self.setup.layout.cells, self.setup.link), self.solution)


def estimate(setup: FitSetup, train: mb.Surface) -> GAPCFit:
    """Fit the model, check the result, and fill in its summary."""
    layout, cells = setup.layout, setup.layout.cells
    if setup.guard:
        check_empty_ages(layout, train)
    likelihood = likelihood_of(train, cells, setup.link)
    fit = setup.solve(likelihood)
    point = fit.solution.point
    npar, notes = parameter_count(layout, fit.solution)
    terms = fit.estimates.terms_at(cells)
    if setup.guard and "g" in terms:
        check_cancelling(layout, terms["g"], point.predictor)
    crude = likelihood.crude()
    residuals = np.sign(point.scores) * np.sqrt(np.maximum(point.deviances, 0))
    summary = replace(
        fit.summary,
        loglik=likelihood.loglik(point),
        npar=npar if setup.roughness is None else setup.roughness.effective_parameters(fit.solution),
        nobs=int(cells.used.sum()),
        variation=variation_explained(cells, terms, crude),
        fitted=cells.on_surface(central_rates(point.predictor, setup.link)),
        residuals=cells.on_surface(residuals),
        notes=(*fit.summary.notes, *notes, *shock_notes(cells, crude)),
    )
    fit = replace(fit, summary=summary)
    if not setup.guard or not (missed := missing_common_walk(layout, fit.solution, train.period, fit.noise)):
        return fit
    fit = replace(fit, path_errors=missed)
    return fit if layout.regressors else fit.noting(CANCELLING_SIGNS)
