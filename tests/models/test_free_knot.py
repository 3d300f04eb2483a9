import json
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.interpolate import BSpline

import pyrdiag as rd
from validation.studies._signals import blocks, bumps, doppler_and_bumps


def sample(curve, n=300, sd=0.1, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    return pd.DataFrame({"x": x, "z": rng.random(n), "y": curve(x) + rng.normal(0, sd, n)})


def step(x):
    return np.sin(3 * x) + 2 * (x > 0.4)


@pytest.fixture(scope="module")
def data():
    frame = sample(step)
    return frame.assign(y=frame["y"] + 12 * np.abs(frame["z"] - 0.6))


@pytest.fixture(scope="module")
def fit(data):
    return rd.free_knot_gam("y ~ s(x) + s(z)", data, n_resamples=8, rng=1)


def test_names_a_jump_and_a_kink_with_their_sizes(fit):
    jump, kink = fit.knot_table.query("multiplicity > 2").itertuples()
    assert (jump.term, jump.kind, kink.term, kink.kind) == ("s(x)", "jump", "s(z)", "kink")
    assert jump.x_below < 0.4 < jump.x_above
    assert jump.size == pytest.approx(2, abs=3 * jump.std_error)
    assert kink.position == pytest.approx(0.6, abs=0.02)
    assert kink.size == pytest.approx(24, abs=3 * kink.std_error)
    assert (fit.knots["s(x)"] == jump.position).sum() == 4
    np.testing.assert_array_equal(fit.knots["z"], fit.knots["s(z)"])
    with pytest.raises(KeyError, match=r"s\(x\)"):
        fit.knots["w"]


def test_the_papers_fit_is_joint_least_squares_on_the_knots(data):
    fit = rd.free_knot_gam("y ~ s(x) + s(z)", data, criterion="paper", n_resamples=8, rng=1)
    assert (fit.noise_weights == 1).all()
    columns = []
    for name in ("x", "z"):
        x = data[name].to_numpy()
        vector = np.concatenate([[x.min()] * 4, fit.knots[name], [x.max()] * 4])
        columns.append(BSpline.design_matrix(x, vector, 3).toarray())
    basis = np.hstack(columns)
    np.testing.assert_allclose(fit.fitted, basis @ np.linalg.lstsq(basis, data["y"])[0], atol=1e-9)
    terms = fit.predict(type="terms")
    np.testing.assert_allclose(terms.sum(axis=1) + fit.coef.iloc[0], fit.fitted, atol=1e-10)
    np.testing.assert_allclose(terms.mean(), 0, atol=1e-10)


def test_no_single_knot_beats_the_one_that_is_found():
    frame = sample(lambda x: 9 * np.abs(x - 0.37), n=80)
    found = rd.free_knot_gam("y ~ s(x)", frame, penalty=10, scale=0.01, criterion="paper")
    x, y, costs = frame["x"].to_numpy(), frame["y"].to_numpy(), []
    for position in np.linspace(0.1, 0.9, 401):
        for repeats in range(1, 5):
            powers = [(x > position) * (x - position) ** (3 - j) for j in range(repeats)]
            basis = np.column_stack([np.vander(x, 4), *powers])
            costs.append(np.linalg.lstsq(basis, y)[1][0] / 0.01 + 10 * (4 + repeats))
    assert found.deviance / 0.01 + 10 * found.rank <= min(costs) + 0.01


def test_amsc_chooses_the_penalty_and_that_penalty_gives_the_same_fit(fit, data):
    best = fit.amsc_path.loc[fit.amsc_path["amsc"].idxmin()]
    assert fit.penalty == best["penalty"]
    assert rd.amsc(fit, n_resamples=8, rng=1).value == pytest.approx(best["amsc"], rel=1e-10)
    fixed = rd.free_knot_gam("y ~ s(x) + s(z)", data, penalty=fit.penalty)
    assert fixed.amsc_path is None
    pd.testing.assert_frame_equal(fixed.knot_table, fit.knot_table)
    pd.testing.assert_series_equal(fit.refit(data["y"]).fitted, fit.fitted)


def test_candidates_share_their_perturbations(fit, data):
    two = rd.free_knot_gam("y ~ s(x) + s(z)", data, penalty=[6, 7], n_resamples=8, rng=1)
    assert two.amsc_path["penalty"].tolist() == [7, 6]
    assert two.amsc_path["gdf"].iloc[1] == pytest.approx(fit.amsc_path["gdf"].iloc[-1], rel=1e-10)


@pytest.mark.parametrize("search", ["local", "evolutionary"])
def test_the_same_seed_gives_the_same_fit_at_any_n_jobs(search):
    frame, options = sample(step, n=80), {"search": search, "n_resamples": 3, "rng": 5}
    one, two = (rd.free_knot_gam("y ~ s(x)", frame, n_jobs=n, **options) for n in (1, 2))
    pd.testing.assert_frame_equal(one.amsc_path, two.amsc_path, check_exact=True)
    pd.testing.assert_frame_equal(one.knot_table, two.knot_table, check_exact=True)
    assert np.mean((one.fitted - step(frame["x"])) ** 2) < 0.01


def test_the_work_can_go_to_other_processes(fit, data):
    with joblib.parallel_config(backend="loky"):
        other = rd.free_knot_gam("y ~ s(x) + s(z)", data, n_resamples=8, rng=1, n_jobs=2)
    pd.testing.assert_frame_equal(other.amsc_path, fit.amsc_path, rtol=1e-9)


@pytest.mark.parametrize("curve", [blocks, bumps])
def test_jumps_and_peaks_do_not_inflate_the_scale(curve):
    frame = sample(curve, n=1000, sd=1)
    noise = np.var(frame["y"] - curve(frame["x"].to_numpy()))
    assert rd.free_knot_gam("y ~ s(x)", frame, penalty=8).scale == pytest.approx(noise, rel=0.15)


@pytest.mark.filterwarnings("ignore:.*overshoots")
def test_predictions_between_the_observations_do_not_blow_up():
    grid = np.linspace(0, 1, 20_001)
    for seed in range(3):
        rows = doppler_and_bumps(400, np.random.default_rng(seed))
        found = rd.free_knot_gam("y ~ s(x1) + s(x2)", rows, penalty=3, scale=1)
        predicted = found.predict({"x1": grid[::-1], "x2": grid})
        low, high = np.min(rows["y"]), np.max(rows["y"])
        assert low - (high - low) < predicted.min() < predicted.max() < high + (high - low)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_finds_a_jump_in_counts(family):
    rng = np.random.default_rng(3)
    x = rng.random(500)
    eta = x - 1 + 1.5 * (x > 0.5)
    if family == "binomial":
        y = rng.binomial(30, special.expit(eta)) / 30
    else:
        y = rng.poisson(30 * np.exp(eta))
    options = {
        "weights" if family == "binomial" else "offset": np.full(
            500, 30 if family == "binomial" else np.log(30)
        )
    }
    found = rd.free_knot_gam("y ~ s(x)", {"x": x, "y": y}, family=family, penalty=10, **options)
    (jump,) = found.knot_table.itertuples()
    assert jump.kind == "jump"
    assert jump.position == pytest.approx(0.5, abs=0.01)
    assert jump.size == pytest.approx(1.5, abs=3 * jump.std_error)


def test_separation_gives_a_finite_fit_and_a_warning():
    rng = np.random.default_rng(0)
    x = rng.random(200)
    rows = {"x": x, "y": rng.poisson(8 * (x > 0.5))}
    with pytest.warns(rd.PyrdiagWarning, match="Separation"):
        found = rd.free_knot_gam("y ~ s(x)", rows, family="poisson", penalty=8)
    assert found.predict({"x": np.linspace(0, 0.45, 999)}, type="response").max() < 0.01
    assert found.linear_predictors.min() > -100


def test_overdispersion_is_reported():
    rng = np.random.default_rng(0)
    rows = {"x": rng.random(200), "y": rng.negative_binomial(3, 0.2, 200)}
    with pytest.warns(rd.PyrdiagWarning, match="times as much"):
        rd.free_knot_gam("y ~ s(x)", rows, family="poisson", penalty=40)


def test_kyphosis_as_in_the_paper():
    rows, formula = rd.datasets.load("kyphosis"), "Kyphosis ~ s(Age, df = 3:7) + Number + Start"
    found = rd.free_knot_gam(formula, rows, family="binomial", rng=0)
    assert found.amsc_path["df"].tolist() == [3, 4, 5, 6, 7]
    assert (found.df["s(Age)"], found.penalty) == (3, None)
    assert pd.crosstab(found.fitted > 0.5, rows["Kyphosis"]).values.tolist() == [[61, 8], [3, 9]]


def test_df_spaces_the_knots_evenly_and_max_knots_limits_them(data):
    found = rd.free_knot_gam("y ~ s(x, df = 6) + s(z, max_knots = 2)", data, penalty=2)
    np.testing.assert_allclose(
        found.knots["x"], np.linspace(*data["x"].agg(["min", "max"]), 5)[1:4]
    )
    assert len(found.knots["z"]) == 2


def test_units_and_the_order_of_rows_do_not_matter(fit, data):
    other = data.assign(x=1e-40 * data["x"], z=1e4 + data["z"], y=1e50 * data["y"]).iloc[::-1]
    found = rd.free_knot_gam("y ~ s(x) + s(z)", other, penalty=fit.penalty, weights=np.full(300, 7))
    np.testing.assert_allclose(found.fitted.iloc[::-1] / 1e50, fit.fitted, atol=1e-6)


def test_rows_of_weight_zero_and_incomplete_rows_play_no_part(fit, data):
    extra = pd.DataFrame({"x": [9, 0.4, np.nan], "z": 0.5, "y": [1e6, -1e6, 0], "w": [0, 0, 1]})
    rows = pd.concat([data.assign(w=1), extra])
    found = rd.free_knot_gam("y ~ s(x) + s(z)", rows, weights="w", n_resamples=8, rng=1)
    pd.testing.assert_frame_equal(found.amsc_path, fit.amsc_path)
    assert (found.n, found.n_dropped, len(found.fitted)) == (300, 1, 302)
    assert found.predict(extra).isna().tolist() == [False, False, True]


def test_beyond_the_data_a_term_is_a_line(fit, data):
    end = data["x"].max()
    values = fit.predict({"x": [end - 1e-7, end, end + 1, end + 2], "z": [0.5] * 4}).to_numpy()
    np.testing.assert_allclose(np.diff(values)[1:], (values[1] - values[0]) / 1e-7, rtol=1e-4)


@pytest.mark.parametrize("curve", [np.zeros_like, np.ones_like, lambda x: x + 3.0 * (x > 20)])
def test_exact_data_are_fitted_exactly(curve):
    x = np.arange(50.0)
    with pytest.warns(rd.PyrdiagWarning, match="exact"):
        found = rd.free_knot_gam("y ~ s(x)", {"x": x, "y": curve(x)}, n_resamples=3, rng=0)
    np.testing.assert_allclose(found.fitted, curve(x), atol=1e-9)
    assert found.knots["x"].tolist() == [20.5] * (4 if np.ptp(curve(x)) else 0)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ x + s(x)", "aliased"), ("y ~ s(ifelse(x > 0.99, 500, x))", "gap too wide")],
)
def test_caveats(data, formula, message):
    with pytest.warns(rd.PyrdiagWarning) as caught:
        notes = rd.free_knot_gam(formula, data, penalty=8).notes
    assert message in " ".join(notes)
    assert any(message in str(warning.message) for warning in caught)


def test_the_result_prints_converts_and_pickles(fit, data):
    for text in (repr(fit), fit._repr_html_(), json.dumps(fit.to_dict(), allow_nan=False)):
        assert all(word in text for word in ("jump", "kink", "conditional on the knots"))
    assert fit.glance().loc[0, ["n_jumps", "n_kinks", "nobs"]].tolist() == [1, 1, 300]
    assert len(fit.tidy()) == fit.rank == 1 + fit.df.sum()
    np.testing.assert_allclose(np.diag(fit.vcov()), fit.se**2)
    np.testing.assert_array_equal(fit.augment()[".fitted"], fit.fitted)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict(data), fit.fitted)
    assert "free_knot_glm(y ~ s(x) + s(z)" in rd.r.to_r(fit, include_data=False)


def test_the_plot_breaks_the_curve_at_a_jump(fit):
    first, second, path = rd.plot(fit).axes
    curves = [line.get_xydata() for line in first.lines if len(line.get_xdata()) > 2]
    assert len(curves) == 2
    assert curves[1][0, 1] - curves[0][-1, 1] == pytest.approx(
        fit.knot_table["size"].dropna().iloc[0]
    )
    assert "1 kink" in second.get_title()
    np.testing.assert_array_equal(path.lines[0].get_ydata(), fit.amsc_path["amsc"])
    assert len(rd.plot(fit, which="amsc").axes) == 1


def test_the_plot_thins_large_data():
    found = rd.free_knot_gam("y ~ s(x)", sample(step, n=30_000), penalty=20)
    (axes,) = rd.plot(found).axes
    assert 1000 < max(len(each.get_offsets()) for each in axes.collections) < 10_000
    with pytest.raises(rd.InputError, match="no AMSC path"):
        rd.plot(found, which="amsc")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "no spline term"),
        ("y ~ s(x, z)", {}, "one variable"),
        ("y ~ s(x, k = 10)", {}, "'k' is not supported"),
        ('y ~ s(x, bs = "cr")', {}, "'bs' is not supported"),
        ("y ~ s(x, by = z)", {}, "'by' is not supported"),
        ("y ~ s(x) + s(x, df = 4)", {}, "twice"),
        ("y ~ s(x, df = 4, knots = 0.5)", {}, "only one of"),
        ("y ~ s(x, df = 2)", {}, "df=2"),
        ("y ~ s(x, df = 300)", {}, "300 distinct"),
        ("y ~ s(x, knots = 7)", {}, "knots=7"),
        ("y ~ s(x, knots = c(.5, .5, .5, .5, .5))", {}, "four times"),
        ("y ~ s(x, max_knots = -1)", {}, "max_knots=-1"),
        ("y ~ s(floor(3 * x))", {}, "has 3"),
        ("y ~ s(factor(floor(9 * x)))", {}, "numeric"),
        ("y ~ 0 + s(x)", {}, "no intercept"),
        ("y ~ s(x, df = 200) + s(z, df = 200)", {}, "only 300 rows"),
        ("y ~ s(x, df = 3:40) + s(z, df = 3:40)", {}, "candidate models"),
        ("y ~ s(x, df = 4)", {"penalty": 3}, "penalty has no effect"),
        ("y ~ s(x)", {"penalty": 0}, "penalty=0"),
        ("y ~ s(x)", {"penalty": []}, "penalty is empty"),
        ("y ~ s(x)", {"penalty": "aic"}, "penalty='aic'"),
        ("y ~ s(x)", {"family": "Gamma"}, "family='Gamma'"),
        ("y ~ s(x)", {"link": "log"}, "link='log'"),
        ("y ~ s(x)", {"family": "binomial"}, "outside 0 to 1"),
        ("y ~ s(x)", {"family": "poisson", "scale": 2}, "scale=2"),
        ("y ~ s(x)", {"scale": 1e-99}, "scale=1e-99"),
        ("y ~ s(x)", {"criterion": "aic"}, "criterion='aic'"),
        ("y ~ s(x)", {"search": "ga"}, "search='ga'"),
        ("y ~ s(x)", {"penalty": 8, "n_jobs": 0}, "n_jobs=0"),
        ("I(y * 1e200) ~ s(x)", {}, "units"),
    ],
)
def test_bad_input_is_refused_by_name(data, formula, options, message):
    with pytest.raises(rd.InputError, match=message):
        rd.free_knot_gam(formula, data, **options)
