import numpy as np
import pandas as pd

import mortbench as mb
from mortbench._results.store.manifest import read_manifest
from mortbench._results.store.reader import Store
from support import ROOT


def test_some_windows_can_be_read_without_the_others():
    folder = ROOT / "tests" / "fixtures" / "results-v1"
    store = Store(folder, read_manifest(folder))
    wanted = list(store.stored_windows())[1]
    (found,) = store.stored_windows(only={wanted.keys})
    assert found.keys == wanted.keys
    np.testing.assert_equal((found.rates, found.quantiles), (wanted.rates, wanted.quantiles))


def test_a_store_that_is_too_large_for_memory_gives_the_same_results(tmp_path, monkeypatch):
    settings = {"data": "denmark", "model": ["naive", "cbd+rwd"], "origins": "2000:2004:2", "horizon": 4, "jobs": 1}
    fresh = mb.run(**settings, by="age", out=tmp_path / "out")
    assert fresh.leaderboard["flag"].notna().any()
    monkeypatch.setattr("mortbench._results.store.reader._MOST_RATES_KEPT", 1000)
    for other in (mb.Results.open(tmp_path / "out"), mb.run(**settings)):
        pd.testing.assert_frame_equal(other.scores, fresh.scores, check_exact=True)
        pd.testing.assert_frame_equal(other.by("age"), fresh.by("age"), check_exact=True)
        assert repr(other) == repr(fresh)
