"""Figures of the data.

Figures of a fit: its parameters, its residuals and its fitted rates.

The autocorrelations and partial autocorrelations of a fit's indexes, from which ARIMA orders are read.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mortbench._demography.surface import Surface
from mortbench._execution.projection.fitted import SurfaceFit
from mortbench._pictures.figures import canvas
from mortbench._pictures.figures.canvas import MOST_PANELS, own_indexes, time_label
from mortbench._pictures.figures.scene import Band
from mortbench._plugins.protocols import Index
from mortbench._results.scoring.scores import band_label
from mortbench._support.arrays import Floats, Integers

# The WHO World Standard Population (Ahmad and others, 2001), in percent, for ages 0-4 to 95-99 and then 100+.
_WHO_STANDARD = (
    8.86, 8.69, 8.60, 8.47, 8.22, 7.93, 7.61, 7.15, 6.59, 6.04, 5.37,
    4.55, 3.72, 2.96, 2.21, 1.52, 0.91, 0.44, 0.15, 0.04, 0.005,
)  # fmt: skip
_LOG_RATIO = 20  # surfaces that differ by more than this factor, as causes of death do, get a log scale


def rates(surface: Surface) -> Figure:
    figure, (by_age, by_year) = canvas.panels(f"Death rates: {surface.label}", 2)
    shown = canvas.positive(surface.rates)
    canvas.graded_lines(figure, by_age, surface.ages, shown.T, surface.years, canvas.YEAR)
    canvas.graded_lines(figure, by_year, surface.years, shown, surface.ages, canvas.AGE)
    for axes, x in ((by_age, canvas.AGE), (by_year, canvas.YEAR)):
        canvas.name_axes(axes, x, canvas.rate_label(surface.rates))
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
    """A ridge for each surface, which stays legible with any number of them."""
    found = [(surface, standardised_rates(surface)) for surface in surfaces]
    found.sort(key=lambda pair: np.median(pair[1]))
    medians = [np.median(values) for _, values in found]
    is_log = medians[-1] > _LOG_RATIO * medians[0] > 0
    bands = {band_label(surface) for surface in surfaces}
    figure, (axes,) = canvas.panels(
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
    axes.set_yticks(range(len(found)), [canvas.plain(name) for name in names])
    axes.set_ylim(-0.15, len(found))
    axes.set_xlabel(f"Deaths per 100,000 person-years{' (log scale)' if is_log else ''}")
    axes.set_ylabel("Density (each scaled to its peak)")
    if is_log:
        canvas.log_scale(axes, "x")
    return figure


_RESIDUAL = "Scaled residual (standard deviations)"
_COLOUR_LIMIT = 3  # standard deviations


def _curves(figure: Figure, axes: Axes, curves: dict[str, tuple[Floats | Integers, Floats]], x: str) -> None:
    """Too many curves for a panel each, as with an index for every age."""
    names = list(curves)
    table = pd.DataFrame({name: pd.Series(values, at) for name, (at, values) in curves.items()})
    canvas.graded_lines(figure, axes, table.index, table.to_numpy().T, range(1, len(names) + 1), "Number")
    canvas.name_axes(axes, x, "Value", f"{names[0]} to {names[-1]}")


def parameters(fit: SurfaceFit) -> Figure:
    families: dict[str, dict[str, tuple[Floats | Integers, Floats]]] = {canvas.AGE: {}}
    for name, values in fit.summary.age_effects.items():
        families[canvas.AGE][name] = (fit.train.ages, np.asarray(values, dtype=float))
    for name, index in own_indexes(fit.indexes, fit.train, fit.together).items():
        families.setdefault(time_label(index.role), {})[name] = (index.times, index.values)
    shown = [
        (x, some)
        for x, curves in families.items()
        for some in ([curves] if len(curves) > MOST_PANELS else [{name: curve} for name, curve in curves.items()])
    ]
    title = f"Parameters of {fit.model}: {fit.train.label}"
    figure, made = canvas.panels(title, max(len(shown), 1), columns=3 if len(shown) <= 9 else 4)
    for axes, (x, curves) in zip(made, shown, strict=False):
        if len(curves) > 1:
            _curves(figure, axes, curves, x)
            continue
        ((name, (at, values)),) = curves.items()
        colour = canvas.BLUE if x == canvas.AGE else canvas.ORANGE
        axes.plot(at, values, color=colour, marker="." if len(at) < 25 else "")
        share = fit.summary.variation.get(name)
        kind = "Age effect" if x == canvas.AGE else "Index"
        canvas.name_axes(axes, x, kind, name + ("" if share is None else f" ({share:.1f}% of variation)"))
    return figure


def _residual_title(fit: SurfaceFit) -> str:
    has_deviance = fit.train.deaths is not None
    return f"{'Deviance residuals' if has_deviance else 'Residuals'} of {fit.model}: {fit.train.label}"


def residual_map(fit: SurfaceFit) -> Figure:
    train = fit.train
    open_width = train.widths[-2] if len(train.ages) > 1 else 1
    ages, rows = canvas.cell_edges(train.ages, np.where(np.isinf(train.widths), open_width, train.widths))
    years, columns = canvas.cell_edges(train.years, np.full(len(train.years), train.period))
    grid = np.full((len(ages) - 1, len(years) - 1), np.nan)
    grid[np.ix_(rows, columns)] = fit.residuals
    note = "Red: more deaths than fitted" + ("; grey: no residual" if np.isnan(grid).any() else "")
    figure, (axes,) = canvas.panels(_residual_title(fit), height=5.5, note=note)
    colours = colormaps["RdBu_r"].with_extremes(bad="#b9c1ca")
    axes.grid(visible=False)
    mesh = axes.pcolormesh(years, ages, grid, cmap=colours, vmin=-_COLOUR_LIMIT, vmax=_COLOUR_LIMIT, rasterized=True)
    figure.colorbar(mesh, ax=axes, label=_RESIDUAL, extend="both", aspect=30)
    canvas.name_axes(axes, canvas.YEAR, canvas.AGE)
    axes.yaxis.set_major_locator(canvas.whole_ticks())
    return figure


def residuals(fit: SurfaceFit) -> Figure:
    figure, made = canvas.panels(_residual_title(fit), 3)
    years, ages = np.meshgrid(fit.train.years, fit.train.ages)
    values = fit.residuals
    known = np.isfinite(values)
    for axes, (x, at) in zip(
        made, {canvas.AGE: ages, canvas.YEAR: years, canvas.COHORT: years - ages}.items(), strict=True
    ):
        size = 2 if known.sum() > 1500 else 4
        dots = {"markersize": size, "markeredgewidth": 0, "color": canvas.BLUE, "alpha": 0.45, "rasterized": True}
        axes.plot(at[known], values[known], "o", label="one age and year", **dots)  # type: ignore[arg-type]
        axes.axhline(0, color=canvas.INK, linewidth=0.7)
        axes.plot(pd.Series(values[known]).groupby(at[known]).mean(), color=canvas.ORANGE, label="mean")
        canvas.name_axes(axes, x, _RESIDUAL if x == canvas.AGE else "")
        axes.sharey(made[0])
    canvas.legend(figure, made)
    return figure


def fitted_rates(
    train: Surface, fits: Sequence[SurfaceFit], ages: Sequence[int] | None, bands: Mapping[SurfaceFit, Band]
) -> Figure:
    """Every model's fit to one surface."""
    rows = canvas.age_rows(train, ages)
    figure, made = canvas.panels(f"Observed and fitted death rates: {train.label}", len(rows))
    for axes, row in zip(made, rows, strict=True):
        axes.plot(train.years, canvas.positive(train.rates[row]), ".", color=canvas.INK, markersize=4, label="observed")
        for fit, colour, dashes in zip(fits, cycle(canvas.COLOURS), cycle(canvas.DASHES)):
            label = canvas.legend_label(fit.model)
            if band := bands.get(fit):
                shade: dict[str, Any] = {
                    "color": colour,
                    "alpha": 0.2,
                    "linewidth": 0,
                    "label": f"{label}, {band.level:g}% interval",
                }
                axes.fill_between(band.years, canvas.positive(band.lower[row]), band.upper[row], **shade)
            axes.plot(train.years, canvas.positive(fit.fitted[row]), dashes, color=colour, linewidth=1.3, label=label)
    canvas.name_rate_axes(figure, made, train, rows)
    return figure


_MOST_INDEXES = 8
_MOST_LAGS = 20
_FEWEST_PERIODS = 6
_NORMAL_AT_95 = 1.96
_ROUNDING = 1e-11  # of an index's size


def correlations(values: Floats) -> tuple[Floats, Floats]:
    """The ACF and the PACF from lag 1 to a third of the length, estimated as R's ``acf`` and ``pacf`` do."""
    from statsmodels.tsa.stattools import acf, pacf

    lags = min(_MOST_LAGS, len(values) // 3)
    return acf(values, nlags=lags)[1:], pacf(values, nlags=lags, method="ldb")[1:]


def _obstacle(index: Index, values: Floats) -> str:
    """Why ``values``, which are the index or its differences, have no autocorrelations."""
    if len(values) < _FEWEST_PERIODS:
        return "too few periods"
    if np.ptp(np.diff(index.times)):
        return "uneven years"
    return "constant" if np.ptp(values) <= _ROUNDING * np.abs(index.values).max() else ""


def _bars(axes: Axes, heights: Floats, periods: int) -> None:
    bound = _NORMAL_AT_95 / np.sqrt(periods)
    axes.axhspan(-bound, bound, color=canvas.BLUE, alpha=0.12, linewidth=0)
    axes.axhline(0, color=canvas.INK, linewidth=0.7)
    axes.bar(np.arange(1, len(heights) + 1), heights, width=0.35, color=canvas.BLUE)


def _row(made: Iterator[Axes], name: str, index: Index) -> None:
    for title, values in {name: index.values, f"Differences of {name}": np.diff(index.values)}.items():
        obstacle = _obstacle(index, values)
        for position, kind in enumerate(("ACF", "PACF")):
            axes = next(made)
            if obstacle:
                axes.text(0.5, 0.5, obstacle, ha="center", transform=axes.transAxes)
            else:
                _bars(axes, correlations(values)[position], len(values))
            axes.set_ylim(-1, 1)
            canvas.name_axes(axes, "Lag (periods)", kind, title)


def correlograms(fit: SurfaceFit) -> Figure:
    """A row an index. Of many, as with an index for every age, a few evenly spread ones are drawn."""
    indexes = list(own_indexes(fit.indexes, fit.train, fit.together).items())
    drawn = np.linspace(0, len(indexes) - 1, min(len(indexes), _MOST_INDEXES)).round().astype(int)
    note = "Shaded: where 95% of the values for white noise fall"
    if len(drawn) < len(indexes):
        note += f"; {len(drawn)} of {len(indexes)} indexes"
    title = f"Autocorrelations of the indexes of {fit.model}: {fit.train.label}"
    figure, made = canvas.panels(
        title, 4 * max(len(drawn), 1), columns=4, height=1 + 2.2 * max(len(drawn), 1), note=note
    )
    unused = iter(made)
    for position in drawn:
        _row(unused, *indexes[position])
    return figure
