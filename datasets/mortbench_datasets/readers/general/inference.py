"""Inferring what tables leave unsaid: their measures, populations, units and dates. Each inference is noted.

`infer_missing_facts`, at the end, runs the steps in the order in which they stand here.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import mortbench as mb
from mortbench_datasets.readers import plausibility
from mortbench_datasets.readers.base import Notes
from mortbench_datasets.readers.general.extraction import UNNAMED, Extract
from mortbench_datasets.readers.headings import COUNTS
from mortbench_datasets.readers.plausibility import USUAL_UNITS, ValuesByAge, age_profile, yearly_values
from mortbench_datasets.readers.series import DataSeries, concatenated

_MOST_PARTNERS = 40  # A table is tried against about this many of the others, at most.
_FAR_MORE = 5  # Of two counts that differ by this factor, the smaller is the deaths.
_THOUSAND = 1000
_UNUSUAL_UNITS = (100, 10_000)
_SURVIVAL = 0.9  # Values that lie mostly between this and 1 look like probabilities of surviving.


def _rate_or_probability(extract: Extract, notes: Notes) -> str:
    """Choose between rate and probability by the hints alone, since the numbers cannot tell the two apart."""
    said = extract.hints.ratios
    measure = said[0] if said else "rate"
    if len(said) == 1:
        notes.add(f"read as {measure}: {{}}", extract.source)
    else:
        doubt = "mentions both rates and probabilities" if said else "does not say what it holds"
        cure = "state --read measure=rate for central death rates (m), or measure=probability (q)"
        notes.warn(f"{{}} {doubt}, and was read as {measure}; {cure}", extract.source)
    return measure


def _count_by_partner(extract: Extract, partners: Sequence[Extract]) -> str | None:
    """Return the count that this table must be, if it gives human mortality together with another table."""
    own = extract.profiles[UNNAMED]
    for other in partners[:: len(partners) // _MOST_PARTNERS + 1]:
        for measure, theirs in other.profiles.items():
            if measure != "deaths" and own.are_deaths_among(theirs, extract.hints.unit, _possible_unit(other)):
                return "deaths"
            if measure != "exposure" and theirs.are_deaths_among(own, other.hints.unit, _possible_unit(extract)):
                return "exposure"
    return None


def _count_by_hints(extract: Extract, partners: Sequence[Extract]) -> str | None:
    """Return the count that the hints name. If they name both, go by size, the nearest word, and then shape."""
    said, own = extract.hints.counts, extract.profiles[UNNAMED]
    if len({measure for measures in said for measure in measures}) < 2:
        return said[0][0] if said else None
    others = [profile for other in partners for profile in other.profiles.values()]
    size = np.median(ratios) if len(others) == 1 and len(ratios := own.over(others[0]).values) else 1
    if not 1 / _FAR_MORE < size < _FAR_MORE:
        return "deaths" if size < 1 else "exposure"
    return next((measures[0] for measures in said if len(measures) == 1), None) or own.count_by_shape()


def _unnamed_measure(extract: Extract, extracts: Sequence[Extract]) -> str | None:
    """Return ``ratio``, ``deaths`` or ``exposure``, or None if only the other tables can settle it."""
    partners = [each for each in extracts if each is not extract and set() < each.measures <= {UNNAMED, *COUNTS}]
    own = yearly_values(extract.of(UNNAMED))
    is_whole = (own.values > 0).any() and (own.values[own.values > 0] % 1 == 0).mean() > 0.98
    is_small = not is_whole and own.are_possible()
    is_lifelong = not is_whole and own.lifelong_units()
    says_ratio, says_count = extract.hints.ratios or extract.per, extract.hints.counts
    if is_small and (says_ratio or not says_count or not partners or own.fit_all_causes()):
        return "ratio"
    if says_ratio and is_lifelong:
        return "ratio"
    if found := _count_by_partner(extract, partners):
        return found
    has_unit = extract.per or extract.hints.pers
    if says_count:
        is_ratio = (has_unit and not partners) if is_whole else (says_ratio or is_lifelong)
        return "ratio" if is_ratio and own.plausible_units() else _count_by_hints(extract, partners)
    return "ratio" if says_ratio or is_lifelong or has_unit else None


def _from_survivors(series: DataSeries) -> DataSeries:
    """Turn survivors into the probability of dying before the next age. The last age has none."""
    own = series.in_order()
    dying = 1 - np.roll(own.values, -1) / np.where(own.values > 0, own.values, np.nan)
    ages = np.column_stack([own.ages[:, 0], np.roll(own.ages[:, 0], -1) - own.ages[:, 0]])
    return replace(own, measure="probability", values=dying, ages=ages, last_line=0).keep_cells(~own.oldest())


def _infer_survivors(extracts: list[Extract], notes: Notes) -> None:
    """Find a life table's survivors by their name or their radix. They give probabilities, if nothing else does."""
    survivors = [
        each
        for each in extracts
        if (own := each.of(UNNAMED))
        and (
            each.hints.names_survivors
            or (not each.hints.counts and all(map(plausibility.is_life_table_column, own[:5])))
        )
        and all(map(plausibility.falls_like_survivors, own))
    ]
    are_spare = any(each.of("rate", "probability") or each.hints.ratios for each in set(extracts) - set(survivors))
    for extract in survivors:
        notes.add("left out, as survivors: {}" if are_spare else "read as survivors: {}", extract.source)
        extract.series_list, extract.per = [] if are_spare else list(map(_from_survivors, extract.of(UNNAMED))), 1


def _infer_measures(extracts: list[Extract], notes: Notes) -> None:
    unnamed = [(extract, _unnamed_measure(extract, extracts)) for extract in extracts if extract.of(UNNAMED)]
    known = {measure for extract in extracts for measure in extract.measures} | {measure for _, measure in unnamed}
    has_named = len(unnamed) < len(extracts) or any(each.hints.ratios or each.hints.counts for each in extracts)
    for extract, measure in unnamed:
        lacking = set(COUNTS) - known
        is_bare = measure == "ratio" and not (extract.hints.ratios or extract.hints.counts or extract.per)
        if is_bare and has_named and extract.profiles[UNNAMED].count_by_shape() == "exposure":
            notes.add("left out, as its values have no name and do not rise with age: {}", extract.source)
            extract.series_list = []
        elif measure == "ratio":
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
    counts = [extract for extract in extracts if extract.of(*COUNTS) and measures & {"rate", "probability"}]
    made_up = [each for each in counts if all(map(plausibility.is_life_table_column, each.of(*COUNTS)[:5]))]
    for extract in made_up if made_up == counts or not measures >= set(COUNTS) else ():
        notes.add("left out, as a life table's column for 100,000 births: the counts in {}", extract.source)
        extract.series_list = extract.of("rate", "probability")


def _infer_populations(extracts: list[Extract], notes: Notes) -> None:
    """Name each unnamed population. A lone set of deaths and one of exposures are paired, whatever their names."""
    held = {(each.identity.population, own.population, each.measure) for own in extracts for each in own.series_list}
    measures = sorted({(measure, suggested if name == UNNAMED else name) for name, suggested, measure in held})
    stated, shared = {name for name, _, _ in held} - {UNNAMED}, None
    if tuple(measure for measure, _ in measures) == COUNTS and measures[0][1] != measures[1][1] and len(stated) < 2:
        shared = min(stated, default=measures[0][1])
        notes.add("deaths and exposures under different names were paired: {}", *(each.source for each in extracts))
    for extract in extracts:
        for place, series in enumerate(extract.series_list):
            if series.identity.population == UNNAMED:
                identity = series.identity._replace(population=shared or extract.population)
                extract.series_list[place] = replace(series, identity=identity)


def _possible_unit(extract: Extract) -> float:
    """Return the unit that a table could have as a population: thousands, unless its hints name only deaths."""
    is_deaths = {measure for measures in extract.hints.counts for measure in measures} == {"deaths"}
    return extract.hints.unit if is_deaths else _THOUSAND


def _hinted_unit(extract: Extract, measure: str) -> float:
    """Return a count's stated or hinted unit. Hints around a table of both counts cannot say which they are for."""
    return extract.units.get(measure) or (extract.hints.unit if extract.measures == {measure} else 1)


def _count_unit(extract: Extract, measure: str, extracts: Sequence[Extract]) -> float:
    """Return a count's unit as hinted, unless only adding or dropping a 'thousands' gives human rates."""
    side, who = COUNTS.index(measure), {each.identity[:2] for each in extract.series_list}
    same = (one for one in (extract, *extracts) if any(each.identity[:2] in who for each in one.of(COUNTS[1 - side])))
    if (other := next(same, None)) is None:
        return _hinted_unit(extract, measure)
    deaths, people = (other, extract) if side else (extract, other)
    said = _hinted_unit(deaths, "deaths"), _hinted_unit(people, "exposure")
    died, lived = (np.nansum(concatenated(own, "values")) for own in (deaths.of("deaths"), people.of("exposure")))
    if said == (1, 1) and died < lived:
        return 1
    rates = age_profile(deaths.of("deaths")).over(age_profile(people.of("exposure")))
    candidates = [said, (1.0, said[1]), (said[0], 1.0), (1.0, _THOUSAND)]
    candidates = [(deaths.units.get("deaths", one), people.units.get("exposure", other)) for one, other in candidates]
    return next((each for each in candidates if rates.is_mortality(each[1] / each[0])), said)[side]


def _infer_count_units(extracts: Sequence[Extract], notes: Notes) -> None:
    """Scale counts by their stated unit, or by one that their hints or size suggest and the rates bear out."""
    counts = [(extract, measure) for extract in extracts for measure in COUNTS if extract.of(measure)]
    for extract, measure, unit in [(*count, _count_unit(*count, extracts)) for count in counts]:
        if unit < _hinted_unit(extract, measure):
            notes.add("the word 'thousands' was ignored in {}, because the rates are right without it", extract.source)
        elif unit > _hinted_unit(extract, measure):
            remark = "the population in {} was read as thousands, from its size; if not, give --read exposure_unit=1"
            notes.warn(remark, extract.source)
        elif unit != 1:
            notes.add(f"the counts of {{}} are in units of {unit:,.0f}", measure)
        extract.change(measure, unit)


def _infer_count_dates(extracts: Sequence[Extract], stated: str | None, notes: Notes) -> None:
    """Mark the populations that were counted at the turn of the year."""
    deaths = [series for extract in extracts for series in extract.of("deaths")]
    deaths_are_dated = any(extract.dated and extract.of("deaths") for extract in extracts)
    for extract in extracts:
        people, said = extract.of("exposure"), extract.hints.counted
        if stated:
            extract.change("exposure", counted=stated)
        if stated or not people or people[0].counted or extract.hints.is_person_years:
            continue
        if extract.measures != {"exposure"}:
            if said in ("start", "end"):
                cure = f"if it was counted at the {said} of each year, give --read counted={said}"
                notes.warn(f"the population in {{}} was used as the exposure; {cure}", extract.source)
            continue
        moment = extract.counted or (None if deaths_are_dated else extract.dated) or said
        if not moment and (moment := plausibility.count_date_from_deaths(deaths, people)):
            remark = f"the deaths show that the population in {{}} was counted at the {moment} of each year"
            notes.warn(f"{remark}; if not, give --read counted=middle", extract.source)
        extract.change("exposure", counted=moment)


def _per_from_counts(extract: Extract) -> float | None:
    """Return the power of ten between a table's rates and its own deaths over exposure, if it has all three."""
    found = [extract.of(measure) for measure in ("rate", "deaths", "exposure")]
    if not all(found) or len({sum(len(each.values) for each in own) for own in found}) > 1:
        return None
    rates, deaths, exposures = (concatenated(series_list, "values") for series_list in found)
    known = (rates > 0) & (deaths > 0) & (exposures > 0)
    ratios = np.log10(rates[known]) + np.log10(exposures[known]) - np.log10(deaths[known])
    return float(10 ** np.clip(np.round(np.median(ratios)), 0, 6)) if known.any() else None


def _per_from_hints(extract: Extract, own: ValuesByAge, notes: Notes) -> float | None:
    """Return the unit in a title or a name, if the rates bear it out."""
    after_infancy = replace(own, values=own.values * (own.ages > 0))
    possible = [per for per in extract.hints.pers if own.are_possible(per)]
    possible = [per for per in possible if per >= 1 or after_infancy.fit_all_causes(per)]
    possible = [per for per in possible if per != 100] or possible  # A percentage is often of something else.
    fitting, could_be_one = list(filter(own.fit_all_causes, possible)), own.are_possible()
    if not fitting and could_be_one:  # A rare cause is given per 100,000, but never in percent.
        possible = [] if own.fit_all_causes() else [per for per in possible if per != 100]
    elif not fitting:  # One cause has lower rates than all together, never higher ones.
        possible = [per for per in possible if per > max(filter(own.fit_all_causes, USUAL_UNITS), default=0)]
    if (per := next(iter(fitting or possible), None)) is None:
        notes.add("a unit in the title or name of {} was ignored, because the rates do not fit it", extract.source)
    elif could_be_one or max(possible) > per or (per in _UNUSUAL_UNITS and own.fit_all_causes(10 * per)):
        notes.warn("the unit of {} is from its title or name, and is in doubt; state --read per=N", extract.source)
    return per


def _per_from_size(extract: Extract, series_list: list[DataSeries], notes: Notes) -> float:
    """Infer the unit of rates from their size alone, and refuse them unless exactly one unit is plausible."""
    values, plausible = (concatenated(series_list, "values"), yearly_values(series_list).plausible_units())
    if plausible == [1]:
        return 1
    is_survival = np.nanmedian(values) > _SURVIVAL and np.nanmax(values) <= 1
    if is_survival or (series_list[0].identity.cause == "all" and age_profile(series_list).only_falls()):
        shape = "are mostly just below 1, like probabilities of surviving" if is_survival else "fall with age"
        raise mb.InputError(f"{series_list[0].source} has no death rates: its values {shape}. Give its mx or qx.")
    if len(plausible) != 1:
        series = max(series_list, key=lambda each: np.nanmax(each.values, initial=0))
        cell = int(np.nanargmax(series.values))
        doubt = "is plausible both per 1,000 and per 100,000" if plausible else "fits no usual unit"
        raise mb.InputError(
            f"{series.line_of(cell)}: the {series.measure} {series.values[cell]:g} of {series.describe(cell)} is too "
            f"high to be per person, and {doubt}. State the unit.",
            remedies=[{"per": per} for per in (1000, 100_000, *_UNUSUAL_UNITS)],
        )
    notes.warn(f"{{}} was read as per {plausible[0]:,}, from its size; state --read per=N", extract.source)
    return plausible[0]


def _infer_rate_unit(extract: Extract, notes: Notes) -> None:
    """Make an extract's rates and probabilities per person, by the unit that is stated or that the evidence shows."""
    for measure in ("rate", "probability"):
        if series_list := extract.of(measure):
            per = extract.per or _per_from_counts(extract)
            if per is None and extract.hints.pers:
                per = _per_from_hints(extract, yearly_values(series_list), notes)
            if per is None:
                per = _per_from_size(extract, series_list, notes)
            elif per != 1:
                notes.add(f"rates in {{}} are per {per:,.8g}", extract.source)
            extract.change(measure, per=per)


def _infer_open_ages(extracts: Sequence[Extract]) -> None:
    """Make the last age open where its probability of dying is 1. Each extract is of a table with rates or counts."""
    dying = [(extract, each) for extract in extracts for each in extract.of("probability")]
    ends = {(own.source, each.identity) for own, each in dying if (each.values[each.oldest()] == (own.per or 1)).all()}
    for extract in extracts:
        for place, each in enumerate(extract.series_list):
            if (extract.source, each.identity) in ends:
                extract.series_list[place] = each.with_widths(each.oldest(), np.inf)


def infer_missing_facts(extracts: list[Extract], counted: str | None, notes: Notes) -> list[DataSeries]:
    """Return every series with its measure and population, its counts in ones and its rates per person."""
    _infer_survivors(extracts, notes)
    _infer_measures(extracts, notes)
    _drop_life_table_counts(extracts, notes)
    _infer_populations(extracts, notes)
    _infer_count_units(extracts, notes)
    _infer_count_dates(extracts, counted, notes)
    with_rates = {own.source for own in extracts for each in own.of("rate") if not np.isnan(each.values).all()}
    _infer_open_ages([each for each in extracts if each.source in with_rates or each.of("deaths")])
    for extract in extracts:
        if extract.source in with_rates:  # A table's own rates go before its probabilities, which need converting.
            extract.series_list = extract.of("deaths", "exposure", "rate")
        _infer_rate_unit(extract, notes)
    return [series for extract in extracts for series in extract.series_list]
