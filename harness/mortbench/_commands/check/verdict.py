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

_SMALL = "within the tolerance"  # A move with this outcome is counted in words, and gets no row.
_OUTCOMES = ("gone", "failed", "skipped", "not finite", "read the data", "worse", "better", "recovered", "new", _SMALL)
MARK = "mortbench check"  # It heads the summary and the JUnit file, and shows that the gate may replace them.
_ROUNDING_NOISE = 1e-8  # This share of a metric's probe keeps a score of almost zero from failing on its last bits.
_MOST_SUMMARY_LINES = 60  # A comment on a pull request has a limited length.


@dataclass(frozen=True)
class GateRules:
    """What fails the gate.

    Attributes:
        tolerances: The share by which each metric may worsen.
        gate_on: The metrics whose mean over all populations decides. If there are none, every score does.
        lead: The metric that the verdict opens with.
        overall: The population of a mean over all of them, which is None unless there is only one.
    """

    tolerances: Mapping[str, float]
    gate_on: Sequence[str]
    lead: str
    overall: str | None

    def decides(self, metric: str, population: str | None) -> bool:
        return not self.gate_on or (metric in self.gate_on and population == self.overall)

    def leads(self, change: "Change") -> bool:
        return (change.metric, change.population) == (self.lead, self.overall)


@dataclass(frozen=True)
class Change:
    """One difference between the baseline and the run, which is a row of `Verdict.changes`.

    ``change`` is a share of the baseline's score, and is positive for worse. ``fails`` marks what fails the gate.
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
    fails: bool = False


def _cell_changes(old: Baseline, run: MeasuredRun, rules: GateRules) -> Iterator[Change]:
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
            # A cell without a score spoils the mean over all populations, whichever one it is in.
            decides = any(rules.decides(each.metric, rules.overall) for each in of_population)
            fails = outcome in ("failed", "skipped") or (outcome == "not finite" and decides)
            yield Change(entry, outcome, population, detail=_describe_cells(of_population, outcome, run), fails=fails)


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


def _dm_advice(old: MeanScore, new: MeanScore, run: MeasuredRun) -> tuple[float, str]:
    """Test the old losses by origin against the new ones. Return the p-value, and what it means in words."""
    if old.by_origin is None:  # A baseline keeps the losses of one metric, and their test says nothing of another.
        return math.nan, ""
    losses = pd.DataFrame({"old": old.by_origin, "new": new.by_origin}, dtype=float).dropna()
    pvalue = dm_test(losses, overlapping_origins(run.standings.score_array().rows)).pvalue if len(losses) else None
    if pvalue is None:
        return math.nan, "too few origins to tell"
    if pvalue >= run.standings.settings.alpha:
        return pvalue, "could be chance"
    return pvalue, f"significantly {'worse' if losses['new'].mean() > losses['old'].mean() else 'better'}"


def _score_change(old: MeanScore, new: MeanScore, metric: MetricConditions, rules: GateRules) -> Change | None:
    """Return the change in one mean score, or None if it is the same."""
    scale = abs(old.score) if old.scale is None else old.scale
    moved = float(_worsening([old.score], [new.score], metric)[0])
    if (size := abs(moved) - _ROUNDING_NOISE * abs(metric.probe or 0)) <= 0:
        return None
    share = moved / scale if scale else math.copysign(math.inf, moved)
    outcome = _SMALL if size <= rules.tolerances[new.metric] * scale else "worse" if moved > 0 else "better"
    change = Change(new.entry, outcome, new.population, new.metric, baseline=old.score, now=new.score, change=share)
    return replace(change, fails=outcome == "worse" and rules.decides(new.metric, new.population))


def _score_changes(old: Baseline, run: MeasuredRun, rules: GateRules) -> Iterator[Change]:
    """Find the mean scores that moved, each with the horizon that moved most and any DM test."""
    unscored_before = old.unscored()
    lost = run.unscored.keys() - unscored_before.keys()
    before = {score.key: score for score in old.scores}
    metrics = {metric.name: metric for metric in old.conditions.metrics}
    for new in run.scores(old.loss, without=unscored_before):
        # Means are compared over the same cells or not at all. A lost cell is a change of its own.
        if new.key not in before or not lost.isdisjoint(cells_behind(run.conditions, *new.key)):
            continue
        score, metric = before[new.key], metrics[new.metric]
        if move := _score_change(score, new, metric, rules):
            by_horizon = (_worsening(score.by_horizon, new.by_horizon, metric) * np.sign(move.change)).dropna()
            horizon = run.horizons[int(by_horizon.idxmax())] if len(by_horizon) else None
            pvalue, detail = _dm_advice(score, new, run)
            yield replace(move, horizon=horizon, pvalue=pvalue, detail=detail)


def _entry_changes(old: Baseline, run: MeasuredRun) -> Iterator[Change]:
    """Find the entries that are gone, that are new, or that have begun to read the run's data."""
    for entry in set(old.entries) - set(run.entries):
        yield Change(entry, "gone", detail="is in the baseline, but not in this run", fails=True)
    for entry in set(run.entries) - set(old.entries):
        yield Change(entry, "new", detail="is new, and has no baseline yet")
    for entry in set(run.read_the_data) - set(old.read_the_data or ()):
        yield Change(entry, "read the data", detail="read the run's data, so its scores cannot be trusted", fails=True)


def _in_order(found: Iterable[Change], rules: GateRules) -> list[Change]:
    """Put the overall results first, then whatever fails the gate, and then the rest."""
    return sorted(
        found, key=lambda each: (not rules.leads(each), not each.fails, _OUTCOMES.index(each.outcome), each.entry)
    )


def _find_changes(old: Baseline, run: MeasuredRun, rules: GateRules) -> list[Change]:
    """List every change in a run that has the baseline's conditions."""
    return _in_order(
        [*_entry_changes(old, run), *_cell_changes(old, run, rules), *_score_changes(old, run, rules)], rules
    )


def _changes_across_conditions(old: Baseline, new: Baseline, run: MeasuredRun, rules: GateRules) -> list[Change]:
    """Compare only the entries and mean scores, for two baselines whose cells cannot be matched."""
    before, metrics = {score.key: score for score in old.scores}, {each.name: each for each in new.conditions.metrics}
    moves = (
        _score_change(before[each.key], each, metrics[each.metric], rules) for each in new.scores if each.key in before
    )
    return _in_order([*_entry_changes(old, run), *filter(None, moves)], rules)


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What `check` found. It is true if the gate passed.

    Attributes:
        passed: Whether no entry regressed. An update always passes.
        headline: The verdict, the overall result and what fails, in a few sentences.
        changes: A row for each change, with the columns ``entry, outcome, population, metric, horizon, baseline, now,
            change, pvalue, detail, fails``.
        results: The `Results` of the run.
    """

    passed: bool
    headline: str
    changes: pd.DataFrame
    results: Results
    _section: Section = field(kw_only=True)
    _found: Sequence[Change] = field(kw_only=True)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        table = [plain_table(self._section.table)] if len(self._section.table) else []
        return printable("\n\n".join(filter(None, [self.headline, *table, "\n".join(self._section.lines)])))

    def _repr_html_(self) -> str:
        return html_table(self._section.table, [self.headline, *self._section.lines])


def _dm_text(change: Change) -> str:
    return change.detail if pd.isna(change.pvalue) else f"{change.detail}, p = {change.pvalue:.2g}"


def _move_text(change: Change) -> str:
    size = f"{abs(change.change):.1%}" if abs(change.change) >= 0.0005 else "under 0.1%"
    return f"{size} {'worse' if change.change > 0 else 'better'}"


def _sentence(change: Change, *, brief: bool = False) -> str:
    if change.metric is None:
        return f"{change.entry} {change.detail}"
    text = f"{change.entry} is {_move_text(change)} on {change.metric} for {change.population or 'all populations'}"
    if brief:
        return text
    horizon = "" if change.horizon is None else f", most at horizon {change.horizon}"
    test = f". DM test: {_dm_text(change)}" if change.detail else ""
    return f"{text} ({change.baseline:g} to {change.now:g}){horizon}{test}"


def _overall_result(found: Sequence[Change], rules: GateRules) -> Iterator[str]:
    """Say how the leading metric moved over all populations. If it is another score that fails, name the worst."""
    moves = [
        f"{each.entry} is {_move_text(each)}" + (f" ({_SMALL})" if each.outcome == _SMALL else "")
        for each in filter(rules.leads, found)
    ]
    if moves:
        yield f"Overall on {rules.lead}, {listed(moves, 3)}."
    explained = {each.entry for each in found if each.fails and rules.leads(each)}
    if others := [each for each in found if each.fails and each.metric and each.entry not in explained]:
        more = f", among {count(len(others), 'failing score')}" if len(others) > 1 else ""
        yield f"What fails: {_sentence(max(others, key=lambda each: each.change), brief=True)}{more}."


def _score_row(change: Change, rules: GateRules) -> dict[str, str]:
    row = {"entry": change.entry, "population": change.population or "(all)", "metric": str(change.metric)}
    row |= {"baseline": f"{change.baseline:g}", "now": f"{change.now:g}", "change": _move_text(change)}
    if change.horizon is not None:  # Under other conditions, there is no horizon and no test.
        row |= {"horizon": str(change.horizon), "DM test": _dm_text(change)}
    if rules.gate_on:
        row["gate"] = "decides" if rules.decides(row["metric"], change.population) else "advice"
    return row


def _make_verdict(
    title: str, run: MeasuredRun, found: Sequence[Change], rules: GateRules, lines: Sequence[str], *, passed: bool
) -> Verdict:
    """Tabulate the changes of scores, and put each other change into a sentence above the given lines."""
    overall, shown = list(_overall_result(found, rules)), [each for each in found if each.outcome != _SMALL]
    table = pd.DataFrame(map(astuple, shown), columns=[each.name for each in fields(Change)])
    numbers = dict.fromkeys(("baseline", "now", "change", "pvalue"), "float64")
    table = table.astype({"horizon": "Int64", "fails": "bool"} | numbers)
    sentences = [f"{_sentence(each)}." for each in shown if each.metric is None]
    scores = pd.DataFrame([_score_row(each, rules) for each in shown if each.metric])
    section = Section(title, scores, [*sentences, *lines], overall)
    return Verdict(passed, " ".join([title, *overall]), table, Results(run.standings), _section=section, _found=found)


def _caveats(baseline: Baseline, rules: GateRules) -> list[str]:
    """Name what a baseline lacks or has recorded, and what the gate therefore lets pass."""
    lines = []
    if entries := sorted({gap.entry for gap in baseline.gaps if gap.status != "blank"}):
        lines.append(f"The baseline records failed or skipped cells of {listed(entries)}; they have no score.")
    if baseline.read_the_data:
        lines.append(f"The baseline records that {listed(baseline.read_the_data)} read the run's data.")
    gated = {score.entry for score in baseline.scores if score.metric in rules.gate_on}
    if rules.gate_on and (ungated := sorted(set(baseline.entries) - gated)):
        lines.append(f"There is no {listed(rules.gate_on)} of {listed(ungated)}, so no score of theirs decides.")
    return lines


def check_verdict(old: Baseline, run: MeasuredRun, rules: GateRules) -> Verdict:
    """Make the verdict of a check, which fails if any change does."""
    found = _find_changes(old, run, rules)
    failing, shown = {each.entry for each in found if each.fails}, [each for each in found if each.outcome != _SMALL]
    checked = count(len(old.entries), "entry", "entries")
    where = f" on {listed(rules.gate_on)}" if rules.gate_on else ""
    title = f"Passed: {checked} checked, and none is worse than the baseline{where}."
    if failing:
        title = f"Failed: {listed(sorted(failing))} regressed from the baseline."
    shares = {name: f"{100 * share:g}%" for name, share in rules.tolerances.items()}
    by_metric = ", ".join(f"{share} on {name}" for name, share in shares.items())
    lines = [f"The tolerance is {by_metric if len(set(shares.values())) > 1 else next(iter(shares.values()))}."]
    if rules.gate_on:
        lines.append(f"Of the scores, only the overall {listed(rules.gate_on)} can fail the gate.")
    elif any(each.fails and each.metric for each in found):
        lines.append(f"Any score can fail the gate. With --gate-on {old.loss}, only its overall mean can.")
    if any(each.metric for each in shown):
        lines.append(f"The horizon is the one that moved most. The DM test is of {old.loss} by origin, and is advice.")
    if old.seed != run.standings.settings.seed:
        lines.append(f"The seed was {old.seed} and is {run.standings.settings.seed}, which moves whatever is random.")
    lines += _caveats(old, rules)
    if shown:
        lines.append("To accept these changes, run the same command with --update and commit the baseline.")
    return _make_verdict(title, run, found, rules, lines, passed=not failing)


def _accepted_regressions(found: Sequence[Change]) -> str:
    """Say which regressions an update accepts, since a reviewer must not miss that."""
    if not (regressed := sorted({each.entry for each in found if each.fails})):
        return "It accepts no regression." if found else "No score has moved."
    worst = max((each.change for each in found if each.fails and each.metric), default=None)
    return f"It accepts a regression of {listed(regressed)}" + (f", up to {worst:.1%} worse." if worst else ".")


def update_verdict(name: str, old: Baseline | None, new: Baseline, run: MeasuredRun, rules: GateRules) -> Verdict:
    """Make the verdict of an update of the file ``name``. It always passes, and lists what the update changes."""
    size = f"{count(len(run.entries), 'entry', 'entries')} on {count(len(new.conditions.surfaces), 'surface')}"
    title, lines, found = f"Wrote the baseline {name}: {size}.", _caveats(new, rules), []
    reasons = [] if old is None else differences(old.conditions, new.conditions)
    if old is not None and (reasons or (old.horizons, old.origins) != (new.horizons, new.origins)):
        title += " The conditions have changed, so its scores are not comparable with the old ones."
        found = _changes_across_conditions(old, new, run, rules)
        lines = [*(f"{reason[0].upper()}{reason[1:]}." for reason in reasons), *lines]
    elif old is not None:
        found = _find_changes(old, run, rules)
        title += f" {_accepted_regressions(found)}"
        # Small moves pass the gate, but could add up over many updates.
        if small := [each for each in found if each.outcome == _SMALL]:
            worst = max(small, key=lambda each: each.change)
            how = f"; the worst, the {worst.metric} of {worst.entry}, by {worst.change:.2%}" if worst.change > 0 else ""
            lines.insert(0, f"{count(len(small), 'score')} moved {_SMALL}{how}.")
    return _make_verdict(title, run, found, rules, lines, passed=True)


def report_section(verdict: Verdict) -> Section:
    """Return the verdict as a report opens with it. This is a function so that it is no part of the public class."""
    section = verdict._section
    return Section(section.title, section.table, [*section.verdict, *section.lines])


def screen_section(verdict: Verdict) -> Section:
    """Return the verdict as a terminal shows it: a narrow table, each entry's first test, and the headline last."""
    tests: dict[str, str] = {}
    for each in verdict._found:
        if each.metric and each.detail and each.outcome != _SMALL:
            tests.setdefault(each.entry, f"{_sentence(each, brief=True)}: {_dm_text(each)}.")
    table = verdict._section.table.drop(columns=["baseline", "DM test"], errors="ignore")
    return Section("", table, [*tests.values(), *verdict._section.lines], [verdict.headline])


def _markdown(section: Section) -> str:
    """Write the verdict as Markdown, short enough for a comment on a pull request."""
    paragraphs = [f"## {MARK}", f"**{markdown_text(section.title)}**", *map(markdown_text, section.verdict)]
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


def summary_and_junit(verdict: Verdict) -> dict[str, str]:
    """Write the verdict as Markdown, and as JUnit XML with a test case for each entry."""
    names = sorted({*verdict.results.leaderboard["entry"], *(each.entry for each in verdict._found)})
    cases: dict[str, dict[str, list[str]]] = {name: {"failure": [], "system-out": []} for name in names}
    for each in verdict._found:
        cases[each.entry]["failure" if each.fails and not verdict else "system-out"].append(f"{_sentence(each)}.")
    return {"summary": _markdown(verdict._section), "junit": _junit_xml(cases)}


def summary_and_junit_of_error(message: str) -> dict[str, str]:
    """Write the same two texts for a check that reached no verdict."""
    summary = _markdown(Section(f"No verdict: {message}", pd.DataFrame()))
    return {"summary": summary, "junit": _junit_xml({"baseline": {"error": [message]}})}
