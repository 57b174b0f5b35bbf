from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mortbench as mb
from support import denmark, england_wales, external, reference, usa


def opened(surface):
    return replace(surface, widths=np.append(surface.widths[:-1], np.inf))


def abridged(surface, starts):
    rows = np.searchsorted(surface.ages, starts)
    deaths, exposures = (np.add.reduceat(counts, rows) for counts in (surface.deaths, surface.exposures))
    widths = np.append(np.diff(starts), np.inf)
    return replace(surface, ages=starts, widths=widths, deaths=deaths, exposures=exposures, rates=None)


def schedule(rates, sex="female", **grid):
    rates = np.reshape(rates, (-1, 1))
    return opened(
        mb.Surface(population="x", sex=sex, years=[2000], rates=rates, **({"ages": range(len(rates))} | grid))
    )


@pytest.mark.parametrize("age", [0, 65])
def test_life_expectancy_is_that_of_the_published_table(age):
    published = pd.read_csv(external("formats/hmd/USA.fltper_1x1.txt"), sep=r"\s+", skiprows=2, dtype={"Age": str})
    rates = published.mx.to_numpy().reshape(-1, 111).T
    surface = opened(
        mb.Surface(population="USA", sex="female", ages=range(111), years=published.Year.unique(), rates=rates)
    )
    assert mb.life_expectancy(surface, age=age) == pytest.approx(published.ex[published.Age == str(age)], abs=0.01)


def test_bundled_rates_give_the_published_life_expectancy_of_1933():
    assert mb.life_expectancy(usa())[0] == pytest.approx(62.80, abs=0.01)


@pytest.mark.parametrize("grouping", ["single", "abridged_85"])
def test_demography_conventions_match_r(grouping):
    expected = reference("england_wales/lifetable")[grouping]
    surface = abridged(england_wales(), np.array(expected["age_start"]))
    for table in expected["tables"]:
        year = surface.select(years=[table["year"]])
        for age in (0, 65):
            found = mb.life_expectancy(year, age=age, conventions="demography")
            assert found == pytest.approx([table[f"e{age}"]], abs=1e-8)


@pytest.mark.parametrize("sex", ["female", "male"])
def test_an_abridged_table_is_close_to_the_single_age_table(sex):
    grouped = abridged(denmark(sex), np.array([0, 1, *range(5, 100, 5)]))
    assert mb.life_expectancy(grouped) == pytest.approx(mb.life_expectancy(denmark(sex)), abs=0.06)


@given(st.floats(0.01, 0.5))
def test_a_constant_rate_gives_its_reciprocal(rate):
    assert mb.life_expectancy(schedule(np.full(40, rate))) == pytest.approx([1 / rate])
    assert mb.life_expectancy(schedule(np.full(6, rate), ages=[0, 1, 5, 10, 15, 20])) == pytest.approx([1 / rate])


@given(st.lists(st.floats(1e-6, 3), min_size=8, max_size=8), st.booleans())
def test_a_table_is_coherent_whatever_the_rates(rates, grouped):
    table = mb.life_table(
        schedule(rates, **({"ages": [0, 1, 5, 10, 15, 20, 25, 30]} if grouped else {})), complete=True
    )
    assert table.qx.between(0, 1).all()
    assert table.dx.sum() == pytest.approx(1)
    assert table.dx.to_numpy() == pytest.approx((table.mx * table.Lx).to_numpy(), abs=1e-12)


def test_without_an_open_age_it_is_the_years_lived():
    closed = mb.Surface(population="x", sex="male", ages=range(50, 60), years=[2000], rates=np.zeros((10, 1)))
    assert mb.life_expectancy(closed) == pytest.approx([10])


@pytest.mark.parametrize("cause", ["all", "breast cancer"])
def test_one_cause_never_gives_hundreds_of_years(cause):
    surface = schedule([1e-4, 5e-4, 2e-3], ages=[70, 75, 80], cause=cause)
    assert mb.life_expectancy(surface) == pytest.approx([10], abs=0.02)


def test_a_zero_in_the_open_group_counts_as_half_a_death_and_other_zeros_stay():
    counts = {"deaths": [[0], [0]], "exposures": [[10], [2]]}
    surface = mb.Surface(population="x", sex="male", ages=[99, 100], widths=[1, np.inf], years=[2000], **counts)
    assert mb.life_expectancy(surface) == pytest.approx([1 + 2 / 0.5])


def test_probabilities_of_age_groups_convert_back_to_their_rates():
    surface = abridged(denmark(), np.array([0, 1, *range(5, 90, 5)]))
    probabilities = mb.life_table(surface).qx.to_numpy().reshape(len(surface.years), -1).T
    assert mb.q_to_m(probabilities, surface)[:-1] == pytest.approx(surface.rates[:-1], rel=1e-9)
    assert mb.q_to_m(mb.m_to_q([0.0, 0.3])) == pytest.approx([0.0, 0.3])


def infant_share(m0, sex):
    return mb.life_table(schedule([m0, 0.001, 0.5], sex)).ax[0]


@pytest.mark.parametrize(
    ("sex", "m0", "published"),
    [
        ("male", 0.01, 0.14929 - 1.99545 * 0.01),
        ("male", 0.05, 0.02832 + 3.26021 * 0.05),
        ("male", 0.2, 0.29915),
        ("female", 0.01, 0.14903 - 2.05527 * 0.01),
        ("female", 0.05, 0.04667 + 3.88089 * 0.05),
        ("female", 0.2, 0.31411),
        ("total", 0.2, (0.29915 + 0.31411) / 2),
    ],
)
def test_infants_live_andreev_and_kingkade_s_share_of_the_year(sex, m0, published):
    assert infant_share(m0, sex) == pytest.approx(published)


@pytest.mark.parametrize(
    ("sex", "join"), [("male", 0.023), ("male", 0.08307), ("female", 0.01724), ("female", 0.06891)]
)
def test_the_pieces_of_that_share_meet(sex, join):
    assert infant_share(join - 1e-9, sex) == pytest.approx(infant_share(join + 1e-9, sex), abs=1e-4)
