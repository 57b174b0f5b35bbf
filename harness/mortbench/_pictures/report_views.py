"""Names that several parts of the report share.

Which entries the charts pick out in colour, the same ones in all of them.

Pictures of how far each entry is behind the leader: a row an entry, with a dot and a bar.

The ranking metric by horizon, by age and by population.

The matrix of pairwise Diebold-Mariano tests.

Observed against forecast life expectancy, a small chart for each surface.

Accuracy against run time.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortbench._data.windows import Window
from mortbench._demography.life_table import life_expectancy
from mortbench._demography.surface import Surface
from mortbench._demography.valuation import last_age
from mortbench._pictures.charts import (
    MOST_COLUMNS,
    MOST_SURFACES,
    Axis,
    Bar,
    Bars,
    Chart,
    Matrix,
    Series,
    Tile,
    View,
    category_axis,
    number_axis,
    widened,
)
from mortbench._ranking.comparison import pairwise
from mortbench._ranking.verdicts import interval_text, percent_text
from mortbench._results.leaderboard.board import distance
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.leaderboard.text import other_tests_in_words
from mortbench._results.scoring.scores import ScoreArray, band_order, score_store
from mortbench._results.store.cells import SURFACE_KEYS
from mortbench._results.store.reader import SurfaceKey
from mortbench._support.errors import Skip
from mortbench._support.messages import count, listed
from mortbench._support.text_tables import text_columns


def populations_recur(standings: Standings) -> bool:
    """Whether a population is in more than one dataset, so that only the dataset tells its surfaces apart."""
    pairs = {(surface.dataset, surface.population) for surface in standings.store.manifest.surfaces}
    return len(pairs) > len({population for _, population in pairs})


def surface_names(standings: Standings) -> dict[SurfaceKey, str]:
    recur = populations_recur(standings)
    surfaces = sorted(standings.store.surfaces.items(), key=lambda item: item[0])
    return {key: f"{surface.label}, {key[0]}" if recur else surface.label for key, surface in surfaces}


def period_length(standings: Standings) -> int:
    """In years. The surfaces of one run all have the same."""
    return standings.store.manifest.surfaces[0].period


def metric_label(standings: Standings) -> str:
    rules = standings.rules
    if isinstance(rules.best, str):
        return f"Mean {rules.rank_by}, {'higher' if rules.best == 'highest' else 'lower'} is better"
    return f"Mean {rules.rank_by}, best at {rules.best:g}"


Highlights = Mapping[str, str]
"""Entries, best first, each with its class in the style sheet."""

OTHER = "other"
_MOST = 6


def highlighted_entries(standings: Standings) -> Highlights:
    """The best entry of each of the best models, since one model's forecasters mostly hide each other."""
    table = standings.board.table
    entries = standings.board.ranked or list(table["entry"][table["cells"] > 0])
    models: dict[str, str] = {}
    for entry in entries:
        models.setdefault(entry.rpartition("+")[0] or entry, entry)
    wanted = dict.fromkeys([standings.rules.baseline_entry, *models.values(), *entries])
    chosen = [entry for entry in wanted if entry in entries][:_MOST]
    return {entry: f"s{number}" for number, entry in enumerate(sorted(chosen, key=entries.index))}


def key_to(highlights: Highlights, drawn: Iterable[str]) -> list[tuple[str, str]]:
    names = set(drawn)
    others = [(OTHER, "other ranked entries")] if names - set(highlights) else []
    return [*((style, entry) for entry, style in highlights.items() if entry in names), *others]


def off_the_chart(chart: Chart) -> list[str]:
    return [f"Beyond the edge of the chart: {listed(names)}."] if (names := chart.cut_off) else []


_USUAL_ROWS = 15
_REACH = 3  # times the typical end of a bar; one far entry would flatten all the rest


def bars(label: str, spans: pd.DataFrame, stressed: Collection[str], key: Sequence[tuple[str, str]] = ()) -> Bars:
    """``spans`` has a row an entry, and its dot, low end and high end in percent. The ends may be blank or infinite."""
    values = spans.to_numpy()
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    reach = _REACH * float(np.quantile(sizes, 0.6)) if sizes.size else 1.0
    axis = number_axis(label, np.append(values[np.abs(values) <= reach], [0, 0.01]), most_ticks=5)
    rows = []
    for entry, (dot, low, high) in zip(spans.index, values.tolist(), strict=True):
        at, start, end = axis.at([dot, low, high]).tolist()
        interval = interval_text(low, high) if low or high else ""
        rows.append(
            Bar(
                name=entry,
                style="stressed" if entry in stressed else "other",
                text=f"{percent_text(dot)}%" + f" ({interval})" * bool(interval),
                dot=at if 0 <= at <= 100 else None,
                ends=None if math.isnan(low) else (min(max(start, 0), 100), min(max(end, 0), 100)),
                runs_left=min(at, start) < 0,
                runs_right=max(at, end) > 100,
            )
        )
    return Bars(axis, rows, key)


def behind_the_leader(standings: Standings) -> tuple[Bars, str] | None:
    """The picture that opens the report, and what it leaves out. It has every contender and the nearest of the rest."""
    verdict, metric = standings.board.verdict, standings.rules.rank_by
    table = verdict.table
    if len(table) < 2 or not np.isfinite(table["behind"]).any():
        return None
    contenders = verdict.contenders
    shown = table[(np.arange(len(table)) < _USUAL_ROWS) | table.index.isin(contenders)]
    shown = shown[np.isfinite(shown["behind"])]
    label, key = f"Percent behind {table.index[0]} on {metric}", []
    if verdict.sample.is_reliable:
        label += f", with {verdict.confidence} intervals"
        key = [("stressed", "could be the best"), ("other", "is not the best")]
    left_out = len(table) - len(shown)
    note = f"The leaderboard has {count(left_out, 'more entry', 'more entries')}." * bool(left_out)
    return bars(label, shown[["behind", "behind_low", "behind_high"]], contenders, key), note


_GAPS = (1e-9, 0.02, 0.05, 0.1, 0.25, 0.5)  # behind the best entry, as a share of its score
_GAP_NAMES = ("best", "within 2%", "5%", "10%", "25%", "50%", "further behind")
_SHADES = [(f"g{number}", name) for number, name in enumerate(_GAP_NAMES)]
_BLANK = "blank"
_EXTREMES = 5  # surfaces at either end
_MOST_MARKED = 12  # points on a line


def _means(standings: Standings, array: ScoreArray, keys: str | list[str]) -> pd.DataFrame:
    """The ranking metric: a row an entry, in the board's order, and a column a group of places."""
    scores = np.where(array.has_forecast, array.of(standings.rules.rank_by), np.nan)
    is_defined = np.asarray(~np.isnan(scores).all(axis=1))
    groups = array.rows.groupby(keys)
    sums, rows = np.zeros((groups.ngroups, len(array.entries))), groups.ngroup().to_numpy()
    with np.errstate(all="ignore"):
        np.add.at(sums, rows, np.where(is_defined[:, None] | ~array.has_forecast, scores, 0))
        means = sums.T / np.bincount(rows, is_defined)
    labels = pd.Index(list(groups.size().index), tupleize_cols=False)
    return pd.DataFrame(means, list(array.entries), labels).loc[standings.board.table["entry"]]


def _shades(means: pd.DataFrame) -> list[tuple[str, str]]:
    return [*_SHADES, (_BLANK, "no score on some cell")] if means.isna().any(axis=None) else _SHADES


def _matrices(standings: Standings, means: pd.DataFrame, names: Sequence[str]) -> Iterator[Matrix]:
    """Each entry's scores, shaded by how far they are behind the column's best."""
    losses = distance(means.to_numpy(), standings.rules.best)
    best = np.fmin.reduce(losses, axis=0)
    with np.errstate(all="ignore"):
        steps = np.searchsorted(_GAPS, np.where(losses == best, 0, (losses - best) / np.abs(best)))
    texts = zip(*(cells for _, cells, _ in text_columns(means)), strict=True)
    rows = [
        (entry, [Tile(text, _SHADES[step][0] if text else _BLANK) for text, step in zip(row, row_steps, strict=True)])
        for entry, row, row_steps in zip(means.index, texts, steps.tolist(), strict=True)
    ]
    for start in range(0, len(names), MOST_COLUMNS):
        part = slice(start, start + MOST_COLUMNS)
        yield Matrix(names[part], [(entry, tiles[part]) for entry, tiles in rows])


def _lines_view(
    standings: Standings, highlights: Highlights, group: str, means: pd.DataFrame, x: Axis, at: Sequence[Any]
) -> View:
    """A line for each ranked entry, and every entry's numbers."""
    title, metric = f"Error by {group}", standings.rules.rank_by
    if means.isna().all(axis=None):
        return View(group, title, [f"No entry has a {metric} for each {group}."])
    matrices = list(_matrices(standings, means, [str(label) for label in means.columns]))
    drawn = means.loc[standings.board.ranked].dropna(how="all")
    if drawn.empty:
        return View(group, title, [f"Mean {metric} for each {group}."], matrices=matrices, shades=_shades(means))
    in_colour = drawn.index.isin(list(highlights))
    y = widened(number_axis(metric_label(standings), drawn[in_colour].to_numpy()), drawn.to_numpy())
    series = [Series(name, OTHER, at, drawn.loc[name], marked=False) for name in drawn.index[~in_colour]]
    marked = len(at) <= _MOST_MARKED
    series += [
        Series(name, highlights[name], at, drawn.loc[name], marked=marked) for name in drawn.index[in_colour][::-1]
    ]
    chart = Chart(title, x, y, series)
    key, fold = key_to(highlights, drawn.index), "Every entry's numbers"
    return View(group, title, off_the_chart(chart), [chart], key, matrices, _shades(means), fold=fold)


def by_horizon(standings: Standings, highlights: Highlights) -> View:
    means = _means(standings, standings.score_array("horizon"), "slice")
    period, horizons = period_length(standings), list(means.columns)
    label = f"Horizon ({'years' if period == 1 else f'{period}-year periods'} ahead)"
    return _lines_view(standings, highlights, "horizon", means, number_axis(label, horizons, whole=True), horizons)


def by_age(standings: Standings, highlights: Highlights) -> View:
    if "age" in standings.settings.by:
        array = standings.score_array("band")
    else:  # nothing else needs the other metrics by age
        array = score_store(standings.store, [standings.ranking_scorer], ["band"], standings.settings.excluded)["band"]
    means = _means(standings, array, "slice")
    bands = sorted(means.columns, key=band_order)
    return _lines_view(
        standings, highlights, "age", means[bands], category_axis("Age (years)", bands), range(len(bands))
    )


def surface_means(standings: Standings) -> pd.DataFrame:
    """The ranking metric: a row an entry, and a column for each surface's key."""
    return _means(standings, standings.score_array(), SURFACE_KEYS)


def by_population(standings: Standings, means: pd.DataFrame) -> View:
    """``means`` are the `surface_means`."""
    title, metric = "Error by population", standings.rules.rank_by
    if means.isna().all(axis=None):
        return View("population", title, [f"No entry has a {metric} on every cell of any population."])
    names: Mapping[Any, str] = surface_names(standings)
    lines, spread = [f"Mean {metric}, shaded by how far an entry is behind the best one on that population."], None
    if means.shape[1] > MOST_SURFACES:
        lines, spread, means = _distribution(standings, means)
    matrices = list(_matrices(standings, means, [names[key] for key in means.columns]))
    return View("population", title, lines, matrices=matrices, shades=_shades(means), bars=spread)


def _distribution(standings: Standings, means: pd.DataFrame) -> tuple[list[str], Bars | None, pd.DataFrame]:
    """For very many surfaces: what to say, the spread of each entry's gap to the leader, and the extremes' means."""
    ranked, metric, surfaces = standings.board.ranked, standings.rules.rank_by, count(means.shape[1], "surface")
    means = means.dropna(axis=1, how="all")
    losses = pd.DataFrame(distance(means.to_numpy(), standings.rules.best), means.index)
    if len(ranked) < 2:
        lines = [f"Mean {metric} on the easiest and the hardest of the {surfaces}."]
        return lines, None, means.iloc[:, _extremes(losses.min())]
    leader = losses.loc[ranked[0]]
    gaps = (100 * (losses.loc[ranked] - leader) / leader.abs()).replace([np.inf, -np.inf], np.nan)
    spans = gaps.quantile([0.5, 0.1, 0.9], axis=1).T.dropna()
    label = f"Percent behind {ranked[0]} on {metric}: the median surface, and the central 80%"
    wins = (leader <= losses.loc[ranked].min()).mean()
    line = (
        f"{ranked[0]} is the best on {wins:.0%} of the {surfaces}. The table has mean {metric} where it does worst "
        "against its rivals, and then where it does best; scores.csv has every surface."
    )
    return [line], bars(label, spans, ranked[:1]), means.iloc[:, _extremes(gaps.iloc[1:].min().fillna(0))]


def _extremes(values: "pd.Series[float]") -> list[int]:
    """The positions of the lowest few and the highest few, in order."""
    order = np.argsort(values.to_numpy(), kind="stable").tolist()
    return list(dict.fromkeys([*order[:_EXTREMES], *order[-_EXTREMES:]]))


_PAIR_SHADES = [
    ("won", "row is better"),
    ("ahead", "better, but only before the correction"),
    ("level", "cannot be told apart"),
    ("behind", "worse, but only before the correction"),
    ("lost", "row is worse"),
]


def pairwise_view(standings: Standings) -> View:
    entries, sample, rules = standings.board.ranked, standings.board.sample, standings.rules
    title = "Pairwise tests"
    if len(entries) < 2:
        return View("pairwise", title, ["A test needs two ranked entries."])
    others = list(other_tests_in_words(standings)) if standings.settings.compare else []
    if sample.why_no_test:
        return View("pairwise", title, [f"No pair is tested: {sample.why_no_test}.", *others])
    tests = pairwise(sample)
    tiles = {}
    for better, worse, alone, corrected in tests[["entry", "other", "pvalue", "pvalue_holm"]].to_numpy().tolist():
        text = "<0.001" if corrected < 0.001 else f"{corrected:.3f}"
        doubt = 0 if corrected < rules.alpha else 1 if alone < rules.alpha else 2
        tiles[better, worse], tiles[worse, better] = (
            Tile(text, _PAIR_SHADES[doubt][0]),
            Tile(text, _PAIR_SHADES[-1 - doubt][0]),
        )
    rows = [(row, [tiles.get((row, column), Tile()) for column in entries]) for row in entries]
    lines = [
        f"Two-sided Diebold-Mariano tests on {rules.rank_by} at the {100 * rules.alpha:g}% level, from {sample.size}"
        f"{', indicative only' if sample.indicative else ''}. The p-values have Holm's correction for the number of "
        "pairs, so they are more cautious than the verdict, which asks only who is the best."
    ]
    fold = "" if standings.settings.compare else "Every pair"
    return View("pairwise", title, [*lines, *others], matrices=[Matrix(entries, rows)], shades=_PAIR_SHADES, fold=fold)


_MOST_WINDOWS = 4
_PERIODS_OF_HISTORY = 8
_MOST_ENTRIES = 3
_SPREAD_SURFACES = 12


def _apart(windows: Iterable[Window]) -> list[Window]:
    """The last window, and those before it whose holdouts do not overlap."""
    kept: list[Window] = []
    for window in sorted(windows, key=lambda window: -window.origin):
        if not kept or window.last <= kept[-1].origin:
            kept.append(window)
    return kept[:_MOST_WINDOWS]


def _measure(surface: Surface, complete: bool) -> str:
    if complete:
        return f"Life expectancy at {surface.ages[0]} (years)"
    end = last_age(surface, complete=False)
    return f"Years lived from age {surface.ages[0]} to {end:g}"


def _chart(
    name: str, surface: Surface, windows: Sequence[Window], forecasts: Sequence[Series], complete: bool
) -> Chart | None:
    if not complete and np.isinf(surface.widths[0]):  # no years are lived within an open group alone
        return None
    first = windows[-1].origin - _PERIODS_OF_HISTORY * surface.period
    shown = (surface.years > first) & (surface.years <= windows[0].last)
    try:
        observed = life_expectancy(surface, complete=complete)[shown]
    except Skip:
        return None
    observed[np.isnan(surface.rates[:, shown]).all(axis=0)] = np.nan  # not the life table's interpolation
    drawn = np.concatenate([observed, *(np.asarray(each.y) for each in forecasts)])
    y = number_axis(_measure(surface, complete), drawn)
    x = number_axis("Year", surface.years[shown], most_ticks=5, whole=True)
    return Chart(name, x, y, [Series("observed", "observed", surface.years[shown], observed, marked=False), *forecasts])


def _drawn_surfaces(standings: Standings, means: pd.DataFrame) -> dict[SurfaceKey, str]:
    """Every surface with its name; of very many, a few evenly spread from the first entry's best to its worst."""
    names = surface_names(standings)
    if len(names) <= MOST_SURFACES:
        return names
    losses = distance(means.loc[standings.board.leader or means.index[0]].to_numpy(), standings.rules.best)
    chosen = np.argsort(losses, kind="stable")[np.linspace(0, len(losses) - 1, _SPREAD_SURFACES).astype(int)]
    return {key: names[key] for key in means.columns[chosen].tolist()}


def life_expectancy_view(standings: Standings, highlights: Highlights, means: pd.DataFrame) -> View:
    """``means`` has the ranking metric of each entry on each surface."""
    store, complete = standings.store, standings.store.manifest.life_expectancy == "complete"
    names = _drawn_surfaces(standings, means)
    windows = {
        key: _apart(Window(*each) for each in record.windows)
        for record in store.manifest.surfaces
        if (key := (record.dataset, record.population, record.sex, record.cause)) in names
    }
    drawn = {(*key, window.origin) for key, some in windows.items() for window in some}
    entries = list(highlights)[:_MOST_ENTRIES]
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
            if (chart := _chart(name, store.surfaces[key], windows[key], forecasts[key], complete))
        ]
    title = "Life expectancy" if complete else "Years lived"
    if not charts:
        return View("life-expectancy", title, ["These data give no life table."])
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
    key_of_lines = [("observed", "observed"), *key_to(highlights, entries)]
    return View("life-expectancy", title, [" ".join(lines)], charts, key_of_lines)


def _duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:,.1f} s"


def run_time_view(standings: Standings, highlights: Highlights) -> View | None:
    """None where no ranked entry was timed, as a contest's submissions are not."""
    store, rules = standings.store, standings.rules
    timed = {entry.name: entry.seconds / len(store.windows) for entry in store.manifest.entries if entry.seconds > 0}
    names = [name for name in standings.board.ranked if name in timed]
    if not names:
        return None
    seconds = np.array([timed[name] for name in names])
    scores = standings.board.table.set_index("entry")[rules.rank_by].loc[names].to_numpy()
    by_merit = np.lexsort((seconds, distance(scores, rules.best)))
    fastest_so_far = np.minimum.accumulate(np.append(np.inf, seconds[by_merit]))
    frontier = by_merit[seconds[by_merit] < fastest_so_far[:-1]]
    series = [Series("", "frontier", seconds[frontier], scores[frontier], marked=False)] if len(frontier) > 1 else []
    for place in sorted(range(len(names)), key=lambda place: (names[place] in highlights, -place)):
        name, detail = names[place], f": {scores[place]:.4g} in {_duration(seconds[place])}"
        series.append(Series(name, highlights.get(name, OTHER), seconds[[place]], scores[[place]], detail=detail))
    y = widened(number_axis(metric_label(standings), scores[np.isin(names, [names[0], *highlights])]), scores)
    title = "Accuracy against run time"
    chart = Chart(title, number_axis("Seconds per cell", seconds, most_ticks=4), y, series)
    efficient = listed(f"{names[place]} ({_duration(seconds[place])})" for place in frontier)
    line = (
        f"Beaten by no faster entry{', and joined by the line' if len(frontier) > 1 else ''}: {efficient}. Times are "
        "from when a cell was computed, and each entry counts in full a fit that it shares with others."
    )
    if untimed := [name for name in standings.board.ranked if name not in timed]:
        line += f" Not timed: {listed(untimed)}."
    return View("run-time", title, [line, *off_the_chart(chart)], [chart], key_to(highlights, names))
