import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mortbench as mb
from mortbench._commands.contest.pack import read_pack
from mortbench._commands.contest.seals import read_entrants
from mortbench._commands.contest.submissions import read_submission
from mortbench._results.scoring.quantiles import interpolate_quantiles
from support import made_up


@pytest.fixture(scope="module")
def pack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("contest")
    data = [made_up(population, ages=range(60, 63)) for population in ("=North", "NA", "008")]
    settings = {"data": data, "ages": "60-62+", "holdout": 2, "metric": "crps"}
    return mb.create_contest(pack=folder / "pack", truth=folder / "truth.json", **settings).pack


@pytest.fixture
def table(pack):
    rows = pd.read_csv(pack / "template.csv", dtype=str, keep_default_na=False).iloc[:, :5]
    rates = np.linspace(0.01, 0.03, len(rows))
    return rows.assign(rate=rates, **{"q0.1": rates * 0.9, "q0.9": rates * 1.1})


def test_each_missing_duplicated_and_impossible_row_is_listed_with_its_line(pack, table, tmp_path):
    table = table.astype(object)
    table.loc[[0, 1, 2, 3, 4], "rate"] = [-0.01, "soon", None, np.inf, 150]
    table.loc[5, "q0.9"] = 0.0
    table.loc[6, "population"] = "Atlantis"
    table.loc[7, "year"] = "2001"
    pd.concat([table.iloc[:-3], table.iloc[[8]]]).to_csv(tmp_path / "bad.csv", index=False)
    problems = mb.validate_submission(tmp_path / "bad.csv", pack=pack)
    assert problems["problem"].tolist() == ["impossible"] * 8 + ["duplicated"] + ["missing"] * 3
    assert problems["line"].dropna().tolist() == [*range(2, 10), 17]
    said = ["-0.01", "soon", "blank", "inf", "150", "q0.9 is below q0.1", "no population 'Atlantis'", "no year '2001'"]
    said += ["from line 10", "year 2014, age 60 is missing", "age 61 is missing", "year 2015 is missing at every age"]
    assert [part for part, detail in zip(said, problems["detail"], strict=True) if part not in detail] == []


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda table: table.drop(columns="age"), "no column age"),
        (lambda table: table.assign(rate=np.nan), "no forecasts"),
        (lambda table: table.iloc[:0], "no forecasts"),
        (lambda table: table.rename(columns={"q0.9": "q90"}), "q90 needs a probability"),
        (lambda table: table.rename(columns={"q0.9": "q0.10"}), "q0.10 needs a probability of its own"),
        (lambda table: table.assign(Rate=1), "two columns are called 'rate'"),
        (lambda table: table.drop(columns="q0.9"), "one quantile"),
    ],
)
def test_a_table_that_cannot_be_understood_says_why(pack, table, change, said):
    ((_, problem, detail),) = mb.validate_submission(change(table), pack=pack).itertuples(index=False)
    assert problem == "unreadable" and said in detail


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("shuffled.csv", lambda table, path: table.sample(frac=1, random_state=1).to_csv(path)),
        ("german.csv", lambda table, path: table.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-16")),
        ("shouted.csv", lambda table, path: table.assign(sex="FEMALE").rename(columns=str.upper).to_csv(path)),
        ("short.csv", lambda table, path: table.drop(columns="sex").assign(cause=None).to_csv(path, index=False)),
        ("through-r.csv", lambda table, path: table.replace({"008": "8", "62+": "62"}).to_csv(path, index=False)),
        ("median.csv", lambda table, path: table.rename(columns={"rate": "q0.5"}).to_csv(path, index=False)),
        ("further.csv", lambda table, path: pd.concat([table.head(3).assign(year=2030), table]).to_csv(path)),
        ("sheet.xlsx", lambda table, path: table.to_excel(path, index=False, startrow=2)),
    ],
)
def test_any_tools_spelling_gives_the_same_forecasts(pack, table, tmp_path, name, save):
    save(table, tmp_path / name)
    found = read_submission(tmp_path / name, read_pack(pack).rules)
    assert found.problems == []
    np.testing.assert_allclose(found.rates, table["rate"], rtol=1e-14)
    np.testing.assert_allclose(found.quantiles[0.9], table["q0.9"], rtol=1e-14)


def test_what_is_not_scored_is_told(pack, table):
    bounds = table.rename(columns={"q0.1": "lower", "q0.9": "upper"})
    found = read_submission(pd.concat([bounds, bounds.head(3).assign(year=2016)]), read_pack(pack).rules)
    assert not found.problems and not found.quantiles
    assert "3 rows" in found.notes[0] and "lower and upper" in found.notes[1]


def test_a_contest_ranked_on_quantiles_needs_them(table, pack):
    rules = read_pack(pack).rules.model_copy(update={"quantiles": "required"})
    assert not read_submission(table, rules).problems
    assert "ranked on quantiles" in str(read_submission(table.iloc[:, :6], rules).problems[0])


def test_names_are_distinct_and_never_a_baselines(pack, table, tmp_path):
    for name in ("ann.csv", "ann.txt", "ann .csv", "baseline\N{DIVISION SLASH}naive.csv", "\u202eevil.csv"):
        table.to_csv(tmp_path / name, index=False)
    (tmp_path / "link.csv").symlink_to(tmp_path / "ann.csv")
    (tmp_path / "folder").mkdir()
    (tmp_path / "noise.csv").write_bytes(np.random.default_rng(0).bytes(3000))
    rules = read_pack(pack).rules
    entrants = read_entrants(tmp_path, rules)
    accepted = {name for name, found in entrants.items() if not found.problems}
    assert accepted == {"ann.csv", "ann.txt", "ann .csv", "baseline?naive", "?evil"}
    assert entrants.keys() - accepted == {"link", "folder", "noise"}
    assert str(tmp_path) not in str([found.problems for found in entrants.values()])
    assert list(read_entrants({"baseline/naive": table, "baseline?naive": table}, rules)) == [
        "baseline?naive",
        "baseline?naive (2)",
    ]


@given(st.sets(st.integers(1, 99), min_size=2, max_size=5), st.floats(0.01, 1))
def test_any_two_quantiles_of_a_log_normal_give_all_the_others(percents, sigma):
    truth, wanted = stats.lognorm(sigma, scale=0.01), [0.005, 0.3, 0.5, 0.995]
    given = {percent / 100: np.full((1, 1), truth.ppf(percent / 100)) for percent in sorted(percents)}
    np.testing.assert_allclose(interpolate_quantiles(given, wanted).ravel(), truth.ppf(wanted), rtol=1e-9)


@given(st.lists(st.floats(0, 1e300), min_size=3, max_size=3))
def test_filled_in_quantiles_are_possible_rates(values):
    given = {level: np.full((1, 1), value) for level, value in zip((0.4, 0.5, 0.6), sorted(values), strict=True)}
    found = interpolate_quantiles(given, [0.005, 0.45, 0.55, 0.995]).ravel()
    assert np.isfinite(found.astype(np.float32)).all() and found[0] >= 0
    assert (np.diff(found) >= -1e-9 * found[1:]).all()
