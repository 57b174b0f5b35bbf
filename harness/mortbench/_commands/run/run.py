"""`run`: make a plan, backtest it, join any boards, and save the results."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Unpack

from mortbench._commands.run.against import Join, check_plan, join_run, open_boards, terms_of
from mortbench._commands.run.backtest import run_plan
from mortbench._commands.run.results import Results
from mortbench._results.leaderboard.saving import STEPS_PAGE
from mortbench._results.store.manifest import check_destination
from mortbench._suites.keywords import BacktestKeywords, with_settings
from mortbench._suites.plan import Plan, make_plan
from mortbench._support.messages import Progress


def _run_with_steps(plan: Plan, joins: Sequence[Join]) -> Results:
    """Run a suite that also has fits and forecasts. Their code is imported only here, since most suites have none."""
    from mortbench._commands.forecast.steps import prepare_steps, run_steps

    steps = prepare_steps(plan)
    if steps and plan.settings.out is not None:
        check_destination(Path(plan.settings.out).expanduser(), [STEPS_PAGE, *(f"{s.stem}.csv" for s in plan.steps)])
    tables = {kind: [step.as_table() for step in plan.steps if step.command == kind] for kind in ("fit", "forecast")}
    recorded = plan.settings.changed(**{kind: tuple(found) for kind, found in tables.items()})
    return Results(join_run(run_plan(replace(plan, settings=recorded)), joins), list(run_steps(plan, steps)))


@with_settings
def run(suite: str | PathLike[str] | None = None, **settings: Unpack[BacktestKeywords]) -> Results:
    """Backtest models and rank them.

    ``model``, ``forecaster`` and ``metric`` also take classes and objects, or names mapped to them. ``data`` also takes
    DataFrames, surfaces and datasets.

    Args:
        suite: A suite's TOML file or its folder. By default the bundled one, or with ``against`` the board's
            settings. The other arguments replace its values.

    Returns:
        The `Results`: the leaderboard, with the scores and forecasts behind it.

    Example:
        >>> import mortbench as mb
        >>> results = mb.run(data="denmark", model=["naive", "lc+rwd"], ages="55-89", horizon=3)
        >>> sorted(results.leaderboard["entry"])
        ['lc+rwd', 'naive']
    """
    with Progress(None, "preparing the data"):
        boards = open_boards(settings.pop("against", None))
        plan = make_plan(None if suite is None else Path(suite), settings, board=terms_of(boards) if boards else None)
    joins = [check_plan(plan, board) for board in boards]
    results = _run_with_steps(plan, joins) if plan.steps else Results(join_run(run_plan(plan), joins))
    if plan.settings.out is not None:
        results.save(plan.settings.out)
    return results
