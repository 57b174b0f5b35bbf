import datetime

import numpy as np
import pandas as pd
import pytest

import mortbench as mb
from mortbench_datasets.readers.labels import parse_age
from support import denmark, usa

SURFACE = denmark("male").select(years=range(2000, 2004))
ROWS = SURFACE.to_frame().assign(age=SURFACE.age_labels * 4)
COUNTS = ROWS[["year", "age", "deaths", "exposure"]]
RATES = ROWS[["year", "age", "rate"]]
HEAD = "year,age,deaths,exposure\n"


def matrix(values):
    return pd.DataFrame(values, index=SURFACE.age_labels, columns=SURFACE.years)


def assert_same(surface, *, counts=True):
    assert (surface.age_labels, surface.years.tolist()) == (SURFACE.age_labels, SURFACE.years.tolist())
    np.testing.assert_allclose(surface.rates, SURFACE.rates, rtol=1e-12)
    assert (surface.deaths is not None) == counts
    if counts:
        np.testing.assert_allclose(surface.deaths, SURFACE.deaths, rtol=1e-12)


@pytest.mark.parametrize(
    ("labels", "group"),
    [
        (
            ["<1", "< 1 year", "Under 1", "less than one year", "[0,1)", "Y_LT1", "0 (under 1)", "Under 12 months"],
            (0, 1),
        ),
        (
            ["20-24", "20 to 24", "20\u201324 years", "Aged 20 - 24", "[20, 25)", "Y20-24", "age_20_24", "X20.24"],
            (20, 5),
        ),
        (
            [
                "85+",
                "85 and over",
                "85 years and older",
                "85 plus",
                ">=85",
                "85 ans et plus",
                "Y_GE85",
                "85-999",
                "[85+)",
            ],
            (85, np.inf),
        ),
        (["Total", "All ages", "Unknown", "Not stated"], None),
    ],
)
def test_age_labels(labels, group):
    assert [parse_age(label) for label in labels] == [group] * len(labels)


@pytest.mark.parametrize(
    "names",
    [
        ["Year", "Age", "Dx", "Ex"],
        ["YEAR", "AGE", "DX", "EX"],
        ["t", "x", "D", "E"],
        ["Calendar year", "Age group (years)", "Number of deaths", "Person-years"],
        ["period", "agegrp", "n_deaths", "pop"],
        ["time", "age_band", "DeathCount", "population"],
        ["Année", "Âge", "Décès", "Exposition"],
    ],
)
def test_usual_names(names):
    assert_same(mb.read(COUNTS.set_axis(names, axis=1))[0])


def test_a_column_of_numbers_named_population():
    assert mb.read(COUNTS.assign(population=208))[0].population == "208"
    with pytest.raises(mb.InputError, match="two columns for exposure, 'exposure' and 'population'"):
        mb.read(COUNTS.assign(population=ROWS.exposure.round()))


def test_stated_columns_and_labels():
    rows = COUNTS.set_axis(["a", "b", "c", "f"], axis=1).assign(g=0, f=COUNTS.exposure / 1000)
    options = {"year": "a", "age": "B", "deaths": "c", "exposure": "f", "exposure_unit": "1000", "sex": "g", "male": 0}
    data = mb.read(rows, **options, population="Mu", cause="Falls", credit="Mu's registry")
    assert (data[0].label, data.credit) == ("Mu male (Falls)", "Mu's registry")
    assert_same(data[0])


def test_other_columns_are_named_and_left_alone():
    data = mb.read(COUNTS.assign(expected_deaths=1, rate_upper=2, remark="x"))
    assert_same(data[0])
    assert "columns that were not used: 'expected_deaths', 'rate_upper', 'remark'" in data.notes


@pytest.mark.parametrize("turn", [lambda frame: frame, lambda frame: frame.T], ids=["ages down", "years down"])
def test_matrices_in_files_sheets_and_frames(tmp_path, turn):
    with pd.ExcelWriter(tmp_path / "Mu.xlsx") as book:
        pd.DataFrame(["Made up"]).to_excel(book, sheet_name="Read me")
        for name, values in (("Deaths", SURFACE.deaths), ("Exposures", SURFACE.exposures)):
            turn(matrix(values)).to_excel(book, sheet_name=f"{name} (males)")
            turn(matrix(values)).to_csv(tmp_path / f"Mu_male_{name}.csv")
    for data in (mb.read(tmp_path / "Mu.xlsx"), mb.read(*tmp_path.glob("*.csv"))):
        assert data[0].label == "Mu male"
        assert_same(data[0])
    data = mb.read(turn(matrix(SURFACE.rates)))
    assert_same(data[0], counts=False)
    assert "was read as rate" in data.notes[-1]


def test_matrices_that_do_not_say_what_they_hold(write):
    paths = write("one.csv", matrix(SURFACE.deaths).to_csv()), write("two.csv", matrix(SURFACE.exposures).to_csv())
    assert_same(mb.read(*paths)[0])
    with pytest.raises(mb.InputError, match="does not say whether it holds deaths, exposures or rates"):
        mb.read(paths[0])
    assert_same(mb.read(*paths, deaths="one.csv", exposure="two")[0])
    with pytest.raises(mb.InputError, match="not swapped"):
        mb.read(*paths, deaths="two", exposure="one")


def test_a_column_for_each_sex_or_a_column_of_measures():
    wide = COUNTS.assign(deaths_f=COUNTS.deaths / 2, exposure_f=COUNTS.exposure)
    female, male = mb.read(wide.rename(columns={"deaths": "Male deaths", "exposure": "ExposureMale"}))
    assert_same(male)
    np.testing.assert_array_equal(female.deaths, SURFACE.deaths / 2)
    assert_same(mb.read(COUNTS.melt(["year", "age"]))[0])
    assert_same(mb.read(COUNTS.pivot(index="age", columns="year"))[0])


def test_files_without_a_population_are_told_apart_by_name(write):
    paths = [write(f"d/{name}.csv", RATES.to_csv(index=False)) for name in ("Mu_female", "Mu_male", "New-Mu")]
    assert [each.label for each in mb.read(paths[0].parent)] == ["Mu female", "Mu male", "New-Mu total"]


def test_exposures_without_a_cause_serve_each_cause():
    deaths = pd.concat([COUNTS.drop(columns="exposure").assign(cause=cause) for cause in ("Falls", "Fire")])
    data = mb.read(deaths, COUNTS.drop(columns="deaths"))
    assert [each.cause for each in data] == ["Falls", "Fire"]
    assert_same(data[1])


def test_what_r_packages_and_actuaries_write():
    flagged = RATES.assign(age=ROWS.age.str.rstrip("+").astype(int), OpenInterval=ROWS.age == "99+")
    assert_same(mb.read(flagged)[0], counts=False)
    assert_same(mb.read(COUNTS.drop(columns="exposure").assign(initial_exposure=ROWS.exposure + ROWS.deaths / 2))[0])
    assert_same(mb.read(matrix(SURFACE.rates).add_prefix("X").rename_axis("Year"))[0], counts=False)
    commutation = {"year": 2000, "x": [60], "q(x)": 0.04, "l(x)": 9e4, "D(x)": 2e4, "M(x)": 0.2, "N(x)": 3e5}
    for columns in (commutation, {"year": 2000, "age": [60], "1000qx": 40}):
        assert mb.read(pd.DataFrame(columns))[0].rates.item() == pytest.approx(0.04 / 0.98)


def test_labels_merged_down_a_sheet(tmp_path):
    COUNTS.set_index(["year", "age"]).to_excel(tmp_path / "a.xlsx", startcol=2)
    assert_same(mb.read(tmp_path / "a.xlsx")[0])


def test_probabilities_and_life_tables():
    table = mb.life_table(usa().select(years=[2000]))
    np.testing.assert_array_equal(mb.read(table, sex="female")[0].rates.ravel(), table.mx)
    for columns in (["qx"], ["qx", "dx", "ex"]):
        surface = mb.read(table[["year", "age", *columns]], sex="female")[0]
        np.testing.assert_allclose(surface.rates.ravel(), table.mx[:-1], rtol=1e-9)
    assert mb.read(pd.DataFrame({"year": 2000, "age": [60, 61], "q": 0.04}))[0].rates[0, 0] == pytest.approx(
        0.04 / 0.98
    )


@pytest.mark.parametrize("per", [1000, 100_000])
def test_units_from_the_heading_the_title_the_counts_or_the_levels(write, per):
    scaled = RATES.assign(rate=RATES.rate * per)
    assert_same(mb.read(scaled.rename(columns={"rate": f"Deaths per {per:,} population"}))[0], counts=False)
    assert_same(mb.read(write("a.csv", f"Mortality per {per}\n" + scaled.to_csv(index=False)))[0], counts=False)
    assert_same(mb.read(COUNTS.assign(rate=scaled.rate.round(1)))[0])
    data = mb.read(scaled)
    assert_same(data[0], counts=False)
    assert f"read as per {per:,}" in data.notes[-1]


def test_a_rate_that_is_plausible_in_two_units():
    rows = pd.DataFrame({"year": 2000, "age": ["50-54", "55-59", "60-64"], "rate": [4.5, 7.0, 11.0]})
    with pytest.raises(mb.InputError, match=r"(?s)line 3: the rate 11 .* per 1,000 and per 100,000.*--read per="):
        mb.read(rows)
    assert mb.read(rows, per="1,000")[0].rates[0, 0] == 0.0045


@pytest.mark.parametrize(
    ("years", "options", "period"),
    [
        ([1950, 1955, 1960], {}, 5),
        ([1950, 1955, 1960], {"period": 1}, 1),
        (["1950-1955", "1955-1960", "1960-1965"], {}, 5),
        (["1950-54", "1955-59", "1960-64"], {}, 5),
        ([1950, 1955, 1962], {}, 1),
        ([datetime.date(year, 1, 1) for year in (1950, 1951, 1952)], {}, 1),
    ],
)
def test_periods(years, options, period):
    surface = mb.read(pd.DataFrame({"year": years, "age": 60, "rate": 0.01}), **options)[0]
    assert (surface.years[0], surface.period) == (1950, period)


def test_age_groups_and_gaps():
    def widths(ages, **options):
        return mb.read(pd.DataFrame({"year": 2000, "age": ages, "rate": 0.01}), **options)[0].widths.tolist()

    assert widths([0, 1, 5, 10]) == [1, 4, 5, 5]
    assert widths([0, 1, 5], open_age="true") == [1, 4, np.inf]
    assert widths(["0-5", "5-10", "10+"]) == [5, 5, np.inf]
    assert widths([60, 61, 63, 64]) == [1] * 5


def test_what_is_left_out_is_noted(write):
    rows = "Mu,2000,60,5,900\nMu,2000,60,5,900\nMU,2000,61,7,800\nMu,2000,Unknown,1,\nTotal,,,13,1700\n"
    data = mb.read(write("a.csv", "country," + HEAD + rows))
    assert (data[0].population, data[0].deaths.ravel().tolist()) == ("Mu", [5, 7])
    for words in ("counted once", "'MU' and 'Mu'", "Unknown", "totals: line 6"):
        assert words in " ".join(data.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            HEAD + "2000,60,5,900\n2000,61,5,900\n2000,60,6,900\n",
            "line 4: duplicate .* age 60 in 2000 is 6 here and 5 on line 2",
        ),
        (HEAD + "2000,60-64,5,900\n2000,60-69,9,1900\n", "line 2: the age group 60-64 .* overlaps 60-69"),
        (HEAD + "2000,60,5,900\n2000,61,-5,900\n", "line 3: -5 in column 'deaths' is negative"),
        (HEAD + "2000,60,5,900\n2000,61,five,900\n", "line 3: 'five' in column 'deaths' is not a number"),
        (HEAD + "2019,60,5,900\n20190,60,5,900\n", "line 3: the year '20190'"),
        (
            HEAD + "".join(f"{y},{a},5,900\n" for y in (2018, 2019) for a in range(5)) + "2190,0,5,900\n",
            "line 12: .* 2190",
        ),
        (HEAD + "2000,0,5,900\n2000,04-Jan,5,900\n", "line 3: the age '04-Jan' is a date: a spreadsheet"),
        (HEAD + "2000,0,5,900\n2000,Oct-14,5,900\n", "is a date"),
        (HEAD + "2000,0,5,900\n2000,5/9/2020,5,900\n", "is a date"),
        (HEAD + "2000,0,5,900\n2000,43834,5,900\n", "is a date"),
        ("year,0,04-Jan,09-May\n2000,0.01,0.001,0.001\n", "header: the age '04-Jan' is a date"),
        (HEAD + "2000,62.5,5,900\n", "not an age in whole years"),
        (HEAD + "2000,,5,900\n2000,1,5,900\n2000,2,5,900\n", "line 2: the age .* is empty"),
        (HEAD + "2000-2002,60,5,900\n2001-2005,60,5,900\n", "overlaps another"),
        (HEAD + "2000,60,5,900\n2000,61,5,900\n2001,60,5,90", "line 4: the file looks truncated"),
        (HEAD, "no rows"),
        ("year,age,deaths\n2000,60,5\n", "deaths but no exposures"),
        ("year,age,exposure\n2000,60,5\n", "only exposures"),
        ("year,age,prevalence\n2000,60,0.1\n", "holds prevalence, not deaths"),
        ("year,age,measure,value\n2000,60,Prevalence,0.1\n", "hold prevalence, not deaths"),
        ("year,age,measure,rate\n2000,60,Prevalence,0.1\n", "hold prevalence, not deaths"),
        ("age,rate\n60,0.1\n", "no year column"),
        ("year,age,mx,rate\n2000,60,0.1,0.2\n", "two columns for rate"),
        ("year,age,sex,rate\n2000,60,0,0.01\n2000,60,1,0.01\n", "the sex '0' is not female"),
        (
            "year,age,qx\n2000,60,0.01\n2000,61,0.01\n2000,62,0.01\n2000,63,1.5\n2000,64,0.1\n",
            "age 63 in 2000 is 1.5, above 1",
        ),
    ],
    ids=lambda value: "" if "\n" in value else value[:30],
)
def test_faults_name_the_file_the_place_and_the_cure(write, text, message):
    with pytest.raises(mb.InputError, match=rf"a\.csv.*{message}"):
        mb.read(write("a.csv", text))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"deaths": "deths"}, "no column 'deths'.* Did you mean 'deaths'"),
        ({"per": "0"}, "per is 0"),
        ({"per": "many"}, "per is many"),
        ({"sex": "female"}, "use the flag --sex"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.read(pd.concat([COUNTS.assign(sex="F"), COUNTS.assign(sex="M")]), **options)
