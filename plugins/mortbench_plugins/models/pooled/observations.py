"""A surface as the filter reads it: each rate, and how precisely it was measured."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import mortbench as mb
from mortbench_plugins._arrays import Floats

_HISTORY_YEARS, _HISTORY_PERIODS = 40, 12
_ASSUMED_NOISE, _LEAST_NOISE = 0.05, 0.001


@dataclass(frozen=True)
class Observations:
    """Rates ``[age, year]`` whose sampling variance is the rate divided by the weight. A missing cell has no weight."""

    years: NDArray[np.int64]
    rates: Floats
    weights: Floats


def observe(surface: mb.Surface) -> Observations:
    """The recent part of a surface. Weights are exposures, or are inferred where there are none."""
    recent = surface.years > surface.years[-1] - _HISTORY_YEARS
    recent[-_HISTORY_PERIODS:] = True
    years, rates = surface.years[recent], surface.rates[:, recent]
    weights = np.full(rates.shape, np.nan) if surface.exposures is None else surface.exposures[:, recent]
    known = np.isfinite(rates)
    if (known & ~(weights == 0)).any(axis=0).sum() < 2:
        raise mb.Skip("a trend needs two training years with rates; choose more years or a later origin")
    if not (rates > 0).any():
        raise mb.Skip("no rate is above zero; choose other ages or years")
    if np.isnan(weights[known]).any():
        filled = np.where(known, rates, np.exp(surface.log_rates[:, recent]))
        weights = np.where(np.isnan(weights), _implied_weights(filled, years)[:, None], weights)
    return Observations(years, np.where(known, rates, 0), np.where(known, weights, 0))


def _implied_weights(rates: Floats, years: NDArray[np.int64]) -> Floats:
    """A weight an age, from how the rates scatter: the root of a rate has a sampling variance of 1 / (4 weight)."""
    typical = np.maximum(rates.mean(axis=1), rates[rates > 0].min() / len(years))
    if len(years) < 3:
        return np.asarray(1 / (_ASSUMED_NOISE**2 * typical))
    roots, gaps = np.sqrt(rates), np.diff(years)
    later = gaps[:-1] / (gaps[:-1] + gaps[1:])
    scatter = roots[:, 1:-1] - (1 - later) * roots[:, :-2] - later * roots[:, 2:]
    scatter /= np.sqrt(1 + later**2 + (1 - later) ** 2)
    if len(rates) > 2:  # what neighbouring ages share is a good or bad year, not sampling noise
        scatter = np.pad(np.diff(scatter, 2, axis=0) / np.sqrt(6), ((1, 1), (0, 0)), mode="edge")
    # Among zeros that law fails, but there the lowest positive rate is about one death.
    positive = rates > 0
    one_death = np.where(positive.all(axis=1), 0, rates.min(axis=1, where=positive, initial=np.inf))
    logs = np.log(np.maximum.reduce([4 * (scatter**2).mean(axis=1), one_death, _LEAST_NOISE**2 * typical]))
    logs = np.interp(np.arange(-2, len(logs) + 2), np.flatnonzero(np.isfinite(logs)), logs[np.isfinite(logs)])
    return np.asarray(np.exp(-np.convolve(logs, np.array([1, 2, 3, 2, 1]) / 9, "valid")))
