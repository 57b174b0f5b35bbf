"""Oeppen's compositional model: Lee-Carter on the distribution of a life table's deaths over age."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, check_at_least, observed_years
from mortbench_plugins.models._bilinear import BilinearFit, fewer_terms, principal_components, terms_of


def _centred_log_deaths(log_rates: Floats, widths: Floats) -> Floats:
    """Return the centred log-ratios ``[part, year]`` of a life table's deaths.

    The parts are the deaths in each closed age group, and then those who outlive them all. The hazard is constant
    within a group, so that the way back to rates is exact however high they are.
    """
    hazards = widths[:, None] * np.exp(log_rates[: len(widths)])
    logs = np.zeros((len(widths) + 1, hazards.shape[1]))
    logs[1:] -= hazards.cumsum(axis=0)
    logs[:-1] += np.log(-np.expm1(-hazards))
    return np.asarray(logs - logs.mean(axis=0))


def _closed_rates(log_deaths: Floats, widths: Floats) -> Floats:
    """Return the rates ``[..., age, year]`` of the closed age groups, from logs of the parts on any scale."""
    log_survivors = np.logaddexp.accumulate(log_deaths[..., :0:-1, :], axis=-2)[..., ::-1, :]
    return np.asarray(np.logaddexp(0, log_deaths[..., :-1, :] - log_survivors) / widths[:, None])


@dataclass(frozen=True)
class CodaFit(BilinearFit):
    """A bilinear fit whose level and terms describe the centred log-ratios, one for each age group."""

    observed_jump_off: bool = False

    @cached_property
    def _widths(self) -> Floats:
        return self.train.widths[np.isfinite(self.train.widths)]

    def _log_deaths(self, projected: Mapping[str, Floats]) -> Floats:
        """Return the centred log-ratios ``[..., part, step]`` at these values of the indexes."""
        scores = np.concatenate([np.atleast_2d(projected[name]) for name in self.indexes], axis=-2)
        logs = self.level[:, None] + np.column_stack([term.pattern for term in self.terms]) @ scores
        closed = logs[..., : len(self._widths), :]
        # Centred log-ratios sum to 0, which gives the last part.
        return np.concatenate([closed, -closed.sum(axis=-2, keepdims=True)], axis=-2)

    def rates(self, projected: Mapping[str, Floats]) -> Floats:
        """Return the central rates ``[..., age, step]`` at these values of the indexes."""
        log_deaths, log_rates = self._log_deaths(projected), self.train.log_rates
        if self.observed_jump_off:
            log_rates = log_rates[:, -1:]
            fitted = self._log_deaths({name: index.values[-1:] for name, index in self.indexes.items()})
            log_deaths += _centred_log_deaths(log_rates, self._widths) - fitted
        rates = _closed_rates(log_deaths, self._widths)
        if len(self._widths) == len(log_rates):
            return rates
        # All who reach an open group die in it, whatever its rate. So that rate keeps its ratio to the one below.
        return np.concatenate([rates, rates[..., -1:, :] * np.exp((log_rates[-1] - log_rates[-2]).mean())], axis=-2)

    @cached_property
    def summary(self) -> mb.FitSummary:
        """The summary of the fit itself, which the choice of jump-off does not change."""
        return replace(self, observed_jump_off=False).summary if self.observed_jump_off else super().summary


@dataclass(frozen=True, kw_only=True)
class Coda:
    """Lee-Carter on the centred log-ratios of life-table deaths (Oeppen's compositional model).

    Args:
        terms: The number of principal components.
        jump_off: ``actual`` starts from the last observed distribution of deaths, and ``fit`` from the fitted one.
    """

    terms: int = 1
    jump_off: Literal["fit", "actual"] = "actual"

    def __post_init__(self) -> None:
        check_at_least(1, terms=self.terms)

    def fit(self, train: mb.Surface) -> CodaFit:
        """Fit the principal components of one surface, which must be of all causes."""
        if train.cause != "all":
            raise mb.Skip("a life table's deaths need all causes; use lc for one cause")
        widths = train.widths[np.isfinite(train.widths)]
        if not widths.size:
            raise mb.Skip("one open age group has no distribution of deaths over age; give more ages")
        used = observed_years(train)
        parts = principal_components(_centred_log_deaths(used.log_rates, widths), self.terms)
        # The patterns sum to 0, so their signs are fixed by the indexes, which fall as Lee-Carter's does.
        signs, ages = np.where(parts.scores[:, -1] > parts.scores[:, 0], -1, 1), len(train.ages)
        shown = replace(parts, patterns=parts.patterns[:ages] * signs, scores=parts.scores * signs[:, None])
        level, free_parameters = parts.level[:ages], parts.free_parameters - 1 - len(signs)
        terms, notes = terms_of(shown, used.years, "bk"), fewer_terms(parts, self.terms)
        return CodaFit(train, level, terms, free_parameters, notes, observed_jump_off=self.jump_off == "actual")


@mb.hookimpl
def mortbench_models() -> dict[str, type]:
    return {"coda": Coda}
