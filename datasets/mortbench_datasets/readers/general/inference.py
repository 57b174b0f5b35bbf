"""Inferring what tables leave unsaid: their measures, populations, units and dates. Each inference is noted.

`infer_missing_facts`, at the end, runs the steps in the order in which they stand here.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import mortbench as mb
from mortbench_datasets.readers.base import Notes
from mortbench_datasets.readers.frames import Array
from mortbench_datasets.readers.general.extraction import UNNAMED, Extract
from mortbench_datasets.readers.headings import COUNTS
from mortbench_datasets.readers.plausibility import (
    USUAL_UNITS,
    AgeProfile,
    age_profile,
    are_possible_rates,
    count_by_shape,
    count_date_from_deaths,
    falls_like_survivors,
    fits_all_causes,
    give_human_mortality,
    is_life_table_column,
    lifelong_units,
    plausible_units,
    yearly_values,
)
from mortbench_datasets.readers.series import DataSeries, concatenated

_MOST_PARTNERS = 40  # A table is tried against about this many of the others, at most.
_FAR_MORE = 5  # Of two counts that differ by this factor, the smaller is the deaths.
_THOUSAND = 1000
_UNUSUAL_UNITS = (100, 10_000)
_SURVIVAL = 0.9  # Values that lie mostly between this and 1 look like probabilities of surviving.


def _rate_or_probability(extract: Extract, notes: Notes) -> str:
    """Choose between rate and probability by the hints alone, since the numbers cannot tell the two apart."""
    if not extract.hints.ratios:
        notes.warn(
            "{} does not say what it holds, and was read as central death rates (m); state --read measure=rate, or "
            "measure=probability for probabilities of dying (q)",
            extract.source,
        )
        return "rate"
    measure = extract.hints.ratios[0]
    if len(extract.hints.ratios) > 1:
        notes.warn(
            f"{{}} mentions both rates and probabilities, and was read as {measure}; say which with --read "
            "measure=rate or measure=probability",
            extract.source,
        )
    else:
        notes.add(f"read as {measure}: {{}}", extract.source)
    return measure


class _MeasureFinder:
    """Finds what a table's unnamed values are, from their numbers alone and beside the other tables' counts."""

    def __init__(self, extracts: Sequence[Extract]) -> None:
        self._extracts = extracts
        self._profiles: dict[tuple[Extract, str], AgeProfile] = {}

    def _profile(self, extract: Extract, measure: str) -> AgeProfile:
        if (extract, measure) not in self._profiles:
            self._profiles[extract, measure] = age_profile(extract.of(measure))
        return self._profiles[extract, measure]

    def _partners(self, extract: Extract) -> list[Extract]:
        others = (each for each in self._extracts if each is not extract and each.series_list)
        return [each for each in others if each.measures <= {UNNAMED, *COUNTS}]

    def _by_partner(self, extract: Extract) -> str | None:
        """Return the count that this table must be, if it gives human mortality together with another table."""
        own, own_unit = self._profile(extract, UNNAMED), _possible_unit(extract)
        others = self._partners(extract)
        for other in others[:: len(others) // _MOST_PARTNERS + 1]:
            for measure in other.measures:
                theirs = self._profile(other, measure)
                if measure != "deaths" and give_human_mortality(own, theirs, extract.hints.unit, _possible_unit(other)):
                    return "deaths"
                if measure != "exposure" and give_human_mortality(theirs, own, other.hints.unit, own_unit):
                    return "exposure"
        return None

    def _by_hints(self, extract: Extract) -> str | None:
        """Return the count that the hints name. If they name both, go by size, the nearest word, and then shape."""
        said, own = extract.hints.counts, self._profile(extract, UNNAMED)
        if len({measure for measures in said for measure in measures}) < 2:
            return said[0][0] if said else None
        others = [(other, measure) for other in self._partners(extract) for measure in other.measures]
        if len(others) == 1 and len(ratios := own.over(self._profile(*others[0])).counts):
            size = np.median(ratios)
            if not 1 / _FAR_MORE < size < _FAR_MORE:
                return "deaths" if size < 1 else "exposure"
        return next((measures[0] for measures in said if len(measures) == 1), None) or count_by_shape(own)

    def measure(self, extract: Extract) -> str | None:
        """Return ``ratio``, ``deaths`` or ``exposure``, or None if only the other tables can settle it."""
        values, ages = yearly_values(extract.of(UNNAMED))
        positive = values[values > 0]
        is_whole = bool(len(positive)) and (positive % 1 == 0).mean() > 0.98
        is_small = not is_whole and are_possible_rates(values, ages)
        is_lifelong = bool(lifelong_units(values, ages))
        has_partner = bool(self._partners(extract))
        says_ratio = bool(extract.hints.ratios or extract.per)
        if is_small and (says_ratio or not extract.hints.counts or not has_partner or fits_all_causes(values, ages)):
            return "ratio"
        if says_ratio and is_lifelong and not is_whole:
            return "ratio"
        if found := self._by_partner(extract):
            return found
        if extract.hints.counts and not plausible_units(values, ages):
            return self._by_hints(extract)
        has_unit = bool(extract.per or extract.hints.pers)
        if is_whole:
            is_ratio = (says_ratio or has_unit) and (not extract.hints.counts or (has_unit and not has_partner))
        else:
            is_ratio = says_ratio or is_lifelong or (has_unit and not extract.hints.counts)
        return "ratio" if is_ratio else self._by_hints(extract)


def _from_survivors(series: DataSeries) -> DataSeries:
    """Turn survivors into the probability of dying before the next age. The last age has none."""
    own = series.keep_cells(np.lexsort((series.ages[:, 0], series.years[:, 0])))
    dying = 1 - np.roll(own.values, -1) / np.where(own.values > 0, own.values, np.nan)
    ages = np.column_stack([own.ages[:, 0], np.roll(own.ages[:, 0], -1) - own.ages[:, 0]])
    return replace(own, measure="probability", values=dying, ages=ages, last_line=0).keep_cells(~own.oldest())


def _infer_survivors(extracts: list[Extract], notes: Notes) -> None:
    """Find a life table's survivors by their name or their radix. They give probabilities, if nothing else does."""
    has_rates = any(
        each.of("rate", "probability") or (each.of(UNNAMED) and each.hints.ratios and not each.names_survivors)
        for each in extracts
    )
    for extract in extracts:
        own = extract.of(UNNAMED)
        is_likely = extract.names_survivors or (not extract.hints.counts and all(map(is_life_table_column, own[:5])))
        if own and is_likely and all(map(falls_like_survivors, own)):
            use = "left out, as survivors" if has_rates else "probabilities of dying were worked out from the survivors"
            notes.add(use + ": {}", extract.source)
            extract.series_list, extract.per = [] if has_rates else list(map(_from_survivors, own)), 1


def _infer_measures(extracts: list[Extract], notes: Notes) -> None:
    finder = _MeasureFinder(extracts)
    unnamed = [(extract, finder.measure(extract)) for extract in extracts if extract.of(UNNAMED)]
    known = {measure for extract in extracts for measure in extract.measures} | {measure for _, measure in unnamed}
    for extract, measure in unnamed:
        lacking = set(COUNTS) - known
        if measure == "ratio":
            measure = _rate_or_probability(extract, notes)
        elif measure is not None:
            remark = "read as {}" if [measure] in extract.hints.counts else "from its numbers, read as {}"
            notes.add(remark.format(measure) + ": {}", extract.source)
        elif len(lacking) == 1 and sum(found is None for _, found in unnamed) == 1:
            measure = lacking.pop()
            notes.warn(f"{{}} does not say what it holds, and was read as the {measure}", extract.source)
        else:
            raise mb.InputError(
                f"{extract.series_list[0].source} does not say whether it holds deaths, exposures or rates. Put that "
                "word in the name of the file or sheet.",
                remedies=[*({each: extract.name} for each in COUNTS), {"measure": "rate"}, {"measure": "probability"}],
            )
        extract.change(UNNAMED, measure=measure)


def _drop_life_table_counts(extracts: list[Extract], notes: Notes) -> None:
    """Drop a life table's deaths and survivors, whatever they are called, since they count no real people."""
    measures = {measure for extract in extracts for measure in extract.measures}
    if measures & {"rate", "probability"} and not measures >= set(COUNTS):
        for extract in extracts:
            if (own := extract.of(*COUNTS)) and all(is_life_table_column(each) for each in own[:5]):
                notes.add("left out, as a life table's column for 100,000 births: the counts in {}", extract.source)
                extract.series_list = extract.of("rate", "probability")


def _infer_populations(extracts: list[Extract], notes: Notes) -> None:
    """Name each unnamed population. A lone set of deaths and one of exposures are paired, whatever their names."""
    measures: dict[str, set[str]] = {}
    stated = set()
    for extract in extracts:
        for series in extract.series_list:
            name = series.identity.population
            stated |= {name} - {UNNAMED}
            measures.setdefault(extract.population if name == UNNAMED else name, set()).add(series.measure)
    shared = None
    if sorted(map(sorted, measures.values())) == [["deaths"], ["exposure"]] and len(stated) < 2:
        shared = min(stated, default=None) or next(name for name, held in measures.items() if "deaths" in held)
        notes.add(
            "deaths and exposures under different names were paired: {}", *(extract.source for extract in extracts)
        )
    for extract in extracts:
        extract.series_list = [
            replace(series, identity=series.identity._replace(population=shared or extract.population))
            if series.identity.population == UNNAMED
            else series
            for series in extract.series_list
        ]


def _possible_unit(extract: Extract) -> float:
    """Return the unit that a table could have as a population: thousands, unless its hints name only deaths."""
    is_deaths = {measure for measures in extract.hints.counts for measure in measures} == {"deaths"}
    return extract.hints.unit if is_deaths else _THOUSAND


def _total(extract: Extract, measure: str) -> float:
    return float(sum(np.nansum(series.values) for series in extract.of(measure)))


def _units_that_fit(deaths: Extract, people: Extract, said: tuple[float, float]) -> tuple[float, float]:
    """Return the units of two counts as hinted, unless only adding or dropping a 'thousands' gives human rates."""
    if said == (1, 1) and _total(deaths, "deaths") < _total(people, "exposure"):
        return said
    rates = age_profile(deaths.of("deaths")).over(age_profile(people.of("exposure")))
    candidates = [said, (1.0, said[1]), (said[0], 1.0), (1.0, _THOUSAND)]
    candidates = [each for each in candidates if each[0] == deaths.units.get("deaths", each[0])]
    candidates = [each for each in candidates if each[1] == people.units.get("exposure", each[1])]
    return next((each for each in candidates if rates.is_mortality(each[0] / each[1])), said)


def _hinted_unit(extract: Extract, measure: str) -> float:
    """Return a count's stated or hinted unit. Hints around a table of both counts cannot say which they are for."""
    return extract.units.get(measure) or (extract.hints.unit if extract.measures == {measure} else 1)


def _partner(extract: Extract, extracts: Sequence[Extract], measure: str) -> Extract | None:
    """Find an extract that has the other count of the same people."""
    who = {each.identity[:2] for each in extract.series_list}
    same = (other for other in (extract, *extracts) if any(each.identity[:2] in who for each in other.of(measure)))
    return next(same, None)


def _count_unit(extract: Extract, measure: str, extracts: Sequence[Extract]) -> float:
    side = COUNTS.index(measure)
    if (other := _partner(extract, extracts, COUNTS[1 - side])) is None:
        return _hinted_unit(extract, measure)
    deaths, people = (other, extract) if side else (extract, other)
    return _units_that_fit(deaths, people, (_hinted_unit(deaths, "deaths"), _hinted_unit(people, "exposure")))[side]


def _infer_count_units(extracts: Sequence[Extract], notes: Notes) -> None:
    """Scale counts by their stated unit, or by one that their hints or size suggest and the rates bear out."""
    found = [
        (extract, measure, _count_unit(extract, measure, extracts))
        for extract in extracts
        for measure in COUNTS
        if extract.of(measure)
    ]
    for extract, measure, unit in found:
        if unit < _hinted_unit(extract, measure):
            notes.add("the word 'thousands' was ignored in {}, because the rates are right without it", extract.source)
        elif unit > _hinted_unit(extract, measure):
            remark = "the population in {} was read as thousands, from its size; if not, give --read exposure_unit=1"
            notes.warn(remark, extract.source)
        elif unit != 1:
            notes.add(f"the counts of {{}} are in units of {unit:,.0f}", measure)
        extract.change(measure, unit)


def _count_date_by_cohorts(extract: Extract, extracts: Sequence[Extract]) -> str | None:
    people = max(extract.of("exposure"), key=lambda series: np.nansum(series.values))
    own = [series for each in extracts for series in each.of("deaths") if series.identity == people.identity]
    return (
        count_date_from_deaths(own, [each for each in extract.of("exposure") if each.identity == people.identity])
        if own
        else None
    )


def _infer_count_dates(extracts: Sequence[Extract], stated: str | None, notes: Notes) -> None:
    """Mark the populations that were counted at the turn of the year."""
    deaths_are_dated = any(extract.dated and extract.of("deaths") for extract in extracts)
    for extract in extracts:
        people = extract.of("exposure")
        if stated and people:
            extract.change("exposure", counted=stated)
        if stated or not people or people[0].counted or extract.is_person_years:
            continue
        said = extract.hints.counted
        if extract.measures != {"exposure"}:
            if said in ("start", "end"):
                notes.warn(
                    f"the population in {{}} was used as the exposure; if it was counted at the {said} of each "
                    f"year, give --read counted={said}",
                    extract.source,
                )
            continue
        moment = extract.counted or (None if deaths_are_dated else extract.dated) or said
        if moment is None and (moment := _count_date_by_cohorts(extract, extracts)):
            notes.warn(
                f"the deaths show that the population in {{}} was counted at the {moment} of each year; if not, "
                "give --read counted=middle",
                extract.source,
            )
        extract.change("exposure", counted=moment)


def _per_from_counts(extract: Extract) -> float | None:
    """Return the power of ten between a table's rates and its own deaths over exposure, if it has all three."""
    found = [extract.of(measure) for measure in ("rate", "deaths", "exposure")]
    if not all(found):
        return None
    rates, deaths, exposures = (concatenated(series_list, "values") for series_list in found)
    if not rates.shape == deaths.shape == exposures.shape:
        return None
    known = (rates > 0) & (deaths > 0) & (exposures > 0)
    ratios = np.log10(rates[known]) + np.log10(exposures[known]) - np.log10(deaths[known])
    return float(10 ** np.clip(np.round(np.median(ratios)), 0, 6)) if known.any() else None


def _unit_text(per: float) -> str:
    return f"{per:,.0f}" if per >= 1 else f"1/{1 / per:g} of a person-year"


def _fits_a_tenth(rates: Array, ages: Array, per: float) -> bool:
    """Tell whether rates that were read in an unusual unit could as well be in the usual one above it."""
    return per in _UNUSUAL_UNITS and fits_all_causes(rates / 10, ages)


def _per_from_hints(extract: Extract, values: Array, ages: Array, notes: Notes) -> float | None:
    """Return the unit in a title or a name, if the rates bear it out."""
    possible = [per for per in extract.hints.pers if are_possible_rates(values / per, ages)]
    possible = [per for per in possible if per >= 1 or fits_all_causes(values * (ages > 0) / per, ages)]
    possible = [per for per in possible if per != 100] or possible  # A percentage is often of something else.
    fitting = [per for per in possible if fits_all_causes(values / per, ages)]
    could_be_one = are_possible_rates(values, ages)
    if not fitting and could_be_one:  # A rare cause is given per 100,000, but never in percent.
        possible = [] if fits_all_causes(values, ages) else [per for per in possible if per != 100]
    elif not fitting:  # One cause has lower rates than all together, never higher ones.
        larger = [unit for unit in USUAL_UNITS if fits_all_causes(values / unit, ages)]
        possible = [per for per in possible if per > max(larger, default=0)]
    per = next(iter(fitting or possible), None)
    if per is None:
        notes.add("a unit in the title or name of {} was ignored, because the rates do not fit it", extract.source)
    elif could_be_one or max(possible) > per or _fits_a_tenth(values / per, ages, per):
        notes.warn(
            f"rates in {{}} were read as per {_unit_text(per)}, from its title or name, but could be in another unit; "
            "state it with --read per=N",
            extract.source,
        )
    return per


def _falls_with_age(series_list: list[DataSeries]) -> bool:
    """Tell whether the values fall steadily into old age, which the rates of no cause of death do."""
    values, ages = yearly_values(series_list)
    means = np.array([np.nanmean(values[ages == age]) for age in np.unique(ages[(ages >= 40) & (values > 0)])])
    return len(means) > 2 and (np.diff(means) < 0).mean() > 0.9


def _per_from_size(extract: Extract, series_list: list[DataSeries], notes: Notes) -> float:
    """Infer the unit of rates from their size alone, and refuse them unless exactly one unit is plausible."""
    values, plausible = concatenated(series_list, "values"), plausible_units(*yearly_values(series_list))
    if plausible != [1] and np.nanmedian(values) > _SURVIVAL and np.nanmax(values) <= 1:
        raise mb.InputError(
            f"{series_list[0].source} has values that are mostly just below 1, like probabilities of surviving. Give "
            "probabilities of dying, which are 1 less these."
        )
    if plausible != [1] and series_list[0].identity.cause == "all" and _falls_with_age(series_list):
        raise mb.InputError(
            f"{series_list[0].source} has no death rates: its values fall with age, as life expectancies do. Give the "
            "life table's mx or qx."
        )
    if len(plausible) != 1:
        series = max(series_list, key=lambda each: np.nanmax(each.values, initial=0))
        cell = int(np.nanargmax(series.values))
        doubt = "is plausible both per 1,000 and per 100,000" if plausible else "fits no usual unit"
        raise mb.InputError(
            f"{series.line_of(cell)}: the {series.measure} {series.values[cell]:g} of {series.describe(cell)} is too "
            f"high to be per person, and {doubt}. State the unit.",
            remedies=[{"per": per} for per in (1000, 100_000, 100, 10_000)],
        )
    if (per := plausible[0]) != 1:
        notes.warn(
            f"rates in {{}} were read as per {per:,}, from their size; state it with --read per=N", extract.source
        )
    return per


def _infer_rate_unit(extract: Extract, notes: Notes) -> None:
    """Make an extract's rates and probabilities per person, by the unit that is stated or that the evidence shows."""
    for measure in ("rate", "probability"):
        if series_list := extract.of(measure):
            per = extract.per or _per_from_counts(extract)
            if per is None and extract.hints.pers:
                per = _per_from_hints(extract, *yearly_values(series_list), notes)
            if per is None:
                per = _per_from_size(extract, series_list, notes)
            elif per != 1:
                notes.add(f"rates in {{}} are per {_unit_text(per)}", extract.source)
            extract.change(measure, per=per)


def _infer_open_ages(extracts: Sequence[Extract]) -> None:
    """Make the last age open where its probability of dying is 1, if rates or counts give it a rate."""
    ends = {
        (extract.source, each.identity)
        for extract in extracts
        for each in extract.of("probability")
        if (each.values[each.oldest()] == (extract.per or 1)).all()
    }
    for extract in extracts:
        extract.series_list = [
            each.with_widths(each.oldest(), np.inf) if (extract.source, each.identity) in ends else each
            for each in extract.series_list
        ]


def infer_missing_facts(extracts: list[Extract], counted: str | None, notes: Notes) -> list[DataSeries]:
    """Return every series with its measure and population, its counts in ones and its rates per person."""
    _infer_survivors(extracts, notes)
    _infer_measures(extracts, notes)
    _drop_life_table_counts(extracts, notes)
    _infer_populations(extracts, notes)
    _infer_count_units(extracts, notes)
    _infer_count_dates(extracts, counted, notes)
    with_rates = {
        extract.source for extract in extracts if any(not np.isnan(each.values).all() for each in extract.of("rate"))
    }
    _infer_open_ages([each for each in extracts if each.source in with_rates or each.of("deaths")])
    for extract in extracts:
        if extract.source in with_rates:  # A table's own rates go before its probabilities, which need converting.
            extract.series_list = extract.of("deaths", "exposure", "rate")
        _infer_rate_unit(extract, notes)
    return [series for extract in extracts for series in extract.series_list]
