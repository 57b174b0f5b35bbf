"""What went wrong in a run, and what it takes to repeat it.

``report.html``: one page that needs no network, and no script to show its figures.
"""

import base64
import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd

from mortbench._pictures.charts import MOST_SURFACES
from mortbench._pictures.report_filters import filtering, shown_board
from mortbench._pictures.report_views import (
    behind_the_leader,
    by_age,
    by_horizon,
    by_population,
    highlighted_entries,
    life_expectancy_view,
    pairwise_view,
    run_time_view,
    surface_means,
    surface_names,
)
from mortbench._results.leaderboard.standings import Standings
from mortbench._results.leaderboard.text import Section, caption, caveats, headline
from mortbench._results.store.manifest import CellRecord
from mortbench._suites.keywords import RunKeywords, declared
from mortbench._suites.settings import SCORING, SUITE_FORMAT
from mortbench._support.messages import count, listed
from mortbench._support.text_tables import printable, text_columns
from mortbench._support.version import __version__

_MOST_REASONS = 4  # for one entry
_LONGEST_REASON = 500
_LONGEST_LINE = 100


@dataclass(frozen=True)
class SharedTrouble:
    """Entries that have the same trouble on the same cells."""

    entries: Sequence[str]
    status: str
    where: str
    reason: str


@dataclass(frozen=True)
class Recipe:
    """``suite`` is TOML, and ``runs`` says whether `mortbench run` takes it."""

    suite: str
    runs: bool
    surfaces: pd.DataFrame


def _reasons(cells: Sequence[CellRecord]) -> Iterator[tuple[str, str, list[CellRecord]]]:
    """An entry's most frequent reasons, and then the rest together."""
    found: dict[tuple[str, str], list[CellRecord]] = defaultdict(list)
    for cell in cells:
        found[cell.status, cell.reason].append(cell)
    rest: dict[str, list[CellRecord]] = defaultdict(list)
    for number, (status, reason) in enumerate(sorted(found, key=lambda key: (-len(found[key]), key))):
        if number >= _MOST_REASONS:
            rest[status] += found[status, reason]
        else:
            yield status, reason[:_LONGEST_REASON] + "…" * (len(reason) > _LONGEST_REASON), found[status, reason]
    for status, others in rest.items():
        yield status, f"{count(len({cell.reason for cell in others}), 'other reason')}; see run.json", others


def problems(standings: Standings) -> list[SharedTrouble]:
    """Failed, skipped and unconverged cells, gathered by reason."""
    manifest, names = standings.store.manifest, surface_names(standings)
    by_entry: dict[str, list[CellRecord]] = defaultdict(list)
    for cell in (*manifest.problems, *manifest.unconverged):
        by_entry[cell.entry].append(cell)
    entries: dict[tuple[str, str, str], list[str]] = defaultdict(list)
    for entry in sorted(by_entry):
        for status, reason, cells in _reasons(by_entry[entry]):
            surfaces = sorted({names[cell.dataset, cell.population, cell.sex, cell.cause] for cell in cells})
            origins = sorted({cell.origin for cell in cells})
            when = f"{'origins' if len(origins) > 1 else 'origin'} {listed(origins, 4)}"
            where = f"{count(len(cells), 'cell')}: {listed(surfaces, 4)}; {when}"
            if len(cells) == len(standings.store.windows) > 1:
                where = f"all {len(cells):,} cells"
            entries[status, where, reason].append(entry)
    return [
        SharedTrouble(found, *key) for key, found in sorted(entries.items(), key=lambda item: (item[0][0], item[1]))
    ]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml_key(key)} = {_toml(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list):
        items = list(map(_toml, value))
        line = f"[{', '.join(items)}]"
        return line if len(line) <= _LONGEST_LINE else "[\n" + "".join(f"  {item},\n" for item in items) + "]"
    # JSON's strings are TOML's, once the control characters that it leaves alone are escaped too.
    return re.sub("[\x7f-\x9f]", lambda found: f"\\u{ord(found[0]):04x}", json.dumps(value, ensure_ascii=False))


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml(key)


def recipe(standings: Standings) -> Recipe:
    store = standings.store
    scoring = standings.recorded_scoring
    run = {name: value for name, value in store.manifest.settings.items() if name not in SCORING and value is not None}
    settings = {"format": SUITE_FORMAT} | run | scoring
    suite = "\n".join(f"{_toml_key(name.replace('_', '-'))} = {_toml(value)}" for name, value in settings.items())
    rows = [
        {
            "dataset": record.dataset,
            "surface": surface.label,
            "ages": f"{surface.age_labels[0]}-{surface.age_labels[-1]}",
            "years": f"{surface.years[0]}-{surface.years[-1]}",
            "fingerprint": record.fingerprint,
        }
        for record, surface in zip(store.manifest.surfaces, store.surfaces.values(), strict=True)
        if len(store.surfaces) <= MOST_SURFACES
    ]
    return Recipe(suite, {"data", "model"} <= set(run) <= set(declared(RunKeywords)), pd.DataFrame(rows))


def _template_file(name: str) -> str:
    return (files("mortbench._pictures") / "templates" / name).read_text(encoding="utf-8")


def _hash(source: str) -> str:
    """How a content-security policy names the one script or style sheet that may run."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_template_file),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.globals |= {"text_columns": text_columns, "count": count}
    return environment.get_template("report.html")


def report_page(standings: Standings, lead: Sequence[Section] = ()) -> str:
    """The whole page. ``lead`` is shown first: what a gate or a contest has to say."""
    style, script = _template_file("report.css"), _template_file("report.js")
    highlights = highlighted_entries(standings)
    means = surface_means(standings)
    views = [
        by_horizon(standings, highlights),
        by_age(standings, highlights),
        by_population(standings, means),
        pairwise_view(standings),
        life_expectancy_view(standings, highlights, means),
        run_time_view(standings, highlights),
    ]
    scope, *caption_lines = caption(standings)
    return _template().render(
        title=standings.settings.title or "Mortality forecasts",
        version=__version__,
        policy=f"default-src 'none'; style-src {_hash(style)}; script-src {_hash(script)}; img-src data:; "
        "base-uri 'none'; form-action 'none'",
        style=style,
        script=script,
        lead=lead,
        headline=headline(standings),
        caveats=caveats(standings),
        picture=behind_the_leader(standings),
        scope=scope,
        caption=caption_lines,
        board=shown_board(standings),
        contenders=standings.board.verdict.contenders,
        rank_by=standings.rules.rank_by,
        filtering=filtering(standings),
        views=[view for view in views if view is not None],
        problems=problems(standings),
        recipe=recipe(standings),
        manifest=standings.store.manifest,
    )
