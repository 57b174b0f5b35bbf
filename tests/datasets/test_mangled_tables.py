"""Good tables are mangled as real ones are. No rate changes in silence, and every piece of advice works."""

import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mortbench as mb
from made_up_office import advice, rows, text, workbook

YEARS = [2001, 2002, 2003, 2004]
TRUTH = rows(range(40, 100), YEARS).assign(deaths=lambda table: table.rate * table.people)
KEYS = ["sex", "year", "age"]
CUT = TRUTH.query("age < 85")


def summed(table, ages):
    sums = table.assign(age=ages).groupby(KEYS, as_index=False)[["deaths", "people"]].sum()
    return sums.assign(rate=sums.deaths / sums.people)


def counts(table, rng):
    return table[[*KEYS, "deaths"]].assign(**{rng.choice(["exposure", "popn", "pob", "population"]): table.people})


def matrices(name, values):
    """A file for each sex, with the years across."""
    wide = CUT.assign(value=values).pivot(index=["sex", "age"], columns="year", values="value")
    return {f"Mu {name} {sex}.csv": wide.loc[sex].reset_index() for sex in ("female", "male")}


def grouped_then_single(rng):
    early = CUT.year <= rng.choice(YEARS[:-1])
    deaths = pd.concat([summed(CUT[early], CUT.age[early] // 5 * 5), CUT[~early]])[[*KEYS, "deaths"]]
    return {"deaths.csv": deaths, "people.csv": counts(CUT, rng).drop(columns="deaths")}


def population_ends_early(rng):
    people = counts(summed(TRUTH, TRUTH.age.clip(upper=rng.choice([80, 85]))), rng).drop(columns="deaths")
    return {"deaths.csv": TRUTH[[*KEYS, "deaths"]], "people.csv": people}


def open_age_in_a_life_table(rng):
    table = summed(TRUTH, (TRUTH.age // 5 * 5).clip(upper=85))
    last = table.age == 85
    signs = {
        "width": np.where(last, np.nan, 5),
        "qx": np.where(last, 1, mb.m_to_q(5 * table.rate)),
        "ex": np.where(last, 1 / table.rate, 90 - table.age),
    }
    name = rng.choice(list(signs))
    return {"Mu.csv": table[KEYS].assign(mx=table.rate, **{name: signs[name]})}


def total_or_unknown_age(rng):
    extra = summed(CUT, 0).assign(age=rng.choice([None, "No especificado", "Total"]))
    return {"Mu.csv": counts(pd.concat([CUT, extra]), rng)}


def nobody_lived(rng):
    empty = np.arange(len(CUT)) == rng.randrange(len(CUT))
    return {"Mu.csv": CUT[KEYS].assign(mx=CUT.rate.mask(empty, np.inf), pop=CUT.people.mask(empty, 0))}


def survivors(rng):
    alive = (1 - mb.m_to_q(CUT.rate)) * pd.Series(1.0, CUT.index)
    return matrices("lx", 9e4 * alive.groupby([CUT.sex, CUT.year]).cumprod() / alive)


def deep_header(rng):
    gap = [[""] * 5] * rng.randrange(3)
    top = [["Alter", "Frauen", "", "Männer", ""], *gap, ["", "", "noch zu leben", "", "noch zu leben"], *gap]
    files = {}
    for year, own in CUT.groupby("year"):
        dying = mb.m_to_q(own.pivot(index="age", columns="sex", values="rate"))
        body = [[40 + row, women, 9e5 - row, men, 8e5 - row] for row, (women, men) in enumerate(dying)]
        files[f"Tafel {year}.csv"] = text([*top, ["x", "q(x)", "T(x)", "q(x)", "T(x)"], *body])
    return files


CERTAIN = [
    grouped_then_single,
    population_ends_early,
    open_age_in_a_life_table,
    total_or_unknown_age,
    nobody_lived,
    survivors,
    deep_header,
    lambda rng: {"Mu.csv": counts(CUT, rng).assign(year=CUT.year + 0.5)},
    lambda rng: matrices("daily hazard", CUT.rate / 365.25),
]
DOUBTFUL = [
    lambda rng: matrices("table", mb.m_to_q(CUT.rate)),
    lambda rng: matrices("mx", CUT.rate / 365.25),
    lambda rng: {"Mu.csv": counts(summed(TRUTH, TRUTH.age.clip(upper=85)), rng)},
    lambda rng: {"Mu.csv": summed(TRUTH, TRUTH.age.clip(upper=85))[[*KEYS, "rate"]]},
    lambda rng: {"Mu.csv": CUT[KEYS].assign(rate=CUT.rate * np.where(CUT.year > 2002, 5, 1))},
    lambda rng: {"Mu.csv": counts(CUT.assign(people=CUT.people / 1000), rng)},
    lambda rng: {"Mu.csv": counts(CUT, rng).assign(sex=CUT.sex.map({"female": 1, "male": 2}))},
    lambda rng: {
        "Mu.csv": CUT.pivot(index=KEYS[1:], columns="sex", values="rate")
        .add_prefix("mx ")
        .reset_index()
        .rename(columns={"mx male": "pria"})
    },
]


def written(files, folder, rng):
    for name, table in files.items():
        shuffled = table if isinstance(table, str) else table.sample(frac=1, random_state=rng.randrange(99))
        content = (
            table
            if isinstance(table, str)
            else rng.choice([table, shuffled]).to_csv(index=False, sep=rng.choice(",;\t"))
        )
        Path(folder, name).write_text(content, encoding="utf-8")
    return [Path(folder, name) for name in files]


def is_true(data, reaches=100):
    """Whether both sexes are there, with Mu's rate for the ages that each group says it spans."""
    for surface in data:
        own = TRUTH[TRUTH.sex == surface.sex]
        own = own[own.age < min(surface.ages[-1] + surface.widths[-1], reaches)]
        starts = surface.ages[np.searchsorted(surface.ages, own.age, side="right") - 1]
        expected = summed(own, starts).pivot(index="age", columns="year", values="rate").to_numpy()
        known = np.isfinite(surface.rates)
        if expected.shape != known.shape or known.mean() < 0.9:
            return False
        if not np.allclose(surface.rates[known], expected[known], rtol=1e-6):
            return False
    return [surface.sex for surface in data] == ["female", "male"]


@pytest.mark.parametrize("mangle", CERTAIN + DOUBTFUL)
@settings(max_examples=3)
@given(rng=st.randoms(use_true_random=True))
def test_no_rate_changes_in_silence(mangle, rng):
    with tempfile.TemporaryDirectory() as folder:
        data = mb.read(written(mangle(rng), folder, rng))
    assert is_true(data) or (mangle in DOUBTFUL and data.warnings)


def with_cell(table, column, value, rng):
    return table.astype({column: object}).assign(
        **{column: lambda own: own[column].mask(own.index == rng.choice(own.index[1:-1]), value)}
    )


FAULTS = {
    "names": lambda table, rng: table.rename(
        columns={(name := rng.choice(["year", "deaths", "exposure"])): name[::-1]}
    ),
    "sexes": lambda table, rng: table.replace({"female": "wanita's", "male": "pria $1"}),
    "word": lambda table, rng: with_cell(table, table.columns[3], "see note", rng),
    "negative": lambda table, rng: with_cell(table, table.columns[4], -9, rng),
    "label": lambda table, rng: table.astype({"age": object}).replace({"age": {84: "84 (sic)"}}),
    "breakdown": lambda table, rng: pd.concat(
        [table.assign(basis="paid"), table.assign(basis="as told", **{table.columns[3]: 99})], ignore_index=True
    ),
}


@settings(max_examples=12)
@given(st.randoms(use_true_random=True))
def test_every_piece_of_advice_works(rng):
    table = CUT[[*KEYS, "deaths"]].assign(exposure=CUT.people).reset_index(drop=True)
    chosen = rng.sample(list(FAULTS), rng.randint(1, 2))
    for name in filter(chosen.__contains__, FAULTS):
        table = FAULTS[name](table, rng)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "Mu.csv")).write_text(table.to_csv(index=False), encoding="utf-8")
        message, offers = advice(path)
        readings = [mb.read(path, **options) for options in offers]
    assert message.count("--read") == sum(map(len, offers))
    assert any(map(is_true, readings))
    assert not any(re.search("too low|too high|do not rise", " ".join(each.warnings)) for each in readings)


def test_a_table_with_no_header_is_read_by_position(write):
    path = write("Mu.csv", CUT[[*KEYS, "rate"]].to_csv(index=False, header=False))
    message, offers = advice(path)
    assert "has no header" in message and offers[0] == {"year": "#2", "age": "#3", "rate": "#4"}
    assert is_true(mb.read(path, year=2, age=3, rate=4))
    assert is_true(mb.read(path, rename="#2=year;#3=age;#4=mx"))


def test_life_expectancies_get_no_advice_but_their_rows_and_the_recipe(write):
    table = matrices("", 88.5 - CUT.age)["Mu  male.csv"]
    message, offers = advice(write("a.csv", "From mortality rates\n\n" + table.to_csv(index=False)))
    assert "has no death rates" in message and not offers
    assert re.search(r"(?s)\(age\) +\(values\).*line 4 +40 +48.5.*mb\.read", message)
    assert "do not rise with age" in mb.read(table, measure="rate", per=1000).warnings[0]


def sheets(**more):
    wide = {name.split()[-1][:-4]: table for name, table in matrices("", CUT.rate).items()}
    return {name: [list(table), *table.to_numpy(object).tolist()] for name, table in wide.items()} | more


def test_a_sheet_of_something_else_is_left_out_but_a_damaged_one_is_not(tmp_path):
    moves = [["year", "age", "value"], [2001, 40, -3], [2001, 41, 5]]
    data = mb.read(workbook(tmp_path / "mx.xlsx", sheets(moves=moves)))
    assert is_true(data) and not data.warnings and "not mortality data: moves" in " ".join(data.notes)
    damaged = sheets()
    damaged["male"][3][2] = "oops"
    assert "sheet male, line 4" in advice(workbook(tmp_path / "mx 2.xlsx", damaged))[0]


def test_sheets_are_chosen_by_name_and_one_named_for_a_sex_is_that_sex(tmp_path):
    titled = {name: [["Death rates of men"], [], *lines] for name, lines in sheets(Persons=sheets()["male"]).items()}
    path = workbook(tmp_path / "Mu.xlsx", titled)
    assert [each.label for each in mb.read(path)] == ["Mu female", "Mu male", "Mu total"]
    assert is_true(mb.read(path, sheet="female;male")) and is_true(mb.read(path, sheet=["female", "male"]))
