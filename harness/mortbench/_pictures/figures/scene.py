"""What a figure of a forecast is drawn from. matplotlib is not needed to make one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mortbench._demography.life_table import has_life_expectancy, usable_rates
from mortbench._demography.old_ages import KannistoClosure
from mortbench._demography.surface import Surface
from mortbench._execution.projection.fitted import SurfaceForecast, years_after
from mortbench._support.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Band:
    """An interval about fitted rates, with bounds ``[age, year]``."""

    years: Integers
    lower: Floats
    upper: Floats
    level: float


@dataclass(frozen=True)
class Scene:
    """An entry's forecast for one surface. ``whole`` has the held-out years too; ``together`` were fitted as one.

    The functions give what is dear and few figures need, over the training years.
    """

    entry: str
    forecast: SurfaceForecast
    whole: Surface
    together: Sequence[Surface]
    level: float
    bootstrap: str
    closure: KannistoClosure | None
    graduated: Callable[[], Floats]
    fitted: Callable[[], Floats]
    fitted_band: Callable[[], Band | None]

    @property
    def years(self) -> Integers:
        return years_after(self.forecast.train, self.forecast.rates.shape[1])

    @property
    def held_out(self) -> Surface | None:
        return self.whole.select(years=self.years) if np.isin(self.whole.years, self.years).any() else None

    @property
    def life_table_rows(self) -> list[int]:
        """The groups from which years are lived: all but an open one without life expectancy."""
        train = self.forecast.train
        return [row for row, width in enumerate(train.widths) if np.isfinite(width) or has_life_expectancy(train)]

    def closed(self) -> "Scene":
        """With the observed and forecast rates carried on to the closing age, if that was asked for."""
        close, forecast = self.closure, self.forecast
        if close is None:
            return self
        rates = close(usable_rates(self.whole))
        whole = replace(close.grid, years=self.whole.years, rates=rates, covariates=self.whole.covariates)
        paths = None if forecast.paths is None else close(forecast.paths)
        closed = replace(forecast, train=close.grid, rates=close(forecast.rates), paths=paths)
        return replace(self, forecast=closed, whole=whole, closure=None)
