"""The sample that every test starts from: a checked table of losses, with a row a period and a column a model.

Users' tables often have a column that labels the rows. It is found here, so that it is not ranked as a model.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from mortbench._ranking.max_t import PairwiseEvidence, distinct_columns
from mortbench._support.arrays import Floats, Integers
from mortbench._support.errors import InputError
from mortbench._support.messages import count, log

_PERIOD = re.compile(
    r"((forecast|holdout|target|test)[ _.]?)?(period|year|origin|index|time|date|age|horizon|step|fold|window|t)s?",
    re.IGNORECASE,
)
_ROW_NAMES = re.compile(r"Unnamed: 0|X|\.\.\.1|row([ _.]?names?)?|id", re.IGNORECASE)  # pandas and R write these
_SUMMARY_ROW = r"(grand )?(total|sum|mean|average|avg|median|overall|all):?"

FEWEST_ROWS = 5
Rows = Literal["periods", "origins", "populations", "years", "ages"]


@dataclass(frozen=True)
class Sample:
    """A table of losses, and what is known about its rows.

    Attributes:
        losses: It has a column a model, and lower is better.
        overlap: This many consecutive rows share holdout years.
        across: This says what the rows are.
        indicative: The rows share their luck, as the years of one holdout or the ages of one year do, so tests on
            them are too confident.
    """

    losses: pd.DataFrame
    overlap: int = 1
    across: Rows = "periods"
    indicative: bool = False

    @property
    def size(self) -> str:
        """The size in words, as in ``15 origins (overlapping 5 at a time)``."""
        noun = "holdout year" if self.across == "years" else self.across.removesuffix("s")
        overlap = f" (overlapping {self.overlap} at a time)" if self.overlap > 1 else ""
        return count(len(self.losses), noun) + overlap

    @property
    def rows_needed(self) -> int:
        return max(FEWEST_ROWS, self.overlap + 2)

    @property
    def is_too_short(self) -> bool:
        return len(self.losses) < self.rows_needed

    @property
    def is_one_holdout(self) -> bool:
        return self.indicative and self.across == "years"

    @property
    def why_no_test(self) -> str:
        """The reason that the sample supports no test, or an empty string if it supports one."""
        if self.is_too_short:
            rows = "populations" if self.across == "populations" else "periods"
            return f"too few {rows} to tell: {self.size}, where a test needs {self.rows_needed}"
        if self.is_one_holdout:
            return "the years of one holdout share one fit, so they cannot tell skill from luck"
        return ""

    @property
    def is_reliable(self) -> bool:
        """Whether tests on this sample hold their significance level."""
        return not (self.losses.empty or self.indicative or self.is_too_short)

    @cached_property
    def _distinct(self) -> tuple[Floats, Integers]:
        return distinct_columns(self.losses.to_numpy())

    @property
    def positions(self) -> Integers:
        """Each column's position in `evidence`, where the best comes first and identical models share one."""
        return self._distinct[1]

    @cached_property
    def evidence(self) -> PairwiseEvidence:
        """The tests of each model against every other, which all verdicts on this sample share."""
        return PairwiseEvidence(self._distinct[0], self.overlap, independent=self.across == "populations")


def sample_of(losses: Any, horizon: int) -> Sample:
    """Check a user's table and make a sample of it. Its rows are periods, unless they are labelled as populations."""
    if isinstance(horizon, bool) or not isinstance(horizon, Integral) or int(horizon) < 1:
        raise InputError(f"horizon is the number of rows that overlap, a whole number from 1 up; got {horizon!r}.")
    table = checked_losses(losses)
    if not _names_populations(table.index.name):
        return Sample(table, horizon)
    if horizon > 1:
        raise InputError(f"the rows are populations, which do not overlap, but horizon is {horizon}. Leave it out.")
    return Sample(table, 1, "populations")


def check_alpha(alpha: float) -> None:
    """Refuse a significance level that cannot be meant."""
    if not isinstance(alpha, Real) or not 0 < alpha <= 0.5:
        raise InputError(f"alpha is the chance of a false verdict, above 0 and at most 0.5, such as 0.05; got {alpha}.")


def checked_losses(losses: Any) -> pd.DataFrame:
    """Return the losses as finite floats under distinct names, or raise an error that names the first fault."""
    try:
        table = losses if isinstance(losses, pd.DataFrame) else pd.DataFrame(losses)
    except (TypeError, ValueError) as error:
        raise InputError(f"losses must be a table with a row a period and a column a model: {error}") from None
    source = str(table.attrs.get("source", "losses"))
    given, table = table, _indexed_by_period(table, source)
    if table.columns.has_duplicates:
        name = table.columns[table.columns.duplicated()][0]
        raise InputError(f"{source}: two columns are named '{name}'. Give each model its own name.")
    values = _numbers(table)
    if not np.isfinite(values).all():
        raise InputError(_first_fault(given.loc[:, ~given.columns.duplicated(keep="last")][table.columns], source))
    return pd.DataFrame(values, index=table.index, columns=table.columns)


def _first_fault(table: pd.DataFrame, source: str) -> str:
    """Describe the first cell that is not a finite number."""
    faults = ~np.isfinite(_numbers(table))
    row, column = np.argwhere(faults)[0]
    cell, name = table.iat[row, column], table.columns[column]
    if faults[:, column].all() and table[name].map(lambda each: isinstance(each, str)).all():
        return (
            f"{source}: column '{name}' holds text, such as '{cell!s}', not losses. The table needs a column a model "
            "and a row a period: drop that column, or reshape the table."
        )
    found = "the loss is missing" if pd.isna(cell) is True or cell == "" else f"'{cell!s}' is not a finite number"
    return (
        f"{source}, {_row_name(table.index, row)}, column '{name}': {found}. Models are compared on the same periods: "
        "give a number, or drop that period or that model."
    )


def _numbers(table: pd.DataFrame) -> Floats:
    """Convert the table to floats, with NaN for whatever is not a number."""
    for name, kind in table.dtypes.items():
        if kind.kind in "mMc":
            raise InputError(f"column '{name}' holds {kind} values, not losses. Make it the index, or drop it.")
    if any(kind.kind not in "fiub" for kind in table.dtypes):
        table = table.astype(object).apply(pd.to_numeric, errors="coerce")
    return table.to_numpy(dtype=np.float64, na_value=np.nan)


def _indexed_by_period(table: pd.DataFrame, source: str) -> pd.DataFrame:
    """Return the models' columns. If another column names the periods, it becomes the index and orders the rows."""
    named = [place for place, name in enumerate(table.columns) if names_periods(name)]
    labels = [place for place in named if holds_labels(table.iloc[:, place])]
    if table.shape[1] and _holds_row_names(table.columns[0], table.iloc[:, 0]):
        labels.append(0)
    if not labels:
        return table
    periods = table.iloc[:, labels[0]]
    _check_periods(periods, source)
    models = table.iloc[:, np.delete(np.arange(table.shape[1]), labels)]
    models = models.set_axis(pd.Index(periods).rename(periods.name if labels[0] in named else None))
    is_ordered = periods.is_monotonic_increasing or periods.is_monotonic_decreasing
    if labels[0] in named and periods.dtype.kind in "fiuM" and not is_ordered:
        log.warning("%s: the rows were put in order of '%s'", source, periods.name)
        return models.sort_index()
    return models


def _names_populations(name: object) -> bool:
    """Return whether a column of this name holds populations, which have no order in time."""
    return str(name).lower() == "population"


def names_periods(name: object) -> bool:
    """Return whether a column of this name may label the rows."""
    return bool(_PERIOD.fullmatch(str(name))) or _names_populations(name)


def holds_labels(column: "pd.Series[float]") -> bool:
    """Return whether a column is text, dates, whole numbers or even steps, which losses rarely are."""
    if column.dtype.kind not in "fiu":
        return True
    values = column.dropna().to_numpy(dtype=float)
    steps = np.diff(values)
    is_even = len(steps) > 1 and steps[0] and np.allclose(steps, steps[0], atol=0)
    return bool(is_even or (values == values.round()).all())


def _holds_row_names(name: object, column: "pd.Series[float]") -> bool:
    """Return whether a column is the row numbers that pandas or R wrote into the file."""
    if not _ROW_NAMES.fullmatch(str(name)) or not holds_labels(column):
        return False
    # A model may be called x, and have whole-number losses.
    return str(name).lower() != "x" or bool(column.is_unique and column.is_monotonic_increasing)


def _check_periods(periods: "pd.Series[float]", source: str) -> None:
    """Refuse a period that is missing, comes twice, or is a row of totals."""
    faults = {
        "the period is missing. Name it, or drop the row": periods.isna(),
        "'{}' is a summary, not a period. Drop the row": periods.astype(str).str.fullmatch(_SUMMARY_ROW, case=False),
        "{} comes twice. Give a row a period and a column a model; average over ages, sexes or countries, which are "
        "not independent": periods.duplicated(),
    }
    for message, found in faults.items():
        if found.any():
            row = int(found.argmax())
            place = f"{source}, {_row_name(periods.index, row)}, column '{periods.name}'"
            raise InputError(f"{place}: {message.format(periods.iloc[row])}.")


def _row_name(rows: "pd.Index[int]", row: int) -> str:
    """Name a row for an error message, as in ``line 4`` for a table that came from a file."""
    return f"{rows.name or 'row'} {rows[row]}"
