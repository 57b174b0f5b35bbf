"""Reading and validating a submission: its forecasts in the template's order, and everything that is wrong with it."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from mortbench._commands.contest.pack import KEY_COLUMNS, LABEL_COLUMNS, TRAINING_FILE, ContestRules, read_pack
from mortbench._commands.contest.tables import (
    as_numbers,
    cell_text,
    read_training,
    row_keys,
    row_positions,
    with_plain_column_names,
)
from mortbench._data.tables.table import read_table
from mortbench._demography.plausibility import unit_fault
from mortbench._demography.surface import Surface
from mortbench._support.arrays import Flags, Floats
from mortbench._support.errors import InputError, describe_exception
from mortbench._support.messages import count, listed, log

SubmissionSource = str | PathLike[str] | pd.DataFrame
HIGHEST_RATE = 100.0  # This means a life of under four days, so a higher value is in another unit, such as per 1,000.
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")
_MOST_BYTES_PER_ROW, _SPARE_BYTES = 10_000, 2**24
_MOST_LISTED = 3  # A mistake that occurs more often than this is reported in one line, with a count.
_UNEXPECTED_ROW, _MISSING_ROW, _TOO_HIGH, _WRONG_UNIT = "unexpected row", "missing row", "too high", "wrong unit"


@dataclass(frozen=True)
class SubmissionProblem:
    """One thing that is wrong with a submission.

    Problems with the same ``mistake`` come from one slip, and are reported together. ``rows`` is the number of the
    template's rows that the problem concerns.
    """

    line: int | None
    problem: Literal["unreadable", "missing", "duplicated", "impossible", "implausible"]
    detail: str
    mistake: str = ""
    rows: int = 1

    def __str__(self) -> str:
        return self.detail if self.line is None else f"line {self.line}: {self.detail}"


def _rows_affected(problems: Sequence[SubmissionProblem]) -> int:
    """Count the rows that have one mistake. A row that has it in several columns counts once."""
    if problems[0].line is None:
        return sum(problem.rows for problem in problems)
    return len({problem.line for problem in problems})


def _by_mistake(problems: Sequence[SubmissionProblem]) -> list[list[SubmissionProblem]]:
    """Group the problems by their mistake, leaving out a mistake that only follows from another."""
    groups: dict[str, list[SubmissionProblem]] = defaultdict(list)
    for problem in problems:
        groups[problem.mistake].append(problem)
    if _WRONG_UNIT in groups:
        groups.pop(_TOO_HIGH, None)
    # If as many rows are missing as are mislabelled, the mislabelled rows are the missing ones.
    mislabelled = sum(
        _rows_affected(group)
        for mistake, group in groups.items()
        if mistake.startswith(_UNEXPECTED_ROW) and len(group) > _MOST_LISTED
    )
    if _MISSING_ROW in groups and _rows_affected(groups[_MISSING_ROW]) == mislabelled:
        del groups[_MISSING_ROW]
    return list(groups.values())


def summarise_problems(problems: Sequence[SubmissionProblem]) -> Iterator[str]:
    """Yield a line for each problem, but only one line for a mistake that is often repeated."""
    for group in _by_mistake(problems):
        first, rows = group[0], count(_rows_affected(group), "row")
        if len(group) <= _MOST_LISTED:
            yield from map(str, group)
        elif first.line is None:
            yield f"{first}. In all, {rows} of the template are missing"
        else:
            yield f"{first}. This mistake is on {rows}, up to line {group[-1].line}"


@dataclass(frozen=True)
class Submission:
    """A submission that has been read. It is rejected if it has any problems.

    ``rates`` has a value for each row of the template, or NaN where the row is missing. ``quantiles`` maps each
    probability, in rising order, to such an array.
    """

    problems: list[SubmissionProblem]
    notes: tuple[str, ...] = ()
    rates: Floats = field(default_factory=lambda: np.empty(0))
    quantiles: dict[float, Floats] = field(default_factory=dict)
    provenance: str = "submission"

    @cached_property
    def reason(self) -> str:
        """Say in one line why the submission is rejected."""
        first, *others = summarise_problems(self.problems)
        return f"{first} (and {count(len(others), 'more problem')})" if others else first


def unreadable_submission(reason: str) -> Submission:
    """Return a submission that is rejected as a whole, before any of its rows is looked at."""
    return Submission([SubmissionProblem(None, "unreadable", reason.rstrip("."))])


def _describe_year(keys: Any) -> str:
    cause = "" if keys.cause == "all" else f" ({keys.cause})"
    return f"{keys.population} {keys.sex}{cause}, year {cell_text(keys.year)}"


def _describe_cell(keys: Any) -> str:
    return f"{_describe_year(keys)}, age {cell_text(keys.age)}"


def _quantile_columns(table: pd.DataFrame, rules: ContestRules) -> dict[float, str]:
    """Map each probability, in rising order, to its column. Columns that are left blank do not count."""
    levels: dict[float, str] = {}
    for name in table.columns:
        if re.fullmatch(r"q\d*[.,]?\d+", name) and table[name].notna().any():
            level = float(name[1:].replace(",", "."))
            if not 1e-6 <= level <= 1 - 1e-6 or levels.setdefault(level, name) != name:
                raise InputError(f"the column {cell_text(name)} needs a probability of its own, as in q0.05 or q0.95.")
    if len(levels) < 2 and rules.quantiles == "required":
        raise InputError("this contest is ranked on quantiles. Add two or more columns, such as q0.05 and q0.95.")
    if len(levels) == 1 and 0.5 not in levels and rules.quantiles == "optional":
        raise InputError("one quantile says nothing of the spread. Give two or more, such as q0.05 and q0.95.")
    return dict(sorted(levels.items()))


class _SubmissionParser:
    """Matches the rows of one table to those of the template, and finds the problems in them."""

    def __init__(self, table: pd.DataFrame, rules: ContestRules, template: pd.DataFrame) -> None:
        self._table, self._rules, self._template = table, rules, template
        self._keys = row_keys(table, template)
        self._quantile_columns = _quantile_columns(table, rules)
        self._valid_keys = {name: listed(template[name].unique(), 4) for name in KEY_COLUMNS}
        has_rates = "rate" in table and table["rate"].notna().any()
        self._rate_column = "rate" if has_rates else self._quantile_columns.get(0.5, "rate")
        if self._rate_column not in table or table[self._rate_column].isna().all():
            raise InputError("there are no forecasts in it. Fill in the column rate, or the median, q0.5.")
        self._values = {name: as_numbers(table[name]) for name in (self._rate_column, *self._quantile_columns.values())}
        self._positions = row_positions(self._keys, template)
        is_known = row_positions(self._keys, template[[*LABEL_COLUMNS, "age"]].drop_duplicates()) >= 0
        years = self._keys["year"].to_numpy()
        with np.errstate(invalid="ignore"):
            is_ahead = (years > rules.origin) & ((years - rules.origin) % rules.period == 0)
        # A forecast may go further ahead than the template does. Those rows are ignored, and are no mistake.
        self._beyond_template = (self._positions < 0) & is_known & is_ahead

    def _marked_rows(self, marked: Flags) -> Iterator[tuple[int, int, str]]:
        """Yield each marked row's position, its line in the file, and the words for its cell."""
        for row, keys in zip(np.flatnonzero(marked).tolist(), self._keys[marked].itertuples(), strict=True):
            yield row, int(self._table.index[row]), _describe_cell(keys)

    def _why_unexpected(self, name: str, row: int, cell: str) -> str:
        """Say why the template has no such row. ``name`` is the key column at fault, if a single one is."""
        if not name:
            return f"the template has no row for {cell}"
        if not (value := cell_text(self._table[name].iloc[row])):
            return f"its {name} is blank"
        return f"the template has no {name} '{value}', only {self._valid_keys[name]}"

    def _key_problems(self) -> Iterator[SubmissionProblem]:
        """Find the rows that the template does not have, and those that are given twice."""
        unexpected = (self._positions < 0) & ~self._beyond_template
        unknown = {name: ~self._keys[name].isin(self._template[name]).to_numpy() for name in KEY_COLUMNS}
        for row, line, cell in self._marked_rows(unexpected):
            name = next((name for name in KEY_COLUMNS if unknown[name][row] and name in self._table), "")
            why = self._why_unexpected(name, row, cell)
            yield SubmissionProblem(line, "impossible", f"the row is impossible: {why}", f"{_UNEXPECTED_ROW}: {name}")
        first_lines = dict(zip(self._positions[::-1].tolist(), self._table.index[::-1], strict=True))
        for row, line, cell in self._marked_rows((self._positions >= 0) & pd.Index(self._positions).duplicated()):
            detail = f"{cell} is duplicated, from line {first_lines[self._positions[row]]}"
            yield SubmissionProblem(line, "duplicated", detail, "duplicated")

    def _value_problems(self) -> Iterator[SubmissionProblem]:
        """Find the values that cannot be rates, and the quantiles that fall as their probability rises."""
        wanted = self._positions >= 0
        for name, values in self._values.items():
            highest = HIGHEST_RATE if name == self._rate_column else np.finfo(float).max
            cells = self._table[name].to_numpy()
            for row, line, cell in self._marked_rows(wanted & ~((values >= 0) & (values <= highest))):
                shown = cell_text(cells[row]) or "blank or NaN"
                cure = f"deaths per person-year, from 0 to {HIGHEST_RATE:g}"
                mistake = "negative" if values[row] < 0 else _TOO_HIGH if np.isfinite(values[row]) else "no number"
                detail = f"{cell} has an impossible {name}, {shown}; give {cure}"
                yield SubmissionProblem(line, "impossible", detail, mistake)
        names = list(self._quantile_columns.values())
        if len(names) > 1:
            quantiles = np.array([self._values[name] for name in names])
            falls = quantiles[1:] < quantiles[:-1]
            for row, line, cell in self._marked_rows(wanted & falls.any(axis=0)):
                lower, upper = names[falls[:, row].argmax() :][:2]
                detail = f"{cell} has impossible quantiles: {upper} is below {lower}"
                yield SubmissionProblem(line, "impossible", detail, "falling quantiles")

    def _missing_rows(self) -> Iterator[SubmissionProblem]:
        """Find the template's rows that are missing. A year that is missing at every age is one problem."""
        year_columns = [*LABEL_COLUMNS, "year"]
        rows = self._template.assign(absent=~np.isin(np.arange(len(self._template)), self._positions))
        years = rows.groupby(year_columns)["absent"]
        rows = rows.assign(whole_year=years.transform("all"), ages=years.transform("size"))
        already_reported = rows["whole_year"] & rows.duplicated(year_columns)
        for keys in rows[rows["absent"] & ~already_reported].itertuples():
            if keys.whole_year:
                detail = f"{_describe_year(keys)} is missing at every age"
                yield SubmissionProblem(None, "missing", detail, _MISSING_ROW, rows=cast(int, keys.ages))
            else:
                yield SubmissionProblem(None, "missing", f"{_describe_cell(keys)} is missing", _MISSING_ROW)

    def _notes(self) -> Iterator[str]:
        """Name the rows and columns that are allowed, but are not scored."""
        if extra := int(self._beyond_template.sum()):
            yield f"not scored: {count(extra, 'row')} for years that the template does not have"
        filled = [name for name in self._table.columns if self._table[name].notna().any()]
        if ignored := [name for name in filled if name not in (*KEY_COLUMNS, *self._values)]:
            hint = "; a quantile's column is named as in q0.05" if self._rules.quantiles != "unused" else ""
            yield f"not scored: the column{'s' * (len(ignored) > 1)} {listed(map(cell_text, ignored))}{hint}"

    def _in_template_order(self, name: str) -> Floats:
        values, wanted = np.full(len(self._template), np.nan), self._positions >= 0
        values[self._positions[wanted]] = self._values[name][wanted]
        return values

    def parse(self) -> Submission:
        problems = sorted([*self._key_problems(), *self._value_problems()], key=lambda each: each.line or 0)
        problems += self._missing_rows()
        quantiles = {level: self._in_template_order(name) for level, name in self._quantile_columns.items()}
        return Submission(problems, tuple(self._notes()), self._in_template_order(self._rate_column), quantiles)


def _read_source(source: SubmissionSource, rows: int) -> pd.DataFrame:
    """Return the submission as a table indexed by line number. ``rows`` is the size of the template."""
    if isinstance(source, pd.DataFrame):
        return source.set_axis(range(2, len(source) + 2))  # Rows are numbered as the lines of a CSV would be.
    path = Path(source)
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"it is not a table: a submission's name ends in {', '.join(SUFFIXES)}.")
    if (size := path.stat().st_size) > _SPARE_BYTES + _MOST_BYTES_PER_ROW * rows:
        raise InputError(f"at {size // 2**20:,} MB, it is far too large for {count(rows, 'row')}.")
    try:
        return read_table(path)
    except InputError as error:  # The reason is published, so it must not show the organiser's folders.
        raise InputError(str(error).replace(str(path), "the file")) from None
    except Exception as error:  # One entrant's file must not stop the scoring of the others.
        raise InputError(f"it cannot be read as a table ({cell_text(describe_exception(error))}).") from error


def read_submission(source: SubmissionSource, rules: ContestRules) -> Submission:
    """Read a file or a DataFrame. Whatever is wrong with it is returned among its problems, and is not raised."""
    template = rules.template_rows()
    try:
        return _SubmissionParser(with_plain_column_names(_read_source(source, len(template))), rules, template).parse()
    except InputError as error:
        return unreadable_submission(str(error))


def existing_source(source: SubmissionSource) -> SubmissionSource:
    """Raise if a path names no file, since that is the caller's mistake and not a problem of a submission."""
    if isinstance(source, pd.DataFrame):
        return source
    if not (path := Path(source).expanduser()).is_file():
        raise InputError(f"{path} is not a file. Give the submission's CSV file.")
    return path


def _describe_wrong_unit(values: Floats, rules: ContestRules, trains: Sequence[Surface]) -> str | None:
    """Compare the level of the values with each surface's training rates, and describe the first mismatch."""
    possible = np.where(np.isfinite(values) & (values >= 0), values, np.nan)
    faults = {
        train.label: fault
        for rows, train in zip(rules.template_positions(), trains, strict=True)
        if (fault := unit_fault(possible[rows], train))
    }
    if not faults:
        return None
    (label, fault), *others = faults.items()
    alike = f" and {count(len(others), 'other surface')}" if others else ""
    return f"for {label}{alike}, {fault.rstrip('.')}"


def _unit_problem(submission: Submission, rules: ContestRules, trains: Sequence[Surface]) -> SubmissionProblem | None:
    """Return one problem for the whole file if its rates or its quantiles seem to be in another unit."""
    if not len(submission.rates):
        return None
    fault = _describe_wrong_unit(submission.rates, rules, trains)
    if fault is None and len(quantiles := list(submission.quantiles.values())) > 1:
        # A wide interval is no mistake, so each interval is judged by its point nearest to the rate.
        in_quantiles = _describe_wrong_unit(np.clip(submission.rates, quantiles[0], quantiles[-1]), rules, trains)
        fault = in_quantiles and f"in the quantiles {in_quantiles}"
    return SubmissionProblem(None, "implausible", fault, _WRONG_UNIT) if fault else None


def with_unit_note(submission: Submission, rules: ContestRules, trains: Sequence[Surface]) -> Submission:
    """Point out a unit that seems wrong, for scoring. That is only a judgement, so it never rejects a valid file."""
    problem = _unit_problem(submission, rules, trains)
    if problem is None:
        return submission
    if submission.problems:
        return replace(submission, problems=[problem, *submission.problems])
    return replace(submission, notes=(*submission.notes, f"scored as it is, but {problem}"))


class SubmissionValidator:
    """Validates any number of submissions against one pack, which it reads once."""

    def __init__(self, pack: str | PathLike[str]) -> None:
        folder = Path(pack).expanduser()
        self._rules = read_pack(folder).rules
        try:
            self._trains = read_training(folder, self._rules)
        except InputError as error:
            log.warning("units are not checked, because the pack's %s cannot be used: %s", TRAINING_FILE, error)
            self._trains = []

    def validate(self, source: SubmissionSource) -> Submission:
        """Read a submission, and count a unit that seems wrong among its problems."""
        submission = read_submission(existing_source(source), self._rules)
        if self._trains and (problem := _unit_problem(submission, self._rules, self._trains)):
            return replace(submission, problems=[problem, *submission.problems])
        return submission


def validate_submission(submission: SubmissionSource, *, pack: str | PathLike[str]) -> pd.DataFrame:
    """Find what is wrong with a submission.

    Args:
        submission: A file or a DataFrame.
        pack: The contest's public folder.

    Returns:
        A row for each problem, with the columns ``line, problem, detail``. A valid submission has no rows.
    """
    found = SubmissionValidator(pack).validate(submission)
    for note in found.notes:
        log.warning("%s", note)
    rows = [(each.line, each.problem, each.detail) for each in found.problems]
    return pd.DataFrame(rows, columns=["line", "problem", "detail"]).astype({"line": "Int64"})
