"""What all matplotlib figures share: their frame, colours, axes and legends, and the choice of what gets a panel."""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from mortbench._demography.surface import Surface
from mortbench._support.arrays import Floats, Integers
from mortbench._support.errors import InputError
from mortbench._support.text_tables import printable

Item = TypeVar("Item")

BLUE, ORANGE, INK = "#0072b2", "#d55e00", "#1d2733"
COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito's palette suits the colour-blind.
DASHES = ("-", "--", "-.", ":")
AGE, YEAR, COHORT = "Age (years)", "Year", "Cohort (year of birth)"
MOST_PANELS = 16
_DARK_TO_LIGHT = ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256)))
_MOST_AGES = 6
_LETTERS_PER_INCH = 10


class _NotebookFigure(Figure):
    """A figure that Jupyter shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def safe_text(text: str, width: int = 36) -> str:
    """Wrap a user's label, and escape it so that matplotlib does not read it as mathematics."""
    return textwrap.fill(printable(text), width, max_lines=3, placeholder="…").replace("$", r"\$")


def legend_label(text: str) -> str:
    """Put a space before a user's label, because a legend leaves out any that starts with an underscore."""
    return f" {safe_text(text)}"


def new_figure(
    title: str, number: int = 1, *, columns: int = 3, height: float | None = None, note: str = ""
) -> tuple[Figure, list[Axes]]:
    """Make a titled figure with ``number`` panels, in rows of even length."""
    rows = math.ceil(number / columns)
    columns = math.ceil(number / rows)
    width = {1: 7.5, 2: 10.0}.get(columns, 3.7 * columns)
    layout = ConstrainedLayoutEngine(w_pad=0.09, h_pad=0.08)
    figure = _NotebookFigure(figsize=(width, height or (4.6 if rows == 1 else 0.9 + 2.9 * rows)), layout=layout)
    heading = [safe_text(line, int(_LETTERS_PER_INCH * width)) for line in (title, *note.split("\n")) if line]
    figure.suptitle("\n".join(heading), fontsize=11)
    panels = [figure.add_subplot(rows, columns, position + 1) for position in range(number)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e8ecf0", linewidth=0.7)
        axes.set_axisbelow(True)
        axes.tick_params(labelsize=9)
        axes.ticklabel_format(useOffset=False, useMathText=False)
    return figure, panels


def _whole_ticks() -> MaxNLocator:
    return MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)


def label_axes(axes: Axes, x: str, y: str, title: str = "") -> None:
    """Label a panel whose x is an age or a year."""
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(safe_text(title), fontsize=10)
    axes.xaxis.set_major_locator(_whole_ticks())


def log_scale(axes: Axes, which: str = "y") -> None:
    """Give an axis a log scale with plain numbers, however narrow its range. Call this after drawing."""
    axis = axes.yaxis if which == "y" else axes.xaxis
    least, most = axis.get_data_interval()
    if 0 < least <= most < 1.001 * least:  # Without room about a flat line, its rounding errors would fill the panel.
        axes.set(**{f"{which}lim": (least / 1.5, most * 1.5)})
    axes.set(**{f"{which}scale": "log"})
    low, high = axis.get_view_interval()
    steps = (1,) if high > 1000 * low else (1, 2, 5) if high > 12 * low else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps) if high > 3 * low else MaxNLocator(8, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def rate_label(observed: Floats) -> str:
    """The label of an axis of rates, which says so if observed zeros had to be left out."""
    return f"Deaths per person-year (log scale{', no zeros' if (observed == 0).any() else ''})"


def finish_rate_panels(figure: Figure, panels: Sequence[Axes], surface: Surface, rows: list[int]) -> None:
    """Finish a figure that has a panel of rates by year for each of these ages."""
    for axes, row in zip(panels, rows, strict=True):
        label_axes(axes, YEAR, "", _age_name(surface, row))
        log_scale(axes)
    figure.supylabel(rate_label(surface.rates[rows]), fontsize=10)
    legend(figure, panels)


def cell_edges(starts: Integers, widths: Floats) -> tuple[Floats, Integers]:
    """Return the edges of a heat map's cells, and the cell of each group. A gap between groups gets an empty cell."""
    edges = np.union1d(starts, starts + widths)
    return edges, np.searchsorted(edges, starts)


def positive(rates: Floats) -> Floats:
    """Replace zeros with NaN, which a log scale shows as a gap."""
    return np.where(rates > 0, rates, np.nan)


def heat_map(
    figure: Figure, axes: Axes, years: Floats, ages: Floats, cells: Floats, colours: Colormap, limit: float, label: str
) -> None:
    """Colour the ``cells`` ``[age, year]`` between these edges, on a scale from ``-limit`` to ``limit``."""
    axes.grid(visible=False)
    mesh = axes.pcolormesh(years, ages, cells, cmap=colours, vmin=-limit, vmax=limit, rasterized=True)
    figure.colorbar(mesh, ax=axes, label=label, extend="both", aspect=30)
    label_axes(axes, YEAR, AGE)
    axes.yaxis.set_major_locator(_whole_ticks())


def graded_lines(figure: Figure, axes: Axes, x: Any, lines: Floats, grades: Any, label: str) -> None:
    """Draw each row as a line, coloured from dark to light by ``grades``, with the scale beside the panel."""
    scale = ScalarMappable(Normalize(grades[0], max(grades[-1], grades[0] + 1)), _DARK_TO_LIGHT)
    for line, colour in zip(lines, scale.to_rgba(np.asarray(grades)), strict=True):
        axes.plot(x, line, color=colour, linewidth=0.9, marker="." if len(x) == 1 else "")
    ticks = _whole_ticks() if len(grades) > 1 else grades
    figure.colorbar(scale, ax=axes, label=label, ticks=ticks, aspect=30).ax.tick_params(labelsize=9)


def legend(figure: Figure, panels: Sequence[Axes]) -> None:
    """Put one legend under the panels, with every label that they use, if there are any."""
    found = {label: handle for axes in panels for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    if not found:
        return
    inches = [0.65 + 0.07 * max(map(len, label.split("\n"))) for label in found]
    columns = len(found) if sum(inches) < figure.get_figwidth() else max(int(figure.get_figwidth() / max(inches)), 1)
    figure.legend(found.values(), found, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)


def _age_name(surface: Surface, row: int) -> str:
    age, width = surface.ages[row], surface.widths[row]
    return f"Age {age}" if width == 1 else f"Ages {age}+" if np.isinf(width) else f"Ages {age}-{age + width - 1:g}"


def age_rows(surface: Surface, ages: Sequence[int] | None) -> list[int]:
    """Find the rows of the groups that hold ``ages``. By default, spread a few round ages over those with deaths."""
    if not ages:
        points = (surface.rates > 0).sum(axis=1)
        dying = surface.ages[4 * points >= points.max()]  # A panel with only a point or two shows nothing.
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


def evenly_spread(items: Sequence[Item], most: int) -> list[Item]:
    """Choose at most so many of the items, evenly spread from the first to the last."""
    return [items[at] for at in np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)]


def own_indexes(indexes: Mapping[str, Item], own: Surface, together: Sequence[Surface]) -> dict[str, Item]:
    """Leave out the indexes that a model of several surfaces names after one of the other surfaces."""
    labels = sorted((surface.label for surface in together), key=len, reverse=True)

    def owner(name: str) -> str:
        return next((label for label in labels if label in name), own.label)

    if len(labels) == 2 and not any(own.label in name for name in indexes):  # The ratio of a pair belongs to both.
        return dict(indexes)
    return {name: series for name, series in indexes.items() if owner(name) == own.label}


def time_label(role: str) -> str:
    """The label of the time axis for an index with this role."""
    return COHORT if role == "cohort" else YEAR
