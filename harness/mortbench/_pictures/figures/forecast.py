"""Figures of a forecast: fan charts, and its errors in held-out years.

A heat map of past and projected improvement.

Several entries' central forecasts of one surface, against the years that were held out.
"""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d
from scipy.special import stdtrit

from mortbench._demography import valuation
from mortbench._demography.life_table import has_life_expectancy, life_expectancy, m_to_q
from mortbench._demography.old_ages import last_sound_row
from mortbench._demography.surface import Surface
from mortbench._pictures.figures import canvas
from mortbench._pictures.figures.canvas import MOST_PANELS, own_indexes, time_label
from mortbench._pictures.figures.scene import Scene
from mortbench._support.arrays import Floats, Integers

_INNER_LEVELS = (50.0, 80.0)
_BANDS = ("#cfe5f3", "#a3cde8", "#70b0d9")  # from the outside in
_FITTED_BAND = "#c5ccd4"
_PENSION_AGE = 65


def _frame(scene: Scene, what: str, number: int) -> tuple[Figure, list[Axes]]:
    note = "" if scene.bootstrap == "none" else f"With parameter uncertainty ({scene.bootstrap} bootstrap)"
    note = "No intervals: this entry gave no simulated paths" if scene.forecast.paths is None else note
    title = f"{what} forecast by {scene.entry}: {scene.forecast.train.label}"
    return canvas.panels(title, number, columns=3 if number <= 9 else 4, note=note)


def _fan(axes: Axes, times: Floats | Integers, paths: Floats | None, level: float) -> None:
    """Central intervals of ``paths``, which is ``[path, time]``."""
    if paths is None:
        return
    levels = [level, *(inner for inner in reversed(_INNER_LEVELS) if inner < level)]
    for each, colour in zip(levels, _BANDS, strict=False):
        low, high = np.quantile(paths, [(100 - each) / 200, (100 + each) / 200], axis=0)
        if len(times) == 1:
            axes.vlines(times, low, high, color=colour, linewidth=6, zorder=1, label=f"{each:g}% interval")
        else:
            axes.fill_between(times, low, high, color=colour, linewidth=0, label=f"{each:g}% interval")


def _central(axes: Axes, times: Floats | Integers, values: Floats) -> None:
    axes.plot(times, values, color=canvas.BLUE, marker="." if len(times) == 1 else "", label="forecast")


def observed(axes: Axes, scene: Scene, values: Floats, held_out_colour: str = canvas.ORANGE) -> None:
    """Values for each year of the whole surface: filled where trained on, hollow where held out."""
    years = scene.whole.years
    trained, held_out = np.isin(years, scene.forecast.train.years), np.isin(years, scene.years)
    axes.plot(years[trained], values[trained], "o", color=canvas.INK, markersize=2.5, label="observed")
    if held_out.any():
        axes.plot(
            years[held_out],
            values[held_out],
            "o",
            color=held_out_colour,
            fillstyle="none",
            markersize=4,
            label="held out",
        )


def indexes(scene: Scene) -> Figure:
    forecast = scene.forecast
    tracks = own_indexes(forecast.tracks, forecast.train, scene.together)
    names, what = list(tracks), "Indexes"
    if len(names) > MOST_PANELS:
        what = f"9 of {len(names)} indexes"
        names = [names[position] for position in np.linspace(0, len(names) - 1, 9).round().astype(int)]
    figure, made = _frame(scene, what, len(names))
    for axes, name in zip(made, names, strict=True):
        track, drawn = tracks[name], forecast.simulated_tracks.get(name)
        axes.plot(track.times[: track.known], track.values[: track.known], color=canvas.INK, label="fitted")
        _central(axes, track.times[track.known - 1 :], track.values[track.known - 1 :])
        if drawn is not None:
            _fan(axes, drawn.times, drawn.values, scene.level)
        canvas.name_axes(axes, time_label(track.role), "Index", name)
    canvas.legend(figure, made)
    return figure


def rates(scene: Scene, ages: Sequence[int] | None) -> Figure:
    forecast = scene.forecast
    rows = canvas.age_rows(forecast.train, ages)
    figure, made = _frame(scene, "Underlying death rates", len(rows))
    band = scene.fitted_band()
    for axes, row in zip(made, rows, strict=True):
        if band is not None:
            shade: dict[str, Any] = {"color": _FITTED_BAND, "lw": 0, "label": f"{band.level:g}% interval of the fit"}
            axes.fill_between(band.years, canvas.positive(band.lower[row]), band.upper[row], **shade)
        observed(axes, scene, canvas.positive(scene.whole.rates[row]))
        _central(axes, scene.years, canvas.positive(forecast.rates[row]))
        _fan(axes, scene.years, None if forecast.paths is None else forecast.paths[:, row], scene.level)
    canvas.name_rate_axes(figure, made, forecast.train, rows)
    return figure


def life_expectancies(scene: Scene, ages: Sequence[int] | None) -> Figure:
    scene = scene.closed()
    forecast, train = scene.forecast, scene.forecast.train
    complete = has_life_expectancy(train)
    wanted = canvas.age_rows(train, ages) if ages else [0, *np.flatnonzero(train.ages[1:] == _PENSION_AGE) + 1]
    rows = [row for row in wanted if row in scene.life_table_rows] or scene.life_table_rows[-1:]
    what = "Period life expectancy" if complete else "Years lived"
    figure, made = _frame(scene, what, len(rows))
    for axes, row in zip(made, rows, strict=True):
        age = int(train.ages[row])
        grid, whole = valuation.from_age(train, age), valuation.from_age(scene.whole, age)
        seen = life_expectancy(whole, complete=complete) if (whole.rates > 0).any() else np.nan
        observed(axes, scene, np.where(np.isnan(whole.rates).all(axis=0), np.nan, seen))
        _central(axes, scene.years, life_expectancy(grid, forecast.rates[row:], complete=complete))
        drawn = None if forecast.paths is None else life_expectancy(grid, forecast.paths[:, row:], complete=complete)
        _fan(axes, scene.years, drawn, scene.level)
        title = f"At age {age}" if complete else f"From age {age} to {valuation.last_age(grid, complete=False):g}"
        canvas.name_axes(axes, canvas.YEAR, "Life expectancy (years)" if complete else "Years lived", title)
    canvas.legend(figure, made)
    return figure


def _mean_and_margin(values: Floats, level: float) -> tuple[Floats, Floats]:
    """The mean over the first axis, leaving out NaN, and half the width of its t interval."""
    known = np.isfinite(values)
    sizes = known.sum(axis=0)
    with np.errstate(all="ignore"):
        means = np.where(known, values, 0).sum(axis=0) / sizes
        variances = (np.where(known, values - means, 0) ** 2).sum(axis=0) / (sizes - 1)
        return means, stdtrit(sizes - 1, (100 + level) / 200) * np.sqrt(variances / sizes)


def errors(scene: Scene, held_out: Surface) -> Figure:
    level = scene.level
    central = scene.forecast.rates[:, np.isin(scene.years, held_out.years)]
    gaps = np.log(np.where(central > 0, central, held_out.zero_rates) / canvas.positive(held_out.rates))
    by_year, year_margins = _mean_and_margin(gaps, level)
    by_age, age_margins = _mean_and_margin(gaps.T, level)
    mean, margin = _mean_and_margin(by_year, level)
    interval = (
        f", {level:g}% interval across years {mean - margin:.3g} to {mean + margin:.3g}" if np.isfinite(margin) else ""
    )
    caveat = "Intervals take the errors as independent, so they are indicative only"
    figure, made = canvas.panels(
        f"Forecast errors of {scene.entry}: {held_out.label}",
        3,
        note=f"Mean {mean:.3g}{interval}\n{caveat}",
    )
    each_year, ages, years = made
    canvas.graded_lines(figure, each_year, held_out.ages, gaps.T, held_out.years, canvas.YEAR)
    canvas.name_axes(each_year, canvas.AGE, "Forecast less observed log rate", "Each held-out year")
    band = f"{level:g}% interval of the mean"
    ages.plot(held_out.ages, by_age, color=canvas.BLUE, marker="." if len(by_age) < 25 else "", label="mean error")
    ages.fill_between(held_out.ages, by_age - age_margins, by_age + age_margins, color=_BANDS[1], lw=0, label=band)
    canvas.name_axes(ages, canvas.AGE, "Mean error of log rates", "Mean over years")
    years.vlines(held_out.years, by_year - year_margins, by_year + year_margins, color=_BANDS[1], linewidth=5)
    years.plot(held_out.years, by_year, "o", color=canvas.BLUE, markersize=4)
    years.set_xlim(held_out.years[0] - 0.6 * held_out.period, held_out.years[-1] + 0.6 * held_out.period)
    canvas.name_axes(years, canvas.YEAR, "Mean error of log rates", "Mean over ages")
    for axes in made:
        axes.axhline(0, color=canvas.INK, linewidth=0.7)
    canvas.legend(figure, made)
    return figure


_YEARS_SMOOTHED = 1.5  # a standard deviation; without it, each winter's weather is a stripe
_LEAST_LIMIT = 3  # percent


def _yearly(rates: Floats, years: Integers) -> Floats:
    """The improvement in percent over each step between these years."""
    dying = m_to_q(np.maximum(rates, 1e-12))
    return 100 * (1 - (dying[:, 1:] / dying[:, :-1]) ** (1 / np.diff(years)))


def heat_map(scene: Scene) -> Figure:
    train = scene.forecast.train
    rows = slice(last_sound_row(train) + 1)
    past = _yearly(scene.graduated()[rows], train.years)
    if past.size:
        past = gaussian_filter1d(past, _YEARS_SMOOTHED / train.period, axis=1, mode="reflect")
    ahead = np.hstack([scene.fitted()[rows, -1:], scene.forecast.rates[rows]])
    grid = np.hstack([past, _yearly(ahead, np.append(train.years[-1], scene.years))])
    ages, groups = canvas.cell_edges(train.ages[rows], np.nan_to_num(train.widths[rows], posinf=5))
    cells = np.full((len(ages) - 1, grid.shape[1]), np.nan)
    cells[groups] = grid
    note = "Smoothed observations left of the line, the forecast right of it"
    figure, (axes,) = canvas.panels(f"Improvement, forecast by {scene.entry}: {train.label}", height=5.5, note=note)
    limit = max(np.ceil(np.quantile(np.abs(grid), 0.95)), _LEAST_LIMIT)
    years = np.append(train.years, scene.years) + train.period / 2  # each step is drawn about the year that it ends in
    axes.grid(visible=False)
    mesh = axes.pcolormesh(years, ages, cells, cmap=colormaps["RdBu"], vmin=-limit, vmax=limit, rasterized=True)
    axes.axvline(train.years[-1] + train.period / 2, color=canvas.INK, linewidth=1)
    figure.colorbar(mesh, ax=axes, label="Yearly fall in q (%); red is a rise", extend="both", aspect=30)
    canvas.name_axes(axes, canvas.YEAR, canvas.AGE)
    axes.yaxis.set_major_locator(canvas.whole_ticks())
    return figure


_MOST_YEARS = 3
_FEWEST_YEARS_BEFORE = 10


def _styled(scenes: Sequence[Scene]) -> Iterator[tuple[Scene, dict[str, Any]]]:
    for scene, colour, dashes in zip(scenes, cycle(canvas.COLOURS), cycle(canvas.DASHES)):
        yield scene, {"color": colour, "linestyle": dashes, "linewidth": 1.4, "label": canvas.legend_label(scene.entry)}


def by_year(scenes: Sequence[Scene], ages: Sequence[int] | None) -> Figure:
    """A panel an age, with enough of the past to show the trend and not so much that the forecasts run together."""
    first, train = scenes[0], scenes[0].forecast.train
    rows = canvas.age_rows(train, ages)
    recent = first.whole.years > train.years[-1] - train.period * max(2 * len(first.years), _FEWEST_YEARS_BEFORE)
    recent &= first.whole.years <= first.years[-1]
    figure, made = canvas.panels(f"Forecast death rates: {train.label}", len(rows))
    for axes, row in zip(made, rows, strict=True):
        observed(axes, first, np.where(recent, canvas.positive(first.whole.rates[row]), np.nan), canvas.INK)
        for scene, style in _styled(scenes):
            axes.plot(
                scene.years, canvas.positive(scene.forecast.rates[row]), marker="." * (len(scene.years) == 1), **style
            )
    canvas.name_rate_axes(figure, made, train, rows)
    return figure


def by_age(scenes: Sequence[Scene]) -> Figure:
    """A panel for the first, the middle and the last year: of the holdout, or else of the horizon."""
    first, train = scenes[0], scenes[0].forecast.train
    held_out = first.held_out
    years = first.years if held_out is None else held_out.years
    years = years[np.unique(np.linspace(0, len(years) - 1, _MOST_YEARS).round().astype(int))]
    figure, made = canvas.panels(f"Forecast death rates by age: {train.label}", len(years))
    for axes, year in zip(made, years, strict=True):
        if held_out is not None:
            seen = canvas.positive(held_out.select(years=[year]).rates[:, 0])
            axes.plot(train.ages, seen, "o", color=canvas.INK, fillstyle="none", markersize=3, label="held out")
        for scene, style in _styled(scenes):
            rates = canvas.positive(scene.forecast.rates[:, scene.years == year])
            axes.plot(train.ages, rates, marker="." * (len(train.ages) == 1), **style)
        canvas.name_axes(axes, canvas.AGE, "", str(year))
        canvas.log_scale(axes)
    figure.supylabel(canvas.rate_label(first.whole.rates), fontsize=10)
    canvas.legend(figure, made)
    return figure
