import json
from dataclasses import replace

import pandas as pd
import pytest

import mortbench as mb
from support import made_up, made_up_csv, mortbench, plugin_file

TOP = 'data = "deaths.csv"\nsex = "male"\nages = "62-69"\nholdout = 3\nmodel = "naive"\njobs = 1\nseed = 4\n'
FIT = '[[fit]]\nname = "bic"\ntitle = "By BIC"\nmodel = ["lc-poisson", "cbd"]\ncompare = true\n'
FORECAST = '[[forecast]]\nmodel = "cbd+rwd"\nlevel = 90\npaths = 30\n'
BOOTSTRAP = FORECAST + 'name = "boot"\nbootstrap = "residual"\nreplicates = 3\n'


def suite(folder, *tables, top=TOP):
    made_up_csv(folder)
    (folder / "suite.toml").write_text(top + "".join(tables))
    return folder / "suite.toml"


def contents(folder, pattern="*"):
    return {path.name: path.read_bytes() for path in folder.glob(pattern)}


def test_the_tables_are_those_of_the_commands_on_the_suites_selection(tmp_path):
    tables = mb.run(suite(tmp_path, FIT, FORECAST)).tables
    selection = {"data": tmp_path / "deaths.csv", "sex": "male", "ages": "62-69", "seed": 4}
    fits = mb.fit("lc-poisson", "cbd", **selection)
    pd.testing.assert_frame_equal(tables["fit-bic"], fits.table)
    order = ["entry", "mean_loss", "rank"]
    pd.testing.assert_frame_equal(tables["fit-bic_compare"][order], mb.compare(fits.losses()).table[order])
    rates = mb.forecast("cbd+rwd", level=90, paths=30, **selection).rates
    pd.testing.assert_frame_equal(tables["forecast-1"].astype({"age": int}), rates)


def test_a_forecast_takes_several_entries_and_a_fit_an_interval(tmp_path):
    several = '[[forecast]]\nmodel = ["lc+rwd", "naive"]\nholdout = 2\n'
    banded = '[[fit]]\nmodel = "cbd"\nshow = "residuals"\nlevel = 90\nreplicates = 5\n'
    tables = mb.run(suite(tmp_path, banded, several)).tables
    selection = {"data": tmp_path / "deaths.csv", "sex": "male", "ages": "62-69", "seed": 4}
    rates = mb.forecast("lc+rwd", "naive", holdout=2, **selection).rates
    pd.testing.assert_frame_equal(tables["forecast-1"].astype({"age": int}), rates)
    pd.testing.assert_frame_equal(tables["fit-1"], mb.fit("cbd", level=90, replicates=5, **selection).residuals)


def test_a_step_inherits_the_omitted_years(tmp_path):
    table = mb.run(suite(tmp_path, FORECAST), omit_years="2014-2015").tables["forecast-1"]
    selection = {"data": tmp_path / "deaths.csv", "sex": "male", "ages": "62-69"}
    assert table["rate"].equals(mb.forecast("cbd+rwd", omit_years="2014-2015", **selection).rates["rate"])
    assert not table["rate"].equals(mb.forecast("cbd+rwd", **selection).rates["rate"])


def test_flags_replace_a_steps_own_data_and_selection(tmp_path):
    path = suite(tmp_path, FORECAST + 'data = "denmark"\npopulation = "DNK"\nages = "80-82"\n')

    def selected(**flags):
        table = mb.run(path, **flags).tables["forecast-1"]
        return set(table.population), set(table.sex), set(table.age)

    assert selected() == ({"DNK"}, {"female", "male"}, {"80", "81", "82"})
    assert selected(data=made_up("Other", "male"), ages="60-62") == ({"Other"}, {"male"}, {"60", "61", "62"})


def test_years_ahead_are_years_whatever_the_period(tmp_path):
    annual = made_up(sex="male")
    fives = mb.Surface(
        population="Fives", sex="male", ages=annual.ages, years=annual.years[::5], period=5, rates=annual.rates[:, ::5]
    )
    table = mb.run(suite(tmp_path, FORECAST + "years-ahead = 18\n"), data=fives).tables["forecast-1"]
    assert set(table.year) == {2020, 2025, 2030, 2035}


def test_a_population_with_no_deaths_is_left_out_as_by_the_commands(tmp_path):
    male = made_up(sex="male")
    nobody_died = replace(male, population="Empty", deaths=0 * male.deaths, rates=None)
    tables = mb.run(suite(tmp_path, FIT, FORECAST), data=mb.Dataset([male, nobody_died])).tables
    assert [set(tables[name].population) for name in ("fit-bic", "forecast-1")] == [{"Testland"}] * 2


def test_a_step_that_does_not_apply_warns_and_the_rest_go_on(tmp_path, caplog):
    male = made_up(sex="male")
    rates = mb.Surface(population="Rates", sex="male", ages=male.ages, years=male.years, rates=male.rates)
    path = suite(tmp_path, BOOTSTRAP, FORECAST + 'figures = "rates"\nfigure-age = 16\n')
    assert list(mb.run(path, data=rates, out=tmp_path / "out").tables) == ["forecast-2"]
    assert "the bootstrap needs deaths and exposures" in caplog.text
    assert "[[forecast]] boot is left out" in caplog.text
    assert "[[forecast]] 2 lacks figures" in caplog.text
    assert (tmp_path / "out" / "forecast-2.csv").exists()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (FORECAST + "horizn = 2", r"suite\.toml, line 17: unknown key 'horizn'\. Did you mean 'horizon'"),
        (FORECAST + "holdout = 0", "line 17: holdout is 0"),
        (FORECAST + "age = 65", "line 13: age does not apply to rates"),
        (FORECAST + 'show = "annuity"', "needs its age and interest"),
        (FORECAST + "horizon = 2\nyears-ahead = 2", "takes no horizon"),
        (FORECAST + 'name = "../up"', "line 17.*goes into file names"),
        (FORECAST + "figures = true", "lists the kinds"),
        (FORECAST + 'figures = "rate"', r"\[\[forecast\]\] 1: unknown figure 'rate'"),
        (FORECAST + "figure-age = 65", "apply to figures"),
        (FORECAST + 'data = "absent.csv"', r"absent\.csv"),
        (FORECAST + "read = { per = 1000 }", "read applies to its own data"),
        (FIT, "line 14: two of .* are called 'bic'"),
        ("[[fit]]\nshow = 'errors'", "line 13: .* needs a model"),
        ("[[fit]]\nmodel = 'cdb'", r"\[\[fit\]\] 2: unknown model 'cdb'"),
        ("[[fit]]\nmodel = 'naive'", "direct model"),
        ("[[fit]]\nmodel = 'lc'\nmetric = 'mapee'", "unknown metric"),
        ("[[fit]]\nmodel = 'lc'\nhorizon = 5", "line 15: unknown key 'horizon'"),
    ],
)
def test_a_mistake_is_found_before_the_backtest(tmp_path, monkeypatch, table, message):
    monkeypatch.setattr("mortbench._commands.run.run.run_plan", lambda plan: pytest.fail("the backtest started"))
    with pytest.raises(mb.InputError, match=message):
        mb.run(suite(tmp_path, FIT, table))


def test_run_prints_and_saves_them_and_report_keeps_them(tmp_path):
    out, other = tmp_path / "out", tmp_path / "other"
    done = mortbench("run", suite(tmp_path, FIT, FORECAST + 'figures = "indexes"\n'), "--out", out)
    assert done.returncode == 0, done.stderr
    assert done.stdout.index("dm_rank") < done.stdout.index("By BIC") < done.stdout.index("80 rows: --out writes")
    figure = "forecast-1_indexes_cbd-rwd_testland_male.png"
    saved = contents(out, "f*-*") | contents(out, "steps.md")
    assert set(saved) == {"fit-bic.csv", "fit-bic_compare.csv", "forecast-1.csv", figure, "steps.md"}
    assert f"]({figure})" in saved["steps.md"].decode()
    assert json.loads((out / "run.json").read_text())["settings"]["fit"][0]["model"] == ["lc-poisson", "cbd"]

    mb.report(out, rank_by="mape")
    tables = mb.report(out, out=other).tables
    assert saved.items() <= contents(out).items()
    assert saved.items() <= contents(other).items()
    assert tables["fit-bic"].npar.tolist() == [2 * 8 + 26 - 2, 2 * 26]

    mb.run(tmp_path / "suite.toml", fit=[], forecast=[], out=out)
    assert not set(saved) & set(contents(out))


def test_a_failure_while_saving_leaves_the_earlier_results(tmp_path, monkeypatch):
    path, out = suite(tmp_path, FIT), tmp_path / "out"
    mb.run(path, out=out)
    before = contents(out)

    def full_disk(table):
        raise OSError("no space")

    monkeypatch.setattr("mortbench._commands.forecast.step_files.to_csv", full_disk)
    with pytest.raises(OSError, match="no space"):
        mb.run(path, sex="female", out=out)
    assert contents(out) == before


def test_a_users_file_of_the_same_name_is_safe(tmp_path):
    (tmp_path / "fit-bic.csv").write_text("mine")
    with pytest.raises(mb.InputError, match=r"fit-bic\.csv, which mortbench did not write"):
        mb.run(suite(tmp_path, FIT), out=tmp_path)


def test_steps_use_the_suites_plugins_and_check_does_not_run_them(tmp_path):
    trace = tmp_path / "ran"
    source = f"""
        class Tracer:
            def forecast(self, train, horizon):
                open({str(trace)!r}, "w").close()
                return np.repeat(train.rates[:, -1:], horizon, axis=1)
    """
    plugin_file(tmp_path, source, models={"tracer": "Tracer"})
    path = suite(tmp_path, '[[forecast]]\nmodel = "tracer"\n', top=TOP + 'plugin = "plugin.py"\n')
    assert mb.check(path, baseline=tmp_path / "baseline.json", update=True).passed
    assert not trace.exists()
    mb.run(path)
    assert trace.exists()
