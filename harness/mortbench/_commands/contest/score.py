"""`score_contest`: run the baselines, add the submissions as further entries, and rank them all as a run does."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Literal, Unpack, get_args

import numpy as np

from mortbench._commands.contest.observed import ObservedData, read_observed
from mortbench._commands.contest.pack import ContestRules, SurfaceLayout, read_pack, year_span
from mortbench._commands.contest.seals import current_seals, read_entrants
from mortbench._commands.contest.submissions import Submission, SubmissionSource, with_slips
from mortbench._commands.contest.tables import with_unknown_years
from mortbench._commands.forecast.step_files import SideTables
from mortbench._commands.run.backtest import SubmittedEntry, run_plan
from mortbench._commands.run.results import Results, save_with_report
from mortbench._data.windows import Window, WindowedSurface
from mortbench._demography.surface import Surface, identity
from mortbench._plugins.registry import Registry
from mortbench._results.leaderboard import saving
from mortbench._results.leaderboard.entrants import BASELINE_PREFIX
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.scoring.quantiles import (
    LEVELS,
    interpolate_quantiles,
    paths_from_quantiles,
    predictive_quantiles,
)
from mortbench._results.store.cells import Outcome
from mortbench._results.store.manifest import check_destination
from mortbench._suites.choices import entries, open_registry
from mortbench._suites.keywords import ScoreKeywords, with_settings
from mortbench._suites.plan import Plan
from mortbench._suites.settings import Settings, parse_settings
from mortbench._support.arrays import Floats, Integers
from mortbench._support.errors import InputError, unknown
from mortbench._support.seeds import generator

Split = Literal["public", "private", "all"]


def _scored_years(rules: ContestRules, observed: ObservedData, split: Split) -> tuple[list[int], str]:
    """Return the years to score, and the words that describe them in the title."""
    public, private = rules.public_years, rules.private_years
    if not rules.is_on_the_future:
        years = {"public": public, "private": private, "all": public + private}[split]
        name = "both splits" if split == "all" else f"{split} split"
        return years, f"{name}, {year_span(years)}"
    if split == "private":
        raise InputError("a contest on the future has no private split. Drop --split.")
    known = {int(year) for surface in observed.surfaces if surface is not None for year in surface.years}
    years = [year for year in public if year in known]
    of_all = "" if years == public else f", of {year_span(public, rules.period)}"
    return years, year_span(years, rules.period) + of_all


def _cut_after_split(surface: Surface | None, scored: Sequence[int]) -> Surface | None:
    """Drop the years after the scored ones, so that no private value can reach the public split's results."""
    if surface is None or not np.isin(surface.years, scored).any():
        return None
    return surface.select(years=surface.years[surface.years <= scored[-1]])


def _windowed(layout: SurfaceLayout, surface: Surface, rules: ContestRules) -> WindowedSurface:
    window = Window(layout.training_years[0], rules.origin, int(surface.years[-1]))
    return WindowedSurface(layout.dataset, surface, (window,))


def _baseline_plan(
    rules: ContestRules, observed: ObservedData, split: Split, registry: Registry, settings: Settings
) -> Plan:
    """Plan the run of the baselines on the years of this split."""
    scored, title_years = _scored_years(rules, observed, split)
    surfaces = [_cut_after_split(surface, scored) for surface in observed.surfaces]
    windowed_surfaces = [
        _windowed(layout, each, rules) for layout, each in zip(rules.surfaces, surfaces, strict=True) if each
    ]
    settings = settings.changed(
        title=f"{settings.title}: {title_years}",
        origins=str(rules.origin),
        horizon=int(rules.steps(scored[-1])),
        exclude_years=(*settings.exclude_years, *([year_span(rules.public_years)] if split == "private" else [])),
    )
    baselines = [replace(entry, name=BASELINE_PREFIX + entry.name) for entry in entries(registry, settings)]
    datasets = [observed.with_later_credits(dataset) for dataset in rules.datasets(surfaces)]
    return Plan(settings, registry, datasets, windowed_surfaces, baselines)


def _training_surfaces(plan: Plan, rules: ContestRules, trains: Sequence[Surface]) -> Sequence[WindowedSurface]:
    """Add the surfaces that have no later data yet, so that a pooling baseline trains on all that entrants had."""
    if not rules.is_on_the_future:
        return plan.windowed_surfaces
    scored = {identity(each.surface): each for each in plan.windowed_surfaces}
    return [
        scored.get(identity(train)) or _windowed(layout, with_unknown_years(train, layout.holdout_years[:1]), rules)
        for layout, train in zip(rules.surfaces, trains, strict=True)
    ]


def _holdout_rows(plan: Plan, rules: ContestRules) -> dict[tuple[str, ...], Integers]:
    """Map each scored surface's labels to the template's row number of each ``[age, year]`` in its holdout."""
    years = {identity(each.surface): each.surface.years for each in plan.windowed_surfaces}
    rows: dict[tuple[str, ...], Integers] = {}
    for layout, positions in zip(rules.surfaces, rules.template_positions(), strict=True):
        if (labels := (layout.population, layout.sex, layout.cause)) in years:
            rows[labels] = positions[:, np.isin(layout.holdout_years, years[labels])]
    return rows


def _submission_outcome(
    submission: Submission,
    rules: ContestRules,
    settings: Settings,
    holdout_rows: Mapping[tuple[str, ...], Integers],
    windowed: WindowedSurface,
    window: Window,
) -> Outcome:
    """Turn a submission into the outcome that an entry would have given for this window."""
    if submission.rejection:
        return Outcome("failed", reason=submission.rejection)
    holdout = window.holdout(windowed.surface)
    rows, steps = holdout_rows[identity(holdout)], rules.steps(holdout.years)
    rates: Floats = np.full((len(holdout.ages), steps[-1]), np.nan)
    rates[:, steps - 1] = submission.rates[rows]
    doubts = (f"scored as it is, but {doubt}" for doubt in (*submission.problems, *submission.slips))
    outcome = Outcome("ok", rates=rates, notes=(*submission.notes, *doubts))
    given = {level: values[rows] for level, values in submission.quantiles.items()}
    if len(given) < 2 or rules.quantiles == "unused":
        return outcome
    if holdout.exposures is None:
        return replace(outcome, quantiles=interpolate_quantiles(given, list(LEVELS)).astype(np.float32))
    noise = generator(settings.seed, identity(holdout), rules.origin, "noise")
    draws = paths_from_quantiles(given, settings.paths)
    return replace(outcome, quantiles=predictive_quantiles(draws, holdout.exposures, noise))


def _run_with_entrants(
    plan: Plan, entrants: Mapping[str, Submission], rules: ContestRules, trains: Sequence[Surface]
) -> Standings:
    """Run the baselines, and rank the submissions beside them."""
    settings = plan.settings
    names = [*(entry.name for entry in plan.entries), *entrants]
    if settings.baseline_entry is not None and settings.baseline_entry not in names:
        raise InputError(f"baseline-entry is an {unknown('entry', settings.baseline_entry, names)}")
    rows = _holdout_rows(plan, rules)
    submitted = {
        name: SubmittedEntry(each.provenance, partial(_submission_outcome, each, rules, settings, rows))
        for name, each in entrants.items()
    }
    paths = 0 if rules.quantiles == "unused" else settings.paths
    return run_plan(plan, submitted=submitted, paths=paths, run_on=_training_surfaces(plan, rules, trains))


@with_settings
def score_contest(
    submissions: str | PathLike[str] | Mapping[str, SubmissionSource],
    *,
    pack: str | PathLike[str],
    truth: str | PathLike[str] | None = None,
    split: Split = "public",
    **settings: Unpack[ScoreKeywords],
) -> Results:
    """Rank submissions beside a contest's baselines. No entrant's code runs.

    Args:
        submissions: A folder with a file for each entrant, or names mapped to files and DataFrames.
        pack: The contest's public folder.
        truth: The organiser's private file. A contest on the future takes ``data`` instead.
        split: The holdout years to score.

    Returns:
        The `Results`. A bad submission is unranked, with its reason in ``failures``. If ``data`` repeat
        training years, ``tables["revisions"]`` says how far they changed.
    """
    if split not in get_args(Split):
        raise InputError(unknown("split", str(split), get_args(Split)))
    flags, folder = parse_settings(settings, ScoreKeywords), Path(pack).expanduser()
    out = None if flags.out is None else Path(flags.out).expanduser()
    contest = read_pack(folder)
    if out is not None:
        if out.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"results hold observed rates, and {out} is in the public pack. Choose another --out.")
        check_destination(out, saving.ALWAYS_WRITTEN)
    rules = contest.rules
    registry, chosen = open_registry(parse_settings(rules.settings).changed(**flags.given()))
    observed = read_observed(folder, contest, None if truth is None else Path(truth).expanduser(), registry, flags)
    plan = _baseline_plan(rules, observed, split, registry, chosen)
    entrants = read_entrants(submissions, rules, current_seals(folder, contest))
    entrants = {name: with_slips(each, rules, observed.trains) for name, each in entrants.items()}
    standings = _run_with_entrants(plan, entrants, rules, observed.trains)
    tables = [] if observed.revisions is None else [SideTables({"revisions": observed.revisions})]
    if out is not None:
        save_with_report(standings, out, [section for each in tables for section in each.shown()], tables)
    return Results(standings, tables)
