from dataclasses import replace

import numpy as np
import pytest

import mortbench as mb
from mortbench._data.selection import fold
from mortbench._data.windows import is_excluded
from support import made_up


def test_a_period_is_excluded_with_any_of_its_years():
    assert [is_excluded(year, 5, frozenset([2019])) for year in (2010, 2015, 2020)] == [False, True, False]


def test_folding_above_the_last_age_needs_an_open_group():
    closed = made_up(ages=[60, 61])
    with_open_group = replace(closed, widths=[1, np.inf])
    assert fold(with_open_group, 100) is with_open_group
    with pytest.raises(mb.InputError, match="ends at age 61"):
        fold(closed, 100)
