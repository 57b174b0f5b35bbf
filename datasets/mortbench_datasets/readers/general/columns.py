"""Finding a table's layout: which columns hold its keys, such as the year and age, and which hold its values.

The user's word goes first, then the columns' names, and then their labels. In a matrix, the years or the ages run
across the top, alone or inside longer names such as ``Total 1998``.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import lru_cache, partial
from itertools import combinations
from pathlib import Path

import mortbench as mb
from mortbench_datasets.readers import headings, labels
from mortbench_datasets.readers.base import Notes, listed
from mortbench_datasets.readers.frames import Column, Frame, distinct_labels, has_numbers, name_key, source_of
from mortbench_datasets.readers.headings import COUNTS, MEASURES, Heading, bare_words, names_survivors, parse_heading
from mortbench_datasets.readers.labels import entries, find_mention, is_entry

INITIAL_EXPOSURE = ("initialexposure", "exposureinitial", "initialexposedtorisk")

_ROLES = ("year", "age", "sex", "population", "cause", "width", "measure", "value")
_YEARS_LIVED = re.compile(r"(?<![A-Za-z])n?L ?\(?x")  # Only its letter case tells L(x) from the survivors, l(x).
_MOST_LABELS = 500
_MOST_SHOWN = 8

_SplitHeadings = dict[int, tuple[Heading, str]]
"""Each column has what its name says, and the words of the name that are not the year or the age."""


@dataclass
class Layout:
    """A table's columns by position: the column of each key that has one, and the heading of each column of values."""

    keys: dict[str, int] = field(default_factory=dict)
    values: dict[int, Heading] = field(default_factory=dict)

    def has(self, axis: str) -> bool:
        """Tell whether a column or the headings give the ``year``, ``age``, ``sex`` or ``population``."""
        return axis in self.keys or any(getattr(each, axis) for each in self.values.values())

    @property
    def taken(self) -> set[int]:
        """The positions of the columns that already have a use."""
        return {*self.keys.values(), *self.values}


def column_position(table: Frame, name: str) -> int | None:
    """Find the column of this name, spelt exactly so or else in any letter case. ``#3`` is the third column."""
    if re.fullmatch(r"#\d+", name):
        return int(name[1:]) - 1 if 0 < int(name[1:]) <= table.shape[1] else None
    for spell in (str, name_key):
        names = [spell(each) for each in table.columns]
        if spell(name) and spell(name) in names:
            return names.index(spell(name))
    return None


def _reference(table: Frame, place: int) -> str:
    """Return the name by which a user can refer to a column, or else its position."""
    name = table.columns[place]
    return name if column_position(table, name) == place and not name.startswith("Unnamed") else f"#{place + 1}"


@lru_cache(maxsize=4096)
def _bare_name(name: str) -> str:
    return name_key(re.sub(r"(?<=.)\(.*\)", "", name))


def columns_named(table: Frame, kind: str) -> list[int]:
    """Find the columns that have one of the vocabulary's names for this kind, the most telling name first."""
    known, names = entries(f"columns.{kind}"), list(map(_bare_name, table.columns.tolist()))
    return sorted((place for place, name in enumerate(names) if name in known), key=lambda at: known.index(names[at]))


def _two_columns_error(table: Frame, role: str, *places: int) -> mb.InputError:
    """Make the error for two columns with an equal claim to one role, or to one year or age of a matrix."""
    one, other = (table.columns[place] for place in places)
    return mb.InputError(
        f"{source_of(table)} has two columns for {role}, '{one}' and '{other}'. Choose one, or name them apart.",
        remedies=[{role: _reference(table, place)} for place in places if role in (*_ROLES, *MEASURES)],
    )


def _holds_people(table: Frame, place: int) -> bool:
    """Tell whether a column named population holds counts of people, and not codes that tell places apart."""
    column = table.iloc[:, place]
    measures = {parse_heading(name).measure for other, name in enumerate(table.columns) if other != place}
    keys = [key for role in ("year", "age", "sex") for key in columns_named(table, role)]
    is_only_value = not any(has_numbers(table.iloc[:, at]) for at in set(range(table.shape[1])) - {place, *keys})
    is_no_key = len(keys) > 1 and column.nunique() > 1 and not table.iloc[:, keys].duplicated().any()
    is_needed = is_only_value or ("deaths" in measures and "exposure" not in measures)
    return has_numbers(column) and (is_needed or is_no_key or 10 * (column.nunique() - 1) > len(column))


def _starts_with_labels(column: Column, axis: str) -> bool:
    """Tell whether the first cells of a column are labels of this axis, which is ``age`` or ``year``."""
    return any(getattr(parse_heading(label), axis) for label in distinct_labels(column.head(5)))


def _content_fits(table: Frame, place: int, role: str) -> bool:
    """Tell whether a column that has a key's name has the right content for that key too."""
    column, name = table.iloc[:, place], table.columns[place]
    if role in ("year", "age"):  # R writes its row names under X, and a matrix's corner may name either axis.
        is_across = sum(bool(getattr(parse_heading(each), role)) for each in table.columns) > 1
        return (len(_bare_name(name)) > 2 and not is_across) or _starts_with_labels(column, role)
    is_people = role == "population" and parse_heading(name).measure and _holds_people(table, place)
    return bool(column.notna().any()) and not is_people


def _is_axis(name: str, found: list[str], axis: str) -> bool:
    is_named = find_mention(f"axes.{axis}", bare_words(name)) and not parse_heading(name).measure
    if find_mention("axes.cohort", bare_words(name)) or (not is_named and all(map(str.isdecimal, found))):
        return False
    fitting = [label for label in found if labels.is_label(label, axis, or_total=True)]
    fewest = 1 if is_named else 3
    return 5 * len(fitting) >= 4 * len(found) and sum(labels.is_label(each, axis) for each in fitting) >= fewest


def _is_sex(found: list[str]) -> bool:
    sexes = {label: labels.parse_sex(label) for label in found if not is_entry("labels.unknown", labels.plain(label))}
    one_sex = [label for label, sex in sexes.items() if sex != "total"]
    return all(sexes.values()) and (len(one_sex) > 1 or any(len(label) > 2 for label in one_sex))


def _names_no_measure(name: str) -> bool:
    return headings.names_other_quantity(name) or names_survivors(name)


def names_measures(found: list[str]) -> bool:
    """Tell whether labels are measures, such as deaths and life expectancy, and so neither causes nor places."""
    measures = [label for label in found if parse_heading(label).measure]
    others = list(filter(_names_no_measure, found))
    return bool(measures) and 2 * len({*measures, *others}) >= len(found)


def _add_key_by_content(table: Frame, layout: Layout, role: str, taken: Collection[int] = ()) -> None:
    """Give a role to the free column whose labels suit it. Of several, take the one with the most labels."""
    fitting, used = {}, {*layout.taken, *taken}
    for place, (name, column) in enumerate(table.items()):
        is_text = column.dtype.kind not in "iuf"
        is_candidate = is_text or (role in ("age", "year") and find_mention(f"axes.{role}", bare_words(str(name))))
        if place not in used and is_candidate and 0 < (count := column.nunique()) <= _MOST_LABELS:
            suits = {"sex": _is_sex, "measure": names_measures}.get(role, partial(_is_axis, str(name), axis=role))
            if (not is_text or not has_numbers(column) or role == "age") and suits(distinct_labels(column)):
                fitting[place] = count
    if fitting:
        layout.keys[role] = max(fitting, key=fitting.__getitem__)


def find_key_columns(table: Frame, stated: Mapping[str, str]) -> dict[str, int]:
    """Find the columns that the user named, and those that have a key's usual name."""
    found = {role: place for role, name in stated.items() if (place := column_position(table, name)) is not None}
    for role in _ROLES:
        if role not in found:
            places = [place for place in columns_named(table, role) if place not in found.values()]
            if places := [place for place in places if _content_fits(table, place, role)]:
                first, *others = (table.iloc[:, place] for place in places)
                if others and name_key(first.name) == name_key(others[0].name) and not first.equals(others[0]):
                    raise _two_columns_error(table, role, *places[:2])
                found[role] = places[0]
    return found


def _matrix_heading(rest: str, year: str | None = None, age: str | None = None) -> Heading:
    said = Heading(sex=sex) if len(rest) == 1 and (sex := labels.parse_sex(rest)) else parse_heading(rest)
    return replace(said, year=year, age=age)


def _year_columns(table: Frame, free: Sequence[int]) -> _SplitHeadings:
    plain, found = {}, {}
    for place, name in zip(free, table.columns[list(free)], strict=True):
        if not headings.names_other_quantity(name) and (parts := headings.split_year(name)):
            found[place] = _matrix_heading(parts[1], year=parts[0]), parts[1]
        if (said := parse_heading(name)).year:
            plain[place] = said, found[place][1] if place in found else ""
    return plain if len(plain) > 1 else found


def _age_columns(table: Frame, free: Sequence[int]) -> _SplitHeadings:
    names = {place: table.columns[place] for place in free}
    plain = {place: (said, "") for place, name in names.items() if (said := parse_heading(name)).age}
    found = {}
    for place, name in () if len(plain) > 1 else names.items():
        if (parts := headings.split_age(name)) and not headings.names_other_quantity(parts[1]):
            whole, said = parse_heading(name), _matrix_heading(parts[1], age=parts[0])
            # A bare number, as in V1, needs a word to make it an age.
            if not parts[0].isdecimal() or said.measure or said.sex or find_mention("axes.age", bare_words(name)):
                found[place] = replace(said, measure=whole.measure or said.measure, per=whole.per), parts[1]
    return plain if len(plain) > 1 else found


def _with_ages_too(found: _SplitHeadings) -> _SplitHeadings:
    """Add the ages from names that hold both an age and a year, such as ``Males 0-4 2001``."""
    split = {place: parts for place, (_, rest) in found.items() if (parts := headings.split_age(rest))}
    both = {at: (_matrix_heading(rest, found[at][0].year, age), rest) for at, (age, rest) in split.items()}
    return both if len({age for age, _ in split.values()}) > 1 else found


def _without_life_table_counts(found: _SplitHeadings) -> _SplitHeadings:
    survivors = {place for place, (_, rest) in found.items() if names_survivors(rest)}
    has_rates = any(said.measure in ("rate", "probability") for said, _ in found.values())
    if survivors and has_rates:
        return {place: pair for place, pair in found.items() if pair[0].measure not in (*COUNTS, None)}
    return {place: pair for place, pair in found.items() if pair[0].measure or place not in survivors} or found


def _matrix_columns(table: Frame, free: Sequence[int], keys: Collection[str]) -> dict[int, Heading]:
    """Return the headings of a matrix's columns, if it is one. Words that alone tell two apart name populations."""
    found = {} if "year" in keys else _year_columns(table, free)
    if len(found) > 1 and "age" not in keys:
        found = _with_ages_too(found)
    elif len(found) < 2:
        found = {} if "age" in keys else _age_columns(table, free)
    found = {place: pair for place, pair in found.items() if not pair[1] or has_numbers(table.iloc[:, place])}
    found = _without_life_table_counts(found)
    if len(found) < 2:
        return {}
    is_repeated = max(Counter(said for said, _ in found.values()).values()) > 1
    if is_repeated and "population" not in keys and all(rest and not said.measure for said, rest in found.values()):
        for place, (said, rest) in found.items():
            words = [word for word in rest.split() if not labels.sex_in(word) and word.lower() != "sexes"]
            found[place] = replace(said, population=" ".join(words) or rest), rest
    return {place: said for place, (said, _) in found.items()}


def no_such_column_error(table: Frame, option: str, name: str) -> mb.InputError:
    """Make the error for a ``--read`` that names a column which is not there."""
    nearest = get_close_matches(name, list(table.columns), n=1)
    cure = f"Did you mean '{nearest[0]}'?" if nearest else f"Its columns are {listed(table.columns, 12)}."
    return mb.InputError(f"{source_of(table)} has no column '{name}' for --read {option}. {cure}")


def life_table_symbol(name: str) -> str:
    """Take a life table's symbol from a name such as ``Males lx``, ``l(x)`` or ``Number dying (ndx)``."""
    found = re.search(r"\bn?([a-z]) ?x\b", bare_words(name))
    return f"{found[1]}x" if found else name_key(name).removeprefix("n")


def _is_expectancy(table: Frame, place: int) -> bool:
    column = table.iloc[:, place]
    return column.dtype.kind in "iuf" and bool(column.max() < labels.OLDEST_AGE)


def _is_life_table(table: Frame, values: dict[int, Heading]) -> bool:
    """Detect a life table, in which dx counts deaths among 100,000 births and ex is no exposure."""
    symbols, measures = list(map(life_table_symbol, table.columns)), {each.measure for each in values.values()}
    if not {"rate", "probability"} & measures:
        return "lx" in symbols and ("ex" in symbols or bool((table.iloc[:, symbols.index("lx")] == 100_000).any()))
    if "lx" in symbols or "ex" not in symbols:
        has_survivors = any(map(names_survivors, table.columns))
        has_one_count = not measures >= set(COUNTS)
        return "lx" in symbols or (has_one_count and has_survivors) or ("dx" in table and "exposure" not in measures)
    return _is_expectancy(table, symbols.index("ex"))


def _value_columns(table: Frame, layout: Layout) -> dict[int, Heading]:
    """Find the columns of values by their names: a matrix, or named measures, or else one column for each sex."""
    free = [place for place in range(table.shape[1]) if place not in layout.keys.values()]
    if matrix := _matrix_columns(table, free, layout.keys):
        return matrix
    said = {place: parse_heading(table.columns[place]) for place in free}
    said = {place: each for place, each in said.items() if not each.year}
    named = {place: each for place, each in said.items() if each.measure}
    if _is_life_table(table, named):
        named = {place: each for place, each in named.items() if each.measure not in COUNTS}
        if "nx" in map(name_key, table.columns):  # Among commutation columns, M(x) is no rate.
            named = {place: each for place, each in named.items() if not table.columns[place].startswith("M")}
    alive = [at for at in said if names_survivors(name := table.columns[at]) and not _YEARS_LIVED.search(name)]
    if alive and not named:
        return {place: said[place] for place in alive}
    by_sex = {place: each for place, each in said.items() if each.sex and not each.measure}
    for place in said:  # M beside F is a sex, not a rate.
        if name_key(table.columns[place]) == "m" and any(each.sex == "female" for each in by_sex.values()):
            named.pop(place, None)
            by_sex[place] = Heading(sex="male")
    if [name_key(table.columns[place]) for place in named] == ["n"] and "value" not in layout.keys:
        return dict.fromkeys(named, Heading())  # With no other measure, N could count anything.
    return named or ({} if "sex" in layout.keys or "value" in layout.keys else by_sex)


def _claim_rank(table: Frame, place: int, measure: str | None) -> int:
    """Rank a column's claim to its measure, from 0 for the best."""
    name = bare_words(table.columns[place])
    if not has_numbers(table.iloc[:, place]) and table.iloc[:, place].notna().any():
        return 3
    if len(name) == 1:
        return 2
    return 0 if measure and any(is_entry(f"{kind}.{measure}", name) for kind in ("measures", "more_measures")) else 1


def _best_column_per_measure(table: Frame, values: dict[int, Heading], has_sex: bool) -> dict[int, Heading]:
    """Keep one column for each measure: deaths beats covid_deaths, which beats D, which beats a column of text."""
    rivals: dict[Heading, list[int]] = {}
    for place, said in values.items():
        if has_sex and said.sex == "total":  # Beside a column of sexes, the 'total' of total_deaths is no sex.
            values[place] = replace(said, sex=None)
        counted = None if said.counted == "middle" else said.counted
        rivals.setdefault(replace(values[place], per=None, unit=None, counted=counted), []).append(place)
    chosen = []
    for meaning, places in rivals.items():
        claims = {place: _claim_rank(table, place, meaning.measure) if len(places) > 1 else 0 for place in places}
        best, *others = sorted(places, key=claims.__getitem__)
        is_tie = bool(others) and claims[others[0]] == claims[best] < 2
        if is_tie and not table.iloc[:, best].equals(table.iloc[:, others[0]]):
            raise _two_columns_error(table, meaning.year or meaning.age or meaning.measure or "values", best, others[0])
        chosen.append(best)
    return {place: values[place] for place in sorted(chosen)}


def _stated_values(table: Frame, values: dict[int, Heading], given: dict[int, str]) -> dict[int, Heading]:
    """Use the value columns that the user named. If those give only one of the two counts, keep the other too."""
    spare = set(COUNTS) - set(given.values()) if set(COUNTS) & set(given.values()) else set()
    values = {place: each for place, each in values.items() if each.measure in spare}
    for place, measure in given.items():
        name = table.columns[place]
        is_life_table_ex = life_table_symbol(name) == "ex" and "lx" in map(life_table_symbol, table.columns)
        if measure == "exposure" and is_life_table_ex and _is_expectancy(table, place):
            raise mb.InputError(f"{source_of(table)}: '{name}' is a life expectancy, not an exposure. Use mx or qx.")
        said = parse_heading(name)
        values[place] = replace(said, measure=measure, sex=said.sex if said.measure else None, year=None, age=None)
    return values


def _add_keys_by_content(table: Frame, layout: Layout) -> None:
    """Add the keys that show only once the values are known: a matrix's other axis, the measure and the place."""
    for axis in ("year", "age"):
        if not layout.has(axis) and any(each.year or each.age for each in layout.values.values()):
            corner = [place for place in range(min(layout.values)) if place not in layout.taken]
            if fitting := [place for place in corner if _starts_with_labels(table.iloc[:, place], axis)]:
                layout.keys[axis] = fitting[-1]  # The other axis of a matrix needs no name.
    if "measure" in layout.keys:
        measures = distinct_labels(table.iloc[:, layout.keys["measure"]])[:100]
        if not any(parse_heading(label).measure or headings.names_other_quantity(label) for label in measures):
            del layout.keys["measure"]
    measures_named = {each.measure for each in layout.values.values()}
    if None in measures_named and "measure" not in layout.keys:
        _add_key_by_content(table, layout, "measure")
    if not layout.has("population"):
        # A table that needs no partner keeps its file's name, unless it holds several places.
        is_whole = measures_named >= set(COUNTS) or bool(measures_named & {"rate", "probability"})
        places = [place for place in columns_named(table, "place") if place not in layout.taken]
        if varied := [place for place in places if table.iloc[:, place].nunique() > is_whole]:
            layout.keys["population"] = varied[0]


def find_layout(table: Frame, stated: Mapping[str, str]) -> Layout:
    """Find a table's keys and values: first those that the user named, and the rest by their names and labels."""
    layout = Layout(find_key_columns(table, stated))
    given = {layout.keys.pop(measure): measure for measure in MEASURES if measure in layout.keys}
    for role in ("age", "year", "sex"):
        is_across = sum(bool(getattr(parse_heading(name), role)) for name in table.columns) > 1
        if not (role in layout.keys or role in stated or is_across):
            _add_key_by_content(table, layout, role, given)
    values = _value_columns(table, layout)
    values = _stated_values(table, values, given) if given else values
    if not values:  # The values may be under a name that gives no measure, such as value or number.
        numbers = [place for place in columns_named(table, "number") if has_numbers(table.iloc[:, place])]
        values = dict.fromkeys([layout.keys["value"]] if "value" in layout.keys else numbers[:1], Heading())
    layout.values = _best_column_per_measure(table, values, "sex" in layout.keys)
    _add_keys_by_content(table, layout)
    return layout


def check_layout(table: Frame, layout: Layout) -> None:
    """Refuse a table that has no year, no age or no values, and say what it lacks."""
    lacks = [f"has no {axis} column that mortbench recognises" for axis in ("year", "age") if not layout.has(axis)]
    if not layout.values:
        other = headings.other_subject(" ".join(table.columns))
        lacks.append(f"holds {other}, not deaths or death rates" if other else "has no column of deaths or rates")
    if lacks and all(table.columns.str.startswith("Unnamed")):
        cure = "Add a line of names such as year,age,female,male, or name the columns by position, from #1"
        raise mb.InputError(f"{source_of(table)} has no header. {cure}.")
    if lacks:
        raise mb.InputError(f"{source_of(table)} {lacks[0]}. Its columns are {listed(table.columns.str[:40], 12)}.")


def column_remedies(table: Frame, layout: Layout) -> Iterator[dict[str, str]]:
    """Propose the spare columns for the first thing that a layout lacks, and any lower row as the header."""
    spare = {place: _reference(table, place) for place in range(table.shape[1]) if place not in layout.taken}
    measures = {each.measure for each in layout.values.values()}
    if axis := next((axis for axis in ("year", "age") if not layout.has(axis)), None):
        for place, name in spare.items():
            if (found := distinct_labels(table.iloc[:, place])) and _is_axis(axis, found, axis):
                yield {axis: name}
        title = f"{table.attrs['title']} {Path(source_of(table)).name}"
        if axis == "year" and (dated := headings.split_year(title)):
            yield {"year": dated[0]}
        yield from ({"skip": str(line - 1)} for line in table.index[:5] if not has_numbers(table.loc[line].dropna()))
    elif measures <= {"deaths"} or measures == {"exposure"}:
        numbers = {name: table.iloc[:, at].max() for at, name in spare.items() if table.dtypes.iloc[at].kind in "iuf"}
        sizes = {name: size for name, size in numbers.items() if not _names_no_measure(name)}
        counts = [name for name, size in sizes.items() if size > 1]
        if not measures:
            pairs = combinations(sorted(counts[:5], key=sizes.__getitem__), 2)
            yield from ({"deaths": fewer, "exposure": more} for fewer, more in pairs)
            ratios = [name for name, size in sizes.items() if size % 1 or size <= 1 or len(sizes) == 1]
            yield from ({role: name} for role in ("rate", "probability") for name in ratios)
        yield from ({role: name} for role in COUNTS if role not in measures for name in counts)
    elif measures == set(COUNTS) and all(table.dtypes.iloc[place].kind in "iuf" for place in layout.values):
        fewer, *_, more = sorted(layout.values, key=lambda place: table.iloc[:, place].sum())
        if layout.values[more].measure == "deaths":  # The two seem to have been swapped.
            yield {"deaths": _reference(table, fewer), "exposure": _reference(table, more)}


def as_understood(table: Frame, layout: Layout) -> str:
    """Show a table's first rows, below the role that each column was given."""
    roles = {place: role for role, place in layout.keys.items()}
    roles |= {place: f"{each.sex or ''} {each.measure or 'values'}".strip() for place, each in layout.values.items()}
    places = sorted([*roles, *(place for place in range(table.shape[1]) if place not in roles)][:_MOST_SHOWN])
    shown = table.iloc[:3, places].astype(object).fillna("").rename(index="line {}".format).rename_axis(index=None)
    shown.columns = [[f"({roles.get(place, 'unused')})" for place in places], shown.columns.str[:40]]
    return f"It was understood as:\n{shown.to_string(sparsify=False, max_colwidth=25)}"


def _unused_rates(table: Frame, layout: Layout) -> Iterator[int]:
    """Find the unused columns that may be other death rates: those of another sex, or close to the rates used."""
    used = [place for place, each in layout.values.items() if each.measure not in COUNTS]
    sexes = {each.sex for each in layout.values.values()}
    for place in set(range(table.shape[1])) - layout.taken:
        name, column = table.columns[place], table.iloc[:, place]
        if column.dtype.kind in "iuf" and (name.startswith("Unnamed") or not headings.names_other_quantity(name)):
            rates = table.iloc[:, used[0]] if used else column * 0
            ratios = (column / rates).dropna() if rates.dtype.kind == "f" else column[:0]
            is_close = len(ratios) and ratios.between(0.25, 4).mean() > 0.8 and (ratios != 1).any()
            is_other_sex = "sex" not in layout.keys and parse_heading(name).sex not in (None, "total", *sexes)
            if is_close or is_other_sex:
                yield place


def note_layout(table: Frame, layout: Layout, notes: Notes, *, is_chosen: bool) -> None:
    """Note how the columns were read, unless their names say it plainly. With ``is_chosen``, the user named them."""
    for place in () if is_chosen else sorted(_unused_rates(table, layout)):
        remark = "{} may hold other rates or another sex, and went unused; choose with --read rate=COLUMN"
        notes.warn(remark, f"'{table.columns[place][:40]}'")
    roles = {place: role for role, place in layout.keys.items()}
    roles |= {place: each.measure or "" for place, each in layout.values.items() if not (each.year or each.age)}
    for place, name in enumerate(table.columns):
        if name_key(name) in INITIAL_EXPOSURE and "exposure" not in roles.values():
            continue
        if place not in roles and place not in layout.values:
            notes.add("columns that were not used: {}", f"'{name[:40]}'")
        elif (role := roles.get(place)) and role.rstrip("s") not in name_key(name) and not name.startswith("Unnamed"):
            notes.add("columns: {}", f"'{name}' is the {role}")
    if groups := [each.population for each in layout.values.values() if each.population]:
        notes.add("read as populations, from the headings: {}", *groups)
