import numpy as np
import pytest

import mortbench as mb
from mortbench._execution.projection.projector import ProjectionContext, Projector
from mortbench._plugins.entries import resolve_entry
from mortbench._plugins.registry import Registry
from support import made_up, projector


@pytest.mark.parametrize("text", ["plat:bootstrap=residual", "lc-poisson:link=logit,bootstrap=semiparametric"])
def test_the_paths_are_shared_among_the_replicates_and_all_differ(text):
    model, entry = projector(f"{text},replicates=7+rwd", made_up())
    simulation = model.simulate(entry, 4, 18)
    found = [next(simulation.rates), *(each.values for each in simulation.indexes.values())]
    assert {len(np.unique(values, axis=0)) for values in found} == {18}


class Levels:
    """A model that is its own fit."""

    def fit(self, train):
        self.levels = train.log_rates.mean(axis=1, keepdims=True)
        self.indexes = {"k": mb.Index((train.log_rates - self.levels).mean(axis=0), train.years)}
        self.summary = mb.FitSummary(converged=np.bool_(False))
        return self

    def rates(self, projected):
        return np.exp(self.levels + projected["k"])


class Batched(Levels):
    batched = True


class InPlace(Batched):
    refit = Levels.fit


@pytest.mark.parametrize("kind", [Batched, InPlace])
def test_a_model_that_is_its_own_fit_keeps_its_replicates_apart(kind):
    def paths_of(factory):
        registry = Registry(objects={"model": {"levels": factory}})
        entry = resolve_entry(registry, "levels:bootstrap=semiparametric,replicates=5+rwd")
        model = Projector(ProjectionContext(registry), entry, [made_up()])
        rates = next(model.simulate(entry, 2, 3).rates)
        assert model.notes == {"5 of 5 bootstrap fits did not converge"}
        return rates

    plain = paths_of(Levels)
    assert len(np.unique((plain[:, 0, 0] / plain[:, 1, 0]).round(9))) == 5
    np.testing.assert_allclose(paths_of(kind), plain, rtol=1e-12)
