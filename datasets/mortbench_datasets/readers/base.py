"""What every built-in reader builds on: opening a file's tables, finding their columns, and keeping notes."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

import mortbench as mb
from mortbench_datasets.readers.labels import plain

if TYPE_CHECKING:
    import pandas as pd

Frame: TypeAlias = "pd.DataFrame"
Column: TypeAlias = "pd.Series[Any]"
Array: TypeAlias = NDArray[Any]

Pair = tuple[str, str]


def source_of(table: Frame) -> str:
    """Return the table's file and sheet, as a message names them."""
    return str(table.attrs["source"])


def short_source(path: Path, table: Frame) -> str:
    """Return the table's file and sheet without its folder, since notes are stored and shared."""
    return source_of(table).replace(str(path), path.name, 1)


@lru_cache(maxsize=8192, typed=True)
def name_key(name: object) -> str:
    """Reduce a column's name to lower-case letters and digits, so that its spellings compare equal."""
    return re.sub(r"[\W_]+", "", plain(name))


def column_keys(table: Frame) -> set[str]:
    return set(map(name_key, table.columns.tolist()))


def find_column(table: Frame, *wanted: str) -> "Column | None":
    """Return the column whose `name_key` is the first of these that the table has, or None."""
    names = list(map(name_key, table.columns))
    for each in wanted:
        if names.count(each) > 1:
            name = table.columns[names.index(each)]
            raise mb.InputError(f"{source_of(table)} has two columns named '{name}'. Delete or rename one.")
        if each in names:
            return table.iloc[:, names.index(each)]
    return None


def require_column(table: Frame, *wanted: str) -> Column:
    """Return the column that `find_column` finds, and refuse a table that has none."""
    column = find_column(table, *wanted)
    if column is None:
        raise mb.InputError(f"{source_of(table)} has no {wanted[0]} column. Download the file again, with that column.")
    return column


def is_among(column: Column, *labels: str) -> Array:
    """Mark the rows whose label is one of these, in any letter case."""
    return rows_where(column, lambda label: plain(label).rstrip(".") in labels)


def disambiguated(names: Column, codes: "Column | None") -> Column:
    """Add its code to each name that several places share, as Georgia and Georgia do."""
    if codes is None:
        return names
    pairs = names.to_frame("name").assign(code=codes).dropna().drop_duplicates()
    shared = names.isin(pairs["name"][pairs["name"].duplicated()])
    if not shared.any():
        return names
    return names.mask(shared, names[shared] + " (" + codes[shared].astype(str).str.removesuffix(".0") + ")")


def distinct_labels(column: Column) -> list[str]:
    """Return a column's labels without repeats or blanks, with 1950.0 spelt as 1950."""
    return [str(label).removesuffix(".0") for label in column.dropna().unique().tolist()]


def rows_where(column: Column, test: Callable[[str], object]) -> Array:
    """Mark the rows whose label passes the test. Each distinct label is tested once."""
    codes, distinct = column.factorize()
    return np.array([*(bool(test(str(label).removesuffix(".0"))) for label in distinct), False]).take(codes)


def relabelled(column: Column, change: Callable[[str], object]) -> Column:
    """Return the column with ``change`` applied to each of its labels."""
    return column.map({label: change(str(label).removesuffix(".0")) for label in column.dropna().unique()})


def has_numbers(column: Column) -> bool:
    """Tell whether a column is numeric, or is text that mostly holds numbers."""
    if column.dtype.kind in "iuf":
        return True
    sample = column.dropna().head(200).tolist()
    return 2 * sum(bool(re.fullmatch(r"[+-]?[\d.]+(e[+-]?\d+)?", str(each))) for each in sample) > len(sample)


def listed(items: Iterable[object], most: int = 4) -> str:
    """Join the items without repeats, as in ``a, b, c and 9 more``."""
    words = list(dict.fromkeys(map(str, items)))
    return (
        ", ".join(words) if len(words) <= most else f"{', '.join(words[: most - 1])} and {len(words) - most + 1} more"
    )


def _filled_remarks(remarks: dict[str, list[object]]) -> list[str]:
    return [remark.replace("{}", listed(subjects, 6), 1) for remark, subjects in remarks.items()]


class Notes:
    """Collects what a reader tells the user. Each remark is made once, and lists all that it applies to."""

    def __init__(self) -> None:
        self._notes: dict[str, list[object]] = {}
        self._warnings: dict[str, list[object]] = {}

    def add(self, remark: str, *subjects: object) -> None:
        """Say how something was read. ``remark`` has ``{}`` where its subjects go."""
        self._notes.setdefault(remark, []).extend(subjects)

    def warn(self, remark: str, *subjects: object) -> None:
        """Like `add`, but for a reading that could be wrong."""
        self._warnings.setdefault(remark, []).extend(subjects)

    def dataset(self, surfaces: Iterable[mb.Surface], credit: str = "") -> mb.Dataset:
        """Return the surfaces as a dataset that carries these notes and warnings."""
        return mb.Dataset(
            surfaces, credit=credit, notes=_filled_remarks(self._notes), warnings=_filled_remarks(self._warnings)
        )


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
    columns = [
        each
        for own, each in table.items()
        if (name_key(own) == name_key(name) if name else each.dtype.kind not in "iuf")
    ]
    found = [rows_where(column, partial(_label_matches, label)) for column in columns]
    return np.asarray(np.any([np.zeros(len(table), bool), *found], axis=0))


class BaseReader:
    """Opens tables with the options that every built-in reader takes.

    Those are the details of the format that `mb.read_table` cannot always detect, and the rows to leave out.
    """

    def __init__(
        self,
        *,
        sheet: str | None = None,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: Literal[".", ","] | None = None,
        skip: str | None = None,
        rename: str | None = None,
        drop: str | None = None,
        keep: str | None = None,
    ) -> None:
        self.sheet = sheet
        self._format_options: dict[str, Any] = {
            "encoding": encoding,
            "separator": separator,
            "decimal": decimal,
            "skip": skip,
        }
        self._renamed = dict(_parse_pairs("rename", rename, "OLD=NEW"))
        self._dropped, self._kept = _parse_pairs("drop", drop, None), _parse_pairs("keep", keep, "COLUMN=LABEL")
        self._unmatched = {
            pair: option for option, pairs in (("drop", self._dropped), ("keep", self._kept)) for pair in pairs
        }
        for label in [*self._renamed, *(label for name, label in self._dropped if not name)]:
            if re.fullmatch(r"[\d.]*\d", label):
                raise ValueError(
                    f"{label} could be any number in the table; to leave rows out, give drop=COLUMN={label}"
                )

    def _table(self, path: Path, sheet: str | None, rename: Mapping[str, str], *, preview: bool) -> Frame:
        return mb.read_table(
            path, sheet=sheet, preview=preview, rename={**rename, **self._renamed}, **self._format_options
        )

    def preview(self, path: Path) -> Frame:
        """Read the first rows of the file's first table."""
        return self._table(path, self.sheet, {}, preview=True)

    def previews(self, path: Path) -> Iterator[Frame]:
        """Read the first rows of each of the file's tables, or only of the sheet that the user chose."""
        first = self.preview(path)
        if self.sheet is not None or len(first.attrs["sheets"]) < 2:
            yield first
        else:
            for sheet in first.attrs["sheets"]:
                yield self._table(path, sheet, {}, preview=True)

    def unfiltered(self, path: Path, preview: Frame, rename: Mapping[str, str] | None = None) -> Frame:
        """Read every row of the previewed table."""
        table = self._table(path, preview.attrs["sheet"] or None, rename or {}, preview=False)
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
        for name, column in list(table.items()):
            if wanted := [pair for pair in self._kept if name_key(pair[0]) == name_key(name)]:
                table = table[np.any([_rows_with(table, *pair) for pair in wanted], axis=0)]
                if table.empty:
                    raise mb.InputError(
                        f"{source_of(table)}: no row is left that has {listed(label for _, label in wanted)} in the "
                        f"column '{name}'. It has {listed(distinct_labels(column), 12)}."
                    )
                self._unmatched = {pair: option for pair, option in self._unmatched.items() if pair not in wanted}
        return table

    def whole(self, path: Path, preview: Frame) -> Frame:
        """Read the previewed table in full, and apply the user's ``drop`` and ``keep``."""
        return self.filtered(self.unfiltered(path, preview))

    def check_filters(self, origin: str) -> None:
        """Refuse a ``drop`` or ``keep`` that matched nothing. Call this once all tables are read."""
        for pair, option in self._unmatched.items():
            raise mb.InputError(
                f"--read {option}={'='.join(filter(None, pair))} matches nothing in {origin}. Check its spelling."
            )
