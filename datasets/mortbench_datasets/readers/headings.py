"""What the name of a column, a sheet or a file says about its content: the measure, unit, sex, year and so on."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from mortbench_datasets.readers import labels
from mortbench_datasets.readers.frames import Frame, name_key
from mortbench_datasets.readers.labels import find_mention, is_entry, pattern

MEASURES = ("probability", "rate", "exposure", "deaths")
COUNTS = ("deaths", "exposure")

_PER = (
    r"(?:\b(?:per|pour|por|je|pro|pr\.?|pa|na)|/) ?(1(?:[ ,.']?0)+|\d+k|1e\d|cent|mille|mil|thousand|million)\b"
    r"|(%|\u2030|\bpromille\b)"
)
_PER_WORDS = {"cent": 100, "%": 100, "million": 10**6}
_PER_WORDS |= dict.fromkeys(("mille", "mil", "thousand", "\u2030", "promille"), 1000)
_THOUSANDS = r"\b{subjects.thousands}\b|['(]000s?\b|\bin 1[,. ]?000s?\b|\b1?000s\b|\bx ?1[,. ]?000\b"
_YEAR = r"(?<![\d.,])(?<!per )(?:\d\d?[./]\d\d?[./])?(?:1[6-9]|2[0-2])\d\d(?: ?[-/] ?\d{4}|[-/]\d\d(?:-\d\d)?)?(?![\d])"
_LOOKS_LIKE_AN_AGE = r"[<>]?[\d\W]+|\d+[-/. ]+[A-Za-z]{3}\S*|[A-Za-z]{3}-\d\d"
_MOST_AGE_WORDS = 7

_FILLER = re.compile(
    r"\d+x\d+|\d{4}|sheet\d*|csv|tsv|txt|xlsx?|ods|parquet|rds|rda|rdata|dta|gz|bz2|xz|by|and|ages?|years?|sexes|central"
    r"|of|per|\d*000k?"
)
_TABLE_NUMBER = re.compile(r"(?<![a-z])(t|tab|table|tabelle|tableau|tabla)[ _]?\d+", re.I)
_LETTER = re.compile(r"(?<![^\W_])[A-Za-z](?![^\W_]|['\u2019(])|(?<=[a-z]{2})[FM](?![a-zA-Z])")
_SEX_LETTERS = {"f": "female", "w": "female", "k": "female", "v": "female", "m": "male", "h": "male"}
_SEX_LETTERS |= {"t": "total", "b": "total"}


@dataclass(frozen=True)
class Heading:
    """What a column's name says. A field is None if the name is silent on it.

    ``per`` is the number of people that a rate is for, and ``unit`` is what a count of 1 stands for. ``counted`` is
    the time of year at which a population was counted.
    """

    measure: str | None = None
    sex: str | None = None
    year: str | None = None
    age: str | None = None
    per: float | None = None
    unit: float | None = None
    counted: str | None = None
    population: str | None = None


def plain_words(text: str) -> str:
    """Spell a text plainly, and take apart words that run together, as in DeathsMale or per100k."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=[A-Za-z]{2})(?=\d)|(?<=\d)(?=[A-Z][a-z])", " ", text[:2000])
    spaced = re.sub(r"\b(mx|qx|pop|[Dd]eaths|exp)(?=[FM](?![a-zA-Z]))", r"\1 ", spaced)
    return re.sub(r"^(10{3,5}) ?\*? ?([qm]x?)\b", r"\2 per \1", labels.plain(spaced))  # 1000qx is qx per 1000.


def bare_words(text: str) -> str:
    """Return the `plain_words` of a text without punctuation."""
    return re.sub(r"[\W_]+", " ", plain_words(text)).strip()


def measures_mentioned(text: str, *, widely: bool = True) -> list[str]:
    """List every measure that a text has a word for. With ``widely``, words of any language count."""
    spelt, sections = bare_words(text), ["measures", "more_measures"] if widely else ["measures"]
    return [each for each in MEASURES if any(find_mention(f"{section}.{each}", spelt) for section in sections)]


def measures_in(text: str, *, widely: bool = True) -> list[str]:
    """List the measures that a text is about. 'Death rate' and 'deaths per 1,000 population' are only rates."""
    found = measures_mentioned(text, widely=widely)
    if found[:1] in (["probability"], ["rate"]):
        return found[:1]
    is_rate = per_in(text) and ("deaths" in found or find_mention("subjects.mortality", bare_words(text)))
    return ["rate"] if is_rate else found


def per_in(text: str) -> float | None:
    """Return the number of people in a phrase such as 'per 1,000', or None."""
    found = pattern(_PER).search(plain_words(text).replace("1e ", "1e"))
    said = found and (found[1] or found[2])
    return float(_PER_WORDS.get(said) or re.sub(r"[ ,.']", "", said).replace("k", "000")) if said else None


def unit_in(text: str) -> float | None:
    """Return 1000 if a text says that counts are in thousands, or else None."""
    return 1000.0 if pattern(_THOUSANDS).search(plain_words(text)) else None


def names_survivors(text: str) -> bool:
    """Tell whether a text names a life table's survivors, l(x), or its person-years, L(x)."""
    return bool(find_mention("subjects.survivors", bare_words(text)))


def other_subject(text: str) -> str | None:
    """Return any subject other than deaths and population, such as fertility, that a text names."""
    return find_mention("subjects.other", pattern(r"\b{subjects.of_birth}\b").sub(" ", bare_words(text)))


def names_other_quantity(name: str) -> bool:
    """Tell whether a column's name is that of a bound, a code, a life table's survivors or another subject."""
    spelt = re.sub(r"(?<=.) by .*", "", bare_words(name.replace("%", " percent ")))
    return bool(find_mention("subjects.derived", spelt) or other_subject(spelt) or spelt.startswith("unnamed"))


def count_date_in(text: str) -> str | None:
    """Return the time of year at which a text says that a population was counted, or None."""
    is_people = "exposure" in measures_mentioned(text) and not find_mention("subjects.person_years", bare_words(text))
    return labels.time_of_year_in(plain_words(text)) if is_people or "pjan" in text.lower() else None


@lru_cache(maxsize=4096)
def parse_heading(name: str) -> Heading:
    """Work out what a column's name says, such as ``mx``, ``Deaths (male)``, ``X1950``, ``85+`` or ``pop_2001``."""
    if labels.is_label(name, "year") or re.fullmatch(r"\d{4,}", name):
        return Heading(year=name)
    # A heading that only looks like an age is taken for one too, so that it gets a message and is not passed over.
    if labels.is_label(name, "age") or (re.fullmatch(_LOOKS_LIKE_AN_AGE, name) and re.search(r"\d", name)):
        return Heading(age=name)
    if names_other_quantity(name):
        return Heading()
    spelt, found = plain_words(name), measures_in(name)
    bare = name_key(re.sub(r"\(.*\)", "", pattern(_PER).sub("", spelt)))
    measure = found[-1] if found else next((each for each in MEASURES if is_entry(f"letters.{each}", bare)), None)
    sex = labels.sex_in(spelt) or (labels.parse_sex(spelt) if not measure else None)
    if found and not sex and (letter := re.search(r"^([fm])[ .](?!x\b)|[ .]([fm])$", spelt)):
        sex = labels.parse_sex(letter[1] or letter[2])
    year = re.search(r"(?<!per )\b(1[6-9]|2[0-2])\d\d(-\d{4})?$", spelt) if measure or sex else None
    counted = count_date_in(name) if measure == "exposure" else None
    return Heading(measure, sex, year[0] if year else None, None, per_in(name), unit_in(name), counted)


def split_year(name: str) -> tuple[str, str] | None:
    """Split a text into its one year or period and the rest. Return None if it has none, or several."""
    found = [each for each in re.findall(_YEAR, name.replace("\u2013", "-")) if labels.is_label(each, "year")]
    if len(set(found)) != 1:
        return None
    return found[0], " ".join(name.replace("\u2013", "-").replace(found[0], " ").split()).strip(" _-,.:()")


@lru_cache(maxsize=4096)
def split_age(name: str) -> tuple[str, str] | None:
    """Split a column's name into its age group and the other words. Return None if it has no age group."""
    spaced = re.sub(r"(?<=[a-z])(?=\d)", " ", pattern(_PER).sub(" ", plain_words(name[:200])))
    tokens = re.sub(r" - (?=\D)|[(),;]", " | ", spaced).split()
    digits = [place for place, token in enumerate(tokens) if re.search(r"\d", token)]
    if not 0 < len(digits) <= 2:
        return None
    runs = [(start, end) for start in range(digits[0] + 1) for end in range(digits[-1] + 1, len(tokens) + 1)]
    for start, end in sorted(runs, key=lambda run: run[0] - run[1]):
        if end - start <= _MOST_AGE_WORDS and labels.is_label(label := " ".join(tokens[start:end]), "age"):
            return label, " ".join(token for token in tokens[:start] + tokens[end:] if token != "|")
    return None


def _sex_letter(name: str, siblings: Sequence[str]) -> tuple[str, str] | None:
    """Return the sex that one letter of a name gives, as in ``SWE_f`` or ``mxM``, and the name without it.

    A sibling file ``SWE_m`` confirms that the f of ``SWE_f`` is a sex, and a sibling ``SWE_e`` refutes it. With no
    sibling, only f and m count, and not after a table's number, where they tell its format.
    """
    for found in _LETTER.finditer(name):
        before, letter, after = name[: found.start()], found[0].lower(), name[found.end() :]
        shape = re.compile(f"{re.escape(before)}([A-Za-z]){re.escape(after)}")
        letters = {letter, *(each[1].lower() for each in map(shape.fullmatch, siblings) if each)}
        is_spanish = "h" in letters and "f" not in letters  # H is hombre and M is mujer.
        sexes = _SEX_LETTERS | ({"m": "female"} if is_spanish else {})
        has_words = bool(re.search("[A-Za-z]{2}", (before + after).partition(".")[0]))
        is_symbol = letter == "m" and re.match(r"[_ ]x(?![^\W_])", after)
        is_alone = len(letters) == 1 and letter in "fm" and has_words and not is_symbol
        is_pair = letters <= sexes.keys() and {"female", "male"} <= {sexes[each] for each in letters}
        if is_alone or is_pair:
            return sexes[letter], f"{before} {after}"
    return None


def sexes_in(texts: Sequence[str]) -> list[str]:
    """List the sexes that the texts name, in order. 'Total' counts only if no single sex is named."""
    found = list(dict.fromkeys(filter(None, (labels.sex_in(plain_words(text)) for text in texts))))
    return [sex for sex in found if sex != "total"] or found


def year_of_table(path: Path, table: Frame, *, is_one_of_several: bool) -> str | None:
    """Find the year of a table with no year inside it: in its sheet's name, or else its title or file's name."""
    texts = [table.attrs["sheet"]]
    if is_one_of_several:
        texts += [table.attrs["title"].partition("\n")[0], path.name, table.attrs["title"]]
    return next((found[0] for found in map(split_year, texts) if found), None)


def _population_in(name: str, *, widely: bool) -> str:
    """Strip the measure, sex and years from a file's or sheet's name, so that SWE_deaths_1x1.csv gives SWE."""
    parts = [part for part in re.findall(r"[^\W_]+", name) if not _FILLER.fullmatch(part.lower())]
    kept = [part for part in parts if not (measures_in(part, widely=widely) or labels.sex_in(part))]
    if not kept:
        return ""
    stretch = name[name.index(kept[0]) : name.rindex(kept[-1]) + len(kept[-1])]
    return stretch if re.findall(r"[^\W_]+", stretch) == kept else " ".join(kept)


def population_and_sex_of_table(
    path: Path, table: Frame, tables: Sequence[tuple[Path, Frame]], *, wants_sex: bool, is_one_year: bool
) -> tuple[str, str | None]:
    """Take a table's population from its sheet, file or folder, and its sex from one letter of those, if any."""
    sheets = [other.attrs["sheet"] for own, other in tables if own == path]
    files = [own.name for own, _ in tables]
    names = [table.attrs["sheet"] if len(sheets) > 1 else "", path.name]
    sex = labels.parse_sex(names[0]) if len(names[0]) > 1 else None  # This takes in sheets such as Persons.
    names[0] = "" if sex == "total" else names[0]
    for place, (name, siblings) in enumerate([(table.attrs["sheet"], sheets), (path.name, files)]):
        if wants_sex and sex is None and (found := _sex_letter(name, siblings)):
            sex, names[place] = found[0], found[1] if names[place] else ""
    if is_one_year:  # Each year's table has a number of its own, which is no part of the population's name.
        names = [_TABLE_NUMBER.sub("", name) for name in names]
    if len({own.parent for own, _ in tables}) > 1:
        names.append(path.parent.name)
    return next(filter(None, (_population_in(name, widely=len(tables) > 1) for name in names)), "data"), sex
