"""The log ratio of a population's rates to a reference's: a curve over age, and departures from it that fade.

Both parts are Gaussian processes of unknown size, so fits for several sizes are averaged by how likely each is.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._ages import central_ages
from mortbench_plugins.models._smoothing.observations import Observations

_CURVE_SIZES = (0.02, 0.06, 0.15, 0.4)  # standard deviations of the log ratio, each as likely beforehand
_DEPARTURE_SIZES = (0.01, 0.03, 0.08, 0.2)
_LEVEL_SIZE = 1.0
_REACH = 40.0  # years of age over which the ratio is alike
_DETAIL = 0.03  # of the curve's size: what each age may have of its own
_DEPARTURE_SHAPES = 6
_PERSISTENCE = 0.98  # of a departure, from one year to the next
_CELL_NOISE = 0.02  # beyond sampling
_MOST_PERIODS = 25
_MOST_STEPS, _TOLERANCE = 30, 1e-3


def _likeness(ages: Floats) -> Floats:
    """Matérn 3/2 correlations between the ages."""
    distances = np.sqrt(3) * np.abs(ages[:, None] - ages) / _REACH
    return np.asarray((1 + distances) * np.exp(-distances))


@dataclass(frozen=True)
class _Posterior:
    """The parameters given the sizes: the curve at each age, then each year's weights on the shapes."""

    departure_size: float
    mean: Floats
    root: Floats
    """The lower Cholesky factor of their precision."""
    log_evidence: float


class Ratio:
    """A surface's log ratio to the ``expected`` rates ``[age, year]``, which are NaN where they are unknown."""

    def __init__(self, surface: mb.Surface, expected: Floats) -> None:
        usable = np.isfinite(surface.rates * expected)
        columns = np.flatnonzero(usable.any(axis=0))[-_MOST_PERIODS:]
        if not len(columns):
            raise mb.Skip("it has no cell in common with its reference; choose other ages or years")
        self._surface, self._years = surface.select(years=surface.years[columns]), surface.years[columns]
        self._usable, self._expected = usable[:, columns], np.where(usable, expected, 1.0)[:, columns]
        self._origin, self._likeness = int(surface.years[-1]), _likeness(central_ages(surface))
        variances, shapes = np.linalg.eigh(self._likeness)
        self._shapes = (shapes * np.sqrt(np.maximum(variances, 0)))[:, -_DEPARTURE_SHAPES:]
        self._seen = Observations.of(self._surface) if surface.deaths is None else None
        equations = self._settled_equations()
        self._posteriors = [self._posterior(*equations, *sizes) for sizes in product(_CURVE_SIZES, _DEPARTURE_SIZES)]
        evidence = np.array([each.log_evidence for each in self._posteriors])
        self._chances = np.exp(evidence - evidence.max()) / np.exp(evidence - evidence.max()).sum()

    def _linearised(self, log_ratios: Floats) -> tuple[Floats, Floats]:
        """Each cell's weight and working log ratio."""
        if self._seen is not None:
            precisions, response = self._seen.scale, self._seen.logs - np.log(self._expected)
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
        """The equations about the fit for middling sizes, which is near enough to the fit for any."""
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
        from scipy.linalg import block_diag, cho_solve

        ages, shapes = self._shapes.shape
        curve = _LEVEL_SIZE**2 + curve_size**2 * (self._likeness + _DETAIL**2 * np.eye(ages))
        over_years = departure_size**2 * _PERSISTENCE ** np.abs(self._years[:, None] - self._years)
        prior = block_diag(np.linalg.inv(curve), np.kron(np.linalg.inv(over_years), np.eye(shapes)))
        root = np.linalg.cholesky(information + prior)
        mean = cho_solve((root, True), sums)
        spread = np.linalg.slogdet(curve)[1] + shapes * np.linalg.slogdet(over_years)[1]
        return _Posterior(departure_size, mean, root, (sums @ mean - spread) / 2 - np.log(root.diagonal()).sum())

    def _years_ahead(self, horizon: int) -> Floats:
        return np.asarray(self._origin - self._years[-1] + self._surface.period * np.arange(1.0, horizon + 1))

    def central(self, horizon: int) -> Floats:
        """The expected log ratio ``[age, step]``."""
        (ages, shapes), mean = self._shapes.shape, self._chances @ [each.mean for each in self._posteriors]
        departure = np.outer(self._shapes @ mean[-shapes:], _PERSISTENCE ** self._years_ahead(horizon))
        return np.asarray(mean[:ages, None] + departure)

    def paths(self, horizon: int, paths: int, rng: np.random.Generator) -> Floats:
        """Log ratios ``[path, age, step]``. Without counts they carry sampling noise, which the scorer cannot add."""
        from scipy.linalg import solve_triangular

        ages, shapes = self._shapes.shape
        chosen = rng.choice(len(self._chances), paths, p=self._chances)
        drawn = rng.standard_normal((paths, len(self._posteriors[0].mean)))
        for position in np.unique(chosen):
            posterior, rows = self._posteriors[position], chosen == position
            drawn[rows] = posterior.mean + solve_triangular(posterior.root, drawn[rows].T, lower=True, trans="T").T
        sizes = np.array([each.departure_size for each in self._posteriors])[chosen, None]
        departures, log_ratios = drawn[:, -shapes:], np.empty((paths, ages, horizon))
        for step, kept in enumerate(_PERSISTENCE ** np.diff(self._years_ahead(horizon), prepend=0)):
            departures = kept * departures + np.sqrt(1 - kept**2) * sizes * rng.standard_normal((paths, shapes))
            log_ratios[..., step] = drawn[:, :ages] + departures @ self._shapes.T
        if self._seen is not None:
            noise = np.minimum(self._seen.scale.max(axis=1, keepdims=True) ** -0.5, _LEVEL_SIZE)
            log_ratios += noise * rng.standard_normal(log_ratios.shape)
        return log_ratios
