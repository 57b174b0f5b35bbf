"""`contest validate` tells each mistake once, and names likely slips."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import mortbench as mb
from mortbench._cli.contest import app
from mortbench._commands.contest.pack import read_pack
from mortbench._commands.contest.submissions import read_submission, validator
from support import made_up, mortbench


@pytest.fixture(scope="module")
def contest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("contest")
    data = [made_up(sex=sex, ages=range(50, 100, 2)) for sex in ("female", "male")]
    return mb.create_contest(
        data=data, ages="50-99", holdout=4, metric="crps", pack=folder / "pack", truth=folder / "t"
    )


@pytest.fixture(scope="module")
def table(contest):
    rows = mb.make_submission("lc+rwd", pack=contest.pack, paths=50)
    return rows[[*rows.columns[:6], "q0.05", "q0.95"]]


def scaled(table, factor, columns=("rate", "q0.05", "q0.95")):
    return table.assign(**{name: table[name] * factor for name in columns})


def problems(table, contest, tmp_path):
    table.to_csv(tmp_path / "ada.csv", index=False)
    result = CliRunner().invoke(app, ["validate", str(tmp_path / "ada.csv"), "--pack", str(contest.pack)])
    *lines, verdict = result.stdout.splitlines()
    assert result.exit_code == ("not valid" in verdict) == bool(lines)
    return lines


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda t: t.assign(sex="both"), "no sex 'both', only female and male. This mistake is on 200 rows"),
        (lambda t: t.replace({"male": "mael"}), "line 102: .*'mael'.* on 100 rows, up to line 201"),
        (lambda t: t.assign(year=t["year"] - 2011), "no year '1'.* on 200 rows"),
        (lambda t: t.assign(**{name: np.log(t[name]) for name in t.columns[5:]}), "impossible rate, -.* on 200 rows"),
        (lambda t: t.rename(columns={"q0.05": "q0.95", "q0.95": "q0.05"}), "is below q0.05.* on 200 rows"),
        (lambda t: pd.concat([t, pd.DataFrame({"population": ["Total"]})]), "no population 'Total'.*age is blank"),
        (lambda t: pd.concat([t, t]), "duplicated, from line 2.* on 200 rows"),
        (lambda t: t[t["age"] != "98"], "age 98 is missing. In all, 8 rows"),
        (lambda t: t[t["sex"] == "male"], "missing at every age. In all, 100 rows"),
        (lambda t: scaled(t, 100), "Testland female and 1 other surface, .* as if in percent"),
        (lambda t: scaled(t, 1000), "as if per 1,000"),
        (lambda t: scaled(t, 0.001), "about 1/"),
        (lambda t: scaled(t, 0), "every rate is zero"),
        (lambda t: scaled(t, 100, ["q0.05", "q0.95"]), "in the quantiles .* in percent"),
    ],
)
def test_one_mistake_is_one_line(table, contest, tmp_path, change, said):
    (line,) = problems(change(table), contest, tmp_path)
    assert pd.Series([line]).str.contains(said).item(), line


def test_a_rare_mistake_is_not_buried_by_a_common_one(table, contest, tmp_path):
    wrong = table.replace({"male": "mael"}).drop(index=7)
    wrong.loc[3, "rate"] = -1
    lines = problems(wrong, contest, tmp_path)
    assert len(lines) == 3 and "line 5: " in lines[0] and "on 100 rows" in lines[1] and "age 64 is missing" in lines[2]
    assert len(mb.validate_submission(wrong, pack=contest.pack)) == 1 + 100 + 1 + 4


def test_no_problem_hides_another(table, contest, tmp_path):
    wrong = table.rename(columns={"q0.95": "q95"}).replace({"male": "mael"}).drop(index=7)
    wrong.loc[150, "rate"] = -1
    lines = "\n".join(problems(wrong, contest, tmp_path))
    assert re.fullmatch(r"(?s).*q95 needs.*'mael'.*line 151: .*impossible rate, -1.*age 64 is missing.*", lines)
    lines = problems(wrong.drop(columns="year"), contest, tmp_path)
    assert len(lines) == 3 and "no column year" in lines[0] and "line 151: the row has an impossible" in lines[2]


@pytest.mark.parametrize("spelt", [("F", "M"), ("Women", "Men"), ("Mujeres", "Hombres"), ("M", "H"), (2, 1)])
def test_the_sexes_may_be_spelt_as_in_data(table, contest, tmp_path, spelt):
    table.assign(sex=np.where(table["sex"] == "female", *spelt)).to_csv(tmp_path / "ada.csv", index=False)
    found = read_submission(tmp_path / "ada.csv", read_pack(contest.pack).rules)
    assert not found.problems
    np.testing.assert_allclose(found.rates, table["rate"], rtol=1e-14)


@pytest.fixture(scope="module")
def two_countries(tmp_path_factory):
    pack = tmp_path_factory.mktemp("real") / "pack"
    data = {"data": ["denmark", "usa"], "sex": ["female", "male"], "ages": "0-89", "years": "1974-2007"}
    return mb.create_contest(horizon=5, pack=pack, **data).pack


@pytest.fixture(scope="module")
def honest(two_countries):
    return mb.make_submission("lc+rwd", pack=two_countries).astype({"age": int})


def by(table, *columns, **options):
    return table.sort_values(list(columns), kind="stable", **options)["rate"]


@pytest.mark.parametrize(
    ("slip", "said"),
    [
        (lambda t: by(t, "population", "sex", "age", "year"), "sorted by population, then sex, then age, then year"),
        (lambda t: by(t, "population", "sex", ascending=[True, False]), "^the sexes seem to be swapped"),
        (
            lambda t: np.r_[by(t[:900], "sex", ascending=False), t["rate"][900:]],
            "for DNK, the sexes seem to be swapped",
        ),
        (lambda t: by(t.astype({"age": str}), "population", "sex", "year", "age"), "sorted as text"),
        (lambda t: t["rate"].sample(frac=1, random_state=0), "on the wrong rows"),
        (lambda t: t["rate"].round(2), "rounded to 2 decimals"),
        (lambda t: t["rate"].round(4), "rounded to 4 decimals"),
    ],
)
def test_a_likely_slip_is_named_and_leaves_the_file_valid(two_countries, honest, caplog, slip, said):
    assert mb.validate_submission(honest.assign(rate=np.asarray(slip(honest))), pack=two_countries).empty
    (warning,) = caplog.messages
    assert re.search(said, warning), warning


@pytest.mark.parametrize("entry", ["naive", "cbd+rwd", "per-age+rwd"])
def test_a_poor_or_noisy_forecast_is_no_slip(two_countries, caplog, entry):
    table = mb.make_submission(entry, pack=two_countries)
    caplog.clear()
    assert mb.validate_submission(table.round(6), pack=two_countries).empty and not caplog.messages


@given(level=st.floats(0.3, 3), trend=st.floats(-0.1, 0.1))
@settings(max_examples=8)
def test_no_level_or_trend_is_a_slip_or_hides_swapped_sexes(two_countries, honest, level, trend):
    read = validator(two_countries)
    bold = honest.assign(rate=honest["rate"] * level * np.exp(trend * (honest["year"] - 2007)))
    assert not read(bold).slips
    (slip,) = read(bold.assign(sex=bold["sex"].map({"female": "male", "male": "female"}))).slips
    assert slip.startswith("the sexes seem to be swapped")


def test_swapped_sexes_are_named_beside_a_total(tmp_path):
    sexes = {"female": 1, "male": 2, "total": 1.5}
    rates = made_up(ages=range(60, 90), size=1e6).rates
    grid = {"population": "Testland", "ages": range(60, 90), "years": range(1990, 2016)}
    data = [mb.Surface(sex=sex, rates=level * rates, **grid) for sex, level in sexes.items()]
    pack = mb.create_contest(data=data, sex=list(sexes), horizon=4, pack=tmp_path / "pack").pack
    table = mb.make_submission("naive", pack=pack)
    (slip,) = validator(pack)(table.replace({"sex": {"female": "male", "male": "female"}})).slips
    assert slip.startswith("the sexes seem to be swapped")


def test_the_command_warns_of_a_slip_and_the_standings_note_it(table, contest, tmp_path):
    table.round(2).to_csv(tmp_path / "ada.csv", index=False)
    done = mortbench("contest", "validate", tmp_path / "ada.csv", "--pack", contest.pack)
    assert (
        done.returncode == 0
        and "warning: the rates seem to be rounded" in done.stdout
        and "valid" not in done.stdout.replace(str(tmp_path), "")
    )
    results = mb.score_contest(tmp_path, pack=contest.pack, truth=contest.truth, jobs=1)
    assert results.failures.empty and "scored as it is, but the rates seem to be rounded" in results.caption


def test_a_bold_forecast_with_wide_quantiles_is_valid(table, contest, tmp_path):
    bold = scaled(table, 3).assign(**{"q0.05": 0.0, "q0.95": 50.0})
    assert problems(bold, contest, tmp_path) == []


def test_a_wrong_unit_is_still_scored_with_a_note(table, contest):
    (problem,) = mb.validate_submission(scaled(table, 100), pack=contest.pack)["problem"]
    entrants = {"percent": scaled(table, 100), "mille": scaled(table, 1000)}
    results = mb.score_contest(entrants, pack=contest.pack, truth=contest.truth, jobs=1)
    assert problem == "implausible" and "as if in percent" in results.caption
    assert set(results.failures["entry"]) == {"mille"} and "as if per 1,000" in results.failures["reason"][0]
