import numpy as np
import pytest
from scipy.stats import norm

import mortbench as mb
from support import made_up, mortbench, plugin_file

SOURCE = """
from scipy.stats import norm

def rates_at(train, horizon, scores):
    steps = np.arange(1, horizon + 1)
    return np.exp(train.log_rates[:, -3:].mean(axis=1)[:, None] - 0.02 * steps + 0.05 * np.sqrt(steps) * scores)

class Paths:
    def forecast(self, train, horizon):
        return rates_at(train, horizon, 0)
    def simulate(self, train, horizon, paths, rng):
        return rates_at(train, horizon, rng.standard_normal((paths, len(train.ages), horizon)))

class Quantiles:
    def quantiles(self, train, horizon, levels):
        return rates_at(train, horizon, norm.ppf(levels)[:, None, None])

class Deciles:
    scope = "dataset"
    def quantiles(self, trains, horizon, levels):
        return [{level: rates_at(train, horizon, norm.ppf(level)) for level in (0.9, 0.1)} for train in trains]

class Crossed(Quantiles):
    def quantiles(self, train, horizon, levels):
        return super().quantiles(train, horizon, levels)[::-1]

class Unsure:
    forecast = Paths.forecast
    def quantiles(self, train, horizon, levels):
        raise mb.Skip("too few years for a spread")

class Misshapen:
    def quantiles(self, train, horizon, levels):
        return np.ones((len(train.ages), horizon, len(levels)))

class Unrelated:
    forecast = Paths.forecast
    quantiles = [0.1, 0.9]
"""
NAMES = ("Paths", "Quantiles", "Deciles", "Crossed", "Unsure", "Misshapen", "Unrelated")
DATA = [made_up(), made_up(sex="male")]


@pytest.fixture
def plugin(tmp_path):
    return plugin_file(tmp_path, SOURCE, models={name.lower(): name for name in NAMES})


def run(plugin, *models, data=DATA, paths=4000):
    metrics = ["mae_log", "crps", "coverage"]
    return mb.run(data=data, plugin=plugin, model=models, holdout=4, metric=metrics, paths=paths, jobs=1)


@pytest.mark.parametrize("size", [2e3, 5e5])
def test_one_distribution_scores_the_same_as_paths_and_as_quantiles(plugin, size):
    mixed = [f'ensemble:members=["{name}","lc+rwd"],method=mean,label=with {name}' for name in ("paths", "quantiles")]
    results = run(plugin, "paths", "quantiles", "deciles", "crossed", *mixed, data=[made_up(size=size)])
    scores = results.scores.set_index("entry")
    for name, twin in {"quantiles": "paths", "deciles": "paths", "with quantiles": "with paths"}.items():
        assert scores.at[name, "mae_log"] == pytest.approx(scores.at[twin, "mae_log"], rel=1e-9)
        assert scores.at[name, "crps"] == pytest.approx(scores.at[twin, "crps"], rel=0.02)
    assert scores.at["crossed", "crps"] == scores.at["quantiles", "crps"]
    assert "quantiles crossed" in str(results)


def test_a_blank_score_says_why(plugin):
    said = str(run(plugin, "quantiles", "unsure", "unrelated", "misshapen", paths=50))
    said = " ".join(said.split())
    assert "for unsure: too few years for a spread" in said
    assert "for unrelated: no paths or quantiles were given" in said
    assert "not [level, age, step] = (25, 10, 4)" in said


@pytest.mark.parametrize("entry", ["quantiles", 'ensemble:members=["quantiles","deciles"],method=mean'])
def test_a_forecast_has_intervals_for_rates_and_none_for_what_needs_paths(plugin, entry, caplog):
    future = mb.forecast(entry, data=DATA[0], plugin=plugin, horizon=1, level=80, paths=2000)
    np.testing.assert_allclose(future.rates["upper"] / future.rates["rate"], np.exp(0.05 * norm.ppf(0.9)), rtol=1e-3)
    assert "lower" not in future.life_expectancy()
    assert "do not say how ages and years move together" in caplog.text


def test_verify_checks_the_quantiles(plugin):
    assert set(mb.verify("quantiles", "deciles", plugin=plugin)["status"]) == {"passed"}
    done = mortbench("verify", "misshapen", "--plugin", plugin)
    assert done.returncode == 1 and "[level, age, step]" in " ".join(done.stdout.split())
