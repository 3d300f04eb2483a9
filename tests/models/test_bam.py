"""bam, and the short cuts that gam takes on large models, against the long way round."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from threadpoolctl import threadpool_limits

import pyrdiag as rd
from pyrdiag.errors import PyrdiagWarning
from pyrdiag.models.gam import search
from pyrdiag.numerics.linalg import block_design
from pyrdiag.numerics.linalg.penalised import ArrowFit
from pyrdiag.smooths import thin_plate_line

SMOOTHS = "s(a, bs = 'cr', k = 6) + s(b, k = 5)"


def sample(n, levels=70):
    rng = np.random.default_rng(n)
    (a, b), g = rng.uniform(size=(2, n)), rng.permutation(n) % levels
    eta = np.sin(5 * a) + b**2 + rng.normal(size=levels)[g] / 2
    responses = {"y": rng.normal(eta), "k": rng.poisson(np.exp(eta)), "w": rng.uniform(1, 2, n)}
    groups = {"g": pd.Categorical(g), "start": np.arange(n) % 25 == 0}
    return pd.DataFrame({"a": a, "b": b} | responses | groups)


def error_covariance(data, rho):
    blocks = [linalg.toeplitz(rho ** np.arange(25))] * (len(data) // 25)
    return linalg.block_diag(*blocks) / np.sqrt(np.outer(data["w"], data["w"]))


def figures(fit):
    return np.concatenate([[fit.score, fit.aic], fit.edf, fit.fitted, fit.se, fit.hat])


def test_bam_is_gam_by_reml_and_rounds_nothing():
    data, model = sample(200), f"k ~ {SMOOTHS}"
    fit = rd.bam(model, data, family="poisson", discrete=True, nthreads=2, chunk_size=50)
    assert_array_equal(figures(fit), figures(rd.gam(model, data, family="poisson", method="REML")))
    (note,) = fit.notes
    assert note.startswith("Nothing is rounded") and "discrete, nthreads, chunk_size" in note


@pytest.mark.parametrize("most_dense_work", [0, np.inf])
def test_rho_gives_generalised_least_squares_with_an_offset_too(monkeypatch, most_dense_work):
    monkeypatch.setattr(block_design, "MOST_DENSE_WORK", most_dense_work)
    data = sample(150)
    model = f"y ~ {SMOOTHS} + s(g, bs = 're') + offset(w)"
    fit = rd.bam(model, data, rho=0.6, ar_start="start", weights="w")
    x, ridge = fit.design.rows.times(np.eye(fit.rank)).T, fit.sp.to_numpy() @ fit.design.penalties
    covariance = error_covariance(data, 0.6)
    weighted = np.linalg.solve(covariance, x).T
    smoother = x @ np.linalg.solve(weighted @ x + np.diag(ridge), weighted)
    assert_allclose(fit.fitted, data["w"] + smoother @ (data["y"] - data["w"]), atol=1e-9)
    assert fit.edf_total == pytest.approx(np.trace(smoother))
    errors = fit.resid("response").to_numpy()
    rss = errors @ np.linalg.solve(covariance, errors)
    assert fit.scale == pytest.approx(rss / fit.df_residual)
    assert np.sum(fit.resid("normalized") ** 2) == pytest.approx(rss)
    normal = stats.multivariate_normal(cov=covariance * rss / 150)
    assert fit.log_lik == pytest.approx(normal.logpdf(errors))


def test_normalized_residuals_at_a_rho_of_zero_are_the_weighted_ones():
    data = sample(100)
    fit, near = (rd.bam(f"y ~ {SMOOTHS}", data, rho=rho, weights="w") for rho in (0, 1e-9))
    assert_allclose(fit.resid("normalized"), (data["y"] - fit.fitted) * np.sqrt(data["w"]))
    assert_allclose(fit.resid("normalized"), near.resid("normalized"), atol=1e-4)


def test_draws_and_deletions_follow_the_correlation():
    data = sample(50)
    fit = rd.bam("y ~ s(a, bs = 'cr', k = 6)", data, rho=0.7, ar_start="start", weights="w")
    covariance = error_covariance(data, 0.7)
    assert_allclose(np.cov(fit.simulate(20_000, rng=1)) / fit.scale, covariance, atol=0.04)
    x, ridge = fit.design.rows.times(np.eye(fit.rank)).T, fit.sp.to_numpy() @ fit.design.penalties
    x, y, precision = x[1:], data["y"].to_numpy()[1:], np.linalg.inv(covariance[1:, 1:])
    smoother = x @ np.linalg.solve(x.T @ precision @ x + np.diag(ridge), x.T @ precision)
    left = y - smoother @ y
    variance = left @ precision @ left / (49 - np.trace(smoother))
    assert fit.augment()[".sigma"][0] == pytest.approx(np.sqrt(variance))
    assert fit.refit(data["y"]).has_correlated_rows


def test_anova_compares_sums_of_independent_squares():
    data = sample(50)
    small = rd.bam("y ~ a", data, rho=0.7, ar_start="start", weights="w")
    large, precision = small.update(". ~ . + b"), np.linalg.inv(error_covariance(data, 0.7))
    without, rss = (r @ precision @ r for r in (f.resid("response") for f in (small, large)))
    p_value = stats.f.sf((without - rss) / (rss / 47), 1, 47)
    assert rd.anova(small, large)["p_value"].iloc[1] == pytest.approx(p_value)
    with pytest.raises(rd.InputError, match="differ in rho"):
        rd.anova(small, large.update(rho=0.2))


def test_gaps_in_a_series_and_an_idle_ar_start_are_mentioned(airquality):
    with pytest.warns(PyrdiagWarning, match="count as neighbours"):
        rd.bam("Ozone ~ Wind", airquality, rho=0.3)
    with pytest.warns(PyrdiagWarning, match="ar_start has no effect"):
        rd.bam("y ~ a", sample(50), ar_start="start")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 1}, "rho=1 must be above -1 and below 1"),
        ({"rho": 0.5, "family": "poisson"}, "needs the Gaussian family"),
        ({"rho": 0.5, "ar_start": "a"}, "ar_start must be true or false"),
        ({"rho": 0.5, "weights": [0] + [1] * 49}, "no weight may be zero"),
        ({"method": "P-REML"}, "method='P-REML'"),
        ({"discrete": "yes"}, "discrete='yes'"),
        ({"nthreads": 0}, "nthreads=0"),
        ({"min_sp": 1}, "does not support 'min_sp'"),
    ],
)
def test_bad_arguments_of_bam_are_named(options, message):
    with pytest.raises(rd.InputError, match=message):
        rd.bam("k ~ a", sample(50), **options)


@pytest.mark.parametrize(
    ("family", "method"),
    [("poisson", "REML"), ("quasipoisson", "ML"), ("poisson(sqrt)", "GCV.Cp"), ("nb", "REML")],
)
def test_working_models_and_rough_steps_end_at_the_exact_optimum(monkeypatch, family, method):
    data = sample(1_600)
    quick = rd.gam(f"k ~ {SMOOTHS}", data, family=family, method=method)
    monkeypatch.setattr(search, "_MANY_ROWS", np.inf)
    monkeypatch.setattr(search, "_VERY_MANY_ROWS", np.inf)
    slow = quick.update()
    assert quick.iterations < slow.iterations or family == "nb"
    assert_allclose(figures(quick), figures(slow), rtol=1e-5, atol=1e-8)
    assert_allclose(quick.estimate.hessian, slow.estimate.hessian, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("response", "family", "method"),
    [("y", "gaussian", "GCV.Cp"), ("k", "poisson", "GCV.Cp"), ("k", "nb", "ML")],
)
def test_a_diagonal_block_gives_the_dense_fit(monkeypatch, response, family, method):
    model = f"{response} ~ s(g, bs = 're') + b + {SMOOTHS}"
    with pytest.warns(PyrdiagWarning, match="repeats earlier terms"):
        dense = rd.gam(model, sample(400), family=family, method=method, weights="w")
        monkeypatch.setattr(block_design, "MOST_DENSE_WORK", 0)
        arrow = dense.update()
    assert [isinstance(f.estimate.information, ArrowFit) for f in (dense, arrow)] == [False, True]
    assert_allclose(figures(arrow), figures(dense), rtol=1e-6, atol=1e-9)
    assert_allclose(arrow.vcov(freq=True), dense.vcov(freq=True), atol=1e-8)


def test_the_number_of_threads_changes_nothing():
    def fit(threads):
        with threadpool_limits(threads):
            return rd.gam("k ~ te(a, b, k = 7)", sample(3_000), family="poisson", method="REML")

    one, two = fit(1), fit(2)
    assert_array_equal([*one.sp, *one.coef, *one.fitted], [*two.sp, *two.coef, *two.fitted])


@pytest.mark.parametrize("order", [1, 2, 3])
def test_thin_plates_on_a_line_need_no_distances(monkeypatch, order):
    rng = np.random.default_rng(order)
    knots, x = np.sort(rng.uniform(size=200) ** 2) - 0.3, rng.uniform(-0.5, 1, 50)

    def radial(points):
        return (-1) ** order * np.abs(points[:, None] - knots) ** (2 * order - 1)

    values, vectors = thin_plate_line.line_eigenpairs(knots, order, 8)
    assert_allclose(values, sorted(np.linalg.eigvalsh(radial(knots)), key=abs)[:-9:-1], rtol=1e-9)
    assert_allclose(radial(knots) @ vectors / values, vectors, atol=1e-10)
    pieces = thin_plate_line.line_pieces(knots, vectors, np.ones(order))
    expected = np.hstack([radial(x) @ vectors, np.vander(x, order, increasing=True)])
    for least in (0, np.inf):
        monkeypatch.setattr(thin_plate_line, "ROWS_WORTH_COMPILING", least)
        assert_allclose(thin_plate_line.line_rows(knots, pieces, x), expected, atol=1e-12)
