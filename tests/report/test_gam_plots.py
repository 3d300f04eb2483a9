import io

import numpy as np
import pytest

import pyrdiag as rd


def test_a_smooth_has_its_curve_band_rug_and_partial_residuals(airquality):
    fit = rd.gam("Ozone ~ s(Wind) + s(Temp)", airquality)
    (axes,) = rd.plot(fit, select="s(Temp)", level=0.9).axes
    band, points, rug = axes.collections
    x, curve = axes.lines[0].get_data()
    terms = fit.predict({"Temp": x, "Wind": x}, type="terms", se_fit=True)
    np.testing.assert_allclose(curve, terms["fit", "s(Temp)"], atol=1e-9)
    top = (terms["fit", "s(Temp)"] + 1.644854 * terms["se_fit", "s(Temp)"]).max()
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(top)
    partial = fit.predict(type="terms")["s(Temp)"] + fit.residuals
    np.testing.assert_allclose(points.get_offsets()[:, 1], partial, atol=1e-9)
    assert len(rug.get_segments()) == fit.n


def test_every_kind_of_smooth_is_drawn(airquality):
    data = airquality.assign(half=np.where(airquality.Month > 6, "$late$", "early"))
    formula = "Ozone ~ s(Day, by = half, k = 4) + s(Solar.R, Temp) + s(Month, by = Wind, k = 4)"
    fit = rd.gam(formula, data, family="quasipoisson")
    figure = rd.plot(fit)
    figure.savefig(io.BytesIO(), format="svg")
    assert [axes.get_title().rpartition(",")[0] for axes in figure.axes[:4]] == list(fit.edf.index)
    with pytest.raises(rd.InputError, match="select=9"):
        rd.plot(fit, select=9)


def test_large_data_are_thinned_but_an_outlier_stays():
    x, y = np.random.default_rng(0).uniform(size=(2, 12_000))
    y[77] = 50
    _, points, rug = rd.plot(rd.gam("y ~ s(x)", {"x": x, "y": y})).axes[0].collections
    assert max(len(points.get_offsets()), len(rug.get_segments())) < 5_000
    assert points.get_offsets()[:, 1].max() > 49


def test_glm_panels_show_pearson_residuals(mtcars):
    fit = rd.glm("carb ~ hp", mtcars, family="poisson")
    figure = rd.plot(fit)
    assert len(figure.axes) == 4
    expected = np.column_stack([fit.linear_predictors, fit.resid("pearson")])
    np.testing.assert_allclose(figure.axes[0].collections[0].get_offsets(), expected)
