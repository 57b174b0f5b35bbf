"""Choosing among a result's figures, and saving them as files. This module does not import matplotlib."""

import hashlib
import re
import unicodedata
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from mortbench._data.selection import matching
from mortbench._demography.surface import SURFACE_COLUMNS, Surface, identity
from mortbench._support.errors import InputError, unknown
from mortbench._support.files import atomic_path
from mortbench._support.messages import listed, log

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Ages = int | Iterable[int] | None
Item = TypeVar("Item")

# The date is left out of a file's metadata, so that the same figure always gives the same bytes.
_METADATA: dict[str, dict[str, Any]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_DOTS_PER_INCH = 150
_LONGEST_LABEL = 48  # Four labels of this many bytes and a kind fit in the 255 bytes of a file's name.
_MISSING_LETTERS = "the font lacks some of the labels' letters. Set font.family in matplotlibrc to one that has them"


@dataclass(frozen=True)
class PendingFigure:
    """A figure that is not drawn until it is needed. ``labels`` tell it from the other figures of its kind."""

    kind: str
    labels: Sequence[str]
    draw: Callable[[], "Figure"]


class Drawable(ABC):
    """A result that has figures, such as a fit or a forecast."""

    @abstractmethod
    def _pending_figures(self, ages: Ages) -> Iterator[PendingFigure]:
        """List every figure that this result has."""

    def save_figures(self, folder: str | PathLike[str], format: str = "png", *, ages: Ages = None) -> list[Path]:
        """Write every figure into a folder, as png, svg or pdf, and return their paths."""
        return save_figures(named_figures(self, format, ages), folder)


def whole_ages(ages: Ages) -> list[int]:
    """Check the ages that a user asked to draw, and return them as a list."""
    given = [] if ages is None else list(ages) if isinstance(ages, Iterable) and not isinstance(ages, str) else [ages]
    if not all(isinstance(age, int | np.integer) for age in given):
        raise InputError(f"ages is {ages!r}. Give the ages to draw as whole numbers, as in [65, 75, 85].")
    return [int(age) for age in given]


def check_kind(kind: str, kinds: Sequence[str], ages: Ages = None, kinds_with_ages: Sequence[str] = ()) -> None:
    """Refuse an unknown kind of figure, and ``ages`` for a kind that has no panel for each age."""
    if kind not in kinds:
        raise InputError(unknown("figure", str(kind), kinds))
    if ages is not None and kind not in kinds_with_ages:
        raise InputError(f"ages applies to {listed(kinds_with_ages)}, not to the figure {kind}. Drop it.")


def surface_labels(surface: Surface) -> dict[str, str]:
    """The population, sex and cause by which a user chooses a figure."""
    return dict(zip(SURFACE_COLUMNS, identity(surface), strict=True))


def filter_by_labels(
    items: Sequence[Item], labels_of: Callable[[Item], Mapping[str, str]], wanted: Mapping[str, str | None]
) -> list[Item]:
    """Keep the items whose labels match the ``wanted`` ones. A wanted label of None matches all."""
    found = list(items)
    for field, label in wanted.items():
        if label is not None:
            present = {labels_of(item)[field] for item in found}
            if not (kept := matching(str(label), present)):
                raise InputError(unknown(field, str(label), present))
            found = [item for item in found if labels_of(item)[field] in kept]
    return found


def require_one(kind: str, labels: Sequence[Mapping[str, str]]) -> None:
    """Ask the user to choose if ``labels`` belong to more than one figure."""
    choices = {field: sorted({each[field] for each in labels}) for field in labels[0]}
    if open_choices := [f"{field}= ({listed(found)})" for field, found in choices.items() if len(found) > 1]:
        raise InputError(f"there are several figures of {kind}. Choose one with {listed(open_choices)}.")


def file_labels(surface: Surface) -> list[str]:
    """The labels of a surface that go into a figure's file name."""
    return [surface.population, surface.sex, *([] if surface.cause == "all" else [surface.cause])]


def _slug(label: str) -> str:
    """Reduce a label to letters, digits and hyphens in one case and Unicode form, as file systems differ on both."""
    slug = re.sub(r"[\W_]+", "-", unicodedata.normalize("NFKC", label).casefold()).strip("-")
    if slug and len(slug.encode()) <= _LONGEST_LABEL:
        return slug
    digest = hashlib.sha256(label.encode(errors="replace")).hexdigest()[:6]
    return slug.encode()[: _LONGEST_LABEL - 7].decode(errors="ignore") + "-" * bool(slug) + digest


def check_format(image_format: str) -> None:
    """Refuse a format other than png, svg and pdf."""
    if image_format not in _METADATA:
        raise InputError(unknown("figure format", str(image_format), _METADATA))


def check_folder(folder: Path) -> None:
    """Refuse a file as the folder for figures."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the figures.")


def named_figures(
    result: Drawable, image_format: str = "png", ages: Ages = None, kinds: Collection[str] | None = None
) -> Iterator[tuple[str, "Figure"]]:
    """Draw a result's figures one at a time, each with a file name of its own. By default every kind is drawn."""
    check_format(image_format)
    taken: set[str] = set()
    for pending in result._pending_figures(ages):
        if kinds is None or pending.kind in kinds:
            stem = "_".join([pending.kind, *map(_slug, pending.labels)])
            names = (f"{stem}{f'_{number}' if number > 1 else ''}.{image_format}" for number in count(1))
            name = next(name for name in names if name not in taken)
            taken.add(name)
            yield name, pending.draw()


def save_figures(figures: Iterable[tuple[str, "Figure"]], folder: str | PathLike[str]) -> list[Path]:
    """Write named figures into a folder, which is made if need be."""
    target, written, told = Path(folder).expanduser(), [], set()
    check_folder(target)
    for name, figure in figures:
        path = target / name
        with warnings.catch_warnings(record=True) as caught, atomic_path(path, durable=False) as draft:
            warnings.simplefilter("always", UserWarning)
            figure.savefig(draft, dpi=_DOTS_PER_INCH, metadata=_METADATA[path.suffix[1:]])
        for warning in caught:
            # matplotlib warns of each missing letter in each figure, which one message can cover.
            text = _MISSING_LETTERS if "missing from" in str(warning.message) else str(warning.message)
            if text not in told:
                told.add(text)
                log.warning("%s: %s", name, text)
        written.append(path)
    return written
