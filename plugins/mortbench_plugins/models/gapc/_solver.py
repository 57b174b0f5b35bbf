"""Maximising a model's likelihood, by Fisher scoring or under penalties on roughness."""

from dataclasses import dataclass, replace

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._smoothing import derivatives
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
_LENGTHS = 0.4 ** np.arange(16)
_LARGEST_COHORT_TERM = 1000.0  # on the scale of the link; beyond it, rounding blurs terms that cancel
_REMAINING_GAIN_BOUND = 5  # the most that all further steps are taken to gain, as a multiple of the next one
_STEPS_MIXED = 3
_SLOW_RATIO = 0.15  # once a gain is over this share of the last, the exact curvature is worth its cost
_LEAST_RATIO = 1e-3  # no gain is expected to be a smaller share of the last than this
_FAST_RATIO = 0.03  # while each gain is under this share of the last, an old factorisation is the cheaper way on


@dataclass(frozen=True)
class Solution:
    """Where the search ended."""

    parameters: Floats
    point: LikelihoodPoint
    information: FactorisedInformation
    converged: bool


def fit_linear_parameters(
    layout: ParameterLayout, parameters: Floats, around: LikelihoodPoint
) -> tuple[Floats, FactorisedInformation]:
    """The best linear parameters for these age functions, by the quadratic that fits the likelihood at a point."""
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
    """Go as far along the step as lowers the deviance."""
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
    """Climb from parameters that meet the zero sums, until a step would gain under ``tolerance`` of the deviance.

    Give up if the cohort term outgrows ``reach``, or the steps are too small to beat the deviance ``rival``.
    A linear model takes its first step with ``information``, which may be from any point nearby.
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
            if taken[1:] and gain * max(gain / last_gain, _LEAST_RATIO) < negligible:  # the next gain, at this pace
                return Solution(parameters, point, information, True)
        elif renew:
            break
        if (
            layout.free
            and layout.cohort is not None
            and np.ptp(layout.term(layout.cohort, parameters)) > largest_cohort_term
        ):
            break
        renew = bool(layout.free) or advanced is None or gain > _FAST_RATIO * last_gain
        last_gain = gain
    return Solution(parameters, point, information, False)


_USUAL_COHORT_TERM = 10.0  # a cohort term is seldom this large unless another cancels it
_VANISHING = 1e-3  # of the deaths expected at the age's overall rate
_FOR_NO_DEATHS = 0.1
_FEW_DEATHS = 20  # at an age, in all years together
_PRIOR_DEATHS = 10  # as a prior, a standard deviation of about 0.3 for how far the age's log rate moves over the years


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
    """The estimated age functions reflected in their own straight lines.

    An age function that is exponential, and so nearly straight, lets its index trade any amount of trend with the
    cohorts. That is a wall at infinity which no climb crosses, and the maximum may lie on either side of it.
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
    """The best solution from starts that depend on nothing but the data."""
    crude = likelihood.at(likelihood.crude())
    guess = _first_guess(layout, crude)
    if not layout.free or layout.cohort is None:
        return maximise(layout, likelihood, *fit_linear_parameters(layout, guess, crude))
    first = maximise(
        layout, likelihood, *fit_linear_parameters(layout, guess, crude), largest_cohort_term=_USUAL_COHORT_TERM
    )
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
    deaths, exposures = (
        (grid * used).sum(axis=1, keepdims=True) for grid in (likelihood.observed, likelihood.exposures)
    )
    overall = np.minimum(np.maximum(deaths, 0.5) / exposures, 1)
    if not (empty & (solution.point.predictor < np.log(_VANISHING * overall))).any():
        return None
    usual = np.minimum(overall * likelihood.exposures, 1)
    return replace(likelihood, observed=np.where(empty, _FOR_NO_DEATHS * usual, likelihood.observed))


_MOST_PENALISED_STEPS = 50
_PENALISED_LENGTHS = 0.4 ** np.arange(12)
_TOLERANCE = 1e-9  # of the penalised deviance
_RIDGE = 1e-11  # of the diagonal: settles what neither data, penalties nor constraints do


@dataclass(frozen=True)
class DifferencePenalty:
    """``weight`` times the squared differences of one ``order`` in a vector, at the places from ``start`` on."""

    vector: ParameterVector
    order: int
    weight: float
    start: float = -np.inf


@dataclass(frozen=True)
class RoughnessPenalty:
    """Penalties that add ``|root @ parameters|²`` to the deviance."""

    layout: ParameterLayout
    root: Floats

    @classmethod
    def of(cls, layout: ParameterLayout, penalties: list[DifferencePenalty]) -> "RoughnessPenalty":
        blocks = []
        for penalty in penalties:
            places = layout.cells.labels[penalty.vector.axis]
            smoothed = places >= penalty.start
            differences = derivatives(places[smoothed], penalty.order)
            block = np.zeros((len(differences), layout.size))
            block[:, penalty.vector.span][:, smoothed] = np.sqrt(penalty.weight) * differences
            blocks.append(block)
        return cls(layout, np.concatenate(blocks))

    def _cost(self, parameters: Floats, point: LikelihoodPoint) -> float:
        return point.deviance + float(np.sum((self.root @ parameters) ** 2))

    def maximise(self, likelihood: Likelihood, start: Solution) -> Solution:
        """Newton's method on the penalised deviance, from a solution that meets the zero sums."""
        layout, parameters = self.layout, start.parameters
        slopes, stiffness = layout.slopes(parameters), self.root.T @ self.root
        point = likelihood.at(layout.predictor(parameters))
        for _ in range(_MOST_PENALISED_STEPS):
            cost = self._cost(parameters, point)
            gradient = layout.gradient(slopes, point.scores) - self.root.T @ (self.root @ parameters)
            step = constrained_solve(layout, full_information(layout, slopes, point.weights) + stiffness, gradient)
            if gradient @ step < _TOLERANCE * cost + 1e-14 * point.weights.sum():
                return replace(start, parameters=parameters, point=point, converged=True)
            for length in _PENALISED_LENGTHS:
                trial = parameters + length * step
                if self._cost(trial, reached := likelihood.at(layout.predictor(trial))) < cost:
                    parameters, point = trial, reached
                    break
            else:
                break
        return replace(start, parameters=parameters, point=point, converged=False)

    def effective_parameters(self, solution: Solution) -> float:
        """The trace of the hat matrix."""
        information = full_information(self.layout, self.layout.slopes(solution.parameters), solution.point.weights)
        return float(np.trace(constrained_solve(self.layout, information + self.root.T @ self.root, information)))


def constrained_solve(layout: ParameterLayout, matrix: Floats, right: Floats) -> Floats:
    """The inverse of an information matrix among the moves that keep every zero sum, times ``right``."""
    from scipy.linalg import cho_factor, cho_solve

    sums = layout.zero_sums
    # Any stiffness along the zero sums leaves the answer as it is, and makes the matrix definite.
    definite = matrix + (sums.T * (sums**2 @ matrix.diagonal())) @ sums
    definite[np.diag_indices_from(definite)] *= 1 + _RIDGE
    factor = cho_factor(definite, check_finite=False)
    free, moves = cho_solve(factor, right, check_finite=False), cho_solve(factor, sums.T, check_finite=False)
    return np.asarray(free - moves @ np.linalg.solve(sums @ moves, sums @ free))
