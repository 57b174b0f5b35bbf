"""Generalised age-period-cohort models. Subclass `GAPC` and list `Age`, `Period` and `Cohort` terms for your own."""

import mortbench as mb
from mortbench_plugins.models.gapc._catalogue import MODELS
from mortbench_plugins.models.gapc._model import GAPC
from mortbench_plugins.models.gapc._terms import Age, Cohort, Period

__all__ = ["GAPC", "Age", "Cohort", "Period"]


@mb.hookimpl
def mortbench_models() -> dict[str, type]:
    return dict(MODELS)
