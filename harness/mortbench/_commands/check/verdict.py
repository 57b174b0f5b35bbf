"""What has moved between a baseline and a run under the same conditions.

The gate's verdict, and its forms for people and for CI.

`--update`: saying what a new baseline accepts, against the one that it replaces.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field, fields, replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from mortbench._commands.check.baseline import Baseline, Measurements, MetricTerms, Score, Spot
from mortbench._commands.check.conditions import differences
from mortbench._commands.run.results import Results
from mortbench._ranking.comparison import dm_test
from mortbench._results.leaderboard.board import distance, overlapping_origins
from mortbench._results.leaderboard.text import Section
from mortbench._support.messages import count, listed
from mortbench._support.text_tables import html_table, markdown_table, markdown_text, plain_table, printable

FAILING = ("gone", "failed", "skipped", "not finite", "read the data", "worse")
PASSING = ("better", "recovered", "new")
_ROUNDING_NOISE = 1e-8  # as a share of the probe; it keeps a score of almost zero from failing on its last bits


@dataclass(frozen=True)
class Change:
    """One finding. ``change`` is a share of the baseline's score, positive for worse."""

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


def _cell_changes(old: Baseline, run: Measurements) -> Iterator[Change]:
    before, known_entries = old.absences(), set(old.entries)
    found: dict[tuple[str, str], list[Spot]] = defaultdict(list)
    not_finite = set(run.not_finite)
    for spot, status in run.absences.items():
        is_news = spot not in before and spot[0] in known_entries
        if spot in not_finite or (status == "blank" and is_news):
            found[spot[0], "not finite"].append(spot)
        elif (status == "failed" and before.get(spot) != "failed") or is_news:
            found[spot[0], status].append(spot)
    for spot in before:
        if spot not in run.absences and spot[0] in run.entries:
            found[spot[0], "recovered"].append(spot)
    populations = {surface.name: surface.population for surface in run.conditions.surfaces}
    for (entry, outcome), spots in found.items():
        for population in sorted({populations[spot[1]] for spot in spots}):
            some = sorted(spot for spot in spots if populations[spot[1]] == population)
            yield Change(entry, outcome, population, detail=_describe(some, outcome, run))


def _describe(spots: list[Spot], outcome: str, run: Measurements) -> str:
    _, surface, origin, _ = spots[0]
    number = len({spot[:3] for spot in spots})
    cells = f"{count(number, 'cell')} ({'first ' if number > 1 else ''}{surface}, origin {origin})"
    metrics = listed(sorted({spot[3] for spot in spots}))
    if outcome == "recovered":
        return f"now has {metrics} on {cells} where the baseline has none"
    if outcome == "not finite":
        return f"has no finite {metrics} on {cells}"
    return f"newly {'fails' if outcome == 'failed' else 'skips'} {cells}: {run.problems[spots[0][:3]][1].rstrip('.')}"


def _worsening(old: Iterable[float | None], new: Iterable[float | None], terms: MetricTerms) -> "pd.Series[float]":
    before, now = (distance(np.array(list(values), dtype=float), terms.best) for values in (old, new))
    return pd.Series(now - before)


def _dm_advice(old: Score | None, new: Score | None, run: Measurements) -> tuple[float, str]:
    """The Diebold-Mariano test of the old losses against the new, by origin."""
    if old is None or new is None:
        return math.nan, "no losses to test"
    losses = pd.DataFrame({"old": old.by_origin, "new": new.by_origin}, dtype=float).dropna()
    pvalue = dm_test(losses, overlapping_origins(run.standings.score_array().rows)).pvalue if len(losses) else None
    if pvalue is None:
        return math.nan, "too few origins to tell"
    if pvalue >= run.standings.settings.alpha:
        return pvalue, "could be chance"
    return pvalue, f"significantly {'worse' if losses['new'].mean() > losses['old'].mean() else 'better'}"


def _move(old: Score, new: Score, terms: MetricTerms, tolerance: float) -> Change | None:
    """The change in one score, if it is beyond the tolerance."""
    scale = abs(old.score) if old.scale is None else old.scale
    moved = float(_worsening([old.score], [new.score], terms)[0])
    if abs(moved) <= tolerance * scale + _ROUNDING_NOISE * abs(terms.probe or 0):
        return None
    share = moved / scale if scale else math.copysign(math.inf, moved)
    outcome = "worse" if moved > 0 else "better"
    return Change(new.entry, outcome, new.population, new.metric, baseline=old.score, now=new.score, change=share)


def _score_changes(old: Baseline, run: Measurements, tolerances: Mapping[str, float]) -> Iterator[Change]:
    absent = old.absences()
    lost = run.absences.keys() - absent.keys()
    before = {score.key: score for score in old.scores}
    # Means are compared over the same cells or not at all; a lost cell has failed the gate already.
    now = {
        score.key: score
        for score in run.scores(old.loss, without=absent)
        if score.key in before and lost.isdisjoint(run.conditions.spots(*score.key))
    }
    metrics = {terms.name: terms for terms in old.conditions.metrics}
    advice: dict[tuple[str, str | None, str], tuple[float, str]] = {}
    for key, new in now.items():
        score, terms = before[key], metrics[new.metric]
        move = _move(score, new, terms, tolerances[new.metric])
        if move is None:
            continue
        by_horizon = (_worsening(score.by_horizon, new.by_horizon, terms) * np.sign(move.change)).dropna()
        tested = (new.entry, new.population, old.loss)
        if tested not in advice:
            advice[tested] = _dm_advice(before.get(tested), now.get(tested), run)
        horizon = run.horizons[int(by_horizon.idxmax())] if len(by_horizon) else None
        yield replace(move, horizon=horizon, pvalue=advice[tested][0], detail=advice[tested][1])


def _entry_changes(old: Baseline, entries: Sequence[str], read_the_data: Sequence[str]) -> Iterator[Change]:
    for entry in set(old.entries) - set(entries):
        yield Change(entry, "gone", detail="is in the baseline, but not in this run")
    for entry in set(entries) - set(old.entries):
        yield Change(entry, "new", detail="is new, and has no baseline yet")
    for entry in set(read_the_data) - set(old.read_the_data or ()):
        yield Change(entry, "read the data", detail="read the run's data, so its scores cannot be trusted")


def _failing_first(found: Iterable[Change]) -> list[Change]:
    return sorted(found, key=lambda each: ((FAILING + PASSING).index(each.outcome), each.entry))


def changes(old: Baseline, run: Measurements, tolerances: Mapping[str, float]) -> list[Change]:
    """Every finding of a run under the baseline's conditions, those that fail the gate first."""
    of_entries = _entry_changes(old, run.entries, run.read_the_data)
    return _failing_first([*of_entries, *_cell_changes(old, run), *_score_changes(old, run, tolerances)])


def changes_across_conditions(old: Baseline, new: Baseline, tolerances: Mapping[str, float]) -> list[Change]:
    """How the entries and mean scores of two baselines differ, although their cells cannot be matched."""
    before, metrics = {score.key: score for score in old.scores}, {each.name: each for each in new.conditions.metrics}
    moves = (
        _move(before[score.key], score, metrics[score.metric], tolerances[score.metric])
        for score in new.scores
        if score.key in before
    )
    return _failing_first([*_entry_changes(old, new.entries, new.read_the_data or ()), *filter(None, moves)])


MARK = "mortbench check"
_MOST_IN_A_SUMMARY = 60  # rows or lines; a comment on a pull request has a limit


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What `check` found. It is true if the gate passed.

    ``changes`` has a row a finding: ``entry, outcome, population, metric, horizon, baseline, now, change, pvalue,
    detail``. ``results`` are the run's.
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


def _advice(change: Change) -> str:
    return change.detail if pd.isna(change.pvalue) else f"{change.detail}, p = {change.pvalue:.2g}"


def _sentence(change: Change) -> str:
    if change.metric is None:
        return f"{change.entry} {change.detail}."
    horizon = "" if change.horizon is None else f", most at horizon {change.horizon}"
    return (
        f"{change.entry} is {abs(change.change):.1%} {change.outcome} on {change.metric} for "
        f"{change.population or 'all populations'} ({change.baseline:g} to {change.now:g}){horizon}. "
        f"DM test: {_advice(change)}."
    )


def _table(changes: Iterable[Change]) -> pd.DataFrame:
    rows = [
        {
            "entry": each.entry,
            "population": each.population or "(all)",
            "metric": each.metric,
            "baseline": f"{each.baseline:g}",
            "now": f"{each.now:g}",
            "change": f"{abs(each.change):.1%} {each.outcome}",
            "horizon": "" if each.horizon is None else str(each.horizon),
            "DM test": _advice(each),
        }
        for each in changes
        if each.metric is not None
    ]
    table = pd.DataFrame(rows)
    return table.loc[:, (table != "").any()]  # across conditions there is no horizon and no test


def make_verdict(headline: str, run: Measurements, found: Sequence[Change] = (), lines: Sequence[str] = ()) -> Verdict:
    table = pd.DataFrame(map(astuple, found), columns=[each.name for each in fields(Change)])
    lines = [*(_sentence(each) for each in found if each.metric is None), *lines]
    return Verdict(
        not any(each.outcome in FAILING for each in found),
        headline,
        table.astype({"horizon": "Int64"} | dict.fromkeys(("baseline", "now", "change", "pvalue"), "float64")),
        Results(run.standings),
        _section=Section(headline, _table(found), lines),
    )


def caveats(baseline: Baseline) -> list[str]:
    """What a baseline lets pass, although it is not as it should be."""
    lines = []
    if entries := sorted({gap.entry for gap in baseline.gaps if gap.status != "blank"}):
        lines.append(f"The baseline records failed or skipped cells of {listed(entries)}; they have no score.")
    if baseline.read_the_data:
        lines.append(f"The baseline records that {listed(baseline.read_the_data)} read the run's data.")
    return lines


def judge(found: Sequence[Change], old: Baseline, run: Measurements, tolerances: Mapping[str, float]) -> Verdict:
    failing = dict.fromkeys(each.entry for each in found if each.outcome in FAILING)
    headline = f"Passed: {count(len(old.entries), 'entry', 'entries')} checked, and none is worse than the baseline."
    if failing:
        headline = f"Failed: {listed(failing)} regressed from the baseline."
    shares = {name: f"{100 * share:g}%" for name, share in tolerances.items()}
    each_its_own = ", ".join(f"{share} on {name}" for name, share in shares.items())
    lines = [f"The tolerance is {each_its_own if len(set(shares.values())) > 1 else next(iter(shares.values()))}."]
    if any(each.metric for each in found):
        lines.append(
            f"The horizon is the one that moved most. The DM test compares the old and new {old.loss} by origin; it is "
            "advice, and does not decide the gate."
        )
    if old.seed != run.standings.settings.seed:
        lines.append(f"The seed was {old.seed} and is {run.standings.settings.seed}, which moves whatever is random.")
    lines += caveats(old)
    if found:
        lines.append("To accept these changes, run the same command with --update and commit the baseline.")
    return make_verdict(headline, run, found, lines)


def section_of(verdict: Verdict) -> Section:
    return verdict._section


def markdown(section: Section) -> str:
    """A summary for a pull request."""
    paragraphs = [f"## {MARK}", f"**{markdown_text(section.title)}**"]
    if len(section.table):
        paragraphs.append(markdown_table(section.table.head(_MOST_IN_A_SUMMARY)))
    paragraphs += map(markdown_text, section.lines[:_MOST_IN_A_SUMMARY])
    if more := sum(max(len(part) - _MOST_IN_A_SUMMARY, 0) for part in (section.table, section.lines)):
        paragraphs.append(f"The command's output has {count(more, 'more line')}.")
    return "\n\n".join(paragraphs) + "\n"


def _xml_text(text: str) -> str:
    return re.sub("[\ud800-\udfff\ufffe\uffff]", "?", printable(text))


def _junit(cases: Mapping[str, Mapping[str, Sequence[str]]]) -> str:
    """A test case for each name, from its lines under ``failure``, ``error`` or ``system-out``."""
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


def junit(entries: Iterable[str], found: Sequence[Change]) -> str:
    """A test case an entry."""
    names = sorted({*entries, *(each.entry for each in found)})
    cases: dict[str, dict[str, list[str]]] = {name: {"failure": [], "system-out": []} for name in names}
    for each in found:
        cases[each.entry]["failure" if each.outcome in FAILING else "system-out"].append(_sentence(each))
    return _junit(cases)


def junit_error(message: str) -> str:
    """One test case, for a check that reached no verdict."""
    return _junit({"baseline": {"error": [message]}})


def _accepted(found: Sequence[Change]) -> str:
    """The sentence that a reviewer must not miss."""
    regressed = dict.fromkeys(each.entry for each in found if each.outcome in FAILING)
    if not regressed:
        return "No entry is worse than in the old one." if found else "No score has moved."
    worst = max((each.change for each in found if each.outcome == "worse"), default=None)
    return f"It accepts a regression of {listed(regressed)}" + (f", up to {worst:.1%} worse." if worst else ".")


def _small_moves(small: Sequence[Change]) -> list[str]:
    """These pass the gate, but a run of updates could let them add up."""
    if not small:
        return []
    worst = max(small, key=lambda each: each.change)
    how = f"; the worst, the {worst.metric} of {worst.entry}, by {worst.change:.2%}" if worst.change > 0 else ""
    return [f"{count(len(small), 'score')} moved within the tolerance{how}."]


def update_verdict(
    name: str, old: Baseline | None, new: Baseline, run: Measurements, tolerances: Mapping[str, float]
) -> Verdict:
    """The verdict of an update, which passes and lists what it changes.

    Args:
        name: The baseline's file name.
        old: The baseline that is replaced, if there is one that can be read.
        new: The run as a baseline.
        run: The run.
        tolerances: By metric. Smaller moves are counted, not listed.

    Returns:
        A verdict that has passed.
    """
    size = f"{count(len(run.entries), 'entry', 'entries')} on {count(len(new.conditions.surfaces), 'surface')}"
    headline, lines = f"Wrote the baseline {name}: {size}.", caveats(new)
    if old is None:
        return make_verdict(headline, run, lines=lines)
    reasons = differences(old.conditions, new.conditions)
    if reasons or (old.horizons, old.origins) != (new.horizons, new.origins):
        headline += " The conditions have changed, so its scores are not comparable with the old ones."
        found = changes_across_conditions(old, new, tolerances)
        lines = [*(f"{reason[0].upper()}{reason[1:]}." for reason in reasons), *lines]
    else:
        found = changes(old, run, tolerances)
        listed_already = {(each.entry, each.population, each.metric) for each in found}
        moved = (each for each in changes(old, run, dict.fromkeys(tolerances, 0.0)) if each.metric)
        small = [each for each in moved if (each.entry, each.population, each.metric) not in listed_already]
        headline += f" {_accepted(found)}" if found or not small else ""
        lines = [*_small_moves(small), *lines]
    return replace(make_verdict(headline, run, found, lines), passed=True)
