import csv
import io

import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import mortbench as mb
from mortbench._support.text_tables import as_text, from_text, html_table, markdown_table, plain_table


@given(st.text("'=+-@ \tab1", max_size=6))
def test_any_label_is_safe_for_a_spreadsheet_and_comes_back(label):
    assert not as_text(label).lstrip().startswith(tuple("=+-@"))
    assert from_text(as_text(label)) == label


def test_labels_and_headers_are_protected_but_negative_numbers_are_not():
    text = mb.to_csv(pd.DataFrame({"name": ["=1+1"], "@x": [-0.5]}))
    assert list(csv.reader(io.StringIO(text))) == [["name", "'@x"], ["'=1+1", "-0.5"]]


def test_markup_in_a_label_stays_text():
    table = pd.DataFrame({"entry": ["<b>a|b</b> [x](y)\x1b[2J"], "score": [1.0]})
    assert "<b>" not in html_table(table)
    assert r"&lt;b&gt;a\|b&lt;/b&gt; \[x\](y)" in markdown_table(table)
    assert "\x1b" not in plain_table(table)


def test_one_wild_value_does_not_fill_a_column_with_digits():
    shown = plain_table(pd.DataFrame({"crps": [0.004567, 0.004299, 467972.836617]})).split()
    assert shown[2:] == ["0.004567", "0.004299", "4.680e+05"]
