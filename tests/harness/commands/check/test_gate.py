import json
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mortbench as mb
from mortbench._commands.check.conditions import conditions_of, differences
from mortbench._commands.check.verdict import screen_section
from mortbench._data.windows import Window, WindowedSurface
from mortbench._suites.plan import make_plan
from support import ROOT, made_up, mortbench, plugin_file

SOURCE = """
class Toy:
    def __init__(self, factor: float = 1.0, where: str = "", step: int = 0, fault: str = ""):
        self.factor, self.where, self.step, self.fault = factor, where, step, fault

    def forecast(self, train, horizon):
        rates = np.exp(train.log_rates[:, -3:].mean(axis=1, keepdims=True) - 0.02 * np.arange(2, horizon + 2))
        if self.fault and train.population == "North" and train.years[-1] == 2005:
            if self.fault == "skip":
                raise mb.Skip("not today")
            return rates * np.nan
        if self.where in ("", train.population):
            rates[:, self.step - 1 if self.step else slice(None)] *= self.factor
        return rates

def touchy(forecast, observed):
    ratio = (forecast / observed.rates).mean()
    return np.nan if ratio > 1.6 else ratio

def undefined(forecast, observed):
    return np.nan

def closeness(forecast, observed):
    return 1 - np.abs(np.log(forecast / observed.rates)).mean()

closeness.best = "highest"
"""
SURFACES = [made_up("North"), made_up("South")]


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    metrics = {name: name for name in ("touchy", "undefined", "closeness")}
    plugin = plugin_file(tmp_path_factory.mktemp("gate"), SOURCE, models={"toy": "Toy"}, metrics=metrics)
    found = {"data": mb.Dataset(SURFACES), "plugin": plugin, "origins": "2005:2011", "horizon": 3, "jobs": 1}
    return found | {"metric": ["mape", "mae_log"]}


@pytest.fixture
def baseline(tmp_path):
    return tmp_path / "baseline.json"


@pytest.fixture
def check(settings, baseline):
    """The gate with one variant under the name mine, beside naive."""
    return lambda mine="toy", **more: mb.check(
        baseline=baseline, **settings | {"model": [{"mine": mine}, "naive"]} | more
    )


def outcomes(verdict):
    return set(verdict.changes[["entry", "outcome"]].itertuples(index=False, name=None))


def test_rates_ten_percent_too_high_turn_it_red_and_another_job_count_leaves_it_green(tmp_path):
    source = "class Mine:\n    def forecast(self, train, horizon):\n"
    source += "        return 1.0 * train.rates[:, -1:] * 0.98 ** np.arange(1, horizon + 1)\n"
    plugin = plugin_file(tmp_path, source, models={"mine": "Mine"})
    (tmp_path / "suite.toml").write_text(
        'data = "denmark"\nages = "60-79"\norigins = "1998:2007"\nhorizon = 3\n'
        'plugin = "plugin.py"\nmodel = ["mine", "lc+rwd"]\n'
    )
    assert mb.check(tmp_path, baseline=tmp_path / "baseline.json", update=True, jobs=1)
    command = ("check", "suite.toml", "--baseline", "baseline.json", "--junit", "junit.xml", "--summary", "gate.md")

    green = mortbench(*command, "--jobs", 2, "--no-cache", "--tolerance", 0, cwd=tmp_path)
    assert green.returncode == 0 and green.stdout.startswith("Passed"), green.stderr

    plugin.write_text(plugin.read_text().replace("1.0 *", "1.1 *"))
    red = mortbench(*command, "--jobs", 1, "--tolerance", "rmse=0.05", cwd=tmp_path)
    assert red.returncode == 1 and red.stdout.startswith("Failed: mine regressed") and "5% on rmse" in red.stdout
    cases = ElementTree.parse(tmp_path / "junit.xml").findall(".//testcase")
    assert {case.get("name"): case.find("failure") is not None for case in cases} == {"lc+rwd": False, "mine": True}
    assert re.search(r"\| mine +\| DNK +\| mape", (tmp_path / "gate.md").read_text())

    other = mortbench(*command, "--horizon", 2, cwd=tmp_path)
    assert other.returncode == 2 and "not comparable" in other.stderr and not other.stdout
    assert "not comparable" in (tmp_path / "gate.md").read_text()
    assert ElementTree.parse(tmp_path / "junit.xml").getroot().get("errors") == "1"


def test_the_baseline_holds_the_leaderboards_scores_in_a_stable_order(check, baseline):
    board = check(update=True).results.leaderboard.set_index("entry")
    text = baseline.read_text()
    scores = [json.loads(line.rstrip(",")) for line in text.splitlines() if '"score"' in line]
    assert len(scores) == 2 * 3 * 2
    for score in scores:
        if "population" not in score:
            assert score["score"] == pytest.approx(board.loc[score["entry"], score["metric"]], rel=1e-4)
    check(update=True, model=["naive", {"mine": "toy"}], metric=["mae_log", "mape"])
    assert baseline.read_text() == text and "/" not in text
    assert [path.name for path in baseline.parent.iterdir()] == ["baseline.json"]


def test_it_names_the_population_and_horizon_and_tests_old_against_new(check):
    old = check(update=True).results
    verdict = check("toy:factor=1.3,where=North,step=2")
    assert not verdict and outcomes(verdict) == {("mine", "worse")}
    assert set(verdict.changes["population"].dropna()) == {"North"} and set(verdict.changes["horizon"]) == {2}
    losses = pd.DataFrame({"old": old.losses()["mine"], "new": verdict.results.losses()["mine"]})
    overall = verdict.changes.iloc[0]
    assert pd.isna(overall["population"]) and (overall["metric"], overall["detail"]) == (
        "mae_log",
        "significantly worse",
    )
    assert overall["pvalue"] == pytest.approx(mb.dm_test(losses, horizon=3).pvalue, rel=0.01)
    untested = verdict.changes.query("metric == 'mape'")
    assert len(untested) == 2 and untested["pvalue"].isna().all() and set(untested["detail"]) == {""}


def test_a_score_that_got_better_names_the_horizon_that_gained_most(check):
    check("toy:factor=1.3,step=2", update=True)
    assert set(check().changes[["outcome", "horizon"]].itertuples(index=False, name=None)) == {("better", 2)}


def test_one_population_fails_it_even_when_the_mean_is_within_tolerance(check):
    check(update=True, metric="mae_log")
    moved = check("toy:factor=1.03,where=North", metric="mae_log", tolerance=0).changes["change"]
    assert 0 < moved[0] < moved[1]
    verdict = check("toy:factor=1.03,where=North", metric="mae_log", tolerance=moved.mean())
    assert not verdict and verdict.changes["population"].tolist() == ["North"]
    assert check("toy:factor=1.03,where=North", metric="mae_log", tolerances={"mae_log": moved[1] * 1.01})


def test_gating_on_a_metric_leaves_the_other_moves_as_advice(check, tmp_path):
    check(update=True, metric="touchy")
    one_population = {"mine": "toy:factor=1.03,where=North", "metric": "touchy", "junit": tmp_path / "gate.xml"}
    moved = check(**one_population, tolerance=0).changes.query("metric == 'mae_log'")["change"]
    one_population["tolerances"] = {"mae_log": moved.mean()}
    strict = check(**one_population)
    assert not strict and "--gate-on mae_log" in repr(strict)
    assert re.search(
        r"Overall on mae_log, mine is .*within the tolerance.* worse on mae_log for North", strict.headline
    )
    assert re.match(r"mine is .* worse on mae_log for North: .*p = ", screen_section(strict).lines[0])
    lenient = check(**one_population, gate_on="mae_log")
    assert lenient and outcomes(lenient) == {("mine", "worse")} and repr(lenient).count("  advice") == 2
    assert ElementTree.parse(tmp_path / "gate.xml").getroot().get("failures") == "0"
    assert not check(**one_population, gate_on=["mae_log", "touchy"], tolerance=0.01)
    assert not check("toy:fault=skip", metric="touchy", gate_on="mae_log")
    blank = {"mine": "toy:factor=2", "metric": "touchy", "tolerances": {"mae_log": 99}}
    assert check(**blank, gate_on="mae_log") and not check(**blank, gate_on="touchy")


def test_a_gate_that_could_never_fail_is_refused(check):
    few = {"metric": ["mape", "crps"], "origins": "2011", "paths": 20}
    check(update=True, **few)
    for metric, said in [("mapr", "gate-on names an unknown metric 'mapr'"), ("crps", "could never fail")]:
        with pytest.raises(mb.InputError, match=said):
            check(gate_on=metric, **few)
    assert "is no crps of naive" in repr(check("lc+rwd", update=True, gate_on="crps", **few))


def test_the_step_summary_is_added_to(check, tmp_path, monkeypatch):
    (summary := tmp_path / "step").write_text("3 tests passed")
    monkeypatch.setenv("GITHUB_STEP_SUMMARY", str(summary))
    check(update=True, summary=summary)
    check(summary=summary)
    assert re.fullmatch(r"3 tests passed\n\n## .*Wrote the baseline.*\n\n## .*Passed.*", summary.read_text(), re.S)


@pytest.mark.parametrize(("loose", "strict"), [("mape", "mae_log"), ("mae_log", "mape")])
def test_a_metrics_own_tolerance_holds_for_that_metric_alone(check, loose, strict):
    check(update=True)
    assert set(check("toy:factor=1.05").changes["metric"]) == {loose, strict}
    assert set(check("toy:factor=1.05", tolerances={loose: 5}).changes["metric"]) == {strict}


def test_improvements_and_new_entries_pass_and_a_lost_entry_fails(check):
    check("toy:factor=1.1", update=True)
    verdict = check(model=[{"mine": "toy", "extra": "toy:fault=skip"}, "naive"])
    assert verdict and outcomes(verdict) == {("mine", "better"), ("extra", "new")}
    verdict = check(model=[{"mine": "toy:factor=1.1"}])
    assert not verdict and outcomes(verdict) == {("naive", "gone")}
    assert not check(model=[{"mine": "toy", "extra": "toy:fault=hole"}, "naive"])


@pytest.mark.parametrize(("fault", "outcome", "reason"), [("hole", "failed", "NaN"), ("skip", "skipped", "not today")])
def test_a_cell_that_newly_has_no_forecast_fails(check, fault, outcome, reason):
    check(update=True)
    verdict = check(f"toy:fault={fault}", tolerance=0.9)
    assert not verdict and outcomes(verdict) == {("mine", outcome)}
    assert re.search(f"North female, origin 2005.*{reason}", repr(verdict))


def test_a_known_failure_passes_and_hides_no_regression(check):
    check("toy:fault=hole", update=True)
    assert check("toy:fault=hole", tolerance=0).changes.empty
    assert outcomes(check("toy", tolerance=0)) == {("mine", "recovered")}
    for mine in ("toy:fault=hole,factor=1.1", "toy:factor=1.1"):
        assert "North" in check(mine).changes.query("outcome == 'worse'")["population"].tolist()


@pytest.mark.parametrize("metric", ["mpe", "le_bias", "closeness"])
def test_worse_means_further_from_the_metrics_best(check, metric):
    check(update=True, metric=metric, rank_by=metric)
    assert outcomes(check("toy:factor=1.1", metric=metric, rank_by=metric)) == {("mine", "worse")}
    assert check("toy:factor=1.0001", metric=metric, rank_by=metric).changes.empty
    check("toy:factor=1.1", update=True, metric=metric, rank_by=metric)
    assert outcomes(check(metric=metric, rank_by=metric)) == {("mine", "better")}


def test_a_bias_that_cancels_over_the_horizons_is_judged_by_its_size_at_each_horizon(baseline):
    flat = mb.Surface(population="Flat", sex="male", ages=[60], years=range(2000, 2010), rates=np.full((1, 10), 0.01))

    def gate(factors, **more):
        model = {"mine": lambda train, horizon: train.rates[:, -1:] * factors}
        return mb.check(baseline=baseline, data=flat, model=model, holdout=2, metric="mpe", rank_by="mpe", **more)

    gate([1.1, 0.9], update=True)  # The bias is 0% in all, and 10% at each horizon.
    assert gate([1.101, 0.901]).passed
    assert gate([1.11, 0.91]).changes[["outcome", "change"]].values.tolist() == [["worse", pytest.approx(1 / 10)]]


def test_rounding_noise_in_a_perfect_score_passes(check):
    years = np.arange(2000, 2010)
    rates = np.outer([0.01, 0.02], np.exp(-0.02 * (years - 2000)))
    exact = {
        "data": mb.Surface(population="Line", sex="male", ages=[60, 61], years=years, rates=rates),
        "origins": 2006,
    }
    assert check(update=True, **exact).results.leaderboard["mae_log"][0] < 1e-14
    assert check("toy:factor=1.0000000000001", **exact).changes.empty


def test_nan_never_passes(check, baseline):
    check(update=True, metric="touchy")
    before = baseline.read_text()
    assert ("mine", "not finite") in outcomes(check("toy:factor=2", metric="touchy", tolerance=0.99))
    alone = check(model={"mine": "toy:factor=2"}, metric="touchy")
    assert ("mine", "not finite") in outcomes(alone)
    with pytest.raises(mb.Failure, match="touchy of mine is not a finite number"):
        check("toy:factor=2", update=True, metric="touchy")
    with pytest.raises(mb.InputError, match="no cell has a undefined"):
        check(update=True, metric="undefined")
    assert baseline.read_text() == before


def test_a_metric_that_only_some_entries_could_have_and_none_has_is_refused(check):
    def never(forecast, observed, quantiles):
        return np.nan

    with pytest.raises(mb.InputError, match="no cell has a never"):
        check("lc+rwd", update=True, metric=["mape", never], origins="2011", paths=20)


def test_a_metric_may_be_blank_for_a_point_forecast_but_may_not_become_so(check):
    few = {"metric": ["crps", "coverage"], "origins": "2010:2011", "paths": 50}
    check("lc+rwd", update=True, **few)
    assert check("lc+rwd", tolerance=0, **few).changes.empty
    assert ("mine", "not finite") in outcomes(check("naive", **few))
    with pytest.raises(mb.InputError, match="paths were 50 and are 60"):
        check("lc+rwd", **few | {"paths": 60})


def one_more_death(surface):
    deaths = surface.deaths.copy()
    deaths[4, 7] += 1
    return replace(surface, deaths=deaths, rates=None)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"data": [one_more_death(SURFACES[0]), SURFACES[1]]}, r"data of 1997 have changed \(North female\)"),
        ({"data": [replace(each, deaths=None, exposures=None) for each in SURFACES]}, "were counts and are rates"),
        ({"population": "North"}, "data have lost South female"),
        ({"ages": "60-69+"}, r"ages were 60-69 and are 60-69\+"),
        ({"years": "1991-2015"}, "years were 1990-2015 and are 1991-2015"),
        ({"origins": "2006:2011"}, "origins were 2005:2011 and are 2006:2011"),
        ({"train_years": 8}, "windows have changed"),
        ({"metric": ["rmse"]}, "metrics have lost mape; the metrics have gained rmse"),
        ({"exclude_years": "2010"}, "excluded years were none and are 2010"),
    ],
)
def test_other_conditions_are_not_comparable(check, change, said):
    check(update=True)
    with pytest.raises(mb.InputError, match=f"not comparable.*{said}"):
        check(**change)


def test_a_redefined_metric_is_not_comparable(check):
    check(update=True, metric={"own": lambda forecast, observed: np.abs(forecast - observed.rates).mean()})
    with pytest.raises(mb.InputError, match="own gives the same forecast another score"):
        check(metric={"own": lambda forecast, observed: np.abs(forecast - observed.rates).min()})


def test_the_same_data_in_another_file_and_format_are_comparable(check, tmp_path):
    check(update=True)
    path = tmp_path / "renamed.csv"
    mb.Dataset(SURFACES).to_frame().drop(columns="width").iloc[::-1].to_csv(path, index=False, float_format="%.12g")
    assert check(data=path).changes.empty


@pytest.fixture(scope="module")
def conditions_for():
    plan = make_plan(None, {"data": SURFACES[0], "model": "naive", "holdout": 2})
    return lambda surface: conditions_of(
        replace(plan, windowed_surfaces=[WindowedSurface("any", surface, (Window(1990, 2013, 2015),))])
    )


@given(
    seed=st.integers(0, 1000),
    age=st.integers(0, 9),
    year=st.integers(0, 25),
    value=st.sampled_from([1.0001, 0, np.nan]),
)
def test_last_digits_never_count_as_changed_data_and_any_one_cell_does(conditions_for, seed, age, year, value):
    surface = made_up(seed=seed)
    jitter = 1 + np.random.default_rng(seed).uniform(-1e-9, 1e-9, surface.rates.shape)
    rates = surface.rates * jitter
    assert not differences(conditions_for(surface), conditions_for(replace(surface, rates=rates)))
    rates[age, year] *= value
    (said,) = differences(conditions_for(surface), conditions_for(replace(surface, rates=rates)))
    assert str(1990 + year) in said


@pytest.mark.parametrize(
    ("pattern", "replacement", "said"),
    [
        (r'"score": [\d.]+', '"score": NaN', "scores, item 1, score: input should be a finite number"),
        (r'"score": [\d.]+', '"score": null', "scores, item 1, score"),
        (r'"score": [\d.]+', '"score": 1e999', "finite number"),
        (r'    \{"entry": "mine", "population": "North".*\n', "", "mae_log of mine on North is missing"),
        (r'(    \{"entry": "mine".*\n)', r"\1\1", "a line too many"),
        (
            r'(    \{"entry": "mine".*\n)',
            r"<<<<<<< HEAD\n\1=======\n\1>>>>>>> other\n",
            r"line \d+ has a merge conflict",
        ),
        (r'(?s)"scores.*', "", "is damaged"),
        (r"(?s).*", "", "it is empty"),
        ('"format": 1', '"format": 3', "Upgrade mortbench"),
    ],
)
def test_a_damaged_baseline_is_refused_and_can_be_written_again(check, baseline, pattern, replacement, said):
    check(update=True)
    whole = baseline.read_text()
    baseline.write_text(re.sub(pattern, replacement, whole, count=1))
    with pytest.raises(mb.InputError, match=said):
        check()
    check(update=True)
    assert baseline.read_text() == whole


def test_bad_usage_is_refused_and_nobodys_file_is_replaced(check, baseline, tmp_path):
    with pytest.raises(mb.InputError, match=r"no such baseline.*--update"):
        check()
    baseline.write_text("my notes")
    with pytest.raises(mb.InputError, match="not a mortbench baseline"):
        check()
    with pytest.raises(mb.InputError, match="left alone"):
        check(update=True)
    with pytest.raises(mb.InputError, match="left alone"):
        mb.check(baseline=tmp_path / "other.json", summary=baseline)
    with pytest.raises(mb.InputError, match="one name"):
        check(junit=baseline)
    assert baseline.read_text() == "my notes"
    for wrong in ({"tolerance": float("nan")}, {"tolerance": -1}, {"tolerances": {"mapr": 0.1}}):
        with pytest.raises(mb.InputError, match="tolerance"):
            check(**wrong)


def test_every_output_has_the_verdict_with_names_as_text(check, tmp_path):
    name = "<b>@a|\x1b[2J"
    check(update=True, model={name: "toy"})
    files = {"summary": tmp_path / "gate.md", "junit": tmp_path / "junit.xml", "out": tmp_path / "results"}
    verdict = check(model={name: "toy:factor=1.1"}, **files)
    assert ElementTree.parse(files["junit"]).find(".//testcase").get("name") == "<b>@a|?[2J"
    assert not re.search(r"<b>|@a|a\||\x1b", files["summary"].read_text()) and "\x1b" not in repr(verdict)
    page = (files["out"] / "report.html").read_text()
    assert "regressed from the baseline" in page and "<b>@a" not in page
    pd.testing.assert_frame_equal(mb.Results.open(files["out"]).leaderboard, verdict.results.leaderboard)


def test_a_baseline_of_the_first_format_still_gates():
    folder = ROOT / "tests" / "fixtures" / "baseline-v1"
    assert mb.check(folder, baseline=folder / "baseline.json", tolerance=1e-4, jobs=1).changes.empty
    assert outcomes(mb.check(folder, baseline=folder / "baseline.json", model="naive")) == {("lc+rwd", "gone")}
