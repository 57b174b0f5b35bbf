"""Trying the remedies that a reader proposes with a refusal, so that the user is offered only those that work."""

import shlex
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mortbench._data.quality import looks_plausible
from mortbench._demography.surface import Dataset
from mortbench._support.errors import InputError

_Options = dict[str, Any]
_Reading = Callable[[_Options], Sequence[Dataset]]

_JOINERS = {"rename": ";", "drop": ";", "keep": ";", "skip": ","}  # These options are lists, to which a remedy adds.
_ONE_CAUSE = {"cause": "unnamed"}
_MOST_STEPS = 5  # A file may have so many faults, each of which shows only once the one before is cured.
_MOST_TRIALS = 40
_MOST_SECONDS = 20  # No trial starts after so much processor time, as each reads the files again.
_MOST_OFFERED = 6
_LONGEST_OFFER = 400
_RECIPE = "If need be, reshape the table with pandas and give it to mb.read: docs/data.md has a recipe of five lines."


def _combined(options: _Options, remedy: Mapping[str, object]) -> _Options:
    found = dict(options)
    for key, value in remedy.items():
        before = str(options.get(key, "")) if key in _JOINERS else ""
        before = f"1-{before}" if key == "skip" and before.isdigit() else before
        found[key] = f"{before}{_JOINERS[key]}{value}" if before else str(value)
    return found


def _flags(tried: _Options, given: _Options) -> str:
    """Spell the options that were added or changed, quoted for a shell."""
    changed = [f"{key}={value}" for key, value in tried.items() if given.get(key) != value]
    return " ".join(f"--read {shlex.quote(option)}" for option in changed)


def _working_options(error: InputError, given: _Options, read: _Reading) -> list[_Options]:
    """Try each remedy, and the remedies of any refusal that follows it. One cause of death is the last resort."""
    waiting = [(_combined(given, remedy), 1) for remedy in error.remedies]
    tried, working, implausible = [given], list[_Options](), list[_Options]()
    deadline = time.process_time() + _MOST_SECONDS
    while len(tried) <= _MOST_TRIALS and len(working) < _MOST_OFFERED and time.process_time() < deadline:
        if not waiting and not working and "cause" not in given:
            waiting, implausible = [(options | _ONE_CAUSE, _MOST_STEPS) for options in implausible], []
        if not waiting:
            break
        options, steps = waiting.pop(0)
        if options in tried or len(flags := _flags(options, given)) > _LONGEST_OFFER or not flags.isprintable():
            continue
        tried.append(options)
        try:
            (working if all(map(looks_plausible, read(options))) else implausible).append(options)
        except InputError as later:
            waiting[:0] = [(_combined(options, remedy), steps + 1) for remedy in later.remedies if steps < _MOST_STEPS]
    return working


def with_advice(error: InputError, given: _Options, read: _Reading) -> str:
    """Return a refusal's message with the flags that cure it, or else with the table as it was understood."""
    if not (working := _working_options(error, given, read)):
        return f"{error}\n{error.understood}\n{_RECIPE}" if error.understood else str(error)
    lead = "Choose the one that is true. Each was tried" if len(working) > 1 else "This was tried"
    is_one_cause = working[0].get("cause") == _ONE_CAUSE["cause"] != given.get("cause")
    outcome = "rates that are plausible only for one cause of death" if is_one_cause else "plausible rates"
    return "\n  ".join([f"{error}\n{lead}, and gives {outcome}:", *(_flags(options, given) for options in working)])
