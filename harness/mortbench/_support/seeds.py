"""Random streams that depend on what they are for, never on the order of the work."""

import hashlib

import numpy as np


def digest(*parts: object) -> str:
    """A stable hash of plain values: text, numbers, and tuples or lists of them."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def generator(seed: int, *purpose: object) -> np.random.Generator:
    """The stream for one purpose under a suite's seed."""
    return np.random.default_rng(int(digest(seed, *purpose)[:32], 16))
