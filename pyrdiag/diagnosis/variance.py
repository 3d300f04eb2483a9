"""Is the variance constant? Curved terms have splines here, so that they cannot pose as it."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from pyrdiag.diagnosis.findings import WEAK_SIGNS, Check, Finding, say_p, verdict
from pyrdiag.diagnosis.linearity import Linearity
from pyrdiag.diagnosis.subject import Subject, python_literal
from pyrdiag.errors import ConvergenceError, InputError
from pyrdiag.formula import Formula
from pyrdiag.formula.syntax import Name, add_up, deparse
from pyrdiag.formula.terms import term_node
from pyrdiag.linear.lm import LinearFit, fit_linear
from pyrdiag.linear.residual_tests import bptest
from pyrdiag.numerics import bspline
from pyrdiag.numerics.families import Family
from pyrdiag.numerics.irls import irls
from pyrdiag.numerics.least_squares import least_squares
from pyrdiag.numerics.types import Floats
from pyrdiag.results import HypothesisTest
from pyrdiag.smooth.linearity.problem import numeric_terms
from pyrdiag.smooth.pwss import PwssFit, pwss

_MOST_ROWS_FOR_PWSS = 20_000
_POWER = "power of the mean (PWSS)"
_ROBUST = "the same, allowing for heavy tails"
_BREUSCH_PAGAN = "Breusch-Pagan"


def check_variance(
    subject: Subject, linearity: Linearity, flexible: LinearFit, level: float
) -> tuple[Check, LinearFit]:
    """Also returns the flexible fit, weighted to even out any variance that was seen."""
    results: dict[str, Any] = {}
    rows, remarks = {}, []
    try:
        places = subject.sample(_MOST_ROWS_FOR_PWSS)
        frame, weights = subject.rows_of(places)
        _require_positive(subject)
        power = results["pwss"] = pwss(
            subject.with_smooths(linearity.suspected), frame, weights=weights
        )
        test = results["homoscedasticity"] = power.homoscedasticity
        rows[_POWER], rows[_ROBUST] = _row(test), _allowing_for_tails(power)
        if places is not None:
            remarks.append(f"PWSS used a random {len(places):,} of the rows.")
    except (InputError, ConvergenceError) as error:
        remarks.append(f"Breusch-Pagan alone was used, since PWSS does not apply: {error}")
    try:
        predictors = Formula(
            None, add_up([term_node(term) for term in subject.model.spec.terms.terms])
        ).text(exact=True)
        is_own = (
            flexible.model.formula is subject.model.formula and subject.model.spec.terms.intercept
        )
        results["breusch_pagan"] = bptest(flexible, varformula=None if is_own else predictors)
        rows[_BREUSCH_PAGAN] = _row(results["breusch_pagan"])
    except InputError as error:
        if not rows:
            raise
        remarks.append(f"Breusch-Pagan does not apply: {error}")
    table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="test"))
    judged = table["p_value"].drop(_POWER, errors="ignore")
    p_value = min(1.0, float(judged.min()) * len(judged))
    findings: tuple[Finding, ...] = ()
    steadied = flexible
    if judged.min() < max(WEAK_SIGNS, level):
        spread = _spread(flexible)
        steadied = _reweighted(flexible, spread)
        if p_value <= level:
            findings = (
                _finding(subject, linearity, flexible, judged, results.get("pwss"), spread),
            )
    summary = " ".join([verdict("unequal variance", p_value, level), *remarks])
    return Check("variance", summary, findings, table, p_value, results), steadied


def _require_positive(subject: Subject) -> None:
    """Of all rows, since PWSS itself may see only a sample."""
    model = subject.model
    y = model.y if model.weights is None else model.y[model.weights > 0]
    if count := int((y <= 0).sum()):
        raise InputError(f"{model.response_name} is zero or negative in {count:,} row(s).")


def _row(test: HypothesisTest) -> dict[str, Any]:
    return {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}


def _allowing_for_tails(power: PwssFit) -> dict[str, Any]:
    """Heavy tails inflate a normal likelihood ratio for variances by (kurtosis - 1) / 2."""
    residuals = power.rstandard.to_numpy()
    kurtosis = stats.kurtosis(residuals[np.isfinite(residuals)], fisher=False)
    statistic = power.homoscedasticity.statistic / max(1.0, (kurtosis - 1) / 2)
    return {"statistic": statistic, "df": 1, "p_value": float(special.chdtrc(1, statistic))}


def _spread(fit: LinearFit) -> Floats:
    """Each row's standard deviation, up to a factor: a curve in a linear index of the columns."""
    weights = np.ones(fit.model.n) if fit.model.weights is None else fit.model.weights
    informative = (weights > 0) & (fit.hat < 0.999)
    size = np.abs(fit.solution.residuals) * np.sqrt(weights / np.maximum(1 - fit.hat, 1e-3))
    size = np.maximum(size / size[informative].mean(), 1e-3)
    step = max(1, fit.model.n // _MOST_ROWS_FOR_PWSS)
    rows = np.flatnonzero(informative)[::step]
    columns = (
        fit.model.x if fit.model.x.shape[1] <= len(rows) / 5 else fit.fitted.to_numpy()[:, None]
    )
    index = _log_mean(columns, size, rows)
    knots = bspline.clamped_knots(np.array([0, 0.15, 0.5, 1.0]), 1)
    ranks = (stats.rankdata(index.round(9)) - 0.5) / len(index)
    return np.exp(_log_mean(bspline.design_matrix(knots, ranks, 1), size, rows))


def _log_mean(columns: Floats, size: Floats, rows: Any) -> Floats:
    """The linear predictor of a log-link gamma regression, fitted on `rows`."""
    x = np.column_stack([np.ones(len(rows)), columns[rows]])

    def step(z: Floats, w: Floats) -> tuple[Floats, Floats]:
        solution, coef = least_squares(x, z, w), np.zeros(x.shape[1])
        coef[solution.kept] = solution.coef
        return coef, x @ coef

    start = np.ones(len(rows))
    # A rough answer serves: it only steadies the later checks and sizes the finding.
    found = irls(Family.named("Gamma", link="log"), size[rows], step, start_mu=start, epsilon=1e-4)
    return np.clip(found.coef[0] + columns @ found.coef[1:], found.eta.min(), found.eta.max())


def _reweighted(fit: LinearFit, spread: Floats) -> LinearFit:
    model = fit.model
    weights = (1.0 if model.weights is None else model.weights) / spread**2
    everywhere = np.full(len(model.frame), np.nan)
    everywhere[model.rows] = weights
    return fit_linear(dataclasses.replace(model, weights=weights, all_weights=everywhere))


def _finding(
    subject: Subject,
    linearity: Linearity,
    flexible: LinearFit,
    p_values: pd.Series,
    power: PwssFit | None,
    spread: Floats,
) -> Finding:
    low, high = np.quantile(spread, [0.05, 0.95])
    size = f"The noisiest rows scatter about {high / low:.1f} times as widely as the calmest."
    formula = subject.with_smooths(linearity.advised)
    p_value = float(p_values.min()) * len(p_values)
    if power is not None and p_values[_ROBUST] < WEAK_SIGNS:
        direction = "grows" if power.phi < 1 else "shrinks"
        message = (
            f"The variance {direction} with the mean ({say_p(p_value)}). {size} "
            f"PWSS gives phi = {power.phi:.2f}, where 1 is constant variance and 0 a constant "
            "coefficient of variation."
        )
        return Finding("variance", message, subject.call("pwss", formula))
    message = f"The variance is not constant ({say_p(p_value)}). {size}"
    trend = _trend(subject, flexible, spread)
    if trend is None:
        return Finding("variance", message, f"rd.plot({subject.call('lm')}, which=3)")
    name, weights = trend
    message += f" It changes most with {name}, so standard errors need weights."
    return Finding(
        "variance",
        message,
        subject.call("gam" if linearity.advised else "lm", formula, weights=weights),
    )


def _trend(subject: Subject, flexible: LinearFit, spread: Floats) -> tuple[str, str] | None:
    """The column that the spread follows, if one does, and code for weights that undo that."""
    if subject.weights is not None or not subject.is_pandas:
        return None
    best, trend = 0.7, None
    for variable in numeric_terms(subject.model).values():
        if not isinstance(variable, Name) or variable.name not in flexible.data:
            continue
        column = flexible.data[variable.name]
        if column.dtype.kind not in "fiu" or column.nunique() < 2:
            continue
        line = stats.linregress(column.to_numpy(float), np.log(spread))
        if abs(line.rvalue) > best:
            best, centre = abs(line.rvalue), float(f"{column.mean():.6g}")
            centred = f"data[{python_literal(variable.name)}] {'-+'[centre < 0]} {abs(centre)}"
            trend = deparse(variable), f"2 ** ({-2 * line.slope / np.log(2):.3g} * ({centred}))"
    return trend
