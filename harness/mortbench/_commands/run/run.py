"""Running a suite."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Unpack

from mortbench._commands.run.fit_ages import outcomes_by_age_range
from mortbench._commands.run.results import Results
from mortbench._execution.running.runner import Runner
from mortbench._results.leaderboard.saving import ALWAYS_WRITTEN, STEPS_PAGE
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.scoring.metrics import scorer
from mortbench._results.scoring.quantiles import LEVELS
from mortbench._results.store.cells import WindowOutcomes
from mortbench._results.store.manifest import check_destination
from mortbench._results.store.recording import record
from mortbench._suites.keywords import RunKeywords, with_settings
from mortbench._suites.plan import Plan, make_plan
from mortbench._support.messages import Progress, log


def _showing_tracebacks(finished: Iterable[WindowOutcomes]) -> Iterator[WindowOutcomes]:
    """Log each entry's first traceback."""
    shown: set[str] = set()
    for place in finished:
        for name, outcome in place.outcomes.items():
            if outcome.traceback and name not in shown:
                shown.add(name)
                cell = f"{place.windowed.surface.label}, origin {place.window.origin}"
                log.warning("%s failed on %s:\n%s", name, cell, outcome.traceback.rstrip())
        yield place


def run_plan(plan: Plan) -> Standings:
    """Run every cell and store the forecasts."""
    settings = plan.settings
    scorers = [scorer(plan.registry, text) for text in dict.fromkeys(choice.text for choice in settings.metric)]
    if settings.out is not None:
        check_destination(Path(settings.out).expanduser(), ALWAYS_WRITTEN)
    paths = settings.paths if any(each.probabilistic for each in scorers) else 0
    outcomes = outcomes_by_age_range(plan, paths) if plan.age_range_runs else Runner(plan, paths).outcomes()
    with closing(outcomes) as finished:
        store = record(
            _showing_tracebacks(finished) if settings.debug else finished,
            datasets=plan.datasets,
            windowed_surfaces=plan.windowed_surfaces,
            entries={entry.name: plan.registry.get("model", entry.model.name).source for entry in plan.entries},
            settings=settings.recorded(),
            levels=LEVELS if paths else (),
        )
    if not settings.debug and any(cell.status == "failed" for cell in store.manifest.problems):
        log.warning("some cells failed; --debug shows the plugins' tracebacks")
    return Standings(store, scorers, settings)


def _run_with_steps(plan: Plan) -> Results:
    """A suite with fits and forecasts. Most have none, and need not wait for their code to be imported."""
    from mortbench._commands.forecast.steps import prepare_steps, run_steps

    steps = prepare_steps(plan)
    if steps and plan.settings.out is not None:
        check_destination(Path(plan.settings.out).expanduser(), [STEPS_PAGE, *(f"{s.stem}.csv" for s in plan.steps)])
    tables = {kind: [step.as_table() for step in plan.steps if step.command == kind] for kind in ("fit", "forecast")}
    recorded = plan.settings.changed(**{kind: tuple(found) for kind, found in tables.items()})
    return Results(run_plan(replace(plan, settings=recorded)), list(run_steps(plan, steps)))


@with_settings
def run(suite: str | PathLike[str] | None = None, **settings: Unpack[RunKeywords]) -> Results:
    """Backtest models and rank them.

    ``model``, ``forecaster`` and ``metric`` also take classes and objects, or names mapped to them. ``data`` also takes
    DataFrames, surfaces and datasets.

    Args:
        suite: A suite's TOML file or its folder. By default the bundled one. The other arguments replace its values.

    Returns:
        The `Results`: the leaderboard, with the scores and forecasts behind it.

    Example:
        >>> import mortbench as mb
        >>> results = mb.run(data="denmark", model=["naive", "lc+rwd"], ages="55-89", horizon=3)
        >>> sorted(results.leaderboard["entry"])
        ['lc+rwd', 'naive']
    """
    with Progress(None, "preparing the data"):
        plan = make_plan(None if suite is None else Path(suite), settings)
    results = _run_with_steps(plan) if plan.steps else Results(run_plan(plan))
    if plan.settings.out is not None:
        results.save(plan.settings.out)
    return results
