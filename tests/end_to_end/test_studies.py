import json
import runpy
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest

import mortbench as mb
from support import ROOT, external

STUDIES = ["cause-of-death", "gapc", "cbd", "multi-population"]
ONE_WINDOW = {"gapc": {"origins": "2000", "horizon": 3}, "cbd": {"origins": "2000", "horizon": 3}}


def written(study):
    return tomllib.loads((ROOT / "leaderboards" / study / "suite.toml").read_text())


@pytest.mark.parametrize("data", ["denmark", "usa"])
@pytest.mark.parametrize("study", STUDIES)
def test_a_study_runs_on_the_bundled_data(study, data):
    suite = written(study)
    forecasts = [table | {"replicates": 3} if "bootstrap" in table else table for table in suite.get("forecast", [])]
    cheap = {"sex": "female", "paths": 20, "jobs": 1, "forecast": forecasts, **ONE_WINDOW.get(study, {})}
    results = mb.run(ROOT / "leaderboards" / study, data=data, **cheap)
    assert results.leaderboard["rank"].notna().all()
    applicable = {
        f"{kind}-{table['name']}"
        for kind in ("fit", "forecast")
        for table in suite.get(kind, [])
        if data == "denmark" or "bootstrap" not in table  # usa has no counts
    }
    assert {name for name in results.tables if "_" not in name} == applicable
    for table in (table for table in results.tables.values() if "population" in table):
        assert set(table.population) == set(results.scores.population)


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_without_its_data_says_what_to_do(study, tmp_path):
    folder = ROOT / "leaderboards" / study
    for path in (folder / "suite.toml", folder / "README.md", *folder.glob("*.py")):
        shutil.copy(path, tmp_path)
    with pytest.raises(mb.InputError, match=r"needs the data .*README\.md says more.*--data"):
        mb.run(tmp_path)


@pytest.mark.parametrize("study", STUDIES)
def test_the_committed_results_are_of_the_whole_suite(study):
    folder, suite = ROOT / "leaderboards" / study, written(study)
    run = json.loads((folder / "run.json").read_text())
    assert run["settings"]["title"] == suite["title"]
    assert run["settings"]["data"] == [f"leaderboards/{study}/data"]
    assert not run["problems"]
    for kind in ("fit", "forecast"):
        assert all((folder / f"{kind}-{table['name']}.csv").exists() for table in suite.get(kind, []))


def test_the_cohort_models_run_on_bundled_data():
    window = {"origins": "2004", "ages": "60-74", "jobs": 1}
    results = mb.run(ROOT / "leaderboards" / "cause-of-death" / "cohorts", data="denmark", years="1984-2011", **window)
    scores = results.leaderboard.set_index("entry")["mae_log"]
    assert len(scores) == 11 and 0 < abs(scores["apc:smooth=true+arima"] - scores["apc:smooth=false+arima"]) < 0.05


def test_the_log_errors_are_of_rates_per_100000():
    observed = mb.Surface(population="X", sex="female", ages=[50], years=[2000, 2001], rates=[[1e-4, 1e-3]])
    metrics = runpy.run_path(ROOT / "leaderboards" / "cause-of-death" / "log_errors.py")["mortbench_metrics"]()
    scores = {name: metric(observed.rates * [10, 0.1], observed) for name, metric in metrics.items()}
    assert scores == pytest.approx({"me_log": 0, "mpe_log": (100 - 50) / 2, "mape_log": (100 + 50) / 2})


def test_the_uns_committed_errors_are_those_of_its_files():
    folder = external("benchmarks/un_2010")
    forecast, outcome = (pd.read_csv(folder / f"{name}.csv.gz") for name in ("un_forecast", "outcome"))
    both = forecast.merge(outcome, on=["population", "sex", "year", "age"])
    errors = np.log(both["rate_x"] / both["rate_y"]).abs().groupby(both["year"]).mean()
    board = mb.Results.open(ROOT / "leaderboards" / "un-2010").by("horizon")
    np.testing.assert_allclose(board.query("entry == 'UN 2010'")["mae_log"], errors)
