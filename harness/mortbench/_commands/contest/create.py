"""`create_contest`: plan a run with a single origin, turn it into rules, and write the public pack and the truth."""

import os
import secrets
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Unpack

import jinja2
import numpy as np
import pandas as pd

from mortbench._commands.contest.pack import (
    CONTEST_FILE,
    PACK_FORMAT,
    RULES_FILE,
    TEMPLATE_FILE,
    TRUTH_FORMAT,
    ContestRules,
    Pack,
    SurfaceLayout,
    SurfaceValues,
    Truth,
    rules_hash,
    text_hash,
    year_span,
)
from mortbench._commands.contest.seals import Timestamp, format_timestamp, parse_timestamp, utc_now
from mortbench._commands.contest.submissions import HIGHEST_RATE
from mortbench._commands.contest.tables import training_texts, with_unknown_years
from mortbench._data.windows import (
    FEWEST_TRAINING_PERIODS,
    Window,
    WindowedSurface,
    WindowScheme,
    final_window,
    is_excluded,
    windows,
)
from mortbench._demography.surface import Dataset
from mortbench._execution.running.runner import check_paths_fit
from mortbench._results.scoring.metrics import scorer
from mortbench._suites.auto_settings import choose_metric_for_zeros
from mortbench._suites.choices import entries
from mortbench._suites.keywords import ContestKeywords, RuleKeywords, declared, with_settings
from mortbench._suites.plan import Plan, make_plan
from mortbench._suites.settings import Settings, canonical, parse_settings
from mortbench._suites.suite_file import read_suite
from mortbench._support.errors import InputError
from mortbench._support.files import write_atomically
from mortbench._support.messages import count, listed, log
from mortbench._support.text_tables import markdown_table, markdown_text, to_csv

_DEFAULT_BASELINES = 2  # Unless the organiser names the baselines, they are the bundled suite's first models.
_SUGGESTED_QUANTILES = ("q0.025", "q0.05", "q0.25", "q0.5", "q0.75", "q0.95", "q0.975")


@dataclass(frozen=True)
class Contest:
    """A contest that has been written. Made by `create_contest`.

    Attributes:
        pack: The folder to publish.
        truth: The file to keep secret. A contest on the future has none.
        commitment: The SHA-256 hash of the truth, or else of the rules.
        public_years: The holdout years that are scored while the contest runs.
        private_years: Those that decide it. A contest on the future has only public years.
    """

    pack: Path
    truth: Path | None
    commitment: str
    public_years: tuple[int, ...]
    private_years: tuple[int, ...]


def _hidden_years_plan(suite: Path | None, keywords: Mapping[str, Any], flags: Settings) -> Plan:
    """Plan a contest on the last years of the data, in which every surface ends its training in the same year.

    Otherwise the training data of a later origin would hold the answers of an earlier one, and so would the longer
    series of a related population.
    """
    plan = make_plan(suite, keywords, adapt_metric=False)
    settings = plan.settings
    origins = sorted({window.origin for windowed in plan.windowed_surfaces for window in windowed.windows})
    if len(origins) == 1:
        return plan
    if flags.origins is not None:
        raise InputError(
            f"a contest has one origin, because the training data for {origins[-1]} would give away the holdout after "
            f"{origins[0]}. Give --origins one year, or use --holdout."
        )
    origin = origins[0] if settings.holdout else origins[-1]
    log.info("a contest has one origin for all its surfaces, so that none gives another's holdout away: %d", origin)
    horizon = max(
        (window.last - origin) // windowed.surface.period
        for windowed in plan.windowed_surfaces
        for window in windowed.windows
        if window.origin == origin
    )
    scheme = WindowScheme(
        origins=[origin],
        horizon=settings.horizon or horizon,
        train_years=settings.train_years,
        min_train_years=settings.min_train_years,
        excluded=settings.excluded,
    )
    new_windows = windows([windowed.surface for windowed in plan.windowed_surfaces], scheme)
    pairs = zip(plan.windowed_surfaces, new_windows, strict=True)
    return replace(plan, windowed_surfaces=[replace(windowed, windows=tuple(new)) for windowed, new in pairs if new])


def _with_future_window(
    windowed: WindowedSurface, origin: int, future_years: range, train_years: int | None
) -> WindowedSurface:
    """Cut a surface at the origin, append the future years without values, and give it that one window."""
    surface = windowed.surface
    known = surface.years[surface.years <= origin]
    if len(known) < FEWEST_TRAINING_PERIODS or known[-1] != origin or (future_years[0] - origin) % surface.period:
        raise InputError(
            f"a contest has one origin, {origin}, and {surface.label} has too few periods up to it, or none that "
            "starts then. Leave that series out, or those that end so early."
        )
    train = surface.select(years=known)
    window = replace(final_window(train, 0, train_years), last=future_years[-1])
    return replace(windowed, surface=with_unknown_years(train, future_years), windows=(window,))


def _future_plan(suite: Path | None, keywords: Mapping[str, Any], flags: Settings) -> Plan:
    """Plan a contest on the future. Training ends with the shortest series, and forecasts follow the longest."""
    if flags.horizon is None or flags.holdout is not None or flags.origins is not None:
        raise InputError(
            "to hide the last years of the data, give --truth FILE. For a contest on the years after them, give "
            "--horizon N, with no --holdout or --origins."
        )
    others = {name: value for name, value in keywords.items() if canonical(name) not in ("horizon", "train_years")}
    # Every series has a window with a holdout of one period. It is replaced below.
    plan = make_plan(suite, others | {"holdout": 1}, adapt_metric=False)
    ends = {each.surface.label: int(each.surface.years[-1]) for each in plan.windowed_surfaces}
    origin, end, period = min(ends.values()), max(ends.values()), plan.windowed_surfaces[0].surface.period
    if origin < end:
        shortest = listed(label for label, year in ends.items() if year == origin)
        log.warning(
            "a contest has one origin, so all training ends in %d, with %s; the years after %d are asked for. To keep "
            "the years between, leave the short series out.",
            origin,
            shortest,
            end,
        )
    future_years = range(end + period, end + flags.horizon * period + 1, period)
    train_years = flags.train_years or plan.settings.train_years
    moved = [_with_future_window(each, origin, future_years, train_years) for each in plan.windowed_surfaces]
    return replace(plan, windowed_surfaces=moved)


def _last_training_years_as_holdout(windowed: WindowedSurface) -> WindowedSurface:
    """Move the window back by its own horizon, so that a choice based on it gives no holdout value away."""
    (window,) = windowed.windows
    return replace(windowed, windows=(Window(window.first, 2 * window.origin - window.last, window.origin),))


def _check_settings(plan: Plan) -> None:
    """Refuse the settings of a run that a contest cannot honour."""
    # Making one dataset of them all refuses two surfaces with the same labels.
    Dataset([windowed.surface for windowed in plan.windowed_surfaces], name="--data")
    if objects := [name for named in plan.registry.objects.values() for name in named]:
        raise InputError(
            f"a contest is scored later, from its files, so it cannot keep the object {listed(objects)}. Put it in a "
            "plugin file, and give that as plugin= here and when scoring."
        )
    if plan.settings.fit_ages:
        raise InputError("a contest gives entrants the ages that it scores, so it takes no fit-ages. Drop it.")
    if plan.settings.omit_years:
        raise InputError("entrants choose what to learn from. Give omit_years to each baseline, as an option.")
    if plan.settings.across == "origins":
        raise InputError("a contest has one origin, so its tiers cannot be across origins. Drop across.")


def _contest_plan(suite: Path | None, keywords: Mapping[str, Any], *, on_the_future: bool) -> Plan:
    """Make a plan that has one window for each surface, and whose entries are the contest's baselines."""
    flags = parse_settings(keywords, ContestKeywords)
    given = ({} if suite is None else read_suite(suite).given()) | flags.given()
    plan = _future_plan(suite, keywords, flags) if on_the_future else _hidden_years_plan(suite, keywords, flags)
    _check_settings(plan)
    # The bundled suite lists its simplest models first. All of its entries would crowd the entrants out.
    defaults = {"model": plan.settings.model[:_DEFAULT_BASELINES], "forecaster": ()}
    settings = plan.settings.changed(**{name: value for name, value in defaults.items() if not given.get(name)})
    if not (given.get("title") and settings.title):  # A suite loses its title when a flag replaces its data.
        settings = settings.changed(title="Mortality forecasting contest")
    if "rank_by" not in given:  # A run would choose it by looking at the holdout, which must stay secret here.
        earlier = [_last_training_years_as_holdout(windowed) for windowed in plan.windowed_surfaces]
        settings = choose_metric_for_zeros(settings, plan.registry, earlier)
    return replace(plan, settings=settings, entries=entries(plan.registry, settings))


def _layout(windowed: WindowedSurface) -> SurfaceLayout:
    surface, (window,) = windowed.surface, windowed.windows
    return SurfaceLayout(
        dataset=windowed.dataset,
        population=surface.population,
        sex=surface.sex,
        cause=surface.cause,
        counts=surface.deaths is not None,
        ages=surface.ages.tolist(),
        widths=[None if np.isinf(width) else width for width in surface.widths.tolist()],
        training_years=window.train(surface).years.tolist(),
        holdout_years=window.holdout(surface).years.tolist(),
    )


def _split_years(years: Sequence[int], public: int | None) -> tuple[list[int], list[int]]:
    """Divide the scored years into the public split, of ``public`` periods or else half, and the private split."""
    if len(years) < 2:
        raise InputError("a contest needs two holdout periods or more, one for each split. Give a larger --holdout.")
    size = len(years) // 2 if public is None else public
    if isinstance(size, bool) or not isinstance(size, int | np.integer) or not 0 < size < len(years):
        raise InputError(
            f"public is {size!r}, but the holdout has {count(len(years), 'scored period')} and each split needs one. "
            f"Give a number from 1 to {len(years) - 1}."
        )
    return list(years[:size]), list(years[size:])


def _quantile_rule(plan: Plan) -> Literal["unused", "optional", "required"]:
    settings = plan.settings
    probabilistic = [each.text for each in settings.metric if scorer(plan.registry, each.text).probabilistic]
    if settings.rank_by in probabilistic:
        return "required"
    return "optional" if probabilistic else "unused"


def _contest_rules(plan: Plan, public: int | None, *, on_the_future: bool) -> ContestRules:
    """Turn the plan into rules. ``public`` is the number of holdout periods in the public split."""
    layouts, period = list(map(_layout, plan.windowed_surfaces)), plan.windowed_surfaces[0].surface.period
    held = sorted({year for layout in layouts for year in layout.holdout_years})
    scored = [year for year in held if not is_excluded(year, period, plan.settings.excluded)]
    if not scored:
        raise InputError("exclude-years leaves no year to score. Drop it, or give a longer --horizon.")
    if on_the_future and public is not None:
        raise InputError("a contest on the future has no splits: a year is public once it is out. Drop public.")
    public_years, private_years = (scored, []) if on_the_future else _split_years(scored, public)
    used = {layout.dataset for layout in layouts}
    return ContestRules(
        origin=plan.windowed_surfaces[0].windows[0].origin,
        period=period,
        public_years=public_years,
        private_years=private_years,
        quantiles=_quantile_rule(plan),
        settings=plan.settings.recorded(declared(RuleKeywords)),
        # The readers' notes are left out, because they may quote a holdout value.
        credits={each.name: each.credit for each in plan.datasets if each.credit and each.name in used},
        surfaces=layouts,
    )


def _rules_page(pack: Pack, plan: Plan) -> str:
    """Write ``RULES.md``, which is the contest as entrants read it."""
    rules, settings = pack.rules, pack.rules.settings
    surfaces = [
        {
            **each.model_dump(include={"population", "sex", "cause"}),
            "ages": f"{each.ages[0]}-{each.age_labels([rules.origin])[-1]}",
            "training": year_span(each.training_years),
            "forecast": year_span(each.holdout_years),
            "data": "deaths and exposures" if each.counts else "rates",
        }
        for each in rules.surfaces
    ]
    meanings = {name: scorer(plan.registry, name).meaning for name in (settings["rank_by"], *settings["metric"])}
    source = Path(__file__).with_name("RULES.md.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(trim_blocks=True, undefined=jinja2.StrictUndefined).from_string(source)
    return template.render(
        title=markdown_text(settings["title"]),
        rules=rules,
        surfaces=markdown_table(pd.DataFrame(surfaces)),
        highest_rate=f"{HIGHEST_RATE:g}",
        deadline=rules.deadline and format_timestamp(rules.deadline),
        span=year_span,
        baselines=markdown_text(listed((entry.name for entry in plan.entries), len(plan.entries))),
        meanings={markdown_text(name): markdown_text(text) for name, text in meanings.items()},
        commitment=pack.commitment,
        credits=[markdown_text(f"Data ({name}): {credit}") for name, credit in rules.credits.items()],
    )


def _surface_values(windowed: WindowedSurface) -> SurfaceValues:
    """Return a surface's values for the truth file, with None where JSON could not hold a NaN."""
    (window,) = windowed.windows
    surface = windowed.surface.select(years=range(window.first, window.last + 1))
    grids = {}
    for name in SurfaceValues.model_fields:
        if (grid := getattr(surface, name)) is not None:
            grids[name] = np.where(np.isnan(grid.T), np.array(None), grid.T).tolist()
    return SurfaceValues(**grids)


def _check_destinations(pack: Path, truth: Path | None) -> None:
    """Refuse to replace anything, even an earlier contest, whose salt and seals could never be made again."""
    if truth and (truth.resolve().is_relative_to(pack.resolve()) or pack.resolve().is_relative_to(truth.resolve())):
        raise InputError(f"the truth {truth} would be published with the pack {pack}. Keep --truth outside it.")
    if truth and os.path.lexists(truth):
        raise InputError(f"{truth} exists, and a contest replaces nothing. Give --truth the name of a new file.")
    if os.path.lexists(pack) and (not pack.is_dir() or any(pack.iterdir())):
        raise InputError(f"{pack} is in use, and a contest replaces nothing. Give --pack a new or empty folder.")


def _write_all(texts: Mapping[Path, str], truth_path: Path | None) -> None:
    """Create every file or none of them. Only its owner can read the truth."""
    with ExitStack() as undo:
        for path, text in texts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch(exist_ok=False)  # This fails if a file has appeared there since the destinations were checked.
            undo.callback(path.unlink)
            write_atomically(path, text, private=path == truth_path)
        undo.pop_all()


@with_settings
def create_contest(
    suite: str | PathLike[str] | None = None,
    *,
    pack: str | PathLike[str],
    truth: str | PathLike[str] | None = None,
    public: int | None = None,
    deadline: Timestamp | None = None,
    **settings: Unpack[ContestKeywords],
) -> Contest:
    """Write a contest: a pack to publish, and for years that you hide, a truth to keep. The entries are its baselines.

    Args:
        suite: A suite's TOML file or its folder. By default the bundled one. The other arguments replace its values.
        pack: A new folder for what entrants get.
        truth: A new file, outside the pack, for what scoring needs. Without it, the contest is on the future:
            the ``horizon`` periods after the data end.
        public: How many of the first holdout periods are the public split. By default, half of them are.
        deadline: Only files that are sealed by then count, as in ``2030-12-31`` or ``2030-12-31T17:00+01:00``.

    Returns:
        The `Contest`.
    """
    folder, truth_path = Path(pack).expanduser(), None if truth is None else Path(truth).expanduser()
    _check_destinations(folder, truth_path)
    deadline = None if deadline is None else parse_timestamp(deadline, "deadline")
    if deadline is not None and deadline < utc_now():
        log.warning("the deadline, %s, has passed already", format_timestamp(deadline))
    plan = _contest_plan(None if suite is None else Path(suite), settings, on_the_future=truth_path is None)
    data = training_texts([windowed.windows[0].train(windowed.surface) for windowed in plan.windowed_surfaces])
    hashes = {name: text_hash(text) for name, text in data.items()}
    rules = _contest_rules(plan, public, on_the_future=truth_path is None)
    if rules.quantiles != "unused":  # The rules fix the paths, so it would be too late to refuse them when scoring.
        check_paths_fit(replace(plan, settings=plan.settings.changed(jobs=1)), plan.settings.paths)
    rules = rules.model_copy(update={"deadline": deadline, "hashes": hashes})
    texts = {folder / name: text for name, text in data.items()}
    if truth_path is None:
        commitment = rules_hash(rules.model_dump(mode="json", exclude_none=True))
    else:
        values = list(map(_surface_values, plan.windowed_surfaces))
        texts[truth_path] = TRUTH_FORMAT.text(Truth(salt=secrets.token_hex(32), rules=rules, values=values))
        commitment = text_hash(texts[truth_path])
    published = Pack(commitment=commitment, rules=rules)
    blanks = dict.fromkeys(("rate", *(() if rules.quantiles == "unused" else _SUGGESTED_QUANTILES)), np.nan)
    texts |= {
        folder / TEMPLATE_FILE: to_csv(rules.template_rows(labelled=True).assign(**blanks)),
        folder / RULES_FILE: _rules_page(published, plan),
        folder / CONTEST_FILE: PACK_FORMAT.text(published),
    }
    _write_all(texts, truth_path)
    return Contest(folder, truth_path, commitment, tuple(rules.public_years), tuple(rules.private_years))
