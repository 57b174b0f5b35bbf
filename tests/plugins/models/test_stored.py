from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mortbench as mb
from mortbench_plugins.models.stored import Stored
from support import made_up

DATA = [made_up("North"), made_up("South")]


def edition(folder, origin, horizon=6):
    """The file of a Lee-Carter forecast that was made at this origin."""
    path = folder / f"{origin}.csv"
    path.write_text(mb.to_csv(mb.forecast("lc+rwd", data=DATA, years=f"-{origin}", horizon=horizon).rates))
    return path


def until(year, surface=DATA[0]):
    return surface.select(years=range(year + 1))


def test_stored_forecasts_score_as_the_model_that_made_them_and_an_edit_reaches_the_cache(tmp_path, monkeypatch):
    paths = [edition(tmp_path, origin) for origin in (2005, 2009)]
    monkeypatch.chdir(tmp_path)
    models = {"office": 'stored:file=["2005.csv","2009.csv"]', "model": "lc+rwd"}

    def scores():
        results = mb.run(
            data=DATA, model=models, origins="2005,2009", horizon=4, ages="62-68", fit_ages="60-69", jobs=1
        )
        return results.scores.groupby("entry")["mae_log"].apply(np.array)

    model, office = scores()
    np.testing.assert_allclose(office, model, rtol=1e-12)
    paths[1].write_text(paths[1].read_text().replace(",0.00", ",0.01"))
    assert (scores().iloc[1] > office + 0.5).tolist() == [False, True] * 2


@pytest.mark.parametrize("origin", [2004, 2006])
def test_it_enters_at_its_own_origin_only(tmp_path, origin):
    with pytest.raises(mb.Skip, match="give --origins 2005"):
        Stored(str(edition(tmp_path, 2005))).forecast(until(origin), 2)


def test_a_file_with_past_years_needs_its_origin_and_may_state_its_unit(tmp_path):
    rows = DATA[0].to_frame()[["sex", "year", "age", "rate"]]
    rows.assign(rate=1000 * rows["rate"]).to_csv(tmp_path / "all.csv", index=False)
    options = {"file": "all.csv", "read": {"per": 1000, "population": "north"}, "suite_folder": tmp_path}
    with pytest.raises(mb.Skip, match="origin=YEAR"):
        Stored(**options).forecast(until(2010), 2)
    np.testing.assert_allclose(Stored(origin=2010, **options).forecast(until(2010), 2), DATA[0].rates[:, 21:23])


@pytest.mark.parametrize(
    ("train", "horizon", "said"),
    [
        (until(2005), 7, "no forecast for 2012"),
        (until(2005, made_up("East")), 1, "no forecast for East female, only for North female, South female"),
        (until(2005, made_up("North", ages=range(59, 62))), 1, "no age group 59"),
        (until(2005, made_up("North", ages=[60, 65])), 1, "no age group 60-64"),
        (replace(until(2005), widths=[1] * 9 + [np.inf]), 1, r"no age group 69\+"),
        (replace(made_up("North", years=[1991, 1996, 2001]), period=5), 1, "5-year periods"),
    ],
)
def test_what_the_file_lacks_is_a_reason_to_skip(tmp_path, train, horizon, said):
    with pytest.raises(mb.Skip, match=said):
        Stored(str(edition(tmp_path, 2005))).forecast(train, horizon)


def test_a_projection_with_intervals_and_years_to_come_takes_its_options_as_text(tmp_path):
    rows = mb.forecast("lc+rwd", data=DATA[0], horizon=90, level=90, paths=20).rates.drop(columns="population")
    rows.assign(rate=1000 * rows["rate"]).to_csv(tmp_path / "office.csv", index=False)
    entry = f"""stored:file='{tmp_path / "office.csv"}',read={{per=1000,population="North"}}"""
    np.testing.assert_allclose(mb.forecast(entry, data=DATA[0], horizon=90).rates["rate"], rows["rate"])


def test_a_missing_file_stops_the_run_before_it_starts():
    with pytest.raises(mb.InputError, match=r"there is no file .*nowhere\.csv"):
        mb.run(data=DATA, model="stored:file=nowhere.csv")


@pytest.mark.parametrize(
    "data",
    [
        DATA,
        [replace(made_up(ages=[0, 1, 5, 15, 25, 35]), widths=[1, 4, 10, 10, 10, np.inf])],
        [replace(made_up(years=range(1960, 2016, 5)), period=5)],
    ],
    ids=["single years", "open last group", "five-year periods"],
)
def test_a_runs_own_forecasts_score_as_they_did(tmp_path, monkeypatch, data):
    settings = {"data": data, "origins": "2000,2005", "horizon": 2, "min_train_years": 10, "jobs": 1}
    first = mb.run(model=["naive", "lc+rwd"], out=tmp_path / "out", **settings).scores.query("entry == 'lc+rwd'")
    (tmp_path / "suites").mkdir()
    (tmp_path / "suites" / "suite.toml").write_text("seed = 0")
    monkeypatch.chdir(tmp_path)
    again = mb.run("suites/suite.toml", model="stored:file=out/forecasts.parquet,entry='lc+rwd'", **settings).scores
    np.testing.assert_allclose(again["mae_log"], first["mae_log"], rtol=1e-12, equal_nan=False)
    with pytest.raises(mb.InputError, match=r"has the entries lc\+rwd, naive. Name one"):
        mb.run(model="stored:file=out/forecasts.parquet", **settings)


def test_a_column_of_origins_says_which_it_has_and_must_be_filled_in(tmp_path):
    path = tmp_path / "editions.csv"
    rows = pd.concat(pd.read_csv(edition(tmp_path, origin)).assign(Origin=origin) for origin in (2005, 2009))
    rows.to_csv(path, index=False, sep=";")
    expected = Stored(str(tmp_path / "2009.csv")).forecast(until(2009), 3)
    np.testing.assert_allclose(Stored(str(path)).forecast(until(2009), 3), expected, rtol=1e-12)
    with pytest.raises(mb.Skip, match=r"give --origins 2005,2009$"):
        Stored(str(path)).forecast(until(2007), 3)
    with pytest.raises(mb.Skip, match="no forecast for East female"):
        Stored(str(path)).forecast(until(2009, made_up("East")), 3)
    path.write_text(path.read_text().replace(";2005\n", ";\n", 1))
    with pytest.raises(ValueError, match="line 2: the origin is not a year"):
        Stored(str(path))
