"""What a terminal and a notebook show."""

import logging
import re
import sys

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.cells import cell_len

from made_up_runs import made_up_run, made_up_surface
from mortbench._cli.run import show_results
from mortbench._results.store.cells import Outcome
from mortbench._support import messages
from mortbench._support.errors import InputError
from mortbench._support.text_tables import fitted_table, fold
from support import mortbench

METRICS = ["mape", "rmse", "rmse_log", "mae_log", "le_error"]
LONG = [
    "lc:adjust=e0,jump_off=actual,train_years=20,smooth=true+arima:order=[1,1,0]",
    "死亡率予測モデル" * 5,
    "x" * 130,
]


def run(entries, **settings):
    return made_up_run([made_up_surface("A"), made_up_surface("B")], entries, metric=METRICS, **settings)


@pytest.fixture(scope="module")
def crossed():
    models = ["li-lee", "lc", "fdm"]
    return run([f"{model}+{each}" for model in models for each in ("rwd", "arima-garch")], focus="lc+rwd")


@pytest.fixture
def terminal(monkeypatch, capsys):
    """Gives the lines that a function prints to a terminal of some width."""

    def lines(show, width, no_color="1"):
        monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
        for name, value in {"COLUMNS": str(width), "NO_COLOR": no_color, "TERM": "xterm"}.items():
            monkeypatch.setenv(name, value)
        show()
        return capsys.readouterr().out.splitlines()

    return lines


def test_a_narrow_board_has_the_columns_that_matter_and_ends_with_the_verdict(crossed, terminal):
    lines = terminal(lambda: show_results(crossed), 80)
    assert max(map(cell_len, lines)) <= 80
    assert lines[0].split() == ["#", "entry", "mae_log", "behind", "dm_rank", "mape", "rmse", "le_error"]
    for line, row in zip(lines[2:], crossed.leaderboard.itertuples(), strict=False):
        assert line.lstrip().startswith("*") == row.contender and row.entry in line.split()
        assert (" < " in line) == (row.entry == "lc+rwd")
        assert float(re.search(r"0\.\d+", line)[0]) == pytest.approx(row.mae_log, rel=1e-3)
    text = " ".join(lines)
    assert "no room for rmse_log" in text
    assert text.index("Models by forecasters") < text.index("lc+rwd against") < text.index("leads on mae_log")
    assert text.rstrip().endswith(crossed.caption.split("\n")[1])


@pytest.mark.parametrize("width", [60, 80, 120])
def test_long_and_wide_names_fit_and_a_failure_gets_its_column(terminal, width):
    def trouble(entry, surface, origin):
        return Outcome("failed", reason="boom") if entry == "bad" and origin == 2000 else None

    results = run([*LONG, "bad"], trouble=trouble, compare=True, by="population")
    lines = terminal(lambda: show_results(results), width)
    assert max(map(cell_len, lines)) <= width
    assert any(line.endswith("failed") for line in lines) and "Not ranked: bad" in " ".join(lines)


def test_there_is_colour_unless_it_is_turned_off(crossed, terminal):
    plain, coloured = (terminal(lambda: show_results(crossed), 100, no_color) for no_color in ("1", ""))
    assert "\x1b" not in "".join(plain) and plain != coloured
    assert plain == [re.sub(r"\x1b\[[\d;]*m", "", line) for line in coloured]


def test_a_pipe_keeps_the_full_table_and_has_each_entry_in_one_row(capsys):
    show_results(run(["a+x", "a+y", "b+x", "b+y"]))
    lines = capsys.readouterr().out.splitlines()
    columns = ["entry", "rank", "dm_rank", *METRICS, "cells", "failed", "contender", "behind", "interval"]
    assert lines[0].split()[: len(columns)] == columns
    assert sum(line.startswith("b+y ") for line in lines) == 1 and "Models by forecasters" not in "".join(lines)


def test_the_grid_in_markdown_has_the_boards_scores(crossed, tmp_path):
    crossed.save(tmp_path)
    page = (tmp_path / "leaderboard.md").read_text(encoding="utf-8").partition("## Models by forecasters")[2]
    header, _, *rows = ([cell.strip(" \\*") for cell in line.split("|")] for line in page.split("\n\n")[1].splitlines())
    scores = crossed.leaderboard.set_index("entry")["mae_log"]
    for row in (dict(zip(header, cells, strict=True)) for cells in rows[:3]):
        own = [scores[f"{row['model']}+{each}"] for each in ("rwd", "arima-garch")]
        shown = [float(row[name]) for name in ("rwd", "arima-garch", "mean")]
        assert shown == pytest.approx([*own, sum(own) / 2], rel=1e-3)
    assert "## By age (mae_log)" in page


def test_other_commands_fit_too(tmp_path, monkeypatch):
    losses = pd.DataFrame({name: [1 + at + 0.1 * (row % 3) for row in range(12)] for at, name in enumerate(LONG)})
    losses.to_csv(tmp_path / "losses.csv", index=False)
    monkeypatch.setattr("mortbench._cli.output.terminal_width", lambda: 80)
    for table in ("ranks", "pairwise", "test"):
        done = mortbench("compare", tmp_path / "losses.csv", "--show", table)
        assert done.returncode == 0 and max(map(cell_len, done.stdout.splitlines())) <= 80
        assert done.stdout.index("leads on mean loss") > done.stdout.rindex("─")


@settings(max_examples=40)
@given(st.lists(st.text("ab,+ 死é", max_size=60), min_size=1, max_size=5), st.integers(0, 12), st.integers(24, 130))
def test_any_table_fits_and_loses_nothing(names, numbers, width):
    values = {f"m{at}": [1000 * at + row for row in range(len(names))] for at in range(1, numbers + 1)}
    lines = [line for line, _ in fitted_table(pd.DataFrame({"N": names} | values), width)]
    assert max(map(cell_len, lines)) <= width
    assert {str(value) for column in values.values() for value in column} <= set(" ".join(lines).split())
    assert re.sub("[^ab,+死é]", "", "".join(lines)).startswith("".join(names).replace(" ", ""))


def test_a_long_name_is_folded_between_its_parts():
    assert fold("lc:terms=2+arima-garch !", 14, after=" ,:+") == ["lc:terms=2+", "arima-garch !"]
    assert fold("my-model-with-a-long_name", 14) == ["my-model-with-", "a-long_name"]


def test_a_notebook_gets_the_verdict_first_and_no_flag_or_markup():
    def trouble(entry, surface, origin):
        return Outcome("ok", surface.rates[:, :3], notes=("take care",)) if entry == "b" else None

    page = run(["<i>$a$", "b"], trouble=trouble)._repr_html_()
    assert page.index("leads on") < page.index("<table>")
    assert "compare=True shows 1 note" in page and "--" not in page and "<i>" not in page and "$a$" not in page


@pytest.mark.parametrize(
    ("advice", "reworded"),
    [
        ("Use --rank-by deviance.", 'Use rank_by="deviance".'),
        ("it failed (--debug shows why)", "it failed (debug=True shows why)"),
        ("Give --origins for a test, or --ages 0-89.", 'Give origins= for a test, or ages="0-89".'),
        ("name it with --read cause=NAME; then", 'name it with read={"cause": "NAME"}; then'),
        ("Give --read 'age=Age group' --read per=10.", 'Give read={"age": "Age group", "per": "10"}.'),
        ("Try --horizon 5.", "Try horizon=5."),
        ('command:args="run --fast" leads', 'command:args="run --fast" leads'),
        ("Run: mortbench run --out here", "Run: mortbench run --out here"),
    ],
)
def test_a_notebook_is_advised_in_python(advice, reworded, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "ipykernel", object())
    with caplog.at_level(logging.INFO, messages.log.name):
        messages.log.warning("%s", advice)
    assert caplog.messages == [reworded]
    assert InputError(advice)._render_traceback_() == [f"InputError: {reworded}"]
