"""The model `relative`, which forecasts a pension scheme or a region as a ratio to a larger population.

It chooses a reference population, converts the reference's rates to each surface's age groups, and fits the log ratio
between the two. Another entry forecasts the reference.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats, central_ages, matern_correlations, principal_shapes
from mortbench_plugins.models._smoothing import WeightedLogRates
from mortbench_plugins.models.ensemble.backtests import paths_or_none
from mortbench_plugins.models.multipopulation.groups import SurfaceGroup, same_ages

_DOMINANT = 0.49  # the share of all deaths that marks a reference: a country beside its own regions has about half

# The sizes are standard deviations of the log ratio. Where there are several, each is equally likely beforehand.
_CURVE_SIZES = (0.02, 0.06, 0.15, 0.4)
_DEPARTURE_SIZES = (0.01, 0.03, 0.08, 0.2)
_LEVEL_SIZE = 1.0
_CORRELATION_LENGTH = 40.0  # years of age over which the ratio is alike
_DETAIL = 0.03  # what each age may have of its own, as a share of the curve's size
_DEPARTURE_SHAPES = 6  # smooth shapes over age that describe a year's departure
_PERSISTENCE = 0.98  # the share of a departure that lasts to the next year
_CELL_NOISE = 0.02  # the standard deviation of a cell's log ratio beyond its sampling noise
_MOST_PERIODS = 25  # of the latest data that are fitted
_MOST_STEPS, _TOLERANCE = 30, 1e-3


def _deaths_a_year(surface: mb.Surface) -> float:
    assert surface.deaths is not None
    return float(np.nansum(surface.deaths) / max(np.isfinite(surface.deaths).any(axis=0).sum(), 1))


def choose_reference(surfaces: Sequence[mb.Surface], name: str | None) -> mb.Surface:
    """The reference among surfaces of one sex: the one named, or else one with half the deaths, or else their sum."""
    if name is not None:
        if named := [each for each in surfaces if each.population == name]:
            return named[0]
        first, found = surfaces[0], ", ".join(each.population for each in surfaces[:8])
        raise mb.Skip(
            f"the reference '{name}' is not among the {first.sex} surfaces that end in {first.years[-1]} ({found}); "
            "check its name, sex and years, and join the two with --pool"
        )
    if len(surfaces) == 1:
        return surfaces[0]
    counted = [each for each in surfaces if each.deaths is not None]
    if len(counted) < len(surfaces):
        raise mb.Skip("without deaths for every population it cannot tell which is the largest; give reference=NAME")
    largest = max(counted, key=_deaths_a_year)
    if _deaths_a_year(largest) >= _DOMINANT * sum(map(_deaths_a_year, counted)):
        return largest
    whole = SurfaceGroup.of([each for each in counted if same_ages(each, largest)]).combined()
    return replace(whole, population="the sum of the populations")


def _regrouping(reference: mb.Surface, surface: mb.Surface) -> Callable[[Floats], Floats]:
    """A function that converts the reference's rates ``[..., age, year]`` to the surface's age groups.

    A group that the reference's groups make up exactly gets their mean rate. For any other, log rates are interpolated.
    """
    starts, ends = reference.ages, reference.ages + reference.widths
    if surface.ages[0] < starts[0] or surface.ages[-1] >= ends[-1]:
        labels = reference.age_labels
        raise mb.Skip(f"{reference.label} has only the ages {labels[0]}-{labels[-1]}; choose those with --ages")
    inside = (starts >= surface.ages[:, None]) & (ends <= (surface.ages + surface.widths)[:, None])
    whole = np.isin(surface.ages, starts) & inside.any(axis=1)
    weights = inside * whole[:, None] * _years_lived(reference)
    means = weights / np.where(whole, weights.sum(axis=1), 1)[:, None]
    middles = central_ages(surface), central_ages(reference)
    interpolation = np.array([np.interp(*middles, row) for row in np.eye(len(starts))]).T[~whole]

    def regroup(rates: Floats) -> Floats:
        regrouped: Floats = means @ rates
        if not whole.all():
            regrouped[..., ~whole, :] = np.exp(interpolation @ np.log(np.maximum(rates, 1e-12)))
        return regrouped

    return regroup


def _years_lived(surface: mb.Surface) -> Floats:
    """The years lived in each group at the last year's rates, up to a factor. They stand in for exposures."""
    rates = np.exp(surface.log_rates[:, -1])
    hazards = np.minimum(rates * surface.widths, 30)
    return np.asarray(np.exp(-np.minimum(np.cumsum(hazards) - hazards, 300)) * -np.expm1(-hazards) / rates)


@dataclass(frozen=True)
class _Posterior:
    """The posterior for one choice of sizes. Its parameters are the curve, then each year's weights on the shapes."""

    departure_size: float
    mean: Floats
    root: Floats
    """The lower Cholesky factor of their precision."""
    log_evidence: float


class LogRatioModel:
    """A surface's log ratio to the ``expected`` rates ``[age, year]``, which are NaN where they are unknown.

    The log ratio is a curve over age, plus departures from that curve that fade. Both are Gaussian processes of unknown
    size, so the fits for several sizes are averaged by how likely each is.
    """

    def __init__(self, surface: mb.Surface, expected: Floats) -> None:
        usable = np.isfinite(surface.rates * expected)
        columns = np.flatnonzero(usable.any(axis=0))[-_MOST_PERIODS:]
        if not len(columns):
            raise mb.Skip("it has no cell in common with its reference; choose other ages or years")
        self._surface, self._years = surface.select(years=surface.years[columns]), surface.years[columns]
        self._usable, self._expected = usable[:, columns], np.where(usable, expected, 1.0)[:, columns]
        self._origin = int(surface.years[-1])
        self._correlations = matern_correlations(central_ages(surface), _CORRELATION_LENGTH)
        self._shapes = principal_shapes(self._correlations, _DEPARTURE_SHAPES)
        self._observed = WeightedLogRates.of(self._surface) if surface.deaths is None else None
        equations = self._settled_equations()
        self._posteriors = [self._posterior(*equations, *sizes) for sizes in product(_CURVE_SIZES, _DEPARTURE_SIZES)]
        evidence = np.array([each.log_evidence for each in self._posteriors])
        self._probabilities = np.exp(evidence - evidence.max()) / np.exp(evidence - evidence.max()).sum()

    def _linearised(self, log_ratios: Floats) -> tuple[Floats, Floats]:
        """Each cell's weight and working log ratio."""
        if self._observed is not None:
            precisions, response = self._observed.scale, self._observed.logs - np.log(self._expected)
        else:
            assert self._surface.exposures is not None
            fitted = self._expected * np.exp(log_ratios)
            precisions, response = self._surface.exposures * fitted, log_ratios + self._surface.rates / fitted - 1
        weights = precisions / (1 + _CELL_NOISE**2 * precisions)
        return np.where(self._usable & np.isfinite(weights), weights, 0.0), np.where(self._usable, response, 0.0)

    def _equations(self, log_ratios: Floats) -> tuple[Floats, Floats]:
        """The data's information on the parameters, and their weighted sums."""
        from scipy.linalg import block_diag

        weights, response = self._linearised(log_ratios)
        crossed = weights[:, :, None] * self._shapes[:, None, :]
        within_years = block_diag(*np.einsum("ati,aj->tij", crossed, self._shapes))
        border = crossed.reshape(len(weights), -1)
        information = np.block([[np.diag(weights.sum(axis=1)), border], [border.T, within_years]])
        return information, np.append((weights * response).sum(axis=1), (weights * response).T @ self._shapes)

    def _settled_equations(self) -> tuple[Floats, Floats]:
        """The equations linearised at the fit for middling sizes, which is near enough to the fit for any sizes."""
        log_ratios, ages = np.zeros(self._expected.shape), len(self._shapes)
        for _ in range(_MOST_STEPS):
            equations = self._equations(log_ratios)
            mean = self._posterior(*equations, _CURVE_SIZES[2], _DEPARTURE_SIZES[1]).mean
            move = mean[:ages, None] + self._shapes @ mean[ages:].reshape(len(self._years), -1).T - log_ratios
            if np.abs(move).max() < _TOLERANCE:
                break
            log_ratios = log_ratios + np.clip(move, -1, 1)
        return equations

    def _posterior(self, information: Floats, sums: Floats, curve_size: float, departure_size: float) -> _Posterior:
        """Combine the data's equations with the prior for these sizes."""
        from scipy.linalg import block_diag, cho_solve

        ages, shapes = self._shapes.shape
        curve = _LEVEL_SIZE**2 + curve_size**2 * (self._correlations + _DETAIL**2 * np.eye(ages))
        over_years = departure_size**2 * _PERSISTENCE ** np.abs(self._years[:, None] - self._years)
        prior = block_diag(np.linalg.inv(curve), np.kron(np.linalg.inv(over_years), np.eye(shapes)))
        root = np.linalg.cholesky(information + prior)
        mean = cho_solve((root, True), sums)
        spread = np.linalg.slogdet(curve)[1] + shapes * np.linalg.slogdet(over_years)[1]
        return _Posterior(departure_size, mean, root, (sums @ mean - spread) / 2 - np.log(root.diagonal()).sum())

    def _years_ahead(self, horizon: int) -> Floats:
        """The years from the last fitted one to each step of the forecast."""
        return np.asarray(self._origin - self._years[-1] + self._surface.period * np.arange(1.0, horizon + 1))

    def central(self, horizon: int) -> Floats:
        """The expected log ratio ``[age, step]``."""
        (ages, shapes), mean = self._shapes.shape, self._probabilities @ [each.mean for each in self._posteriors]
        departure = np.outer(self._shapes @ mean[-shapes:], _PERSISTENCE ** self._years_ahead(horizon))
        return np.asarray(mean[:ages, None] + departure)

    def paths(self, horizon: int, paths: int, rng: np.random.Generator) -> Floats:
        """Log ratios ``[path, age, step]``. Without counts they carry sampling noise, which the scorer cannot add."""
        from scipy.linalg import solve_triangular

        ages, shapes = self._shapes.shape
        chosen = rng.choice(len(self._probabilities), paths, p=self._probabilities)
        drawn = rng.standard_normal((paths, len(self._posteriors[0].mean)))
        for position in np.unique(chosen):
            posterior, rows = self._posteriors[position], chosen == position
            drawn[rows] = posterior.mean + solve_triangular(posterior.root, drawn[rows].T, lower=True, trans="T").T
        sizes = np.array([each.departure_size for each in self._posteriors])[chosen, None]
        departures, log_ratios = drawn[:, -shapes:], np.empty((paths, ages, horizon))
        for step, kept in enumerate(_PERSISTENCE ** np.diff(self._years_ahead(horizon), prepend=0)):
            departures = kept * departures + np.sqrt(1 - kept**2) * sizes * rng.standard_normal((paths, shapes))
            log_ratios[..., step] = drawn[:, :ages] + departures @ self._shapes.T
        if self._observed is not None:
            noise = np.minimum(self._observed.scale.max(axis=1, keepdims=True) ** -0.5, _LEVEL_SIZE)
            log_ratios += noise * rng.standard_normal(log_ratios.shape)
        return log_ratios


Relation = tuple[Callable[[Floats], Floats], LogRatioModel]
"""How a surface follows from its reference's rates: by regrouping their ages, and then by a ratio."""


def _relation(surface: mb.Surface, reference: mb.Surface) -> Relation | mb.Skip | None:
    """The surface's relation to its reference, or the reason why it has none. The reference itself gets None."""
    if surface is reference:
        return None
    shared = np.intersect1d(surface.years, reference.years[np.isfinite(reference.rates).any(axis=0)])
    expected = np.full(surface.rates.shape, np.nan)
    try:
        regrouping = _regrouping(reference, surface)
        rates = np.exp(reference.log_rates[:, np.isin(reference.years, shared)])
        expected[:, np.isin(surface.years, shared)] = regrouping(rates)
        if surface.deaths is None:
            warnings.warn("note: the data are rates only, so their ratio was fitted by least squares", stacklevel=1)
        return regrouping, LogRatioModel(surface, expected)
    except mb.Skip as skip:
        return skip


class Relative:
    """A small population's rates as a large one's forecast, times a ratio that is smooth in age."""

    scope = "dataset"

    def __init__(self, reference: str | int | None = None, entry: str = "blend") -> None:
        self.reference = None if reference is None else str(reference)  # A region's code may be read as a number.
        self.members = [entry]

    def forecast(
        self, train: Sequence[mb.Surface], horizon: int, members: Sequence[mb.Member]
    ) -> list[Floats | mb.Skip]:
        """Each surface's central rates ``[age, step]``: its reference's forecast times the expected ratio."""
        references, relations = self._relate(train, members)
        futures = dict(zip(references, members[0].forecast(list(references.values()), horizon), strict=True))
        found: list[Floats | mb.Skip] = []
        for surface, relation in zip(train, relations, strict=True):
            if isinstance(relation, tuple):
                regrouping, ratio = relation
                found.append(regrouping(futures[surface.sex]) * np.exp(ratio.central(horizon)))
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
        """Each surface's paths ``[path, age, step]``: its reference's paths times simulated ratios."""
        references, relations = self._relate(train, members)
        drawn = paths_or_none(members[0], list(references.values()), horizon, paths)
        if drawn is None:
            yield from [mb.Skip(f"{members[0].name} simulates no paths; give an entry that does")] * len(train)
            return
        futures = dict(zip(references, drawn, strict=True))
        for surface, relation in zip(train, relations, strict=True):
            if isinstance(relation, tuple):
                regrouping, ratio = relation
                yield regrouping(futures[surface.sex]) * np.exp(ratio.paths(horizon, paths, rng))
            else:
                yield relation or futures[surface.sex]

    def _relate(
        self, train: Sequence[mb.Surface], members: Sequence[mb.Member]
    ) -> tuple[dict[str, mb.Surface], list[Relation | mb.Skip | None]]:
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
        """The reference for surfaces of one sex. If the user named none, a note says which was chosen."""
        reference = choose_reference(surfaces, self.reference)
        if self.reference is None:
            alone = (
                f"no other population has the same sex and last year, so this is the forecast of {self.members[0]}; "
                "add a reference with --data and --pool"
            )
            chosen = f"note: the reference is {reference.population}"
            warnings.warn(alone if len(surfaces) == 1 else chosen, stacklevel=1)
        return reference
