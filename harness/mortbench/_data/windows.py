"""Cutting a surface into windows, each of some training years and the holdout years after them."""

from collections.abc import Sequence
from dataclasses import dataclass

from mortbench._demography.surface import Surface, cut
from mortbench._support.errors import InputError
from mortbench._support.messages import count, listed, log

FEWEST_TRAINING_PERIODS = 3


@dataclass(frozen=True)
class Window:
    """A model trains on the years from ``first`` to ``origin``, and is scored on those after it up to ``last``."""

    first: int
    origin: int
    last: int

    def train(self, surface: Surface) -> Surface:
        return cut(surface, columns=slice(*surface.years.searchsorted([self.first, self.origin + 1])))

    def held_out(self, surface: Surface) -> slice:
        """Return the holdout's columns of the surface."""
        return slice(*surface.years.searchsorted([self.origin + 1, self.last + 1]))

    def holdout(self, surface: Surface) -> Surface:
        return cut(surface, columns=self.held_out(surface))


@dataclass(frozen=True)
class WindowedSurface:
    """A surface with its dataset's name and its windows."""

    dataset: str
    surface: Surface
    windows: tuple[Window, ...]


@dataclass(frozen=True, kw_only=True)
class WindowScheme:
    """How to cut windows: one ``holdout`` of the last periods, or a ``horizon`` after each of the ``origins``.

    The training years expand from one origin to the next, or slide if ``train_years`` is given.
    """

    origins: Sequence[int] = ()
    horizon: int | None = None
    holdout: int | None = None
    train_years: int | None = None
    min_train_years: int | None = None
    excluded: frozenset[int] = frozenset()


def is_excluded(year: int, period: int, excluded: frozenset[int]) -> bool:
    """Tell whether any year of the period is left out of scoring."""
    return not excluded.isdisjoint(range(year, year + period))


def _training_start(surface: Surface, origin: int, train_years: int | None) -> int:
    return int(surface.years[0]) if train_years is None else origin + surface.period - train_years


def final_window(surface: Surface, holdout: int, train_years: int | None) -> Window:
    """Make the window of `fit` and `forecast`. It may hold nothing out, and makes do with the years there are."""
    if holdout >= len(surface.years):
        raise InputError(f"{surface.label} has {len(surface.years)} periods, so holdout {holdout} leaves none.")
    origin = int(surface.years[-holdout - 1])
    return Window(min(_training_start(surface, origin, train_years), origin), origin, int(surface.years[-1]))


def _window_or_reason(surface: Surface, origin: int, end: int, scheme: WindowScheme) -> Window | str:
    """Return the window, or else the reason why the data cannot give it."""
    years: list[int] = surface.years.tolist()
    if origin not in years:
        return "the origin is not a year of the data"
    if end > years[-1]:
        return "the data end before the horizon does"
    start = _training_start(surface, origin, scheme.train_years)
    training = [year for year in years if start <= year <= origin]
    if start < years[0] or origin + surface.period - start < (scheme.min_train_years or 0):
        return f"there are fewer than {max(scheme.train_years or 0, scheme.min_train_years or 0)} training years"
    if len(training) < FEWEST_TRAINING_PERIODS:
        return f"there are fewer than {FEWEST_TRAINING_PERIODS} training periods"
    if not (surface.rates[:, years.index(training[0]) : years.index(origin) + 1] > 0).any():
        return "there are no deaths at these ages in the training years"
    held = [year for year in years if origin < year <= end]
    if any((year - origin) % surface.period for year in held):
        return f"the holdout years are not whole periods of {surface.period} years after the origin"
    if all(is_excluded(year, surface.period, scheme.excluded) for year in held):
        return "no holdout year is left to score"
    return Window(training[0], origin, held[-1])


def _windows_or_reasons(surface: Surface, scheme: WindowScheme) -> list[Window | str]:
    if scheme.holdout is not None:
        if scheme.holdout >= len(surface.years):
            return ["the holdout leaves no training years"]
        return [_window_or_reason(surface, int(surface.years[-scheme.holdout - 1]), int(surface.years[-1]), scheme)]
    span = (scheme.horizon or 1) * surface.period
    # With five-year periods, a range such as 1990:2005 means only the years in which a period starts.
    origins = [year for year in scheme.origins if (year - surface.years[0]) % surface.period == 0] or scheme.origins
    return [_window_or_reason(surface, origin, origin + span, scheme) for origin in origins]


def windows(surfaces: Sequence[Surface], scheme: WindowScheme) -> list[list[Window]]:
    """Cut each surface's windows. One that the data cannot give is left out for every entry, with a warning."""
    candidates = [_windows_or_reasons(surface, scheme) for surface in surfaces]
    left_out: dict[str, list[str]] = {}
    for surface, found in zip(surfaces, candidates, strict=True):
        for reason in found:
            if isinstance(reason, str):
                left_out.setdefault(reason, []).append(surface.label)
    kept = [[window for window in found if isinstance(window, Window)] for found in candidates]
    if not any(kept):
        first = surfaces[0]
        raise InputError(
            f"no window fits the data: {listed(left_out)}. {first.label} has {count(len(first.years), 'period')}, "
            f"{first.years[0]}-{first.years[-1]}. Change --origins, --horizon, --holdout, --train-years or --ages."
        )
    for reason, labels in left_out.items():
        log.warning("%s of %s left out: %s", count(len(labels), "window"), listed(dict.fromkeys(labels)), reason)
    return kept
