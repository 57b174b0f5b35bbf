"""Booth, Maindonald and Smith's choice of a first year, after which the index is close to a line."""

from dataclasses import replace

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._bilinear.components import lee_carter_components
from mortbench_plugins.models._bilinear.fits import poisson_deviance
from mortbench_plugins.models.lee_carter.adjustments import adjusted, counts, deaths_by_age, solve

_FEWEST_PERIODS = 5  # any fewer lie near a line by chance
_SHORTEST_SEGMENT = 0.15  # of the series, between two breaks


def candidates(train: mb.Surface, min_years: int) -> int:
    """How many of the first years leave a period that is long enough."""
    long_enough = train.years[-1] + train.period - train.years >= min_years
    return min(int(long_enough.sum()), max(len(train.years) - _FEWEST_PERIODS + 1, 0))


def deviance_ratio(train: mb.Surface, start: int) -> float:
    """The mean deviance with a straight index over that with the fitted one. For rates only, of squared errors."""
    logs, years = train.log_rates[:, start:], train.years[start:]
    components = lee_carter_components(logs)
    if (counted := counts(train)) is not None:
        deaths, exposures = (grid[:, start:] for grid in counted)
        components, _ = solve(components, deaths_by_age(components, deaths, exposures))
    index = components.scores
    line = index.mean() + (years - years.mean()) * (index[:, -1:] - index[:, :1]) / (years[-1] - years[0])
    both = np.array([replace(components, scores=line).logs, components.logs])
    if counted is None:
        losses = (both - logs) ** 2
    else:
        losses = poisson_deviance(deaths, np.where(exposures > 0, exposures * np.exp(both), 1e-300))
    total, base = np.maximum(losses.sum(axis=(1, 2)), 1e-6)  # so that exact fits tie, whatever their rounding
    return float(total / len(logs) / (base / max(len(logs) - 1, 1)))


def start_by_deviance(train: mb.Surface, min_years: int) -> int:
    """The position of the first year with the least deviance ratio."""
    return int(np.argmin([deviance_ratio(train, start) for start in range(candidates(train, min_years))]))


def _line_errors(times: Floats, values: Floats, shortest: int) -> Floats:
    """The squared error of a line through the points ``[first, stop)``; infinite where they are too few."""
    t, v = times - times.mean(), values - values.mean()
    running = np.pad(np.cumsum([np.ones_like(t), t, v, t * t, t * v, v * v], axis=1), ((0, 0), (1, 0)))
    sums = running[:, None, :] - running[:, :, None]
    allowed = sums[0] >= shortest
    n, st, sv, stt, stv, svv = sums[:, allowed]
    errors = np.full(allowed.shape, np.inf)
    errors[allowed] = svv - sv**2 / n - (stv - st * sv / n) ** 2 / (stt - st**2 / n)
    return errors


def trend_breaks(times: Floats, values: Floats) -> list[int]:
    """Where new segments start in the best piecewise line, by Bai and Perron's dynamic programme and BIC."""
    n = len(values)
    shortest = max(int(_SHORTEST_SEGMENT * n), 3)
    errors, rounding = _line_errors(times, values, shortest), 1e-10 * (1 + values.var())
    least, starts = errors[0], [list[int]() for _ in range(n + 1)]  # for the points before each position
    options = []
    for segments in range(1, max(-(-n // shortest), 2)):
        options.append((n * np.log(max(least[n] / n, rounding)) + 3 * segments * np.log(n), starts[n]))
        extended = least[:, None] + errors
        least, starts = extended.min(axis=0), [[*starts[cut], int(cut)] for cut in extended.argmin(axis=0)]
    return min(options)[1]


def start_by_breaks(train: mb.Surface, min_years: int) -> int:
    """The position of the year after the last break in the index's trend that leaves enough years."""
    components, _ = adjusted(lee_carter_components(train.log_rates), train, "dxt")
    # R's rule for breaks allows a period that is one year shorter than its rule for deviances.
    eligible = candidates(train, min_years - 1)
    breaks = trend_breaks(train.years.astype(float), components.scores[0])
    return max((start for start in breaks if start < eligible), default=0)
