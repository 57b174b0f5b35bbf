import numpy as np
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch
from statsmodels.stats.stattools import jarque_bera

from mortbench_plugins.forecasters.series import residual_tests


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("count", "coefficients", "lags", "arch_lags"), [(60, 2, 10, 4), (14, 1, 4, 2)])
def test_checks_match_statsmodels(count, coefficients, lags, arch_lags):
    residuals = np.random.default_rng(0).standard_t(4, count) + 0.2
    expected = [
        *acorr_ljungbox(residuals, [lags], model_df=coefficients).iloc[0],
        *jarque_bera(residuals)[:2],
        *het_arch(residuals, arch_lags)[:2],
    ]
    np.testing.assert_allclose(list(residual_tests(residuals, coefficients).values()), expected, rtol=1e-8)


@pytest.mark.parametrize("residuals", [np.zeros(30), np.arange(7.0)])
def test_few_or_constant_residuals_support_no_test(residuals):
    assert set(residual_tests(residuals).values()) == {None}
