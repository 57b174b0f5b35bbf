"""The built-in index forecasters, and `Regressor`, which makes one of any scikit-learn regressor."""

from collections.abc import Callable

import mortbench as mb
from mortbench_plugins.forecasters.arima import Arima
from mortbench_plugins.forecasters.garch import ArimaGarch
from mortbench_plugins.forecasters.random_walk import RandomWalk
from mortbench_plugins.forecasters.regressor import Mlp, Regressor

__all__ = ["Regressor"]


@mb.hookimpl
def mortbench_forecasters() -> dict[str, Callable[..., mb.Forecaster]]:
    return {"rwd": RandomWalk, "arima": Arima, "arima-garch": ArimaGarch, "mlp": Mlp}
