import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyrdiag as rd


def points(axes):
    return np.vstack([collection.get_offsets() for collection in axes.collections])


def test_which_chooses_panels_as_in_r(cars):
    fit = rd.lm("dist ~ speed", cars)
    titles = [axes.get_title() for axes in rd.plot(fit).axes]
    assert titles == [
        "Residuals vs Fitted",
        "Normal Q-Q",
        "Scale-Location",
        "Residuals vs Leverage",
    ]
    (axes,) = rd.plot(fit, which=4).axes
    # R labels rows 49, 23 and 39, counted from 1.
    assert [text.get_text() for text in axes.texts] == [str(cars.index[i]) for i in (48, 22, 38)]
    for which in (0, 7, [], "qq"):
        with pytest.raises(rd.InputError, match="which"):
            rd.plot(fit, which=which)


def test_a_weighted_row_lies_on_the_contour_of_its_own_cooks_distance(mtcars):
    fit = rd.lm("mpg ~ wt + hp", mtcars, weights="disp")
    row = rd.influence(fit).loc["Chrysler Imperial"]
    (axes,) = rd.plot(fit, which=5, cook_levels=row.cooks_distance, add_smooth=False).axes
    hat, height = points(axes)[mtcars.index.get_loc(row.name)]
    assert np.interp(hat, *axes.lines[0].get_data()) == pytest.approx(height, rel=1e-3)


def test_large_data_are_thinned_but_keep_the_flagged_rows():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(60_000, 2)), columns=["x", "y"])
    fit = rd.lm("y ~ x", data)
    drawn = points(rd.plot(fit, which=1).axes[0])
    assert len(drawn) < 15_000
    assert np.isin(fit.residuals[rd.influence(fit).influential], drawn[:, 1]).all()


@pytest.mark.parametrize(
    ("formula", "remark"),
    [("mpg ~ wt + factor(carb)", "2 undefined"), ("mpg ~ 1", "Constant leverage")],
)
def test_awkward_fits_are_drawn_and_explained(mtcars, formula, remark):
    figure = rd.plot(
        rd.lm(formula, mtcars.rename(index=lambda name: f"${name}^$")), which=range(1, 7)
    )
    figure.savefig(io.BytesIO(), dpi=30)
    axes = figure.axes[4]
    assert remark in " ".join([axes.get_title(), *(text.get_text() for text in axes.texts)])


def test_the_ridge_figures_follow_the_influential_rows(mtcars):
    path = rd.ridge_path("mpg ~ .", mtcars, k=np.linspace(0, 1, 11), scale="correlation")
    first = path.influential.index[0]
    for name in ("likelihood_distance", "cooks_distance"):
        (axes,) = rd.plot(path, which=name, id_n=1).axes
        assert axes.get_legend().get_texts()[0].get_text().strip() == first
        assert_allclose(axes.lines[31].get_ydata(), getattr(path, name).loc[first])


@pytest.mark.filterwarnings("ignore::pyrdiag.errors.PyrdiagWarning")
def test_a_ridge_fit_is_marked_on_its_path(mtcars):
    fit = rd.ridge("mpg ~ .", mtcars, k=500)
    assert [axes.lines[-1].get_xdata()[0] for axes in rd.plot(fit).axes] == [500] * 4
    assert len(rd.plot(rd.ridge("mpg ~ .", mtcars.head(8), k=1)).axes) == 2


def test_the_box_cox_plot_marks_the_estimate_and_the_interval(cars):
    result = rd.boxcox(rd.lm("dist ~ speed", cars))
    marks = [line.get_xdata()[0] for line in rd.plot(result).axes[0].lines[2:]]
    assert marks == [*result.interval, result.lam]


def test_the_influence_plot_shows_the_cutoff(cars):
    table = rd.influence(rd.lm("dist ~ speed", cars))
    assert rd.plot(table).axes[3].lines[0].get_ydata()[0] == table.likelihood_cutoff
