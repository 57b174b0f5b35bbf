"""Random streams that depend on what they are for, never on the order of the work."""

import hashlib

import numpy as np


def digest(*parts: object) -> str:
    """Hash plain values (text, numbers, and tuples or lists of them) in a way that is the same in every process."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def generator(seed: int, *purpose: object) -> np.random.Generator:
    """Make the random generator for one purpose under a suite's seed."""
    return np.random.default_rng(int(digest(seed, *purpose)[:32], 16))
