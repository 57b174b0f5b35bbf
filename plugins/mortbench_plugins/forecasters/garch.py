"""ARIMA with GARCH(1,1) errors, fitted in steps or jointly."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.forecasters.arima import LARGEST_ORDER, Arima, ArimaProcess
from mortbench_plugins.forecasters.arma import Likelihood
from mortbench_plugins.forecasters.joint_garch import Garch, fit_jointly
from mortbench_plugins.forecasters.series import Facts, Process, quiet, require_points, residual_checks

_FEWEST_RESIDUALS = 8


def _fit_variance(residuals: Floats) -> Garch:
    shocks = residuals / np.sqrt(np.mean(residuals**2))
    with quiet():
        from mortbench_plugins.forecasters import variance  # arch takes a second to load

        try:
            return variance.from_parts(shocks)
        except (AttributeError, TypeError):  # an arch whose private parts differ
            return variance.from_model(shocks)


@dataclass(frozen=True)
class _GarchProcess:
    """``plain`` is the fit with a constant variance, and ``weighted`` the one under ``garch``."""

    plain: ArimaProcess
    weighted: ArimaProcess
    garch: Garch

    @property
    def residuals(self) -> Floats:
        return self.weighted.residuals / self.garch.volatility

    def prediction_errors(self) -> Floats:
        return self.weighted.prediction_errors()

    def central(self, horizon: int) -> Floats:
        return self.weighted.central(horizon)

    def paths(self, shocks: Floats, rng: np.random.Generator) -> Floats:
        garch, errors = self.garch, np.empty_like(shocks)
        variance = garch.volatility[-1] ** 2
        error = self.weighted.residuals[-1] / math.sqrt(self.weighted.arma.sigma2)
        for step in range(shocks.shape[1]):
            variance = garch.omega + garch.alpha * error**2 + garch.beta * variance
            errors[:, step] = error = np.sqrt(variance) * shocks[:, step]
        return self.weighted.paths(errors, rng)

    def facts(self) -> Facts:
        p, _, q = self.weighted.order
        before = residual_checks(self.plain.residuals)
        after = residual_checks(self.residuals, p + q)
        return {
            **self.weighted.estimates(),
            "omega": self.garch.omega * self.weighted.arma.sigma2,
            "alpha": self.garch.alpha,
            "beta": self.garch.beta,
            "converged": self.garch.converged,
            "loglik": self.weighted.arma.loglik,
            **after,
            "arch_lm": before["arch_lm"],
            "arch_lm_p": before["arch_lm_p"],
            "arch_lm_after_p": after["arch_lm_p"],
        }


@lru_cache(maxsize=256)  # so that forecasts, paths and diagnostics share one fit
def _with_garch(plain: ArimaProcess, joint: bool) -> _GarchProcess:
    p, d, q = plain.order
    differences = np.diff(plain.series, d)
    if joint:
        arma, garch = fit_jointly(differences, plain.arma)
    else:
        garch = _fit_variance(plain.residuals)
        likelihood = Likelihood(differences, p, q, plain.arma.mean is not None, garch.volatility)
        arma = likelihood.maximised(likelihood.point(plain.arma.ar, plain.arma.ma))
    return _GarchProcess(plain, replace(plain, arma=arma), garch)


class ArimaGarch(Arima):
    """ARIMA with GARCH(1,1) errors, in which turbulent years count for less.

    With ``joint``, the mean and the variance are estimated together by maximum likelihood, and not in steps. The other
    options are those of ``arima``.
    """

    def __init__(
        self,
        order: tuple[int, int, int] | None = None,
        constant: bool | None = None,
        stationary: bool = False,
        engine: Literal["lean", "statsmodels"] = "lean",
        joint: bool = False,
    ) -> None:
        super().__init__(order, constant, stationary, engine)
        self.joint = joint

    @property
    def min_periods(self) -> int:
        if self.order is None:
            return self._needed((LARGEST_ORDER, 2, 0))
        return max(super().min_periods, self._needed(self.order))

    def _needed(self, order: tuple[int, int, int]) -> int:
        """The joint likelihood takes the first p values as given."""
        return _FEWEST_RESIDUALS + order[1] + self.joint * order[0]

    def _fit(self, values: Floats, rng: np.random.Generator | None) -> Process:
        plain = self._arima(values)
        if not plain.residuals.any():  # an exact line has no variance to model
            return plain
        p, d, q = plain.order
        require_points(len(values), self._needed(plain.order), f"GARCH on ARIMA({p},{d},{q})")
        return _with_garch(plain, self.joint)
