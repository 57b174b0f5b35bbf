"""The grid of models by forecasters, the marks of hindsight, and when a forecast's faults earn a flag."""

import numpy as np
import pandas as pd
import pytest

import mortbench as mb
from made_up_runs import made_up_run, made_up_surface
from mortbench._commands.run.results import standings_of
from mortbench._plugins.entries import resolve_entry
from mortbench._plugins.registry import Registry
from mortbench._results.leaderboard.board import implausible_flags
from mortbench._results.store.cells import Outcome
from mortbench._results.store.implausible import HOLDOUTS


def standings(entries, surfaces=None, seen=None, **given):
    """Later entries are worse. Their records hold only names, as those of formats 1 and 2 do."""
    found = standings_of(made_up_run(surfaces or [made_up_surface()], entries, **given))
    for record in found.store.manifest.entries:
        record.seen_through = (seen or {}).get(record.name)
    return found


def test_each_side_is_ranked_over_the_full_rectangle_as_compare_would_rank_it():
    found = standings(["direct", "a+x", "a+y", "a+extra", "b:k=1e+3+x", "b:k=1e+3+y", "c+x", "it's"])
    losses, grid = found.board.sample.losses, found.grid
    models = losses[["direct", "c+x", "it's"]].assign(a=(losses["a+x"] + losses["a+y"]) / 2)
    models["b:k=1e+3"] = (losses["b:k=1e+3+x"] + losses["b:k=1e+3+y"]) / 2
    forecasters = pd.DataFrame({each: (losses[f"a+{each}"] + losses[f"b:k=1e+3+{each}"]) / 2 for each in "xy"})
    for board, table in ((grid.models, models), (grid.forecasters, forecasters)):
        expected = mb.compare(table, 3).table.rename(columns={"mean_loss": "mae_log"}).drop(columns="in_mcs")
        pd.testing.assert_frame_equal(board.table[expected.columns], expected, rtol=1e-6)
    assert grid.scores.shape == (2, 2) and grid.scores.loc["a", "y"] == pytest.approx(losses["a+y"].mean())


@pytest.mark.parametrize("entries", [["a+x", "a+y", "b"], ["a+x", "b+x"], ["a+x", "a+y", "b+y", "b+z"]])
def test_there_is_no_grid_without_two_models_that_share_two_forecasters(entries):
    assert standings(entries).grid is None


def test_a_failed_entry_leaves_the_rectangle():
    def trouble(entry, surface, origin):
        return Outcome("failed", reason="no") if (entry, origin) == ("c+y", 2000) else None

    grid = standings([f"{model}+{each}" for model in "abc" for each in "xy"], trouble=trouble).grid
    assert (set(grid.scores.index), set(grid.models.ranked)) == ({"a", "b"}, {"a", "b", "c+x"})


def test_opposite_biases_do_not_cancel_in_the_grid():
    def trouble(entry, surface, origin):
        factor = {"a+x": 1.2, "a+y": 0.8, "b+x": 1.05, "b+y": 1.06}[entry]
        return Outcome("ok", factor * surface.rates[:, surface.years > origin][:, :3])

    grid = standings(["a+x", "a+y", "b+x", "b+y"], trouble=trouble, metric=["mpe"], rank_by="mpe").grid
    assert grid.sentence.startswith("Of the models, only b could be the best; of the forecasters, which move")


def test_labelled_entries_keep_their_places_in_the_saved_grid(tmp_path):
    models = {"Mine": "lc", "one": "per-age+rwd", "two": "per-age+rwd:drift_uncertainty=false", "a+b": "naive"}
    settings = {"data": made_up_surface(), "origins": "2000:2006", "horizon": 1, "metric": "mape", "jobs": 1}
    mb.run(model=models, forecaster=["rwd", "rwd:drift_uncertainty=false"], out=tmp_path, **settings)
    assert set(pd.read_csv(tmp_path / "leaderboard-models.csv")["model"]) == {"Mine", "per-age", "a+b"}
    assert set(pd.read_csv(tmp_path / "leaderboard-forecasters.csv")["forecaster"]) == {
        "rwd",
        "rwd:drift_uncertainty=false",
    }


def declaring(year):
    methods = {"seen_through": year, "forecast": lambda self, series, horizon: None}
    return Registry((), {"model": {}, "forecaster": {"taught": type("Taught", (), methods)}, "metric": {}})


@pytest.mark.parametrize(
    ("text", "declared", "year"),
    [
        ("lc+rwd", None, None),
        ("lc+taught", np.int64(2010), 2010),
        ("plat:cohort_forecaster=taught+rwd", 2010, 2010),
        ("ensemble", None, 1994),
        ("relative", None, 2004),
        ("calibrated:entry=long-term", None, 2019),
        ('tuned:members=["deep-lc","lc+taught"]', 2000, 2004),
        ('tuned:members=["deep-lc","lc+taught"]', "unknown", "unknown"),
    ],
)
def test_an_entry_has_seen_whatever_any_of_its_parts_has(text, declared, year):
    assert resolve_entry(declaring(declared), text).seen_through == year


@pytest.mark.parametrize("declared", ["2010", 2010.5, True, 19, [2010]])
def test_a_declaration_that_is_no_year_is_refused(declared):
    with pytest.raises(mb.InputError, match=r"taught declares seen_through = .* Give a year"):
        resolve_entry(declaring(declared), "lc+taught")


def test_the_later_verdict_is_that_of_the_origins_after_the_latest_year_that_leaves_enough():
    seen = {"late": 2004, "mid": 1997, "first": 1993, "before": 1992, "vague": "unknown"}
    found = standings([*seen, "plain"], seen=seen, baseline_entry="late")
    table = found.board.table.set_index("entry")
    assert table.columns[-1] == "hindsight" and table["dm_rank"].notna().all()
    marks = {"late": "to 2004", "mid": "to 1997", "first": "to 1993", "vague": "unknown"}
    assert table["hindsight"].dropna().to_dict() == marks
    expected = mb.compare(found.board.sample.losses.loc[1997:].drop(columns=["late", "vague"]), 3).table
    columns = ["entry", "dm_rank", "contender", "behind", "behind_high"]
    pd.testing.assert_frame_equal(found.later.verdict.table.reset_index()[columns], expected[columns], rtol=1e-6)
    assert found.later.sentence.startswith("From origin 1997 on and without ")


def test_a_five_year_period_is_seen_if_any_of_its_years_is():
    surface = made_up_surface(years=range(1900, 2000, 5), period=5)
    found = standings(["a", "b"], [surface], {"a": 1947, "b": 1944}, origins=range(1940, 1995, 5), horizon=1)
    assert found.board.table.set_index("entry")["hindsight"].dropna().to_dict() == {"a": "to 1947"}
    assert found.later.origin == 1945


def test_few_later_origins_give_a_verdict_only_across_enough_populations():
    alone, six = ([made_up_surface(name) for name in names] for names in ("A", "ABCDEF"))
    assert standings(["a", "b"], alone, {"a": 2004}).later is None
    assert "across the 6 populations" in standings(["a", "b"], six, {"a": 2004}).later.sentence


@pytest.mark.parametrize(
    ("count", "holdouts", "windows", "flagged"),
    [(1, 0, 1, True), (1, 1, 1, False), (6, 0, 60, False), (7, 0, 60, True), (37, 30, 60, False), (38, 30, 60, True)],
)
def test_a_flag_needs_clearly_more_doubts_than_the_holdouts_get(count, holdouts, windows, flagged):
    assert bool(implausible_flags({"a": (count, "why"), HOLDOUTS: (holdouts, "")}, windows)) == flagged


def test_a_forecast_that_foresees_a_real_jump_is_counted_but_not_flagged():
    def trouble(entry, surface, origin):
        return Outcome("ok", surface.rates[:, surface.years > origin][:, :3] if entry == "seer" else np.ones((9, 3)))

    surface = made_up_surface(scale=np.where(np.arange(1980, 2010) > 2005, 1.5, 1))
    table = standings(["seer", "wild"], [surface], trouble=trouble, origins=[1995, 2005]).board.table.set_index("entry")
    assert table["implausible"].to_dict() == {"seer": 1, "wild": 2} and pd.isna(table["flag"]["seer"])
