import openpyxl
import pandas as pd
import pytest

import made_up_office
import mortbench as mb
from support import mortbench

GROUPS = [("0", 0, 1, 0.02), ("1-4", 1, 4, 0.002), ("5+", 5, -1, 0.015)]
PLACE = ["Index", "Variant", "Region, subregion, country or area *", "Notes", "Location code", "Type"]


def life_table(times):
    rows = [
        "SortOrder,LocID,Notes,ISO3_code,Location,VarID,Variant,Time,SexID,Sex,AgeGrp,AgeGrpStart,AgeGrpSpan,mx,qx,lx"
    ]
    for time in times:
        rows += [
            f"1,4,,MUU,Mu,2,Medium,{time},2,Female,{label},{age},{span},{m},0.5,1e5" for label, age, span, m in GROUPS
        ]
    return "\n".join(rows) + "\n"


def workbook(path, subject, header, sheets):
    book = openpyxl.Workbook()
    book.active.title = "NOTES"
    book.active.append(["(1) Including the islands."])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name, 0)
        for row in (["United Nations"], [], ["World Population Prospects 2019"], [f"File MORT/1: {subject}"], []):
            sheet.append([None] * 4 + row)
        sheet.append(PLACE + header)
        sheet.append([1, name, "Regions", None, 1, "Label/Separator", None] + ["..."] * (len(header) - 1))
        for row in rows:
            sheet.append([2, name, "Mu", None, 4, "Country/Area", *row])
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("name", "times", "options", "last"),
    [
        ("WPP2024_Life_Table.csv", range(2019, 2030), {}, 2023),
        ("WPP2022_Life_Table.csv", range(2019, 2030), {}, 2021),
        ("renamed.csv", range(2019, 2030), {}, 2021),
        ("renamed.csv", range(2019, 2030), {"revision": "2024"}, 2023),
        ("renamed.csv", range(2019, 2024), {}, 2023),
        ("WPP2019_Life_Table.csv", ["2010-2015", "2015-2020", "2020-2025"], {}, 2015),
        ("WPP2017_LifeTable.csv", ["2005-2010", "2010-2015", "2015-2020"], {}, 2010),
    ],
)
def test_projected_years_are_never_observations(write, name, times, options, last):
    data = mb.read(write(name, life_table(times)), **options)
    assert (data[0].label, data[0].age_labels, data[0].years[-1]) == ("Mu female", ["0", "1", "5+"], last)
    assert data[0].rates[:, 0].tolist() == [0.02, 0.002, 0.015]
    assert data.credit.startswith("United Nations")


def test_a_file_of_projections_is_refused(write):
    with pytest.raises(mb.InputError, match="only projected years"):
        mb.read(write("a.csv", life_table(range(2024, 2030))))


def test_a_life_table_workbook(tmp_path):
    def rows(*periods):
        return [[period, age, span, m] for period in periods for _, age, span, m in GROUPS]

    header = ["Period", "Age (x)", "Age interval (n)", "Central death rate m(x,n)"]
    sheets = {"Estimates": rows("1950-1955", "1955-1960"), "Medium variant": rows("2020-2025")}
    (surface,) = mb.read(workbook(tmp_path / "a.xlsx", "Abridged life table, for males, by region", header, sheets))
    assert (surface.label, surface.years.tolist(), surface.period) == ("Mu male", [1950, 1955], 5)
    assert surface.age_labels == ["0", "1", "5+"]


def test_workbooks_of_deaths_and_population_are_in_thousands(tmp_path):
    header = ["Year", "0-4", "5-9", "10+"]
    deaths = workbook(
        tmp_path / "a.xlsx", "Female deaths by age (thousands)", header, {"Estimates": [[1950, 2, 0.5, 30]]}
    )
    people = workbook(
        tmp_path / "b.xlsx", "Female population by age", header, {"Estimates": [[1950, 100, 250, "1 500"]]}
    )
    (surface,) = mb.read(deaths, people)
    assert (surface.deaths.ravel().tolist(), surface.rates.ravel().tolist()) == (
        [2000, 500, 30000],
        [0.02, 0.002, 0.02],
    )
    with pytest.raises(mb.InputError, match="deaths but no exposures for Mu female"):
        mb.read(deaths)


def test_csv_files_of_deaths_and_population(write):
    start = "LocID,Location,Variant,Time,AgeGrp,{0}Male,{0}Female,{0}Total\n4,Mu,Medium,1950,0,"
    data = mb.read(
        write("a.csv", start.format("Death") + "2,1,3\n"), write("b.csv", start.format("Pop") + "40,50,90\n")
    )
    assert [(each.deaths.item(), each.exposures.item()) for each in data] == [(1e3, 5e4), (2e3, 4e4), (3e3, 9e4)]


def counts(prefix, years, values):
    lines = [f"LocID,Location,Variant,Time,MidPeriod,AgeGrp,{prefix}Total"]
    lines += [f"4,Mu,Medium,{year},{year},{age},{values(year)}" for year in years for age in range(20)]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("name", ["WPP2024_Population1JanuaryBySingleAgeSex.csv", "renamed.csv"])
def test_the_population_of_1_january_is_averaged(write, name):
    deaths = write("WPP2024_Deaths.csv", counts("Death", [2000, 2001], lambda year: 0.1))
    data = mb.read(deaths, write(name, counts("Pop", [2000, 2001, 2002], lambda year: year - 1960)))
    assert data[0].exposures[0].tolist() == [40_500, 41_500]


def test_percentages_are_not_people(write):
    deaths = write("deaths.csv", counts("Death", [2000], lambda year: 0.1))
    with pytest.raises(mb.InputError, match="holds percentages"):
        mb.read(deaths, write("renamed.csv", counts("Pop", [2000], lambda year: 5)))


def test_the_tables_of_the_r_packages(write):
    head = "country_code\tname\tage\t2010-2015\t2015-2020\t2020-2025\n"
    rates = {0: 0.01, 1: 0.001} | {age: 0.0002 * 1.08**age for age in range(5, 105, 5)}
    wide = head + "".join(f"{code}\tMu\t{age}\t{m}\t{m}\t{m}\n" for code in (4, 5) for age, m in rates.items())
    data = mb.read(write("mxF.txt", wide), write("mxM.txt", wide))
    assert [each.label for each in data] == ["Mu (4) female", "Mu (4) male", "Mu (5) female", "Mu (5) male"]
    assert (data[0].years.tolist(), data[0].age_labels[-1]) == ([2010, 2015], "100+")
    assert mb.read(write("wpp2017/mxF.txt", wide))[0].years.tolist() == [2010]
    renamed = mb.read(write("women.txt", wide.replace("2020-2025", "2095-2100")))
    assert (renamed[0].sex, renamed[0].age_labels[-1]) == ("female", "100+")
    long = "country_code,name,year,age,mxM,mxF,mxB\n" + "".join(
        f"4,Mu,{year},60,0.02,0.01,0.015\n" for year in range(2020, 2030)
    )
    data = mb.read(write("mx1dt.csv", long), revision=2024)
    assert [(each.rates[0, 0], each.years[-1]) for each in data] == [(0.01, 2023), (0.02, 2023), (0.015, 2023)]


def test_one_place_is_read_from_a_large_file_and_regions_are_marked_as_sums(write):
    places = {f"Place {letter}": "Subregion" if letter < "C" else "Country/Area" for letter in "ABCDEFGHIJ"}
    cells = made_up_office.rows().rename(columns={"year": "Time", "age": "AgeGrp", "rate": "mx"})
    table = pd.concat([cells.assign(Location=name, LocTypeName=kind) for name, kind in places.items()])
    path = write("WPP2024.csv", table.to_csv(index=False))
    assert mb.read(path).sums == {"Place A", "Place B"}
    made_up_office.assert_rates(mb.read(path, keep="Location=place h"))
    assert mortbench("data", path, "--population", "Place H").stdout.count("  Place H  ") == 2
    assert "Did you mean 'Place" in mortbench("data", path, "--population", "Plaice H").stderr
    table.iloc[-2, table.columns.get_loc("mx")] = -1
    with pytest.raises(mb.InputError, match=f"line {len(table)}: -1"):
        mb.read(write("WPP2024 damaged.csv", table.to_csv(index=False)), keep="Location=Place J")
