"""Robust regression by M- and MM-estimation, as `MASS::rlm`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pyrdiag.core.contract import counted_rows
from pyrdiag.core.fit import Fit
from pyrdiag.core.least_squares import response_fields
from pyrdiag.core.updating import remembers_call
from pyrdiag.data.frames import numeric_vector
from pyrdiag.data.types import Contrasts, Data, Rows, Weights
from pyrdiag.errors import InputError, check_choice, check_count, check_number, listing, warn
from pyrdiag.formula import Model, build_model
from pyrdiag.formula.syntax import FormulaLike
from pyrdiag.models.robust.criteria import K0, BiweightScale, TrimmedSquares, default_quantile
from pyrdiag.models.robust.downweighting import estimate_fields, exact_note
from pyrdiag.models.robust.iwls import Estimator, Iterate, exact_iterate, iterate
from pyrdiag.models.robust.m_errors import COVARIANCES, error_fields
from pyrdiag.models.robust.m_fit import RobustFit
from pyrdiag.models.robust.problem import Problem, pose
from pyrdiag.models.robust.psi import Bisquare, read_psi
from pyrdiag.models.robust.search import read_sampling, search
from pyrdiag.numerics.runner import Rng, seed_of
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call

Start: TypeAlias = str | Sequence[float] | Floats | pd.Series | Mapping[str, float] | Fit
_K2 = 1.345


@remembers_call
def rlm(
    formula: FormulaLike,
    data: Data,
    *,
    weights: Weights = None,
    subset: Rows = None,
    contrasts: Contrasts = None,
    method: str = "M",
    wt_method: str = "inv.var",
    psi: str | None = None,
    k: float | None = None,
    a: float | None = None,
    b: float | None = None,
    c: float | None = None,
    scale_est: str = "MAD",
    k2: float = _K2,
    init: Start = "ls",
    maxit: int = 20,
    acc: float = 1e-4,
    test_vec: str = "resid",
    lqs_control: Mapping[str, Any] | None = None,
    cov: str = "XtX",
    rng: Rng = 0,
) -> RobustFit:
    """Fit a linear model that gives little weight to rows with large residuals.

    Parameters
    ----------
    formula, data, weights, subset, contrasts
        As for `lm`.
    method : {"M", "MM"}
        "M" resists outliers in the response, but not those in the predictors. "MM" resists both,
        in nearly half of the rows: it takes its start and its scale from an S-estimate.
    wt_method : {"inv.var", "case"}
        The weights are inverse variances, or else they count repeated rows. "MM" needs the first.
    psi : {"psi.huber", "psi.hampel", "psi.bisquare"}, optional
        By default Huber's; "MM" always uses the bisquare.
    k, a, b, c : float, optional
        The constants of psi: Huber's k = 1.345; Hampel's a = 2, b = 4, c = 8; the bisquare's
        c = 4.685.
    scale_est : {"MAD", "Huber", "proposal 2"}
        The scale of "M": the median absolute residual, or Huber's proposal 2 under either name.
    k2 : float
        The constant of proposal 2.
    init : {"ls", "lts"}, coefficients or Fit
        The start of "M": least squares, least trimmed squares, or given coefficients. Hampel's psi
        and the bisquare have local minima, so the start matters.
    maxit, acc, test_vec
        The iteration ends when `test_vec` ("resid", "coef" or "w") changes by less than the share
        `acc`. After `maxit` steps it ends with a warning.
    lqs_control : mapping, optional
        `nsamp` and `psamp` of `lqs`, for the search of "MM" or of `init="lts"`.
    cov : {"XtX", "XtWX"}
        The `method` of R's `summary` behind every standard error and interval of the fit. With
        "XtWX" a rejected row of high leverage does not make the estimates look precise.
    rng : int or Generator
        Seeds that search. The default gives the same fit every time, and None draws a new seed.

    Returns
    -------
    RobustFit

    Notes
    -----
    In R, `MASS::rlm`. If so many rows lie on a plane that the scale is zero, the fit is that plane,
    with a warning and no standard errors.

    References
    ----------
    Huber (1981), Robust Statistics.

    Yohai (1987), High breakdown-point and high efficiency robust estimates for regression.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> cars = rd.datasets.load("cars")
    >>> cars.loc[45:, "dist"] *= 10
    >>> fit = rd.rlm("dist ~ speed", cars, method="MM")
    >>> fit.data.index[fit.robustness_weights == 0].tolist()
    [45, 46, 47, 48, 49]
    """
    model = build_model(formula, data, weights=weights, subset=subset, contrasts=contrasts)
    check_choice("cov", cov, COVARIANCES)
    is_mm = check_choice("method", method, ("M", "MM")) == "MM"
    is_case = check_choice("wt_method", wt_method, ("inv.var", "case")) == "case"
    has_k2 = check_choice("scale_est", scale_est, ("MAD", "Huber", "proposal 2")) != "MAD"
    control: dict[str, Any] = {
        "maxit": check_count("maxit", maxit),
        "acc": check_number("acc", acc, 0, strict=True),
        "test_vec": check_choice("test_vec", test_vec, ("resid", "coef", "w")),
    }
    k2, seed = check_number("k2", k2, 0, strict=True), seed_of(rng)
    start = init if isinstance(init, str) else "given"
    _warn_of_unused(is_mm, psi, scale_est, k2, start, lqs_control)
    shape = "psi.bisquare" if is_mm else psi or "psi.huber"
    used = counted_rows(model.weights)
    prior = None if model.weights is None else model.weights[used]
    estimator = Estimator(
        read_psi(shape, {"k": k, "a": a, "b": b, "c": c}),
        counts=prior if is_case else None,
        k2=k2 if has_k2 and not is_mm else None,
    )
    problem = pose(model, used, None if is_case else prior)
    if is_mm:
        _check_mm(estimator)
        sampling = read_sampling(problem, **_read_control(lqs_control))
        theta, scale = search(problem, BiweightScale(K0), sampling, adjust=False, seed=seed)
        estimator, start = replace(estimator, fixed_scale=scale), "S"
    else:
        theta = _start(model, problem, estimator, init, lqs_control, seed)
    if estimator.fixed_scale == 0:
        last = exact_iterate(problem, theta)
    else:
        last = iterate(problem, estimator, theta, **control)
    arguments = control | {
        "k2": estimator.k2,
        "init": start,
        "start": problem.coordinates.coef(theta),
        "lqs_control": dict(lqs_control or {}),
        "outlasted_r": last.outlasted_r,
    }
    options = {"method": method, "wt_method": wt_method, "cov": cov}
    return _assemble(model, problem, estimator, last, Call("rlm", arguments), options)


def continued_from(fit: RobustFit, coef: Floats, scale: float) -> RobustFit:
    """The MM-estimate that another search led to: from its estimates, and at its scale."""
    problem, estimator = fit._problem, Estimator(fit.psi, fixed_scale=scale)
    control = {name: fit.call[name] for name in ("maxit", "acc", "test_vec")}
    last = iterate(problem, estimator, problem.coordinates.theta(coef), **control)
    changes = {"init": "imported", "start": coef, "outlasted_r": last.outlasted_r}
    call = Call("rlm", {**fit.call.arguments, **changes})
    options = {
        "method": fit.method,
        "wt_method": fit.wt_method,
        "cov": fit.cov,
        "origin": fit.origin,
    }
    return _assemble(fit.model, problem, estimator, last, call, options)


def _warn_of_unused(
    is_mm: bool, psi: str | None, scale_est: str, k2: float, start: str, lqs_control: Any
) -> None:
    """R passes over these in silence."""
    if is_mm:
        is_set = {
            "psi": psi not in (None, "psi.bisquare"),
            "scale_est": scale_est != "MAD",
            "k2": k2 != _K2,
            "init": start != "ls",
        }
        if unused := [name for name, flag in is_set.items() if flag]:
            warn(
                f'method="MM" does not use {listing(unused)}: it has the bisquare, and the start '
                'and scale of an S-estimate. To choose them, use method="M".'
            )
        return
    if k2 != _K2 and scale_est == "MAD":
        warn(f'k2={k2:g} is not used with scale_est="MAD". It belongs to scale_est="Huber".')
    if lqs_control and start != "lts":
        warn('lqs_control is not used. It belongs to method="MM" and to init="lts".')


def _check_mm(estimator: Estimator) -> None:
    if estimator.counts is not None:
        raise InputError(
            'method="MM" does not support wt_method="case". Repeat each row as often as its '
            'weight says, or use method="M".'
        )
    assert isinstance(estimator.psi, Bisquare)
    if estimator.psi.c <= K0:
        raise InputError(
            f'c={estimator.psi.c:g} must be above {K0}, or method="MM" loses its breakdown point.'
        )


def _read_control(control: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if control is None:
        return {}
    if not isinstance(control, Mapping) or control.keys() - {"nsamp", "psamp"}:
        raise InputError(f"lqs_control={control!r} must be a mapping of 'nsamp' and 'psamp' only.")
    return control


def _start(
    model: Model,
    problem: Problem,
    estimator: Estimator,
    init: Start,
    control: Mapping[str, Any] | None,
    seed: int,
) -> Floats:
    if not isinstance(init, str):
        return problem.coordinates.theta(_read_coefficients(model, problem, init))
    if check_choice("init", init, ("ls", "lts")) == "ls":
        weights = estimator.counted(np.ones(problem.n))
        theta = problem.step(problem.y, weights)
        return theta + problem.step(problem.residuals(theta), weights)
    sampling = replace(read_sampling(problem, **_read_control(control)), is_exhaustive=False)
    criterion = TrimmedSquares(default_quantile("lts", problem.n, problem.p))
    return search(problem, criterion, sampling, adjust=True, seed=seed)[0]


def _read_coefficients(model: Model, problem: Problem, init: Any) -> Floats:
    """Those that have names are matched by them."""
    names, given = model.spec.column_index, init.coef if isinstance(init, Fit) else init
    if isinstance(given, Mapping):
        given = pd.Series(given)
    if isinstance(given, pd.Series) and not (given.index.equals(names) or given.index.dtype == int):
        if sorted(map(str, given.index)) != sorted(names):
            raise InputError(
                f"init has the coefficients {listing(given.index)}, but the model has "
                f"{listing(names)}."
            )
        given = given[names]
    values = numeric_vector(given, "init", allow_missing=True)
    if len(values) != len(names):
        raise InputError(f"init has {len(values)} value(s), but the model has {listing(names)}.")
    aliased = np.delete(values, problem.coordinates.kept)
    if np.isnan(values := values[problem.coordinates.kept]).any() or np.nan_to_num(aliased).any():
        raise InputError(
            "init needs a number for each coefficient, and NaN or 0 for any that is aliased."
        )
    return values


def _assemble(
    model: Model,
    problem: Problem,
    estimator: Estimator,
    last: Iterate,
    call: Call,
    options: Mapping[str, Any],
) -> RobustFit:
    errors, caveats = error_fields(model, problem, estimator, last, options["cov"])
    notes = [*_ending_notes(problem, last, call), *caveats]
    for note in notes:
        warn(note)
    if problem.n < model.n:
        notes.append("The rows of weight zero do not count. R takes them for residuals of zero.")
    precisions = model.weights
    if estimator.counts is not None and precisions is not None:
        precisions = (precisions > 0).astype(float)
    return RobustFit(
        call=call,
        notes=tuple(notes),
        **response_fields(model, model.y, precisions),
        **estimate_fields(model, problem, last.theta),
        **errors,
        **options,
        psi=estimator.psi,
        s=last.scale,
        converged=last.converged,
        iterations=last.iterations,
        is_exact=last.scale == 0,
        _problem=problem,
        _trust=last.weights,
    )


def _ending_notes(problem: Problem, last: Iterate, call: Call) -> list[str]:
    if last.scale == 0:
        return [exact_note(problem, last.weights, " and there are no standard errors")]
    if last.converged:
        return []
    cause = (
        f"{call['test_vec']!r} still changed by {last.change:.2g}, where acc={call['acc']:g}"
        if last.change > call["acc"]
        else "gross outliers were still moving the fit or inflating its scale"
    )
    nearer = ', or start nearer with init="lts"' if call["init"] == "ls" else ""
    return [
        f"rlm did not converge in maxit={call['maxit']} steps: {cause}. The estimates are those "
        f"of the last step. Raise maxit{nearer}."
    ]
