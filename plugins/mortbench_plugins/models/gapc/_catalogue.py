"""The built-in models, each a declaration of terms and constraints."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.gapc._model import GAPC
from mortbench_plugins.models.gapc._terms import Age, Cohort, Constraint, Period, Term


class LeeCarter(GAPC):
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


MODELS: dict[str, type[GAPC]] = {
    "lc-poisson": LeeCarter,
    "rh": RenshawHaberman,
    "apc": AgePeriodCohort,
    "cbd": CairnsBlakeDowd,
    "m6": M6,
    "m7": M7,
    "m8": M8,
    "plat": Plat,
    "ohare-li": OHareLi,
}
