"""S, Sc and the two-model test against multDM and forecast::dm.test."""

import numpy as np
import pandas as pd
import pytest

import mortbench as mb
from mortbench._ranking.published import eliminate
from mortbench._ranking.samples import Sample
from support import reference

CASES = reference("england_wales/dm")["cases"]


def losses_of(case, loss):
    return pd.DataFrame(dict(zip(case["models"], case["losses"][loss], strict=True)))


def rows(kind):
    return [pytest.param(case, row, id=name) for name, case in CASES.items() for row in case[kind]]


@pytest.mark.parametrize("method", ["S", "Sc"])
@pytest.mark.parametrize(("case", "row"), rows("mdm_test"))
def test_mariano_preve_matches_multdm_or_warns(case, row, method, caplog):
    test = mb.dm_test(losses_of(case, row["loss"]), row["q"] + 1, method=method)
    if row["omega_positive_definite"]:
        # Inverting the covariance costs as many digits as its condition number has.
        condition = row["omega_max_eigenvalue"] / row["omega_min_eigenvalue"]
        assert test.statistic == pytest.approx(row[method], rel=1e-10 + 1e-15 * condition)
        assert test.pvalue == pytest.approx(row[f"p_{method}"], rel=1e-6, abs=1e-300)
    else:
        assert (test.pvalue, np.sign(test.statistic)) == (None, np.sign(row[method]))
        assert "not positive definite" in caplog.text


@pytest.mark.parametrize(("case", "row"), rows("dm_test"))
def test_two_models_match_forecast(case, row):
    losses = losses_of(case, {1: "AE", 2: "SE"}[row["power"]])[[row["model1"], row["model2"]]]
    test = mb.dm_test(losses, row["h"], method={"acf": "hln", "bartlett": "hln-bartlett"}[row["varestimator"]])
    assert (test.statistic, test.pvalue) == pytest.approx((row["statistic"], row["p_two_sided"]), rel=1e-9)
    for side in ("less", "greater"):
        one_sided = mb.dm_test(losses, row["h"], method=test.method, alternative=side)
        assert one_sided.pvalue == pytest.approx(row[f"p_{side}"], rel=1e-9)


@pytest.mark.parametrize(("case", "row"), rows("mdm_selection"))
def test_the_elimination_matches_multdm_or_stops_at_an_invalid_test(case, row):
    found = eliminate(Sample(losses_of(case, row["loss"]), row["q"] + 1), row["alpha"], row["statistic"])
    if row["every_omega_positive_definite"]:
        assert (found.kept, found.removed) == (row["kept"], row["eliminated_in_order"])
        assert found.pvalue == pytest.approx(row["p_value"], rel=1e-6, abs=1e-300)
    else:
        assert found.pvalue is None and "not positive definite" in found.description
        assert found.removed == row["eliminated_in_order"][: len(found.removed)]


def test_compare_ranks_by_the_elimination_and_warns(caplog):
    result = mb.compare(losses_of(CASES["simulated"], "SE"), method="mdm-S")
    assert result.table.set_index("entry").mdm_rank.to_dict() == {"A": 1, "D": 2, "C": 3, "B": 4, "E": 5}
    assert "keeps A, after removing E, B, C and D in turn" in result.verdict
    assert "depends on their order" in caplog.text


def test_a_one_sided_test_needs_two_models_and_halves_the_default_one():
    losses = losses_of(CASES["simulated"], "SE")
    both = mb.dm_test(losses[["A", "D"]]).pvalue
    assert mb.dm_test(losses[["A", "D"]], alternative="less").pvalue == pytest.approx(both / 2)
    assert mb.dm_test(losses[["D", "A"]], alternative="less").pvalue == pytest.approx(1 - both / 2)
    with pytest.raises(mb.InputError, match="one-sided test compares two models, not 5"):
        mb.dm_test(losses, alternative="less")


@pytest.mark.parametrize(
    ("method", "losses", "horizon", "why"),
    [
        ("Sc", np.random.default_rng(0).random((4, 6)), 1, "singular"),
        ("Sc", np.random.default_rng(0).random((5, 3)), 5, "more than the horizon"),
        ("S", np.random.default_rng(0).random((40, 2))[:, [0, 1, 1]], 1, "singular"),
        ("hln", np.arange(20.0).reshape(10, 2), 1, "varies"),
        ("hln", np.array([[1, 0], [0, 1.1]] * 6), 2, "not positive"),
    ],
)
def test_an_invalid_test_has_no_pvalue(method, losses, horizon, why, caplog):
    assert mb.dm_test(pd.DataFrame(losses), horizon, method=method).pvalue is None
    assert why in caplog.text


def test_only_a_short_sample_brings_a_warning(caplog):
    losses = losses_of(CASES["simulated"], "SE")
    assert mb.dm_test(losses, method="Sc").note == caplog.text == ""
    assert mb.dm_test(losses[:12], method="Sc").pvalue is not None
    assert "too often" in caplog.text


@pytest.mark.parametrize(("method", "message"), [("hln", "two models, not 5"), ("sc", "Did you mean 'Sc'")])
def test_a_wrong_method_is_refused(method, message):
    with pytest.raises(mb.InputError, match=message):
        mb.dm_test(losses_of(CASES["simulated"], "SE"), method=method)
