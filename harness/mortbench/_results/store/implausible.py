"""The stored forecasts that a demographer would not believe, judged from their training years alone."""

from collections import Counter, defaultdict

import numpy as np

from mortbench._demography.life_table import usable_rates
from mortbench._demography.plausibility import PlausibilityChecker
from mortbench._demography.surface import Surface
from mortbench._results.store.cells import StoredWindow
from mortbench._results.store.reader import Store
from mortbench._support.arrays import Floats

MOST_WINDOWS = 500
HOLDOUTS = ""
"""The observed holdouts are counted like an entry, under this name that no entry can have."""
# Chance alone throws an observed rate at one age far out, so a holdout is judged only on its level over many ages.
_FAULTS_OF_LEVEL = ("jump", "reversal", "improvement")
_REASONS = {
    "zeros": "the many zeros make it too high",
    "explodes": "some rates explode",
    "vanishes": "some rates vanish",
    "age": "some ages stray far from their latest rates",
    "jump": "it jumps from the last observed year",
    "reversal": "it reverses the past trend",
    "improvement": "it improves faster than anything seen",
}


def _every_step(stored: StoredWindow) -> Floats:
    """The forecasts and then the holdout, as ``[entry, age, step]``. A missing year takes the next one's rates."""
    columns = np.searchsorted(stored.horizons, np.arange(1, stored.horizons[-1] + 1))
    return np.array([*stored.rates.values(), usable_rates(stored.observed)])[..., columns]


def _faults_in(stored: StoredWindow, train: Surface) -> dict[str, str]:
    """Each implausible entry of a window, with its most basic fault."""
    # Without its first year, a forecast has no start to be judged by.
    if not stored.rates or stored.horizons[0] > 1 or not (train.rates > 0).any():
        return {}
    with np.errstate(all="ignore"):  # Wild rates are the very thing that is looked for.
        found = PlausibilityChecker(train).faults(_every_step(stored))
    entries = [*stored.rates, HOLDOUTS]
    for kind in found:
        found[kind][-1] &= kind in _FAULTS_OF_LEVEL
    # The most basic kind comes last, so that it is the one kept.
    return {entries[position]: kind for kind in reversed(found) for position in np.flatnonzero(found[kind])}


def implausible_cells(store: Store, most_windows: int = MOST_WINDOWS) -> dict[str, tuple[int, str]]:
    """For each entry that has any, the number of its implausible cells, and their most usual fault in a few words.

    `HOLDOUTS` is always there. In a run of more windows than ``most_windows``, the numbers are estimated from a sample,
    and the words say so.
    """
    windows = list(store.windows)
    sample = {windows[position] for position in np.random.default_rng(0).permutation(len(windows))[:most_windows]}
    faults: dict[str, Counter[str]] = defaultdict(Counter)
    for stored in sorted(store.stored_windows(quantiles=False, only=sample), key=lambda each: each.keys):
        train = store.windows[stored.keys].train(store.surfaces[stored.keys[:-1]])
        for entry, kind in _faults_in(stored, train).items():
            faults[entry][kind] += 1
    caveat = f" (estimated from {len(sample)} windows)" if len(sample) < len(windows) else ""
    return {HOLDOUTS: (0, "")} | {
        entry: (round(kinds.total() * len(windows) / len(sample)), _REASONS[kinds.most_common(1)[0][0]] + caveat)
        for entry, kinds in faults.items()
    }
