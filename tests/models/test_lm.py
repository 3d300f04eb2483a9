import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyrdiag as rd

# summary(lm(dist ~ speed, cars)) in R 4.2.2, but for its spacing and its Call.
R_SUMMARY = """Residuals:
    Min      1Q  Median      3Q     Max
-29.069  -9.525  -2.272   9.215  43.201
Coefficients:
            Estimate Std. Error t value Pr(>|t|)
(Intercept) -17.5791     6.7584  -2.601   0.0123 *
speed         3.9324     0.4155   9.464 1.49e-12 ***
---
Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1
Residual standard error: 15.38 on 48 degrees of freedom
Multiple R-squared:  0.6511,	Adjusted R-squared:  0.6438
F-statistic: 89.57 on 1 and 48 DF,  p-value: 1.49e-12"""


def test_prints_as_r_does(cars):
    printed = str(rd.lm("dist ~ speed", cars))
    assert printed[printed.index("Residuals:") :].split() == R_SUMMARY.split()


def test_an_incomplete_row_leaves_y_x_and_the_weights():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(1, 2, (10, 3)), list("abcdefghij"), ["y", "x", "w"])
    data.loc["d", "x"] = np.nan
    fit, rest = rd.lm("y ~ x", data, weights="w"), data.dropna()
    assert_allclose(fit.coef, np.polyfit(rest["x"], rest["y"], 1, w=np.sqrt(rest["w"]))[::-1])
    assert fit.fitted.index.equals(rest.index)
    assert fit.predict(data).isna().tolist() == (data.index == "d").tolist()
    assert "1 observation deleted" in str(fit)


def test_the_later_of_aliased_columns_is_nan_and_stays_a_row(cars):
    data = cars.assign(again=cars["speed"], share=cars["speed"] ** 2, rest=1 - cars["speed"] ** 2)
    fit = rd.lm("dist ~ speed + again + share + rest", data)
    assert fit.tidy().set_index("term")["estimate"].isna().tolist() == [0, 0, 1, 0, 1]
    with pytest.warns(rd.PyrdiagWarning, match=r"row\(s\) 1 depend"):
        fit.predict({"speed": [4, 4], "again": [4, 5], "share": [16, 16], "rest": [-15, -15]})


def test_many_rows_give_the_solution_of_a_plain_solver():
    rng = np.random.default_rng(1)
    x, y, w = rng.normal(5, 1, (60_000, 4)), rng.normal(size=60_000), rng.uniform(size=60_000)
    fit = rd.lm("y ~ .", pd.DataFrame(x).add_prefix("x").assign(y=y), weights=w)
    weighted = np.sqrt(w)[:, None] * np.column_stack([np.ones(len(y)), x])
    assert_allclose(fit.coef, np.linalg.lstsq(weighted, np.sqrt(w) * y)[0], rtol=1e-8)
    assert_allclose(fit.hat, (np.linalg.qr(weighted).Q ** 2).sum(axis=1), rtol=1e-8)


def test_an_offset_is_not_counted_as_explained(cars):
    """R 4.2 counts it, and then its F disagrees with its own anova()."""
    fit = rd.lm("dist ~ speed + offset(speed^2 / 10)", cars)
    moved = rd.lm("I(dist - speed^2 / 10) ~ speed", cars)
    assert_allclose([fit.r_squared, fit.f_statistic], [moved.r_squared, moved.f_statistic])


@pytest.mark.parametrize(
    ("changes", "weights", "cause"),
    [
        ({"y": [1, np.inf, 2, 5]}, None, "y is infinite"),
        ({"x": [np.nan] * 4}, None, r"No rows are left.*x in 4"),
        ({"x": [1, 2, 3]}, None, "equally long"),
        ({"y": list("abcd")}, None, "must be numeric"),
        ({"y": [1e200, 1, 2, 3]}, None, "Change its units"),
        ({}, [1, -1, 1, 1], "negative"),
        ({}, [0, 0, 0, 0], "zero in every row"),
        ({}, [1, 1], "2 values, but the data have 4"),
        ({}, pd.Series([1, 2, 3, 4], [3, 2, 1, 0]), "another order"),
    ],
)
def test_bad_data_name_their_fault(changes, weights, cause):
    with pytest.raises(rd.InputError, match=cause):
        rd.lm("y ~ x", {"y": [1, 3, 2, 5], "x": [1, 2, 3, 4]} | changes, weights=weights)


@pytest.mark.parametrize(
    ("y", "coef", "cause"),
    [
        ([5, 5, 5], [5, 0], "exact"),
        ([0.3, 0.6, 0.9], [0, 0.3], "exact"),
        ([1, 3], [-1, 2], "no standard errors"),
    ],
)
def test_a_fit_without_error_says_so(y, coef, cause):
    with pytest.warns(rd.PyrdiagWarning, match=cause):
        fit = rd.lm("y ~ x", {"y": y, "x": np.arange(len(y)) + 1})
    assert_allclose(fit.coef, coef, atol=1e-14)
    assert cause in str(fit)
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["n"] == len(y)


def test_prediction_intervals_use_the_weights_of_new_rows(cars):
    fit = rd.lm("dist ~ speed", cars, weights=1 / cars["speed"])
    new = {"speed": [10, 20], "w": [0.1, 0.05]}
    table = fit.predict(new, interval="prediction", weights="w", se_fit=True)
    margin = 2.0106347576 * np.sqrt(table["se_fit"] ** 2 + fit.sigma**2 / np.array(new["w"]))
    assert_allclose(table["upr"] - table["fit"], margin)
    with pytest.warns(rd.PyrdiagWarning, match="no weights"):
        fit.predict(new, interval="prediction")


def test_a_fit_pickles_and_shows_in_a_notebook(mtcars):
    fit = rd.lm("mpg ~ poly(wt, 2) + `<b>`", mtcars.assign(**{"<b>": mtcars["hp"]}))
    copy = pickle.loads(pickle.dumps(fit))
    assert_allclose(copy.predict(fit.data), fit.fitted)
    assert "<b>" not in fit._repr_html_()
    assert "&lt;b&gt;" in fit._repr_html_()
    assert pickle.loads(pickle.dumps(rd.anova(fit))).call.function == "anova"


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ("Ozone ~ Wind", "Ozone ~ Temp + Day", "not nested"),
        ("Ozone ~ Wind", "Ozone ~ Wind + Solar.R", "different rows"),
        ("Temp ~ Wind", "log(Temp) ~ Wind + Day", "different responses"),
    ],
)
def test_anova_refuses_models_that_cannot_be_compared(airquality, first, second, cause):
    with pytest.raises(rd.InputError, match=cause):
        rd.anova(rd.lm(first, airquality), rd.lm(second, airquality))


def test_anova_of_what_is_no_fit_names_the_models_that_it_takes(cars):
    with pytest.raises(rd.InputError, match="lm, glm, glm_nb, gls, gam, bam or nls, not DataFrame"):
        rd.anova(cars)


def test_coefficients_that_share_a_name_both_reach_json(cars):
    fit = rd.lm("dist ~ a + ap", cars.assign(a=np.resize(["o", "p"], 50), ap=cars["speed"]))
    assert fit.to_dict()["coefficients"] == dict(
        zip(["(Intercept)", "ap", "ap.1"], fit.coef, strict=True)
    )


@pytest.mark.parametrize("collinearity", [1.0, 1e-4], ids=["cholesky", "qr"])
def test_either_factorisation_gives_the_solution_of_a_plain_solver(collinearity):
    rng = np.random.default_rng(2)
    x, y, w = rng.normal(5, 1, (800, 6)), rng.normal(size=800), rng.uniform(size=800)
    x[:, 5], w[0] = x[:, 4] + collinearity * x[:, 5], 0
    fit = rd.lm("y ~ .", pd.DataFrame(x).add_prefix("x").assign(y=y), weights=w)
    q, r = np.linalg.qr(np.sqrt(w)[:, None] * np.column_stack([np.ones(len(y)), x]))
    effects = q.T @ (np.sqrt(w) * y)
    assert_allclose(fit.coef, np.linalg.solve(r, effects), rtol=1e-8)
    assert_allclose(fit.se, fit.sigma * np.linalg.norm(np.linalg.inv(r), axis=1), rtol=1e-9)
    assert_allclose(rd.anova(fit)["sum_sq"].iloc[:-1], effects[1:] ** 2, rtol=1e-8)


def test_a_nearly_constant_column_is_aliased_though_its_centred_values_are_independent():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(1_000, 3)), columns=["y", "x", "flat"])
    fit = rd.lm("y ~ flat + x", data.assign(flat=1e9 + data["flat"]))
    assert_allclose(fit.coef.dropna(), np.polyfit(data["x"], data["y"], 1)[::-1])


@pytest.mark.parametrize("unit", [1e-170, 1e170])
@pytest.mark.filterwarnings("error")
def test_the_units_of_a_predictor_do_not_matter(unit):
    data = pd.DataFrame(np.random.default_rng(4).normal(size=(600, 31))).add_prefix("x")
    plain, scaled = rd.lm("x0 ~ .", data), rd.lm("x0 ~ .", data.assign(x1=unit * data["x1"]))
    assert_allclose(scaled.tidy()["statistic"], plain.tidy()["statistic"], rtol=1e-10)


def test_long_columns_keep_the_digits_of_their_sums_of_squares():
    """Groups of 2,000 with means 0 and 1, whose rows lie 1/4 to either side."""
    group = np.repeat(np.arange(8), 2_000)
    data = {"group": group, "y": group % 2 + np.tile([-0.25, 0.25], 8_000)}
    assert_allclose(rd.anova(rd.lm("y ~ factor(group)", data))["sum_sq"], [4e3, 1e3], rtol=2e-15)
