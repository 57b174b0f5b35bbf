"""Parsing the labels with which people write ages, years, sexes and causes.

The words that occur in them, in many languages, are listed in vocabulary.toml. A list there is named by its section and
key, as in ``sexes.female``.
"""

import math
import re
import tomllib
import unicodedata
from contextlib import suppress
from functools import cache, lru_cache
from importlib.resources import files

Interval = tuple[float, float]
"""An interval is a start and a length in years. The length is NaN if unknown, and infinite for an open group."""

OLDEST_AGE = 130
YEARS = range(1500, 2301)
OPEN_START = -1
"""This stands for the start of an open group whose label does not give it."""

_PLAIN_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ł": "l", "_": " ", "\u2019": "'"})
_MONTH = "(jan|feb|ma[ry]|mai|apr|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE = rf"\d+[-/.]\d+[-/.]\d+.*|\d+[-/. ]+{_MONTH}.*|{_MONTH}[-/. ]+\d+.*|[1-4]\d{{4}}|0\d\.\d\d\."
_FOOTNOTE = r" ?(\*+|\[note \d+\]|(?<=[a-z+]) ?\(\d\))$"
_AGE_WORDS = (
    r"^({ages.before} )?({axes.age}(?![a-z])|x|y(?=[\d ]))|^{ages.before} |(?:(?<=\d)-|(?<![a-z])){ages.unit}\b\.?"
)
_NO_GROUP = r"({axes.age},? )?({subjects.total}|{labels.no_age}|{labels.unknown})(,? all)?( {axes.age}| years)?( \d+)*"
_YEAR_WORDS = r"^(year|yr|x|y|mid)[ -]?|(\.[05]0*|[年년]| ?\((p|r|provisional.*)\)| ?\*+| ?\[\w+\]|jj00| ?[pr])$"
_TIMES_OF_YEAR = {"01-01": "start", "07-01": "middle", "06-30": "middle", "12-31": "end"}


@cache
def _vocabulary() -> dict[str, dict[str, str]]:
    return tomllib.loads((files(__package__) / "vocabulary.toml").read_text(encoding="utf-8"))


@cache
def entries(name: str) -> tuple[str, ...]:
    """Return the entries of one list of the vocabulary."""
    section, key = name.split(".")
    return tuple(entry.strip() for entry in _vocabulary()[section][key].split(","))


@cache
def pattern(template: str) -> re.Pattern[str]:
    """Compile a regular expression in which each ``{section.key}`` stands for any entry of that list."""

    def any_entry(name: re.Match[str]) -> str:
        longest_first = sorted(entries(name[1]), key=len, reverse=True)
        return "(?:" + re.sub(r"(?<!\\)\((?!\?)", "(?:", "|".join(longest_first)) + ")"

    return re.compile(re.sub(r"\{([a-z_]+\.[a-z_]+)\}", any_entry, template))


def find_mention(name: str, text: str) -> str | None:
    """Return the first words of a `plain` text that are in the named list, or None."""
    found = pattern(rf"\b{{{name}}}\b").search(text)
    return found[0] if found else None


def is_entry(name: str, text: str) -> bool:
    """Tell whether the whole of a `plain` text is in the named list."""
    return bool(pattern(f"{{{name}}}").fullmatch(text))


@lru_cache(maxsize=4096)
def _repaired_word(word: str) -> str:
    """Find the known word that this one was before a wrong encoding turned its accented letters into U+FFFD."""
    shape = re.compile(re.sub("\ufffd+", "[aeiou]", re.escape(word)))
    known = re.findall("[a-z]{2,}", " ".join(text for section in _vocabulary().values() for text in section.values()))
    return min(filter(shape.fullmatch, known), default=word)


@lru_cache(maxsize=8192, typed=True)
def plain(label: object) -> str:
    """Spell a label in lower case, without accents, and with one kind of dash and of space."""
    text = str(label)
    if not text.isascii():
        with suppress(UnicodeError):
            text = text.encode("cp1252").decode()  # This repairs UTF-8 that was once opened as Western text.
        text = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKD", text.casefold()))
        text = unicodedata.normalize("NFC", "".join(letter for letter in text if not unicodedata.combining(letter)))
        if "\ufffd" in text:
            text = re.sub("[a-z\ufffd]+", lambda word: _repaired_word(word[0]), text)
    return " ".join(text.lower().translate(_PLAIN_LETTERS).split())


def _closed_age_group(text: str) -> Interval | None:
    if found := pattern(r"{ages.under} ?(\d+|{ages.one})s?").fullmatch(text):
        return 0, int(found[1]) if found[1].isdigit() else 1
    if found := pattern(r"{ages.up_to} ?(\d+)").fullmatch(text):
        return 0, int(found[1]) + 1
    if found := re.fullmatch(r"(\d+) ?- ?(\d+) months", text):
        first, end = int(found[1]), int(found[2]) + 1
        return (first // 12, (end - first) // 12) if first % 12 == end % 12 == 0 else None
    if found := pattern(r"(\d+) ?{ages.to_under} ?(\d+)").fullmatch(text):
        return int(found[1]), int(found[2]) - int(found[1])
    if found := pattern(r"(\d+) ?(?:{ages.to}| ) ?(\d+)").fullmatch(text):
        return int(found[1]), int(found[2]) - int(found[1]) + 1
    return None


def _age_bounds(text: str) -> Interval | None:
    if found := re.fullmatch(r"\[(\d+) ?[,;-] ?(\d+|inf\w*|\+) ?([\])\[])", text):
        end = int(found[2]) + (found[3] == "]") if found[2].isdigit() else math.inf
        return int(found[1]), end - int(found[1])
    if re.fullmatch(r"\d+(\.\d*)?(e\+?0?\d)?", text):
        return (float(text), math.nan) if float(text).is_integer() else None
    after = r"(\d+) ?(?:\+|p|-|(?:{labels.and}\.? ?)?(?:{ages.over}|\+)|- ?(?:inf\w*|w))"
    if found := pattern(after + r"|{ages.at_least} ?(\d+)").fullmatch(text):
        return int(found[1] or found[2]), math.inf
    return _closed_age_group(text)


def _bare_age_label(label: object) -> str:
    """Strip what surrounds an age: brackets, a footnote's mark, or the name of the dimension."""
    text = re.sub(_FOOTNOTE, "", plain(label)[:100].removesuffix(".0")).replace("&lt;", "<").replace("&gt;", ">")
    text = re.sub(r"^x(\d+)\.(\d*)$", r"\1-\2", text)  # R turns the headings 1-4 and 85+ into X1.4 and X85.
    text = re.sub(r"^\[([^,;-]*)[\])]$|^\(([^,;]*)\)$", r"\1\2", text)
    text = re.sub(r"^0 \((.*)\)$", r"\1", text)
    text = pattern(r" \({ages.infant}\)$|(?:(?<=and over)|(?<=years))\d$").sub("", text)
    text = pattern(r"^{ages.one}(?= {ages.unit}$)|(?<=\D)12 months$").sub("1", text)
    return pattern(r"^{axes.age}\b[^\d,:]*[,:] ").sub("", text)


@lru_cache(maxsize=4096)
def parse_age(label: object) -> Interval | None:
    """Parse an age group. A total or an unknown age gives None, and any other label a ValueError that says why."""
    text = _bare_age_label(label)
    if text.isdecimal() and int(text) <= OLDEST_AGE:
        return float(text), math.nan
    if pattern(_NO_GROUP).fullmatch(text):
        return None
    if is_entry("ages.infant", text):
        return 0, 1
    if is_entry("ages.open", text.removeprefix("y ")):
        return OPEN_START, math.inf
    if re.fullmatch(_DATE, text):
        raise ValueError(
            "is a date: a spreadsheet probably turned an age group such as 1-4 or 5-9 into it. "
            "Format the column as text, and type the group again"
        )
    bounds = _age_bounds(" ".join(pattern(_AGE_WORDS).sub(" ", text).split()))
    if bounds is None or bounds[1] <= 0:
        raise ValueError("is not an age in whole years. Write ages as 7, <1, 1-4 or 85+")
    if bounds[0] > OLDEST_AGE:
        raise ValueError(f"is above {OLDEST_AGE}. Correct it, or delete the row if it stands for an unknown age")
    return (bounds[0], math.inf) if bounds[0] + bounds[1] > OLDEST_AGE else bounds


def time_of_year_in(text: str) -> str | None:
    """Return ``start``, ``middle`` or ``end`` if a `plain` text names that time of year."""
    spelt = re.sub(r"[\W_]+", " ", text).strip()
    if day := re.search(r"\b(31[./]12|0?1[./]0?1)(\.|\b)(?![./]?\d{1,3}\b)", text):
        return "end" if day[1].startswith("31") else "start"
    return next((moment for moment in ("middle", "start", "end") if find_mention(f"moments.{moment}", spelt)), None)


def parse_date(label: object) -> tuple[str, str] | None:
    """Return a date's year and its time of year (``start``, ``middle``, ``end`` or ``other``), or else None."""
    text = plain(label)
    if found := re.fullmatch(r"(\d{4})[-/](\d\d)[-/](\d\d)(?:[ t]00:00:00)?", text):
        return found[1], _TIMES_OF_YEAR.get(f"{found[2]}-{found[3]}", "other")
    if found := re.fullmatch(r"(\d\d?)[-./](\d\d?)[-./](\d{4})", text):
        first, second = found[1].zfill(2), found[2].zfill(2)
        return found[3], _TIMES_OF_YEAR.get(f"{first}-{second}" if second > "12" else f"{second}-{first}", "other")
    if found := re.fullmatch(r"(\d\d?\w{0,2}\.? (?:de )?[a-z]{3,10}|[a-z]{3,9} \d\d?),? (?:de )?(\d{4})", text):
        return found[2], time_of_year_in(found[1]) or "other"
    return None


@lru_cache(maxsize=4096)
def parse_year(label: object) -> Interval | None:
    """Parse a year, or a period that includes its last year. A total gives None, and anything else a ValueError."""
    text = re.sub(_YEAR_WORDS, "", plain(label))
    if (date := parse_date(text)) and date[1] != "other":
        text = date[0]
    found = re.fullmatch(r"(\d{4})(?: ?(?:-|/|to|tot|bis|a|\.| ) ?(\d{4})|[-/](\d\d))?", text)
    if not found and pattern(_NO_GROUP).fullmatch(text):
        return None
    if not found or int(found[1]) not in YEARS:
        raise ValueError(f"is not a year between {YEARS[0]} and {YEARS[-1]}, or a period such as 1950-1954. Correct it")
    first = int(found[1])
    if not (found[2] or found[3]):
        return first, math.nan
    last = int(found[2]) if found[2] else first + (int(found[3]) - first) % 100
    if not 0 <= last - first <= 25:
        raise ValueError("is not a period of at most 25 years, such as 1950-1954. Correct it")
    return first, last - first + 1


def is_label(text: object, axis: str, *, or_total: bool = False) -> bool:
    """Tell whether a text is a label of this axis, which is ``age`` or ``year``."""
    try:
        return (parse_age if axis == "age" else parse_year)(text) is not None or or_total
    except ValueError:
        return False


def without_shared_ends(intervals: list[Interval | None]) -> list[Interval | None]:
    """Read 0-5, 5-10 and 1950-1955, 1955-1960 as five years each, since each ends where the next starts."""
    starts = {each[0] for each in intervals if each}
    spans = {each for each in intervals if each and 1 < each[1] < math.inf}
    shared = [start + length - 1 in starts and (length == 2 or start + 1 not in starts) for start, length in spans]
    by_fives = all(length % 5 == 1 for _, length in spans)
    if not spans or not (by_fives or (sum(shared) >= max(len(spans) - 1, 2))):
        return intervals
    return [(each[0], each[1] - 1) if each in spans and each else each for each in intervals]


@cache
def _sexes() -> dict[str, str]:
    return {word: sex for sex in ("female", "male", "total") for word in entries(f"sexes.{sex}")}


def parse_sex(label: object) -> str | None:
    """Return ``female``, ``male`` or ``total``, or None for any other label."""
    text = pattern(r"[ -]*\b({labels.sex_word}|persons(?<=.{8}))$|[.+]$|^{labels.sex_word}[ :]+").sub("", plain(label))
    text = re.sub(_FOOTNOTE + r"|(?<=[a-z])( \d+)+$", "", text)
    named = [_sexes().get(word) for word in re.findall(r"[^\W\d]+", text) if not is_entry("labels.and", word)]
    is_both = {"female", "male"} <= set(named) and None not in named
    return "total" if is_both or text == "mf" or named == ["total", "total"] else _sexes().get(text)


def sex_in(text: str) -> str | None:
    """Return the sex that a title or a name mentions, if it mentions only one."""
    words = re.findall(r"[^\W\d]+", plain(text).replace("isle of man", ""))
    named = {_sexes()[word] for word in words if word in _sexes() and len(word.encode()) > 2} - {"total"}
    if len(named) == 1:
        return named.pop()
    return "total" if not named and set(entries("sexes.both")) & set(words) else None


def parse_cause(label: object) -> str:
    """Return ``all`` for every way of saying all causes, and any other label as it is."""
    every = r"{subjects.total}([ -](causes?|deaths)( of death| mortality| combined)?)?|{labels.all_causes}"
    return "all" if pattern(every).fullmatch(plain(label)) else str(label)
