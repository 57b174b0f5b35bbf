"""A fitted model, as the harness takes it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.gapc._diagnostics import (
    check_cancelling,
    check_empty_ages,
    parameter_count,
    shock_notes,
    variation_explained,
)
from mortbench_plugins.models.gapc._estimates import (
    Estimates,
    estimates_of,
    first_clear_cohort,
    without_offsetting_trends,
)
from mortbench_plugins.models.gapc._layout import ParameterLayout
from mortbench_plugins.models.gapc._likelihoods import Counts, Likelihood, Link, central_rates, likelihood_of
from mortbench_plugins.models.gapc._missed_steps import CANCELLING_SIGNS, MissedSteps, missed_steps
from mortbench_plugins.models.gapc._penalties import Roughness
from mortbench_plugins.models.gapc._search import bounded, first_solution, search, steadied
from mortbench_plugins.models.gapc._solver import Solution, maximise

_REFIT = 1e-6  # of the deviance: far finer than resampling moves a fit


@dataclass(frozen=True)
class FitSetup:
    """What a fit and its refits share."""

    layout: ParameterLayout
    link: Link
    guard: bool
    roughness: Roughness | None = None

    @cached_property
    def learn_from(self) -> Mapping[str, float]:
        first = first_clear_cohort(self.layout) if self.guard else None
        return {} if first is None else {"g": first}

    def climb(self, likelihood: Likelihood) -> Solution:
        """The best solution, from no earlier one."""
        if self.roughness is None:
            return search(self.layout, likelihood)
        return self.roughness.maximise(likelihood, first_solution(self.layout, likelihood))

    def solve(self, likelihood: Likelihood, climb: Callable[[Likelihood], Solution]) -> "Fit":
        """A fit whose summary has no diagnostics."""
        steady = steadied(self.layout, likelihood) if self.guard else likelihood
        solution, notes = climb(steady), []
        if steady is not likelihood:
            notes.append("at ages with few or no deaths, the changes over the years were shrunk towards zero")
        if not isinstance(likelihood, Counts):
            notes.append(f"fitted by least squares on the {self.link} scale, because the data have no counts")
        if (eased := bounded(self.layout, steady, solution)) is not None:
            solution = climb(eased)
            notes.append("some rates would be fitted as zero, so cells with no deaths got up to a tenth of a death")
        if eased is not None or steady is not likelihood:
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
        return Fit(self, solution, estimates, summary)


@dataclass(frozen=True)
class Fit:
    """The estimates of a declared model."""

    setup: FitSetup
    solution: Solution
    estimates: Estimates
    summary: mb.FitSummary
    path_errors: MissedSteps | None = None
    """What the harness must add to simulated log rates."""
    batched = True

    @property
    def noise(self) -> float:
        """What makes a unit of deviance: 1 with counts, and the residual variance under least squares."""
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
        return self.setup.learn_from

    def rates(self, projected: Mapping[str, Floats]) -> Floats:
        """Central rates from each index's values."""
        return central_rates(self.estimates.predictor(projected), self.setup.link)

    def noting(self, note: str) -> "Fit":
        """The same fit with one more note."""
        return replace(self, summary=replace(self.summary, notes=(*self.summary.notes, note)))

    def refit(self, train: mb.Surface) -> "Fit":
        """The fit to other deaths in the same cells, starting from this one. Its summary has no diagnostics."""
        layout, start = self.setup.layout, self.solution
        resampled = likelihood_of(train, layout.cells, self.setup.link)
        if self.setup.roughness is not None:
            return self.setup.solve(resampled, partial(self.setup.roughness.maximise, start=start))
        return self.setup.solve(
            resampled,
            lambda likelihood: maximise(layout, likelihood, start.parameters, start.information, tolerance=_REFIT),
        )


def estimate(setup: FitSetup, train: mb.Surface) -> Fit:
    """The fit with its full summary."""
    layout, cells = setup.layout, setup.layout.cells
    if setup.guard:
        check_empty_ages(layout, train)
    likelihood = likelihood_of(train, cells, setup.link)
    fit = setup.solve(likelihood, setup.climb)
    point = fit.solution.point
    npar, notes = parameter_count(layout, fit.solution)
    terms = fit.estimates.terms_at(cells)
    if setup.guard and "g" in terms:
        check_cancelling(layout, terms["g"], point.predictor)
    crude = likelihood.crude()
    residuals = np.sign(point.scores) * np.sqrt(2 * np.maximum(point.shortfalls, 0))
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
    if not setup.guard or not (missed := missed_steps(layout, fit.solution, train.period, fit.noise)):
        return fit
    fit = replace(fit, path_errors=missed)
    return fit if layout.regressors else fit.noting(CANCELLING_SIGNS)
