"""Probabilities, improvements, past years, base tables and workbooks, on rates whose future is known."""

from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mortbench as mb
from mortbench._cli.main import app
from support import made_up, made_up_csv, mortbench

AGES, YEARS = np.arange(60, 91), np.arange(1990, 2011)


def true_q(ages, years):
    return mb.m_to_q(0.01 * np.exp(0.09 * (ages - 60) - (0.03 - 0.0005 * (ages - 60)) * (years - 2010)))


EXACT = mb.Surface(population="x", sex="male", ages=AGES, years=YEARS, rates=mb.q_to_m(true_q(AGES[:, None], YEARS)))


class Oracle:
    def forecast(self, train, horizon):
        return mb.q_to_m(true_q(train.ages[:, None], train.years[-1] + train.period * np.arange(1, horizon + 1)))


@pytest.mark.parametrize("entry", ["lc", Oracle])
def test_probabilities_and_improvements_run_from_the_past_into_the_future(entry):
    future = mb.forecast(entry, data=EXACT, horizon=3)
    dying, improving = future.probabilities(since=2005), future.improvement(since=2005)
    assert dying.year.unique().tolist() == improving.year.unique().tolist() == list(range(2005, 2014))
    assert dying.q.to_numpy() == pytest.approx(true_q(dying.age, dying.year))
    expected = 1 - true_q(improving.age, improving.year) / true_q(improving.age, improving.year - 1)
    assert improving.improvement.to_numpy() == pytest.approx(expected, abs=1e-4)
    assert future.improvement().year.min() == 2011


def test_improvement_over_five_year_periods_is_yearly():
    rows = mb.forecast(Oracle, data=replace(EXACT.select(years=YEARS[::5]), period=5), horizon=2).improvement()
    expected = 1 - (true_q(rows.age, rows.year) / true_q(rows.age, rows.year - 5)) ** 0.2
    assert rows.improvement.to_numpy() == pytest.approx(expected, abs=1e-4)


def test_intervals_are_those_of_the_paths():
    future = mb.forecast("lc", data=made_up(), horizon=2, level=90, paths=200)
    (paths,) = future.paths().values()
    dying = mb.m_to_q(paths)
    assert future.probabilities().upper[10:].to_numpy() == pytest.approx(np.quantile(dying[..., 1], 0.95, axis=0))
    lower = np.quantile(1 - dying[..., 1] / dying[..., 0], 0.05, axis=0)
    assert future.improvement().lower[10:].to_numpy() == pytest.approx(lower)


@pytest.mark.parametrize("entry", ["lc-poisson", "pooled"])
def test_the_first_improvement_carries_none_of_the_last_year_s_noise(entry):
    future = mb.forecast(entry, data=made_up(ages=range(60, 90), size=5000), horizon=1)
    assert future.improvement().improvement.std() < future.improvement(past="observed").improvement.std() / 4


def test_past_years_have_their_observed_or_fitted_life_tables():
    surface = made_up()
    future, fits = mb.forecast("lc", data=surface, horizon=1), mb.fit("lc", data=surface)
    observed, fitted = (future.life_table(since=1990, past=past)[:-10] for past in ("observed", "fitted"))
    assert observed.ex.to_numpy() == pytest.approx(mb.life_table(surface).ex.to_numpy())
    assert fitted.mx.to_numpy() == pytest.approx(fits.residuals.fitted.to_numpy())


def test_a_cohort_joins_history_to_the_forecast_across_missing_years():
    future = mb.forecast(Oracle, data=EXACT.select(years=np.setdiff1d(YEARS, [2003, 2004])), horizon=1)
    table = future.life_table(65, basis="cohort", since=2000)
    assert table.year.unique().tolist() == [2000, 2001, 2002, *range(2005, 2012)]
    assert table.qx.to_numpy() == pytest.approx(true_q(table.age, table.year + table.age - 65), rel=1e-3)


BASE = pd.DataFrame({"age": np.arange(50, 121), "q": np.append(np.linspace(0.002, 0.5, 70), 1)})


@pytest.mark.parametrize(("entry", "year"), [("lc", 2004), (Oracle, 2004), ("lc", 2020)])
def test_a_base_table_moves_by_the_population_s_improvements(entry, year):
    rows = mb.forecast(entry, data=EXACT, horizon=2, base=BASE, base_year=year).probabilities()
    nearest, share = rows.age.clip(60, 90), ((115 - rows.age) / 25).clip(0, 1)
    factors = (true_q(nearest, rows.year) / true_q(nearest, year)) ** share
    assert rows.q.to_numpy() == pytest.approx(np.tile(BASE.q, 2) * factors, rel=1e-4)


def test_in_its_own_year_a_base_table_gives_its_own_annuity_for_life(caplog):
    future = mb.forecast("lc", data=EXACT, base=BASE, base_year=2008)
    alive = np.cumprod(np.append(1, 1 - BASE.q[15:]))
    row = future.annuity(65, 0.03, basis="period", since=2008, past="fitted").iloc[0]
    assert row.annuity == pytest.approx(alive @ 1.03 ** -np.arange(len(alive)))
    assert "stops" not in caplog.text


def test_a_base_table_that_stops_short_can_be_closed():
    rates = mb.forecast("lc", data=EXACT, base=BASE[:40], base_year=2008, close="kannisto", horizon=1).rates
    assert rates.age.tolist() == list(range(50, 121))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: mb.forecast("lc", data=EXACT, base=BASE), "base and base-year"),
        (lambda: mb.forecast("lc", data=EXACT, base=BASE, base_year=1980), "base-year is 1980.*start in 1990"),
        (lambda: mb.forecast("lc", data=EXACT).probabilities(since=2030), "after the horizon"),
        (lambda: mb.forecast("lc", data=EXACT).improvement(since=1900), "since is 1900"),
        (lambda: mb.forecast("lc", data=EXACT).life_table(past="fited"), "Did you mean 'fitted'"),
        (lambda: mb.forecast("lc", data=EXACT, close="kanisto"), "Did you mean 'kannisto'"),
        (lambda: mb.forecast("lc", data=EXACT).save_workbook("rates.csv"), r"ends in \.xlsx"),
    ],
)
def test_a_question_without_an_answer_is_refused(ask, message):
    with pytest.raises(mb.InputError, match=message):
        ask()


def test_the_workbook_has_the_tables_as_ages_by_years(tmp_path):
    data, path = made_up_csv(tmp_path), tmp_path / "new" / "rates.xlsx"
    flags = ["--data", data, "--level", 90, "--paths", 50, "--since", 2010, "--workbook", path]
    app(["forecast", "lc", *map(str, flags)], standalone_mode=False)
    sheets = pd.read_excel(path, sheet_name=None, index_col=0, engine="calamine")
    future = mb.forecast("lc", data=data, sex="male", level=90, paths=50)
    for sheet, table, column in (
        ("q male", future.probabilities(since=2010, past="fitted"), "q"),
        ("improvement upper male", future.improvement(since=2010), "upper"),
    ):
        expected = table.pivot(index="age", columns="year", values=column)
        pd.testing.assert_frame_equal(sheets[sheet], expected, check_names=False)
    assert len(sheets) == 13 and list(sheets)[-1] == "about"


def test_labels_in_a_workbook_stay_text_and_its_warnings_go_with_it(tmp_path):
    labels = [f"=1+1 [a/b] {'x' * 30} {end}" for end in "ab"]
    surfaces = [replace(EXACT, population=label, rates=EXACT.rates[:, ::-1]) for label in labels]
    mb.forecast(Oracle, data=mb.Dataset(surfaces)).save_workbook(tmp_path / "rates.xlsx")
    book = openpyxl.load_workbook(tmp_path / "rates.xlsx")
    cells = [cell for row in book["about"].iter_rows() for cell in row if cell.value]
    assert {cell.data_type for cell in cells} == {"s"} and set(labels) < {cell.value for cell in cells}
    assert any("jumps from" in cell.value for cell in cells)
    assert len(set(book.sheetnames)) == 5 and max(map(len, book.sheetnames)) <= 31


@pytest.mark.parametrize("clash", [["--base", "mine.xlsx", "--base-year", 2010], ["--out", "mine.xlsx"]])
def test_a_workbook_replaces_no_input_and_shares_no_file_with_the_table(tmp_path, clash):
    if clash[0] == "--base":
        pd.DataFrame({"age": range(60, 70), "q": 0.01}).to_excel(tmp_path / "mine.xlsx", index=False)
    flags = ["--data", made_up_csv(tmp_path), "--workbook", "mine.xlsx", *clash]
    before = {path: path.read_bytes() for path in tmp_path.glob("*.xlsx")}
    done = mortbench("forecast", "lc+rwd", *flags, cwd=tmp_path)
    assert done.returncode == 2
    assert "--workbook" in done.stderr
    assert {path: path.read_bytes() for path in tmp_path.glob("*.xlsx")} == before
