"""The candidates in examples/. They need libraries that mortbench does not, so only `tox -e examples` runs this."""

import numpy as np
import pytest

import mortbench as mb
from support import ROOT, made_up

FILES = [ROOT / "examples" / f"{name}.py" for name in ("boosting", "network", "ets", "pretrained")]
DATA = [made_up(name, years=range(1960, 2016), size=1e6) for name in ("North", "South", "East", "West")]


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_it_conforms(file):
    checks = mb.verify(file)
    assert "passed" in set(checks["status"]) and checks[checks["status"] == "failed"].empty


@pytest.mark.parametrize(
    ("entry", "has_intervals"),
    [
        ("boosting", False),
        ("network", False),
        ("lc+ets", True),
        ("chronos", True),
        ("chronos:weights=amazon/chronos-2", True),
    ],
)
def test_it_follows_falling_mortality_better_than_frozen_rates_do(entry, has_intervals):
    windows = {"origins": "2000,2005", "horizon": 10}
    results = mb.run(data=DATA, plugin=FILES, model=[entry, "naive"], metric=["mae_log", "crps"], jobs=1, **windows)
    means = results.scores.groupby("entry")[["mae_log", "crps"]].agg(lambda cells: cells.mean(skipna=False))
    assert means.at[entry, "mae_log"] < means.at["naive", "mae_log"]
    assert np.isfinite(means.at[entry, "crps"]) == has_intervals
