from dataclasses import replace

import numpy as np
import pytest

import mortbench as mb
from mortbench._data.selection import Selection, select
from support import denmark, usa


def selected(surface, **selection):
    return select([mb.Dataset([surface])], Selection(**selection))[0][0]


def test_a_plain_range_cuts():
    cut = selected(denmark(), ages="55-89", years="1980-1999")
    assert (cut.ages[0], cut.ages[-1], cut.widths[-1], cut.years[0], cut.years[-1]) == (55, 89, 1, 1980, 1999)


def test_folding_counts_keeps_every_death():
    folded = selected(denmark(), ages="0-85+")
    assert folded.age_labels[-1] == "85+"
    assert folded.deaths.sum(axis=0) == pytest.approx(denmark().deaths.sum(axis=0))
    assert folded.rates[-1] == pytest.approx(denmark().deaths[85:].sum(axis=0) / denmark().exposures[85:].sum(axis=0))


def test_folding_rates_keeps_life_expectancy():
    assert mb.life_expectancy(selected(usa(), ages="0-90+")) == pytest.approx(mb.life_expectancy(usa()))


def test_the_rates_of_one_cause_cannot_be_folded():
    with pytest.raises(mb.InputError, match="one cause"):
        selected(replace(usa(), cause="stroke"), ages="0-90+")


def test_a_year_without_rates_is_a_missing_year():
    surface = replace(usa(), rates=np.where(usa().years == 1950, np.nan, usa().rates))
    assert 1950 not in selected(surface).years


def test_a_misspelt_population_gets_the_nearest():
    assert selected(usa(), population=["usa"]).population == "USA"
    with pytest.raises(mb.InputError, match="Did you mean 'USA'"):
        selected(usa(), population=["US"])
