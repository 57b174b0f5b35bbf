"""Gradient boosting, trained on all the populations at once. It needs only scikit-learn.

mortbench run --plugin examples/boosting.py -m boosting -m lc+rwd
"""

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

import mortbench as mb

LAGS = 15


def features(train: mb.Surface, origin: int, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Each age's recent level, and a row that describes the age, using only the columns up to `origin`."""
    past = train.log_rates[:, origin + 1 - LAGS : origin + 1]
    level = past[:, -3:].mean(axis=1)
    departures = [past[:, -1], *past.reshape(len(past), 3, -1).mean(axis=2).T] - level
    shared = np.broadcast_arrays(step, train.sex == "male", departures[1].mean(), level)
    return level, np.column_stack([train.ages, *departures, *shared])


class Boosting:
    """Boosted trees that learn, from every population's past, how far a log rate moves from its recent level."""

    scope = "dataset"  # The model gets all the populations, each cut at the origin.
    min_periods = LAGS + 1
    seen_through = 1974  # Its features and constants were tried on no later year.

    def __init__(self, trees: int = 150, draws: int = 1000):
        self.trees, self.draws = trees, draws

    def forecast(self, trains: list[mb.Surface], horizon: int, rng: np.random.Generator) -> list[np.ndarray | mb.Skip]:
        usable = [each for each in trains if len(each.years) > LAGS and (np.diff(each.years) == each.period).all()]
        skip = mb.Skip(f"it needs more than {LAGS} consecutive periods")
        if not usable:
            raise skip
        rows, moves = [], []
        for train in rng.choice(np.array(usable), self.draws):  # A draw is one past forecast, of every age.
            step = rng.integers(min(horizon, len(train.years) - LAGS)) + 1
            origin = rng.integers(LAGS - 1, len(train.years) - step)
            level, described = features(train, origin, step)
            rows.append(described)
            moves.append((train.log_rates[:, origin + step] - level) / (step + 1))  # The level is a period old.
        trees = HistGradientBoostingRegressor(
            loss="absolute_error", max_iter=self.trees, early_stopping=False, random_state=rng.integers(2**31)
        ).fit(np.vstack(rows), np.concatenate(moves))

        def rates(train: mb.Surface, step: int) -> np.ndarray:
            level, described = features(train, len(train.years) - 1, step)
            return np.exp(level + (step + 1) * trees.predict(described))

        steps = range(1, horizon + 1)
        return [np.column_stack([rates(each, step) for step in steps]) if each in usable else skip for each in trains]


@mb.hookimpl
def mortbench_models():
    return {"boosting": Boosting}
