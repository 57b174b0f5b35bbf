"""Messages name the true cause, and the way out that they give works."""

import re

import pandas as pd
import pytest

import mortbench as mb
from made_up_office import advice, assert_counts, rows

ROWS = rows().drop(columns="rate").rename(columns={"people": "exposure"})
CSV = ROWS.to_csv(index=False)
HALVED = ROWS.assign(deaths=ROWS.deaths // 2)


def test_an_exact_name_beats_a_longer_one():
    assert_counts(mb.read(ROWS.assign(place_of_death="Home", covid_deaths=1, death_type="x")))


def test_a_further_dimension_gives_its_total_or_is_named():
    data = mb.read(pd.concat([HALVED.assign(marital="Single"), ROWS.assign(marital="Total")]))
    assert_counts(data)
    assert "only the rows with the total in the column 'marital' were read" in data.notes
    table = pd.concat([HALVED.assign(basis="Occurred"), ROWS.assign(basis="Registered")])
    message, options = advice(table)
    assert "differ in the column 'basis' (Occurred, Registered)" in message
    assert_counts(mb.read(table, **options[-1]))
    assert len(mb.read(table, **options[0])) == 4


def test_two_rates_in_a_column_of_measures_are_never_advised_to_be_causes():
    table = pd.concat(
        [rows().assign(kind=name, value=rows().rate * k) for name, k in (("Crude rate", 1), ("Net rate", 2))]
    )
    message, _ = advice(table[["sex", "year", "age", "kind", "value"]])
    assert "keep=kind=Crude rate" in message
    assert "cause=" not in message


def test_places_with_one_name_are_told_apart_by_their_codes():
    table = pd.concat([ROWS.assign(name="Mu", code=4), HALVED.assign(name="Mu", code=5)])
    assert [each.population for each in mb.read(table)][::2] == ["Mu (4)", "Mu (5)"]


def test_an_odd_label_can_be_dropped_or_renamed(write):
    path = write("a.csv", re.sub(r"(200\d),100,", r"\1,centenarians,", CSV))
    assert [mb.read(path, **options)[0].age_labels[-1] for options in advice(path)[1]] == ["100+", "99"]
    assert_counts(mb.read(write("b.csv", CSV.replace("deaths", "Ableben")), rename="Ableben=deaths"))


def test_lines_can_be_skipped(write):
    path = write("a.csv", CSV + "1,2,3,4,5,6,7\n8,9\n")
    assert_counts(mb.read(path, **advice(path)[1][0]))
    assert_counts(mb.read(write("b.csv", "a,b,c,d,e\n1,2,3,4,5\n" + CSV), skip=2))


def test_rows_can_be_kept_by_label_or_range():
    (surface,) = mb.read(ROWS, keep="sex=Male;year=2002-2003")
    assert (surface.sex, surface.years.tolist()) == ("male", [2002, 2003])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "colour=red"}, "keep=colour=red matches nothing"),
        ({"keep": "sex=other"}, "no row is left .* female, male"),
        ({"keep": "male"}, "write keep=COLUMN=LABEL"),
        ({"drop": "Atlantis"}, "drop=Atlantis matches nothing"),
        ({"rename": "1=male"}, "could be any number"),
        ({"skip": "top"}, "skip is 'top'"),
    ],
)
def test_a_cure_that_cannot_work_says_so(options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.read(ROWS, **options)


@pytest.mark.parametrize(
    "variants",
    [
        {"variant": ["Estimates", "Estimates", "Medium"]},
        {"status": ["observed", "observed", "projected"]},
        {"is_forecast": [0, 0, 1]},
    ],
)
def test_rows_that_a_column_marks_as_projected(variants):
    ((name, marks),) = variants.items()
    table = ROWS.assign(**{name: [marks[year - 2001] for year in ROWS.year]})
    assert mb.read(table)[0].years.tolist() == [2001, 2002]
    assert mb.read(table, projections="keep")[0].years.tolist() == [2001, 2002, 2003]


def test_years_with_several_variants_are_projected():
    table = pd.concat([ROWS.assign(variant="Medium"), HALVED.query("year == 2003").assign(variant="Low")])
    assert mb.read(table)[0].years.tolist() == [2001, 2002]


@pytest.mark.parametrize(("name", "last"), [("WPP2022 rates.csv", 2021), ("2018-based rates.csv", 2018)])
def test_a_named_revision_ends_a_table_that_runs_on_past_today(write, name, last):
    table = pd.DataFrame({"year": range(1950, 2200), "age": 60, "mx": 0.01})
    assert mb.read(write(name, table.to_csv(index=False)))[0].years[-1] == last


def test_a_stated_sex_is_for_the_table_that_has_none():
    scheme = ROWS.query("sex == 'male'").drop(columns="sex").assign(population="Scheme")
    data = mb.read(scheme, ROWS.assign(population="Mu"), sex="male")
    assert [each.label for each in data] == ["Mu female", "Mu male", "Scheme male"]


def test_no_option_makes_counts_of_a_life_tables_dx_and_ex():
    table = ROWS[["sex", "year", "age"]].assign(lx=1e5 * 0.99**ROWS.age, dx=400, ex=50.5)
    assert mb.read(table)[0].rates[50] == pytest.approx(0.01 / 0.995)
    with pytest.raises(mb.InputError, match="'ex' is a life expectancy"):
        mb.read(table, deaths="dx", exposure="ex")
