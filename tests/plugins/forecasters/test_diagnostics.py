import numpy as np
import pytest
from scipy import stats

from mortbench_plugins.forecasters.series import residual_tests


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("count", "coefficients", "lags", "arch_lags"), [(60, 2, 10, 4), (14, 1, 4, 2)])
def test_the_tests_follow_their_textbook_formulas_with_the_documented_lags(count, coefficients, lags, arch_lags):
    residuals = np.random.default_rng(0).standard_t(4, count) + 0.2
    centred = residuals - residuals.mean()
    correlations = np.correlate(centred, centred, "full")[count : count + lags] / (centred @ centred)
    ljung_box = count * (count + 2) * np.sum(correlations**2 / (count - np.arange(1, lags + 1)))
    squares = np.lib.stride_tricks.sliding_window_view(residuals**2, arch_lags + 1)
    r_squared = 1 - 1 / np.linalg.inv(np.corrcoef(squares.T))[-1, -1]
    arch_lm = len(squares) * r_squared
    expected = [
        *(ljung_box, stats.chi2.sf(ljung_box, lags - coefficients)),
        *stats.jarque_bera(residuals),
        *(arch_lm, stats.chi2.sf(arch_lm, arch_lags)),
    ]
    np.testing.assert_allclose(list(residual_tests(residuals, coefficients).values()), expected, rtol=1e-8)


@pytest.mark.parametrize("residuals", [np.zeros(30), np.arange(7.0)])
def test_few_or_constant_residuals_support_no_test(residuals):
    assert set(residual_tests(residuals).values()) == {None}
