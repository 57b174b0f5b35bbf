"""The figures that a fit or a forecast has, and the choice of one among them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from matplotlib.figure import Figure

from mortbench._data.selection import matching
from mortbench._demography.surface import SURFACE_COLUMNS, Surface, identity
from mortbench._execution.projection.fitted import SurfaceFit
from mortbench._pictures.figures import fit as of_fit
from mortbench._pictures.figures import forecast as of_forecast
from mortbench._pictures.figures.scene import Band, Scene
from mortbench._support.errors import InputError, unknown
from mortbench._support.messages import listed

Ages = int | Iterable[int] | None
Wanted = Mapping[str, str | None]
Bands = Callable[[], Mapping[SurfaceFit, Band]]
Item = TypeVar("Item")

_OF_ONE_FIT = {
    "parameters": of_fit.parameters,
    "residual-map": of_fit.residual_map,
    "residuals": of_fit.residuals,
    "acf": of_fit.correlograms,
}
FIT_KINDS = ("rates", "density", "fitted", *_OF_ONE_FIT)
OF_SEVERAL = ("comparison", "comparison-by-age")
FORECAST_KINDS = ("indexes", "rates", "life-expectancy", "improvement", "errors", *OF_SEVERAL)
_WITH_AGES = {FIT_KINDS: ("fitted",), FORECAST_KINDS: ("rates", "life-expectancy", "comparison")}


@dataclass(frozen=True)
class Drawing:
    """A figure that is not drawn yet. ``labels`` is the labels that tell it from others of its kind."""

    kind: str
    labels: Sequence[str]
    draw: Callable[[], Figure]


def whole_ages(ages: Ages) -> list[int]:
    given = [] if ages is None else list(ages) if isinstance(ages, Iterable) and not isinstance(ages, str) else [ages]
    if not all(isinstance(age, int | np.integer) for age in given):
        raise InputError(f"ages is {ages!r}. Give the ages to draw as whole numbers, as in [65, 75, 85].")
    return [int(age) for age in given]


def check_kind(kind: str, kinds: tuple[str, ...], ages: Ages) -> None:
    if kind not in kinds:
        raise InputError(unknown("figure", str(kind), kinds))
    if ages is not None and kind not in _WITH_AGES[kinds]:
        raise InputError(f"ages applies to {listed(_WITH_AGES[kinds])}, not to the figure {kind}. Drop it.")


def _labels(surface: Surface) -> dict[str, str]:
    return dict(zip(SURFACE_COLUMNS, identity(surface), strict=True))


def _file_labels(surface: Surface) -> list[str]:
    return [surface.population, surface.sex, *([] if surface.cause == "all" else [surface.cause])]


def _narrowed(items: Sequence[Item], labels_of: Callable[[Item], Mapping[str, str]], wanted: Wanted) -> list[Item]:
    found = list(items)
    for field, label in wanted.items():
        if label is not None:
            present = {labels_of(item)[field] for item in found}
            if not (kept := matching(str(label), present)):
                raise InputError(unknown(field, str(label), present))
            found = [item for item in found if labels_of(item)[field] in kept]
    return found


def _require_one(kind: str, labels: Sequence[Mapping[str, str]]) -> None:
    choices = {field: sorted({each[field] for each in labels}) for field in labels[0]}
    if open_choices := [f"{field}= ({listed(found)})" for field, found in choices.items() if len(found) > 1]:
        raise InputError(f"there are several figures of {kind}. Choose one with {listed(open_choices)}.")


def one_surface(kind: str, surfaces: Sequence[Surface], wanted: Wanted) -> Surface:
    found = _narrowed(surfaces, _labels, wanted)
    _require_one(kind, [_labels(surface) for surface in found])
    return found[0]


def fit_drawings(fits: Sequence[SurfaceFit], ages: Ages, bands: Bands) -> Iterator[Drawing]:
    def fitted_rates(train: Surface, rivals: Sequence[SurfaceFit]) -> Figure:
        return of_fit.fitted_rates(train, rivals, whole_ages(ages), bands())

    trains = {identity(fit.train): fit.train for fit in fits}
    yield Drawing("density", (), partial(of_fit.density, list(trains.values())))
    for key, train in trains.items():
        rivals, labels = [fit for fit in fits if identity(fit.train) == key], _file_labels(train)
        yield Drawing("rates", labels, partial(of_fit.rates, train))
        yield Drawing("fitted", labels, partial(fitted_rates, train, rivals))
        for fit in rivals:
            yield from (Drawing(kind, [fit.model, *labels], partial(draw, fit)) for kind, draw in _OF_ONE_FIT.items())


def fit_figure(fits: Sequence[SurfaceFit], kind: str, wanted: Wanted, ages: Ages, bands: Bands) -> Figure:
    def labels_of(fit: SurfaceFit) -> dict[str, str]:
        return {"model": fit.model} | _labels(fit.train)

    check_kind(kind, FIT_KINDS, ages)
    found = _narrowed(fits, labels_of, wanted)
    if kind != "density":
        _require_one(kind, [labels_of(fit) if kind in _OF_ONE_FIT else _labels(fit.train) for fit in found])
    return next(each for each in fit_drawings(found, ages, bands) if each.kind == kind).draw()


def _drawings_of(scene: Scene, ages: list[int]) -> Iterator[Drawing]:
    labels = [scene.entry, *_file_labels(scene.whole)]
    if scene.forecast.tracks:
        yield Drawing("indexes", labels, partial(of_forecast.indexes, scene))
    yield Drawing("rates", labels, partial(of_forecast.rates, scene, ages))
    if scene.life_table_rows:
        yield Drawing("life-expectancy", labels, partial(of_forecast.life_expectancies, scene, ages))
    yield Drawing("improvement", labels, partial(of_forecast.heat_map, scene))
    if (held_out := scene.held_out) is not None and (held_out.rates > 0).any():
        yield Drawing("errors", labels, partial(of_forecast.errors, scene, held_out))


def forecast_drawings(scenes: Iterable[Scene], ages: Ages = None) -> Iterator[Drawing]:
    """Each scene's own figures, and then those of the surfaces that several entries forecast."""
    chosen, rivals = whole_ages(ages), defaultdict(list)
    for scene in scenes:
        yield from _drawings_of(scene, chosen)
        central = replace(
            scene.forecast, paths=None, simulated_tracks={}
        )  # every surface's paths would fill the memory
        rivals[identity(scene.whole)].append(replace(scene, forecast=central))
    for some in rivals.values():
        if len(some) > 1:
            yield Drawing("comparison", _file_labels(some[0].whole), partial(of_forecast.by_year, some, chosen))
            yield Drawing("comparison-by-age", _file_labels(some[0].whole), partial(of_forecast.by_age, some))


def forecast_figure(scenes: Sequence[Scene], kind: str, ages: Ages) -> Figure:
    """``scenes`` are of one surface."""
    for drawing in forecast_drawings(scenes, ages):
        if drawing.kind == kind:
            return drawing.draw()
    entry, label = scenes[0].entry, scenes[0].whole.label
    lacks = {
        "indexes": f"{entry} has no indexes. Ask for its rates.",
        "life-expectancy": f"{label} is one open age group, with no life table. Ask for its rates.",
        "errors": f"{label} has no observed deaths in the forecast years. Give holdout=N.",
    }
    raise InputError(lacks.get(kind, f"only {entry} forecasts {label}. Give several entries to compare."))
