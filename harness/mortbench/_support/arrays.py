"""Array types, and the read-only copies that keep holdout years out of a model's reach."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


def frozen_copy(values: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Make a read-only array that owns its memory, so that no view leads back to the original."""
    copy = np.array(values, dtype=dtype, order="C")
    copy.flags.writeable = False
    return copy
