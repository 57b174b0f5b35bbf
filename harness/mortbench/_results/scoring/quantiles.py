"""Poisson deaths for every simulated path, drawn fast. A run with intervals needs billions.

Simulated paths as the store keeps them: quantiles of the rate that would be observed.
"""

import math
from statistics import NormalDist

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from mortbench._results.store.cells import Quantiles
from mortbench._support.arrays import Floats

Singles = NDArray[np.float32]

EXPANSION_FROM = 5.0  # expected deaths. From here on, its distribution function is within 0.001 of the Poisson's
_FRESH_NORMALS_A_ROW = 32


def poisson_quantiles(expected: Singles, normals: Singles) -> Singles:
    """The deaths at the same quantile as each standard normal value, by the Cornish-Fisher expansion."""
    root = np.sqrt(expected)
    squares = normals * normals
    deaths = (squares + 2) * normals / root
    deaths *= np.float32(-1 / 72)
    deaths += (squares + 2) * np.float32(1 / 6)
    deaths += root * normals
    deaths += expected
    np.floor(deaths, out=deaths)
    return np.maximum(deaths, 0, out=deaths)


def draw_deaths(expected: Singles, rng: np.random.Generator) -> Singles:
    """Deaths ``[row, path]``, independent within a row.

    Each row is summed up by its own quantiles, so neighbouring rows may share most of their normal draws.
    """
    rows, paths = expected.shape
    pool = rng.standard_normal(paths + rows * _FRESH_NORMALS_A_ROW, dtype=np.float32)
    normals = sliding_window_view(pool, paths)[::_FRESH_NORMALS_A_ROW][:rows]
    with np.errstate(divide="ignore", invalid="ignore"):  # only where few are expected
        deaths = poisson_quantiles(expected, normals)
    few = expected < EXPANSION_FROM
    deaths[few] = rng.poisson(expected[few])
    return deaths


LEVELS = (0.005, 0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99, 0.995)
_LARGEST = 1e38  # that single precision holds
_FEWEST_BITS, _MOST_BITS = 6, 24
_ROUNDING = 1e-6  # of a death
_OUTWARD = np.sign(np.array(LEVELS) - 0.5)[:, None, None]


def _standard_error(level: float) -> float:
    """Of that quantile of one normal draw, in interquartile ranges."""
    normal = NormalDist()
    return math.sqrt(level * (1 - level)) / normal.pdf(normal.inv_cdf(level)) / (2 * normal.inv_cdf(0.75))


_STANDARD_ERRORS = np.array(list(map(_standard_error, LEVELS)))[:, None, None]


def predictive_quantiles(paths: Floats, exposures: Floats | None, noise: np.random.Generator) -> Quantiles:
    """Quantiles ``[level, age, year]`` of underlying rates ``[path, age, year]``, with any exposures' noise."""
    is_exposed = np.zeros(paths.shape[1:], dtype=bool) if exposures is None else exposures > 0
    lives = np.where(is_exposed, 1.0 if exposures is None else exposures, 1.0)
    draws = np.empty((*lives.shape, len(paths)), dtype=np.float32)  # of deaths where there are lives, and else of rates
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
    rounded = _without_noise_digits(np.minimum(quantiles, _LARGEST), len(paths), exposures)
    return np.asarray(rounded, dtype=np.float32)


def _without_noise_digits(quantiles: Floats, paths: int, exposures: Floats | None) -> Floats:
    """Round each quantile to about the simulation's own error in it, so that their file compresses."""
    lower, upper = (quantiles[LEVELS.index(level)] for level in (0.25, 0.75))
    standard_errors = _STANDARD_ERRORS * (upper - lower) / np.sqrt(paths)
    exponents = np.frexp(quantiles)[1]
    wanted = np.where(standard_errors > 0, np.frexp(standard_errors)[1], exponents - _MOST_BITS)
    steps = np.ldexp(1.0, np.clip(wanted, exponents - _MOST_BITS, exponents - _FEWEST_BITS))
    rounded = np.rint(quantiles / steps) * steps
    if exposures is not None:
        rounded = np.where((_OUTWARD != 0) & (exposures > 0), _keeping_ties(quantiles, steps, exposures), rounded)
    # The median, which is rounded to the nearest, must not pass its neighbours.
    return np.sort(rounded, axis=0)


def _keeping_ties(ends: Floats, steps: Floats, exposures: Floats) -> Floats:
    """Intervals' ends, rounded so that they hold as many outcomes as before. An outcome often equals an end."""
    with np.errstate(all="ignore"):  # where there are no lives
        # With the lower ends negated, outward is always up.
        last_inside = np.floor(_OUTWARD * ends * exposures + _ROUNDING)
        deaths_a_step = exposures * steps
        beyond_it, halfway_to_next = np.ceil(last_inside / deaths_a_step), np.rint((last_inside + 0.5) / deaths_a_step)
        return np.asarray(np.abs(np.where(deaths_a_step < 1, beyond_it, halfway_to_next)) * steps)
