"""Turning paths, or quantiles of the underlying rate, into what the store keeps: quantiles of the observed rate."""

import math
from collections.abc import Mapping
from statistics import NormalDist

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from mortbench._results.store.cells import Quantiles
from mortbench._support.arrays import Floats

Float32s = NDArray[np.float32]

LEVELS = (0.005, 0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99, 0.995)
EXPANSION_FROM = 5.0  # From this many expected deaths, the expansion's probabilities are within 0.001 of the Poisson's.
_FRESH_NORMALS_A_ROW = 32
_LARGEST = 1e38  # Single precision holds little more.
_LARGEST_LOG = 80.0  # The same limit, for logarithms.
_FEWEST_BITS, _MOST_BITS = 6, 24  # A rounded quantile keeps between this many significant bits.
_ROUNDING = 1e-6  # A number of deaths this close to a whole number is that number.
_OUTWARD = np.sign(np.array(LEVELS) - 0.5)[:, None, None]  # This is -1 below the median and 1 above it.


def _standard_error(level: float) -> float:
    """Return the standard error of a normal's sample quantile, for a sample of one, in interquartile ranges."""
    normal = NormalDist()
    return math.sqrt(level * (1 - level)) / normal.pdf(normal.inv_cdf(level)) / (2 * normal.inv_cdf(0.75))


_STANDARD_ERRORS = np.array(list(map(_standard_error, LEVELS)))[:, None, None]


def _normal_scores(levels: list[float]) -> Floats:
    return np.array(list(map(NormalDist().inv_cdf, levels)))


def interpolate_quantiles(given: Mapping[float, Floats], levels: list[float]) -> Floats:
    """Return quantiles ``[level, age, year]`` at these levels, from two or more given in rising order.

    Log rates are taken as linear in the normal score, between the given levels and beyond them, which is exact for a
    log-normal forecast. Where a quantile is zero, the rates themselves are taken as linear.
    """
    known, wanted = _normal_scores(list(given)), _normal_scores(levels)
    grids = np.array(list(given.values()))
    positive = grids[0] > 0
    scaled = np.where(positive, np.log(np.where(positive, grids, 1.0)), np.minimum(grids, np.exp(_LARGEST_LOG)))
    below = np.clip(np.searchsorted(known, wanted) - 1, 0, len(known) - 2)
    share = ((wanted - known[below]) / np.maximum(known[below + 1] - known[below], 1e-12))[:, None, None]
    line = (1 - share) * scaled[below] + share * scaled[below + 1]
    return np.where(positive, np.exp(np.minimum(line, _LARGEST_LOG)), np.clip(line, 0, np.exp(_LARGEST_LOG)))


def paths_from_quantiles(given: Mapping[float, Floats], paths: int) -> Floats:
    """Return rates ``[path, age, year]`` that have these quantiles, and in which all ages and years rise together.

    They are evenly spaced in probability, so that they add no simulation error of their own.
    """
    return interpolate_quantiles(given, [rank / (paths + 1) for rank in range(1, paths + 1)])


def predictive_quantiles(paths: Floats, exposures: Floats | None, noise: np.random.Generator) -> Quantiles:
    """Return the quantiles ``[level, age, year]`` of simulated underlying rates ``[path, age, year]``.

    Where there are ``exposures``, each path first gets the Poisson noise of deaths among that many people.
    """
    is_exposed = np.zeros(paths.shape[1:], dtype=bool) if exposures is None else exposures > 0
    lives = np.where(is_exposed, 1.0 if exposures is None else exposures, 1.0)
    # The draws are deaths where there is exposure, and rates elsewhere.
    draws = np.empty((*lives.shape, len(paths)), dtype=np.float32)
    with np.errstate(over="ignore"):
        np.multiply(np.moveaxis(paths, 0, -1), lives[..., None], out=draws, casting="same_kind")
    np.minimum(draws, _LARGEST, out=draws)
    if is_exposed.all():
        draws = draw_deaths(draws.reshape(-1, len(paths)), noise).reshape(draws.shape)
    else:
        draws[is_exposed] = draw_deaths(draws[is_exposed], noise)
    draws.sort(axis=-1)
    # At rank (n + 1) p, a further draw falls below the quantile with probability p, however few the paths.
    rank = np.clip((len(paths) + 1) * np.array(LEVELS) - 1, 0, len(paths) - 1)
    below, above = (draws[..., whole(rank).astype(int)] / lives[..., None] for whole in (np.floor, np.ceil))
    quantiles = np.moveaxis(below + (rank % 1) * (above - below), -1, 0)
    rounded = _round_to_simulation_error(np.minimum(quantiles, _LARGEST), len(paths), exposures)
    return np.asarray(rounded, dtype=np.float32)


def draw_deaths(expected: Float32s, rng: np.random.Generator) -> Float32s:
    """Draw Poisson deaths ``[row, path]`` that are independent within each row.

    A run with intervals needs billions, so all but the smallest come from an expansion of normal draws. Each row is
    summarised by its own quantiles, so neighbouring rows may share most of those draws.
    """
    rows, paths = expected.shape
    pool = rng.standard_normal(paths + rows * _FRESH_NORMALS_A_ROW, dtype=np.float32)
    normals = sliding_window_view(pool, paths)[::_FRESH_NORMALS_A_ROW][:rows]
    with np.errstate(divide="ignore", invalid="ignore"):  # Those cells are drawn exactly below.
        deaths = poisson_quantiles(expected, normals)
    few = expected < EXPANSION_FROM
    deaths[few] = rng.poisson(expected[few])
    return deaths


def poisson_quantiles(expected: Float32s, normals: Float32s) -> Float32s:
    """Return the deaths at the same quantile as each standard normal value, by the Cornish-Fisher expansion."""
    root = np.sqrt(expected)
    squares = normals * normals
    deaths = (squares + 2) * normals / root
    deaths *= np.float32(-1 / 72)
    deaths += (squares + 2) * np.float32(1 / 6)
    deaths += root * normals
    deaths += expected
    np.floor(deaths, out=deaths)
    return np.maximum(deaths, 0, out=deaths)


def _round_to_simulation_error(quantiles: Floats, paths: int, exposures: Floats | None) -> Floats:
    """Round each quantile to about the simulation's own error in it, so that their file compresses."""
    lower, upper = (quantiles[LEVELS.index(level)] for level in (0.25, 0.75))
    standard_errors = _STANDARD_ERRORS * (upper - lower) / np.sqrt(paths)
    exponents = np.frexp(quantiles)[1]
    wanted = np.where(standard_errors > 0, np.frexp(standard_errors)[1], exponents - _MOST_BITS)
    steps = np.ldexp(1.0, np.clip(wanted, exponents - _MOST_BITS, exponents - _FEWEST_BITS))
    rounded = np.rint(quantiles / steps) * steps
    if exposures is not None:
        rounded = np.where((_OUTWARD != 0) & (exposures > 0), _round_keeping_ties(quantiles, steps, exposures), rounded)
    # The median, which is rounded to the nearest, must not pass its neighbours.
    return np.sort(rounded, axis=0)


def _round_keeping_ties(ends: Floats, steps: Floats, exposures: Floats) -> Floats:
    """Round the ends of intervals so that each holds the same whole numbers of deaths, which often equal an end."""
    with np.errstate(all="ignore"):  # The caller discards the cells that have no exposure.
        # With the lower ends negated, outward is always up.
        last_inside = np.floor(_OUTWARD * ends * exposures + _ROUNDING)
        deaths_a_step = exposures * steps
        beyond_it, halfway_to_next = np.ceil(last_inside / deaths_a_step), np.rint((last_inside + 0.5) / deaths_a_step)
        return np.asarray(np.abs(np.where(deaths_a_step < 1, beyond_it, halfway_to_next)) * steps)
