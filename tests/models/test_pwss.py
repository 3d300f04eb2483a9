import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyrdiag as rd
from pyrdiag.models.pwss import reading

TREES = "Volume ~ s(Girth) + s(Height)"


@pytest.fixture(scope="module")
def trees():
    return rd.datasets.load("trees")


@pytest.fixture(scope="module")
def fit(trees):
    return rd.pwss(TREES, trees)


def sample(n, phi=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=n)
    mean = np.exp(np.sin(5 * x))
    return pd.DataFrame({"x": x, "mean": mean, "y": rng.normal(mean, 0.03 * mean ** (1 - phi))})


def test_ethanol_is_the_papers():
    fit = rd.pwss("NOx ~ s(C) + s(E)", rd.datasets.load("ethanol"))
    assert fit.phi == pytest.approx(1.167, abs=0.01)
    assert fit.edf.to_dict() == pytest.approx({"s(C)": 3.04, "s(E)": 10.10}, abs=0.03)
    np.testing.assert_allclose(fit.additive.edf, [2.75, 10.03], atol=0.03)
    assert fit.transformation == "none"
    assert fit.reading.startswith("No evidence")


def test_the_lot_effect_is_the_papers():
    fit = rd.pwss("time ~ s(concentration) + lot", rd.datasets.load("clotting"))
    assert (fit.coef["lotlot2"], fit.se["lotlot2"]) == pytest.approx((-6.93, 0.40), abs=0.005)
    assert fit.transformation == "reciprocal"
    assert "stronger than a reciprocal" in fit.reading


def test_the_linear_model_is_least_squares_at_its_own_weights(trees):
    fit = rd.pwss("Volume ~ Girth + Height", trees)
    weighted = rd.lm(fit.formula, trees, weights=(fit.fitted / fit.centre) ** (2 * fit.phi - 2))
    pd.testing.assert_frame_equal(fit.tidy(), weighted.tidy(), rtol=1e-6, atol=0)
    pd.testing.assert_frame_equal(fit.vcov(), weighted.vcov(), rtol=1e-6)
    np.testing.assert_allclose(fit.rstandard, rd.influence(weighted)["rstandard"], atol=1e-6)
    ours, theirs = (each.predict(interval="prediction") for each in (fit, weighted))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize(("y_unit", "x_unit", "shift"), [(1e80, 1e-60, 0), (1e-90, -1e9, 1e14)])
def test_units_do_not_matter(fit, trees, y_unit, x_unit, shift):
    moved = trees.assign(Volume=trees["Volume"] * y_unit, Girth=trees["Girth"] * x_unit + shift)
    other = rd.pwss(TREES, moved, weights=np.full(31, 1e6))
    assert other.phi == pytest.approx(fit.phi, abs=1e-5)
    assert other.phi_interval == pytest.approx(fit.phi_interval, abs=1e-5)
    assert other.homoscedasticity.p_value == pytest.approx(fit.homoscedasticity.p_value, rel=1e-5)
    np.testing.assert_allclose(other.edf, fit.edf, atol=1e-5)
    np.testing.assert_allclose(other.fitted / y_unit, fit.fitted, rtol=1e-6)


@pytest.mark.parametrize(
    ("phi", "word", "remedy"),
    [
        (-1, "reciprocal", "1/mu^4"),
        (0, "log", "Gamma"),
        (0.5, "square root", "quasipoisson"),
        (2, "square", "weights mu^2"),
    ],
)
def test_phi_is_recovered_and_read(phi, word, remedy):
    fit = rd.pwss("y ~ s(x, k = 15)", sample(1500, phi))
    low, high = fit.phi_confint(level=0.999)
    assert low < phi < high < low + 0.25
    assert fit.transformation == word
    assert remedy in fit.reading
    assert fit.sd_ratio == pytest.approx(np.exp(2 * abs(1 - phi)), rel=0.2)


def test_a_slight_trend_is_not_read_as_constant_variance():
    assert "too slight" in reading.read(0.9, 1e-6, 1.2)


@pytest.mark.parametrize("level", [1e3, 1e10])
def test_unequal_variance_is_seen_at_a_high_level(level):
    data = sample(300)
    fit = rd.pwss("I(y + level) ~ s(x, k = 10)", data.assign(level=level))
    assert fit.homoscedasticity.p_value < 1e-10
    assert fit.notes == ()
    assert 4 < fit.sd_ratio < 12


def test_the_profile_agrees_with_fits_at_fixed_phi(fit, trees):
    rows = fit.profile.iloc[::8]
    fixed = [rd.pwss(TREES, trees, phi=phi).log_lik for phi in rows["phi"]]
    np.testing.assert_allclose(rows["log_lik"], fixed, atol=1e-6)
    falls = fit.log_lik - fit.profile_at([*fit.phi_interval, 1])["log_lik"]
    np.testing.assert_allclose(2 * falls, [3.841459, 3.841459, fit.likelihood_ratio], atol=1e-4)


def test_the_statistic_is_the_ratio_at_the_additive_smoothing(fit, trees):
    held = rd.pwss(TREES, trees, lam=fit.additive.lam)
    assert held.homoscedasticity.statistic == held.likelihood_ratio < fit.likelihood_ratio
    assert fit.homoscedasticity.statistic == pytest.approx(held.likelihood_ratio, abs=1e-6)
    assert fit.homoscedasticity.p_value == pytest.approx(stats.chi2.sf(held.likelihood_ratio, 1))


def test_the_interval_holds_one_whenever_the_test_does_not_reject(fit):
    level = stats.chi2.cdf((fit.likelihood_ratio + fit.homoscedasticity.statistic) / 2, 1)
    assert fit.phi_confint(level=level)[1] == 1


def test_heavy_tails_widen_the_interval_by_the_bootstrap_variance_of_the_score():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=400)
    fit = rd.pwss("y ~ x", {"x": x, "y": 50 + 5 * x + rng.laplace(size=400)})
    squares, level = fit.rstandard.to_numpy() ** 2, stats.zscore(np.log(fit.fitted.to_numpy()))
    errors, drawn = squares / squares.mean() - 1, rng.integers(400, size=(4000, 400))
    scores = (errors[drawn] @ level, (errors * level)[drawn].sum(axis=1))
    assert fit.tail_factor == pytest.approx(np.var(scores, axis=1).max() / 800, rel=0.07)
    falls = fit.log_lik - fit.profile_at(fit.phi_interval)["log_lik"]
    np.testing.assert_allclose(2 * falls / fit.tail_factor, 3.841459, atol=1e-4)


def test_the_test_also_judges_the_tails_at_constant_variance():
    """Two large errors at the top look like a trend, and the fitted trend then hides them."""
    x = np.linspace(0, 1, 30)
    errors = np.append(np.resize([0.5, -1.0, -0.5, 1.0], 28), [-3.0, 4.0])
    data = {"x": x, "y": 50 + 20 * x + errors}
    fit = rd.pwss("y ~ x", data)
    squares = rd.influence(rd.lm("y ~ x", data)).rstandard.to_numpy() ** 2
    assert fit.null_tail_factor == pytest.approx(stats.variation(squares) ** 2 / 2)
    statistic = fit.likelihood_ratio / fit.null_tail_factor
    assert fit.homoscedasticity.statistic == pytest.approx(statistic)
    assert statistic < stats.chi2.isf(0.05, 1) < fit.likelihood_ratio / fit.tail_factor
    assert fit.phi_interval[1] == 1


def test_a_flat_likelihood_gives_an_endless_interval_and_equal_weights():
    """Anscombe's fourth set: ten rows share one mean, and the other is fitted exactly."""
    y = [6.58, 5.76, 7.71, 8.84, 8.47, 7.04, 5.25, 5.56, 7.91, 6.89, 12.5]
    data = {"x": [8] * 10 + [19], "y": y}
    with pytest.warns(rd.PyrdiagWarning, match="say nothing about phi"):
        fit = rd.pwss("y ~ x", data)
    assert (fit.phi, fit.phi_interval) == (1, (-np.inf, np.inf))
    np.testing.assert_allclose(fit.se, rd.lm("y ~ x", data).se)
    np.testing.assert_allclose(fit.profile_at([-5, 0, 5])["log_lik"], fit.log_lik)
    assert rd.pwss("y ~ x", data, phi=0).phi_interval == (-np.inf, np.inf)


def test_a_fixed_phi_still_gives_the_test(fit, trees):
    fixed = rd.pwss(TREES, trees, phi=0.5)
    assert (fixed.phi, fixed.transformation) == (0.5, "square root")
    assert "(fixed)" in str(fixed)
    assert fixed.homoscedasticity.estimate == pytest.approx(fit.phi)


def test_values_of_phi_without_a_solution_are_marked_or_refused(trees):
    profile = rd.pwss("Volume ~ Girth + Height", trees).profile_at([-4, 0, 2, 4])
    assert profile["feasible"].tolist() == [True, True, False, False]
    assert profile["log_lik"].notna().tolist() == [True, True, False, False]
    with pytest.raises(rd.ConvergenceError, match="phi=3"):
        rd.pwss("Volume ~ Girth + Height", trees, phi=3)


def test_a_response_that_spans_many_powers_of_ten():
    x = np.linspace(0, 1, 80)
    noise = np.random.default_rng(0).normal(0, 0.1, 80)
    with pytest.warns(rd.PyrdiagWarning, match="pulls phi down"):
        rd.pwss("y ~ s(x)", {"x": x, "y": np.exp(10 * x + noise)})
    with pytest.raises(rd.ConvergenceError, match="model its log"):
        rd.pwss("y ~ s(x)", {"x": x, "y": np.exp(80 * x + noise)})


def test_a_maximum_at_the_end_of_the_range_is_reported(trees):
    with pytest.warns(rd.PyrdiagWarning, match="edge of the range"):
        fit = rd.pwss(TREES, trees, phi_range=(0.5, 2))
    assert fit.phi == 0.5
    assert fit.phi_interval[0] == -np.inf


def test_a_maximum_at_the_edge_of_the_feasible_range_is_reported():
    # The line must dip below zero to fit, which only phi = 1 allows.
    x = np.linspace(0, 1, 60)
    y = np.maximum(np.random.default_rng(0).normal(20 * x - 2, 1), 0.5)
    with pytest.warns(rd.PyrdiagWarning) as caught:
        fit = rd.pwss("y ~ x", {"x": x, "y": y})
    assert fit.phi == 1
    assert "edge of the feasible range" in fit.notes[0]
    assert "not positive" in fit.notes[1]
    assert [str(each.message) for each in caught] == list(fit.notes)


def test_prediction_intervals_cover_at_low_and_high_means():
    fit, new = rd.pwss("y ~ s(x, k = 20)", sample(2000)), sample(20_000, seed=1)
    limits = fit.predict(new, interval="prediction", level=0.9)
    inside = new["y"].between(limits["lwr"], limits["upr"])
    np.testing.assert_allclose(inside.groupby(new["mean"] > 1.5).mean(), 0.9, atol=0.03)


def test_prediction_beyond_the_data(fit):
    new = {"Girth": [25, 30, 35, np.nan, -20], "Height": [80] * 5}
    with pytest.warns(rd.PyrdiagWarning, match=r"not positive in row\(s\) 4"):
        table = fit.predict(new, interval="prediction")
    assert np.diff(table["fit"][:3], 2) == pytest.approx(0, abs=1e-9)
    assert table["lwr"].isna().tolist() == [False, False, False, True, True]


def test_the_smooths_add_up_to_the_fit(fit, trees):
    terms = [fit.band(name, trees[name])["fit"] for name in ("Girth", "Height")]
    np.testing.assert_allclose(fit.coef["(Intercept)"] + sum(terms), fit.fitted, rtol=1e-10)
    np.testing.assert_allclose(fit.predict(trees), fit.fitted, rtol=1e-10)
    np.testing.assert_allclose(np.sum(terms, axis=1), 0, atol=1e-9)


def test_rows_of_weight_zero_are_only_predicted(trees):
    weights = np.r_[0, np.ones(29), 0]
    fit = rd.pwss(TREES, trees.assign(Volume=trees["Volume"] * weights), weights=weights)
    without = rd.pwss(TREES, trees[1:-1])
    assert (fit.n, fit.phi) == pytest.approx((29, without.phi))
    np.testing.assert_allclose(fit.fitted, without.predict(trees), rtol=1e-7)


def test_a_term_that_repeats_a_smooths_line_is_aliased(fit, trees):
    both = rd.pwss(f"{TREES} + Girth", trees)
    assert np.isnan(both.coef["Girth"])
    np.testing.assert_allclose(both.predict(trees), fit.fitted, rtol=1e-7)


@pytest.mark.parametrize(
    ("n", "term", "count"),
    [(100, "s(x)", 100), (101, "s(x)", 50), (101, "s(x, k = 7)", 7), (20, "s(x, k = 99)", 20)],
)
def test_the_rule_for_knots(n, term, count):
    data = sample(n)
    knots = rd.pwss(f"y ~ {term}", data, phi=1).knots["s(x)"]
    np.testing.assert_allclose(knots, np.quantile(data["x"], np.linspace(0, 1, count)))


def test_the_result_prints_pickles_and_tabulates(airquality):
    fit = rd.pwss("Ozone ~ s(Wind, k = 6) + Temp", airquality)
    text = str(fit)
    assert "37 observations deleted" in text
    assert fit.reading in text
    assert str(pickle.loads(pickle.dumps(fit))) == text
    plain = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert (plain["n"], plain["phi"], plain["edf"]) == (116, fit.phi, fit.edf.to_dict())
    assert fit.augment().index.equals(airquality.dropna(subset="Ozone").index)
    assert "s(Wind)" in fit._repr_html_()


def test_a_response_that_is_not_positive_is_refused(trees):
    data = trees.assign(Volume=np.r_[0, 0, -1, trees["Volume"][3:]])
    with pytest.raises(rd.InputError, match=r"zero in 2 row.* negative in 1 row.*bptest"):
        rd.pwss(TREES, data)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("s(Girth, Height)", {}, "joint smooth"),
        ("s(Girth, by = Height)", {}, "'by'"),
        ("s(Girth, bs = 'tp')", {}, "'bs'"),
        ("s(Girth, sp = 1)", {}, "'sp'"),
        ("s(Girth, k = 2)", {}, "k=2 must be at least 3"),
        ("s(Girth, m = 5)", {}, "m=5"),
        ("s(Girth) + s(Girth, k = 5)", {}, "twice"),
        ("s(Girth > 10)", {}, "3 distinct values"),
        ("s(factor(Height))", {}, "must be numeric"),
        ("1", {}, "mean is constant"),
        ("0", {}, "no intercept"),
        ("I(2 * Volume)", {}, "exactly"),
        ("factor(Girth) + poly(Height, 3)", {}, "too few"),
        ("Girth", {"lam": 1}, "has none"),
        ("Girth", {"m": 3}, "has none"),
        ("s(Girth)", {"lam": [1, 2]}, "2 value(s)"),
        ("s(Girth)", {"lam": {"s(girth)": 1}}, "Did you mean 's(Girth)'"),
        ("s(Girth)", {"lam": 0}, "at least"),
        ("s(Girth)", {"phi": "log"}, "finite number"),
        ("s(Girth)", {"phi": 0, "phi_range": (0, 2)}, "only one"),
        ("s(Girth)", {"phi_range": (-1, 0)}, "include 1"),
    ],
)
def test_bad_input_is_refused(trees, right, options, message):
    with pytest.raises(rd.InputError, match=re.escape(message)):
        rd.pwss(f"Volume ~ {right}", trees, **options)


def test_the_plot_shows_the_profile_the_residuals_and_the_smooths(fit):
    profile, before, after, girth, _ = rd.plot(fit).axes
    np.testing.assert_array_equal(profile.lines[0].get_ydata(), fit.profile["log_lik"])
    for panel, each in ((before, fit.additive), (after, fit)):
        np.testing.assert_allclose(panel.collections[0].get_offsets()[:, 1], each.rstandard)
    np.testing.assert_array_equal(girth.lines[0].get_ydata(), fit.band("s(Girth)")["fit"])
    with pytest.raises(rd.InputError, match="which='qq'"):
        rd.plot(fit, which="qq")


def test_the_plot_thins_large_data_but_keeps_large_residuals():
    fit = rd.pwss("y ~ s(x, k = 8)", sample(20_000), phi=0)
    drawn = rd.plot(fit, which="residuals").axes[1].collections[0].get_offsets()[:, 1]
    assert len(drawn) < 8_000
    assert (np.abs(drawn) > 3).sum() == (fit.rstandard.abs() > 3).sum() > 0


def test_the_interval_does_not_end_where_a_long_stride_found_no_fit():
    """On these data the first stride upwards loses the fit, although shorter ones keep it."""
    formula, data = "NOx ~ s(C) + s(E)", rd.datasets.load("ethanol")
    fit = rd.pwss(formula, data)
    at_the_end = rd.pwss(formula, data, phi=fit.phi_interval[1])
    assert 2 * (fit.log_lik - at_the_end.log_lik) == pytest.approx(3.841459, abs=1e-3)
