"""The bootstrap: resample the deaths, fit again, and simulate from each new fit, for the parameters' uncertainty."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mortbench._demography.surface import Surface, with_counts
from mortbench._execution.projection.fitted import Fitted, Simulation, deviance_residuals
from mortbench._support.arrays import Floats
from mortbench._support.errors import Skip

Resampler = Callable[[np.random.Generator], Surface]


def deaths_for_residuals(residuals: Floats, expected: Floats) -> Floats:
    """Invert `deviance_residuals`. A residual below that of no deaths gives none."""
    scaled = residuals / np.sqrt(expected)
    possible = scaled > -np.sqrt(2)
    scaled = np.where(possible, scaled, 0.0)
    # This series approximates deaths / expected.
    series = 1 + scaled * (1 + scaled * (1 / 6 + scaled * (scaled / 270 - 1 / 72)))
    ratio, target = np.maximum(series, 1e-3), scaled**2 / 2 - 1
    for _ in range(30):  # Newton's method solves r ln r - r + 1 = scaled^2 / 2.
        slope = np.log(ratio)
        step = (ratio * (slope - 1) - target) / np.where(np.abs(slope) > 1e-5, slope, np.inf)
        ratio = np.maximum(ratio - step, ratio / 10)
        if np.abs(step / ratio).max() < 1e-5:  # The error that is left is about the square of this step.
            break
    return np.where(possible, ratio * expected, 0.0)


def _resampler(method: str, train: Surface, fitted: Floats, link: str) -> Resampler:
    """A function that draws one bootstrap copy of the training surface."""
    if train.deaths is None or train.exposures is None:
        raise Skip("the bootstrap needs deaths and exposures, and these data are rates; drop the bootstrap option")
    deaths, exposures = train.deaths, train.exposures
    usable = np.isfinite(train.rates)
    expected = fitted * exposures
    if method == "residual":
        usable &= expected > 0
        pool = deviance_residuals(deaths[usable], expected[usable])
    observed, expected = deaths[usable], expected[usable]

    def draw(rng: np.random.Generator) -> Surface:
        new_deaths, new_exposures = deaths.copy(), exposures.copy()
        if method == "residual":
            new_deaths[usable] = deaths_for_residuals(pool[rng.integers(len(pool), size=len(pool))], expected)
        elif link == "logit":
            lives = exposures[usable] + observed / 2
            trials = np.ceil(lives).astype(np.int64)
            new_deaths[usable] = rng.binomial(trials, np.minimum(observed / lives, 1)) * (lives / trials)
            new_exposures[usable] = lives - new_deaths[usable] / 2
        else:
            new_deaths[usable] = rng.poisson(observed)
        return with_counts(train, new_deaths, new_exposures)

    return draw


def resamples(
    method: str, fitted: Fitted, sources: Sequence[Surface], rng: np.random.Generator
) -> Iterator[list[Surface]]:
    """Endless bootstrap copies of the surfaces that the model was fitted to."""
    draws = [
        _resampler(method, train, rates, summary.link)
        for train, rates, summary in zip(sources, fitted.in_sample, fitted.summaries, strict=True)
    ]
    while True:
        yield [draw(rng) for draw in draws]


def joined(replicates: Sequence[Simulation]) -> Simulation:
    """The replicates' paths as one simulation. An index is kept only if they all fitted it at the same times."""
    indexes = {
        name: replace(first, values=np.concatenate([each.indexes[name].values for each in replicates]))
        for name, first in replicates[0].indexes.items()
        if all(name in each.indexes and np.array_equal(each.indexes[name].times, first.times) for each in replicates)
    }
    return Simulation(map(np.concatenate, zip(*(each.rates for each in replicates), strict=True)), indexes)
