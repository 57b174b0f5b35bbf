"""The noise floor, which is the score that the true rates would get, because deaths are random whatever the rates are.

It is found by smoothing the observed rates, drawing fresh Poisson deaths from them, and scoring the smoothed rates on
those deaths. No entry's forecast comes into it. An entry that does far better must have seen the holdout.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, starmap
from math import ceil

import numpy as np
import pandas as pd

from mortbench._data.windows import Window
from mortbench._demography.surface import Surface, with_counts
from mortbench._results.scoring.metrics import Scorer
from mortbench._results.scoring.scores import ScoreArray, score_windows, without_years
from mortbench._results.store.cells import SURFACE_KEYS, StoredWindow
from mortbench._results.store.reader import Store, SurfaceKey
from mortbench._support.arrays import Flags, Floats
from mortbench._support.errors import Skip

_PRIOR_DEATHS = 10.0  # A cell with far more deaths keeps its own rate, and one with far fewer takes its neighbours'.
_YEARS_EITHER_SIDE, _AGES_EITHER_SIDE = 5, 2
_FEWEST_EXPECTED = 1.0  # A cell that expects fewer deaths says too little about their dispersion.
_YEARS_OF_HISTORY = 10  # Dispersion is measured from this many periods before the first origin.
_DEGREES_OF_FREEDOM = 20  # Deaths are redrawn often enough to estimate the floor's variance with this many.
_STANDARD_DEVIATIONS = 4  # The margin is this wide so that an honest entry is next to never accused.
_ALLOWANCE = 0.9  # The bound is lowered to this share, since it rests on estimated rates and on Poisson deaths.
_HIGHEST_MEAN_DEVIANCE = 1.17  # The true rates' mean deviance peaks here, at about 1.3 deaths a cell.
_SMOOTHED_BELOW = 0.8  # Counts whose variance is under this share of a Poisson's have been smoothed.
_MOST_SURFACES = 400
_TRUTH = "truth"


@dataclass(frozen=True)
class NoiseFloor:
    """The noise floor of a run.

    Attributes:
        score: The floor of the ranking metric, to compare with the board's means. It is None where there is none.
        beaten_by: The entries that are closer to the observed deaths than chance allows.
    """

    score: float | None
    beaten_by: Sequence[str]


def noise_floor(store: Store, ranking: Scorer, array: ScoreArray, excluded: frozenset[int]) -> NoiseFloor | None:
    """Find the floor under the scores of whole cells. There is none without counts, or if they are smoothed."""
    counted = {key: surface for key, surface in store.surfaces.items() if surface.deaths is not None}
    if not counted:
        return None
    surfaces = _sample_by_size(counted)
    has_floor = ranking.best == "lowest" and not (ranking.probabilistic or ranking.uses_earlier_forecast)
    is_shown = has_floor and len(counted) == len(store.surfaces)
    windows = {keys for keys in store.windows if keys[:-1] in surfaces}
    # A metric that drops zeros can be beaten honestly by forecasting too high, so the deviance judges who is too good.
    deviance = Scorer("Poisson deviance", _PoissonDeviance())
    stored = without_years(store.stored_windows(quantiles=False, only=windows), excluded)
    scored = score_windows(stored, store.manifest, array.entries, [deviance], ["cell"], {})["cell"]
    deviances = _means(scored, deviance.name, surfaces)
    if not is_shown and not (deviances < _ALLOWANCE * _HIGHEST_MEAN_DEVIANCE).any():
        return NoiseFloor(None, [])
    first_origin = min(window.origin for window in store.windows.values())
    variance_ratio, its_error = _dispersion(surfaces.values(), first_origin)
    if variance_ratio < min(_SMOOTHED_BELOW, 1 - 2 * its_error):
        return None
    draws = 1 + ceil(_DEGREES_OF_FREEDOM / len(surfaces))
    simulated = without_years(_redrawn_windows(store, surfaces, draws), excluded)
    scorers = [deviance, ranking] if has_floor else [deviance]
    redrawn = score_windows(simulated, store.manifest, [_TRUTH], scorers, ["cell"], {})["cell"]
    floor = _mean_and_deviation(redrawn, ranking.name, draws)[0] if has_floor else np.nan
    above_floor = _means(array, ranking.name, surfaces) >= floor
    mean, deviation = _mean_and_deviation(redrawn, deviance.name, draws)
    too_close = deviances < _ALLOWANCE * min(variance_ratio, 1) * mean - _STANDARD_DEVIATIONS * deviation
    beaten_by = list(compress(array.entries, too_close & ~above_floor))
    return NoiseFloor(floor if is_shown and np.isfinite(floor) else None, beaten_by)


def _sample_by_size(surfaces: dict[SurfaceKey, Surface]) -> dict[SurfaceKey, Surface]:
    """Of very many surfaces, keep a sample of every size, since a floor depends on little but the number of deaths."""
    if len(surfaces) <= _MOST_SURFACES:
        return surfaces
    by_deaths = sorted(surfaces, key=lambda key: np.nansum(np.asarray(surfaces[key].deaths)))
    positions = (np.arange(_MOST_SURFACES) + 0.5) * len(surfaces) // _MOST_SURFACES
    return {by_deaths[position]: surfaces[by_deaths[position]] for position in positions.astype(int)}


def _redrawn_windows(store: Store, surfaces: dict[SurfaceKey, Surface], draws: int) -> Iterator[StoredWindow]:
    """Yield every holdout with deaths drawn afresh from known rates. The draw's number ends the dataset's name."""
    for record in store.manifest.surfaces:
        if (surface := surfaces.get(record.key)) is None:
            continue
        assert surface.exposures is not None
        truth = _underlying_rates(surface)
        expected = np.nan_to_num(truth * surface.exposures)
        rng = np.random.default_rng(int(record.fingerprint[:16], 16))
        deaths = np.where(np.isnan(surface.rates), np.nan, rng.poisson(expected, (draws, *expected.shape)))
        for window in starmap(Window, record.windows):
            years, holdout = window.held_out(surface), window.holdout(surface)
            for draw in range(draws):
                redrawn = with_counts(holdout, deaths[draw][:, years], surface.exposures[:, years])
                yield StoredWindow(f"{record.dataset} {draw}", window.origin, redrawn, {_TRUTH: truth[:, years]})


def _mean_and_deviation(redrawn: ScoreArray, metric: str, draws: int) -> tuple[float, float]:
    """Return the true rates' mean score, and its standard deviation from one draw of deaths to another."""
    scores = redrawn.rows[SURFACE_KEYS].assign(score=redrawn.of(metric)[:, 0]).dropna()
    if scores.empty:
        return np.nan, np.nan
    # Overlapping holdouts share their deaths, so a surface's windows are added up before the variance is taken.
    totals = scores.groupby(SURFACE_KEYS, as_index=False)["score"].sum()
    totals["dataset"] = totals["dataset"].str.rpartition(" ")[0]
    variance = totals.groupby(SURFACE_KEYS)["score"].var().sum() * (1 + 1 / draws)
    return float(scores["score"].mean()), float(np.sqrt(variance) * draws / len(scores))


def _means(array: ScoreArray, metric: str, surfaces: dict[SurfaceKey, Surface]) -> Floats:
    """Return each entry's mean score on these surfaces, or NaN if it lacks a score that another has."""
    scores = array.of(metric)[pd.MultiIndex.from_frame(array.rows[SURFACE_KEYS]).isin(list(surfaces))]
    scores = scores[~np.isnan(scores).all(axis=1)]
    return np.asarray(scores.mean(axis=0)) if len(scores) else np.full(len(array.entries), np.nan)


class _PoissonDeviance:
    """The mean Poisson deviance. The engine has its own, so that flagging an entry depends on no plugin."""

    def losses_by_year(self, forecast: Floats, observed: Surface) -> tuple[Floats, Flags]:
        if observed.deaths is None:
            raise Skip("no counts")
        deaths, exposures = _counts(observed)
        expected = forecast * exposures
        log_ratio = np.where(deaths > 0, deaths * np.log(deaths / expected), 0.0)
        return 2 * (log_ratio - deaths + expected), exposures > 0

    def from_mean_loss(self, mean: Floats) -> Floats:
        return mean


def _dispersion(surfaces: Iterable[Surface], origin: int) -> tuple[float, float]:
    """Return the variance of recent deaths over a Poisson's, and that ratio's standard error if they are Poisson.

    It comes from second differences over years, which a trend does not touch. Smoothed counts give far less than 1.
    """
    total, number = 0.0, 0
    for surface in surfaces:
        recent = surface.years >= origin - _YEARS_OF_HISTORY * surface.period
        deaths, exposures = (grid[:, recent] for grid in _counts(surface))
        exposures = np.where(exposures > 0, exposures, np.nan)
        rates, variances = deaths / exposures, _underlying_rates(surface)[:, recent] / exposures
        variance = variances[:, :-2] + 4 * variances[:, 1:-1] + variances[:, 2:]
        informative = (variances * exposures**2)[:, 1:-1] >= _FEWEST_EXPECTED
        ratios = (np.diff(rates, n=2, axis=1) ** 2 / variance)[informative & np.isfinite(variance)]
        total, number = total + float(ratios.sum()), number + ratios.size
    # Neighbouring differences share years, which doubles the variance of a mean of chi-squares.
    return (total / number, 2 / number**0.5) if number else (1.0, np.inf)


def _underlying_rates(surface: Surface) -> Floats:
    """Estimate rough rates that have no chance zeros. The size of the noise needs nothing finer."""
    deaths, exposures = _counts(surface)
    deaths_by_age, exposures_by_age = deaths.sum(axis=1, keepdims=True), exposures.sum(axis=1, keepdims=True)
    ages, years = _neighbours(len(surface.ages), _AGES_EITHER_SIDE), _neighbours(len(surface.years), _YEARS_EITHER_SIDE)
    around_age = (ages @ deaths_by_age + 0.1) / np.maximum(ages @ exposures_by_age, 1.0)
    # Rates rise steeply with age, so the ages beside one count as a single death.
    of_age = around_age * (deaths_by_age + 1) / (around_age * exposures_by_age + 1)
    around_year = _shrunk(deaths @ years, exposures @ years, of_age)
    return _shrunk(deaths, exposures, around_year)


def _counts(surface: Surface) -> tuple[Floats, Floats]:
    """Return the deaths and exposures, with zeros where either is missing."""
    assert surface.deaths is not None and surface.exposures is not None
    known = np.isfinite(surface.rates)
    return np.where(known, surface.deaths, 0.0), np.where(known, surface.exposures, 0.0)


def _neighbours(size: int, reach: int) -> Floats:
    """Return the matrix that adds up each value and its neighbours within ``reach``."""
    positions = np.arange(size)
    return np.asarray(np.abs(positions[:, None] - positions) <= reach, dtype=float)


def _shrunk(deaths: Floats, exposures: Floats, wider: Floats) -> Floats:
    """Return the posterior mean of a rate under a gamma prior that is centred on a ``wider`` estimate."""
    return np.asarray(wider * (deaths + _PRIOR_DEATHS) / (wider * exposures + _PRIOR_DEATHS))
