"""The reader of downloads from the results tool of the Global Burden of Disease study."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import mortbench as mb
from mortbench_datasets.readers import frames, labels
from mortbench_datasets.readers.assembly import AssemblyOptions, assemble
from mortbench_datasets.readers.axes import distinct_intervals
from mortbench_datasets.readers.base import BaseReader, Notes, listed
from mortbench_datasets.readers.frames import Array, Frame, column_keys, is_among, relabelled, require_column, source_of
from mortbench_datasets.readers.labels import Interval
from mortbench_datasets.readers.series import (
    DataSeries,
    KeyColumns,
    ValueColumn,
    age_text,
    column_numbers,
    split_into_series,
)

GBD_CREDIT = (
    "Global Burden of Disease Collaborative Network. Global Burden of Disease Study{} Results. Seattle, United States: "
    "Institute for Health Metrics and Evaluation (IHME). vizhub.healthdata.org/gbd-results. For non-commercial use."
)

_PER = 100_000
_LABELS = ("measure", "metric", "location", "sex", "age", "cause")
_ON_SCREEN_NAMES = {"value": "val", "causeofdeathorinjury": "cause", "riskfactor": "rei"}
_INFANCY = (
    ("0-6 days", "7-27 days", "1-5 months", "6-11 months"),
    ("0-6 days", "7-27 days", "28-364 days"),
    ("<28 days", "1-5 months", "6-11 months"),
    ("<28 days", "28-364 days"),
    ("early neonatal", "late neonatal", "post neonatal"),
)
_ASSEMBLY = AssemblyOptions(exposure_cure="Download it again with the metrics Number and Rate")


def _as_download(table: Frame) -> Frame:
    """Give a table copied from the screen the columns of a download. One heading may hold measure and metric."""
    if "val" in column_keys(table):
        return table
    table = table.rename(columns=lambda name: _ON_SCREEN_NAMES.get(frames.name_key(name), name))
    if not {"metric", "metricname"} & column_keys(table):
        said = require_column(table, "measure")
        metrics = relabelled(
            said, lambda text: "Rate" if "per 100" in text else "Percent" if "ercent" in text else "Number"
        )
        measures = relabelled(said, lambda text: "Deaths" if "death" in text.lower() else text)
        table = table.assign(**{str(said.name): measures, "metric": metrics})
    return table[require_column(table, "year").notna().to_numpy()]


def _death_rows(table: Frame, notes: Notes) -> Frame:
    """Keep the rows of death counts and rates, and give the columns plain names."""
    if not all({label, f"{label}name", f"{label}groupname"} & column_keys(table) for label in _LABELS):
        raise mb.InputError(f"{source_of(table)} has GBD's ids without its names. Download it again with names.")
    found = {label: require_column(table, f"{label}name", f"{label}groupname", label) for label in _LABELS}
    found["location"] = frames.disambiguated(found["location"], frames.find_column(table, "locationid"))
    if (risk := frames.find_column(table, "reiname", "rei")) is not None:
        found["cause"] = found["cause"] + ", attributable to " + risk
    rows = table[[]].assign(**found, year=require_column(table, "year", "yearid"), val=require_column(table, "val"))
    for label, wanted in (("measure", ("deaths",)), ("metric", ("number", "rate"))):
        keep = is_among(rows[label], *wanted) | rows[label].isna().to_numpy()
        if not keep.any():
            raise mb.InputError(
                f"{source_of(table)} holds {listed(rows[label])}, not numbers or rates of deaths. "
                "Download it again with the measure Deaths and the metrics Number and Rate."
            )
        if label == "measure" and not keep.all():
            notes.add("left out, because they are not deaths: {}", *rows[label][~keep].unique())
        rows = rows[keep]
    return rows.assign(val=column_numbers(rows, rows["val"], notes), is_rate=is_among(rows["metric"], "rate"))


def _infant_rows(parts: Frame, notes: Notes) -> Frame:
    """Make the rows for the first year of life from the counts and rates of all its parts."""
    names = next((each for each in _INFANCY if all(is_among(parts["age"], name).any() for name in each)), ())
    cell = ["location", "sex", "cause", "year"]
    parts = parts[is_among(parts["age"], *names)].reset_index().drop_duplicates([*cell, "age", "is_rate"])
    both = parts[~parts["is_rate"]].merge(parts[parts["is_rate"]][[*cell, "age", "val"]], on=[*cell, "age"])
    both["people"] = (both["val_x"] / both["val_y"]).where(both["val_y"] > 0)
    both["people"] = both.groupby(["location", "sex", "year", "age"])["people"].transform("max")
    sums = both.groupby(cell).agg(
        line=("line", "min"), deaths=("val_x", "sum"), people=("people", "sum"), parts=("people", "count")
    )
    whole = (sums["parts"] == len(names)) | (sums["deaths"] == 0)
    sums = sums[whole].assign(rate=(sums["deaths"] / sums["people"]).where(sums["deaths"] > 0, 0.0)[whole])
    notes.add(f"ages in days and months were {'added up to age 0' if len(sums) else 'left out'}")
    rows = sums.reset_index().melt([*cell, "line"], ["deaths", "rate"], "metric", "val").set_index("line")
    rows.attrs = parts.attrs
    return rows.assign(age="<1 year", is_rate=rows["metric"] == "rate")


def _read_series(table: Frame, notes: Notes) -> list[DataSeries]:
    rows = _death_rows(_as_download(table), notes)
    in_infancy = is_among(rows["age"], *(name for names in _INFANCY for name in names), "neonatal")
    tables = [rows[~in_infancy]]
    if in_infancy.any() and not is_among(rows["age"], "<1 year").any():
        tables.append(_infant_rows(rows[in_infancy], notes))
    series_list: list[DataSeries] = []
    for each in tables:
        for measure, part in (("deaths", each[~each["is_rate"]]), ("rate", each[each["is_rate"]])):
            keys: dict[str, Any] = {name: part[name] for name in ("sex", "cause", "year", "age")}
            values = ValueColumn(part["val"], measure, 1 / _PER if measure == "rate" else 1)
            series_list += split_into_series(part, KeyColumns(population=part["location"], **keys), [values], notes)
    if not series_list:
        raise mb.InputError(
            f"{source_of(table)} has no age groups, only {listed(rows['age'])}, so there are no death rates by "
            "age. Download it again with the five-year age groups."
        )
    return series_list


def _finest_groups(groups: list[Interval]) -> list[Interval]:
    """Choose the most age groups that do not overlap. Of several such sets, take the one with the most ages."""

    def worth(chain: list[Interval]) -> tuple[int, float]:
        return len(chain), sum(min(width, labels.OLDEST_AGE - start) for start, width in chain)

    chains: list[list[Interval]] = []
    for group in groups:
        before = (chain for chain in chains if sum(chain[-1]) <= group[0])
        chains.append([*max(before, key=worth, default=[]), group])
    return max(chains, key=worth)


def _one_set_of_ages(series_list: list[DataSeries], notes: Notes) -> Iterator[DataSeries]:
    """Keep each surface's finest age groups, since a download may also hold wider groups that overlap them."""
    offered: dict[object, set[Interval]] = {series.identity: set() for series in series_list}
    for series in series_list:
        offered[series.identity].update((age, width or 1) for age, width in distinct_intervals(series.ages))
    finest = {groups: dict(_finest_groups(sorted(groups))) for groups in set(map(frozenset, offered.values()))}
    for series in series_list:
        chosen = finest[groups := frozenset(offered[series.identity])]
        if others := sorted(groups - set(chosen.items())):
            notes.add("left out, because they overlap finer age groups: {}", *map(age_text, others))
        widths = np.array([chosen.get(age, 0) for age in range(labels.OLDEST_AGE + 1)])
        yield series.keep_cells(widths[series.ages[:, 0].astype(int)] == np.fmax(series.ages[:, 1], 1))


def _shared_exposures(surfaces: list[mb.Surface]) -> Iterator[mb.Surface]:
    """Fill in the exposures that a rate of zero cannot give from another cause in the same people."""
    people = [(each.population, each.sex, *map(tuple, (each.ages, each.widths, each.years))) for each in surfaces]
    known: dict[object, Array] = {}
    for who, surface in zip(people, surfaces, strict=True):
        if surface.exposures is not None:
            known[who] = np.fmax(known.get(who, np.nan), surface.exposures)
    for who, surface in zip(people, surfaces, strict=True):
        own = surface.exposures
        yield surface if own is None else replace(surface, exposures=np.where(np.isnan(own), known[who], own))


class Gbd(BaseReader):
    """IHME Global Burden of Disease results, as CSV or zip: a surface for each location, sex and cause."""

    def recognises(self, path: Path) -> bool:
        names = {re.sub("(name|id)$", "", name) for name in column_keys(self.preview(path))}
        is_shown = "value" in names and ("causeofdeathorinjury" in names or {"metric", "cause"} <= names)
        return {"location", "measure"} <= names and (is_shown or {"metric", "val"} <= names)

    def read(self, paths: Sequence[Path]) -> mb.Dataset:
        notes = Notes()
        series_list = [series for path in paths for series in _read_series(self.whole(path, self.preview(path)), notes)]
        self.check_filters(listed(paths))
        notes.add(f"GBD's rates are per {_PER:,}")
        surfaces = assemble(list(_one_set_of_ages(series_list, notes)), listed(paths), _ASSEMBLY, notes)
        study = re.search(r"GBD_(\d{4})", paths[0].name)
        return notes.dataset(list(_shared_exposures(surfaces)), GBD_CREDIT.format(f" {study[1]}" if study else ""))
