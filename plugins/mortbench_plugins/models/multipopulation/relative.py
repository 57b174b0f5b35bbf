"""A pension scheme or a region, forecast as a ratio to a larger population."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models.multipopulation.ratio import Ratio
from mortbench_plugins.models.multipopulation.reference import Regrouping, choose_reference


@dataclass(frozen=True)
class _Relation:
    """How a surface follows from its reference's rates."""

    regrouping: Regrouping
    ratio: Ratio

    @classmethod
    def of(cls, surface: mb.Surface, reference: mb.Surface) -> "_Relation":
        regrouping = Regrouping.between(reference, surface)
        shared = np.intersect1d(surface.years, reference.years[np.isfinite(reference.rates).any(axis=0)])
        rates = np.exp(reference.log_rates[:, np.isin(reference.years, shared)])
        expected = np.full(surface.rates.shape, np.nan)
        expected[:, np.isin(surface.years, shared)] = regrouping(rates)
        if surface.deaths is None:
            warnings.warn("note: the data are rates only, so their ratio was fitted by least squares", stacklevel=1)
        return cls(regrouping, Ratio(surface, expected))


class Relative:
    """A small population's rates as a large one's forecast, times a ratio that is smooth in age."""

    scope = "dataset"

    def __init__(self, reference: str | int | None = None, entry: str = "blend") -> None:
        self.reference = None if reference is None else str(reference)  # a region's code reads as a number
        self.members = [entry]

    def forecast(
        self, train: Sequence[mb.Surface], horizon: int, members: Sequence[mb.Member]
    ) -> list[Floats | mb.Skip]:
        references, relations = self._relate(train, members)
        futures = dict(zip(references, members[0].forecast(list(references.values()), horizon), strict=True))
        found: list[Floats | mb.Skip] = []
        for surface, relation in zip(train, relations, strict=True):
            if isinstance(relation, _Relation):
                found.append(relation.regrouping(futures[surface.sex]) * np.exp(relation.ratio.central(horizon)))
            else:
                found.append(relation or futures[surface.sex])
        return found

    def simulate(
        self,
        train: Sequence[mb.Surface],
        horizon: int,
        paths: int,
        rng: np.random.Generator,
        members: Sequence[mb.Member],
    ) -> Iterator[Floats | mb.Skip]:
        references, relations = self._relate(train, members)
        drawn = members[0].simulate(list(references.values()), horizon, paths)
        if drawn is None:
            yield from [mb.Skip(f"{members[0].name} simulates no paths; give an entry that does")] * len(train)
            return
        futures = dict(zip(references, drawn, strict=True))
        for surface, relation in zip(train, relations, strict=True):
            if isinstance(relation, _Relation):
                yield relation.regrouping(futures[surface.sex]) * np.exp(relation.ratio.paths(horizon, paths, rng))
            else:
                yield relation or futures[surface.sex]

    def _relate(
        self, train: Sequence[mb.Surface], members: Sequence[mb.Member]
    ) -> tuple[dict[str, mb.Surface], list[_Relation | mb.Skip | None]]:
        """Each sex's reference, and each surface's relation to it: None for a reference itself."""
        if len(members) > 1:
            raise mb.Skip("entry must be one entry; put a sweep outside its quotes, as in entry={lc,apci}")
        references, skips = {}, {}
        for sex in sorted({surface.sex for surface in train}):
            try:
                references[sex] = self._reference_among([each for each in train if each.sex == sex])
            except mb.Skip as skip:
                skips[sex] = skip
        if not references:
            raise next(iter(skips.values()))
        return references, [skips.get(each.sex) or _relation(each, references[each.sex]) for each in train]

    def _reference_among(self, surfaces: Sequence[mb.Surface]) -> mb.Surface:
        reference = choose_reference(surfaces, self.reference)
        if self.reference is None:
            alone = (
                f"no other population has the same sex and last year, so this is the forecast of {self.members[0]}; "
                "add a reference with --data and --pool"
            )
            chosen = f"note: the reference is {reference.population}"
            warnings.warn(alone if len(surfaces) == 1 else chosen, stacklevel=1)
        return reference


def _relation(surface: mb.Surface, reference: mb.Surface) -> _Relation | mb.Skip | None:
    try:
        return None if surface is reference else _Relation.of(surface, reference)
    except mb.Skip as skip:
        return skip
