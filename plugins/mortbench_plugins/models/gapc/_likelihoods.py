"""The likelihoods that a model can be fitted by: Poisson, binomial, and least squares where there are no counts."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, poisson_deviance
from mortbench_plugins.models.gapc._cells import Cells

Link = Literal["log", "logit"]
_LIMIT = 100.0  # Capping the predictor here keeps the rates of a wild trial step finite.


def _exp(predictor: Floats) -> Floats:
    return np.exp(np.minimum(predictor, _LIMIT))


def _x_log_ratio(counts: Floats, totals: Floats) -> Floats:
    return counts * np.log(np.where(counts > 0, counts / totals, 1.0))


def central_rates(predictor: Floats, link: Link) -> Floats:
    """Central death rates from the scale of the link."""
    return _exp(predictor) if link == "log" else mb.q_to_m(1 / (1 + _exp(-predictor)))


@dataclass(frozen=True)
class LikelihoodPoint:
    """The likelihood evaluated at one predictor. Every array is ``[age, year]``."""

    predictor: Floats
    deviances: Floats
    scores: Floats
    """The derivative of each cell's log-likelihood in its predictor."""
    weights: Floats
    """Each cell's Fisher information."""

    @cached_property
    def deviance(self) -> float:
        """The total over the cells."""
        return float(self.deviances.sum())


@dataclass(frozen=True)
class Likelihood(ABC):
    """What is ``observed`` in each cell, with ``priors`` as the cell's weight in the likelihood."""

    observed: Floats
    priors: Floats

    @abstractmethod
    def at(self, predictor: Floats) -> LikelihoodPoint:
        """The deviance and its derivatives at this predictor."""

    @abstractmethod
    def crude(self) -> Floats:
        """A finite predictor close to each observation."""

    def loglik(self, point: LikelihoodPoint) -> float | None:
        """The log-likelihood with its constants, where there is one."""
        return None


@dataclass(frozen=True)
class LeastSquares(Likelihood):
    """Least squares for data with no counts. The observations are rates on the scale of the link."""

    def at(self, predictor: Floats) -> LikelihoodPoint:
        errors = self.observed - predictor
        scores = self.priors * errors
        return LikelihoodPoint(predictor, scores * errors, scores, self.priors)

    def crude(self) -> Floats:
        return self.observed


@dataclass(frozen=True)
class CountLikelihood(Likelihood):
    """A likelihood whose observations are deaths out of ``exposures``."""

    exposures: Floats


@dataclass(frozen=True)
class Poisson(CountLikelihood):
    """Poisson deaths, with central exposures and the log link."""

    def at(self, predictor: Floats) -> LikelihoodPoint:
        deaths, expected = self.priors * self.observed, self.priors * self.exposures * _exp(predictor)
        return LikelihoodPoint(predictor, poisson_deviance(deaths, expected), deaths - expected, expected)

    def crude(self) -> Floats:
        some_deaths = np.where(self.observed > 0, self.observed, np.minimum(self.exposures, 1) / 2)
        return np.log(some_deaths / self.exposures)

    def loglik(self, point: LikelihoodPoint) -> float:
        from scipy.special import gammaln

        best = self.observed * (self.crude() + np.log(self.exposures) - 1) - gammaln(self.observed + 1)
        return float(np.vdot(self.priors, best) - point.deviance / 2)


@dataclass(frozen=True)
class Binomial(CountLikelihood):
    """Binomial deaths, with initial exposures and the logit link."""

    @cached_property
    def _saturated(self) -> Floats:
        """Each cell's log-likelihood at its observed rate, without the binomial coefficient."""
        survivors = self.exposures - self.observed
        return _x_log_ratio(self.observed, self.exposures) + _x_log_ratio(survivors, self.exposures)

    def at(self, predictor: Floats) -> LikelihoodPoint:
        odds = _exp(predictor)
        expected = self.exposures * odds / (1 + odds)
        kernel = self.observed * np.minimum(predictor, _LIMIT) - self.exposures * np.log1p(odds)
        scores, weights = self.priors * (self.observed - expected), self.priors * expected / (1 + odds)
        return LikelihoodPoint(predictor, 2 * self.priors * (self._saturated - kernel), scores, weights)

    def crude(self) -> Floats:
        half, survivors = np.minimum(self.exposures, 1) / 2, self.exposures - self.observed
        return np.log(np.where(self.observed > 0, self.observed, half) / np.maximum(survivors, half))

    def loglik(self, point: LikelihoodPoint) -> float:
        from scipy.special import gammaln

        # The counts are rounded as R's binomial family rounds them, from the observed proportion.
        lives, deaths = np.round(self.exposures), np.round(self.observed / self.exposures * self.exposures)
        ways = gammaln(lives + 1) - gammaln(deaths + 1) - gammaln(lives - deaths + 1)
        return float(np.vdot(self.priors, self._saturated + ways) - point.deviance / 2)


def likelihood_of(train: mb.Surface, cells: Cells, link: Link) -> Likelihood:
    """The likelihood that suits the data and the link."""
    if train.deaths is None or train.exposures is None:
        rates = cells.cut(train.rates, 1.0)
        if not rates.all():
            rates = np.where(rates > 0, rates, cells.cut(train.zero_rates, 1.0))
        if link == "log":
            return LeastSquares(np.log(rates), cells.weights)
        dying = np.minimum(mb.m_to_q(rates), 0.99)  # A central rate of 2 or more would have no odds.
        return LeastSquares(np.log(dying / (1 - dying)), cells.weights)
    deaths, exposures = cells.cut(train.deaths, 1.0), cells.cut(train.exposures, 2.0)
    if link == "log":
        return Poisson(deaths, cells.weights, exposures)
    return Binomial(deaths, cells.weights, np.maximum(exposures + deaths / 2, deaths))
