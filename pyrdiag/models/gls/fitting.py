"""`gls`, as in nlme."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pyrdiag.core.least_squares import coefficients, is_exact_fit, response_fields, solve_model
from pyrdiag.core.updating import remembers_call
from pyrdiag.data.types import Contrasts, Data, Rows
from pyrdiag.errors import InputError, check_choice, check_count, warn
from pyrdiag.formula import Model
from pyrdiag.formula.evaluate import Evaluator
from pyrdiag.formula.syntax import FormulaLike
from pyrdiag.models.gls.caveats import caveats_of, check_converged
from pyrdiag.models.gls.correlation import correlation_on
from pyrdiag.models.gls.fit import GlsFit
from pyrdiag.models.gls.likelihood import Likelihood, step_to_estimates
from pyrdiag.models.gls.rows import build_structured_model, groups_of
from pyrdiag.models.gls.search import Optimum, maximise, settle
from pyrdiag.models.gls.structures import (
    CorrelationSpec,
    VarianceSpec,
    read_correlation,
    read_variances,
)
from pyrdiag.models.gls.variance import variances_on
from pyrdiag.numerics.linalg.least_squares import LeastSquares
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call

# Beyond this log of a standard deviation, its square and the weight are near overflow.
_LARGEST_LOG_SD = 300.0


@remembers_call
def gls(
    formula: FormulaLike,
    data: Data,
    *,
    correlation: str | None = None,
    weights: str | None = None,
    method: str = "REML",
    subset: Rows = None,
    contrasts: Contrasts = None,
    max_iter: int = 50,
    ms_max_iter: int = 200,
) -> GlsFit:
    """Fit a linear model whose errors are correlated, or differ in variance.

    Parameters
    ----------
    formula : str
        An R formula, such as "Ozone ~ Temp + Wind".
    data : table
        The columns of the formula and of the structures. Incomplete rows are left out.
    correlation : str, optional
        A call of corAR1, corARMA, corCAR1 or corCompSymm, such as "corAR1(form = ~ t | id)". Rows
        are correlated within each `id`, by their distance in `t`. Without `t` their order counts.
    weights : str, optional
        A call of varIdent, varPower, varExp, varFixed or varComb, such as "varPower()" or
        "varIdent(form = ~ 1 | g)". "~ x" makes the variance proportional to x.
    method : {"REML", "ML"}
        The likelihood that is maximised. Use "ML" to compare fits with different terms.
    subset : str or array, optional
        The rows to use: R's expression as text, such as "age > 30", a mask, or positions from 0.
    contrasts : str or mapping, optional
        How factors are coded, such as {"g": "contr.sum"}. A single name applies to every unordered
        factor.
    max_iter : int, default 50
        The limit on updates of the fitted values, if the variance depends on them.
    ms_max_iter : int, default 200
        The limit on the steps of one maximisation.

    Returns
    -------
    GlsFit

    Raises
    ------
    InputError
        If a structure is not supported or does not suit the data, as when times are tied.
    ConvergenceError
        If the likelihood has no maximum, or a limit on iterations is reached.

    Notes
    -----
    This is `nlme::gls`. Time and memory grow in proportion to the rows. A parameter that runs to
    its boundary, or that the data do not determine, gets a warning.

    References
    ----------
    Pinheiro and Bates (2000), Mixed-Effects Models in S and S-PLUS, chapter 5.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> air = rd.datasets.load("airquality")
    >>> fit = rd.gls("Temp ~ Wind", air, correlation="corAR1(form = ~ Day | Month)")
    >>> fit.correlation_parameters.round(3).to_dict()
    {'Phi': 0.805}
    """
    structure, variances = read_correlation(correlation), read_variances(weights)
    is_restricted = check_choice("method", method, ("REML", "ML")) == "REML"
    limits = check_count("max_iter", max_iter), check_count("ms_max_iter", ms_max_iter)
    forms = [spec.form for spec in (structure, *variances) if spec is not None]
    names = [name for form in forms for name in form.names]
    model = build_structured_model(formula, data, names, subset, contrasts)
    ordinary = _ordinary_fit(model)
    like = _likelihood(model, ordinary, structure, variances, is_restricted)
    fitted_at = partial(_fitted, model, ordinary)
    with np.errstate(all="ignore"):
        follows_fit = like.variances.follows_fit
        best = settle(like, fitted_at, *limits) if follows_fit else maximise(like, limits[1])
        return _result(model, ordinary, best, limits)


def _ordinary_fit(model: Model) -> LeastSquares:
    solution = solve_model(model, allow_cholesky=True)
    if solution.rank == 0:
        raise InputError(f'"{model.text}" has no coefficients to fit. Give it an intercept.')
    if model.n == solution.rank or is_exact_fit(model, solution):
        raise InputError(
            f'"{model.text}" fits its {model.n} row(s) exactly, so there are no errors whose '
            "correlation or variance could be estimated."
        )
    return solution


def _likelihood(
    model: Model,
    ordinary: LeastSquares,
    structure: CorrelationSpec | None,
    specs: tuple[VarianceSpec, ...],
    is_restricted: bool,
) -> Likelihood:
    evaluator = Evaluator(model.frame if model.uses_every_row else model.frame.iloc[model.rows])
    correlation = None if structure is None else correlation_on(structure, evaluator)
    by_group = np.arange(model.n)
    if structure and any(spec.form.groups for spec in specs):
        codes = groups_of(structure.form.groups, evaluator).codes
        # nlme is seen to take nested groups in the order in which they appear.
        by_group = np.argsort(
            pd.factorize(codes)[0] if len(structure.form.groups) > 1 else codes, kind="stable"
        )
    fitted = _fitted(model, ordinary, np.zeros(ordinary.rank)) if specs else model.y
    variances = variances_on(specs, evaluator, by_group, fitted)
    columns = np.empty((ordinary.rank + 1, model.n))
    columns[:-1] = ordinary.whiten(model.x).T
    columns[-1] = ordinary.residuals / math.sqrt(ordinary.rss)
    order = None
    if correlation and (np.diff(correlation.layout.order) < 0).any():
        order = correlation.layout.order
        columns = columns.take(order, axis=1)
    return Likelihood(columns, order, correlation, variances, is_restricted)


def _coefficients(ordinary: LeastSquares, step: Floats) -> Floats:
    """After a `step_to_estimates`."""
    return ordinary.coef + ordinary.inverse_triangle() @ (math.sqrt(ordinary.rss) * step)


def _fitted(model: Model, ordinary: LeastSquares, step: Floats) -> Floats:
    """Not the response less the residuals, whose rounding would make a constant vary."""
    coef = np.zeros(model.x.shape[1])
    coef[ordinary.kept] = _coefficients(ordinary, step)
    return model.x @ coef


def _residuals(like: Likelihood, ordinary: LeastSquares, step: Floats) -> Floats:
    """After a `step_to_estimates`, in the order of the data."""
    change = np.empty(len(ordinary.residuals))
    change[slice(None) if like.order is None else like.order] = step @ like.columns[:-1]
    return ordinary.residuals - math.sqrt(ordinary.rss) * change


def _solution(ordinary: LeastSquares, best: Optimum) -> LeastSquares:
    """The generalised fit, from the ordinary one and the whitened factor of its basis."""
    length, step = math.sqrt(ordinary.rss), step_to_estimates(best.point.triangle)
    triangle = best.point.triangle * math.exp(-best.point.log_unit)
    return replace(
        ordinary,
        coef=_coefficients(ordinary, step),
        triangle=triangle[:-1, :-1] @ ordinary.triangle,
        effects=triangle[:-1, :-1] @ (ordinary.effects + length * step),
        residuals=_residuals(best.like, ordinary, step),
        rss=float((length * triangle[-1, -1]) ** 2),
    )


def _result(model: Model, ordinary: LeastSquares, best: Optimum, limits: tuple[int, int]) -> GlsFit:
    like = best.like
    log_sd = like.variances.at(best.theta[like.n_correlations :]).log_sd()
    log_sigma = best.point.log_sigma + math.log(ordinary.rss) / 2
    check_converged(best, model, np.exp(log_sd + log_sigma), *limits)
    if max(np.abs(log_sd).max(), abs(log_sigma) * bool(log_sd.any())) > _LARGEST_LOG_SD:
        raise InputError(
            "The variance function is beyond floating point, since its covariate is far from "
            "zero. Centre it, as in varExp(form = ~ I(year - 2000))."
        )
    solution, df_residual = _solution(ordinary, best), model.n - ordinary.rank
    coef, se = coefficients(model, solution, solution.rss / df_residual)
    notes = caveats_of(best, model)
    for note in notes:
        warn(note)
    return GlsFit(
        call=Call("gls"),
        notes=tuple(notes),
        **response_fields(model, model.y, np.exp(-2 * log_sd)),
        coef=coef,
        se=se,
        fitted=model.y - solution.residuals,
        residuals=solution.residuals,
        df_residual=df_residual,
        solution=solution,
        ordinary=ordinary,
        optimum=best,
    )
