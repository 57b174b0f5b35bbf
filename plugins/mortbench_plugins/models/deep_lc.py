"""Richman and Wüthrich's extension of Lee-Carter: one neural network for every population."""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import mortbench as mb
from mortbench_plugins._arrays import Floats, Integers
from mortbench_plugins.models._common import central_ages, check_at_least, observed_years
from mortbench_plugins.models.ensemble.calibrated import Calibrated

_BATCH = 256
_ROUNDS = 20
_LEARNING_RATE = 0.006
_YEARS_A_UNIT, _AGES_A_UNIT = 15, 30
_TYPICAL_MISFIT = 0.2  # of a log rate; a cell whose sampling noise exceeds it is drawn less often
_SLOPE_YEARS = 5
_BACKTESTS = 4
_MOST_REMEMBERED = 32

# A forecast, its paths and later windows' backtests all ask for the same networks, which are slow to train.
_remembered: dict[Hashable, Any] = {}


class _Features:
    """A cell's inputs: its year and age as numbers, and indicators of its age group, sex and population.

    The first layer's weights on an indicator are that label's embedding.
    """

    def __init__(self, train: Sequence[mb.Surface]) -> None:
        self._origin = max(surface.years[-1] for surface in train)
        labels = [each for surface in train for age in surface.age_labels for each in self._labels(surface, age)]
        self._columns = {label: 2 + position for position, label in enumerate(dict.fromkeys(labels))}

    @staticmethod
    def _labels(surface: mb.Surface, age: str) -> tuple[Hashable, ...]:
        return ("age", age), ("sex", surface.sex), ("population", surface.population)

    def of(self, surface: mb.Surface, years: Integers) -> Any:
        """A sparse row for each age and year, with years running within ages."""
        from scipy.sparse import csr_matrix

        labelled = [[self._columns[each] for each in self._labels(surface, age)] for age in surface.age_labels]
        columns = np.repeat([[0, 1, *each] for each in labelled], len(years), axis=0)
        values = np.ones(columns.shape, dtype=np.float32)
        values[:, 0] = np.tile((years - self._origin) / _YEARS_A_UNIT + 1, len(surface.ages))
        values[:, 1] = np.repeat((central_ages(surface) - 50) / _AGES_A_UNIT, len(years))
        starts = np.arange(0, values.size + 1, len(values[0]))
        return csr_matrix((values.ravel(), columns.ravel(), starts), shape=(len(values), 2 + len(self._columns)))


def _cell_weights(surface: mb.Surface) -> Floats:
    """How much each cell's log rate ``[age, year]`` can be trusted, from 0 to 1."""
    known = np.isfinite(surface.rates)
    if surface.exposures is None:
        return known.astype(float)
    # Expected deaths, since weights by observed ones would favour the cells that were high by chance.
    deaths = np.nan_to_num(surface.exposures) * np.exp(surface.log_rates.mean(axis=1, keepdims=True))
    return np.asarray(known * deaths / (deaths + _TYPICAL_MISFIT**-2))


@dataclass(frozen=True, kw_only=True)
class DeepLeeCarter:
    """One neural network for all populations, from year, age, sex and population to the log rate.

    Args:
        layers: The number of hidden layers.
        width: The units in each.
        steps: The gradient steps that train it, whatever the size of the data.
        seed: Fixes the first weights and the order of the cells.
    """

    layers: int = 3
    width: int = 48
    steps: int = 2000
    seed: int = 0
    scope = "dataset"

    def __post_init__(self) -> None:
        check_at_least(1, layers=self.layers, width=self.width)
        check_at_least(_ROUNDS, steps=self.steps)
        check_at_least(0, seed=self.seed)

    def forecast(self, train: Sequence[mb.Surface], horizon: int) -> list[Floats | mb.Skip]:
        """The central rates ``[age, step]`` of each surface."""
        skips = [_why_not(surface) for surface in train]
        usable = [surface for surface, skip in zip(train, skips, strict=True) if skip is None]
        rates = self._projected(usable, horizon)
        return [skip or next(rates) for skip in skips]

    def simulate(
        self, train: Sequence[mb.Surface], horizon: int, paths: int, rng: np.random.Generator
    ) -> Iterator[Floats | mb.Skip]:
        """Paths ``[path, age, step]`` for each surface. A network has no law of errors, so backtests give one."""
        return Calibrated(backtests=_BACKTESTS).simulate(train, horizon, paths, rng, [_PointsOnly(self)])

    def _projected(self, train: Sequence[mb.Surface], horizon: int) -> Iterator[Floats]:
        ordered = sorted(train, key=lambda surface: surface.label)  # so that the order given changes nothing
        features = _Features(ordered)
        network = self._network(ordered, features)
        for surface in train:
            # Beyond its data a network bends at random, so its last years' slope is carried on instead.
            span = min(_SLOPE_YEARS, surface.years[-1] - surface.years[0])
            earlier, last = network.predict(features.of(surface, surface.years[-1] - np.r_[span, 0])).reshape(-1, 2).T
            changes = np.outer((last - earlier) / span, surface.period * np.arange(1, horizon + 1))
            yield np.exp((surface.log_rates.mean(axis=1) + last)[:, None] + changes)

    def _network(self, train: Sequence[mb.Surface], features: _Features) -> Any:
        """The network of each log rate's departure from its mean over the years, which is Lee-Carter's a(x)."""
        from scipy.sparse import vstack

        inputs = vstack([features.of(surface, surface.years) for surface in train], format="csr")
        centred = [surface.log_rates - surface.log_rates.mean(axis=1, keepdims=True) for surface in train]
        targets = np.concatenate(centred, axis=None, dtype=np.float32)
        weights = np.concatenate([_cell_weights(surface) for surface in train], axis=None)
        data = b"".join(each.tobytes() for each in (inputs.data, inputs.indices, targets, weights))
        key = self, hashlib.sha256(data).digest()
        if key not in _remembered:
            if len(_remembered) >= _MOST_REMEMBERED:
                del _remembered[next(iter(_remembered))]
            _remembered[key] = self._trained(inputs, targets, weights)
        return _remembered[key]

    def _trained(self, inputs: Any, targets: NDArray[np.float32], weights: Floats) -> Any:
        from sklearn.neural_network import MLPRegressor

        rng = np.random.default_rng(self.seed)
        network = MLPRegressor(
            hidden_layer_sizes=(self.width,) * self.layers,
            batch_size=_BATCH,
            learning_rate_init=_LEARNING_RATE,
            shuffle=False,
            random_state=self.seed,
        )
        settled = []
        for _ in range(_ROUNDS):
            drawn = rng.choice(len(targets), _BATCH * (self.steps // _ROUNDS), p=weights / weights.sum())
            network.partial_fit(inputs[drawn], targets[drawn])
            settled.append([each.copy() for each in network.coefs_ + network.intercepts_])
        # The weights jitter around their optimum, and their mean over the last rounds lies nearer to it.
        averaged = [np.mean(each, axis=0) for each in zip(*settled[-_ROUNDS // 2 :], strict=True)]
        network.coefs_, network.intercepts_ = averaged[: self.layers + 1], averaged[self.layers + 1 :]
        return network


def _why_not(surface: mb.Surface) -> mb.Skip | None:
    try:
        observed_years(surface)
    except mb.Skip as skip:
        return skip
    return None if (surface.rates > 0).any() else mb.Skip("no rate is above zero; choose other ages or years")


@dataclass(frozen=True)
class _PointsOnly:
    """The network as a member of `Calibrated`."""

    model: DeepLeeCarter
    name: str = "deep-lc"

    def forecast(self, train: Sequence[mb.Surface], horizon: int) -> list[Floats]:
        if skip := next(filter(None, map(_why_not, train)), None):
            raise skip
        return list(self.model._projected(train, horizon))

    def simulate(self, train: Sequence[mb.Surface], horizon: int, paths: int) -> None:
        return None


@mb.hookimpl
def mortbench_models() -> dict[str, Callable[..., object]]:
    return {"deep-lc": DeepLeeCarter}
