"""The boundary around a call to a plugin.

What a plugin returns is checked here, and what it warns of, prints or draws at random stays with its own cells.
"""

import random
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from numbers import Real
from typing import Any

import numpy as np

from mortbench._demography.surface import Surface
from mortbench._support.arrays import Floats
from mortbench._support.errors import Skip, describe_exception


class BadOutput(Exception):
    """A plugin returned something that is not what its protocol asks for."""


class BadValues(BadOutput):
    """The shape is right, but the numbers are impossible."""


def checked_array(values: Any, shape: tuple[int, ...], axes: str, method: str) -> Floats:
    """A private copy of finite numbers in the right shape."""
    try:
        if values is None or np.iscomplexobj(values):
            raise TypeError
        array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.array(values, float)
    except (TypeError, ValueError):
        raise BadOutput(f"{method} returned {type(values).__name__}, not real numbers {axes}") from None
    if array.shape != shape:
        raise BadOutput(f"{method} returned the shape {array.shape}, not {axes} = {shape}")
    if not np.isfinite(array).all():
        raise BadValues(f"{method} returned {'NaN' if np.isnan(array).any() else 'infinity'}")
    return np.asarray(array)


def checked_rates(
    values: Any, train: Surface, steps: int, method: str, count: int | None = None, *, axis: str = "path"
) -> Floats:
    """A checked copy of central rates ``[age, step]``, or of ``count`` such grids along a leading ``axis``."""
    leading, axes = ((), "[age, step]") if count is None else ((count,), f"[{axis}, age, step]")
    rates = checked_array(values, (*leading, len(train.ages), steps), axes, method)
    if (rates < 0).any():
        age = train.ages[np.argwhere(rates < 0)[0][-2]]
        raise BadValues(f"{method} returned negative rates, first at age {age}; return rates, not log rates")
    return rates


def checked_quantiles(
    values: Any, train: Surface, steps: int, levels: Sequence[float], kept: int
) -> dict[float, Floats]:
    """Checked rates ``[age, step]`` by rising level, from an array for ``levels`` or a mapping with levels of its own.

    Only the last ``kept`` steps are returned. Quantiles that cross, as those of separate regressions do, are sorted.
    """
    if isinstance(values, Mapping):
        if len(values) < 2 or not all(isinstance(level, Real) and 0 < float(level) < 1 for level in values):
            raise BadOutput(f"quantiles gave the levels {list(values)}, not two or more between 0 and 1")
        levels, values = sorted(map(float, values)), [values[level] for level in sorted(values)]
    grids = checked_rates(values, train, steps, "quantiles", len(levels), axis="level")
    if (grids[1:] < 0.999 * grids[:-1]).any():
        warnings.warn(f"{_NOTE}some of its quantiles crossed, so they were sorted", stacklevel=1)
    return dict(zip(levels, np.sort(grids[..., -kept:], axis=0), strict=True))


def one_per_surface(values: Any, trains: Sequence[Surface], takes_list: bool, method: str) -> Iterator[Any]:
    """A model's result for each of its surfaces, lazily, since simulated paths of many surfaces are large."""
    if not takes_list:
        yield values
        return
    wanted = f"{method} must return a list with one array for each of its {len(trains)} surfaces"
    if not isinstance(values, Iterable) or (isinstance(values, Sequence | np.ndarray) and len(values) != len(trains)):
        raise BadOutput(wanted)
    remaining = iter(values)
    for _ in trains:
        if (value := next(remaining, None)) is None:
            raise BadOutput(wanted)
        yield value


_MOST_WARNINGS = 3
_ARITHMETIC = {
    r"overflow encountered": "a number grew too large to hold",
    r"underflow encountered": "a number grew too small to hold",
    r"divide by zero encountered": "it divided by zero, or took the logarithm of zero",
    r"invalid value encountered|Mean of empty slice|All-NaN|Degrees of freedom <= 0": "a result was undefined",
}
_NOTE = "note: "


class Remark(str):
    """A note that only informs. A plugin makes one by starting a warning with ``note:``."""

    __slots__ = ()


def _note(warning: Warning) -> str:
    """A warning as a note. A plugin's own words are kept, and NumPy's are put in plain ones."""
    text = " ".join(str(warning).split())
    for pattern, meaning in _ARITHMETIC.items():
        if isinstance(warning, RuntimeWarning) and re.match(pattern, text):
            return f"its arithmetic went wrong along the way ({meaning}), so check its results"
    return Remark(text.removeprefix(_NOTE)) if text.startswith(_NOTE) else text


@contextmanager
def contained(seed_text: str, *, restores: bool = True) -> Iterator[list[str]]:
    """Seed the global random streams, for plugins that use them. On leaving, the list holds the warnings raised.

    ``restores`` is False in a worker, where no one else draws from those streams.
    """
    saved = (random.getstate(), np.random.get_state()) if restores else None  # noqa: NPY002
    random.seed(seed_text)
    np.random.seed(int(seed_text[:8], 16))  # noqa: NPY002
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught, np.errstate(), redirect_stdout(sys.stderr):
        warnings.simplefilter("always")
        try:
            yield notes
        finally:
            if saved is not None:
                random.setstate(saved[0])
                np.random.set_state(saved[1])  # noqa: NPY002
            said = (each.message for each in caught if isinstance(each.message, RuntimeWarning | UserWarning))
            notes += list(dict.fromkeys(filter(None, map(_note, said))))[:_MOST_WARNINGS]


def reason_for(error: BaseException) -> str:
    """Why a cell has no forecast, in a line."""
    if isinstance(error, SystemExit):
        return f"the plugin called exit({error.code!r})"
    if isinstance(error, Skip | BadOutput):
        return " ".join(str(error).split()) or "no reason given"
    return describe_exception(error)
