"""A PyTorch network, trained afresh at each origin on all the populations. It needs `pip install torch`.

mortbench run --plugin examples/network.py -m network -m lc+rwd
"""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

import mortbench as mb

LAGS = 15


def inputs(train: mb.Surface) -> tuple[np.ndarray, np.ndarray]:
    """For each age and origin, the recent level, and what the network sees: `[age, origin, feature]`."""
    past = sliding_window_view(train.log_rates, LAGS, axis=1)
    level = past[..., -3:].mean(axis=2, keepdims=True)
    all_ages = np.broadcast_to((past - level).mean(axis=0), past.shape)
    ages = np.broadcast_to(train.ages[:, None, None] / 50 - 1, level.shape)
    return level, np.concatenate([past - level, all_ages, ages], axis=2)


def examples(train: mb.Surface, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows of inputs, and how far the log rate then moved at each step. That is NaN beyond the training years."""
    level, seen = inputs(train)
    padded = np.pad(train.log_rates[:, LAGS:], [(0, 0), (0, horizon)], constant_values=np.nan)
    moves = sliding_window_view(padded, horizon, axis=1) - level
    return seen.reshape(-1, seen.shape[2]), moves.reshape(-1, horizon)


class Network:
    """A small network that maps the last 15 log rates of an age, and of all ages, to the next ones."""

    scope = "dataset"  # The model gets all the populations, each cut at the origin.
    seen_through = 1974  # Its shape and constants were tried on no later year.

    def __init__(self, width: int = 64, updates: int = 1500):
        self.width, self.updates = width, updates

    def forecast(self, trains: list[mb.Surface], horizon: int, rng: np.random.Generator) -> list[np.ndarray | mb.Skip]:
        usable = [each for each in trains if len(each.years) >= LAGS and (np.diff(each.years) == each.period).all()]
        skip = mb.Skip(f"it needs {LAGS} consecutive periods, and {LAGS + horizon} in some population")
        if not any(len(each.years) >= LAGS + horizon for each in usable):
            raise skip
        pairs = zip(*(examples(each, horizon) for each in usable), strict=True)
        seen, moves = (torch.tensor(np.concatenate(each), dtype=torch.float32) for each in pairs)

        torch.manual_seed(rng.integers(2**31))  # With all its draws seeded from rng, a run can be repeated.
        network = torch.nn.Sequential(
            torch.nn.Linear(seen.shape[1], self.width), torch.nn.GELU(), torch.nn.Linear(self.width, horizon)
        )
        optimiser = torch.optim.AdamW(network.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=self.updates)
        for batch in torch.randint(len(seen), (self.updates, 256)):
            known = moves[batch].isfinite()
            optimiser.zero_grad()
            torch.nn.functional.l1_loss(network(seen[batch])[known], moves[batch][known]).backward()
            optimiser.step()
            schedule.step()

        def rates(train: mb.Surface) -> np.ndarray:
            level, latest = (each[:, -1] for each in inputs(train))
            return np.exp(level + network(torch.tensor(latest, dtype=torch.float32)).detach().numpy())

        return [rates(each) if each in usable else skip for each in trains]


@mb.hookimpl
def mortbench_models():
    return {"network": Network}
