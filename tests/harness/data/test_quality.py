"""The checks that end every read, whichever reader found the data."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mortbench as mb
from support import denmark, made_up, plugin_file, usa

TODAY = datetime.date.today().year
RUN = {"model": "naive", "holdout": 2, "jobs": 1, "no_cache": True}


def scaled(surface, factor, **labels):
    if surface.deaths is None:
        return replace(surface, rates=surface.rates * factor, **labels)
    return replace(surface, exposures=surface.exposures / factor, rates=None, **labels)


@pytest.mark.parametrize("surface", [usa(), denmark(), denmark().select(ages=range(60, 90))], ids=repr)
@pytest.mark.parametrize(
    ("factor", "words"), [(0.01, "too low"), (0.1, "too low"), (20, "too high"), (1000, "too high")]
)
def test_a_wrong_unit_is_a_warning(surface, factor, words, caplog):
    assert words in mb.read(scaled(surface, factor)).warnings[0]
    assert words in caplog.text


def test_one_year_in_another_unit_is_placed():
    factors = np.where(usa().years == 1990, 0.01, 1)
    assert "the rates in 1990 are too low" in mb.read(scaled(usa(), factors)).warnings[0]


def test_one_cause_healthy_pensioners_and_tiny_schemes_pass():
    pensioners = scaled(usa().select(ages=range(60, 100), years=range(2010, 2020)), 0.5)
    tiny = made_up(size=10)
    for surface in (scaled(usa(), 1e-4, cause="Falls"), pensioners, tiny):
        assert mb.read(surface).warnings == ()


def test_the_life_expectancy_shown_is_the_published_one():
    table = mb.describe(usa().select(years=range(2010, 2020)), scaled(usa(), 0.01, cause="Falls")).table
    assert table.life_expectancy.isna().tolist() == [True, False]
    assert table.life_expectancy[1] == pytest.approx(81.5, abs=0.3)  # US women in 2019


def rates(years):
    return pd.DataFrame([(year, age, 0.01) for year in years for age in (60, 61)], columns=["year", "age", "mx"])


def test_years_to_come_are_cut_unless_the_user_insists():
    table = rates(range(TODAY - 20, TODAY + 9))
    data = mb.read(table)
    assert data[0].years[-1] == TODAY - 1
    assert f"{TODAY}-{TODAY + 8} must be projections" in data.warnings[0]
    insisted = mb.read(table, projections="keep")
    assert (insisted[0].years[-1], insisted.warnings) == (TODAY + 8, ())
    with pytest.raises(mb.InputError, match=r"(?s)must be projections.*--read projections=keep"):
        mb.read(rates(range(TODAY + 1, TODAY + 9)))
    projection = mb.read(rates(range(TODAY - 6, TODAY + 74)))
    assert (projection[0].years.tolist(), "nearly all projection" in projection.warnings[0]) == ([TODAY - 6], True)
    assert "is not over" in mb.read(rates(range(TODAY - 3, TODAY + 1))).warnings[0]


def test_someone_elses_reader_is_cut_too(tmp_path):
    source = f"""
    class Seer:
        def recognises(self, path):
            return True

        def read(self, paths):
            years = range({TODAY} - 17, {TODAY} + 20, 5)
            grid = dict(ages=[60], years=years, period=5, rates=[[0.01] * 8])
            return mb.Dataset([mb.Surface(population="A", sex="male", **grid)])
    """
    plugin = plugin_file(tmp_path, source, readers={"seer": "Seer"})
    assert mb.read(plugin, plugins=plugin)[0].years[-1] == TODAY - 7


def test_a_run_repeats_the_warnings(caplog):
    table = rates(range(TODAY - 30, TODAY + 30))
    table.loc[(table.year == TODAY - 10) & (table.age == 60), "mx"] = 0.2
    mb.run(data=table, **RUN)
    warnings = " ".join(record.getMessage() for record in caplog.records if record.levelname == "WARNING")
    assert f"{TODAY}-{TODAY + 29} must be projections" in warnings
    assert f"-fold from those of the years on either side, at age 60 in {TODAY - 10}" in warnings
