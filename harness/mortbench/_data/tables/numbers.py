"""Converting columns of text to numbers, whichever way their decimals and thousands are marked."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mortbench._support.errors import InputError
from mortbench._support.text_tables import from_text

_BLANKS = ("", ".", "..", "...", "\u2026", "-", "--", "\u2013", "\u2014", ":")
MISSING = (*_BLANKS, "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "<na>")
_THOUSANDS_GAP = "[ '\u2019\u00a0\u202f\u2009]"
_OTHER_MARK = {".": ",", ",": "."}
_AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1.234 and 1,234 mean different things in different countries.
_SAMPLE = 1000
_CONVINCING = 20  # So many distinct cells like 1.234, beside ones like 987, prove that the column holds counts.


def _number_pattern(decimal: str) -> str:
    other = _OTHER_MARK[decimal]
    whole = rf"(\d+|[1-9]\d{{0,2}}(({_THOUSANDS_GAP}\d{{3}})+|(\{other}\d{{2}})*(\{other}\d{{3}})+))"
    return rf"^[+\-\u2212]?({whole}(\{decimal}\d*)?|\{decimal}\d+)([eE][+-]?\d+)?$".replace(r"\u2212", "\u2212")


_NUMBER_PATTERNS = {decimal: _number_pattern(decimal) for decimal in _OTHER_MARK}
_ANY_NUMBER = re.compile("|".join(_NUMBER_PATTERNS.values()))


def is_number(cell: str) -> bool:
    return bool(_ANY_NUMBER.match(cell))


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number, or a mark for a missing one."""
    return is_number(cell) or (bool(cell) and cell.lower() in MISSING)


def clean(label: str) -> str:
    """Give one spelling to labels that look the same."""
    return from_text(unicodedata.normalize("NFC", label).replace("\u00a0", " ").replace("\u200b", ""))


def _matching(cells: Any, pattern: str) -> Any:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def _floats(cells: Any) -> Any:
    return pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)


def _as_integers_if_whole(values: Any) -> Any:
    whole = np.isfinite(values).all() and (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
    return values.astype(np.int64) if whole else values


class _Column:
    """A column's distinct cells, with the decimal marks under which each is a number."""

    def __init__(self, cells: Any) -> None:
        encoded = pc.dictionary_encode(cells).combine_chunks()
        self.distinct, self.codes = encoded.dictionary, encoded.indices.to_numpy()
        if (wide := _matching(self.distinct, "[\uff01-\uff5e]")).any():  # East Asian keyboards type wide digits.
            self.distinct = pc.if_else(wide, pc.utf8_normalize(self.distinct, "NFKC"), self.distinct)
        self.fits = {decimal: _matching(self.distinct, pattern) for decimal, pattern in _NUMBER_PATTERNS.items()}
        self.number = self.fits["."] | self.fits[","]
        self.missing = pc.is_in(pc.utf8_lower(self.distinct), pa.array(MISSING)).to_numpy(zero_copy_only=False)
        self.is_labels = 2 * self.number[self.codes].sum() < (~self.missing)[self.codes].sum()

    @cached_property
    def ambiguous(self) -> Any:
        return _matching(self.distinct, _AMBIGUOUS) & (not self.is_labels)

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that some cell proves."""
        proven = {mark for mark, other in _OTHER_MARK.items() if (self.fits[mark] & ~self.fits[other]).any()}
        return set() if self.is_labels else proven

    def looks_like_counts(self) -> bool:
        """Detect 987 beside 1.234. Fixed decimals would give 987.000, and trimmed ones would vary in length."""
        return bool(self.ambiguous.any() and _matching(self.distinct, r"^[1-9]\d{0,2}$").any())

    def values(self, decimal: str) -> Any:
        """Return the column as numbers, or else as text. Text that is mostly numbers has them spelt plainly."""
        cells = self.distinct
        has_text = (~self.number & ~self.missing).any() or _matching(cells, r"^0\d+$").any()
        if not self.is_labels:
            by_comma = self.fits[","] & (~self.fits["."] | (decimal == ","))
            commas = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
            plain = pc.if_else(by_comma, commas, pc.replace_substring(cells, ",", ""))
            plain = pc.replace_substring(pc.replace_substring_regex(plain, _THOUSANDS_GAP, ""), "\u2212", "-")
            if not has_text:
                return _as_integers_if_whole(_floats(pc.if_else(self.missing, None, plain)))[self.codes]
            cells = pc.if_else(self.missing, "", pc.if_else(self.number, plain, cells))
        labels = pa.array([clean(label) or None for label in cells.to_pylist()], pa.string())
        return labels.take(self.codes).to_pandas().array


def _plain_numbers(cells: Any) -> Any:
    """Convert a column whose first cells prove that it has decimal points. Any other column gives None."""
    start = cells.slice(0, _SAMPLE)
    if not (_matching(start, r"\.\d") & ~_matching(start, _AMBIGUOUS)).any():
        return None
    try:
        return _floats(pc.if_else(pc.is_in(cells, pa.array(["", ".", "NA"])), None, cells))
    except pa.ArrowInvalid:
        return None


@dataclass(frozen=True)
class NumberParser:
    """Converts one table's columns. ``decimal`` is the mark that the user stated, if any."""

    source: str
    separator: str
    decimal: str | None
    lines: Any

    def _guess_decimal(self, column: _Column, proven: set[str], warnings: list[str]) -> str:
        """Choose the decimal mark of a column whose only marked numbers are like 1,234, from what the others prove."""
        row = int(np.argmax(column.ambiguous[column.codes]))
        cell: str = column.distinct[column.codes[row]].as_py()
        mark, place = cell[-4], f"line {self.lines[row]}"
        counts = column.looks_like_counts()
        surely_counts = counts and column.ambiguous.sum() >= _CONVINCING
        usual = min(proven) if len(proven) == 1 else "." if self.separator == "," else None
        if usual and not (surely_counts and usual == mark):
            return usual
        if mark == "." and not (proven or surely_counts or (counts and self.separator == ";")):
            return mark
        if not counts:
            raise InputError(
                f"{self.source}, {place}: nothing shows whether the '{mark}' in {cell} marks decimals or thousands. "
                "Save it with decimal points and no thousands marks.",
                remedies=[{"decimal": ","}, {"decimal": "."}],
            )
        warnings.append(f"{cell} on {place} was read as {cell.replace(mark, '')}; if it is not, state decimal={mark}")
        return _OTHER_MARK[mark]

    def convert(self, texts: Sequence[Any], warnings: list[str]) -> list[Any]:
        """Return each column as an array of numbers or of text."""
        arrays = [None if self.decimal == "," else _plain_numbers(cells) for cells in texts]
        slow = {place: _Column(cells) for place, cells in enumerate(texts) if arrays[place] is None}
        proven = set().union(*(each.marks for each in slow.values())) | ({"."} if len(slow) < len(texts) else set())
        # Counts go first, because what they show settles a column such as 12.345, 11.987 beside them.
        for place, column in sorted(slow.items(), key=lambda pair: not pair[1].looks_like_counts()):
            decimal = self.decimal or min(column.marks, default=".")
            if not self.decimal and len(column.marks) != 1 and column.ambiguous.any():
                decimal = self._guess_decimal(column, column.marks or proven, warnings)
                proven = proven or {decimal}
            arrays[place] = column.values(decimal)
        return arrays
