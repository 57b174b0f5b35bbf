"""Fits beside R's gnm, the engine inside StMoMo; a forecast by each other model; and the bootstrap."""

from itertools import count

import numpy as np
import pytest

import mortbench as mb
from mortbench_plugins.models.gapc import mortbench_models
from support import denmark, england_wales, simulated

OTHER_MODELS = [
    "lc",
    "lee-miller",
    "bms",
    "slc",
    "fdm",
    "coda",
    "li-lee",
    "product-ratio",
    "ohare-multi",
    "pooled",
    "blend",
]


def small_surface(sex="male"):
    return denmark(sex).select(ages=range(55, 67), years=range(1990, 2013))


@pytest.fixture
def surface(benchmark):
    return england_wales().select(ages=range(90)) if benchmark.enabled else small_surface()


@pytest.fixture(params=["lc-poisson", "apc", "cbd", "m7", "plat", "rh"])
def name(request, benchmark):
    """A likelihood model, whose fits by both programs are shown in one table."""
    benchmark.group = f"fit {request.param}"
    return request.param


def test_fit(benchmark, name, surface):
    fit = benchmark(mortbench_models()[name](clip=3).fit, surface)
    assert np.isfinite(fit.summary.loglik)


@pytest.mark.parametrize("eliminate", [False, True], ids=["as StMoMo calls it", "with eliminate"])
def test_fit_by_gnm(benchmark, r_session, name, surface, eliminate, tmp_path):
    surface.to_frame().to_csv(tmp_path / "cells.csv", index=False)
    r_session(f"read_cells('{tmp_path / 'cells.csv'}')", package="gnm")
    r_session(f"prepare_gnm('{name}', {str(eliminate).upper()}, choose = {str(benchmark.enabled).upper()})")
    (loglik,) = benchmark.pedantic(r_session, ["gnm_loglik()"], rounds=3)
    assert float(loglik) == pytest.approx(mortbench_models()[name](clip=3).fit(surface).summary.loglik, abs=0.01)


@pytest.mark.benchmark(group="forecast both sexes")
@pytest.mark.parametrize("entry", [*OTHER_MODELS, "deep-lc"])
def test_forecast(benchmark, size, entry):
    sexes = size(
        [denmark(sex).select(ages=range(90), years=range(1974, 2013)) for sex in ("female", "male")],
        [small_surface(sex) for sex in ("female", "male")],
    )
    seeds = count()

    def forecast():
        # deep-lc keeps its trained networks, so every round asks for another.
        options = f":seed={next(seeds)},steps={size(2000, 20)}" if entry == "deep-lc" else ""
        return mb.forecast(entry + options, data=sexes, horizon=10).rates

    assert (benchmark.pedantic(forecast, rounds=5, warmup_rounds=1)["rate"] > 0).all()


@pytest.mark.benchmark(group="bootstrap plat")
@pytest.mark.parametrize("method", ["semiparametric", "residual"])
def test_bootstrap(benchmark, size, surface, method):
    old_ages, replicates = surface.select(ages=surface.ages[surface.ages >= 55]), size(2000, 5)
    entry = f"plat:clip=3,bootstrap={method},replicates={replicates}+rwd"
    paths = benchmark.pedantic(simulated, [entry, old_ages, 10, replicates], rounds=2)
    assert paths.shape == (replicates, len(old_ages.ages), 10)
