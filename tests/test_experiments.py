"""The scripts in experiments/ take too long to run here, but they must keep up with the names that they import."""

import runpy

import pytest

from support import ROOT

FOLDER = ROOT / "experiments"


@pytest.mark.parametrize("name", sorted(path.name for path in FOLDER.glob("*.py")))
def test_a_script_loads_and_is_in_the_readme(name, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    runpy.run_path(str(FOLDER / name))
    assert f"`{name}`" in (FOLDER / "README.md").read_text()
