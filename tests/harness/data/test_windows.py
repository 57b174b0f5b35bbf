from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mortbench as mb
from mortbench._data.windows import Window, WindowScheme, windows
from mortbench._demography.notation import origins_text, parse_origins
from support import made_up

SURFACE = made_up(years=range(1990, 2016))


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        (WindowScheme(holdout=7), [(1990, 2008, 2015)]),
        (WindowScheme(origins=[2000, 2003], horizon=4), [(1990, 2000, 2004), (1990, 2003, 2007)]),
        (WindowScheme(origins=[2000, 2003], horizon=4, train_years=10), [(1991, 2000, 2004), (1994, 2003, 2007)]),
        (WindowScheme(origins=[1995, 2003, 2013], horizon=4, min_train_years=10), [(1990, 2003, 2007)]),
        (WindowScheme(origins=[2000, 2010], horizon=2, excluded=frozenset({2011, 2012})), [(1990, 2000, 2002)]),
    ],
)
def test_windows(design, expected):
    assert windows([SURFACE], design) == [[Window(*years) for years in expected]]


def test_the_horizon_counts_periods():
    surface = replace(made_up(years=range(1950, 2020, 5)), period=5)
    assert windows([surface], WindowScheme(origins=range(1990, 1996), horizon=2)) == [
        [Window(1950, 1990, 2000), Window(1950, 1995, 2005)]
    ]


def test_a_window_that_the_data_cannot_give_is_told_of(caplog):
    windows([SURFACE], WindowScheme(origins=[2000, 2014], horizon=5))
    assert "the data end before the horizon does" in caplog.text
    with pytest.raises(mb.InputError, match="1990-2015"):
        windows([SURFACE], WindowScheme(origins=[2014], horizon=5))


@given(st.sets(st.integers(1990, 2015), min_size=1), st.integers(1, 8))
def test_training_and_holdout_never_meet(origins, horizon):
    for window in windows([SURFACE], WindowScheme(origins=[*origins, 2000], horizon=horizon))[0]:
        assert window.train(SURFACE).years[-1] == window.origin == window.holdout(SURFACE).years[0] - 1
        assert len(window.holdout(SURFACE).years) == horizon


@given(st.sets(st.integers(1900, 2030), min_size=1, max_size=5))
def test_origins_survive_their_text(origins):
    assert parse_origins(origins_text(sorted(origins))) == sorted(origins)


def test_origins_are_inclusive():
    assert parse_origins("1994:2009:3") == [1994, 1997, 2000, 2003, 2006, 2009]


def test_a_window_with_no_deaths_to_train_on_is_left_out(caplog):
    new_cause = replace(SURFACE, rates=None, deaths=SURFACE.deaths * (SURFACE.years > 2000))
    assert windows([new_cause], WindowScheme(origins=[2000, 2005], horizon=2)) == [[Window(1990, 2005, 2007)]]
    assert "no deaths at these ages in the training years" in caplog.text
