"""The `deep-lc` model, Richman and Wüthrich's extension of Lee-Carter: one neural network for all populations."""

import hashlib
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import mortbench as mb
from mortbench_plugins._common import Floats, Integers, central_ages, check_at_least, observed_years
from mortbench_plugins.models.ensemble.calibrated import Calibrated

_BATCH = 256
_ROUNDS = 20  # The gradient steps are taken in this many rounds, each on a new sample of cells.
_LEARNING_RATE = 0.006
_YEAR_SCALE, _AGE_SCALE = 15, 30  # Years and ages are divided by these, to give inputs of about unit size.
_TYPICAL_MISFIT = 0.2  # A cell is drawn less often if the sampling noise of its log rate exceeds this.
_SLOPE_YEARS = 5  # A forecast carries on the network's slope over this many last years.
_BACKTESTS = 4
_MOST_CACHED = 32

# Networks are slow to train, and a forecast, its paths and later windows' backtests all ask for the same ones.
_cached_networks: dict[Hashable, Any] = {}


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

    def rows(self, surface: mb.Surface, years: Integers) -> Any:
        """Return a sparse row of inputs for each age and year, with years running within ages."""
        from scipy.sparse import csr_matrix

        labelled = [[self._columns[each] for each in self._labels(surface, age)] for age in surface.age_labels]
        columns = np.repeat([[0, 1, *each] for each in labelled], len(years), axis=0)
        values = np.ones(columns.shape, dtype=np.float32)
        values[:, 0] = np.tile((years - self._origin) / _YEAR_SCALE + 1, len(surface.ages))
        values[:, 1] = np.repeat((central_ages(surface) - 50) / _AGE_SCALE, len(years))
        starts = np.arange(0, values.size + 1, len(values[0]))
        return csr_matrix((values.ravel(), columns.ravel(), starts), shape=(len(values), 2 + len(self._columns)))


def _cell_weights(surface: mb.Surface) -> Floats:
    """Return how far each cell's log rate ``[age, year]`` can be trusted, from 0 to 1."""
    known = np.isfinite(surface.rates)
    if surface.exposures is None:
        return known.astype(float)
    # These are expected deaths, since weights by observed ones would favour the cells that were high by chance.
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
    seen_through = 2004  # Its size and training were chosen on holdouts that end in this year.

    def __post_init__(self) -> None:
        check_at_least(1, layers=self.layers, width=self.width)
        check_at_least(_ROUNDS, steps=self.steps)
        check_at_least(0, seed=self.seed)

    def forecast(self, train: Sequence[mb.Surface], horizon: int) -> list[Floats | mb.Skip]:
        """Return the central rates ``[age, step]`` of each surface."""
        skips = [_reason_to_skip(surface) for surface in train]
        usable = [surface for surface, skip in zip(train, skips, strict=True) if skip is None]
        rates = self._project(usable, horizon)
        return [skip or next(rates) for skip in skips]

    def simulate(
        self, train: Sequence[mb.Surface], horizon: int, paths: int, rng: np.random.Generator
    ) -> Iterator[Floats | mb.Skip]:
        """Yield paths ``[path, age, step]`` for each surface, with errors as large as those of inner backtests."""
        return Calibrated(backtests=_BACKTESTS).simulate(train, horizon, paths, rng, [_NetworkMember(self)])

    def _project(self, train: Sequence[mb.Surface], horizon: int) -> Iterator[Floats]:
        """Train the network on these surfaces, and yield the rates ``[age, step]`` of each."""
        ordered = sorted(train, key=lambda surface: surface.label)  # The order given must not change the result.
        features = _Features(ordered)
        network = self._network(ordered, features)
        for surface in train:
            # Beyond its data a network bends at random, so its last years' slope is carried on instead.
            span = min(_SLOPE_YEARS, surface.years[-1] - surface.years[0])
            earlier, last = network.predict(features.rows(surface, surface.years[-1] - np.r_[span, 0])).reshape(-1, 2).T
            changes = np.outer((last - earlier) / span, surface.period * np.arange(1, horizon + 1))
            yield np.exp((surface.log_rates.mean(axis=1) + last)[:, None] + changes)

    def _network(self, train: Sequence[mb.Surface], features: _Features) -> Any:
        """Return the network for each log rate's departure from its mean over the years, Lee-Carter's a(x)."""
        from scipy.sparse import vstack

        inputs = vstack([features.rows(surface, surface.years) for surface in train], format="csr")
        centred = [surface.log_rates - surface.log_rates.mean(axis=1, keepdims=True) for surface in train]
        targets = np.concatenate(centred, axis=None, dtype=np.float32)
        weights = np.concatenate([_cell_weights(surface) for surface in train], axis=None)
        data = b"".join(each.tobytes() for each in (inputs.data, inputs.indices, targets, weights))
        key = self, hashlib.sha256(data).digest()
        if key not in _cached_networks:
            if len(_cached_networks) >= _MOST_CACHED:
                del _cached_networks[next(iter(_cached_networks))]
            _cached_networks[key] = self._train(inputs, targets, weights)
        return _cached_networks[key]

    def _train(self, inputs: Any, targets: NDArray[np.float32], weights: Floats) -> Any:
        """Train a network on cells drawn in proportion to their weights."""
        from sklearn.neural_network import MLPRegressor

        rng = np.random.default_rng(self.seed)
        network = MLPRegressor(
            hidden_layer_sizes=(self.width,) * self.layers,
            batch_size=_BATCH,
            learning_rate_init=_LEARNING_RATE,
            shuffle=False,
            random_state=self.seed,
        )
        snapshots = []
        for _ in range(_ROUNDS):
            drawn = rng.choice(len(targets), _BATCH * (self.steps // _ROUNDS), p=weights / weights.sum())
            network.partial_fit(inputs[drawn], targets[drawn])
            snapshots.append([each.copy() for each in network.coefs_ + network.intercepts_])
        # The weights jitter around their optimum, and their mean over the last rounds lies nearer to it.
        averaged = [np.mean(each, axis=0) for each in zip(*snapshots[-_ROUNDS // 2 :], strict=True)]
        network.coefs_, network.intercepts_ = averaged[: self.layers + 1], averaged[self.layers + 1 :]
        return network


def _reason_to_skip(surface: mb.Surface) -> mb.Skip | None:
    try:
        observed_years(surface)
    except mb.Skip as skip:
        return skip
    return None if (surface.rates > 0).any() else mb.Skip("no rate is above zero; choose other ages or years")


@dataclass(frozen=True)
class _NetworkMember:
    """The network as an `mb.Member` without paths, so that `Calibrated` can backtest it."""

    model: DeepLeeCarter
    name: str = "deep-lc"

    def forecast(self, train: Sequence[mb.Surface], horizon: int) -> list[Floats]:
        if skip := next(filter(None, map(_reason_to_skip, train)), None):
            raise skip
        return list(self.model._project(train, horizon))

    def simulate(self, train: Sequence[mb.Surface], horizon: int, paths: int) -> None:
        return None


@mb.hookimpl
def mortbench_models() -> dict[str, type]:
    return {"deep-lc": DeepLeeCarter}
