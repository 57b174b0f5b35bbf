"""Telling whether two names or codes, such as Denmark, DNK and DK, stand for the same country."""

import re
import unicodedata
from collections.abc import Iterable
from functools import cache

_FILLER = frozenset({"the", "of", "and", "total", "population"})
# These are the codes and names of HMD, Eurostat and the UN that ISO 3166 lacks.
_OTHER_NAMES = {
    "DEU": ("DEUTNP",),
    "DEUTE": ("East Germany",),
    "DEUTW": ("West Germany",),
    "FRA": ("FRATNP",),
    "GBR": ("GBR_NP", "UK"),
    "GBR_NIR": ("Northern Ireland",),
    "GBR_SCO": ("Scotland",),
    "GBRTENW": ("England and Wales",),
    "GRC": ("EL",),
    "HKG": ("China, Hong Kong SAR",),
    "NZL": ("NZL_NP",),
    "RUS": ("Russia",),
    "TUR": ("Turkey",),
}


def _words(name: str) -> frozenset[str]:
    """Reduce a name to its words, so that their order, case, accents and punctuation do not matter."""
    unaccented = "".join(each for each in unicodedata.normalize("NFKD", name) if not unicodedata.combining(each))
    return frozenset(re.findall(r"[^\W_]+", unaccented.casefold().replace(".", ""))) - _FILLER


@cache
def _codes() -> dict[frozenset[str], frozenset[str]]:
    import pycountry

    fields = ("alpha_2", "alpha_3", "name", "official_name", "common_name")
    names = [(getattr(each, field, ""), each.alpha_3) for each in pycountry.countries for field in fields]
    names += [(name, code) for code, others in _OTHER_NAMES.items() for name in others]
    return {_words(name): _words(code) for name, code in names if _words(name)}


def same_place(name: str, candidates: Iterable[str]) -> list[str]:
    """Return the candidate that is spelt like ``name``, or else those that name the same country."""

    def country(text: str) -> frozenset[str]:
        return _codes().get(_words(text), _words(text))

    others = sorted(set(candidates))
    return [name] if name in others else [other for other in others if country(other) == country(name)]
