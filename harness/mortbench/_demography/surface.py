"""The data that everything works on: surfaces of death rates by age and year, their covariates, and datasets.

The one rule for zero and missing rates is here too, behind `Surface.log_rates`.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mortbench._demography.notation import SEXES
from mortbench._support.arrays import Flags, Floats, Integers, frozen_copy
from mortbench._support.errors import InputError, Skip, whole_number
from mortbench._support.messages import listed

if TYPE_CHECKING:
    import pandas as pd

SURFACE_COLUMNS = ["population", "sex", "cause"]
_ALL = slice(None)


class MissingCovariate(Skip, KeyError):
    """A model asked for a covariate that its surface lacks. Uncaught, it skips the cell with that reason."""

    def __str__(self) -> str:
        return str(self.args[0])


class Covariates(Mapping[str, Floats]):
    """A surface's series, such as income or smoking, as read-only arrays by name.

    They know their years, so a surface that is cut to fewer years keeps only those.
    """

    def __init__(self, series: Mapping[str, ArrayLike], years: Integers) -> None:
        self.years = frozen_copy(years, np.int64)
        self._series = {name: frozen_copy(values) for name, values in series.items()}

    def over(self, years: Integers) -> "Covariates":
        """Return a copy for these years, with NaN in any year that has no value."""
        if not self._series:
            return Covariates({}, years)
        known = np.isin(years, self.years)
        positions = np.where(known, np.searchsorted(self.years, years), 0)
        return Covariates({name: np.where(known, values[positions], np.nan) for name, values in self.items()}, years)

    def __getitem__(self, name: str) -> Floats:
        if name not in self._series:
            others = f"there is only {listed(self)}" if self._series else "there are none"
            raise MissingCovariate(f"it needs the covariate {name}, but {others}; give that column in --covariates")
        return self._series[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def __reduce__(self) -> tuple[Any, ...]:
        return Covariates, (self._series, self.years)

    def __repr__(self) -> str:
        return repr(self._series)


Scenario = Mapping[tuple[tuple[str, str, str], int], Covariates]
"""Future covariates by a surface's identity and origin, so that a backtest from an earlier origin finds none."""


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Surface:
    """Central death rates by age and year, with deaths and exposures where they are known.

    Arrays are ``[age, year]``, read-only, and own their memory. NaN marks a missing cell.

    Args:
        population: A country's, region's or scheme's name.
        sex: female, male or total.
        ages: Each age group's first age, rising.
        years: Each period's first year, rising. They need not be evenly spaced.
        rates: Deaths per person-year. Give these, or else ``deaths`` with ``exposures``.
        deaths: Counts of deaths.
        exposures: Person-years lived.
        widths: Each age group's width, with infinity for an open one. By default the gaps between the ages, with a
            closed last group as wide as the one before it.
        period: The years in one period.
        cause: The cause of death.
        covariates: Names mapped to series over ``years``, such as income, with NaN where a year has no value.

    Example:
        >>> import mortbench as mb
        >>> mb.Surface(population="Mine", sex="male", ages=[60, 61], years=[2020], rates=[[0.01], [0.011]])
        <Surface Mine male: ages 60-61, 2020-2020, rates>
    """

    population: str
    sex: str
    cause: str
    ages: Integers
    widths: Floats
    years: Integers
    period: int
    rates: Floats
    deaths: Floats | None
    exposures: Floats | None
    covariates: Mapping[str, Floats]

    def __init__(
        self,
        *,
        population: str,
        sex: str,
        ages: ArrayLike,
        years: ArrayLike,
        rates: ArrayLike | None = None,
        deaths: ArrayLike | None = None,
        exposures: ArrayLike | None = None,
        widths: ArrayLike | None = None,
        period: int = 1,
        cause: str = "all",
        covariates: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        store = self.__dict__.update
        store(population=str(population), sex=sex, cause=str(cause))
        self._require(sex in SEXES, f"sex must be one of {', '.join(SEXES)}")
        store(period=whole_number(f"{self.label}: period", period, "a whole number of years, 1 or more", least=1))
        store(ages=self._axis("ages", ages), years=self._axis("years", years))
        store(widths=self._widths(widths))
        self._require((deaths is None) == (exposures is None), "give deaths and exposures together, or rates alone")
        store(deaths=self._grid("deaths", deaths), exposures=self._grid("exposures", exposures))
        if rates is None and self.deaths is not None and self.exposures is not None:
            rates = rates_from_counts(self.deaths, self.exposures)
        self._require(rates is not None, "give rates, or deaths and exposures")
        store(rates=self._grid("rates", rates), covariates=self._covariates(covariates))

    def _require(self, holds: object, cure: str) -> None:
        if not holds:
            raise InputError(f"{self.label}: {cure}.")

    def _axis(self, name: str, values: ArrayLike) -> Integers:
        given = np.asarray(values, dtype=float)
        self._require(given.ndim == 1 and given.size, f"{name} must be a list with at least one value")
        self._require(all(map(float.is_integer, given.tolist())), f"{name} must be whole numbers")
        self._require((given[1:] > given[:-1]).all(), f"{name} must rise, with no repeats")
        return frozen_copy(given, np.int64)

    def _widths(self, widths: ArrayLike | None) -> Floats:
        steps = self.ages[1:] - self.ages[:-1]
        found = frozen_copy(np.append(steps, steps[-1] if steps.size else 1) if widths is None else widths)
        self._require(found.shape == self.ages.shape and (found > 0).all(), "give one positive width for each age")
        self._require((found[:-1] <= steps).all(), "age groups overlap; keep one set of groups")
        return found

    def _grid(self, name: str, values: ArrayLike | None) -> Floats | None:
        if values is None:
            return None
        grid = frozen_copy(values)
        shape = (len(self.ages), len(self.years))
        self._require(grid.shape == shape, f"{name} must have the shape [age, year] = {shape}, not {grid.shape}")
        impossible = (grid < 0) | np.isinf(grid)
        if impossible.any():
            row, column = np.argwhere(impossible)[0]
            place = f"age {self.ages[row]} in {self.years[column]}"
            self._require(False, f"{name} at {place} is {grid[row, column]}; give 0 or more, or NaN for missing")
        return grid

    def _covariates(self, given: Mapping[str, ArrayLike] | None) -> Covariates:
        if isinstance(given, Covariates):
            return given.over(self.years)
        found = Covariates({} if given is None else given, self.years)
        for name, values in found.items():
            self._require(isinstance(name, str) and name.strip(), f"a covariate's name must be text, not {name!r}")
            wanted = f"one value for each of the {len(self.years)} years"
            self._require(values.shape == self.years.shape, f"the covariate {name} needs {wanted}, not {values.shape}")
            self._require(not np.isinf(values).any(), f"the covariate {name} holds infinity; give NaN for missing")
        return found

    @property
    def label(self) -> str:
        """The population, the sex and any single cause, as messages name the surface."""
        return f"{self.population} {self.sex}" + ("" if self.cause == "all" else f" ({self.cause})")

    @property
    def age_labels(self) -> list[str]:
        """Each group's lower bound, with ``+`` on an open group."""
        return [f"{age}+" if np.isinf(width) else str(age) for age, width in zip(self.ages, self.widths, strict=True)]

    @cached_property
    def zero_rates(self) -> Floats:
        """What a rate of zero stands for on the log scale: half a death, or half that age's lowest positive rate."""
        lowest = np.where(self.rates > 0, self.rates, np.inf).min(axis=1, keepdims=True)
        lowest = np.where(np.isfinite(lowest), lowest, lowest.min())
        found = np.broadcast_to(np.where(np.isfinite(lowest), lowest / 2, np.nan), self.rates.shape)
        if self.exposures is not None:
            # An exposure counts as at least one person-year, or half a death would give an impossibly high rate.
            found = np.where(self.exposures > 0, 0.5 / np.fmax(self.exposures, 1.0), found)
        return frozen_copy(found)

    @cached_property
    def log_rates(self) -> Floats:
        """Finite log rates: zeros become ``zero_rates``. Missing cells are interpolated over years, or else ages."""
        logs = np.log(np.where(self.rates == 0, self.zero_rates, self.rates))
        known = np.isfinite(logs)
        if not known.any():
            raise Skip("no rate is above zero; choose other ages or years")
        observed_ages = known.any(axis=1)
        for row in np.flatnonzero(observed_ages & ~known.all(axis=1)):
            logs[row] = np.interp(self.years, self.years[known[row]], logs[row, known[row]])
        if not observed_ages.all():
            for column in logs.T:
                column[:] = np.interp(self.ages, self.ages[observed_ages], column[observed_ages])
        return frozen_copy(logs)

    def select(self, *, ages: ArrayLike | None = None, years: ArrayLike | None = None) -> "Surface":
        """Return a copy with those of the given ages (lower bounds) and years that this surface has."""
        return cut(self, _positions(self.ages, ages), _positions(self.years, years))

    def to_frame(self) -> "pd.DataFrame":
        """Return a row a year and age: ``population, sex, cause, year, age, width, deaths, exposure, rate``."""
        import pandas as pd

        grids = {"deaths": self.deaths, "exposure": self.exposures, "rate": self.rates}
        return pd.DataFrame(
            {
                "population": self.population,
                "sex": self.sex,
                "cause": self.cause,
                "year": np.repeat(self.years, len(self.ages)),
                "age": np.tile(self.ages, len(self.years)),
                "width": np.tile(self.widths, len(self.years)),
                **{name: np.nan if grid is None else grid.T.ravel() for name, grid in grids.items()},
            }
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _unchecked_surface, (_fields(self),)  # Unpickled arrays would otherwise be writable.

    def __repr__(self) -> str:
        ages, content = self.age_labels, "rates" if self.deaths is None else "counts"
        return f"<Surface {self.label}: ages {ages[0]}-{ages[-1]}, {self.years[0]}-{self.years[-1]}, {content}>"


def rates_from_counts(deaths: Floats, exposures: Floats) -> Floats:
    """Divide deaths by exposures, with NaN where nobody was exposed."""
    return deaths / np.where(exposures > 0, exposures, np.nan)


def _positions(axis: Integers, wanted: ArrayLike | None) -> slice | Flags:
    if wanted is None:
        return _ALL
    kept = set(np.ravel(wanted).tolist())  # On axes this short, np.isin is ten times slower than a set.
    return np.array([value in kept for value in axis.tolist()])


def _fields(surface: Surface) -> dict[str, Any]:
    return {name: getattr(surface, name) for name in Surface.__dataclass_fields__}


def _unchecked_surface(fields: Mapping[str, Any]) -> Surface:
    """Make a surface from copies of fields that are known to be valid.

    A run cuts a surface for every window, and the constructor's checks would cost far more than the copies.
    """
    surface = object.__new__(Surface)
    for name, value in fields.items():
        surface.__dict__[name] = frozen_copy(value, value.dtype) if isinstance(value, np.ndarray) else value
    surface.__dict__["covariates"] = fields["covariates"].over(surface.years)
    return surface


def cut(surface: Surface, rows: slice | Flags = _ALL, columns: slice | Flags = _ALL) -> Surface:
    """Return a copy with the ages and years at these positions."""
    fields = _fields(surface) | {"ages": surface.ages[rows], "widths": surface.widths[rows]}
    fields["years"] = surface.years[columns]
    for axis in ("ages", "years"):
        if not fields[axis].size:
            raise InputError(f"{surface.label}: {axis} must be a list with at least one value.")
    for name in ("rates", "deaths", "exposures"):
        if fields[name] is not None:
            fields[name] = fields[name][rows][:, columns]
    return _unchecked_surface(fields)


def with_counts(surface: Surface, deaths: Floats, exposures: Floats) -> Surface:
    """Return a copy with other counts. Nothing checks them, so this is only for counts that the harness drew."""
    counts = {"deaths": deaths, "exposures": exposures, "rates": rates_from_counts(deaths, exposures)}
    return _unchecked_surface(_fields(surface) | counts)


def identity(surface: Surface) -> tuple[str, str, str]:
    """Return the labels that tell the surfaces of one dataset apart."""
    return surface.population, surface.sex, surface.cause


def fingerprint(surface: Surface) -> str:
    """Hash everything in a surface."""
    digest = hashlib.sha256(repr((*identity(surface), surface.period, surface.rates.shape)).encode())
    for values in (surface.ages, surface.widths, surface.years, surface.rates, surface.deaths, surface.exposures):
        if values is not None:
            digest.update(np.where(np.isnan(values), -1.0, values).tobytes())  # NaN has many bit patterns.
    for name, values in surface.covariates.items():
        digest.update(repr(name).encode() + np.where(np.isnan(values), np.inf, values).tobytes())
    return digest.hexdigest()


@dataclass(frozen=True, init=False, eq=False)
class Dataset:
    """Surfaces from one source, sorted by population, sex and cause.

    Args:
        surfaces: At least one, and no two with the same labels.
        name: What results call the dataset.
        credit: Whose data they are, for reports.
        notes: What was inferred or left out in reading them.
        warnings: What puts the reading in doubt. Every command repeats these, and they join the ``notes``.
        sums: The populations that are sums of others, such as the world. A run leaves them out unless they are named.
    """

    surfaces: tuple[Surface, ...]
    name: str
    credit: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    sums: frozenset[str]

    def __init__(
        self,
        surfaces: Iterable[Surface],
        *,
        name: str = "data",
        credit: str = "",
        notes: Iterable[str] = (),
        warnings: Iterable[str] = (),
        sums: Iterable[str] = (),
    ) -> None:
        ordered = tuple(sorted(surfaces, key=identity))
        if not ordered:
            raise InputError(f"{name}: there are no death rates in it.")
        for key, count in Counter(map(identity, ordered)).items():
            if count > 1:
                raise InputError(f"{name}: {' '.join(key)} occurs {count} times. Give each its own population name.")
        doubts = tuple(dict.fromkeys(warnings))
        remarks = tuple(dict.fromkeys([*notes, *doubts]))
        self.__dict__.update(surfaces=ordered, name=name, credit=credit, notes=remarks, warnings=doubts)
        self.__dict__.update(sums=frozenset(sums))

    def __iter__(self) -> Iterator[Surface]:
        return iter(self.surfaces)

    def __len__(self) -> int:
        return len(self.surfaces)

    def __getitem__(self, position: int) -> Surface:
        return self.surfaces[position]

    def to_frame(self) -> "pd.DataFrame":
        """Return the rows of every surface, one below the other."""
        import pandas as pd

        return pd.concat([surface.to_frame() for surface in self], ignore_index=True)
