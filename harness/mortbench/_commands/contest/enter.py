"""`make_submission`: enter a contest with one of mortbench's own entries, using only the public pack."""

from os import PathLike
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mortbench._commands.contest.pack import KEY_COLUMNS, ContestRules, read_pack
from mortbench._commands.contest.tables import read_training
from mortbench._commands.forecast.entry_forecast import NoPathsError
from mortbench._commands.forecast.forecast import Forecast
from mortbench._commands.forecast.inputs import FitInputs, open_plugins
from mortbench._results.scoring.quantiles import LEVELS, predictive_quantiles
from mortbench._results.store.reader import level_column
from mortbench._suites.choices import entries
from mortbench._suites.keywords import ForecastKeywords, SubmissionKeywords, declared, with_settings
from mortbench._suites.settings import canonical
from mortbench._support.errors import Failure, InputError
from mortbench._support.messages import listed, log


def _quantile_columns(forecast: Forecast, rules: ContestRules, name: str) -> dict[str, Any]:
    """Return a column for each quantile that a run stores, or no columns if the entry has no simulated paths."""
    try:
        paths = forecast.paths()
    except NoPathsError:
        if rules.quantiles == "required":
            raise InputError(
                f"this contest is ranked on quantiles, and {name} has none. Choose another entry."
            ) from None
        log.warning("%s has no simulated paths, so the submission has no quantiles", name)
        return {}
    grids = []
    for layout in rules.surfaces:
        if (surface_paths := paths.get((layout.population, layout.sex, layout.cause))) is None:
            raise Failure(f"{name} has no paths for {layout.population} {layout.sex}, so it cannot be submitted.")
        holdout_paths = surface_paths[..., rules.steps(layout.holdout_years) - 1]
        # The quantiles are of the underlying rate. No exposures are given, because scoring adds the Poisson noise.
        grid = predictive_quantiles(holdout_paths, None, np.random.default_rng(0))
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
    from_rules = {name: rules.settings.get(name) for name in ("seed", "paths")}
    keywords = {**from_rules, **settings, "horizon": rules.horizon}
    registry, chosen = open_plugins(entry, keywords, ForecastKeywords)
    first, *others = entries(registry, chosen)
    if others:
        raise InputError("a submission is one entry's. Give one model and at most one forecaster.")
    forecast = Forecast(FitInputs(registry, chosen, rules.datasets(read_training(folder, rules))), first)
    rows = rules.template_rows().merge(forecast.rates, how="left", on=KEY_COLUMNS)
    if len(absent := rows[rows["rate"].isna()]):
        surfaces = listed((absent["population"] + " " + absent["sex"]).unique())
        raise Failure(f"{first.name} has no forecast for {surfaces}, so it cannot be submitted.")
    quantiles = {} if rules.quantiles == "unused" else _quantile_columns(forecast, rules, first.name)
    return rules.template_rows(labelled=True).assign(rate=rows["rate"], **quantiles)
