"""Resistant regression, as `MASS::lqs`: a fit to the better half of the rows."""

import math
from dataclasses import replace

import numpy as np

from pyrdiag.core.least_squares import response_fields
from pyrdiag.core.updating import remembers_call
from pyrdiag.data.types import Contrasts, Data, Rows
from pyrdiag.errors import InputError, check_choice, check_count, check_flag, check_number, warn
from pyrdiag.formula import Model, build_model
from pyrdiag.formula.syntax import FormulaLike
from pyrdiag.models.robust.criteria import (
    K0,
    BiweightScale,
    Criterion,
    OrderCriterion,
    QuantileOfSquares,
    TrimmedSquares,
    default_quantile,
)
from pyrdiag.models.robust.downweighting import estimate_fields, exact_note
from pyrdiag.models.robust.problem import Problem, pose
from pyrdiag.models.robust.resistant_fit import ResistantFit
from pyrdiag.models.robust.search import read_sampling, search, settled
from pyrdiag.numerics.runner import Rng, seed_of
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call

# Rousseeuw and Leroy's limit, in scales, for the rows that count in the second scale.
CUTOFF = 2.5


@remembers_call
def lqs(
    formula: FormulaLike,
    data: Data,
    *,
    subset: Rows = None,
    contrasts: Contrasts = None,
    method: str = "lts",
    quantile: int | None = None,
    nsamp: int | str = "best",
    psamp: int | None = None,
    adjust: bool = True,
    k0: float = K0,
    rng: Rng = 0,
) -> ResistantFit:
    """Fit a linear model to the rows that agree best, whatever the others are.

    Parameters
    ----------
    formula, data, subset, contrasts
        As for `lm`.
    method : {"lts", "lqs", "lms", "S"}
        What is minimised: the sum of the `quantile` smallest squared residuals; the largest of
        those; the median of all; or their biweight scale.
    quantile : int, optional
        With n rows and p coefficients, n // 2 + (p + 1) // 2 for "lts" and (n + p + 1) // 2 for
        "lqs".
    nsamp : int or {"best", "exact", "sample"}
        How many subsets of rows are tried. "exact" is all. "sample" draws 500 for each row of a
        subset, and at most 3,000. "best" is all if they are fewer than 5,000, and else "sample".
    psamp : int, optional
        The rows in a subset; by default p.
    adjust : bool
        Give each subset's fit its best intercept. It has no part in "S".
    k0 : float
        The constant of the biweight. Only with the default does the scale estimate the deviation
        of normal errors.
    rng : int or Generator
        Seeds the draws. The default gives the same fit every time, and None draws a new seed.

    Returns
    -------
    ResistantFit

    Notes
    -----
    In R, `MASS::lqs`. When every subset is tried the fit is R's. When subsets are drawn, the best
    are improved further, so the criterion is usually lower than R's. These estimates are
    inefficient and have no standard errors: for inference use `rlm` with `method="MM"`.

    References
    ----------
    Rousseeuw and Leroy (1987), Robust Regression and Outlier Detection.

    Rousseeuw and Van Driessen (2006), Computing LTS regression for large data sets.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.lqs("mpg ~ wt + hp", rd.datasets.load("mtcars"))
    >>> fit.coef.round(3).tolist()
    [32.045, -2.955, -0.027]
    """
    model = build_model(formula, data, subset=subset, contrasts=contrasts)
    check_choice("method", method, ("lts", "lqs", "lms", "S"))
    k0, adjust = check_number("k0", k0, 0, strict=True), check_flag("adjust", adjust)
    problem = pose(model, slice(None), None)
    sampling = read_sampling(problem, nsamp, psamp)
    criterion = _criterion(problem, method, quantile, k0)
    theta, value = search(problem, criterion, sampling, adjust=adjust, seed=seed_of(rng))
    options = {"nsamp": nsamp, "psamp": psamp, "adjust": adjust, "k0": k0, "sampling": sampling}
    call = Call("lqs", options | {"method": method, "criterion": criterion, "is_imported": False})
    return _assemble(model, problem, theta, value, call)


def moved_to(fit: ResistantFit, coef: Floats) -> ResistantFit:
    """The fit that another search found."""
    problem, theta = fit._problem, fit._problem.coordinates.theta(coef)
    theta, value = settled(problem, fit.call["criterion"], theta)
    call = Call("lqs", {**fit.call.arguments, "is_imported": True})
    return replace(_assemble(fit.model, problem, theta, value, call), origin=fit.origin)


def _assemble(
    model: Model, problem: Problem, theta: Floats, value: float, call: Call
) -> ResistantFit:
    criterion = call["criterion"]
    scale, trust = _scales_and_weights(problem, criterion, theta, value)
    notes = [] if value else [exact_note(problem, trust, "")]
    for note in notes:
        warn(note)
    is_ordered, ones = isinstance(criterion, OrderCriterion), np.ones(problem.n)
    return ResistantFit(
        call=call,
        notes=tuple(notes),
        **response_fields(model, model.y, None),
        **estimate_fields(model, problem, theta),
        se=np.full(model.x.shape[1], np.nan),
        df_residual=problem.n - problem.p,
        method=call["method"],
        quantile=criterion.covered(problem) if is_ordered else None,
        crit=criterion.crit(value),
        scale=scale,
        is_exact=value == 0,
        _problem=problem,
        _trust=trust,
        _counts=ones,
        _root=problem.full_inverse_factor(ones),
    )


def _criterion(problem: Problem, method: str, quantile: int | None, k0: float) -> Criterion:
    n, p = problem.n, problem.p
    if quantile is not None and method in ("lms", "S"):
        warn(f'quantile={quantile!r} is not used by method="{method}". Use "lts" or "lqs".')
        quantile = None
    if method == "S":
        return BiweightScale(k0)
    if k0 != K0:
        warn(f'k0={k0:g} is not used by method="{method}". It belongs to method="S".')
    count = (
        default_quantile(method, n, p) if quantile is None else check_count("quantile", quantile)
    )
    if not p < count < n:
        remedy = "Use more rows or fewer terms." if quantile is None else "Choose one between them."
        raise InputError(
            f'The quantile of method="{method}" is {count}. It must be above the {p} '
            f"coefficient(s), since so many rows always fit exactly, and below the {n} rows. "
            + remedy
        )
    return TrimmedSquares(count) if method == "lts" else QuantileOfSquares(count)


def _scales_and_weights(
    problem: Problem, criterion: Criterion, theta: Floats, value: float
) -> tuple[tuple[float, ...], Floats]:
    is_ordered = isinstance(criterion, OrderCriterion)
    if value == 0:
        return (0.0,) * (1 + is_ordered), problem.on_plane(theta).astype(float)
    residuals = problem.residuals(theta)
    if not isinstance(criterion, OrderCriterion):
        return (value,), criterion.weights(problem, residuals[None], np.array([value]))[0]
    first = criterion.scale(value, problem.n)
    is_kept = np.abs(residuals) <= CUTOFF * first
    kept = residuals[is_kept]
    second = math.sqrt(kept @ kept / (len(kept) - problem.p)) if len(kept) > problem.p else math.nan
    return (first, second), is_kept.astype(float)
