"""The figures show the numbers of the tables, under any label."""

import io
import logging
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mortbench as mb
from mortbench._cli.main import app
from mortbench._pictures.figures import files
from mortbench._pictures.figures.fit import FIT_KINDS, standardised_rates
from mortbench._pictures.figures.forecast import COMPARISON_KINDS, FORECAST_KINDS
from support import made_up, made_up_csv, mortbench

OF_ONE = [kind for kind in FORECAST_KINDS if kind not in COMPARISON_KINDS]
OPEN = replace(made_up(), widths=[1] * 9 + [np.inf])


@pytest.fixture(scope="module")
def fits():
    return mb.fit("lc", "apc", data=OPEN)


@pytest.fixture(scope="module")
def future():
    return mb.forecast("lc+rwd", data=OPEN, holdout=6, level=90, paths=200)


def line(axes, label):
    return next(each for each in axes.lines if each.get_label().strip() == label)


def band(axes, label):
    """The lower and upper edge of a band, by time."""
    corners = next(each for each in axes.collections if each.get_label() == label).get_paths()[0].vertices
    at = [corners[corners[:, 0] == time, 1] for time in np.unique(corners[:, 0])]
    return np.array([(values.min(), values.max()) for values in at])


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title().split(" (")[0] == title)


def test_every_axis_is_named(fits, future):
    figures = [*(fits.figure(kind, model="apc") for kind in FIT_KINDS), *map(future.figure, OF_ONE)]
    for figure in figures:
        made = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
        assert all(axes.get_xlabel() for axes in made)
        assert figure.get_supylabel() or made[0].get_ylabel()


def test_parameters_are_the_table_s(fits):
    figure, table = fits.figure("parameters", model="apc"), fits.parameters.query("model == 'apc'")
    assert len(figure.axes) == table["parameter"].nunique()
    for name, rows in table.groupby("parameter"):
        np.testing.assert_allclose(panel(figure, name).lines[0].get_xydata(), rows[["at", "value"]].astype(float))
        assert panel(figure, name).get_xlabel().lower().startswith(rows["axis"].iloc[0])


def test_residuals_and_fitted_rates_are_the_table_s(fits):
    table = fits.residuals.query("model == 'lc'")
    mesh = fits.figure("residual-map", model="lc").axes[0].collections[0]
    np.testing.assert_allclose(mesh.get_array(), table.pivot(index="age", columns="year", values="residual"))
    for axes, name in zip(fits.figure("residuals", model="lc").axes, ("age", "year", "cohort"), strict=True):
        means = table.groupby(name, as_index=False)["residual"].mean()
        np.testing.assert_allclose(line(axes, "mean").get_xydata(), means, atol=1e-12)
    (axes,) = fits.figure("fitted", ages=63).axes
    np.testing.assert_allclose(line(axes, "lc").get_ydata(), table.query("age == 63")["fitted"])
    assert line(axes, "apc")


def test_the_heat_map_leaves_missing_years_empty():
    fits = mb.fit("lc", data=made_up(years=[*range(1990, 2000), *range(2003, 2016)]))
    mesh = fits.figure("residual-map").axes[0].collections[0]
    starts = mesh.get_coordinates()[0, :-1, 0]
    assert starts[mesh.get_array().mask.all(axis=0)].tolist() == [2000]


def test_standardised_rates_use_the_who_weights():
    def surface(ages, widths, rates):
        return mb.Surface(population="A", sex="male", ages=ages, widths=widths, years=[2000], rates=np.c_[rates])

    children = surface([0, 1, 5], [1, 4, 5], [0.01, 0.001, 0.0002])
    expected = (8.86 * (0.01 + 4 * 0.001) / 5 + 8.69 * 0.0002) / (8.86 + 8.69)
    assert standardised_rates(children) == pytest.approx(1e5 * expected)
    old = surface([80, 85], [5, np.inf], [0.1, 0.2])
    assert standardised_rates(old) == pytest.approx(1e5 * (0.91 * 0.1 + 0.635 * 0.2) / (0.91 + 0.635))


def test_fans_are_the_tables_intervals(future):
    rates, indexes = future.rates.query("age == 65"), future.indexes
    axes = panel(future.figure("rates", ages=[65, 120]), "Age 65")
    np.testing.assert_allclose(band(axes, "90% interval"), rates[["lower", "upper"]])
    np.testing.assert_allclose(line(axes, "forecast").get_xydata(), rates[["year", "rate"]])
    np.testing.assert_allclose(line(axes, "held out").get_ydata(), OPEN.rates[5, -6:])
    np.testing.assert_allclose(band(future.figure("indexes").axes[0], "90% interval"), indexes[["lower", "upper"]])
    for age in (60, 65):
        axes, table = panel(future.figure("life-expectancy"), f"At age {age}"), future.life_expectancy(age)
        np.testing.assert_allclose(band(axes, "90% interval"), table[["lower", "upper"]])
        np.testing.assert_allclose(line(axes, "forecast").get_ydata(), table["life_expectancy"])
        np.testing.assert_allclose(line(axes, "observed").get_ydata(), mb.life_expectancy(OPEN, age=age)[:-6])


def test_the_mean_error_has_its_t_interval(future):
    errors = np.log(future.surfaces[0].rates / OPEN.rates[:, -6:])
    figure = future.figure("errors")
    by_age = stats.ttest_1samp(errors, 0, axis=1).confidence_interval(0.9)
    np.testing.assert_allclose(band(panel(figure, "Mean over years"), "90% interval of the mean"), np.transpose(by_age))
    bars = np.array(panel(figure, "Mean over ages").collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(bars, np.transpose(stats.ttest_1samp(errors, 0).confidence_interval(0.9)))
    low, high = stats.ttest_1samp(errors.mean(axis=0), 0).confidence_interval(0.9)
    assert f"Mean {errors.mean():.3g}, 90% interval across years {low:.3g} to {high:.3g}" in figure.get_suptitle()


def test_a_bootstrap_fan_covers_the_fitted_index_too():
    future = mb.forecast("lc+rwd", data=made_up(), bootstrap="residual", replicates=20, paths=40)
    figure = future.figure("indexes")
    assert "residual bootstrap" in figure.get_suptitle()
    assert (np.ptp(band(figure.axes[0], "95% interval"), axis=1) > 0).all()
    assert future.figure("life-expectancy").axes[0].get_title() == "From age 60 to 70"


class Frozen:
    def forecast(self, train, horizon):
        return np.repeat(train.rates[:, -1:], horizon, axis=1)


def test_an_entry_without_paths_or_indexes_draws_what_it_has():
    future = mb.forecast(Frozen, data=made_up())
    figures = dict(files.named_figures(future, "svg"))
    assert list(figures) == [
        f"{kind}_frozen_testland_female.svg" for kind in ("rates", "life-expectancy", "improvement")
    ]
    assert ["No intervals" in figure.get_suptitle() for figure in figures.values()] == [True, True, False]
    with pytest.raises(mb.InputError, match="has no indexes"):
        future.figure("indexes")
    with pytest.raises(mb.InputError, match="Give holdout"):
        future.figure("errors")


def test_a_joint_model_shows_each_surface_its_own_indexes():
    fits = mb.fit("li-lee", data=[made_up(), made_up(sex="male")])
    titles = [axes.get_title() for axes in fits.figure("parameters", sex="male").axes]
    assert [sum(f"Testland {sex}" in title for title in titles) for sex in ("male", "female")] == [1, 0]


def test_an_index_for_every_age_stays_legible():
    surface = made_up(ages=range(50, 80))
    assert len(mb.fit("per-age", data=surface).figure("parameters").axes[0].lines) == 30
    assert len(mb.forecast("per-age+rwd", data=surface, paths=20).figure("indexes").axes) == 9


@pytest.mark.filterwarnings("error")
def test_ages_without_deaths_are_passed_over_unless_asked_for():
    surface = made_up()
    fits = mb.fit("lc", data=replace(surface, deaths=surface.deaths * (surface.ages > 62)[:, None], rates=None))
    figure = fits.figure("fitted")
    assert (figure.axes[0].get_title(), "zeros" in figure.get_supylabel()) == ("Age 63", False)
    figure = fits.figure("fitted", ages=60)
    assert figure._repr_png_() and "no zeros" in figure.get_supylabel()


@pytest.mark.parametrize(
    ("kind", "choice", "message"),
    [
        ("paramters", {}, "Did you mean 'parameters'"),
        ("parameters", {}, r"Choose one with model= \(apc and lc\)"),
        ("rates", {"population": "Atlantis"}, "unknown population 'Atlantis'"),
        ("fitted", {"ages": [20]}, r"has no age 20 to draw. Its ages are 60-69\+"),
        ("fitted", {"ages": "60-65"}, "whole numbers"),
        ("density", {"ages": 60}, "ages applies to fitted"),
    ],
)
def test_a_bad_choice_names_its_cure(fits, kind, choice, message):
    with pytest.raises(mb.InputError, match=message):
        fits.figure(kind, **choice)


def test_labels_stay_text():
    label, model = r"$\frac{1}{$ <b> & \$5", "_hidden $x^$"
    fits = mb.fit({model: "lc"}, data=made_up(label))
    for figure, expected in ((fits.figure("density"), f"{label} female"), (fits.figure("fitted", ages=60), model)):
        image = io.StringIO()
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(image, format="svg")
        assert expected in [text.strip() for text in ElementTree.fromstring(image.getvalue()).itertext()]


@given(st.text())
def test_any_label_makes_a_safe_name(label):
    name = files._slug(label)
    assert 0 < len(name.encode()) <= 48
    assert all(letter.isalnum() or letter == "-" for letter in name)


def test_labels_that_look_alike_get_files_of_their_own(tmp_path, caplog):
    surfaces = [made_up(name, ages=[60]) for name in ("../a/b", "A B", "日本")]
    with caplog.at_level(logging.WARNING, "mortbench"):
        written = mb.forecast(Frozen, data=surfaces).save_figures(tmp_path / "new", "pdf")
    assert sorted(written) == sorted((tmp_path / "new").iterdir())
    assert [path.stem for path in written[::3]] == [
        "rates_frozen_a-b_female", "rates_frozen_a-b_female_2", "rates_frozen_日本_female",
    ]  # fmt: skip
    assert all(path.read_bytes().startswith(b"%PDF") for path in written)
    assert caplog.text.count("the font lacks") == 1


def test_drawing_leaves_matplotlib_s_state_alone():
    code = """if True:
        import sys, matplotlib, mortbench as mb
        before = list(dict.items(matplotlib.rcParams))
        image = mb.fit("lc", data="denmark", sex="male", ages="60-62").figure("residual-map")._repr_png_()
        assert image.startswith(b"\\x89PNG") and "matplotlib.pyplot" not in sys.modules
        assert list(dict.items(matplotlib.rcParams)) == before
    """
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_commands_write_figures_beside_their_tables(tmp_path):
    data = ["--data", made_up_csv(tmp_path), "--sex", "male", "--figure-age", 65, "--figures"]
    fitted = mortbench("fit", "lc", "--csv", *data, tmp_path / "fit", "--figure-format", "svg")
    assert fitted.stdout.startswith("model,"), fitted.stderr
    assert sorted(path.stem.split("_")[0] for path in (tmp_path / "fit").glob("*.svg")) == sorted(FIT_KINDS)
    projected = mortbench("forecast", "lc+rwd", "--holdout", 5, "--paths", 50, *data, tmp_path / "forecast")
    assert projected.stdout.startswith("population,"), projected.stderr
    assert sorted(path.name for path in (tmp_path / "forecast").iterdir()) == sorted(
        f"{kind}_lc-rwd_testland_male.png" for kind in OF_ONE
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--figure-format", "svg"], "Add --figures DIR"),
        (["--figures", "f", "--figure-format", "gif"], "Choose from: pdf, png, svg"),
        (["--figures", __file__], "is a file"),
    ],
)
def test_bad_flags_are_refused_before_any_fit(flags, message):
    for command in ("fit", "forecast"):
        with pytest.raises(mb.InputError, match=message):
            app([command, "no-such-model", *flags], standalone_mode=False)


def test_the_heat_map_shows_the_past_pace_and_then_the_table_s(future):
    cells = future.figure("improvement").axes[0].collections[0].get_array()
    table = future.improvement().query("age < 69").pivot(index="age", columns="year", values="improvement")
    np.testing.assert_allclose(cells[:, -6:], 100 * table)
    past_pace = -100 * np.log(OPEN.rates[:, 19] / OPEN.rates[:, 0]).mean() / 19
    assert cells[:, :-6].mean() == pytest.approx(past_pace, abs=0.2)


def test_several_entries_are_drawn_against_the_holdout():
    future = mb.forecast("naive", "lc", data=OPEN, holdout=5, paths=20)
    by_year = panel(future.figure("comparison", ages=65), "Age 65")
    by_age = panel(future.figure("comparison-by-age"), "2013")
    for entry, rows in future.rates.groupby("entry"):
        np.testing.assert_allclose(line(by_year, entry).get_xydata(), rows.query("age == 65")[["year", "rate"]])
        np.testing.assert_allclose(line(by_age, entry).get_xydata(), rows.query("year == 2013")[["age", "rate"]])
    np.testing.assert_allclose(line(by_year, "held out").get_ydata(), OPEN.rates[5, -5:])
    np.testing.assert_allclose(line(by_age, "held out").get_ydata(), OPEN.rates[:, -3])


def test_bands_on_fitted_rates_are_the_table_s():
    settings = {"data": OPEN, "bootstrap": "semiparametric", "replicates": 10}
    fits = mb.fit("lc", **settings)
    bounds = fits.residuals.query("age == 63")[["lower", "upper"]]
    np.testing.assert_allclose(band(fits.figure("fitted", ages=63).axes[0], " lc, 95% interval"), bounds)
    axes = mb.forecast("lc", paths=10, **settings).figure("rates", ages=63).axes[0]
    np.testing.assert_allclose(band(axes, "95% interval of the fit"), bounds)


def test_a_closed_forecast_draws_whole_life_expectancies():
    future = mb.forecast("lc", data=made_up(ages=range(65, 90)), close="kannisto", paths=20)
    axes = panel(future.figure("life-expectancy"), "At age 65")
    drawn = np.append(line(axes, "observed").get_ydata(), line(axes, "forecast").get_ydata())
    np.testing.assert_allclose(drawn, future.life_expectancy(since=1990).life_expectancy)
