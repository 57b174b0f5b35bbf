"""Resampling deaths, so that refitting shows how uncertain a model's parameters are.

The bootstrap's loop: resample, fit again, and simulate from each new fit.
"""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mortbench._demography.surface import Surface, with_counts
from mortbench._execution.projection.fitted import Fitted, Simulation, deviance_residuals
from mortbench._execution.projection.indexes import IndexGroup, ProjectedIndex
from mortbench._plugins.entries import IndexOptions
from mortbench._support.arrays import Floats
from mortbench._support.errors import Skip
from mortbench._support.messages import Progress

Resampler = Callable[[np.random.Generator], Surface]


def deaths_for_residuals(residuals: Floats, expected: Floats) -> Floats:
    """Invert `deviance_residuals`. A residual below that of no deaths gives none."""
    scaled = residuals / np.sqrt(expected)
    possible = scaled > -np.sqrt(2)
    scaled = np.where(possible, scaled, 0.0)
    series = 1 + scaled * (1 + scaled * (1 / 6 + scaled * (scaled / 270 - 1 / 72)))  # of deaths over expected
    ratio, target = np.maximum(series, 1e-3), scaled**2 / 2 - 1
    for _ in range(30):  # Newton's method on r ln r - r + 1 = scaled^2 / 2
        slope = np.log(ratio)
        step = (ratio * (slope - 1) - target) / np.where(np.abs(slope) > 1e-5, slope, np.inf)
        ratio = np.maximum(ratio - step, ratio / 10)
        if np.abs(step / ratio).max() < 1e-5:  # the error that is left is about the square of that
            break
    return np.where(possible, ratio * expected, 0.0)


def too_sparse_for_residuals(train: Surface) -> bool:
    """Whether so many cells are empty that residuals, which cannot fall below an empty cell's, are not exchangeable."""
    return bool((train.rates == 0).sum() > np.isfinite(train.rates).sum() / 5)


def resampler(method: str, train: Surface, fitted: Floats, link: str) -> Resampler:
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


_CELLS_AT_ONCE = 60_000  # bounds the resampled surfaces and the fits that are held together


@dataclass(frozen=True)
class Replicate:
    """What is kept of one refit: each surface's rates ``[path, age, step]``, and the indexes behind them."""

    rates: list[Floats]
    tracks: Mapping[str, ProjectedIndex]
    unconverged: bool


@dataclass(frozen=True)
class Refits:
    """A model fitted again and again, to deaths that are drawn about those of ``sources``."""

    base: Fitted
    sources: Sequence[Surface]
    options: IndexOptions
    rng: np.random.Generator
    refit: Callable[[list[Surface]], Any]
    shows_progress: bool

    def batches(self) -> Generator[list[Fitted], None, None]:
        """The new fits, as many at a time as can be held together."""
        with Progress(self.options.replicates, "bootstrap fits", shown=self.shows_progress) as progress:
            for fits in self._batches():
                yield fits
                progress.advance(len(fits))

    def _batches(self) -> Iterator[list[Fitted]]:
        base, replicates = self.base, self.options.replicates
        draws = [
            resampler(self.options.bootstrap, train, fitted, summary.link)
            for train, fitted, summary in zip(self.sources, base.in_sample, base.summaries, strict=True)
        ]
        cells = sum(train.rates.size for train in base.trains)
        together = max(_CELLS_AT_ONCE // cells, 1) if getattr(base.fit, "batched", False) else 1
        for start in range(0, replicates, together):
            samples = [[draw(self.rng) for draw in draws] for _ in range(min(together, replicates - start))]
            fits = []
            for sample in samples:
                fits.append(replace(base, fit=self.refit(sample)))
                if sample is samples[-1] or fits[-1].fit is base.fit:  # the next refit would overwrite one in place
                    yield fits
                    fits = []


@dataclass(frozen=True)
class Bootstrap:
    """Paths from every refit. ``future`` simulates some paths of a bundle, and ``rates`` turns tracks into rates.

    Doing each stage for many replicates in a row keeps its code in the processor's cache, which saves a quarter of the
    time. It changes no result, provided that the deaths, the refits and each bundle draw from streams of their own.
    """

    refits: Refits
    future: Callable[[IndexGroup, int], Floats]
    rates: Callable[[Fitted, Mapping[str, ProjectedIndex], int], list[Floats]]

    def simulate(self, paths: int, notes: set[str]) -> Simulation:
        """At least one path for each replicate, so there may be more than were asked for."""
        replicates = self.refits.options.replicates
        shares = [max(paths // replicates + (replicate < paths % replicates), 1) for replicate in range(replicates)]
        found: list[Replicate] = []
        with closing(self.refits.batches()) as batches:
            for fits in batches:
                found += self._simulated(fits, shares[len(found) : len(found) + len(fits)])
        if self.refits.options.bootstrap == "residual" and any(map(too_sparse_for_residuals, self.refits.sources)):
            notes.add(
                "over a fifth of the cells have no deaths, so the residual bootstrap is biased and its intervals may "
                "miss the central forecast; use the semiparametric one"
            )
        if unconverged := sum(each.unconverged for each in found):
            notes.add(f"{unconverged} of {len(found)} bootstrap fits did not converge")
        by_surface = zip(*(each.rates for each in found), strict=True)
        return Simulation(map(np.concatenate, by_surface), _joined_tracks(found))

    def _simulated(self, fits: Sequence[Fitted], shares: Sequence[int]) -> list[Replicate]:
        tracks: list[dict[str, ProjectedIndex]] = [{} for _ in fits]
        for position in range(max(len(fitted.bundles) for fitted in fits)):
            for fitted, own, share in zip(fits, tracks, shares, strict=True):
                if position < len(fitted.bundles):
                    bundle = fitted.bundles[position]
                    own.update(bundle.tracks(self.future(bundle, share)))
        return [
            Replicate(self.rates(fitted, own, share), own, False in fitted.converged)
            for fitted, own, share in zip(fits, tracks, shares, strict=True)
        ]


def _joined_tracks(replicates: Sequence[Replicate]) -> dict[str, ProjectedIndex]:
    """The replicates' paths as one track an index, where they all fitted the same times."""
    return {
        name: replace(first, values=np.concatenate([each.tracks[name].values for each in replicates]))
        for name, first in replicates[0].tracks.items()
        if all(name in each.tracks and np.array_equal(each.tracks[name].times, first.times) for each in replicates)
    }
