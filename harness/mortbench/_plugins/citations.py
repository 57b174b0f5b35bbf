"""BibTeX: splitting it into entries, and finding those that a plugin or a test cites."""

import re
from functools import cache
from itertools import accumulate

_KEYWORDS = re.compile(r",\s*keywords = \{(.*)\}")


def bibtex_entries(text: str) -> list[str]:
    """Split BibTeX into its entries. If one is not closed, which would spoil a whole file, there are none."""
    entries, end = [], 0
    while start := re.compile(r"@\w+\s*(\{)[^,{}]+,").search(text, end):
        depths = accumulate((letter == "{") - (letter == "}") for letter in text[start.start(1) :])
        if not (end := next((at for at, depth in enumerate(depths, start.start(1) + 1) if not depth), 0)):
            return []
        entries.append(text[start.start() : end])
    return entries


@cache
def _by_keyword(bibliography: str) -> list[tuple[list[str], str]]:
    entries = ((_KEYWORDS.search(entry), entry) for entry in bibtex_entries(bibliography))
    return [(found[1].split(", "), _KEYWORDS.sub("", entry)) for found, entry in entries if found]


def cited_by(name: str, bibliography: str) -> list[str]:
    """Return the entries of one of our own files that have this name among their keywords, without that field."""
    return [entry for keywords, entry in _by_keyword(bibliography) if name in keywords]
