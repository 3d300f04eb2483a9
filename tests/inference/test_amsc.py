import json
import pickle

import numpy as np
import pytest
from scipy import special, stats

import pyrdiag as rd


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    x, z, w = rng.random(400), rng.random(400), rng.integers(0, 5, 400)
    return {
        "x": x,
        "z": z,
        "w": w,
        "gaussian": np.sin(6 * x) + rng.normal(size=400) / np.sqrt(np.maximum(w, 1)),
        "binomial": rng.binomial(w, special.expit(x - z)) / np.maximum(w, 1),
        "poisson": rng.poisson(w * np.exp(2 + x)) / np.maximum(w, 1),
        "Gamma": rng.gamma(5, 1 / (5 + 5 * x)),
    }


@pytest.mark.filterwarnings("ignore:The counts")
@pytest.mark.parametrize("family", ["lm", "gaussian", "binomial", "poisson", "Gamma"])
def test_a_fixed_model_has_p_degrees_of_freedom(rows, family):
    if family == "lm":
        fit = rd.lm("gaussian ~ x + z + I(x + z)", rows, weights="w")
    else:
        fit = rd.glm(f"{family} ~ x + z", rows, family=family, weights="w")
    result = rd.amsc(fit, n_resamples=300, rng=0)
    assert result.gdf == pytest.approx(3, abs=3 * result.gdf_se)
    # Each perturbation gives a chi-square on p degrees of freedom.
    assert result.gdf_se == pytest.approx(np.sqrt(6 / 300), rel=0.25)


def test_the_value_is_the_df_less_the_log_likelihood(cars):
    fit = rd.lm("dist ~ speed", cars)
    for scale in (None, 100):
        result = rd.amsc(fit, scale=scale, rng=0)
        log_lik = stats.norm.logpdf(fit.residuals, scale=10 if scale else fit.sigma).sum()
        assert result.value == pytest.approx(result.gdf - log_lik)


def test_a_gam_with_fixed_smoothing_has_its_edf(rows):
    fit = rd.gam("gaussian ~ s(x, sp = 0.05)", rows)
    result = rd.amsc(fit, n_resamples=300, rng=0)
    assert result.gdf == pytest.approx(fit.edf_total, abs=3 * result.gdf_se)


def test_a_search_costs_more_than_its_coefficients(rows):
    fit = rd.free_knot_gam("gaussian ~ s(x)", rows, weights="w", penalty=2, criterion="paper")
    result = rd.amsc(fit, n_resamples=10, rng=0)
    assert result.gdf > fit.rank + 3 * result.gdf_se


def test_the_result_repeats_prints_and_pickles(cars):
    fit = rd.lm("dist ~ speed", cars)
    result = rd.amsc(fit, rng=3)
    assert result.value == rd.amsc(fit, rng=3, n_jobs=2).value != rd.amsc(fit, rng=4).value
    assert "Monte Carlo error" in repr(result)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["gdf"] == result.gdf
    assert pickle.loads(pickle.dumps(result)).glance().equals(result.tidy())


def test_separation_is_reported():
    with pytest.warns(rd.PyrdiagWarning, match="separation"):
        fit = rd.glm("y ~ x", {"x": range(8), "y": [0] * 4 + [1] * 4}, family="binomial")
    with pytest.warns(rd.PyrdiagWarning, match="cannot be perturbed"):
        rd.amsc(fit, n_resamples=3)


@pytest.mark.filterwarnings("ignore:The fit is exact")
@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda d: d, {}, "not a DataFrame"),
        (lambda d: rd.glm("dist ~ speed", d, family="quasipoisson"), {}, "no likelihood"),
        (lambda d: rd.glm("dist ~ speed", d, family="poisson"), {"scale": 2}, "scale=2"),
        (lambda d: rd.lm("I(2 * speed) ~ speed", d), {}, "exact"),
        (lambda d: rd.lm("dist ~ speed", d), {"tau": 0}, "tau=0"),
        (lambda d: rd.lm("dist ~ speed", d), {"tau": 2}, "tau=2"),
        (lambda d: rd.lm("dist ~ speed", d), {"n_resamples": 2}, "n_resamples=2"),
    ],
)
def test_bad_input_is_refused_by_name(cars, make, options, message):
    with pytest.raises(rd.InputError, match=message):
        rd.amsc(make(cars), **options)


def test_a_binomial_fit_has_the_amsc_that_chose_it(rows):
    fit = rd.free_knot_gam(
        "binomial ~ s(x)", rows, family="binomial", weights="w", n_resamples=4, rng=2
    )
    again = rd.amsc(fit, n_resamples=4, rng=2)
    assert again.value == pytest.approx(fit.amsc_path["amsc"].min(), rel=1e-8)
