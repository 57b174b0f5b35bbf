"""Noticing an entry that read the years on which it is scored. This catches a slip, and no determined cheat."""

import codecs
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mortbench._data.sources import load
from mortbench._data.windows import Window
from mortbench._demography.surface import Surface
from mortbench._plugins.registry import BUILT_IN, Registry
from mortbench._plugins.specs import Spec
from mortbench._results.store.cells import Outcome
from mortbench._results.store.manifest import READ_THE_DATA
from mortbench._support.messages import log

_RATE_TOLERANCE = 1e-3  # A copy may be rounded, and no forecast comes this close in most of its cells.
_FEWEST_CELLS = 4  # Fewer cells may agree by chance.
_LARGEST_FILE = 2**28
_SAMPLED_BYTES = 2**20
_BINARY_TABLES = {".dta", ".ods", ".rda", ".rdata", ".rds", ".xls", ".xlsb", ".xlsm", ".xlsx", ".zip"}
_TABLE_STARTS = (b"PAR1", b"ARROW1", b"\x1f\x8b", b"BZh", b"\xfd7zXZ", codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def _may_be_a_table(path: Path) -> bool:
    """Whether a file is text or a known kind of table. Trying to read a network's weights as one can take minutes."""
    with suppress(OSError):
        if path.is_file() and path.suffix != ".py":
            with path.open("rb") as file:
                start = file.read(_SAMPLED_BYTES)
            return b"\0" not in start or start.startswith(_TABLE_STARTS) or path.suffix.lower() in _BINARY_TABLES
    return False


class _SurfaceStack:
    """Surfaces with the same ages and years, so that a holdout is compared with thousands at once."""

    def __init__(self, surfaces: Sequence[Surface]) -> None:
        self._ages, self._years = surfaces[0].ages, surfaces[0].years
        self._rates = np.stack([surface.rates for surface in surfaces], axis=-1)

    def repeats(self, holdout: Surface) -> bool:
        """Whether any surface has the holdout's rates in most of the cells that they share, under whatever labels."""
        _, own_rows, rows = np.intersect1d(self._ages, holdout.ages, return_indices=True)
        _, own_columns, columns = np.intersect1d(self._years, holdout.years, return_indices=True)
        held = holdout.rates[np.ix_(rows, columns)]
        row, column = np.nonzero(held > 0)
        observed, found = held[row, column, None], self._rates[own_rows[row], own_columns[column]]
        is_close = (found >= observed * (1 - _RATE_TOLERANCE)) & (found <= observed * (1 + _RATE_TOLERANCE))
        same = is_close.sum(axis=0).max()
        return bool(same >= _FEWEST_CELLS and 2 * same > len(observed))


def _stacks(surfaces: Iterable[Surface]) -> list[_SurfaceStack]:
    alike = defaultdict(list)
    for surface in surfaces:
        alike[surface.ages.tobytes(), surface.years.tobytes()].append(surface)
    return list(map(_SurfaceStack, alike.values()))


class RunData:
    """Tells which of the things that an entry read are the run's data, and warns once of each such entry.

    Args:
        registry: The readers and datasets.
        given: The run's own sources, such as the values of ``--data``.
        options: The run's ``--read``.
    """

    def __init__(self, registry: Registry, given: Sequence[Any], options: Mapping[str, Any]) -> None:
        self._registry, self._options = registry, options
        texts = [str(source) for source in given if isinstance(source, str | Path)]
        self._names = {text.partition(":")[0] for text in texts} & registry.plugins("dataset").keys()
        self._paths = [Path(text).expanduser().resolve() for text in texts if text.partition(":")[0] not in self._names]
        self.surfaces_in = cache(self._surfaces_in)
        self._judged = cache(self._judge)
        self._warned: set[str] = set()

    def _surfaces_in(self, source: str) -> list[Surface]:
        """The mortality data in a file or a named dataset, if it has any."""
        path = Path(source)
        is_small = path.is_file() and path.stat().st_size <= _LARGEST_FILE
        if not path.is_absolute() or (is_small and (_may_be_a_table(path) or self.is_published_table(source))):
            for options in [{}, self._options] if self._options else [{}]:
                with suppress(Exception), warnings.catch_warnings(action="ignore"):  # Most files are not such data.
                    datasets = load([source], self._registry, options, advise=False)
                    return [surface for dataset in datasets for surface in dataset]
        return []

    def is_published_table(self, source: str) -> bool:
        """Whether a publisher's reader knows the file. It may hold only deaths, and so give no rates alone."""
        may_be_a_table = _may_be_a_table(Path(source))
        for name, plugin in self._registry.plugins("reader").items():
            is_asked = not getattr(plugin.factory, "fallback", False) and (may_be_a_table or plugin.source != BUILT_IN)
            with suppress(Exception):
                if is_asked and self._registry.build("reader", Spec(name)).recognises(Path(source)):
                    return True
        return False

    def _judge(self, source: str) -> bool | list[_SurfaceStack]:
        """Whether the source is the run's data; or its surfaces, where that depends on the holdout."""
        path = Path(source)
        if source in self._names or (path.is_absolute() and path.is_file() and path.resolve() in self._paths):
            return True
        if surfaces := self.surfaces_in(source):
            return _stacks(surfaces)
        is_among_them = path.is_file() and any(map(path.resolve().is_relative_to, self._paths))
        return is_among_them and self.is_published_table(source)

    def is_in(self, source: str, holdout: Surface) -> bool:
        """Whether the source is one of the run's own, or has the holdout's numbers."""
        judged = self._judged(source)
        return judged if isinstance(judged, bool) else any(stack.repeats(holdout) for stack in judged)

    def checked(
        self, entry: str, outcome: Outcome, sources: Collection[str], surface: Surface, window: Window
    ) -> Outcome:
        """The outcome, with a note if one of the ``sources`` that the entry read holds this window's holdout.

        The note is not kept in the cache, because the same file may be an honest reference in another run.
        """
        if not sources or outcome.status != "ok":
            return outcome
        holdout = window.holdout(surface)
        source = next((each for each in sorted(sources) if self.is_in(each, holdout)), None)
        if source is None:
            return outcome
        if entry not in self._warned:
            self._warned.add(entry)
            log.warning(
                "%s read %s, which holds the years that it is scored on. A model must use only the data that it "
                "is handed, and so must its file as it loads.",
                entry,
                Path(source).name,
            )
        return replace(outcome, notes=(*outcome.notes, READ_THE_DATA))
