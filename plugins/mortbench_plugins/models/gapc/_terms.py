"""The terms that a model is declared with."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

import mortbench as mb
from mortbench_plugins._common import Floats

Constraint = Literal["sum", "linear", "quadratic", "first", "last"] | Callable[[Floats], ArrayLike]

_NAMED: dict[str, Callable[[Floats], ArrayLike]] = {
    "sum": np.ones_like,
    "linear": lambda times: times - times.mean(),
    "quadratic": lambda times: (times - times.mean()) ** 2 - times.var(),
    "first": lambda times: times == times[0],
    "last": lambda times: times == times[-1],
}


@dataclass(frozen=True)
class Age:
    """A level for each age, the same in every year."""


@dataclass(frozen=True, eq=False)
class IndexedTerm:
    """An age function times an index.

    ``age_function`` is a number, one value an age, or ``"free"`` to estimate it. Each constraint sets a weighted sum of
    the index to zero, and is a name or a function from the index's times to the weights. ``constraints`` may only
    choose among equal fits; ``restrictions`` may change the fit.
    """

    age_function: ArrayLike | Literal["free"] = 1.0
    _: KW_ONLY
    constraints: Sequence[Constraint] = ()
    restrictions: Sequence[Constraint] = ()

    def __post_init__(self) -> None:
        if isinstance(self.age_function, str) and self.age_function != "free":
            raise ValueError(f"an age function is a number, one value an age or 'free', not {self.age_function!r}")
        for given in (self.constraints, self.restrictions):
            if isinstance(given, str) or not all(callable(each) or each in _NAMED for each in given):
                raise ValueError(f"give a list of functions or of {', '.join(_NAMED)} as constraints, not {given!r}")


@dataclass(frozen=True, eq=False)
class Period(IndexedTerm):
    """An age function times an index of the calendar year."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Cohort(IndexedTerm):
    """An age function times an index of the year of birth, with the ``forecaster`` that projects it by default."""

    forecaster: str | None = None


@dataclass(frozen=True, eq=False)
class RegressorTerm:
    """An estimated age function, called ``loading``, times a known ``series``, which is centred before it is used."""

    name: str
    loading: str
    series: mb.Index
    age_function = "free"

    def at(self, years: Floats) -> Floats:
        """The centred series in these years. As a constraint, it keeps an index uncorrelated with this regressor."""
        return self.centred(np.interp(years, self.series.times, self.series.values))

    def centred(self, values: Floats) -> Floats:
        """Values of the series, less its mean over the training years."""
        return values - float(self.series.values.mean())


Term = Age | Period | Cohort


def fixed_age_function(term: IndexedTerm, ages: int) -> Floats | None:
    """The term's value at each age, or None if it is to be estimated."""
    if isinstance(term.age_function, str):
        return None
    values = np.asarray(term.age_function, dtype=float)
    if values.shape not in ((), (ages,)) or not np.isfinite(values).all():
        raise ValueError(f"an age function needs one finite value, or one for each of the {ages} ages")
    return np.full(ages, values)


def zero_sums(term: IndexedTerm, times: Floats) -> Floats:
    """Orthonormal weights ``[sum, time]`` for the term's constraints and restrictions, without redundant ones."""
    functions = [each if callable(each) else _NAMED[each] for each in (*term.constraints, *term.restrictions)]
    rows = [np.asarray(function(times), dtype=float) for function in functions]
    if any(row.shape != times.shape or not np.isfinite(row).all() for row in rows):
        raise ValueError(f"a constraint must give one finite weight for each of the index's {len(times)} times")
    weights = np.array([row / np.sqrt(row @ row) for row in rows if row.any()]).reshape(-1, len(times))
    if len(weights) < 2:
        return weights
    _, strengths, directions = np.linalg.svd(weights, full_matrices=False)
    independent: Floats = directions[strengths > 1e-10]
    return independent
