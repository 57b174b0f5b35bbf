import csv
import io
import logging

import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import mortbench as mb
from mortbench._cli.main import StandardErrorHandler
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


def test_a_warning_is_folded_at_words_only_for_a_terminal_and_a_path_stays_whole(monkeypatch):
    path = "/a-folder" * 6
    message = f"the forecast strays far from every rate that was observed in {path} since 1990.\n  Try --ages."

    def printed(is_terminal):
        stream = io.StringIO()
        stream.isatty = lambda: is_terminal
        monkeypatch.setattr("sys.stderr", stream)
        StandardErrorHandler().emit(logging.LogRecord("mortbench", logging.WARNING, "", 0, message, (), None))
        return stream.getvalue()

    monkeypatch.setenv("COLUMNS", "40")
    assert printed(is_terminal=False) == f"warning: {message}\n"
    assert printed(is_terminal=True).splitlines() == [
        "warning: the forecast strays far from",
        "  every rate that was observed in",
        f"  {path}",
        "  since 1990.",
        "  Try --ages.",
    ]
