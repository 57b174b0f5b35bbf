"""The report's charts as matplotlib figures, drawn from the same plain data as the page."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from rich.cells import cell_len

from mortbench._pictures.charts import DARK_SHADES, SHADES, Axis, Chart, IntervalChart, Key, Matrix, ReportSection
from mortbench._pictures.figures import canvas
from mortbench._pictures.figures.files import Ages, Drawable, PendingFigure

_GREY = "#b9c1ca"
# Each style of an interval has its colour, the colour inside its dot, and the width of its bar.
_INTERVAL_STYLES = {"stressed": (canvas.BLUE, canvas.BLUE, 2.2), "other": ("#76828f", "white", 1.3)}
# As on the page, each highlighted entry has its own dashes and marker, so that a figure can be printed in grey.
_STYLES: dict[str, dict[str, Any]] = {
    f"s{number}": {"color": colour, "linestyle": ("-", "--", ":")[number % 3], "marker": "os^DvP"[number]}
    for number, colour in enumerate(canvas.COLOURS)
} | {"observed": {"color": canvas.INK, "linewidth": 1}, "level-line": {"color": canvas.INK, "linewidth": 0.7}}
_OTHER_STYLE: dict[str, Any] = {"color": _GREY, "linewidth": 0.9, "marker": "o"}
_MOST_PANELS = 12


def _set_axis(axes: Axes, which: str, axis: Axis) -> None:
    """Give the x or y axis the scale, range and ticks that it has on the page."""
    values, texts = zip(*axis.ticks, strict=True)
    axes.set(**{f"{which}scale": "log" if axis.log else "linear", f"{which}label": canvas.safe_text(axis.label, 80)})
    (axes.xaxis if which == "x" else axes.yaxis).set_ticks(values, [canvas.safe_text(text) for text in texts])
    axes.set(**{f"{which}lim": axis.limits})
    axes.minorticks_off()


def _inches(labels: Sequence[str]) -> tuple[float, float]:
    """Estimate the width and the height that the largest of these labels needs."""
    lines = [label.split("\n") for label in labels]
    return 0.075 * max(cell_len(line) for each in lines for line in each), 0.08 + 0.15 * max(map(len, lines))


def line_charts(title: str, charts: Sequence[Chart], key: Key) -> Figure:
    """Draw each chart in a panel, with one legend."""
    note = charts[0].cut_off_note if len(charts) == 1 else ""
    figure, panels = canvas.new_figure(title, len(charts), columns=2 if len(charts) == 4 else 3, note=note)
    for axes, chart in zip(panels, charts, strict=True):
        for series in chart.series:
            x, y = np.asarray(series.x, dtype=float), np.asarray(series.y, dtype=float)
            style = dict(_STYLES.get(series.style, _OTHER_STYLE))
            if not series.marked and len(x) > 1:
                style["marker"] = ""
            axes.plot(x, y, markersize=4.5, **style)
        _set_axis(axes, "x", chart.x)
        _set_axis(axes, "y", chart.y)
        axes.set_title("" if chart.title == title else canvas.safe_text(chart.title), fontsize=10)
    for name, text in key:
        panels[0].plot([], [], markersize=4.5, label=canvas.legend_label(text), **_STYLES.get(name, _OTHER_STYLE))
    canvas.legend(figure, panels)
    return figure


def interval_chart(chart: IntervalChart) -> Figure:
    """Draw a dot and a bar for each row, with the numbers at the right. An arrow marks what runs off the axis."""
    names = [canvas.safe_text(row.name) for row in chart.rows]
    figure, (axes,) = canvas.new_figure("", height=1.3 + len(names) * _inches(names)[1], note=chart.note)
    left, right = chart.axis.limits
    for at, row in enumerate(chart.rows):
        colour, face, width = _INTERVAL_STYLES["stressed" if row.stressed else "other"]
        axes.plot(np.clip([row.low, row.high], left, right), [at, at], color=colour, linewidth=width)
        axes.plot(row.value, at, "o", color=colour, markerfacecolor=face, markersize=5)
        for edge, arrow, runs_off in ((left, "<", row.low < left), (right, ">", max(row.value, row.high) > right)):
            if runs_off:
                axes.plot(edge, at, arrow, color=colour, markersize=5, clip_on=False)
    for style, text in chart.key:
        colour, face, _ = _INTERVAL_STYLES[style]
        axes.plot([], [], "o-", color=colour, markerfacecolor=face, markersize=5, label=text)
    axes.axvline(0, color=canvas.INK, linewidth=0.7, zorder=1)
    _set_axis(axes, "x", chart.axis)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    numbers = axes.secondary_yaxis("right")
    numbers.set_ticks(range(len(names)), [row.text for row in chart.rows], fontsize=9)
    numbers.tick_params(length=0, pad=8)
    numbers.spines["right"].set_visible(False)
    canvas.legend(figure, [axes])
    return figure


def matrix(title: str, table: Matrix, shades: Key) -> Figure:
    """Draw a table of coloured cells, with their numbers unless the columns are many."""
    names, cells = zip(*table.rows, strict=True)
    columns, rows = ([canvas.safe_text(name) for name in each] for each in (table.columns, names))
    (heading_width, _), (name_width, name_height) = _inches(columns), _inches(rows)
    width = name_width + len(columns) * (0.17 if table.dense else 0.6) + 1
    is_upright = bool(table.map_axes) or len(columns) * heading_width < 6 - name_width
    height = 1.8 + len(rows) * name_height + (0 if is_upright else heading_width)
    figure, (axes,) = canvas.new_figure(title, height=5.5 if table.map_axes else height)
    if not table.map_axes:
        figure.set_figwidth(max(figure.get_figwidth(), width))
    colours = np.array([[to_rgb(SHADES.get(cell.shade, "white")) for cell in row] for row in cells])
    edges = (np.arange(len(each) + 1) - 0.5 for each in (columns, rows))
    axes.pcolormesh(*edges, colours, edgecolors="face" if table.map_axes else "white", linewidth=0.4)
    for y, row in enumerate(() if table.dense else cells):
        for x, cell in enumerate(row):
            ink = "white" if cell.shade in DARK_SHADES else canvas.INK
            axes.text(x, y, cell.text, ha="center", va="center", size=8, color=ink)
    across, down = table.labelled
    axes.set_xticks(across, [columns[at] for at in across], rotation=0 if is_upright else 90)
    axes.set_yticks(down, [rows[at] for at in down])
    xlabel, ylabel = table.map_axes or ("", "")
    axes.set(xlabel=xlabel, ylabel=ylabel, ylim=(len(rows) - 0.5, -0.5), frame_on=False)
    axes.grid(visible=False)
    axes.tick_params(length=0)
    for shade, text in shades:
        axes.fill([], [], facecolor=SHADES.get(shade, "white"), edgecolor=_GREY, label=canvas.legend_label(text))
    canvas.legend(figure, [axes])
    return figure


@dataclass(frozen=True)
class ReportFigures(Drawable):
    """The figures of a report's sections."""

    sections: Sequence[ReportSection]

    def _pending_figures(self, ages: Ages) -> Iterator[PendingFigure]:
        """List a figure for each picture of the report. A matrix that only gives a chart's numbers is left out."""
        for section in self.sections:
            for start in range(0, len(section.charts), _MOST_PANELS):
                charts = section.charts[start : start + _MOST_PANELS]
                yield PendingFigure(section.anchor, (), partial(line_charts, section.title, charts, section.key))
            for name, chart in section.intervals.items():
                yield PendingFigure(section.anchor, [name] if name else (), partial(interval_chart, chart))
            for table in section.matrices if not (section.charts and section.fold) else ():
                draw = partial(matrix, table.title or section.title, table, section.shades)
                yield PendingFigure(section.anchor, ["map"] if table.map_axes else [], draw)
