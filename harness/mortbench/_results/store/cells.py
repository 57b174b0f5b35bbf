"""A cell is one entry on one surface and window. These are the forms in which cells enter and leave the store."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from mortbench._data.windows import Window, WindowedSurface
from mortbench._demography.surface import Surface
from mortbench._support.arrays import Floats

Status = Literal["ok", "failed", "skipped"]
Quantiles = NDArray[np.float32]
SURFACE_KEYS = ["dataset", "population", "sex", "cause"]
WINDOW_KEYS = [*SURFACE_KEYS, "origin"]
CELL_KEYS = ["entry", *WINDOW_KEYS]
NO_INTERVALS = "it has no intervals: "  # A note that starts so gives a model's own reason for having none.


@dataclass(frozen=True)
class Outcome:
    """One cell: central rates ``[age, step]`` and perhaps quantiles ``[level, age, scored year]``, or why not."""

    status: Status
    rates: Floats | None = None
    quantiles: Quantiles | None = None
    reason: str = ""
    converged: bool | None = None
    notes: tuple[str, ...] = ()
    seconds: float = 0.0
    traceback: str = ""
    libraries: Mapping[str, str] = field(default_factory=dict)
    """The version of each library that had been imported by the process that computed it."""

    def at_ages(self, rows: NDArray[np.bool_]) -> "Outcome":
        """The outcome with only these of its ages."""
        return replace(
            self,
            rates=None if self.rates is None else self.rates[rows],
            quantiles=None if self.quantiles is None else self.quantiles[:, rows],
        )


@dataclass(frozen=True)
class WindowOutcomes:
    """Every entry's outcome on one surface and window."""

    windowed: WindowedSurface
    window: Window
    outcomes: Mapping[str, Outcome]


@dataclass(frozen=True)
class StoredWindow:
    """One surface and window as stored: its holdout, and each entry's forecast of it, ``[age, year]``."""

    dataset: str
    origin: int
    observed: Surface
    rates: Mapping[str, Floats] = field(default_factory=dict)
    quantiles: Mapping[str, Quantiles] = field(default_factory=dict)

    @property
    def keys(self) -> tuple[str, str, str, str, int]:
        """The window's values of ``WINDOW_KEYS``."""
        return self.dataset, self.observed.population, self.observed.sex, self.observed.cause, self.origin

    @property
    def horizons(self) -> list[int]:
        """How many steps after the origin each holdout year is."""
        return [(int(year) - self.origin) // self.observed.period for year in self.observed.years]
