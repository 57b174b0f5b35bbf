"""The built-in models, each a declaration of terms and constraints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, Mask
from mortbench_plugins.models.gapc._layout import ParameterLayout
from mortbench_plugins.models.gapc._model import GAPC, GAPCFit, estimate
from mortbench_plugins.models.gapc._solver import RoughnessPenalty, differences
from mortbench_plugins.models.gapc._terms import Age, Cohort, Constraint, Period, RegressorTerm, Term

_ADULT = 20  # Below this age, a(x) bends too sharply for any penalty that suits the other ages.
_LARGEST_PENALTY = 12  # as a power of ten
_FOR_FEW_DEATHS = (7, 9, 0, 7)  # These penalties leave k rough, because intervals come from its steps.
_LOOSE_TREND = 0.003  # APCI uses them once the standard error of a yearly trend is this large.

_LEAST_INDEPENDENCE = 1e-6  # the smallest singular value of the covariates, each centred and of unit length
_SPARE_YEARS = 3  # needed beyond one for each covariate: for a(x), for k, and to leave a residual


class PoissonLeeCarter(GAPC):
    """Lee-Carter by maximum likelihood (Brouhns, Denuit and Vermunt)."""

    def declare(self, ages: Floats) -> list[Term]:
        return [Age(), Period("free", constraints=["sum"])]


@dataclass(frozen=True, kw_only=True)
class RenshawHaberman(GAPC):
    """Renshaw-Haberman: Lee-Carter with a cohort effect."""

    restriction: Literal["none", "hunt-villegas"] = "none"

    def declare(self, ages: Floats) -> list[Term]:
        no_trend: list[Constraint] = ["linear"] if self.restriction == "hunt-villegas" else []
        return [Age(), Period("free", constraints=["sum"]), Cohort(constraints=["sum"], restrictions=no_trend)]


class AgePeriodCohort(GAPC):
    """The classical model with an age, a period and a cohort effect."""

    def declare(self, ages: Floats) -> list[Term]:
        return [Age(), Period(constraints=["sum"]), Cohort(constraints=["sum", "linear"])]


def _line(ages: Floats) -> list[Term]:
    """The two terms of CBD: a level and a slope over age in each year."""
    return [Period(), Period(ages - ages.mean())]


class CairnsBlakeDowd(GAPC):
    """Cairns-Blake-Dowd: a straight line in age each year, meant for ages above 50."""

    def declare(self, ages: Floats) -> list[Term]:
        return _line(ages)


class M6(GAPC):
    """CBD with a cohort effect."""

    def declare(self, ages: Floats) -> list[Term]:
        return [*_line(ages), Cohort(constraints=["sum", "linear"])]


class M7(GAPC):
    """CBD with a quadratic in age and a cohort effect."""

    def declare(self, ages: Floats) -> list[Term]:
        curve = (ages - ages.mean()) ** 2 - ages.var()
        return [*_line(ages), Period(curve), Cohort(constraints=["sum", "linear", "quadratic"])]


@dataclass(frozen=True, kw_only=True)
class M8(GAPC):
    """CBD with a cohort effect that fades to nothing at the age xc, by default the last."""

    xc: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.xc is not None and not math.isfinite(self.xc):
            raise ValueError(f"xc is {self.xc}; give an age")

    def declare(self, ages: Floats) -> list[Term]:
        fading = (ages[-1] if self.xc is None else self.xc) - ages
        # Cohorts seen only near xc are mostly noise, and so is any drift or momentum estimated with them.
        return [*_line(ages), Cohort(fading, constraints=["sum"], forecaster="arima:order=[0,1,0],constant=false")]


def _plat(*age_functions: Floats) -> list[Term]:
    """The terms of Plat's model, with a further period index for each of these age functions."""
    periods = [Period(function, constraints=["sum"]) for function in age_functions]
    return [Age(), Period(constraints=["sum"]), *periods, Cohort(constraints=["sum", "linear", "quadratic"])]


@dataclass(frozen=True, kw_only=True)
class Plat(GAPC):
    """Plat: age levels, a line in age, a term for the young (unless terms=2) and a cohort effect."""

    terms: Literal[3, 2] = 3

    def declare(self, ages: Floats) -> list[Term]:
        slope = ages.mean() - ages
        return _plat(slope) if self.terms == 2 else _plat(slope, np.maximum(slope, 0))


class OHareLi(GAPC):
    """O'Hare-Li: Plat with a quadratic term for the young."""

    def declare(self, ages: Floats) -> list[Term]:
        slope = ages.mean() - ages
        young = np.maximum(slope, 0)
        return _plat(slope, young + young**2)


@dataclass(frozen=True, kw_only=True)
class APCI(GAPC):
    """Age-period-cohort-improvement: a steady trend for each age, with period and cohort effects around it."""

    penalties: tuple[float, float, float, float] | None = None
    """The base-10 logarithms of the weights on the roughness of a, b, k and g."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.penalties is not None and not all(abs(each) <= _LARGEST_PENALTY for each in self.penalties):
            raise ValueError(
                f"penalties is {list(self.penalties)}; give powers of ten up to {_LARGEST_PENALTY} for a, b, k and g, "
                "as in penalties=[7,9,0,7]"
            )

    def declare(self, ages: Floats) -> list[Term]:
        cohort = Cohort(constraints=["sum", "linear", "quadratic"])
        return [Age(), Period(constraints=["sum", "linear"]), cohort]

    def _terms(self, train: mb.Surface) -> Sequence[Term | RegressorTerm]:
        # Time is no period index, so that the entry's forecaster cannot bend it. A walk with drift continues it.
        time = mb.Index(train.years, train.years, "stationary", forecaster="rwd")
        return [*super()._terms(train), RegressorTerm("t", "b_t", time)]

    def _estimate(self, layout: ParameterLayout, train: mb.Surface) -> GAPCFit:
        plain = super()._estimate(layout, train)
        if self.penalties is not None:
            return _penalised(plain, train, 10.0 ** np.array(self.penalties) * plain.noise)
        if not self.guard or _trend_error(plain) < _LOOSE_TREND:
            return plain
        smoothed = _penalised(plain, train, 10.0 ** np.array(_FOR_FEW_DEATHS) * plain.noise)
        listed = ",".join(map(str, _FOR_FEW_DEATHS))
        return smoothed.noting(f"the data are too few for a free trend at each age, so penalties=[{listed}] was used")


def _trend_error(fit: GAPCFit) -> float:
    """The standard error of the median age's yearly trend, were the other terms known."""
    years = fit.indexes["k"].times
    return float(np.sqrt(fit.noise / np.median(fit.solution.point.weights @ (years - years.mean()) ** 2)))


def _penalised(plain: GAPCFit, train: mb.Surface, weights: Floats) -> GAPCFit:
    """An APCI fit again, with these weights on the roughness of a, b, k and g."""
    layout = plain.setup.layout
    (trend,), (period, cohort) = layout.regressors, layout.products
    assert layout.static is not None
    blocks = [
        differences(layout, layout.static, 3, start=_ADULT),
        differences(layout, trend, 3, start=1),
        differences(layout, period.index, 2),
        differences(layout, cohort.index, 3),
    ]
    root = np.concatenate([np.sqrt(weight) * block for weight, block in zip(weights, blocks, strict=True)])
    return estimate(replace(plain.setup, roughness=RoughnessPenalty(layout, root)), train)


@dataclass(frozen=True, kw_only=True)
class LeeCarterCovariate(PoissonLeeCarter):
    """Lee-Carter with covariates such as GDP, each with a response of its own at every age (Niu and Melenberg)."""

    covariates: str | Sequence[str] = ()
    """The names of those to use. By default, all."""
    log: bool = False
    """Whether to take their logarithms."""

    def _chosen(self, train: mb.Surface) -> dict[str, Floats]:
        """The covariates to use, by name, as logarithms if those were asked for."""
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

    def _terms(self, train: mb.Surface) -> Sequence[Term | RegressorTerm]:
        chosen = self._chosen(train)
        fitted = self._checked_weights(train).any(axis=0) & np.isfinite(train.rates).any(axis=0)
        _check_independent({name: values[fitted] for name, values in chosen.items()})
        regressors = []
        for name, values in chosen.items():
            transform = np.log if self.log else None
            series = mb.Index(values[fitted], train.years[fitted], covariate=name, transform=transform)
            regressors.append(RegressorTerm(f"covariate {name}", f"c {name}", series))
        return [Age(), Period("free", constraints=["sum", *(each.at for each in regressors)]), *regressors]

    def _estimate(self, layout: ParameterLayout, train: mb.Surface) -> GAPCFit:
        fit = super()._estimate(layout, train)
        return replace(fit, summary=replace(fit.summary, first_year=int(fit.indexes["k"].times[0])))


def _check_independent(covariates: dict[str, Floats]) -> None:
    """Skip covariates whose effects cannot be told apart on these years."""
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


MODELS: dict[str, type[GAPC]] = {
    "lc-poisson": PoissonLeeCarter,
    "rh": RenshawHaberman,
    "apc": AgePeriodCohort,
    "cbd": CairnsBlakeDowd,
    "m6": M6,
    "m7": M7,
    "m8": M8,
    "plat": Plat,
    "ohare-li": OHareLi,
    "apci": APCI,
    "lc-covariate": LeeCarterCovariate,
}
