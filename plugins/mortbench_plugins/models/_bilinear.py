"""Models of the form ln m = level + the sum of age patterns times indexes: their components, and their fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, Integers, poisson_deviance

_ROUNDING = 1e-9  # A singular value of log rates below this is rounding error.
_LEAST_SUM = 1e-3  # A pattern of unit length is scaled to sum to 1 only if its sum is above this.


@dataclass(frozen=True)
class Components:
    """Log rates as a level plus patterns times scores.

    ``level`` is ``[age]``, ``patterns`` is ``[age, term]`` and ``scores`` is ``[term, year]``. ``percent`` is the share
    of the variation that each term explains.
    """

    level: Floats
    patterns: Floats
    scores: Floats
    percent: Floats

    @property
    def logs(self) -> Floats:
        """The fitted log rates ``[age, year]``."""
        return self.level[:, None] + self.patterns @ self.scores

    @property
    def free_parameters(self) -> int:
        """The count of parameters: a level for each age, and a matrix of this rank whose rows are centred."""
        ages, (terms, years) = len(self.level), self.scores.shape
        return int(ages + terms * (ages + years - 1 - terms))


def principal_components(
    logs: Floats, terms: int, *, weights: Floats | None = None, level: Floats | None = None
) -> Components:
    """Up to ``terms`` components, with patterns of unit length: no more than the data hold, but always one.

    ``weights`` multiply each year's curve in finding the level and the patterns. A year with no weight still gets
    scores.
    """
    if level is None:
        level = np.average(logs, axis=1, weights=weights)
    centred = logs - level[:, None]
    weighted = centred if weights is None else centred * (weights / weights.max())
    left, singular, _ = np.linalg.svd(weighted, full_matrices=False)
    kept = min(terms, int((singular > _ROUNDING).sum()))
    if not kept:
        flat = np.full((len(level), 1), len(level) ** -0.5)
        return Components(level, flat, np.zeros((1, logs.shape[1])), np.zeros(1))
    patterns = left[:, :kept] * np.where(left[:, :kept].sum(axis=0) < 0, -1, 1)
    return Components(level, patterns, patterns.T @ centred, 100 * singular[:kept] ** 2 / (singular @ singular))


def lee_carter_components(logs: Floats, terms: int = 1) -> Components:
    """Principal components whose first pattern sums to 1, unless its signs cancel."""
    found = principal_components(logs, terms)
    total = found.patterns[:, 0].sum()
    if total > _LEAST_SUM:
        found.patterns[:, 0] /= total
        found.scores[0] *= total
    return found


@dataclass(frozen=True)
class BilinearTerm:
    """An age pattern times an index. The names are those that the command `fit` shows."""

    pattern_name: str
    pattern: Floats
    index_name: str
    index: mb.Index
    percent: float | None = None


def terms_of(
    components: Components, years: Integers, names: str, *, owner: str = "", stationary: bool = False
) -> list[BilinearTerm]:
    """Components as terms. ``names`` holds the letters of the pattern and the index, numbered if there are several."""
    terms = []
    for row, (pattern, scores) in enumerate(zip(components.patterns.T, components.scores, strict=True)):
        number = str(row + 1) if len(components.scores) > 1 else ""
        index = mb.Index(scores, years, "stationary" if stationary else "period")
        index_name, percent = f"{names[1]}{number} {owner}".rstrip(), float(components.percent[row])
        terms.append(BilinearTerm(names[0] + number, pattern, index_name, index, percent))
    return terms


def fewer_terms(components: Components, wanted: int) -> list[str]:
    """A note, if the data held fewer components than were asked for."""
    found = len(components.scores)
    return [f"the data hold only {found} of the {wanted} components asked for"] if found < wanted else []


@dataclass(frozen=True)
class BilinearFit:
    """The fit of one surface that the harness projects: ln m is the level plus the sum of the terms."""

    train: mb.Surface
    level: Floats
    terms: Sequence[BilinearTerm]
    npar: float
    notes: Sequence[str] = ()
    converged: bool = True
    batched = True

    @cached_property
    def indexes(self) -> dict[str, mb.Index]:
        """Each term's index, by its name."""
        return {term.index_name: term.index for term in self.terms}

    def rates(self, projected: Mapping[str, Floats]) -> Floats:
        """Central rates from each index's values."""
        scores = np.concatenate([np.atleast_2d(projected[name]) for name in self.indexes], axis=-2)
        logs = np.column_stack([term.pattern for term in self.terms]) @ scores
        logs += self.level[:, None]
        rates: Floats = np.exp(logs, out=logs)
        return rates

    @cached_property
    def summary(self) -> mb.FitSummary:
        """How well the model fits the training years. The log-likelihood and the deviance need counts."""
        train, years = self.train, self.terms[0].index.times
        fitted = np.full(train.rates.shape, np.nan)
        fitted[:, np.isin(train.years, years)] = self.rates({name: each.values for name, each in self.indexes.items()})
        used = np.isfinite(fitted) & np.isfinite(train.rates)
        loglik = deviance = None
        if train.deaths is not None and train.exposures is not None:
            from scipy.special import gammaln

            counted = used & (train.exposures > 0) & np.isfinite(train.deaths)
            deaths, expected = train.deaths[counted], (fitted * train.exposures)[counted]
            loglik = float((deaths * np.log(expected) - expected - gammaln(deaths + 1)).sum())
            deviance = float(poisson_deviance(deaths, expected).sum())
        return mb.FitSummary(
            loglik=loglik,
            deviance=deviance,
            npar=self.npar,
            nobs=int(used.sum()),
            converged=self.converged,
            variation={term.index_name: term.percent for term in self.terms if term.percent is not None},
            first_year=int(years[0]),
            age_effects={"a": self.level} | {term.pattern_name: term.pattern for term in self.terms},
            fitted=fitted,
            notes=tuple(self.notes),
        )
