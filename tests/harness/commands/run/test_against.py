"""Joining a board must give what one run of all the entries gives, or be refused with the reason."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import mortbench as mb
from mortbench._commands.run.results import standings_of
from mortbench._data.countries import same_place
from mortbench._results.scoring.kept_scores import combined
from support import ROOT, made_up, mortbench, plugin_file

FIXTURES = ROOT / "tests" / "fixtures"
SURFACES = [made_up(code, sex) for code in ("DNK", "GBR") for sex in ("female", "male")]
SETTINGS = {
    "ages": "60-69",
    "years": "1990-2015",
    "origins": "2002:2012",
    "horizon": 2,
    "metric": ["mae_log", "rmse", "le_error"],
    "baseline_entry": "naive",
}


class Picky:
    def forecast(self, train, horizon):
        if train.years[-1] == 2005 and train.population == "GBR":
            raise mb.Skip("not this one")
        return np.repeat(train.rates[:, -1:], horizon, axis=1)


class Noisy:
    """Its draws depend on the population's name, so it shows whether the names were matched before it ran."""

    def forecast(self, train, horizon, rng):
        return train.rates[:, -2:].mean(axis=1, keepdims=True) * rng.lognormal(-0.04, 0.01, (len(train.ages), horizon))


ON_BOARD = ["naive", "lc+rwd", "cbd+rwd", Picky]


def backtest(model, surfaces=SURFACES, **settings):
    return mb.run(data=mb.Dataset(surfaces, name="world"), model=model, **SETTINGS | settings)


def published(folder, to):
    """A copy without the files that .gitignore leaves out of the large boards."""
    private = shutil.ignore_patterns("forecasts.*", "observed.*", "quantiles.*", "report.html", "scores.csv")
    return shutil.copytree(folder, to, ignore=private)


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    folder = tmp_path_factory.mktemp("full")
    backtest(ON_BOARD, out=folder, jobs=1)
    return folder


@pytest.fixture(scope="module")
def together():
    return backtest([*ON_BOARD, Noisy], jobs=1)


@pytest.fixture
def board(full, tmp_path):
    return published(full, tmp_path / "board")


def assert_same(joined, together):
    assert_frame_equal(joined.leaderboard, together.leaderboard, rtol=1e-12)
    assert_frame_equal(joined.scores, together.scores, check_exact=True)
    assert_frame_equal(joined.failures, together.failures)
    assert joined.caption.split("\n")[0] == together.caption.split("\n")[0]


def revised(factor):
    """The surfaces with their deaths times ``factor(surface)``, under the names of HMD's own files."""
    names = {"DNK": "Denmark", "GBR": "United Kingdom"}
    return [
        replace(each, population=names[each.population], deaths=each.deaths * factor(each), rates=None)
        for each in SURFACES
    ]


def slightly(surface):
    return np.random.default_rng(0).normal(1, 0.0002, surface.rates.shape)


def greatly(surface):
    return np.where((surface.years > 2008) & (surface.population == "GBR"), 1.2, 1)


def test_joining_a_published_board_equals_one_run_of_everything(board, together, tmp_path):
    joined = mb.run(against=board, model=Noisy, data=SURFACES, out=tmp_path / "joined")
    assert set(joined.forecasts.entry) == {"Noisy"}
    assert_same(joined, together)
    for group in ("horizon", "age", "year"):
        assert_frame_equal(joined.by(group), together.by(group), rtol=1e-12)
    assert_same(mb.Results.open(tmp_path / "joined"), together)
    assert_same(mb.Results.open(published(tmp_path / "joined", tmp_path / "again")), together)


@hypothesis_settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 2), min_size=5, max_size=5), st.permutations(range(44)))
def test_scores_come_together_however_entries_are_split_and_rows_ordered(together, sides, order):
    whole, manifest = standings_of(together).score_array(), standings_of(together).store.manifest
    parts = [
        whole.only([name for name, at in zip(whole.entries, sides, strict=True) if at == side]) for side in range(3)
    ]
    found = combined([parts[0].take(np.array(order)), *parts[1:]], manifest, whole.metrics)
    np.testing.assert_array_equal(found.values, whole.values)
    assert found.has_forecast.sum() == 5 * 44 - 2


def test_stored_runs_join_in_either_order_and_under_other_names(board, together, tmp_path):
    backtest(Noisy, baseline_entry=None, out=tmp_path / "mine")
    assert_same(mb.Results.open(board, against=tmp_path / "mine"), together)
    assert_same(mb.Results.open(tmp_path / "mine", against=[board], baseline_entry="naive"), together)
    backtest("per-age+rwd", revised(lambda surface: 1), baseline_entry=None, out=tmp_path / "named")
    joined = mb.Results.open(tmp_path / "named", against=[board, tmp_path / "mine"])
    assert joined.failures.population.tolist() == ["United Kingdom"] * 2
    scores = [each.leaderboard.set_index("entry").mae_log for each in (joined, together)]
    assert scores[0].drop("per-age+rwd").to_dict() == pytest.approx(scores[1].to_dict(), nan_ok=True)
    assert "revision" not in joined.caption


def test_other_names_more_countries_and_later_years_change_nothing(board, together):
    def longer(surface):
        deaths, exposures = (np.pad(each, [(0, 0), (0, 3)], "edge") for each in (surface.deaths, surface.exposures))
        return replace(surface, years=range(1990, 2019), deaths=deaths, exposures=exposures, rates=None)

    data = [*map(longer, revised(lambda surface: 1)), made_up("Sweden")]
    assert_same(mb.run(against=board, model=Noisy, data=data), together)


def test_without_its_source_a_folder_is_joined_on_its_stored_observations(full, board, together):
    assert_same(mb.run(against=full, model=Noisy), together)
    with pytest.raises(mb.InputError, match=r"board needs the data .* give other data with --data"):
        mb.run(against=board, model=Noisy)


def test_a_slight_revision_is_measured_and_a_large_one_refused(board, together, tmp_path):
    joined = mb.run(against=board, model=Noisy, data=revised(slightly))
    assert joined.leaderboard.entry.tolist() == together.leaderboard.entry.tolist()
    assert "The data behind Noisy are a revision" in joined.caption
    with pytest.raises(mb.InputError, match=r"(?s)too much .* most of all in GBR .*mortbench run .*--model lc\+rwd"):
        mb.run(against=board, model=Noisy, data=revised(greatly))
    backtest("per-age+rwd", revised(greatly), baseline_entry=None, out=tmp_path / "mine")
    for one, other in ((board, tmp_path / "mine"), (tmp_path / "mine", board)):
        with pytest.raises(mb.InputError, match="too much to join"):
            mb.Results.open(one, against=other)


def test_a_change_that_the_ranking_metric_cannot_see_is_refused_too(board):
    with pytest.raises(mb.InputError, match=r"the (rmse|le_error) of"):
        mb.run(against=board, model=Noisy, data=revised(lambda surface: 1.5))


def test_a_revision_between_two_runs_of_plugins_is_measured_with_built_in_entries(tmp_path):
    for name, data in (("one", SURFACES), ("near", revised(slightly)), ("far", revised(greatly))):
        backtest({name: Noisy}, data, baseline_entry=None, out=tmp_path / name)
    assert "a revision" in mb.Results.open(tmp_path / "one", against=tmp_path / "near").caption
    with pytest.raises(mb.InputError, match="too much"):
        mb.Results.open(tmp_path / "one", against=tmp_path / "far")


def test_a_boards_programs_and_plugin_files_are_never_run(board, tmp_path):
    script = tmp_path / "trap.py"
    script.write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    content = json.loads((board / "run.json").read_text())
    labelled = [{"label": name, "entry": f"command:args=[python,'{script}']"} for name in ON_BOARD[:3]]
    content["settings"] |= {"model": labelled, "plugin": [str(script)]}
    (board / "run.json").write_text(json.dumps(content))
    with pytest.raises(mb.InputError, match="no built-in entry"):
        mb.run(against=board, model=Noisy, data=revised(slightly))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ages": "62-69"}, "DNK female has ages 60-69 there and 62-69 here"),
        ({"horizon": 3}, "up to 2004 there and up to 2005 here. --horizon is 2 there and 3 here"),
        ({"origins": "2003:2012"}, "has the origin 2002 only there"),
        ({"train_years": 10}, "has training years 1990-2002 there and 1993-2002 here"),
        ({"population": "Denmark"}, "GBR female and GBR male only there"),
        ({"data": SURFACES[:3]}, "scored on GBR male, which these data lack"),
        ({"omit_years": "2000"}, "the models learn from other years"),
        ({"exclude_years": "2010"}, "the years to exclude must be its own"),
        ({"rank_by": "mape"}, "no scores of mape"),
        ({"across": "ages"}, "kept no scores to test across ages"),
        ({"focus": "nobody"}, "focus is an unknown entry"),
        ({"model": None}, "no model to rank"),
    ],
)
def test_other_terms_are_refused_with_the_difference_named(board, settings, message):
    with pytest.raises(mb.InputError, match=message):
        mb.run(against=board, **{"model": Noisy, "data": SURFACES} | settings)


def test_a_name_on_both_sides_is_a_replication(board):
    joined = mb.run(against=board, model=["naive", {"lc+rwd": "lc:train_years=8+rwd"}], data=SURFACES)
    assert "naive is also in board, and its scores agree." in joined.caption
    assert "lc+rwd is also in board, and its scores differ: mae_log is" in joined.caption
    assert len(joined.leaderboard) == len(ON_BOARD)


def test_of_two_boards_with_one_name_the_verdict_says_whose_scores_are_shown(board, together, tmp_path):
    backtest({"naive": "cbd+rwd"}, out=tmp_path / "other")
    joined = mb.run(against=[board, tmp_path / "other"], model=Noisy, data=SURFACES)
    scores = joined.leaderboard.set_index("entry").mae_log
    assert scores["naive"] == scores["cbd+rwd"]
    assert "The scores from there are shown." in joined.caption


def test_nobody_leads_by_a_metric_that_the_other_side_lacks(full, board, tmp_path):
    with pytest.raises(mb.InputError, match="has no scores of crps"):
        mb.run(against=full, model="per-age+rwd", rank_by="crps")
    mb.run(against=board, model=Noisy, data=SURFACES, metric="mape", out=tmp_path / "joined")
    with pytest.raises(mb.InputError, match="no scores of mape for them"):
        mb.Results.open(tmp_path / "joined", rank_by="mape")


def test_interval_scores_from_another_number_of_paths_are_noted_and_never_ranked(tmp_path):
    backtest("lc+rwd", SURFACES[:1], metric=["mae_log", "crps"], baseline_entry=None, paths=40, out=tmp_path)
    assert "had 40 paths and the others 9" in mb.run(against=tmp_path, model="cbd+rwd", paths=9).caption
    with pytest.raises(mb.InputError, match=r"--paths is 40 in .* and 9 here"):
        mb.run(against=tmp_path, model="cbd+rwd", paths=9, rank_by="crps")


def test_a_revision_that_gives_a_holdout_its_first_score_is_refused(tmp_path):
    whole = SURFACES[0]
    gapped = replace(whole, deaths=np.where(whole.years == 2013, 0, whole.deaths), rates=None)
    backtest(["naive"], [gapped], horizon=1, rank_by="mae_log", out=tmp_path)
    with pytest.raises(mb.InputError, match="only one side can be scored on 1 holdout"):
        mb.run(against=tmp_path, model=Noisy, data=[whole])


@pytest.mark.parametrize("split", ["public", "private"])
def test_a_contests_results_are_a_board(split, tmp_path):
    pack, truth, out = (tmp_path / name for name in ("pack", "truth.bin", "out"))
    mb.create_contest(data=SURFACES, ages="62-69", years="1990-2015", holdout=4, truth=truth, pack=pack)
    mb.score_contest({"ada": mb.make_submission("cbd+rwd", pack=pack)}, pack=pack, truth=truth, split=split, out=out)
    for data in (None, revised(slightly)):
        scores = mb.run(against=out, model="cbd+rwd", data=data).leaderboard.set_index("entry").mae_log
        assert scores["cbd+rwd"] == pytest.approx(scores["ada"], rel=1e-2 if data else 1e-5)


def test_writing_to_the_board_adds_the_entry_and_a_second_time_replaces_it(board, together):
    before = json.loads((board / "run.json").read_text())
    mb.run(against=board, model={"Noisy": "naive"}, data=SURFACES, out=board)
    mb.run(against=board, model=Noisy, data=SURFACES, out=board)
    assert_same(mb.Results.open(board), together)
    after = json.loads((board / "run.json").read_text())
    assert (after["settings"], after["surfaces"]) == (before["settings"], before["surfaces"])
    assert not (board / "observed.parquet").exists()


def test_stored_results_are_added_to_the_board_that_they_are_written_to(board, together, tmp_path):
    backtest(Noisy, baseline_entry=None, out=tmp_path / "mine")
    assert_same(mb.report(tmp_path / "mine", against=board, out=board), together)
    assert mb.Results.open(tmp_path / "mine").leaderboard.entry.tolist() == ["Noisy"]


def test_a_run_whose_own_cells_all_fail_exits_1_whatever_the_board_scored(full, tmp_path):
    source = "class Broken:\n    def forecast(self, train, horizon):\n        raise ValueError"
    plugin = plugin_file(tmp_path, source, models={"broken": "Broken"})
    assert mortbench("run", "--against", full, "--plugin", plugin, "-m", "broken").returncode == 1


def test_showing_a_published_board_in_another_way_loses_none_of_its_scores(board):
    before = mb.Results.open(board)
    mb.report(board, metric="rmse", rank_by="rmse")
    after = mb.report(board, metric=SETTINGS["metric"], rank_by="mae_log")
    assert_frame_equal(after.by("horizon"), before.by("horizon"))


def test_a_large_board_keeps_its_ranks_exactly_and_the_rest_closely(full, together, tmp_path, monkeypatch):
    monkeypatch.setattr("mortbench._results.scoring.kept_scores._MOST_EXACT", 0)
    mb.report(full, out=tmp_path / "large")
    assert (tmp_path / "large" / "board-scores.parquet").stat().st_size < 0.6 * (
        full / "board-scores.parquet"
    ).stat().st_size
    joined = mb.run(against=published(tmp_path / "large", tmp_path / "board"), model=Noisy, data=SURFACES)
    assert_frame_equal(joined.leaderboard, together.leaderboard, rtol=1e-7)
    assert joined.scores.mae_log.equals(together.scores.mae_log)
    np.testing.assert_allclose(joined.by("horizon").mae_log, together.by("horizon").mae_log, rtol=2e-4)


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("dropped", [(), ("forecasts.parquet", "quantiles.parquet")])
def test_every_format_can_be_joined(version, dropped, tmp_path):
    sample = FIXTURES / f"results-v{version}"
    folder = shutil.copytree(sample, tmp_path / "old", ignore=shutil.ignore_patterns(*dropped))
    joined = mb.run(against=folder, model=["naive", "cbd+rwd"], out=tmp_path / "new")
    assert "naive is also in old, and its scores agree" in joined.caption
    stored, metric = pd.read_csv(sample / "leaderboard.csv", index_col="entry"), joined.settings["rank_by"]
    scores = joined.leaderboard.set_index("entry")[metric]
    assert scores.drop("cbd+rwd").to_dict() == pytest.approx(stored[metric].to_dict())
    assert len(mb.report(folder).leaderboard) == len(stored)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("board-scores.parquet", lambda content: content[:-9], "board-scores.parquet is damaged"),
        ("board-scores.parquet", lambda content: content[:900] + b"x" + content[901:], "parquet is damaged"),
        ("board-scores.parquet", None, "board-scores.parquet is missing"),
        ("run.json", None, "run.json: No such file"),
        ("run.json", lambda content: content[:200], "run.json is damaged"),
        ("run.json", lambda content: content.replace(b'{"name": "naive"', b'{"name": "other"'), "not of the run"),
        ("run.json", lambda content: content.replace(b'{"name": "naive"', b'{"name": "lc+rwd"'), "listed twice"),
        ("run.json", lambda content: content.replace(b'"horizon": 2', b'"horizon": "x"'), "run.json: horizon is"),
    ],
)
def test_a_damaged_board_is_named(board, name, damage, message):
    content = (board / name).read_bytes()
    (board / name).unlink()
    if damage:
        (board / name).write_bytes(damage(content))
    with pytest.raises(mb.InputError, match=message):
        mb.run(against=board, model=Noisy, data=SURFACES, baseline_entry="Noisy")


def test_the_command_joins_the_committed_default_board(tmp_path):
    source = """
    class Frozen:
        def forecast(self, train, horizon):
            return np.exp(train.log_rates[:, [-1] * horizon])
    """
    plugin = plugin_file(tmp_path, source, models={"frozen": "Frozen"})
    done = mortbench("run", "--against", ROOT / "leaderboards" / "default", "--plugin", plugin, "-m", "frozen")
    assert done.returncode == 0, done.stderr
    assert "frozen" in done.stdout
    assert "blend leads on mae_log" in done.stdout


@pytest.mark.parametrize(
    "names",
    [
        ("DNK", "Denmark", "DK", "denmark"),
        ("USA", "The United States of America", "U.S.A.", "United States"),
        ("GBR", "GBR_NP", "United Kingdom", "U.K."),
        ("FRA", "FRATNP", "France, Total Population"),
        ("KOR", "Republic of Korea", "South Korea"),
        ("TWN", "Taiwan", "China, Taiwan Province of China"),
        ("TUR", "Türkiye", "Turkiye"),
    ],
)
def test_a_countrys_names_and_codes_match_and_its_neighbours_do_not(names):
    others = ["GBR_SCO", "England and Wales", "FRACNP", "North Korea", "China", "Region 7"]
    for name in names[1:]:
        assert same_place(names[0], [name, *others]) == [name]


def test_a_newcomers_slips_are_named_in_the_last_line(tmp_path):
    (tmp_path / "flat.py").write_text(
        "import mortbench as mb\n@mb.hookimpl\ndef mortbench_models():\n"
        "    return {'flat': lambda train, horizon: train.rates}\n"
    )
    board = ROOT / "leaderboards" / "default"
    for arguments, said in [
        ([board.with_name("defualt"), "-m", "naive"], f"Did you mean '{board}'?"),
        (["leaderboards/default", "-m", "naive"], "comes with a clone"),
        ([board, "-m", "flat"], "add --plugin flat.py"),
        ([board, "-m", "flat", "--plugin", "flat.py"], "no cell succeeded. flat failed: "),
    ]:
        done = mortbench("run", "--against", *arguments, cwd=tmp_path)
        assert done.returncode and said in done.stderr.splitlines()[-1]


def test_adding_an_entry_to_a_board_cannot_cost_it_a_metric(tmp_path):
    backtest(["naive"], out=tmp_path)
    before = (tmp_path / "leaderboard.csv").read_text()
    with pytest.raises(mb.InputError, match="would lose its scores of le_error and rmse"):
        mb.run(against=tmp_path, data=SURFACES, model="lc+rwd", metric="mae_log", out=tmp_path)
    assert (tmp_path / "leaderboard.csv").read_text() == before
