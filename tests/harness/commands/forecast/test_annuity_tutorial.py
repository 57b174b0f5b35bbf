import io
import re

import pandas as pd
import pytest

from doc_examples import run_page
from support import ROOT

PAGE = ROOT / "docs" / "tutorials" / "value-an-annuity.md"


def test_the_tutorial_prints_what_it_shows(tmp_path):
    finished = [done for _, done in run_page(PAGE, tmp_path)]
    assert [(done.returncode, "warning" in done.stderr) for done in finished] == [(0, False)] * 3, finished
    board, annuity = re.findall(r"^```text\n(.*?)^```", PAGE.read_text(), re.S | re.M)
    assert all(line in finished[0].stdout for line in board.splitlines())
    printed = pd.read_csv(io.StringIO(finished[1].stdout))
    pd.testing.assert_frame_equal(printed, pd.read_csv(io.StringIO(annuity)), rtol=1e-4)
    assert pd.read_excel(tmp_path / "projection.xlsx", index_col=0, engine="calamine").shape == (120 - 55 + 1, 30)

    table = pd.read_csv(tmp_path / "table.csv").query("year == 2013")
    assert (table.age.tolist(), table.qx.iloc[-1]) == (list(range(65, 121)), 1)
    yearly = (table.lx / 1.03 ** (table.age - 65)).sum()
    assert printed.annuity[0] == pytest.approx(yearly - 11 / 24, abs=0.01)  # Woolhouse's rule for monthly payments
