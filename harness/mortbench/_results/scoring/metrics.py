"""Calling a metric plugin: which optional arguments it takes, and what happens when it fails."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from mortbench._demography.surface import Surface
from mortbench._plugins.options import call, is_plain_metric, parameters
from mortbench._plugins.registry import Registry
from mortbench._plugins.specs import parse_spec
from mortbench._results.store.cells import CELL_KEYS
from mortbench._support.arrays import Flags, Floats
from mortbench._support.errors import InputError, Skip, describe_exception
from mortbench._support.messages import log

Best = str | float
"""A metric's best value: "lowest", "highest", or a number to be near."""

_RESERVED_NAMES = (*CELL_KEYS, "status", "rank", "dm_rank", "cells", "failed", "horizon", "age", "win_rate", "skill")


@dataclass(frozen=True)
class AbsentMetric:
    """A stored metric whose plugin is not at hand. It scores nothing, so its scores are those that were kept."""

    best: Best
    uses_life_table: bool

    def __call__(self, forecast: Floats, observed: Surface) -> Floats:
        raise Skip("the metric's plugin is not at hand")


class Scorer:
    """A metric, under the name of its column in the results.

    Most metrics are called with one holdout at a time. A built-in metric that is a mean of losses has two methods
    instead: ``losses_by_year`` gives the losses and which of them count, and ``from_mean_loss`` turns their mean into
    the score. Many holdouts can then be scored in one call, which a run of thousands of populations needs.
    """

    def __init__(
        self, name: str, metric: Any, own_imports: Callable[[], AbstractContextManager[None]] = nullcontext
    ) -> None:
        self.name, self.metric, self._own_imports = name, metric, own_imports
        best = getattr(metric, "best", "lowest")
        if best not in ("lowest", "highest", "zero") and not isinstance(best, int | float):
            raise InputError(
                f"the metric {name} has best = {best!r}. Set it to 'lowest', 'highest', 'zero' or a number."
            )
        self.best: Best = 0.0 if best == "zero" else best
        self.is_mean_loss = hasattr(metric, "losses_by_year") and hasattr(metric, "from_mean_loss")
        arguments = parameters(metric.losses_by_year if self.is_mean_loss else metric)
        self.probabilistic = "quantiles" in arguments
        self.uses_earlier_forecast = "earlier_forecast" in arguments
        self.is_absent = isinstance(metric, AbsentMetric)
        self.uses_life_table: bool = metric.uses_life_table if self.is_absent else "complete" in arguments
        self._has_warned = False

    @property
    def meaning(self) -> str:
        """What the metric measures, from its docstring up to any section, and which value is best."""
        text = "" if self.is_absent else re.split(r"\n\s*(?:\w+:|-{3,})\n", self.metric.__doc__ or "")[0]
        best = {"lowest": "Lower is better.", "highest": "Higher is better."}.get(str(self.best))
        return " ".join([*text.split(), best or f"The nearer to {self.best:g}, the better."])

    def evaluate(self, rates: Floats, observed: Surface, **offers: Callable[[], Any]) -> Any:
        """Return the metric's own answer, or raise its own exception. ``offers`` make its optional arguments."""
        if not self.is_mean_loss:
            return call(self.metric, rates, observed, **offers)
        losses, counted = call(self.metric.losses_by_year, rates, observed, **offers)
        if not counted.any():
            raise Skip("no observed rate to compare with")
        return self.metric.from_mean_loss(np.ascontiguousarray(losses[..., counted]).mean(axis=-1))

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
        """Score each entry's ``rates``, ``[entry, age, year]``, on one holdout. A missing score is NaN."""
        if (self.probabilistic and quantiles is None) or (self.uses_earlier_forecast and earlier_rates is None):
            return np.full(len(rates), np.nan)
        if self.is_mean_loss or getattr(self.metric, "batched", False):
            return self._score_or_nan(rates, observed, _offers(complete, quantiles, levels, earlier_rates))
        scores = []
        for entry, own_rates in enumerate(rates):
            own_quantiles = None if quantiles is None else quantiles[entry].copy()
            own_earlier = None if earlier_rates is None else earlier_rates[entry].copy()
            scores.append(
                self._score_or_nan(own_rates, observed, _offers(complete, own_quantiles, levels, own_earlier))
            )
        return np.array(scores)

    def _score_or_nan(self, rates: Floats, observed: Surface, offers: dict[str, Callable[[], Any]]) -> Floats:
        with self._tolerating_failure():
            return np.array(self.evaluate(rates, observed, **offers), dtype=float).reshape(rates.shape[:-2])
        return np.full(rates.shape[:-2], np.nan)

    def losses(self, rates: Floats, observed: Surface, **optional: Any) -> tuple[Floats, Flags]:
        """For a mean of losses, return them ``[entry, age, year]`` and which count. Those that do not are zero.

        A metric that needs all ages at once, as life expectancy does, has one row in place of the ages.
        """
        with self._tolerating_failure():
            losses, counted = call(self.metric.losses_by_year, rates, observed, **_offers(**optional))
            return losses if counted.all() else np.where(counted, losses, 0.0), counted
        return np.full((len(rates), 1, rates.shape[-1]), np.nan), np.zeros((1, rates.shape[-1]), dtype=bool)

    def from_totals(self, totals: Floats, counts: Floats) -> Floats:
        """For a mean of losses, turn sums of losses and their numbers into scores."""
        return np.asarray(self.metric.from_mean_loss(totals / np.where(counts > 0, counts, np.nan)))

    @contextmanager
    def _tolerating_failure(self) -> Iterator[None]:
        """Swallow the metric's exception, so that a faulty metric costs its own column and not the whole run."""
        try:
            with np.errstate(all="ignore"), self._own_imports():
                yield
        except Skip:
            pass
        except (Exception, SystemExit) as error:
            if not self._has_warned:
                log.warning("the metric %s failed, so it is blank there: %s", self.name, describe_exception(error))
            self._has_warned = True


def _offers(
    complete: bool, quantiles: Floats | None, levels: Sequence[float], earlier_rates: Floats | None
) -> dict[str, Callable[[], Any]]:
    """Return a metric's optional arguments in the form that `call` takes."""
    return {
        "complete": lambda: complete,
        "quantiles": lambda: quantiles,
        "levels": lambda: np.array(levels),
        "earlier_forecast": lambda: earlier_rates,
    }


def scorer(registry: Registry, text: str) -> Scorer:
    """Make the scorer of the metric that ``name:key=value`` stands for."""
    spec = parse_spec(text)
    function = registry.get("metric", spec.name).factory
    if text in _RESERVED_NAMES:
        raise InputError(f"a metric cannot be called '{text}', which is a column of the results. Rename it.")
    if not is_plain_metric(function):
        checked = registry.checked("metric", text)
        try:
            function = registry.build("metric", checked)
        except Exception as error:
            raise InputError(f"the metric {text} cannot be made: {describe_exception(error)}.") from error
    elif spec.options:
        raise InputError(f"the metric {spec.name} is a plain function and takes no options. Drop them.")
    return Scorer(text, function, registry.get("metric", spec.name).own_imports)
