"""Lee-Carter with observed covariates beside its latent index."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats, Mask
from mortbench_plugins.models.gapc._layout import ParameterLayout
from mortbench_plugins.models.gapc._model import GAPC
from mortbench_plugins.models.gapc._terms import Age, Period, Regressor, Term

if TYPE_CHECKING:
    from mortbench_plugins.models.gapc._fit import Fit

_LEAST_INDEPENDENCE = 1e-6  # the smallest singular value of the covariates, each centred and of unit length
_SPARE_YEARS = 3  # beyond one a covariate: for a(x), for k, and for anything left to estimate them from


@dataclass(frozen=True, kw_only=True)
class LeeCarterCovariate(GAPC):
    """Lee-Carter with covariates such as GDP, each with a response of its own at every age (Niu and Melenberg)."""

    covariates: str | Sequence[str] = ()
    """The names of those to use. By default, all."""
    log: bool = False
    """Whether to take their logarithms."""

    def declare(self, ages: Floats) -> list[Term]:
        return [Age(), Period("free", constraints=["sum"])]

    def _chosen(self, train: mb.Surface) -> dict[str, Floats]:
        if not train.covariates:
            raise mb.Skip("it needs a covariate; give --covariates FILE, or use lc-poisson")
        names = [self.covariates] if isinstance(self.covariates, str) else self.covariates or sorted(train.covariates)
        for name in names:
            if name not in train.covariates:
                raise mb.Skip(f"there is no covariate '{name}'; choose from {', '.join(train.covariates)}")
            if self.log and (train.covariates[name] <= 0).any():
                raise mb.Skip(f"the covariate '{name}' is not always above zero, so it has no logarithm; drop log=true")
        return {name: np.log(train.covariates[name]) if self.log else train.covariates[name] for name in names}

    def weights(self, train: mb.Surface) -> Mask:
        """No weight for the years that lack a covariate."""
        return np.asarray(np.isfinite(list(self._chosen(train).values())).all(axis=0))

    def _terms(self, train: mb.Surface) -> Sequence[Term | Regressor]:
        chosen = self._chosen(train)
        fitted = self._checked_weights(train).any(axis=0) & np.isfinite(train.rates).any(axis=0)
        _check_independent({name: values[fitted] for name, values in chosen.items()})
        regressors = []
        for name, values in chosen.items():
            transform = np.log if self.log else None
            series = mb.Index(values[fitted], train.years[fitted], covariate=name, transform=transform)
            regressors.append(Regressor(f"covariate {name}", f"c {name}", series))
        return [Age(), Period("free", constraints=["sum", *(each.at for each in regressors)]), *regressors]

    def _estimate(self, layout: ParameterLayout, train: mb.Surface) -> "Fit":
        fit = super()._estimate(layout, train)
        return replace(fit, summary=replace(fit.summary, first_year=int(fit.indexes["k"].times[0])))


def _check_independent(covariates: dict[str, Floats]) -> None:
    series = np.array(list(covariates.values()))
    if series.shape[1] < len(series) + _SPARE_YEARS:
        raise mb.Skip(
            f"it needs {len(series) + _SPARE_YEARS} years with rates and every covariate, and has {series.shape[1]}; "
            "choose more years, or fewer covariates with covariates=NAME"
        )
    for name, values in covariates.items():
        if not np.ptp(values):
            raise mb.Skip(f"the covariate '{name}' is the same in every training year; choose with covariates=NAME")
    centred = series - series.mean(axis=1, keepdims=True)
    if np.linalg.svdvals(centred / np.linalg.norm(centred, axis=1, keepdims=True))[-1] < _LEAST_INDEPENDENCE:
        raise mb.Skip(
            f"of the covariates {', '.join(covariates)}, one follows from the others; choose with covariates=NAME"
        )
