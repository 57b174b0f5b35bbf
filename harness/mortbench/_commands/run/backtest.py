"""A backtest: run the jobs of a plan, keep their outcomes in a store, and score that."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from mortbench._data.windows import Window, WindowedSurface
from mortbench._demography.surface import identity
from mortbench._execution.running.plugin_code import PluginCode
from mortbench._execution.running.runner import run_jobs
from mortbench._plugins.entries import Entry
from mortbench._results.leaderboard.saving import ALWAYS_WRITTEN
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.scoring.metrics import Scorer, scorer
from mortbench._results.scoring.quantiles import LEVELS
from mortbench._results.store.cells import Outcome, WindowOutcomes
from mortbench._results.store.manifest import EntryRecord, check_destination
from mortbench._results.store.recording import record
from mortbench._suites.plan import Plan
from mortbench._support.messages import log


def _showing_tracebacks(finished: Iterable[WindowOutcomes]) -> Iterator[WindowOutcomes]:
    """Pass the windows on, and log each entry's first traceback."""
    shown: set[str] = set()
    for each in finished:
        for name, outcome in each.outcomes.items():
            if outcome.traceback and name not in shown:
                shown.add(name)
                cell = f"{each.windowed.surface.label}, origin {each.window.origin}"
                log.warning("%s failed on %s:\n%s", name, cell, outcome.traceback.rstrip())
        yield each


@dataclass(frozen=True)
class SubmittedEntry:
    """An entry whose forecasts were made elsewhere, as a contest's are. ``outcome`` gives that of one window."""

    source: str
    outcome: Callable[[WindowedSurface, Window], Outcome]


def _scored_windows(
    plan: Plan, finished: Iterable[WindowOutcomes], submitted: Mapping[str, SubmittedEntry]
) -> Iterator[WindowOutcomes]:
    """The windows of the plan's own surfaces, with the outcomes of the submitted entries added."""
    scored = {(each.dataset, identity(each.surface)) for each in plan.windowed_surfaces}
    for each in finished:
        if (each.windowed.dataset, identity(each.windowed.surface)) in scored:
            added = {name: entry.outcome(each.windowed, each.window) for name, entry in submitted.items()}
            yield replace(each, outcomes={**each.outcomes, **added})


def scorers_of(plan: Plan) -> list[Scorer]:
    return [scorer(plan.registry, text) for text in dict.fromkeys(choice.text for choice in plan.settings.metric)]


def run_plan(
    plan: Plan,
    *,
    submitted: Mapping[str, SubmittedEntry] | None = None,
    paths: int | None = None,
    run_on: Sequence[WindowedSurface] | None = None,
) -> Standings:
    """Run every cell of a plan, store the forecasts and score them. Runs, the gate and contests all come through here.

    Args:
        plan: What to run and score.
        submitted: Further entries, by name, which are ranked beside the plan's without being run.
        paths: The number of paths to simulate. By default it is the setting if a metric needs paths, and else 0.
        run_on: The surfaces that the models get, if those are more than the plan's, which alone are scored.
    """
    settings = plan.settings
    scorers = scorers_of(plan)
    if settings.out is not None:
        check_destination(Path(settings.out).expanduser(), ALWAYS_WRITTEN)
    if paths is None:
        paths = settings.paths if any(each.probabilistic for each in scorers) else 0
    code = PluginCode(plan.registry)
    entries = {entry.name: _entry_record(code, entry) for entry in plan.entries}
    entries |= {
        name: EntryRecord(name=name, source=each.source, model=name) for name, each in (submitted or {}).items()
    }
    to_run = replace(plan, windowed_surfaces=run_on or plan.windowed_surfaces)
    with closing(run_jobs(to_run, paths, code)) as finished:
        scored = _scored_windows(plan, finished, submitted or {})
        store = record(
            _showing_tracebacks(scored) if settings.debug else scored,
            datasets=plan.datasets,
            windowed_surfaces=plan.windowed_surfaces,
            entries=entries,
            settings=settings.recorded(),
            levels=LEVELS if paths else (),
        )
    used = [("metric", each.name) for each in scorers] + sorted(plan.registry.gave_data)
    store.manifest.cite = {name: list(cite) for kind, name in used if (cite := plan.registry.citations(kind, name))}
    if submitted is None and not settings.debug and any(cell.status == "failed" for cell in store.manifest.problems):
        log.warning("some cells failed; --debug shows the plugins' tracebacks")
    return Standings(store, scorers, settings)


def _entry_record(code: PluginCode, entry: Entry) -> EntryRecord:
    source, (model, forecaster) = code.registry.get("model", entry.model.name).source, entry.halves
    return EntryRecord(
        name=entry.name,
        source=source,
        model=model,
        forecaster=forecaster,
        seen_through=entry.seen_through,
        cite=list(dict.fromkeys(entry.cite)),
        **code.provenance(entry),
    )
