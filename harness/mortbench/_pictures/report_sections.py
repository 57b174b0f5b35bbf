"""The report's charts and sections, worked out from a run's standings as the plain data of the module `charts`."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortbench._data.windows import Window
from mortbench._demography.life_table import life_expectancy
from mortbench._demography.surface import Surface
from mortbench._demography.valuation import last_age
from mortbench._pictures.charts import (
    BLANK,
    GAP_SHADES,
    MOST_COLUMNS,
    Axis,
    Chart,
    Key,
    Matrix,
    MatrixCell,
    ReportSection,
    Series,
    category_axis,
    interval_chart,
    number_axis,
    shaded_rows,
    widened,
)
from mortbench._ranking.comparison import pairwise
from mortbench._results.leaderboard.board import distance
from mortbench._results.leaderboard.entrants import rejections
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.leaderboard.text import other_tests_in_words
from mortbench._results.scoring.scores import ScoreArray, band_order
from mortbench._results.store.cells import SURFACE_KEYS
from mortbench._results.store.reader import SurfaceKey
from mortbench._support.errors import Skip
from mortbench._support.messages import count, listed

MOST_SURFACES = 120  # With more surfaces, the page shows their distribution and their extremes.
_OTHER = "other"  # This is the style of an entry that is not highlighted.
_MOST_HIGHLIGHTS = 6
_MOST_MARKED = 12  # A line with more points has no markers.
_EXTREMES = 5  # Of very many surfaces, this many of the best and of the worst are shown.

_PAIR_SHADES = [
    ("won", "row is better"),
    ("ahead", "better, but only before the correction"),
    ("level", "cannot be told apart"),
    ("behind", "worse, but only before the correction"),
    ("lost", "row is worse"),
]

# These limits keep the charts of life expectancy legible.
_MOST_WINDOWS = 4
_PERIODS_OF_HISTORY = 8
_MOST_ENTRIES = 3
_SPREAD_SURFACES = 12


def populations_recur(standings: Standings) -> bool:
    """Whether a population is in more than one dataset, so that only the dataset tells its surfaces apart."""
    pairs = {(surface.dataset, surface.population) for surface in standings.store.manifest.surfaces}
    return len(pairs) > len({population for _, population in pairs})


def surface_names(standings: Standings) -> dict[SurfaceKey, str]:
    """Name each surface, adding its dataset only if the populations alone would not tell them apart."""
    recur = populations_recur(standings)
    surfaces = sorted(standings.store.manifest.surfaces, key=lambda surface: surface.key)
    return {each.key: f"{each.label}, {each.dataset}" if recur else each.label for each in surfaces}


def period_length(standings: Standings) -> int:
    """The years in a period, which are the same for every surface of a run."""
    return standings.store.manifest.surfaces[0].period


def _metric_label(standings: Standings) -> str:
    rules = standings.rules
    if isinstance(rules.best, str):
        return f"Mean {rules.rank_by}, {'higher' if rules.best == 'highest' else 'lower'} is better"
    return f"Mean {rules.rank_by}, best at {rules.best:g}"


def highlighted_entries(standings: Standings) -> dict[str, str]:
    """Map the entries that every chart picks out in colour, best first, to their styles.

    The baseline and each model's best entry are picked first, since one model's forecasters mostly hide each other.
    """
    table = standings.board.table
    entries = standings.board.ranked or list(table["entry"][table["cells"] > 0])
    models: dict[str, str] = {}
    for entry in entries:
        models.setdefault(entry.rpartition("+")[0] or entry, entry)
    focus = standings.settings.focus or next((entry for entry in entries if entry in standings.newcomers), None)
    wanted = dict.fromkeys([standings.rules.baseline_entry, focus, *models.values(), *entries])
    chosen = [entry for entry in wanted if entry in entries][:_MOST_HIGHLIGHTS]
    return {entry: f"s{number}" for number, entry in enumerate(sorted(chosen, key=entries.index))}


def _key(highlights: Mapping[str, str], drawn: Iterable[str]) -> Key:
    """The legend of a chart in which these entries are ``drawn``."""
    names = set(drawn)
    others = [(_OTHER, "other ranked entries")] if names - set(highlights) else []
    return [*((style, entry) for entry, style in highlights.items() if entry in names), *others]


def _means(standings: Standings, array: ScoreArray, keys: str | list[str]) -> pd.DataFrame:
    """Average the ranking metric, in a row for each entry in the board's order and a column for each of ``keys``."""
    scores = np.where(array.has_forecast, array.of(standings.rules.rank_by), np.nan)
    is_defined = np.asarray(~np.isnan(scores).all(axis=1))
    groups = array.rows.groupby(keys)
    sums, rows = np.zeros((groups.ngroups, len(array.entries))), groups.ngroup().to_numpy()
    with np.errstate(all="ignore"):
        np.add.at(sums, rows, np.where(is_defined[:, None] | ~array.has_forecast, scores, 0))
        means = sums.T / np.bincount(rows, is_defined)
    labels = pd.Index(list(groups.size().index), tupleize_cols=False)
    table = pd.DataFrame(means, list(array.entries), labels).loc[standings.board.table["entry"]]
    return table.drop(list(rejections(standings)))


def _matrix_section(standings: Standings, group: str, means: pd.DataFrame, lines: Sequence[str]) -> ReportSection:
    """Tabulate each entry's ``means``, shaded by how far they are behind the best in their column."""
    losses, names = distance(means.to_numpy(), standings.rules.best), list(map(str, means.columns))
    rows = shaded_rows(means, losses, np.fmin.reduce(losses, axis=0))
    parts = (slice(start, start + MOST_COLUMNS) for start in range(0, len(names), MOST_COLUMNS))
    matrices = [Matrix(names[part], [(entry, cells[part]) for entry, cells in rows]) for part in parts]
    shades = [*GAP_SHADES, (BLANK, "no score on some cell")] if means.isna().any(axis=None) else GAP_SHADES
    return ReportSection(group, f"Error by {group}", lines, matrices=matrices, shades=shades)


def _chart_section(standings: Standings, group: str, means: pd.DataFrame, x: Axis, at: Sequence[Any]) -> ReportSection:
    """Chart the ``means`` as a line for each ranked entry, with every entry's numbers folded away below."""
    metric, highlights = standings.rules.rank_by, highlighted_entries(standings)
    if means.isna().all(axis=None):
        return ReportSection(group, f"Error by {group}", [f"No entry has a {metric} for each {group}."])
    section = _matrix_section(standings, group, means, [f"Mean {metric} for each {group}."])
    drawn = means.loc[standings.board.ranked].dropna(how="all")
    if drawn.empty:
        return section
    in_colour, marked = drawn.index.isin(list(highlights)), len(at) <= _MOST_MARKED
    y = widened(number_axis(_metric_label(standings), drawn[in_colour].to_numpy()), drawn.to_numpy())
    series = [Series(name, _OTHER, at, drawn.loc[name], marked=False) for name in drawn.index[~in_colour]]
    series += [Series(name, highlights[name], at, drawn.loc[name], marked) for name in drawn.index[in_colour][::-1]]
    chart, key = Chart(section.title, x, y, series), _key(highlights, drawn.index)
    return replace(section, lines=[chart.cut_off_note], charts=[chart], key=key, fold="Every entry's numbers")


def by_horizon(standings: Standings) -> ReportSection:
    """The section on the ranking metric at each horizon."""
    means = _means(standings, standings.score_array("horizon"), "slice")
    period, horizons = period_length(standings), list(means.columns)
    label = f"Horizon ({'years' if period == 1 else f'{period}-year periods'} ahead)"
    return _chart_section(standings, "horizon", means, number_axis(label, horizons, whole=True), horizons)


def by_age(standings: Standings) -> ReportSection:
    """The section on the ranking metric in each band of ages."""
    means = _means(standings, standings.ranking_scores("band"), "slice")
    bands = sorted(means.columns, key=band_order)
    return _chart_section(standings, "age", means[bands], category_axis("Age (years)", bands), range(len(bands)))


def by_population(standings: Standings) -> ReportSection:
    """The section on the ranking metric on each surface."""
    means, metric = _means(standings, standings.score_array(), SURFACE_KEYS), standings.rules.rank_by
    if means.isna().all(axis=None):
        line = f"No entry has a {metric} on every cell of any population."
        return ReportSection("population", "Error by population", [line])
    names: Mapping[Any, str] = surface_names(standings)
    means.columns = pd.Index([names[key] for key in means.columns])
    if means.shape[1] > MOST_SURFACES:
        return _distribution(standings, means)
    line = f"Mean {metric}, shaded by how far an entry is behind the best one on that population."
    return _matrix_section(standings, "population", means, [line])


def _distribution(standings: Standings, means: pd.DataFrame) -> ReportSection:
    """Sum up very many surfaces in a text, a chart of each entry's gaps to the leader, and the extremes' means."""
    ranked, metric, surfaces = standings.board.ranked, standings.rules.rank_by, count(means.shape[1], "surface")
    means = means.dropna(axis=1, how="all")
    losses = pd.DataFrame(distance(means.to_numpy(), standings.rules.best), means.index)
    if len(ranked) < 2:
        line = f"Mean {metric} on the easiest and the hardest of the {surfaces}."
        return _matrix_section(standings, "population", means.iloc[:, _extremes(losses.min())], [line])
    leader = losses.loc[ranked[0]]
    gaps = (100 * (losses.loc[ranked] - leader) / leader.abs()).replace([np.inf, -np.inf], np.nan)
    spans = gaps.quantile([0.5, 0.1, 0.9], axis=1).T.dropna()
    label = f"Percent behind {ranked[0]} on {metric}: the median surface, and the central 80%"
    wins = (leader <= losses.loc[ranked].min()).mean()
    line = (
        f"{ranked[0]} is the best on {wins:.0%} of the {surfaces}. The table has mean {metric} where it does worst "
        "against its rivals, and then where it does best; scores.csv has every surface."
    )
    section = _matrix_section(standings, "population", means.iloc[:, _extremes(gaps.iloc[1:].min().fillna(0))], [line])
    return replace(section, intervals={"spread": interval_chart(label, spans, ranked[:1])})


def _extremes(values: "pd.Series[float]") -> list[int]:
    """The positions of the lowest few and the highest few, in order."""
    order = np.argsort(values.to_numpy(), kind="stable").tolist()
    return list(dict.fromkeys([*order[:_EXTREMES], *order[-_EXTREMES:]]))


def pairwise_section(standings: Standings) -> ReportSection:
    """The section with a Diebold-Mariano test of each pair of ranked entries."""
    entries, sample, rules = standings.board.ranked, standings.board.sample, standings.rules
    title = "Pairwise tests"
    if len(entries) < 2:
        return ReportSection("pairwise", title, ["A test needs two ranked entries."])
    others = list(other_tests_in_words(standings)) if standings.settings.compare else []
    if sample.why_no_test:
        return ReportSection("pairwise", title, [f"No pair is tested: {sample.why_no_test}.", *others])
    tests = pairwise(sample)
    cells = {}
    for better, worse, alone, corrected in tests[["entry", "other", "pvalue", "pvalue_holm"]].to_numpy().tolist():
        text = "<0.001" if corrected < 0.001 else f"{corrected:.3f}"
        shade = 0 if corrected < rules.alpha else 1 if alone < rules.alpha else 2
        cells[better, worse] = MatrixCell(text, _PAIR_SHADES[shade][0])
        cells[worse, better] = MatrixCell(text, _PAIR_SHADES[-1 - shade][0])
    rows = [(row, [cells.get((row, column), MatrixCell()) for column in entries]) for row in entries]
    lines = [
        f"Two-sided Diebold-Mariano tests on {rules.rank_by} at the {100 * rules.alpha:g}% level, from {sample.size}"
        f"{', indicative only' if sample.indicative else ''}. The p-values have Holm's correction for the number of "
        "pairs, so they are more cautious than the verdict, which asks only who is the best."
    ]
    matrices, fold = [Matrix(entries, rows)], "" if standings.settings.compare else "Every pair"
    return ReportSection("pairwise", title, [*lines, *others], matrices=matrices, shades=_PAIR_SHADES, fold=fold)


def _separate_windows(windows: Iterable[Window]) -> list[Window]:
    """Keep the last window, and a few before it whose holdouts do not overlap."""
    kept: list[Window] = []
    for window in sorted(windows, key=lambda window: -window.origin):
        if not kept or window.last <= kept[-1].origin:
            kept.append(window)
    return kept[:_MOST_WINDOWS]


def _life_expectancy_chart(
    name: str, surface: Surface, windows: Sequence[Window], forecasts: Sequence[Series], complete: bool
) -> Chart | None:
    """Chart one surface's observed life expectancy with its ``forecasts``, or give None if it has no life table."""
    if not complete and np.isinf(surface.widths[0]):  # An open group alone gives no years lived.
        return None
    first = windows[-1].origin - _PERIODS_OF_HISTORY * surface.period
    shown = (surface.years > first) & (surface.years <= windows[0].last)
    try:
        observed = life_expectancy(surface, complete=complete)[shown]
    except Skip:
        return None
    observed[np.isnan(surface.rates[:, shown]).all(axis=0)] = np.nan  # A year with no data stays blank.
    drawn = np.concatenate([observed, *(np.asarray(each.y) for each in forecasts)])
    age, end = surface.ages[0], last_age(surface, complete=complete)
    measure = f"Life expectancy at {age} (years)" if complete else f"Years lived from age {age} to {end:g}"
    x, y = number_axis("Year", surface.years[shown], most_ticks=5, whole=True), number_axis(measure, drawn)
    return Chart(name, x, y, [Series("observed", "observed", surface.years[shown], observed, marked=False), *forecasts])


def _drawn_surfaces(standings: Standings) -> dict[SurfaceKey, str]:
    """Name the surfaces to draw: all, or if they are very many, a few spread from the leader's best to its worst."""
    names = surface_names(standings)
    if len(names) <= MOST_SURFACES:
        return names
    means = _means(standings, standings.score_array(), SURFACE_KEYS)
    losses = distance(means.loc[standings.board.leader or means.index[0]].to_numpy(), standings.rules.best)
    chosen = np.argsort(losses, kind="stable")[np.linspace(0, len(losses) - 1, _SPREAD_SURFACES).astype(int)]
    return {key: names[key] for key in means.columns[chosen].tolist()}


def life_expectancy_section(standings: Standings) -> ReportSection:
    """The section on observed and forecast life expectancy."""
    store, complete = standings.store, standings.store.manifest.life_expectancy == "complete"
    names, highlights = _drawn_surfaces(standings), highlighted_entries(standings)
    windows = {
        record.key: _separate_windows(Window(*each) for each in record.windows)
        for record in store.manifest.surfaces
        if record.key in names
    }
    drawn = {(*key, window.origin) for key, some in windows.items() for window in some}
    entries = [entry for entry in highlights if entry in store.forecast_entries][:_MOST_ENTRIES]
    forecasts: dict[SurfaceKey, list[Series]] = defaultdict(list)
    with np.errstate(all="ignore"):
        for block in store.stored_windows(quantiles=False, only=drawn):
            for entry in (entry for entry in reversed(entries) if entry in block.rates):
                values = life_expectancy(block.observed, block.rates[entry], complete=complete)
                series = Series(entry, highlights[entry], block.observed.years, values, marked=False)
                forecasts[block.keys[:-1]].append(series)
        charts = [
            chart
            for key, name in names.items()
            if (chart := _life_expectancy_chart(name, store.surfaces[key], windows[key], forecasts[key], complete))
        ]
    title = "Life expectancy" if complete else "Years lived"
    if not charts:
        return ReportSection("life-expectancy", title, ["These data give no life table."])
    origins = sorted({window.origin for some in windows.values() for window in some})
    lines = [f"Observed, and as forecast from {listed(origins)}."]
    if len(names) < len(store.surfaces):
        lines.append(
            f"These {len(names)} of the {len(store.surfaces):,} surfaces run from the best forecast to the worst."
        )
    if not complete:
        lines.append(
            "These are the years lived within the scored ages: life expectancy needs all causes and an open last age."
        )
    if excluded := standings.settings.exclude_years:
        lines.append(f"Drawn but not scored: {listed(excluded)}.")
    key_of_lines = [("observed", "observed"), *_key(highlights, entries)]
    return ReportSection("life-expectancy", title, [" ".join(lines)], charts, key_of_lines)


def _duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:,.1f} s"


def run_time_section(standings: Standings) -> ReportSection | None:
    """The section on accuracy against run time, or None if no ranked entry was timed."""
    store, rules, highlights = standings.store, standings.rules, highlighted_entries(standings)
    timed = {entry.name: entry.seconds / len(store.windows) for entry in store.manifest.entries if entry.seconds > 0}
    names = [name for name in standings.board.ranked if name in timed]
    if not names:
        return None
    seconds = np.array([timed[name] for name in names])
    scores = standings.board.table.set_index("entry")[rules.rank_by].loc[names].to_numpy()
    # The frontier holds the entries that no faster one beats.
    by_merit = np.lexsort((seconds, distance(scores, rules.best)))
    fastest_so_far = np.minimum.accumulate(np.append(np.inf, seconds[by_merit]))
    frontier = by_merit[seconds[by_merit] < fastest_so_far[:-1]]
    series = [Series("", "frontier", seconds[frontier], scores[frontier], marked=False)] if len(frontier) > 1 else []
    for position in sorted(range(len(names)), key=lambda position: (names[position] in highlights, -position)):
        name, detail = names[position], f": {scores[position]:.4g} in {_duration(seconds[position])}"
        at = [position]
        series.append(Series(name, highlights.get(name, _OTHER), seconds[at], scores[at], detail=detail))
    y = widened(number_axis(_metric_label(standings), scores[np.isin(names, [names[0], *highlights])]), scores)
    title = "Accuracy against run time"
    chart = Chart(title, number_axis("Seconds per cell", seconds, most_ticks=4), y, series)
    efficient = listed(f"{names[position]} ({_duration(seconds[position])})" for position in frontier)
    line = (
        f"Beaten by no faster entry{', and joined by the line' if len(frontier) > 1 else ''}: {efficient}. Times are "
        "from when a cell was computed, and each entry counts in full a fit that it shares with others."
    )
    if untimed := [name for name in standings.board.ranked if name not in timed]:
        line += f" Not timed: {listed(untimed)}."
    return ReportSection("run-time", title, [line, chart.cut_off_note], [chart], _key(highlights, names))


def report_sections(standings: Standings) -> list[ReportSection]:
    """The sections under the leaderboard, in the page's order."""
    sections = [section(standings) for section in (by_horizon, by_age, by_population, pairwise_section)]
    sections += [life_expectancy_section(standings)] if standings.store.has_forecasts else []
    return [*sections, *filter(None, [run_time_section(standings)])]
