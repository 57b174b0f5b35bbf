"""Rendering the HTML pages from their templates, and laying out charts as SVG.

Positions are percentages, so that a chart fits any width while its text keeps its size.
"""

import math
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from itertools import groupby
from typing import NamedTuple

import jinja2

from mortbench._pictures.charts import DARK_SHADES, SHADES, Axis, Chart, IntervalRow, Series
from mortbench._support.messages import count, listed
from mortbench._support.text_tables import printable, text_columns
from mortbench._support.version import __version__


def svg_lines(chart: Chart) -> Iterator[tuple[Series, str, list[tuple[float, float]]]]:
    """Yield each series with its SVG path and the points to mark, measured from the chart's top left.

    A line breaks at a missing value, and a point that is left alone is always marked.
    """
    for series in chart.series:
        points = zip(chart.x.at(series.x).tolist(), (100 - chart.y.at(series.y)).round(2).tolist(), strict=True)
        runs = [list(run) for missing, run in groupby(points, lambda point: math.isnan(sum(point))) if not missing]
        path = "".join("M" + " ".join(f"{x:g},{y:g}" for x, y in run) for run in runs if len(run) > 1)
        marked = [point for run in runs if series.marked or len(run) == 1 for point in run]
        yield series, path, [(x, y) for x, y in marked if 0 <= x <= 100 and 0 <= y <= 100]


class SvgInterval(NamedTuple):
    """The positions of a dot and of its bar's ends, and whether either runs off the axis to the left or the right."""

    dot: float | None
    ends: tuple[float, float] | None
    runs_left: bool
    runs_right: bool


def svg_interval(axis: Axis, row: IntervalRow) -> SvgInterval:
    """Lay out one row of an interval chart, cutting its bar to the axis."""
    dot, start, end = axis.at([row.value, row.low, row.high]).tolist()
    return SvgInterval(
        dot=dot if 0 <= dot <= 100 else None,
        ends=None if math.isnan(row.low) else (min(max(start, 0), 100), min(max(end, 0), 100)),
        runs_left=min(dot, start) < 0,
        runs_right=max(dot, end) > 100,
    )


def template_text(name: str) -> str:
    """Read a file of the folder ``templates``."""
    return (files("mortbench._pictures") / "templates" / name).read_text(encoding="utf-8")


def report_style() -> str:
    """Return the reports' style sheet, with the colours of the shades that the figures use too."""
    style = template_text("report.css")
    for shade, colour in SHADES.items():
        style += f".{shade} {{ background: {colour};{' color: #fff;' * (shade in DARK_SHADES)} }}\n"
    return style


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(template_text),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        # The exact type is tested because Markup, a subclass of str, has been escaped already.
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.globals |= {each.__name__: each for each in (count, listed, svg_interval, svg_lines, text_columns)}
    return environment


def render(template: str, **values: object) -> str:
    """Fill in a template. Users' text in ``values`` is escaped, so that it stays text."""
    return _environment().get_template(template).render(values, version=__version__)
