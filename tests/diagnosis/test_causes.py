"""Each cause is planted so plainly that it must be named first, and mended."""

import numpy as np
import pandas as pd
import pytest

import pyrdiag as rd
from pyrdiag.diagnosis.causes import CAUSES
from tests.diagnosis.samples import FORMULA, autoregressive, found, run, sample

pytestmark = pytest.mark.filterwarnings("ignore::pyrdiag.errors.PyrdiagWarning")


def counts(draw, n=300):
    rng = np.random.default_rng(2)
    return sample(n=n).assign(y=lambda d: draw(rng, np.exp(1.2 + 0.6 * d.a), d))


def with_errors(errors):
    return sample(spread=lambda d: 0).assign(y=lambda d: d.y + errors, t=np.arange(300))


def remote_cluster():
    data = sample(n=100)
    data.loc[:9, "a"] = 8 + data.a[:10] / 5
    return data


POISSON = {"family": "poisson"}
RNG = np.random.default_rng(5)
# The data, the call's formula and options, the cause and its term, and a part of the remedy's call.
PLANTED = {
    "0/1": (
        sample().assign(y=lambda d: 1 * (d.y > 30 + 5 * RNG.logistic(size=300))),
        FORMULA,
        {},
        "family",
        None,
        '"binomial"',
    ),
    "counts": (counts(lambda r, mu, d: r.poisson(mu)), FORMULA, {}, "family", None, '"poisson"'),
    "shares": (
        counts(lambda r, mu, d: r.beta(10 * mu**2, 10)),
        FORMULA,
        {},
        "family",
        None,
        "quasibinomial",
    ),
    "log": (sample().assign(y=lambda d: np.exp(d.y / 5)), FORMULA, {}, "scale", None, "log(y)"),
    "square": (sample(lambda d: 2 * d.a**2), FORMULA, {}, "curve", "a", "poly(a, 2)"),
    "log x": (sample().assign(a=lambda d: np.exp(d.a)), FORMULA, {}, "curve", "a", "log(a)"),
    "wave": (sample(lambda d: 3 * np.sin(3 * d.a)), FORMULA, {}, "curve", "a", "s(a"),
    "no intercept": (sample(), "y ~ 0 + a + b", {}, "curve", "(Intercept)", '"y ~ a + b"'),
    "curve in counts": (
        counts(lambda r, mu, d: r.poisson(mu * np.exp(-(d.a**2) / 2))),
        FORMULA,
        POISSON,
        "curve",
        "a",
        "poly(a, 2)",
    ),
    "jump": (sample(lambda d: 4 * (d.a > 0.3)), FORMULA, {}, "jump", "a", "I(a > 0.3"),
    "product": (
        sample(lambda d: d.a * (d.g == "v")),
        "y ~ a + b + g",
        {},
        "interaction",
        "a:g",
        "a:g",
    ),
    "by level": (
        sample(spread=lambda d: 1 + 2 * (d.g == "v")),
        "y ~ a + b + g",
        {},
        "variance",
        "g",
        "varIdent",
    ),
    "by predictor": (
        sample(spread=lambda d: np.exp(d.b / 2)),
        FORMULA,
        {},
        "variance",
        "b",
        "varExp(form = ~ b)",
    ),
    "outliers": (sample(lambda d: 9 * d.index.isin([3, 30])), FORMULA, {}, "rows", None, "rlm"),
    "remote rows": (remote_cluster(), FORMULA, {}, "rows", None, "rlm"),
    "t errors": (with_errors(RNG.standard_t(2, 300)), FORMULA, {}, "tails", None, "rlm"),
    "AR(1)": (
        with_errors(autoregressive(300, 0.7)),
        FORMULA,
        {"order_by": "t"},
        "serial",
        "t",
        "corAR1",
    ),
    "subjects": (
        with_errors(RNG.normal(size=30).repeat(10) + RNG.normal(size=300)).assign(
            t=lambda d: d.t // 10
        ),
        FORMULA,
        {"cluster": "t"},
        "cluster",
        "t",
        "corCompSymm",
    ),
    "near copy": (
        sample().assign(c=lambda d: d.a + RNG.normal(size=300) / 30),
        "y ~ a + b + c",
        {},
        "collinearity",
        "c",
        "ridge",
    ),
    "too much spread": (
        counts(lambda r, mu, d: r.poisson(mu * r.gamma(2, 0.5, 300))),
        FORMULA,
        POISSON,
        "dispersion",
        None,
        "glm_nb",
    ),
    "too little spread": (
        counts(lambda r, mu, d: np.floor(mu + r.random(300))),
        FORMULA,
        POISSON,
        "dispersion",
        None,
        "quasipoisson",
    ),
    "extra zeros": (
        counts(lambda r, mu, d: r.poisson(2 * mu) * (r.random(300) > 0.3)),
        FORMULA,
        POISSON,
        "zeros",
        None,
        None,
    ),
    "rates add up": (
        counts(lambda r, mu, d: r.poisson(100 + 25 * d.a + 8 * d.b)),
        FORMULA,
        POISSON,
        "link",
        None,
        '"identity"',
    ),
    "threshold": (
        sample().assign(y=lambda d: 1 * (d.a > 0)),
        "y ~ a",
        {"family": "binomial"},
        "separation",
        "a",
        None,
    ),
    "small k": (
        sample(lambda d: 3 * np.sin(5 * d.a)),
        "y ~ s(a, k = 4) + b",
        {},
        "basis",
        "s(a)",
        "s(a, k = ",
    ),
}


def test_every_cause_is_planted():
    assert {case[3] for case in PLANTED.values()} == {cause.name for cause in CAUSES}


@pytest.mark.parametrize("name", PLANTED)
def test_the_cause_is_named_first_and_its_call_mends_it(name):
    data, formula, options, cause, term, part = PLANTED[name]
    diagnosis = rd.diagnose(formula, data, **options, rng=0)
    first = diagnosis.findings[0]
    assert first.cause == cause
    assert first.term == term or (cause == "collinearity" and first.term == "a")
    shown = run(first.call, data)
    if part is None:
        assert diagnosis.remedy is None
        assert diagnosis.remaining == diagnosis.findings
        assert list(shown.index) == list(diagnosis.fit.coef.index)
    else:
        assert part in first.call
        assert cause not in [finding.cause for finding in diagnosis.remaining]


def test_rows_are_named_by_their_labels_and_are_not_dropped():
    data = remote_cluster().rename(index="id{}".format)
    diagnosis = rd.diagnose(FORMULA, data, rng=0)
    assert diagnosis.findings[0].rows == tuple(data.index[:10])
    assert diagnosis.remedy.fitted.index.equals(data.index)
    assert diagnosis.remedy.coef["a"] == pytest.approx(5, abs=0.3)


def test_good_rows_of_high_leverage_are_not_blamed():
    data = remote_cluster()
    data.loc[:3, "y"] = 30 + 5 * data.a + data.b
    assert rd.diagnose(FORMULA, data, rng=0).findings[0].rows == tuple(range(4, 10))


def test_a_row_of_leverage_one_is_a_fact():
    y = np.random.default_rng(0).normal(size=11)
    (finding,) = rd.diagnose("y ~ x", {"x": [8] * 10 + [19], "y": y}, rng=0).findings
    assert (finding.cause, finding.term, finding.rows) == ("rows", "x", (10,))
    assert np.isnan(finding.p_value)


def test_the_only_row_of_one_level_among_several_is_mentioned_but_no_finding():
    data = sample()
    data.loc[7, "g"] = "rare"
    diagnosis = rd.diagnose("y ~ a + b + g", data, rng=0)
    assert diagnosis.findings == []
    assert "decides a coefficient: row 7" in diagnosis.checks["influence"].summary


def test_a_trend_does_not_hide_serial_correlation():
    t = np.arange(100)
    data = pd.DataFrame({"t": t, "y": t / 20 + autoregressive(100, 0.8)})
    diagnosis = rd.diagnose("y ~ t", data, order_by="t", rng=0)
    assert found(diagnosis)[0] == ("serial", "t")
    residuals = diagnosis.fit.residuals.to_numpy()
    correlation = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
    assert f"{correlation:+.2f}" in diagnosis.findings[0].message
    assert "too small" in diagnosis.findings[0].message


def test_a_jump_is_located():
    data = sample(mean=lambda d: 12 * (d.a > 0.3), n=100)
    diagnosis = rd.diagnose(FORMULA, data, rng=0)
    assert found(diagnosis) == [("jump", "a")]
    assert np.array_equal(diagnosis.remedy.model.x[:, -1], data.a > 0.3)


def test_a_curve_over_three_doses_is_fitted_exactly():
    dose = np.repeat([0, 1, 2], 33)
    y = 3 * dose**2 + np.random.default_rng(0).normal(size=99)
    diagnosis = rd.diagnose("y ~ dose", {"dose": dose, "y": y}, rng=0)
    assert found(diagnosis) == [("curve", "dose")]
    assert np.allclose(diagnosis.remedy.fitted, pd.Series(y).groupby(dose).transform("mean"))


def test_powers_and_interactions_are_not_called_collinear():
    data = sample(lambda d: d.a**2).assign(a=lambda d: d.a + 100)
    diagnosis = rd.diagnose("y ~ a * b + I(a^2)", data, rng=0)
    assert diagnosis.collinearity["vif"].max() > 1000
    assert diagnosis.findings == []


def test_an_aliased_column_is_named():
    (finding,) = rd.diagnose("y ~ a + b + I(2 * a)", sample(), rng=0).findings
    assert finding.cause == "collinearity"
    assert "I(2 * a)" in finding.message


def test_amounts_among_many_zeros_are_not_called_outliers():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 400)
    y = np.where(rng.random(400) < 0.1 + 0.3 * x, rng.lognormal(3, 0.5, 400), 0)
    diagnosis = rd.diagnose("y ~ x", {"x": x, "y": y}, rng=0)
    assert diagnosis.findings[0].cause == "family"
    assert diagnosis.effects.loc["x", "after"] == pytest.approx(y[x == 1].mean() - y[x == 0].mean())


def test_a_saturated_logistic_model_is_called_separated():
    data = sample(n=7).assign(y=[0, 1, 1, 0, 1, 0, 0])
    diagnosis = rd.diagnose("y ~ a * g + b", data, family="binomial", rng=0)
    assert diagnosis.findings[0].cause == "separation"


def test_short_tails_are_no_finding():
    diagnosis = rd.diagnose(FORMULA, with_errors(np.random.default_rng(1).random(300)), rng=0)
    assert diagnosis.normality.p_value < 1e-4
    assert diagnosis.findings == []
    assert "no harm" in diagnosis.checks["normality"].summary


def test_rounding_is_not_diagnosed():
    x = np.arange(4, 15)
    y = np.round(-6 + 2.7808 * x - 0.12671 * x**2, 2)
    assert found(rd.diagnose("y ~ x", {"x": x, "y": y}, rng=0)) == [("curve", "x")]


def test_gains_are_those_of_the_rival_models(mtcars):
    """The residual df stand for the rows, as in REML."""
    fit = rd.lm("mpg ~ wt + factor(am)", mtcars)
    rivals = rd.diagnose(fit, rng=0).rivals.set_index("cause")
    share = fit.df_residual / fit.n
    crossed = rd.lm("mpg ~ wt * factor(am)", mtcars)
    assert rivals.loc["interaction", "gain"] == pytest.approx(
        share * (crossed.log_lik - fit.log_lik)
    )
    assert rivals.loc["interaction", "p_value"] == pytest.approx(
        rd.anova(fit, crossed)["p_value"].iloc[1]
    )
    assert rivals.loc["scale", "explanation"].startswith(("log(mpg)", "I(1/mpg)"))
    response, *logged = rivals.loc["scale", "explanation"].split(" and ")
    other = rd.lm(f"{response} ~ {logged[0] if logged else 'wt'} + factor(am)", mtcars)
    jacobian = -np.log(mtcars.mpg).sum() * (1 if response == "log(mpg)" else 2)
    assert rivals.loc["scale", "gain"] == pytest.approx(
        share * (other.log_lik + jacobian - fit.log_lik)
    )


def test_an_unlikely_zero_is_named_and_a_random_effect_gets_no_sandwich():
    """A sandwich would halve the interval of the treatment, which is given by subject."""
    data = rd.datasets.load("epil")
    data.loc[[17, 30], "y"] = 0
    formula = 'y ~ trt + log(base) + s(factor(subject), bs = "re")'
    diagnosis = rd.diagnose(formula, data, family="nb()", rng=0)
    unlikeliest = diagnosis.fit.fitted[data["y"] == 0].idxmax()
    assert found(diagnosis) == [("zeros", None)]
    assert f"in row {unlikeliest}," in diagnosis.findings[0].message
    assert "HC3" not in diagnosis.verdict
    assert "now clear" not in list(diagnosis.effects["change"])


def test_negative_binomial_counts_in_small_groups_are_not_called_zero_inflated():
    rng, groups = np.random.default_rng(0), pd.Categorical(np.arange(240) // 4)
    p_values = []
    for _ in range(8):
        mean = np.exp(rng.normal(1.6, 0.8, 60))[groups.codes]
        data = {"g": groups, "y": rng.negative_binomial(7, 7 / (7 + mean))}
        rivals = rd.diagnose('y ~ s(g, bs = "re")', data, family="nb()", rng=0).rivals
        p_values.append(rivals.set_index("cause").loc["zeros", "p_value"])
    assert np.median(p_values) > 0.1
