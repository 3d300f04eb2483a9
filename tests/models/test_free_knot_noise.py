"""Free knots under outliers and unequal variance; steps, evenly spaced knots, and intervals."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.interpolate import CubicSpline

import pyrdiag as rd
from pyrdiag.models.free_knots.variance import capped_scale
from validation.studies._signals import PLACES, blocks

GRID = np.linspace(0, 1, 501)
NOISES = {
    "t": lambda rng, x: 0.3 * rng.standard_t(3, len(x)),
    "spread": lambda rng, x: rng.normal(0, 0.05 + 0.6 * x),
    "normal": lambda rng, x: rng.normal(0, 0.3, len(x)),
    "skewed": lambda rng, x: 0.3 * (rng.lognormal(size=len(x)) - np.exp(0.5)),
}


def wave(x):
    return np.sin(2 * np.pi * x)


def sample(noise, seed=0, n=180, curve=wave):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    return pd.DataFrame({"x": x, "y": curve(x) + NOISES[noise](rng, x)})


def fitted(rows, **options):
    return rd.free_knot_gam("y ~ s(x)", rows, **{"rng": 1} | options)


def error(fit):
    return np.mean((fit.predict({"x": GRID}) - wave(GRID)) ** 2)


def jumps(fit):
    return fit.knot_table.query("kind == 'jump'")


def natural_basis(fit, x):
    table = fit.knot_table
    nodes = [x.min(), *table["position"][~table["is_step"]], x.max()]
    return CubicSpline(nodes, np.eye(len(nodes)), bc_type="natural")(x)


@pytest.mark.parametrize("noise", ["t", "spread"])
def test_hard_noise_about_a_smooth_curve_invents_no_jumps(noise):
    samples = [sample(noise, seed) for seed in range(20)]
    fits = [fitted(rows) for rows in samples]
    assert sum(len(jumps(fit)) > 0 for fit in fits) <= 2
    assert sum(map(error, fits)) < 1.5 * sum(error(rd.gam("y ~ s(x)", rows)) for rows in samples)


def test_finds_the_fall_of_the_nile():
    nile = rd.datasets.load("nile")
    for seed in range(5):
        (jump,) = rd.free_knot_gam("flow ~ s(year)", nile, rng=seed).knot_table.itertuples()
        assert (jump.kind, jump.x_below, jump.x_above) == ("jump", 1898, 1899)
    # R: coef(summary(lm(flow ~ year + I(year > 1898), nile)))
    assert (jump.size, jump.std_error) == pytest.approx((-283.602379, 45.227066))


def test_the_fit_is_weighted_least_squares_on_a_natural_spline_and_a_step():
    rows = sample("spread", curve=lambda x: wave(2 * x) + 2 * (x > 0.3))
    prior = np.random.default_rng(0).uniform(0.9, 1.1, len(rows))
    fit, x = fitted(rows, weights=prior), rows["x"].to_numpy()
    (step,) = jumps(fit).itertuples()
    assert step.is_step
    assert fit.is_natural["s(x)"]
    basis = np.column_stack([natural_basis(fit, x), x > step.position])
    root = np.sqrt(prior * fit.noise_weights.to_numpy())
    coef = np.linalg.lstsq(basis * root[:, None], rows["y"] * root)[0]
    np.testing.assert_allclose(fit.fitted, basis @ coef, atol=1e-9)
    assert fit.coef["s(x).step1"] == pytest.approx(coef[-1])
    assert fit.df["s(x)"] == basis.shape[1] - 1
    np.testing.assert_array_equal(fit.prior_weights, prior)


def test_the_interval_of_a_jump_is_that_of_refitting_at_every_place():
    rows = sample("normal", n=600, curve=lambda x: wave(x) + 0.6 * (x > 0.45)).sort_values("x")
    fit, x = fitted(rows, scale=0.09), rows["x"].to_numpy()
    (jump,) = jumps(fit).itertuples()
    designs = [np.column_stack([natural_basis(fit, x), x >= at]) for at in x[1:]]
    solved = [np.linalg.lstsq(design, rows["y"]) for design in designs]
    most = fit.deviance + 7.3523 * fit.dispersion
    near = np.flatnonzero([coef[-1] > 0 and rss[0] <= most for coef, rss, *_ in solved])
    assert len(near) > 1
    assert (jump.position_low, jump.position_high) == (x[near[0]], x[near[-1] + 1])


def test_a_given_jump_has_no_interval():
    fit = rd.free_knot_gam("flow ~ s(year, knots = rep(1898.5, 4))", rd.datasets.load("nile"))
    assert fit.knot_table[["position_low", "position_high"]].isna().all(axis=None)


@pytest.mark.parametrize("size", [6, 1e3, 1e9])
@pytest.mark.parametrize("place", [0, 90, 179])
def test_one_outlier_is_named_and_leaves_the_curve_alone(place, size):
    rows = sample("normal").sort_values("x")
    clean = fitted(rows)
    rows.iloc[place, 1] += size
    fit = fitted(rows)
    assert fit.noise_weights.idxmin() == rows.index[place]
    assert fit.is_outlier.iloc[place]
    assert f"first: {rows.index[place]}" in str(fit)
    assert np.abs(fit.fitted - clean.fitted).max() < 0.3


def test_jumps_are_kept_among_outliers():
    fit = fitted(sample("t", n=1000, curve=blocks))
    # An outlier between the two levels makes a jump look like a steep rise that ends in a kink.
    breaks = fit.knot_table.query("multiplicity >= 3")["position"]
    np.testing.assert_allclose(breaks, PLACES, atol=0.005)
    assert fit.is_outlier.any()


def test_normal_errors_seldom_get_an_allowance():
    fits = [fitted(sample("normal", seed), penalty=9) for seed in range(30)]
    plain = [fit for fit in fits if not fit.notes]
    assert len(plain) >= 26
    assert all((fit.noise_weights == 1).all() and not fit.variance_follows for fit in plain)


def test_unequal_variance_is_reported_and_shapes_the_prediction_intervals():
    fit, fresh = fitted(sample("spread", n=2000)), sample("spread", seed=1, n=8000)
    assert "x" in fit.variance_follows
    assert "Unequal variance" in fit.notes[0]
    limits = fit.predict(fresh, interval="prediction")
    is_covered = fresh["y"].between(limits["lwr"], limits["upr"])
    np.testing.assert_allclose(is_covered.groupby(fresh["x"] // 0.25).mean(), 0.95, atol=0.03)


def test_under_skewed_errors_the_curve_is_the_mean():
    rows = sample("skewed", n=3000)
    fit = fitted(rows)
    assert "skewed" in " ".join(fit.notes)
    assert fit.fitted.mean() == pytest.approx(rows["y"].mean(), abs=0.005)
    assert jumps(fit).empty


@pytest.mark.parametrize("kind", ["mostly zero", "0 or 1", "floored"])
def test_tied_responses_keep_their_mean(kind):
    rows, rng = sample("normal"), np.random.default_rng(1)
    rows["y"] = {
        "mostly zero": (rng.random(180) < 0.1) * rng.gamma(2, 5, 180),
        "0 or 1": 1.0 * (rng.random(180) < 0.3 * rows["x"]),
        "floored": rows["y"].clip(lower=0),
    }[kind]
    fit = fitted(rows)
    assert (fit.noise_weights == 1).all()
    assert fit.fitted.mean() == pytest.approx(rows["y"].mean())
    assert "many responses are tied" in fit.notes[0]


def test_the_variance_may_follow_a_factor():
    rows = sample("normal").assign(group=np.repeat(["a", "b"], [150, 30]))
    rows.loc[150:, "y"] += np.random.default_rng(1).normal(0, 1.2, 30)
    fit = rd.free_knot_gam("y ~ s(x) + group", rows, rng=1)
    limits = fit.predict({"x": [0.5, 0.5], "group": ["a", "b"]}, interval="prediction")
    widths = (limits["upr"] - limits["lwr"]).to_numpy()
    assert fit.variance_follows == ("groupb",)
    assert widths[1] / widths[0] == pytest.approx(np.hypot(0.3, 1.2) / 0.3, rel=0.35)


def test_evenly_spaced_knots_do_not_swing_between_clusters_of_x():
    rng = np.random.default_rng(0)
    x = np.sort(rng.integers(0, 5, 40) + rng.normal(0, 0.01, 40))
    y = wave(np.linspace(0, 1, 40)) + rng.normal(0, 0.1, 40)
    assert np.abs(fitted({"x": x, "y": y}).predict({"x": np.linspace(0, 4, 400)})).max() < 1.5


def test_jumps_in_poisson_counts_do_not_pass_for_overdispersion():
    rng = np.random.default_rng(0)
    x = rng.random(200)
    fit = fitted({"x": x, "y": rng.poisson(20 + 40 * (10 * x // 1 % 2))}, family="poisson")
    assert not fit.notes
    assert len(jumps(fit)) == 9


def test_a_refit_finds_its_own_weights():
    rows, other = sample("t"), sample("spread")
    again = fitted(rows, penalty=9).refit(other["y"])
    pd.testing.assert_series_equal(again.fitted, fitted(other, penalty=9).fitted)


@pytest.mark.parametrize("options", [{"criterion": "paper"}, {"scale": 0.27}])
@pytest.mark.filterwarnings("ignore:.*overshoots")
def test_the_allowances_can_be_turned_off(options):
    rows = sample("t")
    assert fitted(rows).is_outlier.any()
    assert (fitted(rows, **options).noise_weights == 1).all()


def test_a_curve_that_overshoots_the_data_says_so():
    x = np.append(np.linspace(0, 1, 40), np.linspace(1.5, 2.5, 40))
    rows = {"x": x, "y": -(np.abs(x - 1.25) ** 0.1) + 0.001 * np.sin(99 * x)}
    with pytest.warns(rd.PyrdiagWarning, match=r"Near x = 1\.2.*overshoots"):
        fit = fitted(rows, criterion="paper")
    assert fit.predict({"x": [1.25]}).iloc[0] > rows["y"].max() + 0.2 * np.ptp(rows["y"])


def test_overdispersed_counts_invent_no_jumps():
    found = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = rng.random(200)
        rows = {"x": x, "y": rng.negative_binomial(4, 4 / (4 + np.exp(3 + wave(x) / 2)))}
        with pytest.warns(rd.PyrdiagWarning, match="The search allowed for that"):
            found += len(jumps(fitted(rows, family="poisson", n_resamples=3)))
    assert found <= 1


def test_overdispersion_is_seen_in_a_file_sorted_by_the_count():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.integers(0, 12, 600), "y": rng.negative_binomial(4, 0.2, 600)})
    with pytest.warns(rd.PyrdiagWarning, match="The search allowed for that"):
        fits = [fitted(each, family="poisson") for each in (rows, rows.sort_values("y"))]
    np.testing.assert_allclose(*(fit.amsc_path["penalty"] for fit in fits))


def test_the_capped_scale_solves_its_equation():
    squares = np.random.default_rng(0).standard_cauchy(200) ** 2
    root = optimize.brentq(lambda scale: np.minimum(squares / scale, 6.25).mean() - 1, 1e-3, 1e6)
    assert capped_scale(squares) == pytest.approx(root)


def test_the_plot_shades_the_interval_and_rings_the_outliers():
    fit = fitted(sample("t", curve=lambda x: wave(x) + 3 * (x > 0.5)))
    (axes,), (jump,) = rd.plot(fit, which="terms").axes, jumps(fit).itertuples()
    (shade,) = axes.patches
    ends = axes.transData.inverted().transform(shade.get_verts())[:, 0]
    assert (ends.min(), ends.max()) == pytest.approx((jump.position_low, jump.position_high))
    assert f"{fit.is_outlier.sum()} ringed outliers" in axes.get_title()
