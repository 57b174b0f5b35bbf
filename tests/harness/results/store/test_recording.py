import json
import shutil

import numpy as np
import pytest

import mortbench as mb
from support import made_up


def by_step(train, horizon):
    return np.tile(np.arange(1, horizon + 1) / 100, (len(train.ages), 1))


class Unconverged:
    def fit(self, train):
        self.indexes = {"k": mb.Index(train.log_rates.mean(axis=0), train.years)}
        self.summary, self.ages = mb.FitSummary(converged=False), len(train.ages)
        return self

    def rates(self, projected):
        return np.tile(np.exp(projected["k"]), (self.ages, 1))


def test_a_holdout_with_a_gap_gets_the_forecasts_of_its_own_years():
    data = made_up(years=[*range(1990, 2012), 2013, 2014])
    forecasts = mb.run(data=data, model=by_step, origins="2010", horizon=4, jobs=1).forecasts
    assert dict(zip(forecasts["year"], forecasts["rate"], strict=True)) == {2011: 0.01, 2013: 0.03, 2014: 0.04}


def test_a_fit_that_did_not_converge_is_scored_and_listed(tmp_path):
    results = mb.run(data=made_up(), model=Unconverged, forecaster="rwd", origins="2010", horizon=2, out=tmp_path)
    (cell,) = json.loads((tmp_path / "run.json").read_text())["unconverged"]
    assert (cell["origin"], cell["reason"]) == (2010, "the fit did not converge")
    assert results.scores["status"].tolist() == ["ok"]


def test_observations_of_another_run_with_the_same_shape_are_refused(tmp_path):
    for name, data in {"one": made_up(), "other": made_up(seed=1)}.items():
        mb.run(data=data, model="naive", holdout=2, jobs=1, out=tmp_path / name)
    shutil.copy(tmp_path / "other" / "observed.parquet", tmp_path / "one")
    with pytest.raises(mb.InputError, match=r"observed\.parquet is damaged, or not of this run"):
        repr(mb.Results.open(tmp_path / "one"))
