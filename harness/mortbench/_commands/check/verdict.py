"""The gate's verdict: what has changed since the baseline, and how that is told in words, Markdown and JUnit XML."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field, fields, replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from mortbench._commands.check.baseline import Baseline, CellMetric, MeanScore, MeasuredRun, cells_behind
from mortbench._commands.check.conditions import MetricConditions, differences
from mortbench._commands.run.results import Results
from mortbench._ranking.comparison import dm_test
from mortbench._results.leaderboard.board import distance, overlapping_origins
from mortbench._results.leaderboard.text import Section
from mortbench._support.messages import count, listed
from mortbench._support.text_tables import html_table, markdown_table, markdown_text, plain_table, printable

FAILING = ("gone", "failed", "skipped", "not finite", "read the data", "worse")
PASSING = ("better", "recovered", "new")
MARK = "mortbench check"  # It heads the summary and the JUnit file, and shows that the gate may replace them.
_ROUNDING_NOISE = 1e-8  # This share of a metric's probe keeps a score of almost zero from failing on its last bits.
_MOST_SUMMARY_LINES = 60  # A comment on a pull request has a limited length.


@dataclass(frozen=True)
class Change:
    """One difference between the baseline and the run, which is a row of `Verdict.changes`.

    ``outcome`` is in `FAILING` or `PASSING`. ``change`` is a share of the baseline's score, and is positive for worse.
    """

    entry: str
    outcome: str
    population: str | None = None
    metric: str | None = None
    horizon: int | None = None
    baseline: float = math.nan
    now: float = math.nan
    change: float = math.nan
    pvalue: float = math.nan
    detail: str = ""


def _cell_changes(old: Baseline, run: MeasuredRun) -> Iterator[Change]:
    """Find the cells that have lost or gained a score, as one change for each entry, outcome and population."""
    before, known_entries, not_finite = old.unscored(), set(old.entries), set(run.not_finite)
    found: dict[tuple[str, str], list[CellMetric]] = defaultdict(list)
    for each, status in run.unscored.items():
        had_a_score = each not in before and each.entry in known_entries
        if each in not_finite or (status == "blank" and had_a_score):
            found[each.entry, "not finite"].append(each)
        elif (status == "failed" and before.get(each) != "failed") or had_a_score:
            found[each.entry, status].append(each)
    for each in before:
        if each not in run.unscored and each.entry in run.entries:
            found[each.entry, "recovered"].append(each)
    populations = {surface.name: surface.population for surface in run.conditions.surfaces}
    for (entry, outcome), cells in found.items():
        for population in sorted({populations[each.surface] for each in cells}):
            of_population = sorted(each for each in cells if populations[each.surface] == population)
            yield Change(entry, outcome, population, detail=_describe_cells(of_population, outcome, run))


def _describe_cells(cells: list[CellMetric], outcome: str, run: MeasuredRun) -> str:
    """Say what happened to these cells, in words that follow the entry's name."""
    first, number = cells[0], len({each.cell for each in cells})
    where = f"{count(number, 'cell')} ({'first ' if number > 1 else ''}{first.surface}, origin {first.origin})"
    metrics = listed(sorted({each.metric for each in cells}))
    if outcome == "recovered":
        return f"now has {metrics} on {where} where the baseline has none"
    if outcome == "not finite":
        return f"has no finite {metrics} on {where}"
    _, reason = run.problems[first.cell]
    return f"newly {'fails' if outcome == 'failed' else 'skips'} {where}: {reason.rstrip('.')}"


def _worsening(
    old: Iterable[float | None], new: Iterable[float | None], metric: MetricConditions
) -> "pd.Series[float]":
    """Return how much further each new value is from the metric's best than the old value was."""
    before, now = (distance(np.array(list(values), dtype=float), metric.best) for values in (old, new))
    return pd.Series(now - before)


def _dm_advice(old: MeanScore | None, new: MeanScore | None, run: MeasuredRun) -> tuple[float, str]:
    """Test the old losses by origin against the new ones. Return the p-value, and what it means in words."""
    if old is None or new is None:
        return math.nan, "no losses to test"
    losses = pd.DataFrame({"old": old.by_origin, "new": new.by_origin}, dtype=float).dropna()
    pvalue = dm_test(losses, overlapping_origins(run.standings.score_array().rows)).pvalue if len(losses) else None
    if pvalue is None:
        return math.nan, "too few origins to tell"
    if pvalue >= run.standings.settings.alpha:
        return pvalue, "could be chance"
    return pvalue, f"significantly {'worse' if losses['new'].mean() > losses['old'].mean() else 'better'}"


def _score_change(old: MeanScore, new: MeanScore, metric: MetricConditions, tolerance: float) -> Change | None:
    """Return the change in one mean score, or None if it is within the tolerance."""
    scale = abs(old.score) if old.scale is None else old.scale
    moved = float(_worsening([old.score], [new.score], metric)[0])
    if abs(moved) <= tolerance * scale + _ROUNDING_NOISE * abs(metric.probe or 0):
        return None
    share = moved / scale if scale else math.copysign(math.inf, moved)
    outcome = "worse" if moved > 0 else "better"
    return Change(new.entry, outcome, new.population, new.metric, baseline=old.score, now=new.score, change=share)


def _score_changes(old: Baseline, run: MeasuredRun, tolerances: Mapping[str, float]) -> Iterator[Change]:
    """Find the mean scores that moved beyond the tolerance, each with the horizon that moved most and a DM test."""
    unscored_before = old.unscored()
    lost = run.unscored.keys() - unscored_before.keys()
    before = {score.key: score for score in old.scores}
    # Means are compared over the same cells or not at all. A lost cell has already failed the gate.
    now = {
        score.key: score
        for score in run.scores(old.loss, without=unscored_before)
        if score.key in before and lost.isdisjoint(cells_behind(run.conditions, *score.key))
    }
    metrics = {metric.name: metric for metric in old.conditions.metrics}
    advice: dict[tuple[str, str | None, str], tuple[float, str]] = {}
    for key, new in now.items():
        score, metric = before[key], metrics[new.metric]
        move = _score_change(score, new, metric, tolerances[new.metric])
        if move is None:
            continue
        by_horizon = (_worsening(score.by_horizon, new.by_horizon, metric) * np.sign(move.change)).dropna()
        tested = (new.entry, new.population, old.loss)
        if tested not in advice:
            advice[tested] = _dm_advice(before.get(tested), now.get(tested), run)
        horizon = run.horizons[int(by_horizon.idxmax())] if len(by_horizon) else None
        yield replace(move, horizon=horizon, pvalue=advice[tested][0], detail=advice[tested][1])


def _entry_changes(old: Baseline, entries: Sequence[str], read_the_data: Sequence[str]) -> Iterator[Change]:
    """Find the entries that are gone, that are new, or that have begun to read the run's data."""
    for entry in set(old.entries) - set(entries):
        yield Change(entry, "gone", detail="is in the baseline, but not in this run")
    for entry in set(entries) - set(old.entries):
        yield Change(entry, "new", detail="is new, and has no baseline yet")
    for entry in set(read_the_data) - set(old.read_the_data or ()):
        yield Change(entry, "read the data", detail="read the run's data, so its scores cannot be trusted")


def _failing_first(found: Iterable[Change]) -> list[Change]:
    return sorted(found, key=lambda each: ((FAILING + PASSING).index(each.outcome), each.entry))


def find_changes(old: Baseline, run: MeasuredRun, tolerances: Mapping[str, float]) -> list[Change]:
    """List every change in a run that has the baseline's conditions. Those that fail the gate come first."""
    of_entries = _entry_changes(old, run.entries, run.read_the_data)
    return _failing_first([*of_entries, *_cell_changes(old, run), *_score_changes(old, run, tolerances)])


def _changes_across_conditions(old: Baseline, new: Baseline, tolerances: Mapping[str, float]) -> list[Change]:
    """Compare only the entries and mean scores, for two baselines whose cells cannot be matched."""
    before, metrics = {score.key: score for score in old.scores}, {each.name: each for each in new.conditions.metrics}
    moves = (
        _score_change(before[score.key], score, metrics[score.metric], tolerances[score.metric])
        for score in new.scores
        if score.key in before
    )
    return _failing_first([*_entry_changes(old, new.entries, new.read_the_data or ()), *filter(None, moves)])


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What `check` found. It is true if the gate passed.

    Attributes:
        passed: Whether no entry regressed. An update always passes.
        headline: The verdict in a sentence or two.
        changes: A row for each change, with the columns ``entry, outcome, population, metric, horizon, baseline, now,
            change, pvalue, detail``.
        results: The `Results` of the run.
    """

    passed: bool
    headline: str
    changes: pd.DataFrame
    results: Results
    _section: Section = field(kw_only=True)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        table = [plain_table(self._section.table)] if len(self._section.table) else []
        return printable("\n\n".join(filter(None, [self.headline, *table, "\n".join(self._section.lines)])))

    def _repr_html_(self) -> str:
        return html_table(self._section.table, [self.headline, *self._section.lines])


def _dm_text(change: Change) -> str:
    return change.detail if pd.isna(change.pvalue) else f"{change.detail}, p = {change.pvalue:.2g}"


def _sentence(change: Change) -> str:
    if change.metric is None:
        return f"{change.entry} {change.detail}."
    horizon = "" if change.horizon is None else f", most at horizon {change.horizon}"
    return (
        f"{change.entry} is {abs(change.change):.1%} {change.outcome} on {change.metric} for "
        f"{change.population or 'all populations'} ({change.baseline:g} to {change.now:g}){horizon}. "
        f"DM test: {_dm_text(change)}."
    )


def _score_table(changes: Iterable[Change]) -> pd.DataFrame:
    rows = [
        {
            "entry": each.entry,
            "population": each.population or "(all)",
            "metric": each.metric,
            "baseline": f"{each.baseline:g}",
            "now": f"{each.now:g}",
            "change": f"{abs(each.change):.1%} {each.outcome}",
            "horizon": "" if each.horizon is None else str(each.horizon),
            "DM test": _dm_text(each),
        }
        for each in changes
        if each.metric is not None
    ]
    table = pd.DataFrame(rows)
    return table.loc[:, (table != "").any()]  # Under other conditions, there is no horizon and no test.


def _make_verdict(
    headline: str, run: MeasuredRun, found: Sequence[Change], lines: Sequence[str], *, passed: bool
) -> Verdict:
    """Tabulate the changes of scores, and put each other change into a sentence above the given lines."""
    table = pd.DataFrame(map(astuple, found), columns=[each.name for each in fields(Change)])
    table = table.astype({"horizon": "Int64"} | dict.fromkeys(("baseline", "now", "change", "pvalue"), "float64"))
    sentences = [_sentence(each) for each in found if each.metric is None]
    section = Section(headline, _score_table(found), [*sentences, *lines])
    return Verdict(passed, headline, table, Results(run.standings), _section=section)


def _caveats(baseline: Baseline) -> list[str]:
    """Name the faults that a baseline has recorded, and that the gate therefore lets pass."""
    lines = []
    if entries := sorted({gap.entry for gap in baseline.gaps if gap.status != "blank"}):
        lines.append(f"The baseline records failed or skipped cells of {listed(entries)}; they have no score.")
    if baseline.read_the_data:
        lines.append(f"The baseline records that {listed(baseline.read_the_data)} read the run's data.")
    return lines


def check_verdict(found: Sequence[Change], old: Baseline, run: MeasuredRun, tolerances: Mapping[str, float]) -> Verdict:
    """Make the verdict of a check, which fails if any change is a regression."""
    failing = dict.fromkeys(each.entry for each in found if each.outcome in FAILING)
    headline = f"Passed: {count(len(old.entries), 'entry', 'entries')} checked, and none is worse than the baseline."
    if failing:
        headline = f"Failed: {listed(failing)} regressed from the baseline."
    shares = {name: f"{100 * share:g}%" for name, share in tolerances.items()}
    by_metric = ", ".join(f"{share} on {name}" for name, share in shares.items())
    lines = [f"The tolerance is {by_metric if len(set(shares.values())) > 1 else next(iter(shares.values()))}."]
    if any(each.metric for each in found):
        lines.append(
            f"The horizon is the one that moved most. The DM test compares the old and new {old.loss} by origin; it is "
            "advice, and does not decide the gate."
        )
    if old.seed != run.standings.settings.seed:
        lines.append(f"The seed was {old.seed} and is {run.standings.settings.seed}, which moves whatever is random.")
    lines += _caveats(old)
    if found:
        lines.append("To accept these changes, run the same command with --update and commit the baseline.")
    return _make_verdict(headline, run, found, lines, passed=not failing)


def _accepted_regressions(found: Sequence[Change]) -> str:
    """Say which regressions an update accepts, since a reviewer must not miss that."""
    regressed = dict.fromkeys(each.entry for each in found if each.outcome in FAILING)
    if not regressed:
        return "No entry is worse than in the old one." if found else "No score has moved."
    worst = max((each.change for each in found if each.outcome == "worse"), default=None)
    return f"It accepts a regression of {listed(regressed)}" + (f", up to {worst:.1%} worse." if worst else ".")


def _small_moves(small: Sequence[Change]) -> list[str]:
    """Count the moves within the tolerance. They pass the gate, but could add up over many updates."""
    if not small:
        return []
    worst = max(small, key=lambda each: each.change)
    how = f"; the worst, the {worst.metric} of {worst.entry}, by {worst.change:.2%}" if worst.change > 0 else ""
    return [f"{count(len(small), 'score')} moved within the tolerance{how}."]


def update_verdict(
    name: str, old: Baseline | None, new: Baseline, run: MeasuredRun, tolerances: Mapping[str, float]
) -> Verdict:
    """Make the verdict of an update, which always passes and lists what it changes.

    Args:
        name: The baseline's file name.
        old: The baseline that is replaced, if there is one that can be read.
        new: The run as a baseline.
        run: The run that becomes the baseline.
        tolerances: Each metric's tolerance. Smaller moves are counted, but not listed.

    Returns:
        A verdict that has passed.
    """
    size = f"{count(len(run.entries), 'entry', 'entries')} on {count(len(new.conditions.surfaces), 'surface')}"
    headline, lines = f"Wrote the baseline {name}: {size}.", _caveats(new)
    if old is None:
        return _make_verdict(headline, run, (), lines, passed=True)
    reasons = differences(old.conditions, new.conditions)
    if reasons or (old.horizons, old.origins) != (new.horizons, new.origins):
        headline += " The conditions have changed, so its scores are not comparable with the old ones."
        found = _changes_across_conditions(old, new, tolerances)
        lines = [*(f"{reason[0].upper()}{reason[1:]}." for reason in reasons), *lines]
    else:
        found = find_changes(old, run, tolerances)
        listed_already = {(each.entry, each.population, each.metric) for each in found}
        moved = (each for each in find_changes(old, run, dict.fromkeys(tolerances, 0.0)) if each.metric)
        small = [each for each in moved if (each.entry, each.population, each.metric) not in listed_already]
        headline += f" {_accepted_regressions(found)}" if found or not small else ""
        lines = [*_small_moves(small), *lines]
    return _make_verdict(headline, run, found, lines, passed=True)


def section_of(verdict: Verdict) -> Section:
    """Return the verdict as a section of a report. This is a function so that it is no part of the public class."""
    return verdict._section


def markdown_summary(section: Section) -> str:
    """Write the verdict as Markdown, short enough for a comment on a pull request."""
    paragraphs = [f"## {MARK}", f"**{markdown_text(section.title)}**"]
    if len(section.table):
        paragraphs.append(markdown_table(section.table.head(_MOST_SUMMARY_LINES)))
    paragraphs += map(markdown_text, section.lines[:_MOST_SUMMARY_LINES])
    if more := sum(max(len(part) - _MOST_SUMMARY_LINES, 0) for part in (section.table, section.lines)):
        paragraphs.append(f"The command's output has {count(more, 'more line')}.")
    return "\n\n".join(paragraphs) + "\n"


def _xml_text(text: str) -> str:
    """Replace the characters that XML cannot hold."""
    return re.sub("[\ud800-\udfff\ufffe\uffff]", "?", printable(text))


def _junit_xml(cases: Mapping[str, Mapping[str, Sequence[str]]]) -> str:
    """Write a test case for each name, with its lines under ``failure``, ``error`` or ``system-out``."""
    totals = {f"{tag}s": str(sum(bool(case.get(tag)) for case in cases.values())) for tag in ("failure", "error")}
    root = ElementTree.Element("testsuites", {"name": MARK, "tests": str(len(cases))} | totals)
    suite = ElementTree.SubElement(root, "testsuite", root.attrib)
    for name, parts in cases.items():
        case = ElementTree.SubElement(suite, "testcase", classname="mortbench.check", name=_xml_text(name))
        for tag, lines in parts.items():
            if lines:
                attributes = {} if tag == "system-out" else {"message": _xml_text(lines[0])}
                ElementTree.SubElement(case, tag, attributes).text = _xml_text("\n".join(lines))
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'


def junit_report(entries: Iterable[str], found: Sequence[Change]) -> str:
    """Write JUnit XML with a test case for each entry."""
    names = sorted({*entries, *(each.entry for each in found)})
    cases: dict[str, dict[str, list[str]]] = {name: {"failure": [], "system-out": []} for name in names}
    for each in found:
        cases[each.entry]["failure" if each.outcome in FAILING else "system-out"].append(_sentence(each))
    return _junit_xml(cases)


def junit_error(message: str) -> str:
    """Write JUnit XML with one test case in error, for a check that reached no verdict."""
    return _junit_xml({"baseline": {"error": [message]}})
