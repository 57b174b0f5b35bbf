"""What the figures of fits and forecasts show, as plain data that can be made without importing matplotlib."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mortbench._demography.life_table import has_life_expectancy, usable_rates
from mortbench._demography.old_ages import KannistoClosure
from mortbench._demography.surface import Surface
from mortbench._execution.projection.fitted import SurfaceForecast, years_after
from mortbench._support.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class FittedInterval:
    """A bootstrap interval about fitted rates. The bounds are ``[age, year]`` and ``level`` is in percent."""

    years: Integers
    lower: Floats
    upper: Floats
    level: float


@dataclass(frozen=True)
class ForecastPlotData:
    """An entry's forecast of one surface, with the observations to draw beside it.

    ``whole`` is the surface with its held-out years, and ``together`` has the surfaces that were fitted with it. The
    last three fields cover the training years. They are functions because they are slow and few figures need them.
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
    fitted_interval: Callable[[], FittedInterval | None]

    @property
    def years(self) -> Integers:
        """The forecast years."""
        return years_after(self.forecast.train, self.forecast.rates.shape[1])

    @property
    def held_out(self) -> Surface | None:
        """The observations in the forecast years, or None if there are none."""
        return self.whole.select(years=self.years) if np.isin(self.whole.years, self.years).any() else None

    @property
    def life_table_rows(self) -> list[int]:
        """The age groups from which a life expectancy, or the years lived up to the last age, can be worked out."""
        train = self.forecast.train
        return [row for row, width in enumerate(train.widths) if np.isfinite(width) or has_life_expectancy(train)]

    def closed(self) -> "ForecastPlotData":
        """Extend the observed and forecast rates to the closing age, if the user asked for a closure."""
        close, forecast = self.closure, self.forecast
        if close is None:
            return self
        rates = close(usable_rates(self.whole))
        whole = replace(close.grid, years=self.whole.years, rates=rates, covariates=self.whole.covariates)
        paths = None if forecast.paths is None else close(forecast.paths)
        closed = replace(forecast, train=close.grid, rates=close(forecast.rates), paths=paths)
        return replace(self, forecast=closed, whole=whole, closure=None)
