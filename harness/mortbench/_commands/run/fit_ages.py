"""Running entries on other ages than the scored ones."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

import numpy as np

from mortbench._demography.surface import identity
from mortbench._execution.running.runner import Runner
from mortbench._results.store.cells import Outcome, WindowOutcomes
from mortbench._suites.plan import Plan
from mortbench._support.arrays import Flags


def _cut(outcome: Outcome, rows: Flags) -> Outcome:
    return replace(
        outcome,
        rates=None if outcome.rates is None else outcome.rates[rows],
        quantiles=None if outcome.quantiles is None else outcome.quantiles[:, rows],
    )


def outcomes_by_age_range(plan: Plan, paths: int) -> Generator[WindowOutcomes, None, None]:
    """A run for each range of ages, joined and cut to the scored ones. A place is handed on once it is whole."""
    scored = {(windowed.dataset, identity(windowed.surface)): windowed for windowed in plan.windowed_surfaces}
    waiting: dict[object, WindowOutcomes] = {}
    for age_range_run in plan.age_range_runs:
        runner = Runner(
            replace(plan, entries=age_range_run.entries, windowed_surfaces=age_range_run.windowed_surfaces), paths
        )
        with closing(runner.outcomes()) as finished:
            for wide in finished:
                key = (wide.windowed.dataset, identity(wide.windowed.surface))
                place = waiting.setdefault((key, wide.window), WindowOutcomes(scored[key], wide.window))
                rows = np.isin(wide.windowed.surface.ages, place.windowed.surface.ages)
                place.outcomes.update({name: _cut(outcome, rows) for name, outcome in wide.outcomes.items()})
                if age_range_run is plan.age_range_runs[-1]:
                    yield waiting.pop((key, wide.window))
