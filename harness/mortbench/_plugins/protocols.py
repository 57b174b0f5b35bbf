"""What a plugin's author writes against: the types that a fit returns, the protocols, and the hooks.

No base class is needed, and whatever a docstring calls optional may be left out. A method receives an optional argument
only if it names it. Constructors store options, and raise ``ValueError`` for a bad one. Any method may raise ``Skip``
for data that the plugin does not apply to. Each hook returns names mapped to factories, whose keywords are the options.

A model or forecaster may declare ``seen_through``, the last year of mortality data behind its weights or constants, or
``"unknown"``. Any plugin may declare ``cite``, its sources as BibTeX.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np
import pluggy
from numpy.typing import ArrayLike

from mortbench._demography.surface import Dataset, Surface
from mortbench._support.arrays import Floats, frozen_copy

hookspec = pluggy.HookspecMarker("mortbench")
hookimpl = pluggy.HookimplMarker("mortbench")

Factory = Callable[..., Any]
Role = Literal["period", "cohort", "stationary"]


@dataclass(frozen=True, init=False, eq=False)
class Index:
    """A time series of a fit, for the harness to project.

    Args:
        values: One finite number for each time.
        times: Calendar years, as in ``Surface.years``. For a cohort index, the evenly spaced first birth years of its
            bands: a cell belongs to the band that holds ``year - age``. Leave out cohorts that were not estimated at
            either end; the young ones are then forecast.
        role: The entry's forecaster projects ``period`` indexes. The others are ``cohort`` and ``stationary``.
        forecaster: This model's default (``"name:option=value"``) for an index with one of those other roles.
        covariate: The name of the covariate that ``values`` are. It is forecast like any index, except that in
            `forecast` it follows a scenario where the user gives one.
        transform: What turned the covariate into ``values``, such as ``np.log``. The scenario goes through it too.
    """

    values: Floats
    times: Floats
    role: Role
    forecaster: str | None
    covariate: str | None
    transform: Callable[[Floats], Floats] | None

    def __init__(
        self,
        values: ArrayLike,
        times: ArrayLike,
        role: Role = "period",
        *,
        forecaster: str | None = None,
        covariate: str | None = None,
        transform: Callable[[Floats], Floats] | None = None,
    ) -> None:
        self.__dict__.update(values=frozen_copy(values), times=frozen_copy(times), role=role, forecaster=forecaster)
        self.__dict__.update(covariate=covariate, transform=transform)
        if covariate is not None and role == "cohort":
            raise ValueError("a covariate runs over calendar years, so its index's role cannot be cohort")
        if role not in ("period", "cohort", "stationary"):
            raise ValueError(f"an index's role is period, cohort or stationary, not {role!r}")
        if self.values.ndim != 1 or self.values.shape != self.times.shape or not self.values.size:
            raise ValueError(f"an index needs one time for each value, not {self.times.shape} for {self.values.shape}")
        if not np.isfinite(self.values).all():
            raise ValueError("an index holds NaN or infinity; use train.log_rates, which has no zeros or holes")
        if not (self.times[1:] > self.times[:-1]).all():
            raise ValueError("an index's times must rise")


@dataclass(frozen=True, kw_only=True, eq=False)
class FitSummary:
    """What a fit can say about itself on one surface. Every field is optional; arrays cover all the training data."""

    loglik: float | None = None
    deviance: float | None = None
    npar: float | None = None
    """The effective number of parameters."""
    nobs: int | None = None
    converged: bool | None = None
    variation: Mapping[str, float] = field(default_factory=dict)
    """The percentage of variation that each component explains, by the name of its index."""
    first_year: int | None = None
    """The first year fitted, if the model leaves out earlier ones."""
    age_effects: Mapping[str, Floats] = field(default_factory=dict)
    """Parameters and basis functions, one value an age."""
    fitted: Floats | None = None
    """Central rates ``[age, year]``, NaN where not fitted. Default: ``rates`` at the indexes' own values."""
    residuals: Floats | None = None
    """Unscaled deviance residuals ``[age, year]``, NaN where a cell had no weight. Default: Poisson's."""
    link: Literal["log", "logit"] = "log"
    """Under ``logit``, the jump-off ratio applies to probabilities and the bootstraps are binomial."""
    notes: tuple[str, ...] = ()
    """What a user should know, such as that the fit was by least squares."""


class DirectModel(Protocol):
    """Turns a surface straight into a forecast.

    Optional: the argument ``rng``; ``simulate(train, horizon, paths, rng)``, giving underlying rates
    ``[path, age, step]``; and ``scope``. With ``scope = "population"`` (its sexes) or ``"dataset"``, ``train`` is a
    list of surfaces that end in the same year, and each result is a list with one array (or one ``Skip``) a surface.

    A model without paths may have ``quantiles(train, horizon, levels)``, giving the underlying rates ``[level, age,
    step]`` at those probabilities, or a mapping from two or more levels of its own to ``[age, step]``. It then needs
    no ``forecast``: without one, its median is the central forecast.

    A model built on other entries lists their text in ``members``, always takes a list of surfaces, and names the
    argument ``members`` to receive each as a `Member`.
    """

    def forecast(self, train: Surface, horizon: int) -> Floats:
        """Return central rates ``[age, step]`` for the ``horizon`` periods after the last training year."""


class Member(Protocol):
    """Another entry, as the harness hands it to a model that is built on it."""

    @property
    def name(self) -> str:
        """The entry's text."""

    def forecast(self, train: Sequence[Surface], horizon: int) -> list[Floats]:
        """Return its central rates for each surface. What the run already has is not computed again."""

    def simulate(self, train: Sequence[Surface], horizon: int, paths: int) -> list[Floats] | None:
        """Return its simulated rates for each surface, or None if it gives only point forecasts.

        A member that gives only quantiles has paths made from them, which are right for each rate taken alone.
        """


class Fit(Protocol):
    """A fitted index model.

    Optional: ``summary``, a `FitSummary` (a list of them for several surfaces); ``refit(train)``, a faster ``fit``
    for resampled deaths on the same ages and years; and ``batched = True``, if ``rates`` also takes many paths at once:
    ``[path, 1, step]`` and ``[path, age, step]`` in, ``[path, age, step]`` out. The bootstrap holds several batched
    fits at a time, so a new fit must leave earlier ones as they are.
    """

    @property
    def indexes(self) -> Mapping[str, Index]:
        """The series to project, by name."""

    def rates(self, projected: Mapping[str, Floats]) -> Floats:
        """Central rates ``[age, step]`` from each index's values: ``[step]``, or ``[age, step]`` for a cohort index.

        The steps may be past years too: that is how the harness finds fitted and jump-off rates.
        """


class IndexModel(Protocol):
    """Turns a surface into age effects and time indexes.

    Optional: the argument ``rng``; ``jump_off = "actual"``, to change that option's default; and ``scope``, as for a
    direct model, with one fit for all the surfaces whose ``rates`` gives a list.
    """

    def fit(self, train: Surface) -> Fit:
        """Estimate the model."""


class Forecaster(Protocol):
    """Projects time indexes.

    Optional: the arguments ``rng`` and ``times`` (in periods, so that step h falls at ``times[-1] + h``; a method that
    does not name it gets evenly spaced series); ``simulate(series, horizon, paths, rng)``, giving ``[path, index,
    step]``; ``describe(series)``, giving one mapping of diagnostics an index; ``fitted(series)``, giving one-step
    predictions ``[index, time]``, NaN where undefined; ``has_drift = True``, the claim that it continues a straight
    line; and ``min_periods``, the shortest series that is always enough for it, which `run` heeds when it chooses the
    windows. A model may declare that too.
    """

    def forecast(self, series: Floats, horizon: int) -> Floats:
        """Return the central path ``[index, step]`` that continues ``series``, which is ``[index, time]``."""


class Metric(Protocol):
    """Scores one cell.

    Optional: ``best`` (``"lowest"``, the default; ``"highest"``; ``"zero"``; or the nominal value); the arguments
    ``quantiles`` (``[level, age, year]``) and ``levels`` (probabilities), which make it a probabilistic metric; the
    argument ``complete``, which says whether the whole board has life expectancies; the argument
    ``earlier_forecast``, the entry's rates for the same ages and years from the origin before, NaN where it had none;
    and ``batched = True``, if it takes a leading axis of entries and gives one value for each.
    """

    def __call__(self, forecast: Floats, observed: Surface) -> float:
        """Score central rates ``[age, year]`` against what was observed."""


class Reader(Protocol):
    """Reads one family of files.

    Optional: ``fallback = True``, to be asked only about the files that no other reader recognises.
    """

    def recognises(self, path: Path) -> bool:
        """Say whether the file is in this reader's format. A ValueError or `InputError` counts as no."""

    def read(self, paths: Sequence[Path]) -> Dataset:
        """Read together all the files that this reader recognised, since deaths and exposures may lie apart."""


@hookspec
def mortbench_models() -> Mapping[str, Factory] | None:
    """Return factories of direct models and index models, by name."""


@hookspec
def mortbench_forecasters() -> Mapping[str, Factory] | None:
    """Return factories of index forecasters, by name."""


@hookspec
def mortbench_metrics() -> Mapping[str, Factory] | None:
    """Return factories of metrics, or plain functions of a forecast and the observed surface, by name."""


@hookspec
def mortbench_datasets() -> Mapping[str, Factory] | None:
    """Return functions that each give a Dataset, by name."""


@hookspec
def mortbench_readers() -> Mapping[str, Factory] | None:
    """Return factories of readers, by name."""


@hookspec(firstresult=True)
def mortbench_defaults() -> Mapping[str, str] | None:
    """Name the bundled suite and the default plugins, so that the engine need not. This hook is private."""
