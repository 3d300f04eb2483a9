import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyrdiag as rd
from pyrdiag.formula import build_model


def test_powers_of_integers_are_powers_and_do_not_overflow():
    x = np.array([1, 2, 3, 100_000], dtype=np.int32)
    model = build_model("y ~ I(x^2)", {"x": x, "y": x})
    assert model.x[:, 1].tolist() == [1, 4, 9, 1e10]


def test_a_power_outside_i_is_crossing_and_says_so(cars):
    with pytest.warns(rd.PyrdiagWarning, match=r"I\(speed\^2\)"):
        assert build_model("dist ~ speed^2", cars).spec.columns == ("(Intercept)", "speed")


def test_dot_stands_for_the_other_columns():
    data = pd.DataFrame(np.arange(12.0).reshape(3, 4) + 1, columns=["a", "y", "b c", "d"])
    assert build_model("log(y) ~ . - a", data).spec.columns == ("(Intercept)", "`b c`", "d")


def test_thousands_of_terms_are_fine():
    data = pd.DataFrame(np.ones((3, 3001))).add_prefix("v")
    formula = "v0 ~ " + " + ".join(data.columns[1:])
    assert build_model(formula, data).x.shape == (3, 3001)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ (. - id)^10", "20,000 terms"),
        ("y ~ id", "identifier"),
        ("y ~ factor(v1):factor(v2 > 9)", "identifier|one level"),
        ("y ~ poly(v1, 40):poly(v2, 40):poly(v3, 40)", "20,001 columns"),
    ],
)
def test_designs_past_the_limits_are_refused(formula, cause):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 30))).add_prefix("v")
    data = data.assign(y=1.0, id=[f"row {k}" for k in range(200)])
    with pytest.raises(rd.InputError, match=cause):
        build_model(formula, data)


def test_text_levels_sort_as_in_an_english_locale():
    model = build_model("y ~ g", {"y": [1, 2, 3, 4], "g": ["Beta", "alpha", "beta", "Zed"]})
    assert model.spec.columns[1:] == ("gbeta", "gBeta", "gZed")


def test_a_summary_of_a_column_keeps_its_fitted_value(cars):
    """R would take the mean of the new rows, and so predict wrongly."""
    centred = rd.lm("dist ~ I(speed - mean(speed)) + I(scale(speed)^2)", cars)
    plain = rd.lm("dist ~ speed + I(speed^2)", cars)
    assert_allclose(centred.predict({"speed": [3, 30]}), plain.predict({"speed": [3, 30]}))


def test_relevel_takes_text_as_well_as_factors():
    model = build_model("y ~ relevel(g, 'b')", {"y": [1, 2, 3], "g": ["a", "b", "c"]})
    assert model.x[:, 1:].tolist() == [[1, 0], [0, 0], [0, 1]]


def test_new_data_are_checked_against_the_fitted_kinds(mtcars):
    fit = rd.lm("mpg ~ wt + factor(cyl)", mtcars)
    with pytest.raises(rd.InputError, match=r"new level\(s\) '5'"):
        fit.predict({"wt": [3], "cyl": [5]})
    with pytest.raises(rd.InputError, match="wt must be numeric"):
        fit.predict({"wt": ["heavy"], "cyl": [4]})
    with pytest.raises(rd.InputError, match="no column 'cyl'"):
        fit.predict({"wt": [3]})


def test_undefined_values_are_counted_and_infinite_ones_refused():
    data = {"y": [1.0, 2, 4, 3, 7], "x": [-1.0, 1, 2, 3, 5]}
    with pytest.warns(rd.PyrdiagWarning, match=r"log\(x\) is undefined in 1 row"):
        assert rd.lm("y ~ log(x)", data).n_dropped == 1
    with pytest.raises(rd.InputError, match=r"log\(x \+ 1\) is infinite in 1 row\(s\): 0"):
        rd.lm("y ~ log(x + 1)", data)


def test_a_fit_does_not_change_when_the_user_edits_the_frame(cars):
    fit = rd.lm("dist ~ speed", cars)
    before = fit.augment().copy()
    cars.loc[0, ["dist", "speed"]] = 999
    pd.testing.assert_frame_equal(fit.augment(), before)
    assert fit.model.y[0] == 2
