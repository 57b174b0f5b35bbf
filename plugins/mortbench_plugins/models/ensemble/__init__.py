"""Models built on other entries, which learn from backtests inside the training years."""

import mortbench as mb
from mortbench_plugins.models.ensemble.calibrated import Calibrated
from mortbench_plugins.models.ensemble.combining import Ensemble, Tuned


@mb.hookimpl
def mortbench_models() -> dict[str, type]:
    return {"ensemble": Ensemble, "tuned": Tuned, "calibrated": Calibrated}
