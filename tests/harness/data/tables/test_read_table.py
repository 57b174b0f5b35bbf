import bz2
import datetime
import gzip
import lzma

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mortbench as mb
from mortbench._data import files

CLEAN = "place,year,value\nCôte d'Or,2001,1234.5\nNA,2002,0.25\nLe Var,2003,\n"
EXPECTED = {"place": ["Côte d'Or", "NA", "Le Var"], "year": [2001, 2002, 2003], "value": [1234.5, 0.25, -1]}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return mb.read_table(path, **options)

    return read


SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "separate accents": CLEAN.replace("ô", "o\u0302"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\u00a0234"),
    "thousands apostrophes": CLEAN.replace("1234", "1'234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": CLEAN.replace("1234.5", '"1234,5"').replace("0.25", '"0,25"'),
    "full-width digits": CLEAN.replace("2001", "\uff12\uff10\uff10\uff11"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": 'place year value\n"Côte d\'Or"  2001 1234.5\n NA 2002 0.25\n"Le Var" 2003 .\n',
    "spaces and decimal commas": 'place year value\n"Côte d\'Or" 2001 1234,5\nNA 2002 0,25\n"Le Var" 2003 .\n',
    "a long preamble": "# remark, remark\n" * 300 + CLEAN,
    "space after commas": CLEAN.replace(",", ", ").replace("Le Var", ' "Le Var"'),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "title with commas": "Values, by place, by year\n\n" + CLEAN,
    "padded title": "Values,,\nUpdated:,2020,\n,,\n" + CLEAN + ",,\n",
    "empty rows and comments": CLEAN.replace("\nNA", "\n\n# checked, twice\n,,\nNA"),
    "footnote": CLEAN + "\nSource: a survey, 2004\n",
    "header again": CLEAN.replace("\nNA", "\nplace,year,value\nNA"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2 at a low level": bz2.compress(CLEAN.encode(), 5),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_clean_table(read, name):
    assert read(SPELLINGS[name]).fillna(-1).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("name", "encoding"), [("Москва", "cp1251"), ("東京都", "cp932"), ("서울특별시", "cp949"), ("浙江省", "gb18030")]
)
def test_other_code_pages_are_read_with_a_warning(read, caplog, name, encoding):
    assert read(f"place,value\n{name},1\n".encode(encoding)).place.tolist() == [name]
    assert f"line 2 is not UTF-8, so it was read as {encoding}" in caplog.text


def test_a_stated_encoding_is_used(read):
    assert read("place,value\nŁódź,1\n".encode("cp1250"), encoding="cp1250").place.tolist() == ["Łódź"]


def test_rows_keep_their_line_numbers(read):
    table = read('Title\n\nname,value\na,1\n\n"two\nlines",2\nb,3\nNote: none\n')
    assert table.index.tolist() == [4, 6, 8]
    assert (table.attrs["title"], table.attrs["footer"]) == ("Title", "Note: none")


def test_a_header_of_numbers_and_the_row_names_of_r(read):
    table = read('"1950" "1951"\n"0" 0.5 0.25\n"1" 0.125 0.75\n')
    assert table.to_dict("list") == {"Unnamed: 0": [0, 1], "1950": [0.5, 0.125], "1951": [0.25, 0.75]}


def test_numbers_are_exact(read):
    values = np.exp(np.random.default_rng(0).normal(0, 8, 300))
    for mark in ".,":
        text = "a;b\n" + "".join(f"1;{value!r}\n".replace(".", mark) for value in values.tolist())
        np.testing.assert_array_equal(read(text).b, values)


def test_text_among_numbers_leaves_them_spelt_plainly(read):
    assert read("a;b\n1;1.234,5\n2;oops\n3;2,5\n").b.tolist() == ["1234.5", "oops", "2.5"]


def test_codes_keep_their_zeros_and_guarded_labels_lose_their_apostrophe(read):
    assert read("code,name,n\n004,'=A1,1\n012,b,2\n").iloc[0].tolist() == ["004", "=A1", 1]


def test_one_thousand_or_one(read, caplog):
    assert read("a;b;c\nx;1,234;0,5\n").b.tolist() == [1.234]
    assert read("a;b;c\nx;1,234;0.5\n").b.tolist() == [1234]
    assert read("a,b\nx,1.234\ny,7\n").b.tolist() == [1.234, 7]
    assert not caplog.text
    assert read("a;b;c\nx;1.234;12.345\ny;987;11.500\n").c.tolist() == [12345, 11500]
    assert "1.234 on line 2 was read as 1234" in caplog.text
    with pytest.raises(mb.InputError, match=r"line 2: nothing shows whether the ',' in 1,234"):
        read("a;b\nx;1,234\ny;2,345\n")
    assert read("a;b\nx;1,234\n", decimal=",").b.tolist() == [1.234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("<!DOCTYPE html>\n<html><form>Log in</form></html>", "web page"),
        (b"%PDF-1.7\n1 0 obj", "not a table"),
        (bytes(range(256)), "not a table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated"),
        (b"PK\x03\x04 half a workbook", "truncated"),
        (b"PAR1 half a file", "truncated"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "line 4: the row ends after 2 of 3 columns. The file looks truncated"),
        ("a,b,c\nNew York,2,3\nNew York,5,6\nNew Yo", "line 4: .* truncated"),
        ("a,b\n" + "1,0.250\n" * 30 + "2,0.2", "line 32: .* in the middle of the number 0.2"),
        ('[{"a": 1}]', "is JSON"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "line 3: .* Complete or delete"),
        ("a,b\n1,2\n3,4,500\n5,6\n", "line 3: the row has 3 cells"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,z\n', "line 2: a quotation mark is never closed"),
    ],
)
def test_damage_is_named(read, content, message):
    with pytest.raises(mb.InputError, match=rf"table\.dat.*{message}"):
        read(content)


def test_limits_on_size(read, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_ALWAYS_UNPACKED", 2**20)
    with pytest.raises(mb.InputError, match="unpacks to more than"):
        read(gzip.compress(b"1,2\n" * 2**20))
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(files.MOST_BYTES + 1)
    with pytest.raises(mb.InputError, match="the limit is 4 GiB"):
        mb.read_table(tmp_path / "huge.csv")


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these figures"])
    sheet = book.create_sheet("Data")
    for row in (
        [],
        [None, "Title"],
        [None, "a", "b", "c"],
        [None, 1, 1.234, datetime.date(2020, 1, 4)],
        [None, 2, "2,5"],
    ):
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    table = mb.read_table(tmp_path / "book.xlsx")
    assert table.fillna("").to_dict("index") == {
        4: {"a": 1, "b": 1.234, "c": "2020-01-04"},
        5: {"a": 2, "b": 2.5, "c": ""},
    }
    assert (table.attrs["title"], table.attrs["sheet"]) == ("Title", "Data")
    with pytest.raises(mb.InputError, match="Did you mean 'Data'"):
        mb.read_table(tmp_path / "book.xlsx", sheet="Dat")
    sheet["XFD1000000"] = 1
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(mb.InputError, match="Delete stray cells"):
        mb.read_table(tmp_path / "book.xlsx")


def test_parquet_keeps_a_named_index(tmp_path):
    pd.DataFrame(EXPECTED).set_index("place").to_parquet(tmp_path / "table")
    assert mb.read_table(tmp_path / "table").to_dict("list") == EXPECTED


def test_a_preview_is_short_and_never_stale(read):
    assert 50 < len(read("a,b\n" + "1,2\n" * 100_000, preview=True)) < 300
    assert list(read("c,d\n1,2\n", preview=True)) == ["c", "d"]
