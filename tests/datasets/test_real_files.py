"""Files as their publishers give them."""

import numpy as np
import pandas as pd
import pytest

import mortbench as mb
from support import BUNDLE, external, hmd, mortbench

REFUSED = {
    "cdc_wonder/Underlying Cause of Death, 1999-2020.txt": "no year column",
    "gbd/IHME-GBD_2019_DATA-a92b9e13-1.zip": "only All ages",
    "gbd/names_only_IHME-GBD_2019_DATA-a92b9e13-1.csv": "only All ages",
    "gbd/ids_and_names_korea_stomach_cancer.csv": "holds Prevalence",
    "hmd/BEL.Population.txt": "no deaths or death rates",
    "hmd/JPN.Deaths_1x1.txt": "deaths but no exposures",
    "wpp/WPP2017_MORT_F04_2_DEATHS_BY_AGE_MALE.csv": "deaths but no exposures for WORLD male",
    "wpp/WPP2017_MORT_F04_3_DEATHS_BY_AGE_FEMALE.csv": "deaths but no exposures for WORLD female",
}
LOADED = {
    "formats/cdc_wonder/us_annual_deaths.txt": (2, "<Surface United States female: ages 0-84, 2015-2019, counts>"),
    "formats/hmd/BEL.bltper_1x1.txt": (1, "<Surface Belgium total: ages 0-110+, 1912-2020, rates>"),
    "formats/hmd/CAN.Mx_5x1.txt": (3, "<Surface Canada female: ages 0-110+, 1921-2011, rates>"),
    "formats/hmd": (10, "<Surface Belgium female: ages 0-110+, 1910-1925, counts>"),
    "hmd": (30, "<Surface AUS female: ages 0-110+, 1950-2021, counts>"),
    "other/australia_breast_cancer.csv": (1, "<Surface AUS female: ages 45-85+, 1921-2001, rates>"),
    "other/ecuador_pivot_years.csv": (2, "<Surface ECU female: ages 0-100+, 1950-2019, rates>"),
    "other/england_wales_male.csv": (1, "<Surface EW male: ages 0-100, 1961-2011, counts>"),
    "other/wpp2024_5x5_rates.csv": (14, "<Surface China female: ages 0-100+, 1950-2015, rates>"),
}


def japan(*kinds):
    return [external(f"formats/hmd/JPN.{kind}_1x1.txt") for kind in kinds]


@pytest.mark.parametrize("name", ["usa", "denmark"])
def test_the_bundled_datasets_are_their_files(name):
    assert mb.read(name).to_frame().equals(mb.read(BUNDLE / f"{name}.csv").to_frame())
    assert mb.read(name).credit


@pytest.mark.parametrize("name", REFUSED)
def test_files_without_death_rates_say_so(name):
    with pytest.raises(mb.InputError, match=REFUSED[name]):
        mb.read(external(f"formats/{name}"))


@pytest.mark.parametrize("name", LOADED)
def test_the_others_load(name):
    data = mb.read(external(name))
    assert (len(data), repr(data[0])) == LOADED[name]


def test_a_single_year_loads_but_cannot_be_run():
    path = external("formats/gbd/names_only_canada_by_age.csv")
    data = mb.read(path)
    assert "only a single year, 2019" in " ".join(data.notes)
    cancers = next(each for each in data if (each.sex, each.cause) == ("total", "Total cancers"))
    assert cancers.ages.tolist() == [0, 1, *range(5, 100, 5)]
    assert cancers.exposures.sum() == pytest.approx(36.5e6, rel=0.01)  # Canada's population
    with pytest.raises(mb.InputError, match="only a single year, 2019"):
        mb.run(data=path)


def test_japans_deaths_and_exposures_give_hmds_own_rates():
    for counts, published in zip(mb.read(japan("Deaths", "Exposures")), mb.read(japan("Mx")), strict=True):
        # Half a unit in the last printed place of Mx, and of the deaths and the exposure behind it.
        rounding = 5e-7 + 0.005 * (1 + published.rates) / np.where(counts.exposures > 0, counts.exposures, np.nan)
        known = np.isfinite(counts.rates)
        assert known[:100].all()
        assert (np.abs(counts.rates - published.rates) <= rounding)[known].all()
    np.testing.assert_array_equal(mb.read(external("hmd/JPN.csv.gz"))[1].rates, hmd("JPN", "male").rates)


def test_hmd_text_tidy_csv_and_an_xlsx_matrix_give_one_leaderboard(tmp_path):
    text = japan("Deaths", "Exposures")
    (tmp_path / "tidy.csv").write_text(mortbench("data", *text, "--csv").stdout)
    female = mb.read(text)[0]
    with pd.ExcelWriter(tmp_path / "Japan female.xlsx") as book:
        for name in ("deaths", "exposures"):
            pd.DataFrame(getattr(female, name), female.age_labels, female.years).to_excel(book, sheet_name=name)
    settings = {"sex": "female", "model": ["naive", "lc+rwd", "cbd+rwd"], "holdout": 5, "jobs": 1, "no_cache": True}
    first, *others = (mb.run(data=data, **settings).leaderboard for data in (text, *sorted(tmp_path.glob("*.*"))))
    assert [first.equals(other) for other in others] == [True, True]


PUBLISHED = {
    "offices/VSD349301_20180630_115444_58.csv": r"deaths but no exposures for \S+ male, \S+ female",
    "un/un_uk_deaths.csv": "deaths but no exposures for United Kingdom",
    "eurostat/demo_pjan.xlsx": "only exposures .the population on 1 January of Belgium female",
    "who/mock_icd10_input_csv.csv": "deaths but no exposures for 1010 male",
    "hmd_related/AUSstmfout.csv": "weekly",
    "hmd_related/faustl.txt": "Lexis triangles",
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_offices_files_without_yearly_rates_say_what_they_hold(name):
    with pytest.raises(mb.InputError, match=PUBLISHED[name]):
        mb.read(external(f"publishers/{name}"))


def completed(name, rows):
    """A file with one count, beside a made-up table of the other, so that its own can be seen."""
    path, cell = external(f"publishers/{name}"), ["population", "sex", "year", "age"]
    other = rows[cell].assign(age=rows.age.replace(100, "100+"))
    if (rows.column == "deaths").all():
        return mb.read(path, other.assign(exposure=1e6))
    return mb.read(path, other.assign(deaths=1), counted="middle")


def test_the_offices_files_give_their_published_values():
    one_count = ("12613", "demo_magec", "demo_pjan")
    for name, rows in pd.read_csv(external("publishers/expected.csv")).groupby("file"):
        is_half = any(part in name for part in one_count)
        data = completed(name, rows) if is_half else mb.read([external(f"publishers/{n}") for n in name.split("+")])
        for row in rows.itertuples():
            (surface,) = [
                each for each in data if each.sex == row.sex and (len(data) == 1 or each.population == row.population)
            ]
            cell = surface.select(ages=[row.age], years=[row.year])
            found = {"rate": cell.rates, "deaths": cell.deaths}.get(row.column, cell.exposures)
            found = mb.life_table(cell, complete=False).qx if row.column == "probability" else found
            assert found.item() == pytest.approx(row.value, rel=1e-7), row


def test_ecuadors_grouped_and_single_years_are_read_together():
    folder = external("other/ecuador_annual")
    women = mb.read(folder)[0]
    assert women.select(ages=[60], years=[1989]).rates.item() == pytest.approx(0.01104, abs=5e-6)
    single = mb.read(folder, keep="year=1990-2022")[0]
    deaths = pd.read_csv(folder / "eevv_dt.csv").query("sex == 'f' and year == 2020 and age >= 95").deaths.sum()
    assert single.age_labels[-2:] == ["94", "95+"]
    assert single.select(years=[2020]).deaths[-1].item() == pytest.approx(deaths)
