"""The figures of `forecast`: fan charts, errors in held-out years, improvement, and entries side by side."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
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
from mortbench._demography.surface import Surface, identity
from mortbench._pictures.figures import canvas
from mortbench._pictures.figures.files import Ages, PendingFigure, file_labels, whole_ages
from mortbench._pictures.figures.plot_data import ForecastPlotData
from mortbench._support.arrays import Floats, Integers
from mortbench._support.errors import InputError

COMPARISON_KINDS = ("comparison", "comparison-by-age")
FORECAST_KINDS = ("indexes", "rates", "life-expectancy", "improvement", "errors", *COMPARISON_KINDS)
KINDS_WITH_AGES = ("rates", "life-expectancy", "comparison")

_INNER_LEVELS = (50.0, 80.0)
_FAN_COLOURS = ("#cfe5f3", "#a3cde8", "#70b0d9")  # The widest interval is the palest.
_FITTED_GREY = "#c5ccd4"
_PENSION_AGE = 65
_SMOOTHING_YEARS = 1.5  # Unless past improvement is smoothed with this standard deviation, each winter is a stripe.
_LEAST_COLOUR_LIMIT = 3  # The colours of improvement span at least this many percent either way.
_MOST_YEARS_COMPARED = 3
_FEWEST_YEARS_BEFORE = 10


def _new_fan_chart(data: ForecastPlotData, what: str, number: int) -> tuple[Figure, list[Axes]]:
    """Make a figure of ``number`` panels, whose heading says what the intervals allow for."""
    note = "" if data.bootstrap == "none" else f"With parameter uncertainty ({data.bootstrap} bootstrap)"
    note = "No intervals: this entry gave no simulated paths" if data.forecast.paths is None else note
    title = f"{what} forecast by {data.entry}: {data.forecast.train.label}"
    return canvas.new_figure(title, number, columns=3 if number <= 9 else 4, note=note)


def _fan(axes: Axes, times: Floats | Integers, paths: Floats | None, level: float) -> None:
    """Shade nested central intervals of ``paths``, which is ``[path, time]``."""
    if paths is None:
        return
    levels = [level, *(inner for inner in reversed(_INNER_LEVELS) if inner < level)]
    for each, colour in zip(levels, _FAN_COLOURS, strict=False):
        low, high = np.quantile(paths, [(100 - each) / 200, (100 + each) / 200], axis=0)
        if len(times) == 1:
            axes.vlines(times, low, high, color=colour, linewidth=6, zorder=1, label=f"{each:g}% interval")
        else:
            axes.fill_between(times, low, high, color=colour, linewidth=0, label=f"{each:g}% interval")


def _central(axes: Axes, times: Floats | Integers, values: Floats) -> None:
    axes.plot(times, values, color=canvas.BLUE, marker="." if len(times) == 1 else "", label="forecast")


def _observed(axes: Axes, data: ForecastPlotData, values: Floats, held_out_colour: str = canvas.ORANGE) -> None:
    """Draw a dot for each year of the whole surface: filled if it was trained on, and hollow if it was held out."""
    years = data.whole.years
    trained, held_out = np.isin(years, data.forecast.train.years), np.isin(years, data.years)
    axes.plot(years[trained], values[trained], "o", color=canvas.INK, markersize=2.5, label="observed")
    if held_out.any():
        hollow: dict[str, Any] = {"color": held_out_colour, "fillstyle": "none", "markersize": 4}
        axes.plot(years[held_out], values[held_out], "o", label="held out", **hollow)


def indexes(data: ForecastPlotData) -> Figure:
    """Draw a fan chart of each index, or of nine evenly spread ones if there are many."""
    forecast = data.forecast
    tracks = canvas.own_indexes(forecast.indexes, forecast.train, data.together)
    names, what = list(tracks), "Indexes"
    if len(names) > canvas.MOST_PANELS:
        names, what = canvas.evenly_spread(names, 9), f"9 of {len(names)} indexes"
    figure, panels = _new_fan_chart(data, what, len(names))
    for axes, name in zip(panels, names, strict=True):
        track, drawn = tracks[name], forecast.simulated_indexes.get(name)
        axes.plot(track.times[: track.known], track.values[: track.known], color=canvas.INK, label="fitted")
        _central(axes, track.times[track.known - 1 :], track.values[track.known - 1 :])
        if drawn is not None:
            _fan(axes, drawn.times, drawn.values, data.level)
        canvas.label_axes(axes, canvas.time_label(track.role), "Index", name)
    canvas.legend(figure, panels)
    return figure


def rates(data: ForecastPlotData, ages: Sequence[int]) -> Figure:
    """Draw a fan chart of the rates at each of these ages."""
    forecast = data.forecast
    rows = canvas.age_rows(forecast.train, ages)
    figure, panels = _new_fan_chart(data, "Underlying death rates", len(rows))
    interval = data.fitted_interval()
    for axes, row in zip(panels, rows, strict=True):
        if interval is not None:
            lower, label = canvas.positive(interval.lower[row]), f"{interval.level:g}% interval of the fit"
            axes.fill_between(interval.years, lower, interval.upper[row], color=_FITTED_GREY, lw=0, label=label)
        _observed(axes, data, canvas.positive(data.whole.rates[row]))
        _central(axes, data.years, canvas.positive(forecast.rates[row]))
        _fan(axes, data.years, None if forecast.paths is None else forecast.paths[:, row], data.level)
    canvas.finish_rate_panels(figure, panels, forecast.train, rows)
    return figure


def life_expectancies(data: ForecastPlotData, ages: Sequence[int]) -> Figure:
    """Draw fan charts of period life expectancy, by default at the first age and at 65."""
    data = data.closed()
    forecast, train = data.forecast, data.forecast.train
    complete = has_life_expectancy(train)
    wanted = canvas.age_rows(train, ages) if ages else [0, *np.flatnonzero(train.ages[1:] == _PENSION_AGE) + 1]
    rows = [row for row in wanted if row in data.life_table_rows] or data.life_table_rows[-1:]
    what = "Period life expectancy" if complete else "Years lived"
    figure, panels = _new_fan_chart(data, what, len(rows))
    for axes, row in zip(panels, rows, strict=True):
        age = int(train.ages[row])
        grid, whole = valuation.from_age(train, age), valuation.from_age(data.whole, age)
        seen = life_expectancy(whole, complete=complete) if (whole.rates > 0).any() else np.nan
        _observed(axes, data, np.where(np.isnan(whole.rates).all(axis=0), np.nan, seen))
        _central(axes, data.years, life_expectancy(grid, forecast.rates[row:], complete=complete))
        paths = None if forecast.from_quantiles else forecast.paths
        drawn = None if paths is None else life_expectancy(grid, paths[:, row:], complete=complete)
        _fan(axes, data.years, drawn, data.level)
        title = f"At age {age}" if complete else f"From age {age} to {valuation.last_age(grid, complete=False):g}"
        canvas.label_axes(axes, canvas.YEAR, "Life expectancy (years)" if complete else "Years lived", title)
    canvas.legend(figure, panels)
    return figure


def _mean_and_margin(values: Floats, level: float) -> tuple[Floats, Floats]:
    """Return the mean over the first axis, leaving out NaN, and half the width of its t interval."""
    known = np.isfinite(values)
    sizes = known.sum(axis=0)
    with np.errstate(all="ignore"):
        means = np.where(known, values, 0).sum(axis=0) / sizes
        variances = (np.where(known, values - means, 0) ** 2).sum(axis=0) / (sizes - 1)
        return means, stdtrit(sizes - 1, (100 + level) / 200) * np.sqrt(variances / sizes)


def errors(data: ForecastPlotData, held_out: Surface) -> Figure:
    """Draw the errors of log rates in the held-out years, with their means by age and by year."""
    level = data.level
    central = data.forecast.rates[:, np.isin(data.years, held_out.years)]
    gaps = np.log(np.where(central > 0, central, held_out.zero_rates) / canvas.positive(held_out.rates))
    by_year, year_margins = _mean_and_margin(gaps, level)
    by_age, age_margins = _mean_and_margin(gaps.T, level)
    mean, margin = _mean_and_margin(by_year, level)
    note = f"Mean {mean:.3g}"
    if np.isfinite(margin):
        note += f", {level:g}% interval across years {mean - margin:.3g} to {mean + margin:.3g}"
    note += "\nIntervals take the errors as independent, so they are indicative only"
    figure, panels = canvas.new_figure(f"Forecast errors of {data.entry}: {held_out.label}", 3, note=note)
    each_year, ages, years = panels
    canvas.graded_lines(figure, each_year, held_out.ages, gaps.T, held_out.years, canvas.YEAR)
    canvas.label_axes(each_year, canvas.AGE, "Forecast less observed log rate", "Each held-out year")
    band, low, high = f"{level:g}% interval of the mean", by_age - age_margins, by_age + age_margins
    ages.plot(held_out.ages, by_age, color=canvas.BLUE, marker="." if len(by_age) < 25 else "", label="mean error")
    ages.fill_between(held_out.ages, low, high, color=_FAN_COLOURS[1], lw=0, label=band)
    canvas.label_axes(ages, canvas.AGE, "Mean error of log rates", "Mean over years")
    years.vlines(held_out.years, by_year - year_margins, by_year + year_margins, color=_FAN_COLOURS[1], linewidth=5)
    years.plot(held_out.years, by_year, "o", color=canvas.BLUE, markersize=4)
    years.set_xlim(held_out.years[0] - 0.6 * held_out.period, held_out.years[-1] + 0.6 * held_out.period)
    canvas.label_axes(years, canvas.YEAR, "Mean error of log rates", "Mean over ages")
    for axes in panels:
        axes.axhline(0, color=canvas.INK, linewidth=0.7)
    canvas.legend(figure, panels)
    return figure


def _yearly_improvement(rates: Floats, years: Integers) -> Floats:
    """The yearly fall in q, in percent, over each step between these years."""
    dying = m_to_q(np.maximum(rates, 1e-12))
    return 100 * (1 - (dying[:, 1:] / dying[:, :-1]) ** (1 / np.diff(years)))


def improvement(data: ForecastPlotData) -> Figure:
    """Draw past and forecast improvement as a heat map of ages by years."""
    train = data.forecast.train
    rows = slice(last_sound_row(train) + 1)
    past = _yearly_improvement(data.graduated()[rows], train.years)
    if past.size:
        past = gaussian_filter1d(past, _SMOOTHING_YEARS / train.period, axis=1, mode="reflect")
    ahead = np.hstack([data.fitted()[rows, -1:], data.forecast.rates[rows]])
    grid = np.hstack([past, _yearly_improvement(ahead, np.append(train.years[-1], data.years))])
    ages, groups = canvas.cell_edges(train.ages[rows], np.nan_to_num(train.widths[rows], posinf=5))
    cells = np.full((len(ages) - 1, grid.shape[1]), np.nan)
    cells[groups] = grid
    note = "Smoothed observations left of the line, the forecast right of it"
    figure, (axes,) = canvas.new_figure(f"Improvement, forecast by {data.entry}: {train.label}", height=5.5, note=note)
    limit = max(np.ceil(np.quantile(np.abs(grid), 0.95)), _LEAST_COLOUR_LIMIT)
    # Each step is centred on the year in which it ends.
    years = np.append(train.years, data.years).astype(float) + train.period / 2
    canvas.heat_map(figure, axes, years, ages, cells, colormaps["RdBu"], limit, "Yearly fall in q (%); red is a rise")
    axes.axvline(train.years[-1] + train.period / 2, color=canvas.INK, linewidth=1)
    return figure


def _with_line_styles(forecasts: Sequence[ForecastPlotData]) -> Iterator[tuple[ForecastPlotData, dict[str, Any]]]:
    for data, colour, dashes in zip(forecasts, cycle(canvas.COLOURS), cycle(canvas.DASHES)):
        yield data, {"color": colour, "linestyle": dashes, "linewidth": 1.4, "label": canvas.legend_label(data.entry)}


def comparison_by_year(forecasts: Sequence[ForecastPlotData], ages: Sequence[int]) -> Figure:
    """Draw several entries' forecasts in a panel for each age, after just enough of the past to show the trend."""
    first, train = forecasts[0], forecasts[0].forecast.train
    rows = canvas.age_rows(train, ages)
    recent = first.whole.years > train.years[-1] - train.period * max(2 * len(first.years), _FEWEST_YEARS_BEFORE)
    recent &= first.whole.years <= first.years[-1]
    figure, panels = canvas.new_figure(f"Forecast death rates: {train.label}", len(rows))
    for axes, row in zip(panels, rows, strict=True):
        _observed(axes, first, np.where(recent, canvas.positive(first.whole.rates[row]), np.nan), canvas.INK)
        for data, style in _with_line_styles(forecasts):
            rates = canvas.positive(data.forecast.rates[row])
            axes.plot(data.years, rates, marker="." if len(data.years) == 1 else "", **style)
    canvas.finish_rate_panels(figure, panels, train, rows)
    return figure


def comparison_by_age(forecasts: Sequence[ForecastPlotData]) -> Figure:
    """Draw several entries' forecasts for the first, middle and last year of the holdout, or else of the horizon."""
    first, train = forecasts[0], forecasts[0].forecast.train
    held_out = first.held_out
    years = canvas.evenly_spread(list(first.years if held_out is None else held_out.years), _MOST_YEARS_COMPARED)
    figure, panels = canvas.new_figure(f"Forecast death rates by age: {train.label}", len(years))
    for axes, year in zip(panels, years, strict=True):
        if held_out is not None:
            seen = canvas.positive(held_out.select(years=[year]).rates[:, 0])
            axes.plot(train.ages, seen, "o", color=canvas.INK, fillstyle="none", markersize=3, label="held out")
        for data, style in _with_line_styles(forecasts):
            rates = canvas.positive(data.forecast.rates[:, data.years == year])
            axes.plot(train.ages, rates, marker="." * (len(train.ages) == 1), **style)
        canvas.label_axes(axes, canvas.AGE, "", str(year))
        canvas.log_scale(axes)
    figure.supylabel(canvas.rate_label(first.whole.rates), fontsize=10)
    canvas.legend(figure, panels)
    return figure


def _figures_of_one(data: ForecastPlotData, ages: list[int]) -> Iterator[PendingFigure]:
    labels = [data.entry, *file_labels(data.whole)]
    if data.forecast.indexes:
        yield PendingFigure("indexes", labels, partial(indexes, data))
    yield PendingFigure("rates", labels, partial(rates, data, ages))
    if data.life_table_rows:
        yield PendingFigure("life-expectancy", labels, partial(life_expectancies, data, ages))
    yield PendingFigure("improvement", labels, partial(improvement, data))
    if (held_out := data.held_out) is not None and (held_out.rates > 0).any():
        yield PendingFigure("errors", labels, partial(errors, data, held_out))


def pending_figures(forecasts: Iterable[ForecastPlotData], ages: Ages = None) -> Iterator[PendingFigure]:
    """List each forecast's own figures, and then the comparisons on surfaces that several entries forecast."""
    chosen, rivals = whole_ages(ages), defaultdict(list)
    for data in forecasts:
        yield from _figures_of_one(data, chosen)
        # The comparisons need no paths, and keeping those of every surface would fill the memory.
        central = replace(data.forecast, paths=None, simulated_indexes={})
        rivals[identity(data.whole)].append(replace(data, forecast=central))
    for some in rivals.values():
        if len(some) > 1:
            labels = file_labels(some[0].whole)
            yield PendingFigure("comparison", labels, partial(comparison_by_year, some, chosen))
            yield PendingFigure("comparison-by-age", labels, partial(comparison_by_age, some))


def forecast_figure(forecasts: Sequence[ForecastPlotData], kind: str, ages: Ages) -> Figure:
    """Draw one figure of the entries' forecasts of one surface, or say why they have none of this kind."""
    for pending in pending_figures(forecasts, ages):
        if pending.kind == kind:
            return pending.draw()
    entry, label = forecasts[0].entry, forecasts[0].whole.label
    lacks = {
        "indexes": f"{entry} has no indexes. Ask for its rates.",
        "life-expectancy": f"{label} is one open age group, with no life table. Ask for its rates.",
        "errors": f"{label} has no observed deaths in the forecast years. Give holdout=N.",
    }
    raise InputError(lacks.get(kind, f"only {entry} forecasts {label}. Give several entries to compare."))
