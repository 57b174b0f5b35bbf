"""The report as Chromium shows it."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from mortbench._commands.run.results import standings_of
from mortbench._pictures import report_filters as filters
from mortbench._pictures.report import report_page
from mortbench._ranking.verdicts import readable
from mortbench._results.leaderboard.text import Section
from mortbench._results.store.cells import Outcome
from mortbench._support.messages import count

MARKUP = ("<script>", "</script><script>alert(1)</script>", '"><img src=x onerror=alert(1)>', "<!--", "{{ 7 * 7 }}")


def html(results, lead=()):
    return report_page(standings_of(results), lead)


@pytest.fixture(scope="module")
def results(run, surface):
    """With an entry that fails in one population, a pair of twins, a baseline and an excluded year."""

    def trouble(entry, surface, origin):
        if entry == "fragile" and surface.population == "B" and origin < 1994:
            return Outcome("failed", reason="the matrix is singular")
        if entry.startswith("twin"):
            return Outcome("ok", np.repeat(surface.select(years=origin).rates, 3, axis=1), seconds=0.001)
        return None

    surfaces = [surface("A", "female"), surface("A", "male"), surface("B", "female"), surface("B", "male", scale=30)]
    surfaces.append(surface("C", "female"))
    entries = ["fragile", "one", "two", "three", "twin a", "twin b", *(f"noisy {number}" for number in range(4))]
    return run(surfaces, entries, trouble=trouble, baseline_entry="twin a", exclude_years="2000")


@pytest.fixture(scope="module")
def drawn(results):
    return html(results)


def assert_shows(shown, table, *, tiers=True):
    """Every number is the table's, to the last digit shown."""
    assert [row["entry"] for row in shown] == table["entry"].tolist()
    for row, (_, expected) in zip(shown, readable(table).iterrows(), strict=True):
        for name in row.keys() - {"entry", "flag"}:
            text = row[name]
            if pd.isna(expected.get(name)) or (name in ("dm_rank", "contender", "behind", "interval") and not tiers):
                assert text == "", (row["entry"], name)
            elif name in ("contender", "interval"):
                assert text == {True: "yes", False: "no"}.get(expected[name], expected[name]), (row["entry"], name)
            else:
                digits, _, exponent = text.partition("e")
                unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
                assert abs(float(text) - expected[name]) <= 0.5001 * unit, (row["entry"], name)


def test_every_choice_of_filters_gives_the_numbers_of_results_by(visit, results, drawn):
    report = visit(drawn)
    assert_shows(report.board(), results.leaderboard)
    tiers_seen = set()
    for size in (1, 2, 3):
        for groups in combinations(("population", "sex", "horizon"), size):
            for values, table in results.by(*groups).groupby(list(groups)):
                labels = dict(zip(groups, values, strict=True))
                report.choose(**{k: count(v, "year") if k == "horizon" else v for k, v in labels.items()})
                tested = size == 1 or "horizon" not in groups
                assert_shows(report.board(), table, tiers=tested)
                assert ("not worked out" in report.page.text_content("#choice")) != tested
                tiers_seen.add(tuple(table["dm_rank"].fillna(0)))
    assert len(tiers_seen) > 3, "the whole run's tiers would have passed"
    report.choose()
    assert_shows(report.board(), results.leaderboard)


def test_an_entry_is_ranked_where_it_has_every_cell(visit, drawn):
    report = visit(drawn)
    assert (report.board()[-1]["entry"], report.board()[-1]["rank"]) == ("fragile", "")
    report.page.select_option("[name=population]", label="A")
    assert [(row["entry"], row["rank"]) for row in report.board()[:3]] == [
        ("twin a", "1"),
        ("twin b", "1"),
        ("fragile", "3"),
    ]
    assert not report.page.is_visible("#caption")


def test_a_choice_without_cells_says_so(visit, drawn):
    report = visit(drawn)
    report.choose(population="C", sex="male")
    assert report.page.text_content("#choice") == "No cell has population C, sex male."
    assert not report.page.is_visible("#board")


def test_sorting_puts_the_best_first_and_blanks_last(visit, results, drawn):
    report, table = visit(drawn), results.leaderboard
    keys = {"mape": table["mape"], "le_bias": table["le_bias"].abs(), "skill": -table["skill"], "entry": table["entry"]}
    for column, key in keys.items():
        for ascending in (True, False):
            report.page.get_by_role("button", name=column).click()
            assert_shows(report.board(), table.loc[key.sort_values(ascending=ascending, kind="stable").index])
    report.page.get_by_role("button", name="mape").press("Enter")
    report.choose(sex="male")
    assert_shows(report.board(), results.by("sex").query("sex == 'male'").sort_values("mape", kind="stable"))


def test_without_scripts_the_board_is_the_same_and_the_figures_show(visit, results, drawn):
    report = visit(drawn, java_script_enabled=False)
    assert_shows(report.board(), results.leaderboard)
    assert not report.page.is_visible("#filters")
    for section in ("horizon", "age", "life-expectancy", "run-time"):
        assert report.page.locator(f"#{section} .chart .s0").first.bounding_box()["width"] > 5
    assert report.page.is_visible("#population .matrix")
    assert report.page.locator("#behind .span").last.bounding_box()["width"] > 5
    report.page.click("#pairwise summary")
    assert report.page.is_visible("#pairwise .matrix")


def test_labels_stay_text(visit, run, surface):
    def trouble(entry, surface, origin):
        return Outcome("skipped", reason=MARKUP[1]) if entry == MARKUP[2] and origin == 1992 else None

    results = run([surface(name, cause=name) for name in MARKUP], MARKUP, trouble=trouble, title=MARKUP[1])
    report = visit(html(results, [Section(MARKUP[0], pd.DataFrame({MARKUP[1]: MARKUP}), MARKUP)]))
    page = report.page
    assert page.locator("[name=population] option").all_text_contents() == ["All", *sorted(MARKUP)]
    assert page.locator(".lead td").all_text_contents() == list(MARKUP)
    assert "<script> female (<script>)" in page.locator("figcaption").all_text_contents()
    assert MARKUP[1] in page.text_content("#problems")
    assert "Simulated <b>here</b>." in page.text_content("#reproduce")
    assert (page.locator("script").count(), page.locator("img").count()) == (2, 0)
    report.choose(population="<script>")
    assert page.text_content("#choice").startswith("Only population <script>: 14 cells")
    assert_shows(report.board(), results.by("population").query("population == '<script>'"))


def test_the_policy_lets_nothing_else_load_or_run(visit, drawn, tmp_path):
    (tmp_path / "beside.js").write_text("window.ran = true")
    report = visit(drawn.replace("</body>", '<script src="beside.js"></script><script>ran = 1</script></body>'))
    assert report.page.evaluate("window.ran") is None
    assert sum("Content Security Policy" in text for text in report.complaints) == 2
    report.complaints.clear()
    report.requests.clear()


def test_it_fits_a_phone_and_paper(visit, drawn):
    page = visit(drawn, viewport={"width": 360, "height": 700}).page
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    ranking = page.locator("#board th.ranking").bounding_box()
    assert ranking["x"] + ranking["width"] <= 360
    page.set_viewport_size({"width": 688, "height": 1000})  # A4 within its margins
    page.emulate_media(media="print")
    assert page.evaluate("document.documentElement.scrollWidth") == 688


def test_sixty_entries_on_sixty_surfaces(visit, run, surface):
    surfaces = [surface(f"Country {n}", sex, ages=[60, 70]) for n in range(30) for sex in ("female", "male")]
    results = run(surfaces, [f"model{number}+forecaster" for number in range(60)], origins=[1995], horizon=14)
    page = html(results)
    assert len(page.encode()) < 5_000_000
    report = visit(page, viewport={"width": 1100, "height": 800})
    report.choose(population="Country 7", horizon="14 years")
    board = standings_of(results).board_for({"population": "Country 7", "horizon": 14})
    assert_shows(report.board(), board.table, tiers=False)
    assert report.page.evaluate("[...document.querySelectorAll('.scroll')].every(e => e.scrollWidth <= e.clientWidth)")
    report.page.hover("#population tbody td")
    mean = results.scores.query("population == 'Country 0' and sex == 'female'").set_index("entry")["mae_log"]
    leader = results.leaderboard["entry"][0]
    names, _, number = report.page.text_content("#population .reading").rpartition(": ")
    assert (names, float(number)) == (f"{leader} and Country 0 female", pytest.approx(mean[leader], abs=5e-5))


def test_a_page_that_would_be_too_large_offers_fewer_horizons(visit, run, surface, monkeypatch):
    monkeypatch.setattr(filters, "_MOST_SUMS", 60)
    results = run([surface()], origins=[1995], horizon=9)
    report = visit(html(results))
    assert report.page.locator("[name=horizon] option").all_text_contents() == ["All", "3 years", "6 years", "9 years"]
    assert "leave out some horizons" in report.page.text_content("#leaderboard")
    report.choose(horizon="6 years")
    assert_shows(report.board(), results.by("horizon").query("horizon == 6"))


def test_the_script_copes_with_the_least_that_a_run_can_be(visit, run, surface):
    nothing = run([surface()], trouble=lambda *_: Outcome("failed", reason="no"), baseline_entry="one")
    for results in (run([surface()], ["only"], origins=[2000], horizon=1), nothing):
        assert_shows(visit(html(results)).board(), results.leaderboard)
