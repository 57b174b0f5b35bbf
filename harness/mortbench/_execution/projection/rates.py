"""From projected indexes to rates, and the jump-off that every index model shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from mortbench._core.arrays import Floats, Integers
from mortbench._core.life_table import m_to_q, q_to_m
from mortbench._core.surface import Surface
from mortbench._data.windows import is_excluded
from mortbench._execution.projection.indexes import Bundle, Track, bundles
from mortbench._execution.projection.validation import BadOutput, checked_rates, one_per_surface
from mortbench._plugins.fits import FitSummary

_METHOD = "the fit's rates"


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
    def bundles(self) -> list[Bundle]:
        # learn_from is no part of the public protocol: it lets a built-in hide noisy early values from a forecaster.
        return bundles(getattr(self.fit, "indexes", None), self.trains[0], getattr(self.fit, "learn_from", {}))

    @cached_property
    def summaries(self) -> list[FitSummary]:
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
        results = one_per_surface(self.fit.rates(projected), self.trains, self.takes_list, _METHOD)
        pairs = zip(results, self.trains, strict=True)
        return [checked_rates(result, train, steps, _METHOD, paths) for result, train in pairs]

    def rates(self, tracks: Mapping[str, Track], years: Integers, paths: int | None = None) -> list[Floats]:
        """Each surface's rates in these years."""
        projected = {name: track.at(years, self.trains[0].ages) for name, track in tracks.items()}
        if paths is None or getattr(self.fit, "batched", False):
            return self._call(projected, len(years), paths)
        unbatched = {name: each if tracks[name].role == "cohort" else each[:, 0] for name, each in projected.items()}
        one_path = ({name: values[path] for name, values in unbatched.items()} for path in range(paths))
        by_path = [self._call(values, len(years)) for values in one_path]
        return [np.array(rates) for rates in zip(*by_path, strict=True)]

    def future_rates(
        self, tracks: Mapping[str, Track], paths: int | None = None, *, years: Integers, actual_year: int | None
    ) -> list[Floats]:
        """Each surface's rates in these years, starting from the actual ones of ``actual_year``, or else the fitted."""
        if actual_year is None:
            return self.rates(tracks, years, paths)
        with_start = self.rates(tracks, np.append(actual_year, years), paths)
        return list(map(partial(_from_actual, actual_year), with_start, self.trains, self.summaries))

    def last_learnt_year(self, omitted: Any) -> int:
        """The last training year, unless the model's own option ``omit_years`` kept it out of the indexes."""
        train = self.trains[0]
        last = int(min((each.times[-1] for each in self.bundles if each.role != "cohort"), default=train.years[-1]))
        years = frozenset(omitted if isinstance(omitted, list | tuple) and all(map(np.isscalar, omitted)) else ())
        return last if is_excluded(int(train.years[-1]), train.period, years) else int(train.years[-1])

    @cached_property
    def in_sample(self) -> list[Floats]:
        """Each surface's fitted rates ``[age, year]``, NaN where an index has no estimate."""
        if all(summary.fitted is not None for summary in self.summaries):
            return [np.asarray(summary.fitted, dtype=float) for summary in self.summaries]
        grid = self.trains[0]
        tracks: dict[str, Track] = {}
        estimated = np.ones(grid.rates.shape, dtype=bool)
        for bundle in self.bundles:
            tracks |= bundle.tracks(np.empty((len(bundle.names), 0)))
            if bundle.role == "cohort":
                born = grid.years[None, :] - grid.ages[:, None]
                estimated &= (born >= bundle.times[0]) & (born < bundle.times[-1] + bundle.spacing)
            else:
                estimated &= np.isin(grid.years, bundle.times)
        found = []
        for train, rates in zip(self.trains, self.rates(tracks, grid.years), strict=True):
            fitted = np.full(train.rates.shape, np.nan)
            shared = np.isin(grid.years, train.years)
            known = estimated if len(train.ages) == len(grid.ages) else estimated.all(axis=0)
            fitted[:, np.isin(train.years, grid.years)] = np.where(known, rates, np.nan)[:, shared]
            found.append(fitted)
        return found


def _from_actual(year: int, rates: Floats, train: Surface, summary: FitSummary) -> Floats:
    """Scale each age by observed over fitted in that year, which is the first column of ``rates``."""
    if year < train.years[-1]:  # else a missing cell would be filled in from the omitted years
        train = train.select(years=train.years[train.years <= year])
    observed = np.exp(train.log_rates[:, -1:])
    if not (rates[..., 0] > 0).all():
        raise BadOutput("a fitted rate in the last training year is zero, so jump_off=actual has no ratio")
    if summary.link == "logit":
        dying = m_to_q(rates)
        return q_to_m(np.minimum(dying[..., 1:] * m_to_q(observed) / dying[..., :1], 1.0))
    return rates[..., 1:] * observed / rates[..., :1]
