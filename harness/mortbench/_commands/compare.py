"""The `compare` command, which reads anyone's losses from a table or a file, and tests and ranks them."""

import re
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from mortbench._data.tables.numbers import is_number
from mortbench._data.tables.table import read_table
from mortbench._data.windows import is_excluded
from mortbench._demography.notation import parse_year_set
from mortbench._ranking.comparison import DEFAULT_METHOD, Alternative, Comparison, compare_sample
from mortbench._ranking.mean_tests import standard_deviations
from mortbench._ranking.samples import Sample, checked_losses, holds_labels, names_periods, sample_of
from mortbench._results.leaderboard.board import overlapping_origins
from mortbench._results.store.manifest import Manifest, read_manifest
from mortbench._support.errors import InputError, unknown
from mortbench._support.messages import log

Loss = Literal["squared", "absolute", "given"]

_READ_OPTIONS = ("sheet", "encoding", "separator", "decimal", "skip")
_EXPECTED_LAYOUT = "It needs a header with the models' names, a column a model and a row a period"
_YEAR = re.compile(r"X?(18|19|20)\d\d")
_NOTES = re.compile(r"(note|remark|comment)s?", re.IGNORECASE)
_MODEL = re.compile(r"(model|method|entry|entrie|forecaster|name|variable)s?", re.IGNORECASE)
_NEAR_ZERO = 3  # Errors have a mean within this many standard deviations of zero. Negative log scores do not.


def compare(
    losses: pd.DataFrame | str | PathLike[str],
    horizon: int | None = None,
    *,
    alpha: float = 0.05,
    baseline: str | None = None,
    method: str = DEFAULT_METHOD,
    seed: int = 0,
    alternative: Alternative = "two-sided",
    loss: Loss | None = None,
) -> Comparison:
    """Test and rank anyone's losses, from a table or a file of one.

    Args:
        losses: A row a period, in order, and a column a model. Lower is better.
        horizon: How many consecutive rows overlap: 5 for five-year forecasts made every year. By default 1, or for the
            ``losses.csv`` of a run, that run's overlap.
        alpha: The significance level.
        baseline: Add each model's win rate and skill against this one.
        method: The overall test, as in `dm_test`. "mdm" and "mdm-S" add the published elimination, by Sc and by S.
        seed: For the model confidence set's bootstrap.
        alternative: A one-sided overall test of two models, as in `dm_test`.
        loss: For a table of signed errors, "squared" or "absolute". "given" says that negative values are losses.

    Returns:
        The ranked ``table``, the overall ``test``, the ``pairwise`` tests and a ``verdict`` in words.

    Example:
        >>> import mortbench as mb
        >>> import pandas as pd
        >>> losses = pd.DataFrame({"old": [3.0, 4.1, 3.6, 4.4, 3.8], "new": [2.9, 3.2, 3.1, 3.5, 3.3]})
        >>> mb.compare(losses).table.iloc[0, 0]
        'new'
    """
    sample = given_sample(losses, horizon, loss)
    return compare_sample(sample, alpha=alpha, baseline=baseline, method=method, alternative=alternative, seed=seed)


def given_sample(
    losses: pd.DataFrame | str | PathLike[str],
    horizon: int | None,
    loss: Loss | None,
    read: Mapping[str, str] | None = None,
) -> Sample:
    """Make a sample of the user's losses. If a run wrote the file, its ``run.json`` says how the rows overlap."""
    path = Path(losses) if isinstance(losses, str | PathLike) else None
    sample = sample_of(losses if path is None else _read_losses(path, read), 1 if horizon is None else horizon)
    source = "the table" if path is None else str(path)
    if path is not None and (stored := _as_in_its_run(sample, path)):
        if horizon is not None and horizon < stored.overlap:
            log.warning(
                "%s: its origins overlap %d at a time, so --horizon %d makes the verdict too confident",
                path,
                stored.overlap,
                horizon,
            )
        sample, loss = replace(stored, overlap=horizon or stored.overlap), loss or "given"
    elif horizon is None and "origin" in str(sample.losses.index.name).lower():
        log.warning(
            "the rows of %s are origins, and are taken not to overlap. If their holdouts share years, the verdict is "
            "too confident: give --horizon, such as 5 for five-year forecasts made every year.",
            source,
        )
    return replace(sample, losses=_as_losses(sample.losses, loss, source))


def _read_losses(path: str | PathLike[str], options: Mapping[str, str] | None = None) -> pd.DataFrame:
    """Read and check the losses of at least two models. ``options`` state what would otherwise be detected."""
    options = options or {}
    for name in options:
        if name not in _READ_OPTIONS:
            raise InputError(unknown("reading option", name, _READ_OPTIONS))
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder. Give a file of losses, such as {Path(path) / 'losses.csv'}.")
    stated: dict[str, Any] = dict(options)
    table = read_table(path, preview=False, **stated)
    source = table.attrs["source"]
    table = table.loc[:, [not _NOTES.fullmatch(name) for name in table.columns]]
    if table.empty:
        raise InputError(f"{source} has no rows of losses. {_EXPECTED_LAYOUT}.")
    _check_header(table, source)
    if _starts_with_periods(table):
        log.info("%s: column '%s' was taken for the periods, not for a model", source, table.columns[0])
        table.columns = pd.Index(["period", *table.columns[1:]])
    losses = checked_losses(table)
    if unnamed := [name for name in losses.columns if re.fullmatch(r"Unnamed: \d+", name)]:
        raise InputError(f"{source}: column {int(unnamed[0].split()[-1]) + 1} has no name. Name its model, or drop it.")
    if losses.shape[1] < 2:
        raise InputError(f"{source} has losses for fewer than two models. {_EXPECTED_LAYOUT}.")
    if len(losses) > 2 and losses.iloc[:, 0].diff().iloc[1:].eq(1).all():
        log.warning(
            "%s: '%s' counts the rows, but is ranked as a model. If it is not, name it period.",
            source,
            losses.columns[0],
        )
    return losses


def _check_header(table: pd.DataFrame, source: str) -> None:
    """Refuse a table that is transposed, or has no header."""
    names = list(table.columns[1:])
    if len(names) > 1 and all(_YEAR.fullmatch(name) for name in names):
        raise InputError(f"{source} has years across the top. {_EXPECTED_LAYOUT}: transpose it.")
    are_numbered = all(name.isdigit() for name in names) and not holds_labels(table.iloc[:, -1])
    is_headerless = all(name.startswith("Unnamed: ") for name in table.columns)
    if names and (is_headerless or (all(map(is_number, names)) and not are_numbered)):
        raise InputError(f"{source} starts with numbers, and not with the models' names. {_EXPECTED_LAYOUT}.")


def _starts_with_periods(table: pd.DataFrame) -> bool:
    """Return whether the first column labels the rows under an unknown name, such as Jahr or quarter."""
    name, first = table.columns[0], table.iloc[:, 0]
    if _MODEL.fullmatch(name) or name == "Unnamed: 0" or any(map(names_periods, table.columns)) or not first.is_unique:
        return False
    if first.dtype.kind not in "fiu":
        return bool(pd.to_numeric(first, errors="coerce").isna().all())
    is_ordered = first.is_monotonic_increasing or first.is_monotonic_decreasing
    are_years = [column.isin(range(1700, 2200)).all() for column in (first, table.iloc[:, -1])]
    return is_ordered and are_years == [True, False]


def _as_in_its_run(sample: Sample, path: Path) -> Sample | None:
    """Return the sample as the leaderboard of its run treated it, or None if no run wrote the file."""
    try:
        manifest = read_manifest(path.parent)
    except InputError:
        return None
    if path.name not in manifest.files:
        return None
    rows, holdouts = sample.losses.index, _scored_holdouts(manifest)
    if rows.name == "origin" and rows.isin(holdouts["origin"]).all():
        overlap = overlapping_origins(holdouts[holdouts["origin"].isin(rows)])
        return replace(sample, overlap=overlap, across="origins")
    if rows.name in ("year", "horizon"):
        if any(len(surface.windows) > 1 for surface in manifest.surfaces):
            return replace(sample, overlap=int(holdouts["horizon"].max()), across="years")
        return replace(sample, overlap=1, across="years", indicative=True)
    if rows.name == "age":
        return replace(sample, overlap=1, across="ages", indicative=True)
    return sample if sample.across == "populations" else None


def _scored_holdouts(manifest: Manifest) -> pd.DataFrame:
    """Return a row for each scored year of each window of a run."""
    excluded = parse_year_set(manifest.settings.get("exclude_years", ()))
    windows = {(*window[1:], surface.period) for surface in manifest.surfaces for window in surface.windows}
    rows = [
        (origin, year, (year - origin) // period)
        for origin, last, period in windows
        for year in range(origin + period, last + 1, period)
        if not is_excluded(year, period, excluded)
    ]
    return pd.DataFrame(rows, columns=["origin", "last_year", "horizon"])


def _as_losses(table: pd.DataFrame, loss: Loss | None, source: str) -> pd.DataFrame:
    """Square signed errors or drop their signs, as ``loss`` says. If it is None, warn of values that look signed."""
    if loss is None and _looks_like_errors(table):
        log.warning(
            "%s has negative values that look like signed errors, not losses, so the most negative bias would win. "
            "Give --loss squared or --loss absolute; if they are losses, --loss given.",
            source,
        )
    if loss is None or loss == "given":
        return table
    if loss not in get_args(Loss):
        raise InputError(unknown("loss", str(loss), get_args(Loss)))
    with np.errstate(over="ignore"):
        losses = table**2 if loss == "squared" else table.abs()
    if not np.isfinite(losses.to_numpy()).all():
        raise InputError(f"{source} has an error too large to square. Give --loss absolute, or drop that model.")
    return losses


def _looks_like_errors(table: pd.DataFrame) -> bool:
    """Return whether the values look like signed errors, which R's ``dm.test`` takes in place of losses."""
    series = table.to_numpy().T
    if not (series < 0).any():
        return False
    return bool((series > 0).any() or (np.abs(series.mean(axis=1)) < _NEAR_ZERO * standard_deviations(series)).any())
