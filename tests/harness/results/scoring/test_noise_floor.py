import numpy as np
import pytest

import mortbench as mb
from mortbench._plugins.registry import Registry
from mortbench._results.scoring.metrics import scorer
from mortbench._results.scoring.noise_floor import noise_floor
from mortbench._results.scoring.scores import score_store

REGISTRY = Registry()
AGES, YEARS = np.arange(20, 90, 5), np.arange(1990, 2016)
TRUTH = (4e-4 + 3e-5 * np.exp(0.095 * AGES[:, None])) * np.exp(-0.015 * (YEARS - 1990))


def areas(number, lives, seed=0, drawn=True):
    rng = np.random.default_rng(seed)
    exposures = np.full(TRUTH.shape, float(lives))
    return [
        mb.Surface(
            population=f"area {area}",
            sex="male",
            ages=AGES,
            years=YEARS,
            deaths=rng.poisson(TRUTH * exposures) if drawn else TRUTH * exposures,
            exposures=exposures,
        )
        for area in range(number)
    ]


def ahead(grid, origin):
    return grid[:, (origin < YEARS) & (origin + 5 >= YEARS)]


ENTRIES = {
    "truth": lambda surface, origin: ahead(TRUTH, origin),
    "too_high": lambda surface, origin: 1.3 * ahead(TRUTH, origin),
    "answers": lambda surface, origin: ahead(surface.rates, origin) + 1e-9,  # metrics read 0 as half a death
    "half_the_answers": lambda surface, origin: ahead(surface.rates + TRUTH, origin) / 2,
}


def judged(store_of, surfaces, metric, origins=(2004, 2006, 2008, 2010)):
    store, ranking = store_of(surfaces, origins, 5, **ENTRIES), scorer(REGISTRY, metric)
    array = score_store(store, [ranking], ["cell"], frozenset())["cell"]
    means = dict(zip(array.entries, np.nanmean(array.of(metric), axis=0), strict=True))
    return noise_floor(store, ranking, array, frozenset()), means


@pytest.mark.parametrize("lives", [30, 1000, 1e6])
@pytest.mark.parametrize("metric", ["deviance", "mae_log", "rmse"])
def test_the_floor_is_what_the_true_rates_score_and_only_those_who_saw_the_answers_beat_it(store_of, metric, lives):
    floor, means = judged(store_of, areas(25, lives), metric)
    assert floor.score == pytest.approx(means["truth"], rel=0.08)
    assert sorted(floor.beaten_by) == ["answers", "half_the_answers"]


def test_an_honest_entry_that_gains_from_dropped_zeros_is_not_accused(store_of):
    floor, means = judged(store_of, areas(25, 30), "mae_log")
    assert means["too_high"] < 0.9 * floor.score
    assert "too_high" not in floor.beaten_by


def test_luck_on_one_small_holdout_is_no_accusation(store_of):
    floors = [judged(store_of, areas(1, 500, seed), "deviance", [2010]) for seed in range(25)]
    assert any(means["truth"] < 0.85 * floor.score for floor, means in floors if floor)
    assert not any("truth" in floor.beaten_by for floor, _ in floors if floor)


def test_a_signed_metric_has_no_floor_but_the_answers_are_still_noticed(store_of):
    floor, _ = judged(store_of, areas(5, 1000), "mpe")
    assert floor.score is None
    assert "answers" in floor.beaten_by


def test_counts_that_a_model_has_smoothed_have_no_floor(store_of):
    assert judged(store_of, areas(2, 1000, drawn=False), "mae_log")[0] is None


def test_rates_alone_have_no_floor(store_of):
    bare = mb.Surface(population="bare", sex="male", ages=AGES, years=YEARS, rates=areas(1, 1e5)[0].rates)
    assert judged(store_of, [bare], "mae_log")[0] is None
    floor, _ = judged(store_of, [bare, *areas(3, 1e5)], "mae_log")
    assert floor.score is None
    assert "answers" in floor.beaten_by


def test_a_sample_of_very_many_areas_of_all_sizes_gives_the_floor_of_the_whole(store_of, monkeypatch):
    sizes = np.random.default_rng(0).permutation(np.geomspace(100, 1e5, 90))
    surfaces = [areas(number + 1, lives, seed=number)[-1] for number, lives in enumerate(sizes)]
    monkeypatch.setattr("mortbench._results.scoring.noise_floor._MOST_SURFACES", 30)
    floor, means = judged(store_of, surfaces, "mae_log", origins=[2010])
    assert floor.score == pytest.approx(means["truth"], rel=0.08)
    assert sorted(floor.beaten_by) == ["answers", "half_the_answers"]
