"""What a run's board and headline conclude."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mortbench as mb
from made_up_runs import made_up_run
from mortbench._commands.run.results import standings_of
from mortbench._results.leaderboard.text import sections
from mortbench._results.store.cells import Outcome
from mortbench._results.store.manifest import READ_THE_DATA
from support import ROOT, made_up

VERDICT = ["dm_rank", "contender", "behind", "behind_low", "behind_high"]
SIX = [made_up(name, sex, ages=range(60, 66)) for name in "ABCDEF" for sex in ("female", "male")]


def flat(factor):
    return lambda surface, origin, horizon: factor * np.repeat(surface.select(years=origin).rates, horizon, axis=1)


def run(surfaces, models, origins, horizon, **settings):
    def outcome(entry, surface, origin):
        return Outcome("ok", models[entry](surface, origin, horizon))

    return made_up_run(surfaces, list(models), origins, horizon, outcome, **{"metric": "mae_log"} | settings)


def headline(results):
    return results.caption.split("\n")[0]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("verdicts")
    models = {"low": flat(0.96), "level": flat(1), "high": flat(1.01), "poor": flat(1.5)}
    run(SIX, models, range(2001, 2013), 3).save(path)
    return path


@pytest.mark.parametrize("alpha", [0.001, 0.3])
def test_the_board_is_the_comparison_of_its_losses_at_its_overlap_and_level(folder, alpha):
    results = mb.Results.open(folder, alpha=alpha)
    board, losses = results.leaderboard[VERDICT], results.losses()
    pd.testing.assert_frame_equal(board, mb.compare(losses, 3, alpha=alpha).table[VERDICT], atol=1e-4)
    for other in (mb.compare(losses, 1, alpha=alpha), mb.compare(losses, 3)):
        assert abs(other.table.behind_high - board.behind_high).max() > 0.01


def test_the_headline_says_who_leads_by_how_much_and_who_else_could(folder):
    results = mb.Results.open(folder)
    first, second = results.leaderboard.iloc[:2].itertuples()
    assert second.behind == pytest.approx(100 * (second.mae_log / first.mae_log - 1))
    assert headline(results).startswith(f"low leads on mae_log, and level is {second.behind:.0f}% behind (95% interval")
    assert headline(results).endswith("No other entry could be the best.")
    unsure = headline(mb.Results.open(folder, alpha=1e-6))
    assert "could" in unsure and "No other" not in unsure and "More origins or populations would help" in unsure


def test_compare_takes_the_overlap_from_the_run(folder, caplog):
    assert mb.compare(folder / "losses.csv").horizon == 3
    assert "6 populations" in mb.compare(folder / "losses-by-population.csv").verdict
    assert caplog.text == ""
    assert mb.compare(folder / "losses.csv", 1).horizon == 1
    assert "its origins overlap 3 at a time" in caplog.text


def test_populations_are_a_sample_with_their_sexes_together(folder):
    results = mb.Results.open(folder, across="populations")
    expected = results.scores.pivot_table("mae_log", "population", "entry")
    pd.testing.assert_frame_equal(results.losses()[expected.columns], expected)
    assert "The sample is the 6 populations. That holds for these years only" in results.caption
    assert "Across the 6 populations, only low could be the best" in mb.Results.open(folder).caption


def test_one_holdout_of_six_populations_is_judged_across_them_and_of_five_is_not(tmp_path):
    models = {"low": flat(0.93), "high": flat(1.05)}
    six, five = run(SIX, models, [2010], 5), run(SIX[:10], models, [2010], 5)
    six.save(tmp_path)
    assert six.leaderboard.contender.tolist() == [True, False]
    assert pd.read_csv(tmp_path / "losses.csv").columns[0] == six.losses().index.name == "year"
    assert five.leaderboard.contender.isna().all()
    assert "Across" not in five.caption


def test_one_holdout_separates_only_gross_differences(tmp_path):
    models = {"one": flat(1.1), "other": flat(1.1001), "wild": flat(3)}
    results = run(SIX[:1], models, [2008], 7, metric="le_error", rank_by="le_error", compare=True)
    results.save(tmp_path)
    for table in (results.leaderboard, mb.compare(tmp_path / "losses.csv").table):
        assert table.dm_rank.tolist() == [1, 1, 2]
        assert table[["contender", "behind_low", "behind_high"]].isna().all(axis=None)
    assert results.compare().pairwise.pvalue.isna().all()
    assert "One holdout cannot tell whether that is luck" in headline(results)
    for name in ("leaderboard.md", "report.html"):
        text = (tmp_path / name).read_text()
        assert "significant" not in text and "published multivariate elimination" in text


def test_an_entry_below_the_noise_floor_is_flagged_and_kept_out():
    def cheat(surface, origin, horizon):
        return 1.001 * surface.rates[:, surface.years > origin][:, :horizon]

    surfaces, honest = [made_up(size=5e3)], {"low": flat(0.97), "poor": flat(1.5)}
    results = run(surfaces, honest | {"cheat": cheat}, range(2000, 2014), 2)
    board = results.leaderboard.set_index("entry")
    assert (board["rank"]["cheat"], board.contender["cheat"]) == (1, False)
    assert board.flag["cheat"].startswith("below the noise floor")
    expected = run(surfaces, honest, range(2000, 2014), 2).leaderboard.set_index("entry")
    pd.testing.assert_frame_equal(board.loc[list(honest), VERDICT], expected[VERDICT])
    assert headline(results).startswith("low leads") and "cheat" not in headline(results)
    assert "kept out of the verdict: cheat, because it beats the noise floor" in results.caption
    assert "Noise floor: even the true rates would score about" in results.caption
    assert not results.by("horizon").query("entry == 'cheat'").contender.any()


def test_an_entry_that_read_the_data_is_kept_out_and_an_implausible_one_is_only_marked(folder):
    results = mb.Results.open(folder)
    next(each for each in standings_of(results).store.manifest.entries if each.name == "low").notes[READ_THE_DATA] = 3
    board = results.leaderboard.set_index("entry")
    assert (board.flag["low"], board.contender["low"], board.contender["level"]) == ("read the data", False, True)
    assert results.caption.count(READ_THE_DATA) == 1
    assert board.flag["poor"].endswith(" implausible") and board.dm_rank["poor"] > 1


def test_without_counts_the_headline_warns_of_zeros():
    def warning(surface, metric):
        models = {"a": lambda *_: np.full((10, 5), 0.01), "b": lambda *_: np.full((10, 5), 0.02)}
        return headline(run([surface], models, [2010], 5, metric=metric, rank_by=metric)).partition("would help.")[2]

    sparse = made_up(size=50)
    assert "Warning: " in warning(replace(sparse, deaths=None, exposures=None), "mae_log")
    assert warning(sparse, "deviance").startswith(" The ranks are by deviance, which counts zeros")
    assert warning(made_up(), "mae_log") == ""


def test_an_entry_has_no_mean_if_it_failed_where_no_entry_has_a_score():
    def outcome(entry, surface, origin):
        return Outcome("failed", reason="no") if entry == "two" and surface.deaths is None else None

    surfaces = [SIX[0], replace(SIX[2], deaths=None, exposures=None)]
    results = made_up_run(surfaces, origins=[2000], trouble=outcome, metric="deviance", rank_by="deviance")
    assert results.leaderboard.set_index("entry").deviance.isna().to_dict() == {
        "one": False,
        "three": False,
        "two": True,
    }


def test_a_metric_keeps_its_name_when_a_verdicts_column_has_it_too():
    metrics = {"behind": lambda forecast, observed: 7.0}
    results = mb.run(
        data=SIX[0], model=["naive", "per-age+rwd"], origins="2000:2009", horizon=1, metric=metrics, jobs=1
    )
    assert results.leaderboard.behind.tolist() == [7, 7]
    assert "% behind" in headline(results)


def test_the_terminals_caption_is_a_few_lines_unless_asked(folder):
    brief = list(sections(standings_of(mb.Results.open(folder)), "pipe"))
    assert len(brief) == 1 and len(brief[0].lines) <= 5
    titles = [each.title for each in sections(standings_of(mb.Results.open(folder, compare=True)), "pipe")]
    assert [title.split()[0] for title in titles[1:]] == ["Across", "Model", "Pairwise"]


def test_results_of_the_first_release_get_the_new_columns(tmp_path):
    mb.report(shutil.copytree(ROOT / "tests" / "fixtures" / "results-v1", tmp_path / "old"))
    board = pd.read_csv(tmp_path / "old" / "leaderboard.csv")
    assert list(board.loc[:, "failed":])[1:5] == VERDICT[1:]
    assert board.behind[0] == 0
