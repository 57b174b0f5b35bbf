"""Fisher scoring from a given start."""

from dataclasses import dataclass

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.gapc._cells import AGE
from mortbench_plugins.models.gapc._information import Information
from mortbench_plugins.models.gapc._layout import ParameterLayout, Slopes
from mortbench_plugins.models.gapc._likelihoods import Likelihood, Point

_MOST_STEPS = 100
_LENGTHS = 0.4 ** np.arange(16)
_REACH = 1000.0  # on the scale of the link; beyond it, rounding blurs terms that cancel
_HOPE = 5  # the most that all further steps are taken to gain, as a multiple of the next one
_MEMORY = 3
_SLOW = 0.15  # once a gain is over this share of the last, the exact curvature is worth its cost
_FASTEST = 1e-3  # no gain is expected to be a smaller share of the last than this
_FAST = 0.03  # while each gain is under this share of the last, an old factorisation is the cheaper way on


@dataclass(frozen=True)
class Solution:
    """Where the search ended."""

    parameters: Floats
    point: Point
    information: Information
    converged: bool


def regress(layout: ParameterLayout, parameters: Floats, around: Point) -> tuple[Floats, Information]:
    """The best linear parameters for these age functions, by the quadratic that fits the likelihood at a point."""
    slopes = layout.slopes(parameters, linear_only=True)
    information = Information(layout, slopes, around.weights)
    scores = around.scores + around.weights * (around.predictor - layout.predictor(parameters))
    return parameters + information.step(parameters, layout.gradient(slopes, scores)), information


def _curved_step(
    layout: ParameterLayout, slopes: Slopes, point: Point, steps: list[Floats]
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


def _advance(
    layout: ParameterLayout, likelihood: Likelihood, parameters: Floats, point: Point, step: Floats, gain: float
) -> tuple[Floats, Point] | None:
    """Go as far along the step as lowers the deviance."""
    for length in _LENGTHS:
        promised = gain * length * (2 - length)
        trial = parameters + length * step
        reached = likelihood.at(layout.predictor(trial))
        if layout.free and point.deviance - reached.deviance < promised / 2:
            # Products of parameters make curved valleys, which a straight step leaves. Solving for the linear
            # parameters again drops back to the floor, so that the steps can stay long.
            dropped = regress(layout, trial, point)[0]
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
    information: Information,
    *,
    reach: float = _REACH,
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
            information = Information(layout, slopes, point.weights)
        gradient = layout.gradient(slopes, point.scores)
        step = information.step(parameters, gradient)
        gain = promised = float(gradient @ step)
        negligible = tolerance * point.deviance + rounding
        if gain < negligible:
            return Solution(parameters, point, information, True)
        if point.deviance - _HOPE * gain > rival:
            break
        if layout.free and gain > _SLOW * last_gain:
            step, promised = _curved_step(layout, slopes, point, [step, *taken[-_MEMORY:]]) or (step, gain)
        advanced = _advance(layout, likelihood, parameters, point, step, promised)
        if advanced is not None:
            taken.append(advanced[0] - parameters)
            parameters, point = advanced
            if taken[1:] and gain * max(gain / last_gain, _FASTEST) < negligible:  # the next gain, at this pace
                return Solution(parameters, point, information, True)
        elif renew:
            break
        if layout.free and layout.cohort is not None and np.ptp(layout.term(layout.cohort, parameters)) > reach:
            break
        renew = bool(layout.free) or advanced is None or gain > _FAST * last_gain
        last_gain = gain
    return Solution(parameters, point, information, False)
