import pickle
from dataclasses import replace

import numpy as np
import pytest

import mortbench as mb
from mortbench._demography.surface import fingerprint, with_counts
from support import made_up


@pytest.mark.parametrize(
    "copy",
    [
        lambda s: s.select(years=range(1990, 2000)),
        lambda s: pickle.loads(pickle.dumps(s)),
        lambda s: with_counts(s, s.deaths[:], s.exposures[:]),
    ],
)
def test_arrays_are_read_only_and_lead_nowhere(copy):
    surface = copy(made_up())
    for name in ("ages", "widths", "years", "rates", "deaths", "exposures", "log_rates"):
        array = getattr(surface, name)
        assert array.base is None
        assert not array.flags.writeable


def test_other_counts_give_what_the_constructor_would():
    surface = made_up()
    deaths, exposures = surface.deaths + 1, surface.exposures.copy()
    deaths[0, 0], exposures[1, 1] = np.nan, 0
    checked = replace(surface, deaths=deaths, exposures=exposures, rates=None)
    assert not np.array_equal(surface.log_rates, checked.log_rates)  # now cached, and not to be inherited
    quick = with_counts(surface, deaths, exposures)
    assert fingerprint(quick) == fingerprint(checked)
    np.testing.assert_array_equal(quick.log_rates, checked.log_rates)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sex": "both"}, "female, male, total"),
        ({"years": [1991, 1990]}, "must rise"),
        ({"rates": [[0.1, -1.0]]}, "age 5 in 1991"),
        ({"rates": [[0.1]]}, r"\(1, 2\)"),
        ({"deaths": [[1, 1]]}, "together"),
    ],
)
def test_an_impossible_surface_is_refused(change, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Surface(
            **{"population": "x", "sex": "male", "ages": [5], "years": [1990, 1991], "rates": [[0.1, 0.1]]} | change
        )


def test_a_zero_of_unknown_exposure_is_half_the_lowest_rate():
    counts = {"deaths": [[4, 0]], "exposures": [[1e5, np.nan]], "rates": [[4e-5, 0]]}
    surface = mb.Surface(population="x", sex="male", ages=[5], years=range(2), **counts)
    assert np.exp(surface.log_rates[0, 1]) == pytest.approx(2e-5)


def test_a_zero_is_half_a_death_and_a_hole_is_interpolated():
    counts = {"deaths": [[8, np.nan, 2, 0]], "exposures": [[100] * 4]}
    surface = mb.Surface(population="x", sex="male", ages=[5], years=range(4), **counts)
    assert np.exp(surface.log_rates[0]) == pytest.approx([0.08, 0.04, 0.02, 0.005])
    assert np.exp(replace(surface, deaths=None, exposures=None).log_rates[0, -1]) == pytest.approx(0.01)
