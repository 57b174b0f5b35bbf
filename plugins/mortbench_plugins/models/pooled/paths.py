"""Simulated futures around a central forecast."""

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.pooled.kalman import Estimate
from mortbench_plugins.models.pooled.settings import Spread, at_ages
from mortbench_plugins.models.pooled.system import cholesky

_VOLATILITY_DOUBT = 0.25
_SHOCK_DOUBT = 0.5
_FEWEST_DEATHS = 1.0


def deviations(estimate: Estimate, horizon: int, paths: int, spread: Spread, rng: np.random.Generator) -> Floats:
    """Errors ``[path, age, period]`` of the central log rates. They come in opposite pairs, so their median is zero."""
    system, pairs = estimate.system, (paths + 1) // 2

    def draw(factor: Floats) -> Floats:
        return factor @ rng.standard_normal((factor.shape[1], pairs))

    # Each path has a volatility of its own, which gives the tails that real errors have.
    scale = np.sqrt(estimate.volatility) * rng.lognormal(0, _VOLATILITY_DOUBT, pairs)
    change, passing = system.roots
    states = draw(cholesky(estimate.covariance))
    shock_stays = _SHOCK_DOUBT * draw(estimate.shock[:, None])
    errors = np.empty((pairs, len(system.ages), horizon))
    for step in range(horizon):
        for _ in range(system.period):
            states = system.advance(states) + scale * draw(change)
        errors[..., step] = (system.log_rates(states) + scale * draw(passing) + shock_stays).T
    errors *= at_ages(spread.factor, system.ages)[:, None]
    return np.concatenate([errors, -errors])[:paths]


def with_sampling_noise(rates: Floats, weights: Floats, rng: np.random.Generator) -> Floats:
    """Rates as they would be measured on ``weights`` person-years, with the mean unchanged."""
    # Below one death a gamma law piles up at absurdly small rates, so no cell is noisier than one with one death.
    lives = np.where(weights > 0, np.maximum(weights, _FEWEST_DEATHS / rates), 0)
    return np.where(weights > 0, rng.gamma(rates * lives) / np.where(weights > 0, lives, 1), rates)
