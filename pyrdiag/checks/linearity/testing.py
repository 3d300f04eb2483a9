"""`linearity_test`: the observed statistics, their resamples, and the calibration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyrdiag.checks.linearity.problem import LinearPart, Problem, find_term, set_up
from pyrdiag.checks.linearity.resamples import BLOCK_SIZE, ERRORS, error_source
from pyrdiag.checks.linearity.result import LinearityTest
from pyrdiag.checks.linearity.statistics import DF_RULES, Responses, Smoother, rank_p_values
from pyrdiag.data.types import Contrasts, Data, Rows, Weights
from pyrdiag.errors import check_choice, check_count, check_level, check_number
from pyrdiag.formula import Model, build_model
from pyrdiag.formula.syntax import FormulaLike, Node, deparse
from pyrdiag.numerics.runner import Rng, run_blocks, seed_of
from pyrdiag.numerics.threads import one_blas_thread
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call

MAX_RESAMPLES = 10_000_000
# What each choice of `statistic` is called in the title, and in the line of figures.
_NAMES = {
    "combined": ("calibrated F and RLRT combined", "smaller p"),
    "f": ("calibrated F", "F"),
    "rlrt": ("restricted likelihood ratio", "RLRT"),
    "distance": ("distance between the fits", "D"),
}


@one_blas_thread()
def linearity_test(
    formula: FormulaLike,
    data: Data,
    *,
    term: str | None = None,
    null: str = "linear",
    statistic: str = "combined",
    errors: str = "normal",
    n_resamples: int = 9999,
    weights: Weights = None,
    subset: Rows = None,
    contrasts: Contrasts = None,
    df_rule: str = "trace",
    max_edf: float | None = None,
    alpha: float = 0.05,
    rng: Rng = None,
    n_jobs: int | None = None,
) -> LinearityTest:
    """Test a straight line in one predictor against a smooth curve, by the bootstrap.

    Parameters
    ----------
    formula : str
        A linear model with an intercept, as for `lm`.
    data : table
        Holds the formula's columns. Incomplete rows are left out.
    term : str, optional
        The numeric term to test, which needs four distinct values. The others stay as written. It
        may be left out if there is only one.
    null : {"linear", "constant"}, default "linear"
        The null hypothesis: a straight line, or no effect at all.
    statistic : {"combined", "f", "rlrt", "distance"}, default "combined"
        "f" is the calibrated F test, "rlrt" the restricted likelihood ratio, and "distance" that
        between the two fits. "combined" is the smaller p-value of the first two, calibrated again.
    errors : {"normal", "resampled", "wild"}, default "normal"
        How the errors are drawn. Only "wild" is valid where the variance may be unequal.
    n_resamples : int, default 9999
        The number of bootstrap samples.
    weights : str or array, optional
        Prior weights, or the name of their column. Rows of weight zero do not count.
    subset : str or array, optional
        The rows to use: R's expression as text, such as "age > 30", a mask, or positions from 0.
    contrasts : str or mapping, optional
        How factors are coded, such as {"g": "contr.sum"}. A single name applies to every unordered
        factor.
    df_rule : {"trace", "approximate", "exact"}, default "trace"
        The spline's degrees of freedom in F: the trace of its hat matrix H, 1.25 times that less
        0.5, or the trace of 2H - HH'.
    max_edf : float, optional
        The cap on the spline's effective degrees of freedom. By default it is the line's 2, plus
        half the residual degrees of freedom.
    alpha : float, default 0.05
        The level of `critical_p`.
    rng : int or Generator, optional
        The same seed gives the same resamples.
    n_jobs : int, optional
        The number of workers: by default one, and -1 for every core. The result does not depend on
        it.

    Returns
    -------
    LinearityTest

    Notes
    -----
    R has no equivalent. Rows are taken as independent. A curve in one predictor shows in any
    predictor that is correlated with it; `diagnose` allows for that.

    References
    ----------
    Takezawa and Tsujitani, Test of Linearity by Nonparametric Regression.

    Crainiceanu and Ruppert (2004), for the restricted likelihood ratio.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> trees = rd.datasets.load("trees")
    >>> test = rd.linearity_test("Volume ~ Girth + Height", trees, term="Girth", rng=1)
    >>> round(test.edf, 1), test.p_value < 0.01
    (3.7, True)
    """
    settings = {
        "null": check_choice("null", null, ("linear", "constant")),
        "df_rule": check_choice("df_rule", df_rule, DF_RULES),
        "max_edf": None if max_edf is None else check_number("max_edf", max_edf, 2.5),
    }
    options = {
        "statistic": check_choice("statistic", statistic, _NAMES),
        "errors": check_choice("errors", errors, ERRORS),
        "n_resamples": check_count("n_resamples", n_resamples, 1, MAX_RESAMPLES),
        "alpha": check_level("alpha", alpha),
        "seed": seed_of(rng),
    }
    model = build_model(formula, data, weights=weights, subset=subset, contrasts=contrasts)
    return bootstrap_term(LinearPart(model), find_term(model, term), settings, options, n_jobs)


def bootstrap_term(
    part: LinearPart,
    variable: Node,
    settings: Mapping[str, Any],
    options: Mapping[str, Any],
    n_jobs: int | None,
) -> LinearityTest:
    model, problem = part.model, set_up(part, variable, **settings)
    statistic, count = options["statistic"], options["n_resamples"]
    smoother, source = problem.smoother, error_source(problem, options["errors"])
    blocks = run_blocks(
        lambda generator, size: statistics(smoother, source.draw(generator, size), statistic),
        count,
        block_size=BLOCK_SIZE,
        seed=options["seed"],
        n_jobs=n_jobs,
    )
    observed = statistics(smoother, problem.observed, statistic)
    pooled = {name: np.concatenate([b[name] for b in (observed, *blocks)]) for name in observed}
    pooled[statistic], p_value = calibrate(pooled, statistic)
    critical_rank = int(options["alpha"] * (count + 1) + 1e-9)
    critical_p = np.sort(np.append(0.0, pooled["naive_p"][1:]))[min(critical_rank, count)]
    fit, label = problem.fit, deparse(variable)
    null_rss = problem.observed.squares.sum(axis=1) + problem.observed.rest + problem.observed.slope
    shape = "a straight line" if settings["null"] == "linear" else "constant"
    return LinearityTest(
        call=Call("linearity_test", {"variable": variable, "settings": settings, **options}),
        notes=_notes(problem),
        method=f"Bootstrap test of {'linearity' if settings['null'] == 'linear' else 'constancy'}: "
        f"{_NAMES[statistic][0]}, {options['errors']} errors",
        statistic=float(pooled[statistic][0]),
        statistic_name=_NAMES[statistic][1],
        p_value=p_value,
        hypothesis=f"the effect of {label} is not {shape}",
        data_name=str(model.formula),
        term=label,
        n=len(problem.x),
        n_dropped=model.n_dropped,
        edf=2 + float(fit.curved_df[0]),
        f_value=float(fit.f_value[0]),
        f_df=(float(fit.df1[0]), float(fit.df2[0])),
        naive_p_value=float(fit.p_value[0]),
        critical_p=float(critical_p),
        rlrt=problem.restricted[0],
        reml_edf=2 + float(problem.shares(problem.restricted[1]).sum()),
        distance=float(fit.distance[0]),
        explained=float(1 - fit.rss[0] / null_rss[0]),
        resamples=pd.DataFrame({name: values[1:] for name, values in pooled.items()}),
        partial=_partial_fits(problem, model),
        response_name=model.response_name,
        inputs=model.inputs,
    )


def statistics(smoother: Smoother, responses: Responses, statistic: str) -> dict[str, Floats]:
    """The one procedure for the data and for every resample."""
    fits = smoother.gcv_fits(responses, with_distance=statistic == "distance")
    found = {"edf": 2 + fits.curved_df, "f": fits.f_value, "naive_p": fits.p_value}
    if statistic == "distance":
        found["distance"] = fits.distance
    if statistic in ("combined", "rlrt"):
        found["rlrt"] = smoother.likelihood_ratios(responses)[0]
    return found


def calibrate(pooled: Mapping[str, Floats], statistic: str) -> tuple[Floats, float]:
    """The chosen statistic and its p-value, from statistics whose first element is the data's."""
    if statistic == "combined":
        values = np.minimum(rank_p_values(-pooled["naive_p"]), rank_p_values(pooled["rlrt"]))
    else:
        values = pooled[statistic]
    extremeness = {"combined": -values, "f": -pooled["naive_p"]}.get(statistic, values)
    # Ties count against the test, also when rounding has split them.
    return values, float(np.mean(extremeness >= extremeness[0] - 1e-9 * abs(extremeness[0])))


def _partial_fits(problem: Problem, model: Model) -> pd.DataFrame:
    """The term's line and both curves, and the response less the other terms of the GCV fit."""
    spectrum, root, x = problem.spectrum, problem.root_weights, problem.x
    centred = x - np.average(x, weights=root**2)
    line = np.average(model.y[problem.counted], weights=root**2) + problem.coefficient * centred
    columns = {"x": x, "line": line}
    for name, lam in (("curve", problem.fit.lam[0]), ("reml_curve", problem.restricted[1])):
        kept = problem.coordinates * problem.shares(lam)
        slope_change = problem.slope_row @ (spectrum.to_linear @ kept)
        columns[name] = (
            line - slope_change * centred + spectrum.basis @ (spectrum.to_spline @ kept) / root
        )
    residuals = (problem.residuals - problem.curvature(problem.fit.lam[0])) / root
    columns["partial_residual"] = columns["curve"] + residuals
    return pd.DataFrame(columns, model.index[problem.counted], copy=False)


def _notes(problem: Problem) -> tuple[str, ...]:
    if problem.fit.curved_df[0] < problem.smoother.most_df - 1e-3:
        return ()
    return (f"The spline has the largest EDF allowed, {2 + problem.smoother.most_df:.4g}.",)
