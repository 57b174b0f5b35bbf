"""Extracting a prepared table's series, together with the hints in the texts around it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import mortbench as mb
from mortbench_datasets.readers import frames, headings, labels
from mortbench_datasets.readers.base import Notes
from mortbench_datasets.readers.frames import Array, Column, Frame, distinct_labels, find_column, relabelled, source_of
from mortbench_datasets.readers.general import columns
from mortbench_datasets.readers.general.columns import INITIAL_EXPOSURE, Layout
from mortbench_datasets.readers.general.publishers import Publisher
from mortbench_datasets.readers.general.rows import one_row_per_cell
from mortbench_datasets.readers.headings import COUNTS, MEASURES, bare_words, measures_mentioned, parse_heading, per_in
from mortbench_datasets.readers.labels import find_mention, pattern
from mortbench_datasets.readers.plausibility import AgeProfile, age_profile, yearly_values
from mortbench_datasets.readers.series import DataSeries, KeyColumns, ValueColumn, column_numbers, split_into_series

_OWN_COLUMNS = ["population", "sex", "cause", "year", "age", "deaths", "exposure", "rate"]
UNNAMED = "\0"
"""This stands in for a measure or a population that the table itself does not give."""
_ONE_DAY = re.compile(
    r"(?<!\bon )(?<!\bat )(?<!\bof )\b(\d\d?\w{0,2}\W{1,2}\w{2,9}|[A-Za-z]{3,9} \d\d?)\W{1,2}\d{4}\b"
    r"(?! ?(-|\u2013|to|bis) ?\d)"
)


@dataclass(frozen=True, kw_only=True)
class StatedOptions:
    """What the user states with ``--read``. ``names`` maps roles to columns or labels, and ``sexes`` codes to sexes."""

    names: Mapping[str, str]
    sexes: Mapping[str, str]
    measure: str | None
    per: float | None
    units: Mapping[str, float]

    def for_table(self, table: Frame, layout: Layout, others: Sequence[Frame]) -> "StatedOptions":
        """Drop any label that must be meant for another table, since this one has a column for it and that has none."""
        labelled = [role for role in ("population", "sex", "cause") if role in self.names and role in layout.keys]
        labelled = [role for role in labelled if columns.column_position(table, self.names[role]) is None]
        labelled = [role for role in labelled if table.iloc[:, layout.keys[role]].nunique() > 1]
        lacking = {role for role in labelled for other in others if role not in columns.find_key_columns(other, {})}
        return replace(self, names={role: name for role, name in self.names.items() if role not in lacking})


@dataclass(frozen=True)
class PreparedTable:
    """A table with its layout found and its rows cleaned, and the population and sex that its name suggests."""

    path: Path
    table: Frame
    layout: Layout
    publisher: Publisher
    stated: StatedOptions
    population: str
    sex: str | None

    @property
    def texts(self) -> list[str]:
        """The texts that may say what the table holds, the nearest first."""
        is_matrix = any(each.year or each.age for each in self.layout.values.values())
        has_corner = is_matrix and 0 not in map(self.layout.keys.get, ("population", "sex"))
        corner = self.table.columns[0] if has_corner else ""
        file_name = self.path.name if self.publisher.trusts_file_name else ""
        return [corner, self.table.attrs["sheet"], *self.table.attrs["title"].splitlines(), file_name]


class TextHints:
    """What the texts around a table suggest. A hint only proposes a reading, which the numbers then test.

    The texts are in order of nearness: the table's corner, its sheet's name, its title and its file's name. ``words``
    are the headings or labels of the values themselves.
    """

    def __init__(self, texts: Sequence[str], words: Sequence[str]) -> None:
        by_symbol, by_word = list[str](), list[str]()
        for text in texts:
            symbols = pattern(r"\b{subjects.symbol}\b").findall(bare_words(text))
            by_symbol += ["probability" if "q" in symbol else "rate" for symbol in symbols]
            if "q" not in "".join(symbols):
                by_word += [*headings.measures_in(text), *measures_mentioned(text)]
        # These are the named ones of rate and probability. The symbols go first, as actuaries call qx a rate.
        self.ratios = [each for each in dict.fromkeys([*by_symbol, *by_word]) if each not in COUNTS]
        named = ([each for each in measures_mentioned(text) if each in COUNTS] for text in texts)
        self.counts = [counts for counts in named if counts]  # Each text may name deaths, exposure or both.
        # A rate per day is a yearly one for a fraction of a person.
        daily = [1 / 365.25 for text in texts if find_mention("subjects.per_day", bare_words(text))]
        self.pers = list(dict.fromkeys([*filter(None, map(per_in, texts)), *daily]))
        self.unit = next(filter(None, map(headings.unit_in, texts)), 1.0)  # A count of 1 may stand for so many.
        # A full date is more likely that of publication than that on which a population was counted.
        self.counted = next(filter(None, (headings.count_date_in(_ONE_DAY.sub(" ", text)) for text in texts)), None)
        self.is_person_years = any(find_mention("subjects.person_years", bare_words(name)) for name in words)
        self.names_survivors = any(map(headings.names_survivors, [*words, *texts]))


@dataclass(eq=False)
class Extract:
    """The series of one table, with all that is known or hinted about how to read them.

    ``source`` names the table in notes and ``name`` in options, and ``population`` is what its name suggests. ``per``
    is the unit of its rates and ``units`` are those of its counts, if the user or a heading states them. ``dated`` is
    the time of year that its dates show, and ``counted`` is that at which its publisher counts populations.
    """

    source: str
    name: str
    population: str
    series_list: list[DataSeries]
    hints: TextHints
    per: float | None = None
    units: dict[str, float] = field(default_factory=dict)
    dated: str | None = None
    counted: str | None = None

    def of(self, *measures: str) -> list[DataSeries]:
        """Return the series of these measures."""
        return [series for series in self.series_list if series.measure in measures]

    @property
    def measures(self) -> set[str]:
        """The measures that the table holds."""
        return {series.measure for series in self.series_list}

    @cached_property
    def profiles(self) -> dict[str, AgeProfile]:
        """Each measure's values by age, before anything was inferred."""
        return {measure: age_profile(self.of(measure)) for measure in self.measures}

    def change(self, old: str, unit: float = 1, per: float = 1, **fields: Any) -> None:
        """Give the series of one measure another scale, ``measure`` or ``counted``."""
        self.series_list = [
            replace(each, values=each.values * unit / per, **fields) if each.measure == old else each
            for each in self.series_list
        ]


def table_names(path: Path, table: Frame) -> set[str]:
    """Return the names by which the user may refer to a table."""
    return {table.attrs["sheet"], path.name, path.name.partition(".")[0]}


def _key_or_label(table: Frame, layout: Layout, role: str, stated: str | None) -> "Column | str | None":
    """Return a key's column, or else the one label that the user gave for it."""
    column = table.iloc[:, layout.keys[role]] if role in layout.keys else None
    if stated is None or columns.column_position(table, stated) is not None:
        return column
    is_invalid = (role == "sex" and not labels.parse_sex(stated)) or (role == "year" and not parse_heading(stated).year)
    if role == "age" or is_invalid:
        raise columns.no_such_column_error(table, role, stated)
    if column is not None and column.nunique() > 1:
        flag = "years" if role == "year" else role
        raise mb.InputError(
            f"{source_of(table)} has no column '{stated}', and its own column '{column.name}' has several "
            f"values, so --read {role}={stated} would merge them. To keep only one, use the flag --{flag}."
        )
    return stated


def _sex_from_texts(prepared: PreparedTable, measure_labels: Sequence[str], notes: Notes) -> str:
    """Find the sex of a table that has no column for it."""
    if prepared.layout.has("sex"):
        return "total"
    if (own := labels.parse_sex(prepared.table.attrs["sheet"])) and len(prepared.table.attrs["sheet"]) > 1:
        return own
    said = headings.sexes_in(measure_labels) or headings.sexes_in([*prepared.texts, prepared.sex or ""])
    if not said:
        notes.add("no sex is named in {}, so it is 'total'; if not, give --read sex=SEX", prepared.path.name)
    elif len(said) > 1:
        notes.warn(f"{{}} names both sexes, and was read as {said[0]}; if not, give --read sex=SEX", prepared.path.name)
    elif prepared.sex and not headings.sexes_in([*measure_labels, *prepared.texts]):
        notes.add(f"read as {said[0]}, from one letter of the name: {{}}", prepared.path.name)
    return said[0] if said else "total"


def _ends_life(table: Frame, layout: Layout) -> Array | None:
    """Mark the rows that a life table beside the rates shows to be its last: d = l, L = T, or e = 1/m."""
    rates = [table.iloc[:, place] for place, each in layout.values.items() if each.measure == "rate"]
    if not rates or rates[0].dtype.kind != "f":
        return None
    own = {re.sub("^n|[()]", "", str(name)): each for name, each in table.select_dtypes("number").items()}
    own["1/m"] = 1 / rates[0]
    pairs = [pair for pair in (("dx", "lx"), ("Lx", "Tx"), ("ex", "1/m")) if own.keys() >= set(pair)]
    return np.all([np.isclose(own[one], own[other], rtol=0.01) for one, other in pairs], axis=0) if pairs else None


def _key_columns(prepared: PreparedTable, table: Frame, measure_labels: Sequence[str], notes: Notes) -> KeyColumns:
    roles, stated, layout = ("population", "sex", "cause", "year", "age", "width"), prepared.stated, prepared.layout
    found: dict[str, Any] = {role: _key_or_label(table, layout, role, stated.names.get(role)) for role in roles}
    if (sex := found["sex"]) is None:
        found["sex"] = _sex_from_texts(prepared, measure_labels, notes)
    elif stated.sexes and not isinstance(sex, str):
        found["sex"] = relabelled(sex, lambda label: stated.sexes.get(labels.plain(label), label))
    found["ends_life"] = _ends_life(table, prepared.layout)
    keys = KeyColumns(population=prepared.publisher.population or UNNAMED, cause=prepared.publisher.cause)
    return replace(keys, **{role: value for role, value in found.items() if value is not None})


def _usable_measures(found: list[str]) -> list[str]:
    """Keep the labels of deaths, exposures and rates. A life table's counts are not of real people, and are dropped."""
    named = [label for label in found if parse_heading(label).measure]
    ratios = [label for label in named if parse_heading(label).measure not in COUNTS]
    has_symbols = bool({"lx", "dx"} & set(map(columns.life_table_symbol, found)))
    has_survivors = any(map(headings.names_survivors, found))
    has_one_count = not {parse_heading(label).measure for label in named} >= set(COUNTS)
    is_life_table = "lx" in map(columns.life_table_symbol, found) or (has_one_count and (has_symbols or has_survivors))
    return ratios if is_life_table and (ratios or has_survivors) else named


def _split_by_measure(table: Frame, layout: Layout, notes: Notes) -> Iterator[tuple[Frame, list[str]]]:
    """Split the table by its column of measures, if it has one, and give each piece with its labels."""
    column = table.iloc[:, layout.keys["measure"]] if "measure" in layout.keys else None
    found = [] if column is None else distinct_labels(column)
    usable = [] if all(each.measure for each in layout.values.values()) else _usable_measures(found)
    if column is None or not usable:
        yield table, found[:20]
        return
    if others := [label for label in found if label not in usable]:
        notes.add("left out, because they are not deaths, exposures or rates: {}", *others)
    kinds = list(map(parse_heading, usable))
    for kind in dict.fromkeys(kinds):
        measure_labels = [label for label, each in zip(usable, kinds, strict=True) if each == kind]
        yield table[column.isin(measure_labels).to_numpy(bool)], measure_labels


def _other_subject(texts: Sequence[str], series_list: Sequence[DataSeries]) -> str | None:
    """Return another subject, if the words name only that and the numbers do not rule it out."""
    spelt = " | ".join(map(bare_words, texts))
    names_deaths = find_mention("subjects.mortality", spelt) or find_mention("subjects.symbol", spelt)
    other = headings.other_subject(spelt)
    if not other or names_deaths or set(measures_mentioned(spelt)) - {"rate"} or not series_list:
        return None
    own = yearly_values(series_list)
    is_lifelong = own.fit_all_causes(lifelong=True) or own.lifelong_units()
    rises = age_profile(series_list).count_by_shape() == "deaths"
    return None if is_lifelong or (rises and not find_mention("subjects.rising_with_age", spelt)) else other


def _from_initial_exposure(table: Frame, values: list[ValueColumn], notes: Notes) -> list[ValueColumn]:
    """Turn initial exposure into person-years by taking off half the deaths, as those who die live half the year."""
    initial = find_column(table, *INITIAL_EXPOSURE)
    if initial is None or [each.measure for each in values] != ["deaths"]:
        return []
    notes.add("exposures are the initial exposure less half the deaths")
    central = column_numbers(table, initial, notes) - column_numbers(table, values[0].column, notes) / 2
    return [ValueColumn(table.assign(**{"central exposure": central})["central exposure"], "exposure")]


def _time_of_year(table: Frame, layout: Layout) -> str | None:
    """Return the time of year of the table's dates, if they all have the same one."""
    years = [each.year for each in layout.values.values() if each.year]
    if "year" in layout.keys and table.iloc[:, layout.keys["year"]].dtype.kind not in "iuf":
        years = distinct_labels(table.iloc[:, layout.keys["year"]])
    moments = {(labels.parse_date(year) or ("", None))[1] for year in years}
    return moments.pop() if len(moments) == 1 else None


def _extract(prepared: PreparedTable, table: Frame, measure_labels: list[str], notes: Notes) -> Extract:
    """Extract some rows of a prepared table. ``measure_labels`` are their labels in any column of measures."""
    layout, stated = prepared.layout, prepared.stated
    names, said = table_names(prepared.path, table), list(layout.values.values())
    label = parse_heading(measure_labels[0] if measure_labels and not all(each.measure for each in said) else "")
    # With --read deaths=NAME, the user may have named this file or sheet, and not a column.
    by_name = next((each for each in MEASURES if each in stated.names and Path(stated.names[each]).name in names), None)
    default = label.measure or by_name or stated.measure or prepared.publisher.measure or UNNAMED
    values = []
    for place, each in layout.values.items():
        meaning = {"sex": each.sex, "year": each.year, "age": each.age, "population": each.population}
        meaning["counted"] = each.counted or label.counted
        values.append(ValueColumn(table.iloc[:, place], each.measure or default, 1, **meaning))
    values += _from_initial_exposure(table, values, notes)
    keys = _key_columns(prepared, table, measure_labels, notes)
    series_list = list(split_into_series(table, keys, values, notes))
    if prepared.publisher.lists_absent_cells:
        known = (replace(each.keep_cells(~np.isnan(each.values)), last_line=0) for each in series_list)
        series_list = [each for each in known if each.values.size]
    titles = [table.columns[place] for place in layout.values]
    words = [*measure_labels, *(re.sub(r"\d{4}", "", name) for name in titles[:50] if not parse_heading(name).age)]
    unit_columns = [distinct_labels(table.iloc[:, place]) for place in columns.columns_named(table, "unit")]
    texts = [*measure_labels, *(found[0] for found in unit_columns if len(found) == 1), *prepared.texts]
    if not stated.measure and (values[0].measure == UNNAMED or set(map(frames.name_key, titles)) <= {"rate", "rates"}):
        labelled = measure_labels and values[0].measure == UNNAMED and headings.other_subject(measure_labels[0])
        if other := labelled or _other_subject([*texts, *words], series_list):
            raise mb.InputError(f"{source_of(table)} seems to hold {other}, not deaths or death rates. Give those.")
    # The rates that mortbench itself writes are per person.
    pers = [stated.per, *(each.per for each in [*said, label]), prepared.publisher.per, list(table) == _OWN_COLUMNS]
    return Extract(
        frames.short_source(prepared.path, table),
        table.attrs["sheet"] if len(table.attrs["sheets"]) > 1 else prepared.path.name,
        prepared.population,
        series_list,
        TextHints(texts, words),
        per=next(map(float, filter(None, pers)), None),
        units={each.measure or default: each.unit for each in [label, *said] if each.unit} | dict(stated.units),
        dated=_time_of_year(table, layout),
        counted=prepared.publisher.counted,
    )


def extract_measures(prepared: PreparedTable, notes: Notes) -> Iterator[Extract]:
    """Make an extract for each measure that a column of measures names, or else one for the whole table."""
    for table, measure_labels in _split_by_measure(prepared.table, prepared.layout, notes):
        extract = _extract(prepared, one_row_per_cell(table, prepared.layout, notes), measure_labels, notes)
        if extract.series_list:
            yield extract
