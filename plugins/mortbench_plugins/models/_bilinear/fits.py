"""The fit that the harness projects, and what it says of itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats, Integers
from mortbench_plugins.models._bilinear.components import Components


def check_at_least(least: int, **options: int) -> None:
    """Refuse an option below its lowest value."""
    for name, value in options.items():
        if value < least:
            raise ValueError(f"{name} is {value}. Give {least} or more")


def observed_years(train: mb.Surface) -> mb.Surface:
    """The surface without its empty years, whose filled-in rates would pass for a calm index."""
    observed = np.isfinite(train.rates).any(axis=0)
    if observed.sum() < 2:
        raise mb.Skip("a time index needs at least 2 years with data; give more years, or use naive")
    return train if observed.all() else train.select(years=train.years[observed])


def poisson_deviance(deaths: Floats, expected: Floats) -> Floats:
    """Each cell's deviance."""
    deviance: Floats = 2 * (deaths * np.log(np.where(deaths > 0, deaths / expected, 1.0)) - deaths + expected)
    return deviance


@dataclass(frozen=True)
class Term:
    """An age pattern times an index. The names are those that `fit` shows."""

    pattern_name: str
    pattern: Floats
    index_name: str
    index: mb.Index
    percent: float | None = None


def terms_of(
    components: Components, years: Integers, names: str, *, owner: str = "", stationary: bool = False
) -> list[Term]:
    """Components as terms. ``names`` holds the letters of the pattern and the index, numbered if there are several."""
    terms = []
    for row, scores in enumerate(components.scores):
        number = str(row + 1) if len(components.scores) > 1 else ""
        index = mb.Index(scores, years, "stationary" if stationary else "period")
        pattern_name, index_name = names[0] + number, f"{names[1]}{number} {owner}".rstrip()
        terms.append(Term(pattern_name, components.patterns[:, row], index_name, index, float(components.percent[row])))
    return terms


def fewer_terms(components: Components, wanted: int) -> list[str]:
    """A note, if the data held fewer components than were asked for."""
    found = len(components.scores)
    return [f"the data hold only {found} of the {wanted} components asked for"] if found < wanted else []


@dataclass(frozen=True)
class BilinearFit:
    """ln m = level + the sum of the terms, on one surface."""

    train: mb.Surface
    level: Floats
    terms: Sequence[Term]
    npar: float
    notes: Sequence[str] = ()
    converged: bool = True
    batched = True

    @cached_property
    def indexes(self) -> dict[str, mb.Index]:
        return {term.index_name: term.index for term in self.terms}

    def rates(self, projected: Mapping[str, Floats]) -> Floats:
        scores = np.concatenate([np.atleast_2d(projected[name]) for name in self.indexes], axis=-2)
        logs = np.column_stack([term.pattern for term in self.terms]) @ scores
        logs += self.level[:, None]
        rates: Floats = np.exp(logs, out=logs)
        return rates

    @cached_property
    def summary(self) -> mb.FitSummary:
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
