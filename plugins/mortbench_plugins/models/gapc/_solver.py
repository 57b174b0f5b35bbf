"""Maximising a model's likelihood, by Fisher scoring or under penalties on roughness."""

from dataclasses import dataclass, replace

import numpy as np

from mortbench_plugins._common import Floats, minimise_by_newton
from mortbench_plugins.models.gapc._cells import AGE, YEAR
from mortbench_plugins.models.gapc._layout import (
    FactorisedInformation,
    ParameterLayout,
    ParameterVector,
    Slopes,
    full_information,
)
from mortbench_plugins.models.gapc._likelihoods import CountLikelihood, Likelihood, LikelihoodPoint

_MOST_STEPS = 100
_LENGTHS = [0.4**power for power in range(16)]  # the shares of a step that the line search tries
_USUAL_COHORT_TERM = 10.0  # A cohort term seldom has a wider range than this unless another term cancels it.
_LARGEST_COHORT_TERM = 1000.0  # Beyond this range, rounding blurs terms that cancel.
_REMAINING_GAIN_BOUND = 5  # All further steps are taken to gain at most this multiple of the next one.
_STEPS_MIXED = 3  # earlier steps that `_curved_step` mixes with the new one

# These are ratios of a step's gain in deviance to the gain of the step before.
_SLOW_RATIO = 0.15  # Above this, the exact curvature is worth its cost.
_FAST_RATIO = 0.03  # Below this, a linear model keeps using its old factorisation.
_LEAST_RATIO = 1e-3  # No ratio is expected to be smaller.

_VANISHING = 1e-3  # A fitted rate below this share of its age's overall rate is on its way to zero.
_FOR_NO_DEATHS = 0.1  # the deaths that stand in for none
_FEW_DEATHS = 20  # at an age, in all years together
_PRIOR_DEATHS = 10  # as a prior, a standard deviation of about 0.3 for how far the age's log rate moves over the years

_MOST_PENALISED_STEPS = 50
_PENALISED_LENGTHS = _LENGTHS[:12]
_PENALISED_TOLERANCE = 1e-9  # on a step's gain, as a share of the penalised deviance
_RIDGE = 1e-11  # This share of the diagonal settles whatever data, penalties and constraints leave open.


@dataclass(frozen=True)
class Solution:
    """The parameters at which a search ended, with the likelihood there and the last information that it used."""

    parameters: Floats
    point: LikelihoodPoint
    information: FactorisedInformation
    converged: bool


def fit_linear_parameters(
    layout: ParameterLayout, parameters: Floats, around: LikelihoodPoint
) -> tuple[Floats, FactorisedInformation]:
    """The best linear parameters for these age functions, by a quadratic approximation of the likelihood at a point."""
    slopes = layout.slopes(parameters, linear_only=True)
    information = FactorisedInformation(layout, slopes, around.weights)
    scores = around.scores + around.weights * (around.predictor - layout.predictor(parameters))
    return parameters + information.step(parameters, layout.gradient(slopes, scores)), information


def _curved_step(
    layout: ParameterLayout, slopes: Slopes, point: LikelihoodPoint, steps: list[Floats]
) -> tuple[Floats, float] | None:
    """The best mix of some steps by the exact Hessian, and its gain, if the likelihood is concave among them.

    Fisher scoring ignores the curvature that products of parameters have, and so zigzags where deaths are few.
    """
    changes = np.zeros((len(steps), *point.weights.shape))
    for change, step in zip(changes, steps, strict=True):
        for vector, slope in slopes.items():
            change += slope * layout.spread(vector, step)
    changes = changes.reshape(len(steps), -1)
    expected = (changes * point.weights.ravel()) @ changes.T
    hessian = expected.copy()
    for loading, index in layout.free.items():
        pulls = np.array([layout.cells.totals(AGE, point.scores, layout.spread(index, step)) for step in steps])
        crossed = np.array([step[loading.span] for step in steps]) @ pulls.T
        hessian -= crossed + crossed.T
    scale = np.sqrt(expected.diagonal())
    if not scale.all() or np.linalg.eigvalsh(hessian / scale / scale[:, None])[0] < 1e-6:
        return None
    gradient = changes @ point.scores.ravel()
    mix = np.linalg.solve(hessian, gradient)
    return mix @ steps, float(mix @ gradient)


def _line_search(
    layout: ParameterLayout,
    likelihood: Likelihood,
    parameters: Floats,
    point: LikelihoodPoint,
    step: Floats,
    gain: float,
) -> tuple[Floats, LikelihoodPoint] | None:
    """Take the longest share of the step that gains enough of what it promises, or return None if none does."""
    for length in _LENGTHS:
        promised = gain * length * (2 - length)
        trial = parameters + length * step
        reached = likelihood.at(layout.predictor(trial))
        if layout.free and point.deviance - reached.deviance < promised / 2:
            # Products of parameters make curved valleys, which a straight step leaves. Solving for the linear
            # parameters again drops back to the floor, so that the steps can stay long.
            dropped = fit_linear_parameters(layout, trial, point)[0]
            floor = likelihood.at(layout.predictor(dropped))
            if floor.deviance < reached.deviance:
                trial, reached = dropped, floor
        if point.deviance - reached.deviance > promised / 10:
            return trial, reached
    return None


def maximise(
    layout: ParameterLayout,
    likelihood: Likelihood,
    parameters: Floats,
    information: FactorisedInformation,
    *,
    largest_cohort_term: float = _LARGEST_COHORT_TERM,
    tolerance: float = 1e-10,
    rival: float = np.inf,
) -> Solution:
    """Fisher scoring, until a step would gain under ``tolerance`` of the deviance. The start must meet the zero sums.

    The search gives up if the range of the cohort term outgrows ``largest_cohort_term``, or if the steps are too small
    to beat the deviance ``rival``. A linear model takes its first step with ``information``, which may be from any
    point nearby.
    """
    point = likelihood.at(layout.predictor(parameters))
    rounding = 1e-14 * float(point.weights.sum())
    slopes, last_gain, renew = layout.slopes(parameters), np.inf, bool(layout.free)
    taken: list[Floats] = []
    for _ in range(_MOST_STEPS):
        if renew:
            slopes = layout.slopes(parameters)
            information = FactorisedInformation(layout, slopes, point.weights)
        gradient = layout.gradient(slopes, point.scores)
        step = information.step(parameters, gradient)
        gain = promised = float(gradient @ step)
        negligible = tolerance * point.deviance + rounding
        if gain < negligible:
            return Solution(parameters, point, information, True)
        if point.deviance - _REMAINING_GAIN_BOUND * gain > rival:
            break
        if layout.free and gain > _SLOW_RATIO * last_gain:
            step, promised = _curved_step(layout, slopes, point, [step, *taken[-_STEPS_MIXED:]]) or (step, gain)
        advanced = _line_search(layout, likelihood, parameters, point, step, promised)
        if advanced is not None:
            taken.append(advanced[0] - parameters)
            parameters, point = advanced
            expected_next_gain = gain * max(gain / last_gain, _LEAST_RATIO)
            if len(taken) > 1 and expected_next_gain < negligible:
                return Solution(parameters, point, information, True)
        elif renew:
            break
        cohort = layout.cohort
        if layout.free and cohort is not None and np.ptp(layout.term(cohort, parameters)) > largest_cohort_term:
            break
        renew = bool(layout.free) or advanced is None or gain > _FAST_RATIO * last_gain
        last_gain = gain
    return Solution(parameters, point, information, False)


def _first_guess(layout: ParameterLayout, crude: LikelihoodPoint) -> Floats:
    """Each age's mean, and the leading singular vectors of what is left as the estimated age functions."""
    parameters, weights = np.zeros(layout.size), crude.weights.sum(axis=1)
    if layout.static is not None:
        parameters[layout.static.span] = (crude.weights * crude.predictor).sum(axis=1) / weights
    if not layout.free:
        return parameters
    for vector, term in layout.regressors.items():
        series = term.at(layout.cells.labels[YEAR])
        left = (crude.predictor - layout.predictor(parameters)) * layout.cells.used
        parameters[vector.span] = left @ series / (series @ series)
    table = (crude.predictor - layout.predictor(parameters)) * layout.cells.used
    scaled = table * np.sqrt(weights)[:, None]
    patterns = iter(np.linalg.eigh(scaled.T @ scaled)[1].T[::-1])
    for loading, index in layout.free.items():
        guess = table @ next(patterns, np.zeros(index.size)) if index.axis == YEAR else np.zeros(loading.size)
        parameters[loading.span] = guess if np.abs(guess).max() > 1e-10 else 1.0
    return parameters


def _mirrored(layout: ParameterLayout, parameters: Floats) -> Floats:
    """The parameters with each estimated age function reflected in its own straight line, as a second start.

    An age function that is exponential, and so nearly straight, lets its index trade any amount of trend with the
    cohorts. Scoring cannot pass through such a function, because the indexes grow without limit near it. The maximum
    may lie on either side.
    """
    ages = layout.cells.labels[AGE]
    line = np.linalg.qr(np.vander(ages - ages.mean(), 2))[0]
    mirrored = parameters.copy()
    for loading in layout.free:
        mirrored[loading.span] = 2 * line @ (parameters[loading.span] @ line) - parameters[loading.span]
    return mirrored


def first_solution(layout: ParameterLayout, likelihood: Likelihood) -> Solution:
    """A linear model's weighted least-squares fit to the crude rates."""
    crude = likelihood.at(likelihood.crude())
    parameters, information = fit_linear_parameters(layout, _first_guess(layout, crude), crude)
    return Solution(parameters, likelihood.at(layout.predictor(parameters)), information, False)


def best_solution(layout: ParameterLayout, likelihood: Likelihood) -> Solution:
    """The best solution from starts that depend on nothing but the data.

    A model with both an estimated age function and a cohort term gets two starts, for the reason given in `_mirrored`.
    """
    crude = likelihood.at(likelihood.crude())
    guess = _first_guess(layout, crude)
    start = fit_linear_parameters(layout, guess, crude)
    if not layout.free or layout.cohort is None:
        return maximise(layout, likelihood, *start)
    first = maximise(layout, likelihood, *start, largest_cohort_term=_USUAL_COHORT_TERM)
    rival = first.point.deviance if first.converged else np.inf
    mirrored = fit_linear_parameters(layout, _mirrored(layout, guess), crude)
    second = maximise(layout, likelihood, *mirrored, largest_cohort_term=_USUAL_COHORT_TERM, rival=rival)
    finished = []
    for side in sorted([first, second], key=lambda each: each.point.deviance):
        finished.append(side if side.converged else maximise(layout, likelihood, side.parameters, side.information))
        if finished[-1].converged:
            break
    return min(finished, key=lambda each: each.point.deviance)


def with_sparse_age_prior(layout: ParameterLayout, likelihood: Likelihood) -> Likelihood:
    """The likelihood with a prior that shrinks changes over the years towards zero at ages with few deaths.

    It is for terms that can single out those ages: an estimated age function, or several fixed ones among mostly
    empty cells. The prior is conjugate: more exposure in each year, with deaths at the age's overall rate.
    """
    if layout.static is None or not isinstance(likelihood, CountLikelihood):
        return likelihood
    used = layout.cells.used
    deaths = (likelihood.observed * used).sum(axis=1, keepdims=True)
    if deaths.min() >= _FEW_DEATHS:
        return likelihood
    periods = sum(product.index.axis == YEAR for product in layout.products)
    if not (layout.free or layout.regressors) and (periods < 2 or (likelihood.observed[used] > 0).mean() > 0.5):
        return likelihood
    overall = np.maximum(deaths, _FOR_NO_DEATHS) / (likelihood.exposures * used).sum(axis=1, keepdims=True)
    added = _PRIOR_DEATHS * (deaths < _FEW_DEATHS) * used / used.sum(axis=1, keepdims=True)
    return replace(likelihood, observed=likelihood.observed + added, exposures=likelihood.exposures + added / overall)


def without_empty_cells(layout: ParameterLayout, likelihood: Likelihood, solution: Solution) -> Likelihood | None:
    """If the solution drives some empty cell's rate towards zero, a likelihood in which no cell is quite empty."""
    if not isinstance(likelihood, CountLikelihood) or likelihood.observed.all():
        return None
    used, empty = layout.cells.used, likelihood.observed == 0
    deaths = (likelihood.observed * used).sum(axis=1, keepdims=True)
    exposures = (likelihood.exposures * used).sum(axis=1, keepdims=True)
    overall = np.minimum(np.maximum(deaths, 0.5) / exposures, 1)
    if not (empty & (solution.point.predictor < np.log(_VANISHING * overall))).any():
        return None
    usual = np.minimum(overall * likelihood.exposures, 1)
    return replace(likelihood, observed=np.where(empty, _FOR_NO_DEATHS * usual, likelihood.observed))


@dataclass(frozen=True)
class RoughnessPenalty:
    """Penalties that add ``|root @ parameters|²`` to the deviance."""

    layout: ParameterLayout
    root: Floats

    def maximise(self, likelihood: Likelihood, start: Solution) -> Solution:
        """Minimise the penalised deviance, from a solution that meets the zero sums."""
        layout = self.layout
        slopes, stiffness = layout.slopes(start.parameters), self.root.T @ self.root

        def cost(parameters: Floats) -> float:
            return likelihood.at(layout.predictor(parameters)).deviance + float(np.sum((self.root @ parameters) ** 2))

        def newton_step(parameters: Floats, current_cost: float) -> Floats | None:
            point = likelihood.at(layout.predictor(parameters))
            gradient = layout.gradient(slopes, point.scores) - self.root.T @ (self.root @ parameters)
            step = _constrained_solve(layout, full_information(layout, slopes, point.weights) + stiffness, gradient)
            negligible = _PENALISED_TOLERANCE * current_cost + 1e-14 * point.weights.sum()
            return None if gradient @ step < negligible else step

        best, ending = minimise_by_newton(
            cost, newton_step, start.parameters, lengths=_PENALISED_LENGTHS, most_steps=_MOST_PENALISED_STEPS
        )
        return Solution(best, likelihood.at(layout.predictor(best)), start.information, ending == "converged")

    def effective_parameters(self, solution: Solution) -> float:
        """The effective number of parameters, which is the trace of the hat matrix."""
        information = full_information(self.layout, self.layout.slopes(solution.parameters), solution.point.weights)
        return float(np.trace(_constrained_solve(self.layout, information + self.root.T @ self.root, information)))


def _constrained_solve(layout: ParameterLayout, matrix: Floats, right: Floats) -> Floats:
    """Solve ``matrix @ x = right`` among the changes in the parameters that keep every zero sum."""
    from scipy.linalg import cho_factor, cho_solve

    sums = layout.zero_sums
    # Any stiffness along the zero sums leaves the answer as it is, and makes the matrix definite.
    definite = matrix + (sums.T * (sums**2 @ matrix.diagonal())) @ sums
    definite[np.diag_indices_from(definite)] *= 1 + _RIDGE
    factor = cho_factor(definite, check_finite=False)
    free, moves = cho_solve(factor, right, check_finite=False), cho_solve(factor, sums.T, check_finite=False)
    return np.asarray(free - moves @ np.linalg.solve(sums @ moves, sums @ free))


def differences(layout: ParameterLayout, vector: ParameterVector, order: int, start: float = -np.inf) -> Floats:
    """Rows of a `RoughnessPenalty` root: the differences of one order in a vector, at the places from ``start`` on.

    They are scaled so that their squares add up to the integral of a squared derivative.
    """
    places = layout.cells.labels[vector.axis]
    points = places[places >= start]
    matrix, spacing = np.eye(layout.size)[vector.span][places >= start], np.ones(len(points))
    for step in range(1, order + 1):
        spacing = (points[step:] - points[:-step]) / step
        matrix = np.diff(matrix, axis=0) / spacing[:, None]
    return np.asarray(matrix * np.sqrt(spacing)[:, None])
