"""`check`: run a suite, and compare it with its baseline or make it the baseline."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

from mortbench._commands.check.baseline import BASELINE_FORMAT, Baseline, MeasuredRun
from mortbench._commands.check.conditions import Conditions, conditions_of, differences, surface_names
from mortbench._commands.check.history import add_to_history, current_commit, page_path, read_history
from mortbench._commands.check.verdict import (
    MARK,
    GateRules,
    Verdict,
    check_verdict,
    report_section,
    summary_and_junit,
    summary_and_junit_of_error,
    update_verdict,
)
from mortbench._commands.run.backtest import run_plan
from mortbench._commands.run.results import save_with_report
from mortbench._plugins.registry import Registry
from mortbench._suites.keywords import CheckKeywords, with_settings
from mortbench._suites.plan import Plan, make_plan
from mortbench._suites.settings import canonical, parse_settings
from mortbench._support.errors import Failure, InputError, unknown
from mortbench._support.files import append_text, check_replaceable, write_atomically
from mortbench._support.messages import log

DEFAULT_TOLERANCE = 0.02
_MOST_DIFFERENCES = 6
_Checked = tuple[MeasuredRun, Verdict]


def _rules(plan: Plan, conditions: Conditions, default: Any, own: Mapping[str, Any]) -> GateRules:
    """Check the default tolerance, the metrics' own ones and the metrics to gate on."""
    metrics, gate_on = [choice.text for choice in plan.settings.metric], list(dict.fromkeys(plan.settings.gate_on))
    for setting, names in (("the tolerance", own), ("gate-on", gate_on)):
        if absent := [name for name in names if name not in metrics]:
            raise InputError(f"{setting} names an {unknown('metric', str(absent[0]), metrics)}")
    for share in (default, *own.values()):
        if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= float(share) < math.inf:
            raise InputError(f"the tolerance is {share!r}. Give a share of the score, 0 or more: 0.02 for 2%.")
        if float(share) >= 1:
            log.warning("a tolerance of %g lets a score get %g%% worse; 0.02 means 2%%", share, 100 * float(share))
    tolerances, rank_by = {name: float(own.get(name, default)) for name in metrics}, str(plan.settings.rank_by)
    lead = rank_by if rank_by in gate_on or not gate_on else gate_on[0]
    return GateRules(tolerances, gate_on, lead, conditions.scopes[0])


def _check_can_fail(baseline: Baseline, rules: GateRules) -> None:
    if blank := set(rules.gate_on) - {score.metric for score in baseline.scores}:
        raise InputError(f"no entry has a {min(blank)}, so a gate on it could never fail. Give gate-on another metric.")


def _read_if_usable(path: Path) -> Baseline | None:
    """Read the baseline, or return None if it is missing or damaged, which does not stop an update."""
    try:
        return BASELINE_FORMAT.read(path, Baseline) if path.is_file() else None
    except InputError:
        return None


def _gate_plan(suite: Path | None, settings: Mapping[str, Any], old: Baseline | None) -> Plan:
    """Make the run's plan, which takes from the cache only what cannot be stale.

    On sparse data, a run adds a metric to rank by. The gate does not if the baseline was written without it, since
    the two would no longer be comparable.
    """
    adapt_metric = old is None or old.loss == Registry().default("sparse_rank_by")
    flags = parse_settings(settings, CheckKeywords).given()
    of_run = {name: value for name, value in settings.items() if canonical(name) != "gate_on"}
    plan = make_plan(suite, of_run, adapt_metric=adapt_metric)
    chosen = plan.settings.changed(gate_on=flags.get("gate_on", plan.settings.gate_on))
    return replace(plan, settings=chosen, vouched_only=True)


def _update(plan: Plan, conditions: Conditions, path: Path, old: Baseline | None, rules: GateRules) -> _Checked:
    """Run the plan, and write it as the new baseline."""
    check_replaceable(path, BASELINE_FORMAT.mark, "--update")
    if old is None and path.is_file():
        log.warning("%s is damaged, so what this update changes cannot be shown", path)
    run = MeasuredRun(run_plan(plan), conditions, surface_names(plan.windowed_surfaces))
    new = run.as_baseline()
    _check_can_fail(new, rules)
    verdict = update_verdict(path.name, old, new, run, rules)
    write_atomically(path, new.text())
    return run, verdict


def _compare(plan: Plan, conditions: Conditions, path: Path, old: Baseline | None, rules: GateRules) -> _Checked:
    """Run the plan and judge it by the baseline, unless their conditions differ."""
    old = old or BASELINE_FORMAT.read(path, Baseline)  # Reading it again raises the reason why it is unusable.
    if reasons := differences(old.conditions, conditions):
        if len(reasons) > _MOST_DIFFERENCES:
            reasons[_MOST_DIFFERENCES - 1 :] = [f"and {len(reasons) - _MOST_DIFFERENCES + 1} more differences"]
        raise InputError(
            f"this run is not comparable with {path}: {'; '.join(reasons)}. Undo that, or if it is meant, write the "
            "baseline again with --update."
        )
    _check_can_fail(old, rules)
    run = MeasuredRun(run_plan(plan), conditions, surface_names(plan.windowed_surfaces))
    if (run.horizons, run.origins) != (old.horizons, old.origins):
        raise BASELINE_FORMAT.damaged(path, "its horizons and origins are not those of its windows")
    return run, check_verdict(old, run, rules)


def _output_paths(others: Sequence[Path], **given: str | PathLike[str] | None) -> dict[str, Path]:
    """Return the paths of the outputs that were asked for, after checking that they replace no other file."""
    paths = {name: Path(place).expanduser() for name, place in given.items() if place is not None}
    every = [path.resolve() for path in (*others, *paths.values())]
    if twice := next((path for path in every if every.count(path) > 1), None):
        raise InputError(
            f"two of the baseline, the summary, the JUnit file, the history and its page have one name, {twice.name}. "
            "Give each its own."
        )
    for name, path in paths.items():
        if not _is_step_summary(path):
            check_replaceable(path, MARK, f"--{name}")
    return paths


def _is_step_summary(path: Path) -> bool:
    """Tell whether this is the file that GitHub shows under a job, which other commands of the step write to too."""
    named = os.environ.get("GITHUB_STEP_SUMMARY")
    return named is not None and Path(named).resolve() == path.resolve()


def _write_outputs(paths: Mapping[str, Path], texts: Mapping[str, str]) -> None:
    for name, path in paths.items():
        if _is_step_summary(path):
            append_text(path, f"\n{texts[name]}\n")
        else:
            write_atomically(path, texts[name])


@with_settings
def check(
    suite: str | PathLike[str] | None = None,
    *,
    baseline: str | PathLike[str],
    update: bool = False,
    tolerance: float = DEFAULT_TOLERANCE,
    tolerances: Mapping[str, float] | None = None,
    summary: str | PathLike[str] | None = None,
    junit: str | PathLike[str] | None = None,
    history: str | PathLike[str] | None = None,
    **settings: Unpack[CheckKeywords],
) -> Verdict:
    """Run a suite and compare it with a baseline. A run that is not comparable with it raises `InputError`.

    Args:
        suite: A suite's TOML file or its folder. By default the bundled one. The other arguments replace its values.
        baseline: The file to compare with, or to write.
        update: Write the baseline instead of checking it. The verdict lists what that changes.
        tolerance: The share by which a score may worsen: 0.02 for 2%.
        tolerances: Metrics' own tolerances, by name.
        summary: Write the verdict here as Markdown. GitHub's step summary is added to, and not replaced.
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
    stored = [path] if history is None else [path, history, page_path(history)]
    outputs = _output_paths(stored, summary=summary, junit=junit)
    try:
        old = _read_if_usable(path)
        if history is not None:
            read_history(history)  # A damaged history is reported before the run, and not after it.
        plan = _gate_plan(suite, settings, old)
        conditions = conditions_of(plan)
        rules = _rules(plan, conditions, tolerance, tolerances or {})
        run, verdict = (_update if update else _compare)(plan, conditions, path, old, rules)
    except (InputError, Failure) as error:
        # An earlier green summary must not be left standing, but a failure to replace it must not hide this error.
        with suppress(OSError):
            _write_outputs(outputs, summary_and_junit_of_error(str(error)))
        raise
    _write_outputs(outputs, summary_and_junit(verdict))
    if history is not None:
        commit = current_commit(plan.registry.suite_folder, [*stored, *outputs.values()])
        add_to_history(history, run, verdict, commit, rules.lead, update=update)
    if plan.settings.out is not None:
        save_with_report(run.standings, Path(plan.settings.out).expanduser(), [report_section(verdict)])
    return verdict
