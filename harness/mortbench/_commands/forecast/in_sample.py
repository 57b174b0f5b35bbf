"""More of a fit than its rates: their bootstrap band, and a forecaster's one-step predictions."""

from dataclasses import replace
from functools import partial

import numpy as np

from mortbench._commands.forecast.inputs import GroupFit
from mortbench._execution.projection.fitted import SurfaceFit
from mortbench._execution.projection.indexes import IndexGroup, ProjectedIndex, series_for
from mortbench._execution.projection.plugin_calls import BadOutput
from mortbench._pictures.figures.plot_data import FittedInterval
from mortbench._plugins.options import call
from mortbench._support.arrays import Floats
from mortbench._support.errors import Skip
from mortbench._support.seeds import generator


def fitted_intervals(group: GroupFit, level: float) -> list[FittedInterval | None]:
    """For each surface, the central interval of the bootstrap's fitted rates; None without a bootstrap."""

    def work() -> list[FittedInterval | None]:
        drawn = [[rates.astype(np.float32) for rates in each.in_sample] for each in group.projector.refits(group.entry)]
        tail = (100 - level) / 200
        by_surface = zip(group.projector.fitted.trains, zip(*drawn, strict=True), strict=True)
        bounds = [(train.years, np.quantile(rates, [tail, 1 - tail], axis=0)) for train, rates in by_surface]
        return [FittedInterval(years, lower, upper, level) for years, (lower, upper) in bounds]

    found = None if group.entry.options.bootstrap == "none" else group.attempt(work, group.entry.name)
    return found or [None] * len(group.trains)


def _predicted(group: GroupFit, bundle: IndexGroup) -> Floats:
    """Each value of the indexes ``[index, time]`` as the forecaster predicts it from those before."""
    spec = group.projector.forecaster_for(group.entry, bundle)
    method = getattr(group.context.registry.build("forecaster", spec), "fitted", None)
    if not callable(method):
        raise Skip(f"it fits every cell exactly, and {spec.name} gives no one-step predictions to take its errors from")
    series = series_for(method, bundle, set())
    rng = partial(generator, group.context.seed, bundle.names, spec.key)
    values = np.asarray(call(method, series, rng=rng, times=lambda: bundle.times / bundle.spacing), dtype=float)
    if values.shape != series.shape:
        raise BadOutput(f"the forecaster's fitted returned the shape {values.shape}, not {series.shape}")
    is_filled_in = series.shape != bundle.series.shape
    return values[:, np.rint((bundle.times - bundle.times[0]) / bundle.spacing).astype(int)] if is_filled_in else values


def is_saturated(fit: SurfaceFit) -> bool:
    """Whether the model has a parameter for every cell, so that its own errors are nil and say nothing."""
    has_own_years = all(index.role != "cohort" for index in fit.indexes.values())
    return has_own_years and (fit.summary.npar or 0) >= np.isfinite(fit.train.rates).sum()


def one_step_fits(group: GroupFit, fits: list[SurfaceFit]) -> list[SurfaceFit]:
    """The fits with the rates that the forecaster predicts for each year from the years before it."""
    fitted, years = group.projector.fitted, fits[0].train.years
    tracks: dict[str, ProjectedIndex] = {}
    predictable = np.ones(len(years), dtype=bool)
    for bundle in fitted.bundles:
        values = _predicted(group, bundle)
        known = np.isfinite(values)
        tracks |= replace(bundle, series=np.where(known, values, bundle.series)).tracks(np.empty((len(values), 0)))
        predictable &= np.isin(years, bundle.times[known.all(axis=0)])
    note = "it fits every cell exactly, so its fitted rates are its forecaster's, each from the years before"
    return [
        replace(
            fit,
            fitted=np.where(predictable, rates, np.nan),
            summary=replace(fit.summary, npar=None, nobs=None, residuals=None, notes=(*fit.summary.notes, note)),
        )
        for fit, rates in zip(fits, fitted.rates(tracks, years), strict=True)
    ]
