"""Each forecaster, and R's auto.arima, on the 32 reference indexes of England and Wales."""

from itertools import count

import numpy as np
import pytest

from mortbench_plugins.forecasters import mortbench_forecasters
from support import reference

pytestmark = pytest.mark.benchmark(group="forecast 32 indexes")
FORECASTERS = {
    **{name: (name, {}) for name in mortbench_forecasters()},
    "arima:order=[1,1,0]": ("arima", {"order": (1, 1, 0)}),
    "arima-garch:joint=true": ("arima-garch", {"joint": True}),
}
# Forecasters cache their fits, so every round multiplies the indexes by a factor that no other round has used.
FACTORS = count(2)


@pytest.fixture
def indexes(size):
    series = [case["series"] for case in reference("england_wales/arima")["series"].values()]
    return size(series, series[:1])


@pytest.mark.parametrize(("name", "options"), FORECASTERS.values(), ids=FORECASTERS)
def test_forecaster(benchmark, indexes, name, options):
    forecaster = mortbench_forecasters()[name](**options)

    def forecast():
        factor = next(FACTORS)
        return [forecaster.forecast(factor * np.array([values]), 10) for values in indexes]

    assert np.isfinite(benchmark.pedantic(forecast, rounds=3, warmup_rounds=1)).all()


def test_auto_arima_in_r(benchmark, r_session, indexes, tmp_path):
    path = tmp_path / "series.txt"
    path.write_text("".join(" ".join(map(repr, values)) + "\n" for values in indexes))
    r_session(f"read_series('{path}')", package="forecast")
    forecasts = benchmark.pedantic(r_session, ["auto_arima_forecasts()"], rounds=3, warmup_rounds=1)
    assert np.isfinite(np.array(forecasts, dtype=float)).sum() == len(indexes)
