"""Finding the best maximum: where to start, and what to do when the likelihood has none."""

from dataclasses import replace

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.gapc._cells import AGE, YEAR
from mortbench_plugins.models.gapc._layout import ParameterLayout
from mortbench_plugins.models.gapc._likelihoods import Counts, Likelihood, Point
from mortbench_plugins.models.gapc._solver import Solution, maximise, regress

_FIRST_REACH = 10.0  # a cohort term is seldom this large unless another cancels it
_VANISHING = 1e-3  # of the deaths expected at the age's overall rate
_FOR_NO_DEATHS = 0.1
_FEW_DEATHS = 20  # at an age, in all years together
_PRIOR_DEATHS = 10  # as a prior, a standard deviation of about 0.3 for how far the age's log rate moves over the years


def _first_guess(layout: ParameterLayout, crude: Point) -> Floats:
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
    parameters, information = regress(layout, _first_guess(layout, crude), crude)
    return Solution(parameters, likelihood.at(layout.predictor(parameters)), information, False)


def search(layout: ParameterLayout, likelihood: Likelihood) -> Solution:
    """The best solution from starts that depend on nothing but the data."""
    crude = likelihood.at(likelihood.crude())
    guess = _first_guess(layout, crude)
    if not layout.free or layout.cohort is None:
        return maximise(layout, likelihood, *regress(layout, guess, crude))
    first = maximise(layout, likelihood, *regress(layout, guess, crude), reach=_FIRST_REACH)
    rival = first.point.deviance if first.converged else np.inf
    mirrored = regress(layout, _mirrored(layout, guess), crude)
    second = maximise(layout, likelihood, *mirrored, reach=_FIRST_REACH, rival=rival)
    finished = []
    for side in sorted([first, second], key=lambda each: each.point.deviance):
        finished.append(side if side.converged else maximise(layout, likelihood, side.parameters, side.information))
        if finished[-1].converged:
            break
    return min(finished, key=lambda each: each.point.deviance)


def steadied(layout: ParameterLayout, likelihood: Likelihood) -> Likelihood:
    """The likelihood with a prior that shrinks changes over the years towards zero at ages with few deaths.

    It is for terms that can single out those ages: an estimated age function, or several fixed ones among mostly
    empty cells. The prior is conjugate: more exposure in each year, with deaths at the age's overall rate.
    """
    if layout.static is None or not isinstance(likelihood, Counts):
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


def bounded(layout: ParameterLayout, likelihood: Likelihood, solution: Solution) -> Likelihood | None:
    """If the solution drives some empty cell's rate towards zero, a likelihood in which no cell is quite empty."""
    if not isinstance(likelihood, Counts) or likelihood.observed.all():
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
