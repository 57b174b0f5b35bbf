"""The statistical offices and portals whose tables the general reader knows.

Each has a function that recognises the start of its tables and returns a `Publisher`, which holds what those tables
leave unsaid and can rewrite an unusual layout as a plain one.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from mortbench_datasets.readers import frames, labels
from mortbench_datasets.readers.frames import Array, Column, Frame, column_keys, find_column, name_key, relabelled
from mortbench_datasets.readers.gbd import GBD_CREDIT
from mortbench_datasets.readers.who import WHO_CREDIT
from mortbench_datasets.readers.wpp import WPP_CREDIT

_UN_PORTAL_CREDIT = "United Nations, Department of Economic and Social Affairs, Population Division. Data Portal."
_EUROSTAT_CREDIT = "Eurostat, the statistical office of the European Union."
_ONS_CREDIT = "Office for National Statistics. National life tables. Open Government Licence v3.0."
_SSA_CREDIT = "US Social Security Administration, Office of the Chief Actuary."
_STATISTICS_CANADA_CREDIT = "Statistics Canada."
_DESTATIS_CREDIT = "Statistisches Bundesamt (Destatis), GENESIS-Online. dl-de/by-2-0."

# The general reader's name for each dimension is followed by the `name_key` of Eurostat's code and label for it.
_EUROSTAT_DIMENSIONS = {
    "geo": "geo geopoliticalentityreporting",
    "sex": "sex",
    "age": "age ageclass",
    "year": "time timeperiod",
    "indicator": "indicde demographicindicator",
    "cause": "icd10 internationalstatisticalclassificationofdiseasesandrelatedhealthproblemsicd102010",
    "unit": "unit unitofmeasure",
    "value": "value values obsvalue",
    "resid": "resid placeofresidence",
    "citizen": "citizen countryofcitizenship",
    "c_birth": "cbirth countryofbirth",
    "projection": "projection typeofprojection",
}
_EUROSTAT_NAMES = {spelling: name for name, spellings in _EUROSTAT_DIMENSIONS.items() for spelling in spellings.split()}
_EUROSTAT_UNUSED = re.compile(
    r"dataflow|structure.*|lastupdate|freq|timefrequency|confstatus|flag.*|obs(flag|status)|unnamed\d+"
)
_EUROSTAT_DATASET = re.compile(r"(?<![a-z])((?:demo|hlth|proj)_[a-z\d]+(?:_[a-z\d]+)*)")
# Without one of these codes, the numbers will tell deaths from population.
_EUROSTAT_MEASURES = {r"demo_(r_)?magec.*|hlth_cd_a(ro|nr).*": "deaths", r"demo_(r_)?(pjan|d2jan).*": "exposure"}
_FORECAST_FLAG = re.compile(r"[a-z]?f[a-z]?|forecast")
_FLAGS = re.compile(r"(?<=[\d:])\s*(\(?[a-z]{1,4}\)?)?\s*([@|][A-Z])?$")  # @C marks a confidential cell.

_PER = 100_000
_WHO_COLUMNS = {
    "countryname": "country",
    "indicatorname": "cause",
    "year": "year",
    "sex": "sex",
    "agegroup": "age",
    "number": "deaths",
    "deathrateper100000population": "rate",
    "population": "exposure",
}
_WHO_SHARE = "percentageofcausespecificdeathsoutoftotaldeaths"
_OWID_HEADING = re.compile(r"Deaths - (.+) - Sex: (\w+) - Age: (.+) \((Rate|Number)\)")

_CANADIAN_PLACE = r",? place of (residence|occurrence).*|( \d+)+$"


@dataclass(frozen=True, kw_only=True)
class Publisher:
    """Facts that the general reader takes on trust. The defaults are those of an unknown publisher.

    Args:
        credit: How the publisher asks to be credited.
        population: Whose the table is, if it has no column for that.
        cause: The same for the cause of death.
        measure: What its values are, if their headings do not say.
        per: The number of people that its rates are for.
        counted: The time of year of any population in it.
        rename: New texts for some cells, such as a mark for zero.
        tidy: Rewrites the table, or its start, in a layout that the general reader knows.
        trusts_file_name: Whether the file's name says anything about the content.
        lists_absent_cells: Whether a blank is an age or a year that this population does not have.
        is_projection: Whether the whole table is projected.
        cause_note: A remark on ``cause``, if that is only a stand-in, with ``{}`` for the file.
        refusal: Why the table cannot be used, to follow the file's name.
    """

    credit: str = ""
    population: str = ""
    cause: str = "all"
    measure: str | None = None
    per: float | None = None
    counted: str | None = None
    rename: Mapping[str, str] = field(default_factory=dict)
    tidy: Callable[[Frame], Frame] = lambda table: table
    trusts_file_name: bool = True
    lists_absent_cells: bool = False
    is_projection: bool = False
    cause_note: str = ""
    refusal: str = ""


def _dimension(name: str) -> str:
    """Return the general reader's name for a heading such as ``geo``, ``GEO (Labels)`` or ``sex: Sex``."""
    spelt = name_key(re.sub(r" ?(\((codes|labels)\)|\[\w+\]|:.*)$", "", name, flags=re.I))
    return _EUROSTAT_NAMES.get(spelt, name)


def _without_flags(cell: str) -> str | None:
    """Strip Eurostat's flags and marks for thousands from a number. A missing one gives None."""
    text = re.sub(r"\s", "", _FLAGS.sub("", cell))
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?", text):
        return text.replace(",", "")
    return None if text in (":", "") else text.replace(",", ".")


def _bare_label(label: str) -> str:
    """Take ``F`` from ``F:Females``, and ``Females`` from ``Females [F]``."""
    return re.sub(r"^([\w-]+): ?\S.*|^(.+) \[[\w-]+\]$", r"\1\2", label)


def _dimensions_in_title(title: str) -> dict[str, str]:
    """Find the dimensions that are fixed for a whole sheet, in lines such as ``Age class Less than 1 year``."""
    found = {}
    for line in title.replace('"', "").splitlines():
        for gap in reversed([gap.start() for gap in re.finditer(r"[ ,;\t]", line)]):
            name = _dimension(line[:gap])
            if name in _EUROSTAT_DIMENSIONS and name_key(line[gap:]) and not line.startswith("Time freq"):
                found[name] = _bare_label(line[gap:].strip(" ,;\t"))
                break
    return found


def _row_dimensions(table: Frame) -> tuple[Frame, list[str], str]:
    """Return the rows, the dimension of each of the first columns, and the dimension that runs across the rest."""
    first = table.columns[0]
    if "\\" in first:  # Eurostat's TSV packs the labels into one column.
        packed, _, across = first.partition("\\")
        names = packed.split(",")
        cells = table.iloc[:, 0].astype("string").str.split(",", expand=True).reindex(columns=range(len(names)))
        table = table.iloc[:, 1:].copy(deep=False)
        for place, name in enumerate(names):
            table.insert(place, name, cells[place])
        return table, names, across
    names = [str(cell) for cell in table.iloc[0].dropna()]
    if any(name.endswith(("(Codes)", "(Labels)")) for name in names):
        return table.iloc[1:], names, first  # The data browser names the dimensions below the header.
    corner = next((place for place, name in enumerate(table.columns) if re.fullmatch(r"\w+(\(L\))?/\w+", name)), None)
    if corner is None:
        return table, list(table.columns), ""
    last, _, across = table.columns[corner].partition("/")
    return table, [*table.columns[:corner], last.removesuffix("(L)")], across


def _dimension_columns(table: Frame, names: list[str]) -> dict[str, Column]:
    """Pick a column of labels for each dimension. Where one has both codes and labels, the first is used."""
    columns: dict[str, Column] = {}
    # In this layout each code has its label beside it, in the user's language.
    is_paired = "structurename" in map(name_key, names)
    for place, name in enumerate(names):
        is_label = is_paired and place > 2 and place % 2 == 0
        if not is_label and not _EUROSTAT_UNUSED.fullmatch(name_key(name.partition(":")[0])):
            columns.setdefault(_dimension(name), table.iloc[:, place])
    return columns


def _block_dimensions(table: Frame, labelled: int) -> tuple[dict[str, object], Array]:
    """Return the dimensions that are stated above each block of a sheet, and mark the rows that are data."""
    found: dict[str, object] = dict(_dimensions_in_title(table.attrs["title"]))
    cells = table.notna().to_numpy()
    is_aside = (cells.sum(axis=1) <= 2) & ~cells[:, 2:].any(axis=1) & (labelled < table.shape[1])
    for row in np.flatnonzero(is_aside & cells[:, 0] & cells[:, 1]).tolist():
        if (name := _dimension(str(table.iloc[row, 0]))) in found:
            column = np.array(np.broadcast_to(np.array(found[name], object), len(table)))
            column[row:] = str(table.iloc[row, 1]).removesuffix(".0")
            found[name] = column
    return found, ~is_aside


def _with_value_columns(rows: Frame, cells: dict[str, Column], across: str) -> Frame:
    """Add the values to the rows. Years or ages stay across the top, and any other dimension becomes a column."""
    import pandas as pd

    rows = rows.drop(columns=across, errors="ignore")
    wide = pd.concat([rows, pd.DataFrame(cells)], axis="columns")
    if across in ("year", "age") and len(cells) > 1:
        return wide
    return wide.melt(list(rows.columns), var_name=across, ignore_index=False)


def _tidy_eurostat(whole: Frame) -> Frame:
    """Rewrite any of Eurostat's layouts with a column for each dimension, and with plain numbers."""
    table, names, across = _row_dimensions(whole)
    fixed, is_data = _block_dimensions(table, len(names))
    rows = table[[]].assign(**fixed | _dimension_columns(table, names))[is_data]  # type: ignore[arg-type]
    for name, column in list(rows.items()):
        if column.dtype.kind not in "iuf":
            rows[name] = relabelled(column, _without_flags if name == "value" else _bare_label)
    if (flags := find_column(table, "obsflag")) is not None:
        rows["forecast"] = frames.rows_where(flags[is_data], lambda flag: _FORECAST_FLAG.fullmatch(_bare_label(flag)))
    cells = {
        _bare_label(str(name)): each if each.dtype.kind in "iuf" else relabelled(each, _without_flags)
        for name, each in table.iloc[is_data, len(names) :].items()
        if not _EUROSTAT_UNUSED.fullmatch(name_key(name))
    }
    if cells:
        rows = _with_value_columns(rows, cells, _dimension(across))
    if "unit" in rows and (counts := frames.rows_where(rows["unit"], lambda unit: unit in ("NR", "Number"))).any():
        rows = rows[counts]
    rows.attrs = whole.attrs
    return rows


def _eurostat(path: Path, preview: Frame) -> Publisher | None:
    """Recognise Eurostat's TSV, SDMX-CSV and data browser files. Its populations are those of 1 January."""
    if preview.empty:
        return None
    flow = find_column(preview, "dataflow", "structureid")
    texts = [*([] if flow is None else frames.distinct_labels(flow)), preview.attrs["title"], path.name]
    dataset = next((found[1] for text in texts if (found := _EUROSTAT_DATASET.search(text.lower()))), "")
    names = column_keys(preview)
    is_tsv = re.fullmatch(r"\w+(,\w+)+\\\w+", preview.columns[0])
    is_sdmx = flow is not None and str(flow.iloc[0]).startswith("ESTAT")
    is_sheet = re.search(r"^Data extracted on .*ESTAT|^Source of data\W+Eurostat", preview.attrs["title"], re.M)
    is_old_csv = {"TIME", "GEO", "AGE", "Value"} <= set(preview.columns)
    is_saved_again = dataset and {"geo", "age"} <= names and {"obsvalue", "values"} & names
    if not (is_tsv or is_sdmx or is_sheet or is_old_csv or is_saved_again):
        return None
    return Publisher(
        credit=_EUROSTAT_CREDIT,
        measure=next((each for shape, each in _EUROSTAT_MEASURES.items() if re.fullmatch(shape, dataset)), None),
        counted="start",
        tidy=_tidy_eurostat,
        lists_absent_cells=True,
        is_projection=dataset.startswith("proj_"),
    )


def _who_cause(path: Path, preview: Frame) -> str | None:
    """Take the cause from the download's name, unless it makes up 100 percent of deaths and so is all causes."""
    share = find_column(preview, _WHO_SHARE)
    if share is None or "indicatorname" in column_keys(preview):
        return "all"
    shares = share.dropna() if share.dtype.kind in "iuf" and frames.has_numbers(share) else share[:0]
    if (shares > 0).any() and (shares[shares > 0] > 99.9).all():
        return "all"
    found = re.match(r"WHOMortalityDatabase_(?:Map_|[^- ]*-)(.+?)(?:_\d|\.\w+$)", path.name)
    return labels.parse_cause(found[1]) if found else None


def _who(path: Path, preview: Frame) -> Publisher | None:
    """Recognise a download from the WHO Mortality Database's portal: deaths with their rate, or population."""
    names = column_keys(preview)
    has_values = len(names) <= 9 if "population" in names else {_WHO_SHARE, "deathrateper100000population"} & names
    if not (has_values and {"agegroupcode", "agegroup", "year"} <= names):
        return None
    used = {name: _WHO_COLUMNS[name_key(name)] for name in preview.columns if name_key(name) in _WHO_COLUMNS}
    country = re.search(r"^Country Name:\W*(.+)", preview.attrs["title"].replace('"', ""), re.M | re.I)
    cause = _who_cause(path, preview)
    return Publisher(
        credit=WHO_CREDIT,
        population=country[1] if country else "",
        cause=cause or path.name.partition(".")[0],
        per=_PER,
        counted="middle",
        tidy=lambda table: table[list(used)].rename(columns=used),
        cause_note="" if cause else "{} holds one cause but does not name it; give --read cause=NAME",
    )


def _un(path: Path, preview: Frame) -> Publisher | None:
    """Recognise the UN Population Division's Data Portal, whose population is in ones and at mid-year."""
    if not {"locationid", "indicatorid", "timeid", "value"} <= column_keys(preview):
        return None
    origin = find_column(preview, "source")
    is_wpp = origin is not None and any("World Population Prospects" in each for each in frames.distinct_labels(origin))
    credit = WPP_CREDIT.format("") if is_wpp else _UN_PORTAL_CREDIT
    return Publisher(credit=credit, counted="middle", trusts_file_name=False)


def _owid_rows(table: Frame) -> Frame:
    headings = {name: found for name in table.columns if (found := _OWID_HEADING.fullmatch(name))}
    rows = table.melt(["Entity", "Year"], list(headings), "heading", "value", ignore_index=False)
    for group, name in enumerate(("cause", "sex", "age", "measure"), 1):
        rows[name] = rows["heading"].map({text: found[group] for text, found in headings.items()}).to_numpy()
    rows["measure"] = rows["measure"].replace({"Number": "deaths"}).to_numpy()
    rows.attrs = table.attrs
    return rows.drop(columns="heading")


def _our_world_in_data(path: Path, preview: Frame) -> Publisher | None:
    """Recognise a chart's data from the Global Burden of Disease, with the cause, sex and age in each heading."""
    if not {"Entity", "Year"} <= set(preview.columns) or not any(map(_OWID_HEADING.fullmatch, preview.columns)):
        return None
    return Publisher(credit=f"{GBD_CREDIT.format('')} By way of Our World in Data.", per=_PER, tidy=_owid_rows)


def _ons(path: Path, preview: Frame) -> Publisher | None:
    """Recognise the UK's national life tables, which have a sheet for each year or three years."""
    title = r"^(?:national|interim|single.year) life tables?[,:] ([^,\d\n]+?)(?: back to contents|,| \d|$)"
    found = re.search(title, preview.attrs["title"], re.I | re.M)
    return Publisher(credit=_ONS_CREDIT, population=found[1]) if found else None


def _ssa(path: Path, preview: Frame) -> Publisher | None:
    """Recognise the life tables and death probabilities of the US Social Security trustees' reports."""
    title = preview.attrs["title"].lower()
    named = re.match(r"(PerLifeTables|CohLifeTables|DeathProbsE)_[FM]_", path.name)
    if not named and not ("trustees report" in title and "year" in column_keys(preview)):
        return None
    by_cohort = path.name.startswith("CohLifeTables") or "cohort life table" in title
    return Publisher(
        credit=_SSA_CREDIT,
        population="United States",
        measure="probability",
        per=1,
        is_projection=bool(re.search(r"_alt\d_|alternative (\d|i+)\b", f"{title} {path.name.lower()}")),
        refusal="has life tables by year of birth. Give the period life tables, PerLifeTables." if by_cohort else "",
    )


def _statistics_canada(path: Path, preview: Frame) -> Publisher | None:
    """Recognise a table of Statistics Canada, saved as it is displayed or in full."""
    title = preview.attrs["title"].replace('"', "")
    if not ({"refdate", "dguid"} <= column_keys(preview) or re.search(r"^Table: \d\d-\d\d-\d{4}-\d\d", title, re.M)):
        return None
    place = re.search(r"^Geography(?:, place of \w+)?[ \d]*[,;\t ]([^:\n]+)$", title, re.M)
    bare, geo = (partial(re.sub, _CANADIAN_PLACE, ""), [name for name in preview.columns if name_key(name) == "geo"])
    return Publisher(
        credit=_STATISTICS_CANADA_CREDIT,
        population=bare(place[1]) if place else "",
        tidy=lambda table: table.assign(**{name: relabelled(table[name], bare) for name in geo}),
        trusts_file_name=False,
    )


def _genesis_flat(table: Frame) -> Frame:
    """Reduce Destatis's flat layout, which has four columns for each variable, to one column for each."""
    columns = {}
    for name, column in table.items():
        if found := re.fullmatch(r"(\d+)_(variable_attribute|Auspraegung)_label", str(name), re.I):
            variable = find_column(table, f"{found[1]}variablelabel", f"{found[1]}merkmallabel")
            label = str(name if variable is None else variable.iloc[0])
            columns["region" if re.match("Deutschland|Germany|Bundesl|L.nder|Kreise", label) else label] = column
        elif str(name).lower() in ("time", "zeit", "value", "value_unit", "value_variable_label"):
            columns[str(name).replace("value_variable_label", "measure")] = column
        elif found := re.fullmatch(r"[A-Z\d]{6}__(.+)__(?!q$).*", str(name)):
            columns[found[1].replace("oe", "o")] = column
    return table[[]].assign(**columns)


def _destatis(path: Path, preview: Frame) -> Publisher | None:
    """Recognise a table from GENESIS-Online, where a dash is zero and the F that ends a file's name is no sex."""
    title = preview.attrs["title"]
    destatis = Publisher(credit=_DESTATIS_CREDIT, rename={"-": "0"}, trusts_file_name=False)
    if {"statisticscode", "statistikcode"} & column_keys(preview):
        return replace(destatis, tidy=_genesis_flat)
    place = re.search(r"^(Deutschland|Germany)$", title, re.M)
    is_known = re.match(r"(GENESIS-)?(Tabelle|Table): \d{5}-\d", title)
    return replace(destatis, population=place[1] if place else "") if is_known else None


def publisher_of(path: Path, preview: Frame) -> Publisher:
    """Return the first publisher that recognises the start of a table, or else an unknown one."""
    known = (_eurostat, _who, _un, _our_world_in_data, _ons, _ssa, _statistics_canada, _destatis)
    return next(filter(None, (recognised(path, preview) for recognised in known)), Publisher())
