import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import mortbench as mb
from support import made_up, plugin_file

COUNTED = """
import {helper}
class Counted:
    cache_files = []  # So no cell is computed again as a check.
    def __init__(self, scale: float = 1):
        self.scale = scale
    def forecast(self, train, horizon):
        with open(os.path.join(os.path.dirname(__file__), "calls"), "a") as calls:
            calls.write("x")
        return {factor} * {helper}.FACTOR * self.scale * np.repeat(train.rates[:, -1:], horizon, axis=1)
"""


class Project:
    def __init__(self, folder):
        self.folder, self.helper = folder, f"helper_{folder.name}"
        self.write()

    def write(self, factor=1, helper_factor=1):
        (self.folder / f"{self.helper}.py").write_text(f"FACTOR = {helper_factor}")
        source = COUNTED.format(helper=self.helper, factor=factor)
        self.plugin = plugin_file(self.folder, source, models={"counted": "Counted"})

    def run(self, **changes):
        """The forecasts, and how many cells had to be computed."""
        (self.folder / "calls").write_text("")
        settings = {"data": made_up(), "model": "counted", "origins": "2005:2007", "horizon": 2, "jobs": 1}
        rates = mb.run(plugin=self.plugin, **settings | changes).forecasts.rate.to_numpy()
        return rates, len((self.folder / "calls").read_text())


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def test_only_what_changed_is_computed_again(project):
    assert project.run()[1] == 3
    assert project.run(metric="rmse")[1] == 0
    assert project.run(origins="2005:2008")[1] == 1
    revised = replace(made_up(), rates=made_up().rates * (1 + (made_up().years == 2007)))
    assert project.run(data=revised)[1] == 1
    for change in ({"seed": 1}, {"model": "counted:scale=2"}, {"horizon": 3}, {"no_cache": True}):
        assert project.run(**change)[1] == 3


@pytest.mark.parametrize("edit", ["factor", "helper_factor"])
@pytest.mark.workers
def test_an_edit_to_the_plugin_or_to_a_module_that_it_imports_is_never_stale(project, edit):
    before, _ = project.run()
    project.write(**{edit: 2})
    assert project.run()[0] == pytest.approx(2 * before)


def test_a_damaged_item_is_absent_and_clearing_spares_other_files(project):
    before, _ = project.run()
    folder = Path(os.environ["MORTBENCH_CACHE_DIR"])
    truncated, altered, _ = folder.iterdir()
    truncated.write_bytes(truncated.read_bytes()[:50])
    altered.write_bytes(altered.read_bytes()[:-1] + b"\x01")
    after, calls = project.run()
    assert (after.tolist(), calls) == (before.tolist(), 2)
    (folder / "mine.txt").touch()
    assert (mb.cache().items, mb.cache(clear=True).items) == (3, 0)
    assert (folder / "mine.txt").exists()


def test_the_cache_is_bounded_and_drops_the_least_recently_used_items(project, monkeypatch):
    project.run(origins="2005:2007")
    for item in Path(os.environ["MORTBENCH_CACHE_DIR"]).iterdir():
        os.utime(item, (0, 0))
    project.run(origins="2006")
    limit = mb.cache().megabytes * 2.5 / 3
    monkeypatch.setenv("MORTBENCH_CACHE_MB", f"{limit:f}")
    project.run(origins="2008")
    assert mb.cache().items == 2 and mb.cache().megabytes <= limit
    assert [project.run(origins=origin)[1] for origin in ("2006", "2008", "2005")] == [0, 0, 1]


def test_two_runs_at_once_agree():
    def scores(_):
        return mb.run(data=made_up(), model=["naive", "lc+rwd"], origins="1995:2012", horizon=2, jobs=1).scores

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(scores, range(2))
    assert_frame_equal(first, second, check_exact=True)
    assert_frame_equal(first, scores(None), check_exact=True)


def test_an_upgraded_library_makes_every_cell_new(project, tmp_path, monkeypatch):
    (tmp_path / "libraries" / "library-1.0.dist-info").mkdir(parents=True)
    monkeypatch.syspath_prepend(tmp_path / "libraries")
    assert [project.run()[1], project.run()[1]] == [3, 0]
    (tmp_path / "libraries" / "library-1.0.dist-info").rename(tmp_path / "libraries" / "library-2.0.dist-info")
    assert project.run()[1] == 3


def test_an_edit_to_a_member_reaches_its_ensemble(project):
    ensemble = 'ensemble:members=["counted","counted:scale=2"]'
    before, _ = project.run(model=ensemble)
    project.write(factor=3)
    assert project.run(model=ensemble)[0] == pytest.approx(3 * before)


def larger_in_the_holdout(surface):
    scale = np.where(surface.years > 2013, 100, 1)
    return replace(surface, deaths=surface.deaths * scale, exposures=surface.exposures * scale)


@pytest.mark.parametrize("change", [{"paths": 200}, {"data": larger_in_the_holdout(made_up())}], ids=["paths", "noise"])
def test_intervals_are_computed_again_for_other_paths_or_holdout_exposures(change):
    settings = {"data": made_up(), "model": "lc+rwd", "holdout": 2, "metric": "crps", "paths": 20, "jobs": 1}
    before, after = mb.run(**settings), mb.run(**settings | change)
    assert after.scores["crps"].item() == mb.run(**settings | change, no_cache=True).scores["crps"].item()
    assert after.scores["crps"].item() != before.scores["crps"].item()


MOODY = """
import warnings

def moody(train, horizon):
    if "MOODY_IS_BROKEN" in os.environ:
        raise MemoryError
    warnings.warn("the fit was shaky")
    return train.rates[:, -1:].repeat(horizon, axis=1)

moody.cache_files = []
"""


def test_a_failure_is_tried_again_and_a_cached_cell_keeps_its_notes(tmp_path, monkeypatch):
    plugin = plugin_file(tmp_path, MOODY, models={"moody": "moody"})
    settings = {"data": made_up(), "plugin": plugin, "model": ["moody", "naive"], "holdout": 2, "jobs": 1}
    monkeypatch.setenv("MOODY_IS_BROKEN", "1")
    assert mb.run(**settings).failures["entry"].tolist() == ["moody"]
    monkeypatch.delenv("MOODY_IS_BROKEN")
    assert mb.run(**settings).failures.empty
    monkeypatch.setenv("MOODY_IS_BROKEN", "1")  # So only the cache can give the cell now.
    assert "the fit was shaky" in str(mb.run(**settings))
