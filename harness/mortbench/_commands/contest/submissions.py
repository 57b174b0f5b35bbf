"""What can be wrong with a submission, and how to tell it without a line for every row.

Reading a submission: its forecasts in the template's order, or each thing that is wrong with it.

Whether a submission's level shows that it is in the wrong unit.

`validate_submission`: all that can be found wrong with a file from the pack alone.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from mortbench._commands.contest.pack import KEYS, TRAINING, ContestRules, read_pack
from mortbench._commands.contest.tables import (
    LABELS,
    numbers,
    positions,
    quoted,
    read_training,
    row_keys,
    with_plain_names,
)
from mortbench._data.tables.table import read_table
from mortbench._demography.plausibility import unit_fault
from mortbench._demography.surface import Surface
from mortbench._support.arrays import Flags, Floats
from mortbench._support.errors import InputError, describe_exception
from mortbench._support.messages import count, listed, log

STRAY, TOO_HIGH, MISSING, UNIT = "stray", "too high", "missing", "unit"
_MOST_TOLD_APART = 3


@dataclass(frozen=True)
class RowProblem:
    """Problems that share a ``mistake`` have one cause. ``rows`` is how many of the template's it concerns."""

    line: int | None
    problem: Literal["unreadable", "missing", "duplicated", "impossible", "implausible"]
    detail: str
    mistake: tuple[str, ...] = ()
    rows: int = 1

    def __str__(self) -> str:
        return self.detail if self.line is None else f"line {self.line}: {self.detail}"


def _rows(alike: Sequence[RowProblem]) -> int:
    """A row with the same mistake in several columns counts once."""
    return len({each.line for each in alike}) if alike[0].line is not None else sum(each.rows for each in alike)


def _without_consequences(mistakes: dict[tuple[str, ...], list[RowProblem]]) -> None:
    """Drop what merely follows from another mistake."""
    if (UNIT,) in mistakes:
        mistakes.pop((TOO_HIGH,), None)
    strays = [alike for mistake, alike in mistakes.items() if mistake[:1] == (STRAY,) and len(alike) > _MOST_TOLD_APART]
    if (MISSING,) in mistakes and _rows(mistakes[MISSING,]) == sum(map(_rows, strays)):  # the rows that were meant
        del mistakes[MISSING,]


def summary(problems: Sequence[RowProblem]) -> Iterator[str]:
    """A line a problem, but one line with a count for a mistake that is repeated."""
    mistakes: dict[tuple[str, ...], list[RowProblem]] = defaultdict(list)
    for problem in problems:
        mistakes[problem.mistake].append(problem)
    _without_consequences(mistakes)
    for first, *others in mistakes.values():
        rows = count(_rows([first, *others]), "row")
        if len(others) < _MOST_TOLD_APART:
            yield from map(str, (first, *others))
        elif first.line is None:
            yield f"{first}. In all, {rows} of the template are missing"
        else:
            yield f"{first}. This mistake is on {rows}, up to line {others[-1].line}"


HIGHEST_RATE = 100.0  # a life of under four days; this is how rates per 1,000 show
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")
_BYTES_A_ROW, _SPARE_BYTES = 10_000, 2**24
Source = str | PathLike[str] | pd.DataFrame


@dataclass(frozen=True)
class Submission:
    """``rates`` for the asked rows, and ``quantiles`` for them by probability, in rising order; NaN where missing."""

    problems: list[RowProblem]
    notes: tuple[str, ...] = ()
    rates: Floats = field(default_factory=lambda: np.empty(0))
    quantiles: dict[float, Floats] = field(default_factory=dict)
    provenance: str = "submission"

    @cached_property
    def reason(self) -> str:
        """Why it is rejected, in one line."""
        first, *others = summary(self.problems)
        return f"{first} (and {count(len(others), 'more problem')})" if others else first


def unreadable(reason: str) -> Submission:
    return Submission([RowProblem(None, "unreadable", reason.rstrip("."))])


def _year(keys: Any) -> str:
    cause = "" if keys.cause == "all" else f" ({keys.cause})"
    return f"{keys.population} {keys.sex}{cause}, year {quoted(keys.year)}"


def _cell(keys: Any) -> str:
    return f"{_year(keys)}, age {quoted(keys.age)}"


def _levels(table: pd.DataFrame, rules: ContestRules) -> dict[float, str]:
    """The quantile columns that are filled in, by probability."""
    levels: dict[float, str] = {}
    for name in table.columns:
        if re.fullmatch(r"q\d*[.,]?\d+", name) and table[name].notna().any():
            level = float(name[1:].replace(",", "."))
            if not 1e-6 <= level <= 1 - 1e-6 or levels.setdefault(level, name) != name:
                raise InputError(f"the column {quoted(name)} needs a probability of its own, as in q0.05 or q0.95.")
    if len(levels) < 2 and rules.quantiles == "required":
        raise InputError("this contest is ranked on quantiles. Add two or more columns, such as q0.05 and q0.95.")
    if len(levels) == 1 and 0.5 not in levels and rules.quantiles == "optional":
        raise InputError("one quantile says nothing of the spread. Give two or more, such as q0.05 and q0.95.")
    return dict(sorted(levels.items()))


class _Reading:
    """One table against the rows that the rules ask for."""

    def __init__(self, table: pd.DataFrame, rules: ContestRules, asked: pd.DataFrame) -> None:
        self._table, self._rules, self._asked = table, rules, asked
        self._keys = row_keys(table, asked)
        self._levels = _levels(table, rules)
        self._choices = {name: listed(asked[name].unique(), 4) for name in KEYS}
        has_rates = "rate" in table and table["rate"].notna().any()
        self._point = "rate" if has_rates else self._levels.get(0.5, "rate")
        if self._point not in table or table[self._point].isna().all():
            raise InputError("there are no forecasts in it. Fill in the column rate, or the median, q0.5.")
        self._values = {name: numbers(table[name]) for name in (self._point, *self._levels.values())}
        self._places = positions(self._keys, asked)
        is_known = positions(self._keys, asked[[*LABELS, "age"]].drop_duplicates()) >= 0
        years = self._keys["year"].to_numpy()
        with np.errstate(invalid="ignore"):
            is_ahead = (years > rules.origin) & ((years - rules.origin) % rules.period == 0)
        self._spare = (self._places < 0) & is_known & is_ahead  # a forecast that goes further than it has to

    def _rows(self, marked: Flags) -> Iterator[tuple[int, int, str]]:
        """Each marked row's position, line and cell."""
        for row, keys in zip(np.flatnonzero(marked).tolist(), self._keys[marked].itertuples(), strict=True):
            yield row, int(self._table.index[row]), _cell(keys)

    def _unknown(self, name: str, row: int, cell: str) -> str:
        """Why a row is a stray, given the key ``name`` that the template lacks, if there is one."""
        if not name:
            return f"the template has no row for {cell}"
        if not (value := quoted(self._table[name].iloc[row])):
            return f"its {name} is blank"
        return f"the template has no {name} '{value}', only {self._choices[name]}"

    def _key_problems(self) -> Iterator[RowProblem]:
        strays = (self._places < 0) & ~self._spare
        unknown = {name: ~self._keys[name].isin(self._asked[name]).to_numpy() for name in KEYS}
        for row, line, cell in self._rows(strays):
            name = next((name for name in KEYS if unknown[name][row] and name in self._table), "")
            why = self._unknown(name, row, cell)
            yield RowProblem(line, "impossible", f"the row is impossible: {why}", (STRAY, name))
        first_lines = dict(zip(self._places[::-1].tolist(), self._table.index[::-1], strict=True))
        for row, line, cell in self._rows((self._places >= 0) & pd.Index(self._places).duplicated()):
            detail = f"{cell} is duplicated, from line {first_lines[self._places[row]]}"
            yield RowProblem(line, "duplicated", detail, ("duplicated",))

    def _value_problems(self) -> Iterator[RowProblem]:
        wanted = self._places >= 0
        for name, values in self._values.items():
            highest = HIGHEST_RATE if name == self._point else np.finfo(float).max
            cells = self._table[name].to_numpy()
            for row, line, cell in self._rows(wanted & ~((values >= 0) & (values <= highest))):
                shown = quoted(cells[row]) or "blank or NaN"
                cure = f"deaths per person-year, from 0 to {HIGHEST_RATE:g}"
                mistake = "negative" if values[row] < 0 else TOO_HIGH if np.isfinite(values[row]) else "no number"
                yield RowProblem(
                    line, "impossible", f"{cell} has an impossible {name}, {shown}; give {cure}", (mistake,)
                )
        names = list(self._levels.values())
        if len(names) > 1:
            quantiles = np.array([self._values[name] for name in names])
            falls = quantiles[1:] < quantiles[:-1]
            for row, line, cell in self._rows(wanted & falls.any(axis=0)):
                lower, upper = names[falls[:, row].argmax() :][:2]
                detail = f"{cell} has impossible quantiles: {upper} is below {lower}"
                yield RowProblem(line, "impossible", detail, ("falling",))

    def _missing(self) -> Iterator[RowProblem]:
        """Each row, but a year with none of its ages only once."""
        rows = self._asked.assign(absent=~np.isin(np.arange(len(self._asked)), self._places))
        years = rows.groupby([*LABELS, "year"])["absent"]
        rows = rows.assign(whole_year=years.transform("all"), ages=years.transform("size"))
        for keys in rows[rows["absent"] & ~(rows["whole_year"] & rows.duplicated([*LABELS, "year"]))].itertuples():
            if keys.whole_year:
                yield RowProblem(
                    None, "missing", f"{_year(keys)} is missing at every age", (MISSING,), cast(int, keys.ages)
                )
            else:
                yield RowProblem(None, "missing", f"{_cell(keys)} is missing", (MISSING,))

    def _notes(self) -> Iterator[str]:
        if self._spare.any():
            yield f"not scored: {count(int(self._spare.sum()), 'row')} for years that the template does not have"
        filled = [name for name in self._table.columns if self._table[name].notna().any()]
        if ignored := [name for name in filled if name not in (*KEYS, *self._values)]:
            hint = "; a quantile's column is named as in q0.05" if self._rules.quantiles != "unused" else ""
            yield f"not scored: the column{'s' * (len(ignored) > 1)} {listed(map(quoted, ignored))}{hint}"

    def _in_asked_order(self, name: str) -> Floats:
        values, wanted = np.full(len(self._asked), np.nan), self._places >= 0
        values[self._places[wanted]] = self._values[name][wanted]
        return values

    def submission(self) -> Submission:
        problems = sorted([*self._key_problems(), *self._value_problems()], key=lambda each: each.line or 0)
        problems += self._missing()
        quantiles = {level: self._in_asked_order(name) for level, name in self._levels.items()}
        return Submission(problems, tuple(self._notes()), self._in_asked_order(self._point), quantiles)


def _table(source: Source, rows: int) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source.set_axis(range(2, len(source) + 2))  # as the lines of its CSV
    path = Path(source)
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"it is not a table: a submission's name ends in {', '.join(SUFFIXES)}.")
    if (size := path.stat().st_size) > _SPARE_BYTES + _BYTES_A_ROW * rows:
        raise InputError(f"at {size // 2**20:,} MB, it is far too large for {count(rows, 'row')}.")
    try:
        return read_table(path)
    except InputError as error:  # the reason is published, and the organiser's folders are not
        raise InputError(str(error).replace(str(path), "the file")) from None
    except Exception as error:  # whatever one entrant's file does to a parser must not stop the others
        raise InputError(f"it cannot be read as a table ({quoted(describe_exception(error))}).") from error


def read_submission(source: Source, rules: ContestRules) -> Submission:
    asked = rules.asked()
    try:
        return _Reading(with_plain_names(_table(source, len(asked))), rules, asked).submission()
    except InputError as error:
        return unreadable(str(error))


def existing(source: Source) -> Source:
    """A name that is no file is the mistake of whoever typed it, and no fault of a submission."""
    if isinstance(source, pd.DataFrame):
        return source
    if not (path := Path(source).expanduser()).is_file():
        raise InputError(f"{path} is not a file. Give the submission's CSV file.")
    return path


def _fault(values: Floats, rules: ContestRules, trains: Sequence[Surface]) -> str | None:
    possible = np.where(np.isfinite(values) & (values >= 0), values, np.nan)
    faults = {
        train.label: fault
        for rows, train in zip(rules.asked_positions(), trains, strict=True)
        if (fault := unit_fault(possible[rows], train))
    }
    if not faults:
        return None
    (label, fault), *others = faults.items()
    alike = f" and {count(len(others), 'other surface')}" if others else ""
    return f"for {label}{alike}, {fault.rstrip('.')}"


def unit_problems(submission: Submission, rules: ContestRules, trains: Sequence[Surface]) -> list[RowProblem]:
    """One problem for the whole file, or none."""
    if not len(submission.rates):
        return []
    fault = _fault(submission.rates, rules, trains)
    if fault is None and len(spread := list(submission.quantiles.values())) > 1:
        # Of all that the quantiles allow, the nearest to the rates: a wide interval is no fault.
        of_quantiles = _fault(np.clip(submission.rates, spread[0], spread[-1]), rules, trains)
        fault = of_quantiles and f"in the quantiles {of_quantiles}"
    return [RowProblem(None, "implausible", fault, (UNIT,))] if fault else []


def with_unit_problems(
    entrants: Mapping[str, Submission], rules: ContestRules, trains: Sequence[Surface]
) -> dict[str, Submission]:
    """A wrong unit is a judgement, so it rejects nothing: it is told, or explains a rejection that stands anyway."""
    found = dict(entrants)
    for name, submission in entrants.items():
        for problem in unit_problems(submission, rules, trains):
            if submission.problems:
                found[name] = replace(submission, problems=[problem, *submission.problems])
            else:
                found[name] = replace(submission, notes=(*submission.notes, f"scored as it is, but {problem}"))
    return found


class Validator:
    """Checks any number of files against one pack."""

    def __init__(self, pack: str | PathLike[str]) -> None:
        folder = Path(pack).expanduser()
        self._rules = read_pack(folder).rules
        try:
            self._trains = read_training(folder, self._rules)
        except InputError as error:
            log.warning("units are not checked, because the pack's %s cannot be used: %s", TRAINING, error)
            self._trains = []

    def checked(self, source: Source) -> Submission:
        found = read_submission(existing(source), self._rules)
        units = unit_problems(found, self._rules, self._trains) if self._trains else []
        return replace(found, problems=units + found.problems)


def validate_submission(submission: Source, *, pack: str | PathLike[str]) -> pd.DataFrame:
    """Find what is wrong with a submission.

    Args:
        submission: A file or a DataFrame.
        pack: The contest's public folder.

    Returns:
        A row a fault: ``line, problem, detail``. It is empty if the submission is valid.
    """
    found = Validator(pack).checked(submission)
    for note in found.notes:
        log.warning("%s", note)
    rows = [(each.line, each.problem, each.detail) for each in found.problems]
    return pd.DataFrame(rows, columns=["line", "problem", "detail"]).astype({"line": "Int64"})
