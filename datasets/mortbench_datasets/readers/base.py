"""What every built-in reader builds on: its options for opening tables, and the notes that it keeps for the user."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

import mortbench as mb
from mortbench_datasets.readers.frames import Array, Frame, distinct_labels, name_key, rows_where, source_of
from mortbench_datasets.readers.labels import is_entry, plain

Pair = tuple[str, str]
_SUM_TOLERANCE = 0.002  # A total may hold a few deaths of no known region.


def listed(items: Iterable[object], most: int = 4) -> str:
    """Join the items without repeats, as in ``a, b, c and 9 more``."""
    words = list(dict.fromkeys(map(str, items)))
    if len(words) <= most:
        return ", ".join(words)
    return f"{', '.join(words[: most - 1])} and {len(words) - most + 1} more"


def _sums_among(surfaces: Sequence[mb.Surface]) -> set[str]:
    """Find the populations that are sums of others: by name, by a code of regions that others extend, or by deaths."""
    names = {each.population for each in surfaces}
    sums = {name for name in names if is_entry("labels.sums", plain(name))}
    sums |= {name[:end] for name in names if re.fullmatch(r"[A-Z]{2}\d\w{0,2}", name) for end in range(2, len(name))}
    rest = [each for each in surfaces if each.population not in sums] or surfaces
    alike = [each for each in rest if (each.sex, each.cause) == (rest[0].sex, rest[0].cause)]
    largest, *others = sorted(alike, key=lambda each: 0 if each.deaths is None else -np.nansum(each.deaths))
    parts = [each.deaths for each in others if each.deaths is not None and each.rates.shape == largest.rates.shape]
    if largest.deaths is not None and len(parts) > 1:
        misfit = np.nansum(np.abs(largest.deaths - sum(parts)))
        sums |= {largest.population} if misfit < _SUM_TOLERANCE * np.nansum(sum(parts)) else set()
    return sums & names


class Notes:
    """Collects what a reader tells the user. Each remark is made once, and lists all that it applies to."""

    def __init__(self) -> None:
        self._remarks: dict[tuple[str, bool], list[object]] = {}
        self.sums: set[str] = set()  # The publisher marks these populations as sums of others.

    def add(self, remark: str, *subjects: object) -> None:
        """Say how something was read. ``remark`` has ``{}`` where its subjects go."""
        self._remarks.setdefault((remark, False), []).extend(subjects)

    def warn(self, remark: str, *subjects: object) -> None:
        """Like `add`, but for a guess that could change a rate. Every command repeats it."""
        self._remarks.setdefault((remark, True), []).extend(subjects)

    def dataset(self, surfaces: Sequence[mb.Surface], credit: str = "") -> mb.Dataset:
        """Return the surfaces as a dataset that carries these notes and warnings."""
        said = [(text.replace("{}", listed(own, 6), 1), is_guess) for (text, is_guess), own in self._remarks.items()]
        notes, warnings = ([text for text, is_guess in said if is_guess == wanted] for wanted in (False, True))
        sums = self.sums | _sums_among(surfaces)
        return mb.Dataset(surfaces, credit=credit, notes=notes, warnings=warnings, sums=sums)


def _parse_pairs(option: str, text: str | None, form: str | None) -> list[Pair]:
    """Split ``a=b;c=d`` into pairs. If no ``form`` is required, an item may be a label with no name."""
    pairs = []
    for item in filter(str.strip, (text or "").split(";")):
        parts = re.split(r"(?<![<>])=", item, maxsplit=1)  # The = in >=85 splits nothing.
        first, second = parts if len(parts) == 2 else ("", item)
        if form and not first.strip():
            raise ValueError(f"{option} is '{item}'; write {option}={form}, with ; between several")
        pairs.append((first.strip(), second.strip()))
    return pairs


def _label_matches(wanted: str, label: str) -> bool:
    """Tell whether a label is the wanted one in any letter case, or is a number in the wanted range."""
    span = re.fullmatch(r"(\d+)-(\d+)", wanted)
    in_range = bool(span and label.isdecimal() and int(span[1]) <= int(label) <= int(span[2]))
    return in_range or plain(label) == plain(wanted)


def _rows_with(table: Frame, name: str, label: str) -> Array:
    """Mark the rows that have the label in the named column or, if none is named, in any column of text."""
    rows = np.zeros(len(table), bool)
    for own, column in table.items():
        if name_key(own) == name_key(name) if name else column.dtype.kind not in "iuf":
            rows |= rows_where(column, partial(_label_matches, label))
    return rows


@dataclass(kw_only=True, eq=False)
class BaseReader:
    """Opens tables with the options that every built-in reader takes.

    Those are the details of the format that `mb.read_table` cannot always detect, and the rows to leave out.
    """

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    skip: str | None = None
    rename: str | None = None
    drop: str | None = None
    keep: str | None = None

    def __post_init__(self) -> None:
        self._sheets = [] if self.sheet is None else self.sheet.split(";")
        self._renamed = dict(_parse_pairs("rename", self.rename, "OLD=NEW"))
        self._dropped = _parse_pairs("drop", self.drop, None)
        self._kept = _parse_pairs("keep", self.keep, "COLUMN=LABEL")
        self._unmatched = dict.fromkeys(self._dropped, "drop") | dict.fromkeys(self._kept, "keep")
        for label in [*self._renamed, *(label for name, label in self._dropped if not name)]:
            if re.fullmatch(r"[\d.]*\d", label):
                raise ValueError(f"{label} could be any number in the table; for rows, give drop=COLUMN={label}")

    def _table(self, path: Path, sheet: str | None, rename: Mapping[str, str], **how: Any) -> Frame:
        how |= {"encoding": self.encoding, "separator": self.separator, "decimal": self.decimal, "skip": self.skip}
        return mb.read_table(path, sheet=sheet, rename={**rename, **self._renamed}, **how)

    def preview(self, path: Path) -> Frame:
        """Read the first rows of the file's first table."""
        return self._table(path, next(iter(self._sheets), None), {}, preview=True)

    def previews(self, path: Path) -> Iterator[Frame]:
        """Read the first rows of each of the file's tables, or only of the sheets that the user chose."""
        first = self.preview(path)
        if len(first.attrs["sheets"]) < 2:
            yield first
        else:
            for sheet in self._sheets or first.attrs["sheets"]:
                yield self._table(path, sheet, {}, preview=True)

    def unfiltered(
        self, path: Path, preview: Frame, rename: Mapping[str, str] | None = None, containing: Sequence[str] = ()
    ) -> Frame:
        """Read every row of the previewed table, or at least those ``containing`` one of some texts."""
        table = self._table(path, preview.attrs["sheet"] or None, rename or {}, containing=containing)
        if table.empty:
            raise mb.InputError(f"{source_of(table)} has a header but no rows. Download or save it again.")
        return table

    def filtered(self, table: Frame) -> Frame:
        """Apply the user's ``drop`` and ``keep`` to a table."""
        for name, label in self._dropped:
            rows = _rows_with(table, name, label)
            columns = np.array([not name and plain(own) == plain(label) for own in table.columns])
            if rows.any() or columns.any():
                self._unmatched.pop((name, label), None)
                table = table.loc[~rows, ~columns]
        for heading, column in list(table.items()):
            if wanted := [pair for pair in self._kept if name_key(pair[0]) == name_key(heading)]:
                table = table[np.any([_rows_with(table, *pair) for pair in wanted], axis=0)]
                if table.empty:
                    raise mb.InputError(
                        f"{source_of(table)}: no row is left that has {listed(label for _, label in wanted)} in the "
                        f"column '{heading}'. It has {listed(distinct_labels(column), 12)}."
                    )
                self._unmatched = {pair: option for pair, option in self._unmatched.items() if pair not in wanted}
        return table

    def whole(self, path: Path, preview: Frame) -> Frame:
        """Read the previewed table in full, and apply the user's ``drop`` and ``keep``."""
        return self.filtered(self.unfiltered(path, preview))

    def check_filters(self, origin: str) -> None:
        """Refuse a ``drop`` or ``keep`` that matched nothing. Call this once all tables are read."""
        if self._unmatched:
            pair, option = next(iter(self._unmatched.items()))
            given = "=".join(filter(None, pair))
            raise mb.InputError(f"--read {option}={given} matches nothing in {origin}. Check its spelling.")
