"""`check`: run a suite, and hold it against its baseline or make it the baseline."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from mortbench._commands.check import verdict as verdicts
from mortbench._commands.check.baseline import BASELINE, Baseline, Conditions, Measurements
from mortbench._commands.check.conditions import conditions_of, differences, surface_names
from mortbench._commands.check.history import add_to_history, page_path, read_history
from mortbench._commands.check.verdict import Change, Verdict, changes, update_verdict
from mortbench._commands.run.results import save_with_report, standings_of
from mortbench._commands.run.run import run_plan
from mortbench._plugins.registry import Registry
from mortbench._results.leaderboard.text import Section
from mortbench._suites.keywords import RunKeywords, with_settings
from mortbench._suites.plan import Plan, bundled_suite, make_plan
from mortbench._suites.settings import parse_settings
from mortbench._suites.suite_file import read_suite
from mortbench._support.errors import Failure, InputError, unknown
from mortbench._support.files import check_replaceable, write_atomically
from mortbench._support.messages import log

DEFAULT_TOLERANCE = 0.02
_MOST_DIFFERENCES = 6
Place = str | PathLike[str]
_Judged = tuple[Measurements, Verdict, list[Change]]


def _tolerances(default: Any, own: Mapping[str, Any], metrics: Sequence[str]) -> dict[str, float]:
    for name in own:
        if name not in metrics:
            raise InputError(f"the tolerance names an {unknown('metric', str(name), metrics)}")
    for share in (default, *own.values()):
        if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= float(share) < math.inf:
            raise InputError(f"the tolerance is {share!r}. Give a share of the score, 0 or more: 0.02 for 2%.")
        if float(share) >= 1:
            log.warning("a tolerance of %g lets a score get %g%% worse; 0.02 means 2%%", share, 100 * float(share))
    return {name: float(own.get(name, default)) for name in metrics}


def _if_readable(path: Path) -> Baseline | None:
    try:
        return BASELINE.read(path, Baseline) if path.is_file() else None
    except InputError:
        return None


def _plan(suite: Path | None, settings: Mapping[str, Any], old: Baseline | None) -> Plan:
    """On sparse data a run adds a metric to rank by. Against a baseline that lacks it, the usual one stays."""
    flags = parse_settings(settings).given()
    stated = flags.keys() | (() if suite is None else read_suite(suite).given())
    if old is not None and "rank_by" not in stated:
        defaults = Registry()
        if old.loss != defaults.default("sparse_rank_by"):
            settings = {**settings, "rank_by": bundled_suite(defaults).rank_by}
    return replace(make_plan(suite, settings), vouched_only=True)


def _check_comparable(old: Baseline, conditions: Conditions, path: Path) -> None:
    if reasons := differences(old.conditions, conditions):
        if len(reasons) > _MOST_DIFFERENCES:
            reasons[_MOST_DIFFERENCES - 1 :] = [f"and {len(reasons) - _MOST_DIFFERENCES + 1} more differences"]
        raise InputError(
            f"this run is not comparable with {path}: {'; '.join(reasons)}. Undo that, or if it is meant, write the "
            "baseline again with --update."
        )


def _measure(plan: Plan, conditions: Conditions) -> Measurements:
    return Measurements(run_plan(plan), conditions, surface_names(plan.windowed_surfaces))


def _update(plan: Plan, path: Path, old: Baseline | None, tolerances: Mapping[str, float]) -> _Judged:
    check_replaceable(path, BASELINE.mark, "--update")
    if old is None and path.is_file():
        log.warning("%s is damaged, so what this update changes cannot be shown", path)
    run = _measure(plan, conditions_of(plan))
    new = run.baseline()
    verdict = update_verdict(path.name, old, new, run, tolerances)
    write_atomically(path, new.text())
    return run, verdict, []


def _compare(plan: Plan, path: Path, old: Baseline, tolerances: Mapping[str, float]) -> _Judged:
    conditions = conditions_of(plan)
    _check_comparable(old, conditions, path)
    run = _measure(plan, conditions)
    if (run.horizons, run.origins) != (old.horizons, old.origins):
        raise BASELINE.damaged(path, "its horizons and origins are not those of its windows")
    found = changes(old, run, tolerances)
    return run, verdicts.judge(found, old, run, tolerances), found


def _outputs(others: Sequence[Path], **given: Place | None) -> dict[str, Path]:
    paths = {name: Path(place).expanduser() for name, place in given.items() if place is not None}
    every = [path.resolve() for path in (*others, *paths.values())]
    if twice := next((path for path in every if every.count(path) > 1), None):
        raise InputError(
            f"two of the baseline, the summary, the JUnit file, the history and its page have one name, {twice.name}. "
            "Give each its own."
        )
    for name, path in paths.items():
        check_replaceable(path, verdicts.MARK, f"--{name}")
    return paths


def _write(paths: Mapping[str, Path], **texts: str) -> None:
    for name, path in paths.items():
        write_atomically(path, texts[name])


@with_settings
def check(
    suite: Place | None = None,
    *,
    baseline: Place,
    update: bool = False,
    tolerance: float = DEFAULT_TOLERANCE,
    tolerances: Mapping[str, float] | None = None,
    summary: Place | None = None,
    junit: Place | None = None,
    history: Place | None = None,
    **settings: Unpack[RunKeywords],
) -> Verdict:
    """Run a suite and compare it with a baseline. A run that is not comparable with it raises `InputError`.

    Args:
        suite: A suite's TOML file or its folder. By default the bundled one. The other arguments replace its values.
        baseline: The file to compare with, or to write.
        update: Write the baseline instead of checking it. The verdict lists what that changes.
        tolerance: The share by which a score may worsen: 0.02 for 2%.
        tolerances: Metrics' own tolerances, by name.
        summary: Write a Markdown summary here.
        junit: Write JUnit XML here.
        history: Append the run's commit, date and scores to this file, and draw them in an HTML page beside it.

    Returns:
        A `Verdict`, which is true if the gate passed.

    Example:
        >>> import mortbench as mb
        >>> settings = dict(baseline="baseline.json", data="denmark", model="naive", holdout=5)
        >>> _ = mb.check(update=True, **settings)
        >>> mb.check(**settings).passed
        True
    """
    path, suite = Path(baseline).expanduser(), None if suite is None else Path(suite)
    history = None if history is None else Path(history).expanduser().absolute()
    kept = [path] if history is None else [path, history, page_path(history)]
    outputs = _outputs(kept, summary=summary, junit=junit)
    try:
        old = _if_readable(path)
        if history is not None:
            read_history(history)  # a fault in it is told before the run, not after
        plan = _plan(suite, settings, old)
        shares = _tolerances(tolerance, tolerances or {}, [choice.text for choice in plan.settings.metric])
        if update:
            run, verdict, found = _update(plan, path, old, shares)
        else:
            run, verdict, found = _compare(plan, path, old or BASELINE.read(path, Baseline), shares)
    except (InputError, Failure) as error:
        with suppress(OSError):  # an earlier green summary must not stand, but the first error is the one to tell
            section = Section(f"No verdict: {error}", pd.DataFrame())
            _write(outputs, summary=verdicts.markdown(section), junit=verdicts.junit_error(str(error)))
        raise
    section, entries = verdicts.section_of(verdict), [entry.name for entry in plan.entries]
    _write(outputs, summary=verdicts.markdown(section), junit=verdicts.junit(entries, found))
    if history is not None:
        add_to_history(history, run, verdict, plan.registry.suite_folder, [*kept, *outputs.values()], update=update)
    if plan.settings.out is not None:
        save_with_report(standings_of(verdict.results), Path(plan.settings.out).expanduser(), [section])
    return verdict
