"""What every fit promises, on rows with labels and a gap."""

import io
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pyrdiag as rd

FITS = {
    "lm": lambda data: rd.lm("mpg ~ wt + factor(am)", data),
    "glm": lambda data: rd.glm("mpg ~ wt + factor(am)", data),
    "gam": lambda data: rd.gam("mpg ~ s(wt) + factor(am)", data),
    "ridge": lambda data: rd.ridge("mpg ~ wt + factor(am)", data, k="gcv"),
    "pwss": lambda data: rd.pwss("mpg ~ s(wt) + factor(am)", data),
    "free_knot_gam": lambda data: rd.free_knot_gam("mpg ~ s(wt) + factor(am)", data, rng=0),
    "nls": lambda data: rd.nls("mpg ~ a + b / wt", data, {"a": 1, "b": 10}),
    "compartment_fit": lambda data: rd.compartment_fit("mpg ~ wt", data, compartments=1),
}


@pytest.mark.filterwarnings("ignore::pyrdiag.errors.PyrdiagWarning")
@pytest.mark.parametrize("name", FITS)
def test_the_shared_interface(name, mtcars):
    mtcars.loc["Valiant", "wt"] = np.nan
    used = mtcars.dropna()
    fit = pickle.loads(pickle.dumps(FITS[name](mtcars)))
    assert fit.coef.index.equals(fit.se.index)
    assert fit.fitted.index.equals(used.index)
    assert_allclose(fit.fitted + fit.residuals, used["mpg"])
    assert_allclose(fit.predict(mtcars), fit.fitted.reindex(mtcars.index))
    assert_allclose(fit.predict(used.iloc[[7]]), fit.fitted.iloc[[7]])
    assert_allclose(fit.augment()[".fitted"], fit.fitted)
    assert (len(fit.glance()), "term" in fit.tidy()) == (1, True)
    assert "1 observation deleted" in str(fit)
    assert "<table" in fit._repr_html_()
    fields = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert (fields["n"], list(fields["coefficients"])) == (31, list(fit.coef.index))
    rd.plot(fit).savefig(io.BytesIO(), format="png")
