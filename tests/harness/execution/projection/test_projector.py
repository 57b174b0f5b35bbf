import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mortbench as mb
from mortbench._execution.projection.bootstrap import deaths_for_residuals
from mortbench._execution.projection.fitted import deviance_residuals
from mortbench._execution.projection.projector import ProjectionContext, Projector, groups
from mortbench._plugins.entries import resolve_entry
from mortbench._plugins.registry import Registry
from support import central, made_up, simulated


def test_the_actual_jump_off_scales_each_age_by_its_last_residual():
    train = made_up()
    fitted = mb.fit("lc", data=train).residuals.query("year == 2015").fitted.to_numpy()
    ratio = central("lc:jump_off=actual+rwd", train, 3) / central("lc+rwd", train, 3)
    assert ratio == pytest.approx(np.repeat((train.rates[:, -1] / fitted)[:, None], 3, axis=1))


def test_uneven_years_keep_the_yearly_pace():
    years = np.array([1950, 1962, 1974, 1982, 1990, 2001, 2010])
    rates = np.outer([0.01, 0.02], np.exp(-0.02 * (years - 2010)))
    train = mb.Surface(population="x", sex="male", ages=[60, 61], years=years, rates=rates)
    assert central("lc+rwd", train, 3) == pytest.approx(np.outer([0.01, 0.02], np.exp(-0.02 * np.arange(1, 4))))


@pytest.mark.parametrize("method", ["semiparametric", "residual"])
def test_a_bootstrap_widens_the_intervals_of_a_small_population(method):
    train = made_up(size=500)
    spread = [
        np.log(simulated(f"lc{option}+rwd", train, 1, 300)).std(axis=0).mean()
        for option in ("", f":bootstrap={method},replicates=60")
    ]
    assert spread[1] > 1.05 * spread[0]


def test_a_bootstrap_invents_no_counts():
    with pytest.raises(mb.Skip, match="needs deaths and exposures"):
        simulated("lc:bootstrap=residual+rwd", replace(made_up(), deaths=None, exposures=None), 1, 10)


@given(st.integers(0, 5000), st.floats(0.1, 5000))
def test_residuals_turn_back_into_their_deaths(deaths, expected):
    deaths, expected = np.array([float(deaths)]), np.array([expected])
    assert deaths_for_residuals(deviance_residuals(deaths, expected), expected) == pytest.approx(
        deaths, rel=1e-5, abs=1e-4
    )


def test_extreme_residuals_are_inverted_beside_ordinary_ones():
    residuals, expected = np.array([0.0, 1e-3, -1.41, -1.5, 2.0, 8.0]), np.array([9.0, 1e6, 1.0, 1.0, 50.0, 1e-4])
    deaths = deaths_for_residuals(residuals, expected)
    assert deviance_residuals(deaths, expected) == pytest.approx(np.maximum(residuals, -np.sqrt(2)), abs=1e-6)


def test_totals_are_never_grouped_with_the_sexes_that_they_contain():
    surfaces = [made_up(population, sex) for population in "AB" for sex in ("female", "male", "total")]
    assert groups(surfaces, "population") == [[0, 1], [2], [3, 4], [5]]
    assert groups(surfaces, "dataset") == [[0, 1, 3, 4], [2, 5]]


class Noisy:
    def __init__(self):
        warnings.warn("the weights are stale", stacklevel=1)

    def forecast(self, train, horizon):
        np.exp(np.full(1, 1000.0))
        return np.repeat(train.rates[:, -1:], horizon, axis=1)


@pytest.mark.filterwarnings("error")
def test_a_models_warnings_reach_the_user_as_plain_notes(caplog):
    assert len(mb.forecast(Noisy, data=made_up(), horizon=1).rates) == 10
    assert "female: the weights are stale" in caplog.text
    assert "a number grew too large to hold" in caplog.text
    assert "Warning" not in caplog.text


class Cohorts:
    """The rate is the year of birth over a million, for those born in 1925-1950."""

    def __init__(self):
        born = np.arange(1925, 1951)
        self.indexes = {"g": mb.Index(born, born, "cohort", forecaster="rwd")}

    def fit(self, train):
        return self

    def rates(self, projected):
        return projected["g"] * 1e-6


def test_cohorts_are_fitted_from_the_first_to_the_last_and_projected_just_far_enough():
    train, registry = made_up(), Registry(objects={"model": {"cohorts": Cohorts}})
    entry = resolve_entry(registry, "cohorts")
    projector = Projector(ProjectionContext(registry), entry, [train])
    born = train.years - train.ages[:, None]
    np.testing.assert_allclose(
        projector.fitted.in_sample[0], np.where((born >= 1925) & (born <= 1950), born * 1e-6, np.nan)
    )
    assert projector.central_indexes(entry, 3)["g"].times[-1] == 2018 - 60
