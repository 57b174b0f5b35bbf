"""What the report says and draws, for usual runs and odd ones."""

import html
import re
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mortbench as mb
from mortbench._commands.run.results import standings_of
from mortbench._pictures import report, report_sections
from mortbench._pictures import report_filters as filters
from mortbench._pictures.charts import Chart, Matrix, Series, interval_chart, number_axis
from mortbench._pictures.html import svg_interval, svg_lines
from mortbench._pictures.report import report_page
from mortbench._pictures.report_sections import (
    highlighted_entries,
    life_expectancy_section,
    pairwise_section,
    run_time_section,
)
from mortbench._pictures.report_verdicts import behind_the_leader
from mortbench._results.leaderboard.text import Section
from mortbench._results.store.cells import Outcome

METRIC_FILE = """
import mortbench as mb

@mb.hookimpl
def mortbench_metrics():
    return {"worst": lambda forecast, observed: float(abs(forecast - observed.rates).max())}
"""


def words(page):
    """A page's text, after checking that no undefined number reached its markup."""
    body = page[page.index("<main>") : page.index("</main>")]
    assert not re.search(r'="[^"]*\b(nan|inf)\b', re.sub(r'title="[^"]*"', "", body))
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def text_of(results):
    return words(report_page(standings_of(results)))


def drawn(view_of, results):
    return view_of(standings_of(results))


def by_population(results):
    return report_sections.by_population(standings_of(results))


@pytest.fixture(scope="module")
def results(run, surface):
    return run([surface("A"), surface("B", "male")], [f"m{number // 2}+f{number % 2}" for number in range(14)])


def test_the_answer_comes_first_unless_there_is_a_lead(results):
    answer = results.caption.split("\n")[0]
    assert text_of(results).startswith(f"Mortality forecasts {answer}")
    lead = [Section("Gate", pd.DataFrame({"entry": ["m0"], "change": [0.25]}), ["It failed."])]
    shown = words(report_page(standings_of(results), lead))
    assert shown.startswith(f"Mortality forecasts Gate It failed. entry change m0 0.2500 {answer}")


@pytest.mark.parametrize(
    ("group", "view_of"), [("horizon", report_sections.by_horizon), ("age", report_sections.by_age)]
)
def test_the_lines_are_the_breakdowns(results, group, view_of):
    (chart,) = drawn(view_of, results).charts
    expected = results.by(group)
    assert [text for _, text in chart.x.ticks] == [str(label) for label in expected[group].unique()]
    assert len(chart.series) == 14
    for series in chart.series:
        np.testing.assert_allclose(series.y, expected[expected["entry"] == series.name]["mae_log"], rtol=1e-12)


def test_the_opening_picture_has_the_boards_gaps_and_stresses_its_contenders(results):
    picture = behind_the_leader(standings_of(results).board, "mae_log")
    board = results.leaderboard
    names = board.entry.where(board.flag.isna(), board.entry + " !")
    assert [(row.name, row.stressed) for row in picture.rows] == list(zip(names, board.contender, strict=True))
    drawn_rows = [svg_interval(picture.axis, row) for row in picture.rows]
    assert [row.dot for row in drawn_rows] == picture.axis.at(board.behind).tolist()
    assert [list(row.ends) for row in drawn_rows] == picture.axis.at(board[["behind_low", "behind_high"]]).tolist()
    assert 0 < board.contender.sum() < len(board) and picture.note == "! implausible."


def test_a_far_entry_and_an_endless_interval_run_off_the_picture():
    spans = pd.DataFrame([[0, 0, 0], [5, -np.inf, np.inf], [8, 2, 12], [9, 3, 14], [5000, 4000, 6000]], list("abcde"))
    chart = interval_chart("", spans, [])
    *_, endless, near, _, far = (svg_interval(chart.axis, row) for row in chart.rows)
    assert (endless.ends, endless.runs_left, endless.runs_right) == ((0, 100), True, True)
    assert (far.dot, far.runs_right, chart.rows[-1].text) == (None, True, "5000% (4000 to 6000)")
    assert near.ends[1] - near.ends[0] > 50


def test_very_many_populations_get_a_distribution_and_extremes(run, surface, monkeypatch):
    for module in (report, report_sections):
        monkeypatch.setattr(module, "MOST_SURFACES", 15)
    monkeypatch.setattr(filters, "_LONGEST_MENU", 15)
    results = run([surface(f"C{number}", ages=[60, 70]) for number in range(20)], origins=[2000])
    view, means = by_population(results), results.scores.pivot_table("mae_log", "population", "entry")
    leader, second, _ = results.leaderboard["entry"]
    percents = 100 * (means.div(means[leader], axis=0) - 1)
    assert view.intervals["spread"].rows[1].value == pytest.approx(percents[second].median())
    worst_first = percents.drop(columns=leader).min(axis=1).sort_values().index + " female"
    assert list(view.matrices[0].columns) == [*worst_first[:5], *worst_first[-5:]]
    page = report_page(standings_of(results))
    assert "These 12 of the 20 surfaces" in words(page) and 'name="population"' not in page


def test_each_model_s_best_entry_is_highlighted(results):
    best = results.leaderboard["entry"].groupby(results.leaderboard["entry"].str[:2], sort=False).first()
    assert list(highlighted_entries(standings_of(results))) == best.tolist()[:6]


def test_the_population_matrix_has_each_surface_s_means_and_marks_its_best(results):
    (matrix,) = by_population(results).matrices
    expected = results.scores.pivot_table("mae_log", "entry", "population")
    assert list(matrix.columns) == ["A female", "B male"]
    for entry, tiles in matrix.rows:
        np.testing.assert_allclose([float(tile.text) for tile in tiles], expected.loc[entry], atol=5e-5)
        assert [tile.shade == "g0" for tile in tiles] == (expected.idxmin() == entry).tolist()


def test_the_pairwise_matrix_is_the_comparison_s(results):
    (matrix,) = pairwise_section(standings_of(results)).matrices
    tiles = {
        (row, column): tile for row, some in matrix.rows for column, tile in zip(matrix.columns, some, strict=True)
    }
    pairs = results.compare().pairwise
    assert 0 < (pairs["pvalue_holm"] < 0.05).sum() < len(pairs)
    for pair in pairs.itertuples():
        tile, mirrored = tiles[pair.entry, pair.other], tiles[pair.other, pair.entry]
        assert float(tile.text.lstrip("<")) == pytest.approx(pair.pvalue_holm, abs=0.001)
        assert {tile.shade, mirrored.shade} in ({"won", "lost"}, {"ahead", "behind"}, {"level"})
        assert (tile.shade == "won") == (mirrored.shade == "lost") == (pair.pvalue_holm < 0.05 and pair.difference < 0)


@pytest.mark.parametrize(
    ("last_width", "label"), [(np.inf, "Life expectancy at 0 (years)"), (10, "Years lived from age 0 to 90")]
)
def test_the_life_expectancy_lines_differ_by_the_scored_bias(run, surface, last_width, label):
    results = run([surface(widths=[10] * 8 + [last_width])], ["only"], origins=[2000])
    (chart,) = drawn(life_expectancy_section, results).charts
    observed, forecast = chart.series
    assert (chart.y.label, list(forecast.x)) == (label, [2001, 2002, 2003])
    assert (forecast.y - observed.y[-3:]).mean() == pytest.approx(results.leaderboard["le_bias"][0])


def test_the_frontier_is_the_entries_that_no_faster_one_beats(results):
    frontier, *points = drawn(run_time_section, results).charts[0].series
    places = [(point.x[0], point.y[0]) for point in points]
    unbeaten = {(x, y) for x, y in places if not any(a <= x and b < y for a, b in places)}
    assert set(zip(frontier.x, frontier.y, strict=True)) == unbeaten


def test_trouble_is_gathered_by_reason_and_every_cell_is_counted(run, surface):
    def trouble(entry, surface, origin):
        return {
            "one": Outcome("failed", reason=f"singular in {origin}" + "!" * 2000),
            "two": Outcome("skipped", reason="needs counts"),
            "three": Outcome("skipped", reason="needs counts"),
        }.get(entry, Outcome("ok", surface.rates[:, :3], converged=origin != 2001))

    results = run([surface()], ["one", "two", "three", "four"], trouble=trouble)
    *failed, skipped, unconverged = report.problems(standings_of(results))
    assert sum(int(problem.where.split()[0]) for problem in failed) == 14
    assert max(len(problem.reason) for problem in failed) < 600
    assert skipped == report.ProblemGroup(["three", "two"], "skipped", "all 14 cells", "needs counts")
    assert (unconverged.entries, unconverged.where) == (["four"], "1 cell: A female; origin 2001")
    assert "10 other reasons; see run.json" in text_of(results)


def failing(*entries):
    return lambda entry, surface, origin: (
        Outcome("failed", reason="boom") if entry in entries and origin == 2000 else None
    )


def exploding(entry, surface, origin):
    return Outcome("ok", np.full((len(surface.ages), 3), 1e200), seconds=1.0) if entry == "three" else None


@pytest.mark.parametrize(
    ("data", "settings", "phrases"),
    [
        ({}, {"entries": ["only"]}, ["only is the only ranked entry", "A test needs two ranked entries"]),
        ({}, {"origins": [2000], "horizon": 1}, ["No pair is tested: too few periods to tell"]),
        ({}, {"origins": [1995], "horizon": 12}, ["One holdout cannot tell", "No pair is tested"]),
        ({}, {"trouble": failing("one", "two", "three")}, ["none is ranked", "boom", "Years lived from age 0 to 90"]),
        ({}, {"trouble": failing("one", "two", "three"), "origins": [2000]}, ["No entry has a mae_log for each age"]),
        ({}, {"trouble": exploding, "rank_by": "mape"}, ["Mean mape, lower is better (log scale)"]),
        ({}, {"rank_by": "le_bias"}, ["Mean le_bias, best at 0"]),
        ({}, {"exclude_years": "2001-2002", "compare": True}, ["not scored: 2001-2002", "no model confidence set"]),
        ({"years": range(1950, 2020, 5), "period": 5}, {"origins": [1995]}, ["5-year periods ahead", "3 (15 years)"]),
        ({"ages": [20, 50, 80], "widths": [30, 30, np.inf], "cause": "cancer", "scale": 0.01}, {}, ["age 20 to 80"]),
        ({"ages": [80], "widths": [np.inf], "cause": "cancer"}, {}, ["These data give no life table"]),
    ],
)
def test_odd_runs_are_described_truly(run, surface, data, settings, phrases):
    text = text_of(run([surface(**data)], **settings))
    assert [phrase for phrase in phrases if phrase not in text] == []


def test_the_suite_in_the_report_repeats_the_run_even_without_a_stored_metric_s_plugin(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "worst.py").write_text(METRIC_FILE)
    models = [{"label": 'the "plain" \\ one', "entry": "naive"}, "lc+rwd"]
    settings = {"data": "denmark", "sex": "male", "ages": "60-69", "holdout": 6, "rank_by": "worst", "jobs": 1}
    first = mb.run(model=models, plugin="worst.py", out="out", **settings)
    mb.report("out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "No entry has a worst for each horizon" not in words(page)
    assert all(each.fingerprint in page for each in standings_of(first).store.manifest.surfaces)
    (tmp_path / "suite.toml").write_text(html.unescape(re.search('id="suite">(.*?)</pre>', page, re.DOTALL)[1]))
    pd.testing.assert_frame_equal(mb.run("suite.toml", jobs=1).leaderboard, first.leaderboard)


def test_the_report_does_not_load_matplotlib():
    code = "import sys, mortbench._pictures.report, mortbench._cli.main; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@given(
    st.recursive(
        st.text() | st.booleans() | st.integers(),
        lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
        max_leaves=6,
    )
)
def test_settings_read_back_from_toml(value):
    assert tomllib.loads(f"key = {report._toml(value)}") == {"key": value}


@given(st.lists(st.floats(-1e250, 1e250), min_size=1, max_size=5))
def test_an_axis_holds_its_values_and_has_distinct_ticks(values):
    axis = number_axis("x", values)
    assert ((axis.at(values) >= 0) & (axis.at(values) <= 100)).all()
    assert 2 <= len({text for _, text in axis.marks}) == len(axis.marks) <= 8
    assert all(0 <= at <= 100 for at, _ in axis.marks)


def test_a_line_breaks_at_a_gap_and_an_outlier_is_named():
    axis = number_axis("", [0, 4])
    chart = Chart("", axis, axis, [Series("far", "s0", range(5), [0, 4, np.nan, 2, 50])])
    ((_, path, points),) = svg_lines(chart)
    assert path == "M4,96 27,4M73,50 96,-1054"
    assert points == [(4, 96), (27, 4), (73, 50)] and chart.cut_off_note.endswith(": far.")


@pytest.mark.parametrize("years", [range(1943, 2023, 5), range(1900, 2020, 5), range(1751, 2020), range(1994, 2013)])
def test_a_map_labels_enough_of_its_years_to_be_read_and_no_more(years):
    across, _ = Matrix(list(map(str, years)), [("0", [])], map_axes=("Year", "Age")).labelled
    assert 4 <= len(across) <= 12 and across[-1] - across[0] > len(years) / 2
