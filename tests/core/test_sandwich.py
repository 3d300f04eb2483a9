"""What the comparison with R does not show: brute force, invariances, and the refusals."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyrdiag as rd
from validation.cases.sandwich import fitted, panel

pytestmark = pytest.mark.filterwarnings("ignore::pyrdiag.errors.PyrdiagWarning")

ESTIMATORS = ["HC1", "HC4", "vcovCL(~ site)", "vcovCL(~ site, type = 'HC2')", "NeweyWest"]


def errors(fit, vcov):
    return fit.tidy(vcov=vcov)["std_error"]


def test_hc3_of_ridge_and_of_clusters_is_the_jackknife():
    data = panel()
    for function, options, groups, estimate in (
        (rd.ridge, {"k": 5, "scale": "none"}, data.index, rd.vcov_hc),
        (rd.lm, {}, data["site"], lambda fit: rd.vcov_cl(fit, "site", type="HC3")),
    ):
        fit = function("y ~ x + z", data, **options)
        moves = [fit.update(data=data[groups != each]).coef - fit.coef for each in set(groups)]
        assert_allclose(estimate(fit), np.transpose(moves) @ np.array(moves), rtol=1e-9)


def test_a_gaussian_gam_without_a_penalty_has_the_sandwich_of_lm():
    """R's sandwich is off by the square of the dispersion here."""
    gam, lm = rd.gam("y ~ x + g", panel()), rd.lm("y ~ x + g", panel())
    assert_allclose(rd.vcov_hc(gam, "HC1"), rd.vcov_hc(lm, "HC1"), rtol=1e-9)


def test_a_penalised_fit_counts_its_effective_degrees_of_freedom():
    fit = fitted("gam")
    assert_allclose(rd.vcov_hc(fit, "HC1"), rd.vcov_hc(fit, "HC0") * 60 / (60 - fit.edf_total))


def test_free_knots_that_are_given_have_the_sandwich_of_a_spline_basis():
    free = rd.free_knot_gam("y ~ x + s(z, knots = 2)", panel())
    plain = rd.lm("y ~ x + bs(z, knots = 2)", panel())
    assert_allclose(rd.vcov_hc(free).se["x"], rd.vcov_hc(plain).se["x"], rtol=1e-7)


def test_pwss_without_smooths_has_the_sandwich_of_its_weighted_fit():
    fit = rd.pwss("y ~ x + z", panel(), phi=0.0)
    weighted = rd.lm("y ~ x + z", panel(), weights=fit.fitted.to_numpy() ** -2)
    for vcov in ("HC3", "NeweyWest"):
        assert_allclose(errors(fit, vcov), errors(weighted, vcov), rtol=1e-6)


def test_a_weighted_m_estimate_has_the_sandwich_of_its_weighted_rows():
    data = panel().assign(root=lambda d: np.sqrt(d["w"]))
    weighted = rd.rlm("y ~ x", data, weights="w")
    moved = rd.rlm("I(root * y) ~ 0 + root + I(root * x)", data)
    for vcov in ("HC3", "vcovCL(~ site)", "NeweyWest(2)"):
        assert_allclose(errors(weighted, vcov), errors(moved, vcov), rtol=1e-9)


def test_clusters_of_gls_sum_the_scores_of_whole_groups():
    fit, data = fitted("gls"), panel()
    x, site = fit.model.x, data["site"].to_numpy()
    rho = fit.correlation_parameters.iloc[0]
    weighted = np.linalg.solve((site[:, None] == site) * rho + (1 - rho) * np.eye(60), x)
    sums = pd.DataFrame(weighted * fit.residuals.to_numpy()[:, None]).groupby(site).sum()
    moves = np.linalg.solve(x.T @ weighted, sums.T)
    assert_allclose(rd.vcov_cl(fit, "site", cadjust=False), moves @ moves.T, rtol=1e-9)


@pytest.mark.parametrize("vcov", ESTIMATORS)
def test_rows_of_weight_zero_count_for_nothing_in_a_sandwich(vcov):
    data = panel()
    data.loc[data["w0"] == 0, "site"] = ["own", None, "s1", "s2", "s3", "s4"]
    fits = [rd.lm("y ~ x + z", each, weights="w0") for each in (data, data[data["w0"] > 0])]
    assert_allclose(*(errors(fit, vcov) for fit in fits), rtol=1e-12)


@pytest.mark.parametrize("vcov", [*ESTIMATORS[:4], "NeweyWest(3)"])
def test_units_and_origins_cost_no_digits(vcov):
    data = panel().assign(z=lambda d: np.round(d["z"] * 64) / 64)
    moved = rd.lm("I(y * 1e-30) ~ I(x * 1e20) + I(z + 1e6)", data)
    expected = errors(rd.lm("y ~ x + z", data), vcov)[1:] * [1e-50, 1e-30]
    assert_allclose(errors(moved, vcov)[1:], expected, rtol=1e-9)


def test_the_ways_to_give_clusters_agree():
    fit, data = fitted("weighted lm"), panel()
    site, year = data["site"], data["year"]
    one = ["~ site", ["site"], site, list(site), site[fit.fitted.index], "~ factor(site)"]
    two = [["site", "year"], [site, year], data[["site", "year"]], {"a": site, "b": year}]
    two += [np.column_stack([site, year]), "~ site + I(year - 2000)"]
    for reference, spellings in (("site", one), ("~ site + year", two)):
        for cluster in spellings:
            assert_allclose(rd.vcov_cl(fit, cluster), rd.vcov_cl(fit, reference), rtol=1e-12)


def test_clusters_without_rows_are_not_counted():
    site = pd.Categorical(panel()["site"]).add_categories("unused")
    assert_allclose(rd.vcov_cl(fitted("lm"), site), rd.vcov_cl(fitted("lm"), "site"))


def test_the_ways_to_give_a_covariance_agree():
    fit = fitted("aliased")
    matrix = rd.vcov_hc(fit)
    assert matrix.isna().all().tolist() == fit.coef.isna().tolist()
    dropped = matrix.drop(index="copy", columns="copy")
    texts = ["HC3", "hc3", "vcovHC", "sandwich::vcovHC(type = 'HC3')", "hccm", 'vcovHC("HC3")']
    others = [rd.vcov_hc, pickle.loads(pickle.dumps(matrix)), matrix.to_numpy(), dropped]
    for vcov in (*texts, *others, dropped.to_numpy(), dropped.iloc[::-1, ::-1]):
        assert_allclose(errors(fit, vcov), np.sqrt(np.diag(matrix)), rtol=1e-12)
    matrix.iloc[:, :] *= 4
    assert_allclose(errors(fit, matrix), 2 * errors(fit, "HC3"))


def test_texts_pass_their_options():
    fit = fitted("lm")
    for text, expected in {
        "vcovCL(cluster = ~ site + year, fix = T)": rd.vcov_cl(fit, ["site", "year"], fix=True),
        "vcovCL(site, cadjust = FALSE)": rd.vcov_cl(fit, "site", cadjust=False),
        "NeweyWest(lag = 4, order.by = ~ time)": rd.newey_west(fit, 4, order_by="time"),
    }.items():
        assert_allclose(errors(fit, text), expected.se)


@pytest.mark.parametrize("name", ["lm", "poisson", "glm_nb", "nls", "ridge", "gam"])
def test_tidy_and_confint_take_a_covariance(name):
    fit = fitted(name)
    table = fit.tidy(vcov="HC1", conf_int=True, **({"parametric": True} if name == "gam" else {}))
    tests, limits = rd.coeftest(fit, "HC1"), rd.coefci(fit, vcov="HC1")
    assert_allclose(table.iloc[:, 1:], np.hstack([tests, limits])[: len(table)])
    assert_allclose(fit.confint(vcov=rd.vcov_hc(fit, "HC1")), limits)


def test_fix_keeps_the_digits_of_small_variances():
    """As the units part, the mended matrix tends to a limit, which rounding must not hide."""
    found = []
    for unit in (1e6, 1e12):
        fit = rd.lm(f"y ~ I(x * {unit}) * g + z", panel())
        scales = np.where(fit.coef.index.str.contains("x"), unit, 1.0)
        mended = rd.vcov_cl(fit, "~ h + year", fix=True)
        assert not np.allclose(mended.se, rd.vcov_cl(fit, "~ h + year").se, rtol=1e-3, atol=0)
        found.append(mended.se * scales)
    assert_allclose(*found, rtol=1e-8)


def test_memory_is_linear_in_the_rows():
    n = 20_000
    rng = np.random.default_rng(0)
    fit = rd.lm("y ~ x", {"x": rng.normal(size=n), "y": rng.normal(size=n), "g": np.arange(n) % 2})
    tracemalloc.start()
    rd.vcov_cl(fit, "g", type="HC2"), rd.newey_west(fit, 10**9), rd.vcov_hc(fit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400 * n


def lone_row():
    return rd.lm("y ~ x + I(time == 7)", panel())


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("leverage 1, so", lambda: rd.vcov_hc(lone_row(), "HC1")),
        ("not the usual covariance", lambda: rd.vcov_hc(fitted("weighted lm"), "const")),
        ("is negative.*fix=True", lambda: rd.vcov_cl(fitted("aliased"), "~ g + h + year")),
        ("zero but for rounding", lambda: rd.vcov_cl(rd.lm("y ~ g", panel()), "g")),
        ("exact up to", lambda: rd.vcov_hc(rd.lm("copy ~ x", panel()))),
        (
            "separation",
            lambda: rd.vcov_hc(rd.glm("I(x > 0) ~ x", panel(), family="binomial"), "HC0"),
        ),
        ("year has 53 tie", lambda: rd.newey_west(fitted("lm"), order_by="year")),
        (r"5 gap\(s\), after row\(s\) 4, 17", lambda: rd.newey_west(fitted("weighted lm"))),
        (r"1 gap", lambda: rd.newey_west(fitted("lm"), order_by="~ I(time + (time > 9))")),
        ("site is text.*'s0', 's1', 's10'", lambda: rd.newey_west(fitted("lm"), order_by="site")),
        ("beyond the 59 rows", lambda: rd.newey_west(fitted("lm"), 59)),
    ],
)
def test_a_sandwich_warns_of_what_undermines_it(message, call):
    with pytest.warns(rd.PyrdiagWarning, match=message):
        call()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("make", "step"), [(pd.date_range, "MS"), (pd.period_range, "M")])
def test_months_are_evenly_spaced(make, step):
    months = make("2001-01-01", periods=60, freq=step)
    ordered = rd.newey_west(fitted("lm"), order_by=months[panel()["time"]])
    assert_allclose(ordered, rd.newey_west(fitted("lm").update(data=panel().sort_values("time"))))


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("have leverage 1", lambda: rd.vcov_hc(lone_row())),
        ("cannot be prewhitened", lambda: rd.newey_west(lone_row())),
        ("cluster's leverage", lambda: rd.vcov_cl(fitted("lm"), "g", type="HC2")),
        ("one cluster", lambda: rd.vcov_cl(fitted("lm"), np.ones(60))),
        ("gappy is missing in 5", lambda: rd.vcov_cl(fitted("lm"), "~ site + gappy")),
        ("gappy is missing in 5", lambda: rd.newey_west(fitted("lm"), order_by="gappy")),
        ("Did you mean 'site'", lambda: rd.vcov_cl(fitted("lm"), "sites")),
        ("has 3 values", lambda: rd.vcov_cl(fitted("lm"), [1, 2, 3])),
        ("interaction", lambda: rd.vcov_cl(fitted("lm"), "~ site:year")),
        ("names no variable", lambda: rd.vcov_cl(fitted("lm"), "~ 1")),
        ("multi0=True needs", lambda: rd.vcov_cl(fitted("lm"), "site", multi0=True)),
        ("one number for each row", lambda: rd.newey_west(fitted("lm"), order_by="~ year + time")),
        ("gives no order", lambda: rd.newey_west(fitted("lm"), order_by=np.ones(60))),
        ("60 rows cannot", lambda: rd.newey_west(fitted("lm"), prewhite=9)),
        ("lag=2.5", lambda: rd.newey_west(fitted("lm"), 2.5)),
        ("not its meat", lambda: rd.vcov_hc(fitted("lm"), sandwich=False)),
        ("no score of its own", lambda: rd.vcov_hc(fitted("gls"))),
        ("by year keep apart", lambda: rd.vcov_cl(fitted("gls"), "~ site + year")),
        ("no leverage", lambda: rd.vcov_cl(fitted("rlm"), "site", type="HC2")),
        ("weights counts", lambda: rd.vcov_hc(fitted("rlm").update(weights="w", wt_method="case"))),
        ("lqs.* no standard errors", lambda: rd.vcov_hc(rd.lqs("y ~ x", panel(), rng=0))),
        ("omega has 2", lambda: rd.vcov_hc(fitted("lm"), omega=[1, 2])),
        ("no residual degrees", lambda: rd.vcov_hc(rd.lm("y ~ x", panel().head(2)))),
        ("no coefficients", lambda: rd.vcov_hc(rd.lm("y ~ 0", panel()))),
        ("not DataFrame", lambda: rd.vcov_hc(panel())),
        ("In vcov='HC9'", lambda: fitted("lm").tidy(vcov="HC9")),
        ("must be a number", lambda: fitted("lm").tidy(vcov="NeweyWest(lag = system('ls'))")),
        ("does not support 'lags'", lambda: fitted("lm").tidy(vcov="NeweyWest(lags = 1)")),
        ("is 2 by 2", lambda: fitted("lm").confint(vcov=np.eye(2))),
        ("of another model", lambda: fitted("lm").confint(vcov=fitted("poisson").vcov())),
        ("not symmetric", lambda: fitted("lm").confint(vcov=np.tri(7))),
        ("square matrix", lambda: fitted("lm").confint(vcov=fitted("lm").se)),
        ("parametric=True", lambda: fitted("gam").tidy(vcov="HC1")),
    ],
)
def test_a_sandwich_names_the_cause_when_it_has_no_answer(message, call):
    with pytest.raises(rd.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "covariance",
    [lambda fit: rd.vcov_hc(fit, "HC1"), lambda fit: rd.vcov_cl(fit, "cyl", type="HC1")],
)
def test_rows_of_weight_zero_do_not_count_in_a_gam(mtcars, covariance):
    data = mtcars.assign(w=np.arange(32) % 4)
    fit, linear = rd.gam("mpg ~ wt", data, weights="w"), rd.lm("mpg ~ wt", data, weights="w")
    np.testing.assert_allclose(covariance(fit), covariance(linear), rtol=1e-8)


@pytest.mark.parametrize("term", ["s(subject, bs = 're')", "s(period, subject, bs = 'fs', k = 3)"])
def test_a_sandwich_warns_that_it_leaves_out_random_effects(term):
    data = rd.datasets.load("epil").astype({"subject": "category"}).query("subject.cat.codes > 19")
    fit = rd.gam(f"log(y + 1) ~ trt + {term}", data, method="REML")
    with pytest.warns(rd.PyrdiagWarning, match="variance of the random effects"):
        covariance = rd.vcov_hc(fit)
    assert covariance.se["trtprogabide"] < 0.6 * fit.se["trtprogabide"]
