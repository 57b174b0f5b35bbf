from dataclasses import replace

import numpy as np

import mortbench as mb
from mortbench._demography.surface import fingerprint
from support import denmark, mortbench, usa


def test_clean_data_raises_no_alarm():
    found = mb.describe("denmark", "usa")
    assert found.warnings == ()
    assert found.table.iloc[0].tolist()[:-1] == (
        ["denmark", "DNK", "female", "all", "0-99+", 100, "1974-2012", 1, "deaths and exposures", 13, 0]
    )


def test_what_looks_wrong_is_placed():
    surface = denmark().select(years=[*range(1980, 1990), *range(1993, 2000)])
    deaths, exposures = surface.deaths.copy(), surface.exposures.copy()
    deaths[70, 3] *= 10
    deaths[40, 5], exposures[50, 0] = np.nan, 0
    assert mb.describe(replace(surface, deaths=deaths, exposures=exposures, rates=None)).warnings == (
        "DNK female: no rates for 1990-1992",
        "DNK female: no rate at age 50 in 1980, and 1 more cell",
        "DNK female: deaths with an exposure of zero, and so no rate, at age 50 in 1980",
        "DNK female: a rate that differs over 8-fold from those of the years on either side, at age 70 in 1983",
    )


def test_a_rate_above_1_is_doubted_unless_it_rests_on_a_few_deaths():
    def is_doubted(number):
        surface = denmark()
        deaths, exposures = surface.deaths.copy(), surface.exposures.copy()
        deaths[80, 6], exposures[80, 6] = number, 0.6 * number
        found = mb.describe(replace(surface, deaths=deaths, exposures=exposures, rates=None))
        return any("a rate above 1 at age 80 in 1980" in warning for warning in found.warnings)

    assert [is_doubted(number) for number in (1, 4, 5)] == [False, False, True]


def test_the_csv_has_the_contracts_columns_and_reads_back_equal(tmp_path):
    (tmp_path / "odd.csv").write_text(
        "country,cause,year,age,deaths,rate\n"
        + "".join(
            f'=1+1,"@A, B",{year}-{year + 4},{row}\n'
            for year in (1990, 1995, 2000)
            for row in ("0,0,0", "1-4,,", "5+,7,0.03")
        )
    )
    sources = tmp_path / "odd.csv", "usa", "denmark"
    done = mortbench("data", *sources, "--csv")
    assert done.stdout.startswith(
        "population,sex,cause,year,age,deaths,exposure,rate\n'=1+1,total,\"'@A, B\",1990,0,0.0,,0.0\n"
    )
    (tmp_path / "again.csv").write_text(done.stdout)
    assert list(map(fingerprint, mb.read(tmp_path / "again.csv"))) == list(map(fingerprint, mb.read(*sources)))


def test_the_command_says_what_it_understood(tmp_path):
    rows = usa().to_frame()
    rows.assign(rate=rows.rate * 1000).to_csv(tmp_path / "a.csv", index=False)
    done = mortbench("data", tmp_path / "a.csv", "--read", "credit=Someone", "--years", "2000-2001")
    for words in (
        "USA",
        "0-110+",
        "2000-2001",
        "read as per 1,000",
        "Check: USA female: only 2 periods",
        "Source: Someone",
    ):
        assert words in done.stdout
    failed = mortbench("data", tmp_path / "a.csv", "--read", "pre=1000")
    assert (failed.returncode, failed.stderr) == (2, "error: unknown --read key 'pre'. Did you mean 'per'?\n")
