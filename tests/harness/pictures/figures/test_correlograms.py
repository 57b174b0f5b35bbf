import shutil
import subprocess

import numpy as np
import pytest

import mortbench as mb
from mortbench._pictures.figures.fit import correlations, correlograms
from support import made_up, reference

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs Rscript")
def test_the_correlations_are_rs():
    series = np.diff(reference("england_wales/arima")["series"]["CBD_logit_55_89:k2"]["series"])
    script = 'x <- scan("stdin"); cat(acf(x, 16, plot=FALSE)$acf[-1], pacf(x, 16, plot=FALSE)$acf)'
    done = subprocess.run(["Rscript", "-e", script], input=" ".join(map(str, series)), capture_output=True, text=True)
    np.testing.assert_allclose(np.concatenate(correlations(series)), np.array(done.stdout.split(), float), atol=1e-6)


def test_each_index_has_a_row_of_its_own_and_its_differences_correlations():
    fits = mb.fit("cbd", data=made_up())
    panels = correlograms(fits._fits[0]).axes
    assert [axes.get_ylabel() for axes in panels] == ["ACF", "PACF"] * 4
    steps = np.diff(fits.parameters.query("parameter == 'k2'")["value"])
    steps -= steps.mean()
    assert panels[6].get_title() == "Differences of k2"
    assert panels[6].containers[0][0].get_height() == pytest.approx(steps[1:] @ steps[:-1] / (steps @ steps))


@pytest.mark.parametrize(
    ("years", "said"), [(range(2000, 2005), "too few periods"), ([1990, *range(2000, 2010)], "uneven years")]
)
def test_an_index_without_autocorrelations_says_why(years, said):
    panels = correlograms(mb.fit("lc", data=made_up(years=years))._fits[0]).axes
    assert [axes.texts[0].get_text() for axes in panels] == [said] * 4
