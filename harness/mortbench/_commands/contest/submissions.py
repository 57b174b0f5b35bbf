"""Reading and validating a submission: its forecasts in the template's order, and everything that is wrong with it."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from mortbench._commands.contest.pack import KEY_COLUMNS, LABEL_COLUMNS, TRAINING_FILE, ContestRules, read_pack
from mortbench._commands.contest.slips import find_slips
from mortbench._commands.contest.tables import (
    as_numbers,
    cell_text,
    read_training,
    row_keys,
    row_positions,
    with_plain_column_names,
)
from mortbench._data.tables.table import read_table
from mortbench._demography.surface import Surface
from mortbench._support.arrays import Flags, Floats, Integers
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
    unexpected = (group for mistake, group in groups.items() if mistake.startswith(_UNEXPECTED_ROW))
    mislabelled = {problem.line for group in unexpected if len(group) > _MOST_LISTED for problem in group}
    if _MISSING_ROW in groups and _rows_affected(groups[_MISSING_ROW]) == len(mislabelled):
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
    """A submission that has been read.

    ``rates`` has a value for each row of the template, or NaN where the row is missing. ``quantiles`` maps each
    probability, in rising order, to such an array. ``slips`` are likely mistakes, which leave it valid.
    """

    problems: list[SubmissionProblem]
    notes: tuple[str, ...] = ()
    rates: Floats = field(default_factory=lambda: np.empty(0))
    quantiles: dict[float, Floats] = field(default_factory=dict)
    slips: Sequence[str] = ()
    provenance: str = "submission"

    @property
    def rejection(self) -> str:
        """Why it cannot be scored, or nothing. A unit that seems wrong is only a judgement, and rejects no file."""
        if all(problem.problem == "implausible" for problem in self.problems):
            return ""
        first, *others = summarise_problems(self.problems)
        return f"{first} (and {count(len(others), 'more problem')})" if others else first


def unreadable_submission(reason: str) -> Submission:
    """Return a submission that is rejected as a whole, before any of its rows is looked at."""
    return Submission([SubmissionProblem(None, "unreadable", reason.rstrip("."))])


def _describe_year(keys: Any) -> str:
    cause = "" if keys.cause == "all" else f" ({keys.cause})"
    return f"{keys.population} {keys.sex}{cause}, year {cell_text(keys.year)}"


def _describe_cell(keys: Any) -> str:
    return f"{_describe_year(keys)}, age {cell_text(keys.age)}" if len(keys) == len(KEY_COLUMNS) else "the row"


class _SubmissionParser:
    """Matches the rows of one table to those of the template, and finds every problem that it can.

    A fault in the columns does not end the search, so that an entrant need not mend one problem to learn of the next.
    """

    def __init__(self, table: pd.DataFrame, rules: ContestRules, template: pd.DataFrame) -> None:
        is_repeat = table.columns.duplicated()
        self._faults = [f"two columns are called '{cell_text(name)}'. Keep one" for name in table.columns[is_repeat]]
        self._table = table = table.loc[:, ~is_repeat]
        self._rules, self._template, self._keys = rules, template, row_keys(table, template)
        self._filled = [name for name in table.columns if table[name].notna().any()]
        self._quantile_columns = self._find_quantile_columns()
        self._rate_column = "rate" if "rate" in self._filled else self._quantile_columns.get(0.5)
        if self._rate_column is None:
            self._faults.append("there are no forecasts in it. Fill in the column rate, or the median, q0.5")
        scored = filter(None, (self._rate_column, *self._quantile_columns.values()))
        self._values = {name: as_numbers(table[name]) for name in scored}

    def _find_quantile_columns(self) -> dict[float, str]:
        """Map each probability, in rising order, to its column. Columns that are left blank do not count."""
        names, levels = [name for name in self._filled if re.fullmatch(r"q\d*[.,]?\d+", name)], dict[float, str]()
        for name in names:
            level = float(name[1:].replace(",", "."))
            if not 1e-6 <= level <= 1 - 1e-6 or levels.setdefault(level, name) != name:
                self._faults.append(
                    f"the column {cell_text(name)} needs a probability of its own, as in q0.05 or q0.95"
                )
        if len(names) < 2 and self._rules.quantiles == "required":
            self._faults.append("this contest is ranked on quantiles. Add two or more columns, such as q0.05 and q0.95")
        if len(names) == len(levels) == 1 and 0.5 not in levels and self._rules.quantiles == "optional":
            self._faults.append("one quantile says nothing of the spread. Give two or more, such as q0.05 and q0.95")
        return dict(sorted(levels.items()))

    def _marked_rows(self, marked: Flags) -> Iterator[tuple[int, int, str]]:
        """Yield each marked row's position, its line in the file, and the words for its cell."""
        for row, keys in zip(np.flatnonzero(marked).tolist(), self._keys[marked].itertuples(False), strict=True):
            yield row, int(self._table.index[row]), _describe_cell(keys)

    def _beyond_template(self, positions: Integers) -> Flags:
        """Mark the rows that go further ahead than the template does. They are ignored, and are no mistake."""
        is_known = row_positions(self._keys, self._template[[*LABEL_COLUMNS, "age"]].drop_duplicates()) >= 0
        ahead = self._keys["year"] - self._rules.origin
        return np.asarray((positions < 0) & is_known & (ahead > 0) & (ahead % self._rules.period == 0))

    def _unexpected_rows(self, unexpected: Flags) -> Iterator[SubmissionProblem]:
        """Say why the template has no such rows, naming each key column that is at fault."""
        unknown = {name: ~self._keys[name].isin(self._template[name]).to_numpy() for name in KEY_COLUMNS}
        valid = {name: listed(self._template[name].unique(), 4) for name in KEY_COLUMNS}
        for row, line, cell in self._marked_rows(unexpected):
            wrong = {name: cell_text(self._table[name].iloc[row]) for name in KEY_COLUMNS if unknown[name][row]}
            reasons = [
                f"the template has no {name} '{value}', only {valid[name]}" if value else f"its {name} is blank"
                for name, value in wrong.items()
            ]
            why = "; ".join(reasons) or f"the template has no row for {cell}"
            mistake = " ".join([_UNEXPECTED_ROW, *wrong])
            yield SubmissionProblem(line, "impossible", f"the row is impossible: {why}", mistake)

    def _duplicated_rows(self, positions: Integers) -> Iterator[SubmissionProblem]:
        first_lines = dict(zip(positions[::-1].tolist(), self._table.index[::-1], strict=True))
        for row, line, cell in self._marked_rows((positions >= 0) & pd.Index(positions).duplicated()):
            detail = f"{cell} is duplicated, from line {first_lines[positions[row]]}"
            yield SubmissionProblem(line, "duplicated", detail, "duplicated")

    def _value_problems(self, wanted: Flags) -> Iterator[SubmissionProblem]:
        """Find the values that cannot be rates, and the quantiles that fall as their probability rises."""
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

    def _missing_rows(self, positions: Integers) -> Iterator[SubmissionProblem]:
        """Find the template's rows that are missing. A year that is missing at every age is one problem."""
        year_columns = [*LABEL_COLUMNS, "year"]
        absent = pd.Series(~np.isin(np.arange(len(self._template)), positions))
        years = absent.groupby([self._template[name] for name in year_columns])
        whole_year, ages = years.transform("all"), years.transform("size")
        shown = absent & ~(whole_year & self._template.duplicated(year_columns))
        for row, keys in zip(np.flatnonzero(shown), self._template[shown].itertuples(False), strict=True):
            if whole_year[row]:
                detail = f"{_describe_year(keys)} is missing at every age"
                yield SubmissionProblem(None, "missing", detail, _MISSING_ROW, rows=int(ages[row]))
            else:
                yield SubmissionProblem(None, "missing", f"{_describe_cell(keys)} is missing", _MISSING_ROW)

    def _notes(self, beyond_template: int) -> Iterator[str]:
        """Name the rows and columns that are allowed, but are not scored."""
        if beyond_template:
            yield f"not scored: {count(beyond_template, 'row')} for years that the template does not have"
        if ignored := [name for name in self._filled if name not in (*KEY_COLUMNS, *self._values)]:
            hint = "; a quantile's column is named as in q0.05" if self._rules.quantiles != "unused" else ""
            yield f"not scored: the column{'s' * (len(ignored) > 1)} {listed(map(cell_text, ignored))}{hint}"

    def _in_template_order(self, name: str | None, positions: Integers) -> Floats:
        values, wanted = np.full(len(self._template), np.nan), positions >= 0
        if name is not None:
            values[positions[wanted]] = self._values[name][wanted]
        return values

    def parse(self) -> Submission:
        problems = [SubmissionProblem(None, "unreadable", fault, fault) for fault in self._faults]
        if absent := [name for name in KEY_COLUMNS if name not in self._keys]:
            among = listed(map(cell_text, self._table.columns)) or "none"
            fault = f"there is no column {listed(absent)}, among {among}. Use the template's: {', '.join(KEY_COLUMNS)}"
            every_row = np.ones(len(self._table), dtype=bool)
            return Submission(
                [SubmissionProblem(None, "unreadable", fault), *problems, *self._value_problems(every_row)]
            )
        if self._table.empty:
            return Submission(problems)
        positions = row_positions(self._keys, self._template)
        beyond = self._beyond_template(positions)
        of_rows = [*self._unexpected_rows((positions < 0) & ~beyond), *self._duplicated_rows(positions)]
        # A mislabelled row's values are judged too, but not those of a footnote or a total, which has no age.
        judged = ~beyond & self._keys["age"].notna().to_numpy()
        problems += sorted([*of_rows, *self._value_problems(judged)], key=lambda each: each.line or 0)
        problems += self._missing_rows(positions)
        quantiles = {level: self._in_template_order(name, positions) for level, name in self._quantile_columns.items()}
        rates = self._in_template_order(self._rate_column, positions)
        return Submission(problems, tuple(self._notes(int(beyond.sum()))), rates, quantiles)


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


def with_slips(submission: Submission, rules: ContestRules, trains: Sequence[Surface]) -> Submission:
    """Add what the training data show to be amiss. A wrong unit counts among the problems."""
    if not (len(submission.rates) and trains):
        return submission
    unit, slips = find_slips(submission.rates, submission.quantiles, rules, trains)
    found = [SubmissionProblem(None, "implausible", unit, _WRONG_UNIT)] if unit else []
    return replace(submission, problems=[*found, *submission.problems], slips=slips)


def validator(pack: str | PathLike[str]) -> Callable[[SubmissionSource], Submission]:
    """Read a pack, and return a function that validates a submission against it."""
    folder, trains = Path(pack).expanduser(), []
    rules = read_pack(folder).rules
    try:
        trains = read_training(folder, rules)
    except InputError as error:
        log.warning("units and slips are not checked, because the pack's %s cannot be used: %s", TRAINING_FILE, error)
    return lambda source: with_slips(read_submission(existing_source(source), rules), rules, trains)


def validate_submission(submission: SubmissionSource, *, pack: str | PathLike[str]) -> pd.DataFrame:
    """Find what is wrong with a submission. A likely slip that leaves it valid, such as swapped sexes, is logged.

    Args:
        submission: A file or a DataFrame.
        pack: The contest's public folder.

    Returns:
        A row for each problem, with the columns ``line, problem, detail``. A valid submission has no rows.
    """
    found = validator(pack)(submission)
    for note in (*found.slips, *found.notes):
        log.warning("%s", note)
    rows = [(each.line, each.problem, each.detail) for each in found.problems]
    return pd.DataFrame(rows, columns=["line", "problem", "detail"]).astype({"line": "Int64"})
