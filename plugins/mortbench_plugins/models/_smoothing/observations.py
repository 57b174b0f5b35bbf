"""How much each cell says about its log rate: by Poisson likelihood with counts, by its scatter without."""

from dataclasses import dataclass

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._bilinear.fits import poisson_deviance

_WEIGHT_OF_MISSING = 1e-4  # on its filled-in value: just enough to settle a curve that nothing else does
_LEAST_VARIANCE = 1e-6
_NEIGHBOURS = 2


def _noise_variance(logs: Floats) -> Floats:
    """Each age's noise, from differences over both years and ages, which remove trends and whole-year shocks."""
    changes = np.diff(logs, axis=1)
    if len(logs) == 1:
        return np.full(1, changes.var() / 2)
    between = (np.diff(changes, axis=0) ** 2).mean(axis=1) / 4
    padded = np.pad(between, _NEIGHBOURS, mode="edge")
    return np.convolve(padded, np.full(2 * _NEIGHBOURS, 0.5 / _NEIGHBOURS), "valid")


@dataclass(frozen=True)
class Observations:
    """A surface as penalised least squares sees it. ``deaths`` is None for rates only."""

    logs: Floats
    known: Floats
    deaths: Floats | None
    scale: Floats
    """Exposures with counts, and otherwise the weights themselves."""

    @classmethod
    def of(cls, train: mb.Surface) -> "Observations":
        logs, known = train.log_rates, np.isfinite(train.rates)
        if train.exposures is None:
            variance = np.maximum(_noise_variance(logs), _LEAST_VARIANCE)
            return cls(logs, known.astype(float), None, np.where(known, 1 / variance[:, None], _WEIGHT_OF_MISSING))
        known &= train.exposures > 0
        # An age with no deaths at all would sink without limit, so its zeros share the half death that one stands for.
        rates = np.exp(logs) / np.where(known & (train.rates == 0), len(train.years), 1)
        exposures = np.where(known, train.exposures, _WEIGHT_OF_MISSING / rates)
        return cls(logs, known.astype(float), rates * exposures, exposures)

    def linearised(self, logs: Floats) -> tuple[Floats, Floats]:
        """The weights and the working response about these log rates."""
        if self.deaths is None:
            return self.scale, self.logs
        expected = self.scale * np.exp(logs)
        return expected, logs + self.deaths / expected - 1

    def deviances(self, logs: Floats) -> Floats:
        """Each cell's misfit, about 1 on average where there is only the expected noise."""
        if self.deaths is None:
            return self.scale * (self.logs - logs) ** 2
        return poisson_deviance(self.deaths, self.scale * np.exp(logs))
