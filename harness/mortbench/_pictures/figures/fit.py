"""The figures of `fit`: the data, and each model's parameters, residuals, fitted rates and autocorrelations."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mortbench._demography.surface import Surface, identity
from mortbench._execution.projection.fitted import SurfaceFit
from mortbench._pictures.figures import canvas
from mortbench._pictures.figures.files import (
    Ages,
    PendingFigure,
    check_kind,
    file_labels,
    filter_by_labels,
    require_one,
    surface_labels,
    whole_ages,
)
from mortbench._pictures.figures.plot_data import FittedInterval
from mortbench._plugins.protocols import Index
from mortbench._results.scoring.scores import band_label
from mortbench._support.arrays import Floats

# The WHO World Standard Population (Ahmad and others, 2001), in percent, for ages 0-4 to 95-99 and then 100+.
_WHO_STANDARD = (
    8.86, 8.69, 8.60, 8.47, 8.22, 7.93, 7.61, 7.15, 6.59, 6.04, 5.37,
    4.55, 3.72, 2.96, 2.21, 1.52, 0.91, 0.44, 0.15, 0.04, 0.005,
)  # fmt: skip
_LOG_RATIO = 20  # Surfaces that differ by more than this factor, as causes of death do, get a log scale.
_RESIDUAL_LABEL = "Scaled residual (standard deviations)"
_COLOUR_LIMIT = 3  # The colours of a residual map end at this many standard deviations.
_MOST_CORRELOGRAMS = 8
_MOST_LAGS = 20
_FEWEST_PERIODS = 6
_NORMAL_AT_95 = 1.96
_ROUNDING = 1e-11  # An index is constant if it varies by less than this share of its size.


def observed_rates(surface: Surface) -> Figure:
    """Draw the observed rates by age and by year."""
    figure, (by_age, by_year) = canvas.new_figure(f"Death rates: {surface.label}", 2)
    shown = canvas.positive(surface.rates)
    canvas.graded_lines(figure, by_age, surface.ages, shown.T, surface.years, canvas.YEAR)
    canvas.graded_lines(figure, by_year, surface.years, shown, surface.ages, canvas.AGE)
    for axes, x in ((by_age, canvas.AGE), (by_year, canvas.YEAR)):
        canvas.label_axes(axes, x, canvas.rate_label(surface.rates))
        canvas.log_scale(axes)
    return figure


def standardised_rates(surface: Surface) -> Floats:
    """Deaths per 100,000 of the WHO standard population within the surface's ages, for each year with data."""
    bounds, below = 5 * np.arange(len(_WHO_STANDARD) + 1), np.cumsum([0, *_WHO_STANDARD])
    weights = np.interp(surface.ages + surface.widths, bounds, below) - np.interp(surface.ages, bounds, below)
    missing = np.isnan(surface.rates)
    filled = np.where(missing, np.exp(surface.log_rates), surface.rates) if missing.any() else surface.rates
    found: Floats = 1e5 * np.average(filled, axis=0, weights=weights if weights.any() else None)
    return found[~missing.all(axis=0)]


def _kernel_density(values: Floats) -> tuple[Floats, Floats]:
    from scipy.stats import gaussian_kde

    density = gaussian_kde(values, "silverman")
    reach = 3 * density.factor * values.std(ddof=1)
    grid = np.linspace(values.min() - reach, values.max() + reach, 200)
    return grid, density(grid)


def density(surfaces: Sequence[Surface]) -> Figure:
    """Draw how age-standardised rates are spread over the years, as a ridge for each surface."""
    found = [(surface, standardised_rates(surface)) for surface in surfaces]
    found.sort(key=lambda pair: np.median(pair[1]))
    medians = [np.median(values) for _, values in found]
    is_log = medians[-1] > _LOG_RATIO * medians[0] > 0
    bands = {band_label(surface) for surface in surfaces}
    figure, (axes,) = canvas.new_figure(
        "Density of age-standardised death rates",
        height=max(1.6 + 0.42 * len(found), 3.6),
        note=f"WHO world standard{f', ages {min(bands)}' if len(bands) == 1 else ''}; each tick is a year",
    )
    for row, (_, values) in enumerate(found):
        scaled = np.log(values[values > 0]) if is_log else values
        if np.ptp(scaled) > 1e-9 * np.abs(scaled).max():
            grid, heights = _kernel_density(scaled)
            x, top = np.exp(grid) if is_log else np.maximum(grid, 0), row + 0.85 * heights / heights.max()
            axes.fill_between(x, row, top, facecolor=(canvas.BLUE, 0.25), edgecolor=canvas.BLUE)
        axes.plot(values, np.full(len(values), row), "|", color=canvas.INK, markersize=5)
    names = [surface.label + (f", {band_label(surface)}" if len(bands) > 1 else "") for surface, _ in found]
    axes.set_yticks(range(len(found)), [canvas.safe_text(name) for name in names])
    axes.set_ylim(-0.15, len(found))
    axes.set_xlabel(f"Deaths per 100,000 person-years{' (log scale)' if is_log else ''}")
    axes.set_ylabel("Density (each scaled to its peak)")
    if is_log:
        canvas.log_scale(axes, "x")
    return figure


def parameters(fit: SurfaceFit) -> Figure:
    """Draw a panel for each age effect and each index. Very many of a kind, such as one per age, share a panel."""
    effects = {name: np.asarray(values, dtype=float) for name, values in fit.summary.age_effects.items()}
    kinds = {canvas.AGE: {name: pd.Series(values, fit.train.ages) for name, values in effects.items()}}
    for name, index in canvas.own_indexes(fit.indexes, fit.train, fit.together).items():
        kinds.setdefault(canvas.time_label(index.role), {})[name] = pd.Series(index.values, index.times)
    shown: list[tuple[str, list[str]]] = []
    for x, curves in kinds.items():
        shown += [(x, list(curves))] if len(curves) > canvas.MOST_PANELS else [(x, [name]) for name in curves]
    title = f"Parameters of {fit.model}: {fit.train.label}"
    figure, panels = canvas.new_figure(title, max(len(shown), 1), columns=3 if len(shown) <= 9 else 4)
    for axes, (x, names) in zip(panels, shown, strict=False):
        if len(names) > 1:
            table = pd.DataFrame(kinds[x])
            canvas.graded_lines(figure, axes, table.index, table.to_numpy().T, range(1, len(names) + 1), "Number")
            canvas.label_axes(axes, x, "Value", f"{names[0]} to {names[-1]}")
            continue
        curve, share = kinds[x][names[0]], fit.summary.variation.get(names[0])
        kind, colour = ("Age effect", canvas.BLUE) if x == canvas.AGE else ("Index", canvas.ORANGE)
        axes.plot(curve, color=colour, marker="." if len(curve) < 25 else "")
        canvas.label_axes(axes, x, kind, names[0] + ("" if share is None else f" ({share:.1f}% of variation)"))
    return figure


def _residual_title(fit: SurfaceFit) -> str:
    has_deviance = fit.train.deaths is not None
    return f"{'Deviance residuals' if has_deviance else 'Residuals'} of {fit.model}: {fit.train.label}"


def residual_map(fit: SurfaceFit) -> Figure:
    """Draw the residuals as a heat map of ages by years."""
    train = fit.train
    open_width = train.widths[-2] if len(train.ages) > 1 else 1
    ages, rows = canvas.cell_edges(train.ages, np.where(np.isinf(train.widths), open_width, train.widths))
    years, columns = canvas.cell_edges(train.years, np.full(len(train.years), train.period))
    grid = np.full((len(ages) - 1, len(years) - 1), np.nan)
    grid[np.ix_(rows, columns)] = fit.residuals
    note = "Red: more deaths than fitted" + ("; grey: no residual" if np.isnan(grid).any() else "")
    figure, (axes,) = canvas.new_figure(_residual_title(fit), height=5.5, note=note)
    colours = colormaps["RdBu_r"].with_extremes(bad="#b9c1ca")
    canvas.heat_map(figure, axes, years, ages, grid, colours, _COLOUR_LIMIT, _RESIDUAL_LABEL)
    return figure


def residuals(fit: SurfaceFit) -> Figure:
    """Draw the residuals and their means against age, year and cohort."""
    figure, panels = canvas.new_figure(_residual_title(fit), 3)
    years, ages = np.meshgrid(fit.train.years, fit.train.ages)
    values = fit.residuals
    known = np.isfinite(values)
    times = {canvas.AGE: ages, canvas.YEAR: years, canvas.COHORT: years - ages}
    size = 2 if known.sum() > 1500 else 4
    dots: dict[str, Any] = {"ms": size, "markeredgewidth": 0, "color": canvas.BLUE, "alpha": 0.45, "rasterized": True}
    for axes, (x, at) in zip(panels, times.items(), strict=True):
        axes.plot(at[known], values[known], "o", label="one age and year", **dots)
        axes.axhline(0, color=canvas.INK, linewidth=0.7)
        axes.plot(pd.Series(values[known]).groupby(at[known]).mean(), color=canvas.ORANGE, label="mean")
        canvas.label_axes(axes, x, _RESIDUAL_LABEL if x == canvas.AGE else "")
        axes.sharey(panels[0])
    canvas.legend(figure, panels)
    return figure


def fitted_rates(
    train: Surface, fits: Sequence[SurfaceFit], ages: Sequence[int], intervals: Mapping[SurfaceFit, FittedInterval]
) -> Figure:
    """Draw every model's fit to one surface over its observed rates, with a panel for each age."""
    rows = canvas.age_rows(train, ages)
    figure, panels = canvas.new_figure(f"Observed and fitted death rates: {train.label}", len(rows))
    for axes, row in zip(panels, rows, strict=True):
        axes.plot(train.years, canvas.positive(train.rates[row]), ".", color=canvas.INK, markersize=4, label="observed")
        for fit, colour, dashes in zip(fits, cycle(canvas.COLOURS), cycle(canvas.DASHES)):
            label = canvas.legend_label(fit.model)
            if interval := intervals.get(fit):
                lower, upper = canvas.positive(interval.lower[row]), interval.upper[row]
                name = f"{label}, {interval.level:g}% interval"
                axes.fill_between(interval.years, lower, upper, color=colour, alpha=0.2, linewidth=0, label=name)
            axes.plot(train.years, canvas.positive(fit.fitted[row]), dashes, color=colour, linewidth=1.3, label=label)
    canvas.finish_rate_panels(figure, panels, train, rows)
    return figure


def correlations(values: Floats) -> tuple[Floats, Floats]:
    """The ACF and the PACF from lag 1 to a third of the length, estimated as R's ``acf`` and ``pacf`` do."""
    from statsmodels.tsa.stattools import acf, pacf

    lags = min(_MOST_LAGS, len(values) // 3)
    return acf(values, nlags=lags)[1:], pacf(values, nlags=lags, method="ldb")[1:]


def _why_no_correlations(index: Index, values: Floats) -> str:
    """Say why ``values``, the index or its differences, have no autocorrelations. The text is empty if they do."""
    if len(values) < _FEWEST_PERIODS:
        return "too few periods"
    if np.ptp(np.diff(index.times)):
        return "uneven years"
    return "constant" if np.ptp(values) <= _ROUNDING * np.abs(index.values).max() else ""


def _correlogram_pair(panels: Sequence[Axes], title: str, index: Index, values: Floats) -> None:
    """Fill two panels with the ACF and PACF of ``values``, which are the index or its differences."""
    reason = _why_no_correlations(index, values)
    for position, (kind, axes) in enumerate(zip(("ACF", "PACF"), panels, strict=True)):
        if reason:
            axes.text(0.5, 0.5, reason, ha="center", transform=axes.transAxes)
        else:
            heights, bound = correlations(values)[position], _NORMAL_AT_95 / np.sqrt(len(values))
            axes.axhspan(-bound, bound, color=canvas.BLUE, alpha=0.12, linewidth=0)
            axes.axhline(0, color=canvas.INK, linewidth=0.7)
            axes.bar(np.arange(1, len(heights) + 1), heights, width=0.35, color=canvas.BLUE)
        axes.set_ylim(-1, 1)
        canvas.label_axes(axes, "Lag (periods)", kind, title)


def correlograms(fit: SurfaceFit) -> Figure:
    """Draw a row of autocorrelations for each index, or for a few evenly spread ones if there are many."""
    indexes = list(canvas.own_indexes(fit.indexes, fit.train, fit.together).items())
    drawn = canvas.evenly_spread(indexes, _MOST_CORRELOGRAMS)
    note = "Shaded: where 95% of the values for white noise fall"
    if len(drawn) < len(indexes):
        note += f"; {len(drawn)} of {len(indexes)} indexes"
    title = f"Autocorrelations of the indexes of {fit.model}: {fit.train.label}"
    rows = max(len(drawn), 1)
    figure, panels = canvas.new_figure(title, 4 * rows, columns=4, height=1 + 2.2 * rows, note=note)
    for at, (name, index) in zip(range(0, len(panels), 4), drawn, strict=False):
        _correlogram_pair(panels[at : at + 2], name, index, index.values)
        _correlogram_pair(panels[at + 2 : at + 4], f"Differences of {name}", index, np.diff(index.values))
    return figure


_DRAW_ONE_FIT = {"parameters": parameters, "residual-map": residual_map, "residuals": residuals, "acf": correlograms}
FIT_KINDS = ("rates", "density", "fitted", *_DRAW_ONE_FIT)
GetIntervals = Callable[[], Mapping[SurfaceFit, FittedInterval]]


def pending_figures(fits: Sequence[SurfaceFit], ages: Ages, intervals: GetIntervals) -> Iterator[PendingFigure]:
    """List every figure of these fits. ``intervals`` runs the bootstrap, so only a figure that shows them calls it."""

    def draw_fitted(train: Surface, rivals: Sequence[SurfaceFit]) -> Figure:
        return fitted_rates(train, rivals, whole_ages(ages), intervals())

    trains = {identity(fit.train): fit.train for fit in fits}
    yield PendingFigure("density", (), partial(density, list(trains.values())))
    for key, train in trains.items():
        rivals, labels = [fit for fit in fits if identity(fit.train) == key], file_labels(train)
        yield PendingFigure("rates", labels, partial(observed_rates, train))
        yield PendingFigure("fitted", labels, partial(draw_fitted, train, rivals))
        for fit in rivals:
            for kind, draw in _DRAW_ONE_FIT.items():
                yield PendingFigure(kind, [fit.model, *labels], partial(draw, fit))


def fit_figure(
    fits: Sequence[SurfaceFit], kind: str, wanted: Mapping[str, str | None], ages: Ages, intervals: GetIntervals
) -> Figure:
    """Draw the one figure of this kind whose model, population, sex and cause are the ``wanted`` ones."""

    def labels_of(fit: SurfaceFit) -> dict[str, str]:
        return {"model": fit.model} | surface_labels(fit.train)

    check_kind(kind, FIT_KINDS, ages, kinds_with_ages=["fitted"])
    found = filter_by_labels(fits, labels_of, wanted)
    if kind != "density":
        require_one(kind, [labels_of(fit) if kind in _DRAW_ONE_FIT else surface_labels(fit.train) for fit in found])
    return next(each for each in pending_figures(found, ages, intervals) if each.kind == kind).draw()
