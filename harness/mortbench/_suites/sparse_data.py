"""Where many rates are zero, the rest are the unlucky ones, and a metric of those alone rewards a high forecast."""

from collections.abc import Iterable, Sequence

import numpy as np

from mortbench._core.messages import log
from mortbench._core.surface import Surface
from mortbench._data.windows import Window, WindowedSurface
from mortbench._plugins.registry import Registry
from mortbench._suites.choices import Choice
from mortbench._suites.settings import Settings

MANY_ZEROS = 0.05


def share_of_zeros(held_out: Iterable[tuple[Surface, Window]]) -> float:
    """The share of held-out rates that are zero."""
    zeros = known = 0
    for surface, window in held_out:
        rates = surface.rates[:, window.held_out(surface)]
        zeros += int(np.count_nonzero(rates == 0))
        known += int(np.count_nonzero(np.isfinite(rates)))
    return zeros / max(known, 1)


def counting_zeros(settings: Settings, registry: Registry, windowed_surfaces: Sequence[WindowedSurface]) -> Settings:
    """For a user who named no metric to rank by: a proper score, if zeros would bias the usual one."""
    share = share_of_zeros((each.surface, window) for each in windowed_surfaces for window in each.windows)
    if share < MANY_ZEROS or any(each.surface.deaths is None for each in windowed_surfaces):
        return settings
    proper = str(registry.default("sparse_rank_by"))
    log.info("chose --rank-by %s, because %.0f%% of the recent rates are zero", proper, 100 * share)
    is_listed = proper in [choice.text for choice in settings.metric]
    return settings.changed(rank_by=proper, metric=settings.metric if is_listed else (*settings.metric, Choice(proper)))
