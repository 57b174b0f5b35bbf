"""Delimited text in any encoding: decoding it as UTF-8, and splitting it into cells that keep their line numbers."""

import codecs
import csv
import re
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mortbench._data.files import check_cells
from mortbench._data.tables.layout import SAMPLE_ROWS, Cells, find_header
from mortbench._data.tables.numbers import is_number
from mortbench._support.errors import InputError

# Each Windows code page is known by the shape of its words, as statistical detectors need more than a few place names.
_OTHER_SCRIPTS = {
    "cp1251": rb"[\xa8\xb2\xc0-\xdf]{0,3}[\xb3\xb8\xba\xbf\xe0-\xff]*",
    "cp949": rb"([\xb0-\xc8][\xa1-\xfe])+",
    "gb18030": rb"([\xa1-\xf7][\xa1-\xfe]|[A-Za-z])+",
    "cp932": rb"([\x81-\x9f\xe0-\xea][\x40-\xfc]|[\x40-\x7e])+",
    "cp950": rb"([\xa1-\xf9][\x40-\xfe]|[A-Za-z])+",
}
_NO_BREAK_SPACE = re.compile(rb"(?<!\d)\xc2\xa0|\xc2\xa0(?!\d{3}(?!\d))")  # One between thousands stays.
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WEB_PAGE = re.compile(rb"\s*<(!doctype|!--|\?xml|html|head|body|meta|script|div|title|form|table|h1|p)\b", re.I)
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*"')
_SAMPLE = 2**24
_BINARY_SAMPLE = 2**18

_SEPARATORS = ("\t", ";", "|", ",", " ")  # Commas and spaces come last, as they also occur inside numbers.
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_WORD = re.compile(r'"[^"]*"|[^ \t]+')
_MOST_COLUMNS = 20_000
_MOST_TITLE_LINES = 10_000
_LONGEST_LINE = 2**20


def _wide_encoding(data: bytes) -> str | None:
    """Detect UTF-16 or UTF-32, by its byte order mark or by the zero half of each Latin letter."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for name, halves in (("utf-16-le", data[1:400:2]), ("utf-16-be", data[0:400:2])):
        if 2 * halves.count(0) > len(halves):
            return name
    return None


def _legacy_text(data: bytes) -> tuple[str, str]:
    """Decode text by its likeliest code page, and name that. In Western words, most letters are ASCII."""
    lines = (line for line in data[:_SAMPLE].split(b"\n") if not line.isascii())
    words = {word for line in lines for word in re.findall(rb"[\x40-\x7b\x7d-\xff]+", line) if not word.isascii()}
    sample = b"".join(words)
    high = sum(byte > 0x7F for byte in sample)
    invalid = sum(len(_STRAY_BYTE.findall(word.decode(errors="surrogateescape"))) for word in words)
    if 2 * high > len(sample) > 3 and 8 * invalid > high:
        for name, shape in _OTHER_SCRIPTS.items():
            if sum(bool(re.fullmatch(shape, word)) for word in words) > 0.8 * len(words):
                return data.decode(name, "replace"), name
    # Only the stray bytes are decoded, so that a UTF-8 file with one stray letter keeps its others.
    escaped = data.decode(errors="surrogateescape")
    return _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), escaped), "cp1252"


def _decoded(data: bytes, encoding: str, path: Path, *, whole: bool) -> str:
    try:
        "".encode(encoding)
        return codecs.getincrementaldecoder(encoding)().decode(data, final=whole)
    except LookupError:
        raise InputError(f"unknown encoding '{encoding}'. Give one such as utf-8, cp1252 or shift_jis.") from None
    except UnicodeError:
        raise InputError(f"{path} is not {encoding} text throughout, or is truncated. Save it as UTF-8.") from None


def as_utf8(data: bytes, path: Path, encoding: str | None, *, whole: bool) -> tuple[bytes, list[str]]:
    """Return the text as UTF-8, with a warning if its encoding was guessed. Unless ``whole``, cut the last line."""
    warnings = []
    if encoding := encoding or _wide_encoding(data):
        data = _decoded(data, encoding, path, whole=whole).encode(errors="replace")
    start = data[:_BINARY_SAMPLE]  # Some binary files, such as a model's weights, start with text.
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start.rstrip(b"\0"))) > 0.02 * len(start) or start.startswith(b"%PDF"):
        raise InputError(f"{path} is not a table in text, a workbook, or a Parquet, Stata or R file. Save it as CSV.")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not whole:
        data = data[: data.rfind(b"\n") + 1] or data
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            text, guess = _legacy_text(data)
            data = text.encode()
            warnings.append(f"line {line} is not UTF-8, so it was read as {guess}. If names look wrong, save as UTF-8")
        data = data.replace(codecs.BOM_UTF8, b"")
        data = _NO_BREAK_SPACE.sub(b" ", data) if b"\xc2\xa0" in data else data
    if _WEB_PAGE.match(data[:400]):
        cure = "Log in with a browser and download the file again"
        raise InputError(f"{path} is a web page (HTML), not data: probably a saved login or error page. {cure}.")
    if _JSON.match(data[:400]):
        raise InputError(f"{path} is JSON, not a table. Save it as CSV or xlsx.")
    return data.replace(b"\0", b"").removesuffix(b"\x1a"), warnings


def _fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [word.strip('"') for word in _WORD.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _is_run_together(cell: str) -> bool:
    """Tell whether a cell holds pieces of several numbers, as when 0,5 0,25 is split at its commas."""
    return bool(re.fullmatch(r"[\d.+-]*\d\+?(\s+[\d.][\d.+-]*)+", cell)) and not is_number(cell)


def _detect_separator(lines: list[str]) -> str:
    """Choose the first separator that splits about as many lines evenly as any other does."""
    even = {}
    for separator in _SEPARATORS:
        rows = [_fields(line, separator) for line in lines if separator in line]
        with_numbers = [row for row in rows if any(map(is_number, row)) and not any(map(_is_run_together, row))]
        even[separator] = max(Counter(len(row) for row in with_numbers if len(row) > 1).values(), default=0)
    if not any(even.values()):
        return max(_SEPARATORS[:-1], key=lambda separator: sum(separator in line for line in lines))
    return next(separator for separator in _SEPARATORS if even[separator] >= 0.7 * max(even.values()))


def _first_records(data: bytes, source: str) -> list[str]:
    """Return the first lines. A quoted cell that runs over several is joined, and leaves empty lines behind."""
    raw_lines = data[: 16 * _LONGEST_LINE].split(b"\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES]
    if max(map(len, raw_lines)) > _LONGEST_LINE:
        raise InputError(f"{source} has a line of over {_LONGEST_LINE:,} characters, so it is not a table.")
    content = (place for place, raw in enumerate(raw_lines) if raw.strip(b" \t,;") and not raw.startswith(b"# "))
    filled = list(islice(content, SAMPLE_ROWS))
    if not filled:
        raise InputError(f"{source} is empty. Download or save it again.")
    lines = [raw.decode(errors="replace") for raw in raw_lines[: filled[-1] + 1]]
    odd = [place for place, line in enumerate(lines) if line.count('"') % 2]
    for start, end in zip(odd[::2], odd[1::2], strict=False):
        if end - start < 4:
            lines[start : end + 1] = [""] * (end - start) + [" ".join(lines[start : end + 1])]
    return lines


def _parse_columns(body: bytes, separator: str, width: int, source: str) -> tuple[list[Any], Any]:
    """Return the columns and each row's number of fields. An irregular row is padded or cut, and keeps its place."""
    irregular: dict[int, list[str]] = {}

    def set_aside(row: Any) -> str:
        irregular[row.number - 1] = _fields(row.text, separator)
        return "skip"

    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body or b"\n"),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=4 * _LONGEST_LINE),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        raise InputError(f"{source} has a quotation mark that is never closed. Close or delete it.") from None
    fields = np.full(len(table) + len(irregular), width)
    if irregular:
        for position, row in irregular.items():
            fields[position] = len(row) if any(row[width:]) else min(len(row), width)
        padded = [[row[place] if place < len(row) else "" for row in irregular.values()] for place in range(width)]
        positions = np.append(np.delete(np.arange(len(fields)), list(irregular)), list(irregular))
        table = pa.concat_tables([table, pa.table(padded, schema=table.schema)]).take(np.argsort(positions))
    return table.columns, fields


def _line_numbers(columns: list[Any], body: bytes, first: int, separator: str, source: str) -> Any:
    lines = np.arange(len(columns[0])) + first
    if b'"' in body and body.count(b"\n", 0, -1) >= len(lines):  # Some cells hold line breaks.
        breaks = np.sum([pc.count_substring(column, "\n").to_numpy() for column in columns], axis=0)
        lines += np.cumsum(breaks) - breaks
        for position in np.flatnonzero(breaks)[:1000]:
            swallowed = (line.split(separator) for each in columns for line in each[position].as_py().split("\n"))
            full = (row for row in swallowed if len(row) >= max(len(columns), 2))
            if any(is_number(cell.strip()) for row in full for cell in row):
                raise InputError(f"{source}, line {lines[position]}: a quotation mark is never closed. Delete it.")
    return lines


def _spaces_to_tabs(body: bytes) -> bytes:
    if b'"' in body:
        return "\n".join("\t".join(_WORD.findall(line)) for line in body.decode().split("\n")).encode()
    return b"\n".join([b"\t".join(line.split()) for line in body.split(b"\n")])


def _aligned_names(names: list[str], below: list[list[str]], separator: str) -> list[str]:
    """Give each column a name, if only an empty one. R leaves out the name above its row names."""
    width = Counter(map(len, below)).most_common(1)[0][0] if below else len(names)
    full = [row for row in below if len(row) == width]
    starts = [row[0] for row in full]
    if width == len(names) + 1 and all(row[-1] for row in full) and len(set(starts)) == len(starts):
        return ["", *names]
    if separator != " " and not any(any(row[len(names) :]) for row in full):
        return names + [""] * (width - len(names))
    return names


def split(data: bytes, source: str, separator: str | None) -> Cells:
    """Split UTF-8 text into cells."""
    lines = _first_records(data, source)
    if declared := re.fullmatch(r'"?sep ?=(.)"?\s*', lines[0], re.I):  # This is how Excel states the separator.
        lines[0], separator = "", separator or declared[1]
    separator = separator or _detect_separator([line for line in lines if line[:2] != "# "])
    separator = _SEPARATOR_NAMES.get(separator, separator)
    if len(separator) != 1 or not separator.isascii() or separator in '"\n\r\0':
        raise InputError(f"{source}: the separator {separator!r} is not one plain character, 'tab' or 'space'.")
    rows = [[] if line.startswith("# ") else _fields(line, separator) for line in lines]
    if not any(map(any, rows)):
        raise InputError(f"{source} has no table in it. Download or save it again.")
    header, names = find_header(rows)
    names = _aligned_names(names, [row for row in rows[header + 1 :] if len(row) > 1], separator)
    body = b"".join(data.split(b"\n", header + 1)[header + 1 :])
    check_cells(f"{source}'s header", len(names), _MOST_COLUMNS)
    check_cells(source, len(names) * body.count(b"\n"))
    delimiter = "\t" if separator == " " else separator
    if separator == " ":
        body = _spaces_to_tabs(body)
    elif re.search(f'[\n{re.escape(separator)}] +"', "\n".join(lines[max(header, 0) :])):
        body = re.sub(rb'("[^"]*")| +(?=")', rb"\1", body)
    columns, fields = _parse_columns(body, delimiter, len(names), source)
    numbers = _line_numbers(columns, body, header + 2, delimiter, source)
    for place, column in enumerate(columns):  # Each replaces its original at once, to save memory.
        columns[place] = pc.utf8_trim_whitespace(column)
    title = [" ".join(filter(None, _fields(line, "\t"))).strip(f' "{separator}') for line in lines[: max(header, 0)]]
    return Cells(source, title, names, columns, numbers, fields, separator, data[-100:].rstrip(b" \t").endswith(b"\n"))
