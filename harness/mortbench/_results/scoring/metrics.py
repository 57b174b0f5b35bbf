"""A metric plugin, ready to score all the entries of a block."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mortbench._demography.surface import Surface
from mortbench._plugins.options import call, is_plain_metric, parameters
from mortbench._plugins.registry import Registry
from mortbench._plugins.specs import parse_spec
from mortbench._results.store.reader import CELL_KEYS
from mortbench._support.arrays import Floats
from mortbench._support.errors import InputError, Skip, describe_exception
from mortbench._support.messages import log

Best = str | float
RESERVED_NAMES = (*CELL_KEYS, "status", "rank", "dm_rank", "cells", "failed", "horizon", "age", "win_rate", "skill")


@dataclass(frozen=True)
class Scorer:
    """A metric under the name that its column has."""

    name: str
    function: Any
    best: Best
    batched: bool
    _warned: set[str] = field(default_factory=set)

    @cached_property
    def _losses_by_year(self) -> Any:
        """The built-in metrics are means of losses that do not depend on other years, and offer those losses."""
        return getattr(self.function, "losses_by_year", None) if hasattr(self.function, "from_mean_loss") else None

    @property
    def is_pointwise(self) -> bool:
        return self._losses_by_year is not None

    @cached_property
    def _parameters(self) -> set[str]:
        return set(parameters(self._losses_by_year or self.function))

    @cached_property
    def probabilistic(self) -> bool:
        return "quantiles" in self._parameters

    @cached_property
    def uses_life_table(self) -> bool:
        return "complete" in self._parameters

    @cached_property
    def uses_earlier_forecast(self) -> bool:
        return "earlier_forecast" in self._parameters

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except Skip:
            pass
        except (Exception, SystemExit) as error:
            if not self._warned:
                log.warning("the metric %s failed, so it is blank there: %s", self.name, describe_exception(error))
            self._warned.add(self.name)

    def evaluate(self, rates: Floats, observed: Surface, **offers: Callable[[], Any]) -> Any:
        """The metric's own answer, or its own exception. ``offers`` make its optional arguments."""
        if not self.is_pointwise:
            return call(self.function, rates, observed, **offers)
        losses, counted = call(self._losses_by_year, rates, observed, **offers)
        if not counted.any():
            raise Skip("no observed rate to compare with")
        return self.function.from_mean_loss(np.ascontiguousarray(losses[..., counted]).mean(axis=-1))

    def _call(self, rates: Floats, observed: Surface, **offers: Callable[[], Any]) -> Floats:
        with self._guarded():
            return np.array(self.evaluate(rates, observed, **offers), dtype=float).reshape(rates.shape[:-2])
        return np.full(rates.shape[:-2], np.nan)

    def score(
        self,
        rates: Floats,
        observed: Surface,
        *,
        complete: bool,
        quantiles: Floats | None = None,
        levels: Sequence[float] = (),
        earlier_rates: Floats | None = None,
    ) -> Floats:
        """One value for each entry of ``rates``, ``[entry, age, year]``; NaN where the metric has none."""
        if (self.probabilistic and quantiles is None) or (self.uses_earlier_forecast and earlier_rates is None):
            return np.full(len(rates), np.nan)
        if self.batched or self.is_pointwise:
            return self._call(rates, observed, **_offers(complete, quantiles, levels, earlier_rates))
        scores = []
        for entry, own_rates in enumerate(rates):
            own_quantiles, earlier = (
                None if each is None else each[entry].copy() for each in (quantiles, earlier_rates)
            )
            scores.append(self._call(own_rates, observed, **_offers(complete, own_quantiles, levels, earlier)))
        return np.array(scores)

    def yearly_totals(self, rates: Floats, observed: Surface, **extras: Any) -> tuple[Floats, Floats]:
        """A pointwise metric's summed losses ``[entry, year]``, and how many each year has."""
        with self._guarded():
            losses, counted = call(self._losses_by_year, rates, observed, **_offers(**extras))
            kept = losses if counted.all() else np.where(counted, losses, 0.0)
            # Along a contiguous axis, a sum is rounded the same way however many entries and years come with it.
            ages_last = np.ascontiguousarray(kept.swapaxes(-1, -2))
            return ages_last.sum(axis=-1), counted.sum(axis=0, dtype=float)
        return np.full((len(rates), rates.shape[-1]), np.nan), np.zeros(rates.shape[-1])

    def from_totals(self, totals: Floats, counts: Floats) -> Floats:
        means = totals / np.where(counts > 0, counts, np.nan)
        return np.asarray(self.function.from_mean_loss(means))


def _offers(
    complete: bool, quantiles: Floats | None, levels: Sequence[float], earlier_rates: Floats | None
) -> dict[str, Callable[[], Any]]:
    """The optional arguments of a metric."""
    return {
        "complete": lambda: complete,
        "quantiles": lambda: quantiles,
        "levels": lambda: np.array(levels),
        "earlier_forecast": lambda: earlier_rates,
    }


def scorer(registry: Registry, text: str) -> Scorer:
    """The metric that ``name:key=value`` stands for."""
    spec = parse_spec(text)
    function = registry.get("metric", spec.name).factory
    if text in RESERVED_NAMES:
        raise InputError(f"a metric cannot be called '{text}', which is a column of the results. Rename it.")
    if not is_plain_metric(function):
        checked = registry.checked("metric", text)
        try:
            function = registry.build("metric", checked)
        except Exception as error:
            raise InputError(f"the metric {text} cannot be made: {describe_exception(error)}.") from error
    elif spec.options:
        raise InputError(f"the metric {spec.name} is a plain function and takes no options. Drop them.")
    best = getattr(function, "best", "lowest")
    if best not in ("lowest", "highest", "zero") and not isinstance(best, int | float):
        raise InputError(f"the metric {text} has best = {best!r}. Set it to 'lowest', 'highest', 'zero' or a number.")
    return Scorer(text, function, 0.0 if best == "zero" else best, bool(getattr(function, "batched", False)))
