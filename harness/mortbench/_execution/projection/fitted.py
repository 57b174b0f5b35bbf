"""A model's fit: the rates that it gives for projected indexes, and what can be said about it on each surface.

The jump-off from the last observed rates is here too, since every index model shares it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mortbench._data.windows import is_excluded
from mortbench._demography.life_table import m_to_q, q_to_m
from mortbench._demography.surface import Surface
from mortbench._execution.projection.indexes import IndexGroup, ProjectedIndex, group_indexes
from mortbench._execution.projection.plugin_calls import BadOutput, checked_rates, one_per_surface
from mortbench._plugins.protocols import FitSummary, Index
from mortbench._support.arrays import Flags, Floats, Integers
from mortbench._support.errors import Skip

if TYPE_CHECKING:
    import pandas as pd

_RATES_METHOD = "the fit's rates"


def years_after(train: Surface, horizon: int) -> Integers:
    """The first year of each forecast period."""
    years: Integers = train.years[-1] + train.period * np.arange(1, horizon + 1)
    return years


@dataclass(frozen=True)
class Fitted:
    """A plugin's fit with the surfaces that it was fitted to, and with those cells as they were ``observed``."""

    fit: Any
    trains: Sequence[Surface]
    takes_list: bool
    observed: Sequence[Surface]

    @cached_property
    def index_groups(self) -> list[IndexGroup]:
        # learn_from is no part of the public protocol: it lets a built-in hide noisy early values from a forecaster.
        return group_indexes(getattr(self.fit, "indexes", None), self.trains[0], getattr(self.fit, "learn_from", {}))

    @cached_property
    def summaries(self) -> list[FitSummary]:
        """A summary for each surface, which is empty if the fit gives none."""
        given = getattr(self.fit, "summary", None)
        if isinstance(given, FitSummary):
            return [given] * len(self.trains)
        if isinstance(given, Sequence) and all(isinstance(each, FitSummary) for each in given):
            return list(one_per_surface(given, self.trains, True, "the fit's summary"))
        return [FitSummary()] * len(self.trains)

    @property
    def converged(self) -> list[bool | None]:
        return [None if summary.converged is None else bool(summary.converged) for summary in self.summaries]

    def _call(self, projected: Mapping[str, Floats], steps: int, paths: int | None = None) -> list[Floats]:
        if not hasattr(self.fit, "rates"):
            raise BadOutput("a fit needs a method rates(projected)")
        results = one_per_surface(self.fit.rates(projected), self.trains, self.takes_list, _RATES_METHOD)
        pairs = zip(results, self.trains, strict=True)
        return [checked_rates(result, train, steps, _RATES_METHOD, paths) for result, train in pairs]

    def rates(self, indexes: Mapping[str, ProjectedIndex], years: Integers, paths: int | None = None) -> list[Floats]:
        """Each surface's rates in these years."""
        projected = {name: index.at(years, self.trains[0].ages) for name, index in indexes.items()}
        if paths is None or getattr(self.fit, "batched", False):
            return self._call(projected, len(years), paths)
        unbatched = {name: each if indexes[name].role == "cohort" else each[:, 0] for name, each in projected.items()}
        one_path = ({name: values[path] for name, values in unbatched.items()} for path in range(paths))
        by_path = [self._call(values, len(years)) for values in one_path]
        return [np.array(rates) for rates in zip(*by_path, strict=True)]

    def rates_from_actual(
        self, actual_year: int, indexes: Mapping[str, ProjectedIndex], years: Integers, paths: int | None = None
    ) -> list[Floats]:
        """As `rates`, but starting from the observed rates of ``actual_year``."""
        with_start = self.rates(indexes, np.append(actual_year, years), paths)
        return list(map(partial(_from_actual, actual_year), with_start, self.trains, self.summaries))

    def last_learnt_year(self, omitted: Any) -> int:
        """The last training year, unless the model's own option ``omit_years`` kept it out of the indexes."""
        train = self.trains[0]
        last = min((each.times[-1] for each in self.index_groups if each.role != "cohort"), default=train.years[-1])
        years = frozenset(omitted if isinstance(omitted, list | tuple) and all(map(np.isscalar, omitted)) else ())
        return int(last if is_excluded(int(train.years[-1]), train.period, years) else train.years[-1])

    @cached_property
    def in_sample(self) -> list[Floats]:
        """Each surface's fitted rates ``[age, year]``, NaN where an index has no estimate."""
        if all(summary.fitted is not None for summary in self.summaries):
            return [np.asarray(summary.fitted, dtype=float) for summary in self.summaries]
        grid = self.trains[0]
        indexes: dict[str, ProjectedIndex] = {}
        estimated = np.ones(grid.rates.shape, dtype=bool)
        for group in self.index_groups:
            indexes |= group.with_future(np.empty((len(group.names), 0)))
            if group.role == "cohort":
                born = grid.years[None, :] - grid.ages[:, None]
                estimated &= (born >= group.times[0]) & (born < group.times[-1] + group.spacing)
            else:
                estimated &= np.isin(grid.years, group.times)
        found = []
        for train, rates in zip(self.trains, self.rates(indexes, grid.years), strict=True):
            fitted = np.full(train.rates.shape, np.nan)
            shared = np.isin(grid.years, train.years)
            known = estimated if len(train.ages) == len(grid.ages) else estimated.all(axis=0)
            fitted[:, np.isin(train.years, grid.years)] = np.where(known, rates, np.nan)[:, shared]
            found.append(fitted)
        return found


def _from_actual(year: int, rates: Floats, train: Surface, summary: FitSummary) -> Floats:
    """Scale each age by observed over fitted in that year, which is the first column of ``rates``."""
    if year < train.years[-1]:  # A missing cell must not be filled in from the omitted years.
        train = train.select(years=train.years[train.years <= year])
    observed = np.exp(train.log_rates[:, -1:])
    if not (rates[..., 0] > 0).all():
        raise BadOutput("a fitted rate in the last training year is zero, so jump_off=actual has no ratio")
    if summary.link == "logit":
        dying = m_to_q(rates)
        return q_to_m(np.minimum(dying[..., 1:] * m_to_q(observed) / dying[..., :1], 1.0))
    return rates[..., 1:] * observed / rates[..., :1]


def deviance_residuals(deaths: Floats, expected: Floats) -> Floats:
    """Signed roots of each cell's Poisson deviance."""
    with np.errstate(divide="ignore", invalid="ignore"):
        deviance = 2 * (np.where(deaths > 0, deaths * np.log(deaths / expected), 0.0) - (deaths - expected))
        residuals: Floats = np.sign(deaths - expected) * np.sqrt(np.maximum(deviance, 0))
    return residuals


@dataclass(frozen=True)
class Simulation:
    """Simulated rates ``[path, age, step]`` for each surface, and the indexes behind them."""

    rates: Iterator[Floats | Skip]
    indexes: Mapping[str, ProjectedIndex] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    """One model's fit to one surface. ``fitted`` holds central rates ``[age, year]``, NaN where the model fits none."""

    model: str
    train: Surface
    summary: FitSummary
    fitted: Floats
    indexes: dict[str, Index]
    together: Sequence[Surface]
    """The surfaces that were fitted as one."""

    def statistics(self) -> dict[str, Any]:
        """The likelihood and what follows from it; None where undefined."""
        summary = self.summary
        loglik, npar = summary.loglik, summary.npar
        nobs = int(self.compared.sum()) if summary.nobs is None else summary.nobs
        return {
            "loglik": loglik,
            "deviance": summary.deviance,
            "npar": npar,
            "nobs": nobs,
            "aic": None if loglik is None or npar is None else 2 * npar - 2 * loglik,
            "bic": None if loglik is None or npar is None else npar * math.log(max(nobs, 1)) - 2 * loglik,
            "converged": summary.converged,
            "percent_variation": sum(summary.variation.values()) if summary.variation else None,
            "first_year": summary.first_year or int(self.train.years[0]),
        }

    @property
    def compared(self) -> Flags:
        """The cells with both an observed and a fitted rate."""
        both: Flags = np.isfinite(self.fitted) & np.isfinite(self.train.rates)
        return both

    def pair(self, cells: Flags) -> tuple[Floats, Surface]:
        """Fitted rates and observations as a metric takes them, with every other cell counting as missing."""
        train = self.train
        hidden = {name: getattr(train, name) for name in ("rates", "deaths", "exposures")}
        grids = {name: None if grid is None else np.where(cells, grid, np.nan) for name, grid in hidden.items()}
        observed = replace(train, **grids)  # type: ignore[arg-type]
        # A life table needs a rate at every age, so the hidden cells get a stand-in.
        stand_in = np.exp(observed.log_rates) if (observed.rates > 0).any() else np.nan
        return np.where(cells, self.fitted, stand_in), observed

    @property
    def residuals(self) -> Floats:
        """Deviance residuals over the root of the dispersion. Without counts they are those of log rates."""
        train, summary = self.train, self.summary
        if summary.residuals is not None:
            raw = np.asarray(summary.residuals, dtype=float)
        elif train.deaths is not None and train.exposures is not None:
            raw = np.where(self.compared, deviance_residuals(train.deaths, self.fitted * train.exposures), np.nan)
        else:
            raw = train.log_rates - np.log(np.where(self.compared & (self.fitted > 0), self.fitted, np.nan))
        freedom = max(np.isfinite(raw).sum() - (summary.npar or 0), 1)
        scaled: Floats = raw / (np.sqrt(np.nansum(raw**2) / freedom) or 1.0)
        return scaled

    def parameters(self) -> Iterator["pd.DataFrame"]:
        """A table for each age effect and each index."""
        import pandas as pd  # Workers load this module, and start sooner without pandas.

        for name, values in self.summary.age_effects.items():
            yield pd.DataFrame({"parameter": name, "axis": "age", "at": self.train.ages, "value": values})
        for name, index in self.indexes.items():
            axis = "cohort" if index.role == "cohort" else "year"
            yield pd.DataFrame({"parameter": name, "axis": axis, "at": index.times.astype(int), "value": index.values})


def surface_fits(fitted: Fitted, model: str) -> list[SurfaceFit]:
    """Each fit against the observed rates, even where the model was given smoothed or weighted ones."""
    found = []
    parts = zip(fitted.trains, fitted.observed, fitted.summaries, fitted.in_sample, strict=True)
    for seen, observed, summary, rates in parts:
        if seen is not observed:  # A likelihood of altered data cannot be compared with other models'.
            summary = replace(summary, loglik=None, deviance=None, residuals=None)
        found.append(SurfaceFit(model, observed, summary, rates, dict(fitted.fit.indexes), fitted.observed))
    return found


@dataclass(frozen=True)
class SurfaceForecast:
    """Central rates ``[age, step]`` and indexes, with simulated ones (a leading axis of paths) where asked for."""

    train: Surface
    rates: Floats
    indexes: Mapping[str, ProjectedIndex]
    paths: Floats | None = None
    simulated_indexes: Mapping[str, ProjectedIndex] = field(default_factory=dict)
    from_quantiles: bool = False
    """Whether the paths are right only for each rate alone, and not for a life expectancy."""
