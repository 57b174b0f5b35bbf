"""A leaderboard in words: the verdict, the caption under the table, and the sections of the terminal and Markdown."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from mortbench._ranking.comparison import FEWEST_PERIODS, describe_test
from mortbench._ranking.published import ELIMINATION_WARNING, eliminate, mariano_preve
from mortbench._ranking.verdicts import MOST_NAMED, POPULATIONS_CAVEAT, percent_text, readable
from mortbench._results.leaderboard import hindsight
from mortbench._results.leaderboard.board import Board, Flag, kept_out
from mortbench._results.leaderboard.entrants import entrants, rejections, who_beat_the_baselines
from mortbench._results.leaderboard.focus import Focus, focus_of
from mortbench._results.leaderboard.grid import Grid
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.store.cells import NO_INTERVALS
from mortbench._results.store.manifest import READ_THE_DATA
from mortbench._support.messages import count, listed, pvalue_text
from mortbench._support.text_tables import format_numbers, markdown_table, markdown_text

Medium = Literal["page", "pipe", "screen"]
"""Where sections go: into a file, to a program, or to a terminal or a notebook."""

RANK, CONTENDER = "#", "*"
_MOST_NOTES = 6
_MOST_FAULTS = 2


@dataclass(frozen=True)
class Section:
    """A titled table with ``lines`` of text under it. The ``verdict`` is shown apart from those lines.

    A table that is a board names the column that it is ranked by, so that a screen can shorten it. The entry in
    ``focus`` is then pointed out.
    """

    title: str
    table: pd.DataFrame
    lines: Sequence[str] = ()
    verdict: Sequence[str] = ()
    rank_by: str = ""
    focus: str = ""


def sections(standings: Standings, medium: Medium = "page") -> Iterator[Section]:
    """Yield the board, and whatever else the settings ask for. With ``compare``, every medium gets all of a page."""
    settings, board, rank_by = standings.settings, standings.board, standings.rules.rank_by
    medium = "page" if settings.compare else medium
    lines, focus = caption(standings, medium), focus_of(standings)
    pointed = focus.entry if focus else ""
    if settings.focus and not focus:
        lines.append(f"There is no focus on {settings.focus}, because that needs it and another entry to be ranked.")
    yield Section(settings.title, readable(board.table), lines, verdict_lines(standings), rank_by, pointed)
    if standings.grid and medium != "pipe":  # Programs that read a pipe expect an entry's name in one row only.
        yield Section(f"Models by forecasters ({rank_by})", grid_table(standings.grid, rank_by))
    for group in settings.by:
        for labels, part in standings.boards([group]):
            title = f"{group.capitalize()} {labels[group]} ({sample_size(part)})"
            yield Section(title, readable(part.table), rank_by=rank_by, focus=pointed)
    if settings.compare and len(board.ranked) > 1 and len(board.sample.losses):
        populations = standings.board_across_populations
        if populations is not None and board.sample.across != "populations":
            table = readable(populations.verdict.table.reset_index())
            yield Section(f"Across {populations.sample.size}", table, [populations.verdict.legend()])
        yield Section("Model confidence set and overall test", pd.DataFrame(), list(other_tests_in_words(standings)))
        yield Section(f"Pairwise tests ({board.sample.size})", standings.comparison.pairwise.dropna(axis=1, how="all"))
    if focus:
        yield Section(f"{focus.entry} against {focus.rival}", _focus_summary(focus), focus.sentences)
        for group, gaps in focus.gaps.items() if medium == "page" else ():
            scores = gaps[["entry", "rival"]].set_axis([focus.entry, focus.rival], axis=1)
            scores.insert(2, "behind", gap_texts(gaps["gap"]), allow_duplicates=True)
            title = f"By {group} ({focus.age_metric if group == 'age' else rank_by})"
            yield Section(title, scores.reset_index(allow_duplicates=True))
    if rejected := rejections(standings):
        table = pd.DataFrame(rejected.items(), columns=["entrant", "reason"])
        yield Section("Rejected submissions", table, ["'mortbench contest validate' lists every problem of a file."])


def _focus_summary(focus: Focus) -> pd.DataFrame:
    """Say for each breakdown where the entry is ahead, and where its gap is lowest and highest."""
    rows = []
    for group, table in focus.gaps.items():
        if len(gaps := table["gap"].dropna()):
            ahead = pd.Series(gaps.index.astype(str), gaps.index)[gaps < 0]
            # Neighbouring years or ages are named as one span.
            runs = ahead.groupby(ahead if group == "population" else (gaps >= 0).cumsum()[gaps < 0])
            spans = ["-".join(dict.fromkeys(run.iloc[[0, -1]])) for _, run in runs]
            ends = [f"{percent_text(gap)}% ({at})" for at, gap in gaps.sort_values().iloc[[0, -1]].items()]
            where = "all" if len(ahead) == len(gaps) else listed(spans, 4) or "none"
            name = f"age ({focus.age_metric})" if group == "age" and focus.age_metric != focus.metric else group
            rows.append([name, *ends, where])
    return pd.DataFrame(rows, columns=["by", "least behind", "most behind", "ahead in"])


def marked_ranks(table: pd.DataFrame) -> list[str]:
    """Write a board's ranks, with a mark before each contender's."""
    ranks = ["" if pd.isna(rank) else str(rank) for rank in table.get("rank", [None] * len(table))]
    contends = table["contender"].fillna(False) if "contender" in table.select_dtypes(bool) else [False] * len(table)
    width = max(map(len, ranks), default=0)
    return [f"{CONTENDER} {rank:>{width}}" if mark else rank for rank, mark in zip(ranks, contends, strict=True)]


def gap_texts(gaps: Iterable[float]) -> list[str]:
    """Write how far each entry is behind the leader, who gets a blank."""
    return [f"{percent_text(gap)}%" if abs(gap) > 0 else "" for gap in gaps]


def grid_table(grid: Grid, rank_by: str) -> pd.DataFrame:
    """Tabulate the crossed scores, with the verdict on the models at the right and on the forecasters below."""
    models, forecasters = grid.models.table, grid.forecasters.table
    scores = np.column_stack([grid.scores.reindex(models["entry"])[forecasters["entry"]], models[rank_by]])
    numbers = format_numbers([*scores.ravel(), *forecasters[rank_by]])
    body, means = np.reshape(numbers[: scores.size], scores.shape).tolist(), numbers[scores.size :]

    def verdicts(table: pd.DataFrame) -> dict[str, list[str]]:
        tiers = ["" if pd.isna(tier) else str(tier) for tier in table["dm_rank"]]
        found = {"behind": gap_texts(table["behind"]), "dm_rank": tiers}
        return {name: cells for name, cells in found.items() if any(cells)}

    right, below = verdicts(models), {"mean": means} | verdicts(forecasters)
    sides = zip(marked_ranks(models), models["entry"], body, *right.values(), strict=True)
    rows = [[rank, model, *cells, *tests] for rank, model, cells, *tests in sides]
    rows += [[""] * len(rows[0]), *(["", name, *cells, "", *[""] * len(right)] for name, cells in below.items())]
    contenders = grid.forecasters.verdict.contenders
    names = [f"{CONTENDER} {name}" if name in contenders else name for name in forecasters["entry"]]
    return pd.DataFrame(rows, columns=[RANK, "model", *names, "mean", *right])


def markdown(standings: Standings) -> str:
    """Return the text of ``leaderboard.md``."""
    paragraphs = []
    for number, section in enumerate(sections(standings)):
        paragraphs.append(f"{'##' if number else '#'} {markdown_text(section.title or 'Leaderboard')}")
        # The verdict comes first here, because a page is read from the top. A terminal prints it last.
        paragraphs += map(markdown_text, section.verdict)
        lines = list(map(markdown_text, section.lines))
        paragraphs += lines if section.table.empty else [markdown_table(section.table), *lines]
    credited = [each for each in standings.store.manifest.datasets if each.credit]
    paragraphs += [markdown_text(f"Data ({each.name}): {each.credit}") for each in credited]
    return "\n\n".join(paragraphs) + "\n"


def other_tests_in_words(standings: Standings) -> Iterator[str]:
    """Describe the model confidence set, the overall test and, on samples such as papers use, their elimination."""
    sample, compared, alpha = standings.board.sample, standings.comparison, standings.rules.alpha
    members = compared.table["entry"][compared.table["in_mcs"].fillna(False)]
    if len(members):
        yield f"The model confidence set: {listed(members, len(members))}."
    else:
        yield f"There is no model confidence set: it needs {FEWEST_PERIODS} independent periods to hold its level."
    yield describe_test(compared.test, sample, alpha)
    if sample.indicative:
        yield f"{eliminate(sample, alpha).description} {ELIMINATION_WARNING}"


def verdict_lines(standings: Standings) -> list[str]:
    """Return the headline as one line, followed by its caveats."""
    return [" ".join(headline(standings)), *caveats(standings)]


def headline(standings: Standings) -> list[str]:
    """Return the sentences of the verdict, of which the first says who leads."""
    board, metric = standings.board, standings.rules.rank_by
    zeros = filter(None, [standings.findings.zeros_warning.get(metric)])
    some_are_out = bool(kept_out(standings.flags))
    if len(board.ranked) > 1:
        # A contest's sample is fixed by its rules, so nobody can act on advice to enlarge it.
        sentences = board.verdict.headline(metric, advise=not entrants(standings))
        return [*sentences, *who_beat_the_baselines(standings), *zeros]
    if board.ranked:
        left = " left in the verdict" if some_are_out else ""
        return [f"{board.leader} is the only ranked entry{left}.", *zeros]
    if some_are_out:
        return ["Every ranked entry is flagged, so none leads."]
    return [f"No entry has a {metric} on every cell, so none is ranked."]


def caveats(standings: Standings) -> list[str]:
    """Give the verdict on models and forecasters, across populations and without hindsight, and say who is kept out."""
    grid, later = standings.grid, standings.later
    seen = " ".join([*hindsight.sentences(standings.board.table), *([later.sentence] if later else [])])
    kept_out_lines = [
        f"Flagged and kept out of the verdict: {listed(names)}, because {reason}."
        for reason, names in _by_reason(flag for flag in standings.flags if flag.keeps_out).items()
    ]
    lines = [grid.sentence if grid else "", *_across_populations(standings), seen, *kept_out_lines]
    return [*filter(None, lines), *standings.store.manifest.join_notes]


def _across_populations(standings: Standings) -> Iterator[str]:
    """Say what the populations, taken as the sample, show about the best entry."""
    board = standings.board
    if len(board.ranked) < 2:
        return
    if board.sample.across == "populations":
        if board.sample.is_reliable:
            yield f"The sample is the {board.sample.size}. {POPULATIONS_CAVEAT}"
    elif (other := standings.board_across_populations) and other.sample.is_reliable:
        names = other.verdict.contenders
        only = "only " if len(names) == 1 else ""
        who = "any entry" if names == other.ranked else only + listed(names, MOST_NAMED)
        yield f"Across the {other.sample.size}, {who} could be the best. {POPULATIONS_CAVEAT}"


def caption(standings: Standings, medium: Medium = "page") -> list[str]:
    """Return the lines under the board. Every medium says what was scored, first, and what went wrong.

    A pipe adds how to read the verdict and the most widespread note. A page explains every column.
    """
    board, sample, rank_by, notes = standings.board, standings.board.sample, standings.rules.rank_by, _notes(standings)
    floor, has_rivals = standings.findings.noise_floor.get(rank_by), len(board.ranked) > 1
    kinds = (_partly_defined, _unranked, _without_intervals, _unconverged)
    problems = [line for kind in kinds for line in kind(standings)]
    if medium == "screen":
        line = scope(standings).partition(": ")[2] + ("" if floor is None else f" Noise floor {floor:.3g}.")
        if has_rivals and sample.indicative and not sample.is_too_short:
            line += " dm_rank is indicative only."
        return [line + (f" --compare shows {count(len(notes), 'note')}." if notes else ""), *problems]
    noise = [] if floor is None else [f"Noise floor: even the true rates would score about {floor:.3g} on {rank_by}."]
    faults = list(_by_reason(flag for flag in standings.flags if not flag.keeps_out).items())
    flags = ["flag counts an entry's implausible forecasts, which are scored all the same."] if faults else []
    if medium == "pipe":
        notes = [f"{notes[0]} --compare shows {len(notes) - 1} more."] if notes[1:] else notes
        legend = [board.verdict.brief_legend()] if has_rivals else []
        return [scope(standings), *legend, *flags, *noise, *problems, *notes]
    for reason, names in faults[:_MOST_FAULTS]:
        flags[0] += f" The usual fault of {listed(names, 3)}: {reason}."
    if more := len(notes[_MOST_NOTES:]):
        notes[_MOST_NOTES:] = [f"run.json has {count(more, 'more note')}."]
    legend = [board.verdict.legend()] if has_rivals else []
    if sample.indicative and not sample.losses.empty and not entrants(standings):
        why = "Ages share the same shocks" if sample.across == "ages" else "The years of one holdout share one fit"
        legend.append(sample_caveat(why, sample.losses))
    return [scope(standings), *legend, *noise, *_column_meanings(standings), *problems, *flags, *notes]


def scope(standings: Standings) -> str:
    """Say what was scored."""
    store = standings.store
    surfaces, windows = store.manifest.surfaces, store.windows
    origins = sorted({window.origin for window in windows.values()})
    populations = listed(dict.fromkeys(surface.population for surface in surfaces))
    ages = listed(dict.fromkeys(surface.ages for surface in surfaces))
    when = f"origin {origins[0]}" if len(origins) == 1 else f"{len(origins)} origins from {origins[0]} to {origins[-1]}"
    ahead = count(max(window.last - window.origin for window in windows.values()), "year")
    excluded = standings.settings.exclude_years
    return (
        f"Means over {count(len(windows), 'cell')}: {count(len(surfaces), 'surface')} ({populations}), ages {ages}, "
        f"{when}, up to {ahead} ahead{f', leaving out {listed(excluded)}' if excluded else ''}."
    )


def sample_size(board: Board) -> str:
    """Describe the sample behind a board's tiers in a few words."""
    if board.sample.is_too_short:
        return f"too few to tell: {board.sample.size}"
    return f"tiers from {board.sample.size}{', indicative only' if board.sample.indicative else ''}"


def sample_caveat(why: str, losses: pd.DataFrame) -> str:
    """Mark a test as indicative, and give the figure that the papers give for such a sample."""
    caveat = f"{why}, so a test across them is indicative only."
    if not 1 < losses.shape[1] <= len(losses):
        return caveat
    statistic, pvalue, flaw = mariano_preve(losses.to_numpy(), 1, corrected=True)
    if statistic is None or pvalue is None:
        return caveat
    figure = f"Papers would report Mariano and Preve's Sc = {statistic:.2f}, {pvalue_text(pvalue)}"
    return f"{caveat} {figure}{f', but {flaw}' if flaw else ''}."


def _column_meanings(standings: Standings) -> Iterator[str]:
    """Say what the metrics of life expectancy measure on these ages, and what the baseline's columns hold."""
    if names := [each.name for each in standings.scorers if each.uses_life_table]:
        verb = f"{listed(names)} {'compares' if len(names) == 1 else 'compare'}"
        if standings.store.manifest.life_expectancy == "complete":
            yield f"{verb} life expectancy at the first scored age, in years."
        else:
            yield (
                f"{verb} the years lived between the first and last scored age, because life expectancy needs all "
                "causes and an open last age."
            )
    if baseline := standings.rules.baseline_entry:
        yield f"win_rate is the share of cells won against {baseline}, and skill the share of its error removed."


def _partly_defined(standings: Standings) -> Iterator[str]:
    """Name each metric that is a mean over only some of the cells."""
    array = standings.score_array()
    scored = array.has_forecast.any(axis=1).sum()
    for metric in array.metrics:
        if 0 < (defined := int((~np.isnan(array.of(metric))).any(axis=1).sum())) < scored:
            yield f"{metric} is undefined on some cells, so it is the mean over {defined} of the {scored}."


def _unranked(standings: Standings) -> Iterator[str]:
    """Yield a line for each reason that keeps entries from a rank."""
    reasons: dict[str, Counter[tuple[str, str]]] = defaultdict(Counter)
    for cell in standings.store.manifest.problems:
        reasons[cell.entry][cell.status, cell.reason] += 1
    table, cells = standings.board.table, count(len(standings.store.windows), "cell")
    entries: dict[tuple[str, str], list[str]] = defaultdict(list)
    for entry in table["entry"][table["rank"].isna() & ~table["entry"].isin(rejections(standings))]:
        entries[reasons[entry].most_common(1)[0][0] if entry in reasons else ("", "")].append(entry)
    for (status, reason), names in entries.items():
        why = f"no finite {standings.rules.rank_by} on some cells"
        if status:
            numbers = [reasons[name][status, reason] for name in names]
            others = [reasons[name].total() - reasons[name][status, reason] for name in names]
            more = f" (and {_span(others)} for other reasons)" if any(others) else ""
            why = f"{status} {_span(numbers)} of {cells}{more}: {reason}"
        yield f"Not ranked: {listed(names)}, {why.rstrip('.')}."


def _without_intervals(standings: Standings) -> Iterator[str]:
    """Say why an entry that has a forecast on every cell has a blank for the metrics of intervals."""
    metrics, table = [each.name for each in standings.scorers if each.probabilistic], standings.board.table
    blank = set(table["entry"][table[metrics].isna().all(axis=1) & (table["failed"] == 0)]) if metrics else set()
    entries: dict[str, list[str]] = defaultdict(list)
    joined = standings.store.manifest.joined_entries
    for entry in standings.store.manifest.entries:
        if entry.joined_from and blank.issuperset(joined):
            entries["the results that they were joined from have none"].append(entry.name)
        elif entry.name in blank:
            own = (note.removeprefix(NO_INTERVALS) for note in entry.notes if note.startswith(NO_INTERVALS))
            entries[next(own, "no paths or quantiles were given; the model calibrated adds them")].append(entry.name)
    for reason, names in entries.items():
        yield f"No {listed(metrics)} for {listed(names)}: {reason.rstrip('.')}."


def _span(numbers: Sequence[int]) -> str:
    return f"{min(numbers)}" if min(numbers) == max(numbers) else f"{min(numbers)} to {max(numbers)}"


def _unconverged(standings: Standings) -> Iterator[str]:
    if unconverged := Counter(cell.entry for cell in standings.store.manifest.unconverged):
        cells = (f"{entry} ({count(number, 'cell')})" for entry, number in sorted(unconverged.items()))
        yield f"Scored although the fit did not converge: {listed(cells)}."


def _by_reason(flags: Iterable[Flag]) -> dict[str, list[str]]:
    entries: dict[str, list[str]] = defaultdict(list)
    for flag in flags:
        entries[flag.reason].append(flag.entry)
    return entries


def _notes(standings: Standings) -> list[str]:
    """Return a line for each of the entries' notes, the most widespread first."""
    noted: dict[str, dict[str, int]] = defaultdict(dict)
    for entry in standings.store.manifest.entries:
        for note, number in entry.notes.items():
            if not note.startswith(NO_INTERVALS):
                noted[note][entry.name] = number
    noted.pop(READ_THE_DATA, None)  # That note is shown as a flag.
    lines = []
    for note in sorted(noted, key=lambda note: (-len(noted[note]), note)):
        numbers = set(noted[note].values())
        where = f"{'up to ' if len(numbers) > 1 else ''}{count(max(numbers), 'cell')}"
        lines.append(f"Note on {listed(sorted(noted[note]), 2)} ({where}): {note.rstrip('.')}.")
    return lines
