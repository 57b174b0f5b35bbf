"""What the filter learns from the size of its surprises: each population's volatility, and its shocks."""

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.pooled.system import System

_SHOCK_STARTS, _SHOCK_GOES_ON = 4.0, 2.0  # in standard deviations
_SHOCK_DISCOUNT = 2.5
_SHOCK_YEARS = 3
_VOLATILITY_MEMORY = 0.93
_LARGEST_SQUARE = 9.0
_LEAST_VOLATILITY, _MOST_VOLATILITY = 0.02, 1000.0


class Watch:
    """Compares each year's surprises, averaged over broad bands of age, with the size that they should have.

    The first axis of every array is the population.
    """

    def __init__(self, system: System, populations: int) -> None:
        self._system = system
        self._evidence = np.zeros(populations)
        self._shock_years = np.zeros((populations, len(system.bands)))
        self.volatility = np.ones(populations)

    def outliers(self, surprise: Floats, precision: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """Learn from a year, and give each age the extra standard deviation of a lasting and of a passing jump."""
        bands, noise = self._system.bands, 1 / precision
        weights = bands / (noise[:, None] + 0.003)  # so that no one age fills its band
        weights /= weights.sum(axis=2, keepdims=True)
        signal = ((weights @ expected) * weights).sum(axis=2)
        variance = signal + (weights**2 @ noise[..., None])[..., 0]
        miss = (weights @ surprise[..., None])[..., 0]
        self._learn(np.minimum(miss**2 / variance, _LARGEST_SQUARE), signal / variance)

        bar = np.where(self._shock_years > 0, _SHOCK_GOES_ON, _SHOCK_STARTS)
        excess = np.maximum(miss**2 - bar**2 * variance, 0)
        # Wars and epidemics raise mortality, and end. A rise that stays is a new level, and a fall may be either.
        lasts = np.where(miss > 0, self._shock_years >= _SHOCK_YEARS, 0.5)
        self._shock_years = np.where((excess > 0) & (miss > 0), self._shock_years + self._system.period, 0)
        lasting, passing = np.sqrt(excess * lasts), _SHOCK_DISCOUNT * np.sqrt(excess * (1 - lasts))
        return (lasting[:, None] @ bands)[:, 0], (passing[:, None] @ bands)[:, 0]

    def _learn(self, squares: Floats, shares: Floats) -> None:
        """A scoring step on the log of the volatility. A band that is mostly sampling noise says little."""
        self._evidence = _VOLATILITY_MEMORY * self._evidence + (shares**2).sum(axis=1)
        inertia = shares.shape[1] * self._system.motion.volatility_inertia
        step = (shares * (squares - 1)).sum(axis=1) / (self._evidence + inertia)
        self.volatility = (self.volatility * np.exp(step)).clip(_LEAST_VOLATILITY, _MOST_VOLATILITY)
