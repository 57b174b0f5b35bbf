import hashlib
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mortbench as mb
from mortbench._demography.surface import fingerprint
from support import ROOT, made_up, made_up_csv, mortbench, plugin_file

SAMPLE = ROOT / "tests" / "fixtures" / "contest-v1"
POINT = ["mape", "rmse", "mae_log", "le_error"]
SPREAD = ["crps", "coverage", "interval_score"]
R_ENTRANT = """
train <- read.csv("pack/training.csv")
last <- train[train$year == max(train$year), c("population", "sex", "age", "rate")]
rows <- merge(read.csv("pack/template.csv")[c("population", "sex", "year", "age")], last)
write.csv2(rows, "submissions/rita.csv")
"""


def create(folder, **settings):
    contest = mb.create_contest(pack=folder / "pack", truth=folder / "truth.json", **settings)
    return {"pack": contest.pack, "truth": contest.truth}


def scores(results, entry, metrics):
    return results.scores.query("entry == @entry").sort_values(["population", "sex"])[metrics].to_numpy()


def with_other_years_after(surface, year):
    factor = np.where(surface.years > year, 1.37, 1)
    return replace(surface, deaths=surface.deaths * factor**2, exposures=surface.exposures * factor, rates=None)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs Rscript")
def test_a_whole_contest_with_python_r_and_broken_submissions(tmp_path):
    data, folder = made_up_csv(tmp_path), tmp_path / "submissions"
    places = ("--pack", "pack", "--truth", "truth.json")
    created = mortbench("contest", "create", "--data", data, "--holdout", 10, "--public", 6, *places, cwd=tmp_path)
    assert hashlib.sha256((tmp_path / "truth.json").read_bytes()).hexdigest() in created.stdout, created.stderr

    folder.mkdir()
    (folder / "pia.csv").write_text(mortbench("forecast", "lc+rwd", "--pack", "pack", cwd=tmp_path).stdout)
    plain = mb.forecast("lc+rwd", data=tmp_path / "pack" / "training.csv", horizon=12).rates
    plain.to_csv(folder / "=1+1<img src=x>.csv", index=False)
    plain.assign(rate=plain["rate"] * 1.5).to_csv(folder / "naive.csv", index=False)
    subprocess.run(["Rscript", "-e", R_ENTRANT], cwd=tmp_path, check=True)
    plain.drop(index=3).to_csv(folder / "gappy.csv", index=False)
    (folder / "empty.csv").touch()
    (folder / "code.py").write_text("open('ran', 'w')")

    (tmp_path / "truth.json").rename(tmp_path / "hidden")
    checked = mortbench("contest", "validate", folder / "rita.csv", folder / "gappy.csv", *places[:2], cwd=tmp_path)
    assert checked.returncode == 1 and "rita.csv is valid" in checked.stdout
    assert "Testland female, year 2006, age 63 is missing" in checked.stdout
    (tmp_path / "hidden").rename(tmp_path / "truth.json")

    scored = mortbench("contest", "score", "submissions", *places, "--out", "results", "--jobs", 1, cwd=tmp_path)
    assert scored.returncode == 0 and "public split, 2006-2011" in scored.stdout, scored.stderr
    assert re.search(r"Rejected submissions.*code .*not a table.*empty .*gappy .*missing", scored.stdout, re.DOTALL)
    assert not (tmp_path / "ran").exists()

    board = mb.Results.open(tmp_path / "results").leaderboard.set_index("entry")
    run = mb.run(data=data, model=["lc+rwd", "naive"], origins=2005, horizon=6).leaderboard.set_index("entry")
    twins = {"pia": "lc+rwd", "=1+1<img src=x>": "lc+rwd", "baseline/lc+rwd": "lc+rwd", "rita": "naive"}
    for name, entry in twins.items():
        np.testing.assert_allclose(
            board.loc[name, POINT].astype(float), run.loc[entry, POINT].astype(float), rtol=1e-11
        )
    assert board["rank"].dropna().index[-1] == "naive" and board.loc["naive", "dm_rank"] > 1
    assert set(board.index[board["rank"].isna()]) == {"code", "empty", "gappy"}
    assert "\n'=1+1" in (tmp_path / "results" / "leaderboard.csv").read_text()
    for name in ("report.html", "leaderboard.md"):
        text = (tmp_path / "results" / name).read_text()
        assert "<img src=x>" not in text and "age 63 is missing" in text


def test_the_standings_page_is_for_entrants_and_is_drawn_again_from_the_store(tmp_path):
    contest, out = create(tmp_path, data=made_up(), holdout=10, model="naive"), tmp_path / "out"
    good, copy = (mb.make_submission(entry, pack=contest["pack"]) for entry in ("lc+rwd", "naive"))
    entrants = {"aaron": good.iloc[1:], "ada": good, "bo": copy, "cy": good.assign(rate=2 * good["rate"])}
    results = mb.score_contest(entrants, split="all", out=out, jobs=1, **contest)
    page, scores = (out / "report.html").read_text(), results.leaderboard.set_index("entry")["mae_log"]
    text = " ".join(re.sub(r"(?s)<style>.*?</style>|<[^>]*>", " ", page).split())
    gain = 100 * (1 - scores["ada"] / scores["baseline/naive"])
    in_order = ["ada leads", "1 of 3 ranked entrants beat the best baseline, naive: ada", f"{gain:.0f}% better", "bo "]
    in_order += ["level", "Mean absolute error of log rates", "Rejected submissions aaron", "age 60 is missing"]
    assert re.search(".*".join(in_order), text), text
    for shown in (text, (out / "leaderboard.md").read_text(), results.caption):
        assert shown.count("age 60 is missing") == 1 and not re.search("More origins|Mariano|run time", shown)
    assert text.count("aaron") == 1
    mb.report(out, out=tmp_path / "again")
    assert (tmp_path / "again" / "report.html").read_text() == page


def test_a_page_without_a_valid_entrant_still_has_the_baselines(tmp_path):
    contest = create(tmp_path, data=made_up(), holdout=2, model="naive")
    mb.score_contest({"ada": pd.DataFrame({"a": [1]})}, out=tmp_path / "out", jobs=1, **contest)
    assert re.search(
        "(?s)naive is the only ranked.*Rejected.*no column", (tmp_path / "out" / "report.html").read_text()
    )


def test_a_submission_of_an_entrys_forecasts_gets_its_run_scores_on_every_split(tmp_path):
    sizes = {"ages": [0, 1, 5, 10], "years": [*range(1950, 2005, 5), 2010, 2015]}  # grouped, with a missing period
    surfaces = [replace(made_up(name, size=1e6, **sizes), period=5, widths=[1, 4, 5, 10]) for name in "ABC"]
    data = [mb.Dataset(surfaces[:2], name="one"), mb.Dataset(surfaces[2:], name="other")]
    shared = {"data": data, "metric": POINT, "jobs": 1}
    contest = create(tmp_path, holdout=4, model="naive", data=data, metric=POINT)
    entries = ["lc+rwd", "per-age+rwd"]
    submissions = {entry: mb.make_submission(entry, pack=contest["pack"]) for entry in entries}
    windows = {
        "public": {"origins": 1990, "horizon": 2},
        "private": {"holdout": 4, "exclude_years": "1995-2000"},
        "all": {"holdout": 4},
    }
    for split, window in windows.items():
        run = mb.run(model=[*entries, "naive"], **shared, **window)
        found = mb.score_contest(submissions, split=split, **contest)
        pd.testing.assert_frame_equal(
            found.leaderboard.replace("baseline/naive", "naive"), run.leaderboard, check_exact=True
        )


def test_quantiles_score_as_in_a_run_exactly_on_rates_and_within_simulation_error_on_counts(tmp_path):
    data = [made_up("Counts", ages=range(50, 90)), replace(made_up("Rates"), deaths=None, exposures=None)]
    contest = create(tmp_path, data=data, holdout=6, metric=SPREAD, paths=2000)
    submission = mb.make_submission("lc+rwd", pack=contest["pack"])
    submission.to_csv(tmp_path / "all.csv", index=False)
    few = submission[[*submission.columns[:6], "q0.05", "q0.95"]]
    entrants = {"all": tmp_path / "all.csv", "few": few, "point": submission.iloc[:, :6]}
    found = mb.score_contest(entrants, split="all", jobs=1, **contest)
    expected = scores(mb.run(data=data, holdout=6, model="lc+rwd", metric=SPREAD, paths=2000), "lc+rwd", SPREAD)
    np.testing.assert_array_equal(scores(found, "baseline/lc+rwd", SPREAD), expected)
    np.testing.assert_array_equal(scores(found, "all", SPREAD)[1], expected[1])
    for name in ("all", "few"):
        np.testing.assert_allclose(scores(found, name, SPREAD), expected, rtol=0.03)
    assert np.isnan(scores(found, "point", SPREAD)).all() and found.leaderboard["rank"].notna().all()


def test_where_deaths_are_many_the_stored_quantiles_are_the_entrants_own(tmp_path):
    contest = create(tmp_path, data=made_up(size=1e12), holdout=2, metric="crps", model="naive", paths=199)
    table = mb.make_submission("naive", pack=contest["pack"])
    table = table.assign(**{"q0.05": table["rate"] / 2, "q0.95": table["rate"] * 2})
    mb.score_contest({"ada": table}, split="all", out=tmp_path / "out", jobs=1, **contest)
    stored = pd.read_parquet(tmp_path / "out" / "quantiles.parquet").sort_values(["year", "age"])
    given = table.rename(columns={"rate": "q0.5"})[["q0.05", "q0.5", "q0.95"]]
    np.testing.assert_allclose(stored[given.columns], given, rtol=2**-6)  # The store keeps at least six bits.


def test_the_pack_does_not_depend_on_any_holdout_value(tmp_path):
    """Not even through a longer series of the same people, which is cut in the same year."""
    data = [made_up(), made_up(sex="total", years=range(1990, 2020))]
    packs = []
    for name, surfaces in {"a": data, "b": [with_other_years_after(each, 2010) for each in data], "c": data}.items():
        dataset = mb.Dataset(surfaces, notes=[f"the last rate is {surfaces[0].rates[-1, -1]}"])
        contest = mb.create_contest(data=dataset, holdout=5, pack=tmp_path / name, truth=tmp_path / f"{name}.json")
        texts = {path.name: path.read_text() for path in contest.pack.iterdir()}
        packs.append((contest.commitment, {name: text.replace(contest.commitment, "") for name, text in texts.items()}))
        of_training = hashlib.sha256(texts["training.csv"].encode()).hexdigest()
        assert re.findall("[0-9a-f]{32,}", str(packs[-1][1])) == [of_training]
    assert packs[0][1] == packs[1][1] == packs[2][1]
    assert len({commitment for commitment, _ in packs}) == 3  # salted, so a guess at the truth cannot be tried
    assert pd.read_csv(tmp_path / "a" / "training.csv").groupby("sex")["year"].max().tolist() == [2010, 2010]
    assert (tmp_path / "a.json").stat().st_mode & 0o077 == 0


def test_public_results_do_not_depend_on_the_private_split(tmp_path):
    outputs = []
    for name, surface in {"a": made_up(), "b": with_other_years_after(made_up(), 2012)}.items():
        contest = create(tmp_path / name, data=surface, holdout=6, metric="crps", paths=50)
        submission = mb.make_submission("lc+rwd", pack=contest["pack"])
        results = mb.score_contest({"ann": submission}, out=tmp_path / name / "out", jobs=1, by="horizon", **contest)
        assert results.observed["year"].max() == results.forecasts["year"].max() == 2012
        outputs.append({path.name: path.read_bytes() for path in (tmp_path / name / "out").iterdir()})
        assert fingerprint(surface).encode() not in outputs[-1]["run.json"]
    assert len(outputs[0]) > 6 and outputs[0] == outputs[1]


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"origins": "2005:2010", "horizon": 4}, "one origin.*give away"),
        ({"holdout": 1}, "two holdout periods"),
        ({"holdout": 4, "public": 4}, "from 1 to 3"),
        ({"holdout": 4, "metric": {"own": lambda forecast, observed: 0}}, "plugin file"),
    ],
)
def test_a_contest_that_could_not_work_is_not_written(tmp_path, settings, said):
    with pytest.raises(mb.InputError, match=said):
        create(tmp_path, data=made_up(), **settings)
    assert not list(tmp_path.iterdir())


def test_a_suite_gives_its_last_origin_and_its_models(tmp_path):
    contest = create(tmp_path, suite=ROOT / "tests" / "fixtures" / "baseline-v1")
    rules = (contest["pack"] / "RULES.md").read_text()
    assert "years after 2003" in rules and "naive and lc+rwd" in rules and "Human Mortality Database" in rules


def test_the_rules_define_every_metric(tmp_path):
    source = 'def worst(forecast, observed):\n    """The largest miss.\n\n    Args:\n        forecast: Rates.\n    """'
    plugin = plugin_file(tmp_path, source, metrics={"worst": "worst"})
    contest = create(tmp_path, data=made_up(), holdout=2, plugin=plugin, metric=["worst", "coverage:level=80"])
    meanings = dict(re.findall(r"^- \*\*(.+)\*\*: (.+)", (contest["pack"] / "RULES.md").read_text(), re.M))
    assert meanings["worst"] == "The largest miss. Lower is better." and "ln forecast" in meanings["mae_log"]
    assert meanings["coverage:level=80"].endswith("inside the central interval. The nearer to 80, the better.")


def test_a_suite_with_a_title_can_be_given_other_data(tmp_path):
    (tmp_path / "suite.toml").write_text('format = 1\ntitle = "Denmark"\ndata = "denmark"')
    contest = create(tmp_path, suite=tmp_path / "suite.toml", data=made_up(), holdout=2)
    assert (contest["pack"] / "RULES.md").read_text().startswith("# Mortality forecasting contest")


def test_nothing_is_replaced_and_no_truth_goes_into_the_pack(tmp_path):
    contest = create(tmp_path, data=made_up(), holdout=2)
    before = contest["truth"].read_text()
    for pack, truth, said in [
        ("pack", "new.json", "in use"),
        ("new", "truth.json", "exists"),
        ("new", "new/../new/truth.json", "published with the pack"),
    ]:
        with pytest.raises(mb.InputError, match=said):
            mb.create_contest(data=made_up(), holdout=2, pack=tmp_path / pack, truth=tmp_path / truth)
    with pytest.raises(mb.InputError, match="in the public pack"):
        mb.score_contest(SAMPLE / "submissions", out=contest["pack"] / "results", **contest)
    assert contest["truth"].read_text() == before and len(list(tmp_path.rglob("*"))) == 6


@pytest.mark.parametrize(
    ("file", "pattern", "replacement", "said"),
    [
        ("truth.json", r'"deaths": \[\[', '"deaths": [[1', "does not match the pack's commitment"),
        ("truth.json", '"rank_by": "mae_log"', '"rank_by": "mape"', "does not match the pack's commitment"),
        ("truth.json", r"(?s)\"values.*", "", "is damaged"),
        ("pack/contest.json", '"rank_by": "mae_log"', '"rank_by": "mape"', "rules .* are not those"),
        ("pack/contest.json", '"format": 1', '"format": 3', "Upgrade mortbench"),
    ],
)
def test_a_changed_truth_or_rule_is_refused(tmp_path, file, pattern, replacement, said):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    (tmp_path / file).write_text(re.sub(pattern, replacement, (tmp_path / file).read_text()))
    with pytest.raises(mb.InputError, match=said):
        mb.score_contest(tmp_path / "submissions", pack=tmp_path / "pack", truth=tmp_path / "truth.json")


def test_an_entry_needs_the_whole_pack_and_cannot_choose_its_data(tmp_path):
    shutil.copytree(SAMPLE / "pack", tmp_path, dirs_exist_ok=True)
    with pytest.raises(mb.InputError, match="horizon cannot be set"):
        mb.make_submission("naive", pack=tmp_path, horizon=3)
    lines = (tmp_path / "training.csv").read_text().splitlines(keepends=True)
    (tmp_path / "training.csv").write_text("".join(lines[:-1]))
    with pytest.raises(mb.InputError, match=r"training\.csv is damaged"):
        mb.make_submission("naive", pack=tmp_path)


def test_a_contest_of_the_first_format_is_still_entered_and_scored(tmp_path):
    truth = tmp_path / "truth.json"
    truth.write_text((SAMPLE / "truth.json").read_text(), encoding="utf-8-sig", newline="\r\n")
    entrants = {"ada": SAMPLE / "submissions" / "ada.csv", "bo": mb.make_submission("naive", pack=SAMPLE / "pack")}
    results = mb.score_contest(entrants, pack=SAMPLE / "pack", truth=truth, split="private", jobs=1)
    board = results.leaderboard.set_index("entry")
    observed = pd.read_csv(ROOT / "datasets/mortbench_datasets/bundled/denmark.csv", dtype={"age": str})
    rows = pd.read_csv(entrants["ada"], dtype={"age": str}).merge(observed).query("year >= 2005")
    assert board.loc["ada", "mape"] == pytest.approx(100 * (rows.rate * rows.exposure / rows.deaths - 1).abs().mean())
    assert board.loc["ada", "coverage"] > 0 and board.loc["bo", "mape"] == board.loc["baseline/naive", "mape"]
