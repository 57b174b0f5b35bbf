import json
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import mortbench as mb
from mortbench._data.covariates import covariates_frame, with_covariates
from mortbench._suites.plan import make_plan
from support import ROOT, made_up, made_up_csv, plugin_file

YEARS = np.arange(1990, 2016)
ECHO = """
class Echo:
    def forecast(self, train, horizon):
        income = train.covariates["income"]
        assert income.base is None and not income.flags.writeable
        return np.full((len(train.ages), horizon), income.sum() * 1e-6)
"""


def income(years=YEARS):
    return pd.DataFrame({"year": years, "income": 100 * 1.02 ** (np.asarray(years) - 1990) + np.sin(years)})


def attached(tmp_path, text, *surfaces):
    (tmp_path / "given.csv").write_text(text)
    return with_covariates([mb.Dataset(surfaces or [made_up(years=range(2000, 2003))])], tmp_path / "given.csv")[0]


def test_covariates_are_cut_with_the_years_and_stay_read_only():
    surface = replace(made_up(), covariates={"income": YEARS})
    cut = pickle.loads(pickle.dumps(surface.select(years=[1991, 1995])))
    assert cut.covariates["income"].tolist() == [1991, 1995]
    assert not cut.covariates["income"].flags.writeable
    shorter = replace(surface, years=YEARS[:2], rates=surface.rates[:, :2], deaths=None, exposures=None)
    assert shorter.covariates["income"].tolist() == [1990, 1991]
    assert made_up().covariates == {}
    with pytest.raises(mb.InputError, match="income needs one value for each of the 26 years"):
        replace(surface, covariates={"income": [1, 2]})


def test_changing_a_covariate_after_the_origin_changes_no_backtest(tmp_path):
    plugin = plugin_file(tmp_path, ECHO, models={"echo": "Echo"})

    def forecasts(changed_from, **settings):
        table = income()
        table.loc[table["year"] >= changed_from, "income"] *= 3
        models = ["echo", "lc-covariate+rwd"]
        results = mb.run(data=made_up(), covariates=table, model=models, plugin=plugin, holdout=5, jobs=1, **settings)
        return results.forecasts.groupby("entry")["rate"].sum()

    usual = forecasts(9999)
    assert len(usual) == 2
    assert (forecasts(2011, no_cache=True) == usual).all()
    assert (forecasts(2010) != usual).all()  # and the cache notices


def test_asking_for_a_covariate_that_is_not_there_skips_with_the_names_that_are():
    covariates = replace(made_up(), covariates={"income": YEARS}).covariates
    assert covariates.get("gdp") is None
    with pytest.raises(mb.Skip, match=r"^it needs the covariate gdp, but there is only income"):
        covariates["gdp"]


def test_rows_that_name_a_population_or_sex_go_before_those_for_all(tmp_path):
    text = "Country,Sex,Year,gdp,smoking\n,,2000,1,5\nmu,,2000,2,\nMU,M,2000,,7\n007,,2000,3,\n"
    surfaces = [made_up(name, sex, years=[2000]) for name, sex in [("007", "male"), ("Mu", "female"), ("Mu", "male")]]
    found = attached(tmp_path, text, *surfaces)
    assert [(each.covariates["gdp"][0], each.covariates["smoking"][0]) for each in found] == [(3, 5), (2, 5), (2, 7)]
    again = with_covariates([mb.Dataset(surfaces)], covariates_frame(found))[0]
    pd.testing.assert_frame_equal(covariates_frame(again), covariates_frame(found))


def test_a_column_of_remarks_is_left_out_with_a_word(tmp_path, caplog):
    assert list(attached(tmp_path, "year,gdp,Remarks\n2000,1,checked\n2001,2,\n")[0].covariates) == ["gdp"]
    assert "without numbers: Remarks" in caplog.text


def test_a_period_has_the_mean_of_its_years(tmp_path):
    surface = replace(made_up(years=[2000, 2005, 2010]), period=5)
    found = attached(tmp_path, "year,gdp\n2000,1\n2004,3\n2005,7\n2015,9\n", surface)[0]
    np.testing.assert_array_equal(found.covariates["gdp"], [2, 7, np.nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,gdp\n2000,1\n2001,2\n", r"given\.csv has no column year, only date and gdp"),
        ("year,sex\n2000,male\n2001,male\n", "has no column of numbers besides year and sex"),
        ("year,gdp,gdp\n2000,1,2\n", "more than one column for gdp"),
        ("year,gdp\n2000,1\n2001,high\n2002,3\n", "line 3.*high"),
        ("year,gdp\n2000,1\n2000.5,2\n", "line 3: year is '2000.5'. Give a whole year"),
        ("year,gdp\n2000,1\n2000,2\n", "line 3: gdp has a second value for 2000"),
        ("year,sex,gdp\n2000,boys,1\n", "line 2: sex is 'boys'"),
        ("year,sex,gdp\n2000,male,1\n", "has rows for male, but the data are of Testland female"),
        ("year,population,gdp\n2000,Testlandia,1\n", "names the populations Testlandia, but the data have Testland"),
        ("year,gdp\n1900,1\n1901,2\n", "covers 1900-1901, but Testland female has the years 2000-2002"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    with pytest.raises(mb.InputError, match=message):
        attached(tmp_path, text)


def test_gaps_in_the_training_years_and_populations_without_rows_are_named(caplog):
    table = income([year for year in range(1993, 2011) if year != 2000]).assign(population="Mu")
    make_plan(None, {"data": [made_up("Mu"), made_up("Nu")], "covariates": table, "holdout": 5})
    assert "income has no value for 1990-1992 and 2000 (Mu female)" in caplog.text
    assert "has no income for Nu female; it names Mu" in caplog.text


def test_a_suites_covariates_lie_beside_it_and_are_stored_with_the_results(tmp_path):
    made_up_csv(tmp_path)
    income(YEARS[:-1]).to_csv(tmp_path / "income.csv", index=False)
    (tmp_path / "suite.toml").write_text('data = "deaths.csv"\ncovariates = "income.csv"\nmodel = "naive"\nholdout = 2')
    mb.run(tmp_path / "suite.toml", jobs=1, out=tmp_path / "out")
    manifest = json.loads((tmp_path / "out" / "run.json").read_text())
    assert (manifest["format"], manifest["settings"]["covariates"]) == (3, "income.csv")
    assert manifest["surfaces"][0]["covariates"]["income"] == pytest.approx([*income()["income"][:-1], None])
    assert len(mb.Results.open(tmp_path / "out").leaderboard) == 1


def test_results_of_format_2_open_whole():
    sample = ROOT / "tests" / "fixtures" / "results-v2"
    board, saved = mb.Results.open(sample).leaderboard, pd.read_csv(sample / "leaderboard.csv")
    assert board["entry"].tolist() == saved["entry"].tolist()
    np.testing.assert_allclose(board["mape"], saved["mape"])


@dataclass
class IncomeFit:
    indexes: dict

    def rates(self, projected):
        return np.exp(projected["g"])[None] * np.full((10, 1), 1e-4)


class Income:
    """Every rate is the income over 10,000."""

    def fit(self, train):
        index = mb.Index(np.log(train.covariates["income"]), train.years, covariate="income", transform=np.log)
        return IncomeFit({"g": index})


def incomes_forecast(future, **settings):
    table = pd.concat([income(), pd.DataFrame(future.items(), columns=["year", "income"], dtype=float)])
    rates = mb.forecast(Income, data=made_up(), covariates=table, **settings).rates
    return rates[rates["age"] == 60].set_index("year").filter(["rate", "lower", "upper"]) * 1e4


def test_a_forecast_follows_the_scenario_and_then_its_forecaster():
    free, found = (incomes_forecast(future, horizon=5, level=90) for future in ({}, {2016: 200, 2018: 50}))
    np.testing.assert_allclose(found.loc[2016:2018], np.outer([200, 100, 50], np.ones(3)))
    np.testing.assert_allclose(found["rate"][2020] / 50, free["rate"][2020] / free["rate"][2018])
    assert found["lower"][2020] < found["rate"][2020] < found["upper"][2020]


def test_a_holdout_gets_no_scenario():
    found = incomes_forecast({}, holdout=5)["rate"]
    known = income().set_index("year")["income"]
    np.testing.assert_allclose(found[2015], known[2010] * (known[2010] / known[1990]) ** (5 / 20))
