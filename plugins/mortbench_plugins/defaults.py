"""The choices that stand wherever a user makes none."""

from pathlib import Path

import mortbench as mb


@mb.hookimpl
def mortbench_defaults() -> dict[str, str]:
    return {
        "suite": str(Path(__file__).with_name("suite.toml")),
        "templates": str(Path(__file__).with_name("templates")),
        "references": str(Path(__file__).with_name("references.bib")),
        "fit_errors": "me mse mpe mape rmspe",
        "sparse_rank_by": "deviance",
        "model": "pooled",
        "smoother": "mortbench_plugins.models._smoothing:smoothed_rates",
        "period": "rwd",
        "cohort": "arima:order=[1,1,0]",
        "stationary": "arima:order=[1,0,0]",
    }
