"""The stored forecasts that a demographer would not believe, judged from their training years alone."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from mortbench._demography.plausibility import PlausibilityChecker
from mortbench._demography.surface import Surface
from mortbench._results.store.reader import Store, StoredWindow, WindowKey
from mortbench._support.arrays import Floats

MOST_WINDOWS = 500
_REASONS = {
    "zeros": "the many zeros make it too high",
    "explodes": "some rates explode",
    "vanishes": "some rates vanish",
    "age": "some ages stray far from their latest rates",
    "jump": "it jumps from the last observed year",
    "reversal": "it reverses the past trend",
    "improvement": "it improves faster than anything seen",
}


def _every_step(block: StoredWindow) -> Floats:
    """The forecasts ``[entry, age, step]``. Years that the holdout lacks were not stored, and take the next one's."""
    columns = np.searchsorted(block.horizons, np.arange(1, block.horizons[-1] + 1))
    return np.array(list(block.rates.values()))[..., columns]


def faults_in(block: StoredWindow, train: Surface) -> dict[str, str]:
    """Each implausible entry of a window, with its most basic fault."""
    # Without its first year, a forecast has no start to be judged by.
    if not block.rates or block.horizons[0] > 1 or not (train.rates > 0).any():
        return {}
    with np.errstate(all="ignore"):  # wild rates are what is looked for
        found = PlausibilityChecker(train).faults(_every_step(block))
    entries = list(block.rates)
    # The most basic kind comes last, so that it is the one kept.
    return {entries[position]: kind for kind in reversed(found) for position in np.flatnonzero(found[kind])}


def judged_windows(windows: Sequence[WindowKey], most: int = MOST_WINDOWS) -> set[WindowKey]:
    """All of a run's windows, or a sample of very many."""
    return {windows[position] for position in np.random.default_rng(0).permutation(len(windows))[:most]}


def implausible_cells(store: Store, most_windows: int = MOST_WINDOWS) -> dict[str, tuple[int, str]]:
    """For each entry that has any, the number of its implausible cells, and their most usual fault in a few words.

    In a run of more windows than ``most_windows``, the number is estimated from a sample, and the words say so.
    """
    windows = list(store.windows)
    sample = judged_windows(windows, most_windows)
    if unjudged := sample - store.faults.keys():
        for block in store.blocks(quantiles=False, only=unjudged):
            train = store.windows[block.keys].train(store.surfaces[block.keys[:-1]])
            store.faults[block.keys] = faults_in(block, train)
    faults: dict[str, Counter[str]] = defaultdict(Counter)
    for keys in sorted(sample):
        for entry, kind in store.faults[keys].items():
            faults[entry][kind] += 1
    caveat = f" (estimated from {len(sample)} windows)" if len(sample) < len(windows) else ""
    return {
        entry: (round(kinds.total() * len(windows) / len(sample)), _REASONS[kinds.most_common(1)[0][0]] + caveat)
        for entry, kinds in faults.items()
    }
