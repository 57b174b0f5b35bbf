"""`make_submission`: any entry's forecast, from the public pack alone."""

from os import PathLike
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mortbench._commands.contest.pack import KEYS, ContestRules, read_pack
from mortbench._commands.contest.tables import read_training
from mortbench._commands.forecast.forecast import Forecast
from mortbench._commands.forecast.inputs import FitInputs, open_plugins
from mortbench._results.scoring.quantiles import LEVELS, predictive_quantiles
from mortbench._results.store.reader import level_column
from mortbench._suites.choices import entries
from mortbench._suites.keywords import ForecastKeywords, SubmissionKeywords, declared, with_settings
from mortbench._suites.settings import canonical
from mortbench._support.errors import Failure, InputError
from mortbench._support.messages import listed, log


def _quantiles(future: Forecast, rules: ContestRules, name: str) -> dict[str, Any]:
    """A column for each level that a run keeps, or none if the entry gives points only."""
    try:
        paths = future.paths()
    except InputError:
        if rules.quantiles == "required":
            raise InputError(
                f"this contest is ranked on quantiles, and {name} has none. Choose another entry."
            ) from None
        log.warning("%s has no simulated paths, so the submission has no quantiles", name)
        return {}
    grids = []
    for layout in rules.surfaces:
        if (drawn := paths.get((layout.population, layout.sex, layout.cause))) is None:
            raise Failure(f"{name} has no paths for {layout.population} {layout.sex}, so it cannot be submitted.")
        grid = predictive_quantiles(drawn[..., rules.steps(layout.holdout_years) - 1], None, np.random.default_rng(0))
        grids.append(grid.swapaxes(1, 2).reshape(len(LEVELS), -1))
    return dict(zip(map(level_column, LEVELS), np.hstack(grids), strict=True))


@with_settings
def make_submission(entry: Any, *, pack: str | PathLike[str], **settings: Unpack[SubmissionKeywords]) -> pd.DataFrame:
    """Enter a contest with any entry, from the public pack alone.

    Args:
        entry: A direct model or ``model+forecaster``.
        pack: The contest's public folder.

    Returns:
        The pack's template filled in, with quantiles if the contest scores them.
    """
    if fixed := [name.replace("_", "-") for name in settings if canonical(name) not in declared(SubmissionKeywords)]:
        raise InputError(f"the pack settles the data and what to forecast, so {listed(fixed)} cannot be set. Drop it.")
    folder = Path(pack).expanduser()
    rules = read_pack(folder).rules
    as_in_the_rules = {name: rules.settings.get(name) for name in ("seed", "paths")}
    keywords = {**as_in_the_rules, **settings, "horizon": rules.horizon}
    registry, chosen = open_plugins(entry, keywords, ForecastKeywords)
    first, *others = entries(registry, chosen)
    if others:
        raise InputError("a submission is one entry's. Give one model and at most one forecaster.")
    future = Forecast(FitInputs(registry, chosen, rules.datasets(read_training(folder, rules))), first)
    rows = rules.asked().merge(future.rates, how="left", on=KEYS)
    if len(absent := rows[rows["rate"].isna()]):
        surfaces = listed((absent["population"] + " " + absent["sex"]).unique())
        raise Failure(f"{first.name} has no forecast for {surfaces}, so it cannot be submitted.")
    quantiles = {} if rules.quantiles == "unused" else _quantiles(future, rules, first.name)
    return rules.asked(labelled=True).assign(rate=rows["rate"], **quantiles)
