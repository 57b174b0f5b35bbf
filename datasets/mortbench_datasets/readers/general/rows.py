"""Reducing a table's rows to one yearly observation for each cell.

A printed table gives some labels only once, at the head of a block or in a caption above it, and those are filled in.
Totals, remarks, projections and further breakdowns are left out or refused.
"""

import re
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

import mortbench as mb
from mortbench_datasets.readers import frames, labels
from mortbench_datasets.readers.base import Notes, listed
from mortbench_datasets.readers.frames import Array, Column, Frame, distinct_labels, is_among, rows_where, source_of
from mortbench_datasets.readers.general.columns import Layout, columns_named, names_measures
from mortbench_datasets.readers.headings import bare_words, split_year
from mortbench_datasets.readers.labels import find_mention, is_entry

_NUMBER = re.compile(r"\d[\d.e+-]*")
_MOST_LEVELS = 5
_MOST_CAPTIONS = 2000
_MOST_VARIANTS = 30


def _year_in_caption(text: str) -> str | None:
    return (split_year(text) or [None])[0]


def _labels_blocks(column: Column, first_row: int) -> bool:
    """Tell whether a column labels blocks of rows, so that each of its labels has blank rows below it."""
    filled = column.notna().to_numpy()
    if not filled[: first_row + 1].any() or filled[-1] or (filled[:-1] & filled[1:]).any():
        return False
    return column.dtype.kind not in "iuf" or all(labels.is_label(each, "year") for each in distinct_labels(column))


def _with_caption_column(table: Frame, captions: dict[int, str], name: str, meaning: Callable[[str], object]) -> Frame:
    """Add a column that gives each row its block's caption. The first block's may stand above the header."""
    above = (meaning(line) for line in reversed(table.attrs["title"].splitlines()))
    column = np.full(len(table), next(filter(None, above), None), object)
    for row, caption in captions.items():
        column[row:] = meaning(caption)
    return table if name.lower() in frames.column_keys(table) else table.assign(**{name: column})


def _captions(table: Frame, rows: Array) -> dict[int, str]:
    """Find the captions among the rows with one cell: those where that cell is unlike the rest of its column."""
    found = {}
    for row in rows:
        place = int(np.argmax(table.iloc[row].notna().to_numpy()))
        column = table.iloc[:, place]
        text = distinct_labels(column.iloc[[row]])[0]
        is_usual_year = labels.is_label(text, "year") and rows_where(column, _year_in_caption).mean() > 0.5
        is_label = labels.is_label(text, "age", or_total=not labels.parse_sex(text))
        is_number = text.replace(".", "").isdecimal() and not labels.is_label(text, "year")
        if not (is_usual_year or is_label or is_number):
            found[int(row)] = text
    return found


def _with_title(table: Frame, lines: Iterable[str]) -> Frame:
    table = table.copy(deep=False)
    table.attrs = table.attrs | {"title": "\n".join([table.attrs["title"], *lines]).strip()}
    return table


def _with_captions(table: Frame, captions: dict[int, str]) -> Frame:
    left = dict(captions)
    for name, meaning in (("Sex", labels.sex_in), ("Year", _year_in_caption)):
        if own := {row: text for row, text in left.items() if len(text) < 60 and meaning(text)}:
            table = _with_caption_column(table, own, name, meaning)
            left = {row: text for row, text in left.items() if row not in own}
    if left and max(left) >= len(captions):
        return _with_caption_column(table, left, "Section", str)
    return _with_title(table, left.values())


def with_labels_filled_in(table: Frame) -> Frame:
    """Repeat each block's label or caption on all its rows, and drop the rows that only gave a label."""
    cells = table.notna().to_numpy().sum(axis=1)
    if table.shape[1] < 3 or (cells == table.shape[1]).all():
        return table
    is_lone, first_row = cells == 1, int(np.argmax(cells > 1))
    levels = range(min(_MOST_LEVELS, table.shape[1] - 2))
    block_labels = [place for place in levels if _labels_blocks(table.iloc[:, place], first_row)]
    gives_label = is_lone & table.iloc[:, block_labels].notna().to_numpy().any(axis=1)
    rows = np.flatnonzero(is_lone & ~gives_label)
    if 2 * len(rows) < len(table) and (captions := _captions(table, rows[:_MOST_CAPTIONS])):
        table = _with_captions(table, captions)
        gives_label[list(captions)] = True
    table = table.copy(deep=False)
    for place in block_labels:
        table.isetitem(place, table.iloc[:, place].ffill().to_numpy())
    return table[~gives_label] if gives_label.any() else table


def check_yearly(table: Frame, most_parts: int = 3) -> None:
    """Refuse a table that cuts an age into parts, or a year into more than ``most_parts``."""
    for place in columns_named(table, "lexis"):
        if table.iloc[:, place].nunique() > 1:
            raise mb.InputError(
                f"{source_of(table)} holds Lexis triangles (column '{table.columns[place]}'), each a part of an age "
                "and year. Give deaths and exposures by whole ages and years, such as HMD's 1x1 files."
            )
    for place in columns_named(table, "part_of_year"):
        if (parts := table.iloc[:, place].nunique()) > most_parts:
            kind = "weekly" if parts > 12 or "w" in table.columns[place].lower() else "monthly or quarterly"
            raise mb.InputError(
                f"{source_of(table)} holds {kind} figures (column '{table.columns[place]}'), and mortbench forecasts "
                "yearly rates. Add the deaths up to whole years, or get the publisher's yearly table."
            )


def without_totals_and_remarks(table: Frame, layout: Layout, notes: Notes) -> Frame:
    """Drop totals that have no year or no age, and rows of words, such as units, that have no numbers."""
    blank, unread = np.zeros((2, len(table)), bool)
    for axis in layout.keys.keys() & {"year", "age"}:
        column = table.iloc[:, layout.keys[axis]]
        blank |= column.isna().to_numpy()
        if column.dtype.kind not in "iuf":
            unread |= ~rows_where(column, partial(labels.is_label, axis=axis, or_total=True))
        elif len(column) and not labels.is_label(column.iloc[-1], axis):  # A spreadsheet has summed the ages too.
            blank[-1] = True
    if not (unread := unread | blank).any():
        return table
    rows = table[unread]
    labelled = [is_among(rows.iloc[:, place], "total", "totals", "grand total") for place in {0, *layout.keys.values()}]
    totals = blank[unread] & np.any(labelled, axis=0)
    wordy = ~np.any([rows_where(rows.iloc[:, place], _NUMBER.fullmatch) for place in layout.values], axis=0) & ~totals
    for remark, found in (("as rows of totals", totals), ("with no numbers", wordy)):
        if found.any():
            notes.add(f"left out, {remark}: line {{}}", *rows.index[found])
    kept = table.iloc[np.setdiff1d(np.arange(len(table)), np.flatnonzero(unread)[totals | wordy])]
    subheadings = distinct_labels(rows.iloc[0, list(layout.values)]) if unread[0] and wordy[0] else []
    return _with_title(kept, subheadings) if len(subheadings) == 1 else kept


def without_blank_ages(table: Frame, layout: Layout, notes: Notes) -> Frame:
    """Drop the few rows with no age. Those that add up the others are totals, and any others get a warning."""
    blank = table.iloc[:, layout.keys["age"]].isna().to_numpy() if "age" in layout.keys else np.zeros(1, bool)
    if not 0 < 4 * blank.sum() <= len(blank):
        return table
    values = table.iloc[:, list(layout.values)].select_dtypes("number")
    if not values.empty and np.allclose(values[blank].sum(), values[~blank].sum(), rtol=0.01):
        notes.add("left out, as rows of totals: line {}", *table.index[blank])
    else:
        notes.warn("left out, as a total or an unknown age, because it has no age: line {}", *table.index[blank])
    return table[~blank]


def one_date_per_year(table: Frame, layout: Layout, notes: Notes) -> Frame:
    """Of populations counted several times a year, keep those at mid-year, or else at its start or end."""
    if "year" not in layout.keys or (years := table.iloc[:, layout.keys["year"]]).dtype.kind in "iuf":
        return table
    moments = {label: date[1] for label in distinct_labels(years) if (date := labels.parse_date(label))}
    best = next((moment for moment in ("middle", "start", "end") if moment in moments.values()), None)
    dates = {labels.parse_date(label) for label in moments}
    if best is None or len(dates) == len({date[0] for date in dates if date}):
        return table
    notes.add(f"each year has several dates, and only the one at its {best} was read")
    return table[rows_where(years, lambda label: moments.get(label) == best)]


def _rows_labelled(column: Column, kind: str) -> Array:
    """Mark the rows whose label names one of the vocabulary's subjects. A long remark does not count."""
    return rows_where(column, lambda text: len(text.split()) < 5 and find_mention(f"subjects.{kind}", bare_words(text)))


def _projected(column: Column, is_variant: bool, years: Array | None) -> Array:
    """Mark the rows that one column shows to be projections."""
    found = {label.lower() for label in distinct_labels(column)}
    if is_variant and found <= {"0", "1", "true", "false", "yes", "no"}:
        is_flag = is_entry("subjects.projection", frames.name_key(column.name).removeprefix("is"))
        return is_among(column, "1", "true", "yes") & is_flag
    marked = _rows_labelled(column, "projection")
    has_past = (_rows_labelled(column, "observed") & ~marked).any() or column.isna().any()
    if not is_variant:
        return marked & has_past
    if has_past or marked.any():
        return np.asarray(marked | (_rows_labelled(column, "scenario") & has_past))
    if years is None:
        return marked
    # An observed year has one variant, and a projected year has several.
    several = column.groupby(years).transform("nunique").to_numpy() > 1
    return np.asarray(several & ~several.all())


def without_projections(table: Frame, layout: Layout, notes: Notes) -> Frame:
    """Drop the rows that a column marks as projected."""
    variants = columns_named(table, "variant")
    years = table.iloc[:, layout.keys["year"]].factorize()[0] if variants and "year" in layout.keys else None
    projected = np.zeros(len(table), bool)
    for place in sorted(set(range(table.shape[1])) - layout.taken):
        column = table.iloc[:, place]
        if (place not in variants and column.dtype.kind in "iuf") or column.nunique() > _MOST_VARIANTS:
            continue
        if (rows := _projected(column, place in variants, years)).any():
            projected |= rows
            if projected.all():
                raise only_projections_error(table, f"its column '{column.name}'")
            notes.add("the projections in {} were left out; --read projections=keep keeps them", f"'{column.name}'")
    return table[~projected] if projected.any() else table


def only_projections_error(table: Frame, evidence: str) -> mb.InputError:
    """Make the error for a table with no observed year."""
    return mb.InputError(
        f"{source_of(table)} has only projected years, as {evidence} shows, and those are never scored as "
        "observations. Give the publisher's estimates for past years.",
        remedies=[{"projections": "keep"}],
    )


def _is_total(label: str) -> bool:
    return is_entry("subjects.total", labels.plain(label)) or labels.plain(label).startswith(("total", "all "))


def _breakdown_columns(table: Frame, layout: Layout) -> dict[int, int]:
    """Find the columns that tell apart differing rows of one cell, and count the clashes that each leaves."""
    cell = [place for role, place in layout.keys.items() if role not in ("value", "width", "measure")]
    spare = sorted(set(range(table.shape[1])) - {*cell, *layout.values})
    varying = [at for at in spare if table.iloc[:, at].dtype.kind != "f" and table.iloc[:, at].nunique() > 1]
    numbered = table.set_axis(range(table.shape[1]), axis="columns")
    if not varying or not cell or not numbered.duplicated(cell).any():
        return {}
    rows = numbered.drop_duplicates([*cell, *layout.values])
    clashes = rows.duplicated(cell).sum()
    left = {place: rows.duplicated([*cell, place]).sum() for place in varying if 2 * rows[place].nunique() <= len(rows)}
    return {place: int(count) for place, count in left.items() if count < clashes}


def one_row_per_cell(table: Frame, layout: Layout, notes: Notes) -> Frame:
    """Where another column breaks the cells down further, keep the rows of its total, or refuse if it has none."""
    if not (breakdowns := _breakdown_columns(table, layout)):
        return table
    for place, clashes in breakdowns.items():
        column = table.iloc[:, place]
        if place in columns_named(table, "code") and "population" in layout.keys and not clashes:
            table, names = table.copy(deep=False), layout.keys["population"]
            table.isetitem(names, frames.disambiguated(table.iloc[:, names], column).to_numpy())
            return table
        if len(list(filter(_is_total, distinct_labels(column)))) == 1 and place != layout.keys.get("measure"):
            notes.add("only the rows with the total in the column {} were read", f"'{column.name}'")
            return one_row_per_cell(table[rows_where(column, _is_total)], layout, notes)
    best = min(breakdowns, key=lambda place: (frames.has_numbers(table.iloc[:, place]), breakdowns[place]))
    check_yearly(table.iloc[:, [best]], most_parts=1)
    name, found = table.columns[best], distinct_labels(table.iloc[:, best])
    roles = [] if names_measures(found) else [{"population": name}, {"cause": name}]
    raise mb.InputError(
        f"{source_of(table)} has several rows for each age and year, which differ in the column '{name}' "
        f"({listed(found, 6)}). Keep one kind of row{', or say what the column is' if roles else ''}.",
        remedies=[*roles, *({"keep": f"{name}={label}"} for label in found)],
    )
