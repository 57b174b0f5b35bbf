"""The coordinates in which the filter works, chosen so that the passing of a year moves no number.

A state is held as what it would become by the last training year if nothing disturbed it. A year then only adds its
noise, and the cohort that is born takes the place of the one that leaves. In the last year, these are the state itself.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.pooled.system import System


class Frame:
    """A system as it is ``lag`` years before the last training year."""

    def __init__(self, system: System, lag: int) -> None:
        self._system, self._lag = system, lag
        self._slopes = slice(system.momentum.start, system.drift.stop)
        cohorts = system.cohort.stop - system.cohort.start
        self._places = system.cohort.start + (np.arange(cohorts) + lag) % max(cohorts, 1)
        self.newborn = slice(self._places[0], self._places[0] + 1) if cohorts else slice(0)
        """The place of the cohort that enters this year."""
        self._loadings = system.log_rates(self._to_state())
        self._stacked: dict[int, Any] = {}

    def _carry(self, years: int) -> Floats:
        """The matrix that takes levels and slopes on by some years, or back, and lets cohorts fade where they are."""
        system, motion = self._system, self._system.motion
        left = np.exp(-motion.momentum_fade * years)
        matrix = np.eye(system.size)
        matrix[system.level, system.momentum] = system.momentum_shapes * (1 - left) / np.expm1(motion.momentum_fade)
        matrix[system.level, system.drift] = system.drift_shapes * years
        matrix[system.momentum] *= left
        matrix[system.cohort] *= np.exp(-motion.cohort_fade * years)
        return matrix

    def _to_state(self) -> Floats:
        matrix = self._carry(-self._lag)
        matrix[self._system.cohort] = matrix[self._places]
        return matrix

    def held(self, covariance: Floats) -> Floats:
        """A covariance of this year's state, in the filter's coordinates."""
        matrix = self._carry(self._lag)
        matrix[:, self._system.cohort] = matrix[:, self._places]
        return np.asarray(matrix @ covariance @ matrix.T)

    def states(self, held: Floats) -> Floats:
        """This year's states, from columns in the filter's coordinates."""
        return self._to_state() @ held if self._lag else held.copy()

    @cached_property
    def change(self) -> Floats:
        """The covariance of this year's lasting changes."""
        return self.held(self._system.change)

    def _own_loadings(self, populations: int) -> Any:
        """Those on levels and cohorts, which are nearly all zero, as one sparse matrix for a stack of populations."""
        from scipy.sparse import csr_array

        if populations not in self._stacked:
            loadings = self._loadings.copy()
            loadings[:, self._slopes] = 0
            (ages, size), (rows, columns) = loadings.shape, np.nonzero(loadings)
            stack = np.arange(populations)[:, None]
            places = (rows + ages * stack).ravel(), (columns + size * stack).ravel()
            values = np.tile(loadings[rows, columns], populations)
            self._stacked[populations] = csr_array((values, places), shape=(populations * ages, populations * size))
        return self._stacked[populations]

    def log_rates(self, held: Floats) -> Floats:
        """This year's log rates ``[population, age, column]``, from columns in the filter's coordinates."""
        rates = self._loadings[:, self._slopes] @ held[:, self._slopes]
        rates += (self._own_loadings(len(held)) @ held.reshape(-1, held.shape[-1])).reshape(rates.shape)
        return rates


@lru_cache(maxsize=128)
def frame(system: System, lag: int) -> Frame:
    """The same object for every surface with these age groups, whatever its origin."""
    return Frame(system, lag)
