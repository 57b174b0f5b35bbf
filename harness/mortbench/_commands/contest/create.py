"""From a run's plan to a contest's rules: one cut in time, and the years to forecast after it.

``RULES.md``: the contest as entrants read it.

`create_contest`: the public pack, and apart from it the truth.
"""

import os
import secrets
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from mortbench._commands.contest import pack as moments
from mortbench._commands.contest import pack as records
from mortbench._commands.contest.pack import (
    CONTEST,
    COVARIATES,
    PACK,
    TEMPLATE,
    TRAINING,
    TRUTH,
    ContestRules,
    Layout,
    Moment,
    Pack,
    Truth,
    Values,
    commitment_to,
    hash_of,
    shown,
)
from mortbench._commands.contest.seals import SEALS_FILE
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
from mortbench._plugins.registry import Registry
from mortbench._results.scoring.metrics import scorer
from mortbench._suites.auto_settings import choose_metric_for_zeros
from mortbench._suites.choices import entries
from mortbench._suites.keywords import ContestKeywords, RuleKeywords, declared, with_settings
from mortbench._suites.plan import Plan, bundled_suite, make_plan
from mortbench._suites.settings import Settings, canonical, parse_settings
from mortbench._suites.suite_file import read_suite
from mortbench._support.errors import InputError
from mortbench._support.messages import count, listed, log
from mortbench._support.text_tables import markdown_table, markdown_text, to_csv

_YARDSTICKS = 2


def _one_cut(plan: Plan, flags: Settings) -> Plan:
    """Every surface ends its training in the same year.

    A later origin's training data would hold an earlier one's answers, and so would the longer series of a related
    population.
    """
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
    found = zip(
        plan.windowed_surfaces, windows([windowed.surface for windowed in plan.windowed_surfaces], scheme), strict=True
    )
    return replace(plan, windowed_surfaces=[replace(windowed, windows=tuple(some)) for windowed, some in found if some])


def _extended(windowed: WindowedSurface, origin: int, asked: range, train_years: int | None) -> WindowedSurface:
    """The surface up to the origin, followed by the ``asked`` years with no values."""
    surface = windowed.surface
    known = surface.years[surface.years <= origin]
    if len(known) < FEWEST_TRAINING_PERIODS or known[-1] != origin or (asked[0] - origin) % surface.period:
        raise InputError(
            f"a contest has one origin, {origin}, and {surface.label} has too few periods up to it, or none that "
            "starts then. Leave that series out, or those that end so early."
        )
    train = surface.select(years=known)
    window = replace(final_window(train, 0, train_years), last=asked[-1])
    return replace(windowed, surface=with_unknown_years(train, asked), windows=(window,))


def _on_the_future(suite: Path | None, keywords: Mapping[str, Any], flags: Settings) -> Plan:
    """Training ends with the shortest series, and the years to forecast start after the longest."""
    if flags.horizon is None or flags.holdout is not None or flags.origins is not None:
        raise InputError(
            "to hide the last years of the data, give --truth FILE. For a contest on the years after them, give "
            "--horizon N, with no --holdout or --origins."
        )
    others = {name: value for name, value in keywords.items() if canonical(name) not in ("horizon", "train_years")}
    plan = make_plan(suite, others | {"holdout": 1})  # a window that every series has, to be replaced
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
    asked = range(end + period, end + flags.horizon * period + 1, period)
    train_years = flags.train_years or plan.settings.train_years
    moved = [_extended(each, origin, asked, train_years) for each in plan.windowed_surfaces]
    return replace(plan, windowed_surfaces=moved)


def _as_if_held_out(windowed: WindowedSurface) -> WindowedSurface:
    """With its last training years in the holdout's place, for a choice that must give no holdout value away."""
    (window,) = windowed.windows
    return replace(windowed, windows=(Window(window.first, 2 * window.origin - window.last, window.origin),))


def _check_settings(plan: Plan) -> None:
    Dataset([windowed.surface for windowed in plan.windowed_surfaces], name="--data")  # refuses two of one name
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


def contest_plan(suite: Path | None, keywords: Mapping[str, Any], *, on_the_future: bool) -> Plan:
    """A plan with one window a surface, whose entries are the baselines."""
    flags = parse_settings(keywords, ContestKeywords)
    given = ({} if suite is None else read_suite(suite).given()) | flags.given()
    if "rank_by" not in given:  # or else the plan would choose one by looking at the holdout
        keywords = {**keywords, "rank_by": bundled_suite(Registry()).rank_by}
    plan = _on_the_future(suite, keywords, flags) if on_the_future else _one_cut(make_plan(suite, keywords), flags)
    _check_settings(plan)
    # The bundled suite opens with its simplest models, and the whole of it would bury the entrants.
    plain = {"model": plan.settings.model[:_YARDSTICKS], "forecaster": ()}
    settings = plan.settings.changed(**{name: value for name, value in plain.items() if not given.get(name)})
    if not (given.get("title") and settings.title):  # a suite's title goes when a flag replaces its data
        settings = settings.changed(title="Mortality forecasting contest")
    if "rank_by" not in given:
        settings = choose_metric_for_zeros(settings, plan.registry, list(map(_as_if_held_out, plan.windowed_surfaces)))
    return replace(plan, settings=settings, entries=entries(plan.registry, settings))


def _layout(windowed: WindowedSurface) -> Layout:
    surface, (window,) = windowed.surface, windowed.windows
    return Layout(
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


def _splits(years: Sequence[int], public: int | None) -> tuple[list[int], list[int]]:
    if len(years) < 2:
        raise InputError("a contest needs two holdout periods or more, one for each split. Give a larger --holdout.")
    size = len(years) // 2 if public is None else public
    if isinstance(size, bool) or not isinstance(size, int | np.integer) or not 0 < size < len(years):
        raise InputError(
            f"public is {size!r}, but the holdout has {count(len(years), 'scored period')} and each split needs one. "
            f"Give a number from 1 to {len(years) - 1}."
        )
    return list(years[:size]), list(years[size:])


def _quantiles(plan: Plan) -> Literal["unused", "optional", "required"]:
    settings = plan.settings
    probabilistic = [each.text for each in settings.metric if scorer(plan.registry, each.text).probabilistic]
    return "required" if settings.rank_by in probabilistic else "optional" if probabilistic else "unused"


def rules_of(plan: Plan, public: int | None, *, on_the_future: bool) -> ContestRules:
    """``public`` is the number of holdout periods, from the first, that make the public split."""
    layouts, period = list(map(_layout, plan.windowed_surfaces)), plan.windowed_surfaces[0].surface.period
    held = sorted({year for layout in layouts for year in layout.holdout_years})
    scored = [year for year in held if not is_excluded(year, period, plan.settings.excluded)]
    if not scored:
        raise InputError("exclude-years leaves no year to score. Drop it, or give a longer --horizon.")
    if on_the_future and public is not None:
        raise InputError("a contest on the future has no splits: a year is public once it is out. Drop public.")
    public_years, private_years = (scored, []) if on_the_future else _splits(scored, public)
    used = {layout.dataset for layout in layouts}
    return ContestRules(
        origin=plan.windowed_surfaces[0].windows[0].origin,
        period=period,
        public_years=public_years,
        private_years=private_years,
        quantiles=_quantiles(plan),
        settings=plan.settings.recorded(declared(RuleKeywords)),
        # Not the readers' notes, which may quote a holdout value.
        credits={each.name: each.credit for each in plan.datasets if each.credit and each.name in used},
        surfaces=layouts,
    )


_QUANTILES = """
Quantiles are {need}. Give two or more, in columns named by their probability, such as `q0.05` and `q0.95`. They are of
the underlying rate: where the data have counts, the scorer adds the Poisson noise, in the same way for everyone. Levels
that you leave out are filled in as for a log-normal distribution through the nearest two that you give.
"""
_PAGE = """\
# {title}

Forecast the central death rates of the years after {origin}, from `{training}`{covariates}.

{surfaces}

## Submit

Fill in `rate` on every row of `{template}`, and send the file under your name, as `NAME.csv`. A rate is deaths per
person-year, from 0 to {highest:g}. An age is the lower bound of its group{periods}.
Any tool will do, and rows may be in any order.
{quantiles}{deadline}
With this folder as PACK, mortbench can check your file, or write one for a model that it has:

    mortbench contest validate NAME.csv --pack PACK
    mortbench forecast ENTRY --pack PACK > NAME.csv

## Scoring

{scoring}

Each metric is taken over one surface's ages and scored years, and then averaged over the surfaces. A file with a
missing, duplicated or impossible row is not ranked.

## Commitment

{committed}

    {commitment}
"""
_DEADLINE = """
The deadline is {deadline}. Until then you may send a new file in place of the last. The organiser records
each file's SHA-256 hash and time in `{seals}`, and a file that is late, or changes afterwards, is not ranked.
"""
_TO_THE_TRUTH = """\
The organiser holds the truth in a file with a secret salt and a copy of the rules in `{contest}`. Once it is published,
anyone can check that its SHA-256 hash is"""
_TO_THE_RULES = """\
Nobody has the answers yet. Each year is scored when its data come out, as they are published then, even if they revise
the years in `{training}`. The rules in `{contest}`, which hold the hash of the training data, have the SHA-256 hash"""


def span(years: Sequence[int], period: int = 1) -> str:
    """From the first year to the end of the last period."""
    last = years[-1] + period - 1
    return str(last) if years[0] == last else f"{years[0]}-{last}"


def _scored_years(rules: ContestRules) -> dict[str, str]:
    if rules.is_on_the_future:
        return {"scored as the data come out": span(rules.public_years)}
    return {
        "public split, shown during the contest": span(rules.public_years),
        "private split, which decides it": span(rules.private_years),
    }


def rules_page(pack: Pack, baselines: Sequence[str]) -> str:
    rules, settings = pack.rules, pack.rules.settings
    surfaces = [
        {
            **each.model_dump(include={"population", "sex", "cause"}),
            "ages": f"{each.ages[0]}-{each.age_labels([rules.origin])[-1]}",
            "training": span(each.training_years),
            "forecast": span(each.holdout_years),
            "data": "deaths and exposures" if each.counts else "rates",
        }
        for each in rules.surfaces
    ]
    scoring = {
        **_scored_years(rules),
        "years left unscored": ", ".join(settings.get("exclude_years", ())) or "none",
        "ranked by": settings["rank_by"],
        "metrics": ", ".join(settings["metric"]),
        "baselines": ", ".join(baselines),
    }
    page = _PAGE.format(
        title=markdown_text(settings["title"]),
        origin=rules.origin + rules.period - 1,
        surfaces=markdown_table(pd.DataFrame(surfaces)),
        highest=HIGHEST_RATE,
        periods=f", and a year the first of {rules.period}" if rules.period > 1 else "",
        quantiles="" if rules.quantiles == "unused" else _QUANTILES.format(need=rules.quantiles),
        scoring=markdown_table(pd.DataFrame(scoring.items(), columns=["rule", "value"])),
        covariates=f" and, if you wish, `{COVARIATES}`" if COVARIATES in rules.hashes else "",
        deadline=_DEADLINE.format(deadline=shown(rules.deadline), seals=SEALS_FILE) if rules.deadline else "",
        committed=(_TO_THE_RULES if rules.is_on_the_future else _TO_THE_TRUTH).format(
            contest=CONTEST, training=TRAINING
        ),
        commitment=pack.commitment,
        training=TRAINING,
        template=TEMPLATE,
    )
    return page + "".join(f"\n{markdown_text(f'Data ({name}): {credit}')}\n" for name, credit in rules.credits.items())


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


def _values(windowed: WindowedSurface) -> Values:
    (window,) = windowed.windows
    surface = windowed.surface.select(years=range(window.first, window.last + 1))
    grids = {name: getattr(surface, name) for name in Values.model_fields}
    known = {name: grid.T for name, grid in grids.items() if grid is not None}
    return Values(**{name: np.where(np.isnan(grid), np.array(None), grid).tolist() for name, grid in known.items()})


def _template(rules: ContestRules) -> pd.DataFrame:
    blanks = ("rate", *(() if rules.quantiles == "unused" else _SUGGESTED_QUANTILES))
    return rules.asked(labelled=True).assign(**dict.fromkeys(blanks, np.nan))


def _check_places(pack: Path, truth: Path | None) -> None:
    """Not even an earlier contest is replaced: its salt and its seals could never be made again."""
    if truth and (truth.resolve().is_relative_to(pack.resolve()) or pack.resolve().is_relative_to(truth.resolve())):
        raise InputError(f"the truth {truth} would be published with the pack {pack}. Keep --truth outside it.")
    if truth and os.path.lexists(truth):
        raise InputError(f"{truth} exists, and a contest replaces nothing. Give --truth the name of a new file.")
    if os.path.lexists(pack) and (not pack.is_dir() or any(pack.iterdir())):
        raise InputError(f"{pack} is in use, and a contest replaces nothing. Give --pack a new or empty folder.")


def _deadline(given: Moment | None) -> datetime | None:
    deadline = None if given is None else moments.parse_moment(given, "deadline")
    if deadline is not None and deadline < moments.now():
        log.warning("the deadline, %s, has passed already", moments.shown(deadline))
    return deadline


def _write_all(texts: Mapping[Path, str], secret: Path | None) -> None:
    """Every file, or none of them."""
    with ExitStack() as undo:
        for path, text in texts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(path, "xb", opener=partial(os.open, mode=0o600 if path == secret else 0o666)) as file:
                undo.callback(path.unlink)
                file.write(text.encode(errors="backslashreplace"))
                file.flush()
                os.fsync(file.fileno())
        undo.pop_all()


@with_settings
def create_contest(
    suite: str | PathLike[str] | None = None,
    *,
    pack: str | PathLike[str],
    truth: str | PathLike[str] | None = None,
    public: int | None = None,
    deadline: Moment | None = None,
    **settings: Unpack[ContestKeywords],
) -> Contest:
    """Write a contest: a pack to publish, and for years that you hide, a truth to keep. The entries are its baselines.

    Args:
        suite: A suite's TOML file or its folder. By default the bundled one. The other arguments replace its values.
        pack: A new folder for what entrants get.
        truth: A new file, outside the pack, for what scoring needs. Without it, the contest is on the future:
            the ``horizon`` periods after the data end.
        public: How many of the first holdout periods are the public split. By default half.
        deadline: Only files that are sealed by then count, as in ``2030-12-31`` or ``2030-12-31T17:00+01:00``.

    Returns:
        The `Contest`.
    """
    folder, secret = Path(pack).expanduser(), None if truth is None else Path(truth).expanduser()
    _check_places(folder, secret)
    closing = _deadline(deadline)
    plan = contest_plan(None if suite is None else Path(suite), settings, on_the_future=secret is None)
    data = training_texts([windowed.windows[0].train(windowed.surface) for windowed in plan.windowed_surfaces])
    hashes = {name: hash_of(text) for name, text in data.items()}
    rules = rules_of(plan, public, on_the_future=secret is None).model_copy(
        update={"deadline": closing, "hashes": hashes}
    )
    texts = {folder / name: text for name, text in data.items()}
    if secret is None:
        commitment = commitment_to(rules.model_dump(mode="json", exclude_none=True))
    else:
        values = list(map(_values, plan.windowed_surfaces))
        texts[secret] = TRUTH.text(Truth(salt=secrets.token_hex(32), rules=rules, values=values))
        commitment = hash_of(texts[secret])
    public_part = Pack(commitment=commitment, rules=rules)
    texts |= {
        folder / records.TEMPLATE: to_csv(_template(rules)),
        folder / records.RULES: rules_page(public_part, [entry.name for entry in plan.entries]),
        folder / records.CONTEST: PACK.text(public_part),
    }
    _write_all(texts, secret)
    return Contest(folder, secret, commitment, tuple(rules.public_years), tuple(rules.private_years))
