"""What all the figures share: their frame, their colours and their axes.

Which of a fit's indexes belong in the figure of one surface.
"""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from mortbench._demography.surface import Surface
from mortbench._support.arrays import Floats, Integers
from mortbench._support.errors import InputError
from mortbench._support.text_tables import printable

BLUE, ORANGE, INK = "#0072b2", "#d55e00", "#1d2733"
COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito's
DASHES = ("-", "--", "-.", ":")
AGE, YEAR, COHORT = "Age (years)", "Year", "Cohort (year of birth)"
_DARK_TO_LIGHT = ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256)))
_MOST_AGES = 6
_LETTERS_PER_INCH = 10


class _Shown(Figure):
    """A figure that Jupyter shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def plain(text: str, width: int = 36) -> str:
    """A user's label, wrapped, which matplotlib will not read as mathematics."""
    return textwrap.fill(printable(text), width, max_lines=3, placeholder="…").replace("$", r"\$")


def legend_label(text: str) -> str:
    return f" {plain(text)}"  # matplotlib drops a label that starts with an underscore


def panels(
    title: str, number: int = 1, *, columns: int = 3, height: float | None = None, note: str = ""
) -> tuple[Figure, list[Axes]]:
    """A titled figure with so many axes, in rows of even length."""
    rows = math.ceil(number / columns)
    columns = math.ceil(number / rows)
    width = {1: 7.5, 2: 10.0}.get(columns, 3.7 * columns)
    layout = ConstrainedLayoutEngine(w_pad=0.09, h_pad=0.08)
    figure = _Shown(figsize=(width, height or (4.6 if rows == 1 else 0.9 + 2.9 * rows)), layout=layout)
    heading = [plain(line, int(_LETTERS_PER_INCH * width)) for line in (title, *note.split("\n")) if line]
    figure.suptitle("\n".join(heading), fontsize=11)
    made = [figure.add_subplot(rows, columns, position + 1) for position in range(number)]
    for axes in made:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e8ecf0", linewidth=0.7)
        axes.set_axisbelow(True)
        axes.tick_params(labelsize=9)
        axes.ticklabel_format(useOffset=False, useMathText=False)
    return figure, made


def whole_ticks() -> MaxNLocator:
    return MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)


def name_axes(axes: Axes, x: str, y: str, title: str = "") -> None:
    """Label a panel whose x is an age or a year."""
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(plain(title), fontsize=10)
    axes.xaxis.set_major_locator(whole_ticks())


def log_scale(axes: Axes, which: str = "y") -> None:
    """A log scale with plain numbers, however narrow its range. Call it after drawing."""
    axis = axes.yaxis if which == "y" else axes.xaxis
    least, most = axis.get_data_interval()
    if 0 < least <= most < 1.001 * least:  # a level line, which would otherwise be blown up to its rounding errors
        axes.set(**{f"{which}lim": (least / 1.5, most * 1.5)})
    axes.set(**{f"{which}scale": "log"})
    low, high = axis.get_view_interval()
    steps = (1,) if high > 1000 * low else (1, 2, 5) if high > 12 * low else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps) if high > 3 * low else MaxNLocator(8, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def rate_label(observed: Floats) -> str:
    return f"Deaths per person-year (log scale{', no zeros' if (observed == 0).any() else ''})"


def name_rate_axes(figure: Figure, made: Sequence[Axes], surface: Surface, rows: list[int]) -> None:
    """Finish a figure that has a panel of rates by year for each of these ages."""
    for axes, row in zip(made, rows, strict=True):
        name_axes(axes, YEAR, "", _age_name(surface, row))
        log_scale(axes)
    figure.supylabel(rate_label(surface.rates[rows]), fontsize=10)
    legend(figure, made)


def cell_edges(starts: Integers, widths: Floats) -> tuple[Floats, Integers]:
    """The edges of a heat map's cells that leave gaps empty, and the cell that each group fills."""
    edges = np.union1d(starts, starts + widths)
    return edges, np.searchsorted(edges, starts)


def positive(rates: Floats) -> Floats:
    """Rates that a log scale can show, with gaps for zeros."""
    return np.where(rates > 0, rates, np.nan)


def graded_lines(figure: Figure, axes: Axes, x: Any, lines: Floats, grades: Any, label: str) -> None:
    """A line for each row, coloured from dark to light by ``grades``, with the scale beside the panel."""
    scale = ScalarMappable(Normalize(grades[0], max(grades[-1], grades[0] + 1)), _DARK_TO_LIGHT)
    for line, colour in zip(lines, scale.to_rgba(np.asarray(grades)), strict=True):
        axes.plot(x, line, color=colour, linewidth=0.9, marker="." if len(x) == 1 else "")
    ticks = whole_ticks() if len(grades) > 1 else grades
    figure.colorbar(scale, ax=axes, label=label, ticks=ticks, aspect=30).ax.tick_params(labelsize=9)


def legend(figure: Figure, made: Sequence[Axes]) -> None:
    """One legend under the panels, of every label that they use."""
    found = {label: handle for axes in made for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    inches = [0.65 + 0.07 * max(map(len, label.split("\n"))) for label in found]
    columns = len(found) if sum(inches) < figure.get_figwidth() else max(int(figure.get_figwidth() / max(inches)), 1)
    figure.legend(found.values(), found, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)


def _age_name(surface: Surface, row: int) -> str:
    age, width = surface.ages[row], surface.widths[row]
    return f"Age {age}" if width == 1 else f"Ages {age}+" if np.isinf(width) else f"Ages {age}-{age + width - 1:g}"


def age_rows(surface: Surface, ages: Sequence[int] | None) -> list[int]:
    """The rows of the groups that hold ``ages``, or else of a few round ages across those with deaths."""
    if not ages:
        points = (surface.rates > 0).sum(axis=1)
        dying = surface.ages[4 * points >= points.max()]  # a panel with a point or two shows nothing
        spread = np.linspace(dying[0], dying[-1], _MOST_AGES)
        wanted = (5 * np.round(spread / 5)).clip(dying[0], dying[-1]) if np.ptp(dying) >= 5 * _MOST_AGES else spread
        return list(dict.fromkeys(np.abs(surface.ages - wanted[:, None]).argmin(axis=1).tolist()))
    rows = []
    for age in ages:
        holding = np.flatnonzero((surface.ages <= age) & (age < surface.ages + surface.widths))
        if not holding.size:
            labels = surface.age_labels
            raise InputError(f"{surface.label} has no age {age} to draw. Its ages are {labels[0]}-{labels[-1]}.")
        rows.append(int(holding[0]))
    return list(dict.fromkeys(rows))


MOST_PANELS = 16
Series = TypeVar("Series")


def own_indexes(indexes: Mapping[str, Series], own: Surface, together: Sequence[Surface]) -> dict[str, Series]:
    """Without the indexes that a model of several surfaces names after one of the others."""
    labels = sorted((surface.label for surface in together), key=len, reverse=True)

    def owner(name: str) -> str:
        return next((label for label in labels if label in name), own.label)

    if len(labels) == 2 and not any(own.label in name for name in indexes):  # a pair's ratio serves both
        return dict(indexes)
    return {name: series for name, series in indexes.items() if owner(name) == own.label}


def time_label(role: str) -> str:
    return COHORT if role == "cohort" else YEAR
