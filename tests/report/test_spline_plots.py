import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pyrdiag as rd
from pyrdiag.report.canvas import MOST_POINTS, thin


def test_spline_plot_shows_the_data_and_the_curve(cars):
    fit = rd.smooth_spline(cars["speed"], cars["dist"])
    (axes,) = rd.plot(fit).axes
    assert_allclose(axes.collections[0].get_offsets(), cars)
    x, y = axes.lines[0].get_data()
    assert_allclose(y, fit.predict(x))


@pytest.mark.parametrize("statistic", ["rlrt", "distance", "f", "combined"])
def test_linearity_plot_has_every_resample_and_the_observed_value(cars, statistic):
    test = rd.linearity_test("dist ~ speed", cars, statistic=statistic, n_resamples=199, rng=0)
    axes = rd.plot(test).axes[1]
    shown = {"f": -np.log10(test.naive_p_value), "combined": -np.log10(test.statistic or 1)}
    assert axes.lines[0].get_xdata()[0] == pytest.approx(shown.get(statistic, test.statistic))
    assert sum(bar.get_height() for bar in axes.patches) == 199


def test_dollars_in_a_name_are_not_mathematics(cars):
    name = r"$\nosuchcommand{$ per $x^$"
    figure = rd.plot(rd.smooth_spline(cars["speed"].rename(name), cars["dist"]))
    figure.savefig(io.BytesIO(), format="png")
    assert figure.axes[0].get_xlabel() == name


def test_thinning_keeps_flagged_and_isolated_rows():
    x, y = np.random.default_rng(0).normal(size=(2, 200_000))
    y[123_456] = 40
    rows = thin(x, y, keep=[77, 199_999])
    assert {77, 123_456, 199_999} <= set(rows)
    assert len(rows) < 2 * MOST_POINTS


def test_unknown_results_and_options_are_refused(cars):
    with pytest.raises(rd.InputError, match="no plot for a DataFrame"):
        rd.plot(cars)
    with pytest.raises(rd.InputError, match="colour"):
        rd.plot(rd.smooth_spline(cars["speed"], cars["dist"]), colour="red")
