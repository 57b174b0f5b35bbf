"""Principal components of smooth curves: classical, robust to outlying years, or weighted towards recent ones."""

from typing import Literal

import numpy as np

from mortbench_plugins._arrays import Floats, Integers
from mortbench_plugins.models._bilinear.components import Components, principal_components

Method = Literal["classical", "robust", "weighted"]

_OUTLIER_CUT = 3.0  # Hyndman and Ullah's lambda
_TINY = 1e-9


def median_curve(curves: Floats) -> Floats:
    """The curve with the least total distance to the years' curves, by Weiszfeld's iteration."""
    centre: Floats = np.median(curves, axis=1)
    for _ in range(200):
        nearness = 1 / np.maximum(np.linalg.norm(curves - centre[:, None], axis=0), _TINY)
        previous, centre = centre, curves @ nearness / nearness.sum()
        if np.abs(centre - previous).max() < _TINY:
            break
    return centre


def typical_years(centred: Floats, order: int) -> Floats:
    """1 for each year that robust components describe well, and 0 for an outlier."""
    rest = centred
    # With components for half the years or more, an outlier would get one of its own.
    for _ in range(min(order, (centred.shape[1] - 1) // 2)):
        # Projection pursuit: of the years' own directions, the one along which the middle years spread most.
        directions = rest / np.maximum(np.linalg.norm(rest, axis=0), _TINY)
        scores = directions.T @ rest
        best = np.median(np.abs(scores), axis=1).argmax()
        rest = rest - np.outer(directions[:, best], scores[best])
    errors = (rest**2).sum(axis=0)
    usual = np.median(errors)
    typical: Floats = (errors <= usual + _OUTLIER_CUT * np.sqrt(usual) + _TINY).astype(float)
    return typical


def decompose(
    curves: Floats, years: Integers, order: int, method: Method, decay: float
) -> tuple[Components, list[str]]:
    """The components of ``curves``, with a note of any years left out of finding them."""
    if method == "classical":
        return principal_components(curves, order), []
    if method == "weighted":
        return principal_components(curves, order, weights=(1 - decay) ** (years[-1] - years)), []
    level = median_curve(curves)
    typical = typical_years(curves - level[:, None], order)
    outliers = ", ".join(map(str, years[typical == 0]))
    notes = [f"outlying years were left out of the basis functions: {outliers}"] if outliers else []
    return principal_components(curves, order, weights=typical, level=level), notes
