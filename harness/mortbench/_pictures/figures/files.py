"""Figures as files. matplotlib loads only when one is drawn."""

import hashlib
import re
import unicodedata
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from itertools import count
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mortbench._support.errors import InputError, unknown
from mortbench._support.messages import log

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mortbench._pictures.figures.gallery import Ages, Drawing

# Without a date, the same figure is the same file.
_METADATA: dict[str, dict[str, Any]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_DOTS_PER_INCH = 150
_LONGEST_LABEL = 48  # bytes; four labels and a kind stay within every file system's 255


class Drawable(ABC):
    """A fit or a forecast, as far as its figures go."""

    @abstractmethod
    def _drawings(self, ages: "Ages") -> Iterator["Drawing"]: ...

    def save_figures(self, folder: str | PathLike[str], format: str = "png", *, ages: "Ages" = None) -> list[Path]:
        """Write every figure into a folder, as png, svg or pdf, and return their paths."""
        return save_figures(named_figures(self, format, ages), folder)


def _safe(label: str) -> str:
    """Letters, digits and hyphens, in one case and one Unicode form, since file systems differ on both."""
    slug = re.sub(r"[\W_]+", "-", unicodedata.normalize("NFKC", label).casefold()).strip("-")
    if slug and len(slug.encode()) <= _LONGEST_LABEL:
        return slug
    digest = hashlib.sha256(label.encode(errors="replace")).hexdigest()[:6]
    return slug.encode()[: _LONGEST_LABEL - 7].decode(errors="ignore") + "-" * bool(slug) + digest


def check_format(image_format: str) -> None:
    if image_format not in _METADATA:
        raise InputError(unknown("figure format", str(image_format), _METADATA))


def check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the figures.")


def named_figures(result: Drawable, image_format: str = "png", ages: "Ages" = None) -> Iterator[tuple[str, "Figure"]]:
    """Every figure of a fit or a forecast, drawn one at a time, each with a file name of its own."""
    check_format(image_format)
    taken: set[str] = set()
    for drawing in result._drawings(ages):
        stem = "_".join([drawing.kind, *map(_safe, drawing.labels)])
        names = (f"{stem}{f'_{number}' if number > 1 else ''}.{image_format}" for number in count(1))
        name = next(name for name in names if name not in taken)
        taken.add(name)
        yield name, drawing.draw()


def save_figures(figures: Iterable[tuple[str, "Figure"]], folder: str | PathLike[str]) -> list[Path]:
    """Write named figures into a folder, which is made if need be."""
    target, written, told = Path(folder).expanduser(), [], set()
    check_folder(target)
    for name, figure in figures:
        target.mkdir(parents=True, exist_ok=True)
        path = target / name
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            figure.savefig(path, dpi=_DOTS_PER_INCH, metadata=_METADATA[path.suffix[1:]])
        for text in (str(warning.message) for warning in caught):
            if "missing from" in text:  # once, instead of once for every letter of every figure
                text = (
                    "the font lacks some of the labels' letters. Set font.family in matplotlibrc to one that has them"
                )
            if text not in told:
                told.add(text)
                log.warning("%s: %s", name, text)
        written.append(path)
    return written
